# StandardScaler's arithmetic, on a block of columns that stays in the processor's cache.

from libc.float cimport DBL_EPSILON

cdef extern from "linear/_row_products.h" nogil:
    const bint HAS_ROW_PRODUCTS
    void add_row_products(const double* X, Index count, Index width, double* out)

cdef enum:
    BLOCK_COLUMNS = 264  # rows of a power of 2 would compete for the same places in the cache
    FEW_ROWS = 300  # with more, BLAS makes up for its repacking


cdef struct Scaler:
    const double* X
    Index stride
    const int64_t* rows  # the training rows come first
    Index count
    Index n_train
    bint with_mean
    bint with_std


cdef int read_scaler(Scaler* scaler, X, rows, Index n_train, with_mean, with_std) except -1:
    cdef Index stride = X.shape[1], count = blas_size(len(rows))
    if not 0 < n_train <= count:
        raise IndexError("the training rows are not among those to be standardised")
    scaler[0] = Scaler(
        doubles(X, len(X) * stride), stride, indices(rows, count, 0, len(X)), count, n_train,
        with_mean, with_std,
    )
    return 0


cdef void standardise_block(
    const Scaler* scaler, Index first, Index width, double* out, Index out_stride
) noexcept nogil:
    cdef double[BLOCK_COLUMNS] means, sums, factors
    cdef Index i, j, n_train = scaler.n_train
    cdef const double* given = scaler.X + first
    cdef const double* row
    cdef double gap, variance, noise
    for j in range(width):
        means[j] = sums[j] = factors[j] = 0
    for i in range(n_train):
        add_scaled(means, 1.0, given + scaler.rows[i] * scaler.stride, width)
    for j in range(width):
        means[j] /= n_train
    for i in range(n_train):
        row = given + scaler.rows[i] * scaler.stride
        for j in range(width):
            gap = row[j] - means[j]
            sums[j] += gap
            factors[j] += gap * gap
    for j in range(width):
        # The corrected two-pass variance, and its rounding (Chan, Golub and LeVeque, 1983).
        variance = (factors[j] - sums[j] * sums[j] / n_train) / n_train
        noise = n_train * DBL_EPSILON * (variance + n_train * DBL_EPSILON * means[j] * means[j])
        factors[j] = 1 / sqrt(variance) if scaler.with_std & (variance > noise) else 1.0
        means[j] *= scaler.with_mean
    for i in range(scaler.count):
        row = given + scaler.rows[i] * scaler.stride
        for j in range(width):
            out[i * out_stride + j] = (row[j] - means[j]) * factors[j]


def standardise(X, rows, n_train, with_mean, with_std, out, bint by_column):
    cdef Call call = Call(NULL, 0)
    cdef Scaler scaler
    read_scaler(&scaler, X, rows, n_train, with_mean, with_std)
    cdef Index i, j, width, first = 0, stride = scaler.stride, count = scaler.count
    cdef double* found = doubles(out, count * stride, True)
    cdef double* block = take_aligned(&call, count * BLOCK_COLUMNS * by_column)
    with nogil:
        while first < stride:
            width = min(stride - first, BLOCK_COLUMNS)
            if by_column:
                standardise_block(&scaler, first, width, block, BLOCK_COLUMNS)
                for j in range(width):
                    for i in range(count):
                        found[(first + j) * count + i] = block[i * BLOCK_COLUMNS + j]
            else:
                standardise_block(&scaler, first, width, found + first, stride)
            first += width
    release(&call, NULL)


def add_standardised_products(X, rows, n_train, with_std, products):
    cdef Call call = Call(NULL, 0)
    cdef Scaler scaler
    read_scaler(&scaler, X, rows, n_train, True, with_std)
    cdef Index width, first = 0, count = scaler.count
    cdef double* found = doubles(products, count * count, True)
    cdef double* block = take_aligned(&call, count * BLOCK_COLUMNS)
    try:
        with nogil:
            while first < scaler.stride:
                width = min(scaler.stride - first, BLOCK_COLUMNS)
                if width < BLOCK_COLUMNS:
                    memset(block, 0, 8 * count * BLOCK_COLUMNS)
                standardise_block(&scaler, first, width, block, BLOCK_COLUMNS)
                if HAS_ROW_PRODUCTS and count <= FEW_ROWS:
                    add_row_products(block, count, BLOCK_COLUMNS, found)
                else:
                    add_products(found, count, 1, block, BLOCK_COLUMNS)
                spend(&call, count * (count / 4.0 + 10) * BLOCK_COLUMNS)
                first += width
    finally:
        release(&call, NULL)
