/* A lane is FB_LANE doubles in however many vectors that takes, so that the kernels read like scalar code. */

#define PIECES (FB_LANE / WIDTH)
typedef struct {
    vec piece[PIECES];
} lane;

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED_FOR _Pragma("GCC unroll 16") for
#define PREFETCH(address, cache) __builtin_prefetch(address, 0, 4 - (cache))
#else
#define INLINE static __forceinline
#define UNROLLED_FOR for
#define PREFETCH(address, cache) (void)(address)
#endif

/* The portable build leaves its loops to the compiler's own vectorizer. */
#if WIDTH == 1
#define EACH_PIECE for (int q = 0; q < PIECES; q++)
#else
#define EACH_PIECE UNROLLED_FOR (int q = 0; q < PIECES; q++)
#endif

#define LANE_OF(expression)                 \
    lane out;                               \
    EACH_PIECE out.piece[q] = (expression); \
    return out

/* x86 compilers would read a value from memory again for each use, or all values at once, and run out of load slots or
 * of registers. */
INLINE vec in_register(vec a) {
#if defined(__GNUC__) && WIDTH == 4
    __asm__ volatile("" : "+x"(a));
#elif defined(__GNUC__) && WIDTH == 8
    __asm__ volatile("" : "+v"(a));
#endif
    return a;
}

INLINE lane load(const double *from) { LANE_OF(v_load(from + q * WIDTH)); }
INLINE lane splat(double x) { LANE_OF(v_set(x)); }
INLINE lane add(lane a, lane b) { LANE_OF(v_add(a.piece[q], b.piece[q])); }
INLINE lane sub(lane a, lane b) { LANE_OF(v_sub(a.piece[q], b.piece[q])); }
INLINE lane mul(lane a, lane b) { LANE_OF(v_mul(a.piece[q], b.piece[q])); }
INLINE lane divide(lane a, lane b) { LANE_OF(v_div(a.piece[q], b.piece[q])); }
INLINE lane plus_product(lane c, lane a, lane b) { LANE_OF(v_fma(a.piece[q], b.piece[q], c.piece[q])); }
INLINE lane minus_product(lane c, lane a, lane b) { LANE_OF(v_fnma(a.piece[q], b.piece[q], c.piece[q])); }
INLINE lane larger(lane a, lane b) { LANE_OF(v_max(a.piece[q], b.piece[q])); } /* keeps a NaN in b */
INLINE lane lane_exp(lane a) { LANE_OF(v_exp(a.piece[q])); }
INLINE lane normal_exp(lane a) { LANE_OF(v_normal_exp(a.piece[q])); }
INLINE lane lane_log(lane a) { LANE_OF(v_log(a.piece[q])); }
INLINE lane if_positive(lane a, lane yes, lane no) {
    LANE_OF(v_if_less(v_set(0.0), a.piece[q], yes.piece[q], no.piece[q]));
}
INLINE lane times(double x, lane a) { return mul(splat(x), a); }
INLINE lane at_least(double floor, lane a) { return larger(splat(floor), a); }
INLINE void store(double *to, lane a) { EACH_PIECE v_store(to + q * WIDTH, a.piece[q]); }

/* So many running sums of a lane each stay in registers. */
#define HELD_LANES (PIECES <= 2 ? 4 : 3)

/* sums[v] += sign x factors[v x apart] x the lane at `row`, which is read once. */
INLINE void add_scaled(lane *sums, const int count, const int sign, const double *factors, int64_t apart,
                       const double *row) {
    vec held[HELD_LANES];
    UNROLLED_FOR (int v = 0; v < count; v++) held[v] = v_set(factors[v * apart]);
    EACH_PIECE {
        const vec piece = in_register(v_load(row + q * WIDTH));
        UNROLLED_FOR (int v = 0; v < count; v++)
            sums[v].piece[q] =
                sign > 0 ? v_fma(held[v], piece, sums[v].piece[q]) : v_fnma(held[v], piece, sums[v].piece[q]);
    }
}

/* Add the products a x b to a running sum that is one vector wide. */
INLINE void tally(vec *total, lane a, lane b) {
    vec sum = *total;
    EACH_PIECE sum = v_fma(a.piece[q], b.piece[q], sum);
    *total = sum;
}

INLINE double total_of(vec a) {
    double parts[WIDTH];
    v_store(parts, a);
    UNROLLED_FOR (int half = WIDTH / 2; half; half /= 2) {
        UNROLLED_FOR (int k = 0; k < half; k++) parts[k] += parts[k + half];
    }
    return parts[0];
}

static void clear(void *lanes, int64_t count) { memset(lanes, 0, (size_t)count * sizeof(lane)); }
