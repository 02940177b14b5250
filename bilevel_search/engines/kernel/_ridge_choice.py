"""Which solver kernel ridge regression gets. docs/method.md has the table."""

from typing import NamedTuple

from ._kernels import LARGE_ROWS

# Lanczos's method serves every alpha and fold from passes over one matrix. It is tried first
SMALLEST_FOR_LANCZOS = 200  # from this many rows, where a factorisation stops being trivial,
MOST_LANCZOS_TARGETS = 2  # and for few targets, since each needs a basis of its own.
ROWS_PER_STEP = 24  # to factorise each fold costs about one of its steps for so many rows
CHOLESKY_LIMIT = 5  # alphas; for more, one reduction to tridiagonal form is cheaper
# Relative residuals. On large data a score does not show the last digits.
TOL = 1e-9
LOOSE_TOL = 1e-4
# The last correction of a single-precision factor's solution, relatively. Less is left after it.
SCORED_CHANGE = 1e-3
REFIT_CHANGE = 1e-9
SINGLE_BLUR = 3e-6  # a hundred times single precision's error, which alpha must cover


class SolverChoice(NamedTuple):
    """How far Lanczos's method is taken. The alphas that it leaves are factorised."""

    steps_per_alpha: float  # that it may take for each alpha that it solves; 0 if it is not tried
    tol: float
    is_single: bool  # it reads the matrix in single precision


def choose_solver(n_rows: int, n_targets: int, relative_alpha: float) -> SolverChoice:
    """Choose from the data, and from the least alpha over the size of the kernel's values."""
    if n_rows < SMALLEST_FOR_LANCZOS or n_targets > MOST_LANCZOS_TARGETS:
        return SolverChoice(0.0, TOL, False)
    steps_per_alpha = n_rows / (ROWS_PER_STEP * n_targets)
    if n_rows < LARGE_ROWS:
        return SolverChoice(steps_per_alpha, TOL, False)
    return SolverChoice(steps_per_alpha, LOOSE_TOL, relative_alpha > SINGLE_BLUR)
