"""python -m tests.random_searches COUNT [FIRST]: compare that many searches with scikit-learn."""

import os
import sys
import traceback
import warnings
from collections import Counter

from joblib import Parallel, delayed

from tests.random_searches.comparison import VERDICTS, faults_of
from tests.random_searches.draws import draw


def checked(seed):
    try:
        return seed, faults_of(seed)
    except Exception:
        return seed, [("wrong", traceback.format_exc(limit=-3))]


warnings.simplefilter("ignore")
os.environ["PYTHONWARNINGS"] = "ignore"  # for the workers. The comparison records its own.
count, first = [*map(int, sys.argv[1:]), 0][:2]
tally = Counter()
jobs = (delayed(checked)(seed) for seed in range(first, first + count))
for seed, faults in Parallel(int(os.environ.get("N_JOBS", -1)), return_as="generator_unordered")(
    jobs
):
    verdict, text = max(faults, key=lambda fault: VERDICTS.index(fault[0]), default=("agrees", ""))
    tally[verdict] += 1
    if verdict in VERDICTS[-2:]:
        case = draw(seed)
        estimator = " ".join(repr(case.estimator).split())[:200]
        print(f"{verdict}: seed {seed}, {case.searcher} of {estimator}: {text}", flush=True)
print(dict(tally))
sys.exit(bool(tally["wrong"]))
