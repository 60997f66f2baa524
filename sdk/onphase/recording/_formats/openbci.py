"""The text files of OpenBCI's GUI: lines that begin with %, and then one for each sample."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from onphase._core.errors import InputError
from onphase.devices import TriggerDecoder
from onphase.recording._formats import conventions
from onphase.recording._recording import Annotation, LoadedRecording, Recording

_BOARD_SIZES = (16, 8, 4)
_PIN = re.compile(r"digital channel \d+(?: \((\w+)\))?", re.IGNORECASE)
_REGULAR_SHARE = 0.9
_LEAST_TURN = 100
_CATCHES_UP_S = 5.0
_LEAST_STAMPED_GAP_S = 0.25


def read_openbci(path: Path) -> Recording:
    """The EEG channels in microvolts, with the marker column and the digital pins as markers."""
    lines = [(n, line.strip().strip('"')) for n, line in conventions.numbered_lines(path)]
    header = "\n".join(line for _, line in lines if line.startswith("%"))
    lines = [each for each in lines if not each[1].startswith("%")]
    titles = _cells(lines.pop(0)[1]) if lines and lines[0][1][:1].isalpha() else []
    rate = re.search(r"Sample Rate\s*=\s*(\d+\.?\d*)", header, re.IGNORECASE)
    if not rate or not lines:
        raise InputError(f"{path} has no {'samples' if rate else 'line with its Sample Rate'}.")
    sfreq = float(rate[1])
    width = len(_cells(lines[0][1]))
    names = _names(header, titles, width)
    conventions.require_plausible(path, len(names), sfreq)
    notes = [] if titles else ["It does not name its channels, so they are numbered."]
    if len(lines) > 1 and len(_cells(lines[-1][1])) < width:
        notes.append("Its last line is cut short, and was left out.")
        lines.pop()
    marked = [at for at, title in enumerate(titles) if title.lower().startswith("marker")][:1]
    pins = {
        at: pin[1] or pin[0] for at, title in enumerate(titles) if (pin := _PIN.fullmatch(title))
    }
    stamped = [at for at, title in enumerate(titles) if title.lower() == "timestamp"][:1]
    stamped = [
        at for at in stamped if re.fullmatch(r"[\d.E+]+", "".join(_cells(lines[0][1])[at : at + 1]))
    ]
    columns = [*range(len(names) + 1), *pins, *stamped, *marked]
    table = _table(path, lines, columns, len(titles))
    markers = []
    if marked and TriggerDecoder.holds_codes(table[:, -1]):
        events = TriggerDecoder().decode(np.r_[0, table[:, -1]])
        markers = [Annotation((at - 1) / sfreq, str(code)) for at, code in events]
    elif marked:
        markers = [Annotation(at / sfreq, f"{table[at, -1]:g}") for at in table[:, -1].nonzero()[0]]
    for at, label in pins.items():
        levels = table[:, columns.index(at)]
        # A pin may rest high, so its usual level counts as off.
        is_on = levels != np.median(levels).round()
        markers += [
            Annotation(n / sfreq, label) for n in np.flatnonzero(is_on[1:] > is_on[:-1]) + 1
        ]
    markers.sort(key=lambda marker: marker.onset_s)
    gaps = _counted_gaps(table[:, 0])
    if len(gaps):
        notes.append(f"Its sample counter skips at {len(gaps)} places, which no epoch crosses.")
    for at, lost_s in _stamped_gaps(table[:, columns.index(stamped[0])], sfreq) if stamped else ():
        if not (np.abs(gaps - at) < sfreq).any():
            gaps = np.sort(np.append(gaps, at))
            notes.append(
                f"Its time stamps show a gap of {lost_s:.3g} s at {at / sfreq:.1f} s, which no "
                "epoch crosses."
            )
    samples = np.asarray(table[:, 1 : len(names) + 1], np.float32)
    recording = LoadedRecording(path, names, ["eeg"] * len(names), sfreq, samples, markers, notes)
    recording._seams_s = tuple((gaps / sfreq).tolist())
    return recording


def _cells(line: str) -> list[str]:
    return [cell.strip() for cell in re.split(r"[,\t]", line)]


def _names(header: str, titles: list[str], width: int) -> list[str]:
    if named := [title for title in titles if title.upper().startswith(("EXG", "EEG"))]:
        return named
    declared = re.search(r"Number of channels\s*=\s*(\d+)", header, re.IGNORECASE)
    # The oldest files do not say, and have up to five other columns after the EEG.
    count = int(declared[1]) if declared else next((n for n in _BOARD_SIZES if n < width - 1), 0)
    return [f"EXG Channel {number}" for number in range(min(count, width))]


def _table(
    path: Path, lines: list[tuple[int, str]], columns: list[int], titled: int
) -> NDArray[np.float64]:
    table = np.empty((len(lines), len(columns)))
    width = len(_cells(lines[0][1]))
    for row, (number, line) in zip(table, lines, strict=True):
        cells = _cells(line)
        # Whole numbers may follow a bare comma, but the first channel never is one.
        if re.match(r"[\d,.]+, -?\d+,\d+, ", line) or (0 < titled < len(cells) - 2 and cells[-1]):
            raise InputError(f"{path}, line {number}: commas mark both decimals and columns.")
        try:
            row[:] = [float(cells[at]) for at in columns]
        except IndexError as error:
            raise InputError(f"{path}, line {number}: {len(cells)} values, not {width}.") from error
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}.") from error
    return table


def _counted_gaps(counter: NDArray[np.float64]) -> NDArray[np.intp]:
    """The samples that follow a loss, if the counter steps evenly and goes round."""
    steps = np.diff(counter)
    usual = float(np.median(steps)) if len(steps) > 1 else 0.0
    if usual <= 0 or np.mean(steps == usual) < _REGULAR_SHARE:
        return np.zeros(0, np.intp)
    # A file that ends before the counter has gone round does not show how far it counts.
    turn = np.ptp(counter) + usual if np.ptp(counter) > _LEAST_TURN else 256
    return np.flatnonzero(steps % turn > usual) + 1


def _stamped_gaps(stamps: NDArray[np.float64], sfreq: float) -> list[tuple[int, float]]:
    """Each sample after which the stamps stay late for good, with the seconds that were lost.

    Stamps are of arrival, so they come in bursts, and after a stall they catch up again.
    """
    stamps_s = stamps / 1000 if np.median(stamps) > 1e11 else stamps
    lateness_s = stamps_s - np.arange(len(stamps)) / sfreq
    half = round(_CATCHES_UP_S * sfreq / 2)
    least_s = ndimage.minimum_filter1d(lateness_s, 2 * half + 1, mode="nearest", origin=-half)
    jumps_s = np.diff(least_s)
    found = np.flatnonzero(jumps_s > _LEAST_STAMPED_GAP_S)
    return [(int(at) + 1, float(jumps_s[at])) for at in found]
