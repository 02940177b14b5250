"""The paper's elastic net and sparse group lasso programs, for Algorithm 1.

x holds the penalties λ, and y the coefficients of all the folds. Objectives are sums:
f = ½‖residuals‖² + Σ λ·|wⱼ| + Σ λ·‖w_g‖ + λ/2 ‖w‖², where a linear map gives each term its λ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from ...engines.linear._problem import Penalty, Quadratic
from ...solver._literal import Constants, Envelope, Subproblem
from ...utils._exceptions import AssumptionError, SolverError
from ...utils._typing import Array, Matrix
from .._solvers import Penalised, group_norms, square_root
from ._lower_level import CvxpyLeastSquares

_MAX_REFITS = 30
_RESIDUAL_FLOOR = 1e-6  # what the conic solvers resolve


class Terms(NamedTuple):
    """One fold. Its losses are means, and the counts turn them into sums."""

    train: Quadratic
    test: Quadratic
    n_train: float
    n_test: float
    shape: Penalty  # for its groups and sign constraint
    l1: Matrix  # features × len(x)
    group: Matrix  # groups × len(x)
    ridge: float  # multiplies the last entry of x


class Polytope(NamedTuple):
    """The set X: low ≤ matrix @ x ≤ high."""

    matrix: Array
    low: Array
    high: Array


def _value(loss: Quadratic, coef: Array) -> float:
    return float(coef @ (0.5 * loss.matrix @ coef - loss.linear) + 0.5 * loss.energy)


class LeastSquaresProgram:
    """The paper's two subproblems for penalised least squares."""

    def __init__(
        self, folds: Sequence[Terms], polytope: Polytope, bound: float, constants: Constants
    ) -> None:
        self.folds = folds
        self.polytope = polytope
        self.bound = bound
        self.constants = constants
        self.n_upper: int = polytope.matrix.shape[1]
        sizes = [len(fold.train.linear) for fold in folds]
        self._offsets = np.cumsum([0, *sizes])
        self._members = np.concatenate([f.shape.members + k for f, k in zip(folds, self._offsets)])
        firsts = [f.shape.starts[:-1] + k for f, k in zip(folds, self._offsets)]
        self._starts = np.concatenate([*firsts, self._offsets[-1:]])
        self._ridge = np.repeat([fold.ridge for fold in folds], sizes)
        maps = {kind: sparse.vstack([getattr(f, kind) for f in folds]) for kind in ("l1", "group")}
        self._maps = {kind: sparse.csr_array(m) for kind, m in maps.items() if m.count_nonzero()}
        self._lower = [CvxpyLeastSquares(f.train, f.test, f.shape, bound) for f in folds]
        self._build_subproblem()

    def coefs(self, z: Array) -> list[Array]:
        return np.split(z[self.n_upper :], self._offsets[1:-1])

    def _norms(self, kind: str, y: Array) -> Array:
        if kind == "l1":
            return np.abs(y)
        return np.sqrt(np.add.reduceat(y[self._members] ** 2, self._starts[:-1]))

    def _x_gradient(self, y: Array) -> Array:
        """Compute ∇ₓf, which does not depend on x."""
        gradient = np.zeros(self.n_upper)
        gradient[-1] = 0.5 * self._ridge @ y**2
        return gradient + sum(m.T @ self._norms(kind, y) for kind, m in self._maps.items())

    def upper_objective(self, z: Array) -> float:
        return sum(f.n_test * _value(f.test, coef) for f, coef in zip(self.folds, self.coefs(z)))

    def lower_objective(self, z: Array) -> float:
        loss = sum(f.n_train * _value(f.train, coef) for f, coef in zip(self.folds, self.coefs(z)))
        return loss + float(z[: self.n_upper] @ self._x_gradient(z[self.n_upper :]))

    def subtracted(self, z: Array) -> tuple[float, Array]:
        return 0.0, np.zeros_like(z)

    def envelope(self, z: Array) -> Envelope:
        x = z[: self.n_upper]
        proximal = 1 / self.constants.moreau_step
        parts = []
        for fold, program, centre in zip(self.folds, self._lower, self.coefs(z)):
            penalty = fold.shape._replace(
                l1=fold.l1 @ x / fold.n_train,
                ridge=np.full(len(centre), (fold.ridge * x[-1] + proximal) / fold.n_train),
                tilt=proximal * centre / fold.n_train,
                group=fold.group @ x / fold.n_train,
            )
            parts.append(program.minimiser(penalty, 0.0, "the proximal lower level"))
        y = np.concatenate(parts)
        distance = np.sum((y - z[self.n_upper :]) ** 2)
        value = self.lower_objective(np.concatenate([x, y])) + 0.5 * proximal * distance
        return Envelope(value, y, self._x_gradient(y))

    def _build_subproblem(self) -> None:
        """State the subproblem in the step (dx, dy), since solvers fail on the raw one.

        With r ≥ a norm of w, λr + c/2 r² + λ²/(2c) is a square. That is the paper's proof of weak
        convexity, and each kind of term gets an equal share c of ρ_v for it.
        """
        size = self._offsets[-1]
        constants = self.constants
        self._share = constants.envelope_modulus / (len(self._maps) + self._ridge.any())
        root = np.sqrt(self._share)
        self._dx, self._dy = dx, dy = cp.Variable(self.n_upper), cp.Variable(size)
        sizes = {"x": self.n_upper, "x_slope": self.n_upper, "x_root": self.n_upper}
        sizes |= dict.fromkeys(
            ["sign", "y", "y_slope", "upper_slope", "ridge_root", "coupling"], size
        )
        for kind, matrix in self._maps.items():
            sizes |= dict.fromkeys([kind, kind + "_slope"], matrix.shape[0])
        self._p = p = {name: cp.Parameter(length) for name, length in sizes.items()}
        p |= {"constant": cp.Parameter(), "softness": cp.Parameter(nonneg=True)}  # 1 / β

        def stacked_root(losses: list[tuple[float, Quadratic]]) -> Matrix:
            return sparse.block_diag([square_root(n * loss.matrix) for n, loss in losses], "csr")

        y = p["y"] + dy
        squares = [stacked_root([(f.n_train, f.train) for f in self.folds]) @ dy]
        squares.append(cp.multiply(p["x_root"], dx))
        linear = p["constant"] + p["x_slope"] @ dx + p["y_slope"] @ dy
        constraints = self._feasible_set(p["x"] + dx, y)
        for kind, matrix in self._maps.items():
            rise = cp.Variable(matrix.shape[0])
            linear += p[kind + "_slope"] @ rise
            if kind == "l1":  # the variable is the rise beyond the tangent: large terms cancel
                along = cp.multiply(p["sign"], dy)
                constraints += [rise >= 0, rise >= -2 * (p[kind] + along)]
                rise = rise + along
            else:
                constraints.append(group_norms(y, self._starts, self._members) <= p[kind] + rise)
            squares.append(root * rise + matrix @ dx / root)
        if self._ridge.any():
            squares += [cp.multiply(p["ridge_root"], dy), root * dy + p["coupling"] * dx[-1] / root]
        excess = linear + 0.5 * cp.sum_squares(cp.hstack(squares))
        upper = cp.sum_squares(stacked_root([(f.n_test, f.test) for f in self.folds]) @ dy)
        weight = constants.upper_modulus + constants.proximal_weight
        upper += weight * (cp.sum_squares(dx) + cp.sum_squares(dy))
        objective = 0.5 * p["softness"] * upper + p["upper_slope"] @ dy
        self._subproblem = Penalised(objective, excess, constraints)

    def _feasible_set(self, x: cp.Expression, y: cp.Expression) -> list[cp.Constraint]:
        matrix, low, high = self.polytope
        if (low == high).any():
            constraints = [matrix[low == high] @ x == low[low == high]]
        else:
            constraints = []
        for sign, ends in ((1, high), (-1, low)):
            rows = np.isfinite(ends) & (low < high)
            if rows.any():
                constraints.append(sign * matrix[rows] @ x <= sign * ends[rows])
        if self.folds[0].shape.positive:
            constraints.append(y >= 0)
        if self.bound < np.inf:
            return [*constraints, y <= self.bound, y >= -self.bound]
        return constraints

    def _set_parameters(self, subproblem: Subproblem, anchor: Array) -> None:
        """Give the subproblem its numbers.

        λ/2 ‖w‖² has no conic form, so it is expanded to second order at the step `anchor`.
        """
        n = self.n_upper
        centre = subproblem.centre
        share = self._share
        x = centre[:n]
        y = centre[n:]
        pairs = list(zip(self.folds, self.coefs(centre)))
        loss_slope = [f.n_train * (f.train.matrix @ w - f.train.linear) for f, w in pairs]
        upper_slope = [f.n_test * (f.test.matrix @ w - f.test.linear) for f, w in pairs]
        ahead = anchor[n - 1]
        bend = 0.5 * self._ridge @ anchor[n:] ** 2
        x_slope = self._x_gradient(y) - subproblem.slope[:n]
        x_slope[-1] -= bend
        y_slope = np.concatenate(loss_slope) - subproblem.slope[n:] - share * len(self._maps) * y
        y_slope += self._ridge * (x[-1] * y - ahead * anchor[n:])
        coupling = self._ridge * (y + anchor[n:])
        used = np.zeros(n)
        used[-1] = coupling @ coupling
        values: dict[str, Array | float] = {}
        for kind, matrix in self._maps.items():
            norms = self._norms(kind, y)
            values |= {kind: norms, kind + "_slope": matrix @ x + share * norms}
            used += matrix.multiply(matrix).sum(axis=0)
        sign = np.where(y < 0, -1.0, 1.0)
        y_slope += sign * values.get("l1_slope", 0.0)
        if not used.max() <= share * self.constants.envelope_modulus or share == 0:
            raise AssumptionError(
                f"envelope_modulus={self.constants.envelope_modulus:.4g} is too small to make the "
                "subproblem convex. Raise lower_modulus, or leave both at None."
            )
        values |= {
            "x": x,
            "y": y,
            "sign": sign,
            "x_slope": x_slope,
            "y_slope": y_slope,
            "upper_slope": np.concatenate(upper_slope) / subproblem.penalty,
            "x_root": np.sqrt(self.constants.envelope_modulus - used / share),
            "ridge_root": np.sqrt(self._ridge * max(x[-1] + ahead, 0.0)),
            "coupling": coupling,
            "constant": self.lower_objective(centre) - subproblem.level + ahead * bend,
            "softness": 1 / subproblem.penalty,
        }
        for name, value in values.items():
            self._p[name].value = value

    def solve_subproblem(self, subproblem: Subproblem) -> tuple[Array, float]:
        """Move the expansion to its own solution until the inexactness condition holds."""
        n = self.n_upper
        anchor = np.zeros_like(subproblem.centre)
        for _ in range(_MAX_REFITS):
            self._set_parameters(subproblem, anchor)
            self._subproblem.solve("the subproblem")
            step = np.concatenate([self._dx.value, self._dy.value])
            off = step - anchor
            anchor = step
            # The gradient of the third-order term that the expansion leaves out.
            omitted = np.append(
                off[n - 1] * self._ridge * off[n:], 0.5 * self._ridge @ off[n:] ** 2
            )
            residual = subproblem.penalty * float(np.linalg.norm(omitted))
            if residual <= max(subproblem.allowed_residual, _RESIDUAL_FLOOR):
                z = subproblem.centre + step
                z[:n] = np.maximum(z[:n], 0.0)
                return z, residual
        raise SolverError("the subproblem did not meet the inexactness condition")
