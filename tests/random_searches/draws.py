"""A search drawn from a seed: an estimator, what surrounds it, the data's form, and a scorer."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import model_selection
from sklearn.base import is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier, MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import Binarizer, MaxAbsScaler, StandardScaler
from sklearn.svm import SVC, SVR, LinearSVC

from tests.random_searches.dice import Dice
from tests.random_searches.estimators import (
    MODELS,
    OTHERS,
    OWN,
    POSITIVE,
    SUBCLASSES,
    HalvesInPlace,
    Jitter,
)
from tests.support import classification, regression

REGRESSION_SCORERS = [None, None, "neg_mean_squared_error", "neg_mean_absolute_error", "r2"]
LABEL_SCORERS = [None, None, "accuracy", "balanced_accuracy", "f1_macro", "recall_weighted"]


class Draw(NamedTuple):
    """`searcher` names the class, and `options` are the rest of its arguments."""

    searcher: str
    estimator: Any
    grid: dict
    options: dict
    X: Any
    y: Any
    fit_params: dict
    is_exact: bool
    model: Any  # the estimator without what surrounds it
    randomness: str  # "own seeds", "global seed" or "shared generator"
    is_large: bool


def own_error(y, predicted):
    """It broadcasts, as users' metrics do, so the shape of the predictions shows."""
    return np.abs(y - predicted).mean()


def own_score(fitted, X, y):
    return fitted.score(X, y) + 0.1 * len(np.shape(fitted.predict(X))) * fitted.n_features_in_


def _data(dice, model, shape, seed):
    if is_classifier(model):
        X, y = classification(*shape, seed, dice.pick(2, 2, 3))
        if dice.chance(0.2):
            y[(y == 1) & (dice.rng.random(len(y)) < 0.6)] = 0
    else:
        X, y = regression(*shape, seed, dice.pick(0.0, 0.5, 0.98))
    kernel = getattr(model, "kernel", "rbf")
    may_take_hours = isinstance(model, SVC | SVR) and kernel not in ("rbf", "sigmoid")
    if dice.chance(0.55) and not may_take_hours:  # columns in their own units
        X = (X + dice.pick(0, 3, 3, 100)) * 10 ** dice.rng.uniform(-2, 2.5, X.shape[1])
    X = np.abs(X) if kernel == "chi2" and dice.chance(0.9) else X
    match dice.pick("plain", "plain", "float32", "sparse", "frame", "repeats"):
        case "float32":
            X = X.astype(np.float32)
        case "sparse":
            X = sparse.csr_matrix(X * (dice.rng.random(X.shape) < 0.5))
        case "frame":
            X = pd.DataFrame(X).add_prefix("x")
        case "repeats":
            X[:, 0], X[:, 1], X[:5] = 1.0, X[:, 2], X[5:10]
    return X, y


def _piped(dice, model, prefix, X):
    steps = [MaxAbsScaler(), MaxAbsScaler(copy=False)]
    if not sparse.issparse(X):
        steps = [
            StandardScaler(),
            StandardScaler(),
            StandardScaler(copy=False),
            Binarizer(copy=False),
        ]
    return Pipeline([("step", dice.pick(*steps)), ("model", model)]), f"model__{prefix}"


def _wrapped(dice, model, prefix, y, is_outermost):
    if is_classifier(model):
        kinds = [OneVsRestClassifier, OneVsOneClassifier, lambda m: CalibratedClassifierCV(m, cv=2)]
        kind = dice.pick(*kinds, *[MultiOutputClassifier] * is_outermost)
        y = np.c_[y, y[::-1]] if kind is MultiOutputClassifier else y
        return kind(model), f"estimator__{prefix}", y
    if is_outermost and dice.chance(0.5):
        return MultiOutputRegressor(model), f"estimator__{prefix}", np.c_[y, y[::-1] + y]
    return (
        TransformedTargetRegressor(model, transformer=StandardScaler()),
        f"regressor__{prefix}",
        y,
    )


def _surrounded(dice, model, X, y):
    """The estimator, the prefix of its model's parameters, and its target."""
    estimator, prefix = model, ""
    depth = dice.pick(*[0] * 12, 1, 1, 1, 2)
    for level in range(depth):
        if dice.chance(0.2):
            estimator, prefix = _piped(dice, estimator, prefix, X)
        estimator, prefix, y = _wrapped(dice, estimator, prefix, y, level == depth - 1)
    if dice.chance(0.2):
        estimator, prefix = _piped(dice, estimator, prefix, X)
    if not depth and isinstance(model, Ridge | KernelRidge) and dice.chance(0.2):
        y = np.c_[y, y[::-1] + y]
    return estimator, prefix, y[:, None] if y.ndim == 1 and dice.chance(0.07) else y


