"""The measures of a response: by EMG, by EEG, or by the operator's eye."""

import math
import re
from collections.abc import Mapping

import numpy as np

from onphase._core.channels import require_channel
from onphase._core.errors import InputError, UsageError
from onphase._core.reasons import Reason
from onphase._core.settings import Names, parse_settings
from onphase.devices import AmplifierInfo
from onphase.experiment._measure import Epoch, Measure
from onphase.experiment._motor import sweep
from onphase.experiment._signals import Signals

_MOST_MUSCLES = 16
_HOLD_THE_MUSCLE = "Help the person to hold the muscle as asked, or set measure_options.tension_uv."
_HOLDS = {
    sweep.TENSE: ("{} is tense", _HOLD_THE_MUSCLE),
    sweep.SLACK: ("{} is not contracted", _HOLD_THE_MUSCLE),
    sweep.LOOSE: ("the electrode on {} is loose", "Check the electrodes."),
    sweep.LOST: ("samples of {} were lost", "Check the amplifier's stream."),
}


class MepMeasure(Measure):
    """The motor-evoked potential of each muscle. The first one decides, and can hold fire."""

    reads_muscles = True
    muscles: Names = ()
    """By default every EMG channel, in the amplifier's order."""
    window_s: tuple[float, float] = (sweep.BASELINE_S[0], 0.1)
    response_window_s: tuple[float, float] = sweep.MepSettings().window_s
    active: bool = False
    response_uv: float | None = None
    tension_uv: tuple[float, float] | None = None

    def prepare(self, amplifier: AmplifierInfo) -> None:
        given = {key: getattr(self, key) for key in ("active", "response_uv", "tension_uv")}
        given["window_s"] = self.response_window_s
        self._settings = parse_settings(sweep.MepSettings, given, "the measure 'mep'")
        if self.window_s[0] > sweep.BASELINE_S[0] or self.window_s[1] < self.response_window_s[1]:
            raise UsageError(
                "The epoch of the measure 'mep' must hold the baseline and the response.",
                "window_s is the whole epoch. The response is sought in response_window_s.",
            )
        channels = amplifier.channels
        named = [channels[require_channel(name, channels)] for name in self.muscles]
        self._muscles = (named or list(amplifier.muscles))[:_MOST_MUSCLES]
        if not self._muscles:
            raise UsageError(
                f"{amplifier.name} has no EMG channel, which the measure 'mep' needs.",
                'Give one the kind "emg" in the rig\'s [channels], rehearse on --rig sim-motor, '
                "or judge by eye with --set blocks.measure=twitch.",
            )
        if others := [name for name in self._muscles if name not in amplifier.muscles]:
            raise UsageError(
                f"The channel '{others[0]}' is not known to be a muscle.",
                'If it is one, give it the kind "emg" in the rig\'s [channels].',
            )
        self._ranges_uv = dict(zip(channels, amplifier.channel_ranges_uv, strict=True))
        if amplifier.sfreq < sweep.LEAST_RATE_HZ:
            raise UsageError(
                f"EMG needs {sweep.LEAST_RATE_HZ:g} Hz or more, and {amplifier.name} samples at "
                f"{amplifier.sfreq:g} Hz."
            )

    def objection(self, signals: Signals) -> Reason | None:
        """Why a pulse would be spoilt if it came now, in a few words, or None.

        Raises:
            InputError: The EMG is too small to be in microvolts.
        """
        name = self._muscles[0]
        recent = signals.latest(name, sweep.BASELINE_S[1] - sweep.BASELINE_S[0], None)
        if 0 < np.ptp(recent) < sweep.QUIETEST_UV:
            raise InputError(
                f"The EMG of {name} moves by {np.ptp(recent):.2g} µV, and no muscle is that quiet.",
                "Its samples may be millivolts or volts. Check the amplifier's unit and its gain.",
            )
        spoilt = sweep.judge_baseline(recent, signals.sfreq, self._settings)
        if spoilt is None:
            return None
        text, advice = _HOLDS[spoilt]
        return Reason(text.format(name), advice)

    def measure(self, epoch: Epoch) -> Mapping[str, float]:
        last_s = epoch.trial.stimulus.offsets_s[-1]
        meps = [
            sweep.read_sweep(
                epoch.signal(name), epoch.times_s, self._settings, last_s, self._ranges_uv[name]
            )
            for name in self._muscles
        ]
        first = meps[0]
        has_artifact, is_at_edge = sweep.misplaced(first, epoch.times_s - last_s, self._settings)
        return {
            "mep_uv": first.amplitude_uv,
            "mep_latency_s": first.latency_s,
            "tension_uv": first.tension_uv,
            "response": math.nan if first.spoilt else float(first.response),
            "spoilt": float(bool(first.spoilt)),
            "clipped": float(any(mep.clipped for mep in meps)),
            "artifact": float(has_artifact),
            "at_edge": float(is_at_edge),
            **{
                f"mep_{re.sub(r'[^A-Za-z0-9]', '_', name)[:32]}_uv": mep.amplitude_uv
                for name, mep in zip(self._muscles, meps, strict=True)
            },
        }


class Evoked(Measure):
    """The size of the early evoked waves in the EEG, fitted beside the rhythm that goes on.

    The rhythm itself depends on the phase of the pulse, and must not pass for a response.
    """

    window_s: tuple[float, float] = (0.018, 0.075)
    channel: str | None = None
    """By default the target signal."""
    positive_s: tuple[float, ...] = (0.030, 0.060)
    negative_s: tuple[float, ...] = (0.045,)
    width_s: float = 0.005
    """Each wave's standard deviation."""
    band_hz: tuple[float, float] = (8.5, 12.0)

    def prepare(self, amplifier: AmplifierInfo) -> None:
        waves_s = (*self.positive_s, *self.negative_s)
        if not waves_s or not all(0 < self.window_s[0] < s < self.window_s[1] for s in waves_s):
            raise UsageError("The waves of the measure 'evoked' must lie in its window_s.")
        if not 0 < self.width_s < 0.1:
            raise UsageError("The width_s of the measure 'evoked' must be under 0.1 s.")
        if self.channel:
            require_channel(self.channel, amplifier.channels)

    def measure(self, epoch: Epoch) -> Mapping[str, float]:
        times_s = epoch.times_s - epoch.trial.stimulus.offsets_s[-1]
        signal = epoch.signal(self.channel)[times_s >= self.window_s[0]]
        times_s = times_s[times_s >= self.window_s[0]]
        if not np.isfinite(signal).all() or not np.ptp(signal):
            return {"evoked_uv": math.nan, "spoilt": 1.0}
        template = np.zeros(len(times_s))
        for sign, latencies_s in ((1, self.positive_s), (-1, self.negative_s)):
            for latency_s in latencies_s:
                template += sign * np.exp(-0.5 * ((times_s - latency_s) / self.width_s) ** 2)
        turns = 2 * np.pi * np.outer(times_s, self.band_hz)
        design = np.column_stack([template, np.ones(len(times_s)), np.cos(turns), np.sin(turns)])
        return {"evoked_uv": float(np.linalg.pinv(design)[0] @ signal), "spoilt": 0.0}


class Twitch(Measure):
    """The operator's yes or no after each pulse, for a lab with no EMG."""

    window_s: tuple[float, float] = (0.0, 0.0)
    question: str = "Did the muscle twitch?"
