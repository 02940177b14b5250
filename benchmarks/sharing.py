"""Searches of other estimators than ours, in the mix that public code has, beside scikit-learn."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier
from sklearn import datasets, ensemble, model_selection
from sklearn.calibration import CalibratedClassifierCV
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.kernel_ridge import KernelRidge
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier
from sklearn.naive_bayes import MultinomialNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import minmax_scale, scale
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from xgboost import XGBClassifier

import bilevel_search

from .common import Journal, Search, conditions, least_seconds, parser, piped, print_table, publish
from .datasets import numeric_table
from .long_searches import cuts, prices, reviews, rodents

ROUNDS = [50, 100, 200]


def _forests(seed: int | None) -> Iterator[Search]:
    pima, credit = (
        numeric_table("MASS", "Pima.te", "type"),
        numeric_table("modeldata", "credit_data", "Status"),
    )
    concrete = numeric_table("modeldata", "concrete", "compressive_strength")
    two = {"n_estimators": [25, 50, 100], "max_depth": [None, 10, 20, 30]}
    three = two | {"min_samples_split": [2, 5, 10]}
    shallow = {"n_estimators": [25, 50, 100], "max_depth": [4, 6, 8], "min_samples_split": [2, 10]}
    yield Search(
        "forest, 36 candidates, Pima",
        ensemble.RandomForestClassifier(random_state=seed),
        three,
        pima,
    )
    yield Search(
        "forest, 12 candidates, credit",
        ensemble.RandomForestClassifier(random_state=seed),
        two,
        credit,
    )
    yield Search(
        "extra trees, 18 candidates, concrete",
        ensemble.ExtraTreesRegressor(random_state=seed),
        shallow,
        concrete,
    )


def _boosting() -> Iterator[Search]:
    juice, credit = (
        numeric_table("ISLR", "OJ", "Purchase"),
        numeric_table("modeldata", "credit_data", "Status"),
    )
    credit, rates = (credit[0], credit[1] == "good"), {"learning_rate": [0.03, 0.1, 0.3]}
    grid = rates | {"n_estimators": ROUNDS}
    yield Search(
        "GradientBoosting, juice", ensemble.GradientBoostingClassifier(random_state=0), grid, juice
    )
    yield Search("AdaBoost, juice", ensemble.AdaBoostClassifier(random_state=0), grid, juice)
    yield Search(
        "HistGradientBoosting, credit",
        ensemble.HistGradientBoostingClassifier(),
        rates | {"max_iter": ROUNDS},
        credit,
    )
    yield Search("XGBoost, credit", XGBClassifier(n_jobs=1), grid, credit)
    yield Search("LightGBM, credit", LGBMClassifier(n_jobs=1, verbose=-1), grid, credit)


def _neighbours() -> Iterator[Search]:
    grid = {"n_neighbors": range(1, 21)}
    yield Search("classes of 6,000 diamonds", KNeighborsClassifier(), grid, cuts(6000))
    yield Search("prices of 6,000 diamonds", KNeighborsRegressor(), grid, prices(6000))
    yield Search("digits", KNeighborsClassifier(), grid, datasets.load_digits(return_X_y=True))


def _text() -> Iterator[Search]:
    model, grid = piped(MultinomialNB(), {"alpha": [0.01, 0.03, 0.1, 0.3, 1, 3]}, TfidfVectorizer())
    yield Search("tf-idf + naive Bayes", model, grid | {"step0__min_df": [1, 3]}, reviews(2000))


def _wrappers() -> Iterator[Search]:
    grid = {"C": [0.1, 1, 10, 100], "gamma": [0.01, 0.1, 1]}
    inside, twice = ({"estimator__" * depth + k: v for k, v in grid.items()} for depth in (1, 2))
    (X, y), (animals, species) = cuts(2000), rodents(3000)
    common = np.isin(species, ["DM", "PP", "PB", "DO"])
    four = animals[common], species[common]
    yield Search("calibrated SVC", CalibratedClassifierCV(SVC(), ensemble=False), inside, (X, y))
    yield Search("one-vs-one SVC", OneVsOneClassifier(SVC()), inside, four)
    both = np.delete(X, 1, axis=1), np.c_[y, X[:, 1] > 0]
    yield Search("SVC for two outputs", MultiOutputClassifier(SVC()), inside, both)
    nested = OneVsRestClassifier(CalibratedClassifierCV(SVC(), cv=3))
    yield Search("one-vs-rest of calibrated SVCs", nested, twice, four)
    yield Search("SVC with max_iter", SVC(max_iter=1_000_000), grid, (X, y))
    (X, y), alphas = prices(1500), {"alpha": [0.01, 0.1, 1, 10]}
    yield Search("KernelRidge, cosine", KernelRidge(kernel="cosine"), alphas, (X, y))
    grid = alphas | {"gamma": [0.1, 1]}
    yield Search("KernelRidge, chi2", KernelRidge(kernel="chi2"), grid, (minmax_scale(X), y))


def _nothing() -> Iterator[Search]:
    X, y = datasets.load_breast_cancer(return_X_y=True)
    grid = {"criterion": ["gini", "entropy"], "min_samples_leaf": [1, 5, 20]}
    yield Search("one tree", DecisionTreeClassifier(random_state=0), grid, (X, y))
    grid = {"max_features": ["sqrt", 0.5]}
    yield Search("forest", ensemble.RandomForestClassifier(30, random_state=0), grid, (X, y))
    yield Search("MLP", MLPClassifier(20, random_state=0), {"alpha": [1e-4, 1]}, (scale(X), y))


KINDS = {
    "Seeded forests": lambda: _forests(0),
    "Unseeded forests": lambda: _forests(None),
    "Boosting": _boosting,
    "Neighbours": _neighbours,
    "Text": _text,
    "Wrappers": _wrappers,
    "Nothing to share": _nothing,
}


def compare(search: Search) -> dict[str, float]:
    theirs, ours = (
        module.GridSearchCV(search.estimator, search.space)
        for module in (model_selection, bilevel_search)
    )
    seconds = [least_seconds(each.fit, *search.data) for each in (theirs, ours)]
    rows: Any = [each.cv_results_["mean_test_score"] for each in (theirs, ours)]
    return {
        "scikit-learn, s": seconds[0],
        "times faster": seconds[0] / seconds[1],
        "rows differ by": np.abs(rows[0] - rows[1]).max(),
    }


def main() -> None:
    command = parser(__doc__)
    command.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    arguments = command.parse_args()
    journal = Journal(arguments, "sharing")
    with conditions():
        for kind in arguments.kinds[-1:] if arguments.quick else arguments.kinds:
            for search in KINDS[kind]():
                journal.run({"kind": kind, "search": search.name}, compare, search)
    print_table("Each search", journal.frame())
    speeds = journal.frame().groupby("kind", sort=False)["times faster"]
    summary = {"Searches": speeds.size(), "Median": speeds.median(), "Worst": speeds.min()}
    publish(arguments, "sharing", pd.DataFrame(summary).rename_axis("Kind").reset_index())
    print(f"Boosting can gain at most {sum(ROUNDS) / max(ROUNDS):.2f}, before the refit.")


if __name__ == "__main__":
    main()
