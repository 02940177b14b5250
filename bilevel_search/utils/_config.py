"""Settings that serve every search."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from ._typing import Params

Folder = str | os.PathLike[str] | Literal[False]
DEFAULTS: Params = {"progress": False, "checkpoint": False}  # what a new thread starts with
_thread = threading.local()


def get_config() -> Params:
    """Return the settings of this thread, as `set_config` takes them."""
    return DEFAULTS | vars(_thread)


def set_config(progress: bool | None = None, checkpoint: Folder | None = None) -> None:
    """Change the settings of this thread. None leaves one as it is.

    Parameters
    ----------
    progress : bool, optional
        Show each search's progress, with the time left, on standard error. It is off by default.
    checkpoint : path or False, optional
        A folder in which finished fits are stored as they come, so that a search that was stopped
        goes on from there. False, the default, stores nothing.
    """
    if progress not in (None, True, False):
        raise ValueError(f"progress must be True or False, got {progress!r}.")
    if not (
        checkpoint in (None, False) or (isinstance(checkpoint, str | os.PathLike) and checkpoint)
    ):
        raise ValueError(f"checkpoint must be the path of a folder, or False, got {checkpoint!r}.")
    given = {"progress": progress, "checkpoint": checkpoint}
    vars(_thread).update({name: value for name, value in given.items() if value is not None})


@contextmanager
def config_context(
    *, progress: bool | None = None, checkpoint: Folder | None = None
) -> Iterator[None]:
    """Apply `set_config` for the length of a ``with`` block.

    Examples
    --------
    >>> from bilevel_search import config_context, get_config
    >>> with config_context(progress=True):
    ...     get_config()["progress"]
    True
    >>> get_config()["progress"]
    False
    """
    before = dict(vars(_thread))
    set_config(progress, checkpoint)
    try:
        yield
    finally:
        vars(_thread).clear()
        vars(_thread).update(before)
