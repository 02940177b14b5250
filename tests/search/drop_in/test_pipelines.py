import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler, TargetEncoder
from sklearn.tree import DecisionTreeRegressor

from bilevel_search import BilevelSearchCV, GridOnlyWarning, GroupByColumn, SparseGroupLasso
from tests.support import EXACT, MODELS, assert_drop_in, case, regression


def raw_table(X):
    """Numbers with gaps, and a category of which one level is in a single row."""
    table = pd.DataFrame(X[:, :3], columns=["age", "age_group", "size"], index=np.arange(90)[::-1])
    table.iloc[::7, 0] = np.nan
    table["city"] = np.array(["Oslo", "Lima", "Kano"])[np.digitize(X[:, 3], [-0.5, 0.5])]
    table.iloc[5, 3] = "Pune"
    return table


def encoder():
    numbers = make_pipeline(SimpleImputer(), SplineTransformer(n_knots=2, degree=2))
    categories = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    return ColumnTransformer(
        [("numbers", numbers, ["age", "age_group", "size"]), ("categories", categories, ["city"])]
    )


@pytest.mark.parametrize("model", MODELS)
def test_nested_pipeline_on_a_raw_table_whose_width_differs_by_fold(model):
    final, grid, X, y = case(model, prefix="rest__model__", grouped=False)
    rest = Pipeline([("scale", StandardScaler()), ("model", final)])
    pipeline = Pipeline([("encode", encoder()), ("rest", rest)])
    assert_drop_in(pipeline, grid, raw_table(X), y, return_train_score=True, atol=1e-4)


def test_one_group_for_each_original_column():
    _, grid, X, y = case("SparseGroupLasso", prefix="model__")
    table = raw_table(X)
    model = SparseGroupLasso(GroupByColumn(table.columns), **EXACT)
    pipeline = Pipeline([("encode", encoder()), ("model", model)]).set_output(transform="pandas")
    best = assert_drop_in(pipeline, grid, table, y, atol=1e-4).best_estimator_["model"]
    expected = np.repeat(["age", "age_group", "size", "city"], [3, 3, 3, 4]).tolist()
    assert best.groups(best.feature_names_in_) == expected


class Spy(TransformerMixin, BaseEstimator):
    fits = []  # noqa: RUF012

    def __init__(self, factor=1.0):
        self.factor = factor

    def fit(self, X, y=None):
        Spy.fits.append((self.factor, frozenset(X[:, 0])))
        return self

    def transform(self, X):
        return X * self.factor


@pytest.mark.parametrize("model", MODELS)
def test_transformers_are_fitted_once_per_fold_and_setting_on_training_rows(model):
    final, grid, X, y = case(model, prefix="model__")
    Spy.fits.clear()
    pipeline = Pipeline([("spy", Spy()), ("model", final)])
    BilevelSearchCV(pipeline, grid | {"spy__factor": [1, 2]}, cv=KFold(3), refit=False).fit(X, y)
    expected = {(f, frozenset(X[train, 0])) for f in (1, 2) for train, _ in KFold(3).split(X)}
    assert len(Spy.fits) == 6
    assert set(Spy.fits) == expected


@pytest.mark.parametrize("model", MODELS)
def test_transformer_parameters_and_steps_in_the_grid(model):
    final, grid, X, y = case(model, prefix="model__", grouped=False)
    pipeline = Pipeline([("scale", StandardScaler()), ("pca", PCA()), ("model", final)])
    grid |= {"pca__n_components": [2, 5], "scale": [StandardScaler(), "passthrough"]}
    assert_drop_in(pipeline, grid, X, y, cv=3)


def test_the_final_step_in_the_grid():
    pipeline = Pipeline([("scale", StandardScaler()), ("model", ElasticNet())])
    grids = [
        {"model": [Lasso(**EXACT), Ridge()], "model__alpha": [1e-3, 100.0]},
        {"model": [DecisionTreeRegressor(random_state=0)], "model__max_depth": [1, 2]},
    ]
    with pytest.warns(GridOnlyWarning, match="Some candidates.*DecisionTreeRegressor"):
        search = assert_drop_in(pipeline, grids, *regression())
    refined = search.cv_results_["param_model"][6:]
    assert {type(model) for model in refined} == {Lasso, Ridge}


def test_a_transformer_whose_fit_transform_differs_from_transform():
    final, grid, X, y = case("ElasticNet", prefix="elasticnet__")
    pipeline = make_pipeline(TargetEncoder(cv=3, target_type="continuous"), final)
    if "random_state" in pipeline[0].get_params():
        pipeline[0].set_params(random_state=0)
    assert_drop_in(pipeline, grid, X.round(), y, return_train_score=True)


def test_raw_text():
    rng = np.random.default_rng(0)
    words = rng.integers(0, 400, (80, 12))
    texts = [" ".join(f"w{word}" for word in row) for row in words]
    pipeline = make_pipeline(TfidfVectorizer(), ElasticNet(**EXACT))
    grid = {"elasticnet__alpha": [0.003, 0.1]}
    assert_drop_in(pipeline, grid, texts, (words < 40).sum(axis=1), atol=1e-3)


@pytest.mark.parametrize("model", MODELS)
def test_the_search_as_a_step_and_inside_cross_val_score(model):
    estimator, grid, X, y = case(model)
    pipeline = make_pipeline(StandardScaler(), BilevelSearchCV(estimator, grid, cv=3))
    scores = cross_val_score(pipeline, X, y, cv=KFold(2), error_score="raise")
    by_hand = clone(pipeline).fit(X[45:], y[45:])
    assert by_hand[-1].n_iter_ > 0
    assert scores[0] == by_hand.score(X[:45], y[:45])
