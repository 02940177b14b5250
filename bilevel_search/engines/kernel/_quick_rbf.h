/* An rbf kernel in single precision, as 2 to the minus squared distances of scaled rows.
 *
 * The rows come in panels of RBF_COLUMNS, each with the shape width x RBF_COLUMNS. */
#ifndef BILEVEL_QUICK_RBF
#define BILEVEL_QUICK_RBF

#include "_float_lanes.h"

/* A tile of the kernel, whose running sums all stay in registers. */
#define RBF_ROWS 4
#define RBF_COLUMNS 32
#define RBF_RUN 256 /* columns. All the rows take their turn at these, while they are cached. */

/* 2 to the power of -x, or 0 from where products with it would turn denormal. */
static inline wide_floats halvings(wide_floats x) {
    const float rounder = 12582912.0f; /* adding it leaves an integer in the low bits */
    wide_floats shifted = rounder - x, r = (rounder - shifted) - x;
    /* The minimax polynomial, with a relative error of 2e-9 for r within a half of 0. */
    wide_floats sum = WIDE_FUSED(r, EVERY_LANE(1.53533618e-4f), EVERY_LANE(1.33988744e-3f));
    sum = WIDE_FUSED(r, sum, EVERY_LANE(9.61843736e-3f));
    sum = WIDE_FUSED(r, sum, EVERY_LANE(0.0555033247f));
    sum = WIDE_FUSED(r, sum, EVERY_LANE(0.240226479f));
    sum = WIDE_FUSED(r, sum, EVERY_LANE(0.693147203f));
    sum = WIDE_FUSED(r, sum, EVERY_LANE(1.0f));
#if defined(__GNUC__)
    typedef uint32_t bits __attribute__((vector_size(4 * WIDE_FLOATS)));
    return (wide_floats) (((bits) sum + ((bits) shifted << 23)) & (bits) (x < 86.0f));
#else
    uint32_t bits, whole;
    memcpy(&bits, &sum, 4);
    memcpy(&whole, &shifted, 4);
    bits += whole << 23;
    memcpy(&sum, &bits, 4);
    return x < 86.0f ? sum : 0.0f;
#endif
}

/* The values between four rows and `count` rows of the panels, in lines of RBF_RUN.
 * Whole panels are written. */
static inline void rbf_of_four(
    const float *panels, const float **own, Py_ssize_t width, Py_ssize_t count, float *ONLY out
) {
    for (Py_ssize_t j = 0; j < count; j += 2 * WIDE_FLOATS) {
        const float *panel = panels + (j - j % RBF_COLUMNS) * width + j % RBF_COLUMNS;
        wide_floats sums[RBF_ROWS][2] = {{{0}}};
        for (Py_ssize_t k = 0; k < width * RBF_COLUMNS; k += RBF_COLUMNS) {
            UNROLL for (int i = 0; i < RBF_ROWS; i++) {
                UNROLL for (int v = 0; v < 2; v++) {
                    wide_floats gap = *(const wide_floats *) (panel + k + v * WIDE_FLOATS) - own[i][k];
                    sums[i][v] = WIDE_FUSED(gap, gap, sums[i][v]);
                }
            }
        }
        UNROLL for (int i = 0; i < RBF_ROWS; i++) {
            UNROLL for (int v = 0; v < 2; v++)
                *(wide_floats *) (out + i * RBF_RUN + j + v * WIDE_FLOATS) = halvings(sums[i][v]);
        }
    }
}

/* The same for one row, with the same rounding. Four panels hide the latency of its sums. */
static inline void rbf_of_one(
    const float *panels, const float *own, Py_ssize_t width, Py_ssize_t count, float *ONLY out
) {
    for (Py_ssize_t first = 0; first < count; first += 4 * RBF_COLUMNS) {
        const float *starts[4];
        for (int i = 0; i < 4; i++) {
            Py_ssize_t j = first + i * RBF_COLUMNS;
            starts[i] = panels + (j < count ? j : first) * width;
        }
        for (int j = 0; j < RBF_COLUMNS; j += 2 * WIDE_FLOATS) {
            wide_floats sums[4][2] = {{{0}}};
            for (Py_ssize_t k = 0; k < width * RBF_COLUMNS; k += RBF_COLUMNS) {
                UNROLL for (int i = 0; i < 4; i++) {
                    UNROLL for (int v = 0; v < 2; v++) {
                        const float *others = starts[i] + k + j + v * WIDE_FLOATS;
                        wide_floats gap = *(const wide_floats *) others - own[k];
                        sums[i][v] = WIDE_FUSED(gap, gap, sums[i][v]);
                    }
                }
            }
            UNROLL for (int i = 0; i < 4; i++) {
                UNROLL for (int v = 0; v < 2; v++) {
                    float *place = out + first + i * RBF_COLUMNS + j + v * WIDE_FLOATS;
                    *(wide_floats *) place = halvings(sums[i][v]);
                }
            }
        }
    }
}

#endif
