"""Where the fast path's tasks run: in threads, or on the Dask cluster that joblib points at."""

import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config

from .._threads import single_threaded_blas, thread_map
from ._evaluator import Evaluator
from ._progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")
Task = Callable[[Evaluator, Item, Progress], Result]


def _inside_a_worker() -> bool:
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _dumps(value: Any) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value)


def _run_remotely(evaluator: Evaluator, job: bytes) -> Any:
    task, item, config = pickle.loads(job)
    with config_context(**config), single_threaded_blas():
        return task(evaluator, item, Progress(0))


class Workers:
    """Maps tasks over items, with the results in order whoever ran them."""

    def __init__(self, n_jobs: int | None, progress: Progress) -> None:
        self._progress, self._client = progress, None
        self._sent: dict[Evaluator, Any] = {}
        backend = get_active_backend()[0]
        if type(backend).__name__ != "DaskDistributedBackend":
            self.n_threads = effective_n_jobs(n_jobs)
            return
        self.n_threads = 1
        # A task that waits for other tasks could deadlock a small cluster.
        if n_jobs != 1 and not _inside_a_worker():
            self._client = backend.client

    @property
    def are_remote(self) -> bool:
        return self._client is not None

    def map(
        self, task: Task[Item, Result], evaluator: Evaluator, items: Sequence[Item]
    ) -> Iterator[Result]:
        if self._client is None:
            with single_threaded_blas():
                yield from thread_map(
                    lambda item: task(evaluator, item, self._progress), items, self.n_threads
                )
            return
        remote, config = self._send(self._client, evaluator), get_config()
        # As bytes, because Dask would search plain containers for tasks of its own.
        jobs = [_dumps((task, item, config)) for item in items]
        futures = [self._client.submit(_run_remotely, remote, job, pure=False) for job in jobs]
        for future in futures:
            yield future.result()

    def _send(self, client: Any, evaluator: Evaluator) -> Any:
        """The data goes as a task, not scattered: the scheduler can then replace a lost copy."""
        if evaluator not in self._sent:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                payload = _dumps(evaluator)
                self._sent[evaluator] = client.submit(pickle.loads, payload, pure=False)
        return self._sent[evaluator]

    def forget(self, evaluator: Evaluator) -> None:
        self._sent.pop(evaluator, None)
