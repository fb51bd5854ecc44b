/* Vector exp and log, to about one unit in the last place. exp takes x <= 709, and log positive normal numbers. */

#define LN2_HIGH 0x1.62e42fefa39efp-1
#define LN2_LOW 0x1.abc9e3b39803fp-56

#ifndef HAS_OWN_EXP
static inline vec v_exp(vec x) {
    static const double taylor[13] = {
        1.0 / 479001600, 1.0 / 39916800, 1.0 / 3628800, 1.0 / 362880, 1.0 / 40320, 1.0 / 5040, 1.0 / 720,
        1.0 / 120,       1.0 / 24,       1.0 / 6,       0.5,          1.0,         1.0};
    /* Adding this rounds to an integer, and leaves it in the low bits with the exponent's bias. */
    const vec magic = v_set(0x1.8p52 + 1023);
    x = v_max(v_set(-750.0), x);
    vec octaves = v_sub(v_fma(x, v_set(0x1.71547652b82fep0), magic), magic);
    vec r = v_fnma(octaves, v_set(LN2_LOW), v_fnma(octaves, v_set(LN2_HIGH), x));
    vec sum = v_set(taylor[0]);
    for (int term = 1; term < 13; term++) sum = v_fma(r, sum, v_set(taylor[term]));
    /* Two half powers of two reach the subnormal numbers, which one exponent field cannot. */
    vec half = v_fma(octaves, v_set(0.5), magic), rest = v_add(v_sub(octaves, v_sub(half, magic)), magic);
    return v_mul(v_mul(sum, v_shift_left(half, 52)), v_shift_left(rest, 52));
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
