"""The engine by itself: no event loop, no devices and no clock."""

import dataclasses
import math
import random
from pathlib import Path

import pytest

import onphase
from onphase._core.reasons import Reason
from onphase.control import Pause, Resume, SetIntensity, Stop
from onphase.control.api._commands import Fail
from onphase.control.engine import _messages as m
from onphase.control.engine._engine import Engine
from onphase.control.engine._states import TRANSITIONS, Cause, State
from onphase.experiment import TrialResult

CONSENT = m.Question("consent", "All of it?")
SINGLE = {"timing": "open-loop", "motor_threshold_pct": 50, "pause_s": 2}


class Driver:
    """Plays the shell: it gives the engine the answer that its state is waiting for."""

    def __init__(self, *blocks, live=True, hand_set=False):
        plan = onphase.prepare({"blocks": [SINGLE | block for block in blocks]})
        self.blocks = plan.blocks
        self.engine = Engine(plan, live, hand_set)
        self.now, self.actions, self.transitions = 0.0, [], set()
        go = self.engine._go

        def watched(cause, *actions, **timer):
            self.transitions.add((self.engine.state, cause))
            go(cause, *actions, **timer)

        self.engine._go = watched

    def give(self, event):
        actions = self.engine.handle(event, self.now)
        self.actions += actions
        return [type(action).__name__ for action in actions]

    def of(self, kind):
        return [action for action in self.actions if isinstance(action, kind)]

    def step(self):
        state = self.engine.state
        if state in (State.WAITING, State.RESTING):
            self.now = self.engine.wake_at
        if state is State.SCANNING:
            self.now = max(self.now, self.of(m.BeginScan)[-1].not_before)
        self.give(
            {
                State.CALIBRATING: lambda: m.Planned(self.blocks, [CONSENT]),
                State.CHOOSING: self._choose,
                State.PAUSED: Resume,
                State.ASKING: lambda: m.Replied(True),
                State.ARMING: m.Armed,
                State.WAITING: m.Due,
                State.CHECKING: m.Checked,
                State.SCANNING: lambda: m.Decision(self.now),
                State.FIRING: lambda: m.Emitted(self.now),
                State.REVIEWING: lambda: m.Reviewed(TrialResult(self.engine.trial, None, 0.0)),
                State.SETTLING: m.Settled,
                State.RESTING: m.Due,
            }[state]()
        )

    def until(self, state, trains=0):
        while self.engine.state is not state or self.engine.trains_done < trains:
            self.step()
        return self

    def _choose(self):
        asked = self.of(m.Choose)[-1]
        return m.Chosen(asked.block.policy.next(asked.block.plan, asked.done))


def test_an_undisturbed_run_asks_once_arms_once_and_disarms_at_the_end_of_its_block():
    run = Driver({"trains": 2}).until(State.ENDED)
    trial = ["Check", "BeginScan", "Emit", "Review"]
    assert [type(action).__name__ for action in run.actions] == [
        *["BeginBlock", "Choose", "Ask", "Arm", *trial],
        *["Choose", *trial, "Settle", "Disarm", "Finish"],
    ]
    assert [scan.not_before for scan in run.of(m.BeginScan)] == [-math.inf, 2.0]
    assert run.of(m.Finish) == [m.Finish(None)]


def test_a_run_that_is_not_live_never_asks_or_arms():
    run = Driver({"trains": 2}, {"site": "Cz"}, live=False).until(State.ENDED)
    assert not run.of(m.Arm | m.Ask)
    assert [scan.fires for scan in run.of(m.BeginScan)] == [False] * 3


def test_conditions_change_the_intensity_without_disarming():
    levels = [{"name": "a"}, {"name": "b", "intensity_pct_mt": 120}, {"name": "c", "kind": "dry"}]
    run = Driver({"trains": 12, "conditions": levels}).until(State.SETTLING)
    assert not run.of(m.Disarm)
    armed = None
    for action in run.actions:
        armed = action.stimulus.output_pct if isinstance(action, m.Arm) else armed
        if isinstance(action, m.BeginScan):
            assert armed == {"a": 50, "b": 60, "c": armed or "armed"}[action.trial.condition]


def test_a_lost_arming_does_not_hide_the_change_of_coil():
    run = Driver({}, {"site": "Cz", "kind": "sham", "coil": "placebo"}).until(State.FIRING)
    run.give(m.LostArming())
    asked = [ask.question for ask in run.until(State.ENDED).of(m.Ask)]
    assert [question.kind for question in asked] == ["consent", "action", "action"]
    assert "disarmed itself" in asked[1].text
    assert "Place the sham coil 'placebo' over Cz" in asked[2].text


def test_a_program_that_stood_still_disarms_and_asks_before_it_goes_on():
    run = Driver({"trains": 2}).until(State.WAITING)
    assert run.give(m.StoodStill()) == ["Disarm", "Remark", "Abandon", "Ask"]
    assert "stood still" in run.of(m.Ask)[-1].question.text


def test_missed_pulses_end_the_run_unless_a_lost_arming_explains_them():
    run = Driver({"trains": 3}).until(State.WAITING)
    run.give(m.LostArming())
    assert run.give(m.PulsesMissed()) == []
    assert run.until(State.SCANNING).give(m.PulsesMissed()) == ["Disarm", "Finish"]


