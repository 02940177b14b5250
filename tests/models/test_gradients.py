"""The merit's gradient against finite differences, in the solver's own coordinates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.svm import SVC

from bilevel_search import AnisotropicSVC, SparseGroupLasso
from bilevel_search.models._coordinates import TuningProblem
from tests.models.families import family_on, wide_box
from tests.support import classification, in_pairs, regression


def assert_gradient(family, vectors, penalty, step, tolerance):
    box = wide_box(family, vectors, shrinkage=1e-3)
    problem = TuningProblem(family, box, family.own_values())
    x = box.position(family.own_values())
    x += np.random.default_rng(0).uniform(-0.3, 0.3, len(x))
    state = problem.relax(x, [None] * 3, penalty).state
    gradient = problem.relax(x, state, penalty).gradient
    differences = [
        (problem.relax(x + h, state, penalty).merit - problem.relax(x - h, state, penalty).merit)
        for h in step * np.eye(len(x))
    ]
    assert np.abs(gradient).max() > 1e-4
    assert_allclose(
        gradient, np.divide(differences, 2 * step), atol=tolerance * np.abs(gradient).max()
    )


@pytest.mark.parametrize("layout", ["gram", "dense", "sparse"])
@pytest.mark.parametrize(
    ("estimator", "vectors"),
    [
        (ElasticNet(0.2), ()),
        (ElasticNet(0.2, positive=True, fit_intercept=False), ()),
        (Lasso(0.2), ()),
        (Ridge(30.0), ()),
        (SparseGroupLasso(in_pairs(8), 0.2), ("group_weights", "feature_weights")),
    ],
)
def test_least_squares(estimator, vectors, layout):
    X, y = regression(60, 8)
    X = sparse.csr_array(X) if layout == "sparse" else X
    family = family_on(estimator, X, y, memory_budget=512 if layout == "gram" else 1e-6)
    assert_gradient(family, vectors, penalty=100.0, step=1e-3, tolerance=5e-3)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize(
    ("estimator", "vectors"),
    [
        (SVC(gamma=0.3, tol=1e-5, class_weight="balanced"), ()),
        (SVC(C=0.05, kernel="linear", tol=1e-5), ()),
        (SVC(C=0.2, kernel="poly", gamma=0.2, coef0=1.0, tol=1e-5), ()),
        (AnisotropicSVC(gamma=0.3, tol=1e-5), ("feature_weights",)),
    ],
)
def test_support_vector_machines(estimator, vectors, n_classes, is_sparse):
    X, y = classification(n_classes=n_classes)
    family = family_on(estimator, sparse.csr_array(X) if is_sparse else X, y)
    assert_gradient(family, vectors, penalty=3.0, step=5e-3, tolerance=0.02)


def test_as_the_penalty_grows_the_merit_becomes_the_validation_error():
    X, y = regression(60, 8)
    family = family_on(ElasticNet(0.2), X, y)
    box = wide_box(family)
    problem, x = TuningProblem(family, box, {}), box.position(family.own_values())
    errors = []
    for fold in family.folds:
        model = ElasticNet(0.2, tol=1e-12).fit(X[fold.train.ids], y[fold.train.ids])
        errors.append(np.mean((model.predict(X) - y)[fold.test.ids] ** 2) / 2)
    truth = np.mean(errors) / np.mean([y[fold.test.ids].var() for fold in family.folds])
    gaps = [truth - problem.relax(x, [None] * 3, penalty).merit for penalty in (10, 1e3)]
    assert 0 < gaps[1] < gaps[0] / 50
