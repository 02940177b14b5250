"""Checking a search against scikit-learn's own, at the same settings.

A twin's score may differ only as scikit-learn's differs from itself: when X changes in its last
digits, or its solver's tolerance is tightened where it has converged. BilevelSearchCV's may also be
that of the converged model, if it warns wherever that is another score.
"""

import copy
import warnings

import joblib
import numpy as np
from scipy import sparse
from sklearn import model_selection
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC, SVR

import bilevel_search
from tests.random_searches.draws import draw
from tests.random_searches.estimators import POSITIVE
from tests.random_searches.optimum import conic, converging, innermost
from tests.random_searches.routes import route_faults
from tests.support import score_columns

TOLERANCE = 0.01  # of a score, or of its size if that is above 1
N_JITTERS = 500  # an outcome may come once in a hundred
# From the least doubt to the most. At "no optimum", no reference solver surely reaches one.
VERDICTS = ["agrees", "within its spread", "within its tolerance", "no optimum", "wrong"]


def _is_among(found, scores):
    if np.isnan(found) or np.isnan(scores).all():
        return bool(np.isnan(found) and np.isnan(scores).any())
    low, high = np.nanmin(scores), np.nanmax(scores)
    slack = TOLERANCE * max(abs(found), 1) + 0.5 * (high - low)  # a few draws show less than all
    return found in (low, high) or low - slack <= found <= high + slack


def _jittered(X, seed):
    """By a few units in the last place."""
    X, rng = copy.deepcopy(X), np.random.default_rng(seed)
    values = X.data if sparse.issparse(X) else np.asarray(X)
    factors = 1 + np.finfo(values.dtype).eps * rng.integers(-4, 5, values.shape).astype(
        values.dtype
    )
    if not sparse.issparse(X):
        return X * factors
    X.data = values * factors
    return X


def _fitted(search, case, X=None):
    """The search or its error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return search.fit(
                copy.deepcopy(case.X) if X is None else X, case.y, **case.fit_params
            ), caught
        except Exception as error:
            return error, caught


def _has_warned(caught):
    return any(each.category is ConvergenceWarning for each in caught)


class _Fit:
    """One candidate on one split, as scikit-learn scores it."""

    def __init__(self, case, params, split, side):
        self._case, self._split, self._key = case, split, f"split0_{side}_score"
        self.estimator = clone(case.estimator).set_params(**params)

    def score(self, estimator=None, X=None):
        """And whether it converged."""
        options = {name: self._case.options[name] for name in ("scoring", "return_train_score")}
        estimator = self.estimator if estimator is None else estimator
        search = model_selection.GridSearchCV(
            estimator, {}, cv=[self._split], refit=False, **options
        )
        search, caught = _fitted(search, self._case, X)
        score = np.nan if isinstance(search, Exception) else search.cv_results_[self._key][0]
        return score, not _has_warned(caught)

    def verdict(self, found, real):
        scores = [real]
        for seed in range(N_JITTERS):
            scores.append(self.score(X=_jittered(self._case.X, seed))[0])
            if _is_among(found, scores):
                return "within its spread"
        if (tol := getattr(innermost(self.estimator), "tol", None)) and self.score()[1]:
            for factor in (0.5, 0.2, 0.1, 0.01, 1e-3):
                innermost(tighter := clone(self.estimator)).tol = tol * factor
                score = self.score(tighter)[0]
                if _is_among(found, [score]) and abs(score - real) <= self._a_row_or_two(real):
                    return "within its tolerance"
        return "wrong"

    def _a_row_or_two(self, score):
        n_rows = len(self._split["test" in self._key])
        return (4 / n_rows if is_classifier(self.estimator) else 2 * TOLERANCE) * max(abs(score), 1)

    def verdict_at_optimum(self, found):
        if (strict := converging(self.estimator)) is None:
            return "wrong"
        X = self._case.X.astype(float)  # in float32, a solver stalls in silence
        score, has_converged = self.score(strict, X)
        if _is_among(found, [score]):
            return "agrees"
        if exact := conic(self.estimator):
            optima = (self.score(exact, _jittered(X, k) if k else X)[0] for k in range(3))
            if any(_is_among(found, [each]) for each in optima):
                return "agrees"
        scores = [
            score,
            *(self.score(strict, _jittered(X, k))[0] for k in range(3 * has_converged)),
        ]
        if _is_among(found, scores):
            return "within its spread"
        # saga looks only at the coefficients, so if they stall it stops with any intercept.
        # On wide unscaled data, a GLM's Newton solver can give up in silence after one step.
        is_glm = type(innermost(strict)) in POSITIVE
        may_stall = "saga" in repr(strict) or (is_glm and X.shape[1] > X.shape[0])
        return "wrong" if has_converged and not may_stall else "no optimum"


def row_faults(case, ours, expected, has_warned):
    """`expected` has scikit-learn's results at our first candidates."""
    cv = model_selection.check_cv(case.options["cv"], case.y, classifier=is_classifier(ours))
    splits, results = list(cv.split(case.X, case.y)), ours.cv_results_
    for row, params in enumerate(expected["params"]):
        is_optimum = False
        for key in score_columns(expected):
            number, side, _ = key.removeprefix("split").split("_")
            found, real = results[key][row], expected[key][row]
            text = f"{key} at {params} is {found:.5g}, and scikit-learn's {real:.5g}"
            if case.is_exact:
                yield from [("wrong", text)] * (not np.isclose(found, real, 1e-12, 0, True))
            elif not _is_among(found, [real]):
                fit = _Fit(case, params, splits[int(number)], side)
                verdict = fit.verdict_at_optimum(found) if hasattr(ours, "history_") else "wrong"
                if verdict == "wrong":
                    verdict = fit.verdict(found, real)
                elif side == "test" and not has_warned:
                    is_optimum |= fit.verdict(found, real) == "wrong"
                yield verdict, text
        if is_optimum and not _is_among(
            results["mean_test_score"][row], [expected["mean_test_score"][row]]
        ):
            yield "wrong", f"scikit-learn scores {params} otherwise, and nothing warned"


