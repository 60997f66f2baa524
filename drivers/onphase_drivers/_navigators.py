"""The drivers for navigators that serve the coil's pose over TCP. None can command its device."""

import json
import math
import uuid
from abc import abstractmethod
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from onphase.devices import (
    DeviceContext,
    DeviceProtocolError,
    NavigatorInfo,
    NavigatorSettings,
    Pose,
    PoseChanges,
    TcpPort,
    ThreadedNavigator,
    Undecoded,
    WireFormat,
)
from onphase_drivers.codecs import brainsight, json_stream, localite, openigtlink

_CONNECT_S = 5.0
_ANSWER_S = 0.5
_SHOWN_CHARACTERS = 200


class _ServerSettings(NavigatorSettings):
    host: str = Field(min_length=1)
    port: int


class OpenIgtLinkSettings(_ServerSettings):
    """The `[navigator]` table of `driver = "openigtlink"`."""

    port: int = Field(default=18944, ge=1, le=65535)
    coil: str = Field(min_length=1, max_length=20)
    """The device name of the coil's transform."""
    head: str = Field(max_length=20)
    """That of the head's, or "" if the coil's is already relative to the head."""
    tdata: bool = False
    """Whether to ask for TDATA and read only that. `coil` and `head` then name two of its tools."""
    coil_axis: Literal["x", "y", "z"] = "z"
    """Which axis of the coil's calibration is at right angles to its face."""

    @model_validator(mode="after")
    def _require_two_tools(self) -> Self:
        if self.coil == self.head:
            raise ValueError("coil and head name the same tool, which could never be off target")
        return self


class BrainsightSettings(_ServerSettings):
    """The `[navigator]` table of `driver = "brainsight"`."""

    port: int = Field(default=60000, ge=1, le=65535)
    coil: str = Field(min_length=1)
    """The name of the coil's calibration."""
    trackers: tuple[str, str]
    """The serial numbers of the coil's tracker and the head's."""

    @model_validator(mode="after")
    def _require_two_trackers(self) -> Self:
        if len(set(self.trackers)) < 2:
            raise ValueError("trackers names one tracker twice, and must name two")
        return self


class LocaliteSettings(_ServerSettings):
    """The `[navigator]` table of `driver = "localite"`."""

    port: int = Field(default=6666, ge=1, le=65535)
    coil: Literal[0, 1] = 0


class OpenIgtLinkFormat(WireFormat):
    """A stream of messages, which reads may cut anywhere."""

    def __init__(self, settings: Any) -> None:
        super().__init__(settings)
        self._decoders = {True: openigtlink.Decoder(), False: openigtlink.Decoder()}

    def describe(self, data: bytes, *, sent: bool, channel: str) -> list[str]:
        try:
            return [f"{each.kind} '{each.name}'" for each in self._decoders[sent].feed(data)]
        except ValueError as error:
            self._decoders[sent] = openigtlink.Decoder()
            return [Undecoded(error)]


class JsonFormat(WireFormat):
    """JSON objects in both directions."""

    def __init__(self, settings: Any) -> None:
        super().__init__(settings)
        self._decoders = {True: json_stream.Decoder(), False: json_stream.Decoder()}

    def describe(self, data: bytes, *, sent: bool, channel: str) -> list[str]:
        try:
            return [
                json.dumps(each)[:_SHOWN_CHARACTERS] for each in self._decoders[sent].feed(data)
            ]
        except ValueError as error:
            self._decoders[sent] = json_stream.Decoder()
            return [Undecoded(error)]


class _TcpNavigator(ThreadedNavigator):
    settings: _ServerSettings
    _port: TcpPort | None = None

    @abstractmethod
    def _follow(self, port: TcpPort) -> None:
        """Read a little, and `_post` what it shows. A `ValueError` says what was malformed."""

    def _connect(self) -> None:
        given = self.settings
        hint = "Check that its server is switched on, and 'host' and 'port' under [navigator]."
        self._port = TcpPort(self, self.info.name, given.host, given.port, _CONNECT_S, hint)

    def _disconnect(self) -> None:
        if self._port:
            self._port.close()

    def _receive(self) -> None:
        assert self._port is not None
        try:
            self._follow(self._port)
        except ValueError as error:
            raise DeviceProtocolError(
                f"{self.info.name} failed: {error}.",
                "Check the settings under [navigator]. With --trace FILE, all its bytes are kept.",
            ) from error


