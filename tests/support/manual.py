"""Reading the pages of a manual, and doing what they show."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

from onphase.devices import load_rig
from onphase.experiment import load_protocol
from onphase.safety import load_limits
from onphase.study import StudySettings
from onphase_sim._sweep.study import load_study

ROOT = Path(__file__).parents[2]
REFERENCE = runpy.run_path(str(ROOT / "docs/make_reference.py"))
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, *languages):
    found = FENCE.findall(page.read_text("utf-8"))
    return [(language, text) for language, text in found if language in languages]


def command_lines(text):
    lines = (part for line in text.replace("\\\n", " ").split("\n") for part in line.split("&&"))
    return [
        shlex.split(line, comments=True) for line in lines if line.strip().startswith("onphase ")
    ]


def check_commands(page):
    commands = dict(REFERENCE["commands"]())
    for words in (words for _, text in blocks(page, "sh", "") for words in command_lines(text)):
        command = commands.get(" ".join(words[:3])) or commands[" ".join(words[:2])]
        options = {option for each in command.params for option in each.opts + each.secondary_opts}
        assert {word for word in words if word.startswith("--")} <= options, words


def check_toml(page, tmp_path):
    for _, text in blocks(page, "toml"):
        table, file = tomllib.loads(text), tmp_path / "example.toml"
        file.write_text(text, encoding="utf-8")
        if "protocol" in table and "sessions" in table:
            StudySettings.model_validate(table)
        elif {"grid", "random"} & table.keys():
            load_study(file)
        elif table.get("base") in ("cautious", "interpolated"):
            load_limits(file)
        elif {"blocks", "targeting"} & table.keys():
            load_protocol({"base": "demo", **table})
        elif roles := {"amplifier", "stimulator", "trigger"} & table.keys():
            rig = load_rig({"base": "sim", **table})
            for role in roles:
                if table[role].get("driver") != "textamp":
                    rig.driver(role)


def run_examples(page, cli, statuses=None):
    """In order, in one folder. A block whose first line names a file is saved as that."""
    names, ran = {"__name__": "example"}, 0
    for language, text in blocks(page, "sh", "python", "toml", "csv"):
        if saved := re.match(r"# (\S+\.\w+)\n", text):
            Path(saved[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, names)
            ran += 1
        elif language == "sh":
            for words, line in zip(
                command_lines(text), re.findall(r"onphase .*", text), strict=True
            ):
                status = re.search(r"# exits with (\d)", line)
                result = cli(*words[1:])
                expected = (statuses or {}).get(line, int(status[1] if status else 0))
                assert result.status == expected, (words, result.err)
                ran += 1
    assert ran
