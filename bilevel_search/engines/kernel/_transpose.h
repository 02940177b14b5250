/* Square tiles of a matrix, copied to their mirror image through the registers. */
#ifndef BILEVEL_TRANSPOSE
#define BILEVEL_TRANSPOSE

#include "_float_lanes.h"

#define TILE 8

#if defined(__GNUC__) && defined(__AVX2__) && defined(__FMA__)
static inline void transpose_floats(const float *from, float *to, Py_ssize_t stride) {
    for (int half = 0; half < TILE; half += 4) {
        __m256 rows[4];
        UNROLL for (int i = 0; i < 4; i++) {
            __m256 upper = _mm256_castps128_ps256(_mm_loadu_ps(from + i * stride + half));
            rows[i] = _mm256_insertf128_ps(upper, _mm_loadu_ps(from + (i + 4) * stride + half), 1);
        }
        __m256 a = _mm256_unpacklo_ps(rows[0], rows[1]), b = _mm256_unpacklo_ps(rows[2], rows[3]);
        __m256 c = _mm256_unpackhi_ps(rows[0], rows[1]), d = _mm256_unpackhi_ps(rows[2], rows[3]);
        _mm256_storeu_ps(to + half * stride, _mm256_shuffle_ps(a, b, 0x44));
        _mm256_storeu_ps(to + (half + 1) * stride, _mm256_shuffle_ps(a, b, 0xEE));
        _mm256_storeu_ps(to + (half + 2) * stride, _mm256_shuffle_ps(c, d, 0x44));
        _mm256_storeu_ps(to + (half + 3) * stride, _mm256_shuffle_ps(c, d, 0xEE));
    }
}
#else
static inline void transpose_floats(const float *from, float *to, Py_ssize_t stride) {
    for (int j = 0; j < TILE; j++)
        for (int i = 0; i < TILE; i++) to[j * stride + i] = from[i * stride + j];
}
#endif

static inline void transpose_doubles(const double *ONLY from, double *ONLY to, Py_ssize_t stride) {
    for (int j = 0; j < TILE; j++)
        for (int i = 0; i < TILE; i++) to[j * stride + i] = from[i * stride + j];
}

#endif
