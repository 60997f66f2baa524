"""All that the page is shown of a run's samples and measures. Blinding is enforced here."""

from collections import deque
from typing import Any

import numpy as np

from onphase.console._quality import judge_channels, spectrum_of
from onphase.console._recent import Recent, rounded, weighted
from onphase.console._responses import AFTER_S, Responses
from onphase.control import Calibrated, Eeg, Measured, Pulse, Record, Scheduled, Started
from onphase.recording import Event

_SCREEN_HZ = 500.0
_EMG_HZ = 2500.0
_SHOWN_S = 5.0
_SETTLES_S = 0.5
_SWEEPS = 6
_MAX_POINTS = 400


class Scope:
    """Turns records into the page's topics, each of which is replaced whole when it changes.

    A blinded run gives only its channels' quality: the wave at a pulse shows the arm, and so may
    the response to it.
    """

    def __init__(self, started: Started) -> None:
        details = started.details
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
        elif isinstance(record, Pulse) and not self.blinded:
            self._add_pulse(record.event)
        elif isinstance(record, Measured) and not self.blinded:
            self._add_values(record.train, record.values)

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
        end_s = self._recent.end_s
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
        if event.pulse == 1 and event.delivered and event.onset is not None:
            self._waiting.append(event)
            offset_mm = event.values.get("coil_offset_mm")
            values = {"intensity_pct": event.intensity_pct, "coil_offset_mm": offset_mm}
            self._add_values(event.train, values)

    def _mark(self, mark: dict[str, Any]) -> None:
        self._marks.append(mark)
        from_s = self._recent.end_s - _SHOWN_S
        self.topics["marks"] = [each for each in self._marks if (each["at_s"] or 0.0) > from_s]

    def _add_epoch(self, event: Event) -> None:
        is_single = any(t.train == event.train and len(t.onsets_s) == 1 for t in self._trains)
        self._responses.add(event, is_single, self._recent, self._weights)
        self.topics["responses"] = self._responses.describe()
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
