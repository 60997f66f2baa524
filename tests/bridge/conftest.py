import contextlib

import pytest

from bridge.bench import Box, require_toolchain
from onphase_sim._firmware.simavr import SimavrChip
from onphase_sim.emulators._bridge_model import ModelChip


@pytest.fixture
def toolchain():
    require_toolchain()


@pytest.fixture(params=["firmware", "model"])
def make_chip(request):
    """Every test that takes this holds the compiled firmware and its model to the same."""
    if request.param == "model":
        return ModelChip
    require_toolchain()
    return SimavrChip


@pytest.fixture
def box(make_chip):
    """Greeted, and not armed."""
    with contextlib.closing(make_chip()) as chip:
        box = Box(chip)
        box.hello()
        yield box
