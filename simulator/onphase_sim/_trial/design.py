"""The design of a virtual trial."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from onphase._core.settings import (
    Table,
    flatten_table,
    merge_tables,
    parse_settings,
    read_toml,
    set_dotted,
)
from onphase.analysis import ItpcSettings
from onphase.devices import Settings, UsageError, load_rig
from onphase.experiment import load_protocol, split_settings
from onphase_sim._body.person import Plasticity
from onphase_sim._sweep.cases import require_simulated

PROTOCOLS = {"SYNC": "alpha-sync", "UNSYNC": "alpha-unsync"}

# The paper's trains and pulses, with all that only costs time cut down: the cap to the four regions
# and the reference, the rate, the rests and pauses, and how long a scan waits for a good moment.
_LEAN: Table = {
    "calibration.duration_s": 60,
    "rest_after_s": 3,
    "blocks.pause_s": 5,
    "targeting.retrain": False,
    "targeting.min_rate_per_min": 40,
    "rig.amplifier.channels": [
        "Fp1", "F3", "F7", "Fp2", "F4", "F8", "Fz", "FC1", "FC2", "O1", "Oz", "O2", "TP10",
    ],
    "rig.amplifier.sfreq": 500,
    "rig.amplifier.block_s": 0.02,
    "rig.latency.amplifier_s": 0.00377,
    "rig.latency.marker_s": 0.00177,
    "rig.latency.recovery_s": 0.02,
}  # fmt: skip


class TrialPlasticity(Plasticity):
    """The hypothesis under test, which unlike in a single run is on by default."""

    rate: float = Field(default=0.05, ge=0, le=1)


class Design(Settings):
    """Who is treated for how long, what is true of them, and how it is analysed."""

    format_version: Literal[1] = 1
    sync: int = Field(default=7, ge=2, le=1000)
    unsync: int = Field(default=8, ge=2, le=1000)
    days: int = Field(default=30, ge=2, le=365)
    repeats: int = Field(default=1, ge=1, le=10_000)
    seed: int = Field(default=0, ge=0)
    significance: float = Field(default=0.05, gt=0, lt=1)
    plasticity: TrialPlasticity = TrialPlasticity()
    lean: bool = True
    keep_study: bool = True
    """Whether the first repeat's runs are left as a study, in the subfolder `study`."""
    run: dict[str, Any] = Field(default_factory=dict)
    """Settings of each session, as `onphase run --set` takes them."""
    itpc: ItpcSettings = ItpcSettings()

    def run_settings(self) -> Table:
        """The dotted settings that every session shares."""
        return {**(_LEAN if self.lean else {}), **flatten_table(self.run)}


def load_design(
    design: str | Path | Mapping[str, Any] | None, settings: Mapping[str, Any]
) -> Design:
    """A design with dotted changes. A mistake in any setting is refused here, at once."""
    source = Path(design) if isinstance(design, str | Path) else "the trial"
    table = (
        read_toml(Path(design))
        if isinstance(design, str | Path)
        else merge_tables({}, design or {})
    )
    for key, value in settings.items():
        set_dotted(table, key, value)
    loaded = parse_settings(Design, table, source)
    protocol_settings, rig_settings = split_settings(loaded.run_settings())
    for protocol in PROTOCOLS.values():
        load_protocol(protocol, protocol_settings)
    require_simulated(load_rig("sim", rig_settings))
    if any(key.lower().startswith("simulation.person.plasticity") for key in rig_settings):
        raise UsageError("In a trial, plasticity is set in the table `plasticity`.")
    return loaded
