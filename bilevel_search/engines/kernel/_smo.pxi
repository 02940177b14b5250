# Sequential minimal optimisation for one pair of classes.
#
# In signed dual variables a, the problem is: minimise ½ aᵀ(K + diag softness)a − targetsᵀa subject
# to Σa = 0 and low ≤ a ≤ high. `force` is its negative gradient. It is solved when no variable that
# can rise has a force above that of one that can fall.
#
# Shrinking is by working sets. The variables that can still move are copied into short float32
# arrays, where a step is a few vector instructions; then the force of all is updated in float64.

cdef extern from "kernel/_scans.h" nogil:
    int32_t update_and_pick(
        float* force, float change, const float* first, const float* second, const float* no_rise,
        int32_t size, int32_t mask,
    )
    int32_t pick_partner(
        const float* force, const float* no_fall, const float* diagonal, const float* row,
        float top, float own, float least, float tol, int32_t size, int32_t mask,
    )
    double greatest_off_bound(
        const double* values, double sign, const double* position, const double* bound, Index size
    )

cdef enum:
    PADDING = 16  # as `_scans.h` has it
    WORKING_SET = 512
    LARGEST_WORKING_SET = 4096
    NEW_ROWS = 200  # that a cache computes for one working set
    LARGEST_NEWTON_SYSTEM = 2000
    UNCACHED_ROWS = 2000  # of a kernel that is too large for the processor's caches

cdef float FAR = 1e30


cdef struct Pair:
    # The first `split` variables are positive. Each side's kernel rows are consecutive.
    Rows* kernel
    Index size
    Index split
    double unit  # of the force
    int64_t* rows
    double* targets
    double* softness
    double* low
    double* high
    double* dual
    double* force
    # The variables being worked on, and their new values.
    int64_t* chosen
    double* values


cdef Index assign(Pair* pair, const int64_t* some, Index first, Index stop) noexcept nogil:
    """Give some[first:stop] of the chosen variables their new values, or with NULL that range.

    It updates the force, and counts the changes.
    """
    cdef Index i, k, t, changed = 0, split = pair.split
    cdef Span positive = Span(pair.rows[0], split, pair.force)
    cdef Span negative = Span(pair.rows[split], pair.size - split, pair.force + split)
    cdef Terms falls
    falls.count = 0
    for i in range(first, stop):
        k = some[i] if some != NULL else i
        t = pair.chosen[k]
        if pair.values[k] == pair.dual[t]:
            continue
        falls.rows[falls.count] = pair.rows[t]
        falls.factors[falls.count] = pair.dual[t] - pair.values[k]
        pair.force[t] += falls.factors[falls.count] * pair.softness[t]
        pair.dual[t] = pair.values[k]
        falls.count += 1
        changed += 1
        if falls.count == ROWS_TOGETHER:
            add_terms(pair.kernel, &falls, positive, negative)
    add_terms(pair.kernel, &falls, positive, negative)
    return changed


cdef Index assign_all(Call* call, Pair* pair, Index count) except -1 nogil:
    """Assign the first `count` of the chosen, with an ear for Ctrl-C."""
    cdef Index first, changed = 0
    for first in range(0, count, 512):
        changed += assign(pair, NULL, first, min(first + 512, count))
        spend(call, 1.0 * min(count, 512) * pair.size)
    return changed


cdef void mark_side(
    const Pair* pair, double sign, double tight, double loose, Index places, double* marks
) noexcept nogil:
    """Mark up to `places` variables that can move in direction `sign`, strongest force first."""
    cdef double* bound = pair.high if sign > 0 else pair.low
    cdef double threshold = loose
    cdef Index t, count, _halving, _pass
    for _halving in range(12):
        count = 0
        for t in range(pair.size):
            count += (pair.dual[t] != bound[t]) & (sign * pair.force[t] >= threshold)
        if count > places:
            loose = threshold
        else:
            tight = threshold
            if threshold == loose or 4 * count >= 3 * places:
                loose = threshold
                break
        threshold = 0.5 * (loose + tight)
    for _pass in range(2):
        threshold = loose if _pass else tight  # the second pass breaks ties
        for t in range(pair.size):
            if sign * pair.force[t] >= threshold and pair.dual[t] != bound[t]:
                if places > 0 and marks[t] != sign:
                    marks[t] = sign
                    places -= 1


