"""The emulated stimulators' state and timing, with the time passed in."""

import time

import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from drivers.streams import noisy
from drivers.test_magstim_codec import FRAMES
from onphase_drivers.codecs import magventure as magpro_codec
from onphase_drivers.codecs.magstim import Command, Status, encode
from onphase_sim._simulation import Fault, Timetable
from onphase_sim.emulators._magstim import MagstimUnit, MagstimUnitSettings
from onphase_sim.emulators._magventure import MagProSettings, MagProUnit
from onphase_sim.emulators._manual import PanelSettings, PanelUnit

ARM, FIRE, CONTROL, REFUSED = b"EBx", b"EHr", b"Q@n", b"ESg"


def faults(*planned):
    return Timetable(tuple(Fault(**each) for each in planned), "stimulator", 0.0)


def armed_magstim(*commands, **settings):
    """It was armed at time 0."""
    unit = MagstimUnit(MagstimUnitSettings(**{"silence_s": 1000} | settings), faults())
    for request in (CONTROL, *commands, ARM):
        assert unit.receive(request, 0.0)[1:2] not in b"?S"
    return unit


def pulses_from(unit, edges):
    pulses = []
    for at in edges:
        pulses += unit.take_due(at)
        unit.trigger(at)
    return [round(at, 3) for at, _ in pulses + unit.take_due(edges[-1] + 30)]


def status(unit, at):
    return Status(unit.receive(b"F@y", at)[1])


def test_magstim_answers_a_session_with_the_golden_bytes():
    unit = MagstimUnit(MagstimUnitSettings(model="bistim", arming_s=0, silence_s=99), faults())
    session = [
        ("4a4075", "4a09303330303330303130f5"),
        ("403035302a", "40536c"),
        ("51406e", "518925"),
        ("594066", "59891d"),
        ("4130363028", "418935"),
        ("4330323525", "438933"),
        ("4a4075", "4a893033303036303032356c"),
        ("454872", "455367"),
        ("454278", "458c2e"),
        ("454872", "458a30"),
        ("454179", "458931"),
        ("40307830e7", "403f80"),
        ("21", "3f"),
        ("52406d", "5209a4"),
    ]
    assert [unit.receive(bytes.fromhex(sent), 1.0).hex() for sent, _ in session] == [
        answer for _, answer in session
    ]


def test_magstim_needs_time_to_arm_and_to_recharge():
    assert pulses_from(armed_magstim(model="200"), [0.7, 0.9, 2.8, 3.0]) == [0.9, 3.0]
    assert pulses_from(armed_magstim(), [1.0, 1.019, 1.021]) == [1.0, 1.021]
    assert pulses_from(armed_magstim(fast_trigger_input=False), [1.0, 1.9, 2.1]) == [1.0, 2.1]


def test_magstim_lowers_its_power_slowly():
    assert pulses_from(armed_magstim(encode(Command.POWER, b"010")), [1.9, 2.1]) == [2.1]


def test_five_serial_pulses_in_half_a_second_are_refused_aloud():
    unit = armed_magstim()
    refused = [unit.receive(FIRE, 1 + n / 10) == REFUSED for n in range(5)]
    assert refused == [False, True, True, True, True]
    assert len(unit.due) == 1


def test_a_fire_request_yields_no_pulse_unless_the_coil_switch_is_held_or_ignored():
    unit = armed_magstim(coil_switch_held=False)
    assert unit.receive(FIRE, 1.0) != REFUSED
    assert pulses_from(unit, [2.0]) == []
    assert pulses_from(armed_magstim(b"b@]", coil_switch_held=False), [2.0]) == [2.0]


def test_magstim_disarms_after_a_silence_or_a_minute_unused():
    unit = armed_magstim(silence_s=2)
    assert status(unit, 1.9) == 0x8C
    assert status(unit, 4.0) == 0x09
    unit = armed_magstim()
    assert [status(unit, at) for at in (59, 61)] == [0x8C, 0x89]


def test_one_edge_fires_a_pair_or_a_train_and_disarming_ends_it():
    assert pulses_from(armed_magstim(model="bistim"), [1.0]) == [1.0, 1.01]
    train = [b"[010\x13", b"B0100\xfc", encode(Command.PULSES, b"0003")]
    assert pulses_from(armed_magstim(*train), [1.0, 1.6, 1.8]) == [1.0, 1.1, 1.2, 1.8, 1.9, 2.0]
    unit = armed_magstim(*train)
    unit.trigger(1.0)
    unit.receive(b"EAy", 1.05)
    assert not unit.due


