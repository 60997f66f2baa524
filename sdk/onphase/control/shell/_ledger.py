"""The account of each pulse, from the intent to what the trigger and the loopback made of it.

A train is logged as an intent before its scan, and its pulses are opened once it is scheduled. The
trigger's report gives each a first outcome. A loopback marker then goes to the nearest open pulse
that may have fired, and one that fits none is a pulse that was not asked for. A pulse is settled
when the stream has passed its time: as observed if it has a marker, and as missed if one was due.
"""

import bisect
import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

from onphase._core.errors import DeviceError
from onphase.control.api._records import Pulse, Scheduled
from onphase.control.engine._messages import BeginScan, Decision, Emit
from onphase.control.shell._journal import Journal
from onphase.control.shell._stream import Stream
from onphase.devices import SKIPPED, Block, Edge, Marker, Outcome, RigConfig, Train
from onphase.experiment import is_timing_rule
from onphase.recording import Event, Recorder, entries, event_of, trial_key
from onphase.safety import UNASKED_HINT

_MATCH_S = 0.2  # how far from its pulse a marker may land, and so how long it is waited for
_ECHO_S = 0.004  # a second marker this soon after the first reports the same edge
_DRIFT_COUNT = 3


@dataclass(slots=True, eq=False)
class _Pulse:
    intent: entries.Intent
    schedule: entries.Schedule
    number: int
    label: str | None
    """The loopback marker that is expected for it."""
    due_at: float
    onset: float
    outcome: Outcome | None = None
    marker_onset: float | None = None
    reason: str | None = None
    coil_offset_mm: float | None = None
    partner: "_Pulse | None" = None
    """The other pulse of a pair. A stimulator's trigger output may mark either, or both."""
    dropped_s: float = math.inf
    """When its train ended without it."""
    burst: entries.Burst | None = None
    """How it was timed, if that was apart from its train's first pulse."""

    @property
    def was_sent(self) -> bool:
        return self.outcome is None or self.outcome.sent

    @property
    def last_onset(self) -> float:
        """The latest time at which it can have come."""
        onset = max(self.onset, self.partner.onset) if self.partner else self.onset
        return min(onset, self.dropped_s)

    @property
    def trial_type(self) -> str:
        return self.intent.labels.trial_type


