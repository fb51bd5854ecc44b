/* The vector primitives, and the cell (one market and one group) that they work on.
 *
 * Agents are laid out in tiles of FB_LANE, so that a tile's numbers for all products lie together in cache.
 * With nests n on the path from product j to the root, choice probabilities move with utilities as
 *
 *     dP_j = P_j (dV_j / lambda_leaf - sum_n mix_n sum_{k in n} P_k dV_k),   mix_n = (1/lambda_n - 1/lambda_parent) /
 * P_n
 *
 * where lambda = 1 - rho and the root has mix = 1. The plain logit is the tree with only a root.
 */
#ifndef FB_PRIMITIVES_H
#define FB_PRIMITIVES_H

#include "runtime.h"

#define FB_LANE 16
/* A cell's agents are shared out among threads in at most so many blocks. */
#define FB_MOST_BLOCKS 32
/* The rank of a sketch. */
#define FB_RANK 24
/* The utility of what cannot be bought. It is finite so that a nest with nothing on offer yields no NaN. */
#define FB_NEVER (-1e200)

/* What an agent's taste multiplies: a characteristic, that times a number by product and agent, or log(1 - p/income).
 */
enum { FB_PLAIN = 0, FB_DENSE = 1, FB_INCOME = 2 };

/* Products cut into runs of neighbours that share a segment, and the tree of segments: nests, or nests within firms. */
typedef struct {
    int64_t runs, segments, firm_count;
    const int64_t *bounds, *leaves, *of_run; /* by run: its products, innermost nest and segment */
    const int64_t *parents, *nests, *firms;  /* by segment, children first; a top segment has parent -1 */
    const double *conduct;                   /* firms x firms weights on profits, or NULL */
} fb_partition;

typedef struct {
    fb_worker *worker;
    int64_t products, stride; /* stride: products, rounded up to whole lanes */
    int64_t agents, tiles;

    int64_t columns, priced, special;
    const int64_t *kinds, *priced_columns;
    int64_t slope_column; /* the column whose taste is every product's price slope, or -1 */
    int curved;           /* whether utility has a second derivative in price */
    double *factors;      /* [3][columns][stride]: values, and their two derivatives in price */
    const double **dense; /* by column: [products][agents], or an income term's curve (NULL for the log) */
    double *prices, *tastes, *weights, *incomes;

    int64_t nests, leaves; /* innermost nests first, the root last */
    const int64_t *nest_parents;
    double *lambdas;
    fb_partition by_nest, by_firm, firm_runs_by_nest;

    double *reference;    /* the delta at which the exponentials were taken */
    double *exponentials; /* [tiles][products][lane], or NULL to keep none */
    double *agent_state;  /* [tiles][fb_state_lanes][lane] */
    double *boosts;       /* exp((delta - reference) / lambda) */
    double *nudges;       /* the change in price since they were taken, over lambda */
    int backwards;        /* sweeps over a large cell turn around, to begin with what the last one left in cache */
} fb_cell;

/* Exponentials are kept, taken at cell->reference, or moved by cell->nudges x the slope column's taste. */
enum { FB_KEPT = 0, FB_AFRESH = 1, FB_NUDGED = 2 };
/* The largest change in utility for which a nudge is exact to rounding. */
#define FB_LARGEST_NUDGE 6e-3

static inline int64_t fb_padded(int64_t count) { return (count + FB_LANE - 1) / FB_LANE * FB_LANE; }
static inline int64_t fb_cross_factors(int64_t count) { return (count + 2) * fb_padded(count); }
static inline int64_t fb_sketch_size(int64_t products) { return (products + fb_padded(FB_RANK)) * FB_RANK; }
static inline int64_t fb_state_lanes(int64_t nests) { return 4 * nests + 2; }

/* Whether price enters through one plain column, so that a price slope is a product's number times an agent's. */
static inline int fb_is_separable(const fb_cell *cell) {
    return cell->priced == 1 && cell->kinds[cell->priced_columns[0]] == FB_PLAIN;
}

/* The agents of a large cell are summed in blocks. Their number ignores the threads, so that the bits do too. */
static inline int64_t fb_blocks(int64_t products, int64_t tiles) {
    int64_t blocks = 2;
    if (tiles < 2 || products * tiles < 4096) return 1;
    while (blocks < FB_MOST_BLOCKS && tiles >= 30 * blocks) blocks *= 2;
    return blocks;
}

/* One way in which a cell's inputs move. NULL members stand still. */
typedef struct {
    const double *delta, *prices; /* by product */
    int64_t column;
    const double *taste, *weights; /* by agent */
    const double *rhos;            /* by nest */
} fb_direction;

/* What a table of traits weighs: each option's probability, its odds, or their product. */
enum { FB_CHOSEN = 0, FB_REMOVED = 1, FB_REPEATED = 2 };

/* Survey sums: over agents, of weight x factor x the expected trait of the first choice (x that of the second). */
typedef struct {
    int64_t count, trait_counts[3];
    const double *traits;   /* the three tables in turn, each [traits][products + 1] with the outside good last */
    const double **factors; /* by part and padded agent */
    /* [count][3]: a part's trait in each table, counted from the first of all. One choice has only the first, and then
     * -1. Two choices, which need a cell without nests, have the second's trait, the first's and their product. */
    const int64_t *places;
} fb_parts;

