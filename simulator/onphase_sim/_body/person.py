"""The settings of a simulated person: `[simulation.person]` in a rig file."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, model_validator

from onphase._core.settings import find_key, merge_tables
from onphase.devices import Settings
from onphase_sim._body.population import draw_traits
from onphase_sim._body.sources import Electrode, Source

_BLINKS_PER_MIN = 6.0
_GLANCES_PER_MIN = 6.0
# The shares of frontal and of occipital alpha's amplitude.
_LEFT_BY_OPEN_EYES = (0.7, 0.45)


class Rhythm(Settings):
    """A pair of noisy oscillators, one in each hemisphere."""

    amplitude_uv: float = Field(ge=0)
    """Each one's RMS on the scalp above it. Measured at rest."""
    offset_hz: float = Field(default=0.0, ge=-8, le=8)
    """Its frequency, less the person's `alpha_hz`. Measured at rest."""
    damping_per_s: float = Field(default=5.0, ge=0.2, le=30)
    """How fast it forgets its phase between bursts. The peak widens with it. Measured at rest."""
    waxing: float = Field(default=0.8, ge=0, le=4)
    """How far its excitability wanders.

    It sustains itself while that is over 1. Measured at rest.
    """
    wander_hz: float = Field(default=0.3, ge=0, le=3)
    """The standard deviation of its frequency."""
    harmonic: float = Field(default=0.1, ge=0, le=1)
    """The second harmonic's share of the amplitude."""


class FrontalAlpha(Rhythm):
    """The alpha rhythm under F3 and F4: a noisy oscillator in each hemisphere."""

    amplitude_uv: float = Field(default=3.5, ge=0)
    offset_hz: float = Field(default=-0.2, ge=-8, le=8)


class OccipitalAlpha(Rhythm):
    """The alpha rhythm under PO3 and PO4.

    Its other keys are those of `frontal`, with an offset of 0.
    """

    amplitude_uv: float = Field(default=9.0, ge=0)


class Mu(Rhythm):
    """The sensorimotor rhythm under C3 and C4. Its other keys are those of `frontal`."""

    amplitude_uv: float = Field(default=3.0, ge=0)
    offset_hz: float = Field(default=0.5, ge=-8, le=8)
    harmonic: float = Field(default=0.25, ge=0, le=1)


class Background(Settings):
    """The 1/f activity of the whole cortex."""

    level_uv2_per_hz: float = Field(default=0.8, ge=0)
    """At 10 Hz, at one electrode, against a reference at infinity. Measured at rest."""
    exponent: float = Field(default=1.5, ge=0, le=4)
    """The slope of the 1/f line. Measured at rest."""
    knee_hz: float = Field(default=0.7, ge=0.1, le=20)
    """Below this the spectrum is flat."""
    spread_deg: float = Field(default=8.0, ge=0, le=60)
    """The width of a patch of cortex that acts as one."""
    waxing: float = Field(default=0.25, ge=0, le=1.5)
    """The standard deviation of the logarithm of its amplitude, which wanders over seconds.

    Measured at rest.
    """


class Beta(Settings):
    """Transient beta events over the frontal and sensorimotor cortex."""

    rate_hz: float = Field(default=1.0, ge=0, le=10)
    """Events a second at each of four sites."""
    amplitude_uv: float = Field(default=7.0, ge=0)
    """An event's size. Measured at rest."""
    frequency_hz: float = Field(default=20.0, ge=13, le=35)
    """Its frequency. Measured at rest."""
    duration_s: float = Field(default=0.13, ge=0.03, le=0.5)
    """The envelope's full width at half its height."""


class Peak(Settings):
    """One Gaussian wave of an evoked potential."""

    name: str
    """Such as N100."""
    latency_s: float = Field(ge=0.008, le=0.5)
    """From the pulse to its top."""
    amplitude_uv: float
    """On the scalp above its source, at the motor threshold."""
    width_s: float = Field(gt=0, le=0.1)
    """The standard deviation."""
    site: Electrode | None = None
    """Under the coil, if not given."""
    spread_deg: float | None = Field(default=None, ge=0, le=60)
    """The width of its patch of cortex. If not given, 8° and 8° more for each 100 ms of latency."""


