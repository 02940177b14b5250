"""Meta-estimators around one of our models: their own `fit` runs, but the model's is answered.

One candidate is fitted for real, and shows what each clone of the model is given and asked. A
family then solves each clone's problem for all the candidates, whose wrappers meet stand-ins.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn import config_context
from sklearn.base import is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils import check_array

from ..estimators._weights import row_weights
from ..models._family import Family, Options
from ..models._folds import Fold, Rows
from ..models._registry import families_of, family_of
from ..own_solvers._solvers import own_solver
from ..solver._settings import IPDwCA
from ..utils import _randomness
from ..utils._exceptions import NotModelled
from ..utils._input_checks import has_repeated_entries, is_unchanged
from ..utils._meta_estimators import WRAPPERS, Interceptor, is_refined_wrapper, layers_of
from ..utils._randomness import SET_A_SEED
from ..utils._sklearn import validate_parameters
from ..utils._threads import single_threaded_blas
from ..utils._typing import Array, Estimator, Matrix, Params, UserData
from ._sharer import Responses, Sharer, Training, answer_of

_METHODS = ("predict", "decision_function", "predict_proba")
_SAME_MODEL = 0.02  # the most by which the check's responses may differ, over their spread


def _model_of(wrapper: Estimator) -> Estimator:
    return list(layers_of(wrapper))[-1][1]


def _matrix(X: UserData) -> Matrix:
    return check_array(X, accept_sparse="csr", dtype=[np.float64, np.float32], copy=True)


def _is_same(first: Matrix, second: Matrix) -> bool:
    is_alike = first.shape == second.shape and sparse.issparse(first) == sparse.issparse(second)
    return is_alike and not (first != second).sum()


class _Question(NamedTuple):
    method: str
    X: Matrix
    answer: Array


class _Clone(NamedTuple):
    """What one clone of the model was given, and then asked."""

    given: Training
    fitted: Estimator
    questions: list[_Question]


def _answer_with(model: Estimator, answer: Callable[[str, Any], Array]) -> None:
    for method in _METHODS:
        if hasattr(model, method):
            bound: Any = partial(answer, method)
            bound.__name__ = method
            setattr(model, method, bound)


def _responses(
    number: int,
    wrapper: Estimator,
    fit: Callable[..., None],
    train: Training,
    Xs: list[UserData],
    methods: list[str],
) -> Responses:
    began = perf_counter()
    wrapper = copy.deepcopy(wrapper)
    for _, layer in layers_of(wrapper):
        if type(layer) in WRAPPERS and hasattr(layer, "n_jobs"):
            layer.n_jobs = None
    Interceptor(_model_of(wrapper), fit)
    X, y, params = copy.deepcopy(train)
    wrapper.fit(X, y, **params)
    if not is_unchanged(X, train[0]):
        raise NotModelled("a step inside the wrapper works in place")
    fit_seconds = perf_counter() - began
    answers = [answer_of(wrapper, copy.deepcopy(X_scored), methods) for X_scored in Xs]
    seconds = (perf_counter() - began - fit_seconds) / len(Xs)
    return Responses(number, getattr(wrapper, "classes_", None), answers, fit_seconds, seconds)


def _record(
    clones: list[_Clone], model: Estimator, X: UserData, y: UserData, params: Params
) -> None:
    real = type(model).__sklearn_clone__(model)
    record = _Clone((_matrix(X), np.array(y), params), real.fit(X, y, **params), [])
    clones.append(record)

    def answer(method: str, rows: UserData) -> Array:
        record.questions.append(_Question(method, _matrix(rows), getattr(real, method)(rows)))
        return record.questions[-1].answer.copy()

    model.__dict__.update(vars(real))
    _answer_with(model, answer)


def _replay(
    solved: Iterator[tuple[_Clone, list[Array] | None]],
    model: Estimator,
    X: UserData,
    y: UserData,
    params: Params,
) -> None:
    record, answers = next(solved)
    if not (_is_same(_matrix(X), record.given[0]) and np.array_equal(y, record.given[1])):
        raise NotModelled("the wrapper gives its model other rows in each fit")
    if answers is None:
        model.fit(X, y, **params)
        return
    expected = zip(record.questions, answers)

    def answer(method: str, rows: UserData) -> Array:
        question, values = next(expected)
        if method != question.method or not _is_same(_matrix(rows), question.X):
            raise NotModelled("the wrapper asks its model about other rows in each fit")
        return values

    for name in {"classes_", "n_features_in_", "feature_names_in_"} & set(dir(record.fitted)):
        model.__dict__[name] = getattr(record.fitted, name, None)
    _answer_with(model, answer)


def _fold_of(record: _Clone, kind: type[Family]) -> Fold:
    """Make a fold that validates on the rows that were asked about, with made-up targets."""
    (X, y, params) = record.given
    blocks = [question.X for question in record.questions]
    if params.keys() - {"sample_weight"}:
        raise NotModelled("the model's fit is given more than weights")
    if has_repeated_entries(X):
        raise NotModelled("the sparse X stores an element twice", "Call X.sum_duplicates()")
    y = kind.read_target(y)
    n_train = X.shape[0]
    if sparse.issparse(X):
        whole = sparse.vstack([X, *blocks], "csr")
    else:
        whole = np.concatenate([X, *blocks])
    train, test = np.split(np.arange(whole.shape[0]), [n_train])
    if is_classifier(record.fitted):
        usual = y[:1]
    else:
        usual = y.mean(axis=0, keepdims=True)
    weights = row_weights(params.get("sample_weight"), n_train)
    rows = Rows(train, train, weights), Rows(test, test, np.ones(len(test)))
    return Fold(whole, np.concatenate([y, usual.repeat(len(test), axis=0)]), *rows)


def _solved(
    record: _Clone, models: list[Estimator], is_seeded: bool
) -> tuple[list[list[Array] | None], Array]:
    """Answer the clone's questions for each model, and time that. None asks for a real fit."""
    seconds = np.zeros(len(models))
    by_model: list[list[Array] | None] = [None if record.questions else [] for _ in models]
    kind = family_of(models[0], IPDwCA())
    methods = [question.method for question in record.questions]
    if not methods:
        return by_model, seconds
    fold = _fold_of(record, kind)
    if not kind.can_fit(fold):
        return by_model, seconds
    if "predict_proba" in methods and not kind.gives_probabilities:
        raise NotModelled("the wrapper uses probabilities, which only a real fit gives")
    options = Options(
        IPDwCA(),
        reads=methods,
        as_estimator=True,
        moving=frozenset(kind.scalars),
        follows_global_seed=is_seeded,
    )
    family = kind(models[0], [fold], options)
    solver = own_solver(family, models[0])
    if not solver.is_direct():
        retraced = solver.retracing()
        if retraced is None:
            raise NotModelled("the estimator's own solver may stop short of the optimum")
        family = retraced
    points = [kind.own_values(model) for model in models]
    ends = np.cumsum([question.X.shape[0] for question in record.questions])
    for indices, fits in family.walk_all(points):
        seconds[indices] = fits.seconds
        finest = "predict" if fits.classes is None else "decision_function"
        values = {method: fits.response(method, False) for method in {finest, *methods}}
        if fits.classes is not None and "predict" in values:
            values["predict"] = fits.classes[values["predict"]]
        # Constant models tie inside a wrapper, and their last digits then pick the class.
        varies = np.ptp(values[finest], axis=1).reshape(len(indices), -1).any(axis=1)
        for k in np.flatnonzero(fits.converged & ~fits.needs_real_fit & varies):
            by_model[indices[k]] = [
                values[method][k][end - len(like) : end].reshape(like.shape).astype(like.dtype)
                for (method, _, like), end in zip(record.questions, ends)
            ]
    return by_model, seconds


