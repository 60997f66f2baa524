"""Each of the supervisor's guards, by itself, on devices that are made to misbehave."""

import asyncio
import dataclasses
import functools
import inspect

import pytest

from onphase.devices import DeviceError, Outcome, Placement, SafetyError, Train, UsageError
from onphase.safety import (
    Agreement,
    Allowance,
    BenchSupervisor,
    FreshData,
    Stimulus,
    load_limits,
)
from support.small import agreed, armed_at, build_rig, truth_of

PLACE = Placement("F3", "active", False)
PULSE = Stimulus("pulse", (0.0,), 60, PLACE)
WEAKER = dataclasses.replace(PULSE, intensity_pct=50)
TRAIN = dataclasses.replace(PULSE, offsets_s=tuple(n / 10 for n in range(20)))
TOO_LONG = dataclasses.replace(PULSE, offsets_s=tuple(n / 10 for n in range(43)))


class Bench:
    def __init__(self, **settings):
        self.rig = build_rig(settings=settings)
        self.age_s = 0.0
        fresh = FreshData(lambda: self.rig.clock.now() - self.age_s, 0.1)
        self.supervisor = BenchSupervisor(self.rig, load_limits(), [fresh])
        kinds = [Allowance(each, 3, 0.0) for each in (PULSE, TRAIN, TOO_LONG)]
        self.supervisor.agree(agreed(kinds, 9))
        self.reported = []
        self.rig.context.operator.answer = True
        self.heard = self.rig.context.operator.heard

    def fire(self, stimulus=PULSE, lead_s=0.01, dry=False, condition=""):
        train = Train(self.rig.clock.now() + lead_s, stimulus.offsets_s, dry)
        return self.supervisor.fire(train, stimulus, condition, self.reported.append)

    async def reason(self, *arguments, **options):
        return (await self.fire(*arguments, **options))[0].reason

    def misreport(self, **changes):
        honest = type(self.rig.stimulator).status

        async def status():
            return dataclasses.replace(await honest(self.rig.stimulator), **changes)

        self.rig.stimulator.status = status

    @property
    def pulses(self):
        return [p.intensity_pct for p in truth_of(self.rig).pulses if p.trial_type != "dry"]

    @property
    def is_safe(self):
        armed = armed_at(truth_of(self.rig), float("inf"))
        return self.rig.trigger.locked and not armed and not self.supervisor.armed


def on_bench(test=None, **settings):
    """Run an async test with the open rig, in virtual time."""
    if test is None:
        return functools.partial(on_bench, **settings)

    def run(**parameters):
        bench = Bench(**settings)

        async def main():
            async with bench.rig:
                await test(bench, **parameters)
                vars(bench.rig.stimulator).pop("status", None)
                await bench.supervisor.disarm()

        bench.rig.clock.run(main())

    signature = inspect.signature(test)
    run.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    return run


@on_bench
async def test_it_refuses_on_its_own(bench):
    assert await bench.reason() == "the stimulator was not armed"
    await bench.supervisor.arm(PULSE)
    assert await bench.reason(lead_s=0.0) == "too late"
    bench.age_s = 0.2
    assert await bench.reason() == await bench.reason(dry=True) == "the data was stale"
    bench.age_s = 0.0
    with pytest.raises(SafetyError, match="over the limit"):
        bench.fire(TOO_LONG)
    assert [edge.outcome for edge in bench.reported[4:]] == [Outcome.REFUSED] * 43
    assert bench.pulses == []
    assert await bench.reason() == ""
    with pytest.raises(SafetyError, match="pause"):
        bench.fire()
    assert bench.pulses == [60]


@pytest.mark.parametrize(
    "beyond",
    [
        {"intensity_pct": 61},
        {"offsets_s": (0.0, 0.2)},
        {"placement": dataclasses.replace(PLACE, site="Cz")},
        {"placement": dataclasses.replace(PLACE, coil="other")},
        {"kind": "sham", "placement": dataclasses.replace(PLACE, sham=True)},
    ],
    ids=str,
)
@on_bench
async def test_it_does_not_arm_for_what_was_not_agreed(bench, beyond):
    with pytest.raises(SafetyError, match="outside the envelope"):
        await bench.supervisor.arm(dataclasses.replace(PULSE, **beyond))
    assert bench.is_safe


