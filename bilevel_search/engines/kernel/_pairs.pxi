# All the class pairs of an SVM along a path of costs, each solution warm from the last.

cdef struct Report:  # as `_svm.py` reads it
    double converged
    double work
    double mass  # Σ aᵢ² sizesᵢ, with which the effect of rounding grows
    double leeway  # half the interval of equally good intercepts
    double hinge  # of the validation rows


cdef struct Path:
    Layout layout
    Index length
    double* margins
    double* softness
    double* costs
    double* factors
    double* validation
    double* sizes
    double* duals
    double* outputs
    double* intercepts
    Report* reports
    double tol
    double most_mass


cdef void rescale(Pair* pair) noexcept nogil:
    """Scale a warm start into the current bounds, and further out if that lowers the objective."""
    cdef Index t, n_support = 0, n_tight = 0
    cdef double bound, factor, room = INFINITY, linear = 0, quadratic = 0
    for t in range(pair.size):
        if pair.dual[t] != 0:
            room = min(room, (pair.high[t] + pair.low[t]) / pair.dual[t])
            linear += pair.dual[t] * pair.targets[t]
            quadratic += pair.dual[t] * (pair.targets[t] - pair.force[t])
            n_support += 1
    if n_support == 0 or room == 1:
        return
    for t in range(pair.size):
        bound = pair.high[t] - pair.low[t]
        n_tight += (pair.dual[t] != 0) & (fabs(room * pair.dual[t]) >= (1 - 1e-12) * bound)
    factor = room
    # Variables at their bound mostly stay there, so if they are most they follow it. Without slack
    # the two terms are equal and no bound binds: equal free variables must not be blown up.
    if n_tight < 0.6 * n_support or linear < 1.01 * quadratic:
        factor = min(room, max(1.0, linear / quadratic) if quadratic > 0 else 1.0)
    for t in range(pair.size):
        bound = pair.high[t] + pair.low[t]
        pair.dual[t] *= factor
        if fabs(pair.dual[t]) >= (1 - 1e-12) * fabs(bound):
            pair.dual[t] = bound
        pair.force[t] = pair.targets[t] - factor * (pair.targets[t] - pair.force[t])


cdef double intercept_of(const Pair* pair, Report* report) noexcept nogil:
    """libsvm's rule: the mean force of the free variables, or the midpoint if none is free.

    A variable within rounding of a bound is not free.
    """
    cdef Index t, count = 0
    cdef double slack, total = 0, top = -1e300, bottom = 1e300, largest = 0
    cdef bint rises, falls
    for t in range(pair.size):
        largest = max(largest, fabs(pair.dual[t]))
    for t in range(pair.size):
        slack = 1e-9 * min(pair.high[t] - pair.low[t], largest)
        rises = pair.dual[t] < pair.high[t] - slack
        falls = pair.dual[t] > pair.low[t] + slack
        total += pair.force[t] if rises & falls else 0.0
        count += rises & falls
        top = max(top, pair.force[t] if rises else -1e300)
        bottom = min(bottom, pair.force[t] if falls else 1e300)
    report.leeway = 0 if count else 0.5 * fabs(bottom - top)
    return total / count if count else 0.5 * (top + bottom)