_PEAKS = (
    Peak(name="N15", latency_s=0.015, amplitude_uv=-4, width_s=0.003),
    Peak(name="P30", latency_s=0.030, amplitude_uv=5, width_s=0.005),
    Peak(name="N45", latency_s=0.045, amplitude_uv=-5, width_s=0.005),
    Peak(name="P60", latency_s=0.060, amplitude_uv=5, width_s=0.007),
    # These follow a real average over the motor cortex, in size, in spread and in how they end.
    Peak(name="N100", latency_s=0.100, amplitude_uv=-8, width_s=0.016, spread_deg=40),
    Peak(name="P180", latency_s=0.180, amplitude_uv=7, width_s=0.028, spread_deg=26),
    Peak(name="N280", latency_s=0.290, amplitude_uv=-2.2, width_s=0.045, spread_deg=35),
    Peak(name="N400", latency_s=0.400, amplitude_uv=-1.2, width_s=0.045, spread_deg=35),
)


class Response(Settings):
    """What a pulse does to the brain. Strengths are those at the motor threshold."""

    reset: float = Field(default=0.15, ge=0, le=20)
    """A pulse moves an oscillator under the coil `1 - exp(-reset)` of the way to one state."""
    reset_phase_deg: float = 0.0
    """The phase of that state."""
    entrainment: float = Field(default=0.03, ge=0, le=5)
    """The ringing that each pulse leaves, which adds up over a train at the rhythm's rate."""
    echo_s: float = Field(default=0.6, gt=0.01, le=10)
    """The time constant with which that ringing fades."""
    peaks: tuple[Peak, ...] = _PEAKS
    """The evoked potential.

    Its latencies are published, and from N100 on its sizes follow a real average.
    """
    evoked_gain: float = Field(default=1.0, ge=0)
    """Scales the peaks."""
    recovery_s: float = Field(default=0.3, ge=0, le=10)
    """The time constant with which the evoked potential and the click's recover after a pulse.

    It is our choice. Leodori et al. 2022 found no loss with pulses 1.1 to 1.4 s apart.
    """
    preferred_phase_deg: float = 180.0
    """The phase of the oscillator under the coil at which the evoked potential is largest."""
    phase_depth: float = Field(default=0.3, ge=0, le=1)
    """The evoked potential varies by this share either way with the phase."""
    click_uv: float = Field(default=4.0, ge=0)
    """The auditory N100 and P200 at the vertex, at 60 % output, from any coil."""


class Motor(Settings):
    """The hand muscles, for an amplifier that has `muscles`.

    A response's size and variability follow Goetz et al. 2019 (doi:10.1109/TNSRE.2019.2926543),
    scaled to the person's threshold, and its waveform real sweeps of FDI. The rest is our choice: a
    contraction lowers the threshold, each further muscle has a higher one, and the drive falls away
    from C3. An earlier pulse scales a response by 0.4 at 1 to 4 ms and 1.4 at 10 to 15 ms, and a
    strong one by 0.25 at 50 to 150 ms.
    """

    latency_s: float = Field(default=0.023, ge=0.01, le=0.045)
    """The response's start, after the real sweeps."""
    phase_depth: float = Field(default=0.1, ge=0, le=2)
    """The natural logarithm of a response's size varies by this much either way with the phase.

    70 % of numbered people have 0.
    """
    preferred_phase_deg: float = 180.0
    """The phase of the oscillator under the coil at which the response is largest."""
    power_exponent: float = Field(default=0.1, ge=-2, le=2)
    """The size goes with this power of that oscillator's amplitude.

    70 % of numbered people have 0.
    """
    spells_per_min: float = Field(default=1.0, ge=0, le=120)
    """How often the muscle tenses."""
    spell_uv: float = Field(default=30.0, ge=0)
    """The RMS of a spell of tension, which lasts 0.5 to 2 s."""
    contraction_uv: float = Field(default=0.0, ge=0)
    """The RMS of a contraction that is held throughout. 20 suits an active threshold."""
    noise_spread: Literal["variance", "sd"] = "variance"
    """How the published spread of people's variability is read. With `sd` all are nearly alike."""


class AfterEffect(Settings):
    """A hypothesis, not physiology: bursts and trains change later motor responses in the run."""

    size: float = Field(default=0.0, ge=-3, le=3)
    """What it adds to the natural logarithm of a response, once it is full. 0.3 is 35 % more."""
    spread: float = Field(default=0.0, ge=0, le=3)
    """The standard deviation of that size between numbered people."""
    phase_depth: float = Field(default=1.0, ge=0, le=1)
    """The share of it that is lost half a cycle from `phase_deg`. With 0, any phase will do."""
    phase_deg: float = 180.0
    """The phase of the oscillator under the coil at which a pulse or a burst brings the most."""
    pulses: int = Field(default=400, ge=1)
    """How many pulses make it full. One counts if it comes within `within_s` of the last."""
    within_s: float = Field(default=0.3, gt=0, le=5)
    """Pulses that are further apart than this leave no after-effect."""
    fade_s: float = Field(default=3600.0, gt=0)
    """The time constant with which it fades."""


