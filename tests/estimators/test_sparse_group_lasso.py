import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

from bilevel_search import GroupByColumn, SparseGroupLasso
from tests.support import EXACT, in_pairs, regression


@parametrize_with_checks([SparseGroupLasso(), SparseGroupLasso(alpha=0.01, tol=1e-12)])
def test_estimator_checks(estimator, check):
    check(estimator)


@given(
    seed=st.integers(0, 9999),
    shape=st.sampled_from([(60, 12), (25, 60), (20, 260)]),
    correlation=st.sampled_from([0.0, 0.98]),
    alpha=st.sampled_from([0.003, 0.05, 0.5]),
    l1_ratio=st.sampled_from([0.0, 0.3, 1.0]),
    flags=st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_it_reaches_a_conic_solvers_objective(seed, shape, correlation, alpha, l1_ratio, flags):
    positive, fit_intercept, is_sparse, weighted = flags
    rng = np.random.default_rng(seed)
    X, y = regression(*shape, seed=seed, correlation=correlation)
    X = X * (rng.random(X.shape) < 0.5) if is_sparse else X
    groups = rng.permutation(np.arange(shape[1]) % (shape[1] // 4))
    u, v = rng.uniform(0.2, 2, shape[1]), rng.uniform(0.2, 2, shape[1] // 4)
    rows = rng.integers(0, 3, len(y)) if weighted else np.ones(len(y))
    options = {"positive": positive, "fit_intercept": fit_intercept, "tol": 1e-8}
    model = SparseGroupLasso(groups, alpha, l1_ratio, group_weights=v, feature_weights=u, **options)
    model.fit(sparse.csr_array(X) if is_sparse else X, y, sample_weight=rows)

    w, b = cp.Variable(shape[1], nonneg=positive), cp.Variable()
    norms = cp.norm(w[np.argsort(groups).reshape(-1, 4)], axis=1)
    objective = rows @ cp.square(y - X @ w - b * fit_intercept) / (2 * rows.sum())
    objective += alpha * (l1_ratio * u @ cp.abs(w) + (1 - l1_ratio) * v @ norms)
    best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
    w.value, b.value = model.coef_, model.intercept_
    assert objective.value == pytest.approx(best, abs=1e-6)
    assert objective.value - best <= model.dual_gap_ + 1e-8


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("n_rows", "correlation"), [(24, 0.5), (13, 0.99)])
def test_a_group_lasso_path_on_wide_data_converges_quickly(seed, n_rows, correlation):
    X, y = regression(n_rows, 300, seed, correlation)
    model = SparseGroupLasso(in_pairs(300), l1_ratio=0, tol=1e-9, warm_start=True)
    for alpha in np.geomspace(1, 1e-3, 40):
        assert model.set_params(alpha=alpha).fit(X, y).n_iter_ < 100


def test_the_gap_bounds_the_error_of_a_loose_fit():
    X, y = regression(40, 80, correlation=0.95)

    def objective(tol):
        model = SparseGroupLasso(in_pairs(80), 0.02, tol=tol).fit(X, y)
        norms = np.sqrt(2) * np.linalg.norm(model.coef_.reshape(-1, 2), axis=1).sum()
        penalty = 0.01 * (np.abs(model.coef_).sum() + norms)
        return np.mean((model.predict(X) - y) ** 2) / 2 + penalty, model.dual_gap_

    (loose, gap), (tight, _) = objective(0.3), objective(1e-12)
    assert 0 < loose - tight <= gap <= 0.3 * loose


@pytest.mark.parametrize("options", [{"l1_ratio": 0.3}, {"groups": in_pairs(6), "l1_ratio": 1}])
def test_groups_of_one_and_a_ratio_of_one_are_the_lasso(options):
    X, y = regression()
    ours, lasso = SparseGroupLasso(alpha=0.1, **options, **EXACT), Lasso(0.1, **EXACT)
    assert_allclose(ours.fit(X, y).coef_, lasso.fit(X, y).coef_, atol=1e-6)


def test_no_penalty_is_least_squares_and_a_large_one_selects_nothing():
    X, y = regression()
    free = SparseGroupLasso(in_pairs(6), 0, **EXACT).fit(X, y)
    assert_allclose(free.predict(X), LinearRegression().fit(X, y).predict(X), atol=1e-6)
    empty = SparseGroupLasso(in_pairs(6), 10).fit(X, y)
    assert empty.selected_groups_.size == 0
    assert_allclose(empty.predict(X), y.mean())


def test_every_way_to_give_groups_agrees():
    X, y = regression()
    table = pd.DataFrame(X, columns=["z_0", "b_0", "z_1", "b_1", "m_0", "m_1"])
    forms = [
        list("zbzbmm"),
        pd.Series([9, 2, 9, 2, 5, 5]),
        [[1, 3], [4, 5], [0, 2]],
        [["b_0", "b_1"], ["m_0", "m_1"], ["z_0", "z_1"]],
        GroupByColumn(["z", "b", "m"]),
    ]
    models = [SparseGroupLasso(g, 0.1, group_weights=[99, 1, 0]).fit(table, y) for g in forms]
    assert [m.selected_groups_.tolist() for m in models[:3]] == [["m", "z"], [5, 9], [1, 2]]
    for model in models:
        assert_allclose(model.coef_, models[0].coef_, atol=1e-3)


def test_a_feature_belongs_to_the_longest_column_it_starts_with():
    names = ["age__age_group_old", "age_sp_1", "remainder__age", "onehot__a__b_x"]
    assert GroupByColumn(["age", "age_group", "a__b"])(names) == ["age_group", "age", "age", "a__b"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"groups": [[0, 1, 2], [2, 3, 4, 5]]}, "overlap"),
        ({"groups": [[0, 1], [2, 3]]}, r"\[4, 5\] are in no group"),
        ({"groups": [[0, 1, 2], [3, 4, 5, 6]]}, "index 6"),
        ({"groups": [["a"], ["b"]]}, "no feature names"),
        ({"groups": [0, 0, 1, 1, np.nan, 2]}, "missing"),
        ({"groups": 3}, "label for each feature"),
        ({"group_weights": [1, 2]}, "each of the 6 groups"),
        ({"feature_weights": -np.ones(6)}, "not negative"),
        ({"l1_ratio": 2}, "l1_ratio"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        SparseGroupLasso(**options).fit(*regression())


def test_stopping_short_warns_and_a_warm_start_resumes():
    X, y = regression(50, 200, correlation=0.95)
    model = SparseGroupLasso(in_pairs(200), 0.003, max_iter=1, warm_start=True)
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        model.fit(X, y)
    assert model.set_params(max_iter=1000).fit(X, y).n_iter_ > 1
    assert model.fit(X, y).n_iter_ == 1
