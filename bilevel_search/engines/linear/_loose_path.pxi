# A path of penalised least squares, solved only until each model has settled.
#
# No duality gap certifies it. Sweeps take the groups that are or were just active. A group at zero
# is looked at again only when the falling penalty could have caught up with its gradient.

from libc.math cimport NAN, isnan

cdef double DRIFT = 0.04  # by which a group's pressure may rise while the penalty moves by a tenth


cdef double pressure_on(
    const Descent* descent, const Glance* glance, Index group, double* gain
) noexcept nogil:
    """Above 1, a group at zero would move. `gain` receives about what that would be worth.

    With a `glance`, it is only an upper bound.
    """
    cdef Penalty* penalty = descent.penalty
    cdef Index k, j
    cdef double force, error, excess, beyond = 0, bounds = 0, nearest = 0, curvature = 1e-300
    for k in range(penalty.starts[group], penalty.starts[group + 1]):
        j = penalty.members[k]
        if glance == NULL:
            force = correlation(descent.loss, descent.state, j) + penalty.tilt[j]
        else:
            force = fabs(sketched_force(descent.loss, glance, j, &error) + penalty.tilt[j]) + error
        excess = shrink(force, penalty.l1[j], penalty.positive)
        beyond += excess * excess
        curvature = max(curvature, descent.loss.diagonal[j] + penalty.ridge[j])
        if penalty.l1[j] > 0:
            bounds += penalty.l1[j] * penalty.l1[j]
            nearest = max(nearest, min(fabs(force) / penalty.l1[j], 1.0))
    beyond = sqrt(beyond)
    bounds = sqrt(bounds)
    excess = max(beyond - penalty.group[group], 0.0)
    gain[0] += excess * excess / curvature
    if not penalty.group[group] + bounds > 0:
        return INFINITY
    return (beyond + bounds * (1.0 if beyond > 0 else nearest)) / (penalty.group[group] + bounds)


cdef inline double drift_of(const Penalty* penalty, Index group, double drift) noexcept nogil:
    """A single feature's gradient can leap, so a group that hangs on one is always looked at."""
    cdef Index first = penalty.starts[group], size = penalty.starts[group + 1] - first
    if size < 4 or penalty.group[group] ** 2 < size * penalty.l1[penalty.members[first]] ** 2:
        return 1
    return drift


cdef void enlist(const Penalty* penalty, Index group, WorkingSet* chosen) noexcept nogil:
    cdef Index k
    chosen.groups[chosen.n_groups] = group
    chosen.n_groups += 1
    for k in range(penalty.starts[group], penalty.starts[group + 1]):
        chosen.features[chosen.size] = penalty.members[k]
        chosen.size += 1


cdef double relaxation(const double* before, const double* after) noexcept nogil:
    """The most by which a term of the penalty has fallen, as a factor."""
    cdef Index k
    cdef double most = 1
    for k in range(3):
        if after[k] < before[k]:
            most = max(most, before[k] / after[k])
    return most


cdef void carry_on(Descent* descent, const WorkingSet* chosen, double share) noexcept nogil:
    """Go on along the line through the last two solutions, but not through zero."""
    cdef Index k, j, size = descent.loss.size
    cdef double* coef = descent.coef
    cdef double value
    if share:
        for k in range(chosen.size):
            j = chosen.features[k]
            value = coef[j] + share * (coef[j] - coef[j - 2 * size])
            if value * coef[j] <= 0 and (
                coef[j] == 0 or descent.penalty.l1[j] > 0 or descent.penalty.positive
            ):
                value = 0
            if value != coef[j]:
                move(descent.loss, descent.state, j, value - coef[j])
                coef[j] = value


cdef int settle_along(Call* call, Descent* descent, Path* path) except -1 nogil:
    cdef Quadratic* loss = descent.loss
    cdef Penalty* penalty = descent.penalty
    cdef Index row, group, k, size = loss.size, n_groups = penalty.n_groups
    cdef double* pressures = take_doubles(call, n_groups)  # NaN for a group in the working set
    cdef double* strengths
    cdef double growth, swing, drift, gain, squares, enough, unused = 0
    cdef Glance glance
    cdef bint is_sketched
    cdef WorkingSet chosen
    cdef Report* report
    prepare_descent(call, descent, &chosen)
    take_glance(call, loss, &glance)
    descent.coef = path.coefs
    chosen.n_groups = 0
    chosen.size = 0
    restore_state(descent)
    for group in range(n_groups):
        pressures[group] = NAN if group_norm(penalty, group, path.coefs) > 0 else INFINITY
    for row in range(path.length):
        descent.coef = path.coefs + row * size
        report = path.reports + row
        growth = 1
        strengths = path.strengths + 3 * row
        drift = 1
        set_strengths(path, row, NULL)
        if row:
            memcpy(descent.coef, descent.coef - size, 8 * size)
            growth = relaxation(strengths - 3, strengths)
            swing = 10 * (max(growth, relaxation(strengths, strengths - 3)) - 1)
            drift = min(DRIFT * max(swing * swing, 1.0), 1.0)
            if strengths[1] != strengths[-2]:
                forget_blocks(descent)
            carry_on(descent, &chosen, trend_share(strengths) if row > 1 else 0)
        chosen.n_groups = 0
        chosen.size = 0
        report.status = EXHAUSTED
        for group in range(n_groups):
            if not isnan(pressures[group]):
                pressures[group] = (pressures[group] + drift_of(penalty, group, drift)) * growth
            elif group_norm(penalty, group, descent.coef) > 0:
                enlist(penalty, group, &chosen)
            else:
                pressures[group] = INFINITY
        while report.rounds < path.max_rounds:
            gain = 0
            is_sketched = sketch_residual(loss, descent.state, &glance)
            for group in range(n_groups):
                if pressures[group] >= (1 - drift if report.rounds else 1):
                    if is_sketched:
                        pressures[group] = pressure_on(descent, &glance, group, &unused)
                    if not (is_sketched and pressures[group] < 1):
                        pressures[group] = pressure_on(descent, NULL, group, &gain)
                    if pressures[group] > 1:
                        pressures[group] = NAN
                        enlist(penalty, group, &chosen)
            squares = loss.energy
            for k in range(chosen.size):
                squares -= descent.coef[chosen.features[k]] * loss.linear[chosen.features[k]]
            enough = path.tol * max(squares, 1e-9 * loss.energy)  # about twice the objective
            if not isfinite(gain + enough) or (report.rounds and report.gap + gain <= 2 * enough):
                report.status = CONVERGED if isfinite(gain + enough) else EXHAUSTED
                break
            work_on(call, descent, &chosen, 0, 0, report, enough)
            report.rounds += 1
            spend(call, 10.0 * size)
    return 0


def settle_path(loss, shape, strengths, coefs, reports, tol, max_rounds):
    cdef Call call = Call(NULL, 0), block_memory = Call(NULL, 0)
    cdef Quadratic quadratic
    cdef Path path
    cdef Descent descent = Descent(&quadratic, &path.penalty, NULL, NULL, NULL, &block_memory)
    try:
        read_quadratic(&quadratic, loss)
        read_path(&call, &path, quadratic.size, shape, strengths, coefs, reports, tol, max_rounds)
        blas_size(path.length)
        with nogil:
            settle_along(&call, &descent, &path)
    finally:
        release(&call, NULL)
        release(&block_memory, NULL)
