"""Tune three models on data that scikit-learn ships, beside its own searches."""

from time import perf_counter

import numpy as np
from scipy.stats import loguniform, uniform
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.preprocessing import SplineTransformer, scale
from sklearn.svm import SVC

from bilevel_search import BilevelSearchCV, SparseGroupLasso


def compare(title: str, estimator: object, grid: dict, ranges: dict, X: object, y: object) -> None:
    print(f"\n{title}", flush=True)
    searches = {
        "GridSearchCV, 10 x 10": GridSearchCV(estimator, grid),
        "RandomizedSearchCV, 100": RandomizedSearchCV(
            estimator, ranges, n_iter=100, random_state=0
        ),
        "BilevelSearchCV, the grid": BilevelSearchCV(estimator, grid),
        "BilevelSearchCV, the ranges": BilevelSearchCV(estimator, ranges),
    }
    seconds = []
    for name, search in searches.items():
        began = perf_counter()
        search.fit(X, y)
        seconds.append(perf_counter() - began)
        speed = f"{seconds[-1]:7.2f} s, {seconds[0] / seconds[-1]:5.1f} times the grid's speed"
        print(f"  {name:28} score {search.best_score_:.5f} {speed}")


grid = {"alpha": np.geomspace(0.01, 10, 10), "l1_ratio": np.linspace(0.1, 1, 10)}
ranges = {"alpha": loguniform(0.01, 10), "l1_ratio": uniform(0.1, 0.9)}
X, y = load_diabetes(return_X_y=True)
compare("ElasticNet on diabetes (R2)", ElasticNet(), grid, ranges, scale(X), y)

splines = scale(SplineTransformer(include_bias=False).fit_transform(X))
by_column = SparseGroupLasso(groups=np.repeat(np.arange(10), 6))
compare("SparseGroupLasso on splines of diabetes (R2)", by_column, grid, ranges, splines, y)

grid = {"C": np.geomspace(0.01, 1000, 10), "gamma": np.geomspace(1e-4, 1, 10)}
ranges = {"C": loguniform(0.01, 1000), "gamma": loguniform(1e-4, 1)}
X, y = load_breast_cancer(return_X_y=True)
compare("SVC on breast cancer (accuracy)", SVC(), grid, ranges, scale(X), y)
