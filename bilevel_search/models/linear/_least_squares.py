"""Penalised least squares: ElasticNet, Lasso, Ridge and SparseGroupLasso."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import groupby
from time import perf_counter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.utils import check_array

from ..._exceptions import NotModelled
from ..._memory import MIB
from ..._threads import thread_map
from ..._typing import Array, Estimator, Params
from ...engines.linear._least_squares import Solutions, given_solution
from ...engines.linear._quadratic import Penalty
from ...estimators._groups import Partition
from ...estimators._sparse_group_lasso import SparseGroupLasso
from ...solver._accelerated import Tuning
from ...solver._settings import IPDwCA
from .._family import Domain, Family, Fits, Fold, FoldRelaxation, Options, Path
from ._least_squares_fits import LinearFits
from ._least_squares_folds import RegressionFold, regression_folds

if TYPE_CHECKING:
    from ...conic._literal_model import LiteralModel
    from .._coordinates import Box

ALPHA = Domain(allows_zero=True, seeds_per_decade=1.0)
L1_RATIO = Domain(is_ratio=True, allows_zero=True)
_MOREAU_STEP = 1e6  # γ / β, on standardised columns
_PATH_ENTRIES = 2**21
_SMALLEST_THREADED_LOSS = 20_000


class _State(NamedTuple):
    lower: Array  # ỹ
    relaxed: Array  # y⁺
    penalty: float


class LeastSquaresFamily(Family):
    """f = half the mean squared error + an l1, a ridge and a group term.

    A subclass says how its parameters set the three strengths.
    """

    tuning = Tuning(tol=1e-4, initial_penalty=10.0, max_penalty=1e7, merit_gap=0.02)
    n_starts = 4
    probe_spacing = "alpha", 0.7
    advice = "Scale the features, or raise the least alpha."

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        shapes = [self._shape(fold) for fold in folds]
        self.groups, self.shapes = [s[0] for s in shapes], [s[1] for s in shapes]
        settings, intercept = options.settings, bool(estimator.fit_intercept)
        self.data: Sequence[RegressionFold]
        if settings.backend == "cvxpy":
            from ...conic.linear._folds import cvxpy_folds

            self.data = cvxpy_folds(folds, intercept)
        else:
            self.data = regression_folds(folds, intercept, settings.memory_budget * MIB)
        variances = np.array([fold.test_variance for fold in self.data])
        typical = variances.mean() or np.mean([fold.train.energy for fold in self.data]) or 1.0
        usable = options.relative_loss and variances.all()
        self.loss_weights = 1.0 / (variances if usable else np.full(len(folds), typical))
        train = self.data[0].train
        large = train.matrix.size + 10 * train.values.size >= _SMALLEST_THREADED_LOSS
        self._n_threads = options.n_threads if large else 1

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        if not isinstance(getattr(estimator, "precompute", False), bool | np.bool_ | str):
            raise NotModelled("precompute is a Gram matrix of your own")
        if np.ndim(estimator.alpha):
            raise NotModelled("alpha is an array, for several targets")

    @classmethod
    def read_target(cls, y: Any) -> Array:
        target = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        if target.ndim == 2 and target.shape[1] > 1:
            raise NotModelled("y has several targets")
        return target.ravel()

    def _shape(self, fold: Fold) -> tuple[Partition | None, Penalty]:
        size = fold.X.shape[1]
        zeros, members, positive = (
            np.zeros(size),
            np.arange(size + 1),
            bool(self.estimator.positive),
        )
        return None, Penalty(np.ones(size), zeros, zeros, zeros, members, members[:-1], positive)

    @abstractmethod
    def strengths(self, values: Params, fold: int) -> tuple[float, float, float]:
        """The multipliers of the l1, ridge and group terms."""

    def _gradient(self, values: Params, fold: int, l1: float, ridge: float, group: float) -> Params:
        """The chain rule from the three strengths to the parameters."""
        unit = self.strengths(values | {"alpha": 1.0}, fold)
        return {
            "alpha": unit[0] * l1 + unit[1] * ridge + unit[2] * group,
            "l1_ratio": values["alpha"] * (l1 - ridge),
        }

    def shape_at(self, values: Params, fold: int) -> Penalty:
        return self.shapes[fold]

    def usual_ranges(self) -> dict[str, tuple[float, float]]:
        train = self.data[0].train
        largest = max(float(np.abs(fold.train.linear).max()) for fold in self.data) or 1.0
        spreads = np.sqrt(train.diagonal[train.diagonal > 0])
        depth = 1e-3
        if len(train.linear) < train.n_rows and len(spreads):
            # The column with the least spread is the last to come in.
            depth = 1e-4 * max(spreads.min() / spreads.max(), 1e-4)
        return {"alpha": (depth * largest, largest)}

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """A snake through the grid from the strongest penalty, along its finer axis."""
        keys = [(-values.get("l1_ratio", 1.0), -values["alpha"]) for values in candidates]
        n_ratios, n_alphas = (len(set(levels)) for levels in zip(*keys))
        if 3 * n_ratios > n_alphas and n_ratios > 3:  # alpha spans decades, and the ratio does not
            keys = [(alpha, ratio) for ratio, alpha in keys]
        lines = groupby(sorted(range(len(keys)), key=keys.__getitem__), lambda i: keys[i][0])
        order = [i for n, (_, line) in enumerate(lines) for i in list(line)[:: -1 if n % 2 else 1]]
        return [Path(order, [fold]) for fold in range(len(self.folds))]

    def walk(self, path: Path, candidates: Sequence[Params]) -> Iterator[tuple[list[int], Fits]]:
        for fold in path.folds:
            data, shape = self.data[fold], self.shape_at(candidates[path.candidates[0]], fold)
            coef, batch = np.zeros(len(shape.l1)), max(_PATH_ENTRIES // len(shape.l1), 1)
            for first in range(0, len(path.candidates), batch):
                began, indices = perf_counter(), path.candidates[first : first + batch]
                strengths = np.array([self.strengths(candidates[i], fold) for i in indices], float)
                solutions = data.solve(shape, strengths, coef, data.tol)
                coef = solutions.coefs[-1]
                yield indices, self._fits(fold, solutions, began, strengths.sum(axis=1) == 0)

    def _fits(
        self, fold: int, solutions: Solutions, began: float, unpenalised: Array | None = None
    ) -> Fits:
        seconds, weight = perf_counter() - began, self.loss_weights[fold]
        return LinearFits(
            fold, self.data[fold], solutions, seconds, weight, self.groups[fold], unpenalised
        )

    def relax(
        self, values: Params, states: Sequence[Any], penalty: float, moving: Sequence[str]
    ) -> list[FoldRelaxation]:
        def on_fold(fold: int) -> FoldRelaxation:
            return self._relax_fold(fold, values, states[fold], penalty)

        return list(thread_map(on_fold, range(len(self.folds)), self._n_threads))

    def _relax_fold(self, fold: int, values: Params, state: Any, penalty: float) -> FoldRelaxation:
        data, shape = self.data[fold], self.shape_at(values, fold)
        strengths = np.array([self.strengths(values, fold)], float)
        if not isinstance(state, _State):
            if state is None:
                state = data.solve(shape, strengths, np.zeros(len(shape.l1)), data.tol).coefs[0]
            state = _State(state, state, penalty)
        centre, tol = state.relaxed, 10 * data.tol / penalty
        # Scaled by Q's diagonal, the proximal term is the same in any units of X.
        proximal = data.train.diagonal / (
            (self.options.settings.moreau_step or _MOREAU_STEP) * penalty
        )
        terms = (shape.group, shape.starts, shape.members, shape.positive)
        around = Penalty(shape.l1, proximal, proximal * centre, *terms)
        lower = data.solve(around, strengths, state.lower, tol).coefs[0]
        lag = centre - lower
        guess = lower + (centre - state.lower) * (state.penalty / penalty)
        guess *= guess * lower > 0
        around = Penalty(shape.l1, proximal, proximal * (centre + lag), *terms)
        relaxed = data.solve(around, strengths, guess, tol, test_weight=1.0 / penalty).coefs[0]

        step = relaxed - lower
        rise, test_error = data.after_step(lower, step)
        scale = penalty * self.loss_weights[fold]
        rises, gradient = self._penalty_rises(shape, strengths[0], lower, relaxed, scale)
        violation = (
            rise + strengths[0] @ rises + proximal @ (step * (0.5 * step - 2 * lag) + lag * lag)
        )
        return FoldRelaxation(
            upper_objective=0.5 * test_error * self.loss_weights[fold],
            violation=violation * self.loss_weights[fold],
            gradient=gradient | self._gradient(values, fold, *(scale * r for r in rises)),
            state=_State(lower, relaxed, penalty),
        )

    def _penalty_rises(
        self, shape: Penalty, strengths: Array, lower: Array, relaxed: Array, scale: float
    ) -> tuple[tuple[float, float, float], Params]:
        """R(y⁺) − R(ỹ) for the three terms, and the merit's gradient in any vectors."""
        l1 = shape.l1 @ (np.abs(relaxed) - np.abs(lower))
        return (l1, 0.5 * (relaxed - lower) @ (relaxed + lower), 0.0), {}

    def settle(self, values: Params, states: Sequence[Any]) -> list[Fits]:
        def on_fold(fold: int) -> Fits:
            began, data = perf_counter(), self.data[fold]
            strengths = np.array([self.strengths(values, fold)], float)
            found = data.solve(self.shape_at(values, fold), strengths, states[fold].lower, data.tol)
            return self._fits(fold, found, began, None if values["alpha"] else np.ones(1, bool))

        return list(thread_map(on_fold, range(len(self.folds)), self._n_threads))

    def relaxed_fits(self, values: Params, states: Sequence[Any]) -> list[Fits]:
        return self.fits_of([state.relaxed for state in states])

    def fits_of(self, coefs: Sequence[Array]) -> list[Fits]:
        return [self._fits(k, given_solution(coef), perf_counter()) for k, coef in enumerate(coefs)]

    def literal(self, box: "Box", values: Params) -> "LiteralModel":
        from ...conic.linear._paper_model import literal_least_squares

        return literal_least_squares(self, box, values)


