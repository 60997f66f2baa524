"""The manual is true: its links lead somewhere, and its examples parse or run."""

import ast
import re

import pytest

from support.manual import (
    FENCE,
    REFERENCE,
    ROOT,
    blocks,
    check_commands,
    check_toml,
    command_lines,
    run_examples,
)

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
# Those that are left out have tests of their own, which look at the results.
WALKTHROUGHS = sorted(
    page
    for page in ROOT.glob("docs/walkthroughs/*.md")
    if page.stem not in ("researcher", "crossover", "outside")
)
FROM_A_REGISTRY = re.compile(r"""pip install ['"]?onphase(?!-\*)""")


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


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
    check_commands(page)


@each([page for page in PAGES if blocks(page, "toml")])
def test_toml_examples_are_valid(page, tmp_path):
    check_toml(page, tmp_path)


@pytest.mark.slow
@each([ROOT / "README.md", ROOT / "docs/experiments.md", *WALKTHROUGHS])
def test_the_examples_run(page, cli):
    run_examples(page, cli)


@pytest.mark.parametrize("name", REFERENCE["PAGES"])
def test_the_reference_pages_are_up_to_date_and_explain_every_argument_and_field(name):
    page = REFERENCE["PAGES"][name]()
    assert (ROOT / "docs" / name).read_text("utf-8") == page
    assert list(REFERENCE["unexplained"](page)) == []
