/* Vector primitives. The build sets LANES; arithmetic uses the compiler's own vector
   operators, so the Cython kernels read as scalar code. */
#ifndef RVS_VECTOR_H
#define RVS_VECTOR_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#if !defined(__GNUC__) && !defined(__clang__)
#undef LANES
#define LANES 1
#define PRIMITIVE static __forceinline
#else
#define PRIMITIVE static inline __attribute__((always_inline))
#endif

#if LANES == 1
typedef double vec;
typedef uint64_t bits;
typedef int mask;
PRIMITIVE vec splat(double x) { return x; }
PRIMITIVE mask less(vec a, vec b) { return a < b; }
PRIMITIVE vec choose(mask m, vec yes, vec no) { return m ? yes : no; }
PRIMITIVE double lane(vec x, int k) { (void)k; return x; }
PRIMITIVE bits to_bits(vec x) { bits b; memcpy(&b, &x, 8); return b; }
PRIMITIVE vec from_bits(bits b) { vec x; memcpy(&x, &b, 8); return x; }
#else
#define VECTOR_OF __attribute__((vector_size(8 * LANES), aligned(8), may_alias))
typedef double vec VECTOR_OF;
typedef uint64_t bits VECTOR_OF;
typedef int64_t mask VECTOR_OF;
PRIMITIVE vec splat(double x) { return x - (vec){0}; }
PRIMITIVE mask less(vec a, vec b) { return (mask)(a < b); }
PRIMITIVE vec choose(mask m, vec yes, vec no) { return (vec)((m & (mask)yes) | (~m & (mask)no)); }
PRIMITIVE double lane(vec x, int k) { return x[k]; }
PRIMITIVE bits to_bits(vec x) { return (bits)x; }
PRIMITIVE vec from_bits(bits b) { return (vec)b; }
#endif

#if LANES == 8 && defined(__AVX512F__)
#define X86(operation) _mm512_##operation##_pd
#elif LANES == 4 && defined(__AVX2__)
#define X86(operation) _mm256_##operation##_pd
#elif LANES == 2 && defined(__SSE2__)
#define X86(operation) _mm_##operation##_pd
#endif

#ifdef X86
#include <immintrin.h>
PRIMITIVE vec vsqrt(vec x) { return X86(sqrt)(x); }
PRIMITIVE vec vmin(vec a, vec b) { return X86(min)(a, b); }
PRIMITIVE vec vmax(vec a, vec b) { return X86(max)(a, b); }
#else
PRIMITIVE vec vsqrt(vec x) {
    double values[LANES];
    for (int k = 0; k < LANES; k++) values[k] = sqrt(lane(x, k));
    memcpy(&x, values, sizeof x);
    return x;
}
PRIMITIVE vec vmin(vec a, vec b) { return choose(less(a, b), a, b); }
PRIMITIVE vec vmax(vec a, vec b) { return choose(less(b, a), a, b); }
#endif

PRIMITIVE int any_lane(mask m) {
#if LANES == 1
    return m;
#elif defined(X86) && LANES < 8
    return X86(movemask)((vec)m);
#else
    int64_t found = 0;
    for (int k = 0; k < LANES; k++) found |= m[k];
    return found != 0;
#endif
}

PRIMITIVE vec vabs(vec x) { return from_bits(to_bits(x) & 0x7fffffffffffffffULL); }

PRIMITIVE double lane_sum(vec x) {
    double values[LANES];
    memcpy(values, &x, sizeof x);
    for (int half = LANES / 2; half; half /= 2)
        for (int k = 0; k < half; k++) values[k] += values[k + half];
    return values[0];
}

/* Adding 1.5 * 2^52 rounds a double to an integer, which then sits in its low bits. */
#define ROUNDER 6755399441055744.0

/* 2^k, given k + ROUNDER. */
PRIMITIVE vec power_of_two(vec shifted) { return from_bits((to_bits(shifted) + 1023) << 52); }

/* floor(log2(x)) + ROUNDER, for a positive normal x. */
PRIMITIVE vec binary_exponent(vec x) {
    return from_bits((to_bits(x) >> 52) + (0x4338000000000000ULL - 1023));
}

#endif
