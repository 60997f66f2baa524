"""The study file, and the runs that it stands for."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, field_validator, model_validator

from onphase._core.seeds import random_stream
from onphase._core.toml import built_in_files, load_settings
from onphase.devices import InputError, Settings, UsageError
from onphase.qa import RATE_MARGIN_PCT, Spec
from onphase.recording import find_recordings
from onphase_sim._sweep.engine import MAX_CASES

_EXAMPLES = Path(__file__).parent / "studies"

_Some = (
    Annotated[int, Field(ge=1, le=MAX_CASES)]
    | Annotated[tuple[NonNegativeInt, ...], Field(min_length=1)]
)
_Values = Annotated[list[Any], Field(min_length=1)]


class Range(Settings):
    """Numbers to draw from."""

    min: float
    max: float
    log: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min >= self.max or (self.log and self.min <= 0):
            raise ValueError("min must be below max, and above 0 on a log scale")
        return self

    def at(self, share: float) -> float:
        """The value that this share of the draws lie below."""
        if self.log:
            return float(f"{self.min * (self.max / self.min) ** share:.6g}")
        return float(f"{self.min + share * (self.max - self.min):.6g}")


class Study(Settings):
    """Every point of the grid, times the random samples, for each person and seed."""

    format_version: Literal[1] = 1
    description: str = ""
    protocol: str = "accuracy"
    rig: str | None = None
    """By default `sim`, or for recordings `replay`."""
    people: _Some | str | None = None
    """How many of the simulated population, or which; or recordings, as a folder or a pattern such
    as `rest/*.edf`. Without it, the rig's own person."""
    seeds: _Some = 1
    settings: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, _Values] = Field(default_factory=dict)
    """A key may name several settings, with commas, which then all take each value."""
    random: dict[str, Range | _Values] = Field(default_factory=dict)
    samples: int = Field(default=1, ge=1, le=MAX_CASES)
    spec: Spec = Spec()
    require: Literal["somewhere", "everywhere"] = "somewhere"
    """At how many of the settings the spec must be met, for the sweep to pass."""
    margin_deg: float | None = Field(default=None, ge=0, le=90)
    """By how much each value of a setting in the grid may be worse than its first value."""
    rate_margin_pct: float = Field(default=RATE_MARGIN_PCT, ge=0, le=100)
    """Likewise for the trigger rate."""

    @field_validator("settings", "grid", "random", mode="before")
    @classmethod
    def _dotted(cls, given: Any) -> Any:
        return dict(_flatten(given, "")) if isinstance(given, Mapping) else given

    @model_validator(mode="after")
    def _feasible(self) -> Self:
        if self.size > MAX_CASES:
            raise ValueError(f"it has {self.size} runs, over the limit of {MAX_CASES}")
        if self.samples > 1 and not self.random:
            raise ValueError("samples needs a [random] table to draw from")
        if both := self.grid.keys() & self.random.keys():
            raise ValueError(f"'{both.pop()}' is in both [grid] and [random]")
        if self.margin_deg is not None and all(len(each) < 2 for each in self.grid.values()):
            raise ValueError("margin_deg needs a [grid] with values to compare")
        if self.require == "everywhere" and not self.spec.limits():
            raise ValueError("require needs a [spec]")
        return self

    @property
    def size(self) -> int:
        """How many runs it takes, or with recordings how many for each."""
        people = 1 if isinstance(self.people, str) else self.people or 1
        repeats = [n if isinstance(n, int) else len(n) for n in (people, self.seeds)]
        return math.prod([*map(len, self.grid.values()), self.samples, *repeats])

    @property
    def rig_name(self) -> str:
        """The rig that it runs on."""
        return self.rig or ("replay" if isinstance(self.people, str) else "sim")

    def points(self, folder: Path = Path()) -> list["Point"]:
        """Its runs. Each person and seed meets every setting, so that settings compare in pairs.

        Args:
            folder: The study file's, from which recordings are found.
        """
        people: Sequence[int | Path | None]
        if isinstance(self.people, str):
            people = _recordings(self.people, folder)
            if (size := self.size * len(people)) > MAX_CASES:
                raise UsageError(f"The study has {size} runs, over the limit of {MAX_CASES}.")
        else:
            people = [None] if self.people is None else _numbers(self.people)
        return [
            Point({**dict(zip(self.grid, values, strict=True)), **drawn}, person, seed)
            for values in itertools.product(*self.grid.values())
            for drawn in self._draws()
            for person in people
            for seed in _numbers(self.seeds)
        ]

    def _draws(self) -> list[dict[str, Any]]:
        """A Latin hypercube, which covers each range evenly with few samples."""
        draws: list[dict[str, Any]] = [{} for _ in range(self.samples)]
        for key, source in self.random.items():
            random = random_stream(0, key)
            shares = (random.permutation(self.samples) + random.random(self.samples)) / self.samples
            for draw, share in zip(draws, shares, strict=True):
                if isinstance(source, Range):
                    draw[key] = source.at(share)
                else:
                    draw[key] = source[int(share * len(source))]
        return draws


@dataclass(frozen=True)
class Point:
    """One run of a study."""

    varied: dict[str, Any]
    person: int | Path | None
    """A number in the simulated population, or a recording."""
    seed: int

    def settings(self, fixed: Mapping[str, Any], is_replay: bool) -> dict[str, Any]:
        """All its dotted settings. A simulated rig plays a recording through its amplifier."""
        varied = {k.strip(): value for keys, value in self.varied.items() for k in keys.split(",")}
        person: dict[str, Any] = {}
        if isinstance(self.person, Path):
            key = "rig.amplifier.file" if is_replay else "rig.simulation.recording"
            person[key] = str(self.person.absolute())
        elif self.person is not None:
            person["rig.simulation.person.id"] = self.person
        return {**fixed, **person, **varied}


def _recordings(pattern: str, folder: Path) -> list[Path]:
    given = folder / Path(os.path.expandvars(pattern)).expanduser()
    start = Path(given.anchor)
    paths = [given] if given.exists() else sorted(start.glob(str(given.relative_to(start))))
    found = [
        file for path in paths for file in (find_recordings(path) if path.is_dir() else [path])
    ]
    if not found:
        raise InputError(
            f"people = '{pattern}' names no recording.",
            f"It is a folder or a pattern, and starts from {folder.resolve()}.",
        )
    return found


def _numbers(some: int | tuple[int, ...]) -> list[int]:
    return list(range(some) if isinstance(some, int) else some)


def _flatten(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """TOML makes tables of a dotted key without quotes. A key in quotes keeps its value whole."""
    for key, value in table.items():
        is_range = isinstance(value, Mapping) and {"min", "max"} & {k.lower() for k in value}
        if isinstance(value, Mapping) and "." not in key and not is_range:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def load_study(study: str | Path) -> tuple[Study, Path]:
    """A study from a file or an example's name, and the file."""
    path = (
        built_in_files("study", _EXAMPLES).find(study) or _EXAMPLES / f"{str(study).lower()}.toml"
    )
    return load_settings(Study, path, "the study"), path
