"""The route that a drawn search must take, so that the comparison fails without the fast paths."""

from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import Pipeline
from sklearn.svm import LinearSVC

from tests.random_searches.estimators import (
    MODELS,
    OTHERS,
    OWN,
    POSITIVE,
    HalvesInPlace,
    Jitter,
    ShiftedRidge,
)

_COUNTS = "n_estimators", "max_iter", "n_neighbors"


def fast_share(search):
    """The share of the fits that no real fit served."""
    served = search._report["served"]
    counts = {how: count for how, (count, _) in served.items() if "refinement" not in how}
    return 1 - sum(count for how, count in counts.items() if "own fits" in how) / sum(
        counts.values()
    )


def must_be_real(case):
    return type(case.model) in (*OWN, ShiftedRidge, GaussianNB)


def must_be_fast(case):
    """A sure rule, not a complete one: a listed model at plain settings, on plain columns."""
    model, estimator = case.model, case.estimator
    steps = (
        [step for _, step in estimator.steps] if isinstance(estimator, Pipeline) else [estimator]
    )
    if steps[-1] is not model or isinstance(steps[0], Jitter) or case.y.ndim > 1:
        return False
    works_in_place = isinstance(steps[0], HalvesInPlace) or not getattr(steps[0], "copy", True)
    reads_twice = case.options["return_train_score"] or callable(case.options["scoring"])
    if case.randomness == "shared generator" or (works_in_place and reads_twice):
        return False
    if isinstance(model, (LinearSVC, *POSITIVE)) and case.X.shape[0] < 3 * case.X.shape[1]:
        return False  # on a wide fold, one real fit says little about the others
    usual = type(model)().get_params()
    changed = {
        name for name, value in model.get_params().items() if repr(value) != repr(usual[name])
    }
    is_plain = changed <= {"fit_intercept", "random_state", "class_weight", "groups"}
    is_scaled = case.X.dtype == float if hasattr(case.X, "dtype") else False
    is_scaled = is_scaled and abs(case.X).max() < 10
    if type(model) in OTHERS:
        # A search of all the grid has several numbers of rounds, trees or neighbours to share.
        is_whole = case.searcher != "RandomizedSearchCV" and case.randomness == "own seeds"
        is_seeded = isinstance(getattr(model, "random_state", 0), int)
        counts = [values for name, values in case.grid.items() if name.endswith(_COUNTS)]
        has_counts = any(max(values) < 20 for values in counts)
        is_known = not callable(case.options["scoring"]) and not case.fit_params
        is_plain = is_plain and is_whole and is_seeded and has_counts and is_known
    return type(model) in MODELS | POSITIVE | OTHERS and is_plain and is_scaled


def route_faults(case, search):
    share = fast_share(search)
    if must_be_real(case) and share > 0:
        yield f"work was shared for {type(case.model).__name__}"
    was_tried = any("rounding" in reason for reason in search._report["reasons"])
    if must_be_fast(case) and share == 0 and not was_tried:
        yield f"no fast path was taken: {list(search._report['reasons'])}"
