"""The safety limits file."""

import bisect
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from onphase._core.errors import UsageError
from onphase._core.settings import Settings, Table, merge_tables, parse_settings, suggest
from onphase._core.toml import built_in_files

LIMITS = built_in_files("set of limits", Path(__file__).parent / "limits")
_OWN_BOUNDS = {"frequencies_hz", "intensities_pct_mt", "max_train_s", "min_pause_s", "theta_burst"}
_FURTHER = {"single_pulses", "pairs", "short_bursts"}

TOLERANCE = 1e-6
"""Rounding error that must not push 10 Hz or 120 % over into the table's next entry."""


class ThetaBurstLimits(Settings):
    """The rule for bursts that are faster than the table goes."""

    max_burst_pulses: PositiveInt
    max_burst_hz: PositiveFloat
    max_frequency_hz: PositiveFloat
    max_intensity_pct_mt: PositiveFloat
    max_train_s: PositiveFloat
    max_continuous_s: PositiveFloat
    """A train longer than `max_train_s` may last this long, if it is the run's only one."""
    min_pause_s: PositiveFloat
    max_pulses: PositiveInt


class SinglePulseLimits(Settings):
    """The rule for single pulses beyond the table, with the pause between trains on both sides."""

    max_intensity_pct_mt: PositiveFloat


class PairLimits(Settings):
    """The rule for two pulses that the stimulator makes from one edge."""

    max_intensity_pct_mt: PositiveFloat
    max_interval_s: float = Field(gt=0, le=1)
    min_pause_s: PositiveFloat


class ShortBurstLimits(Settings):
    """The rule for a lone burst, such as a triplet, that is faster than the table goes."""

    max_burst_pulses: PositiveInt
    max_burst_hz: PositiveFloat
    max_intensity_pct_mt: PositiveFloat
    min_pause_s: PositiveFloat
    max_pulses: PositiveInt


class Limits(Settings):
    """What no run may exceed."""

    format_version: Literal[1] = 1
    """The version of the file's format."""
    name: str = "limits"
    """What refusals and the run's summary call them. By default, the file's name."""
    between_entries: Literal["round-up", "interpolate"]
    """How a frequency or an intensity between two of the table's entries is read."""
    frequencies_hz: tuple[PositiveFloat, ...] = Field(min_length=1)
    """The table's rows, rising."""
    intensities_pct_mt: tuple[PositiveFloat, ...] = Field(min_length=1)
    """The table's columns, in percent of the motor threshold, rising."""
    max_train_s: tuple[tuple[PositiveFloat, ...], ...]
    """The longest train in seconds, with a row for each frequency and a column for each intensity.
    """
    min_pause_s: PositiveFloat
    """The shortest pause between trains, in seconds."""
    max_pulses: PositiveInt
    """The most pulses in a run, sham ones included."""
    max_data_age_s: PositiveFloat
    """No train begins when the newest sample is older than this."""
    max_silence_s: PositiveFloat
    """While armed, a stream that is silent for this long stops the run."""
    theta_burst: ThetaBurstLimits
    """The limits on trains that are faster than the table goes."""
    single_pulses: SinglePulseLimits | None = None
    """The limit on lone pulses. Without it, no pulse is stronger than the table goes."""
    pairs: PairLimits | None = None
    """The limits on pairs. Without them, pairs are refused."""
    short_bursts: ShortBurstLimits | None = None
    """The limits on lone bursts. Without them, a lone burst is judged as theta burst."""

    @model_validator(mode="after")
    def _table_is_regular(self) -> Self:
        for axis in (self.frequencies_hz, self.intensities_pct_mt):
            if any(a >= b for a, b in itertools.pairwise(axis)):
                raise ValueError("frequencies_hz and intensities_pct_mt must rise")
        shape = [len(self.intensities_pct_mt)] * len(self.frequencies_hz)
        if [len(row) for row in self.max_train_s] != shape:
            raise ValueError("max_train_s needs a row per frequency and a column per intensity")
        return self

    def longest_train_s(self, frequency_hz: float, intensity_pct_mt: float) -> float:
        """The longest train in seconds. Below the table its lowest entry holds, and above it 0.

        Args:
            frequency_hz: The train's rate.
            intensity_pct_mt: Its intensity, in percent of the motor threshold.
        """
        return sum(
            self.max_train_s[row][column] * row_share * column_share
            for row, row_share in self._entries(self.frequencies_hz, frequency_hz)
            for column, column_share in self._entries(self.intensities_pct_mt, intensity_pct_mt)
        )

    @property
    def longest_pause_s(self) -> float:
        """The pause that is enough between any two kinds of train."""
        rules = (self, self.theta_burst, self.pairs, self.short_bursts)
        return max(rule.min_pause_s for rule in rules if rule)

    def is_theta_burst(self, offsets_s: Sequence[float]) -> bool:
        """Whether a train with pulses at these `offsets_s` is faster than the table goes."""
        fastest_hz = self.frequencies_hz[-1] + TOLERANCE
        return any(1 / (b - a) > fastest_hz for a, b in itertools.pairwise(offsets_s))

    def describe_lookup(self, frequency_hz: float, intensity_pct_mt: float) -> str:
        """A sentence on how values that the table lacks were looked up in it, or nothing.

        Args:
            frequency_hz: The train's rate.
            intensity_pct_mt: Its intensity, in percent of the motor threshold.
        """
        steps = []
        for axis, value, unit in (
            (self.frequencies_hz, frequency_hz, "Hz"),
            (self.intensities_pct_mt, intensity_pct_mt, "% MT"),
        ):
            if all(abs(value - entry) > TOLERANCE for entry in axis):
                entries = [f"{axis[at]:g}" for at, _ in self._entries(axis, value)]
                how = "interpolated between" if len(entries) == 2 else "rounded up to"
                steps.append(f"{value:.4g} {unit} was {how} {' and '.join(entries)} {unit}")
        return f"In the table, {' and '.join(steps)}. " if steps else ""

    def _entries(self, axis: tuple[float, ...], value: float) -> list[tuple[int, float]]:
        above = bisect.bisect_left(axis, value - TOLERANCE)
        if above == len(axis):
            return []
        if above == 0 or self.between_entries == "round-up":
            return [(above, 1.0)]
        share = (value - axis[above - 1]) / (axis[above] - axis[above - 1])
        return [(above - 1, 1 - share), (above, share)]


def load_limits(limits: str | Path = "cautious", folder: Path = Path()) -> Limits:
    """Read a set of limits.

    Args:
        limits: `cautious`, `interpolated` or a TOML file, which may name one of those as its
            `base`.
        folder: Where a relative path starts.

    Raises:
        UsageError: The name, a key or a value is wrong.
        InputError: The file cannot be read.
    """
    *bases, own = LIMITS.layers(limits, folder)
    if any(base.file for base in bases):
        raise UsageError(f"{own.file}: the base must be a built-in set.", suggest("", LIMITS.names))
    table: Table = {}
    for layer in (*bases, own):
        # A lab that sets its own bounds must not inherit rules that would lead around them.
        given = {key.lower() for key in layer.table}
        if given & _OWN_BOUNDS:
            table = {key: each for key, each in table.items() if key not in _FURTHER - given}
        table = merge_tables(table, layer.table)
    return parse_settings(Limits, table, own.file or f"the limits '{limits}'")
