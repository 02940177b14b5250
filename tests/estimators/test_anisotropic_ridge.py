import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import LinAlgWarning
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GroupKFold, ShuffleSplit
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from sklearn.utils.estimator_checks import parametrize_with_checks

from bilevel_search import AnisotropicKernelRidge, BilevelSearchCV, Elementwise
from tests.support import regression


def bumps(n_rows=200, seed=0):
    """Only the first two of eight columns matter."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 8))
    return X, np.sin(2 * X[:, 0]) + X[:, 1] ** 2 / 2 + 0.1 * rng.standard_normal(n_rows)


@parametrize_with_checks([AnisotropicKernelRidge(), AnisotropicKernelRidge(kernel="matern")])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_is_kernel_ridge_on_scaled_columns():
    (X, y), weights, rows = regression(), np.array([0, 0.3, 1, 2, 5, 0.1]), np.arange(90) % 3 + 0.5
    ours = AnisotropicKernelRidge(0.3, 0.2, feature_weights=weights, fit_intercept=False)
    truth = KernelRidge(0.3, kernel="rbf", gamma=0.2).fit(X * weights**0.5, y, rows)
    assert_allclose(ours.fit(X, y, rows).predict(X + 1), truth.predict((X + 1) * weights**0.5))


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_with_the_matern_kernel_it_is_a_gaussian_processes_mean(layout):
    (X, y), weights = regression(), np.array([4, 0.3, 1, 2, 5, 0.1])
    ours = AnisotropicKernelRidge(0.3, 0.2, feature_weights=weights, kernel="matern")
    kernel = Matern((2 * 0.2 * weights) ** -0.5, nu=1.5)
    truth = GaussianProcessRegressor(kernel, alpha=0.3, optimizer=None, normalize_y=True).fit(X, y)
    new = np.r_[X, X + 1, 1e6 * X]
    assert_allclose(ours.fit(layout(X), y).predict(layout(new)), truth.predict(new), atol=1e-10)


@pytest.mark.filterwarnings("ignore::bilevel_search.GridOnlyWarning")
@pytest.mark.parametrize("kind", [KernelRidge, SVR])
def test_scikit_learns_models_still_refuse_the_matern_kernel(kind):
    with pytest.raises(ValueError, match="'kernel' parameter"):
        BilevelSearchCV(kind(kernel="matern"), {"gamma": [0.1, 1]}).fit(*regression())


def test_a_model_that_was_stored_without_a_kernel_has_the_rbf():
    X, y = bumps(40)
    expected = (model := AnisotropicKernelRidge().fit(X, y)).predict(X)
    del model.kernel
    opened = pickle.loads(pickle.dumps(model))
    assert_allclose([opened.predict(X), clone(opened).fit(X, y).predict(X)], [expected] * 2)


@pytest.mark.parametrize("kernel", ["rbf", "matern"])
@pytest.mark.parametrize("n_components", [None, 60])
def test_one_line_finds_the_features_and_its_score_holds_on_new_rows(n_components, kernel):
    (X, y), model = bumps(), AnisotropicKernelRidge(n_components=n_components, kernel=kernel)
    search = BilevelSearchCV(model).fit(X, y)
    weights = search.best_params_["feature_weights"]
    assert weights[:2].min() > 2 * weights[2:].max()
    assert search.score(*bumps(seed=1)) > 0.85
    assert 0.85 < search.best_score_ < search.score(*bumps(seed=1)) + 0.02


def test_in_a_pipeline_with_names_weights_and_a_splitter():
    X, y = bumps()
    pipeline = make_pipeline(StandardScaler(), AnisotropicKernelRidge()).set_output(
        transform="pandas"
    )
    search = BilevelSearchCV(pipeline, cv=ShuffleSplit(3, test_size=0.3, random_state=0))
    weights = {"anisotropickernelridge__sample_weight": np.arange(200) % 3}
    search.fit(pd.DataFrame(X, columns=[*"abcdefgh"]), y, **weights)
    ((name, entries),) = search.entry_names_.items()
    assert {entries[j] for j in np.argsort(search.best_params_[name])[-2:]} == {"a", "b"}


def test_constant_and_duplicate_columns_and_rows_in_very_different_units():
    def spoilt(X, y):
        X = np.c_[X * np.geomspace(1e-3, 1e4, 8), X[:, 0], np.ones(len(y))]
        return np.r_[X, X[:3]], np.r_[y, y[:3]]

    search = BilevelSearchCV(AnisotropicKernelRidge()).fit(*spoilt(*bumps()))
    assert search.score(*spoilt(*bumps(seed=1))) > 0.85


def test_units_that_the_users_bounds_cannot_undo_get_advice():
    (X, y), grid = bumps(), {"feature_weights": Elementwise(shrinkage="prior")}
    with pytest.warns(UserWarning, match="[Ss]cale"):
        BilevelSearchCV(AnisotropicKernelRidge(), grid).fit(X * np.geomspace(1e-3, 1e4, 8), y)


def test_a_constant_target():
    X, _ = bumps(60)
    assert_allclose(
        BilevelSearchCV(AnisotropicKernelRidge()).fit(X, np.full(60, 3.0)).predict(X), 3
    )


def test_a_singular_kernel_warns_and_gives_numbers():
    X, y = bumps(30)
    with pytest.warns(LinAlgWarning, match="singular"):
        model = AnisotropicKernelRidge(0.0).fit(np.r_[X, X], np.r_[y, y])
    assert_allclose(model.predict(X), y, atol=1e-6)


def test_the_units_of_the_weights_do_not_matter():
    (X, y), search = bumps(120), BilevelSearchCV(AnisotropicKernelRidge())
    heavy = search.fit(X, y, sample_weight=np.full(120, 1e3)).predict(X)
    assert_allclose(heavy, search.fit(X, y).predict(X), atol=1e-6)


@pytest.mark.parametrize("wrap", [MultiOutputRegressor, TransformedTargetRegressor])
def test_a_wrapper_learns_the_bandwidths_that_the_bare_model_does(wrap):
    X, y = bumps(120)
    bare, wrapped = (
        BilevelSearchCV(model).fit(X, np.c_[y, X[:, 2]])
        for model in (AnisotropicKernelRidge(), wrap(AnisotropicKernelRidge()))
    )
    (name,) = wrapped.entry_names_
    assert wrapped.shrinkage_ == bare.shrinkage_
    assert_allclose(
        np.log(wrapped.best_params_[name] / bare.best_params_["feature_weights"]), 0, atol=0.5
    )


def test_repeated_rows_are_not_taken_for_an_absence_of_noise():
    def noisy(seed):
        X, y = bumps(150, seed)
        return X, y + 0.4 * np.random.default_rng(seed + 10).standard_normal(150)

    (X, y), twice = noisy(0), np.arange(300) % 150
    once = BilevelSearchCV(AnisotropicKernelRidge()).fit(X, y)
    search = BilevelSearchCV(AnisotropicKernelRidge(), cv=GroupKFold())
    search.fit(X[twice], y[twice], groups=twice)
    assert search.score(*noisy(1)) > once.score(*noisy(1)) - 0.03


def test_many_columns_of_noise_are_not_taken_for_signal():
    def weak(n_rows, seed):
        X = np.random.default_rng(seed).standard_normal((n_rows, 301))
        return X[:, 1:], X[:, 1] + X[:, 2] + 1.5 * X[:, 0]

    searches = [BilevelSearchCV(AnisotropicKernelRidge()).fit(*weak(200, s)) for s in range(3)]
    held_out = np.mean([search.score(*weak(2000, 9)) for search in searches])
    assert held_out > 0.28  # the true function has 0.47
    assert np.mean([search.best_score_ for search in searches]) < held_out + 0.25
