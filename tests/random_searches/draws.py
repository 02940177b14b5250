"""A search drawn from a seed: an estimator, its options, the data's form, a splitter, a scorer."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import model_selection
from sklearn.base import is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression, Ridge, RidgeClassifier
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler, StandardScaler
from sklearn.svm import SVC, SVR, LinearSVC

import bilevel_search as ours
from tests.support import classification, penalised_logistic, regression

REGRESSION_SCORERS = [None, None, "neg_mean_squared_error", "neg_mean_absolute_error", "r2"]
LABEL_SCORERS = [None, None, "accuracy", "balanced_accuracy", "f1_macro", "recall_weighted"]
ALPHAS, COSTS = 10.0 ** np.arange(-4, 3), 10.0 ** np.arange(-3, 4)
GAMMAS = [1e-4, 1e-3, 1e-2, 0.1, 1.0, "scale"]


class Draw(NamedTuple):
    search: Any
    X: Any
    y: Any
    fit_params: dict


class Dice:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def chance(self, share):
        return self.rng.random() < share

    def some(self, choices, count=2):
        return [choices[i] for i in sorted(self.rng.permutation(len(choices))[:count])]

    def options(self, **choices):
        """Each is left at its default more often than not."""
        return {name: self.pick(*values) for name, values in choices.items() if self.chance(0.3)}


def _least_squares(dice, kind, n_features):
    options = dice.options(
        fit_intercept=[False], positive=[True], tol=[1e-6, 1e-3, 0.5], max_iter=[3, 5000]
    )
    if kind is ours.SparseGroupLasso:
        options["groups"] = np.arange(n_features) // dice.pick(1, 2, 5)
    else:
        options |= dice.options(selection=["random"], precompute=[True]) | {"random_state": 0}
    grid = {"alpha": dice.some(ALPHAS[:-1], 3)}
    return kind(**options), grid | ({} if kind is Lasso else {"l1_ratio": dice.some([0.1, 0.5, 1])})


def _ridge(dice, kind, n_features):
    options = dice.options(fit_intercept=[False], solver=["svd", "lsqr", "cholesky", "sparse_cg"])
    options |= dice.options(
        **{"positive": [True]} if kind is Ridge else {"class_weight": ["balanced"]}
    )
    return kind(**options), {"alpha": dice.some(ALPHAS * 10, 4)}


def _logistic(dice, kind, n_features):
    solver, ratio = dice.pick(
        *[("lbfgs", 0)] * 3, ("newton-cg", 0), ("newton-cholesky", 0), ("liblinear", 0),
        ("liblinear", 1), ("saga", 1), ("saga", 0.5), ("lbfgs", 1), ("lbfgs", None),
    )  # fmt: skip
    options = dice.options(
        fit_intercept=[False], class_weight=["balanced", {0: 3}], intercept_scaling=[5.0],
        max_iter=[5, 1000], tol=[1e-6, 0.1],
    )  # fmt: skip
    model = penalised_logistic(ratio, solver=solver, random_state=0, **options)
    return model, {"fit_intercept": [True]} if ratio is None else {"C": dice.some(COSTS, 3)}


def _linear_svc(dice, kind, n_features):
    options = dice.pick({}, {}, {"loss": "hinge"}, {"penalty": "l1"}, {"dual": True})
    options |= dice.options(fit_intercept=[False], class_weight=["balanced"], intercept_scaling=[4])
    return kind(random_state=0, **options), {"C": dice.some(COSTS[:-1], 3)}


def _grouped_logistic(dice, kind, n_features):
    options = dice.options(fit_intercept=[False], class_weight=["balanced"])
    grid = {"alpha": dice.some(ALPHAS[1:5]), "l1_ratio": dice.some([0.0, 0.5, 1.0])}
    return kind(np.arange(n_features) // 2, **options), grid


def _svm(dice, kind, n_features):
    options = dice.options(tol=[1e-5, 1e-2, 1.0])
    if kind is ours.AnisotropicSVC:
        options["feature_weights"] = dice.rng.uniform(0.1, 2, n_features)
    else:
        options["kernel"] = dice.pick("rbf", "rbf", "rbf", "linear", "poly", "sigmoid")
        options |= dice.options(coef0=[1.0, -1.0], degree=[2], shrinking=[False])
    if kind is SVR:
        options |= dice.options(epsilon=[0.0, 0.5, 10.0])
    else:
        options |= dice.options(class_weight=["balanced", {0: 3}], break_ties=[True])
    is_bounded = options.get("kernel", "rbf") in ("rbf", "sigmoid")  # else libsvm may take hours
    gammas = GAMMAS if is_bounded else ["scale", 1e-3]
    return kind(**options), {
        "C": dice.some(COSTS[: 7 if is_bounded else 5]),
        "gamma": dice.some(gammas),
    }


def _kernel_ridge(dice, kind, n_features):
    options = dice.options(fit_intercept=[False], n_components=[20], kernel=["matern"])
    if kind is KernelRidge:
        options = {"kernel": dice.pick("rbf", "rbf", "laplacian", "poly", "linear")}
    return kind(**options), {"alpha": dice.some(ALPHAS), "gamma": dice.some(GAMMAS[:-1])}


MODELS = {
    ElasticNet: _least_squares,
    Lasso: _least_squares,
    ours.SparseGroupLasso: _least_squares,
    Ridge: _ridge,
    RidgeClassifier: _ridge,
    LogisticRegression: _logistic,
    LinearSVC: _linear_svc,
    ours.SparseGroupLogisticRegression: _grouped_logistic,
    SVC: _svm,
    SVR: _svm,
    ours.AnisotropicSVC: _svm,
    KernelRidge: _kernel_ridge,
    ours.AnisotropicKernelRidge: _kernel_ridge,
}


def _data(dice, model, shape, seed):
    if is_classifier(model):
        X, y = classification(*shape, seed, dice.pick(2, 2, 3))
        if dice.chance(0.2):
            y[(y == 1) & (dice.rng.random(len(y)) < 0.6)] = 0
    else:
        X, y = regression(*shape, seed, dice.pick(0.0, 0.5, 0.98))
    forms = ["plain", "plain", "float32", "sparse", "frame", "twins"]
    if getattr(model, "kernel", "rbf") in ("rbf", "sigmoid") or not isinstance(model, SVC | SVR):
        forms += ["far", "units"]
    match dice.pick(*forms):
        case "float32":
            X = X.astype(np.float32)
        case "sparse":
            X = sparse.csr_matrix(X * (dice.rng.random(X.shape) < 0.5))
        case "frame":
            X = pd.DataFrame(X).add_prefix("x")
        case "twins":
            X[:, 0], X[:, 1], X[:5] = 1.0, X[:, 2], X[5:10]
        case "far":
            X = X + dice.pick(10, 1000)
        case "units":
            X = X * 10 ** dice.rng.uniform(-2, 2, X.shape[1])
    return X, y


def _surrounded(dice, model, X, y):
    """The estimator, the prefix of its model's parameters, and its target."""
    if dice.chance(0.2):
        scaler = MaxAbsScaler() if sparse.issparse(X) else StandardScaler()
        return Pipeline([("scale", scaler), ("model", model)]), "model__", y
    if is_classifier(model):
        return (
            (OneVsRestClassifier(model), "estimator__", y) if dice.chance(0.1) else (model, "", y)
        )
    if dice.chance(0.07):
        return TransformedTargetRegressor(model, transformer=StandardScaler()), "regressor__", y
    several = np.c_[y, y[::-1] + y]
    if dice.chance(0.07):
        return MultiOutputRegressor(model), "estimator__", several
    return model, "", several if isinstance(model, Ridge | KernelRidge) and dice.chance(0.2) else y


