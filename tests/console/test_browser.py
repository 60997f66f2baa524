"""An operator's work in Chromium, with real processes in real time.

The tests wait for what the page shows, and the rigs have limits that a busy machine cannot fail.
"""

import json
import os
import re
import signal
import subprocess
import sys

import pytest
import tomli_w

import onphase
from onphase.study import new_study
from onphase_sim.emulators import VirtualLab
from support.browser import chromium, console, find_chromium, new_page
from support.small import rig_table

NO_CHROMIUM = "Chromium is missing (apt install chromium)"
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not find_chromium(), reason=NO_CHROMIUM)]

MARKUP = "<img src=x><b>P01</b>"
OPEN_LOOP = {"site": "F3", "intensity_pct_mt": 100, "timing": "open-loop"}
SINGLES = {"calibration": {"duration_s": 2}, "blocks": [OPEN_LOOP | {"trains": 99, "pause_s": 1.2}]}
LONG_TRAIN = SINGLES | {"blocks": [OPEN_LOOP | {"trains": 1, "pulses": 200, "frequency_hz": 1}]}


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def open_page(browser):
    pages = []
    errors = []

    def open_page(url, frames=None):
        page = new_page(browser)
        pages.append(page)
        origin = url.split("/?")[0]
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda sent: sent.url.startswith(origin) or errors.append(sent.url))
        if frames is not None:
            page.on("websocket", lambda s: s.on("framereceived", lambda data: frames.append(data)))
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.context.close()
    assert errors == []


@pytest.fixture
def files(tmp_path, patient_limits):
    """Writes a rig and a protocol, and gives the options that offer them."""

    def write(protocol, rig=None):
        rig = (rig or rig_table()) | {"limits": patient_limits}
        for name, table in (("rig", rig), ("own", protocol)):
            (tmp_path / f"{name}.toml").write_text(tomli_w.dumps(table))
        return "--protocol", "own.toml", "--rig", "rig.toml"

    return write


def sees(page, selector, pattern):
    page.locator(selector, has_text=re.compile(pattern)).first.wait_for()


def holds(page, selector, pattern):
    """As `sees`, for a screen that is not in front."""
    page.locator(selector, has_text=re.compile(pattern)).first.wait_for(state="attached")


COLLISIONS = """(selector) => {
    const texts = [...document.querySelectorAll(selector)].flatMap((node) => {
        const range = document.createRange();
        range.selectNodeContents(node);
        return [...range.getClientRects()].map((box) => ({ node, box }));
    });
    if (texts.length < 2) return [`${texts.length} of ${selector}`];
    return texts.flatMap((a, at) => texts.slice(at + 1)
        .filter((b) => a.node !== b.node && Math.abs(a.box.bottom - b.box.bottom) < 8)
        .filter((b) => a.box.left < b.box.right + 5 && b.box.left < a.box.right + 5)
        .map((b) => `${a.node.textContent} | ${b.node.textContent}`));
}"""


def collisions(page, selector):
    """The texts on one line that touch. Fewer than two texts are a fault too."""
    return page.evaluate(COLLISIONS, selector)


def sees_pulses(page):
    sees(page, "#pulses", "^[1-9]")


def last_run(folder):
    return onphase.open_run(max((folder / "runs").iterdir()))


