"""Every option of a run, declared once. The command line, the console and Python fill it in."""

import datetime
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

from onphase.devices import Rig
from onphase.experiment import Measure, Policy, Rule

ProtocolGiven = str | Path | Mapping[str, Any]


@dataclass(frozen=True)
class RunRequest:
    """What is asked of a run. `prepare`, `start` and `run` take its fields as keywords."""

    protocol: ProtocolGiven | None = None
    """A built-in name, a TOML file, a table or an earlier run. Any code that it names is run. By
    default `demo` or, in a study, whatever comes next for the person."""
    _: KW_ONLY
    rig: str | Path | Mapping[str, Any] | Rig | None = None
    """A built-in name, a TOML file, a table or a built `Rig`. By default `sim`, or the study's."""
    replay: str | Path | None = None
    """An EEG file or a run to use as the amplifier, in place of a rig."""
    settings: Mapping[str, Any] | None = None
    """Dotted keys of the protocol or, after `rig.`, of the rig."""
    person: str | None = None
    """A code for the person, which is kept with the run."""
    somebody_else: bool = False
    """Says that today's earlier runs under that code, outside a study, were another person's."""
    motor_threshold: float | str | Path | None = None
    """In percent of the output, or the folder of a run of `threshold` with this person and coil."""
    study: str | Path | None = None
    """The folder of a study in which `person` is enrolled. It gives the protocol, the rig, the
    run's folder, the person's values and arm, and their dose so far."""
    date: str | datetime.date | None = None
    """What a study that is a rehearsal takes for the date, such as `2030-01-31`."""
    allocation: str | Path | None = None
    """A table from which `person` gets their arm, to run blinded."""
    rule: Rule | type[Rule] | None = None
    """For every block that names none: a `Rule`, or its class."""
    policy: Policy | type[Policy] | None = None
    """Likewise a `Policy`."""
    measure: Measure | type[Measure] | None = None
    """Likewise a `Measure`."""
    arm: bool = False
    """Whether a rig that reaches a person may fire. If not, every trigger is dry."""
    confirmed: bool = False
    """The operator's consent, given in advance. It answers for no action by hand."""
    plan_digest: str | None = None
    """The digest of the plan that was shown. If the plan is now another, the run is refused."""
    out: str | Path | None = None
    """The run's folder, which must be empty. By default a new one in `runs`."""
    seed: int | None = None
    """Fixes all that is random. By default 0 in simulation, and a new one on hardware."""
    realtime: bool = False
    """Whether a simulation runs on the wall clock."""
    report: bool = True
    """Whether to write `report.html`."""
    trace: str | Path | None = None
    """A new file for every byte to and from the devices."""
    trace_samples: bool = False
    """Whether the trace also holds the EEG."""
