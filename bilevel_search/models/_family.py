"""What the search asks of a model family: to walk a grid, be relaxed, and perhaps tune vectors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from ..engines.kernel._kernel_rows import KernelRows
from ..engines.kernel._points import scale_columns
from ..engines.kernel._svm import Machines, Variables
from ..solver._accelerated import Tuning
from ..solver._settings import IPDwCA
from ..utils._deadline import NO_DEADLINE, Deadline
from ..utils._memory import DEFAULT_BUDGET_MIB, MIB, affordable
from ..utils._typing import Array, Estimator, Params, UserData, WarmStart
from ._coordinates import Box, Domain
from ._folds import Fold
from ._parameters import ParameterRule

if TYPE_CHECKING:
    from .linear._least_squares_folds import RegressionFold

# In root mean square. A larger column swamps the intercept and the penalty, and solvers crawl.
_LARGEST_PLAIN_COLUMN = 10.0
_WIDEST_SCALES = 100.0  # the ratio of two columns' ranges beyond which they count as unscaled
_MOST_KEPT_ENTRIES = 2e6  # trades memory against cold starts of the refinement and the refit
_STEADY_ROWS = 100  # of a validation fold, whose score one row then moves by 0.01 at most


class Donor(NamedTuple):
    """The folds' solutions for one candidate, from which its fit on all the rows starts."""

    family: Any  # of the same class as the family that is given it
    warm_starts: Sequence[WarmStart]


class Backend(Protocol):
    """Another solver of the lower level, such as cvxpy."""

    def regression_folds(
        self, folds: Sequence[Fold], fit_intercept: bool
    ) -> Sequence["RegressionFold"]:
        """Prepare each fold of a regression."""

    def train(
        self, kernel: KernelRows, variables: Variables, costs: Array, factors: Array, *hints: object
    ) -> Machines:
        """Solve an SVM at each of the `factors` times `costs`."""


class Options(NamedTuple):
    """What a family needs to know of the search."""

    settings: IPDwCA
    n_threads: int = 1
    relative_loss: bool = False  # weight each fold's loss as R² does
    rows_alike: bool = False  # the scorer gives no class more weight than another
    reads: Sequence[str | None] = ()  # the methods that the scorers call; None may be any
    as_estimator: bool = False  # the estimator's own answer is wanted, and nothing will be refined
    backend: Backend | None = None  # solves the lower level in place of the compiled engines
    moving: frozenset[str] = frozenset()  # the scalars in which the candidates differ
    is_short_lived: bool = False  # it serves one step, whose gradient must be accurate
    is_refit: bool = False  # the only fold trains on all the rows, and its model is kept
    donor: "Donor | None" = None  # for a refit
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


class Fits(ABC):
    """Some candidates' models on one fold. Arrays have an entry for each candidate."""

    fold: int
    seconds: Array
    converged: Array
    needs_real_fit: Array  # only a real fit can tell the score
    losses: Array  # the upper objective on this fold
    warm_starts: WarmStart
    classes: Array | None = None
    # Of the estimator's own method, if that is what ran.
    iterations: Array | None = None
    is_quick: Array | None = None  # solving for the optimum would take no less time

    @abstractmethod
    def response(self, method: str, on_train: bool) -> Array:
        """What that method of each model gives. For `predict`, positions in any `classes`."""

    @abstractmethod
    def fill(self, index: int, estimator: Estimator) -> None:
        """Give an unfitted estimator the state that fitting it would have."""

    def test_errors(self) -> Array | None:
        """The mean squared validation errors of one target, if they are known already."""
        return None


def shared_seconds(seconds: float, work: Array) -> Array:
    """A path is timed whole. Its candidates share the time by their counts of operations."""
    work = work + 1e3
    return work * (seconds / work.sum())


class Path(NamedTuple):
    """Candidates to be solved in this order, each warm from the last, on these folds."""

    candidates: list[int]
    folds: list[int]


