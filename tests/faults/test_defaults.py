"""What a search gives under its default settings."""

import re

import numpy as np
import pytest
from sklearn import model_selection
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_diabetes
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import PoissonRegressor, Ridge, TweedieRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    StandardScaler,
    scale,
)
from sklearn.svm import SVC, SVR

from bilevel_search import (
    AnisotropicKernelRidge,
    AnisotropicKernelRidgeClassifier,
    BilevelSearchCV,
    Elementwise,
    GridSearchCV,
    config_context,
    explain,
)

pytestmark = pytest.mark.filterwarnings("ignore")


class Columns(TransformerMixin, BaseEstimator):
    """Two neighbouring columns."""

    def __init__(self, first=0):
        self.first = first

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return X[:, self.first : self.first + 2]


class Lookup(TransformerMixin, BaseEstimator):
    """The features that a file holds for each row's id."""

    def __init__(self, path=None):
        self.path = path

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return np.load(self.path)[X[:, 0]]


def test_tweedie_with_a_target_in_large_units():
    """TweedieRegressor scores as it does in scikit-learn, whatever the unit of the target."""
    X, y = load_diabetes(return_X_y=True)
    X, y = scale(X), y * 1e4
    grid = {"alpha": [0.01, 0.1, 1.0]}
    theirs = model_selection.GridSearchCV(TweedieRegressor(), grid).fit(X, y)
    ours = BilevelSearchCV(TweedieRegressor(), grid).fit(X, y)
    assert ours.best_score_ > theirs.best_score_ - 0.05


def test_svr_with_a_target_in_small_units():
    """The automatic search of an SVR scores alike, whatever the unit of the target."""
    X, y = load_diabetes(return_X_y=True)
    X, y = scale(X[:250]), scale(y[:250])
    plain = BilevelSearchCV(SVR()).fit(X, y)
    small = BilevelSearchCV(SVR()).fit(X, y * 1e-4)
    assert small.best_score_ > plain.best_score_ - 0.1


def test_automatic_range_with_one_large_column():
    """The automatic range reaches a wide grid's score when one column is in large units."""
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(6e4, 25e3, 300), rng.integers(0, 2, 300), rng.uniform(size=300)]
    y = rng.poisson(np.exp(0.5 + 0.2 * (X[:, 0] - 6e4) / 25e3 + 0.8 * X[:, 1] + 1.2 * X[:, 2]))
    model = PoissonRegressor(solver="newton-cholesky")
    wide = model_selection.GridSearchCV(model, {"alpha": np.logspace(-3, 5, 5)}).fit(X, y)
    assert BilevelSearchCV(model).fit(X, y).best_score_ > wide.best_score_ - 0.1


def test_automatic_range_goes_on_past_its_edge():
    """The automatic search does not stop at an edge beyond which the score is far better."""
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(400, 1))
    y = np.sin(170 * X[:, 0]) + 0.1 * rng.normal(size=400)
    model = make_pipeline(StandardScaler(), KernelRidge(kernel="rbf"))
    grid = {"kernelridge__alpha": [0.01], "kernelridge__gamma": [1, 30, 1000]}
    wide = model_selection.GridSearchCV(model, grid).fit(X, y)
    assert BilevelSearchCV(model).fit(X, y).best_score_ > wide.best_score_ - 0.2


def test_bandwidths_do_not_inflate_the_best_score():
    """With learnt bandwidths, best_score_ is on average close to the score on new rows."""
    excess = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(600, 100))
        y = X[:, :3].sum(axis=1) / 3**0.5 + rng.normal(size=600)
        search = BilevelSearchCV(AnisotropicKernelRidge(kernel="mixed")).fit(X[:100], y[:100])
        excess.append(search.best_score_ - search.score(X[100:], y[100:]))
    assert np.mean(excess) < 0.05


def test_nested_score_covers_the_choice_among_held_parameters():
    """On labels of noise, nested_score_ is near chance, however many settings were compared."""
    scores = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(40, 120)), rng.permutation(np.arange(40) % 2)
        steps = [("columns", Columns()), ("model", AnisotropicKernelRidgeClassifier(kernel="rbf"))]
        grid = {"columns__first": list(range(0, 60, 2)), "model__feature_weights": Elementwise()}
        scores.append(BilevelSearchCV(Pipeline(steps), grid, cv=4).fit(X, y).nested_score_)
    assert np.mean(scores) < 0.62


