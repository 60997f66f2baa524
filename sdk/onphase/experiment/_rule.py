"""Rules, which say when to fire, and what they are given to look at."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from onphase._core.arrays import Floats
from onphase._core.errors import UsageError
from onphase.devices import AmplifierInfo
from onphase.experiment._parts import Part
from onphase.experiment._signals import Signals, Source
from onphase.phase import Aim, Calibration, Calibrator, Hold, Targeting, Tracker


@dataclass(frozen=True)
class Fire:
    """A rule's decision to fire."""

    delay_s: float | None = None
    """The time from the newest sample to the first pulse. None is as soon as the rig can."""
    values: Mapping[str, float] = field(default_factory=dict)
    """Numbers to keep with the train, each as a column of `events.tsv`."""
    target_phase_deg: float | None = None
    """The phase that the rule means to hit, for `verify`. A delay from `Scan.aim` has its own."""


@dataclass(frozen=True)
class Wait:
    """A rule's decision not to fire at this step of the scan."""

    reason: str = Hold.NOT_DUE
    """A few words for the operator. The run counts its steps by reason."""


class TaskMarker(NamedTuple):
    """A marker from the amplifier, from LSL or from the program that drives the run."""

    onset_s: float
    """In seconds from the first sample."""
    label: str
    """Its text."""


class NotReadyError(Exception):
    """What a rule asked for is not there yet, which ends its step with a `Wait`."""


@dataclass(frozen=True, eq=False)
class Site:
    """A further signal whose phase is followed. `Rest.follow` makes it, for `Scan.phase_deg`."""

    _tracker: Tracker


class Rest:
    """The rest with which the run began, or its last two minutes, for `Rule.prepare`."""

    calibration: Calibration | None
    """What was learnt of the target's rhythm, if the run needed that."""
    amplifier: AmplifierInfo
    """Its channels with their kinds, and its rate."""
    person: str | None
    """The person's code, if the run has one."""

    def __init__(
        self,
        signals: Signals,
        info: AmplifierInfo,
        targeting: Targeting,
        calibration: Calibration | None,
        horizon_s: float,
        person: str | None = None,
    ) -> None:
        self._signals = signals
        self.amplifier = info
        self.person = person
        self._targeting = targeting
        self._horizon_s = horizon_s
        self._followed: list[Tracker] = []
        self.calibration = calibration

    def signal(self, source: Source = None, rate_hz: float | None = None) -> Floats:
        """A signal in microvolts, with NaN where samples were lost.

        Args:
            source: A channel's name, a weight for each of several, or None for the target.
            rate_hz: If given, the samples are averaged down to about this rate.
        """
        seconds = (self._signals.end - self._signals.start) / self._signals.sfreq
        return self._signals.latest(source, seconds, rate_hz)

    def sfreq(self, rate_hz: float | None = None) -> float:
        """The exact rate of a signal that is asked for at `rate_hz`, here or in a scan."""
        return self._signals.sfreq / self._signals.factor(rate_hz)

    def follow(self, source: str | Mapping[str, float]) -> Site:
        """Calibrate on a further signal, in the target's band, and follow its phase from now on.

        Args:
            source: A channel's name, a named spatial filter such as `c4-hjorth`, or weights.

        Raises:
            InputError: There is no such channel, or the rest is too short.
        """
        is_channel = isinstance(source, str) and not source.lower().endswith("-hjorth")
        chosen = {"channels": [source]} if is_channel else {"weights": source}
        kept = self._targeting.model_dump(include={"estimator", "options", "band_hz", "reference"})
        targeting = Targeting.model_validate({**kept, **chosen, "retrain": False})
        info = self.amplifier
        calibrator = Calibrator(
            targeting,
            info.channels,
            info.sfreq,
            range_uv=info.ranges_uv or info.range_uv,
            not_eeg=info.not_eeg,
        )
        for samples in self._signals.pages():
            calibrator.push(samples)
        calibration = calibrator.finish(horizon_s=self._horizon_s, require_rhythm=False)
        tracker = calibration.tracker(
            targeting, info.channels, info.sfreq, range_uv=info.ranges_uv or info.range_uv
        )
        self._followed.append(tracker)
        return Site(tracker)


