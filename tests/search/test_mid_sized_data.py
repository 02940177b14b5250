"""The solvers for costly fits on too few rows to be large, against scikit-learn."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import log_softmax, softmax
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.svm import SVC, LinearSVC

from bilevel_search import BilevelSearchCV, IPDwCA
from bilevel_search.engines.kernel import _ridge_choice
from bilevel_search.models.linear import _solver_choice
from tests.support import classification, kernel_matrices, regression

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def many_unknowns(form):
    X, y = classification(240, 140, n_classes=3)
    digits, labels = (part[:240] for part in load_digits(return_X_y=True))
    return {
        "digits": (digits, labels),
        "more axes than a block has": (X, y),
        "own units": (X[:, :70] * np.geomspace(1e-2, 1e3, 70) + 50, y),
        "repeated columns": (np.tile(X[:, :35], 2), y),
        "wide": (X[:90], y[:90]),
    }[form]


@pytest.mark.parametrize("options", [{}, {"class_weight": "balanced", "fit_intercept": False}])
@pytest.mark.parametrize(
    "form", ["digits", "more axes than a block has", "own units", "repeated columns", "wide"]
)
def test_a_softmax_of_many_unknowns_reaches_the_optimum(form, options):
    X, y = many_unknowns(form)
    model = LogisticRegression(**options)
    scoring = {"cv": 2, "scoring": "neg_log_loss"}
    search = BilevelSearchCV(model, {"C": [1e-3, 10]}, **scoring).fit(X, y)
    strict = clone(model).set_params(solver="newton-cholesky", tol=1e-12, max_iter=1000)
    for row in (0, 1, -1):
        strict.set_params(**search.cv_results_["params"][row])
        expected = cross_val_score(strict, X, y, **scoring).mean()
        assert search.cv_results_["mean_test_score"][row] == pytest.approx(expected, rel=1e-3)
    strict.set_params(**search.best_params_).fit(X, y)
    assert_allclose(search.predict_proba(X), strict.predict_proba(X), atol=1e-5)


def test_such_a_softmax_without_a_penalty_passes_over_idle_columns():
    X, y = classification(1500, 30, n_classes=4)
    job = LogisticRegression(), {"C": [np.inf]}
    expected, found = (
        BilevelSearchCV(*job, cv=2, scoring="neg_log_loss").fit(table, y).best_score_
        for table in (X, np.hstack([X, 2 * X, np.ones_like(X)]))
    )
    assert found == pytest.approx(expected, rel=1e-4)


def softmax_optimum(X, targets, ridge):
    """By damped Newton steps, since scikit-learn's solvers stop short here. X ends with ones."""
    coefs = np.zeros((targets.shape[1], X.shape[1]))
    ridges = np.append(np.full(X.shape[1] - 1, ridge), 0)
    for _ in range(150):
        chances = softmax(X @ coefs.T, axis=1)
        gradient = (chances - targets).T @ X + ridges * coefs
        hessian = sum(
            np.kron(np.diag(p) - np.outer(p, p), np.outer(x, x)) for p, x in zip(chances, X)
        )
        hessian += np.diag(np.tile(ridges + 1e-12, len(coefs)))
        coefs -= np.linalg.solve(hessian, gradient.ravel()).reshape(coefs.shape) / 2
    return coefs


@pytest.mark.parametrize("n_classes", [2, 3])
def test_equal_rows_with_other_labels_do_not_hide_a_faint_ridge(n_classes):
    X, y = classification(30, 200, n_classes=n_classes)
    X, y = 1000 * np.r_[X, X[:3]], np.r_[y, (y[:3] + 1) % n_classes]
    options = {"cv": [(np.r_[:20, 30:33], np.arange(20, 30))], "scoring": "neg_log_loss"}
    search = BilevelSearchCV(LogisticRegression(), {"C": [1e-4, 1, 100]}, **options).fit(X, y)
    train, test = options["cv"][0]
    X = X - X[train].mean(axis=0)
    X = np.c_[X @ np.linalg.svd(X[train])[2][:19].T, np.ones(len(X))]
    ridge = (2 if n_classes == 2 else 1) / 100  # two classes share one line of coefficients
    coefs = softmax_optimum(X[train], np.eye(n_classes)[y[train]], ridge)
    expected = log_softmax(X[test] @ coefs.T, axis=1)[np.arange(10), y[test]].mean()
    assert search.cv_results_["mean_test_score"][2] == pytest.approx(expected, rel=3e-3)