def _scorer(dice, estimator, y):
    if not is_classifier(estimator):
        return dice.pick(*REGRESSION_SCORERS)
    scorers = LABEL_SCORERS + ["roc_auc", "average_precision"] * int(y.max() == 1)
    return dice.pick(*scorers, *["neg_log_loss"] * 2 * hasattr(estimator, "predict_proba"))


def draw(seed):
    dice = Dice(seed)
    kind = dice.pick(*MODELS, SVC, SVC, LogisticRegression, LogisticRegression)
    shape = dice.pick((60, 4), (120, 8), (240, 6), (45, 70))
    model, grid = MODELS[kind](dice, kind, shape[1])
    X, y = _data(dice, model, shape, seed)
    estimator, prefix, y = _surrounded(dice, model, X, y)
    grid, fit_params = {prefix + name: values for name, values in grid.items()}, {}
    if dice.chance(0.25) and not isinstance(estimator, OneVsRestClassifier):
        weights = dice.pick(dice.rng.uniform(0.2, 3, len(y)), dice.rng.integers(0, 4, len(y)))
        fit_params = {"model__" * isinstance(estimator, Pipeline) + "sample_weight": weights}
    options = {
        "scoring": _scorer(dice, estimator, y),
        "return_train_score": dice.chance(0.2),
        "cv": dice.pick(
            3,
            model_selection.KFold(3, shuffle=True, random_state=seed),
            model_selection.ShuffleSplit(2, test_size=0.3, train_size=0.5, random_state=seed),
            model_selection.TimeSeriesSplit(2),
        ),
    }
    searcher = dice.pick(*[ours.BilevelSearchCV] * 2, ours.GridSearchCV, ours.RandomizedSearchCV)
    if searcher is ours.RandomizedSearchCV:
        options |= {"n_iter": 3, "random_state": seed}
    return Draw(searcher(estimator, grid, **options), X, y, fit_params)
