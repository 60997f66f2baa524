"""The virtual lab: emulated devices, all wired to one simulated person, in real time."""

import asyncio
import contextlib
import dataclasses
import gc
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO, cast

import tomli_w

from onphase._core.settings import find_key, parse_settings, set_dotted
from onphase.devices import DeviceUnavailableError, StreamEndedError, UsageError
from onphase_sim._hardware.amplifier import AmplifierModel
from onphase_sim._simulation import Fault, Role
from onphase_sim.emulators._amplifier import DRY, PULSE, AmplifierEmulator
from onphase_sim.emulators._catalog import EMULATORS, STAND_INS, emulator_class
from onphase_sim.emulators._emulator import Emulator, Wiring, now
from onphase_sim.emulators._outside import OutsideTrigger
from onphase_sim.emulators._subject import TRUTH_HEADER, Subject, SubjectSettings, warm_up

_RIG_HEADER = "# Written by `onphase emulate`. It holds only while that virtual lab runs.\n"
_LOG_EVERY_S = 0.05
_SECOND = "emg:"  # in front of a device's name, it makes that the amplifier of the muscles

_Log = tuple[TextIO | None, Callable[[], Iterable[str]]]


class Lab:
    """The named devices. With a rig file to write, stand-ins fill the roles that are left."""

    def __init__(
        self, names: Sequence[str], assignments: Mapping[str, Any], seed: int, rig: Path | None
    ) -> None:
        kinds = {name.lower(): _emulator_named(name.lower()) for name in names}
        driven = {_role(n, kind) for n, kind in kinds.items() if not _is_outside(kind)}
        self.has_outside_trigger = any(map(_is_outside, kinds.values()))
        if self.has_outside_trigger and "stimulator" not in driven:
            # Such a program only gives edges, so it needs a stimulator that is armed already.
            kinds["manual"] = emulator_class("manual")
            driven.add("stimulator")
        for role in STAND_INS if rig else ():
            if role not in driven:
                kinds[STAND_INS[role]] = emulator_class(STAND_INS[role])
        table: dict[str, Any] = {}
        for dotted, value in assignments.items():
            set_dotted(table, dotted, value)
        self._parts = {}
        for name, kind in kinds.items():
            own = table.pop(find_key(table, name), {})
            self._parts[name] = kind, parse_settings(kind.settings_model, own, "--set", name)
        for name in table:
            if name.lower() in EMULATORS:
                raise UsageError(f"--set names '{name}', which is not in this lab.")
        key = find_key(table, "emg")
        if any(name.startswith(_SECOND) for name in kinds):
            table.setdefault(key, {})
        elif key in table:
            raise UsageError(
                "--set names 'emg', and this lab has no second amplifier.",
                "Add one to the devices, as in emg:lsl.",
            )
        self._settings = parse_settings(SubjectSettings, table, "--set")
        for fault in self._settings.simulation.faults:
            _require_possible(fault, kinds)
        _check(self._settings, rig)
        self._seed = seed
        self.motor_threshold_pct = self._settings.motor_threshold_pct
        self.rig = rig
        self.truth = rig and rig.with_suffix(".truth.tsv")
        self.edges = rig and rig.with_suffix(".edges.tsv")
        self._edge_times: deque[float] = deque()
        self.emulators: dict[str, Emulator] = {}

    async def serve(self, on_ready: Callable[[], None]) -> None:
        """Start the devices, say so, and run until cancelled."""
        warm_up(self._settings)
        subject = Subject(self._settings, self._seed, now())
        wiring = Wiring(subject, subject.amplifier.info, serial=self._settings.serial)
        wiring.coil = subject.world.coil.seen
        subject.world.coil.moves = any(kind.role == "navigator" for kind, _ in self._parts.values())
        async with contextlib.AsyncExitStack() as stack:
            for name, (kind, settings) in self._parts.items():
                faults = subject.world.faults(cast(Role, _role(name, kind)))
                own_wiring = dataclasses.replace(wiring, faults=faults)
                if subject.emg and name.startswith(_SECOND):
                    own_wiring = dataclasses.replace(own_wiring, amplifier=subject.emg.info)
                emulator = self.emulators[name] = kind(settings, own_wiring)
                stack.push_async_callback(emulator.stop)
                await emulator.start()
            logs: list[_Log]
            if self.rig and self.truth and self.edges:
                self.rig.write_text(_RIG_HEADER + tomli_w.dumps(self._rig_table()), "utf-8")
                truth = stack.enter_context(self.truth.open("w", 1, "utf-8", newline=""))
                truth.write(TRUTH_HEADER)
                edges = stack.enter_context(self.edges.open("w", 1, "utf-8", newline=""))
                edges.write("host_time_s\n")
                wiring.trigger_inputs.append(self._edge_times.append)
                logs = [(truth, lambda: subject.take_truth(now())), (edges, self._take_edges)]
            else:
                logs = [(None, lambda: subject.take_truth(now()))]
            gc.freeze()  # a full collection would stall every device at once
            on_ready()
            await self._run(subject, logs)

    def _take_edges(self) -> Iterator[str]:
        while self._edge_times:
            yield f"{self._edge_times.popleft():.6f}\n"

    async def _run(self, subject: Subject, logs: list[_Log]) -> None:
        try:
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._stream("amplifier", subject.amplifier))
                if subject.emg:
                    tasks.create_task(self._stream("emg", subject.emg))
                for file, take_lines in logs:
                    tasks.create_task(_keep_log(file, take_lines))
                for role in ("stimulator", "trigger", "navigator"):
                    for at, _, _ in subject.world.faults(role).spans("unplug"):
                        tasks.create_task(self._unplug(role, at))
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    def role_of(self, name: str) -> str:
        """The table of the rig file that one of its devices fills."""
        return _role(name, self._parts[name][0])

    def _of_role(self, role: str) -> list[Any]:
        return [each for name, each in self.emulators.items() if self.role_of(name) == role]

    def _rig_table(self) -> dict[str, Any]:
        """The first device of each role, and the latencies that a perfect check would find."""
        assert self.truth is not None
        roles = dict.fromkeys([*STAND_INS, *map(self.role_of, self.emulators)])
        first = {
            role: next(each for each in self._of_role(role) if not _is_outside(type(each)))
            for role in roles
        }
        latency = self._settings.amplifier.true_latency()
        for role in STAND_INS:
            latency[f"{role}_s"] = latency.get(f"{role}_s", 0.0) + first[role].latency_s
        loopback = dict(first["amplifier"].labels)
        if self._settings.emg:
            own_s = self._settings.emg.true_latency()["amplifier_s"]
            latency["emg_s"] = own_s + first["emg"].latency_s
            if self._settings.emg.pulse_marker and PULSE in first["emg"].labels:
                loopback["emg"] = first["emg"].labels[PULSE]
        return {
            "description": f"A virtual lab: {', '.join(self.emulators)}",
            "limits": "interpolated",
            "truth": self.truth.name,
            **{role: emulator.rig_table() for role, emulator in first.items()},
            "latency": {key: round(value, 6) for key, value in latency.items()},
            "loopback": loopback,
        }

    async def _stream(self, role: str, source: AmplifierModel[Any]) -> None:
        amplifiers: list[AmplifierEmulator] = self._of_role(role)
        try:
            while True:
                if block := source.pull(now()):
                    for amplifier in amplifiers:
                        amplifier.feed(block)
                await asyncio.sleep(min(1.0, source.next_arrival() - now()))
        except (DeviceUnavailableError, StreamEndedError):
            await self._unplug(role, now())

    async def _unplug(self, role: str, at: float) -> None:
        await asyncio.sleep(at - now())
        for emulator in self._of_role(role):
            await emulator.stop()


