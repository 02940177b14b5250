"""Running trials until the budget is spent."""

import math
from dataclasses import replace
from typing import Protocol

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils import check_random_state

from ...utils import _randomness
from ...utils._report import Report
from ...utils._typing import Estimator, Params
from .._approximation import with_one_approximation
from .._expansion import expand
from .._space import TRIAL, Grid
from ..grid._evaluate import evaluate_candidates
from ..grid._results import Evaluation, Outcome, Request
from ._sampler import Sampler, Trial
from ._space import TrialSpace

_SEED_ENTRY: Params = {"trials": "seed"}


class Rows(Protocol):
    """What the trials need of the search that gathers their rows."""

    candidates: list[Params]
    report: Report

    def refine(self, request: Request, evaluation: Evaluation, stage: str) -> None: ...

    def add_rows(self, candidates: list[Params], evaluation: Evaluation, stage: str) -> object: ...

    def account(self, candidates: list[Params], evaluation: Evaluation) -> None: ...

    def split_scores(self, row: int) -> list[float]: ...


def _seed(search: Estimator, request: Request) -> int:
    """Draw the sampler's seed. Where nothing is seeded, a checkpoint keeps it, so as to resume."""
    seed = int(check_random_state(search.random_state).randint(_randomness.SEED_BOUND))
    checkpoint = request.checkpoint
    if checkpoint is None or search.random_state is not None or _randomness.is_seeded():
        return seed
    stored = checkpoint.get(_SEED_ENTRY, request.splits, "seed")
    if stored is not None:
        return stored
    checkpoint.put([(_SEED_ENTRY, request.splits, seed)], "seed")
    return seed


def run_trials(rows: Rows, request: Request, space: TrialSpace, search: Estimator) -> None:
    """Sample, evaluate and refine, until the search's `n_trials` or `timeout` is reached."""
    _Trials(rows, request, Sampler(space, _seed(search, request))).run(search.n_trials)


class _Trials:
    def __init__(self, rows: Rows, request: Request, sampler: Sampler) -> None:
        self._rows = rows
        self._request = request
        self._sampler = sampler
        self._n_stopped = 0
        self._best_score = -math.inf

    def _is_late(self) -> bool:
        return self._request.deadline.has_passed

    def _stop(self, trial: Trial) -> None:
        self._sampler.prune(trial)
        self._n_stopped += 1

    def run(self, n_trials: int | None) -> None:
        progress = self._request.progress
        n_workers = effective_n_jobs(self._request.n_jobs)
        n_splits = len(self._request.splits)
        n_begun = 0
        progress.expect_trials(n_trials, n_splits)
        while n_begun < (n_trials or math.inf) and not self._is_late():
            # A convex trial keeps the workers busy by itself, and the others run side by side.
            wave: list[Trial] = []
            while len(wave) < min(n_workers, (n_trials or math.inf) - n_begun):
                trial = self._sampler.ask()
                if trial is None:
                    break
                wave.append(trial)
                if trial.sample.is_convex:
                    break
            if not wave:
                break
            n_begun += len(wave)
            self._race([self._settled(trial) for trial in wave if not trial.sample.is_convex])
            if wave[-1].sample.is_convex:
                self._refine(wave[-1])
            progress.trials_done(len(wave), n_splits, n_begun, self._best_score)
        text = f"{n_begun} trials were sampled, and {self._n_stopped} of them stopped early"
        self._rows.report.note(text)
        progress.line(1, text)

    def _settled(self, trial: Trial) -> Trial:
        request = with_one_approximation(
            replace(self._request, grids=[Grid([trial.sample.params])])
        )
        return trial._replace(sample=trial.sample._replace(params=request.candidates[0]))

    def _finish(self, trial: Trial, scores: list[float]) -> None:
        self._sampler.finish(trial, scores)
        self._best_score = float(np.fmax(self._best_score, np.mean(scores)))

    def _refine(self, trial: Trial) -> None:
        """Give a convex model's own hyperparameters the fast grid and iP-DwCA."""
        # The trials are the restarts, so one run of iP-DwCA will do for each.
        grids = [grid._replace(n_starts=1) for grid in expand(trial.sample.grid)]
        request = with_one_approximation(replace(self._request, grids=grids, refines=True))
        first_row = len(self._rows.candidates)
        self._rows.refine(request, evaluate_candidates(request), TRIAL)
        scores = [
            self._rows.split_scores(row) for row in range(first_row, len(self._rows.candidates))
        ]
        if not scores:  # the time was up before any candidate had every split
            self._stop(trial)
            return
        best = int(np.nan_to_num(np.mean(scores, axis=1), nan=-np.inf).argmax())
        self._finish(trial, scores[best])

    def _race(self, trials: list[Trial]) -> None:
        """Score the trials split by split. One that the pruner stops does not become a row."""
        scoring = self._request.scoring
        splits = self._request.splits
        running: list[tuple[Trial, list[Outcome]]] = [(trial, []) for trial in trials]
        for split in splits:
            if not running:
                return
            candidates = [trial.sample.params for trial, _ in running]
            request = replace(self._request, grids=[Grid(candidates)], chosen_splits=[split])
            evaluation = evaluate_candidates(request)
            evaluation.declined = [d for d in evaluation.declined if d.remedy]
            self._rows.account(candidates, evaluation)
            if len(evaluation.outcomes) < len(running):  # the time is up
                for trial, _ in running:
                    self._stop(trial)
                return
            for number, (_, outcomes) in enumerate(running):
                outcomes.append(evaluation.outcomes[number, split])
            running = [entry for entry in running if self._goes_on(*entry)]
        for trial, outcomes in running:
            fits = {(0, split): outcome for split, outcome in zip(splits, outcomes)}
            self._rows.add_rows([trial.sample.params], Evaluation(fits), TRIAL)
            has_failed = any(outcome["fit_error"] for outcome in outcomes)
            scores = [scoring.primary(outcome["test_scores"]) for outcome in outcomes]
            self._finish(trial, [math.nan] if has_failed else scores)

    def _goes_on(self, trial: Trial, outcomes: list[Outcome]) -> bool:
        scores = [self._request.scoring.primary(outcome["test_scores"]) for outcome in outcomes]
        has_failed = any(outcome["fit_error"] for outcome in outcomes)
        # A failure becomes a row, so that it is reported as in any other search.
        is_hopeless = False
        if np.isfinite(scores).all() and not has_failed:
            is_hopeless = self._sampler.is_hopeless(trial, scores)
        if len(outcomes) == len(self._request.splits) or not (is_hopeless or self._is_late()):
            return True
        self._stop(trial)
        return False
