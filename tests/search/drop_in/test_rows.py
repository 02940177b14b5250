"""The promises: the grid comes first, and every row is a real model."""

import gc
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, make_classification
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.preprocessing import scale
from sklearn.svm import SVC
from sklearn.utils import estimator_html_repr

from bilevel_search import BilevelSearchCV, IPDwCA
from bilevel_search.models._family import Fold
from tests.support import (
    EXACT,
    MODELS,
    assert_drop_in,
    assert_same_rows,
    case,
    classification,
    diabetes,
    regression,
)


@pytest.mark.parametrize("degree", [1, 2])
def test_diabetes_rows_match_a_converged_elastic_net(degree):
    grid = {"alpha": np.geomspace(0.01, 100, 5), "l1_ratio": [0.05, 0.5, 1.0]}
    assert_drop_in(ElasticNet(**EXACT, precompute=True), grid, *diabetes(degree))


def test_breast_cancer_rows_match_within_a_sample_corners_included():
    X, y = load_breast_cancer(return_X_y=True)
    X, grid = scale(X), {"C": np.geomspace(1e-3, 1e4, 5), "gamma": np.geomspace(1e-6, 100, 5)}
    ours = BilevelSearchCV(SVC(), grid).fit(X, y).cv_results_
    expected = GridSearchCV(SVC(), grid).fit(X, y).cv_results_["mean_test_score"]
    assert_allclose(ours["mean_test_score"][:25], expected, rtol=0, atol=1.01 / len(y))
    for params, score in zip(ours["params"][25:], ours["mean_test_score"][25:], strict=True):
        assert abs(cross_val_score(SVC(**params), X, y).mean() - score) <= 1.01 / len(y)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_classes_of_one_size_with_a_huge_gamma(n_classes):
    X, y = make_classification(
        150, 20, n_informative=5, n_classes=n_classes, flip_y=0, random_state=0
    )
    assert_drop_in(SVC(), {"C": [0.01, 0.3, 50.0], "gamma": [0.05, 10.0, 100.0]}, scale(X), y)


def test_ranking_scores_survive_a_huge_gamma():
    X, y = classification(n_features=20)
    grid = {"C": [0.1, 10.0], "gamma": [0.05, 5.0]}
    assert_drop_in(SVC(tol=1e-5), grid, X, y, scoring="roc_auc", atol=0.02)


@pytest.mark.parametrize("model", MODELS)
def test_every_refined_row_is_what_cross_val_score_gives(model):
    estimator, grid, X, y = case(model)
    results = BilevelSearchCV(estimator, grid).fit(X, y).cv_results_
    assert len(results["params"]) > 5
    for params, score in zip(results["params"][4:], results["mean_test_score"][4:]):
        assert all(min(grid[name]) <= params[name] <= max(grid[name]) for name in grid)
        real = cross_val_score(clone(estimator).set_params(**params), X, y).mean()
        assert score == pytest.approx(real, abs=1e-6)


@pytest.mark.parametrize("estimator", [Lasso(**EXACT), Ridge(), Ridge(positive=True, tol=1e-10)])
def test_lasso_and_ridge(estimator):
    assert_drop_in(estimator, {"alpha": [1e-3, 0.3, 100.0]}, *regression(), atol=1e-4)


@pytest.mark.parametrize("shape", [(40, 300), (500, 5)])
def test_wide_and_tall_data(shape):
    grid = {"alpha": [0.02, 0.2, 2.0], "l1_ratio": [0.05, 1.0]}
    assert_drop_in(ElasticNet(**EXACT), grid, *regression(*shape), atol=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_two_runs_give_the_same_result(model):
    estimator, grid, X, y = case(model)
    first, second = (BilevelSearchCV(estimator, grid).fit(X, y) for _ in range(2))
    assert_same_rows(first, second)
    assert first.history_ == second.history_


@pytest.mark.parametrize("model", MODELS)
def test_columns_have_one_length_and_the_dtypes_of_grid_search(model):
    estimator, grid, X, y = case(model)
    ours, theirs = (
        kind(estimator, grid, return_train_score=True).fit(X, y).cv_results_
        for kind in (BilevelSearchCV, GridSearchCV)
    )
    assert ours.keys() - theirs.keys() == {"stage"}
    for key in theirs:
        assert type(ours[key]) is type(theirs[key])
        assert getattr(ours[key], "dtype", None) == getattr(theirs[key], "dtype", None)
    frame = pd.DataFrame(ours)
    assert len(frame) == len(ours["params"])
    assert (frame["mean_fit_time"] > 0).all()
    assert (frame["mean_score_time"] > 0).all()


def test_a_tie_goes_to_the_grid():
    X = np.r_[np.linspace(-3, -1, 20), np.linspace(1, 3, 25)][:, None]
    search = BilevelSearchCV(SVC(), {"C": [0.5, 10.0], "gamma": [0.1, 1.0]}).fit(X, X[:, 0] > 0)
    assert search.cv_results_["mean_test_score"][-1] == search.best_score_ == 1.0
    assert search.cv_results_["stage"][search.best_index_] == "grid"


@pytest.mark.parametrize("model", MODELS)
def test_best_estimator_is_the_users_own(model):
    estimator, grid, X, y = case(model)
    search = BilevelSearchCV(estimator, grid).fit(X, y)
    own = clone(estimator).set_params(**search.best_params_).fit(X, y)
    assert type(search.best_estimator_) is type(estimator)
    assert repr(search.best_estimator_) == repr(own)
    assert_allclose(search.predict(X), own.predict(X), atol=0.01)
    assert search.best_score_ >= search.cv_results_["mean_test_score"][:4].max()


@pytest.mark.parametrize("model", MODELS)
def test_the_callers_data_and_estimator_are_unchanged(model):
    estimator, grid, X, y = case(model)
    if model == "ElasticNet":
        estimator.set_params(copy_X=False)
    given = estimator, grid, np.asfortranarray(X), y, np.linspace(0, 2, len(y))
    before = pickle.dumps(given)
    BilevelSearchCV(*given[:2]).fit(*given[2:4], sample_weight=given[4])
    assert pickle.dumps(given) == before


@pytest.mark.parametrize("model", MODELS)
def test_clone_pickle_set_params_and_display(model):
    estimator, grid, X, y = case(model)
    search = BilevelSearchCV(estimator, grid).set_params(solver__max_iter=0)
    assert clone(search).get_params()["solver__max_iter"] == 0
    search.set_params(solver=IPDwCA()).fit(X, y)
    restored = pickle.loads(pickle.dumps(search))
    assert_array_equal(restored.predict(X), search.predict(X))
    assert restored.history_ == search.history_
    assert model in estimator_html_repr(search)


@pytest.mark.parametrize("model", MODELS)
def test_the_folds_are_freed_without_the_cycle_collector(model):
    estimator, grid, X, y = case(model)
    gc.collect()
    gc.disable()
    try:
        BilevelSearchCV(estimator, grid).fit(X, y)
        assert not any(type(thing) is Fold and thing.X is X for thing in gc.get_objects())
    finally:
        gc.enable()


def test_a_fitted_search_holds_no_data():
    X, y = regression(20_000, 5)
    search = BilevelSearchCV(ElasticNet()).fit(X, y, sample_weight=np.ones(len(y)))
    assert len(pickle.dumps(search)) < y.nbytes / 4
