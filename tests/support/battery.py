"""One battery for all the analyses: real EEG in two sets that differ in a nuisance, or an effect.

A draw takes its people, their order, and the times of its pulses from its seed. The second set gets
the nuisance. With `planted` it also gets an effect, which the analysis has to find. Every analysis
runs at its defaults, but for fewer surrogates and the lengths that three minutes of EEG allow.
"""

import functools
import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
from scipy import io, signal

from onphase import analysis, open_recording
from onphase.devices import find_channel

NUISANCES = ("blinks", "hum", "muscle", "trials", "length", "channel")
CAP = ("Fp1", "Fp2", "F7", "F3", "Fz", "F4", "T7", "Cz", "T8", "P3", "P4", "O1")
RATE = 250
SECONDS = 164
FEW = {"surrogates": 199}


def _read(path):
    recording = open_recording(path)
    samples = recording.read()[:, [find_channel(name, recording.channels) for name in CAP]]
    return signal.resample_poly(samples, RATE, round(recording.sfreq))[: SECONDS * RATE]


@functools.cache
def _rests(data):
    """Cleaned rests, and raw ones with the eyes open (Mumtaz 2016) where the folder has them."""
    folders = (Path(data, "eeg/eegmat").glob("*.edf"), Path(data, "eeg/mumtaz").glob("open-*.edf"))
    read = ([_read(path) for path in sorted(files)] for files in folders)
    return [[each for each in own if len(each) == SECONDS * RATE] for own in read if own]


@functools.cache
def _blink(data):
    """The mean of one person's blinks, at 120 µV."""
    samples = _read(Path(data, "eeg/eegmmidb/S001R01.edf"))
    peaks = signal.find_peaks(samples[RATE:-RATE, :2].mean(axis=1), 200, distance=RATE)[0] + RATE
    blink = np.mean([samples[at - 100 : at + 200] for at in peaks], axis=0)
    blink *= signal.windows.tukey(300, 0.4)[:, None]
    return 120 * blink / blink.max()


