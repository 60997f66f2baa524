"""Making a new study."""

import secrets
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from onphase._core.errors import UsageError
from onphase._core.settings import Table, flatten_table, parse_settings, set_dotted
from onphase._core.toml import read_toml
from onphase.devices import load_rig
from onphase.experiment import (
    load_protocol,
    protocol_names,
    protocol_table,
    require_effect,
    require_plausible_dose,
    split_settings,
    warnings_about_files,
)
from onphase.recording import replace_text
from onphase.study._protocols import step_of
from onphase.study._settings import SETTINGS_FILE, StudySettings
from onphase.study._study import Study

_PROTOCOLS_FOLDER = "protocols"
_MAY_BE_THERE = (".toml", ".py", ".tmp")
_HEADER = "# A study of onphase. Its manual, under Studies, explains these keys and lists more.\n\n"


def new_study(
    path: str | Path,
    protocol: str | Path,
    *,
    rig: str | Path | None = None,
    steps: Sequence[str | Path] = (),
    sessions: int | None = None,
    allocation: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
) -> Study:
    """Make a study's folder. Protocol files are copied into it, with the files that they name.

    Args:
        path: A new folder, or one that holds only protocols and rig files.
        protocol: What a session is: a built-in name or a TOML file.
        rig: A built-in name, or a TOML file that stays where it is. By default a simulated one,
            which makes the study a rehearsal.
        steps: The protocols that come before the first session: a rest, a threshold hunt, and a
            phase search or phase map. Each is known by what it does.
        sessions: How many each person gets. None sets no end.
        allocation: A table of each person's arm, if the study is blinded and onphase is not to
            randomise it.
        settings: Other keys of `study.toml`, such as `design` and `arms.NAME.KEY`, and dotted
            keys of the sessions' protocol or of the rig.

    Raises:
        OnphaseError: The folder is in use, or a protocol, the rig or a setting is not valid.
    """
    path = Path(path)
    _require_free(path)
    sources = {"session": protocol}
    for step in steps:
        role = step_of(load_protocol(step))
        if role is None or role in sources:
            raise UsageError(
                f"'{step}' cannot be a step of the study.",
                "The steps are one rest, one threshold hunt, and one phase search or phase map.",
            )
        sources[role] = step
    given = flatten_table(settings or {})
    arms: dict[str, Table] = {}
    for dotted in [key for key in given if key.lower().startswith("arms.")]:
        name, _, key = dotted[len("arms.") :].partition(".")
        arms.setdefault(name, {})[key] = _reference(given.pop(dotted), path)
    own_keys = StudySettings.model_fields.keys() - {"rig", "protocol", "steps", "settings"}
    own = {key.lower(): given.pop(key) for key in list(given) if key.lower() in own_keys}
    protocol_settings, rig_settings = split_settings(given)
    loaded = [load_protocol(protocol, protocol_settings), *map(load_protocol, steps)]
    require_effect(loaded[0], protocol_settings, is_blinded=True)
    for arm in arms.values():
        loaded.append(load_protocol(protocol, protocol_settings | arm))
        require_effect(loaded[-1], arm, is_blinded=False)
    for each in loaded:
        require_plausible_dose(each)
        if warnings := warnings_about_files(each):
            raise UsageError(warnings[0])
    needs_muscles = any(block.measure == "mep" for each in loaded for block in each.blocks)
    rig = rig or ("sim-motor" if needs_muscles else "sim")
    config = load_rig(rig, rig_settings)
    for role in ("amplifier", "stimulator", "trigger"):
        config.driver(role)
    table = {
        "format_version": 1,
        "id": secrets.token_hex(8),
        "protocol": "",
        "rig": _reference(rig, path),
        "sessions": sessions,
        "allocation": _reference(allocation, path) if allocation else None,
        **own,
        "arms": arms,
    }
    parse_settings(StudySettings, table, "the study")
    if allocation and Path(allocation).resolve().is_relative_to(path.resolve()):
        raise UsageError(f"{allocation} must be kept apart from the study's folder.")
    path.mkdir(parents=True, exist_ok=True)
    stored = {role: _store(source, role, path) for role, source in sources.items()}
    table["protocol"] = stored.pop("session")
    table["steps"] = stored
    table["settings"] = {key: _reference(value, path) for key, value in given.items()}
    text = tomli_w.dumps({key: value for key, value in table.items() if value not in (None, {})})
    replace_text(path / SETTINGS_FILE, _HEADER + text)
    return Study(path)


def _require_free(path: Path) -> None:
    if (path / SETTINGS_FILE).exists():
        raise UsageError(f"{path} is already a study.")
    present = list(path.iterdir()) if path.is_dir() else []
    if path.is_file() or any(
        each.suffix not in _MAY_BE_THERE and each.name != _PROTOCOLS_FOLDER for each in present
    ):
        raise UsageError(f"{path} already exists and is not empty.", "Choose another folder.")


def _reference(value: Any, study: Path) -> Any:
    """A file's path as the settings hold it: from the study's folder if it is in there."""
    if not isinstance(value, str | Path):
        return value
    if isinstance(value, str) and ".py:" in value:
        name, _, part = value.rpartition(":")
        return f"{_reference(name, study)}:{part}"
    file = Path(value)
    if not (file.is_file() and (file.suffix or isinstance(value, Path))):
        return str(value)
    if file.resolve().is_relative_to(study.resolve()):
        return file.resolve().relative_to(study.resolve()).as_posix()
    return file.resolve().as_posix()


def _store(protocol: str | Path, role: str, study: Path) -> str:
    """Copy a protocol into the study, unless it is built in, and give its name there."""
    if isinstance(protocol, str) and protocol.lower() in protocol_names():
        return protocol.lower()
    source = Path(protocol)
    folder = study / _PROTOCOLS_FOLDER / role
    folder.mkdir(parents=True, exist_ok=True)
    copy = folder / f"{source.stem}.toml"
    table = protocol_table(source)
    named = _copy_named_files(table, folder)
    base = {key.lower(): value for key, value in read_toml(source).items()}.get("base", "demo")
    if named or str(base).lower() not in protocol_names():
        copy.write_text(tomli_w.dumps(table), encoding="utf-8")
    elif not (copy.exists() and copy.samefile(source)):
        shutil.copyfile(source, copy)
    return copy.relative_to(study).as_posix()


def _copy_named_files(table: Table, folder: Path) -> int:
    """Copy the code and weights that a protocol names, and name the copies. Gives how many."""
    copies: dict[Path, Path] = {}
    for key, value in flatten_table(table, into_lists=True).items():
        text = str(value)
        file_name, colon, name = text.rpartition(":") if ".py:" in text else (text, "", "")
        file = Path(file_name)
        if isinstance(value, str) and file.is_absolute() and file.is_file():
            taken = file not in copies and folder / file.name in copies.values()
            copy = copies.setdefault(
                file, folder / ((f"{len(copies)}-" if taken else "") + file.name)
            )
            if not (copy.exists() and copy.samefile(file)):
                shutil.copyfile(file, copy)
            set_dotted(table, key, f"{copy.name}{colon}{name}")
    return len(copies)
