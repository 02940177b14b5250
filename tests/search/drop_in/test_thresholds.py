"""A search over decision thresholds fits the inner model once for all of them."""

import numpy as np
import pytest
from sklearn import model_selection
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV, GridSearchCV
from tests.support import assert_same_rows, classification, counted_fits

THRESHOLDS = ["auto", *np.linspace(0.1, 0.9, 5)]


@pytest.mark.filterwarnings("ignore::bilevel_search.GridOnlyWarning")
@pytest.mark.parametrize("kind", [GridSearchCV, BilevelSearchCV])
@pytest.mark.parametrize("is_piped", [False, True])
@pytest.mark.parametrize(
    ("model", "grid", "most_fits"),
    [
        (LogisticRegression(tol=1e-8), {"estimator__C": [0.01, 0.1, 1]}, 3),
        (SVC(tol=1e-6), {"estimator__C": [0.1, 1], "pos_label": ["no", "yes"]}, 0),
        (RandomForestClassifier(5, random_state=0), {}, 3),
    ],
)
def test_the_rows_are_scikit_learns(kind, is_piped, model, grid, most_fits):
    X, y = classification(150)
    y = np.array(["no", "yes"])[y]
    estimator = FixedThresholdClassifier(model)
    grid = grid | {"threshold": THRESHOLDS}
    if is_piped:
        estimator = make_pipeline(StandardScaler(), estimator)
        grid = {f"fixedthresholdclassifier__{name}": values for name, values in grid.items()}
    options = {
        "scoring": ["f1_macro", "roc_auc"],
        "refit": False,
        "cv": 3,
        "return_train_score": True,
    }
    with counted_fits(type(model)) as fits:
        search = kind(estimator, grid, **options).fit(X, y)
    assert len(fits) <= most_fits
    assert_same_rows(
        search, model_selection.GridSearchCV(estimator, grid, **options).fit(X, y), 2e-3
    )
