# The smooth losses of linear models. Every solver reaches them through `Loss` and `loss_terms`.
#
# A loss is one function of a block of rows, for both precisions. It is given the raw predictions
# in `raw`, and leaves the weighted gradients in their place. It writes each row's unweighted loss
# to the start of `scratch`, and the weighted curvatures to `curvatures` unless that is NULL.
# The loops are short and separate so that compilers vectorise them.

from cython cimport floating
from libc.math cimport NAN, log

cdef extern from "linear/_lanes.h" nogil:
    float dot_floats(const float* a, const float* b, Index size)

ctypedef void (*DoubleTerms)(
    double, Index, double*, const double*, const double*, double*, double*
) noexcept nogil
ctypedef void (*SingleTerms)(
    double, Index, float*, const float*, const float*, float*, float*
) noexcept nogil


cdef struct Loss:  # as `_losses.py` describes it
    DoubleTerms in_double
    SingleTerms in_single
    double power
    bint has_flat_part
    bint has_classes
    bint is_quadratic
    void* function  # of Python, in place of the compiled ones; or NULL


cdef inline floating decay(floating x) noexcept nogil:
    """exp(x) for x ≤ 0, kept above the numbers whose products turn denormal."""
    cdef floating least = -40 if floating is float else -200
    if floating is float:
        return inline_expf(max(x, least))
    else:
        return inline_exp(max(x, least))


cdef inline double inner(const floating* a, const floating* b, Index size) noexcept nogil:
    if floating is float:
        return dot_floats(a, b, size)
    else:
        return dot(a, b, size)


cdef void logistic_terms(
    double _power, Index count, floating* raw, const floating* signs, const floating* weights,
    floating* curvatures, floating* scratch,
) noexcept nogil:
    """log(1 + exp(−sign · raw))."""
    cdef Index i
    cdef floating odds, zero = 0, one = 1
    cdef floating* small = scratch + count
    for i in range(count):
        small[i] = decay(min(raw[i], -raw[i]))
    for i in range(count):
        if floating is float:
            scratch[i] = inline_logf(one + small[i]) - min(signs[i] * raw[i], zero)
        else:
            scratch[i] = inline_log1p(small[i]) - min(signs[i] * raw[i], zero)
    for i in range(count):
        odds = small[i]
        raw[i] = -signs[i] * weights[i] * (odds if signs[i] * raw[i] > zero else one) / (one + odds)
    if curvatures != NULL:
        for i in range(count):
            curvatures[i] = weights[i] * small[i] / ((one + small[i]) * (one + small[i]))


cdef void squared_hinge_terms(
    double _power, Index count, floating* raw, const floating* signs, const floating* weights,
    floating* curvatures, floating* scratch,
) noexcept nogil:
    """max(1 − sign · raw, 0)²."""
    cdef Index i
    cdef floating slack, zero = 0, one = 1, two = 2
    for i in range(count):
        slack = max(one - signs[i] * raw[i], zero)
        scratch[i] = slack * slack
        raw[i] = -two * weights[i] * signs[i] * slack
    if curvatures != NULL:
        for i in range(count):
            curvatures[i] = weights[i] * (two if scratch[i] > zero else zero)


cdef void squared_error_terms(
    double _power, Index count, floating* raw, const floating* y, const floating* weights,
    floating* curvatures, floating* scratch,
) noexcept nogil:
    """(raw − y)² / 2."""
    cdef Index i
    cdef floating residual, half = 0.5
    for i in range(count):
        residual = raw[i] - y[i]
        scratch[i] = half * residual * residual
        raw[i] = weights[i] * residual
    if curvatures != NULL:
        memcpy(curvatures, weights, sizeof(floating) * count)


cdef inline double log_of_target(double y) noexcept nogil:
    """log(y) for 1e-30 ≤ y ≤ 1e30: single precision's, and then a step of Newton's method."""
    cdef double first = inline_logf(<float> max(y, 1e-30))
    return first + (y * inline_exp(-first) - 1)


cdef void tweedie_terms(
    double power, Index count, floating* raw, const floating* y, const floating* weights,
    floating* curvatures, floating* scratch,
) noexcept nogil:
    """Half of Tweedie's deviance at the mean exp(raw), for a power from 1 to 2."""
    cdef Index i
    cdef floating* rising = scratch + count  # mean ** (2 − power)
    cdef floating* falling = rising + count  # y · mean ** (1 − power)
    cdef double up = 1 / (2 - power) if power < 2 else 0, down = 1 / (power - 1) if power > 1 else 0
    for i in range(count):
        raw[i] = min(max(raw[i], -300.0), 300.0)
    for i in range(count):
        scratch[i] = log_of_target(y[i])
    if power == 1:
        for i in range(count):
            rising[i] = inline_exp(raw[i])
            falling[i] = y[i]
        for i in range(count):
            scratch[i] = rising[i] - y[i] * (1 + raw[i] - scratch[i])
    elif power == 2:
        for i in range(count):
            rising[i] = 1
            falling[i] = y[i] * inline_exp(-raw[i])
        for i in range(count):
            scratch[i] = falling[i] - 1 + raw[i] - scratch[i]
    else:
        for i in range(count):
            rising[i] = inline_exp((2 - power) * raw[i])
        for i in range(count):
            falling[i] = y[i] * inline_exp((1 - power) * raw[i])
        for i in range(count):
            scratch[i] = y[i] * inline_exp((1 - power) * scratch[i])  # y ** (2 − power)
        for i in range(count):
            scratch[i] = rising[i] * up + falling[i] * down - scratch[i] * up * down
    for i in range(count):
        raw[i] = weights[i] * (rising[i] - falling[i])
    if curvatures != NULL:
        for i in range(count):
            curvatures[i] = weights[i] * ((2 - power) * rising[i] + (power - 1) * falling[i])


