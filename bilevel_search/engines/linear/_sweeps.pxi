# One pass of block coordinate descent. No step needs a Lipschitz constant.

from scipy.linalg.cython_lapack cimport dsyev

cdef enum:
    LARGEST_BLOCK = 48  # a larger group's Gram matrix costs more than it saves


cdef struct Descent:
    # A problem, and where descent on it stands.
    Quadratic* loss
    Penalty* penalty
    double* coef
    double* state
    # For each small group, once it is needed: its Gram matrix, its axes and their curvatures.
    double** blocks
    Call* block_memory


cdef void rescale_group(Descent* descent, Index group, double* ray) noexcept nogil:
    """Minimise over the multiples of the group's coefficients. This is what zeroes a group."""
    cdef Quadratic* loss = descent.loss
    cdef Penalty* penalty = descent.penalty
    cdef int64_t* members = penalty.members + penalty.starts[group]
    cdef Index k, j, size = penalty.starts[group + 1] - penalty.starts[group]
    cdef double gain = -penalty.group[group] * group_norm(penalty, group, descent.coef)
    cdef double ridge = 0, bound = 0, factor = 0, curvature, slope_at_zero
    for k in range(size):
        j = members[k]
        ray[k] = descent.coef[j]
        gain += penalty.tilt[j] * ray[k] - penalty.l1[j] * fabs(ray[k])
        ridge += penalty.ridge[j] * ray[k] * ray[k]
        bound += sqrt(loss.diagonal[j]) * fabs(ray[k])
    curvature = -slope_along(loss, descent.state, members, size, ray)
    move_along(loss, descent.state, members, size, ray, -1)
    slope_at_zero = slope_along(loss, descent.state, members, size, ray)
    curvature += slope_at_zero
    gain += slope_at_zero
    if curvature > 1e-12 * fabs(slope_at_zero):
        factor = max(gain, 0.0) / (curvature + ridge)
    elif gain > 0:  # the difference is all rounding: take a safe step
        factor = max(1 + (gain - ridge) / (bound * bound + ridge), 0.0)
    if factor > 0:
        move_along(loss, descent.state, members, size, ray, factor)
    for k in range(size):
        descent.coef[members[k]] *= factor


cdef bint wake_group(Descent* descent, Index group, double* ray) noexcept nogil:
    """Move a zero group along its steepest descent, unless zero is optimal for it."""
    cdef Penalty* penalty = descent.penalty
    cdef int64_t* members = penalty.members + penalty.starts[group]
    cdef Index k, j, size = penalty.starts[group + 1] - penalty.starts[group]
    cdef double squares = 0, curvature = 0
    for k in range(size):
        j = members[k]
        ray[k] = correlation(descent.loss, descent.state, j) + penalty.tilt[j]
        ray[k] = shrink(ray[k], penalty.l1[j], penalty.positive)
        squares += ray[k] * ray[k]
        curvature = max(curvature, descent.loss.diagonal[j] + penalty.ridge[j])
    if sqrt(squares) <= penalty.group[group] or curvature == 0:
        return False
    move_along(descent.loss, descent.state, members, size, ray, 1 / curvature)
    for k in range(size):
        descent.coef[members[k]] = ray[k] / curvature
    return True


cdef inline double update_coordinates(
    Descent* descent, Index group, double extra_l1, double extra_ridge
) noexcept nogil:
    """Minimise in each member in turn. Returns the squared length of the move."""
    cdef Quadratic* loss = descent.loss
    cdef Penalty* penalty = descent.penalty
    cdef Index k, j
    cdef double curvature, force, change, updated, progress = 0
    for k in range(penalty.starts[group], penalty.starts[group + 1]):
        j = penalty.members[k]
        curvature = loss.diagonal[j] + penalty.ridge[j] + extra_ridge
        updated = 0
        force = correlation(loss, descent.state, j) + loss.diagonal[j] * descent.coef[j]
        if curvature > 0:
            force = shrink(force + penalty.tilt[j], penalty.l1[j] + extra_l1, penalty.positive)
            updated = force * (1 / curvature)
        change = updated - descent.coef[j]
        if change != 0:
            move(loss, descent.state, j, change)
            progress += curvature * change * change
            descent.coef[j] = updated
    return progress