/* What differentiate() is asked for. NULL members are skipped. */
typedef struct {
    double *shares; /* [directions][stride] */
    const double *margins;
    double *foc; /* [directions][stride]: of the sum over k of margin_k ds_k/dp_j, at fixed margins */
    const fb_parts *parts;
    double *part_sums;     /* [1 + directions][parts]: levels, then derivatives */
    double *probabilities; /* [1 + directions][products + 1][agents]: likewise, the outside good last */
} fb_derivatives;

/* A change in utility of delta[j] + values[j] x taste[i], with one in the margins. In one request, either all moves
 * have a delta and margins, or none has. */
typedef struct {
    const double *delta, *values, *taste, *margins;
} fb_move;

/* Weights by padded agent, for a sum like the shares and for one like the first-order conditions. */
typedef struct {
    const double *shares, *foc;
} fb_weights;

typedef struct {
    const double *margins;
    int64_t move_count, weight_count;
    const fb_move *moves;
    const fb_weights *weights;
} fb_conditions;

/* Anderson's acceleration of x <- x + step(x), on vectors of whole lanes. */
#define FB_MAX_MEMORY 24
typedef struct {
    int64_t size, memory, seen;
    double *images, *steps; /* [memory + 1][size]: differences, then the last of each */
    double products[FB_MAX_MEMORY * FB_MAX_MEMORY];
} fb_history;

typedef struct {
    const char *name;
    /* Shares (the outside share is returned) at cell->boosts; `refresh` says what first happens to the exponentials.
     * With margins, also own_j = sum_i w P_j A_j and cross_j, the part of sum_k margin_k ds_k/dp_j that is not own. */
    double (*integrate)(fb_cell *, int refresh, double *shares, const double *margins, double *own, double *cross);
    /* The rest work at the last point integrated. */
    void (*inclusive_values)(const fb_cell *, double *values, double *outside, double *slopes);
    /* The cross part of the share Jacobian (or, by firm, of the margins' system) times `count` vectors. */
    void (*cross_product)(fb_cell *, int by_firm, int64_t count, const double *vectors, double *out);
    /* One nest's cross part on the listed products, with price slopes on the left if asked: [count][padded count]. */
    void (*cross_matrix)(const fb_cell *, int64_t nest, int sloped, int64_t count, const int64_t *rows, double *out);
    /* Without nests: the sums behind the derivatives of shares and conditions in delta and prices. With Q = P x slope,
     * K the firm's sum of margin x P, and L = w Q (margin - 2 K), they are [k][j] matrices of the sums over agents of
     * P_k w Q_j, Q_k w Q_j, P_k L_j and Q_k L_j, each [stride][stride]; then the conditions' own price effect by
     * product. */
    void (*price_sums)(const fb_cell *, const double *margins, double *out);
    /* Without nests, and with one slope an agent if sloped: factor a diagonal (whose inverse is given by product) less
     * the cross part on the listed products, into fb_cross_factors(count) doubles. Returns 0 unless it is definite. */
    int (*factor_cross)(const fb_cell *, int sloped, int64_t count, const int64_t *rows, const double *inverse_diagonal,
                        double *factors);
    /* Solve with those factors in place, on the listed rows of [sides][stride]. */
    void (*solve_cross)(fb_worker *, int64_t count, const int64_t *rows, const double *factors, int64_t sides,
                        int64_t stride, double *vectors);
    /* Without nests: an approximate inverse of the share Jacobian, in fb_sketch_size(products) doubles. */
    void (*sketch)(const fb_cell *, const double *shares, double *out);
    /* Apply it to a vector in place. The shares may have moved a little since. */
    void (*solve_sketch)(const fb_cell *, const double *sketch, const double *shares, double *vector);
    /* out += vectors x matrix, for `count` vectors that lie `apart`, as those of out do, and a matrix of [size][padded
     * size]. */
    void (*multiply)(int64_t count, int64_t apart, int64_t size, const double *vectors, const double *matrix,
                     double *out);
    void (*differentiate)(fb_cell *, int64_t count, const fb_direction *, const fb_derivatives *);
    /* Where price enters through one plain column: [moves, then weights][2][stride], in the terms of conditions.h. For
     * a move, the sums of w P_j Z and w a P_j (Z (z m_j - K) + dK); for weights, those of u P_j and v P_j (z m_j - K).
     */
    void (*move_conditions)(fb_cell *, const fb_conditions *, double *out);
    /* LU factors of [size][padded size] in place, with the multipliers in `lower`; returns 0 if it is singular. */
    int (*factor)(fb_worker *, int64_t size, double *matrix, double *lower, int64_t *pivots);
    /* Solve for one lane of right-hand sides, [size][lane]. */
    void (*substitute)(int64_t size, const double *upper, const double *lower, const int64_t *pivots, double *sides);
    void (*extrapolate)(fb_history *, double *point, const double *step);
    void (*scale)(int64_t count, double factor, const double *in, double *out); /* of any count */
    /* On whole lanes. Logarithms are of positive numbers. */
    void (*exps)(int64_t count, const double *in, double *out);
    void (*logs)(int64_t count, const double *in, double *out);
    double (*largest)(int64_t count, const double *in); /* absolute value; NaN if any is not finite */
} fb_primitives;

/* The primitives that this processor can run, fastest first; NULL past the last. */
const fb_primitives *fb_available(int rank);

#endif
