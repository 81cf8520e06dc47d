/* One source for every vector width. The including file defines LANES and EXPORT(name).
 * A vector holds the same column of LANES rows of K, so the arithmetic needs no shuffles. */
#include <stdint.h>
#include <string.h>

typedef int64_t count;
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define EACH(i, n) for (count i = 0; i < (n); i++)

INLINE count least(count a, count b) { return a < b ? a : b; }
INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec choose(bits mask, vec a, vec b) { return (vec)(((bits)a & mask) | ((bits)b & ~mask)); }

#if LANES == 8 && defined(X86)
INLINE vec vmin(vec a, vec b) { return _mm512_min_pd(a, b); }
INLINE vec vmax(vec a, vec b) { return _mm512_max_pd(a, b); }
#elif LANES == 4 && defined(X86)
INLINE vec vmin(vec a, vec b) { return _mm256_min_pd(a, b); }
INLINE vec vmax(vec a, vec b) { return _mm256_max_pd(a, b); }
#else
INLINE vec vmin(vec a, vec b) { return choose((bits)(a < b), a, b); }
INLINE vec vmax(vec a, vec b) { return choose((bits)(a > b), a, b); }
#endif

/* Lane i gets from[i * stride]. Lanes past `filled` repeat the last one, and are never stored. */
INLINE vec gather(const double *from, count stride, count filled) {
    vec v = {0};
    UNROLL EACH(i, LANES) v[i] = from[least(i, filled - 1) * stride];
    return v;
}

INLINE void add_lanes(double *to, count stride, vec v, count filled) {
    EACH(i, least(filled, LANES)) to[i * stride] += v[i];
}

/* Between these two calls, subnormal numbers are zero. On x86 they can be a hundred times slower. */
#ifdef __x86_64__
INLINE unsigned flush_subnormals(void) {
    const unsigned flags = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(flags | 0x8040);
    return flags;
}
INLINE void restore_subnormals(unsigned flags) { __builtin_ia32_ldmxcsr(flags); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned flags) { (void)flags; }
#endif
