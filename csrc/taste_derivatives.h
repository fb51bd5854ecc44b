/* The usual derivatives, of shares alone in plain tastes, weights and prices, which need no products x agents scratch.
 */

/* A change in utility of values[j] x taste[i], with one in the weights. A direction that moves prices too has two. */
typedef struct {
    const double *values, *taste, *weights;
    int64_t direction, column; /* the latter: its row of the request's `boosted` */
} taste_derivative;

typedef struct {
    int64_t count, columns, span;
    int64_t apart; /* the lanes between two changes' weights */
    taste_derivative *derivatives;
    const double *values;  /* [count][stride] */
    const double *boosted; /* [columns][stride]: the same with the boosts, once for all changes that share them */
} taste_request;

INLINE lane agent_derivative(const double *move, const tile_view *tile) {
    return move ? load(move + tile->first) : splat(0);
}

/* One tile's weights, by change and nest: of the sum that the values multiply, and of the rest. */
static void weigh_tastes(const fb_cell *cell, const taste_request *asked, const tile_view *tile, lane *means,
                         lane *weights) {
    const int64_t nests = cell->nests, apart = asked->apart;
    for (int64_t k = 0; k < asked->columns;) {
        const int together = asked->columns - k >= MIXED      ? MIXED
                             : asked->columns - k >= TOGETHER ? TOGETHER
                             : asked->columns - k >= 2        ? 2
                                                              : 1;
#define MIX(count) \
    mix_vectors(cell, &cell->by_nest, tile, count, asked->boosted + k * cell->stride, means + 2 * k * nests)
        if (together == MIXED) MIX(MIXED);
        else if (together == TOGETHER) MIX(TOGETHER);
        else if (together == 2) MIX(2);
        else MIX(1);
#undef MIX
        k += together;
    }
    for (int64_t leaf = 0; leaf < cell->leaves; leaf++) {
        const lane scale = tile->scale[leaf], weight = mul(tile->weights, scale);
        const double sharpness = 1 / cell->lambdas[leaf];
        for (int64_t d = 0; d < asked->count; d++) {
            const taste_derivative *own = asked->derivatives + d;
            const lane taste = mul(weight, agent_derivative(own->taste, tile));
            const lane reweighted = own->weights ? mul(scale, load(own->weights + tile->first)) : splat(0);
            weights[d * apart + leaf] = times(sharpness, taste);
            weights[d * apart + nests + leaf] = minus_product(reweighted, taste, means[2 * own->column * nests + leaf]);
        }
    }
}

static void taste_tiles(const fb_cell *cell, const void *request, int64_t index, int64_t end, lane *scratch,
                        void *totals) {
    const taste_request *asked = (const taste_request *)request;
    lane *const weights = scratch + 2 * asked->columns * cell->nests;
    weighed_span span = {.by_nest = {NULL, weights},
                         .by_segment = weights + cell->nests,
                         .tile_step = 2 * cell->nests,
                         .sets = asked->count,
                         .set_step = asked->apart,
                         .factors = asked->values,
                         .factor_step = cell->stride};
    for (; index < end; index += span.tiles) {
        span.rows = view_tile(cell, index).exponentials;
        span.tiles = end - index < asked->span ? end - index : asked->span;
        for (int64_t t = 0; t < span.tiles; t++) {
            const tile_view tile = view_tile(cell, index + t);
            weigh_tastes(cell, asked, &tile, scratch, weights + t * span.tile_step);
        }
        tally_span(cell, &span, (double *)totals);
    }
}

/* Find which changes share their values, as a characteristic's sigma and pis do. */
static void share_columns(const fb_cell *cell, taste_request *request) {
    double *values = fb_doubles(cell->worker, 2 * request->count * cell->stride);
    double *boosted = values + request->count * cell->stride;
    request->values = values, request->boosted = boosted;
    for (int64_t d = 0; d < request->count; d++) {
        taste_derivative *own = request->derivatives + d, *first = request->derivatives;
        while (first->values != own->values) first++;
        memcpy(values + d * cell->stride, own->values, (size_t)cell->stride * sizeof(double));
        if (first == own) apply_boosts(cell, own->values, boosted + request->columns * cell->stride);
        own->column = first == own ? request->columns++ : first->column;
    }
}

/* Returns 0, having done nothing, if more is asked for than that. */
static int differentiate_in_tastes(fb_cell *cell, int64_t count, const fb_direction *directions,
                                   const fb_derivatives *wanted) {
    if (wanted->margins || wanted->parts || wanted->probabilities) return 0;
    for (const fb_direction *d = directions; d < directions + count; d++)
        if (d->delta || (d->prices && cell->slope_column < 0) || d->rhos ||
            (d->taste && cell->kinds[d->column] != FB_PLAIN))
            return 0;
    const fb_mark mark = fb_set_mark(cell->worker);
    taste_request request = {0};
    request.derivatives = (taste_derivative *)fb_take(cell->worker, 2 * (size_t)count * sizeof(taste_derivative));
    for (int64_t d = 0; d < count; d++) {
        const fb_direction *own = directions + d;
        if (own->taste || own->weights) {
            const double *values = own->taste ? factors_of(cell, 0, own->column) : cell->boosts;
            const taste_derivative move = {values, own->taste, own->weights, d};
            request.derivatives[request.count++] = move;
        }
        if (own->prices) {
            const double *slopes = cell->tastes + cell->slope_column * cell->tiles * FB_LANE;
            const taste_derivative move = {own->prices, slopes, NULL, d};
            request.derivatives[request.count++] = move;
        }
    }
    share_columns(cell, &request);
    request.span = span_of(cell, 2 * request.count * cell->nests);
    request.apart = 2 * cell->nests * request.span + 1; /* an odd number spreads them over the cache */
    const int64_t lanes = 2 * request.columns * cell->nests + request.count * request.apart;
    const sweep_plan plan = {cell, taste_tiles, &request, lanes, request.count * cell->stride + FB_LANE, request.span,
                             1};
    const double *totals = sweep(&plan);
    memset(wanted->shares, 0, (size_t)(count * cell->stride) * sizeof(double));
    for (int64_t k = 0; k < request.count; k++) {
        double *out = wanted->shares + request.derivatives[k].direction * cell->stride;
        for (int64_t j = 0; j < cell->stride; j += FB_LANE)
            store(out + j, plus_product(load(out + j), load(totals + k * cell->stride + j), load(cell->boosts + j)));
    }
    fb_release(cell->worker, mark);
    return 1;
}
