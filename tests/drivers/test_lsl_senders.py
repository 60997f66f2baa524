"""The habits of real LSL senders: their stamps, labels and trigger channels."""

import subprocess
import sys

import numpy as np
import pytest

from emulators.harness import joined, markers_in, ramp, read_until, wait_until
from onphase.devices import Marker
from onphase_drivers._lsl.grid import SampleGrid
from onphase_drivers._lsl.layout import Channel, lay_out
from onphase_drivers._lsl.markers import EdgePairing, MarkerPlacer


def placed(sfreq, jitter_s, stamp_of_marker, markers_lead, chunk=10):
    """Where markers land, and where they belong, with chunks stamped at their jittering push."""
    grid = SampleGrid(sfreq, 0.02, None)
    placer = MarkerPlacer(grid, sfreq)
    random = np.random.default_rng(0)
    firsts = np.arange(0, 3000 * chunk, chunk)
    pushed = 86_400 + (firsts + chunk) / sfreq + random.uniform(0, jitter_s, len(firsts))
    rows = random.integers(0, chunk, len(firsts))
    marked = range(0, len(firsts) - 100, 7)
    found = []
    for number, first in enumerate(firsts):
        if (own := number + markers_lead) in marked:
            placer.add_marker(stamp_of_marker(pushed[own], rows[own]), 0.0, str(own))
        # liblsl stamps the first sample, and adds a period for each of the others.
        stamps = np.cumsum([pushed[number] - (chunk - 1) / sfreq, *[1 / sfreq] * (chunk - 1)])
        placer.add_stamps(stamps)
        for at, run in grid.feed(ramp(first, chunk), stamps, pushed[number]):
            placer.number_stamps(at, len(run))
        found += [marker for marker, _ in placer.take_placed()]
    assert len(found) >= len(marked) - 1
    return np.array([m.index - firsts[int(m.label)] - rows[int(m.label)] for m in found])


@pytest.mark.parametrize("markers_lead", [1, 0, -3])
@pytest.mark.parametrize(("sfreq", "jitter_s"), [(1000, 0.01), (5000, 0.01), (500, 0.015)])
def test_every_marker_is_on_its_sample_whatever_the_jitter(sfreq, jitter_s, markers_lead):
    errors = placed(sfreq, jitter_s, lambda push, row: push + (row + 1 - 10) / sfreq, markers_lead)
    assert not errors.any()


def test_another_programs_marker_is_placed_by_its_time():
    errors = placed(1000, 0.0, lambda push, row: push + (row - 9 + 0.3) / 1000, 0)
    np.testing.assert_allclose(errors, 0.3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sender", "markers"),
    [
        ("actichamp", "stream"),
        ("actichamp", "both"),
        ("brainamp", "channel"),
        ("brainamp", "both"),
        ("rda", "stream"),
        ("biosemi", "channel"),
        ("mne-lsl", "stream"),
    ],
)
async def test_each_edge_comes_once_on_its_sample_with_10_ms_of_jitter(bench, sender, markers):
    connector = bench.add("lsl", sender=sender, markers=markers, jitter_s=0.01, block_s=0.01)
    edges = [(at, ("pulse", "dry")[at % 2]) for at in range(13, 2000, 37)]
    async with bench.driver(connector) as amplifier:
        wait_until(connector._eeg.have_consumers)
        blocks = []
        for first in range(0, 2000, 10):
            bench.feed(connector, first, 10, [e for e in edges if first <= e[0] < first + 10])
        sent = 2000
        while len(markers_in(blocks)) < len(edges) or sent < 2100:
            bench.feed(connector, sent, 10)
            blocks += await read_until(amplifier, sent := sent + 10)
    assert sorted(markers_in(blocks)) == [(at, connector.labels[kind]) for at, kind in edges]
    assert amplifier.info.channels == ("Fp1", "F7", "F3")
    np.testing.assert_allclose(joined(blocks), ramp(0, sent), atol=0.01)


def test_only_the_same_edge_from_the_other_source_is_a_repeat():
    pairing = EdgePairing()
    assert not pairing.is_repeat("channel", Marker(100, "1"))
    assert not pairing.is_repeat("channel", Marker(101, "1"))
    assert not pairing.is_repeat("stream", Marker(100, "2"))
    assert not pairing.is_repeat("stream", Marker(110, "1"))
    assert pairing.is_repeat("stream", Marker(100, "1"))
    assert pairing.is_repeat("stream", Marker(108.4, "1"), spread=10)
    assert not pairing.is_repeat("stream", Marker(100, "1"))


def test_eog_and_emg_in_volts_are_kept_with_their_kind():
    described = [("Cz", "eeg"), ("VEOG", "eog"), ("FDI", "emg"), ("GSR", "gsr"), ("STI", "stim")]
    layout = lay_out([Channel(label, kind, "0") for label, kind in described], None, 1e6)
    assert (layout.names, layout.kinds) == (("Cz", "VEOG", "FDI"), ("eeg", "eog", "emg"))
    assert (layout.left_out, layout.marker_column) == (("GSR",), 4)
    assert lay_out([Channel("Cz", "", "uV")], None, None).kinds is None


OUTLETS_WITH_CLIENTS = """
import asyncio, uuid
import pylsl
from onphase.devices import AmplifierInfo, load_rig
from onphase_drivers._lsl.library import load_lsl
from onphase_drivers._lsl.outlet import LslMarkerOutlet
from onphase_sim.emulators import Wiring
from onphase_sim.emulators._lsl import ConnectorSettings, LslEmulator

lsl, name = load_lsl(), uuid.uuid4().hex
pylsl.StreamOutlet.__del__ = lambda outlet: print("destroyed", outlet.have_consumers())

def client(source_id):
    (found,) = lsl.resolve_bypred(f"source_id='{source_id}' and type='Markers'", timeout=30)
    inlet = lsl.StreamInlet(found)
    inlet.open_stream(30)
    return inlet

rig = load_rig("sim", {"name": name})
with LslMarkerOutlet(rig):
    recorder = client(f"onphase-{name}")
with LslMarkerOutlet(rig) as second_run:
    second_run.publish("again", 0.0)
print(recorder.pull_sample(30)[0])

emulator = LslEmulator(ConnectorSettings(), Wiring(None, AmplifierInfo("a", ("Cz",), 100.0)))
asyncio.run(emulator.start())
listener = client(emulator._source_id)
asyncio.run(emulator.stop())
"""


@pytest.mark.slow
def test_no_outlet_is_destroyed_while_it_has_a_client_as_that_can_crash():
    command = [sys.executable, "-c", OUTLETS_WITH_CLIENTS]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout.splitlines()) == (0, ["['again']", "destroyed False"])
