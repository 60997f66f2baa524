"""Against BrainFlow itself. Only its synthetic and playback boards are opened."""

import contextlib
import json
import sys

import numpy as np
import pytest
from hypothesis import given
from pydantic import ValidationError

from drivers.streams import mutated
from emulators.harness import PATIENT, driver, joined, markers_in, ramp, read_until
from onphase.devices import (
    DeviceProtocolError,
    DeviceUnavailableError,
    Rig,
    SafetyError,
    ScriptedOperator,
    UsageError,
    load_rig,
    tracing,
)
from onphase.devices._trace_file import read_trace
from onphase.qa import replay_trace
from onphase.qa.contracts import AmplifierContract, known_samples
from onphase.safety import require_real_devices
from onphase_drivers.codecs import brainflow as codec

# BrainFlow's description of a Cyton, in part.
CYTON = json.dumps(
    {
        "eeg_channels": [1, 2, 3, 4, 5, 6, 7, 8],
        "eeg_names": "Fp1,Fp2,C3,C4,P7,P8,O1,O2",
        "num_rows": 24,
        "package_num_channel": 0,
        "sampling_rate": 250,
    }
).encode()


def amplifier(operator=None, **settings):
    return driver(
        "amplifier", {"driver": "brainflow", **PATIENT["amplifier"], **settings}, operator
    )


@pytest.fixture
def library():
    return pytest.importorskip("brainflow")


@pytest.fixture
def recorded(library, tmp_path):
    """The settings that play back those of a board's samples, from a file that BrainFlow wrote."""

    def recorded(indices, board="CYTON_BOARD", wrap=256, signal=ramp, **rows):
        described = library.BoardShim.get_board_descr(library.BoardIds[board])
        table = np.zeros((described["num_rows"], max(indices) + 1))
        table[0] = np.arange(table.shape[1]) % wrap
        table[described["timestamp_channel"]] = 1 + np.arange(table.shape[1]) / 2000
        electrodes = sorted(
            {*described.get("eeg_channels", ()), *described.get("emg_channels", ())}
        )
        table[electrodes] = signal(0, table.shape[1], len(electrodes)).T
        for name, (at, value) in rows.items():
            table[np.ravel(described[name])[0], at] = value
        file = str(tmp_path / "recorded.tsv")
        library.DataFilter.write_file(np.ascontiguousarray(table[:, indices]), file, "w")
        return {"board": "playback-file", "file": file, "master_board": board}

    return recorded


@pytest.mark.slow
class TestSyntheticBoard(AmplifierContract):
    @pytest.fixture
    def make_device(self, library):
        return lambda: amplifier(board="synthetic")

    @pytest.fixture
    def make_known_device(self, recorded):
        return lambda: amplifier(**recorded(range(3000), signal=known_samples))


async def test_a_playback_gives_each_value_marker_and_loss(recorded):
    kept = [*range(250), *range(260, 300)]
    async with amplifier(**recorded(kept, other_channels=(270, 7)), trigger_row=12) as board:
        blocks = await read_until(board, 300)
    assert (board.info.channels[2], board.info.sfreq) == ("C3", 250)
    np.testing.assert_array_equal(joined(blocks), ramp(0, 300, 8)[kept])
    assert [(b.first_index, b.lost_before) for b in blocks if b.lost_before] == [(260, 10)]
    assert markers_in(blocks) == [(270, "7")]


async def test_ant_neuro_is_in_volts_and_has_a_trigger_input(recorded):
    settings = recorded(range(300), "ANT_NEURO_EE_411_BOARD", 2**32, other_channels=([40, 41], 3))
    async with amplifier(**settings, channels=list("ABCDEFGH")) as board:
        blocks = await read_until(board, 300)
    np.testing.assert_allclose(joined(blocks), 1e6 * ramp(0, 300, 8), rtol=1e-6)
    assert markers_in(blocks) == [(40, "3")]


@pytest.mark.parametrize(
    ("name", "eeg", "muscles", "expected"),
    [
        ("ANT_NEURO_EE_511_BOARD", 24, None, {f"EMG {n}": 23 + n for n in (1, 2, 3, 4)}),
        ("ANT_NEURO_EE_214_BOARD", 32, {"thumb": 24, "FDI": 2}, {"thumb": 55, "FDI": 33}),
        ("ANT_NEURO_EE_214_BOARD", 32, {}, {}),
        ("ANT_NEURO_EE_410_BOARD", 0, {"FDI": 3}, {"FDI": 2}),
    ],
)
async def test_a_boards_muscles_follow_its_eeg(recorded, name, eeg, muscles, expected):
    settings = recorded(range(20), name, 2**32) | {"channels": [f"E{n}" for n in range(eeg)]}
    async with amplifier(**settings, muscles=muscles, uv_per_unit=1) as board:
        samples = joined(await read_until(board, 20))
    assert board.info.muscles == tuple(expected)
    np.testing.assert_array_equal(samples, ramp(0, 20, 56)[:, [*range(eeg), *expected.values()]])