cdef int solve_pair(
    Call* call, Pair* pair, WorkingSet* local, const Path* path, const double* sizes, Report* report
) except -1 nogil:
    """Steps earn the credit that pays for Newton's. A set too small to hold the free variables
    makes SMO crawl, so it doubles as a solve drags on."""
    cdef Index count, steps, changed, size = pair.size
    cdef Index limit = min(max(size // 3, WORKING_SET), LARGEST_WORKING_SET)
    cdef double top, bottom, centre, enough, work, credit = 0
    cdef double most_work = 2e8 + 3000.0 * size * size  # hundreds of times an ordinary solve
    while True:
        top = greatest_off_bound(pair.force, 1, pair.dual, pair.high, size)
        bottom = -greatest_off_bound(pair.force, -1, pair.dual, pair.low, size)
        centre = 0.5 * (top + bottom)
        report.mass = weighted_dot(sizes, pair.dual, pair.dual, size)
        if not (isfinite(dot(pair.force, pair.force, size)) and report.mass <= path.most_mass):
            return 0
        if top - bottom < path.tol or report.work > most_work:
            report.converged = top - bottom < path.tol
            return 0
        if report.work > 2e9 * limit / WORKING_SET and limit < LARGEST_WORKING_SET:
            limit = min(2 * limit, LARGEST_WORKING_SET)
        if min(limit, size, pair.kernel.capacity) > local.limit:
            take_working_set(call, pair.kernel, local, min(limit, size, pair.kernel.capacity))
        count = choose_violators(pair, top, bottom, min(limit, local.limit))
        count = thin_out_missing(pair, count, top, bottom)
        load_working_set(pair, local, count, centre)
        # The steps of a large set are expensive, and others will soon undo their last digits.
        enough = (0.2 if count > WORKING_SET else 0.02) * (top - bottom)
        steps = take_steps(pair, local, max(0.7 * path.tol, enough), 50 + 3 * count)
        changed = local.n_assigned + assign_all(call, pair, count)
        work = steps * (200.0 + 2.0 * count) + (changed + 50.0) * size + 1000
        report.work += work if changed else 0.01 * most_work
        credit += 0.3 * work  # a step's operations take that much of the time of Newton's
        spend(call, work)
        count = choose_free(pair)
        work = count * (count * (count / 6.0 + 20) + size)
        if 2 < count <= LARGEST_NEWTON_SYSTEM and credit > work:
            newton_on_chosen(call, pair, count, centre)
            report.work += work
            credit = 0


cdef int walk_pair(
    Call* call, Pair* pair, WorkingSet* local, Path* path, Index first, Index second, Index number
) except -1 nogil:
    cdef Layout* layout = &path.layout
    cdef Index row, t, v, own, other, offset, stride = (layout.n_classes - 1) * layout.width
    cdef double label, cost, intercept, hinge
    cdef Report* report
    pair.split = class_size(layout, first)
    pair.size = pair.split + class_size(layout, second)
    if not 0 < pair.split < pair.size:
        return 0
    # These follow `pair.values` and `pair.chosen`.
    cdef double* sizes = pair.values + layout.width + 1
    cdef int64_t* places = pair.chosen + layout.width + 1
    cdef int64_t* variables = places + layout.width
    for t in range(pair.size):
        own, other = (first, second) if t < pair.split else (second, first)
        offset, label = (t, 1.0) if t < pair.split else (t - pair.split, -1.0)
        v = variables[t] = layout.starts[own] + offset
        places[t] = place_of(layout, own, other) + offset
        pair.rows[t] = layout.origins[own] + offset
        pair.targets[t] = label * path.margins[v]
        sizes[t] = path.sizes[pair.rows[t]]
        pair.softness[t] = path.softness[v] if path.softness != NULL else 0
        pair.dual[t] = path.duals[places[t]]
        pair.force[t] = pair.targets[t] - path.outputs[places[t]] - pair.softness[t] * pair.dual[t]
    for row in range(path.length):
        report = path.reports + row * layout.n_pairs + number
        for t in range(pair.size):
            cost = path.factors[row] * path.costs[variables[t]]
            pair.low[t], pair.high[t] = (0.0, cost) if t < pair.split else (-cost, 0.0)
        if row == 0 or (report - layout.n_pairs).converged:  # a higher cost is harder still
            rescale(pair)
            solve_pair(call, pair, local, path, sizes, report)
        intercept = path.intercepts[row * layout.n_pairs + number] = intercept_of(pair, report)
        hinge = 0
        for t in range(pair.size):
            cost = pair.force[t] + pair.softness[t] * pair.dual[t]
            path.duals[row * stride + places[t]] = pair.dual[t]
            path.outputs[row * stride + places[t]] = pair.targets[t] - cost
            cost = cost - intercept if t < pair.split else intercept - cost
            hinge += path.validation[variables[t]] * max(cost, 0.0)
        report.hinge += hinge
    return 0


cdef int walk_pairs(Call* call, Pair* pair, Path* path) except -1 nogil:
    cdef Index first, second, number = 0, width = path.layout.width
    cdef WorkingSet local
    local.limit = 0
    pair.rows = take_indices(call, width)
    pair.chosen = take_indices(call, 3 * width + 1)
    pair.targets = take_doubles(call, width)
    pair.softness = take_doubles(call, width)
    pair.low = take_doubles(call, width)
    pair.high = take_doubles(call, width)
    pair.dual = take_doubles(call, width)
    pair.force = take_doubles(call, width)
    pair.values = take_doubles(call, 2 * width + 1)
    for first in range(path.layout.n_classes):
        for second in range(first + 1, path.layout.n_classes):
            walk_pair(call, pair, &local, path, first, second, number)
            spend(call, 100.0 * pair.size * path.length)
            number += 1
    return 0


def svm_path(kernel, variables, costs, factors, machines, double tol, sizes, double most_mass):
    cdef Call call = Call(NULL, 0)
    cdef Rows rows
    cdef Pair pair
    cdef Path path
    read_rows(&rows, kernel)
    read_layout(&path.layout, variables, &rows)
    cdef Index width = path.layout.width, n_pairs = path.layout.n_pairs
    path.length = blas_size(len(factors))
    path.tol = tol
    path.most_mass = most_mass
    path.margins = doubles(variables.margins, width)
    path.costs = doubles(costs, width)
    path.softness = optional_doubles(variables.softness, width)
    path.validation = doubles(variables.validation, width)
    path.factors = doubles(factors, path.length)
    path.sizes = doubles(sizes, rows.size)
    cdef Index n_entries = path.length * (path.layout.n_classes - 1) * width
    path.duals = doubles(machines.duals, n_entries, True)
    path.outputs = doubles(machines.outputs, n_entries, True)
    path.intercepts = doubles(machines.intercepts, path.length * n_pairs, True)
    path.reports = <Report*> doubles(machines.reports, 5 * path.length * n_pairs, True)
    pair.kernel = &rows
    pair.unit = variables.unit
    try:
        with nogil:
            walk_pairs(&call, &pair, &path)
    finally:
        release(&call, NULL)
