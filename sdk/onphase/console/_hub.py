"""The console's state: its one run, its tabs, which of them is in control, and what they ask."""

import asyncio
import dataclasses
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from onphase import RunRequest
from onphase._core.errors import OnphaseError, UsageError
from onphase._core.pipe import Pipe
from onphase.console._choices import Choices, Form, preview, typed_number
from onphase.console._folders import Folders
from onphase.console._link import explain
from onphase.console._messages import Beat, Closed
from onphase.console._process import RunEnd
from onphase.console._study_choices import StudyChoices
from onphase.control import (
    AddNote,
    Answer,
    Pause,
    Resume,
    SetIntensity,
    Started,
    Stop,
    checked_command,
)
from onphase.recording import open_run, write_summary
from onphase.views import RunView, outcome_of, places_on_map, results_of, summary_rows

Offer = Choices | StudyChoices

_COMMANDS = {
    "pause": Pause,
    "resume": Resume,
    "answer": Answer,
    "note": AddNote,
    "intensity": SetIntensity,
}


@dataclass(eq=False)
class Tab:
    """One open page."""

    topics: dict[str, Any] = field(default_factory=dict)
    """The answers to its own questions."""
    unanswered: int = 0
    """How many states it has been sent and has not yet answered with a beat."""
    answering: asyncio.Lock = field(default_factory=asyncio.Lock)
    """Keeps its answers in the order of its questions."""


