"""`explain`, the progress bar and the settings."""

import re
import sys
import threading

import pytest
from sklearn.datasets import load_wine
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import SVC

import bilevel_search as ours
from tests.support import classification

SEARCHES = [
    ours.GridSearchCV(GaussianNB(), {"var_smoothing": [0.1, 1]}),
    ours.GridSearchCV(GaussianNB(), {"var_smoothing": [0.1, 1]}, n_jobs=2),
    ours.BilevelSearchCV(SVC(), {"C": [0.1, 1]}),
    ours.HalvingGridSearchCV(SVC(), {"C": [0.1, 1]}),
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_explain_counts_the_fits_and_gives_the_reason_and_the_remedy():
    grid = {"C": [0.1, 1], "solver": ["lbfgs", "saga"]}
    search = ours.GridSearchCV(LogisticRegression(), grid).fit(*load_wine(return_X_y=True))
    text = str(ours.explain(search))
    assert re.search(r"retraced +10 ", text)
    assert re.search(r"own fits +10 ", text)
    assert "10 fits: the estimator's own solver stops short" in text
    assert "Scale the features" in text
    assert sum(map(int, re.findall(r"(\d+)%", text))) == pytest.approx(100, abs=3)


def test_users_text_stays_text_in_html():
    model = type("<b onload=x>", (SVC,), {"extra": 1})()
    page = ours.explain(ours.GridSearchCV(model, {"C": [1]}).fit(*classification()))._repr_html_()
    assert page.count("&lt;b onload=x&gt;") == 2
    assert "<b onload" not in page


def test_explain_refuses_what_is_no_fitted_search():
    with pytest.raises(NotFittedError):
        ours.explain(ours.GridSearchCV(SVC(), {}))
    with pytest.raises(TypeError, match="fitted search"):
        ours.explain(SVC())


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_ends_complete_and_is_tidy_in_a_log(search, is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    with ours.config_context(progress=True):
        search.fit(*classification())
    out, text = capsys.readouterr()
    assert re.search(r"10/10 fits, .* left\s*$", text)
    assert (out, "\r" in text) == ("", is_terminal)
    search.fit(*classification())
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [ours.GridSearchCV, ours.BilevelSearchCV])
def test_scikit_learns_own_progress_bar(kind, capsys):
    pytest.importorskip("rich")
    bar = pytest.importorskip("sklearn.callback").ProgressBar()
    kind(SVC(), {"C": [0.1, 1]}).set_callbacks(bar).fit(*classification())
    assert "100%" in capsys.readouterr().out


def test_settings_are_a_threads_own_and_are_checked():
    seen = []
    with ours.config_context(checkpoint="folder"):
        thread = threading.Thread(target=lambda: seen.append(ours.get_config()))
        thread.start()
        thread.join()
        assert ours.get_config() == {"progress": False, "checkpoint": "folder"}
    assert seen == [ours.get_config()] == [{"progress": False, "checkpoint": False}]
    with pytest.raises(ValueError, match="checkpoint must be"):
        ours.set_config(checkpoint=True)
