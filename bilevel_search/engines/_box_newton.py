"""Newton's method on one face of a box. It finishes what coordinate methods crawl through."""

import numpy as np

from .._typing import Array
from ._jit import inlined, loop, routine


@inlined
def dot(left: Array, right: Array, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += left[i] * right[i]
    return total


@inlined
def add_scaled(target: Array, factor: float, source: Array, size: int) -> None:
    for i in range(size):
        target[i] += factor * source[i]


@loop
def factorise(matrix: Array, jitter: float) -> None:
    """Overwrite the lower triangle with the Cholesky factor of matrix + jitter * its diagonal.

    Pivots are floored, so a singular matrix gives long steps along its null space.
    """
    size = len(matrix)
    for first in range(0, size, 4):
        done = 0
        if first + 4 <= size:  # four rows at once share each load of an earlier row
            a, b, c, d = matrix[first], matrix[first + 1], matrix[first + 2], matrix[first + 3]
            for j in range(first):
                earlier = matrix[j]
                sum_a = sum_b = sum_c = sum_d = 0.0
                for k in range(j):
                    sum_a += a[k] * earlier[k]
                    sum_b += b[k] * earlier[k]
                    sum_c += c[k] * earlier[k]
                    sum_d += d[k] * earlier[k]
                inverse = 1.0 / earlier[j]
                a[j] = (a[j] - sum_a) * inverse
                b[j] = (b[j] - sum_b) * inverse
                c[j] = (c[j] - sum_c) * inverse
                d[j] = (d[j] - sum_d) * inverse
            done = first
        for i in range(first, min(first + 4, size)):
            row = matrix[i]
            for j in range(done, i):
                row[j] = (row[j] - dot(row, matrix[j], j)) / matrix[j, j]
            floor = max(jitter * abs(row[i]), 1e-290)
            row[i] = np.sqrt(max(row[i] - dot(row, row, i), 0.0) + floor)


@loop
def back_substitute(factor: Array, vector: Array) -> None:
    """Overwrite `vector` with the solution of L Lᵀ x = vector."""
    size = len(vector)
    for i in range(size):
        vector[i] = (vector[i] - dot(factor[i], vector, i)) / factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        add_scaled(vector, -vector[i], factor[i], i)


@routine
def face_step(
    hessian: Array, descent: Array, low: Array, high: Array, zero_sum: bool, jitter: float
) -> Array:
    """Lower ½ sᵀHs − descentᵀs from s = 0, within low ≤ s ≤ high and, if asked, Σs = 0.

    Walks toward the Newton point, pins each variable that meets its bound, and turns toward
    the Newton point of the rest. A pin costs one solve with the same factor.
    """
    size = len(descent)
    factorise(hessian, jitter)
    step, direction = np.zeros(size), np.empty(size)
    is_pinned = np.zeros(size)
    for i in range(size):
        direction[i] = descent[i]
    back_substitute(hessian, direction)
    # Row k is the inverse Hessian applied to constraint k, made conjugate to the earlier rows.
    normals = np.empty((min(size, 32 + size // 2) + 1, size))
    pinned = -1
    for k in range(len(normals)):
        normal = normals[k]
        balancing = zero_sum and k == 0
        for i in range(size):
            normal[i] = 1.0 if balancing or i == pinned else 0.0
        if balancing or pinned >= 0:
            back_substitute(hessian, normal)
            if not balancing:
                for earlier in range(k):
                    add_scaled(normal, -normals[earlier, pinned], normals[earlier], size)
            length = excess = 0.0
            for i in range(size):
                if balancing or i == pinned:
                    length += normal[i]
                    excess += direction[i]
            if not length > 0.0:
                break
            add_scaled(direction, -excess / length, normal, size)
            for i in range(size):
                normal[i] /= np.sqrt(length)
        reach, pinned = 1.0, -1
        for i in range(size):
            if is_pinned[i] or direction[i] == 0.0:
                direction[i] = 0.0
                continue
            room = ((high[i] if direction[i] > 0.0 else low[i]) - step[i]) / direction[i]
            if room < reach:
                reach, pinned = max(room, 0.0), i
        add_scaled(step, reach, direction, size)
        if pinned < 0:
            break
        step[pinned] = high[pinned] if direction[pinned] > 0.0 else low[pinned]
        is_pinned[pinned] = 1.0
        for i in range(size):
            direction[i] *= 1.0 - reach
    return step
