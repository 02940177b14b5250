import numpy as np

from ...utils._typing import Array
from ._batches import Batch, Stopping
from ._classifiers import MarginLoss
from ._losses import Loss
from ._problem import Penalty, Quadratic, SparseLines

def descend(
    loss: Quadratic,
    shape: Penalty,
    strengths: Array,
    coefs: Array,
    reports: Array,
    first: int,
    tol: float,
    max_rounds: int,
    crowd: int,
) -> int:
    """Solve a path of least-squares problems from row `first` on, each from the one before.

    Returns the row at which it stopped: early, once for a row, if a support outgrows `crowd`.
    """

def classify(
    loss: MarginLoss,
    shape: Penalty,
    ridge_shape: Array,
    strengths: Array,
    coefs: Array,
    decisions: Array,
    reports: Array,
    factor: Array | None,
    account: Array,
    tol: float,
    max_rounds: int,
) -> None:
    """Solve a path of linear classifiers from coefs[0]. `factor` and `account` precondition."""

def terms_by_row(
    given: Loss, targets: Array, raw: Array, values: Array, curvatures: Array | None
) -> None:
    """Write each row's loss and curvature, and its gradient in the place of `raw`."""

def hinge_path(
    rows: Array | SparseLines,
    labels: Array,
    squares: Array,
    costs: Array,
    duals: Array,
    coefs: Array,
    decisions: Array,
    reports: Array,
    tol: float,
) -> None:
    """Solve a linear SVM for each row of `costs`, from duals[0]."""

def settle_path(
    loss: Quadratic,
    shape: Penalty,
    strengths: Array,
    coefs: Array,
    reports: Array,
    tol: float,
    max_rounds: int,
) -> None:
    """As `descend`, until a sweep gains less than `tol`, relatively. That bounds nothing."""

def cycle_from_zero(
    loss: Quadratic,
    strengths: Array,
    coefs: Array,
    reports: Array,
    positive: bool,
    tol: float,
    max_iter: int,
) -> None:
    """Take ElasticNet's own steps, for each row of `strengths`."""

def solve_batch(problems: Batch, stopping: Stopping, coefs: Array, reports: Array) -> None:
    """Solve each problem from its row of `coefs`. A report has the last fields of `Solved`."""

def descend_dual(
    loss: Loss,
    rows: SparseLines,
    labels: Array,
    squares: Array,
    costs: Array,
    dual: Array,
    coef: Array,
    bias: tuple[float, float],
    tol: float,
    most: int,
) -> tuple[float, int, bool]:
    """Solve from `dual`. Returns the free intercept, the passes, and whether it converged.

    `bias` is the value of the last column if the intercept is free, or else 0; and its start.
    """

def shuffle_dual(
    rows: SparseLines,
    labels: Array,
    costs: Array,
    is_squared: bool,
    coef: Array,
    bits: np.random.BitGenerator,
    tol: float,
    max_iter: int,
) -> int:
    """Take liblinear's own steps on the dual, from zero. Returns the number of passes."""

def minimise_kinked(
    columns: Array,
    targets: Array,
    low: Array,
    high: Array,
    quadratic: Array,
    linear: Array,
    coefs: Array,
    duals: Array,
    tol: float,
) -> bool:
    """Minimise a sum of piecewise linear losses and a quadratic. Returns whether it converged."""

def descend_rows(
    hessian: Array, gradient: Array, l1: Array, coefs: Array, tol: float, max_sweeps: int
) -> bool:
    """Minimise a quadratic with a norm on each feature's coefficients, in place."""

def count_concordant(
    ranks: Array, lows: Array, highs: Array, n_outliving: Array, weights: Array, totals: Array
) -> None:
    """Sum the weights of the concordant pairs, for each set of weights."""

def standardise(
    X: Array,
    rows: Array,
    n_train: int,
    with_mean: bool,
    with_std: bool,
    out: Array,
    by_column: bool,
) -> None:
    """Fill `out` with X[rows] or its transpose, scaled by the moments of the first `n_train`."""

def add_standardised_products(
    X: Array, rows: Array, n_train: int, with_std: bool, products: Array
) -> None:
    """Add those rows' inner products to the lower triangle. The upper one is left undefined."""

def drift(
    loss: MarginLoss,
    ridges: Array,
    raw: Array,
    weights: Array,
    factor: Array | None,
    account: Array,
    step: Array,
) -> None:
    """Solve Hessian @ step = −gradient at `raw`, where the gradient is under other `weights`."""

def solve_tridiagonal(diagonal: Array, beside: Array, shifts: Array, sides: Array) -> None:
    """Solve in place, for the shape shifts × sides × size. NaN marks an indefinite system."""

def orthogonalise(
    images: Array, basis: list[Array], is_full: bool, links: Array, diagonal: Array
) -> None:
    """Take the last two vectors of `basis` out of each image; if `is_full`, then all of them.

    It fills in the step's `diagonal`, and replaces the last step's `links` by the new lengths.
    """

def sketch_columns(columns: Array, values: Array, units: Array, centres: Array) -> bool: ...
def column_terms(
    columns: Array, means: Array, weights: Array, origin: Array, linear: Array, diagonal: Array
) -> None: ...
