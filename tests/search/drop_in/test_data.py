"""Data as people hold it gives the result of the clean float64 array."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from bilevel_search import BilevelSearchCV
from tests.support import MODELS, assert_drop_in, case, regression

NAMES = list("abcdef")


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def mixed(X, y):
    types = dict(zip(NAMES, ["Int64", "Float64", "int8", "float32", object, float]))
    index = [f"row {i % 7}" for i in range(len(y))]
    return pd.DataFrame(X, index, NAMES).astype(types), pd.Series(y, index[::-1])


def unsorted_indices(X, y):
    X = sparse.csr_array(X)
    return sparse.csr_array((X.data[::-1], X.indices[::-1], X.nnz - X.indptr[::-1]))[::-1], y


FORMS = {
    "pandas": mixed,
    "polars": lambda X, y: (pl.DataFrame(X, schema=NAMES), pl.Series(y)),
    "lists": lambda X, y: (X.tolist(), y.tolist()),
    "integers": lambda X, y: (X.astype(int), y),
    "fortran": lambda X, y: (np.asfortranarray(X), y),
    "strided": lambda X, y: (np.repeat(X, 2, axis=1)[:, ::2], np.repeat(y, 2)[::2]),
    "read-only": lambda X, y: (read_only(X), read_only(y)),
    "csr": lambda X, y: (sparse.csr_matrix(X), y),
    "csc": lambda X, y: (sparse.csc_array(X), y),
    "unsorted csr": unsorted_indices,
    "column y": lambda X, y: (X, y[:, None]),
    "float32 far from zero": lambda X, y: ((X + 1e5).astype(np.float32), y),
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_result(model, form):
    estimator, grid, X, y = case(model)
    X = (1.5 * X).round()
    search = BilevelSearchCV(estimator, grid, refit=form != "float32 far from zero")
    clean = search.fit(X, y).cv_results_
    found = search.fit(*FORMS[form](X, y)).cv_results_
    assert len(found["params"]) > 4
    assert_allclose(found["mean_test_score"][:4], clean["mean_test_score"][:4], atol=1e-7)
    assert found["mean_test_score"].max() == pytest.approx(clean["mean_test_score"].max(), abs=1e-5)


@pytest.mark.parametrize(
    "labels",
    [
        lambda y: np.array(["spam", "ham"])[y],
        lambda y: y > 0,
        lambda y: pd.Series(np.array(["b", "a"])[y], dtype="category"),
        lambda y: pd.Series(np.array(["b", "a"])[y], dtype="string"),
        lambda y: pd.Series(y, dtype="Int64"),
        lambda y: pl.Series(np.array(["b", "a"])[y]),
        lambda y: 2.0 * y - 1,
    ],
)
@pytest.mark.parametrize("scoring", [None, "roc_auc", "f1_macro"])
def test_labels(labels, scoring):
    estimator, grid, X, y = case("SVC")
    assert_drop_in(estimator, grid, X, labels(y), scoring=scoring, cv=3)


@pytest.mark.parametrize("model", MODELS)
def test_sparse_data_is_never_made_dense(model):
    estimator, grid, X, y = case(model, grouped=False)
    X = sparse.hstack([np.tile(X, (8, 1)), sparse.csr_array((720, 40_000))], format="csr")
    y = np.tile(y, 8)
    search = BilevelSearchCV(estimator, grid, cv=2).fit(X, y)
    tracemalloc.start()
    search.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert search.n_iter_ > 0
    assert peak < 4 * X.shape[0] * X.shape[1]  # one dense training fold


@pytest.mark.parametrize("model", MODELS)
def test_constant_and_duplicate_columns(model):
    estimator, grid, X, y = case(model)
    X[:, 1], X[:, 4], X[:, 5] = X[:, 0], 0.1, 0.0
    assert_drop_in(estimator, grid, X, y)


@pytest.mark.filterwarnings("ignore:Objective did not converge")  # scikit-learn 1.6's own refit
@pytest.mark.parametrize("model", MODELS[:2])
@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_a_constant_target(model, scoring):
    estimator, grid, X, y = case(model)
    search = assert_drop_in(estimator, grid, X, np.full(len(y), 3.0), scoring=scoring)
    assert_allclose(search.predict(X), 3.0)
    assert BilevelSearchCV(estimator).fit(X, np.full(len(y), 3.0)).best_score_ == 1.0


@pytest.mark.filterwarnings("ignore:.*(alpha=0|no regularization|did not converge)")
@pytest.mark.parametrize("model", MODELS[:2])
def test_alpha_of_zero_and_both_ends_of_l1_ratio(model):
    estimator = case(model)[0].set_params(max_iter=2000)
    assert_drop_in(estimator, {"alpha": [0, 0.1, 1], "l1_ratio": [0, 1]}, *regression(), cv=3)
