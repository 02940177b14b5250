# Block coordinate descent over a working set, stopped by the duality gap.

cdef enum:
    RUNNING = 0
    CONVERGED = 1
    EXHAUSTED = 2
    CROWDED = 3
    SWEEPS_PER_ROUND = 100
    MOST_SPARSE_SCALES = 600
    LARGEST_NEWTON_SYSTEM = 3000
    LARGEST_STEADY_SUPPORT = 300  # sparse columns; on more, as in text, a Newton step gains less


cdef struct Report:  # as `_problem.py` reads it
    double status
    double rounds
    double gap
    double work
    double credit


cdef struct Path:
    # Problems that differ in the strengths of one penalty's three terms.
    Index length
    Penalty shape
    Penalty penalty  # that of the problem at hand
    double* strengths
    double* coefs
    Report* reports
    double tol
    Index max_rounds


cdef int read_path(
    Call* call, Path* path, Index size, shape, strengths, coefs, reports, double tol,
    Index max_rounds,
) except -1:
    read_penalty(&path.shape, shape, size)
    path.length = len(strengths)
    path.tol = tol
    path.max_rounds = max_rounds
    path.strengths = doubles(strengths, 3 * path.length)
    path.coefs = doubles(coefs, path.length * size, True)
    path.reports = <Report*> doubles(reports, 5 * path.length, True)
    path.penalty = path.shape
    path.penalty.l1 = take_doubles(call, size)
    path.penalty.ridge = take_doubles(call, size)
    path.penalty.group = take_doubles(call, path.shape.n_groups)
    return 0


cdef void set_strengths(Path* path, Index row, const double* ridge_shape) noexcept nogil:
    """The l1 and group terms are multiplied. A ridge, in `ridge_shape` if any, is added."""
    cdef double* strength = path.strengths + 3 * row
    cdef Index j
    for j in range(path.shape.starts[path.shape.n_groups]):
        path.penalty.l1[j] = strength[0] * path.shape.l1[j]
        path.penalty.ridge[j] = strength[1] * (ridge_shape[j] if ridge_shape != NULL else 1)
        path.penalty.ridge[j] += path.shape.ridge[j]
    for j in range(path.shape.n_groups):
        path.penalty.group[j] = strength[2] * path.shape.group[j]


cdef void forget_blocks(Descent* descent) noexcept nogil:
    if descent.block_memory.top != NULL:
        release(descent.block_memory, NULL)
        memset(descent.blocks, 0, sizeof(double*) * descent.penalty.n_groups)


cdef void choose_working_set(Descent* descent, double* urgency, WorkingSet* chosen) noexcept nogil:
    """The nonzero groups, and about as many of the worst violators. It overwrites `urgency`."""
    cdef Penalty* penalty = descent.penalty
    cdef Index group, g, k, count, _halving, places, n_listed = 0, n_active = 0
    cdef double middle, high = 0, threshold = 0
    cdef bint is_active
    for group in range(penalty.n_groups):
        is_active = False
        for k in range(penalty.starts[group], penalty.starts[group + 1]):
            is_active |= descent.coef[penalty.members[k]] != 0
        if is_active or urgency[group] > 0:  # the listed ones move to the front
            high = high if is_active else max(high, urgency[group])
            urgency[n_listed] = INFINITY if is_active else urgency[group]
            chosen.groups[n_listed] = group
            n_listed += 1
            n_active += is_active
    places = max(20, n_active)
    if n_listed - n_active > places:
        for _halving in range(12):
            middle = 0.5 * (threshold + high)
            count = -n_active
            for g in range(n_listed):
                count += urgency[g] > middle
            if count >= places:
                threshold = middle
            else:
                high = middle
    chosen.n_groups = 0
    chosen.size = 0
    chosen.growing = n_listed > n_active
    for g in range(n_listed):
        if urgency[g] > threshold:
            group = chosen.groups[chosen.n_groups] = chosen.groups[g]
            chosen.n_groups += 1
            for k in range(penalty.starts[group], penalty.starts[group + 1]):
                chosen.features[chosen.size] = penalty.members[k]
                chosen.size += 1


cdef double cost_of_newton(const Quadratic* loss, double count, double sweep_cost) noexcept nogil:
    """What a Newton step on `count` features is charged, where a sweep costs `sweep_cost`."""
    cdef double cost = count * (count / 12 + 12) * count + block_cost(loss, count, sweep_cost)
    if is_built_by_rows(loss) and count > LARGEST_STEADY_SUPPORT:
        return cost + count * sweep_cost / 4
    return cost


