import re

import pytest

import onphase
from onphase.devices import InputError
from support.small import protocol, rig_table

TABLE = "person,arm,target_phase_deg\nP1,SYNC,137.5\nP2,UNSYNC,137.5\nP3,unsync,\n"
BLOCK = {"kind": "dry", "pulses": 1, "pause_s": 1, "timing": "sync", "trains": 12}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "allocation.csv").write_text(TABLE)
    for person in ("P1", "P2"):
        onphase.run(
            protocol(**BLOCK),
            rig=rig_table(),
            out=folder / person,
            allocation=folder / "allocation.csv",
            person=person,
        )
    return folder


def test_the_two_arms_cannot_be_told_apart_until_unblinded(study):
    runs = [onphase.open_run(study / person) for person in ("P1", "P2")]
    assert runs[0].summary["config"] == runs[1].summary["config"]
    for run in runs:
        assert run.summary["accuracy"] is None
        assert {event.target_phase_deg for event in run.events} == {None}
        texts = [p.read_text("utf-8") for p in run.path.iterdir() if p.suffix in (".json", ".html")]
        for text in [*texts, str(run.log())]:
            assert not re.search(r"\b(un)?sync\b|\b137\.5\b", text, re.IGNORECASE)

    (study / "changed.csv").write_text(TABLE.replace("P2,UNSYNC", "P2,SYNC"))
    with pytest.raises(InputError, match="is not the allocation"):
        onphase.unblind(study / "P2", study / "changed.csv")

    (study / "longer.csv").write_text(TABLE.replace("P3,unsync,", "P4,sync,\nP3,withdrawn,"))
    sync, unsync = (onphase.unblind(study / name, study / "longer.csv") for name in ("P1", "P2"))
    assert {event.target_phase_deg for event in sync.events} == {137.5}
    assert len({event.target_phase_deg for event in unsync.events}) == 12
    assert sync.summary["accuracy"]["mean_abs_error_deg"] < 30
    assert unsync.summary["accuracy"]["mean_abs_error_deg"] < 30


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE + "p1,sync,0\n", "line 5: 'p1' is there twice"),
        (TABLE.replace("P1,SYNC", "P1,sham"), "line 2: each line needs"),
        (TABLE.replace("P1,SYNC,137.5", "P1,SYNC,"), "SYNC and no target_phase_deg"),
        (TABLE.replace("P1,SYNC,137.5", "P1,SYNC,late"), "line 2: each line needs"),
        (TABLE.replace("P1", "P9"), "has no person 'P1'"),
    ],
)
def test_a_doubtful_allocation_is_refused(tmp_path, table, message):
    (tmp_path / "allocation.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        onphase.run(allocation=tmp_path / "allocation.csv", person="P1", out=tmp_path / "run")
