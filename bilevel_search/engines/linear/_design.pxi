# A dense or sparse matrix, held line by line. A line is a column of X, except in `_hinge.pxi`.

from scipy.linalg.cython_blas cimport dgemm, dgemv

cdef extern from "_vector_math.h" nogil:
    double gathered_dot(const double*, const int32_t*, const double*, Index)
    double gathered_weighted_dot(const double*, const int32_t*, const double*, const double*, Index)


cdef struct Lines:
    Index count
    Index length
    Index n_stored
    double* values
    int32_t* places  # NULL if dense
    int64_t* starts


cdef int read_lines(Lines* lines, matrix, Index item=8) except -1:
    """From a C-ordered array, or a `SparseLines`, whose values have `item` bytes."""
    cdef Index k
    cdef unsigned int largest = 0
    lines.count = blas_size(matrix.shape[0])
    lines.length = blas_size(matrix.shape[1])
    lines.places = NULL
    lines.starts = NULL
    lines.n_stored = lines.count * lines.length
    if not isinstance(matrix, tuple):
        lines.values = <double*> address(matrix, b"fd", item, lines.n_stored, False)
        return 0
    lines.n_stored = len(matrix.values)
    lines.values = <double*> address(matrix.values, b"fd", item, lines.n_stored, False)
    lines.starts = boundaries(matrix.starts, lines.count, lines.n_stored)
    lines.places = <int32_t*> address(matrix.places, b"il", 4, lines.n_stored, False)
    for k in range(lines.n_stored):
        largest = max(largest, <unsigned int> lines.places[k])
    if largest >= lines.length:
        raise IndexError("a sparse matrix has an index outside its shape")
    return 0


cdef inline double line_cost(const Lines* lines, Index j) noexcept nogil:
    """The work of reading a line and then adding it, in vectorised multiply-adds."""
    if lines.starts == NULL:
        return 60.0 + 2.0 * lines.length
    return 60.0 + 10.0 * (lines.starts[j + 1] - lines.starts[j])


cdef inline double pass_cost(const Lines* lines) noexcept nogil:
    return lines.n_stored * (1.0 if lines.starts == NULL else 5.0) + 20.0 * lines.count


cdef inline double line_dot(const Lines* lines, Index j, const double* vector) noexcept nogil:
    if lines.starts == NULL:
        return dot(lines.values + j * lines.length, vector, lines.length)
    cdef Index at = lines.starts[j]
    return gathered_dot(lines.values + at, lines.places + at, vector, lines.starts[j + 1] - at)


cdef inline double line_weighted_dot(
    const Lines* lines, Index j, const double* weights, const double* vector
) noexcept nogil:
    if lines.starts == NULL:
        return weighted_dot(weights, lines.values + j * lines.length, vector, lines.length)
    cdef Index at = lines.starts[j], size = lines.starts[j + 1] - at
    return gathered_weighted_dot(lines.values + at, lines.places + at, weights, vector, size)


cdef inline double line_squares(const Lines* lines, Index j, const double* weights) noexcept nogil:
    cdef Index k
    cdef double total = 0
    if lines.starts == NULL:
        return line_weighted_dot(lines, j, weights, lines.values + j * lines.length)
    for k in range(lines.starts[j], lines.starts[j + 1]):
        total += lines.values[k] * lines.values[k] * weights[lines.places[k]]
    return total


cdef inline void add_line(
    double* target, double factor, const Lines* lines, Index j
) noexcept nogil:
    cdef Index k
    if lines.starts == NULL:
        add_scaled(target, factor, lines.values + j * lines.length, lines.length)
        return
    for k in range(lines.starts[j], lines.starts[j + 1]):
        target[lines.places[k]] += factor * lines.values[k]


cdef inline void add_weighted_line(
    double* target, double factor, const double* weights, const Lines* lines, Index j
) noexcept nogil:
    cdef Index k
    if lines.starts == NULL:
        add_weighted(target, factor, weights, lines.values + j * lines.length, 0, lines.length)
        return
    for k in range(lines.starts[j], lines.starts[j + 1]):
        target[lines.places[k]] += factor * weights[lines.places[k]] * lines.values[k]


cdef inline void times_run(
    char* way, const Lines* lines, Index start, Index size, double* vector, double kept, double* out
) noexcept nogil:
    """BLAS's product with some entries of each dense line. "N" combines them, and "T" projects."""
    cdef int n = <int> size, p = <int> lines.count, stride = <int> lines.length, step = 1
    cdef double one = 1
    dgemv(way, &n, &p, &one, lines.values + start, &stride, vector, &step, &kept, out, &step)


cdef void combine_lines(
    const Lines* lines, double* shares, Index depth, double* out
) noexcept nogil:
    """out = shares @ lines, for `depth` rows of shares."""
    cdef int n = <int> lines.length, p = <int> lines.count, rows = <int> depth
    cdef double one = 1, zero = 0
    cdef Index j, k
    if lines.starts == NULL and depth > 2:
        dgemm("N", "N", &n, &rows, &p, &one, lines.values, &n, shares, &p, &zero, out, &n)
        return
    if lines.starts == NULL and depth == 1:
        k = 0
        for j in range(lines.count):
            k += shares[j] != 0
        if 2 * k > lines.count:
            times_run("N", lines, 0, lines.length, shares, 0, out)
            return
    memset(out, 0, 8 * depth * lines.length)
    for j in range(lines.count):
        for k in range(depth):
            if shares[k * lines.count + j] != 0:
                add_line(out + k * lines.length, shares[k * lines.count + j], lines, j)


cdef void project_on_lines(
    const Lines* lines, double* vectors, Index depth, double* out
) noexcept nogil:
    """out = vectors @ lines.T, for `depth` vectors."""
    cdef int n = <int> lines.length, p = <int> lines.count, rows = <int> depth
    cdef double one = 1, zero = 0
    cdef Index j, k
    if lines.starts == NULL and depth > 2:
        dgemm("T", "N", &p, &rows, &n, &one, lines.values, &n, vectors, &n, &zero, out, &p)
        return
    if lines.starts == NULL and depth == 1:
        times_run("T", lines, 0, lines.length, vectors, 0, out)
        return
    for j in range(lines.count):
        for k in range(depth):
            out[k * lines.count + j] = line_dot(lines, j, vectors + k * lines.length)
