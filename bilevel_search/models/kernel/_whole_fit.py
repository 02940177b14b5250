"""Learning bandwidths under `shrinkage="prior"`, on one kernel ridge of some training rows.

A validation loss alone lets many bandwidths follow the folds' noise. The evidence is far steadier,
and the fit's own slopes are a better guess to shrink toward than equal bandwidths.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...engines._columns import column_moments
from ...engines.kernel._evidence import HeldOut, WholeRidge
from ...engines.kernel._kernels import kernel_on
from ...engines.kernel._points import points_of
from ...engines.kernel._ridge import choose_landmarks
from ...engines.linear._quadratic_losses import weighted_mean
from ...solver._accelerated import Accelerated, Relaxation, Tuning
from ...solver._loop import iterate
from ...utils._exceptions import OutOfReach
from ...utils._typing import Array, Matrix, Params, WarmStart
from .._coordinates import Box
from .._folds import Fold

_MAX_ITER = 100
_TUNING = Tuning(tol=1e-3, initial_penalty=1.0, max_penalty=1.0, merit_gap=1.0)
_POWER = 0.6  # the guessed factors are this power of the squared slopes
_FLOOR = 0.02  # of the mean squared slope, added so that no column is written off
_VECTOR = "feature_weights"


class Recipe(NamedTuple):
    """The constants with which a family learns its bandwidths."""

    validation_share: float  # of the criterion; the rest is the evidence
    prior: float  # the shrinkage, times the number of rows
    most_rows: int = 3000  # time is cubic in them
    kernel: str = "rbf"


def _held_out(fold: Fold, ids: Array) -> HeldOut:
    """Find the rows that a fold holds out, by their positions among the sorted `ids`."""
    is_known = np.isin(fold.test.ids, ids)
    places = np.searchsorted(ids, fold.test.ids[is_known])
    shares = np.bincount(places, fold.test.weights[is_known], len(ids)) / fold.test.weights.sum()
    rows = np.flatnonzero((shares > 0) | ~np.isin(ids, fold.train.ids))
    return HeldOut(rows, shares[rows])


def _distinct(X: Matrix, y: Array) -> tuple[Array, Array]:
    """Return the first copy of each row, and which row each is.

    Copies would be evidence of no noise.
    """
    # A sparse product rounds equal rows alike, which BLAS need not.
    digest = sparse.csr_array(X) @ np.random.RandomState(0).uniform(1, 2, X.shape[1])
    _, first, copies = np.unique(np.c_[digest, y], axis=0, return_index=True, return_inverse=True)
    return first, copies.ravel()


def _distinct_rows(fold: Fold, most: int) -> tuple[Array, Array, Array]:
    """Draw training rows and merge their copies. Returns positions, ids and weights, by id."""
    train = fold.train.where(fold.train.weights > 0)
    train = train.where(np.argsort(train.ids, kind="stable"))
    train = train.where(choose_landmarks(np.arange(len(train.ids)), most))
    first, copies = _distinct(fold.X[train.positions], fold.y[train.positions])
    order = np.argsort(first)
    kept = train.where(first[order])
    return kept.positions, kept.ids, np.bincount(copies, train.weights)[order]


class WholeFit:
    """A kernel ridge of one fold's training rows, among which the `splits` mark what validates."""

    def __init__(
        self, fold: Fold, splits: Sequence[Fold], recipe: Recipe, centred: bool, n_threads: int
    ) -> None:
        # A fold draws its share of what a fit of all the rows would.
        n_rows = max(len(split.train.ids) + len(split.test.ids) for split in splits)
        most = round(recipe.most_rows * min(len(fold.train.ids) / n_rows, 1.0))
        positions, ids, self.weights = _distinct_rows(fold, most)
        y = fold.y[positions].reshape(len(ids), -1)
        y = y - weighted_mean(y, self.weights) * centred
        self._targets = np.ascontiguousarray(y.T) / (np.abs(y).max() or 1.0)
        self._points = points_of(fold.X[positions], recipe.kernel)
        self._recipe = recipe
        self.shrinkage = recipe.prior / len(ids)
        self._n_threads = n_threads

        held = [_held_out(split, ids) for split in splits]
        held = [part for part in held if part.shares.any() and len(part.rows) < len(ids)]
        # Each costs the cube of its rows, so take only some of many small training sets.
        costs = np.cumsum([(len(part.rows) / len(ids)) ** 3 for part in held])
        self._folds = held[: np.searchsorted(costs, 3.0)]

    def _ridge(self, values: Params) -> WholeRidge:
        kernel = kernel_on(self._points, values[_VECTOR], values)
        return WholeRidge(kernel, self.weights, self._targets, values["alpha"], self._n_threads)

    def criterion(self, values: Params, per_feature: bool) -> tuple[float, Params]:
        """Compute a log loss, and its gradient in each number and in the log of the weights."""
        share = self._recipe.validation_share if self._folds else 0.0
        return self._ridge(values).criterion(self._folds, share, per_feature)

    def likeliest(self, points: Sequence[Params]) -> Params:
        surprises = np.full(len(points), np.inf)
        for index, values in enumerate(points):
            with suppress(OutOfReach):
                surprises[index] = self._ridge(values).surprise
        return points[int(surprises.argmin())]

    def guess(self, values: Params) -> Array:
        """Guess weights from how much the fit moves with each column. The mean distance is kept."""
        current = values[_VECTOR]
        relevance = self._ridge(values).relevance()
        if not 0 < relevance.sum() < math.inf:
            raise OutOfReach
        spreads = column_moments(self._points.X)[1] * current
        # With many columns for its rows, most of a fit's slopes are chance.
        chance = 3.0 * (np.count_nonzero(spreads) / len(self.weights)) ** 2
        factors = (relevance / relevance.mean() + max(_FLOOR, chance)) ** _POWER
        return current * factors / (np.average(factors, weights=spreads) if spreads.any() else 1.0)

    def descend(self, box: Box, values: Params, report: Callable[[], None]) -> Params:
        """Return the criterion's minimum in the box, with any vector shrunk toward its start."""
        problem = _Descent(self, box, values)
        tuning = _TUNING._replace(foresees=not box.vectors)
        method = Accelerated(problem, tuning, problem.start, None)
        iterate(method, _MAX_ITER, lambda _: report())
        return values | box.values(method.x)


