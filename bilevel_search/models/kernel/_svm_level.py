"""The lower level of a support vector machine, in the primal.

The loss is convex in the model, so γ is infinite, and step 2 is an SVM on the training rows at
cost C and the validation rows at cost 1/β.
"""

import operator
from dataclasses import dataclass
from functools import partial
from time import perf_counter

import numpy as np

from ...engines._compiled import kernel_loops
from ...engines.kernel import _svm as engine
from ...engines.kernel._kernel_rows import KernelRows
from ...utils._exceptions import OutOfReach
from ...utils._typing import Params, WarmStart
from .._family import Level
from ._kernel_family import is_by_feature
from ._svm_fits import Solve, SvmFits

_ONCE = np.ones(1)  # a path of one factor on the costs


@dataclass
class SvmLevel(Level):
    """One fold of an SVM. Its solutions are dual, since a primal value is too inexact."""

    kernel: KernelRows

    def __post_init__(self) -> None:
        self._data = self.family.data[self.fold]
        self._variables = self.family.variables(self.fold, self.values)
        self._costs = float(self.values["C"]) * self._data.train_costs

    def solve(self, validation_weight: float, start: WarmStart, penalty: float | None) -> SvmFits:
        family = self.family
        choice = family.choice
        tols = choice.refinement_tol, choice.loose_refinement_tol
        if validation_weight:
            return self._solve_relaxed(1 / validation_weight, max(tols))
        began = perf_counter()
        if start is not None:
            start = engine.transplant(start, self._variables, self.kernel)
        given = Solve(self.kernel, self._variables, np.array([self.values["C"]], float), start)
        if penalty is None:
            return family.solve(self.fold, given, began, choice.tol, choice.loose_tol)[0]
        fits, self._lower = family.solve(self.fold, given, began, *tols)
        if self._lower is None or not self._lower.converged[0]:
            raise OutOfReach
        return fits

    def _solve_relaxed(self, penalty: float, tol: float) -> SvmFits:
        family = self.family
        if family.kernel_name == "precomputed" and family.options.settings.keep_relaxed:
            raise ValueError(
                "keep_relaxed does not work with a precomputed kernel: the relaxed model also "
                "rests on validation rows, for which new data has no columns."
            )
        terms = family.validation_terms(self.fold, self._variables, self.kernel, penalty)
        self._widened, extra, scale = terms
        self._all_costs = self._costs + extra
        self._penalty = penalty
        self._unit = scale / penalty  # of the objective, in the validation loss
        machines = family.machines(
            self._data, self._widened, _ONCE, self._lower, self.kernel, tol, self._all_costs
        )
        solve = Solve(self.kernel, self._widened, _ONCE, machines, is_scored=False)
        return family.fits_from(self.fold, solve)

    def increase(self, lower: SvmFits, relaxed: SvmFits) -> tuple[float, Params]:
        data = self._data
        moving = self.moving
        before = lower.machines
        after = relaxed.machines
        terms = partial(kernel_loops.optimum_terms, self.kernel)
        rise, more_slack, more_mass = map(
            operator.sub,
            terms(self._widened, after, self._all_costs, data.train_costs),
            terms(self._variables, before, self._costs, data.train_costs),
        )
        slopes: Params = {"C": self._unit * more_slack, "epsilon": -self._unit * more_mass}
        if is_by_feature(moving) or "gamma" in moving:
            change = after.duals[0] - before.duals[0]
            total = after.duals[0] + before.duals[0]
            kernel = self.kernel
            in_kernel = engine.kernel_sensitivity(
                kernel, self._variables, change, total, is_by_feature(moving)
            )
            in_kernel *= -0.5 * self._unit
            slopes |= self.family.kernel_gradient(
                self.fold, self.values, kernel.kernel, in_kernel, moving
            )
        return self._unit * rise - relaxed.losses[0] / self._penalty, slopes
