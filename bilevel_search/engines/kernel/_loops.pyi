from ...utils._typing import Array
from ._kernel_rows import KernelRows
from ._svm import Machines, Variables

def kernel_values(
    formula: tuple[int, float, float, int],
    products: Array,
    row_norms: Array,
    norms: Array,
    out: Array,
    places: Array,
    lower: bool,
    least: float,
) -> None:
    """Put a kernel's values into the rows `places` of `out`; if `lower`, up to the diagonal.

    `formula` is the kind, gamma, coef0 and degree. Exponents below `least` give 0.
    """

def lower_kernel_values(
    formula: tuple[int, float, float, int],
    columns: Array,
    norms: Array,
    out: Array,
    start: int,
    stop: int,
    least: float,
) -> None:
    """The same for the rows start:stop, up to the diagonal, straight from 16 points or more."""

n_lanes: int  # the floats in this build's widest vector

def quick_rbf(panels: Array, rows: Array, out: Array, places: Array) -> None:
    """out[places] = 2 to the minus squared distances from these rows, all in single precision."""

def mirror(matrix: Array, start: int, stop: int) -> None:
    """Copy these rows of the lower triangle into the upper."""

def cityblock(own: Array, columns: Array, out: Array) -> None:
    """out[i, j] = Σₖ |own[i, k] − columns[k, j]|."""

def cityblock_gaps(own: Array, columns: Array, weights: Array, out: Array) -> None:
    """out[k] = Σᵢⱼ weights[i, j] |own[i, k] − columns[k, j]|."""

def svm_path(
    kernel: KernelRows,
    variables: Variables,
    costs: Array,
    factors: Array,
    machines: Machines,
    tol: float,
    sizes: Array,
    most_mass: float,
) -> None:
    """Solve at each of `factors` times `costs`, from the first machine's dual and output."""

def add_outputs(
    kernel: KernelRows, variables: Variables, dual: Array, wanted: Array | None, output: Array
) -> None:
    """Add K @ dual, for each pair at its own variables."""

def add_decisions(
    kernel: KernelRows,
    variables: Variables,
    duals: Array,
    wanted: Array | None,
    targets: Array,
    decisions: Array,
) -> None:
    """Add K @ dual, for each machine and pair at the kernel's rows `targets`."""

def optimum_terms(
    kernel: KernelRows, variables: Variables, machines: Machines, costs: Array, weights: Array
) -> tuple[float, float, float]:
    """Of one solution at these costs: its objective, Σ weights · slack, and Σ |dual|.

    The last sum is over the variables that have a weight.
    """

def rbf_sensitivity(kernel: KernelRows, variables: Variables, left: Array, right: Array) -> float:
    """Σ leftᵀ (∂K/∂log gamma) right over the pairs, for a whole rbf kernel."""

def replay_libsvm(
    kernel: KernelRows,
    rows: Array,
    targets: Array,
    bounds: Array,
    dual: Array,
    tol: float,
    shrinking: bool,
    max_steps: int,
) -> tuple[float, int]:
    """Fill `dual`, each entry between 0 and its signed bound. Returns the intercept and steps."""

def vote(decisions: Array, doubts: Array, n_classes: int, winners: Array, doubtful: Array) -> None:
    """Each row's class, and whether moving each pair's values by its doubt could change it."""

def times_symmetric(vectors: Array, matrix: Array, out: Array) -> None:
    """out = vectors @ matrix. Quicker than BLAS for up to ten vectors."""

has_tiles: bool  # this compiler has built `times_tiles`

tile_side: int  # the rows and columns of a tile

def times_tiles(vectors: Array, tiles: Array, out: Array) -> None:
    """out = vectors @ (L + L.T) in single precision, from the square tiles of a lower triangle."""

def scaled_block(matrix: Array, rows: Array, scales: Array, out: Array) -> None:
    """The upper triangle of matrix[rows][:, rows], with each row and column scaled."""
