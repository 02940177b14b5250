"""Asking an estimator's own `fit`, on a toy dataset, what it does with its settings.

It may refuse them, warn of them, or draw from the global generator. Its rules are never copied.
"""

import copy
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from ....models._family import Family
from ....models._folds import Fold
from ....utils._randomness import count_seeds
from ....utils._silence import silenced
from ....utils._sklearn import without_checks
from ....utils._typing import Estimator, Matrix
from ...folds._structure import identity

_TOY = np.array([[1.0, 0.5], [0.5, 1.0], [0.2, 0.1]] * 2)
# These depend on the real data, or would make the toy fit slow or noisy.
_STRIPPED = {
    "class_weight": None,
    "groups": None,
    "group_weights": None,
    "feature_weights": None,
    "verbose": 0,
    "max_iter": 1,
}


class ToyFit(NamedTuple):
    """What the estimator did."""

    is_refused: bool = False
    n_seeds: int | None = 0  # drawn from the global generator; None if that cannot be repeated


def _has_long_indices(X: Matrix) -> bool:
    return sparse.issparse(X) and X.indices.dtype != np.int32 and X[[0]].indices.dtype != np.int32


class ToyFits:
    """For one kind of data. With `counts_seeds` every setting is asked, else only unusual ones."""

    def __init__(
        self, family: type[Family], fold: Fold, is_column: bool, counts_seeds: bool
    ) -> None:
        self._family = family
        self._fold = fold
        self._is_column = is_column  # y has the shape (n, 1)
        self._is_long = _has_long_indices(fold.X)
        self._counts_seeds = counts_seeds
        self._known: dict[Hashable, ToyFit] = {}

    def ask(self, model: Estimator) -> ToyFit:
        """Fit a copy of the model, unless its settings are sure to pass."""
        if self._family.toy_target(np.ones(1)) is None:
            return ToyFit()
        unusual = self._family.parameters.unusual(model, self._family.estimator_type)
        if not (unusual or self._is_long or self._is_column or self._counts_seeds):
            return ToyFit()
        key = identity(unusual.items()), getattr(model, "random_state", 0) is None
        if key not in self._known:
            self._known[key] = self._fit(copy.copy(model))
        return self._known[key]

    def _fit(self, model: Estimator) -> ToyFit:
        fold = self._fold
        X = _TOY.astype(fold.X.dtype)
        if getattr(model, "kernel", None) == "precomputed":
            X = X @ X.T
        if sparse.issparse(fold.X):
            X = sparse.csr_array(X)
            if self._is_long:
                X.indices = X.indices.astype(np.int64)
                X.indptr = X.indptr.astype(np.int64)
        y = np.arange(len(_TOY)) // 2
        n_targets = fold.y[:1].size
        if is_classifier(model):
            n_targets = len(fold.classes)
            y %= min(n_targets, 3)
        y += 1
        if self._is_column:
            y = y[:, None]
        target = self._family.toy_target(y)
        model.__dict__.update({name: v for name, v in _STRIPPED.items() if hasattr(model, name)})
        if hasattr(model, "random_state"):  # a generator must be left as the real fits will find it
            model.random_state = copy.deepcopy(model.random_state)
        try:
            # Those warnings would be about the toy.
            with silenced(ConvergenceWarning, RuntimeWarning), without_checks():
                if not self._counts_seeds:
                    model.fit(X, target)
                    return ToyFit()
                n_seeds = count_seeds(lambda: model.fit(X, target))
        except Exception:
            return ToyFit(is_refused=True)
        if n_seeds and self._family.solves_each_target_apart and n_targets > 1:
            return ToyFit(n_seeds=None)
        return ToyFit(n_seeds=n_seeds)
