/* Vectors of floats, and the widest of doubles. A compiler that has none gets vectors of one entry. */
#ifndef BILEVEL_FLOAT_LANES
#define BILEVEL_FLOAT_LANES

#include "_vector_math.h"

/* The kernel's loops are built without fused multiply-adds, unless they ask for one. */
#if defined(__GNUC__) && defined(__AVX2__) && defined(__FMA__)
#include <immintrin.h>
#define FUSED(a, b, sum) _mm256_fmadd_ps(a, b, sum)
#else
#define FUSED(a, b, sum) ((a) * (b) + (sum))
#endif

#if defined(__GNUC__)
#define HAS_VECTORS 1
#define FLOATS (2 * LANES)
typedef float floats __attribute__((vector_size(4 * FLOATS), aligned(4), may_alias));
#define UNROLL _Pragma("GCC unroll 5")
#else
#define HAS_VECTORS 0
#define FLOATS 1
typedef float floats;
#define UNROLL
#endif

/* The widest that the build has, for loops that are long enough to fill them. */
#if defined(__GNUC__) && defined(__AVX512F__)
#define WIDE_FLOATS 16
typedef float wide_floats __attribute__((vector_size(64), aligned(4), may_alias));
#define WIDE_FUSED _mm512_fmadd_ps
#else
#define WIDE_FLOATS FLOATS
typedef floats wide_floats;
#define WIDE_FUSED FUSED
#endif
#define EVERY_LANE(value) ((value) - (wide_floats) {0})

#if defined(__GNUC__) && defined(__AVX512F__)
#define WIDE_DOUBLES 8
#define FUSED_DOUBLES _mm512_fmadd_pd
#elif defined(__GNUC__) && defined(__AVX2__) && defined(__FMA__)
#define WIDE_DOUBLES 4
#define FUSED_DOUBLES _mm256_fmadd_pd
#else
#define WIDE_DOUBLES (FLOATS > 1 ? 2 : 1)
#define FUSED_DOUBLES(a, b, sum) ((a) * (b) + (sum))
#endif
#if defined(__GNUC__)
typedef double wide_doubles __attribute__((vector_size(8 * WIDE_DOUBLES), aligned(8), may_alias));
#else
typedef double wide_doubles;
#endif

#endif
