"""Picks the build of the compiled loops that suits this processor.

BILEVEL_SEARCH_BASELINE=1 asks for the build that runs on any.
"""

import os
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

__all__ = ["kernel_loops", "linear_loops"]


def _load(family: str) -> ModuleType:
    try:
        from ._processor import has_avx2
    except ModuleNotFoundError as error:
        raise ImportError(
            "bilevel_search was imported from sources that are not compiled for this Python. "
            "Run `pip install .` in the clone."
        ) from error
    name = f"{__package__}.{family}._loops"
    if (
        has_avx2()
        and os.environ.get("BILEVEL_SEARCH_BASELINE") != "1"
        and find_spec(name + "_avx2")
    ):
        name += "_avx2"
    return import_module(name)


if TYPE_CHECKING:
    from .kernel import _loops as kernel_loops
    from .linear import _loops as linear_loops
else:
    kernel_loops, linear_loops = _load("kernel"), _load("linear")
