"""Permutation tests behind a scaler, on 64 cell lines with 6,829 genes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn import model_selection
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import bilevel_search

from .common import Journal, conditions, measure, parser, piped, publish
from .written import FOLDS, wide_tables

STRATIFIED = StratifiedKFold(5, shuffle=True, random_state=0)
THEIR_PERMUTATIONS = 3  # each takes as long as another


def studies() -> Iterator[tuple[str, Any, Any, Any, np.ndarray]]:
    """Yield a name, scikit-learn's estimator, ours, the splitter, and y."""
    _, _, labels, numbers = next(wide_tables())
    costs = {"C": np.logspace(-4, 1, 6)}
    ridge = piped(Ridge(), {"alpha": np.logspace(0, 5, 6)})
    linear = piped(SVC(kernel="linear"), costs)
    rbf = {"C": [1, 10, 100], "gamma": [1e-5, 1e-4]}
    for name, job, cv, y in [
        ("GridSearchCV of Ridge", ridge, FOLDS, numbers),
        ("GridSearchCV of a linear SVC", linear, FOLDS, labels),
        (
            "GridSearchCV of LogisticRegression",
            piped(LogisticRegression(), costs),
            STRATIFIED,
            labels,
        ),
        ("GridSearchCV of an rbf SVC", piped(SVC(), rbf), STRATIFIED, labels),
        (
            "GridSearchCV of SelectKBest and an SVC",
            piped(SVC(), costs, StandardScaler(), SelectKBest(k=100)),
            STRATIFIED,
            labels,
        ),
    ]:
        search = GridSearchCV(*job, cv=cv)
        yield name, search, search, cv, y
    yield "One linear SVC", linear[0], linear[0], FOLDS, labels
    ours = bilevel_search.BilevelSearchCV(*ridge, cv=FOLDS)
    yield "BilevelSearchCV of Ridge", GridSearchCV(*ridge, cv=FOLDS), ours, FOLDS, numbers


def compare(
    theirs: Any, ours: Any, cv: Any, y: np.ndarray, counts: tuple[int, int]
) -> dict[str, Any]:
    X = next(wide_tables())[1]
    tests = model_selection.permutation_test_score, bilevel_search.permutation_test_score
    results = [
        measure(partial(test, estimator, X, y, cv=cv, n_permutations=count))
        for test, estimator, count in zip(tests, (theirs, ours), counts)
    ]
    seconds = [result[1] / (count + 1) for result, count in zip(results, counts)]
    their_scores, our_scores = (np.append(*result[0][:2])[: counts[0] + 1] for result in results)
    return {
        "Splits": type(cv).__name__,
        "Times faster": seconds[0] / seconds[1],
        "Seconds": results[1][1],
        "Scores differ by": np.abs(their_scores - our_scores).max() if ours is theirs else np.nan,
    }


def main() -> None:
    arguments = parser(__doc__).parse_args()
    journal = Journal(arguments, "permutations")
    counts = (1, 2) if arguments.quick else (THEIR_PERMUTATIONS, 200)
    with conditions():
        for name, *study in list(studies())[: 1 if arguments.quick else None]:
            journal.run({"Estimator": name}, compare, *study, counts)
    publish(arguments, "permutations", journal.frame())


if __name__ == "__main__":
    main()
