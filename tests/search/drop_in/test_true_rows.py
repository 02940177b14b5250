"""Rows that rounding or a solver's settings decide, and a winner that is the model of its row."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import config_context, metrics, model_selection
from sklearn.datasets import load_wine, make_moons
from sklearn.exceptions import ConvergenceWarning, FitFailedWarning
from sklearn.linear_model import ElasticNet, Lasso, LassoLars, LogisticRegression, Ridge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.preprocessing import scale
from sklearn.svm import SVC, SVR, LinearSVC

import bilevel_search
from bilevel_search import BilevelSearchCV, GridOnlyWarning, GridSearchCV, IPDwCA
from bilevel_search.models._parameters import defaults_of
from bilevel_search.models._registry import FAMILIES
from tests.support import EXACT, assert_drop_in, classification, counted_fits, regression

GRID_ALONE = {"solver": IPDwCA(max_iter=0), "refined": False}


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_every_parameter_of_a_modelled_estimator_is_decided(family):
    decided = set(" ".join(family.parameters[:3]).split())
    left_to_real_fits = {"multi_class", "positive", "solver_options"}
    assert defaults_of(family.estimator_type).keys() - decided <= left_to_real_fits


def test_a_parameter_from_a_later_scikit_learn_gets_real_fits(monkeypatch):
    monkeypatch.setitem(defaults_of(ElasticNet), "novelty", 0)
    monkeypatch.setattr(ElasticNet, "novelty", 0, raising=False)
    assert_drop_in(ElasticNet(**EXACT), {"alpha": [0.1, 1]}, *regression())
    monkeypatch.setattr(ElasticNet, "novelty", 1)
    with pytest.warns(GridOnlyWarning, match="novelty=1"):
        assert_drop_in(ElasticNet(**EXACT), {"alpha": [0.1, 1]}, *regression(), refined=False)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("estimator", "grid", "unit", "shift"),
    [
        (SVC(class_weight="balanced"), {"C": [1e-4, 3e-3, 0.02]}, 1, 0),
        (SVC(), {"C": [1e4, 1e8], "gamma": [1e-9, 1e-7]}, 1, 0),
        (SVC(kernel="linear"), {"C": [1e-3, 0.01]}, 1, 300),
        (SVC(kernel="poly", degree=9), {"gamma": [1e-3, 1e4]}, 10, 0),
        (SVC(), {"C": [1, 5]}, 1e25, 0),
        (SVC(), {"C": [1, 5]}, 1e-25, 0),
    ],
)
def test_where_rounding_decides_the_row_is_libsvms(estimator, grid, unit, shift):
    X, y = load_wine(return_X_y=True)
    assert_drop_in(estimator, grid, scale(X) * unit + shift, y, atol=0.03, **GRID_ALONE)


def test_a_fit_on_which_libsvm_would_cycle_for_ever_ends_with_advice():
    X, y = load_wine(return_X_y=True)
    search = GridSearchCV(SVC(kernel="linear"), {"C": [1e-3, 0.01]}, refit=False)
    with pytest.warns(ConvergenceWarning, match="limit of iterations.*Scale the features"):
        search.fit(scale(X) + 5e3, y)
    assert search.cv_results_["mean_test_score"].max() > 0.8


def test_a_precomputed_kernel_with_rows_of_no_weight():
    X, y = classification(n_classes=3)
    weights = {"sample_weight": np.arange(90) % 4.0}
    with pytest.warns(GridOnlyWarning, match="weights are zero"):
        assert_drop_in(SVC(kernel="precomputed"), {"C": [1, 2]}, X @ X.T, y, weights, **GRID_ALONE)


def test_a_metric_is_known_by_identity_and_not_by_name():
    @functools.wraps(metrics.r2_score)
    def halved(y, predicted):
        return metrics.r2_score(y, predicted) / 2

    assert_drop_in(Ridge(), {"alpha": [1, 99]}, *regression(), scoring=metrics.make_scorer(halved))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("stopping", [{"tol": [0.9, 1e-10]}, {"max_iter": [1, 100_000]}])
def test_a_setting_that_stops_early_gets_real_fits(stopping):
    with pytest.warns(GridOnlyWarning, match=next(iter(stopping))):
        assert_drop_in(Lasso(**EXACT), {"alpha": [0.01, 0.1]} | stopping, *regression())


@pytest.mark.filterwarnings("ignore:One or more of the test scores")
@pytest.mark.parametrize(
    ("estimator", "grid", "form"),
    [
        (Ridge(tol=1e-10), {"alpha": [1, 9], "solver": ["svd", "lsqr"]}, sparse.csr_array),
        (LinearSVC(**EXACT), {"C": [0.1, 1], "penalty": ["l1", "l2"], "dual": [True]}, np.array),
    ],
)
def test_a_setting_that_the_estimator_refuses_fails_as_it_does_there(estimator, grid, form):
    X, y = classification()
    with pytest.warns(FitFailedWarning, match="10 fits failed"):
        assert_drop_in(estimator, grid, form(X), y)


def test_at_the_optimum_candidates_that_differ_in_the_solver_tie():
    grid = {"C": [0.1, 1], "solver": ["lbfgs", "newton-cg", "newton-cholesky"]}
    search = BilevelSearchCV(LogisticRegression(), grid, scoring="neg_log_loss")
    scores = search.fit(*classification()).cv_results_["mean_test_score"][:6].reshape(2, 3)
    assert (scores == scores[:, :1]).all()
    assert scores[0, 0] != scores[1, 0]


def test_a_refit_that_stops_short_gets_the_converged_model_and_one_warning():
    X, y = regression(80, 40, correlation=0.9999, noise=0.01)
    with pytest.warns(ConvergenceWarning, match="will not give this model.*max_iter") as caught:
        search = BilevelSearchCV(Lasso(), {"alpha": [1e-6, 1e-5]}).fit(X, y)
    assert len(caught) == 1
    converged = LassoLars(**search.best_params_, eps=1e-300, max_iter=9999).fit(X, y)
    assert_allclose(search.predict(X), converged.predict(X), atol=1e-4)
    assert search.best_estimator_.max_iter == 1000


def test_near_separation_a_refit_that_stops_short_is_completed_too():
    X, y = classification(60, 2000)
    with pytest.warns(ConvergenceWarning, match="will not give this model"):
        search = BilevelSearchCV(LogisticRegression(), {"C": [100.0]}).fit(X, y)
    converged = LogisticRegression(C=100.0, solver="newton-cg", tol=1e-14).fit(X, y)
    assert_allclose(search.decision_function(X), converged.decision_function(X), atol=0.01)


def test_in_a_twin_a_solver_that_stops_short_loses_to_one_that_works():
    X, y = regression(200, 8, correlation=0.0)
    X, grid = X * np.geomspace(1, 1e7, 8), {"alpha": [0.1, 10], "solver": ["lsqr", "cholesky"]}
    with np.errstate(all="ignore"):
        search = GridSearchCV(Ridge(), grid).fit(X, y)
    assert search.best_params_["solver"] == "cholesky"
    assert search.best_score_ == pytest.approx(cross_val_score(search.best_estimator_, X, y).mean())


@pytest.mark.parametrize("estimator", [SVC(), SVR(), LogisticRegression()])
@pytest.mark.parametrize("costs", [[1e-3, 3e-3], [0.1, 1, 10, 100], [300, 1000]])
def test_no_refined_row_repeats_another(estimator, costs):
    search = BilevelSearchCV(estimator, {"C": costs}).fit(*classification())
    assert search.n_iter_ > 0
    assert (np.diff(np.log(np.sort(search.cv_results_["param_C"].astype(float)))) > 1e-6).all()


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::sklearn.exceptions.FitFailedWarning")
@pytest.mark.parametrize("estimator", [LogisticRegression(**EXACT), LinearSVC(**EXACT)])
def test_a_linear_classifier_on_a_fold_with_one_class(estimator):
    X, _ = classification()
    y = (np.arange(90) < 30) & (X[:, 0] > 0)
    assert_drop_in(estimator, {"C": [0.1, 1]}, X, y, cv=KFold(3), error_score=0.0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("estimator", [LogisticRegression(), LinearSVC()])
def test_separable_classes_at_a_huge_cost(estimator):
    X, y = classification()
    search = BilevelSearchCV(estimator, {"C": [1e6, 1e12, 1e30]}).fit(X + 9 * y[:, None], y)
    assert (search.cv_results_["mean_test_score"] == 1).all()


def test_arrays_of_another_library_get_real_fits(monkeypatch):
    strict = pytest.importorskip("array_api_strict")
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")
    X, y = (strict.asarray(a, device=strict.Device("device1")) for a in regression())
    with config_context(array_api_dispatch=True), counted_fits(Ridge) as fits:
        with pytest.warns(GridOnlyWarning, match="array API"):
            BilevelSearchCV(Ridge(solver="svd"), {"alpha": [1, 2]}).fit(X, y)
        GridSearchCV(Ridge(solver="svd"), {"alpha": [1, 2]}).fit(X, y)
    assert len(fits) == 22


def test_a_ranking_of_few_rows_is_libsvms():
    X, y = make_moons(noise=0.352, random_state=1)
    cv = model_selection.RepeatedStratifiedKFold(n_splits=10, n_repeats=10, random_state=0)
    ours, theirs = (
        module.GridSearchCV(SVC(kernel="poly"), {"degree": [2, 3]}, scoring="roc_auc", cv=cv)
        .fit(X, y)
        .cv_results_["mean_test_score"]
        for module in (bilevel_search, model_selection)
    )
    assert_allclose(ours, theirs, rtol=1e-12)
