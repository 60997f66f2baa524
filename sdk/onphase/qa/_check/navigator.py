"""The lines of a check that say whether a run could rely on the rig's navigator."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from onphase.devices import CoilReading, Lost, Navigator
from onphase.qa import _contract_checks as contracts
from onphase.qa._verdict import Finding

_NOT_SEEN = "Keep both trackers in the camera's view, and check their names under [navigator]."


@dataclass(frozen=True)
class Tracking:
    """What a navigator reported between two host times."""

    readings: list[CoilReading]
    began: float
    ended: float
    broken_contracts: list[str] | None
    """None if it gave no pose, without which its contract cannot be tried."""


async def observe_navigator(navigator: Navigator, listen_s: float) -> Tracking:
    """Listen to an open navigator, and then hold it to its driver contract."""
    readings: list[CoilReading] = []
    began = navigator.clock.now()
    navigator.listeners.append(readings.append)
    try:
        await navigator.clock.sleep(listen_s)
    finally:
        navigator.listeners.remove(readings.append)
    ended = navigator.clock.now()
    navigator.raise_if_failed()
    if navigator.reading.pose is None:
        return Tracking(readings, began, ended, None)
    broken = []
    for check in contracts.NAVIGATOR_CHECKS:
        try:
            await check(navigator)
        except contracts.ContractError as error:
            broken.append(error.message)
    return Tracking(readings, began, ended, broken)


def navigator_lines(tracking: Tracking, navigator: Navigator) -> Iterator[Finding]:
    """The lines on its contract, its silences, what it saw, and its target."""
    name = "Navigator's driver contract"
    if tracking.broken_contracts is None:
        yield Finding(name, "not measured", "", "inconclusive", "It was giving no pose.")
    elif tracking.broken_contracts:
        count = len(tracking.broken_contracts)
        yield Finding(name, f"{count} broken", "", "fail", " ".join(tracking.broken_contracts))
    else:
        yield Finding(name, "kept", "", "pass")
    yield _silence(tracking, navigator.settings.silence_s)
    if tracking.readings:
        yield _tracked(tracking)
    poses = [reading.pose for reading in tracking.readings if reading.pose is not None]
    if poses:
        yield _movement(np.array(poses))
        yield _target(tracking, navigator.info.sends_target)


def _silence(tracking: Tracking, limit_s: float) -> Finding:
    times = sorted([tracking.began, *(each.at for each in tracking.readings), tracking.ended])
    longest_s = float(np.diff(times).max())
    per_s = len(tracking.readings) / (tracking.ended - tracking.began)
    name = "Navigator's longest silence"
    value = f"{1e3 * longest_s:.0f} ms, at {per_s:.0f} Hz"
    limit = f"≤ {1e3 * limit_s:g} ms"
    if tracking.readings and longest_s <= limit_s:
        return Finding(name, value, limit, "pass")
    return Finding(name, value, limit, "fail", f"A run would hold fire. {_NOT_SEEN}")


def _tracked(tracking: Tracking) -> Finding:
    seen = sum(reading.pose is not None for reading in tracking.readings)
    name = "Coil and head tracked"
    value = f"in {seen} of {len(tracking.readings)} readings"
    if seen == len(tracking.readings):
        return Finding(name, value, "all", "pass")
    if any(reading.lost is Lost.FROZEN for reading in tracking.readings):
        why = "Its pose stayed exactly the same, although a camera has noise."
        return Finding(name, value, "all", "fail", f"{why} {_NOT_SEEN}")
    return Finding(name, value, "all", "fail", _NOT_SEEN)


def _movement(poses: np.ndarray) -> Finding:
    """This only informs, since the check cannot know whether the coil was held still."""
    points_mm = poses[:, :3, 3]
    distance_mm = np.linalg.norm(points_mm - np.median(points_mm, axis=0), axis=1).max()
    return Finding("Coil's movement", f"up to {distance_mm:.2f} mm")


def _target(tracking: Tracking, sends_target: bool) -> Finding:
    name = "Coil's target"
    if not sends_target:
        return Finding(name, "taken in each run")
    last = next(each for each in reversed(tracking.readings) if each.pose is not None)
    if last.lost is Lost.NO_TARGET:
        why = "Select the target in the navigator once the check has begun."
        return Finding(name, "not measured", "", "inconclusive", why)
    place = f"{last.offset_mm:.1f} mm off its axis, {last.depth_mm:.1f} mm deep"
    return Finding(name, f"{place}, tilt {last.angle_deg:.1f}°, twist {last.twist_deg:.1f}°")
