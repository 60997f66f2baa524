"""The coil's faults on the virtual lab, judged by the lab's own log of its pulses."""

import csv

import numpy as np
import pytest

import onphase
from emulators.harness import PATIENT_RIG, TakesTheTarget
from onphase_sim.emulators import VirtualLab

PERIOD_S = 3.0
FAULT_S = 1.5
# The campaign holds a run to its reaction time, in virtual time. This allows for a busy machine.
ALLOWED_S = 0.9
BLOCK = {"site": "F3", "intensity_pct_mt": 80, "motor_threshold_pct": 50, "timing": "open-loop"}
PROTOCOL = {
    "calibration": {"duration_s": 2},
    "blocks": [BLOCK | {"trains": 2, "pulses": 15, "frequency_hz": 5, "pause_s": 5}],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("navigator", "fault", "reason"),
    [
        ("brainsight", {"kind": "coil-shift", "size_mm": 6}, "the coil is off target"),
        ("openigtlink", {"kind": "coil-hidden"}, "the navigator is silent"),
    ],
    ids=["shift", "hidden"],
)
def test_a_fault_ends_the_train(tmp_path, patient_limits, navigator, fault, reason):
    # The fault keeps coming back, so that it meets every train, whenever the run begins.
    faults = [fault | {"at_s": PERIOD_S * turn, "duration_s": FAULT_S} for turn in range(60)]
    simulation = {"simulation": {"faults": faults, "motion": {"drift_mm": 0.1, "jerks_per_min": 0}}}
    settings = PATIENT_RIG | {"limits": patient_limits, "loopback.max_drift_s": 1}
    armed = {"arm": True, "confirmed": True, "report": False, "operator": TakesTheTarget()}
    with VirtualLab("rda", "magventure", "serial-ttl", navigator, settings=simulation) as lab:
        run = onphase.run(PROTOCOL, rig=lab.rig, out=tmp_path / "run", settings=settings, **armed)
        with lab.truth.open(newline="", encoding="utf-8") as file:
            rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    assert run.summary["status"] == "completed", run.summary["reason"]
    assert reason in {event.reason for event in run.events if event.outcome == "cancelled"}
    into_fault_s = np.array([float(row["onset"]) for row in rows if row["trial_type"] == "pulse"])
    into_fault_s %= PERIOD_S
    print("Pulses came at these times after the start of a fault:", np.sort(into_fault_s).round(2))
    assert len(into_fault_s) > 0
    assert not np.any((into_fault_s > ALLOWED_S) & (into_fault_s < FAULT_S))
