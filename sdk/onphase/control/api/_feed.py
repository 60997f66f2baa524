"""Carrying a run's records to readers on other threads, who may be slow."""

import asyncio
import itertools
import threading
import weakref
from collections import deque
from collections.abc import Callable
from typing import Self

from onphase.control.api._records import Eeg, Progress, Record

_MAX_DROPPABLE = 400  # over ten seconds of EEG and progress
_POLL_S = 0.1  # on Windows, Ctrl-C does not get through a longer wait


class Records:
    """A run's records, for `for` or `async for`. It ends when the run's folder is complete.

    It begins with all that the run has said so far, but for `Eeg` and `Progress`. Of those two
    kinds, a reader who falls behind loses the oldest.
    """

    dropped: int
    """How many records this reader has lost."""

    def __init__(self, feed: "Feed", eeg: bool) -> None:
        self._feed = feed
        self._eeg = eeg
        self._kept: deque[tuple[int, Record]] = deque()
        self._droppable: deque[tuple[int, Record]] = deque()
        self._is_waiting = False
        self.dropped = 0

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Record:
        while not self._feed.wait_for(self):
            pass
        if (record := self._pop()) is None:
            raise StopIteration
        return record

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Record:
        while self._is_empty() and not await asyncio.to_thread(self._feed.wait_for, self):
            pass
        if (record := self._pop()) is None:
            raise StopAsyncIteration
        return record

    def _is_empty(self) -> bool:
        return not (self._kept or self._droppable)

    def _pop(self) -> Record | None:
        with self._feed.changed:
            queues = [each for each in (self._kept, self._droppable) if each]
            return min(queues, key=lambda each: each[0][0]).popleft()[1] if queues else None


class Feed:
    """The run's end of its readers' queues.

    Args:
        lock_step: For virtual time. The run then stands still after each record until a reader
            asks for the next, or somebody waits for its end.
    """

    def __init__(self, lock_step: bool) -> None:
        self._lock_step = lock_step
        self._numbers = itertools.count()
        self._history: list[tuple[int, Record]] = []
        self._readers: list[weakref.ref[Records]] = []
        self._closed = False
        self._awaited = False
        self.changed = threading.Condition()
        self.wants_eeg = False
        self.on_record: Callable[[Record], None] | None = None
        """Is called with each record on the run's own thread."""

    @property
    def is_unattended(self) -> bool:
        """Whether the program only waits for the end, and nobody reads along."""
        return self._awaited and not self._live_readers()

    def subscribe(self, eeg: bool) -> Records:
        """A new reader, with or without the EEG."""
        reader = Records(self, eeg)
        with self.changed:
            reader._kept.extend(self._history)
            self._readers = [*map(weakref.ref, self._live_readers()), weakref.ref(reader)]
            self.wants_eeg |= eeg
        return reader

    def put(self, record: Record) -> None:
        """Give a record to every reader. In real time this never waits for one."""
        if self.on_record:
            self.on_record(record)
        numbered = (next(self._numbers), record)
        droppable = isinstance(record, Eeg | Progress)
        with self.changed:
            if not droppable:
                self._history.append(numbered)
            self._deliver(numbered, droppable)
            self.changed.notify_all()
            while self._lock_step and not self._awaited and not self._is_wanted():
                self.changed.wait()

    def wait_for(self, reader: Records) -> bool:
        """Wait a moment, and say whether the reader now has a record or has had its last."""
        with self.changed:
            if reader._is_empty() and not self._closed:
                reader._is_waiting = True
                self.changed.notify_all()
                self.changed.wait(_POLL_S)
            return self._closed or not reader._is_empty()

    def let_run(self) -> None:
        """Somebody waits for the end, so the run no longer waits for its readers."""
        with self.changed:
            self._awaited = True
            self.changed.notify_all()

    def close(self) -> None:
        """There will be no more records."""
        with self.changed:
            self._closed = True
            self.changed.notify_all()

    def _deliver(self, numbered: tuple[int, Record], droppable: bool) -> None:
        for reader in self._live_readers():
            if reader._eeg or not isinstance(numbered[1], Eeg):
                (reader._droppable if droppable else reader._kept).append(numbered)
                reader._is_waiting = False
            if len(reader._droppable) > _MAX_DROPPABLE:
                reader._droppable.popleft()
                reader.dropped += 1

    def _is_wanted(self) -> bool:
        return any(reader._is_waiting for reader in self._live_readers())

    def _live_readers(self) -> list[Records]:
        return [reader for each in self._readers if (reader := each())]
