"""Picks the build of the compiled loops that suits this processor.

BILEVEL_SEARCH_BASELINE=1 asks for the build that runs on any.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import scipy
from scipy.linalg import cython_blas

__all__ = ["kernel_loops", "linear_loops"]


def _check_blas() -> None:
    """Raise ImportError unless scipy's BLAS suits the loops.

    The loops hand scipy's BLAS 32-bit sizes. Its capsules spell out what it takes.
    """
    described = repr(getattr(cython_blas, "__pyx_capi__", {}).get("ddot", "(int *"))
    if "(int *" not in described and "blas_int" not in described:
        raise ImportError(f"bilevel_search needs a scipy with 32-bit BLAS, but has {described}.")
    built_with = getattr(scipy.__config__, "CONFIG", {}).get("Build Dependencies", {})
    if built_with.get("blas", {}).get("cython blas ilp64"):
        raise ImportError("bilevel_search needs a scipy with 32-bit BLAS, but this one's is ILP64.")


def usable_builds(family: str) -> list[str]:
    """Name the builds that this processor can run. The last is the quickest.

    numpy names the levels of x86 in one way up to 2.3, and in another from 2.4 on.
    """
    features = np.show_config(mode="dicts")["SIMD Extensions"]
    usable = {*features.get("baseline", ()), *features.get("found", ())}
    builds = ["_loops"]
    if "X86_V3" in usable or {"AVX2", "FMA3"} <= usable:
        builds.append("_loops_avx2")
    if usable & {"X86_V4", "AVX512_SKX"}:
        builds.append("_loops_avx512")
    return [f"{__package__}.{family}.{build}" for build in builds]


def _load(family: str) -> ModuleType:
    builds = usable_builds(family)
    name = builds[0] if os.environ.get("BILEVEL_SEARCH_BASELINE") == "1" else builds[-1]
    if not find_spec(name):
        raise ImportError(
            "bilevel_search was imported from sources that are not compiled for this Python. "
            "Run `pip install .` in the clone."
        )
    return import_module(name)


if TYPE_CHECKING:
    from .kernel import _loops as kernel_loops
    from .linear import _loops as linear_loops
else:
    _check_blas()
    kernel_loops = _load("kernel")
    linear_loops = _load("linear")
