"""Going through many splits a few at a time, so that memory does not grow with their number."""

from collections.abc import Iterator
from dataclasses import replace

from joblib import effective_n_jobs

from ...solver._settings import memory_for
from ...utils._memory import DEFAULT_BUDGET_MIB, MIB
from ...utils._sklearn import count_rows
from .._space import Elementwise
from ..folds._blocks import is_of_blocks
from ..folds._steps import Inputs, setting_of
from ..folds._structure import configured, identity, structure_of
from ._results import Request
from .convex._preparation import may_be_modelled
from .convex._summary import REFINED_SUBGRIDS

# Up to this many splits go together: each batch checks the estimator's solver afresh.
_USUAL_SPLITS = 10
_BATCH_SPLITS = 5
_SMALL_BATCH = 4 * MIB  # a batch grows until it holds this much, so that tiny data is not cut up
_COPIES = 4  # of a fold's transformed rows: the steps' output, the joined rows and the solver's
_BYTES_PER_ROW = 100  # of a fold's weights, targets and solver's state


def _bytes_per_split(request: Request) -> float:
    """Estimate what a family holds for one split. The steps that it fits stay in the cache."""
    X = request.data.X
    n_rows = count_rows(X)
    n_features = (*getattr(X, "shape", ()), 1, 1)[1]
    output_bytes = 0.0
    params = request.candidates[0]
    estimator = configured(request.estimator, params)
    if structure_of(estimator).transforms:
        setting = setting_of(request.estimator, params, estimator, True)
        inputs = request.folds.inputs(setting, request.splits[0])
        if isinstance(inputs, Inputs):
            output_bytes = inputs.n_bytes
            n_features = (*getattr(inputs.fitted_on[0].X, "shape", ()), 1, 1)[1]
    gram_bytes = 8.0 * min(n_features, n_rows, 2000) ** 2
    return _COPIES * (output_bytes + gram_bytes) + _BYTES_PER_ROW * (n_rows + n_features)


def _n_refined(request: Request, split_bytes: float) -> int:
    """Count the splits that a refinement may hold."""
    if request.settings.max_iter == 0:
        return 0
    budget = memory_for(request.settings, DEFAULT_BUDGET_MIB * MIB)
    prefix = structure_of(request.estimator).prefix
    settings = {
        identity(item for item in params.items() if not item[0].startswith(prefix))
        for params in request.candidates
    }
    n_held = min(len(settings), REFINED_SUBGRIDS + 2)
    return int(budget / (split_bytes * n_held))


def _needs_every_split(request: Request) -> bool:
    """Tell whether the splits must be held together.

    A timeout keeps only whole rows, and each fold may have its own value of a vector.
    """
    if not request.refines:
        return False
    names = {
        name
        for grid in request.grids
        for name, v in grid.candidates[0].items()
        if isinstance(v, Elementwise)
    }
    return request.deadline.is_set or not all(map(is_of_blocks, names))


def in_batches(request: Request) -> Iterator[Request]:
    """Yield a request for each batch of splits. Only the first is refined."""
    splits = request.splits
    has_budget = request.settings.memory_budget is not None
    if len(splits) <= (_BATCH_SPLITS if has_budget else _USUAL_SPLITS) or _needs_every_split(
        request
    ):
        request.folds.cache.n_splits = max(request.folds.cache.n_splits, len(splits))
        yield request
        return
    size = max(_BATCH_SPLITS, effective_n_jobs(request.n_jobs))
    first_size = size
    if may_be_modelled(request):
        split_bytes = _bytes_per_split(request)
        size = max(_BATCH_SPLITS, int(_SMALL_BATCH / split_bytes))
        if request.refines:
            first_size = max(size, _n_refined(request, split_bytes))
        else:
            first_size = size
    request.folds.cache.n_splits = size
    yield replace(request, chosen_splits=splits[:first_size])
    for start in range(first_size, len(splits), size):
        request.folds.cache.clear()
        yield replace(request, chosen_splits=splits[start : start + size], refines=False)
