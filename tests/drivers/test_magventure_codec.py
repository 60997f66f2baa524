import dataclasses

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.streams import cut, cut_points, every_cut, feed_all, noisy
from emulators.harness import NO_FAULTS
from onphase_drivers.codecs import magventure as codec
from onphase_drivers.codecs.magventure import Kind, Mode, Shape, State, Status, Waveform
from onphase_sim.emulators._magventure import MagProSettings, MagProUnit

hexes = bytes.fromhex

BURST = Shape(3, waveform=Waveform.BURST, burst_pulses=3, interval_ms=20)
DELAYS = codec.Delays(2, -5, 100)
SHORT_STATUS = "fe0900640014d2163c0000faff"
LONG_STATUS = "fe0f05740014d2163c3228322864640100bdff"
PULSE = "fe04024b00746eff"
SHAPE = "fe0a09000300000302500050c4ff"
DELAYS_READ = "fe080a000014ffce006487ff"
TRAIN_READ = "fe0e0b0000000a00050003000a01640a0eff"

# One session. The requests are what magicpy 0.1.6 and MagventureTMS write, and the answers are
# ones that they decode. None stands for an answer that was not looked at, or a step between.
GOLDEN = [
    (codec.query(Kind.STATUS), "fe010000ff", SHORT_STATUS),
    (codec.query(Kind.TRAIN), "fe020b0023ff", TRAIN_READ),
    (codec.set_enabled(True), "fe020201cfff", "fe040100007416fffe0403163c74eafffe040100007416ff"),
    (codec.set_amplitude(97), "fe020161ffff", None),
    (codec.set_enabled(False), "fe02020091ff", "fe040161006485ff"),
    (codec.set_enabled(True), "fe020201cfff", None),
    (codec.set_amplitude(50), "fe020132c6ff", "fe040132007487ff"),
    (bytes([Kind.AMPLITUDE, 50, 0]), "fe0301320017ff", "fe040132007487ff"),
    (bytes([Kind.FIRE, 1]), "fe0203010bff", PULSE),
    (bytes([Kind.FIRE]), "fe0103e2ff", PULSE),
    (bytes([Kind.AMPLITUDE, 50, 51]), "fe030132334bff", "fe0401323374ffff"),
    (bytes([Kind.AMPLITUDE, 50, 40]), None, None),
    (codec.query(Kind.LONG_STATUS), "fe01053fff", LONG_STATUS),
    (bytes([Kind.START_TRAIN]), "fe010461ff", None),
    (hexes("06 0064 0028 004b 006e"), "fe090600640028004b006e63ff", None),
    (bytes([Kind.PAGE, codec.TIMING_PAGE, 0]), "fe03070200ebff", "fe0408020074caff"),
    (hexes("08 0000 0000 0064 0000"), "fe0908000000000064000066ff", None),
    (BURST.encode(write=True), "fe0b0901030000030200c80064b8ff", None),
    (codec.query(Kind.SHAPE), "fe020900b2ff", SHAPE),
    (DELAYS.encode(write=True), "fe080a010014ffce0064baff", DELAYS_READ),
    (codec.TrainSettings(rate_hz=10).encode(write=True), "fe0c0b0100006400050003000a0128ff", None),
]
FRAMES = [hexes(frame) for row in GOLDEN for frame in row[1:] if frame]


def payload_of(frame):
    (payload,) = codec.FrameDecoder().feed(hexes(frame))
    return payload


def test_crc_check_value():
    assert codec.crc8(b"123456789") == 0xA1


def test_golden_session_at_both_ends():
    unit = MagProUnit(MagProSettings(), NO_FAULTS)
    for second, (payload, sent, answered) in enumerate(GOLDEN):
        assert sent in (None, codec.frame(payload).hex())
        answer = unit.receive(codec.frame(payload), second)
        answer += b"".join(unit.announce_pulse(pct) for _, pct in unit.take_due(second + 0.5))
        assert answered in (None, answer.hex())


