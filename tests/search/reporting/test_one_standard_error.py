import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import loguniform, sem
from sklearn import model_selection
from sklearn.base import clone
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from bilevel_search import BilevelSearchCV, GridSearchCV, OneStandardError, RandomizedSearchCV
from tests.support import classification, counted_fits, regression


@given(st.integers(0, 10**6), st.sampled_from(["low", "high"]))
def test_it_picks_the_simplest_candidate_within_the_band(seed, end):
    rng = np.random.default_rng(seed)
    scores, sizes = rng.normal(size=(8, 4)), rng.permutation(8)
    results = {f"split{split}_test_score": scores[:, split] for split in range(4)}
    results |= {"mean_test_score": scores.mean(1), "params": [{"size": size} for size in sizes]}
    within = scores.mean(1) >= scores.mean(1).max() - sem(scores[scores.mean(1).argmax()])
    expected = sizes[within].min() if end == "low" else sizes[within].max()
    assert sizes[OneStandardError({"size": end})(results)] == expected


def test_it_serves_scikit_learns_own_search_and_pickles():
    rule = OneStandardError({"max_depth": "low"}, metric="auc")
    arguments = DecisionTreeClassifier(random_state=0), {"max_depth": [None, 6, 3, 2, 1]}
    options = {"scoring": {"auc": "roc_auc", "f1": "f1"}, "refit": rule}
    theirs = model_selection.GridSearchCV(*arguments, **options).fit(*classification())
    twin = clone(pickle.loads(pickle.dumps(GridSearchCV(*arguments, **options))))
    assert twin.fit(*classification()).best_params_ == theirs.best_params_
    assert twin.refit == rule


@pytest.mark.parametrize(
    ("model", "name", "data", "scoring"),
    [
        (Lasso(), "alpha", regression(150, 20), None),
        (LogisticRegression(), "C", classification(300), "neg_log_loss"),
    ],
)
def test_from_a_range_it_reaches_the_edge_of_the_band(model, name, data, scoring):
    options = {"refit": OneStandardError(), "scoring": scoring}
    fine = GridSearchCV(model, {name: np.logspace(-3, 1, 200)}, **options).fit(*data)
    search = BilevelSearchCV(model, {name: loguniform(1e-3, 10)}, keep_predictions=True, **options)
    assert search.fit(*data).best_params_[name] == pytest.approx(fine.best_params_[name], 0.15)
    assert search.cv_results_["stage"][search.best_index_] == "bilevel"
    assert search.corrected_score_ < search.cv_results_["mean_test_score"].max()


@pytest.mark.parametrize("kind", [BilevelSearchCV, GridSearchCV, RandomizedSearchCV])
def test_if_it_cannot_tell_what_is_simpler_it_says_so_before_any_fit(kind):
    search = kind(SVC(kernel=np.inner), {"gamma": np.arange(1, 11)}, refit=OneStandardError())
    with counted_fits(SVC) as fits, pytest.raises(ValueError, match=r"OneStandardError\(\{'gamma'"):
        search.fit(*classification())
    assert fits == []
