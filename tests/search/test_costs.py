"""Never slower, and never much larger: the work and the allocations are counted, not timed."""

import tracemalloc

import numpy as np
import pytest
from scipy.stats import randint
from sklearn import model_selection
from sklearn.datasets import make_blobs
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from bilevel_search import BilevelSearchCV, GridSearchCV, IPDwCA, RandomizedSearchCV
from bilevel_search.engines.kernel import _kernel_rows
from tests.support import assert_same_rows, classification, counted_fits, regression


def peak_bytes(search, X, y):
    tracemalloc.start()
    try:
        search.fit(X, y)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_an_svm_with_few_support_vectors_holds_few_kernel_rows():
    X, y = make_blobs(6000, 30, centers=2, center_box=(-3, 3), random_state=0)
    search = GridSearchCV(SVC(), {"C": [1, 100]}, scoring="roc_auc", refit=False)
    rows = []

    with pytest.MonkeyPatch.context() as patch:
        create = _kernel_rows.KernelRows.__init__
        patch.setattr(
            _kernel_rows.KernelRows,
            "__init__",
            lambda self, *given: rows.append(self) or create(self, *given),
        )
        search.fit(X, y)
    assert max((kernel.slots >= 0).sum() for kernel in rows) < 1000
    assert_same_rows(
        search, model_selection.GridSearchCV(**search.get_params(False)).fit(X, y), 1e-3
    )


def test_short_windows_take_no_kernel_of_all_the_rows():
    cv = model_selection.TimeSeriesSplit(10, max_train_size=100, test_size=100)
    search = GridSearchCV(KernelRidge(kernel="rbf"), {"alpha": [0.1, 1]}, cv=cv, refit=False)
    assert peak_bytes(search, *regression(3000)) < 3000**2


@pytest.mark.parametrize(
    ("search", "options"),
    [(GridSearchCV, {}), (BilevelSearchCV, {"solver": IPDwCA(memory_budget=8, max_iter=2)})],
)
@pytest.mark.filterwarnings("ignore:iP-DwCA stopped")
def test_ten_times_the_splits_take_at_most_twice_the_memory(search, options):
    X, y = classification(1500, 40)
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())

    def peak(n_splits):
        cv = model_selection.ShuffleSplit(n_splits, random_state=0)
        grid = {"logisticregression__C": [0.01, 1]}
        return peak_bytes(search(pipeline, grid, cv=cv, **options), X, y)

    assert peak(60) <= 2 * peak(6)


def test_rows_that_were_refined_on_some_splits_are_scored_on_all():
    X, y = regression(1500, 40, noise=15)
    pipeline = make_pipeline(StandardScaler(), Ridge())
    cv = model_selection.ShuffleSplit(24, random_state=0)
    search = BilevelSearchCV(pipeline, {"ridge__alpha": [1, 1e4]}, cv=cv)
    search.set_params(solver__memory_budget=4).fit(X, y)
    assert search.cv_results_["stage"][-1] == "bilevel"
    last = pipeline.set_params(**search.cv_results_["params"][-1])
    scores = [search.cv_results_[f"split{split}_test_score"][-1] for split in range(24)]
    assert scores == pytest.approx(model_selection.cross_val_score(last, X, y, cv=cv))


def test_memory_does_not_grow_with_the_candidates():
    X, y = make_blobs(1000, 5, centers=250, random_state=0)

    def neighbours(most):
        grid = {"n_neighbors": range(1, most)}
        return peak_bytes(GridSearchCV(KNeighborsClassifier(), grid, cv=2), X, y)

    def selections(count):
        pipeline = make_pipeline(StandardScaler(), SelectKBest(), GaussianNB())
        grid = {"selectkbest__k": randint(50, 100)}
        search = RandomizedSearchCV(pipeline, grid, n_iter=count, cv=2, random_state=0)
        return peak_bytes(search, *classification(2000, 100))

    assert neighbours(20) < 2 * neighbours(4)
    assert selections(12) < 2 * selections(2)


def test_a_seeded_tree_is_grown_no_more_often_than_in_scikit_learn():
    tree = DecisionTreeClassifier(random_state=0)
    with counted_fits(DecisionTreeClassifier) as fits:
        GridSearchCV(tree, {"max_depth": [2, 4]}, refit=False).fit(*classification(400))
    assert len(fits) <= 10


def test_many_stumps_are_not_grown_as_deep_as_a_few_trees(monkeypatch):
    grid = [{"max_depth": [1], "n_estimators": [20]}, {"max_depth": [None], "n_estimators": [2]}]
    depths = []
    grow = DecisionTreeClassifier._fit

    def counted(self, *arguments, **options):
        depths.append(grow(self, *arguments, **options).get_depth())
        return self

    monkeypatch.setattr(DecisionTreeClassifier, "_fit", counted)
    GridSearchCV(RandomForestClassifier(), grid, cv=2, refit=False).fit(*classification(400))
    assert sum(depth > 2 for depth in depths) == 2 * 2


def test_tied_neighbours_are_not_asked_about_twice(monkeypatch):
    X = np.random.default_rng(0).integers(0, 3, (3000, 20)).astype(float)
    asked = []
    query = KNeighborsRegressor.kneighbors

    def counted(self, X, *arguments, **options):
        asked.append(len(X))
        return query(self, X, *arguments, **options)

    monkeypatch.setattr(KNeighborsRegressor, "kneighbors", counted)
    GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [3, 5]}, cv=3).fit(X, regression(3000)[1])
    assert sum(asked) <= 1.15 * 2 * len(X)
