"""Telling two groups or conditions apart by their coherence, and scoring new recordings."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase._core.settings import split_commas
from onphase.analysis._bipolar import parse_derivation
from onphase.analysis._classify.validation import COSTS, Classification, validate_classifier
from onphase.analysis._coherence import (
    BANDS_HZ,
    CoherenceSettings,
    RestingCoherence,
    RestMeasures,
    measure_rests,
)
from onphase.analysis._cohort import procedure
from onphase.analysis._inputs import Session
from onphase.analysis._opening import method
from onphase.analysis._result import Analysis, Progress, Rows, step
from onphase.analysis._scores import Scores, read_scores
from onphase.analysis._stats import adjust, pearson
from onphase.analysis._surrogates import against_surrogates
from onphase.recording import Row, read_table

_MODEL_COLUMNS = ("band", "first", "second", "weight", "intercept", "positive", "negative", "paper")
_Band = Literal["delta", "theta", "alpha", "beta"]


class ClassifySettings(CoherenceSettings):
    """The coherence's settings, what to tell apart, and how hard to test it."""

    only: str | None = None
    all_contrasts: bool = False
    bands: Annotated[tuple[_Band, ...], BeforeValidator(split_commas), Field(min_length=1)] = (
        "delta",
        "theta",
        "alpha",
        "beta",
    )
    permutations: int = Field(default=1000, ge=19, le=100_000)
    rounds: int = Field(default=3, ge=1)
    scores: Path | None = None
    model: Path | None = None
    seed: int = Field(default=0, ge=0)


@dataclass(frozen=True)
class _Model:
    """One band's classifier. It is saved as a table, with a row for each connection."""

    band: str
    weights: Floats
    intercept: float
    classes: Sequence[str]

    def predict(self, rest: RestMeasures) -> dict[str, Any]:
        score = float(_features(rest, self.band) @ self.weights + self.intercept)
        predicted = None if score == 0 else self.classes[score < 0]
        return rest.labels | {"band": self.band, "score": score, "predicted": predicted}

    def rows(self, connections: Rows, paper: bool) -> Rows:
        positive, negative = self.classes
        common = {"intercept": self.intercept, "positive": positive, "negative": negative}
        return [
            {"band": self.band, **connection, "weight": weight, **common, "paper": paper}
            for connection, weight in zip(connections, self.weights.tolist(), strict=True)
        ]


def _features(rest: RestMeasures, band: str) -> Floats:
    return np.asarray(rest.debiased[list(BANDS_HZ).index(band)])


@method(ClassifySettings)
def classify(
    sessions: list[Session], options: ClassifySettings, progress: Progress | None
) -> Analysis:
    """Train and validate a sparse classifier for each band, or with `model` apply a saved one."""
    if options.model:
        return _apply(sessions, options, options.model, progress)
    notes: list[str] = []
    symptoms = read_scores(options.scores, notes) if options.scores else {}
    bands = list(dict.fromkeys(options.bands))
    found = measure_rests(sessions, options, step(progress, 0, 1 + len(bands)))
    classes, only, truth = _contrast(found.rests, options)
    used = [rest for at, rest in enumerate(found.rests) if at in truth]
    testable = _testable(found, used, list(truth.values()), options)
    contrasts = _all_contrasts(found, bands, options) if options.all_contrasts else []
    outcomes: dict[str, Classification] = {}
    points: dict[tuple[str, ...], Floats] = {}
    tables: dict[str, Rows] = {"performance": [], "model": [], "scores": [], "symptoms": []}
    for at, band in enumerate(bands, 1):
        features = _tested_features(used, band, testable)
        outcome = outcomes[band] = _validate(
            features, used, truth, options, step(progress, at, 1 + len(bands))
        )
        model = _Model(band, outcome.weights, outcome.intercept, classes)
        left_out = dict(zip(truth, outcome.scores.tolist(), strict=True))
        # A coherence that hardly varies needs a huge weight to matter, so weights cannot be ranked.
        effects = (outcome.weights * features.std(axis=0)).tolist()
        saved = zip(model.rows(found.connections, options.paper), effects, strict=True)
        tables["model"] += [row | {"effect": effect} for row, effect in saved]
        for index, rest in enumerate(found.rests):
            actual = classes[not truth[index]] if index in truth else None
            extra = {"class": actual, "left_out_score": left_out.get(index)}
            tables["scores"].append(model.predict(rest) | extra)
        positives = [rest for rest, is_so in zip(used, truth.values(), strict=True) if is_so]
        tables["symptoms"] += _symptoms(model, found, positives, symptoms, points)
    tables["symptoms"] = adjust(tables["symptoms"])
    tables["performance"] = _performance(outcomes, np.array(list(truth.values())), options.paper)
    tables["by_cost"] = [row for band, each in outcomes.items() for row in _by_cost(band, each)]
    p = "p" if options.paper else "p_corrected"
    best = min(tables["performance"], key=lambda row: (row[p], row["p"], -row["accuracy"]))
    verdict = "tells" if best[p] <= 0.05 else "does not tell"
    headline = (
        f"Coherence {verdict} {classes[0]} from {classes[1]}: {best['band']} does best, with an "
        f"accuracy of {best['accuracy']:.0%} ({p.replace('_', ' ')} = {best[p]:.3g})."
    )
    return Analysis(
        "classify",
        f"{headline} {procedure(options.paper)}",
        tables | {"contrasts": contrasts} | found.tables,
        options.model_dump(mode="json")
        | {"compare": classes, "only": only, "pairs": found.derivations},
        list(dict.fromkeys([*notes, *found.notes])),
        {"best": best},
        {"outcomes": outcomes, "montage": found.montage, "points": points},
    )


