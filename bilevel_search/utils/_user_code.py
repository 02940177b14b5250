"""Looking through an estimator for the user's own code, and for generators that fits share."""

import copy
import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
from sklearn.base import clone

from ._typing import Estimator

_GENERATORS = (np.random.RandomState, np.random.Generator, random.Random)
_GLOBAL_GENERATORS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
_ATOMS = (str, bytes, int, float, type(None), np.ndarray, np.generic)
_LONGEST_CONTAINER = 1000  # a longer one holds data
_OUR_LIBRARIES = ("sklearn", "numpy", "scipy", "bilevel_search")


def all_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the functions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from all_code(constant)


def _is_known_library(module_name: str | None) -> bool:
    package = (module_name or "").partition(".")[0]
    return package in _OUR_LIBRARIES or package in sys.stdlib_module_names


@cache
def _is_installed(module_name: str | None) -> bool:
    if module_name == "__main__":
        return False
    path = Path(getattr(sys.modules.get(module_name or ""), "__file__", None) or "")
    return _is_known_library(module_name) or "site-packages" in path.parts


def _held_by(thing: object) -> Iterable[object]:
    """List what `thing` holds. A clone has its own copy of all of it."""
    if isinstance(thing, dict):
        thing = list(thing.values())
    if isinstance(thing, list | tuple | set):
        return thing if len(thing) <= _LONGEST_CONTAINER else ()
    if isinstance(thing, partial):
        return thing.func, thing.args, thing.keywords
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, type | FunctionType | ModuleType) or hasattr(thing, "iloc"):
        return ()
    return type(thing), *getattr(thing, "__dict__", {}).values()


def _read_by(thing: object) -> Iterator[object]:
    """Yield what the code of `thing` can read, if that is the user's. All clones share it."""
    if isinstance(thing, staticmethod | classmethod):
        yield thing.__func__
    if isinstance(thing, type) and not _is_installed(thing.__module__):
        yield from (*thing.__bases__, *vars(thing).values())
    if not isinstance(thing, FunctionType):
        return
    for cell in thing.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # it is still empty
            continue
    if _is_installed(thing.__globals__.get("__name__")):
        return
    yield from (thing.__defaults__, thing.__kwdefaults__)
    names = {name for code in all_code(thing.__code__) for name in code.co_names}
    for value in (thing.__globals__.get(name) for name in names):
        yield value
        if isinstance(value, ModuleType) and not _is_installed(value.__name__):
            yield from (vars(value).get(name) for name in names)


def reachable(roots: Iterable[object], through_code: bool = False) -> list[object]:
    """List the `roots` with all that they hold, and perhaps all that their code can read."""
    seen: dict[int, object] = {}
    waiting = list(roots)
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, _ATOMS) or id(thing) in seen:
            continue
        seen[id(thing)] = thing
        waiting += _held_by(thing)
        if through_code and not (isinstance(thing, type) and _is_installed(thing.__module__)):
            waiting += _read_by(thing)
    return list(seen.values())


def _generators(things: Iterable[object]) -> list[object]:
    return [
        thing
        for thing in things
        if isinstance(thing, _GENERATORS) and thing not in _GLOBAL_GENERATORS
    ]


def has_own_code(thing: object) -> bool:
    """Tell whether it holds a class or function from outside the libraries that we stand on."""
    return any(
        isinstance(part, type | FunctionType) and not _is_known_library(part.__module__)
        for part in reachable([thing])
    )


def _cloning_draws(estimators: list[Estimator]) -> bool:
    try:
        copies = copy.deepcopy(estimators)
        generators = _generators(reachable(copies))
        before = pickle.dumps(generators)
        clone(copies, safe=False)
        return pickle.dumps(generators) != before
    except Exception:
        return True


def shared_generator(estimators: list[Estimator], scorer: object) -> str | None:
    """Say how one fit could change the random numbers of the next, if it could.

    `estimators` are the search's estimator and the values in its grid.
    """
    held = reachable(estimators)
    code = [part for part in held if isinstance(part, type | FunctionType)]
    if _generators(reachable([*code, scorer], through_code=True)):
        return "the code of a step, model or scorer reads a generator that all the fits share"
    if _generators(held) and has_own_code(code) and _cloning_draws(estimators):
        return "cloning the estimator draws from its random_state"
    return None
