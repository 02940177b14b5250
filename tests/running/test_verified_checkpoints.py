"""A resumed search computes a stored fit again, and so notices what no fingerprint can."""

import os

import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import ElasticNet, Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer

import bilevel_search as ours
from tests.running.test_checkpoints import X, n_stored
from tests.support import assert_same_rows


def first_columns(X):
    return X[:, : int(os.environ["N_COLUMNS"])]


def score_unless_short_of_memory(model, X, y):
    if os.environ["MEMORY"] == "short":
        raise MemoryError
    return model.score(X, y)


@pytest.mark.filterwarnings("ignore:.*checkpoint")
@pytest.mark.parametrize("kind", [ours.GridSearchCV, ours.BilevelSearchCV])
def test_an_edit_that_changes_one_setting_of_a_step_is_noticed(kind, tmp_path, monkeypatch):
    pipeline = Pipeline([("step", None), ("model", Ridge())])
    grid = {"step": [None, FunctionTransformer(first_columns)], "model__alpha": [1, 10]}
    monkeypatch.setenv("N_COLUMNS", "5")
    n_stored(tmp_path, kind(pipeline, grid))
    assert n_stored(tmp_path, kind(pipeline, grid)) >= 20
    monkeypatch.setenv("N_COLUMNS", "1")
    resumed, again, fresh = (kind(pipeline, grid) for _ in range(3))
    assert n_stored(tmp_path, resumed) == 0
    assert n_stored(tmp_path, again) >= 20
    n_stored(False, fresh)
    assert_same_rows(resumed, fresh, 1e-9)
    assert_same_rows(again, fresh, 1e-9)


@pytest.mark.filterwarnings("ignore:.*checkpoint", "ignore:Stochastic Optimizer")
@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (RandomForestRegressor(3), {"max_features": [1, 2]}),
        (MLPRegressor(hidden_layer_sizes=2, max_iter=3), {"alpha": [0.1, 1]}),
    ],
)
def test_an_unseeded_model_resumes_unless_its_steps_have_changed(
    model, grid, tmp_path, monkeypatch
):
    pipeline = Pipeline([("step", FunctionTransformer(first_columns)), ("model", model)])
    search = ours.GridSearchCV(pipeline, {f"model__{name}": grid[name] for name in grid})
    counts = []
    for n_columns in "553":
        monkeypatch.setenv("N_COLUMNS", n_columns)
        counts.append(n_stored(tmp_path, search))
    assert counts == [0, 10, 0]


def test_a_numpy_function_as_a_step_resumes(tmp_path):
    pipeline = make_pipeline(FunctionTransformer(np.log1p), Ridge())
    search = ours.GridSearchCV(pipeline, {"ridge__alpha": [1, 10]})
    assert [n_stored(tmp_path, search, np.abs(X)) for _ in range(2)] == [0, 10]


def test_another_refit_or_another_global_seed_is_another_search(tmp_path):
    def refined(refit):
        scoring = ["r2", "neg_median_absolute_error"]
        return ours.BilevelSearchCV(
            ElasticNet(), {"alpha": [1e-3, 1]}, scoring=scoring, refit=refit
        )

    n_stored(tmp_path, refined("r2"))
    assert n_stored(tmp_path, refined("neg_median_absolute_error")) == 0
    counts = []
    for seed in (0, 1, 0):
        np.random.seed(seed)
        forest = ours.GridSearchCV(RandomForestRegressor(), {"n_estimators": [1, 2]})
        counts.append(n_stored(tmp_path, forest))
    assert counts == [0, 0, 10]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_failed_scoring_is_tried_again(tmp_path, monkeypatch):
    search = ours.GridSearchCV(Ridge(), {"alpha": [1, 10]}, scoring=score_unless_short_of_memory)
    for memory in ("short", "ample"):
        monkeypatch.setenv("MEMORY", memory)
        assert n_stored(tmp_path, search) == 0
        assert np.isnan(search.cv_results_["mean_test_score"]).all() == (memory == "short")
