# A block of dense rows of X, times a few lines of coefficients, and back.

from scipy.linalg.cython_blas cimport sgemm

cdef extern from "_skinny.h" nogil:
    const bint HAS_VECTORS
    void skinny_times(const float*, Index, Index, const float*, Index, float*)
    void skinny_into(const float*, Index, Index, const float*, Index, float*)

cdef enum:
    SKINNY_WIDTH = 16  # from this many columns on, and up to this many lines, our loops beat BLAS
    SKINNY_LINES = 32
    MOST_BLOCK_ROWS = 960  # lines that lie 4 KiB apart would compete for one set of the cache
    BLOCK_BYTES = 200000  # of X and of its decision values, which the second product finds cached


cdef inline void multiply(
    char* first, int m, int n, int k, floating* a, int lead, floating* b, floating kept,
    floating* out,
) noexcept nogil:
    cdef floating one = 1
    if floating is float:
        sgemm(first, "N", &m, &n, &k, &one, a, &lead, b, &k, &kept, out, &m)
    else:
        dgemm(first, "N", &m, &n, &k, &one, a, &lead, b, &k, &kept, out, &m)


cdef void dense_product(
    floating* X, Index count, Index width, floating* lines, Index n_lines, floating* values,
    bint backwards,
) noexcept nogil:
    """Set values = lines @ X.T; or backwards, add values @ X to the lines."""
    cdef floating kept = backwards
    if floating is float:
        if HAS_VECTORS and width >= SKINNY_WIDTH and n_lines <= SKINNY_LINES:
            if backwards:
                skinny_into(X, count, width, values, n_lines, lines)
            else:
                skinny_times(X, count, width, lines, n_lines, values)
            return
    if backwards:
        multiply("N", width, n_lines, count, X, width, values, kept, lines)
    else:
        multiply("T", count, n_lines, width, X, width, lines, kept, values)


cdef void narrow_product(
    const float* X, Index count, Index width, float* lines, Index n_lines, float* values,
    bint backwards, float* room,
) noexcept nogil:
    """The same on narrow rows, which fill vectors once they are laid out by column.

    The forward product leaves them so in `room`, for the backward one that follows it.
    """
    cdef Index i, j
    cdef float* sums = room + width * count
    if backwards:
        skinny_times(room, width, count, values, n_lines, sums)
        for j in range(n_lines * width):
            lines[j] += sums[j]
        return
    for j in range(width):
        for i in range(count):
            room[j * count + i] = X[i * width + j]
    memset(values, 0, 4 * n_lines * count)
    skinny_into(room, width, count, lines, n_lines, values)