def test_the_coil_heats_cuts_out_and_cools():
    unit = armed_magstim(heat_per_pulse_c=50, idle_disarm_s=1e4)  # 4.5 °C a pulse at 30 %
    assert len(pulses_from(unit, list(range(1, 9)))) == 5
    assert unit.receive(ARM, 9) == REFUSED
    assert unit.receive(ARM, 300) != REFUSED


def test_replies_can_show_the_state_from_before():
    unit = armed_magstim(status_order="before")
    assert unit.receive(b"EAy", 1.0)[1] == 0x8C
    assert status(unit, 1.0) == 0x89


@given(noisy(FRAMES), st.sampled_from(["200", "bistim", "rapid"]), st.sampled_from([5, 9, 10]))
def test_magstim_survives_any_bytes(stream, model, version):
    code = "1234-12345678-ab"
    unit = MagstimUnit(
        MagstimUnitSettings(model=model, version=version, unlock_code=code), faults()
    )
    unit.receive(encode(Command.TAKE_CONTROL, code.encode()) + stream, 0.0)
    assert unit.receive(b"R@m", 1.0) == bytes.fromhex("5209a4")


def enabled_magpro(*payloads, **settings):
    unit = MagProUnit(MagProSettings(**settings), faults())
    for payload in (*payloads, magpro_codec.set_enabled(True)):
        unit.receive(magpro_codec.frame(payload), 0.0)
    return unit


def test_magpro_needs_time_and_stays_enabled_for_ever():
    edges = [0.2, 1.0, 1.03, 1.04, 9999.0]
    assert pulses_from(enabled_magpro(model="r30"), edges) == [1.0, 1.04, 9999.0]


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        (magpro_codec.Delays(trigger_in_ms=20), [1.02]),
        (magpro_codec.Shape(3, waveform=3, burst_pulses=3, interval_ms=20), [1.0, 1.02, 1.04]),
        (magpro_codec.TrainSettings(2, rate_hz=10, pulses=2, trains=2), [1.0, 1.1, 2.1, 2.2]),
    ],
)
def test_what_one_edge_fires_on_a_magpro(setting, expected):
    assert pulses_from(enabled_magpro(setting.encode(write=True)), [1.0]) == expected


def test_a_malformed_command_can_kill_the_port():
    assert not enabled_magpro(b"\x01\xff", dies_when_malformed=True).armed


def test_a_panel_misses_edges_while_it_recharges():
    assert pulses_from(PanelUnit(PanelSettings(recharge_s=0.2), faults()), [1, 1.1, 1.3]) == [
        1,
        1.3,
    ]


def test_bytes_take_their_time_on_the_line(bench):
    with serial.serial_for_url(bench.add("magstim").address, 9600, timeout=30) as port:
        began = time.perf_counter()
        port.write(b"\\@c")
        assert len(port.read(22)) == 22
        assert time.perf_counter() - began >= 25 * 10 / 9600


@pytest.mark.parametrize(
    ("kind", "fired"), [("misfire", [2, 6]), ("disarm", [2]), ("overheat", [2])]
)
@pytest.mark.parametrize(
    ("unit", "settings"),
    [
        (MagstimUnit, MagstimUnitSettings(leftovers=["armed"], silence_s=99)),
        (MagProUnit, MagProSettings(leftovers=["armed"])),
        (PanelUnit, PanelSettings()),
    ],
)
def test_every_unit_has_the_planned_faults(unit, settings, kind, fired):
    unit = unit(settings, faults({"kind": kind, "at_s": 3, "duration_s": 2}))
    assert pulses_from(unit, [2.0, 4.0, 6.0]) == fired
    assert unit.overheated == (kind == "overheat")


@pytest.mark.parametrize(
    ("model", "payload"),
    [
        ("x100-option", "09 01 03 03 00 01 03 0019 0000"),  # a ratio of 0
        ("x100-option", "09 01 58 03 00 01 03 0019 0064"),  # the model 88
        ("x100-option", "09 01 03 02 00 00 03 000f 0064"),  # monophasic pulses 1.5 ms apart
        ("x100-option", "09 01 03 02 00 03 03 0019 0064"),  # a pair of bursts
        ("x100", "09 01 01 02 00 01 03 0019 0064"),  # a pair without the option
        ("r30", "09 01 00 00 01 01 03 0064 0064"),  # a reversed current
        ("r30", "0a 01 0000 0000 3000"),  # a recharge delay of over 12 s
    ],
)
def test_a_magpro_refuses_what_it_does_not_have(model, payload):
    assert enabled_magpro(bytes.fromhex(payload), model=model, dies_when_malformed=True).dead