def _tested_features(
    rests: Sequence[RestMeasures], band: str, testable: NDArray[np.bool_]
) -> Floats:
    """Those that may not be tested are made constant, so that they get no weight."""
    features = np.array([_features(rest, band) for rest in rests])
    return np.where(testable[list(BANDS_HZ).index(band)], features, 0.0)


def _validate(
    features: Floats,
    rests: Sequence[RestMeasures],
    truth: Mapping[int, bool],
    options: ClassifySettings,
    progress: Progress | None = None,
) -> Classification:
    return validate_classifier(
        features,
        list(truth.values()),
        [rest.labels["person"] for rest in rests],
        permutations=options.permutations,
        rounds=options.rounds,
        paper=options.paper,
        seed=options.seed,
        progress=progress,
    )


def _by_cost(band: str, outcome: Classification) -> Rows:
    return [
        {"band": band, "cost": float(cost), "accuracy": float(accuracy), "p": float(p)}
        for cost, accuracy, p in zip(
            COSTS, outcome.accuracy_by_cost, outcome.p_by_cost, strict=True
        )
    ]


def _all_contrasts(
    found: RestingCoherence, bands: Sequence[str], options: ClassifySettings
) -> Rows:
    """Accuracy by C between the groups in each condition, and between conditions in each group."""
    groups, conditions = (
        sorted({(rest.labels[key] or "").casefold() for rest in found.rests})
        for key in ("group", "condition")
    )
    if not (len(groups) == len(conditions) == 2 and all(groups + conditions)):
        raise UsageError("all_contrasts needs two groups and two conditions.")
    rows = []
    for classes, others in ((groups, conditions), (conditions, groups)):
        for only in others:
            own = options.model_copy(update={"compare": classes, "only": only})
            truth = _contrast(found.rests, own)[2]
            used = [found.rests[at] for at in truth]
            testable = _testable(found, used, list(truth.values()), own)
            name = f"{only}: {' against '.join(classes)}"
            for band in bands:
                outcome = _validate(_tested_features(used, band, testable), used, truth, own)
                rows += [{"contrast": name} | row for row in _by_cost(band, outcome)]
    return rows


def _contrast(
    rests: Sequence[RestMeasures], options: ClassifySettings
) -> tuple[Sequence[str], str | None, dict[int, bool]]:
    """The two classes, the label they are limited to, and whether each rest used is the first."""
    own = [[(r.labels[key] or "").casefold() for key in ("group", "condition")] for r in rests]
    groups, conditions = (sorted({*column} - {""}) for column in zip(*own, strict=True))
    known = f"Groups: {', '.join(groups) or 'none'}. Conditions: {', '.join(conditions) or 'none'}."
    classes = options.compare or (groups if len(groups) > 1 else conditions)
    if len(classes) != 2 or not ({*classes} <= {*groups} or {*classes} <= {*conditions}):
        raise UsageError(
            "There are no two groups or two conditions to tell apart.",
            f"Label the files with --table, and choose with compare=A,B. {known}",
        )
    by_group = {*classes} <= {*groups}
    only = (
        options.only.casefold()
        if options.only
        else "post"
        if by_group and "post" in conditions
        else None
    )
    if only and only not in (conditions if by_group else groups):
        raise UsageError(
            f"only={options.only} names no {'condition' if by_group else 'group'}.", known
        )
    return (
        classes,
        only,
        {
            at: labels[not by_group] == classes[0]
            for at, labels in enumerate(own)
            if labels[not by_group] in classes and only in (None, labels[by_group])
        },
    )


def _testable(
    found: RestingCoherence,
    rests: Sequence[RestMeasures],
    truth: Sequence[bool],
    options: ClassifySettings,
) -> NDArray[np.bool_]:
    """The connections that no difference in noise between the two classes reaches."""
    sides: dict[bool, dict[str, list[Floats]]] = {True: {}, False: {}}
    for rest, is_first in zip(rests, truth, strict=True):
        sides[is_first].setdefault(rest.labels["person"], []).append(rest.power)
    first, second = (
        np.array([np.mean(side[person], axis=0) for person in sorted(side)])
        for side in sides.values()
    )
    return found.testable(first, second, options, paired=sides[True].keys() == sides[False].keys())


