# Gradients from 16-bit copies of the columns and the residual, each of length SKETCH_NORM or less.
#
# Most features of wide data stay at zero. A sketch proves that from far fewer bytes, since
# its error has a bound: truncation moves each entry by less than 1.

cdef extern from "_vector_math.h" nogil:
    int32_t short_dot(const int16_t* a, const int16_t* b, Index size)

cdef double SKETCH_NORM = INT16_MAX


def sketch_columns(columns, values, units, centres):
    """Returns False if a column is too large."""
    cdef Call call = Call(NULL, 0)
    cdef Index i, j, size = len(columns), length = blas_size(columns.shape[1])
    cdef Index width = (length + 15) // 16 * 16
    cdef const double* given = doubles(columns, size * length)
    cdef int16_t* found = <int16_t*> address(values, b"h", 2, size * width, True)
    cdef double* steps = doubles(units, size, True)
    cdef double* means = doubles(centres, size, True)
    cdef double* centred = take_zeros(&call, width)
    cdef double mean, factor, norm = 0
    with nogil:
        for j in range(size):
            mean = means[j] = sum_of(given + j * length, length) / length
            for i in range(length):
                centred[i] = given[j * length + i] - mean
            norm = sqrt(dot(centred, centred, length))
            if not norm < 1e100:
                break
            steps[j] = max(norm, 1e-100) / SKETCH_NORM  # smaller squares underflow
            factor = 1 / steps[j]
            for i in range(width):
                found[j * width + i] = <int16_t> <int32_t> (factor * centred[i])
    release(&call, NULL)
    return norm < 1e100


cdef struct Glance:
    # A residual, sketched.
    int16_t* values
    double unit
    double total
    double error  # of a product with a column, in the units of both


cdef int take_glance(Call* call, const Quadratic* loss, Glance* glance) except -1 nogil:
    glance.values = <int16_t*> take_zeros(call, loss.sketch_width // 4)
    glance.error = 2 * SKETCH_NORM * sqrt(<double> loss.length)
    return 0


cdef bint sketch_residual(
    const Quadratic* loss, const double* state, Glance* glance
) noexcept nogil:
    """Returns whether the glance can be used."""
    cdef Index i
    cdef double factor, norm = 0 if loss.sketch == NULL else sqrt(dot(state, state, loss.length))
    if not 1e-100 < norm < 1e100:
        return False
    glance.unit = norm / SKETCH_NORM
    factor = SKETCH_NORM / norm
    glance.total = sum_of(state, loss.length)
    for i in range(loss.length):
        glance.values[i] = <int16_t> <int32_t> (factor * state[i])
    return True


cdef inline double sketched_force(
    const Quadratic* loss, const Glance* glance, Index j, double* error
) noexcept nogil:
    """As `correlation`, to within `error`."""
    cdef double unit = loss.sketch_units[j] * glance.unit
    cdef Index width = loss.sketch_width
    error[0] = unit * glance.error
    return (
        unit * short_dot(loss.sketch + j * width, glance.values, width)
        + (loss.sketch_centres[j] - loss.means[j]) * glance.total
    )


cdef inline bint surely_rests(
    const Descent* descent, const Glance* glance, Index group, double* force
) noexcept nogil:
    """Whether a group is at zero and would stay there. If so, `force` has about its gradient."""
    cdef Penalty* penalty = descent.penalty
    cdef Index k, j
    cdef double error, excess, squares = 0
    for k in range(penalty.starts[group], penalty.starts[group + 1]):
        j = penalty.members[k]
        if descent.coef[j] != 0:
            return False
        force[j] = sketched_force(descent.loss, glance, j, &error)
        excess = fabs(force[j] + penalty.tilt[j]) + error - penalty.l1[j]
        squares += 0.0 if excess <= 0 else excess * excess
    return squares <= penalty.group[group] * penalty.group[group]


cdef void measure_forces(const Descent* descent, Glance* glance, double* force) noexcept nogil:
    """The loss's negative gradient: exact wherever it matters."""
    cdef Quadratic* loss = descent.loss
    cdef Penalty* penalty = descent.penalty
    cdef Index group, k
    cdef bint is_sketched = sketch_residual(loss, descent.state, glance)
    for group in range(penalty.n_groups):
        if not (is_sketched and surely_rests(descent, glance, group, force)):
            for k in range(penalty.starts[group], penalty.starts[group + 1]):
                force[penalty.members[k]] = correlation(loss, descent.state, penalty.members[k])
