"""What a run does only on the wall clock: threads for a user's code, and garbage collection."""

import gc
import sys
import threading
import time

import numpy as np
import pytest

import onphase
from onphase.control import Progress
from onphase.control.shell import _own_code
from onphase.control.shell._own_code import RuleRunner, ThreadedRuleRunner, call_off_loop
from onphase.control.shell._realtime import Durations, collect_garbage, realtime_interpreter
from onphase.devices import OnphaseError, WallClock
from onphase.experiment import Fire, Rule
from support.small import protocol, rig_table


class Gated(Rule):
    """Its scan is a function to call."""

    uses_rhythm = False
    deadline_s = 0.02

    def decide(self, scan):
        return scan()


class Patient(Gated):
    deadline_s = 30.0


@pytest.fixture
def runner():
    runner = ThreadedRuleRunner()
    yield runner
    runner.close()


def until_idle(runner):
    while runner.busy:
        time.sleep(0.001)


def test_a_step_on_its_thread_gives_its_answer_or_its_error(runner):
    assert runner.step(Patient(), lambda: Fire(0.5)) == Fire(0.5)
    with pytest.raises(OnphaseError, match=r"The rule Patient.*division by zero"):
        runner.step(Patient(), lambda: 1 / 0)
    runner.check()
    runner.close()
    runner._thread.join(30)
    assert not runner._thread.is_alive()


def test_a_late_answer_is_dropped_and_never_taken_for_the_next_step(runner):
    release = threading.Event()
    assert runner.step(Gated(), lambda: release.wait() and Fire(0.1)) is None
    assert runner.busy
    release.set()
    until_idle(runner)
    assert runner.step(Patient(), lambda: Fire(0.2)) == Fire(0.2)


def test_a_step_that_never_returns_is_named(runner, monkeypatch):
    monkeypatch.setattr(_own_code, "_STUCK_RULE_S", 0.01)
    release = threading.Event()
    runner.step(Gated(), release.wait)
    with pytest.raises(OnphaseError, match="The rule Gated has not returned"):
        runner.check()
    release.set()


def test_slow_work_gives_its_result_its_error_or_its_place(monkeypatch):
    def call(work):
        clock = WallClock()
        return clock.run(call_off_loop(clock, work, "The policy Mine"))

    assert call(lambda: 7) == 7
    with pytest.raises(OnphaseError, match="The policy Mine"):
        call(sys.exit)
    monkeypatch.setattr(_own_code, "_STUCK_CALL_S", 0.05)
    release = threading.Event()
    with pytest.raises(OnphaseError, match=r"has not returned for 0\.05 s\. It is at .*, line"):
        call(release.wait)
    release.set()


def test_garbage_is_collected_only_when_asked_and_the_interpreter_is_put_back():
    interval = sys.getswitchinterval()
    with realtime_interpreter():
        kept = [[] for _ in range(2000)]
        RuleRunner().step(Patient(), Fire)
        assert (gc.isenabled(), gc.get_count()[0] >= len(kept)) == (False, True)
        collect_garbage()
        assert gc.get_count()[0] < 1000
        with realtime_interpreter():
            pass
        assert not gc.isenabled()
    assert (gc.isenabled(), sys.getswitchinterval()) == (True, interval)


def test_durations_have_their_quantiles_within_5_percent():
    seconds, durations = np.random.default_rng(0).lognormal(-7, 1, 5000), Durations()
    for each in seconds:
        durations.add(each)
    found = durations.describe()
    assert [found["median_s"], found["p99_s"], found["max_s"]] == pytest.approx(
        np.quantile(seconds, [0.5, 0.99, 1]), rel=0.05
    )


def test_a_run_on_the_wall_clock_times_its_steps_and_passes_markers_both_ways(
    tmp_path, patient_limits, monkeypatch
):
    class Link:
        """In place of the LSL outlet and inlet."""

        def __init__(self, config, mark=None):
            links.append(mark)

        def __enter__(self):
            return self

        def __exit__(self, *error):
            links.pop()

        def publish(self, label, host_time_s):
            published.append(label)

    def cue(progress):
        if isinstance(progress, Progress) and progress.mode == "scan":
            links[-1]("go", time.perf_counter())

    links, published = [], []
    monkeypatch.setattr("onphase.control.shell._execute.load_plugin", lambda kind, name: Link)
    rig = rig_table(limits=patient_limits, loopback={}, task_markers="t", publish_markers="lsl")
    options = {"markers": "go", "from_s": 0.0, "to_s": 20}
    table = protocol(0.5, trains=1, pulses=1, kind="dry", rule="cue", rule_options=options)
    given = {"rig": rig, "report": False, "settings": {"latency.compute_s": 0.05}}
    with pytest.raises(OnphaseError, match="need a run in real time"):
        onphase.run(table, out=tmp_path / "virtual", **given)
    done = onphase.run(table, out=tmp_path / "run", realtime=True, watch=cue, **given)
    assert (done.summary["status"], published, links) == ("completed", ["dry"], [])
    assert done.summary["attempts"]["n"] >= 1
