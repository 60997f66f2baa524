"""What has been released keeps working: names, arguments, flags, keys, defaults, stored files.

Run this file as a script to add what is new to `public.txt`. No line there may ever go.
"""

import inspect
import re
import runpy
import shutil
import typing
from pathlib import Path

import pytest

import onphase
from onphase._core.plugins import load_plugin, plugin_names
from onphase.analysis._classify.method import ClassifySettings
from onphase.analysis._coherence import CoherenceSettings
from onphase.analysis._course.method import CourseSettings
from onphase.analysis._events.method import EventSettings
from onphase.analysis._evoked.network import NetworkSettings
from onphase.analysis._evoked.pac import PacSettings
from onphase.analysis._evoked.tep import TepSettings
from onphase.analysis._ica_coherence.statistics import IcaCoherenceSettings
from onphase.analysis._itpc.session import ItpcSettings
from onphase.analysis._mep.session import MepAnalysisSettings
from onphase.analysis._methods import METHODS
from onphase.analysis._preferred.method import PreferredSettings
from onphase.devices import RigConfig, Settings
from onphase.experiment import Protocol, protocol_names
from onphase.qa import CheckSpec, Spec
from onphase.safety import Limits
from onphase.study import StudySettings
from onphase_sim._simulation import Simulation
from onphase_sim._sweep.study import Study
from onphase_sim.emulators._catalog import EMULATORS, emulator_class
from onphase_sim.emulators._subject import SubjectSettings

HERE = Path(__file__).parent
REFERENCE = runpy.run_path(str(HERE.parents[1] / "docs/make_reference.py"))
SURFACE = runpy.run_path(str(HERE.parents[1] / "docs/api_surface.py"))
ROLES = ("amplifier", "stimulator", "trigger", "navigator")
FILES = (
    RigConfig,
    Protocol,
    Limits,
    Simulation,
    Spec,
    CheckSpec,
    Study,
    SubjectSettings,
    StudySettings,
)
MODELLED = re.compile(r"key (Simulation|SubjectSettings|emulator|\w+ sim\b)|key Design\.plasticity")
ANALYSES = {
    "itpc": ItpcSettings,
    "course": CourseSettings,
    "preferred-phase": PreferredSettings,
    "spectral-events": EventSettings,
    "tep": TepSettings,
    "mep": MepAnalysisSettings,
    "network": NetworkSettings,
    "pac": PacSettings,
    "ica-coherence": IcaCoherenceSettings,
    "coherence": CoherenceSettings,
    "classify": ClassifySettings,
}


def signature_lines(name, function):
    """A line for each argument: positional ones with their place, which must hold too."""
    keyword_only = False
    for place, argument in enumerate(SURFACE["arguments"](function)):
        keyword_only |= argument.startswith("*")
        if argument != "*" and not argument.startswith("_"):
            yield f"{name}({argument}=)" if keyword_only else f"{name}({place}: {argument})"
    for each in inspect.signature(function).parameters.values():
        if not each.name.startswith("_"):
            yield from default_lines(f"{name}({each.name})", each.default)


def default_lines(name, default):
    """A line for a default that is plain data. The simulator's model is free to improve."""
    is_plain = default is None or isinstance(default, bool | int | float | str | tuple)
    if is_plain and not MODELLED.match(name):
        yield f"{name} defaults to {default!r}"


def class_lines(name, kind):
    yield from (f"{name} is {base.__name__}" for base in SURFACE["public_bases"](kind))
    if kind.__name__ in SURFACE["BUILT"].split():
        yield from signature_lines(name, kind)
    for member in SURFACE["members"](kind):
        yield f"{name}.{member}"
        if function := SURFACE["method"](kind, member):
            yield from signature_lines(f"{name}.{member}", function)


