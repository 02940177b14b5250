"""The one-standard-error rule."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from ...models._coordinates import number_in
from ...utils._typing import Array, Params

_USUALLY_SIMPLER = {"alpha": "high", "alphas": "high", "C": "low"}
_ROUNDING = 1e-12


class OneStandardError:
    """For `refit`: pick the simplest candidate whose score is within a standard error of the best.

    That error is the best candidate's standard deviation over the splits, with ``ddof=1``,
    divided by the root of their number. It works in scikit-learn's own searches too.
    `BilevelSearchCV` also follows the path to the edge of that band, and adds the point as a row.

    Parameters
    ----------
    simpler : dict, optional
        Maps parameters, in order of priority, to the end at which a model is simpler: ``"low"`` or
        ``"high"``. A value of None counts as the highest, as in ``max_depth``. By default a larger
        ``alpha`` or a smaller ``C`` is simpler. Of equally simple candidates the better one wins.
    metric : str, optional
        The name of the metric to go by, if `scoring` has several.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Lasso
    >>> from bilevel_search import GridSearchCV, OneStandardError
    >>> search = GridSearchCV(Lasso(), {"alpha": [0.001, 0.01, 0.1, 1]}, refit=OneStandardError())
    >>> search.fit(*load_diabetes(return_X_y=True)).best_params_
    {'alpha': 0.1}
    """

    def __init__(
        self, simpler: Mapping[str, str] | None = None, *, metric: str | None = None
    ) -> None:
        is_valid = simpler is None or (
            isinstance(simpler, Mapping)
            and len(simpler) > 0
            and all(isinstance(end, str) and end in ("low", "high") for end in simpler.values())
        )
        if not is_valid:
            raise ValueError(
                "simpler must map parameters to 'low' or 'high', as {'max_depth': 'low'} does; "
                f"got {simpler!r}."
            )
        self.simpler = simpler
        self.metric = metric

    def __repr__(self) -> str:
        arguments = [] if self.simpler is None else [repr(self.simpler)]
        if self.metric is not None:
            arguments.append(f"metric={self.metric!r}")
        return f"OneStandardError({', '.join(arguments)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OneStandardError) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __call__(self, cv_results: Params) -> int:
        """Return the index of the chosen row of `cv_results`."""
        scores = self._split_scores(cv_results)
        if np.isnan(scores.mean(axis=1)).all():
            raise ValueError("OneStandardError cannot choose, because no candidate has a score.")
        return int(choose(scores[None], self._complexities(cv_results["params"]))[0])

    def _check(
        self, candidates: Sequence[Params], metrics: Sequence[str] | None, n_splits: int
    ) -> None:
        """Raise ValueError if it could not choose. The metrics may not be known yet."""
        self._complexities(candidates)
        if metrics is not None:
            self._metric_among(metrics)
        if n_splits < 2:
            raise ValueError("OneStandardError needs two splits or more for a standard error.")

    def _metric_among(self, metrics: Sequence[str]) -> str:
        if self.metric in metrics:
            return str(self.metric)
        if self.metric is None and len(metrics) == 1:
            return metrics[0]
        if list(metrics) == ["score"]:
            raise ValueError(
                f"OneStandardError has metric={self.metric!r}, but scoring is a single metric with "
                "no name. Leave metric out."
            )
        raise ValueError(
            f"OneStandardError needs one of the metrics {list(metrics)}, got {self.metric!r}. "
            f"Pass for instance OneStandardError(metric={metrics[0]!r})."
        )

    def _split_scores(self, cv_results: Params) -> Array:
        """Return the scores in the shape candidates × splits."""
        metrics = [
            key.removeprefix("mean_test_") for key in cv_results if key.startswith("mean_test_")
        ]
        pattern = re.compile(rf"split\d+_test_{re.escape(self._metric_among(metrics))}")
        columns = [cv_results[key] for key in cv_results if pattern.fullmatch(key)]
        self._check(list(cv_results["params"]), metrics, len(columns))
        return np.array(columns, float).T

    def _directions(self, candidates: Sequence[Params]) -> Mapping[str, str]:
        names = sorted({name for params in candidates for name in params})
        if self.simpler is not None:
            unknown = [name for name in self.simpler if name not in names]
            if unknown:
                raise ValueError(
                    f"OneStandardError's simpler names {unknown}, which the search does not vary. "
                    f"Its parameters are {names}."
                )
            return self.simpler
        usual = [name for name in names if name.rpartition("__")[2] in _USUALLY_SIMPLER]
        if len(usual) != 1:
            example = {next(iter(usual or names), "max_depth"): "low"}
            raise ValueError(
                f"OneStandardError cannot tell which values of {names} make a simpler model. Say "
                f"at which end they do, as in OneStandardError({example})."
            )
        return {usual[0]: _USUALLY_SIMPLER[usual[0].rpartition("__")[2]]}

    def _complexities(self, candidates: Sequence[Params]) -> Array:
        """Rank the candidates from the simplest on. Equally simple ones share a rank."""
        directions = self._directions(candidates)
        keys = np.empty((len(candidates), len(directions)))
        for column, (name, end) in enumerate(directions.items()):
            for row, params in enumerate(candidates):
                keys[row, column] = _complexity(params, name, end)
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()


def _complexity(params: Params, name: str, end: str) -> float:
    if name not in params:
        return math.inf
    value = math.inf if params[name] is None else number_in(params[name])
    if not isinstance(value, Real | np.bool_):
        raise ValueError(
            f"OneStandardError cannot tell how simple {name}={value!r} is. Pass simpler={{...}} "
            "with parameters whose values are numbers."
        )
    return float(value) if end == "low" else -float(value)


def band_floor(scores: Array) -> Array:
    """Compute the least score within the band, from scores in the shape … × candidates × splits."""
    means = np.nan_to_num(scores.mean(axis=-1), nan=-np.inf)
    best = np.take_along_axis(scores, means.argmax(axis=-1)[..., None, None], axis=-2)[..., 0, :]
    with np.errstate(invalid="ignore"):
        error = np.nan_to_num(best.std(axis=-1, ddof=1)) / math.sqrt(scores.shape[-1])
    top = means.max(axis=-1)
    return top - error - _ROUNDING * np.abs(top)


def choose(scores: Array, complexities: Array) -> Array:
    """Apply the rule to each set of scores, in the shape sets × candidates × splits."""
    means = np.nan_to_num(scores.mean(axis=2), nan=-np.inf)
    is_within = means >= band_floor(scores)[:, None]
    ranks = np.where(is_within, complexities, np.inf)
    is_simplest = ranks == ranks.min(axis=1, keepdims=True)
    return np.where(is_simplest, means, -np.inf).argmax(axis=1)
