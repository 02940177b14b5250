"""BilevelSearchCV's refit comes from our solver, and must look like the estimator's own."""

import pickle
import pickletools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge
from sklearn.multioutput import MultiOutputRegressor
from sklearn.svm import SVC, SVR, LinearSVC

import bilevel_search as ours
from bilevel_search import BilevelSearchCV, GridSearchCV
from bilevel_search.utils import _sklearn
from tests.support import classification, counted_fits, penalised_logistic, regression

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
MODELS = [
    linear_model.ElasticNet(),
    linear_model.Lasso(fit_intercept=False),
    linear_model.LogisticRegression(),
    linear_model.PoissonRegressor(),
    linear_model.TweedieRegressor(power=1.5),
    penalised_logistic(1, solver="saga", tol=1e-6, max_iter=5000),
    LinearSVC(),
    SVC(),
    SVC(kernel="linear", class_weight="balanced"),
    SVR(),
    ours.SparseGroupLasso([0, 0, 1, 1, 2, 2]),
    ours.SparseGroupLogisticRegression([0, 0, 1, 1, 2, 2]),
    ours.AnisotropicSVC(),
]
FORMS = {
    "dense": np.asarray,
    "float32": np.float32,
    "sparse": sparse.csr_matrix,
    "frame": lambda X: pd.DataFrame(X).add_prefix("x"),
}


def problem(model, n_classes=2):
    grid = {"C": [0.1, 1.0]} if "C" in model.get_params() else {"alpha": [0.01, 0.1]}
    if is_classifier(model):
        X, y = classification(240, n_classes=n_classes)
        return grid, X, np.array(["a", "b", "c"])[y]
    X, y = regression(240)
    return grid, X, np.exp(y / 6)


def layout(value):
    """The type, dtype and shape. An SVM's number of support vectors is left open."""
    shape = [size if size <= 7 else "many" for size in getattr(value, "shape", ())]
    return type(value), getattr(value, "dtype", None), shape


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_refit_has_the_attributes_of_a_real_fit(model, form, n_classes):
    grid, X, y = problem(model, n_classes)
    X = FORMS[form](X)
    fit_params = {"sample_weight": np.linspace(1, 2, len(y))} if n_classes == 3 else {}
    best = BilevelSearchCV(model, grid, cv=3).fit(X, y, **fit_params).best_estimator_
    real = clone(best).fit(X, y, **fit_params)
    assert {k: layout(v) for k, v in vars(best).items()} == {
        k: layout(v) for k, v in vars(real).items()
    }
    method = "decision_function" if is_classifier(model) else "predict"
    errors = np.abs(getattr(best, method)(X) - getattr(real, method)(X))
    assert np.quantile(errors, 0.98) < 0.03
    if type(model).__module__.startswith("sklearn"):
        stored = pickletools.genops(pickle.dumps(best))
        assert not any("bilevel_search" in str(argument) for _, argument, _ in stored)


@pytest.mark.parametrize("n_targets", [1, 2])
@pytest.mark.parametrize("form", FORMS)
def test_so_has_that_of_a_kernel_ridge(form, n_targets):
    X, y = regression(520)
    X, y = FORMS[form](X), y if n_targets == 1 else np.c_[y, y**2]
    weights = np.arange(520) % 3
    with counted_fits(KernelRidge) as fits:
        search = BilevelSearchCV(KernelRidge(kernel="rbf"), {"alpha": [0.3, 1]}, cv=3)
        best = search.fit(X, y, sample_weight=weights).best_estimator_
    real = clone(best).fit(X, y, sample_weight=weights)
    assert len(fits) <= 1
    assert {k: layout(v) for k, v in vars(best).items()} == {
        k: layout(v) for k, v in vars(real).items()
    }
    assert_allclose(best.dual_coef_, real.dual_coef_, atol=1e-3 * np.abs(real.dual_coef_).max())
    assert_allclose(best.predict(X), real.predict(X), atol=1e-3 * y.std())


class OwnSVC(SVC):
    pass


@pytest.mark.parametrize(
    ("search", "model", "n_fits"),
    [
        (BilevelSearchCV, SVC(), 0),
        (BilevelSearchCV, OwnSVC(), 1),
        (BilevelSearchCV, SVC(probability=True), 1),
        (GridSearchCV, SVC(), 1),
    ],
)
def test_who_gets_the_estimators_own_fit(search, model, n_fits):
    grid, X, y = problem(model)
    with counted_fits(SVC) as fits:
        fitted = search(model, grid).fit(X, y)
    assert sum(fit is fitted.best_estimator_ for fit in fits) == (
        n_fits if _sklearn.HAS_KNOWN_ATTRIBUTES else 1
    )


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_so_does_a_version_whose_attributes_are_not_verified(monkeypatch, model):
    monkeypatch.setattr(_sklearn, "HAS_KNOWN_ATTRIBUTES", False)
    grid, X, y = problem(model)
    model = clone(model)
    if "random_state" in model.get_params():
        model.set_params(random_state=0)
    best = BilevelSearchCV(model, grid).fit(X, y).best_estimator_
    method = "decision_function" if is_classifier(model) else "predict"
    assert_allclose(getattr(best, method)(X), getattr(clone(best).fit(X, y), method)(X), rtol=0)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_glm_that_stops_short_inside_a_wrapper_is_completed(fit_intercept):
    _, X, y = problem(linear_model.PoissonRegressor())
    X = X @ np.random.default_rng(0).random((6, 6)) * np.geomspace(0.01, 1000, 6)
    model = MultiOutputRegressor(linear_model.PoissonRegressor(fit_intercept=fit_intercept))
    search = BilevelSearchCV(model, {"estimator__alpha": [1e-8, 1e-7]})
    with pytest.warns(ConvergenceWarning):
        best = search.fit(X, np.c_[y, 2 * y]).best_estimator_.estimators_[0]
    exact = clone(best).set_params(solver="newton-cholesky", tol=1e-10).fit(X, y)
    assert_allclose(best.predict(X), exact.predict(X), rtol=1e-3)


def convergence_warnings(model, grid, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        BilevelSearchCV(model, grid, refit=False).fit(X, y)
    return [str(warning.message) for warning in caught if warning.category is ConvergenceWarning]


def test_the_warning_advises_scaling_only_where_the_columns_are_unscaled():
    X, y = classification(300, 30)
    model, grid = linear_model.LogisticRegression(), {"C": [1, 100]}
    assert convergence_warnings(model, grid, X, y) == []
    (text,) = convergence_warnings(model, grid, (X + 5) * np.geomspace(1e-3, 1e4, 30), y)
    assert "cale the features" in text
    X, y = regression(80, 40, correlation=0.9999, noise=0.01)
    (text,) = convergence_warnings(linear_model.Lasso(), {"alpha": [1e-6, 1e-5]}, X, y)
    assert "max_iter" in text
    assert "cale the features" not in text


def test_the_check_does_not_grow_with_the_grid():
    X, y = classification(300, 30)
    model = linear_model.LogisticRegression(solver="saga", random_state=0)
    with counted_fits(type(model)) as fits:
        assert convergence_warnings(
            model, {"C": np.logspace(-2, 2, 30)}, X * 10 ** np.arange(30 // 6).repeat(6), y
        )
    assert len(fits) <= 5
