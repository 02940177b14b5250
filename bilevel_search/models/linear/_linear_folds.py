"""A fold of a linear classification, as one softmax or some two-class problems."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...engines.linear import _classifiers as engine
from ...engines.linear._losses import HINGE, Loss
from ...engines.linear._problem import Penalty, Solutions
from ...utils._exceptions import NotModelled
from ...utils._labels import label_codes
from ...utils._sklearn import class_weights
from ...utils._typing import Array, UserData
from .._folds import Fold


class Problem(NamedTuple):
    """Weights are by row of X, and are about means."""

    labels: Array
    train: Array
    test: Array


class Solved(NamedTuple):
    """A path's solutions, with a part for each problem."""

    coefs: Array  # candidates × classes × the design's width
    decisions: Array  # candidates × classes × rows
    starts: Array  # candidates × problems × whatever their solver starts from
    converged: Array
    work: Array


class LazyDesign:
    """A design that is made when it is first used."""

    def __init__(self, kind: type, *arguments: object) -> None:
        self._kind = kind
        self._arguments = arguments

    @cached_property
    def made(self) -> Any:
        return self._kind(*self._arguments)


class Targets(NamedTuple):
    """What a fold's loss is taken against."""

    problems: list[Problem]
    total_weight: float  # of the training rows
    classes: Array | None = None
    depth: int = 1  # raw predictions for each row of one problem
    first_intercept: float = 0.0  # from which a cold start takes the fewest steps


def class_targets(fold: Fold, class_weight: UserData, softmax: bool, weighs_test: bool) -> Targets:
    """State a classification as one softmax, or as each class against the rest."""
    classes = fold.classes
    codes = label_codes(classes, fold.y)
    train = fold.train.spread(len(codes))
    test = fold.test.spread(len(codes))
    test *= codes < len(classes)  # a class that training never saw
    codes = np.minimum(codes, len(classes) - 1)
    named, labels = classes, fold.y
    if isinstance(class_weight, str):  # "balanced" only counts, and numbers are quicker to count
        named, labels = np.arange(len(classes)), codes
    weights = class_weights(class_weight, named, labels[fold.train.positions], fold.train.weights)
    if not (weights > 0).all():
        raise NotModelled("a class_weight is not positive")
    by_row = weights[codes]
    total_weight = float(train @ by_row)

    def problem(labels: Array, factors: Array) -> Problem:
        shares = test * factors if weighs_test else test
        return Problem(labels, train * factors / total_weight, shares / (shares.sum() or 1.0))

    if len(classes) == 2:
        return Targets([problem(2.0 * codes - 1, by_row)], total_weight, classes)
    if softmax:
        return Targets([problem(1.0 * codes, by_row)], total_weight, classes, len(classes))
    problems = [  # as in liblinear, the rest has no class weights
        problem(2.0 * (codes == code) - 1, np.where(codes == code, by_row, 1.0))
        for code in range(len(classes))
    ]
    return Targets(problems, total_weight, classes)


class LinearFold:
    """A fold that Newton's method solves. Folds share a design, and differ in row weights."""

    def __init__(
        self, fold: Fold, design: LazyDesign, loss: Loss, targets: Targets, budget: float
    ) -> None:
        self.fold = fold
        self.lazy_design = design
        self.loss = loss
        self.problems = targets.problems
        self.total_weight = targets.total_weight
        self.classes = targets.classes
        self.depth = targets.depth
        self.first_intercept = targets.first_intercept
        self._budget = budget  # bytes, for the preconditioners

    @property
    def design(self) -> Any:
        return self.lazy_design.made

    @property
    def is_dual(self) -> bool:
        """Whether a start has an entry for each row, and not the coefficients."""
        return self.loss == HINGE

    def start_at(self, solution: Array) -> Array:
        """Make a start from coefficients in the design's columns."""
        if self.is_dual:
            return self.cold()
        return solution.reshape(len(self.problems), -1)

    def cold(self) -> Array:
        """Make the start from which nothing is known."""
        if self.is_dual:
            size = len(self.fold.y)
        else:
            size = self.depth * self.design.width
        start = np.zeros((len(self.problems), size))
        if self.first_intercept:
            start[:, -1] = self.first_intercept
        return start

    @cached_property
    def _preconditioners(self) -> list[engine.Preconditioner]:
        """Each problem's, kept from solve to solve, since a factor costs as much as some steps."""
        budget = self._budget / len(self.problems)
        return [engine.Preconditioner(self.design, self.depth, budget) for _ in self.problems]

    def solve(
        self, shape: Penalty, strengths: Array, starts: Array, tol: float, test_weight: float = 0.0
    ) -> Solved:
        """Minimise training loss + test_weight · validation loss + each penalty of a path."""
        parts: list[Solutions] = []
        warm = []
        design = self.design
        spread, ridge = design.spread(shape, self.depth)
        rounds = engine.MAX_ROUNDS if strengths.any() else 50  # separable classes have no optimum
        for problem, start, kept in zip(self.problems, starts, self._preconditioners):
            if test_weight:
                weights = problem.train + test_weight * problem.test
            else:
                weights = problem.train
            if self.loss == HINGE:
                engine.HINGE_DESCENT.require(self.loss, strengths)
                costs = weights / strengths[:, 1:2]
                rows, squares = design.rows
                solutions, duals = engine.hinge_path(
                    rows, squares, problem.labels, costs, start, tol
                )
            else:
                loss = engine.MarginLoss(
                    self.loss, design.columns, problem.labels, weights, self.depth
                )
                solutions = engine.classifier_path(
                    loss, spread, ridge, strengths, start, kept, tol, rounds
                )
            parts.append(solutions)
            warm.append(duals if self.loss == HINGE else solutions.coefs)
        if len(parts) == 1:
            coefs = solutions.coefs.reshape(len(strengths), self.depth, -1)
            return Solved(
                coefs, solutions.decisions, warm[0][:, None], solutions.converged, solutions.work
            )
        coefs = np.stack([part.coefs for part in parts], axis=1)
        return Solved(
            coefs,
            np.concatenate([part.decisions for part in parts], axis=1),
            np.stack(warm, axis=1) if self.loss == HINGE else coefs,
            np.all([part.converged for part in parts], axis=0),
            np.sum([part.work for part in parts], axis=0),
        )

    def drift(self, shape: Penalty, ridge: float, decisions: Array) -> Array:
        """Differentiate a solution under a plain ridge in the weight of the validation rows."""
        steps = []
        ridges = ridge * self.design.spread(shape, self.depth)[1]
        by_problem = decisions.reshape(len(self.problems), self.depth, -1)
        for problem, raw, kept in zip(self.problems, by_problem, self._preconditioners):
            loss = engine.MarginLoss(
                self.loss, self.design.columns, problem.labels, problem.train, self.depth
            )
            steps.append(engine.drift(loss, ridges, raw, problem.test, kept))
        return np.concatenate(steps)

    def mean_losses(self, decisions: Array) -> tuple[Array, Array]:
        """Compute each candidate's training and validation loss, summed over the problems."""
        train = test = np.zeros(len(decisions))
        for k, problem in enumerate(self.problems):
            of_problem = decisions[:, k * self.depth : (k + 1) * self.depth]
            losses = self.loss.values(problem.labels, of_problem)
            train = train + losses @ problem.train
            test = test + losses @ problem.test
        return train, test
