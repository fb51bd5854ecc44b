/* The usual derivatives, of shares alone in plain tastes and in weights, which need no products x agents scratch. */

typedef struct {
    int64_t count;
    const fb_direction **directions;
    const double *values, *boosted; /* [count][stride]: what each direction's taste multiplies */
} taste_request;

INLINE void move_tastes(const fb_cell *cell, const taste_request *asked, const tile_view *tile, int64_t first,
                        const int count, lane *sums, vec *totals) {
    const fb_partition *nests = &cell->by_nest;
    const int64_t stride = cell->stride;
    const double *values = asked->values + first * stride;
    const lane *rows = tile->exponentials;
    lane own[TOGETHER], common[TOGETHER];
    totals += first * stride;
    mix_vectors(cell, nests, tile, count, asked->boosted + first * stride, sums);
    for (int64_t run = 0; run < nests->runs; run++) {
        const int64_t leaf = nests->leaves[run];
        UNROLLED for (int v = 0; v < count; v++) {
            const fb_direction *direction = asked->directions[first + v];
            const lane taste = direction->taste ? mul(tile->weights, load(direction->taste + tile->first)) : splat(0);
            const lane reweighted = direction->weights ? load(direction->weights + tile->first) : splat(0);
            own[v] = mul(times(1 / cell->lambdas[leaf], taste), tile->scale[leaf]);
            common[v] = mul(minus_product(reweighted, taste, sums[v * 2 * nests->segments + leaf]), tile->scale[leaf]);
        }
        for (int64_t j = nests->bounds[run], end = nests->bounds[run + 1]; j < end; j++) {
            const lane row = rows[j];
            UNROLLED for (int v = 0; v < count; v++)
                tally(totals + v * stride + j, row, plus_product(common[v], splat(values[v * stride + j]), own[v]));
        }
    }
}

static void taste_tile(const fb_cell *cell, const void *request, int64_t index, lane *scratch, vec *totals) {
    const taste_request *asked = (const taste_request *)request;
    const tile_view tile = view_tile(cell, index);
    int64_t d = 0;
    for (; d + TOGETHER <= asked->count; d += TOGETHER) move_tastes(cell, asked, &tile, d, TOGETHER, scratch, totals);
    for (; d + 2 <= asked->count; d += 2) move_tastes(cell, asked, &tile, d, 2, scratch, totals);
    if (d < asked->count) move_tastes(cell, asked, &tile, d, 1, scratch, totals);
}

EACH_TILE(taste_tiles, taste_tile)

/* Returns 0, having done nothing, if more is asked for than that. */
static int differentiate_in_tastes(fb_cell *cell, int64_t count, const fb_direction *directions,
                                   const fb_derivatives *wanted) {
    if (wanted->margins || wanted->parts || wanted->probabilities) return 0;
    for (const fb_direction *d = directions; d < directions + count; d++)
        if (d->delta || d->prices || d->rhos || (d->taste && cell->kinds[d->column] != FB_PLAIN)) return 0;
    const fb_mark mark = fb_set_mark(cell->worker);
    const size_t row = (size_t)cell->stride * sizeof(double);
    double *values = fb_zeros(cell->worker, count * cell->stride);
    taste_request request = {0, (const fb_direction **)fb_take(cell->worker, (size_t)count * sizeof(void *)), values, NULL};
    for (const fb_direction *d = directions; d < directions + count; d++) {
        if (d->taste) memcpy(values + request.count * cell->stride, factors_of(cell, 0, d->column), row);
        if (d->taste || d->weights) request.directions[request.count++] = d;
    }
    request.boosted = boosted_copy(cell, request.count, values);
    const sweep_plan plan = {cell, taste_tiles, &request, 2 * TOGETHER * cell->nests, request.count * cell->stride};
    const double *totals = sweep(&plan);
    if (request.count < count) memset(wanted->shares, 0, (size_t)count * row);
    for (int64_t k = 0; k < request.count; k++)
        apply_boosts(cell, totals + k * cell->stride, wanted->shares + (request.directions[k] - directions) * cell->stride);
    fb_release(cell->worker, mark);
    return 1;
}
