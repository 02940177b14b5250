/* Loops over vectors, written so that compilers vectorise them without -ffast-math. */
#ifndef BILEVEL_VECTOR_MATH
#define BILEVEL_VECTOR_MATH

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "bilevel-search cannot be built with -ffast-math or -Ofast: they drop its checks for NaN."
#endif

#define ONLY __restrict
#if defined(__GNUC__)
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#else
#define ALWAYS_INLINE static __forceinline
#endif
#if defined(__FMA__) || defined(__aarch64__)
#define MULTIPLY_ADD(a, b, c) fma(a, b, c)
#define MULTIPLY_ADDF(a, b, c) fmaf(a, b, c)
#else
#define MULTIPLY_ADD(a, b, c) ((a) * (b) + (c))
#define MULTIPLY_ADDF MULTIPLY_ADD
#endif

#if defined(__GNUC__)
#if defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
#define AT(array, i) (*(const lanes *) ((array) + (i)))
/* Four running sums hide the latency of an addition. */
#define SUM_OF(VECTOR_TERM, TERM) \
    Py_ssize_t i = 0; \
    double total = 0; \
    if (size >= LANES) { \
        lanes s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0}; \
        for (; i + 4 * LANES <= size; i += 4 * LANES) { \
            s0 += VECTOR_TERM(i); \
            s1 += VECTOR_TERM(i + LANES); \
            s2 += VECTOR_TERM(i + 2 * LANES); \
            s3 += VECTOR_TERM(i + 3 * LANES); \
        } \
        for (; i + LANES <= size; i += LANES) s0 += VECTOR_TERM(i); \
        s0 = (s0 + s1) + (s2 + s3); \
        for (int lane = 0; lane < LANES; lane++) total += s0[lane]; \
    } \
    for (int rest = 0; rest < LANES - 1 && i < size; rest++, i++) total += TERM; \
    return total;
#else
#define SUM_OF(VECTOR_TERM, TERM) \
    double total = 0; \
    for (Py_ssize_t i = 0; i < size; i++) total += TERM; \
    return total;
#endif

static inline double dot(const double *a, const double *b, Py_ssize_t size) {
#define PRODUCT(i) AT(a, i) * AT(b, i)
    SUM_OF(PRODUCT, a[i] * b[i])
}

static inline double sum_of(const double *a, Py_ssize_t size) {
#define ENTRY(i) AT(a, i)
    SUM_OF(ENTRY, a[i])
}

/* The size is a multiple of 16. The sum is unsigned, so that an overflow is no undefined act. */
static inline int32_t short_dot(const int16_t *a, const int16_t *b, Py_ssize_t size) {
    uint32_t total = 0;
    for (Py_ssize_t i = 0; i < (size & ~15); i++) total += (uint32_t) (a[i] * b[i]);
    return (int32_t) total;
}

static inline double centred_dot(const double *a, double mean, const double *b, Py_ssize_t size) {
#define CENTRED_PRODUCT(i) (AT(a, i) - mean) * AT(b, i)
    SUM_OF(CENTRED_PRODUCT, (a[i] - mean) * b[i])
}

static inline double centred_squares(
    const double *a, double mean, const double *weights, Py_ssize_t size
) {
#define CENTRED_SQUARE(i) (AT(a, i) - mean) * (AT(a, i) - mean) * AT(weights, i)
    SUM_OF(CENTRED_SQUARE, (a[i] - mean) * (a[i] - mean) * weights[i])
}

static inline double weighted_dot(
    const double *weights, const double *a, const double *b, Py_ssize_t size
) {
#define WEIGHTED_PRODUCT(i) AT(weights, i) * AT(a, i) * AT(b, i)
    SUM_OF(WEIGHTED_PRODUCT, weights[i] * a[i] * b[i])
}

static inline void add_scaled(
    double *ONLY target, double factor, const double *ONLY source, Py_ssize_t size
) {
    for (Py_ssize_t i = 0; i < size; i++) target[i] = MULTIPLY_ADD(factor, source[i], target[i]);
}

static inline void add_scaled_floats(
    double *ONLY target, double factor, const float *ONLY source, Py_ssize_t size
) {
    for (Py_ssize_t i = 0; i < size; i++)
        target[i] = MULTIPLY_ADD(factor, (double) source[i], target[i]);
}

/* Of a sparse line with a vector, and perhaps with weights. Four sums hide an addition's latency. */
#define SPARSE_SUM(TERM) \
    double a = 0, b = 0, c = 0, d = 0; \
    Py_ssize_t k = 0; \
    for (; k + 4 <= size; k += 4) a += TERM(k), b += TERM(k + 1), c += TERM(k + 2), d += TERM(k + 3); \
    for (; k < size; k++) a += TERM(k); \
    return (a + b) + (c + d);

static inline double gathered_dot(
    const double *values, const int32_t *places, const double *vector, Py_ssize_t size
) {
#define GATHERED(k) values[k] * vector[places[k]]
    SPARSE_SUM(GATHERED)
}

static inline double gathered_weighted_dot(
    const double *values, const int32_t *places, const double *weights, const double *vector,
    Py_ssize_t size
) {
#define GATHERED_WEIGHTED(k) values[k] * weights[places[k]] * vector[places[k]]
    SPARSE_SUM(GATHERED_WEIGHTED)
}

