/* A row of an rbf kernel in single precision, from the columns of X times the root of gamma. */
#ifndef BILEVEL_QUICK_RBF
#define BILEVEL_QUICK_RBF

#include "_vector_math.h"

#define RBF_RUN 512 /* entries, whose running sums stay in the nearest cache */
#define SQUARED_GAP(k, sum) \
    MULTIPLY_ADDF(run[(k) * size + j] - own[(k) * size], run[(k) * size + j] - own[(k) * size], sum)

/* The `count` entries of a row from `start` on, where count <= RBF_RUN. */
static inline void quick_rbf_run(
    const float *columns, Py_ssize_t width, Py_ssize_t size, Py_ssize_t row, Py_ssize_t start,
    Py_ssize_t count, float *ONLY out
) {
    float squares[RBF_RUN] = {0};
    const float *run = columns + start, *own = columns + row;
    Py_ssize_t k = 0;
    for (; k + 4 <= width; k += 4, run += 4 * size, own += 4 * size)
        for (Py_ssize_t j = 0; j < count; j++)
            squares[j] = SQUARED_GAP(0, SQUARED_GAP(1, SQUARED_GAP(2, SQUARED_GAP(3, squares[j]))));
    for (; k < width; k++, run += size, own += size)
        for (Py_ssize_t j = 0; j < count; j++) squares[j] = SQUARED_GAP(0, squares[j]);
    for (Py_ssize_t j = 0; j < count; j++) {
        float value = inline_expf(-(squares[j] < 60 ? squares[j] : 60));
        out[start + j] = squares[j] < 60 ? value : 0;
    }
}

#endif
