"""The one way to pylsl. Left to itself, liblsl searches the whole site by multicast."""

import atexit
import ctypes
import os
import threading
import time
from pathlib import Path
from typing import Any

from onphase.devices import DeviceUnavailableError, UsageError

LOOPBACK_CONFIG = Path(__file__).with_name("loopback.cfg")

_lock = threading.Lock()
_network: bool | None = None
_retired: list[Any] = []
_SETTLE_S = 0.05


def load_lsl(*, network: bool = False) -> Any:
    """The pylsl module, confined to this machine unless `network`.

    liblsl reads its configuration once, so the first call decides for the whole process.
    """
    global _network
    with _lock:
        if _network not in (None, network):
            scope = "open to the network" if _network else "confined to this machine"
            raise UsageError(
                f"LSL is already {scope} in this process, and that cannot be changed.",
                "The amplifier's 'network' and the rig's 'publish_markers' must agree.",
            )
        try:
            import pylsl

            if _network is None and not network:
                # The content holds for this process, and the variable for its children.
                pylsl.set_config_content(LOOPBACK_CONFIG.read_text(encoding="ascii"))
                os.environ["LSLAPICFG"] = str(LOOPBACK_CONFIG)
        except (ImportError, OSError, RuntimeError, AttributeError) as error:
            raise DeviceUnavailableError(
                f"LSL cannot be loaded: {error}", "It needs pylsl 1.18.5 and liblsl 1.17.7."
            ) from error
        if network and os.environ.get("LSLAPICFG") == str(LOOPBACK_CONFIG):
            del os.environ["LSLAPICFG"]  # inherited from a confined parent
        _network = network
        return pylsl


def never_destroy(outlet: Any) -> None:
    """Keep an outlet until the process ends, and skip its destructor then.

    Destroying an outlet that has a client can crash the process: `lsl_destroy_outlet` walks a
    table of connections while they remove themselves from it.
    """
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(outlet))


def retire_outlets(outlets: list[Any]) -> None:
    """Take over an emulator's outlets, and destroy each once it has no client.

    liblsl learns that a client has gone only by sending to it. So those that are still held from
    earlier calls are sent zeros, for which no client can be waiting any more.
    """
    with _lock:
        for outlet in _retired * 2:
            is_text = outlet.channel_format == 3
            outlet.push_sample(["" if is_text else 0] * outlet.channel_count)
            time.sleep(_SETTLE_S / 10)
        _retired.extend(outlets)
        unused = [outlet for outlet in _retired if not outlet.have_consumers()]
        _retired[:] = [outlet for outlet in _retired if outlet not in unused]
    time.sleep(_SETTLE_S)  # a connection that has just ended is still in that table


@atexit.register
def _keep_retired_outlets() -> None:
    for outlet in _retired:
        never_destroy(outlet)
