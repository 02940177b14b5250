# A path of linear classifiers. With l1 or group terms, each step minimises the loss's second-order
# model plus the penalty, by the descent that least squares uses.

cdef double LOOSE_GAP = 5e-4


cdef int solve_kinked(
    Call* call, Classifier* classifier, Path* path, Descent* descent, WorkingSet* chosen,
    const double* typical, double* coef, Report* report,
) except -1 nogil:
    """Minimise to a relative duality gap of `tol`. `typical` stands for the Hessian's diagonal."""
    cdef Block* mark = call.top
    cdef Quadratic* model = &classifier.model
    cdef Index k, _pass, size = model.size
    cdef double* force = take_doubles(call, size)
    cdef double* urgency = take_doubles(call, path.shape.n_groups)
    cdef double promised, reduction, check_cost = model.depth * pass_cost(&model.columns)
    cdef Gap gap
    cdef bint is_loose = path.tol >= LOOSE_GAP
    descent.coef = take_doubles(call, size)
    report.status = EXHAUSTED
    while report.rounds < path.max_rounds:
        project_on_lines(&model.columns, classifier.slopes, model.depth, model.linear)
        memcpy(force, model.linear, 8 * size)
        gap = Gap(2 * classifier.value, sqrt(classifier.value), 0.1 * path.tol, 0, 0)
        duality_gap(&path.penalty, typical, coef, force, urgency, &gap)
        report.gap = gap.value
        if not isfinite(gap.value) or gap.value <= path.tol * gap.objective:
            report.status = CONVERGED if isfinite(gap.value) else EXHAUSTED
            break
        memcpy(descent.coef, coef, 8 * size)
        memset(descent.state, 0, 8 * model.length)
        choose_working_set(descent, urgency, chosen)
        fill_diagonal(call, model, chosen.features, chosen.size)
        forget_blocks(descent)
        reduction = min(max(sqrt(gap.value / gap.objective), 0.003), 0.1)
        if is_loose:
            reduction = 0.15
        work_on(call, descent, chosen, reduction, 0, report)
        promised = 0
        for k in range(chosen.size):
            force[k] = descent.coef[chosen.features[k]] - coef[chosen.features[k]]
            promised += force[k] * model.linear[chosen.features[k]]
        promised -= penalty_change(&path.penalty, chosen, coef, force, 1)
        search_along(classifier, &path.penalty, chosen, coef, force, descent.state, promised)
        report.rounds += 1
        report.work += check_cost
        report.credit += 2 * check_cost
        spend(call, 2 * check_cost)
        # The gap is cautious. What is left of it is rounding, or more than a score would show.
        if fabs(promised) <= (path.tol if is_loose else 1e-17) * gap.objective:
            report.status = CONVERGED
            break
    release(call, mark)
    return 0


cdef int follow_the_trend(
    Call* call, Classifier* classifier, Path* path, Index row, const WorkingSet* every, double* coef
) except -1 nogil:
    """Carry on along the line through the last two solutions, if that lowers the objective."""
    cdef Block* mark = call.top
    cdef Quadratic* model = &classifier.model
    cdef Index j, size = model.size, length = model.depth * model.columns.length
    cdef double* ridge = path.strengths + 3 * row + 1
    cdef double value, share = log(ridge[0] / ridge[-3]) / log(ridge[-3] / ridge[-6])
    cdef double* step = take_doubles(call, size)
    if 0 < share < 2:
        for j in range(size):
            step[j] = share * (coef[j] - coef[j - 2 * size])
        for j in range(length):
            value = classifier.decisions[j]
            classifier.trial[j] = value + share * (value - classifier.decisions[j - 2 * length])
        value = evaluate(classifier, classifier.trial)
        if value + penalty_change(&path.penalty, every, coef, step, 1) < classifier.value:
            add_scaled(coef, 1, step, size)
            memcpy(classifier.decisions, classifier.trial, 8 * length)
    classifier.value = evaluate(classifier, classifier.decisions)
    release(call, mark)
    return 0


