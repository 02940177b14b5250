"""Find the features that matter to an SVM: two rings, hidden among 20 columns of noise."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import loguniform
from sklearn.datasets import make_circles
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from bilevel_search import AnisotropicSVC, BilevelSearchCV, Elementwise
from bilevel_search.plot import ConvergenceDisplay, SearchPathDisplay, WeightsDisplay

rings, y = make_circles(1000, noise=0.15, factor=0.5, random_state=0)
noise = np.random.default_rng(0).standard_normal((len(y), 20))
names = ["ring x", "ring y", *(f"noise {j}" for j in range(20))]
X = pd.DataFrame(scale(np.hstack([rings, noise])), columns=names)
X_train, X_test, y_train, y_test = train_test_split(X, y, train_size=300, random_state=0)

ranges = {"C": loguniform(0.1, 1000), "gamma": loguniform(1e-3, 1)}
plain = BilevelSearchCV(SVC(), ranges).fit(X_train, y_train)
search = BilevelSearchCV(AnisotropicSVC(), ranges | {"feature_weights": Elementwise()}, verbose=1)
search.fit(X_train, y_train)
print(f"one bandwidth:       held-out accuracy {plain.score(X_test, y_test):.3f}")
print(f"one for each column: held-out accuracy {search.score(X_test, y_test):.3f}")
print(f"shrinkage {search.shrinkage_}, nested accuracy {search.nested_score_:.3f}")

layout = [["path", "score", "weights"], ["path", "violation", "weights"]]
figure, axes = plt.subplot_mosaic(layout, figsize=(13, 4.4), layout="constrained")
SearchPathDisplay.from_estimator(search, ax=axes["path"])
ConvergenceDisplay.from_estimator(search, ax=(axes["score"], axes["violation"]))
WeightsDisplay.from_estimator(search, ax=axes["weights"])
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
