"""Telling whether a user's subclass still is the estimator that we know."""

from collections.abc import Callable

from ._exceptions import NotModelled
from ._typing import Estimator

# What Python and scikit-learn put into every class, and what only takes arguments.
_HARMLESS = frozenset(
    "__module__ __doc__ __dict__ __weakref__ __annotations__ __abstractmethods__ _abc_impl "
    "__firstlineno__ __static_attributes__ __slotnames__ __init__ __repr__ "
    "_parameter_constraints _sklearn_auto_wrap_output_keys".split()
)


def own_members(estimator: Estimator, base: type) -> list[str]:
    """List what the estimator's class adds to `base` or replaces. Any could change a score."""
    if type(estimator) is base:
        return []
    classes = [cls for cls in type(estimator).__mro__ if cls not in base.__mro__]
    names = {name for cls in classes for name in vars(cls)} - _HARMLESS
    return sorted(n for n in names if not (n.startswith("set_") and n.endswith("_request")))


def require_unaltered(
    estimator: Estimator, base: type, matters: Callable[[str], bool] = bool
) -> None:
    """Raise NotModelled if the estimator's class has a member of its own that `matters`."""
    members = [name for name in own_members(estimator, base) if matters(name)]
    if members:
        raise NotModelled(
            f"{type(estimator).__name__} defines {members[0]}, so it may not be the model that "
            f"{base.__name__} is"
        )
