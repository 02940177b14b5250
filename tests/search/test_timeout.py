"""`timeout`, on a clock that moves by one second each time that it is read."""

from itertools import count

import numpy as np
import pytest
from scipy.stats import loguniform
from sklearn.base import clone
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from bilevel_search import (
    AnisotropicKernelRidgeClassifier,
    BilevelSearchCV,
    Elementwise,
    OneStandardError,
    SparseGroupLasso,
    explain,
)
from tests.support import assert_same_rows, classification

X, Y = classification(120)
SEARCHES = [
    (SVC(), {"C": np.logspace(-1, 2, 5), "gamma": np.logspace(-3, 0, 5)}, {}),
    (SparseGroupLasso(), {"alpha": [0.01, 0.1], "feature_weights": Elementwise()}, {}),
    (AnisotropicKernelRidgeClassifier(), "auto", {}),
    (Lasso(), {"alpha": loguniform(1e-3, 1)}, {"refit": OneStandardError()}),
    (DecisionTreeClassifier(random_state=0), {"max_depth": range(1, 30)}, {}),
    (
        make_pipeline(StandardScaler(), LogisticRegression()),
        {"standardscaler__with_std": [True, False], "logisticregression__C": [0.1, 1, 10]},
        {"keep_predictions": True},
    ),
]


@pytest.mark.parametrize("timeout", [0.5, 4, 9, 15, 40])
@pytest.mark.parametrize(("estimator", "grid", "options"), SEARCHES)
def test_it_stops_soon_after_any_moment_and_leaves_real_rows(
    estimator, grid, options, timeout, monkeypatch
):
    clock = count()
    monkeypatch.setattr("bilevel_search.utils._deadline.time", lambda: next(clock))
    search = BilevelSearchCV(estimator, grid, cv=3, timeout=timeout, random_state=0, **options)
    results = search.fit(X, Y).cv_results_
    assert next(clock) < timeout + 15
    first = clone(estimator).set_params(**results["params"][0])
    assert results["mean_test_score"][0] == pytest.approx(
        cross_val_score(first, X, Y, cv=3).mean(), abs=1e-3
    )
    assert np.isfinite(results["mean_test_score"]).all()
    if timeout < 1:
        assert len(results["params"]) == 1
        assert "timeout" in str(explain(search))


@pytest.mark.parametrize(("estimator", "grid", "options"), SEARCHES[:4])
def test_a_generous_timeout_changes_nothing(estimator, grid, options):
    free, bounded = (
        BilevelSearchCV(estimator, grid, timeout=timeout, **options).fit(X, Y)
        for timeout in (None, 1e6)
    )
    assert_same_rows(free, bounded, atol=0.01)
