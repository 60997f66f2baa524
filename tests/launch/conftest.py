import itertools

import pytest

import onphase
from support.small import rig_table


@pytest.fixture
def run(tmp_path, monkeypatch):
    """`onphase.run` on the small rig, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    numbers = itertools.count(1)

    def run(protocol=None, **options):
        if "study" not in options:
            options = {"rig": rig_table(), "out": f"run{next(numbers)}", **options}
        return onphase.run(protocol, report=False, **options)

    return run
