"""What a space of candidates is made of."""

from typing import NamedTuple

from ..utils._typing import Params

# The stages of rows.
GRID = "grid"
BILEVEL = "bilevel"
TRIAL = "trial"


class Grid(NamedTuple):
    """The candidates of one sub-grid, and the parameters that must keep the values given."""

    candidates: list[Params]
    held: frozenset[str] = frozenset()
    n_starts: int | None = None  # of the refinement, if fewer than usual will do
    is_automatic: bool = False  # its ranges are ours, so they may be widened


class Elementwise:
    """In `param_grid`: tune one factor for each entry of a vector parameter.

    On the `transformer_weights` of a ColumnTransformer or a FeatureUnion, the entries are its
    blocks of columns.

    Parameters
    ----------
    low, high : float, default=0.01 and 100.0
        The bounds of the factors, which multiply the estimator's own value.
    shrinkage : float, "auto" or "prior", default="auto"
        How strongly the factors are drawn toward 1. 0 is none. "auto" picks it by nested
        cross-validation, and may pick infinity, which leaves every factor at 1. "prior" is a
        fixed shrinkage, set by the model and the number of rows, and needs no nested search.
        It draws a kernel's bandwidths toward a guess made from the data. For blocks, "auto"
        chooses between "prior" and leaving the weights alone.

    Examples
    --------
    >>> from bilevel_search import Elementwise
    >>> {"alpha": [0.01, 1.0], "group_weights": Elementwise()}["group_weights"]
    Elementwise(low=0.01, high=100.0, shrinkage='auto')
    """

    def __init__(
        self, low: float = 0.01, high: float = 100.0, *, shrinkage: float | str = "auto"
    ) -> None:
        self.low = low
        self.high = high
        self.shrinkage = shrinkage

    def __repr__(self) -> str:
        return f"Elementwise(low={self.low!r}, high={self.high!r}, shrinkage={self.shrinkage!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Elementwise) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash((self.low, self.high, self.shrinkage))


def without_vectors(params: Params) -> Params:
    """Return a candidate at which each `Elementwise` parameter keeps the estimator's own value."""
    return {name: value for name, value in params.items() if not isinstance(value, Elementwise)}
