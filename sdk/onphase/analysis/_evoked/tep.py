"""The potential that a single pulse evokes: its peaks, their maps, and active against sham."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator
from scipy import signal

from onphase._core.arrays import Floats
from onphase._core.settings import Names
from onphase.analysis._cohort import cells, require_electrode
from onphase.analysis._evoked.cleaning import LEAST_TRIALS, Cleaning, Trials, between
from onphase.analysis._evoked.cohort import ALPHA, EvokedCohort, Labels, whose
from onphase.analysis._inputs import Session
from onphase.analysis._opening import method
from onphase.analysis._result import Analysis, Progress, Rows, grouped
from onphase.analysis._surrogates import SurrogateTest, against_surrogates, shuffles
from onphase.devices import Samples

_SHOWN_S = (-0.1, 0.5)
_P30_S = (0.022, 0.038)
_TEST_STEP = 4  # samples; the data end at 100 Hz
_Windows = dict[str, tuple[float, float]]


def _named_by_sign(peaks: _Windows) -> _Windows:
    for name, (start, stop) in peaks.items():
        if name[:1].upper() not in ("N", "P") or not 0 < start < stop - 0.002 < _SHOWN_S[1]:
            raise ValueError(f"'{name}' must begin with N or P, and span a time within 0 to 0.5 s")
    return {name.upper(): window for name, window in peaks.items()}


class TepSettings(Cleaning):
    """The cleaning's settings, and where and when to look for peaks."""

    channels: Names = ()
    peaks: Annotated[_Windows, AfterValidator(_named_by_sign)] = {  # noqa: RUF012
        "N45": (0.036, 0.055),
        "P60": (0.050, 0.080),
        "N100": (0.080, 0.140),
        "P180": (0.150, 0.250),
    }


@method(TepSettings)
def tep(sessions: list[Session], options: TepSettings, progress: Progress | None) -> Analysis:
    """Clean and average the EEG around single pulses, find its peaks, and compare conditions."""
    cohort = EvokedCohort(sessions, options, cut_early=True)
    if "peaks" not in options.model_fields_set and cohort.options.cut_s[1] < _P30_S[0]:
        cohort.options = cohort.options.model_copy(
            update={"peaks": {"P30": _P30_S, **options.peaks}}
        )
    options = cohort.options
    region = [require_electrode(name, cohort.channels) for name in options.channels]
    region = region or np.flatnonzero(cohort.site).tolist()
    times = options.times_s
    shown = between(options.times_s, *_SHOWN_S)
    tested = np.flatnonzero(cohort.response)[::_TEST_STEP]
    by_channel: Rows = [{"channel": name} for name in cohort.channels]
    axes = [by_channel, [{"time_s": float(times[at])} for at in tested]]
    tables: dict[str, Rows] = {"peaks": [], "evoked": [], "trial_contrast": []}
    averages: list[tuple[Labels, Floats]] = []
    errors = []
    for visit, trials in cohort.visits(progress):
        for labels, data in cohort.conditions(visit, trials):
            average = data.mean(axis=0, dtype=np.float64)
            local = data[:, region].mean(axis=1)
            averages.append((labels, average))
            errors.append(local.std(axis=0, ddof=1)[shown] / np.sqrt(len(local)))
            tables["peaks"] += [labels | peak for peak in _peaks(local, options)]
            tables["evoked"] += cells(
                [[labels], [{"time_s": time} for time in times[shown].tolist()]],
                **dict(zip(cohort.channels, average[:, None, shown], strict=True)),
            )
        tables["trial_contrast"] += _trial_contrast(visit, trials, tested, axes, options)
    tables["contrast"] = cohort.contrast([(who, mean[:, tested]) for who, mean in averages], axes)
    return cohort.result(
        "tep",
        _headline(tables, options),
        tables,
        times_s=times[shown],
        averages=[(labels, average[:, shown]) for labels, average in averages],
        errors=errors,
        region=region,
    )


def _peaks(trials: Samples, options: TepSettings) -> Rows:
    """Each window's largest turning point of the right sign. A slope or the cut has none."""
    average = trials.mean(axis=0)
    times = options.times_s
    rows = []
    for name, window in options.peaks.items():
        upright = average if name.startswith("P") else -average
        turns = signal.find_peaks(upright)[0]
        turns = turns[between(times[turns], *window) & (times[turns] > options.cut_s[1])]
        row: dict[str, Any] = {"peak": name, "latency_s": None, "amplitude_uv": None, "se_uv": None}
        if len(turns):
            at = turns[np.argmax(upright[turns])]
            row["latency_s"] = float(times[at])
            row["amplitude_uv"] = float(average[at])
            row["se_uv"] = float(trials[:, at].std(ddof=1) / np.sqrt(len(trials)))
        rows.append(row)
    return rows


def shuffle_test(first: Samples, second: Samples, surrogates: int, seed: int) -> SurrogateTest:
    """Whether two sets of trials, the first axis, have different means.

    It shuffles Welch's t. The bare difference is too often significant if the smaller set is the
    noisier one.
    """
    both = np.concatenate([first, second], dtype=np.float64)
    both -= both.mean(axis=0)
    is_first = (shuffles(surrogates, len(both), seed) < len(first)).astype(np.float64)
    sums, squares = (np.tensordot(is_first, each, 1) for each in (both, both**2))
    variance = sum(
        np.maximum(own - sums**2 / count, 0) / (count * (count - 1))
        for own, count in ((squares, len(first)), ((both**2).sum(axis=0) - squares, len(second)))
    )
    return against_surrogates(np.abs(sums) / np.sqrt(variance + 1e-12))


def _trial_contrast(
    visit: Labels, trials: Trials, tested: Any, axes: list[Rows], options: TepSettings
) -> Rows:
    first, second = (
        trials.data[:, :, tested][trials.conditions == name] for name in options.compare
    )
    if min(len(first), len(second)) < LEAST_TRIALS:
        return []
    test = shuffle_test(first, second, options.surrogates, options.seed)
    difference = first.mean(axis=0) - second.mean(axis=0)
    return cells(
        [[visit], *axes],
        difference=difference[None],
        p=test.p[None],
        p_corrected=test.p_corrected[None],
    )


def _headline(tables: dict[str, Rows], options: TepSettings) -> str:
    rows = tables["contrast"] or tables["trial_contrast"]
    (first, second) = options.compare
    if not rows:
        return f"Nobody has both {first} and {second} trials, so they are not compared."
    over = f"Over {rows[0]['people']} people" if tables["contrast"] else "Over trials"
    visits = 1 if tables["contrast"] else len(grouped(rows, "person", "day"))
    found = [row for row in rows if visits * row["p_corrected"] <= ALPHA]
    if not found:
        return f"{over}, no difference between {first} and {second} survives correction."
    top = max(found, key=lambda row: abs(row["difference"]))
    if visits > 1:
        over += f" of {whose(top)}"
    return (
        f"{over}, {first} differs from {second} most at {top['channel']} after "
        f"{1000 * top['time_s']:.0f} ms, by {top['difference']:+.1f} µV "
        f"(corrected p = {visits * top['p_corrected']:.3g})."
    )