def _is_same_model(found, expected, are_labels):
    if are_labels:
        return np.mean(found != expected) <= max(TOLERANCE, 1 / len(found))
    return np.abs(found - expected).mean() <= TOLERANCE * (np.abs(expected).mean() + 0.1)


def _winner_faults(case, ours, has_warned):
    best = ours.best_estimator_
    again = _fitted(clone(case.estimator).set_params(**ours.best_params_), case)[0]
    found, expected = (each.predict(copy.deepcopy(case.X)) for each in (best, again))
    if is_classifier(best):
        if np.array_equal(found, expected):
            return
    elif np.allclose(found, expected, 1e-4, 1e-4, equal_nan=True):
        return
    if not hasattr(ours, "history_"):
        yield "wrong", "fitting the winner again gives another model"
    elif not (has_warned or _is_same_model(found, expected, is_classifier(best))):
        # Its refit is the optimum, which the estimator's own solver may miss on all the rows.
        strict = converging(clone(best)) or clone(best)
        if isinstance(innermost(strict), SVC | SVR | bilevel_search.AnisotropicSVC):
            innermost(strict).tol = 1e-6
        for reference in filter(lambda each: each is not None, (strict, conic(clone(best)))):
            reference = _fitted(reference, case, case.X.astype(float))[0]
            expected = reference.predict(copy.deepcopy(case.X))
            if _is_same_model(found, expected, is_classifier(best)):
                return
        yield "wrong", "the winner is not the converged model"


def _warning_faults(case, theirs, has_warned, had_warned):
    """In a twin. Whether a solver runs out can hang on the last digits too."""
    for seed in range(N_JITTERS if has_warned != had_warned else 0):
        if _has_warned(_fitted(clone(theirs), case, _jittered(case.X, seed))[1]) == has_warned:
            yield "within its spread", "a ConvergenceWarning"
            return
    if has_warned != had_warned:
        yield "wrong", f"a ConvergenceWarning: ours {has_warned}, and scikit-learn's {had_warned}"