cdef void drop_a_poor_start(
    Classifier* classifier, const Penalty* penalty, double* coef
) noexcept nogil:
    """Zero the penalised entries if their penalty is far above the loss at zero.

    A far weaker penalty can leave huge entries that cancel.
    """
    cdef Quadratic* model = &classifier.model
    cdef Index j
    cdef double total = 0
    for j in range(model.size):
        total += fabs(coef[j]) * (penalty.l1[j] + 0.5 * penalty.ridge[j] * fabs(coef[j]))
    if total <= 10 * classifier.value:
        return
    memset(classifier.trial, 0, 8 * model.depth * model.columns.length)
    if not total <= 10 * evaluate(classifier, classifier.trial):
        for j in range(model.size):
            if penalty.l1[j] > 0 or penalty.ridge[j] > 0:
                coef[j] = 0
        combine_lines(&model.columns, coef, model.depth, classifier.decisions)
    classifier.value = evaluate(classifier, classifier.decisions)


cdef int classify_along(
    Call* call, Classifier* classifier, Path* path, const double* ridge_shape, double* decisions,
    Preconditioner* given, Descent* descent,
) except -1 nogil:
    cdef Quadratic* model = &classifier.model
    cdef Index row, j, size = model.size, length = model.depth * model.columns.length
    cdef double* typical = NULL
    cdef double* coef
    cdef WorkingSet chosen, every
    prepare_descent(call, descent, &chosen)
    # Without group terms the groups play no part, and the coefficients may come in any order.
    every = WorkingSet(path.shape.n_groups, size, take_indices(call, path.shape.n_groups),
                       take_indices(call, size), False)
    for j in range(every.n_groups):
        every.groups[j] = j
    for j in range(size):
        every.features[j] = j
    for row in range(path.length):
        coef = path.coefs + row * size
        classifier.decisions = decisions + row * length
        set_strengths(path, row, ridge_shape)
        if row:
            memcpy(coef, coef - size, 8 * size)
            memcpy(classifier.decisions, classifier.decisions - length, 8 * length)
        else:
            if given.block:
                centre_classes(model, coef)
            combine_lines(&model.columns, coef, model.depth, classifier.decisions)
            classifier.value = evaluate(classifier, classifier.decisions)
        drop_a_poor_start(classifier, &path.penalty, coef)
        if path.strengths[3 * row] == 0 and path.strengths[3 * row + 2] == 0:
            if row > 1:
                follow_the_trend(call, classifier, path, row, &every, coef)
            solve_smooth(call, classifier, path, &every, given, coef, path.reports + row)
            continue
        if typical == NULL:
            typical = take_doubles(call, size)
            for j in range(size):
                typical[j] = line_squares(&model.columns, j % model.columns.count,
                                          model.row_weights)
        solve_kinked(call, classifier, path, descent, &chosen, typical, coef, path.reports + row)
    return 0


def classify(
    loss, shape, ridge_shape, strengths, coefs, decisions, reports, factor, account, tol, max_rounds
):
    cdef Call call = Call(NULL, 0), block_memory = Call(NULL, 0)
    cdef Classifier classifier
    cdef Quadratic* model = &classifier.model
    cdef Path path
    cdef Descent descent = Descent(model, &path.penalty, NULL, NULL, NULL, &block_memory)
    cdef Preconditioner given
    cdef double* ridge
    cdef double* found
    try:
        read_classifier(&call, &classifier, loss)
        read_path(&call, &path, model.size, shape, strengths, coefs, reports, tol, max_rounds)
        ridge = doubles(ridge_shape, model.size)
        found = doubles(decisions, path.length * model.depth * model.columns.length, True)
        read_preconditioner(&given, factor, account, model)
        with nogil:
            classify_along(&call, &classifier, &path, ridge, found, &given, &descent)
    finally:
        release(&call, NULL)
        release(&block_memory, NULL)
