import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from sklearn.utils.estimator_checks import parametrize_with_checks

from bilevel_search import BilevelSearchCV, Elementwise, SparseGroupLogisticRegression
from tests.support import classification, in_pairs


@parametrize_with_checks([SparseGroupLogisticRegression()])
def test_estimator_checks(estimator, check):
    check(estimator)


@given(
    seed=st.integers(0, 9999),
    shape=st.sampled_from([(60, 8), (30, 40)]),
    alpha=st.sampled_from([0.003, 0.03, 0.3]),
    l1_ratio=st.sampled_from([0.0, 0.3, 1.0]),
    flags=st.lists(st.booleans(), min_size=4, max_size=4),
)
def test_it_reaches_a_conic_solvers_objective(seed, shape, alpha, l1_ratio, flags):
    multinomial, fit_intercept, is_sparse, weighted = flags
    rng, (X, y) = np.random.default_rng(seed), classification(*shape, seed, 2 + multinomial)
    u, v = rng.uniform(0.2, 2, shape[1]), rng.uniform(0.2, 2, shape[1] // 2)
    rows = rng.uniform(0.1, 3, len(y)) if weighted else np.ones(len(y))
    options = {"group_weights": v, "feature_weights": u, "fit_intercept": fit_intercept}
    model = SparseGroupLogisticRegression(in_pairs(shape[1]), alpha, l1_ratio, **options)
    model.fit(sparse.csr_array(X) if is_sparse else X, y, sample_weight=rows)

    w, b = cp.Variable(model.coef_.T.shape), cp.Variable((1, len(model.coef_)))
    values = X @ w + np.ones((len(y), 1)) @ b * fit_intercept
    values = values if multinomial else cp.hstack([np.zeros((len(y), 1)), values])
    losses = cp.log_sum_exp(values, axis=1) - values[np.arange(len(y)), y]
    norms = cp.norm(cp.reshape(w, (len(v), -1), order="C"), axis=1)
    objective = rows @ losses / rows.sum()
    objective += alpha * (l1_ratio * cp.sum(u @ cp.abs(w)) + (1 - l1_ratio) * v @ norms)
    best = cp.Problem(cp.Minimize(objective)).solve("CLARABEL", canon_backend="SCIPY")
    w.value, b.value = model.coef_.T, model.intercept_[None]
    assert objective.value == pytest.approx(best, abs=3e-6)


@pytest.mark.parametrize("shrinkage", ["auto", "prior"])
def test_a_penalty_for_each_group_falls_on_the_noise(shrinkage):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 40))
    y = 2 * X[:, :4].sum(axis=1) + rng.logistic(size=400) > 0
    grid = {"alpha": [0.003, 0.03], "group_weights": Elementwise(shrinkage=shrinkage)}
    model = SparseGroupLogisticRegression(in_pairs(40), l1_ratio=0.1)
    search = BilevelSearchCV(model, grid, scoring="neg_log_loss").fit(X, y)
    weights = search.best_params_["group_weights"]
    assert weights[:2].max() < np.median(weights[2:]) or search.shrinkage_ == np.inf
    assert search.shrinkage_ < np.inf if shrinkage == "prior" else search.nested_score_ < 0
