"""`n_trials` and `timeout`: sampling what iP-DwCA cannot move."""

import sys

import joblib
import numpy as np
import optuna
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import bilevel_search
from bilevel_search import BilevelSearchCV, explain
from tests.support import assert_same_rows, classification, counted_fits

X, Y = classification(120, 12)
TREE = DecisionTreeClassifier(random_state=0)
RANGES = {
    "max_depth": stats.randint(1, 9),
    "ccp_alpha": stats.loguniform(1e-4, 0.1),
    "max_features": stats.beta(4, 2),
    "min_samples_leaf": stats.poisson(3, loc=1),
    "class_weight": [None, {0: 2, 1: 1}],
}
PIPELINE = Pipeline([("scale", StandardScaler()), ("axes", PCA()), ("model", SVC())])
NESTED = {
    "axes__n_components": stats.randint(2, 12),
    "model__C": stats.loguniform(0.1, 100),
    "model__gamma": stats.loguniform(1e-3, 1),
}
MODELS = [
    {"scale": [MinMaxScaler(), "passthrough"], "model__C": [0.1, 10]},
    {"model": [TREE], "model__max_depth": stats.randint(1, 9)},
]


def trials(model, ranges, **options):
    return BilevelSearchCV(model, ranges, **{"cv": 3, "n_trials": 8, "random_state": 0} | options)


def assert_real_rows(search):
    results = search.cv_results_
    for row in {0, search.best_index_, len(results["params"]) - 1}:
        model = clone(search.estimator).set_params(**results["params"][row])
        scores = [results[f"split{split}_test_score"][row] for split in range(3)]
        assert scores == pytest.approx(cross_val_score(model, X, Y, cv=3))


@pytest.mark.parametrize(
    ("model", "ranges"), [(TREE, RANGES), (PIPELINE, NESTED), (PIPELINE, MODELS)]
)
def test_rows_are_real_and_repeatable_and_optuna_is_quiet(model, ranges, capfd):
    verbosity = optuna.logging.get_verbosity()
    search = trials(model, ranges).fit(X, Y)
    assert "trial" in search.cv_results_["stage"]
    assert_real_rows(search)
    assert_same_rows(search, trials(model, ranges).fit(X, Y))
    assert (
        search.cv_results_["params"]
        != trials(model, ranges, random_state=1).fit(X, Y).cv_results_["params"]
    )
    assert capfd.readouterr() == ("", "")
    assert optuna.logging.get_verbosity() == verbosity


def test_inside_a_trial_a_convex_model_is_refined_and_unchanged_steps_are_not_fitted_again():
    with counted_fits(StandardScaler) as scalings, counted_fits(SVC) as fits:
        search = trials(PIPELINE, NESTED, refit=False).fit(X, Y)
    assert "bilevel" in search.cv_results_["stage"]
    assert len(scalings) == 3
    assert len(fits) < 5


def test_a_pruned_trial_is_no_row():
    results = trials(TREE, RANGES, n_trials=30).fit(X, Y).cv_results_
    assert 5 <= len(results["params"]) < 30
    assert np.isfinite(results["mean_test_score"]).all()


def test_a_finite_space_is_tried_once_and_nothing_to_sample_is_the_usual_search():
    with counted_fits(DecisionTreeClassifier) as fits:
        search = trials(TREE, {"max_depth": stats.randint(1, 4)}, n_trials=50, refit=False).fit(
            X, Y
        )
    assert sorted(search.cv_results_["param_max_depth"]) == [1, 2, 3]
    assert len(fits) == 9
    arguments = LogisticRegression(), {"C": stats.loguniform(0.01, 10)}
    assert_same_rows(trials(*arguments).fit(X, Y), BilevelSearchCV(*arguments, cv=3).fit(X, Y))


@pytest.mark.filterwarnings("ignore")
def test_a_trial_that_fails_takes_no_other_down():
    search = trials(PIPELINE, NESTED | {"axes__n_components": [500, 3, 600]}).fit(X, Y)
    assert search.best_params_["axes__n_components"] == 3
    assert_real_rows(search.set_params(param_grid=NESTED).fit(X, Y))


def test_the_shortest_timeout_still_gives_a_row():
    search = trials(TREE, RANGES, n_trials=None, timeout=1e-9).fit(X, Y)
    assert len(search.cv_results_["params"]) == 1
    assert_real_rows(search)


@pytest.mark.parametrize("limit", [{"n_trials": 0}, {"timeout": 0}, {"timeout": -1.0}])
def test_a_limit_that_is_not_positive_is_an_error(limit):
    with pytest.raises(ValueError, match=next(iter(limit))):
        trials(TREE, RANGES, **limit).fit(X, Y)


def test_without_optuna_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "optuna", None)
    for name in ("_trials", "_sampler", "_dimensions"):
        monkeypatch.delitem(sys.modules, f"bilevel_search.search.trials.{name}", raising=False)
    with pytest.raises(ImportError, match=r"\[trials\]"):
        trials(TREE, RANGES).fit(X, Y)


@pytest.mark.parametrize(("model", "ranges"), [(TREE, RANGES), (PIPELINE, NESTED)])
def test_a_checkpoint_progress_and_several_metrics(model, ranges, tmp_path, capsys):
    options = {"scoring": ["accuracy", "roc_auc"], "refit": "roc_auc"}
    with bilevel_search.config_context(checkpoint=tmp_path, progress=True):
        first, resumed = (trials(model, ranges, **options).fit(X, Y) for _ in range(2))
    assert_same_rows(first, resumed, 1e-9)
    assert "from the checkpoint" in str(explain(resumed))
    assert "trial" in str(explain(resumed))
    assert "100%" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_in_threads_and_under_dask():
    distributed = pytest.importorskip("dask.distributed")
    with distributed.Client(processes=False, dashboard_address=None):
        for backend in ("threading", "dask"):
            with joblib.parallel_config(backend):
                assert_real_rows(trials(TREE, RANGES, n_jobs=2).fit(X, Y))
                assert_real_rows(trials(PIPELINE, NESTED, n_jobs=2, n_trials=3).fit(X, Y))


@pytest.mark.filterwarnings("error")
def test_a_long_wait_is_announced_before_any_fit():
    ranges = RANGES | {"min_impurity_decrease": stats.uniform(0, 0.1), "random_state": range(5)}
    is_announced = pytest.raises(UserWarning, match=r"\d,\d{3} candidates.*n_trials")
    with counted_fits(DecisionTreeClassifier) as fits, is_announced:
        BilevelSearchCV(TREE, ranges).fit(X, Y)
    assert fits == []
