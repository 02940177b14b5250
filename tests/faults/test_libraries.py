"""Where the package disagrees with scipy, Optuna, cvxpy or scikit-learn."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import model_selection
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import PoissonRegressor, Ridge
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from bilevel_search import BilevelSearchCV, Elementwise, GridSearchCV
from bilevel_search.program import BilevelProgram

pytestmark = pytest.mark.filterwarnings("ignore")


def data(n_rows=60, n_features=4):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_features))
    return X, X[:, 0] + 0.5 * rng.normal(size=n_rows)


class Constant(RegressorMixin, BaseEstimator):
    """It takes any parameters, and always scores 0."""

    def __init__(self, a=0, b=0):
        self.a = a
        self.b = b

    def fit(self, X, y):
        self.is_fitted_ = True
        return self

    def predict(self, X):
        return np.zeros(len(X))

    def score(self, X, y):
        return 0.0


def test_a_trial_keeps_a_float_of_a_discrete_distribution():
    """A distribution over 0.5 and 1.0 gives max_features=1.0 (all columns), as its rvs does."""
    X, y = data()
    shares = stats.rv_discrete(values=([0.5, 1.0], [0.5, 0.5]))
    tree = DecisionTreeRegressor(random_state=0)
    search = BilevelSearchCV(tree, {"max_features": shares}, n_trials=4, random_state=0, cv=2)
    tried = search.fit(X, y).cv_results_["params"]
    assert {clone(tree).set_params(**p).fit(X, y).max_features_ for p in tried} == {2, 4}


def test_a_refitted_kernel_ridge_predicts_a_column_for_a_column():
    """With y as a column, best_estimator_ predicts in the shape of KernelRidge's own fit."""
    X, y = data(500)
    search = BilevelSearchCV(KernelRidge(kernel="rbf"), {"alpha": [1.0]}, cv=2).fit(X, y[:, None])
    own = KernelRidge(kernel="rbf", alpha=1.0).fit(X, y[:, None])
    assert search.predict(X).shape == own.predict(X).shape


def test_a_glm_scores_a_fold_of_equal_targets_as_its_own_score_does():
    """A test fold whose counts are all equal gets PoissonRegressor's own score, and no error."""
    X, y = data()
    counts = np.r_[np.ones(20), np.round(np.exp(y[20:]))]
    arguments = PoissonRegressor(), {"alpha": [0.01, 1.0]}
    options = {"cv": 3, "error_score": "raise"}
    own = model_selection.GridSearchCV(*arguments, **options).fit(X, counts)
    twin = GridSearchCV(*arguments, **options).fit(X, counts)
    assert_allclose(twin.cv_results_["split0_test_score"], own.cv_results_["split0_test_score"])


def test_a_program_finds_the_nearest_semidefinite_matrix():
    """With x declared PSD, the solution is the target's projection on that cone."""
    x, y = cp.Variable((2, 2), PSD=True), cp.Variable((2, 2))
    target = np.array([[1.0, 2.0], [2.0, 1.0]])
    program = BilevelProgram(
        x,
        y,
        upper_objective=cp.sum_squares(y - target),
        lower_objective=cp.sum_squares(y - x),
        x_bounds=(-5, 5),
    )
    result = program.solve(np.eye(2))
    assert result.stop_reason == "converged"
    assert_allclose(result.x, np.full((2, 2), 1.5), atol=0.02)


def test_a_poor_trial_is_stopped_after_an_easy_first_split():
    """A trial that is below the median from the second split on is stopped early."""
    X, y = data(40)

    def scorer(model, rows, _):
        return 1.0 if rows[0, 0] == X[0, 0] else model.a / 2

    grid = {"a": stats.uniform(0, 1)}
    search = BilevelSearchCV(Constant(), grid, scoring=scorer, n_trials=30, random_state=0)
    assert len(search.fit(X, y).cv_results_["params"]) < 30


def test_block_weights_reach_a_categorical_column_that_is_passed_through():
    """A pipeline that fits without block weights also fits with tuned ones."""
    X, y = data(90)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(d=pd.Categorical(1 * (X[:, 3] > 0)))
    columns = ColumnTransformer([("scaled", StandardScaler(), ["a"])], remainder="passthrough")
    pipeline = Pipeline([("columns", columns), ("model", Ridge())])
    clone(pipeline).fit(frame, y)
    grid = {"columns__transformer_weights": Elementwise(shrinkage="prior")}
    assert BilevelSearchCV(pipeline, grid, cv=3).fit(frame, y).predict(frame).shape == y.shape


