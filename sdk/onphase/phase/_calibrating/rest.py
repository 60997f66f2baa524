"""What resting EEG shows: its hum, its artifacts, its channels and its rhythm.

Calibration, `verify` and the reports all take these from here, so they cannot disagree.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from onphase._core.arrays import Floats
from onphase._core.errors import NoRhythmError
from onphase.phase._artifacts.channels import HUM_UV, ChannelState, is_loose, states_of
from onphase.phase._artifacts.eyes import Eyes, eye_channels
from onphase.phase._artifacts.screening import Eeg, Montage, measure_norms, screen
from onphase.phase._calibrating.rhythm import Rhythm, Spectrum, sharpness, without_tone
from onphase.phase._calibrating.spatial import MIN_CHANNELS, fit_filter
from onphase.phase._signal.hum import find_hum, find_mains
from onphase.phase._signal.reference import bridged

# A weak peak in the target counts if the scalp shows the rhythm clearly at that frequency.
_CORROBORATED = 2.0
_USABLE = ("good", "hum")
# A rhythm that is weaker than this at the channels asked for, against its best, lies elsewhere.
_MIN_SHARE_IN_REGION = 0.4
_MIN_GAIN_DB = 1.0
_MAX_SHARPNESS = 8.0
_MOST_NAMED = 4
_SHORT_S = 50.0


class RestSurvey:
    """Resting EEG after the front end, examined for one target signal and band.

    Raises:
        InputError: If the target has a dead channel, or too little of the EEG is clean.
    """

    def __init__(
        self, eeg: Eeg, montage: Montage, sfreq: float, band_hz: tuple[float, float]
    ) -> None:
        self.sfreq = sfreq
        self.band_hz = band_hz
        watching = eye_channels(montage.channels)
        self._electrodes = sorted({*montage.eeg, *montage.sources.tolist(), *watching})
        electrodes = eeg.take(self._electrodes, axis=1)
        self.mains_hz = find_mains(electrodes, sfreq, band_hz[1])
        self.hum = find_hum(electrodes, sfreq, band_hz[1])
        del electrodes  # a copy of the whole rest, which the screening's own would add to
        self.eeg = self.hum.removed_from(eeg) if self.hum else eeg
        """Without its hum."""
        self.spatial_filter: dict[str, Any] | None = None
        """The pattern and the merits of a fitted filter, as plain values."""
        self._examine(montage)
        self.eyes = Eyes.measure(self.eeg, watching, sfreq, sum(band_hz) / 2)
        self.rhythm = self._find_rhythm(montage.target(self.eeg))
        if self.rhythm.present:
            self.eyes = Eyes.measure(self.eeg, watching, sfreq, self.rhythm.frequency_hz)

    def _examine(self, montage: Montage) -> None:
        self.montage = montage
        self.norms = measure_norms(self.eeg, montage, self.sfreq, sum(self.band_hz) / 2)
        self.screening = screen(self.eeg, montage, self.norms, self.loose_channels())

    def fit_weights(self) -> None:
        """Replace the target by a spatial filter that is fitted to its rhythm."""
        asked = self.montage
        names = self.montage.channels
        columns = sorted({*self.screening.channels.tolist(), *asked.sources.tolist()})
        eeg = self.eeg.take(columns, axis=1).astype(float)
        peak_hz = self.rhythm.frequency_hz if self.rhythm.present else self._scalp_hz()
        fitted = fit_filter(
            eeg,
            self.screening.clean,
            np.array([asked.weights.get(names[at], 0.0) for at in columns]),
            self.sfreq,
            peak_hz or sum(self.band_hz) / 2,
        )
        # Fitted weights raise a peak even in noise, so each part gets those of the others.
        parts = np.array_split(eeg, len(fitted.held_out))
        unseen = [part @ weights for part, weights in zip(parts, fitted.held_out, strict=True)]
        for part in unseen:
            part[-1] = np.nan
        filtered = np.concatenate(unseen)
        before = self.rhythm
        after = self._find_rhythm(filtered)
        used = [names[at] for at in columns]
        is_higher = not before.present or after.height_db > before.height_db + _MIN_GAIN_DB
        # A machine's pure tone is easier to isolate than any rhythm, and must not be taken for one.
        is_better = after.present and is_higher and not self._is_tone(filtered, after)
        sizes = np.abs(fitted.pattern)
        own_size = max(
            size for name, size in zip(used, sizes, strict=True) if name in asked.weights
        )
        is_better = is_better and own_size >= _MIN_SHARE_IN_REGION * sizes.max()
        self.spatial_filter = {
            "used": bool(is_better),
            "pattern": dict(zip(used, fitted.pattern.round(4).tolist(), strict=True)),
            "correlation": round(fitted.correlation, 3),
            "height_before_db": round(before.height_db, 2),
            "height_after_db": round(after.height_db, 2),
        }
        if is_better:
            self.rhythm = Rhythm(after.frequency_hz, after.height_db, present=True)
            weights = dict(zip(used, fitted.weights.round(6).tolist(), strict=True))
            self._examine(Montage(names, weights, fitted=True, not_eeg=asked.not_eeg))

    @functools.cached_property
    def channel_rhythms(self) -> dict[str, Rhythm]:
        """The peak of each sound channel."""
        clean = self.screening.clean
        names = self.montage.channels
        return {
            names[at]: self.spectrum(self.eeg[:, at], clean).rhythm()
            for at in self.screening.channels
        }

    def spectrum(self, signal: NDArray[np.floating], clean: NDArray[np.bool_]) -> Spectrum:
        """The spectrum of a signal's clean samples."""
        return Spectrum(np.where(clean, signal, np.nan).astype(float), self.sfreq, self.band_hz)

    @functools.cached_property
    def is_tone(self) -> bool:
        """Whether the target's peak is too narrow to be trusted as a brain's."""
        return self._is_tone(self.montage.target(self.eeg), self.rhythm)

    def _is_tone(self, signal: Floats, rhythm: Rhythm) -> bool:
        whole = bridged(signal, float(self.norms.step[-1]))
        sharp = sharpness(whole, self.sfreq, rhythm.frequency_hz) if rhythm.present else 0.0
        # In a short rest, one long burst of a brain's rhythm is sharp too.
        sharp *= min(1.0, len(whole) / self.sfreq / _SHORT_S)
        if sharp > _MAX_SHARPNESS or sharp <= _MAX_SHARPNESS / 3:
            return sharp > _MAX_SHARPNESS
        # A weak tone is known by the peak that is gone without it.
        spectrum = self.spectrum(
            without_tone(whole, self.sfreq, rhythm.frequency_hz), self.screening.clean
        )
        before = self.spectrum(whole, self.screening.clean).score_at(rhythm.frequency_hz)
        return spectrum.score_at(rhythm.frequency_hz) < before / 2

    def hum_uv(self) -> dict[int, float]:
        """The hum's amplitude in each electrode's channel. It is empty if there is little hum."""
        amplitudes_uv = self.hum.amplitude_uv.tolist() if self.hum else []
        return dict(zip(self._electrodes, amplitudes_uv, strict=False))

    def loose_channels(self) -> list[int]:
        """The channels that hum far more than the others do."""
        if not self.hum:
            return []
        return [self._electrodes[at] for at in np.flatnonzero(is_loose(self.hum.amplitude_uv))]

    def channel_states(self) -> dict[str, ChannelState]:
        """Each EEG channel's state. One that the screening often found unsound is noisy too."""
        eeg = self.montage.eeg
        if not eeg:
            return {}
        hum_uv = self.hum_uv()
        states = states_of(self.norms, eeg, np.array([hum_uv.get(at, 0.0) for at in eeg]))
        unsound = set(eeg) - set(self.screening.channels.tolist())
        return {
            self.montage.channels[at]: "noisy" if at in unsound and state in _USABLE else state
            for at, state in zip(eeg, states, strict=True)
        }

    def bad_channels(self) -> list[str]:
        """The EEG channels that are flat, noisy or loose."""
        # Steady noise does an estimator little harm, but the electrode still needs mending.
        return [name for name, state in self.channel_states().items() if state not in _USABLE]

    def blinks_per_min(self) -> float | None:
        """The rate of deflections at the eyes, or None if no channel is near them."""
        if not self.eyes.limits_uv:
            return None
        return self.eyes.blinks_per_min(self.eeg, self.sfreq)

    def warnings(self) -> list[str]:
        """What an operator should know of this EEG, in plain sentences."""
        warnings = []
        hum_uv = self.hum_uv()
        if self.hum and max(hum_uv.values()) >= HUM_UV:
            worst = max(hum_uv, key=hum_uv.__getitem__)
            warnings.append(
                f"There is mains hum at {self.hum.frequency_hz:.0f} Hz, of up to "
                f"{hum_uv[worst]:.0f} µV at {self.montage.channels[worst]}. It is filtered out, "
                "but may mean a poor contact: check the ground and the electrodes."
            )
        if bad := self.bad_channels():
            in_target = [name for name in bad if name in self.montage.weights]
            warnings.append(
                f"These channels are flat, noisy or loose: {', '.join(bad)}."
                + (f" The target signal includes {', '.join(in_target)}." if in_target else "")
            )
        if self.is_tone:
            warnings.append(
                f"The peak at {self.rhythm.frequency_hz:.1f} Hz is as narrow as a pure tone. It "
                "may be interference from a device, and no rhythm of the brain."
            )
        if self.spatial_filter and not self.spatial_filter["used"]:
            warnings.append(
                "A fitted spatial filter found no better rhythm in this region, so the target "
                "signal is the one that was asked for."
            )
        return warnings

    def refusal(self) -> NoRhythmError:
        """The error for a target without a rhythm: where there is one, and what to try."""
        low, high = self.band_hz
        name = "alpha peak" if low < 10 < high else "peak"
        message = (
            f"There is no {name} between {low:g} and {high:g} Hz: the highest point, "
            f"{self.rhythm.height_db:.1f} dB over the 1/f background at "
            f"{self.rhythm.frequency_hz:.1f} Hz, could be noise."
        )
        clear = self._clear_channels()[:_MOST_NAMED]
        tries = []
        if clear:
            places = ", ".join(
                f"{name} ({each.height_db:.1f} dB at {each.frequency_hz:.1f} Hz)"
                for name, each in clear
            )
            message += f" There is one at {places}."
            best = ",".join(name for name, _ in clear[:2])
            tries.append(f"aim there with --channels '{best}'")
            if self.spatial_filter is None and len(self.channel_rhythms) >= MIN_CHANNELS:
                tries.append("fit a spatial filter with targeting.fit_weights = true")
        else:
            message += " No other channel has one."
        is_short = len(self.eeg) / self.sfreq < _SHORT_S
        tries += ["calibrate for 60 s or more" if is_short else "calibrate for longer"]
        tries += ["close the eyes"] if name == "alpha peak" else []
        return NoRhythmError(
            message,
            f"You can {', or '.join(tries)}. calibration.require_rhythm = false waives the check.",
        )

    def tone_refusal(self) -> NoRhythmError:
        """The error for a target whose peak is a pure tone."""
        return NoRhythmError(
            f"The peak at {self.rhythm.frequency_hz:.1f} Hz is as narrow as a pure tone. It is "
            "interference from a device, and no rhythm of a brain.",
            "Find that device, or choose a band without it. For a signal generator on the bench, "
            "set targeting.signal_generator = true.",
        )

    def _clear_channels(self) -> Sequence[tuple[str, Rhythm]]:
        clear = [(name, each) for name, each in self.channel_rhythms.items() if each.present]
        return sorted(clear, key=lambda pair: -pair[1].height_db)

    def _scalp_hz(self) -> float | None:
        """The frequency of a rhythm that several channels show clearly."""
        clear = self._clear_channels()
        if len(clear) < max(2, len(self.channel_rhythms) / 10):
            return None
        return float(np.median([each.frequency_hz for _, each in clear[:5]]))

    def _find_rhythm(self, signal: Floats) -> Rhythm:
        target = self.spectrum(signal, self.screening.clean)
        rhythm = target.rhythm()
        if rhythm.present or (frequency_hz := self._scalp_hz()) is None:
            return rhythm
        if target.score_at(frequency_hz) < _CORROBORATED:
            return rhythm
        return Rhythm(frequency_hz, target.rhythm(near_hz=frequency_hz).height_db, present=True)
