import numpy as np
import pytest

from onphase.devices import UsageError
from onphase.phase._signal.reference import phase_at, reference_analytic
from onphase_sim import Person, Pulse, after_session, synthesize
from onphase_sim._body.plasticity import AfterEffectLevel
from sim.sim_helpers import channel, locking, only, times, wrap_deg

NO_EVOKED = {"evoked_gain": 0, "click_uv": 0}
SLOW = {"sfreq": 200}


def rhythmic(pulses, *, after_s=3, plasticity=None, frontal=None, **response):
    person = {
        "alpha_hz": 10,
        "alpha_strength": 1,
        "frontal": {"offset_hz": 0, "harmonic": 0, **(frontal or {})},
        "occipital": {"amplitude_uv": 0},
        "mu": {"amplitude_uv": 0},
        "response": NO_EVOKED | response,
        "plasticity": plasticity or {},
    }
    return only(max(p.time_s for p in pulses) + after_s, pulses, person=person, amplifier=SLOW)


def shifts(reset, intensity_pct=60, **pulse):
    """The phase that each pulse hit, and where it left the oscillator, as seen a cycle later."""
    starts = 2.0 + 1.503 * np.arange(150)
    pulses = [Pulse(at, intensity_pct, **pulse) for at in starts]
    probes = [Pulse(at + 0.1, 0) for at in starts]
    steady = {"waxing": 0, "wander_hz": 0, "damping_per_s": 1}
    made = rhythmic(pulses + probes, reset=reset, reset_phase_deg=40, entrainment=0, frontal=steady)
    phases = np.array([hit.oscillator_phase_deg for hit in made.hits])
    return phases[::2], phases[1::2]


def test_a_weak_pulse_advances_or_delays_the_phase_towards_the_reset_phase():
    before, after = shifts(0.25)
    shift, away = wrap_deg(after - before), wrap_deg(before - 40)
    assert np.median(shift[(away > -135) & (away < -45)]) > 12
    assert np.median(shift[(away > 45) & (away < 135)]) < -12
    assert abs(np.median(shift[np.abs(away) < 20])) < 8
    assert abs(locking(shift)) > 0.6  # the old phase survives


def test_a_strong_pulse_resets_whatever_phase_it_hit():
    after = locking(shifts(6)[1])
    assert abs(after) > 0.95
    assert np.degrees(np.angle(after)) == pytest.approx(40, abs=4)


@pytest.mark.slow
def test_the_reset_grows_with_intensity_and_falls_with_distance():
    def pull(**pulse):
        return abs(locking(shifts(0.5, **pulse)[1]))

    assert pull(intensity_pct=20) < 0.2 < pull(intensity_pct=50) < pull(intensity_pct=90) - 0.15
    near, far = (rhythmic([Pulse(2, site=site)], reset=3).samples for site in ("F3", "O2"))
    untouched = rhythmic([Pulse(2, 0)]).samples
    assert np.abs(far - untouched).max() < 0.1 * np.abs(near - untouched).max()


def locking_after_trains(rate_hz, delays_s, **options):
    ends = 5.0 + 8.037 * np.arange(50)
    pulses = [Pulse(end - n / rate_hz) for end in ends for n in range(30)]
    analytic = reference_analytic(channel(rhythmic(pulses, after_s=5, **options), "F3"), 200)
    return [abs(locking(np.degrees(phase_at(analytic, 200, ends + at)))) for at in delays_s]


def test_a_train_at_the_rhythms_rate_entrains_it_and_leaves_an_echo():
    strength = {"reset": 0.3, "entrainment": 0.08}
    during, soon, late = locking_after_trains(10, [-0.5, 0.4, 4.0], **strength)
    assert during > 0.6
    assert during > soon > 0.3 > late
    assert locking_after_trains(13.3, [-0.5], **strength)[0] < during - 0.25


@pytest.mark.slow
def test_the_echo_lasts_as_long_as_asked():
    options = {"reset": 0, "entrainment": 0.1, "frontal": {"wander_hz": 0}}
    brief, long = (locking_after_trains(10, [1.5], echo_s=s, **options)[0] for s in (0.2, 2.0))
    assert brief < 0.35 < 0.7 < long


def evoked(pulse, name="F3", **response):
    person = {"response": {"phase_depth": 0, "click_uv": 0, **response}}
    made = only(2, [pulse], person=person, amplifier={"channels": [name]})
    return times(made) - pulse.time_s, channel(made, name)


def test_the_evoked_peaks_come_when_and_as_large_as_planted():
    after, wave = evoked(Pulse(1.0004))
    peaks = Person().response.peaks
    assert [peak.name for peak in peaks] == [
        "N15",
        "P30",
        "N45",
        "P60",
        "N100",
        "P180",
        "N280",
        "N400",
    ]
    # The last two overlap, and are one long wave.
    assert wave[(after > 0.28) & (after < 0.41)].max() < -1.1
    for peak in peaks[:6]:
        near = np.abs(after - peak.latency_s) < 1.5 * peak.width_s
        signed = np.sign(peak.amplitude_uv) * wave[near]
        assert after[near][signed.argmax()] == pytest.approx(peak.latency_s, abs=0.002)
        assert signed.max() == pytest.approx(abs(peak.amplitude_uv), rel=0.2)
    assert not wave[after < 0.003].any()


