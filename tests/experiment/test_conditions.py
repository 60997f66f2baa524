from collections import Counter
from itertools import pairwise

import numpy as np
import pytest

import onphase
from onphase.devices import SafetyError, UsageError
from onphase.experiment import load_protocol
from support.room import Room
from support.small import protocol, rig_table

SINGLE = {"pulses": 1, "pause_s": 2, "motor_threshold_pct": 50}
PHASES = [
    {"name": "trough", "target_phase_deg": 180},
    {"name": "peak", "target_phase_deg": 0},
    {"name": "random", "timing": "unsync"},
    {"name": "catch", "kind": "dry", "target_phase_deg": 180, "weight": 0.5},
]


@pytest.fixture
def run(tmp_path_factory):
    def run(rest_s=None, rig=None, arguments=(), **block):
        table, out = protocol(rest_s, **SINGLE | block), tmp_path_factory.mktemp("run")
        return onphase.run(table, rig=rig or rig_table(), out=out, report=False, **dict(arguments))

    return run


def test_conditions_are_interleaved_at_the_pause_asked_for_without_disarming(run):
    room = Room(real=())
    done = run(20, room.rig, timing="sync", trains=28, pause_jitter_s=1, conditions=PHASES)
    events = done.events
    assert Counter(e.condition for e in events) == {"trough": 8, "peak": 8, "random": 8, "catch": 4}
    assert [e.trial_type == "dry" for e in events] == [e.condition == "catch" for e in events]
    assert len(room.truth.arming) == 2
    pauses = [b.host_time_s - b.wait_s - a.host_time_s for a, b in pairwise(events)]
    assert 2 - 1e-5 <= min(pauses) < 2.2 < 2.8 < max(pauses) <= 3
    assert all(event.amplitude_uv > 1 for event in events)

    weights = room.world.target_weights
    reached = np.array([pulse.hit.reference_phase_deg(weights) for pulse in room.truth.pulses])
    errors = np.abs((reached - [e.target_phase_deg for e in events] + 180) % 360 - 180)
    for name, targets in {"trough": 1, "peak": 1, "random": 8, "catch": 1}.items():
        own = [event.condition == name for event in events]
        assert len({e.target_phase_deg for e in events if e.condition == name}) == targets
        assert errors[own].mean() < 25


def test_the_order_cannot_be_foretold(run):
    two = [{"name": "a"}, {"name": "b"}]
    orders = [
        "".join(
            e.condition
            for e in run(
                kind="dry", pause_s=0.2, trains=30, conditions=two, arguments={"seed": seed}
            ).events
        )
        for seed in (1, 2)
    ]
    assert orders[0] != orders[1]
    # Shuffled in pairs, every second trial would be known.
    assert all({order[at : at + 2] for at in range(0, 30, 2)} & {"aa", "bb"} for order in orders)


def test_intensities_bursts_and_open_loop_are_conditions_too(run):
    room = Room(real=())
    burst = {"pulses": 3, "burst_pulses": 3, "intensity_pct_mt": 80}
    conditions = [
        {"name": "weak", "intensity_pct_mt": 90},
        {"name": "strong", "intensity_pct_mt": 130, "timing": "open-loop"},
        {"name": "burst", **burst},
    ]
    done = run(15, room.rig, timing="sync", trains=9, pause_s=8, conditions=conditions)
    delivered = [
        (e.condition, p.intensity_pct) for e, p in zip(done.events, room.pulses, strict=True)
    ]
    assert Counter(delivered) == {("weak", 45): 3, ("strong", 65): 3, ("burst", 40): 9}
    assert len(room.truth.arming) == 2
    strong = [event for event in done.events if event.condition == "strong"]
    assert {event.target_phase_deg for event in strong} == {None}
    assert any(event.amplitude_uv for event in strong)


def test_any_order_of_the_conditions_must_pass_the_limits(run):
    conditions = [{"name": "single"}, {"name": "train", "pulses": 5, "pause_s": 6}]
    with pytest.raises(SafetyError, match="pause between trains comes to 2 s"):
        run(trains=2, conditions=conditions)
    conditions = [{"name": "weak"}, {"name": "strong", "intensity_pct_mt": 130, "weight": 0.1}]
    with pytest.raises(SafetyError, match="130 % MT comes to 51 single pulses"):
        run(trains=60, conditions=conditions)


def test_a_condition_with_another_coil_waits_for_the_hand_each_time(run):
    room = Room()
    conditions = [{"name": "real"}, {"name": "sham", "kind": "sham", "coil": "placebo"}]
    done = run(None, room.rig, {"arm": True}, trains=6, conditions=conditions)
    assert [event.trial_type for event in done.events] == [p.trial_type for p in room.pulses]


