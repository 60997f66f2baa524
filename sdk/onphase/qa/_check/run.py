"""Validating a rig with nobody attached, and saving what later runs and its twin need."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from onphase._core.channels import require_channel
from onphase._core.errors import (
    DeviceError,
    InputError,
    OnphaseError,
    SafetyError,
    StreamEndedError,
    UsageError,
)
from onphase._core.plugins import load_plugin
from onphase._core.settings import Table
from onphase._core.signals import on_stop_signals
from onphase._core.toml import load_settings
from onphase.control import OperatorRequests
from onphase.devices import ROLES, Operator, Rig, load_rig, reaches_person, tracing
from onphase.qa._check.figures import Figures
from onphase.qa._check.lines import (
    CheckSpec,
    check_lines,
    part_lines,
)
from onphase.qa._check.navigator import navigator_lines
from onphase.qa._check.part import is_simulated, observe_part, role_named, without_other_roles
from onphase.qa._check.probe import Observations, Probe
from onphase.qa._check.result import SIMULATED, RigCheck
from onphase.qa._check.saved import (
    describe_figures,
    describe_stream,
    measured_latency,
    measured_rig,
    provenance,
)
from onphase.qa._verdict import Finding
from onphase.recording import create_folder, require_unused
from onphase.safety import load_limits, require_plausible_times, require_real_devices

_PULSES = 40
_SIMULATED_EDGE_WIDTH_S = 0.001


def check(
    rig: str | Path | Mapping[str, Any] | Rig,
    *,
    out: str | Path | None = None,
    spec: CheckSpec | Mapping[str, Any] | str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    seed: int = 0,
    listen_s: float = 20.0,
    arm: bool = False,
    confirmed: bool = False,
    intensity_pct: float = 60.0,
    predict: bool = True,
    operator: Operator | None = None,
    progress: Callable[[float, float], None] | None = None,
    only: str | None = None,
    trace: str | Path | None = None,
    trace_samples: bool = False,
    analog: str | None = None,
    edge_width_s: float | None = None,
) -> RigCheck:
    """Measure a rig against a spec. It fires only with `arm`, and then on a phantom.

    The folder gets `check.json`, `rig.toml` (the rig with its measured latencies) and `twin.toml`.

    Args:
        rig: A built-in name, a TOML file, a table or a built `Rig`.
        out: The check's folder, which must be empty. By default a new one in `checks`.
        spec: The limits, or a TOML file of them. By default those of `CheckSpec`.
        settings: Dotted keys that override the rig's.
        seed: Fixes all that is random.
        listen_s: How long to time the stream before anything else, from 4 to 3600 s.
        arm: Whether to fire 40 pulses, to measure their delay and the recovery.
        confirmed: The operator's consent, given in advance.
        intensity_pct: The output of those pulses, in percent of the maximum.
        predict: Whether to run the rig's simulated twin, for the phase error to expect.
        operator: Who is asked and told. By default messages go to standard error, and every
            question that was not agreed in advance is answered with no.
        progress: Is called with the work done and the work expected.
        only: A role such as "amplifier". Then just that device is opened and just its table is
            needed, and the folder gets `check.json` alone.
        trace: A new file for every byte to and from the devices.
        trace_samples: Whether the trace also holds the EEG.
        analog: An EEG channel into which the marker line is also fed, to measure the filters' delay
            and the polarity.
        edge_width_s: How long the trigger holds that line high, in seconds. It is needed if the
            trigger's settings do not say.

    Raises:
        UsageError: An argument or the rig is wrong.
        SafetyError: The operator did not agree, or the rig is not fit to fire.
        DeviceError: A device failed, or a pulse came that was not asked for.
    """
    limits = load_settings(CheckSpec, spec, "the spec")
    if not (4 <= listen_s <= 3600 and 1 <= intensity_pct <= 100):
        raise UsageError("Listen for 4 to 3600 s, and fire at 1 to 100 % of the output.")
    role = None if only is None else role_named(only)
    if role and arm:
        raise UsageError("Pulses need the whole rig.", "Leave out --only or --arm.")
    if role and analog:
        raise UsageError("The analog path needs the whole rig.", "Leave out --only or --analog.")
    out = None if out is None else Path(out)
    if out:
        require_unused(out)
    settings = {key.removeprefix("rig."): value for key, value in (settings or {}).items()}
    if role:
        settings = without_other_roles(role, settings)
    built = rig if isinstance(rig, Rig) else _build(rig, settings, seed)
    pulses = _PULSES if arm and not built.config.always_dry else 0
    width_s = _edge_width_s(built, edge_width_s) if analog else 0.0
    report = progress or (lambda done, total: None)
    requests = OperatorRequests(operator or built.context.operator, confirmed)
    with requests.serving(built.context), tracing(built, trace, samples=trace_samples):
        steps = (
            observe_part(built, role, listen_s, report)
            if role
            else _observe(built, listen_s, round(intensity_pct), pulses, report, analog)
        )
        seen = built.clock.run(_until_stopped(steps))

    folder = create_folder(out, built.config.name, Path("checks"))
    if role:
        return _saved(_judge_part(built, role, seen, limits, folder))
    figures = Figures.of(built.config, built.amplifier.info, seen)
    if analog:
        figures = figures.with_analog(width_s, limits.rhythm_hz)
    latency = measured_latency(figures)
    measured = describe_figures(figures, built)
    twins = load_plugin("twin", "rig")
    twin = twins.table(built.config.name, measured, latency)
    _write_toml(folder / "twin.toml", twin)
    if not isinstance(rig, Rig):
        named = {"name": f"{built.config.name}, measured", **settings}
        table = measured_rig(rig, named, latency, folder)
        _write_toml(folder / "rig.toml", table | {"measured": provenance(figures, latency)})
    prediction = None
    roles = (*ROLES, "navigator") if built.navigator else ROLES
    findings = [*_simulated_parts(built, roles), *check_lines(figures, limits)]
    findings += _navigator_lines(built, seen)
    try:
        prediction = twins.predict(twin, seed, report) if predict else None
    except OnphaseError as error:
        findings.append(Finding("The twin's run", "stopped", "", "fail", str(error)))
    return _saved(
        RigCheck(folder, built.config.name, findings, measured, latency, prediction, figures)
    )


def _saved(result: RigCheck) -> RigCheck:
    text = json.dumps(result.describe(), indent=2)
    (result.path / "check.json").write_text(text, encoding="utf-8")
    return result


def _judge_part(rig: Rig, role: str, seen: Observations, spec: CheckSpec, folder: Path) -> RigCheck:
    figures = Figures.of(rig.config, rig.amplifier.info, seen) if role == "amplifier" else None
    findings = [*_simulated_parts(rig, [role]), *part_lines(role, seen, figures, spec)]
    findings += _navigator_lines(rig, seen)
    measured = describe_stream(figures) if figures else {}
    return RigCheck(folder, rig.config.name, findings, measured, {}, None, figures, role)


def _navigator_lines(rig: Rig, seen: Observations) -> list[Finding]:
    if rig.navigator is None or seen.tracking is None:
        return []
    return list(navigator_lines(seen.tracking, rig.navigator))


def _simulated_parts(rig: Rig, roles: Sequence[str]) -> list[Finding]:
    """A line that keeps a simulated device's pass from being taken for that of hardware."""
    simulated = [role for role in roles if is_simulated(rig, role)]
    note = "Their lines say nothing about hardware."
    if len(simulated) < len(roles):
        note += " No cable joins them to the real devices: check each of those with --only."
    return [Finding(SIMULATED, ", ".join(simulated), note=note)] if simulated else []


