/* NEON, which every 64-bit Arm processor has. */
#include <math.h>

#include "primitives.h"

#if defined(__aarch64__) || defined(_M_ARM64)
#include <arm_neon.h>

#define TABLE fb_neon
#define TABLE_NAME "neon"
#define WIDTH 2
#define REGISTERS 32
typedef float64x2_t vec;

#define v_load vld1q_f64
#define v_store vst1q_f64
#define v_set vdupq_n_f64
#define v_add vaddq_f64
#define v_sub vsubq_f64
#define v_mul vmulq_f64
#define v_div vdivq_f64
#define v_fma(a, b, c) vfmaq_f64(c, a, b)
#define v_fnma(a, b, c) vfmsq_f64(c, a, b)
#define v_max vmaxq_f64
#define v_if_less(a, b, yes, no) vbslq_f64(vcltq_f64(a, b), yes, no)
#define v_or(a, b) vreinterpretq_f64_u64(vorrq_u64(vreinterpretq_u64_f64(a), vreinterpretq_u64_f64(b)))
#define v_shift_left(a, bits) vreinterpretq_f64_u64(vshlq_n_u64(vreinterpretq_u64_f64(a), bits))
#define v_shift_right(a, bits) vreinterpretq_f64_u64(vshrq_n_u64(vreinterpretq_u64_f64(a), bits))
#define v_sums(vectors) vpaddq_f64((vectors)[0], (vectors)[1])

#include "elementary.h"
#include "table.h"
#endif
