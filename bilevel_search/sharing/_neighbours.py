"""Nearest neighbours: the query of the largest `n_neighbors` serves the others, and both weights.

Where the order of equally near neighbours could matter, the estimator itself is asked again. So
no more is ever asked than the real fits would ask.
"""

import copy
from collections.abc import Iterator, Sequence
from numbers import Real
from time import perf_counter

import numpy as np
from sklearn.base import clone
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

from ..utils._exceptions import NotModelled
from ..utils._sklearn import breaks_ties_by_row, sum_by_weight, take_entries
from ..utils._typing import Array, Estimator, UserData
from ._sharer import (
    Answer,
    Responses,
    Sharer,
    Training,
    answer_of,
    any_value,
    one_of,
    require_allowed,
    require_plain,
    require_same,
)

# A tree's answer depends on the number of neighbours unless the triangle inequality holds. The
# cosine distance lacks it, but is only ever computed by brute force.
_ALLOWED = any_value("n_neighbors algorithm leaf_size n_jobs") | {
    "weights": one_of("uniform", "distance"),
    "metric": one_of(*"minkowski euclidean l2 manhattan cityblock l1 chebyshev cosine".split()),
    "p": lambda power: isinstance(power, Real) and float(power) >= 1,
}
_SAME_DISTANCE = 1e-9  # relatively
_CHECKED_ROWS = 8
_LARGEST_SUBSET = 0.5  # of the rows. To ask about more of them saves too little.


class _Query:
    """The neighbours of the rows of one X, for any number up to that of the `fitted` model."""

    def __init__(self, fitted: Estimator, targets: Array, X: UserData) -> None:
        self._fitted = fitted
        self._all_targets = targets
        self._X = X
        self._distances, places = fitted.kneighbors(X)
        self._targets = targets[places]
        self._may_ask_subsets = breaks_ties_by_row(fitted, len(places))
        # Column j speaks of neighbours j and j + 1.
        is_tied = np.diff(self._distances, axis=1) <= _SAME_DISTANCE * self._distances[:, 1:]
        is_mixed = is_tied & (self._targets[:, 1:] != self._targets[:, :-1])
        is_mixed[:, -1:] = is_tied[:, -1:]  # past the last one, anything may follow
        for j in range(1, is_tied.shape[1]):
            is_mixed[:, j] |= is_tied[:, j] & is_mixed[:, j - 1]
        for j in reversed(range(is_tied.shape[1] - 1)):
            is_mixed[:, j] |= is_tied[:, j] & is_mixed[:, j + 1]
        self._is_mixed = is_mixed  # in a run of tied neighbours whose targets may differ

    def neighbours(self, count: int, order_matters: bool) -> tuple[Array, Array]:
        """Return the distances and targets that a query for `count` neighbours would give."""
        distances = self._distances[:, :count].copy()
        targets = self._targets[:, :count].copy()
        if count == self._fitted.n_neighbors:
            return distances, targets
        first = 0 if order_matters else count - 1
        rows = np.flatnonzero(self._is_mixed[:, first:count].any(axis=1))
        if not len(rows):
            return distances, targets
        if self._may_ask_subsets and len(rows) <= _LARGEST_SUBSET * len(targets):
            again, places = self._fitted.kneighbors(take_entries(self._X, rows), count)
            # A matrix product may round a row by its place in the batch, which would show here.
            if np.array_equal(again, distances[rows]):
                targets[rows] = self._all_targets[places]
                return distances, targets
            self._may_ask_subsets = False
        distances, places = self._fitted.kneighbors(self._X, count)
        return distances, self._all_targets[places]


def _weights(model: Estimator, distances: Array) -> Array:
    if model.weights != "distance":
        return np.ones(distances.shape)
    with np.errstate(divide="ignore"):
        weights = 1.0 / distances
    is_exact = np.isinf(weights)
    return np.where(is_exact.any(axis=1, keepdims=True), is_exact, weights)


def _means(model: Estimator, distances: Array, targets: Array) -> Answer:
    if model.weights != "distance":
        return {"predict": targets.mean(axis=1)}
    weights = _weights(model, distances)
    return {"predict": sum_by_weight(targets, weights) / weights.sum(axis=1)}