def test_the_evoked_potential_is_largest_at_the_preferred_phase():
    starts = 1 + 0.83 * np.arange(120)
    response = {"preferred_phase_deg": 250, "phase_depth": 0.5, "click_uv": 0}
    made = only(102, starts, person={"response": response})
    sizes = -channel(made, "F3")[np.round((starts + 0.1) * 1000).astype(int)]
    phases = np.radians([hit.oscillator_phase_deg for hit in made.hits])
    design = np.c_[np.ones(120), np.cos(phases), np.sin(phases)]
    mean, cosine, sine = np.linalg.lstsq(design, sizes)[0]
    assert np.degrees(np.arctan2(sine, cosine)) % 360 == pytest.approx(250, abs=1)
    assert np.hypot(sine, cosine) / mean == pytest.approx(0.5, abs=0.01)


def test_a_sham_coil_has_the_click_and_nothing_else():
    after, sham = evoked(Pulse(1, sham=True), "Cz", click_uv=6)
    assert np.abs(sham[after < 0.04]).max() < 0.05
    assert (sham.min(), sham.max()) == pytest.approx((-6, 6), rel=0.03)
    real, silent = evoked(Pulse(1), "Cz", click_uv=6)[1], evoked(Pulse(1), "Cz")[1]
    assert real - silent == pytest.approx(sham, abs=1e-4)
    assert np.array_equal(
        rhythmic([Pulse(1, sham=True)], reset=5).samples, rhythmic([Pulse(1, 0)]).samples
    )


def test_with_the_response_and_the_artifacts_off_a_pulse_changes_nothing():
    off = {"responds": False, "artifacts": {"enabled": False}}
    assert np.array_equal(synthesize(3, [1, 1.1], simulation=off).samples, synthesize(3).samples)


def test_the_truth_is_the_reference_phase_of_the_eeg_without_the_pulse():
    earlier, train = [3.0, 3.1, 3.2], [4.2345 + n / 10 for n in range(10)]
    simulation = {"artifacts": {"enabled": False}, "person": {"response": {"reset": 3}}}
    made = synthesize(9, earlier + train, simulation=simulation)
    without = synthesize(9, earlier, simulation=simulation)

    def phases(synthesis):
        analytic = [reference_analytic(each, 1000) for each in synthesis.samples.T]
        return np.degrees([phase_at(each, 1000, train[0]) for each in analytic])

    told = [made.hits[3].reference_phase_deg(weights) for weights in np.eye(32)]
    assert np.median(np.abs(wrap_deg(told - phases(without)))) < 1
    assert np.abs(wrap_deg(told - phases(made))).max() > 10  # near the coil, the pulses matter
    assert made.hits[4].reference_phase_deg(np.ones(32)) is None


def after_days(days, phases_deg, rate):
    person = Person(plasticity={"rate": rate})
    for _ in range(days):
        person = after_session(person, phases_deg())
    return person.plasticity


def test_plasticity_grows_only_with_a_consistent_phase():
    random = np.random.default_rng(0)
    trained = after_days(30, lambda: random.normal(100, 30, 75), rate=0.05)
    assert trained.level > 0.5
    assert trained.phase_deg == pytest.approx(100, abs=5)
    assert after_days(30, lambda: random.uniform(0, 360, 75), rate=0.05).level < 0.01
    assert after_days(30, lambda: [100] * 75, rate=0).level == 0


@pytest.mark.slow
def test_plasticity_strengthens_the_echo():
    naive, trained = (locking_after_trains(10, [0.6], plasticity={"level": n})[0] for n in (0, 1))
    assert trained > naive + 0.15


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Pulse(1, site="elbow"), "knows no site 'elbow'"),
        (lambda: Pulse(-1), "cannot come at -1"),
        (lambda: Pulse(1, float("nan")), "intensity of nan"),
        (lambda: synthesize(1, [2]), "after the EEG has ended"),
        (lambda: synthesize(0), "Cannot synthesize 0 s"),
        (lambda: synthesize(1, simulation={"person": {"alpha_hx": 9}}), "Did you mean 'alpha_hz'"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(UsageError, match=message):
        make()


def test_a_synthesis_converts_to_mne():
    made = synthesize(2, [Pulse(0.5), Pulse(1.0, sham=True)], amplifier={"channels": 128})
    raw = made.to_mne()
    assert pytest.approx(made.samples) == raw.get_data(units="uV").T
    assert list(raw.annotations.description) == ["pulse", "sham"]


def test_the_evoked_potential_is_smaller_within_a_train_and_whole_after_a_pause():
    pulses = [Pulse(at) for at in (2.0, 2.1, 2.2, 6.0)]
    made = rhythmic(pulses, evoked_gain=1, phase_depth=0)
    sizes = np.array([hit.evoked_size for hit in made.hits])
    assert sizes / sizes[0] == pytest.approx([1, 0.283, 0.283, 1], abs=0.001)


@pytest.mark.parametrize(
    ("phase_deg", "apart_s", "share", "log_gain"),
    [
        (180, 0.01, 0.8, 0.6),
        (90, 0.01, 0.8, 0.3),
        (0, 0.01, 0.8, 0),
        (180, 1, 0.8, 0),
        (180, 0.01, 0.3, 0),
    ],
)
def test_an_after_effect_follows_the_phase_of_each_bursts_first_pulse(
    phase_deg, apart_s, share, log_gain
):
    level = AfterEffectLevel(Person(after_effect={"size": 0.6, "pulses": 20, "fade_s": 1e4}))
    for burst in range(10):
        for pulse in range(3):
            level.add(5 * burst + apart_s * pulse, share, phase_deg + 100 * pulse)
    assert level.log_gain(50) == pytest.approx(log_gain, abs=0.005)
    assert level.log_gain(1e4) == pytest.approx(log_gain / np.e, abs=0.005)
