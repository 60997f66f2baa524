"""What is not the brain's, or not the pulse's, is no finding at the default settings."""

import numpy as np
import pytest

from onphase.analysis import Session, classify, coherence, network, pac, spectral_events, tep
from onphase.report import write_analysis
from support import lab_files as lab

RATE = 500
PULSES_S = 2 + np.cumsum(np.random.default_rng(0).integers(650, 750, 50)) / RATE
QUICK = {"epoch_s": 0.7, "surrogates": 99}
PAIRS = "Fp1-F3,Fp2-F4,Fz-Cz,P3-O1"


def pulsed(added):
    eeg = lab.rest(PULSES_S[-1] + 2, RATE)
    return Session.from_array(eeg + added(np.arange(len(eeg)) / RATE), RATE, lab.CAP, PULSES_S)


def hum(times_s, hertz, size_uv=50):
    phases = np.random.default_rng(1).normal(0, 0.5, len(lab.CAP))
    return size_uv * np.sin(2 * np.pi * hertz * times_s[:, None] + phases)


@pytest.mark.parametrize("hertz", [50.1, 59.93])
def test_hum_makes_no_gamma_edges(hertz):
    result = network(pulsed(lambda times_s: hum(times_s, hertz)), QUICK | {"baseline": False})
    assert result.settings["mains_hz"] == round(hertz)
    assert [row["edges"] for row in result.tables["graphs"] if row["band"] == "gamma"] == [0]


def test_a_coupling_that_was_there_before_the_pulse_is_not_its_effect():
    def steady(times_s):
        theta = 2 * np.pi * 6 * times_s
        wave = 10 * np.cos(theta) + 4 * (1 + np.cos(theta)) * np.sin(2 * np.pi * 75 * times_s)
        return np.outer(wave, lab.blob("F3", 0.5))

    settings = QUICK | {"channels": "F3"}
    assert pac(pulsed(steady), settings).headline.startswith("No coupling rises")
    assert pac(pulsed(steady), settings | {"baseline": False}).headline.startswith("At F3, gamma")


def test_a_pulse_that_was_replaced_by_zeros_is_one_pulse():
    eeg = lab.rest(45, 1000) + np.linspace(-3000, 4000, len(lab.CAP))
    pulses_s = 3 + 3 * np.arange(14)
    for at in 1000 * pulses_s:
        eeg[at - 2 : at + 16] = 0
    result = tep(Session.from_array(eeg, 1000, lab.CAP, pulses_s), QUICK)
    assert {row["trials"] for row in result.tables["peaks"]} == {14}


def test_hum_costs_a_rest_no_epoch():
    eeg = lab.rest(40, 250) + hum(np.arange(40 * 250) / 250, 60, 100)
    result = spectral_events(Session.from_array(eeg, 250, lab.CAP), {"channels": "Cz"})
    assert result.tables["epochs"][0]["used"] == 20


def test_blinks_add_no_coherence():
    clean = lab.rest(130, 250)
    blinking = clean.copy()
    for at in range(500, len(clean) - 500, 1000):
        blinking[at : at + 100] += 120 * np.outer(np.hanning(100), lab.blob("Fp1", 0.9))

    def delta(eeg, **settings):
        result = coherence(Session.from_array(eeg, 250, lab.CAP), {"pairs": PAIRS} | settings)
        return np.array(
            [r["coherence"] for r in result.tables["coherence"] if r["band"] == "delta"]
        )

    assert delta(blinking) == pytest.approx(delta(clean), abs=0.06)
    assert np.max(delta(blinking, eyes="none") - delta(clean)) > 0.2


def cohort(conditions, people):
    return [
        Session.from_array(
            lab.rest(14, 250, seed=2 * n + at),
            250,
            lab.CAP,
            person=f"P{n}",
            group="ab"[n % 2],
            condition=name,
        )
        for n in range(people)
        for at, name in enumerate(conditions)
    ]


def test_two_conditions_of_any_name_are_compared(tmp_path):
    result = coherence(cohort(("baseline", "week6"), 3), {"pairs": PAIRS, "min_clean_s": 10})
    assert "From baseline to week6, 0 of" in result.headline
    assert (write_analysis(result, tmp_path / "out") / "figures/band-power-1.svg").exists()


@pytest.mark.slow
def test_all_four_contrasts_are_classified(tmp_path):
    settings = {"pairs": PAIRS, "min_clean_s": 10, "bands": "delta", "permutations": 19}
    result = classify(cohort(("pre", "post"), 8), settings | {"all_contrasts": True, "rounds": 1})
    rows = result.tables["contrasts"]
    assert len({row["contrast"] for row in rows}) == 4
    main = [row["accuracy"] for row in rows if row["contrast"] == "post: a against b"]
    assert main == [row["accuracy"] for row in result.tables["by_cost"]]
    assert (write_analysis(result, tmp_path / "out") / "figures/validation-2.svg").exists()
