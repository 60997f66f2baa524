"""Running many independent cases, on local processes or a Dask cluster, and resuming them.

A case's key is the hash of its inputs. Each result is appended to a journal under that key, so a
second call computes only what is missing. A worker that dies takes its pool's other cases with it,
and each of those is then run alone, so that only the one which caused it is reported as failed.
"""

import concurrent.futures as futures
import contextlib
import hashlib
import json
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from onphase.devices import DeviceUnavailableError, OnphaseError, UsageError
from onphase.recording import require_unused

MAX_CASES = 100_000

Case = Mapping[str, Any]
Work = Callable[[Any, Case], Mapping[str, Any]]
"""A module-level function of what all cases share and of one case. It returns plain JSON data."""

_JOURNAL = "journal.jsonl"
_DIED = "Its worker process died."


@dataclass(frozen=True)
class Result:
    """What a case returned, or why it did not."""

    values: Mapping[str, Any]
    error: str | None = None


_Finished = Generator[tuple[int, Result], None, None]


def run_cases(
    work: Work,
    shared: Any,
    cases: Sequence[Case],
    folder: Path,
    *,
    cluster: str | None = None,
    workers: int | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> list[Result]:
    """The result of each case, in order, wherever it ran.

    Each success is appended to a journal in the folder, and is not computed again while `shared`
    and the case stay the same. Workers get all that they need as arguments, and share no disk.
    """
    if len(cases) > MAX_CASES:
        raise UsageError(f"That is {len(cases)} cases, over the limit of {MAX_CASES}.")
    if workers is not None and workers < 1:
        raise UsageError(f"At least one worker is needed, not {workers}.")
    journal = folder / _JOURNAL
    if not journal.exists():
        require_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    common = _digest(shared)
    keys = [_digest([common, case]) for case in cases]
    known = _read_journal(journal)
    results = {at: Result(known[key]) for at, key in enumerate(keys) if key in known}
    todo = {at: case for at, case in enumerate(cases) if at not in results}
    finished = (
        _on_cluster(work, shared, todo, cluster)
        if cluster and todo
        else _on_processes(work, shared, todo, workers or os.cpu_count() or 1)
    )
    with journal.open("a", encoding="utf-8") as file, contextlib.closing(finished):
        for at, result in finished:
            results[at] = result
            if result.error is None:
                # The leading line end cuts off what an interruption may have left unfinished.
                file.write("\n" + json.dumps({"key": keys[at], "values": result.values}))
                file.flush()
            if progress:
                progress(len(results), len(cases))
    return [results[at] for at in range(len(cases))]


def _digest(value: Any) -> str:
    def encode(other: Any) -> str:
        return hashlib.sha256(other).hexdigest() if isinstance(other, bytes) else repr(other)

    return hashlib.sha256(json.dumps(value, sort_keys=True, default=encode).encode()).hexdigest()


def _read_journal(journal: Path) -> dict[str, Mapping[str, Any]]:
    known = {}
    for line in journal.read_text("utf-8").splitlines() if journal.exists() else []:
        with contextlib.suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            known[entry["key"]] = entry["values"]
    return known


def _attempt(work: Work, shared: Any, case: Case) -> Result:
    try:
        # One thread, since the order of a threaded sum depends on the machine.
        with threadpool_limits(1):
            return Result(json.loads(json.dumps(work(shared, case))))
    except OnphaseError as error:
        return Result({}, str(error))
    except Exception as error:
        return Result({}, f"{type(error).__name__}: {error}")


def _on_processes(work: Work, shared: Any, cases: Mapping[int, Case], workers: int) -> _Finished:
    waiting = deque(cases)
    while waiting:
        suspects: list[int] = []
        yield from _until_broken(work, shared, cases, waiting, workers, suspects)
        # A worker that dies breaks the whole pool. Each case that was lost is run again alone, to
        # find the one that caused it.
        for at in suspects:
            died: list[int] = []
            yield from _until_broken(work, shared, cases, deque([at]), 1, died)
            if died:
                yield at, Result({}, _DIED)


def _until_broken(
    work: Work,
    shared: Any,
    cases: Mapping[int, Case],
    waiting: deque[int],
    workers: int,
    lost: list[int],
) -> _Finished:
    context = multiprocessing.get_context("spawn")
    running: dict[futures.Future[Result], int] = {}
    count = min(workers, len(waiting))
    # What is shared may be recordings, so each worker is sent it once.
    with futures.ProcessPoolExecutor(count, context, _start_worker, (shared,)) as pool:
        while running or (waiting and not lost):
            while waiting and len(running) < workers and not lost:
                at = waiting.popleft()
                try:
                    running[pool.submit(_attempt_on_worker, work, cases[at])] = at
                except BrokenProcessPool:
                    lost.append(at)
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                at = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    lost.append(at)
                else:
                    yield at, future.result()


_worker_shared: Any = None


def _attempt_on_worker(work: Work, case: Case) -> Result:
    return _attempt(work, _worker_shared, case)


def _start_worker(shared: Any) -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it, however that ends."""
    global _worker_shared
    _worker_shared = shared
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _on_cluster(work: Work, shared: Any, cases: Mapping[int, Case], address: str) -> _Finished:
    try:
        import distributed
    except ImportError as error:
        raise UsageError('--cluster needs Dask: pip install "dask[distributed]"') from error
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DeviceUnavailableError(
            f"No Dask scheduler answers at {address}.", "Check the address, and that it is running."
        ) from error
    with client:
        # A task and not scattered data, so that it is made again if the worker that has it dies.
        common = client.submit(_Box(shared).open, pure=False)
        submitted = {
            client.submit(_attempt_boxed, work, common, _Box(case), pure=False): at
            for at, case in cases.items()
        }
        for future in distributed.as_completed(submitted, loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = Result({}, _DIED)
            except futures.CancelledError as error:
                raise DeviceUnavailableError(
                    f"The Dask scheduler at {address} was lost.", "Run again to resume."
                ) from error
            except Exception as error:  # such as a worker that lacks onphase
                result = Result({}, f"{type(error).__name__}: {error}")
            yield submitted.pop(future), result


@dataclass(frozen=True)
class _Box:
    """Keeps Dask from searching plain data for things that look like tasks."""

    content: Any

    def open(self) -> Any:
        return self.content


def _attempt_boxed(work: Work, shared: Any, case: _Box) -> Result:
    return _attempt(work, shared, case.content)
