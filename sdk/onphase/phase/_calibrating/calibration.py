"""Learning a person from resting EEG, and keeping what was learnt."""

import json
import math
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from onphase._core.channels import channel_key
from onphase._core.errors import InputError, NoRhythmError, OnphaseError, UsageError
from onphase._core.own_code import blame, names_a_file
from onphase.devices import Samples
from onphase.phase._artifacts.screening import (
    MAX_WINDOW_S,
    MIN_CLEAN_S,
    Eeg,
    Montage,
    training_data,
)
from onphase.phase._calibrating.model import Trainer
from onphase.phase._calibrating.rest import RestSurvey
from onphase.phase._signal.front_end import Decimator, Ranges
from onphase.phase._signal.reference import SLOW_BELOW_HZ
from onphase.phase._targeting import Targeting, load_estimator
from onphase.phase._tracking.after_pulse import AfterPulse
from onphase.phase._tracking.gate import Gate
from onphase.phase._tracking.tracker import Tracker

FORMAT_VERSION = 1
_NEAR_CHANCE_DEG = 65.0
_MIN_DURATION_S = MIN_CLEAN_S + MAX_WINDOW_S + 1


def _front_end(
    targeting: Targeting, channels: Sequence[str], sfreq: float, range_uv: Ranges
) -> Decimator:
    spec = load_estimator(targeting)[0].front_end
    low_hz, top_hz = targeting.band_hz
    if low_hz < SLOW_BELOW_HZ:
        raise InputError(
            f"The phase estimators need a band that starts at {SLOW_BELOW_HZ:g} Hz or above, not "
            f"at {low_hz:g} Hz.",
            'For slow waves, give the block rule = "slow-wave".',
        )
    if not 3 * top_hz <= min(sfreq, spec.rate_hz) or top_hz > (spec.lowpass_hz or math.inf):
        raise InputError(
            f"A band up to {top_hz:g} Hz is too high for EEG at {sfreq:g} Hz and the front end of "
            f"the estimator '{targeting.estimator}'."
        )
    return Decimator(spec, sfreq, len(channels), range_uv)


class Calibrator:
    """Gathers resting EEG, at the estimator's rate, to make a `Calibration` of.

    Args:
        targeting: The signal, the band and the estimator.
        channels: The amplifier's channel names, in the order of its samples.
        sfreq: The amplifier's sampling rate in hertz.
        range_uv: The magnitude in microvolts at which all channels clip, or each one does. Clipped
            samples count as missing.
        not_eeg: The channels from which nothing is to be learnt, such as muscles.

    Raises:
        InputError: A channel of the target is missing, or the band does not suit the rate.
    """

    def __init__(
        self,
        targeting: Targeting,
        channels: Sequence[str],
        sfreq: float,
        *,
        range_uv: Ranges = None,
        not_eeg: Sequence[str] = (),
    ) -> None:
        self._targeting = targeting
        weights = targeting.weights_for(channels)
        self._montage = Montage(tuple(channels), weights, not_eeg=tuple(not_eeg))
        self._sfreq = sfreq
        self._front_end = _front_end(targeting, channels, sfreq, range_uv)
        self._pieces: list[Eeg] = []

    def push(self, samples: Samples) -> None:
        """Take the next block of the rest.

        Args:
            samples: Microvolts, `(samples, channels)`, of any length.
        """
        self._front_end.push(samples)
        if self._front_end.backlog:
            self._collect()

    def interrupt(self) -> None:
        """Note a gap in the stream."""
        self._collect()
        self._front_end.restart()
        self._pieces.append(np.full((1, len(self._montage.channels)), np.nan, np.float32))

    def finish(self, *, horizon_s: float, require_rhythm: bool = True) -> "Calibration":
        """Find the rhythm, and fit the estimator and its expected errors.

        Args:
            horizon_s: The rig's usual time from the newest sample to the pulse, in seconds.
            require_rhythm: Whether to refuse EEG whose band has no peak, a pure tone, or a rhythm
                that could be hit hardly better than by chance.

        Raises:
            NoRhythmError: It was refused so.
            InputError: The EEG is too short, or too little of it is clean.
        """
        if not 0 <= horizon_s < math.inf:
            raise UsageError(f"The horizon must be 0 s or more, not {horizon_s}.")
        return Calibration(
            self._targeting, self._montage, self._sfreq, self._all(), horizon_s, require_rhythm
        )

    def _survey(self) -> RestSurvey:
        """What a calibration would find in the EEG so far, without fitting an estimator."""
        return _examine(self._all(), self._montage, self._front_end.sfreq, self._targeting)

    def _all(self) -> Eeg:
        self._collect()
        self._pieces = [np.concatenate(self._pieces)]
        return self._pieces[0]

    def _collect(self) -> None:
        self._pieces.append(self._front_end.take().astype(np.float32))