def followed_trackers(rest: Rest) -> Sequence[Tracker]:
    """The trackers of the sites that rules have asked to follow, which the run must feed."""
    return rest._followed


@dataclass
class ScanState:
    """The run's side of a `Scan`: what it feeds in, and what a rule's step leaves behind."""

    signals: Signals | None
    tracker: Tracker | None
    max_horizon_s: float
    commits_late: bool
    markers: deque[TaskMarker] = field(default_factory=lambda: deque(maxlen=256))
    clean_from: int = 0
    """The index of the first sample since the last gap or pulse."""
    gated: bool = True
    aimed: tuple[Aim, float] | None = None
    """The last forecast that `aim` gave in this step, and its target in degrees."""
    logged: dict[str, object] = field(default_factory=dict)


class Scan:
    """What a rule sees at one step of a scan. Delays count from the newest sample."""

    now_s: float
    """The time of the newest sample, in seconds from the first."""
    lead_s: float
    """The shortest delay that the rig can make."""
    earliest_s: float
    """The shortest delay that is allowed: `lead_s`, or the rest of the pause if that is more."""
    latest_s: float
    """The longest delay that is allowed: the rule's horizon."""
    step_s: float
    """The longest usual time until the next step."""
    last_trigger_s: float
    """When the run's last train began, in seconds from the first sample, or -inf."""
    target_phase_deg: float | None
    """The trial's target, or None if its timing is open-loop."""

    def __init__(self, state: ScanState) -> None:
        self._state = state
        self.last_trigger_s = -math.inf

    @property
    def markers(self) -> Sequence[TaskMarker]:
        """The latest 256 task markers, oldest first."""
        return tuple(self._state.markers)

    def signal(
        self, source: Source = None, seconds: float = 1.0, rate_hz: float | None = None
    ) -> Floats:
        """The newest stretch of a signal, unfiltered and in microvolts, the newest sample last.

        If it holds a gap, a pulse's artifact or a sample that is no number, the step ends there
        with a `Wait`.

        Args:
            source: A channel's name, a weight for each of several, or None for the target.
            seconds: How much, up to the rule's `history_s`.
            rate_hz: If given, the samples are averaged down to about this rate.
        """
        signals = self._state.signals
        assert signals is not None
        signal = signals.latest(source, seconds, rate_hz)
        if signals.end - len(signal) * signals.factor(rate_hz) < self._state.clean_from:
            raise NotReadyError(Hold.WARMING_UP)
        if not np.isfinite(signal).all():
            raise NotReadyError(Hold.SATURATION)
        return signal

    def channels(self, names: Sequence[str], start: int, stop: int) -> Floats:
        """Several channels at once, shaped (samples, channels). It ends a step as `signal` does.

        Args:
            names: The columns, in order.
            start: The index of the first sample.
            stop: The index after the last.
        """
        if start < self._state.clean_from:
            raise NotReadyError(Hold.WARMING_UP)
        samples = self.samples(names, start, stop)
        if not np.isfinite(samples).all():
            raise NotReadyError(Hold.SATURATION)
        return samples

    def samples(self, names: Sequence[str], start: int, stop: int) -> Floats:
        """The same unchecked: with any artifact, and with NaN for what was lost or is not kept.

        Args:
            names: The columns, in order.
            start: The index of the first sample.
            stop: The index after the last.
        """
        assert self._state.signals is not None
        return self._state.signals.samples(names, start, stop)

    def aim(self, target_phase_deg: float | None = None, *, choosy: bool = True) -> Fire | Wait:
        """When the target signal's rhythm reaches a phase, by the calibrated estimator and gate.

        It waits for a blink, a bad channel or a weak rhythm, and until the moment is near.

        Args:
            target_phase_deg: 0 is the peak and 180 the trough. By default, the trial's target.
            choosy: Whether to apply the confidence gate. If not, any wave will do that is clean
                and within `targeting.max_error_deg`.
        """
        state = self._state
        target_deg = self.target_phase_deg if target_phase_deg is None else target_phase_deg
        if state.tracker is None or target_deg is None:
            raise UsageError(
                "aim() needs a target phase and a calibrated rhythm.",
                "Leave the rule's uses_rhythm True, and do not make the block open-loop.",
            )
        latest_s = min(self.latest_s, state.max_horizon_s)
        if self.lead_s >= latest_s:
            return Wait("stale data")
        if state.commits_late:
            # What lies beyond the next step is better judged from the next step.
            latest_s = min(latest_s, self.lead_s + self.step_s)
        if self.earliest_s >= latest_s:
            return _WAITS[Hold.NOT_DUE]
        gated = state.gated and choosy
        aim = state.tracker.aim(math.radians(target_deg), self.earliest_s, latest_s, gated=gated)
        if not isinstance(aim, Aim):
            return _WAITS[aim]
        if not self.earliest_s - 1e-9 <= aim.delay_s <= latest_s + 1e-9:
            return Wait("forecast out of range")
        state.aimed = (aim, target_deg % 360)
        return Fire(aim.delay_s)

    def phase_deg(self, site: Site, delay_s: float | None = None) -> float:
        """The forecast phase of a followed site. If its EEG is unfit, the step ends with a `Wait`.

        Args:
            site: What `Rest.follow` gave.
            delay_s: For how long after the newest sample. By default, the earliest pulse.
        """
        estimate = site._tracker.estimate(self.earliest_s if delay_s is None else delay_s)
        if isinstance(estimate, Hold):
            raise NotReadyError(estimate)
        return math.degrees(estimate.phase_rad) % 360

    def log(self, **values: float) -> None:
        """Put numbers into the run's log with this step's time, up to 20 times a second.

        Args:
            values: Each number under its own name.
        """
        self._state.logged.update(values)


