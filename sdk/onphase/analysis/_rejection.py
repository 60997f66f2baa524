"""Finding bad channels and bad epochs, which the papers' authors did by eye."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import fft, signal, stats

from onphase._core.arrays import Floats
from onphase.analysis._extra import optional
from onphase.devices import Samples

_FLAT_UV = 0.1
_TIMES_USUAL_CHANNEL = 10.0
_MOST_EPOCHS = 200
_Z = 3.0
_LEAST_LOG_SPREAD = 0.25
_MUSCLE_FROM_HZ = 30.0
_MUSCLE_TO_HZ = 45.0
_TIMES_USUAL_MUSCLE = 2.5
_TIMES_USUAL_IF_ALONE = 2.0
_ALONE = 0.5
_ALIKE = 0.7


@dataclass(frozen=True)
class ChannelRule:
    """What makes a channel bad, besides being flat or ten times as large as the usual one."""

    outliers: Literal["none", "alone", "robust", "z", "faster"] = "none"
    """How a channel is compared with the others.

    `alone` is twice their size and unlike any of them. The rest have a limit of z = 3:
    `robust` scores the logarithm of its size by the median and the MAD. `z` is the ordinary
    score within each epoch. `faster` is that method's variance, correlation and Hurst exponent.
    """
    spared: tuple[int, ...] = ()
    """The channels that are bad only if they are flat."""


def bad_channels(epochs: Samples, rule: ChannelRule | None = None) -> dict[int, str]:
    """Why each bad channel of (epochs, channels, samples) is bad, by what most epochs show."""
    rule = rule or ChannelRule()
    if not epochs.size or epochs.shape[-1] < 2:
        return {}
    spreads = epochs[:: max(1, len(epochs) // _MOST_EPOCHS)].std(axis=2)
    sizes = np.median(spreads, axis=0)
    is_flat = sizes < _FLAT_UV
    usual = np.median(sizes[~is_flat]) if not is_flat.all() else 1
    found = {int(at): "noisy" for at in np.flatnonzero(sizes > _TIMES_USUAL_CHANNEL * usual)}
    # A flat channel has no correlation, and a very noisy one would hide the others' faults.
    others = [at for at in range(len(sizes)) if not is_flat[at] and at not in found]
    if rule.outliers == "alone" and len(others) >= 4:
        is_large = sizes[others] > _TIMES_USUAL_IF_ALONE * usual
        found |= {
            others[at]: "noisy" for at in np.flatnonzero(is_large & _alone(epochs[:, others]))
        }
    elif rule.outliers == "faster" and len(others) >= 4:
        found |= {
            others[at]: why for at, why in faster_outliers(epochs[:, others], "channels").items()
        }
    elif rule.outliers in ("robust", "z") and others:
        scores = _scores(spreads, rule.outliers)
        found |= {at: f"variable: z = {scores[at]:.1f}" for at in others if scores[at] > _Z}
    found = {at: why for at, why in found.items() if at not in rule.spared}
    return dict(sorted((found | {int(at): "flat" for at in np.flatnonzero(is_flat)}).items()))


def _alone(epochs: Samples) -> NDArray[np.bool_]:
    """The channels that correlate with no other, where the head makes most of them alike."""
    some = epochs[:: max(1, len(epochs) // _MOST_EPOCHS)]
    units = some - some.mean(axis=2, keepdims=True)
    units /= np.maximum(np.linalg.norm(units, axis=2, keepdims=True), 1e-12)
    likeness = np.abs(np.median(units @ units.swapaxes(1, 2), axis=0))
    np.fill_diagonal(likeness, 0)
    best = likeness.max(axis=1)
    return np.asarray((best < _ALONE) & (np.median(best) > _ALIKE))


def _scores(spreads: Floats, outliers: str) -> Floats:
    if outliers == "z":
        centred = spreads.T - spreads.mean(axis=1)
        return np.asarray(np.median(centred / (spreads.std(axis=1) + 1e-12), axis=1))
    # A mean and an SD are swayed by bad channels, so that several hide each other.
    logs = np.log(np.median(spreads, axis=0) + 1e-6)
    scale = max(stats.median_abs_deviation(logs, scale="normal"), _LEAST_LOG_SPREAD)
    return np.asarray((logs - np.median(logs)) / scale)


def faster_outliers(epochs: Samples, what: Literal["channels", "epochs"]) -> dict[int, str]:
    """The channels or the epochs that FASTER finds bad, each with the measures that say so."""
    import mne

    faster = optional("mne_faster")
    info = mne.create_info(epochs.shape[1], 250.0, "eeg", verbose="error")
    data = mne.EpochsArray(epochs, info, verbose="error")
    found: dict[str, Any]
    if what == "channels":
        metrics = ["variance", "correlation", "hurst"]
        found = faster.find_bad_channels(data, thres=_Z, use_metrics=metrics, return_by_metric=True)
    else:
        found = faster.find_bad_epochs(data, thres=_Z, return_by_metric=True)
    outliers = {measure: {*map(int, items)} for measure, items in found.items()}
    return {
        at: "FASTER: " + ", ".join(name for name in outliers if at in outliers[name])
        for at in sorted(set().union(*outliers.values()))
    }


def rejection_reasons(epochs: Samples, sfreq: float, limit_uv: float) -> NDArray[np.str_]:
    """For epochs (epochs, channels, samples): `flat`, `amplitude`, `drift`, `muscle`, or empty."""
    level = signal.detrend(epochs, axis=-1)
    power = np.abs(fft.rfft(level * signal.windows.hann(epochs.shape[-1]))) ** 2
    frequencies = fft.rfftfreq(epochs.shape[-1], 1 / sfreq)
    fast = power[..., (frequencies >= _MUSCLE_FROM_HZ) & (frequencies <= _MUSCLE_TO_HZ)].sum(-1)
    faults = {
        "flat": level.std(axis=-1) < _FLAT_UV,
        "amplitude": np.ptp(level, axis=-1) > limit_uv,
        "drift": np.ptp(epochs - level, axis=-1) > limit_uv,
        "muscle": fast > _TIMES_USUAL_MUSCLE**2 * _usual(fast),
    }
    return np.select([each.any(axis=1) for each in faults.values()], list(faults), "")


def _usual(power: Floats) -> Floats:
    """Each channel's median power, as it would be if no more than two thirds had muscle in them."""
    return np.asarray(np.minimum(np.median(power, axis=0), 1.5 * np.quantile(power, 0.25, axis=0)))
