"""What to track, with which estimator, and how good a forecast must be to fire on."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import pydantic

from onphase._core.channels import find_channel, require_channel
from onphase._core.errors import InputError, UsageError
from onphase._core.own_code import OwnFile, class_in, names_a_file
from onphase._core.plugins import load_plugin
from onphase._core.settings import Names, Settings, parse_settings, suggest
from onphase.phase._estimator import Estimator
from onphase.phase._signal.weights import FRONTAL, HJORTHS, MEANS, hjorth, read_weights

BANDS = {
    "slow": (0.5, 1.5),
    "theta": (4.0, 8.0),
    "alpha": (6.0, 13.0),
    "mu": (8.0, 13.0),
    "beta": (14.0, 30.0),
}


class Targeting(Settings):
    """A protocol's `[targeting]` table."""

    estimator: str = "learned"
    """The name of a built-in or installed estimator, or `file.py:Class`."""
    options: dict[str, Any] = pydantic.Field(default_factory=dict)
    """The estimator's own settings."""
    channels: Names = pydantic.Field(default=FRONTAL, min_length=1)
    """The channels whose mean is the target signal."""
    weights: str | dict[str, float] | None = None
    """In place of `channels`: a named spatial filter, a file of weights, or a table of them."""
    fit_weights: bool = False
    """Fit a spatial filter in calibration, to the rhythm of the signal that is asked for."""
    reference: str = "auto"
    """A channel, or `none`. `auto` is TP10 for a mean of channels, where there is one."""
    band_hz: tuple[float, float] = BANDS["alpha"]
    """Two edges, or `slow`, `theta`, `alpha`, `mu` or `beta`."""
    max_error_deg: float | None = pydantic.Field(default=None, gt=0, le=90)
    """Never fire on a forecast whose expected error is larger, whatever that does to the rate."""
    min_rate_per_min: float | None = pydantic.Field(default=25.0, gt=0, le=60)
    """The confidence gate still passes this many single triggers, at least 1 s apart."""
    retrain: bool = True
    """Fit again between scans, on the clean EEG seen since calibration too."""
    signal_generator: bool = False
    """Whether a generator on the bench gives the signal. Only then is a pure tone accepted."""

    @pydantic.field_validator("band_hz", mode="before")
    @classmethod
    def _name_band(cls, given: Any) -> Any:
        if not isinstance(given, str):
            return given
        if given.lower() not in BANDS:
            raise ValueError(f"there is no band named '{given}'. {suggest(given, BANDS)}")
        return BANDS[given.lower()]

    @pydantic.field_validator("weights", "max_error_deg", "min_rate_per_min", mode="before")
    @classmethod
    def _spell_none(cls, given: Any) -> Any:
        # TOML has no null.
        if isinstance(given, str) and given.lower() == "none":
            return None
        return str(given) if isinstance(given, Path) else given

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.band_hz
        if low < 0.3 or high < low + min(1.0, low):
            raise ValueError(
                "band_hz must start at 0.3 Hz or above, and be at least 1 Hz wide or an octave"
            )
        if self.weights is not None and self.channels != FRONTAL:
            raise ValueError("give either channels or weights, not both")
        return self

    def weights_for(self, channels: Sequence[str]) -> dict[str, float]:
        """The spatial filter, reference included, by the amplifier's own channel names.

        Args:
            channels: The amplifier's channel names.

        Raises:
            InputError: A channel is missing or named twice, the file of weights is unfit, or the
                weights cancel.
        """
        given, is_mean = self._given_weights(channels)
        weights: dict[str, float] = {}
        for name, weight in given:
            own = channels[require_channel(name, channels)]
            if own in weights:
                raise InputError(f"The target signal names the channel '{own}' twice.")
            weights[own] = weight
        reference = None
        if self.reference.lower() not in ("auto", "none"):
            reference = channels[require_channel(self.reference, channels)]
        elif self.reference.lower() == "auto" and is_mean:
            at = find_channel("TP10", channels)
            reference = None if at is None or channels[at] in weights else channels[at]
        if reference is not None:
            weights[reference] = weights.get(reference, 0.0) - sum(weights.values())
        largest = max((abs(weight) for _, weight in given), default=0.0)
        weights = {name: value for name, value in weights.items() if abs(value) > 1e-9 * largest}
        if not weights:
            raise InputError("The target signal is zero.", "Check its channels and its reference.")
        return weights

    def _given_weights(self, channels: Sequence[str]) -> tuple[list[tuple[str, float]], bool]:
        if isinstance(self.weights, dict):
            return list(self.weights.items()), False
        if self.weights is None or self.weights.lower() in MEANS:
            names = self.channels if self.weights is None else MEANS[self.weights.lower()]
            return [(name, 1 / len(names)) for name in names], True
        if self.weights.lower() in HJORTHS:
            return list(hjorth(self.weights.lower(), channels).items()), False
        path = Path(self.weights).expanduser()
        if not path.exists():
            raise InputError(
                f"'{self.weights}' is neither a file of weights nor a named spatial filter.",
                suggest(self.weights, [*MEANS, *HJORTHS]),
            )
        return list(read_weights(path).items()), False


def load_estimator(targeting: Targeting) -> tuple[type[Estimator], Settings]:
    """The estimator's class, and its validated options."""
    file, _, name = targeting.estimator.rpartition(":")
    if names_a_file(targeting.estimator):
        own = OwnFile(file)
        kind = class_in(sys.modules.get(own.module_name) or own.run(), name, file)
    elif targeting.estimator.endswith(".py"):
        raise UsageError(f"Name the estimator's class too, as in {targeting.estimator}:Class.")
    else:
        kind = load_plugin("estimator", targeting.estimator)
    if not (isinstance(kind, type) and issubclass(kind, Estimator)):
        raise UsageError(f"'{targeting.estimator}' is not a subclass of onphase.phase.Estimator.")
    source = f"The estimator '{targeting.estimator}'"
    return kind, parse_settings(kind.Options, targeting.options, source, "targeting.options")
