# The Hessian of a softmax with many unknowns, whose columns are principal axes.
#
# Newton's steps need it only roughly, since the gradient is exact. So it is held in single
# precision, and without the rows of which the model is sure.
#
# Its preconditioner is each class's own block on the last columns, which are the leading axes, and
# a diagonal on the others. A shift of all the classes changes no loss, and the ridge wants none. So
# the start and every step sum to zero over the classes.

from scipy.linalg.cython_blas cimport ssyrk

cdef double SURE = 1e-3  # a row's curvature, over the mean, below which it is left out


cdef struct SoftmaxHessian:
    Index depth
    Index width
    Index padded  # the width, in whole vectors
    Index n_rows
    float* rows  # each times the root of its weight
    double* chances
    # Scratch
    float* coefs
    float* sums
    float* values
    double* means


cdef int pack_hessian(
    Call* call, const Quadratic* model, bint has_ridge, SoftmaxHessian* hessian
) except -1 nogil:
    """Rows are left out only if a ridge covers the directions that they span."""
    cdef Index i, j, length = model.columns.length, padded = (model.columns.count + 7) // 8 * 8
    cdef const double* line
    cdef float* row
    cdef double root
    cdef Subset kept
    curved_rows(call, model, SURE * has_ridge, &kept)
    hessian.depth = model.depth
    hessian.width = model.columns.count
    hessian.padded = padded
    hessian.n_rows = kept.count
    hessian.rows = <float*> take_aligned(call, kept.count * padded // 2)
    hessian.chances = take_doubles(call, model.depth * kept.count)
    hessian.coefs = <float*> take_zeros(call, model.depth * padded)
    hessian.sums = hessian.coefs + model.depth * padded
    hessian.values = <float*> take(call, model.depth * kept.count, 4)
    hessian.means = take_doubles(call, kept.count)
    for i in range(kept.count):
        root = sqrt(model.row_weights[kept.rows[i]])
        line = model.columns.values + kept.rows[i]
        row = hessian.rows + i * padded
        memset(row + padded - 8, 0, 32)
        for j in range(hessian.width):
            row[j] = <float> (root * line[j * length])
    for j in range(model.depth):
        line = model.chances + j * length
        for i in range(kept.count):  # denormal products would be slow
            hessian.chances[j * kept.count + i] = line[kept.rows[i]] * (line[kept.rows[i]] > 1e-16)
    return 0


cdef void apply_curvatures(SoftmaxHessian* hessian, Index start, Index count) noexcept nogil:
    """Turn some rows' changes of decision into changes of slope. In float32 they would cancel."""
    cdef Index own, i
    cdef double* means = <double*> memset(hessian.means, 0, 8 * count)
    cdef const double* chances
    cdef float* values
    for own in range(hessian.depth):
        values = hessian.values + own * count
        chances = hessian.chances + own * hessian.n_rows + start
        for i in range(count):
            means[i] += chances[i] * values[i]
    for own in range(hessian.depth):
        values = hessian.values + own * count
        chances = hessian.chances + own * hessian.n_rows + start
        for i in range(count):
            values[i] = <float> (chances[i] * (values[i] - means[i]))


cdef void packed_times(
    SoftmaxHessian* hessian, const double* ridge, const double* vector, double* out
) noexcept nogil:
    cdef Index own, j, count, start = 0, depth = hessian.depth, padded = hessian.padded
    cdef Index width = hessian.width, block = max(BLOCK_BYTES // (4 * (padded + depth)), 16)
    cdef float* rows
    for own in range(depth):
        for j in range(width):
            hessian.coefs[own * padded + j] = <float> vector[own * width + j]
    memset(hessian.sums, 0, 4 * depth * padded)
    while start < hessian.n_rows:
        count = min(block, hessian.n_rows - start)
        rows = hessian.rows + start * padded
        dense_product(rows, count, padded, hessian.coefs, depth, hessian.values, False)
        apply_curvatures(hessian, start, count)
        dense_product(rows, count, padded, hessian.sums, depth, hessian.values, True)
        start += count
    for own in range(depth):
        for j in range(width):
            out[own * width + j] = hessian.sums[own * padded + j]
    add_weighted(out, 1, ridge, vector, 0, depth * width)


cdef void add_ridge(double* matrix, Index size, const double* ridge) noexcept nogil:
    cdef Index j
    for j in range(size):
        matrix[j * size + j] = max(matrix[j * size + j], 0.0) + ridge[j] or 1.0


cdef int factorise_class_blocks(
    Call* call, const SoftmaxHessian* hessian, const double* ridge, double negligible, int order,
    double* blocks,
) except -1 nogil:
    """Each leaves out the rows whose curvature is below `negligible` times the class's mean."""
    cdef Block* mark = call.top
    cdef Index own, i, j, n_rows = hessian.n_rows, first = hessian.width - order
    cdef int count
    cdef float* scaled = <float*> take(call, order * n_rows, 4)
    cdef float* products = <float*> take_zeros(call, order * order)
    cdef float root, one = 1, zero = 0
    cdef const float* row
    cdef const double* chances
    cdef double* block
    cdef double least, curvature
    for own in range(hessian.depth):
        chances = hessian.chances + own * n_rows
        least = negligible * (sum_of(chances, n_rows) - dot(chances, chances, n_rows)) / n_rows
        count = 0
        for i in range(n_rows):
            curvature = chances[i] * max(1 - chances[i], 1e-14)
            if curvature > least:
                root = <float> sqrt(curvature)
                row = hessian.rows + i * hessian.padded + first
                for j in range(order):
                    scaled[<Index> count * order + j] = root * row[j]
                count += 1
        ssyrk("U", "N", &order, &count, &one, scaled, &order, &zero, products, &order)
        block = blocks + own * order * order
        for i in range(order * order):
            block[i] = products[i]
        add_ridge(block, order, ridge + first)
        factorise(call, block, order, 1e-5)
        spend(call, order * (order / 4.0) * count)
    release(call, mark)
    return 0


cdef void centre_classes(const Quadratic* model, double* vector) noexcept nogil:
    cdef Index own, j, width = model.columns.count
    cdef double total
    for j in range(width):
        total = 0
        for own in range(model.depth):
            total += vector[own * width + j]
        for own in range(model.depth):
            vector[own * width + j] -= total / model.depth


cdef void apply_class_blocks(
    const Quadratic* model, const double* blocks, Index order, const double* inverse_diagonal,
    double* out,
) noexcept nogil:
    cdef Index own, j, width = model.columns.count, first = width - order
    for own in range(model.depth):
        for j in range(own * width, own * width + first):
            out[j] *= inverse_diagonal[j]
        back_substitute(blocks + own * order * order, order, out + own * width + first)
