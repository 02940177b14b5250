"""A digest of all that a score could depend on: data, settings, versions, and the user's code."""

import copyreg
import dis
import hashlib
import logging
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType

import numpy as np
from scipy import sparse

from ..utils._typing import UserData
from ..utils._user_code import all_code

_STANDARD = sysconfig.get_path("stdlib")
_INSTALLED = {"site-packages", "dist-packages"}
_RUN_ANY_CODE = ("eval", "exec", "globals", "__import__")
# Python's own bookkeeping in a class, which says nothing of what it does.
_INCIDENTAL = frozenset(
    "__dict__ __weakref__ __doc__ __module__ __firstlineno__ __slotnames__ __annotations__ "
    "__dataclass_fields__ __dataclass_params__ _abc_impl".split()
)


class Untellable(Exception):
    """Whether something has changed cannot be told. The message says what it is."""


@cache
def _library(name: str) -> str | None:
    """Describe an installed module by name, version and source. None if it is the user's own."""
    module = sys.modules.get(name)
    top = name.partition(".")[0]
    if top == "__main__":  # a launcher may run the user's script under its own file's name
        return None
    if top in sys.stdlib_module_names:
        origin = getattr(module, "__file__", None) or _STANDARD
        return name if origin.startswith((_STANDARD, sys.base_prefix)) else None
    file = Path(getattr(module, "__file__", None) or "")
    if top != "bilevel_search" and not _INSTALLED & set(file.parts):
        return None
    if file.suffix == ".py" and file.is_file():
        source = file.read_bytes()
    else:
        source = b""
    version = getattr(sys.modules.get(top), "__version__", "")
    return f"{name} {version} {hashlib.sha256(source).hexdigest()}"


def _imported(name: str) -> str:
    """Describe a module that a function imports for itself, perhaps not yet."""
    top = name.partition(".")[0]
    if top in sys.stdlib_module_names:
        return name
    origin = Path(getattr(find_spec(top) if top else None, "origin", None) or "")
    if top != "bilevel_search" and not _INSTALLED & set(origin.parts):
        raise Untellable(f"a function imports {name or 'a neighbour'} only when it runs")
    return f"{name} {getattr(__import__(top), '__version__', '')}"


class Fingerprinter:
    """It remembers classes and functions, whose counters and caches may change as they run."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[object, bytes]] = {}
        self._open: set[int] = set()

    def __call__(self, thing: UserData) -> str:
        try:
            return self._digest(thing).hex()[:32]
        except Untellable:
            raise
        except Exception as error:
            raise Untellable(f"an object could not be read ({error})") from None

    def _digest(self, thing: UserData) -> bytes:
        if type(thing) in (type(None), bool, int, float, complex, str, bytes, type(...)):
            return hashlib.sha256(ascii(thing).encode()).digest()
        if id(thing) in self._known:
            return self._known[id(thing)][1]
        if id(thing) in self._open:  # it refers to itself
            return b"again"
        self._open.add(id(thing))
        try:
            total = hashlib.sha256(type(thing).__qualname__.encode())
            for part in self._parts(thing):
                total.update(part if isinstance(part, memoryview) else self._digest(part))
        finally:
            self._open.discard(id(thing))
        if isinstance(thing, type | FunctionType):
            self._known[id(thing)] = thing, total.digest()
        return total.digest()

    def _parts(self, thing: UserData) -> UserData:
        if type(thing) in (list, tuple):
            is_plain = set(map(type, thing)) <= {str, int, float}
            return [ascii(thing)] if is_plain else thing
        if type(thing) in (dict, MappingProxyType):
            return list(thing.items())
        if type(thing) in (set, frozenset):
            return sorted(map(self._digest, thing))
        if type(thing) in (np.ndarray, np.memmap) or isinstance(thing, np.generic):
            return _array_parts(np.asarray(thing))
        if isinstance(thing, FunctionType):
            return _function_parts(thing)
        if isinstance(thing, type):
            library = _library(thing.__module__)
            if library:
                return library, thing.__qualname__
            members = [member for member in vars(thing).items() if member[0] not in _INCIDENTAL]
            return thing.__qualname__, thing.__bases__, members
        return _object_parts(thing)


def _array_parts(array: UserData) -> Iterator[object]:
    yield from (str(array.dtype), array.shape, bool(np.isfortran(array)))
    if array.dtype.hasobject or array.dtype.kind == "T":
        yield array.ravel().tolist()
    elif array.size:
        yield memoryview(array.ravel(order="A").view(np.uint8))


def _function_parts(function: FunctionType) -> Iterator[object]:
    """Yield what a function's behaviour depends on.

    A library's function is known by its name. It may still close over the user's.
    """
    library = _library(function.__globals__.get("__name__", ""))
    codes = [] if library else list(all_code(function.__code__))
    names = {name for code in codes for name in code.co_names}
    yield from (library, function.__qualname__)
    used = {}
    for code in codes:
        constants = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
        yield code.co_code, code.co_names, code.co_varnames, code.co_exceptiontable, constants
        for step in dis.get_instructions(code):
            is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
            if step.argval == "import_module" or (is_global and step.argval in _RUN_ANY_CODE):
                raise Untellable(f"{function.__qualname__} uses {step.argval}, to run any code")
            if step.opname == "IMPORT_NAME":
                yield _imported(step.argval)
            elif is_global and step.argval in function.__globals__:
                used[step.argval] = function.__globals__[step.argval]
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    if library:
        yield held
        return
    yield function.__defaults__, function.__kwdefaults__, vars(function)
    for value in (*held, *used.values()):
        yield _members(value, names, set())


def _members(value: UserData, names: set[str], seen: set[str]) -> object:
    """List what a function that uses these names could reach in the user's own module."""
    if not isinstance(value, ModuleType) or _library(value.__name__):
        return value
    if "getattr" in names:
        raise Untellable(f"a function may reach any part of the module {value.__name__}")
    if value.__name__ in seen:
        reached = []
    else:
        reached = sorted(names & vars(value).keys())
    return [(name, _members(vars(value)[name], names, seen | {value.__name__})) for name in reached]


