"""Checking a checkpoint on resuming.

No digest of code is complete, because code also reads modules, files and the environment. So for
each setting of the user's own steps, their output and one stored fit are computed again. If either
has changed, all that is stored is discarded.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from ... import _randomness
from ..._typing import Array, Params, Score, UserData
from ..._user_code import has_own_code
from ...checkpoints._checkpoint import Checkpoint
from ..folds._steps import Folds, Inputs, setting_of
from ..folds._structure import configured, earlier_steps, identity, is_pipeline
from ..scoring._predictions import PredictionKeeper
from ..scoring._scorers import Scoring
from ._own_fits import DRAWN_FROM
from ._results import Evaluation, Outcome, Request
from .convex._preparation import may_be_modelled

Evaluate = Callable[[Request], Evaluation]

# Relative tolerances. Looser ones would miss a small edit, and tighter ones discard sound scores.
_SAME_OUTPUT = 1e-7
_SAME_REAL_FIT = 1e-6
_SAME_SOLUTION = 2e-3  # a warm start changes the last digits
_SAME_LABELS = 0.01  # and with them a few predicted labels
_FINEST_METHODS = ("decision_function", "predict_proba", "predict")


def verify_checkpoint(request: Request, evaluate: Evaluate) -> None:
    """Discard the stored results unless they can be reproduced."""
    checkpoint = request.checkpoint
    if checkpoint is None:
        return
    witnesses = []
    for own_params, candidates in _by_own_steps(request):
        if not checkpoint.is_first_use(own_params):
            continue
        if own_params["has_own_steps"]:
            witnesses.append(_check_steps(request, checkpoint, candidates[0]))
        _check_a_fit(request, checkpoint, candidates, evaluate)
    checkpoint.put(witnesses, "steps")


def _by_own_steps(request: Request) -> list[tuple[Params, list[int]]]:
    """Group the candidates by the parameters that reach the user's own code before the model."""
    estimator = request.estimator
    if is_pipeline(estimator):
        steps = earlier_steps(estimator)
    else:
        steps = []
    own_steps = {name for name, step in steps if has_own_code(step)}
    if is_pipeline(estimator) and is_pipeline(estimator.steps[-1][1]):
        name, inner = estimator.steps[-1]
        if has_own_code(inner.steps[:-1]):
            own_steps.add(name)
    groups: dict[Hashable, tuple[Params, list[int]]] = {}
    for number, params in enumerate(request.candidates):
        brought = {name.split("__")[0] for name, value in params.items() if has_own_code(value)}
        reached = own_steps | brought
        reached_params = {
            name: value for name, value in params.items() if name.split("__")[0] in reached
        }
        reached_params["has_own_steps"] = bool(reached) and is_pipeline(estimator)
        groups.setdefault(identity(reached_params.items()), (reached_params, []))[1].append(number)
    return list(groups.values())


def _summary(X: UserData) -> Array:
    """Reduce a step's output to a few numbers, which nearly any change in it would move."""
    if not sparse.issparse(X):
        X = np.asarray(X)
        if X.dtype.kind not in "biuf":
            X = np.frombuffer(repr(X.tolist()).encode(), np.uint8)
        X = np.nan_to_num(X.reshape(len(X), -1).astype(float), nan=0.5, posinf=1.5, neginf=2.5)
    row_weights, column_weights = (2 + np.sin(np.arange(size)) for size in X.shape)
    sizes = abs(X) @ column_weights
    signed = X @ column_weights
    return np.array([*X.shape, row_weights @ sizes, row_weights @ (2 * sizes + signed)])


def _steps_summary(request: Request, folds: Folds, params: Params) -> Array | None:
    estimator = configured(request.estimator, params)
    inputs = folds.inputs(
        setting_of(request.estimator, params, estimator, False), request.splits[0]
    )
    if not isinstance(inputs, Inputs):
        return None
    try:
        return np.append(_summary(inputs.fitted_on[0].X), _summary(inputs.predicted_on[0][0]))
    except (TypeError, ValueError):
        return None


