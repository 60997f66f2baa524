"""Do the dry catch trials of `mu-phase` tell the error of its real pulses? On simulated people.

The catch trials are scored from the recording alone, as on hardware, and the real pulses from the
simulator's truth.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import onphase
from onphase.devices import NoRhythmError
from onphase.qa._scoring.runs import score_from_truth

CAP = ["Fp1", "Fp2", "C3", "FC1", "FC5", "CP1", "CP5", "O1"]


def compare(person: int, folder: Path, settings: dict) -> tuple[float, float, float, float]:
    """The real pulses' true error, and the catch trials' error with its interval."""
    settings = {"simulation.person.id": person, "amplifier.channels": CAP} | settings
    run = onphase.run("mu-phase", out=folder, seed=person, settings=settings, report=False)
    truth = score_from_truth(run)
    real = [event.trial_type != "dry" for event in truth.events]
    (run.path / "truth.tsv").unlink()
    caught = onphase.verify(run, surrogate=False).details["intervals"]["mean_abs_error_deg"]
    return np.degrees(np.abs(truth.errors[real])).mean(), *caught.values()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=12)
    rows = []
    for person in range(parser.parse_args().people):
        eyes = {"simulation.person.eyes": "open" if person % 2 else "closed"}
        with tempfile.TemporaryDirectory() as folder:
            try:
                true, caught, low, high = compare(person, Path(folder), eyes)
            except NoRhythmError:
                print(f"person {person:2}  refused: no rhythm")
                continue
        rows.append((caught - true, low <= true <= high))
        line = f"real {true:4.1f}°  catch trials {caught:4.1f}° [{low:.1f}, {high:.1f}]"
        print(f"person {person:2}  {line}", flush=True)
    differences, held = np.transpose(rows)
    margin = stats.t.ppf(0.975, len(rows) - 1) * stats.sem(differences)
    print(
        f"Catch trials less real pulses: {differences.mean():+.1f}° ± {margin:.1f}° (95 %), with "
        f"an SD of {differences.std(ddof=1):.1f}°. {np.sum(np.abs(differences) <= 2)} of "
        f"{len(rows)} runs are within 2°, and in {held.sum():.0f} the interval holds the truth."
    )


if __name__ == "__main__":
    main()
