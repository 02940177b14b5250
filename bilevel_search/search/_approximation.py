"""Making the refit the kind of model that was scored, where that depends on the number of rows."""

from dataclasses import replace

from ..estimators._kernel_ridge import KernelRidgeModel, settled_components
from ..utils._sklearn import count_rows
from ..utils._typing import Estimator, Params
from ..utils._user_code import reachable
from .folds._structure import configured, identity, structure_of
from .grid._results import Request


def _settled(request: Request, estimator: Estimator) -> Params:
    """Fix each `n_components="auto"` that the folds and the refit could read differently."""
    models = {"": estimator}
    models |= {f"{name}__": value for name, value in estimator.get_params().items()}
    structure = structure_of(estimator)
    sizes = [len(train) for train, _ in request.data.splits]
    settled = {}
    for prefix, model in models.items():
        if isinstance(model, KernelRidgeModel) and model.n_components == "auto":
            least = min(sizes) if model is structure.model else 0  # a wrapper may split them again
            value = settled_components(
                least, max(sizes), count_rows(request.data.X), structure.resamples
            )
            if value != "auto":
                settled[f"{prefix}n_components"] = value
    return settled


def with_one_approximation(request: Request) -> Request:
    """Add to the candidates the settings that give the folds and the refit one kind of model."""
    held = reachable(request.estimator_and_values)
    if not any(isinstance(part, KernelRidgeModel) for part in held):
        return request
    known = {}
    grids = []
    for grid in request.grids:
        candidates = []
        for params in grid.candidates:
            key = identity(item for item in params.items() if not isinstance(item[1], float))
            if key not in known:
                known[key] = _settled(request, configured(request.estimator, params))
            candidates.append(params | known[key])
        grids.append(grid._replace(candidates=candidates))
    return replace(request, grids=grids)
