"""The amplifier model's blocks, markers and faults, with time passed in by hand."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from onphase.devices import DeviceUnavailableError, OnphaseError, StreamEndedError, UsageError
from onphase.phase._signal.reference import phase_at, reference_analytic
from onphase.recording import open_recording
from onphase_sim import Pulse, synthesize
from onphase_sim._hardware.delay import Delay
from onphase_sim._hardware.settings import AmplifierSettings
from onphase_sim._world import World

EXACT = {"drift_ppm": 0, "jitter_s": 0, "channels": ["F3"]}
FILTER_DELAY_S = 2.613126 / (2 * np.pi * 300)  # a Butterworth filter's, of order 4


def start(faults=(), simulation=None, **amplifier):
    world = World({"faults": faults, **(simulation or {})})
    return world, world.add_amplifier(AmplifierSettings(**EXACT | amplifier), 0.0)


def blocks_until(model, end_s):
    """Each block as it arrives."""
    blocks = []
    while (now := model.next_arrival()) <= end_s:
        while (block := model.pull(now, model.settings.block_samples)) is not None:
            blocks.append(block)
    return blocks


def lateness(blocks):
    return np.array([b.arrived_at - (b.next_index - 1) / 1000 - FILTER_DELAY_S for b in blocks])


def read_in_steps(steps_s, pulses_s, **amplifier):
    world, model = start(channels=19, **amplifier)
    now, parts, pulses = 0.0, [], sorted(pulses_s)
    for step in [*steps_s, 3]:
        now = min(now + step, 3)
        while pulses and pulses[0] <= now:
            world.discharge(pulses.pop(0), 70)
        if block := model.pull(now):
            parts.append(block.samples.copy())
    return np.concatenate(parts)


@pytest.mark.parametrize("amplifier", [{}, {"sfreq": 10_000}, {"sfreq": 512, "high_pass_hz": 0.1}])
@settings(max_examples=6)
@given(
    step_s=st.sampled_from([0.0007, 0.004, 0.033, 0.6]),
    pulses_s=st.lists(st.floats(0, 2.9), min_size=2, max_size=12),
)
def test_samples_do_not_depend_on_how_they_are_read(amplifier, step_s, pulses_s):
    # With no latency, samples leave as soon as they are taken: a pulse that acted early would show.
    amplifier = amplifier | {"latency_s": 0, "block_s": 1e-5}
    whole = read_in_steps([], pulses_s, **amplifier)
    assert np.array_equal(read_in_steps([step_s] * int(3 / step_s), pulses_s, **amplifier), whole)


def test_the_stream_is_the_offline_synthesis_whatever_the_link():
    world, model = start(channels=19, latency_s=0.04, jitter_s=0.01, block_s=0.02)
    pulses = [Pulse(at, 60, motor_threshold_pct=world.threshold_pct) for at in (1.0, 1.1)]
    offline = synthesize(3, pulses, amplifier={"channels": 19}).samples
    world.discharge(1.0, 60)
    world.discharge(1.1, 60)
    samples = model.pull(3.0).samples
    assert np.array_equal(samples, offline[: len(samples)])
    assert not np.array_equal(
        synthesize(1, amplifier={"channels": 19}, seed=1).samples, offline[:1000]
    )


@pytest.mark.parametrize(
    ("latency", "expected"),
    [
        ({"distribution": "normal", "mean_s": 0.02, "sd_s": 0.002}, stats.norm(0.02, 0.002)),
        (
            {"distribution": "uniform", "mean_s": 0.02, "sd_s": 0.01 / 12**0.5},
            stats.uniform(0.015, 0.01),
        ),
        ({"distribution": "exponential", "min_s": 0.01, "mean_s": 0.013}, stats.expon(0.01, 0.003)),
        (
            {"distribution": "gamma", "min_s": 0.01, "mean_s": 0.014, "sd_s": 0.002},
            stats.gamma(4, 0.01, 0.001),
        ),
        (
            {"distribution": "lognormal", "min_s": 0.01, "mean_s": 0.0122663, "sd_s": 0.0012078},
            stats.lognorm(0.5, 0.01, 0.002),
        ),
    ],
)
def test_latency_follows_its_distribution(latency, expected):
    model = start(simulation={"phantom": True}, latency_s=latency, block_s=0.05)[1]
    assert stats.kstest(lateness(blocks_until(model, 120)), expected.cdf).pvalue > 0.01


def test_latency_can_be_a_constant_with_jitter_or_measured_values():
    jittered = lateness(blocks_until(start(latency_s=0.01, jitter_s=0.002, block_s=0.04)[1], 60))
    assert stats.kstest(jittered, stats.expon(0.01, 0.002).cdf).pvalue > 0.01
    measured = lateness(blocks_until(start(latency_s=[0.003, 0.003, 0.009], block_s=0.02)[1], 30))
    assert set(measured.round(6)) == {0.003, 0.009}
    assert np.mean(measured > 0.005) == pytest.approx(1 / 3, abs=0.04)


@pytest.mark.parametrize(
    "delay", [[], -1, {"mean_s": 1, "min_s": 2}, {"sd_s": 1}, {"values_s": [1], "mean_s": 1}]
)
def test_an_impossible_delay_is_refused(delay):
    with pytest.raises(UsageError, match="latency_s"):
        synthesize(1, amplifier={"latency_s": delay})
    assert Delay.model_validate([0.2, 0.1]).least_s == 0.1


def test_the_clock_drifts_as_asked():
    blocks = blocks_until(start(drift_ppm=250, block_s=0.1)[1], 30)
    period = np.polyfit([b.next_index for b in blocks], [b.arrived_at for b in blocks], 1)[0]
    assert (1 / period / 1000 - 1) * 1e6 == pytest.approx(250, abs=0.01)


def test_blocks_never_overtake_and_can_come_in_bursts():
    jittery = [b.arrived_at for b in blocks_until(start(jitter_s=0.02)[1], 10)]
    assert jittery == sorted(jittery)
    bursts = {b.arrived_at for b in blocks_until(start(burst_s=0.05)[1], 5)}
    assert np.diff(sorted(bursts)) == pytest.approx(0.05)


def test_stalls_come_at_their_rate_and_lose_nothing():
    blocks = blocks_until(start(stalls_per_min=30, stall_s=0.2, block_s=0.02)[1], 240)
    silences = np.diff([b.arrived_at for b in blocks])
    assert np.sum(silences > 0.15) == pytest.approx(110, abs=25)
    assert np.median(silences[silences > 0.15]) == pytest.approx(0.21, abs=0.01)
    assert not any(b.lost_before for b in blocks)


def test_lost_blocks_are_gaps_with_the_right_samples_around_them():
    whole = start()[1].pull(21).samples
    model, blocks = start(loss=0.05)[1], []
    while block := model.pull(20):
        blocks.append(block)
    assert sum(b.lost_before for b in blocks) / 20_000 == pytest.approx(0.05, abs=0.01)
    assert all(np.array_equal(b.samples, whole[b.first_index : b.next_index]) for b in blocks)
    assert sum(b.lost_before + len(b.samples) for b in blocks) == blocks[-1].next_index


def test_a_reader_who_stays_away_loses_the_oldest_samples():
    block = start()[1].pull(100)
    assert len(block.samples) == 30_000
    assert block.lost_before == block.first_index == pytest.approx(70_000, abs=5)


def test_markers_land_on_the_next_sample_and_the_eeg_shows_the_pulse_a_filter_delay_later():
    world, model = start(simulation={"phantom": True, "artifacts": {"pulse_uv": 0}})
    world.marker_edge(0.5002)
    world.discharge(1.0002, 60, trigger_out_s=0.01)
    markers = [(m.label, m.index) for b in blocks_until(model, 2) for m in b.markers]
    assert markers == [("dry", 499), ("pulse", 1009)]
    assert model.scalp_time(499.0) + FILTER_DELAY_S == pytest.approx(0.5004, abs=1e-4)


def test_a_stall_on_the_timetable_delays_and_a_gap_loses():
    faults = [
        {"kind": "stall", "at_s": 1, "duration_s": 0.5},
        {"kind": "gap", "at_s": 2, "duration_s": 0.301},
    ]
    blocks = blocks_until(start(faults)[1], 3)
    assert not [b for b in blocks if 1 <= b.arrived_at < 1.5]
    assert [(b.first_index, b.lost_before) for b in blocks if b.lost_before] == [(2300, 301)]


@pytest.mark.parametrize("size_s", [0.05, -0.05])
def test_a_clock_jump_steps_the_relation_of_index_to_time(size_s):
    world, model = start([{"kind": "clock-jump", "at_s": 1, "size_s": size_s}])
    world.marker_edge(1.5)
    blocks = blocks_until(model, 2)
    assert lateness(blocks)[-1] - lateness(blocks)[0] == pytest.approx(size_s)
    assert sum(b.lost_before for b in blocks) == max(0, -1000 * size_s)
    assert [m.index for b in blocks for m in b.markers] == [1499 - 1000 * size_s]


@settings(max_examples=25)
@given(
    st.lists(
        st.fixed_dictionaries(
            {
                "kind": st.sampled_from(["gap", "stall", "clock-jump"]),
                "at_s": st.floats(0, 1.5),
                "duration_s": st.floats(0.001, 0.6),
                "size_s": st.sampled_from([-0.3, -0.004, 0.0001, 0.004, 0.3]),
            }
        ),
        max_size=6,
    )
)
def test_indices_stay_in_order_under_any_mix_of_faults(faults):
    model, read_to = start(faults, {"phantom": True}, loss=0.1, block_s=0.01)[1], 0
    for block in blocks_until(model, 6):
        assert block.first_index - block.lost_before == read_to <= block.first_index
        read_to = block.next_index
    assert read_to > 3500


def test_an_unplugged_amplifier_gives_what_had_arrived_and_then_fails():
    model = start([{"kind": "unplug", "at_s": 1}])[1]
    assert model.pull(5).next_index == pytest.approx(1000, abs=4)
    with pytest.raises(DeviceUnavailableError, match="unplugged"):
        model.pull(5)


def test_an_electrode_that_comes_off_floats_to_the_rail_until_it_is_back():
    fault = {"kind": "electrode-off", "channel": "F3", "at_s": 1, "duration_s": 3}
    whole, loose = (start(f, channels=["F3", "F4"])[1].pull(6).samples for f in ([], [fault]))
    assert np.flatnonzero((whole != loose).any(axis=1))[[0, -1]].tolist() == [1000, 3999]
    assert np.array_equal(whole[:, 1], loose[:, 1])
    assert (loose[3000:4000, 0] == 410_000).all()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "electrode-off"}, "needs a channel"),
        ({"kind": "electrode-off", "channel": "F5"}, "no channel 'F5'"),
        ({"kind": "clock-jump"}, "needs a size_s"),
        ({"kind": "gap", "device": "trigger"}, "a fault of the amplifier"),
    ],
)
def test_an_incomplete_fault_is_refused(fault, message):
    with pytest.raises(OnphaseError, match=message):
        start([{"at_s": 1, **fault}])


@pytest.mark.slow
def test_memory_does_not_grow():
    world, model = start(channels=["F3", "F4"], sfreq=250, loss=0.001)

    def held_after(first_s, last_s):
        for second in range(first_s, last_s):
            world.discharge(second + 0.5, 60)
            while model.pull(second + 1.0):
                pass
        world.log.pulses.clear()
        world.log.deliveries.clear()
        return tracemalloc.get_traced_memory()[0]

    held_after(0, 16)
    tracemalloc.start()
    try:
        early, late = held_after(16, 64), held_after(64, 256)
    finally:
        tracemalloc.stop()
    assert late - early < 150_000  # the 192 s of samples alone would be 384 kB


@pytest.mark.parametrize("sfreq", [500, 1000, 10_000])
def test_a_recording_can_lie_underneath(data_dir, sfreq):
    file = data_dir / "eeg" / "eegmat" / "Subject00_1.edf"
    simulation = {
        "recording": str(file),
        "person": {"blinks_per_min": 0, "muscle_per_min": 0},
        "electrodes": {"mains_uv": 0, "drift_uv": 0, "offset_uv": 0},
    }
    amplifier = {"sfreq": sfreq, "noise_uv": 0, "resolution_uv": 0}
    made = synthesize(12, [10.0], simulation=simulation, amplifier=amplifier)
    recording = open_recording(file)
    real = recording.read(0, 6000)[:, recording.eeg_indices]
    apart = np.abs(made.samples[:: sfreq // 500] - real).max(axis=1)
    assert apart[:4995].max() < 0.02
    assert apart[4995:5010].max() > 1000
    assert made.hits[0].oscillator_phase_deg is None
    truth = reference_phase_deg(recording.read()[:, 2], 10.0)
    assert made.hits[0].reference_phase_deg(np.eye(len(made.channels))[2]) == (
        pytest.approx(truth, abs=1)
    )


def reference_phase_deg(samples, time_s):
    return np.degrees(phase_at(reference_analytic(samples, 500), 500, time_s)) % 360


def test_the_stream_ends_with_the_recording(data_dir):
    file = data_dir / "eeg" / "eegmmidb" / "S001R01.edf"
    model = start(simulation={"recording": str(file)}, channels=None, sfreq=512)[1]
    assert model.pull(100).next_index == 512 * open_recording(file).duration_s
    with pytest.raises(StreamEndedError):
        model.pull(100)
