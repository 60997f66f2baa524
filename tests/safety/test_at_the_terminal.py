"""The command, armed on emulated hardware in real time, and what a tired person does to it."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import tomli_w

import onphase
from emulators.harness import PATIENT, Bench, wait_until
from onphase.cli._terminal import TerminalOperator, parse_command
from onphase.control import AddNote, Pause, SetIntensity, Stop

posix = pytest.mark.skipif(sys.platform == "win32", reason="this system has no POSIX signals")
BLOCK = {"pulses": 40, "frequency_hz": 5, "timing": "open-loop", "motor_threshold_pct": 50}


class Session:
    """`onphase run` in a process of its own, with the emulators in this one."""

    def __init__(self, folder, limits):
        self.folder, self.bench = folder, Bench()
        emulators = [self.bench.add(name) for name in ("rda", "magventure", "serial-ttl")]
        self.bench.stream(emulators[0])
        self.unit = emulators[1].unit
        self.rig = {each.role: each.rig_table() | PATIENT[each.role] for each in emulators}
        self.rig["stimulator"]["reply_timeout_s"] = 2
        self.rig |= {"limits": limits, "latency": {"compute_s": 0.05}}
        self.process = None

    def start(self, *flags, blocks=(BLOCK,), **streams):
        table = {"calibration": {"duration_s": 2}, "blocks": list(blocks)}
        (self.folder / "rig.toml").write_text(tomli_w.dumps(self.rig))
        (self.folder / "train.toml").write_text(tomli_w.dumps(table))
        command = [sys.executable, "-m", "onphase", "run", "train.toml", "--rig", "rig.toml"]
        quiet = dict.fromkeys(("stdin", "stdout"), subprocess.DEVNULL)
        self.process = subprocess.Popen(
            [*command, "--out", "run", *flags], cwd=self.folder, **quiet | streams
        )

    def in_mid_train(self, **streams):
        self.start("--arm", "--yes", **streams)
        wait_until(lambda: len(self.bench.pulses) >= 3 or self.process.poll(), timeout_s=120)
        assert self.process.poll() is None

    def finish(self):
        status = self.process.wait(120)
        assert not self.unit.armed
        return status, onphase.open_run(self.folder / "run").summary

    def is_suspended(self):
        return os.WIFSTOPPED(os.waitpid(self.process.pid, os.WUNTRACED)[1])


@pytest.fixture
def session(tmp_path, patient_limits):
    session = Session(tmp_path, patient_limits)
    yield session
    if session.process:
        session.process.kill()
        session.process.wait()
    session.bench.close()


@pytest.mark.slow
def test_a_real_trigger_with_the_stimulator_left_simulated_stays_dry(session):
    session.rig["stimulator"] = {"driver": "sim"}
    session.start(blocks=[BLOCK | {"pulses": 5}])
    status, summary = session.finish()
    assert (status, summary["dry"], summary["reaches_person"]) == (0, True, True)
    assert len(session.bench.dry_edges) == summary["pulses"] > 0


@pytest.mark.slow
@posix
def test_ctrl_backslash_disarms(session):
    session.in_mid_train()
    session.process.send_signal(signal.SIGQUIT)
    status, summary = session.finish()
    assert (status, summary["reason"]) == (3, "Stopped by Ctrl-\\.")


@pytest.mark.slow
@posix
@pytest.mark.parametrize("name", ["SIGTSTP", "SIGSTOP"])
def test_a_process_that_was_suspended_does_not_go_on(session, name):
    session.in_mid_train()
    session.process.send_signal(getattr(signal, name))
    assert session.is_suspended()
    # Ctrl-Z can be caught, so it disarms first. SIGSTOP cannot.
    assert session.unit.armed == (name == "SIGSTOP")
    time.sleep(2)
    before = len(session.bench.pulses)
    session.process.send_signal(signal.SIGCONT)
    _, summary = session.finish()
    assert len(session.bench.pulses) == before < 40
    assert any("stood still" in note for note in summary["notes"])


@pytest.mark.slow
@posix
def test_typed_lines_are_notes_and_commands(session):
    keyboard, terminal = os.openpty()
    session.in_mid_train(stdin=terminal)
    os.write(keyboard, b"She coughed\nstop\n")
    status, summary = session.finish()
    os.close(keyboard), os.close(terminal)
    assert (status, summary["reason"]) == (3, "Stopped by the operator.")
    assert summary["notes"][0].endswith("She coughed")


@pytest.mark.slow
@posix
def test_a_closed_pipe_does_not_change_the_exit_status(session):
    session.start(blocks=[BLOCK | {"pulses": 2}], stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    session.process.stdout.close()
    assert session.finish()[0] == 0


@pytest.mark.parametrize(
    ("line", "command"),
    [
        ("STOP!", Stop()),
        ("quit", Stop()),
        ("p", Pause()),
        ("i 90", SetIntensity(90.0)),
        ("i moved the chair", AddNote("i moved the chair")),
    ],
)
def test_what_a_typed_line_means(line, command):
    assert parse_command(line, may_be_note=True) == command


@pytest.mark.parametrize("line", ["i 80 % MT", "I80%mt", "intensity: 80", "i 80,0", "int = 80 rMT"])
def test_an_intensity_is_read_as_people_type_it(line):
    assert parse_command(line, may_be_note=True) == SetIntensity(80)


@pytest.mark.parametrize(
    "line",
    ["i", "i 8o", "i -80", "i 40 % output", "80", "80%", "lower to 80", "puase", "stpo", "pp"],
)
def test_a_line_that_looks_like_a_command_is_never_a_note(line):
    with pytest.raises(onphase.OnphaseError, match="NOTHING HAS CHANGED"):
        parse_command(line, may_be_note=True)
    assert parse_command(f"n {line}", may_be_note=True) == AddNote(line)


@pytest.mark.parametrize(("typed", "can_answer"), [(b"", False), (b"yes\n", True)])
def test_an_empty_input_is_known_to_answer_nothing(monkeypatch, tmp_path, typed, can_answer):
    Path(tmp_path / "input").write_bytes(typed)
    monkeypatch.setattr("onphase.cli._terminal._PIPE_GRACE_S", 30)
    with (tmp_path / "input").open() as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        assert TerminalOperator().can_answer == can_answer
