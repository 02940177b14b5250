# Many linear classifiers of the same rows, solved together. One pass over X, a block of rows at a
# time, answers the question that each unfinished solver has asked.

cdef extern from "linear/_lanes.h" nogil:
    void row_times_floats(const float*, const int32_t*, Index, const float*, float*, Index)
    void row_times_doubles(const double*, const int32_t*, Index, const double*, double*, Index)
    void row_into_floats(const float*, const int32_t*, Index, const float*, Index, float*)
    void row_into_doubles(const double*, const int32_t*, Index, const double*, Index, double*)


cdef struct Batch:  # as `_batches.py` describes it
    Lines rows  # its values are of the batch's precision, as are all the untyped arrays
    Loss loss
    Index depth
    Index n_problems
    void* labels
    void* weights
    void* curvatures  # NULL for L-BFGS
    int64_t* targets
    double* ridges
    double* ridge_shape
    double* scales
    double* blocks
    Index block_width
    double* turned
    Solver* solvers
    int64_t* asking
    int64_t* active
    Index n_asking
    Index block
    # A line for each class of each asking problem. If X is sparse, lines are interleaved in eights.
    void* coefs
    void* sums
    void* decisions
    void* scratch
    float* by_column  # room for a block of narrow rows, or NULL


cdef void block_product(
    Batch* batch, floating* X, Index start, Index count, bint backwards
) noexcept nogil:
    """The decisions of some rows from the coefficients; or backwards, the sums from the slopes."""
    cdef Index i, at, size, _first, width = batch.rows.length
    cdef Index n_lines = batch.n_asking * batch.depth
    cdef floating* lines = <floating*> (batch.sums if backwards else batch.coefs)
    cdef floating* values = <floating*> batch.decisions
    cdef int32_t* places = batch.rows.places
    if floating is float:
        if batch.by_column != NULL and count >= SKINNY_WIDTH:
            narrow_product(X + start * width, count, width, lines, n_lines, values, backwards,
                           batch.by_column)
            return
    if batch.rows.starts == NULL:
        dense_product(X + start * width, count, width, lines, n_lines, values, backwards)
        return
    for _first in range(0, n_lines, 8):
        for i in range(count):
            at = batch.rows.starts[start + i]
            size = batch.rows.starts[start + i + 1] - at
            if floating is float:
                if backwards:
                    row_into_floats(X + at, places + at, size, values + i, count, lines)
                else:
                    row_times_floats(X + at, places + at, size, lines, values + i, count)
            elif backwards:
                row_into_doubles(X + at, places + at, size, values + i, count, lines)
            else:
                row_times_doubles(X + at, places + at, size, lines, values + i, count)
        lines += 8 * width
        values += 8 * count


cdef void block_slopes(Batch* batch, floating* values, Index start, Index count) noexcept nogil:
    cdef Index a, i, number, n_rows = batch.rows.count
    cdef floating* scratch = <floating*> batch.scratch
    cdef floating* labels
    cdef floating* weights
    cdef floating* curvatures = NULL
    cdef Solver* solver
    for a in range(batch.n_asking):
        number = batch.asking[a]
        solver = batch.solvers + number
        labels = <floating*> batch.labels + batch.targets[number] * n_rows + start
        weights = <floating*> batch.weights + batch.targets[number] * n_rows + start
        if batch.curvatures != NULL:
            curvatures = <floating*> batch.curvatures + number * n_rows + start
        if solver.asks == HESSIAN_PRODUCT:
            for i in range(count):
                values[i] *= curvatures[i]
        else:
            solver.value += loss_terms(
                &batch.loss, count, batch.depth, values, labels, weights,
                curvatures if batch.depth == 1 else <floating*> NULL, scratch,
            )
        values += batch.depth * count


cdef void apply_scaling(Batch* batch, Index line, double* vector, bint transposed) noexcept nogil:
    """Multiply by this line's scales, and its last entries by its block."""
    cdef Index j, width = batch.rows.length, size = batch.block_width
    cdef double* block = batch.blocks + line * size * size
    cdef double* tail = vector + width - size
    if batch.scales == NULL:
        return
    for j in range(width - size):
        vector[j] *= batch.scales[line * width + j]
    memcpy(batch.turned, tail, 8 * size)
    memset(tail, 0, 8 * size)
    for j in range(size):
        if transposed:
            add_scaled(tail, batch.turned[j], block + j * size, size)
        else:
            tail[j] = dot(block + j * size, batch.turned, size)


