# The linear SVM without a free intercept: minimise ½‖w‖² + Σ costᵢ max(1 − labelᵢ xᵢᵀw, 0).
# Coordinate descent on its dual, where 0 <= aᵢ <= costᵢ and w = Σ aᵢ labelᵢ xᵢ.

cdef struct Hinge:
    Lines rows
    double* labels
    double* squares  # of each row
    double* costs
    double* dual
    double* coef
    double* decisions


cdef double hinge_gap(
    Hinge* hinge, int64_t* active, Index* n_active, Report* report
) noexcept nogil:
    """Report the duality gap, list the rows that may yet move, and return the dual objective."""
    cdef Index i
    cdef double slack, total = 0, reach = 0
    memset(hinge.coef, 0, 8 * hinge.rows.length)
    for i in range(hinge.rows.count):
        if hinge.dual[i] != 0:
            add_line(hinge.coef, hinge.dual[i] * hinge.labels[i], &hinge.rows, i)
            total += hinge.dual[i]
    project_on_lines(&hinge.rows, hinge.coef, 1, hinge.decisions)
    report.gap = 0
    n_active[0] = 0
    for i in range(hinge.rows.count):
        slack = 1 - hinge.labels[i] * hinge.decisions[i]
        report.gap += hinge.costs[i] * max(slack, 0.0) - hinge.dual[i] * slack
        if hinge.dual[i] < hinge.costs[i] if slack > 0 else hinge.dual[i] > 0:
            reach = max(reach, fabs(slack))
    for i in range(hinge.rows.count):
        slack = 1 - hinge.labels[i] * hinge.decisions[i]
        active[n_active[0]] = i
        n_active[0] += (hinge.dual[i] < hinge.costs[i] and slack > -reach) or (
            hinge.dual[i] > 0 and slack < reach
        )
    return total - 0.5 * dot(hinge.coef, hinge.coef, hinge.rows.length)


cdef inline void set_dual(Hinge* hinge, Index i, double value) noexcept nogil:
    value = min(max(value, 0.0), hinge.costs[i])
    if value != hinge.dual[i]:
        add_line(hinge.coef, (value - hinge.dual[i]) * hinge.labels[i], &hinge.rows, i)
        hinge.dual[i] = value


cdef double sweep_rows(
    Hinge* hinge, int64_t* active, Index* n_active, unsigned long long* seed, double* reach
) noexcept nogil:
    """One pass in a shuffled order, dropping rows that press on a bound. Returns its work."""
    cdef Index k, i, other, kept = 0
    cdef double slack, worst = 0, work = 0
    for k in range(n_active[0]):
        seed[0] = seed[0] * 6364136223846793005ULL + 1442695040888963407ULL
        other = <Index> (((seed[0] >> 32) * <unsigned long long> (k + 1)) >> 32)
        active[k], active[other] = active[other], active[k]
    for k in range(n_active[0]):
        i = active[k]
        slack = 1 - hinge.labels[i] * line_dot(&hinge.rows, i, hinge.coef)
        work += line_cost(&hinge.rows, i) + 100
        if hinge.dual[i] < hinge.costs[i] if slack > 0 else hinge.dual[i] > 0:
            worst = max(worst, fabs(slack))
            set_dual(hinge, i, hinge.dual[i] + slack / max(hinge.squares[i], 1e-300))
        elif fabs(slack) > reach[0]:
            continue
        active[kept] = i
        kept += 1
    n_active[0] = kept
    reach[0] = worst
    return work


