"""A support vector classifier with a bandwidth for each feature."""

from numbers import Integral, Real
from typing import ClassVar, Self

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.svm import SVC

from ..engines.kernel._kernels import gamma_for
from ..engines.kernel._points import scale_columns
from ..utils._sklearn import Interval, StrOptions
from ..utils._typing import Array, Matrix, Params, UserData
from ._base import CheckedEstimator
from ._weights import checked_weights


class AnisotropicSVC(ClassifierMixin, CheckedEstimator):
    """An RBF classifier with the kernel ``exp(-gamma * sum_j u_j (a_j - b_j)^2)``.

    With the default weights it is `sklearn.svm.SVC`. Tune the weights with `Elementwise`.

    Parameters
    ----------
    C : float, default=1.0
    gamma : float, "scale" or "auto", default="scale"
        As in SVC. "scale" is computed from X as given, before any weights.
    feature_weights : array-like, optional
        u. By default 1; a weight of 0 removes the feature.
    class_weight, tol, cache_size, max_iter, decision_function_shape, break_ties
        As in SVC.

    Attributes
    ----------
    classes_ : ndarray
    feature_weights_ : ndarray of shape (n_features,)
    svc_ : SVC
        The classifier fitted on ``X * sqrt(feature_weights_)``, with its support vectors.
    n_iter_ : ndarray
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from bilevel_search import AnisotropicSVC
    >>> X, y = load_iris(return_X_y=True)
    >>> AnisotropicSVC(feature_weights=[0, 0, 1, 1]).fit(X, y).predict(X[[0, 50, 100]]).tolist()
    [0, 1, 2]
    """

    _parameter_constraints: ClassVar[Params] = {
        "C": [Interval(Real, 0, None, closed="neither")],
        "gamma": [StrOptions({"scale", "auto"}), Interval(Real, 0, None, closed="left")],
        "feature_weights": ["array-like", None],
        "class_weight": [StrOptions({"balanced"}), dict, None],
        "tol": [Interval(Real, 0, None, closed="neither")],
        "cache_size": [Interval(Real, 0, None, closed="neither")],
        "max_iter": [Interval(Integral, -1, None, closed="left")],
        "decision_function_shape": [StrOptions({"ovr", "ovo"})],
        "break_ties": ["boolean"],
    }

    def __init__(
        self,
        C: float = 1.0,
        gamma: float | str = "scale",
        *,
        feature_weights: UserData = None,
        class_weight: UserData = None,
        tol: float = 1e-3,
        cache_size: float = 200,
        max_iter: int = -1,
        decision_function_shape: str = "ovr",
        break_ties: bool = False,
    ) -> None:
        self.C = C
        self.gamma = gamma
        self.feature_weights = feature_weights
        self.class_weight = class_weight
        self.tol = tol
        self.cache_size = cache_size
        self.max_iter = max_iter
        self.decision_function_shape = decision_function_shape
        self.break_ties = break_ties

    def fit(self, X: UserData, y: UserData, sample_weight: UserData = None) -> Self:
        """Fit the model. X may be dense or sparse, and is never changed."""
        X, y = self._read_training(X, y)
        weights = checked_weights(self.feature_weights, "feature_weights", X.shape[1], "features")
        svc = self._plain_svc(gamma_for(self.gamma, X))
        self._set_solution(svc.fit(scale_columns(X, np.sqrt(weights)), y, sample_weight), weights)
        return self

    def _plain_svc(self, gamma: float) -> SVC:
        shared = AnisotropicSVC._parameter_constraints.keys() - {"gamma", "feature_weights"}
        return SVC(gamma=gamma, **{name: getattr(self, name) for name in shared})

    def _set_solution(self, svc: SVC, weights: Array) -> None:
        self.svc_ = svc
        self.feature_weights_ = weights
        self.classes_ = svc.classes_
        self.n_iter_ = svc.n_iter_

    def _weighted(self, X: UserData) -> Matrix:
        return scale_columns(self._read(X), np.sqrt(self.feature_weights_))

    def decision_function(self, X: UserData) -> Array:
        """Return the decision values of each row of X, as SVC gives them."""
        X = self._weighted(X)
        return self.svc_.decision_function(X)

    def predict(self, X: UserData) -> Array:
        """Predict the class of each row of X."""
        X = self._weighted(X)
        return self.svc_.predict(X)