def their_search(case, ours=None):
    """Scikit-learn's, in one process, with any candidates that `ours` has added."""
    options = case.options | {"n_jobs": None}
    if not hasattr(ours, "history_"):
        kind = getattr(model_selection, case.searcher, model_selection.GridSearchCV)
        return kind(case.estimator, case.grid, **options)
    grids = [{name: [v] for name, v in params.items()} for params in ours.cv_results_["params"]]
    n_grid = list(ours.cv_results_["stage"]).count("grid")
    return model_selection.GridSearchCV(
        case.estimator, grids[: n_grid + 2], **options | {"refit": False}
    )


def _generator_states(case):
    shared = [getattr(part, "random_state", None) for part in (case.model, case.options["cv"])]
    shared.append(case.options.get("random_state"))
    states = [each.get_state() for each in shared if isinstance(each, np.random.RandomState)]
    if case.randomness != "own seeds":
        states.append(np.random.get_state())
    return joblib.hash(states)


def _run(seed, is_varied, make_search):
    """Draw the case afresh, so that each side starts from the same state of every generator."""
    case = draw(seed, is_varied)
    if case.randomness != "own seeds":
        np.random.seed(seed)
    # With threads the warnings can be heard, but liblinear's fits would share their random numbers.
    is_liblinear = "liblinear" in repr(case.estimator) or "LinearSVC" in repr(case.estimator)
    with joblib.parallel_config("loky" if is_liblinear else "threading"):
        search, caught = _fitted(make_search(case), case)
    return search, caught, _generator_states(case)


def our_search(case):
    return getattr(bilevel_search, case.searcher)(case.estimator, case.grid, **case.options)


def faults_of(seed, is_varied=True):
    """Pairs of a verdict and a text."""
    unseeded = np.random.get_bit_generator()
    np.random.set_bit_generator(np.random.MT19937())
    try:
        return _faults_of(seed, is_varied)
    finally:
        np.random.set_bit_generator(unseeded)


def _faults_of(seed, is_varied):
    ours, caught, our_states = _run(seed, is_varied, our_search)
    theirs, heard, their_states = _run(seed, is_varied, lambda case: their_search(case, ours))
    if isinstance(ours, Exception) or isinstance(theirs, Exception):
        return (
            [] if type(ours) is type(theirs) else [("wrong", f"{ours!r:.300}, and {theirs!r:.300}")]
        )
    case = draw(seed, is_varied)
    stray = [w for w in caught if w.category is RuntimeWarning and "bilevel_search" in w.filename]
    faults = [("wrong", f"{w.filename}:{w.lineno} warns: {w.message}") for w in stray]
    faults += [("wrong", text) for text in route_faults(case, ours)]
    is_twin = not hasattr(ours, "history_")
    is_same = is_twin and ours.best_index_ == theirs.best_index_
    if is_same and our_states != their_states:
        faults.append(("wrong", "a generator is left in another state"))
    if is_twin and ours.cv_results_["params"] != theirs.cv_results_["params"]:
        return [*faults, ("wrong", "other candidates were drawn")]
    has_warned = _has_warned(caught)
    if case.randomness != "own seeds":  # the splits that were drawn, for the fits made again
        np.random.seed(seed)
        replayed = draw(seed, is_varied)
        case.options["cv"] = _drawn_splits(replayed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        faults += row_faults(case, ours, theirs.cv_results_, has_warned)
        if case.randomness == "own seeds":
            faults += _winner_faults(case, ours, has_warned)
        elif is_same and case.is_exact:
            predictions = [each.predict(copy.deepcopy(case.X)) for each in (ours, theirs)]
            faults += [("wrong", "the refit is another model")] * (not np.array_equal(*predictions))
        if is_same and not case.options["n_jobs"]:
            theirs = their_search(case) if case.searcher == "GridSearchCV" else theirs
            faults += _warning_faults(case, theirs, has_warned, _has_warned(heard))
    return faults


def _drawn_splits(case):
    """The splits of scikit-learn's search, which draws its candidates first."""
    if "n_iter" in case.options:
        arguments = case.grid, case.options["n_iter"]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            list(
                model_selection.ParameterSampler(
                    *arguments, random_state=case.options["random_state"]
                )
            )
    is_classes = is_classifier(case.estimator)
    cv = model_selection.check_cv(case.options["cv"], case.y, classifier=is_classes)
    return list(cv.split(case.X, case.y))
