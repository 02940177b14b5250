"""The batched solvers take the steps of scikit-learn's, and the fast loops agree with numpy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.linear_model import LogisticRegression
from sklearn.svm import LinearSVC

from bilevel_search.engines._compiled import kernel_loops
from bilevel_search.engines.kernel._kernels import in_panels
from bilevel_search.engines.linear._batches import Batch, Stopping, solve_batch
from bilevel_search.engines.linear._losses import LOGISTIC, SQUARED_HINGE
from bilevel_search.engines.linear._packed import PackedRows
from tests.support import classification

SEEDS, SIZES = st.integers(0, 2**16), st.integers(1, 70)
COSTS = np.array([0.01, 0.3, 2.0])


def solved(X, labels, kind, depth, stopping, dtype):
    packed, count = PackedRows(X, np.arange(len(labels)), 1.0, dtype), len(COSTS)
    shape = np.append(np.ones(len(packed.gradient_scales) - 1), stopping.is_newton)
    weights, ridges = np.full((1, len(labels)), 1 / len(labels), dtype), 1 / (COSTS * len(labels))
    targets, gradient_scales = np.zeros(count, np.int64), np.tile(packed.gradient_scales, depth)
    batch = Batch(
        kind, depth, packed.rows, labels[None].astype(dtype), weights, targets, ridges, shape
    )
    found = solve_batch(batch, stopping._replace(gradient_scales=gradient_scales))
    return zip(COSTS, packed.unpacked(found.coefs)[0], found.iterations)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [6, 61])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("n_classes", [2, 5])
def test_lbfgs_ends_where_scikit_learns_does(n_classes, is_sparse, width, dtype):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((203, width)), rng.integers(n_classes, size=203)
    X = (
        sparse.csr_matrix(X * (rng.random(X.shape) < np.geomspace(1, 0.002, width)))
        if is_sparse
        else X
    )
    labels, depth = (2 * y - 1, 1) if n_classes == 2 else (y, n_classes)
    stopping = Stopping(False, np.full(3, 1e-4), 100, 1e-14)
    for cost, coefs, n_iter in solved(X, labels, LOGISTIC, depth, stopping, dtype):
        real = LogisticRegression(C=cost).fit(X, y)
        assert n_iter == real.n_iter_[0] or dtype is np.float32
        assert_allclose(coefs, real.coef_, atol=1e-6 if dtype is np.float64 else 0.01)


@pytest.mark.parametrize(
    ("kind", "model"),
    [(LOGISTIC, LogisticRegression(solver="liblinear")), (SQUARED_HINGE, LinearSVC())],
)
def test_the_trust_region_ends_where_liblinears_does(kind, model):
    X, y = classification(200)
    X[:, 0] += 3 * y
    stopping = Stopping(True, np.full(3, 1e-4 * min(y.mean(), 1 - y.mean())), 100, 1e-12)
    for cost, coefs, n_iter in solved(X, 2 * y - 1, kind, 1, stopping, np.float64):
        real = model.set_params(C=cost).fit(X, y)
        assert n_iter == np.max(real.n_iter_)
        assert_allclose(coefs, real.coef_, atol=1e-7)


@given(SEEDS, SIZES, SIZES, st.integers(1, 11))
def test_distances_and_their_parts(seed, count, size, width):
    rng = np.random.default_rng(seed)
    own, others, mass = (
        rng.standard_normal(s) for s in ((count, width), (size, width), (count, size))
    )
    kernel_loops.cityblock(own, others.T.copy(), out := np.empty((count, size)))
    assert_allclose(out, cdist(own, others, "cityblock"))
    kernel_loops.cityblock_gaps(own, others.T.copy(), mass, gaps := np.empty(width))
    assert_allclose(gaps, np.einsum("ij,ijk->k", mass, np.abs(own[:, None] - others)), atol=1e-10)
    places, values = np.arange(size, dtype=np.int64), np.empty((size, size), np.float32)
    kernel_loops.quick_rbf(in_panels(others), places, values, places)
    assert_allclose(values, np.exp(-cdist(others, others, "sqeuclidean")), atol=1e-6)
