"""The promised figures, on public recordings with the noise floor."""

import runpy
from pathlib import Path

import numpy as np
import pytest

from onphase.phase import Targeting
from onphase.qa import benchmark_estimators

pytestmark = pytest.mark.slow

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


@pytest.fixture
def files(data_dir):
    return sorted((data_dir / "eeg" / "eegmat").glob("*.edf"))


def test_learned_meets_its_targets_and_knows_its_errors(files):
    score = benchmark_estimators(files, ["learned"], horizons_s=[0, 0.01, 0.024]).estimators[
        "learned"
    ]
    assert np.less_equal(score.gated_deg, [16.5, 19.5, 24]).all()
    assert all(0.85 <= share <= 0.95 for share in score.coverage + score.gated_coverage)


def test_the_published_methods_are_no_straw_men_and_learned_is_ahead(files):
    most = {"learned": 19.5, "state-space": 26.3, "echt": 28, "ar": 33, "etp": 44}
    result = benchmark_estimators(files[1::3], list(most), horizons_s=[0.01], instants=800)
    assert result.best == "learned"
    for name, score in list(result.estimators.items())[1:]:
        assert score.gated_deg[0] <= most[name]
        assert score.behind_best[0].low_deg > 0


def test_the_whole_loop_on_people_who_had_no_say_in_the_settings(files, tmp_path):
    loop = runpy.run_path(BENCHMARKS / "phase_loop.py")
    # One of them has no frontal alpha peak. They count all the same.
    settings = {"calibration.require_rhythm": False}
    errors, biases, rates = np.transpose(
        [
            loop["replay"](loop["copy_with_noise_floor"](f, tmp_path), tmp_path / f.stem, settings)
            for f in files[1::2]
        ]
    )
    assert errors.mean() <= 17.5
    assert abs(biases.mean()) < 3
    assert rates.min() >= 25


@pytest.mark.derived_data("eeg/mumtaz")
def test_people_with_open_eyes_are_seldom_fired_at_in_a_blink(data_dir):
    script = runpy.run_path(BENCHMARKS / "phase_uncleaned.py")
    files = [data_dir / "eeg" / "mumtaz" / f"open-{number:02}.edf" for number in (2, 10, 12, 14)]
    raws = map(script["read"], files)
    rows = [script["replay"](raw, phase, None, {}) for raw in raws for phase in (0, 90, 180, 270)]
    mean = {key: np.mean([row[key] for row in rows]) for key in rows[0]}
    assert mean["near"] <= mean["chance"] / 2
    assert mean["expected"] == pytest.approx(mean["error"], abs=2)
    assert min(row["rate"] for row in rows) >= 25


def test_a_raw_stream_of_128_channels_with_every_fault(files):
    raw = runpy.run_path(BENCHMARKS / "phase_raw.py")
    errors, expected, rate = raw["try_faults"](files[0], raw["FAULTS"]["all but F7's"], Targeting())
    assert errors.mean() < 17.5
    assert errors.mean() < 1.4 * expected.mean()
    assert rate > 20
    assert raw["try_faults"](files[0], raw["FAULTS"]["F7 goes flat"], Targeting())[2] == 0
