import asyncio
import signal

import pytest

import onphase
from onphase.devices import SafetyError, ScriptedOperator
from support.remote import Remote, run_with
from support.small import armed_at, at_times, build_rig, protocol, truth_of

MID_TRAIN_S = 3.5
GIVEN = {"motor_threshold_pct": 50}


@pytest.fixture
def run(tmp_path):
    def run(rig, table=None, **arguments):
        table = table or protocol(**GIVEN)
        return run_with(table, rig=rig, out=tmp_path / "run", report=False, **arguments)

    return run


def discharges(rig):
    return [pulse for pulse in truth_of(rig).pulses if pulse.trial_type != "dry"]


def is_armed(rig):
    return armed_at(truth_of(rig), float("inf"))


def test_hardware_is_dry_without_arm(run):
    rig = build_rig(reaches_person=True)
    done = run(rig, confirmed=True)
    assert (done.summary["status"], done.summary["dry"]) == ("completed", True)
    assert [pulse.trial_type for pulse in truth_of(rig).pulses] == ["dry"] * 60
    assert truth_of(rig).arming == truth_of(rig).idle_edges == []


@pytest.mark.parametrize("operator", [None, ScriptedOperator(answer=False)])
def test_hardware_does_not_arm_without_a_yes(run, operator):
    rig = build_rig(reaches_person=True)
    assert "did not confirm" in run(rig, arm=True, operator=operator).summary["reason"]
    assert truth_of(rig).arming == []


def test_hardware_needs_a_motor_threshold(run, tmp_path):
    with pytest.raises(SafetyError, match="no motor threshold"):
        run(build_rig(reaches_person=True), protocol(), arm=True, confirmed=True)
    assert not (tmp_path / "run").exists()


def test_the_protocol_is_checked_again_at_the_persons_frequency(run, tmp_path):
    rig = build_rig(settings={"limits": "cautious", "simulation.person.alpha_hz": 11.5})
    faller = protocol(pulses=40, frequency_hz="iaf", intensity_pct_mt=120, timing="sync")
    with pytest.raises(SafetyError, match=r"A train at 11\.\d+ Hz"):
        run(rig, faller)
    assert truth_of(rig).arming == []
    assert onphase.open_run(tmp_path / "run").summary["status"] == "aborted"


@pytest.mark.parametrize("answer", [True, False])
def test_a_change_of_coil_disarms_and_waits_even_after_yes(run, answer):
    rig, seen = build_rig(reaches_person=True), []

    class Slow(ScriptedOperator):
        async def request(self, question, kind):
            seen.append((question, is_armed(rig), rig.trigger.locked))
            await asyncio.sleep(30)
            return answer

    table = protocol(trains=1, **GIVEN)
    table["blocks"].append({**table["blocks"][0], "coil": "placebo", "kind": "sham"})
    done = run(rig, table, arm=True, confirmed=True, operator=Slow())
    ((question, armed, locked),) = seen
    assert "sham coil 'placebo'" in question
    assert (armed, locked) == (False, True)
    assert [p.trial_type for p in discharges(rig)] == ["pulse"] * 20 + ["sham"] * 20 * answer
    assert done.summary["duration_s"] > 34


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"kind": "stall"}, "no samples"),
        ({"kind": "unplug"}, "unplugged"),
        ({"kind": "unplug", "device": "trigger"}, "trigger was unplugged"),
        ({"kind": "overheat"}, "too hot"),
        ({"kind": "misfire"}, "not observed"),
    ],
    ids=str,
)
def test_a_fault_cancels_the_train_disarms_and_says_why(run, fault, reason):
    rig = build_rig([{**fault, "at_s": MID_TRAIN_S}])
    done = run(rig, protocol(pulses=40))
    assert done.summary["status"] == "aborted"
    assert reason in done.summary["reason"]
    assert discharges(rig)[-1].time_s < MID_TRAIN_S + 0.9
    assert not is_armed(rig)
    assert len(onphase.open_run(done.path).events) == 40


