"""scikit-learn's estimators, set to go on to the optimum: the truth for BilevelSearchCV."""

import numpy as np
import pytest
from scipy.optimize import nnls
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.svm import SVC, SVR

from bilevel_search import AnisotropicSVC
from tests.random_searches.estimators import POSITIVE


class _ExactPositiveRidge(Ridge):
    """Ridge's own L-BFGS-B stops short in silence, whatever its tol."""

    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        X, targets = np.asarray(X.todense() if issparse(X) else X, float), np.c_[y]
        weights = np.ones(len(X)) if sample_weight is None else sample_weight
        means = [np.average(each, 0, weights) * self.fit_intercept for each in (X, targets)]
        roots, ridge = np.sqrt(weights)[:, None], np.eye(X.shape[1]) * self.alpha**0.5
        rows, sides = np.r_[roots * (X - means[0]), ridge], roots * (targets - means[1])
        coefs = np.array([nnls(rows, np.r_[b, 0 * ridge[0]], maxiter=9999)[0] for b in sides.T])
        self.coef_, self.intercept_ = coefs.reshape(self.coef_.shape), means[1] - coefs @ means[0]
        return self


def innermost(estimator):
    """The model that has a tolerance, if any has."""
    parts = [estimator, *estimator.get_params().values()]
    return next((each for each in reversed(parts) if hasattr(each, "tol")), estimator)


def converging(estimator):
    """The estimator with a solver that goes on to the optimum; None if it is meant to stop."""
    estimator = clone(estimator)
    model = innermost(estimator)
    if not hasattr(model, "tol") or isinstance(model, SVC | SVR | AnisotropicSVC):
        return None
    if not hasattr(model, "max_iter") or "Boosting" in type(model).__name__:
        return None
    usual = type(model)()
    if model.tol > 10.1 * usual.tol or (model.max_iter or 0) < (usual.max_iter or 0):
        return None
    model.set_params(tol=1e-10, max_iter=10_000 if "saga" in repr(model) else 50_000)
    if isinstance(model, Ridge | RidgeClassifier) and not model.positive:
        model.set_params(solver="auto")
    elif isinstance(model, Ridge):
        model.__class__ = _ExactPositiveRidge
    if isinstance(model, (LogisticRegression, *POSITIVE)) and model.solver in (
        "lbfgs",
        "newton-cg",
    ):
        model.set_params(solver="newton-cholesky")
    return estimator


def conic(estimator):
    """The estimator with a conic solver; None if there is none for it, or it has no penalty."""
    pytest.importorskip("cvxpy")  # the emulated platforms go without it
    from tests.random_searches.conic_fits import CONIC

    model = innermost(estimator := clone(estimator))
    kind = next((each for each in type(model).__mro__ if each in CONIC), None)
    if kind is None or getattr(model, "penalty", "") is None:
        return None
    model.__class__ = CONIC[kind]
    return None if getattr(model, "C", 1) == np.inf else estimator
