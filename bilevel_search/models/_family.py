"""What the search asks of a model: to solve paths of candidates, and to state its lower levels."""

import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from sklearn.base import ClassifierMixin

from ..engines.kernel._points import scale_columns
from ..solver._accelerated import Tuning
from ..solver._relaxation import ExactLevel, FoldRelaxation, LowerLevel, relax, warm_start_of
from ..solver._settings import IPDwCA
from ..utils._classes import require_unaltered
from ..utils._deadline import NO_DEADLINE, Deadline
from ..utils._memory import DEFAULT_BUDGET_MIB, MIB, affordable
from ..utils._threads import thread_map
from ..utils._typing import Array, Estimator, Params, UserData, WarmStart
from ._coordinates import Domain, number_in
from ._fits import Fits
from ._folds import Fold
from ._parameters import ParameterRule

Result = TypeVar("Result")
Level = LowerLevel | ExactLevel
Starts = Mapping[int, WarmStart]  # by fold
# It makes the lower levels of some folds, by fold. They share their work, such as a kernel.
LevelGroup = Callable[[], dict[int, Level]]

COLUMN_SCALES = "column_scales"  # in a gradient: by the logarithm of a factor on each column
_MOST_KEPT_ENTRIES = 2e6  # trades memory against cold starts of the refinement and the refit


class FoldSolutions(NamedTuple):
    """The folds' solutions for one candidate, from which its fit on all the rows starts."""

    family: Any  # of the same class as the family that is given it
    warm_starts: Sequence[WarmStart]


class Options(NamedTuple):
    """What a family needs to know of the search."""

    settings: IPDwCA
    n_threads: int = 1
    relative_loss: bool = False  # weight each fold's loss as R² does
    rows_alike: bool = False  # the scorer gives no class more weight than another
    reads: Sequence[str | None] = ()  # the methods that the scorers call; None may be any
    as_estimator: bool = False  # the estimator's own answer is wanted, and nothing will be refined
    moving: frozenset[str] = frozenset()  # the scalars in which the candidates differ
    is_short_lived: bool = False  # it serves one step, whose gradient must be accurate
    is_refit: bool = False  # the only fold trains on all the rows, and its model is kept
    fold_solutions: FoldSolutions | None = None  # for a refit
    deadline: Deadline = NO_DEADLINE
    follows_global_seed: bool = False  # so a solver's random steps cannot be drawn out of turn

    def room_for(self, n_bytes: float, n_copies: int | None = None) -> float:
        """The bytes for a matrix that would like `n_bytes`. By default each thread has one."""
        if self.settings.memory_budget is not None:
            return self.settings.memory_budget * MIB
        n_copies = n_copies or self.n_threads
        return affordable(n_bytes * n_copies) / n_copies

    def budget(self, most_useful: float = math.inf) -> float:
        """Count the bytes for one thread's Gram matrices and factors. Larger ones would not pay.

        If only a few are `most_useful`, the system need not be asked what is free.
        """
        return self.room_for(min(most_useful, DEFAULT_BUDGET_MIB * MIB))

    @property
    def reads_values(self) -> bool:
        """Whether a scorer looks at decision values, and not only at their signs."""
        return any(method != "predict" for method in self.reads)


class Strategy(NamedTuple):
    """How iP-DwCA is run on a family."""

    tuning: Tuning
    n_starts: int = 2
    # A parameter whose path is cheap, and the log spacing at which to scan it for local minima.
    probe_spacing: tuple[str, float] | None = None
    has_expensive_steps: bool = False  # each costs as much as a line of the grid
    has_plateaus: bool = False  # where its loss is flat, so that a coarse grid must be filled in
    filled_gap: float = 1.6  # between the values that fill it, on the log scale
    most_filled: int = 0  # values in all, if it is to be more than is usual
    loss_of_guessing: float = 0.0  # of a classifier whose decision values are all zero


class Path(NamedTuple):
    """Candidates to be solved in this order, each warm from the last, on these folds."""

    candidates: list[int]
    folds: list[int]


