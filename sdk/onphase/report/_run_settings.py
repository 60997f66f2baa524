"""The settings of a run's report: the few that matter as they were in force, and all the rest."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from onphase.recording import Log, Run, entries, trial_key
from onphase.report._page import Section, settings_table

# These settings are left out, since a fitted filter can make the weights in force differ from them.
_RESOLVED = ("channels", "weights", "reference")
_KINDS = {"pulse": "pulses", "sham": "sham pulses", "dry": "dry triggers"}
_MOST_WEIGHTS = 8
_MOST_BLOCKS = 10


def settings_sections(run: Run, uses_eeg: bool) -> list[Section]:
    """A short table, with the target signal if the run used it, and a folded one with all."""
    summary = run.summary
    protocol = summary["config"]["protocol"]
    targeting = {key: value for key, value in protocol["targeting"].items() if key not in _RESOLVED}
    everything = {
        **summary["config"],
        "protocol": {**protocol, "targeting": targeting},
        **{key: summary[key] for key in ("seed", "devices", "target", "calibration", "versions")},
    }
    in_force = (_target(summary["target"]) if uses_eeg else {}) | _in_force(run)
    rows = [{"Setting": name, "In force": value} for name, value in in_force.items()]
    return [
        Section("Settings", table=rows),
        Section("All settings", table=settings_table(everything), folded=True),
    ]


def _target(target: Mapping[str, Any]) -> dict[str, str]:
    low_hz, high_hz = target["band_hz"]
    band = f"{low_hz:g} to {high_hz:g} Hz"
    return {"Target signal": _weighted_sum(target["weights"]), "Band": band}


def _in_force(run: Run) -> dict[str, str]:
    summary = run.summary
    protocol = summary["config"]["protocol"]
    rig = summary["config"]["rig"]
    targeting = protocol["targeting"]
    rows = {}
    if summary["calibration"] and run.events:
        rate = targeting["min_rate_per_min"]
        error = targeting["max_error_deg"]
        gates = [f"at least {rate:g} triggers a minute"] if rate else []
        gates += [f"an expected error of at most {error:g}°"] if error else []
        rows["Estimator"] = targeting["estimator"]
        rows["Gate"] = ", ".join(gates) or "open"
    begun = Log(entries.parse_entries(run.log())).tally().trains
    for number in sorted({event.block for event in run.events})[:_MOST_BLOCKS]:
        rows[f"Block {number}"] = _block(run, number, begun)
    latencies = [
        f"{key.removesuffix('_s')} {1e3 * rig['latency'][key]:.3g}"
        for key in ("amplifier_s", "trigger_s", "stimulator_s", "marker_s")
    ]
    wired = [line for line in ("pulse", "dry") if rig["loopback"][line]]
    return rows | {
        "Devices": ", ".join(map(str, summary["devices"].values())),
        "Latencies (ms)": ", ".join(latencies),
        "Loopback": " and ".join(wired) or "none",
        "Limits": str(summary["config"]["limits"].get("name", rig["limits"])),
        "Seed": str(summary["seed"]),
    }


def _weighted_sum(weights: Mapping[str, float]) -> str:
    largest = sorted(weights, key=lambda name: -abs(weights[name]))[:_MOST_WEIGHTS]
    terms = " ".join(f"{weights[name]:+.3g} {name}" for name in weights if name in largest)
    more = len(weights) - len(largest)
    return f"{terms}, and {more} smaller weights" if more else terms


def _block(run: Run, number: int, begun: Mapping[str, int]) -> str:
    """Describe a block by its events, since a run that was not armed is dry whatever it asked."""
    events = [event for event in run.events if event.block == number]
    asked: Mapping[str, Any] = run.summary["config"]["protocol"]["blocks"][number - 1]
    given = Counter(event.trial_type for event in events if event.delivered)
    counts = " and ".join(f"{given[kind]} {name}" for kind, name in _KINDS.items() if given[kind])
    trains = sum(count for key, count in begun.items() if key.startswith(trial_key(number, None)))
    repeats = max(0, trains - asked["trains"])
    more = f" and {repeats} repeated" if repeats else ""
    parts = [f"'{asked['name']}'"] if asked.get("name") else []
    parts.append(f"{trains - repeats} of {asked['trains']} trains{more}, {counts or 'no pulse'}")
    targets = {event.target_phase_deg for event in events} - {None}
    if asked.get("conditions"):
        parts.append(f"conditions {', '.join(each['name'] for each in asked['conditions'])}")
    elif asked["timing"] == "sync" and not asked.get("rule") and targets:
        aim = f"{targets.pop():g}°" if len(targets) == 1 else f"{len(targets)} phases"
        parts.append(f"aimed at {aim}")
    else:
        parts.append(asked.get("rule") or asked["timing"])
    if asked.get("aim") == "every":
        parts.append("every pulse aimed")
    real = [event for event in events if event.trial_type != "dry"]
    if outputs := sorted({event.intensity_pct for event in real if event.intensity_pct}):
        span = f"{outputs[0]:g} to {outputs[-1]:g}" if len(outputs) > 1 else f"{outputs[0]:g}"
        parts.append(f"{span} % output at {', '.join(sorted({e.site or '?' for e in real}))}")
    return "; ".join(parts)