class Family(ABC):
    """The lower-level programs of one kind of estimator, on a list of folds.

    `values` always holds every tunable number, and any vector that is being tuned.
    """

    estimator_type: ClassVar[type]
    parameters: ClassVar[ParameterRule]
    scalars: ClassVar[dict[str, Domain]]
    takes_cvxpy: ClassVar[bool] = False  # as a back end, and for Algorithm 1
    gives_probabilities: ClassVar[bool] = False
    solves_each_target_apart: ClassVar[bool] = False  # as its estimator does
    # Its estimator aims at the same optimum, however a sparse X splits an element into entries.
    adds_repeated_entries: ClassVar[bool] = False
    can_refine = False
    # It retraces the estimator's solver, far more slowly than the optimum is found.
    is_expensive = False
    is_large = False  # its solves are costly, and its scores rest on many rows
    remedies: tuple[str, ...] = ("raise max_iter", "lower tol")  # besides scaling

    def __init__(self, estimator: Estimator, folds: Sequence[Fold], options: Options) -> None:
        self.estimator = estimator
        self.folds = folds
        self.options = options

    @classmethod
    def suits(cls, estimator: Estimator, settings: IPDwCA) -> bool:
        """False leaves an estimator of its type to a later family of the registry."""
        return True

    @classmethod
    def tunable(cls, estimator: Estimator) -> dict[str, Domain]:
        """The numbers that matter to this estimator."""
        return cls.scalars

    @classmethod
    def own_values(cls, estimator: Estimator) -> Params:
        return {name: getattr(estimator, name) for name in cls.tunable(estimator)}

    @classmethod
    def equivalence(cls, estimator: Estimator) -> tuple[list[str], Hashable]:
        """Parameters that matter only through `own_values` and the key that comes with them."""
        return f"{cls.parameters.solver} {cls.parameters.inert}".split(), None

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        """Raise NotModelled if a setting is beyond the family."""
        cls.parameters.check(estimator, cls.estimator_type)

    @staticmethod
    @abstractmethod
    def read_target(y: UserData) -> Array:
        """y as an array. Raises NotModelled or ValueError."""

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        """False leaves this fold to real fits, which may fail."""
        return bool(fold.train.weights.any() and fold.test.weights.any())

    def on_folds(self, folds: Sequence[Fold]) -> Self:
        """Make the same family on other folds."""
        return type(self)(self.estimator, folds, self.options)

    def n_validated(self) -> int:
        """Count the user's rows that some fold validates on."""
        return len(np.unique(np.concatenate([fold.test.ids for fold in self.folds])))

    def state_size(self) -> int:
        """About the entries in one candidate's warm starts."""
        return sum(sum(fold.X.shape) for fold in self.folds)

    def room_for_starts(self) -> float:
        """Count the entries that a grid's warm starts may take. With more, none is kept."""
        return _MOST_KEPT_ENTRIES

    def safeguards(self, values: Params) -> Params:
        """Settings without which a real fit at these values might never end."""
        return {}

    def difficulty(self, values: Params) -> float:
        """It is greater where the estimator's own solver has more to do."""
        return 0.0

    def loose_tol(self, candidates: Sequence[Params]) -> float:
        """If it is not 0, `walk` solves to this tolerance, and `solve_accurately` finishes."""
        return 0.0

    def usual_grid(self) -> dict[str, list[float]]:
        """List the values of `param_grid="auto"` for each number that it tunes."""
        return {}

    def is_within_reach(self, values: Params) -> bool:
        """Tell whether a fit at these values ends soon enough to be tried unasked."""
        return True

    def _levels(self, ranges: dict[str, tuple[float, float]]) -> dict[str, list[float]]:
        return {name: self.scalars[name].levels(*ends) for name, ends in ranges.items()}

    def paths(self, candidates: Sequence[Params]) -> list[Path]:
        """Split the grid into independent tasks. The split does not depend on `n_jobs`."""
        return [Path(list(range(len(candidates))), [fold]) for fold in range(len(self.folds))]

    @abstractmethod
    def walk(self, path: Path, candidates: Sequence[Params]) -> Iterator[tuple[list[int], Fits]]:
        """Solve a path. Yields candidates' indices with their models on one fold."""

    def fit_all(self, values: Params) -> list[Fits]:
        """The true models at one point, from a cold start."""
        by_fold = (fits for path in self.paths([values]) for _, fits in self.walk(path, [values]))
        return sorted(by_fold, key=lambda fits: fits.fold)

    def refit(self, values: Params) -> Fits:
        """Solve the only fold, starting from `options.donor` if the family can."""
        return self.fit_all(values)[0]

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        """Tell whether `refit` is quicker than the estimator's own fit, or more accurate."""
        return False

    @cached_property
    def column_sizes(self) -> Array:
        """The root mean square of each column, on the first fold."""
        X = self.folds[0].X
        if sparse.issparse(X):
            squares = np.bincount(X.indices, X.data**2, X.shape[1])
        else:
            squares = np.einsum("ij,ij->j", X, X)
        return np.sqrt(squares.astype(float) / X.shape[0])

    @property
    def has_plain_scales(self) -> bool:
        """Whether no column is much larger than a standardised one."""
        return bool(self.column_sizes.max() <= _LARGEST_PLAIN_COLUMN)

    @cached_property
    def remedy(self) -> str:
        """The advice for a fit that does not converge. It names scaling only if that is lacking."""
        X = self.folds[0].X
        is_scaled = self.has_plain_scales
        if is_scaled and not sparse.issparse(X):
            ranges = np.ptp(X, axis=0)
            ranges = ranges[ranges > 1e-12 * self.column_sizes.max()]
            is_scaled = ranges.max(initial=0) <= _WIDEST_SCALES * ranges.min(initial=np.inf)
        advice = list(self.remedies)
        if not is_scaled:
            advice.insert(0, "scale the features")
        text = ", or ".join(advice)
        return text[0].upper() + text[1:]


