"""A ten-line script on diabetes as a whole process, and the one-time compilation."""

import os
import subprocess
import sys
import tempfile
from time import perf_counter

import numpy as np
import pandas as pd

from .common import conditions, parser, print_table

SCRIPT = """
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet
from {module} import {search}

X, y = load_diabetes(return_X_y=True)
grid = {{"alpha": np.logspace(-4, 1, 10), "l1_ratio": np.linspace(0.1, 1, 10)}}
search = {search}(ElasticNet(), grid, cv=5).fit(X, y)
print(search.best_params_, search.best_score_)
"""
OURS = SCRIPT.format(module="bilevel_search", search="BilevelSearchCV")
THEIRS = SCRIPT.format(module="sklearn.model_selection", search="GridSearchCV")
SVM = """
from sklearn.datasets import load_iris
from sklearn.svm import SVC
from bilevel_search import BilevelSearchCV

BilevelSearchCV(SVC()).fit(*load_iris(return_X_y=True))
"""


SOLVERS = {
    "Least squares": (OURS, ["_sweeps.sweep", "_face.factorise", "_gap.duality_gap"]),
    "SVM": (SVM, ["_smo._steps", "_one_vs_one._assign"]),
}
# Only code that was compiled in this process can be inspected.
INSPECT = """
import re
from bilevel_search import engines
for loop in ({loops},):
    widths = re.findall(r"<(\\d+) x (?:double|float)>", "".join(loop.inspect_llvm().values()))
    print(f"{{loop.__name__}}: {{max(map(int, widths), default=1)}}", end="; ")
"""


def run(script: str, **environment: str) -> tuple[float, str]:
    began, command = perf_counter(), [sys.executable, "-c", script]
    output = subprocess.check_output(
        command, env=os.environ | environment, stderr=subprocess.DEVNULL, text=True
    )
    return perf_counter() - began, output


def first_compilation(solver: str) -> dict[str, object]:
    script, loops = SOLVERS[solver]
    inspect = INSPECT.format(loops=", ".join(f"engines.{loop}" for loop in loops))
    with tempfile.TemporaryDirectory() as empty:
        first, output = run(script + inspect, NUMBA_CACHE_DIR=empty)
        cached = run(script, NUMBA_CACHE_DIR=empty)[0]
    lanes = output.splitlines()[-1].rstrip("; ")
    return {"Solver": solver, "Seconds": first - cached, "Vector lanes of its inner loops": lanes}


def main() -> None:
    arguments = parser(__doc__).parse_args()
    with conditions():
        run(OURS)  # fills the cache
        turns = [(run(OURS)[0], run(THEIRS)[0]) for _ in range(1 if arguments.quick else 9)]
        ours, theirs = np.median(turns, axis=0)
        row = {"BilevelSearchCV": ours, "GridSearchCV": theirs, "Times faster": theirs / ours}
        print_table("The whole process, in seconds", pd.DataFrame([row]))
        if not arguments.quick:
            print_table("The first compilation", pd.DataFrame(map(first_compilation, SOLVERS)))


if __name__ == "__main__":
    main()