class ElasticNetFamily(LeastSquaresFamily):
    estimator_type = ElasticNet
    scalars: ClassVar = {"alpha": ALPHA, "l1_ratio": L1_RATIO}

    def strengths(self, values: Params, fold: int) -> tuple[float, float, float]:
        alpha, ratio = values["alpha"], values["l1_ratio"]
        return alpha * ratio, alpha * (1.0 - ratio), 0.0

    def usual_ranges(self) -> dict[str, tuple[float, float]]:
        low, high = super().usual_ranges()["alpha"]
        # The ridge term is in the units of X alone, so a small y must not cap it.
        ridge = float(self.data[0].train.diagonal.mean())
        return {"alpha": (low, max(10 * high, min(ridge, 1e3 * high))), "l1_ratio": (0.01, 1.0)}


class LassoFamily(LeastSquaresFamily):
    estimator_type = Lasso
    scalars: ClassVar = {"alpha": ALPHA}

    def strengths(self, values: Params, fold: int) -> tuple[float, float, float]:
        return values["alpha"], 0.0, 0.0


class RidgeFamily(LeastSquaresFamily):
    estimator_type = Ridge
    scalars: ClassVar = {"alpha": ALPHA}

    def strengths(self, values: Params, fold: int) -> tuple[float, float, float]:
        return 0.0, values["alpha"] / self.data[fold].total_weight, 0.0  # Ridge sums its errors

    def usual_ranges(self) -> dict[str, tuple[float, float]]:
        diagonal = self.data[0].train.diagonal * self.data[0].total_weight
        total = float(diagonal.sum()) or 1.0
        least = max(float(diagonal[diagonal > 0].min(initial=total)), 1e-8 * total)
        return {"alpha": (1e-5 * least, 10 * total)}


