"""Pictures of a fitted search, in the style of scikit-learn's Display classes.

They need matplotlib, which comes with the `plot` extra.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .search.reporting._one_standard_error import OneStandardError
from .utils._typing import Array, Estimator, Params, UserData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

__all__ = ["ConvergenceDisplay", "SearchPathDisplay", "WeightsDisplay"]


def _label_log_axis(axis: Axis, decades: float) -> None:
    """Label a short range, over which matplotlib's own labels run into each other."""
    from matplotlib.ticker import LogLocator

    if decades < 2:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def _new_axes(ax: Axes | Sequence[Axes] | None, **options: Any) -> UserData:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "bilevel_search.plot needs matplotlib: pip install matplotlib, or the 'plot' extra."
        ) from error
    return plt.subplots(layout="constrained", **options)[1]


def _runs(history: Sequence[Params]) -> list[list[int]]:
    """Return the positions in the history of each run's iterations."""
    numbers = dict.fromkeys(entry["run"] for entry in history)
    return [[i for i, entry in enumerate(history) if entry["run"] == run] for run in numbers]


def _coordinates(params: Sequence[Params], names: Sequence[str]) -> Array:
    """Return a row for each candidate, with NaN where it has no number for a name."""
    rows = [[candidate.get(name) for name in names] for candidate in params]
    return np.array([[v if isinstance(v, Real) else np.nan for v in row] for row in rows], float)


def _is_logarithmic(levels: Array) -> bool:
    if levels[0] <= 0 or len(levels) < 3 or levels[-1] < 4 * levels[0]:
        return bool(levels[0] > 0 and levels[-1] > 20 * levels[0])
    steps = np.diff(levels)
    ratios = np.diff(np.log(levels))
    return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())


def _cell_edges(levels: Array) -> Array:
    logarithmic = _is_logarithmic(levels)
    centres = np.log(levels) if logarithmic else levels
    padded = np.r_[2 * centres[0] - centres[1], centres, 2 * centres[-1] - centres[-2]]
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if logarithmic else edges


def _axis_names(results: Params, is_seed: Array, params: Sequence[str] | None) -> list[str]:
    """Check the names that the user gave, or else take the first two that moved."""
    seeds = [candidate for candidate, wanted in zip(results["params"], is_seed) if wanted]

    def n_levels(name: str, candidates: Sequence[Params]) -> int:
        values = _coordinates(candidates, [name])
        return len(np.unique(values[~np.isnan(values)]))

    all_names = sorted({name for candidate in seeds for name in candidate})
    varied = [name for name in all_names if n_levels(name, seeds) > 1]
    moved = [name for name in varied if n_levels(name, results["params"]) > n_levels(name, seeds)]
    if params is None:
        params = list(dict.fromkeys(moved + varied))[:2]
    names = [params] if isinstance(params, str) else list(params)
    if not 1 <= len(names) <= 2 or not set(names) <= set(varied):
        raise ValueError(
            f"params must be one or two of the numbers that vary in the grid, {varied}; "
            f"got {names}."
        )
    return names


def _metric_of(search: Estimator) -> str:
    """Name the metric that `refit` goes by, or else the first."""
    keys = [key for key in search.cv_results_ if key.startswith("mean_test_")]
    metrics = [key.removeprefix("mean_test_") for key in keys]
    wanted = getattr(search.refit, "metric", search.refit)
    return str(wanted) if wanted in metrics else metrics[0]


