"""Measuring, keeping results so that a run can resume, and printing tables."""

import argparse
import ctypes
import gc
import json
import multiprocessing
import os
import platform
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from time import perf_counter
from timeit import timeit
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sklearn
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits


class Search(NamedTuple):
    name: str
    estimator: Any
    space: Any
    data: tuple[Any, Any]
    options: dict[str, Any] = {}  # noqa: RUF012
    fit_params: dict[str, Any] = {}  # noqa: RUF012


def piped(model: Any, grid: dict[str, Any], *steps: Any) -> tuple[Pipeline, dict[str, Any]]:
    named = [(f"step{i}", step) for i, step in enumerate(steps or [StandardScaler()])]
    return Pipeline([*named, ("model", model)]), {f"model__{k}": v for k, v in grid.items()}


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument(
        "--quick", action="store_true", help="a tiny run, to check that it works"
    )
    arguments.add_argument(
        "--output", type=Path, default=Path("benchmarks/results"), help="where results are kept"
    )
    return arguments


@contextmanager
def conditions(announce: bool = True) -> Iterator[None]:
    """One thread for every contender, and no printing of their warnings."""
    blas = {info.get("architecture") for info in threadpool_info()} - {None}
    if announce:
        print(
            f"{platform.machine()}, {os.cpu_count()} cores, BLAS kernels {sorted(blas)}, "
            f"Python {platform.python_version()}, scikit-learn {sklearn.__version__}\n"
        )
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def memory_mib(field: str) -> float:
    """A field of Linux's process status, such as VmRSS; NaN elsewhere."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith(field):
                return int(line.split()[1]) / 1024
    return float("nan")


def measure(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, the seconds, and the peak MiB above what the process held before."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, began = memory_mib("VmRSS"), perf_counter()
    result = work()
    return result, perf_counter() - began, memory_mib("VmHWM") - before


def apart(work: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """Do the work in a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def least_seconds(work: Callable[..., Any], *arguments: Any) -> float:
    """The best of up to five turns, for as long as they take under two seconds together."""
    return seconds_in_turns([partial(work, *arguments)])[0]


def seconds_in_turns(works: Sequence[Callable[[], Any]]) -> list[float]:
    """The least seconds of each. They take turns, so that the machine's drift falls on all."""
    turns: list[list[float]] = [[] for _ in works]
    for _ in range(5):
        for work, own in zip(works, turns):
            if sum(own) < 2:
                own.append(timeit(work, "gc.enable()", number=1))
    return [min(own) for own in turns]


class Journal:
    """Results on disk, a line for each. What is already there is not run again."""

    def __init__(self, arguments: argparse.Namespace, name: str) -> None:
        arguments.output.mkdir(parents=True, exist_ok=True)
        self.path = arguments.output / f"{name}{'-quick' if arguments.quick else ''}.jsonl"
        self._done: dict[str, dict[str, Any]] = {}
        self._asked: list[dict[str, Any]] = []
        for line in self.path.read_text().splitlines() if self.path.exists() else ():
            with suppress(json.JSONDecodeError):  # cut off by an interruption
                key, result = json.loads(line)
                self._done[json.dumps(key)] = result

    def run(self, key: dict[str, Any], work: Callable[..., dict[str, Any]], *args: Any) -> None:
        name = json.dumps(key)
        if name not in self._done:
            self._done[name] = work(*args)
            with self.path.open("a") as file:
                file.write("\n" + json.dumps([key, self._done[name]], default=float))
        self._asked.append(key | self._done[name])

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self._asked)


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def markdown(table: pd.DataFrame, digits: int) -> str:
    def text(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if np.isnan(value):
            return "–"
        return f"{value:.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:.{digits}g}"

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "".join(f"| {' | '.join(map(text, row))} |\n" for row in rows)


def print_table(title: str, table: pd.DataFrame) -> None:
    print(f"### {title}\n", markdown(table, 4), sep="\n")


def publish(arguments: argparse.Namespace, name: str, table: pd.DataFrame, digits: int = 2) -> None:
    """Print a table, and keep it for `benchmarks.write_tables` to put into the docs."""
    print_table(name, table)
    if not arguments.quick:
        (arguments.output / f"{name}.md").write_text(markdown(table, digits), encoding="utf-8")
