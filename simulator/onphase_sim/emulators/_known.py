"""An emulated amplifier that sends a known stream and no EEG, for its driver's contract."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any

from onphase.devices import AmplifierInfo, Block
from onphase_sim.emulators._amplifier import AmplifierEmulator
from onphase_sim.emulators._catalog import emulator_class
from onphase_sim.emulators._emulator import Wiring, now

_FEED_EVERY_S = 0.005


class _Nobody:
    def pulse(self, at: float, intensity_pct: float) -> None:
        """An amplifier gives no pulse."""

    def dry(self, at: float) -> None:
        """Nor a trigger."""

    def echo(self, at: float) -> None:
        """Nor an echo."""


@contextlib.asynccontextmanager
async def known_stream(
    name: str, info: AmplifierInfo, block: Callable[[int, int], Block]
) -> AsyncIterator[tuple[dict[str, Any], dict[str, str]]]:
    """Serve the emulator of that name, and give its rig table and its markers' labels.

    Args:
        name: The emulator's.
        info: The channels and the rate.
        block: Gives the block that has a first index and a length.
    """
    kind = emulator_class(name)
    emulator = kind(kind.settings_model(), Wiring(_Nobody(), info))
    assert isinstance(emulator, AmplifierEmulator)

    async def feed() -> None:
        began, sent = now(), 0
        while True:
            await asyncio.sleep(_FEED_EVERY_S)
            if count := int((now() - began) * info.sfreq) - sent:
                emulator.feed(block(sent, count))
                sent += count

    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(emulator.stop)
        await emulator.start()
        feeding = asyncio.create_task(feed())
        stack.push_async_callback(asyncio.wait, [feeding])
        stack.callback(feeding.cancel)
        yield emulator.rig_table(), dict(emulator.labels)
