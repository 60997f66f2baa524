import csv
import itertools
import math

import mne
import numpy as np
import pytest
from scipy import stats

from onphase.analysis import _stats
from onphase.analysis._scores import read_scores
from onphase.devices import InputError


@pytest.mark.derived_data("oracles")
def test_the_p_values_of_the_papers_table_3_come_out(data_dir):
    with (data_dir / "oracles" / "stats" / "spearman_table3.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 15
    for row in rows:
        n = int(row["n_inferred"])
        # The printed rho is rounded, and only even sums of squared rank differences exist.
        squares = 2 * round((1 - float(row["rho"])) * (n**3 - n) / 12)
        p = _stats.spearman_p(1 - 6 * squares / (n**3 - n), n)
        assert f"{p:.4f}" == row["p_printed"]


def test_spearman_is_exact_for_few_and_never_zero_for_many():
    y = [2, 1, 4, 3, 6, 5]
    rhos = [stats.spearmanr(range(6), order).statistic for order in itertools.permutations(y)]
    found = _stats.spearman(range(6), y)
    assert found["p"] == pytest.approx(np.mean(np.abs(rhos) >= found["rho"] - 1e-9))
    assert all(0 < _stats.spearman(range(n), range(n))["p"] < 1e-4 for n in (10, 12, 30))
    assert math.isnan(_stats.spearman(range(5), [1] * 5)["p"])


def test_the_papers_rank_sum_p():
    assert _stats.rank_sum_p([2.5, *range(10, 16)], range(8)) == pytest.approx(0.0059, abs=5e-5)


def test_the_anova_is_that_of_mne():
    values = np.random.default_rng(0).normal(size=(9, 2, 5)) * np.arange(1, 6) + [[0], [1]]
    rows = _stats.repeated_anova(values, ("time", "channel"))
    f, p = mne.stats.f_mway_rm(values.reshape(9, -1), [2, 5])
    corrected = mne.stats.f_mway_rm(values.reshape(9, -1), [2, 5], correction=True)[1]
    assert [row["f"] for row in rows] == pytest.approx(f)
    assert [row["p"] for row in rows] == pytest.approx(p)
    assert rows[0]["p_corrected"] == pytest.approx(corrected[0])
    assert 0.25 < rows[2]["epsilon"] < 1
    assert (rows[2]["df1"], rows[2]["df2"]) == (4, 32)


def test_a_test_that_could_not_be_made_is_not_counted_in_its_family():
    rows = _stats.adjust([{"p": 0.01}, {"p": math.nan}, {"p": 0.04}])
    assert [row["p_adjusted"] for row in rows] == pytest.approx([0.02, math.nan, 0.04], nan_ok=True)


def test_a_person_with_two_rows_of_scores_is_refused(tmp_path):
    (tmp_path / "s.csv").write_text("person,ids\nA,1\na,2\n")
    with pytest.raises(InputError, match="line 3"):
        read_scores(tmp_path / "s.csv")


def test_remarks_are_no_scale_and_accents_have_one_form(tmp_path):
    (tmp_path / "s.csv").write_text("person,ids,remarks\nZoe\u0308,-1,see visit 2\nB,,\n", "utf-8")
    assert read_scores(tmp_path / "s.csv") == {"ids": {"zo\u00eb": -1}}


@pytest.mark.parametrize(
    ("cell", "is_kept"), [("-999", False), ("99", False), ("-9", False), ("31", True), ("0", True)]
)
def test_a_code_for_a_missing_score_is_no_score(tmp_path, cell, is_kept):
    rows = "".join(f"P{n},{20 + n},{18 - 2 * n},\n" for n in range(5))
    (tmp_path / "s.csv").write_text(f"person,hamd_pre,hamd_post,remark\n{rows}P5,25,{cell},2 late")
    notes = []
    scores = read_scores(tmp_path / "s.csv", notes)
    assert list(scores) == ["hamd_pre", "hamd_post"]
    assert ("p5" in scores["hamd_post"]) == is_kept
    assert any("line 7" in note for note in notes) != is_kept
