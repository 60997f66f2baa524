"""A study's runs as cases that need nothing from the disk on which the study lies."""

import hashlib
import re
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import onphase
from onphase._core.settings import Table, get_dotted, merge_tables, parse_settings, set_dotted
from onphase.devices import PATH_KEYS, NoRhythmError, Rig, RigConfig, UsageError, load_rig
from onphase.experiment import PATH_KEYS as PROTOCOL_PATH_KEYS
from onphase.experiment import load_protocol, split_settings
from onphase.qa import score_of
from onphase.recording import companions
from onphase_sim._simulation import Simulation
from onphase_sim._sweep.engine import Case
from onphase_sim._sweep.study import Point, Study

_MAX_SHIPPED_BYTES = 500 * 2**20
_CODE = re.compile(r"(.+\.py)(:\w+)?")


def make_cases(study: Study, folder: Path, points: Sequence[Point]) -> tuple[Table, list[Case]]:
    """What all cases share, and each case. A mistake in any setting is refused here, at once."""
    files: dict[str, bytes] = {}
    shipped: dict[Path, str] = {}

    def ship(table: Table, keys: Sequence[str], start: Path) -> dict[str, str]:
        names = {}
        given = [(key, get_dotted(table, key), "") for key in keys]
        for key, value, ending in [*given, *_code_files(table, "")]:
            if isinstance(value, str) and (path := start / value).exists():
                if path not in shipped:
                    shipped[path] = _pack(path, str(len(shipped)), files)
                names[key] = shipped[path] + ending
                set_dotted(table, key, names[key])
        return names

    cases: list[Case] = []
    for point in points:
        protocol_settings, rig_settings = split_settings(settings_at(study, folder, point))
        protocol = load_protocol(beside(study.protocol, folder), protocol_settings)
        rig = load_rig(beside(study.rig_name, folder), rig_settings)
        require_simulated(rig)
        tables = {"protocol": protocol.model_dump(mode="json"), "rig": rig.model_dump(mode="json")}
        paths = {
            "protocol": ship(tables["protocol"], PROTOCOL_PATH_KEYS, folder),
            "rig": ship(tables["rig"], PATH_KEYS, _start(rig.folder, folder)),
        }
        cases.append({**tables, "paths": paths, "seed": point.seed})
    return {"source": _source_digest(), "files": files}, cases


def settings_at(study: Study, folder: Path, point: Point) -> dict[str, Any]:
    """The dotted settings of one of a study's runs."""
    is_replay = isinstance(point.person, Path) and _is_replay(beside(study.rig_name, folder))
    return point.settings(study.settings, is_replay)


def _is_replay(rig: str | Path) -> bool:
    return bool(load_rig(rig).amplifier["driver"] == "replay")


def _code_files(node: object, key: str) -> list[tuple[str, str, str]]:
    """Each key that names a file of Python, with the file and the `:Class` after it."""
    if isinstance(node, str) and (found := _CODE.fullmatch(node)):
        return [(key[1:], found[1], found[2] or "")]
    if isinstance(node, list):
        node = dict(enumerate(node, 1))
    items = node.items() if isinstance(node, dict) else ()
    return [each for name, item in items for each in _code_files(item, f"{key}.{name}")]


def _source_digest() -> str:
    """Of onphase itself, so that a sweep does not resume from what other code computed."""
    digest = hashlib.sha256()
    for root in (Path(onphase.__file__).parent, Path(__file__).parents[1]):
        for file in sorted(root.rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()


def require_simulated(rig: RigConfig) -> None:
    """Refuse a rig that could not run unattended in virtual time, or has a mistake in it."""
    if not all(rig.driver(role)[0].virtual_time for role in rig.roles):
        raise UsageError(f"This needs a simulated rig, and '{rig.name}' has hardware.")
    parse_settings(Simulation, rig.simulation, f"rig '{rig.name}'", "simulation")


def beside(name: str, folder: Path) -> str | Path:
    """A built-in name as it is, or a file from the study's folder."""
    return folder / name if Path(name).suffix else name


def _start(own_folder: Path, study_folder: Path) -> Path:
    return study_folder if own_folder == Path() else own_folder


def _pack(path: Path, folder: str, files: dict[str, bytes]) -> str:
    if path.is_dir():
        parts = {f"{path.name}/{each.name}": each for each in path.iterdir() if each.is_file()}
    else:
        parts = {path.name: path, **({} if path.suffix in (".py", ".toml") else companions(path))}
    total = sum(map(len, files.values())) + sum(each.stat().st_size for each in parts.values())
    if total > _MAX_SHIPPED_BYTES:
        raise UsageError(f"With {path}, the study's files are over {_MAX_SHIPPED_BYTES >> 20} MB.")
    files.update({f"{folder}/{name}": each.read_bytes() for name, each in parts.items()})
    return f"{folder}/{path.name}"


def run_case(shared: Mapping[str, Any], case: Case) -> dict[str, Any]:
    """Run one case in a folder that is then thrown away, and give its row."""
    with tempfile.TemporaryDirectory() as scratch:
        tables = {part: merge_tables({}, case[part]) for part in ("protocol", "rig")}
        for part, paths in case["paths"].items():
            for key, name in paths.items():
                _unpack(shared["files"], name.partition("/")[0], Path(scratch))
                set_dotted(tables[part], key, str(Path(scratch, name)))
        rig = Rig.build(load_rig(tables["rig"]), seed=case["seed"])
        try:
            run = onphase.run(tables["protocol"], rig=rig, out=Path(scratch, "run"), report=False)
        except NoRhythmError as refusal:
            return {"status": "no_rhythm", "reason": refusal.message}
        score = score_of(run)
    summary = run.summary
    accuracy = run.summary["accuracy"] or {}
    return {
        **{key: summary[key] for key in ("status", "trains", "iaf_hz")},
        **{key: value for key, value in accuracy.items() if key != "source"},
        "rate_per_min": summary["triggers_per_min"],
        "reason": summary["reason"],
        "warnings": " ".join(score.warnings) or None,
        "score": score.model_dump(mode="json"),
    }


def _unpack(files: Mapping[str, bytes], folder: str, scratch: Path) -> None:
    for name, content in files.items():
        if name.startswith(f"{folder}/"):
            (scratch / name).parent.mkdir(parents=True, exist_ok=True)
            (scratch / name).write_bytes(content)
