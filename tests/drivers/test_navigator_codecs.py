import contextlib
import json
import struct

import numpy as np
import pytest
from hypothesis import given

from drivers.streams import cut, cut_points, every_cut, feed_all, mutated, noisy
from onphase_drivers.codecs import brainsight, json_stream, localite, openigtlink, poses

# Made by pyigtl and by a second encoder alike: 90° about z, at (-40.5, 12.25, 80).
TRANSFORM = bytes.fromhex(
    "0001 5452414e53464f524d000000 436f696c546f4865616400000000000000000000"
    "6553f100 80000000 0000000000000030 e5ec11db4ed37049"
    "00000000 3f800000 00000000 bf800000 00000000 00000000"
    "00000000 00000000 3f800000 c2220000 41440000 42a00000"
)
POSE = np.array([[0, -1, 0, -40.5], [1, 0, 0, 12.25], [0, 0, 1, 80], [0, 0, 0, 1]])

# Sent by the example server and client of the OpenIGTLink library 1.11. The three tools are a
# tracker, a 6D and a 5D instrument, all in one place.
_TOOL_POSE = (
    "bf800000 00000000 00000000 00000000 3e124924 3f7d5fd1"
    "00000000 3f7d5fd1 be124920 42480000 00000000 42480000"
)
TDATA = bytes.fromhex(
    "0001 544441544100000000000000 547261636b657200000000000000000000000000"
    "00000000 00000000 00000000000000d2 1b79f55b3d201243"
    f"4368616e6e656c20300000000000000000000000 0100 {_TOOL_POSE}"
    f"4368616e6e656c20310000000000000000000000 0200 {_TOOL_POSE}"
    f"4368616e6e656c20320000000000000000000000 0400 {_TOOL_POSE}"
)
START_TDATA = bytes.fromhex("0001 5354545f5444415441000000") + b"TDataClient".ljust(20, b"\0")
START_TDATA += bytes.fromhex("00000000 00000000 0000000000000024 2235f90517bb0e5e 00000014")
START_TDATA += b"Patient".ljust(32, b"\0")

# Written by hand from the maker's description. The coil is 2 mm from the target.
TARGET = b"""{"packet-name":"stream:target-selected","name":"M1 {\\"a\\\\","coordinate-system":
"World","position":[1,0,0,-40,0,1,0,12,0,0,1,80,0,0,0,1]}\x1e"""
MOVED = b"""{"packet-name":"stream:session-crosshairs-moved","crosshairs-mode":"Coil A",
"coordinate-system":"World","position":[1,0,0,-38,0,1,0,12,0,0,1,80,0,0,0,1]}\x1e"""
POSITION = b'{"coil_0_position":{"q0":1.0,"qx":0.0,"qy":0.0,"qz":0.0,"x":-40.5,"y":12.25,"z":80.0}}'
STATUSES = {"coil_0_status": "OK", "reference_status": "OK"}


def header(kind, size, version=1, crc=0):
    return struct.pack(">H12s20sIIQQ", version, kind, b"Coil", 0, 0, size, crc)


def whole(kind, body, version=1):
    return header(kind, len(body), version, openigtlink.crc64(body)) + body


def is_rigid(pose):
    return np.isfinite(pose).all() and abs(abs(np.linalg.det(pose)) - 1) < 0.1


def test_openigtlink_golden_bytes_after_an_image_however_they_are_cut():
    assert openigtlink.crc64(b"123456789") == 0x6C40DF5F0B497347
    assert openigtlink.encode("CoilToHead", POSE, 1700000000.5) == TRANSFORM
    for parts in every_cut(header(b"IMAGE", 70) + bytes(70) + TRANSFORM):
        image, transform = feed_all(openigtlink.Decoder(), parts)
        assert (image.content, transform.name) == (None, "CoilToHead")
        np.testing.assert_array_equal(transform.pose(), POSE)


