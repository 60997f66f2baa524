"""A sweep's runs a minute, on one process and on two, and against another install on two.

python benchmarks/sweep_scaling.py [OTHER_VENV/bin/python] [--people 8]
"""

import argparse
import csv
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STUDY = """
protocol = "accuracy"
people = {people}
[settings]
"calibration.require_rhythm" = false
"""


def measure(python: str, people: int, workers: int) -> float:
    """The runs a minute of a whole `onphase sweep`, with its start and its report."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "study.toml").write_text(STUDY.format(people=people))
        command = [python, "-m", "onphase", "sweep", "study.toml", "--out", "out"]
        began = time.perf_counter()
        subprocess.run(
            [*command, "--workers", str(workers)], cwd=scratch, check=True, capture_output=True
        )
        rate = 60 * people / (time.perf_counter() - began)
        with Path(scratch, "out", "results.tsv").open(encoding="utf-8") as file:
            rows = list(csv.DictReader(file, delimiter="\t"))
    error_deg = statistics.fmean(float(row["mean_abs_error_deg"]) for row in rows)
    print(f"{python}, {workers} process(es): {rate:.1f} runs a minute, erring by {error_deg:.1f}°")
    return rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", help="the Python of the other install")
    parser.add_argument("--people", type=int, default=8)
    given = parser.parse_args()
    rate = measure(sys.executable, given.people, 2)
    if given.other:
        print(f"This against that: {rate / measure(given.other, given.people, 2):.2f}")
    else:
        print(f"Two against one: {rate / measure(sys.executable, given.people, 1):.2f}")


if __name__ == "__main__":
    main()
