"""Semismooth Newton on the dual of an elastic net, for supports larger than the row count.

The dual has one variable per row, the residual r, and is smooth:
½‖r − y‖² + Σ shrink(xⱼᵀr + tiltⱼ, l1ⱼ)² / (2 ridgeⱼ).
"""

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dposv

from ...utils._threads import stop_if_cancelled
from ...utils._typing import Array
from ._problem import Penalty, Quadratic

_MAX_STEPS = 60
_CHUNK = 4096
_SOLVED = 1e-9  # the dual's gradient, relative to the target


class DualNewton:
    """For a DENSE loss, and ungrouped penalties with a ridge. A path's solves share the Hessian."""

    def __init__(self, loss: Quadratic) -> None:
        rows = np.flatnonzero(loss.weights)
        roots = np.sqrt(loss.weights[rows])
        self._target = loss.origin[rows] / roots
        self._enough = _SOLVED**2 * loss.energy
        self._columns = loss.matrix.take(rows, axis=1)
        self._columns -= loss.means[:, None]
        self._columns *= roots
        # The upper triangle of Σ weightⱼ xⱼxⱼᵀ.
        self._outer = np.zeros((len(rows), len(rows)), order="F")
        self._weights = np.zeros(len(self._columns))

    def _reweigh(self, weights: Array) -> None:
        """Bring the sum of outer products to these weights, by way of the fewest features."""
        shared = np.flatnonzero(weights * self._weights)
        if len(shared):
            factor = weights[shared[0]] / self._weights[shared[0]]
        else:
            factor = 0.0
        changes = weights - factor * self._weights
        changes[np.abs(changes) <= 1e-13 * weights] = 0.0
        if np.count_nonzero(changes) >= np.count_nonzero(weights):
            factor = 0.0
            changes = weights
        if factor != 1:
            self._outer *= factor
        for sign in (1.0, -1.0):
            features = np.flatnonzero(sign * changes > 0)
            for start in range(0, len(features), _CHUNK):
                chunk = features[start : start + _CHUNK]
                scaled = self._columns[chunk] * np.sqrt(sign * changes[chunk, None])
                self._outer = dsyrk(sign, scaled.T, 1.0, self._outer, overwrite_c=True)
        self._weights = weights

    def solve(self, penalty: Penalty, start: Array) -> Array:
        """Minimise the loss plus the penalty. Returns `start` if the steps do not settle."""
        columns = self._columns
        if penalty.positive:
            low = np.full_like(start, -np.inf)
        else:
            low = -penalty.l1
        softness = 1.0 / np.where(penalty.ridge > 0, penalty.ridge, np.inf)
        is_smooth = penalty.l1 == 0

        def coefficients(force: Array) -> Array:
            return (force - np.minimum(np.maximum(force, low), penalty.l1)) * softness

        residual = self._target - start @ columns
        force = columns @ residual + penalty.tilt
        # The first step keeps the start's support: the residual alone implies a far larger one.
        signs = np.sign(start)
        coef = np.where(signs != 0, (force - signs * penalty.l1) * softness, 0.0)
        for count in range(_MAX_STEPS):
            stop_if_cancelled()
            descent = self._target - residual - coef @ columns
            if count and descent @ descent <= self._enough:
                return coef
            self._reweigh(np.abs(signs) * softness)
            hessian = self._outer.copy(order="F")
            hessian.flat[:: len(descent) + 1] += 1.0
            _, step, failed = dposv(hessian, descent, overwrite_a=True)
            if failed:
                break
            force_step = columns @ step
            size = 1.0
            coef = coefficients(force + force_step)
            # The derivative along the step is piecewise linear and rising: find its zero.
            offset = step @ (residual - self._target)
            length = step @ step
            if count:
                for _ in range(20):
                    slope = offset + size * length + coef @ force_step
                    if slope <= 0.05 * (descent @ step):
                        break
                    curvature = length + (force_step * softness * (coef != 0)) @ force_step
                    size = max(size - slope / curvature, 0.0)
                    coef = coefficients(force + size * force_step)
            residual += size * step
            force += size * force_step
            previous = signs
            signs = np.sign(coef)
            # Without an l1 term, either sign belongs to the same quadratic piece.
            if size == 1.0 and np.all((signs == previous) | (is_smooth & (signs == -previous))):
                return coef
        return start
