"""Commands for a run, from a test that watches its progress."""

import onphase
from onphase.control import Pause, Progress, Resume, Stop


class Remote:
    """Can be given to a watcher before there is a run to command."""

    handle = None

    def send(self, command):
        self.handle.send(command)

    def pause(self):
        self.send(Pause())

    def resume(self):
        self.send(Resume())

    def stop(self):
        self.send(Stop())


def run_with(*arguments, remote=None, watch=None, see=None, **options):
    """As `onphase.run`, with a `Remote` that commands the run. `see` gets every record."""
    if remote is None:
        return onphase.run(*arguments, watch=watch, **options)
    remote.handle = onphase.start(*arguments, **options)

    def show(record):
        if see:
            see(record)
        if watch and isinstance(record, Progress):
            watch(record)

    return remote.handle.wait(show)
