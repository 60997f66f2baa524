"""Cases for the sweep's engine, in a module that its worker processes can import."""

import os
import threading
from pathlib import Path


def square(folder, case):
    Path(folder, f"ran-{case['x']}-{os.getpid()}").touch()
    if case["x"] == 3:
        raise ValueError("three is too many")
    if case["x"] == 5:
        os._exit(1)
    return {"y": case["x"] ** 2}


def endless(shared, case):
    print("working", flush=True)
    threading.Event().wait()
