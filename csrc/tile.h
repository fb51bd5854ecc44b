/* What the kernels share: one tile of agents, sums over nests and firms, and the sweep over all tiles. */
#ifdef _OPENMP
#include <omp.h>
#ifdef _MSC_VER
#define PRAGMA(text) __pragma(text)
#else
#define PRAGMA(text) _Pragma(#text)
#endif
/* Run a statement on each `thread` of a `team`, in the caller's floating-point mode, so that the bits are the same. */
#define IN_TEAM(threads, statement)                                                   \
    do {                                                                              \
        if ((threads) <= 1) {                                                         \
            ALONE(statement);                                                         \
            break;                                                                    \
        }                                                                             \
        const unsigned mode = fb_float_mode();                                        \
        fb_keep_subnormals(); /* a thread that starts now keeps this mode for life */ \
        PRAGMA(omp parallel num_threads(threads)) {                                   \
            const int thread = omp_get_thread_num(), team = omp_get_num_threads();    \
            const unsigned own_mode = fb_float_mode();                                \
            fb_set_float_mode(mode);                                                  \
            statement;                                                                \
            fb_set_float_mode(own_mode);                                              \
        }                                                                             \
        fb_set_float_mode(mode);                                                      \
    } while (0)
#else
#define IN_TEAM(threads, statement) ALONE(statement)
#endif
#define ALONE(statement)                \
    do {                                \
        const int thread = 0, team = 1; \
        statement;                      \
    } while (0)

#define TINY 1e-305

typedef struct {
    int64_t first;              /* agent */
    lane *exponentials;         /* exp((V_j - shift) / lambda) at the reference delta */
    lane *shift, *scale;        /* by innermost nest: P_j = exponentials_j x boost_j x scale */
    lane *mass, *mix;           /* by nest */
    lane *outside, *root_value; /* the latter: the inclusive value with nests, exp(-shift) without */
    lane weights;
} tile_view;

INLINE tile_view view_tile(const fb_cell *cell, int64_t index) {
    lane *state = (lane *)cell->agent_state + index * fb_state_lanes(cell->nests);
    tile_view tile;
    tile.first = index * FB_LANE;
    tile.exponentials = cell->exponentials ? (lane *)cell->exponentials + index * cell->products : NULL;
    tile.shift = state;
    tile.scale = tile.shift + cell->nests;
    tile.mass = tile.scale + cell->nests;
    tile.mix = tile.mass + cell->nests;
    tile.outside = tile.mix + cell->nests;
    tile.root_value = tile.outside + 1;
    tile.weights = load(cell->weights + tile.first);
    return tile;
}

/* The exponentials that a sweep reaches so many tiles later. Memory is slow, so they are asked for in good time. */
INLINE const lane *rows_ahead(const fb_cell *cell, const tile_view *tile, int64_t tiles) {
    const int64_t index =
        tile->first / FB_LANE + (cell->backwards && fb_blocks(cell->products, cell->tiles) > 1 ? -tiles : tiles);
    const int within = cell->exponentials && index >= 0 && index < cell->tiles;
    return within ? (const lane *)cell->exponentials + index * cell->products : tile->exponentials;
}

/* So many lanes ahead of a loop that reads them in turn, they arrive in time. */
#define SOON 96

/* Into the second cache, or into the first. */
INLINE void prefetch_lane(const lane *row) { PREFETCH(row, 2), PREFETCH((const char *)row + sizeof(lane) / 2, 2); }
INLINE void prefetch_closer(const lane *row) { PREFETCH(row, 1), PREFETCH((const char *)row + sizeof(lane) / 2, 1); }

INLINE lane taste_of(const fb_cell *cell, int64_t column, int64_t first) {
    return load(cell->tastes + column * cell->tiles * FB_LANE + first);
}

INLINE const double *factors_of(const fb_cell *cell, int order, int64_t column) {
    return cell->factors + (order * cell->columns + column) * cell->stride;
}

INLINE size_t agents_in_tile(const fb_cell *cell, int64_t first) {
    return (size_t)(cell->agents - first < FB_LANE ? cell->agents - first : FB_LANE);
}

/* Add `taste` times what it multiplies (or that term's derivative of the given order in price) to every product. */
static void add_term(const fb_cell *cell, int64_t column, int order, int64_t first, const lane *taste, lane *sums) {
    const double *factors = factors_of(cell, order, column);
    if (cell->kinds[column] == FB_INCOME && cell->dense[column]) {
        add_curve(cell, cell->dense[column], order, first, taste, sums);
        return;
    }
    for (int64_t j = 0; j < cell->products; j++) {
        lane term = splat(factors[j]);
        if (cell->kinds[column] == FB_DENSE) {
            double given[FB_LANE] = {0};
            memcpy(given, cell->dense[column] + j * cell->agents + first, agents_in_tile(cell, first) * sizeof(double));
            term = mul(term, load(given));
        } else if (cell->kinds[column] == FB_INCOME) {
            lane income = load(cell->incomes + first), left = sub(income, splat(cell->prices[j]));
            lane kept = if_positive(left, left, income);
            term = order ? divide(splat(-1), order == 1 ? kept : mul(kept, kept)) : lane_log(divide(kept, income));
            term = if_positive(left, term, splat(0));
        }
        sums[j] = plus_product(sums[j], term, *taste);
    }
}

