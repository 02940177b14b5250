/* The inner products of a few long rows. BLAS would spend a third of its time repacking them. */
#ifndef BILEVEL_ROW_PRODUCTS
#define BILEVEL_ROW_PRODUCTS

#include "_float_lanes.h"

#if defined(__GNUC__) && defined(__AVX2__)
#define HAS_ROW_PRODUCTS 1

/* Add to the lower triangle of `out`, and a little above it. The width is a multiple of LANES. */
static inline void add_row_products(
    const double *X, Py_ssize_t count, Py_ssize_t width, double *ONLY out
) {
    for (Py_ssize_t top = 0; top < count; top += 4) {
        const double *own[4], *others[3];
        for (int i = 0; i < 4; i++) own[i] = X + (top + i < count ? top + i : top) * width;
        for (Py_ssize_t left = 0; left < top + 4 && left < count; left += 3) {
            lanes sums[4][3] = {{{0}}};
            for (int k = 0; k < 3; k++) others[k] = X + (left + k < count ? left + k : left) * width;
            for (Py_ssize_t j = 0; j < width; j += LANES) {
                lanes a = AT(others[0], j), b = AT(others[1], j), c = AT(others[2], j);
                UNROLL for (int i = 0; i < 4; i++) {
                    lanes x = AT(own[i], j);
                    __asm__("" : "+x"(x)); /* or each product would load it again */
                    sums[i][0] += x * a, sums[i][1] += x * b, sums[i][2] += x * c;
                }
            }
            UNROLL for (int i = 0; i < 4; i++) {
                UNROLL for (int k = 0; k < 3; k++) {
                    lanes s = sums[i][k];
                    if (top + i < count && left + k < count)
                        out[(top + i) * count + left + k] += (s[0] + s[2]) + (s[1] + s[3]);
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
