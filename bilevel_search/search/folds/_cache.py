"""The outputs of a pipeline's steps, kept for as long as they may be read again."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Generic, TypeVar

from scipy import sparse

from ...utils._memory import MIB
from ...utils._typing import UserData

Value = TypeVar("Value")

_ALWAYS_KEPT = 8 * MIB  # so that on small data nothing is ever computed twice


def bytes_of(X: UserData) -> float:
    """Estimate the memory that some data takes."""
    if sparse.issparse(X):
        return 12.0 * X.nnz
    return getattr(X, "nbytes", None) or 8.0 * math.prod(getattr(X, "shape", None) or (len(X),))


class OutputCache(Generic[Value]):
    """It drops what was unused for longest, so that its size does not grow with the candidates."""

    def __init__(self, find_budget: Callable[[], float]) -> None:
        self.find_budget = find_budget
        self.n_splits = 1  # that are being worked on together
        self.n_outputs = 2  # that are held for each of them
        self._entries: dict[Hashable, tuple[Value, float]] = {}
        self._held = 0.0
        self._largest = 0.0

    @cached_property
    def budget(self) -> float:
        """The most bytes to hold. Asking the system takes a twentieth of a tiny search."""
        return self.find_budget()

    def get(self, key: Hashable) -> Value | None:
        """Return the value under `key`, or None."""
        if key not in self._entries:
            return None
        self._entries[key] = self._entries.pop(key)
        return self._entries[key][0]

    def put(self, key: Hashable, value: Value, size: float) -> None:
        """Keep a value of `size` bytes, if there is room."""
        if size > self.budget or key in self._entries:
            return
        self._entries[key] = value, size
        self._held += size
        self._largest = max(self._largest, size)
        room = max(self.n_outputs * self.n_splits * self._largest, _ALWAYS_KEPT)
        while self._held > min(room, self.budget):
            self._held -= self._entries.pop(next(iter(self._entries)))[1]

    def clear(self) -> None:
        """Drop everything."""
        self._entries.clear()
        self._held = 0.0
