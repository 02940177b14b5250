"""A kernel matrix in float32, as libsvm has it: whole, or a cache of its rows."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._memory import MIB, require_memory
from ..._typing import Array
from ._kernels import Kernel, chunks

_FEWEST_CACHED_ROWS = 32


def fits_whole(n_rows: int, budget: float) -> bool:
    return 4 * n_rows**2 <= budget


class KernelRows:
    """The whole kernel matrix if it fits the budget, else the rows that were used last.

    Row i is store[slots[i]]. A whole matrix may be shared between threads; a cache may not.
    """

    def __init__(self, kernel: Kernel, budget: float, n_threads: int = 1) -> None:
        n_rows = kernel.points.n_rows
        self.kernel, self.diagonal = kernel, kernel.diagonal()
        self.is_whole = fits_whole(n_rows, budget)
        self.capacity = n_rows if self.is_whole else int(budget // (4 * n_rows))
        if self.capacity < min(_FEWEST_CACHED_ROWS, n_rows):
            raise MemoryError(
                f"The kernel cache for {n_rows:,} rows holds too few of them in {budget / MIB:.3g} "
                f"MiB. Raise IPDwCA(memory_budget=...) by a factor of "
                f"{_FEWEST_CACHED_ROWS * 4 * n_rows / budget:.1f} or more, or use fewer rows."
            )
        require_memory(
            4 * n_rows * self.capacity, "The kernel matrix", "Lower IPDwCA(memory_budget=...)."
        )
        if self.is_whole:
            self.store, self.slots = kernel.matrix(np.float32, n_threads), np.arange(n_rows)
            return
        self.store, self.slots = np.empty((self.capacity, n_rows), np.float32), np.full(n_rows, -1)
        self._owners, self._last_used = np.full(self.capacity, -1), np.zeros(self.capacity)
        self._clock = 0

    def fetch(self, wanted: Sequence[int] | Array) -> None:
        """Make the `wanted` rows present, in place of those unused for longest."""
        self._clock += 1
        rows = np.unique(wanted)
        slots = self.slots[rows]
        self._last_used[slots[slots >= 0]] = self._clock
        missing = rows[slots < 0]
        taken = np.argsort(self._last_used, kind="stable")[: len(missing)]
        evicted = self._owners[taken]
        self.slots[evicted[evicted >= 0]] = -1
        self.slots[missing], self._owners[taken] = taken, missing
        self._last_used[taken] = self._clock
        for part in chunks(len(missing), len(self.slots)):
            self.kernel.put_rows(missing[part], self.store, taken[part])

    def batches(self, wanted: Array) -> Iterator[Array]:
        """Split a mask of rows into masks of 0 and 1, each present when it is yielded."""
        yield (wanted & (self.slots >= 0)).astype(np.int64)
        missing = np.flatnonzero(wanted & (self.slots < 0))
        for start in range(0, len(missing), self.capacity):
            batch = missing[start : start + self.capacity]
            self.fetch(batch)
            yield np.bincount(batch, minlength=len(wanted))
