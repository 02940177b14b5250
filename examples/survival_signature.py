"""A sparse signature of genes for the time to metastasis, with a score that can be quoted.

The breast cancer data come with scikit-survival, which this needs.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.datasets import load_breast_cancer
from sksurv.linear_model import CoxnetSurvivalAnalysis

from bilevel_search import BilevelSearchCV, OneStandardError

frame, y = load_breast_cancer()
genes = frame.filter(like="X")
model = CoxnetSurvivalAnalysis(l1_ratio=0.9, fit_baseline_model=True)
search = BilevelSearchCV(
    make_pipeline(StandardScaler(), model),
    {"coxnetsurvivalanalysis__alphas": [[0.02], [0.12]]},
    refit=OneStandardError(),
    keep_predictions=True,
).fit(genes, y)

signature = genes.columns[search.best_estimator_[-1].coef_[:, 0] != 0]
low, high = search.corrected_interval_
print(f"{len(signature)} genes: {', '.join(signature)}")
print(f"Concordance {search.corrected_score_:.2f}, 95 % interval {low:.2f} to {high:.2f}")

extremes = genes.iloc[np.argsort(search.predict(genes))[[0, -1]]]
curves = search.best_estimator_.predict_survival_function(extremes)
for curve, label in zip(curves, ("lowest risk", "highest risk")):
    plt.step(curve.x, curve(curve.x), where="post", label=label)
plt.xlabel("days")
plt.legend()
plt.show()
