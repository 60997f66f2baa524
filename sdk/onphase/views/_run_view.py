"""All that a screen shows of one run, folded from its records. It reads no clock.

It holds what the devices did. What has only been asked for is worded as waiting, and what is no
longer known is left out or marked as old. The console and the terminal only lay it out.
"""

import dataclasses
import math
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from onphase.control import (
    Answered,
    Calibrated,
    Commanded,
    Eeg,
    Ended,
    Note,
    Progress,
    Pulse,
    Record,
    Request,
    Started,
    Told,
)
from onphase.devices import SKIPPED
from onphase.views import _wording
from onphase.views._scope import Offload, Scope

_STALE_S = 1.0
_LOG_LINES = 60
_NOTICES = 3


def _at_once(work: Callable[[], None]) -> None:
    work()


class RunView:
    """One run, from the start of its process to the end.

    Args:
        offload: Does work that is too slow for the caller's thread, one piece after another.
        with_charts: Whether the responses are worked out that only the console draws.
    """

    def __init__(self, offload: Offload = _at_once, with_charts: bool = True) -> None:
        self._offload = offload
        self._with_charts = with_charts
        self.stage = "starting"
        """Then `running`, `closing`, and `over`, `refused` or `lost`."""
        self.scope: Scope | None = None
        self.folder: Path | None = None
        self.progress: Progress | None = None
        self.request: Request | None = None
        self.pulses = 0
        """Real and sham pulses that were delivered."""
        self._uncertain = 0
        self._dry = 0
        self._later_expected_deg: list[float | None] = []
        """For each later pulse of an aimed train, its expected error, or None if it was unaimed."""
        self._blocks: list[str] = []
        """What each block is called."""
        self._begun_block = 0
        self._ended: Ended | None = None
        self._facts: dict[str, Any] = {"paused": False}
        self._alarms: dict[str, str] = {}
        self._notices: deque[str] = deque(maxlen=_NOTICES)
        self._log: deque[str] = deque(maxlen=_LOG_LINES)
        self._last_refusal = ""
        self._progress_at = -math.inf
        self._eeg_at = -math.inf

    @property
    def is_over(self) -> bool:
        """Whether nothing more will come."""
        return self.stage in ("over", "refused", "lost")

    @property
    def intensity_pct(self) -> float | None:
        """The output that the stimulator has read back, while it is armed."""
        return self.progress.intensity_pct if self.progress and self.stage == "running" else None

    def arming(self, now: float) -> str:
        """The stimulator's last read state. One that is out of reach is never `DISARMED`."""
        if self._ended:
            return self._ended.arming.upper()
        if self.stage == "lost" or self._is_silent(now):
            return "UNKNOWN"
        if self.progress:
            return self.progress.arming.upper()
        if self._alarms:
            return "UNKNOWN"
        return "NO RUN" if self.is_over else "STARTING"

    def take(self, record: Record, now: float) -> str | None:
        """Take the run's next record, and give the line that it adds to the log, if any."""
        line = self._fold(record, now)
        if line:
            self._log.append(line)
        if self.scope:
            try:
                self.scope.take(record)
            except Exception as error:  # A fault in a chart must leave the controls working.
                self.scope = None
                self._notices.append(f"The charts have stopped, and the run goes on: {error!r}")
        return line

    def close(self, refusal: str | None) -> None:
        """The run's folder is complete, or it was refused."""
        self.stage = "refused" if refusal else "over"
        self._facts["refusal"] = refusal
        self.request = None

    def lose(self) -> None:
        """The run's process has gone."""
        if not self.is_over:
            self.stage = "lost"
            self.request = None

    def dismiss(self) -> None:
        """The operator has read the notices and, once the run is over, has obeyed the alarms."""
        self._notices.clear()
        if self.is_over:
            self._alarms.clear()

    def add_to_log(self, line: str) -> None:
        """Add a line that did not come from the run."""
        self._log.append(line)

    def describe(self, now: float) -> dict[str, Any]:
        """The state as plain data."""
        progress = self.progress
        return self._facts | {
            "stage": self.stage,
            "arming": self.arming(now),
            "silent": self._is_silent(now),
            "eeg_is_live": self.stage == "running" and now - self._eeg_at <= _STALE_S,
            "target": self.scope.target_channels if self.scope else [],
            "quality": self.scope.quality_in_words() if self.scope else "",
            "reason": self._ended.reason if self._ended else None,
            "request": dataclasses.asdict(self.request) if self.request else None,
            "alarms": list(self._alarms),
            "notices": list(self._notices),
            "log": list(self._log),
            "pulses": self.pulses,
            "fraction_done": progress.fraction_done if progress else 0.0,
            "off_target": bool(self.stage == "running" and progress and progress.coil_objection),
            "figures": self.figures(),
        }

    def figures(self) -> dict[str, tuple[str, str]]:
        """Each figure that has something to say, as its value and its caption."""
        progress = self.progress
        is_running = self.stage == "running"
        if progress and is_running:
            is_coming = progress.block > self._begun_block
            coming = self._blocks[progress.block - 1] if is_coming else None
            figures = {"mode": _wording.mode(progress, self._facts["paused"], coming)}
        else:
            figures = {"mode": _wording.stage(self.stage, self._ended, self._facts.get("refusal"))}
        if progress is None:
            return figures
        has_blocks = len(self._blocks) > 1 and progress.block
        where = f", block {progress.block} of {len(self._blocks)}" if has_blocks else ""
        figures["trains"] = (f"{progress.trains_done} / {progress.trains}", f"trains{where}")
        if is_running:
            figures["left"] = (_wording.clock(progress.left_s), "left")
        if is_running and self._facts["live"]:
            figures["intensity"] = _wording.intensity(progress)
        if self._facts["live"]:
            unsure = f", and {self._uncertain} unknown" if self._uncertain else ""
            figures["pulses"] = (str(self.pulses), f"pulses{unsure}")
        else:
            figures["pulses"] = (str(self._dry), "dry triggers")
        if self._later_expected_deg:
            figures["later"] = _wording.later_pulses(self._later_expected_deg)
        if progress.undelivered:
            figures["undelivered"] = (str(progress.undelivered), "lost")
        if progress.retries:
            again = "retry" if progress.retries == 1 else "retries"
            figures["retries"] = (str(progress.retries), f"{again}: {self._last_refusal}")
        if is_running and progress.coil_temperature_c is not None:
            figures["coil"] = (f"{progress.coil_temperature_c:.0f} °C", "coil")
        if is_running and (progress.coil_offset_mm is not None or progress.coil_objection):
            figures["aim"] = _wording.aim(progress)
        return figures

    def _is_silent(self, now: float) -> bool:
        return self.stage == "running" and now - self._progress_at > _STALE_S

    def _fold(self, record: Record, now: float) -> str | None:
        match record:
            case Started():
                self._begin(record)
            case Eeg():
                self._eeg_at = now
            case Progress():
                self._take_progress(record, now)
            case Calibrated(iaf_hz):
                self._facts["rhythm_hz"] = iaf_hz
                if iaf_hz:
                    return f"Calibration found a rhythm at {iaf_hz:.2f} Hz."
            case Pulse(event):
                is_real = event.trial_type != "dry"
                self.pulses += event.delivered and is_real
                self._dry += event.delivered and not is_real
                self._uncertain += event.outcome == "unknown" and is_real
                if event.is_later_burst and (event.delivered or event.reason == SKIPPED):
                    self._later_expected_deg.append(event.expected_error_deg)
                if event.outcome.sent:
                    self._begun_block = event.block
                elif event.pulse == 1:
                    self._last_refusal = event.reason or str(event.outcome)
            case Request():
                self.request = record
            case Answered():
                self.request = None
            case Told(text, alarm):
                if alarm:
                    self._alarms[text] = alarm
                elif text not in self._notices:
                    self._notices.append(text)
                return text
            case Note(text):
                return text
            case Commanded():
                return self._take_command(record)
            case Ended():
                self.stage = "closing"
                self._ended = record
                self._notices.clear()
                self.request = None
        return None

    def _begin(self, started: Started) -> None:
        details = started.details
        self.scope = Scope(started, self._offload, self._with_charts)
        self.folder = started.folder
        self._blocks = [
            f"'{block['name']}'" if block.get("name") else f"Block {number}"
            for number, block in enumerate(details["config"]["protocol"]["blocks"], 1)
        ]
        self._facts |= {
            "protocol": details["config"]["protocol"]["name"],
            "rig": details["config"]["rig"]["name"],
            "person": details["person"],
            "reaches_person": details["reaches_person"],
            "simulated_eeg": details["simulated_eeg"],
            "blinded": self.scope.blinded,
            "live": started.live,
            "channels": started.channels,
            "cap_pct_mt": details["plan"]["cap_pct_mt"],
        }

    def _take_progress(self, progress: Progress, now: float) -> None:
        was_armed = self.progress is not None and self.progress.armed
        if progress.intensity_pct is not None or (progress.armed and not was_armed):
            alarms = self._alarms.items()
            self._alarms = {text: lasts for text, lasts in alarms if lasts != "until armed"}
        self.stage = "running"
        self.progress = progress
        self._progress_at = now

    def _take_command(self, commanded: Commanded) -> str | None:
        if commanded.refusal:
            self._notices.append(f"Refused: {commanded.refusal}")
            return self._notices[-1]
        if commanded.command in ("Pause", "Resume"):
            self._facts["paused"] = commanded.command == "Pause"
        elif commanded.command == "SetIntensity":
            self._facts["cap_pct_mt"] = commanded.arguments["pct_mt"]
            kept = [each for each in self._notices if not each.startswith("Refused: ")]
            self._notices = deque(kept, maxlen=_NOTICES)
        return None