class _Descent:
    """The whole fit as the accelerated method sees it. The lower level is solved exactly."""

    def __init__(self, whole: WholeFit, box: Box, values: Params) -> None:
        self._whole_fit = whole
        self._box = box
        self._held = values
        self.low, self.high = box.bounds()
        self.start = np.clip(box.position(values), self.low, self.high)
        self._shrinkages = whole.shrinkage * (np.arange(len(self.start)) >= len(box.axes))
        self._first: float | None = None

    def relax(self, x: Array, state: WarmStart, penalty: float) -> Relaxation:
        box = self._box
        moved = x - self.start
        values = self._held | box.values(x)
        if not all(values[name] for name in box.axes):
            raise OutOfReach
        loss, slopes = self._whole_fit.criterion(values, bool(box.vectors))
        numbers = [slopes[name] * axis.speed(values[name]) for name, axis in box.axes.items()]
        gradient = np.concatenate([numbers, *(slopes[name] for name in box.vectors)])
        gradient += self._shrinkages * moved
        self._first = loss if self._first is None else self._first
        merit = math.exp(min(loss - self._first + 0.5 * (self._shrinkages * moved) @ moved, 100.0))
        return Relaxation(merit, merit, 0.0, merit * gradient, None)

    def settle(self, x: Array, relaxation: Relaxation) -> tuple[float, None]:
        return relaxation.merit, None
