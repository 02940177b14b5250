"""What is known of a kind of estimator before any data: its settings, and what its `fit` does."""

from collections.abc import Callable, Collection, Hashable
from typing import ClassVar

import numpy as np
from sklearn.base import ClassifierMixin

from ..solver._settings import IPDwCA
from ..utils._classes import require_unaltered
from ..utils._typing import Array, Estimator, Params, UserData
from ._coordinates import Domain, number_in
from ._folds import Fold
from ._parameters import ParameterRule


class Adapter:
    """A subclass names its `estimator_type`, its `parameters` and the `scalars` that may move."""

    estimator_type: ClassVar[type]
    parameters: ClassVar[ParameterRule]
    scalars: ClassVar[dict[str, Domain]]
    takes_cvxpy: ClassVar[bool] = False  # as a back end, and for Algorithm 1
    gives_probabilities: ClassVar[bool] = False
    solves_each_target_apart: ClassVar[bool] = False  # as its estimator does
    # Its estimator aims at the same optimum, however a sparse X splits an element into entries.
    adds_repeated_entries: ClassVar[bool] = False
    fills_every_attribute: ClassVar[bool] = False  # so a refit needs no template from `fit`
    # Its estimator's own solver, too, ends at the same model on any X with the same inner products.
    turns_like_its_estimator: ClassVar[bool] = False
    reads_by_column: ClassVar[bool] = False  # a wide X, which then needs no copy in Fortran order
    most_levels: ClassVar[int] = 12  # of the coarse grid over each of several ranges

    @classmethod
    def suits(cls, estimator: Estimator, settings: IPDwCA) -> bool:
        """Tell whether it takes an estimator of its type, or leaves that to a later family."""
        return True

    @classmethod
    def for_estimator(cls, estimator: Estimator, n_features: Callable[[], int]) -> type:
        """Return the family of an instance, which may be of a subclass. Raises NotModelled."""
        require_unaltered(estimator, cls.estimator_type)
        return cls

    @classmethod
    def possible_scalars(cls, estimator: Estimator) -> Collection[str]:
        """Name every number that could prove to be tunable."""
        return cls.scalars

    @classmethod
    def tunable(cls, estimator: Estimator) -> dict[str, Domain]:
        """Return the numbers that matter to this estimator."""
        return cls.scalars

    @classmethod
    def own_values(cls, estimator: Estimator) -> Params:
        """Read the estimator's own values of those numbers."""
        return {name: number_in(getattr(estimator, name)) for name in cls.tunable(estimator)}

    @classmethod
    def reads_only_products(cls, estimator: Estimator, values: Params) -> bool:
        """Tell whether the optimum's predictions depend only on inner products of centred rows."""
        return False

    @classmethod
    def stand_ins(cls, estimator: Estimator) -> Params:
        """Return values with which it takes an estimator whose own it could not tune from."""
        return {}

    @classmethod
    def equivalence(cls, estimator: Estimator) -> tuple[list[str], Hashable]:
        """List parameters that matter only through `own_values`, and through the key returned."""
        return f"{cls.parameters.solver} {cls.parameters.inert}".split(), None

    @classmethod
    def check_estimator(cls, estimator: Estimator, settings: IPDwCA) -> None:
        """Raise NotModelled if a setting is beyond the family."""
        cls.parameters.check(estimator, cls.estimator_type)

    @staticmethod
    def read_target(y: UserData) -> Array:
        """Read y as an array. Raises NotModelled or ValueError."""
        return np.asarray(y)

    @staticmethod
    def toy_target(y: Array) -> Array | None:
        """Turn a few numbers into a y that the estimator takes. None asks for no toy fit."""
        return y

    @classmethod
    def can_fit(cls, fold: Fold) -> bool:
        """Tell whether it takes this fold. Any other is left to real fits, which may fail."""
        if issubclass(cls.estimator_type, ClassifierMixin) and not fold.has_classes():
            return False
        return bool(fold.train.weights.any() and fold.test.weights.any())

    @classmethod
    def gains_on_refit(cls, estimator: Estimator, fold: Fold) -> bool:
        """Tell whether `refit` is quicker than the estimator's own fit, or more accurate."""
        return False
