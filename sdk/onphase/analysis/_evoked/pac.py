"""Phase-amplitude coupling after a pulse, by Tort's modulation index."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import signal, special

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase._core.settings import Names
from onphase.analysis._cohort import cells, require_electrode
from onphase.analysis._evoked.cleaning import SFREQ, Cleaning
from onphase.analysis._evoked.cohort import BANDS_HZ, EvokedCohort, significant
from onphase.analysis._inputs import Session
from onphase.analysis._opening import method
from onphase.analysis._result import Analysis, Progress, Rows
from onphase.analysis._surrogates import against_surrogates, shuffles
from onphase.devices import Samples

BINS = 18
BIN_CENTRES_DEG = (np.arange(BINS) + 0.5) * 360 / BINS
PHASE_BANDS = list(BANDS_HZ)[:-1]
AMPLITUDE_BANDS = list(BANDS_HZ)[1:]


class PacSettings(Cleaning):
    """The cleaning's settings, and the channels to test: by default all."""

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
    bins = np.floor(phases * (BINS / (2 * np.pi))).astype(int) % BINS
    members = (bins[:, None, :] == np.arange(BINS)[:, None]).astype(np.result_type(sizes, "f4"))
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


def _shares(sums: NDArray[Any], counts: Floats) -> Floats:
    means = sums / np.maximum(counts, 1)
    total = means.sum(axis=-1, keepdims=True)
    return np.asarray(np.divide(means, total, out=np.full_like(means, 1 / BINS), where=total > 0))


def _index(shares: Floats) -> Floats:
    return np.asarray(1 - special.entr(shares).sum(axis=-1) / np.log(BINS))


def analytic_bands(trials: Samples, window: NDArray[np.bool_], paper: bool) -> dict[str, Any]:
    """One channel's analytic signal in each band, within the window."""
    data = trials[:, window] if paper else trials
    found = {}
    for band, edges in BANDS_HZ.items():
        sos = signal.butter(3, edges, "bandpass", fs=SFREQ, output="sos")
        analytic = signal.hilbert(signal.sosfiltfilt(sos, data).astype(np.float32))
        found[band] = analytic if paper else analytic[:, window]
    return found


def band_pairs(paper: bool) -> list[tuple[str, str]]:
    """Each band of phase with each band of amplitude that is faster; in the paper, with all."""
    pairs = [(slow, fast) for slow in PHASE_BANDS for fast in AMPLITUDE_BANDS]
    return [(slow, fast) for slow, fast in pairs if paper or BANDS_HZ[slow] < BANDS_HZ[fast]]


def couplings(
    data: Samples, window: NDArray[np.bool_], options: Cleaning
) -> tuple[dict[str, Floats], Floats]:
    """The columns of the result as (channels, band pairs), and the profiles behind them."""
    found = []
    for channel in range(data.shape[1]):
        bands = analytic_bands(data[:, channel], window, options.paper)
        found += [
            modulation_index(
                np.angle(bands[slow]),
                np.abs(bands[fast]),
                surrogates=options.surrogates,
                pooled=not options.paper,
                seed=options.seed,
            )
            for slow, fast in band_pairs(options.paper)
        ]
    test = against_surrogates(np.array([[each.index, *each.null] for each in found]).T)
    columns = {
        "index": test.value,
        "chance": test.chance,
        "phase_deg": np.array([each.phase_deg for each in found]),
        "p": test.p,
        "p_corrected": test.p_corrected,
    }
    profiles = np.array([each.profile for each in found]).reshape(data.shape[1], -1, BINS)
    return {key: values.reshape(data.shape[1], -1) for key, values in columns.items()}, profiles


@method(PacSettings)
def pac(sessions: list[Session], options: PacSettings, progress: Progress | None) -> Analysis:
    """Measure phase-amplitude coupling up to 500 ms after single pulses."""
    cohort = EvokedCohort(sessions, options)
    options = cohort.options
    picks = [
        require_electrode(name, cohort.channels) for name in options.channels or cohort.channels
    ]
    axes: list[Rows] = [
        [{"channel": cohort.channels[at]} for at in picks],
        [{"phase": slow, "amplitude": fast} for slow, fast in band_pairs(options.paper)],
    ]
    tables: dict[str, Rows] = {"strongest": [], "coupling": []}
    excess = []
    profiles = []
    for visit, trials in cohort.visits(progress):
        for labels, data in cohort.conditions(visit, trials):
            columns, shares = couplings(data[:, picks], cohort.response, options)
            rows = [labels | row for row in cells(axes, **columns)]
            best = min(
                range(len(rows)),
                key=lambda at: (rows[at]["p_corrected"], rows[at]["chance"] - rows[at]["index"]),
            )
            tables["coupling"] += rows
            tables["strongest"].append(rows[best])
            profiles.append(shares.reshape(-1, BINS)[best])
            excess.append((labels, columns["index"] - (0 if options.paper else columns["chance"])))
    tables["contrast"] = cohort.contrast(excess, axes)
    return cohort.result("pac", _headline(tables, options), tables, profiles=profiles)


def _headline(tables: dict[str, Rows], options: PacSettings) -> str:
    text = "No coupling survives correction."
    if found := significant(tables["strongest"]):
        top = max(found, key=lambda row: row["index"] - row["chance"])
        text = (
            f"At {top['channel']}, {top['amplitude']} is largest at {top['phase_deg']:.0f}° of "
            f"{top['phase']} (index {top['index']:.2g}, corrected p = {top['p_corrected']:.3g})."
        )
    if tables["contrast"]:
        count = len(significant(tables["contrast"]))
        text += f" Between {' and '.join(options.compare)}, {count} couplings differ."
    return text
