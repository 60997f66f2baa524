"""The seeded events of the built-in protocols, which a change of the engine must leave alone.

Work that means to change a result makes them anew, by running this file, and says why.
"""

import csv
import shutil
import tempfile
from pathlib import Path

import pytest

import onphase
from onphase.experiment import protocol_names

GOLDEN = Path(__file__).with_name("golden")
SHORT = {"calibration.duration_s": 30, "rest_after_s": 1}
PROTOCOLS = {
    "accuracy": {"blocks.trains": 25},
    "alpha-sync": {"blocks.trains": 4},
    "alpha-unsync": {"blocks.trains": 4},
    "demo": {"blocks.trains": 3, "blocks.target_phase_deg": 180},
    "itbs": {"blocks.trains": 3},
    "phase-map": {"blocks.trains": 14},
    "rtms-1hz-10hz": {"blocks.1.pulses": 12, "blocks.2.trains": 2},
    "rtms-1hz-sync": {"blocks.pulses": 12},
    "rtms-5hz": {"blocks.trains": 3},
    "tep": {"blocks.trains": 5},
    "rest": {},
    "mu-phase": {"blocks.trains": 14},
    "mu-plasticity": {
        "blocks.trains": 3,
        "blocks.3.wait_before_s": 20,
        "blocks.4.wait_before_s": 9,
    },
    "mu-triplets": {"blocks.trains": 4},
    "paired-pulse": {"blocks.trains": 6, "calibration.duration_s": 3},
    "phase-search": {"blocks.trains": 24},
    "recruitment": {"blocks.trains": 6, "calibration.duration_s": 3},
    "threshold": {"blocks.trains": 12, "calibration.duration_s": 3},
}
MOTOR = {"mu-phase", "mu-plasticity", "mu-triplets"}
MOTOR |= {"paired-pulse", "phase-search", "recruitment", "threshold"}


def events_file(name, folder):
    settings = SHORT | PROTOCOLS[name]
    rig = "sim-motor" if name in MOTOR else "sim"
    run = onphase.run(name, rig=rig, out=folder, seed=3, settings=settings, report=False)
    return run.path / "events.tsv"


def rows_of(path):
    def value(text):
        try:
            return float(text)
        except ValueError:
            return text

    with path.open(encoding="utf-8", newline="") as file:
        return [
            {column: value(text) for column, text in row.items()}
            for row in csv.DictReader(file, delimiter="\t")
        ]


def tolerance(column, value):
    """The simulated signals have single precision, and processors round their sums differently.

    That can move a sample by a few steps of the amplifier, which are 0.05 µV.
    """
    if column.startswith(("mep_", "tension_")) and column.endswith("_uv") and value != "n/a":
        return max(0.11, 0.001 * value)
    return {"expected_error_deg": 0.02, "amplitude_uv": 0.002}.get(column, 2e-5)


def test_every_built_in_protocol_has_stored_events():
    assert set(PROTOCOLS) == set(protocol_names())


@pytest.mark.parametrize("name", PROTOCOLS)
def test_a_seeded_protocol_gives_the_stored_events(name, tmp_path):
    stored, made = rows_of(GOLDEN / f"{name}.tsv"), rows_of(events_file(name, tmp_path))
    assert len(made) == len(stored)
    for expected, row in zip(stored, made, strict=True):
        for column, value in expected.items():
            assert row[column] == pytest.approx(value, abs=tolerance(column, value)), column


if __name__ == "__main__":
    for name in PROTOCOLS:
        with tempfile.TemporaryDirectory() as folder:
            shutil.copy(events_file(name, folder), GOLDEN / f"{name}.tsv")
