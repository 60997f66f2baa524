"""Which components are connected, what changed, and whether symptoms changed with it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field
from scipy import stats

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase._core.settings import Settings
from onphase.analysis._cohort import (
    Pair,
    cells,
    paired,
)
from onphase.analysis._confounds import noise_note, noisier
from onphase.analysis._ica_coherence.group_ica import Spectra
from onphase.analysis._ica_coherence.measures import (
    COMPONENT_BANDS_HZ,
    band_power,
    coherence_variance,
    connections,
    phase_coherence,
)
from onphase.analysis._result import Rows
from onphase.analysis._scores import Scores
from onphase.analysis._stats import adjust, paired_t, pearson, withheld

_ALPHA = 0.05
_STRICT_ALPHA = 0.01
_COLUMNS = ("scale", "measure", "band", "component", "first", "second")


class IcaCoherenceSettings(Settings):
    """How many components, what is compared, and with which symptoms."""

    paper: bool = False
    pulses: str = "auto"
    compare: Pair | None = None
    check_noise: bool = True
    components: int = Field(default=25, ge=2, le=64)
    scores: Path | None = None
    responder_change: float = Field(default=10.0, gt=0)
    overrides: Path | None = None
    surrogates: int = Field(default=1000, ge=99, le=5000)
    seed: int = Field(default=0, ge=0)


@dataclass(frozen=True)
class RestSpectra:
    """One rest's Fourier coefficients, by channel or by component."""

    person: str
    condition: str
    spectra: Spectra
    session: str = ""
    noise: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """The covariance of the power density above the bands, by channel or by component."""


def compare_components(
    found: Sequence[RestSpectra],
    numbers: Sequence[int],
    options: IcaCoherenceSettings,
    scales: Scores,
    notes: list[str],
) -> tuple[dict[str, Rows], dict[tuple[Any, ...], Floats]]:
    """All the statistics, from each rest's coefficients for the components with these numbers.

    Beside the tables come the people of each correlation, by its first six columns.
    """
    compare = options.compare or ("post", "pre")
    lagged = not options.paper
    points: dict[tuple[Any, ...], Floats] = {}
    if not options.paper:
        found = _equally_long(found)
    by_band: Rows = [{"band": band} for band in COMPONENT_BANDS_HZ]
    singles: list[Rows] = [by_band, [{"component": number} for number in numbers]]
    pairs: list[Rows] = [
        by_band,
        [{"first": a, "second": b} for a, b in itertools.combinations(numbers, 2)],
    ]
    by_rest = [
        {
            "session": r.session,
            "person": r.person,
            "condition": r.condition,
            "epochs": len(r.spectra),
        }
        for r in found
    ]
    power = np.array([band_power(rest.spectra) for rest in found])
    coherence = np.array([phase_coherence(rest.spectra, lagged=lagged) for rest in found])
    tables = {
        "power": cells([by_rest, *singles], power_uv2_per_hz=power),
        "coherence": cells([by_rest, *pairs], coherence=coherence),
        "connections": _connections(found, coherence, pairs, options),
    }

    def by_person(values: Any) -> tuple[list[str], Floats, Floats]:
        own = ((r.person, r.condition, v.ravel()) for r, v in zip(found, values, strict=True))
        return paired(own, compare)

    people, after, before = by_person(coherence)
    tables |= {"power_change": [], "coherence_change": [], "symptoms": [], "direction": []}
    if len(people) < 2:
        if {*compare} <= {rest.condition for rest in found}:
            notes.append(f"A comparison needs two people with both {' and '.join(compare)}.")
        return tables, points
    is_noisy = np.zeros(power.shape[1:], bool)
    if options.check_noise and lagged:
        noises = np.array([[np.diag(rest.noise)] for rest in found])
        _, *sides = by_person(np.concatenate([power, noises], axis=1))
        is_noisy = noisier(
            *(each.reshape(len(people), -1, len(numbers)) for each in sides), paired=True
        )
        notes += noise_note(is_noisy, list(COMPONENT_BANDS_HZ), [f"component {n}" for n in numbers])
    one, other = np.triu_indices(len(numbers), 1)
    compared = [row["connected"] for row in tables["connections"] if row["condition"] in compare]
    linked = np.asarray(np.reshape(compared, (2, -1)).any(axis=0))
    pair_rows = list(itertools.compress(cells(pairs), linked))
    families = {
        "power": (cells(singles), *by_person(power if options.paper else 10 * np.log10(power))[1:]),
        "coherence": (pair_rows, after[:, linked], before[:, linked]),
    }
    untested = {
        "power": is_noisy.ravel(),
        "coherence": (is_noisy[:, one] | is_noisy[:, other]).ravel()[linked],
    }
    tests = [
        withheld(
            [row | paired_t(a, b) for row, a, b in zip(rows, pre.T, post.T, strict=True)],
            untested[measure],
        )
        for measure, (rows, post, pre) in families.items()
    ]
    tables["power_change"], tables["coherence_change"] = _judged(tests, options)
    if not scales:
        return tables, points
    _, *variances = by_person([coherence_variance(rest.spectra, lagged=lagged) for rest in found])
    changes = (after - before)[:, linked]
    errors = np.sqrt(np.add(*variances))[:, linked]
    scored = {
        scale: np.array([scores.get(person.casefold(), np.nan) for person in people])
        for scale, scores in scales.items()
    }
    scored = {scale: own for scale, own in scored.items() if np.isfinite(own).sum() >= 3}
    tests = []
    for (scale, own), (measure, (rows, post, pre)) in itertools.product(
        scored.items(), families.items()
    ):
        family = []
        for row, change in zip(rows, (post - pre).T, strict=True):
            family.append({"scale": scale, "measure": measure, **row, **pearson(change, own)})
            points[tuple(map(family[-1].get, _COLUMNS))] = np.array([change, own])
        tests.append(withheld(family, untested[measure]))
    judged = _judged(tests, options)
    tables["symptoms"] = [row for family in judged for row in family]
    for (scale, own), correlations in zip(scored.items(), judged[1::2], strict=True):
        # Connections that were picked for following the symptoms are bound to follow them.
        used = np.array([r["significant"] or not options.paper for r in correlations], bool)
        tables["direction"] += [
            {"scale": scale, "person": person}
            | _direction(score, change[used], error[used], options)
            for person, score, change, error in zip(people, own, changes, errors, strict=True)
            if np.isfinite(score)
        ]
    return tables, points


