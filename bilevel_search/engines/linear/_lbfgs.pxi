# L-BFGS with the line search of Moré and Thuente (1994), as a machine that asks for gradients.
#
# Its constants and tests are those of scipy's L-BFGS-B, so without bounds it takes the same steps.

cdef enum:
    NOTHING = 0  # what a solver asks for
    GRADIENT = 1
    HESSIAN_PRODUCT = 2
    HISTORY = 10
    MOST_TRIALS = 50
    MOST_EVALUATIONS = 15000
    STALLED = 4  # beside CONVERGED and EXHAUSTED: no step lowers the objective


cdef struct Trial:
    double step
    double value
    double slope


cdef struct LineSearch:
    Trial origin
    Trial best
    Trial other  # the far end of the interval
    double low
    double high
    double width
    double earlier_width
    bint is_bracketed
    bint is_early  # no step has yet given both enough decrease and a slope above zero
    int n_trials


cdef struct Solver:
    # It asks about `point`, and is told `answer`, and with a gradient the `value`.
    int asks
    int status
    int n_iterations
    int n_evaluations
    int n_answers
    int max_iter
    Index size
    double tol
    double least_gain  # relative, of one iteration
    double value
    double objective  # at `x`, as `gradient` is
    double step
    double* x
    double* gradient
    double* point
    double* answer
    double* direction
    const double* gradient_scales  # the weight of each entry in the test against `tol`
    # L-BFGS
    void* history
    int n_pairs
    double scale
    double[HISTORY] curvatures
    LineSearch line
    # The trust region
    double* move
    double* residual
    double radius
    double squares
    double first_norm
    int n_products


cdef double cubic_minimum(Trial near, Trial far, bint* is_inside) noexcept nogil:
    """The minimum of the cubic through two trials, as a share of the way from `near` to `far`."""
    cdef double mid = 3 * (near.value - far.value) / (far.step - near.step) + near.slope + far.slope
    cdef double size = max(fabs(mid), fabs(near.slope), fabs(far.slope))
    cdef double root = (mid / size) * (mid / size) - (near.slope / size) * (far.slope / size)
    root = copysign(size * sqrt(max(root, 0.0)), far.step - near.step)
    is_inside[0] = root != 0
    return (root - near.slope + mid) / (2 * root - near.slope + far.slope)


cdef double next_step(LineSearch* line, Trial new) noexcept nogil:
    """Choose the step after `new`, and narrow the interval."""
    cdef Trial best = line.best
    cdef bint has_minimum, turns = new.slope * copysign(1.0, best.slope) < 0
    cdef double cubic, simple, limit, span = best.step - new.step
    if new.value > best.value:
        cubic = best.step - span * cubic_minimum(best, new, &has_minimum)
        simple = best.step - 0.5 * span * best.slope / (
            (new.value - best.value) / span + best.slope
        )
        line.is_bracketed = True
        line.other = new
        return cubic if fabs(cubic - best.step) < fabs(simple - best.step) else (cubic + simple) / 2
    line.best = new
    limit = line.high if span < 0 else line.low
    if not turns and fabs(new.slope) >= fabs(best.slope):
        if not line.is_bracketed:
            return limit
        span = line.other.step - new.step
        return new.step + span * cubic_minimum(new, line.other, &has_minimum)
    cubic = cubic_minimum(new, best, &has_minimum)
    simple = span * new.slope / (new.slope - best.slope)
    if turns:
        line.is_bracketed = True
        line.other = best
        return new.step + (cubic * span if fabs(cubic * span) > fabs(simple) else simple)
    cubic = cubic * span if cubic < 0 and has_minimum else limit - new.step
    if not line.is_bracketed:
        cubic = new.step + (cubic if fabs(cubic) > fabs(simple) else simple)
        return max(line.low, min(line.high, cubic))
    cubic = cubic if fabs(cubic) < fabs(simple) else simple
    limit = 0.66 * (line.other.step - new.step)
    return new.step + (min(limit, cubic) if span < 0 else max(limit, cubic))


cdef inline void tilt(Trial* trial, double slope) noexcept nogil:
    trial.value -= trial.step * slope
    trial.slope -= slope


cdef inline bint is_cornered(const LineSearch* line, double step) noexcept nogil:
    return line.is_bracketed and (
        not line.low < step < line.high or line.high - line.low <= 0.1 * line.high
    )


cdef double step_after(LineSearch* line, Trial new) noexcept nogil:
    """The next step to try, or -1 if `new` will do."""
    cdef double step, slope = 1e-3 * line.origin.slope
    cdef bint falls = new.value <= line.origin.value + new.step * slope
    if is_cornered(line, new.step) or (falls and fabs(new.slope) <= -0.9 * line.origin.slope):
        return -1
    if new.step == 1e10 and falls and new.slope <= slope:
        return -1
    line.is_early &= not (falls and new.slope >= 0)
    if not (line.is_early and new.value <= line.best.value and not falls):
        slope = 0
    tilt(&new, slope)
    tilt(&line.best, slope)
    tilt(&line.other, slope)
    step = next_step(line, new)
    tilt(&line.best, -slope)
    tilt(&line.other, -slope)
    if line.is_bracketed:
        if fabs(line.other.step - line.best.step) >= 0.66 * line.earlier_width:
            step = 0.5 * (line.best.step + line.other.step)
        line.earlier_width = line.width
        line.width = fabs(line.other.step - line.best.step)
        line.low = min(line.best.step, line.other.step)
        line.high = max(line.best.step, line.other.step)
    else:
        line.low = step + 1.1 * (step - line.best.step)
        line.high = step + 4 * (step - line.best.step)
    step = min(max(step, 0.0), 1e10)
    return line.best.step if is_cornered(line, step) else step


