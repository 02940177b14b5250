"""A ridge fold under changing scales of its columns.

To scale a column by s is to divide its penalty by s², so X itself stays as it is.
"""

from itertools import pairwise

import numpy as np
from scipy import sparse

from ...engines.linear._diagonal_ridge import ByFeatures, ByIteration, ByRows, DiagonalRidge
from ...utils._typing import Array, Matrix
from .._folds import Rows
from ._ridge_folds import RidgeFold

# Multiplications of a factorisation that take as long as a solve by iteration spends on one entry
# of X: a few dozen products, each far slower than LAPACK.
_FACTOR_COST_PER_ENTRY = 3000
_ROW_TOL = 1e-5  # of the residual, for a model that becomes a row
_GRADIENT_TOL = 1e-3


def choose_solver(X: Matrix, n_blocks: int, budget: float) -> type[DiagonalRidge]:
    """Choose to factorise the smaller of the two systems at each step, or to iterate."""
    n_rows, n_features = X.shape
    size = min(n_rows, n_features)
    n_matrices = 2 if n_features <= n_rows else n_blocks + 1
    n_entries = X.size
    if sparse.issparse(X):
        n_entries += 10 * n_features  # an iteration also passes over several dense vectors
    if size**3 / 3 > _FACTOR_COST_PER_ENTRY * n_entries or 8 * n_matrices * size**2 > budget:
        return ByIteration
    return ByFeatures if n_features <= n_rows else ByRows


class RidgeSystem:
    """What a fold keeps from step to step: its solver, and the last solutions."""

    def __init__(self, plain: RidgeFold, edges: list[int], budget: float) -> None:
        fold = plain.fold
        rows = np.flatnonzero(plain.weights)
        X = fold.X[rows]
        weights = plain.weights[rows]
        blocks = [slice(*ends) for ends in pairwise(edges)]
        solver_type = choose_solver(X, len(blocks), budget)
        self.solver: DiagonalRidge
        if solver_type is ByRows:
            self.solver = ByRows(X, weights, plain.means, blocks)
        else:
            self.solver = solver_type(X, weights, plain.means)
        self.sides = self.solver.to_features(weights * (fold.y[rows] - plain.target_means).T)
        self.test_rows = fold.X[fold.test.positions]
        self.solution: Array | None = None
        self.adjoint: Array | None = None


class ScaledRidgeFold(RidgeFold):
    """Its solutions are the coefficients of the scaled columns."""

    def __init__(self, plain: RidgeFold, system: RidgeSystem, scales: Array) -> None:
        vars(self).update(fold=plain.fold, target_means=plain.target_means, weights=plain.weights)
        self._plain = plain
        self._system = system
        self._scales = scales
        self.means = plain.means * scales

    def solve(self, alphas: Array, power: int = 1) -> Array:
        system = self._system
        solutions = np.full((len(alphas), *system.sides.shape), np.nan)
        for k in np.flatnonzero(alphas):
            penalties = alphas[k] / self._scales**2
            solutions[k] = system.solver.solve(penalties, system.sides, system.solution, _ROW_TOL)
            if np.isfinite(solutions[k]).all():
                system.solution = solutions[k].copy()
        return solutions / self._scales

    def centred_predictions(self, solutions: Array, rows: Rows) -> Array:
        if rows is self.fold.test:
            X = self._system.test_rows
        else:
            X = self.fold.X[rows.positions]
        flat = (solutions * self._scales).reshape(-1, len(self._scales))
        predictions = (X @ flat.T - flat @ self._plain.means).T
        return predictions.reshape(*solutions.shape[:-1], -1)

    def penalty_slopes(self, alpha: float, solution: Array, loss_slopes: Array) -> Array:
        """Differentiate a loss in the log of each column's penalty, from its `loss_slopes`.

        Those are in the validation rows' predictions.
        """
        system = self._system
        sides = (system.test_rows.T @ loss_slopes.T).T
        sides = sides - loss_slopes.sum(axis=1)[:, None] * self._plain.means
        penalties = alpha / self._scales**2
        adjoint = system.solver.solve(penalties, sides, system.adjoint, _GRADIENT_TOL)
        if np.isfinite(adjoint).all():
            system.adjoint = adjoint
        return -penalties * (solution * self._scales * adjoint).sum(axis=0)