cdef Index work_on(
    Call* call, Descent* descent, const WorkingSet* chosen, double reduction, double enough,
    Report* report, double settled=0,
) except -1 nogil:
    """Sweep a working set until its moves shrink by `reduction`. Returns the support's size.

    Sweeps earn credit, and a Newton step is taken once they have paid for a part of it. So an
    easy problem never factorises, and a hard one does not crawl for long. `enough` is the gap
    that is sought. A `settled` move also ends it, and the last one then stands as the gap.
    """
    cdef Block* mark = call.top
    cdef Index k, count, size = chosen.size, n_nonzero = 0
    cdef double* moves = take_doubles(call, ANDERSON_DEPTH * size)
    cdef double* scratch = take_doubles(call, size)
    cdef double* latest
    cdef int64_t* groups = take_indices(call, chosen.n_groups + 1)
    cdef bint has_scales = descent.loss.layout in (DENSE, SPARSE) and size >= 3 * chosen.n_groups
    cdef Index n_groups
    cdef double progress, drift, newton_cost, first_progress = 0, sweep_cost = 0
    for k in range(size):
        sweep_cost += column_cost(descent.loss, chosen.features[k])
        has_scales &= descent.penalty.l1[chosen.features[k]] == 0  # or else they do not pay
    for count in range(SWEEPS_PER_ROUND):
        latest = moves + (count % ANDERSON_DEPTH) * size
        for k in range(size):
            latest[k] = descent.coef[chosen.features[k]]
        # A group on its way to zero can drift very slowly, so some sweeps look more closely.
        drift = 1e-5 if count % ANDERSON_DEPTH == 0 else 0.02
        progress = sweep(descent, chosen.groups, chosen.n_groups, scratch, drift)
        n_nonzero = 0
        if settled:
            report.gap = progress
        n_groups = nonzero_groups(descent, chosen, groups) if has_scales else 0
        if descent.loss.layout == SPARSE:  # there it costs many sweeps, so it only comes last
            if 1 < n_groups <= MOST_SPARSE_SCALES and progress < 0.005 * enough and count > 2:
                rescale_sparse(call, descent, groups, n_groups)
                progress = 0
        elif n_groups > 1 and n_groups * n_groups < 40 * size and n_groups < descent.loss.length:
            rescale_together(call, descent, groups, n_groups, scratch)
            if progress < 0.005 * enough:  # the gap is now of the order of this squared move
                progress = 0
        for k in range(size):
            latest[k] = descent.coef[chosen.features[k]] - latest[k]
            n_nonzero += descent.coef[chosen.features[k]] != 0
        report.work += sweep_cost
        report.credit += sweep_cost
        spend(call, sweep_cost)
        first_progress = max(first_progress, progress)
        if not progress > max(reduction * reduction * first_progress, settled):
            break
        newton_cost = cost_of_newton(descent.loss, n_nonzero, sweep_cost)
        if n_nonzero <= LARGEST_NEWTON_SYSTEM and count > 0 and report.credit > 0.5 * newton_cost:
            newton_on_support(call, descent, chosen, scratch)
            report.work += newton_cost
            report.credit = 0
            break
        if (count + 1) % ANDERSON_DEPTH == 0:
            extrapolate(call, descent, chosen, moves, scratch)
    release(call, mark)
    return n_nonzero


cdef void restore_state(Descent* descent) noexcept nogil:
    """Compute the state afresh, free of the rounding that updates gather."""
    cdef Index j
    memcpy(descent.state, descent.loss.origin, 8 * descent.loss.length)
    for j in range(descent.loss.size):
        if descent.coef[j] != 0:
            move(descent.loss, descent.state, j, descent.coef[j])


cdef double least_squares_gap(
    Descent* descent, double tol, double* force, double* urgency, Report* report
) noexcept nogil:
    """Report the gap, from the loss's negative gradient. Returns the gap that is small enough."""
    cdef Quadratic* loss = descent.loss
    cdef Gap gap = Gap(loss.energy, sqrt(loss.energy), 1e-3 * tol, 0, 0)
    cdef Index j
    for j in range(loss.size):
        if descent.coef[j] != 0:
            gap.squares -= descent.coef[j] * (loss.linear[j] + force[j])
            gap.magnitude += sqrt(loss.diagonal[j]) * fabs(descent.coef[j])
    if gap.squares < 0:
        gap.squares = 0
    duality_gap(descent.penalty, loss.diagonal, descent.coef, force, urgency, &gap)
    report.gap = gap.value
    return tol * gap.objective + ROUNDING * gap.magnitude * gap.magnitude


