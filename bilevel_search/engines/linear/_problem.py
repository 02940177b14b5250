"""The losses, penalties and solutions that the linear engines pass around."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...utils._typing import Array, Matrix

GRAM = 0
DENSE = 1
SPARSE = 2
CONVERGED = 1
STATUS = 0
ROUNDS = 1
GAP = 2
WORK = 3  # columns of a report
_EMPTY = np.empty(0)


class SparseLines(NamedTuple):
    """A sparse matrix for compiled loops: line j is at starts[j]:starts[j + 1] of the arrays."""

    shape: tuple[int, int]
    values: Array
    places: Array
    starts: Array


def as_lines(matrix: Matrix) -> Array | SparseLines:
    """Lay out the rows of a matrix for the compiled loops. It must hold no duplicates."""
    if not sparse.issparse(matrix):
        return np.ascontiguousarray(matrix, np.float64)
    rows = matrix.tocsr()
    return SparseLines(
        rows.shape,
        np.ascontiguousarray(rows.data, np.float64),
        np.ascontiguousarray(rows.indices, np.int32),  # the loops refuse lines of 2³¹ entries
        np.ascontiguousarray(rows.indptr, np.int64),
    )


class Sketch(NamedTuple):
    """Column j is about centres[j] + units[j] * values[j], in 16 bits. See `_sketch.pxi`."""

    values: Array
    units: Array
    centres: Array


class Quadratic(NamedTuple):
    """The loss ½ wᵀQw − cᵀw + ½ energy. Fields that a layout does not use are empty.

    `matrix` is Q (GRAM); the columns of X, neither centred nor weighted (DENSE); or the
    uncentred columns with each row scaled by the root of its weight (SPARSE).
    """

    layout: int
    n_rows: int  # with a positive weight
    energy: float
    linear: Array  # c
    diagonal: Array  # of Q
    origin: Array  # descent's state at w = 0
    matrix: Matrix
    means: Array = _EMPTY
    weights: Array = _EMPTY  # DENSE
    column_sums: Array = _EMPTY  # SPARSE
    total_weight: float = 1.0  # SPARSE
    sketch: Sketch | None = None  # DENSE, if it is large


class Penalty(NamedTuple):
    """Σ l1ⱼ|wⱼ| + ½ Σ ridgeⱼ wⱼ² − tiltᵀw + Σ group_g ‖w_g‖, with w ≥ 0 if `positive`.

    Group g holds the features members[starts[g]:starts[g + 1]]. A proximal term is a ridge
    and a tilt.
    """

    l1: Array
    ridge: Array
    tilt: Array
    group: Array
    starts: Array
    members: Array
    positive: bool

    @classmethod
    def ungrouped(cls, l1: Array, positive: bool = False) -> "Penalty":
        zeros = np.zeros(len(l1))
        starts = np.arange(len(l1) + 1, dtype=np.int64)
        return cls(l1, zeros, zeros, zeros, starts, starts[:-1], positive)

    def at_strength(self, strength: Array) -> "Penalty":
        """Multiply the l1 and the group terms, and add a ridge."""
        l1, ridge, group = strength
        return self._replace(l1=l1 * self.l1, ridge=ridge + self.ridge, group=group * self.group)

    def group_norms(self, coefs: Array) -> Array:
        """Return the norm of each group, along the last axis."""
        squares = coefs[..., self.members] ** 2
        return np.sqrt(np.add.reduceat(squares, self.starts[:-1], axis=-1))


class Solutions(NamedTuple):
    """One row per problem of a path. Classifiers also give their decision values on all rows."""

    coefs: Array
    reports: Array
    decisions: Array = _EMPTY

    @classmethod
    def given(cls, coefs: Array) -> "Solutions":
        """Wrap coefficients that another solver found."""
        coefs = np.atleast_2d(coefs)
        reports = np.zeros((len(coefs), 5))
        reports[:, STATUS] = CONVERGED
        return cls(coefs, reports)

    @property
    def converged(self) -> Array:
        return self.reports[:, STATUS] == CONVERGED

    @property
    def gaps(self) -> Array:
        return self.reports[:, GAP]

    @property
    def rounds(self) -> Array:
        return self.reports[:, ROUNDS]

    @property
    def work(self) -> Array:
        return self.reports[:, WORK]
