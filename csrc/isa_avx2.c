/* AVX2 with FMA. Only this file is compiled for it, so that the library still loads on older processors. */
#include <math.h>

#include "primitives.h"

#if defined(__x86_64__) || defined(_M_X64)
#include <immintrin.h>
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx2,fma")
#pragma GCC optimize("schedule-insns", "sched-pressure") /* or it runs the vectors of a lane one after another */
#endif

#define TABLE fb_avx2
#define TABLE_NAME "avx2"
#define WIDTH 4
#define REGISTERS 16
typedef __m256d vec;

#define v_load _mm256_loadu_pd
#define v_store _mm256_storeu_pd
#define v_set _mm256_set1_pd
#define v_add _mm256_add_pd
#define v_sub _mm256_sub_pd
#define v_mul _mm256_mul_pd
#define v_div _mm256_div_pd
#define v_fma _mm256_fmadd_pd
#define v_fnma _mm256_fnmadd_pd
#define v_max _mm256_max_pd
#define v_if_less(a, b, yes, no) _mm256_blendv_pd(no, yes, _mm256_cmp_pd(a, b, _CMP_LT_OQ))
#define v_or _mm256_or_pd
#define v_shift_left(a, bits) _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(a), bits))
#define v_shift_right(a, bits) _mm256_castsi256_pd(_mm256_srli_epi64(_mm256_castpd_si256(a), bits))

/* The sums of WIDTH vectors, as one vector. */
static inline vec v_sums(const vec *vectors) {
    vec low = _mm256_hadd_pd(vectors[0], vectors[1]), high = _mm256_hadd_pd(vectors[2], vectors[3]);
    return v_add(_mm256_permute2f128_pd(low, high, 0x20), _mm256_permute2f128_pd(low, high, 0x31));
}

#include "elementary.h"
#include "table.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
