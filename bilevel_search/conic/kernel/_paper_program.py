"""The paper's SVM program, for Algorithm 1: x = (σ, C), and y the dual variables η of each fold."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from ...solver._literal import Constants, Envelope, Subproblem
from ...utils._typing import Array
from .._solvers import Penalised, solve

PAPER_CONSTANTS = Constants(
    tol=0.01,
    initial_penalty=1e-4,
    penalty_increment=5e-4,
    proximal_weight=1e-4,
    constraint_slack=1e-4,
    upper_modulus=50.0,
    lower_modulus=50.0,
)
_MAX_REFITS = 30


class DualFold:
    """One split. `distances` are squared, from training, then test rows to training rows."""

    def __init__(self, distances: Array, labels: Array, weights: Array) -> None:
        self.size = size = distances.shape[1]
        self.distances = distances[:size]
        self.test_distances = distances[size:]
        self.labels = labels[:size]
        self.test_labels = labels[size:]
        self.weights = weights[:size]
        self.test_weights = weights[size:]
        self.pivot = 0  # j*

    def choose_pivot(self, eta: Array, cost: float) -> None:
        """Choose the j deepest inside 0 < ηⱼ < C. The paper's rule allows any of those."""
        self.pivot = int(np.argmax(np.minimum(eta, cost * self.weights - eta)))

    def hessian(self, sigma: float) -> Array:
        return np.exp(-sigma * self.distances) * np.outer(self.labels, self.labels)

    def sigma_slope(self, sigma: float, eta: Array) -> float:
        return float(-0.5 * eta @ (self.distances * self.hessian(sigma)) @ eta)

    def margin_map(self, sigma: float, derivative: bool = False) -> Array:
        """Return the matrix for which the test margins are margin_map @ η + margin_offset."""
        distances = np.vstack([self.test_distances, self.distances[self.pivot]])
        kernel = np.exp(-sigma * distances) * (-distances if derivative else 1.0)
        return (kernel[:-1] - kernel[-1]) * np.outer(self.test_labels, self.labels)

    def margin_offset(self) -> Array:
        return self.test_labels * self.labels[self.pivot]

    def root(self, sigma: float) -> Array:
        """Return R with RᵀR = the Hessian."""
        lower = np.linalg.cholesky(self.hessian(sigma) + 1e-10 * np.eye(self.size))
        return lower.T


class _FoldAtoms:
    """The variable and the parameters of one fold, in both of the programs."""

    def __init__(self, fold: DualFold) -> None:
        size = fold.size
        n_test = len(fold.test_labels)
        self.eta = cp.Variable(size)
        self.centre = cp.Parameter(size)
        self.slope = cp.Parameter(size)
        self.root = cp.Parameter((size, size))
        self.margin_map = cp.Parameter((n_test, size))
        self.margin_slope = cp.Parameter(n_test)
        self.margin_offset = cp.Parameter(n_test)
        self.constraints = [self.eta >= 0, fold.labels @ self.eta == 0]


