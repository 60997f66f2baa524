"""Numbered people are independent, though they are run under one seed."""

import itertools

import numpy as np
from scipy import signal

from onphase_sim import Pulse, synthesize


def test_under_one_seed_they_share_neither_eeg_nor_responses():
    pulses = [Pulse(20 + 0.5 * n, 70, "C3") for n in range(40)]
    amplifier = {"channels": ["F3", "O1"], "sfreq": 1000, "muscles": ["APB"]}
    people = [
        synthesize(41, pulses, simulation={"person": person}, amplifier=amplifier)
        for person in ({"id": number, "motor_threshold_pct": 55} for number in (1, 2, 3, 1))
    ]
    alpha = signal.butter(2, [6, 13], "band", fs=1000, output="sos")
    rests = [signal.sosfiltfilt(alpha, each.samples[:19_000, 0]) for each in people]
    responses = [np.log([hit.mep_uv + 1 for hit in each.hits]) for each in people]
    for one, other in itertools.combinations(range(3), 2):
        assert abs(np.corrcoef(rests[one], rests[other])[0, 1]) < 0.3
        assert abs(np.corrcoef(responses[one], responses[other])[0, 1]) < 0.5
    assert np.array_equal(people[0].samples, people[3].samples)
