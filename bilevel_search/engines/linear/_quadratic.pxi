# A quadratic loss in four layouts, a penalty, and the operations that descent needs from them.
# `_problem.py` describes the fields. A *state* tracks the current coefficients w.

from libc.stdint cimport INT16_MAX, int16_t

cdef enum:
    GRAM = 0  # the state is c − Qw
    DENSE = 1  # the weighted residuals
    SPARSE = 2  # the same, then meansᵀw and the weighted sum of the centred residuals
    CURVED = 3  # a classifier's second-order model: the change in each decision value


cdef struct Quadratic:
    int layout
    Index size  # of w
    Index length  # of the state
    double energy
    double* linear
    double* diagonal
    double* origin
    Lines columns
    double* means
    double* weights  # of the rows; if CURVED, each decision value's curvature
    double* column_sums
    double total_weight
    int16_t* sketch  # NULL if there is none
    Index sketch_width
    double* sketch_units
    double* sketch_centres
    # A softmax couples its classes: its state ends with each row's mean change under `chances`.
    Index depth
    double* chances
    double* row_weights


cdef struct Penalty:
    Index n_groups
    double* l1
    double* ridge
    double* tilt
    double* group
    int64_t* starts
    int64_t* members
    bint positive


cdef int read_quadratic(Quadratic* loss, given) except -1:
    read_lines(&loss.columns, given.matrix)
    cdef Index size = loss.columns.count, n_rows = loss.columns.length
    loss.layout = given.layout
    loss.size = size
    loss.energy = given.energy
    loss.depth = 1
    if loss.layout not in (GRAM, DENSE, SPARSE) or (loss.layout == GRAM and n_rows != size):
        raise ValueError("a quadratic loss has an unknown layout, or a Gram matrix is not square")
    if (loss.layout == SPARSE) != (loss.columns.starts != NULL):
        raise ValueError("a quadratic loss's matrix does not suit its layout")
    loss.length = n_rows + 2 * (loss.layout == SPARSE)
    loss.linear = doubles(given.linear, size)
    loss.diagonal = doubles(given.diagonal, size)
    loss.origin = doubles(given.origin, loss.length)
    if loss.layout != GRAM:
        loss.means = doubles(given.means, size)
    if loss.layout == DENSE:
        loss.weights = doubles(given.weights, n_rows)
    loss.sketch = NULL
    loss.sketch_width = 0
    if loss.layout == DENSE and given.sketch is not None:
        loss.sketch_width = (n_rows + 15) // 16 * 16
        loss.sketch = <int16_t*> address(
            given.sketch.values, b"h", 2, size * loss.sketch_width, False
        )
        loss.sketch_units = doubles(given.sketch.units, size)
        loss.sketch_centres = doubles(given.sketch.centres, size)
    if loss.layout == SPARSE:
        loss.column_sums = doubles(given.column_sums, size)
        loss.total_weight = given.total_weight
    return 0


def column_terms(columns, means, weights, origin, linear, diagonal):
    """Fill in a DENSE loss's `linear` and `diagonal`, in one pass over its columns."""
    cdef Index j, size = len(columns), length = columns.shape[1]
    cdef const double* given = doubles(columns, size * length)
    cdef const double* centres = doubles(means, size)
    cdef const double* shares = doubles(weights, length)
    cdef const double* residuals = doubles(origin, length)
    cdef double* slopes = doubles(linear, size, True)
    cdef double* curvatures = doubles(diagonal, size, True)
    with nogil:
        for j in range(size):
            slopes[j] = centred_dot(given + j * length, centres[j], residuals, length)
            curvatures[j] = centred_squares(given + j * length, centres[j], shares, length)


