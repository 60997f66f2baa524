"""A threshold doses only what it holds for, and % MT is that of the person."""

import dataclasses
import datetime
import json
import shutil

import numpy as np
import pytest

import onphase
from onphase.devices import Rig, SafetyError, load_rig
from onphase.experiment import Envelope, Policy
from onphase_sim._world import World
from support.small import build_rig, protocol, truth_of

MOTOR = {
    "base": "sim-motor",
    "amplifier": {"channels": ["O1", "O2", "C3", "Cz"], "sfreq": 2000, "block_s": 0.02},
}
SINGLE = protocol(pulses=1, trains=1, intensity_pct_mt=120)


def hunt(folder, rig=MOTOR, **settings):
    settings = {f"blocks.{key}": value for key, value in {"trains": 14, **settings}.items()}
    return onphase.run(
        "threshold", rig=rig, person="P01", settings=settings, out=folder / "hunt", report=False
    )


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return hunt(tmp_path_factory.mktemp("found")).path


@pytest.fixture
def edited(found, tmp_path):
    """A copy of that hunt, as if its summary had said something else."""

    def edit(change):
        folder = shutil.copytree(found, tmp_path / "edited")
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        change(summary)
        (folder / "summary.json").write_text(json.dumps(summary), encoding="utf-8")
        return folder

    return edit


def dosed_by(folder, table=SINGLE, **options):
    return onphase.prepare(table, rig=MOTOR, person="P01", motor_threshold=folder, **options)


def test_a_threshold_is_shown_and_logged_with_its_source_and_what_it_holds_for(found, run):
    plan = dosed_by(found)
    (threshold,) = plan.thresholds
    assert (threshold.criterion, threshold.muscle, threshold.coil) == ("resting", "FDI", "active")
    assert "found by the run hunt on " in str(plan)
    assert not plan.warnings
    logged = onphase.run(plan, out="dosed", report=False).summary["plan"]["thresholds"]
    assert logged == [threshold.describe()]


def test_a_hunt_for_one_millivolt_is_no_motor_threshold(tmp_path):
    done = hunt(tmp_path, **{"measure_options.response_uv": 1000, "max_output_pct": 90})
    assert done.summary["motor_threshold"]["estimate_pct"] > 55
    with pytest.raises(SafetyError, match=r"is no motor threshold: the hunt was for .*1000"):
        dosed_by(done.path)


def test_a_resting_threshold_does_not_dose_a_protocol_of_the_active_one(found):
    with pytest.raises(SafetyError, match=r"criterion 'resting', .* criterion 'active'"):
        dosed_by(found, SINGLE | {"threshold_criterion": "active"})


def test_a_persons_threshold_does_not_dose_a_simulated_run(edited):
    def on_a_person(summary):
        summary["config"]["rig"] |= {"amplifier": {"driver": "rda"}, "truth": None}

    with pytest.raises(SafetyError, match="found on a person, and this run is simulated"):
        dosed_by(edited(on_a_person))


def test_the_threshold_of_another_model_is_refused_before_the_rig_is_opened(edited):
    def on_magstim_200(summary):
        summary["config"]["rig"]["stimulator"] = {"driver": "magstim", "model": "200"}

    settings = {"stimulator.driver": "magstim", "stimulator.model": "rapid"}
    settings["stimulator.port"] = "no-such-port"
    with pytest.raises(SafetyError, match=r"'magstim 200', and this run has .* 'magstim rapid'"):
        dosed_by(edited(on_magstim_200), settings=settings)


def test_the_threshold_of_another_waveform_is_refused_once_the_stimulator_tells(edited, run):
    folder = edited(lambda summary: summary.update(waveform="monophasic"))
    rig = build_rig()
    opening = rig.stimulator._open

    async def open_as_biphasic():
        await opening()
        rig.stimulator.info = dataclasses.replace(rig.stimulator.info, waveform="biphasic")

    rig.stimulator._open = open_as_biphasic
    with pytest.raises(SafetyError, match="is biphasic, and not monophasic"):
        run(SINGLE, rig=rig, person="P01", motor_threshold=folder)
    assert not truth_of(rig).pulses


