import csv

import numpy as np
import pytest
from scipy import special, stats

from onphase.analysis import course
from onphase.analysis._course.model import INTERACTION, fit_course
from onphase.devices import InputError
from onphase.recording._tables import write_table
from support.promised import keeps_promise

TERMS = {
    "(Intercept)": "intercept",
    "stimf": "frequency_hz",
    "session": "day",
    "alpha": "relative_alpha",
    "condition": "group",
    "session:condition": INTERACTION,
    "alpha:condition": "relative_alpha × group",
    "sd_subject": "SD of people",
    "sd_residual": "SD of residuals",
}


@pytest.mark.derived_data("oracles")
def test_the_mixed_model_is_that_of_r(data_dir, tmp_path):
    folder = data_dir / "oracles" / "stats"
    lines = (folder / "glmm_input.csv").read_text().splitlines()
    header = "person,day,group,frequency_hz,relative_alpha,itpc"
    (tmp_path / "in.csv").write_text("\n".join([header, *lines[1:]]))
    ours = {
        row["term"]: row for row in course(tmp_path / "in.csv", {"paper": True}).tables["model"]
    }
    with (folder / "glmm_expected.csv").open() as file:
        theirs = [row for row in csv.DictReader(file) if row["model"] == "logit_link_pql_glmmPQL"]
    theirs = {TERMS[row["term"]]: row for row in theirs if row["term"] in TERMS}
    assert theirs.keys() == ours.keys()
    for term, row in theirs.items():
        assert ours[term]["estimate"] == pytest.approx(float(row["estimate"]), rel=2e-4, abs=1e-4)
        if row["se"] != "NA":
            # The oracle's errors lack the factor with which R's summary prints them.
            assert ours[term]["se"] * (435 / 442) ** 0.5 == pytest.approx(float(row["se"]), 1e-3)


def study(random, slope, people=(7, 6), days=10, spread=0.0):
    rows = []
    for group, count in zip(("SYNC", "UNSYNC"), people, strict=True):
        for number in range(count):
            level = random.normal(-0.5, 0.3)
            own = slope * (group == "SYNC") + (random.normal(0, spread) if spread else 0)
            for day in range(1, days + 1):
                mean = special.expit(level + own * day)
                labels = {"person": f"{group}{number}", "day": day, "group": group}
                rows.append(labels | {"itpc": float(np.clip(random.normal(mean, 0.08), 0, 1))})
    return rows


def test_the_papers_table_2_and_a_planted_interaction(cli, tmp_path):
    rows = study(np.random.default_rng(0), 0.15)
    closer = {*(f"SYNC{n}" for n in range(5)), "UNSYNC0"}
    for row in rows:
        away = 60 if row["day"] <= 5 else 20 if row["person"] in closer else 100
        row |= {"preferred_phase_deg": 350, "phase_deg": (350 + away) % 360}
    write_table(tmp_path / "itpc.tsv", rows)
    done = cli("analyze", "course", "itpc.tsv", "--out", "out", "--json").json
    keeps_promise("analyze course", done, tmp_path / "out")
    tests = {(row["measure"], row["test"], row["group"]): row["p"] for row in done["tests"]}
    (fisher,) = [p for (_, test, _), p in tests.items() if test == "Fisher"]
    assert round(fisher, 4) == 0.1026
    assert tests["last week less first", "signed-rank", "SYNC"] == 2 / 2**7
    assert tests["last week less first", "rank-sum", "SYNC against UNSYNC"] < 0.01
    (effect,) = done["effects"]
    assert 0 < effect["low"] < 0.15 < effect["high"]
    assert (tmp_path / "out" / "figures" / "itpc-over-days-1.png").exists()
    assert ">First ITPC peak<" in (tmp_path / "out/figures/itpc-over-days-1.svg").read_text("utf-8")


def test_without_an_effect_the_interaction_is_found_by_chance_only():
    random = np.random.default_rng(1)
    studies = (study(random, 0, (4, 4), 6) for _ in range(300))
    fits = [fit_course(each, ["UNSYNC", "SYNC"], paper=True) for each in studies]
    p = np.array([row["p"] for fit in fits for row in fit.terms if row["term"] == INTERACTION])
    assert 0.02 < np.mean(p <= 0.05) < 0.085


@pytest.mark.slow
def test_people_who_differ_in_slope_mislead_only_the_papers_model():
    random = np.random.default_rng(3)
    studies = [study(random, 0, (7, 8), 30, spread=0.02) for _ in range(40)]

    def findings(paper):
        fits = [fit_course(each, ["UNSYNC", "SYNC"], paper=paper) for each in studies]
        return sum(r["p"] <= 0.05 for fit in fits for r in fit.terms if r["term"] == INTERACTION)

    assert findings(paper=False) <= 5 < findings(paper=True)


def test_the_groups_are_described_and_the_fit_has_its_r2(tmp_path):
    rows = study(np.random.default_rng(0), 0.15, (4, 4))
    write_table(tmp_path / "t.csv", rows)
    ages = {"SYNC": [30, 41, 52, 47], "UNSYNC": [55, 61, 44, 58]}
    people = [
        {"person": f"{group}{n}", "age": age, "sex": "fm"[group == "SYNC"]}
        for group, own in ages.items()
        for n, age in enumerate(own)
    ]
    write_table(tmp_path / "people.csv", people)
    tables = course(tmp_path / "t.csv", {"participants": tmp_path / "people.csv"}).tables
    p = {row["measure"]: row["p"] for row in tables["participants"]}
    assert p["age"] == pytest.approx(stats.ttest_ind(*ages.values()).pvalue)
    assert p["sex: f"] == pytest.approx(2 / 70)
    noise_share = 0.08**2 / np.var([row["itpc"] for row in rows])
    assert tables["fit"][0]["r2"] == pytest.approx(1 - noise_share, abs=0.08)


def test_one_group_has_an_effect_of_the_day(tmp_path):
    write_table(tmp_path / "t.csv", study(np.random.default_rng(2), 0.1, (4, 0)))
    (effect,) = course(tmp_path / "t.csv").summary["effects"]
    assert effect["term"] == "day"
    assert effect["low"] < 0.1 < effect["high"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("A,1,x,0.2\nA,1,x,0.3", "day 1 twice"),
        ("A,1,x,0.2\nA,2,y,0.3", "in group y here"),
        ("A,,x,0.2", "has no day"),
        ("A,1,x,20", "between 0 and 1"),
        ("A,1,x,0.2\nB,1,y,0.2\nC,1,z,0.2", "Two groups"),
    ],
)
def test_a_faulty_table_is_refused_with_its_cause(tmp_path, lines, cause):
    (tmp_path / "t.csv").write_text(f"person,day,group,itpc\n{lines}\n")
    with pytest.raises(InputError, match=cause):
        course(tmp_path / "t.csv")


def test_too_few_sessions_give_a_note_and_no_model(tmp_path):
    (tmp_path / "t.csv").write_text("person,day,group,itpc\nA,1,x,0.2\nA,2,x,0.3\nB,1,y,0.2\n")
    result = course(tmp_path / "t.csv")
    assert not result.tables["model"]
    assert "cannot tell apart" in result.notes[0]
