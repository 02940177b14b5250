"""Preconditioned conjugate gradients, for several right-hand sides at once.

scipy's takes one side, and its set-up costs more than the whole solve of a small system.
"""

from collections.abc import Callable

import numpy as np

from ..utils._threads import stop_if_cancelled
from ..utils._typing import Array

Operator = Callable[[Array], Array]  # on a row for each side


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    sides: Array,
    start: Array | None,
    tol: float,
    max_iter: int,
) -> tuple[Array, bool]:
    """Solve for each row of `sides`. Also tell whether the relative residuals reached `tol`."""
    enough = tol**2 * (sides * precondition(sides)).sum(axis=1, keepdims=True)
    solution = np.zeros(sides.shape) if start is None else start.copy()
    residual = sides.copy() if start is None else sides - multiply(start)
    direction = np.zeros(sides.shape)
    last_size = 1.0
    for _ in range(max_iter):
        scaled = precondition(residual)
        size = (residual * scaled).sum(axis=1, keepdims=True)
        if (size <= enough).all():
            return solution, True
        stop_if_cancelled()
        direction = scaled + size / last_size * direction
        image = multiply(direction)
        lengths = size / np.maximum((direction * image).sum(axis=1, keepdims=True), 1e-300)
        solution += lengths * direction
        residual -= lengths * image
        last_size = np.maximum(size, 1e-300)
    return solution, False
