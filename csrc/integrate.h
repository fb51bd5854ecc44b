/* Shares, and the sums behind firms' first-order conditions, in one pass over the agents. */

/* Utilities of some products from the plain columns, stored as they are or, with a `total`, as exponentials that are
 * added to it. Returns their maximum with `top`. */
INLINE lane plain_utilities(const fb_cell *cell, const lane *tastes, int64_t j, const int rows, lane top, lane *total,
                            lane *out) {
    lane sums[4];
    UNROLLED_FOR (int r = 0; r < rows; r++) sums[r] = splat(cell->reference[j + r]);
    for (int64_t k = 0; k < cell->columns - cell->special; k++) {
        const double *values = factors_of(cell, 0, k) + j;
        const lane taste = tastes[k];
        UNROLLED_FOR (int r = 0; r < rows; r++) sums[r] = plus_product(sums[r], splat(values[r]), taste);
    }
    UNROLLED_FOR (int r = 0; r < rows; r++) {
        top = larger(top, sums[r]);
        if (total) *total = add(*total, sums[r] = normal_exp(sums[r]));
        out[j + r] = sums[r];
    }
    return top;
}

/* The tile's `tastes` are gathered first: columns of 512 or 1,024 agents would evict each other from the cache. */
INLINE lane all_plain_utilities(const fb_cell *cell, int64_t first, lane *tastes, lane *total, lane *out) {
    lane top = splat(0);
    int64_t j = 0;
    for (int64_t k = 0; k < cell->columns - cell->special; k++) tastes[k] = taste_of(cell, k, first);
    for (; PIECES <= 2 && j + 4 <= cell->products; j += 4) top = plain_utilities(cell, tastes, j, 4, top, total, out);
    for (; PIECES <= 2 && j + 2 <= cell->products; j += 2) top = plain_utilities(cell, tastes, j, 2, top, total, out);
    for (; j < cell->products; j++) top = plain_utilities(cell, tastes, j, 1, top, total, out);
    return top;
}

/* Moderate utilities need no shift, and so only one sweep. Returns 0 if they prove not to be moderate. */
static int exponentiate_unshifted(const fb_cell *cell, const tile_view *tile, lane *tastes, lane *denominator) {
    lane total = splat(1);
    vec excess = v_set(0.0);
    const lane top = all_plain_utilities(cell, tile->first, tastes, &total, tile->exponentials);
    tally(&excess, at_least(0, sub(top, splat(50))), splat(1));
    tile->shift[0] = splat(0);
    *tile->root_value = tile->mass[0] = tile->mix[0] = splat(1);
    *denominator = total;
    return total_of(excess) == 0;
}

/* Each agent's utilities are shifted by their maximum within the nest, so that nothing overflows. */
static void exponentiate(const fb_cell *cell, const tile_view *tile, lane *utilities) {
    const fb_partition *nests = &cell->by_nest;
    lane top = all_plain_utilities(cell, tile->first, utilities + cell->products, NULL, utilities);
    int64_t j;
    for (int64_t k = cell->columns - cell->special; k < cell->columns; k++) {
        lane taste = taste_of(cell, k, tile->first);
        add_term(cell, k, 0, tile->first, &taste, utilities);
        for (j = 0; cell->kinds[k] == FB_INCOME && j < cell->products; j++) {
            lane left = sub(load(cell->incomes + tile->first), splat(cell->prices[j]));
            utilities[j] = if_positive(left, utilities[j], splat(FB_NEVER));
        }
    }
    tile->shift[0] = top;
    if (cell->nests > 1 || cell->special) {
        for (int64_t n = 0; n < cell->leaves; n++) tile->shift[n] = splat(cell->nests > 1 ? FB_NEVER : 0);
        for (int64_t run = 0; run < nests->runs; run++) {
            top = tile->shift[nests->leaves[run]];
            for (j = nests->bounds[run]; j < nests->bounds[run + 1]; j++) top = larger(top, utilities[j]);
            tile->shift[nests->leaves[run]] = top;
        }
    }
    if (cell->nests == 1) {
        lane *const out = tile->exponentials;
        top = tile->shift[0];
        for (j = 0; j < cell->products; j++) out[j] = lane_exp(sub(utilities[j], top));
        *tile->root_value = lane_exp(sub(splat(0), top));
        tile->mass[0] = tile->mix[0] = splat(1);
        return;
    }
    for (int64_t run = 0; run < nests->runs; run++) {
        const lane shift = tile->shift[nests->leaves[run]], sharpness = splat(1 / cell->lambdas[nests->leaves[run]]);
        for (j = nests->bounds[run]; j < nests->bounds[run + 1]; j++)
            tile->exponentials[j] = lane_exp(mul(sub(utilities[j], shift), sharpness));
    }
}

