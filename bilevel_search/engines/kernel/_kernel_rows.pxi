# The rows of a kernel matrix, as `KernelRows` holds them, and a dual problem's place in it.

from cpython.ref cimport PyObject


cdef enum:
    ROWS_TOGETHER = 64  # of the kernel. They serve every pair of classes while they are cached.


cdef struct Rows:
    Index size
    Index capacity
    float* store
    int64_t* slots  # negative for a row that is not in the store
    double* diagonal
    PyObject* owner
    # With these, a missing row is computed when it is read, and takes the next free slot.
    Panels panels
    Index n_filled
    bint is_recomputed  # from the panels at every read, with no store


cdef int read_rows(Rows* kernel, given) except -1:
    cdef Index i
    kernel.size = blas_size(len(given.diagonal))
    kernel.diagonal = doubles(given.diagonal, kernel.size)
    kernel.owner = <PyObject*> given
    kernel.is_recomputed = given.is_recomputed
    kernel.panels.values = NULL
    if kernel.is_recomputed:
        kernel.capacity = kernel.size
        return read_panels(&kernel.panels, given.panels, kernel.size)
    kernel.capacity = blas_size(given.store.shape[0])
    kernel.store = <float*> address(given.store, b"f", 4, kernel.capacity * kernel.size, False)
    kernel.slots = indices(given.slots, kernel.size, -1, kernel.capacity)
    if given.panels is not None:
        address(given.store, b"f", 4, kernel.size * kernel.size, True)
        address(given.slots, b"lq", 8, kernel.size, True)
        read_panels(&kernel.panels, given.panels, kernel.size)
        kernel.n_filled = 0
        for i in range(kernel.size):
            kernel.n_filled += kernel.slots[i] >= 0
    return 0


cdef inline bint is_at_hand(const Rows* kernel, Index i) noexcept nogil:
    return kernel.panels.values != NULL or kernel.slots[i] >= 0


cdef int require_every_row(const Rows* kernel) except -1:
    cdef Index i
    for i in range(kernel.size):
        if not is_at_hand(kernel, i):
            raise IndexError("a row of the kernel is not in the cache")
    return 0


cdef void compute_missing(
    Rows* kernel, Index origin, const int64_t* offsets, Index count
) noexcept nogil:
    """Have some rows in the store. They are quicker to compute together."""
    cdef int64_t rows[ROWS_TOGETHER]
    cdef int64_t places[ROWS_TOGETHER]
    cdef Index k, n_missing = 0
    if kernel.is_recomputed:
        return
    for k in range(count):
        if kernel.slots[origin + offsets[k]] < 0:
            rows[n_missing] = origin + offsets[k]
            places[n_missing] = kernel.slots[rows[n_missing]] = kernel.n_filled
            kernel.n_filled += 1
            n_missing += 1
    if n_missing:
        put_quick_rows(&kernel.panels, kernel.size, rows, n_missing, kernel.store, places)


cdef inline const float* row_of(Rows* kernel, Index i) noexcept nogil:
    """A row in the store."""
    cdef int64_t offset = 0
    if kernel.slots[i] < 0:
        compute_missing(kernel, i, &offset, 1)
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
        if not is_at_hand(kernel, rows[k]):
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
