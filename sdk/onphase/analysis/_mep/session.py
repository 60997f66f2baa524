"""One session's sweeps: which channels are its muscles, and whether their sizes can be trusted."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from pydantic import Field

from onphase._core.channels import find_channel, require_channel
from onphase._core.errors import InputError
from onphase._core.settings import Names
from onphase.analysis._inputs import Session
from onphase.analysis._mep.pulses import pulses_of
from onphase.analysis._mep.sweeps import LEAST_BEFORE_S, SHORT, Sweep, read_sweeps
from onphase.experiment import LEAST_RATE_HZ, MepSettings
from onphase.recording import TABLE_HINT, Event, Recording, open_recording

_LATE_WINDOW_ENDS_S = 0.1
_CUT_OFF = 1.15  # times as large with what follows the window
_OFTEN = 0.25
_LEAST_TENSION_UV = 0.5
_MOST_MILLIVOLTS = 25.0
_MOST_TENSION_UV = 3000.0


class MepAnalysisSettings(MepSettings):
    """How sweeps are found, read and compared."""

    muscles: Names = ()
    """By default every EMG channel that is not marked as bad."""
    pulses: str = "auto"
    """`auto`, a marker's label, or a label for each condition."""
    reference: str | None = None
    """The condition or the arm that divides the others: by default a usual one, such as `sham`."""
    permutations: int = Field(default=2000, ge=99, le=1_000_000)
    seed: int = Field(default=0, ge=0)


def read_session(session: Session, chosen: MepAnalysisSettings) -> tuple[list[Sweep], list[str]]:
    """The sweeps in order of time, and the notes on them and on their file."""
    run = session.run
    recording, events = _with_muscles(session, chosen.muscles)
    muscles = _muscles(recording, chosen.muscles)
    if recording.sfreq < LEAST_RATE_HZ:
        raise InputError(f"EMG needs {LEAST_RATE_HZ:g} Hz or more, not {recording.sfreq:g} Hz.")
    pulses, notes = pulses_of(session, recording, events, chosen.pulses, muscles)
    notes = list(dict.fromkeys([*session._notes, *recording.notes, *notes]))
    if not pulses:
        raise InputError("It has no pulse.", "Name their marker with --set pulses=LABEL.")
    ranges_uv = run.summary.get("muscle_ranges_uv", {}) if run else {}
    every = list(read_sweeps(recording, pulses, muscles, chosen, ranges_uv))
    _require_room(every, chosen)
    by_muscle = []
    faults = []
    for number, at in enumerate(muscles):
        own = every[number :: len(muscles)]
        if fault := _wrong_scale(own):
            faults.append(fault)
            continue
        if count := _cut_off(own, chosen):
            note = f"{count} responses of {own[0].muscle} go on after {chosen.window_s[1]:g} s"
            if "window_s" in chosen.model_fields_set:
                notes.append(f"{note}, so window_s makes them too small.")
            else:
                wider = chosen.model_copy(
                    update={"window_s": (chosen.window_s[0], _LATE_WINDOW_ENDS_S)}
                )
                longer = list(read_sweeps(recording, pulses, [at], wider, ranges_uv))
                has_room = _spoilt(longer)[SHORT] == _spoilt(own)[SHORT]
                own = longer if has_room else own
                remedy = f"its window ends at {_LATE_WINDOW_ENDS_S:g} s"
                notes.append(f"{note}, so {remedy if has_room else 'the window cuts them'}.")
        by_muscle.append(own)
        notes += _counted(own)
    if not by_muscle:
        raise InputError(" ".join(faults), f"{TABLE_HINT} the units, such as mV.")
    notes += [f"{fault} It is left out. {TABLE_HINT} the units." for fault in faults]
    if run and "phase_search" in run.summary:
        notes.append("The search stopped by its own results, so only its own interval is valid.")
    return [sweep for own in zip(*by_muscle, strict=True) for sweep in own], notes


