"""The run's one reader of the amplifier: it times, records and hands on every block."""

import asyncio
import math
import statistics
from collections import deque
from collections.abc import Callable
from typing import NoReturn

from onphase._core.errors import DeviceError, DeviceProtocolError
from onphase.control.shell._journal import Journal
from onphase.devices import Amplifier, Block, ClockMap
from onphase.recording import Recorder

LAZY_READ_S = 0.25
"""Between scans nothing is urgent, and in virtual time large blocks make a run fast."""

_LAZY_REALTIME_READ_S = 0.03  # often enough for a screen, and to see a stray pulse soon
_ARRIVAL_NOTE_S = 2.0
_MAX_GAP_S = 60.0
_RECENT_WAKE_UPS = 4000
_MAX_DELAY_STEP_S = 0.02


class Stream:
    """Reads every block as it comes when that is urgent, and otherwise now and then."""

    _role = "amplifier"

    def __init__(
        self, amplifier: Amplifier, latency_s: float, recorder: Recorder, journal: Journal
    ) -> None:
        self._journal = journal
        self._amplifier = amplifier
        self._clock = amplifier.clock
        self._recorder = recorder
        self._next_index = 0
        self._reading = False
        self._last_arrival = self._clock.now()
        self._recent: deque[tuple[int, float]] = deque(maxlen=256)
        self._steps_seen = 0
        self._earliest = (0.0, math.inf)
        self._next_note_s = _ARRIVAL_NOTE_S
        self.info = amplifier.info
        self.sfreq = amplifier.info.sfreq
        self.clock_map = ClockMap(self.sfreq, latency_s)
        self.newest_at = -math.inf
        """When the newest sample was at the scalp."""
        self.newest: Block | None = None
        self.wake_ups_s: deque[float] = deque(maxlen=_RECENT_WAKE_UPS)
        """For the blocks that were waited for, the time from their arrival to the look at them."""

    @property
    def silent_s(self) -> float:
        """How long nothing has arrived. Between reads that is not known, and counts as 0."""
        return self._clock.now() - self._last_arrival if self._reading else 0.0

    def usual_timing(self) -> tuple[float, float]:
        """Of the blocks that were waited for: their usual length, and age on arrival."""
        if not self._recent:
            return 1 / self.sfreq, 0.0
        lengths, ages = zip(*self._recent, strict=True)
        return statistics.median(lengths) / self.sfreq, statistics.median(ages)

    def onset_of(self, moment: float) -> float:
        """A host time as seconds from the first sample."""
        return self.clock_map.index_at(moment) / self.sfreq

    async def pump(
        self,
        decide: Callable[[Block], bool],
        observe: Callable[[Block], None],
        eager_from: Callable[[], float],
    ) -> NoReturn:
        """Read until the stream ends or fails.

        Args:
            decide: Gets each block first, and says whether it has led to a train.
            observe: Gets each block after that, for what is not urgent.
            eager_from: Gives the host time from which each block must be read as it comes.
        """
        clock = self._clock
        lazy_s = _LAZY_REALTIME_READ_S if clock.realtime else LAZY_READ_S
        was_eager = False
        while True:
            self._reading = True
            block = await self._amplifier.read()
            self._reading = False
            self._last_arrival = block.arrived_at
            self._accept(block)
            wake_up_s = clock.now() - block.arrived_at
            try:
                if decide(block):
                    await asyncio.sleep(0)  # the train goes to the trigger before all else
            finally:
                self._record(block)
            if was_eager:
                self.wake_ups_s.append(wake_up_s)
                self._recent.append((len(block.samples), block.arrived_at - self.newest_at))
            self._note_arrival((block.next_index - 1) / self.sfreq, block.arrived_at)
            observe(block)
            ahead_s = eager_from() - clock.now()
            was_eager = ahead_s <= 0
            # After a gap, more is already waiting.
            if not was_eager and not block.lost_before:
                await clock.sleep(min(ahead_s, lazy_s))

    def _record(self, block: Block) -> None:
        self._journal.add(block)

    def _accept(self, block: Block) -> None:
        info = self.info
        # Losses are read from the indices, and not from a driver's own count.
        block.lost_before = block.first_index - self._next_index
        if block.lost_before < 0:
            raise DeviceProtocolError(f"{info.name} sent sample {block.first_index} twice.")
        if block.lost_before > _MAX_GAP_S * self.sfreq:
            raise DeviceError(
                f"{info.name} lost {block.lost_before / self.sfreq:.0f} s of samples."
            )
        if block.samples.shape[1:] != (len(info.channels),) or not len(block.samples):
            raise DeviceProtocolError(
                f"{info.name} has {len(info.channels)} channels, but sent {block.samples.shape}."
            )
        self._next_index = block.next_index
        last = block.next_index - 1
        self.clock_map.observe(last, block.arrived_at)
        self.newest = block
        self.newest_at = self.clock_map.time_of(last)
        if len(self.clock_map.steps_s) > self._steps_seen:
            self._steps_seen += 1
            self._judge_step(self.clock_map.steps_s[-1])

    def _note_arrival(self, onset: float, arrived_at: float) -> None:
        """Log the earliest arrival of every few seconds, to judge the mapping by in hindsight."""
        if arrived_at - onset < self._earliest[1] - self._earliest[0]:
            self._earliest = (onset, arrived_at)
        if onset >= self._next_note_s:
            self._recorder.log_arrival(*self._earliest)
            self._earliest = (0.0, math.inf)
            self._next_note_s = onset + _ARRIVAL_NOTE_S

    def _judge_step(self, step_s: float) -> None:
        """A lasting delay looks just like a step of the clock, but leaves the data old."""
        what = f"The {self._role}'s stream moved by {step_s * 1e3:+.1f} ms against the host's clock"
        if step_s > _MAX_DELAY_STEP_S:
            raise DeviceError(
                f"{what}, and stayed late.",
                "The age of its data is no longer known. Restart the stream.",
            )
        self._journal.note(f"{what}, at {self._recorder.duration_s:.0f} s.")