cdef double update_coupled(Descent* descent, Index group, double* ray, double drift) noexcept nogil:
    """One pass over a group whose norm is penalised.

    ‖w‖ <= (‖w‖²/r + r)/2 at the current norm r turns that penalty into a ridge, under which each
    coordinate has a closed form. The bound is poor when the norm changes, and never reaches
    zero, so a group whose norm changes by more than the fraction `drift` is then rescaled.
    """
    cdef Penalty* penalty = descent.penalty
    cdef Index k, j
    cdef double progress = 0, norm = group_norm(penalty, group, descent.coef)
    if norm == 0 and wake_group(descent, group, ray):
        rescale_group(descent, group, ray)
        norm = group_norm(penalty, group, descent.coef)
        for k in range(penalty.starts[group], penalty.starts[group + 1]):
            j = penalty.members[k]
            progress += descent.loss.diagonal[j] * descent.coef[j] * descent.coef[j]
    if norm == 0:
        return 0
    progress += update_coordinates(descent, group, 0, penalty.group[group] / norm)
    if fabs(group_norm(penalty, group, descent.coef) - norm) > drift * norm:
        rescale_group(descent, group, ray)
    return progress


cdef double* block_of(Descent* descent, Index group, bint with_axes) except NULL nogil:
    cdef Penalty* penalty = descent.penalty
    cdef int64_t* members = penalty.members + penalty.starts[group]
    cdef int k, other, failed, room = 8 * LARGEST_BLOCK
    cdef int size = <int> (penalty.starts[group + 1] - penalty.starts[group])
    cdef double[8 * LARGEST_BLOCK] work
    cdef double* block = descent.blocks[group]
    cdef double* axes
    if block == NULL:
        block = take_zeros(descent.block_memory, 2 * size * size + size)
        gram_block(descent.block_memory, descent.loss, members, size, 0, block)
        for k in range(size):
            for other in range(k):
                block[other * size + k] = block[k * size + other]
        descent.blocks[group] = block
        block[2 * size * size] = INFINITY
    axes = block + size * size
    if with_axes and axes[size * size] == INFINITY:
        memcpy(axes, block, 8 * size * size)
        for k in range(size):
            axes[k * size + k] += penalty.ridge[members[k]]
        dsyev("V", "U", &size, axes, &size, axes + size * size, work, &room, &failed)
    return block


cdef void solve_on_axes(
    const double* axes, Index size, const double* force, double strength, double norm, double* out
) noexcept nogil:
    """Minimise ½ wᵀAw − forceᵀw + strength ‖w‖, by Newton's method in ‖w‖ from `norm`."""
    cdef double[LARGEST_BLOCK] along
    cdef double[LARGEST_BLOCK] curvatures
    cdef double squares, slope, inverse, term, step, largest = axes[size * size + size - 1]
    cdef Index k, _attempt
    for k in range(size):
        curvatures[k] = max(axes[size * size + k], 1e-15 * largest)
        along[k] = dot(axes + k * size, force, size)
    for _attempt in range(60):
        squares = slope = 0
        for k in range(size):
            inverse = 1 / (curvatures[k] * norm + strength)
            term = along[k] * along[k] * inverse * inverse
            squares += term
            slope += term * curvatures[k] * inverse
        step = (sqrt(squares) - 1) * squares / slope
        norm = max(norm + step, 0.0)
        if not fabs(step) > 1e-7 * norm:  # the next would be its square
            break
    memset(out, 0, 8 * size)
    if norm > 0:
        for k in range(size):
            step = along[k] * norm / (curvatures[k] * norm + strength)
            add_scaled(out, step, axes + k * size, size)


