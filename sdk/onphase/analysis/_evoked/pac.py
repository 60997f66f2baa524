"""Phase-amplitude coupling after a pulse, by Tort's modulation index."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal, special

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase._core.settings import Names
from onphase.analysis._cohort import cells, require_electrode
from onphase.analysis._evoked.cleaning import SFREQ, CouplingSettings
from onphase.analysis._evoked.cohort import (
    ALPHA,
    BANDS_HZ,
    EvokedCohort,
    judged,
    significant,
    whose,
)
from onphase.analysis._inputs import Session
from onphase.analysis._opening import method
from onphase.analysis._result import Analysis, Progress, Rows
from onphase.analysis._surrogates import Search, against_surrogates, shuffles, sign_flips
from onphase.devices import Samples

BINS = 18
BIN_CENTRES_DEG = (np.arange(BINS) + 0.5) * 360 / BINS
PHASE_BANDS = list(BANDS_HZ)[:-1]
AMPLITUDE_BANDS = list(BANDS_HZ)[1:]


class PacSettings(CouplingSettings):
    """Those of a coupling, and the channels to test: by default all."""

    channels: Names = ()


@dataclass(frozen=True)
class Modulation:
    """How an amplitude depends on a phase."""

    index: float
    """Tort's modulation index: 0 for no coupling, and at most 1."""
    profile: Floats
    """The amplitude's share in each of 18 bins of phase, from 0°."""
    phase_deg: float
    """Where the amplitude is largest: the profile's circular mean."""
    null: Floats
    """The index with each trial's amplitude given to another trial's phase."""


def modulation_index(
    phase: ArrayLike,
    amplitude: ArrayLike,
    *,
    surrogates: int = 1000,
    pooled: bool = True,
    seed: int = 0,
) -> Modulation:
    """Measure how strongly an amplitude depends on a phase.

    Args:
        phase: Shaped (trials, samples), in radians.
        amplitude: Of the same shape, in any unit.
        surrogates: How often the trials are paired at random, for `null`.
        pooled: Whether all trials share one profile. If not, the index is the mean of each trial's
            own, which is far above zero by chance.
        seed: Fixes the surrogates.

    Raises:
        InputError: The shapes differ, a value is not finite, or an amplitude is negative.
    """
    phases, sizes = np.atleast_2d(np.asarray(phase), np.asarray(amplitude))
    if phases.shape != sizes.shape or phases.ndim != 2 or not phases.size:
        raise InputError(f"Phase {phases.shape} and amplitude {sizes.shape} must be alike and 2-D.")
    if not (np.isfinite(phases).all() and np.isfinite(sizes).all() and sizes.min() >= 0):
        raise InputError("Phases must be finite, and amplitudes finite and not negative.")
    members = (_bins(phases)[:, None, :] == np.arange(BINS)[:, None]).astype(
        np.result_type(sizes, "f4")
    )
    counts = members.sum(axis=2, dtype=np.float64)
    # Every trial's amplitude by every trial's bins, after which a surrogate is only a look-up.
    sums = (sizes @ members.reshape(-1, sizes.shape[1]).T).reshape(len(sizes), len(sizes), BINS)
    orders = shuffles(surrogates, len(sizes), seed)
    trials = np.arange(len(sizes))
    totals = np.zeros((len(orders), BINS))
    for trial in trials:
        totals += sums[orders[:, trial], trial]
    profiles = _shares(totals, counts.sum(axis=0))
    draws = _index(profiles) if pooled else _index(_shares(sums, counts))[orders, trials].mean(1)
    centre = np.angle(profiles[0] @ np.exp(1j * np.radians(BIN_CENTRES_DEG)), deg=True)
    return Modulation(float(draws[0]), profiles[0], float(centre % 360), draws[1:])


def _bins(phases: NDArray[Any]) -> NDArray[np.intp]:
    return np.asarray(np.floor(phases * (BINS / (2 * np.pi))).astype(int) % BINS)


def _shares(sums: NDArray[Any], counts: Floats) -> Floats:
    means = sums / np.maximum(counts, 1)
    total = means.sum(axis=-1, keepdims=True)
    return np.asarray(np.divide(means, total, out=np.full_like(means, 1 / BINS), where=total > 0))


def _index(shares: Floats) -> Floats:
    return np.asarray(1 - special.entr(shares).sum(axis=-1) / np.log(BINS))


def analytic_bands(
    trials: Samples, windows: Sequence[NDArray[np.bool_]], paper: bool
) -> dict[str, list[Any]]:
    """One channel's analytic signal in each band, within each window."""

    def analytic(data: Samples, edges: tuple[float, float]) -> Any:
        sos = signal.butter(3, edges, "bandpass", fs=SFREQ, output="sos")
        return signal.hilbert(signal.sosfiltfilt(sos, data).astype(np.float32))

    if paper:
        return {
            band: [analytic(trials[:, window], edges) for window in windows]
            for band, edges in BANDS_HZ.items()
        }
    wholes = {band: analytic(trials, edges) for band, edges in BANDS_HZ.items()}
    return {band: [whole[:, window] for window in windows] for band, whole in wholes.items()}


def band_pairs(paper: bool) -> list[tuple[str, str]]:
    """Each band of phase with each band of amplitude that is faster; in the paper, with all."""
    pairs = [(slow, fast) for slow in PHASE_BANDS for fast in AMPLITUDE_BANDS]
    return [(slow, fast) for slow, fast in pairs if paper or BANDS_HZ[slow] < BANDS_HZ[fast]]


