"""A fold of a regression as two quadratic losses, centred on the training means."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from ...engines.linear import _quadratic_losses as losses
from ...engines.linear._least_squares import solve_path
from ...engines.linear._least_squares_choice import (
    GRAM_GAP,
    RESIDUAL_GAP,
    SolverChoice,
    choose_solver,
)
from ...engines.linear._problem import Penalty, Quadratic, Sketch, Solutions, SparseLines
from ...utils._typing import Array, Matrix
from .._folds import Fold, Rows


class RegressionFold(ABC):
    """`train` is half the mean squared training error, with the intercept removed."""

    train: Quadratic
    means: Array
    target_mean: float
    tol: float  # of the duality gap, for a row of the results

    def __init__(self, fold: Fold) -> None:
        self.fold = fold
        self.total_weight = float(fold.train.weights.sum())
        self._blend: tuple[float, Quadratic] | None = None

    @property
    def size(self) -> int:
        """The work of one pass over the loss."""
        matrix = self.train.matrix
        if isinstance(matrix, SparseLines):
            return 10 * len(matrix.values)
        return matrix.size

    @cached_property
    def largest_useful_l1(self) -> float:
        """The lasso's penalty that keeps every coefficient at zero."""
        return float(np.abs(self.train.linear).max())

    def solve(
        self, shape: Penalty, strengths: Array, start: Array, tol: float, test_weight: float = 0.0
    ) -> Solutions:
        """Minimise training loss + test_weight * validation loss + each penalty of a path."""
        if not test_weight:
            return solve_path(self.train, shape, strengths, start, tol)
        blend = self._blend
        if blend is None or blend[0] != test_weight:
            blend = self._blend = (test_weight, self._blended(test_weight))
        return solve_path(blend[1], shape, strengths, start, tol)

    def predict(self, coefs: Array, rows: Rows) -> Array:
        """Predict some rows, for each row of `coefs`."""
        intercepts = self.target_mean - coefs @ self.means
        return (self.fold.X[rows.positions] @ coefs.T + intercepts).T

    def squared_errors(self, coefs: Array, rows: Rows) -> Array:
        residuals = self.predict(coefs, rows) - self.fold.y[rows.positions]
        return residuals**2 @ rows.weights / rows.weights.sum()

    @abstractmethod
    def _blended(self, test_weight: float) -> Quadratic: ...

    @abstractmethod
    def test_errors(self, coefs: Array) -> Array:
        """Return the mean squared validation error of each row of `coefs`."""

    @abstractmethod
    def rise(self, coef: Array, step: Array) -> float:
        """Compute the rise of the training loss along `step`, free of cancellation."""


class GramFold(RegressionFold):
    """After one pass over the rows, no solve depends on how many there are."""

    tol = GRAM_GAP

    def __init__(
        self, fold: Fold, train: losses.Moments, test: losses.Moments, fit_intercept: bool
    ) -> None:
        super().__init__(fold)
        self.moments = train, test
        centre = train.mean * fit_intercept
        self.means = centre[:-1]
        self.target_mean = float(centre[-1])
        self.train = losses.gram_loss(train, centre)
        self.test = losses.gram_loss(test, centre)

    def _blended(self, test_weight: float) -> Quadratic:
        return losses.add_gram_losses(self.train, self.test, test_weight)

    def test_errors(self, coefs: Array) -> Array:
        test = self.test
        errors = ((coefs @ test.matrix - 2.0 * test.linear) * coefs).sum(axis=1) + test.energy
        if errors.min() < 1e-9 * test.energy:  # a near-perfect fit: too much has cancelled
            return self.squared_errors(coefs, self.fold.test)
        return errors

    def rise(self, coef: Array, step: Array) -> float:
        return float(step @ (self.train.matrix @ (coef + 0.5 * step) - self.train.linear))


