"""The console's state: its one run, its tabs, which of them is in control, and what they ask."""

import asyncio
import dataclasses
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from onphase import RunRequest
from onphase._core.errors import OnphaseError, UsageError
from onphase.console._choices import Choices, Form, preview
from onphase.console._folders import Folders
from onphase.console._link import explain
from onphase.console._pipe import Beat, Closed, Pipe
from onphase.console._process import RunEnd
from onphase.console._quality import places_on_map
from onphase.console._study_choices import StudyChoices
from onphase.console._view import RunView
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
from onphase.recording import Run, open_run

Summarise = Callable[[Run], Sequence[tuple[str, str]]]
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
        summarise: Gives the lines that are shown of a finished run.
    """

    def __init__(self, choices: Offer | None, folders: Folders, summarise: Summarise) -> None:
        self._choices = choices
        self.folders = folders
        self._summarise = summarise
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
        return {
            "run": self.view.describe(time.monotonic()) if self.view else None,
            "in_control": tab is self.in_control,
            "result": self._result,
        }

    def obey(self, tab: Tab, message: Any) -> None:
        """Take a page's message. What is wrong with it is told to that page alone."""
        try:
            self._obey(tab, message)
        except ValidationError as error:
            problem = error.errors()[0]
            where = " ".join(map(str, problem["loc"])) or "form"
            topic = "preview" if message["do"] == "preview" else "problem"
            tab.topics[topic] = {"refusal": f"{where}: {problem['msg']}."}
        except OnphaseError as error:
            tab.topics["problem"] = {"refusal": explain(error)}

    def attach(self, pipe: Pipe, is_check: bool = False) -> RunEnd:
        """Show the run at the other end of this pipe, which may be only a signal check."""
        view = RunView(self.view.number + 1 if self.view else 1, is_check)

        async def take(message: Any) -> None:
            view.take(message, time.monotonic())
            if isinstance(message, Started):
                self._spawn(self._find_places(message.channels))
            if isinstance(message, Closed | None) and view.folder and not is_check:
                self._result = self.folders.add(view.folder)
                await self.refresh()

        self.view = view
        self._result = None
        self._run_end = RunEnd(pipe, take)
        return self._run_end

    async def refresh(self) -> None:
        """Read the earlier runs again, and the people of a study."""
        self.topics["runs"] = await asyncio.to_thread(self.folders.describe)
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
                    self._send(AddNote("Another page took control of the console."))
            case {"do": "refresh"}:
                self._spawn(self._refresh_for(tab))
            case {"do": "open", "key": str(key)}:
                self._spawn(self._answer(tab, "summary", lambda: self._summary(key)))
            case {"do": "preview", "form": given} if choices := self._choices:
                form = Form.model_validate(given)
                self._spawn(self._answer(tab, "preview", lambda: preview(choices.request(form))))
            case _ if tab is not self.in_control:
                raise UsageError("This page is not in control.", "It can only stop the run.")
            case {"do": "start" | "check" as what, "form": given} if self._choices:
                self._start(self._choices, Form.model_validate(given), what == "check")
            case {"do": str(name), "run": int(number), "with": dict(fields)} if name in _COMMANDS:
                if self.view is None or self.view.is_over or self.view.number != number:
                    raise UsageError("That run is over.")
                try:
                    self._send(checked_command(_COMMANDS[name](**fields)))
                except (TypeError, OverflowError):
                    raise UsageError(f"Those are not the fields of '{name}'.") from None
            case _:
                raise UsageError("The console does not know that message.")

    def _send(self, message: object) -> None:
        if self._run_end and self.view and not self.view.is_over:
            self._run_end.send(message)

    def _stop(self, reason: str) -> None:
        self._send(Stop(reason))
        if self._starting:
            self._starting.cancel()

    def _start(self, choices: Offer, form: Form, is_check: bool) -> None:
        under_way = self.view and not self.view.is_over and not self.view.is_check
        if under_way or (self._starting and not self._starting.done()):
            raise UsageError("A run is under way.", "Stop it first.")
        request = choices.check_request(form) if is_check else choices.request(form)
        if not (is_check or request.plan_digest):
            raise UsageError("No plan has been shown for these settings.", "Wait for the preview.")
        self._send(Stop("The signal check is over."))
        self._starting = self._spawn(self._launch(request, is_check))

    async def _launch(self, request: RunRequest, is_check: bool) -> None:
        if self._cleaning_up:  # The last run must have closed its devices.
            await asyncio.shield(self._cleaning_up)
        scratch = Path(tempfile.mkdtemp(prefix="onphase-check-")) if is_check else None
        pipe, child = Pipe.to_child([sys.executable, "-P", "-m", "onphase.console._runner"])
        end = self.attach(pipe, is_check)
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
            **{name: summary.get(name) for name in ("person", "status", "reason", "duration_s")},
            "rows": self._summarise(run),
            "has_report": (run.path / "report.html").is_file(),
        }

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task
