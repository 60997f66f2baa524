"""The figures of a run in the operator's words, each as a value and its caption."""

from collections.abc import Sequence

from onphase.control import Ended, Progress

STATUSES = {
    "completed": "Completed",
    "incomplete": "Incomplete",
    "input_ended": "The input ended",
    "aborted": "Stopped early",
}

_COUNTED_S = 1.0  # A shorter wait is over before it has been read.
_MODES = {
    "calibrating": ("Calibrating", "Recording the first rest"),
    "preparing": ("Preparing", "No train has begun yet"),
    "scan": ("Scanning", "Waiting for the right moment"),
    "trigger": ("Triggering", ""),
    "refractory": ("Between trains", ""),
    "paused": ("Paused", "Nothing fires until you resume. The EEG is still recorded"),
    "waiting": ("Waiting for you", "Answer the request"),
    "resting": ("Resting", "Recording the last rest"),
}
_HOLDS = {
    "weak rhythm": "the rhythm is too weak to aim at",
    "blink": "a blink, or another slow wave",
    "saturation": "a channel of the target is clipped",
    "bad channel": "a channel of the target is bad",
    "warming up": "too little clean EEG has come yet",
    "stale data": "the EEG is arriving late",
}
_OFF_TARGET = {
    "the coil is off target": "OFF TARGET",
    "the coil has not settled on its target": "SETTLING",
    "the coil or the head is not tracked": "NOT TRACKED",
    "the navigator is silent": "NO NAVIGATOR",
    "the navigator has no target": "NO TARGET",
}


def clock(seconds: float) -> str:
    """Minutes and seconds, as in 4:05."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02}"


def stage(name: str, ended: Ended | None, refusal: str | None) -> tuple[str, str]:
    """What a run is doing that has not begun, or has ended."""
    if refusal or ended is None:
        return name.capitalize(), refusal or ""
    closing = "Its folder is being closed" if name == "closing" else ""
    return STATUSES[ended.status], ended.reason or closing


def mode(progress: Progress, is_paused: bool, coming_block: str | None) -> tuple[str, str]:
    """What a running run is doing, and why it holds fire. No train of `coming_block` has begun."""
    name, why = _MODES[progress.mode]
    if progress.mode in ("preparing", "refractory") and progress.next_train_in_s >= _COUNTED_S:
        why = f"The next train comes in {clock(progress.next_train_in_s)}"
        if coming_block:
            name = "Between blocks" if progress.mode == "refractory" else name
            why = f"{coming_block} begins in {clock(progress.next_train_in_s)}"
    if progress.mode == "scan" and progress.holding:
        why = f"Holding fire: {_HOLDS.get(progress.holding, progress.holding)}"
    if is_paused and progress.mode == "calibrating":
        why = "Paused: it will not arm until you resume"
    elif is_paused and progress.armed:
        why = "A pause is waiting for the stimulator to disarm"
    return name, why


def intensity(progress: Progress) -> tuple[str, str]:
    """What the stimulator is armed for. What it is yet to be set to is only in the caption."""
    now_pct, next_pct = progress.intensity_pct, progress.next_intensity_pct
    wish = ""
    if next_pct is not None and next_pct != now_pct:
        next_mt = progress.next_intensity_pct_mt
        wish = f"next: {next_pct:g} % output" if next_mt is None else f"next: {next_mt:.0f} % MT"
    if now_pct is None:
        return "–", wish or "intensity"
    if progress.intensity_pct_mt is None:
        return f"{now_pct:g} %", f"output; {wish}" if wish else "output"
    output = f"{now_pct:g} % output"
    return f"{progress.intensity_pct_mt:.0f} % MT", f"{output}; {wish}" if wish else output


def aim(progress: Progress) -> tuple[str, str]:
    """Where the navigator has the coil."""
    objection = progress.coil_objection
    verdict = _OFF_TARGET.get(objection, objection) if objection else "on target"
    if progress.coil_offset_mm is None:
        return "–", verdict
    return f"{progress.coil_offset_mm:.1f} mm", f"{progress.coil_angle_deg or 0:.0f}°, {verdict}"


def later_pulses(expected_deg: Sequence[float | None]) -> tuple[str, str]:
    """How many of the later pulses of aimed trains had a good forecast, and how good."""
    aimed = [each for each in expected_deg if each is not None]
    how_good = f", {sum(aimed) / len(aimed):.0f}° expected" if aimed else ""
    return f"{len(aimed)} / {len(expected_deg)}", f"later pulses aimed{how_good}"
