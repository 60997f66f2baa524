"""A NeuroSimo decider as a rule.

NeuroSimo calls its decider on a grid of samples. Here samples come in blocks, so each step makes
the calls that fell within its block, each with the window that ends at its own sample.
"""

import functools
import heapq
import inspect
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import Field

from onphase._core.arrays import Floats
from onphase._core.channels import require_channel
from onphase._core.errors import UsageError
from onphase._core.own_code import OwnFile, class_in
from onphase._core.settings import Names, Settings, parse_settings
from onphase.experiment import Fire, Rest, Rule, Scan, Signals, Wait

_LONGEST_WINDOW_S = 10.0
_NEAR_S = 0.05
_CANNOT = {
    "targeted_pulses": "onphase drives no multi-locus stimulator",
    "coil_target": "a site is set by the protocol, and reached by hand",
    "sensory_stimuli": "onphase presents no stimuli",
    "predefined_sensory_stimuli": "onphase presents no stimuli",
}

_S = TypeVar("_S", bound=Settings)
_Read = Callable[[Sequence[str], int, int], Floats]
_Time = Annotated[float, Field(ge=-_LONGEST_WINDOW_S, le=_LONGEST_WINDOW_S)]
_Window = tuple[_Time, _Time]


class _Configuration(Settings):
    sample_window: _Window
    periodic_processing_interval: float = Field(default=0.1, gt=0)
    warm_up_rounds: int = Field(default=0, ge=0, le=100)
    pulse_sample_window: _Window | None = None
    event_sample_window: _Window | None = None
    predefined_events: tuple[float, ...] = ()


class _Answer(Settings):
    trigger_offset: float | None = None
    events: tuple[float, ...] = ()
    invalid_trial: bool = False


