/* Vector exp and log, to about one unit in the last place. exp takes x <= 709, and log positive normal numbers. */

#define LN2_HIGH 0x1.62e42fefa39efp-1
#define LN2_LOW 0x1.abc9e3b39803fp-56

#ifndef HAS_OWN_EXP
/* Adding this rounds to an integer, and leaves it in the low bits with the exponent's bias. */
#define EXP_MAGIC v_set(0x1.8p52 + 1023)
#define LOG2_E v_set(0x1.71547652b82fep0)

/* exp(x - octaves ln 2) - 1. The Chebyshev fit on |r| <= ln(2)/2 is split by parity, to run as two chains at once. */
static inline vec reduced_expm1(vec x, vec octaves) {
    static const double fit[10] = {0x1.0000000000001p-1,  0x1.5555555555556p-3,  0x1.5555555553d63p-5,
                                   0x1.11111111109b3p-7,  0x1.6c16c1788bd90p-10, 0x1.a01a01a7c41d5p-13,
                                   0x1.a019b90d2ae7ap-16, 0x1.71de0dae63bb3p-19, 0x1.289185613a3d6p-22,
                                   0x1.af38a9b0ec855p-26};
    const vec r = v_fnma(octaves, v_set(LN2_LOW), v_fnma(octaves, v_set(LN2_HIGH), x)), square = v_mul(r, r);
    vec even = v_set(fit[8]), odd = v_set(fit[9]);
    for (int power = 6; power >= 0; power -= 2)
        even = v_fma(square, even, v_set(fit[power])), odd = v_fma(square, odd, v_set(fit[power + 1]));
    return v_fma(square, v_fma(r, odd, even), r);
}

static inline vec v_exp(vec x) {
    x = v_max(v_set(-750.0), x);
    const vec octaves = v_sub(v_fma(x, LOG2_E, EXP_MAGIC), EXP_MAGIC);
    /* Two half powers of two reach the subnormal numbers, which one exponent field cannot. */
    const vec half = v_fma(octaves, v_set(0.5), EXP_MAGIC),
              rest = v_add(v_sub(octaves, v_sub(half, EXP_MAGIC)), EXP_MAGIC), power = v_shift_left(half, 52);
    return v_mul(v_fma(reduced_expm1(x, octaves), power, power), v_shift_left(rest, 52));
}

/* The same, but what is below about 1e-308 may come out as zero. */
static inline vec v_normal_exp(vec x) {
    x = v_max(v_set(-709.0), x);
    const vec shifted = v_fma(x, LOG2_E, EXP_MAGIC), power = v_shift_left(shifted, 52);
    return v_fma(reduced_expm1(x, v_sub(shifted, EXP_MAGIC)), power, power);
}

#define v_exponent(a) v_sub(v_or(v_shift_right(a, 52), v_set(0x1p52)), v_set(0x1p52 + 1023))
#define v_mantissa(a) v_or(v_shift_right(v_shift_left(a, 12), 12), v_set(1.0))
#endif

static inline vec v_log(vec x) {
    const vec one = v_set(1.0), root = v_set(0x1.6a09e667f3bcdp0);
    vec octaves = v_exponent(x), mantissa = v_mantissa(x);
    octaves = v_if_less(mantissa, root, octaves, v_add(octaves, one));
    mantissa = v_if_less(mantissa, root, mantissa, v_mul(mantissa, v_set(0.5)));
    vec z = v_div(v_sub(mantissa, one), v_add(mantissa, one)), square = v_mul(z, z), sum = v_set(2.0 / 21);
    for (int power = 19; power > 0; power -= 2) sum = v_fma(square, sum, v_set(2.0 / power));
    vec not_finite = v_sub(x, x); /* carries a NaN through the bit operations */
    return v_fma(octaves, v_set(LN2_HIGH), v_fma(z, sum, v_fma(octaves, v_set(LN2_LOW), not_finite)));
}
