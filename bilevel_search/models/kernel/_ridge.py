"""Kernel ridge. The gradient is the limit of the merit's at β = ∞."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any, ClassVar

import numpy as np
from sklearn.kernel_ridge import KernelRidge

from ...engines.kernel import _ridge as engine
from ...engines.kernel._kernels import Kernel
from ...engines.kernel._points import chunks
from ...engines.kernel._ridge_choice import REFIT_CHANGE, SCORED_CHANGE
from ...estimators._kernel_ridge import KernelRidgeModel
from ...solver._accelerated import exact_tuning
from ...solver._relaxation import FoldRelaxation
from ...utils._exceptions import NotModelled, OutOfReach
from ...utils._threads import thread_map
from ...utils._typing import Array, Estimator, Params, UserData, WarmStart
from .._coordinates import Domain
from .._family import Options, Path, Starts, Strategy, Walk
from .._fits import Fits
from .._folds import Fold, error_weights, read_numbers, sharing
from .._parameters import ParameterRule
from .._ranges import Columns
from ._kernel_family import KernelFamily, is_by_feature
from ._ridge_fits import KernelRidgeFits, KernelRidgeFold

# The whole matrix also pairs validation rows with each other, which no real fit does. Past this
# many for each training row, that outweighs the sharing, once the matrix is not small.
_MOST_VALIDATION_ROWS = 3
_SMALL_MATRIX_ROWS = 700
_SLOW_FOR_THE_ESTIMATOR = 500  # rows; with fewer, its refit takes no longer than setting up ours


def _is_mostly_validation(fold: Fold) -> bool:
    n_test = len(fold.test.ids)
    return n_test > max(_MOST_VALIDATION_ROWS * len(fold.train.ids), _SMALL_MATRIX_ROWS)


def _with_own_alpha(fold: Fold) -> Fold:
    """Apply a fold's own factor on alpha, by dividing the weights of its training rows."""
    weights = fold.train.weights / fold.factors.get("alpha", 1.0)
    return replace(fold, train=fold.train._replace(weights=weights))


