"""The Laplacian and the mixed kernel, and the classifier."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.calibration import CalibratedClassifierCV
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics.pairwise import laplacian_kernel
from sklearn.model_selection import cross_val_score
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.estimator_checks import parametrize_with_checks

from bilevel_search import AnisotropicKernelRidge, AnisotropicKernelRidgeClassifier, BilevelSearchCV
from tests.estimators.test_anisotropic_ridge import bumps
from tests.support import classification, regression

U = np.array([4, 0.3, 1, 2, 5, 0.1])
MIXED = {"gamma": 0.2, "laplacian_gamma": 0.1, "mixture": 3.0, "feature_weights": U}


def mixed(first, second):
    smooth = Matern((2 * 0.2 * U) ** -0.5, nu=1.5)(first, second)
    return smooth + 3 * laplacian_kernel(first * U**0.5, second * U**0.5, 0.1)


@parametrize_with_checks(
    [AnisotropicKernelRidge(kernel="mixed"), AnisotropicKernelRidgeClassifier()]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_the_kernels_are_their_formulas(layout):
    X, y = regression()
    ours = AnisotropicKernelRidge(0.3, kernel="mixed", fit_intercept=False, **MIXED)
    truth = KernelRidge(0.3, kernel="precomputed").fit(mixed(X, X), y).predict(mixed(X + 1, X))
    assert_allclose(ours.fit(layout(X), y).predict(layout(X + 1)), truth, atol=1e-9)
    truth = KernelRidge(0.3, kernel="laplacian", gamma=0.2).fit(X * U, y).predict((X + 1) * U)
    ours.set_params(kernel="laplacian")
    assert_allclose(ours.fit(layout(X), y).predict(layout(X + 1)), truth, atol=1e-9)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_the_classifier_is_a_weighted_regression_on_signs(n_classes):
    X, y = classification(n_classes=n_classes)
    ours = AnisotropicKernelRidgeClassifier(class_weight="balanced", fit_intercept=False, **MIXED)
    signs = 2 * np.eye(n_classes)[y] - 1
    truth = KernelRidge(kernel="precomputed").fit(
        mixed(X, X), signs, compute_sample_weight("balanced", y)
    )
    values, names = truth.predict(mixed(X + 1, X)), np.array([*"abc"])
    found = ours.fit(X, names[y]).decision_function(X + 1)
    assert_allclose(found, values[:, 1] if n_classes == 2 else values, atol=1e-9)
    assert (ours.predict(X + 1) == names[values.argmax(axis=1)]).all()


@pytest.mark.parametrize("n_components", [None, 60])
@pytest.mark.parametrize("kernel", ["laplacian", "mixed"])
def test_one_line_finds_the_features_in_any_units(kernel, n_components):
    (X, y), units = bumps(), np.geomspace(0.01, 1000, 8)
    model = AnisotropicKernelRidge(kernel=kernel, n_components=n_components)
    search = BilevelSearchCV(model).fit(X * units, y)
    assert search.score(bumps(seed=1)[0] * units, bumps(seed=1)[1]) > 0.8
    assert ({"laplacian_gamma", "mixture"} <= search.best_params_.keys()) == (kernel == "mixed")
    real = cross_val_score(model.set_params(**search.best_params_), X * units, y).mean()
    assert search.best_score_ == pytest.approx(real, abs=0.03 if kernel == "mixed" else 1e-6)


def test_the_tuned_classifier_beats_the_untuned_and_can_be_calibrated():
    (X, y), (new, targets) = bumps(), bumps(2000, seed=1)
    y, labels = np.digitize(y, [0, 1]), np.digitize(targets, [0, 1])
    model = AnisotropicKernelRidgeClassifier()
    search = BilevelSearchCV(model).fit(X, y)
    assert search.score(new, labels) > model.fit(X, y).score(new, labels) + 0.05
    assert search.best_score_ == pytest.approx(search.score(new, labels), abs=0.06)
    chances = CalibratedClassifierCV(search.best_estimator_).fit(X, y).predict_proba(new)
    assert chances[np.arange(len(new)), labels].mean() > 0.6