def test_golden_payloads_are_understood():
    off = State(Mode.STANDARD, Waveform.BIPHASIC, enabled=False, model=3)
    on = dataclasses.replace(off, enabled=True)
    assert Status.decode(payload_of(SHORT_STATUS)) == Status(off, 5330, 22, 60, 0, 0)
    assert Status.decode(payload_of(LONG_STATUS)) == Status(on, 5330, 22, 60, 50, 40, page=1)
    assert Shape.decode(payload_of(SHAPE)) == BURST
    assert codec.Delays.decode(payload_of(DELAYS_READ)) == DELAYS
    assert codec.Delays.decode(GOLDEN[16][0]) == codec.Delays(recharge_ms=100)
    assert codec.TrainSettings.decode(payload_of(TRAIN_READ)) == codec.TrainSettings(0, 1, 5, 3, 1)
    assert codec.TrainSettings.decode(GOLDEN[14][0]) == codec.TrainSettings(0, 10, 40, 75, 11)


def test_frames_holding_fe_and_ff_decode_however_cut():
    stream = b"".join(FRAMES) + codec.frame(b"\xf0\xfe\x01\xff")
    for parts in every_cut(stream):
        assert b"".join(map(codec.frame, feed_all(codec.FrameDecoder(), parts))) == stream


@pytest.mark.parametrize(
    ("mode", "index", "interval_ms"),
    [
        *[(Mode.STANDARD, *pair) for pair in [(0, 100), (80, 20), (100, 10), (195, 0.5)]],
        *[(Mode.TWIN, *pair) for pair in [(0, 3000), (20, 1000), (30, 500), (70, 100)]],
        *[(Mode.DUAL, *pair) for pair in [(150, 20), (170, 10), (260, 1)]],
    ],
)
def test_the_interval_is_read_as_a_little_endian_index(mode, index, interval_ms):
    payload = Shape(3, mode, interval_ms=interval_ms).encode()
    assert payload[7:9] == index.to_bytes(2, "little")
    assert Shape.decode(payload).interval_ms == interval_ms


@pytest.mark.parametrize(
    ("change", "offset", "byte"),
    [
        ({"reversed_current": True}, 4, 1),
        ({"mode": Mode.POWER}, 3, 1),
        ({"waveform": Waveform.HALF_SINE}, 5, 2),
        ({"burst_pulses": 5}, 6, 0),
    ],
)
def test_one_shape_field_changes_alone_by_read_change_write(change, offset, byte):
    unit = MagProUnit(MagProSettings(), NO_FAULTS)

    def read():
        return payload_of(unit.receive(codec.frame(codec.query(Kind.SHAPE)), 0.0).hex())

    before = read()
    changed = dataclasses.replace(Shape.decode(before), **change)
    unit.receive(codec.frame(changed.encode(write=True)), 0.0)
    assert read() == before[:offset] + bytes([byte]) + before[offset + 1 :] != before


def test_a_bad_amplitude_is_never_sent():
    with pytest.raises(ValueError, match="out of range"):
        codec.set_amplitude(101)


@given(noisy(FRAMES, b"\xfe\xff\x01"), cut_points)
def test_any_bytes_decode_the_same_however_cut_and_the_next_frame_is_found(stream, points):
    stream += hexes(LONG_STATUS)
    whole, in_parts = codec.FrameDecoder(), codec.FrameDecoder()
    payloads = whole.feed(stream) + whole.flush()
    assert feed_all(in_parts, cut(stream, points)) + in_parts.flush() == payloads
    assert payloads[-1] == payload_of(LONG_STATUS)


@given(st.lists(st.tuples(st.integers(0, 13), st.binary(max_size=14)), max_size=8))
def test_the_unit_survives_any_payload(requests):
    unit = MagProUnit(MagProSettings(), NO_FAULTS)
    for kind, data in requests:
        unit.receive(codec.frame(bytes([kind]) + data), 0.0)
    assert unit.receive(hexes("fe010000ff"), 0.0)[:3] == hexes("fe0900")
