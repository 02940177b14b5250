# Newton's method for a smooth loss with a ridge. Each system is solved by conjugate gradients.
#
# The preconditioner is diagonal at first. Iterations earn credit, and once they have paid for a
# factorised Hessian, that takes over, and stays until it has gone stale enough to pay for the next.

cdef enum:
    CACHED_ENTRIES = 65536


cdef struct Preconditioner:
    double* factor  # NULL where the Hessian is too large to hold
    Index block  # the order of each class's, as in `_softmax_hessian.pxi`; 0 for one whole factor
    double* account  # whether `factor` is filled, and the credit. Both outlive a call.


cdef int read_preconditioner(
    Preconditioner* given, factor, account, const Quadratic* model
) except -1:
    cdef Index n_entries = model.size * model.size
    given.block = 0
    if factor is not None and factor.ndim == 3:
        given.block = factor.shape[1]
        n_entries = model.depth * given.block * given.block
        if not (0 < given.block <= model.columns.count and model.depth > 1) or model.columns.starts:
            raise ValueError("the blocks of a preconditioner do not suit its loss")
    given.factor = optional_doubles(factor, n_entries, True)
    given.account = doubles(account, 2, True)
    if given.factor == NULL:
        given.account[0] = 0
    return 0


cdef int invert_diagonal(
    Call* call, Quadratic* model, const Penalty* penalty, const WorkingSet* every, double* out
) except -1 nogil:
    # Wide data has a Hessian of the ridge plus a low rank, which a full diagonal would spoil.
    cdef double entry, trust = 1 if model.columns.starts == NULL else 0.1
    cdef Index j
    fill_diagonal(call, model, every.features, model.size)
    for j in range(model.size):
        entry = penalty.ridge[j] + (trust if penalty.ridge[j] > 0 else 1) * model.diagonal[j]
        out[j] = 1 / entry if entry > 0 else 0
    return 0


cdef void invert_factors_diagonal(const double* factor, Index size, double* out) noexcept nogil:
    """The same for a nearby Hessian, whose Cholesky factor is at hand. It needs no pass over X."""
    cdef Index j
    for j in range(size):
        out[j] = 1 / dot(factor + j * size, factor + j * size, j + 1)


cdef void precondition(
    const Preconditioner* given, const Quadratic* model, const double* inverse_diagonal,
    const double* vector, double* out,
) noexcept nogil:
    cdef Index j
    memcpy(out, vector, 8 * model.size)
    if given.block:
        centre_classes(model, out)
    if given.account[0] == 0:
        for j in range(model.size):
            out[j] *= inverse_diagonal[j]
    elif given.block:
        apply_class_blocks(model, given.factor, given.block, inverse_diagonal, out)
    else:
        back_substitute(given.factor, model.size, out)
    if given.block:
        centre_classes(model, out)


cdef int refactorise(
    Call* call, Quadratic* model, const SoftmaxHessian* packed, const double* ridge,
    const WorkingSet* every, Preconditioner* given,
) except -1 nogil:
    cdef Index size = model.size
    # Confident rows add next to nothing, so long as a ridge covers the directions that they span.
    cdef double negligible = 0.03 * (ridge[0] > 0)
    if given.block:
        factorise_class_blocks(call, packed, ridge, negligible, <int> given.block, given.factor)
    else:
        memset(given.factor, 0, 8 * size * size)
        gram_block(call, model, every.features, size, negligible, given.factor)
        add_ridge(given.factor, size, ridge)
        # A softmax is flat along a shift of all its classes, which the jitter must keep in check.
        factorise(call, given.factor, size, 1e-8 if model.depth > 1 else 1e-12)
    given.account[0] = 1
    given.account[1] = 0
    return 0


cdef struct Costs:
    double product  # with the Hessian
    double factor  # of making it
    double substitution  # with that factor


cdef Costs costs_of(
    const Quadratic* model, const SoftmaxHessian* packed, double order
) noexcept nogil:
    cdef double size = model.size, product = 2 * model.depth * pass_cost(&model.columns)
    cdef double factor = 0.6 * block_cost(model, size, product) + size * (size / 12.0) * size
    if order:
        factor = model.depth * order * (order * (packed.n_rows / 16.0 + order / 4) + packed.n_rows)
        return Costs(0.4 * size * packed.n_rows, factor, 2 * model.depth * order * order)
    if model.depth > 2 and model.columns.starts == NULL:
        product /= 2.5  # matrix products are quicker
    return Costs(product, factor, 2 * size * size)


