"""Checks that every registered model must pass. A new model gets them with no new test.

Each takes the estimator's class, and is stated in public names alone.
"""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyRegressor
from sklearn.feature_selection import SelectKBest
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter

from bilevel_search import BilevelSearchCV, Elementwise, IPDwCA
from tests.models.problems import converged, instance, problem, strength_of

FOLDS = KFold(4, shuffle=True, random_state=0)
GRID_ALONE = IPDwCA(max_iter=0)


def fitted(estimator, grid, X, y, fit_params=None, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "scikit-learn may give other|.*own solver stopped|lbfgs failed"
        )
        search = BilevelSearchCV(estimator, grid, **{"cv": FOLDS} | options)
        return search.fit(X, y, **fit_params or {})


def check_units_of_y(kind):
    """y in other units gives the same score."""
    estimator, _, X, y = problem(kind)
    if is_classifier(estimator) or y.dtype.names:
        pytest.skip("its target has no units")
    expected = fitted(estimator, "auto", X, y)
    for unit in (1e-4, 1e6):
        search = fitted(estimator, "auto", X, unit * y)
        assert search.best_score_ == pytest.approx(expected.best_score_, abs=0.01)
        assert search.score(X, unit * y) == pytest.approx(expected.score(X, y), abs=0.05)


def check_automatic_range(kind):
    """It is as good as a very wide grid and as the untuned model, also with one huge column."""
    estimator, _, X, y = problem(kind)
    name = strength_of(estimator)
    for units in (1.0, np.r_[1e5, np.ones(X.shape[1] - 1)]):
        best = fitted(estimator, "auto", X * units, y).best_score_
        values = np.logspace(-8, 4, 13) if name == "C" else np.logspace(-7, 9, 17)
        if name == "alphas":
            values = values[:, None].tolist()
        own = [getattr(estimator, name)] if name != "alphas" else []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the fits at its far ends
            wide = fitted(estimator, {name: [*values, *own]}, X * units, y, solver=GRID_ALONE)
        scores = wide.cv_results_["mean_test_score"]
        assert best > wide.best_score_ - 0.025
        assert not own or best >= scores[-1] - 1e-3


def check_labels_of_noise(kind):
    """Each score that may be quoted is near chance, which a constant prediction gets."""
    excess = {"corrected_score_": [], "nested_score_": [], "best_score_": []}
    for seed in range(4 if "feature_weights" in kind().get_params() else 8):
        estimator, grid, X, y = problem(kind, 80, 60, seed)
        y = np.random.default_rng(seed).permutation(y)
        if is_classifier(estimator):
            chance = np.bincount(y).max() / len(y)
        elif y.dtype.names:
            chance = 0.5
        else:
            chance = cross_val_score(DummyRegressor(), X, y, cv=FOLDS).mean()
        search = fitted(estimator, grid, X, y, keep_predictions=True)
        excess["corrected_score_"].append(search.corrected_score_ - chance)
        if "feature_weights" in estimator.get_params():
            nested = fitted(estimator, grid | {"feature_weights": Elementwise()}, X, y)
            excess["nested_score_"].append(nested.nested_score_ - chance)
        if "gamma" in estimator.get_params() and "feature_weights" in estimator.get_params():
            learnt = grid | {
                "gamma": [0.003, 0.03],
                "feature_weights": Elementwise(shrinkage="prior"),
            }
            excess["best_score_"].append(fitted(estimator, learnt, X, y).best_score_ - chance)
    for name, values in excess.items():
        assert np.mean(values or 0) < 0.05, name


def check_folds_with_different_columns(kind):
    """After a selection, the order of the columns does not matter."""
    estimator, grid, X, y = problem(kind, n_features=20)

    def relevance(X, y):
        target = y[y.dtype.names[1]] if y.dtype.names else y.reshape(len(y), -1)[:, 0]
        return np.abs((X - X.mean(axis=0)).T @ target)

    pipeline = Pipeline([("select", SelectKBest(relevance, k=8)), ("model", estimator)])
    if "feature_weights" in estimator.get_params():
        grid |= {"feature_weights": Elementwise(shrinkage=0.002)}
    grid = {f"model__{name}": values for name, values in grid.items()}
    if y.dtype.names:  # a selector takes no records
        pytest.skip("scikit-learn's selectors refuse its target")
    order = np.random.default_rng(0).permutation(X.shape[1])
    first, second = (fitted(pipeline, grid, columns, y) for columns in (X, X[:, order]))
    tolerance = 0.025 if is_classifier(estimator) else 2e-3
    assert first.best_score_ == pytest.approx(second.best_score_, abs=tolerance)


def check_sparse_against_dense(kind):
    estimator, grid, X, y = problem(kind)
    if not get_tags(estimator).input_tags.sparse:
        pytest.skip("it takes no sparse X")
    dense, thin = (fitted(estimator, grid, form, y) for form in (X, sparse.csr_array(X)))
    rows = [search.cv_results_["mean_test_score"][:2] for search in (dense, thin)]
    assert_allclose(*rows, atol=0.012)
    assert thin.best_score_ == pytest.approx(dense.best_score_, abs=0.012)


def check_weights_against_repeated_rows(kind):
    estimator, grid, X, y = problem(kind)
    if not has_fit_parameter(estimator, "sample_weight"):
        pytest.skip("it takes no weights")
    if "gamma" in estimator.get_params():  # "scale" reads no weights
        estimator.set_params(gamma=0.2)
    counts = np.r_[np.random.default_rng(0).integers(0, 4, 60), np.ones(30, int)]
    train, test = np.arange(60), np.arange(60, 90)
    options = {"solver": GRID_ALONE, "keep_predictions": "predict"}
    weighted = fitted(
        estimator, grid, X, y, {"sample_weight": counts}, cv=[(train, test)], **options
    )
    repeated = fitted(estimator, grid, X, y, cv=[(train.repeat(counts[:60]), test)], **options)
    rows = [search.cv_results_["mean_test_score"] for search in (weighted, repeated)]
    assert_allclose(*rows, atol=0.035 if is_classifier(estimator) else 2e-3)


def check_the_winner(kind):
    """It is a real, converged fit of `best_params_`, in its values, shapes and types."""
    estimator, grid, X, y = problem(kind, n_rows=520)
    targets = [y]
    if get_tags(estimator).target_tags.multi_output and y.ndim == 1 and y.dtype.kind == "f":
        targets.append(y[:, None])
    for target in targets:
        search = fitted(estimator, grid, X, target)
        real = converged(clone(estimator).set_params(**search.best_params_))
        expected = cross_val_score(real, X, target, cv=FOLDS).mean()
        assert search.best_score_ == pytest.approx(expected, abs=0.005)
        real.fit(X, target)
        method = "decision_function" if is_classifier(real) else "predict"
        ours, theirs = (getattr(model, method)(X) for model in (search.best_estimator_, real))
        assert ours.shape == theirs.shape
        assert np.std(ours - theirs) < 0.02 * np.std(theirs)
        for name in {"coef_", "intercept_", "X_fit_"} & vars(real).keys():
            assert np.shape(getattr(search.best_estimator_, name)) == np.shape(getattr(real, name))
        assert type(search.best_estimator_) is type(instance(kind))


CHECKS = [value for name, value in list(globals().items()) if name.startswith("check_")]
