/* The portable build: a vector is one double. */
#include <math.h>

#include "primitives.h"

#define TABLE fb_scalar
#define TABLE_NAME "scalar"
#define WIDTH 1
#define REGISTERS 16
typedef double vec;

#define v_load(from) (*(from))
#define v_store(to, a) (*(to) = (a))
#define v_set(x) (x)
#define v_add(a, b) ((a) + (b))
#define v_sub(a, b) ((a) - (b))
#define v_mul(a, b) ((a) * (b))
#define v_div(a, b) ((a) / (b))
#define v_fma(a, b, c) ((a) * (b) + (c))
#define v_fnma(a, b, c) ((c) - (a) * (b))
#define v_max(a, b) ((a) > (b) ? (a) : (b))
#define v_if_less(a, b, yes, no) ((a) < (b) ? (yes) : (no))
#define v_sums(vectors) ((vectors)[0])
#define v_exp exp
#define v_normal_exp exp
#define v_log log

#include "table.h"