def test_an_old_threshold_is_queried_outside_a_study(edited):
    then = datetime.datetime.now().astimezone() - datetime.timedelta(days=45, hours=1)
    folder = edited(lambda summary: summary.update(started=then.isoformat()))
    assert dosed_by(folder).warnings == (f"The motor threshold in {folder} is 45 days old.",)


def test_the_threshold_of_another_muscle_is_queried(found):
    table = protocol(pulses=1, measure="mep", measure_options={"muscles": ["APB"]})
    assert "is that of FDI, and this run measures APB" in dosed_by(found, table).warnings[0]


@pytest.mark.parametrize("person", [1, 3])
def test_a_simulated_person_is_dosed_by_their_true_threshold(run, person):
    rig = build_rig(settings={"simulation.person.id": person})
    (event,) = run(protocol(pulses=1, trains=1), rig=rig).events
    true_pct = round(World.of(rig.context).threshold_pct, 1)
    assert abs(true_pct - 50) > 3
    assert event.intensity_pct == int(true_pct)
    assert event.intensity_pct_mt == pytest.approx(100 * int(true_pct) / true_pct, abs=0.01)


def test_a_policys_own_intensity_is_held_against_the_persons_threshold(run):
    class Strong(Policy):
        def envelope(self, block):
            return Envelope((self.next(block, ()),), 1)

        def next(self, block, done):
            own = block.trials[""]
            stimulus = dataclasses.replace(own.stimulus, intensity_pct=100)
            return dataclasses.replace(own, stimulus=stimulus)

    with pytest.raises(SafetyError, match="200 % MT"):
        run(protocol(), policy=Strong, motor_threshold=50)


def with_second_amplifier(change):
    """A rig whose EMG passes through `change(samples, seconds since the last pulse)`."""
    second = {"emg.driver": "sim-emg", "emg.sfreq": 2000, "emg.block_s": 0.02}
    second |= {"loopback.emg": "pulse", "amplifier.sfreq": 250, "amplifier.block_s": 0.02}
    rig = Rig.build(load_rig("sim", {"amplifier.channels": ["O1", "O2", "C3"], **second}), seed=0)
    read, marked = rig.emg.read, [-(10**9)]

    async def changed():
        block = await read()
        marked.extend(marker.index for marker in block.markers)
        since_s = (block.first_index + np.arange(len(block.samples)) - marked[-1]) / 2000
        return dataclasses.replace(block, samples=change(block.samples, since_s[:, None]))

    rig.emg.read = changed
    return rig


@pytest.mark.parametrize(
    ("change", "why", "most_pct"),
    [
        (lambda emg, since_s: emg / 1000, "no muscle", 0),
        (lambda emg, since_s: emg / 30, "no muscle", 0),
        (
            lambda emg, since_s: emg + 3000 * np.exp(-abs(since_s) / 0.01) * (since_s >= 0),
            "edge",
            60,
        ),
        (
            lambda emg, since_s: emg + 900 * np.exp(-(((since_s - 0.06) / 0.003) ** 2)),
            "edge",
            60,
        ),
    ],
    ids=["millivolts", "a gain of a thirtieth", "a decaying artifact", "a late response"],
)
def test_a_hunt_stops_before_it_climbs_on_emg_that_it_cannot_trust(tmp_path, change, why, most_pct):
    rig = with_second_amplifier(change)
    try:
        done = hunt(tmp_path, rig, max_output_pct=90)
        said = done.summary["reason"]
        assert done.summary["motor_threshold"]["estimate_pct"] is None
    except onphase.OnphaseError as refusal:
        said = str(refusal)
    assert why in said
    outputs = [pulse.intensity_pct for pulse in truth_of(rig).pulses]
    assert len(outputs) <= 3
    assert max(outputs, default=0) <= most_pct