def test_the_librarys_tdata_however_it_is_cut():
    for parts in every_cut(TDATA):
        (message,) = feed_all(openigtlink.Decoder(), parts)
        assert message.content == TDATA[58:]
    pose = message.tool_pose("Channel 1")
    np.testing.assert_allclose(pose[1], [0, 1 / 7, 48**0.5 / 7, 0], atol=1e-6)
    assert pose[:3, 3].tolist() == [50, 0, 50]
    assert message.tool_pose("Channel") is None
    with pytest.raises(ValueError, match="six dimensions"):
        message.tool_pose("Channel 2")
    with pytest.raises(ValueError, match="not whole tools"):
        message._replace(content=message.content[:-1]).tool_pose("Channel 1")
    assert openigtlink.encode_tools("Tracker", {"Channel 1": pose})[58:] == TDATA[128:198]


def test_the_request_for_tdata_differs_from_the_librarys_only_in_its_names():
    ours = openigtlink.start_tracking(20)
    for part in (slice(0, 14), slice(34, 50), slice(58, 62)):
        assert ours[part] == START_TDATA[part]
    assert ours[62:] == bytes(32)


@given(mutated([TDATA[58:]]))
def test_any_tdata_gives_a_rigid_pose_or_none_or_an_error(body):
    with contextlib.suppress(ValueError):
        (message,) = openigtlink.Decoder().feed(whole(b"TDATA", body))
        pose = message.tool_pose("Channel 1")
        assert pose is None or is_rigid(pose)


def test_an_openigtlink_position_has_its_scalar_last():
    body = struct.pack(">7f", -40.5, 12.25, 80, 0, 0, 0.5**0.5, 0.5**0.5)
    (message,) = openigtlink.Decoder().feed(whole(b"POSITION", body))
    np.testing.assert_allclose(message.pose(), POSE, atol=1e-6)


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        (TRANSFORM[:-1] + b"\1", "checksum"),
        (header(b"TRANSFORM", 2**20), "declares"),
        (header(b"IMAGE", 2**40), "declares"),
        (b"HTTP/1.1 400 Bad Request".ljust(60), "not OpenIGTLink"),
        (whole(b"TRANSFORM", b""), "not a whole pose"),
        (whole(b"TRANSFORM", bytes(48)), "not a rotation"),
        (whole(b"TRANSFORM", b"\xff" * 48), "finite"),
        (whole(b"TRANSFORM", bytes(60), 2), "extended header"),
    ],
    ids=range(8),
)
def test_damaged_openigtlink_is_refused(stream, message):
    with pytest.raises(ValueError, match=message):
        openigtlink.Decoder().feed(stream)[0].pose()


@given(mutated([TRANSFORM]) | noisy([TRANSFORM]), cut_points)
def test_no_damage_to_openigtlink_gives_another_pose(stream, points):
    with contextlib.suppress(ValueError):
        for message in feed_all(openigtlink.Decoder(), cut(stream, points)):
            assert message.content is None or np.array_equal(message.pose(), POSE)


def test_json_objects_with_and_without_separators_however_they_are_cut():
    expected = [json.loads(each.rstrip(b"\x1e")) for each in (TARGET, POSITION, POSITION)]
    for parts in every_cut(TARGET + POSITION + POSITION):
        assert feed_all(json_stream.Decoder(), parts) == expected


@pytest.mark.parametrize(
    "stream",
    [b"[1]", b"{a}", b'{"a":"' + b"x" * 2**18, b'{"a":' * 20000 + b"1" + b"}" * 20000],
    ids=["list", "no JSON", "oversized", "deep"],
)
def test_damaged_json_is_refused(stream):
    with pytest.raises(ValueError, match=r"JSON|longer"):
        json_stream.Decoder().feed(stream)


@given(mutated([TARGET, MOVED, POSITION]) | noisy([TARGET, MOVED, POSITION], b'{}"\\'), cut_points)
def test_any_json_gives_a_rigid_pose_or_none_or_an_error(stream, points):
    session = brainsight.Session("Coil A", [])
    with contextlib.suppress(ValueError):
        for message in feed_all(json_stream.Decoder(), cut(stream, points)):
            sighting = session.take(message, 0.0)
            found = localite.pose_in({"coil_0_position": "None", **STATUSES, **message}, 0)
            for pose in (sighting and sighting.pose, found):
                assert pose is None or is_rigid(pose)


