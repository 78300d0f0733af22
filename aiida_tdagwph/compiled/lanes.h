/* What the C files share. REAL is float or double, and a vector is as wide as the processor's. */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#if defined(__AVX512F__) || defined(__aarch64__)
#define REGISTERS 32
#else
#define REGISTERS 16
#endif

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define LANES ((whole)(VECTOR_BYTES / sizeof(real)))

typedef REAL real;
typedef int64_t whole;
typedef real vector __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));

/* One complex number as NumPy stores it, and a vector of them with the two parts apart. */
typedef struct { real re, im; } number;
typedef struct { vector re, im; } numbers;

int lane_count(void) { return LANES; }

INLINE whole least(whole a, whole b) { return a < b ? a : b; }
INLINE whole vectors_for(whole count) { return (count + LANES - 1) / LANES; }

/* Work space that starts on a cache line, or NULL. A function that gets NULL returns 1. */
INLINE void *room(whole bytes) { return aligned_alloc(64, (size_t)(bytes / 64 + 1) * 64); }

INLINE vector load(const void *from) { return *(const vector *)from; }
INLINE void store(void *to, vector value) { *(vector *)to = value; }

INLINE real total(vector value) {
    typedef real quarter __attribute__((vector_size(16)));
    union { vector all; quarter parts[VECTOR_BYTES / 16]; } split = {value};
    quarter sum = split.parts[0];
    UNROLLED for (int part = 1; part < VECTOR_BYTES / 16; part++) sum += split.parts[part];
    return sizeof(real) == 8 ? sum[0] + sum[1] : (sum[0] + sum[1]) + (sum[2 % (16 / sizeof(real))] + sum[16 / sizeof(real) - 1]);
}

/* sum + a b, and sum + a* b */
INLINE numbers plus_product(numbers sum, numbers a, numbers b) {
    return (numbers){sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}
INLINE numbers plus_overlap(numbers sum, numbers a, numbers b) {
    return (numbers){sum.re + a.re * b.re + a.im * b.im, sum.im + a.re * b.im - a.im * b.re};
}
INLINE numbers times(numbers a, number b) { return (numbers){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE numbers repeated(number a) { return (numbers){a.re - (vector){0}, a.im - (vector){0}}; }

/* Up to LANES numbers that lie `stride` apart. The other lanes are zero. */
INLINE numbers gathered(const number *from, whole stride, whole count) {
    real re[LANES] __attribute__((aligned(64))), im[LANES] __attribute__((aligned(64)));
    if (count >= LANES) {
        for (int lane = 0; lane < LANES; lane++) re[lane] = from[lane * stride].re, im[lane] = from[lane * stride].im;
    } else {
        store(re, (vector){0}), store(im, (vector){0});
        for (int lane = 0; lane < count; lane++) re[lane] = from[lane * stride].re, im[lane] = from[lane * stride].im;
    }
    return (numbers){load(re), load(im)};
}

/* The way back. */
INLINE void scatter(number *to, whole stride, whole count, numbers values) {
    real re[LANES] __attribute__((aligned(64))), im[LANES] __attribute__((aligned(64)));
    store(re, values.re), store(im, values.im);
    if (count >= LANES) {
        for (int lane = 0; lane < LANES; lane++) to[lane * stride] = (number){re[lane], im[lane]};
    } else {
        for (int lane = 0; lane < count; lane++) to[lane * stride] = (number){re[lane], im[lane]};
    }
}