class SearchPathDisplay:
    """The scores over one or two parameters, with the solver's path and the best candidate.

    One parameter gives a curve with a band of one standard error, and two give a map. Use
    `from_estimator` to make one.

    Parameters
    ----------
    names : list of str
        The one or two parameters on the axes.
    seeds : ndarray of shape (n_points, len(names) + 1)
        The grid's points: each one's values, then its score.
    paths : list of ndarray
        The same for the iterates of each run.
    best : ndarray
        The same for the best candidate.
    score_name : str
    errors : ndarray of shape (n_points,), optional
        The standard error of each of the grid's scores.
    chosen : ndarray, optional
        The values and score of the candidate that the one-standard-error rule picks.

    Attributes
    ----------
    ax_, figure_
    """

    def __init__(
        self,
        *,
        names: Sequence[str],
        seeds: Array,
        paths: Sequence[Array],
        best: Array,
        score_name: str = "score",
        errors: Array | None = None,
        chosen: Array | None = None,
    ) -> None:
        self.names = names
        self.seeds = seeds
        self.paths = paths
        self.best = best
        self.score_name = score_name
        self.errors = errors
        self.chosen = chosen

    @classmethod
    def from_estimator(
        cls, search: Estimator, *, params: Sequence[str] | None = None, ax: Axes | None = None
    ) -> Self:
        """Plot a fitted search over one or two `params`; by default, the first that moved.

        Where other parameters vary too, a point shows the best score over them. The rule's choice
        is marked if `refit` is a `OneStandardError`. Any of scikit-learn's searches will do too.
        """
        check_is_fitted(search, "cv_results_")
        results = search.cv_results_
        history = getattr(search, "history_", [])
        is_seed = np.asarray(results.get("stage", ["grid"] * len(results["params"]))) != "bilevel"
        names = _axis_names(results, is_seed, params)
        metric = _metric_of(search)
        rows = np.c_[_coordinates(results["params"], names), results[f"mean_test_{metric}"]]
        is_drawable = np.isfinite(rows).all(axis=1)
        paths = []
        for positions in _runs(history):
            run = [history[position] for position in positions]
            points = _coordinates([run[0]["start"], *(entry["params"] for entry in run)], names)
            paths.append(np.c_[points, [np.nan, *(entry["score"] for entry in run)]])
        errors = None
        if search.n_splits_ > 1:  # scikit-learn's deviation has ddof=0
            errors = results[f"std_test_{metric}"] / np.sqrt(search.n_splits_ - 1)
            errors = errors[is_drawable & is_seed]
        has_rule = isinstance(search.refit, OneStandardError)
        is_named = metric == "score" and isinstance(search.scoring, str)
        return cls(
            names=names,
            seeds=rows[is_drawable & is_seed],
            paths=paths,
            best=rows[is_drawable][rows[is_drawable, -1].argmax()],
            score_name=search.scoring if is_named else metric,
            errors=errors,
            chosen=rows[search.best_index_] if has_rule else None,
        ).plot(ax)

    def _draw_curve(self, levels: Array) -> None:
        values, scores = self.seeds.T
        order = np.lexsort((-scores, values))
        best_rows = order[np.searchsorted(values[order], levels)]
        self.ax_.plot(levels, scores[best_rows], "s-", color="dimgrey", markersize=4, label="grid")
        if self.errors is not None:
            low = scores[best_rows] - self.errors[best_rows]
            high = scores[best_rows] + self.errors[best_rows]
            self.ax_.fill_between(levels, low, high, color="gainsboro", label="± 1 standard error")
        self.ax_.set_ylabel(f"mean test {self.score_name}")

    def _draw_map(self, levels: Sequence[Array]) -> None:
        x, y, scores = self.seeds.T
        cells = np.full([len(axis) for axis in levels], np.nan)
        np.fmax.at(cells, (np.searchsorted(levels[0], x), np.searchsorted(levels[1], y)), scores)
        # The worst points would leave no colours to tell the good ones apart.
        colours = {"cmap": "Blues", "vmin": np.nanquantile(cells, 0.3)}
        if np.isnan(cells).mean() < 0.5:
            drawn = self.ax_.pcolormesh(*map(_cell_edges, levels), cells.T, **colours)
        else:  # sampled points form no grid
            drawn = self.ax_.scatter(x, y, c=scores, edgecolors="grey", **colours)
        label = f"mean test {self.score_name}"
        self.figure_.colorbar(drawn, ax=self.ax_, label=label, extend="min")

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        self.ax_ = ax = _new_axes(ax)
        self.figure_ = ax.figure
        levels = [np.unique(values) for values in self.seeds[:, :-1].T]
        if len(levels) == 1:
            self._draw_curve(levels[0])
        else:
            self._draw_map(levels)
        for axis, name, values in zip("xy", self.names, levels):
            scale = "log" if _is_logarithmic(values) else "linear"
            ax.set(**{f"{axis}scale": scale, f"{axis}label": name})
            if scale == "log":
                _label_log_axis(getattr(ax, f"{axis}axis"), np.log10(max(values) / min(values)))
        for number, path in enumerate(self.paths):
            label = None if number else "iP-DwCA"
            ax.plot(path[:, 0], path[:, 1], "o-", color="darkorange", markersize=4, label=label)
        if self.chosen is not None:
            label = f"one-standard-error rule: {self.chosen[-1]:.4g}"
            ring = {"markerfacecolor": "none", "markeredgewidth": 2, "markersize": 15}
            ax.plot(*self.chosen[:2], "o", color="crimson", label=label, **ring)
        star = {"color": "gold", "markeredgecolor": "black", "markersize": 15}
        ax.plot(*self.best[:2], "*", label=f"best: {self.best[-1]:.4g}", **star)
        ax.legend()
        return self