/* Prices that moved only a little scale each exponential by a few terms of a series, at a third of the cost. */
static void nudge(const fb_cell *cell, const tile_view *tile) {
    const lane slope = taste_of(cell, cell->slope_column, tile->first);
    lane *const rows = tile->exponentials;
    for (int64_t j = 0; j < cell->products; j++) {
        const lane x = times(cell->nudges[j], slope);
        prefetch_lane(rows + j + SOON);
        lane sum = plus_product(splat(1.0 / 24), x, splat(1.0 / 120));
        sum = plus_product(splat(0.5), x, plus_product(splat(1.0 / 6), x, sum));
        rows[j] = plus_product(rows[j], mul(rows[j], x), plus_product(splat(1), x, sum));
    }
}

/* From the inclusive values of nests [begin, end): those of their parents [end, stop), and the conditional masses. */
static void choose_among_nests(const fb_cell *cell, const tile_view *tile, int64_t begin, int64_t end, int64_t stop,
                               lane *values, lane *sums) {
    const int at_root = stop == cell->nests;
    const int64_t *parents = cell->nest_parents;
    for (int64_t n = end; n < stop; n++) values[n] = splat(at_root ? 0 : 2 * FB_NEVER);
    for (int64_t n = begin; n < end; n++) values[parents[n]] = larger(values[parents[n]], values[n]);
    for (int64_t n = end; n < stop; n++) sums[n] = at_root ? lane_exp(sub(splat(0), values[n])) : splat(TINY);
    if (at_root) *tile->outside = sums[end];
    for (int64_t n = begin; n < end; n++) {
        tile->mass[n] = lane_exp(times(1 / cell->lambdas[parents[n]], sub(values[n], values[parents[n]])));
        sums[parents[n]] = add(sums[parents[n]], tile->mass[n]);
    }
    for (int64_t n = end; n < stop; n++) {
        values[n] = plus_product(values[n], splat(cell->lambdas[n]), lane_log(sums[n]));
        sums[n] = divide(splat(1), sums[n]);
    }
    for (int64_t n = begin; n < end; n++) tile->mass[n] = mul(tile->mass[n], sums[parents[n]]);
    if (at_root) *tile->outside = mul(*tile->outside, sums[end]);
}

static void settle_nests(const fb_cell *cell, const tile_view *tile, lane *values, lane *sums) {
    const fb_partition *nests = &cell->by_nest;
    const int64_t root = cell->nests - 1;
    for (int64_t n = 0; n < cell->leaves; n++) sums[n] = splat(TINY);
    for (int64_t run = 0; run < nests->runs; run++) {
        lane sum = weigh(tile->exponentials, cell->boosts, nests->bounds[run], nests->bounds[run + 1]);
        sums[nests->leaves[run]] = add(sums[nests->leaves[run]], sum);
    }
    for (int64_t n = 0; n < cell->leaves; n++)
        values[n] = plus_product(tile->shift[n], splat(cell->lambdas[n]), lane_log(sums[n]));
    if (cell->leaves < root) choose_among_nests(cell, tile, 0, cell->leaves, root, values, sums);
    choose_among_nests(cell, tile, cell->leaves < root ? cell->leaves : 0, root, root + 1, values, sums);
    *tile->root_value = values[root];
    tile->mass[root] = tile->mix[root] = splat(1);
    for (int64_t n = root - 1; n >= 0; n--) {
        const int64_t parent = cell->nest_parents[n];
        tile->mass[n] = mul(tile->mass[n], tile->mass[parent]);
        tile->mix[n] = divide(splat(1 / cell->lambdas[n] - 1 / cell->lambdas[parent]), at_least(1e-150, tile->mass[n]));
        if (n < cell->leaves) tile->scale[n] = divide(tile->mass[n], sums[n]);
    }
}

typedef struct {
    int refresh;
    const double *boosted_margins;
    const int64_t *segments; /* by product */
    int64_t span;
} integration;

/* The lanes that hold one tile's weights in integrate_separable. */
INLINE int64_t separable_lanes(const fb_cell *cell) { return 2 * (cell->nests + cell->by_firm.segments); }

INLINE int64_t settling_lanes(const fb_cell *cell) { return cell->products + cell->columns + separable_lanes(cell); }

