"""A weight for each block of columns, against the same pipeline with one tuned penalty.

himalaya's banded ridge runs beside it if it is installed: `pip install --no-deps himalaya`.
"""

from functools import cache
from importlib.util import find_spec
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold, train_test_split
from sklearn.pipeline import Pipeline

from bilevel_search import BilevelSearchCV, Elementwise

from .block_data import DEVELOPMENT, HELD_APART, Blocks
from .common import Journal, conditions, geometric_mean, parser, print_table, publish

DATASETS = DEVELOPMENT | HELD_APART
PENALTIES = np.logspace(-2, 4, 10)
FOLDS = KFold(5, shuffle=True, random_state=0)
PEER, HIMALAYA = "one penalty", "himalaya"
HIMALAYA_MOST_ROWS = 1500  # it decomposes a matrix of the rows for each draw and fold


def banded_ridge(data: Blocks, X: Any, y: Any, X_test: Any) -> np.ndarray:
    """Its transformers are fitted once, on all the training rows. It makes 20 draws, not 100."""
    from himalaya.kernel_ridge import MultipleKernelRidgeCV

    columns = clone(data.columns).fit(X)
    train, test = (sparse.csr_array(columns.transform(rows)).toarray() for rows in (X, X_test))
    centre = train.mean(axis=0)
    blocks = [block for block in columns.output_indices_.values() if block.stop > block.start]

    def kernels(rows: np.ndarray) -> np.ndarray:
        return np.stack([(rows - centre)[:, b] @ (train - centre)[:, b].T for b in blocks])

    settings = {"n_iter": 20, "alphas": PENALTIES, "progress_bar": False}
    model = MultipleKernelRidgeCV("precomputed", solver_params=settings, cv=FOLDS, random_state=0)
    return model.fit(kernels(train), y - y.mean()).predict(kernels(test)) + y.mean()


def held_out(data: Blocks, model: str, who: str, seed: int) -> dict[str, float]:
    y = data.y
    if model == "Ridge":
        estimator, scoring = Ridge(), "neg_mean_squared_error"
        grid: dict[str, Any] = {"model__alpha": PENALTIES}
    else:
        estimator, scoring = LogisticRegression(max_iter=1000), "neg_log_loss"
        grid = {"model__C": 1 / PENALTIES}
        y = y > min(np.median(y), np.unique(y)[-2])
    X, X_test, y, y_test = train_test_split(data.X, y, test_size=0.3, random_state=seed)
    began = perf_counter()
    if who == HIMALAYA:
        if len(y) > HIMALAYA_MOST_ROWS:
            return {}
        loss = mean_squared_error(y_test, banded_ridge(data, X, y, X_test))
        return {"loss": loss, "seconds": perf_counter() - began}
    pipeline = Pipeline([("columns", data.columns), ("model", estimator)])
    if who != PEER:
        grid["columns__transformer_weights"] = Elementwise(shrinkage=who)
    kind = GridSearchCV if who == PEER else BilevelSearchCV
    search = kind(pipeline, grid, cv=FOLDS, scoring=scoring).fit(X, y)
    seconds = perf_counter() - began
    if model == "Ridge":
        return {"loss": mean_squared_error(y_test, search.predict(X_test)), "seconds": seconds}
    return {"loss": log_loss(y_test, search.predict_proba(X_test)), "seconds": seconds}


def ratios(results: pd.DataFrame, column: str) -> pd.DataFrame:
    """A row for each dataset, and a column for each model and method."""
    table = results.pivot_table(column, "data", ["model", "who"], sort=False)
    over_peer = {
        f"{model}, {who}": table[model, who] / table[model, PEER]
        for model, who in table
        if who != PEER
    }
    return pd.DataFrame(over_peer)


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--only", nargs="+", choices=DATASETS, default=list(DATASETS))
    command.add_argument("--seeds", type=int, default=3, help="splits into training and test rows")
    arguments = command.parse_args()
    peers, ours = Journal(arguments, "blocks-peers"), Journal(arguments, "blocks")
    runs = [("Ridge", who) for who in (PEER, "prior", "auto")]
    runs += [("Ridge", HIMALAYA)] if find_spec(HIMALAYA) else []
    runs += [("Logistic", who) for who in (PEER, "prior")]

    def work(name: str, model: str, who: str, seed: int) -> dict[str, float]:
        return held_out(load(), model, who, seed)

    with conditions():
        for name in ["liver injury"] if arguments.quick else arguments.only:
            load = cache(DATASETS[name])
            for seed in range(1 if arguments.quick else arguments.seeds):
                for model, who in runs:
                    key = {"data": name, "model": model, "who": who, "seed": seed}
                    (peers if who in (PEER, HIMALAYA) else ours).run(key, work, *key.values())
    results = pd.concat([ours.frame(), peers.frame()])
    losses, times = ratios(results, "loss"), ratios(results, "seconds")
    print_table("Time over that of one penalty", times.reset_index())

    def mean(table: pd.DataFrame) -> pd.Series:
        return table.apply(lambda column: geometric_mean(column.dropna()))

    summary = {
        "**geometric mean**": mean(losses),
        "**of those held apart**": mean(losses[losses.index.isin(HELD_APART)]),
        "**time**": mean(times),
    }
    losses = losses.rename(index={name: f"{name} *" for name in HELD_APART})
    table = pd.concat([losses, pd.DataFrame(summary).T]).rename_axis("Dataset")
    publish(arguments, "blocks", table.reset_index(), digits=3)


if __name__ == "__main__":
    main()
