/* An rbf kernel in single precision, from the rows of X times the root of gamma.
 *
 * X comes in panels of RBF_COLUMNS rows, each with the shape width x RBF_COLUMNS. */
#ifndef BILEVEL_QUICK_RBF
#define BILEVEL_QUICK_RBF

#include "_skinny.h"

/* A tile of the kernel, whose running sums all stay in registers. */
#define RBF_ROWS 4
#define RBF_COLUMNS 16
#define RBF_RUN 1024 /* columns. All the rows take their turn at these, while they are cached. */

/* The squared distances to `count` rows of the panels. `own` points at each of the tile's rows. */
static inline void squared_gaps(
    const float *panels, const float **own, Py_ssize_t width, Py_ssize_t count, float *ONLY squares
) {
    for (Py_ssize_t j = 0; j < count; j += 2 * FLOATS) {
        const float *panel = panels + (j - j % RBF_COLUMNS) * width + j % RBF_COLUMNS;
        floats sums[RBF_ROWS][2] = {{{0}}};
        for (Py_ssize_t k = 0; k < width * RBF_COLUMNS; k += RBF_COLUMNS) {
            UNROLL for (int i = 0; i < RBF_ROWS; i++) {
                UNROLL for (int v = 0; v < 2; v++) {
                    floats gap = *(const floats *) (panel + k + v * FLOATS) - own[i][k];
                    sums[i][v] = FUSED(gap, gap, sums[i][v]);
                }
            }
        }
        UNROLL for (int i = 0; i < RBF_ROWS; i++) {
            UNROLL for (int v = 0; v < 2; v++)
                *(floats *) (squares + i * RBF_RUN + j + v * FLOATS) = sums[i][v];
        }
    }
}

/* The same for one row, with the same rounding. Four panels hide the latency of its sums. */
static inline void squared_gaps_of_one(
    const float *panels, const float *own, Py_ssize_t width, Py_ssize_t count, float *ONLY squares
) {
    for (Py_ssize_t first = 0; first < count; first += 4 * RBF_COLUMNS) {
        const float *starts[4];
        for (int i = 0; i < 4; i++) {
            Py_ssize_t j = first + i * RBF_COLUMNS;
            starts[i] = panels + (j < count ? j : first) * width;
        }
        for (int j = 0; j < RBF_COLUMNS; j += 2 * FLOATS) {
            floats sums[4][2] = {{{0}}};
            for (Py_ssize_t k = 0; k < width * RBF_COLUMNS; k += RBF_COLUMNS) {
                UNROLL for (int i = 0; i < 4; i++) {
                    UNROLL for (int v = 0; v < 2; v++) {
                        floats gap = *(const floats *) (starts[i] + k + j + v * FLOATS) - own[k];
                        sums[i][v] = FUSED(gap, gap, sums[i][v]);
                    }
                }
            }
            UNROLL for (int i = 0; i < 4; i++) {
                UNROLL for (int v = 0; v < 2; v++)
                    *(floats *) (squares + first + i * RBF_COLUMNS + j + v * FLOATS) = sums[i][v];
            }
        }
    }
}

static inline void decay(const float *squares, Py_ssize_t count, float *ONLY out) {
    for (Py_ssize_t j = 0; j < count; j++) {
        float value = inline_expf(-(squares[j] < 60 ? squares[j] : 60));
        out[j] = squares[j] < 60 ? value : 0;
    }
}

#endif