def _votes(
    model: Estimator, distances: Array, targets: Array, classes: Array, methods: list[str]
) -> tuple[Answer, bool]:
    """Return the answer, and whether the rounding of some weighted vote could change it."""
    n_rows = len(targets)
    bins = targets + len(classes) * np.arange(n_rows)[:, None]
    votes = np.bincount(bins.ravel(), _weights(model, distances).ravel(), n_rows * len(classes))
    votes = votes.reshape(n_rows, -1)
    answer = {"predict": classes[votes.argmax(axis=1)]}
    is_close = False
    if model.weights == "distance":
        least = (1 - _SAME_DISTANCE) * votes.max(axis=1, keepdims=True)
        has_rival = np.count_nonzero(votes >= least, axis=1) > 1
        # A sum of one term, or of ones, is exact in any order.
        is_exact = (distances[:, 0] == 0) | (targets.shape[1] <= 2)
        is_close = bool((has_rival & ~is_exact).any())
    if "predict_proba" in methods:
        answer["predict_proba"] = votes / votes.sum(axis=1, keepdims=True)
    return answer, is_close


class Neighbours(Sharer):
    """KNeighborsClassifier and KNeighborsRegressor."""

    how = "one query for all numbers of neighbours"

    def accepts(self, model: Estimator) -> bool:
        return type(model) in (KNeighborsClassifier, KNeighborsRegressor)

    def shared(self, model: Estimator) -> Sequence[str]:
        require_allowed(model, _ALLOWED)
        if model.n_neighbors is None:
            raise NotModelled("n_neighbors is None")
        return ["n_neighbors", "weights"]

    def respond(
        self, models: list[Estimator], train: Training, Xs: list[UserData], methods: list[str]
    ) -> Iterator[Responses]:
        require_plain(train)
        # From half of the rows on, the estimator changes its algorithm, and so how ties fall.
        limit = len(train[1]) // 2
        near = {k: model for k, model in enumerate(models) if model.n_neighbors < limit}
        if near:
            yield from self._together(near, train, Xs, methods)
        for number, model in enumerate(models):
            if number not in near:
                began = perf_counter()
                fitted = clone(model).fit(train[0], train[1], **train[2])
                fit_seconds = perf_counter() - began
                answers = [answer_of(fitted, X, methods) for X in Xs]
                seconds = (perf_counter() - began - fit_seconds) / len(Xs)
                classes = getattr(fitted, "classes_", None)
                yield Responses(number, classes, answers, fit_seconds, seconds)

    def _together(
        self, models: dict[int, Estimator], train: Training, Xs: list[UserData], methods: list[str]
    ) -> Iterator[Responses]:
        X_train, y, params = train
        order = sorted(models, key=lambda number: -models[number].n_neighbors)
        began = perf_counter()
        fitted = clone(models[order[0]]).fit(X_train, y, **params)
        fit_seconds = perf_counter() - began
        classes = getattr(fitted, "classes_", None)
        if classes is None:
            targets = np.asarray(y)
        else:
            targets = np.searchsorted(classes, np.asarray(y))
        queries = [_Query(fitted, targets, X) for X in Xs]
        seconds = (perf_counter() - began - fit_seconds) / len(Xs)
        # The order of a sum's terms shows in its last bit, except in a count of votes.
        order_matters = classes is None or any(m.weights == "distance" for m in models.values())
        count = 0
        for number in order:
            model = copy.copy(fitted)
            model.n_neighbors = models[number].n_neighbors
            model.weights = models[number].weights
            if model.n_neighbors != count:
                count = model.n_neighbors
                neighbours = [query.neighbours(count, order_matters) for query in queries]
            answers = [_answer(model, X, *nearest, methods) for X, nearest in zip(Xs, neighbours)]
            if number == order[0]:
                _check(model, Xs[0], answers[0], methods)
            yield Responses(number, classes, answers, fit_seconds, seconds)


def _answer(
    model: Estimator, X: UserData, distances: Array, targets: Array, methods: list[str]
) -> Answer:
    if not hasattr(model, "classes_"):
        return _means(model, distances, targets)
    answer, is_close = _votes(model, distances, targets, model.classes_, methods)
    return answer_of(model, X, methods) if is_close else answer


def _check(model: Estimator, X: UserData, answer: Answer, methods: list[str]) -> None:
    """Compare with the model itself, on a few rows whose neighbours do not tie."""
    rows = np.arange(min(_CHECKED_ROWS, len(answer["predict"])))
    further = model.kneighbors(take_entries(X, rows), model.n_neighbors + 1)[0]
    rows = rows[(np.diff(further, axis=1) > 1e-6 * further[:, 1:]).all(axis=1)]
    if len(rows):
        real = answer_of(model, take_entries(X, rows), methods)
        require_same({name: answer[name][rows] for name in real}, real, 1e-5)
