"""The lines of a check: each figure beside its limit."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat

from onphase._core.channels import find_channel
from onphase._core.settings import Settings
from onphase.devices import Outcome
from onphase.phase import Targeting
from onphase.qa._check.analog import AnalogPath
from onphase.qa._check.figures import Figures
from onphase.qa._check.measure import (
    RECOVERED_UV,
    find_artifact,
)
from onphase.qa._check.probe import Observations
from onphase.qa._verdict import Finding

_PLAUSIBLE_UV = (0.05, 500.0)
# The rounding of markers to samples can make a latency near zero come out a little under it.
LEAST_LATENCY_S = -0.001
NOT_MEASURED = "not measured"
_NOT_ARMED = "Needs --arm, and a phantom."


class CheckSpec(Settings):
    """What a rig must achieve. The defaults suit alpha, where a millisecond is 3.6°."""

    format_version: Literal[1] = 1
    """The version of the file's format."""
    max_drift_ppm: PositiveFloat = 500.0
    """How far the true sampling rate may be from the nominal one, in parts per million."""
    max_block_s: PositiveFloat = 0.01
    """The longest usual block of samples, in seconds."""
    max_block_jitter_s: PositiveFloat = 0.005
    """The limit on the 99th percentile of the blocks' lateness, in seconds."""
    max_lost_share: NonNegativeFloat = 0.0
    """The share of the samples that may be lost."""
    max_loop_latency_s: PositiveFloat = 0.015
    """The limit on the amplifier's and the trigger's latency together, in seconds."""
    max_trigger_jitter_s: PositiveFloat = 0.001
    """The limit on the standard deviation of an edge's time, in seconds."""
    max_spacing_error_s: PositiveFloat = 0.003
    """The limit on the 99th percentile of the error in a train's intervals, in seconds."""
    max_refused_share: NonNegativeFloat = 0.02
    """The share of the edges asked for in good time that may be refused."""
    max_pulse_delay_s: PositiveFloat = 0.002
    """The longest delay from an edge to its pulse, in seconds."""
    max_recovery_s: PositiveFloat = 0.05
    """The longest that the EEG may take to recover from a pulse, in seconds."""
    rhythm_hz: float = Field(default=10.0, ge=4, le=45)
    """The frequency at which the analog path's delay is measured."""


def check_lines(figures: Figures, spec: CheckSpec) -> list[Finding]:
    """Every line, from the amplifier to the pulses."""
    parts = (_amplifier, _signal, _trigger, _analog, _stimulator, _pulses)
    return [line for part in parts for line in part(figures, spec)]


def part_lines(
    role: str, seen: Observations, figures: Figures | None, spec: CheckSpec
) -> list[Finding]:
    """The lines of one device that was checked alone. Only an amplifier has `figures`."""
    if figures:
        return [*_amplifier(figures, spec), *_signal(figures, spec)]
    if role == "navigator":
        return []
    return list(_trigger_alone(seen, spec, None) if role == "trigger" else _stimulator_alone(seen))


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:.2f} ms"


def _line(name: str, value: str, limit: str, passes: object, why: str = "") -> Finding:
    return Finding(name, value, limit, "pass" if passes else "fail", "" if passes else why)


def _timed(name: str, value_s: float, limit_s: float, why: str) -> Finding:
    return _line(name, _ms(value_s), f"≤ {limit_s * 1e3:g} ms", value_s <= limit_s, why)


def _contract(role: str, seen: Observations) -> Finding:
    broken = seen.broken_contracts[role]
    name = f"{role.capitalize()}'s driver contract"
    return _line(
        name, f"{len(broken)} broken" if broken else "kept", "", not broken, " ".join(broken)
    )


def _amplifier(figures: Figures, spec: CheckSpec) -> Iterator[Finding]:
    stream = figures.stream
    seen = figures.seen
    yield _contract("amplifier", seen)
    true_hz = stream.sfreq * (1 + stream.drift_ppm * 1e-6)
    yield _line(
        "Sampling rate",
        f"{true_hz:.3f} Hz, {stream.drift_ppm:+.1f} ppm",
        f"±{spec.max_drift_ppm:g} ppm",
        abs(stream.drift_ppm) <= spec.max_drift_ppm,
        "The nominal rate is wrong, or samples vanish without being reported.",
    )
    yield _timed("Block length", stream.block_s, spec.max_block_s, "Ask it for smaller blocks.")
    jitter_s = float(np.quantile(stream.lateness_s, 0.99))
    why = "Blocks come late by varying amounts, so forecasts must reach further."
    yield _timed("Block jitter (99 %)", jitter_s, spec.max_block_jitter_s, why)
    yield _line(
        "Samples reported lost",
        f"{seen.lost} ({100 * figures.lost_share:.2g} %)",
        f"≤ {100 * spec.max_lost_share:g} %",
        figures.lost_share <= spec.max_lost_share,
        "Check the link, and the load on this computer.",
    )
    # The earliest arrivals are themselves uncertain, by about the lateness of the promptest.
    allowed_s = max(0.6 / stream.sfreq, 0.0003) + float(np.quantile(stream.lateness_s, 0.05))
    why = "Samples vanish without being reported, or its clock jumps."
    yield _timed("Steps in the stream's timing", stream.step_s, round(allowed_s, 4), why)


