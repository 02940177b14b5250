import math
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import loguniform
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import ColumnTransformer
from sklearn.datasets import make_circles
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import GroupKFold, ShuffleSplit, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, scale

from bilevel_search import (
    AnisotropicKernelRidgeClassifier,
    AnisotropicSVC,
    BilevelSearchCV,
    Elementwise,
    IPDwCA,
    SparseGroupLasso,
)
from bilevel_search.search.refinement import _refinement, _shrinkage
from bilevel_search.search.refinement._starts import Start
from tests.support import EXACT, classification, in_pairs, regression

ALPHAS = {"alpha": [0.01, 0.1, 1.0]}


def a_fifth_matters(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 120))
    return X, X[:, :24].sum(axis=1) + 2.5 * rng.standard_normal(n_rows)


@pytest.mark.parametrize(
    ("estimator", "data", "names"),
    [
        (SparseGroupLasso(in_pairs(6), 0.1, **EXACT), regression, ["group_weights"]),
        (SparseGroupLasso(in_pairs(6), 0.1, **EXACT), regression, ["feature_weights"]),
        (SparseGroupLasso(None, 0.1, **EXACT), regression, ["feature_weights", "group_weights"]),
        (AnisotropicSVC(tol=1e-5), classification, ["feature_weights"]),
        (AnisotropicSVC(tol=1e-5), lambda: classification(n_classes=3), ["feature_weights"]),
    ],
)
def test_in_a_pipeline_rows_are_real_models_and_hold_whole_vectors(estimator, data, names):
    X, y = data()
    pipeline = Pipeline([("scale", StandardScaler()), ("model", estimator)])
    grid = {f"model__{name}": Elementwise(0.2, 5, shrinkage=0) for name in names}
    search = BilevelSearchCV(pipeline, grid).fit(X, y)
    results = pd.DataFrame(search.cv_results_)
    assert list(results["stage"][:2]) == ["grid", "bilevel"]
    for row in (0, len(results) - 1):
        real = cross_val_score(clone(pipeline).set_params(**results["params"][row]), X, y)
        assert results["mean_test_score"][row] == pytest.approx(real.mean(), abs=1e-6)
    for name in grid:
        factors = results["params"].iloc[-1][name] / results["params"][0][name]
        assert len(factors) == len(search.entry_names_[name])
        assert 0.2 - 1e-12 <= factors.min() < factors.max() <= 5 + 1e-12
    assert (search.shrinkage_, search.nested_score_) == (0, None)


def test_factors_multiply_the_estimators_own_weights():
    estimator = SparseGroupLasso(in_pairs(6), 0.1, group_weights=[0, 10, 1])
    grid = {"group_weights": Elementwise(0.5, 2, shrinkage=0)}
    last = BilevelSearchCV(estimator, grid).fit(*regression()).history_[-1]["params"]
    assert_allclose(last["group_weights"][:2], [0, 5])


def test_stronger_shrinkage_keeps_the_factors_nearer_one():
    def spread(shrinkage):
        grid = {"group_weights": Elementwise(shrinkage=shrinkage)}
        search = BilevelSearchCV(SparseGroupLasso(in_pairs(6), 0.1), grid).fit(*regression())
        return np.linalg.norm(np.log(search.best_params_["group_weights"] / np.sqrt(2)))

    assert spread(0) > spread(0.01) > spread(1.0) > spread(math.inf) == 0


@pytest.mark.parametrize("cv", [5, 2, ShuffleSplit(1, test_size=0.5, random_state=0)])
def test_a_real_gain_is_taken_and_holds_on_unseen_rows(cv):
    estimator, unseen = SparseGroupLasso(in_pairs(120), l1_ratio=0.1), a_fifth_matters(5000, 99)
    tied = BilevelSearchCV(estimator, ALPHAS, cv=cv)
    free = BilevelSearchCV(estimator, ALPHAS | {"group_weights": Elementwise()}, cv=cv)
    gains, optimism = [], []
    for data in (a_fifth_matters(400, seed) for seed in range(5)):
        gains.append(free.fit(*data).score(*unseen) - tied.fit(*data).score(*unseen))
        optimism.append(free.best_score_ - free.nested_score_)
    assert np.mean(gains) > 0
    assert np.mean(optimism) > 0


def test_on_pure_noise_the_factors_stay_at_one():
    X, y = a_fifth_matters(80)[0], np.random.default_rng(5).standard_normal(80)
    grid = ALPHAS | {"feature_weights": Elementwise()}
    search = BilevelSearchCV(SparseGroupLasso(l1_ratio=1), grid).fit(X, y)
    assert search.shrinkage_ == math.inf
    assert_allclose(search.best_params_["feature_weights"], 1)
    assert search.nested_score_ < 0


def test_the_nested_folds_never_see_the_outer_rows(monkeypatch):
    nesting, seen = _shrinkage._nesting, []
    monkeypatch.setattr(
        _shrinkage, "_nesting", lambda *args: seen.append(nesting(*args)) or seen[-1]
    )
    groups, grid = np.arange(90) % 9, ALPHAS | {"group_weights": Elementwise()}
    BilevelSearchCV(SparseGroupLasso(), grid, cv=GroupKFold(3)).fit(*regression(), groups=groups)
    assert len(seen) == 3
    for inner, (outer,) in seen:
        tuned_on = np.concatenate([rows.ids for fold in inner for rows in (fold.train, fold.test)])
        assert not set(groups[tuned_on]) & set(groups[outer.test.ids])


