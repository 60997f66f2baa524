"""Emulated navigators, each a TCP server with its own way of saying that the coil is hidden."""

import asyncio
import contextlib
import json
import math
import time
from abc import abstractmethod
from typing import Any, Literal

import numpy as np
from pydantic import Field
from scipy.spatial.transform import Rotation

from onphase.devices import Pose, Settings
from onphase_drivers.codecs import brainsight, json_stream, localite, openigtlink
from onphase_drivers.codecs.brainsight import Stream
from onphase_sim._body.coil import TARGET
from onphase_sim._navigator import FRAME_S, with_noise
from onphase_sim.emulators._emulator import LOOPBACK, Emulator, TcpServer, Wiring, now

_HEAD_IN_TRACKER = np.array([[0, 0, 1, 150.0], [0, 1, 0, -80], [-1, 0, 0, -1600], [0, 0, 0, 1]])
_TO_LOCALITE = np.array([[0, 0, 1, 0.0], [0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 1]])
"""Localite's x points from the coil into the head."""
_COIL_NAME = "CoilToTracker"
_HEAD_NAME = "HeadToTracker"
_COIL_TRACKER = "CT-001"
_HEAD_TRACKER = "ST-001"
_CALIBRATION = "Coil A"
_BAD_NAME = 101
_NOISE_MM = 0.001


class NavigatorServerSettings(Settings):
    port: int = Field(default=0, ge=0, le=65535)
    """0 picks a free one."""


class IgtServerSettings(NavigatorServerSettings):
    hidden: Literal["silence", "identity", "status", "repeat"] = "silence"
    """What it sends of a hidden coil. `status` is a pose, with MISSING in version 2."""
    tdata: bool = False
    """Whether it waits to be asked, and then sends TDATA in place of transforms."""


class _NavigatorEmulator(Emulator):
    role = "navigator"
    fault_kinds = ("stall",)
    settings_model = NavigatorServerSettings

    def __init__(self, settings: Any, wiring: Wiring) -> None:
        super().__init__(settings, wiring)
        self.server = TcpServer(self._serve, wiring)
        self.requests: list[dict[str, Any]] = []
        """The distinct requests that it has had, but for their identifiers."""

    @abstractmethod
    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        """Talk to one client until it goes."""

    async def start(self) -> None:
        await self.server.start(self.settings.port)
        self.address = f"{LOOPBACK}:{self.server.port}"

    async def stop(self) -> None:
        await self.server.stop()

    def _coil(self) -> Pose | None:
        pose = self.wiring.coil(now())
        return None if pose is None else with_noise(pose, _NOISE_MM, now())

    def _is_stalled(self) -> bool:
        return self.wiring.faults.has("stall", now())

    def _table(self, driver: str, **own: Any) -> dict[str, Any]:
        return {"driver": driver, "host": LOOPBACK, "port": self.server.port, **own}

    def _requests_in(self, decoder: json_stream.Decoder, data: bytes) -> list[dict[str, Any]]:
        try:
            requests = decoder.feed(data)
        except ValueError as error:
            raise ConnectionAbortedError from error
        for request in requests:
            plain = {key: value for key, value in request.items() if key != "packet-uuid"}
            if plain not in self.requests:
                self.requests.append(plain)
        return requests


def _head() -> Pose:
    return with_noise(_HEAD_IN_TRACKER, _NOISE_MM, now() / 2)


async def _read_for_a_frame(reader: asyncio.StreamReader) -> bytes:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(FRAME_S):
            return await reader.read(4096)
    return b""