def test_without_a_loopback_the_stimulators_count_shows_missing_pulses(run):
    rig = build_rig([{"kind": "misfire", "at_s": 3, "duration_s": 0.3}], settings={"loopback": {}})
    assert "counts 17 pulses, where 20" in run(rig).summary["reason"]


def test_an_unreachable_stimulator_locks_the_trigger_and_calls_for_a_hand(run):
    operator = ScriptedOperator()
    rig = build_rig([{"kind": "unplug", "device": "stimulator", "at_s": 3}], operator=operator)
    assert "by hand" in run(rig).summary["reason"]
    assert rig.trigger.locked
    assert any("BY HAND" in message for message in operator.heard)


def test_a_change_on_the_panel_stops_the_run(run):
    rig = build_rig()
    turn = at_times((6, lambda: setattr(rig.stimulator._model, "intensity_pct", 70)))
    assert "is at 70 %" in run(rig, watch=turn).summary["reason"]
    assert {pulse.intensity_pct for pulse in discharges(rig)} == {50}


def test_a_pulse_that_nobody_asked_for_stops_the_run(run):
    rig = build_rig()
    stray = at_times((7, lambda: rig.stimulator.world.discharge(rig.clock.now(), 50)))
    assert "not asked for" in run(rig, watch=stray).summary["reason"]


def test_markers_far_from_their_scheduled_times_stop_the_run(run):
    done = run(build_rig(settings={"trigger.latency_s": 0.03}))
    assert "from their scheduled times" in done.summary["reason"]
    assert done.summary["pulses"] < 12


def test_a_stream_that_stays_late_stops_the_run(run):
    rig = build_rig([{"kind": "clock-jump", "at_s": 20, "size_s": 0.06}], settings={"loopback": {}})
    assert "stayed late" in run(rig, protocol(trains=6)).summary["reason"]


@pytest.mark.parametrize("answer", [True, False])
def test_a_stimulator_that_disarms_itself_pauses_until_the_operator_answers(run, answer):
    rig = build_rig([{"kind": "disarm", "at_s": MID_TRAIN_S}], reaches_person=True)
    operator = ScriptedOperator(answer)
    done = run(rig, arm=True, confirmed=True, operator=operator)
    consent, asked = operator.heard
    assert consent.endswith("Yes, as given in advance.")
    assert asked == "The stimulator disarmed itself. Arm it again and go on?"
    assert done.summary["status"] == ("incomplete" if answer else "aborted")
    assert done.summary["pulses"] == len(discharges(rig))


def test_pause_and_resume(run):
    rig, remote = build_rig(), Remote()
    watch = at_times((MID_TRAIN_S, remote.pause), (30, remote.resume))
    done = run(rig, remote=remote, watch=watch)
    assert (done.summary["status"], done.summary["trains"]) == ("completed", 3)
    assert done.summary["outcomes"]["cancelled"] > 0
    assert not any(MID_TRAIN_S + 0.6 < pulse.time_s < 30 for pulse in discharges(rig))
    assert not armed_at(truth_of(rig), 20)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_run_in_order(run, number):
    rig, passed_on = build_rig(), []

    def handler(number, frame):
        passed_on.append(number)

    previous = signal.signal(number, handler)
    try:
        done = run(rig, watch=at_times((MID_TRAIN_S, lambda: signal.raise_signal(number))))
    finally:
        restored = signal.signal(number, previous)
    assert done.summary["reason"] in ("Stopped by Ctrl-C.", "Stopped by SIGTERM.")
    assert set(done.summary["outcomes"]) == {"observed", "acknowledged", "cancelled"}
    assert not is_armed(rig)
    assert (restored, passed_on) == (handler, [number])


def test_ctrl_c_goes_on_to_stop_a_script_once_the_folder_is_closed(run, tmp_path):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(build_rig(), watch=at_times((MID_TRAIN_S, lambda: signal.raise_signal(2))))
    finally:
        signal.signal(signal.SIGINT, previous)
    assert onphase.open_run(tmp_path / "run").summary["status"] == "aborted"


