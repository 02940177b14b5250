"""Handing a program to cvxpy's solvers, and believing only an accurate answer."""

import threading
import warnings
from contextlib import suppress
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from .._exceptions import AssumptionError, InfeasibleError, SolverError
from .._threads import checkpoint
from .._typing import Array

_OPTIONS: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 5_000, "polishing": True},
    "CLARABEL": {},
    "ECOS": {"max_iters": 200},
}
# Shorter steps and less regularisation often finish what stalls just short of the tolerance.
_CAUTIOUS = {"max_step_fraction": 0.8, "static_regularization_constant": 1e-10}
_lock = threading.Lock()  # cvxpy keeps global state while it compiles


@cache
def _conic_solvers() -> tuple[str, ...]:
    return tuple(name for name in ("CLARABEL", "ECOS") if name in cp.installed_solvers())


def _osqp_was_interrupted(problem: cp.Problem) -> bool:
    """OSQP takes Ctrl-C for itself, and cvxpy reports that as any other failure."""
    *_, results = problem._solver_cache.get("OSQP") or [None]
    return results is not None and results.info.status == "interrupted"


def solve(problem: cp.Problem, name: str, quadratic: bool = False) -> None:
    """Solve `problem`, warm. OSQP goes first if it is `quadratic`. `name` goes into errors."""
    statuses = {}
    attempts: list[tuple[str, dict[str, float]]] = [
        (solver, {}) for solver in ("OSQP",) * quadratic + _conic_solvers()
    ]
    for solver, extra in [*attempts, ("CLARABEL", _CAUTIOUS)]:
        checkpoint()
        try:
            with _lock, warnings.catch_warnings():
                # The status says the same, and speed hints are not the user's to act on.
                warnings.simplefilter("ignore", UserWarning)
                problem.solve(solver=solver, warm_start=not extra, **_OPTIONS[solver] | extra)
            statuses[solver] = problem.status
        except cp.SolverError:
            statuses[solver] = "failed"
        if solver == "OSQP" and _osqp_was_interrupted(problem):
            raise KeyboardInterrupt
        if statuses[solver] == cp.OPTIMAL:
            return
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

    def solve(self, name: str) -> None:
        with suppress(AssumptionError, SolverError):
            solve(self._smooth, name)
            if self._excess.value >= 0:
                return
        solve(self._kinked, name)


def square_root(matrix: Array) -> Array:
    """R with RᵀR = `matrix`, which is positive semidefinite up to rounding."""
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    kept = values > 1e-14 * values[-1]
    if not kept.any():
        return np.zeros((1, len(matrix)))
    return np.sqrt(values[kept])[:, None] * vectors.T[kept] * scales


def group_norms(vector: cp.Expression, starts: Array, members: Array) -> cp.Expression:
    """The norm of each group. Groups of one size share an atom, which compiles far faster."""
    sizes, parts = np.diff(starts), []
    for size in np.unique(sizes):
        entries = members[starts[:-1][sizes == size, None] + np.arange(size)]
        parts.append(cp.norm(cp.reshape(vector[entries.ravel()], entries.shape, order="C"), axis=1))
    return cp.hstack(parts)[np.argsort(np.argsort(sizes, kind="stable"))]
