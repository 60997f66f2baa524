"""The entry with which a run's log begins: its plan, and the rig as it was opened."""

import datetime
import functools
import platform
from importlib import metadata
from typing import cast

from onphase.devices import Rig, reaches_person
from onphase.plan import Plan
from onphase.recording import RunHead, StoredProtocol


def describe_run(plan: Plan, rig: Rig, weights: dict[str, float]) -> RunHead:
    """All that is known before the first sample. It ends up in the run's summary."""
    config = rig.config.model_dump(mode="json")
    roles = rig.config.roles
    for role in roles:
        resolved = getattr(rig, role).settings.model_dump(mode="json")
        named = {key.lower(): value for key, value in config[role].items()}
        config[role] = {"driver": named["driver"], **resolved}
    ranges_uv = {
        name: range_uv
        for info in (each.info for each in (rig.emg, rig.amplifier) if each)
        for name, range_uv in zip(info.channels, info.channel_ranges_uv, strict=True)
        if name in info.muscles
    }
    started = plan.facts.date or datetime.datetime.now()
    head: RunHead = {
        "seed": plan.seed,
        "person": plan.person,
        "started": started.astimezone().isoformat(timespec="seconds"),
        "blinding": dict(plan.blinding.record) if plan.blinding else None,
        "plan_digest": plan.digest,
        "plan": plan.describe(),
        "realtime": rig.clock.realtime,
        "reaches_person": reaches_person(rig),
        "simulated_eeg": rig.amplifier.simulated,
        "target": {"weights": weights, "band_hz": list(plan.protocol.targeting.band_hz)},
        "muscles": list(ranges_uv),
        "muscle_ranges_uv": dict(ranges_uv),
        "code": plan.experiment.code,
        "devices": {role: getattr(rig, role).info.name for role in roles},
        "waveform": rig.stimulator.info.waveform,
        "config": {
            "protocol": cast(StoredProtocol, plan.stored_protocol()),
            "rig": config,
            "limits": plan.limits.model_dump(mode="json"),
        },
        "versions": dict(_versions()),
    }
    if plan.facts.study:
        head["study"] = dict(plan.facts.study)
    return head


@functools.cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("onphase", "numpy", "scipy")}
    return {"python": platform.python_version(), **packages}
