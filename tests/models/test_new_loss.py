"""A linear model that is added from outside: its loss, one adapter, and a line in the registry."""

import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import validate_data

from bilevel_search import BilevelSearchCV, GridSearchCV
from bilevel_search.engines.linear._losses import Loss
from bilevel_search.models import _registry
from bilevel_search.models._parameters import ParameterRule
from bilevel_search.models.linear._glm import GlmFamily
from tests.models import common_checks
from tests.support import regression


def pseudo_huber(y, raw):
    root = np.sqrt(1 + (raw - y) ** 2)
    return root - 1, (raw - y) / root, root**-3


class PseudoHuberRegressor(RegressorMixin, BaseEstimator):
    def __init__(self, alpha=1.0, fit_intercept=True, tol=1e-4):
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.tol = tol

    def fit(self, X, y, sample_weight=None):
        X, y = validate_data(self, X, y)

        def objective(w):
            losses = pseudo_huber(y, X @ w[1:] + self.fit_intercept * w[0])[0]
            return np.average(losses, weights=sample_weight) + self.alpha / 2 * w[1:] @ w[1:]

        w = minimize(objective, np.zeros(X.shape[1] + 1), tol=self.tol).x
        self.coef_, self.intercept_ = w[1:], w[0]
        return self

    def predict(self, X):
        return X @ self.coef_ + self.intercept_


class PseudoHuberFamily(GlmFamily):
    estimator_type = PseudoHuberRegressor
    parameters = ParameterRule("alpha fit_intercept", "tol", "")

    @classmethod
    def loss(cls, estimator):
        return Loss("pseudo-Huber", function=pseudo_huber)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(_registry, "FAMILIES", [*_registry.FAMILIES, PseudoHuberFamily])


@pytest.mark.parametrize(
    "check",
    [
        common_checks.check_automatic_range,
        common_checks.check_labels_of_noise,
        common_checks.check_folds_with_different_columns,
        common_checks.check_weights_against_repeated_rows,
        common_checks.check_the_winner,
    ],
)
def test_common_checks(check):
    check(PseudoHuberRegressor)


def test_it_is_refined_to_a_fine_grid():
    X, y = regression(60, 25)
    fine = GridSearchCV(PseudoHuberRegressor(), {"alpha": np.geomspace(1e-4, 10, 30)}).fit(X, y)
    search = BilevelSearchCV(PseudoHuberRegressor(), {"alpha": [1e-4, 10]}).fit(X, y)
    assert search.n_iter_ > 0
    assert search.best_score_ > fine.best_score_ - 0.005