_WAITS = {hold: Wait(hold) for hold in Hold}


class Rule(Part):
    """Says when to fire. A subclass writes `decide`, and annotates its options as attributes.

    A rule cannot arm, fire or pass a limit. If it raises, the run disarms and ends.
    """

    deadline_s: float = 0.005
    """A step that takes longer fires nothing, and is counted. Pulses are planned this far ahead."""
    history_s: ClassVar[float] = 2.0
    """The most signal that it asks for."""
    horizon_s: ClassVar[float] = 0.123
    """The longest delay that it asks for, up to 2 s."""
    step_s: ClassVar[float] = 0.0
    """It is called at most this often. With 0, that is on every block."""
    patience_s: ClassVar[float | None] = None
    """How long a scan may find nothing, unless the protocol sets `scanning.limit_s`."""
    uses_rhythm: ClassVar[bool] = True
    """Whether it may call `aim`, for which the run must calibrate."""
    review_s = 0.0
    """How long after a train's first pulse `review` is called."""

    def prepare(self, rest: Rest) -> None:
        """Learn from the rest, once, before anything is armed.

        Args:
            rest: The resting EEG, and the calibration if the run has one.
        """

    def begin(self, block: str, trial: int) -> None:
        """Get ready for a trial, before its scan. This has no deadline.

        Args:
            block: The block's name, or else `block N`.
            trial: How many of the block's trials are done.
        """

    def review(self, signals: Signals, onset_s: float) -> Mapping[str, float]:
        """Give values for a train that is over, as a measure does. This has no deadline.

        Args:
            signals: The last `history_s` of every channel, up to `review_s` after the train began.
            onset_s: When it began, in seconds from the first sample.
        """
        return {}

    def decide(self, scan: Scan) -> Fire | Wait:
        """Look at the newest samples, and say when to fire or why not.

        Args:
            scan: The signals, the forecasts, and the delays that are allowed at this step.
        """
        raise NotImplementedError("A rule needs a method decide(self, scan).")
