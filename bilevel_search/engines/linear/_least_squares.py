"""The compiled engine for penalised least squares, as Python calls it."""

import numpy as np

from ...utils._typing import Array
from .._compiled import linear_loops
from ._dual_newton import DualNewton
from ._least_squares_choice import largest_primal_support
from ._problem import Penalty, Quadratic, Solutions

MAX_ROUNDS = 1000


def solve_path(
    loss: Quadratic,
    shape: Penalty,
    strengths: Array,
    start: Array,
    tol: float,
    max_rounds: int = MAX_ROUNDS,
) -> Solutions:
    """Minimise loss + penalty for each row of `strengths`, to a relative duality gap of `tol`.

    Each problem starts from the solution before it, and the first from `start`.
    """
    n_problems = len(strengths)
    coefs = np.empty((n_problems, len(start)))
    reports = np.zeros((n_problems, 5))
    coefs[0] = start
    row = 0
    crowd = largest_primal_support(loss, shape)
    newton = None
    while True:
        row = linear_loops.descend(
            loss, shape, strengths, coefs, reports, row, tol, max_rounds, crowd
        )
        if row == n_problems:
            return Solutions(coefs, reports)
        newton = newton or DualNewton(loss)
        coefs[row] = newton.solve(shape.at_strength(strengths[row]), coefs[row])


def loose_path(
    loss: Quadratic, shape: Penalty, strengths: Array, start: Array, tol: float
) -> Solutions:
    """Solve a path until a sweep gains less than `tol`, relatively. That bounds nothing."""
    coefs = np.empty((len(strengths), len(start)))
    reports = np.zeros((len(strengths), 5))
    coefs[0] = start
    linear_loops.settle_path(loss, shape, strengths, coefs, reports, tol, MAX_ROUNDS)
    return Solutions(coefs, reports)


def cycle_from_zero(
    loss: Quadratic, strengths: Array, positive: bool, tol: float, max_iter: int
) -> Solutions:
    """Find where ElasticNet's own solver ends, for each row of `strengths`."""
    coefs = np.empty((len(strengths), len(loss.linear)))
    reports = np.empty((len(strengths), 5))
    linear_loops.cycle_from_zero(loss, strengths, coefs, reports, positive, tol, max_iter)
    return Solutions(coefs, reports)