/* Each product's derivative of utility in its price. Returns the step between products: 0 where they all share one. */
static int64_t price_slopes(const fb_cell *cell, int order, int64_t first, lane *slopes) {
    if (order == 2 ? !cell->curved : cell->slope_column >= 0) {
        slopes[0] = order == 2 ? splat(0) : taste_of(cell, cell->slope_column, first);
        return 0;
    }
    clear(slopes, cell->products);
    for (int64_t k = 0; k < cell->priced; k++) {
        lane taste = taste_of(cell, cell->priced_columns[k], first);
        add_term(cell, cell->priced_columns[k], order, first, &taste, slopes);
    }
    return 1;
}

/* The sum of rows[j] x values[j] over a range. Four sums run side by side to hide the latency of each. */
INLINE lane weigh(const lane *rows, const double *values, int64_t begin, int64_t end) {
    lane a = splat(0), b = a, c = a, d = a;
    int64_t j = begin;
    if (PIECES > 2 || end - begin < 12) {
        for (; j < end; j++) a = plus_product(a, rows[j], splat(values[j]));
        return a;
    }
    for (; j + 4 <= end; j += 4) {
        a = plus_product(a, rows[j], splat(values[j]));
        b = plus_product(b, rows[j + 1], splat(values[j + 1]));
        c = plus_product(c, rows[j + 2], splat(values[j + 2]));
        d = plus_product(d, rows[j + 3], splat(values[j + 3]));
    }
    for (; j < end; j++) a = plus_product(a, rows[j], splat(values[j]));
    return add(add(a, b), add(c, d));
}

/* Turn sums by innermost segment into sums by every segment. */
static void sum_upwards(const fb_partition *partition, lane *sums) {
    const int64_t segments = partition->segments, *parents = partition->parents;
    for (int64_t s = 0, parent; s < segments && (parent = parents[s]) >= 0; s++)
        sums[parent] = add(sums[parent], sums[s]);
}

/* Sums by segment as each firm counts them under its conduct. `sums` has room for twice the segments. */
INLINE const lane *weigh_by_conduct(const fb_partition *partition, lane *sums) {
    const int64_t count = partition->segments;
    if (!partition->conduct) return sums;
    for (int64_t s = 0; s < count; s++) {
        const double *profit_weights = partition->conduct + partition->firms[s] * partition->firm_count;
        lane total = splat(0);
        for (int64_t other = 0; other < count; other++)
            if (partition->nests[other] == partition->nests[s])
                total = plus_product(total, splat(profit_weights[partition->firms[other]]), sums[other]);
        sums[count + s] = total;
    }
    return sums + count;
}

INLINE void mix_downwards(const fb_partition *partition, const lane *mix, const lane *totals, lane *out) {
    const int64_t *nests = partition->nests, *parents = partition->parents;
    int64_t s = partition->segments - 1;
    for (; s >= 0 && parents[s] < 0; s--) out[s] = mul(mix[nests[s]], totals[s]);
    for (; s >= 0; s--) out[s] = plus_product(out[parents[s]], mix[nests[s]], totals[s]);
}

/* Turn sums by innermost segment into sum_n mix_n (the sum over n) along each path. `sums` has room for twice that. */
static void mix_tree(const fb_partition *partition, const lane *mix, lane *sums) {
    sum_upwards(partition, sums);
    mix_downwards(partition, mix, weigh_by_conduct(partition, sums), sums);
}

/* Without nests or conduct each segment stands alone, and its mix is one. */
INLINE void mix_sums(const fb_partition *partition, const lane *mix, lane *sums) {
    if (partition->parents[0] >= 0 || partition->conduct) mix_tree(partition, mix, sums);
}

/* The sum over each innermost segment of a firm of P_j x values_j, for values that already carry the boosts. */
INLINE void weigh_segments(const fb_partition *firms, const tile_view *tile, const double *boosted, lane *sums) {
    const int64_t runs = firms->runs, *bounds = firms->bounds, *leaves = firms->leaves, *of_run = firms->of_run;
    const lane *rows = tile->exponentials, *scales = tile->scale;
    int64_t seen = 0; /* segments are numbered as they first appear */
    for (int64_t run = 0; run < runs; run++) {
        const lane sum = weigh(rows, boosted, bounds[run], bounds[run + 1]), scale = scales[leaves[run]];
        if (of_run[run] == seen) sums[seen++] = mul(sum, scale);
        else sums[of_run[run]] = plus_product(sums[of_run[run]], sum, scale);
    }
    for (; seen < firms->segments; seen++) sums[seen] = splat(0);
}

