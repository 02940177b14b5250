"""scikit-learn's `permutation_test_score`, with the work that its shuffles share done once."""

import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.model_selection import permutation_test_score as their_test
from sklearn.utils import check_random_state, indexable
from sklearn.utils.parallel import Parallel, delayed

from ...utils import _sklearn
from ...utils._bar import progress_bar
from ...utils._config import config_context
from ...utils._exceptions import NotModelled
from ...utils._input_checks import check_indices
from ...utils._report import Report
from ...utils._silence import silenced
from ...utils._typing import Array, Estimator, Params, Scorer, Splitter, UserData
from .._functions import routed_arguments
from ..folds._splits import Dataset
from ._rewriting import rewritten
from ._together import Together

_AT_ONCE = 200  # permutations. More would save little, and move the progress bar less often.
_IN_A_TASK = 20  # likewise, of those that are fitted in turn by another process
_TOGETHER = "permutations solved together"
_IN_TURN = "permutations fitted in turn"


def permutation_test_score(
    estimator: Estimator,
    X: UserData,
    y: UserData,
    *,
    groups: UserData = None,
    cv: Splitter = None,
    n_permutations: int = 100,
    n_jobs: int | None = None,
    random_state: UserData = 0,
    verbose: int = 0,
    scoring: Scorer = None,
    params: Params | None = None,
    **older: object,
) -> tuple[float, Array, float]:
    """`sklearn.model_selection.permutation_test_score`, with its arguments and its results.

    The estimator may be a model, a pipeline or a search. A search is run anew for every
    permutation, and keeps its own answer.

    Returns
    -------
    score : float
        The mean score over the splits, on the true labels.
    permutation_scores : ndarray of shape (n_permutations,)
    pvalue : float
        The share of all those scores, with the true one, that are as good as the true one.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> from bilevel_search import permutation_test_score
    >>> X, y = load_iris(return_X_y=True)
    >>> float(permutation_test_score(SVC(), X, y, n_permutations=19)[2])
    0.05
    """
    given = {name: value for name, value in locals().items() if name != "older"} | older
    routed = routed_arguments(their_test, given)
    if routed is None or y is None:
        return their_test(**given)
    fit_params, split_params, score_params = routed
    began = perf_counter()
    check_indices(X)
    X, y, groups = indexable(X, y, groups)
    cv = check_cv(cv, y, classifier=is_classifier(estimator))
    generator = check_random_state(random_state)
    quick = rewritten(estimator, X, scoring, fit_params | score_params)
    data = Dataset(quick.X, y, [], fit_params, score_params)
    study = _Study(quick.estimator, data, X, cv, split_params, scoring, os.getpid())
    report = Report()

    with progress_bar("permutation_test_score") as bar, _as_one_job():
        if bar:
            bar.expect(n_permutations + 1)
        scores = [study.score_true_labels(generator, report)]
        if quick.tables:
            quick.tables.stop_growing()
        if bar:
            bar.advance(1, True)
        tasks = _in_tasks(
            y, groups, generator, n_permutations, study.task_size(n_permutations, n_jobs)
        )
        parallel = Parallel(n_jobs, verbose=verbose, return_as="generator")
        for task_scores, served in parallel(delayed(study.scores)(task) for task in tasks):
            scores += task_scores
            n_workers = effective_n_jobs(n_jobs)  # which spend their seconds side by side
            report.add({how: (n, spent / n_workers) for how, (n, spent) in served.items()}, [])
            if bar:
                bar.advance(len(task_scores), True)
    title = f"permutation_test_score of {type(estimator).__name__}: {n_permutations} permutations"
    report.finish(title, perf_counter() - began)
    permutation_scores = np.array(scores[1:])
    pvalue = (np.sum(permutation_scores >= scores[0]) + 1.0) / (n_permutations + 1)
    return scores[0], permutation_scores, pvalue


