# Coordinate descent on the dual of ½‖w‖² + Σ costᵢ loss(labelᵢ (xᵢᵀw + b)), for sparse rows that
# are nearly orthogonal, as documents are (Hsieh and others, 2008; Yu, Huang and Lin, 2011).
#
# w = Σ dualᵢ labelᵢ xᵢ. A free intercept b follows the last column's share of each decision from
# pass to pass, as in the method of multipliers, until that share is zero.

from libc.math cimport exp

cdef extern from "linear/_lanes.h" nogil:
    float sparse_dot(const float* values, const int32_t* places, Index count, const float* vector)


cdef struct DualProblem:
    Lines rows
    bint is_logistic  # or else the loss is the squared hinge
    double* labels
    double* squares  # of each row
    double* costs
    double* dual
    float* coef
    double offset


cdef inline void add_row(DualProblem* problem, Index i, double change) noexcept nogil:
    cdef Index k
    cdef float* values = <float*> problem.rows.values
    cdef float factor = <float> (change * problem.labels[i])
    for k in range(problem.rows.starts[i], problem.rows.starts[i + 1]):
        problem.coef[problem.rows.places[k]] += factor * values[k]


cdef inline void prefetch_row(const Lines* rows, Index i) noexcept nogil:
    cdef Index size = rows.starts[i + 1] - rows.starts[i]
    prefetch_bytes(<float*> rows.values + rows.starts[i], 4 * size)
    prefetch_bytes(rows.places + rows.starts[i], 4 * size)


cdef double logistic_share(double margin, double share, double reach) noexcept nogil:
    """The p = 1 / (1 + exp(t)) at which t = margin + reach (p − share)."""
    cdef double low = margin - reach * share, high = low + reach, t = margin, excess, chance = 0
    cdef double last = INFINITY
    cdef int _step
    for _step in range(60):
        chance = 1 / (1 + exp(min(t, 500.0)))
        excess = t - margin - reach * (chance - share)
        if fabs(excess) <= 1e-4 + 0.01 * fabs(t - margin):
            break
        low, high = (low, t) if excess > 0 else (t, high)
        t -= excess / (1 + reach * chance * (1 - chance))
        # Newton's steps can swing for ever between the two flat ends of the curve.
        if not (low < t < high and fabs(excess) < 0.5 * last):
            t = 0.5 * (low + high)
        last = fabs(excess)
    return chance


cdef void dual_pass(
    DualProblem* problem, const int64_t* order, Index count, double* gap, double* objective
) noexcept nogil:
    """Each row's part of the duality gap is taken as it is visited."""
    cdef Index k, i, at
    cdef double margin, cost, old, new, loss, share
    gap[0] = objective[0] = 0
    for k in range(count):
        if k + 2 < count:  # the rows come in a random order, which the processor cannot foresee
            prefetch_row(&problem.rows, order[k + 2])
        i = order[k]
        at = problem.rows.starts[i]
        cost = problem.costs[i]
        old = problem.dual[i]
        margin = problem.labels[i] * (problem.offset + sparse_dot(
            <float*> problem.rows.values + at, problem.rows.places + at,
            problem.rows.starts[i + 1] - at, problem.coef,
        ))
        if problem.is_logistic:
            share = old / cost
            loss = cost * (max(-margin, 0.0) + inline_log1p(exp(-fabs(margin))))
            gap[0] += loss + old * (margin + log(share + 1e-300))
            gap[0] += (cost - old) * log(1 - share + 1e-300)
            new = cost * logistic_share(margin, share, cost * problem.squares[i])
        else:
            loss = cost * max(1 - margin, 0.0) ** 2
            gap[0] += loss + old * (0.25 * old / cost - 1 + margin)
            new = (1 - margin - 0.5 * old / cost) / (problem.squares[i] + 0.5 / cost)
            new = max(old + new, 0.0)
        objective[0] += loss + 0.5 * old * margin
        if new != old:
            add_row(problem, i, new - old)
            problem.dual[i] = new


def descend_dual(loss, rows, labels, squares, costs, dual, coef, bias, double tol, Index most):
    cdef Call call = Call(NULL, 0)
    cdef DualProblem problem
    if loss.name not in ("logistic", "squared hinge"):
        raise ValueError(f"descent on the dual does not know the conjugate of the {loss.name} loss")
    read_lines(&problem.rows, rows, 4)
    if problem.rows.starts == NULL:
        raise TypeError("descent on the dual is for sparse rows")
    cdef Index i, other, n_passes = 0, count = 0, size = problem.rows.count
    cdef double gap = INFINITY, objective = 0, drift = 0, column = bias[0]
    cdef unsigned long long state = 1
    cdef int64_t* order
    problem.is_logistic = loss.name == "logistic"
    problem.offset = bias[1]
    problem.labels = doubles(labels, size)
    problem.squares = doubles(squares, size)
    problem.costs = doubles(costs, size)
    problem.dual = doubles(dual, size, True)
    problem.coef = <float*> address(coef, b"f", 4, problem.rows.length, True)
    try:
        order = take_indices(&call, size)
        with nogil:
            memset(problem.coef, 0, 4 * problem.rows.length)
            for i in range(size):
                order[count] = i
                count += problem.costs[i] > 0
                if problem.is_logistic or not problem.costs[i] > 0:
                    problem.dual[i] = min(problem.dual[i], problem.costs[i])
                if problem.dual[i] != 0:
                    add_row(&problem, i, problem.dual[i])
            while n_passes < most and not gap + drift * drift <= tol * objective:
                problem.offset += drift * column
                for i in range(count):
                    state = state * 6364136223846793005ULL + 1442695040888963407ULL
                    other = <Index> (((state >> 32) * <unsigned long long> (i + 1)) >> 32)
                    order[i], order[other] = order[other], order[i]
                dual_pass(&problem, order, count, &gap, &objective)
                drift = problem.coef[problem.rows.length - 1] if column else 0
                n_passes += 1
                spend(&call, 10.0 * problem.rows.n_stored + 200.0 * count)
        return problem.offset, n_passes, gap + drift * drift <= tol * objective
    finally:
        release(&call, NULL)
