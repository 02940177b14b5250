"""Forests and single trees.

Trees take their seeds in order, so the first k of a forest are the forest of k. With a seed, a tree
serves under other limits only if it would have tried to split the very same nodes. Without one, a
tree is cut back to each of the limits that are tighter than its own.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Integral
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import clone, is_classifier
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.tree import (
    DecisionTreeClassifier,
    DecisionTreeRegressor,
    ExtraTreeClassifier,
    ExtraTreeRegressor,
)
from sklearn.utils import check_array

from ..utils._sklearn import grown, recording, take_entries
from ..utils._threads import in_threads
from ..utils._typing import Array, Estimator, Matrix, Params, UserData
from ._sharer import (
    Answer,
    Responses,
    Sharer,
    Training,
    answer_of,
    any_value,
    require_allowed,
    require_plain,
    require_same,
    seeded,
)

_FORESTS = (
    RandomForestClassifier,
    RandomForestRegressor,
    ExtraTreesClassifier,
    ExtraTreesRegressor,
)
_TREES = (DecisionTreeClassifier, DecisionTreeRegressor, ExtraTreeClassifier, ExtraTreeRegressor)
_ALLOWED = any_value(
    "n_estimators criterion splitter max_depth min_samples_split min_samples_leaf max_features "
    "min_weight_fraction_leaf max_leaf_nodes min_impurity_decrease bootstrap n_jobs "
    "random_state class_weight ccp_alpha max_samples monotonic_cst"
)
_MOST_SUMMED = 2**22  # entries of the running sums. Past it, trees are grown more than once.
_ANY_DEPTH = 2**31 - 1
_CHECKED_TREES = 2


class Limits(NamedTuple):
    """A node is split only above this depth, and with at least this many rows."""

    max_depth: int
    min_samples_split: int


_CHECKED_LIMITS = Limits(2, 2)


def _grows_by_limits(model: Estimator) -> bool:
    """Tell whether a node is split by its own depth and size alone.

    Pruning, a number of leaves and monotony all make a node depend on those below or beside.
    """
    counts = isinstance(model.min_samples_split, Integral)
    is_free = model.max_leaf_nodes is None and model.monotonic_cst is None
    return counts and is_free and not model.ccp_alpha


def _limits_of(model: Estimator) -> Limits | None:
    if not _grows_by_limits(model):
        return None
    if isinstance(model.min_samples_leaf, Integral):
        leaf = int(model.min_samples_leaf)
    else:
        leaf = 1
    return Limits(int(model.max_depth or _ANY_DEPTH), int(max(model.min_samples_split, 2 * leaf)))


def _as_params(limits: Limits | None) -> Params:
    return {} if limits is None else limits._asdict()


def _may_split(tree: Estimator, limits: Sequence[Limits]) -> Array:
    """Tell which nodes may be split, in the shape limits × nodes."""
    depths, sizes = np.array(limits).T[:, :, None]
    return (tree.tree_.compute_node_depths() <= depths) & (tree.tree_.n_node_samples >= sizes)


def _values(tree: Estimator, Xs: list[Matrix], nodes: Array | None = None) -> Array:
    """Return the rows of all the Xs × classes, with a first axis for any `nodes` that stand in."""
    leaves = np.concatenate([tree.tree_.apply(X) for X in Xs])
    return tree.tree_.value[:, 0].take(leaves if nodes is None else nodes[:, leaves], axis=0)


class _Grown(NamedTuple):
    """One tree under one candidate's limits."""

    values: Array
    fit_seconds: float
    predict_seconds: float


Grower = Callable[[Params], Estimator]  # it grows one tree, under some limits


def _serve_by_identity(tree: Estimator, limits: list[Limits], values: Array) -> dict[int, Array]:
    """Serve, to the bit, those of the limits under which the very same nodes would be tried."""
    tried = _may_split(tree, limits)[:, tree.tree_.impurity > 0]
    return dict.fromkeys(np.flatnonzero((tried == tried[0]).all(axis=1)).tolist(), values)


def _serve_by_cutting(tree: Estimator, limits: list[Limits], Xs: list[Matrix]) -> dict[int, Array]:
    """Serve, in distribution, all the limits that are tighter than the first.

    Nodes are numbered depth first, so a subtree is a run of them.
    """
    depth, size = limits[0]
    tighter = [k for k, other in enumerate(limits) if other[0] <= depth and other[1] >= size]
    nodes = np.arange(tree.tree_.node_count)
    inner = nodes[tree.tree_.children_left >= 0]
    parents = np.zeros_like(nodes)
    parents[tree.tree_.children_left[inner]] = inner
    parents[tree.tree_.children_right[inner]] = inner
    is_reached = _may_split(tree, [limits[k] for k in tighter])[:, parents]
    leaves = np.maximum.accumulate(nodes * is_reached, axis=1)
    return dict(zip(tighter, _values(tree, Xs, leaves)))


def _under_each(
    grow: Grower, wanted: list[Limits | None], Xs: list[Matrix], may_cut: bool
) -> dict[Limits | None, _Grown]:
    """Grow one tree under each of the `wanted` limits, loosest first, that no other has served."""
    served = {}
    waiting: list[Any] = list(wanted)
    while waiting:
        began = perf_counter()
        tree = grow(_as_params(waiting[0]))
        grown_at = perf_counter()
        if len(waiting) == 1:
            values = {0: _values(tree, Xs)}
        elif may_cut:
            values = _serve_by_cutting(tree, waiting, Xs)
        else:
            values = _serve_by_identity(tree, waiting, _values(tree, Xs))
        predict_seconds = (perf_counter() - grown_at) / len(values)
        shares = np.ones(len(waiting))
        if may_cut and len(values) > 1:
            # A tree's cost follows the rows in the nodes that it splits.
            sizes = tree.tree_.n_node_samples * (tree.tree_.children_left >= 0)
            work = _may_split(tree, waiting) @ sizes + 1.0
            shares = work / work[0]
        for k, tree_values in values.items():
            seconds = (grown_at - began) * shares[k]
            served[waiting[k]] = _Grown(tree_values, seconds, predict_seconds)
        waiting = [limits for limits in waiting if limits not in served]
    return served


