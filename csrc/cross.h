/* The cross effects between products, sum_i w_i P_ji mix_i P_ki, applied to vectors. */

typedef struct {
    int by_firm;
    int64_t count;
    const double *boosted;
} cross_request;

/* Vectors taken together share each read of the tile. */
#define TOGETHER (PIECES <= 2 ? 4 : 2)
#define MIXED (PIECES <= 2 ? 8 : 3) /* the most, where mix_vectors has the registers to itself */

/* For each vector, mix_sums of P_j x its values, which carry the boosts. Each has room for twice the segments. */
INLINE void mix_vectors(const fb_cell *cell, const fb_partition *partition, const tile_view *tile, const int count,
                        const double *boosted, lane *sums) {
    const int64_t room = 2 * partition->segments, stride = cell->stride;
    const lane *rows = tile->exponentials;
    lane held[MIXED];
    for (int64_t s = 0; s < partition->segments; s++) {
        UNROLLED_FOR (int v = 0; v < count; v++) sums[v * room + s] = splat(0);
    }
    for (int64_t run = 0; run < partition->runs; run++) {
        UNROLLED_FOR (int v = 0; v < count; v++) held[v] = splat(0);
        for (int64_t j = partition->bounds[run], end = partition->bounds[run + 1]; j < end; j++) {
            const lane row = rows[j];
            UNROLLED_FOR (int v = 0; v < count; v++)
                held[v] = plus_product(held[v], row, splat(boosted[v * stride + j]));
        }
        UNROLLED_FOR (int v = 0; v < count; v++) {
            lane *into = sums + v * room + partition->of_run[run];
            *into = plus_product(*into, held[v], tile->scale[partition->leaves[run]]);
        }
    }
    for (int v = 0; v < count; v++) mix_sums(partition, tile->mix, sums + v * room);
}

/* Tiles taken together share each update of the totals, which in a large cell lie beyond the first cache. */
INLINE void cross_vectors(const fb_cell *cell, const fb_partition *partition, const tile_view *tiles,
                          const lane **lefts, const int pair, const int count, const double *boosted, lane *sums,
                          vec *totals) {
    const int64_t room = 2 * partition->segments, stride = cell->stride;
    lane held[2][TOGETHER];
    for (int t = 0; t <= pair; t++) mix_vectors(cell, partition, tiles + t, count, boosted, sums + t * TOGETHER * room);
    for (int64_t run = 0; run < partition->runs; run++) {
        UNROLLED_FOR (int t = 0; t <= pair; t++) {
            const lane weights = mul(tiles[t].weights, tiles[t].scale[partition->leaves[run]]);
            UNROLLED_FOR (int v = 0; v < count; v++)
                held[t][v] = mul(weights, sums[(t * TOGETHER + v) * room + partition->of_run[run]]);
        }
        for (int64_t j = partition->bounds[run], end = partition->bounds[run + 1]; j < end; j++) {
            const lane rows[2] = {lefts[0][j], lefts[pair][j]};
            UNROLLED_FOR (int v = 0; v < count; v++) {
                vec total = totals[v * stride + j];
                UNROLLED_FOR (int t = 0; t <= pair; t++) tally(&total, rows[t], held[t][v]);
                totals[v * stride + j] = total;
            }
        }
    }
}

static void cross_tiles(const fb_cell *cell, const void *request, int64_t index, int64_t end, lane *scratch,
                        void *sums_by_product) {
    vec *totals = (vec *)sums_by_product;
    const cross_request *asked = (const cross_request *)request;
    const fb_partition *partition = asked->by_firm ? &cell->by_firm : &cell->by_nest;
    lane *sums = scratch + 2 * cell->products;
    for (; index < end; index += 2) {
        const int pair = index + 1 < end;
        tile_view tiles[2] = {view_tile(cell, index), view_tile(cell, index + pair)};
        const lane *lefts[2] = {tiles[0].exponentials, tiles[1].exponentials};
        for (int t = 0; asked->by_firm && t <= pair; t++) {
            lane *slopes = scratch + t * cell->products;
            if (price_slopes(cell, 1, tiles[t].first, slopes)) {
                for (int64_t j = 0; j < cell->products; j++) slopes[j] = mul(slopes[j], lefts[t][j]);
                lefts[t] = slopes;
            } else {
                tiles[t].weights = mul(tiles[t].weights, slopes[0]);
            }
        }
        for (int64_t v = 0; v < asked->count;) {
            const int together = asked->count - v >= TOGETHER ? TOGETHER : pair && asked->count - v >= 2 ? 2 : 1;
#define CROSS(pair, count)                                                                             \
    cross_vectors(cell, partition, tiles, lefts, pair, count, asked->boosted + v * cell->stride, sums, \
                  totals + v * cell->stride)
            if (together == TOGETHER && pair) CROSS(1, TOGETHER);
            else if (together == TOGETHER) CROSS(0, TOGETHER);
            else if (together == 2) CROSS(1, 2);
            else if (pair) CROSS(1, 1);
            else CROSS(0, 1);
#undef CROSS
            v += together;
        }
    }
}

static void cross_product(fb_cell *cell, int by_firm, int64_t count, const double *vectors, double *out) {
    const fb_mark mark = fb_set_mark(cell->worker);
    const cross_request request = {by_firm, count, boosted_copy(cell, count, vectors)};
    const int64_t segments = by_firm ? cell->by_firm.segments : cell->by_nest.segments;
    const sweep_plan plan = {cell, cross_tiles, &request, 2 * cell->products + 4 * TOGETHER * segments,
                             count * cell->stride};
    const double *totals = sweep(&plan);
    for (int64_t v = 0; v < count; v++) apply_boosts(cell, totals + v * cell->stride, out + v * cell->stride);
    fb_release(cell->worker, mark);
}
