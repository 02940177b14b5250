"""The code in the README, the docs and the docstrings runs."""

import doctest
import re

import matplotlib.pyplot as plt
import pytest

import bilevel_search
from bilevel_search import program
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
DOCUMENTED = [
    thing
    for module in (bilevel_search, program)
    for thing in (getattr(module, name) for name in module.__all__)
    if ">>>" in thing.__doc__
]


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md", "docs/api.md"])
def test_the_code_of_a_page_runs(page, capsys):
    plt.switch_backend("agg")
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    exec("\n".join(blocks), {})
    plt.close("all")
    assert capsys.readouterr().out


@pytest.mark.parametrize("thing", DOCUMENTED, ids=lambda thing: thing.__name__)
def test_a_docstrings_example_prints_what_it_says(thing):
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, thing.__name__, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
