"""From a request to a plan. Nothing here opens a device, writes a file or locks a person.

The protocol is loaded with the settings, once for each arm if the run is blinded. Each arm is then
given the person's values and is checked, so that whether a run is refused says nothing of its arm.
"""

import dataclasses
import secrets
import unicodedata
from pathlib import Path
from typing import Any

from onphase._core.errors import SafetyError, UsageError
from onphase._core.settings import Table, get_dotted
from onphase.devices import (
    Rig,
    RigConfig,
    is_hardware,
    load_rig,
    reaches_person,
    warnings_about_rig,
)
from onphase.experiment import (
    PROTOCOLS,
    Experiment,
    OwnParts,
    Protocol,
    Rule,
    each_trial,
    fires,
    hidden_aims,
    is_run_folder,
    load_protocol,
    require_effect,
    require_plausible_dose,
    split_settings,
    warnings_about,
    with_weights,
)
from onphase.launch._arms import Arms, arms_of
from onphase.launch._calibration import reused_calibration
from onphase.launch._dosing import Dosing, take_threshold
from onphase.phase import require_long_enough
from onphase.plan import Plan, ProtocolGiven, RunRequest, dosed_trials, require_safe
from onphase.recording import read_tables, require_unused
from onphase.safety import (
    LIMITS,
    Thresholds,
    load_limits,
    require_plausible_times,
    require_same_kind,
)
from onphase.study import StudyContext, facts_outside_study


def prepare(protocol: ProtocolGiven | RunRequest | None = None, **options: Any) -> Plan:
    """Work out what a run would do. No device is opened, nothing is written, and nobody is locked.

    Args:
        protocol: A built-in name, a TOML file or a table; or a whole `RunRequest`.
        **options: The other fields of a `RunRequest`.

    Raises:
        OnphaseError: The run would be refused. Only what the open rig or the person's EEG shows
            can refuse it later.
    """
    request = request_of(protocol, options)
    settings, rig_settings = split_settings(request.settings or {})
    typed, settings = take_threshold(request, settings)
    study = _study_of(request)
    config = _load_rig(request, study, rig_settings)
    limits = load_limits(config.limits, config.folder)
    require_plausible_times(limits, config)
    rig = request.rig if isinstance(request.rig, Rig) else Rig.build(config)
    hardware = reaches_person(rig)
    if study:
        require_same_kind(hardware, study.is_real)
    out = Path(request.out) if request.out is not None else None
    if out:
        require_unused(out)
    if request.trace_samples and not request.trace:
        raise UsageError("trace_samples would have no effect without a trace.", "Give --trace.")

    source = study.protocol if study else request.protocol or "demo"
    if study:
        study = study.with_settings(settings)
    all_settings = study.settings if study else settings
    base = _load_protocol(source, all_settings)
    if study:
        study = study.for_protocol(base, is_held_dry=config.always_dry or not request.arm)
    arms = arms_of(request, study, base, settings)
    require_effect(base, settings, is_blinded=arms is not None)
    protocols = {"": base}
    if arms:
        protocols = {
            arm: _load_protocol(source, all_settings | own) for arm, own in arms.settings.items()
        }
    has_use = any(map(dosed_trials, protocols.values())) or _was_made_dry(base, settings)
    if typed is not None and not has_use:
        raise UsageError(
            f"The motor threshold would have no effect: '{base.name}' has no pulse in % MT.",
            "Leave it out.",
        )

    person = study.person.id if study else _code(request.person)
    dosing = Dosing.of(typed, person, study, config, hardware)
    seed = _seed(request, study, config)
    parts = OwnParts(request.rule, request.policy, request.measure)
    experiment = Experiment(base, Thresholds({}), seed, parts, _expects_muscles(config))
    _require_use(request, experiment, settings)
    calibration = reused_calibration(base, person)
    warnings = [
        *warnings_about_rig(config),
        *LIMITS.hidden_files(config.limits, config.folder),
        *calibration.warnings,
        *(arms.warnings if arms else ()),
    ]
    digests = study.digests(base, config, limits) if study else {}
    plans = {}
    for arm, own in protocols.items():
        if study:
            own, facts, own_warnings = study.fit(own, config, dosing.given, digests)
        else:
            may_fire = fires(own) and request.arm and not config.always_dry
            facts = facts_outside_study(request, person, config, hardware and may_fire)
            own_warnings = []
        own, thresholds, threshold_warnings = dosing.apply(own)
        require_plausible_dose(own)
        found = [*warnings_about(own), *warnings, *threshold_warnings, *own_warnings]
        plans[arm] = Plan(
            request,
            config,
            limits,
            seed,
            study.out if study else out,
            hardware,
            tuple(dict.fromkeys(found)),
            experiment.changed(own, thresholds),
            facts,
            calibration=calibration.calibration,
            calibration_is_simulated=calibration.is_simulated,
            lacks=_what_hardware_lacks(own),
        )
        require_safe(plans[arm], rig, is_open=False)
        if plans[arm].experiment.needs_calibration and not calibration.calibration:
            require_long_enough(plans[arm].rest_s)
    return _blinded(plans, arms) if arms else plans[""]


def request_of(protocol: ProtocolGiven | RunRequest | None, options: dict[str, Any]) -> RunRequest:
    """The request that the arguments of `prepare`, `start` or `run` make."""
    if isinstance(protocol, RunRequest):
        return dataclasses.replace(protocol, **options)
    return RunRequest(protocol, **options)