def _edge_width_s(rig: Rig, given_s: float | None) -> float:
    """Half of an edge's width would be taken for delay, so it is not guessed."""
    width_s = getattr(rig.trigger.settings, "pulse_width_s", None) if given_s is None else given_s
    if width_s is None and is_simulated(rig, "trigger"):
        return _SIMULATED_EDGE_WIDTH_S
    if width_s is None or not 0 < width_s <= 0.02:
        raise UsageError(
            "The analog path needs the width of the trigger's pulses, of up to 0.02 s.",
            "Give it in seconds with --edge-width.",
        )
    return float(width_s)


def _build(rig: str | Path | Mapping[str, Any], settings: Table, seed: int) -> Rig:
    config = load_rig(rig, settings)
    # Nobody is attached during a check, and so nobody is in a simulated one.
    if not {"phantom", "recording"} & {key.lower() for key in config.simulation}:
        config = load_rig(rig, {**settings, "simulation.phantom": True})
    return Rig.build(config, seed=seed)


async def _observe(
    rig: Rig,
    listen_s: float,
    intensity_pct: float,
    pulses: int,
    progress: Callable[[float, float], None],
    analog: str | None,
) -> Observations:
    limits = load_limits(rig.config.limits, rig.config.folder)
    require_plausible_times(limits, rig.config)
    async with rig:
        channel = require_channel(analog, rig.amplifier.info.channels) if analog else None
        question = (
            f"The check fires {pulses} pulses at {intensity_pct:g} %. Is the coil on a "
            "phantom, with nobody under it?"
        )
        if pulses and reaches_person(rig):
            require_real_devices(rig, ["stimulator"])
            if not await rig.context.ask(question, "consent"):
                raise SafetyError("The check was not confirmed, and nothing was fired.")
        return await Probe(rig, limits, progress, channel).observe(listen_s, intensity_pct, pulses)


async def _until_stopped(steps: Awaitable[Observations]) -> Observations:
    loop = asyncio.get_running_loop()
    task = asyncio.current_task()
    assert task is not None
    try:
        with on_stop_signals(lambda name: loop.call_soon_threadsafe(task.cancel)):
            return await steps
    except asyncio.CancelledError:
        raise DeviceError("The check was stopped. The rig is disarmed.") from None
    except StreamEndedError as error:
        raise InputError(f"{error} The check needs a longer stream.") from error


def _write_toml(path: Path, table: Table) -> None:
    path.write_text(tomli_w.dumps(table), encoding="utf-8")
