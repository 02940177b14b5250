# Kernels as functions of inner products. They are computed in double precision, so that a
# float32 copy is rounded exactly as libsvm's is.

cdef enum:
    LINEAR = 0
    RBF = 1
    POLY = 2
    SIGMOID = 3
    DECAY = 4  # exp(−gamma d), given distances in the place of inner products
    MATERN = 5  # (1 + r) exp(−r), where r² is 6 gamma times the squared distance
    MATERN_DECLINE = 6  # how fast that falls in gamma times the squared distance


cdef struct Formula:
    int kind
    double gamma
    double coef0
    int degree


cdef void exponentiate(double* values, Index size, double least) noexcept nogil:
    """exp of values up to 0. Those below `least` give 0, since denormal numbers are slow."""
    cdef Index j
    cdef double result
    for j in range(size):
        result = inline_exp(min(max(values[j], least), 0.0))
        values[j] = result if values[j] > least else 0.0


cdef void rounded_rbf(
    double gamma, const double* products, double own_norm, const double* norms, Index size,
    double least, float* out,
) noexcept nogil:
    """The commonest kernel, as `kernel_row` computes it, but in one pass."""
    cdef Index j
    cdef double exponent, result
    for j in range(size):
        exponent = -gamma * (own_norm + norms[j] - 2 * products[j])
        result = inline_exp(min(max(exponent, least), 0.0))
        out[j] = <float> (result if exponent > least else 0.0)


cdef void raise_to(double* values, Index size, int degree, double* spare) noexcept nogil:
    cdef Index j
    for j in range(size):
        spare[j] = values[j]
        values[j] = 1
    while degree > 0:
        if degree % 2:
            for j in range(size):
                values[j] *= spare[j]
        degree //= 2
        if degree:
            for j in range(size):
                spare[j] *= spare[j]


cdef void take_tanh(double* values, Index size, double* spare) noexcept nogil:
    cdef Index j
    cdef double x, square, series, quotient
    for j in range(size):
        spare[j] = inline_exp(-2 * min(fabs(values[j]), 30.0))
    for j in range(size):
        x = values[j]
        square = values[j] * values[j]
        series = 2.0 / 15 - square * (17.0 / 315 - square * (62.0 / 2835))
        series = x - x * square * (1.0 / 3 - square * series)
        quotient = copysign((1 - spare[j]) / (1 + spare[j]), x)
        values[j] = series if square < 0.002 else quotient


cdef void kernel_row(
    Formula formula, const double* products, double own_norm, const double* norms, Index size,
    double least, double* out, double* spare,
) noexcept nogil:
    cdef Index j
    if formula.kind == LINEAR:
        memcpy(out, products, 8 * size)
    elif formula.kind == RBF:
        for j in range(size):
            out[j] = -formula.gamma * (own_norm + norms[j] - 2 * products[j])
        exponentiate(out, size, least)
    elif formula.kind == DECAY:
        for j in range(size):
            out[j] = -formula.gamma * products[j]
        exponentiate(out, size, least)
    elif formula.kind in (MATERN, MATERN_DECLINE):
        for j in range(size):
            out[j] = -sqrt(max(6 * formula.gamma * (own_norm + norms[j] - 2 * products[j]), 0.0))
        for j in range(size):
            spare[j] = 1 - max(out[j], least) if formula.kind == MATERN else 3
        exponentiate(out, size, least)
        for j in range(size):
            out[j] *= spare[j]
    else:
        for j in range(size):
            out[j] = formula.gamma * products[j] + formula.coef0
        if formula.kind == POLY:
            raise_to(out, size, formula.degree, spare)
        else:
            take_tanh(out, size, spare)


cdef void put_values(
    Formula formula, const double* products, double own_norm, const double* norms, Index size,
    double least, char* out, Index item, double* spare,
) noexcept nogil:
    """Write a row of the kernel in entries of `item` bytes. `spare` has twice its size."""
    cdef Index j
    if item == 8:
        kernel_row(formula, products, own_norm, norms, size, least, <double*> out, spare)
    elif formula.kind == RBF:
        rounded_rbf(formula.gamma, products, own_norm, norms, size, least, <float*> out)
    else:
        kernel_row(formula, products, own_norm, norms, size, least, spare, spare + size)
        for j in range(size):
            (<float*> out)[j] = <float> spare[j]


