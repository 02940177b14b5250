# The two ways in which a solver reads a kernel: a row at some columns, and a sum of rows.
# A value has the same bits whether it is stored or recomputed, and sums are in double precision.

cdef extern from "kernel/_scans.h" nogil:
    void add_four_scaled(
        double* target, const double* factors, const float** sources, Index start, Index size
    )
    void gather_floats(float* out, const float* values, const int64_t* places, Index size)


cdef struct Columns:
    const int64_t* rows
    Panels panels  # of those rows, if the kernel is recomputed


cdef int take_columns(Call* call, const Rows* kernel, Columns* columns, Index most) except -1 nogil:
    if kernel.is_recomputed:
        columns.panels.width = kernel.panels.width
        columns.panels.values = <float*> take_aligned(
            call, in_whole_panels(most) // 2 * kernel.panels.width
        )
    return 0


cdef inline void choose_columns(
    const Rows* kernel, Columns* columns, const int64_t* rows, Index count
) noexcept nogil:
    columns.rows = rows
    if kernel.is_recomputed:
        copy_points(&kernel.panels, rows, count, &columns.panels)


cdef inline void read_line(
    Rows* kernel, Index row, const Columns* columns, Index count, float* out
) noexcept nogil:
    """A row of the kernel at the first `count` of the columns."""
    if kernel.is_recomputed:
        put_quick_line(point_in(&kernel.panels, row), &columns.panels, count, out)
    else:
        gather_floats(out, row_of(kernel, row), columns.rows, count)


cdef struct Terms:
    # Rows of the kernel that wait to be added up, each times its factor.
    Index count
    int64_t rows[ROWS_TOGETHER]
    double factors[ROWS_TOGETHER]


cdef struct Span:
    # Consecutive columns of the kernel, and the sums that belong to them.
    Index start
    Index size
    double* sums


cdef inline void add_group(
    double* sums, const double* factors, const float** sources, Index count, Index start, Index size
) noexcept nogil:
    """Add parts of the first four sources, or of as many as there are."""
    cdef Index k
    if count >= 4:
        add_four_scaled(sums, factors, sources, start, size)
    else:
        for k in range(count):
            add_scaled_floats(sums, factors[k], sources[k] + start, size)


cdef void add_recomputed(
    const Panels* panels, const Terms* terms, Span span, double* twin_sums
) noexcept nogil:
    """Add the terms to the span's sums, and to any twin's. No value leaves the nearest cache."""
    cdef float room[RBF_ROWS * RBF_RUN + 16]
    cdef float* tile = <float*> ((<size_t> room + 63) & ~(<size_t> 63))
    cdef const float* sources[RBF_ROWS]
    cdef Index k, group, first, left, skipped, size, done = 0
    for k in range(RBF_ROWS):
        sources[k] = tile + k * RBF_RUN
    while done < span.size:
        skipped = (span.start + done) % RBF_COLUMNS
        size = min(span.size - done, RBF_RUN - skipped)
        for group in range((terms.count + RBF_ROWS - 1) // RBF_ROWS):
            first = group * RBF_ROWS
            left = terms.count - first
            put_quick_tile(
                panels, terms.rows + first, left, span.start + done - skipped, skipped + size, tile
            )
            add_group(span.sums + done, terms.factors + first, sources, left, skipped, size)
            if twin_sums != NULL:
                add_group(twin_sums + done, terms.factors + first, sources, left, skipped, size)
        done += size


cdef void add_terms(Rows* kernel, Terms* terms, Span one, Span other) noexcept nogil:
    """Add the waiting terms to both classes of a pair. In regression these have the same rows."""
    cdef const float* sources[4]
    cdef Index k, group, left
    if not kernel.is_recomputed:
        for group in range((terms.count + 3) // 4):
            left = terms.count - 4 * group
            for k in range(min(left, 4)):
                sources[k] = row_of(kernel, terms.rows[4 * group + k])
            add_group(one.sums, terms.factors + 4 * group, sources, left, one.start, one.size)
            add_group(other.sums, terms.factors + 4 * group, sources, left, other.start, other.size)
    elif one.start == other.start and one.size == other.size:
        add_recomputed(&kernel.panels, terms, one, other.sums)
    else:
        add_recomputed(&kernel.panels, terms, one, NULL)
        add_recomputed(&kernel.panels, terms, other, NULL)
    terms.count = 0
