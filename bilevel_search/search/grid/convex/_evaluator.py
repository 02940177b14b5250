"""A subgrid with its data: it turns hyperparameters into scored solutions."""

import copy
import math
from collections.abc import Sequence
from time import perf_counter
from traceback import format_exc
from typing import Any, NamedTuple

import numpy as np

from ....models._family import Family, Path
from ....models._fits import Fits
from ....models._folds import Fold
from ....utils._exceptions import SolverError
from ....utils._sklearn import take_rows
from ....utils._typing import Array, Estimator, Params, Score, WarmStart
from ...folds._structure import assembled
from ...scoring._predictions import SIDES, PredictionKeeper, Predictions
from ...scoring._scorers import METHODS
from .._results import Outcome, outcome_of
from ._fold_scorer import FoldScorer
from ._subgrids import Subgrid
from ._wrappers import WrappedFits

_FEWEST_LOOSE_POINTS = 10  # from here on it pays to solve only the contenders accurately
_MOST_LOOSE_ENTRIES = 2e7  # of the warm starts that this must keep
_SAMPLED_ROWS = 500  # enough to tell two solvers' models apart


class Solution(NamedTuple):
    """One point of a subgrid, solved on one split."""

    split: int
    outcome: Outcome | None  # None asks for a real fit
    score: float
    loss: float
    converged: bool
    warm_start: WarmStart = None
    sample: Array | None = None  # some of its responses, on the first split alone
    iterations: float = math.inf  # of the estimator's own method, if that is what ran
    is_quick: bool = True  # likewise: solving for the optimum would take no less time


def mean_score(solutions: Sequence[Solution]) -> float:
    """Average one point's scores over the splits. A NaN counts as the worst."""
    mean = sum(solution.score for solution in solutions) / len(solutions)
    return -math.inf if math.isnan(mean) else mean


def mean_loss(solutions: Sequence[Solution]) -> float:
    """Average one point's validation losses over the splits. A NaN counts as the worst."""
    mean = sum(solution.loss for solution in solutions) / len(solutions)
    return math.inf if math.isnan(mean) else mean


def ranking_of(solved: Sequence[Sequence[Solution]]) -> list[int]:
    """Order points from the best mean score on, and equal ones by their losses."""
    keys = [(-round(mean_score(row), 12), mean_loss(row)) for row in solved]
    return sorted(range(len(solved)), key=keys.__getitem__)


