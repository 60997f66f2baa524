"""Which marker is given to which pulse."""

from types import SimpleNamespace

import numpy as np
import pytest

from onphase.control import Pulse
from onphase.control.engine import _messages as m
from onphase.control.shell._ledger import Ledger
from onphase.devices import Block, DeviceError, Edge, Marker, Outcome, Train, load_rig
from onphase.experiment import load_protocol
from onphase.recording import entries
from support.small import planned_blocks

SENT, CANCELLED, REFUSED = Outcome.ACKNOWLEDGED, Outcome.CANCELLED, Outcome.REFUSED


class Account:
    """A ledger on a stream at 1 kHz whose time is the host's, with trains of 3 pulses at 5 Hz."""

    def __init__(self, **settings):
        self.records, self.notes, self.logged = [], [], []
        journal = SimpleNamespace(
            log=self.logged.append,
            publish=self.records.append,
            note=self.notes.append,
        )
        stream = SimpleNamespace(sfreq=1000, onset_of=lambda moment: moment)
        recorder = SimpleNamespace(mark=lambda *_: None)
        rig = load_rig("sim", {"latency.marker_s": 0, **settings})
        self.ledger = Ledger(rig, stream, recorder, journal, lambda *_: None, hidden=())
        protocol = load_protocol({"blocks": [{"pulses": 3, "frequency_hz": 5}]})
        (self.block,) = planned_blocks(protocol)
        self.trains = 0

    def train(self, *outcomes, at=1.0, dry=False):
        self.trains += 1
        scan = m.BeginScan(self.trains, self.block, self.block.plan.trials[""], not dry, 0.0, 0.0)
        self.ledger.intend(scan)
        train = Train(at, (0.0, 0.2, 0.4), dry)
        report = self.ledger.schedule(m.Emit(scan, m.Decision(at), 0.0), train, at - 0.01)
        for position, outcome in enumerate(outcomes):
            report(Edge(position, outcome, at + 0.2 * position if outcome.sent else None))
        return self

    def markers(self, *times, label="pulse"):
        self.ledger.match([Marker(1000 * time, label) for time in times])
        return self

    def rows(self, lost=0):
        self.ledger.advance(Block(np.zeros((4000, 1)), 1100, 0.0, lost_before=lost))
        self.ledger.close()
        events = [each.event for each in self.records if isinstance(each, Pulse)]
        return [(str(event.outcome), round(event.onset, 3)) for event in events]


ON_TIME = [("observed", 1.0), ("observed", 1.2), ("observed", 1.4)]


@pytest.mark.parametrize("echo_s", [0, 0.001, 0.0035])
def test_one_edge_reported_twice_is_one_pulse_and_shifts_no_later_onset(echo_s):
    account = Account().train(SENT, SENT, SENT).markers(1, 1 + echo_s, 1.2, 1.4, 1.4 + echo_s)
    assert account.rows() == ON_TIME
    assert account.ledger.unasked == 0
    assert "2 loopback markers came twice" in account.notes[0]


@pytest.mark.parametrize("stray_s", [0.5, 0.9, 1.01, 1.09, 1.11, 1.19, 1.55, 3.0])
def test_a_stray_pulse_takes_no_other_pulses_place(stray_s):
    account = Account().train(SENT, SENT, SENT).markers(*sorted([1, 1.2, 1.4, stray_s]))
    assert account.rows() == ON_TIME
    assert account.notes == [f"A pulse that was not asked for came at {stray_s:.3f} s."]
    with pytest.raises(DeviceError, match="not asked for"):
        account.ledger.check_unasked()


def test_markers_that_are_all_a_period_early_lose_no_pulse_from_the_dose():
    account = Account().train(SENT, SENT, SENT).markers(0.81, 1.01, 1.21)
    assert [outcome for outcome, _ in account.rows()] == ["observed", "observed", "unknown"]


def test_one_late_marker_is_still_its_own_pulses():
    account = Account().train(SENT, SENT, SENT).markers(1.13, 1.2, 1.4)
    assert account.rows() == [("observed", 1.13), *ON_TIME[1:]]
    account.ledger.check_unasked()
    account.ledger.check_drift()


def test_a_pulse_in_a_dry_train_was_not_asked_for_and_a_spare_dry_marker_is_no_pulse():
    account = Account().train(SENT, SENT, SENT, dry=True).markers(1, 1.2, 1.4, 2, label="dry")
    assert account.markers(7, label="task").ledger.unasked == 0
    assert account.markers(1.4).ledger.unasked == 1


def test_a_cancel_may_cross_with_one_edge_but_not_with_two():
    account = Account().train(SENT, CANCELLED, CANCELLED).markers(1, 1.2)
    assert account.ledger.unasked == 0
    assert account.markers(1.4).ledger.unasked == 1
    assert [outcome for outcome, _ in account.rows()] == ["observed", "observed", "cancelled"]


@pytest.mark.parametrize("marker_s", [1.14, 1.26])
def test_a_cancelled_pulse_is_not_observed_by_a_marker_far_from_its_time(marker_s):
    account = Account().train(SENT, CANCELLED, CANCELLED).markers(1, marker_s)
    assert account.rows() == [("observed", 1.0), ("unknown", 1.2), ("cancelled", 1.4)]


def test_a_refused_train_explains_no_pulse():
    assert Account().train(REFUSED, REFUSED, REFUSED).markers(1).ledger.unasked == 1


def test_a_retry_gets_its_own_markers():
    account = (
        Account().train(SENT, CANCELLED, CANCELLED).markers(1).train(SENT, SENT, SENT, at=1.21)
    )
    rows = account.markers(1.21, 1.41, 1.61).rows()
    assert sorted(outcome for outcome, _ in rows) == ["cancelled"] * 2 + ["observed"] * 4
    assert (account.ledger.delivered, account.ledger.undelivered) == (4, 0)


@pytest.mark.parametrize(
    ("settings", "lost", "missed"), [({}, 0, 1), ({}, 50, 0), ({"loopback": {}}, 0, 0)]
)
def test_a_pulse_is_missed_only_where_its_marker_could_have_come(settings, lost, missed):
    account = Account(**settings).train(SENT, SENT, SENT).markers(1.2, 1.4)
    assert not account.ledger.is_settled
    assert account.rows(lost)[0][0] == ("missed" if missed else "acknowledged")
    assert (account.ledger.take_missed(), account.ledger.take_missed()) == (missed, 0)
    assert account.ledger.is_settled


def test_a_trigger_that_watches_can_report_a_miss():
    assert Account().train(Outcome.MISSED).ledger.take_missed() == 1


def test_what_was_never_reported_is_unknown_and_what_was_never_scheduled_is_withdrawn():
    account = Account().train(SENT)
    account.ledger.intend(m.BeginScan(2, account.block, account.block.plan.trials[""], True, 0, 0))
    assert [outcome for outcome, _ in account.rows()] == ["missed", "unknown", "unknown"]
    assert entries.Withdrawn(2) in account.logged


def test_three_markers_in_a_row_must_drift():
    account = Account().train(SENT, SENT, SENT).markers(1.02, 1.22)
    account.ledger.check_drift()
    with pytest.raises(DeviceError, match=r"\+20\.0 ms"):
        account.markers(1.42).ledger.check_drift()