def _with_muscles(session: Session, names: Sequence[str]) -> tuple[Recording, Sequence[Event]]:
    """The second amplifier or the stream that has the muscles, or else the EEG's recording."""

    def has_them(recording: Recording) -> bool:
        found = [find_channel(name, recording.channels) is not None for name in names]
        return all(found) if names else "emg" in recording.kinds

    run = session.run
    if run and (second := run.emg()) and has_them(second[0]):
        return second
    recording = session.recording(emg_alone=True)
    if recording._emg_stream and not has_them(recording):
        return open_recording(f"{recording.path}#{recording._emg_stream}", emg_alone=True), []
    return recording, run.events if run else []


def _muscles(recording: Recording, names: Sequence[str]) -> list[int]:
    named = list(dict.fromkeys(require_channel(name, recording.channels) for name in names))
    known = [at for at, kind in enumerate(recording.kinds) if kind == "emg"]
    if not (named or known):
        raise InputError(
            "No channel is known to be EMG.",
            f"Name some with --set muscles=A,B. There are: {', '.join(recording.channels[:20])}.",
        )
    sound = [at for at in known if recording.channels[at] not in recording.bad_channels]
    if not (named or sound):
        raise InputError("Every muscle is marked as bad.", "To use one, name it under muscles.")
    return named or sound


def _spoilt(sweeps: Sequence[Sweep]) -> Counter[str | None]:
    return Counter(each.mep.spoilt for each in sweeps if each.position == each.of)


def _require_room(sweeps: Sequence[Sweep], chosen: MepSettings) -> None:
    if set(_spoilt(sweeps)) != {SHORT}:
        return
    times_s = next((each.times_s for each in sweeps if len(each.times_s)), np.zeros(1))
    raise InputError(
        f"Its sweeps are too short. They reach from {1000 * times_s[0]:.0f} to "
        f"{1000 * times_s[-1]:.0f} ms, and need a baseline from {-1000 * LEAST_BEFORE_S:.0f} ms "
        f"and the window to {1000 * chosen.window_s[1]:.0f} ms.",
        "Export longer frames, or end window_s sooner.",
    )


def _wrong_scale(sweeps: Sequence[Sweep]) -> str | None:
    """What shows that one muscle's values are not microvolts, if anything does."""
    sizes = np.array([(each.mep.tension_uv, each.mep.amplitude_uv) for each in sweeps])
    sizes = sizes[sizes[:, 0] > 0]
    if not len(sizes):
        return None
    tension_uv = float(np.median(sizes[:, 0]))
    is_small = tension_uv < _LEAST_TENSION_UV and sizes[:, 1].max() < _MOST_MILLIVOLTS
    if not (is_small or sizes[:, 0].min() > _MOST_TENSION_UV):
        return None
    return (
        f"As labelled, {sweeps[0].muscle} varies by {tension_uv:.2g} µV at rest, which no EMG "
        "does, so its unit or scale is wrong."
    )


def _cut_off(sweeps: Sequence[Sweep], chosen: MepSettings) -> int:
    """How many responses are larger than the window shows, if that is often so."""
    sizes = []
    for sweep in sweeps:
        mep = sweep.mep
        if mep.cleaned is not None and sweep.position == sweep.of:
            whole = mep.cleaned[sweep.times_s >= sweep.window_s[0]]
            size_uv = float(np.ptp(whole[np.isfinite(whole)]))
            if size_uv >= max(chosen.least_uv, 3 * mep.tension_uv):
                sizes.append(size_uv > _CUT_OFF * mep.amplitude_uv)
    return sum(sizes) if sum(sizes) >= max(_OFTEN * len(sizes), min(3, len(sweeps))) else 0


def _counted(sweeps: Sequence[Sweep]) -> list[str]:
    """Notes on one muscle's spoilt and clipped sweeps."""
    muscle = sweeps[0].muscle
    notes = [
        f"{count} sweeps of {muscle} are spoilt ({why}), and count in no mean."
        for why, count in _spoilt(sweeps).items()
        if why
    ]
    last = [each.mep for each in sweeps if each.position == each.of]
    if count := sum(mep.clipped and not mep.spoilt for mep in last):
        notes.append(
            f"{count} responses of {muscle} reached the amplifier's range. They count with their "
            "clipped size, so means that hold them are too small."
        )
    return notes
