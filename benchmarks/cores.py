"""What more cores would give a twin: its measured tasks, dealt out to workers in a simulation.

It assumes that the cores do not slow one another, and so gives a bound.
"""

import heapq
from collections.abc import Iterator
from time import perf_counter
from typing import Any, NamedTuple
from unittest import mock

from bilevel_search import GridSearchCV
from bilevel_search.engines.kernel import _kernel_rows
from bilevel_search.search.grid.convex import _workers

from .common import Journal, Search, conditions, parser, print_table
from .long_searches import long_search

NAMES = ["Logistic, 12,000 × 128 embeddings", "SVC, 9,000 × 9", "SVR, 12,000 × 23"]
CORES, N_FOLDS = (2, 16, 64), 5


class Task(NamedTuple):
    seconds: float
    on_kernel: float  # of those, which the folds that share it compute together
    line: Any  # if it has a guide: its candidates, whose first task the others wait for


def makespan(tasks: list[Task], n_workers: int) -> float:
    ends, guides = [0.0] * n_workers, dict[Any, float]()
    for seconds, on_kernel, line in tasks:
        start = max(heapq.heappop(ends), guides.get(line, 0.0))
        heapq.heappush(ends, end := start + seconds - on_kernel * (1 - 1 / min(n_workers, N_FOLDS)))
        if line is not None:
            guides.setdefault(line, end)
    return max(ends)


def simulated(search: Search) -> dict[str, float]:
    stages: list[list[Task]] = []
    fillings, complete = [0.0], _kernel_rows.KernelRows.complete

    def timed_complete(kernel: Any) -> None:
        began = perf_counter()
        complete(kernel)
        fillings.append(perf_counter() - began)

    def in_turn(function: Any, items: Any, n_threads: int) -> Iterator[Any]:
        stages.append(tasks := [])
        for item in items:
            fillings.clear()
            began, result = perf_counter(), function(item)
            line = tuple(item.candidates) if fillings else None
            tasks.append(Task(perf_counter() - began, sum(fillings), line))
            yield result

    model, began = GridSearchCV(search.estimator, search.space, cv=N_FOLDS), perf_counter()
    with (
        mock.patch.object(_workers, "in_threads", in_turn),
        mock.patch.object(_kernel_rows.KernelRows, "complete", timed_complete),
        mock.patch.object(_kernel_rows, "WeakValueDictionary", dict),  # as if others still used it
    ):
        model.set_params(n_jobs=2).fit(*search.data)  # for the tasks of a parallel search
    total = perf_counter() - began
    serial = total - sum(task.seconds for stage in stages for task in stage)
    gains = {f"{n} cores": total / (serial + sum(makespan(s, n) for s in stages)) for n in CORES}
    return {"tasks": sum(map(len, stages)), "the refit's share": model.refit_time_ / total} | gains


def main() -> None:
    arguments = parser(__doc__).parse_args()
    journal = Journal(arguments, "cores")
    with conditions():
        for name in NAMES[1:2] if arguments.quick else NAMES:
            journal.run(
                {"search": name}, lambda n: simulated(long_search(n, arguments.quick)), name
            )
    print_table("Times faster than on one core", journal.frame().round(2))


if __name__ == "__main__":
    main()
