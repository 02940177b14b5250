"""Running work in threads so that Ctrl-C is still answered."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_TASKS_AHEAD = 8  # for each thread: more would hold more results, fewer would leave threads idle

_worker = threading.local()
_limit_lock = threading.Lock()
_limits: list[Any] = []


def stop_if_cancelled() -> None:
    """Abandon a worker's task if its caller has left. Long loops call this between steps."""
    cancelled = getattr(_worker, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise KeyboardInterrupt


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, so that rounding is the same for every `n_jobs`.

    The limit is the whole process's, so the first to enter sets it and the last lifts it.
    """
    with _limit_lock:
        _limits.append(_limits[0] if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _limit_lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


def _result(future: Future[Result]) -> Result:
    # An untimed wait is deaf to Ctrl-C on Windows.
    while not future.done():
        wait([future], timeout=0.2)
    return future.result()


@cache
def _pool(n_threads: int, process: int) -> ThreadPoolExecutor:
    """Return a pool of threads.

    Threads are kept: a new one starts on its parent's core, and a short task ends there.
    """
    return ThreadPoolExecutor(n_threads)


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> Iterator[Result]:
    """Yield `function(item)` for each item, in order. In a worker thread it runs serially.

    joblib polls for results every 10 ms, which is longer than most of these tasks take.
    """
    if n_threads <= 1 or len(items) <= 1 or hasattr(_worker, "cancelled"):
        yield from map(function, items)
        return
    cancelled = threading.Event()
    config = get_config()

    def run(item: Item) -> Result:
        _worker.cancelled = cancelled
        with config_context(**config):
            return function(item)

    pool = _pool(n_threads, os.getpid())
    futures = deque[Future[Result]]()
    try:
        for item in items:
            try:
                future = pool.submit(run, item)
            except RuntimeError:  # a pool takes no work once the main thread has ended
                future = Future()
                future.set_result(function(item))
            futures.append(future)
            if len(futures) > _TASKS_AHEAD * n_threads:
                yield _result(futures.popleft())
        while futures:
            yield _result(futures.popleft())
    finally:
        cancelled.set()
        for future in futures:
            future.cancel()


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> list[Result]:
    """List `function(item)` for each item."""
    return list(in_threads(function, items, n_threads))
