"""Poisson, gamma and Tweedie regression, and the core of losses that they stand on."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import model_selection
from sklearn.base import clone
from sklearn.linear_model import GammaRegressor, PoissonRegressor, TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

from bilevel_search import BilevelSearchCV, GridOnlyWarning, GridSearchCV
from bilevel_search.engines.linear import _losses
from bilevel_search.engines.linear._batches import BATCHED
from bilevel_search.engines.linear._classifiers import NEWTON
from tests.support import assert_drop_in, assert_same_rows, counted_fits, regression

MODELS = [
    PoissonRegressor(),
    GammaRegressor(fit_intercept=False),
    TweedieRegressor(power=1.5),
    TweedieRegressor(power=0),
]
SMOOTH = [_losses.LOGISTIC, _losses.SQUARED_HINGE, _losses.SQUARED_ERROR]
SMOOTH += [_losses.TWEEDIE._replace(power=power) for power in (1.0, 1.2, 1.8, 2.0)]


def costs(n_rows=120, n_features=10):
    X, signal = regression(n_rows, n_features)
    return X, np.random.default_rng(0).gamma(2, np.exp(signal / 5) / 2)


@pytest.mark.parametrize("loss", SMOOTH, ids=str)
@given(raw=st.floats(-5, 5).filter(lambda x: abs(abs(x) - 1) > 0.01), y=st.floats(1e-3, 1e4))
def test_gradient_and_curvature_agree_with_finite_differences(loss, raw, y):
    targets = np.array([np.sign(y - 50) or 1.0 if loss in SMOOTH[:2] else y])
    terms = loss.terms(targets, raw + 1e-4 * np.arange(-1.0, 2).reshape(3, 1, 1))
    values, gradients, curvatures = (np.ravel(term) for term in terms)
    assert gradients[1] == pytest.approx((values[2] - values[0]) / 2e-4, 1e-5, 1e-6)
    assert curvatures[1] == pytest.approx((gradients[2] - gradients[0]) / 2e-4, 1e-5, 1e-6)
    if loss.power:
        deviance = mean_tweedie_deviance(targets, [np.exp(raw)], power=loss.power)
        assert 2 * values[1] == pytest.approx(deviance, 1e-9, 1e-9)


def test_a_solver_raises_for_a_loss_or_a_penalty_that_it_does_not_take():
    with pytest.raises(ValueError, match="hinge loss"):
        NEWTON.require(_losses.HINGE)
    with pytest.raises(ValueError, match="l1 penalty"):
        BATCHED.require(_losses.LOGISTIC, np.ones((1, 3)))
    with pytest.raises(ValueError, match="Huber"):
        _losses.LOGISTIC._replace(name="Huber").terms(np.ones(1), np.ones((1, 1, 1)))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_rows_are_real_models(model, form):
    X, y = costs()
    weights = {"sample_weight": np.arange(len(y)) % 3}
    strict = clone(model).set_params(tol=1e-8, max_iter=1000)
    assert_drop_in(strict, {"alpha": [1e-3, 0.1, 10]}, form(X), y, weights, atol=1e-4)


@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance", "neg_mean_absolute_error"])
@pytest.mark.parametrize("model", MODELS[:3], ids=repr)
def test_a_twin_gives_scikit_learns_rows_with_few_real_fits(model, scoring):
    arguments = model, {"alpha": np.logspace(-3, 1, 10)}
    with counted_fits(type(model)) as fits:
        twin = GridSearchCV(*arguments, scoring=scoring).fit(*costs())
    assert len(fits) < 10
    assert_same_rows(
        twin, model_selection.GridSearchCV(*arguments, scoring=scoring).fit(*costs()), 2e-3
    )


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_two_points_reach_the_best_score_of_a_fine_grid(model):
    data = costs(400, 40)
    fine = model_selection.GridSearchCV(model, {"alpha": np.logspace(-5, 2, 20)}).fit(*data)
    coarse = BilevelSearchCV(model, {"alpha": [1e-5, 100]}).fit(*data)
    assert coarse.best_score_ > fine.best_score_ - 0.002


def test_targets_outside_the_domain_get_scikit_learns_error():
    X, y = costs()
    y[-1] = 0
    with pytest.raises(ValueError, match="out of the valid range"):
        GridSearchCV(GammaRegressor(), {"alpha": [1, 2]}, error_score="raise").fit(X, y)


def test_a_power_whose_loss_is_not_convex_gets_real_fits():
    arguments = TweedieRegressor(power=3), {"alpha": [0.1, 1]}
    with pytest.warns(GridOnlyWarning, match="power=3"):
        results = BilevelSearchCV(*arguments).fit(*costs()).cv_results_
    expected = model_selection.GridSearchCV(*arguments).fit(*costs()).cv_results_
    assert_allclose(results["mean_test_score"], expected["mean_test_score"], rtol=0)
