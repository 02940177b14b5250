"""A bandwidth for each feature on real tables: held-out error, and time, against its peers."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import loguniform
from sklearn import ensemble, model_selection
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler, scale
from sklearn.svm import SVC

from bilevel_search import (
    AnisotropicKernelRidge,
    AnisotropicKernelRidgeClassifier,
    AnisotropicSVC,
    BilevelSearchCV,
    Elementwise,
    GridSearchCV,
)

from . import tables
from .common import Journal, conditions, geometric_mean, measure, parser, print_table

SINGLE, OURS, THEIRS = "a 6 × 6 grid, rbf", "one line, mixed", "that grid in scikit-learn"


def ranges(strength: str, width: int, **vector: Elementwise) -> dict[str, Any]:
    ends = (1e-4, 10) if strength == "alpha" else (0.1, 1e3)
    return {strength: loguniform(*ends), "gamma": loguniform(1e-2 / width, 10 / width)} | vector


def anisotropic_svc(X: Any, y: Any) -> Any:
    space = ranges("C", X.shape[1], feature_weights=Elementwise(shrinkage="prior"))
    return BilevelSearchCV(AnisotropicSVC(), space).fit(X, y)


def grid(model: Any, strength: str) -> Callable[[Any, Any], Any]:
    def fitted(X: Any, y: Any) -> Any:
        lines = {n: np.geomspace(*d.support(), 6) for n, d in ranges(strength, X.shape[1]).items()}
        return kind(model, lines).fit(X, y)

    kind = (
        GridSearchCV
        if isinstance(model, AnisotropicKernelRidge | AnisotropicSVC)
        else model_selection.GridSearchCV
    )
    return fitted


def one_line(model: Any) -> Callable[[Any, Any], Any]:
    return lambda X, y: BilevelSearchCV(model).fit(X, y)


def tuned_boosting(kind: Any) -> Callable[[Any, Any], Any]:
    space = {"max_iter": [20, 40, 80, 160], "max_leaf_nodes": [4, 16], "min_samples_leaf": [5, 20]}
    return lambda X, y: GridSearchCV(kind(random_state=0), space, cv=3).fit(X, y)


REGRESSORS = {
    SINGLE: grid(AnisotropicKernelRidge(), "alpha"),
    OURS: one_line(AnisotropicKernelRidge(kernel="mixed")),
    "the same, rbf": one_line(AnisotropicKernelRidge()),
    "extra trees": ensemble.ExtraTreesRegressor(random_state=0).fit,
    "tuned boosting": tuned_boosting(ensemble.HistGradientBoostingRegressor),
    THEIRS: grid(KernelRidge(kernel="rbf"), "alpha"),
}
CLASSIFIERS = {
    SINGLE: grid(AnisotropicSVC(), "C"),
    OURS: one_line(AnisotropicKernelRidgeClassifier()),
    "AnisotropicSVC": anisotropic_svc,
    "extra trees": ensemble.ExtraTreesClassifier(random_state=0).fit,
    "tuned boosting": tuned_boosting(ensemble.HistGradientBoostingClassifier),
    THEIRS: grid(SVC(), "C"),
}
TASKS = {
    "regression": (REGRESSORS, tables.REGRESSION, tables.REGRESSION_APART),
    "classification": (CLASSIFIERS, tables.CLASSIFICATION, tables.CLASSIFICATION_APART),
}
SLOW = {THEIRS: 1, "tuned boosting": 2, "AnisotropicSVC": 3, "the same, rbf": 3}  # their splits


def held_out(task: str, name: str, split: int, method: str, noise: int = 0) -> dict[str, float]:
    X, y = tables.load(name)
    X = np.c_[X, np.random.default_rng(0).standard_normal((len(y), noise))]
    regresses = task == "regression"
    y = scale(y.astype(float)) if regresses else np.unique(y, return_inverse=True)[1]
    X, X_test, y, y_test = train_test_split(
        X, y, random_state=split, stratify=None if regresses else y
    )
    scaler = StandardScaler().fit(X)
    model, seconds, _ = measure(lambda: TASKS[task][0][method](scaler.transform(X), y))
    predicted = model.predict(X_test := scaler.transform(X_test))
    return {
        "error": np.mean((predicted - y_test) ** 2 if regresses else predicted != y_test),
        "seconds": seconds,
        "optimism": getattr(model, "best_score_", np.nan) - model.score(X_test, y_test),
    }


def summarise(task: str, results: pd.DataFrame) -> None:
    """Each method is compared with the rbf grid on the splits that it ran."""
    by_method = {
        m: g.set_index(["table", "split"]) for m, g in results.groupby("method", sort=False)
    }

    def over(method: str, base: str, column: str) -> pd.Series:
        own = by_method[method][column]
        sums = (
            s.groupby("table", sort=False).sum() for s in (own, by_method[base][column][own.index])
        )
        return (next(sums) + 1e-9) / (next(sums) + 1e-9)

    errors = pd.DataFrame({method: over(method, SINGLE, "error") for method in by_method})
    print_table(f"{task}: held-out error over the grid's", errors.round(3).reset_index())
    apart = errors[errors.index.isin(TASKS[task][2])]
    summary = {
        "geometric mean": errors.agg(geometric_mean),
        "on the tables held apart": apart.agg(geometric_mean) if len(apart) else np.nan,
        "median": errors.median(),
        "worst": errors.max(),
        "time over ours": {m: geometric_mean(over(m, OURS, "seconds")) for m in by_method},
        "best_score_ less held-out": {m: g["optimism"].mean() for m, g in by_method.items()},
    }
    print_table(f"{task}: summary", pd.DataFrame(summary).round(3).reset_index())


def with_noise(arguments: Any) -> None:
    journal, names = Journal(arguments, "bandwidths-noise"), ("diabetes", "concrete", "CPS1985")
    cases = list(product(names, (20, 300), range(2), (SINGLE, OURS)))
    for name, noise, split, method in cases[: 2 if arguments.quick else None]:
        key = {"table": name, "noise": noise, "split": split, "method": method}
        journal.run(key, held_out, "regression", name, split, method, noise)
    means = journal.frame().groupby(["method", "table", "noise"])[["error", "optimism"]].mean()
    ours = means.loc[OURS].assign(error=means["error"][OURS] / means["error"][SINGLE])
    print_table("With columns of noise added", ours.round(3).reset_index())


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--splits", type=int, default=10)
    command.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    command.add_argument("--no-peers", action="store_true", help="only ours, and the rbf grid")
    arguments = command.parse_args()
    with conditions():
        for task in arguments.tasks:
            (methods, *parts), journal = TASKS[task], Journal(arguments, f"bandwidths-{task}")
            for name in [*parts[0], *parts[1]][: 1 if arguments.quick else None]:
                for method in list(methods)[: 2 if arguments.quick or arguments.no_peers else None]:
                    count = min(SLOW.get(method, arguments.splits), arguments.splits)
                    for split in range(1 if arguments.quick else count):
                        key = {"table": name, "split": split, "method": method}
                        journal.run(key, held_out, task, name, split, method)
            summarise(task, journal.frame())
        if "regression" in arguments.tasks:
            with_noise(arguments)


if __name__ == "__main__":
    main()