class KernelRidgeFamily(KernelFamily):
    """Folds with the same columns share one kernel matrix, and all alphas share its solves."""

    estimator_type: ClassVar[type] = KernelRidge
    parameters = ParameterRule(
        "alpha kernel gamma degree coef0 feature_weights fit_intercept n_components mixture "
        "laplacian_gamma class_weight",
        "",
        "kernel_params",
    )
    scalars: ClassVar = {"alpha": Domain(allows_zero=True), "gamma": Domain()}
    strategy = Strategy(exact_tuning(5e-4), probe_spacing=("alpha", 1.6), has_expensive_steps=True)

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        self._lay_out([id(fold.X) for fold in folds], [None] * len(folds))
        if not self.is_convex:
            raise NotModelled("the kernel is not positive semidefinite")
        if options.as_estimator and all(map(_is_mostly_validation, folds)):
            raise NotModelled("the training sets are so small that no kernel is worth sharing")
        regressions, classes = self.as_regressions(folds)
        regressions = [_with_own_alpha(fold) for fold in regressions]
        weights = error_weights(regressions, options.relative_loss)
        self.data = [
            KernelRidgeFold(fold, layout, estimator, weight, fold_classes)
            for fold, layout, weight, fold_classes in zip(
                regressions, self.layouts, weights, classes
            )
        ]

    def as_regressions(
        self, folds: Sequence[Fold]
    ) -> tuple[Sequence[Fold], Sequence[Array | None]]:
        """Return the folds with numeric targets, and any classes that those stand for."""
        return folds, [None] * len(folds)

    @staticmethod
    def read_target(y: UserData) -> Array:
        return read_numbers(y, several=True)

    def usual_grid(self) -> dict[str, list[float]]:
        return self._levels(self.usual_ranges())

    def usual_ranges(self) -> dict[str, tuple[float, float]]:
        """Bound the numbers of `param_grid="auto"`."""
        weights = self.folds[0].train.weights  # alpha competes with their sum
        if self.kernel_name == "linear":
            low, high = Columns(self.folds[0]).ridge_range(weights.sum())
            return {"alpha": (low, high)}
        gammas = self.usual_gammas()
        unit = float(weights[weights > 0].mean())
        if gammas:
            return {"alpha": (1e-4 * unit, 10 * unit)} | gammas
        unit *= self.typical_size()
        return {"alpha": (1e-4 * unit, 1e3 * unit)}

    def sharing_a_kernel(self, values: Params) -> list[list[int]]:
        keys = [
            (self.kernel_key(k, values), len(data.targets)) if data.landmarks is None else k
            for k, data in enumerate(self.data)
        ]
        return sharing(keys)

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        lines = sharing([self.kernel_key(0, values) for values in candidates])
        return [
            Path(line, folds[first : first + 10])
            for line in lines
            for folds in self.sharing_a_kernel(candidates[line[0]])
            for first in range(0, len(folds), 10)
        ]

    def _blurred(self, fold: int, kernel: Kernel, alphas: Array) -> Array:
        """Tell whether the estimator's own rounding of the kernel comes near alpha."""
        data = self.data[fold]
        noise = np.finfo(data.fold.X.dtype).eps + 2e-16 * kernel.gamma * data.layout.offset
        if isinstance(self.estimator, KernelRidgeModel):
            noise = np.finfo(float).eps
        size = np.abs(kernel.diagonal()).mean() * np.sqrt(data.weights @ data.weights)
        return ~(alphas > 30 * noise * size)

    def _exact_fits(
        self, fold: int, values: Params, kernel: Kernel, matrix: Array, duals: Array, alphas: Array
    ) -> KernelRidgeFits:
        def predict(flat: Array, rows: Array) -> Array:
            return np.hstack([flat @ matrix[rows[p]].T for p in chunks(len(rows), len(matrix))])

        duals[self._blurred(fold, kernel, alphas)] = np.nan
        return KernelRidgeFits(fold, self.data[fold], duals, predict, self.numbers(fold, values))

    def _landmark_fits(
        self, fold: int, values: Params, kernel: Kernel, alphas: Array
    ) -> tuple[KernelRidgeFits, engine.LandmarkRidge, engine.LandmarkFit]:
        data = self.data[fold]
        coefs = []
        assert data.landmarks is not None
        system = engine.LandmarkRidge(kernel, data.weights, data.targets, data.landmarks)
        for alpha in alphas:
            last = system.fit(alpha)
            coefs.append(last.coefs)
        fits = KernelRidgeFits(
            fold, data, np.array(coefs), system.predict, self.numbers(fold, values)
        )
        return fits, system, last

    def walk(self, path: Path, candidates: Sequence[Params], **options: Any) -> Walk:
        began = perf_counter()
        folds = [self.data[k] for k in path.folds]
        values = candidates[path.candidates[0]]
        kernel = self.kernel(path.folds[0], values)
        alphas = np.array([candidates[index]["alpha"] for index in path.candidates], float)
        if folds[0].landmarks is not None:
            by_fold = [self._landmark_fits(path.folds[0], values, kernel, alphas)[0]]
        else:
            matrix = engine.whole_kernel(kernel)
            weights, targets = (
                np.array([getattr(f, n) for f in folds]) for n in ("weights", "targets")
            )
            wanted = ~self._blurred(path.folds[0], kernel, alphas)
            duals = np.full((len(alphas), *targets.shape), np.nan)
            if wanted.any():
                duals[wanted] = engine.ridge_paths(matrix, weights, targets, alphas[wanted])
            by_fold = [
                self._exact_fits(fold, values, kernel, matrix, duals[:, k].copy(), alphas)
                for k, fold in enumerate(path.folds)
            ]
        seconds = (perf_counter() - began) / (len(by_fold) * len(alphas))
        for fits in by_fold:
            fits.seconds += seconds
            yield path.candidates, fits

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        return type(estimator) is KernelRidge and len(fold.y) >= _SLOW_FOR_THE_ESTIMATOR

    def refit(self, values: Params) -> Fits:
        return self.solve_near(values, {0: None})[0]

    def solve_near(self, values: Params, states: Starts) -> list[Fits]:
        if any(data.landmarks is not None for data in self.data):
            return [fits for fits in self.fit_all(values) if fits.fold in states]
        alphas = np.array([values["alpha"]], float)
        by_fold: dict[int, Fits] = {}
        for folds in self.groups_among(values, states):
            kernel = self.kernel(folds[0], values)
            matrix = engine.whole_kernel(kernel, self.options.n_threads)
            for fold in folds:
                began = perf_counter()
                data = self.data[fold]
                tol = REFIT_CHANGE if self.options.is_refit else SCORED_CHANGE
                dual = engine.ExactRidge(matrix, data.weights, data.targets, alphas[0], tol).dual
                by_fold[fold] = self._exact_fits(fold, values, kernel, matrix, dual[None], alphas)
                by_fold[fold].seconds += perf_counter() - began
            del matrix  # before the next is made
        return [by_fold[fold] for fold in states]

    def relax(
        self, values: Params, states: Sequence[WarmStart], penalty: float, moving: Collection[str]
    ) -> list[FoldRelaxation]:
        """Take the exact gradient of all the folds that share a kernel, in one pass over it."""

        def on_group(folds: list[int]) -> list[FoldRelaxation]:
            began = perf_counter()
            kernel = self.kernel(folds[0], values)
            fits, alpha_slope, slopes = self._with_gradient(folds, values, kernel, moving)
            gradient = self.kernel_gradient(folds[0], values, kernel, slopes, moving)
            gradient["alpha"] = alpha_slope
            shares = {name: slope / len(folds) for name, slope in gradient.items()}
            for fold_fits in fits:
                fold_fits.seconds += (perf_counter() - began) / len(folds)
                if fold_fits.needs_real_fit[0]:
                    raise OutOfReach
            return [FoldRelaxation(fold_fits, fold_fits, 0.0, shares) for fold_fits in fits]

        groups = thread_map(
            on_group, self.groups_among(values, range(len(states))), self.options.n_threads
        )
        return sorted(
            (relaxation for group in groups for relaxation in group), key=lambda r: r.lower.fold
        )

    def _with_gradient(
        self, folds: list[int], values: Params, kernel: Kernel, moving: Collection[str]
    ) -> tuple[list[KernelRidgeFits], float, Array]:
        """Return the fits, and their loss's slopes in alpha and the kernel's log parameters."""
        alphas = np.array([values["alpha"]], float)
        per_feature = is_by_feature(moving)
        if self.data[folds[0]].landmarks is not None:
            fits, system, fit = self._landmark_fits(folds[0], values, kernel, alphas)
            slopes = self.data[folds[0]].by_row(fits.loss_slopes)
            return [fits], *system.gradient(fit, slopes, per_feature)
        matrix = engine.whole_kernel(kernel, self.options.n_threads)

        def on_fold(fold: int) -> tuple[KernelRidgeFits, float, Array, Array]:
            data = self.data[fold]
            ridge = engine.ExactRidge(matrix, data.weights, data.targets, alphas[0], SCORED_CHANGE)
            fits = self._exact_fits(fold, values, kernel, matrix, ridge.dual[None].copy(), alphas)
            return fits, *ridge.adjoint(data.by_row(fits.loss_slopes)), ridge.dual

        by_fold, alpha_slopes, lefts, duals = zip(
            *thread_map(on_fold, folds, self.options.n_threads)
        )
        slopes = np.zeros(3)  # as many as any kernel's gradient reads
        if set(moving) - {"alpha"}:
            left = np.concatenate(lefts)
            right = np.concatenate(duals)
            slopes = engine.matrix_sensitivity(kernel, matrix, left, right, per_feature)
        return list(by_fold), sum(alpha_slopes), slopes
