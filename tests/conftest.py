import asyncio
import functools
import json
import os
from dataclasses import dataclass

import pytest
from hypothesis import settings

# Tests run side by side, and small matrices gain nothing from threads.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@dataclass
class CommandResult:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `onphase ARGUMENTS...` in this process, in an empty folder."""
    from onphase.cli import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return CommandResult(status, *capsys.readouterr())

    return run


@pytest.fixture
def patient_limits(tmp_path):
    """A limits file for real-time tests, which a busy machine must not be able to fail."""
    path = tmp_path / "patient.toml"
    path.write_text('base = "interpolated"\nmax_data_age_s = 5\nmax_silence_s = 10\n')
    return str(path)


@pytest.fixture(autouse=True)
def own_data_folder(monkeypatch, tmp_path_factory):
    """Each test is on a computer that has given no pulse today."""
    monkeypatch.setenv("ONPHASE_DATA", str(tmp_path_factory.mktemp("data")))


@pytest.fixture(autouse=True)
def no_leaked_tasks(monkeypatch):
    """Both clocks cancel what a coroutine leaves behind, which would hide a leak."""
    from onphase.devices import WallClock
    from onphase_sim import VirtualClock

    def watch(running):
        @functools.wraps(running)
        def run(clock, main):
            async def watched():
                result = await main
                for _ in range(5):  # what has just been cancelled still has to unwind
                    await asyncio.sleep(0)
                assert not asyncio.all_tasks() - {asyncio.current_task()}, "tasks were leaked"
                return result

            return running(clock, watched())

        return run

    monkeypatch.setattr(WallClock, "run", watch(WallClock.run))
    monkeypatch.setattr(VirtualClock, "run", watch(VirtualClock.run))