def _in_tasks(
    y: UserData, groups: UserData, generator: np.random.RandomState, count: int, size: int
) -> Iterator[list[UserData]]:
    """Yield lists of shuffled labels, each only when it is needed."""
    everyone = np.arange(_sklearn.count_rows(y))
    members = [everyone]
    if groups is not None:
        members = [everyone[np.asarray(groups) == group] for group in np.unique(groups)]

    def shuffled() -> UserData:
        order = everyone.copy()
        for rows in members:
            order[rows] = generator.permutation(rows)
        return _sklearn.take_entries(y, order)

    for first in range(0, count, size):
        yield [shuffled() for _ in range(min(size, count - first))]


@contextmanager
def _as_one_job() -> Iterator[None]:
    """Keep the searches from reporting for themselves, and give each kind of warning once."""
    first_of_kind: dict[tuple[type, str], tuple[Warning, type, str, int]] = {}

    def keep(message: Warning, category: type, file: str, line: int, *_: object) -> None:
        kind = category, re.sub(r"[\d.]+", "", str(message))[:40]
        first_of_kind.setdefault(kind, (message, category, file, line))

    prints, Report.prints = Report.prints, False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = keep  # type: ignore[assignment]
            yield
    finally:
        Report.prints = prints
        for warning in first_of_kind.values():
            warnings.warn_explicit(*warning)


@dataclass
class _Study:
    """All that is the same for every permutation. The splitter reads the user's own X."""

    estimator: Estimator
    data: Dataset
    users_X: UserData
    cv: Splitter
    split_params: Params
    scoring: Scorer
    process: int  # that of the caller
    together: Together | None = None

    def score_true_labels(self, generator: np.random.RandomState, report: Report) -> float:
        """Score them as every shuffle will be, and so find out whether those can go together."""
        try:
            if generator is check_random_state(None):
                raise NotModelled("the shuffles and the fits draw from one generator")
            self.together = Together(
                self.estimator, self.data, self.cv, self.split_params, self.scoring
            )
            (score,), served = self.scores([self.data.y])
        except (NotModelled, ValueError, TypeError) as reason:  # real fits report any error
            self.together = None
            report.note(
                f"permutations are fitted in turn, because {reason}", getattr(reason, "remedy", "")
            )
        if self.together is None:
            (score,), served = self.scores([self.data.y])
        report.add(served, [])
        return score

    def task_size(self, n_permutations: int, n_jobs: int | None) -> int:
        """Count the permutations of one task. In turn, each is drawn after the last one's fits."""
        n_workers = effective_n_jobs(n_jobs)
        if self.together:
            return min(_AT_ONCE, math.ceil(n_permutations / n_workers))
        if n_workers == 1:
            return 1
        return min(_IN_A_TASK, math.ceil(n_permutations / (4 * n_workers)))

    def scores(self, targets: list[UserData]) -> tuple[list[float], dict[str, tuple[int, float]]]:
        """Return each target's score, and how many were found in which way, in what time."""
        is_remote = os.getpid() != self.process  # its warnings would go to the terminal, many times
        with (
            config_context(progress=False, checkpoint=False),
            silenced(Warning) if is_remote else nullcontext(),
        ):
            began = perf_counter()
            scores = np.full(len(targets), np.nan)
            if self.together:
                scores = self.together.scores(targets)
            left = np.flatnonzero(np.isnan(scores))
            middle = perf_counter()
            scores[left] = [self._score_in_turn(targets[number]) for number in left]
        served = {
            _TOGETHER: (len(targets) - len(left), middle - began),
            _IN_TURN: (len(left), perf_counter() - middle),
        }
        return list(scores), {how: entry for how, entry in served.items() if entry[0]}

    def _score_in_turn(self, y: UserData) -> float:
        X = self.data.X
        estimator = clone(self.estimator)  # scikit-learn fits the same one on every split
        scorer = check_scoring(estimator, self.scoring)
        scores = []
        for train, test in self.cv.split(self.users_X, y, **self.split_params):
            rows = _sklearn.take_rows(estimator, X, y, train)
            estimator.fit(*rows, **_sklearn.take_params(X, self.data.fit_params, train))
            rows = _sklearn.take_rows(estimator, X, y, test, train)
            scores.append(
                scorer(estimator, *rows, **_sklearn.take_params(X, self.data.score_params, test))
            )
        return np.mean(scores)
