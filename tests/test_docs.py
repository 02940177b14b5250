"""The code in the README, the docs and the docstrings runs."""

import doctest
import re

import matplotlib.pyplot as plt
import pytest

import bilevel_search
from bilevel_search import plot, program
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "CONTRIBUTING.md"]
WITH_CODE = [page for page in PAGES[1:] if "```python" in page.read_text("utf-8")]
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
NUMBER = re.compile(r"\d+\.?\d*(?:e-?\d+)?")
DOCUMENTED = [
    thing
    for module in (bilevel_search, program)
    for thing in (getattr(module, name) for name in module.__all__)
    if ">>>" in thing.__doc__
]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_a_page_shows_what_its_code_prints(page, capsys):
    plt.switch_backend("agg")
    names = {}
    for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)
        printed = capsys.readouterr().out
        assert NUMBER.sub("0", printed) == NUMBER.sub("0", shown)
        numbers = [[float(each) for each in NUMBER.findall(text)] for text in (printed, shown)]
        assert numbers[0] == pytest.approx(numbers[1], rel=0.1, abs=0.02)
    plt.close("all")


def test_the_readme_shows_what_its_first_example_prints(capsys):
    text = (ROOT / "README.md").read_text("utf-8")
    first, *others = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    names = {}
    exec(first, names)
    assert f"```text\n{capsys.readouterr().out}```" in text
    exec("\n".join(others), names)


@pytest.mark.parametrize("thing", DOCUMENTED, ids=lambda thing: thing.__name__)
def test_a_docstrings_example_prints_what_it_says(thing):
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, thing.__name__, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    for name, section in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        headings = re.findall(r"^#+ (.+)", target.read_text("utf-8"), re.M) if section else []
        slugs = [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings]
        assert not section or section in slugs, section


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    names = [f"{m.__name__}.{name}" for m in (bilevel_search, program, plot) for name in m.__all__]
    assert sorted(re.findall(r"^::: (.+)", text, re.M)) == sorted(names)