class OpenIgtLinkEmulator(_NavigatorEmulator):
    """An OpenIGTLink server like PLUS, which sends the head and the coil in the camera's frame."""

    settings_model = IgtServerSettings

    def rig_table(self) -> dict[str, Any]:
        table = self._table("openigtlink", coil=_COIL_NAME, head=_HEAD_NAME)
        return table | {"tdata": True} if self.settings.tdata else table

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        decoder = openigtlink.Decoder()
        interval_s = math.inf if self.settings.tdata else 0.0
        sent_at = -math.inf
        last_seen = _HEAD_IN_TRACKER @ TARGET
        while not reader.at_eof():
            head = _head()
            pose = self._coil()
            last_seen = last_seen if pose is None else head @ pose
            if now() - sent_at > interval_s and not self._is_stalled():
                sent_at = now()
                writer.write(self._frame(head, last_seen, pose is not None, decoder.version))
            try:
                requests = decoder.feed(await _read_for_a_frame(reader))
            except ValueError as error:
                raise ConnectionAbortedError from error
            for request in requests:
                if request.kind == "STT_TDATA":  # Like PLUS, it takes milliseconds for seconds.
                    interval_s = int.from_bytes((request.content or b"")[:4], "big")

    def _frame(self, head: Pose, coil: Pose, is_seen: bool, version: int) -> bytes:
        hidden = None if is_seen else self.settings.hidden
        tools = {_HEAD_NAME: head}
        if hidden == "identity":
            tools[_COIL_NAME] = np.eye(4)
        elif hidden != "silence":
            tools[_COIL_NAME] = with_noise(coil, _NOISE_MM, now()) if hidden == "status" else coil
        statuses = {}
        if version > 1:
            statuses = {_HEAD_NAME: "OK", _COIL_NAME: "MISSING" if hidden == "status" else "OK"}
        if self.settings.tdata:
            return openigtlink.encode_tools("Tracker", tools, time.time(), statuses)
        return b"".join(
            openigtlink.encode(name, pose, time.time(), statuses.get(name))
            for name, pose in tools.items()
        )


class BrainsightEmulator(_NavigatorEmulator):
    """Brainsight's network server, whose operator selects the target once a client listens."""

    def rig_table(self) -> dict[str, Any]:
        return self._table("brainsight", coil=_CALIBRATION, trackers=[_COIL_TRACKER, _HEAD_TRACKER])

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        decoder = json_stream.Decoder()
        streams: list[object] = []
        while not reader.at_eof():
            packets = [each for each in self._frame() if each["packet-name"] in streams]
            if not self._is_stalled():
                writer.write(b"".join(map(brainsight.encode, packets)))
            for request in self._requests_in(decoder, await _read_for_a_frame(reader)):
                writer.write(b"".join(map(brainsight.encode, self._answers(request, streams))))

    def _answers(self, request: dict[str, Any], streams: list[object]) -> list[dict[str, Any]]:
        name = str(request.get("packet-name")).removeprefix("request:")
        answer = {"packet-name": f"response:{name}", "response-to-uuid": request.get("packet-uuid")}
        if name != "set-stream-option":
            return [answer | {"error-code": _BAD_NAME}]
        answers = [answer | {"error-code": 0}]
        if request.get("stream-value"):
            streams.append(request.get("stream-name"))
            if streams[-1] == Stream.TARGET:
                answers.append(_placed(Stream.TARGET, TARGET) | {"name": "Hot spot"})
        return answers

    def _frame(self) -> list[dict[str, Any]]:
        pose = self._coil()
        head_in_tracker = _head()
        head = {"packet-name": Stream.TRACKERS, "serial-number": _HEAD_TRACKER}
        coil = {"packet-name": Stream.TRACKERS, "serial-number": _COIL_TRACKER}
        seen_head = head | {"tool-in-sensor": head_in_tracker.ravel().tolist()}
        if pose is None:
            return [seen_head, coil]
        return [
            seen_head,
            coil | {"tool-in-sensor": (head_in_tracker @ pose).ravel().tolist()},
            _placed(Stream.CROSSHAIRS, pose) | {"crosshairs-mode": _CALIBRATION},
        ]


def _placed(stream: Stream, pose: np.ndarray) -> dict[str, Any]:
    return {"packet-name": stream, "coordinate-system": "World", "position": pose.ravel().tolist()}


class LocaliteEmulator(_NavigatorEmulator):
    """Localite's TMS Navigator with coil 0. As on the real one, a request can fire."""

    def rig_table(self) -> dict[str, Any]:
        return self._table("localite")

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        decoder = json_stream.Decoder()
        while data := await reader.read(4096):
            for request in self._requests_in(decoder, data):
                writer.write(json.dumps(self._answer(request)).encode())

    def _answer(self, request: dict[str, Any]) -> dict[str, Any]:
        if "single_pulse" in request:
            self.wiring.fire(now())
            return request
        pose = self._coil()
        position: object = "NONE"
        if pose is not None:
            pose = pose @ _TO_LOCALITE
            numbers = [*pose[:3, 3], *Rotation.from_matrix(pose[:3, :3]).as_quat(scalar_first=True)]
            position = dict(zip(localite.POINT + localite.QUATERNION, numbers, strict=True))
        status = "BLOCKED" if pose is None else "OK"
        values = dict(zip(localite.keys_for(0), (position, status, "OK"), strict=True))
        key = str(request.get("get"))
        return {key: values[key]} if key in values else {"request": key, "reason": "unknown key"}
