import asyncio
import signal
import time

import numpy as np
import pytest

from drivers.test_navigator_codecs import POSE, TRANSFORM, whole
from emulators.harness import driver
from onphase.devices import (
    DeviceError,
    Lost,
    OnphaseError,
    Rig,
    ScriptedOperator,
    TcpPort,
    load_rig,
    tracing,
)
from onphase.qa import replay_trace
from onphase.qa._contract_checks import keeps_giving_poses
from onphase.qa.contracts import NavigatorContract
from onphase_sim._body.coil import TARGET
from onphase_sim._simulation import Fault, Timetable

NAMES = ["openigtlink", "brainsight", "localite"]
each_navigator = pytest.mark.parametrize("name", NAMES)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


def moved(x_mm, twist_deg):
    cos, sin = np.cos(np.radians(twist_deg)), np.sin(np.radians(twist_deg))
    return TARGET @ np.array([[cos, -sin, 0, x_mm], [sin, cos, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


class TestNavigators(NavigatorContract):
    @pytest.fixture(params=["sim", *NAMES])
    def make_device(self, request, bench):
        if request.param == "sim":
            return lambda: Rig.build(load_rig("sim", {"navigator.driver": "sim"})).navigator
        emulator = bench.add(request.param)
        return lambda: bench.driver(emulator)


async def test_poses_that_a_busy_host_reads_at_once_keep_the_contract(bench, monkeypatch):
    read = TcpPort._read
    monkeypatch.setattr(TcpPort, "_read", lambda port: time.sleep(0.27) or read(port))
    async with bench.driver(bench.add("openigtlink")) as navigator:
        await keeps_giving_poses(navigator)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("openigtlink", {"hidden": "identity"}),
        ("openigtlink", {"tdata": True}),
        ("openigtlink", {"hidden": "status"}),
        ("openigtlink", {"hidden": "status", "tdata": True}),
        ("openigtlink", {"hidden": "repeat"}),
        *((name, {}) for name in NAMES[1:]),
    ],
)
async def test_a_planted_offset_and_a_hidden_coil(bench, name, settings):
    emulator = bench.add(name, **settings)
    async with bench.driver(emulator) as navigator:
        await until(lambda: navigator.reading.pose is not None)
        if not navigator.info.sends_target:
            assert navigator.reading.lost is Lost.NO_TARGET
            await until(navigator.take_target)
        bench.wiring.coil = lambda at: moved(4, 7)
        await until(lambda: (navigator.reading.offset_mm or 0) > 1)
        reading = navigator.reading
        assert (
            reading.offset_mm,
            reading.depth_mm,
            reading.angle_deg,
            abs(reading.twist_deg),
        ) == pytest.approx((4, 0, 0, 7), abs=0.01)
        bench.wiring.coil = lambda at: None
        await until(lambda: navigator.reading.lost is Lost.HIDDEN)
        assert not navigator.take_target()
    asked = {each.get("packet-name") or "".join(each) for each in emulator.requests}
    assert (asked <= {"get", "request:set-stream-option"}, bench.edges) == (True, [])


@pytest.mark.parametrize("hidden", ["coil", "head"])
async def test_an_openigtlink_tool_that_is_no_longer_sent_leaves_the_reading_to_age(bench, hidden):
    emulator = bench.add("openigtlink")
    bench.wiring.coil = lambda at: None  # The emulator goes on sending its own head.
    names = {"coil": "CoilToHead"} if hidden == "coil" else {"coil": "HeadToTracker"}
    names |= {"head": "CoilToHead"} if hidden == "head" else {}
    async with bench.driver(emulator, **names) as navigator:
        await until(lambda: emulator.server.clients)
        await asyncio.sleep(0.1)
        bench.call(next(iter(emulator.server.clients)).write, TRANSFORM)
        await until(lambda: navigator.reading.pose is not None)
        last_seen_at = navigator.reading.at
        await asyncio.sleep(0.3)
        assert navigator.reading.at == last_seen_at


@each_navigator
@pytest.mark.parametrize("fault", ["garbage", "gone"])
async def test_garbage_or_a_lost_connection_ends_the_readings(bench, name, fault):
    emulator = bench.add(name)
    async with bench.driver(emulator) as navigator:
        await until(lambda: navigator.reading.pose is not None)
        if fault == "gone":
            bench.wait(emulator.stop())
        else:
            bench.call(next(iter(emulator.server.clients)).write, b"\xff" * 100)
        await until(lambda: navigator._failure)
        assert navigator.reading.lost is Lost.SILENT
        with pytest.raises(DeviceError, match="not OpenIGT|not JSON" if fault != "gone" else None):
            navigator.raise_if_failed()


@pytest.mark.parametrize(
    "table",
    [
        {"driver": "openigtlink", "coil": "Coil", "head": "Coil", "tdata": True},
        {"driver": "brainsight", "coil": "Coil A", "trackers": ["CT-001", "CT-001"]},
    ],
)
def test_one_tracker_named_for_both_the_coil_and_the_head_is_refused(table):
    rig = load_rig({"base": "sim", "navigator": table | {"host": "127.0.0.1"}})
    with pytest.raises(OnphaseError, match=r"same tool|twice"):
        rig.driver("navigator")


async def test_a_server_that_refuses_tdata_is_an_error(bench):
    emulator = bench.add("openigtlink")
    async with bench.driver(emulator, tdata=True) as navigator:
        await until(lambda: emulator.server.clients)
        bench.call(next(iter(emulator.server.clients)).write, whole(b"RTS_TDATA", b"\1"))
        await until(lambda: navigator._failure)
        with pytest.raises(DeviceError, match="refused to send TDATA"):
            navigator.raise_if_failed()


@each_navigator
def test_a_trace_is_decoded_and_replays(bench, tmp_path, cli, name):
    table = bench.add(name).rig_table()
    rig = Rig.build(load_rig({"base": "sim", "navigator": table}), operator=ScriptedOperator())
    readings = []
    rig.navigator.listeners.append(readings.append)

    async def use():
        async with rig.navigator:
            await until(lambda: len({reading.at for reading in readings}) > 3)

    with tracing(rig, tmp_path / "wire.jsonl"):
        asyncio.run(use())
    assert replay_trace(tmp_path / "wire.jsonl")["navigator"] > 6
    shown = cli("trace", tmp_path / "wire.jsonl").out
    assert "coil" in shown.lower() or "CT-001" in shown
    assert "UNDECODED" not in shown


@pytest.mark.parametrize(("version", "status"), [(1, None), (2, "OK"), (2, "MISSING")])
async def test_pyigtl_as_the_server(monkeypatch, version, status):
    pyigtl = pytest.importorskip("pyigtl")
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # It would keep Ctrl-C for itself.
    server = pyigtl.OpenIGTLinkServer(port=0, local_server=True)
    table = {"driver": "openigtlink", "host": "127.0.0.1", "port": server.server_address[1]}
    message = pyigtl.TransformMessage(POSE, device_name="Coil")
    message.header_version = version
    message.metadata = {"Other": "x", "TransformStatus": status} if version == 2 else {}
    try:
        async with driver("navigator", table | {"coil": "Coil", "head": ""}) as navigator:
            server.send_message(pyigtl.StringMessage("passed over", device_name="Coil"), wait=False)
            server.send_message(message, wait=False)
            await until(lambda: navigator.reading.lost is not Lost.SILENT or navigator._failure)
            if status == "MISSING":
                assert navigator.reading.lost is Lost.HIDDEN
            else:
                np.testing.assert_array_equal(navigator.reading.pose, POSE)
    finally:
        server.stop()
        server.server_close()


@each_navigator
async def test_an_emulated_navigator_that_stalls_is_silent(bench, name):
    stall = Fault(kind="stall", device="navigator", at_s=0, duration_s=0.6)
    bench.wiring.faults = Timetable((stall,), "navigator", began := time.perf_counter())
    async with bench.driver(bench.add(name)) as navigator:
        await until(lambda: navigator.reading.pose is not None)
        assert navigator.reading.at > began + 0.6


def test_pyigtl_as_the_client(bench):
    pyigtl = pytest.importorskip("pyigtl")
    client = pyigtl.OpenIGTLinkClient("127.0.0.1", bench.add("openigtlink").server.port)
    try:
        head, coil = (client.wait_for_message(f"{n}ToTracker", 30) for n in ("Head", "Coil"))
    finally:
        client.stop()
    np.testing.assert_allclose(np.linalg.inv(head.matrix) @ coil.matrix, TARGET, atol=5e-3)
    assert abs(coil.timestamp - time.time()) < 120
