"""Each compiled entry point, given spoilt arrays, returns or raises. `make sanitize` watches."""

import copy
import random
import warnings
from contextlib import suppress
from functools import cache
from unittest import mock

import numpy as np
import pytest
from scipy import sparse
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import ElasticNet, LogisticRegression, QuantileRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR, LinearSVC
from sksurv.linear_model import CoxnetSurvivalAnalysis

import bilevel_search as ours
from bilevel_search.engines._compiled import kernel_loops, linear_loops
from bilevel_search.engines.kernel import _kernels, _ridge_choice
from bilevel_search.engines.kernel._kernel_rows import KernelRows
from bilevel_search.engines.linear import _least_squares, _least_squares_choice
from bilevel_search.models.kernel import _kernel_family, _svm_choice
from bilevel_search.models.linear import _solver_choice
from tests.models.problems import survival
from tests.support import classification, in_pairs, penalised_logistic, regression

ENTRY_POINTS = {
    name: module
    for module in (kernel_loops, linear_loops)
    for name, thing in vars(module).items()
    if callable(thing) and getattr(thing, "__module__", "") == module.__name__ and name[0] != "_"
}
CALLS_KEPT, N_TRIES = 6, 150


def _searches():
    (X, y), (_, labels), wide = regression(40), classification(40, n_classes=3), regression(20, 220)
    ends, groups = [0.1, 3], ours.SparseGroupLasso(np.arange(220) // 4, l1_ratio=0)
    for form in (np.asarray, sparse.csr_array):
        yield ElasticNet(), {"alpha": ends}, form(X), y
        yield groups, {"alpha": np.geomspace(0.1, 1, 10)}, form(wide[0]), wide[1]
        yield ours.SparseGroupLogisticRegression(in_pairs(6)), {"alpha": ends}, form(X), labels
        yield LogisticRegression(), {"C": ends}, form(X), labels
        yield penalised_logistic(0, solver="liblinear"), {"C": ends}, form(wide[0]), wide[1] > 2
        yield LinearSVC(loss="hinge"), {"C": ends}, form(X), labels
        yield ElasticNet(), {"alpha": ends}, form(wide[0]), wide[1]
    yield SVC(max_iter=9999), {"C": ends, "gamma": ends}, X, labels
    yield QuantileRegressor(), {"alpha": [0.01, 0.1]}, X, y
    yield CoxnetSurvivalAnalysis(), {"alphas": [[0.01], [0.1]]}, X, survival(y)
    yield SVR(), {"C": ends}, X, y
    yield SVR(), {"C": ends, "gamma": ends}, X[:, :2], y
    yield SVR(), {"C": ends}, wide[0][:, :30], wide[1]
    yield make_pipeline(StandardScaler(), ElasticNet()), {"elasticnet__alpha": ends}, X, y
    yield make_pipeline(StandardScaler(), SVR()), {"svr__C": ends}, *wide
    yield LogisticRegression(), {"C": ends}, *classification(90, 70, n_classes=3)
    yield KernelRidge(kernel="rbf"), {"alpha": [1e-5, 1]}, X, y
    yield KernelRidge(kernel="rbf"), {"alpha": ends}, X, y
    yield ours.AnisotropicKernelRidge(kernel="mixed"), "auto", X, y


@cache
def real_calls():
    """The arguments with which searches call each entry point, on small data and as on large."""
    calls = {name: [] for name in ENTRY_POINTS}

    def spy(name, function):
        return lambda *given: (calls[name].append(_copied(given)), function(*given))[1]

    with warnings.catch_warnings(action="ignore"), pytest.MonkeyPatch.context() as patch:
        for name, module in ENTRY_POINTS.items():
            patch.setattr(module, name, spy(name, getattr(module, name)))
        patch.setattr(_least_squares, "MAX_ROUNDS", 5)  # spoilt problems use them all
        for _ in range(2):
            for estimator, grid, X, y in _searches():
                ours.BilevelSearchCV(estimator, grid, cv=2, solver=ours.IPDwCA(max_iter=1)).fit(
                    X, y
                )
            patch.setattr(_ridge_choice, "SMALLEST_FOR_LANCZOS", 1)
            patch.setattr(_least_squares_choice, "LEAST_SKETCHED", 1)
            for module in (_kernels, _kernel_family, _ridge_choice, _svm_choice):
                patch.setattr(module, "LARGE_ROWS", 1)
            for name in ("LARGE_ROWS", "LARGE_PASS", "TEXT_PASS"):
                patch.setattr(_solver_choice, name, 1)
    return {name: each[:: len(each) // CALLS_KEPT + 1] for name, each in calls.items()}


def _copied(thing, change=np.copy):
    """With `change` applied to each array in it."""
    if isinstance(thing, np.ndarray):
        return change(thing)
    if isinstance(thing, tuple):
        parts = [_copied(each, change) for each in thing]
        return type(thing)(*parts) if hasattr(thing, "_fields") else tuple(parts)
    if isinstance(thing, list):
        return [_copied(each, change) for each in thing]
    if isinstance(thing, KernelRows):
        thing = copy.copy(thing)
        for name in sorted({"store", "slots", "diagonal", "panels"} & vars(thing).keys()):
            setattr(thing, name, _copied(getattr(thing, name), change))
    return thing


def _spoilt(array, chance):
    def with_entry(value):
        found = array.copy()
        with suppress(ValueError, OverflowError):
            found.flat[chance.randrange(found.size)] = value
        return found

    def read_only():
        (found := array.copy()).flags.writeable = False
        return found

    def misaligned():
        return np.frombuffer(bytearray(b"0" + array.tobytes()), array.dtype, offset=1).reshape(
            array.shape
        )

    ways = [
        lambda: array[:-1].copy(),
        lambda: array[..., :-1].copy(),
        lambda: array[:0].copy(),
        lambda: np.concatenate([array, array]),
        lambda: array.flatten(),
        lambda: array[..., None].copy(),
        lambda: array.T.copy(),
        lambda: array.astype(chance.choice("bhiqfdDO")),
        lambda: array.astype(array.dtype.newbyteorder()),
        lambda: np.repeat(array, 2, axis=-1)[..., ::2],
        lambda: array.copy()[::-1],
        lambda: array[::-1].copy(),
        lambda: np.full_like(array, array.flat[-1] if array.size else 0),
        lambda: np.zeros_like(array),
        lambda: None,
        read_only,
        misaligned,
        *[lambda: with_entry(chance.choice([-1, -(10**6), 7, array.size, 10**6, 2**31 - 1]))] * 4,
        *[lambda: with_entry(chance.choice([np.nan, np.inf, -np.inf]))] * 2,
    ]
    return chance.choice(ways)()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_spoilt_arrays_give_a_result_or_an_exception(name):
    chance, n_refused = random.Random(name), 0
    function = getattr(ENTRY_POINTS[name], name)
    for _ in range(N_TRIES):
        given, count = chance.choice(real_calls()[name]), mock.Mock()
        _copied(given, count)
        places = iter(np.arange(count.call_count) == chance.randrange(count.call_count))
        given = _copied(
            given, lambda a, places=places: _spoilt(a, chance) if next(places) else a.copy()
        )
        try:
            function(*given)
        except (ValueError, TypeError, IndexError, AttributeError, BufferError):
            n_refused += 1
    assert 0 < n_refused < N_TRIES