/* target += factor * weights * (source - mean) */
static inline void add_weighted(
    double *ONLY target, double factor, const double *ONLY weights, const double *ONLY source,
    double mean, Py_ssize_t size
) {
    for (Py_ssize_t i = 0; i < size; i++) target[i] += factor * weights[i] * (source[i] - mean);
}

/* The same for four sources at once, which writes the target a quarter as often. */
static inline void add_four_weighted(
    double *ONLY target, const double *factors, const double *ONLY weights, const double **sources,
    const double *means, Py_ssize_t size
) {
    const double *ONLY a = sources[0], *ONLY b = sources[1], *ONLY c = sources[2], *ONLY d = sources[3];
    double fa = factors[0], fb = factors[1], fc = factors[2], fd = factors[3];
    double ma = means[0], mb = means[1], mc = means[2], md = means[3];
    for (Py_ssize_t i = 0; i < size; i++) {
        double first = fa * (a[i] - ma) + fb * (b[i] - mb);
        target[i] += weights[i] * (first + (fc * (c[i] - mc) + fd * (d[i] - md)));
    }
}

/* Ask for memory that will be read. The requests then overlap, where the reads' would not. */
static inline void prefetch_bytes(const void *start, Py_ssize_t size) {
#if defined(__GNUC__)
    for (Py_ssize_t i = 0; i < size; i += 64) __builtin_prefetch((const char *) start + i, 0, 2);
#endif
}

/* A loop that calls one of the functions below is vectorised only if that is inlined. */

/* exp(x) to the last digit or so, for -700 <= x <= 700: a power of 2 times a Taylor series. */
ALWAYS_INLINE double inline_exp(double x) {
    const double rounder = 6755399441055744.0; /* adding it leaves an integer in the low bits */
    double shifted = MULTIPLY_ADD(x, 1.4426950408889634, rounder), whole = shifted - rounder;
    double r = MULTIPLY_ADD(whole, -0.6931471803691238, x), sum = 1.0 / 6227020800.0, scale;
    uint64_t bits;
    r = MULTIPLY_ADD(whole, -1.9082149292705877e-10, r);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 479001600.0);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 39916800.0);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 3628800.0);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 362880.0);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 40320.0);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 5040.0);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 720.0);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 120.0);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 24.0);
    sum = MULTIPLY_ADD(sum, r, 1.0 / 6.0);
    sum = MULTIPLY_ADD(sum, r, 0.5);
    sum = MULTIPLY_ADD(sum, r, 1.0);
    sum = MULTIPLY_ADD(sum, r, 1.0);
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&scale, &bits, 8);
    return sum * scale;
}

/* exp(x) in single precision, for -80 <= x <= 0. */
ALWAYS_INLINE float inline_expf(float x) {
    const float rounder = 12582912.0f; /* adding it leaves an integer in the low bits */
    float shifted = MULTIPLY_ADDF(x, 1.44269504f, rounder), whole = shifted - rounder, scale;
    float r = MULTIPLY_ADDF(whole, 2.12194440e-4f, MULTIPLY_ADDF(whole, -0.693359375f, x));
    float sum = MULTIPLY_ADDF(r, MULTIPLY_ADDF(r, 1.0f / 720, 1.0f / 120), 1.0f / 24);
    uint32_t bits;
    sum = MULTIPLY_ADDF(r, MULTIPLY_ADDF(r, sum, 1.0f / 6), 0.5f);
    sum = MULTIPLY_ADDF(r, MULTIPLY_ADDF(r, sum, 1.0f), 1.0f);
    memcpy(&bits, &shifted, 4);
    bits = (bits + 127) << 23;
    memcpy(&scale, &bits, 4);
    return sum * scale;
}

/* log(1 + x) for 0 <= x <= 1, as 2 atanh(s), after halving 1 + x if it is above the root of 2. */
ALWAYS_INLINE double inline_log1p(double x) {
    double halved = x > 0.41421356 ? 1.0 : 0.0;
    double s = (x - halved) / (x + 2.0 + halved), t = s * s, sum = 1.0 / 19;
    sum = MULTIPLY_ADD(sum, t, 1.0 / 17);
    sum = MULTIPLY_ADD(sum, t, 1.0 / 15);
    sum = MULTIPLY_ADD(sum, t, 1.0 / 13);
    sum = MULTIPLY_ADD(sum, t, 1.0 / 11);
    sum = MULTIPLY_ADD(sum, t, 1.0 / 9);
    sum = MULTIPLY_ADD(sum, t, 1.0 / 7);
    sum = MULTIPLY_ADD(sum, t, 1.0 / 5);
    sum = MULTIPLY_ADD(sum, t, 1.0 / 3);
    sum = MULTIPLY_ADD(sum, t, 1.0);
    return 2.0 * s * sum + halved * 0.6931471805599453;
}

/* log(x) in single precision, for a positive normal x. */
ALWAYS_INLINE float inline_logf(float x) {
    int32_t bits, exponent;
    memcpy(&bits, &x, 4);
    exponent = (bits - 0x3f3504f3) >> 23; /* so that the mantissa lies around 1 */
    bits -= exponent * (1 << 23);
    memcpy(&x, &bits, 4);
    float s = (x - 1.0f) / (x + 1.0f), t = s * s;
    float sum = 1.0f + t * (1.0f / 3 + t * (1.0f / 5 + t * (1.0f / 7)));
    return 2.0f * s * sum + 0.69314718f * (float) exponent;
}

#endif
