import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
import tomli_w

import onphase
from onphase_sim import sweep
from onphase_sim._sweep.cases import _unpack, make_cases
from onphase_sim._sweep.engine import run_cases
from onphase_sim._sweep.study import Study, load_study
from support import lab_files
from support.promised import keeps_promise
from support.small import protocol, rig_table
from support.work import square


def write_study(folder, triggers=10, **study):
    table = protocol(10, kind="dry", pulses=1, pause_s=1, timing="sync", trains=triggers)
    (folder / "limits.toml").write_bytes(b'base = "cautious"\n')
    files = {
        "protocol.toml": {**table, "calibration": {"duration_s": 10, "require_rhythm": False}},
        "rig.toml": rig_table(limits="limits.toml", loopback={"max_drift_s": 0.1}),
        "study.toml": {"protocol": "protocol.toml", "rig": "rig.toml", **study},
    }
    for name, content in files.items():
        (folder / name).write_text(tomli_w.dumps(content))
    return folder / "study.toml"


@pytest.mark.slow
def test_a_failure_or_a_death_costs_only_its_case_and_a_second_go_resumes(tmp_path):
    def go():
        cases = [{"x": x} for x in range(7)]
        return run_cases(square, str(tmp_path), cases, tmp_path / "out", workers=2)

    first = go()
    assert [result.values.get("y") for result in first] == [0, 1, 4, None, 16, None, 36]
    assert first[3].error == "ValueError: three is too many"
    assert "died" in first[5].error
    for mark in tmp_path.glob("ran-*"):
        mark.unlink()
    journal = (tmp_path / "out/journal.jsonl").read_text()
    (tmp_path / "out/journal.jsonl").write_text(journal.replace('{"y": 16}}', '{"y": 1'))
    assert go() == first
    assert {mark.name.split("-")[1] for mark in tmp_path.glob("ran-*")} == {"3", "4", "5"}