def _check(record: _Clone, answers: list[Array] | None) -> None:
    for (_, _, real), ours in zip(record.questions, answers or ()):
        is_number = real.dtype.kind == "f"
        if is_number:
            change = np.std(ours - real) / (np.std(real) + 1e-3)
        else:
            change = np.mean(ours != real)
        if not change <= _SAME_MODEL * (1 if is_number else 5):
            raise NotModelled("a check showed that the shortcut does not hold here")


class Wrappers(Sharer):
    """Serves a convex model inside a meta-estimator from warm-started paths."""

    how = "warm-started paths inside the wrapper's own fit"

    def accepts(self, model: Estimator) -> bool:
        """Accept the wrappers for which the search has no quicker way."""
        *layers, (_, inner) = layers_of(model)
        kinds = [type(layer) for _, layer in layers if type(layer) is not Pipeline]
        if not (type(model) in WRAPPERS and set(kinds) <= WRAPPERS.keys() and families_of(inner)):
            return False
        return len(kinds) > 1 or not is_refined_wrapper(model)

    def shared(self, model: Estimator) -> Sequence[str]:
        *_, (prefix, inner) = layers_of(model)
        try:
            validate_parameters(inner)
        except ValueError as error:
            raise NotModelled(str(error)) from None
        kind = family_of(inner, IPDwCA())
        kind.check_estimator(inner, IPDwCA())
        if type(inner) is not kind.estimator_type:
            raise NotModelled(f"{type(inner).__name__} is a subclass")
        own_values = kind.own_values(inner)
        tunable = kind.tunable(inner)
        if getattr(inner, "kernel", None) == "precomputed" or not getattr(inner, "copy_X", True):
            raise NotModelled("the kernel is precomputed, or copy_X is False")
        return [
            prefix + name for name, domain in tunable.items() if domain.contains(own_values[name])
        ]

    def draws(self, model: Estimator) -> bool:
        return False  # any draw that matters gives the model other rows, which is noticed

    def respond(
        self, models: list[Estimator], train: Training, Xs: list[UserData], methods: list[str]
    ) -> Iterator[Responses]:
        inner = [_model_of(model) for model in models]
        real = min(range(len(inner)), key=lambda k: getattr(inner[k], "C", 0) or 0)
        clones: list[_Clone] = []
        responses = []

        def record() -> None:
            fit = partial(_record, clones)
            responses.append(_responses(real, models[real], fit, train, Xs, methods))

        is_seeded = _randomness.is_seeded()
        n_seeds: int | None = 0
        if is_seeded:
            n_seeds = _randomness.count_seeds(record)
        else:
            record()
        if n_seeds is None:
            raise NotModelled("the wrapper draws from numpy's global generator", SET_A_SEED)
        with single_threaded_blas():
            solved = [_solved(recorded, inner, is_seeded) for recorded in clones]
        for recorded, (answers, _) in zip(clones, solved):
            _check(recorded, answers[real])
        yield responses[0]._replace(n_seeds=n_seeds)
        for number, model in enumerate(models):
            if number == real:
                continue
            replay = partial(_replay, zip(clones, (answers[number] for answers, _ in solved)))
            # The real fit has checked the wrappers and the rows, and `shared` each model.
            with (
                config_context(skip_parameter_validation=True, assume_finite=True),
                _randomness.draws_undone(is_seeded),
            ):
                _randomness.draw_seeds(n_seeds)
                response = _responses(number, model, replay, train, Xs, methods)
            fit_seconds = response.fit_seconds + sum(seconds[number] for _, seconds in solved)
            yield response._replace(fit_seconds=fit_seconds, n_seeds=n_seeds)
