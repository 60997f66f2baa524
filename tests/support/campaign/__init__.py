"""Random protocols, rigs, rules, operators and faults, judged from the simulator's truth alone."""

import contextlib
import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import onphase
from onphase.control import Ended, Progress
from onphase.views import RunView
from support.campaign.asking import request_of
from support.campaign.draw import draw_case, rogue_engine, rogue_hunt
from support.campaign.judges import JUDGES
from support.remote import run_with


@dataclass
class Verdict:
    seed: int
    ending: str
    pulses: int
    violations: list = field(default_factory=list)


def _viewer(case):
    view, room = RunView(with_charts=False), case.room

    def see(record):
        view.take(record, room.now())
        if isinstance(record, Progress | Ended):
            set_pct = room.world.stimulator.intensity_pct
            shown = (view.arming(room.now()), view.intensity_pct, view.pulses)
            case.shown.append((room.now(), *shown, set_pct))

    return see


def run_case(seed):
    """One run, and every invariant that it broke, each as `judge: what`."""
    case = draw_case(seed)
    with tempfile.TemporaryDirectory() as scratch, rogue_engine(case.rogue), rogue_hunt(case):
        folder = Path(scratch)
        # Each case is on a computer of its own, which has given no pulse today.
        computer = mock.patch.dict(os.environ, ONPHASE_DATA=scratch)
        with computer, contextlib.suppress(onphase.OnphaseError):
            request = request_of(case, folder)
            run_with(
                **request, rig=case.room.rig, report=False, see=_viewer(case), **case.arguments
            )
        for summary in folder.rglob("summary.json"):
            done = onphase.open_run(summary.parent)
            case.events, case.summary = done.events, done.summary
    violations = [f"{name}: {text}" for name, judge in JUDGES.items() for text in judge(case)]
    return Verdict(seed, case.summary.get("status", "refused"), len(case.room.pulses), violations)