/* Bring a tile's exponentials up to date, and find its agents' scales. `scratch` has settling_lanes. */
static void settle_tile(const fb_cell *cell, int refresh, const tile_view *tile, lane *scratch) {
    lane sum, *sums = scratch + cell->products;
    const int summed =
        refresh == FB_AFRESH && cell->nests == 1 && !cell->special && exponentiate_unshifted(cell, tile, sums, &sum);
    if (refresh == FB_AFRESH && !summed) exponentiate(cell, tile, scratch);
    if (refresh == FB_NUDGED) nudge(cell, tile);
    if (cell->nests > 1) {
        settle_nests(cell, tile, sums, sums + cell->nests);
    } else {
        if (!summed) sum = add(*tile->root_value, weigh(tile->exponentials, cell->boosts, 0, cell->products));
        tile->scale[0] = divide(splat(1), sum);
        *tile->outside = mul(*tile->root_value, tile->scale[0]);
    }
}

static void tally_foc(const fb_cell *cell, const tile_view *tile, const double *boosted_margins, lane *slopes,
                      lane *sums, vec *totals) {
    const fb_partition *firms = &cell->by_firm;
    const lane *rows = tile->exponentials, *ahead = rows_ahead(cell, tile, 2);
    vec *own = totals + cell->stride, *cross = own + cell->stride;
    price_slopes(cell, 1, tile->first, slopes);
    weigh_segments(firms, tile, boosted_margins, sums);
    mix_sums(firms, tile->mix, sums);
    for (int64_t run = 0; run < firms->runs; run++) {
        const lane weights = mul(tile->weights, tile->scale[firms->leaves[run]]);
        const lane mixed = mul(weights, sums[firms->of_run[run]]);
        for (int64_t j = firms->bounds[run], end = firms->bounds[run + 1]; j < end; j++) {
            const lane row = rows[j], sloped = mul(row, slopes[j]);
            prefetch_lane(ahead + j);
            tally(totals + j, row, weights), tally(own + j, sloped, weights), tally(cross + j, sloped, mixed);
        }
    }
}

static void integrate_tile(const fb_cell *cell, const integration *asked, int64_t index, lane *scratch, vec *totals) {
    const fb_partition *nests = &cell->by_nest;
    tile_view tile = view_tile(cell, index);
    if (!cell->exponentials) tile.exponentials = scratch;
    settle_tile(cell, asked->refresh, &tile, scratch);
    tally(totals, tile.weights, *tile.outside);
    totals += FB_LANE;
    if (asked->boosted_margins) {
        tally_foc(cell, &tile, asked->boosted_margins, scratch, scratch + cell->products, totals);
        return;
    }
    const lane *rows = tile.exponentials;
    for (int64_t run = 0; run < nests->runs; run++) {
        const lane weights = mul(tile.weights, tile.scale[nests->leaves[run]]);
        for (int64_t j = nests->bounds[run], end = nests->bounds[run + 1]; j < end; j++)
            tally(totals + j, rows[j], weights);
    }
}

/* With margins, where price enters through one plain column. Its factor by product is left out of the sums. */
static void integrate_separable(const fb_cell *cell, const void *request, int64_t index, int64_t end, lane *scratch,
                                void *totals) {
    const integration *asked = (const integration *)request;
    const fb_partition *firms = &cell->by_firm;
    const int64_t room = separable_lanes(cell);
    lane *const weights = scratch + settling_lanes(cell);
    weighed_span span = {
        NULL, {weights, weights + cell->nests}, weights + 2 * cell->nests, 0, room, 1, 0, asked->segments, NULL};
    vec outside = v_set(0.0);
    for (; index < end; index += span.tiles) {
        span.rows = view_tile(cell, index).exponentials;
        span.tiles = end - index < asked->span ? end - index : asked->span;
        for (int64_t t = 0; t < span.tiles; t++) {
            const tile_view tile = view_tile(cell, index + t);
            const lane slope = taste_of(cell, cell->priced_columns[0], tile.first);
            lane *plain = weights + t * room, *sloped = plain + cell->nests, *mixed = sloped + cell->nests;
            settle_tile(cell, asked->refresh, &tile, scratch);
            tally(&outside, tile.weights, *tile.outside);
            for (int64_t n = 0; n < cell->leaves; n++)
                sloped[n] = mul(plain[n] = mul(tile.weights, tile.scale[n]), slope);
            weigh_segments(firms, &tile, asked->boosted_margins, mixed);
            mix_sums(firms, tile.mix, mixed);
            for (int64_t s = 0; s < firms->segments && firms->nests[s] < cell->leaves; s++)
                mixed[s] = mul(mixed[s], sloped[firms->nests[s]]);
        }
        tally_span(cell, &span, (double *)totals + FB_LANE);
    }
    *(double *)totals += total_of(outside);
}