def test_an_amplitude_window_in_microvolts_is_hard(run):
    window = {"min_amplitude_uv": 6, "max_amplitude_uv": 9}
    conditions = [{"name": "aimed"}, {"name": "open", "timing": "open-loop"}]
    done = run(20, kind="dry", timing="sync", trains=16, pause_s=1, conditions=conditions, **window)
    assert all(6 <= event.amplitude_uv <= 9 for event in done.events)
    assert {"amplitude too low", "amplitude too high"} & done.summary["holds"].keys()


def test_percentile_windows_part_weak_waves_from_strong(run):
    conditions = [
        {"name": "low", "max_amplitude_percentile": 25},
        {"name": "high", "min_amplitude_percentile": 75},
    ]
    done = run(30, kind="dry", timing="sync", trains=20, pause_s=1, conditions=conditions)
    low, high = ([e.amplitude_uv for e in done.events if e.condition == c] for c in ("low", "high"))
    assert len(low) == len(high) == 10
    assert 1.3 * max(low) < min(high)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"conditions": [{"name": "a"}, {"name": "A"}]}, "name of its own"),
        ({"conditions": [{"target_phase_deg": 0}]}, "conditions.1.name: this key is required"),
        ({"conditions": [{"name": "a", "trains": 5}]}, "unknown key 'trains'"),
        ({"conditions": [{"name": "a", "phase": 5}]}, "unknown key 'phase'"),
        ({"conditions": [{"name": "a", "weight": 0}]}, "weight"),
        ({"conditions": [{"name": "a", "burst_pulses": 3}]}, "condition 'a', 1 pulses do not"),
        ({"min_amplitude_uv": 5, "max_amplitude_uv": 4}, "must be under"),
        ({"min_amplitude_percentile": 0.75}, "no fraction"),
    ],
)
def test_a_doubtful_block_is_refused(block, message):
    with pytest.raises(UsageError, match=message):
        load_protocol({"blocks": [block]})


def test_a_condition_takes_from_its_block_what_it_does_not_set():
    settings = {"blocks.motor_threshold_pct": 44, "blocks.pause_s": 4}
    loaded = load_protocol("mu-phase", settings)
    conditions = loaded.blocks[0].conditions
    assert [each.target_phase_deg for each in conditions] == [180, 0, 0, 180]
    inherited = {(each.motor_threshold_pct, each.site, each.pause_s) for each in conditions}
    assert inherited == {(44, "C3", 4)}
    assert load_protocol(loaded.model_dump()).model_dump() == loaded.model_dump()


def test_a_rest_alone_needs_no_rhythm_and_arms_nothing(tmp_path):
    room = Room(settings={"simulation.person.alpha_strength": 0})
    table = {"base": "rest", "calibration": {"duration_s": 20}}
    done = onphase.run(table, rig=room.rig, out=tmp_path, arm=True)
    assert (done.summary["status"], done.events, room.truth.arming) == ("completed", [], [])
    assert done.summary["calibration"]["bad_channels"] == []
    assert (tmp_path / "report.html").is_file()


def test_a_blinded_block_hides_its_catch_trials_targets_too(run, tmp_path):
    (tmp_path / "arms.csv").write_text("person,arm,target_phase_deg\nP1,SYNC,137.5\n")
    blinded = {"allocation": tmp_path / "arms.csv", "person": "P1"}
    conditions = [{"name": "real"}, {"name": "catch", "kind": "dry"}]
    done = run(15, None, blinded, timing="sync", trains=4, conditions=conditions)
    assert "137.5" not in str(done.log()) + str(done.summary)
    revealed = onphase.unblind(done, tmp_path / "arms.csv")
    assert {event.target_phase_deg for event in revealed.events} == {137.5}
    with pytest.raises(UsageError, match="'trough' has a timing or a target of its own"):
        run(15, None, blinded, timing="sync", conditions=PHASES)


@pytest.mark.slow
def test_mu_phase_runs_on_replayed_eeg(data_dir, tmp_path):
    file = sorted((data_dir / "eeg/eegmat").glob("*.edf"))[2]
    settings = {"calibration.duration_s": 60, "blocks.trains": 28}
    done = onphase.run("mu-phase", replay=file, out=tmp_path, settings=settings, report=False)
    assert done.summary["status"] == "completed"
    assert Counter(event.condition for event in done.events)["peak"] == 8
    assert np.diff([event.onset for event in done.events]).min() > 2
    assert done.summary["accuracy"]["mean_abs_error_deg"] < 35