class SparseGroupLassoFamily(LeastSquaresFamily):
    estimator_type = SparseGroupLasso
    scalars: ClassVar = {"alpha": ALPHA, "l1_ratio": L1_RATIO}
    vectors = ("group_weights", "feature_weights")
    shrinkages = (1e-2, 2e-3)

    def _shape(self, fold: Fold) -> tuple[Partition | None, Penalty]:
        return self.estimator._penalty_shape(fold.X.shape[1], fold.feature_names)

    def strengths(self, values: Params, fold: int) -> tuple[float, float, float]:
        alpha, ratio = values["alpha"], values["l1_ratio"]
        return alpha * ratio, 0.0, alpha * (1.0 - ratio)

    def _gradient(self, values: Params, fold: int, l1: float, ridge: float, group: float) -> Params:
        alpha, ratio = values["alpha"], values["l1_ratio"]
        return {"alpha": ratio * l1 + (1.0 - ratio) * group, "l1_ratio": alpha * (l1 - group)}

    def shape_at(self, values: Params, fold: int) -> Penalty:
        l1, ridge, tilt, group, *layout = self.shapes[fold]
        l1, group = values.get("feature_weights", l1), values.get("group_weights", group)
        return Penalty(l1, ridge, tilt, group, *layout)  # type: ignore[arg-type]

    def own_vectors(self, name: str) -> list[Array]:
        return [shape.group if name == "group_weights" else shape.l1 for shape in self.shapes]

    def entry_names(self, name: str) -> list[str]:
        groups, given, features = self.groups[0], self.estimator.groups, super().entry_names(name)
        if name == "feature_weights" or given is None or groups is None:
            return features
        return [str(label) for label in groups.labels]

    def _penalty_rises(
        self, shape: Penalty, strengths: Array, lower: Array, relaxed: Array, scale: float
    ) -> tuple[tuple[float, float, float], Params]:
        l1 = shape.l1 * (np.abs(relaxed) - np.abs(lower))
        squares = np.array([lower, relaxed])[:, shape.members] ** 2
        norms = np.sqrt(np.add.reduceat(squares, shape.starts[:-1], axis=1))
        group = shape.group * (norms[1] - norms[0])
        vectors = {
            "feature_weights": scale * strengths[0] * l1,
            "group_weights": scale * strengths[2] * group,
        }
        return (l1.sum(), 0.0, group.sum()), vectors

    def usual_ranges(self) -> dict[str, tuple[float, float]]:
        low, high = super().usual_ranges()["alpha"]
        shape = self.shapes[0]
        weights = np.concatenate([shape.l1, shape.group / np.sqrt(np.diff(shape.starts))])
        weights = weights[weights > 0] if weights.any() else np.ones(1)
        return {"alpha": (low / weights.max(), high / weights.min()), "l1_ratio": (0.0, 1.0)}
