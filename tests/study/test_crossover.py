"""The walk-through of a crossover and of active against sham, with their planted effects."""

import csv
import json
import math
import random
import re
from pathlib import Path

import pytest

from support.manual import ROOT, blocks, command_lines


def rows_of(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.slow
def test_the_walk_through_finds_the_planted_effects(cli, monkeypatch):
    monkeypatch.setattr("onphase.report.write_run_report", lambda *arguments: None)  # for speed
    monkeypatch.setattr("random.SystemRandom", lambda: random.Random(0))
    said = ""
    for language, text in blocks(ROOT / "docs/walkthroughs/crossover.md", "sh", "toml"):
        if language == "toml":
            Path(re.match(r"# (\S+)", text)[1]).write_text(text, encoding="utf-8")
            continue
        for words, line in zip(command_lines(text), re.findall("onphase .*", text), strict=True):
            done = cli(*words[1:])
            assert done.status == (2 if "exits with 2" in line else 0), (words, done.err)
            said += done.out + done.err
    assert "the washout is 7 days" in said
    assert len(re.findall("coil.*cannot be hidden", said)) == 1

    orders = [row["arm"] for row in csv.DictReader(Path("sealed/orders.csv").read_text().split())]
    assert sorted(orders) == ["peak/trough"] * 2 + ["trough/peak"] * 2
    for number, order in enumerate(orders, 1):
        for session, arm in enumerate(order.split("/"), 1):
            events = rows_of(f"cross/people/P0{number}/00{session}-session-0{session}/events.tsv")
            targets = {float(row["target_phase_deg"]) for row in events if row["block"] == "2"}
            assert targets == {{"trough": 180, "peak": 0}[arm]}

    for folder, arms in (("group", ("peak", "trough")), ("parallel", ("sham", "active"))):
        first = rows_of(f"{folder}/contrasts.tsv")[0]
        assert (first["a"], first["b"], first["block"]) == (*arms, "after / before")
        assert 0.4 < math.log(float(first["ratio"])) < 1.7
        assert "each person in grey" in Path(folder, "report.html").read_text("utf-8")
    assert json.loads(Path("trial/summary.json").read_text("utf-8"))["power"][0]["trials"] == 1
    methods = cli("study", "methods", "cross").out
    assert "counterbalanced orders, with a washout of at least 7 days" in methods
    assert "SYNC" not in methods
