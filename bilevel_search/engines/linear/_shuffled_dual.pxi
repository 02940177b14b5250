# The steps that liblinear takes on a linear SVM's dual: Algorithm 3 of Hsieh and others (2008).
# Given the same random numbers, it visits the rows in the same order, and ends where that ends.

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.stdint cimport uint32_t, uint64_t


cdef struct Generator:  # the start of numpy's bitgen_t
    void* state
    void* next_long
    uint32_t (*next_word)(void*) noexcept nogil


cdef struct Shuffled:
    Lines rows
    double* labels
    double* softness  # of each row, which the squared hinge adds to its curvature
    double* bounds
    double* curvatures
    double* dual
    double* coef
    int64_t* order
    Index n_awake  # the rest of `order` lies at a bound, and is passed over
    double low  # the range of the last pass's projected gradients
    double high


cdef inline Index draw_below(Generator* generator, uint32_t limit) noexcept nogil:
    """Lemire's method (2019)."""
    cdef uint64_t product = generator.next_word(generator.state) * <uint64_t> limit
    while <uint32_t> product < limit and <uint32_t> product < (<uint32_t> -limit) % limit:
        product = generator.next_word(generator.state) * <uint64_t> limit
    return <Index> (product >> 32)


cdef void shuffled_pass(Shuffled* problem, Generator* generator, bint shrinks) noexcept nogil:
    cdef Index i, other, k = 0
    cdef int64_t* order = problem.order
    cdef double slope, old
    cdef double floor = problem.low if shrinks and problem.low < 0 else -INFINITY
    cdef double ceiling = problem.high if shrinks and problem.high > 0 else INFINITY
    for i in range(problem.n_awake):
        other = i + draw_below(generator, <uint32_t> (problem.n_awake - i))
        order[i], order[other] = order[other], order[i]
    problem.low = INFINITY
    problem.high = -INFINITY
    while k < problem.n_awake:
        i = order[k]
        old = problem.dual[i]
        slope = problem.labels[i] * line_dot(&problem.rows, i, problem.coef) - 1
        slope += old * problem.softness[i]
        if (old == 0 and slope > ceiling) or (old == problem.bounds[i] and slope < floor):
            problem.n_awake -= 1
            order[k] = order[problem.n_awake]
            order[problem.n_awake] = i
            continue
        if (old == 0 and slope > 0) or (old == problem.bounds[i] and slope < 0):
            slope = 0
        problem.low = min(problem.low, slope)
        problem.high = max(problem.high, slope)
        k = k + 1
        if fabs(slope) > 1e-12:
            problem.dual[i] = min(max(old - slope / problem.curvatures[i], 0.0), problem.bounds[i])
            add_line(problem.coef, (problem.dual[i] - old) * problem.labels[i], &problem.rows, i)


def shuffle_dual(rows, labels, costs, bint is_squared, coef, bits, double tol, Index max_iter):
    cdef Call call = Call(NULL, 0)
    cdef Shuffled problem
    read_lines(&problem.rows, rows)
    if problem.rows.starts == NULL:
        raise TypeError("liblinear's dual steps are retraced on sparse rows")
    cdef Index i, at, n_passes = 0, size = problem.rows.count
    cdef Generator* generator = <Generator*> PyCapsule_GetPointer(bits.capsule, "BitGenerator")
    cdef double* given = doubles(costs, size)
    cdef double* row
    cdef bint shrinks = False
    problem.labels = doubles(labels, size)
    problem.coef = doubles(coef, problem.rows.length, True)
    try:
        problem.softness = take_doubles(&call, size)
        problem.bounds = take_doubles(&call, size)
        problem.curvatures = take_doubles(&call, size)
        problem.dual = take_zeros(&call, size)
        problem.order = take_indices(&call, size)
        problem.n_awake = size
        with nogil:
            for i in range(size):
                problem.order[i] = i
                problem.softness[i] = 0.5 / given[i] if is_squared else 0.0
                problem.bounds[i] = INFINITY if is_squared else given[i]
                at = problem.rows.starts[i]
                row = problem.rows.values + at
                problem.curvatures[i] = dot(row, row, problem.rows.starts[i + 1] - at)
                problem.curvatures[i] += problem.softness[i]
            memset(problem.coef, 0, 8 * problem.rows.length)
            while n_passes < max_iter:
                shuffled_pass(&problem, generator, shrinks)
                n_passes = n_passes + 1
                shrinks = not problem.high - problem.low <= tol
                if not shrinks and problem.n_awake == size:
                    break
                if not shrinks:
                    problem.n_awake = size
                spend(&call, 2 * pass_cost(&problem.rows))
        return n_passes
    finally:
        release(&call, NULL)
