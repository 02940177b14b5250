"""What a way of serving fits is asked, and what it answers.

A way is a function of a `Request` and of the fits that are already done. It yields `Scored` for
those that it serves, and `Declined` for those that it has looked at and leaves to a later way.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from ...checkpoints._checkpoint import Checkpoint
from ...solver._settings import IPDwCA
from ...utils._deadline import NO_DEADLINE, Deadline
from ...utils._typing import Array, Estimator, Params, Score
from .._progress import Progress
from .._space import Grid
from ..folds._splits import Dataset
from ..folds._steps import Folds
from ..scoring._scorers import Scoring

Fit = tuple[int, int]  # one candidate on one split, by their numbers
Outcome = Params  # its scores, times and error, as scikit-learn records them
STORED = "from the checkpoint"
N_SEEDS = "n_seeds"  # in an outcome: how many its real fit would draw from the global generator


@dataclass(frozen=True)
class Request:
    """Candidates to be scored on some splits."""

    estimator: Estimator
    grids: list[Grid]
    folds: Folds
    scoring: Scoring
    progress: Progress
    answer: "Answer"
    n_jobs: int | None = None
    pre_dispatch: int | str = "2*n_jobs"
    checkpoint: Checkpoint | None = None
    chosen_splits: Sequence[int] | None = None  # by default all
    deadline: Deadline = NO_DEADLINE
    refines: bool = False  # the solutions will start a refinement
    follows_global_seed: bool = False  # the fits draw from it in scikit-learn's order
    is_by_split: bool = False  # that order is split by split, and not candidate by candidate

    @property
    def data(self) -> Dataset:
        return self.folds.data

    @property
    def settings(self) -> IPDwCA:
        return self.answer.settings

    @property
    def repeats_draws(self) -> bool:
        """Whether steps and scorers must meet the seeded global generator as in scikit-learn."""
        return self.follows_global_seed and self.answer.is_estimators_own

    @property
    def splits(self) -> Sequence[int]:
        """The numbers of the splits."""
        if self.chosen_splits is None:
            return range(len(self.data.splits))
        return self.chosen_splits

    @cached_property
    def candidates(self) -> list[Params]:
        return [params for grid in self.grids for params in grid.candidates]

    @property
    def estimator_and_values(self) -> list[object]:
        """All that a candidate's estimator may be made of."""
        return [self.estimator, *(v for params in self.candidates for v in params.values())]

    def fits_of(self, candidates: Iterable[int]) -> list[Fit]:
        """List the fits of some candidates."""
        splits = self.splits
        return [(candidate, split) for candidate in candidates for split in splits]

    def waiting(self, done: Container[Fit] = ()) -> list[Fit]:
        """List the fits that are not `done`, in scikit-learn's order."""
        fits = [fit for fit in self.fits_of(range(len(self.candidates))) if fit not in done]
        if self.is_by_split:
            return sorted(fits, key=lambda fit: fit[1])
        return fits

    def remembered(
        self, name: Params, splits: Sequence[int], kind: str, work: Callable[[], tuple[Any, list]]
    ) -> Any:
        """Return the result of some work, or what the checkpoint holds of it, in plain types.

        `work` also returns the solutions that its result rests on, which must be sound to be kept.
        """
        stored = self.checkpoint and self.checkpoint.get(name, splits, kind)
        if stored:
            return stored
        result, solutions = work()
        is_whole = self.checkpoint and not self.deadline.has_passed
        if is_whole and all(is_sound(solution.outcome, self.scoring) for solution in solutions):
            self.checkpoint.put([(name, splits, result)], kind)  # type: ignore[union-attr]
        return result

    def aside(self, candidates: list[Params]) -> "Request":
        """Ask for other candidates, which nothing counts as progress or refines."""
        return replace(self, grids=[Grid(candidates)], progress=Progress(), refines=False)

    def on_splits(self, splits: list[tuple[Array, Array]]) -> "Request":
        """Ask for the same candidates on other splits, which nothing stores, counts or refines."""
        folds = Folds(
            self.data._replace(splits=splits),
            False,
            self.folds.reads_twice,
            self.folds.cache.find_budget,
        )
        return replace(
            self,
            folds=folds,
            scoring=self.scoring.of_test_rows(),
            progress=Progress(),
            checkpoint=None,
            chosen_splits=None,
            refines=False,
        )


