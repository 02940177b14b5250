"""Each scorer that has a formula, against scikit-learn's value on the same models."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import get_scorer
from sklearn.model_selection import KFold

from bilevel_search import GridSearchCV
from bilevel_search.utils import _sklearn
from tests.support import classification, regression

AVERAGED = [
    f"{m}_{a}" for m in ("precision", "recall", "f1") for a in ("micro", "macro", "weighted")
]
ANY_CLASSES = [*AVERAGED, "accuracy", "balanced_accuracy", "matthews_corrcoef", "neg_log_loss"]
ANY_CLASSES += ["roc_auc_ovr", "roc_auc_ovr_weighted"]
TWO_CLASSES = ["precision", "recall", "f1", "roc_auc", "average_precision", "neg_brier_score"]
ERRORS = ["squared_error", "absolute_error", "absolute_percentage_error", "squared_log_error"]
NUMBERS = ["r2", "explained_variance", "neg_root_mean_squared_error", "neg_median_absolute_error"]
NUMBERS += [f"neg_mean_{name}" for name in ERRORS]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_scikit_learns_value(name, estimator, grid, X, y, weighted):
    X[1::3] = X[::3]  # ties
    weights = {"sample_weight": np.linspace(0.2, 3, len(y))} if weighted else {}

    def on_the_model(model, X, y, sample_weight=None):
        return get_scorer(name)(model, X, y, sample_weight=sample_weight)

    options = {"cv": KFold(3), "refit": False, "return_train_score": True}
    expected = (
        GridSearchCV(estimator, grid, scoring=on_the_model, **options)
        .fit(X, y, **weights)
        .cv_results_
    )
    with mock.patch.object(_sklearn, "call_scorer", wraps=_sklearn.call_scorer) as calls:
        found = (
            GridSearchCV(estimator, grid, scoring=name, **options).fit(X, y, **weights).cv_results_
        )
    has_formula = not (weighted and "median" in name)
    assert calls.call_count <= 4 or not has_formula  # or else scikit-learn is compared with itself
    assert np.isfinite(expected["split1_test_score"]).all()
    for key in expected:
        if key.startswith("split"):
            assert_allclose(found[key], expected[key], rtol=1e-9, atol=1e-12, err_msg=key)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("name", "n_classes"), [*((n, 3) for n in ANY_CLASSES), *((n, 2) for n in TWO_CLASSES)]
)
def test_classification(name, n_classes, weighted):
    X, y = classification(n_classes=n_classes)
    y[:30] = np.minimum(y[:30], 1)  # of three classes, the first fold lacks one
    assert_scikit_learns_value(name, LogisticRegression(), {"C": [1e-3, 1]}, X, y, weighted)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n_targets", [1, 2])
@pytest.mark.parametrize("name", NUMBERS)
def test_regression(name, n_targets, weighted):
    X, y = regression()
    y = 20 + (y if n_targets == 1 else np.c_[y, X[:, 0]])
    assert_scikit_learns_value(name, Ridge(), {"alpha": [0.1, 50]}, X, y, weighted)
