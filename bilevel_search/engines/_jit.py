"""How the inner loops are compiled: cached on disk, without the GIL, free to vectorise."""

import logging
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, codegen, compiler, event, runtime

Function = TypeVar("Function", bound=Callable[..., Any])

_NEWEST_TESTED_NUMBA = (0, 68)  # _QuickCache and _SealedLibrary lean on its internals
_SOLVERS = {"descend": "least-squares", "solve_pairs": "SVM"}
# Sums may be reordered, but NaN and infinity keep their meaning.
_OPTIONS = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def _private_temporary_directory() -> str:
    """A cache directory of this user's alone: the cache holds code that will be run."""
    if not hasattr(os, "getuid"):
        return str(Path(tempfile.gettempdir(), "bilevel-search"))  # per user on Windows
    path = Path(tempfile.gettempdir(), f"bilevel-search-{os.getuid()}")
    path.mkdir(mode=0o700, exist_ok=True)
    status = path.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077:
        raise PermissionError(f"{path} is open to other users")
    return str(path)


class _QuickCache(caching.FunctionCache):
    """Loads machine code without setting up the compiler, which takes longer than most searches."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        runtime.rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


class _SealedLibrary(codegen.JITCodeLibrary):
    """Machine code that calls its own copies of its routines.

    Otherwise it calls whichever copy the process met first. Copies order their sums differently,
    so the run that compiles would differ from later runs in the last digits.
    """

    def _finalize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        super()._finalize_final_module()


class _SealingCompiler(compiler.Compiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _SealedLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)


class _Announcer(event.Listener):
    """Logs the one long wait that a new user meets."""

    def on_start(self, happening: event.Event) -> None:
        function = happening.data["dispatcher"].py_func
        if function.__name__ in _SOLVERS and function.__module__.startswith(__package__):
            logging.getLogger("bilevel_search").info(
                "Compiling the %s solver for the first time. It is then cached on disk.",
                _SOLVERS[function.__name__],
            )

    def on_end(self, happening: event.Event) -> None:
        """Nothing is said at the end."""


event.register("numba:compile", _Announcer())


def _cached(function: Function) -> Function:
    if numba.version_info.short > _NEWEST_TESTED_NUMBA:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    dispatcher = numba.njit(pipeline_class=_SealingCompiler, **_OPTIONS)(function)
    dispatcher._cache = _QuickCache(function)
    return cast(Function, dispatcher)


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls. The cache holds it with all that it calls."""
    with suppress(RuntimeError):  # neither the package nor the home directory is writable
        return _cached(function)
    configured = numba.config.CACHE_DIR
    try:
        numba.config.CACHE_DIR = _private_temporary_directory()
        return _cached(function)
    except (OSError, RuntimeError):
        return cast(Function, numba.njit(**_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = configured


def routine(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def loop(function: Function) -> Function:
    """Like `routine`, for code that allocates nothing: it skips reference counting."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Like `loop`, for a few lines that run once per coordinate."""
    compile_ = numba.njit(no_cpython_wrapper=True, _nrt=False, forceinline=True, **_OPTIONS)
    return cast(Function, compile_(function))
