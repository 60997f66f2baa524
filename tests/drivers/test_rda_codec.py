import struct

import numpy as np
import pytest
from hypothesis import given

from drivers.streams import cut, cut_points, every_cut, feed_all, mutated, noisy
from onphase_drivers.codecs import rda as codec

GUID = bytes.fromhex("8e 45 58 43 96 c9 86 4c af 4a 98 bb f6 c9 14 50")


def hexes(text):
    return GUID + bytes.fromhex(text)


# FieldTrip's rda2ft decodes the first six, and its server sent the last two.
START = hexes(
    "3a000000010000000200000000000000000069409a9999999999b93f000000000000e03f433300437a00"
)
FLOATS = hexes(
    "5200000004000000070000000200000001000000000020410000a0c10000f041000020c21e00000001000000"
    "01000000ffffffff5374696d756c7573005320203100"
)
SHORTS = hexes("2c000000020000000800000002000000000000000a00ecff1e00d8ff")
STOP = hexes("1800000003000000")
KEEP_ALIVE = hexes("1800000010270000")
NEW_STATE = hexes("1c0000000500000001000000")
FIELDTRIP_START = hexes(
    "3a00000001000000020000000000000000006940000000000000f03f000000000000f03f433300437a00"
)
FIELDTRIP_FLOATS = hexes(
    "5200000004000000000000000200000001000000000020410000a0c10000f041000020c21e00000000000000"
    "01000000ffffffff5374696d756c75733a5320203100"
)
ALL = [START, FLOATS, SHORTS, STOP, KEEP_ALIVE, NEW_STATE, FIELDTRIP_START, FIELDTRIP_FLOATS]

NUMBERS = [[10, -20], [30, -40]]
MARKER = codec.RdaMarker(1, "Stimulus", "S  1")
MESSAGES = [
    codec.Start(("C3", "Cz"), 5000, (0.1, 0.5)),
    codec.Data(7, np.array(NUMBERS, np.float32), (MARKER,)),
    codec.Data(8, np.array(NUMBERS, np.int16)),
    codec.Stop(),
    codec.Other(10_000),
    codec.Other(5, b"\1\0\0\0"),
    codec.Start(("C3", "Cz"), 5000, (1.0, 1.0)),
    codec.Data(0, np.array(NUMBERS, np.float32), (codec.RdaMarker(0, "Stimulus:S  1", ""),)),
]


def plain(messages):
    return [
        (m.number, m.values.shape, m.values.tobytes(), m.markers)
        if isinstance(m, codec.Data)
        else m
        for m in messages
    ]


def message(kind, body):
    return codec.encode(codec.Other(kind, body))


def test_golden_vectors_however_cut():
    for parts in every_cut(b"".join(ALL)):
        assert plain(feed_all(codec.Decoder(), parts)) == plain(MESSAGES)


def test_golden_vectors_are_what_is_sent():
    assert [codec.encode(each) for each in MESSAGES[:-1]] == ALL[:-1]


def test_each_way_of_writing_a_marker_gives_its_label():
    assert MARKER.label == MESSAGES[-1].markers[0].label == "S  1"
    assert codec.RdaMarker(0, "New Segment", "").label == "New Segment"


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (b"\xb5\0\xc2\xb5\0", ("µ", "µ")),
        (b"\x85\0\x80\0", ("…", "€")),
        (b"", ("1", "2")),
        (b"C3\0", ("C3", "2")),
    ],
)
def test_names_in_either_encoding_or_missing(names, expected):
    (start,) = codec.Decoder().feed(message(1, START[24:-6] + names))
    assert start.channels == expected


def test_recovers_after_garbage_and_an_oversized_header():
    huge = GUID + struct.pack("<II", codec.MAX_MESSAGE_BYTES + 1, 4)
    stream = b"HTTP/1.1" + START + GUID[:9] + huge + FLOATS + GUID + bytes(8) + SHORTS
    for parts in every_cut(stream):
        assert plain(feed_all(codec.Decoder(), parts)) == plain(MESSAGES[:3])


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        (1, struct.pack("<Id", 2**32 - 1, 200)),
        (1, struct.pack("<Idd", 1, 0, 1)),
        (1, struct.pack("<Idd", 1, 200, float("nan"))),
        (4, struct.pack("<3I", 1, 2**32 - 1, 0)),
        (4, struct.pack("<3I", 1, 0, 2**32 - 1) + bytes(16)),
    ],
)
def test_declared_sizes_are_not_believed(kind, body):
    assert isinstance(codec.Decoder().feed(START + message(kind, body))[1], codec.Damaged)


@given(noisy(ALL, GUID), cut_points)
def test_any_bytes_decode_the_same_however_cut(stream, points):
    whole = plain(codec.Decoder().feed(stream))
    assert plain(feed_all(codec.Decoder(), cut(stream, points))) == whole


@given(mutated([each[20:] for each in ALL]))
def test_a_damaged_body_costs_only_its_own_message(typed_body):
    kind = int.from_bytes(typed_body[:4], "little")
    decoded = codec.Decoder().feed(START + message(kind, typed_body[4:]) + START + FLOATS)
    assert plain(decoded[2:]) == plain(MESSAGES[:2])