class ResidualFold(RegressionFold):
    """For wide or sparse data. Folds share one copy of X, and differ in their row weights."""

    tol = RESIDUAL_GAP

    def __init__(
        self, fold: Fold, columns: Matrix, sketch: Sketch | None, fit_intercept: bool
    ) -> None:
        super().__init__(fold)
        self.sketch = sketch
        self.columns = columns
        self._train_shares, self._test_shares = (
            rows.spread(len(fold.y)) / rows.weights.sum() for rows in (fold.train, fold.test)
        )
        self.means = losses.column_means(columns, self._train_shares) * fit_intercept
        self.target_mean = float(losses.weighted_mean(fold.y, self._train_shares)) * fit_intercept
        self._target = fold.y - self.target_mean
        self.train = self._blended(0.0)

    def _blended(self, test_weight: float) -> Quadratic:
        shares = self._train_shares + test_weight * self._test_shares
        loss = losses.residual_loss(self.columns, self.means, self._target, shares)
        return loss._replace(sketch=self.sketch)

    def _centred_predictions(self, coefs: Array) -> Array:
        offsets = (coefs @ self.means)[:, None]
        if sparse.issparse(self.columns):
            return (self.columns @ coefs.T).T - offsets
        used = np.flatnonzero(coefs.any(axis=0))
        if 2 * len(used) > coefs.shape[1]:
            return coefs @ self.columns - offsets
        return coefs[:, used] @ self.columns[used] - offsets

    def predict(self, coefs: Array, rows: Rows) -> Array:
        return self._centred_predictions(coefs)[:, rows.positions] + self.target_mean

    def test_errors(self, coefs: Array) -> Array:
        return (self._centred_predictions(coefs) - self._target) ** 2 @ self._test_shares

    def rise(self, coef: Array, step: Array) -> float:
        fitted, change = self._centred_predictions(np.array([coef, step]))
        return (change * (fitted - self._target + 0.5 * change)) @ self._train_shares


def _tests_partition_the_rest(folds: Sequence[Fold]) -> bool:
    """Tell whether each of a few folds trains on the others' validation rows, weighted alike."""
    first = folds[0]
    n_rows = len(folds[0].y)
    if not 2 <= len(folds) <= 20 or any(f.X is not first.X or f.y is not first.y for f in folds):
        return False
    total = sum(fold.test.spread(n_rows) for fold in folds)
    return all(np.array_equal(f.train.spread(n_rows) + f.test.spread(n_rows), total) for f in folds)


def _test_moments(folds: Sequence[Fold]) -> list[losses.Moments]:
    return [losses.moments(f.X, f.y, f.test.positions, f.test.weights) for f in folds]


def training_moments(
    folds: Sequence[Fold], tests: list[losses.Moments] | None = None
) -> list[losses.Moments]:
    """Compute each fold's training moments. K folds pool those of their validation rows."""
    if not _tests_partition_the_rest(folds):
        return [losses.moments(f.X, f.y, f.train.positions, f.train.weights) for f in folds]
    tests = tests or _test_moments(folds)
    return [losses.pool(tests[:k] + tests[k + 1 :]) for k in range(len(folds))]


def gram_moments(folds: Sequence[Fold]) -> list[tuple[losses.Moments, losses.Moments]]:
    """Return the moments of each fold's training and validation rows."""
    tests = _test_moments(folds)
    return list(zip(training_moments(folds, tests), tests))


def _like_another(fold: Fold, like: RegressionFold, fit_intercept: bool) -> RegressionFold | None:
    """Prepare a fold from what was computed for another on the same X, if that serves."""
    if like.fold.X is not fold.X:
        return None
    if isinstance(like, ResidualFold):
        return ResidualFold(fold, like.columns, like.sketch, fit_intercept)
    n_rows = len(fold.y)
    covered = like.fold.train.spread(n_rows) + like.fold.test.spread(n_rows)
    if isinstance(like, GramFold) and np.array_equal(covered, fold.train.spread(n_rows)):
        moments = losses.pool(list(like.moments))
        return GramFold(fold, moments, _test_moments([fold])[0], fit_intercept)
    return None


def solver_for(folds: Sequence[Fold], budget: float, group_size: float = 0.0) -> SolverChoice:
    """Choose one solver for all the folds. They get Gram matrices only if each would."""
    n_matrices = 4 * len(folds)  # two of moments and two of losses
    choices = (choose_solver(f.X, len(f.train.ids), n_matrices, budget, group_size) for f in folds)
    return min(choices, key=lambda choice: choice.uses_gram)


def regression_folds(
    folds: Sequence[Fold], fit_intercept: bool, budget: float, like: RegressionFold | None = None
) -> list[RegressionFold]:
    """Prepare each fold for its solver. A single one may draw on `like`."""
    prepared = like and _like_another(folds[0], like, fit_intercept)
    if prepared:
        return [prepared]
    choice = solver_for(folds, budget)
    if choice.uses_gram:
        return [GramFold(f, *pair, fit_intercept) for f, pair in zip(folds, gram_moments(folds))]
    matrices = {id(fold.X): fold.X for fold in folds}
    columns = {key: losses.by_feature(X) for key, X in matrices.items()}
    sketches = {}
    if choice.uses_sketch:
        sketches = {
            key: losses.sketch_of(c) for key, c in columns.items() if not sparse.issparse(c)
        }
    return [ResidualFold(f, columns[id(f.X)], sketches.get(id(f.X)), fit_intercept) for f in folds]