class Scored(NamedTuple):
    """Fits that were served. If they `are_announced`, scikit-learn has told the callbacks."""

    how: str
    outcomes: dict[Fit, Outcome]
    are_announced: bool = False
    are_own: bool = False  # each took a fit of the estimator itself
    are_final: bool = True  # or else they only count as progress, and will be served again


class Declined(NamedTuple):
    """Why some fits are left to a later way, and what the user could change."""

    fits: Sequence[Fit]
    reason: str
    remedy: str = ""
    is_modelled: bool = False  # the model is one of ours, and only these fits are not
    limits: Params = {}  # noqa: RUF012  # for their real fits, such as a limit of iterations

    @classmethod
    def because(cls, fits: Sequence[Fit], error: Exception) -> "Declined":
        """Take the reason, and any remedy, from an exception."""
        return cls(fits, str(error), getattr(error, "remedy", ""))


@dataclass
class Evaluation:
    """The results so far, and how they came about."""

    outcomes: dict[Fit, Outcome] = field(default_factory=dict)
    served: dict[str, tuple[int, float]] = field(default_factory=dict)  # fits and seconds, by how
    declined: list[Declined] = field(default_factory=list)
    real_fits: set[Fit] = field(default_factory=set)  # left to the estimator
    counted: set[Fit] = field(default_factory=set)  # as progress
    step_seconds: float = 0.0

    def reasons(self, candidates: Sequence[Params]) -> Iterator[tuple[str, int, str]]:
        """Yield why fits were left to the estimator, how many, and the remedy. Each counts once."""
        unexplained = set(self.real_fits)
        ordered = sorted(self.declined, key=lambda declined: declined.is_modelled)
        for declined in reversed(ordered):
            count = len(unexplained.intersection(declined.fits))
            unexplained.difference_update(declined.fits)
            if count or not declined.fits:
                yield declined.reason, count, declined.remedy
        if unexplained:
            names = sorted({str(name) for number, _ in unexplained for name in candidates[number]})
            reason = f"no work can be shared between values of {', '.join(names) or 'nothing'}"
            yield reason, len(unexplained), ""

    def limits(self) -> dict[Fit, Params]:
        """Return any further settings that real fits need."""
        return {fit: d.limits for d in self.declined if d.limits for fit in d.fits}

    def complete(self, n_candidates: int, splits: Sequence[int]) -> list[int]:
        """List the candidates that have every split. Only a timeout leaves out any."""
        if len(self.outcomes) == n_candidates * len(splits):
            return list(range(n_candidates))
        return [k for k in range(n_candidates) if all((k, s) in self.outcomes for s in splits)]


Way = Callable[[Request, Evaluation], Iterator[Scored | Declined]]


class Answer(Protocol):
    """What a search means by a fit of a convex model: the optimum, or the estimator's own."""

    settings: IPDwCA
    is_estimators_own: bool  # so it must also repeat the estimator's random draws

    def evaluate(self, request: Request, so_far: Evaluation) -> Iterator[Scored | Declined]:
        """Serve the fits that a family can solve."""

    def fail(self, error: Exception) -> None:
        """Meet an error that every fit would. If this returns, real fits are left to report it."""


def outcome_of(scores: Sequence[Score], fit_time: float, score_time: float) -> Outcome:
    """Record a fit. `scores` are those of the test rows, and then perhaps of the training rows."""
    outcome = {
        "fit_error": None,
        "fit_time": fit_time,
        "score_time": score_time,
        "test_scores": scores[0],
    }
    if len(scores) > 1:
        outcome["train_scores"] = scores[1]
    return outcome


def is_sound(outcome: Outcome | None, scoring: Scoring) -> bool:
    """Tell whether a fit may be stored. A failure may have been the machine's, so it is not."""
    if outcome is None:
        return True
    scores = [outcome[key] for key in ("test_scores", "train_scores") if key in outcome]
    return outcome["fit_error"] is None and not any(map(scoring.is_failure, scores))
