"""Deciders written to NeuroSimo's contract, run unchanged."""

import json
from pathlib import Path

import numpy as np
import pytest

import onphase
from emulators.harness import PATIENT_RIG
from onphase import OnphaseError
from onphase.recording import read_table
from onphase_sim.emulators import VirtualLab
from support import lab_files
from support.small import protocol, rig_table

DECIDER = """
import json
import numpy as np

def keep(*values):
    with open(__file__ + "l", "a") as file:
        file.write(json.dumps(values) + "\\n")

class Decider:
    def __init__(self, subject_id, num_eeg_channels, num_emg_channels, sampling_frequency, **more):
        print("Hello")
        keep("init", subject_id, num_eeg_channels, num_emg_channels, sampling_frequency, more)

    def get_configuration(self):
        return {{"sample_window": [-0.2, 0.0], **{configuration}}}

    def process_periodic(self, time, index, offsets, eeg, emg, on_target, stage, trial, warm):
        keep("periodic", time, index, list(offsets), eeg.tolist(), emg.shape, stage, trial, warm)
        return {answer}
{more}
"""
AFTER = """
    def process_pulse(self, time, index, offsets, eeg, emg, on_target, stage, trial):
        keep("pulse", time, float(offsets[np.abs(np.diff(eeg[:, 0])).argmax() + 1]), trial)
        self.pulses = getattr(self, "pulses", 0) + 1
        return {"invalid_trial": self.pulses == 2}

    def process_event(self, time, index, offsets, eeg, emg, on_target, stage, trial):
        keep("event", time, bool(np.isfinite(eeg).all()))
"""
# Demodulation at 10 Hz, for the trough.
TROUGH = """
import numpy as np

class Decider:
    def __init__(self, subject_id, num_eeg_channels, num_emg_channels, sampling_frequency):
        pass

    def get_configuration(self):
        return {"sample_window": [-0.198, 0], "periodic_processing_interval": 0.03}

    def process_periodic(self, time, index, offsets, eeg, *rest):
        now = np.mean((eeg[:, 1] - eeg[:, 1].mean()) * np.exp(-20j * np.pi * offsets))
        offset = (np.pi - np.angle(now)) % (2 * np.pi) / (20 * np.pi)
        return {"trigger_offset": offset} if abs(now) > 3 and offset < 0.05 else None
"""


@pytest.fixture
def run(tmp_path):
    def run(answer='{"trigger_offset": 0.03}', configuration="{}", more="", options=(), **block):
        file = tmp_path / "decider.py"
        file.write_text(DECIDER.format(answer=answer, configuration=configuration, more=more))
        options = {"decider": str(file), "channels": ["F3", "fp1"], **dict(options)}
        single = {"kind": "dry", "pulses": 1, "pause_s": 1, "timing": "sync", "rule": "neurosimo"}
        table = protocol(2, **single | block, rule_options=options) | {"scanning": {"limit_s": 3}}
        return onphase.run(table, rig=rig_table(), out=tmp_path / "run", person="P1", report=False)

    return run


def calls(run, kind):
    lines = (run.path.parent / "decider.pyl").read_text().splitlines()
    return [call[1:] for call in map(json.loads, lines) if call[0] == kind]


def test_it_is_called_as_neurosimo_would_call_it(run, capsys):
    configuration = '{"warm_up_rounds": 2, "sample_window": [-0.021, 0.008]}'
    done = run(configuration=configuration, name="main", options={"runtime_params": {"a": 1}})
    assert calls(done, "init") == [["P1", 2, 0, 250, {"runtime_params": {"a": 1}}]]
    assert capsys.readouterr().out == ""
    periodic = calls(done, "periodic")
    assert [call[-1] for call in periodic] == [True, True, False, False, False]
    recording = done.recording()
    columns = [recording.channels.index(name) for name in ("F3", "Fp1")]
    for number, (call, event) in enumerate(zip(periodic[2:], done.events, strict=True)):
        time_s, index, offsets, eeg, emg_shape, *stage, _ = call
        at = round(250 * time_s)
        assert (at % 25, index, emg_shape, stage) == (0, 6, [9, 0], ["main", number])
        assert offsets == pytest.approx(np.arange(-6, 3) / 250)
        assert np.array_equal(eeg, recording.read(at - 6, at + 3)[:, columns])
        assert event.scheduled_onset == pytest.approx(time_s + 0.03, abs=0.0005)
    assert [each["role"] for each in done.summary["code"]] == ["rule", "decider"]