def test_a_stop_reaches_a_driver_that_waits_as_it_opens(run):
    rig, remote = build_rig(), Remote()
    opening = rig.trigger._open

    async def wait_for_ever():
        await opening()
        remote.stop()
        await asyncio.Event().wait()

    rig.trigger._open = wait_for_ever
    with pytest.raises(onphase.OnphaseError, match="Stopped by the operator"):
        run(rig, remote=remote)


def test_the_delay_of_the_amplifiers_filter_is_added_to_its_markers(run):
    done = run(build_rig(settings={"latency.marker_s": 0.012}))
    markers = [m.onset_s for m in done.recording().markers if m.label == "amplifier/pulse"]
    assert [event.onset - 0.012 for event in done.events] == pytest.approx(markers, abs=1e-6)


def test_an_exception_anywhere_is_an_orderly_stop_with_its_traceback_kept(run):
    rig = build_rig()
    done = run(rig, watch=at_times((MID_TRAIN_S, lambda: {}["no such key"])))
    assert done.summary["reason"].startswith("Unexpected KeyError")
    assert "test_faults.py" in done.summary["traceback"]
    assert not is_armed(rig)


def test_scanning_has_a_time_limit(run):
    rig = build_rig([{"kind": "electrode-off", "channel": "F3", "at_s": 15.2}])
    table = {**protocol(timing="sync"), "scanning": {"limit_s": 5}}
    done = run(rig, table)
    assert "found no moment to fire" in done.summary["reason"]
    assert done.events == discharges(rig) == []


def test_the_markers_of_a_retry_are_not_given_to_the_train_that_was_refused(run):
    rig, refusals = build_rig(), iter(["too late", "too late"])
    rig.trigger._refusal = lambda train: next(refusals, "")
    done = run(rig)
    assert done.summary["status"] == "completed"
    assert [event.outcome for event in done.events] == ["refused"] * 40 + ["observed"] * 60


def test_a_cancelled_long_train_is_not_waited_for(run):
    remote = Remote()
    watch = at_times((5, remote.pause), (6, remote.resume), (15, remote.stop))
    table = protocol(trains=1, pulses=600, frequency_hz=1)
    events = run(build_rig(), table, remote=remote, watch=watch).events
    assert any(event.delivered and event.train == 2 for event in events)


def test_a_slow_host_is_allowed_more_time(run, monkeypatch):
    monkeypatch.setattr("onphase.control.shell._shell._MODELLED_COMPUTE_S", 0.009)
    done = run(build_rig(), protocol(kind="dry", pulses=1, pause_s=1, timing="sync", trains=60))
    refused = [event for event in done.events if event.outcome == "refused"]
    assert {event.reason for event in refused} == {"too late"}
    assert len(refused) <= 2
    allowance = done.summary["allowance"]
    assert (allowance["min_s"], allowance["max_s"]) == (0.001, 0.009)
    assert f"added about {allowance['cost_deg']:.1f}° to the error" in done.summary["notes"][-1]


def test_a_driver_that_hangs_for_ever_cannot_keep_the_folder_open(run):
    rig = build_rig()

    async def hang():
        await asyncio.Event().wait()

    def break_trigger():
        rig.trigger._cancel = hang

    remote = Remote()
    done = run(rig, remote=remote, watch=at_times((3, break_trigger), (4, remote.stop)))
    assert not is_armed(rig)
    assert truth_of(rig).arming[-1].time_s < 4.6
    assert "did not lock" in done.summary["notes"][0]


def test_the_last_empty_scan_ends_the_run_with_advice_for_what_held_it(run):
    rig = build_rig([{"kind": "electrode-off", "channel": "F3", "at_s": 15.2}])
    done = run(rig, {**protocol(timing="sync"), "scanning": {"limit_s": 2}})
    assert "electrodes" in done.summary["reason"]
