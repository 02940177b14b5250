"""Logistic regression with the sparse group lasso's penalty."""

from typing import ClassVar, Self

import numpy as np
from scipy.special import log_softmax

from ..engines.linear._classifiers import MarginLoss, Preconditioner, classifier_path
from ..engines.linear._design import Design
from ..engines.linear._losses import LOGISTIC
from ..utils._memory import DEFAULT_BUDGET_MIB, MIB
from ..utils._sklearn import StrOptions, class_weights
from ..utils._typing import Array, Params, UserData
from ._base import DecidingClassifierMixin
from ._group_penalty import GroupPenaltyModel
from ._groups import Partition
from ._weights import row_weights


class SparseGroupLogisticRegression(DecidingClassifierMixin, GroupPenaltyModel):
    """A linear classifier that selects whole groups of features, and features within them.

    It minimises the mean log loss plus `SparseGroupLasso`'s penalty. With more than two classes
    the model is multinomial, and a group holds its features' coefficients for every class.

    Parameters
    ----------
    groups, l1_ratio, group_weights, feature_weights, fit_intercept, warm_start
        As in `SparseGroupLasso`.
    alpha : float, default=0.01
        The strength of the penalty.
    class_weight : dict or "balanced", optional
        As in `sklearn.linear_model.LogisticRegression`.
    tol : float, default=1e-8
        Stop when the duality gap is below this fraction of the objective.
    max_iter : int, default=300
        The most proximal Newton steps.

    Attributes
    ----------
    classes_ : ndarray
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    selected_groups_ : ndarray
        The labels of the groups with a nonzero coefficient; for lists, their positions.
    n_iter_ : int
    dual_gap_ : float
        An estimate of the objective's distance from its minimum.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from bilevel_search import SparseGroupLogisticRegression
    >>> model = SparseGroupLogisticRegression(["sepal", "sepal", "petal", "petal"], alpha=0.1)
    >>> model.fit(*load_iris(return_X_y=True)).selected_groups_.tolist()
    ['petal']
    """

    _parameter_constraints: ClassVar[Params] = GroupPenaltyModel._parameter_constraints | {
        "class_weight": [StrOptions({"balanced"}), dict, None]
    }

    def __init__(
        self,
        groups: UserData = None,
        alpha: float = 0.01,
        l1_ratio: float = 0.5,
        *,
        group_weights: UserData = None,
        feature_weights: UserData = None,
        fit_intercept: bool = True,
        class_weight: UserData = None,
        tol: float = 1e-8,
        max_iter: int = 300,
        warm_start: bool = False,
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.group_weights = group_weights
        self.feature_weights = feature_weights
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start

    def fit(self, X: UserData, y: UserData, sample_weight: UserData = None) -> Self:
        """Fit the model. X may be dense or sparse, and is never changed."""
        X, y = self._read_training(X, y)
        classes, codes = np.unique(y, return_inverse=True)
        weights = row_weights(sample_weight, len(y))
        weights = weights * class_weights(self.class_weight, classes, y, weights)[codes]
        if len(np.unique(codes[weights > 0])) < 2 or not (weights >= 0).all():
            raise ValueError("y needs two classes or more with a positive weight, but has 1 class.")
        groups, shape = self._penalty_shape(X.shape[1], getattr(self, "feature_names_in_", None))
        design = Design(X, float(self.fit_intercept), free=True, turn=False)
        if len(classes) > 2:
            depth = len(classes)
            labels = 1.0 * codes
        else:
            depth = 1
            labels = 2.0 * codes - 1
        start = np.zeros(depth * design.width)
        if self.warm_start and np.shape(getattr(self, "coef_", ())) == (depth, X.shape[1]):
            start = design.solution(self.coef_, self.intercept_).ravel()
        solution = classifier_path(
            MarginLoss(LOGISTIC, design.columns, labels, weights / weights.sum(), depth),
            *design.spread(shape, depth),
            self._strengths(),
            start,
            Preconditioner(design, depth, DEFAULT_BUDGET_MIB * MIB),
            float(self.tol),
            int(self.max_iter),
        )
        coefs, intercepts = design.model(solution.coefs[0].reshape(depth, -1))
        self._set_solution(coefs, intercepts - intercepts.mean() * (depth > 1), groups)
        self.classes_ = classes
        self._report(solution)
        return self

    def _set_solution(self, coefs: Array, intercepts: Array, groups: Partition) -> None:
        self.coef_: Array = coefs
        self.intercept_: Array = intercepts
        self.selected_groups_ = groups.selected(np.any(coefs, axis=0))

    def decision_function(self, X: UserData) -> Array:
        """Return the log odds of the second class, or with more classes a score for each."""
        scores = self._read(X) @ self.coef_.T + self.intercept_
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_log_proba(self, X: UserData) -> Array:
        """Return the logarithm of each class's probability."""
        scores = self.decision_function(X)
        return log_softmax(np.c_[0 * scores, scores] if scores.ndim == 1 else scores, axis=1)

    def predict_proba(self, X: UserData) -> Array:
        """Return the probability of each class, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))
