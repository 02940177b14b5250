"""What every model gets: awkward arrays, "auto", a small budget and the plots."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import model_selection
from sklearn.base import is_classifier
from sklearn.model_selection import KFold, cross_val_score
from sklearn.utils import get_tags

from bilevel_search import BilevelSearchCV, GridSearchCV, IPDwCA
from bilevel_search.models._registry import FAMILIES
from bilevel_search.plot import ConvergenceDisplay, SearchPathDisplay
from tests.models import problems
from tests.models.common_checks import fitted

pytestmark = [
    pytest.mark.parametrize("kind", dict.fromkeys(family.estimator_type for family in FAMILIES)),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]


def problem(kind):
    return problems.problem(kind)[1:]


def scores(kind, grid, X, y, **options):
    search = GridSearchCV(kind(), grid, refit=False, error_score="raise", **options)
    return search.fit(X, y).cv_results_["mean_test_score"]


def scrambled(X):
    """Each entry is held as two halves, and each row's entries come in falling order."""
    rows = sparse.csr_matrix(X[:, ::-1])
    parts = np.repeat(rows.data / 2, 2), np.repeat(X.shape[1] - 1 - rows.indices, 2)
    return sparse.csr_matrix((*parts, 2 * rows.indptr), X.shape)


def with_long_indices(X):
    X = sparse.csc_matrix(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


@pytest.mark.filterwarnings("ignore:Liblinear failed to converge")  # as it does in scikit-learn
def test_awkward_arrays_give_the_plain_result_and_stay_as_they_are(kind, tmp_path):
    grid, X, y = problem(kind)
    np.save(tmp_path / "X.npy", X)
    mapped, strided = np.load(tmp_path / "X.npy", mmap_mode="r"), np.repeat(X, 2, axis=1)[:, ::2]
    if not get_tags(kind()).input_tags.sparse:
        pytest.skip("it takes no sparse X")
    expected, doubled = scores(kind, grid, X, y), scrambled(X)
    for form in (mapped, strided, np.asfortranarray(X), with_long_indices(X)):
        assert_allclose(scores(kind, grid, form, y), expected, atol=0.012)
    with warnings.catch_warnings():  # scikit-learn's solvers read such entries in their own ways
        warnings.simplefilter("ignore")
        theirs = model_selection.GridSearchCV(kind(), grid, refit=False).fit(scrambled(X), y)
        ours = scores(kind, grid, doubled, y)
    assert_allclose(ours, theirs.cv_results_["mean_test_score"], atol=0.012)
    assert (doubled.indices == scrambled(X).indices).all()


def test_sparse_indices_out_of_range_are_refused(kind):
    grid, X, y = problem(kind)
    X = sparse.csr_matrix(X)
    X.indices[-1] = 10**8
    with pytest.raises(ValueError, match=r"indices|index"):
        BilevelSearchCV(kind(), grid).fit(X, y)


@pytest.mark.parametrize("side", [0, 1])
def test_an_empty_fold_is_refused(kind, side):
    split = [np.arange(60), np.arange(60, 90)]
    split[side] = split[side][:0]
    with pytest.raises(ValueError, match=r"0 sample|empty|zero"):
        scores(kind, *problem(kind), cv=[tuple(split)])


@pytest.mark.parametrize("budget", [512, 0.07])
def test_auto_gives_a_real_row_and_pictures(kind, budget):
    _, X, y = problem(kind)
    search = fitted(kind(), "auto", X, y, cv=KFold(3), solver=IPDwCA(memory_budget=budget))
    real = cross_val_score(problems.converged(search.best_estimator_), X, y, cv=KFold(3)).mean()
    tolerance = 0.012 if is_classifier(search) else 1e-3
    if search.entry_names_:  # each split has learnt its own bandwidths
        tolerance = 0.06
    assert search.best_score_ == pytest.approx(real, abs=tolerance)
    plt.switch_backend("agg")
    assert SearchPathDisplay.from_estimator(search).ax_.has_data()
    assert ConvergenceDisplay.from_estimator(search).figure_.axes[0].lines
    plt.close("all")