def sample_of(responses: Array) -> Array:
    """Take some rows of one model's decision values or predictions."""
    return np.array(responses[:: len(responses) // _SAMPLED_ROWS + 1], float)


class Evaluator:
    """Threads share it, and a Dask cluster is sent it once."""

    def __init__(
        self, subgrid: Subgrid, family: Any, splits: Sequence[int], fold_scorer: FoldScorer
    ) -> None:
        self.subgrid = subgrid
        self.family = family
        self.splits = splits
        self.fold_scorer = fold_scorer
        own_values = subgrid.family.own_values(subgrid.model)
        by_point = subgrid.candidates_by_point()
        self.points = [own_values | point for point, _ in by_point]
        self.candidates = [numbers for _, numbers in by_point]  # that share each point
        self.takes_samples = False
        n_entries = len(self.points) * family.state_size()
        self.loose_tol = 0.0
        if len(self.points) >= _FEWEST_LOOSE_POINTS and n_entries < _MOST_LOOSE_ENTRIES:
            self.loose_tol = family.loose_tol(self.points)
        starts_later_solves = not family.options.as_estimator and n_entries < family.room_for_starts
        self._keeps_starts = bool(self.loose_tol) or starts_later_solves

    def with_family(self, family: Family, subgrid: Subgrid | None = None) -> "Evaluator":
        """Keep the splits and the scorer, for another solver or some of the candidates."""
        return Evaluator(subgrid or self.subgrid, family, self.splits, self.fold_scorer)

    def with_points(self, indices: Sequence[int], more: Sequence[Params] = ()) -> "Evaluator":
        """Keep some of the points, and add any `more` that are no candidate's."""
        evaluator = copy.copy(self)
        evaluator.points = [*(self.points[index] for index in indices), *more]
        evaluator.candidates = [*(self.candidates[index] for index in indices), *([] for _ in more)]
        return evaluator

    def solve(self, points: Sequence[Params]) -> list[list[Solution]]:
        """Solve and score other points, each on every split."""
        solved: list[list[Solution]] = [[] for _ in points]
        for indices, fits in self.family.walk_all(points):
            for index, solution in zip(indices, self.kept(fits, [points[k] for k in indices])):
                solved[index].append(solution)
        return [sorted(row, key=lambda solution: solution.split) for row in solved]

    def _model(self, values: Params, fits: Fits, index: int, fold: Fold) -> Estimator:
        model = copy.copy(self.subgrid.model)
        vars(model).update(self.subgrid.of_model(values))
        vars(model).update({name: fold.vector(name, values) for name in fold.vectors})
        vars(model).update({name: values[name] * factor for name, factor in fold.factors.items()})
        fits.fill(index, model)
        if not hasattr(model, "n_features_in_"):
            model.n_features_in_ = fold.X.shape[1]
        if fold.feature_names is not None:
            model.feature_names_in_ = fold.feature_names
        example = self.fold_scorer.example
        if example is not None:
            example.conform(model, hides_solver=self.family.options.as_estimator)
        return model

    def estimator(self, fits: Fits, index: int, values: Params) -> Estimator:
        """Make the user's estimator, as if it had been fitted on the fold."""
        fold = self.family.folds[fits.fold]
        if isinstance(fits, WrappedFits):
            pieces = list(fits.pieces(index))
        else:
            pieces = [(fits, index, fold)]
        steps = self.subgrid.with_block_weights(fold.steps, values)
        return assembled(steps, (self._model(values, *piece) for piece in pieces))

    def scores(self, fits: Fits, values: Sequence[Params], on_train: bool) -> list[Score]:
        """Score each of the models under the user's scorer."""
        fold = self.family.folds[fits.fold]
        return self.fold_scorer.scores(
            fits, fold, on_train, lambda index: self.estimator(fits, index, values[index])
        )

    def _predictions(
        self, keeper: PredictionKeeper, fits: Fits, values: Sequence[Params], on_train: bool
    ) -> list[Predictions]:
        estimator = self.subgrid.estimator
        methods = keeper.methods_of(estimator)
        if not set(methods) <= set(METHODS):
            fold = self.family.folds[fits.fold]
            train = np.maximum(fold.train.ids, 0)
            X = take_rows(
                estimator, self.fold_scorer.data.X, None, fold.scored(on_train).ids, train
            )[0]
            return [
                {} if is_skipped else keeper.collect(self.estimator(fits, k, values[k]), X)
                for k, is_skipped in enumerate(fits.needs_real_fit)
            ]
        kept: list[Predictions] = [{} for _ in values]
        for method in methods:
            responses = fits.response(method, on_train)
            if method == "predict" and fits.classes is not None and responses.ndim == 2:
                responses = fits.classes[responses]
            for predictions, response in zip(kept, responses):
                predictions[method] = keeper.aligned(method, response, fits.classes, estimator)
        return kept

    def solutions(
        self, fits: Fits, values: Sequence[Params], with_starts: bool = False
    ) -> list[Solution]:
        """Score the models of one fold, and record each."""
        began = perf_counter()
        scoring = self.fold_scorer.scoring
        steps_fit_time, steps_score_time = self.family.folds[fits.fold].step_seconds
        scores = [self.scores(fits, values, on_train=False)]
        score_time = steps_score_time + (perf_counter() - began) / len(values)
        if scoring.with_train:
            scores.append(self.scores(fits, values, on_train=True))
        kept = {}
        if scoring.keeper is not None:
            for on_train, key in enumerate(SIDES[: 1 + scoring.keeper.on_train]):
                kept[key] = self._predictions(scoring.keeper, fits, values, bool(on_train))
        split = self.splits[fits.fold]
        fit_times = (fits.seconds + steps_fit_time).tolist()
        losses = fits.losses.tolist()
        needs_real_fit = fits.needs_real_fit.tolist()
        converged = (fits.converged | fits.needs_real_fit).tolist()
        solutions = []
        for k, both in enumerate(zip(*scores)):
            outcome = None
            start = None
            if not needs_real_fit[k]:
                start = fits.warm_starts[k] if with_starts else None
                outcome = outcome_of(both, fit_times[k], score_time)
                for key, predictions in kept.items():
                    outcome[key] = predictions[k]
            score = scoring.primary(both[0])
            solutions.append(Solution(split, outcome, score, losses[k], converged[k], start))
        for name in ("iterations", "is_quick"):
            column = getattr(fits, name)
            if column is not None:
                solutions = [s._replace(**{name: v}) for s, v in zip(solutions, column.tolist())]
        return solutions

    def walk(self, path: Path, _: object = None) -> list[tuple[int, Solution]]:
        """Solve and score a path. Each solution comes with the index of its point."""
        solutions: list[tuple[int, Solution]] = []
        self.family.options.deadline.check()
        began = perf_counter()
        options = {"loose_tol": self.loose_tol} if self.loose_tol else {}
        try:
            for indices, fits in self.family.walk(path, self.points, **options):
                solutions += zip(
                    indices, self.kept(fits, [self.points[index] for index in indices])
                )
        except SolverError:
            if self.fold_scorer.scoring.error_score == "raise":
                raise
            if len(path.candidates) == len(path.folds) == 1:
                return [(path.candidates[0], self._failure(path.folds[0], perf_counter() - began))]
            singles = (Path([index], [fold]) for index in path.candidates for fold in path.folds)
            return [entry for single in singles for entry in self.walk(single)]
        return solutions

    def kept(self, fits: Fits, values: Sequence[Params]) -> list[Solution]:
        """Make the solutions, with the warm starts and samples that will be needed."""
        solutions = self.solutions(fits, values, self._keeps_starts)
        if not (self.takes_samples and fits.fold == 0):
            return solutions
        method = "predict" if fits.classes is None else "decision_function"
        return [
            solution._replace(sample=sample_of(response)) if solution.outcome else solution
            for solution, response in zip(solutions, fits.response(method, False))
        ]

    def _failure(self, fold: int, seconds: float) -> Solution:
        scoring = self.fold_scorer.scoring
        outcome = outcome_of([scoring.failed() for _ in range(1 + scoring.with_train)], seconds, 0)
        outcome["fit_error"] = format_exc()
        return Solution(self.splits[fold], outcome, math.nan, math.inf, True)
