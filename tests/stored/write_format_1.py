"""Writes format_1.pickle. Run it against commit 4fea1fb, whose state it records."""

import pickle
import sys

import numpy as np
import pandas as pd
from scipy.stats import loguniform
from sklearn.datasets import load_iris
from sklearn.linear_model import ElasticNet
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from bilevel_search import (
    AnisotropicSVC,
    BilevelSearchCV,
    Elementwise,
    GroupByColumn,
    IPDwCA,
    SparseGroupLasso,
)


def data():
    X, y = load_iris(return_X_y=True)
    return pd.DataFrame(X[::3], columns=[*"abcd"]), y[::3]


def estimators():
    grouped = SparseGroupLasso(GroupByColumn([*"abcd"]), 0.05)
    relaxed = IPDwCA(keep_relaxed=True)
    return {
        "SparseGroupLasso": SparseGroupLasso([0, 0, 1, 1], 0.05),
        "AnisotropicSVC": AnisotropicSVC(feature_weights=np.arange(4.0)),
        "ElasticNet search": BilevelSearchCV(ElasticNet(), {"alpha": loguniform(1e-3, 1)}),
        "pipeline search": BilevelSearchCV(make_pipeline(StandardScaler(), SVC()), cv=3),
        "group search": BilevelSearchCV(grouped, {"group_weights": Elementwise()}, solver=relaxed),
        "bandwidth search": BilevelSearchCV(
            AnisotropicSVC(), {"feature_weights": Elementwise(shrinkage=0.01)}, cv=2, solver=relaxed
        ),
    }


if __name__ == "__main__":
    X, y = data()
    stored = {name: (e.fit(X, y), e.predict(X)) for name, e in estimators().items()}
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file, protocol=5)
