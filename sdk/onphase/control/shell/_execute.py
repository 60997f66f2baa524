"""From a plan to a filled run folder: open the rig, check, record, and close."""

import asyncio
import contextlib
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from onphase._core.errors import OnphaseError, UsageError
from onphase._core.platform import shell_word
from onphase._core.plugins import load_plugin
from onphase.control.api._commands import Answer, Fail, Mailbox, Mark, Message, Stop
from onphase.control.api._records import Started
from onphase.control.engine._engine import RunStoppedError
from onphase.control.shell._head import describe_run
from onphase.control.shell._journal import Audience, Journal
from onphase.control.shell._preflight import preflight
from onphase.control.shell._realtime import one_numerical_thread, realtime_interpreter
from onphase.control.shell._requests import OperatorRequests
from onphase.control.shell._shell import Shell, Surroundings
from onphase.devices import Operator, Rig, RunNotes, reaches_person
from onphase.plan import Plan
from onphase.recording import (
    Log,
    Recorder,
    RecordingError,
    Run,
    create_folder,
    write_holds,
    write_run,
)


@dataclass(frozen=True)
class Links:
    """How a run is connected to the program that started it."""

    operator: Operator
    mailbox: Mailbox
    audience: Audience
    disarmed: threading.Event
    """Set while nothing may be armed."""


def execute(
    plan: Plan, rig: Rig, links: Links, on_log: Callable[[Path], None]
) -> tuple[Run, OnphaseError | None]:
    """Run on this thread, and give the folder with the error, if any, for which it was refused.

    Args:
        plan: What is to be run.
        rig: Its rig, built and not yet open.
        links: To the program that started it.
        on_log: Is given the folder once its log has begun. If it raises, the run goes no further.

    Raises:
        OnphaseError: The run was refused or stopped before it had a folder.
    """
    config = rig.config
    execution = _Execution(plan, rig, links, on_log)
    with contextlib.ExitStack() as stack:
        stack.enter_context(one_numerical_thread())
        stack.enter_context(execution.requests.serving(rig.context))
        if config.publish_markers:
            outlet = load_plugin("outlet", config.publish_markers)(config)
            execution.publish = stack.enter_context(outlet).publish
        if config.task_markers:
            if not rig.clock.realtime:
                raise UsageError("A task's LSL markers need a run in real time.", "Add --realtime.")
            inlet = load_plugin("inlet", "lsl")
            stack.enter_context(inlet(config, lambda *mark: links.mailbox.send(Mark(*mark))))
        if rig.clock.realtime:
            stack.enter_context(realtime_interpreter())
        folder, recorder = rig.clock.run(execution.record())
    if not recorder.close():
        raise RecordingError(
            f"The disk is full or failing, and {folder} could not be closed. The rig is disarmed.",
            f"Free some space, and `onphase repair {shell_word(folder)}` restores it.",
        )
    log = Log(recorder.entries)
    write_holds(folder, log, recorder.duration_s)
    return write_run(folder, dict(log.summary(recorder.duration_s)), log.events), execution.refusal


class _Execution:
    """One run from the opening of its rig to the closing, taking commands all the while."""

    def __init__(self, plan: Plan, rig: Rig, links: Links, on_log: Callable[[Path], None]) -> None:
        self._on_log = on_log
        self._plan = plan
        self._rig = rig
        self._links = links
        self._journal = Journal(links.audience)
        self.requests = OperatorRequests(
            links.operator, plan.request.confirmed, self._journal.publish
        )
        self._shell: Shell | None = None
        self._recorded: tuple[Path, Recorder] | None = None
        self._opening: asyncio.Task[object] | None = None
        self._early: list[Message] = []
        self._stop_reason = "Interrupted."
        self.publish: Callable[[str, float], None] = lambda label, host_time: None
        self.refusal: OnphaseError | None = None

    async def record(self) -> tuple[Path, Recorder]:
        loop = asyncio.get_running_loop()
        mailbox = self._links.mailbox
        self._opening = asyncio.current_task()
        mailbox.wake = lambda: loop.call_soon_threadsafe(self._take_commands)
        loop.call_soon(self._take_commands)
        try:
            async with self._rig:
                self._opening = None
                self._shell = self._begin()
                for message in self._early:
                    self._shell.obey(message)
                self.refusal = await self._shell.run()
        except asyncio.CancelledError:
            if self._recorded is None:
                raise RunStoppedError(self._stop_reason) from None
        except Exception as error:
            if self._recorded is None:
                raise
            self._journal.note(f"While closing the rig: {error}")
        finally:
            mailbox.wake = None
        assert self._recorded is not None
        return self._recorded

    def _begin(self) -> Shell:
        plan = self._plan
        rig = self._rig
        info = rig.amplifier.info
        clearance = preflight(plan, rig, self.requests)
        folder = create_folder(plan.out, "blinded" if plan.blinding else plan.protocol.name)
        for device in (rig.amplifier, rig.stimulator, rig.trigger):
            device.follow_run(RunNotes(folder, clearance.weights, plan.protocol.targeting.band_hz))
        recorder = Recorder(folder, info, threaded=rig.clock.realtime)
        try:
            head = describe_run(plan, rig, clearance.weights)
            started = Started(
                folder, info.channels, info.sfreq, clearance.live, dict(head), info.channel_kinds
            )
            self._journal.begin(recorder, head, started)
            if plan.facts.history:
                recorder.drain()
            self._on_log(folder)
            if plan.facts.study:
                self.requests.show("\n".join(plan.person_in_words()))
            elif plan.blinding and plan.blinding.record["target_phase_deg"] is not None:
                self._journal.note("A target phase in the allocation comes before the one given.")
            given = Surroundings(
                folder, recorder, self._journal, self.requests, self.publish, self._links.disarmed
            )
            shell = Shell(plan, rig, clearance, given)
        except BaseException:
            recorder.close()
            raise
        for warning in plan.warnings:
            self._journal.note(warning)
        if clearance.live and reaches_person(rig) and rig.trigger.simulated:
            self._journal.note("The trigger is simulated, so no pulse of this run reached a coil.")
        self._recorded = (folder, recorder)
        return shell

    def _take_commands(self) -> None:
        waiting = self._links.mailbox.waiting
        while waiting:
            message = waiting.popleft()
            if self._shell:
                self._shell.obey(message)
            elif isinstance(message, Answer):
                self.requests.answer(message)
            elif isinstance(message, Stop | Fail) and self._opening:
                # A driver may be waiting for the operator as it opens, and a stop must reach it.
                self._stop_reason = (
                    message.reason if isinstance(message, Stop) else repr(message.error)
                )
                self._opening.cancel()
                self._opening = None
            else:
                self._early.append(message)