@pytest.mark.parametrize(("site", "disarms"), [("F3", 1), ("Cz", 2)])
def test_a_hand_set_stimulator_stays_armed_while_the_coil_stays(site, disarms):
    run = Driver({}, {"kind": "dry"}, {"site": site}, hand_set=True).until(State.ENDED)
    assert len(run.of(m.Disarm)) == len(run.of(m.Arm)) == disarms


def test_the_gap_between_blocks_holds_for_pulses_and_not_for_dry_triggers():
    run = Driver({}, {"kind": "dry"}, {}).until(State.ENDED)
    assert [scan.not_before for scan in run.of(m.BeginScan)[1:]] == [2.0, 8.0]


def test_twenty_refusals_in_a_row_end_the_run():
    run = Driver({"trains": 2})
    for _ in range(19):
        run.until(State.FIRING).give(m.Emitted(None, "too late"))
    run.until(State.WAITING)
    for _ in range(20):
        assert not run.of(m.Finish)
        run.until(State.FIRING).give(m.Emitted(None, "too late"))
    assert "20 trains in a row were refused: too late" in str(run.of(m.Finish)[0].error)


@pytest.mark.parametrize(
    ("holding", "advice"),
    [(Reason("blink", "See to the cap."), "the cap"), (None, "stream")],
)
def test_an_empty_scan_disarms_and_asks_and_the_third_ends_the_run(holding, advice):
    run = Driver({})
    for _ in range(2):
        actions = run.until(State.SCANNING).give(m.Due(holding))
        assert actions == ["Abandon", "Remark", "Disarm", "Ask"]
    run.until(State.SCANNING).give(m.Due(holding))
    assert advice in run.of(m.Finish)[0].error.hint


def test_the_intensity_can_be_lowered_and_raised_again_but_not_beyond_the_envelope():
    run = Driver({"trains": 4, "intensity_pct_mt": 120})
    for trains, pct_mt in enumerate([80, 121, 110, None]):
        run.until(State.SCANNING, trains).give(SetIntensity(pct_mt))
    run.until(State.ENDED)
    assert [emit.scan.trial.stimulus.output_pct for emit in run.of(m.Emit)] == [40, 40, 55, 60]
    assert "from 10 to 120 % MT" in run.engine.refusal(SetIntensity(1.1))
    assert "fires no pulse" in Driver({"kind": "dry"}).engine.refusal(SetIntensity(50))


def test_an_event_out_of_turn_ends_the_run():
    assert Driver({}).until(State.ASKING).give(m.Armed()) == ["Disarm", "Finish"]


def disturbed(seed):
    """A run in which anything may happen at any step."""
    chance = random.Random(seed)
    blocks = [{"trains": 2}, {"trains": 2, "site": "Cz"}][: chance.randrange(3)]
    run = Driver(*blocks, live=chance.random() < 0.9)
    anytime = [Pause(), Pause(), Resume(), m.LostArming(), m.StoodStill(), SetIntensity(70)]
    instead = {
        State.CHOOSING: m.Chosen(None),
        State.ASKING: m.Replied(False),
        State.SCANNING: m.Due(),
        State.FIRING: m.Emitted(None),
        State.REVIEWING: m.CutShort(1, 5.0),
    }
    while (state := run.engine.state) is not State.ENDED:
        roll = chance.random()
        if roll < 0.02:
            run.give(chance.choice([Stop(), Fail(KeyError())]))
        elif roll < 0.25:
            run.give(chance.choice(anytime))
        elif roll < 0.32 and state in instead:
            run.give(instead[state])
        else:
            run.step()
    return run


@pytest.fixture(scope="module")
def disturbed_runs():
    return [disturbed(seed) for seed in range(600)]


def test_every_transition_is_taken(disturbed_runs):
    # READY takes no time, so only an exception can end a run in it: see `tests/launch`.
    untaken = set(TRANSITIONS).difference(*(run.transitions for run in disturbed_runs))
    assert untaken == {(State.READY, Cause.ABORT)}


def test_whatever_happens_nothing_is_scanned_for_while_paused_or_disarmed(disturbed_runs):
    for run in disturbed_runs:
        armed, paused, consented = None, False, False
        for action in run.actions:
            match action:
                case m.Remark("Paused" | "Resumed" as text):
                    paused = text == "Paused"
                    assert armed is None
                case m.Disarm():
                    armed = None
                case m.Ask(question):
                    assert armed is None
                    consented |= question is CONSENT
                case m.Arm(stimulus):
                    assert consented and not paused
                    armed = dataclasses.replace(stimulus)
                case m.BeginScan() | m.Emit():
                    scan = getattr(action, "scan", action)
                    assert not paused
                    assert not scan.fires or armed == scan.trial.stimulus
        assert armed is None
        assert run.give(Resume()) == []


def test_the_manual_shows_every_state():
    page = (Path(__file__).parents[2] / "docs/architecture.md").read_text(encoding="utf-8")
    for (state, cause), following in TRANSITIONS.items():
        assert cause.name == "ABORT" or f"{state.name} --> {following.name}" in page