def test_a_check_a_refusal_and_a_whole_run(tmp_path, files, open_page):
    block = {"site": "F3", "intensity_pct_mt": 100, "trains": 3, "pause_s": 1.2}
    protocol = {"calibration": {"duration_s": 10, "require_rhythm": False}, "blocks": [block]}
    rig = rig_table()
    rig["navigator"] = {"driver": "sim", "silence_s": 5}
    rig["simulation"]["motion"] = {"drift_mm": 0, "jerks_per_min": 0}
    rig["simulation"]["faults"] = [{"kind": "coil-shift", "at_s": 0, "size_mm": 1.2}]
    rig["simulation"]["electrodes"] = {"bad": [{"channel": "O1", "kind": "flat"}]}
    with console(tmp_path, *files(protocol, rig)) as (url, _):
        page = open_page(url)
        page.click("#check")
        sees(page, "#before .verdict", "O1 flat")
        page.fill("[name=intensity_pct_mt]", "150")
        sees(page, "#plan", "Block 1 is refused")
        assert page.is_disabled("#start")
        assert page.evaluate("plan.scrollHeight <= plan.clientHeight"), "the reason is cut off"
        page.fill("[name=intensity_pct_mt]", "90")
        page.fill("[name=calibration_s]", "10")
        page.fill("[name=person]", MARKUP)
        sees(page, "#plan", r"\(90 % MT\)[\s\S]*In all: 3 pulses")
        page.click("#start")
        sees(page, "#mode", "Calibrating")
        page.fill("#note-text", MARKUP)
        page.keyboard.press("Enter")
        sees(page, "#log", MARKUP)
        sees(page, "#arming", "^ARMED")
        assert page.inner_text("#reality") == "SIMULATED"
        sees(page, "#aim-figure", r"1\.2 mm.*on target")
        page.wait_for_selector("#phases svg")
        peak, trough = (
            page.locator("#phases text", has_text=name).bounding_box()
            for name in ("peak", "trough")
        )
        assert peak["x"] > trough["x"] and peak["y"] == pytest.approx(trough["y"], abs=2)
        sees(page, "#outcome", f"Completed: own on rig for {MARKUP}")
        assert page.locator("img").count() == 0
        assert page.locator("#runs button").count() == 1, "a signal check is not kept"
        with page.expect_popup() as report:
            page.click("#report")
        report.value.wait_for_selector("h1")
    run = last_run(tmp_path)
    assert [event.intensity_pct_mt for event in run.events if event.delivered] == [90] * 3


def test_reloaded_second_silent_and_lost_pages(tmp_path, files, open_page):
    with console(tmp_path, *files(SINGLES)) as (url, server):
        page = open_page(url)
        sees(page, "#plan", "In all")
        page.fill("[name=calibration_s]", "3")
        page.click("#start")
        sees_pulses(page)
        page.dblclick("#pause", delay=150)
        sees(page, "#mode", "Paused")
        for value, where, answer in (
            ("8o", "#problem", "has NOT changed"),
            ("101", "#notices", "Refused: The intensity"),
            ("80 % MT", "#log", "at most 80"),
        ):
            page.fill("#ceiling-value", value)
            page.keyboard.press("Enter")
            sees(page, where, answer)
        assert "Resumed" not in page.inner_text("#log")
        page.click("#theme")
        page.reload()
        sees(page, "#log", "at most 80")
        assert page.get_attribute("html", "data-theme") == "dark"
        assert page.input_value("[name=calibration_s]") == "3"
        holds(page, "#runs button", "Under way")
        second = open_page(url)
        second.wait_for_selector("#watching")
        assert second.is_disabled("#pause")
        page.click("#pause")
        sees(second, "#arming", "^ARMED")
        sees(second, "#intensity", "80 % MT")

        page.context.close()
        sees(second, "#mode", "Paused")
        sees(second, "#log li", "The console at .*No page in control")
        assert second.inner_text("#arming") == "DISARMED"
        second.click("#take")
        second.click("#pause")
        sees(second, "#arming", "^ARMED")

        os.kill(server.pid, signal.SIGSTOP)
        try:
            sees(second, "#lost", "lost the console")
            assert second.inner_text("#arming") == "UNKNOWN"
            assert not second.is_visible("#target") and not second.is_visible("#pulses")
            (recording,) = tmp_path.glob("runs/*/session.xdf")
            while recording.read_bytes().count(b'"Pause"') < 3:  # the run pauses by itself
                second.wait_for_timeout(200)
        finally:
            os.kill(server.pid, signal.SIGCONT)
        sees(second, "#mode", "Paused")
        third = open_page(url)
        third.wait_for_selector("#watching")
        third.click("#stop")
        sees(second, "#reason", "Stopped by the operator")


