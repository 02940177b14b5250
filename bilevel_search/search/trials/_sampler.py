"""Optuna's TPE sampler and median pruner, asked for settings that have not been tried."""

import logging
import threading
from collections.abc import Hashable, Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ._dimensions import Dimension
from ._space import Sample, TrialSpace

if TYPE_CHECKING:
    import optuna

_REPEATS = 3  # that the sampler may propose, before an untried setting is drawn instead
_RANDOM_DRAWS = 100  # before every setting is gone through


class Trial(NamedTuple):
    """A setting, and Optuna's record of it."""

    sample: Sample
    handle: "optuna.Trial"


def _new_study(seed: int) -> "optuna.Study":
    try:
        import optuna
    except ImportError as error:
        raise ImportError(
            "n_trials and timeout need Optuna. Install the 'trials' extra: "
            "pip install 'bilevel-search[trials]'."
        ) from error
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


class Sampler:
    """It proposes settings, and learns from their scores."""

    def __init__(self, space: TrialSpace, seed: int) -> None:
        self._space = space
        self._study = _new_study(seed)
        self._generator = np.random.default_rng(seed)
        self._tried: set[Hashable] = set()
        self._samples: list[Sample] = []  # they hold the objects whose ids are in the keys

    def _suggest(self, handle: "optuna.Trial", label: str, dimension: Dimension) -> float:
        kind, low, high = dimension[:3]
        if kind == "seed":  # the sampler can learn nothing from it
            return dimension.draw(self._generator)
        if kind == "choice":
            return handle.suggest_categorical(label, range(int(high) + 1))
        if kind == "int":
            return handle.suggest_int(label, int(low), int(high))
        return handle.suggest_float(label, low, high, log=kind == "log")

    def ask(self) -> Trial | None:
        """Propose a setting that has not been tried. None once there is none."""
        for _ in range(_REPEATS):
            handle = self._study.ask()
            sample = self._space.sample(partial(self._suggest, handle))
            if sample.key not in self._tried:
                return self._begin(sample, handle)
            self.fail(Trial(sample, handle))
        generator = self._generator
        draws = (self._space.sample(lambda _, d: d.draw(generator)) for _ in range(_RANDOM_DRAWS))
        for sample in chain(draws, self._space.every_setting(generator)):
            if sample.key not in self._tried:
                self._study.enqueue_trial(sample.raws)
                handle = self._study.ask()
                self._space.sample(partial(self._suggest, handle))
                return self._begin(sample, handle)
        return None

    def _begin(self, sample: Sample, handle: "optuna.Trial") -> Trial:
        self._tried.add(sample.key)
        self._samples.append(sample)
        return Trial(sample, handle)

    def is_hopeless(self, trial: Trial, scores: Sequence[float]) -> bool:
        """Report the mean of a trial's scores so far, and tell whether the pruner would stop it."""
        trial.handle.report(float(np.mean(scores)), len(scores))
        return trial.handle.should_prune()

    def prune(self, trial: Trial) -> None:
        """End a trial early."""
        self._study.tell(trial.handle, state=_state("PRUNED"))

    def fail(self, trial: Trial) -> None:
        """End a trial from which nothing is to be learnt."""
        self._study.tell(trial.handle, state=_state("FAIL"))

    def finish(self, trial: Trial, scores: Sequence[float]) -> None:
        """End a trial that has a score on every split. One with no finite mean has failed."""
        if np.isfinite(scores).all():
            self._study.tell(trial.handle, float(np.mean(scores)))
        else:
            self.fail(trial)


def _state(name: str) -> "optuna.trial.TrialState":
    from optuna.trial import TrialState

    return TrialState[name]
