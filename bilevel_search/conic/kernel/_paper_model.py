"""A two-class RBF family as the paper's dual program."""

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances

from ...engines.kernel._points import scale_columns
from ...engines.kernel._svm import transplant
from ...models._coordinates import Box
from ...models._fits import Fits
from ...models.kernel._svc import SvcFamily
from ...solver._literal import resolve
from ...utils._memory import require_memory
from ...utils._typing import Array, Params
from .._literal_model import LiteralModel
from ._paper_program import PAPER_CONSTANTS, DualFold, SvmProgram

_BYTES_PER_ENTRY = 1000  # of a matrix that is a cvxpy parameter


def literal_svm(family: SvcFamily, box: Box, values: Params) -> LiteralModel:
    """State the tuning of an SVM as the paper's program, from these `values`."""
    if box.vectors:
        raise ValueError(
            "The paper's SVM program (accelerate=False) has one bandwidth, and cannot tune "
            "feature_weights. Use accelerate=True."
        )
    require_memory(
        _BYTES_PER_ENTRY * sum(len(data.codes) ** 2 for data in family.data),
        "The paper's SVM program",
        "Use the default IPDwCA(), or fewer rows or folds.",
    )
    # gamma="scale" differs by fold, and is held: it goes into the distances, with σ = 1.
    is_held = isinstance(values["gamma"], str)
    weights = family.bandwidths(0, values)
    folds = []
    trains = []
    etas = []
    for data, fit in zip(family.data, family.fit_all(values), strict=True):
        train = np.flatnonzero(data.train_costs)
        test = np.flatnonzero(data.test_costs)
        rows = np.concatenate([train, test])
        X = data.layout.points.X
        if weights is not None:
            X = scale_columns(X, np.sqrt(weights))
        distances = euclidean_distances(X[rows], X[train], squared=True)
        distances *= family.gamma(fit.fold, values) if is_held else 1.0
        costs = np.concatenate([data.train_costs[train], data.test_costs[test]])
        folds.append(DualFold(distances, 1.0 - 2.0 * data.codes[rows], costs))
        trains.append(train)
        etas.append(np.abs(fit.warm_starts[0][0, train]))
    x = np.array([1.0 if is_held else values["gamma"], values["C"]], float)
    ends = [
        box.axes[name][:2] if name in box.axes else (v, v) for name, v in zip(("gamma", "C"), x)
    ]
    low, high = np.array(ends).T
    program = SvmProgram(folds, low, high, resolve(family.options.settings, PAPER_CONSTANTS))

    def moved(x: Array) -> Params:
        return {name: float(value) for name, value in zip(("gamma", "C"), x) if name in box.axes}

    def relaxed_fits(z: Array) -> list[Fits]:
        at = values | moved(z[:2])
        machines = []
        for k, (fold, train, eta) in enumerate(zip(folds, trains, program.etas(z))):
            variables = family.data[k].variables
            dual = np.zeros((1, len(variables.margins)))
            dual[0, train] = fold.labels * eta
            machine = transplant(dual, variables, family.kernel_rows(k, at))
            machine.intercepts[0] = (
                fold.labels[fold.pivot] - machine.outputs[0, 0, train[fold.pivot]]
            )
            machines.append(machine)
        return family.fits_of(at, machines)

    return LiteralModel(program, np.concatenate([x, *etas]), moved, relaxed_fits)
