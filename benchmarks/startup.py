"""A short script as a whole process. The package keeps no cache, so every run is a first run."""

import subprocess
import sys
from time import perf_counter

import numpy as np
import pandas as pd

from .common import conditions, parser, print_table

SCRIPT = """
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import ElasticNet
from sklearn.preprocessing import scale
from sklearn.svm import SVC
from {} import {} as Search

grid = dict(alpha=np.logspace(-4, 1, 10), l1_ratio=np.linspace(0.1, 1, 10))
Search(ElasticNet(), grid).fit(*load_diabetes(return_X_y=True))
X, y = load_breast_cancer(return_X_y=True)
Search(SVC(), dict(C=np.logspace(-1, 2, 4), gamma=np.logspace(-3, 0, 4))).fit(scale(X), y)
"""
OURS = SCRIPT.format("bilevel_search", "BilevelSearchCV")
THEIRS = SCRIPT.format("sklearn.model_selection", "GridSearchCV")
IMPORTS = THEIRS.partition("grid =")[0]


def seconds(script: str) -> float:
    began = perf_counter()
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
    return perf_counter() - began


def main() -> None:
    count = 1 if parser(__doc__).parse_args().quick else 9
    with conditions():
        turns = [[seconds(script) for script in (OURS, THEIRS, IMPORTS)] for _ in range(count)]
    row = dict(zip(("BilevelSearchCV", "GridSearchCV", "Its imports"), np.median(turns, axis=0)))
    row["Times faster"] = row["GridSearchCV"] / row["BilevelSearchCV"]
    print_table("The whole process, in seconds", pd.DataFrame([row]))


if __name__ == "__main__":
    main()
