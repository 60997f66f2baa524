"""`onphase emulate`: a virtual lab."""

import contextlib
import os
import signal
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from onphase._core.platform import run_with_fine_timers, shell_word
from onphase.cli import JsonFlag, SeedOption, SetOption, console, print_json

if TYPE_CHECKING:
    from onphase_sim.emulators._lab import Lab


def command(
    devices: Annotated[
        list[str],
        typer.Argument(
            metavar="DEVICE...",
            help="Drivers to emulate the device of, such as rda, lsl, neurone, turbolink, "
            "magstim, magventure, manual, serial-ttl, labjack-u3, labjack-t or parallel. "
            "For another program's triggers: lsl-trigger or neurosimo. "
            "With emg: in front, an amplifier is a second one, for muscles.",
        ),
    ],
    write_rig: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Write the rig file that connects to the lab, and beside it the truth. "
            "A role for which no device is named gets a default one.",
        ),
    ] = None,
    assignments: SetOption = None,
    seed: SeedOption = 0,
    duration: Annotated[
        float | None, typer.Option(min=0, metavar="SECONDS", help="Stop after this long.")
    ] = None,
    until_stdin_closes: Annotated[
        bool,
        typer.Option("--until-stdin-closes", help="Stop when the program that started it ends."),
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Serve emulated devices, all wired to one simulated person, until Ctrl-C."""
    import asyncio

    from onphase._core.settings import parse_assignments
    from onphase_sim.emulators._lab import Lab

    lab = Lab(devices, parse_assignments(assignments or []), seed, write_rig)

    async def main() -> None:
        loop = asyncio.get_running_loop()
        serving = asyncio.current_task()
        assert serving is not None

        def stop(*_: object) -> None:
            with contextlib.suppress(RuntimeError):  # it has stopped already
                loop.call_soon_threadsafe(serving.cancel)

        def stop_when_stdin_closes() -> None:
            while os.read(sys.stdin.fileno(), 4096):
                pass
            stop()

        def on_ready() -> None:
            _announce(lab, as_json)
            if duration is not None:
                loop.call_later(duration, stop)

        if until_stdin_closes:
            threading.Thread(target=stop_when_stdin_closes, daemon=True).start()
        previous = signal.signal(signal.SIGTERM, stop)
        try:
            await lab.serve(on_ready)
        finally:
            signal.signal(signal.SIGTERM, previous)

    with contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
        run_with_fine_timers(main())


def _announce(lab: "Lab", as_json: bool) -> None:
    if as_json:
        devices = {
            name: {"address": e.address, "role": lab.role_of(name)}
            for name, e in lab.emulators.items()
        }
        print_json({"devices": devices, "rig": lab.rig, "truth": lab.truth, "edges": lab.edges})
        return
    screen = console()
    for name, emulator in lab.emulators.items():
        screen.print(f"{lab.role_of(name):<12}{name:<11} {emulator.address}", soft_wrap=True)
    if lab.has_outside_trigger:
        verify = f"onphase verify {shell_word(lab.truth)} --target-phase DEG" if lab.truth else ""
        advice = f"Judge its triggers with: {verify}" if verify else "--write-rig keeps the truth."
        screen.print(f"\nStart your program. {advice}", soft_wrap=True)
    elif lab.rig:
        threshold = f"--motor-threshold {lab.motor_threshold_pct:g}"
        run = f"onphase run demo --rig {shell_word(lab.rig)} --arm {threshold}"
        screen.print(f"\nIn another terminal: {run}", soft_wrap=True)
    screen.print("The lab is running. Press Ctrl-C to stop it.")
