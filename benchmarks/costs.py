"""Searches in which there is little to gain: a twin must not be slower, or much larger."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import randint
from sklearn import model_selection
from sklearn.datasets import make_blobs, make_classification, make_regression
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import bilevel_search

from .common import Journal, Search, conditions, measure, parser, piped, publish


def searches() -> Iterator[Search]:
    classes = make_classification(5000, 100, n_informative=20, random_state=0)
    narrow = make_classification(5000, 20, n_informative=10, flip_y=0.1, random_state=0)
    X, y = make_regression(6000, 10, noise=30, random_state=0)

    tree = DecisionTreeClassifier(random_state=0)
    yield Search("One seeded tree, two depths", tree, {"max_depth": [5, 10]}, narrow)
    grid = [{"max_depth": [1], "n_estimators": [50]}, {"max_depth": [None], "n_estimators": [3]}]
    yield Search("Many stumps beside a few deep trees", RandomForestClassifier(), grid, narrow)
    apart = make_blobs(20_000, 10, centers=2, center_box=(-5, 5), random_state=0)
    yield Search("SVC with few support vectors", SVC(), {"C": [1, 10, 100]}, apart)
    windows = {"cv": model_selection.TimeSeriesSplit(20, max_train_size=300), "refit": False}
    ridge = KernelRidge(kernel="rbf")
    yield Search("KernelRidge on short windows", ridge, {"alpha": [0.1, 1]}, (X, y), windows)
    discrete = np.random.default_rng(0).integers(0, 3, (6000, 20)).astype(float)
    yield Search("Tied neighbours", KNeighborsRegressor(), {"n_neighbors": [3, 5]}, (discrete, y))
    grid = {"n_neighbors": range(1, 11), "weights": ["uniform", "distance"]}
    many = make_blobs(4000, 20, centers=1000, random_state=0)
    yield Search("Neighbours, 1,000 classes", KNeighborsClassifier(), grid, many, {"cv": 2})
    pipeline, _ = piped(GaussianNB(), {}, StandardScaler(), SelectKBest())
    draws = {"n_iter": 12, "random_state": 0}
    yield Search("Random sizes of a step", pipeline, {"step1__k": randint(50, 100)}, classes, draws)
    for repeats in (1, 10):
        cv = model_selection.RepeatedKFold(n_splits=10, n_repeats=repeats, random_state=0)
        pipeline, grid = piped(LogisticRegression(), {"C": [0.01, 1]})
        yield Search(
            f"Scaler + logistic, {10 * repeats} splits", pipeline, grid, classes, {"cv": cv}
        )


def compare(search: Search) -> dict[str, float]:
    name = "RandomizedSearchCV" if "n_iter" in search.options else "GridSearchCV"

    def cost(module: object) -> np.ndarray:
        model = getattr(module, name)(search.estimator, search.space, **search.options)
        return np.array(measure(lambda: model.fit(*search.data))[1:])

    turns = [[cost(module) for module in (model_selection, bilevel_search)] for _ in range(2)]
    theirs, ours = np.min(turns, axis=0)
    return {
        "Times faster": theirs[0] / ours[0],
        "scikit-learn adds, MiB": round(theirs[1]),
        "The twin adds, MiB": round(ours[1]),
    }


def main() -> None:
    arguments = parser(__doc__).parse_args()
    journal = Journal(arguments, "costs")
    with conditions():
        for search in list(searches())[: 1 if arguments.quick else None]:
            journal.run({"Search": search.name}, compare, search)
    publish(arguments, "costs", journal.frame())


if __name__ == "__main__":
    main()
