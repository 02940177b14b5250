"""The training problem of a user's convex model, as a parametrised cvxpy program."""

from collections import defaultdict
from collections.abc import Mapping
from numbers import Real

import cvxpy as cp
import numpy as np
from scipy import sparse
from sklearn.base import is_regressor

from ...estimators._weights import checked_weights
from ...utils._exceptions import AssumptionError, InfeasibleError
from ...utils._typing import Array, Estimator, Matrix, Params
from .._solvers import solve

_NEGLIGIBLE = 1e-7  # a standardised coefficient below this is the solver's rounding of zero


def half_squared_error(y: Array, prediction: cp.Expression) -> cp.Expression:
    """Return each row's loss for a regression."""
    return cp.square(y - prediction) / 2


def log_loss(y: Array, prediction: cp.Expression) -> cp.Expression:
    """Return each row's loss for labels of ±1."""
    return cp.logistic(-cp.multiply(y, prediction))


def _convex(term: object, description: str) -> cp.Expression:
    if not isinstance(term, cp.Expression):
        raise TypeError(f"{description} must be a cvxpy expression, got {type(term).__name__}.")
    if not term.is_convex():
        raise AssumptionError(f"{description} is not convex by cvxpy's rules.")
    return cp.reshape(term, (term.size,), order="C")


def penalties_of(model: Estimator, coef: cp.Expression) -> dict[str, cp.Expression]:
    """Call the model's `penalties`, and check them. Each comes back as a vector."""
    owner = type(model).__name__
    given = model.penalties(coef)
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{owner}.penalties must return a dict from a parameter's name to an expression."
        )
    parameters = list(model.get_params(deep=False))
    for name in given.keys() - set(parameters):
        raise AssumptionError(
            f"{owner}.penalties has the key {name!r}, which is no parameter of {owner}. "
            f"Its parameters are {parameters}."
        )
    return {name: _convex(term, f"The penalty {name!r} of {owner}") for name, term in given.items()}


def losses_of(model: Estimator, y: Array, prediction: cp.Expression) -> cp.Expression:
    """Call the model's `loss`, and check it."""
    owner = type(model).__name__
    losses = _convex(model.loss(y, prediction), f"The loss of {owner}")
    if losses.size != len(y):
        raise AssumptionError(
            f"{owner}.loss must return one value for each row, and not their sum or mean."
        )
    return losses


def constraints_of(model: Estimator, coef: cp.Expression) -> list[cp.Constraint]:
    """Call the model's `constraints`, and check that they are convex."""
    constraints = list(model.constraints(coef))
    for number, constraint in enumerate(constraints):
        if not (isinstance(constraint, cp.Constraint) and constraint.is_dcp()):
            raise AssumptionError(
                f"Constraint {number} of {type(model).__name__} is not convex by cvxpy's rules."
            )
    return constraints


def require_feasible(model: Estimator, n_features: int) -> None:
    """Raise InfeasibleError if no coefficients meet the model's constraints."""
    constraints = constraints_of(model, cp.Variable(n_features))
    if not constraints:
        return
    try:
        solve(cp.Problem(cp.Minimize(0), constraints), "the constraints")
    except InfeasibleError:
        raise InfeasibleError(
            f"The constraints of {type(model).__name__} are infeasible: no coefficients meet them."
        ) from None


def entry_weights(model: Estimator, name: str, size: int, weights: object = None) -> Array:
    """Return the weights of a penalty's entries: those given, or else the model's own."""
    if weights is None:
        weights = getattr(model, f"{name}_weights", None)
    return checked_weights(weights, f"{name}_weights", size, f"entries of the penalty {name!r}")


def _column_moments(X: Matrix, shares: Array) -> tuple[Array, Array]:
    """Return the centres and the scales. A sparse X is not centred, which would fill it."""
    if sparse.issparse(X):
        centres = np.zeros(X.shape[1])
        scales = np.sqrt(X.multiply(X).T @ shares)
    else:
        centres = shares @ X
        scales = np.sqrt(shares @ (X - centres) ** 2)
    return centres, np.where(scales > 1e-12 * np.abs(centres), scales, 1.0)


def _distinct_rows(X: Matrix, y: Array, weights: Array) -> tuple[Matrix, Array, Array]:
    """Merge and sort the rows, so that weights, repetitions and order give the very same program.

    Returns each row's share of the weight.
    """
    groups = defaultdict(list)
    for row in np.flatnonzero(weights):
        if sparse.issparse(X):
            span = slice(X.indptr[row], X.indptr[row + 1])
            key = X.indices[span].tobytes() + X.data[span].tobytes()
        else:
            key = X[row].tobytes()
        groups[key, y[row]].append(row)
    merged = [groups[key] for key in sorted(groups)]
    firsts = [rows[0] for rows in merged]
    totals = np.array([weights[rows].sum() for rows in merged])
    return X[firsts], y[firsts], totals / totals.sum()


