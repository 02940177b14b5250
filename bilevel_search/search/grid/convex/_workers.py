"""Where the fast path's tasks run: in threads, or on the Dask cluster that joblib points at."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from joblib import effective_n_jobs
from joblib.parallel import get_active_backend
from sklearn import config_context, get_config

from ....models._family import Path
from ....utils._silence import silenced
from ....utils._threads import in_threads, single_threaded_blas
from ..._progress import Progress
from ._evaluator import Evaluator, Solution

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
        return task(evaluator, item, Progress())


class Workers:
    """Maps tasks over items, with the results in order whoever ran them."""

    def __init__(self, n_jobs: int | None, progress: Progress) -> None:
        self.n_jobs = n_jobs
        self.progress = progress
        self._client = None
        self._sent: WeakKeyDictionary[Evaluator, Any] = WeakKeyDictionary()
        backend = get_active_backend()[0]
        if type(backend).__name__ != "DaskDistributedBackend":
            self.n_threads = effective_n_jobs(n_jobs)
            return
        self.n_threads = 1
        # A task that waits for other tasks could deadlock a small cluster.
        if n_jobs != 1 and not _inside_a_worker():
            self._client = backend.client
            self._backend = backend

    @property
    def are_remote(self) -> bool:
        return self._client is not None

    def map(
        self, task: Task[Item, Result], evaluator: Evaluator, items: Sequence[Item]
    ) -> Iterator[Result]:
        if self._client is None:
            with single_threaded_blas():
                yield from in_threads(
                    lambda item: task(evaluator, item, self.progress), items, self.n_threads
                )
            return
        self._backend.effective_n_jobs(self.n_jobs)  # it waits for a first worker, or times out
        remote = self._send(evaluator)
        config = get_config()
        # As bytes, because Dask would search plain containers for tasks of its own.
        jobs = [_dumps((task, item, config)) for item in items]
        for future in [self._submit(_run_remotely, remote, job) for job in jobs]:
            yield future.result()

    def walks(
        self, evaluator: Evaluator, is_wanted: Callable[[int, int], bool]
    ) -> Iterator[list[tuple[int, Solution]]]:
        """Yield each path's solutions, for the points that are wanted on a split."""
        paths = []
        for path in evaluator.family.paths(evaluator.points):
            splits = [evaluator.splits[fold] for fold in path.folds]
            left = [i for i in path.candidates if any(is_wanted(i, split) for split in splits)]
            if left:
                paths.append(Path(left, path.folds))
        return self.map(Evaluator.walk, evaluator, paths)

    def _submit(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Submit a task, with the options that were given to `joblib.parallel_config`."""
        options = self._backend.submit_kwargs | {"pure": False}
        return self._backend.client.submit(function, *arguments, **options)

    def _send(self, evaluator: Evaluator) -> Any:
        """Send the data as a task, not scattered: the scheduler can then replace a lost copy."""
        if evaluator not in self._sent:
            payload = _dumps(evaluator)
            with silenced(UserWarning):  # of sending a large graph
                self._sent[evaluator] = self._submit(pickle.loads, payload)
        return self._sent[evaluator]
