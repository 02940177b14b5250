"""BilevelProgram on published problems, in other units too, and on a Huber lasso."""

from typing import Any

import cvxpy as cp
import numpy as np

from bilevel_search import AssumptionError, SolverError
from bilevel_search.program import BilevelProgram

from .common import Journal, conditions, least_seconds, measure, parser, print_table
from .published_programs import Published, published

UNITS = [(1e5, 1), (1e-6, 1), (1, 1e5), (1, 1e-6)]


def optimum(problem: Published, upper_unit: float = 1, lower_unit: float = 1) -> float:
    """By `solve()` with no arguments; NaN if it raises or does not converge."""
    try:
        result = BilevelProgram(
            problem.x,
            problem.y,
            upper_objective=upper_unit * problem.upper,
            lower_objective=lower_unit * problem.lower,
            lower_constraints=problem.lower_constraints,
            upper_constraints=problem.upper_constraints,
            x_bounds=problem.x_bounds,
        ).solve()
    except (AssumptionError, SolverError):
        return np.nan
    return result.true_objective / upper_unit if result.stop_reason == "converged" else np.nan


def on_a_problem(problem: Published) -> dict[str, Any]:
    found, seconds, _ = measure(lambda: optimum(problem))
    size = max(abs(problem.best_known), 1)
    return {
        "best known": problem.best_known,
        "ours": round(found, 4),
        "solved": bool(found <= problem.best_known + 0.01 * size),
        "change in other units": np.max([abs(optimum(problem, *u) - found) for u in UNITS]) / size,
        "seconds": seconds,
    }


def huber_lasso(seed: int) -> dict[str, float]:
    """100 rows to train on and 100 to validate, 60 columns, and heavy-tailed noise."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, 60))
    y = X[:, :8] @ rng.uniform(0.5, 2, 8) + rng.standard_t(2, 200)
    coef, losses = cp.Variable(60), {}

    def loss(rows: slice) -> cp.Expression:
        return cp.sum(cp.huber(X[rows] @ coef - y[rows])) / 100

    def grid() -> None:
        strength = cp.Parameter(nonneg=True)
        problem, found = cp.Problem(cp.Minimize(loss(slice(100)) + strength * cp.norm1(coef))), []
        for strength.value in np.geomspace(1e-3, 1, 20):
            problem.solve()
            found.append(loss(slice(100, None)).value)
        losses["grid"] = min(found)

    def ours() -> None:
        strength = cp.Variable()
        program = BilevelProgram(
            strength,
            coef,
            upper_objective=loss(slice(100, None)),
            lower_objective=loss(slice(100)) + strength * cp.norm1(coef),
            x_bounds=(1e-3, 1),
        )
        losses["ours"] = program.solve().true_objective

    time = least_seconds(ours) / least_seconds(grid)
    return {"loss over the grid's": losses["ours"] / losses["grid"], "time over the grid's": time}


def main() -> None:
    arguments = parser(__doc__).parse_args()
    problems, lassos = Journal(arguments, "programs"), Journal(arguments, "huber")
    with conditions():
        for seed in range(1 if arguments.quick else 8):
            lassos.run({"seed": seed}, huber_lasso, seed)
        print_table("Huber lasso", lassos.frame())
        for problem in published()[: 1 if arguments.quick else None]:
            problems.run({"problem": problem.name}, on_a_problem, problem)
    print_table("Published problems", problems.frame())
    print(f"{problems.frame()['solved'].sum()} of {len(problems.frame())} solved to within 1 %")


if __name__ == "__main__":
    main()
