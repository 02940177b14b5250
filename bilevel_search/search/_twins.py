"""GridSearchCV and RandomizedSearchCV: scikit-learn's own searches, with its answer, sooner."""

from typing import Self

from sklearn.model_selection import GridSearchCV as _GridSearchCV
from sklearn.model_selection import RandomizedSearchCV as _RandomizedSearchCV

from ..utils._typing import UserData
from ._fit import fit_search


class GridSearchCV(_GridSearchCV):
    """`sklearn.model_selection.GridSearchCV`, with its arguments, its rows and no others.

    It gives scikit-learn's answer, also where the estimator's solver stops short. Linear and kernel
    models are solved on compiled engines, and other estimators share what work they can.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> from bilevel_search import GridSearchCV
    >>> GridSearchCV(SVC(), {"C": [0.1, 1, 10]}).fit(*load_iris(return_X_y=True)).best_params_
    {'C': 10}
    """

    def fit(self, X: UserData, y: UserData = None, **params: UserData) -> Self:
        """Evaluate every candidate, and refit the best."""
        return fit_search(self, X, y, params, base=_GridSearchCV)


class RandomizedSearchCV(_RandomizedSearchCV):
    """`sklearn.model_selection.RandomizedSearchCV`, with its arguments, its draws and its rows.

    Its fits are served as those of `GridSearchCV` are.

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

    def fit(self, X: UserData, y: UserData = None, **params: UserData) -> Self:
        """Evaluate `n_iter` draws, and refit the best."""
        return fit_search(self, X, y, params, base=_RandomizedSearchCV)
