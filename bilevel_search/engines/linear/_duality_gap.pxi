# How far coefficients are from the minimum of a penalised loss.

cdef double ROUNDING = 4e-15


cdef inline double shrink(double value, double threshold, bint positive) noexcept nogil:
    """Soft thresholding, one-sided if `positive`."""
    if value > threshold:
        return value - threshold
    if value < -threshold and not positive:
        return value + threshold
    return 0


cdef inline double group_norm(
    const Penalty* penalty, Index group, const double* coef
) noexcept nogil:
    cdef Index k
    cdef double total = 0
    for k in range(penalty.starts[group], penalty.starts[group + 1]):
        total += coef[penalty.members[k]] * coef[penalty.members[k]]
    return sqrt(total)


cdef double feasible_scale(
    const Penalty* penalty, Index group, const double* force, double scale
) noexcept nogil:
    """The largest s <= scale with ‖shrink(s · force, l1)‖ <= the group's penalty, by Newton."""
    cdef Index k, j, _attempt
    cdef double squares, slope, excess, norm, decrease
    for _attempt in range(50):
        squares = slope = 0
        for k in range(penalty.starts[group], penalty.starts[group + 1]):
            j = penalty.members[k]
            excess = shrink(scale * force[j], penalty.l1[j], penalty.positive)
            squares += excess * excess
            slope += excess * force[j]
        norm = sqrt(squares)
        if norm <= penalty.group[group]:
            break
        decrease = (norm - penalty.group[group]) * norm / slope
        scale = max(scale - decrease, 0.0)
        if decrease <= 1e-15 * scale:
            break
    return scale


cdef struct Gap:
    # Given:
    double squares  # twice the loss
    double magnitude  # of the terms that a gradient is the sum of
    double free_slack  # the relative gradient that an unpenalised coefficient may keep
    # Found:
    double value
    double objective


cdef void duality_gap(
    const Penalty* penalty, const double* diagonal, const double* coef, double* force,
    double* urgency, Gap* gap,
) noexcept nogil:
    """Fill in the duality gap, from `force`, the loss's negative gradient, which is overwritten.

    Of two dual points the better counts: the residual scaled into the feasible set, and the
    plain residual, which a ridge makes feasible. `urgency` receives each group's violation of
    the optimality conditions.
    """
    cdef Index group, k, j, first, last
    cdef double scale = 1, norms = 0, alignment = 0, ridge_gap = 0, ridge_value = 0
    cdef double squares = gap.squares, spring, strength, norm, excess, slack, share
    cdef double violation, weighted, curvature
    for j in range(penalty.starts[penalty.n_groups]):
        spring = penalty.ridge[j] * coef[j] - penalty.tilt[j]
        if spring != 0:
            ridge_value += 0.5 * penalty.ridge[j] * coef[j] * coef[j]
            squares += spring * spring / penalty.ridge[j]
            force[j] -= spring
    for group in range(penalty.n_groups):
        first = penalty.starts[group]
        last = penalty.starts[group + 1]
        strength = penalty.group[group]
        urgency[group] = 0
        if last == first + 1:
            j = penalty.members[first]
            if coef[j] == 0 and fabs(force[j]) <= penalty.l1[j] + strength:
                continue
        norm = group_norm(penalty, group, coef)
        norms += strength * norm
        violation = weighted = curvature = 0
        for k in range(first, last):
            j = penalty.members[k]
            norms += penalty.l1[j] * fabs(coef[j])
            if coef[j] == 0:
                excess = shrink(force[j], penalty.l1[j], penalty.positive)
            else:
                excess = force[j] - copysign(penalty.l1[j], coef[j]) - strength * coef[j] / norm
            # A gradient below its own rounding error is no violation. An unpenalised feature
            # has no feasible dual point short of a zero gradient, so it gets some slack.
            slack = ROUNDING + (gap.free_slack if strength == 0 and penalty.l1[j] == 0 else 0)
            slack *= gap.magnitude * sqrt(diagonal[j])
            force[j] = shrink(force[j], slack, False)
            alignment += force[j] * coef[j]
            curvature = max(curvature, diagonal[j] + penalty.ridge[j])
            if fabs(excess) > slack:
                violation += excess * excess
                weighted += 0.5 * excess * excess / penalty.ridge[j]
        if violation > 0:
            share = 1 if norm > 0 else 1 - strength / sqrt(violation)
            if share > 0:
                urgency[group] = share * share * violation / curvature
                ridge_gap += share * share * weighted
                scale = feasible_scale(penalty, group, force, scale)
    gap.value = 0.5 * (1 - scale) * (1 - scale) * squares + norms - scale * alignment
    gap.objective = 0.5 * gap.squares + norms + ridge_value
    if isfinite(gap.objective):
        gap.value = max(min(gap.value, ridge_gap), 0.0)
    else:
        gap.value = INFINITY