def test_a_worker_ends_when_its_parent_is_killed(tmp_path):
    program = (
        "from pathlib import Path; from support.work import endless;"
        "from onphase_sim._sweep.engine import run_cases;"
        f"run_cases(endless, None, [{{}}], Path({str(tmp_path)!r}), workers=1)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program],
        cwd=Path(__file__).parents[1],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as parent:
        assert parent.stdout.readline().strip() == b"working"
        parent.kill()
        assert parent.stdout.read() == b""  # the pipe ends only once the worker has let go of it


@pytest.mark.slow
def test_it_says_how_much_a_spec_can_bear(cli, tmp_path):
    grid = {"trigger": {"latency_s": [0.02, 0.0, 0.002]}}
    study = write_study(tmp_path, seeds=8, grid=grid, spec={"max_error_deg": 45})
    result = cli("sweep", study, "--workers", 1, "--json")
    keeps_promise("sweep", result.json, tmp_path / "sweeps/study")
    assert result.json["answers"] == [
        "Over trigger.latency_s, the spec is met up to 0.002, and fails from 0.02."
    ]
    lines = Path("sweeps/study/results.tsv").read_text().splitlines()
    assert lines[0].startswith("trigger.latency_s\tperson\tseed\tstatus")
    assert len(lines) == 25
    assert "data:image/png" in Path("sweeps/study/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_spec_that_is_met_nowhere_is_no_success_and_a_row_can_be_repeated(cli, tmp_path):
    grid = {"amplifier.inverted": [False, True]}
    study = write_study(tmp_path, people=[1, 2], grid=grid, spec={"max_error_deg": 2})
    result = cli("sweep", study, "--workers", 1, "--json", "--junit", "out.xml")
    assert (result.status, result.json["verdict"]) == (1, "inconclusive")
    assert ElementTree.parse("out.xml").find("testsuite").get("failures") == "1"
    assert all(level["Mean absolute error"].endswith("°") for level in result.json["levels"])
    row = result.json["rows"][-1]
    assert "The truth disagrees" in row["warnings"]
    by_columns = ["protocol.toml", "--rig", "rig.toml", "--set", "amplifier.inverted=true"]
    by_columns += ["--set", f"simulation.person.id={row['person']}", "--seed", row["seed"]]
    for words in (by_columns, shlex.split(row["command"].replace("\\", "/"))[2:]):
        again = cli("run", *words, "--json").json
        assert again["accuracy"]["mean_abs_error_deg"] == row["mean_abs_error_deg"]


@pytest.mark.slow
def test_recordings_are_people_and_a_worse_setting_fails_its_margin(cli, tmp_path):
    Path("rest").mkdir()
    for seed in range(3):
        lab_files.brainvision(f"rest/p{seed}", lab_files.rest(35, 250, seed=seed), 250)
    settings = {"calibration.duration_s": 20, "calibration.require_rhythm": False}
    settings |= {"targeting.channels": "F3", "amplifier.block_s": 0.008}
    study = {"people": "rest", "settings": settings, "margin_deg": 5, "rate_margin_pct": 100}
    Path("one.toml").write_text(tomli_w.dumps({"people": "rest/*.vhdr", "settings": settings}))
    grid = {"targeting.estimator": ["learned", "Late.py:Late"]}
    Path("Late.py").write_text(
        "from onphase.phase._estimators.learned import Learned\n"
        "class Late(Learned):\n"
        "    def forecast(self, *given):\n"
        "        return [f._replace(analytic=-1j * f.analytic) for f in super().forecast(*given)]\n"
    )
    Path("two.toml").write_text(tomli_w.dumps(study | {"grid": grid}))
    two = cli("sweep", "two.toml", "--workers", 1, "--json")
    (pair,) = two.json["comparisons"]
    assert (two.status, pair["verdict"], pair["people"]) == (1, "fail", 3)
    assert cli("sweep", "one.toml", "--workers", 1).status == 0
    same = cli("compare", "sweeps/one/scores.json", "sweeps/one", "--margin", 0, "--json").json
    assert same["verdict"] == "pass"
    assert [each["a"] for each in same["pairs"]] == [each["a"] for each in pair["pairs"]]
    assert [each["person"] for each in same["pairs"]] == ["p0.vhdr", "p1.vhdr", "p2.vhdr"]


@pytest.mark.parametrize(
    "table", ["onphase-channels.tsv", "sub-1_eeg.channels.csv", "sub-1_channels.tsv"]
)
def test_a_recording_goes_with_the_table_that_says_what_its_channels_are(tmp_path, table):
    file = lab_files.brainvision(tmp_path / "sub-1_eeg", lab_files.rest(1, 250), 250)
    (tmp_path / table).write_text("name\ttype\nFp1\teog\n")
    study = Study(people=file.name)
    shared, (case,) = make_cases(study, tmp_path, study.points(tmp_path))
    _unpack(shared["files"], "0", tmp_path / "worker")
    copy = onphase.open_recording(tmp_path / "worker" / case["rig"]["amplifier"]["file"])
    assert copy.kinds[:2] == ("eog", "eeg")


def test_a_random_sample_covers_its_range_and_sets_linked_keys(tmp_path):
    random = {"trigger.latency_s, latency.trigger_s": {"min": 0, "max": 0.01}}
    study, _ = load_study(write_study(tmp_path, samples=10, random=random))
    shared, cases = make_cases(study, tmp_path, study.points())
    told = [case["rig"]["latency"]["trigger_s"] for case in cases]
    assert told == [case["rig"]["trigger"]["latency_s"] for case in cases]
    assert sorted(int(1000 * value) for value in told) == list(range(10))
    assert list(shared["files"].values()) == [b'base = "cautious"\n']
    assert str(tmp_path) not in str(cases)


@pytest.mark.parametrize("name", ["estimators", "jitter", "latency"])
def test_the_examples_are_valid(name):
    study, file = load_study(name)
    assert len(make_cases(study, file.parent, study.points())[1]) == study.size > 20


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ({"grid": {"amplifier.jiter_s": [0]}}, "Did you mean 'jitter_s'"),
        ({"grid": {"simulation.person.alpha_hx": [9]}}, "Did you mean 'alpha_hz'"),
        ({"people": "rest/*.edf"}, "names no recording"),
        ({"margin_deg": 3}, "needs a .grid"),
        ({"people": 1000, "seeds": 1000}, "over the limit of 100000"),
        ({"settings": {"stimulator.driver": "manual"}}, "manual|hardware|required"),
        ({"random": {"amplifier.block_s": {"min": 1, "max": 0}}}, "min must be below max"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(cli, tmp_path, study, message):
    result = cli("sweep", write_study(tmp_path, **study))
    assert result.status == 2
    assert re.search(message, result.err)
    assert not Path("sweeps").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_cluster_that_loses_a_worker_gives_the_same_table(tmp_path):
    from distributed import LocalCluster

    grid = {"amplifier.jitter_s": [0, 0.001, 0.002, 0.004, 0.008]}
    study = write_study(tmp_path, triggers=2, people=20, seeds=2, grid=grid)
    local = sweep(study, out=tmp_path / "local")
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        victim = cluster.workers[0].pid

        def kill_part_way(done, total):
            if done == 60:
                os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))

        address = cluster.scheduler_address
        sweep(study, out=tmp_path / "dask", cluster=address, progress=kill_part_way)
        assert cluster.workers[0].pid != victim
    assert len(local.rows) == 200
    assert sum(row["status"] == "completed" for row in local.rows) > 190
    assert (tmp_path / "dask/results.tsv").read_bytes() == (local.path / "results.tsv").read_bytes()
