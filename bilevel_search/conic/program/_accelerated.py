"""Solving a program by the accelerated method, from one start or from several."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...solver._bundle import Bundle, Model, Trial
from ...solver._loop import CONVERGED, Step, iterate
from ...solver._settings import IPDwCA
from ...utils._exceptions import AssumptionError, InfeasibleError, OutOfReach, SolverError
from ...utils._typing import Array, Params
from ._objective import Objective
from ._region import Region
from ._split import SMALL, Point, Relaxed, SplitProgram
from ._statement import Statement, check_signs
from ._variables import jacobian

_SOLVED = 1e-7  # a violation below this share of f's scale counts as none
_TIE_BREAKING = 1e5  # the penalty at which F only picks among the lower level's solutions
_LARGE_TOL = 2e-3
_FAR = 1e7  # in the region's coordinates. Much further out, the conic solvers fail.
_FAILURES = (AssumptionError, SolverError)


class Run(NamedTuple):
    """Where a run ended, in the user's units."""

    x: Array
    y: Array
    lower_solution: Array
    violation: float
    meets_constraints: bool
    history: list[Params]
    stop_reason: str


class AcceleratedProgram:
    """The program as `Bundle` sees it, in the region's coordinates."""

    def __init__(self, statement: Statement, upper: Objective, lower: Objective) -> None:
        self.split = SplitProgram(statement, upper, lower)
        self._variables = statement.variables
        self._variables.put(np.ones(self._variables.size))
        is_factor = np.zeros(self._variables.x.size, bool)
        for factors, terms in lower.products:
            if factors.is_affine() and not terms.is_affine():
                is_factor |= jacobian(factors, self._variables[:1]).any(axis=0)
        self.region = Region(statement, is_factor)
        self._is_small = self._variables.size <= SMALL
        for objective in (upper, lower):
            check_signs(objective, self.region.bounds)

    def _trial(self, relaxed: Relaxed, penalty: float) -> Trial:
        x = relaxed.lower.x
        merit = relaxed.upper + penalty * relaxed.violation
        unmet = max(relaxed.violation - _SOLVED, 0.0) * 1e4
        doubt = min(abs(relaxed.lower.upper - merit), max(penalty * relaxed.violation, unmet))
        gradient = relaxed.gradient * self.region.speed(x)
        if not np.isfinite(merit + gradient.sum()):
            raise OutOfReach
        position = self.region.position(x)
        return Trial(position, merit, relaxed.upper, relaxed.violation, gradient, doubt, relaxed)

    def relax(self, x: Array, penalty: float, same_x: Trial | None = None) -> Trial:
        try:
            if same_x:
                lower = same_x.state.lower
            else:
                lower = self.split.lower_level(self.region.value(x))
            return self._trial(self.split.relax(lower, penalty), penalty)
        except _FAILURES:
            if same_x is None:
                raise OutOfReach from None
            return self._trial(same_x.state, penalty)  # too fine a solve; the last one stands

    def step(self, x: Array, model: Model, radius: float) -> Array:
        return self.region.step(x, model, radius)

    def lower_levels(self, starts: list[Array]) -> list[Point]:
        """Solve the lower level at the starts that have one. The first sets the scales."""
        points: list[Point] = []
        failures = []
        for x in [starts.pop(len(starts) // 2), *starts]:
            try:
                if not points:
                    self._set_scales(x)
                points.append(self.split.lower_level(x))
            except _FAILURES as error:
                failures.append(error)
        if not points:
            raise failures[0]
        return points

    def _set_scales(self, x: Array) -> None:
        reach = self.region.speed(x) / 2
        self.split.set_scales(x, np.clip(0.0, *self.split.statement.y_bounds), reach)
        self.split.set_scales(x, self.split.lower_level(x).y, reach)

    def openings(self, x0: Array | None, settings: IPDwCA) -> Iterator[tuple[Trial, float]]:
        """List each run's start and first penalty: the best starts with no better one nearby."""
        penalty = settings.initial_penalty or (100.0 if self._is_small else 3e3)
        n_upper = self._variables.x.size
        if x0 is not None:
            (point,) = self.lower_levels([x0])
            moved = self.region.nearest(x0)
            if moved is not x0:
                point = self.split.lower_level(moved)
            yield self._trial(self.split.relax(point, penalty), penalty), penalty
            return
        points = self.lower_levels(
            self.region.starts(min(16 * n_upper, 48) if self._is_small else 6)
        )
        if not self._is_small:
            for _ in range(2):
                points += self._around_the_best(points)
        places = np.array([self.region.position(point.x) for point in points])
        heights = np.array([self._height(point, penalty) for point in points])
        order = np.argsort(heights, kind="stable")
        distances = np.linalg.norm(places[:, None] - places, axis=2)[np.ix_(order, order)]
        near = np.sort(distances, axis=1)[:, min(2 * n_upper, len(points) - 1)] * 1.01
        minima = [row for k, row in enumerate(order) if not (distances[k, :k] <= near[k]).any()]
        count = settings.n_starts or (5 if self._is_small else min(n_upper, 2))
        runs = [(row, penalty) for row in minima[:count]]
        if self._is_small and settings.n_starts is None:
            # Under a weak penalty y leads the way, to optima that lie where the lower level ties.
            runs += [(order[0], penalty / 1e3), (order[-1], penalty / 1e2)]
        for row, first in runs:
            with suppress(*_FAILURES, OutOfReach):
                yield self._trial(self.split.relax(points[row], first), first), first

    def _around_the_best(self, points: list[Point]) -> list[Point]:
        """Try points halfway to the best start's neighbours, which costs less than a step."""
        places = np.array([self.region.position(point.x) for point in points])
        best = places[np.argmin([point.upper for point in points])]
        neighbours = places[np.argsort(np.linalg.norm(places - best, axis=1))[1:3]]
        spreads = []
        for place in neighbours:
            with suppress(*_FAILURES):
                spreads.append(self.split.lower_level(self.region.value((best + place) / 2)))
        return spreads

    def _height(self, point: Point, penalty: float) -> float:
        with suppress(*_FAILURES, OutOfReach):
            if point.upper == np.inf:
                return self._trial(self.split.relax(point, penalty), penalty).merit
        return point.upper

    def best_solution(self, relaxed: Relaxed) -> tuple[Array, bool]:
        """Find the lower solution that is best for the upper level, and if it is feasible there."""
        lower = relaxed.lower
        share = 1e-3 if self._is_small else 2 * _LARGE_TOL
        if lower.upper <= relaxed.upper + share * min(abs(relaxed.upper) + 1e-3, 1.0):
            return lower.y, True
        with suppress(*_FAILURES):
            if relaxed.violation > 0.1 * _SOLVED:
                relaxed = min(
                    relaxed, self.split.relax(lower, _TIE_BREAKING), key=lambda r: r.violation
                )
        if relaxed.violation <= 10 * _SOLVED and relaxed.upper < lower.upper - 1e-4:
            return relaxed.y, True
        return lower.y, lower.upper < np.inf

    def best_start(self) -> Array:
        return next(self.openings(None, IPDwCA()))[0].state.lower.x

    def solution_at(self, x: Array) -> tuple[Array, bool]:
        (lower,) = self.lower_levels([x])
        try:
            return self.best_solution(self.split.relax(lower, _TIE_BREAKING))
        except _FAILURES:
            return lower.y, lower.upper < np.inf

    def _run(self, start: Trial, penalty: float, settings: IPDwCA) -> Run:
        if settings.tol is None:
            tol = 1e-4 if self._is_small else _LARGE_TOL
        else:
            tol = settings.tol
        patience = 0.02 if self._is_small else 0.1
        method = Bundle(self, start, penalty, max(tol, 1e-9), patience)
        history = []
        upper = self.split.upper_scale
        lower = self.split.lower_scale

        def observe(step: Step) -> None:
            units = {"upper_objective": upper, "violation": lower, "penalty": upper / lower}
            units |= {"step_length": 1.0, "merit": upper}
            entry = {name: value * units[name] for name, value in step.record().items()}
            history.append({"x": method.here.state.lower.x} | entry)
            if np.abs(step.x - start.x).max() > _FAR:
                raise AssumptionError(
                    "upper_objective is unbounded below, or least at a huge x: give x_bounds."
                )

        reason = iterate(method, 500 if settings.max_iter is None else settings.max_iter, observe)
        end = method.here.state
        solution, is_met = self.best_solution(end)
        return Run(end.lower.x, end.y, solution, end.violation * lower, is_met, history, reason)

    def solve(self, x0: Array | None, settings: IPDwCA) -> Run:
        runs = [self._run(*opening, settings) for opening in self.openings(x0, settings)]
        if not runs:
            raise SolverError(
                "no solver reached an accurate solution of the subproblem at any start"
            )

        def rank(run: Run) -> tuple[bool, float]:
            value = self.split.upper.value(np.append(run.x, run.lower_solution))
            return not run.meets_constraints, round(value / self.split.upper_scale, 6)

        return min(runs, key=rank)


def require_constraints(run: Run) -> None:
    """Raise if a run has ended at a point that breaks the upper constraints."""
    if run.stop_reason == CONVERGED and not run.meets_constraints:
        raise InfeasibleError(
            "No solution of the lower level was found that meets upper_constraints: the program "
            "is infeasible, or needs another start."
        )
