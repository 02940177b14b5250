/* The loops of a batch of problems, in single and in double precision. */
#ifndef BILEVEL_LANES
#define BILEVEL_LANES

#include "_vector_math.h"

#if defined(_MSC_VER) && !defined(__clang__)
#define VECTORISE_SUM
#else
#define VECTORISE_SUM _Pragma("omp simd reduction(+ : total) simdlen(32)")
#endif

static inline float dot_floats(const float *a, const float *b, Py_ssize_t size) {
    float total = 0;
    VECTORISE_SUM
    for (Py_ssize_t i = 0; i < size; i++) total += a[i] * b[i];
    return total;
}

static inline float sparse_dot(
    const float *values, const int32_t *places, Py_ssize_t count, const float *vector
) {
    float a = 0, b = 0, c = 0, d = 0;
    Py_ssize_t k = 0;
    for (; k + 4 <= count; k += 4) {
        a += values[k] * vector[places[k]];
        b += values[k + 1] * vector[places[k + 1]];
        c += values[k + 2] * vector[places[k + 2]];
        d += values[k + 3] * vector[places[k + 3]];
    }
    for (; k < count; k++) a += values[k] * vector[places[k]];
    return (a + b) + (c + d);
}

/* A sparse row, times or into a matrix with eight columns: one vector instruction an entry. */
#if defined(__GNUC__)
#define EIGHT(real) \
    typedef real eight_##real __attribute__((vector_size(8 * sizeof(real)), aligned(4), may_alias))
#define LANE(eight, lane) (eight)[lane]
#define ADD_EIGHT(target, factor, source) (target) += (factor) * (source)
#else
#define EIGHT(real) typedef struct { real lanes[8]; } eight_##real
#define LANE(eight, lane) (eight).lanes[lane]
#define ADD_EIGHT(target, factor, source) \
    for (int lane = 0; lane < 8; lane++) LANE(target, lane) += (factor) * LANE(source, lane)
#endif

#define SPARSE_ROW_LOOPS(real, TIMES, INTO) \
    EIGHT(real); \
    static inline void TIMES( \
        const real *values, const int32_t *places, Py_ssize_t count, const real *matrix, \
        real *out, Py_ssize_t stride \
    ) { \
        const eight_##real *lines = (const eight_##real *) matrix; \
        eight_##real even = {0}, odd = {0}; \
        Py_ssize_t k = 0; \
        for (; k + 1 < count; k += 2) { \
            ADD_EIGHT(even, values[k], lines[places[k]]); \
            ADD_EIGHT(odd, values[k + 1], lines[places[k + 1]]); \
        } \
        if (k < count) ADD_EIGHT(even, values[k], lines[places[k]]); \
        ADD_EIGHT(even, (real) 1, odd); \
        for (int lane = 0; lane < 8; lane++) out[lane * stride] = LANE(even, lane); \
    } \
    static inline void INTO( \
        const real *values, const int32_t *places, Py_ssize_t count, const real *shares, \
        Py_ssize_t stride, real *ONLY matrix \
    ) { \
        eight_##real held, *lines = (eight_##real *) matrix; \
        for (int lane = 0; lane < 8; lane++) LANE(held, lane) = shares[lane * stride]; \
        for (Py_ssize_t k = 0; k < count; k++) ADD_EIGHT(lines[places[k]], values[k], held); \
    }

SPARSE_ROW_LOOPS(float, row_times_floats, row_into_floats)
SPARSE_ROW_LOOPS(double, row_times_doubles, row_into_doubles)

#endif