def test_consent_and_a_stop_in_mid_train_on_the_virtual_lab(tmp_path, files, open_page):
    with VirtualLab("rda", "magventure", "serial-ttl") as lab:
        options = files(LONG_TRAIN, {"base": str(lab.rig)})
        with console(tmp_path, *options) as (url, _):
            page = open_page(url)
            page.fill("[name=person]", "P01")
            page.check("[name=arm]")
            sees(page, "#plan", "Refused.*threshold")
            page.fill("[name=motor_threshold_pct]", "50")
            page.hover("[name=motor_threshold_pct]")
            page.mouse.wheel(0, -200)
            page.click("#start")
            page.fill("#note-text", "A note in the making")
            sees(page, "#request", "200 pulses at 1 Hz at 50 % output")
            assert page.evaluate("document.activeElement.id") == "note-text"
            figures = page.locator("#figures").bounding_box()
            assert page.locator("#request").bounding_box()["y"] >= figures["y"] + figures["height"]
            page.focus("#request")
            assert page.inner_text("#reality") == "REAL PULSES"
            assert page.inner_text("#arming") == "DISARMED"
            page.keyboard.press("Enter")
            assert page.is_visible("#request"), "a stray key answers nothing"
            page.click("#yes")
            sees_pulses(page)
            page.fill("#ceiling-value", "60")
            page.keyboard.press("Enter")
            sees(page, "#intensity-caption", "^30 % output")
            page.focus("#note-text")
            page.keyboard.press("Escape")
            sees(page, "#reason", "Stopped by the operator")
            assert page.inner_text("#arming") == "DISARMED"
            page.click("#note button")
            sees(page, "#rows", "after the run: A note in the making")
            fired = lab.truth.read_text().count("\tpulse\t")

            page.goto(f"{url}&elsewhere")
            page.go_back()
            sees(page, "#outcome", "Stopped early")
            page.click("[data-screen=before]")
            sees(page, "#plan", "threshold is 50 %")
            page.check("[name=arm]")
            page.fill("[name=person]", "P02")
            sees(page, "#cleared", "the threshold, the tick to fire")
            assert page.input_value("[name=motor_threshold_pct]") == ""
            assert not page.is_checked("[name=arm]")
            holds(page, "#mode", "No run")
    run = last_run(tmp_path)
    assert 1 <= run.summary["pulses"] <= fired <= run.summary["pulses"] + 1
    assert run.summary["outcomes"]["cancelled"] > 100


