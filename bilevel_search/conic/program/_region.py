"""The convex set of x at which some y meets every constraint, with coordinates and steps in it."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
from scipy.stats import qmc

from ...solver._bundle import MOST_CUTS, Model
from ...utils._exceptions import AssumptionError, InfeasibleError, SolverError
from ...utils._typing import Array
from .._solvers import solve
from ._statement import Statement
from ._variables import flat, within

_OPEN_WIDTH = 20.0  # of the window for starts, where x has no bound
_MARGIN = 1e-6  # on the very edge, the lower level's multipliers are unbounded


class Region:
    """Coordinates u: a penalty's factor on a log scale, and any other x in tenths of its range."""

    def __init__(self, statement: Statement, is_factor: Array) -> None:
        self._statement = statement
        self._x = flat(statement.variables.x)
        self._set = []
        if statement.constrains_x or statement.upper_constraints:
            self._set = [*statement.lower_set, *statement.upper_constraints]
            self._set += within(self._x, statement.x_bounds)
        self.bounds = statement.x_bounds
        self._centre: Array | None = None
        self._target = cp.Parameter(self._x.size)
        self._nearest = cp.Problem(cp.Minimize(cp.sum_squares(self._x - self._target)), self._set)
        if self._set:
            self._survey()
        low, high = self.bounds
        self._is_log = is_factor & (low >= 0) & (low < high) & (not statement.constrains_x)
        open_low = np.where(np.isfinite(high), high - _OPEN_WIDTH, -_OPEN_WIDTH / 2)
        low = np.where(np.isfinite(low), low, open_low)
        span = np.where(self._is_log, 100 + 100 * low, _OPEN_WIDTH)
        self._window = low, np.where(np.isfinite(high), high, low + span)
        self._shift = np.where(low > 0, 0.0, 1e-4 * self._window[1])
        self._unit = np.where(self._window[1] > low, self._window[1] - low, 1.0) / 10
        self._build_step()

    def _survey(self) -> None:
        """Find a point well inside, and for a few variables the box that holds the set."""
        try:
            solve(cp.Problem(cp.Minimize(0 * cp.sum(self._x)), self._set), "")
        except InfeasibleError:
            raise InfeasibleError(
                "No x within x_bounds has a y that meets lower_constraints, y_bounds and "
                "upper_constraints: the program is infeasible."
            ) from None
        self._centre = np.ravel(self._x.value)
        ends = [end.copy() for end in self.bounds]
        extreme = cp.Problem(cp.Minimize(self._target @ self._x), self._set)
        if self._x.size <= 10:
            for j in range(self._x.size):
                for end, sign in zip(ends, (1, -1)):
                    self._target.value = sign * np.eye(1, self._x.size, j)[0]
                    with suppress(AssumptionError, SolverError):
                        solve(extreme, "")
                        end[j] = np.clip(self._x.value[j], self.bounds[0][j], self.bounds[1][j])
        self.bounds = np.minimum(*ends), np.maximum(*ends)

    def position(self, x: Array) -> Array:
        return np.where(self._is_log, np.log(np.abs(x) + self._shift), x / self._unit)

    def value(self, u: Array) -> Array:
        x = np.where(self._is_log, np.exp(u) - self._shift, u * self._unit)
        return np.clip(x, *self._statement.x_bounds)

    def speed(self, x: Array) -> Array:
        """Compute dx / du."""
        return np.where(self._is_log, x + self._shift, self._unit)

    def _inside(self, x: Array) -> Array:
        if self._centre is None or not self._statement.constrains_x:
            return x
        inward = (self._centre - x) * ((x > self._edges[0]) & (x < self._edges[1]))
        return x + inward * min(_MARGIN / (np.abs(inward / self._unit).max() or 1.0), 1.0)

    def nearest(self, x: Array) -> Array:
        if not self._statement.constrains_x:
            return x
        self._target.value = x
        solve(self._nearest, "the projection of a start", fine=True)
        clipped = np.clip(self._x.value, *self._statement.x_bounds)
        if np.abs((clipped - x) / self._unit).max() < 1e-7:
            return x
        return self._inside(clipped)

    def starts(self, count: int) -> list[Array]:
        """Spread evenly over the bounds, with no randomness."""
        shares = (np.arange(count)[:, None] + 0.5) / count
        if self._x.size > 1:
            shares = qmc.Halton(self._x.size, scramble=False).random(count)
            diagonal = max(count // 4, 1)
            shares[:diagonal] = (np.arange(diagonal)[:, None] + 0.5) / diagonal
        low, high = map(self.position, self._window)
        return [self.nearest(self.value(low + share * (high - low))) for share in shares]

    def _build_step(self) -> None:
        size = self._x.size
        self._move = cp.Variable(self._x.size)
        self._slopes = cp.Parameter((MOST_CUTS, size))
        self._errors = cp.Parameter(MOST_CUTS)
        self._root = cp.Parameter((size, size))
        self._ends = cp.Parameter((2, size))
        self._origin = cp.Parameter(size)
        self._radius = cp.Parameter()
        self._edges = self._statement.x_bounds
        constraints = [self._ends[0] <= self._move, self._move <= self._ends[1]]
        if self._statement.constrains_x:
            moved = self._origin + self._radius * cp.multiply(self._unit, self._move)
            constraints += [self._x == moved, *self._set]
        model = cp.max(self._slopes @ self._move - self._errors)
        model += cp.sum_squares(self._root @ self._move) / 2
        self._step = cp.Problem(cp.Minimize(model), constraints)

    def step(self, u: Array, model: Model, radius: float) -> Array:
        """Return the minimiser of the model in the set, within `radius` of u."""
        low, high = ((self.position(end) - u) / radius for end in self._statement.x_bounds)
        size = radius * np.abs(model.slopes).max() or 1.0
        cuts = np.arange(MOST_CUTS) % len(model.errors)
        self._slopes.value = model.slopes[cuts] * (radius / size)
        self._errors.value = np.minimum(model.errors[cuts] / size, 1e3 * len(u))
        self._root.value = model.root * (radius / np.sqrt(size))
        self._ends.value = np.array([np.clip(low, -1, 0), np.clip(high, 0, 1)])
        self._origin.value = self.value(u)
        self._radius.value = radius
        try:
            solve(self._step, "the step in x")
        except (AssumptionError, SolverError):
            return u
        move = np.clip(self._move.value, *self._ends.value)
        for end in (low, high):  # an interior-point solver stops just short of a bound
            move = np.where(np.abs(move - end) < 1e-6, end, move)
        return self.position(self._inside(self.value(u + radius * move)))
