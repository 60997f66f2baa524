"""EEG with planted events, and the score of each built-in rule on it, through the whole loop."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from scipy import signal

import onphase

SFREQ = 250
REST_S = 30


@dataclass
class Score:
    planted: int
    hits: int
    false_alarms: int
    minutes: float
    delays_s: np.ndarray
    """From each planted event's own moment to its trigger."""


def pink(random, seconds, sfreq=SFREQ, rms_uv=10.0, channels=1):
    spectrum = np.fft.rfft(random.normal(size=(channels, round(seconds * sfreq))))
    hz = np.fft.rfftfreq(round(seconds * sfreq), 1 / sfreq)
    noise = np.fft.irfft(spectrum / np.sqrt(np.maximum(hz, 0.5)), round(seconds * sfreq))
    return noise * rms_uv / noise.std(axis=1, keepdims=True)


def replay(samples_uv, names, block, sfreq=SFREQ, markers=(), rest_s=REST_S, **targeting):
    """The dry triggers of a block on these samples, shaped (channels, samples)."""
    raw = mne.io.RawArray(samples_uv * 1e-6, mne.create_info(names, sfreq, "eeg"), verbose="error")
    for onset_s, label in markers:
        raw.annotations.append(onset_s, 0, label)
    protocol = {
        "calibration": {"duration_s": rest_s},
        "targeting": {
            "channels": names[:1],
            "reference": "none",
            "signal_generator": True,
            **targeting,
        },
        "scanning": {"limit_s": 3600},
        "blocks": [{"kind": "dry", "trains": 1000, "pause_s": 1, **block}],
    }
    with tempfile.TemporaryDirectory() as scratch:
        raw.save(Path(scratch, "planted_raw.fif"), verbose="error")
        run = onphase.run(
            protocol,
            replay=Path(scratch, "planted_raw.fif"),
            out=Path(scratch, "run"),
            report=False,
        )
    assert run.summary["status"] == "input_ended", run.summary["reason"]
    return [event for event in run.events if event.delivered], run.summary


def score(events, moments_s, window_s, seconds):
    """A hit is a planted moment with a trigger in the window around it."""
    delays = np.array([event.onset for event in events])[:, None] - moments_s
    within = (window_s[0] <= delays) & (delays <= window_s[1])
    hit = within.any(axis=0)
    first = delays[within.argmax(axis=0), np.arange(len(moments_s))][hit]
    false_alarms = int((~within.any(axis=1)).sum())
    return Score(len(moments_s), int(hit.sum()), false_alarms, (seconds - REST_S) / 60, first)


def moments(random, seconds, every_s):
    starts = np.arange(REST_S + 2, seconds - every_s, every_s)
    return starts + random.uniform(0, every_s / 4, len(starts))


def burst(seed, seconds, amplitude_uv=15.0, **options):
    """Bursts of 0.3 s at 17 to 27 Hz in pink noise. The delay counts from a burst's start."""
    random, times = np.random.default_rng(seed), np.arange(seconds * SFREQ) / SFREQ
    eeg, starts = pink(random, seconds) + 5000 + 20 * times, moments(random, seconds, 4)
    for start in starts:
        inside = (start <= times) & (times < start + 0.3)
        carrier = np.sin(2 * np.pi * random.uniform(17, 27) * (times[inside] - start))
        eeg[0, inside] += amplitude_uv * signal.windows.tukey(inside.sum()) * carrier
    events, _ = replay(eeg, ["Fz"], {"rule": "burst", "rule_options": options})
    return score(events, starts, (0, 0.4), seconds)