class Calibration:
    """A person's rhythm, and an estimator fitted to it. Made by `Calibrator.finish` or `load`."""

    iaf_hz: float
    """The frequency of the peak in the band; the band's middle if there is none."""
    person: str | None = None
    """Whose it is, if that was said. It is saved with it."""

    def __init__(
        self,
        targeting: Targeting,
        montage: Montage,
        sfreq: float,
        eeg: Eeg,
        horizon_s: float,
        require_rhythm: bool,
    ) -> None:
        front_end = _front_end(targeting, montage.channels, sfreq, None)
        rest = _examine(eeg, montage, front_end.sfreq, targeting)
        if require_rhythm:
            _require_peak(rest, targeting)
        self.iaf_hz = rest.rhythm.frequency_hz if rest.rhythm.present else sum(rest.band_hz) / 2
        self._targeting = targeting
        self._asked = montage
        self._sfreq = sfreq
        self._eeg = eeg
        self._horizon_s = horizon_s
        self._rest = rest
        kind, options = load_estimator(targeting)
        self._trainer = Trainer(
            kind=kind,
            options=options,
            montage=rest.montage,
            norms=rest.norms,
            eyes=rest.eyes,
            hum=rest.hum,
            mains_hz=rest.mains_hz,
            band_hz=rest.band_hz,
            peak_hz=self.iaf_hz,
            horizon_s=horizon_s + front_end.delay_s,
        )
        try:
            self._model = self._trainer.fit(rest.eeg, rest.screening)
        except Exception as error:
            if isinstance(error, OnphaseError) or not names_a_file(targeting.estimator):
                raise
            raise blame(error, f"The estimator {kind.__name__}") from error
        if require_rhythm:
            self.require_rhythm(targeting)

    def require_rhythm(self, targeting: Targeting) -> None:
        """Refuse a band with no peak, a pure tone, or an expected error near chance.

        Args:
            targeting: That of the run, which may declare a signal generator.

        Raises:
            NoRhythmError: It is one of those.
        """
        _require_peak(self._rest, targeting)
        if (expected_deg := self._gate()[1] or 0.0) > _NEAR_CHANCE_DEG:
            raise NoRhythmError(
                f"The pulses would miss the phase of the peak at {self.iaf_hz:.1f} Hz by "
                f"{expected_deg:.0f}° on average, and chance is 90°.",
                "Choose a stronger rhythm or a better estimator, a lower "
                "targeting.min_rate_per_min, or a rig with less delay. "
                "calibration.require_rhythm = false waives the check.",
            )

    def _gate(self) -> tuple[float, float | None]:
        """The gate's threshold at rest, and the mean expected error of what passes it."""
        gate = Gate(self._targeting.max_error_deg, self._targeting.min_rate_per_min)
        gate.learn(self._model.chances_s, self._model.chances_deg)
        passing = self._model.chances_deg[self._model.chances_deg <= gate.resting_threshold_deg]
        return gate.resting_threshold_deg, float(passing.mean()) if len(passing) else None

    @property
    def weights(self) -> dict[str, float]:
        """The target signal's weights in force, by the amplifier's channel names."""
        return dict(self._trainer.montage.weights)

    @property
    def warnings(self) -> list[str]:
        """What the operator should know before the first pulse, in plain sentences."""
        warnings = self._rest.warnings()
        if not self._rest.rhythm.present:
            warnings.append(
                f"No rhythm stood over the noise. The frequency of {self.iaf_hz:g} Hz is the "
                "middle of the band, and was not measured."
            )
        return warnings

    def describe(self) -> dict[str, Any]:
        """The rhythm, the expected error and the channels' state, as `summary.json` has them."""
        rest = self._rest
        montage = rest.montage
        rate_hz = rest.sfreq
        blinks = rest.blinks_per_min()
        threshold_deg, expected_deg = self._gate()
        return {
            "estimator": self._targeting.estimator,
            "iaf_hz": self.iaf_hz,
            "rhythm_found": rest.rhythm.present,
            "peak_height_db": round(rest.rhythm.height_db, 2),
            "peak_is_tone": rest.is_tone,
            "threshold_deg": round(threshold_deg, 2),
            "expected_error_deg": None if expected_deg is None else round(expected_deg, 2),
            "duration_s": round(len(self._eeg) / rate_hz, 2),
            "usable_s": round(int(rest.screening.usable.sum()) / rate_hz, 2),
            "horizon_s": self._horizon_s,
            "weights": dict(montage.weights),
            "bad_channels": rest.bad_channels(),
            "hum_uv": round(max(rest.hum_uv().values()), 1) if rest.hum else None,
            "eye_channels": [montage.channels[at] for at in rest.eyes.limits_uv],
            "blinks_per_min": None if blinks is None else round(blinks, 1),
            "spatial_filter": rest.spatial_filter,
        }

    def tracker(
        self,
        targeting: Targeting,
        channels: Sequence[str],
        sfreq: float,
        *,
        range_uv: Ranges = None,
    ) -> Tracker:
        """Make a tracker that follows this rhythm from now on.

        Args:
            targeting: As in the calibration. Only the gate's settings and `retrain` may differ.
            channels: The amplifier's channel names, in the order of its samples.
            sfreq: The amplifier's sampling rate in hertz.
            range_uv: The magnitude in microvolts at which all channels clip, or each one does.
                Clipped samples count as missing.

        Raises:
            InputError: The channels, the rate, the target, the band or the estimator are not the
                calibration's.
        """
        own = self._asked
        _require_same("channels", *([channel_key(n) for n in c] for c in (own.channels, channels)))
        if not math.isclose(sfreq, self._sfreq, rel_tol=1e-3):
            _require_same("sampling rate", self._sfreq, sfreq)
        _require_same("estimator", self._targeting.estimator.lower(), targeting.estimator.lower())
        _require_same("estimator options", self._trainer.options, load_estimator(targeting)[1])
        _require_same("band", self._targeting.band_hz, targeting.band_hz)
        _require_same("fit_weights", self._targeting.fit_weights, targeting.fit_weights)
        weights = own.weights, targeting.weights_for(channels)
        _require_same("target", *({channel_key(n): v for n, v in w.items()} for w in weights))
        front_end = _front_end(targeting, channels, sfreq, range_uv)
        return Tracker(targeting, self._trainer, self._model, self._rest.eeg, front_end)

    def after_pulse(self, blank_s: float, range_uv: Ranges = None) -> AfterPulse:
        """Fit the forecaster for the later pulses of a train.

        Args:
            blank_s: How long after each pulse the EEG is left out.
            range_uv: As for `tracker`.
        """
        rest = self._rest
        montage = rest.montage
        ranges = np.broadcast_to(np.array(range_uv, dtype=object), len(montage.channels))
        own = [ranges[at] for at in montage.sources]
        front_end = _front_end(self._targeting, list(montage.weights), self._sfreq, own)
        data = training_data(
            rest.eeg, montage, rest.norms, rest.screening, rest.band_hz, self.iaf_hz
        )
        target = montage.target(self._eeg)
        return AfterPulse(data, target, montage, front_end, blank_s, self._trainer.horizon_s)

    def save(self, path: str | Path) -> None:
        """Write the resting EEG after the front end, and the settings.

        The fitted weights are not stored, since they would tie the file to one version of one
        estimator.

        Args:
            path: The `.npz` file to write.
        """
        header = {
            "format_version": FORMAT_VERSION,
            "targeting": self._targeting.model_dump(mode="json"),
            "channels": self._asked.channels,
            "weights": self._asked.weights,
            "not_eeg": self._asked.not_eeg,
            "sfreq": self._sfreq,
            "eeg_sfreq": self._trainer.norms.sfreq,
            "horizon_s": self._horizon_s,
            "person": self.person,
            "findings": self.describe(),
        }
        with Path(path).open("wb") as file:
            np.savez(file, header=json.dumps(header), eeg=self._eeg)

    @classmethod
    def load(cls, path: str | Path, estimator: str | None = None) -> "Calibration":
        """Read a saved calibration, or that of a run folder, and fit to it again.

        Args:
            path: The `.npz` file, or a run folder.
            estimator: Needed if it was made with a `file.py:Class`, since no code is run for being
                named in a saved calibration.

        Raises:
            InputError: It is missing, damaged or of a later version.
        """
        path = Path(path) / "calibration.npz" if Path(path).is_dir() else Path(path)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                header = json.loads(str(stored["header"]))
                eeg = stored["eeg"].astype(np.float32)
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was saved by a later version.", "Upgrade onphase.")
            targeting = Targeting.model_validate(header["targeting"])
            if names_a_file(targeting.estimator):
                own = targeting.estimator.rpartition(":")[2]
                if not (estimator and estimator.endswith(f".py:{own}")):
                    raise InputError(f"{path} needs its estimator, {targeting.estimator}.")
                targeting = targeting.model_copy(update={"estimator": estimator})
            not_eeg = tuple(header.get("not_eeg", ()))
            montage = Montage(tuple(header["channels"]), header["weights"], not_eeg=not_eeg)
            sfreq = float(header["sfreq"])
            horizon_s = float(header["horizon_s"])
            if not (0 < sfreq < math.inf and 0 <= horizon_s < math.inf):
                raise ValueError("its sampling rate or its horizon is impossible")
            rate_hz = _front_end(targeting, montage.channels, sfreq, None).sfreq
            if eeg.shape[1:] != (len(montage.channels),) or np.isinf(eeg).any():
                raise ValueError("its EEG does not match its header")
            if not math.isclose(rate_hz, header["eeg_sfreq"]):
                raise ValueError("its estimator now works at another rate")
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(
                f"{path} is damaged, or is not a calibration.", "Calibrate again."
            ) from error
        calibration = cls(targeting, montage, sfreq, eeg, horizon_s, require_rhythm=False)
        calibration.person = None if header.get("person") is None else str(header["person"])
        return calibration


def _require_peak(rest: RestSurvey, targeting: Targeting) -> None:
    if not rest.rhythm.present:
        raise rest.refusal()
    if rest.is_tone and not targeting.signal_generator:
        raise rest.tone_refusal()


def _require_same(what: str, calibrated: object, asked: object) -> None:
    if calibrated != asked:
        raise InputError(
            f"The calibration does not fit this run's {what}: it has {calibrated}, not {asked}.",
            "Use the settings that it was made with, or calibrate again.",
        )


def require_long_enough(duration_s: float) -> None:
    """Refuse a rest that is too short to calibrate on."""
    if duration_s < _MIN_DURATION_S:
        raise InputError(
            f"A calibration of {duration_s:.1f} s is too short.",
            f"It needs {_MIN_DURATION_S:g} s at the very least, and 60 s to find a weak rhythm.",
        )


def _examine(eeg: Eeg, montage: Montage, sfreq: float, targeting: Targeting) -> RestSurvey:
    require_long_enough(len(eeg) / sfreq)
    rest = RestSurvey(eeg, montage, sfreq, targeting.band_hz)
    if targeting.fit_weights:
        rest.fit_weights()
    return rest
