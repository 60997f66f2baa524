"""A virtual lab in a process of its own, for tests and benchmarks."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

from onphase._core.platform import OWN_PROCESS_GROUP
from onphase._core.settings import toml_value
from onphase.devices import DeviceUnavailableError

_START_S = 120.0
_STOP_S = 30.0


class VirtualLab:
    """`onphase emulate` as a context manager.

    ::

        with VirtualLab("rda", "magstim", "serial-ttl") as lab:
            onphase.run("accuracy", rig=lab.rig)

    The lab has a process of its own, so that it and its client cannot hold each other up. It also
    ends if this process is killed.

    Args:
        devices: The names of the devices to emulate.
        settings: Dotted keys and their values, as `--set` takes them.
        seed: Fixes the person's EEG.

    Raises:
        DeviceUnavailableError: On entering, if the lab did not start.
    """

    rig: Path
    """The rig file, which lasts as long as the lab."""
    truth: Path
    """The truth file, likewise."""
    edges: Path
    """The time at which each edge on the fire line reached the lab, likewise."""
    addresses: dict[str, str]
    """Where each device is."""

    def __init__(
        self, *devices: str, settings: Mapping[str, Any] | None = None, seed: int = 0
    ) -> None:
        self._arguments = [*devices, "--seed", str(seed), "--json", "--until-stdin-closes"]
        for key, value in (settings or {}).items():
            self._arguments += ["--set", f"{key}={toml_value(value)}"]

    def __enter__(self) -> Self:
        self._folder = tempfile.TemporaryDirectory(prefix="onphase-lab-")
        self.rig = Path(self._folder.name, "lab.toml")
        command = [sys.executable, "-m", "onphase", "emulate", "--write-rig", str(self.rig)]
        # In a group of its own, the lab outlives a Ctrl-C for long enough to be disarmed.
        self._process = subprocess.Popen(
            [*command, *self._arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            **OWN_PROCESS_GROUP,
        )
        try:
            ready = self._await_ready()
        except BaseException:
            self.__exit__()
            raise
        self.addresses = {name: device["address"] for name, device in ready["devices"].items()}
        self.truth = Path(ready["truth"])
        self.edges = Path(ready["edges"])
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self._process.communicate(timeout=_STOP_S)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.communicate()
        finally:
            self._folder.cleanup()

    def _await_ready(self) -> dict[str, Any]:
        assert self._process.stdout is not None
        with ThreadPoolExecutor(1) as pool:
            try:
                line = pool.submit(self._process.stdout.readline).result(_START_S)
            except TimeoutError:
                self._process.kill()
                line = b""
        ready: dict[str, Any] = json.loads(line or "{}")
        if "devices" not in ready:
            cause = ready.get("error", "it ended or hung, and gave no reason.")
            raise DeviceUnavailableError(
                f"The virtual lab did not start: {cause}", ready.get("hint", "")
            )
        return ready