cdef void softmax_terms(
    Index count, Index depth, floating* raw, const floating* labels, const floating* weights,
    floating* probabilities, floating* scratch,
) noexcept nogil:
    """The logistic loss of `depth` classes. Its curvature follows from the `probabilities`."""
    cdef Index i, k
    cdef floating label, zero = 0, one = 1
    cdef floating* tops = scratch + count
    cdef floating* totals = tops + count
    cdef floating* line
    memcpy(tops, raw, sizeof(floating) * count)
    memset(scratch, 0, sizeof(floating) * count)
    memset(totals, 0, sizeof(floating) * count)
    for k in range(1, depth):
        line = raw + k * count
        for i in range(count):
            tops[i] = max(tops[i], line[i])
    for k in range(depth):
        line = raw + k * count
        label = <floating> k
        for i in range(count):
            line[i] -= tops[i]
            scratch[i] -= line[i] if labels[i] == label else zero
        for i in range(count):
            line[i] = decay(line[i])
            totals[i] += line[i]
    for i in range(count):
        if floating is float:
            scratch[i] += inline_logf(totals[i])
        else:
            scratch[i] += log(totals[i])
    for i in range(count):
        tops[i] = one / totals[i]
        totals[i] = weights[i] / totals[i]
    for k in range(depth):
        line = raw + k * count
        label = <floating> k
        if probabilities != NULL:
            for i in range(count):
                probabilities[k * count + i] = line[i] * tops[i]
        for i in range(count):
            line[i] = line[i] * totals[i] - weights[i] * <floating> (labels[i] == label)


cdef void python_terms(
    void* function, Index count, double* raw, const double* y, const double* weights,
    double* curvatures, double* scratch,
) noexcept with gil:
    """Call a loss that is written in Python. If that raises, its values are NaN."""
    cdef Index i
    for i in range(count):
        scratch[i] = NAN
    import numpy as np
    targets = np.frombuffer((<char*> y)[:8 * count])
    points = np.frombuffer((<char*> raw)[:8 * count])
    terms = np.array(np.broadcast_arrays(*(<object> function)(targets, points)), float)
    cdef double* found = doubles(terms, 3 * count)
    for i in range(count):
        scratch[i] = found[i]
        raw[i] = weights[i] * found[count + i]
        if curvatures != NULL:
            curvatures[i] = weights[i] * found[2 * count + i]


cdef int read_loss(Loss* loss, given, Index depth) except -1:
    """Look up the functions of one of the records in `_losses.py`."""
    if depth != 1 and given.name != "logistic":
        raise ValueError(f"the {given.name} loss has one raw prediction for each row")
    loss.power = given.power
    loss.has_flat_part = given.has_flat_part
    loss.has_classes = given.name in ("logistic", "squared hinge")
    loss.is_quadratic = given.name == "squared error"
    loss.function = NULL
    if given.function is not None:
        function = given.function  # the record keeps it alive
        loss.function = <void*> function
    elif given.name == "logistic":
        loss.in_double = logistic_terms[double]
        loss.in_single = logistic_terms[float]
    elif given.name == "squared hinge":
        loss.in_double = squared_hinge_terms[double]
        loss.in_single = squared_hinge_terms[float]
    elif given.name == "squared error":
        loss.in_double = squared_error_terms[double]
        loss.in_single = squared_error_terms[float]
    elif given.name == "Tweedie":
        loss.in_double = tweedie_terms[double]
        loss.in_single = tweedie_terms[float]
    else:
        raise ValueError(f"the {given.name} loss has no gradient and curvature")
    return 0


cdef inline double loss_terms(
    const Loss* loss, Index count, Index depth, floating* raw, const floating* targets,
    const floating* weights, floating* curvatures, floating* scratch,
) noexcept nogil:
    """The weighted sum of the losses of `count` rows. `scratch` holds three numbers for each."""
    if depth > 1:
        softmax_terms(count, depth, raw, targets, weights, curvatures, scratch)
    elif floating is float:
        loss.in_single(loss.power, count, raw, targets, weights, curvatures, scratch)
    elif loss.function != NULL:
        python_terms(loss.function, count, raw, targets, weights, curvatures, scratch)
    else:
        loss.in_double(loss.power, count, raw, targets, weights, curvatures, scratch)
    return inner(scratch, weights, count)


def terms_by_row(given, targets, raw, values, curvatures):
    cdef Call call = Call(NULL, 0)
    cdef Loss loss
    cdef Index i, k, count = len(raw), depth = blas_size(raw.shape[1]), n_rows = len(targets)
    cdef Index length = depth * n_rows
    read_loss(&loss, given, depth)
    cdef double* y = doubles(targets, n_rows)
    cdef double* points = doubles(raw, count * length, True)
    cdef double* losses = doubles(values, count * n_rows, True)
    cdef double* second = optional_doubles(curvatures, count * length, True)
    cdef double* ones
    try:
        ones = take_doubles(&call, 4 * n_rows)
        for i in range(n_rows):
            ones[i] = 1
        for k in range(count):
            loss_terms(
                &loss, n_rows, depth, points + k * length, y, ones,
                second + k * length if second != NULL else second, ones + n_rows,
            )
            memcpy(losses + k * n_rows, ones + n_rows, 8 * n_rows)
    finally:
        release(&call, NULL)