def _object_parts(thing: UserData) -> object:
    kind = type(thing)
    if isinstance(thing, ModuleType):
        library = _library(thing.__name__)
        if library:
            return [library]
        raise Untellable(f"the module {thing.__name__} is handed around whole")
    if isinstance(thing, np.ufunc) and not thing.__name__.endswith("(vectorized)"):
        return [thing.__name__, thing.nin, thing.types]
    if thing is np.random.random.__self__:  # type: ignore[attr-defined]
        return []  # the global generator counts only once it is seeded
    if isinstance(thing, MethodType):
        return thing.__func__, thing.__self__
    if isinstance(thing, staticmethod | classmethod):
        return [thing.__func__]
    if isinstance(thing, property):
        return thing.fget, thing.fset
    if isinstance(thing, logging.Logger) or thing is sys.stdout or thing is sys.stderr:
        return []
    if sparse.issparse(thing):
        if thing.format in ("csr", "csc"):
            rows = thing
        else:
            rows = thing.tocsr()
        return thing.format, rows.shape, rows.data, rows.indices, rows.indptr
    if kind.__module__.startswith(("pandas", "polars")) and hasattr(thing, "shape"):
        return _frame_parts(thing)
    if hasattr(thing, "__wrapped__") and hasattr(thing, "cache_info"):
        return [thing.__wrapped__]
    reduced: UserData
    try:  # what pickling would store, though nothing is pickled
        if kind in copyreg.dispatch_table:
            reduced = copyreg.dispatch_table[kind](thing)
        else:
            reduced = thing.__reduce_ex__(4)
    except Exception:
        raise Untellable(f"the state of a {kind.__name__} cannot be read") from None
    if isinstance(reduced, str):
        module = getattr(thing, "__module__", None) or kind.__module__
        library = _library(module)
        if library:
            return library, reduced
        raise Untellable(f"{reduced} is compiled code of your own")
    return kind, *reduced[:3], *(list(items or ()) for items in reduced[3:5])


def _frame_parts(table: UserData) -> Iterator[object]:
    """Yield a frame column by column, since its blocks depend on its history."""
    yield type(table)
    if len(table.shape) == 2:
        is_pandas = hasattr(table, "iloc")
        yield list(table.columns), table.index if is_pandas else None
        for k in range(table.shape[1]):
            yield table.iloc[:, k].reset_index(drop=True) if is_pandas else table.to_series(k)
        return
    yield str(table.dtype), getattr(table, "name", None), np.asarray(table)
    yield getattr(table.dtype, "ordered", None), np.asarray(getattr(table.dtype, "categories", []))
    if hasattr(table, "iloc"):
        yield repr(table.index) if type(table.index).__name__ == "RangeIndex" else table.index
