#ifdef __x86_64__
#include <immintrin.h>
#include <string.h>

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx2,fma")
#endif

#define X86
#define LANES 8
#define EXPORT(name) srinv_##name##_avx512
#include "loops.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