cdef int read_penalty(Penalty* penalty, given, Index size) except -1:
    penalty.n_groups = len(given.group)
    penalty.positive = given.positive
    penalty.l1 = doubles(given.l1, size)
    penalty.ridge = doubles(given.ridge, size)
    penalty.tilt = doubles(given.tilt, size)
    penalty.group = doubles(given.group, penalty.n_groups)
    penalty.starts = boundaries(given.starts, penalty.n_groups, size)
    penalty.members = indices(given.members, size, 0, size)
    if penalty.starts[0] != 0 or penalty.starts[penalty.n_groups] != size:
        raise ValueError("a penalty's groups do not cover its coefficients")
    return 0


cdef inline double curved_correlation(
    const Quadratic* loss, const double* state, Index j
) noexcept nogil:
    cdef Index n_rows = loss.columns.length, k, column
    if loss.depth == 1:
        return loss.linear[j] - line_weighted_dot(&loss.columns, j, loss.weights, state)
    k = j // loss.columns.count
    column = j - k * loss.columns.count
    cdef double* weights = loss.weights + k * n_rows
    return (
        loss.linear[j]
        - line_weighted_dot(&loss.columns, column, weights, state + k * n_rows)
        + line_weighted_dot(&loss.columns, column, weights, state + loss.depth * n_rows)
    )


cdef inline double correlation(const Quadratic* loss, const double* state, Index j) noexcept nogil:
    """The negative gradient of the loss in wⱼ."""
    cdef Index end = loss.length
    if loss.layout == GRAM:
        return state[j]
    if loss.layout == DENSE:
        return centred_dot(loss.columns.values + j * end, loss.means[j], state, end)
    if loss.layout == CURVED:
        return curved_correlation(loss, state, j)
    return (
        line_dot(&loss.columns, j, state)
        + state[end - 2] * loss.column_sums[j] - loss.means[j] * state[end - 1]
    )


cdef inline void move(const Quadratic* loss, double* state, Index j, double change) noexcept nogil:
    """Update the state for wⱼ += change."""
    cdef Index end = loss.length, n_rows = loss.columns.length, k
    if loss.layout == GRAM:
        add_scaled(state, -change, loss.columns.values + j * end, end)
    elif loss.layout == DENSE:
        add_weighted(state, -change, loss.weights, loss.columns.values + j * end, loss.means[j],
                     end)
    elif loss.layout == SPARSE:
        add_line(state, -change, &loss.columns, j)
        state[end - 2] += change * loss.means[j]
        state[end - 1] -= change * (loss.column_sums[j] - loss.means[j] * loss.total_weight)
    elif loss.depth == 1:
        add_line(state, change, &loss.columns, j)
    else:
        k = j // loss.columns.count
        j -= k * loss.columns.count
        add_line(state + k * n_rows, change, &loss.columns, j)
        add_weighted_line(state + end - n_rows, change, loss.chances + k * n_rows, &loss.columns, j)


cdef inline double column_cost(const Quadratic* loss, Index j) noexcept nogil:
    """The work of one coordinate update, in vectorised multiply-adds."""
    if loss.layout == GRAM:
        return 60.0 + loss.length
    if loss.depth > 1:
        return 2 * line_cost(&loss.columns, j % loss.columns.count)
    return line_cost(&loss.columns, j)


cdef void add_columns(
    const Quadratic* loss, double* target, const double* weights, const int64_t* features,
    Index count, const double* factors, double scale,
) noexcept nogil:
    """Add multiples of a DENSE loss's centred columns, with a weight on each row."""
    cdef Index k, n_held = 0
    cdef double[4] held, means
    cdef const double* columns[4]
    for k in range(count):
        if factors[k] != 0:
            held[n_held] = scale * factors[k]
            means[n_held] = loss.means[features[k]]
            columns[n_held] = loss.columns.values + features[k] * loss.length
            n_held = (n_held + 1) % 4
            if n_held == 0:
                add_four_weighted(target, held, weights, columns, means, loss.length)
    for k in range(n_held):
        add_weighted(target, held[k], weights, columns[k], means[k], loss.length)


