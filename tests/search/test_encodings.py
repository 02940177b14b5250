"""Folds behind an encoder or a ColumnTransformer, against the real steps."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context, model_selection
from sklearn.base import clone
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, StandardScaler
from sklearn.svm import SVC, LinearSVC

from bilevel_search import GridSearchCV
from bilevel_search.search.folds._encoding import Encoding
from bilevel_search.search.folds._plain_steps import is_plain_encoding
from tests.support import assert_drop_in, assert_same_rows, counted_fits

LABELS, NUMBERS = ["make", "fuel", "doors", "region"], ["price", "miles", "is_new", "rebate"]
IGNORING = OneHotEncoder(handle_unknown="ignore")


def cars(seed=0, n_rows=80, gaps=0.0, rare=0.02):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "price": rng.lognormal(9, 1, n_rows),
            "make": rng.choice(list("dacb"), n_rows, p=[0.6, 0.4 - 2 * rare, rare, rare]),
            "miles": rng.integers(0, 200_000, n_rows),
            "fuel": pd.Categorical(rng.choice(["oil", "gas"], n_rows), ["oil", "coal", "gas"]),
            "doors": rng.choice([5.0, 3.0, 2.0], n_rows, p=[0.7, 0.3 - rare, rare]),
            "is_new": rng.random(n_rows) < 0.3,
            "region": "north",
            "rebate": 100.0 * (rng.random(n_rows) < rare),
        },
        index=rng.permutation(n_rows),
    )
    y = np.log(frame["price"]) + (frame["make"] == "a") + rng.normal(0, 0.5, n_rows)
    for name in ("price", "make", "doors"):
        frame[name] = frame[name].mask(rng.random(n_rows) < gaps)
    return frame, y


def random_step(rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    def perhaps_filled(step, *strategies):
        return pick(step, make_pipeline(SimpleImputer(strategy=pick(*strategies)), step))

    def encoder():
        drop, unknown = pick(None, None, "first", "if_binary"), pick("ignore", "ignore", "error")
        return OneHotEncoder(drop=drop, handle_unknown=unknown, sparse_output=pick(True, False))

    if rng.random() < 0.1:
        return encoder()
    scaler = StandardScaler(with_mean=pick(True, False), with_std=pick(True, True, False))
    labels, numbers = (rng.permutation(names).tolist() for names in (LABELS, NUMBERS))
    blocks = [
        ("a", perhaps_filled(encoder(), "most_frequent", "constant"), labels[:2]),
        ("b", encoder(), labels[2:]),
        ("c", perhaps_filled(scaler, "mean", "median", "constant"), numbers[:2]),
        ("d", pick("passthrough", "drop", SimpleImputer()), pick([], numbers[1:3])),
        ("e", pick(scaler, "drop"), make_column_selector(dtype_include="integer")),
    ]
    return ColumnTransformer(
        [blocks[k] for k in rng.permutation(5)],
        remainder=pick("drop", "passthrough", scaler),
        sparse_threshold=pick(0.0, 0.3, 0.7, 0.8, 1.0),
    )


def real_output(step, X, train, test):
    """None if the step fails or warns, or leaves a gap."""
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            step = clone(step)
            parts = step.fit_transform(X.iloc[train]), step.transform(X.iloc[test])
    except (ValueError, TypeError, UserWarning):
        return None
    output = sparse.vstack(parts) if sparse.issparse(parts[0]) else np.vstack(parts).astype(float)
    return output if np.isfinite(output.sum()) else None


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_each_fold_is_the_real_steps_output_or_is_left_to_it():
    n_served = n_possible = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        step, X = random_step(rng), cars(seed, 40, gaps=0.1 * (seed % 3 == 0))[0]
        X = X[LABELS] if isinstance(step, OneHotEncoder) else X
        assert is_plain_encoding(step)
        test, train = np.split(rng.choice(40, 40, replace=bool(seed % 2)), [10])
        expected = real_output(step, X, train, test)
        n_possible += expected is not None
        try:
            encoding = Encoding(step, X)
            found = encoding.output(np.append(train, test), len(train))
        except (ValueError, TypeError):
            continue
        n_served += 1
        assert sparse.issparse(found) == sparse.issparse(expected), seed
        outputs = [found, expected]
        if encoding.is_as_on_all_rows(train):
            outputs.append(encoding.output(np.arange(40), 40)[np.append(train, test)])
        for output in outputs[1:]:
            pair = (sparse.csr_array(each).toarray() for each in (found, output))
            assert_allclose(*pair, rtol=1e-12, atol=1e-12, err_msg=str(seed))
    assert n_served > max(0.85 * n_possible, 50)


def usual_step(sparse_threshold=0.3):
    return make_column_transformer(
        (make_pipeline(SimpleImputer(strategy="median"), StandardScaler()), ["price", "miles"]),
        (make_pipeline(SimpleImputer(strategy="most_frequent"), IGNORING), ["make", "fuel"]),
        sparse_threshold=sparse_threshold,
    )


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (Ridge(tol=1e-10), {"alpha": [0.1, 10]}),
        (ElasticNet(tol=1e-10), {"alpha": [0.01, 0.3]}),
        (LogisticRegression(tol=1e-8), {"C": [0.1, 10]}),
        (LinearSVC(tol=1e-8), {"C": [0.1, 1]}),
        (SVC(), {"C": [1, 10]}),
    ],
)
@pytest.mark.parametrize("form", ["dense", "sparse", "only labels"])
def test_a_search_fits_the_encoder_once_and_gives_scikit_learns_rows(model, grid, form):
    X, y = cars(gaps=0.1)
    y = y if "alpha" in grid else y > y.median()
    step = usual_step(1.0 if form == "sparse" else 0.3)
    if form == "only labels":
        step, X = IGNORING, cars(rare=0.1)[0][LABELS]
    pipeline = Pipeline([("step", step), ("model", model)])
    grid = {f"model__{name}": values for name, values in grid.items()}
    weights = {"model__sample_weight": np.random.default_rng(0).uniform(0.5, 2, len(y))}
    before = X.copy()
    assert_drop_in(pipeline, grid, X, y, weights, return_train_score=True)
    with counted_fits(OneHotEncoder) as fits:
        twin = GridSearchCV(pipeline, grid, refit=False).fit(X, y)
    assert len(fits) == 1 + (isinstance(model, Ridge) and form != "dense")  # a probe of sparse_cg
    assert_same_rows(twin, model_selection.GridSearchCV(pipeline, grid).fit(X, y), 1e-4)
    assert X.equals(before)


def test_a_grid_over_the_steps_settings_gives_each_its_own_folds():
    X, y = cars(gaps=0.2)
    pipeline = Pipeline([("step", usual_step()), ("model", Ridge())])
    grid = {
        "step__pipeline-1__simpleimputer__strategy": ["mean", "median", "constant"],
        "step__pipeline-1__standardscaler": [StandardScaler(), MinMaxScaler()],
        "model__alpha": [0.1, 10],
    }
    assert_drop_in(pipeline, grid, X, y)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_unknown_category_fails_its_fold_as_it_does_in_scikit_learn():
    X, y = cars(rare=0.1)
    X.iloc[0, X.columns.get_loc("make")] = "unique"
    arguments = make_pipeline(OneHotEncoder(), Ridge()), {"ridge__alpha": [0.1, 1]}
    for kind in (GridSearchCV, model_selection.GridSearchCV):
        results = kind(*arguments).fit(X[LABELS], y).cv_results_
        assert_array_equal([np.isnan(results[f"split{k}_test_score"][0]) for k in (0, 1)], [1, 0])


class OwnEncoder(OneHotEncoder):
    pass


@pytest.mark.parametrize(
    "step",
    [
        OwnEncoder(),
        OneHotEncoder(min_frequency=3),
        OneHotEncoder(max_categories=3),
        OneHotEncoder(categories=[["a", "b"]]),
        OneHotEncoder(drop=["a"]),
        OneHotEncoder(dtype=np.float32),
        OneHotEncoder(sparse_output=False).set_output(transform="pandas"),
        make_column_transformer((IGNORING, lambda X: X.columns[X.nunique() < 5])),
        make_column_transformer((IGNORING, LABELS), remainder=MinMaxScaler()),
        make_column_transformer((SimpleImputer(add_indicator=True), NUMBERS)),
        make_column_transformer((SimpleImputer(missing_values=0), NUMBERS)),
        ColumnTransformer([("a", IGNORING, LABELS)], transformer_weights={"a": 2}),
        ColumnTransformer([("a", IGNORING)]),
    ],
    ids=lambda step: type(step).__name__,
)
def test_any_other_step_is_really_fitted(step):
    assert not is_plain_encoding(step)


def test_a_global_choice_of_output_is_left_to_the_steps():
    with config_context(transform_output="pandas"):
        assert not is_plain_encoding(IGNORING)