class MayStopShort(Family):
    """A family whose estimator's own solver can end far from the optimum.

    A `model` is the family's estimator, perhaps with another solver.
    """

    def is_direct(self, model: Estimator) -> bool:
        """Whether its solver ends at the optimum on any data."""
        return False

    def retracing(self, model: Estimator) -> Family | None:
        """A family that takes its solver's very steps, if that can be done quickly."""
        return None

    def is_worth_probing(self, model: Estimator) -> bool:
        """Whether a real fit that reaches the optimum on one split speaks for the others."""
        n_rows = min(len(fold.test.ids) for fold in self.folds)
        return self.suits_its_solver and (n_rows >= _STEADY_ROWS or not self.draws_steps(model))

    @property
    def suits_its_solver(self) -> bool:
        return self.has_plain_scales

    def draws_steps(self, model: Estimator) -> bool:
        """Whether its solver takes them at random, so that where it ends varies between splits."""
        return getattr(model, "selection", "") == "random" or getattr(model, "solver", "") in (
            "sag",
            "saga",
        )

    def vouches_for(self, model: Estimator, loss: float) -> bool:
        """Whether its solver will get near an optimum with this validation loss, untried."""
        return False

    def may_stop_at_once(self, model: Estimator) -> bool:
        """Whether its solver can also stop short under a strong penalty."""
        return getattr(model, "solver", None) in ("sag", "saga")

    @abstractmethod
    def allowance(self, loss: float) -> float:
        """How far above its minimum the objective may be, for a row with this validation loss."""

    @classmethod
    def known_excess(cls, fitted: Estimator) -> float:
        """A bound on that distance, if the solver has left one."""
        return np.inf

    @abstractmethod
    def review(self, fitted: Estimator) -> tuple[float, Fits]:
        """The distance of an estimator that was fitted on the only fold, and the true model."""


def share_of_iterations(fitted: Estimator) -> float:
    """Return the share of its limit of iterations that a fitted model's solver has used."""
    counts = getattr(fitted, "n_iter_", None)
    limit = getattr(fitted, "max_iter", None)
    if limit is None:  # Ridge leaves it to the solver
        limit = 1000 if getattr(fitted, "solver_", "") in ("sag", "saga") else np.inf
    if counts is None:
        return 0.0
    return float(np.max(counts) / limit)


class FoldRelaxation(NamedTuple):
    """Steps 1 and 2 on one fold."""

    upper_objective: float
    violation: float
    gradient: Params  # of the merit: by the value of a number, by the log of a vector
    state: WarmStart


