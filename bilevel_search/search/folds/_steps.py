"""The user's steps, fitted once for each split and setting, and kept within a memory budget."""

import copy
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import groupby
from time import perf_counter
from typing import Any, NamedTuple

from joblib import effective_n_jobs
from scipy import sparse
from sklearn.base import clone
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import validate_data

from ..._exceptions import NotModelled
from ..._input_checks import is_unchanged
from ..._typing import Estimator, Params
from ._catching import caught_fit
from ._splits import Dataset, Part
from ._structure import earlier_steps, fitted_parts, identity, is_pipeline, is_sampler, structure_of

WORTH_PROCESSES = 0.5  # seconds of work, below which starting processes costs more than it saves


class Setting(NamedTuple):
    """An estimator, with keys that are equal where what its model is given is equal."""

    estimator: Estimator
    unwraps: bool
    key: Hashable
    step_keys: list[Hashable]  # for each step of the outer pipeline, with those before it


class Inputs(NamedTuple):
    """What the models inside an estimator are given on one split. Not to be written to."""

    steps: Estimator  # with all but its models fitted
    fitted_on: list[Part]
    predicted_on: list[list[Any]]  # for the test rows, then perhaps the training rows: each X


def setting_of(estimator: Estimator, params: Params, unwraps: bool, routes: bool) -> Setting:
    """`estimator` has the candidate's `params`. If it `routes`, its model picks the metadata."""
    parts = structure_of(estimator, unwraps)
    before = [
        (name, value)
        for name, value in params.items()
        if not name.startswith(parts.prefix) and (routes or f"{name}__" != parts.prefix)
    ]
    keys = []
    if is_pipeline(estimator):
        names = [name for name, _ in estimator.steps]
        for name, _ in earlier_steps(estimator):
            later = names[names.index(name) + 1 :]
            keys.append(identity(p for p in before if p[0].split("__")[0] not in later))
    return Setting(estimator, parts.wrapper is not None, (parts.prefix, identity(before)), keys)


def bytes_of(X: Any) -> float:
    """About the memory that a table takes."""
    if sparse.issparse(X):
        return 12.0 * X.nnz
    return getattr(X, "nbytes", None) or 8.0 * math.prod(getattr(X, "shape", None) or (len(X),))


def _size(inputs: Inputs | Exception) -> float:
    if isinstance(inputs, Exception):
        return 0.0
    tables = [part.X for part in inputs.fitted_on] + [X for Xs in inputs.predicted_on for X in Xs]
    return sum(map(bytes_of, {id(X): X for X in tables}.values()))


def _note_columns(model: Estimator, given: Part) -> None:
    """A meta-estimator copies these attributes from its first model."""
    validate_data(model, given.X, skip_check_array=True)


class _StepMemory:
    """A pipeline's `memory`, which knows a step by its place and not by hashing its input."""

    def __init__(self, folds: "Folds", keys: list[Hashable]) -> None:
        self._folds, self._keys = folds, iter(keys)

    def cache(self, function: Callable[..., Any], **_: Any) -> Callable[..., Any]:
        def remembered(*arguments: Any, **named: Any) -> Any:
            def fit() -> tuple[Any, float]:
                return (found := function(*arguments, **named)), bytes_of(found[0])

            *tables, step = self._folds.remembered(("fit", next(self._keys)), fit)
            return *copy.deepcopy(tables), step  # the next step may work in place

        return remembered


