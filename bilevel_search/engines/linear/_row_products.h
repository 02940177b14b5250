/* The inner products of a few long rows. BLAS would spend a third of its time repacking them. */
#ifndef BILEVEL_ROW_PRODUCTS
#define BILEVEL_ROW_PRODUCTS

#include "_float_lanes.h"

#if defined(__GNUC__) && defined(__AVX2__)
#define HAS_ROW_PRODUCTS 1

static inline double sum_of_lanes(wide_doubles s) {
#if WIDE_DOUBLES == 8
    return _mm512_reduce_add_pd(s);
#else
    return (s[0] + s[2]) + (s[1] + s[3]);
#endif
}

#define OTHER_ROWS (WIDE_DOUBLES == 8 ? 4 : 3) /* of a tile, whose sums must fit the registers */

/* Add to the lower triangle of `out`, and a little above it. The width is a multiple of 8. */
static inline void add_row_products(
    const double *X, Py_ssize_t count, Py_ssize_t width, double *ONLY out
) {
    for (Py_ssize_t top = 0; top < count; top += 4) {
        const double *own[4], *others[OTHER_ROWS];
        for (int i = 0; i < 4; i++) own[i] = X + (top + i < count ? top + i : top) * width;
        for (Py_ssize_t left = 0; left < top + 4 && left < count; left += OTHER_ROWS) {
            wide_doubles sums[4][OTHER_ROWS] = {{{0}}}, theirs[OTHER_ROWS];
            for (int k = 0; k < OTHER_ROWS; k++)
                others[k] = X + (left + k < count ? left + k : left) * width;
            for (Py_ssize_t j = 0; j < width; j += WIDE_DOUBLES) {
                UNROLL for (int k = 0; k < OTHER_ROWS; k++)
                    theirs[k] = *(const wide_doubles *) (others[k] + j);
                UNROLL for (int i = 0; i < 4; i++) {
                    wide_doubles x = *(const wide_doubles *) (own[i] + j);
                    __asm__("" : "+v"(x)); /* or each product would load it again */
                    UNROLL for (int k = 0; k < OTHER_ROWS; k++) sums[i][k] += x * theirs[k];
                }
            }
            UNROLL for (int i = 0; i < 4; i++) {
                UNROLL for (int k = 0; k < OTHER_ROWS; k++) {
                    if (top + i < count && left + k < count)
                        out[(top + i) * count + left + k] += sum_of_lanes(sums[i][k]);
                }
            }
        }
    }
}
#else
#define HAS_ROW_PRODUCTS 0
#define add_row_products(X, count, width, out) ((void) 0)
#endif

#endif
