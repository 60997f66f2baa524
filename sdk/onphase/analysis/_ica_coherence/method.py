"""Resting EEG as components that a cohort shares, with their power and their coherence."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import mne
import numpy as np
from scipy import fft, signal

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.analysis._cohort import (
    cells,
    choose_conditions,
    cleaning_name,
    known_channels,
    person_of,
    pick,
    procedure,
    shared_electrodes,
)
from onphase.analysis._confounds import eye_moments
from onphase.analysis._decisions import Decisions, numbered
from onphase.analysis._ica_coherence.faster import LEAST_EPOCHS, SFREQ, clean_rests
from onphase.analysis._ica_coherence.group_ica import FREQUENCIES_HZ, epoch_spectra, group_ica
from onphase.analysis._ica_coherence.selection import judge_components
from onphase.analysis._ica_coherence.statistics import (
    IcaCoherenceSettings,
    RestSpectra,
    compare_components,
)
from onphase.analysis._inputs import Session, naming_session
from onphase.analysis._opening import method
from onphase.analysis._preprocess import downsample, named_rests
from onphase.analysis._result import Analysis, Progress, Rows
from onphase.analysis._scores import read_scores
from onphase.analysis._stats import mean_and_error
from onphase.devices import Samples

_NOISE_BINS = slice(32, 38)


@method(IcaCoherenceSettings, needs="mne_faster")
def ica_coherence(
    sessions: list[Session], options: IcaCoherenceSettings, progress: Progress | None
) -> Analysis:
    """Decompose resting EEG by group ICA, and compare power and phase coherence, post with pre."""
    notes: list[str] = []
    scales = read_scores(options.scores, notes) if options.scores else {}
    channels = shared_electrodes(sessions, notes, with_bad=True)
    decisions = Decisions(options.overrides)
    people = list(dict.fromkeys(map(person_of, sessions)))
    found: list[RestSpectra] = []
    for at, person in enumerate(people):
        own = [session for session in sessions if person_of(session) == person]
        found += _clean(person, own, channels, options, decisions, notes)
        if progress:
            progress(at + 1, len(people) + 1)
    if not found:
        raise InputError(f"No recording has a rest of {LEAST_EPOCHS} s.", notes[-1])

    compare = choose_conditions(options.compare, (rest.condition for rest in found), notes)
    options = options.model_copy(update={"compare": compare})
    ica = group_ica([rest.spectra for rest in found], options.components, seed=options.seed)
    if not ica.converged:
        notes.append("Group ICA did not settle: some components are arbitrary. Try fewer.")
    found = [replace(rest, spectra=ica.sources(rest.spectra)) for rest in found]
    power = np.array([(np.abs(rest.spectra) ** 2).mean(axis=0) for rest in found], np.float64)
    judged = judge_components(ica.mixing, power.mean(axis=0), channels)
    kept = decisions.about("cohort")("group ICA", numbered([row.pop("reason") for row in judged]))
    if kept.sum() < 2:
        raise InputError(f"Only {kept.sum()} of {len(kept)} group components look like brain.")
    by_component = [{"component": number} for number in range(1, len(kept) + 1)]
    numbers = (np.flatnonzero(kept) + 1).tolist()
    filters = ica.unmixing[kept]
    used = [
        replace(rest, spectra=rest.spectra[:, kept], noise=filters @ rest.noise @ filters.T)
        for rest in found
    ]
    measures, points = compare_components(used, numbers, options, scales, notes)
    if scales and not measures["symptoms"]:
        notes.append(f"Fewer than three people in {options.scores} have both conditions.")
    tables = {
        "components": [
            a | b | {"used": bool(c)} for a, b, c in zip(by_component, judged, kept, strict=True)
        ],
        "maps": cells(
            [by_component, [{"channel": c} for c in channels]],
            mixing=ica.mixing.T,
            unmixing=ica.unmixing,
        ),
        "spectra": _spectra(found, power, by_component),
        **measures,
        "cleaning": decisions.finish(),
    }
    return Analysis(
        "ica-coherence",
        f"{len(numbers)} of {len(kept)} components look like brain. "
        f"{_findings(measures, compare)} {procedure(options.paper)}",
        tables,
        options.model_dump(mode="json"),
        notes,
        {"people": len({rest.person for rest in found}), "converged": ica.converged},
        {
            "channels": channels,
            "mixing": ica.mixing,
            "points": points,
        },
    )


def _spectra(rests: Sequence[RestSpectra], power: Floats, by_component: Rows) -> Rows:
    """Each condition's mean spectra in dB, with their standard errors over people."""
    by_frequency = [{"frequency_hz": each} for each in FREQUENCIES_HZ.tolist()]
    found: dict[str, dict[str, list[Floats]]] = {}
    for rest, own in zip(rests, 10 * np.log10(power), strict=True):
        found.setdefault(rest.condition, {}).setdefault(rest.person, []).append(own)
    rows = []
    for name, people in found.items():
        mean, error = mean_and_error(np.array([np.mean(own, axis=0) for own in people.values()]))
        axes: list[Rows] = [[{"condition": name}], by_component, by_frequency]
        rows += cells(axes, power_db=mean[None], se_db=error[None])
    return rows


def _clean(
    person: str,
    sessions: Sequence[Session],
    channels: Sequence[str],
    options: IcaCoherenceSettings,
    decisions: Decisions,
    notes: list[str],
) -> list[RestSpectra]:
    eegs = {}
    conditions = {}
    known = {}
    eyes_s = {}
    for session in sessions:
        with naming_session(session):
            recording = session.recording()
            for name, condition, span in named_rests(session, recording, options.pulses, notes):
                if span[1] - span[0] < LEAST_EPOCHS:
                    notes.append(f"{name} is left out: it lasts only {span[1] - span[0]:.0f} s.")
                    continue
                conditions[name] = (condition or "rest").casefold()
                known[name] = known_channels(recording, channels)
                eyes_s[name] = np.zeros(0) if options.paper else eye_moments(recording, span)
                # The paper's low-pass halves the top bin.
                eegs[name] = downsample(
                    recording,
                    SFREQ,
                    low_pass_hz=30 if options.paper else 40,
                    span_s=span,
                    picks=pick(recording, channels),
                )
    if not eegs:
        return []
    with mne.use_log_level("error"):
        epochs = clean_rests(
            cleaning_name(sessions),
            eegs,
            known,
            eyes_s,
            channels,
            decisions,
            paper=options.paper,
            seed=options.seed,
        )
    return [
        RestSpectra(person, conditions[name], epoch_spectra(data), name, _noise(data))
        for name, data in epochs.items()
    ]


def _noise(epochs: Samples) -> Floats:
    """The channels' covariance in µV²/Hz, from the top band's end to the low-pass's beginning."""
    window = signal.get_window("hann", epochs.shape[-1])
    scaled = fft.rfft(epochs * window)[..., _NOISE_BINS] * np.sqrt(2 / SFREQ / (window @ window))
    flat = scaled.swapaxes(0, 1).reshape(epochs.shape[1], -1)
    return np.asarray((flat @ flat.conj().T).real / flat.shape[1])


def _findings(tables: Mapping[str, Rows], compare: Sequence[str]) -> str:
    linked = {(r["band"], r["first"], r["second"]) for r in tables["connections"] if r["connected"]}
    text = f"There are {len(linked)} connections over the four bands."
    if tables["power_change"]:
        power, coherence = (
            sum(row["significant"] for row in tables[f"{name}_change"])
            for name in ("power", "coherence")
        )
        text += f" From {compare[1]} to {compare[0]}, {coherence} change"
        text += f", and {power} band powers."
    return text
