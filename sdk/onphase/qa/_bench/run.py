"""The estimator benchmark: every method on the same instants of anyone's recordings."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase._core.own_code import names_a_file
from onphase._core.plugins import plugin_names
from onphase._core.toml import load_settings
from onphase.phase import Targeting, fire_times, load_estimator
from onphase.qa._bench.forecasts import CURVE_HORIZON_S, EstimatorRun, Forecasts, run_estimators
from onphase.qa._bench.signal import BenchSignal
from onphase.qa._compare.paired import mean_difference
from onphase.recording import find_recordings, open_recording

HORIZONS_S = (0.0, 0.01, 0.024, 0.05, 0.1)
RATES_PER_MIN = (10.0, 15.0, 20.0, 25.0, 30.0, 35.0, 40.0, 45.0, 50.0)
GATED_SHARE = 0.25
_MIN_DURATION_S = 20.0


@dataclass(frozen=True)
class Difference:
    """The mean over recordings of a paired difference in degrees, with its 95 % interval."""

    mean_deg: float
    low_deg: float
    high_deg: float


@dataclass(frozen=True)
class EstimatorScore:
    """One estimator. Errors are mean absolute ones, averaged over recordings, for each horizon."""

    all_deg: list[float]
    """On all instants."""
    gated_deg: list[float]
    """On the quarter of the instants with the least expected error."""
    gated_expected_deg: list[float]
    """What the estimator itself expected there."""
    gated_bias_deg: list[float]
    """The mean error there."""
    coverage: list[float]
    """The share of forecasts within their own 90 % bound."""
    gated_coverage: list[float]
    """The same, on that quarter."""
    behind_best: list[Difference]
    """Gated error minus that of the best estimator."""
    by_rate_deg: list[float]
    """The error at each trigger rate."""
    held_share: float
    """Of the instants: those with an artifact, at which there is no forecast."""
    estimate_us: float
    """The time of one forecast, in microseconds."""
    gated_by_recording_deg: list[list[float]]
    """`gated_deg` for each recording."""


@dataclass(frozen=True)
class Benchmark:
    """What `benchmark_estimators` found."""

    recordings: list[dict[str, Any]]
    """Each file that was used, with its rhythm and its bad channels."""
    skipped: list[dict[str, str]]
    """Each file that was unfit, with the reason."""
    noise_floor: bool
    """Whether noise was added to hide what a zero-phase filter leaks from the future."""
    seed: int
    """The seed of the instants and the noise."""
    instants: int
    """How many instants of each file were scored."""
    band_hz: tuple[float, float]
    """The band of the rhythm."""
    horizons_s: list[float]
    """How far ahead the phase was forecast, in seconds."""
    rates_per_min: list[float]
    """The trigger rates at which each estimator's error is given."""
    rate_horizon_s: float
    """The horizon of those errors, in seconds."""
    best: str
    """The name of the estimator with the least gated error."""
    estimators: dict[str, EstimatorScore]
    """Each estimator's errors in degrees, from the best to the worst."""

    def describe(self) -> dict[str, Any]:
        """The object that `bench.json` holds."""
        return {"format_version": 1, **asdict(self)}


def benchmark_estimators(
    files: Sequence[str | Path],
    estimators: Sequence[str] | Mapping[str, Targeting] | None = None,
    *,
    targeting: Targeting | Mapping[str, Any] | None = None,
    horizons_s: Sequence[float] = HORIZONS_S,
    instants: int = 2000,
    noise_floor: bool = True,
    seed: int = 0,
    progress: Callable[[float, float], None] | None = None,
) -> Benchmark:
    """Calibrate on the first half of each file, and score forecasts in the second.

    Args:
        files: Recordings of resting EEG, or folders of them. Unfit ones are skipped and listed.
        estimators: Names or `file.py:Class`, by default all that are installed. To compare options,
            give labels with a `Targeting` each.
        targeting: The target signal and band that named estimators share.
        horizons_s: How far ahead to forecast, each from 0 to 0.5 s.
        instants: How many random instants of each file to score.
        noise_floor: Whether to add noise at the level of 35 to 45 Hz. It hides what a zero-phase
            filter, if the file went through one, has leaked from the future.
        seed: Fixes the instants and the noise.
        progress: Is called with the number of files done and of all files.

    Raises:
        UsageError: An argument is out of range, or the targets differ.
        InputError: No file is fit.
    """
    targetings = _targetings(estimators, load_settings(Targeting, targeting, "the targeting"))
    if not horizons_s or not all(0 <= each <= 0.5 for each in horizons_s):
        raise UsageError("Horizons must lie between 0 and 500 ms.")
    files = [file for each in files for file in _recordings_at(Path(each))]
    if instants < 20 or not files:
        raise UsageError("The benchmark needs at least one file and 20 instants.")
    results: list[dict[str, EstimatorRun]] = []
    recordings = []
    skipped = []
    for done, file in enumerate(files):
        if progress:
            progress(done, len(files))
        try:
            signal = BenchSignal(open_recording(file), noise_floor=noise_floor, seed=seed)
            if signal.n_samples < _MIN_DURATION_S * signal.sfreq:
                raise InputError(f"It has less than {_MIN_DURATION_S:g} s of EEG.")
            runs = run_estimators(signal, targetings, horizons_s, instants, seed)
            if any(np.isnan(each.random.error).mean() > 1 - GATED_SHARE for each in runs.values()):
                raise InputError("Over three quarters of its second half are artifacts.")
        except InputError as error:
            skipped.append({"file": str(file), "reason": str(error)})
            continue
        results.append(runs)
        findings = next(iter(runs.values())).calibration
        shown = ("iaf_hz", "peak_height_db", "rhythm_found", "bad_channels")
        recordings.append({"file": str(file)} | {key: findings[key] for key in shown})
    if not results:
        raise InputError("\n".join(f"{each['file']}: {each['reason']}" for each in skipped))

    by_name = {name: [runs[name] for runs in results] for name in targetings}
    gated = {name: _by_recording(runs) for name, runs in by_name.items()}
    ranked = sorted(gated, key=lambda name: gated[name].mean())
    return Benchmark(
        recordings=recordings,
        skipped=skipped,
        noise_floor=noise_floor,
        seed=seed,
        instants=instants,
        band_hz=next(iter(targetings.values())).band_hz,
        horizons_s=list(horizons_s),
        rates_per_min=list(RATES_PER_MIN),
        rate_horizon_s=CURVE_HORIZON_S,
        best=ranked[0],
        estimators={name: _score(by_name[name], gated[ranked[0]]) for name in ranked},
    )