def _scorer(dice, estimator, y):
    if dice.chance(0.15):
        return dice.pick(own_score, make_scorer(own_error, greater_is_better=False))
    if not is_classifier(estimator):
        return dice.pick(*REGRESSION_SCORERS)
    if y.shape[1:] == (2,):
        return None
    scorers = LABEL_SCORERS + ["roc_auc", "average_precision"] * int(y.max() == 1)
    return dice.pick(*scorers, *["neg_log_loss"] * 2 * hasattr(estimator, "predict_proba"))


def _large_data(dice, model, seed):
    """Enough rows for the solvers of large data, with columns on which scikit-learn is quick."""
    if isinstance(model, SVC | SVR):
        shape = 2700, 4
    elif dice.chance(0.5):
        shape = 2100, 480
    else:
        X = sparse.random(2100, 3000, 0.006, "csr", random_state=dice.rng)
        signal = X @ dice.rng.normal(size=3000) + dice.rng.normal(size=2100)
        return X, (signal > 0).astype(int)
    return classification(*shape, seed, 2) if is_classifier(model) else regression(*shape, seed)


def _reseed(randomness, seed, model, options):
    """Take the seeds away, or replace them with one generator."""
    generator = np.random.RandomState(seed) if randomness == "shared generator" else None
    options["n_jobs"] = None
    if hasattr(model, "random_state"):
        model.random_state = generator
    if getattr(options["cv"], "random_state", None) is not None:
        options["cv"].random_state = generator
    if "random_state" in options:
        options["random_state"] = generator


def draw(seed, is_varied=True):
    """Unless `is_varied`, it has small data, seeds of its own and none of the users' steps."""
    dice, kinds = Dice(seed), MODELS | OTHERS | SUBCLASSES
    extras = Dice([seed, 1])
    kind = dice.pick(*kinds, *MODELS, *[SVC, LogisticRegression, LinearSVC] * 2)
    if is_varied and extras.chance(0.08):
        kind = extras.pick(*POSITIVE, *POSITIVE, *OWN)
    shape = dice.pick((60, 4), (120, 8), (240, 6), (45, 70))
    model, grid = (kinds | POSITIVE | OWN)[kind](dice, kind, shape[1])
    X, y = _data(dice, model, shape, seed)
    if kind in POSITIVE:
        y = np.exp((y - y.mean()) / y.std())
    is_large = is_varied and kind in (LogisticRegression, LinearSVC, SVC, SVR)
    is_large = is_large and "saga" not in repr(model) and extras.chance(0.05)
    if is_large:
        X, y = _large_data(extras, model, seed)
        grid = {name: [0.01, 0.1] if name == "C" else values[:1] for name, values in grid.items()}
    estimator, prefix = model, ""
    if not is_large:
        estimator, prefix, y = _surrounded(dice, model, X, y)
    randomness = "own seeds"
    if is_varied:
        randomness = extras.pick(*["own seeds"] * 3, "global seed", "shared generator")
    if is_varied and not prefix and extras.chance(0.1):
        step = Jitter() if randomness == "global seed" else HalvesInPlace()
        estimator, prefix = Pipeline([("step", step), ("model", model)]), "model__"
    grid, fit_params = {prefix + name: values for name, values in grid.items()}, {}
    if dice.chance(0.25) and prefix in ("", "model__") and "Neighbors" not in kind.__name__:
        weights = dice.pick(dice.rng.uniform(0.2, 3, len(y)), dice.rng.integers(0, 4, len(y)))
        fit_params = {f"{prefix}sample_weight": weights}
    options = {
        "scoring": _scorer(dice, estimator, y),
        "return_train_score": dice.chance(0.2),
        "n_jobs": 2 if dice.chance(0.1) else None,
        "cv": dice.pick(
            3,
            model_selection.KFold(3, shuffle=True, random_state=seed),
            model_selection.ShuffleSplit(2, test_size=0.3, train_size=0.5, random_state=seed),
            model_selection.TimeSeriesSplit(2),
        ),
    }
    has_numbers = callable(options["scoring"]) or options["scoring"] == "average_precision"
    has_numbers = has_numbers or isinstance(getattr(model, "class_weight", None), dict)
    if is_varied and is_classifier(model) and y.ndim == 1 and not has_numbers:
        y = np.array(["a", "bb", "c"], object)[y] if extras.chance(0.15) else y
    searcher = dice.pick("BilevelSearchCV", "GridSearchCV", "GridSearchCV", "RandomizedSearchCV")
    if searcher == "RandomizedSearchCV":
        options |= {"n_iter": 3, "random_state": seed}
    if randomness != "own seeds":
        _reseed(randomness, seed, model, options)
        searcher = searcher.replace("BilevelSearchCV", "GridSearchCV")  # only twins promise draws
    is_exact = kind in OTHERS | OWN
    return Draw(
        searcher, estimator, grid, options, X, y, fit_params, is_exact, model, randomness, is_large
    )
