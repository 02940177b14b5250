"""A bilevel program with a known answer, and an active lower constraint that depends on x.

The follower wants y = 3 but must keep y ≤ x, so it plays y = x. The leader then minimises
x² + (x − 2)², at x = 1.
"""

import cvxpy as cp

from bilevel_search.program import BilevelProgram

x, y = cp.Variable(), cp.Variable()
program = BilevelProgram(
    x,
    y,
    upper_objective=cp.square(x) + cp.square(y - 2),
    lower_objective=cp.square(y - 3),
    lower_constraints=[y <= x],
    x_bounds=(-5, 5),
)
result = program.solve()
print(f"x = {result.x:.3f}, y = {result.y:.3f}, violation {result.violation:.1e}")
print(f"{result.stop_reason} after {len(result.history)} iterations")
assert abs(result.x - 1) < 0.01
