# A primal-dual interior point method for piecewise linear losses, with Mehrotra's corrector.
#
# With r = targets − w @ columns, each row's loss is max(low r, high r) = max of a r over
# low <= a <= high. Write r = above − below, both positive. The method follows the path
#     above (high − a) = below (a − low) = μ,    quadratic @ w − linear = columns @ a.
# Eliminating all but w leaves one system of w's size for each step (Portnoy and Koenker, 1997).

cdef double TO_THE_BOUNDARY = 0.9995  # the share of the longest step that is taken


cdef struct KinkedRows:
    Index n_rows
    Index width
    const double* columns  # width × n_rows
    double* above
    double* below
    double* headroom  # high − a
    double* legroom  # a − low
    double* weights  # of the rows in the system
    double* factor
    double* primal_error  # r − above + below
    double* dual_error  # columns @ a + linear − quadratic @ w
    double* above_goal  # the wanted change of above · headroom
    double* below_goal
    double* step
    double* dual_step
    double* above_step
    double* below_step


cdef double kinked_direction(KinkedRows* rows) noexcept nogil:
    """Solve Newton's equations. Returns the inverse of the longest step that stays positive."""
    cdef Index i, j, n = rows.n_rows
    cdef double move, steepest = 0
    for i in range(n):
        rows.dual_step[i] = (
            rows.primal_error[i]
            - rows.above_goal[i] / rows.headroom[i]
            + rows.below_goal[i] / rows.legroom[i]
        )
    for j in range(rows.width):
        rows.step[j] = rows.dual_error[j] + weighted_dot(
            rows.weights, rows.columns + j * n, rows.dual_step, n
        )
    back_substitute(rows.factor, rows.width, rows.step)
    for j in range(rows.width):
        add_scaled(rows.dual_step, -rows.step[j], rows.columns + j * n, n)
    for i in range(n):
        move = rows.dual_step[i] * rows.weights[i]
        rows.dual_step[i] = move
        rows.above_step[i] = (rows.above_goal[i] + rows.above[i] * move) / rows.headroom[i]
        rows.below_step[i] = (rows.below_goal[i] - rows.below[i] * move) / rows.legroom[i]
    for i in range(n):
        if rows.dual_step[i] > steepest * rows.headroom[i]:
            steepest = rows.dual_step[i] / rows.headroom[i]
        if -rows.dual_step[i] > steepest * rows.legroom[i]:
            steepest = -rows.dual_step[i] / rows.legroom[i]
        if -rows.above_step[i] > steepest * rows.above[i]:
            steepest = -rows.above_step[i] / rows.above[i]
        if -rows.below_step[i] > steepest * rows.below[i]:
            steepest = -rows.below_step[i] / rows.below[i]
    return steepest


cdef void aim_at_the_path(KinkedRows* rows, double gap) noexcept nogil:
    """Set the goals from a trial step toward μ = 0: the further that gets, the lower they are."""
    cdef Index i, n = rows.n_rows
    cdef double size, goal, trial_gap = 0
    for i in range(n):
        rows.above_goal[i] = -rows.above[i] * rows.headroom[i]
        rows.below_goal[i] = -rows.below[i] * rows.legroom[i]
    size = 1 / max(kinked_direction(rows), 1.0)
    for i in range(n):
        trial_gap += (rows.above[i] + size * rows.above_step[i]) * (
            rows.headroom[i] - size * rows.dual_step[i]
        ) + (rows.below[i] + size * rows.below_step[i]) * (
            rows.legroom[i] + size * rows.dual_step[i]
        )
    goal = trial_gap / gap
    goal = goal * goal * trial_gap / (2 * n)
    for i in range(n):
        rows.above_goal[i] += goal + size * rows.above_step[i] * rows.dual_step[i]
        rows.below_goal[i] += goal - size * rows.below_step[i] * rows.dual_step[i]


