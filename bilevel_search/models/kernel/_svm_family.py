"""Support vector machines: their paths, their kernels, and the refit."""

import math
from abc import abstractmethod
from collections import ChainMap
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import groupby
from time import perf_counter
from typing import Any, ClassVar, Self

import numpy as np

from ...engines.kernel import _svm as engine
from ...engines.kernel._kernel_rows import KernelRows, SharedKernels, fits_whole, is_recomputed
from ...engines.kernel._svm import Machines, Variables
from ...utils._exceptions import NotModelled
from ...utils._threads import thread_map
from ...utils._typing import Array, Estimator, Params, WarmStart
from .._family import FoldSolutions, Options, Path, Result, Starts, Walk
from .._fits import Fits
from .._folds import Fold, have_distinct_rows, sum_by_row
from ._kernel_family import KernelFamily, is_by_feature
from ._svm_choice import FEW_ENTRIES, QUICK_FOR_LIBSVM, REFIT_SUPPORT, SolverChoice, choose_solver
from ._svm_fits import Solve, SvmFits, rounding_unit
from ._svm_folds import SvmFold
from ._svm_level import SvmLevel
from ._svm_storage import expects_small_support, has_small_support

_LIBSVM_MAX_ITER = 10_000_000  # libsvm's own cap, which scikit-learn lifts
_HOPELESS = 1e11  # C times the kernel's size, beyond which libsvm may need days
_COSTLY = 1e8  # likewise, in margins: its single-precision kernel then decides the model
_FAR = 1e6  # with every row's own kernel value above this, rounding can make libsvm cycle
_KEPT_BYTES = 2**27  # of the folds' own kernels. Larger ones take turns in one place.
_PATH_ENTRIES = 2**19  # of the dual variables that one compiled call returns


