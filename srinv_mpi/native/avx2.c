#ifdef __x86_64__
#include <immintrin.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define X86
#define LANES 4
#define EXPORT(name) srinv_##name##_avx2
#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