cdef void hessian_times_by_runs(
    const Quadratic* model, double* vector, double* change, double* slopes, double* out
) noexcept nogil:
    """For one output of dense columns. The second product finds each run of rows in the cache."""
    cdef Index i, size, start = 0, n_rows = model.columns.length
    cdef Index most = max(CACHED_ENTRIES // model.size // 8 * 8, 512)
    while start < n_rows:
        size = min(most, n_rows - start)
        times_run("N", &model.columns, start, size, vector, 0, change + start)
        for i in range(size):
            slopes[i] = model.weights[start + i] * change[start + i]
        times_run("T", &model.columns, start, size, slopes, start > 0, out)
        start += size


cdef void hessian_times(
    Classifier* classifier, const Penalty* penalty, double* vector, double* change, double* out
) noexcept nogil:
    """out = Hessian @ vector. `change` receives what `vector` adds to the decisions."""
    cdef Quadratic* model = &classifier.model
    cdef Index k, i, n_rows = model.columns.length
    cdef double* means = classifier.scratch
    if model.depth == 1 and model.columns.starts == NULL:
        hessian_times_by_runs(model, vector, change, classifier.trial, out)
        add_weighted(out, 1, penalty.ridge, vector, 0, model.size)
        return
    combine_lines(&model.columns, vector, model.depth, change)
    memset(means, 0, 8 * n_rows)
    if model.depth > 1:
        for k in range(model.depth):
            add_weighted(means, 1, model.chances + k * n_rows, change + k * n_rows, 0, n_rows)
    for k in range(model.depth):
        for i in range(n_rows):
            classifier.trial[k * n_rows + i] = model.weights[k * n_rows + i] * (
                change[k * n_rows + i] - means[i]
            )
    project_on_lines(&model.columns, classifier.trial, model.depth, out)
    add_weighted(out, 1, penalty.ridge, vector, 0, model.size)


cdef int newton_step(
    Call* call, Classifier* classifier, const Penalty* penalty, const WorkingSet* every,
    Preconditioner* given, const double* inverse_diagonal, const double* descent, double objective,
    double enough, double* step, double* change, Report* report,
) except -1 nogil:
    """Solve Hessian @ step = descent, more exactly as the objective has less left to fall."""
    cdef Block* mark = call.top
    cdef Quadratic* model = &classifier.model
    cdef Index j, count = 0, size = model.size, length = model.depth * model.columns.length
    cdef double* residual = <double*> memcpy(take_doubles(call, size), descent, 8 * size)
    cdef double* direction = take_zeros(call, size)
    cdef double* image = take_doubles(call, size)
    cdef double* along = take_doubles(call, length)
    cdef double squares, curvature, share, first = 0, last = INFINITY, gain = 0
    cdef bint may_factorise = given.factor != NULL
    cdef SoftmaxHessian packed
    memset(&packed, 0, sizeof(packed))
    if given.block:
        pack_hessian(call, model, penalty.ridge[0] > 0, &packed)
    cdef Costs costs = costs_of(model, &packed, given.block)
    memset(step, 0, 8 * size)
    memset(change, 0, 8 * length)
    while count < min(2000, 20 + 5 * size):
        if may_factorise and given.account[1] > costs.factor:
            may_factorise = False  # the Hessian stays the same within a step
            refactorise(call, model, &packed, penalty.ridge, every, given)
            report.work += costs.factor
            last = INFINITY
            if count:
                first = 0  # measured by the earlier preconditioner
        precondition(given, model, inverse_diagonal, residual, image)
        squares = dot(residual, image, size)
        first = first or squares
        share = min(max(gain / objective, 0.1 * enough / (gain + 1e-300), 1e-6), 0.01)
        if not squares > share * first:
            break
        for j in range(size):
            direction[j] = image[j] + squares / last * direction[j]
        if given.block:
            packed_times(&packed, penalty.ridge, direction, image)
        else:
            hessian_times(classifier, penalty, direction, along, image)
        curvature = dot(direction, image, size)
        last = squares
        if not curvature > 0:
            break
        add_scaled(step, squares / curvature, direction, size)
        if not given.block:
            add_scaled(change, squares / curvature, along, length)
        add_scaled(residual, -squares / curvature, image, size)
        gain += 0.5 * squares * squares / curvature
        share = costs.product + costs.substitution * given.account[0]
        given.account[1] += share * (count > 0)
        report.work += share
        spend(call, share)
        count += 1
    if given.block:
        combine_lines(&model.columns, step, model.depth, change)
    release(call, mark)
    return 0


cdef bint may_be_far(
    const Classifier* classifier, const Penalty* penalty, const double* descent, double objective,
    double tol,
) noexcept nogil:
    """Whether the duality gap leaves that open, where the Newton decrement cannot tell.

    So few rows may have a classifier's slope that the ridge alone decides some directions. A
    loss that no model lowers, as of equal rows with different labels, then hides the ridge's term.
    """
    cdef Index k, count = 0
    cdef double gap = 0, ridge_term = objective - classifier.value
    if not (classifier.loss.has_classes and 0 < 100 * ridge_term < objective):
        return False
    for k in range(classifier.model.columns.length):
        count += classifier.slopes[k] != 0
    for k in range(classifier.model.size):
        if penalty.ridge[k] > 0:
            gap += 0.5 * descent[k] * descent[k] / penalty.ridge[k]
    return count <= classifier.model.size and gap > 1e3 * tol * ridge_term


cdef double rounding_floor(const Classifier* classifier) noexcept nogil:
    """The least objective to which a tolerance is relative: an exact regression's is rounding."""
    cdef const Quadratic* model = &classifier.model
    cdef Index n_rows = model.columns.length
    if classifier.loss.is_quadratic:
        return 1e-18 * weighted_dot(model.row_weights, classifier.labels, classifier.labels, n_rows)
    if classifier.loss.power == 0:
        return 0
    cdef Index i
    cdef double total = 0
    for i in range(n_rows):
        total += model.row_weights[i] * classifier.labels[i]
    return 1e-6 * total ** (2 - classifier.loss.power)


cdef int solve_smooth(
    Call* call, Classifier* classifier, Path* path, WorkingSet* every, Preconditioner* given,
    double* coef, Report* report,
) except -1 nogil:
    """Minimise until the Newton decrement is below `tol` times the objective."""
    cdef Block* mark = call.top
    cdef Quadratic* model = &classifier.model
    cdef Penalty* penalty = &path.penalty
    cdef Index size = model.size
    cdef double* descent = take_doubles(call, size)
    cdef double* step = take_doubles(call, size)
    cdef double* inverse_diagonal = take_doubles(call, size)
    cdef double* change = take_doubles(call, model.depth * model.columns.length)
    cdef double objective, squares, last_squares = 0, promised = INFINITY, taken = 0
    if given.account[0] and not given.block:
        invert_factors_diagonal(given.factor, size, inverse_diagonal)
    else:
        invert_diagonal(call, model, penalty, every, inverse_diagonal)
    cdef double least = rounding_floor(classifier)
    report.status = EXHAUSTED
    while report.rounds < path.max_rounds:
        project_on_lines(&model.columns, classifier.slopes, model.depth, model.linear)
        memcpy(descent, model.linear, 8 * size)
        add_weighted(descent, -1, penalty.ridge, coef, 0, size)
        objective = classifier.value + 0.5 * weighted_dot(penalty.ridge, coef, coef, size)
        objective = max(objective, least)
        squares = weighted_dot(inverse_diagonal, descent, descent, size)
        if not isfinite(objective + squares):
            break
        # The last step's promise, scaled by how far the gradient has shrunk since.
        report.gap = 0.5 * promised * (min(squares / last_squares, 1.0) if taken == 1 else 1)
        if (report.gap <= path.tol * objective and promised <= 3 * sqrt(path.tol) * objective
                and not may_be_far(classifier, penalty, descent, objective, path.tol)):
            report.status = CONVERGED
            break
        if report.rounds > 0 and taken == 0:
            report.status = CONVERGED if promised <= 1e-9 * objective else EXHAUSTED
            break
        newton_step(
            call, classifier, penalty, every, given, inverse_diagonal, descent, objective,
            path.tol * objective, step, change, report,
        )
        promised = dot(descent, step, size)
        last_squares = squares or 1.0
        taken = search_along(classifier, penalty, every, coef, step, change, promised)
        report.rounds += 1
    release(call, mark)
    return 0
