# Sums of kernel values over each class pair's support vectors.
# Only variables whose kernel row is marked in `wanted` count, so a cache can serve them in batches.

cdef inline Index pair_number(const Layout* layout, Index own, Index other) noexcept nogil:
    cdef Index first = min(own, other), second = max(own, other)
    return first * (2 * layout.n_classes - first - 1) // 2 + second - first - 1


cdef int64_t* read_wanted(wanted, const Rows* kernel) except NULL:
    cdef Index i
    cdef int64_t* marks = indices(wanted, kernel.size, 0, 2)
    for i in range(kernel.size):
        if marks[i] and kernel.slots[i] < 0:
            raise IndexError("a wanted row of the kernel is not in the cache")
    return marks


def add_outputs(kernel, variables, dual, wanted, output):
    cdef Call call = Call(NULL, 0)
    cdef Rows rows
    cdef Layout layout
    read_rows(&rows, kernel)
    read_layout(&layout, variables, &rows)
    cdef Index own, other, k, n_entries = (layout.n_classes - 1) * layout.width
    cdef double* values = doubles(dual, n_entries)
    cdef double* out = doubles(output, n_entries, True)
    cdef int64_t* marks = read_wanted(wanted, &rows)
    cdef const float* source
    cdef double value
    with nogil:
        for own in range(layout.n_classes):
            for k in range(class_size(&layout, own)):
                if not marks[layout.origins[own] + k]:
                    continue
                source = row_of(&rows, layout.origins[own] + k)
                for other in range(layout.n_classes):
                    value = values[place_of(&layout, own, other) + k] if other != own else 0
                    if value != 0:
                        add_scaled_floats(out + place_of(&layout, own, other), value,
                                          source + layout.origins[own], class_size(&layout, own))
                        add_scaled_floats(out + place_of(&layout, other, own), value,
                                          source + layout.origins[other],
                                          class_size(&layout, other))
                spend(&call, 2.0 * rows.size)


def add_decisions(kernel, variables, duals, wanted, targets, decisions):
    cdef Call call = Call(NULL, 0)
    cdef Rows rows
    cdef Layout layout
    read_rows(&rows, kernel)
    read_layout(&layout, variables, &rows)
    cdef Index own, other, k, t, row, length = len(duals), count = len(targets)
    cdef Index stride = (layout.n_classes - 1) * layout.width
    cdef double* values = doubles(duals, length * stride)
    cdef double* out = doubles(decisions, length * layout.n_pairs * count, True)
    cdef int64_t* marks = read_wanted(wanted, &rows)
    cdef int64_t* columns = indices(targets, count, 0, rows.size)
    cdef double* gathered = take_doubles(&call, count)
    cdef const float* source
    cdef double value
    try:
        with nogil:
            for own in range(layout.n_classes):
                for k in range(class_size(&layout, own)):
                    if not marks[layout.origins[own] + k]:
                        continue
                    source = row_of(&rows, layout.origins[own] + k)
                    for t in range(count):
                        gathered[t] = source[columns[t]]
                    for other in range(layout.n_classes):
                        if other != own:
                            for row in range(length):
                                value = values[row * stride + place_of(&layout, own, other) + k]
                                if value != 0:
                                    t = row * layout.n_pairs + pair_number(&layout, own, other)
                                    add_scaled(out + t * count, value, gathered, count)
                    spend(&call, 1.0 * count * length * layout.n_classes)
    finally:
        release(&call, NULL)


cdef double entropy_form(
    const Rows* kernel, const int64_t* support, const double* left, const double* right,
    Index count, float* gathered, double* terms,
) noexcept nogil:
    """leftᵀ (K log K) right, from the lower triangle. The diagonal of K is 1."""
    cdef Index k, t
    cdef double total = 0
    cdef const float* source
    for k in range(count):
        source = row_of(kernel, support[k])
        for t in range(k):
            gathered[t] = source[support[t]]
        for t in range(k):
            terms[t] = gathered[t] * inline_logf(gathered[t] + <float> 1e-30)
        total += left[k] * dot(terms, right, k) + right[k] * dot(terms, left, k)
    return total


def rbf_sensitivity(kernel, variables, left, right):
    cdef Call call = Call(NULL, 0)
    cdef Rows rows
    cdef Layout layout
    read_rows(&rows, kernel)
    read_layout(&layout, variables, &rows)
    indices(kernel.slots, rows.size, 0, rows.capacity)
    cdef Index first, second, side, own, k, place, count, width = layout.width
    cdef double* lefts = doubles(left, (layout.n_classes - 1) * width)
    cdef double* rights = doubles(right, (layout.n_classes - 1) * width)
    cdef double* scratch
    cdef int64_t* support
    cdef double total = 0
    try:
        scratch = take_doubles(&call, 4 * width)
        support = take_indices(&call, width)
        with nogil:
            for second in range(layout.n_classes):
                for first in range(second):
                    count = 0
                    for side in range(2):
                        own = second if side else first
                        place = place_of(&layout, own, first + second - own)
                        for k in range(class_size(&layout, own)):
                            support[count] = layout.origins[own] + k
                            scratch[count] = lefts[place + k]
                            scratch[width + count] = rights[place + k]
                            count += (lefts[place + k] != 0) | (rights[place + k] != 0)
                    total += entropy_form(&rows, support, scratch, scratch + width, count,
                                          <float*> (scratch + 2 * width), scratch + 3 * width)
                    spend(&call, 4.0 * count * count)
        return total
    finally:
        release(&call, NULL)
