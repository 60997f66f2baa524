import errno
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import pyxdf
import tomli_w

import onphase
from onphase.devices import AmplifierInfo, Block, InputError, Outcome
from onphase.recording import _sink, entries
from onphase.recording._recorder import Recorder
from onphase.recording._repair import restore
from support.small import armed_at, at_times, build_rig, protocol, rig_table, truth_of


def tiny_session(folder):
    """A session file small enough to cut at every byte. Gives its samples."""
    samples = np.arange(24, dtype=np.float32).reshape(12, 2)
    recorder = Recorder(folder, AmplifierInfo("amp", ("A", "B"), 10.0), threaded=False)
    config = {"protocol": {"blocks": []}, "rig": {}}
    target = {"weights": {}, "band_hz": []}
    recorder.log(entries.Head({"config": config, "target": target, "devices": {}, "seed": 0}))
    for train in (1, 2):
        recorder.add(Block(samples[6 * train - 6 : 6 * train - 3], 6 * train - 6, 0.0))
        recorder.log(entries.Intent(train, (0.0,), entries.Labels(trial_type="pulse")))
        recorder.log(entries.PulseOutcome(train, 1, Outcome.OBSERVED, train / 2))
        recorder.mark(train / 2, "pulse")
        recorder.add(Block(samples[6 * train - 3 : 6 * train], 6 * train - 3, 0.0))
    recorder.log(entries.End("completed"))
    recorder.close()
    return samples


@pytest.mark.slow
def test_a_recording_cut_at_any_byte_repairs_to_a_correct_prefix(tmp_path):
    samples = tiny_session(tmp_path)
    whole = (tmp_path / "session.xdf").read_bytes()
    first_record_ends = whole.index(b'"seed": 0}') + 10
    lengths, outcomes = [], []
    for size in range(len(whole) + 1):
        folder = tmp_path / "cut"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        (folder / "session.xdf").write_bytes(whole[:size])
        if size < first_record_ends:
            with pytest.raises(InputError):
                restore(folder)
            continue
        restore(folder)
        run = onphase.open_run(folder)
        read = run.recording().read()
        assert np.array_equal(read, samples[: len(read)])
        assert size == len(whole) or (folder / "original/session.xdf").read_bytes() == whole[:size]
        if size % 7 == 0:
            streams = pyxdf.load_xdf(folder / "session.xdf", synchronize_clocks=False)[0]
            assert np.array_equal(np.ravel(streams[0]["time_series"]), read.ravel())
        lengths.append(len(read))
        outcomes.append(tuple(event.outcome for event in run.events))
    assert lengths == sorted(lengths)
    assert set(lengths) == {0, 3, 6, 9, 12}
    assert list(dict.fromkeys(outcomes)) == [
        (),
        ("unknown",),
        ("observed",),
        ("observed", "unknown"),
        ("observed", "observed"),
    ]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return onphase.run(protocol(), rig=rig_table(), out=tmp_path_factory.mktemp("sound"))


@pytest.mark.parametrize("name", ["session.xdf", "events.tsv", "summary.json"])
@pytest.mark.slow
def test_a_damaged_folder_is_noticed_and_rebuilt(sound, tmp_path, cli, name):
    folder = shutil.copytree(sound.path, tmp_path / "run")
    cut = (folder / name).read_bytes()[:-150]
    (folder / name).write_bytes(cut)
    with pytest.raises(InputError, match=r"is damaged.*onphase repair"):
        onphase.open_recording(folder)
    assert cli("repair", folder).status == 0
    assert onphase.open_run(folder).events == sound.events
    assert (folder / "original" / name).read_bytes() == cut


def test_a_sound_folder_is_left_alone(sound):
    before = {path.name: path.read_bytes() for path in sound.path.iterdir()}
    onphase.repair(sound.path)
    assert {path.name: path.read_bytes() for path in sound.path.iterdir()} == before


class FullDisk:
    """A file that takes half of one more write, and then nothing while `full` says so."""

    def __init__(self, file, full):
        self._file, self._full, self._room = file, full, True

    def write(self, data):
        if not self._full():
            return self._file.write(data)
        if self._room:
            self._room = False
            return self._file.write(data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    def __getattr__(self, name):
        return getattr(self._file, name)


@pytest.mark.parametrize("reserve_helps", [True, False])
def test_a_full_disk_stops_the_run_and_loses_no_pulse(tmp_path, monkeypatch, reserve_helps):
    rig, out, disk = build_rig(), tmp_path / "run", SimpleNamespace(full=False)
    opening = _sink.FileSink.__init__

    def is_full():
        return disk.full and (not reserve_helps or (out / "reserve.tmp").exists())

    def open_on_small_disk(sink, path):
        opening(sink, path)
        sink._file = FullDisk(sink._file, is_full)

    monkeypatch.setattr(_sink.FileSink, "__init__", open_on_small_disk)
    fill = at_times((10, lambda: setattr(disk, "full", True)))
    if reserve_helps:
        run = onphase.run(protocol(), rig=rig, out=out, watch=fill, report=False)
        assert "No space left" in run.summary["reason"]
    else:
        with pytest.raises(onphase.OnphaseError, match="onphase repair"):
            onphase.run(protocol(), rig=rig, out=out, watch=fill, report=False)
        run = onphase.repair(out)
    recorded = [e.onset for e in run.events if e.delivered or e.outcome == "unknown"]
    assert len(truth_of(rig).pulses) > 20
    for pulse in truth_of(rig).pulses:
        assert np.abs(np.array(recorded) - pulse.time_s).min() < 0.03
    assert run.summary["duration_s"] > rig.clock.now() - 1
    assert not armed_at(truth_of(rig), np.inf)


def test_free_space_is_checked_first(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=100e6))
    with pytest.raises(InputError, match=r"needs about \d+ MB, and .* has 100 MB"):
        onphase.run("alpha-sync", out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_a_killed_process_leaves_a_folder_that_repairs_and_verifies(tmp_path, cli, patient_limits):
    rig = rig_table(limits=patient_limits, loopback={"max_drift_s": 1})
    rig["latency"] = {**rig["latency"], "compute_s": 0.02}
    table = protocol(10, kind="dry", pulses=1, pause_s=1, timing="sync", trains=300)
    Path("rig.toml").write_text(tomli_w.dumps(rig))
    Path("protocol.toml").write_text(tomli_w.dumps(table))
    command = ["run", "protocol.toml", "--rig", "rig.toml", "--realtime", "--out", "run"]
    session = tmp_path / "run/session.xdf"
    with subprocess.Popen([sys.executable, "-m", "onphase", *command]) as process:
        while not session.exists() or session.read_bytes().count(b'"observed"') < 5:
            assert process.poll() is None
            time.sleep(0.1)
        process.kill()
    assert "onphase repair" in cli("verify", "run").err
    summary = cli("repair", "run", "--json").json
    assert (summary["status"], summary["repaired"]) == ("aborted", True)
    assert summary["trains"] >= 5
    verified = cli("verify", "run", "--json").json
    assert verified["accuracy"]["n"] == summary["accuracy"]["n"] >= 4
    assert json.loads((tmp_path / "run/summary.json").read_text())["format_version"] == 1


def test_a_run_that_is_under_way_is_not_repaired(tmp_path, monkeypatch):
    recorder = Recorder(tmp_path, AmplifierInfo("amp", ("A",), 10.0), threaded=False)
    monkeypatch.setattr(time, "sleep", lambda seconds: recorder.log(entries.Note("Still here.")))
    with pytest.raises(InputError, match=r"is still being written\. Let"):
        onphase.repair(tmp_path)
    recorder.close()
