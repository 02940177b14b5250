"""Which solver penalised least squares gets. docs/method.md has the table."""

from typing import NamedTuple

from scipy import sparse

from ...utils._typing import Matrix
from ._problem import DENSE, Penalty, Quadratic

# A Gram matrix makes a sweep independent of the rows, but must be computed first. That pays
FEW_FEATURES = 200  # always up to this many features;
FEATURES_PER_ROW = 2  # on dense data, up to this many for each row;
GRAM_ENTRIES_PER_NONZERO = 12  # and on sparse data, up to this size.
# Entries of a dense X. Fewer fit the processor's caches, so a 16-bit copy saves no time.
LEAST_SKETCHED = 2**18
# Duality gaps, relative to the objective. With a Gram matrix the last digits are nearly free.
GRAM_GAP = 1e-10
RESIDUAL_GAP = 1e-6
# The relative gain of a sweep at which a low-accuracy path moves on. A larger one saves sweeps,
# but more rows must then be solved again.
DENSE_GROUPS_GAIN = 1e-5
SPARSE_GROUPS_GAIN = 1e-6
SPARSE_GAIN = 1e-8
LARGE_GROUP = 4  # features. Smaller groups settle so slowly that such a path does not pay.
# Nonzero coefficients. Past about as many as there are rows, the dual is the smaller problem.
SUPPORT_PER_ROW = 1.2
SPARE_SUPPORT = 30


class SolverChoice(NamedTuple):
    """How coordinate descent reads the data, and when it stops."""

    uses_gram: bool
    uses_sketch: bool
    gap_tol: float
    loose_tol: float  # of a low-accuracy path over a long grid; 0 for none


def choose_solver(
    X: Matrix, n_rows: int, n_matrices: int, budget: float, group_size: float = 0.0
) -> SolverChoice:
    """Choose for `n_rows` training rows of X, where Gram updates would need `n_matrices`.

    `group_size` is the mean size of the groups if the penalty has no other term, and else 0.
    """
    n_features = X.shape[1]
    is_sparse = sparse.issparse(X)
    if is_sparse:
        is_narrow = n_features**2 <= GRAM_ENTRIES_PER_NONZERO * X.nnz
    else:
        is_narrow = n_features <= FEATURES_PER_ROW * n_rows
    fits_budget = 8 * n_features**2 * n_matrices <= budget
    if fits_budget and (is_narrow or n_features <= FEW_FEATURES):
        return SolverChoice(True, False, GRAM_GAP, 0.0)
    has_large_groups = group_size >= LARGE_GROUP
    if is_sparse:
        loose_tol = SPARSE_GROUPS_GAIN if has_large_groups else SPARSE_GAIN
        return SolverChoice(False, False, RESIDUAL_GAP, loose_tol)
    loose_tol = DENSE_GROUPS_GAIN if has_large_groups else 0.0
    return SolverChoice(False, X.size >= LEAST_SKETCHED, RESIDUAL_GAP, loose_tol)


def largest_primal_support(loss: Quadratic, shape: Penalty) -> int:
    """Count the nonzero coefficients past which Newton's method on the dual takes over."""
    if loss.layout != DENSE or shape.group.any():
        return len(shape.l1)
    return int(SUPPORT_PER_ROW * loss.n_rows) + SPARE_SUPPORT
