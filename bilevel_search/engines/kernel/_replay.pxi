# The steps that libsvm takes from a cold start, with its choices and its rounding (Chang and Lin,
# "LIBSVM: a library for support vector machines", 2011, sections 4 and 5).
#
# They decide the model where the optimum does not: on a kernel that is not positive semidefinite,
# or where many solutions lie within the tolerance. Variables are signed, as in `_smo.pxi`.

cdef extern from "kernel/_scans.h" nogil:
    Index last_off_bound(
        const double* values, double wanted, const double* position, const double* bound, Index size
    )


cdef struct Replay:
    Rows* kernel
    Index size
    Index active  # the variables from here on are shrunk away
    int64_t* order  # where each variable was at the start
    int64_t* rows
    double* targets
    double* low
    double* high
    double* dual
    double* force
    double* diagonal
    Columns columns  # of `rows`
    float* first  # the kernel rows of the two variables of a step
    float* second
    double* gains


cdef inline double top_force(const Replay* replay) noexcept nogil:
    return greatest_off_bound(replay.force, 1, replay.dual, replay.high, replay.active)


cdef inline double bottom_force(const Replay* replay) noexcept nogil:
    return -greatest_off_bound(replay.force, -1, replay.dual, replay.low, replay.active)


cdef inline void gather(const Replay* replay, Index i, Index count, float* out) noexcept nogil:
    read_line(replay.kernel, replay.rows[i], &replay.columns, count, out)


cdef bint choose_step(Replay* replay, double tol, Index* rising, Index* falling) noexcept nogil:
    """Whether there is a step to take. Of equals, the last is chosen."""
    cdef double top = top_force(replay), gap, curvature, own, best
    cdef Index t, i, j
    if not top - bottom_force(replay) >= tol:
        return False
    i = last_off_bound(replay.force, top, replay.dual, replay.high, replay.active)
    gather(replay, i, replay.active, replay.first)
    own = replay.diagonal[i]
    for t in range(replay.active):
        gap = top - replay.force[t]
        curvature = own + replay.diagonal[t] - 2 * replay.first[t]
        curvature = gap * gap / (curvature if curvature > 0 else 1e-12)
        replay.gains[t] = curvature if gap > 0 else -1.0
    best = greatest_off_bound(replay.gains, 1, replay.dual, replay.low, replay.active)
    j = last_off_bound(replay.gains, best, replay.dual, replay.low, replay.active)
    rising[0] = i
    falling[0] = j
    return best >= 0


cdef void step_in_pair(Replay* replay, Index i, Index j) noexcept nogil:
    """Raise variable i and lower j. One that is clipped fixes the other, through their sum."""
    cdef double curvature = replay.diagonal[i] + replay.diagonal[j] - 2 * replay.first[j]
    cdef double step = (replay.force[i] - replay.force[j]) / (curvature if curvature > 0 else 1e-12)
    cdef double total = replay.dual[i] + replay.dual[j]
    cdef double up = replay.dual[i] + step, down = replay.dual[j] - step
    cdef double corner = replay.high[i] + replay.low[j]
    cdef Index t
    # At the corner itself both meet their bounds at once, and libsvm's choice depends on the signs.
    if total > corner or (total == corner and replay.high[i] == 0 and replay.low[j] != 0):
        if up > replay.high[i]:
            up = replay.high[i]
            down = total - replay.high[i]
    elif down < replay.low[j]:
        up = total - replay.low[j]
        down = replay.low[j]
    up = min(up, replay.high[i])
    down = max(down, replay.low[j])
    cdef double rise = up - replay.dual[i], fall = down - replay.dual[j]
    replay.dual[i] = up
    replay.dual[j] = down
    gather(replay, j, replay.active, replay.second)
    for t in range(replay.active):
        replay.force[t] -= replay.first[t] * rise + replay.second[t] * fall


cdef int restore_all(Call* call, Replay* replay) except -1 nogil:
    cdef Index i, start = replay.active, count = replay.size - replay.active
    memcpy(replay.force + start, replay.targets + start, 8 * count)
    if count:
        for i in range(replay.size):
            if replay.dual[i] != 0:
                gather(replay, i, replay.size, replay.second)
                add_scaled_floats(
                    replay.force + start, -replay.dual[i], replay.second + start, count
                )
                spend(call, 3.0 * count)
    replay.active = replay.size
    return 0