@on_bench
async def test_it_does_not_fire_a_pattern_that_was_not_agreed(bench):
    await bench.supervisor.arm(PULSE)
    with pytest.raises(SafetyError, match="outside the envelope"):
        bench.fire(dataclasses.replace(PULSE, offsets_s=(0.0, 0.2)))


@on_bench
async def test_a_train_must_be_what_the_record_will_say(bench):
    await bench.supervisor.arm(PULSE)
    with pytest.raises(SafetyError, match="does not match"):
        bench.fire(WEAKER)
    with pytest.raises(SafetyError, match="does not match"):
        bench.supervisor.fire(Train(9, TRAIN.offsets_s), PULSE, "", print)


@pytest.mark.parametrize(("each", "in_all", "fired"), [(1, 9, 2), (9, 3, 3)])
@on_bench
async def test_it_counts_the_trains_that_were_agreed(bench, each, in_all, fired):
    kinds = [Allowance(PULSE, each, 0.0, "high"), Allowance(WEAKER, each, 0.0, "low")]
    bench.supervisor.agree(agreed(kinds, in_all))
    await bench.supervisor.arm(WEAKER)
    await bench.fire(WEAKER, lead_s=0.0)  # refused as late, which spends nothing
    for _ in range(fired):
        await bench.fire(WEAKER, lead_s=1.1, condition="high")
    with pytest.raises(SafetyError, match="All the trains"):
        bench.fire(WEAKER, lead_s=1.1)


def test_a_weakened_train_is_taken_from_its_own_condition():
    kinds = [Allowance(PULSE, 1, 0.0, "high"), Allowance(WEAKER, 1, 0.0, "low")]
    dose = agreed(kinds, 2)
    taken = [Agreement(dose).take(Agreement(dose).find(WEAKER, name)) for name in ("high", "x")]
    assert [each.condition for each in taken] == ["high", "low"]


@on_bench
async def test_it_keeps_the_pause_that_was_agreed(bench):
    bench.supervisor.agree(agreed([Allowance(PULSE, 3, 4.0)], 3))
    await bench.supervisor.arm(PULSE)
    await bench.fire()
    with pytest.raises(SafetyError, match="shorter than the 4 s"):
        bench.fire(lead_s=3.0)


@pytest.mark.parametrize(
    ("status", "message"),
    [
        ({"armed": False}, "says that it is not"),
        ({"fault": "capacitor"}, "reports a fault: capacitor"),
        ({"coil_temperature_c": 45.0}, r"too hot \(45.0"),
        ({"overheated": True, "coil_temperature_c": None}, r"too hot\."),
        ({"intensity_pct": 61.0}, "is at 61 %"),
    ],
    ids=str,
)
@on_bench
async def test_the_trigger_stays_locked_unless_all_reads_back(bench, status, message):
    bench.misreport(**status)
    with pytest.raises(DeviceError, match=message):
        await bench.supervisor.arm(PULSE)
    assert bench.rig.trigger.locked
    assert not bench.supervisor.armed


@pytest.mark.parametrize(
    ("status", "message"),
    [
        ({"fault": "fuse"}, "fuse"),
        ({"pulse_count": 1}, "not asked"),
        ({"pulse_count": -1}, "cable"),
    ],
    ids=str,
)
@on_bench
async def test_an_inspection_finds(bench, status, message):
    await bench.supervisor.arm(PULSE)
    assert not await bench.supervisor.inspect()
    bench.misreport(**status)
    with pytest.raises(DeviceError, match=message):
        await bench.supervisor.inspect()


