"""A small problem for any registered estimator, made from its tags and parameters."""

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils import get_tags

from tests.support import classification, regression


def instance(kind):
    estimator = kind()
    if "random_state" in estimator.get_params():
        estimator.set_params(random_state=0)
    if "quantile" in estimator.get_params():  # its default leaves only the intercept
        estimator.set_params(alpha=0.01)
    return estimator


def strength_of(estimator):
    return next(name for name in ("C", "alpha", "alphas") if name in estimator.get_params())


def converged(estimator):
    """Tighten whatever stops the estimator's own solver."""
    settings = estimator.get_params()
    if "tol" in settings:
        estimator.set_params(tol=1e-3 * estimator.tol)
    if (settings.get("max_iter") or 0) > 0:
        estimator.set_params(max_iter=1000 * estimator.max_iter)
    return estimator


def survival(risks, seed=0):
    """Make tied, censored times, with field names of a user's own."""
    generator = np.random.default_rng(seed)
    times = np.ceil(20 * generator.exponential(size=len(risks)) * np.exp(-risks / risks.std()))
    events = generator.random(len(risks)) < 0.7
    return (
        np.rec.fromarrays([events, times], names="died,months")
        .view(np.ndarray)
        .astype([("died", bool), ("months", float)])
    )


def problem(kind, n_rows=90, n_features=6, seed=0):
    """Return an estimator, a grid of two points, and data that suit it. X has many zeros."""
    estimator = instance(kind)
    tags = get_tags(estimator)
    if is_classifier(estimator):
        n_classes = 3 if tags.classifier_tags.multi_class else 2
        X, y = classification(n_rows, n_features, seed, n_classes)
    else:
        X, y = regression(n_rows, n_features, seed)
    if not tags.target_tags.single_output:
        y = np.column_stack([y, y[::-1] + 3 * X[:, 0]])
    if kind.__module__.startswith("sksurv"):
        y = survival(y, seed)
    if hasattr(kind, "_get_loss"):  # counts and costs are positive
        y = np.exp(y / y.std() / 2)
    name = strength_of(estimator)
    values = [[0.03], [0.1]] if name == "alphas" else [0.03, 0.3]
    return estimator, {name: values}, X * (np.abs(X) > 0.4), y