cdef inline bint is_idle(const Replay* replay, Index t, double top, double bottom) noexcept nogil:
    if replay.dual[t] == replay.high[t]:
        return replay.force[t] > top
    return replay.dual[t] == replay.low[t] and replay.force[t] < bottom


cdef void shrink(Replay* replay, double top, double bottom) noexcept nogil:
    """Each idle variable changes places with the last that is not."""
    cdef Index k, last, t = 0
    cdef (double*)[6] arrays = [
        replay.targets, replay.low, replay.high, replay.dual, replay.force, replay.diagonal
    ]
    while t < replay.active:
        if is_idle(replay, t, top, bottom):
            last = replay.active - 1
            while last > t and is_idle(replay, last, top, bottom):
                last -= 1
            replay.active = last
            replay.order[t], replay.order[last] = replay.order[last], replay.order[t]
            replay.rows[t], replay.rows[last] = replay.rows[last], replay.rows[t]
            for k in range(6):
                arrays[k][t], arrays[k][last] = arrays[k][last], arrays[k][t]
        t += 1
    choose_columns(replay.kernel, &replay.columns, replay.rows, replay.size)


cdef Index retrace(
    Call* call, Replay* replay, double tol, bint shrinking, Index max_steps
) except -1 nogil:
    cdef Index count, i, j, period = min(replay.size, 1000), countdown = period + 1
    cdef double top, bottom
    cdef bint restored = False
    for count in range(max_steps):
        countdown -= 1
        if countdown == 0:
            countdown = period
            if shrinking:
                top = top_force(replay)
                bottom = bottom_force(replay)
                if not restored and top - bottom <= 10 * tol:
                    restored = True
                    restore_all(call, replay)
                shrink(replay, top, bottom)
        if not choose_step(replay, tol, &i, &j):
            restore_all(call, replay)
            if not choose_step(replay, tol, &i, &j):
                return count
            countdown = 1
        step_in_pair(replay, i, j)
        spend(call, 200 + 15.0 * replay.active)
    return max_steps


def replay_libsvm(kernel, rows, targets, bounds, dual, double tol, bint shrinking, Index max_steps):
    cdef Call call = Call(NULL, 0)
    cdef Rows matrix
    cdef Replay replay
    read_rows(&matrix, kernel)
    cdef Index t, steps, n_free = 0, size = blas_size(len(rows))
    cdef int64_t* given_rows = indices(rows, size, 0, matrix.size)
    cdef double* given_targets = doubles(targets, size)
    cdef double* ends = doubles(bounds, size)
    cdef double* found = doubles(dual, size, True)
    cdef double total = 0
    require_every_row(&matrix)
    try:
        replay.kernel = &matrix
        replay.size = size
        replay.active = size
        replay.order = take_indices(&call, size)
        replay.rows = take_indices(&call, size)
        replay.targets = take_doubles(&call, size)
        replay.force = take_doubles(&call, size)
        replay.low = take_doubles(&call, size)
        replay.high = take_doubles(&call, size)
        replay.dual = take_zeros(&call, size)
        replay.diagonal = take_doubles(&call, size)
        replay.first = <float*> take(&call, size, 4)
        replay.second = <float*> take(&call, size, 4)
        take_columns(&call, &matrix, &replay.columns, size)
        replay.gains = take_doubles(&call, size)
        with nogil:
            for t in range(size):
                replay.order[t] = t
                replay.rows[t] = given_rows[t]
                replay.targets[t] = replay.force[t] = given_targets[t]
                replay.low[t] = min(ends[t], 0.0)
                replay.high[t] = max(ends[t], 0.0)
                replay.diagonal[t] = matrix.diagonal[given_rows[t]]
            choose_columns(&matrix, &replay.columns, replay.rows, size)
            steps = retrace(&call, &replay, tol, shrinking, max_steps)
            for t in range(size):
                found[replay.order[t]] = replay.dual[t]
                if replay.low[t] < replay.dual[t] < replay.high[t]:
                    total += replay.force[t]
                    n_free += 1
        return total / n_free if n_free else (top_force(&replay) + bottom_force(&replay)) / 2, steps
    finally:
        release(&call, NULL)
