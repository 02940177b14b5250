# The rows of a kernel matrix, as `KernelRows` holds them, and a dual problem's place in it.

from cpython.ref cimport PyObject


cdef struct Rows:
    Index size
    Index capacity
    float* store
    int64_t* slots  # negative for a row that is not in the store
    double* diagonal
    PyObject* owner


cdef int read_rows(Rows* kernel, given) except -1:
    kernel.capacity = blas_size(given.store.shape[0])
    kernel.size = blas_size(given.store.shape[1])
    kernel.store = <float*> address(given.store, b"f", 4, kernel.capacity * kernel.size, False)
    kernel.slots = indices(given.slots, kernel.size, -1, kernel.capacity)
    kernel.diagonal = doubles(given.diagonal, kernel.size)
    kernel.owner = <PyObject*> given
    return 0


cdef inline const float* row_of(const Rows* kernel, Index i) noexcept nogil:
    return kernel.store + kernel.slots[i] * kernel.size


cdef int fetch(Rows* kernel, const int64_t* rows, Index count) except -1 with gil:
    (<object> kernel.owner).fetch([rows[k] for k in range(count)])
    for k in range(count):
        if not 0 <= kernel.slots[rows[k]] < kernel.capacity:
            raise IndexError("the kernel cache did not fetch a row")
    return 0


cdef inline int need(Rows* kernel, const int64_t* rows, Index count) except -1 nogil:
    """Have `rows` in the store."""
    cdef Index k
    for k in range(count):
        if kernel.slots[rows[k]] < 0:
            return fetch(kernel, rows, count)
    return 0


cdef struct Layout:  # as `Variables` describes it
    Index n_classes
    Index n_pairs
    Index width
    int64_t* starts
    int64_t* origins


cdef int read_layout(Layout* layout, given, const Rows* kernel) except -1:
    cdef Index c, count = len(given.origins)
    if count < 2:
        raise ValueError("a dual problem needs two classes of variables")
    layout.n_classes = count
    layout.n_pairs = count * (count - 1) // 2
    layout.width = blas_size(len(given.margins))
    layout.starts = boundaries(given.starts, count, layout.width)
    layout.origins = indices(given.origins, count, 0, kernel.size + 1)
    for c in range(count):
        if layout.origins[c] + class_size(layout, c) > kernel.size:
            raise IndexError("a class of variables runs past the kernel's rows")
    return 0


cdef inline Index class_size(const Layout* layout, Index c) noexcept nogil:
    return layout.starts[c + 1] - layout.starts[c]


cdef inline Index place_of(const Layout* layout, Index own, Index other) noexcept nogil:
    """Where the variables of class `own`, in its problem against `other`, begin."""
    return (other - (other > own)) * layout.width + layout.starts[own]
