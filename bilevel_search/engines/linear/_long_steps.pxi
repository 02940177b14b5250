# Long steps between sweeps: Anderson extrapolation, and Newton on the support.

cdef enum:
    ANDERSON_DEPTH = 5


cdef struct WorkingSet:
    Index n_groups
    Index size
    int64_t* groups
    int64_t* features  # the groups' members, in order
    bint growing  # whether it holds a group that is still zero


cdef double penalty_change(
    const Penalty* penalty, const WorkingSet* chosen, const double* coef, const double* step,
    double size,
) noexcept nogil:
    """The penalty at coef + size * step, less that at coef, without cancellation."""
    cdef Index g, group, j, _member, k = 0
    cdef double total = 0, before, growth, change, after, widening
    for g in range(chosen.n_groups):
        group = chosen.groups[g]
        before = 0
        growth = 0
        for _member in range(penalty.starts[group], penalty.starts[group + 1]):
            j = chosen.features[k]
            change = size * step[k]
            k += 1
            after = coef[j] + change
            widening = change * (coef[j] + after)
            if widening != 0:
                total += penalty.l1[j] * widening / (fabs(after) + fabs(coef[j]))
            total += 0.5 * penalty.ridge[j] * widening - penalty.tilt[j] * change
            before += coef[j] * coef[j]
            growth += widening
        if growth != 0 and penalty.group[group] > 0:
            total += (penalty.group[group] * growth
                      / (sqrt(max(before + growth, 0.0)) + sqrt(before)))
    return total


cdef void take_if_lower(
    Descent* descent, const WorkingSet* chosen, const double* step
) noexcept nogil:
    """Take the first of step, step/2, … that lowers the objective, if any does."""
    cdef Quadratic* loss = descent.loss
    cdef Index k
    cdef double slope, curvature, change, size = 1
    if not isfinite(dot(step, step, chosen.size)):
        return
    slope = slope_along(loss, descent.state, chosen.features, chosen.size, step)
    move_along(loss, descent.state, chosen.features, chosen.size, step, 1)
    curvature = slope - slope_along(loss, descent.state, chosen.features, chosen.size, step)
    while size > 0:
        change = size * (0.5 * size * max(curvature, 0.0) - slope)
        if change + penalty_change(descent.penalty, chosen, descent.coef, step, size) < 0:
            break
        size = 0.5 * size if size > 0.002 else 0
    if size < 1:
        move_along(loss, descent.state, chosen.features, chosen.size, step, size - 1)
    for k in range(chosen.size):
        descent.coef[chosen.features[k]] += size * step[k]


cdef inline bint has_kink(const Penalty* penalty, Index group, Index j) noexcept nogil:
    """Whether the penalty is not smooth where coefficient j alone crosses zero."""
    if penalty.positive or penalty.l1[j] > 0:
        return True
    return penalty.group[group] > 0 and penalty.starts[group + 1] == penalty.starts[group] + 1


cdef int extrapolate(
    Call* call, Descent* descent, const WorkingSet* chosen, const double* moves, double* step
) except -1 nogil:
    """Anderson's step: to the mixture of the last iterates whose `moves` cancel best."""
    cdef double[ANDERSON_DEPTH * ANDERSON_DEPTH] products
    cdef double[ANDERSON_DEPTH] mixture
    cdef Penalty* penalty = descent.penalty
    cdef Index a, b, g, _member, k = 0, size = chosen.size
    cdef double total = 0, behind = 0, value
    for a in range(ANDERSON_DEPTH):
        mixture[a] = 1
        for b in range(a + 1):
            products[a * ANDERSON_DEPTH + b] = dot(moves + a * size, moves + b * size, size)
    factorise(call, products, ANDERSON_DEPTH, 1e-12)
    back_substitute(products, ANDERSON_DEPTH, mixture)
    for a in range(ANDERSON_DEPTH):
        total += mixture[a]
    memset(step, 0, 8 * size)
    for a in range(1, ANDERSON_DEPTH):
        behind += mixture[a - 1] / total
        add_scaled(step, -behind, moves + a * size, size)
    for g in range(chosen.n_groups):
        for _member in range(penalty.starts[chosen.groups[g]],
                             penalty.starts[chosen.groups[g] + 1]):
            value = descent.coef[chosen.features[k]]
            if value * (value + step[k]) <= 0:  # stay where the objective is smooth
                if value == 0 or has_kink(penalty, chosen.groups[g], chosen.features[k]):
                    step[k] = -value
            k += 1
    take_if_lower(descent, chosen, step)
    return 0


cdef Index add_group_to_model(
    Descent* descent, Index group, const int64_t* support, BoxProblem* box, Index k
) noexcept nogil:
    """Fill in the box for a group's nonzero coefficients, from place k. Returns the next place."""
    cdef Penalty* penalty = descent.penalty
    cdef double* coef = descent.coef
    cdef double* row
    cdef Index member, j, other, first = k
    cdef double norm = group_norm(penalty, group, coef), strength = penalty.group[group]
    cdef double unit, largest = 0
    cdef bint kinked
    for member in range(penalty.starts[group], penalty.starts[group + 1]):
        largest = max(largest, fabs(coef[penalty.members[member]]))
    for member in range(penalty.starts[group], penalty.starts[group + 1]):
        j = penalty.members[member]
        if coef[j] == 0:
            continue
        unit = coef[j] / norm
        row = box.hessian + k * box.size
        box.descent[k] = correlation(descent.loss, descent.state, j) + penalty.tilt[j]
        box.descent[k] -= strength * unit + penalty.ridge[j] * coef[j]
        box.descent[k] -= copysign(penalty.l1[j], coef[j])
        row[k] += penalty.ridge[j] + strength / norm * (1 - unit * unit)
        for other in range(first, k):
            row[other] -= strength / norm * unit * coef[support[other]] / norm
        # Keeping the sign of its largest entry stops a group from leaping through zero.
        kinked = has_kink(penalty, group, j) or (strength > 0 and fabs(coef[j]) == largest)
        box.low[k] = -coef[j] if kinked and coef[j] > 0 else -INFINITY
        box.high[k] = -coef[j] if kinked and coef[j] < 0 else INFINITY
        k += 1
    return k


cdef int newton_on_support(
    Call* call, Descent* descent, const WorkingSet* chosen, double* step
) except -1 nogil:
    """Minimise the second-order model over the nonzero coefficients, keeping their signs."""
    cdef Block* mark = call.top
    cdef int64_t* support = take_indices(call, chosen.size)
    cdef Index g, position, k = 0, size = 0
    cdef BoxProblem box
    for position in range(chosen.size):
        support[size] = chosen.features[position]
        size += descent.coef[support[size]] != 0
    if size:
        take_box(call, &box, size)
        gram_block(call, descent.loss, support, size, 0, box.hessian)
        for g in range(chosen.n_groups):
            k = add_group_to_model(descent, chosen.groups[g], support, &box, k)
        newton_in_box(call, &box, False, 1e-11)
        k = 0
        for position in range(chosen.size):
            step[position] = 0
            if descent.coef[chosen.features[position]] != 0:
                step[position] = box.step[k]
                k += 1
        take_if_lower(descent, chosen, step)
    release(call, mark)
    return 0