class Folds:
    """`with_train`: the training rows are scored too. `reads_twice`: some rows are read again."""

    def __init__(self, data: Dataset, with_train: bool, reads_twice: bool, budget: float) -> None:
        self.data, self.with_train, self._reads_twice = data, with_train, reads_twice
        self._budget, self._held = budget, 0.0
        self._cache: dict[Hashable, tuple[Any, float]] = {}

    def __reduce__(self) -> Any:
        return Folds, (self.data, self.with_train, self._reads_twice, self._budget)

    def remembered(self, key: Hashable, make: Callable[[], tuple[Any, float]]) -> Any:
        """`make` gives a value and its size. Those unused for longest make room for it."""
        if key in self._cache:
            self._cache[key] = self._cache.pop(key)
            return self._cache[key][0]
        value, size = make()
        if size <= self._budget:
            self._cache[key], self._held = (value, size), self._held + size
            while self._held > self._budget:
                self._held -= self._cache.pop(next(iter(self._cache)))[1]
        return value

    def inputs(self, setting: Setting, split: int, shares: bool = False) -> Inputs | Exception:
        """Or the error that stood in the way, which a real fit will meet again and report.

        If it `shares`, other settings will come that begin with the same steps.
        """

        def make() -> tuple[Inputs | Exception, float]:
            try:
                found = self._fit_steps(setting, split, shares)
            except MemoryError:
                raise
            except Exception as error:
                return error.with_traceback(None), 0.0
            return found, _size(found) if setting.key != ("", ()) else math.inf

        return self.remembered((setting.key, setting.unwraps, split), make)

    def _fit_steps(self, setting: Setting, split: int, shares: bool) -> Inputs:
        data, unwraps, steps = self.data, setting.unwraps, clone(setting.estimator)
        if hasattr(wrapper := structure_of(steps, unwraps).wrapper, "n_jobs"):
            wrapper.n_jobs = None  # type: ignore[union-attr]
        keys: list[Hashable] = []
        if shares and setting.step_keys and steps.memory is None:
            keys = [(place, key, split) for place, key in enumerate(setting.step_keys)]
            steps.memory = _StepMemory(self, keys)
        train, test = (data.part(steps, split, side, data.fit_params) for side in (True, False))
        caught = caught_fit(steps, train, _note_columns if unwraps else None, unwraps)
        if keys:
            steps.memory = None
        if any(each is None for each in caught):
            raise ValueError("a label is the same in all the training rows")
        sides = [test, data.part(steps, split, True, {})] if self.with_train else [test]
        predicted_on = [
            self._model_inputs(steps, side.X, unwraps, [(k, key) for key in keys])
            for k, side in enumerate(sides)
        ]
        is_read_again = self._reads_twice or (
            wrapper is not None and structure_of(wrapper).transforms
        )
        if is_read_again and structure_of(steps, unwraps).transforms:
            for on_train, used in ((True, train), (False, test)):
                if not is_unchanged(used.X, data.part(steps, split, on_train, {}).X):
                    raise NotModelled("a step changes its input, which is then read again")
        return Inputs(steps, [each for each in caught if each is not None], predicted_on)

    def _model_inputs(self, steps: Estimator, X: Any, unwraps: bool, keys: list[Any]) -> list[Any]:
        """What each model is handed when the estimator predicts for X."""
        if is_pipeline(steps):
            for k, (_, step) in enumerate(earlier_steps(steps)):
                if not is_sampler(step, steps):
                    X = self._transformed(step, X, keys[k]) if keys else step.transform(X)
            return self._model_inputs(steps.steps[-1][1], X, unwraps, [])
        if (parts := fitted_parts(steps, unwraps)) is None:
            return [X]
        if not structure_of(steps).transforms:
            return [X] * len(parts)
        return [copy.deepcopy(self._model_inputs(part, X, False, [])[0]) for part in parts]

    def _transformed(self, step: Estimator, X: Any, key: Hashable) -> Any:
        def transform() -> tuple[Any, float]:
            return (step, found := step.transform(X)), bytes_of(found)

        # The entry holds its step, so that a step which was fitted anew cannot take its id.
        return copy.deepcopy(self.remembered((key, id(step)), transform)[1])

    def _many(self, wanted: Sequence[tuple[Setting, int]], shares: bool) -> list[Any]:
        return [self.inputs(setting, split, shares) for setting, split in wanted]

    def in_waves(
        self, settings: Sequence[Setting], wanted: list[tuple[int, int]], n_jobs: int | None
    ) -> Iterator[list[tuple[int, int, Inputs | Exception]]]:
        """The `wanted` numbers of a setting and a split, with their inputs, a budgetful at once."""
        n_workers = effective_n_jobs(n_jobs)
        shares = len({s.step_keys[0] for s in settings if s.step_keys}) < len(settings)
        if n_workers == 1 or not wanted:
            yield from (
                [(k, split, self.inputs(settings[k], split, shares))] for k, split in wanted
            )
            return
        began = perf_counter()
        known: dict[tuple[int, int], Any] = {}
        known[wanted[0]] = self.inputs(settings[wanted[0][0]], wanted[0][1], shares)
        is_slow = (perf_counter() - began) * (len(wanted) - 1) > WORTH_PROCESSES
        is_slow &= structure_of(settings[0].estimator).transforms
        length = max(int(self._budget / (_size(known[wanted[0]]) + 1)), n_workers)
        for first in range(0, len(wanted), length):
            wave = wanted[first : first + length]
            if is_slow:
                known |= self._in_processes(settings, [w for w in wave if w not in known], n_jobs)
            yield [
                (k, split, known.pop((k, split), None) or self.inputs(settings[k], split, shares))
                for k, split in wave
            ]

    def _in_processes(
        self, settings: Sequence[Setting], wanted: list[tuple[int, int]], n_jobs: int | None
    ) -> dict[tuple[int, int], Inputs | Exception]:
        """Settings that begin with the same step go to one worker, which fits it once."""

        def first_step(pair: tuple[int, int]) -> tuple[int, str]:
            return pair[1], repr((settings[pair[0]].step_keys or [pair[0]])[0])

        tasks = [list(task) for _, task in groupby(sorted(wanted, key=first_step), first_step)]
        found = Parallel(n_jobs)(
            delayed(Folds._many)(self, [(settings[k], split) for k, split in task], len(task) > 1)
            for task in tasks
        )
        made = {pair: each for task, some in zip(tasks, found) for pair, each in zip(task, some)}
        for (k, split), each in made.items():
            key = settings[k].key, settings[k].unwraps, split
            self.remembered(key, lambda each=each: (each, _size(each)))  # type: ignore[misc]
        return made
