# Plain cyclic coordinate descent from zero, with scikit-learn's test for the end. It takes
# ElasticNet's own steps, on a Gram matrix at a cost that does not grow with the rows.
#
# Without one, a feature at zero is passed over until the fit has travelled far enough to wake it.

# The moves of a sweep seldom add up along one column, so its gradient changes by far less.
cdef double REACH = 3.0

cdef enum:
    ROSTER_SWEEPS = 12  # for which one list of the features that may wake should last


cdef struct Cycle:
    Index size
    Quadratic* loss
    double* state
    double* earlier  # the state a sweep ago
    double* coef
    double* force  # the negative gradient. With a Gram matrix it is the state.
    double* alarms  # the travel at which each feature must be looked at again
    int64_t* roster  # the features whose alarms are near, in order. All others are zero.
    Index n_listed
    double l1
    double ridge
    bint positive


cdef double cycle_gap(const Cycle* cycle) noexcept nogil:
    """The duality gap at the residual, scaled until it is feasible."""
    cdef Index j, k
    cdef double slope, largest = 0, length = 0, share = 1, aligned = cycle.loss.energy
    cdef double explained = 0, ridge_term = 0, forces = 0
    for k in range(cycle.n_listed):
        j = cycle.roster[k]
        aligned -= cycle.loss.linear[j] * cycle.coef[j]
        explained += cycle.force[j] * cycle.coef[j]
        ridge_term += cycle.ridge * cycle.coef[j] * cycle.coef[j]
        forces += cycle.force[j] * cycle.force[j]
        slope = cycle.force[j] - cycle.ridge * cycle.coef[j]
        largest = max(largest, slope if cycle.positive else fabs(slope))
        length += fabs(cycle.coef[j])
    if cycle.l1 == 0:
        return 0.5 * (ridge_term + forces / cycle.ridge) - explained
    if largest > cycle.l1:
        share = cycle.l1 / largest
    ridge_term += aligned - explained
    return 0.5 * (1 + share * share) * ridge_term + cycle.l1 * length - share * aligned


cdef double distance_travelled(Cycle* cycle, double moved) noexcept nogil:
    """By the fit in a sweep. Correlated columns make long moves that nearly cancel."""
    cdef Quadratic* loss = cycle.loss
    cdef Index i
    cdef double change, squares = 0
    if loss.layout != DENSE:
        return sqrt(moved) / REACH
    for i in range(loss.length):
        change = cycle.state[i] - cycle.earlier[i]
        cycle.earlier[i] = cycle.state[i]
        squares += change * change / loss.weights[i] if loss.weights[i] > 0 else 0.0
    return min(sqrt(squares), sqrt(moved) / REACH)


cdef inline void set_alarm(Cycle* cycle, Index j, double travel, double error) noexcept nogil:
    cdef double room = cycle.l1 - fabs(cycle.force[j]) - error
    cycle.alarms[j] = travel + room / sqrt(cycle.loss.diagonal[j] + 1e-300)


cdef void list_due(Cycle* cycle, double horizon) noexcept nogil:
    cdef Index j, count = 0
    for j in range(cycle.size):
        cycle.roster[count] = j
        count += not cycle.alarms[j] > horizon
    cycle.n_listed = count


