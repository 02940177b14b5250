"""One call of a search's `fit`, as it gathers results. This is the twins' kind."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from sklearn.base import clone

from ..checkpoints._checkpoint import Checkpoint, Store, open_checkpoint
from ..own_solvers._answer import EstimatorAnswer
from ..solver._settings import IPDwCA, memory_for
from ..utils import _sklearn
from ..utils._bar import Bar
from ..utils._callbacks import Callbacks
from ..utils._memory import MIB
from ..utils._report import Report
from ..utils._typing import CallbackContext, Estimator, Params, Scorer, Splitter
from ._progress import Progress
from ._refit import refit
from ._space import Grid
from .folds._splits import Dataset, Part, read_splits
from .folds._steps import Folds
from .folds._word_counts import WordCounts
from .grid._evaluate import evaluate_candidates
from .grid._results import Answer, Evaluation, Outcome, Request
from .reporting._one_standard_error import OneStandardError
from .scoring._scorers import Scoring

_MOST_FOR_STEPS = 4096 * MIB
_NO_FITS = "No fits were performed. Was the CV iterator empty? Were there no candidates?"
_RECORDED = {"fit_error", "fit_time", "score_time", "test_scores", "train_scores"}


class FitCall(NamedTuple):
    """What the search's `fit` was given, as scikit-learn reads and routes it."""

    data: Dataset  # with no splits yet
    scorer: Scorer
    cv: Splitter
    split_params: Params
    callbacks: Callbacks
    bar: Bar | None
    is_tracked: bool  # by a tool such as MLflow, which has wrapped the estimators' `fit`


def _budget_for_steps(settings: IPDwCA) -> float:
    return memory_for(settings, _MOST_FOR_STEPS) / 2


def folds_of(data: Dataset, scoring: Scoring, settings: IPDwCA) -> Folds:
    """Make the folds. The steps' outputs may take half of the budget for matrices."""
    budget = partial(_budget_for_steps, settings)
    return Folds(data, scoring.with_train, scoring.reads_twice, budget)


def checkpoint_of(
    store: Store, estimator: Estimator, data: Dataset, scoring: Scoring
) -> Checkpoint | None:
    """Open the stored results of an estimator on some splits, if there is a checkpoint."""
    given = data.X, data.y, data.fit_params, data.score_params, scoring.identity
    return store.checkpoint(estimator, given, data.splits)


class Run:
    """`candidates` and `outcomes` grow together, and `results` is `cv_results_` so far."""

    def __init__(self, search: Estimator, call: FitCall, answer: Answer | None = None) -> None:
        answer = answer or EstimatorAnswer()
        self.answer = answer
        self.settings = answer.settings
        self.search = search
        self.call = call
        # scikit-learn makes this clone before it draws, so it copies any shared generator now.
        self.estimator = clone(search.estimator)
        self.scoring = Scoring(
            call.scorer,
            call.data.score_params,
            search.error_score,
            search.return_train_score,
            search.refit,
        )
        primary = None if answer.is_estimators_own else self.scoring.primary
        self.progress = Progress(search.verbose, call.callbacks, primary, call.bar)
        self.report = Report()
        self.word_counts = WordCounts()
        self._store = open_checkpoint(search, call.cv, (answer.is_estimators_own, self.settings))
        self.candidates: list[Params] = []
        self.outcomes: list[Outcome] = []
        self.results: Params = {}
        self._more_results: dict[str, list[Any]] = defaultdict(list)
        self._limits: dict[int, Params] = {}

    def request(self, grids: list[Grid], cv: Splitter = None) -> Request:
        """Read the splitter, and ask for these candidates on its splits."""
        search = self.search
        call = self.call
        X, y = call.data[:2]
        splits = read_splits(cv or call.cv, X, y, call.split_params, search.n_splits_)
        if not splits or not any(grid.candidates for grid in grids):
            raise ValueError(_NO_FITS)
        data = call.data._replace(splits=splits)
        folds = folds_of(data, self.scoring, self.settings)
        folds.word_counts = self.word_counts
        return Request(
            self.estimator,
            grids,
            folds,
            self.scoring,
            self.progress,
            self.answer,
            search.n_jobs,
            search.pre_dispatch,
            checkpoint_of(self._store, self.estimator, data, self.scoring),
        )

    def check_refit(self, candidates: list[Params]) -> None:
        """Raise, before any fit, if the one-standard-error rule could not choose between these."""
        rule = self.search.refit
        if isinstance(rule, OneStandardError):
            if callable(self.search.scoring):
                metrics = None
            else:
                metrics = list(self.scoring.named or ["score"])
            rule._check(candidates, metrics, self.search.n_splits_)

    def search_candidates(self) -> None:
        """Let the search's own strategy choose the candidates, in one round or in several."""
        _sklearn.choose_candidates(self.search, self.evaluate_candidates, self.call.callbacks.root)

    def evaluate_candidates(
        self,
        candidate_params: Iterable[Params],
        cv: Splitter = None,
        more_results: Params | None = None,
        callback_ctx: CallbackContext = None,
    ) -> Params:
        """Do as the function of this name that scikit-learn hands to a search's `_run_search`."""
        request = self.request([Grid(list(candidate_params))], cv)
        self.check_refit(request.candidates)
        first = len(self.outcomes)
        self.record(request.candidates, self.evaluate(request, callback_ctx))
        _sklearn.check_failures(self.search, self.outcomes[first:])
        for name, values in (more_results or {}).items():
            self._more_results[name].extend(values)
        return self.tabulate()

    def evaluate(self, request: Request, context: CallbackContext) -> Evaluation:
        """Score a request's candidates, and show the progress."""
        self.progress.announce(len(request.data.splits), len(request.candidates))
        with self.progress.evaluating(request.candidates, request.data, context):
            return evaluate_candidates(request)

    def record(self, candidates: list[Params], evaluation: Evaluation) -> dict[int, int]:
        """Add a row for each candidate that has every split. Returns the rows, by candidate."""
        splits = range(self.search.n_splits_)
        numbers = evaluation.complete(len(candidates), splits)
        rows = {number: row for row, number in enumerate(numbers, len(self.candidates))}
        for fit in product(numbers, splits):
            outcome = evaluation.outcomes[fit].copy()
            if not _RECORDED.issuperset(outcome):
                outcome = {key: value for key, value in outcome.items() if key in _RECORDED}
            self.outcomes.append(outcome)
        for (number, _), limits in evaluation.limits().items():
            if number in rows:
                given = candidates[number]
                self._limits[rows[number]] = {k: v for k, v in limits.items() if k not in given}
        self.candidates += [candidates[number] for number in numbers]
        self.account(candidates, evaluation)
        return rows

    def account(self, candidates: list[Params], evaluation: Evaluation) -> None:
        """Add to the report how an evaluation's fits were served."""
        self.report.add(evaluation.served, evaluation.reasons(candidates), evaluation.step_seconds)

    def tabulate(self) -> Params:
        """Make `cv_results_` of the rows so far."""
        self.results = _sklearn.format_results(
            self.search, self.candidates, self.outcomes, self._more_results
        )
        return self.results

    def refit(self, best: Estimator, index: int, rows: Part) -> None:
        """Fit the estimator of a row on all the data."""
        refit(best, rows, self._limits.get(index, {}))

    def conclude(self) -> None:
        """Store what only this kind of search has."""

    def finish(self) -> None:
        """Give the warnings that only this kind of search has."""
