"""Writes format_3.pickle. Run it against commit 21d5442, whose state it records."""

import pickle
import sys

from scipy.stats import loguniform
from sklearn.linear_model import ElasticNet, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import bilevel_search as ours
from tests.stored.write_format_1 import data


def estimators():
    costs = {"C": [0.1, 1.0, 10.0]}
    grouped = ours.SparseGroupLasso(ours.GroupByColumn([*"abcd"]), 0.05)
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    return {
        "AnisotropicKernelRidge": ours.AnisotropicKernelRidge(kernel="mixed"),
        "AnisotropicKernelRidgeClassifier": ours.AnisotropicKernelRidgeClassifier(),
        "AnisotropicSVC": ours.AnisotropicSVC(),
        "SparseGroupLasso": ours.SparseGroupLasso([0, 0, 1, 1], 0.05),
        "SparseGroupLogisticRegression": ours.SparseGroupLogisticRegression([0, 0, 1, 1]),
        "twin": ours.GridSearchCV(DecisionTreeClassifier(random_state=0), {"max_depth": [1, 3]}),
        "random twin": ours.RandomizedSearchCV(SVC(), costs, n_iter=2, random_state=0),
        "halving twin": ours.HalvingGridSearchCV(SVC(), costs, random_state=0),
        "random halving twin": ours.HalvingRandomSearchCV(SVC(), costs, random_state=0),
        "range search": ours.BilevelSearchCV(ElasticNet(), {"alpha": loguniform(1e-3, 1)}),
        "pipeline search": ours.BilevelSearchCV(
            pipeline,
            {"logisticregression__C": [0.1, 10.0]},
            scoring=["accuracy", "neg_log_loss"],
            refit="neg_log_loss",
        ),
        "group search": ours.BilevelSearchCV(
            grouped, {"group_weights": ours.Elementwise()}, solver=ours.IPDwCA(keep_relaxed=True)
        ),
    }


if __name__ == "__main__":
    X, y = data()
    stored = {name: (e.fit(X, y), e.predict(X)) for name, e in estimators().items()}
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored, file, protocol=5)
