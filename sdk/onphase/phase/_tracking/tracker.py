"""Following the rhythm block by block, and saying when to fire, with no I/O and no clock.

`push` only stores a block. `aim` then goes through these steps, and stops at the first that fails:

1. The last forecast, carried forward, does not rule the target phase out.
2. The front end catches up, and the estimator forecasts the earliest possible pulse. The target
   phase falls within the time asked about; if it is far ahead, that moment is forecast too.
3. The forecast's expected error passes the gate.
4. The guard has cleared every sample up to the newest, and sees no blink beginning.

Only the block that fires is urgent. So the block before it does the guard's full inspection.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from onphase._core.errors import InputError
from onphase.devices import Samples
from onphase.phase._artifacts.screening import Eeg
from onphase.phase._calibrating.model import Model, Trainer
from onphase.phase._estimator import Forecast
from onphase.phase._signal.front_end import Decimator
from onphase.phase._signal.hum import HumFilter
from onphase.phase._targeting import Targeting
from onphase.phase._tracking.correction import Correction
from onphase.phase._tracking.gate import Gate
from onphase.phase._tracking.guard import Guard, Hold
from onphase.phase._tracking.history import ARCHIVE_S, History

_TURN = 2 * math.pi
# A forecast is carried forward to rule out blocks, with a margin that grows with its age.
_REUSE_FORECAST_S = 0.04
_REUSE_MARGIN_RAD = math.radians(12)
_REUSE_DRIFT = 0.3
# Between two blocks a forecast can jump over the target, so accept one passed by up to this much.
_OVERSHOOT_RAD = math.radians(6)
_INSPECT_EVERY_S = 0.25
_HOLD_S = 0.02
# An inspection this recent is enough for a trigger, with a quick check of the samples since.
_FRESH_S = 0.06
# With blocks longer than this, too much changes from one to the next to tell which will fire.
_SHORT_BLOCK_S = 0.0125
# The next block's forecast will differ a little from this one's.
_NEARLY_DUE = 1.2
_NEARLY_GOOD = 1.1
# A channel that fails this many inspections in a row is left out of the next fit.
_MAX_FAILED_INSPECTIONS = 12
_RETRAIN_GROWTH = 1.5


@dataclass(frozen=True)
class Aim:
    """When to fire."""

    delay_s: float
    """The time from the newest sample to the pulse."""
    expected_error_deg: float
    """The mean absolute error of forecasts like this one."""
    amplitude_uv: float
    """The rhythm's amplitude, as forecast for that moment."""
    error_bound_deg: float = 180.0
    """The error is within this with 90 % confidence."""


@dataclass(frozen=True)
class Estimate:
    """The rhythm at some moment after the newest sample."""

    phase_rad: float
    """Its phase, with 0 at a peak."""
    amplitude_uv: float
    """Its amplitude."""
    frequency_hz: float
    """The rate at which its phase advances."""
    expected_error_deg: float
    """The mean absolute error of forecasts like this one."""
    error_bound_deg: float
    """The error is within this with 90 % confidence."""