def _rise(slow: Sequence[Any], fast: Sequence[Any], flips: NDArray[np.float32]) -> Floats:
    """The index after the pulse less that before, with the two swapped in the trials at -1."""
    sides = []
    for phases, sizes in zip(slow, fast, strict=True):
        # What every trial has is no coupling, and would hide that a coupling was there before.
        bins = _bins(np.angle(phases - phases.mean(axis=0)))
        amplitude = np.abs(sizes - sizes.mean(axis=0))
        places = (bins + BINS * np.arange(len(bins))[:, None]).ravel()
        weights = (amplitude / max(amplitude.mean(), 1e-30)).ravel()
        both = [np.bincount(places, each, len(bins) * BINS) for each in (weights, None)]
        sides.append(np.reshape(both, (2, len(bins), BINS)))
    after, before = sides
    moved = (flips + 1) / 2 @ (after - before)
    first = before.sum(axis=1, keepdims=True) + moved
    second = after.sum(axis=1, keepdims=True) - moved
    return _index(_shares(*first)) - _index(_shares(*second))


def _couplings(
    data: Samples, cohort: EvokedCohort[PacSettings], search: Search, seed: int
) -> tuple[dict[str, Floats], Floats, Floats]:
    """The result's columns, the z scores and the profiles, for each channel and pair of bands."""
    options = cohort.options
    flips = sign_flips(options.surrogates, len(data), seed)
    found = []
    rises = []
    for channel in range(data.shape[1]):
        bands = analytic_bands(data[:, channel], (cohort.response, cohort.before), options.paper)
        for slow, fast in band_pairs(options.paper):
            found.append(
                modulation_index(
                    np.angle(bands[slow][0]),
                    np.abs(bands[fast][0]),
                    surrogates=options.surrogates,
                    pooled=not options.paper,
                    seed=seed,
                )
            )
            if options.baseline:
                rises.append(_rise(bands[slow], bands[fast], flips))
    draws = np.array([[each.index, *each.null] for each in found]).T
    chance = against_surrogates(draws)
    rise = against_surrogates(np.array(rises).T) if rises else None
    columns = {
        "index": chance.value,
        "chance": chance.chance,
        "rise": rise.value if rise else np.full(len(found), np.nan),
        "phase_deg": np.array([each.phase_deg for each in found]),
        **judged(chance, rise),
    }
    z = search.add(np.array(rises).T if rises else draws)
    return columns, z, np.array([each.profile for each in found])


@method(PacSettings)
def pac(sessions: list[Session], options: PacSettings, progress: Progress | None) -> Analysis:
    """Measure phase-amplitude coupling up to 500 ms after single pulses."""
    cohort = EvokedCohort(sessions, options)
    options = cohort.options = cohort.options.model_copy(update={"baseline": options.has_baseline})
    picks = [
        require_electrode(name, cohort.channels) for name in options.channels or cohort.channels
    ]
    places: Rows = [
        {"channel": cohort.channels[at], "phase": slow, "amplitude": fast}
        for at in picks
        for slow, fast in band_pairs(options.paper)
    ]
    tables: dict[str, Rows] = {"strongest": [], "coupling": []}
    search = Search(options.surrogates)
    compared = []
    profiles: list[Floats] = []
    scores = []
    for visit, trials in cohort.visits(progress):
        for labels, data in cohort.conditions(visit, trials):
            seed = options.seed + len(profiles)
            columns, z, shares = _couplings(data[:, picks], cohort, search, seed)
            rows = [labels | row for row in cells([places], **columns)]
            excess = columns["index"] - columns["chance"]
            best = int(np.lexsort((-excess, columns["p_corrected"]))[0])
            tables["coupling"] += rows
            tables["strongest"].append(dict(rows[best]))
            profiles.append(shares[best])
            scores.append(z[best])
            without_baseline = columns["index"] if options.paper else excess
            compared.append((labels, columns["rise"] if options.baseline else without_baseline))
    for row, p in zip(tables["strongest"], search.p(np.array(scores)).tolist(), strict=True):
        row["p_overall"] = max(p, row["p_corrected"])
    tables["contrast"] = cohort.contrast(compared, [places])
    return cohort.result("pac", _headline(tables, options), tables, profiles=profiles)


def _headline(tables: dict[str, Rows], options: PacSettings) -> str:
    strongest = tables["strongest"]
    text = "No coupling survives correction."
    if options.baseline:
        text = "No coupling rises after the pulse by enough to survive correction."
    if found := [row for row in strongest if row["p_overall"] <= ALPHA]:
        top = max(found, key=lambda row: row["index"] - row["chance"])
        text = (
            f"At {top['channel']}, {top['amplitude']} is largest at {top['phase_deg']:.0f}° of "
            f"{top['phase']} (index {top['index']:.2g}, corrected p = {top['p_overall']:.3g})."
        )
        if len(strongest) > 1:
            text += (
                f" That is in {whose(top)}; {len(found)} of {len(strongest)} sets of trials have "
                "a coupling."
            )
    if tables["contrast"]:
        count = len(significant(tables["contrast"]))
        text += f" Between {' and '.join(options.compare)}, {count} couplings differ."
    return text