cdef void move_along(
    const Quadratic* loss, double* state, const int64_t* features, Index count,
    const double* step, double size,
) noexcept nogil:
    """Update the state for w[features] += size * step."""
    cdef Index k
    if loss.layout == DENSE:
        add_columns(loss, state, loss.weights, features, count, step, -size)
        return
    for k in range(count):
        if step[k] != 0:
            move(loss, state, features[k], size * step[k])


cdef double slope_along(
    const Quadratic* loss, const double* state, const int64_t* features, Index count,
    const double* step,
) noexcept nogil:
    """How fast the loss falls along `step`."""
    cdef Index k
    cdef double total = 0
    for k in range(count):
        if step[k] != 0:
            total += step[k] * correlation(loss, state, features[k])
    return total


cdef inline bint is_built_by_rows(const Quadratic* loss) noexcept nogil:
    return loss.layout == CURVED and loss.columns.starts != NULL and loss.depth == 1


cdef double block_cost(const Quadratic* loss, double count, double sweep_cost) noexcept nogil:
    """The work of `gram_block` on `count` features, where a sweep over them costs `sweep_cost`."""
    if loss.layout == GRAM:
        return 0
    if is_built_by_rows(loss):  # a sweep costs about 10 for each entry
        return sweep_cost * (3 + sweep_cost / (40.0 * loss.columns.length))
    if loss.columns.starts != NULL:
        return count * sweep_cost / 4
    return count * (count / 4 + 4) * loss.columns.length


cdef struct Subset:
    int64_t* rows
    Index count


cdef int curved_rows(
    Call* call, const Quadratic* loss, double negligible, Subset* subset
) except -1 nogil:
    """The rows whose curvature exceeds `negligible` times the mean."""
    cdef Index i, k, n_rows = loss.columns.length
    cdef double* curvatures = take_zeros(call, n_rows)
    cdef double total = 0
    add_scaled(curvatures, 1, loss.weights if loss.depth == 1 else loss.row_weights, n_rows)
    if loss.depth > 1 and negligible > 0:
        for k in range(loss.depth):
            add_weighted(curvatures, -1, loss.weights + k * n_rows, loss.chances + k * n_rows, 0,
                         n_rows)
    for i in range(n_rows):
        total += curvatures[i]
    subset.rows = take_indices(call, n_rows + 1)
    subset.count = 0
    for i in range(n_rows):
        subset.rows[subset.count] = i
        subset.count += curvatures[i] > negligible * total / n_rows
    return 0


