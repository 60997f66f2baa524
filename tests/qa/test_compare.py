"""Is B no worse than A? Its error rates on planted cohorts, and the ways to pass without merit."""

import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import onphase
from onphase.qa import RunScore, compare_scores, write_scores
from onphase.qa._compare.paired import mean_difference, no_worse, people_needed
from support.promised import keeps_promise
from support.small import protocol, rig_table

ERRORS = [12.0, 25.0, 15.0, 19.0, 14.0, 22.0, 17.0]
NOISE = np.array([0.3, -0.2, 0.1, -0.4, 0.2, 0.0, -0.1])


def side(errors, rate=28.0, folder="data", **fields):
    return [
        RunScore(
            name=f"run{n}",
            source=f"{folder}/p{n}.edf",
            error_deg=error,
            rate_per_min=rate + n / 10,
            triggers=50,
            **{"warnings": () if error else ("No alpha.",), **fields},
        )
        for n, error in enumerate(errors)
    ]


def verdicts(differences, margin=3):
    return [no_worse(mean_difference(each), margin) for each in differences]


@pytest.mark.parametrize("people", [3, 7, 20])
@pytest.mark.parametrize("shape", ["normal", "heavy tails", "skewed"])
def test_at_the_margin_it_seldom_passes(people, shape):
    random = np.random.default_rng(people)
    size = (1000, people)
    draws = {
        "normal": random.standard_normal(size),
        "heavy tails": random.standard_t(3, size),
        "skewed": (random.gamma(16, 1, size) - 16) / 4,
    }
    share = verdicts(3 + 3.5 * draws[shape]).count("pass") / 1000
    print(share)
    assert 0.005 < share <= 0.05


@pytest.mark.parametrize(("pilot", "true_deg"), [(7, 0), (15, 0), (7, 1.5)])
def test_the_people_that_it_asks_for_give_the_power_that_it_predicts(pilot, true_deg):
    random = np.random.default_rng(1)
    counts = [people_needed(random.normal(0, 3.5, pilot), 3 - true_deg) for _ in range(40)]
    cohorts = [random.normal(true_deg, 3.5, count) for count in counts * 25]
    power = verdicts(cohorts).count("pass") / len(cohorts)
    print(power)
    assert power == pytest.approx(0.8, abs=0.07)


@pytest.mark.parametrize(("shift", "verdict"), [(0, "pass"), (3, "inconclusive"), (5, "fail")])
def test_pairs_show_what_the_spread_between_people_hides(shift, verdict):
    b = side(ERRORS + NOISE + shift, folder="elsewhere")
    result = compare_scores(side(ERRORS), b[::-1], 3)
    low, high = stats.ttest_rel(ERRORS + NOISE + shift, ERRORS).confidence_interval()
    assert (result.verdict, result.details["people"]) == (verdict, 7)
    assert result.details["difference_deg"] == pytest.approx(
        {"estimate": shift + NOISE.mean(), "low": low, "high": high}
    )
    assert ("would settle it" in result.headline) == (verdict == "inconclusive")


def test_a_gain_that_was_bought_with_fewer_triggers_is_named():
    for rate, verdict in ((27, "pass"), (14, "inconclusive")):
        result = compare_scores(side(ERRORS), side(ERRORS + NOISE - 2, rate), 3)
        assert (result.verdict, "Bought with fewer triggers" in result.headline) == (verdict, True)


def test_people_who_are_lost_count_against_the_side_that_lost_them():
    whole, easy = side(ERRORS), side([each if each < 20 else None for each in ERRORS])
    assert "Refused by B alone: p1.edf, p5.edf" in compare_scores(whole, easy, 3).headline
    assert compare_scores(whole, easy, 3).verdict == "inconclusive"
    assert compare_scores(easy, whole, 3).verdict == "pass"
    assert compare_scores(easy, whole, 3).details["refused"] == {"a": ["p1.edf", "p5.edf"], "b": []}
    assert compare_scores(easy, easy, 3).verdict == "pass"
    assert compare_scores(whole, side([None] * 7), 3).verdict == "fail"
    assert "Missing from B: p6.edf" in compare_scores(whole, whole[:6], 3).headline


def test_many_runs_of_two_people_are_two_people():
    runs = side(ERRORS[:2]) * 5
    result = compare_scores(runs, runs, 3)
    assert (result.verdict, result.details["people"]) == ("inconclusive", 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "does not exist"),
        ("<<<<<<< HEAD\n{}", "is damaged"),
        ("[]", "is no baseline"),
        ('{"runs": [{"name": "a", "source": "a", "error_deg": NaN}]}', "error_deg"),
        ('{"runs": [{"name": "a", "source": "other", "error_deg": 1}]}', "Nobody is on both sides"),
    ],
)
def test_a_bad_side_is_named(cli, content, message):
    write_scores(side(ERRORS), Path("b.json"))
    if content:
        Path("a.json").write_text(content)
    result = cli("compare", "a.json", "b.json", "--margin", 3)
    assert (result.status, message in result.err) == (2, True)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sides")
    table = protocol(20, kind="dry", pulses=1, pause_s=1, timing="sync", trains=12)
    sides = {"a": {}, "late": {"trigger.latency_s": 0.02}, "inverted": {"amplifier.inverted": True}}
    for name, settings in sides.items():
        for seed in range(3):
            out = folder / name / f"{name}-{seed}"
            onphase.run(
                table,
                rig=rig_table(loopback={"max_drift_s": 0.1}),
                settings=settings,
                seed=seed,
                out=out,
                report=False,
            )
    return folder


@pytest.mark.slow
def test_folders_of_runs_with_junit_a_report_and_a_baseline(cli, runs):
    files = ["--junit", "j.xml", "--html", "r.html", "--json"]
    late = cli("compare", runs / "a", runs / "late", "--margin", 3, *files)
    keeps_promise("compare", late.json)
    assert (late.status, late.json["verdict"], late.json["people"]) == (1, "fail", 3)
    assert late.json["bias_difference_deg"]["estimate"] == pytest.approx(72, abs=8)
    assert any(key.startswith("trigger.latency_s") for key in late.json["settings"])
    assert ElementTree.parse("j.xml").find("testsuite").get("failures") == "1"
    assert Path("r.html").read_text("utf-8").count("<figure") == 3

    assert cli("compare", runs / "a", runs / "a", "--margin", 1, "--save", "base.json").status == 0
    assert str(runs) not in Path("base.json").read_text("utf-8")
    shutil.copytree(runs / "a", "bare", ignore=shutil.ignore_patterns("*.xdf", "*.npz", "*.tsv"))
    for baseline in ("base.json", "bare"):
        stored = cli("compare", baseline, runs / "late", "--margin", 3, "--json").json
        assert stored == json.loads(late.out)
    assert "mixes systems" in cli("compare", runs, runs / "a", "--margin", 3).err


@pytest.mark.slow
def test_an_inverting_amplifier_is_not_signed_off(runs):
    result = onphase.compare(runs / "a", runs / "inverted", 45, rate_margin_pct=100)
    assert result.details["difference_deg"]["high"] < 45
    assert (result.verdict, "The truth disagrees" in result.headline) == ("inconclusive", True)
    narrow = onphase.compare(
        runs / "a", runs / "inverted", 45, rate_margin_pct=100, as_recorded=True
    )
    assert narrow.verdict == "pass"
