"""The twins of scikit-learn's searches by successive halving."""

from typing import Self

from ..utils._sklearn import BaseSearch, HalvingGrid, HalvingRandom
from ..utils._typing import UserData
from ._fit import fit_search


class _SharedFit(BaseSearch):
    """It comes after scikit-learn's class, whose own `fit` prepares the halving and calls this."""

    def fit(self, X: UserData, y: UserData = None, **params: UserData) -> Self:
        return fit_search(self, X, y, params)


class HalvingGridSearchCV(HalvingGrid, _SharedFit):
    """`sklearn.model_selection.HalvingGridSearchCV`, with its arguments and its results.

    The fits of each round are served as those of `GridSearchCV` are. It needs no import from
    ``sklearn.experimental``.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> from bilevel_search import HalvingGridSearchCV
    >>> search = HalvingGridSearchCV(SVC(), {"C": [0.01, 0.1, 1, 10]}, random_state=0)
    >>> search.fit(*load_iris(return_X_y=True)).n_candidates_
    [4, 2]
    """


class HalvingRandomSearchCV(HalvingRandom, _SharedFit):
    """`sklearn.model_selection.HalvingRandomSearchCV`, with its arguments, draws and results.

    Examples
    --------
    >>> from scipy.stats import loguniform
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> from bilevel_search import HalvingRandomSearchCV
    >>> search = HalvingRandomSearchCV(SVC(), {"C": loguniform(0.1, 100)}, random_state=0)
    >>> search.fit(*load_iris(return_X_y=True)).n_candidates_
    [5, 2]
    """
