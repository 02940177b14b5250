"""GridSearchCV and RandomizedSearchCV: scikit-learn's own searches, on the fast path."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from sklearn.model_selection import GridSearchCV as _GridSearchCV
from sklearn.model_selection import ParameterGrid, ParameterSampler
from sklearn.model_selection import RandomizedSearchCV as _RandomizedSearchCV

from .. import _sklearn
from .._typing import Estimator, Params
from ..models._registry import MODELLED
from ._fit import fit_search
from ._pipelines import anatomy
from ._space import Grid


def _may_be_modelled(estimator: Estimator, space: Any) -> bool:
    """Whether the model is one of ours, or the search may put one in its place."""
    parts = anatomy(estimator)
    grids = [space] if isinstance(space, Mapping) else space
    names = [str(name) for grid in grids if isinstance(grid, Mapping) for name in grid]
    return isinstance(parts.model, MODELLED) or any(
        parts.prefix.startswith(f"{name}__") or name.endswith("steps") for name in names
    )


def _fit_twin(
    search: Estimator, base: Any, space: Any, candidates: Callable[[], Iterable[Params]],
    X: Any, y: Any, params: Params,
) -> None:  # fmt: skip
    if (
        _sklearn.has_own_strategy(search, base)
        or not _may_be_modelled(search.estimator, space)
        or _sklearn.is_on_a_device(X, y)
    ):
        _sklearn.plain_fit(base)(search, X, y, **params)
    else:
        fit_search(search, base, lambda: [Grid(list(candidates()))], None, X, y, params)


class GridSearchCV(_GridSearchCV):
    """`sklearn.model_selection.GridSearchCV`, with its arguments, its rows and no others.

    Linear and kernel models are solved along warm-started paths. Any other estimator gets real
    fits, in silence.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> from bilevel_search import GridSearchCV
    >>> GridSearchCV(SVC(), {"C": [0.1, 1, 10]}).fit(*load_iris(return_X_y=True)).best_params_
    {'C': 10}
    """

    @_sklearn.validated_fit
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Evaluate every candidate, and refit the best."""

        def candidates() -> Iterable[Params]:
            return ParameterGrid(self.param_grid)

        _fit_twin(self, _GridSearchCV, self.param_grid, candidates, X, y, params)
        return self


class RandomizedSearchCV(_RandomizedSearchCV):
    """`sklearn.model_selection.RandomizedSearchCV`, with its arguments, its draws and its rows.

    Draws of linear and kernel models start warm from near ones. Any other estimator gets real
    fits, in silence.

    Examples
    --------
    >>> from scipy.stats import loguniform
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> from bilevel_search import RandomizedSearchCV
    >>> search = RandomizedSearchCV(SVC(), {"C": loguniform(0.1, 100)}, random_state=0)
    >>> len(search.fit(*load_iris(return_X_y=True)).cv_results_["params"])
    10
    """

    @_sklearn.validated_fit
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Evaluate `n_iter` draws, and refit the best."""
        space = self.param_distributions

        def candidates() -> Iterable[Params]:
            return ParameterSampler(space, self.n_iter, random_state=self.random_state)

        _fit_twin(self, _RandomizedSearchCV, space, candidates, X, y, params)
        return self
