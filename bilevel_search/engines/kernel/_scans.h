/* The scans of sequential minimal optimisation, written so that compilers vectorise them. */
#ifndef BILEVEL_SCANS
#define BILEVEL_SCANS

#include "_vector_math.h"

/* An integer that sorts like `value` and ends in `index`: a maximum of these finds the index. */
static inline int32_t ranked(float value, int32_t index, int32_t mask) {
    int32_t bits;
    memcpy(&bits, &value, 4);
    return ((bits ^ ((bits >> 31) & 0x7FFFFFFF)) & ~mask) | index;
}

/* Apply the last step to `force`, and find the strongest force on a variable that can rise. */
static inline int32_t update_and_pick(
    float *ONLY force, float change, const float *first, const float *second,
    const float *no_rise, int32_t size, int32_t mask
) {
    int32_t best = INT32_MIN;
    for (int32_t t = 0; t < (size & ~15); t++) {
        force[t] -= change * (first[t] - second[t]);
        int32_t rank = ranked(force[t] - no_rise[t], t, mask);
        best = rank > best ? rank : best;
    }
    return best & mask;
}

/* The variable that can fall and gains most with the one that rises, or -1 if none violates. */
static inline int32_t pick_partner(
    const float *force, const float *no_fall, const float *diagonal, const float *row, float top,
    float own, float least, float tol, int32_t size, int32_t mask
) {
    int32_t best = 0, violators = 0;
    for (int32_t t = 0; t < (size & ~15); t++) {
        float gap = top - force[t] - no_fall[t], curvature = own + diagonal[t] - 2 * row[t];
        gap = gap > 0 ? gap : 0;
        float gain = gap * gap / (curvature > least ? curvature : least);
        int32_t rank;
        memcpy(&rank, &gain, 4);
        rank = (rank & ~mask) | t;
        violators |= gap > tol;
        best = rank > best ? rank : best;
    }
    return violators ? best & mask : -1;
}

/* target += the sum of factors[k] * sources[k][start:], for four sources in one pass. */
static inline void add_four_scaled(
    double *ONLY target, const double *factors, const float **sources, Py_ssize_t start,
    Py_ssize_t size
) {
    const float *a = sources[0] + start, *b = sources[1] + start;
    const float *c = sources[2] + start, *d = sources[3] + start;
    double fa = factors[0], fb = factors[1], fc = factors[2], fd = factors[3];
    for (Py_ssize_t i = 0; i < size; i++) {
        double first = MULTIPLY_ADD(fa, (double) a[i], MULTIPLY_ADD(fb, (double) b[i], target[i]));
        target[i] = MULTIPLY_ADD(fc, (double) c[i], MULTIPLY_ADD(fd, (double) d[i], first));
    }
}

/* out[t] = values[places[t]]. Eight are stored at once, as the scans will load them. */
static inline void gather_floats(
    float *ONLY out, const float *ONLY values, const int64_t *ONLY places, Py_ssize_t size
) {
    Py_ssize_t t = 0;
    for (; t + 8 <= size; t += 8) {
        float some[8];
        for (int k = 0; k < 8; k++) some[k] = values[places[t + k]];
        memcpy(out + t, some, sizeof some);
    }
    for (; t < size; t++) out[t] = values[places[t]];
}

/* The greatest of sign * values where position != bound, or -infinity. */
static inline double greatest_off_bound(
    const double *values, double sign, const double *position, const double *bound, Py_ssize_t size
) {
    double best[8];
    Py_ssize_t t = 0;
    for (int k = 0; k < 8; k++) best[k] = -INFINITY;
    for (; t + 8 <= size; t += 8) {
#pragma omp simd
        for (int k = 0; k < 8; k++) {
            double value = sign * values[t + k];
            value = position[t + k] != bound[t + k] ? value : -INFINITY;
            best[k] = value > best[k] ? value : best[k];
        }
    }
    for (; t < size; t++)
        if (position[t] != bound[t] && sign * values[t] > best[0]) best[0] = sign * values[t];
    for (int k = 1; k < 8; k++) best[0] = best[k] > best[0] ? best[k] : best[0];
    return best[0];
}

/* The last place where values == wanted and position != bound, or 0. */
static inline Py_ssize_t last_off_bound(
    const double *values, double wanted, const double *position, const double *bound, Py_ssize_t size
) {
    Py_ssize_t t = size;
    for (; t > 32; t -= 32) {
        int64_t count = 0;
        for (Py_ssize_t k = t - 32; k < t; k++)
            count += (values[k] == wanted) & (position[k] != bound[k]);
        if (count) break;
    }
    while (t > 1 && (values[t - 1] != wanted || position[t - 1] == bound[t - 1])) t--;
    return t ? t - 1 : 0;
}

#endif
