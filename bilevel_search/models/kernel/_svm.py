"""Kernel support vector classifiers, in the primal: SVC and AnisotropicSVC.

The hinge loss is convex in the model, so γ is infinite, and step 2 is an SVM on the training
rows at cost C and the validation rows at cost 1/β.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from sklearn.svm import SVC
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from ..._exceptions import NotModelled
from ..._memory import MIB
from ..._threads import thread_map
from ..._typing import Array, Estimator, Params
from ...engines.kernel import _svm as engine
from ...engines.kernel._kernels import Kernel, KernelRows, fits_whole
from ...engines.kernel._one_vs_one import Machine
from ...estimators._anisotropic_svc import AnisotropicSVC
from ...estimators._weights import checked_weights
from ...solver._accelerated import Tuning
from ...solver._settings import IPDwCA
from .._family import Domain, Family, Fits, Fold, FoldRelaxation, Options, Path
from ._svm_fits import SvmFit
from ._svm_folds import svm_folds

if TYPE_CHECKING:
    from ...conic._literal_model import LiteralModel
    from .._coordinates import Box

_LIBSVM_MAX_ITER = 10_000_000  # libsvm's own cap, which scikit-learn lifts
_REFINEMENT_TOL = 1e-4


class _State(NamedTuple):
    lower: SvmFit
    relaxed: Machine


class SvcFamily(Family):
    estimator_type: ClassVar[type] = SVC
    scalars: ClassVar = {"C": Domain(), "gamma": Domain()}
    tuning = Tuning(tol=2e-3, initial_penalty=3.0, max_penalty=3e3, merit_gap=0.15)
    n_starts = 2
    advice = "Scale the features, for instance with StandardScaler, or lower the largest C."

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        self.kernel_name = getattr(estimator, "kernel", "rbf")
        settings = options.settings
        self.data, self._budget = svm_folds(
            folds, self.kernel_name, estimator.class_weight, settings.memory_budget * MIB
        )
        if not settings.accelerate and any(len(f.table.classes) > 2 for f in self.data):
            raise NotModelled("the paper's SVM program (accelerate=False) is for two classes")
        self._tol = min(max(estimator.tol, 1e-5), 1e-3)
        self._train = engine.train
        if settings.backend == "cvxpy":
            from ...conic.kernel._lower_level import train

            self._train = train

    @classmethod
    def tunable(cls, estimator: Estimator) -> dict[str, Domain]:
        has_gamma = getattr(estimator, "kernel", "rbf") in ("rbf", "poly")
        return cls.scalars if has_gamma else {"C": cls.scalars["C"]}

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        kernel = getattr(estimator, "kernel", "rbf")
        if callable(kernel):
            raise NotModelled("the kernel is a callable")
        if kernel == "sigmoid" or (kernel == "poly" and estimator.coef0 < 0):
            name = "sigmoid kernel" if kernel == "sigmoid" else "poly kernel with coef0 < 0"
            raise NotModelled(f"the {name} is not positive semidefinite")
        if estimator.max_iter != -1:
            raise NotModelled(f"max_iter={estimator.max_iter} may stop the fit short")
        if estimator.break_ties and estimator.decision_function_shape == "ovo":
            raise NotModelled("break_ties needs decision_function_shape='ovr'")
        if not settings.accelerate and kernel != "rbf":
            raise NotModelled("the paper's SVM program (accelerate=False) is for the rbf kernel")

    @classmethod
    def read_target(cls, y: Any) -> Array:
        labels = column_or_1d(y)
        if labels.dtype.kind not in "iub":
            check_classification_targets(labels)
        return labels

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        labels = fold.y[fold.train.positions]
        n_weighted = len(np.unique(labels[fold.train.weights > 0]))
        return super().can_fit(fold) and n_weighted == len(np.unique(labels)) > 1

    @classmethod
    @contextmanager
    def bounded(cls, estimator: Estimator) -> Iterator[None]:
        given = estimator.max_iter
        if given == -1:
            estimator.max_iter = _LIBSVM_MAX_ITER
        try:
            yield
        finally:
            estimator.max_iter = given

    def usual_ranges(self) -> dict[str, tuple[float, float]]:
        points = self.data[0].table.points
        if self.kernel_name in ("linear", "precomputed"):
            size = float(points.norms.mean()) or 1.0
            return {"C": (1e-2 / size, 1e3 / size)}
        if self.kernel_name == "poly":
            size = float(points.norms.mean()) or 1.0
            return {"C": (1e-2, 1e2), "gamma": (0.1 / size, 3.0 / size)}
        mean = np.asarray(points.X.mean(axis=0)).ravel()
        spread = max(float(points.norms.mean() - mean @ mean), 0.0) or 1.0
        return {"C": (1e-1, 1e3), "gamma": (1e-2 / spread, 3e1 / spread)}

    def feature_weights(self, values: Params) -> Array | None:
        return None

    def kernel(self, fold: int, values: Params, n_threads: int = 1) -> KernelRows:
        data, weights = self.data[fold], self.feature_weights(values)
        points = data.table.points if weights is None else data.table.points.weighted(weights)
        degree, coef0 = getattr(self.estimator, "degree", 3), getattr(self.estimator, "coef0", 0.0)
        kernel = Kernel(points, data.gamma(values.get("gamma", 1.0)), int(degree), float(coef0))
        return KernelRows(kernel, self._budget, n_threads)

    def _sharing_a_kernel(self, values: Params) -> list[list[int]]:
        groups = defaultdict(list)
        for index, data in enumerate(self.data):
            groups[id(data.table), data.gamma(values.get("gamma", 1.0))].append(index)
        return list(groups.values())

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """For each kernel, C rises. The widest gammas, which take longest, go first."""
        lines = defaultdict(list)
        for index in sorted(range(len(candidates)), key=lambda i: candidates[i]["C"]):
            lines[candidates[index].get("gamma", 1.0)].append(index)
        paths = [
            Path(lines[gamma], folds)
            for gamma in sorted(lines, reverse=True)
            for folds in self._sharing_a_kernel(candidates[lines[gamma][0]])
        ]
        if len(paths) < 3:
            return [Path(path.candidates, [fold]) for path in paths for fold in path.folds]
        return paths

    def walk(self, path: Path, candidates: Sequence[Params]) -> Iterator[tuple[list[int], Fits]]:
        began = perf_counter()
        kernel = self.kernel(path.folds[0], candidates[path.candidates[0]])
        for fold in path.folds:
            table = self.data[fold].table
            machine = engine.untrained(table.starts, len(table.codes))
            for index in path.candidates:
                fit = self._fit(fold, candidates[index]["C"], machine, kernel, self._tol, began)
                yield [index], fit
                machine, began = fit.machine, perf_counter()

    def _fit(
        self, fold: int, cost: float, start: Machine, kernel: KernelRows, tol: float, began: float
    ) -> SvmFit:
        data = self.data[fold]
        costs = float(cost) * data.train_costs
        machine, converged = self._train(start, data.table.starts, costs, kernel, tol)
        return SvmFit(
            fold, data, self.estimator, machine, kernel, converged, perf_counter() - began
        )

    def relax(
        self, values: Params, states: Sequence[Any], penalty: float, moving: Sequence[str]
    ) -> list[FoldRelaxation]:
        groups, n_threads = self._sharing_a_kernel(values), self.options.n_threads
        if not fits_whole(len(self.data[0].table.codes), self._budget):
            groups = [[fold] for fold in range(len(self.data))]  # a cache is not shared

        def on_group(folds: list[int]) -> list[FoldRelaxation]:
            kernel = self.kernel(folds[0], values, n_threads)

            def on_fold(fold: int) -> FoldRelaxation:
                return self._relax_fold(fold, values, states[fold], penalty, moving, kernel)

            return list(thread_map(on_fold, folds, n_threads if kernel.is_whole else 1))

        found: dict[int, FoldRelaxation] = {}
        for folds, results in zip(groups, thread_map(on_group, groups, n_threads)):
            found.update(zip(folds, results))
        return [found[fold] for fold in range(len(self.data))]

    def _relax_fold(
        self,
        fold: int,
        values: Params,
        state: Any,
        penalty: float,
        moving: Sequence[str],
        kernel: KernelRows,
    ) -> FoldRelaxation:
        began, data = perf_counter(), self.data[fold]
        table, tol = data.table, min(self._tol, _REFINEMENT_TOL)
        dual = state.lower.machine.dual if isinstance(state, _State) else state
        start = engine.untrained(table.starts, len(table.codes))
        if dual is not None:
            start = engine.transplant(dual, table.starts, kernel)
        fit = self._fit(fold, values["C"], start, kernel, tol, began)
        if not fit.converged[0]:
            raise FloatingPointError(f"an SVM did not converge. {self.advice}")
        lower, costs = fit.machine, values["C"] * data.train_costs
        widened = costs + data.test_costs / penalty
        relaxed, _ = self._train(lower, table.starts, widened, kernel, tol)

        scale, slacks = penalty / data.n_terms, table.slacks(relaxed)
        merit = scale * (_optimal_value(relaxed) - _optimal_value(lower))
        # A free support vector has no slack; what it shows is the solver's tolerance.
        rise = slacks * _at_bound(relaxed, widened) - fit.slacks * _at_bound(lower, costs)
        gradient: Params = {"C": scale * rise.sum(axis=0) @ data.train_costs}
        per_feature = "feature_weights" in moving
        if per_feature or "gamma" in moving:
            slopes = (-0.5 * scale) * engine.kernel_sensitivity(
                kernel,
                table.starts,
                relaxed.dual - lower.dual,
                relaxed.dual + lower.dual,
                per_feature,
            )
            gradient |= {"gamma": slopes.sum() / kernel.kernel.gamma, "feature_weights": slopes}
        upper = data.test_hinge(slacks)
        return FoldRelaxation(upper, (merit - upper) / penalty, gradient, _State(fit, relaxed))

    def settle(self, values: Params, states: Sequence[Any]) -> list[Fits]:
        return [state.lower for state in states]

    def relaxed_fits(self, values: Params, states: Sequence[Any]) -> list[Fits]:
        if self.kernel_name == "precomputed":
            raise ValueError(
                "keep_relaxed does not work with a precomputed kernel: the relaxed model also "
                "rests on validation rows, for which new data has no columns."
            )
        return self.fits_of(values, [state.relaxed for state in states])

    def fits_of(self, values: Params, machines: Sequence[Machine]) -> list[Fits]:
        return [
            SvmFit(k, self.data[k], self.estimator, machine, self.kernel(k, values), True, 0.0)
            for k, machine in enumerate(machines)
        ]

    def literal(self, box: "Box", values: Params) -> "LiteralModel":
        from ...conic.kernel._paper_model import literal_svm

        return literal_svm(self, box, values)


def _optimal_value(machine: Machine) -> float:
    return float(np.abs(machine.dual).sum() - 0.5 * np.vdot(machine.dual, machine.output))


def _at_bound(machine: Machine, costs: Array) -> Array:
    return np.abs(machine.dual) >= costs * (1 - 1e-9)


class AnisotropicFamily(SvcFamily):
    estimator_type = AnisotropicSVC
    vectors = ("feature_weights",)
    shrinkages = (1e-2, 2e-3)

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        given = estimator.feature_weights
        self._own = [
            checked_weights(given, "feature_weights", f.X.shape[1], "features") for f in folds
        ]

    def own_vectors(self, name: str) -> list[Array]:
        return self._own

    def restarts(self, box: "Box", values: Params) -> list[Params]:
        """Noise columns drive gamma down to a near-linear kernel, which is blind to any curve."""
        if "gamma" not in box.axes:
            return []
        gamma = min(self.data[0].gamma("scale"), box.axes["gamma"].high)
        if gamma < 3 * values["gamma"]:
            return []
        moved = {"gamma": gamma}
        if "C" in box.axes:
            moved["C"] = max(values["C"] * values["gamma"] / gamma, box.axes["C"].low)
        return [values | moved]

    def feature_weights(self, values: Params) -> Array | None:
        own = None if self.estimator.feature_weights is None else self._own[0]
        return values.get("feature_weights", own)
