"""An emulated MagVenture MagPro."""

import dataclasses
from typing import Any, Literal

from pydantic import Field

from onphase_drivers.codecs import magventure as codec
from onphase_drivers.codecs.magventure import Event, Kind, Mode, Timing, Waveform
from onphase_sim._simulation import Timetable
from onphase_sim.emulators._emulator import Wiring
from onphase_sim.emulators._stimulator import StimulatorEmulator, Unit, UnitSettings

_MODELS = {"r30": 0, "x100": 1, "r30-option": 2, "x100-option": 3}
_SERIAL_NUMBER = 5330
_COIL_TYPE = 60
_FRAME_PAUSE_S = 0.1
_AMPS_PER_US_PER_PCT = 1.5
_NEWER = (Kind.DELAYS, Kind.TRAIN, Kind.COUNTERS)
_WAVEFORMS = {
    "r30": (Waveform.BIPHASIC,),
    "r30-option": (Waveform.BIPHASIC, Waveform.MONOPHASIC),
    "x100": (Waveform.BIPHASIC, Waveform.MONOPHASIC, Waveform.BURST),
    "x100-option": tuple(Waveform),
}
_Leftover = Literal["armed", "dual", "burst", "monophasic", "reversed", "delay", "train"]
_LEFT_SHAPES: dict[str, dict[str, Any]] = {
    "dual": {"mode": Mode.DUAL},
    "burst": {"waveform": Waveform.BURST},
    "monophasic": {"waveform": Waveform.MONOPHASIC},
    "reversed": {"reversed_current": True},
}


class MagProSettings(UnitSettings):
    model: Literal["r30", "x100", "r30-option", "x100-option"] = "x100-option"
    arming_s: float = Field(default=0.3, ge=0)
    max_rate_hz: float = Field(default=100.0, gt=0, le=100)
    reports_pulses: bool = True
    """Whether pulses from the trigger input are announced like the others."""
    read_back: bool = True
    """Whether its firmware has the requests for delays, train settings and counters."""
    amplitude_needs_enable: bool = False
    dies_when_malformed: bool = False
    """Whether a malformed command silences the port for good, as users have reported."""
    model_in_shape: int | None = Field(default=None, ge=0, le=255)
    """The model byte of an answer about the shape, if not the true one. An R30 has sent 88."""
    deaf_after_shape_s: float = Field(default=0.0, ge=0, le=1)
    """For how long requests are lost after a shape has been written."""
    leftovers: tuple[_Leftover, ...] = ()
    """What another program has left."""


