"""A bipolar montage, and Welch's coherence between its derivations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, signal, sparse

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase.analysis._cohort import electrode
from onphase.analysis._montage import positions

Derivation = tuple[str, str]
SEGMENT_S = 1.0
_EPOCHS_AT_ONCE = 64


def bipolar_montage(channels: Sequence[str], *, closed: bool = False) -> list[Derivation]:
    """The shortest tree through the electrodes, whose derivations are linearly independent.

    `closed` adds the nearest pair that it lacks, for as many derivations as electrodes.
    """
    places = positions(channels)
    if unknown := [name for name, at in zip(channels, places, strict=True) if np.isnan(at[0])]:
        raise UsageError(f"The place of '{unknown[0]}' is not known.", "Name the pairs instead.")
    if len({*map(electrode, channels)}) != len(channels) or len(channels) < 3:
        raise UsageError("A bipolar montage needs three or more different electrodes.")
    distances = np.triu(np.linalg.norm(places[:, None] - places, axis=2))
    tree = sparse.csgraph.minimum_spanning_tree(distances).toarray() > 0
    tree = np.triu(tree | tree.T)
    if closed:
        tree.flat[np.argmin(np.where(tree | (distances == 0), np.inf, distances))] = True
    return [(channels[a], channels[b]) for a, b in np.argwhere(tree)]


def parse_derivation(text: str) -> Derivation:
    """`Cz-Pz` as its two electrodes."""
    ends = [electrode(end) for end in text.replace("–", "-").replace("−", "-").split("-")]
    if len(ends) != 2 or not all(ends) or ends[0] == ends[1]:
        raise UsageError(f"'{text}' is not two different electrodes, such as Cz-Pz.")
    return ends[0], ends[1]


def welch_coherence(epochs: ArrayLike, sfreq: float) -> tuple[Floats, Floats, float]:
    """Measure the magnitude-squared coherence between all pairs of channels, by Welch's method.

    Args:
        epochs: Shaped (epochs, channels, samples). Their Hamming segments of 1 s, half overlapping,
            are pooled.
        sfreq: The sampling rate, in Hz.

    Returns:
        The frequencies in Hz, the coherence as (frequencies, pairs), and its chance level. Pairs
        are in the order of `np.triu_indices`.

    Raises:
        InputError: The epochs are shorter than 1 s, or a sample is not finite.
    """
    data = np.asarray(epochs)
    size = round(SEGMENT_S * sfreq)
    if data.ndim != 3 or data.shape[2] < size or not data.size or not np.isfinite(data).all():
        raise InputError(
            f"Coherence needs finite (epochs, channels, 1 s or more), not {data.shape}."
        )
    count = (data.shape[2] - size) // (size - size // 2) + 1
    return pooled_coherence(data, sfreq, np.ones((len(data), count), bool))


def pooled_coherence(
    data: NDArray[Any], sfreq: float, used: NDArray[np.bool_]
) -> tuple[Floats, Floats, float]:
    """The same of those segments, shaped (epochs, segments), that are used."""
    size = round(SEGMENT_S * sfreq)
    window = signal.get_window("hamming", size)
    hop = size - size // 2
    cross = np.zeros((size // 2 + 1, data.shape[1], data.shape[1]), complex)
    for start in range(0, len(data), _EPOCHS_AT_ONCE):
        batch = slice(start, start + _EPOCHS_AT_ONCE)
        segments = segments_of(data[batch], sfreq)[used[batch]]
        spectra = fft.rfft((segments - segments.mean(axis=2, keepdims=True)) * window).T
        cross += spectra @ spectra.conj().swapaxes(1, 2)
    first, second = np.triu_indices(data.shape[1], 1)
    power = np.einsum("fcc->fc", cross).real
    values = np.abs(cross[:, first, second]) ** 2 / np.maximum(
        power[:, first] * power[:, second], 1e-300
    )
    # Segments that overlap are worth less than their number.
    overlap = (window[hop:] @ window[:-hop] / (window @ window)) ** 2
    chance = (1 + 2 * overlap * np.sum(used[:, 1:] & used[:, :-1]) / used.sum()) / used.sum()
    return fft.rfftfreq(size, 1 / sfreq), values, float(chance)


def segments_of(data: NDArray[Any], sfreq: float) -> NDArray[Any]:
    """A view of epochs as (epochs, segments, channels, samples)."""
    size = round(SEGMENT_S * sfreq)
    every = np.lib.stride_tricks.sliding_window_view(data, size, axis=2)
    return every[:, :, :: size - size // 2].swapaxes(1, 2)
