import sys
from itertools import count

import pytest

from bilevel_search import BilevelSearchCV
from bilevel_search.search import _progress
from tests.support import case


def output(capsys, verbose):
    estimator, grid, X, y = case("ElasticNet")
    search = BilevelSearchCV(estimator, grid, verbose=verbose).fit(X, y)
    return capsys.readouterr().out, search.n_iter_


def test_silent_by_default(capsys):
    assert output(capsys, 0)[0] == ""


def test_higher_levels_print_each_fit_and_iteration(capsys):
    text, n_iter = output(capsys, 2)
    assert text.startswith("Fitting 5 folds for each of 4 candidates, totalling 20 fits")
    assert (text.count("[CV "), text.count("iP-DwCA iteration")) == (20, n_iter)


@pytest.mark.parametrize("place", ["terminal", "notebook", "log"])
def test_level_one_shows_progress_on_long_work(capsys, monkeypatch, place):
    monkeypatch.setattr(_progress, "perf_counter", count(0, 10).__next__)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: place == "terminal")
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", sys)
    text, _ = output(capsys, 1)
    assert "grid: 12/20 fits" in text
    assert "iP-DwCA iteration 2" in text
    assert ("\r" in text) == (place != "log")
