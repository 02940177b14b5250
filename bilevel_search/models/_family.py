"""What the search asks of a model: to solve paths of candidates, and to state its lower levels."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

from ..engines.kernel._points import scale_columns
from ..solver._accelerated import Tuning
from ..solver._relaxation import FoldRelaxation, relax, warm_start_of
from ..solver._settings import IPDwCA, memory_for
from ..utils._deadline import NO_DEADLINE, Deadline
from ..utils._memory import DEFAULT_BUDGET_MIB, MIB
from ..utils._threads import thread_map
from ..utils._typing import Array, Estimator, Params, WarmStart
from ._adapter import Adapter
from ._fits import Fits
from ._folds import Fold

Result = TypeVar("Result")
Walk = Iterator[tuple[list[int], Fits]]  # candidates' indices, and their models on one fold
Starts = Mapping[int, WarmStart]  # by fold

COLUMN_SCALES = "column_scales"  # in a gradient: by the logarithm of a factor on each column
_BATCH_ENTRIES = 2**22  # of the coefficients and predictions that are solved and scored together
_FEWEST_OUTPUTS = 8  # of a batch, since one pass over X serves that many for the price of one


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
        """Return the bytes for a matrix that would like `n_bytes`.

        By default each thread has one.
        """
        return memory_for(self.settings, n_bytes, n_copies or self.n_threads)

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
    steering_rows: float = math.inf  # that validate; the folds after those do not steer a run


class Path(NamedTuple):
    """Candidates to be solved in this order, each warm from the last, on these folds."""

    candidates: list[int]
    folds: list[int]


@dataclass
class Level:
    """One fold's training problem at fixed `values`. Its gradient must cover the `moving` ones.

    A subclass adds `increase` or `exact_gradient`, as `solver/_relaxation.py` describes them.
    """

    family: Any
    values: Params
    fold: int
    moving: Collection[str]

    def solve(self, validation_weight: float, start: WarmStart, penalty: float | None) -> Any:
        """Solve a path of this one point."""
        return self.family.solve_path(self.fold, [self.values], start, validation_weight, penalty)


class Family(Adapter):
    """The training problems of one kind of estimator, on a list of folds.

    A subclass gives `solve_path` for the grid, and a `level_type` for the refinement. It overrides
    the rest only where it knows a quicker way. `values` always holds every tunable number, and any
    vector that is being tuned.
    """

    level_type: type[Level] = Level
    strategy: Strategy | None = None  # None gives the grid alone
    n_outputs = 1  # of a model, for each row
    room_for_starts = 2e6  # entries; it trades memory against cold starts of the later solves
    is_large = False  # its solves are costly, and its scores rest on many rows

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        self.estimator = estimator
        self.folds = folds
        self.options = options
        self.n_threads = options.n_threads  # for the folds of one step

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

    def loose_tol(self, candidates: Sequence[Params]) -> float:
        """Return a tolerance to which `walk` solves before `solve_accurately` finishes, or 0."""
        return 0.0

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """Split the grid into independent tasks. The split does not depend on `n_jobs`."""
        order = sorted(range(len(candidates)), key=lambda k: self.difficulty(candidates[k]))
        return [Path(order, [fold]) for fold in range(len(self.folds))]

    def solve_path(
        self,
        fold: int,
        points: Sequence[Params],
        start: WarmStart,
        validation_weight: float = 0.0,
        penalty: float | None = None,
    ) -> Fits:
        """Solve the points on one fold, each from the one before. `start` may be None.

        The last two arguments are those of a step of iP-DwCA, as in `LowerLevel.solve`.
        """
        raise NotImplementedError

    def walk(self, path: Path, candidates: Sequence[Params], **options: Any) -> Walk:
        """Solve a path in batches. Yields candidates' indices with their models on one fold."""
        for fold in path.folds:
            n_lines = max(_BATCH_ENTRIES // sum(self.folds[fold].X.shape), _FEWEST_OUTPUTS)
            size = max(n_lines // self.n_outputs, 1)
            start = None
            for first in range(0, len(path.candidates), size):
                indices = path.candidates[first : first + size]
                fits = self.solve_path(fold, [candidates[k] for k in indices], start, **options)
                start = fits.warm_starts[-1]
                yield indices, fits

    def walk_all(self, candidates: Sequence[Params]) -> Walk:
        """Walk every path in turn."""
        for path in self.paths(candidates):
            for batch in self.walk(path, candidates):
                self.options.deadline.check()
                yield batch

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
                for indices, fits in self.on_folds(folds).walk_all(candidates):
                    yield number, indices, fits

    # The lower levels at one point.

    def refining(self) -> AbstractContextManager[None]:
        """Span some runs of iP-DwCA, whose steps may share what is too large to keep after them."""
        return nullcontext()

    def _on_levels(
        self, values: Params, starts: Starts, moving: Collection[str], work: Callable[[Any], Result]
    ) -> list[Result]:
        """Do some work on the lower level of each fold in `starts`."""
        levels = [self.level_type(self, values, fold, moving) for fold in starts]
        return thread_map(work, levels, self.n_threads)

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
            lambda level: relax(level, penalty, states[level.fold], moreau_step),
        )

    def solve_near(self, values: Params, starts: Starts) -> list[Fits]:
        """Find the true models on some folds, each from a warm start or None."""
        return self._on_levels(
            values, starts, (), lambda level: level.solve(0.0, starts[level.fold], None)
        )

    def fit_all(self, values: Params) -> list[Fits]:
        """Find the true models on every fold, from cold starts."""
        by_fold = (fits for path in self.paths([values]) for _, fits in self.walk(path, [values]))
        return sorted(by_fold, key=lambda fits: fits.fold)

    def refit(self, values: Params) -> Fits:
        """Solve the only fold, starting from `options.fold_solutions` if the family can."""
        return self.fit_all(values)[0]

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
