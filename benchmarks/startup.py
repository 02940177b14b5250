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


def seconds(script: str, **environment: str) -> float:
    began = perf_counter()
    command = [sys.executable, "-c", script]
    subprocess.run(command, env=os.environ | environment, check=True, capture_output=True)
    return perf_counter() - began


def main() -> None:
    arguments = parser(__doc__).parse_args()
    with conditions():
        seconds(OURS)  # fills the cache
        turns = [(seconds(OURS), seconds(THEIRS)) for _ in range(1 if arguments.quick else 9)]
        ours, theirs = np.median(turns, axis=0)
        row = {"BilevelSearchCV": ours, "GridSearchCV": theirs, "Times faster": theirs / ours}
        print_table("The whole process, in seconds", pd.DataFrame([row]))
        if not arguments.quick:
            with tempfile.TemporaryDirectory() as empty:
                row = {
                    name: seconds(script, NUMBA_CACHE_DIR=empty)
                    - seconds(script, NUMBA_CACHE_DIR=empty)
                    for name, script in (("Least squares", OURS), ("SVM", SVM))
                }
            print_table("The first compilation, in seconds", pd.DataFrame([row]))


if __name__ == "__main__":
    main()