cdef int run_cycles(
    Call* call, Cycle* cycle, double* inverses, double tol, Index max_iter, Report* report
) except -1 nogil:
    cdef Index j, k, n_read, size = cycle.size, age = ROSTER_SWEEPS
    cdef double old, new, change, largest, square, moved, error
    cdef double travel = 0, stride = 0, horizon = 0
    cdef Quadratic* loss = cycle.loss
    cdef bint is_gram = loss.layout == GRAM, has_moved = True, is_sketched = False
    cdef Glance glance
    cdef Block* mark = call.top
    take_glance(call, loss, &glance)
    memset(cycle.coef, 0, 8 * size)
    memset(cycle.alarms, 0, 8 * size)
    memcpy(cycle.state, loss.origin, 8 * loss.length)
    memcpy(cycle.earlier, loss.origin, 8 * loss.length)
    for j in range(size):
        square = loss.diagonal[j]
        inverses[j] = 1 / (square + cycle.ridge) if square > 0 else 0
    report.status = EXHAUSTED
    while report.rounds < max_iter:
        if travel > horizon or age == ROSTER_SWEEPS:
            horizon = travel + ROSTER_SWEEPS * stride
            age = 0
            list_due(cycle, horizon)
        change = 0
        largest = 0
        n_read = 0
        moved = 0
        for k in range(cycle.n_listed):
            j = cycle.roster[k]
            if cycle.alarms[j] > travel:
                continue
            old = cycle.coef[j]
            if old == 0 and has_moved:
                is_sketched = sketch_residual(loss, cycle.state, &glance)
                has_moved = False
            if old == 0 and is_sketched:
                cycle.force[j] = sketched_force(loss, &glance, j, &error)
                if fabs(cycle.force[j]) + error < cycle.l1:
                    set_alarm(cycle, j, travel, error)
                    continue
            if not is_gram:
                cycle.force[j] = correlation(loss, cycle.state, j)
                n_read += 1
            new = cycle.force[j] + old * loss.diagonal[j]
            new -= min(max(new, -INFINITY if cycle.positive else -cycle.l1), cycle.l1)
            new *= inverses[j]
            if new != old:
                cycle.coef[j] = new
                move(loss, cycle.state, j, new - old)
                change = max(change, fabs(new - old))
                moved += loss.diagonal[j] * (new - old) * (new - old)
                n_read = n_read + 1
                has_moved = True
            elif new == 0 and not is_gram:
                set_alarm(cycle, j, travel, 0)
            largest = max(largest, fabs(new))
        stride = distance_travelled(cycle, moved)
        report.rounds += 1
        report.work += 5.0 * cycle.n_listed + n_read * loss.length
        spend(call, 5.0 * cycle.n_listed + n_read * loss.length)
        if change <= tol * largest or report.rounds == max_iter:
            if not is_gram:
                for k in range(cycle.n_listed):
                    j = cycle.roster[k]
                    if not cycle.alarms[j] > travel + stride:
                        cycle.force[j] = correlation(loss, cycle.state, j)
            report.gap = cycle_gap(cycle)
            if report.gap <= tol * loss.energy:
                report.status = CONVERGED
                break
        travel = travel + stride
        age = age + 1
    release(call, mark)
    return 0


def cycle_from_zero(loss, strengths, coefs, reports, bint positive, double tol, Index max_iter):
    cdef Call call = Call(NULL, 0)
    cdef Cycle cycle
    cdef Quadratic quadratic
    read_quadratic(&quadratic, loss)
    cdef Index k, count = blas_size(len(strengths)), size = quadratic.size
    cycle.size = size
    cycle.loss = &quadratic
    cycle.positive = positive
    cdef double* given = doubles(strengths, 3 * count)
    cdef double* found = doubles(coefs, count * size, True)
    cdef Report* told = <Report*> doubles(reports, 5 * count, True)
    memset(told, 0, count * sizeof(Report))
    try:
        cycle.state = take_aligned(&call, quadratic.length)
        cycle.earlier = take_doubles(&call, quadratic.length)
        cycle.alarms = take_doubles(&call, 2 * size)
        cycle.roster = take_indices(&call, size)
        cycle.force = cycle.state if quadratic.layout == GRAM else take_doubles(&call, size)
        with nogil:
            for k in range(count):
                cycle.coef = found + k * size
                cycle.l1 = given[3 * k]
                cycle.ridge = given[3 * k + 1]
                run_cycles(&call, &cycle, cycle.alarms + size, tol, max_iter, told + k)
    finally:
        release(&call, NULL)
