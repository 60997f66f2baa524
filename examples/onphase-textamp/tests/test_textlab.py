import asyncio
import time

import pytest
from onphase_textbox import TextBoxSettings, TextBoxTrigger
from onphase_textstim import TextStimSettings, TextStimulator

from onphase.devices import DeviceContext, Rig, Train, load_rig, tracing
from onphase.qa import replay_trace
from onphase.qa.contracts import StimulatorContract, TriggerContract
from onphase_sim.emulators import VirtualLab


@pytest.fixture(scope="module")
def lab():
    with VirtualLab("textamp", "textstim", "textbox") as lab:
        yield lab


class TestTextStimulator(StimulatorContract):
    @pytest.fixture
    def make_device(self, lab):
        settings = TextStimSettings(port=lab.addresses["textstim"])
        return lambda: TextStimulator(settings, DeviceContext())


class TestTextBox(TriggerContract):
    @pytest.fixture
    def make_device(self, lab):
        settings = TextBoxSettings(port=lab.addresses["textbox"], max_lateness_s=1)
        return lambda: TextBoxTrigger(settings, DeviceContext())


def test_an_edge_fires_a_pulse_and_the_trace_replays(lab, tmp_path):
    async def fire():
        async with rig, asyncio.timeout(60):
            await rig.stimulator.set_intensity(40)
            await rig.stimulator.arm()
            await rig.trigger.unlock()
            await rig.trigger.emit(Train(time.perf_counter() + 0.5))
            while not (markers := (await rig.amplifier.read()).markers):
                pass
            return markers

    rig = Rig.build(load_rig(lab.rig, {"trigger.max_lateness_s": 1}))
    with tracing(rig, tmp_path / "wire.jsonl", samples=True):
        (marker,) = asyncio.run(fire())
    assert marker.label == rig.config.loopback.pulse
    assert set(replay_trace(tmp_path / "wire.jsonl")) == {"amplifier", "stimulator", "trigger"}
