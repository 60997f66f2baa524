import asyncio

import numpy as np
import pytest

from onphase.devices import (
    AmplifierInfo,
    BufferedAmplifier,
    DeviceContext,
    DeviceError,
    DeviceTimeoutError,
    InputError,
    Settings,
    Train,
    TriggerInfo,
    UsageError,
    find_channel,
)
from onphase_sim._host_trigger import HostTimedTrigger
from onphase_sim._kernel import VirtualClock


class Amplifier(BufferedAmplifier):
    buffer_s = 1.0

    async def _open(self):
        self.info = AmplifierInfo("Amp", ("Cz",), 10.0)

    async def _close(self):
        pass

    def send(self, first, count):
        samples = np.arange(first, first + count, dtype=np.float32)[:, None]
        self._deliver(samples, self.clock.now(), first)


class Trigger(HostTimedTrigger):
    fails_at = None

    async def _open(self):
        self.info, self.made = TriggerInfo("Line", min_lead_s=0.001), []

    async def _close(self):
        pass

    async def _pulse(self, dry):
        if len(self.made) == self.fails_at:
            raise DeviceError("The cable came out.")
        self.made.append((round(self.clock.now(), 6), dry))


def drive(kind, scenario):
    clock = VirtualClock()

    async def main():
        async with kind(Settings(), DeviceContext(clock)) as device:
            return await scenario(device)

    return clock.run(main())


def test_a_read_returns_all_that_has_arrived_up_to_a_gap():
    async def scenario(amplifier):
        for first, count in ((0, 2), (2, 3), (8, 1)):
            amplifier.send(first, count)
        return await amplifier.read(), await amplifier.read()

    whole, after = drive(Amplifier, scenario)
    assert whole.samples.ravel().tolist() == [0, 1, 2, 3, 4]
    assert (whole.lost_before, after.first_index, after.lost_before) == (0, 8, 3)


def test_an_overflow_drops_the_oldest_and_says_so():
    async def scenario(amplifier):
        for first in range(0, 30, 5):
            amplifier.send(first, 5)
        return await amplifier.read()

    block = drive(Amplifier, scenario)
    assert (block.first_index, block.lost_before, len(block.samples)) == (20, 20, 10)


def test_a_read_wakes_on_the_first_sample_and_silence_has_a_deadline():
    async def scenario(amplifier):
        asyncio.get_running_loop().call_later(1.5, amplifier.send, 0, 1)
        await amplifier.read()
        woke_at = amplifier.clock.now()
        with pytest.raises(DeviceTimeoutError, match="Amp sent no samples for 2 s"):
            await amplifier.read()
        return woke_at, amplifier.clock.now()

    assert drive(Amplifier, scenario) == pytest.approx((1.5, 3.5))


def test_a_locked_trigger_emits_only_dry_trains_and_a_late_one_none():
    async def scenario(trigger):
        trains = [Train(1.0), Train(1.0, (0.0, 0.1), dry=True), Train(1.1005, dry=True)]
        return [(await trigger.emit(train))[0].reason for train in trains], trigger.made

    reasons, made = drive(Trigger, scenario)
    assert reasons == ["the trigger is locked", "", "too late"]
    assert made == [(1.0, True), (1.1, True)]


def test_locking_cancels_the_rest_of_a_train():
    async def scenario(trigger):
        await trigger.unlock()
        emitting = asyncio.create_task(trigger.emit(Train(1.0, (0.0, 1.0, 2.0))))
        await asyncio.sleep(1.5)
        await trigger.lock()
        return [edge.outcome for edge in await emitting], trigger.clock.now()

    assert drive(Trigger, scenario) == (["acknowledged", "cancelled", "cancelled"], 1.5)


def test_edges_after_a_failure_are_reported_as_unknown():
    async def scenario(trigger):
        trigger.fails_at, edges = 1, []
        with pytest.raises(DeviceError):
            await trigger.emit(Train(1.0, (0.0, 0.1), dry=True), edges.append)
        return [edge.outcome for edge in edges]

    assert drive(Trigger, scenario) == ["acknowledged", "unknown"]


def test_a_host_that_wakes_late_refuses_the_train():
    async def scenario(trigger):
        trigger.clock.sleep_until = lambda moment: asyncio.sleep(0.03)
        edges = await trigger.emit(Train(1.0, (0.0, 0.1), dry=True))
        return {edge.outcome for edge in edges}, trigger.made

    assert drive(Trigger, scenario) == ({"refused"}, [])


@pytest.mark.parametrize("offsets", [(), (0.1,), (0.0, 0.0), (0.0, float("nan"))])
def test_a_malformed_train_cannot_be_made(offsets):
    with pytest.raises(UsageError):
        Train(1.0, offsets)


@pytest.mark.parametrize(
    ("asked", "spelt"),
    [("Fp1", "EEG FP1-REF"), ("F7", "F7.."), ("T7", "EEG T3"), ("t5", "P7-LE"), ("F3", "F3-A2")],
)
def test_channel_names_match_loosely(asked, spelt):
    assert find_channel(asked, ["Cz", spelt]) == 1


def test_a_bipolar_pair_is_not_its_first_electrode_and_doubt_is_an_error():
    assert find_channel("Fp1", ["Fp1-F7"]) is None
    with pytest.raises(InputError, match="could be any of"):
        find_channel("F3", ["F3-A1", "F3-A2"])
