"""Silencing a warning in one thread.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use it can
leave each other's filter behind. The filter here matches only in the thread that asked for it.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

_thread = threading.local()
_lock = threading.Lock()
_active: list["Silenced"] = []


@dataclass(eq=False)
class Silenced:
    """The kinds of warning that a block drops, and how many it has dropped."""

    categories: tuple[type[Warning], ...]
    count: int = 0


class _AsksTheThread(type):
    def __subclasscheck__(cls, category: type) -> bool:
        for silenced in reversed(getattr(_thread, "blocks", ())):
            if issubclass(category, silenced.categories):
                silenced.count += 1
                return True
        return False


class _SilencedHere(Warning, metaclass=_AsksTheThread):
    """As a filter's category, it stands for whatever the current thread has silenced."""


_FILTER = ("ignore", None, _SilencedHere, None, 0)


def _remove_filter(filters: list) -> None:
    with suppress(ValueError):
        while True:
            filters.remove(_FILTER)


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[Silenced]:
    """Drop these kinds of warning, if the current thread gives them within the block."""
    block = Silenced(categories)
    blocks = vars(_thread).setdefault("blocks", [])
    blocks.append(block)
    with _lock:
        filters: list = warnings.filters  # type: ignore[assignment]
        if filters[:1] != [_FILTER]:
            filters.insert(0, _FILTER)
        _active.append(block)
    try:
        yield block
    finally:
        blocks.pop()
        with _lock:
            _active.remove(block)
            if not _active:
                _remove_filter(filters)
                _remove_filter(warnings.filters)  # type: ignore[arg-type]