class Hub:
    """Carries out what pages ask.

    Args:
        choices: What may be started, or None if the console is only for a run that started it.
        folders: The earlier runs.
    """

    def __init__(self, choices: Offer | None, folders: Folders) -> None:
        self._choices = choices
        self.folders = folders
        self._fitting = ThreadPoolExecutor(1, "onphase fits")
        self._refreshing = asyncio.Lock()
        self._number = 0
        self._checked_rig: str | None = None
        """The rig of the latest run, if that is a signal check, of which nothing is kept."""
        self._run_end: RunEnd | None = None
        self._tasks: set[asyncio.Task[None]] = set()
        self._starting: asyncio.Task[None] | None = None
        self._cleaning_up: asyncio.Task[None] | None = None
        self._result: str | None = None
        self.view: RunView | None = None
        self.tabs: list[Tab] = []
        self.in_control: Tab | None = None
        self.topics: dict[str, Any] = {
            "choices": choices.describe() if choices else None,
            "runs": folders.describe(),
        }

    @property
    def run_has_exited(self) -> bool:
        """Whether the process of the last run has gone."""
        return self._run_end is not None and self._run_end.gone.is_set()

    def join(self) -> Tab:
        """A page has connected. It is in control if no other is."""
        tab = Tab()
        self.tabs.append(tab)
        self.in_control = self.in_control or tab
        return tab

    def leave(self, tab: Tab) -> None:
        """A page has gone. No other inherits its control, since nobody may be looking at it."""
        self.tabs.remove(tab)
        if self.in_control is tab:
            self.in_control = None

    def state_for(self, tab: Tab) -> dict[str, Any]:
        """What a page is sent four times a second."""
        own = {"number": self._number, "is_check": self._checked_rig is not None}
        return {
            "run": self.view.describe(time.monotonic()) | own if self.view else None,
            "in_control": tab is self.in_control,
            "result": self._result,
        }

    def obey(self, tab: Tab, message: Any) -> None:
        """Take a page's message. What is wrong with it is told to that page alone."""
        try:
            self._obey(tab, message)
        except ValidationError as error:
            problem = error.errors()[0]
            name = str(next(iter(problem["loc"]), "form"))
            where = getattr(Form.model_fields.get(name), "title", None) or name
            topic = "preview" if message["do"] == "preview" else "problem"
            tab.topics[topic] = {
                "refusal": f"{where}: {problem['msg'].removeprefix('Value error, ')}."
            }
        except OnphaseError as error:
            tab.topics["problem"] = {"refusal": explain(error)}

    def attach(self, pipe: Pipe, checked_rig: str | None = None) -> RunEnd:
        """Show the run at the other end of this pipe, which may be only a rig's signal check."""
        view = RunView(self._fitting.submit)

        async def take(message: Any) -> None:
            if message is None:
                view.lose()
            elif isinstance(message, Closed):
                view.close(message.refusal)
            else:
                view.take(message, time.monotonic())
            if isinstance(message, Started):
                self._spawn(self._find_places(message.channels))
                self._spawn(self.refresh())
            if isinstance(message, Closed | None) and view.folder and not checked_rig:
                self._result = self.folders.add(view.folder)
                await self.refresh()

        self._number += 1
        self._checked_rig = checked_rig
        self.view = view
        self._result = None
        self._run_end = RunEnd(pipe, take)
        return self._run_end

    async def refresh(self) -> None:
        """Read the earlier runs again, and the people of a study."""
        async with self._refreshing:
            live = self.view.folder if self.view and not self.view.is_over else None
            self.topics["runs"] = await asyncio.to_thread(self.folders.describe, live)
            if isinstance(self._choices, StudyChoices):
                self.topics["choices"] = await asyncio.to_thread(self._choices.describe)

    async def close(self) -> None:
        """Stop any run that the console started, and wait until its folder is complete."""
        self._stop("The console was closed.")
        if self._cleaning_up:
            await self._cleaning_up

    def _obey(self, tab: Tab, message: Any) -> None:
        match message:
            case {"do": "beat"}:
                tab.unanswered = max(0, tab.unanswered - 1)
                if tab is self.in_control:
                    self._send(Beat())
            case {"do": "stop"}:
                self._stop("Stopped by the operator.")
            case {"do": "control"}:
                if tab is not self.in_control:
                    self.in_control = tab
                    self._send(AddNote("Another page took control.", "console"))
            case {"do": "refresh"}:
                self._spawn(self._refresh_for(tab))
            case {"do": "open", "key": str(key)}:
                self._spawn(self._answer(tab, "summary", lambda: self._summary(key)))
            case {"do": "preview", "form": given} if choices := self._choices:
                is_other_rig = isinstance(given, dict) and given.get("rig") != self._checked_rig
                if self._checked_rig and is_other_rig and tab is self.in_control:
                    self._stop("The signal check is over.")
                form = Form.model_validate(given)
                self._spawn(self._answer(tab, "preview", lambda: preview(choices.request(form))))
            case _ if tab is not self.in_control:
                raise UsageError("This page is not in control.", "It can only stop the run.")
            case {"do": "start" | "check" as what, "form": given} if self._choices:
                self._start(self._choices, Form.model_validate(given), what == "check")
                self.topics["form"] = given | {"is_check": what == "check"}
            case {"do": "dismiss"}:
                if self.view:
                    self.view.dismiss()
            case {"do": str(name), "run": int(number), "with": dict(fields)} if name in _COMMANDS:
                self._command(name, number, fields)
            case _:
                raise UsageError("The console does not know that message.")

    def _command(self, name: str, number: int, fields: dict[str, Any]) -> None:
        view = self.view
        if view is None or self._number != number:
            raise UsageError("That run is over.")
        try:
            if name == "intensity" and isinstance(fields.get("pct_mt"), str):
                fields = {"pct_mt": typed_number(fields["pct_mt"]) or 0.0}
            command = checked_command(_COMMANDS[name](**fields))
        except (TypeError, OverflowError):
            raise UsageError(f"Those are not the fields of '{name}'.") from None
        except ValueError as error:
            raise UsageError(f"The intensity has NOT changed: {error}.") from None
        if isinstance(command, AddNote) and view.stage == "over" and self._result:
            run = open_run(self.folders.find(self._result))
            note = f"The operator, after the run: {command.text}"
            write_summary(run, {**run.summary, "notes": [*run.summary["notes"], note]})
            view.add_to_log(note)
        elif view.is_over:
            raise UsageError("That run is over.")
        else:
            self._send(command)

    def _send(self, message: object) -> None:
        if self._run_end and self.view and not self.view.is_over:
            self._run_end.send(message)

    def _stop(self, reason: str) -> None:
        self._send(Stop(reason))
        if self._starting:
            self._starting.cancel()

    def _start(self, choices: Offer, form: Form, is_check: bool) -> None:
        under_way = self.view and not self.view.is_over and not self._checked_rig
        if under_way or (self._starting and not self._starting.done()):
            raise UsageError("A run is under way.", "Stop it first.")
        request = choices.check_request(form) if is_check else choices.request(form)
        if not (is_check or request.plan_digest):
            raise UsageError("No plan has been shown for these settings.", "Wait for the preview.")
        self._send(Stop("The signal check is over."))
        self._starting = self._spawn(self._launch(request, form.rig if is_check else None))

    async def _launch(self, request: RunRequest, checked_rig: str | None) -> None:
        if self._cleaning_up:  # The last run must have closed its devices.
            await asyncio.shield(self._cleaning_up)
        scratch = Path(tempfile.mkdtemp(prefix="onphase-check-")) if checked_rig else None
        pipe, child = Pipe.to_child([sys.executable, "-P", "-m", "onphase.console._runner"])
        end = self.attach(pipe, checked_rig)
        end.send(dataclasses.replace(request, out=scratch))

        async def clean_up() -> None:
            await end.gone.wait()
            await asyncio.to_thread(child.wait)
            if scratch:
                shutil.rmtree(scratch, ignore_errors=True)

        self._cleaning_up = self._spawn(clean_up())

    async def _answer(self, tab: Tab, topic: str, work: Callable[[], dict[str, Any]]) -> None:
        async with tab.answering:
            try:
                tab.topics[topic] = await asyncio.to_thread(work)
            except Exception as error:  # A protocol's own code may raise anything.
                tab.topics[topic] = {"refusal": explain(error)}

    async def _refresh_for(self, tab: Tab) -> None:
        async with tab.answering:
            await self.refresh()

    async def _find_places(self, channels: Sequence[str]) -> None:
        self.topics["places"] = await asyncio.to_thread(places_on_map, channels)

    def _summary(self, key: str) -> dict[str, Any]:
        run = open_run(self.folders.find(key))
        summary = run.summary
        return {
            "key": key,
            "protocol": summary["config"]["protocol"]["name"],
            "rig": summary["config"]["rig"]["name"],
            **{name: summary.get(name) for name in ("person", "reason", "duration_s")},
            "outcome": outcome_of(summary),
            "rows": summary_rows(run),
            "results": results_of(summary, run.events),
            "has_report": (run.path / "report.html").is_file(),
        }

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task
