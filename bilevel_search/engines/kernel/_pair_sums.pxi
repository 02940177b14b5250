# Sums of kernel values over each class pair's support vectors.
# Only variables whose kernel row is marked in `wanted` count, so a cache can serve them in batches.

cdef inline Index pair_number(const Layout* layout, Index own, Index other) noexcept nogil:
    cdef Index first = min(own, other), second = max(own, other)
    return first * (2 * layout.n_classes - first - 1) // 2 + second - first - 1


cdef int64_t* read_wanted(wanted, const Rows* kernel) except? NULL:
    """None, which becomes NULL, wants every row."""
    cdef Index i
    cdef int64_t* marks = NULL if wanted is None else indices(wanted, kernel.size, 0, 2)
    for i in range(kernel.size):
        if (marks == NULL or marks[i]) and not is_at_hand(kernel, i):
            raise IndexError("a wanted row of the kernel is not in the cache")
    return marks


cdef Index next_support(
    const Layout* layout, const double* duals, Index n_lines, const int64_t* marks, Index own,
    Index* cursor, int64_t* found,
) noexcept nogil:
    """List the next wanted variables of a class that are nonzero in some line of `duals`."""
    cdef Index line, count = 0
    cdef bint is_support
    while cursor[0] < class_size(layout, own) and count < ROWS_TOGETHER:
        is_support = False
        for line in range(n_lines):
            is_support |= duals[line * layout.width + layout.starts[own] + cursor[0]] != 0
        found[count] = cursor[0]
        count += is_support and (marks == NULL or marks[layout.origins[own] + cursor[0]] != 0)
        cursor[0] += 1
    return count


cdef void add_rows(
    double* target, const double* duals, const int64_t* support, const float** rows, Index count,
    Index size,
) noexcept nogil:
    """Add each support vector's row, times its dual, four in a pass."""
    cdef Index k, n_waiting = 0
    cdef double factors[4]
    cdef const float* sources[4]
    for k in range(count):
        factors[n_waiting] = duals[support[k]]
        sources[n_waiting] = rows[k]
        n_waiting += factors[n_waiting] != 0
        if n_waiting == 4:
            add_four_scaled(target, factors, sources, 0, size)
            n_waiting = 0
    add_group(target, factors, sources, n_waiting, 0, size)


cdef inline Span span_of(const Layout* layout, Index own, Index other, double* sums) noexcept nogil:
    return Span(layout.origins[own], class_size(layout, own), sums + place_of(layout, own, other))


def add_outputs(kernel, variables, dual, wanted, output):
    cdef Call call = Call(NULL, 0)
    cdef Rows rows
    cdef Layout layout
    read_rows(&rows, kernel)
    read_layout(&layout, variables, &rows)
    cdef Index own, other, k, cursor, count, n_lines = layout.n_classes - 1
    cdef double* values = doubles(dual, n_lines * layout.width)
    cdef double* out = doubles(output, n_lines * layout.width, True)
    cdef int64_t* marks = read_wanted(wanted, &rows)
    cdef int64_t support[ROWS_TOGETHER]
    cdef Terms terms
    terms.count = 0
    with nogil:
        for own in range(layout.n_classes):
            cursor = 0
            while cursor < class_size(&layout, own):
                count = next_support(&layout, values, n_lines, marks, own, &cursor, support)
                compute_missing(&rows, layout.origins[own], support, count)
                for other in range(layout.n_classes):
                    if other == own:
                        continue
                    for k in range(count):
                        terms.rows[terms.count] = layout.origins[own] + support[k]
                        terms.factors[terms.count] = values[
                            place_of(&layout, own, other) + support[k]
                        ]
                        terms.count += terms.factors[terms.count] != 0
                    add_terms(&rows, &terms, span_of(&layout, own, other, out),
                              span_of(&layout, other, own, out))
                spend(&call, 2.0 * count * rows.size)


