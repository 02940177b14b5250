"""Handing a program to cvxpy's solvers, and believing only an accurate answer."""

import threading
import warnings
from contextlib import suppress
from functools import cache

import cvxpy as cp
import numpy as np

from ..utils._exceptions import AssumptionError, InfeasibleError, SolverError
from ..utils._threads import stop_if_cancelled
from ..utils._typing import Array, Params

_OPTIONS: dict[str, Params] = {
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 5_000, "polishing": True},
    "CLARABEL": {},
    "ECOS": {"max_iters": 200},
}
# Shorter steps and less regularisation often finish what stalls just short of the tolerance.
_CAUTIOUS = {"max_step_fraction": 0.8, "static_regularization_constant": 1e-10}
_POLISHED = {"eps_abs": 1e-5, "eps_rel": 1e-5, "max_iter": 2_000, "polishing": True}
_POLISHED["polish_refine_iter"] = 8
# What Clarabel then calls inaccurate is still within its usual tolerances.
_FINE = {
    f"{kind}tol_{name}": tol
    for kind, tol in (("", 1e-11), ("reduced_", 1e-8))
    for name in ("gap_abs", "gap_rel", "feas")
}
_lock = threading.Lock()  # cvxpy keeps global state while it compiles


@cache
def _conic_solvers() -> tuple[str, ...]:
    return tuple(name for name in ("CLARABEL", "ECOS") if name in cp.installed_solvers())


def _attempt(problem: cp.Problem, solver: str, options: Params) -> tuple[str, float]:
    """Return the status, and the norm of the Lagrangian's gradient at the solver's answer."""
    stop_if_cancelled()
    with _lock, warnings.catch_warnings():
        # The status says the same, and speed hints are not the user's to act on.
        warnings.simplefilter("ignore", UserWarning)
        try:
            data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(options))
            raw = chain.solve_via_data(problem, data, solver == "OSQP", False, dict(options))
            if solver == "OSQP" and raw.info.status == "interrupted":  # it takes Ctrl-C for itself
                raise KeyboardInterrupt
            problem.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            return "failed", np.inf
    if solver == "OSQP":
        is_inaccurate = options is _POLISHED and max(raw.info.prim_res, raw.info.dual_res) > 1e-9
        return "inaccurate" if is_inaccurate else problem.status, raw.info.dual_res
    if solver == "ECOS":
        return problem.status, raw["info"]["dres"]
    gradient = data["c"] + data["A"].T @ np.array(raw.z)
    if data.get("P") is not None:
        gradient = gradient + data["P"] @ np.array(raw.x)
    return problem.status, float(np.linalg.norm(gradient))


def solve(problem: cp.Problem, name: str, quadratic: bool = False, fine: bool = False) -> float:
    """Solve `problem`, and return the residual of stationarity. `name` goes into errors.

    OSQP goes first, warm, if it is `quadratic`. A `fine` solve tries for two more digits.
    """
    attempts = [(solver, _OPTIONS[solver]) for solver in ("OSQP",) * quadratic + _conic_solvers()]
    if fine:
        attempts[:quadratic] = [*[("OSQP", _POLISHED)] * quadratic, ("CLARABEL", _FINE)]
    statuses = {}
    for solver, options in [*attempts, ("CLARABEL", _CAUTIOUS)]:
        statuses[solver], residual = _attempt(problem, solver, options)
        if statuses[solver] == cp.OPTIMAL:
            return residual
        if options is _FINE and statuses[solver] == cp.OPTIMAL_INACCURATE:
            return residual
    report = ", ".join(f"{solver}: {status}" for solver, status in statuses.items())
    if cp.INFEASIBLE in statuses.values():
        raise InfeasibleError(f"{name} is infeasible ({report})")
    if cp.UNBOUNDED in statuses.values():
        raise AssumptionError(f"{name} is unbounded below ({report})")
    raise SolverError(f"no solver reached an accurate solution of {name} ({report})")


class Penalised:
    """Minimises objective + max(excess, 0).

    At the minimum the excess is mostly positive. Without the kink, solvers are far quicker and
    surer, so that form goes first.
    """

    def __init__(
        self, objective: cp.Expression, excess: cp.Expression, constraints: list[cp.Constraint]
    ) -> None:
        self._excess = excess
        self._smooth = cp.Problem(cp.Minimize(objective + excess), constraints)
        self._kinked = cp.Problem(cp.Minimize(objective + cp.pos(excess)), constraints)

    def solve(self, name: str) -> float:
        with suppress(AssumptionError, SolverError):
            residual = solve(self._smooth, name)
            if self._excess.value >= 0:
                return residual
        return solve(self._kinked, name)


def square_root(matrix: Array) -> Array:
    """Return R with RᵀR = `matrix`, which is positive semidefinite up to rounding."""
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    kept = values > 1e-14 * values[-1]
    if not kept.any():
        return np.zeros((1, len(matrix)))
    return np.sqrt(values[kept])[:, None] * vectors.T[kept] * scales


def group_norms(vector: cp.Expression, starts: Array, members: Array) -> cp.Expression:
    """Return the norm of each group.

    Groups of one size share an atom, which compiles far faster.
    """
    sizes = np.diff(starts)
    parts = []
    for size in np.unique(sizes):
        entries = members[starts[:-1][sizes == size, None] + np.arange(size)]
        parts.append(cp.norm(cp.reshape(vector[entries.ravel()], entries.shape, order="C"), axis=1))
    return cp.hstack(parts)[np.argsort(np.argsort(sizes, kind="stable"))]
