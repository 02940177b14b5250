import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import ElasticNet, Ridge

from bilevel_search.engines.linear import _quadratic_losses as losses
from bilevel_search.engines.linear._dual_newton import DualNewton
from bilevel_search.engines.linear._least_squares import cycle_from_zero, loose_path, solve_path
from bilevel_search.engines.linear._problem import Penalty
from tests.support import regression


def loss_in(layout, X, y):
    ones = np.ones(len(y))
    if layout == "gram":
        moments = losses.moments(X, y, np.arange(len(y)), ones)
        return losses.gram_loss(moments, moments.mean)
    columns = losses.by_feature(sparse.csr_array(X) if layout == "sparse" else X)
    loss = losses.residual_loss(columns, X.mean(axis=0), y - y.mean(), ones / len(y))
    return loss._replace(sketch=losses.sketch_of(columns) if layout == "sketched" else None)


@given(
    seed=st.integers(0, 9999),
    layout=st.sampled_from(["gram", "dense", "sketched", "sparse"]),
    shape=st.sampled_from([(80, 20), (15, 150)]),
    correlation=st.sampled_from([0.0, 0.999]),
    ratio=st.sampled_from([0.01, 0.5, 1.0]),
)
def test_a_path_meets_the_optimality_conditions(seed, layout, shape, correlation, ratio):
    X, y = regression(*shape, seed=seed, correlation=correlation)
    zeros, indices = np.zeros(shape[1]), np.arange(shape[1] + 1)
    penalty = Penalty(zeros + 1, zeros, zeros, zeros, indices, indices[:-1], False)
    strengths = np.outer(np.geomspace(1, 1e-3, 4), [ratio, 1 - ratio, 0])
    found = solve_path(loss_in(layout, X + 3, y), penalty, strengths, zeros, 1e-13)
    assert found.converged.all()
    X, y = X - X.mean(axis=0), y - y.mean()
    for coef, (l1, ridge, _) in zip(found.coefs, strengths):
        force = X.T @ (y - X @ coef) / len(y) - ridge * coef
        assert_allclose(force[coef != 0], l1 * np.sign(coef[coef != 0]), atol=3e-6)
        assert np.abs(force).max() <= l1 + 3e-6


def test_newton_on_the_dual_solves_a_wide_ridge_outright():
    X, y = regression(40, 2000)
    zeros, indices = np.zeros(2000), np.arange(2001)
    penalty = Penalty(zeros, zeros + 0.03, zeros, zeros, indices, indices[:-1], False)
    exact = Ridge(40 * 0.03).fit(X, y).coef_
    start = exact * (np.arange(2000) % 7 > 0) * 1.1
    assert_allclose(DualNewton(loss_in("dense", X, y)).solve(penalty, start), exact, atol=1e-9)


def test_pooled_moments_are_exact_far_from_zero():
    X, y = regression(50_000, 8)
    X, weights = (X + 1e4).astype(np.float32), np.arange(len(y)) % 3.0
    halves = np.array_split(np.arange(len(y)), 2)
    pooled = losses.pool([losses.moments(X, y, rows, weights[rows]) for rows in halves])
    expected = np.cov(np.c_[X.astype(float), y].T, aweights=weights, ddof=0)
    assert_allclose(pooled.scatter / pooled.weight, expected, atol=1e-10)


@given(seed=st.integers(0, 9999), size=st.sampled_from([1, 5]), unit=st.sampled_from([1e-9, 1e7]))
def test_no_screening_changes_a_coarse_path_whatever_the_units_and_the_weights(seed, size, unit):
    rng, (X, y) = np.random.default_rng(seed), regression(33, 200, seed=seed, correlation=0.7)
    X = (X + rng.choice([0, 1e3], 200)) * unit * rng.choice([0, 0.01, 1, 1, 30], 200)
    weights, columns = rng.integers(0, 3, 33) / 33, losses.by_feature(X)
    means = losses.column_means(columns, weights) * rng.integers(2)
    plain = losses.residual_loss(columns, means, y, weights)
    sketched = plain._replace(sketch=losses.sketch_of(columns))
    zeros, starts = np.zeros(200), np.arange(0, 201, size)
    penalty = Penalty(zeros + 1, zeros, zeros, np.ones(200 // size), starts, np.arange(200), False)
    strengths = np.outer(np.geomspace(1, 0.01, 6), [1, 0, size > 1]) * np.abs(plain.linear).max()
    exact = solve_path(plain, penalty, strengths, zeros, 1e-12).coefs
    for solver, loss in ((solve_path, sketched), (loose_path, sketched), (loose_path, plain)):
        errors = solver(loss, penalty, strengths, zeros, 1e-14).coefs - exact
        assert_allclose(errors @ (X - means).T * weights, 0, atol=1e-5 * np.abs(y).max())


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("layout", ["gram", "dense", "sketched", "sparse"])
@pytest.mark.parametrize("correlation", [0.0, 0.99])
@pytest.mark.parametrize(("alpha", "ratio"), [(0.1, 1.0), (1e-3, 1.0), (0.01, 0.5)])
def test_cycles_end_where_scikit_learns_do(alpha, ratio, correlation, layout):
    X, y = regression(30, 300, correlation=correlation)
    real, strengths = (
        ElasticNet(alpha, l1_ratio=ratio, max_iter=300).fit(X, y),
        [ratio, 1 - ratio, 0],
    )
    found = cycle_from_zero(loss_in(layout, X, y), alpha * np.array([strengths]), False, 1e-4, 300)
    assert found.rounds[0] == pytest.approx(real.n_iter_, rel=0.03)
    assert_allclose(found.coefs[0], real.coef_, atol=2e-3 * np.abs(real.coef_).max())
