"""How an SVM's solver is run. docs/method.md has the table."""

from typing import NamedTuple

from ...engines.kernel._kernels import LARGE_ROWS

# Tolerances on the optimality conditions, in units of the margin.
LIBSVM_TOL = 1e-3  # its default. An estimator that asks for less never gets a low-accuracy solve.
LEAST_TOL = 1e-5  # below it, the rounding of a single-precision kernel decides
REFINEMENT_TOL = 1e-4  # a gradient is a difference of two solutions
LOOSE_TOL = 0.03  # on large data. Errors within it point every way, and many rows average them.
LOOSE_REFINEMENT_TOL = 0.01
# Below this many rows the whole matrix costs less than finding out whether it is needed.
FEWEST_ROWS_FOR_A_CACHE = 1500
# Shares of the rows that are support vectors, up to which a cache of kernel rows is quicker.
SMALL_SUPPORT = 0.15  # a cached row costs more than one of a whole matrix, and folds need others
REFIT_SUPPORT = 0.5  # one solve reads each support vector's row about once
FEW_ENTRIES = 10**5  # of X; with more, even a few rows' kernel takes libsvm long
QUICK_FOR_LIBSVM = 200  # rows; its refit then takes no longer than setting up ours


class SolverChoice(NamedTuple):
    """Where SMO starts and stops, and where it reads the kernel."""

    tol: float
    loose_tol: float  # which is tried first; 0 for none
    refinement_tol: float
    loose_refinement_tol: float
    may_cache: bool  # rows of the kernel, although there is room for all of it


def choose_solver(n_rows: int, is_convex: bool, estimator_tol: float) -> SolverChoice:
    """Choose from the rows of the kernel, whether it is semidefinite, and the estimator's tol."""
    tol = min(max(estimator_tol, LEAST_TOL), LIBSVM_TOL)
    is_large = n_rows >= LARGE_ROWS
    is_loose = is_large and is_convex and estimator_tol >= LIBSVM_TOL
    return SolverChoice(
        tol=tol,
        loose_tol=LOOSE_TOL if is_loose else 0.0,
        refinement_tol=min(tol, REFINEMENT_TOL),
        loose_refinement_tol=LOOSE_REFINEMENT_TOL if is_loose else 0.0,
        may_cache=is_convex and n_rows >= FEWEST_ROWS_FOR_A_CACHE,
    )
