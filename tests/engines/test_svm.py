import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.svm import SVC

from bilevel_search.engines.kernel import _svm as engine
from bilevel_search.engines.kernel._kernels import Kernel, KernelRows, Points
from tests.support import classification


@given(
    seed=st.integers(0, 9999),
    n_rows=st.sampled_from([60, 700]),
    n_classes=st.sampled_from([2, 4]),
    gamma=st.sampled_from([0.03, 1.0]),
    cached=st.booleans(),
)
def test_warm_starts_along_c_give_libsvms_decisions(seed, n_rows, n_classes, gamma, cached):
    X, y = classification(n_rows, seed=seed, n_classes=n_classes)
    X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    starts = np.searchsorted(y, np.arange(n_classes + 1))
    weights = np.random.default_rng(seed).uniform(0.5, 2, n_rows)
    budget = 4 * n_rows * 40 if cached else 1e9
    kernel = KernelRows(Kernel(Points(X, "rbf", keep_whole=False), gamma), budget)
    machine = engine.untrained(starts, n_rows)
    for cost in (0.01, 1.0, 30.0):
        machine, converged = engine.train(machine, starts, cost * weights, kernel, 1e-5)
        truth = SVC(C=cost, gamma=gamma, tol=1e-6, decision_function_shape="ovo")
        expected = truth.fit(X, y, weights).decision_function(X).T * (-1 if n_classes == 2 else 1)
        found = engine.decisions(machine, starts, kernel, np.arange(n_rows))
        assert converged
        assert_allclose(found, np.atleast_2d(expected), atol=3e-3)


@pytest.mark.parametrize("cached_rows", [1500, 3000])
def test_a_working_set_that_grows_gives_libsvms_decisions(monkeypatch, cached_rows):
    X, y = classification(3000)
    X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    starts = np.searchsorted(y, np.arange(3))
    kernel = KernelRows(Kernel(Points(X, "rbf", keep_whole=False), 2.0), 4 * 3000 * cached_rows)
    sizes, solve = [], engine.pairs.solve_pairs

    def pausing_at_once(*arguments):
        sizes.append(len(arguments[-1]))
        if len(sizes) > 1:
            return solve(*arguments)
        arguments[-2][engine.pairs.PAIR_WORK] = 3 * engine.pairs.WORK_PER_CALL
        return 0

    monkeypatch.setattr(engine.pairs, "solve_pairs", pausing_at_once)
    start = engine.untrained(starts, 3000)
    machine, _ = engine.train(start, starts, np.full(3000, 5.0), kernel, 1e-5)
    expected = SVC(C=5.0, gamma=2.0, tol=1e-6).fit(X, y).decision_function(X)
    assert sizes[:2] == [512, cached_rows]
    assert_allclose(
        -engine.decisions(machine, starts, kernel, np.arange(3000))[0], expected, atol=3e-3
    )


def test_a_cache_too_small_to_work_is_refused_with_the_cure():
    points = Points(classification()[0], "rbf", keep_whole=False)
    with pytest.raises(MemoryError, match="memory_budget"):
        KernelRows(Kernel(points), budget=1000)
