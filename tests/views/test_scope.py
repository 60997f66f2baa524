"""What a screen makes of a run's records, against the simulator's truth."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest

from onphase.control import (
    Note,
    Progress,
    Pulse,
    Request,
    Scheduled,
    Started,
)
from onphase.phase import judge_channels
from onphase.views import RunView
from onphase.views._quality import faults_in_words, places_on_map
from onphase.views._recent import Recent
from onphase.views._responses import Responses
from support import small
from support.small import rig_table
from support.viewing import early_response, single_pulses, viewed

CONDITIONS = [{"name": str(deg), "target_phase_deg": deg} for deg in (0, 90, 180)]
SINGLES = {
    "calibration": {"duration_s": 20},
    "blocks": [{"site": "F3", "intensity_pct_mt": 100, "trains": 24, "pause_s": 2}],
}


@pytest.mark.slow
def test_the_phases_shown_are_the_true_ones(tmp_path):
    protocol = SINGLES | {"blocks": [SINGLES["blocks"][0] | {"conditions": CONDITIONS}]}
    view, records, run = viewed(protocol, tmp_path / "run", rig=rig_table())
    with (run.path / "truth.tsv").open() as file:
        true_deg = [
            float(row["reference_phase_deg"]) for row in csv.DictReader(file, delimiter="\t")
        ]
    conditions = view.scope.topics["responses"]["conditions"]
    assert [each["count"] for each in conditions] == [8, 8, 8]
    for each in conditions:
        own = [d for d, e in zip(true_deg, run.events, strict=True) if e.condition == each["name"]]
        shown = np.sum(each["phases"] * np.exp(2j * np.pi * np.arange(18) / 18))
        assert abs(np.angle(shown / np.exp(1j * np.radians(own)).sum(), deg=True)) < 30
    due = [record.onsets_s[0] for record in records if isinstance(record, Scheduled)]
    came = [record.event.onset for record in records if isinstance(record, Pulse)]
    assert due == pytest.approx(came, abs=0.005)


@pytest.mark.slow
def test_a_blinded_run_gives_nothing_but_quality(tmp_path):
    table = tmp_path / "arms.csv"
    table.write_text("person,arm,target_phase_deg\nP01,SYNC,135\n")
    options = {"rig": rig_table(), "allocation": table, "person": "P01"}
    settings = {"calibration.duration_s": 20, "blocks.trains": 1}
    view, _, run = viewed("demo", tmp_path / "run", settings=settings, **options)
    assert run.summary["pulses"] == 40
    assert set(view.scope.topics) == {"quality"}
    assert view.scope.frame(0)[0] == b""
    assert "sync" not in str(view.describe(0.0)).lower()


@pytest.mark.slow
def test_the_map_and_the_calibration_find_the_bad_electrodes_and_no_others(tmp_path):
    planted = {"O1": "noisy", "C4": "flat", "Fz": "hum"}
    found = planted | {"Fz": "loose"}  # It hums far more than the others.
    settings = {
        "calibration.duration_s": 20,
        "simulation.electrodes.bad": [{"channel": c, "kind": k} for c, k in planted.items()],
    }
    table = small.protocol(20, kind="dry", pulses=1, trains=1, timing="sync")
    view, _, run = viewed(table, tmp_path / "run", settings=settings)
    assert {*run.summary["calibration"]["bad_channels"]} == {*planted}
    states = view.scope.topics["quality"]["channels"]
    assert {name: state for name, state in states.items() if state != "good"} == found
    assert view.scope.topics["spectrum"]["peak"][0] == pytest.approx(10, abs=2.5)


@pytest.mark.slow
def test_the_coils_offset_is_shown_now_and_by_train(tmp_path):
    faults = [{"kind": "coil-shift", "at_s": 0, "size_mm": 1.5}]
    faults.append({"kind": "coil-shift", "at_s": 4, "duration_s": 1, "size_mm": 3})
    faults.append({"kind": "stall", "device": "navigator", "at_s": 6, "duration_s": 1})
    settings = {"navigator.driver": "sim", "simulation.motion": {"drift_mm": 0, "jerks_per_min": 0}}
    protocol = small.protocol(2, pulses=1, pause_s=2, trains=5)
    view, records, _ = viewed(protocol, tmp_path / "run", rig=rig_table(faults), settings=settings)
    places = {
        (r.coil_offset_mm and round(r.coil_offset_mm, 1), r.coil_objection)
        for r in records
        if isinstance(r, Progress)
    }
    assert places >= {(1.5, None), (4.5, "the coil is off target")}
    assert {offset_mm for offset_mm, why in places if why == "the navigator is silent"} == {None}
    assert view.scope.topics["values"]["coil_offset_mm"] == [(n, 1.5) for n in range(1, 6)]


def test_a_rhythm_that_is_slower_than_the_calibration_found_is_not_read_late():
    recent = Recent(500, 1, 500)
    recent.push(0, np.cos(2 * np.pi * 10 * np.arange(5500) / 500)[:, None])
    responses = Responses((8, 14), gap_s=0.007)
    responses.rhythm_hz = 11.5
    for peak_s in np.arange(1, 10, 0.3):
        responses.add(SimpleNamespace(onset=peak_s, condition="peak"), recent, np.ones(1))
    (condition,) = responses.describe()["conditions"]
    assert condition["phases"][0] >= 27  # Of 30. At the calibrated frequency none is in this bar.


def test_a_fault_in_a_picture_is_told_and_leaves_the_controls():
    view = RunView()
    view.scope = SimpleNamespace(take=lambda record: 1 / 0)
    view.take(Note("One."), 0.0)
    view.take(Request(1, "consent", "Go on?"), 0.0)
    state = view.describe(0.0)
    assert "ZeroDivisionError" in state["notices"][0]
    assert state["request"]["text"] == "Go on?"


@pytest.mark.slow
def test_only_what_the_rig_calls_eeg_has_a_quality(tmp_path):
    protocol = small.protocol(pulses=1, pause_s=2, trains=1)
    settings = {"rig.channels.Fp1.kind": "eog"}
    view, records, _ = viewed(protocol, tmp_path / "run", rig=rig_table(), settings=settings)
    (started,) = [record for record in records if isinstance(record, Started)]
    assert {*started.channels} - {*view.scope.topics["quality"]["channels"]} == {"Fp1"}


def test_an_offset_is_no_fault_and_a_rail_is():
    rows = np.random.default_rng(0).normal(0, 5, (1000, 4)) + 20_000
    rows[400:, 1] = 30_000
    rows[:, 2] = -30_000
    assert judge_channels(rows, 500) == ["good", "clipped", "clipped", "good"]


@pytest.mark.parametrize(
    ("noise_uv", "hum_uv", "state"),
    [(5, 5, "good"), (5, 150, "hum"), (60, 0, "noisy"), (0.02, 0, "flat")],
)
def test_a_cap_that_is_bad_all_over_is_not_good_for_being_even(noise_uv, hum_uv, state):
    hum = hum_uv * np.sin(2 * np.pi * 50 * np.arange(500) / 500)[:, None]
    rows = np.random.default_rng(0).normal(0, noise_uv, (500, 4)) + hum
    assert judge_channels(rows, 500) == [state] * 4


@pytest.mark.slow
def test_the_map_has_the_left_on_the_left_and_the_nose_on_top():
    places = places_on_map(["C3", "Fpz", "Cz", "FDI"])
    assert places["C3"][0] < -0.3 and places["Fpz"][1] > 0.6
    assert np.hypot(*places["Cz"]) < 0.1 and "FDI" not in places


def test_thinning_keeps_time_across_uneven_blocks_and_a_gap():
    recent = Recent(5000, 1, 500)
    for first, count in [(0, 153), (153, 347), (1004, 500)]:
        recent.push(first / 5000, np.arange(first, first + count)[:, None] / 5000)
    values = recent.at(np.array([0.031, 0.15, 0.25, 0.4]), np.ones(1))
    assert values == pytest.approx([0.031, np.nan, 0.25, np.nan], nan_ok=True)


def test_in_a_humming_room_the_one_loose_electrode_is_named_first():
    states = {f"E{n}": "hum" for n in range(20)} | {"E15": "flat", "Cz": "good"}
    assert faults_in_words(states, ["Cz"]) == "E15 flat; 19 channels hum"


@pytest.mark.slow
def test_the_live_early_response_is_near_the_planted_one(tmp_path):
    pairs = [early_response(tmp_path, person, "F3") for person in (11, 12)]
    assert [shown["count"] for shown, _ in pairs] == [30, 30]
    assert np.mean([shown["early_uv"] / true for shown, true in pairs]) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_the_muscle_artifact_is_shown_where_there_is_one(tmp_path):
    sizes_uv = []
    for site in ("Cz", "F7"):
        protocol, options = single_pulses(11, site)
        protocol["blocks"][0]["trains"] = 6
        view, *_ = viewed(protocol, tmp_path / site, **options)
        sizes_uv.append(view.scope.topics["evoked"]["muscle_uv"])
    assert sizes_uv[1] > 5 * sizes_uv[0]


def test_the_charts_count_every_pulse_of_an_aimed_train(tmp_path):
    train = {"trains": 1, "pulses": 12, "frequency_hz": 1, "timing": "sync", "aim": "every"}
    table = small.protocol(20, **train, target_phase_deg=180, pause_s=5)
    view, *_ = viewed(table, tmp_path / "run", rig=rig_table())
    (shown,) = view.scope.topics["responses"]["conditions"]
    assert shown["count"] == 12
    assert sum(shown["phases"][6:13]) >= 9  # within 70° of the trough
