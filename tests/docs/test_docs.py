"""The manual is true: its links lead somewhere, and its examples parse or run."""

import ast
import re
import runpy
import shlex
import tomllib
from pathlib import Path

import pytest

from onphase.devices import load_rig
from onphase.experiment import load_protocol
from onphase.safety import load_limits
from onphase.study import StudySettings
from onphase_sim._sweep.study import load_study

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
# Those that are left out have tests of their own, which look at the results.
WALKTHROUGHS = sorted(
    page
    for page in ROOT.glob("docs/walkthroughs/*.md")
    if page.stem not in ("researcher", "crossover", "outside")
)
REFERENCE = runpy.run_path(str(ROOT / "docs/make_reference.py"))
FROM_A_REGISTRY = re.compile(r"""pip install ['"]?onphase(?!-\*)""")
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def blocks(page, *languages):
    found = FENCE.findall(page.read_text("utf-8"))
    return [(language, text) for language, text in found if language in languages]


def command_lines(text):
    lines = (part for line in text.replace("\\\n", " ").split("\n") for part in line.split("&&"))
    return [
        shlex.split(line, comments=True) for line in lines if line.strip().startswith("onphase ")
    ]


def test_the_contents_and_the_site_list_every_page():
    docs = ROOT / "docs"
    pages = {page.relative_to(docs).as_posix() for page in docs.rglob("*.md")}
    assert set(re.findall(r"\S+\.md$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.M)) == pages
    indexes = [docs / "index.md", docs / "api.md", docs / "devices/index.md"]
    linked = {
        (index.parent / link).resolve()
        for index in indexes
        for link in re.findall(r"\]\(([^)#]+\.md)", index.read_text("utf-8"))
    }
    assert {page for page in pages if docs.resolve() / page not in linked} == {"index.md"}


def test_nothing_sends_a_user_to_a_registry_for_onphase_or_to_a_page_that_an_install_lacks():
    folders = ("sdk", "drivers", "firmware_bridge", "simulator")
    for file in (file for folder in folders for file in (ROOT / folder).rglob("*.py")):
        text = file.read_text("utf-8")
        assert not FROM_A_REGISTRY.search(text), file
        if "docs/" in text:  # Only a docstring or a comment may name a page.
            tree = ast.parse(text)
            docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
            for node in set(ast.walk(tree)) - docstrings:
                assert not (isinstance(node, ast.Constant) and "docs/" in str(node.value)), file
    assert [page for page in PAGES if FROM_A_REGISTRY.search(page.read_text("utf-8"))] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", page.read_text("utf-8")))
    for link in links:
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each([page for page in PAGES if any(command_lines(t) for _, t in blocks(page, "sh", ""))])
def test_commands_and_their_flags_exist(page):
    commands = dict(REFERENCE["commands"]())
    for words in (words for _, text in blocks(page, "sh", "") for words in command_lines(text)):
        command = commands.get(" ".join(words[:3])) or commands[" ".join(words[:2])]
        options = {option for each in command.params for option in each.opts + each.secondary_opts}
        assert {word for word in words if word.startswith("--")} <= options, words


@each([page for page in PAGES if blocks(page, "toml")])
def test_toml_examples_are_valid(page, tmp_path):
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


@pytest.mark.slow
@each([ROOT / "README.md", ROOT / "docs/experiments.md", *WALKTHROUGHS])
def test_the_examples_run(page, cli):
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
                assert result.status == int(status[1] if status else 0), (words, result.err)
                ran += 1
    assert ran


@pytest.mark.parametrize("name", REFERENCE["PAGES"])
def test_the_reference_pages_are_up_to_date_and_explain_every_argument_and_field(name):
    page = REFERENCE["PAGES"][name]()
    assert (ROOT / "docs" / name).read_text("utf-8") == page
    assert list(REFERENCE["unexplained"](page)) == []
