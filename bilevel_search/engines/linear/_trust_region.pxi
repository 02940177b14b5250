# The trust-region Newton method of Lin, Weng and Keerthi (2008), as a machine that asks for
# gradients and Hessian products. Its constants are liblinear's, so it takes the same steps.

cdef enum:
    MOST_PRODUCTS = 100000  # in one iteration; liblinear has no limit, and can hang


cdef inline double norm_of(const double* vector, Index size) noexcept nogil:
    return sqrt(dot(vector, vector, size))


cdef void start_conjugate_gradients(Solver* solver) noexcept nogil:
    cdef Index j
    for j in range(solver.size):
        solver.move[j] = 0
        solver.point[j] = solver.residual[j] = -solver.gradient[j]
    solver.squares = dot(solver.residual, solver.residual, solver.size)
    solver.asks = HESSIAN_PRODUCT
    solver.n_products = 0
    solver.scale = 0.01 * solver.squares  # where the squared residual is small enough


cdef void take_product(Solver* solver) noexcept nogil:
    """One step of conjugate gradients along `point`, cut short at the region's edge."""
    cdef Index j, size = solver.size
    cdef double squares, share = solver.squares / dot(solver.point, solver.answer, size)
    cdef double along = dot(solver.move, solver.point, size)
    cdef double length = dot(solver.point, solver.point, size)
    cdef double room = solver.radius * solver.radius - dot(solver.move, solver.move, size)
    cdef bint leaves = share * (2 * along + share * length) > room
    if leaves:
        share = sqrt(along * along + length * room)
        share = room / (along + share) if along >= 0 else (share - along) / length
    add_scaled(solver.move, share, solver.point, size)
    add_scaled(solver.residual, -share, solver.answer, size)
    squares = dot(solver.residual, solver.residual, size)
    solver.n_products += 1
    if not isfinite(squares) or solver.n_products > MOST_PRODUCTS:
        finish(solver, STALLED)
    elif leaves or squares <= solver.scale:
        ask_at(solver, solver.move, 1)
    else:
        share = squares / solver.squares
        solver.squares = squares
        for j in range(size):
            solver.point[j] = solver.residual[j] + share * solver.point[j]


cdef void resize_region(Solver* solver, double gain, double promised, double slope) noexcept nogil:
    cdef double length = norm_of(solver.move, solver.size), radius = solver.radius
    if solver.n_iterations == 0:
        radius = min(radius, length)
    length *= 4.0 if gain + slope >= 0 else max(0.25, 0.5 * slope / (gain + slope))
    if gain < 1e-4 * promised:
        solver.radius = min(length, 0.5 * radius)
    elif gain < 0.75 * promised:
        length = min(length, (0.5 if 4 * gain < promised else 4) * radius)
        solver.radius = max(0.25 * radius, length)
    else:
        solver.radius = max(radius, min(length, 4 * radius))


cdef void judge_step(Solver* solver) noexcept nogil:
    cdef double slope = dot(solver.gradient, solver.move, solver.size)
    cdef double promised = 0.5 * (dot(solver.move, solver.residual, solver.size) - slope)
    cdef double gain = solver.objective - solver.value
    cdef bint is_good = gain > 1e-4 * promised
    resize_region(solver, gain, promised, slope)
    if is_good:
        accept_point(solver)
        solver.n_iterations += 1
    if not isfinite(gain) or solver.n_evaluations > 50.0 * solver.max_iter:
        finish(solver, STALLED)
    elif solver.n_iterations >= solver.max_iter:
        finish(solver, EXHAUSTED)
    elif norm_of(solver.gradient, solver.size) <= solver.tol * solver.first_norm:
        finish(solver, CONVERGED)
    elif max(fabs(gain), promised) <= solver.least_gain * fabs(solver.objective):
        finish(solver, CONVERGED)
    elif is_good:
        start_conjugate_gradients(solver)
    else:  # the curvatures are those of the point that was refused
        ask_at(solver, solver.move, 0)


cdef void advance_trust_region(Solver* solver) noexcept nogil:
    """Take the answer, and ask the next question."""
    if solver.asks == HESSIAN_PRODUCT:
        take_product(solver)
        return
    solver.n_evaluations += 1
    if solver.step != 0:
        judge_step(solver)
        return
    accept_point(solver)
    if solver.n_evaluations == 1:
        solver.first_norm = norm_of(solver.gradient, solver.size)
        solver.radius *= solver.first_norm
    if solver.first_norm > 0:
        start_conjugate_gradients(solver)
    else:
        finish(solver, CONVERGED if solver.first_norm == 0 else STALLED)
