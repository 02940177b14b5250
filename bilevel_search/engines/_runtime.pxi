# What every compiled loop stands on: checked arrays, scratch memory, and an ear for Ctrl-C.
#
# The loops index raw pointers. So each array passes through `address` first, which checks its
# type, order and length, and each array of indices through a check of its values.

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_FORMAT, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

import sys

from bilevel_search.utils._threads import stop_if_cancelled

ctypedef Py_ssize_t Index

# A type may spell out the machine's own byte order, as those read from files do.
cdef bytes NATIVE_ORDERS = b"@=<" if sys.byteorder == "little" else b"@=>"

cdef extern from "_vector_math.h" nogil:
    double dot(const double* a, const double* b, Index size)
    double sum_of(const double* a, Index size)
    double centred_dot(const double* a, double mean, const double* b, Index size)
    double centred_squares(const double* a, double mean, const double* weights, Index size)
    double weighted_dot(const double* weights, const double* a, const double* b, Index size)
    void add_scaled(double* target, double factor, const double* source, Index size)
    void add_scaled_floats(double* target, double factor, const float* source, Index size)
    void add_weighted(
        double* target, double factor, const double* weights, const double* source, double mean,
        Index size,
    )
    void add_four_weighted(
        double* target, const double* factors, const double* weights, const double** sources,
        const double* means, Index size,
    )
    void prefetch_bytes(const void* start, Index size)
    double inline_exp(double x)
    float inline_expf(float x)
    double inline_log1p(double x)
    float inline_logf(float x)


cdef void* address(array, bytes formats, Index width, Index size, bint writes) except? NULL:
    """The data of a C-ordered array of `size` entries. The caller must keep the array alive."""
    cdef Py_buffer view
    cdef int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (PyBUF_WRITABLE if writes else 0)
    cdef const char* code
    PyObject_GetBuffer(array, &view, flags)
    try:
        code = view.format + (view.format[0] in NATIVE_ORDERS)
        if view.itemsize != width or code[0] not in formats or code[1]:
            raise TypeError(f"a compiled loop got an array of the wrong type, {array.dtype}")
        if <size_t> view.buf % width and size:
            raise ValueError("a compiled loop got an array that is not aligned")
        if view.len != size * width:
            raise ValueError(f"a compiled loop needs {size} entries, got {view.len // width}")
        return view.buf
    finally:
        PyBuffer_Release(&view)


cdef inline double* doubles(array, Index size, bint writes=False) except? NULL:
    return <double*> address(array, b"d", 8, size, writes)


cdef inline double* optional_doubles(array, Index size, bint writes=False) except? NULL:
    return NULL if array is None else doubles(array, size, writes)


cdef int64_t* indices(array, Index size, int64_t low, int64_t high) except? NULL:
    """Integers with low <= value < high."""
    cdef int64_t* values = <int64_t*> address(array, b"lq", 8, size, False)
    cdef Index i
    for i in range(size):
        if not low <= values[i] < high:
            raise IndexError(f"a compiled loop got the index {values[i]}, outside {low}:{high}")
    return values


cdef int64_t* boundaries(array, Index n_parts, int64_t total) except NULL:
    """The n_parts + 1 ascending places that cut 0:total into parts."""
    cdef int64_t* values = indices(array, max(n_parts, 0) + 1, 0, total + 1)
    cdef Index i
    for i in range(n_parts):
        if values[i] > values[i + 1]:
            raise IndexError("a compiled loop got boundaries that do not ascend")
    return values


cdef Index blas_size(Index size) except -1:
    if not 0 < size < 2147483647:
        raise ValueError(f"a compiled loop takes 1 to 2**31 - 2 rows or columns, got {size}")
    return size


cdef struct Block:
    Block* earlier
    double padding  # keeps what follows aligned


cdef struct Call:
    # One call from Python. Its scratch memory is a stack, so an error cannot leak any.
    Block* top
    double unheard  # operations since signals were last looked at


cdef void* take(Call* call, Index size, Index width) except NULL nogil:
    cdef Block* block = <Block*> malloc(sizeof(Block) + size * width)
    if block == NULL:
        with gil:
            raise MemoryError(f"A solver could not get {size * width / 2**20:,.0f} MiB.")
    block.earlier, call.top = call.top, block
    return block + 1


cdef inline double* take_doubles(Call* call, Index size) except NULL nogil:
    return <double*> take(call, size, 8)


cdef inline double* take_aligned(Call* call, Index size) except NULL nogil:
    """For a vector that is written over and over: no store then straddles two cache lines."""
    return <double*> ((<size_t> take(call, size + 8, 8) + 63) & ~(<size_t> 63))


cdef inline double* take_zeros(Call* call, Index size) except NULL nogil:
    return <double*> memset(take(call, size, 8), 0, 8 * size)


cdef inline int64_t* take_indices(Call* call, Index size) except NULL nogil:
    return <int64_t*> take(call, size, 8)


cdef void release(Call* call, Block* mark) noexcept nogil:
    """Free all that was taken since `call.top` was `mark`."""
    cdef Block* block
    while call.top != mark:
        block = call.top
        call.top = call.top.earlier
        free(block)


cdef int listen() except -1 with gil:
    PyErr_CheckSignals()
    stop_if_cancelled()
    return 0


cdef inline int spend(Call* call, double operations) except -1 nogil:
    """Count work, and about every tenth of a second give Ctrl-C a hearing."""
    call.unheard += operations
    if call.unheard > 3e8:
        call.unheard = 0
        listen()
    return 0