class NeuroSimo(Rule):
    """Runs a NeuroSimo decider unchanged. Its triggers pass the supervisor, as any rule's do."""

    decider: str
    """The file that defines the class `Decider`."""
    channels: Names = ()
    """The columns of its EEG buffer, in order. By default, all of the amplifier's EEG."""
    emg_channels: Names | None = None
    """Those of its EMG buffer. By default, the amplifier's muscles."""
    runtime_params: dict[str, Any] = {}  # noqa: RUF012  (each instance is given a copy)

    history_s = 3 * _LONGEST_WINDOW_S
    horizon_s = 2.0
    uses_rhythm = False

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        file = OwnFile(self.decider)
        if str(file.path.parent) not in sys.path:
            sys.path.append(str(file.path.parent))  # deciders import their neighbours
        # Standard output may be JSON, and deciders print a lot.
        module = file.run(print=functools.partial(print, file=sys.stderr))
        self._kind: Any = class_in(module, "Decider", self.decider)
        if hasattr(self._kind, "process_task"):
            raise UsageError(f"{self.decider} has process_task, and a protocol here has no tasks.")

    def prepare(self, rest: Rest) -> None:
        info = rest.amplifier
        eeg = self.channels or [name for name in info.channels if name not in info.not_eeg]
        emg = info.muscles if self.emg_channels is None else self.emg_channels
        self._names = [info.channels[require_channel(name, info.channels)] for name in (*eeg, *emg)]
        self._eeg_count = len(eeg)
        self._sfreq = info.sfreq
        parameters = inspect.signature(self._kind).parameters.values()
        is_open = any(p.name == "runtime_params" or p.kind is p.VAR_KEYWORD for p in parameters)
        if self.runtime_params and not is_open:
            raise UsageError(f"The decider in {self.decider} takes no runtime_params.")
        extra = {"runtime_params": dict(self.runtime_params)} if is_open else {}
        rate = round(info.sfreq) if float(info.sfreq).is_integer() else info.sfreq
        self._decider = self._kind(rest.person or "", len(eeg), len(emg), rate, **extra)
        given = _read(_Configuration, self._decider.get_configuration(), "get_configuration")
        self._window = self._in_samples(given.sample_window)
        self._pulse_window = self._in_samples(given.pulse_sample_window or given.sample_window)
        self._event_window = self._in_samples(given.event_sample_window or given.sample_window)
        self._interval_s = max(given.periodic_processing_interval, 1 / info.sfreq)
        self._events = sorted(given.predefined_events)
        self._last_tick = -1
        self._stage: tuple[str, int] = ("", 0)
        self._offset_s: float | None = None
        self._began_s: float | None = None
        self.review_s = max(0.0, self._pulse_window[1] / info.sfreq)
        random = np.random.default_rng(0)
        for _ in range(given.warm_up_rounds):
            size = (self._window[1] - self._window[0] + 1, len(self._names))
            samples = random.normal(0, 10, size)
            self._decider.process_periodic(*self._arguments(0, self._window, samples), True)

    def begin(self, block: str, trial: int) -> None:
        self._stage = (block, trial)
        self._began_s = None
        answer = self._call("prepare_trial", block, trial)
        self._offset_s = answer.trigger_offset

    def decide(self, scan: Scan) -> Fire | Wait:
        newest = round(scan.now_s * self._sfreq)
        self._deliver_events(newest, scan.samples)
        if self._offset_s is not None:
            return self._open_loop(scan, self._offset_s)
        if scan.earliest_s > scan.lead_s:  # the pause, which NeuroSimo calls minimum_trial_interval
            return Wait()
        latest_s = (newest - max(0, self._window[1]) + 0.5) / self._sfreq
        first = max(self._last_tick + 1, math.ceil((latest_s - scan.step_s) / self._interval_s))
        result: Fire | Wait = Wait()
        for tick in range(first, math.floor(latest_s / self._interval_s) + 1):
            self._last_tick = tick
            at = min(round(tick * self._interval_s * self._sfreq), newest)
            samples = scan.channels(self._names, at + self._window[0], at + self._window[1] + 1)
            answer = self._call(
                "process_periodic", *self._arguments(at, self._window, samples), False
            )
            if answer.trigger_offset is not None:
                result = self._fire(scan, answer.trigger_offset - (newest - at) / self._sfreq)
                if isinstance(result, Fire):
                    break
        return result

    def review(self, signals: Signals, onset_s: float) -> Mapping[str, float]:
        if not hasattr(self._decider, "process_pulse"):
            return {}
        at = round(onset_s * self._sfreq)
        self._deliver_events(at, signals.samples)
        answer = self._process("process_pulse", at, self._pulse_window, signals.samples)
        return {"spoilt": float(answer.invalid_trial)}

    def _fire(self, scan: Scan, delay_s: float) -> Fire | Wait:
        if delay_s > scan.latest_s:
            raise UsageError(f"Its trigger_offset is over the limit of {scan.latest_s:g} s.")
        if delay_s >= scan.earliest_s:
            return Fire(delay_s, target_phase_deg=scan.target_phase_deg)
        if scan.target_phase_deg is None:  # no phase is missed by firing later
            return Fire(values={"late_s": scan.earliest_s - delay_s})
        return Wait("trigger_offset is too short for this rig")

    def _open_loop(self, scan: Scan, offset_s: float) -> Fire | Wait:
        """The offset of `prepare_trial` counts from the last trigger, or else from the scan."""
        self._began_s = self._began_s or scan.now_s
        from_s = scan.last_trigger_s if self._stage[1] else self._began_s
        delay_s = from_s + offset_s - scan.now_s
        if delay_s > scan.lead_s + scan.step_s + _NEAR_S:
            return Wait()
        if scan.earliest_s > max(delay_s, scan.lead_s) + _NEAR_S:
            raise UsageError(f"Its trigger_offset of {offset_s:g} s is under the block's pause.")
        late_s = max(0.0, scan.earliest_s - delay_s)
        return Fire(max(delay_s, scan.earliest_s), {"late_s": late_s})

    def _deliver_events(self, newest: int, read: _Read) -> None:
        """One that fell in a pause comes now, which is before any decision that it could sway."""
        ahead = max(0, self._event_window[1])
        while self._events and round(self._events[0] * self._sfreq) + ahead <= newest:
            at = round(heapq.heappop(self._events) * self._sfreq)
            if hasattr(self._decider, "process_event"):
                self._process("process_event", at, self._event_window, read)

    def _process(self, method: str, at: int, window: tuple[int, int], read: _Read) -> _Answer:
        samples = read(self._names, at + window[0], at + window[1] + 1)
        return self._call(method, *self._arguments(at, window, samples))

    def _call(self, method: str, *arguments: object) -> _Answer:
        work = getattr(self._decider, method, None)
        answer = _read(_Answer, (work(*arguments) if work else None) or {}, method)
        if answer.trigger_offset is not None and method in ("process_pulse", "process_event"):
            raise UsageError(f"{method} returned trigger_offset, but may not stimulate.")
        if answer.invalid_trial and method != "process_pulse":
            raise UsageError(f"{method} returned invalid_trial, which only process_pulse can.")
        for time_s in answer.events:
            heapq.heappush(self._events, time_s)
        return answer

    def _arguments(self, at: int, window: tuple[int, int], samples: Floats) -> tuple[object, ...]:
        offsets_s = np.arange(window[0], window[1] + 1) / self._sfreq
        eeg, emg = np.split(samples, [self._eeg_count], axis=1)
        # A scan waits while the coil is off its target, so in any call it is on it.
        return at / self._sfreq, -window[0], offsets_s, eeg, emg, True, *self._stage

    def _in_samples(self, window_s: tuple[float, float]) -> tuple[int, int]:
        if window_s[0] > window_s[1]:
            raise UsageError(f"The decider's window {list(window_s)} ends before it begins.")
        start, stop = (math.copysign(math.ceil(abs(t) * self._sfreq - 1e-6), t) for t in window_s)
        return int(start), int(stop)


def _read(model: type[_S], given: object, method: str) -> _S:
    if not isinstance(given, Mapping):
        raise UsageError(f"{method} returned {given!r:.60}, and not a dictionary.")
    for key, why in _CANNOT.items():
        if given.get(key):
            raise UsageError(f"{method} returned {key}, which cannot be honoured: {why}.")
    kept = {key: value for key, value in given.items() if key not in _CANNOT}
    return parse_settings(model, kept, method)
