"""A run whose only operator's page falls silent."""

from onphase.console._link import SilenceGuard
from onphase.console._messages import Beat
from onphase.control import AddNote, Note, Pause, Resume, Scheduled, Started

TRAIN = Scheduled(1, (1.0,), False, None, None)


class TestSilenceGuard:
    def make_guard(self, live=True):
        self.sent = []
        guard = SilenceGuard(lambda command: self.sent.append(type(command)), 0.0)
        guard.take_record(Started(None, (), 250, live, {}), 0.0)
        return guard

    def test_silence_pauses_once_and_only_the_operator_resumes(self):
        guard = self.make_guard()
        guard.take_message(Beat(), 1.0)
        guard.take_record(TRAIN, 3.9)
        assert self.sent == []
        for now in (4.0, 5.0):
            guard.take_record(TRAIN, now)
        guard.take_message(Beat(), 6.0)
        assert self.sent == [Pause, AddNote]
        guard.take_message(Resume(), 7.0)
        guard.take_record(TRAIN, 10.0)
        assert self.sent == [Pause, AddNote] * 2

    def test_a_page_that_opens_late_finds_the_run_going_on(self):
        guard = self.make_guard()
        guard.take_record(Note(""), 3.0)
        guard.take_message(Beat(), 4.0)
        assert self.sent == [Pause, AddNote, Resume]

    def test_the_operators_own_pause_is_never_lifted(self):
        guard = self.make_guard()
        guard.take_message(Pause(), 1.0)
        guard.take_record(Note(""), 9.0)
        guard.take_message(Beat(), 10.0)
        assert self.sent == []

    def test_a_dry_run_goes_on(self):
        self.make_guard(live=False).take_record(TRAIN, 9.0)
        assert self.sent == []
