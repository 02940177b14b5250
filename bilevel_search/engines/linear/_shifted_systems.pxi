# The inner loops of `_shifted_systems.py`: tridiagonal solves, and a step of Lanczos's method.

from libc.math cimport NAN
from scipy.linalg.cython_blas cimport daxpy, ddot, saxpy, sdot

ctypedef fused Real:
    float
    double


def solve_tridiagonal(diagonal, beside, shifts, sides):
    cdef Call call = Call(NULL, 0)
    cdef Index size = len(diagonal), n_shifts = len(shifts), n_sides = sides.shape[1], k, _side, i
    cdef const double* middle = doubles(diagonal, size)
    cdef const double* links = doubles(beside, size - 1)
    cdef const double* added = doubles(shifts, n_shifts)
    cdef double* line = doubles(sides, n_shifts * n_sides * size, True)
    cdef double* inverses = take_doubles(&call, 2 * size)
    cdef double* ratios = inverses + size
    cdef double pivot
    with nogil:
        for k in range(n_shifts):
            for i in range(size):
                pivot = middle[i] + added[k] - (ratios[i - 1] * links[i - 1] if i else 0.0)
                inverses[i] = 1 / pivot if pivot > 0 else NAN
                ratios[i] = links[i] * inverses[i] if i < size - 1 else 0.0
            for _side in range(n_sides):
                for i in range(1, size):
                    line[i] -= ratios[i - 1] * line[i - 1]
                line[size - 1] *= inverses[size - 1]
                for i in range(size - 2, -1, -1):
                    line[i] = line[i] * inverses[i] - ratios[i] * line[i + 1]
                line += size
    release(&call, NULL)


cdef inline double product_in_double(const Real* a, const Real* b, Index size) noexcept nogil:
    cdef Index i
    cdef double total = 0
    if Real is double:
        total = dot(a, b, size)
    else:
        for i in range(size):
            total += <double> a[i] * b[i]
    return total


cdef inline void subtract_multiple(Real* target, Real factor, Real* line, int size) noexcept nogil:
    cdef int one = 1
    factor = -factor
    if Real is double:
        daxpy(&size, &factor, line, &one, target, &one)
    else:
        saxpy(&size, &factor, line, &one, target, &one)


cdef inline void project_out(Real* target, Real* line, int size) noexcept nogil:
    """The line is read from memory once: it is still in the cache when it is subtracted."""
    cdef int one = 1
    if Real is double:
        subtract_multiple(target, ddot(&size, line, &one, target, &one), line, size)
    else:
        subtract_multiple(target, sdot(&size, line, &one, target, &one), line, size)


cdef void orthogonalise_side(
    Real* image, void** basis, Index count, Index offset, int size, bint is_full, double* link,
    double* diagonal,
) noexcept nogil:
    """`link` comes in as the last step's length, and leaves as this one's."""
    cdef Real* latest = <Real*> basis[count - 1] + offset
    cdef Index k
    if count > 1:
        subtract_multiple(image, <Real> link[0], <Real*> basis[count - 2] + offset, size)
    diagonal[0] = product_in_double(image, latest, size)
    subtract_multiple(image, <Real> diagonal[0], latest, size)
    for k in range(count * is_full):
        project_out(image, <Real*> basis[k] + offset, size)
    link[0] = sqrt(product_in_double(image, image, size))


def orthogonalise(images, basis, bint is_full, links, diagonal):
    cdef Call call = Call(NULL, 0)
    cdef Index k, count = blas_size(len(basis)), n_sides = len(images), item = images.itemsize
    cdef Index size = blas_size(images.shape[1])
    cdef void* given = address(images, b"fd", item, n_sides * size, True)
    cdef double* lengths = doubles(links, n_sides, True)
    cdef double* found = doubles(diagonal, n_sides, True)
    cdef void** lines = <void**> take(&call, count, sizeof(void*))
    try:
        for k in range(count):
            lines[k] = address(basis[k], b"fd", item, n_sides * size, False)
        with nogil:
            for k in range(n_sides):
                if item == 8:
                    orthogonalise_side(<double*> given + k * size, lines, count, k * size, size,
                                       is_full, lengths + k, found + k)
                else:
                    orthogonalise_side(<float*> given + k * size, lines, count, k * size, size,
                                       is_full, lengths + k, found + k)
    finally:
        release(&call, NULL)