def test_refit_is_the_model_that_was_scored():
    """Just past 4,000 rows, best_estimator_ predicts new rows about as well as best_score_ says."""
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(5100, 2))
    y = np.sin(90 * X[:, 0]) * np.sin(90 * X[:, 1]) + 0.02 * rng.normal(size=5100)
    search = BilevelSearchCV(AnisotropicKernelRidge(gamma=2000.0), {"alpha": [0.01]})
    search.fit(X[:4100], y[:4100])
    assert search.score(X[4100:], y[4100:]) > max(search.best_score_ - 0.15, 0.8)


def test_bandwidths_follow_their_columns_after_selection():
    """After SelectKBest, the mixed kernel predicts alike whatever the units of the columns."""
    rng = np.random.default_rng(5)
    Z = rng.normal(size=(1150, 30))
    y = 2 * Z[:, 15] + Z[:, 15] ** 2 + 0.3 * rng.normal(size=1150)
    model = make_pipeline(SelectKBest(f_regression, k=8), AnisotropicKernelRidge(kernel="mixed"))
    alike, unlike = (
        BilevelSearchCV(model).fit(X[:150], y[:150]).score(X[150:], y[150:])
        for X in (Z, Z * 10.0 ** rng.integers(-2, 3, 30))
    )
    assert unlike > alike - 0.3


def test_automatic_search_after_an_encoder_with_rare_levels():
    """The automatic search works after a OneHotEncoder whose levels differ between the folds."""
    rng = np.random.default_rng(0)
    X = np.c_[rng.zipf(1.6, 650).clip(1, 40), rng.normal(size=(650, 3))]
    y = np.sin(2 * X[:, 1]) + 0.3 * rng.normal(size=650)
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    columns = make_column_transformer((encoder, [0]), remainder=StandardScaler())
    search = BilevelSearchCV(make_pipeline(columns, AnisotropicKernelRidge(kernel="mixed")))
    assert search.fit(X[:150], y[:150]).score(X[150:], y[150:]) > 0.2


def test_checkpoint_after_a_change_in_later_splits(tmp_path):
    """A resumed search gives a fresh search's scores after a file that a step reads has changed."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(180, 3))
    ids, y = np.arange(180)[:, None], features.sum(axis=1) + 0.1 * rng.normal(size=180)
    path = str(tmp_path / "features.npy")

    def best_score(folder):
        model = make_pipeline(Lookup(path), Ridge())
        cv = model_selection.TimeSeriesSplit()
        with config_context(checkpoint=folder):
            search = BilevelSearchCV(model, {"ridge__alpha": [0.1, 100]}, cv=cv)
            return search.fit(ids, y).best_score_

    np.save(path, np.r_[features[:70], rng.normal(size=(110, 3))])
    best_score(str(tmp_path / "fits"))
    np.save(path, features)
    assert best_score(str(tmp_path / "fits")) == pytest.approx(best_score(None), abs=0.05)


def test_checkpoint_of_a_step_that_uses_a_regular_expression(tmp_path):
    """A search resumes when a step's function reads a compiled pattern."""
    rng = np.random.default_rng(0)
    texts = [f"{a} apples, {b} pears" for a, b in rng.integers(0, 9, (60, 2))]
    pattern = re.compile(r"\d+")
    numbers = FunctionTransformer(lambda rows: np.array([pattern.findall(r) for r in rows], float))
    search = BilevelSearchCV(make_pipeline(numbers, Ridge()), {"ridge__alpha": [0.1, 10]})
    y = numbers.transform(texts).sum(axis=1) + rng.normal(size=60)
    with config_context(checkpoint=str(tmp_path)):
        search.fit(texts, y)
        search.fit(texts, y)
    assert "from the checkpoint" in str(explain(search))


def test_masked_labels_score_as_in_scikit_learn():
    """Labels in a masked array give scikit-learn's rows."""
    rng = np.random.default_rng(0)
    y = np.arange(120) % 3
    X, y = rng.normal(size=(120, 3)) + y[:, None], np.ma.masked_equal(y, 0)
    theirs, ours = (
        search(SVC(), {"C": [1, 3]}, cv=3).fit(X, y).cv_results_["mean_test_score"]
        for search in (model_selection.GridSearchCV, GridSearchCV)
    )
    np.testing.assert_allclose(ours, theirs, atol=0.01)