def test_pulses_and_events_reach_it_and_an_invalid_trial_is_repeated(run):
    configuration = '{"pulse_sample_window": [-0.1, 0.4], "predefined_events": [1.0, 4.5]}'
    done = run(configuration=configuration, more=AFTER, kind="pulse", pause_s=2, repeats=2)
    times_s, artifacts_s, trials = zip(*calls(done, "pulse"), strict=True)
    assert [event.values["spoilt"] for event in done.events] == [0, 1, 0, 0]
    assert times_s == pytest.approx([event.onset for event in done.events], abs=0.0021)
    assert (trials, np.abs(artifacts_s).max() < 0.02) == ((0, 1, 1, 2), True)
    assert calls(done, "event") == [[1.0, True], [4.5, True]]


def test_prepare_trial_can_time_the_trial(run):
    more = '    def prepare_trial(self, stage, trial): return {"trigger_offset": 2 + trial}'
    done = run(more=more, timing="open-loop")
    assert np.diff([event.onset for event in done.events]) == pytest.approx([3, 4], abs=0.005)
    assert calls(done, "periodic") == []


def test_an_offset_that_the_rig_cannot_make_misses_no_phase(run):
    done = run('{"trigger_offset": 0.001}')
    assert done.events == []
    assert "trigger_offset is too short for this rig" in done.summary["reason"]


def test_with_no_phase_to_miss_it_fires_as_soon_as_it_can(run):
    done = run('{"trigger_offset": 0.001}', timing="open-loop")
    assert [0 < event.values["late_s"] < 0.03 for event in done.events] == [True] * 3


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ({"answer": '{"targeted_pulses": [1]}'}, "targeted_pulses, which cannot be honoured"),
        ({"answer": '{"coil_target": "M1"}'}, "coil_target"),
        ({"answer": '{"trial_invalid": True}'}, "unknown key 'trial_invalid'"),
        ({"answer": '{"trigger_offset": 3}'}, "over the limit of 2 s"),
        ({"answer": '{"trigger_offset": float("nan")}'}, "trigger_offset"),
        ({"answer": "1 / 0"}, "decider.py, line 19"),
        ({"configuration": '{"predefined_sensory_stimuli": [1]}'}, "presents no stimuli"),
        ({"configuration": '{"pulse_lockout_duration": 2}'}, "pulse_lockout_duration"),
        ({"more": "    def process_task(self, name): pass"}, "process_task"),
        ({"more": '    def prepare_trial(*_): return {"trigger_offset": 0.5}'}, "block's pause"),
        ({"options": {"channels": ["C9"]}}, "C9"),
        ({"options": {"decider": "none.py"}}, "cannot be read"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(run, given, named):
    try:
        reason = run(**given).summary["reason"]
    except OnphaseError as refusal:
        reason = str(refusal)
    assert named in reason


@pytest.mark.slow
def test_on_a_rig_it_fires_only_as_the_supervisor_lets_it(tmp_path, patient_limits):
    file = tmp_path / "decider.py"
    file.write_text(
        DECIDER.format(answer='{"trigger_offset": 0.4}', configuration="{}", more=AFTER)
    )
    options = {"decider": str(file), "channels": ["F3"], "deadline_s": 0.1}
    table = protocol(2, pulses=1, trains=2, pause_s=1, rule="neurosimo", rule_options=options)
    small = {"amplifier.channels": ["Fp1", "F7", "F3", "TP10"], "amplifier.sfreq": 500}
    with VirtualLab("rda", settings=small) as lab:
        settings = {**PATIENT_RIG, "limits": patient_limits, "loopback.max_drift_s": 0.15}
        asked = {"rig": lab.rig, "settings": settings, "motor_threshold": 40, "report": False}
        unarmed = onphase.run(table, out=tmp_path / "unarmed", **asked)
        armed = onphase.run(table, out=tmp_path / "armed", arm=True, confirmed=True, **asked)
        kinds = [row.text("trial_type") for row in read_table(lab.truth, ["trial_type"])]
    assert (unarmed.summary["status"], armed.summary["status"]) == ("completed", "completed")
    assert kinds == ["dry", "dry", "pulse", "pulse"]
    assert armed.events[1].onset - armed.events[0].onset > 1


def test_a_protocol_file_replays_a_decider_and_its_triggers_are_scored(cli):
    Path("lab").mkdir()
    Path("lab/trough.py").write_text(TROUGH)
    Path("lab/p.toml").write_text(
        '[calibration]\nduration_s = 15\n[targeting]\nchannels = "F3"\nreference = "none"\n'
        '[[blocks]]\nkind = "dry"\ntrains = 25\npause_s = 1\ntarget_phase_deg = 180\n'
        'rule = "neurosimo"\nrule_options = { decider = "trough.py", channels = ["Cz", "F3"] }\n'
    )
    file = lab_files.brainvision("rest", lab_files.rest(60, 500), 500)
    summary = cli("run", "lab/p.toml", "--replay", file, "--out", "run", "--json").json
    assert (summary["trains"], summary["accuracy"]["mean_abs_error_deg"] < 30) == (25, True)
    assert cli("verify", "run").status == 0
