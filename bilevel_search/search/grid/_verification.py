"""Checking a checkpoint on resuming.

No digest of code is complete, because code also reads modules, files and the environment. So the
output of the user's own steps is computed again on every split, and so is one fit of every
candidate that runs the user's own estimator or scorer. If any has changed, all that is stored is
discarded.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from ...checkpoints._checkpoint import Checkpoint
from ...utils import _randomness
from ...utils._deadline import NO_DEADLINE
from ...utils._meta_estimators import is_pipeline, steps_of
from ...utils._typing import Array, Estimator, Params, Score, UserData
from ...utils._user_code import has_own_code
from .._space import without_vectors
from ..folds._steps import Folds, Inputs, setting_of
from ..folds._structure import configured, structure_of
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
    has_own_scorer = has_own_code(request.scoring.scorer)
    groups: dict[Hashable, list[int]] = {}  # one fit of each is checked
    for number, params in enumerate(request.candidates):
        estimator = configured(request.estimator, params)
        own_steps = _up_to_own_steps(estimator, params)
        if own_steps is not None and checkpoint.is_first_use({"steps": own_steps}):
            splits = range(len(request.data.splits))
            witnesses += [_check_steps(request, checkpoint, own_steps, split) for split in splits]
        key: Params = {"fits after": own_steps}
        if has_own_scorer or has_own_code(structure_of(estimator, unwraps=False).model):
            key = params
        groups.setdefault(checkpoint.name_of(key), []).append(number)
    for key_name, candidates in groups.items():
        if checkpoint.is_first_use({"fits": key_name}):
            _check_a_fit(request, checkpoint, candidates, evaluate)
    checkpoint.put(witnesses, "steps")


def _reads_the_world(step: Estimator) -> bool:
    """Tell whether a step may read more than its input: it is the user's, or opens files."""
    inputs = []
    if hasattr(step, "get_params"):
        inputs = [v for name, v in step.get_params().items() if name.split("__")[-1] == "input"]
    return has_own_code(step) or any(value == "filename" for value in inputs)


def _up_to_own_steps(estimator: Estimator, params: Params) -> Params | None:
    """Make parameters that skip the steps after the user's last, which could hide a change."""
    steps = steps_of(estimator)[:-1] if is_pipeline(estimator) else []
    places = [place for place, (_, step) in enumerate(steps) if _reads_the_world(step)]
    if not places:
        return None
    later = [name for name, _ in steps[places[-1] + 1 :]]
    dropped = (structure_of(estimator, unwraps=False).prefix, *(f"{name}__" for name in later))
    kept = {
        name: v
        for name, v in without_vectors(params).items()
        if not f"{name}__".startswith(dropped)
    }
    return kept | dict.fromkeys(later, "passthrough")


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


def _steps_summary(request: Request, folds: Folds, params: Params, split: int) -> Array | None:
    estimator = configured(request.estimator, params)
    inputs = folds.inputs(setting_of(request.estimator, params, estimator, False), split)
    if not isinstance(inputs, Inputs):
        return None
    try:
        return np.append(_summary(inputs.fitted_on[0].X), _summary(inputs.predicted_on[0][0]))
    except (TypeError, ValueError):
        return None


def _check_steps(
    request: Request, checkpoint: Checkpoint, params: Params, split: int
) -> tuple[Params, int, Array | None]:
    """Compare the steps' output with the stored one. Returns the entry to be stored."""
    stored = checkpoint.get(params, split, "steps")
    folds = request.folds
    folds.may_draw = not request.repeats_draws
    summary = _steps_summary(request, folds, params, split)
    if stored is None or (summary is not None and np.allclose(summary, stored, _SAME_OUTPUT, 0)):
        return params, split, summary
    again = _steps_summary(request, Folds(request.data, False, False), params, split)
    if summary is None or again is None or np.allclose(summary, again, _SAME_OUTPUT, 0):
        checkpoint.discard("the pipeline's steps now give another output")  # or else it is random
    return params, split, summary


def _stored_fit(
    request: Request, checkpoint: Checkpoint, candidates: list[int]
) -> tuple[int, int, Outcome] | None:
    """Pick the best stored fit, on the split with the most rows. Others could hide a change."""
    splits = request.data.splits
    for split in sorted(range(len(splits)), key=lambda k: -sum(map(len, splits[k]))):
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
        request.aside([params]),
        scoring=keeping,
        checkpoint=None,
        chosen_splits=[split],
        n_jobs=1,
        deadline=NO_DEADLINE,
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
        second = compute(Folds(request.data, folds.with_train, folds.reads_twice))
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
