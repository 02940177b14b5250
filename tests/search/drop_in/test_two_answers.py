"""Where a solver stops short, a twin has scikit-learn's answer and BilevelSearchCV the optimum."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import model_selection
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import PolynomialFeatures, scale
from sklearn.svm import LinearSVC

from bilevel_search import BilevelSearchCV, GridSearchCV, IPDwCA
from tests.random_searches.optimum import conic
from tests.support import assert_same_rows, counted_fits, regression

WINE, CANCER = load_wine(return_X_y=True), load_breast_cancer(return_X_y=True)
RAW, TARGET = load_diabetes(return_X_y=True, scaled=False)
POWERS = PolynomialFeatures(3).fit_transform(RAW[:150, 2:7]), TARGET[:150]
WIDE = regression(40, 300, correlation=0.99)
STOPPING_SHORT = {
    "lbfgs": (LogisticRegression(), {"C": [1e-6, 10]}, WINE),
    "saga": (LogisticRegression(solver="saga", random_state=1), {"C": [0.1, 10]}, WINE),
    "the dual": (LinearSVC(dual=True, random_state=1), {"C": [0.1, 10]}, WINE),
    "wrapped": (
        OneVsRestClassifier(LogisticRegression(max_iter=100)),
        {"estimator__C": [1e3]},
        WINE,
    ),
    "a Gram matrix": (Lasso(), {"alpha": [0.01, 1]}, POWERS),
    "wide": (ElasticNet(l1_ratio=0.9), {"alpha": [1e-4, 1e-3, 1]}, WIDE),
    "sparse": (Lasso(), {"alpha": [1e-4, 1]}, (sparse.csr_array(WIDE[0]), WIDE[1])),
}


def heard(search, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        search.fit(X, y)
    return [str(each.message) for each in caught if each.category is ConvergenceWarning]


@pytest.mark.parametrize("name", STOPPING_SHORT)
def test_a_twin_has_the_rows_the_warning_and_a_plain_refit(name):
    model, grid, (X, y) = STOPPING_SHORT[name]
    ours, theirs = (
        kind(model, grid, cv=3) for kind in (GridSearchCV, model_selection.GridSearchCV)
    )
    assert heard(theirs, X, y)
    assert heard(clone(ours).set_params(refit=False), X, y)
    heard(ours, X, y)
    rows = [search.cv_results_["mean_test_score"] for search in (ours, theirs)]
    assert_allclose(*rows, atol=0.012 if name in ("lbfgs", "wrapped") else 1e-3, rtol=1e-3)
    heard(again := clone(ours.best_estimator_), X, y)
    assert_array_equal(ours.predict(X), again.predict(X))


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sklearn.exceptions.FitFailedWarning")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["lbfgs", "wide", "sparse"])
def test_as_an_error_the_warning_fails_the_same_fits(name):
    model, grid, data = STOPPING_SHORT[name]
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        ours, theirs = (
            kind(model, grid, cv=3, refit=False).fit(*data).cv_results_["mean_test_score"]
            for kind in (GridSearchCV, model_selection.GridSearchCV)
        )
    assert 0 < np.isnan(theirs).sum() < len(theirs)
    assert_array_equal(np.isnan(ours), np.isnan(theirs))


@pytest.mark.parametrize("name", ["saga", "the dual", "a Gram matrix"])
@pytest.mark.parametrize("refit", [False, True])
def test_bilevel_search_says_once_that_scikit_learn_would_score_otherwise(name, refit):
    model, grid, data = STOPPING_SHORT[name]
    ours = BilevelSearchCV(model, grid, cv=3, refit=refit, solver=IPDwCA(max_iter=0))
    (text,) = heard(ours, *data)
    heard(theirs := model_selection.GridSearchCV(model, grid, cv=3), *data)
    gaps = np.abs(ours.cv_results_["mean_test_score"] - theirs.cv_results_["mean_test_score"])
    assert "may give other scores" in text
    assert gaps.max() > 0.02
    is_unscaled = np.ptp(np.log10(data[0].std(axis=0))) > 1 or np.abs(data[0]).mean() > 10
    assert ("cale the features" in text) == is_unscaled


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", [GridSearchCV, BilevelSearchCV])
def test_adding_a_solver_never_changes_the_rows_of_another(kind):
    model, grid = LogisticRegression(random_state=0), {"C": [0.01, 100]}
    alone = kind(model, grid, cv=3).fit(*WINE).cv_results_["mean_test_score"]
    both = kind(model, grid | {"solver": ["lbfgs", "sag"]}, cv=3).fit(*WINE).cv_results_
    assert_array_equal(both["mean_test_score"][:4:2], alone[:2])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", ["lbfgs", "a Gram matrix"])
def test_a_scorer_sees_the_solvers_true_count(name):
    model, grid, data = STOPPING_SHORT[name]
    options = {"scoring": lambda fitted, *_: float(np.max(fitted.n_iter_)), "cv": 2}
    ours, theirs = (
        kind(model, grid, **options).fit(*data).cv_results_["split0_test_score"]
        for kind in (GridSearchCV, model_selection.GridSearchCV)
    )
    assert_array_equal(ours, theirs)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("form", [np.asarray, scale])
@pytest.mark.parametrize(
    "model", [LogisticRegression(), LinearSVC(), LogisticRegression(solver="liblinear")]
)
def test_the_usual_solvers_need_no_real_fit_but_the_refit(model, form):
    with counted_fits(type(model)) as fits:
        GridSearchCV(model, {"C": [0.01, 1, 100]}).fit(form(CANCER[0]), CANCER[1])
    assert len(fits) == 1


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("has_intercept", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_equal_rows_with_different_labels_do_not_hide_the_optimum(seed, has_intercept):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(50, 70)) * 10 ** rng.uniform(0, 3, 70)
    y = (X[:, 0] > 0).astype(int)
    X[1], y[:2] = X[0], (0, 1)
    model, split = LinearSVC(fit_intercept=has_intercept), (np.arange(30), np.arange(30, 50))

    def size(fitted, X, _):
        return np.abs(fitted.decision_function(X)).mean()

    ours = BilevelSearchCV(model, {"C": [1.0]}, scoring=size, cv=[split], solver=IPDwCA(max_iter=0))
    exact = conic(model).fit(X[:30], y[:30])
    assert_allclose(ours.fit(X, y).best_score_, size(exact, X[30:], None), rtol=2e-3)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("model", "width"), [(Ridge(positive=True), 10), (Ridge(solver="sparse_cg"), 40)]
)
def test_a_twin_of_an_erratic_ridge_stops_where_it_does_on_every_split(model, width, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((60, width)) + 2 * rng.standard_normal((60, 1))
    y = X @ rng.standard_normal(width) + rng.standard_normal(60)
    arguments = model, {"alpha": [1e-3, 0.1, 1, 10]}
    ours = GridSearchCV(*arguments, cv=3).fit(X, y)
    theirs = model_selection.GridSearchCV(*arguments, cv=3).fit(X, y)
    assert_same_rows(ours, theirs, 1e-9)