def _equally_long(found: Sequence[RestSpectra]) -> list[RestSpectra]:
    """Each person's rests, cut to the shortest: chance coherence grows as epochs get fewer."""
    least = {r.person: min(len(o.spectra) for o in found if o.person == r.person) for r in found}
    return [replace(rest, spectra=rest.spectra[: least[rest.person]]) for rest in found]


def _connections(
    found: Sequence[RestSpectra], coherence: Floats, axes: list[Rows], options: IcaCoherenceSettings
) -> Rows:
    rows: Rows = []
    for name in dict.fromkeys(rest.condition for rest in found):
        own = [rest.condition == name for rest in found]
        spectra = [rest.spectra for rest in itertools.compress(found, own)]
        test = connections(spectra, options.surrogates, options.seed)
        p = test.p
        # A connection in any condition counts, so each has its share of the 5 %.
        corrected = np.minimum(test.p_corrected * len({rest.condition for rest in found}), 1)
        chance = test.chance
        alpha = _ALPHA
        if options.paper:
            if len(spectra) < 2:
                raise InputError(f"The paper's t test needs two or more recordings of {name}.")
            p = stats.ttest_1samp(coherence[own], 0).pvalue
            corrected = np.minimum(p * p.shape[1], 1)
            chance = np.full_like(p, np.mean([np.sqrt(np.pi / 4 / len(each)) for each in spectra]))
            alpha = _STRICT_ALPHA
        columns = {
            "coherence": coherence[own].mean(axis=0),
            "chance": chance,
            "p": p,
            "p_corrected": corrected,
        }
        rows += [
            {"condition": name} | row
            for row in cells(axes, **columns, connected=corrected <= alpha)
        ]
    return rows


def _judged(families: list[Rows], options: IcaCoherenceSettings) -> list[Rows]:
    """The families, corrected all together. The paper does not correct."""
    column = "p" if options.paper else "p_adjusted"
    rows = iter(adjust([row for family in families for row in family]))
    return [
        [
            row | {"significant": bool(row[column] <= _ALPHA)}
            for row in itertools.islice(rows, len(family))
        ]
        for family in families
    ]


def _direction(
    score: float, changes: Floats, errors: Floats, options: IcaCoherenceSettings
) -> dict[str, Any]:
    """Which way the connections went that changed within one person."""
    least = stats.norm.isf(_STRICT_ALPHA / 2 / max(len(changes), 1))
    changed = changes[np.abs(changes) > least * errors]
    responded = abs(score) >= options.responder_change
    return {
        "symptom_change": float(score),
        "response": "neutral" if not responded else "better" if score < 0 else "worse",
        "changed": len(changed),
        "share_reduced": float(np.mean(changed < 0)) if len(changed) else None,
        "summed_change": float(changed.sum()),
    }
