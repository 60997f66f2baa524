"""One armed run through each real driver, with the shipped limits on timing, tried once.

Three independent accounts must agree on any machine: the run's events, the lab's log of the edges
that reached it, and its truth. A machine that stands still makes a run stop, and rightly. That is
accepted only where the logs show the stall and the reason is one that a stall can cause. It is then
reported as an expected failure.
"""

import csv
import re
import time
from dataclasses import dataclass

import numpy as np
import pytest

import onphase
from emulators.harness import TakesTheTarget
from onphase.devices._trace_file import read_trace
from onphase.qa import replay_trace
from onphase_sim.emulators import VirtualLab

STALL_S = 0.04
STALLS_CAN_CAUSE = re.compile(
    "has sent no samples|arrive .* late|and stayed late|stood still|heard no heartbeat"
    "|did not answer within|Loopback markers land|were asked for and not observed"
    "|pulses, where .* were asked for|was observed that was not asked for"
)
"""An edge that is held up may find the unit recharging, or land where no pulse is expected."""
PULSES = 40
STILL_HEAD = {"simulation.motion": {"drift_mm": 0.1, "jerks_per_min": 0}}
SHORT = {"calibration.duration_s": 10, "blocks.trains": 1, "blocks.motor_threshold_pct": 50}


@dataclass
class Accounts:
    """In host times, but for the count of markers."""

    sent: np.ndarray
    reached_lab: np.ndarray
    fired: np.ndarray
    markers: int
    blocks: np.ndarray

    def stall(self):
        """The evidence of one, if any. Raises if an edge, a pulse or a marker was lost."""
        assert len(self.reached_lab) == len(self.sent), "an edge was lost or added on its way"
        delays_s = self.reached_lab - self.sent
        assert len(delays_s) < 5 or abs(np.median(delays_s)) < STALL_S / 4, "edges are always late"
        # An edge that was held up can come too soon before the next for the unit to recharge.
        held_up = int((delays_s > STALL_S).sum())
        assert 0 <= len(self.sent) - len(self.fired) <= held_up, "a timely edge fired no pulse"
        streamed = int((self.fired < self.blocks[-1] - 2 * self.longest_silence_s - 0.05).sum())
        assert streamed <= self.markers <= len(self.fired), "a marker was lost or doubled"
        if held_up:
            return f"an edge reached the lab {1e3 * delays_s.max():.0f} ms late"
        if self.longest_silence_s > STALL_S + np.median(np.diff(self.blocks)):
            return f"no block came for {1e3 * self.longest_silence_s:.0f} ms"
        return None

    @property
    def longest_silence_s(self):
        return float(np.diff(self.blocks).max())


def column(path, name="host_time_s", **where):
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    return [row[name] for row in rows if where.items() <= row.items()]