cdef int follow_the_path(
    Call* call, KinkedRows* rows, const double* targets, const double* low, const double* high,
    const double* quadratic, const double* linear, double* coefs, double* duals, double tol,
) except -1 nogil:
    cdef Index i, j, iteration, n = rows.n_rows, width = rows.width
    cdef double* scaled = take_doubles(call, width * n)
    cdef double* roots = take_doubles(call, n)
    cdef double* residuals = rows.primal_error
    cdef double loss, gap, level, half, root, size, first_loss = 0, infeasibility = 1
    for iteration in range(100):
        memcpy(residuals, targets, 8 * n)
        for j in range(width):
            add_scaled(residuals, -coefs[j], rows.columns + j * n, n)
        loss = 0
        for i in range(n):
            loss += max(low[i] * residuals[i], high[i] * residuals[i])
        if iteration == 0:  # each row starts exactly on the path
            first_loss = loss + 1e-6
            for i in range(n):
                level = first_loss / n / (high[i] - low[i])
                half = residuals[i] / 2
                root = sqrt(level * level + half * half)
                rows.above[i] = level + (half + root if half > 0 else level * level / (root - half))
                rows.below[i] = level + (root - half if half < 0 else level * level / (root + half))
                rows.headroom[i] = first_loss / n / rows.above[i]
                rows.legroom[i] = first_loss / n / rows.below[i]

        gap = dot(rows.above, rows.headroom, n) + dot(rows.below, rows.legroom, n)
        for i in range(n):
            duals[i] = low[i] + rows.legroom[i]
            residuals[i] += rows.below[i] - rows.above[i]
            rows.weights[i] = rows.headroom[i] * rows.legroom[i] / (
                rows.above[i] * rows.legroom[i] + rows.below[i] * rows.headroom[i]
            )
        if not isfinite(gap):
            return False
        if gap <= tol * max(loss, 1e-3 * first_loss) and infeasibility <= 100 * tol:
            return True

        for i in range(n):
            roots[i] = sqrt(rows.weights[i])
        for j in range(width):
            rows.dual_error[j] = (
                dot(rows.columns + j * n, duals, n)
                + linear[j]
                - dot(quadratic + j * width, coefs, width)
            )
            for i in range(n):
                scaled[j * n + i] = roots[i] * rows.columns[j * n + i]
        memcpy(rows.factor, quadratic, 8 * width * width)
        add_products(rows.factor, width, 1.0, scaled, n)
        factorise(call, rows.factor, width, 1e-14)
        aim_at_the_path(rows, gap)
        size = min(TO_THE_BOUNDARY / (kinked_direction(rows) + 1e-300), 1.0)
        add_scaled(coefs, size, rows.step, width)
        add_scaled(rows.above, size, rows.above_step, n)
        add_scaled(rows.below, size, rows.below_step, n)
        add_scaled(rows.headroom, -size, rows.dual_step, n)
        add_scaled(rows.legroom, size, rows.dual_step, n)
        infeasibility *= 1 - size
        spend(call, n * (width * (width + 10.0) + 50))
    return False


def minimise_kinked(columns, targets, low, high, quadratic, linear, coefs, duals, double tol):
    """Minimise Σ max(low r, high r) + ½ wᵀ quadratic w − linearᵀ w, in place from `coefs`."""
    cdef Call call = Call(NULL, 0)
    cdef KinkedRows rows
    cdef Index n = blas_size(len(targets)), width = blas_size(len(coefs))
    cdef double* target_data = doubles(targets, n)
    cdef double* low_data = doubles(low, n)
    cdef double* high_data = doubles(high, n)
    cdef double* quadratic_data = doubles(quadratic, width * width)
    cdef double* linear_data = doubles(linear, width)
    cdef double* coef_data = doubles(coefs, width, True)
    cdef double* dual_data = doubles(duals, n, True)
    cdef bint converged
    rows.n_rows = n
    rows.width = width
    rows.columns = doubles(columns, width * n)
    try:
        with nogil:
            rows.above = take_doubles(&call, n)
            rows.below = take_doubles(&call, n)
            rows.headroom = take_doubles(&call, n)
            rows.legroom = take_doubles(&call, n)
            rows.weights = take_doubles(&call, n)
            rows.primal_error = take_doubles(&call, n)
            rows.above_goal = take_doubles(&call, n)
            rows.below_goal = take_doubles(&call, n)
            rows.dual_step = take_doubles(&call, n)
            rows.above_step = take_doubles(&call, n)
            rows.below_step = take_doubles(&call, n)
            rows.factor = take_doubles(&call, width * width)
            rows.dual_error = take_doubles(&call, width)
            rows.step = take_doubles(&call, width)
            converged = follow_the_path(
                &call, &rows, target_data, low_data, high_data, quadratic_data, linear_data,
                coef_data, dual_data, tol,
            )
    finally:
        release(&call, NULL)
    return converged