cdef void exchange(Batch* batch, floating* lines, bint answers) noexcept nogil:
    """Copy each solver's point into `lines`, or its answer out of them, with the ridge added."""
    cdef Index line, j, number, offset, width = batch.rows.length
    cdef bint is_dense = batch.rows.starts == NULL
    cdef Solver* solver
    cdef floating* own
    cdef double* point
    cdef double* work
    cdef double ridge
    for line in range(batch.n_asking * batch.depth):
        number = batch.asking[line // batch.depth]
        offset = line % batch.depth * width
        solver = batch.solvers + number
        ridge = batch.ridges[number]
        own = lines + (line * width if is_dense else line // 8 * 8 * width + line % 8)
        point = solver.point + offset
        work = solver.answer + offset
        if not answers:
            memcpy(work, point, 8 * width)
            apply_scaling(batch, number * batch.depth + line % batch.depth, work, False)
            solver.value += 0.5 * ridge * weighted_dot(batch.ridge_shape, work, work, width)
            if is_dense:
                for j in range(width):
                    own[j] = <floating> work[j]
            else:
                for j in range(width):
                    own[8 * j] = <floating> work[j]
            continue
        if is_dense:
            for j in range(width):
                work[j] = own[j] + ridge * batch.ridge_shape[j] * work[j]
        else:
            for j in range(width):
                work[j] = own[8 * j] + ridge * batch.ridge_shape[j] * work[j]
        apply_scaling(batch, number * batch.depth + line % batch.depth, work, True)


cdef void product_on_rows(
    Batch* batch, floating* X, Index number, Index count, floating* point
) noexcept nogil:
    """One solver's Hessian product, from the `count` rows that are `active` for it."""
    cdef Solver* solver = batch.solvers + number
    cdef Index k, j, i, width = batch.rows.length
    cdef floating* curvatures = <floating*> batch.curvatures + number * batch.rows.count
    cdef floating* sums = point + width
    cdef floating* row
    cdef floating share
    for j in range(width):
        point[j] = <floating> solver.point[j]
        sums[j] = 0
    for k in range(count):
        i = batch.active[k]
        row = X + i * width
        share = <floating> (curvatures[i] * inner(row, point, width))
        for j in range(width):
            sums[j] += share * row[j]
    for j in range(width):
        solver.answer[j] = sums[j] + batch.ridges[number] * batch.ridge_shape[j] * solver.point[j]


cdef int go_on_alone(Call* call, Batch* batch, floating* X, Index number) except -1 nogil:
    """Under the squared hinge most dense rows may have no curvature, and need no pass."""
    cdef Solver* solver = batch.solvers + number
    cdef Index i, count = 0, n_rows = batch.rows.count
    cdef floating* curvatures = <floating*> batch.curvatures + number * n_rows
    if solver.asks != HESSIAN_PRODUCT or solver.n_products or batch.rows.starts != NULL:
        return 0
    for i in range(n_rows):
        batch.active[count] = i
        count += curvatures[i] != 0
    while solver.asks == HESSIAN_PRODUCT and 2 * count < n_rows:
        product_on_rows(batch, X, number, count, <floating*> batch.sums)
        take_product(solver)
        spend(call, 2.0 * (count + 10) * batch.rows.length)
    return 0


cdef int solve_together(Call* call, Batch* batch, floating* X) except -1 nogil:
    cdef Index k, start, count, n_lines, width = batch.rows.length, n_rows = batch.rows.count
    cdef Solver* solver
    while True:
        batch.n_asking = 0
        for k in range(batch.n_problems):
            batch.asking[batch.n_asking] = k
            batch.solvers[k].value = 0
            batch.n_asking += batch.solvers[k].asks != NOTHING
        if batch.n_asking == 0:
            return 0
        n_lines = (batch.n_asking * batch.depth + 7) // 8 * 8
        exchange(batch, <floating*> batch.coefs, False)
        memset(batch.sums, 0, sizeof(floating) * n_lines * width)
        start = 0
        while start < n_rows:
            count = min(batch.block, n_rows - start)
            block_product(batch, X, start, count, False)
            block_slopes(batch, <floating*> batch.decisions, start, count)
            block_product(batch, X, start, count, True)
            spend(call, count * n_lines * (20.0 + batch.rows.n_stored / n_rows))
            start += count
        exchange(batch, <floating*> batch.sums, True)
        for k in range(batch.n_asking):
            solver = batch.solvers + batch.asking[k]
            solver.n_answers += 1
            if batch.curvatures == NULL:
                advance_lbfgs(solver, <floating*> solver.history)
            else:
                advance_trust_region(solver)
                go_on_alone(call, batch, X, batch.asking[k])
            spend(call, 50.0 * solver.size)


cdef inline void* take_cleared(Call* call, Index size, Index item) except NULL:
    return memset(take(call, size, item), 0, size * item)


cdef inline void* take_lines(Call* call, Index size, Index item) except NULL:
    return take_aligned(call, size * item // 8 + 1)


cdef int read_batch(Call* call, Batch* batch, given, Index item) except -1:
    read_lines(&batch.rows, given.rows, item)
    cdef Index n_rows = batch.rows.count, width = batch.rows.length, n_targets = len(given.labels)
    cdef Index count = blas_size(len(given.ridges))
    batch.depth = blas_size(given.depth)
    batch.n_problems = count
    read_loss(&batch.loss, given.loss, batch.depth)
    batch.labels = address(given.labels, b"fd", item, n_targets * n_rows, False)
    batch.weights = address(given.weights, b"fd", item, n_targets * n_rows, False)
    batch.targets = indices(given.targets, count, 0, n_targets)
    batch.ridges = doubles(given.ridges, count)
    batch.ridge_shape = doubles(given.shape, width)
    cdef Index n_lines = blas_size(count * batch.depth + 7), size = 0
    batch.scales = batch.blocks = NULL
    if given.scaling is not None:
        size = given.scaling.blocks.shape[2]
        batch.scales = doubles(given.scaling.scales, count * batch.depth * width)
        batch.blocks = doubles(given.scaling.blocks, count * batch.depth * size * size)
        if not 0 <= size <= width:
            raise ValueError("a preconditioner's block is wider than the rows")
    batch.block_width = size
    batch.turned = take_doubles(call, size + 1)
    cdef Index row_bytes = item * (batch.rows.n_stored // n_rows + n_lines)
    batch.block = min(max(BLOCK_BYTES // row_bytes // 16 * 16, 64), MOST_BLOCK_ROWS)
    batch.asking = take_indices(call, count + 1)
    batch.curvatures = NULL
    batch.coefs = memset(take_lines(call, n_lines * width, item), 0, n_lines * width * item)
    batch.sums = take_lines(call, n_lines * width, item)
    batch.decisions = take_lines(call, n_lines * batch.block, item)
    batch.scratch = take(call, 3 * batch.block, item)
    batch.by_column = NULL
    if HAS_VECTORS and item == 4 and batch.rows.starts == NULL and width < SKINNY_WIDTH:
        batch.by_column = <float*> take_lines(call, width * (batch.block + n_lines), 4)
    batch.solvers = <Solver*> take_cleared(call, count, sizeof(Solver))
    return 0


def solve_batch(problems, stopping, coefs, reports):
    cdef Call call = Call(NULL, 0)
    cdef Batch batch
    cdef Solver* solver
    cdef Index k, size, item = 4 if problems.labels.itemsize == 4 else 8
    cdef double* found
    cdef double* told
    cdef double* tols
    try:
        read_batch(&call, &batch, problems, item)
        size = batch.depth * batch.rows.length
        found = doubles(coefs, batch.n_problems * size, True)
        told = doubles(reports, 4 * batch.n_problems, True)
        tols = doubles(stopping.tols, batch.n_problems)
        if stopping.is_newton:
            if batch.depth > 1:
                raise ValueError("the trust region is for one decision value a row")
            batch.active = take_indices(&call, batch.rows.count + 1)
            batch.curvatures = take(&call, batch.n_problems * batch.rows.count, item)
        for k in range(batch.n_problems):
            solver = batch.solvers + k
            solver.asks = GRADIENT
            solver.size = size
            solver.tol = tols[k]
            solver.max_iter = stopping.max_iter
            solver.least_gain = stopping.least_gain
            solver.gradient_scales = optional_doubles(stopping.gradient_scales, size)
            solver.x = take_zeros(&call, size)
            solver.gradient = take_doubles(&call, size)
            solver.point = <double*> memcpy(take_doubles(&call, size), found + k * size, 8 * size)
            solver.answer = take_doubles(&call, size)
            solver.move = solver.direction = take_doubles(&call, size)
            if stopping.is_newton:
                solver.residual = take_doubles(&call, size)
                solver.radius = 1 / batch.ridges[k]  # liblinear's objective has a ridge of 1
            else:
                solver.history = take(&call, (2 * HISTORY + 1) * size, item)
        with nogil:
            if item == 4:
                solve_together(&call, &batch, <float*> batch.rows.values)
            else:
                solve_together(&call, &batch, batch.rows.values)
        for k in range(batch.n_problems):
            solver = batch.solvers + k
            memcpy(found + k * size, solver.x, 8 * size)
            told[4 * k] = solver.status
            told[4 * k + 1] = solver.n_iterations
            told[4 * k + 2] = solver.n_answers
            told[4 * k + 3] = solver.objective
    finally:
        release(&call, NULL)