def kernel_values(formula, products, row_norms, norms, out, places, bint lower, double least):
    cdef Call call = Call(NULL, 0)
    cdef Formula given = Formula(formula[0], formula[1], formula[2], formula[3])
    cdef Index k, size, count = products.shape[0], width = products.shape[1]
    cdef Index stride = out.shape[1], item = out.itemsize
    cdef double* source = doubles(products, count * width)
    cdef double* own = doubles(row_norms, count)
    cdef double* others = doubles(norms, width)
    cdef int64_t* rows = indices(places, count, 0, len(out))
    cdef char* target = <char*> address(out, b"fd", item, len(out) * stride, True)
    cdef double* values
    if width > stride:
        raise ValueError("a block of a kernel is wider than its place")
    try:
        values = take_doubles(&call, 2 * width)
        with nogil:
            for k in range(count):
                size = min(width, rows[k] + 1) if lower else width
                put_values(given, source + k * width, own[k], others, size, least,
                           target + rows[k] * stride * item, item, values)
                spend(&call, 15.0 * size)
    finally:
        release(&call, NULL)


cdef extern from "_products.h" nogil:
    enum:
        LEAST_POINTS
    void products_of_four(
        const double* columns, Index width, Index size, const Index* rows, Index count, double* out
    )


def lower_kernel_values(formula, columns, norms, out, Index start, Index stop, double least):
    cdef Call call = Call(NULL, 0)
    cdef Formula given = Formula(formula[0], formula[1], formula[2], formula[3])
    cdef Index first, i, count, width = len(columns), size = len(out), item = out.itemsize
    cdef double* entries = doubles(columns, width * size)
    cdef double* squares = doubles(norms, size)
    cdef char* target = <char*> address(out, b"fd", item, size * size, True)
    cdef Index rows[4]
    cdef double* products
    if size < LEAST_POINTS or not 0 <= start <= stop <= size:
        raise ValueError("a kernel has too few rows for this part")
    try:
        products = take_aligned(&call, 6 * size)
        with nogil:
            for first in range(start, stop, 4):
                for i in range(4):
                    rows[i] = min(first + i, stop - 1)
                # Whole vectors are quicker than a ragged end, and the mirror overwrites them.
                count = min((rows[3] | (LEAST_POINTS - 1)) + 1, stop)
                products_of_four(entries, width, size, rows, count, products)
                for i in range(min(stop - first, 4)):
                    put_values(given, products + i * size, squares[rows[i]], squares, count, least,
                               target + rows[i] * size * item, item, products + 4 * size)
                spend(&call, (60.0 + width) * first)
    finally:
        release(&call, NULL)


cdef extern from "kernel/_transpose.h" nogil:
    enum:
        TILE
    void transpose_floats(const float* source, float* target, Index stride)
    void transpose_doubles(const double* source, double* target, Index stride)


ctypedef fused Entry:
    float
    double


cdef int mirror_entries(
    Call* call, Entry* matrix, Index size, Index start, Index stop
) except -1 nogil:
    cdef Index i, j, top, bottom, left, first, last_tiled
    for top in range(start, stop, 128):
        bottom = min(top + 128, stop)
        last_tiled = bottom - (bottom - top) % TILE
        left = 0
        while left < bottom:
            first = top  # of the rows whose tiles lie wholly below the diagonal
            while first < min(left + TILE, last_tiled):
                first += TILE
            for j in range(left, min(left + TILE, bottom)):
                for i in range(max(top, j + 1), first):
                    matrix[j * size + i] = matrix[i * size + j]
                for i in range(max(last_tiled, j + 1), bottom):
                    matrix[j * size + i] = matrix[i * size + j]
            while first < last_tiled:
                i = first * size + left
                j = left * size + first
                if Entry is float:
                    transpose_floats(matrix + i, matrix + j, size)
                else:
                    transpose_doubles(matrix + i, matrix + j, size)
                first += TILE
            left += TILE
        spend(call, 400.0 * top)
    return 0


def mirror(matrix, Index start, Index stop):
    cdef Call call = Call(NULL, 0)
    cdef Index size = len(matrix), item = matrix.itemsize
    cdef void* entries = address(matrix, b"fd", item, size * size, True)
    if not 0 <= start <= stop <= size:
        raise IndexError("the rows to be mirrored are outside the matrix")
    with nogil:
        if item == 8:
            mirror_entries(&call, <double*> entries, size, start, stop)
        else:
            mirror_entries(&call, <float*> entries, size, start, stop)
