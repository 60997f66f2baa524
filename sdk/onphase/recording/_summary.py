"""The keys of `summary.json`. One that is not required was added after the first release."""

import functools
from collections.abc import Mapping
from typing import Any, NotRequired

import pydantic
from typing_extensions import TypedDict  # before Python 3.12, pydantic takes no other

RAN_TO_END = ("completed", "incomplete")
"""The statuses of a run that went through all its blocks."""

_KEEP_OTHER_KEYS = pydantic.ConfigDict(extra="allow")


@pydantic.with_config(_KEEP_OTHER_KEYS)
class StoredProtocol(TypedDict):
    """The protocol as it was run. A blinded run's lacks its arm."""

    blocks: list[dict[str, Any]]


class Config(TypedDict):
    """The protocol, the rig and the limits, with every default filled in."""

    protocol: StoredProtocol
    rig: dict[str, Any]
    limits: NotRequired[dict[str, Any]]


@pydantic.with_config(_KEEP_OTHER_KEYS)
class Target(TypedDict):
    """The signal whose phase is aimed at."""

    weights: dict[str, float]
    band_hz: list[float]


@pydantic.with_config(_KEEP_OTHER_KEYS)
class RunHead(TypedDict):
    """What is known of a run before its first sample."""

    config: Config
    target: Target
    devices: dict[str, str]
    seed: NotRequired[int]
    person: NotRequired[str | None]
    started: NotRequired[str]
    plan_digest: NotRequired[str]
    plan: NotRequired[dict[str, Any]]
    study: NotRequired[dict[str, Any]]
    blinding: NotRequired[dict[str, Any] | None]
    realtime: NotRequired[bool]
    reaches_person: NotRequired[bool]
    simulated_eeg: NotRequired[bool]
    waveform: NotRequired[str | None]
    muscles: NotRequired[list[str]]
    muscle_ranges_uv: NotRequired[dict[str, float | None]]
    code: NotRequired[list[dict[str, Any]]]
    versions: NotRequired[dict[str, str]]


@pydantic.with_config(_KEEP_OTHER_KEYS)
class RunSummary(RunHead):
    """All that a run's log says of it. Its score and its results are added afterwards."""

    format_version: int
    status: str
    reason: str | None
    duration_s: float
    trains: int
    pulses: int
    dry: bool
    outcomes: dict[str, int]
    triggers_per_min: float | None
    iaf_hz: float | None
    accuracy: dict[str, Any] | None
    lost_samples: int
    notes: list[str]
    dry_triggers: NotRequired[int]
    undelivered: NotRequired[int]
    retries: NotRequired[int]
    unasked_pulses: NotRequired[int]
    accuracy_note: NotRequired[str | None]
    calibration: NotRequired[dict[str, Any] | None]
    caveats: NotRequired[list[str]]
    holds: NotRequired[dict[str, int]]
    attempts: NotRequired[dict[str, Any] | None]
    allowance: NotRequired[dict[str, Any]]
    traceback: NotRequired[str]
    amplifier_drift_ppm: NotRequired[float | None]


def unfit_keys(summary: Mapping[str, Any]) -> list[str]:
    """The dotted keys that a stored summary lacks, or has with a value of the wrong type."""
    try:
        _adapter().validate_python(summary)
    except pydantic.ValidationError as error:
        return [".".join(map(str, each["loc"])) for each in error.errors()]
    return []


@functools.cache
def _adapter() -> pydantic.TypeAdapter[RunSummary]:
    return pydantic.TypeAdapter(RunSummary)
