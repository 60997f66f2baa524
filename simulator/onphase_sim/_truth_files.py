"""Writing a world's truth into a run folder."""

import dataclasses
import json
from collections.abc import Iterator
from pathlib import Path

from onphase_sim._truth import TruePulse
from onphase_sim._world import World

COLUMNS = (
    "host_time_s",
    "trial_type",
    "oscillator_phase_deg",
    "reference_phase_deg",
    "onset",
    "edge_time_s",
    "intensity_pct",
    "site",
    "evoked_size",
    "data_age_s",
    "mep_uv",
)


def truth_row(world: World, pulse: TruePulse) -> str:
    """One line of `truth.tsv`, for a pulse that has been settled."""

    def number(value: float | None, decimals: int) -> str:
        return "n/a" if value is None else f"{value:.{decimals}f}"

    weights = world.target_weights
    amplifier = world.amplifier
    cells = (
        number(pulse.time_s, 7),
        pulse.trial_type,
        number(pulse.hit.oscillator_phase_deg, 2),
        number(None if weights is None else pulse.hit.reference_phase_deg(weights), 2),
        number(amplifier.eeg_time(pulse.time_s) if amplifier else None, 7),
        number(pulse.edge_s, 7),
        number(pulse.intensity_pct, 2),
        " ".join(pulse.site.split()),
        number(pulse.hit.evoked_size, 4),
        number(pulse.data_age_s, 6),
        number(pulse.hit.mep_uv, 2),
    )
    return "\t".join(cells) + "\n"


def write_truth(world: World, folder: Path, now: float) -> None:
    """Write `truth.tsv` with the pulses, and `truth.json` with the person and the arming."""
    world.settle(now)
    with (folder / "truth.tsv").open("w", encoding="utf-8", newline="") as file:
        file.writelines(_lines(world))
    person = world.simulation.person.model_dump(exclude_none=True)
    rest = {
        "format_version": 1,
        "origin_s": world.origin,
        "closed_s": now,
        "arming": [dataclasses.asdict(each) for each in world.log.arming],
        "idle_edges": [dataclasses.asdict(each) for each in world.log.idle_edges],
        "person": person | {"motor_threshold_pct": world.threshold_pct},
        "next_plasticity": world.next_day().plasticity.model_dump(),
    }
    (folder / "truth.json").write_text(json.dumps(rest, indent=1) + "\n", encoding="utf-8")


def _lines(world: World) -> Iterator[str]:
    yield "\t".join(COLUMNS) + "\n"
    for pulse in world.log.pulses:
        yield truth_row(world, pulse)