cdef int newton_on_free_rows(Call* call, Hinge* hinge, int64_t* chosen, Index size) except -1 nogil:
    cdef Block* mark = call.top
    cdef Index k, other, i, length = hinge.rows.length
    cdef bint dense = hinge.rows.starts == NULL
    cdef double* signed_rows = take_zeros(call, length * (size if dense else 1))
    cdef double gain = 0
    cdef BoxProblem box
    take_box(call, &box, size)
    for k in range(size):
        i = chosen[k]
        box.descent[k] = 1 - hinge.labels[i] * line_dot(&hinge.rows, i, hinge.coef)
        box.low[k] = -hinge.dual[i]
        box.high[k] = hinge.costs[i] - hinge.dual[i]
        add_line(signed_rows + k * length * dense, hinge.labels[i], &hinge.rows, i)
        if not dense:
            for other in range(k + 1):
                box.hessian[k * size + other] = hinge.labels[chosen[other]] * line_dot(
                    &hinge.rows, chosen[other], signed_rows
                )
            add_line(signed_rows, -hinge.labels[i], &hinge.rows, i)
    if dense:
        add_products(box.hessian, size, 1, signed_rows, length)
    newton_in_box(call, &box, False, 1e-11)
    memset(signed_rows, 0, 8 * length)
    for k in range(size):
        gain += box.step[k] * box.descent[k]
        add_line(signed_rows, box.step[k] * hinge.labels[chosen[k]], &hinge.rows, chosen[k])
    if gain > 0.5 * dot(signed_rows, signed_rows, length):
        for k in range(size):
            i = chosen[k]
            if box.step[k] >= box.high[k]:
                set_dual(hinge, i, INFINITY)
            else:
                set_dual(hinge, i, hinge.dual[i] + box.step[k])
    release(call, mark)
    return 0


cdef int solve_hinge(Call* call, Hinge* hinge, double tol, Report* report) except -1 nogil:
    """Sweeps earn the credit that pays for Newton steps, as in least squares."""
    cdef Block* mark = call.top
    cdef int64_t* active = take_indices(call, hinge.rows.count + 1)
    cdef int64_t* chosen = take_indices(call, hinge.rows.count + 1)
    cdef Index k, count, size, n_active
    cdef unsigned long long seed = 0
    cdef double objective, reach, first, work, newton_cost, check_cost = 2 * pass_cost(&hinge.rows)
    while True:
        objective = hinge_gap(hinge, active, &n_active, report)
        if not report.gap > tol * objective or report.work > 2e8 + 3e4 * check_cost:
            report.status = CONVERGED if report.gap <= tol * objective else EXHAUSTED
            break
        reach = INFINITY
        first = 0
        report.rounds += 1
        report.work += check_cost + 1e4
        for count in range(SWEEPS_PER_ROUND):
            work = sweep_rows(hinge, active, &n_active, &seed, &reach)
            size = 0
            spend(call, work + check_cost * (count == 0))
            report.work += work
            report.credit += work
            first = max(first, reach)
            if reach <= 0.02 * first:
                break
            for k in range(n_active):
                chosen[size] = active[k]
                size += 0 < hinge.dual[active[k]] < hinge.costs[active[k]]
            newton_cost = size * (size * (size / 6.0 + 20) + work / (4 * n_active + 1) * size / 2)
            if 1 < size <= LARGEST_NEWTON_SYSTEM and report.credit > newton_cost:
                newton_on_free_rows(call, hinge, chosen, size)
                report.work += newton_cost
                report.credit = 0
    release(call, mark)
    return 0


def hinge_path(rows, labels, squares, costs, duals, coefs, decisions, reports, double tol):
    cdef Call call = Call(NULL, 0)
    cdef Hinge hinge
    read_lines(&hinge.rows, rows)
    cdef Index row, i, n_rows = hinge.rows.count, width = hinge.rows.length, length = len(costs)
    cdef Index n_held = 0
    cdef double* all_costs = doubles(costs, length * n_rows)
    cdef double* all_duals = doubles(duals, length * n_rows, True)
    cdef double* all_coefs = doubles(coefs, length * width, True)
    cdef double* all_decisions = doubles(decisions, length * n_rows, True)
    cdef Report* found = <Report*> doubles(reports, 5 * length, True)
    hinge.labels = doubles(labels, n_rows)
    hinge.squares = doubles(squares, n_rows)
    try:
        with nogil:
            for row in range(length):
                hinge.costs = all_costs + row * n_rows
                hinge.dual = all_duals + row * n_rows
                hinge.coef = all_coefs + row * width
                hinge.decisions = all_decisions + row * n_rows
                for i in range(n_rows):
                    if row:  # the last solution, which grows with its bounds if any holds it
                        hinge.dual[i] = hinge.dual[i - n_rows]
                        if hinge.dual[i] > 0 and n_held:
                            hinge.dual[i] *= hinge.costs[i] / hinge.costs[i - n_rows]
                    hinge.dual[i] = min(hinge.dual[i], hinge.costs[i])
                solve_hinge(&call, &hinge, tol, found + row)
                n_held = 0
                for i in range(n_rows):
                    n_held += 0 < hinge.costs[i] <= hinge.dual[i] * (1 + 1e-12)
    finally:
        release(&call, NULL)