class Relaxable(Family):
    """A family whose hyperparameters iP-DwCA can move."""

    tuning: Tuning
    n_starts: int
    can_refine = True  # False for settings under which it can only walk a grid
    # A parameter whose path is cheap, and the log spacing at which to scan it for local minima.
    probe_spacing: tuple[str, float] | None = None
    has_expensive_steps = False  # each costs as much as a line of the grid
    moved_by_scales: tuple[str, ...] = ()  # the gradients of `relax` that `block_slopes` reads
    has_plateaus = False  # where its loss is flat, so that a coarse grid must be filled in

    @abstractmethod
    def relax(
        self, values: Params, states: Sequence[WarmStart], penalty: float, moving: Sequence[str]
    ) -> list[FoldRelaxation]:
        """Steps 1 and 2 on each fold. A state is an earlier one, a warm start, or None."""

    @abstractmethod
    def settle(self, values: Params, states: Sequence[WarmStart]) -> list[Fits]:
        """The true models at the `values` that `relax` returned these states for."""

    def relaxed_fits(self, values: Params, states: Sequence[WarmStart]) -> list[Fits]:
        """The relaxed iterate y⁺ of each fold, as models. At β = ∞ it is the true one."""
        return self.settle(values, states)

    def n_steering_folds(self) -> int:
        """Count the first folds that are enough to steer a run over scalars.

        If those are not all, `relax` may be given only their states, and `solve_near` is needed.
        """
        return len(self.folds)

    def solve_near(self, values: Params, states: dict[int, WarmStart]) -> list[Fits]:
        """Find the true models at `values` on some folds, from the warm start of each."""
        return [fits for fits in self.fit_all(values) if fits.fold in states]

    # The rest is for the weights of blocks of columns.

    @property
    def block_tuning(self) -> Tuning:
        """The constants with which they are tuned."""
        return self.tuning

    def loss_of_guessing(self) -> float:
        """Return the validation loss of zero decision values. 0 if it is no loss of a margin."""
        return 0.0

    def require_scalable_columns(self) -> None:
        """Raise ValueError if `block_slopes` is not known for the estimator's settings."""

    def with_column_scales(
        self, scales: Sequence[Array], edges: Sequence[list[int]]
    ) -> "Relaxable":
        """Make the family with each fold's columns multiplied by its `scales`.

        In every call, those are constant between the fold's `edges`.
        """
        folds = [
            replace(fold, X=scale_columns(fold.X, fold_scales))
            for fold, fold_scales in zip(self.folds, scales)
        ]
        return type(self)(self.estimator, folds, self.options._replace(is_short_lived=True))

    def carried_over(self, fold: int, other: Self, state: WarmStart, ratios: Array) -> WarmStart:
        """Make a warm start from a state of `other`, whose columns are ours times `ratios`."""
        return None

    def block_slopes(
        self,
        fold: int,
        values: Params,
        relaxation: FoldRelaxation,
        penalty: float,
        blocks: Sequence[slice],
    ) -> Array:
        """Compute the merit's derivative in the logarithm of each block's scale."""
        raise NotImplementedError


class WithVectors(Relaxable):
    """A family with vector parameters, for `Elementwise`."""

    vectors: ClassVar[tuple[str, ...]]
    shrinkages: ClassVar[tuple[float, ...]]  # on offer to "auto", strongest first
    prior: ClassVar[float]  # the shrinkage of "prior", times the number of rows
    usual_vectors: ClassVar[tuple[str, ...]] = ()  # those that `param_grid="auto"` tunes
    usual_ties: ClassVar[tuple[str, ...]] = ()  # numbers that rise together in its grid

    @classmethod
    def own_vector(cls, estimator: Estimator, fold: Fold, name: str) -> Array:
        """Return the estimator's value of a vector parameter on a fold, with its defaults."""
        raise NotImplementedError

    @classmethod
    def usual_vector(cls, estimator: Estimator, folds: Sequence[Fold], name: str) -> list[Array]:
        """Return the value from which `param_grid="auto"` starts, on each fold."""
        return [cls.own_vector(estimator, fold, name) for fold in folds]

    @classmethod
    def group_names(cls, estimator: Estimator, fold: Fold, name: str) -> list[str] | None:
        """Name a vector's entries, unless they are the columns."""
        return None

    def restarts(self, box: Box, values: Params) -> list[Params]:
        """List further points from which to tune the vectors, besides `values`."""
        return []

    def complaint(self) -> str | None:
        """Say why tuning the vectors cannot do well on this data."""
        return None


class LearnsBandwidths(WithVectors):
    """Under "prior", it learns its `feature_weights` from training rows, as a part of its fit."""

    @property
    @abstractmethod
    def can_learn(self) -> bool:
        """Whether it can do that for the estimator's settings."""

    @abstractmethod
    def learn(
        self, members: Sequence[Fold], box: Box, values: Params, report: Callable[[], None]
    ) -> tuple[Params, float]:
        """Learn values in the box from a fold's training rows. Returns them with the shrinkage.

        `members` is that fold for each of the models inside a meta-estimator.
        """

    def learns_its_numbers(self) -> bool:
        """Tell whether `learn` fits this very model, so that the numbers need no more tuning."""
        return False

    def starts_with(self, box: Box, values: Params, learnt: Params) -> list[Params]:
        """List the points from which the numbers may be tuned, once values have been learnt."""
        return [values | {name: learnt[name] for name in box.axes}]
