"""scikit-learn's linear models with a conic solver in place of theirs, which may never arrive."""

from inspect import signature

import cvxpy as cp
import numpy as np
from scipy.sparse import issparse
from sklearn.linear_model import ElasticNet, Lasso, LogisticRegression
from sklearn.svm import LinearSVC
from sklearn.utils.class_weight import compute_class_weight


def _dense(X, weights):
    X = np.asarray(X.todense() if issparse(X) else X, float)
    return X, np.ones(len(X)) if weights is None else np.asarray(weights, float)


def _minimiser(X, depth, loss, l1, ridge, has_intercept, positive=False):
    """Of loss(decisions) + l1 |w| + ridge w² / 2, found on standardised columns."""
    means = X.mean(axis=0) * has_intercept
    sizes = np.sqrt(((X - means) ** 2).mean(axis=0) + ridge + l1**2)[:, None] + 1e-12
    scaled, level = cp.Variable((X.shape[1], depth), nonneg=positive), cp.Variable((1, depth))
    coefs = cp.multiply(1 / sizes, scaled)
    decisions = ((X - means) / sizes.T) @ scaled + np.full((len(X), 1), 1.0 * has_intercept) @ level
    objective = loss(decisions) + l1 * cp.sum(cp.abs(coefs)) + ridge / 2 * cp.sum_squares(coefs)
    least = 1.0
    for attempt in range(3):  # its tolerance is absolute, and near separation the objective is tiny
        problem = cp.Problem(cp.Minimize(objective / least))
        try:
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cp.SolverError:
            if attempt:
                break
            raise
        found = coefs.value.T, (level.value[0] - means @ coefs.value) * has_intercept
        if objective.value > 0.01 * least:
            break
        least = objective.value
    return found


class _LeastSquares:
    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        (X, weights), targets = _dense(X, sample_weight), np.c_[y]
        roots = np.sqrt(weights / weights.sum() / 2)[:, None]
        coefs, intercepts = _minimiser(
            X, targets.shape[1], lambda d: cp.sum_squares(cp.multiply(roots, d - targets)),
            self.alpha * self.l1_ratio, self.alpha * (1 - self.l1_ratio), self.fit_intercept,
            self.positive,
        )  # fmt: skip
        self.coef_ = coefs.reshape(self.coef_.shape)
        self.intercept_ = intercepts.reshape(np.shape(self.intercept_) or -1)
        return self


class _Classifier:
    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        (X, weights), y = _dense(X, sample_weight), np.ravel(y)
        members = y[:, None] == self.classes_
        takes_weights = "sample_weight" in signature(compute_class_weight).parameters  # from 1.7
        given = {"sample_weight": weights} if takes_weights else {}
        by_class = compute_class_weight(self.class_weight, classes=self.classes_, y=y, **given)
        costs = (weights * (members @ by_class))[:, None]
        is_liblinear = getattr(self, "solver", "liblinear") == "liblinear"
        if len(self.classes_) == 2:
            members = members[:, 1:]
        elif is_liblinear:
            costs = np.where(members, costs, weights[:, None])

        def loss(decisions):
            margins = cp.multiply(2.0 * members - 1, decisions)
            if isinstance(self, LinearSVC):
                each = cp.pos(1 - margins) ** (1 if self.loss == "hinge" else 2)
            elif is_liblinear or members.shape[1] == 1:
                each = cp.logistic(-margins)
            else:
                own = cp.sum(cp.multiply(members, decisions), axis=1, keepdims=True)
                each = cp.log_sum_exp(decisions, axis=1, keepdims=True) - own
            return cp.sum(cp.multiply(costs / weights.sum(), each))

        ratio = {"l1": 1, "l2": 0}.get(getattr(self, "penalty", ""))
        ratio, strength = self.l1_ratio if ratio is None else ratio, 1 / self.C / weights.sum()
        scaling = 1.0 if isinstance(self.intercept_scaling, str) else self.intercept_scaling
        column = np.full((len(X), 1), scaling * self.fit_intercept * is_liblinear)
        coefs, intercepts = _minimiser(
            np.c_[X, column], members.shape[1], loss, strength * ratio, strength * (1 - ratio),
            self.fit_intercept and not is_liblinear,
        )  # fmt: skip
        self.coef_, self.intercept_ = coefs[:, :-1], intercepts + column[0] * coefs[:, -1]
        if members.shape[1] > 1 and not is_liblinear:
            self.intercept_ -= self.intercept_.mean()
        return self


CONIC = {
    kind: type(f"Conic{kind.__name__}", (fit, kind), {})
    for fit, kinds in (
        (_LeastSquares, [ElasticNet, Lasso]),
        (_Classifier, [LogisticRegression, LinearSVC]),
    )
    for kind in kinds
}
