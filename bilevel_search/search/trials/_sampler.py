"""Optuna's TPE sampler and median pruner, asked for settings that have not been tried."""

import logging
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import optuna
from optuna.distributions import CategoricalDistribution, IntDistribution
from optuna.trial import TrialState

from ...utils._typing import UserData
from ._dimensions import Dimension, of_choices, of_distribution, of_list
from ._space import Sample, TrialSpace

Choose = Callable[[str, Dimension], float]  # gives the raw number of a named dimension

_REPEATS = 3  # that the sampler may propose, before an untried setting is drawn instead
_RANDOM_DRAWS = 100  # before every setting is gone through


class Trial(NamedTuple):
    """A setting, and Optuna's record of it."""

    sample: Sample
    handle: optuna.Trial


def _new_study(seed: int) -> optuna.Study:
    thread = threading.get_ident()

    def is_another_threads(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger = logging.getLogger("optuna.storages._in_memory")  # it announces each new study
    logger.addFilter(is_another_threads)
    try:
        return optuna.create_study(
            direction="maximize",
            sampler=optuna.samplers.TPESampler(seed=seed),
            pruner=optuna.pruners.MedianPruner(),
        )
    finally:
        logger.removeFilter(is_another_threads)


def _suggest(handle: optuna.Trial, label: str, dimension: Dimension) -> float:
    distribution = dimension.distribution
    if isinstance(distribution, CategoricalDistribution):
        return handle.suggest_categorical(label, distribution.choices)  # type: ignore[return-value]
    if isinstance(distribution, IntDistribution):
        return handle.suggest_int(label, distribution.low, distribution.high)
    return handle.suggest_float(label, distribution.low, distribution.high, log=distribution.log)  # type: ignore[attr-defined]


class Sampler:
    """It proposes settings, and learns from their scores."""

    def __init__(self, space: TrialSpace, seed: int) -> None:
        self._space = space
        self._study = _new_study(seed)
        self._random = optuna.samplers.RandomSampler(seed)
        self._dimensions = {"grid": of_choices(range(len(space.grids)))}
        self._tried: dict[Hashable, Sample] = {}  # they hold the objects whose ids are in the keys

    def _sample(self, choose: Choose) -> tuple[Sample, dict[str, float]]:
        """Build a setting from the raw numbers that `choose` gives, and return those too."""
        raws = {}

        def value_of(label: str, values: UserData) -> object:
            if label not in self._dimensions:
                has_draws = hasattr(values, "rvs")
                self._dimensions[label] = of_distribution(values) if has_draws else of_list(values)
            dimension = self._dimensions[label]
            if dimension.raws is not None and len(dimension.raws) == 1:
                return dimension.value(dimension.raws[0])
            raws[label] = choose(label, dimension)
            return dimension.value(raws[label])

        return self._space.sample(value_of), raws

    def _draw(self, label: str, dimension: Dimension) -> float:
        """Draw a raw number, with no regard to earlier trials."""
        no_trial = optuna.trial.create_trial(state=TrialState.RUNNING)
        return self._random.sample_independent(self._study, no_trial, label, dimension.distribution)

    def _every_setting(self) -> Iterator[tuple[Sample, dict[str, float]]]:
        """Go through the settings in turn. A dimension that cannot be listed is drawn."""
        positions: list[int] = []
        sizes: list[int] = []

        def choose(label: str, dimension: Dimension) -> float:
            if len(sizes) == len(positions):
                positions.append(0)
            if dimension.raws is None:
                sizes.append(1)
                return self._draw(label, dimension)
            sizes.append(len(dimension.raws))
            return dimension.raws[positions[len(sizes) - 1]]

        while True:
            sizes.clear()
            yield self._sample(choose)
            while positions and positions[-1] + 1 == sizes[len(positions) - 1]:
                positions.pop()
            if not positions:
                return
            positions[-1] += 1

    def ask(self) -> Trial | None:
        """Propose a setting that has not been tried. None once there is none."""
        for _ in range(_REPEATS):
            handle = self._study.ask()
            sample = self._sample(partial(_suggest, handle))[0]
            if sample.key not in self._tried:
                self._tried[sample.key] = sample
                return Trial(sample, handle)
            self.fail(Trial(sample, handle))
        draws = (self._sample(self._draw) for _ in range(_RANDOM_DRAWS))
        for sample, raws in chain(draws, self._every_setting()):
            if sample.key not in self._tried:
                self._study.enqueue_trial(raws)
                handle = self._study.ask()
                self._sample(partial(_suggest, handle))
                self._tried[sample.key] = sample
                return Trial(sample, handle)
        return None

    def is_hopeless(self, trial: Trial, scores: Sequence[float]) -> bool:
        """Report the mean of a trial's scores so far, and tell whether the pruner would stop it."""
        mean = float(np.mean(scores))
        trial.handle.report(mean, len(scores))
        # The pruner judges a trial by its best step, but only the latest mean is an estimate.
        latest = optuna.trial.create_trial(
            state=TrialState.RUNNING, intermediate_values={len(scores): mean}
        )
        return self._study.pruner.prune(self._study, latest)

    def prune(self, trial: Trial) -> None:
        """End a trial early."""
        self._study.tell(trial.handle, state=TrialState.PRUNED)

    def fail(self, trial: Trial) -> None:
        """End a trial from which nothing is to be learnt."""
        self._study.tell(trial.handle, state=TrialState.FAIL)

    def finish(self, trial: Trial, scores: Sequence[float]) -> None:
        """End a trial that has a score on every split. One with no finite mean has failed."""
        if np.isfinite(scores).all():
            self._study.tell(trial.handle, float(np.mean(scores)))
        else:
            self.fail(trial)