def key_lines(name, annotation):
    if inspect.isclass(annotation) and issubclass(annotation, Settings):
        for key, field in annotation.model_fields.items():
            yield f"{name}.{key}"
            yield from default_lines(f"{name}.{key}", field.default)
            yield from key_lines(f"{name}.{key}", field.annotation)
    for part in typing.get_args(annotation):
        yield from key_lines(name, part)


def public_lines():
    seen = set()
    for package in SURFACE["PACKAGES"]:
        for name, thing in SURFACE["public_names"](package):
            yield f"{package}.{name}"
            if id(thing) not in seen and inspect.isfunction(thing):
                yield from signature_lines(f"{package}.{name}", thing)
            elif id(thing) not in seen and inspect.isclass(thing):
                yield from class_lines(f"{package}.{name}", thing)
            seen.add(id(thing))
    for name, command in REFERENCE["commands"]():
        yield name
        options = (option for each in command.params for option in each.opts + each.secondary_opts)
        yield from (f"{name} {option}" for option in options if option.startswith("-"))
        for each in (each for each in command.params if not each.required):
            yield from default_lines(f"{name} {each.opts[0]}", each.default)
    yield from (f"protocol {name}" for name in protocol_names())
    for kind in (*ROLES, "rig", "estimator", "outlet", "finder", "transport"):
        ours = [name for name in plugin_names(kind) if not name.startswith("text")]
        yield from (f"{kind} {name}" for name in ours)
        for name in ours if kind in (*ROLES, "estimator") else []:
            plugin = load_plugin(kind, name)
            model = plugin.Options if kind == "estimator" else plugin.settings_model
            yield from key_lines(f"key {kind} {name}", model)
    for name in EMULATORS:
        yield f"emulator {name}"
        yield from key_lines(f"key emulator {name}", emulator_class(name).settings_model)
    for name in METHODS:
        yield from key_lines(f"key analyze {name}", ANALYSES[name])
    for model in FILES:
        yield from key_lines(f"key {model.__name__}", model)


def test_the_public_surface_is_what_was_promised():
    promised, present = set((HERE / "public.txt").read_text().splitlines()), set(public_lines())
    assert promised - present == set(), "These were released, and must keep working."
    assert present - promised == set(), "New, and public for good: see this file's docstring."


def test_a_run_of_format_version_1_opens_whole(cli):
    run = onphase.open_run(HERE / "v1/run")
    recording = run.recording()
    assert (run.summary["format_version"], run.summary["status"]) == (1, "completed")
    assert [event.trial_type for event in run.events] == ["dry"] * 6 + ["pulse"] * 5
    assert run.events[0].onset == 18.5431
    assert (recording.channels, recording.n_samples) == (("Fp1", "F7", "F3"), 3623)
    assert recording.read(100, 101)[0].tolist() == pytest.approx([4234.3, 5115.4, 8788.6], abs=0.01)
    assert len(recording.markers) == 23
    verified = cli("verify", run.path, "--json", "--html", "report.html").json
    assert verified["accuracy"] == pytest.approx(run.summary["accuracy"])


def test_its_log_still_gives_its_events(tmp_path):
    folder = shutil.copytree(HERE / "v1/run", tmp_path / "run")
    (folder / "events.tsv").unlink()
    assert onphase.repair(folder).events == onphase.open_run(HERE / "v1/run").events


def test_its_rig_protocol_limits_and_calibration_still_run(tmp_path):
    v1 = HERE / "v1"
    settings = {"calibration.reuse": str(v1 / "run")}
    run = onphase.run(
        v1 / "protocol.toml", rig=v1 / "rig.toml", out=tmp_path, settings=settings, report=False
    )
    assert (run.summary["status"], run.summary["pulses"]) == ("completed", 11)
    assert run.summary["iaf_hz"] == pytest.approx(10.23, abs=0.3)


if __name__ == "__main__":
    known = (HERE / "public.txt").read_text().splitlines()
    (HERE / "public.txt").write_text("\n".join(sorted({*known, *public_lines()})) + "\n")
