"""All that a screen is shown of a run's samples and measures. Blinding is enforced here."""

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from onphase._core.arrays import Floats
from onphase.control import Calibrated, Eeg, Measured, Pulse, Record, Scheduled, Started
from onphase.experiment import describe_search, describe_threshold
from onphase.phase import judge_channels, phase_at, reference_analytic, wrap
from onphase.recording import Event, Run
from onphase.views._evoked import AFTER_S, Evoked
from onphase.views._quality import faults_in_words, spectrum_of
from onphase.views._recent import Recent, rounded, weighted
from onphase.views._responses import Responses
from onphase.views._results import results_of

Offload = Callable[[Callable[[], None]], object]

_SCREEN_HZ = 500.0
_EVOKED_HZ = 1000.0
_OLD_S = 4.0
_SCORED_AFTER_S = 1.0  # the reach of the reference's filter
_SCORED_OVER_S = 8.0
_EMG_HZ = 2500.0
_SHOWN_S = 5.0
_SETTLES_S = 0.5
_SWEEPS = 6
_MAX_POINTS = 400


class Scope:
    """Turns records into the page's topics, each of which is replaced whole when it changes.

    A blinded run gives only its channels' quality: the wave at a pulse shows the arm, and so may
    the response to it.

    Args:
        started: The run's first record.
        offload: Does the fits, which are too slow for the caller's thread, one after another.
        with_charts: Whether the responses are worked out that only the console draws.
    """

    def __init__(self, started: Started, offload: Offload, with_charts: bool) -> None:
        details = started.details
        self._started = started
        self._offload = offload
        self._with_charts = with_charts
        self.blinded = bool(details["blinding"])
        self._channels = started.channels
        self._muscles = [at for at, kind in enumerate(started.kinds) if kind == "emg"]
        self._eeg = [at for at, kind in enumerate(started.kinds) if kind == "eeg"]
        self._band_hz = tuple(details["target"]["band_hz"])
        self._follow(details["target"]["weights"])
        self._recent = Recent(started.sfreq, len(started.channels), _SCREEN_HZ)
        self._emg = Recent(started.sfreq, len(self._muscles), _EMG_HZ)
        marker_s = abs(details["config"]["rig"]["latency"]["marker_s"])
        self._responses = Responses(self._band_hz, marker_s + 0.002 + 2 / self._recent.rate_hz)
        self._fast = Recent(started.sfreq, len(self._eeg), _EVOKED_HZ)
        recovery_s = details["config"]["rig"]["latency"]["recovery_s"]
        self._evoked = Evoked([started.channels[at] for at in self._eeg], recovery_s)
        self._firsts: dict[int, Event] = {}
        self._unscored: deque[Event] = deque()
        self.errors_deg: list[float] = []
        """The phase error of each dry trigger so far. Real pulses are scored after the run."""
        self._trains: deque[Scheduled] = deque(maxlen=20)
        self._marks: deque[dict[str, Any]] = deque(maxlen=200)
        self._waiting: deque[Event] = deque()
        self._sweeps: deque[list[list[float]]] = deque(maxlen=_SWEEPS)
        self._values: dict[str, deque[tuple[int, float]]] = {}
        self._clean_from_s = 0.0
        self._next_check_s = 1.0
        self.topics: dict[str, Any] = {}

    def take(self, record: Record) -> None:
        """Take the run's next record."""
        if isinstance(record, Eeg):
            self._add_samples(record)
        elif isinstance(record, Calibrated):
            self._follow(record.weights)
            self._responses.rhythm_hz = record.iaf_hz or self._responses.rhythm_hz
        elif isinstance(record, Scheduled):
            self._add_train(record)
        elif isinstance(record, Pulse):
            if record.event.outcome == "cancelled":  # The train ends sooner than was expected.
                self._clean_from_s = min(self._clean_from_s, self._recent.end_s + _SETTLES_S)
            if not self.blinded:
                self._add_pulse(record.event)
        elif isinstance(record, Measured) and not self.blinded:
            self._add_values(record.train, record.values)
            self._add_result(record)

    def quality_in_words(self) -> str:
        """The bad channels. They cannot be judged between the pulses of a train, and it says so."""
        quality = self.topics.get("quality")
        if quality is None:
            return ""
        words = faults_in_words(quality["channels"], self.target_channels)
        age_s = self._recent.end_s - quality["at_s"]
        return words if age_s < _OLD_S else f"Old, from {age_s:.0f} s ago: {words}"

    def frame(self, start: int) -> tuple[bytes, int]:
        """The rows from `start` on, if the page may see them, and where to start the next time.

        The bytes are little-endian: the first row's time, the rate and the width as doubles, and
        then floats. Each row is the target signal and then the channels.
        """
        recent = self._recent
        start = max(start, recent.count - round(_SHOWN_S * recent.rate_hz))
        if self.blinded or start >= recent.count:
            return b"", start
        rows = recent.rows(start, recent.count)
        rows = np.column_stack([weighted(rows, self._weights), rows])
        header = np.array([recent.time_of(start), recent.rate_hz, rows.shape[1]], "<f8")
        return header.tobytes() + rows.astype("<f4").tobytes(), recent.count

    def _follow(self, weights: dict[str, float]) -> None:
        self.target_channels = list(weights)
        self._weights = np.array([weights.get(name, 0.0) for name in self._channels])

    def _add_samples(self, eeg: Eeg) -> None:
        self._recent.push(eeg.onset_s, eeg.samples)
        if self._muscles:
            self._emg.push(eeg.onset_s, eeg.samples[:, self._muscles])
        if self._with_charts and self._started.live and not self.blinded:
            self._fast.push(eeg.onset_s, eeg.samples[:, self._eeg])
        end_s = self._recent.end_s
        while self._unscored and (self._unscored[0].onset or 0.0) + _SCORED_AFTER_S < end_s:
            self._score(self._unscored.popleft())
        while self._waiting and (self._waiting[0].onset or 0.0) + AFTER_S + 0.02 < end_s:
            self._add_epoch(self._waiting.popleft())
        if end_s >= self._next_check_s and end_s - self._clean_from_s >= 1.0:
            self._next_check_s = end_s + 1.0
            self._judge_signal(end_s - self._clean_from_s)

    def _judge_signal(self, clean_s: float) -> None:
        recent = self._recent
        rows = recent.last(min(clean_s, 2.0))[:, self._eeg]
        has_gap = np.isnan(rows).all(axis=1).any()  # A gap is no fault of any one channel.
        if self._eeg and not has_gap:
            names = [self._channels[at] for at in self._eeg]
            states = dict(zip(names, judge_channels(rows, recent.rate_hz), strict=True))
            self.topics["quality"] = {"at_s": recent.end_s, "channels": states}
        target = weighted(recent.last(min(clean_s, 11.0)), self._weights)
        if clean_s >= 4.5 and not self._trains and not self.blinded and np.isfinite(target).all():
            self.topics["spectrum"] = spectrum_of(target, recent.rate_hz, self._band_hz)

    def _add_train(self, train: Scheduled) -> None:
        self._trains.append(train)
        if not train.dry:
            self._clean_from_s = train.onsets_s[-1] + _SETTLES_S
        if not self.blinded and train.target_phase_deg is not None and train.amplitude_uv:
            forecast = [train.target_phase_deg, train.amplitude_uv, self._responses.rhythm_hz]
            self._mark({"at_s": train.onsets_s[0], "forecast": forecast})

    def _add_pulse(self, event: Event) -> None:
        kind = event.trial_type if event.delivered else str(event.outcome)
        label = (event.condition or "") if event.pulse == 1 else ""
        self._mark(
            {"at_s": event.onset, "kind": kind, "delivered": event.delivered, "label": label}
        )
        if not event.delivered or event.onset is None:
            return
        if self._with_charts and (event.pulse == 1 or event.is_later_burst):
            self._waiting.append(event)
        if event.pulse == 1:
            self._firsts[event.train] = event
            if event.trial_type == "dry" and event.target_phase_deg is not None:
                self._unscored.append(event)
            offset_mm = event.values.get("coil_offset_mm")
            values = {"intensity_pct": event.intensity_pct, "coil_offset_mm": offset_mm}
            self._add_values(event.train, values)

    def _score(self, event: Event) -> None:
        recent = self._recent
        # In a run with real pulses, only the EEG since the last of them is of use.
        length_s = min(_SCORED_OVER_S, recent.end_s - self._clean_from_s)
        if length_s < 2 * _SCORED_AFTER_S:
            return
        target = weighted(recent.last(length_s), self._weights)
        if np.isfinite(target).all():
            analytic = reference_analytic(target, recent.rate_hz, self._band_hz)
            at_s = (event.onset or 0.0) - recent.time_of(recent.count - len(target))
            reached = phase_at(analytic, recent.rate_hz, at_s)
            error = wrap(reached - math.radians(event.target_phase_deg or 0.0))
            self.errors_deg.append(math.degrees(error))

    def _add_result(self, measured: Measured) -> None:
        if first := self._firsts.get(measured.train):
            values = {name: each for name, each in measured.values.items() if each is not None}
            self._firsts[first.train] = dataclasses.replace(
                first, values={**first.values, **values}
            )
            self._offload(functools.partial(self._find_results, list(self._firsts.values())))

    def _find_results(self, events: list[Event]) -> None:
        """The results that the run would have if it ended here."""
        run = Run(self._started.folder, {**self._started.details, "status": "completed"}, events)
        found = {"motor_threshold": describe_threshold(run), "phase_search": describe_search(run)}
        self.topics["results"] = [
            each if each.found else dataclasses.replace(each, sentence="Not known yet.")
            for each in results_of(run.summary | found, events)
        ]

    def _fit_evoked(self, event: Event, epoch: Floats, bad: set[str]) -> None:
        self.topics["evoked"] = self._evoked.add(event, epoch, self._fast.rate_hz, bad)

    def _mark(self, mark: dict[str, Any]) -> None:
        self._marks.append(mark)
        from_s = self._recent.end_s - _SHOWN_S
        self.topics["marks"] = [each for each in self._marks if (each["at_s"] or 0.0) > from_s]

    def _add_epoch(self, event: Event) -> None:
        is_single = any(t.train == event.train and len(t.onsets_s) == 1 for t in self._trains)
        self._responses.add(event, self._recent, self._weights)
        self.topics["responses"] = self._responses.describe()
        if is_single and event.trial_type != "dry" and self._eeg:
            states = self.topics.get("quality", {}).get("channels", {})
            bad = {name for name, state in states.items() if state not in ("good", "hum")}
            epoch = Evoked.cut(event, self._fast)
            self._offload(functools.partial(self._fit_evoked, event, epoch, bad))
        if self._muscles and event.trial_type != "dry":
            times_s = np.arange(0.008, 0.07, 1 / self._emg.rate_hz)
            sweeps = [
                self._emg.at((event.onset or 0.0) + times_s, one)
                for one in np.eye(len(self._muscles))
            ]
            self._sweeps.append([rounded(sweep - np.median(sweep)) for sweep in sweeps])
            self.topics["sweeps"] = {
                "ms": rounded(1e3 * times_s),
                "muscles": [self._channels[at] for at in self._muscles],
                "sweeps": list(self._sweeps),
            }

    def _add_values(self, train: int, values: dict[str, float | None]) -> None:
        for name, value in values.items():
            if value is not None:
                self._values.setdefault(name, deque(maxlen=_MAX_POINTS)).append((train, value))
        if self._values.keys() - {"intensity_pct"}:
            self.topics["values"] = {name: list(each) for name, each in self._values.items()}