@dataclass
class Draw:
    data: Path
    nuisance: str
    seed: int
    planted: bool = False

    def __post_init__(self):
        self.random = np.random.default_rng([self.seed, NUISANCES.index(self.nuisance)])
        self.mains_hz = self.random.choice([50, 60]) + self.random.normal(0, 0.05)
        self.bad = self.random.choice([CAP.index(name) for name in ("F4", "T7", "Cz")])

    def people(self, count):
        pools = _rests(self.data)
        pool = pools[self.seed % len(pools)]
        return [pool[at].copy() for at in self.random.permutation(len(pool))[:count]]

    def halves(self, count):
        """Each person's two halves, in a random order."""
        return [self.random.permutation(np.split(each, 2)) for each in self.people(count)]

    def noise(self, count, band_hz, columns=1):
        sos = signal.butter(2, band_hz, "bandpass", fs=RATE, output="sos")
        noise = signal.sosfilt(sos, self.random.standard_normal((count, columns)), axis=0)
        return noise / noise.std()

    def spoil(self, eeg, share):
        """Add the nuisance in place: none at a share of 0, but for some blinks, and all at 1."""
        count, random = len(eeg), self.random
        if self.nuisance == "blinks":
            for at in random.integers(0, count - 300, round((5 + 10 * share) * count / RATE / 60)):
                eeg[at : at + 300] += random.uniform(0.7, 1.3) * _blink(self.data)
        elif self.nuisance == "hum":
            turns = (
                2 * np.pi * np.cumsum(self.mains_hz + 0.02 * self.noise(count, (0.02, 0.2))) / RATE
            )
            phases = turns[:, None] + random.normal(0, 0.5, len(CAP))
            eeg += (
                share * random.uniform(20, 50, len(CAP)) * (np.sin(phases) + np.sin(2 * phases) / 8)
            )
        elif self.nuisance == "muscle":
            # Half of the draws have bursts, and half a steady tension.
            is_on = np.repeat(random.random(count // RATE + 1) < 0.2, RATE)[:count, None]
            size = 6 if self.seed // 2 % 2 else 20 * is_on
            maps = np.zeros((2, len(CAP)))
            maps[0, [6, 2, 3]] = maps[1, [8, 5, 10]] = 1, 0.5, 0.2
            eeg += share * size * self.noise(count, (20, 100), 2) @ maps
        elif self.nuisance == "channel":
            noise = self.noise(count, (0.5, 4)) + self.noise(count, (1, 100)) / 2
            eeg[:, self.bad] += share * random.uniform(10, 60) * noise[:, 0]
        return eeg

    def rest(self, eeg, second, **labels):
        """A rest. Of rests, fewer trials and a shorter recording differ only in degree."""
        kept = {"length": 0.55, "trials": 0.75}.get(self.nuisance, 1) if second else 1
        eeg = self.spoil(eeg, second)[: round(kept * len(eeg))]
        return analysis.Session.from_array(eeg, RATE, CAP, **labels)

    def link(self, eeg, band_hz, size_uv, envelope=1.0):
        """One rhythm at F3, and a quarter of a cycle later at P4."""
        wave = signal.hilbert(self.noise(len(eeg), band_hz)[:, 0]) * size_uv * envelope
        eeg[:, CAP.index("F3")] += wave.real
        eeg[:, CAP.index("P4")] += wave.imag

    def pulses(self, eeg, share, apart_s):
        """The samples of pulses at irregular times, fewer or closer by the nuisance."""
        gaps_s = apart_s * self.random.uniform(1, 1.25, 400)
        if self.nuisance == "trials":
            gaps_s *= 1 + share
        end_s = len(eeg) / RATE * (1 - 0.45 * share * (self.nuisance == "length"))
        times_s = 2 + np.cumsum(gaps_s)
        return np.round(times_s[times_s < end_s - 3.2] * RATE).astype(int)

    def pulsed(self, eeg, share, pulses, **labels):
        eeg = self.spoil(eeg, share)[: pulses[-1] + round(3.1 * RATE)]
        return analysis.Session.from_array(eeg, RATE, CAP, pulses / RATE, **labels)


def _after(eeg, pulses, shape):
    """A course that has this shape after each pulse."""
    course = np.zeros(len(eeg))
    course[pulses] = 1
    return np.convolve(course, shape)[: len(eeg)]


def _count(pattern, result):
    return int(re.search(pattern, result.headline)[1])


def _rests_compared(draw, count, plant):
    sessions = []
    for person, halves in enumerate(draw.halves(count)):
        if draw.planted:
            plant(halves[1])
        for second, eeg in enumerate(halves):
            labels = {"person": f"P{person}", "condition": ("pre", "post")[second]}
            sessions.append(draw.rest(eeg, second, **labels))
    return sessions


def coherence(draw):
    sessions = _rests_compared(draw, 10, lambda eeg: draw.link(eeg, (4.5, 7), 6))
    return {
        "change": _count(
            r"(\d+) of \d+ coherences", analysis.coherence(sessions, {"min_clean_s": 30})
        )
    }


def classify(draw):
    sessions = []
    for person, eeg in enumerate(draw.people(14)):
        if draw.planted and person % 2:
            draw.link(eeg, (1, 4), 14)
        sessions.append(draw.rest(eeg, person % 2, person=f"P{person}", group="ab"[person % 2]))
    pairs = "Fp1-F3,Fz-Cz,F3-F7,Fp2-F4,P4-T8,T7-P3"
    settings = {"pairs": pairs, "min_clean_s": 60, "permutations": 39, "rounds": 1}
    if draw.nuisance == "channel":
        # Named pairs are never changed, so the bad electrode would leave out a whole group.
        del settings["pairs"]
    return {"groups": " tells " in analysis.classify(sessions, settings).headline}


def spectral_events(draw):
    def plant(eeg):
        starts = np.arange(RATE, len(eeg) - RATE, 2 * RATE)
        burst = np.hanning(100) * np.sin(2 * np.pi * 20 * np.arange(100) / RATE)
        eeg[:, CAP.index("F3")] += 20 * _after(eeg, starts, burst)

    sessions = _rests_compared(draw, 8, plant)
    settings = {"channels": "Fp1,F3,T7,Cz", "min_epochs": 12, "list_events": False}
    return {"change": _count(r"(\d+) of \d+ changes", analysis.spectral_events(sessions, settings))}


def ica_coherence(draw):
    """Each person's sources are shifted against each other, so that only leakage is left.

    Each is also slowed by another percent. Some recordings hold a machine's tone near 5 Hz, which
    a shift alone would turn into a true lagged coupling.
    """
    people = draw.people

    def uncoupled(count):
        found = []
        for eeg in people(count):
            axes = np.linalg.svd(eeg - eeg.mean(axis=0), full_matrices=False)[2]
            at = np.arange(len(eeg))
            sources = [
                np.interp(at * (1 - n / 100), at, np.roll(each, 9 * RATE * n))
                for n, each in enumerate((eeg @ axes.T).T)
            ]
            found.append(np.transpose(sources) @ axes)
        return found

    draw.people = uncoupled
    sessions = _rests_compared(draw, 6, lambda eeg: draw.link(eeg, (4.5, 7), 8))
    result = analysis.ica_coherence(sessions, FEW)
    changes = result.tables["power_change"] + result.tables["coherence_change"]
    return {
        "connection": _count(r"are (\d+) connections", result),
        "change": any(row["significant"] for row in changes),
    }


def _evoked(draw, method, count, plant, **settings):
    sessions = []
    for person, halves in enumerate(draw.halves(count)):
        for second, eeg in enumerate(halves):
            pulses = draw.pulses(eeg, second, 1.3)
            if draw.planted and second:
                plant(eeg, pulses)
            labels = {"person": f"P{person}", "day": 1, "condition": ("sham", "active")[second]}
            sessions.append(draw.pulsed(eeg, second, pulses, **labels))
    return method(sessions, FEW | {"epoch_s": 0.7} | settings)


def _trough(eeg, pulses, sizes=1.0):
    wave = -np.exp(-(((np.arange(RATE // 2) / RATE - 0.13) / 0.03) ** 2))
    course = np.zeros(len(eeg))
    course[pulses] = sizes
    eeg[:, CAP.index("F3")] += np.convolve(course, wave)[: len(eeg)]


def tep(draw):
    # One person is tested over trials, and several over people.
    count = 7 if draw.seed // 4 % 2 else 1
    result = _evoked(draw, analysis.tep, count, lambda eeg, pulses: _trough(eeg, pulses, 15))
    return {"difference": " differs " in result.headline}


_RESPONSE = signal.windows.tukey(RATE // 2 + 10, 0.3)


def network(draw):
    def plant(eeg, pulses):
        draw.link(eeg, (14, 28), 8, _after(eeg, pulses, _RESPONSE))

    result = _evoked(draw, analysis.network, 7, plant)
    return {
        "rise": "no band" not in result.headline,
        "difference": _count(r"(\d+) connections differ", result),
        "graph": any(row["p_corrected"] <= 0.05 for row in result.tables["graph_contrast"]),
    }


def pac(draw):
    def plant(eeg, pulses):
        theta = signal.hilbert(draw.noise(len(eeg), (5, 7))[:, 0])
        gamma = (1 + np.cos(np.angle(theta) - 2)) * np.sin(
            2 * np.pi * 75 * np.arange(len(eeg)) / RATE
        )
        eeg[:, CAP.index("F3")] += (10 * theta.real + 4 * gamma) * _after(eeg, pulses, _RESPONSE)

    result = _evoked(draw, analysis.pac, 7, plant, channels="F3,T7,Cz")
    return {
        "rise": result.headline.startswith("At "),
        "difference": _count(r"(\d+) couplings differ", result),
    }


def _trains(draw, eeg, share, size_uv, **labels):
    firsts = draw.pulses(eeg, share, 3.0)
    ringing = np.sin(2 * np.pi * 10 * np.arange(RATE) / RATE) * np.linspace(1, 0, RATE)
    eeg[:, [0, 2, 3]] += size_uv * _after(eeg, firsts + 75, ringing)[:, None]
    return draw.pulsed(eeg, share, (firsts[:, None] + 25 * np.arange(4)).ravel(), **labels)


def itpc(draw):
    (eeg,) = draw.people(1)
    result = analysis.itpc(_trains(draw, eeg, 1, 10 * draw.planted))
    return {"peak": result.tables["itpc"][0]["p"] <= 0.05}


def course(draw):
    """The nuisance, or the effect, grows over the days in one group."""
    sessions = []
    for person, eeg in enumerate(draw.people(12)):
        for day in range(3):
            share = person % 2 * day / 2
            labels = {
                "person": f"P{person}",
                "day": day + 1,
                "group": ("sham", "active")[person % 2],
            }
            own = np.roll(eeg, draw.random.integers(len(eeg)), axis=0)[: 90 * RATE]
            sessions.append(_trains(draw, own, share, 10 * share * draw.planted, **labels))
    result = analysis.course(sessions, {"itpc.regions.target": "Fp1,F3,F7"})
    return {"interaction": result.summary["effects"][0]["p"] <= 0.05}


def preferred_phase(draw):
    (eeg,) = draw.people(1)
    pulses = draw.pulses(eeg, 1, 2.6)
    alpha = signal.butter(2, (7, 13), "bandpass", fs=RATE, output="sos")
    phases = np.angle(signal.hilbert(signal.sosfiltfilt(alpha, eeg[:, [0, 2, 3]].mean(axis=1))))
    _trough(eeg, pulses, 20 + 16 * draw.planted * np.cos(phases[pulses] - 1))
    result = analysis.preferred_phase(draw.pulsed(eeg, 1, pulses), {"permutations": 199})
    return {"preference": "greatest" in result.headline}


def mep(draw):
    """Real sweeps of one muscle, dealt at random to two markers. A muscle does not blink."""
    stored = io.loadmat(Path(draw.data, "emg/mepfeatx/ID01.mat"))
    sweeps = draw.random.permutation(stored.get("raw_meps", stored["meps"]).T)
    first, second = sweeps[:76], sweeps[76:] * (0.5 if draw.planted else 1)
    times_s = np.arange(second.shape[1]) / 3000
    turns = 2 * np.pi * draw.mains_hz * times_s + draw.random.uniform(0, 7, (len(second), 1))
    second = {
        "hum": second + 100 * np.sin(turns),
        "muscle": second + draw.random.normal(0, 4, second.shape),
        "trials": second[:20],
        "length": second[:, :400],
    }.get(draw.nuisance, second)
    frames = [*first, *second]
    samples = np.concatenate(frames)
    spare = draw.random.normal(0, 2, len(samples))
    if draw.nuisance == "channel":
        spare[first.size :] *= 300
    info = mne.create_info(["FDI", "Input 2"], 3000, ["emg", "eeg"])
    raw = mne.io.RawArray(np.array([samples, spare]) * 1e-6, info, verbose="error")
    starts_s = np.cumsum([0, *map(len, frames[:-1])]) / 3000
    labels = ["a"] * len(first) + ["b"] * len(second) + ["boundary"] * (len(frames) - 1)
    raw.set_annotations(mne.Annotations([*(starts_s + 0.05), *starts_s[1:]], 0, labels))
    (ratio,) = analysis.mep(raw, {"pulses": "a,b"}).tables["ratios"]
    return {"ratio": ratio["p"] <= 0.05}


ANALYSES = {
    each.__name__.replace("_", "-"): each
    for each in (
        *(itpc, course, preferred_phase, spectral_events, tep, mep),
        *(network, pac, ica_coherence, coherence, classify),
    )
}
"""Each takes a draw, and says for each question of its headline whether it found something."""
