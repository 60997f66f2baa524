"""Telling two groups or conditions apart by their coherence, and scoring new recordings."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from onphase._core.arrays import Floats
from onphase._core.errors import InputError, UsageError
from onphase._core.settings import split_commas
from onphase.analysis._classify.validation import Classification, validate_classifier
from onphase.analysis._coherence import (
    BANDS_HZ,
    CoherenceSettings,
    Rest,
    RestingCoherence,
    measure_rests,
    parse_derivation,
)
from onphase.analysis._cohort import Pair, procedure
from onphase.analysis._inputs import Session
from onphase.analysis._opening import method
from onphase.analysis._result import Analysis, Progress, Rows, step
from onphase.analysis._stats import adjust, pearson, read_scores
from onphase.analysis._surrogates import against_surrogates
from onphase.recording import Row, read_table

_MODEL_COLUMNS = ("band", "first", "second", "weight", "intercept", "positive", "negative", "paper")
_Band = Literal["delta", "theta", "alpha", "beta"]


class ClassifySettings(CoherenceSettings):
    """The coherence's settings, what to tell apart, and how hard to test it."""

    compare: Pair | None = None
    only: str | None = None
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

    def predict(self, rest: Rest) -> dict[str, Any]:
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


def _features(rest: Rest, band: str) -> Floats:
    return np.asarray(rest.debiased[list(BANDS_HZ).index(band)])


@method(ClassifySettings)
def classify(
    sessions: list[Session], options: ClassifySettings, progress: Progress | None
) -> Analysis:
    """Train and validate a sparse classifier for each band, or with `model` apply a saved one."""
    if options.model:
        return _apply(sessions, options, options.model, progress)
    symptoms = read_scores(options.scores) if options.scores else {}
    bands = list(dict.fromkeys(options.bands))
    found = measure_rests(sessions, options, step(progress, 0, 1 + len(bands)))
    classes, only, truth = _contrast(found.rests, options)
    used = [rest for at, rest in enumerate(found.rests) if at in truth]
    outcomes: dict[str, Classification] = {}
    tables: dict[str, Rows] = {"performance": [], "model": [], "scores": [], "symptoms": []}
    for at, band in enumerate(bands, 1):
        features = np.array([_features(rest, band) for rest in used])
        outcome = outcomes[band] = validate_classifier(
            features,
            list(truth.values()),
            [rest.labels["person"] for rest in used],
            permutations=options.permutations,
            rounds=options.rounds,
            paper=options.paper,
            seed=options.seed,
            progress=step(progress, at, 1 + len(bands)),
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
        tables["symptoms"] += _symptoms(model, found, positives, symptoms)
    tables["symptoms"] = adjust(tables["symptoms"])
    tables["performance"] = _performance(outcomes, options.paper)
    best = min(tables["performance"], key=lambda row: (row["p"], -row["accuracy"]))
    p = "p" if options.paper else "p_corrected"
    verdict = "tells" if best[p] <= 0.05 else "does not tell"
    headline = (
        f"Coherence {verdict} {classes[0]} from {classes[1]}: {best['band']} does best, with an "
        f"accuracy of {best['accuracy']:.0%} ({p.replace('_', ' ')} = {best[p]:.3g})."
    )
    pairs = ["-".join(pair) for pair in found.montage]
    return Analysis(
        "classify",
        f"{headline} {procedure(options.paper)}",
        tables | found.tables,
        options.model_dump(mode="json") | {"compare": classes, "only": only, "pairs": pairs},
        found.notes,
        {"best": best},
        {"outcomes": outcomes, "montage": found.montage},
    )


def _contrast(
    rests: Sequence[Rest], options: ClassifySettings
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


def _performance(outcomes: Mapping[str, Classification], paper: bool) -> Rows:
    # Every band met the same permutations, so their best can be compared with the best found.
    test = against_surrogates(np.array([[o.accuracy, *o.null] for o in outcomes.values()]).T)
    return [
        {
            "band": band,
            **{
                key: getattr(each, key) for key in ("accuracy", "sensitivity", "specificity", "auc")
            },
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
    rests: Sequence[Rest],
    scales: Mapping[str, Mapping[str, float]],
) -> Rows:
    """Each scale against each connection that the model uses, with one value a person."""
    own: dict[str, list[Floats]] = {}
    for rest in rests:
        own.setdefault(rest.labels["person"].casefold(), []).append(_features(rest, model.band))
    values = np.array([np.mean(v, axis=0) for v in own.values()])
    connections = found.connections
    return [
        {"band": model.band, **connections[at], "scale": scale}
        | pearson(values[:, at], [scores.get(person, np.nan) for person in own])
        for at in np.flatnonzero(model.weights)
        for scale, scores in scales.items()
    ]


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
