"""Trials for a third of the time of 40 random draws, beside plain Optuna for the same time."""

from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np
import optuna
import pandas as pd
from lightgbm import LGBMClassifier
from scipy.stats import loguniform, randint, uniform
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import get_scorer
from sklearn.model_selection import RandomizedSearchCV, StratifiedKFold, train_test_split
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV

from .common import Journal, Search, conditions, geometric_mean, parser, piped, publish
from .datasets import numeric_table

BOOSTING = {
    "n_estimators": randint(20, 300),
    "learning_rate": loguniform(0.005, 0.5),
    "num_leaves": randint(4, 64),
    "min_child_samples": randint(5, 100),
    "subsample": uniform(0.5, 0.5),
    "colsample_bytree": uniform(0.3, 0.7),
    "reg_lambda": loguniform(1e-3, 100),
}
DRAWS = "40 draws"


def searches() -> Iterator[tuple[str, Search]]:
    cells = numeric_table("modeldata", "cells", "class", ("case",))
    tables = {
        "juice": numeric_table("ISLR", "OJ", "Purchase"),
        "credit": numeric_table("modeldata", "credit_data", "Status"),
        "spam": numeric_table("DAAG", "spam7", "yesno"),
    }
    model = LGBMClassifier(subsample_freq=1, n_jobs=1, verbose=-1, random_state=0)
    for name, data in tables.items():
        yield "Boosting", Search(name, model, BOOSTING, data, {"scoring": "neg_log_loss"})
    tables = {
        "digits": load_digits(return_X_y=True),
        "cells": cells,
        "markers": numeric_table("modeldata", "ad_data", "Class"),
    }
    ranges = {"C": loguniform(1e-2, 1e3), "gamma": loguniform(1e-5, 1)}
    pipeline, ranges = piped(SVC(), ranges, StandardScaler(), PCA(random_state=0))
    ranges["step1__n_components"] = randint(2, 50)
    for name, data in tables.items():
        yield "PCA + SVC", Search(name, pipeline, ranges, data, {"scoring": "accuracy"})


def suggest(trial: optuna.Trial, name: str, distribution: Any) -> Any:
    low, high = distribution.support()
    if distribution.dist.name == "randint":
        return trial.suggest_int(name, low, high)
    return trial.suggest_float(name, low, high, log=distribution.dist.name == "loguniform")


def plain_optuna(search: Search, X: Any, y: Any, cv: Any, seed: int, seconds: float) -> Any:
    """TPE with the median pruner after each fold."""
    scorer = get_scorer(search.options["scoring"])

    def objective(trial: optuna.Trial) -> float:
        params = {name: suggest(trial, name, values) for name, values in search.space.items()}
        scores = []
        for step, (train, test) in enumerate(cv.split(X, y)):
            model = clone(search.estimator).set_params(**params).fit(X[train], y[train])
            scores.append(scorer(model, X[test], y[test]))
            trial.report(np.mean(scores), step)
            if len(scores) < cv.get_n_splits() and trial.should_prune():
                raise optuna.TrialPruned
        return np.mean(scores)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, timeout=seconds)
    return study.best_value, study.best_params


def run(search: Search, who: str, seed: int, seconds: float, n_draws: int) -> dict[str, float]:
    X, y = search.data
    X, X_test, y, y_test = train_test_split(X, y, stratify=y, random_state=seed)
    cv = StratifiedKFold(5, shuffle=True, random_state=seed)
    options = search.options | {"cv": cv, "refit": False, "random_state": seed}
    began = perf_counter()
    if who == "Optuna":
        score, params = plain_optuna(search, X, y, cv, seed, seconds)
    else:
        if who == DRAWS:
            model = RandomizedSearchCV(search.estimator, search.space, n_iter=n_draws, **options)
        else:
            model = BilevelSearchCV(search.estimator, search.space, timeout=seconds, **options)
        model.fit(X, y)
        score, params = model.best_score_, model.best_params_
    seconds = perf_counter() - began
    winner = clone(search.estimator).set_params(**params).fit(X, y)
    held_out = get_scorer(options["scoring"])(winner, X_test, y_test)
    perfect = 1 if options["scoring"] == "accuracy" else 0
    return {"Loss": perfect - score, "Held-out loss": perfect - held_out, "Time": seconds}


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--kinds", nargs="+", default=["Boosting", "PCA + SVC"])
    arguments = command.parse_args()
    peers, ours = Journal(arguments, "trials-peers"), Journal(arguments, "trials")
    chosen = [(kind, search) for kind, search in searches() if kind in arguments.kinds]
    n_draws = 3 if arguments.quick else 40
    with conditions():
        for kind, search in chosen[-1:] if arguments.quick else chosen:
            for seed in range(1 if arguments.quick else 3):
                key = {"Ranges": kind, "data": search.name, "seed": seed}
                peers.run(key | {"Search": DRAWS}, run, search, DRAWS, seed, 0, n_draws)
                seconds = peers.frame()["Time"].iloc[-1] / 3
                for journal, who in ((ours, "BilevelSearchCV"), (peers, "Optuna")):
                    journal.run(key | {"Search": who}, run, search, who, seed, seconds, n_draws)
    results = pd.concat([ours.frame(), peers.frame()])
    results = results.set_index(["Search", "Ranges", "data", "seed"])
    ratios = {who: results.loc[who] / results.loc[DRAWS] for who in ("BilevelSearchCV", "Optuna")}
    table = pd.concat(ratios, names=["Search"]).groupby(["Ranges", "Search"]).agg(geometric_mean)
    publish(arguments, "trials", table.reset_index(), digits=3)


if __name__ == "__main__":
    main()