class Plasticity(Settings):
    """A hypothesis, not physiology: trains begun on one phase strengthen entrainment."""

    rate: float = Field(default=0.0, ge=0, le=1)
    """The share of the way to the top that one perfectly consistent session brings."""
    retention: float = Field(default=0.98, ge=0, le=1)
    """The share that is left by the next session."""
    gain: float = Field(default=3.0, ge=0)
    """At the top, reset and entrainment are `1 + gain` times as strong."""
    level: float = Field(default=0.0, ge=0, le=1)
    """What earlier sessions have left."""
    phase_deg: float = 0.0
    """The phase that they trained. The reset phase moves towards it as the level rises."""


class Person(Settings):
    """A simulated person. With an `id`, traits that are not given come from the population.

    Amplitudes are on the scalp right above the source, against a reference at infinity.
    """

    id: int | None = Field(default=None, ge=0)
    """Their number in the simulated population.

    Without one, they are the typical person. 4 % of them have no alpha, as 2 to 5 % of people do.
    """
    alpha_hz: float = Field(default=10.2, ge=4, le=20)
    """The frequency of their occipital alpha, from which the other rhythms are offset.

    Measured at rest.
    """
    alpha_strength: float = Field(default=1.0, ge=0)
    """Scales all three rhythms. 0 is a person with none."""
    eyes: Literal["closed", "open"] = "closed"
    """The choice "open" leaves 70 % of frontal and 45 % of occipital alpha, as measured, and by
    default doubles the blinks and adds glances.
    """
    frontal: FrontalAlpha = FrontalAlpha()
    """The alpha rhythm under F3 and F4."""
    occipital: OccipitalAlpha = OccipitalAlpha()
    """The alpha rhythm under PO3 and PO4."""
    mu: Mu = Mu()
    """The sensorimotor rhythm under C3 and C4."""
    background: Background = Background()
    """The 1/f activity."""
    beta: Beta = Beta()
    """The transient beta events."""
    sources: tuple[Source, ...] = ()
    """Further sources, which plant what an analysis should find."""
    blinks_per_min: float = Field(default=_BLINKS_PER_MIN, ge=0, le=120)
    """How often they blink."""
    blink_uv: float = Field(default=120.0, ge=0)
    """A usual blink's size at Fp1. Measured from Mumtaz 2016."""
    glances_per_min: float = Field(default=0.0, ge=0, le=120)
    """How often they glance. A glance is a saccade, and another one back."""
    glance_uv: float = Field(default=30.0, ge=0)
    """The standard deviation of a glance's size near the eyes."""
    muscle_per_min: float = Field(default=2.0, ge=0, le=120)
    """How often a temporal muscle has a burst."""
    muscle_uv: float = Field(default=15.0, ge=0)
    """The RMS of a usual burst at the temple."""
    motor_threshold_pct: float | None = Field(default=None, gt=0, le=100)
    """Their true threshold in percent of output: by default 50, or a numbered person's own."""
    response: Response = Response()
    """What a pulse does to their brain."""
    motor: Motor = Motor()
    """What a pulse does to their hand."""
    after_effect: AfterEffect = AfterEffect()
    """What bursts and trains do to their later motor responses."""
    plasticity: Plasticity = Plasticity()
    """What a session leaves for the next."""

    @model_validator(mode="before")
    @classmethod
    def _fill_from_population(cls, given: Any) -> Any:
        number = given.get(find_key(given, "id")) if isinstance(given, Mapping) else None
        is_numbered = isinstance(number, int | float) and number >= 0
        traits = draw_traits(int(number or 0)) if is_numbered else {}
        if isinstance(given, Mapping) and given.get(find_key(given, "eyes")) == "open":
            blinks_per_min = traits.get("blinks_per_min", _BLINKS_PER_MIN)
            traits |= {"blinks_per_min": 2 * blinks_per_min, "glances_per_min": _GLANCES_PER_MIN}
        return merge_tables(traits, given) if traits else given

    @property
    def rhythm_gains(self) -> tuple[float, float, float]:
        """What the amplitudes of frontal alpha, occipital alpha and mu are multiplied by."""
        frontal, occipital = _LEFT_BY_OPEN_EYES if self.eyes == "open" else (1.0, 1.0)
        return self.alpha_strength * frontal, self.alpha_strength * occipital, self.alpha_strength
