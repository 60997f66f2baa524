"""Extra cortical sources, with which to plant what an analysis should find.

To add a kind, write a settings class with a `kind` and a `frames` method, and list it in `Source`.
"""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from onphase._core.arrays import Floats
from onphase.devices import Settings
from onphase_sim._body.head import Head
from onphase_sim._body.montage import known_position
from onphase_sim._tape import NOISE_FREQUENCIES_HZ, Signal, shaped_noise


def _on_the_cap(name: str) -> str:
    known_position(name)
    return name


Electrode = Annotated[str, AfterValidator(_on_the_cap)]


def _band(centre_hz: float, width_hz: float) -> Floats:
    """A Gaussian spectral peak of unit power, with that full width at half its height."""
    frequencies = NOISE_FREQUENCIES_HZ[centre_hz + 2 * width_hz > NOISE_FREQUENCIES_HZ]
    density = 0.5 ** ((2 * (frequencies - centre_hz) / width_hz) ** 2)
    return np.asarray(density / (density.sum() * NOISE_FREQUENCIES_HZ[0]))


class Network(Settings):
    """A band of activity under one or more electrodes, partly shared between them."""

    kind: Literal["network"] = "network"
    sites: tuple[Electrode, ...] = Field(min_length=1)
    """The electrodes under which it lies."""
    frequency_hz: float = Field(ge=1, le=200)
    """The band's middle."""
    bandwidth_hz: float = Field(default=2.0, ge=0.25)
    """Its width at half its height."""
    amplitude_uv: float = Field(ge=0)
    """The RMS on the scalp above each site."""
    coherence: float = Field(default=1.0, ge=0, le=1)
    """The share of each site's power that is common to all: the coherency between any two."""
    lags_deg: tuple[float, ...] = ()
    """How far each site lags the common signal."""
    spread_deg: float = Field(default=8.0, ge=0, le=60)
    """The width of each patch of cortex."""

    @model_validator(mode="after")
    def _one_lag_each(self) -> Self:
        if self.lags_deg and len(self.lags_deg) != len(self.sites):
            raise ValueError(f"there are {len(self.sites)} sites but {len(self.lags_deg)} lags")
        return self

    def patterns(self, head: Head) -> Signal:
        """The planted mixing, (sites, channels)."""
        return np.array([head.patch(known_position(at), self.spread_deg) for at in self.sites])

    def frames(self, head: Head, rate: int, random: np.random.Generator) -> Iterator[Signal]:
        """Consecutive frames at the channels."""
        lags = np.radians(self.lags_deg or [0.0] * len(self.sites))
        common = np.sqrt(self.coherence) * np.exp(-1j * lags)
        mixing = np.vstack([common, np.sqrt(1 - self.coherence) * np.eye(len(lags))])
        band = _band(self.frequency_hz, self.bandwidth_hz)
        patterns = self.patterns(head)
        for waves in shaped_noise(random, band, self.amplitude_uv * mixing, rate):
            yield waves @ patterns


class Nested(Settings):
    """A fast rhythm whose amplitude follows the phase of a slow one, under one electrode."""

    kind: Literal["nested"] = "nested"
    site: Electrode
    """The electrode under which it lies."""
    slow_hz: float = Field(default=6.0, ge=1, le=40)
    """The slow rhythm's frequency."""
    slow_uv: float = Field(default=6.0, ge=0)
    """Its RMS."""
    fast_hz: float = Field(default=40.0, ge=8, le=200)
    """The fast rhythm's frequency."""
    fast_uv: float = Field(default=2.0, ge=0)
    """Its RMS."""
    depth: float = Field(default=0.8, ge=0, le=1)
    """The share by which that varies with the slow phase."""
    phase_deg: float = 180.0
    """The slow phase at which the fast rhythm is largest."""
    spread_deg: float = Field(default=8.0, ge=0, le=60)
    """The width of the patch of cortex."""

    def frames(self, head: Head, rate: int, random: np.random.Generator) -> Iterator[Signal]:
        """Consecutive frames at the channels."""
        pattern = head.patch(known_position(self.site), self.spread_deg)
        slow = shaped_noise(random, _band(self.slow_hz, 1.0), np.array([[1, -1j]]), rate)
        fast = shaped_noise(random, _band(self.fast_hz, 4.0), np.ones((1, 1)), rate)
        for quadrature, carrier in zip(slow, fast, strict=True):
            phase = np.arctan2(quadrature[:, 1], quadrature[:, 0]) - np.radians(self.phase_deg)
            nested = self.fast_uv * carrier[:, 0] * (1 + self.depth * np.cos(phase))
            yield np.outer(self.slow_uv * quadrature[:, 0] + nested, pattern).astype(np.float32)


Source = Annotated[Network | Nested, Field(discriminator="kind")]
