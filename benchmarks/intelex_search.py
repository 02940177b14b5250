"""Print the seconds of a pickled search under scikit-learn-intelex, in its own environment."""

import pickle
import sys
import warnings
from pathlib import Path
from time import perf_counter

from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearnex import linear_model, svm
from threadpoolctl import threadpool_limits

_, estimator, space, data, options, _ = pickle.loads(Path(sys.argv[1]).read_bytes())
model = estimator[-1] if isinstance(estimator, Pipeline) else estimator
name = type(model).__name__
if (kind := getattr(svm, name, None) or getattr(linear_model, name, None)) is None:
    print("nan")  # it has no such model
    sys.exit()
theirs = kind(**model.get_params()).set_params(n_jobs=1)
estimator = estimator.set_params(model=theirs) if isinstance(estimator, Pipeline) else theirs
warnings.simplefilter("ignore")
with threadpool_limits(1):
    search = GridSearchCV(estimator, space, error_score="raise", **options)
    turns = []
    while len(turns) < 5 and sum(turns) < 2:
        began = perf_counter()
        search.fit(*data)
        turns.append(perf_counter() - began)
print(min(turns))