cdef double trend_share(const double* strengths) noexcept nogil:
    """This step in the strengths as a multiple of the one before; 0 if it goes another way."""
    cdef Index k
    cdef double along = 0, squares = 0, earlier = 0, step, last
    for k in range(3):
        step = strengths[k] - strengths[k - 3]
        last = strengths[k - 3] - strengths[k - 6]
        along = along + step * last
        squares = squares + step * step
        earlier = earlier + last * last
    if along * along > 0.99 * squares * earlier and 0 < along < 1.5 * earlier:
        return along / earlier
    return 0


cdef void forecast(
    Descent* descent, double share, const double* latest, const double* earlier, double* force
) noexcept nogil:
    """Carry the last two solutions on in a line, and with them their gradients, at no cost."""
    cdef Index j, size = descent.loss.size
    cdef double* coef = descent.coef
    cdef double value
    memcpy(force, latest, 8 * size)
    if share == 0:
        return
    for j in range(size):
        force[j] += share * (latest[j] - earlier[j])
        value = coef[j] + share * (coef[j] - coef[j - 2 * size])
        if value * coef[j] <= 0 and (coef[j] == 0 or descent.penalty.l1[j] > 0):
            value = 0
        coef[j] = max(value, 0.0) if descent.penalty.positive else value
    restore_state(descent)


cdef int prepare_descent(Call* call, Descent* descent, WorkingSet* chosen) except -1 nogil:
    cdef Index n_groups = descent.penalty.n_groups
    descent.state = take_aligned(call, descent.loss.length)
    descent.blocks = <double**> take_zeros(call, n_groups)
    chosen.groups = take_indices(call, n_groups)
    chosen.features = take_indices(call, descent.loss.size)
    return 0


cdef Index descend_along(
    Call* call, Descent* descent, Path* path, Index first, Index crowd
) except -1 nogil:
    cdef Index row, j, n_nonzero, size = descent.loss.size
    cdef double* force = take_doubles(call, size)
    cdef double* urgency = take_doubles(call, path.shape.n_groups)
    cdef double* latest = take_doubles(call, size)  # the gradients at the last two solutions
    cdef double* earlier = take_doubles(call, size)
    cdef double enough, reduction, share, check_cost = 0
    cdef bint is_forecast
    cdef WorkingSet chosen
    cdef Report* report
    cdef Glance glance
    prepare_descent(call, descent, &chosen)
    take_glance(call, descent.loss, &glance)
    for j in range(size):
        check_cost += 0.5 * column_cost(descent.loss, j)
    for row in range(first, path.length):
        descent.coef = path.coefs + row * size
        report = path.reports + row
        n_nonzero = 0
        set_strengths(path, row, NULL)
        is_forecast = row > first
        if is_forecast:
            memcpy(descent.coef, descent.coef - size, 8 * size)
            if path.strengths[3 * row + 1] != path.strengths[3 * row - 2]:
                forget_blocks(descent)
            share = trend_share(path.strengths + 3 * row) if row > first + 1 else 0
            forecast(descent, share, latest, earlier, force)
            latest, earlier = earlier, latest
        for j in range(size):
            n_nonzero += descent.coef[j] != 0
        while True:
            if n_nonzero > crowd and path.strengths[3 * row + 1] > 0 and report.status != CROWDED:
                report.status = CROWDED
                return row
            if not is_forecast:
                restore_state(descent)
                measure_forces(descent, &glance, force)
                memcpy(latest, force, 8 * size)
                spend(call, check_cost)
            enough = least_squares_gap(descent, path.tol, force, urgency, report)
            if not isfinite(report.gap) or report.gap <= enough or report.rounds >= path.max_rounds:
                if is_forecast:  # only a true gradient can end the search
                    is_forecast = False
                    continue
                report.status = CONVERGED if report.gap <= enough < INFINITY else EXHAUSTED
                break
            choose_working_set(descent, urgency, &chosen)
            reduction = max(0.3 * enough / report.gap, 0.03 * chosen.growing)
            is_forecast = False
            n_nonzero = work_on(call, descent, &chosen, reduction, enough, report)
            report.rounds += 1
            report.work += check_cost
            report.credit += check_cost
    return path.length


def descend(loss, shape, strengths, coefs, reports, Index first, tol, max_rounds, Index crowd):
    cdef Call call = Call(NULL, 0), block_memory = Call(NULL, 0)
    cdef Quadratic quadratic
    cdef Path path
    cdef Descent descent = Descent(&quadratic, &path.penalty, NULL, NULL, NULL, &block_memory)
    try:
        read_quadratic(&quadratic, loss)
        read_path(&call, &path, quadratic.size, shape, strengths, coefs, reports, tol, max_rounds)
        with nogil:
            first = descend_along(&call, &descent, &path, max(first, 0), crowd)
        return first
    finally:
        release(&call, NULL)
        release(&block_memory, NULL)
