/* Products in double precision, whose running sums all stay in registers. */
#ifndef BILEVEL_PRODUCTS
#define BILEVEL_PRODUCTS

#include "_float_lanes.h"

/* out[2 k] and out[2 k + 1] are the products of vectors[k] with `first` and with `second`. */
static inline void two_by_five(
    const double *first, const double *second, const double **vectors, Py_ssize_t size, double *out
) {
    const double *v0 = vectors[0], *v1 = vectors[1], *v2 = vectors[2], *v3 = vectors[3];
    const double *v4 = vectors[4];
    double a0 = 0, a1 = 0, a2 = 0, a3 = 0, a4 = 0, b0 = 0, b1 = 0, b2 = 0, b3 = 0, b4 = 0;
#if defined(__GNUC__)
#pragma omp simd reduction(+ : a0, a1, a2, a3, a4, b0, b1, b2, b3, b4)
#endif
    for (Py_ssize_t i = 0; i < size; i++) {
        double a = first[i], b = second[i];
        a0 += a * v0[i], b0 += b * v0[i];
        a1 += a * v1[i], b1 += b * v1[i];
        a2 += a * v2[i], b2 += b * v2[i];
        a3 += a * v3[i], b3 += b * v3[i];
        a4 += a * v4[i], b4 += b * v4[i];
    }
    const double sums[10] = {a0, b0, a1, b1, a2, b2, a3, b3, a4, b4};
    memcpy(out, sums, sizeof sums);
}

#define LEAST_POINTS 16 /* two vectors of the widest build */

/* The inner products of four `rows` with at least the first `count` of `size` points.
 *
 * `columns` has the shape width x size, and `out` 4 x size. */
static inline void products_of_four(
    const double *columns, Py_ssize_t width, Py_ssize_t size, const Py_ssize_t *rows,
    Py_ssize_t count, double *ONLY out
) {
    for (Py_ssize_t next = 0; next < count; next += 2 * WIDE_DOUBLES) {
        Py_ssize_t j = next + 2 * WIDE_DOUBLES <= size ? next : size - 2 * WIDE_DOUBLES;
        wide_doubles sums[4][2] = {{{0}}};
        for (const double *column = columns; column < columns + width * size; column += size) {
            UNROLL for (int i = 0; i < 4; i++) {
                wide_doubles own = column[rows[i]] - (wide_doubles) {0};
                UNROLL for (int v = 0; v < 2; v++) {
                    wide_doubles others = *(const wide_doubles *) (column + j + v * WIDE_DOUBLES);
                    sums[i][v] = FUSED_DOUBLES(own, others, sums[i][v]);
                }
            }
        }
        UNROLL for (int i = 0; i < 4; i++) {
            UNROLL for (int v = 0; v < 2; v++)
                *(wide_doubles *) (out + i * size + j + v * WIDE_DOUBLES) = sums[i][v];
        }
    }
}

#endif