@on_bench
async def test_an_inspection_asks_the_trigger_and_sees_a_lost_arming(bench):
    assert not await bench.supervisor.inspect()
    await bench.supervisor.arm(PULSE)
    bench.misreport(armed=False)
    assert await bench.supervisor.inspect()

    def broken():
        raise DeviceError("The box was stopped.")

    bench.rig.trigger.raise_if_failed = broken
    with pytest.raises(DeviceError, match="box"):
        await bench.supervisor.inspect()


@on_bench
async def test_the_count_is_not_judged_short_while_a_train_is_under_way(bench):
    await bench.supervisor.arm(TRAIN)
    firing = bench.fire(TRAIN)
    while not firing.done():
        assert not await bench.supervisor.inspect()
    await asyncio.sleep(1)
    assert not await bench.supervisor.inspect()


@on_bench
async def test_a_disarm_from_here_is_not_taken_for_a_lost_arming(bench):
    await bench.supervisor.arm(PULSE)
    bench.misreport(armed=False)
    inspection = asyncio.ensure_future(bench.supervisor.inspect())
    await asyncio.sleep(0.001)
    await bench.supervisor.disarm()
    assert not await inspection


@pytest.mark.parametrize("after_s", [0.001, 0.015, 0.025, 0.3, 0.545])
@on_bench
async def test_a_disarm_at_any_moment_of_arming_has_the_last_word(bench, after_s):
    arming = asyncio.ensure_future(bench.supervisor.arm(PULSE))
    await asyncio.sleep(after_s)
    assert not arming.done()
    await bench.supervisor.disarm()
    await arming
    assert bench.is_safe


@on_bench
async def test_a_new_intensity_is_read_back_before_any_pulse(bench):
    await bench.supervisor.arm(PULSE)
    inspection = asyncio.ensure_future(bench.supervisor.inspect())
    change = asyncio.ensure_future(bench.supervisor.arm(WEAKER))
    await asyncio.sleep(0.001)
    assert await bench.reason() == "the stimulator was not armed"
    assert not await inspection
    await change
    await bench.fire(WEAKER)
    assert bench.pulses == [50]
    assert len(truth_of(bench.rig).arming) == 1
    bench.misreport(intensity_pct=50.0)
    with pytest.raises(DeviceError, match="is at 50 %"):
        await bench.supervisor.arm(PULSE)
    assert await bench.reason(WEAKER, lead_s=2) == "the stimulator was not armed"


@on_bench
async def test_a_disarm_during_a_change_of_intensity_has_the_last_word(bench):
    await bench.supervisor.arm(PULSE)
    change = asyncio.ensure_future(bench.supervisor.arm(WEAKER))
    await asyncio.sleep(0.001)
    bench.supervisor.revoke()
    await change
    assert not bench.supervisor.armed


@on_bench
async def test_a_stimulator_that_stays_armed_calls_for_a_hand_once(bench):
    await bench.supervisor.arm(PULSE)
    bench.misreport(armed=True)
    for _ in range(2):
        with pytest.raises(DeviceError, match="says that it is armed"):
            await bench.supervisor.disarm()
    assert [text[:6] for text in bench.heard] == ["DISARM"]
    assert bench.supervisor.failed_to_disarm


@on_bench
async def test_a_trigger_that_hangs_does_not_keep_the_stimulator_armed(bench):
    await bench.supervisor.arm(TRAIN)
    bench.rig.trigger._emit = lambda *_: asyncio.sleep(1e6)
    firing = bench.fire(TRAIN, lead_s=100)
    await asyncio.sleep(0.01)
    hangs = iter([1e6])
    bench.rig.trigger._cancel = lambda: asyncio.sleep(next(hangs, 0))
    began = bench.rig.clock.now()
    with pytest.raises(DeviceError, match="did not lock"):
        await bench.supervisor.disarm()
    assert truth_of(bench.rig).arming[-1].time_s < began + 0.1
    assert firing.cancelled()
    assert {edge.outcome for edge in bench.reported} == {Outcome.UNKNOWN}


