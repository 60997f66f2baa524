"""Spectral events before and after treatment, over people."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from onphase._core.arrays import Floats
from onphase._core.channels import channel_key
from onphase._core.errors import InputError
from onphase.analysis._confounds import noise_note, noisier
from onphase.analysis._result import Rows, grouped
from onphase.analysis._scores import Scores
from onphase.analysis._stats import adjust, paired_t, pearson, repeated_anova, withheld

FEATURES = ("count", "power_fom", "duration_s", "span_hz")
_POWER = "band_power_uv2"
_MEASURES = (*FEATURES, "level", "noise", _POWER)
_CONDITIONS = ("pre", "post")


class Cohort:
    """The people who have both conditions. Several rests in one condition are averaged."""

    def __init__(self, features: Rows, conditions: Sequence[str], *, paper: bool) -> None:
        """`conditions` are the one before and the one after."""
        self.conditions = conditions
        self.points: dict[tuple[str, ...], Floats] = {}
        """Each correlation's people, by its scale, against, band, channel and feature."""
        self._paper = paper
        rows = [
            row
            | {"who": (row["person"] or row["session"]).casefold()}
            | {"when": str(row["condition"]).casefold(), "key": channel_key(row["channel"])}
            for row in features
        ]
        present = grouped(rows, "who", "when")
        people = dict.fromkeys(row["who"] for row in rows)
        self.people = [who for who in people if all((who, c) in present for c in conditions)]
        self.unpaired = [who for who in people if who not in self.people]
        self.bands = list(dict.fromkeys(row["band"] for row in rows))
        names = {key: own[0]["channel"] for (key,), own in grouped(rows, "key").items()}
        self.channels = list(names.values())
        shape = len(self.bands), len(names), len(_MEASURES), len(self.people), len(conditions)
        self._values = np.full(shape, np.nan)
        keys = list(names)
        for (band, key, who, when), own in grouped(rows, "band", "key", "who", "when").items():
            if who in self.people and when in conditions:
                known = np.ma.masked_invalid([[row[name] for name in _MEASURES] for row in own])
                cell = self._values[self.bands.index(band), keys.index(key), :]
                means = known.mean(axis=0).filled(np.nan)
                cell[:, self.people.index(who), conditions.index(when)] = means
        self._noisy: set[tuple[str, str]] = set()

    def _cells(self, measures: tuple[str, ...]) -> Iterator[tuple[dict[str, str], Floats]]:
        for band, of_band in zip(self.bands, self._values, strict=True):
            for channel, values in zip(self.channels, of_band, strict=True):
                for name in measures:
                    where = {"band": band, "channel": channel, "feature": name}
                    yield where, values[_MEASURES.index(name)].T

    def withhold_noisy(self) -> list[str]:
        """Leave untested the bands and channels that a change in noise reaches, and say which."""
        level, noise = (self._values[:, :, _MEASURES.index(name)] for name in ("level", "noise"))
        mask = np.zeros(level.shape[:2], bool)
        for at, power in enumerate(np.concatenate([level, noise[:1]]).swapaxes(0, 1)):
            whole = power[:, np.isfinite(power).all(axis=(0, 2))]
            if whole.shape[1] > 1:
                mask[:, at] = noisier(*whole.T[..., None], paired=True)[:, 0]
        self._noisy = {(self.bands[band], self.channels[at]) for band, at in np.argwhere(mask)}
        return noise_note(mask, self.bands, self.channels)

    def _adjusted(self, families: list[Rows]) -> Rows:
        """The paper corrects each family by itself, and the default all of them together."""
        if self._paper:
            return [row for family in families for row in adjust(family)]
        rows = [row for family in families for row in family]
        is_noisy = [(row["band"], row["channel"]) in self._noisy for row in rows]
        return adjust(withheld(rows, is_noisy))

    def paired_tests(self) -> Rows:
        """After against before, for the events' features and for band power."""
        return self._adjusted(
            [
                [where | paired_t(*pair) for where, pair in self._cells(family)]
                for family in (FEATURES, (_POWER,))
            ]
        )

    def anova(self) -> Rows:
        """Band power by time and channel, over the channels that everyone has."""
        rows = []
        for band, power in zip(self.bands, self._values[:, :, -1], strict=True):
            is_quiet = [(band, channel) not in self._noisy for channel in self.channels]
            complete = power[np.isfinite(power).all(axis=(1, 2)) & is_quiet]
            if len(complete):
                effects = repeated_anova(complete.transpose(1, 2, 0), ("time", "channel"))
                rows += [{"band": band, "channels": len(complete)} | row for row in effects]
        return rows

    def correlations(self, changes: Scores) -> Rows:
        """Each scale's change against each feature's change, and against its baseline."""
        families = []
        for (scale, by_person), against in itertools.product(
            changes.items(), ("change", "baseline")
        ):
            scores = np.array([by_person.get(who, math.nan) for who in self.people])
            rows = []
            for where, (pre, post) in self._cells(FEATURES):
                values = _percent(pre, post) if against == "change" else pre
                self.points[scale, against, *where.values()] = np.array([values, scores])
                rows.append({"scale": scale, "against": against, **where} | pearson(values, scores))
            families.append(rows)
        return self._adjusted(families)


def _percent(before: Floats, after: Floats) -> Floats:
    return np.asarray(100 * (after - before) / np.where(before == 0, np.nan, before))


def score_changes(scores: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    """The columns `X_pre` and `X_post` as X's change in percent. Others are taken as they are."""
    changes = {}
    for column, values in scores.items():
        scale, _, when = column.rpartition("_")
        if not scale or when not in _CONDITIONS:
            changes[column] = values
        elif not all(f"{scale}_{each}" in scores for each in _CONDITIONS):
            raise InputError(f"The scores need both {scale}_pre and {scale}_post, or neither.")
        elif when == "pre":
            after = scores[f"{scale}_post"]
            changes[scale] = {
                who: 100 * (after[who] - before) / before
                for who, before in values.items()
                if before and who in after
            }
    return changes


def responders(scores: Scores, least_pct: float) -> Rows:
    """Each person on each scale that has `_pre` and `_post`, and whether the score fell enough."""
    return [
        {"scale": scale, "person": who, "pre": scores[f"{scale}_pre"][who]}
        | {
            "post": scores[f"{scale}_post"][who],
            "change_pct": change,
            "responded": -change >= least_pct,
        }
        for scale, changes in score_changes(scores).items()
        if f"{scale}_pre" in scores and scale not in scores
        for who, change in changes.items()
    ]