def test_bandwidths_find_the_features_that_matter():
    rings, y = make_circles(1200, noise=0.15, factor=0.5, random_state=0)
    X = scale(np.c_[rings, np.random.default_rng(0).standard_normal((1200, 20))])
    grid = {"C": loguniform(0.1, 100), "gamma": loguniform(1e-3, 1)}
    tied = BilevelSearchCV(AnisotropicSVC(), grid).fit(X[:200], y[:200])
    free = BilevelSearchCV(AnisotropicSVC(), grid | {"feature_weights": Elementwise()})
    assert set(free.fit(X[:200], y[:200]).best_params_["feature_weights"].argsort()[-2:]) == {0, 1}
    assert free.score(X[200:], y[200:]) > tied.score(X[200:], y[200:]) + 0.05


def undersampled(model):
    pipeline = pytest.importorskip("imblearn.pipeline")
    from imblearn.under_sampling import RandomUnderSampler

    return pipeline.Pipeline([("sample", RandomUnderSampler(random_state=0)), ("svc", model)])


@pytest.mark.parametrize(
    ("wrap", "prefix"), [(clone, ""), (OneVsRestClassifier, "estimator__"), (undersampled, "svc__")]
)
def test_an_svms_prior_finds_the_rings(wrap, prefix):
    rings, y = make_circles(1200, noise=0.15, factor=0.5, random_state=0)
    X = scale(np.c_[rings, np.random.default_rng(0).standard_normal((1200, 20))])
    grid = {"C": [0.1, 100], "gamma": [1e-3, 1], "feature_weights": Elementwise(shrinkage="prior")}
    search = BilevelSearchCV(wrap(AnisotropicSVC()), {prefix + n: v for n, v in grid.items()})
    weights = search.fit(X[:200], y[:200]).best_params_[prefix + "feature_weights"]
    assert weights[:2].min() > 3 * weights[2:].max()
    assert search.score(X[200:], y[200:]) > 0.88
    assert 0.85 < search.best_score_ < search.score(X[200:], y[200:]) + 0.03


@pytest.mark.parametrize("kind", [AnisotropicSVC, AnisotropicKernelRidgeClassifier])
def test_a_split_is_scored_with_bandwidths_that_never_saw_its_labels(kind):
    X, y = classification(100)
    split = np.arange(70), np.arange(70, 100)
    grid = {"gamma": [0.01, 0.1], "feature_weights": Elementwise(shrinkage="prior")}
    seen = []

    def scorer(model, rows, labels):
        seen.append(model.feature_weights_)
        return model.score(rows, labels)

    def of_the_split_and_the_row(y):
        with mock.patch.object(_refinement, "best_starts") as starts:  # whatever the labels favour
            starts.side_effect = lambda leader, *_: [first_point(leader)]
            solver = IPDwCA(n_starts=1)
            search = BilevelSearchCV(kind(), grid, cv=[split], scoring=scorer, solver=solver)
            return search.fit(X, y).history_[-1]["params"]["feature_weights"], seen[-1]

    def first_point(leader):
        return Start(leader.evaluator.points[0] | {"feature_weights": np.ones(6)}, [None])

    of_row, of_split = of_the_split_and_the_row(y)
    other_row, other_split = of_the_split_and_the_row(np.r_[y[:70], 1 - y[70:]])
    assert_allclose(of_split, other_split)
    assert np.ptp(of_split) > 0
    assert not np.allclose(of_row, other_row)


@pytest.mark.parametrize(
    ("estimator", "grid", "cause"),
    [
        (SparseGroupLasso(), {"group_weights": Elementwise(2, 1)}, "0 < low < high"),
        (SparseGroupLasso(), {"group_weights": Elementwise(0, 1)}, "0 < low < high"),
        (SparseGroupLasso(), {"group_weights": Elementwise(shrinkage=-1)}, "shrinkage"),
        (SparseGroupLasso(), {"alpha": Elementwise()}, "Give a number a list"),
        (ElasticNet(), {"feature_weights": Elementwise()}, "Invalid parameter"),
    ],
)
def test_bad_requests(estimator, grid, cause):
    with pytest.raises(ValueError, match=cause):
        BilevelSearchCV(estimator, grid).fit(*regression())


def test_weights_follow_their_columns_where_the_folds_have_different_ones():
    X, y = regression()
    levels = np.r_[0, 1 + np.arange(89) % 3][:, None]  # the first fold does not train on level 0
    y = y + 3 * (levels[:, 0] == 2)
    grid = {"model__alpha": [0.1], "model__feature_weights": Elementwise(shrinkage=0.001)}

    def search(categories):
        encoder = OneHotEncoder(categories=categories, handle_unknown="ignore")
        columns = ColumnTransformer([("levels", encoder, [0])], remainder="passthrough")
        pipeline = Pipeline([("columns", columns), ("model", SparseGroupLasso(l1_ratio=1))])
        return BilevelSearchCV(pipeline, grid).fit(np.c_[levels, X], y)

    ragged, even = search("auto"), search([[0.0, 1.0, 2.0, 3.0]])
    assert ragged.best_score_ == pytest.approx(even.best_score_, abs=1e-4)
    name = "model__feature_weights"
    assert_allclose(ragged.best_params_[name], even.best_params_[name], rtol=0.05)
    assert ragged.entry_names_ == even.entry_names_


def test_columns_that_differ_and_have_no_names_are_refused():
    class Levels(TransformerMixin, BaseEstimator):
        def fit(self, X, y=None):
            self.levels_ = np.unique(X)
            return self

        def transform(self, X):
            return 1.0 * (self.levels_ == X)

    pipeline = Pipeline([("encode", Levels()), ("model", SparseGroupLasso())])
    X = np.r_[9, np.arange(89) % 3][:, None]
    with pytest.raises(ValueError, match=r"between folds, which have \[3, 4\] columns"):
        BilevelSearchCV(pipeline, {"model__group_weights": Elementwise()}).fit(X, regression()[1])
