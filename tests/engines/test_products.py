from importlib import import_module

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.preprocessing import StandardScaler

from bilevel_search.engines._compiled import kernel_loops, usable_builds
from bilevel_search.engines._standardising import standardised_products
from bilevel_search.engines.kernel import _kernels
from bilevel_search.engines.kernel._points import Points
from bilevel_search.engines.kernel._ridge import in_single_precision
from bilevel_search.engines.linear import _batches
from bilevel_search.engines.linear._losses import LOGISTIC

SEEDS, SIZES = st.integers(0, 2**16), st.integers(1, 40)


def symmetric(rng, size):
    half = rng.standard_normal((size, size))
    return half + half.T


@given(SEEDS, SIZES, st.integers(1, 12))
def test_a_few_vectors_times_a_symmetric_matrix(seed, size, count):
    rng = np.random.default_rng(seed)
    matrix, vectors = symmetric(rng, size), rng.standard_normal((count, size))
    kernel_loops.times_symmetric(vectors, matrix, out := np.full((count, size), np.nan))
    assert_allclose(out, vectors @ matrix, atol=1e-12)


@given(SEEDS, SIZES, SIZES)
def test_a_scaled_block(seed, size, count):
    rng = np.random.default_rng(seed)
    matrix, rows, scales = symmetric(rng, size), rng.integers(size, size=count), rng.random(count)
    kernel_loops.scaled_block(matrix, rows, scales, out := np.zeros((count, count)))
    assert_allclose(out, np.triu(matrix[np.ix_(rows, rows)] * np.outer(scales, scales)))


@pytest.mark.skipif(not kernel_loops.has_tiles, reason="this compiler has no vectors")
@pytest.mark.parametrize(("size", "count"), [(1, 1), (512, 4), (1100, 5), (600, 20)])
def test_a_few_vectors_times_half_a_matrix_in_single_precision(size, count):
    rng = np.random.default_rng(size)
    matrix, vectors = rng.standard_normal((size, size)), rng.standard_normal((count, size))
    matrix += matrix.T
    assert_allclose(in_single_precision(matrix)(vectors), vectors @ matrix, atol=1e-3)


@given(SEEDS, st.sampled_from([2, 5, 13, 64, 301]), st.sampled_from([1, 263, 600]), st.booleans())
def test_products_of_standardised_rows(seed, count, width, with_std):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((count + 3, width)) * rng.lognormal(size=width) + 100
    X[:, 1::50] = 0.1
    rows, n_train = rng.permutation(len(X))[:count], max(count * 4 // 5, 2)
    scaled = StandardScaler(with_std=with_std).fit(X[rows[:n_train]]).transform(X[rows])
    found = standardised_products(X, rows, n_train, with_std)
    assert_allclose(np.triu(found), np.triu(scaled @ scaled.T), atol=1e-9 * width)


@pytest.mark.parametrize("build", usable_builds("linear"))
@pytest.mark.parametrize("seed", range(25))
def test_a_batchs_steps_in_single_precision_are_those_in_double(build, seed, monkeypatch):
    monkeypatch.setattr(_batches, "linear_loops", import_module(build))
    rng = np.random.default_rng(seed)
    width = rng.choice([1, 5, 15, 16, 17, 31, 64, 65, 150])
    n_rows, count, depth = rng.choice([3, 17, 965, 2100]), rng.integers(1, 8), rng.choice([1, 3, 7])
    X = rng.standard_normal((n_rows, width))
    labels = rng.integers(depth, size=(1, n_rows)) if depth > 1 else np.sign(X[None, :, 0] + 0.3)
    weights, ridges = rng.random((1, n_rows)) / n_rows, rng.uniform(0.1, 1, count)

    def steps(dtype):
        arrays = (each.astype(dtype) for each in (X, labels, weights))
        batch = _batches.Batch(
            LOGISTIC, depth, *arrays, np.zeros(count, np.int64), ridges, np.ones(width)
        )
        return _batches.solve_batch(batch, _batches.Stopping(False, np.zeros(count), 2, 0.0)).coefs

    assert_allclose(steps(np.float32), steps(np.float64), atol=1e-4)


@pytest.mark.parametrize("build", usable_builds("kernel"))
@pytest.mark.parametrize("seed", range(12))
def test_a_narrow_kernel_is_scikit_learns(build, seed, monkeypatch):
    monkeypatch.setattr(_kernels, "kernel_loops", import_module(build))
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rng.choice([16, 17, 127, 131, 300]), rng.integers(1, 49)))
    kind = ["rbf", "poly", "linear", "sigmoid"][seed % 4]
    settings = {"gamma": 0.03, "degree": 3, "coef0": 0.5}
    expected = pairwise_kernels(X, metric=kind, filter_params=True, **settings)
    kernel = _kernels.Kernel(Points(X, kind), **settings)
    assert_allclose(kernel.matrix(np.float64), expected, atol=1e-12)
    assert_allclose(kernel.matrix(np.float32), expected, rtol=1e-7, atol=1e-12)
