"""A study as a template: a copy with a simulated rig and no people, which needs no other file."""

import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

import onphase
from onphase._core.settings import Table, flatten_table, get_dotted, set_dotted
from onphase.devices import PATH_KEYS, RigConfig, load_rig
from onphase.experiment import load_protocol, split_settings
from onphase.safety import load_limits
from onphase.study import StudyFolder, StudySettings, new_study
from onphase_sim._sweep.cases import require_simulated

ARMS_FILE = "arms.csv"

_NOT_COPIED = {"format_version", "rig", "protocol", "steps", "settings", "arms", "allocation"}


def has_muscles(study: StudyFolder) -> bool:
    """Whether its sessions measure motor responses."""
    protocol = load_protocol(study.locate(study.settings.protocol), study.run_settings()[0])
    return any(block.measure_name in ("mep", "auto") for block in protocol.blocks)


def pack_study(study: StudyFolder, settings: Table, has_arms: bool) -> dict[str, bytes]:
    """The template's files by name. A mistake in any setting is refused here, at once.

    Args:
        study: What is to be rehearsed. It is only read.
        settings: Keys of `study.toml`, and dotted keys of the protocol or the rig.
        has_arms: Whether its sessions are blinded, by `ARMS_FILE` beside its folder.
    """
    own_keys = StudySettings.model_fields.keys() - _NOT_COPIED
    own = study.settings.model_dump(mode="json", include=own_keys, exclude_none=True)
    own |= flatten_table({"arms": study.arm_settings()})
    is_own = {key for key in settings if key.partition(".")[0].lower() in {*own_keys, "arms"}}
    own |= {key: settings[key] for key in is_own} | {"id": "trial"}
    given = {key: value for key, value in settings.items() if key not in is_own}
    protocol_settings, rig_settings = split_settings(given)
    steps = study.settings.steps.model_dump(exclude_none=True).values()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        files = folder / "protocols" / "files"
        files.mkdir(parents=True)
        every = {**study.run_settings()[0], **protocol_settings, **own}
        new_study(
            folder,
            study.locate(study.settings.protocol),
            rig=_write_rig(study, rig_settings, files),
            steps=[study.locate(step) for step in steps],
            allocation=f"../{ARMS_FILE}" if has_arms else None,
            settings={key: _copied(value, Path(), files) for key, value in every.items()},
        )
        _require_runnable(StudyFolder(folder))
        return {
            file.relative_to(folder).as_posix(): file.read_bytes()
            for file in sorted(folder.rglob("*"))
            if file.is_file() and "__pycache__" not in file.parts
        }


def _require_runnable(study: StudyFolder) -> None:
    """Refuse a session that even the typical person could not be given."""
    protocol = study.locate(study.settings.protocol)
    for arm in study.arm_settings().values() or [{}]:
        table = load_protocol(protocol, study.run_settings()[0] | arm).model_dump(mode="json")
        onphase.prepare(table, rig=study.locate(study.settings.rig))


def unpack_study(files: Mapping[str, bytes], folder: Path) -> None:
    """Write what `pack_study` gave into a new folder."""
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def _write_rig(study: StudyFolder, settings: Table, files: Path) -> Path:
    """The study's own rig or, in a study of people, a simulated one with the same limits."""
    is_real = study.is_real()
    own = study.rig({} if is_real else settings)
    rig: RigConfig = own
    if is_real:
        rig = load_rig("sim-motor" if has_muscles(study) else "sim", settings)
    require_simulated(rig)
    limited = rig if "limits" in settings else own
    limits = load_limits(limited.limits, limited.folder).model_dump(mode="json", exclude_none=True)
    (files / "limits.toml").write_text(tomli_w.dumps(limits), encoding="utf-8")
    table = rig.model_dump(mode="json", exclude_none=True) | {"limits": "limits.toml"}
    for key in set(PATH_KEYS) - {"limits"}:
        if (value := get_dotted(table, key)) != (copy := _copied(value, rig.folder, files)):
            set_dotted(table, key, Path(copy).name)
    (files / "rig.toml").write_text(tomli_w.dumps(table), encoding="utf-8")
    return files / "rig.toml"


def _copied(value: Any, start: Path, files: Path) -> Any:
    """A setting that names a file, as the name of its copy. Any other stays as it is."""
    if not isinstance(value, str):
        return value
    name, colon, part = value.rpartition(":") if ".py:" in value else (value, "", "")
    if not (Path(name).suffix and (start / name).is_file()):
        return value
    copy = files / f"{len(list(files.iterdir()))}-{Path(name).name}"
    return f"{shutil.copyfile(start / name, copy)}{colon}{part}"
