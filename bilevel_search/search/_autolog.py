"""Running a search inside scikit-learn's own `fit`, which a tracker such as MLflow has wrapped."""

from collections.abc import Callable
from typing import Any

from .._typing import Estimator, Params


def is_tracked(base: type) -> bool:
    """scikit-learn's searches inherit `fit`, so one that the class itself holds was put there."""
    return "fit" in vars(base)


def fit_tracked(
    search: Estimator, base: Any, run: Callable[[], Params], X: Any, y: Any, params: Params
) -> Params:
    """`run` the search where `base.fit` would run its own, and return the fitted attributes.

    That `fit` insists on evaluating a candidate and refitting, so the winner is fitted again.
    """
    found: Params = {}

    def format_results(*_: Any) -> Params:
        del search._format_results
        return found["cv_results_"]

    def run_search(evaluate_candidates: Callable[..., Any]) -> None:
        del search._run_search
        found.update(run())
        search._format_results = format_results
        verbose, search.verbose = search.verbose, 0
        try:
            evaluate_candidates([found["cv_results_"]["params"][found.get("best_index_", 0)]])
        finally:
            search.verbose = verbose

    search._run_search = run_search
    try:
        base.fit(search, X, y, **params)
    finally:
        for name in ("_run_search", "_format_results"):
            search.__dict__.pop(name, None)
    return found
