"""The page of the simulator's settings, from their fields and the texts under them."""

import inspect
from collections.abc import Iterator

from api_pages import NOTICE, UNEXPLAINED, field_text
from pydantic.fields import FieldInfo

from onphase._core.settings import Settings, toml_value
from onphase_sim._body.person import Peak
from onphase_sim._body.sources import Nested, Network
from onphase_sim._hardware.delay import Delay
from onphase_sim._hardware.settings import (
    AmplifierSettings,
    EmgSettings,
    StimulatorSettings,
    TriggerSettings,
)
from onphase_sim._simulation import Simulation

_OPENING = """\
The keys of the simulated devices and of `[simulation]` in a rig file. [The
simulator](simulator.md) describes the models. A default is our own choice unless its line gives a
source. *Measured at rest* means that the EEG [lies within the
range](measurements.md#the-simulator) of the EEGMAT recordings (Zyma et al. 2019). *The phantom*
is Demir's 2018 recordings of pulses on a melon.

A *delay* is a number, a list of measured values to draw from (`values_s`), or a table such as `{
distribution = "lognormal", min_s = 0.001, mean_s = 0.003, sd_s = 0.002 }`. `exponential`, `gamma`
and `lognormal` begin at `min_s`, and `normal` and `uniform` are cut off there. `exponential`
takes no `sd_s`.\
"""
_TABLES = {
    "[amplifier]": AmplifierSettings,
    "[emg]": EmgSettings,
    "[stimulator]": StimulatorSettings,
    "[trigger]": TriggerSettings,
    "[simulation]": Simulation,
    "[[simulation.person.response.peaks]]": Peak,
    '[[simulation.person.sources]], kind = "network"': Network,
    '[[simulation.person.sources]], kind = "nested"': Nested,
}


def settings_page() -> str:
    shown: set[type] = set()
    sections = (line for title, model in _TABLES.items() for line in _section(title, model, shown))
    return "\n".join(["# Simulator settings", "", NOTICE, "", _OPENING, *sections, ""])


def _section(title: str, model: type[Settings], shown: set[type]) -> Iterator[str]:
    """A table. Of a model that derives from one that was shown, only what differs from that."""
    base = next((each for each in model.__mro__[1:] if each in shown), Settings)
    shown.update(model.__mro__[: model.__mro__.index(Settings)])
    yield from ("", f"## `{title}`", "", inspect.getdoc(model) or UNEXPLAINED, "")
    yield from ("| Key | Default | Meaning |", "|---|---|---|")
    inner = {}
    for key, field in model.model_fields.items():
        if isinstance(field.default, Settings) and not isinstance(field.default, Delay):
            inner[f"{title[:-1]}.{key}]"] = type(field.default)
        elif key != "kind" and (base is Settings or key in inspect.get_annotations(model)):
            text = " ".join((field_text(model, key) or UNEXPLAINED).split())
            kind = "*Delay.* " if isinstance(field.default, Delay) else ""
            yield f"| `{key}` | {_default(field)} | {kind}{text} |"
    for name, each in inner.items():
        yield from _section(name, each, shown)


def _default(field: FieldInfo) -> str:
    value = field.default
    if isinstance(value, Delay):
        return f"`{toml_value(value.model_dump(exclude_unset=True))}`".replace('"', "")
    if isinstance(value, tuple) and value and isinstance(value[0], Peak):
        return f"{value[0].name} to {value[-1].name}"
    if field.is_required():
        return "required"
    if type(value) in (int, float):
        return f"{value:.10g}"
    return "" if value in (None, ()) else f"`{toml_value(value)}`"
