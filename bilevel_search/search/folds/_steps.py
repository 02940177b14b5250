"""The user's steps, fitted once for each split and setting.

Any transformer may be shared, because it is built and called just as scikit-learn would. What
rules that out shows while it runs: it draws from a seeded global generator, or it writes to rows
that are read again.
"""

import copy
from collections import Counter
from collections.abc import Callable, Container, Hashable, Iterator, Sequence
from itertools import groupby
from time import perf_counter
from typing import Any, NamedTuple

from joblib import effective_n_jobs
from sklearn import get_config
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import validate_data

from ...utils._exceptions import NotModelled
from ...utils._input_checks import is_unchanged
from ...utils._meta_estimators import is_pipeline
from ...utils._randomness import SET_A_SEED, draws_undone
from ...utils._typing import Estimator, Params, UserData
from ._cache import OutputCache, bytes_of
from ._catching import caught_fit
from ._splits import Dataset, Part
from ._structure import configured, earlier_steps, fitted_parts, identity, is_sampler, structure_of
from ._word_counts import WordCounts

WORTH_PROCESSES = 0.5  # seconds of work, below which starting processes costs more than it saves
_FOLDS_FOR_EACH_WORKER = 4  # that are held at once. Fewer would leave workers idle.
_IN_PLACE = "a step changes its input, which is then read again"


class Setting(NamedTuple):
    """A candidate's estimator, with keys that are equal where its model's input is equal."""

    base: Estimator
    params: Params
    estimator: Estimator  # to be looked at, and never fitted
    unwraps: bool
    key: Hashable
    step_keys: list[Hashable]  # for each step of the outer pipeline, with those before it


class Inputs(NamedTuple):
    """What the models inside an estimator are given on one split. Not to be written to."""

    steps: Estimator  # with all but its models fitted
    fitted_on: list[Part]
    predicted_on: list[list[UserData]]  # for the test rows, then perhaps the training rows: each X
    seconds: tuple[float, float]  # that the steps would take alone, to fit and to transform

    @property
    def n_bytes(self) -> float:
        """About the memory that it holds."""
        arrays = [part.X for part in self.fitted_on] + [X for Xs in self.predicted_on for X in Xs]
        return sum(bytes_of(X) for X in {id(X): X for X in arrays}.values())


def setting_of(base: Estimator, params: Params, estimator: Estimator, unwraps: bool) -> Setting:
    """Make the keys of `estimator`, which is `base` with `params` set."""
    structure = structure_of(estimator, unwraps)
    before = [
        (name, value)
        for name, value in params.items()
        if not f"{name}__".startswith(structure.prefix)
    ]
    step_keys = []
    if is_pipeline(estimator):
        names = [name for name, _ in estimator.steps]
        for name, _ in earlier_steps(estimator):
            later = names[names.index(name) + 1 :]
            step_keys.append(identity(p for p in before if p[0].split("__")[0] not in later))
    routing = None
    if get_config()["enable_metadata_routing"]:  # the model then picks the metadata that it gets
        routing = repr(get_routing_for_object(structure.model))
    key = structure.prefix, identity(before), routing
    return Setting(base, params, estimator, structure.wrapper is not None, key, step_keys)


def _note_columns(model: Estimator, given: Part) -> None:
    """Set the attributes of the columns, which a meta-estimator copies from its first model."""
    validate_data(model, given.X, skip_check_array=True)


class _StepMemory:
    """A pipeline's `memory`, which knows a step by its place and not by hashing its input."""

    location = None  # or else the pipeline would clone each step once more

    def __init__(self, folds: "Folds", keys: list[Hashable | None]) -> None:
        self._folds = folds
        self._keys = iter(keys)

    def cache(self, function: Callable[..., Any], **_: object) -> Callable[..., Any]:
        def fit_step(step: Estimator, X: UserData, *arguments: object, **named: object) -> Any:
            key = next(self._keys)
            if key is None:
                return function(step, X, *arguments, **named)

            def fit() -> tuple[UserData, ...]:
                return function(step, X, *arguments, **named)

            *outputs, fitted = self._folds.once(("fit", key), X, fit)
            return *copy.deepcopy(outputs), fitted  # the next step may work in place

        return fit_step


def _nothing() -> float:
    return 0.0


