"""Quantile, robust and multi-task regression, against conic solvers and scikit-learn."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, model_selection
from sklearn.linear_model import (
    HuberRegressor,
    MultiTaskElasticNet,
    MultiTaskLasso,
    QuantileRegressor,
)
from sklearn.metrics import make_scorer, mean_pinball_loss
from sklearn.svm import LinearSVR

from bilevel_search import BilevelSearchCV, GridSearchCV, IPDwCA
from tests.models.common_checks import FOLDS, GRID_ALONE, fitted
from tests.support import counted_fits, regression

PINBALL = make_scorer(mean_pinball_loss, alpha=0.8, greater_is_better=False)


def awkward(seed, n_rows=83, n_features=6):
    X, y = regression(n_rows, n_features, seed)
    weights = np.random.default_rng(seed).uniform(0.2, 2, n_rows)
    return X * np.geomspace(0.1, 30, n_features) + 2, y + 5, weights


def objective(model, X, y, weights, coef, intercept):
    residuals = y - X @ coef - intercept
    if isinstance(model, QuantileRegressor):
        losses = cp.maximum(model.quantile * residuals, (model.quantile - 1) * residuals)
        return weights @ losses / weights.sum() + model.alpha * cp.norm1(coef)
    losses = cp.pos(cp.abs(residuals) - model.epsilon)
    losses = cp.square(losses) if model.loss.startswith("squared") else losses
    norm = cp.sum_squares(coef) + cp.square(intercept / model.intercept_scaling)
    return norm / 2 + model.C * weights @ losses


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "model",
    [
        QuantileRegressor(quantile=0.8, alpha=0.03),
        QuantileRegressor(alpha=0, fit_intercept=False),
        LinearSVR(epsilon=0.3, intercept_scaling=3),
        LinearSVR(C=30),
        LinearSVR(epsilon=0.3, loss="squared_epsilon_insensitive", fit_intercept=False),
    ],
    ids=repr,
)
def test_the_winner_reaches_a_conic_solvers_minimum(model, seed):
    X, y, weights = awkward(seed)
    found = fitted(model, {}, X, y, {"sample_weight": weights}).best_estimator_
    intercept = cp.Variable() if model.fit_intercept else 0.0
    goal = objective(model, X, y, weights, cp.Variable(X.shape[1]), intercept)
    least = cp.Problem(cp.Minimize(goal)).solve(cp.CLARABEL)
    reached = objective(model, X, y, weights, found.coef_, np.sum(found.intercept_)).value
    assert reached == pytest.approx(least, rel=1e-5)


def test_hubers_winner_is_stationary():
    X, y, weights = awkward(0)
    model = fitted(
        HuberRegressor(), {"alpha": [3.0]}, X, y, {"sample_weight": weights}
    ).best_estimator_
    ratios = (y - model.predict(X)) / model.scale_
    clipped = np.clip(ratios, -model.epsilon, model.epsilon)
    assert_allclose(X.T @ (weights * clipped), 3.0 * model.coef_, atol=0.02)
    assert np.average(clipped**2, weights=weights) == pytest.approx(1, abs=1e-4)
    assert_array_equal(model.outliers_, ratios != clipped)


@pytest.mark.parametrize("shape", [(90, 6), (40, 200)])
def test_several_tasks_meet_their_optimality_conditions(shape):
    X, y, _ = awkward(0, *shape)
    Y = np.column_stack([y, X[:, 0] - y[::-1], X[:, 1]])
    model = fitted(MultiTaskElasticNet(l1_ratio=0.8), {"alpha": [0.4]}, X, Y).best_estimator_
    pulls = X.T @ (Y - model.predict(X)) / len(Y) - 0.08 * model.coef_.T
    norms = np.linalg.norm(model.coef_, axis=0)
    assert 0 < np.count_nonzero(norms) < len(norms)
    assert np.linalg.norm(pulls, axis=1).max() < 0.3201
    assert_allclose(
        pulls[norms > 0], 0.32 * (model.coef_ / (norms + 1e-300)).T[norms > 0], atol=1e-4
    )


@pytest.mark.parametrize("kind", [BilevelSearchCV, GridSearchCV])
@pytest.mark.parametrize("seed", range(4))
def test_quantiles_of_whole_numbers_on_dummy_columns(kind, seed):
    generator = np.random.default_rng(seed)
    X = np.hstack([np.eye(k)[generator.integers(k, size=120)] for k in (2, 3, 5)])
    y = generator.poisson(np.exp(1 + X @ generator.normal(0, 0.5, 10)))
    job = QuantileRegressor(quantile=[0.5, 0.8][seed % 2]), {"alpha": [0, 0.003, 0.02, 0.1, 1]}
    ours = kind(*job, scoring=PINBALL).fit(X, y)
    theirs = model_selection.GridSearchCV(*job, scoring=PINBALL).fit(X, y)
    rows = [search.cv_results_["mean_test_score"][:5] for search in (ours, theirs)]
    assert_allclose(*rows, atol=0.003)
    real = theirs.best_estimator_.set_params(**ours.best_params_).fit(X, y)
    assert_array_equal(ours.best_estimator_.coef_ == 0, np.abs(real.coef_) < 1e-12)
    assert_allclose(ours.best_estimator_.coef_, real.coef_, atol=1e-6)


def test_quantiles_need_no_real_fit_where_the_optimum_is_unique():
    X, y, _ = awkward(0, 403)
    with counted_fits(QuantileRegressor) as fits:
        search = BilevelSearchCV(QuantileRegressor(quantile=0.8), {"alpha": [0.03, 0.3]}).fit(X, y)
    real = QuantileRegressor(quantile=0.8, **search.best_params_).fit(X, y)
    assert not fits
    assert_array_equal(search.best_estimator_.coef_ == 0, real.coef_ == 0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("model", "name", "ends", "scoring"),
    [
        (QuantileRegressor(quantile=0.8), "alpha", (1e-4, 1), PINBALL),
        (HuberRegressor(), "alpha", (1e-3, 1e4), None),
        (LinearSVR(), "C", (1e-4, 1e2), None),
        (MultiTaskLasso(), "alpha", (1e-4, 10), None),
    ],
)
def test_two_ends_reach_a_fine_grid(model, name, ends, scoring, seed):
    X, y = regression(90, 20, seed)
    y = y / y.std() + np.random.default_rng(seed).standard_t(3, 90) / 2
    if isinstance(model, MultiTaskLasso):
        y = np.column_stack([y, X[:, 0] + y[::-1]])
    fine = fitted(model, {name: np.geomspace(*ends, 30)}, X, y, scoring=scoring, solver=GRID_ALONE)
    search = fitted(model, {name: list(ends)}, X, y, scoring=scoring, solver=IPDwCA())
    assert search.best_score_ > fine.best_score_ - 0.003


@pytest.mark.parametrize("kind", [BilevelSearchCV, GridSearchCV])
def test_bad_input_gets_the_estimators_own_error(kind):
    X, y = regression()
    with pytest.raises(ValueError, match="For mono-task outputs"):
        kind(MultiTaskLasso(), {"alpha": [0.1, 1]}).fit(X, y)
    with pytest.raises(ValueError, match="Unsupported set of arguments"):
        kind(LinearSVR(dual=False), {"C": [0.1, 1]}).fit(X, y)


@pytest.mark.skipif(not hasattr(linear_model.PoissonRegressor(), "l1_ratio"), reason="from 1.10 on")
@pytest.mark.parametrize("kind", [BilevelSearchCV, GridSearchCV])
@pytest.mark.parametrize("name", ["PoissonRegressor", "GammaRegressor", "TweedieRegressor"])
def test_a_glm_with_an_l1_ratio(kind, name):
    X, y = regression(200, 12)
    y = np.exp(y / y.std() / 2)
    model = getattr(linear_model, name)()
    grid = {"alpha": [0.003, 0.03, 0.3], "l1_ratio": [0.0, 0.5, 1.0]}
    with counted_fits(type(model)) as fits, warnings.catch_warnings():
        warnings.simplefilter("error")
        search = kind(model, grid, cv=FOLDS).fit(X, y)
    assert len(fits) < 9
    rows = [{key: [v] for key, v in params.items()} for params in search.cv_results_["params"]]
    real = model_selection.GridSearchCV(model.set_params(tol=1e-8), rows, cv=FOLDS).fit(X, y)
    assert_allclose(
        search.cv_results_["mean_test_score"], real.cv_results_["mean_test_score"], atol=2e-3
    )
    assert_allclose(search.predict(X), real.predict(X), rtol=0.02)
