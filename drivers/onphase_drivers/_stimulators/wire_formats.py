"""How the bytes of the stimulators read in a trace. The codecs do the decoding."""

from typing import Any

from onphase.devices import Undecoded, WireFormat
from onphase_drivers._trace_text import skipped_bytes, words
from onphase_drivers.codecs import magstim
from onphase_drivers.codecs import magventure as magpro
from onphase_drivers.codecs.magstim_limits import family


class MagstimFormat(WireFormat):
    """A reply's length depends on the request and the unit's version, so both are followed."""

    def __init__(self, settings: Any) -> None:
        super().__init__(settings)
        self._dialect = magstim.Dialect(family(settings.model))
        self._awaited: tuple[magstim.Command, magstim.ReplyDecoder] | None = None

    def describe(self, data: bytes, *, sent: bool, channel: str) -> list[str]:
        if sent:
            requests = magstim.RequestDecoder(self._dialect).feed(data)
            return [self._request(request) for request in requests] or [Undecoded("cut short")]
        if self._awaited is None:
            return [Undecoded("nothing was asked")]
        command, decoder = self._awaited
        before = decoder.skipped
        reply = decoder.feed(data)
        parts = skipped_bytes(decoder.skipped - before)
        if reply is not None:
            self._awaited = None
            parts.append(self._reply(command, reply))
        return parts

    def _request(self, request: magstim.Request) -> str:
        if request.command is None or not request.intact:
            return Undecoded("no request")
        self._awaited = (request.command, magstim.ReplyDecoder(self._dialect, request.command))
        actions = {magstim.ARM: "arm", magstim.DISARM: "disarm", magstim.FIRE: "fire"}
        if request.command is magstim.Command.ACTION and request.data in actions:
            return actions[request.data]
        return f"{words(request.command)} {request.data.decode('latin-1').strip('@')}".strip()

    def _reply(self, command: magstim.Command, reply: bytes | magstim.Refusal) -> str:
        if isinstance(reply, magstim.Refusal):
            return f"refused: {reply.value}"
        if command is magstim.Command.VERSION:
            version = magstim.decode_version(reply)
            self._dialect = magstim.Dialect(self._dialect.family, version)
            return f"version {version}"
        rest = f" {reply[1:].decode('latin-1')!a}" if reply[1:] else ""
        return f"{words(command)}: {words(magstim.Status(reply[0]))}{rest}"


class MagProFormat(WireFormat):
    """Frames are alike in both directions, and their types differ."""

    def __init__(self, settings: Any) -> None:
        super().__init__(settings)
        self._decoders = {True: magpro.FrameDecoder(), False: magpro.FrameDecoder()}

    def describe(self, data: bytes, *, sent: bool, channel: str) -> list[str]:
        decoder = self._decoders[sent]
        before = decoder.skipped
        payloads = decoder.feed(data)
        read = self._request if sent else self._answer
        return [*skipped_bytes(decoder.skipped - before), *map(read, payloads)]

    def _request(self, payload: bytes) -> str:
        return " ".join([words(magpro.Kind(payload[0])), *map(str, payload[1:])])

    def _answer(self, payload: bytes) -> str:
        kind = payload[0]
        if kind in list(magpro.Event):
            return f"event: {words(magpro.Event(kind))}"
        if kind in (magpro.Kind.STATUS, magpro.Kind.LONG_STATUS):
            status = magpro.Status.decode(payload)
            state = status.state
            return (
                f"{'enabled' if state.enabled else 'disabled'}, {status.amplitude} %, "
                f"{words(state.mode)}, {words(state.waveform)}, coil at {status.coil_c} °C"
            )
        settings: dict[int, Any] = {
            magpro.Kind.SHAPE: magpro.Shape,
            magpro.Kind.DELAYS: magpro.Delays,
            magpro.Kind.TRAIN: magpro.TrainSettings,
            magpro.Kind.COUNTERS: magpro.Counters,
        }
        if kind in settings:
            return str(settings[kind].decode(payload))
        return Undecoded(f"an answer of type {kind}")