class SvmFamily(KernelFamily):
    """A subclass fills `data`, and says what the validation rows' variables are in step 2."""

    fits_type: ClassVar[type[SvmFits]]
    train = staticmethod(engine.train)
    data: list[SvmFold]

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        super().__init__(estimator, folds, options)
        if self.kernel_name == "precomputed" and not all(f.train.weights.all() for f in folds):
            raise NotModelled("libsvm misreads a precomputed kernel if some weights are zero")
        self.loss_weights = np.ones(len(folds))
        self.libsvm = estimator  # whose settings decide a model that is in doubt
        self._shared = SharedKernels()
        self._is_refining = False
        self._few_rows: dict[Hashable, bool] = {}
        self._reads_values = options.reads_values
        self.room_for_starts = max(self.room_for_starts, len(folds[0].y) ** 2 / 8)

    @cached_property
    def choice(self) -> SolverChoice:
        return choose_solver(self.layouts[0].points.n_rows, self.is_convex, self.estimator.tol)

    @cached_property
    def budget(self) -> float:
        """The bytes for one matrix, or cache. Threads on folds that share a layout share it."""
        size = 4 * max(t.points.n_rows for t in self.layouts) ** 2
        n_threads = self.options.n_threads
        if self.options.settings.memory_budget is not None:
            return self.options.room_for(size) - self._held
        n_sharing = len(self.sharing_a_kernel(self.own_values(self.estimator))[0])
        n_matrices = math.ceil(n_threads / n_sharing) + 1
        room = self.options.room_for(size, min(n_matrices, n_threads))
        if fits_whole(self.layouts[0].points.n_rows, room):
            return room
        return max(self.options.room_for(size), self._shared.stores.n_bytes / n_threads)

    def variables(self, fold: int, values: Params) -> Variables:
        return self.data[fold].variables

    @abstractmethod
    def validation_terms(
        self, fold: int, variables: Variables, kernel: KernelRows, penalty: float
    ) -> tuple[Variables, Array, float]:
        """Return step 2's variables, the validation rows' costs, and the merit per unit of f."""

    def state_size(self) -> int:
        return sum(len(data.codes) * (len(data.class_weights) - 1) for data in self.data)

    def difficulty(self, values: Params) -> float:
        return values["C"]

    def safeguards(self, values: Params) -> Params:
        with np.errstate(all="ignore"):
            sizes = np.abs(self.kernel(0, values).diagonal())
            may_end = sizes.max() * values["C"] < _HOPELESS and sizes.min() < _FAR
        return {} if may_end else {"max_iter": _LIBSVM_MAX_ITER}

    def is_within_reach(self, values: Params) -> bool:
        with np.errstate(all="ignore"):
            size = np.abs(self.kernel(0, values).diagonal()).max()
        return bool(size * values["C"] < _COSTLY * self.variables(0, values).unit)

    def kernel_rows(
        self, fold: int, values: Params, n_threads: int = 1, needs_few: bool = False
    ) -> KernelRows:
        """Make the kernel matrix of a fold, or a cache of its rows."""
        return KernelRows(self.kernel(fold, values), self.budget, n_threads, needs_few)

    def _needs_few_rows(self, values: Params, fold: int, state: WarmStart = None) -> bool:
        """Tell from a solution nearby if there is one, or else from a solve on a sample."""
        n_rows = self.layouts[fold].points.n_rows
        if not self.choice.may_cache:
            return False
        kernel = self.kernel(fold, values)
        if is_recomputed(kernel, self.budget):
            return False
        variables = self.variables(fold, values)
        if state is not None:
            return has_small_support(state, variables, n_rows)
        return expects_small_support(kernel, self.data[fold], variables, float(values["C"]))

    def _kernel_for_line(self, fold: int, line: Sequence[Params]) -> KernelRows:
        """Get the kernel that some candidates share. The least C has the most support vectors."""
        values = min(line, key=lambda point: (point["C"], point.get("epsilon", 0)))
        group = next(group for group in self.sharing_a_kernel(values) if fold in group)
        point = values.get("gamma"), values["C"], values.get("epsilon")
        if point not in self._few_rows:  # one fold speaks for all
            self._few_rows[point] = self._needs_few_rows(values, 0)
        needs_few = self._few_rows[point]
        if needs_few or len(group) == 1:
            return self.kernel_rows(fold, values, needs_few=needs_few)
        key = self.kernel_key(fold, values), id(values.get("feature_weights"))
        return self._shared.get(
            key, partial(self.kernel, fold, values), self.budget, self.options.n_threads
        )

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        has_probabilities = getattr(estimator, "probability", False) not in (False, "deprecated")
        is_quick = len(fold.y) <= QUICK_FOR_LIBSVM and fold.X.size <= FEW_ENTRIES
        if has_probabilities or estimator.max_iter >= 0 or is_quick:
            return False
        # libsvm numbers its support vectors among the rows that have a weight.
        return bool(fold.train.weights.all())

    def refit(self, values: Params) -> Fits:
        began = perf_counter()
        variables = self.variables(0, values)
        duals = self.options.fold_solutions and self._averaged_duals(
            self.options.fold_solutions, values
        )
        if duals is None:
            return super().refit(values)
        n_rows = self.layouts[0].points.n_rows
        needs_few = self.is_large and variables.support(duals, n_rows).mean() < REFIT_SUPPORT
        kernel = self.kernel_rows(0, values, self.options.n_threads, needs_few)
        start = engine.transplant(duals, variables, kernel)
        given = Solve(kernel, variables, np.array([values["C"]], float), start)
        return self.solve(0, given, began, self.choice.tol)[0]

    def _averaged_duals(self, fold_solutions: FoldSolutions, values: Params) -> Array | None:
        """Add up the folds' dual variables, and scale them into the box of all the rows."""
        data = self.data[0]
        folds = fold_solutions.family.data
        n_rows = len(data.fold.y)
        if not (self.is_convex and have_distinct_rows(fold_solutions.family.folds, n_rows)):
            return None
        if not all(np.array_equal(other.classes, np.asarray(data.classes)) for other in folds):
            return None
        by_row = []
        for other, duals in zip(folds, fold_solutions.warm_starts):
            sides = duals.reshape(len(duals), -1, len(other.layout.source_rows))
            by_row.append(sides[:, :, other.places(other.fold.train)])
        totals = sum_by_row(fold_solutions.family.folds, by_row, n_rows)[0]
        duals = totals[:, :, data.layout.source_rows].reshape(len(totals), -1)
        fullest = (np.abs(duals) / (values["C"] * data.train_costs)).max()
        most = max(fullest, len(folds) - 1)
        if 0 < most < np.inf:
            return np.ascontiguousarray(duals / most)
        return None

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """Let C rise for each kernel. The largest gammas, which take longest, go first."""

        def gamma(index: int) -> float:
            return self.gamma(0, candidates[index])

        def place(index: int) -> tuple[float, float, float]:
            return -gamma(index), -candidates[index].get("epsilon", 0), candidates[index]["C"]

        lines = [
            list(line) for _, line in groupby(sorted(range(len(candidates)), key=place), gamma)
        ]
        if len(lines) > max(len(candidates) / 2, 4):  # random draws: strips of near gammas
            strips = groupby(lines, lambda line: math.floor(math.log(gamma(line[0]) + 1e-300)))
            lines = [
                sorted((i for line in strip for i in line), key=lambda i: candidates[i]["C"])
                for _, strip in strips
            ]
        paths = [
            Path(line, folds)
            for line in lines
            for folds in self.sharing_a_kernel(candidates[line[0]])
        ]
        if self.options.n_threads > 1 and (
            self.is_large or len(paths) < 2 * self.options.n_threads
        ):
            return [Path(path.candidates, [fold]) for path in paths for fold in path.folds]
        return paths

    def walk(self, path: Path, candidates: Sequence[Params], **options: Any) -> Walk:
        latest: dict[int, tuple[float, Machines]] = {}  # on each fold, with its C
        batch = max(_PATH_ENTRIES * len(self.folds) // self.state_size(), 1)
        for _, same_kernel in groupby(path.candidates, lambda i: candidates[i].get("gamma")):
            began = perf_counter()
            line = list(same_kernel)
            kernel = self._kernel_for_line(path.folds[0], [candidates[index] for index in line])
            runs = [list(run) for _, run in groupby(line, lambda i: candidates[i].get("epsilon"))]
            for fold in path.folds:
                for run in runs:
                    variables = self.variables(fold, candidates[run[0]])
                    start = self._near_start(
                        latest.get(fold), candidates[run[0]], variables, kernel
                    )
                    for first in range(0, len(run), batch):
                        indices = run[first : first + batch]
                        costs = np.array([candidates[index]["C"] for index in indices], float)
                        solve = Solve(kernel, variables, costs, start)
                        fits, start = self.solve(
                            fold, solve, began, self.choice.tol, self.choice.loose_tol
                        )
                        if start is not None and start.converged[-1]:
                            latest[fold] = costs[-1], start
                        yield indices, fits
                        began = perf_counter()
            del kernel  # before the next is made

    def _near_start(
        self,
        latest: tuple[float, Machines] | None,
        values: Params,
        variables: Variables,
        kernel: KernelRows,
    ) -> Machines | None:
        if latest is None or not latest[0] <= values["C"] <= 30 * latest[0]:
            return None
        return engine.transplant(latest[1].duals[-1], variables, kernel)

    def machines(
        self, data: SvmFold, variables: Variables, factors: Array, start: Machines | None,
        kernel: KernelRows, tol: float, costs: Array | None = None,
    ) -> Machines | None:  # fmt: skip
        if not self.is_convex:
            return None
        # Beyond this, libsvm's rounding outweighs the margin.
        most_mass = (0.5 * variables.unit / rounding_unit(data, kernel)) ** 2
        costs = data.train_costs if costs is None else costs
        return self.train(kernel, variables, costs, factors, start, tol * variables.unit, most_mass)

    def solve(
        self,
        fold: int,
        given: Solve,
        began: float,
        tol: float,
        loose_tol: float = 0.0,
    ) -> tuple[SvmFits, Machines | None]:
        """Solve from the `given` machines: to any `loose_tol`, unless a score would show it."""
        kernel, variables, costs, start, _ = given
        data = self.data[fold]
        if loose_tol:
            machines = self.machines(data, variables, costs, start, kernel, loose_tol)
            solve = given._replace(machines=machines)
            fits = self._fits(fold, solve)
            if not fits.would_show(loose_tol * variables.unit):
                return self._finished(fits, began, solve), machines
        machines = self.machines(data, variables, costs, start, kernel, tol)
        solve = given._replace(machines=machines)
        return self._finished(self._fits(fold, solve), began, solve), machines

    def _fits(self, fold: int, solve: Solve) -> SvmFits:
        with np.errstate(invalid="ignore", over="ignore"):  # such candidates are left to a real fit
            return self.fits_type(fold, self.data[fold], self.libsvm, solve, self._reads_values)

    def _finished(self, fits: SvmFits, began: float, as_libsvm: Solve | None = None) -> SvmFits:
        if as_libsvm is not None:
            with np.errstate(invalid="ignore", over="ignore"):
                fits.match_libsvm(as_libsvm)
        fits.losses = fits.losses * self.loss_weights[fits.fold]
        fits.took(perf_counter() - began)
        return fits

    def _on_levels(
        self, values: Params, starts: Starts, moving: Collection[str], work: Callable[[Any], Result]
    ) -> list[Result]:
        """Make each kernel once, for all the folds that share it."""
        first = min(starts)
        needs_few = self._needs_few_rows(values, first, starts[first])
        is_cached = needs_few or not fits_whole(self.layouts[0].points.n_rows, self.budget)
        groups = self.groups_among(values, starts)
        if self.n_threads > 1 and is_cached:
            groups = [[fold] for fold in starts]  # a cache is not shared
        keys = {group[0]: (self.kernel_key(group[0], values), needs_few) for group in groups}
        is_kept = self._will_want_again(len(groups), is_cached, moving)
        self._shared.release(but=list(keys.values()) if is_kept else ())  # before any is made

        def on_group(folds: list[int]) -> dict[int, Result]:
            n_threads = self.n_threads if len(groups) == 1 or len(folds) > 1 else 1
            make = partial(self.kernel_rows, folds[0], values, n_threads, needs_few)
            kernel = self._shared.keep(keys[folds[0]], make) if is_kept else make()
            levels = [SvmLevel(self, values, fold, moving, kernel) for fold in folds]
            return dict(zip(folds, thread_map(work, levels, self.n_threads)))

        by_fold = ChainMap(*thread_map(on_group, groups, self.n_threads))
        return [by_fold[fold] for fold in starts]

    def _will_want_again(self, n_kernels: int, is_cached: bool, moving: Collection[str]) -> bool:
        """Tell whether to keep the kernels of a step, for the next or for the other folds."""
        if not self._is_refining or is_by_feature(moving):
            return False
        if n_kernels == 1:
            return True
        n_bytes = 4 * n_kernels * self.layouts[0].points.n_rows ** 2
        if is_cached or "gamma" in moving or n_bytes > _KEPT_BYTES:
            return False
        return n_bytes + self._held <= self.options.room_for(n_bytes + self._held, n_copies=1)

    @contextmanager
    def refining(self) -> Iterator[None]:
        self._is_refining = True
        try:
            yield
        finally:
            self._is_refining = False
            self._shared.release()

    def rescaled_start(self, fold: int, other: Self, start: WarmStart, ratios: Array) -> WarmStart:
        return start

    def fits_of(self, values: Params, machines: Sequence[Machines]) -> list[Fits]:
        """Take these very machines as models, one on each fold."""
        return [
            self.fits_from(
                k,
                Solve(self.kernel_rows(k, values), self.variables(k, values), np.ones(1), machine),
            )
            for k, machine in enumerate(machines)
        ]

    def fits_from(self, fold: int, solve: Solve) -> SvmFits:
        """Take some machines as they are, whatever libsvm would find."""
        return self._finished(self._fits(fold, solve), perf_counter())