cdef void descend_in_block(
    Descent* descent, Index group, double* block, double* state, double* coef, double drift
) noexcept nogil:
    """A few passes over one group, on its own Gram matrix, where each costs next to nothing."""
    cdef Penalty* whole = descent.penalty
    cdef Index k, _pass, j = 0, size = whole.starts[group + 1] - whole.starts[group]
    cdef double[5][LARGEST_BLOCK] table
    cdef int64_t[LARGEST_BLOCK] members
    cdef int64_t[2] starts = [0, size]
    cdef Penalty penalty = Penalty(
        1, &table[0][0], &table[1][0], &table[2][0], whole.group + group, &starts[0], &members[0],
        whole.positive,
    )
    cdef Quadratic loss
    cdef Descent inner = Descent(&loss, &penalty, coef, state, NULL, NULL)
    cdef double first
    loss.layout = GRAM
    loss.length = size
    loss.columns.values = block
    loss.diagonal = table[3]
    for k in range(size):
        j = whole.members[whole.starts[group] + k]
        members[k] = k
        table[0][k] = whole.l1[j]
        table[1][k] = whole.ridge[j]
        table[2][k] = whole.tilt[j]
        table[3][k] = max(block[k * size + k], 0.0)
    first = update_coupled(&inner, 0, table[4], drift)
    for _pass in range(<Index> min(4.0, column_cost(descent.loss, j) / 150)):
        if update_coupled(&inner, 0, table[4], drift) <= 0.02 * first:
            break


cdef double update_block(Descent* descent, Index group, double drift) except -1 nogil:
    """Minimise over a small group, reading and writing the state once: exactly, if it has no l1."""
    cdef Penalty* penalty = descent.penalty
    cdef int64_t* members = penalty.members + penalty.starts[group]
    cdef Index k, j, size = penalty.starts[group + 1] - penalty.starts[group]
    cdef double[LARGEST_BLOCK] force
    cdef double[LARGEST_BLOCK] coef
    cdef double excess, squares = 0, progress = 0, strength = penalty.group[group]
    cdef double norm = group_norm(penalty, group, descent.coef)
    cdef bint smooth = not penalty.positive
    for k in range(size):
        j = members[k]
        force[k] = correlation(descent.loss, descent.state, j)
        coef[k] = descent.coef[j]
        excess = shrink(force[k] + penalty.tilt[j], penalty.l1[j], penalty.positive)
        squares += excess * excess
        smooth &= penalty.l1[j] == 0
    if norm == 0 and squares <= strength * strength:
        return 0
    cdef double* block = block_of(descent, group, smooth)
    if smooth:
        for k in range(size):
            force[k] += dot(block + k * size, coef, size) + penalty.tilt[members[k]]
        if dot(force, force, size) <= strength * strength:
            memset(coef, 0, 8 * size)
        else:
            solve_on_axes(block + size * size, size, force, strength, norm, coef)
    else:
        descend_in_block(descent, group, block, force, coef, drift)
    for k in range(size):
        j = members[k]
        force[k] = coef[k] - descent.coef[j]
        progress += (descent.loss.diagonal[j] + penalty.ridge[j]) * force[k] * force[k]
        descent.coef[j] = coef[k]
    move_along(descent.loss, descent.state, members, size, force, 1)
    return progress


cdef double sweep(
    Descent* descent, const int64_t* groups, Index count, double* ray, double drift
) except -1 nogil:
    """Update each of `groups` once, and return the squared length of the move."""
    cdef Penalty* penalty = descent.penalty
    cdef Index k, group, size
    cdef double progress = 0
    for k in range(count):
        group = groups[k]
        size = penalty.starts[group + 1] - penalty.starts[group]
        if size <= 1 or penalty.group[group] == 0:
            progress += update_coordinates(descent, group, penalty.group[group], 0)
        elif size <= LARGEST_BLOCK:
            progress += update_block(descent, group, drift)
        else:
            progress += update_coupled(descent, group, ray, drift)
    return fabs(progress)
