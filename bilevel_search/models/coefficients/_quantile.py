"""QuantileRegressor: the pinball loss with an l1 penalty, by an interior point method."""

from typing import ClassVar

import numpy as np
from sklearn.linear_model import QuantileRegressor

from ...engines._compiled import linear_loops
from ...solver._accelerated import Tuning
from ...utils._typing import Array, Estimator, Params, WarmStart
from .._family import Strategy
from .._folds import read_numbers
from .._parameters import ParameterRule
from .._ranges import Columns, NullModel
from ..linear._penalties import ALPHA
from ._family import Minimum
from ._standardised import RegressionProblem, StandardisedFamily

_GAP = 1e-11  # small enough to tell the rows that lie on a kink
_RELAXED_GAP = 1e-7
# Where several optima predict further apart than this share of y's spread, only the estimator's
# own solver can tell which it takes.
_SAME_PREDICTIONS = 4e-3


class _Problem(RegressionProblem):
    """The l1 term is a further row for each feature, whose target is 0."""

    def __init__(self, family: StandardisedFamily, fold: int) -> None:
        super().__init__(family, fold)
        self._is_refit = family.options.is_refit
        self._quantile = self.estimator.quantile
        self._centre = np.quantile(self.fold.y[self.shares > 0], self._quantile)
        self._null_loss = self.shares @ self._pinball(self.y - self._centre / self.unit) or 1.0

    def _pinball(self, residuals: Array) -> Array:
        return np.maximum(self._quantile * residuals, (self._quantile - 1) * residuals)

    def minimise(self, values: Params, validation_weight: float, start: WarmStart) -> Minimum:
        weights = self.shares + validation_weight * self.test_shares
        rows = np.flatnonzero(weights)
        width = len(self.design.columns)
        # No loss has a slope above the mean of a column's sizes, so a larger bound changes nothing.
        l1 = (
            np.minimum(values["alpha"] / self.design.scales, 1e3)
            if values["alpha"]
            else np.zeros(0)
        )
        columns = np.hstack([self.design.columns.take(rows, axis=1), np.eye(width, len(l1))])
        targets = np.append(self.y[rows], np.zeros(len(l1)))
        low = np.append((self._quantile - 1) * weights[rows], -l1)
        high = np.append(self._quantile * weights[rows], l1)
        coefs = self.constant(self._centre) if start is None else start.copy()
        duals = np.empty(len(targets))
        quadratic = 1e-14 * np.eye(width)  # it holds a coefficient that nothing else does
        gap = _RELAXED_GAP if validation_weight else _GAP
        converged = linear_loops.minimise_kinked(
            columns, targets, low, high, quadratic, np.zeros(width), coefs, duals, gap
        )
        is_unique = True
        if not converged:
            coefs = self.constant(self._centre)
        elif not validation_weight:
            residuals = targets - coefs @ columns
            # On the path, the product of these two is tiny. So one of them tends to zero.
            is_on_kink = np.minimum(duals - low, high - duals) / (high - low) > np.abs(residuals)
            coefs[: len(l1)][is_on_kink[len(rows) :]] = 0.0
            is_unique = self._is_determined(columns, residuals, is_on_kink)
        return Minimum(*self.model(coefs), coefs, converged, is_unique)

    def _is_determined(self, columns: Array, residuals: Array, is_on_kink: Array) -> bool:
        """Tell whether all the optima are nearly one. They keep the same rows on their kinks."""
        held = columns[:, is_on_kink]
        sizes, directions = np.linalg.eigh(held @ held.T)
        free = directions.T[sizes <= 1e-11 * sizes[-1]]
        if self._is_refit or not len(free):  # a refit must have the estimator's own zeros too
            return not len(free)
        rates = free @ columns[:, ~is_on_kink] / (residuals[~is_on_kink] + 1e-300)
        fastest = np.minimum(rates.max(axis=1, initial=0.0), -rates.min(axis=1, initial=0.0))
        changes = np.sqrt((free @ self.design.columns) ** 2 @ self.test_shares)
        reaches = np.where(changes > 1e-9, changes / np.maximum(fastest, 1e-12), 0.0)
        return bool(np.linalg.norm(reaches) <= _SAME_PREDICTIONS)

    def objective(self, values: Params, minimum: Minimum) -> tuple[float, Params]:
        loss = self.shares @ self._pinball(self.y - minimum.state @ self.design.columns)
        norm = np.abs(minimum.coef).sum() / self.unit
        return (loss + values["alpha"] * norm) / self._null_loss, {"alpha": norm / self._null_loss}

    def validation_loss(self, predictions: Array) -> float:
        rows = self.fold.test
        losses = self._pinball(self.y[rows.positions] - predictions / self.unit)
        return float(rows.weights @ losses / rows.weights.sum() / self._null_loss)

    def fill(self, values: Params, minimum: Minimum, estimator: Estimator) -> None:
        estimator.coef_ = minimum.coef
        estimator.intercept_ = minimum.intercept
        estimator.n_iter_ = 1


class QuantileFamily(StandardisedFamily):
    """The validation loss is a step function of alpha, which a small β smooths."""

    estimator_type = QuantileRegressor
    problem_type = _Problem
    parameters = ParameterRule("quantile alpha fit_intercept", "solver", "")
    scalars: ClassVar = {"alpha": ALPHA}
    strategy = Strategy(
        Tuning(tol=1e-3, initial_penalty=3.0, max_penalty=30.0, merit_gap=0.2), has_plateaus=True
    )
    is_solved_exactly = True
    most_columns = 1500
    rows_per_column = 1.5
    read_target = staticmethod(read_numbers)

    def usual_grid(self) -> dict[str, list[float]]:
        fold = self.folds[0]
        y = fold.y[fold.train.positions]
        quantile = self.estimator.quantile
        centre = np.quantile(y, quantile)
        slopes = ((y < centre).astype(float) + (y <= centre)) / 2 - quantile
        low, high = Columns(fold).l1_range(NullModel(slopes, 0.0))
        return self._levels({"alpha": (low, 2 * high)})
