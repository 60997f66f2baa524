"""What a run's summary says of where its data come from. Nothing else is assumed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from onphase.recording._events import Event

Summary = Mapping[str, Any]

# Only these drivers speak to one maker's amplifiers. LSL and BrainFlow carry anybody's.
_MAKERS = {"rda": "Brain Products", "turbolink": "Brain Products", "neurone": "Bittium"}
_SIMULATED_CUT_OFF = 0.3  # of the rate, where the rig gives none
_SIMULATED_MAINS_HZ = 50.0
_SETTINGS_IF_GIVEN = (
    "name",
    "pair_interval_s",
    "pause_s",
    "pause_jitter_s",
    "min_amplitude_uv",
    "max_amplitude_uv",
    "min_amplitude_percentile",
    "max_amplitude_percentile",
    "rule",
    "rule_options",
)


@dataclass(frozen=True)
class AmplifierFacts:
    """What is known of the amplifier. A field is None if it is not known."""

    is_simulated: bool
    """Whether the EEG did not come from a person during the run."""
    maker: str | None = None
    model: str | None = None
    reference: str | None = None
    high_pass_hz: float | None = None
    low_pass_hz: float | None = None
    mains_hz: float | None = None


def amplifier_facts(summary: Summary) -> AmplifierFacts:
    """The maker, the reference and the filters, as far as the run's rig tells them."""
    rig = _rig(summary)
    amplifier = rig.get("amplifier", {})
    model = summary.get("devices", {}).get("amplifier")
    if _source(summary) == "person":
        return AmplifierFacts(False, _MAKERS.get(amplifier.get("driver")), model)
    if _source(summary) == "emulator":
        return AmplifierFacts(True, None, f"An emulator of {model} in onphase's virtual lab")
    if amplifier.get("driver") != "sim":
        # A replayed file's name may be a person's.
        return AmplifierFacts(
            True, None, "A replayed file" if _source(summary) == "file" else model
        )
    reference = amplifier.get("reference")
    if isinstance(reference, list):
        names = " and ".join(reference) or "infinity"
        reference = f"{names}, linked" if len(reference) > 1 else names
    mains_hz = rig.get("simulation", {}).get("electrodes", {}).get("mains_hz", _SIMULATED_MAINS_HZ)
    is_own = _source(summary) == "simulator"
    return AmplifierFacts(
        True,
        "onphase",
        model,
        reference if is_own else None,
        amplifier.get("high_pass_hz"),
        amplifier.get("low_pass_hz") or _SIMULATED_CUT_OFF * amplifier["sfreq"],
        mains_hz if is_own else None,
    )


def describe_origin(summary: Summary) -> str:
    """In a few sentences, what made the data, and what of it was simulated."""
    eeg = {
        "person": "The EEG was recorded with onphase.",
        "simulator": "SIMULATED by onphase: the EEG is no person's.",
        "emulator": "SIMULATED by onphase's virtual lab: the EEG is no person's.",
        "file": "SIMULATED by onphase, with EEG replayed from an earlier recording.",
        "other": "SIMULATED: onphase recorded a device that makes up its EEG.",
    }[_source(summary)]
    if summary.get("dry"):
        return f"{eeg} No pulse was given."
    if _source(summary) == "emulator" or _rig(summary).get("stimulator", {}).get("driver") == "sim":
        return f"{eeg} The pulses were simulated."
    return eeg


def stimulation_facts(summary: Summary, events: Sequence[Event]) -> dict[str, Any]:
    """The stimulation as it was delivered. A blinded run's files have no arm to give away."""
    protocol = summary.get("config", {}).get("protocol", {})
    devices = summary.get("devices", {})
    delivered = [event for event in events if event.delivered]
    blocks = [
        _block_facts(number, block, own)
        for number, block in enumerate(protocol.get("blocks", ()), 1)
        if (own := [event for event in delivered if event.block == number])
    ]
    has_phase = summary.get("blinding") or any(e.target_phase_deg is not None for e in delivered)
    is_estimated = has_phase and summary.get("calibration")
    has_target = has_phase or summary.get("calibration")
    target = (summary.get("target") or {}) if has_target else {}
    facts = {
        "Stimulator": devices.get("stimulator"),
        "Trigger": devices.get("trigger"),
        "Protocol": protocol.get("name"),
        "Status": summary.get("status"),
        "PulsesDelivered": sum(event.trial_type != "dry" for event in delivered),
        "PhaseEstimator": protocol.get("targeting", {}).get("estimator") if is_estimated else None,
        "TargetWeights": target.get("weights"),
        "TargetBandHz": target.get("band_hz"),
        "RhythmHz": summary.get("iaf_hz"),
        "Blocks": blocks,
    }
    return {name: value for name, value in facts.items() if value is not None}


def _block_facts(number: int, block: Mapping[str, Any], events: list[Event]) -> dict[str, Any]:
    facts: dict[str, Any] = {"block": number}
    for key in ("name", "policy", "policy_options", "measure", "measure_options"):
        if block.get(key) not in (None, {}, "auto", "none"):
            facts[key] = block[key]
    if not block.get("conditions"):
        return facts | _trial_facts(block, events)
    conditions = [
        _trial_facts(condition, own)
        for condition in block["conditions"]
        if (own := [e for e in events if (e.condition or "").split() == condition["name"].split()])
    ]
    return facts | {"trains": len({event.train for event in events}), "conditions": conditions}


def _trial_facts(settings: Mapping[str, Any], events: list[Event]) -> dict[str, Any]:
    """What the events show, and of the settings only those that had an effect."""
    discharges = [event for event in events if event.trial_type != "dry"]
    shown: dict[str, set[Any]] = {
        "kind": {event.trial_type for event in events},
        "site": {event.site for event in discharges},
        "coil": {event.coil for event in discharges},
        "intensity_pct": {event.intensity_pct for event in discharges},
        "intensity_pct_mt": {event.intensity_pct_mt for event in discharges},
        "target_phase_deg": {event.target_phase_deg for event in events},
    }
    facts: dict[str, Any] = {"trains": len({event.train for event in events})}
    for key, found in shown.items():
        if values := sorted(found - {None}):
            facts[key] = values[0] if len(values) == 1 else values
    keys = ["pulses", *_SETTINGS_IF_GIVEN]
    if not settings.get("rule"):
        keys.append("timing")
    if settings.get("pulses", 1) > settings.get("burst_pulses", 1):
        keys.append("frequency_hz")
    if settings.get("burst_pulses", 1) > 1:
        keys += ["burst_pulses", "burst_hz"]
    if settings.get("pair_interval_s") and discharges:
        keys.append("conditioning_pct_mt")
    return facts | {key: settings[key] for key in keys if settings.get(key)}


def _rig(summary: Summary) -> Mapping[str, Any]:
    rig: Mapping[str, Any] = summary.get("config", {}).get("rig", {})
    return rig


def _source(summary: Summary) -> str:
    rig = _rig(summary)
    driver = rig.get("amplifier", {}).get("driver")
    if driver == "replay" or (driver == "sim" and rig.get("simulation", {}).get("recording")):
        return "file"
    if driver == "sim":
        return "simulator"
    # Only a virtual lab has a truth to give.
    if rig.get("truth"):
        return "emulator"
    return "other" if summary.get("simulated_eeg") else "person"