class Folds:
    """The splits of a dataset, and a cache of what the steps make of them.

    With `with_train` the training rows are scored too. With `reads_twice` some rows are handed to
    an estimator more than once.
    """

    def __init__(
        self,
        data: Dataset,
        with_train: bool,
        reads_twice: bool,
        find_budget: Callable[[], float] = _nothing,
    ) -> None:
        self.data = data
        self.with_train = with_train
        self.reads_twice = reads_twice
        self.cache: OutputCache[Any] = OutputCache(find_budget)
        self.word_counts = WordCounts()
        self.may_draw = True  # from the global generator
        self.keeps_every_step = False  # since it is not known which settings will follow
        self.seconds = 0.0  # spent in the steps
        self._seconds_saved = 0.0

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Folds, (self.data, self.with_train, self.reads_twice, self.cache.find_budget)

    def once(self, key: Hashable, X: UserData, work: Callable[[], tuple]) -> tuple:
        """Do one step's `work` on X, unless it is in the cache. Its output comes first."""
        known = self.cache.get(key)
        if known is not None:
            self._seconds_saved += known[1]
            return known[0]
        original = copy.deepcopy(X) if self.reads_twice else None
        began = perf_counter()
        with draws_undone(not self.may_draw) as watch:
            result = work()
        _require_no_draws(watch.has_drawn)
        if self.reads_twice and not is_unchanged(X, original):
            raise NotModelled(_IN_PLACE)
        self.cache.put(key, (result, perf_counter() - began), bytes_of(result[0]))
        return result

    def inputs(
        self, setting: Setting, split: int, shared_steps: Container[Hashable] = ()
    ) -> Inputs | Exception:
        """Fit the steps. An error is returned, since a real fit will meet it again and report it.

        The steps whose keys are among `shared_steps` are kept for other settings.
        """
        key = setting.key, setting.unwraps, split
        known = self.cache.get(key)
        if known is not None:
            return known
        began = perf_counter()
        try:
            with draws_undone(not self.may_draw) as watch:
                steps = configured(setting.base, setting.params)
                with self.word_counts.shared_with(steps):
                    inputs = self._fit_steps(steps, setting, split, shared_steps)
            _require_no_draws(watch.has_drawn)
        except MemoryError:
            raise
        except Exception as error:
            self.cache.put(key, error.with_traceback(None), 0.0)
            return error
        if setting.key[:2] != ("", ()):  # type: ignore[index]
            self.cache.put(key, inputs, inputs.n_bytes)
            self.seconds += perf_counter() - began
        return inputs

    def _clock(self) -> float:
        """Read a clock that also counts the time which the cache has saved."""
        return perf_counter() + self._seconds_saved

    def _fit_steps(
        self, steps: Estimator, setting: Setting, split: int, shared_steps: Container[Hashable]
    ) -> Inputs:
        data = self.data
        unwraps = setting.unwraps
        structure = structure_of(steps, unwraps)
        if structure.wrapper is not None and hasattr(structure.wrapper, "n_jobs"):
            structure.wrapper.n_jobs = None
        keys: list[Hashable | None] = [
            (place, key, split) if self.keeps_every_step or (place, key) in shared_steps else None
            for place, key in enumerate(setting.step_keys)
        ]
        uses_memory = any(keys) and steps.memory is None
        if uses_memory:
            steps.memory = _StepMemory(self, keys)
            self.cache.n_outputs = max(self.cache.n_outputs, 2 + len(keys) - keys.count(None))
        began = self._clock()
        train = data.part(steps, split, True, data.fit_params)
        caught = caught_fit(steps, train, _note_columns if unwraps else None, unwraps)
        fitted = self._clock()
        if uses_memory:
            steps.memory = None
        else:
            keys = []
        fitted_on = [part for part in caught if part is not None]
        if len(fitted_on) < len(caught):
            raise ValueError("a label is the same in all the training rows")
        test = data.part(steps, split, False, {})
        predicted_on = [self._model_inputs(steps, test.X, unwraps, keys, "test")]
        seconds = fitted - began, self._clock() - fitted
        if self.with_train:
            X_train = data.part(steps, split, True, {}).X
            predicted_on.append(self._model_inputs(steps, X_train, unwraps, keys, "train"))
        has_inner_steps = (
            structure.wrapper is not None and structure_of(structure.wrapper).transforms
        )
        if structure.transforms and (self.reads_twice or has_inner_steps):
            for on_train, used in ((True, train), (False, test)):
                if not is_unchanged(used[:2], data.part(steps, split, on_train, {})[:2]):
                    raise NotModelled(_IN_PLACE)
        return Inputs(steps, fitted_on, predicted_on, seconds)

    def _model_inputs(
        self, steps: Estimator, X: UserData, unwraps: bool, keys: list[Hashable | None], side: str
    ) -> list[UserData]:
        """Compute what each model is handed when the estimator predicts for X."""
        if is_pipeline(steps):
            for place, (_, step) in enumerate(earlier_steps(steps)):
                if is_sampler(step, steps):
                    continue
                if keys and keys[place]:
                    X = self._transformed(step, X, (side, keys[place]))
                else:
                    X = step.transform(X)
            return self._model_inputs(steps.steps[-1][1], X, unwraps, [], side)
        parts = fitted_parts(steps, unwraps)
        if parts is None:
            return [X]
        if not structure_of(steps).transforms:
            return [X] * len(parts)
        return [copy.deepcopy(self._model_inputs(part, X, False, [], side)[0]) for part in parts]

    def _transformed(self, step: Estimator, X: UserData, key: Hashable) -> UserData:
        # The entry holds its step, so that a step which was fitted anew cannot take its id.
        output, _ = self.once((key, id(step)), X, lambda: (step.transform(X), step))
        return copy.deepcopy(output)

    def _many(
        self, wanted: Sequence[tuple[Setting, int]], shared_steps: Container[Hashable]
    ) -> list[Inputs | Exception]:
        return [self.inputs(setting, split, shared_steps) for setting, split in wanted]

    def in_waves(
        self, settings: Sequence[Setting], wanted: list[tuple[int, int]], n_jobs: int | None
    ) -> Iterator[list[tuple[int, int, Inputs | Exception]]]:
        """Yield the `wanted` numbers of a setting and a split with their inputs, a few at once."""
        n_workers = effective_n_jobs(n_jobs)
        uses = Counter(key for setting in settings for key in enumerate(setting.step_keys))
        shared_steps = {key for key, count in uses.items() if count > 1}
        if n_workers == 1 or not wanted:
            for number, split in wanted:
                yield [(number, split, self.inputs(settings[number], split, shared_steps))]
            return
        began = perf_counter()
        first = self.inputs(settings[wanted[0][0]], wanted[0][1], shared_steps)
        is_slow = (perf_counter() - began) * (len(wanted) - 1) > WORTH_PROCESSES
        is_slow &= structure_of(settings[0].estimator).transforms and not self.keeps_every_step
        size = first.n_bytes if isinstance(first, Inputs) else 0.0
        length = max(_FOLDS_FOR_EACH_WORKER * n_workers, 2 * self.cache.n_splits)
        length = min(length, max(int(self.cache.budget / (size + 1)), n_workers))
        known = {wanted[0]: first}
        for start in range(0, len(wanted), length):
            wave = wanted[start : start + length]
            if is_slow:
                missing = [pair for pair in wave if pair not in known]
                known |= self._in_processes(settings, missing, shared_steps, n_jobs)
            for number, split in wave:
                if (number, split) not in known:
                    known[number, split] = self.inputs(settings[number], split, shared_steps)
            yield [(number, split, known.pop((number, split))) for number, split in wave]

    def _in_processes(
        self,
        settings: Sequence[Setting],
        wanted: list[tuple[int, int]],
        shared_steps: Container[Hashable],
        n_jobs: int | None,
    ) -> dict[tuple[int, int], Inputs | Exception]:
        """Fit the steps in other processes.

        Settings that begin with the same step go to one worker, which fits it once.
        """

        def first_step(pair: tuple[int, int]) -> tuple[int, str]:
            return pair[1], repr((settings[pair[0]].step_keys or [pair[0]])[0])

        began = perf_counter()
        tasks = [list(task) for _, task in groupby(sorted(wanted, key=first_step), first_step)]
        results = Parallel(n_jobs)(
            delayed(Folds._many)(self, [(settings[k], split) for k, split in task], shared_steps)
            for task in tasks
        )
        self.seconds += perf_counter() - began
        made = {}
        for task, task_results in zip(tasks, results):
            for (number, split), inputs in zip(task, task_results):
                made[number, split] = inputs
                size = inputs.n_bytes if isinstance(inputs, Inputs) else 0.0
                self.cache.put(
                    (settings[number].key, settings[number].unwraps, split), inputs, size
                )
        return made


def _require_no_draws(has_drawn: bool) -> None:
    if has_drawn:
        raise NotModelled("a step draws from numpy's global generator, which is seeded", SET_A_SEED)
