import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.model_selection import ShuffleSplit

from bilevel_search import BilevelSearchCV, Elementwise, IPDwCA
from tests.models.families import family_on
from tests.support import EXACT, MODELS, assert_drop_in, case, classification, regression

SINGLE = ShuffleSplit(1, test_size=0.5, random_state=0)
stops_early = pytest.mark.filterwarnings("ignore:iP-DwCA stopped at max_iter")


@pytest.mark.parametrize("model", [*MODELS, "three classes"])
def test_the_back_ends_give_the_same_lower_level_solutions(model):
    estimator, grid, X, y = case("SVC" if model == "three classes" else model)
    if model == "three classes":
        X, y = classification(n_classes=3)
    values = {name: float(np.mean(levels)) for name, levels in grid.items()}
    native, conic = (
        family_on(estimator, X, y, backend=backend).fit_all(values)
        for backend in ("native", "cvxpy")
    )
    for first, second in zip(native, conic, strict=True):
        tolerance = 1e-2 if "C" in grid else 1e-4
        assert_allclose(first.warm_starts[0], second.warm_starts[0], atol=tolerance)
        assert_allclose(first.losses, second.losses, rtol=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_the_accelerated_method_on_cvxpy_ends_where_it_does_natively(model):
    estimator, grid, X, y = case(model)
    solver = IPDwCA(backend="cvxpy")
    search = assert_drop_in(estimator, grid, X, y, cv=SINGLE, solver=solver, atol=1e-4)
    native = BilevelSearchCV(estimator, grid, cv=SINGLE).fit(X, y)
    assert search.best_score_ == pytest.approx(native.best_score_, abs=1e-3)


@stops_early
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("backend", ["native", "cvxpy"])
def test_algorithm_one_gives_real_rows(model, backend):
    estimator, grid, X, y = case(model)
    solver = IPDwCA(accelerate=False, backend=backend, max_iter=3, tol=1e-6)
    search = assert_drop_in(estimator, grid, X[:50], y[:50], cv=2, solver=solver, atol=1e-4)
    assert search.n_iter_ == 3


@stops_early
@pytest.mark.parametrize("estimator", [Lasso(**EXACT), Ridge()])
def test_algorithm_one_on_one_penalty(estimator):
    solver = IPDwCA(accelerate=False, max_iter=3)
    assert_drop_in(estimator, {"alpha": [0.01, 0.1, 30]}, *regression(), cv=2, solver=solver)


@stops_early
def test_algorithm_one_with_coefficients_in_the_hundreds():
    search = BilevelSearchCV(ElasticNet(), solver=IPDwCA(accelerate=False, max_iter=3))
    assert search.fit(*load_diabetes(return_X_y=True)).n_iter_ == 3


@stops_early
def test_algorithm_one_moves_a_penalty_for_each_group():
    estimator, _, X, y = case("SparseGroupLasso")
    grid = {"alpha": [0.1], "group_weights": Elementwise(shrinkage=0)}
    solver = IPDwCA(accelerate=False, max_iter=3, tol=1e-6)
    search = BilevelSearchCV(estimator, grid, cv=SINGLE, solver=solver).fit(X, y)
    assert len(set(search.history_[-1]["params"]["group_weights"])) == 3


@stops_early
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("accelerate", [True, False])
def test_the_relaxed_iterate_is_kept_only_on_request(model, accelerate):
    estimator, grid, X, y = case(model)
    solver = IPDwCA(accelerate=accelerate, max_iter=2)
    search = BilevelSearchCV(estimator, grid, cv=SINGLE, solver=solver).fit(X, y)
    assert search.relaxed_fold_models_ is None
    (relaxed,) = search.set_params(solver__keep_relaxed=True).fit(X, y).relaxed_fold_models_
    train, test = next(SINGLE.split(X))
    true = type(estimator)(**relaxed.get_params()).fit(X[train], y[train])

    def loss(fitted):
        if model == "SVC":
            return np.maximum(1 - (2 * y[test] - 1) * fitted.decision_function(X[test]), 0).mean()
        return -fitted.score(X[test], y[test])

    assert loss(relaxed) < loss(true)  # it has seen the validation rows