class Ledger:
    """Writes each pulse's outcome to the log, and notices missed and unasked pulses.

    Args:
        rig: For its latencies and loopback labels.
        stream: For the time of each sample.
        recorder: Takes a marker for each pulse that was delivered.
        journal: Takes the records.
        publish: Sends a pulse's label and host time to the rig's marker outlet.
        hidden: The kinds of trial whose targets are to be left out, by `trial_key`.
        coil_offset_at: Gives the coil's offset from its target at a host time, if a navigator tells
            it.
        on_settled: Is told each pulse, once its outcome and its onset are final.
    """

    def __init__(
        self,
        rig: RigConfig,
        stream: Stream,
        recorder: Recorder,
        journal: Journal,
        publish: Callable[[str, float], None],
        hidden: Collection[str],
        coil_offset_at: Callable[[float], float | None] | None = None,
        on_settled: Callable[[Event], None] | None = None,
    ) -> None:
        self._latency = rig.latency
        self._loopback = rig.loopback
        self._stream = stream
        self._recorder = recorder
        self._journal = journal
        self._publish = publish
        self._hidden = hidden
        self._intent: entries.Intent | None = None
        self._hides_target = False
        self._open: deque[_Pulse] = deque()
        self._train: list[_Pulse] = []
        """The pulses of the latest train."""
        self._last_marker: dict[str, float] = {}
        self._offsets_s: deque[float] = deque(maxlen=_DRIFT_COUNT)
        self._gaps: deque[tuple[float, float]] = deque(maxlen=1000)
        self._missed = 0
        self._echoes = 0
        self._maybe_given = 0
        self._coil_offset_at = coil_offset_at
        self._on_settled = on_settled
        self.unasked = 0
        """Pulses seen on the loopback that nobody asked for."""
        self.delivered = 0
        """Real and sham pulses."""
        self.undelivered = 0
        """Pulses and dry triggers that are lost for good. One that is tried again is not."""
        self.retries = 0
        """Trains of which nothing was sent, and which were therefore looked for again."""

    @property
    def unsent(self) -> int:
        """How many pulses of the latest train were certainly not sent, and are still owed."""
        return sum(not pulse.was_sent and pulse.reason != SKIPPED for pulse in self._train)

    @property
    def is_train_unknown(self) -> bool:
        """Whether a pulse of the latest train may or may not have come."""
        return any(pulse.outcome is Outcome.UNKNOWN for pulse in self._train)

    @property
    def has_open_pulses(self) -> bool:
        """Whether any outcome may still change, also that of a cancelled pulse."""
        return bool(self._open)

    @property
    def is_settled(self) -> bool:
        """Whether no pulse still waits for its marker."""
        return not any(pulse.was_sent for pulse in self._open)

    @property
    def train_onset_s(self) -> float:
        """When the latest train began, as best that is known so far."""
        return self._train[0].onset if self._train else -math.inf

    def take_missed(self) -> int:
        """How many pulses have gone missing since this was last asked."""
        missed = self._missed
        self._missed = 0
        return missed

    def intend(self, scan: BeginScan) -> None:
        """Record that a train is about to be looked for."""
        stimulus = scan.trial.stimulus
        number = scan.block.plan.number
        self._hides_target = trial_key(number, scan.trial.condition) in self._hidden
        # Any other rule says what it aimed at when it fires.
        known = is_timing_rule(scan.trial.rule) and not self._hides_target
        placement = stimulus.placement

        def intensity(output_pct: int) -> entries.Intensity:
            return entries.Intensity(
                float(output_pct), scan.block.dose.pct_mt(placement, output_pct)
            )

        labels = entries.Labels(
            trial_type="dry",
            target_phase_deg=scan.target_phase_deg if known else None,
            block=number,
            condition=scan.trial.condition or None,
        )
        self._intent = entries.Intent(
            scan.train, stimulus.offsets_s, labels, finishes=scan.finishes
        )
        if scan.fires:
            labels = replace(
                labels,
                trial_type=stimulus.kind,
                site=placement.site,
                coil=placement.coil,
                **vars(intensity(stimulus.output_pct)),
            )
            first = intensity(stimulus.pair.first_pct) if stimulus.pair else None
            self._intent = entries.Intent(
                scan.train, stimulus.offsets_s, labels, scan.trial.pause_s, first, scan.finishes
            )
        self._journal.log(self._intent)

    def withdraw(self) -> None:
        """Record that the search for the intended train, if there is one, was given up."""
        if self._intent:
            self._journal.log(entries.Withdrawn(self._intent.train))
            self._intent = None

    def schedule(self, emit: Emit, train: Train, now: float) -> Callable[[Edge], None]:
        """Record that the intended train was handed over at `now`. Gives what takes its edges."""
        decision = emit.decision
        onset = self._stream.onset_of(decision.pulse_at)
        ratio = self._stream.onset_of(decision.pulse_at + 1) - onset
        timing = self._timing(decision, emit.wait_s, now)
        target_deg = timing.target_phase_deg
        schedule = entries.Schedule(emit.scan.train, onset, decision.pulse_at, ratio, timing)
        self._journal.log(schedule)
        assert self._intent is not None
        label = self._loopback.dry if train.dry else self._loopback.pulse
        pulses = [
            _Pulse(self._intent, schedule, n, label, decision.pulse_at + s, onset + s * ratio)
            for n, s in enumerate(emit.scan.trial.stimulus.offsets_s, 1)
        ]
        onsets_s = tuple(pulse.onset for pulse in pulses)
        self._journal.publish(
            Scheduled(emit.scan.train, onsets_s, train.dry, target_deg, decision.amplitude_uv)
        )
        is_pair = emit.scan.trial.stimulus.pair is not None
        if is_pair:
            pulses[0].partner = pulses[1]
            pulses[1].partner = pulses[0]
        self._intent = None
        self._train = pulses
        # What was never sent must not take the markers of the train that replaces it.
        sent = []
        for pulse in self._open:
            if pulse.was_sent or pulse.marker_onset is not None:
                sent.append(pulse)
            else:
                self._settle(pulse, waited=False)
        self._open = deque(sorted([*sent, *pulses], key=lambda each: each.onset))

        def report(edge: Edge) -> None:
            for pulse in pulses if is_pair else [pulses[edge.position]]:
                note(pulse, edge)

        def note(pulse: _Pulse, edge: Edge) -> None:
            due = train.start + train.offsets_s[edge.position]
            due += pulse.burst.moved_s if pulse.burst else 0.0
            late_s = 0.0 if edge.at is None else edge.at - due
            pulse.onset += late_s
            pulse.outcome = edge.outcome
            pulse.reason = edge.reason or None
            if edge.outcome.sent and self._coil_offset_at:
                pulse.coil_offset_mm = self._coil_offset_at(pulse.due_at + late_s)
            self._missed += edge.outcome is Outcome.MISSED
            self._log(pulse)
            if edge.outcome.delivered:
                self._publish(pulse.trial_type, pulse.due_at + late_s)

        return report

    def move(self, first: int, count: int, decision: Decision, wait_s: float, now: float) -> None:
        """Record the moment chosen for `count` pulses of the latest train, from `first` on."""
        pulses = self._train[first : first + count]
        moved_s = decision.pulse_at - pulses[0].due_at
        timing = self._timing(decision, wait_s, now)
        burst = entries.Burst(pulses[0].intent.train, first + 1, len(pulses), moved_s, timing)
        self._journal.log(burst)
        for pulse in pulses:
            pulse.burst = burst
            pulse.due_at += moved_s
            pulse.onset = self._stream.onset_of(pulse.due_at)

    def _timing(self, decision: Decision, wait_s: float, now: float) -> entries.Decision:
        return entries.Decision(
            decision_onset=self._stream.onset_of(now),
            data_age_s=now - decision.data_at,
            compute_s=now - decision.arrived_at,
            lead_s=decision.pulse_at - now,
            wait_s=wait_s,
            expected_error_deg=decision.expected_error_deg,
            amplitude_uv=decision.amplitude_uv,
            target_phase_deg=None if self._hides_target else decision.target_phase_deg,
            values=decision.values,
        )

    def end_train(self, now: float) -> None:
        """The latest train is over, so what it has not sent is settled without waiting its turn."""
        self.retries += self.unsent == len(self._train)
        for pulse in self._train:
            if not pulse.was_sent:
                pulse.dropped_s = self._stream.onset_of(now)

    def match(self, markers: Sequence[Marker]) -> None:
        """Give each loopback marker to its pulse, or count it as a pulse that was not asked for."""
        for marker in markers:
            label = marker.label.strip()
            if label in (self._loopback.pulse, self._loopback.dry):
                self._match(marker.index / self._stream.sfreq + self._latency.marker_s, label)

    def advance(self, block: Block) -> None:
        """Settle the pulses whose markers would have come by the end of this block."""
        sfreq = self._stream.sfreq
        if block.lost_before:
            first_s = block.first_index / sfreq
            self._gaps.append((first_s - block.lost_before / sfreq, first_s))
        horizon = block.next_index / sfreq - _MATCH_S
        while self._open and self._open[0].outcome and self._open[0].last_onset < horizon:
            self._settle(self._open.popleft(), waited=True)

    def check_unasked(self) -> None:
        """Raise if a pulse has been seen that was not asked for."""
        if self.unasked:
            raise DeviceError("A pulse was observed that was not asked for.", UNASKED_HINT)

    def check_drift(self) -> None:
        """Raise if the last few markers all landed far from their scheduled times."""
        if len(self._offsets_s) < _DRIFT_COUNT:
            return
        least = min(self._offsets_s, key=abs)
        if abs(least) > self._loopback.max_drift_s:
            raise DeviceError(
                f"Loopback markers land {least * 1e3:+.1f} ms from their scheduled times, beyond "
                f"the limit of {self._loopback.max_drift_s * 1e3:g} ms.",
                "The rig's latencies are not what its file says. `onphase check` measures them.",
            )

    def close(self, counted: int = 0) -> None:
        """Settle what is left, and compare it with the pulses that the stimulator has `counted`."""
        self.withdraw()
        while self._open:
            self._settle(self._open.popleft(), waited=False)
        if (further := counted - self._maybe_given - self.unasked) > 0:
            self.unasked += further
            self._journal.log(entries.Unasked(self._journal.now_s, further))
            self._journal.note(f"The stimulator counted {further} pulses that were not asked for.")
        if self._echoes:
            self._journal.note(
                f"{self._echoes} loopback markers came twice for one edge, and were counted once."
            )

    def _match(self, onset: float, label: str) -> None:
        near = self._near(onset, label)
        since_s = abs(onset - self._last_marker.get(label, -math.inf))
        nearest = min(near, key=lambda each: abs(each.onset - onset), default=None)
        is_taken = nearest is None or nearest.marker_onset is not None
        if is_taken and since_s <= max(_ECHO_S, 1.5 / self._stream.sfreq):
            self._echoes += 1
            return
        self._last_marker[label] = onset
        if nearest is None:
            self._note_unasked(onset, label)
        elif nearest.marker_onset is None:
            self._give(nearest, onset)
        else:
            self._share(nearest, nearest.marker_onset, onset, near)

    def _near(self, onset: float, label: str) -> list[_Pulse]:
        """The pulses that could have caused a marker."""
        at = bisect.bisect(self._open, onset, key=lambda pulse: pulse.onset)
        around = (self._open[n] for n in range(max(at - 2, 0), min(at + 2, len(self._open))))
        return [
            pulse
            for pulse in around
            if pulse.label == label
            and abs(pulse.onset - onset) < _MATCH_S
            and self._may_have_fired(pulse)
        ]

    def _may_have_fired(self, pulse: _Pulse) -> bool:
        """A cancel can cross with the edge that was due next, but with no later one."""
        if pulse.outcome is not Outcome.CANCELLED:
            return pulse.was_sent
        return not any(
            each.intent is pulse.intent
            and each.number < pulse.number
            and each.outcome is Outcome.CANCELLED
            for each in self._open
        )

    def _share(self, pulse: _Pulse, first: float, second: float, near: list[_Pulse]) -> None:
        """Two markers are nearest to one pulse. Neither is ever given to a later pulse."""
        earlier = [each for each in near if each.marker_onset is None and each.onset < pulse.onset]
        if earlier:  # the first was the late marker of the pulse before
            self._give(earlier[-1], first)
            self._give(pulse, second)
            return
        own, other = sorted((first, second), key=lambda onset: abs(onset - pulse.onset))
        pulse.marker_onset = own
        self._note_unasked(other, pulse.label)

    def _give(self, pulse: _Pulse, onset: float) -> None:
        pulse.marker_onset = onset
        self._offsets_s.append(onset - self._stream.onset_of(pulse.due_at))

    def _note_unasked(self, onset: float, label: str | None) -> None:
        if label == self._loopback.pulse:
            self.unasked += 1
            self._journal.log(entries.Unasked(onset))
            self._journal.note(f"A pulse that was not asked for came at {onset:.3f} s.")

    def _settle(self, pulse: _Pulse, waited: bool) -> None:
        expected = waited and pulse.label and not self._in_gap(pulse.onset)
        if pulse.partner and pulse.partner.marker_onset is not None:
            expected = False
        off_s = 0.0 if pulse.marker_onset is None else abs(pulse.marker_onset - pulse.onset)
        if not pulse.was_sent and off_s > self._loopback.max_drift_s:
            # So far from its time, the marker may be an earlier pulse's, on a shifted clock.
            pulse.outcome = Outcome.UNKNOWN
            pulse.reason = f"it was cancelled, but a marker came {off_s * 1e3:.0f} ms from its time"
            self._log(pulse)
        elif pulse.marker_onset is not None:
            pulse.outcome = Outcome.OBSERVED
            pulse.onset = pulse.marker_onset
            pulse.reason = None
            self._log(pulse)
        elif expected and pulse.outcome is Outcome.ACKNOWLEDGED:
            # A marker that was taken for a stray may have been this pulse's, on a shifted clock.
            pulse.outcome = Outcome.UNKNOWN if self.unasked else Outcome.MISSED
            pulse.reason = "no loopback marker came"
            self._missed += 1
            self._log(pulse)
        outcome = self._outcome(pulse) if pulse.outcome else None
        event = event_of(pulse.intent, pulse.schedule, outcome, pulse.number, burst=pulse.burst)
        if event.delivered:
            self._recorder.mark(pulse.onset, pulse.trial_type)
        self.delivered += event.delivered and event.trial_type != "dry"
        self.undelivered += (event.outcome.sent and not event.delivered) or event.reason == SKIPPED
        self._maybe_given += event.outcome.sent and event.trial_type != "dry"
        if self._on_settled:
            self._on_settled(event)
        self._journal.publish(Pulse(event))

    def _in_gap(self, onset: float) -> bool:
        return any(start - _MATCH_S < onset < end + _MATCH_S for start, end in self._gaps)

    def _log(self, pulse: _Pulse) -> None:
        self._journal.log(self._outcome(pulse))

    def _outcome(self, pulse: _Pulse) -> entries.PulseOutcome:
        assert pulse.outcome is not None
        sample = round(pulse.onset * self._stream.sfreq)
        return entries.PulseOutcome(
            pulse.intent.train,
            pulse.number,
            pulse.outcome,
            pulse.onset,
            sample,
            pulse.reason,
            pulse.coil_offset_mm,
        )
