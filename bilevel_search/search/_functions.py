"""What the twins of scikit-learn's functions share: reading their arguments."""

from collections.abc import Callable
from inspect import signature
from typing import Any

from sklearn import get_config

from ..utils import _sklearn
from ..utils._typing import Params
from ._fit import warn_of_missing_names
from ._twins import GridSearchCV


def routed_arguments(
    theirs: Callable[..., Any], given: Params
) -> tuple[Params, Params, Params] | None:
    """Return the arguments for the estimator, the splitter and the scorer.

    None leaves the call to `theirs`, which says in its own words if anything is wrong.
    """
    if _sklearn.MISSING:
        warn_of_missing_names()
    if _sklearn.MISSING or "fit_params" in given or _sklearn.is_on_a_device(given["X"], given["y"]):
        return None
    params = given["params"] or {}
    try:
        signature(theirs).bind(**given)
        _sklearn.validate_arguments(theirs, given)
        if not get_config()["enable_metadata_routing"]:
            return params, {"groups": given["groups"]}, {}
        router = GridSearchCV(given["estimator"], {}, scoring=given["scoring"], cv=given["cv"])
        routed = _sklearn.routed_params(router, given["X"], params)
    except (TypeError, ValueError):
        return None
    if given["groups"] is not None:
        return None
    return dict(routed.estimator.fit), dict(routed.splitter.split), dict(routed.scorer.score)
