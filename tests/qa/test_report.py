import os
import re
import shutil
import subprocess
from types import SimpleNamespace

import pytest

from onphase._core.toml import load_settings
from onphase.devices import UsageError
from onphase.qa import Spec
from onphase.report._run_figures import coil_offsets
from support.remote import Remote, run_with
from support.small import protocol, rig_table

HOSTILE = "<script>document.title='taken'</script><img src=x onerror=alert(1)> $\\bad$ &amp;"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    table = protocol(kind="dry", pulses=1, pause_s=1, timing="sync", trains=8)
    out = tmp_path_factory.mktemp("run")
    return run_with({**table, "name": HOSTILE}, rig=rig_table(), out=out).path / "report.html"


def test_it_is_one_file_with_the_verdict_first(report):
    html = report.read_text("utf-8")
    assert html.index('class="banner') < html.index("<h2>")
    assert re.findall(r"<h2>(.*?)</h2>", html)[:4] == [
        "Accuracy",
        "Error budget",
        "Timeline",
        "Signal",
    ]
    sources = re.findall(r'<[^>]* (?:src|href)="(.{10})', html)
    assert sources == ["data:image"] * 6


@pytest.mark.slow
def test_in_a_browser_users_text_stays_text(report, tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is missing (apt install chromium)")
    command = [
        browser,
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-first-run",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={tmp_path}",
        *(["--no-sandbox"] if os.name == "posix" and os.geteuid() == 0 else []),
        "--dump-dom",
        report.as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300).stdout
    assert "<h1>&lt;script&gt;document.title='taken'&lt;/script&gt;&lt;img" in dom
    assert "<script" not in dom
    assert dom.count("<img") == 6


def test_a_run_that_fired_nothing_has_a_report_too(tmp_path):
    run = run_with(protocol(), rig=rig_table([{"kind": "unplug", "at_s": 1}]), out=tmp_path)
    assert "<strong>Stopped early</strong>" in (run.path / "report.html").read_text("utf-8")


def test_the_coils_offsets_are_plotted_with_the_pulses_that_they_cancelled(tmp_path):
    faults = [{"kind": "coil-shift", "at_s": 0, "size_mm": 1.5}]
    faults.append({"kind": "coil-hidden", "at_s": 5, "duration_s": 20})
    still = {"drift_mm": 0, "jerks_per_min": 0}
    settings = {"navigator": {"driver": "sim", "MAX_OFFSET_MM": 2}, "simulation.motion": still}
    table = protocol(2, trains=1, pulses=10, frequency_hz=1)
    run = run_with(table, rig=rig_table(faults), out=tmp_path, settings=settings)
    sent = sum(event.delivered for event in run.events if event.train == 1)
    section = (run.path / "report.html").read_text("utf-8").split("<h2>Coil</h2>")[1]
    assert 0 < sent < 10
    assert "Over 10 pulses, the coil was 1.5 mm" in section
    assert f"The navigator cancelled {10 - sent}." in section
    assert "data:image" in section.split("<h2>")[0]


def test_a_pulse_beyond_the_coils_limit_is_not_cut_off_the_plot():
    pulse = SimpleNamespace(onset=1.0, outcome="observed", values={"coil_offset_mm": 9.0})
    assert coil_offsets([pulse], 3.0).figure.axes[0].get_ylim()[1] > 9


def test_the_settings_are_those_in_force_and_the_rest_are_folded(tmp_path):
    table = protocol(30, kind="dry", pulses=1, pause_s=1, timing="sync", trains=4)
    settings = {"targeting.weights": {"O1": 1, "F3": -0.5}}
    run = run_with(table, rig=rig_table(), out=tmp_path, settings=settings)
    shown, folded = (run.path / "report.html").read_text("utf-8").split("<details>")
    assert "+1 O1 -0.5 F3" in shown
    assert shown.count("<tr>") < 40 < folded.count("<tr>")
    assert "Fp1, F7, F3</td>" not in shown + folded


def test_a_stopped_run_says_once_why_and_counts_only_what_was_delivered(tmp_path):
    remote = Remote()
    table = protocol(timing="sync", kind="dry", pulses=1, pause_s=1, trains=16)

    def stop_after_three(progress):
        if progress.trains_done == 3:
            remote.stop()

    run_with(table, rig=rig_table(), out=tmp_path, remote=remote, watch=stop_after_three)
    page = (tmp_path / "report.html").read_text("utf-8")
    headline = next(line for line in page.splitlines() if "so it is not judged" in line)
    assert headline.count("Stopped by the operator") == 1
    assert "would settle it" not in headline
    assert "3 of 16 trains, 3 dry triggers" in page


def test_a_percent_in_place_of_a_share_is_named():
    with pytest.raises(UsageError, match=r"write 0\.9 for 90 %"):
        load_settings(Spec, {"min_within_30_deg": 90}, "the spec")
