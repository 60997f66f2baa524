"""An estimator fitted to a person, with the errors that it makes on EEG that it has not seen.

After the fit, one moment in each cycle is a *chance* to fire, if the guard would have let it
through on what it had seen by then. Each chance is forecast by the estimator as fitted without the
data around it. Those forecasts give the error model, and the ranking that the gate starts from.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from onphase._core.arrays import Floats
from onphase._core.errors import UsageError
from onphase._core.settings import Settings
from onphase.phase._artifacts.eyes import HOLD_S, Eyes, spread
from onphase.phase._artifacts.norms import PAST_S, Norms
from onphase.phase._artifacts.onset import BlinkOnset
from onphase.phase._artifacts.screening import (
    MAX_WINDOW_S,
    Eeg,
    Montage,
    Screening,
    screen,
    training_data,
)
from onphase.phase._calibrating.uncertainty import ErrorModel
from onphase.phase._estimator import Estimator, Indices, TrainingData
from onphase.phase._signal.hum import Hum
from onphase.phase._signal.reference import phase_at, wrap

_HORIZONS_S = (0.0, 0.025, 0.06, 0.15)
_MIN_CHANCES = 30
_MAX_CHANCES = 1200
_GATED_SHARE = 0.2


@dataclass(frozen=True)
class Model:
    """All that a tracker needs to forecast. Horizons count from the front end's last sample."""

    estimator: Estimator
    channels: Indices
    """The columns that the estimator gets beside the target."""
    errors: ErrorModel
    errors_alone: ErrorModel
    """For forecasts from the target alone."""
    chances_s: Floats
    """The chances to fire: one moment in each cycle of the training data."""
    chances_deg: Floats
    """The expected error at those moments, at the rig's horizon."""
    max_amplitude_uv: float
    """A larger forecast is an artifact, however clean it looks."""
    onset: BlinkOnset
    deg_per_s: float
    """How fast the expected error of the best chances grows with the rig's horizon."""


@dataclass(frozen=True)
class Trainer:
    """What stays fixed from calibration on, however often the estimator is fitted."""

    kind: type[Estimator]
    options: Settings
    montage: Montage
    norms: Norms
    eyes: Eyes
    hum: Hum | None
    mains_hz: float | None
    band_hz: tuple[float, float]
    peak_hz: float
    horizon_s: float

    def refit(self, eeg: Eeg, exclude: Collection[int]) -> Model:
        """Screen a recording that has no hum, and fit to it without some channels."""
        return self.fit(eeg, screen(eeg, self.montage, self.norms, exclude))

    def fit(self, eeg: Eeg, screening: Screening) -> Model:
        """Fit the estimator and its error models."""
        data = training_data(eeg, self.montage, self.norms, screening, self.band_hz, self.peak_hz)
        data = replace(data, mains_hz=self.mains_hz)
        estimator = self.kind(data, self.options)
        longest = round(MAX_WINDOW_S * data.sfreq)
        if not 0 <= estimator.channel_window <= estimator.window <= longest:
            raise UsageError(
                f"{self.kind.__name__} asks for windows of {estimator.window} and "
                f"{estimator.channel_window} samples; the most is {longest}, or {MAX_WINDOW_S:g} s."
            )
        with_channels = estimator.channel_window > 0 and len(screening.channels) > 0
        onset = BlinkOnset.fit(eeg, data, self.montage, self.eyes, screening.channels)
        instants = self._chances(eeg, screening, onset, with_channels)
        errors, expected_deg = self._fit_errors(estimator, data, instants, with_channels)
        rig = errors.horizons_s.index(self.horizon_s)
        best_deg = np.sort(expected_deg, axis=0)[: math.ceil(_GATED_SHARE * len(instants))]
        slopes = np.diff(best_deg.mean(axis=0)) / np.diff(errors.horizons_s)
        alone = (
            self._fit_errors(estimator, data, instants[::2], False)[0] if with_channels else errors
        )
        return Model(
            estimator=estimator,
            channels=screening.channels if with_channels else screening.channels[:0],
            errors=errors,
            errors_alone=alone,
            chances_s=instants / data.sfreq,
            chances_deg=expected_deg[:, rig],
            max_amplitude_uv=3 * float(np.quantile(np.abs(data.reference[data.usable]), 0.99)),
            onset=onset,
            deg_per_s=max(0.0, float(slopes[max(rig - 1, 0)])),
        )

    def _chances(
        self, eeg: Eeg, screening: Screening, onset: BlinkOnset, with_channels: bool
    ) -> Indices:
        """One moment in each cycle at which the guard would have let a trigger through.

        Those just before an artifact are included, or the expected error would be too low.
        """
        ends = screening.channels_sound_ends if with_channels else screening.sound_ends
        watched = self.montage.watched
        columns = np.r_[watched, screening.channels] if with_channels else watched
        past = round(PAST_S * self.norms.sfreq)

        def is_sound(at: int) -> bool:
            if ends[at] != 1:
                return bool(ends[at])
            # An artifact begins or ends between two inspections, so this moment gets its own.
            window = eeg[at + 1 - past : at + 1]
            findings = self.norms.inspect(np.column_stack([window, self.montage.target(window)]))
            return bool(findings.worst[columns].max() <= 1)

        def is_blink(at: int) -> bool:
            window = eeg[at + 1 - past : at + 1].astype(float)
            return bool(blinking[at]) or any(
                onset.is_rising(test, window, surely=not self.eyes.blinks)
                for test in onset.tests[:1]
            )

        deflected = self.eyes.deflected(eeg, surely=not self.eyes.blinks)
        blinking = spread(deflected, 0, round(HOLD_S * self.norms.sfreq))
        # The step is a little under the period, so that a steady rhythm is met at every phase.
        instants = np.arange(0, len(eeg), max(1, round(0.93 / self.peak_hz * self.norms.sfreq)))
        sound = [at for at in instants[screening.scorable[instants]].tolist() if is_sound(at)]
        calm = [at for at in sound if not is_blink(at)]
        return np.array(calm if len(calm) >= _MIN_CHANCES else sound, np.intp)[-_MAX_CHANCES:]

    def _fit_errors(
        self, estimator: Estimator, data: TrainingData, instants: Indices, with_channels: bool
    ) -> tuple[ErrorModel, Floats]:
        """The error model, and by it each forecast's expected error: `(instants, horizons)`."""
        others = [each for each in _HORIZONS_S if abs(each - self.horizon_s) > 0.002 + each / 3]
        horizons_s = sorted([self.horizon_s, *others])
        analytic = np.empty((len(instants), len(horizons_s)), complex)
        confidence = np.empty(analytic.shape)
        for row, stop in enumerate((instants + 1).tolist()):
            channels = data.channels[stop - estimator.channel_window : stop]
            forecasts = estimator.held_out(stop - 1).forecast(
                data.target[stop - estimator.window : stop],
                channels.astype(np.float64) if with_channels else None,
                horizons_s,
            )
            analytic[row], _, confidence[row] = zip(*forecasts, strict=True)
        truth = phase_at(data.reference, data.sfreq, instants[:, None] / data.sfreq + horizons_s)
        errors = ErrorModel.fit(horizons_s, confidence, wrap(np.angle(analytic) - truth))
        expected_deg = [list(map(errors.expected_deg, row, horizons_s)) for row in confidence]
        return errors, np.array(expected_deg)
