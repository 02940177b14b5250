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

static inline void decay(const float *squares, Py_ssize_t count, float *ONLY out) {
    for (Py_ssize_t j = 0; j < count; j++) {
        float value = inline_expf(-(squares[j] < 60 ? squares[j] : 60));
        out[j] = squares[j] < 60 ? value : 0;
    }
}

#endif
