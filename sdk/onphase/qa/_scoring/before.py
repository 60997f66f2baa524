"""The phase that a real pulse met, from the EEG before it.

A pulse ruins the EEG after it, so its reference phase cannot be computed. Its distribution can:

1. A linear filter from the past to the reference is fitted to the clean EEG between the pulses.
2. Its misses are kept, from stretches that it was not fitted to.
3. At each pulse, the misses of forecasts that were about as confident are added to the forecast.
   The angles of those sums are equally likely values of the true phase.

The forecast alone would leave out its own uncertainty, and so overrate every system.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.phase import (
    Targeting,
    TrainingData,
    load_estimator,
    phase_at,
    reference_analytic,
    reference_reach_s,
)
from onphase.qa._scoring.session import Session, Span
from onphase.qa._scoring.signal import read_slowly

PAST_S = 0.5
"""The clean EEG that a forecast needs. It takes twice as much where there is that."""
MAX_HORIZON_S = 0.1

_VALUES = 64
_RATE_HZ = 250.0
_PIECE_S = 30.0
_MOST_READ_S = 400.0
_LEAST_USABLE_S = 10.0
_MAX_MISSES = 4000
_NEIGHBOURS = 0.2
# Multiples of a signal's median swing in half a second.
_MAX_SWING = 4.5
_MIN_SWING = 0.02


@dataclass(frozen=True)
class _Misses:
    """Forecasts on EEG that the filter was not fitted to, in order of their confidence."""

    confidence: Floats
    misses: NDArray[np.complex128]
    """The reference less the forecast, turned so that the forecast's angle is 0."""

    def spread(self, analytic: complex, confidence: float) -> Floats:
        """Equally likely angles of the reference from a forecast."""
        count = round(_NEIGHBOURS * len(self.misses))
        rank = int(np.searchsorted(self.confidence, confidence))
        first = min(max(0, rank - count // 2), len(self.misses) - count)
        angles = np.angle(abs(analytic) + self.misses[first : first + count])
        return np.asarray(np.quantile(angles, (np.arange(_VALUES) + 0.5) / _VALUES))


class Forecaster:
    """Is fitted to a recording's clean stretches, and then gives the phase at the end of any.

    Args:
        session: The recording and the target.
        clean: The stretches without a gap or an artifact.
        horizon_s: The usual time from the end of a stretch to its pulse.

    Raises:
        InputError: Too little of the EEG is clean, or the band is too slow.
    """

    def __init__(self, session: Session, clean: Sequence[Span], horizon_s: float) -> None:
        if reference_reach_s(session.band_hz) > PAST_S:
            raise InputError("A slow wave's phase cannot be estimated from the EEG before a pulse.")
        recording = self._recording = session.recording
        sources = [recording.channels.index(name) for name in session.weights]
        self._columns = sorted({*recording.eeg_indices, *sources})
        names = [recording.channels[at] for at in self._columns]
        self._weights = np.array([session.weights.get(name, 0.0) for name in names])
        self._sources = np.flatnonzero(self._weights)
        self._rate_hz = max(_RATE_HZ, 8 * session.band_hz[1])
        self._factor = max(1, int(recording.sfreq // self._rate_hz))
        self._sfreq = recording.sfreq / self._factor
        self._past = round(PAST_S * self._sfreq)
        # A merged sample lies in the middle of those that it was made from.
        horizon_s += (self._factor + 1) / 2 / recording.sfreq

        data = self._training_data(session.band_hz, _pieces(clean), horizon_s)
        kind, options = load_estimator(Targeting(estimator="learned"))
        self._filter = kind(data, options)
        self._alone = self._misses(data, horizon_s, with_channels=False)
        self._joint = None
        if self._filter.channel_window:
            self._joint = self._misses(data, horizon_s, with_channels=True)

    def phase(self, stretch: Span, pulse_s: float) -> tuple[float, Floats] | None:
        """The likeliest phase at a pulse, and equally likely angles of the true one from that.

        It is None if the stretch before the pulse is too short, is flat or has no numbers.
        """
        eeg, last_s = self._read((max(stretch[0], stretch[1] - 2 * PAST_S - 0.01), stretch[1]))
        target = eeg[:, self._sources] @ self._weights[self._sources]
        swing = np.ptp(target[-self._past :]) if len(eeg) >= 2 * self._past else 0.0
        if not (swing > _MIN_SWING * self._swing and np.isfinite(target).all()):
            return None
        channels = eeg[-self._past :, self._sound]
        is_sound = (np.ptp(channels, axis=0) <= _MAX_SWING * self._swings).all()
        misses = self._joint if self._joint and is_sound else self._alone
        (forecast,) = self._filter.forecast(
            target[-self._filter.window :],
            channels[-self._filter.channel_window :] if misses is self._joint else None,
            [pulse_s - last_s],
        )
        spread = misses.spread(forecast.analytic, forecast.confidence)
        return float(np.angle(forecast.analytic)), spread

    def _read(self, span: Span) -> tuple[Floats, float]:
        """A stretch, with its first sample held for half a second before, and its last onset."""
        sfreq = self._recording.sfreq
        stop = math.ceil(span[1] * sfreq - 1e-6)
        count = (stop - math.ceil(span[0] * sfreq)) // self._factor
        eeg, start_s, _ = read_slowly(
            self._recording,
            self._columns,
            (stop - count * self._factor) / sfreq,
            stop / sfreq,
            self._rate_hz,
        )
        held = np.repeat(eeg[:1], self._past + 1, axis=0)
        return np.concatenate([held, eeg]), start_s + (len(eeg) - 1) / self._sfreq

    def _training_data(
        self, band_hz: tuple[float, float], pieces: Sequence[Span], horizon_s: float
    ) -> TrainingData:
        past = self._past
        ahead = past + math.ceil(horizon_s * self._sfreq)
        parts = [self._read(piece)[0].astype(np.float32) for piece in pieces]
        places = [(np.arange(len(part)), len(part) - ahead) for part in parts]
        inside = [(at > 2 * past) & (at < end) for at, end in places]
        self._require_enough(sum(int(each.sum()) for each in inside))
        usable = np.concatenate(inside)
        targets = [part[:, self._sources] @ self._weights[self._sources] for part in parts]
        reference = [reference_analytic(np.nan_to_num(t), self._sfreq, band_hz) for t in targets]
        target = np.concatenate(targets)
        eeg = np.concatenate(parts)
        del parts

        swing = _swings(target, past)
        self._swing = float(np.median(swing[usable]))
        is_odd = ~((swing <= _MAX_SWING * self._swing) & (swing > _MIN_SWING * self._swing))
        # The reference looks as far ahead as the window looks back.
        usable &= ~(is_odd | np.roll(is_odd, -ahead) | np.roll(np.isinf(swing), past))
        self._require_enough(int(usable.sum()))
        swings = np.column_stack([_swings(channel, past) for channel in eeg.T])
        usual = np.median(swings[usable], axis=0)
        is_calm = swings <= _MAX_SWING * usual
        self._sound = np.flatnonzero(
            (usual > 0) & (usual < 10 * np.median(usual)) & (is_calm[usable].mean(axis=0) > 0.7)
        )
        channels_usable = usable & is_calm[:, self._sound].all(axis=1)
        if channels_usable.sum() < max(usable.sum() / 3, _LEAST_USABLE_S * self._sfreq):
            self._sound = self._sound[:0]
            channels_usable = usable
        self._swings = usual[self._sound]
        return TrainingData(
            target=np.nan_to_num(target),
            channels=np.nan_to_num(eeg[:, self._sound]),
            reference=np.concatenate(reference),
            usable=usable,
            channels_usable=channels_usable,
            sfreq=self._sfreq,
            band_hz=band_hz,
            peak_hz=sum(band_hz) / 2,
        )

    def _require_enough(self, samples: int) -> None:
        if samples < _LEAST_USABLE_S * self._sfreq:
            raise InputError(
                f"Real pulses are scored by a filter that is learnt from {_LEAST_USABLE_S:g} s of "
                f"clean EEG or more, and the recording has {samples / self._sfreq:.0f} s.",
                "Record a minute of rest in the same file.",
            )

    def _misses(self, data: TrainingData, horizon_s: float, *, with_channels: bool) -> _Misses:
        spacing_s = max(0.02, data.usable.sum() / data.sfreq / _MAX_MISSES)
        instants = data.instants(spacing_s, with_channels=with_channels)
        window, channel_window = self._filter.window, self._filter.channel_window
        forecasts = [
            self._filter.held_out(stop - 1).forecast(
                data.target[stop - window : stop],
                data.channels[stop - channel_window : stop].astype(float)
                if with_channels
                else None,
                [horizon_s],
            )[0]
            for stop in (instants + 1).tolist()
        ]
        analytic = np.array([each.analytic for each in forecasts])
        confidence = np.array([each.confidence for each in forecasts])
        phases = phase_at(data.reference, data.sfreq, instants / data.sfreq + horizon_s)
        sizes = np.abs(data.reference[instants + round(horizon_s * data.sfreq)])
        misses = sizes * np.exp(1j * (phases - np.angle(analytic))) - np.abs(analytic)
        order = np.argsort(confidence)
        return _Misses(confidence[order], misses[order])


def _pieces(clean: Sequence[Span]) -> list[Span]:
    """Stretches to learn from, spread evenly over the recording if it is long."""
    pieces: list[Span] = []
    for from_s, to_s in clean:
        if to_s - from_s > 2 * PAST_S + 0.05:
            edges = np.linspace(from_s, to_s, math.ceil((to_s - from_s) / _PIECE_S) + 1).tolist()
            pieces += itertools.pairwise(edges)
    total_s = sum(to_s - from_s for from_s, to_s in pieces)
    return pieces[:: max(1, math.ceil(total_s / _MOST_READ_S))]


def _swings(signal: NDArray[np.floating], size: int) -> NDArray[np.float32]:
    """The range of the last `size` samples at each. It is infinite where one is no number."""
    origin = (size - 1) // 2
    highest = ndimage.maximum_filter1d(np.nan_to_num(signal, nan=np.inf), size, origin=origin)
    lowest = ndimage.minimum_filter1d(np.nan_to_num(signal), size, origin=origin)
    return np.asarray(highest - lowest, np.float32)
