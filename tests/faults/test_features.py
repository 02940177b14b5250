"""GLMs, trials, kept predictions and blocks, on ordinary inputs."""

import inspect
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse, stats
from sklearn import metrics
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import (
    ElasticNet,
    GammaRegressor,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from bilevel_search import BilevelSearchCV, Elementwise

pytestmark = pytest.mark.filterwarnings("ignore")


def data(n_rows, n_columns=5, seed=0):
    rng = np.random.RandomState(seed)
    X = rng.randn(n_rows, n_columns)
    return X, X[:, :3] @ [0.5, -0.3, 0.2], rng


def means(search, n_rows=None):
    return search.cv_results_["mean_test_score"][:n_rows]


def converged(glm):
    return clone(glm).set_params(solver="newton-cholesky", tol=1e-8)


@contextmanager
def at_most(n_calls, function):
    """Fail as soon as the function has been called more than so many times."""
    code = inspect.unwrap(function).__code__
    count = 0

    def watch(frame, event, _):
        nonlocal count
        count += event == "call" and frame.f_code is code
        if count > n_calls:
            pytest.fail(f"{function.__name__} was called more than {n_calls} times")

    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(None)


def test_tweedie_of_prices_has_scikit_learns_scores():
    """With the identity link, targets in the hundreds of thousands get the optimum's scores."""
    X, signal, rng = data(300)
    y = 1e5 * (3 + signal + 0.3 * rng.randn(300))
    grid = {"alpha": [1e-3, 0.1, 10]}
    expected = means(GridSearchCV(converged(TweedieRegressor()), grid, cv=3).fit(X, y))
    assert means(GridSearchCV(TweedieRegressor(), grid, cv=3).fit(X, y)) == pytest.approx(
        expected, abs=1e-3
    )
    search = BilevelSearchCV(TweedieRegressor(), grid, cv=3).fit(X, y)
    assert means(search, 3) == pytest.approx(expected, abs=0.01)


def test_correcting_several_targets_costs_less_than_nested_searches():
    """The corrected score calls the metric less often than ten nested cross-validations would."""
    X, signal, rng = data(150)
    y = signal[:, None] + rng.randn(150, 2)
    search = BilevelSearchCV(Ridge(), {"alpha": [0.1, 0.3, 1, 3, 10]}, cv=3, keep_predictions=True)
    with at_most(10 * 3 * (5 * 3 + 1), metrics.r2_score):
        search.fit(X, y)
    assert search.corrected_score_ is not None


def test_automatic_range_of_a_gamma_model_suits_columns_in_other_units():
    """On unscaled columns, the automatic range scores no worse than the default alpha."""
    X, signal, rng = data(300)
    y = rng.gamma(5, np.exp(signal) / 5)
    X[:, 4] = 50_000 + 15_000 * X[:, 4]
    default = cross_val_score(converged(GammaRegressor()), X, y, cv=3).mean()
    assert BilevelSearchCV(GammaRegressor(), cv=3).fit(X, y).best_score_ > default - 0.01


def test_poisson_scores_a_test_row_that_lies_far_out():
    """A prediction that rounds to zero gets the finite score that the estimator gives it."""
    X, signal, rng = data(200)
    y = rng.poisson(np.exp(signal))
    X[-1, 1] = 9999
    y[-1] = 0
    cv = [(np.arange(150), np.arange(150, 200))]
    grid = {"alpha": [1e-3, 0.1, 100]}
    expected = means(GridSearchCV(PoissonRegressor(), grid, cv=cv).fit(X, y))
    assert np.isfinite(expected).all()
    search = BilevelSearchCV(PoissonRegressor(), grid, cv=cv).fit(X, y)
    assert means(search, 3) == pytest.approx(expected, abs=0.01)


def test_trials_sample_an_elastic_net_of_several_targets():
    """Where nothing can be refined, n_trials bounds the number of candidates."""
    X, signal, rng = data(90)
    y = signal[:, None] + rng.randn(90, 2)
    grid = {"alpha": np.logspace(-2, 0, 8), "l1_ratio": [0.2, 0.5, 0.8]}
    search = BilevelSearchCV(ElasticNet(), grid, n_trials=3, random_state=0, cv=3).fit(X, y)
    assert "bilevel" not in search.cv_results_["stage"]
    assert len(means(search)) <= 3


def test_trials_sample_a_list_of_whole_settings():
    """n_trials bounds the number of candidates when each dict of the grid is one setting."""
    X, signal, _ = data(90)
    grid = [{"max_depth": [k], "min_samples_leaf": [k]} for k in range(1, 13)]
    search = BilevelSearchCV(DecisionTreeClassifier(random_state=0), grid, n_trials=3, cv=3)
    assert len(means(search.fit(X, signal > 0))) <= 3


def test_gamma_of_temperatures_warns_where_scikit_learn_differs():
    """A row that is more than 0.01 from scikit-learn's comes with a ConvergenceWarning."""
    X, signal, rng = data(3000)
    y = 290 + 0.3 * (signal + 0.1 * rng.randn(3000))
    grid = {"alpha": [1e-3, 1]}
    theirs = means(GridSearchCV(GammaRegressor(), grid, cv=3).fit(X, y))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = means(BilevelSearchCV(GammaRegressor(), grid, cv=3).fit(X, y), 2)
    if not any(warning.category is ConvergenceWarning for warning in caught):
        assert ours == pytest.approx(theirs, abs=0.01)


def test_predictions_are_kept_for_sparse_labels():
    """A sparse matrix of labels gives the same search with keep_predictions as without."""
    X, _, rng = data(90)
    y = sparse.csr_matrix(1 * (X[:, :3] + rng.randn(90, 3) > 0))
    model = OneVsRestClassifier(LogisticRegression())
    grid = {"estimator__C": [1.0]}
    expected = GridSearchCV(model, grid, scoring="f1_micro", cv=3).fit(X, y).best_score_
    search = BilevelSearchCV(model, grid, scoring="f1_micro", cv=3, keep_predictions=True)
    assert search.fit(X, y).best_score_ == pytest.approx(expected, abs=0.01)
    assert search.cv_predictions_["predict"].shape == (1, 90, 3)


def test_block_weights_on_a_categorical_remainder_can_be_set():
    """Each row's weights work on the pipeline itself, or the search refuses with a ValueError."""
    X, signal, rng = data(120, 3)
    y = signal + 0.5 * rng.randn(120)
    X = pd.DataFrame(X, columns=["a", "b", "c"])
    X["c"] = (X["c"] > 0).astype(int).astype("category")
    columns = ColumnTransformer(
        [("numbers", StandardScaler(), ["a", "b"])], remainder="passthrough"
    )
    model = Pipeline([("columns", columns), ("ridge", Ridge())])
    assert np.isfinite(cross_val_score(model, X, y, cv=3)).all()
    grid = {"ridge__alpha": [1, 30], "columns__transformer_weights": Elementwise(shrinkage="prior")}
    try:
        search = BilevelSearchCV(model, grid, cv=3).fit(X, y)
    except ValueError:
        return
    real = cross_val_score(model.set_params(**search.best_params_), X, y, cv=3).mean()
    assert search.best_score_ == pytest.approx(real, abs=0.01)


def test_score_is_corrected_when_only_another_metric_is_weighted():
    """Weights that are routed to another metric leave the ranking metric its corrected score."""
    X, signal, rng = data(90)
    y = signal + 0.5 * rng.randn(90) > 0
    with sklearn.config_context(enable_metadata_routing=True):
        scoring = {
            name: metrics.get_scorer(name).set_score_request(sample_weight=name == "f1")
            for name in ("f1", "accuracy")
        }
        model = LogisticRegression().set_fit_request(sample_weight=True)
        search = BilevelSearchCV(
            model, {"C": [0.1, 1]}, scoring=scoring, refit="accuracy", cv=3, keep_predictions=True
        ).fit(X, y, sample_weight=rng.rand(90) + 0.2)
    assert search.corrected_score_ is not None


def test_trials_take_a_shifted_table_of_values():
    """A discrete distribution that is shifted by loc is sampled at its shifted values."""
    X, signal, _ = data(90)
    depths = stats.rv_discrete(values=([2, 4, 8], [0.2, 0.3, 0.5]))(loc=1)
    assert set(depths.rvs(100, random_state=0)) == {3, 5, 9}
    search = BilevelSearchCV(DecisionTreeClassifier(), {"max_depth": depths}, n_trials=3, cv=3)
    assert set(search.fit(X, signal > 0).cv_results_["param_max_depth"]) == {3, 5, 9}
