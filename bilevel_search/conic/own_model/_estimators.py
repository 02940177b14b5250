"""ConvexRegressor and ConvexClassifier, which users subclass."""

from typing import Self

import cvxpy as cp
import numpy as np
from scipy.special import expit
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ...estimators._base import CheckedEstimator, DecidingClassifierMixin
from ...estimators._weights import row_weights
from ...utils._typing import Array, Estimator, Matrix, UserData
from ._program import ModelProgram, half_squared_error, log_loss


class ConvexModel(CheckedEstimator):
    """What the regressor and the classifier share."""

    def penalties(self, coef: cp.Expression) -> dict[str, cp.Expression]:
        """Return each convex penalty, by the name of the parameter that multiplies it.

        A penalty may be a vector, whose entries are summed. If the class has a parameter
        ``<name>_weights``, that weighs the entries. None means ones.
        """
        raise NotImplementedError(f"{type(self).__name__} must define penalties(self, coef).")

    def constraints(self, coef: cp.Expression) -> list[cp.Constraint]:
        """Return the convex constraints on the coefficients. By default there are none."""
        return []

    def _solve(self, X: Matrix, target: Array, weights: Array) -> tuple[Array, float]:
        program = ModelProgram(self, X, target, weights)
        return program.model(program.solve(self.get_params(deep=False)))

    def _raw_prediction(self, X: UserData) -> Array:
        check_is_fitted(self, "coef_")
        return self._read(X) @ self.coef_.ravel() + self.intercept_


class ConvexRegressor(RegressorMixin, ConvexModel):
    """A linear regression whose penalties, loss and constraints you write in cvxpy.

    It minimises the weighted mean of the loss, plus each penalty times the parameter of its name.
    The intercept has no penalty. `BilevelSearchCV` refines the parameters that multiply penalties.

    A subclass defines ``__init__`` and ``penalties(coef)``. It may define ``constraints(coef)``,
    and ``loss(y, prediction)``, which gives each row's loss: by default half the squared error.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float

    Examples
    --------
    >>> import cvxpy as cp
    >>> from bilevel_search.program import ConvexRegressor
    >>> class PositiveLasso(ConvexRegressor):
    ...     def __init__(self, alpha=0.1):
    ...         self.alpha = alpha
    ...     def penalties(self, coef):
    ...         return {"alpha": cp.norm1(coef)}
    ...     def constraints(self, coef):
    ...         return [coef >= 0]
    >>> PositiveLasso().fit([[0, 1], [1, 1], [2, 0], [3, 1]], [0, 1, 3, 3]).coef_.round(2)
    array([1.02, 0.  ])
    """

    loss = staticmethod(half_squared_error)

    def fit(self, X: UserData, y: UserData, sample_weight: UserData = None) -> Self:
        """Solve the convex program."""
        X, y = self._read_training(X, y)
        weights = row_weights(sample_weight, len(y))
        self.coef_, self.intercept_ = self._solve(X, y.astype(np.float64), weights)
        return self

    def predict(self, X: UserData) -> Array:
        """Return ``X @ coef_ + intercept_``."""
        return self._raw_prediction(X)


def _has_log_loss(model: Estimator) -> bool:
    return type(model).loss is log_loss


class ConvexClassifier(DecidingClassifierMixin, ConvexModel):
    """A linear classifier of two classes whose penalties, loss and constraints you write in cvxpy.

    It is subclassed as `ConvexRegressor` is. Its ``loss(y, prediction)`` gets y as ±1, where +1 is
    ``classes_[1]``. By default that is the log loss, and only then is there a ``predict_proba``.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
    coef_ : ndarray of shape (1, n_features)
    intercept_ : ndarray of shape (1,)
    """

    loss = staticmethod(log_loss)

    def fit(self, X: UserData, y: UserData, sample_weight: UserData = None) -> Self:
        """Solve the convex program."""
        X, y = self._read_training(X, y)
        weights = row_weights(sample_weight, len(y))
        classes = np.unique(y)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported, and y has {len(classes)} classes. "
                f"Wrap {type(self).__name__} in a OneVsRestClassifier."
            )
        if len(np.unique(y[weights > 0])) < 2:
            raise ValueError("y has only one class with any weight, and two are needed.")
        coef, intercept = self._solve(X, np.where(y == classes[1], 1.0, -1.0), weights)
        self.classes_ = classes
        self.coef_ = coef[None]
        self.intercept_ = np.array([intercept])
        return self

    def decision_function(self, X: UserData) -> Array:
        """Return ``X @ coef_[0] + intercept_``. It is positive for ``classes_[1]``."""
        return self._raw_prediction(X)

    @available_if(_has_log_loss)
    def predict_proba(self, X: UserData) -> Array:
        """Return the probability of each class."""
        raw = self.decision_function(X)
        return np.column_stack([expit(-raw), expit(raw)])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
