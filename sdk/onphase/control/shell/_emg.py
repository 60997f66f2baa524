"""What a run does with a second amplifier: it records the muscles, and finds each pulse in them.

That amplifier has a clock of its own. A pulse is carried over to its samples through the host's
clock, and then moved to the marker that the stimulator's trigger output left there, if the rig
has that wire.
"""

import statistics
from collections import deque
from collections.abc import Callable
from typing import NoReturn

from onphase._core.errors import DeviceError
from onphase.control.shell._journal import Journal
from onphase.control.shell._stream import Stream
from onphase.control.shell._watchdog import Watchdog
from onphase.devices import Block, Outcome, Rig
from onphase.experiment import Signals
from onphase.recording import Event, Recorder
from onphase.safety import FreshData, Limits

STALE_EMG = "the EMG was stale"

_LEAST_MAX_AGE_S = 0.25  # wireless EMG is tens of milliseconds late, and comes in long blocks
_READ_EVERY_S = 0.01
_MATCH_S = 0.2
_ECHO_S = 0.004
_MAX_UNMARKED = 3
_NOTEWORTHY_SHIFT_S = 0.005


class _EmgStream(Stream):
    _role = "EMG amplifier"

    def _record(self, block: Block) -> None:
        self._recorder.add_emg(block)

    def _note_arrival(self, onset: float, arrived_at: float) -> None:
        """Only the EEG's arrivals are logged."""


class Emg:
    """One run's use of the rig's second amplifier. Its times count from its own first sample.

    Args:
        rig: An open rig that has a second amplifier.
        limits: For the greatest age of data.
        eeg: The first amplifier's stream, on whose samples the run's pulses are timed.
        recorder: Takes the samples, and the place of each pulse among them.
        journal: Takes the notes.
        history_s: How much signal to keep for measures, or None if the run has none.
    """

    def __init__(
        self,
        rig: Rig,
        limits: Limits,
        eeg: Stream,
        recorder: Recorder,
        journal: Journal,
        history_s: float | None,
    ) -> None:
        assert rig.emg is not None
        self._info = info = rig.emg.info
        self._clock = rig.clock
        self._label = rig.config.loopback.emg
        self._latency_s = rig.config.latency.emg_s
        self._eeg = eeg
        self._recorder = recorder
        self._journal = journal
        self._stream = stream = _EmgStream(rig.emg, self._latency_s, recorder, journal)
        self._watchdog = Watchdog(rig, limits, stream, journal)
        self._waiting: deque[Event] = deque()
        self._markers_s: deque[float] = deque(maxlen=1000)
        self._shifts_s: list[float] = []
        """For each train that had a marker, how far that lay from where the clocks put it."""
        self._train: int | None = None
        self._train_onset_s: float | None = None
        self._unmarked_in_a_row = 0
        self._lost_samples = 0
        self.signals = Signals(info.channels, info.sfreq, {info.channels[0]: 1.0}, history_s or 0)
        max_age_s = max(limits.max_data_age_s, _LEAST_MAX_AGE_S)
        self.interlock = FreshData(lambda: stream.newest_at, max_age_s, STALE_EMG)
        recorder.begin_emg(info, lambda index: eeg.onset_of(stream.clock_map.time_of(index)))

    async def follow(self, eager_from: Callable[[], float]) -> NoReturn:
        """Read until the stream ends or fails: often, from the time that `eager_from` gives."""
        while self._eeg.newest is None:  # the samples are stamped on the EEG's time
            await self._clock.sleep(_READ_EVERY_S)
        await self._stream.pump(
            lambda block: False,
            self._observe,
            lambda: max(eager_from(), self._clock.now() + _READ_EVERY_S),
        )

    async def check(self) -> None:
        """Raise if the stream has been silent or late for seconds. Until then it holds fire."""
        await self._watchdog.check_stream(armed=False)

    def expect(self, event: Event) -> None:
        """Take a pulse whose onset in the EEG is final, to be placed once its EMG has come."""
        if event.delivered:
            self._waiting.append(event)

    async def onset_of_train(self, train: int) -> float | None:
        """Where the latest train began, or None if its marker or its first pulse is missing."""
        while self._waiting:
            await self._clock.sleep(_READ_EVERY_S)
        return self._train_onset_s if self._train == train else None

    def close(self) -> None:
        """Place the pulses that are left, and note what the operator should know."""
        while self._waiting and self._stream.newest:
            self._place_next()
        if self._lost_samples:
            self._journal.note(f"{self._info.name} lost {self._lost_samples} samples.")
        shift_s = statistics.median(self._shifts_s or [0.0])
        if abs(shift_s) > _NOTEWORTHY_SHIFT_S:
            self._journal.note(
                f"By its markers, the EMG is {1e3 * (self._latency_s + shift_s):.1f} ms late, and "
                f"latency.emg_s says {1e3 * self._latency_s:g} ms. The markers were followed."
            )

    def _observe(self, block: Block) -> None:
        sfreq = self._info.sfreq
        self.signals.push(block.samples, block.first_index)
        self._lost_samples += block.lost_before
        self._markers_s.extend(
            each.index / sfreq for each in block.markers if each.label.strip() == self._label
        )
        horizon_s = block.next_index / sfreq - _MATCH_S
        while self._waiting and self._by_the_clocks(self._waiting[0]) < horizon_s:
            self._place_next()
        if self._unmarked_in_a_row >= _MAX_UNMARKED:
            raise DeviceError(
                f"{_MAX_UNMARKED} trains in a row left no marker '{self._label}' in the EMG.",
                "Check that amplifier's trigger cable, and the rig's loopback.emg and "
                "latency.emg_s.",
            )

    def _by_the_clocks(self, event: Event) -> float:
        assert event.onset is not None
        moment = self._eeg.clock_map.time_of(event.onset * self._eeg.sfreq)
        # A marker in the EEG is only as fine as its samples. If it agrees, the schedule is finer.
        if event.host_time_s and abs(event.host_time_s - moment) < 1 / self._eeg.sfreq:
            moment = event.host_time_s
        return self._stream.onset_of(moment)

    def _place_next(self) -> None:
        event = self._waiting[0]
        if event.train != self._train:
            self._train = event.train
            self._train_onset_s = None
            if self._label and event.trial_type != "dry":
                self._find_marker(event)
        self._waiting.popleft()
        if self._unmarked_in_a_row and event.trial_type != "dry":
            return
        onset_s = self._by_the_clocks(event) + (self._shifts_s[-1] if self._shifts_s else 0.0)
        self._recorder.mark_emg(onset_s, event.trial_type, train=event.train, pulse=event.pulse)
        if event.pulse == 1:
            self._train_onset_s = onset_s
        while self._markers_s and self._markers_s[0] < onset_s + _ECHO_S:
            self._markers_s.popleft()

    def _find_marker(self, first: Event) -> None:
        """Match a train's first marker. A stimulator may mark only a pair's second pulse."""
        own = (each for each in self._waiting if each.train == first.train and each.pulse <= 2)
        marked = next((each for each in own if each.outcome is Outcome.OBSERVED), first)
        expected_s = self._by_the_clocks(marked)
        near_s = [each for each in self._markers_s if abs(each - expected_s) < _MATCH_S]
        if near_s:
            self._shifts_s.append(near_s[0] - expected_s)
            self._unmarked_in_a_row = 0
        else:
            self._unmarked_in_a_row += 1
            self._journal.note(f"The pulse at {first.onset:.1f} s left no marker in the EMG.")
