"""Folds of large data under a plain ridge, solved as accurately as a score needs and no more."""

import numpy as np

from ...engines._compiled import linear_loops
from ...engines.linear._batches import BATCHED, DUAL_DESCENT, STALLED, Batch, Stopping, solve_batch
from ...engines.linear._curvature import scaling_at
from ...engines.linear._problem import Penalty
from ...utils._typing import Array
from ._linear_folds import LinearFold, Solved

_MAX_ITER = 2000
_LINES = 8  # that a pass over X serves for about the price of one
_ROUNDS = 8, 25, 50, 100, 200, 400, 800  # their iterations


class _LargeFold(LinearFold):
    def _weights(self, test_weight: float) -> Array:
        return np.array([problem.train + test_weight * problem.test for problem in self.problems])


class BatchedFold(_LargeFold):
    """Preconditioned L-BFGS. `tol` bounds its estimate of the relative Newton decrement."""

    def _minimise(self, batch: Batch, starts: Array, tol: float) -> tuple[Array, Array, Array]:
        """Minimise in ever longer rounds, each preconditioned where the last has ended."""
        passes = np.zeros(len(starts))
        tols = np.full(len(starts), tol)
        sample, chosen = self.design.sample
        for max_iter in _ROUNDS:
            scaling = scaling_at(batch, sample, chosen, starts)
            result = solve_batch(
                batch._replace(scaling=scaling), Stopping(False, tols, max_iter, 0.0), starts
            )
            starts = result.coefs
            passes = passes + result.passes
            if self.depth > 1:  # a softmax does not see their level, and the ridge wants it at 0
                starts -= starts.mean(axis=1, keepdims=True)
            if not (result.iterations >= max_iter).any() or not np.isfinite(starts).all():
                break
        # A stall is the noise of single precision, which is below what any score shows.
        return starts, result.converged | (result.statuses == STALLED), passes

    def solve(
        self, shape: Penalty, strengths: Array, starts: Array, tol: float, test_weight: float = 0.0
    ) -> Solved:
        BATCHED.require(self.loss, strengths)
        design = self.design
        count = len(self.problems)
        labels = np.array([problem.labels for problem in self.problems], np.float32)
        weights = self._weights(test_weight).astype(np.float32)
        penalised = 1.0 * (np.arange(design.width) < design.n_penalised)
        size = max(_LINES // (count * self.depth), 1)
        parts = []
        starts = starts.reshape(count, self.depth, -1)
        for ridges in np.array_split(strengths[:, 1], -(-len(strengths) // size)):
            batch = Batch(
                self.loss,
                self.depth,
                design.rows,
                labels,
                weights,
                np.tile(np.arange(count), len(ridges)),
                np.repeat(ridges, count),
                penalised,
            )
            parts.append(self._minimise(batch, np.tile(starts, (len(ridges), 1, 1)), tol))
            starts = np.nan_to_num(parts[-1][0][-count:])
        solutions, converged, passes = (
            np.concatenate(field).reshape(len(strengths), count, -1) for field in zip(*parts)
        )
        coefs = solutions.reshape(len(strengths), count * self.depth, -1)
        work = 1e3 * passes.sum(axis=(1, 2))
        return Solved(coefs, design.decisions(coefs), solutions, np.all(converged, (1, 2)), work)


class DualFold(_LargeFold):
    """For wide sparse rows. A start is the dual variables, then any free intercept."""

    is_dual = True

    def cold(self) -> Array:
        return np.zeros((len(self.problems), len(self.fold.y) + 1))

    def solve(
        self, shape: Penalty, strengths: Array, starts: Array, tol: float, test_weight: float = 0.0
    ) -> Solved:
        DUAL_DESCENT.require(self.loss, strengths)
        design = self.design
        weights = self._weights(test_weight)
        size = (len(strengths), len(starts))
        coefs = np.empty((*size, design.width))
        ends = np.empty((len(strengths), *starts.shape))
        passes = np.zeros(size)
        converged = np.zeros(size, bool)
        coef = np.empty(design.width, np.float32)
        column = design.intercept * design.has_free
        gap = 10 * tol  # a duality gap is more cautious than a forecast
        for k, p in np.ndindex(size):
            end = ends[k, p]
            end[:] = ends[k - 1, p] if k else starts[p]
            end[-1], passes[k, p], converged[k, p] = linear_loops.descend_dual(
                self.loss,
                design.rows,
                self.problems[p].labels,
                design.row_squares,
                weights[p] / strengths[k, 1],
                end[:-1],
                coef,
                (column, end[-1]),
                gap,
                _MAX_ITER,
            )
            coefs[k, p] = coef
            coefs[k, p, -1] += end[-1] / (column or 1.0)
        work = 1e3 * passes.sum(axis=1)
        return Solved(coefs, design.decisions(coefs), ends, np.all(converged, 1), work)
