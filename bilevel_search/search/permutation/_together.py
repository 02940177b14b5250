"""Scoring many shuffles at once, where they have the same splits and the model's solver is exact.

The folds are prepared once, as for one search. Each family then solves them for every target.
"""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
from sklearn import model_selection as splitters
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import ParameterGrid, ParameterSampler, check_cv

from ...own_solvers._answer import EstimatorAnswer
from ...own_solvers._probes import stops_near_optimum
from ...utils import _sklearn
from ...utils._exceptions import NotModelled
from ...utils._meta_estimators import is_pipeline
from ...utils._threads import single_threaded_blas
from ...utils._typing import Array, Estimator, Params, Scorer, Splitter, UserData
from .._progress import Progress
from .._run import folds_of
from .._space import Grid
from .._twins import GridSearchCV, RandomizedSearchCV
from ..folds._splits import Dataset
from ..folds._structure import earlier_steps, structure_of
from ..grid._results import Request
from ..grid.convex._evaluator import Evaluator
from ..grid.convex._preparation import evaluators
from ..scoring._scorers import Scoring
from ._remembered import LookUp

Splits = list[tuple[Array, Array]]
_BLIND_SPLITTERS = (
    splitters.KFold,
    splitters.RepeatedKFold,
    splitters.ShuffleSplit,
    splitters.GroupKFold,
    splitters.GroupShuffleSplit,
    splitters.LeaveOneOut,
    splitters.LeavePOut,
    splitters.LeaveOneGroupOut,
    splitters.LeavePGroupsOut,
    splitters.PredefinedSplit,
    splitters.TimeSeriesSplit,
    type(check_cv([])),  # a list of splits
)
_SPLITS_AT_ONCE = 25  # more would hold more folds, and save little


def _fixed_splits(cv: Splitter, X: UserData, y: UserData, params: Params) -> Splits:
    """Read a splitter that gives the same splits every time, whatever the labels."""
    shuffles = getattr(cv, "shuffle", hasattr(cv, "random_state"))
    if type(cv) not in _BLIND_SPLITTERS or (shuffles and not isinstance(cv.random_state, Integral)):
        raise NotModelled("the splits may differ between permutations", "Use a seeded KFold")
    rows = np.arange(len(y))
    return [(rows[train], rows[test]) for train, test in cv.split(X, y, **params)]


def _candidates(search: Estimator) -> list[Params]:
    if type(search) is GridSearchCV:
        return list(ParameterGrid(search.param_grid))
    if not isinstance(search.random_state, Integral):
        raise NotModelled("the search draws other candidates each time")
    space = search.param_distributions
    return list(ParameterSampler(space, search.n_iter, random_state=search.random_state))


class Together:
    """Raises NotModelled unless the estimator is a model, or a twin's search of one."""

    def __init__(
        self,
        estimator: Estimator,
        data: Dataset,
        cv: Splitter,
        split_params: Params,
        scoring: Scorer,
    ) -> None:
        if data.fit_params or data.score_params:
            raise NotModelled("there is metadata")
        self._data = data
        self._outer = _fixed_splits(cv, data.X, data.y, split_params)
        self._inner: list[Splits] = []
        self._candidates: list[Params] = [{}]
        self._estimator = estimator
        if type(estimator) in (GridSearchCV, RandomizedSearchCV):
            self._read_search(estimator)
            scoring = scoring or estimator.scoring
        self._outer_scorer = check_scoring(self._estimator, scoring)
        self._require_blind_steps()

    def _read_search(self, search: Estimator) -> None:
        _sklearn.validate_parameters(search)
        self._inner_scorer = _sklearn.scorer_of(search)
        if search.refit is not True or _sklearn.named_scorers(self._inner_scorer):
            raise NotModelled("the search does not choose by one score")
        self._estimator = search.estimator
        self._candidates = _candidates(search)
        for train, _ in self._outer:
            y = _sklearn.take_entries(self._data.y, train)
            cv = check_cv(search.cv, y, classifier=is_classifier(search.estimator))
            splits = _fixed_splits(cv, train, y, {})
            self._inner.append([(train[fitted], train[scored]) for fitted, scored in splits])

    def _require_blind_steps(self) -> None:
        estimator = self._estimator
        prefix, model, wrapper = structure_of(estimator)[:3]
        is_shared = estimator is model
        if is_pipeline(estimator) and estimator.steps[-1][1] is model:
            is_shared = all(type(step) is LookUp for _, step in earlier_steps(estimator))
        names = {name for params in self._candidates for name in params}
        if wrapper is not None or not is_shared or not all(n.startswith(prefix) for n in names):
            raise NotModelled("a step may read y")

    def scores(self, targets: Sequence[UserData]) -> Array:
        """Return each target's mean score over the outer splits. NaN asks for real fits."""
        with single_threaded_blas():
            outer = self._table(self._outer, self._outer_scorer, targets)
            chosen = outer[:, 0].copy()
            for number, splits in enumerate(self._inner):
                means = self._table(splits, self._inner_scorer, targets).mean(axis=2)
                chosen[:, number] = outer[np.arange(len(targets)), means.argmax(axis=1), number]
                chosen[np.isnan(means).any(axis=1), number] = np.nan
        return chosen.mean(axis=1)

    def _table(self, splits: Splits, scorer: Scorer, targets: Sequence[UserData]) -> Array:
        """Score in the shape targets × candidates × splits."""
        table = np.full((len(targets), len(self._candidates), len(splits)), np.nan)
        answer = EstimatorAnswer()
        scoring = Scoring(scorer, {}, np.nan, False)
        for first in range(0, len(splits), _SPLITS_AT_ONCE):
            data = self._data._replace(splits=splits[first : first + _SPLITS_AT_ONCE])
            folds = folds_of(data, scoring, answer.settings)
            grids = [Grid(self._candidates)]
            request = Request(self._estimator, grids, folds, scoring, Progress(), answer)
            n_served = 0
            for evaluator in evaluators(request, (), 1):
                if not isinstance(evaluator, Evaluator):
                    raise NotModelled(evaluator.reason, evaluator.remedy)
                _fill(table[:, :, first:], evaluator, targets)
                n_served += len(evaluator.subgrid.candidates)
            if n_served < len(self._candidates):
                raise NotModelled("a setting is not valid")
        return table


def _fill(table: Array, evaluator: Evaluator, targets: Sequence[UserData]) -> None:
    family = evaluator.family
    if not all(stops_near_optimum(family, variant.model) for variant in evaluator.subgrid.variants):
        raise NotModelled("each search must check where the estimator's own solver stops")
    if evaluator.fold_scorer.needs_example:
        raise NotModelled("the metric has no formula of ours")
    scorers = [evaluator.fold_scorer.for_target(y) for y in targets]
    read = np.array([family.read_target(y) for y in targets])
    by_point = np.full((len(targets), len(evaluator.points), len(table[0, 0])), np.nan)
    for number, indices, fits in family.walk_targets(read, evaluator.points):
        scores = scorers[number].scores(fits, family.folds[fits.fold], False, _no_estimator)
        is_sound = fits.converged & ~fits.needs_real_fit
        by_point[number, indices, evaluator.splits[fits.fold]] = np.where(is_sound, scores, np.nan)
    for index, candidates in enumerate(evaluator.candidates):
        table[:, candidates] = by_point[:, [index]]


def _no_estimator(index: int) -> Estimator:
    raise NotModelled("the scorer needs the estimator itself")