def _auc_interval(auc: float, labels: NDArray[np.bool_]) -> dict[str, float]:
    """The areas from which this one is within 1.96 of Hanley and McNeil's standard errors.

    Both classes count as their mean size there, as Newcombe (2006) advises for small ones.
    """
    area = np.linspace(0, 1, 2001)
    spread = 1 + (len(labels) / 2 - 1) * ((1 - area) / (2 - area) + area / (1 + area))
    variance = area * (1 - area) * spread / (labels.sum() * (~labels).sum())
    inside = area[(area - auc) ** 2 <= 1.96**2 * variance]
    return {"auc_low": float(inside[0]), "auc_high": float(inside[-1])}


def _performance(
    outcomes: Mapping[str, Classification], labels: NDArray[np.bool_], paper: bool
) -> Rows:
    # Every band met the same permutations, so their best can be compared with the best found.
    test = against_surrogates(np.array([[o.accuracy, *o.null] for o in outcomes.values()]).T)
    return [
        {
            "band": band,
            **{
                key: getattr(each, key) for key in ("accuracy", "sensitivity", "specificity", "auc")
            },
            **_auc_interval(each.auc, labels),
            "cost": each.cost,
            "connections": int(np.count_nonzero(each.weights)),
            "p": each.p,
            "p_corrected": None if paper else float(corrected),
        }
        for (band, each), corrected in zip(outcomes.items(), test.p_corrected, strict=True)
    ]


def _symptoms(
    model: _Model,
    found: RestingCoherence,
    rests: Sequence[RestMeasures],
    scales: Scores,
    points: dict[tuple[str, ...], Floats],
) -> Rows:
    """Each scale against each connection that the model uses. Its people are added to `points`."""
    own: dict[str, list[Floats]] = {}
    for rest in rests:
        own.setdefault(rest.labels["person"].casefold(), []).append(_features(rest, model.band))
    values = np.array([np.mean(v, axis=0) for v in own.values()])
    connections = found.connections
    rows = []
    for at, (scale, scores) in itertools.product(np.flatnonzero(model.weights), scales.items()):
        pair = np.array([values[:, at], [scores.get(person, np.nan) for person in own]])
        points[model.band, connections[at]["first"], connections[at]["second"], scale] = pair
        rows.append({"band": model.band, **connections[at], "scale": scale} | pearson(*pair))
    return rows


def _apply(
    sessions: Sequence[Session], options: ClassifySettings, path: Path, progress: Progress | None
) -> Analysis:
    if options.channels or options.pairs:
        raise UsageError("A saved model brings its own montage.", "Leave out channels and pairs.")
    models, pairs, paper = _read_models(path / "model.tsv" if path.is_dir() else path)
    options = options.model_copy(update={"pairs": pairs, "paper": paper})
    if not (models := [model for model in models if model.band in options.bands]):
        raise UsageError(f"{path} has no model for {', '.join(options.bands)}.")
    found = measure_rests(sessions, options, progress)
    scores = [model.predict(rest) for model in models for rest in found.rests]
    counts = ", ".join(
        f"{sum(row['score'] > 0 for row in scores if row['band'] == model.band)} in {model.band}"
        for model in models
    )
    return Analysis(
        "classify",
        f"Of {len(found.rests)} recordings, classed as {models[0].classes[0]}: {counts}.",
        {"scores": scores} | found.tables,
        options.model_dump(mode="json"),
        found.notes,
        {"recordings": len(found.rests)},
    )


def _read_models(path: Path) -> tuple[list[_Model], tuple[str, ...], bool]:
    """The models in a table, their montage, and whether they took the paper's features."""
    rows = read_table(path, _MODEL_COLUMNS)
    if not rows:
        raise InputError(f"{path} holds no weights.")
    ends = [[_derivation(row, end) for end in ("first", "second")] for row in rows]
    pairs = tuple(dict.fromkeys(itertools.chain(*ends)))
    places = {frozenset(each): at for at, each in enumerate(itertools.combinations(pairs, 2))}
    models: dict[str, _Model] = {}
    seen = set()
    for row, connection in zip(rows, map(frozenset, ends), strict=True):
        band, weight, intercept = row.text("band").casefold(), *map(row.number, _MODEL_COLUMNS[3:5])
        if band not in BANDS_HZ or weight is None or intercept is None or len(connection) < 2:
            raise row.error(
                "a model's row needs a band, two derivations, a weight and an intercept"
            )
        if (band, connection) in seen:
            raise row.error("this connection has a weight already")
        seen.add((band, connection))
        classes = row.text("positive"), row.text("negative")
        model = models.setdefault(band, _Model(band, np.zeros(len(places)), intercept, classes))
        if model.intercept != intercept:
            raise row.error(f"the intercept differs from that of the other {band} rows")
        model.weights[places[connection]] = weight
    if len(seen) < len(models) * len(places):
        raise InputError(f"{path} is incomplete: it lacks the weights of some connections.")
    paper = rows[0].text("paper").casefold()
    if paper not in ("true", "false"):
        raise rows[0].error(f"'paper' is '{paper}', and not true or false")
    return list(models.values()), pairs, paper == "true"


def _derivation(row: Row, column: str) -> str:
    try:
        return "-".join(parse_derivation(row.text(column)))
    except UsageError as error:
        raise row.error(error.message.rstrip(".")) from error