def _signal(figures: Figures, spec: CheckSpec) -> Iterator[Finding]:
    channels = figures.amplifier.channels
    signal = figures.seen.signal
    assert signal is not None
    finite = np.isfinite(signal).all(axis=0)
    # Differences over 20 ms, to which an offset or a drift adds nothing.
    lag = max(1, round(0.02 * figures.amplifier.sfreq))
    levels = np.std(np.nan_to_num(signal[lag:] - signal[:-lag]), axis=0) / np.sqrt(2)
    dead = [name for name, ok in zip(channels, finite & (levels > 0), strict=True) if not ok]
    target = Targeting().channels
    missing = [name for name in target if find_channel(name, channels) is None]
    notes = [f"Flat or not a number: {', '.join(dead[:8])}."] if dead else []
    notes += [f"No {', '.join(missing)}: a run needs --channels."] if missing else []
    # A reference or a spare input is flat by right, so only the target's channels must be alive.
    alive = len(dead) < len(channels) / 2 and all(find_channel(n, dead) is None for n in target)
    value = f"{len(channels) - len(dead)} of {len(channels)} alive"
    yield Finding("Channels", value, "", "pass" if alive else "fail", " ".join(notes))
    level = float(np.median(levels))
    low, high = _PLAUSIBLE_UV
    why = "These are not microvolts, or the inputs are open."
    yield _line(
        "Units", f"{level:.3g} µV RMS", f"{low:g} to {high:g} µV", low <= level <= high, why
    )


def _trigger_alone(seen: Observations, spec: CheckSpec, label: str | None) -> Iterator[Finding]:
    yield _contract("trigger", seen)
    edges = [edge for emission in seen.dry for edge in emission.edges]
    refused = sum(not edge.outcome.sent for edge in edges)
    yield _line(
        "Timely edges refused",
        f"{refused} of {len(edges)}",
        f"≤ {100 * spec.max_refused_share:g} %",
        refused / len(edges) <= spec.max_refused_share,
        "The host wakes too late. Use a trigger with a timer of its own.",
    )
    assert seen.late is not None
    fired = seen.late.edges[0].outcome is not Outcome.REFUSED or any(
        marker.label.strip() == label for marker in seen.late.markers
    )
    why = "A late pulse lands on the wrong phase."
    yield _line("A late request", "fired" if fired else "refused", "refused", not fired, why)


def _trigger(figures: Figures, spec: CheckSpec) -> Iterator[Finding]:
    dry = figures.dry
    seen = figures.seen
    label = figures.config.loopback.dry
    yield from _trigger_alone(seen, spec, label)
    if label:
        came = [m.label.strip() for emission in seen.dry for m in emission.markers]
        others = ", ".join(f"'{each}'" for each in sorted(set(came) - {label})[:5])
        why = (
            f"Check the marker line and the label '{label}'. Other labels seen: {others or 'none'}."
        )
        count = came.count(label)
        yield _line("Loopback markers", f"{count} of {dry.sent}", "all", count == dry.sent, why)
    if figures.edge_latency_s is None:
        why = "Wire the marker line to the amplifier and name it in [loopback], or use --arm."
        yield Finding("Loop latency", NOT_MEASURED, "", "inconclusive", why)
        return
    why = "It is compensated, but each millisecond costs about 0.3° of error."
    if figures.edge_latency_s < LEAST_LATENCY_S:
        why = "Nothing arrives before it is sent. Is latency.marker_s in seconds, as it must be?"
        if isinstance(figures.analog, AnalogPath):
            why = "A high-pass filter makes the rhythm lead, which cannot be compensated. Lower it."
        yield _line("Loop latency", _ms(figures.edge_latency_s), "≥ 0 ms", False, why)
    else:
        yield _timed("Loop latency", figures.edge_latency_s, spec.max_loop_latency_s, why)
    if figures.trigger_jitter_s is not None:
        why = "Jitter cannot be compensated. Use a trigger with a timer of its own."
        yield _timed(
            "Trigger jitter (SD)", figures.trigger_jitter_s, spec.max_trigger_jitter_s, why
        )
    if len(dry.spacing_errors_s):
        # Two markers, each rounded to a sample, can be one sample further apart than their edges.
        error_s = np.quantile(np.abs(dry.spacing_errors_s), 0.99) - 1 / figures.amplifier.sfreq
        why = "The pulses of a train are uneven."
        yield _timed("Spacing error (99 %)", max(0.0, error_s), spec.max_spacing_error_s, why)


