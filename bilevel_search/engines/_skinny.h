/* A block of rows of X, times or into a few lines. BLAS would spend half of its time repacking X.
 *
 * A row has at least WIDE_FLOATS entries. Its ragged end is read as one vector that ends with it. */
#ifndef BILEVEL_SKINNY
#define BILEVEL_SKINNY

#include "_float_lanes.h"

#if HAS_VECTORS
/* Of a tile, which has four running sums for each. They must all fit the registers. */
#define TILE_LINES (WIDE_FLOATS == 16 ? 5 : 3)

/* Share the lines that are left evenly among the fewest tiles. */
static inline int lines_of_next_tile(Py_ssize_t left) {
    Py_ssize_t n_tiles = (left + TILE_LINES - 1) / TILE_LINES;
    return (int) ((left + n_tiles - 1) / n_tiles);
}

/* So that each count of lines is compiled as a constant. */
#define FOR_LINES(count, TILE) \
    if (TILE_LINES >= 5 && count == 5) TILE(TILE_LINES); \
    else if (TILE_LINES >= 5 && count == 4) TILE(TILE_LINES - 1); \
    else if (count == 3) TILE(3); \
    else if (count == 2) TILE(2); \
    else TILE(1)

/* Ones in the last `count` lanes. */
static inline wide_floats last_lanes(Py_ssize_t count) {
    wide_floats mask;
    for (int lane = 0; lane < WIDE_FLOATS; lane++) mask[lane] = lane >= WIDE_FLOATS - count;
    return mask;
}

ALWAYS_INLINE void sum_each_of_four(const wide_floats *vectors, float *out) {
#if defined(__AVX2__) && defined(__FMA__)
    __m256 folded[4];
    UNROLL for (int i = 0; i < 4; i++) {
#if WIDE_FLOATS == 16
        folded[i] = _mm512_castps512_ps256(vectors[i]) + _mm512_extractf32x8_ps(vectors[i], 1);
#else
        folded[i] = vectors[i];
#endif
    }
    __m256 halves = _mm256_hadd_ps(
        _mm256_hadd_ps(folded[0], folded[1]), _mm256_hadd_ps(folded[2], folded[3])
    );
    _mm_storeu_ps(out, _mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1));
#else
    UNROLL for (int i = 0; i < 4; i++) {
        out[i] = 0;
        for (int lane = 0; lane < WIDE_FLOATS; lane++) out[i] += vectors[i][lane];
    }
#endif
}

ALWAYS_INLINE void tile_of_dots(
    const float **rows, const float *lines, const int n_lines, Py_ssize_t width, wide_floats ragged,
    float out[TILE_LINES][4]
) {
    wide_floats sums[TILE_LINES][4], x[4];
    Py_ssize_t last = width - WIDE_FLOATS;
    UNROLL for (int i = 0; i < 4; i++) x[i] = ragged * *(const wide_floats *) (rows[i] + last);
    UNROLL for (int k = 0; k < n_lines; k++) {
        UNROLL for (int i = 0; i < 4; i++)
            sums[k][i] = x[i] * *(const wide_floats *) (lines + k * width + last);
    }
    for (Py_ssize_t j = 0; j < last; j += WIDE_FLOATS) {
        UNROLL for (int i = 0; i < 4; i++) {
            x[i] = *(const wide_floats *) (rows[i] + j);
            UNROLL for (int k = 0; k < n_lines; k++) {
                wide_floats line = *(const wide_floats *) (lines + k * width + j);
                sums[k][i] = WIDE_FUSED(x[i], line, sums[k][i]);
            }
        }
    }
    UNROLL for (int k = 0; k < n_lines; k++) sum_each_of_four(sums[k], out[k]);
}

/* out[k, i] = lines[k] . X[i] */
static inline void skinny_times(
    const float *X, Py_ssize_t count, Py_ssize_t width, const float *lines, Py_ssize_t n_lines,
    float *out
) {
    wide_floats ragged = last_lanes((width - 1) % WIDE_FLOATS + 1);
    for (Py_ssize_t k = 0, step; k < n_lines; k += step) {
        step = lines_of_next_tile(n_lines - k);
        for (Py_ssize_t first = 0; first < count; first += 4) {
            const float *rows[4];
            float tile[TILE_LINES][4];
            for (int i = 0; i < 4; i++)
                rows[i] = X + (first + i < count ? first + i : first) * width;
#define DOTS(lines_here) tile_of_dots(rows, lines + k * width, lines_here, width, ragged, tile)
            FOR_LINES(step, DOTS);
            for (int line = 0; line < step; line++) {
                float *place = out + (k + line) * count + first;
                if (first + 4 <= count) memcpy(place, tile[line], sizeof tile[line]);
                else memcpy(place, tile[line], (count - first) * sizeof(float));
            }
        }
    }
}

ALWAYS_INLINE void tile_of_sums(
    const float *X, Py_ssize_t count, Py_ssize_t width, const float *shares, const int n_lines,
    const int n_vectors, wide_floats mask, float *lines
) {
    wide_floats sums[TILE_LINES][4] = {{{0}}};
    for (Py_ssize_t i = 0; i < count; i++) {
        UNROLL for (int v = 0; v < n_vectors; v++) {
            wide_floats x = *(const wide_floats *) (X + i * width + v * WIDE_FLOATS);
            UNROLL for (int k = 0; k < n_lines; k++)
                sums[k][v] = WIDE_FUSED(x, EVERY_LANE(shares[k * count + i]), sums[k][v]);
        }
    }
    UNROLL for (int k = 0; k < n_lines; k++) {
        UNROLL for (int v = 0; v < n_vectors; v++)
            *(wide_floats *) (lines + k * width + v * WIDE_FLOATS) += mask * sums[k][v];
    }
}

ALWAYS_INLINE void strip_of_sums(
    const float *X, Py_ssize_t count, Py_ssize_t width, const float *shares, Py_ssize_t n_lines,
    const int n_vectors, wide_floats mask, float *lines
) {
    for (Py_ssize_t k = 0, step; k < n_lines; k += step) {
        step = lines_of_next_tile(n_lines - k);
#define SUMS(lines_here) \
    tile_of_sums(X, count, width, shares + k * count, lines_here, n_vectors, mask, lines + k * width)
        FOR_LINES(step, SUMS);
    }
}

/* lines[k] += the sum over i of shares[k, i] X[i] */
static inline void skinny_into(
    const float *X, Py_ssize_t count, Py_ssize_t width, const float *shares, Py_ssize_t n_lines,
    float *lines
) {
    Py_ssize_t j = 0;
    for (; j + 4 * WIDE_FLOATS <= width; j += 4 * WIDE_FLOATS)
        strip_of_sums(X + j, count, width, shares, n_lines, 4, EVERY_LANE(1.0f), lines + j);
    for (; j < width; j += WIDE_FLOATS) {
        Py_ssize_t start = j + WIDE_FLOATS <= width ? j : width - WIDE_FLOATS;
        wide_floats mask = last_lanes(width - j);
        strip_of_sums(X + start, count, width, shares, n_lines, 1, mask, lines + start);
    }
}
#else
#define skinny_times(X, count, width, lines, n_lines, out) ((void) 0)
#define skinny_into(X, count, width, shares, n_lines, lines) ((void) 0)
#endif

#endif