static double *boosted_copy(const fb_cell *cell, int64_t count, const double *vectors) {
    double *out = fb_doubles(cell->worker, count * cell->stride);
    for (int64_t row = 0; row < count * cell->stride; row += cell->stride)
        for (int64_t j = 0; j < cell->stride; j += FB_LANE)
            store(out + row + j, mul(load(vectors + row + j), load(cell->boosts + j)));
    return out;
}

typedef struct {
    fb_cell *cell;
    void (*visit)(const fb_cell *, const void *request, int64_t begin, int64_t end, lane *scratch,
                  void *totals); /* tiles */
    const void *request;
    int64_t scratch_lanes, outputs; /* outputs: whole lanes */
    int64_t span;                   /* the tiles of a large cell that are visited at once, if not two */
    int summed;                     /* whether each total is one number, rather than a vector of partial sums */
} sweep_plan;

#define EACH_TILE(name, visit_tile)                                                                          \
    static void name(const fb_cell *cell, const void *request, int64_t begin, int64_t end, lane *scratch,    \
                     void *totals) {                                                                         \
        for (int64_t index = begin; index < end; index++) visit_tile(cell, request, index, scratch, totals); \
    }

static void sweep_block(const sweep_plan *plan, int64_t block, int64_t blocks, int thread, lane *scratch, double *out) {
    const fb_cell *cell = plan->cell;
    const int64_t begin = blocks > 1 ? cell->tiles * block / blocks : 0;
    const int64_t end = blocks > 1 ? cell->tiles * (block + 1) / blocks : cell->tiles;
    const int enormous = cell->products * cell->tiles > (1 << 20);
    const int64_t span = plan->span ? plan->span : 2;
    vec *totals = plan->summed ? (vec *)out : (vec *)(scratch + plan->scratch_lanes);
    memset(totals, 0, (size_t)plan->outputs * (plan->summed ? sizeof(double) : sizeof(vec)));
    if (blocks == 1) plan->visit(cell, plan->request, begin, end, scratch, totals);
    for (int64_t done = 0; blocks > 1 && done < end - begin; done += span) {
        const int64_t count = end - begin - done < span ? end - begin - done : span,
                      first = cell->backwards ? end - done - count : begin + done;
        /* One sweep can outlast a user's patience. It is abandoned here, and the worker stops once it has returned. */
        if (enormous && thread == 0) cell->worker->look(cell->worker);
        if (enormous && *cell->worker->outcome) break;
        plan->visit(cell, plan->request, first, first + count, scratch, totals);
    }
    for (int64_t k = 0; !plan->summed && k < plan->outputs; k += WIDTH) v_store(out + k, v_sums(totals + k));
}

INLINE int claim_block(char *claimed) {
#if defined(__GNUC__)
    return !__atomic_test_and_set(claimed, __ATOMIC_RELAXED);
#else
    char before;
#pragma omp critical(fb_claim_block)
    before = *claimed, *claimed = 1;
    return !before;
#endif
}

/* A thread starts with its own blocks, which its cache may hold. Cores differ in speed, so it then takes what is left
 * of the others', from their far ends. */
static void sweep_share(const sweep_plan *plan, int blocks, int thread, int threads, char *claimed, lane *scratch,
                        double *out) {
    for (int other = 0; other < threads; other++) {
        const int owner = (thread + other) % threads;
        const int begin = blocks * owner / threads, end = blocks * (owner + 1) / threads;
        for (int turn = begin; turn < end; turn++) {
            const int block = plan->cell->backwards != (other > 0) ? begin + end - 1 - turn : turn;
            if (threads == 1 || claim_block(claimed + block))
                sweep_block(plan, block, blocks, thread, scratch, out + block * plan->outputs);
        }
    }
}

/* Visit every tile, and return the totals in scratch memory. */
static double *sweep(const sweep_plan *plan) {
    fb_worker *worker = plan->cell->worker;
    const int blocks = (int)fb_blocks(plan->cell->products, plan->cell->tiles);
    const int threads = worker->threads < blocks ? worker->threads : blocks;
    const int64_t room = plan->scratch_lanes + (plan->summed ? 0 : plan->outputs / PIECES);
    double *out = fb_doubles(worker, blocks * plan->outputs);
    lane *scratch = (lane *)fb_doubles(worker, threads * room * FB_LANE);
    plan->cell->backwards = !plan->cell->backwards;
    char claimed[FB_MOST_BLOCKS] = {0};
    IN_TEAM(threads, sweep_share(plan, blocks, thread, team, claimed, scratch + thread * room, out));
    fb_spend(worker, plan->cell->tiles * (plan->outputs + plan->cell->products) * FB_LANE);
    for (int block = 1; block < blocks; block++)
        for (int64_t k = 0; k < plan->outputs; k += FB_LANE)
            store(out + k, add(load(out + k), load(out + block * plan->outputs + k)));
    return out;
}

static void apply_boosts(const fb_cell *cell, const double *in, double *out) {
    for (int64_t j = 0; j < cell->stride; j += FB_LANE) store(out + j, mul(load(in + j), load(cell->boosts + j)));
}
