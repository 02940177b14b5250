"""Tune a model that the search does not cover: an l1 trend filter.

The penalty is written as a constraint, ‖D²y‖₁ ≤ x, which makes the lower level jointly convex.
Even points train, and odd points validate.
"""

import cvxpy as cp
import numpy as np

from bilevel_search import IPDwCA
from bilevel_search.program import BilevelProgram

times = np.linspace(0, 1, 101)
truth = np.interp(times, [0, 0.3, 0.6, 1], [0, 6, 1, 4])
observed = truth + 0.5 * np.random.default_rng(0).standard_normal(len(times))

budget, trend = cp.Variable(), cp.Variable(len(times))
program = BilevelProgram(
    budget,
    trend,
    upper_objective=cp.sum_squares(trend[1::2] - observed[1::2]) / 2,
    lower_objective=cp.sum_squares(trend[::2] - observed[::2]) / 2,
    lower_constraints=[cp.norm1(cp.diff(trend, 2)) <= budget],
    x_bounds=(0.01, 20),
)
errors = []
for label, solver in [("start", IPDwCA(max_iter=0)), ("tuned", None)]:
    result = program.solve(x0=0.1, solver=solver)
    errors.append(np.mean((result.lower_solution - truth) ** 2))
    print(f"{label}: budget {result.x:.3f}, squared error from the true trend {errors[-1]:.3f}")
print(f"the true trend bends by {np.abs(np.diff(truth, 2)).sum():.3f} in all")
assert errors[1] < errors[0] / 5
