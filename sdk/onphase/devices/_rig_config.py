"""The rig file: which drivers, with which settings and which measured latencies."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PrivateAttr

from onphase._core.errors import UsageError
from onphase._core.plugins import load_plugin, plugin_names
from onphase._core.settings import (
    Settings,
    Table,
    anchor_paths,
    find_key,
    merge_tables,
    parse_settings,
    set_dotted,
    suggest,
)
from onphase._core.toml import FileKind

ROLES = ("amplifier", "stimulator", "trigger")
OPTIONAL_ROLES = ("navigator", "emg")
PATH_KEYS = ("limits", "truth", "amplifier.file", "emg.file", "simulation.recording")


class Latency(Settings):
    """Fixed delays that the controller compensates. `onphase check` measures them."""

    amplifier_s: float = Field(default=0.0, ge=0, le=1)
    """From a moment at the scalp to the earliest arrival of the sample that shows it."""
    trigger_s: float = Field(default=0.0, ge=0, le=1)
    """From the time asked of the trigger to the edge on its wire."""
    stimulator_s: float = Field(default=0.0, ge=0, le=1)
    """From the edge to the pulse."""
    marker_s: float = Field(default=0.0, ge=-1, le=1)
    """From a loopback marker's place in the stream to where the EEG shows the same moment."""
    compute_s: float = Field(default=0.001, ge=0, le=0.1)
    """The time from looking at a block to asking for a train, until the run has measured it."""
    recovery_s: float = Field(default=0.0, ge=0, le=10)
    """How long after a pulse the amplifier's output is of no use."""
    emg_s: float = Field(default=0.0, ge=0, le=1)
    """As `amplifier_s`, for the second amplifier. `onphase check` does not measure this one."""


class Loopback(Settings):
    """The amplifier's marker labels for lines that are wired back into it."""

    pulse: str | None = None
    """The stimulator's trigger output."""
    dry: str | None = None
    """The trigger's marker line."""
    emg: str | None = None
    """The stimulator's trigger output, as the second amplifier labels it."""
    max_drift_s: float = Field(default=0.015, gt=0)
    """A run stops when markers keep landing further than this from their scheduled times."""


class Channel(Settings):
    """What a rig file says of a channel of either amplifier, over what the stream says."""

    kind: Literal["emg", "eog", "ecg", "misc"] | None = None
    range_uv: float | None = Field(default=None, gt=0)
    """The magnitude at which it clips."""


class RigConfig(Settings):
    """A resolved rig file. Each role's table has a `driver`, and that driver's own settings."""

    format_version: Literal[1] = 1
    """The version of the file's format."""
    name: str = "rig"
    """What the run's summary calls it. By default, the file's name."""
    description: str = ""
    """A line for `onphase list`."""
    amplifier: dict[str, Any]
    """The amplifier's driver and settings."""
    stimulator: dict[str, Any]
    """The stimulator's driver and settings."""
    trigger: dict[str, Any]
    """The trigger's driver and settings."""
    navigator: dict[str, Any] | None = None
    """If there is one, no pulse comes unless it has the coil on its target."""
    emg: dict[str, Any] | None = None
    """A second amplifier, for muscles. It takes any amplifier's driver, and has its own rate."""
    channels: dict[str, Channel] = Field(default_factory=dict)
    """By name, the channels that are not EEG or have a range of their own."""
    latency: Latency = Latency()
    """The fixed delays that a run compensates."""
    measured: dict[str, float] = Field(default_factory=dict)
    """The latencies that `onphase check` measured, and the polarity. `verify` trusts just these."""
    loopback: Loopback = Loopback()
    """The labels with which pulses and dry triggers come back as markers."""
    limits: str = "cautious"
    """The safety limits: a built-in set, or a file."""
    always_dry: bool = False
    """For a rig whose pulses could do nothing, such as a replay."""
    publish_markers: str | None = None
    """An outlet, such as `lsl`, on which a run also publishes its markers."""
    task_markers: str | None = None
    """The name of an LSL marker stream whose markers are recorded, and shown to rules."""
    truth: str | None = None
    """A virtual lab's truth file, from which a run copies the rows of its own pulses."""
    simulation: dict[str, Any] = Field(default_factory=dict)
    """The simulated person, room and faults, for simulated devices."""

    _file: Path | None = PrivateAttr(default=None)
    _warnings: list[str] = PrivateAttr(default_factory=list)

    @property
    def folder(self) -> Path:
        """Where the relative paths in this rig start."""
        return self._file.parent if self._file else Path()

    @property
    def roles(self) -> tuple[str, ...]:
        """The names of the tables that hold its devices."""
        return (*ROLES, *(role for role in OPTIONAL_ROLES if getattr(self, role) is not None))

    def driver(self, role: str) -> tuple[Any, Settings]:
        """Give a device's driver class and its validated settings.

        Args:
            role: `amplifier`, `stimulator`, `trigger` or `navigator`.

        Raises:
            UsageError: The driver is unknown, or its settings are wrong.
        """
        source = self._file or f"rig '{self.name}'"
        table = dict(getattr(self, role))
        name = table.pop(find_key(table, "driver"), None)
        if not isinstance(name, str):
            known = plugin_names(driver_kind(role))
            raise UsageError(f"{source}: [{role}] names no driver.", suggest("", known))
        driver = load_plugin(driver_kind(role), name)
        return driver, parse_settings(driver.settings_model, table, source, role)


