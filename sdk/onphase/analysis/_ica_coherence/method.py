"""Resting EEG as components that a cohort shares, with their power and their coherence."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import mne
import numpy as np

from onphase._core.errors import InputError
from onphase.analysis._cohort import (
    cells,
    cleaning_name,
    known_channels,
    person_of,
    pick,
    procedure,
    shared_electrodes,
)
from onphase.analysis._decisions import Decisions, numbered
from onphase.analysis._ica_coherence.faster import LEAST_EPOCHS, SFREQ, clean_rests
from onphase.analysis._ica_coherence.group_ica import epoch_spectra, group_ica
from onphase.analysis._ica_coherence.selection import judge_components
from onphase.analysis._ica_coherence.statistics import (
    IcaCoherenceSettings,
    Rest,
    compare_components,
)
from onphase.analysis._inputs import Session, naming_session
from onphase.analysis._opening import method
from onphase.analysis._preprocess import downsample, named_rests
from onphase.analysis._result import Analysis, Progress, Rows
from onphase.analysis._stats import read_scores


@method(IcaCoherenceSettings, needs="mne_faster")
def ica_coherence(
    sessions: list[Session], options: IcaCoherenceSettings, progress: Progress | None
) -> Analysis:
    """Decompose resting EEG by group ICA, and compare power and phase coherence, post with pre."""
    scales = read_scores(options.scores) if options.scores else {}
    notes: list[str] = []
    channels = shared_electrodes(sessions, notes, with_bad=True)
    decisions = Decisions(options.overrides)
    people = list(dict.fromkeys(map(person_of, sessions)))
    found: list[Rest] = []
    for at, person in enumerate(people):
        own = [session for session in sessions if person_of(session) == person]
        found += _clean(person, own, channels, options, decisions, notes)
        if progress:
            progress(at + 1, len(people) + 1)
    if not found:
        raise InputError(f"No recording has a rest of {LEAST_EPOCHS} s.", notes[-1])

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
    measures = compare_components(
        [replace(rest, spectra=rest.spectra[:, kept]) for rest in found], numbers, options, scales
    )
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
        **measures,
        "cleaning": decisions.finish(),
    }
    return Analysis(
        "ica-coherence",
        f"{len(numbers)} of {len(kept)} components look like brain. {_findings(measures, options)}",
        tables,
        options.model_dump(mode="json"),
        notes,
        {"people": len({rest.person for rest in found}), "converged": ica.converged},
        {
            "channels": channels,
            "mixing": ica.mixing,
            "spectra": {
                name: power[[rest.condition == name for rest in found]].mean(axis=0)
                for name in dict.fromkeys(rest.condition for rest in found)
            },
        },
    )


def _clean(
    person: str,
    sessions: Sequence[Session],
    channels: Sequence[str],
    options: IcaCoherenceSettings,
    decisions: Decisions,
    notes: list[str],
) -> list[Rest]:
    eegs = {}
    conditions = {}
    known = {}
    for session in sessions:
        with naming_session(session):
            recording = session.recording()
            for name, condition, span in named_rests(session, recording, options.pulses, notes):
                if span[1] - span[0] < LEAST_EPOCHS:
                    notes.append(f"{name} is left out: it lasts only {span[1] - span[0]:.0f} s.")
                    continue
                conditions[name] = (condition or "rest").casefold()
                known[name] = known_channels(recording, channels)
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
            channels,
            decisions,
            paper=options.paper,
            seed=options.seed,
        )
    return [
        Rest(person, conditions[name], epoch_spectra(data), name) for name, data in epochs.items()
    ]


def _findings(tables: Mapping[str, Rows], options: IcaCoherenceSettings) -> str:
    linked = {(r["band"], r["first"], r["second"]) for r in tables["connections"] if r["connected"]}
    text = f"There are {len(linked)} connections over the four bands."
    if tables["power_change"]:
        power, coherence = (
            sum(row["significant"] for row in tables[f"{name}_change"])
            for name in ("power", "coherence")
        )
        text += f" From {options.compare[1]} to {options.compare[0]}, {coherence} change"
        text += f", and {power} band powers."
    return f"{text} {procedure(options.paper)}"