def test_an_unplugged_amplifier_under_run_console(tmp_path, files, open_page):
    files(SINGLES, rig_table([{"kind": "unplug", "device": "amplifier", "at_s": 20}]))
    command = [sys.executable, "-m", "onphase", "run", "own.toml", "--rig", "rig.toml", "--console"]
    pipes = {"stdin": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        try:
            page = open_page(re.search(r"http\S+", process.stderr.readline())[0])
            sees(page, "#outcome", "Stopped early")
            assert page.inner_text("#reason") == last_run(tmp_path).summary["reason"]
            assert "amplifier" in page.inner_text("#reason")
            page.click("[data-screen=during]")
            assert not page.is_visible("#target")
            page.context.close()
            process.communicate(timeout=120)
            assert process.returncode == 3
        finally:
            process.terminate()


def test_a_blinded_run_sends_no_waveform_and_a_killed_server_stops_it(tmp_path, files, open_page):
    (tmp_path / "arms.csv").write_text("person,arm,target_phase_deg\nP01,SYNC,135\n")
    protocol = {"base": "demo", "calibration": {"require_rhythm": False}}
    frames = []
    with console(tmp_path, *files(protocol), "--allocation", "arms.csv") as (url, server):
        page = open_page(url, frames)
        page.fill("[name=person]", "P01")
        page.fill("[name=calibration_s]", "10")
        page.click("#start")
        sees_pulses(page)
        sees(page, "#target-empty", "blinded")
        sees(page, "#legend", "blinded")
        server.kill()
        sees(page, "#lost", "lost the console")
        while not list(tmp_path.glob("runs/*/report.html")):
            page.wait_for_timeout(200)
    assert "leaves no operator" in last_run(tmp_path).summary["reason"]
    assert all(isinstance(frame, str) for frame in frames)
    topics = {name for frame in frames for name in json.loads(frame)}
    assert topics <= {"state", "choices", "form", "runs", "preview", "quality", "places"}
    states = [json.loads(frame).get("state") for frame in frames]
    assert not re.search("sync|phase_deg", json.dumps(states).lower())


def test_a_threshold_hunt_shows_its_sweeps_and_its_track(tmp_path, files, open_page):
    amplifier = {"sfreq": 2000, "channels": ["C3", "Cz", "C4"]}
    protocol = {"base": "threshold", "blocks": {"pause_s": 5, "pause_jitter_s": 0}}
    with console(tmp_path, *files(protocol, {"base": "sim-motor", "amplifier": amplifier})) as made:
        page = open_page(made[0])
        page.fill("[name=calibration_s]", "3")
        page.click("#start")
        page.wait_for_function("() => document.getElementById('values').data?.[0].y.length >= 3")
        sees(page, "#muscle", "FDI")
        sees(page, "#so-far", "Motor threshold: ")
        track = page.evaluate("document.getElementById('values').data[0].y")
        assert page.evaluate("document.getElementById('sweeps').data.length") >= 2
        assert collisions(page, "#sweeps .xtick text") == []
        page.click("#stop")
        sees(page, "#reason", "Stopped by the operator")
    fired = [event.intensity_pct for event in last_run(tmp_path).events if event.delivered]
    assert track == fired[: len(track)]
    assert len(set(track)) > 1


def test_a_threshold_is_taken_from_its_run_and_never_passes_to_the_next_person(
    tmp_path, files, open_page
):
    rig = {"base": "sim-motor", "amplifier": {"sfreq": 2000, "channels": ["C3", "F3", "Fp1", "F7"]}}
    options = files(SINGLES, rig)
    quick = {"calibration.duration_s": 3, "blocks.pause_s": 5, "blocks.pause_jitter_s": 0}
    hunt = onphase.run(
        "threshold", rig=rig, out=tmp_path / "runs/0", person="P01", settings=quick, report=False
    )
    found_pct = hunt.summary["motor_threshold"]["estimate_pct"]
    with console(tmp_path, *options) as (url, _):
        page = open_page(url)
        page.fill("[name=person]", "P02")
        page.select_option("[name=threshold_run]", "0")
        sees(page, "#plan", "Refused.*is that of P01, and this run is for P02")
        page.fill("[name=person]", "P01")
        page.fill("[name=motor_threshold_pct]", "50")
        sees(page, "#plan", "Refused.*both as a number and as a run")
        page.fill("[name=motor_threshold_pct]", "")
        page.fill("[name=calibration_s]", "2")
        page.click("#start")
        sees_pulses(page)
        page.click("#stop")
        sees(page, "#reason", "Stopped by the operator")
        page.click("[data-screen=before]")
        page.fill("[name=person]", "P02")
        assert page.input_value("[name=threshold_run]") == ""
    (block,) = last_run(tmp_path).summary["config"]["protocol"]["blocks"]
    assert block["motor_threshold_pct"] == found_pct


def test_a_studys_people_and_a_session_that_is_stopped_and_finished(tmp_path, files, open_page):
    files(SINGLES | {"blocks": [OPEN_LOOP | {"trains": 6, "pause_s": 1.2}]})
    study = new_study(
        tmp_path / "study", tmp_path / "own.toml", rig=tmp_path / "rig.toml", sessions=2
    )
    study.add("P01", motor_threshold_pct=44)
    with console(tmp_path, "--study", "study") as (url, _):
        study.add("P02", motor_threshold_pct=60)
        study.add("Q" * 32)
        page = open_page(url)
        sees(page, "#plan", "Choose a person")
        page.fill("[name=calibration_s]", "2")
        page.select_option("[name=enrolled]", "P02")
        sees(page, "#plan", r"P02: session 1 of 2[\s\S]*60 % output")
        page.fill("[name=motor_threshold_pct]", "58")
        page.select_option("[name=enrolled]", "P01")
        sees(page, "#plan", r"P01: session 1 of 2[\s\S]*44 % output")
        page.fill("[name=motor_threshold_pct]", "42")
        page.fill("[name=calibration_s]", "100")
        page.click("#start")
        sees(page, "#mode", "Calibrating")
        page.click("#stop")
        sees(page, "#reason", "Stopped by the operator")
        page.click("[data-screen=before]")
        page.fill("[name=calibration_s]", "2")
        sees(page, "#plan", r"at 42 % output")
        page.click("#start")
        holds(page, "#outcome", "No run is open")
        sees_pulses(page)
        page.click("#stop")
        sees(page, "#people tr", "P01.*the rest of session 1")
        assert collisions(page, "#people th") == []
        assert page.evaluate("people.scrollWidth <= people.clientWidth")
        page.click("#people button:has-text('P01')")
        sees(page, "#plan", "P01: the rest of session 1")
        page.click("#start")
        sees(page, "#people tr", "P01.*session 2 of 2")
        sees(page, "#outcome", "Completed.*for P01")
        assert page.locator("#runs button").count() == 3
        for wanted, count in (("p01 session 1 completed", 1), ("session 10", 0), ("P02", 0)):
            page.fill("#find", wanted)
            assert page.locator("#runs button").count() == count
        with page.expect_popup() as report:
            page.click("#report")
        report.value.wait_for_selector("h1")
    people = study.status()["people"]
    assert [(own["sessions"], own["pulses"]) for own in people.values()] == [(1, 6), (0, 0), (0, 0)]


def test_a_changed_file_a_changed_rig_and_a_ninth_page(tmp_path, files, open_page):
    with console(tmp_path, *files(SINGLES), "--rig", "sim") as (url, _):
        page = open_page(url)
        page.click("#check")
        sees(page, "#before .verdict", "channels are good")
        page.select_option("[name=rig]", "sim")
        sees(page, "#channels-empty", "Check the signal")
        assert page.inner_text("#before .verdict") == ""

        page.fill("[name=motor_threshold_pct]", "5")
        sees(page, "#plan > .warning:first-child", "5 %")
        page.fill("[name=motor_threshold_pct]", "50,0")
        sees(page, "#plan", "50 % output .100 % MT")
        page.select_option("[name=rig]", "rig.toml")
        sees(page, "#plan > .warning:first-child", "max_data_age_s")
        files(SINGLES | {"blocks": [SINGLES["blocks"][0] | {"intensity_pct_mt": 110}]})
        page.click("#start")
        sees(page, "#problem", "did not begin")
        sees(page, "#plan", "55 % output")
        assert not (tmp_path / "runs").exists()

        page.evaluate(
            """() => Promise.all(Array.from({ length: 7 }, () => new Promise((opened) => {
                const token = new URLSearchParams(location.search).get("token");
                const socket = new WebSocket(`ws://${location.host}/${token}/socket`);
                (window.others ??= []).push(Object.assign(socket, { onmessage: opened }));
            })))"""
        )
        sees(open_page(url), "#problem", "8 pages of this console are open")


CROWD = """async (figures) => {
    const module = (name) => import(new URL(name, document.querySelector("[type=module]").src));
    const { showFigures } = await module("during.js");
    const { drawSweeps, responseSteps } = await module("charts.js");
    showFigures({ figures, target: [] });
    for (const id of ["sweeps-box", "values-box"]) document.getElementById(id).hidden = false;
    const before_ms = Array.from({ length: 150 }, (_, at) => 1.9 * at - 288);
    const conditions = [{ name: "peak", count: 1, before: before_ms.map(Math.cos), phases: [] }];
    responseSteps({ before_ms, conditions }).before();
    drawSweeps({ ms: [8, 69.5], muscles: ["FDI"], sweeps: [[[0, 1]]] });
    const ticks = ["#before-pulse", "#sweeps"].map((chart) => `${chart} .xtick text`);
    return ["#row b", "#row span", ...ticks].flatMap(COLLISIONS);
}""".replace("COLLISIONS", COLLISIONS)


def test_no_figure_and_no_tick_runs_into_another_on_the_fullest_screen(tmp_path, open_page):
    figures = {
        "mode": ("Between blocks", "'after-15' begins in 6:40"),
        "trains": ("240 / 320", "trains, block 3 of 4"),
        "left": ("115:49", "left"),
        "intensity": ("110 % MT", "55 % output; next: 100 % MT"),
        "pulses": ("1200", "pulses"),
        "later": ("880 / 899", "later pulses aimed, 24° expected"),
        "undelivered": ("12", "lost"),
        "retries": ("2", "retries: too late"),
        "coil": ("22 °C", "coil"),
        "aim": ("10.6 mm", "1°, OFF TARGET"),
    }
    with console(tmp_path) as (url, _):
        page = open_page(url)
        sees(page, "#plan", "In all")
        page.click("[data-screen=during]")
        assert page.evaluate(CROWD, figures) == []
