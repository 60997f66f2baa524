"""The part that `tep`, `network` and `pac` share: each person's clean trials, by condition."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats
from onphase._core.errors import InputError
from onphase.analysis._cohort import (
    cells,
    cleaning_name,
    flip_test,
    known_channels,
    paired,
    person_of,
    pick,
    procedure,
    shared_electrodes,
)
from onphase.analysis._decisions import Decide, Decisions
from onphase.analysis._evoked.cleaning import (
    LEAST_TRIALS,
    Cleaning,
    Trials,
    between,
    clean,
    cut_epochs,
    find_spikes,
    near_site,
)
from onphase.analysis._evoked.singles import Singles, find_singles
from onphase.analysis._inputs import Session, naming_session
from onphase.analysis._result import Analysis, Progress, Rows
from onphase.analysis._surrogates import SurrogateTest
from onphase.devices import Samples

ALPHA = 0.05
BANDS_HZ = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "beta": (13.0, 30.0),
    "gamma": (30.0, 100.0),
}
Labels = dict[str, Any]
_RESPONSE_ENDS_S = 0.5
_EARLIEST_CUT_END_S = 0.015
_RINGING_SAMPLES = 15  # for which an anti-alias filter rings after a pulse
_SHORTEST_EPOCH_S = 0.5
_USUAL_MAINS_HZ = 50
_BEYOND_BLANK_S = 0.004  # the fit begins 3 ms before the end of the cut


_Options = TypeVar("_Options", bound=Cleaning)


class EvokedCohort(Generic[_Options]):
    """Sessions with single pulses. One person's sessions of one day are cleaned together."""

    def __init__(
        self, sessions: Sequence[Session], options: _Options, *, cut_early: bool = False
    ) -> None:
        """`cut_early` ends the default cut as soon as the recordings' rates allow."""
        self.notes: list[str] = []
        self.channels = shared_electrodes(sessions, self.notes, with_bad=True)
        self.site = near_site(self.channels, options.site)
        self._decisions = Decisions(options.overrides)
        self._visits: dict[tuple[str, float | None], list[Singles]] = {}
        self._people: dict[str, str] = {}
        counts = Counter(map(person_of, sessions))
        for session in sessions:
            with naming_session(session):
                singles = find_singles(session, options)
            name = cleaning_name([session])
            self._visits.setdefault((name, session.day), []).append(singles)
            # Runs that nobody labelled may be of different days, so each is analysed by itself.
            is_one_of_several = session._is_person_from_run and counts[person_of(session)] > 1
            self._people[name] = person_of(session) + (f" ({name})" if is_one_of_several else "")
        self._notches_hz = self._choose_notches(options.mains_hz)
        self.options = self._fitted_to_data(options, cut_early)
        """The settings, with the defaults that depend on the data filled in."""
        self.response = between(
            self.options.times_s, self.options.cut_s[1] + 0.001, _RESPONSE_ENDS_S
        )
        times_s = self.options.times_s
        self.before = times_s >= -_RESPONSE_ENDS_S - 1e-9
        """As many samples as the response has, as far before the pulse as it reaches after."""
        self.before &= np.cumsum(self.before) <= self.response.sum()

    def _choose_notches(self, asked_hz: int | None) -> list[int]:
        """The same for all, or a notch would set apart the recordings that have hum."""
        every = (hertz for own in self._visits.values() for each in own for hertz in each.mains_hz)
        found = [hertz for hertz, _ in Counter(every).most_common()]
        if asked_hz and (others := [hertz for hertz in found if hertz != asked_hz]):
            self.notes.append(f"There is hum at {others[0]} Hz, which was removed too.")
        return list(dict.fromkeys([asked_hz, *found] if asked_hz else found)) or [_USUAL_MAINS_HZ]

    def _fitted_to_data(self, options: _Options, cut_early: bool) -> _Options:
        every = [each for own in self._visits.values() for each in own]
        changes: dict[str, Any] = {"artifact": "fit" if options.fits else "ica"}
        changes["mains_hz"] = self._notches_hz[0]
        if cut_early and options.fits and "cut_s" not in options.model_fields_set:
            ringing_s = _RINGING_SAMPLES / min(each.sfreq for each in every)
            end_s = min(options.cut_s[1], max(_EARLIEST_CUT_END_S, round(ringing_s, 3)))
            changes["cut_s"] = (options.cut_s[0], end_s)
        start_s, end_s = changes.get("cut_s", options.cut_s)
        first_s = min(each.blank_s[0] for each in every) - 0.001
        last_s = max(each.blank_s[1] for each in every) + _BEYOND_BLANK_S
        if last_s > _BEYOND_BLANK_S and (first_s < start_s or last_s > end_s):
            changes["cut_s"] = (round(min(start_s, first_s), 4), round(max(end_s, last_s), 4))
            self.notes.append(
                "The EEG around the pulses is blanked in the file, so the cut reaches from "
                "{:g} to {:g} s.".format(*changes["cut_s"])
            )
        clearance_s = (
            float(np.floor(20 * min(each.usual_clearance_s for each in every) + 0.02)) / 20
        )
        if (
            "epoch_s" not in options.model_fields_set
            and _SHORTEST_EPOCH_S <= clearance_s < options.epoch_s
        ):
            changes["epoch_s"] = clearance_s
            self.notes.append(f"The EEG comes in short pieces, so epoch_s is {clearance_s:g}.")
        names = sorted({name for each in every for name in each.conditions if name})
        is_open = "compare" not in options.model_fields_set and not set(options.compare) <= set(
            names
        )
        if is_open and len(names) == 2:
            changes["compare"] = tuple(names)
        elif is_open and len(names) > 2:
            self.notes.append(
                f"The conditions are {', '.join(names)}. Choose two with --set compare=A,B."
            )
        return options.model_copy(update=changes)

    def visits(self, progress: Progress | None) -> Iterator[tuple[Labels, Trials]]:
        """Each person and day in turn, so that only one is in memory."""
        for at, ((person, day), own) in enumerate(self._visits.items()):
            if progress:
                progress(at, len(self._visits))
            name = person if day is None else f"{person}, day {day:g}"
            decide = self._decisions.about(name)
            known: dict[int, str] = {}
            parts = [self._epochs(singles, known, decide) for singles in own]
            epochs = np.concatenate([part[0] for part in parts])
            conditions = np.concatenate([part[1] for part in parts])
            del parts
            with naming_session(own[0].session):
                trials = clean(
                    epochs, conditions, self.channels, known, self.options, decide, self._notches_hz
                )
            yield (
                {"person": self._people[person], "day": day, "group": own[0].session.group},
                trials,
            )

    def conditions(self, labels: Labels, trials: Trials) -> Iterator[tuple[Labels, Samples]]:
        """The trials of each condition that has enough."""
        for name in sorted(set(trials.conditions.tolist())):
            data = trials.data[trials.conditions == name]
            if len(data) >= LEAST_TRIALS:
                yield labels | {"condition": name, "trials": len(data)}, data
            else:
                self.notes.append(f"{labels['person']}: {name} has only {len(data)} trials.")

    def contrast(
        self,
        values: Sequence[tuple[Labels, Floats]],
        axes: Sequence[Sequence[Mapping[str, Any]]],
    ) -> Rows:
        """The cohort's mean difference between the compared conditions, as one family of tests."""
        own = ((labels["person"], labels["condition"], value) for labels, value in values)
        people, first, second = paired(own, self.options.compare)
        if len(people) < 2:
            return []
        test = flip_test(first - second, self.options.surrogates, self.options.seed)
        return cells(
            [[{"people": len(people)}], *axes],
            difference=(first - second).mean(axis=0)[None],
            p=test.p[None],
            p_corrected=test.p_corrected[None],
        )

    def result(
        self, method: str, headline: str, tables: dict[str, Rows], **arrays: Any
    ) -> Analysis:
        """The method's outcome, with the log of the cleaning."""
        if not next(iter(tables.values())):
            raise InputError(
                f"No condition has {LEAST_TRIALS} clean trials.", " ".join(self.notes[-3:])
            )
        return Analysis(
            method,
            f"{headline} {procedure(self.options.paper)}",
            tables | {"cleaning": self._decisions.finish()},
            self.options.model_dump(mode="json"),
            self.notes,
            {"people": len({person for person, _ in self._visits})},
            arrays | {"channels": self.channels},
        )

    def _epochs(
        self, singles: Singles, known: dict[int, str], decide: Decide
    ) -> tuple[Samples, NDArray[np.str_]]:
        """One session's epochs and their conditions. What it settles about channels is added."""
        session = singles.session
        with naming_session(session):
            recording = session.recording()
            settled = known_channels(recording, self.channels)
            known |= {at: why or known.get(at, "") for at, why in settled.items()}
            picks = pick(recording, self.channels)
            sound = [at for at in picks if at in recording.eeg_indices]
            onsets, conditions, notes = singles.whole(recording, sound, self.options.epoch_s)
            self.notes += [f"{session.name}: {note}" for note in notes]
            spikes = []
            # Each coil has its own recharge, but all trials must lose the same samples.
            for name in () if self.options.paper else np.unique(conditions):
                spikes += find_spikes(recording, sound, onsets[conditions == name], self.options)
            spikes = sorted(set(spikes))
            names = {f"{session.name} at {1000 * a:.0f} ms": (a, b) for a, b in spikes}
            kept = decide("spike", dict.fromkeys(names, "too sharp for a brain"))
            spikes = [span for span, keep in zip(names.values(), kept, strict=True) if not keep]
            mains_hz = [] if self.options.paper else list(singles.mains_hz.values())
            return cut_epochs(recording, picks, onsets, self.options, spikes, mains_hz), conditions


def significant(rows: Rows) -> Rows:
    """The rows that survive their correction."""
    return [row for row in rows if row["p_corrected"] <= ALPHA]


def whose(labels: Labels) -> str:
    """A person, their day and the condition, as a headline names them."""
    day = None if labels["day"] is None else f"day {labels['day']:g}"
    return ", ".join(filter(None, (labels["person"], day, labels.get("condition"))))


def judged(chance: SurrogateTest, rise: SurrogateTest | None) -> dict[str, Floats]:
    """The p values of a coupling, which must beat both its surrogates and any baseline."""
    tests = [chance, rise] if rise else [chance]
    return {
        key: np.max([vars(each)[key] for each in tests], axis=0) for key in ("p", "p_corrected")
    }
