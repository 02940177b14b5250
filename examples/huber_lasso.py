"""Tune a model that scikit-learn lacks: a lasso with Huber's loss, for heavy-tailed noise."""

import cvxpy as cp
import numpy as np

from bilevel_search.program import BilevelProgram

rng = np.random.default_rng(0)
X, truth = rng.standard_normal((200, 60)), np.repeat([1.0, 0.0], [8, 52])
y = X @ truth + rng.standard_t(2, 200)

strength, coef = cp.Variable(), cp.Variable(60)
training, validation = (cp.mean(cp.huber(X[k::2] @ coef - y[k::2])) for k in (0, 1))
program = BilevelProgram(
    strength,
    coef,
    upper_objective=validation,
    lower_objective=training + strength * cp.norm1(coef),
    x_bounds=(1e-3, 1),
)
result = program.solve()
print(f"strength {result.x:.3f}, validation loss {result.true_objective:.3f}")
print("the largest coefficients:", np.sort(np.argsort(-np.abs(result.lower_solution))[:8]))
assert result.stop_reason == "converged"
