"""What BrainFlow hands over, without I/O or clock: a board's description, and rows of numbers."""

import json
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

SYNTHETIC = "synthetic"
PLAYBACK = "playback-file"
STREAMING = "streaming"
ANT_NEURO = "ant-neuro-"
"""How the names of ANT Neuro's boards begin."""

_COUNTER_WRAPS = {SYNTHETIC: 256, "cyton": 256, "unicorn": 2**32}


def uv_per_unit(board: str) -> float:
    """BrainFlow passes on ANT Neuro's volts as they are, and gives other boards in microvolts."""
    return 1e6 if board.startswith(ANT_NEURO) else 1.0


def board_name(name: str) -> str:
    """One spelling of a board: BrainFlow's `CYTON_DAISY_BOARD` is `cyton-daisy`."""
    return name.strip().lower().replace("_", "-").replace("-board", "")


def counter_wrap(board: str) -> int:
    """Where a board's package number wraps, or 0 if it is not known to count single samples."""
    return 2**32 if board.startswith(ANT_NEURO) else _COUNTER_WRAPS.get(board, 0)


@dataclass(frozen=True)
class Layout:
    """Which of a board's rows hold what."""

    sfreq: float
    rows: int
    eeg_rows: tuple[int, ...]
    names: tuple[str, ...]
    """Empty for a board whose electrodes have no fixed places."""
    counter_row: int
    other_rows: tuple[int, ...]
    body_rows: dict[str, tuple[int, ...]]
    """The rows of `emg`, `eog` and `ecg`, without those that may as well be EEG."""

    @classmethod
    def decode(cls, description: bytes) -> Self:
        """Read the JSON of `BoardShim.get_board_descr`.

        Raises:
            ValueError: If it describes no board with any of those signals.
        """
        try:
            board = json.loads(description)
            taken = set(board.get("eeg_channels", ()))
            body_rows = {}
            for kind in ("emg", "eog", "ecg"):
                rows = map(int, board.get(f"{kind}_channels", ()))
                body_rows[kind] = tuple(row for row in rows if row not in taken)
                taken.update(body_rows[kind])
            layout = cls(
                float(board["sampling_rate"]),
                int(board["num_rows"]),
                tuple(map(int, board.get("eeg_channels", ()))),
                tuple(filter(None, board.get("eeg_names", "").split(","))),
                int(board["package_num_channel"]),
                tuple(map(int, board.get("other_channels", ()))),
                body_rows,
            )
        except (AttributeError, KeyError, OverflowError, TypeError) as error:
            raise ValueError(f"its description is incomplete ({error})") from error
        if not layout.signal_rows:
            raise ValueError("it has no EEG, EMG, EOG or ECG channels")
        used = (*layout.signal_rows, layout.counter_row, *layout.other_rows)
        if not (0 < layout.sfreq < np.inf and min(used) >= 0 and max(used) < layout.rows):
            raise ValueError("its description contradicts itself")
        return layout

    @property
    def signal_rows(self) -> tuple[int, ...]:
        """The rows of all its electrodes."""
        return (*self.eeg_rows, *(row for rows in self.body_rows.values() for row in rows))

    def table(self, data: bytes) -> NDArray[np.float64]:
        """Samples, shaped (samples, rows), from their little-endian doubles.

        Raises:
            ValueError: If the bytes are not whole samples.
        """
        if len(data) % (8 * self.rows):
            raise ValueError(f"{len(data)} bytes are not whole samples of {self.rows} rows")
        return np.frombuffer(data, "<f8").reshape(-1, self.rows)


def counter_steps(counters: NDArray[np.float64], last: float, wrap: int) -> NDArray[np.int64]:
    """How far each sample lies after the one before it: 1, or more after a loss.

    Args:
        counters: The package numbers of consecutive samples.
        last: That of the sample before them.
        wrap: The number at which they start again from 0.

    Raises:
        ValueError: If they do not count samples.
    """
    if not ((counters >= 0) & (counters < wrap)).all() or (counters % 1).any():
        raise ValueError(f"its package numbers are not whole numbers below {wrap}")
    steps: NDArray[np.int64] = np.diff(counters, prepend=last).astype(np.int64) % wrap
    if not steps.all():
        raise ValueError("two samples have the same package number")
    return steps
