import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

from bilevel_search.engines._compiled import kernel_loops
from bilevel_search.engines._standardising import standardised_products
from bilevel_search.engines.kernel._ridge import in_single_precision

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