def _study_of(request: RunRequest) -> StudyContext | None:
    if request.study is None:
        if request.date is not None:
            raise UsageError("Only a study that is a rehearsal takes a date.")
        if request.somebody_else and not request.person:
            raise UsageError("somebody_else would have no effect without a person's code.")
        return None
    if request.out is not None or not request.person:
        raise UsageError("A run in a study needs a person, and takes no folder of its own.")
    return StudyContext.open(request)


def _code(person: str | None) -> str | None:
    """One spelling for a code whose accents can be typed in two ways."""
    return unicodedata.normalize("NFC", person or "").strip() or None


def _load_protocol(protocol: ProtocolGiven, settings: Table) -> Protocol:
    if hidden := PROTOCOLS.hidden_files(protocol):
        raise UsageError(
            f"The name is ambiguous: {hidden[0]}",
            "Give your own file with its suffix .toml, or rename it to run the built-in one.",
        )
    return with_weights(load_protocol(protocol, settings))


def _load_rig(request: RunRequest, study: StudyContext | None, settings: Table) -> RigConfig:
    if isinstance(request.rig, Rig):
        if settings or request.replay:
            raise UsageError("A rig that is already built takes no settings and no replay.")
        if study:
            study.require_its_settings(request.rig.config)
        return request.rig.config
    given = request.rig
    if request.replay is not None:
        if given is not None:
            raise UsageError("Give a rig or a file to replay, not both.")
        return load_rig("replay", {"amplifier.file": str(request.replay), **settings})
    if study:
        return study.rig(given, settings)
    return load_rig("sim" if given is None else given, settings)


def _seed(request: RunRequest, study: StudyContext | None, rig: RigConfig) -> int:
    seed = study.seed if request.seed is None and study else request.seed
    if seed is None and isinstance(request.rig, Rig):
        seed = request.rig.context.seed or None
    if seed is None and request.replay is not None and is_run_folder(request.protocol):
        seed = read_tables(Path(str(request.protocol))).summary.get("seed")  # the same trials
    if seed is None:
        # Random targets and shuffled conditions must not be the same for everyone on every day.
        seed = secrets.randbits(32) if is_hardware(rig) else 0
    if seed < 0:
        raise UsageError(f"The seed must not be negative, and is {seed}.")
    return seed


def _expects_muscles(rig: RigConfig) -> bool:
    has_channel = any(channel.kind == "emg" for channel in rig.channels.values())
    return bool(rig.emg or has_channel or get_dotted(rig.amplifier, "muscles"))


def _was_made_dry(protocol: Protocol, settings: Table) -> bool:
    """Whether a setting has made a rehearsal of it, for which the usual command is to serve."""
    return not fires(protocol) and any(key.lower().endswith(".kind") for key in settings)


def _require_use(request: RunRequest, experiment: Experiment, settings: Table) -> None:
    """Refuse what was asked for and would be ignored, beyond the keys of the blocks."""
    protocol = experiment.protocol
    keys = {key.lower() for key in settings}
    trials = [(block, trial) for _, block, trial in each_trial(protocol)]
    parts: dict[str, list[object]] = {
        "rule": [trial.rule for _, trial in trials],
        "policy": [block.policy for block, _ in trials],
        "measure": [block.measure_name not in ("", "auto") for block, _ in trials],
    }
    unused = {
        name: "every block names its own"
        for name, named in parts.items()
        if getattr(request, name) and all(named)
    }
    if "targeting.estimator" in keys and not (experiment.needs_calibration or experiment.rules):
        unused["targeting.estimator"] = "no trial follows the rhythm"
    if "calibration.duration_s" in keys and protocol.calibration.reuse:
        unused["calibration.duration_s"] = "the calibration is reused"
    is_measured = request.measure or any(block.measure for block, _ in trials)
    is_measured = is_measured or any(type(r).review is not Rule.review for r in experiment.rules)
    if "blocks.repeats" in keys and not is_measured:
        unused["blocks.repeats"] = "no block has a measure"
    for name, why in unused.items():
        raise UsageError(f"{name} would have no effect: {why}.", "Leave it out.")


def _what_hardware_lacks(protocol: Protocol) -> SafetyError | None:
    for where, block, trial in each_trial(protocol):
        if trial.kind == "dry":
            continue
        if block.hunts_threshold and block.max_output_pct is None:
            return SafetyError(
                f"{where} is a hunt with no ceiling, and this rig reaches a person.",
                "Give --max-output, or max_output_pct in the block.",
            )
        if not block.hunts_threshold and trial.motor_threshold_pct is None:
            return SafetyError(
                f"{where} has no motor threshold, and this rig reaches a person.",
                "Give --motor-threshold, or motor_threshold_pct in the block.",
            )
    return None


def _blinded(plans: dict[str, Plan], arms: Arms) -> Plan:
    """The plan of the person's arm or, until they have a place, of the first."""
    blinding = arms.blinding(hidden_aims({arm: plan.protocol for arm, plan in plans.items()}))
    warnings = tuple(dict.fromkeys(each for plan in plans.values() for each in plan.warnings))
    plans = {
        arm: dataclasses.replace(plan, blinding=blinding, warnings=warnings)
        for arm, plan in plans.items()
    }
    return dataclasses.replace(plans[arms.own or next(iter(plans))], arms=plans)