def add_decisions(kernel, variables, duals, wanted, targets, decisions):
    cdef Call call = Call(NULL, 0)
    cdef Rows rows
    cdef Layout layout
    read_rows(&rows, kernel)
    read_layout(&layout, variables, &rows)
    cdef Index own, other, k, t, row, cursor, count, length = len(duals), size = len(targets)
    cdef Index n_lines = length * (layout.n_classes - 1)
    cdef Index stride = (layout.n_classes - 1) * layout.width
    cdef double* values = doubles(duals, length * stride)
    cdef double* out = doubles(decisions, length * layout.n_pairs * size, True)
    cdef int64_t* marks = read_wanted(wanted, &rows)
    cdef int64_t* chosen = indices(targets, size, 0, rows.size)
    cdef float* gathered = <float*> take(&call, ROWS_TOGETHER * size, 4)
    cdef int64_t support[ROWS_TOGETHER]
    cdef const float* sources[ROWS_TOGETHER]
    cdef Columns columns
    try:
        take_columns(&call, &rows, &columns, size)
        with nogil:
            choose_columns(&rows, &columns, chosen, size)
            for own in range(layout.n_classes):
                cursor = 0
                while cursor < class_size(&layout, own):
                    count = next_support(&layout, values, n_lines, marks, own, &cursor, support)
                    compute_missing(&rows, layout.origins[own], support, count)
                    for k in range(count):
                        sources[k] = gathered + k * size
                        read_line(&rows, layout.origins[own] + support[k], &columns, size,
                                  gathered + k * size)
                    for row in range(length):
                        for other in range(layout.n_classes):
                            if other != own:
                                t = row * layout.n_pairs + pair_number(&layout, own, other)
                                k = row * stride + place_of(&layout, own, other)
                                add_rows(out + t * size, values + k, support, sources, count, size)
                    spend(&call, 1.0 * count * size * n_lines)
    finally:
        release(&call, NULL)


def optimum_terms(kernel, variables, machines, costs, weights):
    cdef Rows rows
    cdef Layout layout
    read_rows(&rows, kernel)
    read_layout(&layout, variables, &rows)
    cdef Index own, other, v, place, n_entries = (layout.n_classes - 1) * layout.width
    cdef const double* duals = doubles(machines.duals, n_entries)
    cdef const double* outputs = doubles(machines.outputs, n_entries)
    cdef const double* intercepts = doubles(machines.intercepts, layout.n_pairs)
    cdef const double* margins = doubles(variables.margins, layout.width)
    cdef const double* softness = optional_doubles(variables.softness, layout.width)
    cdef const double* bounds = doubles(costs, layout.width)
    cdef const double* counted = doubles(weights, layout.width)
    cdef double size, sign, intercept, value = 0, slack = 0, mass = 0
    for own in range(layout.n_classes):
        for other in range(layout.n_classes):
            if other == own:
                continue
            sign = 1 if own < other else -1
            intercept = intercepts[pair_number(&layout, own, other)]
            place = place_of(&layout, own, other)
            for v in range(layout.starts[own], layout.starts[own + 1]):
                size = fabs(duals[place])
                value += size * margins[v] - 0.5 * duals[place] * outputs[place]
                if softness != NULL:
                    value -= 0.5 * size * size * softness[v]
                mass += size * (counted[v] > 0)
                # A free support vector has no slack; what it shows is the solver's tolerance.
                if size >= bounds[v] * (1 - 1e-9):
                    slack += counted[v] * max(margins[v] - sign * (outputs[place] + intercept), 0.0)
                place += 1
    return value, slack, mass


cdef double entropy_form(
    Rows* kernel, const int64_t* support, const double* left, const double* right,
    Index count, Columns* columns, float* gathered, double* terms,
) noexcept nogil:
    """leftᵀ (K log K) right, from the lower triangle. The diagonal of K is 1."""
    cdef Index k, t
    cdef double total = 0
    choose_columns(kernel, columns, support, count)
    for k in range(count):
        read_line(kernel, support[k], columns, k, gathered)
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
    require_every_row(&rows)
    cdef Index first, second, side, own, k, place, count, width = layout.width
    cdef double* lefts = doubles(left, (layout.n_classes - 1) * width)
    cdef double* rights = doubles(right, (layout.n_classes - 1) * width)
    cdef double* scratch
    cdef int64_t* support
    cdef double total = 0
    cdef Columns columns
    try:
        take_columns(&call, &rows, &columns, width)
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
                    total += entropy_form(&rows, support, scratch, scratch + width, count, &columns,
                                          <float*> (scratch + 2 * width), scratch + 3 * width)
                    spend(&call, 4.0 * count * count)
        return total
    finally:
        release(&call, NULL)
