"""Nine decision thresholds, against scikit-learn's GridSearchCV."""

import numpy as np
from sklearn import model_selection
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

import bilevel_search

from .common import Journal, conditions, least_seconds, parser, publish
from .datasets import numeric_table

MODELS = {
    "Logistic, four values of C": (LogisticRegression(), {"estimator__C": [0.01, 0.1, 1, 10]}),
    "A seeded forest": (RandomForestClassifier(30, random_state=0), {}),
}


def compare(name: str) -> dict[str, float]:
    X, y = numeric_table("modeldata", "credit_data", "Status")
    model, grid = MODELS[name]
    arguments = (
        model_selection.FixedThresholdClassifier(model),
        grid | {"threshold": np.linspace(0.1, 0.9, 9)},
    )
    kinds = (
        model_selection.GridSearchCV,
        bilevel_search.BilevelSearchCV,
        bilevel_search.GridSearchCV,
    )
    searches = [kind(*arguments, scoring="f1") for kind in kinds]
    seconds = [least_seconds(search.fit, scale(X), y == "bad") for search in searches]
    rows = [search.cv_results_["mean_test_score"] for search in searches]
    return {
        "BilevelSearchCV": seconds[0] / seconds[1],
        "twin": seconds[0] / seconds[2],
        "The twin's rows differ by": np.abs(rows[2] - rows[0]).max(),
    }


def main() -> None:
    arguments = parser(__doc__).parse_args()
    journal = Journal(arguments, "thresholds")
    with conditions():
        for name in list(MODELS)[: 1 if arguments.quick else None]:
            journal.run({"Inner model": name}, compare, name)
    publish(arguments, "thresholds", journal.frame())


if __name__ == "__main__":
    main()
