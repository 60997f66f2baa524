"""Brainsight's network protocol, without I/O or clock. The only request here asks for a stream."""

import enum
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from onphase.devices import Pose
from onphase_drivers.codecs import poses


class Stream(enum.StrEnum):
    TARGET = "stream:target-selected"
    CROSSHAIRS = "stream:session-crosshairs-moved"
    TRACKERS = "stream:session-polaris-update"


class Sighting(NamedTuple):
    pose: Pose | None
    """None if the coil or the head is not tracked."""
    at: float
    target: Pose | None = None


def encode(packet: Mapping[str, Any]) -> bytes:
    """A packet, with the byte that ends it."""
    return json.dumps(packet, separators=(",", ":")).encode() + b"\x1e"


def subscribe(stream: Stream, uuid: str) -> bytes:
    """The request that switches a stream on."""
    request = {"packet-name": "request:set-stream-option", "packet-uuid": uuid}
    return encode({**request, "stream-name": Stream(stream), "stream-value": True})


def _rigid(position: Any, system: object) -> Pose:
    try:
        return poses.from_rows(position)
    except ValueError as error:
        raise ValueError(
            f"{error} in its coordinate system '{system!s:.40}'. MNI and Talairach are scaled, so "
            "choose Brainsight's own or the image's"
        ) from error


class Session:
    """What the streams have told so far.

    Args:
        coil: The name of the coil's calibration, which must be what moves the crosshairs.
        trackers: The serial numbers of the tools that the camera must see.
    """

    def __init__(self, coil: str, trackers: Sequence[str]) -> None:
        self._coil = coil
        self._seen_at = dict.fromkeys(trackers, -math.inf)
        self._places: dict[str, object] = {}
        self._target: Pose | None = None
        self._target_system: object = None

    def take(self, packet: Mapping[str, Any], at: float) -> Sighting | None:
        """What a packet that came at that host time shows of the coil, if anything.

        Raises:
            ValueError: If it is a refusal, or holds a malformed pose.
        """
        if code := packet.get("error-code"):
            raise ValueError(f"it refused with error {code} ({packet.get('error-message', '')})")
        name = packet.get("packet-name")
        system = packet.get("coordinate-system")
        if name == Stream.TARGET:
            position = packet.get("position")
            self._target = None if position is None else _rigid(position, system)
            self._target_system = system
        elif (
            name == Stream.TRACKERS and (tool := str(packet.get("serial-number"))) in self._seen_at
        ):
            place = packet.get("tool-in-sensor")
            if not place:
                self._seen_at[tool] = -math.inf
                return Sighting(None, at)
            if place != self._places.get(tool):  # One that is only repeated is left to age.
                self._places[tool] = place
                self._seen_at[tool] = at
        elif name == Stream.CROSSHAIRS:
            oldest = min([at, *self._seen_at.values()])
            # The mouse and the pointer move the crosshairs too.
            if packet.get("crosshairs-mode") != self._coil or oldest == -math.inf:
                return Sighting(None, at)
            target = self._target if system == self._target_system else None
            return Sighting(_rigid(packet.get("position"), system), oldest, target)
        return None