def driver_kind(role: str) -> str:
    """The kind of plug-in that fills a role."""
    return "amplifier" if role == "emg" else role


def load_rig(
    rig: str | Path | Mapping[str, Any] = "sim", settings: Mapping[str, Any] | None = None
) -> RigConfig:
    """Read a rig, with all that it inherits from its `base`.

    Args:
        rig: A built-in name, a TOML file or a table.
        settings: Dotted keys that override the rig's, such as `amplifier.sfreq`.

    Raises:
        UsageError: A name, a key or a value is wrong.
        InputError: The file cannot be read.
    """
    rigs = FileKind("rig", plugin_names("rig"), functools.partial(load_plugin, "rig"))
    *bases, own = rigs.layers(rig)
    for base in bases:  # Its paths start in its own folder, not in that of the file built on it.
        anchor_paths(base.table, PATH_KEYS, base.folder)
    table = functools.reduce(_extend, (layer.table for layer in (*bases, own)))
    for dotted, value in (settings or {}).items():
        role, _, key = dotted.lower().partition(".")
        if role in (*ROLES, *OPTIONAL_ROLES) and key == "driver":
            table = _extend(table, {role: {"driver": value}})
    for dotted, value in (settings or {}).items():
        set_dotted(table, dotted, value)
    name = table.get("name", "rig")
    config = parse_settings(RigConfig, table, own.file or f"rig '{name}'")
    config._file = own.file
    config._warnings = rigs.hidden_files(rig) + [w for each in (own, *bases) for w in each.warnings]
    return config


def warnings_about_rig(config: RigConfig) -> list[str]:
    """Sentences on each built-in name in the rig that hides a file of the user's."""
    return config._warnings


def _extend(base: Table, changes: Table) -> Table:
    """Lay changes over a rig. What belonged to a driver that is replaced goes with it."""
    base = merge_tables({}, base)
    for role in (*ROLES, *OPTIONAL_ROLES):
        old, new = (_driver_name(each.get(find_key(each, role))) for each in (base, changes))
        if new and new != old:
            base.pop(find_key(base, role), None)
            base.get(find_key(base, "latency"), {}).pop(f"{role}_s", None)
            if role == "stimulator":  # limits chosen for one stimulator are not another's
                base.pop(find_key(base, "limits"), None)
    return merge_tables(base, changes)


def _driver_name(table: object) -> str:
    if not isinstance(table, Mapping):
        return ""
    return str(table.get(find_key(table, "driver"), "")).lower()