/* The delta-loop's pass without nests. Two tiles go together, so that one's division hides behind the other's sums. */
static int64_t integrate_pairs(const fb_cell *cell, int64_t index, int64_t end, vec *totals) {
    const int64_t products = cell->products;
    const double *boosts = cell->boosts;
    /* The first cache has room for a third tile, but not for all. */
    const int middling = products > 24 && products <= 100;
    for (; index + 2 <= end; index += 2) {
        const tile_view tiles[2] = {view_tile(cell, index), view_tile(cell, index + 1)};
        const lane *first = tiles[0].exponentials, *second = tiles[1].exponentials;
        lane sums[2] = {*tiles[0].root_value, *tiles[1].root_value}, odd[2] = {splat(0), splat(0)};
        int64_t j = 0;
        for (; PIECES <= 2 && j + 2 <= products; j += 2) {
            sums[0] = plus_product(sums[0], first[j], splat(boosts[j]));
            sums[1] = plus_product(sums[1], second[j], splat(boosts[j]));
            odd[0] = plus_product(odd[0], first[j + 1], splat(boosts[j + 1]));
            odd[1] = plus_product(odd[1], second[j + 1], splat(boosts[j + 1]));
        }
        for (; j < products; j++) {
            sums[0] = plus_product(sums[0], first[j], splat(boosts[j]));
            sums[1] = plus_product(sums[1], second[j], splat(boosts[j]));
        }
        UNROLLED_FOR (int t = 0; t < 2; t++) sums[t] = add(sums[t], odd[t]);
        /* The sums lie within exp(+-160) of one, so one division can serve both. */
        const lane inverse = divide(splat(1), mul(sums[0], sums[1])),
                   scales[2] = {mul(inverse, sums[1]), mul(inverse, sums[0])};
        UNROLLED_FOR (int t = 0; t < 2; t++) {
            tiles[t].scale[0] = scales[t];
            tally(totals, tiles[t].weights, *tiles[t].outside = mul(*tiles[t].root_value, scales[t]));
            sums[t] = mul(tiles[t].weights, scales[t]);
        }
        for (j = 0; j < products; j++) {
            vec total = totals[FB_LANE + j];
            if (middling) prefetch_closer(second + products + j);
            tally(&total, first[j], sums[0]);
            tally(&total, second[j], sums[1]);
            totals[FB_LANE + j] = total;
        }
    }
    return index;
}

static void integrate_tiles(const fb_cell *cell, const void *request, int64_t index, int64_t end, lane *scratch,
                            void *totals) {
    const integration *asked = (const integration *)request;
    if (asked->refresh == FB_KEPT && !asked->boosted_margins && cell->nests == 1)
        index = integrate_pairs(cell, index, end, (vec *)totals);
    for (; index < end; index++) integrate_tile(cell, asked, index, scratch, (vec *)totals);
}

static double integrate(fb_cell *cell, int refresh, double *shares, const double *margins, double *own, double *cross) {
    const fb_mark mark = fb_set_mark(cell->worker);
    const int separable = margins && fb_is_separable(cell);
    integration request = {refresh, margins ? boosted_copy(cell, 1, margins) : NULL};
    sweep_plan plan = {cell, integrate_tiles, &request, settling_lanes(cell),
                       FB_LANE + (margins ? 3 : 1) * cell->stride};
    if (separable) {
        request.segments = segments_by_product(cell), plan.span = request.span = span_of(cell, separable_lanes(cell));
        plan.visit = integrate_separable, plan.summed = 1;
        plan.scratch_lanes += plan.span * separable_lanes(cell), plan.outputs += FB_LANE;
    }
    const double *totals = sweep(&plan), outside = totals[0];
    apply_boosts(cell, totals + FB_LANE, shares);
    if (margins) {
        apply_boosts(cell, totals + FB_LANE + cell->stride, own);
        apply_boosts(cell, totals + FB_LANE + 2 * cell->stride, cross);
    }
    for (int64_t j = 0; separable && cell->slope_column < 0 && j < cell->products; j++) {
        const double factor = factors_of(cell, 1, cell->priced_columns[0])[j];
        own[j] *= factor, cross[j] *= factor;
    }
    fb_release(cell->worker, mark);
    return outside;
}

/* By padded agent: the inclusive value, the outside probability and, if asked, the first product's price slope. */
static void inclusive_values(const fb_cell *cell, double *values, double *outside, double *slopes) {
    const fb_mark mark = fb_set_mark(cell->worker);
    lane *scratch = (lane *)fb_doubles(cell->worker, cell->products * FB_LANE);
    for (int64_t index = 0; index < cell->tiles; index++) {
        const tile_view tile = view_tile(cell, index);
        store(values + tile.first, cell->nests > 1 ? *tile.root_value : sub(tile.shift[0], lane_log(tile.scale[0])));
        store(outside + tile.first, *tile.outside);
        if (!slopes) continue;
        price_slopes(cell, 1, tile.first, scratch);
        store(slopes + tile.first, scratch[0]);
    }
    fb_release(cell->worker, mark);
}
