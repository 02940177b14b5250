"""The corrected score and its interval."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics, model_selection
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV, Elementwise, IPDwCA, SparseGroupLasso, explain
from bilevel_search.search.reporting import _correction
from bilevel_search.search.reporting._resampled_fold import ResampledFold
from tests.support import classification, regression

ALPHAS = {"alpha": [0.1, 10, 1000]}


def corrected(model, grid, X, y, fit_params=None, **options):
    search = BilevelSearchCV(model, grid, keep_predictions=True, **options)
    return search.fit(X, y, **fit_params or {})


def width(search):
    low, high = search.corrected_interval_
    assert low <= search.corrected_score_ <= high
    return high - low


def test_on_labels_of_noise_it_removes_the_optimism():
    grid = {"C": np.logspace(-1, 3, 4), "gamma": np.logspace(-2, 1, 4)}
    scores = []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        search = corrected(SVC(), grid, rng.normal(size=(60, 4)), rng.permutation(60) % 2)
        scores.append((search.best_score_, search.corrected_score_))
    best, estimate = np.mean(scores, axis=0)
    assert best > 0.56
    assert estimate == pytest.approx(0.5, abs=0.035)


@pytest.mark.parametrize(
    "name",
    [
        *("accuracy", "balanced_accuracy", "f1", "f1_macro", "recall_weighted", "precision"),
        *("roc_auc", "average_precision", "neg_log_loss", "neg_brier_score"),
        *("neg_mean_absolute_error", "neg_root_mean_squared_error"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_vectorised_metric_agrees_with_scikit_learns_function(name, monkeypatch):
    monkeypatch.setattr(_correction, "_RESAMPLES", 12)
    monkeypatch.setattr(_correction, "_FEWER_RESAMPLES", 12)
    monkeypatch.setattr(_correction._Bootstrap, "_contenders", lambda self, *_: self._usable)
    scorer = metrics.get_scorer(name)

    def plain(y, response, sample_weight=None):
        return scorer._score_func(y, response, sample_weight=sample_weight, **scorer._kwargs)

    own = metrics.make_scorer(
        plain, greater_is_better=scorer._sign > 0, response_method=scorer._response_method
    )
    case = LogisticRegression(), {"C": [0.01, 1]}, *classification(150)
    if "error" in name:
        case = Ridge(), ALPHAS, *regression(150)
    weights = {"sample_weight": np.linspace(0.5, 2, 150)}
    options = {"cv": 3, "solver": IPDwCA(max_iter=0)}
    fast, slow = (corrected(*case, weights, scoring=each, **options) for each in (scorer, own))
    assert_allclose(fast.corrected_interval_, slow.corrected_interval_, atol=1e-7)


def test_repeats_do_not_narrow_the_interval_and_groups_widen_it():
    X, y = regression(100)
    once, repeated = (
        width(
            corrected(
                Ridge(),
                ALPHAS,
                X,
                y,
                cv=model_selection.RepeatedKFold(n_repeats=n, random_state=0),
                scoring="neg_mean_squared_error",
            )
        )
        for n in (1, 8)
    )
    assert repeated > 0.7 * once
    copies = np.arange(100).repeat(9)
    options = {"cv": model_selection.GroupKFold(), "scoring": "neg_mean_squared_error"}
    grouped = corrected(Ridge(), ALPHAS, X[copies], y[copies], {"groups": copies}, **options)
    assert width(grouped) > 0.7 * once


def test_it_is_repeatable_and_leaves_the_global_generator_alone():
    np.random.seed(0)
    first, second = (corrected(Ridge(), ALPHAS, *regression()) for _ in range(2))
    assert first.corrected_interval_ == second.corrected_interval_
    assert np.random.rand() == np.random.RandomState(0).rand()


class OwnScore(Ridge):
    def score(self, X, y):
        return -np.abs(self.coef_).sum()


@pytest.mark.filterwarnings("ignore::bilevel_search.GridOnlyWarning")
@pytest.mark.parametrize(
    ("model", "grid", "options", "reason"),
    [
        (SparseGroupLasso(alpha=0.1), {"feature_weights": Elementwise()}, {}, "Elementwise"),
        (Ridge(), ALPHAS, {"cv": model_selection.TimeSeriesSplit()}, "time order"),
        (Ridge(), ALPHAS, {"refit": lambda results: 0}, "callable"),
        (OwnScore(), ALPHAS, {}, "function of the predictions"),
    ],
)
def test_where_it_would_not_be_valid_it_is_none(model, grid, options, reason):
    search = corrected(model, grid, *regression(), **options)
    assert (search.corrected_score_, search.corrected_interval_) == (None, None)
    assert reason in " ".join(str(explain(search)).split())


def test_splits_in_time_order_get_none_however_the_rows_are_sorted():
    X, y = regression()
    period = np.arange(90) % 9
    splits = [(np.flatnonzero(period < t), np.flatnonzero(period == t)) for t in range(5, 9)]
    search = corrected(Ridge(), ALPHAS, X, y, cv=splits)
    assert search.corrected_score_ is None
    assert "time order" in str(explain(search))


def targets_for(name):
    if any(part in name for part in ("error", "r2", "variance", "deviance")):
        X, y = regression(120)
        return Ridge(), ALPHAS, X, [np.c_[y + 20, 30 - y], y + 20]
    X, y = classification(120, n_classes=3)
    model = OneVsRestClassifier(LogisticRegression())
    return model, {"estimator__C": [0.01, 1]}, X, [np.c_[y == 0, y < 2, y == 1] * 1, y, y % 2]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", metrics.get_scorer_names())
def test_every_built_in_scorer_is_corrected_by_a_formula(name, monkeypatch):
    """The correction compares the formula on the whole folds with the scorer's own values."""
    monkeypatch.setattr(_correction, "_RESAMPLES", 20)
    monkeypatch.setattr(ResampledFold, "_by_calling", lambda *_: pytest.fail("it has no formula"))
    model, grid, X, targets = targets_for(name)
    scorer = metrics.get_scorer(name)
    n_checked = 0
    for y in targets:
        try:
            scorer(clone(model).fit(X, y), X, y)
        except ValueError:  # it does not take this kind of target
            continue
        search = corrected(model, grid, X, y, scoring=name, cv=3, solver=IPDwCA(max_iter=0))
        assert search.corrected_score_ is not None, explain(search)
        n_checked += 1
    assert n_checked


def test_long_labels_count_at_their_real_size(monkeypatch):
    monkeypatch.setattr("bilevel_search.utils._memory._room", lambda: 2**27)
    X, y = classification(3000)
    labels = np.array(["no", "yes" * 400])
    assert corrected(LogisticRegression(), {"C": [1]}, X, y).corrected_score_ is not None
    with pytest.raises(MemoryError, match="Keeping the predictions"):
        corrected(LogisticRegression(), {"C": [1]}, X, labels[y])