class Family:
    """The training problems of one kind of estimator, on a list of folds.

    A subclass gives `lower_level`, and has the grid and the refinement from that. It overrides the
    rest where it knows a quicker way. `values` always holds every tunable number, and any vector
    that is being tuned.
    """

    estimator_type: ClassVar[type]
    parameters: ClassVar[ParameterRule]
    scalars: ClassVar[dict[str, Domain]]
    takes_cvxpy: ClassVar[bool] = False  # as a back end, and for Algorithm 1
    gives_probabilities: ClassVar[bool] = False
    solves_each_target_apart: ClassVar[bool] = False  # as its estimator does
    # Its estimator aims at the same optimum, however a sparse X splits an element into entries.
    adds_repeated_entries: ClassVar[bool] = False
    fills_every_attribute: ClassVar[bool] = False  # so a refit needs no template from `fit`
    # Its estimator's own solver, too, ends at the same model on any X with the same inner products.
    turns_like_its_estimator: ClassVar[bool] = False
    most_levels: ClassVar[int] = 12  # of the coarse grid over each of several ranges

    strategy: Strategy | None = None  # None gives the grid alone
    is_large = False  # its solves are costly, and its scores rest on many rows

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        self.estimator = estimator
        self.folds = folds
        self.options = options
        self.n_threads = options.n_threads  # for the folds of one step

    # What it knows of an estimator, before any data.

    @classmethod
    def suits(cls, estimator: Estimator, settings: IPDwCA) -> bool:
        """Tell whether it takes an estimator of its type, or leaves that to a later family."""
        return True

    @classmethod
    def for_estimator(cls, estimator: Estimator, n_features: Callable[[], int]) -> type["Family"]:
        """Return the family of an instance, which may be of a subclass. Raises NotModelled."""
        require_unaltered(estimator, cls.estimator_type)
        return cls

    @classmethod
    def possible_scalars(cls, estimator: Estimator) -> Collection[str]:
        """Name every number that could prove to be tunable."""
        return cls.scalars

    @classmethod
    def tunable(cls, estimator: Estimator) -> dict[str, Domain]:
        """Return the numbers that matter to this estimator."""
        return cls.scalars

    @classmethod
    def own_values(cls, estimator: Estimator) -> Params:
        """Read the estimator's own values of those numbers."""
        return {name: number_in(getattr(estimator, name)) for name in cls.tunable(estimator)}

    @classmethod
    def reads_only_products(cls, estimator: Estimator, values: Params) -> bool:
        """Tell whether the optimum's predictions depend only on inner products of centred rows."""
        return False

    @classmethod
    def stand_ins(cls, estimator: Estimator) -> Params:
        """Return values with which it takes an estimator whose own it could not tune from."""
        return {}

    @classmethod
    def equivalence(cls, estimator: Estimator) -> tuple[list[str], Hashable]:
        """List parameters that matter only through `own_values`, and through the key returned."""
        return f"{cls.parameters.solver} {cls.parameters.inert}".split(), None

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        """Raise NotModelled if a setting is beyond the family."""
        cls.parameters.check(estimator, cls.estimator_type)

    @staticmethod
    def read_target(y: UserData) -> Array:
        """Read y as an array. Raises NotModelled or ValueError."""
        return np.asarray(y)

    @staticmethod
    def toy_target(y: Array) -> Array | None:
        """Turn a few numbers into a y that the estimator takes. None asks for no toy fit."""
        return y

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        """Tell whether it takes this fold. Any other is left to real fits, which may fail."""
        if issubclass(cls.estimator_type, ClassifierMixin) and not fold.has_classes():
            return False
        return bool(fold.train.weights.any() and fold.test.weights.any())

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        """Tell whether `refit` is quicker than the estimator's own fit, or more accurate."""
        return False

    # The grid.

    def usual_grid(self) -> dict[str, list[float]]:
        """List the values of `param_grid="auto"` for each number that it tunes."""
        return {}

    def _levels(self, ranges: dict[str, tuple[float, float]]) -> dict[str, list[float]]:
        return {name: self.scalars[name].levels(*ends) for name, ends in ranges.items()}

    def difficulty(self, values: Params) -> float:
        """Return a number that is greater where a solver has more to do."""
        return 0.0

    def is_within_reach(self, values: Params) -> bool:
        """Tell whether a fit at these values ends soon enough to be tried unasked."""
        return True

    def safeguards(self, values: Params) -> Params:
        """Return settings without which a real fit at these values might never end."""
        return {}

    def state_size(self) -> int:
        """Estimate the entries in one candidate's warm starts."""
        return sum(sum(fold.X.shape) for fold in self.folds)

    def room_for_starts(self) -> float:
        """Count the entries that a grid's warm starts may take. With more, none is kept."""
        return _MOST_KEPT_ENTRIES

    def loose_tol(self, candidates: Sequence[Params]) -> float:
        """If it is not 0, `walk` solves to this tolerance, and `solve_accurately` finishes."""
        return 0.0

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """Split the grid into independent tasks. The split does not depend on `n_jobs`."""
        order = sorted(range(len(candidates)), key=lambda k: self.difficulty(candidates[k]))
        return [Path(order, [fold]) for fold in range(len(self.folds))]

    def walk(self, path: Path, candidates: Sequence[Params]) -> Iterator[tuple[list[int], Fits]]:
        """Solve a path. Yields candidates' indices with their models on one fold."""
        for fold in path.folds:
            start = None
            for index in path.candidates:
                fits = self.lower_level(candidates[index], fold, ()).solve(0.0, start, None)
                start = fits.warm_starts[0]
                yield [index], fits

    def walk_targets(
        self, targets: Array, candidates: Sequence[Params]
    ) -> Iterator[tuple[int, list[int], Fits]]:
        """Walk the grid for each of many targets of the user's rows. Yields its number too.

        A target on which some fold cannot be fitted is left out.
        """
        by_fold = [fold.targets_from(targets) for fold in self.folds]
        for number, ys in enumerate(zip(*by_fold)):
            folds = [replace(fold, y=y) for fold, y in zip(self.folds, ys)]
            if all(map(self.can_fit, folds)):
                family = self.on_folds(folds)
                for path in family.paths(candidates):
                    for indices, fits in family.walk(path, candidates):
                        yield number, indices, fits

    # The lower levels at one point.

    def lower_level(self, values: Params, fold: int, moving: Collection[str]) -> Level:
        """State one fold's training problem. Its gradient must cover the `moving` parameters."""
        raise NotImplementedError

    def level_groups(
        self, values: Params, starts: Starts, moving: Collection[str]
    ) -> list[LevelGroup]:
        """Group the lower levels of the folds in `starts` by the work that they share."""
        return [lambda: {fold: self.lower_level(values, fold, moving) for fold in starts}]

    def _on_levels(
        self,
        values: Params,
        starts: Starts,
        moving: Collection[str],
        work: Callable[[Level, int], Result],
    ) -> list[Result]:
        def on_group(make: LevelGroup) -> dict[int, Result]:
            levels = make()
            results = thread_map(
                lambda fold: work(levels[fold], fold), list(levels), self.n_threads
            )
            return dict(zip(levels, results))

        by_fold: dict[int, Result] = {}
        for results in thread_map(
            on_group, self.level_groups(values, starts, moving), self.n_threads
        ):
            by_fold |= results
        return [by_fold[fold] for fold in starts]

    def relax(
        self, values: Params, states: Sequence[WarmStart], penalty: float, moving: Collection[str]
    ) -> list[FoldRelaxation]:
        """Relax the first folds, each from an earlier relaxation, a warm start, or None."""
        moreau_step = self.options.settings.moreau_step
        starts = dict(enumerate(map(warm_start_of, states)))
        return self._on_levels(
            values,
            starts,
            moving,
            lambda level, fold: relax(level, penalty, states[fold], moreau_step),
        )

    def solve_near(self, values: Params, starts: Starts) -> list[Fits]:
        """Find the true models on some folds, each from a warm start or None."""
        return self._on_levels(
            values, starts, (), lambda level, fold: level.solve(0.0, starts[fold], None)
        )

    def fit_all(self, values: Params) -> list[Fits]:
        """Find the true models on every fold, from cold starts."""
        by_fold = (fits for path in self.paths([values]) for _, fits in self.walk(path, [values]))
        return sorted(by_fold, key=lambda fits: fits.fold)

    def refit(self, values: Params) -> Fits:
        """Solve the only fold, starting from `options.fold_solutions` if the family can."""
        return self.fit_all(values)[0]

    def n_steering_folds(self) -> int:
        """Count the first folds that are enough to steer a run over scalars."""
        return len(self.folds)

    # The same family on other data.

    def on_folds(self, folds: Sequence[Fold]) -> Self:
        """Make the same family on other folds."""
        return type(self)(self.estimator, folds, self.options)

    def with_column_scales(self, scales: Sequence[Array], edges: Sequence[list[int]]) -> Self:
        """Make the family with each fold's columns multiplied by its `scales`.

        In every call, those are constant between the fold's `edges`. Raises ValueError if the
        gradient in `COLUMN_SCALES` is not known for the estimator's settings.
        """
        folds = [
            replace(fold, X=scale_columns(fold.X, fold_scales))
            for fold, fold_scales in zip(self.folds, scales)
        ]
        return type(self)(self.estimator, folds, self.options._replace(is_short_lived=True))

    def rescaled_start(self, fold: int, other: Self, start: WarmStart, ratios: Array) -> WarmStart:
        """Adapt a warm start of `other`, whose columns are ours times `ratios`."""
        return None