def _emulator_named(name: str) -> type[Emulator]:
    kind = emulator_class(name.removeprefix(_SECOND))
    if name.startswith(_SECOND) and kind.role != "amplifier":
        raise UsageError(f"'{name}' names a {kind.role}, and the muscles need an amplifier.")
    return kind


def _is_outside(kind: type[Emulator]) -> bool:
    return issubclass(kind, OutsideTrigger)


def _role(name: str, kind: type[Emulator]) -> str:
    return "emg" if name.startswith(_SECOND) else kind.role


async def _keep_log(file: TextIO | None, take_lines: Callable[[], Iterable[str]]) -> None:
    while True:
        await asyncio.sleep(_LOG_EVERY_S)
        lines = "".join(take_lines())
        if file and lines:
            await asyncio.to_thread(file.write, lines)  # a busy disk must not stall the devices


def _require_possible(fault: Fault, kinds: Mapping[str, type[Emulator]]) -> None:
    if fault.kind == "unplug" and fault.duration_s is not None:
        raise UsageError(
            "A virtual lab cannot plug a device in again, as its address would change.",
            "Leave out the fault's duration_s.",
        )
    if fault.role in ("amplifier", "emg") or fault.kind in ("coil-shift", "coil-hidden"):
        return  # These happen to the person, or in the electronics that all amplifiers share.
    devices = {name: kind for name, kind in kinds.items() if kind.role == fault.role}
    if not devices:
        raise UsageError(f"This lab has no {fault.role} for the '{fault.kind}' fault.")
    for name, kind in devices.items():
        if fault.kind not in ("unplug", *kind.fault_kinds):
            raise UsageError(f"A virtual lab cannot give '{name}' the '{fault.kind}' fault.")


def _check(settings: SubjectSettings, rig: Path | None) -> None:
    is_relabelled = (settings.amplifier.pulse_marker, settings.amplifier.dry_marker) != (PULSE, DRY)
    if emg := settings.emg:
        is_relabelled |= emg.pulse_marker not in ("", PULSE) or emg.dry_marker not in ("", DRY)
    if is_relabelled:
        raise UsageError("In a virtual lab, each amplifier has its own marker labels.")
    old = rig.read_bytes() if rig and rig.exists() else b""
    if old and not old.startswith(_RIG_HEADER.rstrip().encode()):
        raise UsageError(
            f"{rig} exists, and no virtual lab wrote it.", "Name another file, or delete it."
        )