class Tracker:
    """Follows a person's rhythm in a stream, and says when to fire.

    `Calibration.tracker` makes one.
    """

    def __init__(
        self,
        targeting: Targeting,
        trainer: Trainer,
        model: Model,
        resting: Eeg,
        front_end: Decimator,
    ) -> None:
        self._trainer = trainer
        self._front_end = front_end
        self._period_s = 1 / (front_end.sfreq * front_end.factor)
        self._retrains = targeting.retrain and trainer.kind.retrains
        self._history = History(
            trainer.montage,
            front_end.sfreq,
            resting if self._retrains else None,
            HumFilter(trainer.hum.taps, resting.shape[1]) if trainer.hum else None,
        )
        self._guard = Guard(self._history, trainer.montage, trainer.norms, trainer.eyes)
        self._gate = Gate(targeting.max_error_deg, targeting.min_rate_per_min)
        self._correction = Correction(
            self._history, front_end.sfreq, trainer.band_hz, trainer.peak_hz
        )
        self._aimed: tuple[float, float, float] | None = None
        self._resting_samples = len(resting)
        self._trained_on = len(resting)
        self._excluded: set[int] = set()
        self._pushed = 0
        self._filtered = 0
        self._asked_s = -math.inf
        self._asked_for = (0.0, 0.0, 0.0)
        self._fault: Hold | None = None
        self._uses_target_alone = False
        self._use(model)

    def push(self, samples: Samples) -> None:
        """Take the next block of the stream.

        Args:
            samples: Microvolts, `(samples, channels)`, of any length.

        Raises:
            InputError: It has another number of channels than the calibration.
        """
        self._front_end.push(samples)
        self._pushed += len(samples)
        if self._front_end.backlog > 3:
            self._catch_up()

    def interrupt(self) -> None:
        """Note a gap in the stream. Fire is held until the windows have filled again."""
        self._catch_up()
        self._front_end.restart()
        self._history.interrupt()
        self._correction.interrupt()
        self._aimed = None
        self._reset_scan()

    def aim(
        self, target_rad: float, earliest_s: float, latest_s: float, *, gated: bool = True
    ) -> Aim | Hold:
        """When the target phase comes between two times after the newest sample, if fit to fire on.

        If you do fire on the `Aim`, call `count_trigger`.

        Args:
            target_rad: The phase to hit, 0 at a peak.
            earliest_s: The soonest that a pulse could come, after the newest sample.
            latest_s: The latest time that is of interest now.
            gated: Whether to apply the confidence gate. If not, only artifacts, `max_error_deg`
                and a confidence of zero hold fire.
        """
        now_s = self._pushed * self._period_s
        block_s = now_s - self._asked_s
        self._asked_s = now_s
        self._asked_for = (target_rad, earliest_s, latest_s)
        self._aimed = None
        answer = self._aim(target_rad, now_s, earliest_s, latest_s, gated)
        is_long_block = min(block_s, latest_s - earliest_s) > _SHORT_BLOCK_S and block_s <= _FRESH_S
        if is_long_block and answer in (Hold.NOT_DUE, Hold.WEAK_RHYTHM) and self._catch_up():
            self._inspect_ahead(now_s)
        return answer

    @property
    def quiet_s(self) -> float:
        """For how much longer `aim`, asked the same as just now, holds fire whatever comes."""
        now_s = self._pushed * self._period_s
        if now_s != self._asked_s:
            return 0.0
        if self._fault:
            return self._inspected_s + _HOLD_S - now_s
        target_rad, earliest_s, latest_s = self._asked_for
        return self._not_due_s(target_rad, now_s, earliest_s, latest_s)

    def count_trigger(self) -> None:
        """Note that the last `Aim` was fired on.

        It counts towards the gate's rate. If the stream goes on unbroken for half a second after
        it, as after a dry trigger, its real error corrects the expected errors from then on.
        """
        self._gate.count_trigger()
        if self._aimed:
            self._correction.expect(*self._aimed)
            self._aimed = None

    def delay_cost_deg(self, delay_s: float) -> float:
        """About how much of the gated error is due to a part of the rig's delay.

        Args:
            delay_s: That part, in seconds.
        """
        return delay_s * self._model.deg_per_s * self._correction.factor

    def amplitude_uv(self) -> float | None:
        """The rhythm's amplitude at the newest sample, or None while the EEG is not clean.

        Asking changes nothing about what `aim` will answer.
        """
        if not self._catch_up():
            return None
        fault, unsound, _ = self._guard.look()
        if fault:
            return None
        forecast = self._forecast(0.0, alone=bool(unsound[self._model.channels].any()))
        return None if isinstance(forecast, Hold) else abs(forecast.analytic)

    def estimate(self, horizon_s: float = 0.0) -> Estimate | Hold:
        """Forecast the rhythm without the gate, or give the reason why the EEG is unfit for that.

        Args:
            horizon_s: For how long after the newest sample, in seconds.
        """
        if not self._catch_up():
            return Hold.WARMING_UP
        if self._inspected_s != (now_s := self._pushed * self._period_s):
            self._inspect(now_s)
        forecast = self._fault or self._forecast(horizon_s, alone=self._uses_target_alone)
        return forecast if isinstance(forecast, Hold) else self._describe(forecast, horizon_s)

    def upkeep(self) -> Callable[[], object] | None:
        """Give the work of fitting the estimator again, if that is due.

        Call what it returns between scans, in any thread, and pass the result to `adopt`.
        """
        if not self._retrains:
            return None
        self._catch_up()
        seen = self._resting_samples + self._history.total
        failed = {
            at
            for at in self._model.channels.tolist()
            if self._guard.failures_in_a_row[at] >= _MAX_FAILED_INSPECTIONS
        }
        # Once the archive is full, more EEG adds next to nothing.
        has_grown = _RETRAIN_GROWTH * self._trained_on <= min(
            seen, ARCHIVE_S * self._front_end.sfreq
        )
        if not has_grown and failed <= self._excluded:
            return None
        self._trained_on = seen
        self._excluded |= failed
        pieces = self._history.archive()
        exclude = set(self._excluded)
        trainer = self._trainer

        def retrain() -> Model | None:
            try:
                return trainer.refit(np.concatenate(pieces), exclude)
            except InputError:  # too little of it is clean, and the present model is still good
                return None

        return retrain

    def adopt(self, result: object) -> None:
        """Use a new fit from now on.

        Args:
            result: What the work from `upkeep` returned.
        """
        if isinstance(result, Model):
            self._use(result)

    def _aim(
        self, target_rad: float, now_s: float, earliest_s: float, latest_s: float, gated: bool
    ) -> Aim | Hold:
        if self._not_due_s(target_rad, now_s, earliest_s, latest_s) > 0:
            return Hold.NOT_DUE
        if self._fault and now_s - self._inspected_s < _HOLD_S:
            return self._fault
        is_full = self._catch_up()
        threshold_deg = self._gate.threshold_deg(now_s) if gated else self._gate.max_error_deg
        if not is_full:
            return Hold.WARMING_UP
        if self._fault or now_s - self._inspected_s >= _INSPECT_EVERY_S:
            self._inspect(now_s)
        threshold_deg *= self._correction.factor
        answer = self._fault or self._solve(target_rad, now_s, earliest_s, latest_s, threshold_deg)
        if not isinstance(answer, Aim):
            return answer
        if not self._is_cleared(now_s):
            used_target_alone = self._uses_target_alone
            self._inspect(now_s)
            if self._fault or self._uses_target_alone != used_target_alone:
                return self._fault or self._aim(target_rad, now_s, earliest_s, latest_s, gated)
        if self._guard.sees_onset(self._model.onset):
            return Hold.BLINK
        self._reset_scan()
        ahead = (answer.delay_s + self._front_end.lag_s) * self._front_end.sfreq
        uncorrected_deg = answer.expected_error_deg / self._correction.factor
        self._aimed = (self._history.total - 1 + ahead, target_rad, uncorrected_deg)
        return answer

    def _use(self, model: Model) -> None:
        self._model = model
        self._window = max(model.estimator.window, self._guard.window)
        self._takes_all = len(model.channels) == len(self._guard.failures_in_a_row)
        self._gate.learn(model.chances_s, model.chances_deg)
        self._reset_scan()

    def _reset_scan(self) -> None:
        self._inspected_s = -math.inf
        self._forecast_s = -math.inf
        self._phase_then = 0.0
        self._rad_per_s = 0.0

    def _catch_up(self) -> bool:
        """Filter what has been pushed, and say whether the window is full."""
        if self._filtered != self._pushed:
            eeg = self._front_end.take()
            while (count := self._correction.due - self._history.total) <= len(eeg):
                before, eeg = np.split(eeg, [max(0, int(count))])
                self._history.extend(before)
                self._correction.score()
                self._gate.correction = self._correction.factor
            self._history.extend(eeg)
            self._filtered = self._pushed
        return self._history.unbroken >= self._window

    def _not_due_s(
        self, target_rad: float, now_s: float, earliest_s: float, latest_s: float
    ) -> float:
        """For how much longer the last forecast, carried forward, rules the target out."""
        age_s = now_s - self._forecast_s
        if age_s > _REUSE_FORECAST_S:
            return 0.0
        ahead_rad = (target_rad - self._phase_then - self._rad_per_s * (age_s + earliest_s)) % _TURN
        margin = _REUSE_MARGIN_RAD + _REUSE_DRIFT * self._rad_per_s * age_s
        if ahead_rad >= _TURN - margin:
            return 0.0
        spare_s = (ahead_rad - margin) / self._rad_per_s - (latest_s - earliest_s)
        return min(spare_s / (1 + _REUSE_DRIFT), _REUSE_FORECAST_S - age_s + 1e-9)

    def _inspect(self, now_s: float) -> None:
        self._fault, unsound, _ = self._guard.inspect(now_s)
        if self._fault:
            self._reset_scan()
        else:
            self._uses_target_alone = bool(unsound[self._model.channels].any())
        self._inspected_s = now_s

    def _is_cleared(self, now_s: float) -> bool:
        """Whether the guard has seen all the EEG up to now. No trigger is given without that."""
        age_s = now_s - self._inspected_s
        return age_s == 0 or (age_s <= _FRESH_S and self._guard.is_still_sound())

    def _inspect_ahead(self, now_s: float) -> None:
        """Inspect now, so that the decision is quick if the next block fires."""
        if self._inspected_s != now_s:
            self._inspect(now_s)
        if not self._fault:
            self._guard.set_bounds()

    def _forecast(self, horizon_s: float, *, alone: bool) -> Forecast | Hold:
        model = self._model
        estimator = self._model.estimator
        target = self._history.target(estimator.window)
        may_have_nan = self._history.finite < estimator.window
        if may_have_nan and math.isnan(target.dot(target)):
            return Hold.SATURATION
        channels = None
        if len(model.channels) and not alone:
            channels = self._history.channels(estimator.channel_window)
            if not self._takes_all:
                channels = channels.take(model.channels, axis=1)
            if may_have_nan and np.isnan(channels).any():
                channels = None
                self._uses_target_alone = True
        forecast = estimator.forecast(target, channels, (horizon_s + self._front_end.lag_s,))[0]
        if not (cmath.isfinite(forecast.analytic) and 0 < forecast.frequency_hz < math.inf):
            return Hold.WEAK_RHYTHM
        return forecast

    def _describe(self, forecast: Forecast, horizon_s: float) -> Estimate:
        errors = self._model.errors_alone if self._uses_target_alone else self._model.errors
        horizon_s += self._front_end.lag_s
        factor = self._correction.factor
        return Estimate(
            phase_rad=cmath.phase(forecast.analytic),
            amplitude_uv=abs(forecast.analytic),
            frequency_hz=forecast.frequency_hz,
            expected_error_deg=min(
                factor * errors.expected_deg(forecast.confidence, horizon_s), 90.0
            ),
            error_bound_deg=min(factor * errors.bound_deg(forecast.confidence, horizon_s), 180.0),
        )

    def _is_nearly_good(self, forecast: Forecast, horizon_s: float, threshold_deg: float) -> bool:
        return (
            self._describe(forecast, horizon_s).expected_error_deg <= _NEARLY_GOOD * threshold_deg
        )

    def _solve(
        self,
        target_rad: float,
        now_s: float,
        earliest_s: float,
        latest_s: float,
        threshold_deg: float,
    ) -> Aim | Hold:
        forecast = self._forecast(earliest_s, alone=self._uses_target_alone)
        if isinstance(forecast, Hold):
            return forecast
        phase = cmath.phase(forecast.analytic)
        rad_per_s = _TURN * forecast.frequency_hz
        ahead_rad = (target_rad - phase) % _TURN
        was_approaching = now_s - self._forecast_s <= _REUSE_FORECAST_S
        self._forecast_s = now_s
        self._rad_per_s = rad_per_s
        self._phase_then = phase - rad_per_s * earliest_s
        if was_approaching and ahead_rad > _TURN - _OVERSHOOT_RAD:
            ahead_rad = 0.0
        delay_s = earliest_s + ahead_rad / rad_per_s
        if delay_s > latest_s:
            block_s = latest_s - earliest_s
            is_next = delay_s - latest_s <= _NEARLY_DUE * block_s and block_s <= _SHORT_BLOCK_S
            if is_next and self._is_nearly_good(forecast, earliest_s, threshold_deg):
                self._inspect_ahead(now_s)
            return Hold.NOT_DUE
        if delay_s - earliest_s > 0.003:
            # Far ahead, the forecast for that very moment is better than one carried forward.
            forecast = self._forecast(delay_s, alone=self._uses_target_alone)
            if isinstance(forecast, Hold):
                return forecast
            miss = math.remainder(target_rad - cmath.phase(forecast.analytic), _TURN)
            delay_s = max(earliest_s, delay_s + miss / (_TURN * forecast.frequency_hz))
            if delay_s > latest_s or abs(miss) > math.pi / 4:
                return Hold.NOT_DUE
        estimate = self._describe(forecast, delay_s)
        # A confidence of zero is the estimator's no, which an open gate must not overrule.
        if estimate.expected_error_deg > threshold_deg or not forecast.confidence > 0:
            return Hold.WEAK_RHYTHM
        if estimate.amplitude_uv > self._model.max_amplitude_uv:
            return Hold.BAD_CHANNEL
        return Aim(
            delay_s, estimate.expected_error_deg, estimate.amplitude_uv, estimate.error_bound_deg
        )
