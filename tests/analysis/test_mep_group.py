"""MEPs by block, and over people."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

import onphase
from onphase import analysis
from onphase.analysis import group_contrasts
from onphase.analysis._mep.group import person_ratios
from support.studies import give, interrupt, make_study

HAND = {
    "amplifier.channels": ["C3", "Cz", "F3", "O1"],
    "amplifier.muscles": ["FDI"],
    "amplifier.sfreq": 1000,
    "amplifier.block_s": 0.02,
    "stimulator.recharge_s": 0.005,
    "stimulator.min_interval_s": 0.005,
    "simulation.person.motor.spells_per_min": 0,
}
TEST = {"site": "C3", "timing": "open-loop", "intensity_pct_mt": 120, "trains": 8, "pause_s": 2}
TRIPLETS = TEST | {"intensity_pct_mt": 80, "pulses": 3, "burst_pulses": 3, "burst_hz": 100}
SESSION = {"calibration": {"duration_s": 2}, "blocks": [TEST, TRIPLETS, TEST]}


def test_blocks_are_never_pooled(tmp_path):
    planted = {"simulation.person.after_effect": {"size": 1.5, "pulses": 16, "phase_depth": 0}}
    run = onphase.run(SESSION, settings=HAND | planted, person="P01", out=tmp_path, report=False)
    tables = analysis.mep(run).tables
    assert {row["block"] for row in tables["meps"]} == {"1", "2", "3"}
    sizes = {row["block"]: row["amplitude_uv"] for row in tables["conditions"]}
    assert [row["n"] for row in tables["conditions"]] == [8, 8, 8]
    assert sizes["2"] < 100 < sizes["1"]
    (own,) = tables["people"]
    assert (own["a"], own["b"]) == ("1", "3")
    assert np.log(own["ratio"]) == pytest.approx(1.5, abs=0.6)


def test_the_evoked_potentials_of_blocks_that_differ_are_apart(tmp_path):
    blocks = [TEST | {"trains": 12, "pause_s": 2.5, "intensity_pct_mt": pct} for pct in (70, 120)]
    settings = {"amplifier.channels": 19, "amplifier.block_s": 0.02}
    run = onphase.run(SESSION | {"blocks": blocks}, settings=settings, out=tmp_path, report=False)
    assert {row["condition"] for row in analysis.tep(run).tables["peaks"]} == {"block 1", "block 2"}


def test_an_interrupted_session_is_analysed_whole(tmp_path):
    study = make_study(tmp_path, SESSION, settings=HAND)
    interrupt(study, 19)
    give(study)
    result = analysis.mep(study.path)
    found = [(row["session"], row["block"]) for row in result.tables["conditions"]]
    assert found == [("P01/001-session-01", block) for block in "123"]
    assert Counter(row["block"] for row in result.tables["meps"]) == {"1": 8, "2": 24, "3": 8}


def test_the_itpc_of_an_interrupted_session_has_all_its_trains(tmp_path):
    trains = {"timing": "open-loop", "trains": 14, "pulses": 5, "frequency_hz": 10, "pause_s": 6}
    table = {"calibration": {"duration_s": 4}, "rest_after_s": 3, "blocks": [trains]}
    study = make_study(tmp_path, table)
    interrupt(study, 4)
    give(study)
    settings = {"regions.target": ["F3", "F7"], "eyes": "none"}
    (row,) = analysis.itpc(study.path, settings).tables["itpc"]
    assert row["trains"] == 13  # the run was stopped before the EEG after its fourth


def sweeps(people, effect, random, crossover=True, period=0.0):
    """Log sizes with a level for each person and session, and a planted effect of the arm."""
    rows = []
    for number in range(people):
        order = ["peak", "trough"][:: 1 if number % 3 else -1]
        level = random.normal(6.5, 0.5)
        for day, arm in enumerate(order if crossover else order[:1], 1):
            today = level + random.normal(0, 0.3)
            change = effect * (arm == "trough") + period * day + random.normal(0, 0.15)
            for block, mean in (("before", today), ("after", today + change)):
                labels = {"session": f"{number} {day}", "person": f"P{number}", "day": day}
                labels |= {"group": arm, "block": block, "condition": "all", "muscle": "FDI"}
                labels |= {"trial_type": "pulse", "pulse": 1, "intensity_pct": 60}
                sizes = np.exp(random.normal(mean, 0.4, 10))
                rows += [labels | {"amplitude_uv": size} for size in sizes]
    return rows


def test_a_crossover_agrees_with_a_linear_model_of_person_period_and_arm():
    people = person_ratios(sweeps(9, 0.3, np.random.default_rng(0), period=0.5), None)
    names = sorted({row["person"] for row in people})
    design = np.array(
        [
            [row["group"] == "trough", row["day"], *(row["person"] == name for name in names)]
            for row in people
        ],
        float,
    )
    values = np.log([row["ratio"] for row in people])
    weights, (squares,), rank, _ = np.linalg.lstsq(design, values)
    df = len(values) - rank
    error = np.sqrt(squares / df * np.linalg.inv(design.T @ design)[0, 0])
    first = group_contrasts(people)[0]
    assert (first["a"], first["b"], first["people"]) == ("peak", "trough", 9)
    interval = stats.t.interval(0.95, df, weights[0], error)
    assert np.log([first["ratio"], first["low"], first["high"]]) == pytest.approx(
        [weights[0], *interval]
    )
    assert first["p"] == pytest.approx(2 * stats.t.sf(abs(weights[0] / error), df))


@pytest.mark.parametrize("crossover", [True, False])
def test_a_difference_between_the_periods_is_not_taken_for_one_between_the_arms(crossover):
    random = np.random.default_rng(1)
    cohorts = (sweeps(9, 0, random, crossover, period=0.5) for _ in range(120))
    found = sum(group_contrasts(person_ratios(each, None))[0]["p"] <= 0.05 for each in cohorts)
    assert stats.binomtest(found, 120, 0.05).pvalue > 0.01