@pytest.mark.parametrize("value", [float("nan"), float("inf"), "1", None, True, 10**400])
def test_a_pose_takes_only_numbers(value):
    with pytest.raises(ValueError, match="finite"):
        poses.from_quaternion([0, 0, value], [1, 0, 0, 0])


def tracker(name, seen=True):
    packet = {"packet-name": "stream:session-polaris-update", "serial-number": name}
    return packet | ({"tool-in-sensor": [1] * 16} if seen else {})


def test_brainsight_trusts_the_crosshairs_only_with_the_coil_both_trackers_and_one_system():
    target, moved = json_stream.Decoder().feed(TARGET + MOVED)
    session = brainsight.Session("Coil A", ["coil", "head"])
    session.take(tracker("coil"), 1.0)
    assert session.take(moved, 1.0).pose is None
    session.take(tracker("head"), 2.0)
    assert session.take(moved, 2.0).target is None
    session.take(target, 2.0)
    pose, at, aim = session.take(moved, 9.0)
    assert ((pose - aim)[0, 3], at) == (2, 1.0)  # It is as old as the last sight of a tracker.
    assert session.take(tracker("pointer", seen=False), 9.0) is None
    assert session.take(moved | {"crosshairs-mode": "Mouse"}, 9.0).pose is None
    assert session.take(moved | {"coordinate-system": "MNI"}, 9.0).target is None
    session.take({"packet-name": target["packet-name"], "name": "<No Selection>"}, 9.0)
    assert session.take(moved, 9.0).target is None
    assert session.take(tracker("head", seen=False), 9.0).pose is None
    assert session.take(moved, 9.0).pose is None
    with pytest.raises(ValueError, match="error 303"):
        session.take({"error-code": 303}, 9.0)


def test_brainsights_golden_request():
    assert brainsight.subscribe(brainsight.Stream.TARGET, "a1") == (
        b'{"packet-name":"request:set-stream-option","packet-uuid":"a1",'
        b'"stream-name":"stream:target-selected","stream-value":true}\x1e'
    )


def test_localite_has_a_pose_only_while_the_coil_and_the_head_are_seen():
    answers = json.loads(POSITION) | STATUSES
    assert localite.pose_in(answers, 0)[:3, 3].tolist() == [-40.5, 12.25, 80]
    for key, value in [*((key, "BLOCKED") for key in STATUSES), ("coil_0_position", "NoNe")]:
        assert localite.pose_in(answers | {key: value}, 0) is None
    with pytest.raises(ValueError, match="refused: no coil"):
        localite.require_no_error({"request": "x", "reason": "no coil"})


@pytest.mark.parametrize("key", ["single_pulse", "coil_0_amplitude", '"}{"single_pulse":"COIL_0'])
def test_localite_can_be_asked_for_nothing_else(key):
    assert localite.get("coil_0_status") == b'{"get":"coil_0_status"}'
    with pytest.raises(ValueError, match="may not"):
        localite.get(key)


def test_a_scaled_frame_is_named_with_its_remedy():
    packet = {"packet-name": brainsight.Stream.TARGET, "coordinate-system": "MNI"}
    packet["position"] = np.diag([1.1, 1.05, 1.2, 1]).ravel().tolist()
    with pytest.raises(ValueError, match=r"'MNI'.*choose Brainsight's own"):
        brainsight.Session("Coil A", ["a", "b"]).take(packet, 0.0)


def test_the_status_of_a_tool_whose_name_plus_has_cut():
    name = "FigureOfEightCoilToTracker"
    for status, is_hidden in (("OK", False), ("OUT_OF_VIEW", True)):
        data = openigtlink.encode_tools("Tracker", {name: POSE}, statuses={name: status})
        (message,) = openigtlink.Decoder().feed(data)
        assert (message.tool_pose(name[:20]) is None) == is_hidden