def slow_wave(seed, seconds):
    """Cycles of 0.6 to 1.2 Hz and 120 to 200 µV from trough to peak. The moment is the peak."""
    random, times = np.random.default_rng(seed), np.arange(seconds * SFREQ) / SFREQ
    eeg, peaks = pink(random, seconds, rms_uv=20) + 5000 + 20 * times, []
    for start in moments(random, seconds, 8):
        hz = random.uniform(0.6, 1.2)
        inside = (start <= times) & (times < start + 1 / hz)
        eeg[0, inside] -= random.uniform(60, 100) * np.sin(2 * np.pi * hz * (times[inside] - start))
        peaks.append(start + 0.75 / hz)
    events, _ = replay(eeg, ["Fz"], {"rule": "slow-wave"}, band_hz="slow")
    return score(events, np.array(peaks), (-0.25, 0.25), seconds)


def rhythm(random, seconds):
    """The phase of a 10 Hz rhythm that wanders."""
    steps = 2 * np.pi * 10 / SFREQ + random.normal(0, 0.03, seconds * SFREQ)
    return np.cumsum(steps)


def cue(seed, seconds, timing="open-loop"):
    """Cues among other markers, with a window from 0.3 to 1.5 s. The moment is its start."""
    random = np.random.default_rng(seed)
    eeg = pink(random, seconds, rms_uv=5) + 15 * np.cos(rhythm(random, seconds))
    cues = moments(random, seconds, 5)
    markers = [(at, "S 10") for at in cues] + [(at + 2.2, "S 11") for at in cues]
    block = {"rule": "cue", "rule_options": {"markers": "S10", "from_s": 0.3}, "timing": timing}
    events, _ = replay(eeg, ["C3"], block, markers=markers)
    return score(events, cues + 0.3, (-0.002, 1.202), seconds)


def agreement(seed, seconds):
    """Two sites that are in phase for 3 s at a time, and otherwise 90 to 270° apart."""
    random, times = np.random.default_rng(seed), np.arange(seconds * SFREQ) / SFREQ
    starts, lag = moments(random, seconds, 8), np.full(len(times), np.pi)
    lag += np.pi / 2 * np.sin(2 * np.pi * times / 7)
    for start in starts:
        lag[(start <= times) & (times < start + 3)] = 0
    phase, lag = rhythm(random, seconds), signal.lfilter([0.05], [1, -0.95], lag)
    eeg = pink(random, seconds, rms_uv=5, channels=2) + 15 * np.cos([phase, phase + lag])
    block = {"rule": "agreement", "rule_options": {"site": "C4"}}
    events, _ = replay(eeg, ["C3", "C4"], block, min_rate_per_min="none")
    return score(events, starts, (0, 3.2), seconds)


def burst_on_real_eeg(file):
    """The share of triggers just after an event of the paper's method, and of all moments."""
    raw = mne.io.read_raw(file, verbose="error").crop(0, 160)
    name = next(name for name in raw.ch_names if "Fz" in name)
    eeg, sfreq = raw.get_data(name, units="uV"), raw.info["sfreq"]
    events, _ = replay(eeg, ["Fz"], {"rule": "burst"}, sfreq)
    power = mne.time_frequency.tfr_array_morlet(
        eeg[None], sfreq, np.arange(15, 30), n_cycles=7, output="power", verbose="error"
    )[0, 0]
    is_event = (power > 6 * np.median(power, axis=1, keepdims=True)).any(axis=0)
    recent = signal.lfilter(np.ones(round(0.2 * sfreq)), 1, is_event) > 0.5
    at = [round(event.onset * sfreq) for event in events]
    return len(at), float(recent[at].mean()), float(recent.mean())


def slow_wave_on_real_eeg(eeg_uv, sfreq):
    """Each trigger's phase in degrees, by a zero-phase filter from 0.5 to 1.5 Hz."""
    events, _ = replay(eeg_uv[None], ["Fz"], {"rule": "slow-wave"}, sfreq, rest_s=2, band_hz="slow")
    band = signal.butter(2, (0.5, 1.5), "bandpass", fs=sfreq, output="sos")
    analytic = signal.hilbert(signal.sosfiltfilt(band, eeg_uv))
    at = [min(round(event.onset * sfreq), len(eeg_uv) - 1) for event in events]
    return np.degrees(np.angle(analytic[at]))
