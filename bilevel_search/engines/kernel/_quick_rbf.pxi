# An rbf kernel on narrow rows, computed from X in the panels that `_quick_rbf.h` describes.

cdef extern from "kernel/_quick_rbf.h" nogil:
    enum:
        RBF_ROWS
        RBF_COLUMNS
        RBF_RUN
        WIDE_FLOATS
    void rbf_of_four(const float* panels, const float** own, Index width, Index count, float* out)
    void rbf_of_one(const float* panels, const float* own, Index width, Index count, float* out)

n_lanes = WIDE_FLOATS

cdef enum:
    ONE_ROW_STRIDE = 128  # values that `rbf_of_one` writes at a time


cdef struct Panels:
    float* values
    Index width


cdef inline Index in_whole_panels(Index size) noexcept nogil:
    return (size + RBF_COLUMNS - 1) // RBF_COLUMNS * RBF_COLUMNS


cdef int read_panels(Panels* panels, given, Index size) except -1:
    panels.width = blas_size(given.shape[1])
    panels.values = <float*> address(given, b"f", 4, in_whole_panels(size) * panels.width, False)
    return 0


cdef inline float* point_in(const Panels* panels, Index row) noexcept nogil:
    """A row's first entry. The others follow at a stride of RBF_COLUMNS."""
    return panels.values + (row - row % RBF_COLUMNS) * panels.width + row % RBF_COLUMNS


cdef void copy_points(
    const Panels* source, const int64_t* rows, Index count, Panels* target
) noexcept nogil:
    """Lay out some rows as panels of their own. The first pads the last panel."""
    cdef Index t, k
    cdef const float* given
    cdef float* place
    for t in range(in_whole_panels(count)):
        given = point_in(source, rows[t if t < count else 0])
        place = point_in(target, t)
        for k in range(source.width):
            place[k * RBF_COLUMNS] = given[k * RBF_COLUMNS]


cdef void put_quick_line(
    const float* point, const Panels* others, Index count, float* out
) noexcept nogil:
    """The values between a point and the first `count` of the others."""
    cdef float rest[ONE_ROW_STRIDE]
    cdef Index whole = count - count % ONE_ROW_STRIDE
    rbf_of_one(others.values, point, others.width, whole, out)
    rbf_of_one(point_in(others, whole), point, others.width, count - whole, rest)
    memcpy(out + whole, rest, 4 * (count - whole))


cdef inline void put_quick_tile(
    const Panels* panels, const int64_t* rows, Index count, Index start, Index length, float* tile
) noexcept nogil:
    """A run of the first four rows, from the start of a panel. If fewer, the last is repeated."""
    cdef const float* own[RBF_ROWS]
    cdef Index i
    for i in range(RBF_ROWS):
        own[i] = point_in(panels, rows[min(i, count - 1)])
    rbf_of_four(point_in(panels, start), own, panels.width, length, tile)


cdef void put_quick_rows(
    const Panels* panels, Index size, const int64_t* rows, Index count, float* out,
    const int64_t* places,
) noexcept nogil:
    cdef float tile[RBF_ROWS * RBF_RUN]
    cdef Index run, group, start, length, first, i
    if count == 1:
        put_quick_line(point_in(panels, rows[0]), panels, size, out + places[0] * size)
        return
    for group in range((count + RBF_ROWS - 1) // RBF_ROWS):
        first = group * RBF_ROWS
        for run in range((size + RBF_RUN - 1) // RBF_RUN):
            start = run * RBF_RUN
            length = min(size - start, RBF_RUN)
            put_quick_tile(panels, rows + first, count - first, start, length, tile)
            for i in range(min(count - first, RBF_ROWS)):
                memcpy(out + places[first + i] * size + start, tile + i * RBF_RUN, 4 * length)


def quick_rbf(panels, rows, out, places):
    cdef Call call = Call(NULL, 0)
    cdef Index count = len(rows), size = out.shape[1]
    cdef Panels given
    read_panels(&given, panels, size)
    cdef const int64_t* chosen = indices(rows, count, 0, size)
    cdef const int64_t* into = indices(places, count, 0, len(out))
    cdef float* found = <float*> address(out, b"f", 4, len(out) * size, True)
    with nogil:
        put_quick_rows(&given, size, chosen, count, found, into)
        spend(&call, (4.0 + given.width) * size * count)
