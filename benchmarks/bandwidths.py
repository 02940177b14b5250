"""A bandwidth for each feature on real tables: held-out error, and time, against five peers."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import optuna
import pandas as pd
from scipy.stats import loguniform
from sklearn import ensemble
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import GridSearchCV, cross_val_score, train_test_split
from sklearn.preprocessing import StandardScaler, scale
from sklearn.svm import SVC

from bilevel_search import AnisotropicKernelRidge, AnisotropicSVC, BilevelSearchCV, Elementwise

from . import tables
from .common import Journal, conditions, geometric_mean, measure, parser, print_table

optuna.logging.set_verbosity(optuna.logging.ERROR)
SINGLE, OURS = "one bandwidth", 'ours, "prior"'
MATERN = partial(AnisotropicKernelRidge, kernel="matern")


def ranges(strength: str, width: int, **vector: Elementwise) -> dict[str, Any]:
    ends = (1e-4, 10) if strength == "alpha" else (0.1, 1e3)
    return {strength: loguniform(*ends), "gamma": loguniform(1e-2 / width, 10 / width)} | vector


def tpe(kind: type, strength: str, X: Any, y: Any) -> Any:
    def model(trial: Any) -> Any:
        def draw(name: str, low: float, high: float) -> float:
            return trial.suggest_float(name, low, high, log=True)

        numbers = {
            name: draw(name, *d.support()) for name, d in ranges(strength, X.shape[1]).items()
        }
        weights = [draw(f"weight {j}", 0.01, 100) for j in range(X.shape[1])]
        return kind(**numbers, feature_weights=np.array(weights))

    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=0))
    study.optimize(lambda trial: cross_val_score(model(trial), X, y).mean(), n_trials=50)
    return model(study.best_trial).fit(X, y)


def search(kind: Any, strength: str, shrinkage: str | None) -> Callable[[Any, Any], Any]:
    vector = {"feature_weights": Elementwise(shrinkage=shrinkage)} if shrinkage else {}
    return lambda X, y: BilevelSearchCV(kind(), ranges(strength, X.shape[1], **vector)).fit(X, y)


def gaussian_process(X: Any, y: Any) -> Any:
    kernel = ConstantKernel() * RBF(np.full(X.shape[1], X.shape[1] ** 0.5)) + WhiteKernel(0.1)
    return GaussianProcessRegressor(kernel, normalize_y=True).fit(X, y)


def grid(X: Any, y: Any) -> Any:
    lines = {name: np.geomspace(*d.support(), 6) for name, d in ranges("alpha", X.shape[1]).items()}
    return GridSearchCV(KernelRidge(kernel="rbf"), lines).fit(X, y)


REGRESSORS = {
    SINGLE: search(AnisotropicKernelRidge, "alpha", None),
    OURS: lambda X, y: BilevelSearchCV(AnisotropicKernelRidge()).fit(X, y),
    "the same, Matérn": lambda X, y: BilevelSearchCV(MATERN()).fit(X, y),
    "one bandwidth, Matérn": search(MATERN, "alpha", None),
    "GridSearchCV, 6 × 6": grid,
    "boosting": ensemble.HistGradientBoostingRegressor(random_state=0).fit,
    'ours, "auto"': search(AnisotropicKernelRidge, "alpha", "auto"),
    "random forest": ensemble.RandomForestRegressor(random_state=0).fit,
    "Gaussian process": gaussian_process,
    "TPE, 50 trials": lambda X, y: tpe(AnisotropicKernelRidge, "alpha", X, y),
}
CLASSIFIERS = {
    SINGLE: search(SVC, "C", None),
    OURS: search(AnisotropicSVC, "C", "prior"),
    "boosting": ensemble.HistGradientBoostingClassifier(random_state=0).fit,
    'ours, "auto"': search(AnisotropicSVC, "C", "auto"),
    "random forest": ensemble.RandomForestClassifier(random_state=0).fit,
    "TPE, 50 trials": lambda X, y: tpe(AnisotropicSVC, "C", X, y),
}
TASKS = {
    "regression": (REGRESSORS, tables.REGRESSION, tables.REGRESSION_APART),
    "classification": (CLASSIFIERS, tables.CLASSIFICATION, tables.CLASSIFICATION_APART),
}
SLOW = ("Gaussian process", "TPE, 50 trials", 'ours, "auto"', "GridSearchCV, 6 × 6")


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
    """Each method is compared with the single bandwidth on the splits that it ran."""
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
    print_table(
        f"{task}: held-out error over the single bandwidth's", errors.round(3).reset_index()
    )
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
    cases = list(product(names, (20, 300), range(10), (SINGLE, OURS)))
    for name, noise, split, method in cases[: 2 if arguments.quick else None]:
        key = {"table": name, "noise": noise, "split": split, "method": method}
        journal.run(key, held_out, "regression", name, split, method, noise)
    means = journal.frame().groupby(["method", "table", "noise"])[["error", "optimism"]].mean()
    ours = means.loc[OURS].assign(error=means["error"][OURS] / means["error"][SINGLE])
    print_table("With columns of noise added", ours.round(3).reset_index())


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--splits", type=int, default=30)
    command.add_argument("--slow-splits", type=int, default=3, help=f"for {', '.join(SLOW)}")
    command.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    arguments = command.parse_args()
    with conditions():
        for task in arguments.tasks:
            (methods, *parts), journal = TASKS[task], Journal(arguments, f"bandwidths-{task}")
            for name in [*parts[0], *parts[1]][: 1 if arguments.quick else None]:
                for method in list(methods)[: 3 if arguments.quick else None]:
                    count = arguments.slow_splits if method in SLOW else arguments.splits
                    for split in range(1 if arguments.quick else count):
                        key = {"table": name, "split": split, "method": method}
                        journal.run(key, held_out, task, name, split, method)
            summarise(task, journal.frame())
        if "regression" in arguments.tasks:
            with_noise(arguments)


if __name__ == "__main__":
    main()
