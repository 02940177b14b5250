"""How near the corrected score is to the true one, and what it and the one-error rule cost.

Each search sees 100 rows of a large dataset. The true score is its winner's on the other rows.
"""

from functools import cache
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import loguniform
from sklearn import model_selection
from sklearn.base import is_classifier
from sklearn.linear_model import ElasticNet, Lasso
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV, OneStandardError

from .common import Journal, conditions, least_seconds, parser, publish
from .datasets import REGRESSIONS, correlated, numeric_table

CLASSES = [
    ("ISLR", "OJ", "Purchase"),
    ("modeldata", "credit_data", "Status"),
    ("modeldata", "cells", "class", ("case",)),
    ("AER", "SwissLabor", "participation"),
    ("DAAG", "spam7", "yesno"),
]
NUMBERS = [
    ("modeldata", "concrete", "compressive_strength"),
    ("Ecdat", "Computers", "price"),
    ("ISLR", "College", "Outstate"),
    ("AER", "HousePrices", "price"),
    ("datasets", "quakes", "mag"),
]
# The scorer, the number of repeats of five folds, and whether the labels are shuffled.
SETTINGS = {
    "Accuracy": ("accuracy", 1, False),
    "AUC": ("roc_auc", 1, False),
    "Accuracy, eight repeats": ("accuracy", 8, False),
    "Accuracy, labels of noise": ("accuracy", 1, True),
    "Squared error": ("neg_mean_squared_error", 1, False),
}


@cache
def dataset(source: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
    X, y = numeric_table(*source)
    return scale(X), scale(y) if source in NUMBERS else np.unique(y, return_inverse=True)[1]


def one_search(setting: str, seed: int) -> dict[str, float]:
    scoring, repeats, is_noise = SETTINGS[setting]
    if "error" in scoring:
        sources, splitter = NUMBERS, model_selection.RepeatedKFold
        model, grid = ElasticNet(), {"alpha": np.logspace(-3, 0, 5), "l1_ratio": [0.1, 0.5, 1]}
    else:
        sources, splitter = CLASSES, model_selection.RepeatedStratifiedKFold
        model, grid = SVC(), {"C": np.logspace(-1, 3, 5), "gamma": np.logspace(-4, 0, 5)}
    X, y = dataset(sources[seed % len(sources)])
    if is_noise:
        y = np.random.default_rng(seed).permutation(len(y)) % 2
    X, X_test, y, y_test = model_selection.train_test_split(
        X, y, train_size=100, random_state=seed, stratify=y if is_classifier(model) else None
    )
    cv = splitter(n_splits=5, n_repeats=repeats, random_state=seed)
    search = BilevelSearchCV(model, grid, cv=cv, scoring=scoring, keep_predictions=True)
    began = perf_counter()
    search.fit(X, y)
    seconds = perf_counter() - began
    truth = search.score(X_test, y_test)
    low, high = search.corrected_interval_
    result = {
        "`best_score_`": search.best_score_ - truth,
        "`corrected_score_`": search.corrected_score_ - truth,
        "Coverage": low <= truth <= high,
        "Width": high - low,
    }
    if repeats == 1:
        began = perf_counter()
        inner = BilevelSearchCV(model, grid, cv=cv, scoring=scoring)
        nested = model_selection.cross_val_score(inner, X, y, cv=cv, scoring=scoring).mean()
        result |= {
            "Nested": nested - truth,
            "Nested, times the time": (perf_counter() - began) / seconds,
        }
    return result


def rule_distance(name: str) -> dict[str, float]:
    """The rule's alpha from a range alone, over its alpha on 80 points of that range."""
    X, y, _ = REGRESSIONS[name]()
    options = {
        "cv": model_selection.KFold(5, shuffle=True, random_state=0),
        "refit": OneStandardError(),
    }
    lasso = Lasso(max_iter=20_000)
    fine = model_selection.GridSearchCV(lasso, {"alpha": np.logspace(-3, 0, 80)}, **options)
    ours = BilevelSearchCV(lasso, {"alpha": loguniform(1e-3, 1)}, **options)
    return {"ratio": ours.fit(X, y).best_params_["alpha"] / fine.fit(X, y).best_params_["alpha"]}


def speed() -> dict[str, float]:
    X, y, _ = correlated(5000, 50)
    grid = {"alpha": np.logspace(-3, 0, 10), "l1_ratio": np.linspace(0.1, 1, 5)}
    theirs = model_selection.GridSearchCV(ElasticNet(), grid)
    ours = BilevelSearchCV(ElasticNet(), grid, keep_predictions=True)
    return {"ratio": least_seconds(theirs.fit, X, y) / least_seconds(ours.fit, X, y)}


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--searches", type=int, default=150, help="for each setting")
    arguments = command.parse_args()
    bias, rule, cost = (
        Journal(arguments, f"reporting-{part}") for part in ("bias", "rule", "cost")
    )
    with conditions():
        for setting in SETTINGS:
            for seed in range(1 if arguments.quick else arguments.searches):
                bias.run({"Score": setting, "seed": seed}, one_search, setting, seed)
        for name in list(REGRESSIONS)[: 1 if arguments.quick else None]:
            rule.run({"data": name}, rule_distance, name)
        cost.run({}, speed)
    means = bias.frame().drop(columns="seed").groupby("Score", sort=False).mean()
    publish(arguments, "correction", means.round(3).reset_index())
    ratios = rule.frame()["ratio"]
    figures = {
        "The rule's `alpha` from a range, over that from 80 points: lowest": ratios.min(),
        "The same: highest": ratios.max(),
        "50 `ElasticNet` candidates on 5,000 rows, corrected: times faster than `GridSearchCV`": (
            cost.frame()["ratio"][0]
        ),
    }
    publish(arguments, "rule", pd.DataFrame(figures.items(), columns=["Figure", "Value"]), digits=3)


if __name__ == "__main__":
    main()
