"""The console with 64 simulated channels at 5 kHz: frames, the stop, memory, and its cost to a run.

python benchmarks/console.py [SECONDS]           one run, for so long in each of three ways
python benchmarks/console.py memory [SECONDS]    one run with a console, for 1800 s by default
python benchmarks/console.py phase               the phase chart against the simulator's truth
python benchmarks/console.py evoked              the live early response against the planted one

The three ways are without a console, with one, and with the run on one core and the server and the
browser on another. It needs Linux and two cores. The stop is timed from the key's event in the page
to the run's `Commanded` record, which is made after the trigger has been locked.
"""

import contextlib
import json
import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from playwright.sync_api import Page

import onphase
from onphase.console import ServerProcess
from onphase.control import Commanded, Progress, RunHandle, Stop
from onphase.views import RunView

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.browser import chromium, new_page
from support.viewing import early_response

CALIBRATION_S = 15
SETTINGS = {
    "calibration.duration_s": CALIBRATION_S,
    "calibration.require_rhythm": False,
    "blocks.trains": 1500,
    "blocks.intensity_pct_mt": 100,
    "blocks.pause_s": 1.2,
    "blocks.pause_jitter_s": 0,
    "rig.amplifier.channels": 64,
    "rig.amplifier.sfreq": 5000,
}
PROBES = """
window.drawn = 0;
const clear = CanvasRenderingContext2D.prototype.clearRect;
CanvasRenderingContext2D.prototype.clearRect = function (...area) {
  window.drawn += this.canvas.id === "target";
  clear.apply(this, area);
};
addEventListener("keydown", () => { window.pressedAt = Date.now() / 1000; }, true);
"""


@contextlib.contextmanager
def started_run() -> Iterator[RunHandle]:
    """A run whose limits on timing are loose, so that a busy machine gives figures and no abort."""
    with tempfile.TemporaryDirectory() as home:
        limits = Path(home, "patient.toml")
        limits.write_text('base = "interpolated"\nmax_data_age_s = 10\nmax_silence_s = 30\n')
        settings = SETTINGS | {"rig.limits": str(limits)}
        options = {"seed": 1, "realtime": True, "report": False}
        with onphase.start("mu-phase", out=Path(home, "run"), settings=settings, **options) as run:
            yield run


@contextlib.contextmanager
def console_on(handle: RunHandle, only_operator: bool) -> Iterator[tuple[Page, int]]:
    """The page that shows this run, once it has its charts, and the server's process id."""
    command = [sys.executable, "-m", "onphase.cli._console"]
    with ServerProcess(command) as server, chromium() as browser:
        page = new_page(browser)
        page.add_init_script(PROBES)
        page.goto(server.url)
        server.show(handle, only_operator)
        page.wait_for_selector("#phases svg")
        yield page, server._process.pid


def frames_per_s(page: Page, seconds: float) -> float:
    first, from_ms = page.evaluate("[drawn, performance.now()]")
    page.wait_for_timeout(1e3 * seconds)
    last, to_ms = page.evaluate("[drawn, performance.now()]")
    return round(1e3 * (last - first) / (to_ms - from_ms), 1)


def run_time_s(handle: RunHandle) -> float:
    return next(each.elapsed_s for each in handle.records() if isinstance(each, Progress))


def compute_ms(run: onphase.Run, from_s: float, to_s: float) -> dict[str, object]:
    """The quartiles of `compute_s` over the trains in a stretch of the run."""
    inside = [event for event in run.events if from_s < (event.onset or 0) < to_s]
    times_ms = [1e3 * event.compute_s for event in inside if event.compute_s]
    quartiles = np.percentile(times_ms, [25, 50, 75]).round(3).tolist()
    return {"quartiles": quartiles, "trains": len(times_ms)}


def browser_processes(page: Page) -> list[dict[str, Any]]:
    assert page.context.browser
    tools = page.context.browser.new_browser_cdp_session()
    return list(tools.send("SystemInfo.getProcessInfo")["processInfo"])


def confine(processes: list[int], core: int) -> None:
    for process in processes:
        for thread in Path(f"/proc/{process}/task").iterdir():
            with contextlib.suppress(ProcessLookupError):
                os.sched_setaffinity(int(thread.name), {core})


