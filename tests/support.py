"""Small data sets, and the comparison with scikit-learn that most tests make."""

import functools
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier
from sklearn.datasets import load_diabetes, make_classification
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import PolynomialFeatures, scale
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV, SparseGroupLasso
from bilevel_search.engines.kernel._kernel_rows import KernelRows

ROOT = Path(__file__).parents[1]
MODELS = ["ElasticNet", "SparseGroupLasso", "SVC"]
EXACT = {"tol": 1e-10, "max_iter": 100_000}


def regression(n_rows=90, n_features=6, seed=0, correlation=0.5, noise=1.0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, n_features))
    for j in range(1, n_features):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    n_used = min(max(n_features // 2, 1), 8)
    signal = X[:, rng.permutation(n_features)[:n_used]] @ rng.uniform(0.5, 1.5, n_used)
    return X, 2.0 + signal + noise * rng.standard_normal(n_rows)


def classification(n_rows=90, n_features=6, seed=0, n_classes=2):
    weights = np.linspace(1, 1.7, n_classes)
    return make_classification(
        n_rows,
        n_features,
        n_informative=3,
        n_redundant=0,
        n_classes=n_classes,
        weights=list(weights / weights.sum()),
        flip_y=0.05,
        random_state=seed,
    )


def diabetes(degree=1):
    X, y = load_diabetes(return_X_y=True)
    return scale(PolynomialFeatures(degree, include_bias=False).fit_transform(scale(X))), y


def penalised_logistic(l1_ratio, **options):
    """In the spelling of the installed scikit-learn. A ratio of None means no penalty."""
    if LogisticRegression().l1_ratio is not None:
        penalty = {"C": np.inf} if l1_ratio is None else {"l1_ratio": l1_ratio}
    elif l1_ratio in (None, 0, 1):
        penalty = {"penalty": {None: None, 0: "l2", 1: "l1"}[l1_ratio]}
    else:
        penalty = {"penalty": "elasticnet", "l1_ratio": l1_ratio}
    return LogisticRegression(**options | penalty)


def in_pairs(n_features):
    return np.arange(n_features) // 2


def case(model, seed=0, prefix="", grouped=True):
    """A converging estimator, a grid, and data of six columns."""
    if model == "SVC":
        estimator, grid = SVC(tol=1e-5), {"C": [0.3, 20.0], "gamma": [0.01, 0.4]}
    else:
        estimator, grid = ElasticNet(**EXACT), {"alpha": [0.003, 0.7], "l1_ratio": [0.2, 0.9]}
        if model == "SparseGroupLasso":
            estimator = SparseGroupLasso(in_pairs(6) if grouped else None, **EXACT)
    X, y = (classification if model == "SVC" else regression)(seed=seed)
    return estimator, {prefix + name: values for name, values in grid.items()}, X, y


def score_columns(results):
    return [key for key in results if key.startswith("split")]


def assert_drop_in(estimator, grid, X, y, fit_params=None, refined=True, atol=None, **options):
    """Check that the grid's rows are GridSearchCV's, and that refined rows are real models."""
    fit_params = fit_params or {}
    search = BilevelSearchCV(estimator, grid, **options).fit(X, y, **fit_params)
    results = search.cv_results_
    added = [p for p, stage in zip(results["params"], results["stage"]) if stage == "bilevel"]
    assert bool(search.n_iter_) == refined
    assert list(results["stage"]) == sorted(results["stage"], reverse=True)

    checked = added[:1] + added[1:][-2:]
    rows = [*range(len(results["params"]) - len(added))]
    rows += [len(rows) + i for i in ([0] if added else []) + [*range(1, len(added))][-2:]]
    grids = [*(grid if isinstance(grid, list) else [grid])]
    grids += [{name: [value] for name, value in params.items()} for params in checked]
    options.pop("solver", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        truth = GridSearchCV(clone(estimator), grids, **options | {"refit": False})
        expected = truth.fit(X, y, **fit_params).cv_results_
    assert repr([results["params"][row] for row in rows]) == repr(expected["params"])
    assert score_columns(results) == score_columns(expected)
    if atol is None:
        atol = 2e-3 if is_classifier(search) else 1e-5
    for key in score_columns(expected):
        assert_allclose(results[key][rows], expected[key], rtol=atol, atol=atol, err_msg=key)
    return search


@contextmanager
def counted_fits(kind):
    """Yields a list, which gains an entry for each real fit of that class on more than a toy."""
    calls, fit = [], kind.fit

    @functools.wraps(fit)
    def counted(self, X, *arguments, **options):
        calls.extend([self] * (X.shape[0] > 6))
        return fit(self, X, *arguments, **options)

    with mock.patch.object(kind, "fit", counted):
        yield calls


@contextmanager
def kernel_matrices():
    """Yields a list, which gains the number of rows of each kernel that an SVM makes."""
    sizes, prepare = [], KernelRows.__init__

    def counted(self, kernel, *arguments, **options):
        sizes.append(kernel.points.n_rows)
        prepare(self, kernel, *arguments, **options)

    with mock.patch.object(KernelRows, "__init__", counted):
        yield sizes


def assert_same_rows(first, second, atol=0.0):
    assert len(first.cv_results_["params"]) == len(second.cv_results_["params"])
    for key in score_columns(first.cv_results_):
        assert_allclose(first.cv_results_[key], second.cv_results_[key], rtol=0, atol=atol)


def python_process(code, **environment):
    """A fresh interpreter that imports the package from this checkout."""
    return subprocess.Popen(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def run_python(code, **environment):
    with python_process(code, **environment) as process:
        output = process.communicate()[0]
    assert process.returncode == 0, output
    return output
