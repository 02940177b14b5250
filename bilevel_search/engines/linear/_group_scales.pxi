# Minimising over the scales of all nonzero groups at once.
#
# A norm has no curvature along its own group, so those are the directions in which sweeps crawl.
# At the best scales the duality gap is also of second order in the error, and so falls sooner.

cdef Index nonzero_groups(
    const Descent* descent, const WorkingSet* chosen, int64_t* groups
) noexcept nogil:
    cdef Index g, count = 0
    for g in range(chosen.n_groups):
        groups[count] = chosen.groups[g]
        count += group_norm(descent.penalty, chosen.groups[g], descent.coef) > 0
    return count


cdef double add_ray(
    const Descent* descent, Index group, const double* roots, double* ray, double* ridge,
    double* values,
) noexcept nogil:
    """The group's weighted predictions, and its ridge's curvature. Returns its penalty's slope."""
    cdef Penalty* penalty = descent.penalty
    cdef int64_t* members = penalty.members + penalty.starts[group]
    cdef Index k, j, size = penalty.starts[group + 1] - penalty.starts[group]
    cdef double slope = penalty.group[group] * group_norm(penalty, group, descent.coef)
    for k in range(size):
        j = members[k]
        values[k] = descent.coef[j]
        if values[k] != 0:
            slope += penalty.l1[j] * fabs(values[k]) - penalty.tilt[j] * values[k]
            ridge[0] += penalty.ridge[j] * values[k] * values[k]
    add_columns(descent.loss, ray, roots, members, size, values, 1)
    return slope + ridge[0]


cdef int rescale_together(
    Call* call, Descent* descent, const int64_t* groups, Index count, double* scratch
) except -1 nogil:
    cdef Block* mark = call.top
    cdef Penalty* penalty = descent.penalty
    cdef Index g, k, n_rows = descent.loss.length
    cdef double* rays = take_zeros(call, count * n_rows)
    cdef double* ridges = take_zeros(call, count)
    cdef double* roots = take_doubles(call, n_rows)
    cdef double* residuals = take_doubles(call, n_rows)
    cdef double* change = take_zeros(call, n_rows)
    cdef double gain = 0
    cdef BoxProblem box
    take_box(call, &box, count)
    for k in range(n_rows):
        roots[k] = sqrt(descent.loss.weights[k])
        residuals[k] = descent.state[k] / roots[k] if roots[k] > 0 else 0
    for g in range(count):
        box.descent[g] = -add_ray(descent, groups[g], roots, rays + g * n_rows, ridges + g, scratch)
        box.descent[g] += dot(rays + g * n_rows, residuals, n_rows)
        box.hessian[g * count + g] = ridges[g]
        box.low[g] = -1
        box.high[g] = INFINITY
    add_products(box.hessian, count, 1, rays, n_rows)
    newton_in_box(call, &box, False, 1e-11)
    for g in range(count):
        box.step[g] = max(box.step[g], -1.0)
        add_scaled(change, box.step[g], rays + g * n_rows, n_rows)
        gain += box.step[g] * (box.descent[g] - 0.5 * ridges[g] * box.step[g])
    if gain > 0.5 * dot(change, change, n_rows):
        add_weighted(descent.state, -1, roots, change, 0, n_rows)
        for g in range(count):
            for k in range(penalty.starts[groups[g]], penalty.starts[groups[g] + 1]):
                descent.coef[penalty.members[k]] *= 1 + box.step[g]
    release(call, mark)
    return 0


cdef struct RayEntry:
    RayEntry* earlier  # in the same row
    Index ray
    double value


cdef int add_ray_products(
    Call* call, const Descent* descent, const WorkingSet* live, double* hessian
) except -1 nogil:
    """Of the groups' sparse, uncentred predictions. Only rays that share a row are multiplied."""
    cdef const Lines* columns = &descent.loss.columns
    cdef Index g, k, j, at, i, first, last = 0, n_entries = 0
    for k in range(live.size):
        n_entries += columns.starts[live.features[k] + 1] - columns.starts[live.features[k]]
    cdef RayEntry* spare = <RayEntry*> take(call, n_entries, sizeof(RayEntry))
    cdef RayEntry** latest = <RayEntry**> take_zeros(call, columns.length)
    cdef RayEntry* entry
    cdef double* ray = take_zeros(call, columns.length)
    for g in range(live.n_groups):
        j = live.groups[g]
        first = last
        last = last + descent.penalty.starts[j + 1] - descent.penalty.starts[j]
        for k in range(first, last):
            add_line(ray, descent.coef[live.features[k]], columns, live.features[k])
        for k in range(first, last):
            for at in range(columns.starts[live.features[k]], columns.starts[live.features[k] + 1]):
                i = columns.places[at]
                if ray[i] == 0:
                    continue
                spare[0] = RayEntry(latest[i], g, ray[i])
                entry = latest[i] = spare
                while entry != NULL:
                    hessian[g * live.n_groups + entry.ray] += ray[i] * entry.value
                    entry = entry.earlier
                spare = spare + 1
                ray[i] = 0
        spend(call, 10.0 * n_entries)
    return 0


cdef int rescale_sparse(
    Call* call, Descent* descent, const int64_t* groups, Index count
) except -1 nogil:
    """Likewise on sparse columns, which are centred only after they are multiplied."""
    cdef Block* mark = call.top
    cdef Quadratic* loss = descent.loss
    cdef Penalty* penalty = descent.penalty
    cdef Index g, k, j, _member, size = 0
    cdef double* rays = take_doubles(call, loss.size)
    cdef double* means = take_zeros(call, count)
    cdef double* sums = take_zeros(call, count)
    cdef double* row
    cdef WorkingSet live = WorkingSet(count, 0, <int64_t*> groups, take_indices(call, loss.size), 0)
    cdef BoxProblem box
    take_box(call, &box, count)
    for g in range(count):
        row = box.hessian + g * count
        box.low[g] = -1
        box.high[g] = INFINITY
        box.descent[g] = -penalty.group[groups[g]] * group_norm(penalty, groups[g], descent.coef)
        for k in range(penalty.starts[groups[g]], penalty.starts[groups[g] + 1]):
            j = live.features[size] = penalty.members[k]
            rays[size] = descent.coef[j]
            box.descent[g] += rays[size] * (correlation(loss, descent.state, j) + penalty.tilt[j])
            box.descent[g] -= penalty.ridge[j] * rays[size] * rays[size]
            row[g] += penalty.ridge[j] * rays[size] * rays[size]
            means[g] += rays[size] * loss.means[j]
            sums[g] += rays[size] * loss.column_sums[j]
            size += 1
        add_scaled(row, loss.total_weight * means[g] - sums[g], means, g + 1)
        add_scaled(row, -means[g], sums, g + 1)
    live.size = size
    size = 0
    add_ray_products(call, descent, &live, box.hessian)
    newton_in_box(call, &box, False, 1e-11)
    for g in range(count):
        for _member in range(penalty.starts[groups[g]], penalty.starts[groups[g] + 1]):
            rays[size] *= max(box.step[g], -1.0)
            size += 1
    take_if_lower(descent, &live, rays)
    release(call, mark)
    return 0