def test_trials_sample_a_shifted_discrete_distribution():
    """A discrete distribution with loc gives its shifted values."""
    shifted = stats.rv_discrete(values=([1, 2, 4], [0.3, 0.3, 0.4]))(loc=10)
    search = BilevelSearchCV(Constant(), {"a": shifted}, n_trials=5, random_state=0, cv=2)
    assert {p["a"] for p in search.fit(*data()).cv_results_["params"]} == {11, 12, 14}


def test_trials_follow_a_shifted_loguniform():
    """About half of the first draws from loguniform(1e-4, 1, loc=1) lie below its median."""
    shifted = stats.loguniform(1e-4, 1, loc=1)
    search = BilevelSearchCV(Constant(), {"a": shifted}, n_trials=10, random_state=0, cv=2)
    drawn = [p["a"] for p in search.fit(*data()).cv_results_["params"]]
    assert min(drawn) < shifted.median()


def test_a_uniform_range_from_zero_suits_a_positive_parameter():
    """uniform(0, w), which RandomizedSearchCV takes for a learning rate, gives valid candidates."""
    model = HistGradientBoostingRegressor(max_iter=2)
    grid = {"learning_rate": stats.uniform(0, 0.3)}
    options = {"cv": 2, "error_score": "raise"}
    model_selection.RandomizedSearchCV(model, grid, n_iter=2, random_state=0, **options).fit(
        *data()
    )
    assert BilevelSearchCV(model, grid, **options).fit(*data()).best_params_["learning_rate"] > 0


def test_trials_tell_long_arrays_apart():
    """Each array in a list is a setting of its own, however long it is."""
    first, second = np.ones((2, 1200))
    second[600] = 0
    grid = {"a": [first, second], "b": [0, 1]}
    search = BilevelSearchCV(Constant(), grid, n_trials=8, random_state=0, cv=2).fit(*data())
    assert len(search.cv_results_["params"]) == 4


def test_a_program_takes_a_parameter_as_a_variables_bound():
    """A variable whose bound is a cvxpy Parameter is held within that parameter's value."""
    x, y = cp.Variable(bounds=[0, cp.Parameter(value=1.0)]), cp.Variable()
    program = BilevelProgram(
        x, y, upper_objective=cp.square(y - 2), lower_objective=cp.square(y - x)
    )
    assert program.solve(0.5).x == pytest.approx(1.0, abs=1e-3)


def test_a_program_takes_sums_of_squares_along_an_axis():
    """sum(sum_squares(y, axis=0)) is the same term as sum_squares(y)."""
    x, y = cp.Variable(), cp.Variable((3, 2))
    upper = 2 * cp.sum_squares(y - 1) - cp.sum(cp.sum_squares(y, axis=0))
    program = BilevelProgram(
        x, y, upper_objective=upper, lower_objective=cp.sum_squares(y - x), x_bounds=(0, 10)
    )
    assert program.solve(0.5).x == pytest.approx(2.0, abs=1e-2)


def test_a_program_takes_a_diagonal_lower_variable():
    """A y that is declared diagonal is solved for like any other."""
    x, y = cp.Variable(), cp.Variable((2, 2), diag=True)
    program = BilevelProgram(
        x,
        y,
        upper_objective=cp.sum_squares(y - 1),
        lower_objective=cp.sum_squares(y - x),
        x_bounds=(0, 10),
    )
    assert_allclose(program.solve(0.5).lower_solution, np.eye(2), atol=1e-2)


def test_a_program_with_a_concave_square():
    """A concave square in an objective is taken on the newest cvxpy, as on the oldest."""
    x, y = cp.Variable(), cp.Variable()
    upper = 2 * cp.square(y - 1) - cp.square(y)
    program = BilevelProgram(
        x, y, upper_objective=upper, lower_objective=cp.square(y - x), x_bounds=(0, 10)
    )
    assert program.solve(0.5).x == pytest.approx(2.0, abs=1e-2)
