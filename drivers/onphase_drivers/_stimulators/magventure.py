"""The driver for the MagVenture MagPro. It sets the unit up, and never fires it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Literal, TypeVar

from pydantic import Field

from onphase.devices import (
    DeviceContext,
    DeviceError,
    DeviceTimeoutError,
    Pair,
    SafetyError,
    Settings,
    Stimulator,
    StimulatorInfo,
    StimulatorStatus,
    Worker,
    note_armed,
    require_disarmed,
    whole_percent,
)
from onphase_drivers._stimulators.magventure_link import MagProLink
from onphase_drivers._stimulators.wire_formats import MagProFormat
from onphase_drivers.codecs import magventure as codec
from onphase_drivers.codecs.magventure import Kind, Mode, Status, Timing, Waveform

_T = TypeVar("_T")

_AFTER_SHAPE_S = 0.3  # A request that follows a new shape at once is sometimes lost.
_PLAIN_PAGES = (codec.MAIN_PAGE, codec.TIMING_PAGE, codec.TRIGGER_PAGE)
_QUESTION = (
    "On the MagPro's panel: is the Main page shown, are the trigger-in, trigger-out and recharge "
    "delays all 0, and is the timing control 'Sequence' or 'External Trig'?"
)


class MagVentureSettings(Settings):
    """The `[stimulator]` table of `driver = "magventure"`."""

    port: str = Field(min_length=1)
    waveform: Literal["biphasic", "monophasic", "half-sine"] = "biphasic"
    """What the panel must show. A motor threshold holds for one waveform only."""
    reversed_current: bool = False
    """Likewise for the direction of the current."""
    max_rate_hz: float = Field(default=20.0, gt=0, le=100)
    """The rate that the unit sustains at the intensities in use. It cannot be asked."""
    max_coil_temperature_c: float = Field(default=40.0, gt=0, le=45)
    read_back: bool = True
    """Whether the firmware answers requests for its delays and timing. If not, a person does."""
    reports_pulses: bool = False
    """Whether the unit sends an event for every pulse from its trigger input."""
    pair_mode: Literal["dual", "twin"] = "dual"
    """How pairs are made. In twin mode the second pulse is a multiple of 0.05 of the first."""
    reply_timeout_s: float = Field(default=1.0, gt=0, le=2)
    charge_s: float = Field(default=1.0, ge=0, le=30)
    """The wait after arming or a change of amplitude, as the unit has no 'ready' flag."""


def _twin_ratio(pair: Pair) -> float:
    return round(20 * pair.second_pct / pair.first_pct) / 20


def _shape_objection(status: Status, mode: Mode, waveform: str) -> str:
    if status.state.mode is not mode:
        return f"it is in {status.state.mode.name.lower()} mode, not in {mode.name.lower()} mode"
    if status.state.waveform is Waveform.BURST:
        return "its waveform is a burst, so one edge fires several pulses"
    if (found := status.state.waveform.name.lower().replace("_", "-")) != waveform:
        return f"its waveform is {found}, and the rig's 'waveform' is {waveform}"
    return "it is running a train of its own" if status.train_running else ""


def _timing_objection(link: MagProLink) -> str:
    delays = link.ask(Kind.DELAYS, codec.Delays.decode)
    if delays != codec.Delays():
        return (
            f"its trigger-in, trigger-out and recharge delays are {delays.trigger_in_ms:g}, "
            f"{delays.trigger_out_ms:g} and {delays.recharge_ms} ms, and must all be 0"
        )
    timing = link.ask(Kind.TRAIN, codec.TrainSettings.decode).timing
    if timing not in (Timing.SEQUENCE, Timing.EXTERNAL_TRIGGER):
        return "its timing control makes an edge start a whole train"
    if link.ask(Kind.COUNTERS, codec.Counters.decode).page not in _PLAIN_PAGES:
        return "it shows a page other than Main, Timing or Trigger"
    return ""


class MagVentureStimulator(Stimulator):
    """MagVenture MagPro X100 and R30, over RS-232."""

    settings_model = MagVentureSettings
    wire_format = MagProFormat
    settings: MagVentureSettings

    def __init__(self, settings: MagVentureSettings, context: DeviceContext) -> None:
        super().__init__(settings, context)
        self._worker: Worker | None = None
        self._link: MagProLink | None = None
        self._amplitude: int | None = None
        self._pair: Pair | None = None
        self._has_paired = False
        self._max_rate_hz = settings.max_rate_hz

    async def _open(self) -> None:
        require_disarmed(self.context, self.settings.port)
        self._worker = Worker(self, "The MagPro")
        model = (await self._worker.call(self._connect)).state.model
        name = codec.MODELS[model] if model < len(codec.MODELS) else f"model {model}"
        self._max_rate_hz = min(self.settings.max_rate_hz, 100 if "X100" in name else 30)
        waveform = self.settings.waveform
        self.info = StimulatorInfo(
            f"MagPro {name}",
            max_coil_temperature_c=self.settings.max_coil_temperature_c,
            waveform=f"{waveform}, reversed" if self.settings.reversed_current else waveform,
        )
        assert self._link is not None
        self._worker.when_idle(self._link.drain, 0.1)

    async def _close(self) -> None:
        worker = self._worker
        self._worker = None
        if worker:
            await worker.finish(self._disconnect)

    async def set_intensity(self, percent: float) -> None:
        self._amplitude = whole_percent(percent)
        await self._call(self._leave_pair_mode)
        # A disabled unit may ignore an amplitude, so `arm` sets it again and reads it back.
        if (await self._call(self._send_amplitude)).state.enabled:
            await self.clock.sleep(self.settings.charge_s)

    def pair_refusal(self, pair: Pair) -> str | None:
        if "Option" not in self.info.name:
            return "lacks the option for twin and dual mode"
        if not all(1 <= pct <= 100 for pct in (pair.first_pct, pair.second_pct)):
            return "takes amplitudes from 1 to 100 %"
        if not codec.is_pair_interval(1000 * pair.interval_s):
            return (
                "takes steps of 0.1 ms from 1 to 10 ms, of 0.5 to 20, of 1 to 100, and then of 10"
            )
        ratio = _twin_ratio(pair)
        is_made = (
            codec.MIN_RATIO <= ratio <= codec.MAX_RATIO
            and round(ratio * pair.first_pct) == pair.second_pct
        )
        if self.settings.pair_mode == "twin" and not is_made:
            return 'has no such ratio in twin mode, which pair_mode = "dual" does not need'
        return None

    async def set_pair(self, pair: Pair) -> None:
        if refusal := self.pair_refusal(pair):
            raise SafetyError(f"The {self.info.name} {refusal}.")
        await self._call(lambda link: self._enter_pair_mode(link, pair))

    async def arm(self) -> None:
        note_armed(self, True)
        try:
            await self._require_one_pulse_per_edge()
            await self._call(self._enable)
            await self.clock.sleep(self.settings.charge_s)
            if not (await self.status()).armed:
                raise DeviceError(f"The {self.info.name} disabled itself.", "Check its display.")
        except BaseException:
            with contextlib.suppress(DeviceError):
                await self.disarm()
            raise

    async def disarm(self) -> None:
        await self._call(self._disable)

    async def status(self) -> StimulatorStatus:
        status, pair, pulses = await self._call(self._read)
        # The panel stays live, so a hand can change the mode in the middle of a run.
        fault = _shape_objection(status, self._mode, self.settings.waveform)
        # A pair is announced as one event or as two, so events no longer count pulses.
        counts = self.settings.reports_pulses and not self._has_paired
        return StimulatorStatus(
            armed=status.state.enabled,
            intensity_pct=pair.second_pct if pair else status.amplitude,
            coil_temperature_c=status.coil_c,
            overheated=status.coil_c > self.settings.max_coil_temperature_c,
            pulse_count=pulses if counts else None,
            fault=fault if fault and status.state.enabled else None,
            pair=pair,
        )

    def min_interval_s(self, intensity_pct: float) -> float:
        return 1 / self._max_rate_hz

    @property
    def _mode(self) -> Mode:
        """The mode that the unit must be in."""
        return Mode[self.settings.pair_mode.upper()] if self._pair else Mode.STANDARD

    async def _call(self, job: Callable[[MagProLink], _T]) -> _T:
        link = self._link
        if self._worker is None or link is None:
            raise DeviceError("The MagPro is not open.")
        return await self._worker.call(lambda: job(link))

    async def _require_one_pulse_per_edge(self) -> None:
        if self._amplitude is None:
            raise SafetyError(f"The {self.info.name} was not armed: no intensity has been set.")
        objection = await self._call(self._pulse_objection)
        if not objection and self.settings.read_back:
            try:
                objection = await self._call(_timing_objection)
            except DeviceTimeoutError as error:
                raise DeviceTimeoutError(
                    f"The {self.info.name} did not report its delays and timing control.",
                    "Its firmware may lack those requests. Restart it, and set 'read_back = false' "
                    "to confirm them by hand.",
                ) from error
        elif not objection and not await self.context.ask(_QUESTION, "consent"):
            objection = "its delays and timing control were not confirmed"
        if objection:
            raise SafetyError(
                f"The {self.info.name} was not armed: {objection}.", "Change that on its panel."
            )

    # All that follows blocks, and runs on the worker.

    def _connect(self) -> Status:
        self._link = MagProLink(self, self.settings.port, self.settings.reply_timeout_s)
        return self._disable(self._link)  # it stays enabled when a host dies

    def _disconnect(self) -> None:
        link = self._link
        self._link = None
        if link:
            with contextlib.closing(link.port):
                if link.answered:
                    self._disable(link)
                    self._leave_pair_mode(link)

    def _pulse_objection(self, link: MagProLink) -> str:
        """Why an edge would not fire the kind of pulse that the rig file describes, if so."""
        if objection := _shape_objection(link.status(), self._mode, self.settings.waveform):
            return objection
        is_reversed = link.ask(Kind.SHAPE, codec.Shape.decode).reversed_current
        if is_reversed != self.settings.reversed_current:
            found = "reversed" if is_reversed else "normal"
            return f"its current's direction is {found}, unlike the rig's 'reversed_current'"
        return ""

    def _read(self, link: MagProLink) -> tuple[Status, Pair | None, int]:
        status = link.status()
        pair = None
        if self._pair and status.state.mode in (Mode.TWIN, Mode.DUAL):
            shape = link.ask(Kind.SHAPE, codec.Shape.decode)
            second_pct = status.amplitude_b
            if shape.mode is Mode.TWIN:
                second_pct = round(shape.ratio * status.amplitude)
            pair = Pair(status.amplitude, second_pct, round(shape.interval_ms / 1000, 4))
        return status, pair, link.pulses

    def _enter_pair_mode(self, link: MagProLink, pair: Pair) -> None:
        shape = link.ask(Kind.SHAPE, codec.Shape.decode)
        too_close = shape.waveform is Waveform.MONOPHASIC and pair.interval_s < 0.002 - 1e-9
        if too_close or shape.waveform is Waveform.BURST:
            raise SafetyError(
                f"The {self.info.name} cannot make this pair with its "
                f"{shape.waveform.name.lower()} waveform.",
                "Change that on its panel.",
            )
        self._pair = pair
        self._has_paired = True
        self._amplitude = pair.first_pct
        ratio = _twin_ratio(pair) if self._mode is Mode.TWIN else 1.0
        interval_ms = 1000 * pair.interval_s
        self._write_shape(
            link, dataclasses.replace(shape, mode=self._mode, interval_ms=interval_ms, ratio=ratio)
        )
        self._send_amplitude(link)

    def _leave_pair_mode(self, link: MagProLink) -> None:
        """Undo the mode that this driver set. One that was set on the panel is left alone."""
        if self._pair:
            shape = link.ask(Kind.SHAPE, codec.Shape.decode)
            plain = dataclasses.replace(shape, mode=Mode.STANDARD, interval_ms=10.0, ratio=1.0)
            self._write_shape(link, plain)
            self._pair = None

    def _write_shape(self, link: MagProLink, shape: codec.Shape) -> None:
        payload = dataclasses.replace(shape, model=link.status().state.model).encode(write=True)
        if not link.command(payload, lambda now: now.state.mode is shape.mode, _AFTER_SHAPE_S):
            raise DeviceError(
                f"The {self.info.name} did not go into {shape.mode.name.lower()} mode."
            )

    def _disable(self, link: MagProLink) -> Status:
        status = link.command(codec.set_enabled(False), lambda now: not now.state.enabled)
        if status is None:
            raise DeviceError("The MagPro is still enabled.", "Disable it by hand.")
        note_armed(self, False)
        return status

    def _enable(self, link: MagProLink) -> None:
        coil_c = link.status().coil_c
        if coil_c > self.settings.max_coil_temperature_c:
            raise DeviceError(
                f"The {self.info.name} cannot be armed: its coil reads {coil_c} °C.",
                "Let it cool. A cooled coil reads 90 °C while its cooler is unplugged.",
            )
        if not link.command(codec.set_enabled(True), lambda now: now.state.enabled):
            raise DeviceError(f"The {self.info.name} did not enable.", "Check its coil.")
        self._send_amplitude(link)

    def _send_amplitude(self, link: MagProLink) -> Status:
        wanted = self._amplitude
        assert wanted is not None
        wanted_b = self._pair.second_pct if self._pair and self._mode is Mode.DUAL else None

        def is_done(now: Status) -> bool:
            is_taken = now.amplitude == wanted and wanted_b in (None, now.amplitude_b)
            return is_taken or not now.state.enabled

        status = link.command(codec.set_amplitude(wanted, wanted_b), is_done)
        if status is None:
            raise DeviceError(f"The {self.info.name} did not take an amplitude of {wanted} %.")
        return status
