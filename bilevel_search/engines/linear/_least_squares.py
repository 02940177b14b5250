"""The compiled engine for penalised least squares, as Python calls it."""

from typing import NamedTuple

import numpy as np

from ..._threads import checkpoint
from ..._typing import Array
from . import _descent
from ._dual_newton import dual_newton
from ._quadratic import DENSE, Penalty, Quadratic

MAX_ROUNDS = 1000


class Solutions(NamedTuple):
    """One row per problem of a path."""

    coefs: Array
    reports: Array

    @property
    def converged(self) -> Array:
        return self.reports[:, _descent.STATUS] == _descent.CONVERGED

    @property
    def gaps(self) -> Array:
        return self.reports[:, _descent.GAP]

    @property
    def rounds(self) -> Array:
        return self.reports[:, _descent.ROUNDS]

    @property
    def work(self) -> Array:
        return self.reports[:, _descent.WORK]


def at_strength(shape: Penalty, strength: Array) -> Penalty:
    """`shape` with its l1 terms multiplied, a ridge added, and its group terms multiplied."""
    l1, ridge, group = strength
    return shape._replace(l1=l1 * shape.l1, ridge=ridge + shape.ridge, group=group * shape.group)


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
    n_problems, crowd = len(strengths), len(start)
    coefs, reports = np.empty((n_problems, len(start))), np.zeros((n_problems, 5))
    coefs[0] = start
    if loss.layout == DENSE and not shape.group.any():
        crowd = int(1.2 * loss.n_rows) + 30
    row, handed_over = 0, -1
    while True:
        checkpoint()
        row = _descent.descend(loss, shape, strengths, coefs, reports, row, tol, max_rounds, crowd)
        if row == n_problems:
            return Solutions(coefs, reports)
        if reports[row, _descent.STATUS] == _descent.CROWDED and row > handed_over:
            handed_over = row
            coefs[row] = dual_newton(loss, at_strength(shape, strengths[row]), coefs[row])


def given_solution(coefs: Array) -> Solutions:
    """Coefficients that another solver found, in the form of this one's."""
    coefs = np.atleast_2d(coefs)
    reports = np.zeros((len(coefs), 5))
    reports[:, _descent.STATUS] = _descent.CONVERGED
    return Solutions(coefs, reports)
