"""What a way of serving fits is asked, and what it answers.

A way is a function of a `Request` and of the fits that are already done. It yields `Scored` for
those that it serves, and `Declined` for those that it has looked at and leaves to a later way.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ..._typing import Estimator, Params
from ...checkpoints._checkpoint import Checkpoint
from ...solver._settings import IPDwCA
from .._progress import Progress
from .._space import Grid
from ..folds._splits import Dataset
from ..folds._steps import Folds
from ..scoring._scorers import Scoring

Fit = tuple[int, int]  # one candidate on one split, by their numbers
STORED = "from the checkpoint"
Outcome = Params  # its scores, times and error, as scikit-learn records them


@dataclass(frozen=True)
class Request:
    """Candidates to be scored on every split."""

    estimator: Estimator
    grids: list[Grid]
    folds: Folds
    scoring: Scoring
    progress: Progress
    n_jobs: int | None = None
    pre_dispatch: Any = "2*n_jobs"
    settings: IPDwCA | None = None  # with them the optimum is wanted, else scikit-learn's answer
    checkpoint: Checkpoint | None = None

    @property
    def data(self) -> Dataset:
        return self.folds.data

    @cached_property
    def candidates(self) -> list[Params]:
        return [params for grid in self.grids for params in grid.candidates]

    def fits_of(self, candidates: Sequence[int]) -> list[Fit]:
        return [(k, split) for k in candidates for split in range(len(self.data.splits))]

    def waiting(self, done: Mapping[Fit, Outcome]) -> list[Fit]:
        return [fit for fit in self.fits_of(range(len(self.candidates))) if fit not in done]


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
    limits: Params = {}  # noqa: RUF012  # without these settings a real fit might never end


class Found(NamedTuple):
    """Anything else that a way has learnt, for whoever called `evaluate_candidates`."""

    value: Any


@dataclass
class Evaluation:
    """The results so far, and how they came about."""

    outcomes: dict[Fit, Outcome] = field(default_factory=dict)
    served: dict[str, tuple[int, float]] = field(default_factory=dict)  # fits and seconds, by how
    declined: list[Declined] = field(default_factory=list)
    found: list[Any] = field(default_factory=list)
    own: set[Fit] = field(default_factory=set)  # left to the estimator
    counted: set[Fit] = field(default_factory=set)  # as progress

    def reasons(self) -> Iterator[tuple[str, int, str]]:
        """Why fits were left to the estimator, how many, and the remedy. Each counts once."""
        unexplained = set(self.own)
        for each in reversed(sorted(self.declined, key=lambda each: each.is_modelled)):  # noqa: C413
            count = len(unexplained.intersection(each.fits))
            unexplained.difference_update(each.fits)
            if count or not each.fits:
                yield each.reason, count, each.remedy
        if unexplained:
            yield "no work is known that these candidates could share", len(unexplained), ""

    def limits(self) -> dict[int, Params]:
        """By candidate."""
        return {fit[0]: each.limits for each in self.declined if each.limits for fit in each.fits}


Way = Callable[[Request, Evaluation], Iterator[Scored | Declined | Found]]


def outcome_of(scores: Sequence[Any], fit_time: float, score_time: float) -> Outcome:
    """`scores` are those of the test rows, and then perhaps of the training rows."""
    found = {"fit_error": None, "fit_time": fit_time, "score_time": score_time}
    return found | dict(zip(("test_scores", "train_scores"), scores))