def speed(seconds: float = 60.0) -> dict[str, object]:
    locked_at = []

    def await_stop() -> None:
        for record in handle.records():
            if isinstance(record, Commanded) and record.command == "Stop":
                locked_at.append(time.time())

    with started_run() as handle:
        time.sleep(CALIBRATION_S + seconds)
        alone_until_s = run_time_s(handle)
        with console_on(handle, only_operator=True) as (page, server):
            shown_from_s = run_time_s(handle)
            rates = [frames_per_s(page, seconds / 4) for _ in range(4)]
            apart_from_s = run_time_s(handle)
            one, other, *_ = sorted(os.sched_getaffinity(0))
            confine([os.getpid()], one)
            confine([server, *(each["id"] for each in browser_processes(page))], other)
            rate_apart = frames_per_s(page, seconds)
            threading.Thread(target=await_stop, daemon=True).start()
            page.wait_for_timeout(500)
            page.keyboard.press("Escape")
            run = handle.wait()
            stop_ms = round(1e3 * (locked_at[0] - page.evaluate("pressedAt")))
        return {
            "frames_per_s_by_quarter": rates,
            "stop_ms": stop_ms,
            "compute_ms_without": compute_ms(run, 0, alone_until_s),
            "compute_ms_with": compute_ms(run, shown_from_s, apart_from_s),
            "compute_ms_apart": compute_ms(run, apart_from_s, np.inf),
            "frames_per_s_apart": rate_apart,
        }


def resident_mb(process: int) -> float:
    pages = int(Path(f"/proc/{process}/statm").read_text().split()[1])
    return round(pages * os.sysconf("SC_PAGE_SIZE") / 1e6, 1)


def memory(seconds: float = 1800.0) -> dict[str, object]:
    with started_run() as handle, console_on(handle, only_operator=False) as (page, server):
        tools = page.context.new_cdp_session(page)
        for _ in range(10):
            rate = frames_per_s(page, seconds / 10)
            tools.send("HeapProfiler.collectGarbage")
            processes = browser_processes(page)
            renderers = [each["id"] for each in processes if each["type"] == "renderer"]
            figures = {
                "trains": page.inner_text("#trains"),
                "frames_per_s": rate,
                "page_heap_mb": round(tools.send("Runtime.getHeapUsage")["usedSize"] / 1e6, 1),
                "page_nodes": tools.send("Memory.getDOMCounters")["nodes"],
                "page_process_mb": max(map(resident_mb, renderers)),
                "server_mb": resident_mb(server),
                "run_mb": resident_mb(os.getpid()),
            }
            print(json.dumps(figures), flush=True)
        handle.send(Stop())
        summary = handle.wait().summary
    return {"duration_s": summary["duration_s"], "ended": summary["reason"]}


def phase() -> dict[str, object]:
    """The mean phase that the chart shows, less the true one, for each of ten people."""
    settings = {"calibration.duration_s": 20, "calibration.require_rhythm": False}
    settings |= {"blocks.trains": 70, "blocks.pause_s": 1.2}
    bars = np.exp(2j * np.pi * np.arange(18) / 18)
    errors_deg = []
    for seed in range(20, 30):
        view = RunView()
        with tempfile.TemporaryDirectory() as home:
            options = {"seed": seed, "out": home, "settings": settings, "report": False}
            with onphase.start("mu-phase", **options) as handle:
                for record in handle.records(eeg=True):
                    view.take(record, 0.0)
                run = handle.wait()
            truth = np.genfromtxt(run.path / "truth.tsv", delimiter="\t", names=True)
        true = np.exp(1j * np.radians(truth["reference_phase_deg"]))
        names = np.array([event.condition for event in run.events if event.delivered])
        assert view.scope is not None
        turn = sum(
            (bars @ each["phases"]) * true[names == each["name"]].sum().conj()
            for each in view.scope.topics["responses"]["conditions"]
        )
        errors_deg.append(round(np.angle(turn, deg=True)))
    return {"shown_less_true_deg": errors_deg}


def evoked() -> dict[str, object]:
    """The live early response after 30 pulses, over the planted one, for each of ten people."""
    found: dict[str, object] = {}
    for site in ("F3", "C3"):
        with tempfile.TemporaryDirectory() as home:
            pairs = [early_response(Path(home), person, site) for person in range(1, 11)]
        ratios = [shown["early_uv"] / planted_uv for shown, planted_uv in pairs]
        found[site] = {"mean": round(np.mean(ratios), 2), "each": np.round(ratios, 2).tolist()}
    return found


if __name__ == "__main__":
    modes = {"memory": memory, "phase": phase, "evoked": evoked}
    measure = next((modes[each] for each in sys.argv if each in modes), speed)
    lengths = [float(each) for each in sys.argv[1:] if each not in modes]
    print(json.dumps(measure(*lengths) | {"load": os.getloadavg()[0]}))
