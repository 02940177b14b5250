"""The lower level of a support vector machine, in the primal.

The loss is convex in the model, so γ is infinite, and step 2 is an SVM on the training rows at
cost C and the validation rows at cost 1/β.
"""

from dataclasses import dataclass
from time import perf_counter

import numpy as np

from ...engines.kernel import _svm as engine
from ...engines.kernel._kernel_rows import KernelRows
from ...engines.kernel._svm import Machines, Variables
from ...utils._exceptions import OutOfReach
from ...utils._typing import Params, WarmStart
from .._family import Level
from ._kernel_family import is_by_feature
from ._svm_fits import Solve, SvmFits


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
        solve = Solve(self.kernel, self._widened, np.ones(1), self._lower)
        machines = family.machines(self._data, *solve[1:], self.kernel, tol, self._all_costs)
        return family.fits_from(self.fold, solve._replace(machines=machines))

    def increase(self, lower: SvmFits, relaxed: SvmFits) -> tuple[float, Params]:
        data = self._data
        moving = self.moving
        before = lower.machines
        after = relaxed.machines
        rise = _optimal_value(after, self._widened) - _optimal_value(before, self._variables)
        sizes_before = np.abs(before.duals[0])
        sizes_after = np.abs(after.duals[0])
        slopes: Params = {}
        if "C" in moving:
            # A free support vector has no slack; what it shows is the solver's tolerance.
            is_bound = sizes_after >= self._all_costs * (1 - 1e-9)
            was_bound = sizes_before >= self._costs * (1 - 1e-9)
            slacks = data.slacks(after, self._widened.margins) * is_bound
            slacks -= data.slacks(before, self._variables.margins) * was_bound
            slopes["C"] = self._unit * slacks.sum(axis=0) @ data.train_costs
        if "epsilon" in moving:
            slopes["epsilon"] = self._unit * (sizes_before - sizes_after)[0] @ (self._costs > 0)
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


def _optimal_value(machines: Machines, variables: Variables) -> float:
    dual = machines.duals[0]
    value = (np.abs(dual) @ variables.margins).sum() - 0.5 * np.vdot(dual, machines.outputs[0])
    if variables.softness is not None:
        value -= 0.5 * (dual**2 @ variables.softness).sum()
    return float(value)