def _analog(figures: Figures, spec: CheckSpec) -> Iterator[Finding]:
    path = figures.analog
    names = ("Filter delay", "Polarity")
    if path is None:
        why = "Markers pass no filter. Feed the marker line into an EEG input, and use --analog."
        yield from (Finding(name, NOT_MEASURED, note=why) for name in names)
    elif isinstance(path, str):
        yield from (Finding(name, NOT_MEASURED, "", "inconclusive", path) for name in names)
    else:
        if figures.dry.mean_s is None:
            yield Finding(names[0], "part of the loop latency")
        else:
            declared = _ms(figures.config.latency.marker_s)
            note = f"Behind a marker, at {spec.rhythm_hz:g} Hz. The rig file has {declared}."
            yield Finding(names[0], _ms(figures.marker_s), note=note)
        why = (
            "A peak in the data is a trough on the scalp, so every pulse would be 180° off. Undo "
            "the inversion in the amplifier's software, or see that the edge goes to the + input."
        )
        value = "inverted" if path.is_inverted else "upright"
        yield _line(names[1], value, "upright", not path.is_inverted, why)


def _stimulator(figures: Figures, spec: CheckSpec) -> Iterator[Finding]:
    return _stimulator_alone(figures.seen)


def _stimulator_alone(seen: Observations) -> Iterator[Finding]:
    yield _contract("stimulator", seen)
    name = "Armed through 3 s of silence"
    armed = seen.armed_after_silence
    if armed is None:
        why = "It cannot be read back." if seen.tried_arming else _NOT_ARMED
        yield Finding(name, NOT_MEASURED, note=why)
    else:
        why = "Its keep-alive depends on the caller, or its status is wrong."
        yield _line(name, "yes" if armed else "no", "yes", armed, why)


def _pulses(figures: Figures, spec: CheckSpec) -> Iterator[Finding]:
    seen = figures.seen
    label = figures.config.loopback.pulse
    if not seen.pulses:
        for name in (
            "Pulses observed",
            "Trigger-to-pulse delay",
            "Recovery",
            "An edge while disarmed",
        ):
            yield Finding(name, NOT_MEASURED, note=_NOT_ARMED)
        return
    count = len(figures.artifacts)
    expected = min(len(seen.epochs), figures.pulses.sent)
    if label:
        count = len(figures.pulses.seconds)
        expected = figures.pulses.sent
    why = "Check the trigger cable, the trigger output's loopback and the phantom."
    yield _line("Pulses observed", f"{count} of {expected}", "all", 0 < expected <= count, why)
    if figures.pulse_delay_s is None:
        yield Finding("Trigger-to-pulse delay", NOT_MEASURED, note="Needs the dry loopback too.")
    else:
        why = "Check the stimulator's trigger-in delay."
        yield _timed("Trigger-to-pulse delay", figures.pulse_delay_s, spec.max_pulse_delay_s, why)
    if figures.recovery_s is None:
        why = "No artifact was found. Is the coil over the phantom's electrodes?"
        yield Finding("Recovery", NOT_MEASURED, "", "inconclusive", why)
    else:
        why = f"The signal takes this long to come back to within {RECOVERED_UV:g} µV."
        yield _timed("Recovery", figures.recovery_s, spec.max_recovery_s, why)
    if emission := seen.disarmed:
        epoch = seen.disarmed_epoch
        fired = (
            seen.discharges_while_disarmed
            or any(marker.label.strip() == label for marker in emission.markers)
            or (epoch and find_artifact(epoch, emission.train.start, figures.stream))
        )
        why = "It says that it is disarmed when it is not. Do not use it."
        yield _line(
            "An edge while disarmed", "fired" if fired else "no pulse", "no pulse", not fired, why
        )
