"""The evoked potential near the coil, over the latest single pulses, by which the coil is set.

The decay and the twitch are fitted away by the code of `onphase analyze tep`. There is no ICA and
no band-pass, so that it can follow each pulse. A running median takes out the recharge's spike.
"""

from collections import deque
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from onphase import analysis
from onphase._core.arrays import Floats
from onphase.recording import Event
from onphase.views._recent import Recent, rounded

AFTER_S = 0.41
PULSES = 30

_BEFORE_S = 0.5
_BASELINE_S = (-0.1, -0.01)
_SHOWN_S = 0.15
_EARLY_S = (0.02, 0.055)
_LEAST_FROM_S = 0.008
_LEAD_IN_S = 0.003
_TWITCH_S = 0.015
_SPIKE_S = 0.004  # either way
_REACH_DEG = 45.0
_MOST_TRACES = 5
_MOST_SETTINGS = 8
_LEAST_CHANNELS = 4
_LEAST_PULSES = 5
_LEAST_RATE_HZ = 450.0


class Evoked:
    """Keeps the last epochs of each coil, site and intensity.

    Args:
        channels: The EEG channels, which are the columns of the samples that it is shown.
        recovery_s: How long after a pulse the amplifier's output is not true.
    """

    def __init__(self, channels: Sequence[str], recovery_s: float) -> None:
        self._channels = list(channels)
        self._from_s = max(_LEAST_FROM_S, recovery_s)
        self._epochs: dict[tuple[object, ...], deque[Floats]] = {}

    @staticmethod
    def cut(event: Event, recent: Recent) -> Floats:
        """A pulse's epoch, shaped (channels, samples)."""
        row = round(((event.onset or 0.0) - recent.time_of(0)) * recent.rate_hz)
        before, after = (round(each * recent.rate_hz) for each in (_BEFORE_S, AFTER_S))
        return recent.rows(row - before, row + after).T

    def add(
        self, event: Event, epoch: Floats, rate_hz: float, bad: Collection[str]
    ) -> dict[str, Any]:
        """Count an epoch in, and describe the mean of those like it, without the bad channels."""
        times_s = (np.arange(epoch.shape[1]) - round(_BEFORE_S * rate_hz)) / rate_hz
        setting = (event.trial_type, event.site, event.coil, event.intensity_pct)
        epochs = self._epochs.pop(setting, deque(maxlen=PULSES))
        self._epochs = dict(list(self._epochs.items())[1 - _MOST_SETTINGS :]) | {setting: epochs}
        if not np.isnan(epoch).all(axis=0).any():  # a gap spoils the epoch, and no channel
            baseline = (times_s >= _BASELINE_S[0]) & (times_s <= _BASELINE_S[1])
            epochs.append(epoch - epoch[:, baseline].mean(axis=1, keepdims=True))
        data = np.array(epochs, np.float32).reshape(-1, *epoch.shape)
        is_whole = np.asarray(np.isfinite(data).all(axis=(0, 2)))
        good = [at for at, name in enumerate(self._channels) if is_whole[at] and name not in bad]
        names = [self._channels[at] for at in good]
        near = _nearest(names, event.site or "")
        if rate_hz < _LEAST_RATE_HZ or self._from_s + _LEAD_IN_S > _EARLY_S[1] - 0.02:
            return {"words": "The amplifier is too slow for an early response."}
        if len(good) < _LEAST_CHANNELS or not near or not len(data):
            return {
                "words": f"It needs {_LEAST_CHANNELS} good channels, and one near {event.site}."
            }
        raw, cleaned = self._means(data[:, good], times_s)
        start_s = self._from_s + _LEAD_IN_S
        early = (times_s >= max(start_s, _EARLY_S[0])) & (times_s <= _EARLY_S[1])
        muscle_uv = self._twitch_uv(raw - cleaned, times_s)
        cleaned = ndimage.median_filter(cleaned, (1, 2 * round(_SPIKE_S * rate_hz) + 1))
        early_uv = float(np.ptp(cleaned[near[0], early]))
        shown = (times_s >= start_s) & (times_s <= _SHOWN_S)
        kind = "sham " if event.trial_type == "sham" else ""
        words = f"Too few {kind}pulses at {event.intensity_pct:g} % for an early response"
        if len(data) >= _LEAST_PULSES:
            words = (
                f"Early response {early_uv:.1f} µV at {names[near[0]]}, muscle {muscle_uv:.0f} µV, "
                f"over {len(data)} {kind}pulses at {event.intensity_pct:g} %"
            )
        return {
            "ms": rounded(1e3 * times_s[shown]),
            "channels": [names[at] for at in near],
            "traces": [rounded(cleaned[at, shown]) for at in near],
            "early_ms": [1e3 * times_s[early][0], 1e3 * times_s[early][-1]],
            "early_uv": early_uv,
            "muscle_uv": muscle_uv,
            "count": len(data),
            "words": words,
        }

    def _means(self, data: Any, times_s: Floats) -> tuple[Floats, Floats]:
        """The mean against the average reference, as it came and without the artifact."""
        data = data - data.mean(axis=1, keepdims=True)
        fit = analysis.fit_decay(data, [np.ones(len(data), bool)], times_s, self._from_s)
        raw = data.mean(axis=0, keepdims=True)
        cleaned = raw.copy()
        fit.remove(cleaned, np.ones(len(fit.excess), bool))  # It is linear, so the mean will do.
        return raw[0].astype(float), cleaned[0].astype(float)

    def _twitch_uv(self, artifact: Floats, times_s: Floats) -> float:
        """The largest swing, in any channel, of the early artifact that is not a smooth decay."""
        early = (times_s > self._from_s) & (times_s <= self._from_s + _TWITCH_S)
        decays = np.exp(-(times_s[early, None] - self._from_s) / np.array([0.005, 0.015, 0.1]))
        swings = artifact[:, early] - artifact[:, early] @ (decays @ np.linalg.pinv(decays))
        return float(np.ptp(swings, axis=1).max())


def _nearest(channels: Sequence[str], site: str) -> list[int]:
    """The electrodes around a site, the nearest first."""
    places = analysis.positions([site, *channels])
    closeness = np.nan_to_num(places[1:] @ places[0], nan=-1.0)
    order = np.argsort(-closeness)[:_MOST_TRACES].tolist()
    return [at for at in order if closeness[at] > np.cos(np.radians(_REACH_DEG))]