cdef Index choose_violators(Pair* pair, double top, double bottom, Index limit) noexcept nogil:
    """Choose up to `limit` variables that belong to a violating pair, or nearly do."""
    cdef Index t, count = 0
    cdef double lowest = bottom - 0.02 * pair.unit, highest = top + 0.02 * pair.unit
    for t in range(pair.size):
        pair.chosen[count] = t
        count += ((pair.dual[t] < pair.high[t]) & (pair.force[t] >= lowest)) | (
            (pair.dual[t] > pair.low[t]) & (pair.force[t] <= highest)
        )
    if count <= limit:
        return count
    memset(pair.values, 0, 8 * pair.size)
    mark_side(pair, 1, top, bottom, limit // 2, pair.values)
    mark_side(pair, -1, -bottom, -top, limit // 2, pair.values)
    count = 0
    for t in range(pair.size):
        pair.chosen[count] = t
        count += pair.values[t] != 0
    return count


cdef inline bint is_urgent(const Pair* pair, Index t, double top, double bottom) noexcept nogil:
    cdef double slack = 0.3 * (top - bottom)
    return (pair.dual[t] < pair.high[t] and pair.force[t] >= top - slack) or (
        pair.dual[t] > pair.low[t] and pair.force[t] <= bottom + slack
    )


cdef Index thin_out_missing(Pair* pair, Index count, double top, double bottom) noexcept nogil:
    """Of the chosen whose rows a cache lacks, keep a few of the urgent. The rest may never move."""
    cdef Index k, t, stride, n_missing = 0, kept = 0
    cdef bint has_top = False, has_bottom = False, is_top, is_bottom, is_kept
    for k in range(count):
        t = pair.chosen[k]
        n_missing += not is_at_hand(pair.kernel, pair.rows[t]) and is_urgent(pair, t, top, bottom)
    stride = n_missing // NEW_ROWS + 1
    n_missing = 0
    for k in range(count):
        t = pair.chosen[kept] = pair.chosen[k]
        is_top = not has_top and pair.force[t] == top and pair.dual[t] < pair.high[t]
        is_bottom = not has_bottom and pair.force[t] == bottom and pair.dual[t] > pair.low[t]
        has_top = has_top or is_top
        has_bottom = has_bottom or is_bottom
        is_kept = is_top or is_bottom or is_at_hand(pair.kernel, pair.rows[t])
        if not is_kept and is_urgent(pair, t, top, bottom):
            n_missing += 1
            is_kept = n_missing % stride == 0
        kept += is_kept
    return kept


cdef struct WorkingSet:
    # Arrays of `padded` entries, a multiple of PADDING. The padding can neither rise nor fall.
    Index size
    Index padded
    Index limit
    int64_t* rows
    Columns columns
    float* force
    float* diagonal
    float* no_rise
    float* no_fall
    float** lines  # each variable's row of the kernel, once it is needed
    float* block
    float* unused  # the rest of `block`
    float** spare  # lines that were given back
    Index n_spare
    int64_t fresh[5]  # the variables whose rows were read last
    Index n_fresh
    Index n_assigned


cdef int take_working_set(
    Call* call, const Rows* kernel, WorkingSet* local, Index limit
) except -1 nogil:
    cdef Index padded = (limit + PADDING - 1) // PADDING * PADDING
    local.limit = limit
    local.rows = take_indices(call, padded)
    take_columns(call, kernel, &local.columns, padded)
    local.force = <float*> take_aligned(call, 2 * padded)
    local.diagonal = local.force + padded
    local.no_rise = local.force + 2 * padded
    local.no_fall = local.force + 3 * padded
    local.lines = <float**> take_indices(call, padded)
    local.spare = <float**> take_indices(call, padded)
    local.block = <float*> take_aligned(call, limit * padded // 2)
    return 0


cdef inline void note_bounds(const Pair* pair, WorkingSet* local, Index k) noexcept nogil:
    local.no_rise[k] = FAR * (pair.values[k] >= pair.high[pair.chosen[k]])
    local.no_fall[k] = FAR * (pair.values[k] <= pair.low[pair.chosen[k]])


cdef int load_working_set(Pair* pair, WorkingSet* local, Index size, double centre) except -1 nogil:
    cdef Index k, t
    local.size = size
    local.padded = (size + PADDING - 1) // PADDING * PADDING
    local.unused = local.block
    local.n_spare = local.n_fresh = local.n_assigned = 0
    for k in range(size):
        t = pair.chosen[k]
        local.rows[k] = pair.rows[t]
        pair.values[k] = pair.dual[t]
        local.lines[k] = NULL
        local.force[k] = <float> (pair.force[t] - centre)  # near zero, float32 is fine enough
        local.diagonal[k] = <float> (pair.kernel.diagonal[pair.rows[t]] + pair.softness[t])
        note_bounds(pair, local, k)
    for k in range(size, local.padded):
        local.rows[k] = local.rows[0]
        local.force[k] = 0
        local.diagonal[k] = 1
        local.no_rise[k] = local.no_fall[k] = FAR
    choose_columns(pair.kernel, &local.columns, local.rows, local.padded)
    return need(pair.kernel, local.rows, size)


cdef inline float* line_of(const Pair* pair, WorkingSet* local, Index k) noexcept nogil:
    cdef float* line = local.lines[k]
    cdef const float* source
    if line == NULL:
        if local.n_spare:
            local.n_spare -= 1
            line = local.lines[k] = local.spare[local.n_spare]
        else:
            line = local.lines[k] = local.unused
            local.unused += local.padded
        if pair.kernel.size >= UNCACHED_ROWS and not pair.kernel.is_recomputed:
            source = row_of(pair.kernel, local.rows[k])
            prefetch_bytes(source + pair.rows[0], 4 * pair.split)
            if pair.rows[pair.split] != pair.rows[0]:
                prefetch_bytes(source + pair.rows[pair.split], 4 * (pair.size - pair.split))
            local.fresh[local.n_fresh] = k
            local.n_fresh += 1
        read_line(pair.kernel, local.rows[k], &local.columns, local.padded, line)
        line[k] = local.diagonal[k]
    return line


cdef inline void retire(WorkingSet* local, Index k) noexcept nogil:
    """Reuse the line of a variable that has reached a bound, while that line is in the cache."""
    if local.size > WORKING_SET and local.no_rise[k] + local.no_fall[k] > 0:
        local.spare[local.n_spare] = local.lines[k]
        local.n_spare += 1
        local.lines[k] = NULL


cdef Index take_steps(Pair* pair, WorkingSet* local, double tol, Index max_steps) noexcept nogil:
    """SMO with the second-order choice of Fan, Chen and Lin (2005). Returns the step count."""
    cdef int32_t size = <int32_t> local.padded
    cdef int32_t mask = (1024 if size <= 1024 else LARGEST_WORKING_SET) - 1  # bits cost precision
    cdef Index count, i, j
    cdef float* first = local.diagonal
    cdef float* second = local.diagonal
    cdef float top, own, least
    cdef double rise, fall, curvature, step = 0
    for count in range(max_steps):
        i = update_and_pick(local.force, <float> step, first, second, local.no_rise, size, mask)
        if i >= local.size or local.no_rise[i] > 0:
            return count
        first = line_of(pair, local, i)
        top = local.force[i]
        own = local.diagonal[i]
        least = <float> (1e-7 * fabs(own) + 1e-25)
        j = pick_partner(
            local.force, local.no_fall, local.diagonal, first, top, own, least, <float> tol, size,
            mask,
        )
        if not 0 <= j < local.size or local.no_fall[j] > 0 or not local.force[j] < top:
            return count
        second = line_of(pair, local, j)
        curvature = <double> own + local.diagonal[j] - 2 * first[j]
        rise = pair.high[pair.chosen[i]] - pair.values[i]
        fall = pair.values[j] - pair.low[pair.chosen[j]]
        step = min((top - local.force[j]) / max(curvature, <double> least), rise, fall)
        pair.values[i] = pair.high[pair.chosen[i]] if step == rise else pair.values[i] + step
        pair.values[j] = pair.low[pair.chosen[j]] if step == fall else pair.values[j] - step
        note_bounds(pair, local, i)
        note_bounds(pair, local, j)
        retire(local, i)
        retire(local, j)
        if local.n_fresh >= 4:  # most will move no more, and their rows are still in the cache
            local.n_assigned += assign(pair, local.fresh, 0, local.n_fresh)
            local.n_fresh = 0
    return max_steps


cdef Index choose_free(Pair* pair) noexcept nogil:
    """Choose the variables strictly inside their bounds whose kernel row is at hand."""
    cdef Index t, count = 0
    for t in range(pair.size):
        pair.chosen[count] = t
        count += (pair.low[t] < pair.dual[t]) & (pair.dual[t] < pair.high[t]) & (
            is_at_hand(pair.kernel, pair.rows[t])
        )
    return count


cdef int newton_on_chosen(Call* call, Pair* pair, Index size, double centre) except -1 nogil:
    """A Newton step in the free variables, which large costs need."""
    cdef Block* mark = call.top
    cdef Index k, t, other
    cdef double imbalance = 0, length = 0, gain = 0, lift = 1e-7 * sqrt(<double> size)
    cdef int64_t* rows = take_indices(call, size)
    cdef float* line = <float*> take(call, size, 4)
    cdef double* row
    cdef BoxProblem box
    cdef Columns columns
    take_box(call, &box, size)
    take_columns(call, pair.kernel, &columns, size)
    for k in range(size):
        rows[k] = pair.rows[pair.chosen[k]]
    choose_columns(pair.kernel, &columns, rows, size)
    for k in range(size):
        t = pair.chosen[k]
        row = box.hessian + k * size
        read_line(pair.kernel, rows[k], &columns, k + 1, line)
        for other in range(k + 1):
            row[other] = line[other]
        # A kernel rounded to float32 can be slightly indefinite.
        row[k] += lift * fabs(row[k]) + pair.softness[t] + 1e-30
        box.descent[k] = pair.force[t] - centre
        box.low[k] = pair.low[t] - pair.dual[t]
        box.high[k] = pair.high[t] - pair.dual[t]
    newton_in_box(call, &box, True, 1e-12)
    for k in range(size):
        t = pair.chosen[k]
        imbalance += box.step[k]
        length += fabs(box.step[k])
        gain += box.step[k] * box.descent[k]
        pair.values[k] = pair.dual[t] + box.step[k]
        if box.step[k] <= box.low[k] or box.step[k] >= box.high[k]:
            pair.values[k] = pair.low[t] if box.step[k] <= box.low[k] else pair.high[t]
    if gain > 0 and fabs(imbalance) <= 1e-7 * length:
        assign_all(call, pair, size)
    release(call, mark)
    return 0
