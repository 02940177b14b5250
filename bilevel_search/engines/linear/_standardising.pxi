# StandardScaler's arithmetic, on a block of columns that stays in the processor's cache.

from libc.float cimport DBL_EPSILON


def standardise(X, rows, Index n_train, Index first, bint with_mean, bint with_std, out):
    cdef Call call = Call(NULL, 0)
    cdef Index i, j, stride = X.shape[1], count = len(rows), width = out.shape[1]
    if not (0 <= first <= stride - width and 0 < n_train <= count):
        raise IndexError("the block to be standardised is outside X")
    cdef const double* given = doubles(X, len(X) * stride) + first
    cdef const int64_t* chosen = indices(rows, count, 0, len(X))
    cdef double* found = doubles(out, count * width, True)
    cdef double* means = take_zeros(&call, 3 * width)
    cdef double* sums = means + width
    cdef double* factors = sums + width
    cdef const double* row
    cdef double gap, variance, noise
    with nogil:
        for i in range(n_train):
            add_scaled(means, 1.0, given + chosen[i] * stride, width)
        for j in range(width):
            means[j] /= n_train
        for i in range(n_train):
            row = given + chosen[i] * stride
            for j in range(width):
                gap = row[j] - means[j]
                sums[j] += gap
                factors[j] += gap * gap
        for j in range(width):
            # The corrected two-pass variance, and its rounding (Chan, Golub and LeVeque, 1983).
            variance = (factors[j] - sums[j] * sums[j] / n_train) / n_train
            noise = n_train * DBL_EPSILON * (variance + n_train * DBL_EPSILON * means[j] * means[j])
            factors[j] = 1 / sqrt(variance) if with_std and variance > noise else 1.0
            means[j] *= with_mean
        for i in range(count):
            row = given + chosen[i] * stride
            for j in range(width):
                found[i * width + j] = (row[j] - means[j]) * factors[j]
    release(&call, NULL)