def _check_steps(
    request: Request, checkpoint: Checkpoint, candidate: int
) -> tuple[Params, int, Array | None]:
    """Compare the steps' output with the stored one. Returns the entry to be stored."""
    params = request.candidates[candidate]
    split = request.splits[0]
    stored = checkpoint.get(params, split, "steps")
    folds = request.folds
    folds.may_draw = not request.follows_global_seed or request.settings is not None
    summary = _steps_summary(request, folds, params)
    if (
        stored is not None
        and summary is not None
        and not np.allclose(summary, stored, _SAME_OUTPUT, 0)
    ):
        again = _steps_summary(request, Folds(request.data, False, False, 0.0), params)
        if again is not None and np.allclose(summary, again, _SAME_OUTPUT, 0):  # or it is random
            checkpoint.discard("the pipeline's steps now give another output")
    return params, split, summary


def _stored_fit(
    request: Request, checkpoint: Checkpoint, candidates: list[int]
) -> tuple[int, int, Outcome] | None:
    """Pick the best stored fit of the first split that has any. A poor one may hide a change."""
    for split in request.splits:
        stored = {}
        for number in candidates:
            params = request.candidates[number]
            solution = checkpoint.get(params, split, "solution")
            outcome = checkpoint.get(params, split) or (solution and solution[1])
            if outcome:
                stored[number] = outcome
        if stored:
            best = max(stored, key=lambda k: request.scoring.primary(stored[k]["test_scores"]))
            return best, split, stored[best]
    return None


def _check_a_fit(
    request: Request, checkpoint: Checkpoint, candidates: list[int], evaluate: Evaluate
) -> None:
    picked = _stored_fit(request, checkpoint, candidates)
    if picked is None:
        return
    candidate, split, stored = picked
    params = request.candidates[candidate]
    estimator = configured(request.estimator, params)
    scoring = request.scoring
    methods = [method for method in _FINEST_METHODS if hasattr(estimator, method)]
    keeping = Scoring(
        scoring.scorer,
        request.data.score_params,
        scoring.error_score,
        scoring.with_train,
        keeper=PredictionKeeper(methods[:1], None),
    )
    single = replace(
        request.aside([params]), scoring=keeping, checkpoint=None, chosen_splits=[split], n_jobs=1
    )

    def compute(folds: Folds) -> Outcome:
        if DRAWN_FROM in stored:
            _randomness.set_state(stored[DRAWN_FROM])
        return evaluate(replace(single, folds=folds)).outcomes[0, split]

    with _randomness.draws_undone(_randomness.is_seeded()):
        first = compute(request.folds)
        is_real = not may_be_modelled(single)
        tol = _SAME_REAL_FIT if is_real else _SAME_SOLUTION
        slack = 0.0
        if not is_real and is_classifier(estimator):
            slack = _SAME_LABELS
        if _is_same_score(first["test_scores"], stored["test_scores"], tol, slack):
            return
        folds = request.folds
        second = compute(Folds(request.data, folds.with_train, folds.reads_twice, 0.0))
    if _is_same_fit(first, second):  # or else it is random, and this is as another run might give
        checkpoint.discard("a stored fit now gets another score")


def _is_same_score(first: Score, second: Score, tol: float, slack: float = 0.0) -> bool:
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(
            _is_same_score(first[name], second[name], tol, slack) for name in first
        )
    if isinstance(first, dict) or isinstance(second, dict):
        return False
    return bool(np.isclose(first, second, tol, slack + 1e-12, equal_nan=True))


def _is_same_fit(first: Outcome, second: Outcome) -> bool:
    for method, values in first.get("predictions", {}).items():
        others = second.get("predictions", {}).get(method)
        if values.dtype.kind == "f" and np.shape(others) == values.shape:
            if not np.allclose(values, others, _SAME_REAL_FIT, 1e-12, equal_nan=True):
                return False
        elif not np.array_equal(values, others):
            return False
    return _is_same_score(first["test_scores"], second["test_scores"], _SAME_REAL_FIT)