class SvmProgram:
    """The paper's two subproblems for a support vector classifier."""

    n_upper = 2

    def __init__(
        self, folds: Sequence[DualFold], low: Array, high: Array, constants: Constants
    ) -> None:
        self.folds = folds
        self.low = low
        self.high = high
        self.constants = constants
        self._atoms = [_FoldAtoms(fold) for fold in folds]
        self._cost = cp.Parameter()
        self._caps = [a.eta <= self._cost * f.weights for f, a in zip(folds, self._atoms)]
        self._lower = [
            cp.Problem(
                cp.Minimize(
                    0.5 * cp.sum_squares(a.root @ a.eta)
                    - cp.sum(a.eta)
                    + cp.sum_squares(a.eta - a.centre) * (0.5 / constants.moreau_step)
                ),
                [*a.constraints, cap],
            )
            for a, cap in zip(self._atoms, self._caps)
        ]
        self._build_subproblem()

    def etas(self, z: Array) -> list[Array]:
        return np.split(z[2:], np.cumsum([fold.size for fold in self.folds])[:-1])

    def upper_objective(self, z: Array) -> float:
        return sum(
            float(f.test_weights @ np.maximum(1 - f.margin_map(z[0]) @ eta - f.margin_offset(), 0))
            for f, eta in zip(self.folds, self.etas(z))
        )

    def lower_objective(self, z: Array) -> float:
        pairs = zip(self.folds, self.etas(z))
        return sum(float(0.5 * eta @ fold.hessian(z[0]) @ eta - eta.sum()) for fold, eta in pairs)

    def subtracted(self, z: Array) -> tuple[float, Array]:
        return 0.0, np.zeros_like(z)

    def envelope(self, z: Array) -> Envelope:
        """Solve the proximal lower level, and choose j* for the subproblem that follows."""
        sigma, self._cost.value = z[:2]
        parts = []
        slope = np.zeros(2)
        for k, (fold, atoms, centre) in enumerate(zip(self.folds, self._atoms, self.etas(z))):
            atoms.root.value = fold.root(sigma)
            atoms.centre.value = centre
            solve(self._lower[k], "the proximal lower level", quadratic=True)
            parts.append(np.clip(atoms.eta.value, 0, z[1] * fold.weights))
            fold.choose_pivot(parts[-1], z[1])
            slope += [fold.sigma_slope(sigma, parts[-1]), -self._caps[k].dual_value @ fold.weights]
        y = np.concatenate(parts)
        proximal = np.sum((y - z[2:]) ** 2) * 0.5 / self.constants.moreau_step
        return Envelope(self.lower_objective(np.concatenate([z[:2], y])) + proximal, y, slope)

    def _build_subproblem(self) -> None:
        """State the subproblem.

        The parameters of the excess carry β, which is far too small to divide by.
        """
        constants = self.constants
        self._x = cp.Variable(2)
        self._x_centre = cp.Parameter(2)
        self._x_slope = cp.Parameter(2)
        self._constant = cp.Parameter()
        self._stiffness = cp.Parameter(nonneg=True)
        x = self._x
        moves = [x - self._x_centre]
        fitted = []
        hinge = 0.0
        linear = self._constant + self._x_slope @ x
        constraints = [
            x[i] == self.low[i] if self.low[i] == self.high[i] else
            cp.abs(x[i] - (self.low[i] + self.high[i]) / 2) <= (self.high[i] - self.low[i]) / 2
            for i in range(2)
        ]  # fmt: skip
        for fold, a in zip(self.folds, self._atoms):
            margins = a.margin_map @ a.eta + a.margin_slope * x[0] + a.margin_offset
            hinge += fold.test_weights @ cp.pos(1 - margins)
            moves.append(a.eta - a.centre)
            fitted.append(a.root @ a.eta)
            linear += a.slope @ a.eta
            constraints += [*a.constraints, a.eta <= x[1] * fold.weights]
        move = cp.Variable(2 + sum(fold.size for fold in self.folds))
        constraints.append(move == cp.hstack(moves))
        squares = cp.sum_squares(cp.hstack(fitted)) + self._stiffness * cp.sum_squares(move)
        proximal = (constants.upper_modulus + constants.proximal_weight) / 2 * cp.sum_squares(move)
        self._subproblem = Penalised(hinge + proximal, linear + 0.5 * squares, constraints)

    def _linearised_minimiser(self, subproblem: Subproblem, anchor: Array) -> Array:
        """Minimise the subproblem's convex model.

        Only σ enters outside cvxpy's rules, so the kernel is linearised in it at `anchor`.
        """
        sigma = anchor[0]
        sigma_slope = 0.0
        penalty = subproblem.penalty
        parts = zip(self.etas(anchor), self.etas(subproblem.centre), self.etas(subproblem.slope))
        for fold, atoms, (eta, centre, slope) in zip(self.folds, self._atoms, parts):
            margin_slope = fold.margin_map(sigma, derivative=True) @ eta
            atoms.root.value = np.sqrt(penalty) * fold.root(sigma)
            atoms.margin_map.value = fold.margin_map(sigma)
            atoms.margin_slope.value = margin_slope
            atoms.margin_offset.value = fold.margin_offset() - sigma * margin_slope
            atoms.centre.value = centre
            atoms.slope.value = -penalty * (1.0 + slope)
            sigma_slope += fold.sigma_slope(sigma, eta)
        self._x_centre.value = subproblem.centre[:2]
        self._stiffness.value = penalty * self.constants.envelope_modulus
        self._x_slope.value = penalty * (np.array([sigma_slope, 0.0]) - subproblem.slope[:2])
        offset = subproblem.slope @ subproblem.centre - subproblem.level
        self._constant.value = penalty * (offset - sigma_slope * sigma)
        self._subproblem.solve("the subproblem")
        x = np.clip(self._x.value, self.low, self.high)
        etas = [np.clip(a.eta.value, 0, x[1] * f.weights) for f, a in zip(self.folds, self._atoms)]
        return np.concatenate([x, *etas])

    def _objective(self, subproblem: Subproblem, z: Array) -> float:
        constants = self.constants
        move = z - subproblem.centre
        excess = self.lower_objective(z) + constants.envelope_modulus / 2 * move @ move
        excess -= subproblem.level + subproblem.slope @ move
        proximal = (constants.upper_modulus + constants.proximal_weight) / 2 * move @ move
        return float(self.upper_objective(z) + proximal + subproblem.penalty * max(excess, 0.0))

    def solve_subproblem(self, subproblem: Subproblem) -> tuple[Array, float]:
        """Run the prox-linear method, with a line search on the subproblem's true objective.

        It ends on the inexactness condition, or when the conic solver resolves no more descent.
        """
        curvature = (
            self.constants.upper_modulus + subproblem.penalty * self.constants.envelope_modulus
        )
        z = subproblem.centre
        value = self._objective(subproblem, subproblem.centre)
        for _ in range(_MAX_REFITS):
            step = self._linearised_minimiser(subproblem, z) - z
            residual = curvature * float(np.linalg.norm(step))
            trials = [z + size * step for size in 0.5 ** np.arange(8)]
            values = [self._objective(subproblem, trial) for trial in trials]
            gain = value - min(values)
            if gain > 0:
                z = trials[int(np.argmin(values))]
                value = min(values)
            if residual <= subproblem.allowed_residual or gain <= 1e-7 * (1 + abs(value)):
                break
        return z, residual
