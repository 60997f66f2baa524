"""A few draws of the battery on real EEG. benchmarks/analysis_null_rates.py counts many."""

import pytest

from support.battery import ANALYSES, Draw

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "nuisance"),
    [
        ("coherence", "blinks"),
        ("classify", "blinks"),
        ("spectral-events", "muscle"),
        ("network", "trials"),
        ("tep", "channel"),
        ("itpc", "hum"),
        ("preferred-phase", "blinks"),
        ("mep", "hum"),
    ],
)
def test_a_nuisance_is_no_finding(data_dir, name, nuisance):
    assert not any(ANALYSES[name](Draw(data_dir, nuisance, 0)).values())


def test_uncoupled_sources_are_connected_no_more_often_than_chance_allows(data_dir):
    # At 5 % a draw, two or more of three have a finding in under 1 % of cases.
    draws = [ANALYSES["ica-coherence"](Draw(data_dir, "length", seed)) for seed in range(3)]
    assert sum(each["connection"] + each["change"] for each in draws) <= 1


@pytest.mark.parametrize("name", ["coherence", "network", "pac", "mep"])
def test_a_planted_effect_is_found_beside_hum(data_dir, name):
    assert all(ANALYSES[name](Draw(data_dir, "hum", 0, planted=True)).values())
