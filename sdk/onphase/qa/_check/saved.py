"""What a check saves for later runs and for the twin: the measured latencies and timing."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from onphase._core.settings import Table, merge_tables, set_dotted
from onphase.devices import Rig
from onphase.qa._check.analog import AnalogPath
from onphase.qa._check.figures import Figures
from onphase.qa._check.lines import (
    LEAST_LATENCY_S,
)

_MAX_SAVED_DELAYS = 400


def measured_latency(figures: Figures) -> dict[str, float]:
    """The rig's `[latency]` table as measured. What is not the trigger's goes to the amplifier."""
    latency = figures.config.latency.model_dump()
    if (total_s := figures.edge_latency_s) is not None:
        latency["trigger_s"] = min(latency["trigger_s"], max(total_s, 0.0))
        latency["amplifier_s"] = max(0.0, total_s - latency["trigger_s"])
    latency["marker_s"] = figures.marker_s
    if figures.pulse_delay_s is not None:
        latency["stimulator_s"] = max(0.0, figures.pulse_delay_s)
    if figures.recovery_s is not None:
        latency["recovery_s"] = figures.recovery_s
    return {key: round(value, 6) for key, value in latency.items()}


def provenance(figures: Figures, latency: Mapping[str, float]) -> dict[str, float]:
    """The rig's `[measured]` table: those of its latencies that the check measured."""
    if figures.edge_latency_s is None or figures.edge_latency_s < LEAST_LATENCY_S:
        return {}
    keys = ["amplifier_s", "trigger_s"]
    keys += ["stimulator_s"] if figures.pulse_delay_s is not None else []
    measured = {key: latency[key] for key in keys}
    if isinstance(figures.analog, AnalogPath):
        measured["polarity"] = -1 if figures.analog.is_inverted else 1
        if figures.dry.mean_s is not None:
            measured["marker_s"] = latency["marker_s"]
    return measured


def describe_stream(figures: Figures) -> dict[str, Any]:
    """The timing of the amplifier's stream, as `check.json` holds it."""
    shares = (np.arange(_MAX_SAVED_DELAYS) + 0.5) / _MAX_SAVED_DELAYS
    return {
        "sfreq": figures.amplifier.sfreq,
        "n_channels": len(figures.amplifier.channels),
        "drift_ppm": figures.stream.drift_ppm,
        "block_s": figures.stream.block_s,
        "block_lateness_s": np.quantile(figures.stream.lateness_s, shares).round(6).tolist(),
        "lost_share": figures.lost_share,
    }


def describe_figures(figures: Figures, rig: Rig) -> dict[str, Any]:
    """All that was measured, as `check.json` holds it."""
    analog = figures.analog if isinstance(figures.analog, AnalogPath) else None
    return {
        **describe_stream(figures),
        "loop_latency_s": figures.edge_latency_s,
        "trigger_jitter_s": figures.trigger_jitter_s,
        "trigger_min_lead_s": rig.trigger.info.min_lead_s,
        "pulse_delay_s": figures.pulse_delay_s,
        "recovery_s": figures.recovery_s,
        "filter_delay_s": figures.marker_s if analog and len(figures.dry.seconds) else None,
        "inverted": analog.is_inverted if analog else None,
    }


def measured_rig(
    rig: str | Path | Mapping[str, Any], settings: Table, latency: dict[str, float], folder: Path
) -> Table:
    """A rig file in `folder` that builds on the checked rig, with the measured latencies."""
    table: Table = merge_tables({}, rig) if isinstance(rig, Mapping) else {"base": str(rig)}
    if not isinstance(rig, Mapping) and Path(rig).is_file():
        same_drive = Path(rig).resolve().anchor == folder.resolve().anchor
        base = os.path.relpath(Path(rig).resolve(), folder.resolve()) if same_drive else rig
        table["base"] = Path(base).as_posix()
    for dotted, value in settings.items():
        set_dotted(table, dotted, value)
    return merge_tables(table, {"latency": latency})