cdef inline void finish(Solver* solver, int status) noexcept nogil:
    solver.asks = NOTHING
    solver.status = status


cdef inline void accept_point(Solver* solver) noexcept nogil:
    solver.x, solver.point = solver.point, solver.x
    solver.gradient, solver.answer = solver.answer, solver.gradient
    solver.objective = solver.value


cdef void ask_at(Solver* solver, const double* direction, double step) noexcept nogil:
    cdef Index j
    solver.asks = GRADIENT
    solver.step = step
    for j in range(solver.size):
        solver.point[j] = solver.x[j] + step * direction[j]


cdef void start_line_search(Solver* solver, floating* history) noexcept nogil:
    """Along the direction of the two-loop recursion. The last line of `history` is scratch."""
    cdef Index j, k, slot, size = solver.size, first = max(solver.n_pairs - HISTORY, 0)
    cdef floating* vector = history + 2 * HISTORY * size
    cdef floating* move
    cdef floating share
    cdef double[HISTORY] shares
    cdef double slope, step = 1
    for j in range(size):
        vector[j] = <floating> -solver.gradient[j]
    for k in range(solver.n_pairs - 1, first - 1, -1):
        slot = k % HISTORY
        move = history + 2 * slot * size
        shares[slot] = inner(move, vector, size) / solver.curvatures[slot]
        share = <floating> shares[slot]
        for j in range(size):
            vector[j] -= share * move[size + j]
    share = <floating> (solver.scale if solver.n_pairs else 1.0)
    for j in range(size):
        vector[j] *= share
    for k in range(first, solver.n_pairs):
        slot = k % HISTORY
        move = history + 2 * slot * size
        slope = inner(move + size, vector, size)
        share = <floating> (shares[slot] - slope / solver.curvatures[slot])
        for j in range(size):
            vector[j] += share * move[j]
    for j in range(size):
        solver.direction[j] = vector[j]
    slope = dot(solver.direction, solver.gradient, size)
    if not slope < 0:
        start_afresh(solver, history)
        return
    if solver.n_iterations == 0 and solver.gradient_scales != NULL:
        step = min(1 / sqrt(-slope), 1e10)
    cdef LineSearch* line = &solver.line
    line.origin = Trial(0, solver.objective, slope)
    line.best = line.other = line.origin
    line.low = 0
    line.high = 5 * step
    line.width = 1e10
    line.earlier_width = 2e10
    line.is_bracketed = False
    line.is_early = True
    line.n_trials = 0
    ask_at(solver, solver.direction, step)


cdef void start_afresh(Solver* solver, floating* history) noexcept nogil:
    if solver.n_pairs == 0:
        finish(solver, STALLED)
    else:
        solver.n_pairs = 0
        start_line_search(solver, history)


cdef bint is_flat(const Solver* solver) noexcept nogil:
    cdef Index j
    if solver.gradient_scales == NULL:  # preconditioned: the squared gradient foresees the fall
        return dot(solver.gradient, solver.gradient, solver.size) <= solver.tol * solver.objective
    for j in range(solver.size):
        if not fabs(solver.gradient[j]) * solver.gradient_scales[j] <= solver.tol:
            return False
    return True


cdef void remember_step(Solver* solver, floating* history, double curvature) noexcept nogil:
    cdef Index j, size = solver.size, slot = solver.n_pairs % HISTORY
    cdef floating* move = history + 2 * slot * size
    for j in range(size):
        move[j] = <floating> (solver.step * solver.direction[j])
    for j in range(size):
        move[size + j] = <floating> (solver.gradient[j] - solver.answer[j])
    solver.curvatures[slot] = curvature
    solver.scale = curvature / inner(move + size, move + size, size)
    solver.n_pairs += 1


cdef void advance_lbfgs(Solver* solver, floating* history) noexcept nogil:
    """Take the answer, and ask the next question."""
    cdef double step, slope, before = solver.objective, first_slope = solver.line.origin.slope
    solver.n_evaluations += 1
    if solver.n_evaluations == 1:
        accept_point(solver)
        if is_flat(solver):
            finish(solver, CONVERGED)
        else:
            start_line_search(solver, history)
        return
    slope = dot(solver.answer, solver.direction, solver.size)
    step = step_after(&solver.line, Trial(solver.step, solver.value, slope))
    if not step < 0:
        solver.line.n_trials += 1
        if solver.line.n_trials >= MOST_TRIALS or not isfinite(step + solver.value):
            start_afresh(solver, history)
        else:
            ask_at(solver, solver.direction, step)
        return
    accept_point(solver)
    solver.n_iterations += 1
    if solver.n_iterations >= solver.max_iter or solver.n_evaluations > MOST_EVALUATIONS:
        finish(solver, EXHAUSTED)
    elif is_flat(solver):
        finish(solver, CONVERGED)
    elif before - solver.value <= solver.least_gain * max(fabs(before), fabs(solver.value), 1.0):
        finish(solver, CONVERGED if floating is double else STALLED)
    else:
        if slope - first_slope > -2.220446049250313e-16 * first_slope:
            remember_step(solver, history, (slope - first_slope) * solver.step)
        start_line_search(solver, history)
