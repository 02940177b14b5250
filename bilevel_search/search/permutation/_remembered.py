"""Fitting the steps that never read y once for each set of rows, whatever the labels.

The estimator is rewritten to take the numbers of rows in place of X. Its first step looks those up
in a table. All the rest, such as a search and its refit, runs as it always does.
"""

import copy
from numbers import Integral
from typing import Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.pipeline import Pipeline, make_pipeline

from ...engines._standardising import standardised_products, with_products
from ...utils._memory import DEFAULT_BUDGET_MIB, MIB, affordable
from ...utils._typing import Array, Estimator, UserData
from ..folds._plain_steps import is_plain_scaler
from ..grid.convex._direct_folds import WIDE, TabledStep

# Each is blind to y, draws nothing, and transforms every row by itself.
# They are named, so that importing this package need not import them all.
_BLIND = frozenset(
    "StandardScaler MinMaxScaler MaxAbsScaler RobustScaler Normalizer PolynomialFeatures "
    "SimpleImputer VarianceThreshold PCA".split()
)


def is_blind(step: Estimator) -> bool:
    """Tell whether a step is known to give the same output for any labels."""
    kind = type(step)
    if not (kind.__module__.startswith("sklearn.") and kind.__name__ in _BLIND):
        return False
    is_unseeded_pca = kind.__name__ == "PCA" and not isinstance(step.random_state, Integral)
    if is_unseeded_pca and step.svd_solver not in ("full", "covariance_eigh"):
        return False
    return vars(step).keys() == step.get_params().keys()


def as_numbers(X: UserData) -> Array | None:
    """Return a plain table of numbers as an array, and None for any other X."""
    if sparse.issparse(X) or np.ma.isMaskedArray(X) or not hasattr(X, "shape"):
        return None
    array = np.asarray(X)
    if array.ndim != 2 or array.dtype.kind not in "fi":
        return None
    return np.require(array, requirements=["C", "A", "E"])


class Tables:
    """What some steps make of every row, for each set of rows that they are fitted on.

    If it `turns`, a wide table gives way to a square one with the same inner products.
    """

    def __init__(self, steps: list[Estimator], X: Array, turns: bool) -> None:
        self._steps = steps
        self._X = X
        self._turns = turns
        self._known: dict[bytes, tuple[Array, int]] = {}
        self._room = affordable(DEFAULT_BUDGET_MIB * MIB) / 2
        is_one_scaler = len(steps) == 1 and is_plain_scaler(steps[0]) and steps[0].with_mean
        self._is_direct = is_one_scaler and self._is_turned(X) and np.abs(X).max() < 1e100

    def __deepcopy__(self, memo: object) -> Self:
        return self  # so that every clone shares it

    def stop_growing(self) -> None:
        """Keep no more tables. Splits that the true labels did not have will not come again."""
        self._room = 0.0

    def _is_turned(self, table: Array) -> bool:
        return self._turns and table.dtype == np.float64 and table.shape[1] >= WIDE * len(table)

    def fitted_on(self, train: Array) -> tuple[Array, int]:
        """Return the table for steps that are fitted on these rows, and its width before a turn."""
        key = train.tobytes() if self._steps else b""
        if key in self._known:
            return self._known[key]
        table, turned_from = self._make(train)
        if table.nbytes <= self._room:
            self._room -= table.nbytes
            self._known[key] = table, turned_from
        return table, turned_from

    def _make(self, train: Array) -> tuple[Array, int]:
        X = self._X
        others = np.flatnonzero(np.bincount(train, minlength=len(X)) == 0)
        rows = np.append(train, others)
        turned_from = 0
        if self._is_direct:
            turned_from = X.shape[1]
            with_std = self._steps[0].with_std
            outputs = with_products(standardised_products(X, rows, len(train), with_std))
        else:
            outputs = self._transformed(train, others)
            if self._is_turned(outputs) and np.isfinite(outputs).all():
                turned_from = outputs.shape[1]
                outputs = with_products(outputs @ outputs.T)
        table = np.empty((len(X), outputs.shape[1]), outputs.dtype)
        table[rows] = outputs
        return table, turned_from

    def _transformed(self, train: Array, others: Array) -> Array:
        if not self._steps:
            return self._X[np.append(train, others)]
        steps = make_pipeline(*map(clone, self._steps))
        parts = [steps.fit_transform(self._X[train])]
        if len(others):
            parts.append(steps.transform(self._X[others]))
        return np.concatenate(parts)


class LookUp(TransformerMixin, BaseEstimator, TabledStep):
    """Stands for the steps of some `Tables`. Its X is a column with the numbers of rows."""

    def __init__(self, tables: Tables) -> None:
        self.tables = tables

    def table(self, train: Array) -> tuple[Array, int]:
        return self.tables.fitted_on(train)

    def fit(self, X: Array, y: UserData = None) -> Self:
        self.table_, _ = self.table(X[:, 0].astype(np.intp))
        return self

    def transform(self, X: Array) -> Array:
        return self.table_[X[:, 0]]


def with_look_up(pipeline: Pipeline, n_steps: int, tables: Tables) -> Pipeline:
    """Copy a pipeline, with a look-up in the place of its first steps."""
    rewritten = copy.copy(pipeline)
    rewritten.steps = [("rows by number", LookUp(tables)), *pipeline.steps[n_steps:]]
    return rewritten
