"""A kernel matrix in float32, as libsvm has it: whole, a cache of its rows, or recomputed."""

import threading
from collections import deque
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from contextlib import suppress
from time import sleep
from typing import ClassVar
from weakref import WeakValueDictionary, finalize, ref

import numpy as np

from ...utils._memory import MIB, require_memory
from ...utils._threads import stop_if_cancelled, thread_map
from ...utils._typing import Array
from .._compiled import kernel_loops
from ._kernels import Kernel
from ._points import chunks, strips

_FEWEST_CACHED_ROWS = 32
_NARROW = 24  # columns, up to which rows are nearly as quick to compute alone as together
_LARGEST_WHOLE = 24_000  # rows; past it, computing only those that are needed is worth a cache
# A quick kernel's value costs a turn for each column, shared among the lanes of a vector.
_EXPONENTIAL_COLUMNS = 7  # the turns that its exponential adds
# The turns in which a stored value is read. A large matrix pays for fresh pages too.
_STORED_COST = 1.3
_LARGE_STORED_COST = 2.0
_LARGE_STORE = 7000  # rows


def fits_whole(n_rows: int, budget: float) -> bool:
    """Tell whether a matrix of this size is computed whole."""
    return 4 * n_rows**2 <= budget and n_rows <= _LARGEST_WHOLE


def is_recomputed(kernel: Kernel, budget: float) -> bool:
    """Tell whether the kernel's values are computed at every read, and never stored."""
    if not kernel.is_quick:
        return False
    n_rows, width = kernel.points.X.shape
    cost = (width + _EXPONENTIAL_COLUMNS) / kernel_loops.n_lanes
    stored_cost = _LARGE_STORED_COST if n_rows >= _LARGE_STORE else _STORED_COST
    return cost <= stored_cost or not fits_whole(n_rows, budget)


class SpareStores:
    """The memory of kernels that were dropped, since fresh pages cost as much as their values.

    The process has one of these, for as long as some search holds it.
    """

    _only: ClassVar[Callable[[], "SpareStores | None"]] = staticmethod(lambda: None)

    def __init__(self) -> None:
        self.spare: deque[Array] = deque()

    @classmethod
    def shared(cls) -> "SpareStores":
        """Return the one that is in use, or else a new one."""
        stores = cls._only() or cls()
        cls._only = ref(stores)
        return stores

    @property
    def n_bytes(self) -> int:
        return sum(store.nbytes for store in self.spare.copy())

    def take(self, size: int) -> Array:
        """Return at least `size` entries. Smaller stores are freed, so the peak is no higher."""
        with suppress(IndexError):
            while True:
                if len(store := self.spare.pop()) >= size:
                    return store
                del store
        require_memory(4 * size, "The kernel matrix", "Lower IPDwCA(memory_budget=...).")
        return np.empty(size, np.float32)


