from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import loguniform, uniform
from sklearn.linear_model import ElasticNet, ElasticNetCV, Ridge, RidgeCV
from sklearn.model_selection import KFold

from bilevel_search import BilevelSearchCV
from tests.support import EXACT, MODELS, case, diabetes, regression

DATA = {
    "diabetes": diabetes,
    "degree 2": lambda: diabetes(2),
    "correlated": lambda: regression(150, 40, correlation=0.97),
    "wide": lambda: regression(40, 120, seed=1),
}


def tuned_error(X, y, grid):
    search = BilevelSearchCV(ElasticNet(), grid, scoring="neg_mean_squared_error", refit=False)
    return -search.fit(X, y).best_score_


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning:sklearn")
@pytest.mark.filterwarnings("ignore:scikit-learn may give other scores")
@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1, 1), (1e3, 1e-2)])
def test_a_three_by_two_grid_comes_within_half_a_percent_of_elastic_net_cv(name, x_unit, y_unit):
    X, y = DATA[name]()
    X, y = X * x_unit, y * y_unit
    alphas = np.geomspace(1, 1e-3, 100) * np.abs(X.T @ (y - y.mean())).max() / len(y)
    peer = ElasticNetCV(alphas=alphas, l1_ratio=np.linspace(0.1, 1, 10), cv=KFold(5)).fit(X, y)
    error = tuned_error(X, y, {"alpha": alphas[[0, 50, -1]], "l1_ratio": [0.1, 1.0]})
    assert error <= 1.005 * peer.mse_path_.mean(axis=-1).min()


def test_the_lassos_search_does_not_depend_on_units():
    X, y = DATA["correlated"]()

    def error(x_unit, y_unit):
        grid = {"alpha": np.array([1e-3, 0.03, 1]) * x_unit * y_unit, "l1_ratio": [1.0]}
        return tuned_error(X * x_unit, y * y_unit, grid) / y_unit**2

    assert [error(1e-5, 1e4), error(1e6, 1e-7)] == pytest.approx([error(1, 1)] * 2, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_auto_finds_the_best_ridge_in_any_units(unit):
    X, y = DATA["correlated"]()
    peer = RidgeCV(np.geomspace(1e-2, 1e3, 60), cv=5).fit(X, y)
    assert BilevelSearchCV(Ridge()).fit(X * unit, y).best_score_ >= peer.best_score_ - 1e-4


@pytest.mark.parametrize("model", MODELS)
def test_auto_does_as_well_as_a_grid(model):
    estimator, grid, X, y = case(model)
    automatic = BilevelSearchCV(estimator).fit(X, y)
    assert automatic.best_params_.keys() == grid.keys()
    slack = 0.023 if model == "SVC" else 1e-3  # two samples
    assert automatic.best_score_ >= BilevelSearchCV(estimator, grid).fit(X, y).best_score_ - slack


def test_ranges_are_seeded_without_randomness_and_never_left():
    grid = {"alpha": loguniform(0.05, 5), "l1_ratio": uniform(0.3, 0.4)}
    search = BilevelSearchCV(ElasticNet(), grid)
    results = search.fit(*regression()).cv_results_
    assert results["params"] == search.fit(*regression()).cv_results_["params"]
    assert (results["param_alpha"].min(), results["param_alpha"].max()) == (0.05, 5)
    assert [results["param_l1_ratio"].min(), results["param_l1_ratio"].max()] == [0.3, 0.7]


@pytest.mark.parametrize("model", MODELS)
def test_at_one_penalty_the_merit_never_rises(model):
    estimator, grid, X, y = case(model)
    search = BilevelSearchCV(estimator, grid).fit(X, y)
    assert search.n_iter_ == len(search.history_) > 2
    for entry, following in pairwise(search.history_):
        if entry["run"] == following["run"]:
            assert following["penalty"] >= entry["penalty"]
            assert following["merit"] <= entry["merit"] or following["penalty"] > entry["penalty"]


def test_the_merit_is_that_of_the_subproblem_solved_by_scikit_learn():
    """φ = min (F + β f) − β min f, and the first is an elastic net on reweighted rows."""
    (X, y), train, test = regression(), np.arange(60), np.arange(60, 90)
    options = {"cv": [(train, test)], "scoring": "neg_mean_squared_error"}
    model = ElasticNet(fit_intercept=False, **EXACT)
    search = BilevelSearchCV(model, {"alpha": [0.01, 1.0]}, **options).fit(X, y - 2)
    assert search.history_
    for entry in search.history_:
        alpha, penalty = entry["params"]["alpha"], entry["penalty"]

        def least(weights, alpha=alpha):
            fit = model.set_params(alpha=alpha / weights.sum()).fit(X, y - 2, weights)
            size = np.abs(fit.coef_).sum() / 2 + fit.coef_ @ fit.coef_ / 4
            return weights @ (fit.predict(X) - y + 2) ** 2 / 2 + alpha * size

        own, blended = (np.repeat([1 / 60, w / 30], [60, 30]) for w in (0, 1 / penalty))
        merit = penalty * (least(blended) - least(own)) / y[test].var()
        assert entry["merit"] == pytest.approx(merit, rel=1e-4)


@pytest.mark.filterwarnings("ignore:scikit-learn may give other scores")
def test_wide_data_raises_the_penalty():
    grid = {"alpha": [1e-3, 1e-2], "l1_ratio": [0.1, 0.5]}
    search = BilevelSearchCV(ElasticNet(), grid, refit=False).fit(*DATA["wide"]())
    assert search.history_[0]["penalty"] >= 1e3
