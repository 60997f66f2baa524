"""The toolbox's three ways to find events, and their widths, as its MATLAB version has them."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase.analysis._events.power import median_power, wavelet_power
from onphase.analysis._result import Rows

_Indices = NDArray[np.int64]

# Eight neighbours in frequency and time, and none in another epoch.
_NEIGHBOURS = np.zeros((3, 3, 3), bool)
_NEIGHBOURS[:, 1, :] = True


def find_spectral_events(
    epochs: Any,
    sfreq: float | None = None,
    band_hz: tuple[float, float] = (15, 29),
    *,
    frequencies_hz: ArrayLike = range(1, 46),
    method: int = 3,
    threshold: float = 6.0,
    cycles: float = 7.0,
) -> Rows:
    """Find the transient bursts of power in one channel's epochs.

    Args:
        epochs: An array (epochs, samples) in µV, or MNE's `Epochs` of one channel.
        sfreq: The sampling rate of an array, in Hz.
        band_hz: The band in which an event's peak must lie, with both edges.
        frequencies_hz: Those of the wavelets, rising in equal steps.
        method: As in the SpectralEvents toolbox: 1 takes every local maximum, 2 the greatest of
            each region over the threshold, and 3 does that within the band alone.
        threshold: In multiples of each frequency's median power.
        cycles: The width of the Morlet wavelets.

    Returns:
        A row for each event. Its `epoch` counts from 0.

    Raises:
        UsageError: An argument makes no sense for these epochs.
        InputError: A sample is not a number, or most of the signal is flat.
    """
    from mne import BaseEpochs

    if isinstance(epochs, BaseEpochs):
        if len(epochs.ch_names) != 1:
            raise UsageError("Events are found a channel at a time.", "Use epochs.pick(NAME).")
        epochs, sfreq = epochs.get_data(verbose="error")[:, 0] * 1e6, epochs.info["sfreq"]
    samples = np.asarray(epochs, float)
    if samples.ndim != 2 or not samples.size or not sfreq or sfreq < 0:
        raise UsageError("Give epochs shaped (epochs, samples), and their sampling rate.")
    if not np.isfinite(samples).all():
        raise InputError("Some samples of the epochs are not numbers.")
    if method not in (1, 2, 3) or min(threshold, cycles) <= 0:
        raise UsageError("The method is 1, 2 or 3, and the threshold and cycles are positive.")
    frequencies = np.asarray(frequencies_hz, float)
    power = wavelet_power(samples, sfreq, frequencies, cycles)
    return find_events(power, median_power(power), frequencies, sfreq, band_hz, method, threshold)


def band_rows(frequencies_hz: Floats, band_hz: tuple[float, float]) -> slice:
    """The frequencies in a band, with both of its limits."""
    low, high = band_hz
    inside = np.flatnonzero((frequencies_hz >= low - 1e-9) & (frequencies_hz <= high + 1e-9))
    if not len(inside):
        raise UsageError(f"None of the frequencies lies in the band {low:g} to {high:g} Hz.")
    return slice(inside[0], inside[-1] + 1)


def find_events(
    power: Floats,
    medians: Floats,
    frequencies_hz: Floats,
    sfreq: float,
    band_hz: tuple[float, float],
    method: int,
    threshold: float,
) -> Rows:
    """The events in power shaped (frequencies, epochs, samples), by epoch, time and frequency."""
    if medians.min() <= 0:
        raise InputError("Most of the signal is flat, so its median power is zero.")
    band = band_rows(frequencies_hz, band_hz)
    searched = slice(0, len(power)) if method == 2 else band
    over = power[searched] >= threshold * medians[searched, None, None]
    cells = np.array(np.unravel_index(np.flatnonzero(over), over.shape))
    if method == 1:
        cells[0] += band.start
        peaks = _local_maxima(power, np.ones(len(power)), cells)
        regions = np.arange(peaks.shape[1])
    else:
        peaks = _local_maxima(power[searched], medians[searched], cells)
        regions = ndimage.label(over, _NEIGHBOURS)[0][tuple(peaks)]
        peaks[0] += searched.start
        greatest = np.zeros(regions.max(initial=0) + 1)
        np.maximum.at(greatest, regions, power[tuple(peaks)])
        chosen = power[tuple(peaks)] == greatest[regions]
        peaks = peaks[:, chosen]
        regions = regions[chosen]
    row, epoch, time = peaks
    heights = power[row, epoch, time]
    spans = _half_maximum(power[:, epoch, time].T, row, heights)
    lengths = _half_maximum(power[row, epoch], time, heights)
    # Maxima of one region that tie exactly become one event, with the mean of their measures.
    event = np.unique(regions, return_inverse=True)[1]
    measures = (*peaks, *spans, *lengths, heights, heights / medians[row])
    means = np.array([np.bincount(event, each) / np.bincount(event) for each in measures])
    means[:3] = np.floor(means[:3] + 0.5)
    means = means[:, (means[0] >= band.start) & (means[0] < band.stop)]
    return _as_rows(means[:, np.lexsort(means[[0, 2, 1]])], frequencies_hz, sfreq)


def _local_maxima(power: Floats, scales: Floats, cells: _Indices) -> _Indices:
    """Those cells that no neighbour exceeds, once each frequency is divided by its scale."""
    for across, along in itertools.product((0, -1, 1), repeat=2):
        if across or along:
            row, epoch, time = cells
            other = np.clip(row + across, 0, len(power) - 1)
            beside = power[other, epoch, np.clip(time + along, 0, power.shape[2] - 1)]
            cells = cells[:, power[row, epoch, time] / scales[row] >= beside / scales[other]]
    return cells


def _half_maximum(lines: Floats, peaks: _Indices, heights: Floats) -> tuple[_Indices, ...]:
    """The outermost steps still at half the peak, and the width, with a cut side mirrored."""
    size = lines.shape[1]
    under = lines < heights[:, None] / 2
    after = np.arange(size) > peaks[:, None]
    early = (under & ~after)[:, ::-1]
    late = under & after
    falls_early = early.any(axis=1)
    falls_late = late.any(axis=1)
    low = np.where(falls_early, size - early.argmax(axis=1), 0)
    high = np.where(falls_late, late.argmax(axis=1) - 1, size - 1)
    width = np.select(
        [falls_early & falls_late, falls_late, falls_early],
        [high - low + 1, 2 * (high - peaks) + 1, 2 * (peaks - low) + 1],
        2 * size,
    )
    return low, high, width


def _as_rows(measures: Floats, frequencies_hz: Floats, sfreq: float) -> Rows:
    row, epoch, time, low, high, span, onset, offset, duration, power, fom = measures
    first = frequencies_hz[0]
    step = frequencies_hz[1] - frequencies_hz[0]
    columns = {
        "epoch": epoch.astype(int),
        "peak_hz": first + step * row,
        "low_hz": first + step * low,
        "high_hz": first + step * high,
        "span_hz": step * span,
        "peak_s": time / sfreq,
        "onset_s": onset / sfreq,
        "offset_s": offset / sfreq,
        "duration_s": duration / sfreq,
        "peak_power": power,
        "peak_fom": fom,
    }
    values = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, each, strict=True)) for each in values]