class Trees(Sharer):
    """Random forests, extra trees and single trees."""

    how = "trees shared between candidates"

    def accepts(self, model: Estimator) -> bool:
        return type(model) in (*_FORESTS, *_TREES)

    def shared(self, model: Estimator) -> Sequence[str]:
        require_allowed(model, _ALLOWED)
        if _grows_by_limits(model):
            return ["n_estimators", "max_depth", "min_samples_split"]
        return ["n_estimators"]

    def respond(
        self, models: list[Estimator], train: Training, Xs: list[UserData], methods: list[str]
    ) -> Iterator[Responses]:
        require_plain(train)
        wanted = [(_limits_of(model), getattr(model, "n_estimators", 1)) for model in models]
        counts: dict[Limits | None, int] = {}
        for limits, count in wanted:
            counts[limits] = max(count, counts.get(limits, 0))
        first = seeded(models[0])
        growers = _growers(first, train, max(counts.values()))
        classes, arrays = _checked(first, growers, train, Xs, methods)
        ends = np.cumsum([X.shape[0] for X in arrays])
        order = sorted(counts, key=lambda limits: (-limits[0], limits[1]) if limits else ())
        size = max(_MOST_SUMMED // (ends[-1] * (1 if classes is None else len(classes))), 1)
        may_cut = models[0].random_state is None
        n_threads = effective_n_jobs(getattr(first, "n_jobs", None))
        for start in range(0, len(order), size):
            part = {limits: counts[limits] for limits in order[start : start + size]}
            for limits, count, total in _running_sums(growers, part, arrays, may_cut, n_threads):
                numbers = [k for k, entry in enumerate(wanted) if entry == (limits, count)]
                if numbers:
                    means = np.split(total.values / count, ends[:-1])
                    answers = [_answer(rows, classes, methods) for rows in means]
                    for number in numbers:
                        yield Responses(number, classes, answers, *total[1:])


def _running_sums(
    growers: list[Grower],
    counts: dict[Limits | None, int],
    Xs: list[Matrix],
    may_cut: bool,
    n_threads: int,
) -> Iterator[tuple[Limits | None, int, _Grown]]:
    """Yield the sum of the first trees under each of the limits, after each tree."""

    def grow(number: int) -> dict[Limits | None, _Grown]:
        needed = [limits for limits, count in counts.items() if count > number]
        return _under_each(growers[number], needed, Xs, may_cut)

    totals: dict[Limits | None, _Grown] = {}
    for count, served in enumerate(in_threads(grow, range(max(counts.values())), n_threads), 1):
        for limits, tree in served.items():
            total = totals.get(limits)
            if total is not None:
                tree = _Grown(total[0] + tree[0], total[1] + tree[1], total[2] + tree[2])
            totals[limits] = tree
            yield limits, count, tree


def _checked(
    model: Estimator, growers: list[Grower], train: Training, Xs: list[UserData], methods: list[str]
) -> tuple[Array | None, list[Matrix]]:
    """Compare with a small real fit, which also validates the Xs. Returns classes and arrays."""
    if type(model) in _TREES:  # its own fit grows each tree, so any rows and any tree will do
        y = np.asarray(train[1])
        if is_classifier(model):
            rows = np.unique(y, return_index=True)[1]
        else:
            rows = np.arange(len(y))[:8]
        real = clone(model).fit(take_entries(train[0], rows), y[rows])
        trees = [real]
    else:
        limits = _as_params(_CHECKED_LIMITS if _grows_by_limits(model) else None)
        trees = [grow(limits) for grow in growers[: _CHECKED_TREES if limits else 1]]
        real = clone(model).set_params(n_estimators=len(trees), n_jobs=None, **limits)
        real.fit(train[0], train[1], **train[2])
    answers = [answer_of(real, X, methods) for X in Xs]
    arrays = [_as_array(X) for X in Xs]
    classes = getattr(real, "classes_", None)
    means = np.sum([_values(tree, arrays[:1]) for tree in trees], axis=0) / len(trees)
    require_same(_answer(means, classes, methods), answers[0])
    return classes, arrays


def _as_array(X: UserData) -> Matrix:
    return check_array(X, dtype=np.float32, accept_sparse="csr", ensure_all_finite=False)


def _growers(model: Estimator, train: Training, count: int) -> list[Grower]:
    """Make a grower for each tree. The forest's own `fit` deals out the rows."""
    X, y, params = train
    if type(model) in _TREES:
        return [lambda limits: clone(model).set_params(**limits).fit(X, y, **params)]
    forest = clone(model).set_params(n_estimators=count, n_jobs=None)
    forest.estimator = recording(forest.estimator)
    recorders = forest.fit(X, y, **params).estimators_
    return [partial(grown, recorder) for recorder in recorders]


def _answer(means: Array, classes: Array | None, methods: list[str]) -> Answer:
    if classes is None:
        return {"predict": means[:, 0]}
    known = {"predict_proba": means}
    if "predict" in methods:
        return known | {"predict": classes.take(means.argmax(axis=1))}
    return known
