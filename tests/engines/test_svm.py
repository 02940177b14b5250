from importlib import import_module
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.svm import SVC, SVR

from bilevel_search.engines._compiled import usable_builds
from bilevel_search.engines.kernel import _kernel_rows, _kernels
from bilevel_search.engines.kernel import _svm as engine
from bilevel_search.engines.kernel._kernel_rows import KernelRows
from bilevel_search.engines.kernel._kernels import Kernel
from bilevel_search.engines.kernel._points import Points
from tests.support import classification


def sorted_problem(n_rows, **options):
    X, y = classification(n_rows, **options)
    X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    starts = np.searchsorted(y, np.arange(y.max() + 2))
    return X, y, engine.Variables(starts, starts[:-1], np.ones(n_rows), np.zeros(n_rows))


@given(
    seed=st.integers(0, 9999),
    n_rows=st.sampled_from([60, 700]),
    n_classes=st.sampled_from([2, 4]),
    gamma=st.sampled_from([0.03, 1.0]),
    cached=st.booleans(),
)
def test_warm_starts_along_c_give_libsvms_decisions(seed, n_rows, n_classes, gamma, cached):
    X, y, variables = sorted_problem(n_rows, seed=seed, n_classes=n_classes)
    weights = np.random.default_rng(seed).uniform(0.5, 2, n_rows)
    kernel = KernelRows(Kernel(Points(X, "rbf"), gamma), 4 * n_rows * 40 if cached else 1e9)
    costs = np.array([0.01, 1.0, 30.0])
    machines = engine.train(kernel, variables, weights, costs, None, 1e-5)
    assert machines.converged.all()
    for cost, found in zip(costs, engine.decisions(machines, variables, kernel, np.arange(n_rows))):
        truth = SVC(C=cost, gamma=gamma, tol=1e-6, decision_function_shape="ovo")
        expected = truth.fit(X, y, weights).decision_function(X).T * (-1 if n_classes == 2 else 1)
        assert_allclose(found, np.atleast_2d(expected), atol=3e-3)


def held(kernel, budget=1e9, n_threads=1, *, recomputed):
    with mock.patch.object(_kernel_rows, "is_recomputed", return_value=recomputed):
        return KernelRows(kernel, budget, n_threads)


@pytest.fixture(params=usable_builds("kernel"))
def each_build(request, monkeypatch):
    for module in (engine, _kernels):
        monkeypatch.setattr(module, "kernel_loops", import_module(request.param))


@pytest.mark.usefixtures("each_build")
@pytest.mark.parametrize(("cached_rows", "recomputed"), [(300, False), (3000, False), (0, True)])
def test_many_support_vectors_give_libsvms_decisions(cached_rows, recomputed):
    X, y, variables = sorted_problem(3000)
    kernel = held(Kernel(Points(X, "rbf"), 2.0), 4 * 3000 * cached_rows, recomputed=recomputed)
    machines = engine.train(kernel, variables, np.ones(3000), np.array([5.0]), None, 1e-5)
    found = engine.decisions(machines, variables, kernel, np.arange(3000))[0, 0]
    assert_allclose(-found, SVC(C=5, gamma=2.0, tol=1e-6).fit(X, y).decision_function(X), atol=3e-3)


@pytest.mark.parametrize(("n_rows", "n_classes"), [(2501, 2), (2633, 4)])
def test_rows_computed_when_first_read_change_no_bit_of_a_solution(n_rows, n_classes):
    X, _, variables = sorted_problem(n_rows, n_classes=n_classes)
    rbf = Kernel(Points(X, "rbf"), 0.1)
    lazy, filled = (held(rbf, n_threads=count, recomputed=False) for count in (1, 2))
    found, expected = (
        engine.train(kernel, variables, np.ones(n_rows), np.array([1.0, 5.0]), None, 1e-3)
        for kernel in (lazy, filled)
    )
    read = np.flatnonzero(lazy.slots >= 0)
    assert 0 < len(read) < n_rows
    assert_array_equal(lazy.store[lazy.slots[read]], filled.store[read])
    assert_array_equal(found.duals, expected.duals)


@pytest.mark.usefixtures("each_build")
@pytest.mark.parametrize("seed", range(12))
def test_a_recomputed_kernel_gives_the_sums_of_a_stored_one(seed, monkeypatch):
    monkeypatch.setattr(_kernels, "LARGE_ROWS", 1)
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 300, rng.integers(2, 5))
    starts, n_rows = np.cumsum([0, *sizes]), sizes.sum()
    variables = engine.Variables(starts, starts[:-1], np.ones(n_rows), np.zeros(n_rows))
    rbf = Kernel(Points(rng.standard_normal((n_rows, rng.integers(1, 20))), "rbf"), 0.1 * 3**-seed)
    shape = len(sizes) - 1, n_rows
    dual, other = rng.standard_normal((2, *shape)) * (rng.random(shape) < 0.4)
    some = rng.choice(n_rows, rng.integers(1, 200))

    def sums(kernel):
        machines = engine.transplant(dual, variables, kernel)
        yield machines.outputs
        yield engine.decisions(machines, variables, kernel, some)
        for per_feature in (False, True):
            yield engine.kernel_sensitivity(kernel, variables, dual, other, per_feature)

    for found, expected in zip(*(sums(held(rbf, recomputed=way)) for way in (True, False))):
        assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


@pytest.mark.usefixtures("each_build")
def test_a_recomputed_kernel_gives_libsvms_regression():
    X = np.random.default_rng(0).standard_normal((2501, 3))
    y = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2]
    starts, origins = np.array([0, 2501, 5002]), np.zeros(2, np.int64)
    variables = engine.Variables(starts, origins, np.append(y, -y) - 0.1, np.zeros(5002))
    kernel = held(Kernel(Points(X, "rbf"), 0.3), recomputed=True)
    machines = engine.train(kernel, variables, np.ones(5002), np.array([0.3, 3.0]), None, 1e-5)
    found = engine.decisions(machines, variables, kernel, np.arange(2501))[1, 0]
    assert_allclose(found, SVR(C=3, gamma=0.3, tol=1e-6).fit(X, y).predict(X), atol=2e-3)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda v: v._replace(starts=np.add(v.starts, [0, 0, 5])),
        lambda v: v._replace(origins=v.origins + 50),
        lambda v: v._replace(origins=v.origins - 1),
        lambda v: v._replace(validation=v.validation[:-1]),
        lambda v: v._replace(margins=v.margins.astype(np.float32)),
    ],
)
def test_arrays_that_do_not_match_are_refused_before_any_loop(spoil):
    X, _, variables = sorted_problem(60)
    kernel = KernelRows(Kernel(Points(X, "rbf")), 1e9)
    with pytest.raises((IndexError, TypeError, ValueError)):
        engine.train(kernel, spoil(variables), np.ones(60), np.ones(1), None, 1e-3)


def test_a_cache_too_small_to_work_is_refused_with_the_remedy():
    points = Points(classification()[0], "rbf", keep_whole=False)
    with pytest.raises(MemoryError, match="memory_budget"):
        KernelRows(Kernel(points), budget=1000)
