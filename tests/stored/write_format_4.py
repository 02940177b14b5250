"""Writes format_4.pickle and checkpoint_fb2513f/. Run it against commit fb2513f."""

import pickle
import sys
from pathlib import Path

from scipy.stats import loguniform, randint
from sklearn.compose import ColumnTransformer
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import bilevel_search as ours
from tests.stored import write_format_3
from tests.stored.write_format_1 import data


def estimators():
    blocks = ColumnTransformer([(name, StandardScaler(), [*name]) for name in ("ab", "cd")])
    return write_format_3.estimators() | {
        "bandwidth search": ours.BilevelSearchCV(ours.AnisotropicKernelRidgeClassifier()),
        "count search": ours.BilevelSearchCV(
            PoissonRegressor(), {"alpha": [0.01, 1.0]}, cv=KFold(3, shuffle=True, random_state=0)
        ),
        "block search": ours.BilevelSearchCV(
            Pipeline([("columns", blocks), ("model", Ridge())]),
            {"model__alpha": [0.1, 10.0], "columns__transformer_weights": ours.Elementwise()},
        ),
        "reported search": ours.BilevelSearchCV(
            LogisticRegression(),
            {"C": loguniform(0.01, 10)},
            refit=ours.OneStandardError(),
            keep_predictions=["predict", "predict_proba"],
        ),
        "trial search": ours.BilevelSearchCV(
            DecisionTreeClassifier(random_state=0),
            {"max_depth": randint(1, 4)},
            n_trials=3,
            random_state=0,
        ),
    }


def checkpointed_search(folder):
    with ours.config_context(checkpoint=folder):
        return ours.BilevelSearchCV(Ridge(), {"alpha": [0.1, 100.0]}, cv=3).fit(*data())


if __name__ == "__main__":
    X, y = data()
    folder = Path(sys.argv[1])
    stored = {name: (e.fit(X, y), e.predict(X)) for name, e in estimators().items()}
    (folder / "format_4.pickle").write_bytes(pickle.dumps(stored, protocol=5))
    checkpointed_search(folder / "checkpoint_fb2513f")
