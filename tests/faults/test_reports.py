"""Small inputs, written after public bug reports."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.stats import loguniform
from sklearn import model_selection
from sklearn.compose import ColumnTransformer
from sklearn.datasets import load_diabetes, load_iris, make_multilabel_classification
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import KFold, cross_val_predict, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import bilevel_search
from bilevel_search import BilevelSearchCV, Elementwise

pytestmark = pytest.mark.filterwarnings("ignore::bilevel_search.GridOnlyWarning")


def calls_of(name, action, most=float("inf")):
    """Count the calls of the Python functions with this name, and fail at once past `most`."""
    count = 0

    def watch(frame, event, _):
        nonlocal count
        count += event == "call" and frame.f_code.co_name == name
        if count > most:
            pytest.fail(f"{name} was called more than {most} times")

    sys.setprofile(watch)
    try:
        action()
    finally:
        sys.setprofile(None)
    return count


def test_automatic_range_of_a_poisson_model_with_one_large_column():
    """The automatic range finds a model as good as the untuned one, whatever the columns' units."""
    rng = np.random.RandomState(0)
    X = np.c_[rng.randn(300, 3), rng.uniform(1e4, 1e5, 300)]
    y = rng.poisson(np.exp(1 + 0.6 * X[:, 0] - 0.4 * X[:, 1]))
    model = PoissonRegressor(solver="newton-cholesky")
    untuned = cross_val_score(model, X, y).mean()
    assert BilevelSearchCV(model).fit(X, y).best_score_ >= untuned - 0.01


@pytest.mark.parametrize("search", [bilevel_search.GridSearchCV, BilevelSearchCV])
def test_a_word_among_the_values_of_c(search):
    """A word among LogisticRegression's values of C fails that candidate alone."""
    X, y = load_iris(return_X_y=True)
    X = StandardScaler().fit_transform(X)
    grid = {"C": (0.5, 2.0, "uniform")}
    expected = model_selection.GridSearchCV(LogisticRegression(), grid, cv=3).fit(X, y)
    found = search(LogisticRegression(), grid, cv=3).fit(X, y)
    np.testing.assert_allclose(
        found.cv_results_["mean_test_score"][:3], expected.cv_results_["mean_test_score"], atol=0.01
    )


def test_kept_probabilities_of_several_targets_when_a_fold_lacks_a_class():
    """Each target's probabilities stay in their own class's column when a fold lacks a class."""
    X, kind = load_iris(return_X_y=True)
    X, kind = StandardScaler().fit_transform(X)[30:], kind[30:]
    Y = np.c_[kind, np.arange(len(kind)) % 2]
    model = MultiOutputClassifier(LogisticRegression())
    search = BilevelSearchCV(
        model, {"estimator__C": [1.0]}, cv=KFold(5), keep_predictions="predict_proba"
    ).fit(X, Y)
    expected = cross_val_predict(model, X, Y, cv=KFold(5), method="predict_proba")[0]
    kept = search.cv_predictions_["predict_proba"][0][:, :, 0]  # rows × classes, first target
    np.testing.assert_allclose(np.nan_to_num(kept), expected, atol=0.01)


def test_keeping_predictions_with_sparse_labels():
    """A sparse matrix of labels works with keep_predictions, as it does without."""
    X, Y = make_multilabel_classification(60, 8, n_classes=3, random_state=0)
    Y = sparse.csr_matrix(Y)
    model = OneVsRestClassifier(LogisticRegression())
    grid = {"estimator__C": [0.1, 1.0]}
    expected = model_selection.GridSearchCV(model, grid, cv=3).fit(X, Y)
    search = BilevelSearchCV(model, grid, cv=3, keep_predictions=True).fit(X, Y)
    assert search.best_score_ >= expected.best_score_ - 0.01


def test_the_corrected_median_error_costs_no_more_than_nesting():
    """Correcting a built-in score takes about as few calls of its metric as nested CV does."""
    X, y = load_diabetes(return_X_y=True)
    arguments = {
        "param_grid": {"alpha": [0.01, 0.1]},
        "scoring": "neg_median_absolute_error",
        "cv": 3,
    }
    plain = model_selection.GridSearchCV(Ridge(), **arguments)
    search = BilevelSearchCV(Ridge(), keep_predictions=True, **arguments)
    nested = calls_of("median_absolute_error", lambda: cross_val_score(plain, X, y))
    calls_of("median_absolute_error", lambda: search.fit(X, y), most=10 * nested)
    assert search.corrected_score_ is not None


def test_block_weights_with_a_categorical_column_passed_through():
    """A block that cannot be multiplied is tuned all the same, or refused by its name."""
    rng = np.random.RandomState(0)
    X = pd.DataFrame(rng.randn(90, 2), columns=["a", "b"])
    X["grade"] = pd.Categorical(rng.randint(0, 3, 90))
    y = X["a"] + rng.randn(90)
    columns = ColumnTransformer(
        [("numbers", StandardScaler(), ["a", "b"]), ("levels", "passthrough", ["grade"])]
    )
    pipeline = Pipeline([("columns", columns), ("model", Ridge())]).fit(X, y)
    grid = {"model__alpha": [0.1, 10], "columns__transformer_weights": Elementwise()}
    try:
        BilevelSearchCV(pipeline, grid, cv=3).fit(X, y).predict(X)
    except (TypeError, ValueError) as error:
        assert "levels" in str(error)


def test_a_poisson_model_that_fits_exactly_gives_no_warning():
    """An exact fit, on which scikit-learn's scores agree, gives no ConvergenceWarning."""
    cell = np.arange(200) % 4
    X, y = np.eye(4)[cell], np.array([1, 5, 9, 20])[cell]
    grid = {"alpha": [0, 0.01]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        expected = model_selection.GridSearchCV(PoissonRegressor(), grid, cv=3).fit(X, y)
        search = BilevelSearchCV(PoissonRegressor(), grid, cv=3).fit(X, y)
    np.testing.assert_allclose(search.predict(X), expected.predict(X), rtol=1e-3)
    assert [str(w.message) for w in caught if w.category is ConvergenceWarning] == []


def test_a_range_of_gamma_costs_a_linear_trial_no_real_fits():
    """A trial with the linear kernel makes no further real fits for gamma, which it ignores."""
    X, y = load_iris(return_X_y=True)
    ranges = {"C": loguniform(1e-6, 1e6), "degree": [2, 3]}

    def fit(ranges):
        BilevelSearchCV(SVC(kernel="linear"), ranges, n_trials=1, cv=3, random_state=0).fit(X, y)

    alone = calls_of("_dense_fit", lambda: fit(ranges))
    calls_of("_dense_fit", lambda: fit(ranges | {"gamma": loguniform(1e-6, 10)}), most=alone + 3)
