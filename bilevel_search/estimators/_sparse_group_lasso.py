"""The sparse group lasso."""

from typing import ClassVar, Self

import numpy as np
from sklearn.base import RegressorMixin

from ..engines.linear import _quadratic_losses as losses
from ..engines.linear._least_squares import solve_path
from ..engines.linear._least_squares_choice import choose_solver
from ..engines.linear._problem import Quadratic
from ..utils._memory import DEFAULT_BUDGET_MIB, MIB
from ..utils._typing import Array, Matrix, Params, UserData
from ._group_penalty import GroupPenaltyModel
from ._groups import Partition
from ._weights import row_weights


class SparseGroupLasso(RegressorMixin, GroupPenaltyModel):
    """Linear regression that selects whole groups of features, and features within them.

    It minimises::

        1/(2n) ||y - Xw - b||^2 + alpha * l1_ratio * sum_j u_j |w_j|
                                + alpha * (1 - l1_ratio) * sum_g v_g ||w_g||

    Parameters
    ----------
    groups : array-like, list of lists, GroupByColumn or "blocks", optional
        A label for each feature, or the column indices or names of each group. Groups must
        cover every column and not overlap. None puts each feature in a group of its own.
        In a pipeline, "blocks" makes a group of each block of the ColumnTransformer or
        FeatureUnion before the model.
    alpha : float, default=1.0
        The strength of the penalty.
    l1_ratio : float, default=0.5
        1 is the lasso, and 0 the group lasso.
    group_weights : array-like, optional
        v, in the order of the sorted labels or of the lists. By default the square root of each
        group's size.
    feature_weights : array-like, optional
        u. By default 1.
    fit_intercept : bool, default=True
    positive : bool, default=False
        Keep the coefficients at or above zero.
    tol : float, default=1e-4
        Stop when the duality gap is below this fraction of the objective.
    max_iter : int, default=1000
        The most rounds. A round is up to 100 sweeps over a working set, and a Newton step.
    warm_start : bool, default=False
        Start from the coefficients of the last fit.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_iter_ : int
    dual_gap_ : float
        A bound on the objective's distance from its minimum.
    selected_groups_ : ndarray
        The labels of the groups with a nonzero coefficient; for lists, their positions.
    n_features_in_ : int
    feature_names_in_ : ndarray of str

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from bilevel_search import SparseGroupLasso
    >>> X, y = load_diabetes(return_X_y=True)
    >>> groups = ["person"] * 2 + ["body"] * 2 + ["blood"] * 6
    >>> SparseGroupLasso(groups, alpha=0.8).fit(X, y).selected_groups_.tolist()
    ['blood', 'body']
    """

    _parameter_constraints: ClassVar[Params] = GroupPenaltyModel._parameter_constraints | {
        "positive": ["boolean"]
    }

    def __init__(
        self,
        groups: UserData = None,
        alpha: float = 1.0,
        l1_ratio: float = 0.5,
        *,
        group_weights: UserData = None,
        feature_weights: UserData = None,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = 1e-4,
        max_iter: int = 1000,
        warm_start: bool = False,
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.group_weights = group_weights
        self.feature_weights = feature_weights
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start

    def fit(self, X: UserData, y: UserData, sample_weight: UserData = None) -> Self:
        """Fit the model. X may be dense or sparse, and is never changed."""
        X, y = self._read_training(X, y)
        weights = row_weights(sample_weight, len(y))
        groups, shape = self._penalty_shape(X.shape[1], getattr(self, "feature_names_in_", None))
        loss, means, target_mean = self._loss(X, y.astype(np.float64), weights)
        start = np.zeros(X.shape[1])
        if self.warm_start and np.shape(getattr(self, "coef_", ())) == start.shape:
            if self.positive:
                start = np.maximum(self.coef_, 0.0)
            else:
                start = self.coef_
        strengths = self._strengths()
        solution = solve_path(loss, shape, strengths, start, float(self.tol), int(self.max_iter))
        self._set_solution(solution.coefs[0], target_mean - means @ solution.coefs[0], groups)
        self._report(solution)
        return self

    def _loss(self, X: Matrix, y: Array, weights: Array) -> tuple[Quadratic, Array, float]:
        """Return the loss with the intercept removed, and the means of X and y that remove it."""
        if choose_solver(X, len(y), 3, DEFAULT_BUDGET_MIB * MIB).uses_gram:
            moments = losses.moments(X, y, np.arange(len(y)), weights)
            centre = moments.mean * self.fit_intercept
            return losses.gram_loss(moments, centre), centre[:-1], centre[-1]
        columns = losses.by_feature(X)
        weights = weights / weights.sum()
        means = losses.column_means(columns, weights) * self.fit_intercept
        target_mean = float(losses.weighted_mean(y, weights)) * self.fit_intercept
        return losses.residual_loss(columns, means, y - target_mean, weights), means, target_mean

    def _set_solution(self, coef: Array, intercept: float, groups: Partition) -> None:
        self.coef_: Array = coef
        self.intercept_ = float(intercept)
        self.selected_groups_ = groups.selected(coef != 0)

    def predict(self, X: UserData) -> Array:
        """Predict the target of each row of X."""
        return self._read(X) @ self.coef_ + self.intercept_
