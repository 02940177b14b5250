"""Kernel ridge with a bandwidth for each feature, for numbers and for classes."""

from typing import ClassVar, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.class_weight import compute_sample_weight

from ..utils._sklearn import StrOptions
from ..utils._typing import Array, Params, UserData
from ._base import DecidingClassifierMixin, signs_of
from ._kernel_ridge import KernelRidgeModel
from ._weights import row_weights


class AnisotropicKernelRidge(MultiOutputMixin, RegressorMixin, KernelRidgeModel):
    """Kernel ridge regression with the kernel ``exp(-gamma * sum_j u_j (a_j - b_j)^2)``.

    ``BilevelSearchCV(AnisotropicKernelRidge())`` tunes alpha, the kernel's numbers and every u.

    Parameters
    ----------
    alpha : float, default=1.0
        The strength of the penalty, as in `sklearn.kernel_ridge.KernelRidge`.
    gamma : float, "scale" or "auto", default="scale"
        As in SVC. "scale" is computed from X as given, before any feature weights. For a
        Laplacian kernel it takes the standard deviation in the place of the variance.
    feature_weights : array-like, optional
        u. By default 1; a weight of 0 removes the feature.
    fit_intercept : bool, default=True
        Subtract the target's mean before the fit, and add it to predictions.
    n_components : int, "auto" or None, default="auto"
        Hold the function to the span of this many training rows (Nyström's approximation), so that
        time is linear in the rows. None is exact. "auto" is exact up to 4,000 rows, then 1,000.
    kernel : "rbf", "matern", "laplacian" or "mixed", default="rbf"
        "matern" is ``(1 + r) * exp(-r)`` with ``r^2 = 6 * gamma * sum_j u_j (a_j - b_j)^2``, the
        Matérn kernel with nu = 3/2. "laplacian" is ``exp(-gamma * sum_j u_j |a_j - b_j|)``.
        "mixed", which predicts real datasets best, is the Matérn kernel plus
        ``mixture * exp(-laplacian_gamma * sum_j sqrt(u_j) |a_j - b_j|)``.
    laplacian_gamma : float, "scale" or "auto", default="scale"
        Only the mixed kernel reads it.
    mixture : float, default=1.0
        Likewise.

    Attributes
    ----------
    dual_coef_ : ndarray
        The weight of each row of `X_fit_`.
    X_fit_ : array or sparse matrix
    intercept_ : float or ndarray
    gamma_ : float
    laplacian_gamma_ : float
        Of the mixed kernel.
    feature_weights_ : ndarray of shape (n_features,)
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from bilevel_search import AnisotropicKernelRidge
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = AnisotropicKernelRidge(feature_weights=[0, 0, 1, 1, 0, 0, 0, 0, 1, 0])
    >>> round(model.fit(X, y).score(X, y), 1)
    0.5
    """

    def __init__(
        self,
        alpha: float = 1.0,
        gamma: float | str = "scale",
        *,
        feature_weights: UserData = None,
        fit_intercept: bool = True,
        n_components: int | str | None = "auto",
        kernel: str = "rbf",
        laplacian_gamma: float | str = "scale",
        mixture: float = 1.0,
    ) -> None:
        self.alpha = alpha
        self.gamma = gamma
        self.feature_weights = feature_weights
        self.fit_intercept = fit_intercept
        self.n_components = n_components
        self.kernel = kernel
        self.laplacian_gamma = laplacian_gamma
        self.mixture = mixture

    def fit(self, X: UserData, y: UserData, sample_weight: UserData = None) -> Self:
        """Fit the model. X may be dense or sparse, and is never changed."""
        X, y = self._read_training(X, y, multi_output=True)
        self._solve(X, y, row_weights(sample_weight, len(y)))
        return self

    def predict(self, X: UserData) -> Array:
        """Predict the target of each row of X."""
        return self._outputs(X)


class AnisotropicKernelRidgeClassifier(DecidingClassifierMixin, KernelRidgeModel):
    """`AnisotropicKernelRidge` on a target of ±1 for each class, as `RidgeClassifier` is `Ridge`.

    ``BilevelSearchCV(AnisotropicKernelRidgeClassifier())`` tunes alpha, the kernel's numbers and a
    bandwidth for each feature. For probabilities, put the result in `CalibratedClassifierCV`.

    Parameters
    ----------
    alpha, gamma, feature_weights, fit_intercept, n_components, laplacian_gamma, mixture
        As in `AnisotropicKernelRidge`.
    kernel : "rbf", "matern", "laplacian" or "mixed", default="mixed"
    class_weight : dict or "balanced", optional
        As in `sklearn.linear_model.RidgeClassifier`.

    Attributes
    ----------
    classes_ : ndarray
        The others are those of `AnisotropicKernelRidge`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from bilevel_search import AnisotropicKernelRidgeClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> AnisotropicKernelRidgeClassifier().fit(X, y).predict(X[[0, 50, 100]]).tolist()
    [0, 1, 2]
    """

    _parameter_constraints: ClassVar[Params] = KernelRidgeModel._parameter_constraints | {
        "class_weight": [dict, StrOptions({"balanced"}), None]
    }

    def __init__(
        self,
        alpha: float = 1.0,
        gamma: float | str = "scale",
        *,
        feature_weights: UserData = None,
        fit_intercept: bool = True,
        n_components: int | str | None = "auto",
        kernel: str = "mixed",
        laplacian_gamma: float | str = "scale",
        mixture: float = 1.0,
        class_weight: UserData = None,
    ) -> None:
        self.alpha = alpha
        self.gamma = gamma
        self.feature_weights = feature_weights
        self.fit_intercept = fit_intercept
        self.n_components = n_components
        self.kernel = kernel
        self.laplacian_gamma = laplacian_gamma
        self.mixture = mixture
        self.class_weight = class_weight

    def fit(self, X: UserData, y: UserData, sample_weight: UserData = None) -> Self:
        """Fit the model. X may be dense or sparse, and is never changed."""
        X, y = self._read_training(X, y)
        classes = np.unique(y)
        weights = row_weights(sample_weight, len(y))
        if len(classes) < 2:
            raise ValueError("y needs two classes or more, but has 1 class.")
        if self.class_weight is not None:
            weights = row_weights(weights * compute_sample_weight(self.class_weight, y), len(y))
        self._solve(X, signs_of(y, classes), weights)
        self.classes_ = classes
        return self

    def decision_function(self, X: UserData) -> Array:
        """Return a column for each class; for two classes, the second's values alone."""
        values = self._outputs(X)
        return values[:, 0] if values.shape[1] == 1 else values