def test_the_refinement_of_such_a_softmax_finds_the_least_loss():
    X, y = many_unknowns("digits")
    search = BilevelSearchCV(LogisticRegression(), {"C": [1e-4, 1e3]}, scoring="neg_log_loss")
    ends = clone(search).fit(X, y)
    grid = {"C": np.geomspace(1e-4, 1e3, 60)}
    fine = search.set_params(param_grid=grid, solver=IPDwCA(max_iter=0)).fit(X, y)
    assert ends.best_score_ == pytest.approx(fine.best_score_, rel=5e-3)


@pytest.mark.parametrize(
    ("model", "form"),
    [(LinearSVC(), np.asarray), (LogisticRegression(), sparse.csr_matrix)],
    ids=["one against the rest", "sparse softmax"],
)
def test_many_classes_share_their_passes_on_few_rows(monkeypatch, model, form):
    monkeypatch.setattr(_solver_choice, "LARGE_PASS", 10**4)
    monkeypatch.setattr(_solver_choice, "MANY_COLUMNS", 50)
    X, y = many_unknowns("digits")
    X = form(scale(X, with_mean=False).clip(max=5))
    if sparse.issparse(X):  # as wide as text
        X = sparse.hstack([X, sparse.eye(len(y))], "csr")
    options = {"cv": 3, "scoring": lambda model, X, _: model.decision_function(X).max(1).mean()}
    results = BilevelSearchCV(model, {"C": [0.01, 1]}, **options).fit(X, y).cv_results_
    for params, score in zip(results["params"], results["mean_test_score"]):
        strict = clone(model).set_params(tol=1e-8, max_iter=10_000, **params)
        assert score == pytest.approx(cross_val_score(strict, X, y, **options).mean(), rel=5e-3)


@pytest.mark.parametrize("gammas", [["scale"], [0.01, 1]])
def test_a_refinement_keeps_only_kernels_that_stay_the_same(gammas):
    X, y = classification(150)
    model = make_pipeline(StandardScaler(), SVC())
    with kernel_matrices() as sizes:
        search = BilevelSearchCV(model, {"svc__C": [0.3, 3], "svc__gamma": gammas}).fit(X, y)
    assert search.n_iter_ > 1
    if len(gammas) == 1:
        assert len(sizes) == 10  # on each fold, one for the grid and one for all the steps
    else:
        n_gammas = len(set(search.cv_results_["param_svc__gamma"]))
        assert len(sizes) >= 5 * n_gammas > 10
    for params, score in zip(*map(search.cv_results_.get, ("params", "mean_test_score"))):
        assert score == pytest.approx(cross_val_score(model.set_params(**params), X, y).mean())


@pytest.mark.parametrize("alpha", [1e-8, 2e-4, 1])
def test_kernel_ridge_is_refitted_exactly_from_a_factor_in_single_precision(monkeypatch, alpha):
    monkeypatch.setattr(_ridge_choice, "LARGE_ROWS", 500)
    X, y = regression(700, 4)
    model = KernelRidge(kernel="rbf", gamma=0.3, alpha=alpha)
    found = BilevelSearchCV(model, {"alpha": [alpha]}, cv=2).fit(X, y).best_estimator_
    expected = model.fit(X, y).dual_coef_
    tol = 1e-4 if alpha < 1e-6 else 1e-8
    assert_allclose(found.dual_coef_, expected, atol=tol * np.abs(expected).max())
