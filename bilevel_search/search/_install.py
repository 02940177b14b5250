"""Making scikit-learn's own searches run as the twins do. Their classes stay scikit-learn's."""

import sys
import threading
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any

import sklearn.model_selection
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator
from sklearn.utils.parallel import Parallel, delayed

from ..utils._config import config_context, get_config
from ..utils._report import Report
from ..utils._sklearn import OWN_FIT, BaseSearch
from ..utils._typing import Estimator, UserData
from ..utils._user_code import reachable
from ._curve import validation_curve
from ._fit import fit_search
from .permutation._test import permutation_test_score

_THEIR_CALL = Parallel.__call__
_replaced: list[tuple[Any, str, Any]] = []
_lock = threading.Lock()


@wraps(OWN_FIT)
def fit(self: Estimator, X: UserData, y: UserData = None, **params: UserData) -> Estimator:
    # A tracker may have kept this function, and call it for a twin or after `uninstall`.
    if not _replaced or "_run_search" in vars(self):
        return OWN_FIT(self, X, y, **params)
    return fit_search(self, X, y, params)


def _switch(ours: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return scikit-learn's function of that name, and one that is ours while that is installed."""
    theirs = getattr(sklearn.model_selection, ours.__name__)

    @wraps(theirs)
    def switched(*arguments: UserData, **named: UserData) -> Any:
        return (ours if _replaced else theirs)(*arguments, **named)

    return theirs, switched


_FUNCTIONS = [_switch(validation_curve), _switch(permutation_test_score)]


def _in_worker(
    state: tuple[Any, bool], function: Callable[..., Any], /, *args: object, **named: object
) -> Any:
    """Run a job with the package installed, and leave the worker's process as it was found."""
    was_installed = bool(_replaced)
    printed = Report.prints
    install()
    Report.prints = state[1]
    try:
        with config_context(checkpoint=state[0]):
            return function(*args, **named)
    finally:
        Report.prints = printed
        if not was_installed:
            uninstall()


@wraps(_THEIR_CALL)
def _call(self: Parallel, iterable: Iterable[Any]) -> Any:
    """Carry the installation along with any job that fits a search, as nested validation does."""
    state = get_config()["checkpoint"], Report.prints

    def carried(function: Any, arguments: Any, named: Any) -> Any:
        estimators = [first for first in arguments[:1] if isinstance(first, BaseEstimator)]
        holds_a_search = any(isinstance(part, BaseSearch) for part in reachable(estimators))
        if holds_a_search and hasattr(function, "__wrapped__"):
            return delayed(_in_worker)(state, function.__wrapped__, *arguments, **named)
        return function, arguments, named

    is_serial = effective_n_jobs(self.n_jobs) == 1
    return _THEIR_CALL(self, iterable if is_serial else (carried(*job) for job in iterable))


def install() -> None:
    """Make scikit-learn's own searches run as the twins do, and two of its functions as ours.

    They are `validation_curve` and `permutation_test_score`.

    That includes searches inside other libraries, and those whose class was imported earlier.
    What a program stores stays free of this package. Calling it twice is harmless.

    Examples
    --------
    >>> import bilevel_search
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn.svm import SVC
    >>> bilevel_search.install()
    >>> search = GridSearchCV(SVC(), {"C": [0.1, 1, 10]}).fit(*load_iris(return_X_y=True))
    >>> bilevel_search.uninstall()
    >>> "warm-started paths" in str(bilevel_search.explain(search))
    True
    """
    with _lock:
        if _replaced:
            return
        modules = [
            m for n, m in list(sys.modules.items()) if n.startswith("sklearn.model_selection")
        ]
        places = [(BaseSearch, "fit", fit), (Parallel, "__call__", _call)]
        places += [
            (module, theirs.__name__, switched)
            for module in modules
            for theirs, switched in _FUNCTIONS
            if vars(module).get(theirs.__name__) is theirs
        ]
        for owner, name, ours in places:
            _replaced.append((owner, name, vars(owner)[name]))
            setattr(owner, name, ours)


def uninstall() -> None:
    """Undo `install`. It is harmless if nothing is installed."""
    with _lock:
        while _replaced:
            setattr(*_replaced.pop())


def load_ipython_extension(ipython: object) -> None:
    """Serve ``%load_ext bilevel_search``."""
    install()


def unload_ipython_extension(ipython: object) -> None:
    """Serve ``%unload_ext bilevel_search``."""
    uninstall()