@on_bench
async def test_a_trigger_that_never_finishes_is_a_fault(bench):
    await bench.supervisor.arm(PULSE)
    bench.rig.trigger._emit = lambda *_: asyncio.sleep(1e6)
    with pytest.raises(DeviceError, match="did not finish"):
        await bench.fire()


@on_bench
async def test_a_train_that_is_cut_short_pauses_from_its_last_pulse(bench):
    await bench.supervisor.arm(TRAIN)
    firing = bench.fire(TRAIN)
    await asyncio.sleep(0.25)
    await bench.supervisor.disarm()
    assert sum(edge.outcome.sent for edge in await firing) == 3
    assert not await bench.supervisor.inspect_disarmed()
    await bench.supervisor.arm(TRAIN)
    assert await bench.reason(TRAIN, lead_s=4.5) == ""


@on_bench
async def test_while_disarmed_it_sees_a_hand_on_the_panel(bench):
    assert not await bench.supervisor.inspect_disarmed()
    ready_at = bench.rig.stimulator._model.arm(bench.rig.clock.now())
    assert await bench.supervisor.inspect_disarmed()
    await bench.rig.clock.sleep_until(ready_at)
    bench.rig.stimulator.world.fire_edge(ready_at)
    with pytest.raises(DeviceError, match="not asked for"):
        await bench.supervisor.inspect_disarmed()
    with pytest.raises(DeviceError, match="not asked for"):
        await bench.supervisor.arm(PULSE)


@on_bench(
    **{"simulation.faults": [{"kind": "stall", "device": "stimulator", "at_s": 1, "duration_s": 2}]}
)
async def test_while_disarmed_a_silent_stimulator_stops_nothing(bench):
    await asyncio.sleep(1.1)
    assert not await bench.supervisor.inspect_disarmed()
    await asyncio.sleep(2)


@on_bench
async def test_a_remote_stimulator_has_a_deadline(bench):
    bench.rig.stimulator.arm = lambda: asyncio.sleep(61)
    with pytest.raises(DeviceError, match="did not arm within 60 s"):
        await bench.supervisor.arm(PULSE)


@on_bench(**{"stimulator.driver": "manual", "stimulator.min_interval_s": 0.01})
async def test_a_hand_may_take_its_time(bench):
    bench.rig.stimulator.arm = lambda: asyncio.sleep(600)
    await bench.supervisor.arm(PULSE)
    assert await bench.reason() == ""


@on_bench
async def test_a_check_gets_the_stimulator_only_behind_a_locked_trigger(bench):
    async with bench.supervisor.lend_stimulator() as stimulator:
        await stimulator.arm()
    assert bench.is_safe
    await bench.supervisor.arm(PULSE)
    with pytest.raises(SafetyError, match="unlocked"):
        await bench.supervisor.lend_stimulator().__aenter__()


@on_bench
async def test_a_check_sends_one_edge_and_only_to_a_disarmed_stimulator(bench):
    now = bench.rig.clock.now
    await bench.supervisor.fire_while_disarmed(Train(now() + 0.1))
    assert (len(truth_of(bench.rig).idle_edges), bench.is_safe) == (1, True)
    with pytest.raises(SafetyError, match="Only one edge"):
        await bench.supervisor.fire_while_disarmed(Train(now() + 0.1, (0.0, 1.0)))
    await bench.supervisor.arm(PULSE)
    with pytest.raises(SafetyError, match="Only one edge"):
        await bench.supervisor.fire_while_disarmed(Train(now() + 0.1))


@pytest.mark.parametrize(
    "nonsense",
    [
        {"offsets_s": (0.0, 0.0)},
        {"offsets_s": (0.1,)},
        {"intensity_pct": float("nan")},
        {"intensity_pct": -1},
        {"kind": "zap"},
        {"kind": "sham"},
    ],
    ids=str,
)
def test_a_stimulus_that_makes_no_sense_cannot_be_made(nonsense):
    with pytest.raises(UsageError):
        dataclasses.replace(PULSE, **nonsense)
