"""A fold of a linear classification, as one softmax or some two-class problems."""

import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ...engines.linear import _classifiers as engine
from ...engines.linear._losses import HINGE, Loss
from ...engines.linear._problem import Penalty, Solutions
from .._folds import Fold

_making = threading.Lock()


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

    def __init__(self, kind: type, *arguments: Any) -> None:
        self._kind, self._arguments, self._made = kind, arguments, None

    @property
    def made(self) -> Any:
        if self._made is None:
            with _making:
                self._made = self._made or self._kind(*self._arguments)
        return self._made


class ClassifierFold:
    """Folds share a design, and differ in their rows' weights."""

    def __init__(
        self, fold: Fold, design: LazyDesign, loss: Loss, classes: Array, class_weights: Array,
        softmax: bool, weighs_test: bool,
    ) -> None:  # fmt: skip
        self.fold, self._design, self.loss, self.classes = fold, design, loss, classes
        codes = np.minimum(np.searchsorted(classes, fold.y), len(classes) - 1)
        train, test = fold.train.spread(len(codes)), fold.test.spread(len(codes))
        test *= classes[codes] == fold.y  # a class that training never saw
        by_row = class_weights[codes]
        self.total_weight = float(train @ by_row)
        self.depth = len(classes) if softmax and len(classes) > 2 else 1

        def problem(labels: Array, factors: Array) -> Problem:
            shares = test * factors if weighs_test else test
            total = shares.sum() or 1.0
            return Problem(labels, train * factors / self.total_weight, shares / total)

        if len(classes) == 2 or softmax:
            self.problems = [problem(codes * 1.0 if self.depth > 1 else 2.0 * codes - 1, by_row)]
        else:  # as in liblinear, the rest has no class weights
            self.problems = [
                problem(2.0 * (codes == c) - 1, np.where(codes == c, by_row, 1.0))
                for c in range(len(classes))
            ]

    @property
    def design(self) -> Any:
        return self._design.made

    def start_at(self, solution: Array) -> Array:
        """From coefficients in the design's columns."""
        return self.cold() if self.loss == HINGE else solution.reshape(len(self.problems), -1)

    def cold(self) -> Array:
        size = len(self.fold.y) if self.loss == HINGE else self.depth * self.design.width
        return np.zeros((len(self.problems), size))

    def preconditioners(self, budget: float) -> list[engine.Preconditioner]:
        size, count = self.depth * self.design.width, len(self.problems)
        return [engine.Preconditioner(size, budget / count) for _ in range(count)]

    def solve(
        self, shape: Penalty, strengths: Array, starts: Array,
        preconditioners: Sequence[engine.Preconditioner], tol: float, test_weight: float = 0.0,
    ) -> Solved:  # fmt: skip
        """Minimise training loss + test_weight · validation loss + each penalty of a path."""
        parts: list[Solutions] = []
        warm, design = [], self.design
        spread, ridge = design.spread(shape, self.depth)
        rounds = engine.MAX_ROUNDS if strengths.any() else 50  # separable classes have no optimum
        for problem, start, kept in zip(self.problems, starts, preconditioners):
            weights = problem.train + test_weight * problem.test if test_weight else problem.train
            if self.loss == HINGE:
                engine.HINGE_DESCENT.require(self.loss, strengths)
                costs = weights / strengths[:, 1:2]
                rows, squares = design.rows
                found, duals = engine.hinge_path(rows, squares, problem.labels, costs, start, tol)
            else:
                loss = engine.MarginLoss(
                    self.loss, design.columns, problem.labels, weights, self.depth
                )
                found = engine.classifier_path(
                    loss, spread, ridge, strengths, start, kept, tol, rounds
                )
            parts.append(found)
            warm.append(duals if self.loss == HINGE else found.coefs)
        if len(parts) == 1:
            coefs = found.coefs.reshape(len(strengths), self.depth, -1)
            return Solved(coefs, found.decisions, warm[0][:, None], found.converged, found.work)
        coefs = np.stack([part.coefs for part in parts], axis=1)
        return Solved(
            coefs,
            np.concatenate([part.decisions for part in parts], axis=1),
            np.stack(warm, axis=1) if self.loss == HINGE else coefs,
            np.all([part.converged for part in parts], axis=0),
            np.sum([part.work for part in parts], axis=0),
        )

    def mean_losses(self, decisions: Array) -> tuple[Array, Array]:
        """The training and the validation loss of each candidate, summed over the problems."""
        train = test = np.zeros(len(decisions))
        for k, problem in enumerate(self.problems):
            own = decisions[:, k * self.depth : (k + 1) * self.depth]
            losses = self.loss.values(problem.labels, own)
            train, test = train + losses @ problem.train, test + losses @ problem.test
        return train, test