class MagProUnit(Unit):
    """The unit behind COM2. It has no keep-alive, and so stays enabled when the host dies."""

    def __init__(self, settings: MagProSettings, faults: Timetable) -> None:
        super().__init__(settings, faults)
        self._settings = settings
        self._decoder = codec.FrameDecoder()
        self.armed = "armed" in settings.leftovers
        self.dead = False
        self.amplitude = 0
        self.amplitude_b = 0
        self.pulses = 0
        self.page = codec.MAIN_PAGE
        self.shape = codec.Shape(_MODELS[settings.model])
        for leftover in settings.leftovers:
            self.shape = dataclasses.replace(self.shape, **_LEFT_SHAPES.get(leftover, {}))
        self.delays = codec.Delays(20.0 if "delay" in settings.leftovers else 0.0)
        self.train = codec.TrainSettings(
            Timing.EXTERNAL_SEQUENCE_START if "train" in settings.leftovers else Timing.SEQUENCE
        )
        self.max_rate_hz = min(settings.max_rate_hz, 100 if "x100" in settings.model else 30)
        self._bytes_at = self._deaf_until = faults.origin
        self._train_until = 0.0
        self._announce = True

    def receive(self, data: bytes, at: float) -> bytes:
        self.advance(at)
        payloads = self._decoder.flush() if at - self._bytes_at > _FRAME_PAUSE_S else []
        self._bytes_at = at
        answers = []
        for payload in payloads + self._decoder.feed(data):
            try:
                answers += [] if self.dead or at < self._deaf_until else self._answer(payload, at)
            except (ValueError, IndexError):
                self.dead = self._settings.dies_when_malformed
        return b"".join(map(codec.frame, answers))

    def trigger(self, at: float) -> None:
        self._announce = self._settings.reports_pulses
        starts_train = self.train.timing >= Timing.EXTERNAL_SEQUENCE_START
        delay_s = self._settings.trigger_delay_s + self.delays.trigger_in_ms / 1000
        self._fire(at, delay_s, whole_train=starts_train)

    def announce_pulse(self, intensity_pct: float) -> bytes:
        self.pulses += 1
        if self.dead or not self._announce:
            return b""
        slope = round(_AMPS_PER_US_PER_PCT * intensity_pct)
        return codec.frame(self._event(Event.PULSE, slope, 0))

    def _answer(self, payload: bytes, at: float) -> list[bytes]:
        kind = Kind(payload[0])
        if kind in _NEWER and not self._settings.read_back:
            raise ValueError("this firmware lacks the command")
        match kind:
            case Kind.STATUS | Kind.LONG_STATUS:
                return [self._status(at).encode(kind)]
            case Kind.AMPLITUDE:
                if len(payload) > 3 or max(payload[1:]) > 100:
                    raise ValueError("bad amplitude")
                if self.armed or not self._settings.amplitude_needs_enable:
                    self.amplitude, self.amplitude_b = (*payload[1:], self.amplitude_b)[:2]
                return [self._amplitude_event()]
            case Kind.ENABLE:
                return self._enable(at) if payload[1] else self._disable()
            case Kind.FIRE | Kind.START_TRAIN:
                self._announce = True
                whole_train = kind is Kind.START_TRAIN
                if not whole_train or self.page == codec.TIMING_PAGE:
                    self._fire(at, 0.0, whole_train=whole_train)
                return [self._page_event(at)] if whole_train else []
            case Kind.PAGE:
                self.page = payload[1]
                return [self._page_event(at)]
            case Kind.COUNTERS:
                return [codec.Counters(self.pulses, self.page).encode()]
        return self._settings_answer(kind, payload, at)

    def _settings_answer(self, kind: Kind, payload: bytes, at: float) -> list[bytes]:
        write = kind in (Kind.OLD_TRAIN, Kind.OLD_DELAYS) or payload[1] == 1
        if kind is Kind.SHAPE:
            if write:
                shape = codec.Shape.decode(payload, write=True)
                self.shape = self._checked(shape)
                self._deaf_until = at + self._settings.deaf_after_shape_s
            return [self._shape_answer()]
        if kind in (Kind.DELAYS, Kind.OLD_DELAYS):
            delays = codec.Delays.decode(payload) if write else self.delays
            is_late = delays.trigger_in_ms > 6500 or delays.recharge_ms > 12000
            if is_late or abs(delays.trigger_out_ms) > 100:
                raise ValueError("bad delay")
            self.delays = delays
            return [self.delays.encode() if kind is Kind.DELAYS else self._page_event(at)]
        train = codec.TrainSettings.decode(payload) if write else self.train
        if not (train.rate_hz and 1 <= train.pulses <= 2000 and 1 <= train.trains <= 500):
            raise ValueError("bad train")
        self.train = train
        return [train.encode() if kind is Kind.TRAIN else self._page_event(at)]

    def _checked(self, shape: codec.Shape) -> codec.Shape:
        """The shape, if the unit has it. What a real one does with another is not known."""
        model = self._settings.model
        is_pair = shape.mode in (Mode.TWIN, Mode.DUAL)
        shortest_ms = 2 if shape.waveform is Waveform.MONOPHASIC else 1
        is_good_pair = (
            codec.is_pair_interval(shape.interval_ms)
            and shape.interval_ms >= shortest_ms
            and shape.waveform is not Waveform.BURST
        )
        if (
            shape.model != _MODELS[model]
            or not codec.MIN_RATIO <= shape.ratio <= codec.MAX_RATIO
            or shape.waveform not in _WAVEFORMS[model]
            or (shape.reversed_current and "x100" not in model)
            or (shape.mode is not Mode.STANDARD and "option" not in model)
            or (is_pair and not is_good_pair)
        ):
            raise ValueError("bad shape")
        return shape

    def _shape_answer(self) -> bytes:
        answer = bytearray(self.shape.encode())
        if self._settings.model_in_shape is not None:
            answer[2] = self._settings.model_in_shape
        if self.shape.mode is Mode.DUAL:  # The ratio's place then tells amplitude B.
            answer[-1] = 100 - self.amplitude_b
        return bytes(answer)

    def _enable(self, at: float) -> list[bytes]:
        if not self.armed and not self.overheated:
            self._charge(at + self._settings.arming_s)
        coil = self._event(Event.COIL, self._status(at).coil_c, _COIL_TYPE)
        return [self._amplitude_event(), coil, self._amplitude_event()]

    def _disable(self) -> list[bytes]:
        self._disarm()
        return [self._amplitude_event()]

    def _disarm(self, cause: str = "command") -> None:
        super()._disarm(cause)
        self._train_until = 0.0

    def _fire(self, at: float, delay_s: float, *, whole_train: bool) -> None:
        if self._refusal(at):
            return
        starts = [0.0]
        if whole_train:
            train = self.train
            cycle_s = (train.pulses - 1) / train.rate_hz + train.pause_s
            starts = [
                n * cycle_s + k / train.rate_hz
                for n in range(train.trains)
                for k in range(train.pulses)
            ]
            self._train_until = at + starts[-1]
        count = 2 if self.shape.mode in (Mode.TWIN, Mode.DUAL) else 1
        count = self.shape.burst_pulses if self.shape.waveform is Waveform.BURST else count
        twin_b = round(self.amplitude * self.shape.ratio)
        later = {Mode.TWIN: twin_b, Mode.DUAL: self.amplitude_b}.get(
            self.shape.mode, self.amplitude
        )
        pulses = sorted(
            (
                at + delay_s + start + n * self.shape.interval_ms / 1000,
                later if n else self.amplitude,
            )
            for start in starts
            for n in range(count)
        )
        self.due.extend(pulses)
        recharge_s = 1 / self.max_rate_hz + self.delays.recharge_ms / 1000
        self._ready_at = pulses[-1][0] - self._settings.trigger_delay_s + recharge_s

    @property
    def _state(self) -> codec.State:
        return codec.State(self.shape.mode, self.shape.waveform, self.armed, self.shape.model)

    def _status(self, at: float) -> codec.Status:
        coil = min(255, round(self.coil_c)), _COIL_TYPE
        amplitudes = self.amplitude, self.amplitude_b
        running = at < self._train_until
        return codec.Status(self._state, _SERIAL_NUMBER, *coil, *amplitudes, self.page, running)

    def _event(self, event: Event, first: int, second: int) -> bytes:
        return bytes([event, first, second, self._state.encode()])

    def _amplitude_event(self) -> bytes:
        return self._event(Event.AMPLITUDE, self.amplitude, self.amplitude_b)

    def _page_event(self, at: float) -> bytes:
        return self._event(Event.PAGE, self.page, at < self._train_until)


class MagVentureEmulator(StimulatorEmulator[MagProUnit]):
    """A MagVenture MagPro."""

    settings_model = MagProSettings
    baud = codec.BAUD

    def __init__(self, settings: MagProSettings, wiring: Wiring) -> None:
        super().__init__(settings, wiring, MagProUnit(settings, wiring.faults))

    def rig_table(self) -> dict[str, Any]:
        return {
            "driver": "magventure",
            "port": self.address,
            "max_rate_hz": self.unit.max_rate_hz,
            "read_back": self.settings.read_back,
            "reports_pulses": self.settings.reports_pulses,
            "charge_s": self.settings.arming_s,
        }
