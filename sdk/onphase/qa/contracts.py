"""The contract of each device role, as pytest suites for the authors of drivers.

Derive a test class from the suite for your role, and give it a `make_device` fixture::

    class TestMyAmplifier(AmplifierContract):
        @pytest.fixture
        def make_device(self):
            return lambda: MyAmplifier(MySettings(port="..."), DeviceContext())

Parametrise that fixture to cover several devices. `StimulatorContract` arms its stimulator at
20 %, and never fires it. `TriggerContract` emits only dry trains.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import pytest

from onphase._core.plugins import load_plugin, plugin_names
from onphase.devices import Amplifier, AmplifierInfo, Block, Device, DeviceContext
from onphase.qa import _contract_checks as checks
from onphase.qa._known_stream import delivers_the_known_stream, known_markers, known_samples

__all__ = [
    "AmplifierContract",
    "NavigatorContract",
    "StimulatorContract",
    "TriggerContract",
    "known_markers",
    "known_samples",
]

_KNOWN = AmplifierInfo("a known stream", ("Fp1", "F3", "C3", "Cz", "O1"), 1000.0)

_MakeDevice = Callable[[], Device]
_Check = Callable[[Any], Awaitable[None]]


def _hold_to(device: Device, check: _Check | None) -> None:
    async def main() -> None:
        tasks_before = asyncio.all_tasks()
        async with device:
            if check:
                await check(device)
        await asyncio.sleep(0)  # lets cancelled tasks end
        if leaked := asyncio.all_tasks() - tasks_before:
            raise checks.ContractError(f"Closing left tasks running: {leaked}.")

    device.clock.run(main())


async def _through_emulator(kind: Any, name: str, context: DeviceContext) -> None:
    def block(first: int, count: int) -> Block:
        samples = known_samples(first, count, len(_KNOWN.channels))
        return Block(samples, first, 0.0, known_markers(first, count))

    async with load_plugin("twin", "known-stream")(name, _KNOWN, block) as (table, labels):
        del table["driver"]
        async with kind(kind.settings_model(**table), context) as amplifier:
            await delivers_the_known_stream(amplifier, _KNOWN.channels, labels)


def _each(*role_checks: _Check) -> pytest.MarkDecorator:
    return pytest.mark.parametrize("check", role_checks, ids=lambda check: check.__name__)


class _DeviceContract:
    @pytest.fixture
    def make_device(self) -> _MakeDevice:
        """Override this fixture: it gives a function that makes a new, unopened driver."""
        raise NotImplementedError("Give the test class a make_device fixture.")

    def test_frees_the_device_on_closing(self, make_device: _MakeDevice) -> None:
        first, second = make_device(), make_device()  # both stay alive, so no finaliser helps
        _hold_to(first, None)
        _hold_to(second, None)


class AmplifierContract(_DeviceContract):
    """For an `Amplifier` whose device is streaming.

    Known samples and markers are sent through the emulator that has the driver's name. A driver
    without one overrides `make_known_device`.
    """

    @pytest.fixture
    def make_known_device(self) -> Callable[[], Amplifier] | None:
        """Override this fixture to give a driver whose source sends `known_samples`."""
        return None

    @pytest.fixture
    def known_labels(self) -> dict[str, str]:
        """If that source sends `known_markers` too, what it calls `pulse` and `dry`."""
        return {}

    def test_delivers_what_was_sent(
        self,
        make_device: _MakeDevice,
        make_known_device: Callable[[], Amplifier] | None,
        known_labels: dict[str, str],
    ) -> None:
        if make_known_device:
            _hold_to(
                make_known_device(),
                lambda own: delivers_the_known_stream(own, own.info.channels, known_labels),
            )
            return
        kind = type(make_device())
        emulated = set(plugin_names("amplifier")) & set(plugin_names("emulator"))
        names = [
            name for name in sorted(emulated) if issubclass(kind, load_plugin("amplifier", name))
        ]
        if not names:
            pytest.skip("Its data are unchecked: give it an emulator, or make_known_device.")
        context = DeviceContext()
        context.clock.run(_through_emulator(kind, names[0], context))

    @_each(*checks.AMPLIFIER_CHECKS)
    def test_contract(self, make_device: _MakeDevice, check: _Check) -> None:
        _hold_to(make_device(), check)


class StimulatorContract(_DeviceContract):
    """For a `Stimulator`. Its context needs an operator who agrees, if it asks questions."""

    @_each(*checks.STIMULATOR_CHECKS, *checks.ARMING_CHECKS)
    def test_contract(self, make_device: _MakeDevice, check: _Check) -> None:
        _hold_to(make_device(), check)


class TriggerContract(_DeviceContract):
    """For a `Trigger`."""

    @_each(*checks.TRIGGER_CHECKS)
    def test_contract(self, make_device: _MakeDevice, check: _Check) -> None:
        _hold_to(make_device(), check)


class NavigatorContract(_DeviceContract):
    """For a `Navigator` that sees the coil and the head."""

    @_each(*checks.NAVIGATOR_CHECKS)
    def test_contract(self, make_device: _MakeDevice, check: _Check) -> None:
        _hold_to(make_device(), check)