class ModelProgram:
    """It is compiled once, and then solved for any factors on the penalties.

    The solver sees standardised columns and a loss of about 1, whatever the user's units.
    """

    def __init__(self, model: Estimator, X: Matrix, y: Array, weights: Array) -> None:
        self._model = model
        X, y, shares = _distinct_rows(X, y, weights)
        self._centres, self._scales = _column_moments(X, shares)
        self._is_squared = type(model).loss is half_squared_error
        mean = float(shares @ y)
        spread = float(np.sqrt(shares @ (y - mean) ** 2)) or 1.0
        is_in_ys_units = self._is_squared or self._predicts_y(y, shares, mean, spread)
        self._y_centre = mean if is_in_ys_units else 0.0
        self._y_scale = spread if is_in_ys_units else 1.0
        self._negligible = _NEGLIGIBLE * min(spread / self._y_scale, 1.0)
        self.unit = self._typical_loss(y, shares)

        self._variable = cp.Variable(X.shape[1] + 1)  # the intercept comes last
        coef = cp.multiply(self._y_scale / self._scales, self._variable[:-1])
        self._penalties = penalties_of(model, coef)
        self._constraints = constraints_of(model, coef)
        self._factors = {
            name: cp.Parameter(term.size, nonneg=True) for name, term in self._penalties.items()
        }
        # Each entry is brought near 1 too, by its size at standardised coefficients of ±1.
        self._variable.value = np.resize([1.0, -1.0, 0.5], X.shape[1] + 1)
        self._sizes = {name: self._size(term) for name, term in self._penalties.items()}
        self._objective = self._mean_loss(X, y, shares)
        for name, term in self._penalties.items():
            self._objective += self._factors[name] @ cp.multiply(1 / self._sizes[name], term)
        self._lower = cp.Problem(cp.Minimize(self._objective), self._constraints)
        self._validation_weight = cp.Parameter(nonneg=True)
        self._relaxed = self._lower

    @staticmethod
    def _size(term: cp.Expression) -> Array:
        with np.errstate(all="ignore"):
            sizes = np.abs(np.asarray(term.value, float))
        return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)

    def _predicts_y(self, y: Array, shares: Array, mean: float, spread: float) -> bool:
        """Tell whether the loss wants predictions near y itself, and not near its logarithm."""
        constants = [mean, mean - 5 * spread, mean + 5 * spread, np.log(max(mean, 1e-300))]
        at_mean, *others = (self.loss_of(y, np.full(len(y), raw), shares) for raw in constants)
        return is_regressor(self._model) and at_mean < min(others)

    def _typical_loss(self, y: Array, shares: Array) -> float:
        """Take the smaller loss of two constant predictions: 0, and the mean."""
        losses = [abs(self.loss_of(y, np.full(len(y), raw), shares)) for raw in (0.0, shares @ y)]
        return min((loss for loss in losses if 0 < loss < np.inf), default=1.0)

    def loss_of(self, y: Array, predictions: Array, shares: Array) -> float:
        """Compute the weighted mean of the model's loss, in the user's units."""
        with np.errstate(all="ignore"):
            return float(shares @ losses_of(self._model, y, cp.Constant(predictions)).value)

    def _mean_loss(self, X: Matrix, y: Array, shares: Array) -> cp.Expression:
        ones = np.ones((len(y), 1))
        if sparse.issparse(X):
            design = sparse.hstack([X.multiply(1 / self._scales), ones], format="csr")
        else:
            design = np.hstack([(X - self._centres) / self._scales, ones])
        if not self._is_squared:
            prediction = self._y_centre + self._y_scale * (design @ self._variable)
            return shares @ losses_of(self._model, y, prediction) / self.unit
        target = (y - self._y_centre) / self._y_scale
        roots = np.sqrt(shares * self._y_scale**2 / (2 * self.unit))
        if sparse.issparse(design):
            return cp.sum_squares(cp.multiply(roots, design @ self._variable - target))
        # The triangle of a QR factorisation has the same sum of squares, in far fewer rows.
        rows = roots[:, None] * np.column_stack([design, target])
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        return cp.sum_squares(triangle[:, :-1] @ self._variable - triangle[:, -1])

    def add_validation_rows(self, X: Matrix, y: Array, shares: Array) -> None:
        """State the second problem, in which these rows have a weight."""
        validation_loss = self._mean_loss(*_distinct_rows(X, y, shares))
        objective = self._objective + self._validation_weight * validation_loss
        self._relaxed = cp.Problem(cp.Minimize(objective), self._constraints)

    def _weights(self, name: str, values: Params) -> Array:
        size = self._penalties[name].size
        return entry_weights(self._model, name, size, values.get(f"{name}_weights"))

    def solve(self, values: Params, validation_weight: float = 0.0) -> Array:
        """Find the minimum, in standardised terms. `values` has each penalty's parameter."""
        owner = type(self._model).__name__
        for name, factor in self._factors.items():
            value = values[name]
            if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise ValueError(
                    f"The {name!r} parameter of {owner} multiplies a penalty, so it must be a "
                    f"finite number that is not negative. Got {value!r}."
                )
            factor.value = value * self._weights(name, values) * self._sizes[name] / self.unit
        self._validation_weight.value = validation_weight
        try:
            solve(self._relaxed if validation_weight else self._lower, f"the program of {owner}")
        except InfeasibleError:
            require_feasible(self._model, len(self._scales))  # for its plainer message
            raise
        return np.array(self._variable.value)

    def model(self, state: Array) -> tuple[Array, float]:
        """Return the coefficients and the intercept, in the user's units."""
        standardised = np.where(np.abs(state[:-1]) < self._negligible, 0.0, state[:-1])
        coef = standardised * self._y_scale / self._scales
        return coef, float(self._y_centre + self._y_scale * state[-1] - self._centres @ coef)

    def penalty_entries(self, values: Params, state: Array) -> dict[str, Array]:
        """Evaluate each penalty's entries, times their weights and in the unit of the loss."""
        self._variable.value = state
        return {
            name: self._weights(name, values) * term.value / self.unit
            for name, term in self._penalties.items()
        }
