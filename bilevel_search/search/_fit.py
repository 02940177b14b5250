"""The `fit` that all the searches share: choose candidates, evaluate them, refine, and refit."""

from time import perf_counter
from typing import Any

from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import indexable

from ..utils import _sklearn
from ..utils._bar import progress_bar
from ..utils._callbacks import Callbacks
from ..utils._exceptions import warn
from ..utils._input_checks import check_indices
from ..utils._report import title_of
from ..utils._typing import Estimator, Params, Splitter, UserData
from ._run import FitCall, Run
from .folds._splits import Dataset, Part
from .folds._structure import configured

_OF_THE_WINNER = (
    "best_index_ best_params_ best_score_ best_estimator_ refit_time_ feature_names_in_"
)


def _fit(
    search: Estimator,
    kind: type[Run],
    X: UserData,
    y: UserData,
    params: Params,
    cv: Splitter,
    is_tracked: bool,
) -> None:
    began = perf_counter()
    scorer = _sklearn.scorer_of(search)
    check_indices(X)
    X, y = indexable(X, y)
    callbacks = Callbacks(search)
    routed = _sklearn.routed_params(search, X, params)
    callbacks.begin(X, y, params, routed)
    data = Dataset(X, y, [], dict(routed.estimator.fit), dict(routed.scorer.score))
    cv = check_cv(cv, y, classifier=is_classifier(search.estimator))
    cv = _sklearn.set_splitter(search, cv, X, y, routed.splitter.split)

    with progress_bar(type(search).__name__) as bar:
        call = FitCall(data, scorer, cv, dict(routed.splitter.split), callbacks, bar, is_tracked)
        run = kind(search, call)
        run.search_candidates()
        _choose_winner(search, run)
        if search.refit:
            _refit(search, run, Part(X, y, data.fit_params), callbacks)
        run.conclude()

    search.cv_results_ = run.results
    search.scorer_ = _sklearn.named_scorers(scorer) or scorer
    seconds = perf_counter() - began
    run.finish()
    title = title_of(type(search).__name__, search.estimator, len(run.candidates), search.n_splits_)
    search._report = run.report.finish(title, seconds, vars(search).get("refit_time_"))
    callbacks.finish()


def _choose_winner(search: Estimator, run: Run) -> None:
    for name in _OF_THE_WINNER.split():
        search.__dict__.pop(name, None)
    scores = run.outcomes[0]["test_scores"]
    search.multimetric_ = isinstance(scores, dict)
    if search.multimetric_:
        _sklearn.check_refit(search, scores)
    if search.refit or not search.multimetric_:
        metric = search.refit if search.multimetric_ else "score"
        search.best_index_ = _sklearn.best_index(search, metric, run.results)
        if not callable(search.refit):
            search.best_score_ = run.results[f"mean_test_{metric}"][search.best_index_]
        search.best_params_ = run.results["params"][search.best_index_]


def _refit(search: Estimator, run: Run, rows: Part, callbacks: Callbacks) -> None:
    best = configured(run.estimator, search.best_params_)
    began = perf_counter()
    run.progress.status("refitting the best candidate")
    with callbacks.refitting(best), run.word_counts.shared_with(best):
        run.refit(best, int(search.best_index_), rows)
    search.best_estimator_ = best
    search.refit_time_ = perf_counter() - began
    if hasattr(best, "feature_names_in_"):
        search.feature_names_in_ = best.feature_names_in_


def fit_search(
    search: Estimator,
    X: UserData,
    y: UserData,
    params: Params,
    kind: type[Run] = Run,
    base: Any = None,
) -> Estimator:
    """Fit one of scikit-learn's searches, or a subclass. A failure leaves an earlier fit whole.

    `base` is the class of scikit-learn's whose `fit` the search's own replaces.
    """
    if _sklearn.MISSING:
        warn_of_missing_names()
    is_tracked = base is not None and "fit" in vars(base)  # they inherit it, unless it is wrapped
    if _sklearn.MISSING or (kind is Run and _sklearn.is_on_a_device(X, y)):
        return (base.fit if is_tracked else _sklearn.OWN_FIT)(search, X, y, **params)
    before = dict(vars(search))
    try:
        if is_tracked:  # the wrapped fit would use up a generator of splits
            cv = check_cv(search.cv, y, classifier=is_classifier(search.estimator))
            _sklearn.fit_inside(
                lambda: base.fit(search, X, y, **params),
                search,
                lambda: _fit(search, kind, X, y, params, cv, True),
            )
        else:
            _sklearn.as_fit_method(_fit)(search, kind, X, y, params, search.cv, False)
    except BaseException:
        search.__dict__.clear()
        search.__dict__.update(before)
        raise
    return search


def warn_of_missing_names() -> None:
    """Say why a search runs as scikit-learn's own."""
    warn(
        UserWarning,
        f"This scikit-learn has dropped or changed {', '.join(_sklearn.MISSING)}, so the search "
        "runs as scikit-learn's own, with no speed-up or refinement. Upgrade bilevel-search.",
    )
