# Newton's method inside a box. It finishes what coordinate methods crawl through.

from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dpotrf


cdef inline void add_products(
    double* matrix, Index size, double factor, double* rows, Index length
) noexcept nogil:
    """Add factor * rows @ rows.T to the lower triangle of `matrix`."""
    cdef int n = <int> size, k = <int> length
    cdef double one = 1
    if size and length:
        dsyrk("U", "T", &n, &k, &factor, rows, &k, &one, matrix, &n)


cdef bint factorise_by_lapack(double* matrix, Index size, double* spare) noexcept nogil:
    """Returns False, with the lower triangle as it was, if the matrix is not positive definite."""
    cdef Index i, j
    cdef int n = <int> size, failed
    for i in range(size):
        spare[i] = matrix[i * size + i]
        for j in range(i):
            matrix[j * size + i] = matrix[i * size + j]
    dpotrf("U", &n, matrix, &n, &failed)
    if failed:
        for i in range(size):
            matrix[i * size + i] = spare[i]
            for j in range(i):
                matrix[i * size + j] = matrix[j * size + i]
    return not failed


cdef int factorise(Call* call, double* matrix, Index size, double jitter) except -1 nogil:
    """Overwrite the lower triangle with the Cholesky factor of matrix + jitter * its diagonal.

    Pivots are floored, so a singular matrix gives long steps along its null space.
    """
    cdef Block* mark = call.top
    cdef Index i, j
    cdef double floor
    cdef double* row
    cdef double* inverses = take_doubles(call, size)
    for i in range(size):
        matrix[i * size + i] *= 1 + jitter
    if size < 24 or not factorise_by_lapack(matrix, size, inverses):
        for i in range(size):
            row = matrix + i * size
            for j in range(i):
                row[j] = (row[j] - dot(row, matrix + j * size, j)) * inverses[j]
            floor = max(jitter * fabs(row[i]), 1e-290)
            row[i] = sqrt(max(row[i] - dot(row, row, i), floor))
            inverses[i] = 1 / row[i]
            spend(call, i * i)
    release(call, mark)
    return spend(call, size * size * (size / 10.0))


cdef void back_substitute(const double* factor, Index size, double* vector) noexcept nogil:
    """Overwrite `vector` with the solution of L Lᵀ x = vector."""
    cdef Index i, first = 0
    while first < size and vector[first] == 0:
        first += 1
    for i in range(first, size):
        vector[i] -= dot(factor + i * size + first, vector + first, i - first)
        vector[i] /= factor[i * size + i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i * size + i]
        add_scaled(vector, -vector[i], factor + i * size, i)


cdef struct BoxProblem:
    # Minimise ½ sᵀHs − descentᵀs within low <= s <= high. Only H's lower triangle is read.
    Index size
    double* hessian
    double* descent
    double* low
    double* high
    double* step


cdef int take_box(Call* call, BoxProblem* box, Index size) except -1 nogil:
    box.size = size
    box.hessian = take_zeros(call, size * size)
    box.descent = take_doubles(call, size)
    box.step = take_zeros(call, size)
    box.low = take_doubles(call, size)
    box.high = take_doubles(call, size)
    return 0


cdef Index advance_to_a_bound(BoxProblem* box, double* direction, double* is_pinned) noexcept nogil:
    """Walk along `direction`. Returns the variable that stopped the walk, or -1 at its end."""
    cdef Index i, pinned = -1
    cdef double room, reach = 1
    for i in range(box.size):
        if is_pinned[i] != 0 or direction[i] == 0:
            direction[i] = 0
            continue
        room = ((box.high[i] if direction[i] > 0 else box.low[i]) - box.step[i]) / direction[i]
        if room < reach:
            reach = max(room, 0.0)
            pinned = i
    add_scaled(box.step, reach, direction, box.size)
    if pinned >= 0:
        box.step[pinned] = box.high[pinned] if direction[pinned] > 0 else box.low[pinned]
        is_pinned[pinned] = 1
        for i in range(box.size):
            direction[i] *= 1 - reach
    return pinned


cdef int newton_in_box(Call* call, BoxProblem* box, bint zero_sum, double jitter) except -1 nogil:
    """Lower the objective from s = 0 and, if asked, keep Σs = 0. The Hessian is overwritten.

    Walks toward the Newton point, pins each variable that meets its bound, and turns toward
    the Newton point of the rest. A pin costs one solve with the same factor.
    """
    cdef Block* mark = call.top
    cdef Index i, k, size = box.size, pinned = -1, most = min(size, 32 + size // 2) + 1
    cdef double length, excess
    cdef double* direction = take_doubles(call, size)
    cdef double* is_pinned = take_zeros(call, size)
    # Row k is the inverse Hessian applied to constraint k, made conjugate to the earlier rows.
    cdef double* normals = take_doubles(call, most * size)
    cdef double* normal
    factorise(call, box.hessian, size, jitter)
    memcpy(direction, box.descent, 8 * size)
    back_substitute(box.hessian, size, direction)
    for k in range(most):
        normal = normals + k * size
        for i in range(size):
            normal[i] = zero_sum if k == 0 else i == pinned
        if k or zero_sum:
            back_substitute(box.hessian, size, normal)
            for i in range(k):
                add_scaled(normal, -normals[i * size + pinned], normals + i * size, size)
            length = excess = 0
            for i in range(max(pinned, 0), pinned + 1 if k else size):
                length += normal[i]
                excess += direction[i]
            if not length > 0:
                break
            add_scaled(direction, -excess / length, normal, size)
            length = 1 / sqrt(length)
            for i in range(size):
                normal[i] *= length
        pinned = advance_to_a_bound(box, direction, is_pinned)
        if pinned < 0:
            break
        spend(call, 2.0 * size * size)
    release(call, mark)
    return 0
