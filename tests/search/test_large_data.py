"""The solvers that only large data reaches, against scikit-learn."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import model_selection
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, LogisticRegression, TweedieRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR, LinearSVC

from bilevel_search import BilevelSearchCV, GridSearchCV, IPDwCA, SparseGroupLasso
from bilevel_search.models._tuning_problem import TuningProblem
from bilevel_search.models.kernel import _kernel_family
from bilevel_search.models.linear import _solver_choice
from bilevel_search.utils import _memory
from tests.support import (
    assert_same_rows,
    classification,
    counted_fits,
    kernel_matrices,
    penalised_logistic,
    regression,
)

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
GRID_ALONE = IPDwCA(max_iter=0)


@pytest.fixture(autouse=True)
def _sooner_large(monkeypatch):
    monkeypatch.setattr(_solver_choice, "LARGE_PASS", 10**4)


def labelled(form, n_classes):
    rng = np.random.default_rng(0)
    if form == "short text":  # too few rows to be large, but solved in the dual
        return tuple(each[:1300] for each in labelled("text", n_classes))
    if form == "text":
        chances = 1 / np.arange(3, 6003)
        words = rng.choice(6000, (2100, 25), p=chances / chances.sum())
        X = sparse.csr_matrix((np.full(words.size, 0.2), words.ravel(), 25 * np.arange(2101)))
    else:
        X = regression(2100, 50, correlation=0.95)[0] * np.geomspace(0.1, 3, 50) + 1
        X = sparse.csr_matrix(X * (rng.random(X.shape) < 0.3)) if form == "sparse" else X
    values = X @ rng.standard_normal((X.shape[1], n_classes))
    return X, (3 * (values - values.mean(0)) / values.std() + rng.gumbel(size=values.shape)).argmax(
        1
    )


def rows(kind, model, grid, X, y, **options):
    search = kind(model, grid, cv=3, refit=False, **options)
    return search.fit(X, y).cv_results_["mean_test_score"]


@pytest.mark.parametrize("form", ["dense", "sparse", "text", "short text"])
@pytest.mark.parametrize(
    ("model", "n_classes", "scoring"),
    [
        (LogisticRegression(max_iter=1000, class_weight="balanced"), 2, "neg_log_loss"),
        (LogisticRegression(max_iter=1000), 4, "neg_log_loss"),
        (LogisticRegression(solver="liblinear", intercept_scaling=3), 2, "roc_auc"),
        (LinearSVC(random_state=0), 3, None),
        (
            penalised_logistic(1, solver="liblinear", fit_intercept=False, random_state=0),
            2,
            "neg_log_loss",
        ),
    ],
)
def test_linear_classifiers_give_both_answers(model, n_classes, scoring, form):
    job = {"C": [0.03, 3]}, *labelled(form, n_classes)
    theirs = rows(model_selection.GridSearchCV, model, *job, scoring=scoring)
    assert_allclose(rows(GridSearchCV, model, *job, scoring=scoring), theirs, atol=5e-3)
    strict = type(model)(**model.get_params() | {"tol": 1e-6})
    optimum = rows(model_selection.GridSearchCV, strict, *job, scoring=scoring)
    found = rows(BilevelSearchCV, model, *job, scoring=scoring, solver=GRID_ALONE)
    assert_allclose(found, optimum, atol=3e-3)


def test_a_twin_leaves_a_slow_solvers_steps_for_the_optimum_and_still_warns_with_it():
    job = {"C": [0.1, 1, 100]}, *labelled("dense", 4)
    served = GridSearchCV(LogisticRegression(max_iter=1000), job[0]).fit(*job[1:])._report["served"]
    assert served["warm-started paths"][0] >= 8
    with pytest.warns(ConvergenceWarning, match="lbfgs"):
        found = rows(GridSearchCV, LogisticRegression(), *job)
    assert_allclose(
        found, rows(model_selection.GridSearchCV, LogisticRegression(), *job), atol=6e-3
    )


@pytest.mark.parametrize(("seed", "form"), [(3, "text"), (np.random.RandomState(1), "short text")])
@pytest.mark.parametrize(
    ("options", "n_classes"),
    [({}, 2), ({"loss": "hinge", "class_weight": {0: 3}}, 3), ({"fit_intercept": False}, 3)],
)
def test_a_twin_draws_liblinears_random_steps_on_the_dual(options, n_classes, seed, form):
    X, y = labelled(form, n_classes)
    X = X @ sparse.diags(np.where(np.arange(6000) < 5, 30.0, 1.0), format="csr")  # it then crawls
    job = LinearSVC(random_state=seed, **options), {"C": [3, 30]}, X, y
    scoring = {"scoring": lambda model, X, _: model.decision_function(X[:3]).sum()}
    theirs = rows(model_selection.GridSearchCV, *job, **scoring)
    with counted_fits(LinearSVC) as fits, pytest.warns(ConvergenceWarning, match="Liblinear"):
        found = rows(GridSearchCV, *job, **scoring)
    assert len(fits) == 1  # as an example for the scorer
    assert_allclose(found, theirs, rtol=1e-6)


@pytest.mark.parametrize("form", ["dense", "text", "short text"])
def test_from_the_ends_of_a_wide_range_refinement_reaches_a_fine_grids_loss(form):
    (X, y), options = labelled(form, 2), {"scoring": "neg_log_loss"}
    model = LogisticRegression(max_iter=1000)
    search = BilevelSearchCV(model, {"C": [1e-4, 1e4]}, cv=3, **options).fit(X, y)
    fine = rows(
        BilevelSearchCV,
        model,
        {"C": np.geomspace(1e-4, 1e4, 33)},
        X,
        y,
        solver=GRID_ALONE,
        **options,
    )
    assert search.best_score_ >= 1.005 * fine.max()
    strict = LogisticRegression(**search.best_params_, tol=1e-8, max_iter=5000).fit(X, y)
    assert np.abs(search.predict_proba(X) - strict.predict_proba(X)).mean() < 0.02
    assert_same_rows(
        search, BilevelSearchCV(model, search.param_grid, cv=3, n_jobs=3, **options).fit(X, y)
    )


@pytest.mark.parametrize(
    ("model", "grid", "n_classes"),
    [
        (SVC(), {"C": [1e-3, 3]}, 2),
        (SVC(gamma=0.3), {"C": [10]}, 3),
        (SVR(gamma=0.1), {"C": [0.1, 3]}, 0),
        (KernelRidge(kernel="rbf", gamma=0.1), {"alpha": [0.01, 1]}, 0),
    ],
)
def test_kernel_models_whole_cached_and_in_threads(model, grid, n_classes):
    data = classification(2600, n_classes=n_classes) if n_classes else regression(2600)
    found = rows(GridSearchCV, model, grid, *data)
    assert_allclose(found, rows(model_selection.GridSearchCV, model, grid, *data), atol=3e-3)
    assert_array_equal(found, rows(GridSearchCV, model, grid, *data, n_jobs=3))
    small = IPDwCA(max_iter=0, memory_budget=6)
    assert_allclose(rows(BilevelSearchCV, model, grid, *data, solver=small), found, atol=3e-3)


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_folds_share_the_values_of_a_kernel(n_jobs):
    with kernel_matrices() as sizes:
        rows(GridSearchCV, SVC(gamma=0.03), {"C": [1, 3]}, *classification(2600, 30), n_jobs=n_jobs)
    assert sizes.count(2600) == 1


@pytest.mark.parametrize("has_steps", [False, True])
@pytest.mark.parametrize("model", [SVC(), SVR(), KernelRidge(kernel="rbf")], ids=repr)
def test_a_few_folds_steer_and_the_row_is_scored_on_all(monkeypatch, model, has_steps):
    monkeypatch.setattr(_kernel_family, "_STEERING_ROWS", 800)
    X = np.random.default_rng(0).standard_normal((2600, 4))
    y = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + X[::-1, 3] / 2
    y = y > 0 if isinstance(model, SVC) else y
    grid, options = {"model__gamma": [0.03, 0.5, 8]}, {"cv": 3}
    pipeline = Pipeline([("scale", StandardScaler() if has_steps else None), ("model", model)])
    n_folds, relax = [], TuningProblem.relax
    monkeypatch.setattr(
        TuningProblem, "relax", lambda p, x, s, b: (n_folds.append(len(s)), relax(p, x, s, b))[1]
    )
    search = BilevelSearchCV(pipeline, grid, **options).fit(X, y)
    assert set(n_folds) == {1}
    results = search.cv_results_
    assert list(results["stage"]) == ["grid"] * 3 + ["bilevel"]
    expected = model_selection.cross_val_score(
        pipeline.set_params(**results["params"][-1]), X, y, **options
    )
    assert_allclose([results[f"split{k}_test_score"][-1] for k in range(3)], expected, atol=4e-3)
    assert search.history_[-1]["score"] == pytest.approx(results["mean_test_score"][-1])
    assert results["mean_test_score"][-1] > results["mean_test_score"][:3].max() - 4e-3


def test_the_default_budget_follows_the_memory_that_is_free(monkeypatch):
    gib = 2**30
    monkeypatch.setattr(_memory.multiprocessing, "parent_process", lambda: None)
    for free, expected in ((100 * gib, 8 * gib), (gib, 0.6 * gib)):
        monkeypatch.setattr(_memory, "_room", lambda free=free: free)
        assert _memory.affordable(8 * gib) == expected


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
def test_rough_rows_are_close_and_the_winner_is_exact(l1_ratio, layout):
    X, y = regression(60, 400, correlation=0.8)
    X, grid = layout(X * (np.abs(X) > 0.5)), {"alpha": np.geomspace(1, 0.02, 25)}
    model, options = (
        SparseGroupLasso(np.arange(400) // 8, l1_ratio=l1_ratio),
        {"scoring": "neg_mean_squared_error"},
    )
    exact = rows(
        model_selection.GridSearchCV,
        SparseGroupLasso(**model.get_params() | {"tol": 1e-9}),
        grid,
        X,
        y,
        **options,
    )
    found = rows(GridSearchCV, model, grid, X, y, **options)
    assert_allclose(found, exact, rtol=4e-3)
    assert found.argmax() == exact.argmax()
    assert found.max() == pytest.approx(exact.max(), rel=2e-4)


def test_on_wide_data_a_lassos_twin_retraces_and_makes_no_real_fit():
    (X, y), grid = regression(40, 600, correlation=0.95), {"alpha": np.geomspace(1, 1e-3, 12)}
    with counted_fits(Lasso) as fits, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = rows(GridSearchCV, Lasso(), grid, X, y)
    assert (len(fits), {each.category for each in caught}) == (0, {ConvergenceWarning})
    assert_allclose(found, rows(model_selection.GridSearchCV, Lasso(), grid, X, y), atol=5e-3)


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.parametrize(("power", "unit"), [(1, 1.0), (1.5, 1e4), (2, 1e-3)])
@pytest.mark.parametrize("least_scale", [1e-4, 1.0])
def test_a_glms_solver_is_retraced_to_tell_whether_it_stops_short(form, power, unit, least_scale):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2100, 30)) * (rng.random((2100, 30)) < 0.2)
    y = unit * rng.gamma(10, np.exp(0.3 * X.sum(axis=1)) / 10)
    X *= np.geomspace(least_scale, 1, 30)
    X = sparse.csr_array(X) if form == "sparse" else X
    arguments = TweedieRegressor(power=power), {"alpha": [1e-10, 1e-9]}, X, y
    with warnings.catch_warnings(record=True) as caught, counted_fits(TweedieRegressor) as fits:
        warnings.simplefilter("always")
        found = rows(BilevelSearchCV, *arguments, solver=GRID_ALONE)
    differs = np.abs(found - rows(model_selection.GridSearchCV, *arguments)).max() > 0.01
    assert differs == (least_scale < 1)
    assert any("other scores" in str(warning.message) for warning in caught) == differs
    assert not fits
