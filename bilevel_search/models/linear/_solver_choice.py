"""Which solver a linear model with a smooth loss or a hinge gets. docs/method.md has the table."""

from typing import NamedTuple

from scipy import sparse

from ...engines.linear._batches import BATCHED
from ...engines.linear._losses import LOGISTIC, Loss
from ...utils._typing import Matrix
from ._large_folds import BatchedFold, DualFold
from ._linear_folds import LinearFold

# From this many rows a score no longer shows a solver's last digits, so it may stop sooner.
LARGE_ROWS = 2000
# Multiplications for one gradient. With fewer, Newton's accuracy costs next to nothing.
LARGE_PASS = 10**6
EXPONENTIAL_COST = 40  # of a loss's exponential on one row, in multiplications
# Likewise, from which wide sparse rows are quicker to solve in the dual.
TEXT_PASS = 3 * 10**4
MANY_COLUMNS = 200  # from which a Hessian for each class costs more than batched passes

# Each tolerance trades time against the error of a score. All are relative to the objective.
DENSE_DECREMENT = 1e-8
REFIT_DECREMENT = 1e-18  # one or two more of Newton's steps remove every trace of the start
SPARSE_DECREMENT = 1e-7
LARGE_DECREMENT = 1e-4
LARGE_NEWTON_DECREMENT = 1e-5
FINE_DECREMENT = 2e-6  # for costly solves on few rows, and a refit in single precision
EXACT_GAP = 1e-5
LARGE_GAP = 1e-3


class DataShape(NamedTuple):
    """All of the data that the choice depends on."""

    is_sparse: bool
    is_text: bool  # sparse and wide, and not tiny
    is_broad: bool  # with many columns, but two rows or more for each
    is_costly: bool
    is_large: bool  # costly or text, with many rows
    n_outputs: int  # raw predictions for each row

    @classmethod
    def of(cls, X: Matrix, n_outputs: int, loss: Loss) -> "DataShape":
        """Measure X."""
        is_sparse = sparse.issparse(X)
        gradient_cost = X.size * n_outputs
        is_text = is_sparse and X.shape[1] > X.shape[0] and gradient_cost >= TEXT_PASS
        if loss.has_log_link or loss == LOGISTIC:
            gradient_cost += EXPONENTIAL_COST * X.shape[0]
        is_costly = gradient_cost >= LARGE_PASS
        is_large = (is_costly or is_text) and X.shape[0] >= LARGE_ROWS
        is_broad = MANY_COLUMNS <= X.shape[1] <= X.shape[0] / 2
        return cls(is_sparse, is_text, is_broad, is_costly, is_large, n_outputs)


class SolverChoice(NamedTuple):
    """A solver, as the kind of fold that calls it, and when it stops."""

    fold_type: type[LinearFold]
    decrement_tol: float  # for a smooth objective
    gap_tol: float  # for one with a kink
    is_loose: bool = False


def choose_solver(
    shape: DataShape,
    loss: Loss,
    *,
    is_softmax: bool,
    is_ridge: bool,
    has_plain_scales: bool,
    strictness: float,
    is_refit: bool,
) -> SolverChoice:
    """Choose from the data, the loss and the penalty. Below 1, `strictness` tightens the stop."""
    decrement = SPARSE_DECREMENT if shape.is_sparse else DENSE_DECREMENT
    is_smooth = is_ridge and BATCHED.takes(loss) and not loss.has_log_link  # Newton is quicker
    is_dual = is_smooth and shape.is_text and has_plain_scales
    # A pass that serves many classes pays on few rows too. A dense softmax has Newton's blocks
    # instead, and L-BFGS would crawl where the classes are nearly separable.
    is_batched = is_smooth and shape.is_costly and shape.n_outputs > 1 and has_plain_scales
    if is_softmax and shape.n_outputs > 1:
        is_dual = False
        is_batched &= shape.is_text
    else:
        is_batched &= shape.is_broad and not shape.is_sparse
    if strictness < 1 or not (shape.is_large or is_dual or is_batched):
        if is_refit and not (shape.is_large or shape.is_sparse):
            decrement = REFIT_DECREMENT
        elif shape.is_costly and not (is_refit or shape.is_sparse):
            decrement = FINE_DECREMENT
        return SolverChoice(LinearFold, strictness * decrement, strictness * EXACT_GAP)
    if not is_smooth:
        if is_ridge and not is_refit:
            decrement = LARGE_NEWTON_DECREMENT
        return SolverChoice(LinearFold, decrement, 10 * EXACT_GAP if is_refit else LARGE_GAP, True)
    if shape.is_large and not is_refit:
        decrement = LARGE_DECREMENT
    else:
        decrement = FINE_DECREMENT
    return SolverChoice(DualFold if is_dual else BatchedFold, decrement, LARGE_GAP, True)
