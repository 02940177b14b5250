/* A block of rows of X, times or into a few lines. BLAS would spend half of its time repacking X. */
#ifndef BILEVEL_SKINNY
#define BILEVEL_SKINNY

#include "_vector_math.h"

/* The kernel's loops are built without fused multiply-adds, unless they ask for one. */
#if defined(__GNUC__) && defined(__AVX2__) && defined(__FMA__)
#include <immintrin.h>
#define FUSED(a, b, sum) _mm256_fmadd_ps(a, b, sum)
#else
#define FUSED(a, b, sum) ((a) * (b) + (sum))
#endif

#if defined(__GNUC__)
#define FLOATS (2 * LANES)
typedef float floats __attribute__((vector_size(4 * FLOATS), aligned(4), may_alias));
#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 4")
#define HAS_SKINNY 1

/* Four rows by up to three lines: twelve running sums, which fit the registers. */
ALWAYS_INLINE void tile_of_dots(
    const float **rows, const float *lines, const int n_lines, Py_ssize_t width, float out[3][4]
) {
    floats sums[3][4] = {{{0}}};
    Py_ssize_t j = 0;
    for (; j + FLOATS <= width; j += FLOATS) {
        UNROLL for (int i = 0; i < 4; i++) {
            floats x = *(const floats *) (rows[i] + j);
            UNROLL for (int k = 0; k < n_lines; k++)
                sums[k][i] = FUSED(x, *(const floats *) (lines + k * width + j), sums[k][i]);
        }
    }
    UNROLL for (int k = 0; k < n_lines; k++) {
        UNROLL for (int i = 0; i < 4; i++) {
            floats s = sums[k][i];
#if FLOATS == 8
            out[k][i] = ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]));
#else
            out[k][i] = (s[0] + s[2]) + (s[1] + s[3]);
#endif
        }
    }
    for (; j < width; j++)
        for (int k = 0; k < n_lines; k++)
            for (int i = 0; i < 4; i++) out[k][i] += rows[i][j] * lines[k * width + j];
}

/* out[k, i] = lines[k] . X[i] */
static inline void skinny_times(
    const float *X, Py_ssize_t count, Py_ssize_t width, const float *lines, Py_ssize_t n_lines,
    float *out
) {
    for (Py_ssize_t first = 0; first < count; first += 4) {
        const float *rows[4];
        float tile[3][4];
        for (int i = 0; i < 4; i++) rows[i] = X + (first + i < count ? first + i : first) * width;
        for (Py_ssize_t k = 0, left, step; (left = n_lines - k) > 0; k += step) {
            step = left == 4 ? 2 : left < 3 ? left : 3;
            if (step == 3) tile_of_dots(rows, lines + k * width, 3, width, tile);
            else if (step == 2) tile_of_dots(rows, lines + k * width, 2, width, tile);
            else tile_of_dots(rows, lines + k * width, 1, width, tile);
            for (int line = 0; line < step; line++)
                for (int i = 0; i < 4 && first + i < count; i++)
                    out[(k + line) * count + first + i] = tile[line][i];
        }
    }
}

ALWAYS_INLINE void tile_of_sums(
    const float *X, Py_ssize_t n_rows, Py_ssize_t width, const float *shares, Py_ssize_t stride,
    const int n_lines, const int n_vectors, float *lines
) {
    floats sums[3][4] = {{{0}}};
    for (Py_ssize_t i = 0; i < n_rows; i++) {
        UNROLL for (int v = 0; v < n_vectors; v++) {
            floats x = *(const floats *) (X + i * width + v * FLOATS);
            UNROLL for (int k = 0; k < n_lines; k++)
                sums[k][v] = FUSED(x, shares[k * stride + i] - (floats) {0}, sums[k][v]);
        }
    }
    UNROLL for (int k = 0; k < n_lines; k++) {
        UNROLL for (int v = 0; v < n_vectors; v++)
            *(floats *) (lines + k * width + v * FLOATS) += sums[k][v];
    }
}

ALWAYS_INLINE void strip_of_sums(
    const float *X, Py_ssize_t count, Py_ssize_t width, const float *shares, Py_ssize_t n_lines,
    const int n_vectors, float *lines
) {
    for (Py_ssize_t k = 0, left, step; (left = n_lines - k) > 0; k += step) {
        const float *own = shares + k * count;
        float *into = lines + k * width;
        step = left == 4 ? 2 : left < 3 ? left : 3;
        if (step == 3) tile_of_sums(X, count, width, own, count, 3, n_vectors, into);
        else if (step == 2) tile_of_sums(X, count, width, own, count, 2, n_vectors, into);
        else tile_of_sums(X, count, width, own, count, 1, n_vectors, into);
    }
}

/* lines[k] += the sum over i of shares[k, i] X[i] */
static inline void skinny_into(
    const float *X, Py_ssize_t count, Py_ssize_t width, const float *shares, Py_ssize_t n_lines,
    float *lines
) {
    Py_ssize_t j = 0;
    for (; j + 4 * FLOATS <= width; j += 4 * FLOATS)
        strip_of_sums(X + j, count, width, shares, n_lines, 4, lines + j);
    for (; j + FLOATS <= width; j += FLOATS)
        strip_of_sums(X + j, count, width, shares, n_lines, 1, lines + j);
    for (; j < width; j++)
        for (Py_ssize_t k = 0; k < n_lines; k++) {
            float total = 0;
            for (Py_ssize_t i = 0; i < count; i++) total += shares[k * count + i] * X[i * width + j];
            lines[k * width + j] += total;
        }
}
#else
#define FLOATS 1
typedef float floats;
#define UNROLL
#define HAS_SKINNY 0
#define skinny_times(X, count, width, lines, n_lines, out) ((void) 0)
#define skinny_into(X, count, width, shares, n_lines, lines) ((void) 0)
#endif

#endif