def accounts_of(run, lab, trace, label):
    lines = read_trace(trace).lines
    records = {kind: [] for kind in ("call", "returned", "received", "marker")}
    for line in lines:
        if line.role == ("trigger" if line.record.kind in ("call", "returned") else "amplifier"):
            records.get(line.record.kind, []).append(line.record)
    sent = [record.at for record in records["call"] if record.value == ["_pulse", False]]
    for record in records["returned"]:  # a trigger with a timer reports its edges itself
        if isinstance(record.value, list):
            sent += [edge["at"] for edge in record.value if edge["at"]]
    assert len(sent) == sum(e.outcome.sent for e in run.events if e.trial_type == "pulse")
    # Opening a port moves its lines, before any EEG has come.
    began = records["received"][0].at + 1
    reached, fired = (
        np.array([at for at in map(float, times) if at > began])
        for times in (column(lab.edges), column(lab.truth, trial_type="pulse"))
    )
    markers = [r for r in records["marker"] if r.value["label"] == label and r.at > began]
    blocks = np.array([record.at for record in records["received"] if record.at > began])
    return Accounts(np.array(sent), reached, fired, len(markers), blocks)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("devices", "settings"),
    [
        (("rda", "magstim", "serial-ttl"), {}),
        (("lsl", "magventure", "serial-ttl"), {"serial-ttl.output": "rts", "lsl.markers": "both"}),
        (("neurone", "manual", "labjack-u3"), {"neurone.packet_rate_hz": 250}),
        *(
            (("turbolink", "magventure", "labjack-t", navigator), STILL_HEAD)
            for navigator in ("openigtlink", "brainsight", "localite")
        ),
        (("rda", "magventure", "parallel"), {}),
        (("rda", "magventure", "bridge"), {"serial": "socket"}),
    ],
    ids=lambda value: "+".join(value),
)
def test_the_demo_runs_through_every_driver_and_its_trace_replays(tmp_path, devices, settings):
    trace = tmp_path / "wire.jsonl"
    options = {"arm": True, "confirmed": True, "report": False, "trace": trace}
    options["operator"] = TakesTheTarget()
    with VirtualLab(*devices, settings=settings) as lab:
        run = onphase.run("demo", rig=lab.rig, out=tmp_path / "run", settings=SHORT, **options)
        time.sleep(1)  # the lab writes its logs every 50 ms
        label = onphase.devices.load_rig(lab.rig).loopback.pulse
        stall = accounts_of(run, lab, trace, label).stall()
    roles = ("amplifier", "stimulator", "trigger", "navigator")[: len(devices)]
    assert set(replay_trace(trace)) == set(roles)
    if (
        run.summary["status"] != "completed"
        and stall
        and STALLS_CAN_CAUSE.search(run.summary["reason"])
    ):
        pytest.xfail(f"The machine stalled ({stall}): {run.summary['reason']}")
    assert run.summary["status"] == "completed", run.summary["reason"]
    # A pulse that a busy host has skipped is given afterwards, and is aimed like a train.
    aimed = sum(event.pulse == 1 and event.delivered for event in run.events)
    assert (run.summary["accuracy"]["source"], run.summary["accuracy"]["n"]) == ("truth", aimed)
    observed = sum(event.outcome == "observed" for event in run.events)
    assert column(run.path / "truth.tsv", "intensity_pct") == ["60.00"] * observed
    # An edge for which the host woke over 3 ms late is refused, which a busy machine brings about.
    others = {event.outcome for event in run.events if event.trial_type == "pulse"} - {"observed"}
    if stall and "navigator" in roles:  # A lab that stands still is a silent navigator too.
        others -= {"cancelled"}
    assert others <= ({"refused", "missed", "unknown"} if stall else {"refused"})
    offsets_mm = [e.values["coil_offset_mm"] for e in run.events if "coil_offset_mm" in e.values]
    assert max(offsets_mm, default=0) < 3
    assert "navigator" not in roles or len(offsets_mm) >= observed or stall
    assert observed <= PULSES
    assert observed >= PULSES / 2 or stall


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        ({}, None),
        ({"reached_lab": np.arange(9) / 10}, "an edge was lost"),
        ({"reached_lab": np.arange(10) / 10 + 0.05}, "always late"),
        ({"fired": np.arange(9) / 10, "markers": 9}, "fired no pulse"),
        ({"markers": 9}, "a marker was lost"),
        ({"markers": 20}, "doubled"),
    ],
)
def test_a_loss_is_never_taken_for_a_stall(change, verdict):
    times = np.arange(10) / 10
    sound = {"sent": times, "reached_lab": times, "fired": times, "markers": 10}
    accounts = Accounts(**sound | change, blocks=np.arange(0, 2, 0.02))
    if verdict is None:
        assert accounts.stall() is None
        accounts.reached_lab = times + 0.09 * (times == 0.5)
        assert accounts.stall() == "an edge reached the lab 90 ms late"
    else:
        with pytest.raises(AssertionError, match=verdict):
            accounts.stall()
