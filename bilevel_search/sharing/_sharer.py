"""What the search asks of a sharer, and how a sharer states what it is known to be safe for."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.base import clone

from ..models._parameters import defaults_of, is_default
from ..utils._exceptions import NotModelled
from ..utils._input_checks import has_repeated_entries
from ..utils._randomness import SEED_BOUND
from ..utils._typing import Array, Estimator, Params, UserData

Training = tuple[UserData, UserData, Params]  # X, y and the other arguments of `fit`
Answer = dict[str, Array]  # what some methods of a fitted model return for one X
Allowed = dict[str, Callable[[UserData], bool]]  # by parameter: whether a value is known to be safe


class Responses(NamedTuple):
    """What one model answers, and about how long it would have taken alone."""

    model: int  # its position among those that were asked about
    classes: Array | None
    answers: list[Answer]  # for each X
    fit_seconds: float
    predict_seconds: float
    n_seeds: int = 0  # that its real fit would draw from a seeded global generator


class Sharer(ABC):
    """It may raise NotModelled at any time, and the candidates then get their own fits."""

    how: str  # for `explain`

    @abstractmethod
    def accepts(self, model: Estimator) -> bool:
        """Tell whether the model is of its kind. A subclass is not."""

    @abstractmethod
    def shared(self, model: Estimator) -> Sequence[str]:
        """Name the parameters in which models that are served together may differ."""

    def draws(self, model: Estimator) -> bool:
        """Tell whether the model's fit depends on numpy's global generator."""
        return getattr(model, "random_state", 0) is None

    @abstractmethod
    def respond(
        self, models: list[Estimator], train: Training, Xs: list[UserData], methods: list[str]
    ) -> Iterator[Responses]:
        """Yield what each of the `methods` would give for each X, had each model been fitted."""


def any_value(names: str) -> Allowed:
    """Allow every value of these parameters that is not a callable."""
    return dict.fromkeys(names.split(), lambda value: not callable(value))


def one_of(*values: object) -> Callable[[UserData], bool]:
    """Allow just these words and constants."""
    return lambda value: isinstance(value, str | int | None) and value in values


def require_allowed(model: Estimator, allowed: Allowed) -> None:
    """Raise NotModelled unless each parameter is allowed or at its default."""
    kind: type = type(model)
    defaults = defaults_of(kind)
    for name, value in model.get_params(deep=False).items():
        if name in allowed and allowed[name](value):
            continue
        # Other libraries take further options as keywords, which are unset at None.
        if not (is_default(model, kind, name) if name in defaults else value is None):
            raise NotModelled(f"{name}={value!r} rules out sharing")


def require_plain(train: Training) -> None:
    """Raise NotModelled unless there is one target, a usual X, and no metadata but weights."""
    X, y, params = train
    if np.ndim(y) != 1:
        raise NotModelled("y is not one vector")
    others = sorted(params.keys() - {"sample_weight"})
    if others:
        raise NotModelled(f"fit is given {', '.join(others)}")
    library = type(X).__module__.partition(".")[0]
    if not (type(X) is list or library in ("numpy", "scipy", "pandas", "polars")):
        raise NotModelled(f"X is a {type(X).__name__}")
    if sparse.issparse(X) and has_repeated_entries(X.tocsr()):
        raise NotModelled("the sparse X stores an element twice", "Call X.sum_duplicates()")


def seeded(model: Estimator) -> Estimator:
    """Clone a model. Without a seed it draws one, so that a check can repeat its fit."""
    seed = model.random_state
    if seed is None:
        seed = np.random.randint(SEED_BOUND)  # noqa: NPY002
    return clone(clone(model).set_params(random_state=seed))


def answer_of(fitted: Estimator, X: UserData, methods: list[str], **options: object) -> Answer:
    """Call the model's own methods."""
    return {method: getattr(fitted, method)(X, **options) for method in methods}


def require_same(ours: Answer, theirs: Answer, rtol: float = 0.0) -> None:
    """Check, at run time, that a shortcut holds for this version of its library."""
    for method, real in theirs.items():
        shared = ours[method]
        is_same = shared.shape == real.shape and shared.dtype == real.dtype
        if is_same and real.dtype.kind == "f":
            is_same = np.allclose(shared, real, rtol, 0.0)
        elif is_same:
            is_same = (shared == real).all()
        if not is_same:
            raise NotModelled("a check showed that the shortcut does not hold here")
