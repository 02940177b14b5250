"""A subgrid with its data: it turns hyperparameters into scored solutions."""

import math
from collections.abc import Sequence
from time import perf_counter
from traceback import format_exc
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone

from ...._exceptions import SolverError
from ...._typing import Array, Estimator, Params
from ....models._family import Family, Fits, Path
from ....models._folds import Fold
from ..._progress import Progress
from ...folds._structure import assembled
from .._results import Outcome, outcome_of
from ._fold_scorer import FoldScorer
from ._subgrids import Subgrid
from ._wrappers import WrappedFits

_MOST_KEPT_ENTRIES = 2e6  # of warm starts; past it the refinement starts cold, to spare memory
_ROUGH_POINTS, _MOST_ROUGH_ENTRIES = 10, 2e7  # from where polishing only some pays; and its starts
_SAMPLED_ROWS = 500  # enough to tell two solvers' models apart


class Solution(NamedTuple):
    """One point of a subgrid, solved on one split."""

    split: int
    outcome: Outcome | None  # None asks for a real fit
    score: float
    loss: float
    converged: bool
    warm_start: Any = None
    sample: Array | None = None  # some of its responses, on the first split alone
    iterations: float = math.inf  # of the estimator's own method, if that is what ran
    is_quick: bool = True  # likewise: solving for the optimum would take no less time


def sample_of(responses: Array) -> Array:
    """Some rows of one model's decision values or predictions."""
    return np.array(responses[:: len(responses) // _SAMPLED_ROWS + 1], float)


class Evaluator:
    """Threads share it, and a Dask cluster is sent it once."""

    def __init__(
        self, subgrid: Subgrid, family: Any, splits: Sequence[int], fold_scorer: FoldScorer
    ) -> None:
        self.subgrid, self.family, self.splits, self.fold_scorer = (
            subgrid,
            family,
            splits,
            fold_scorer,
        )
        own, points = subgrid.family.own_values(subgrid.model), subgrid.candidates_by_point()
        self.points = [own | point for point, _ in points]
        self.candidates = [numbers for _, numbers in points]  # that share each point
        self.takes_samples = False
        n_entries = len(self.points) * family.state_size()
        may_be_rough = len(points) >= _ROUGH_POINTS and n_entries < _MOST_ROUGH_ENTRIES
        self.loose_tol = family.loose_tol(self.points) if may_be_rough else 0.0
        self._keeps_starts = bool(self.loose_tol) or (
            not family.options.as_estimator and n_entries < _MOST_KEPT_ENTRIES
        )

    def with_family(self, family: Family, subgrid: Subgrid | None = None) -> "Evaluator":
        """The same splits and scorer, for another solver or some of the candidates."""
        return Evaluator(subgrid or self.subgrid, family, self.splits, self.fold_scorer)

    def _model(self, values: Params, fits: Fits, index: int, fold: Fold) -> Estimator:
        model = clone(self.subgrid.model).set_params(**self.subgrid.named(values))
        fits.fill(index, model)
        if not hasattr(model, "n_features_in_"):
            model.n_features_in_ = fold.X.shape[1]
        if fold.feature_names is not None:
            model.feature_names_in_ = fold.feature_names
        if self.fold_scorer.example is not None:
            self.fold_scorer.example.conform(model, hides_solver=self.family.options.as_estimator)
        return model

    def estimator(self, fits: Fits, index: int, values: Params) -> Estimator:
        """The user's estimator, as if it had been fitted on the fold."""
        fold = self.family.folds[fits.fold]
        pieces = fits.pieces(index) if isinstance(fits, WrappedFits) else [(fits, index, fold)]
        return assembled(fold.steps, (self._model(values, *piece) for piece in pieces))

    def scores(self, fits: Fits, values: Sequence[Params], on_train: bool) -> list[Any]:
        fold = self.family.folds[fits.fold]
        return self.fold_scorer.scores(
            fits, fold, on_train, lambda i: self.estimator(fits, i, values[i])
        )

    def solutions(self, fits: Fits, values: Sequence[Params]) -> list[Solution]:
        began, scoring = perf_counter(), self.fold_scorer.scoring
        scores = [self.scores(fits, values, on_train=False)]
        score_time = (perf_counter() - began) / len(values)
        if scoring.with_train:
            scores.append(self.scores(fits, values, on_train=True))
        split, found = self.splits[fits.fold], []
        arrays = fits.seconds, fits.losses, fits.converged, fits.needs_real_fit
        for own, seconds, loss, converged, is_back in zip(
            zip(*scores), *(array.tolist() for array in arrays)
        ):
            outcome = None if is_back else outcome_of(own, seconds, score_time)
            score = scoring.primary(own[0])
            found.append(Solution(split, outcome, score, loss, converged or is_back))
        for name in ("iterations", "is_quick"):
            if (values := getattr(fits, name)) is not None:
                found = [each._replace(**{name: v}) for each, v in zip(found, values.tolist())]
        return found

    def walk(self, path: Path, progress: Progress) -> list[tuple[int, Solution]]:
        """Solve and score a path. Each solution comes with the index of its point."""
        found: list[tuple[int, Solution]] = []
        began = perf_counter()
        try:
            for indices, fits in self.family.walk(
                path, self.points, *filter(None, [self.loose_tol])
            ):
                found += zip(indices, self.kept(fits, [self.points[index] for index in indices]))
        except SolverError:
            if self.fold_scorer.scoring.error_score == "raise":
                raise
            if len(path.candidates) == len(path.folds) == 1:
                return [(path.candidates[0], self._failure(path.folds[0], perf_counter() - began))]
            singles = (Path([index], [fold]) for index in path.candidates for fold in path.folds)
            return [each for single in singles for each in self.walk(single, progress)]
        return found

    def kept(self, fits: Fits, values: Sequence[Params]) -> list[Solution]:
        """The solutions, with the warm starts and samples that will be needed."""
        solutions = self.solutions(fits, values)
        starts = fits.warm_starts if self._keeps_starts else [None] * len(solutions)
        samples: Any = [None] * len(solutions)
        if self.takes_samples and fits.fold == 0:
            method = "predict" if fits.classes is None else "decision_function"
            samples = map(sample_of, fits.response(method, False))
        elif not self._keeps_starts:
            return solutions
        return [
            each if each.outcome is None else Solution(*each[:5], start, sample, *each[7:])
            for each, start, sample in zip(solutions, starts, samples)
        ]

    def _failure(self, fold: int, seconds: float) -> Solution:
        scoring = self.fold_scorer.scoring
        outcome = outcome_of([scoring.failed() for _ in range(1 + scoring.with_train)], seconds, 0)
        outcome["fit_error"] = format_exc()
        return Solution(self.splits[fold], outcome, math.nan, math.inf, True)
