"""Following a path from the one-standard-error rule's choice to the edge of its band."""

from collections.abc import Callable

import numpy as np

from ...models._coordinates import Axis, Domain, number_in
from ...utils._typing import Params
from ..grid._results import Evaluation
from ..scoring._scorers import Scoring
from ._one_standard_error import OneStandardError, band_floor

_POINTS = 12  # of one scan. They are one warm-started path, so many cost little more than a few.
_PRECISION = 0.03  # of the edge, on the log scale


def find_band_edge(
    rule: OneStandardError,
    results: Params,
    axes: dict[str, Axis],
    scoring: Scoring,
    evaluate: Callable[[list[Params]], Evaluation],
) -> tuple[Params, Evaluation] | None:
    """Move the rule's first parameter as far as the score stays within the band.

    Returns that candidate with its fits, or None if it is no simpler than the rule's choice.
    """
    scores = rule._split_scores(results)
    chosen = results["params"][rule(results)]
    name, end = next(iter(rule._directions(results["params"]).items()))
    if name not in axes:
        return None
    axis = axes[name]
    floor = band_floor(scores)
    splits = range(scores.shape[1])
    number = number_in(chosen[name])
    domain = Domain(is_listed=number is not chosen[name])
    inside = axis.position(number)
    outside = axis.position(axis.high if end == "high" else axis.low)
    edge = None
    while abs(outside - inside) > _PRECISION:
        # A score can leave the band and come back, so each scan looks along the whole stretch.
        n_points = min(_POINTS, int(abs(outside - inside) / _PRECISION) + 1)
        places = np.linspace(inside, outside, n_points + 1)[1:]
        candidates = [chosen | {name: domain.as_param(axis.value(place))} for place in places]
        outcomes = evaluate(candidates).outcomes
        means = [
            np.mean([scoring.primary(outcomes[number, split]["test_scores"]) for split in splits])
            for number in range(n_points)
        ]
        within = np.flatnonzero(np.greater_equal(means, floor))
        last = within[-1] if len(within) else -1
        if last >= 0:
            inside = places[last]
            edge = candidates[last], Evaluation({(0, s): outcomes[last, s] for s in splits})
        outside = places[min(last + 1, n_points - 1)]
    return edge