class ConvergenceDisplay:
    """The score and the constraint violation by iteration, with a line for each run.

    Parameters
    ----------
    history : list of dict
        A search's ``history_``.

    Attributes
    ----------
    ax_ : two axes, for the score and the violation
    figure_
    """

    def __init__(self, *, history: Sequence[Params]) -> None:
        self.history = history

    @classmethod
    def from_estimator(cls, search: Estimator, *, ax: Sequence[Axes] | None = None) -> Self:
        """Plot the history of a fitted search. `ax` is a pair of axes."""
        check_is_fitted(search, "history_")
        if not search.history_:
            raise ValueError("The search made no iterations, so it has no history to plot.")
        return cls(history=search.history_).plot(ax)

    def plot(self, ax: Sequence[Axes] | None = None) -> Self:
        """Draw on a pair of axes, or on a new figure."""
        self.ax_ = upper, lower = _new_axes(ax, nrows=2, sharex=True)
        self.figure_ = upper.figure
        for run in _runs(self.history):
            for axes, key in ((upper, "score"), (lower, "violation")):
                axes.plot(np.add(run, 1), [self.history[i][key] for i in run], "o-", markersize=3)
        if any(entry["violation"] > 0 for entry in self.history):
            lower.set_yscale("log", nonpositive="mask")
        upper.set_ylabel("mean test score")
        lower.set(xlabel="iteration", ylabel="constraint violation")
        lower.xaxis.get_major_locator().set_params(integer=True)
        return self


def _tuned_factors(search: Estimator, param: str) -> tuple[list[str], Array]:
    """Name the best candidate's weights, and divide each by its value on the grid."""
    names = search.entry_names_[param]
    best = search.best_params_[param]
    candidates = [params[param] for params in search.cv_results_["params"] if param in params]
    if isinstance(best, dict):  # transformer_weights, in which a missing block has the weight 1
        best, *candidates = (
            [(weights or {}).get(name, 1.0) for name in names] for weights in (best, *candidates)
        )
    best = np.asarray(best, float)
    if len(names) != len(best):  # another subgrid won
        names = [str(position) for position in range(len(best))]
    base = next(np.asarray(given, float) for given in candidates if np.shape(given) == best.shape)
    return names, np.divide(best, base, out=np.ones_like(best), where=base != 0)


class WeightsDisplay:
    """The factors that `Elementwise` tuned, by the name of their block, group or feature.

    Parameters
    ----------
    names : list of str
    factors : ndarray
        Each tuned weight over its value on the grid.
    param : str

    Attributes
    ----------
    ax_, figure_
    """

    def __init__(self, *, names: Sequence[str], factors: Array, param: str) -> None:
        self.names = names
        self.factors = factors
        self.param = param

    @classmethod
    def from_estimator(
        cls,
        search: Estimator,
        *,
        param: str | None = None,
        max_entries: int = 40,
        ax: Axes | None = None,
    ) -> Self:
        """Plot the best candidate's vector `param`; by default, the first that was tuned.

        Of more than `max_entries`, those furthest from the median are shown.
        """
        check_is_fitted(search, "best_params_")
        tuned = [name for name in search.entry_names_ if name in search.best_params_]
        param = next(iter(tuned), None) if param is None else param
        if param is None or param not in tuned:
            raise ValueError(
                f"param must be one that Elementwise tuned in the best candidate, {tuned}; "
                f"got {param!r}."
            )
        names, factors = _tuned_factors(search, param)
        logs = np.log(factors)
        shown = np.argsort(-np.abs(logs - np.median(logs)), kind="stable")[:max_entries]
        shown = shown[np.argsort(factors[shown], kind="stable")]
        return cls(names=[names[i] for i in shown], factors=factors[shown], param=param).plot(ax)

    def plot(self, ax: Axes | None = None) -> Self:
        """Draw on `ax`, or on a new figure."""
        self.ax_ = ax = _new_axes(ax, figsize=(6.4, max(2.5, 1.0 + 0.19 * len(self.names))))
        self.figure_ = ax.figure
        colours = np.where(self.factors > 1, "darkorange", "steelblue")
        ax.barh(range(len(self.names)), self.factors - 1, left=1, color=colours)
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set_yticks(range(len(self.names)), self.names)
        reach = 1.3 * np.exp(np.abs(np.log(self.factors)).max())
        ax.set(xscale="log", xlim=(1 / reach, reach), xlabel=f"factor on {self.param}")
        _label_log_axis(ax.xaxis, np.log10(reach) * 2)
        ax.margins(y=0.01)
        return self