def test_brainflow_is_given_as_long_to_search_as_a_ganglion_takes():
    ganglion = driver("amplifier", {"driver": "brainflow", "board": "ganglion"})
    assert ganglion._parameters()["timeout"] == 15


async def test_a_board_that_does_not_count_its_samples_says_so(recorded):
    operator = ScriptedOperator()
    settings = recorded([0, 1, 1, 2], "GANGLION_BOARD") | {"channels": list("ABCD")}
    async with amplifier(operator, **settings) as board:
        await read_until(board, 4)
    assert "lost ones go unreported" in operator.heard[0]
    with pytest.raises(DeviceProtocolError, match="same package number"):
        async with amplifier(**settings, counter_wrap=256) as board:
            await read_until(board, 4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"master_board": "cytn"}, "no board 'cytn'.*"),
        ({"master_board": -1}, "no board .-1"),
        ({"master_board": "ganglion"}, "4 EEG channels, and 0 names"),
        ({"master_board": "emotibit"}, "no EEG, EMG"),
        ({"muscles": {"FDI": 1}}, "0 inputs for EMG alone"),
        ({"trigger_row": 3}, "uses for EEG"),
        ({"file": "missing.tsv"}, "no file"),
    ],
)
async def test_mistakes_in_the_rig_file_are_named(recorded, settings, message):
    with pytest.raises(UsageError, match=message):
        await amplifier(**recorded(range(5)) | settings).__aenter__()


async def test_without_the_extra_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "brainflow", None)
    with pytest.raises(DeviceUnavailableError) as raised:
        await amplifier(board="synthetic").__aenter__()
    assert "pip install brainflow" in raised.value.hint


@pytest.mark.parametrize("board", ["STREAMING_BOARD", "streaming", "playback-file"])
def test_boards_that_are_refused(board):
    with pytest.raises(ValidationError):
        amplifier(board=board)


@pytest.mark.parametrize(
    "table",
    [
        {"board": " SYNTHETIC_BOARD"},
        {"board": "Playback_File", "file": "a.tsv", "master_board": "cyton"},
    ],
)
def test_made_up_or_replayed_eeg_cannot_time_a_real_pulse(table):
    def rig(table):
        trigger = {"driver": "parallel", "port": "/mock/parport0"}
        amplifier = {"driver": "brainflow", **table}
        return Rig.build(load_rig({"base": "sim", "amplifier": amplifier, "trigger": trigger}))

    require_real_devices(rig({"board": "cyton"}), ["amplifier"])
    simulated = rig(table)
    simulated.amplifier._describe_stream("BrainFlow", ["Cz"], 250)
    with pytest.raises(SafetyError, match="another brain"):
        require_real_devices(simulated, ["amplifier"])


@pytest.mark.parametrize("samples", [False, True])
def test_a_trace_replays_without_the_library(recorded, tmp_path, monkeypatch, cli, samples):
    table = {"driver": "brainflow", **PATIENT["amplifier"]}
    table |= recorded([*range(50), *range(55, 90)], other_channels=(60, 7))
    table["trigger_row"] = 12
    rig = Rig.build(load_rig({"base": "sim", "amplifier": table}))
    path = tmp_path / "wire.jsonl"

    async def use():
        async with rig.amplifier:
            await read_until(rig.amplifier, 90)

    with tracing(rig, path, samples=samples):
        rig.clock.run(use())
    monkeypatch.setitem(sys.modules, "brainflow", None)
    assert replay_trace(path)["amplifier"] >= 8
    records = [line.record for line in read_trace(path).lines]
    data = b"".join(each.data for each in records if each.kind == "received" and not each.channel)
    assert codec.Layout.decode(CYTON).table(data)[:, 1:9].any() == samples
    shown = cli("trace", path).out
    assert "samples from package 0" in shown
    assert "UNDECODED" not in shown


@given(mutated([CYTON]))
def test_any_description_is_refused_or_has_its_rows(description):
    with contextlib.suppress(ValueError):
        layout = codec.Layout.decode(description)
        assert max(*layout.signal_rows, layout.counter_row) < layout.rows


@pytest.mark.parametrize("counter", [np.nan, np.inf, -1, 256, 0.5])
def test_a_package_number_that_counts_nothing_is_refused(counter):
    with pytest.raises(ValueError, match="not whole numbers"):
        codec.counter_steps(np.array([counter], float), 3, 256)