cdef int add_dense_block(
    Call* call, const Quadratic* loss, const int64_t* features, Index count, Subset subset,
    const double* roots, Index stride, double sign, double* block,
) except -1 nogil:
    """Add sign * A Aᵀ, where a row of A is a feature's column times its class's `roots`."""
    cdef Block* mark = call.top
    cdef Index first = 0, part, k, j, i, chunk = min(subset.count, max(128, 65536 // count))
    cdef double* scaled = take_doubles(call, count * chunk)
    cdef const double* column
    cdef const double* own
    cdef double mean
    while first < subset.count:
        part = min(chunk, subset.count - first)
        for k in range(count):
            j = features[k] % loss.columns.count
            own = roots + features[k] // loss.columns.count * stride
            column = loss.columns.values + j * loss.columns.length
            mean = loss.means[j] if loss.layout == DENSE else 0
            for i in range(part):
                j = subset.rows[first + i]
                scaled[k * part + i] = own[j] * (column[j] - mean)
        add_products(block, count, sign, scaled, part)
        spend(call, count * (count / 4.0 + 4) * part)
        first += part
    release(call, mark)
    return 0


cdef int add_softmax_block(
    Call* call, const Quadratic* loss, const int64_t* features, Index count, Subset subset,
    double* block,
) except -1 nogil:
    """A block for each class, less the coupling between all of them."""
    cdef Index n_rows = loss.columns.length, own, i, k, other, size
    cdef double* roots = take_doubles(call, loss.depth * n_rows)
    cdef int64_t* chosen = take_indices(call, count)
    cdef int64_t* places = take_indices(call, count)
    cdef double* part
    cdef Block* mark = call.top
    for own in range(loss.depth):
        size = 0
        for k in range(count):
            if features[k] // loss.columns.count == own:
                chosen[size] = features[k]
                places[size] = k
                size += 1
        for i in range(n_rows):
            roots[i] = sqrt(loss.weights[own * n_rows + i])
        part = take_zeros(call, size * size)
        if size:
            add_dense_block(call, loss, chosen, size, subset, roots, 0, 1, part)
        for k in range(size):
            for other in range(k + 1):
                block[places[k] * count + places[other]] += part[k * size + other]
        release(call, mark)
    for own in range(loss.depth):
        for i in range(n_rows):
            roots[own * n_rows + i] = sqrt(loss.row_weights[i]) * loss.chances[own * n_rows + i]
    return add_dense_block(call, loss, features, count, subset, roots, n_rows, -1, block)


cdef int add_sparse_rows(
    Call* call, const Quadratic* loss, const int64_t* features, Index count, double* block
) except -1 nogil:
    """Add each row's weighted outer product. That is quick where a row has few entries."""
    cdef const Lines* columns = &loss.columns
    cdef Index i, k, at, other, first = 0, n_rows = columns.length
    cdef double weighted
    cdef double* line
    cdef int64_t* ends = <int64_t*> take_zeros(call, n_rows + 1)
    for k in range(count):
        for at in range(columns.starts[features[k]], columns.starts[features[k] + 1]):
            ends[columns.places[at] + 1] += 1
    for i in range(n_rows):
        ends[i + 1] += ends[i]
    cdef double* values = take_doubles(call, ends[n_rows])
    cdef int32_t* owners = <int32_t*> take(call, ends[n_rows], 4)
    for k in range(count):  # this moves each row's start to its end
        for at in range(columns.starts[features[k]], columns.starts[features[k] + 1]):
            i = columns.places[at]
            values[ends[i]] = columns.values[at]
            owners[ends[i]] = <int32_t> k
            ends[i] += 1
    for i in range(n_rows):
        if loss.weights[i] != 0:
            for at in range(first, ends[i]):
                weighted = loss.weights[i] * values[at]
                line = block + owners[at] * count
                for other in range(first, at + 1):
                    line[owners[other]] += weighted * values[other]
            spend(call, (ends[i] - first) * (ends[i] - first))
        first = ends[i]
    return 0


cdef int gram_block(
    Call* call, const Quadratic* loss, const int64_t* features, Index count, double negligible,
    double* block,
) except -1 nogil:
    """Put Q[features, features] into the lower triangle of `block`, which holds zeros.

    It may leave out rows whose curvature is below `negligible` times the mean.
    """
    cdef Subset subset
    cdef Block* mark = call.top
    cdef Index k, other
    cdef double* scratch
    if loss.layout == GRAM:
        for k in range(count):
            scratch = loss.columns.values + features[k] * loss.size
            for other in range(k + 1):
                block[k * count + other] = scratch[features[other]]
    elif is_built_by_rows(loss):
        add_sparse_rows(call, loss, features, count, block)
    elif loss.columns.starts != NULL:
        scratch = take_zeros(call, loss.length)
        for k in range(count):
            move(loss, scratch, features[k], -1)
            for other in range(k + 1):
                block[k * count + other] = correlation(loss, scratch, features[other])
                if loss.layout == CURVED:
                    block[k * count + other] -= loss.linear[features[other]]
            move(loss, scratch, features[k], 1)
            spend(call, k * column_cost(loss, features[k]))
    elif loss.depth > 1:
        curved_rows(call, loss, negligible, &subset)
        add_softmax_block(call, loss, features, count, subset, block)
    else:
        curved_rows(call, loss, negligible, &subset)
        scratch = take_doubles(call, loss.length)
        for k in range(loss.length):
            scratch[k] = sqrt(loss.weights[k])
        add_dense_block(call, loss, features, count, subset, scratch, 0, 1, block)
    release(call, mark)
    return 0