def _recordings_at(path: Path) -> list[Path]:
    if not path.is_dir() or path.suffix.lower() == ".mff":
        return [path]
    if not (found := find_recordings(path)):
        raise InputError(f"{path} holds no EEG file.")
    return found


def _targetings(
    estimators: Sequence[str] | Mapping[str, Targeting] | None, shared: Targeting
) -> dict[str, Targeting]:
    if not isinstance(estimators, Mapping):
        if not all(isinstance(each, str) for each in estimators or ()):
            raise UsageError("An estimator is given by its name, or as 'file.py:Class'.")
        given = estimators or plugin_names("estimator")
        names = [name if names_a_file(name) else name.lower() for name in given]
        estimators = {name: shared.model_copy(update={"estimator": name}) for name in names}
    targets = [(t.channels, t.weights, t.reference, t.band_hz) for t in estimators.values()]
    if not targets or any(each != targets[0] for each in targets):
        raise UsageError("Estimators can be compared only on one target signal and band.")
    for targeting in estimators.values():
        load_estimator(targeting)
    return {name: each.model_copy(update={"retrain": False}) for name, each in estimators.items()}


def _gate(forecasts: Forecasts) -> Forecasts:
    # NaN sorts last, so an instant that was held is never among the most confident.
    best = np.argsort(forecasts.expected, axis=0)[: round(GATED_SHARE * len(forecasts.expected))]
    columns = forecasts.error, forecasts.expected, forecasts.bound
    return Forecasts(*(np.take_along_axis(each, best, axis=0) for each in columns))


def _mean_error(forecasts: Forecasts) -> Floats:
    return np.asarray(np.nanmean(np.abs(forecasts.error), axis=0))


def _coverage(forecasts: Forecasts) -> Floats:
    within = np.abs(forecasts.error) <= forecasts.bound
    return np.asarray(within.sum(axis=0) / np.isfinite(forecasts.error).sum(axis=0))


def _by_recording(runs: list[EstimatorRun]) -> Floats:
    return np.array([_mean_error(_gate(run.random)) for run in runs])


def _score(runs: list[EstimatorRun], best: Floats) -> EstimatorScore:
    def mean(rows: list[Floats]) -> list[float]:
        return [float(each) for each in np.mean(rows, axis=0)]

    gated = [_gate(run.random) for run in runs]
    by_recording = _by_recording(runs)
    turns = np.mean([np.nanmean(np.exp(1j * np.radians(g.error)), axis=0) for g in gated], axis=0)
    return EstimatorScore(
        all_deg=mean([_mean_error(run.random) for run in runs]),
        gated_deg=mean(list(by_recording)),
        gated_expected_deg=mean([np.nanmean(each.expected, axis=0) for each in gated]),
        gated_bias_deg=np.degrees(np.angle(turns)).tolist(),
        coverage=mean([_coverage(run.random) for run in runs]),
        gated_coverage=mean([_coverage(each) for each in gated]),
        behind_best=[paired_difference(each) for each in (by_recording - best).T],
        by_rate_deg=mean([error_by_rate(run.cycles, run.cycle_s) for run in runs]),
        held_share=float(np.mean([np.isnan(run.random.error).mean() for run in runs])),
        estimate_us=float(np.median([run.estimate_us for run in runs])),
        gated_by_recording_deg=by_recording.tolist(),
    )


def paired_difference(differences: Floats) -> Difference:
    """Student's interval over recordings. One recording gives none."""
    found = mean_difference(differences, least=2)
    if len(differences) < 2:
        return Difference(found.value, math.nan, math.nan)
    return Difference(found.value, found.low, found.high)


def error_by_rate(cycles: Forecasts, cycle_s: float) -> Floats:
    """Sweep a fixed threshold over the chances to fire. NaN for a rate that cannot be reached."""
    error = np.abs(cycles.error[:, 0])
    expected = cycles.expected[:, 0]
    times_s = np.arange(len(error)) * cycle_s
    ranked = np.sort(expected[np.isfinite(expected)])
    if len(ranked) == 0:
        return np.full(len(RATES_PER_MIN), np.nan)
    rates = []
    errors = []
    for rank in np.unique(np.geomspace(1, len(ranked), 80).astype(int)):
        passed = np.flatnonzero(expected <= ranked[rank - 1])
        fired = passed[fire_times(times_s[passed].tolist())]
        rates.append(60 * len(fired) / (len(error) * cycle_s))
        errors.append(error[fired].mean())
    return np.asarray(np.interp(RATES_PER_MIN, np.maximum.accumulate(rates), errors, right=np.nan))
