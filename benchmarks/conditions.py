"""Each condition of `mu-phase` beside the same target run alone: `conditions.py [PEOPLE]`.

Simulated people, scored from the truth. A run alone has as many trials as the condition.
"""

import os
import sys
import tempfile
from collections import defaultdict

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

import onphase
from onphase.devices import NoRhythmError
from onphase.experiment import load_protocol
from onphase.qa._scoring.runs import score_from_truth

TRAINS = 350


def run(person: int, conditions: list[dict], trains: int) -> tuple[dict, np.ndarray]:
    """The absolute errors in degrees by condition, and each interval's pause and wait."""
    settings = {"simulation.person.id": person, "amplifier.channels": 19}
    settings |= {"blocks.conditions": conditions, "blocks.trains": trains}
    with tempfile.TemporaryDirectory() as out:
        done = onphase.run("mu-phase", out=out, seed=person, settings=settings, report=False)
        score = score_from_truth(done)
    errors = defaultdict(list)
    for event, error in zip(score.events, np.degrees(np.abs(score.errors)), strict=True):
        errors[event.condition].append(error)
    waits = np.array([event.wait_s for event in done.events[1:]])
    return errors, np.column_stack([np.diff([e.host_time_s for e in done.events]) - waits, waits])


def main(people: int = 4) -> None:
    keys = {"name", "kind", "timing", "target_phase_deg", "weight"}
    conditions = [
        c.model_dump(include=keys) for c in load_protocol("mu-phase").blocks[0].conditions
    ]
    mixed, alone, intervals = defaultdict(list), defaultdict(list), []
    for person in range(1, people + 1):
        try:
            errors, times = run(person, conditions, TRAINS)
        except NoRhythmError:
            print(f"Person {person} has no rhythm, and is left out.")
            continue
        intervals.append(times)
        for condition in conditions:
            name = condition["name"]
            mixed[name] += errors[name]
            alone[name] += run(person, [condition], len(errors[name]))[0][name]
    pauses, waits = np.concatenate(intervals).T
    print(
        f"pauses {pauses.min():.3f} to {pauses.max():.3f} s; waits {np.median(waits):.2f} s", end=""
    )
    print(f" at the median, {np.quantile(waits, 0.95):.2f} s at the 95th percentile")
    for name in mixed:
        error = np.hypot(*(np.std(each[name]) / len(each[name]) ** 0.5 for each in (mixed, alone)))
        print(
            f"{name}: {np.mean(mixed[name]):.1f}° interleaved, {np.mean(alone[name]):.1f}° alone "
            f"(standard error of the difference {error:.1f}°, n = {len(mixed[name])})"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
