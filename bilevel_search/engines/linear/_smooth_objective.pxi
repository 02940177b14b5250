# A smooth loss on the columns of X, as Newton's methods read it, and their line search.

# Far from its target a row can have a steep slope and next to no curvature, which asks for an
# endless step. So the curvature is at least this share of the slope, which limits a step to 200
# on the scale of a link. A quadratic loss has the target's own scale, and needs no limit.
cdef double LEAST_CURVATURE = 0.005
# On a flat part of the loss, this trace of curvature keeps a step finite.
cdef double FLAT_CURVATURE = 1e-12


cdef struct Classifier:
    # Σ weightsᵢ · loss(labelᵢ, decisionsᵢ), and its second-order model at the last `evaluate`.
    Loss loss
    double* labels
    double* decisions  # depth × rows, as are the next two
    double* trial
    double* slopes  # negative
    double* scratch  # three for each row
    double value
    bint limits_steps  # by a floor under the curvatures
    Quadratic model


cdef double evaluate(Classifier* classifier, const double* decisions) noexcept nogil:
    """The loss at `decisions`. The slopes and curvatures are left behind."""
    cdef Quadratic* model = &classifier.model
    cdef Index i, k, n_rows = model.columns.length, length = model.depth * n_rows
    cdef double* slopes = <double*> memcpy(classifier.slopes, decisions, 8 * length)
    cdef double* curvatures = model.weights
    cdef double* row_weights = model.row_weights
    cdef double least
    cdef double value = loss_terms(
        &classifier.loss, n_rows, model.depth, slopes, classifier.labels, row_weights,
        model.chances if model.depth > 1 else curvatures, classifier.scratch,
    )
    for i in range(length):
        slopes[i] = -slopes[i]
    if model.depth > 1:
        for k in range(model.depth):
            for i in range(n_rows):
                curvatures[k * n_rows + i] = row_weights[i] * model.chances[k * n_rows + i]
    elif not classifier.limits_steps:
        pass
    elif classifier.loss.function != NULL:
        # Its units are not known, so the mean loss stands for the square of a step's scale.
        for i in range(n_rows):
            least = LEAST_CURVATURE * slopes[i] * slopes[i] / (row_weights[i] * value + 1e-300)
            curvatures[i] = max(curvatures[i], least)
    elif classifier.loss.has_flat_part:
        for i in range(n_rows):
            curvatures[i] = max(curvatures[i], FLAT_CURVATURE * row_weights[i])
    elif not classifier.loss.is_quadratic:
        for i in range(n_rows):
            curvatures[i] = max(curvatures[i], LEAST_CURVATURE * fabs(slopes[i]))
    return value


cdef int fill_diagonal(
    Call* call, Quadratic* model, const int64_t* features, Index count
) except -1 nogil:
    cdef Block* mark = call.top
    cdef Index k, own, n_rows = model.columns.length, width = model.columns.count
    cdef double* curvatures = model.weights
    if model.depth > 1:
        curvatures = take_doubles(call, model.depth * n_rows)
        for k in range(model.depth * n_rows):
            curvatures[k] = model.weights[k] * max(1 - model.chances[k], 1e-14)
    for k in range(count):
        own = features[k] // width if model.depth > 1 else 0
        model.diagonal[features[k]] = line_squares(
            &model.columns, features[k] - own * width, curvatures + own * n_rows
        )
    release(call, mark)
    return 0


cdef int read_classifier(Call* call, Classifier* classifier, given) except -1:
    cdef Quadratic* model = &classifier.model
    read_lines(&model.columns, given.columns)
    cdef Index i, n_rows = model.columns.length, depth = blas_size(given.depth)
    read_loss(&classifier.loss, given.loss, depth)
    classifier.labels = doubles(given.labels, n_rows)
    if depth > 1:
        for i in range(n_rows):
            if not 0 <= classifier.labels[i] < depth:
                raise IndexError("a label is not the number of a class")
    classifier.limits_steps = True
    model.layout = CURVED
    model.depth = depth
    model.size = depth * model.columns.count
    model.length = (depth + (depth > 1)) * n_rows
    model.row_weights = doubles(given.weights, n_rows)
    model.linear = take_doubles(call, model.size)
    model.diagonal = take_doubles(call, model.size)
    model.weights = take_doubles(call, depth * n_rows)
    model.chances = take_doubles(call, depth * n_rows)
    classifier.slopes = take_doubles(call, depth * n_rows)
    classifier.trial = take_doubles(call, depth * n_rows)
    classifier.scratch = take_doubles(call, 3 * n_rows)
    return 0


cdef double search_along(
    Classifier* classifier, const Penalty* penalty, const WorkingSet* chosen, double* coef,
    const double* step, const double* change, double promised,
) noexcept nogil:
    """Take as much of `step`, which adds `change` to the decisions, as pays. Returns that share."""
    cdef Index k, _halving, length = classifier.model.depth * classifier.model.columns.length
    cdef double value, rise, size = 1
    for _halving in range(50):
        memcpy(classifier.trial, classifier.decisions, 8 * length)
        add_scaled(classifier.trial, size, change, length)
        value = evaluate(classifier, classifier.trial)
        rise = value - classifier.value + penalty_change(penalty, chosen, coef, step, size)
        if rise <= 1e-14 * classifier.value - 1e-3 * size * promised:
            memcpy(classifier.decisions, classifier.trial, 8 * length)
            classifier.value = value
            for k in range(chosen.size):
                coef[chosen.features[k]] += size * step[k]
            return size
        size *= 0.5
    evaluate(classifier, classifier.decisions)
    return 0
