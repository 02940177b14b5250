"""Convex models, as a user would write them."""

import cvxpy as cp

from bilevel_search.program import ConvexClassifier, ConvexRegressor


class OwnElasticNet(ConvexRegressor):
    def __init__(self, alpha=0.01, ridge=0.01, alpha_weights=None):
        self.alpha = alpha
        self.ridge = ridge
        self.alpha_weights = alpha_weights

    def penalties(self, coef):
        return {"alpha": cp.abs(coef), "ridge": cp.sum_squares(coef) / 2}


class OwnLogistic(ConvexClassifier):
    def __init__(self, alpha=0.01):
        self.alpha = alpha

    def penalties(self, coef):
        return {"alpha": cp.sum_squares(coef) / 2}


class OwnSvm(OwnLogistic):
    def loss(self, y, prediction):
        return cp.pos(1 - cp.multiply(y, prediction))


class FusedLasso(ConvexRegressor):
    def __init__(self, alpha=0.1, fusion=0.1):
        self.alpha = alpha
        self.fusion = fusion

    def penalties(self, coef):
        return {"alpha": cp.norm1(coef), "fusion": cp.norm1(cp.diff(coef))}


class PositiveHuber(ConvexRegressor):
    def __init__(self, alpha=0.1, ridge=0.1, delta=1.0):
        self.alpha = alpha
        self.ridge = ridge
        self.delta = delta

    def penalties(self, coef):
        return {"alpha": cp.norm1(coef), "ridge": cp.sum_squares(coef)}

    def loss(self, y, prediction):
        return cp.huber(y - prediction, self.delta)

    def constraints(self, coef):
        return [coef >= 0]
