"""Starting a run. Only here is a person locked, a place used up, or a device opened."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

from onphase._core.errors import OnphaseError, UsageError
from onphase.control import Links, Progress, Record, RunHandle, execute
from onphase.devices import AbsentOperator, Operator, Rig, tracing
from onphase.experiment import keyed_digest
from onphase.launch._finish import finish, finish_steps, repair_person
from onphase.launch._prepare import prepare, request_of
from onphase.plan import Plan, PlanChangedError, ProtocolGiven, RunRequest
from onphase.recording import Run, copy_truth
from onphase.study import RunEntries, StudyFolder, give_place, note_clock, seal_anew

# What may still be chosen for a plan that has been shown, since it changes nothing in it.
_NOT_IN_THE_PLAN = {"out", "seed", "confirmed", "realtime", "report", "trace", "trace_samples"}


def start(
    protocol: ProtocolGiven | RunRequest | Plan | None = None,
    *,
    operator: Operator | None = None,
    **options: Any,
) -> RunHandle:
    """Begin a run, and give a handle with which to read its records, steer it and wait for it.

    Ctrl-C and SIGTERM stop the run in order. They then go on to stop the program too, so that a
    loop does not arm for its next run.

    Args:
        protocol: A built-in name, a TOML file or a table; a `RunRequest`; or a `Plan` from
            `prepare`, which is run only if it is still what the same request comes to.
        operator: Who is asked and told. By default messages go to standard error, and requests
            are answered only by an `Answer` command.
        **options: The other fields of a `RunRequest`.

    Raises:
        PlanChangedError: A file or the person's dose has changed since the plan was made.
        OnphaseError: The run is refused, as by `prepare`. What is refused only once the rig is
            open is raised by the handle's `wait`.
    """
    return launch(_request_of(protocol, options), operator)


def run(
    protocol: ProtocolGiven | RunRequest | Plan | None = None,
    *,
    operator: Operator | None = None,
    watch: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Run:
    """Run a protocol on a rig, or on a replayed file, and return its folder.

    This is `start(...).wait()`. A run that stops after it could have fired is returned, with the
    status `aborted` and the reason in its summary.

    Args:
        protocol: As for `start`.
        operator: Who is asked and told. By default messages go to standard error, and every
            request that was not agreed in advance is answered with no.
        watch: Is called with the run's `Progress` four times a second. It delays no pulse, and if
            it raises, the run is aborted.
        **options: The other fields of a `RunRequest`.

    Raises:
        OnphaseError: The run was refused before anything could fire.
    """
    request = _request_of(protocol, options)
    handle = launch(request, operator or _operator_of(request) or AbsentOperator())
    if watch is None:
        return handle.wait()

    def show(record: Record) -> None:
        if isinstance(record, Progress):
            watch(record)

    return handle.wait(show)


def launch(
    request: RunRequest, operator: Operator | None = None, *, passes_signals_on: bool = True
) -> RunHandle:
    """Make the plan while its person is locked, compare it with the one shown, and begin it.

    Args:
        request: What is to be run.
        operator: Who is asked and told.
        passes_signals_on: Whether Ctrl-C, having stopped the run, also stops the program.
    """
    with contextlib.ExitStack() as held:
        study = None
        if request.study is not None and request.person:
            study = StudyFolder(request.study)
            person = held.enter_context(study.locking(request.person))
            finish_steps(person)
            note_clock(person, study.time_of(request.date))
            seal_anew(study, [person], request.allocation)
        plan = prepare(request)
        if request.plan_digest not in (None, plan.digest):
            raise PlanChangedError(
                f"The plan has changed since it was shown. It is now:\n{plan}\n",
                f"Look at it again. Its digest is {plan.digest}.",
            )
        if study and plan.blinding and plan.blinding.digest is None:
            give_place(study, person, study.time_of(request.date))
            plan = prepare(request)
        plan = _tied_to_its_line(plan)
        entries = RunEntries(plan, study)
        rig = request.rig
        if not isinstance(rig, Rig):
            # Virtual time would race on while the operator thinks.
            by_eye = any(block.measure_name == "twitch" for block in plan.protocol.blocks)
            rig = Rig.build(plan.rig, seed=plan.seed, realtime=request.realtime or by_eye)
        lock = held.pop_all()

    def work(links: Links) -> Run:
        with lock:
            with tracing(rig, request.trace, samples=request.trace_samples):
                recorded, refusal = execute(plan, rig, links, entries.begin)
            if plan.rig.truth:
                copy_truth(plan.rig.folder / plan.rig.truth, recorded)
            finished = finish(recorded, request.report)
            # The run is whole without these, and the study's status shows what is undone.
            with contextlib.suppress(OnphaseError, OSError):
                entries.end(recorded.path)
                if study:
                    repair_person(person, request.report)
        if refusal:
            raise refusal
        return finished

    operator = operator or _operator_of(request)
    return RunHandle(work, rig.clock.realtime, operator, passes_signals_on)


def _request_of(
    protocol: ProtocolGiven | RunRequest | Plan | None, options: dict[str, Any]
) -> RunRequest:
    if not isinstance(protocol, Plan):
        return request_of(protocol, options)
    if others := sorted(options.keys() - _NOT_IN_THE_PLAN):
        raise UsageError(f"A plan is run as it is, and takes no {others[0]}.", "Prepare another.")
    kept = {"seed": protocol.seed, "plan_digest": protocol.digest}
    return request_of(protocol.request, kept | options)


def _tied_to_its_line(plan: Plan) -> Plan:
    """A blinded plan with the digest that its folder may hold."""
    blinding = plan.blinding
    if blinding is None:
        return plan
    assert blinding.digest is not None
    tie = {"digest": blinding.digest, "digest_of": "line"}
    if not blinding.record["place"]:
        tie = keyed_digest(blinding.table, blinding.digest)
    record = {**blinding.record, **tie}
    return dataclasses.replace(plan, blinding=dataclasses.replace(blinding, record=record))


def _operator_of(request: RunRequest) -> Operator | None:
    """The operator with which a rig was built, if it was given one."""
    operator = request.rig.context.operator if isinstance(request.rig, Rig) else None
    return None if isinstance(operator, AbsentOperator) else operator