class OpenIgtLinkNavigator(_TcpNavigator):
    """Any OpenIGTLink server that sends the coil's transform, such as PLUS or 3D Slicer."""

    settings_model = OpenIgtLinkSettings
    wire_format = OpenIgtLinkFormat
    settings: OpenIgtLinkSettings

    def __init__(self, settings: OpenIgtLinkSettings, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self.info = NavigatorInfo("OpenIGTLink")
        self._decoder = openigtlink.Decoder()
        self._head: Pose | None = None if settings.head else np.eye(4)
        self._head_at = math.inf
        self._tool_changes = {settings.coil: PoseChanges(), settings.head: PoseChanges()}
        self.coil_axis = settings.coil_axis

    def _connect(self) -> None:
        super()._connect()
        assert self._port is not None
        self._port.write(openigtlink.greeting())
        if self.settings.tdata:
            self._port.write(openigtlink.start_tracking())

    def _follow(self, port: TcpPort) -> None:
        data, at = port.read()
        for message in self._decoder.feed(data):
            if self.settings.tdata:
                self._take_tools(message, at)
            elif message.kind in ("TRANSFORM", "POSITION"):
                self._take_transform(message, at)

    def _take_transform(self, message: openigtlink.Message, at: float) -> None:
        if message.name == self.settings.coil:
            self._post_coil(message.pose(), at)
        elif self.settings.head and message.name == self.settings.head:
            self._head = self._if_live(message.name, message.pose(), at)
            self._head_at = at
            if self._head is None:
                self._post(None, at)

    def _take_tools(self, message: openigtlink.Message, at: float) -> None:
        if message.kind == "RTS_TDATA" and any(message.content or b""):
            raise ValueError("the server has refused to send TDATA")
        if message.kind == "TDATA":
            if head := self.settings.head:
                self._head = self._if_live(head, message.tool_pose(head), at)
            self._post_coil(message.tool_pose(self.settings.coil), at)

    def _if_live(self, tool: str, pose: Pose | None, at: float) -> Pose | None:
        """Each tool is watched by itself, as the other's noise would hide that one is repeated."""
        return None if pose is None or self._tool_changes[tool].is_frozen(pose, at) else pose

    def _post_coil(self, coil: Pose | None, at: float) -> None:
        coil = self._if_live(self.settings.coil, coil, at)
        if coil is None or self._head is None:
            self._post(None, at)
        else:  # A server may also say that the head is hidden by no longer sending it.
            in_head = np.linalg.solve(self._head, coil).astype(np.float64)
            self._post(in_head, min(at, self._head_at))


class BrainsightNavigator(_TcpNavigator):
    """Rogue Research's Brainsight, from version 2.5.6, with its own target."""

    settings_model = BrainsightSettings
    wire_format = JsonFormat
    settings: BrainsightSettings

    def __init__(self, settings: BrainsightSettings, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self.info = NavigatorInfo("Brainsight", sends_target=True)
        self._decoder = json_stream.Decoder()
        self._session = brainsight.Session(settings.coil, settings.trackers)

    async def _open(self) -> None:
        await super()._open()
        self.context.operator.tell(
            "Select the target in Brainsight now, even if it is selected already. Brainsight "
            "tells only of a change."
        )

    def _connect(self) -> None:
        super()._connect()
        assert self._port is not None
        for number, stream in enumerate(brainsight.Stream, 1):
            self._port.write(brainsight.subscribe(stream, str(uuid.UUID(int=number, version=4))))

    def _follow(self, port: TcpPort) -> None:
        data, at = port.read()
        for packet in self._decoder.feed(data):
            if sighting := self._session.take(packet, at):
                self._post(*sighting)


class LocaliteNavigator(_TcpNavigator):
    """Localite's TMS Navigator, which is only ever asked for values."""

    settings_model = LocaliteSettings
    wire_format = JsonFormat
    settings: LocaliteSettings
    poll_s = 0.03
    coil_axis = "x"

    def __init__(self, settings: LocaliteSettings, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self.info = NavigatorInfo("Localite")
        self._decoder = json_stream.Decoder()

    def _follow(self, port: TcpPort) -> None:
        answers: dict[str, Any] = {}
        first_at = math.inf
        for key in localite.keys_for(self.settings.coil):
            answers.pop(key, None)
            port.write(localite.get(key))
            give_up_at = self.clock.now() + _ANSWER_S
            while key not in answers:
                data, at = port.read()
                for message in self._decoder.feed(data):
                    localite.require_no_error(message)
                    answers |= message
                if key not in answers and at > give_up_at:
                    return  # It ignores a request now and then. Meanwhile it counts as silent.
            first_at = min(first_at, at)
        self._post(localite.pose_in(answers, self.settings.coil), first_at)