class KernelRows:
    """The whole kernel matrix if it fits the budget, else the rows that were used last.

    Row i is store[slots[i]]. With `panels`, the compiled loops compute each row when they first
    read it, and so skip most rows that are no support vector. If the kernel `is_recomputed`, they
    do that at every read, and there is no store. Only such a kernel, or one that `is_filled`, may
    be shared between threads. If the solver `needs_few` rows, none is filled, whatever the room.
    """

    def __init__(
        self,
        kernel: Kernel,
        budget: float,
        n_threads: int = 1,
        needs_few: bool = False,
        fills_later: bool = False,
    ) -> None:
        n_rows = kernel.points.n_rows
        self.kernel = kernel
        self.diagonal = kernel.diagonal()
        self.sizes = np.abs(self.diagonal)
        self.mean_size = float(self.sizes.sum()) / n_rows
        self.is_recomputed = is_recomputed(kernel, budget)
        if self.is_recomputed:
            self.panels = kernel.quick_panels
            self.is_filled = False
            self.is_whole = True
            return
        self.capacity = int(min(budget / (4 * n_rows), n_rows))
        is_worth_filling = fits_whole(n_rows, budget) and not needs_few
        self.panels = None
        is_as_quick = n_threads == 1 and kernel.points.X.shape[1] <= _NARROW
        if self.capacity == n_rows and (is_as_quick or not is_worth_filling):
            self.panels = kernel.quick_panels
        self.is_filled = is_worth_filling and self.panels is None
        self.is_whole = self.is_filled or self.panels is not None  # as the compiled loops see it
        if self.capacity < min(_FEWEST_CACHED_ROWS, n_rows):
            raise MemoryError(
                f"The kernel cache for {n_rows:,} rows holds too few of them in {budget / MIB:.3g} "
                f"MiB. Raise IPDwCA(memory_budget=...) by a factor of "
                f"{_FEWEST_CACHED_ROWS * 4 * n_rows / budget:.1f} or more, or use fewer rows."
            )
        stores = SpareStores.shared()
        memory = stores.take(self.capacity * n_rows)
        finalize(self, stores.spare.append, memory)
        self.store = memory[: self.capacity * n_rows].reshape(self.capacity, n_rows)
        if self.is_filled:
            self.slots = np.arange(n_rows)
            self._waiting = deque(strips(n_rows))
            self._n_parts = len(self._waiting)
            self._filled = list[slice]()
            if not fills_later:
                thread_map(lambda _: self.complete(), range(n_threads), n_threads)
            return
        self.slots = np.full(n_rows, -1)
        self._owners = np.full(self.capacity, -1)
        self._last_used = np.zeros(self.capacity)
        self._clock = 0

    def complete(self) -> None:
        """Fill the whole matrix, together with any other threads that want it."""
        while len(self._filled) < self._n_parts:
            try:
                part = self._waiting.pop()
            except IndexError:
                stop_if_cancelled()
                sleep(0.001)
                continue
            try:
                self.kernel.fill(self.store, part)
            except BaseException:
                self._waiting.append(part)
                raise
            self._filled.append(part)

    def fetch(self, wanted: Sequence[int] | Array) -> None:
        """Make the `wanted` rows present, in place of those unused for longest."""
        self._clock += 1
        rows = np.unique(wanted)
        slots = self.slots[rows]
        self._last_used[slots[slots >= 0]] = self._clock
        missing = rows[slots < 0]
        n_filled = int((self.slots >= 0).sum())  # the first slots are always the ones in use
        taken = np.arange(n_filled, min(n_filled + len(missing), self.capacity))
        if len(taken) < len(missing):
            taken = np.argsort(self._last_used, kind="stable")[: len(missing)]
        evicted = self._owners[taken]
        self.slots[evicted[evicted >= 0]] = -1
        self.slots[missing] = taken
        self._owners[taken] = missing
        self._last_used[taken] = self._clock
        for part in chunks(len(missing), len(self.slots)):
            self.kernel.put_rows(missing[part], self.store, taken[part])

    def blocks(self, wanted: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some of a mask's rows at a time, with their values."""
        n_rows = len(wanted)
        for batch in [wanted] if self.is_recomputed else self.batches(wanted):
            chosen = np.flatnonzero(batch)
            for part in chunks(len(chosen), n_rows):
                stop_if_cancelled()
                rows = chosen[part]
                if self.is_recomputed:
                    values = np.empty((len(rows), n_rows), np.float32)
                    self.kernel.put_rows(rows, values, np.arange(len(rows)))
                else:
                    values = self.store[self.slots[rows]]
                yield rows, values

    def batches(self, wanted: Array) -> Iterator[Array]:
        """Split a mask of rows into masks of 0 and 1, each present when it is yielded."""
        yield (wanted & (self.slots >= 0)).astype(np.int64)
        missing = np.flatnonzero(wanted & (self.slots < 0))
        for start in range(0, len(missing), self.capacity):
            batch = missing[start : start + self.capacity]
            self.fetch(batch)
            yield np.bincount(batch, minlength=len(wanted))


class SharedKernels:
    """The whole matrices that some thread is using, so that another need not compute them."""

    def __init__(self) -> None:
        self._alive: WeakValueDictionary[Hashable, KernelRows] = WeakValueDictionary()
        self._lock = threading.Lock()
        self.stores = SpareStores.shared()
        self._kept: dict[Hashable, KernelRows] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return SharedKernels, ()

    def get(
        self, key: Hashable, kernel: Callable[[], Kernel], budget: float, n_threads: int
    ) -> KernelRows:
        """Return the matrix under `key`, which is computed if no thread holds it."""
        with self._lock:
            kernel_rows = self._alive.get(key) or KernelRows(
                kernel(), budget, n_threads, fills_later=True
            )
            if not kernel_rows.is_filled:
                return kernel_rows
            self._alive[key] = kernel_rows
        kernel_rows.complete()
        return kernel_rows

    def keep(self, key: Hashable, make: Callable[[], KernelRows]) -> KernelRows:
        """Return a kernel that outlives its users, until it is released."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def release(self, but: Container[Hashable] = ()) -> None:
        """Drop the kernels that were kept."""
        self._kept = {key: kernel for key, kernel in self._kept.items() if key in but}
