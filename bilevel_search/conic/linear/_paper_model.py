"""A least-squares family as the paper's program: λ = n · alpha · …, and the paper's constants."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...models._coordinates import Box
from ...models.linear._least_squares import LeastSquaresFamily
from ...solver._literal import Constants, resolve
from ...solver._settings import IPDwCA
from ...utils._typing import Array, Matrix, Params
from .._literal_model import LiteralModel
from ._folds import cvxpy_folds
from ._paper_program import LeastSquaresProgram, Polytope, Terms

_COEFFICIENT_BOUND = 2.0


def paper_program(
    folds: Sequence[Terms], polytope: Polytope, settings: IPDwCA, largest_coef: float
) -> LeastSquaresProgram:
    """Return the program with the paper's constants, its moduli extended to several folds."""

    def modulus(maps: list[Matrix]) -> float:
        return float(np.sqrt(np.max(sum(m.multiply(m).sum(axis=0) for m in maps))))

    l1 = modulus([f.l1 for f in folds])
    group = modulus([f.group for f in folds])
    if group:
        defaults = Constants(
            max_iter=100,
            tol=1.0,
            penalty_increment=0.1,
            proximal_weight=1e-3,
            lower_modulus=l1 + group,
        )
        return LeastSquaresProgram(folds, polytope, np.inf, resolve(settings, defaults))
    # The paper's bound is for its own data. It must not cut off the start on other data.
    bound = settings.coefficient_bound or max(_COEFFICIENT_BOUND, 2 * largest_coef)
    ridge = np.sqrt(sum(f.ridge**2 * len(f.train.linear) for f in folds))
    defaults = Constants(lower_modulus=max(bound * ridge, 2 * l1))
    return LeastSquaresProgram(
        folds, polytope, bound if ridge else np.inf, resolve(settings, defaults)
    )


def _limits(box: Box, values: Params, name: str) -> tuple[float, float]:
    axis = box.axes.get(name)
    if axis is None:
        return (values[name], values[name])
    return (axis.low, axis.high)


def _tied_polytope(box: Box, values: Params, scale: float) -> Polytope:
    """Return the box of alpha and l1_ratio, which in the two penalties is a quadrilateral."""
    low, high = (scale * end for end in _limits(box, values, "alpha"))
    if "l1_ratio" not in values:
        return Polytope(np.ones((1, 1)), np.array([low]), np.array([high]))
    least, most = _limits(box, values, "l1_ratio")
    matrix = np.array([[1.0, 1.0], [1 - least, -least], [1 - most, -most]])
    if least == most:
        return Polytope(matrix[:2], np.array([low, 0.0]), np.array([high, 0.0]))
    return Polytope(matrix, np.array([low, 0.0, -np.inf]), np.array([high, np.inf, 0.0]))


class _Layout:
    """Where the penalties are in x: the one or two tied ones, then one for each tuned entry.

    A tied penalty whose vector is tuned has no term left, and is held at its start.
    """

    def __init__(self, box: Box, values: Params, scale: float) -> None:
        self.box = box
        self.scale = scale
        self.start_values = values
        if "l1_ratio" in values:
            ratios = [values["l1_ratio"], 1 - values["l1_ratio"]]
        else:
            ratios = [1.0]
        self.tied = scale * values["alpha"] * np.array(ratios)
        self.owner = {"feature_weights": 0, "group_weights": len(ratios) - 1}
        self.slices = {}
        self.size = len(ratios)
        for name, factors in box.vectors.items():
            self.slices[name] = slice(self.size, self.size + len(factors.base))
            self.size += len(factors.base)

    def term_map(self, name: str, weights: Array) -> Matrix:
        rows = np.arange(len(weights))
        if name in self.slices:
            entries = np.ones(len(rows)), (rows, rows + self.slices[name].start)
        else:
            entries = weights, (rows, np.full(len(rows), self.owner[name]))
        return sparse.csr_array(entries, shape=(len(rows), self.size))

    def start_and_polytope(self) -> tuple[Array, Polytope]:
        tied = _tied_polytope(self.box, self.start_values, self.scale)
        identity = np.eye(self.size)
        parts = [(tied.matrix @ identity[: len(self.tied)], tied.low, tied.high)]
        start = [self.tied]
        for name, (base, low, high, *_) in self.box.vectors.items():
            owner = [self.owner[name]]
            tied_weights = self.tied[owner] * base
            parts += [(identity[owner], self.tied[owner], self.tied[owner])]
            parts += [(identity[self.slices[name]], low * tied_weights, high * tied_weights)]
            start.append(tied_weights * np.clip(1.0, low, high))
        return np.concatenate(start), Polytope(*map(np.concatenate, zip(*parts)))

    def values(self, x: Array) -> Params:
        total = x[: len(self.tied)].sum()
        parameters = {"alpha": total / self.scale, "l1_ratio": x[0] / total if total else 0.5}
        values: Params = {
            name: min(max(float(parameters[name]), axis.low), axis.high)
            for name, axis in self.box.axes.items()
        }
        for name, (base, low, high, *_) in self.box.vectors.items():
            owner = self.tied[self.owner[name]]
            weights = x[self.slices[name]] / owner if owner else base
            values[name] = np.clip(weights, low * base, high * base)
        return values


def literal_least_squares(family: LeastSquaresFamily, box: Box, values: Params) -> LiteralModel:
    """State the tuning of a regression as the paper's program, from these `values`."""
    data = cvxpy_folds(family.folds, bool(family.estimator.fit_intercept))
    n_train = float(np.mean([fold.train.n_rows for fold in data]))
    mixed = values | {"alpha": 1.0, "l1_ratio": 0.5}
    has_l1, has_ridge, _ = family.strengths(mixed, 0)
    layout = _Layout(box, values, n_train if has_l1 else 1.0)  # Ridge's alpha is a λ already
    terms = [
        Terms(
            fold.train,
            fold.test,
            n_train,
            fold.test.n_rows,
            shape,
            layout.term_map("feature_weights", shape.l1 * bool(has_l1)),
            layout.term_map("group_weights", shape.group),
            float(bool(has_ridge)) if has_l1 else n_train / fold.total_weight,
        )
        for fold, shape in zip(data, family.shapes)
    ]
    x, polytope = layout.start_and_polytope()
    y = np.concatenate([fits.warm_starts[0] for fits in family.fit_all(values | layout.values(x))])
    program = paper_program(terms, polytope, family.options.settings, float(np.abs(y).max()))
    y = np.clip(y, -program.bound, program.bound)
    return LiteralModel(
        program, np.concatenate([x, y]), layout.values, lambda z: family.fits_of(program.coefs(z))
    )
