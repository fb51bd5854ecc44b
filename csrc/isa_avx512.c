/* AVX-512. Only this file is compiled for it, so that the library still loads on older processors. */
#include <math.h>

#include "primitives.h"

#if defined(__x86_64__) || defined(_M_X64)
#include <immintrin.h>
#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,fma"))), apply_to = function)
#elif defined(__GNUC__)
#pragma GCC target("avx512f,fma")
#pragma GCC optimize("schedule-insns", "sched-pressure") /* or it runs the vectors of a lane one after another */
#endif

#define TABLE fb_avx512
#define TABLE_NAME "avx512"
#define WIDTH 8
#define REGISTERS 32
typedef __m512d vec;

#define v_load _mm512_loadu_pd
#define v_store _mm512_storeu_pd
#define v_set _mm512_set1_pd
#define v_add _mm512_add_pd
#define v_sub _mm512_sub_pd
#define v_mul _mm512_mul_pd
#define v_div _mm512_div_pd
#define v_fma _mm512_fmadd_pd
#define v_fnma _mm512_fnmadd_pd
#define v_max _mm512_max_pd
#define v_if_less(a, b, yes, no) _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), no, yes)
#define v_exponent _mm512_getexp_pd
#define v_mantissa(a) _mm512_getmant_pd(a, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero)

static inline vec add_pairs(vec a, vec b) { return v_add(_mm512_unpacklo_pd(a, b), _mm512_unpackhi_pd(a, b)); }
static inline vec add_quarters(vec a, vec b) {
    return v_add(_mm512_shuffle_f64x2(a, b, 0x88), _mm512_shuffle_f64x2(a, b, 0xdd));
}

/* The sums of WIDTH vectors, as one vector. */
static inline vec v_sums(const vec *v) {
    return add_quarters(add_quarters(add_pairs(v[0], v[1]), add_pairs(v[2], v[3])),
                        add_quarters(add_pairs(v[4], v[5]), add_pairs(v[6], v[7])));
}

/* Sixteenths of an octave are looked up in two registers, which halves the polynomial. */
#define HAS_OWN_EXP
#define v_normal_exp v_exp
static inline vec v_exp(vec x) {
    static const double powers[16] = {
        0x1.0000000000000p+0, 0x1.0b5586cf9890fp+0, 0x1.172b83c7d517bp+0, 0x1.2387a6e756238p+0,
        0x1.306fe0a31b715p+0, 0x1.3dea64c123422p+0, 0x1.4bfdad5362a27p+0, 0x1.5ab07dd485429p+0,
        0x1.6a09e667f3bcdp+0, 0x1.7a11473eb0187p+0, 0x1.8ace5422aa0dbp+0, 0x1.9c49182a3f090p+0,
        0x1.ae89f995ad3adp+0, 0x1.c199bdd85529cp+0, 0x1.d5818dcfba487p+0, 0x1.ea4afa2a490dap+0};
    /* The seventh-order term, on |r| <= ln(2)/32, is folded into the lower ones by Chebyshev economisation. */
    const double reach = 0.0004691924, seventh = 1.0 / 5040;
    const vec magic = v_set(0x1.8p48);
    x = v_max(v_set(-750.0), x);
    vec shifted = v_fma(x, v_set(0x1.71547652b82fep0), magic), octaves = v_sub(shifted, magic);
    vec r = v_fnma(octaves, v_set(0x1.abc9e3b39803fp-56), v_fnma(octaves, v_set(0x1.62e42fefa39efp-1), x));
    vec power = _mm512_permutex2var_pd(v_load(powers), _mm512_castpd_si512(shifted), v_load(powers + 8));
    vec sum = v_fma(r, v_set(1.0 / 720), v_set(1.0 / 120 + 1.75 * reach * seventh));
    sum = v_fma(r, sum, v_set(1.0 / 24));
    sum = v_fma(r, sum, v_set(1.0 / 6 - 0.875 * reach * reach * seventh));
    sum = v_fma(r, sum, v_set(0.5));
    sum = v_fma(r, sum, v_set(1.0 + 7.0 / 64 * reach * reach * reach * seventh));
    return _mm512_scalef_pd(v_fma(v_mul(power, r), sum, power), octaves);
}

#include "elementary.h"
#include "table.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
