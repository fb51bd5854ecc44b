/* The cross effects between products, sum_i w_i P_ji mix_i P_ki: applied to vectors, or formed as a matrix. */

typedef struct {
    int by_firm;
    int64_t count;
    const double *boosted;
} cross_request;

/* Vectors taken together share each read of the tile. */
#define TOGETHER (PIECES <= 2 ? 4 : 2)

/* For each vector, mix_sums of P_j x its values, which carry the boosts. Each has room for twice the segments. */
INLINE void mix_vectors(const fb_cell *cell, const fb_partition *partition, const tile_view *tile, const int count,
                        const double *boosted, lane *sums) {
    const int64_t room = 2 * partition->segments, stride = cell->stride;
    const lane *rows = tile->exponentials;
    lane held[TOGETHER];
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
                        vec *totals) {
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

#define BLOCK_ROWS 4
#define BLOCK_COLUMNS (REGISTERS / 8)

/* Rows of lanes, one lane for each tile: row k's lane for tile t is lanes[k' x row_step + t x tile_step], where k' is
 * rows[k], or k itself without a list. */
typedef struct {
    const lane *lanes;
    const int64_t *rows;
    int64_t row_step, tile_step;
} row_view;

INLINE const lane *row_of(const row_view *view, int64_t k) {
    return view->lanes + (view->rows ? view->rows[k] : k) * view->row_step;
}

/* Inner products of BLOCK_ROWS packed rows with the first `columns` rows of `right`, added to `out`. */
static void multiply_rows(const lane *left, const row_view *right, int64_t tiles, int64_t columns, double *out,
                          int64_t stride) {
    for (int64_t k = 0; k < columns; k += BLOCK_COLUMNS) {
        vec sums[BLOCK_ROWS * BLOCK_COLUMNS];
        double block[BLOCK_ROWS * BLOCK_COLUMNS];
        const lane *others[BLOCK_COLUMNS];
        UNROLLED_FOR (int c = 0; c < BLOCK_COLUMNS; c++) others[c] = row_of(right, k + c);
        UNROLLED_FOR (int e = 0; e < BLOCK_ROWS * BLOCK_COLUMNS; e++) sums[e] = v_set(0.0);
        for (int64_t t = 0, at = 0; t < tiles; t++, at += right->tile_step) {
            for (int q = 0; q < PIECES; q++) {
                UNROLLED_FOR (int c = 0; c < BLOCK_COLUMNS; c++) {
                    const vec column = others[c][at].piece[q];
                    UNROLLED_FOR (int e = c; e < BLOCK_ROWS * BLOCK_COLUMNS; e += BLOCK_COLUMNS)
                        sums[e] = v_fma(left[t * BLOCK_ROWS + e / BLOCK_COLUMNS].piece[q], column, sums[e]);
                }
            }
        }
        UNROLLED_FOR (int e = 0; e < BLOCK_ROWS * BLOCK_COLUMNS; e += WIDTH) v_store(block + e, v_sums(sums + e));
        UNROLLED_FOR (int r = 0; r < BLOCK_ROWS; r++) {
            UNROLLED_FOR (int c = 0; c < BLOCK_COLUMNS; c++) out[r * stride + k + c] += block[r * BLOCK_COLUMNS + c];
        }
    }
}

#define MOST_PACKED_TILES 20

/* out[r][k] += the sum over agents of weight x left_r x right_k, for k <= r only if that is symmetric. */
typedef struct {
    row_view left, right;
    const lane *weights; /* by tile */
    int64_t tiles, count;
    int symmetric;
    double *out;
} product_plan;

static void multiply_share(const product_plan *plan, int thread, int team) {
    const int64_t stride = fb_padded(plan->count);
    lane packed[MOST_PACKED_TILES * BLOCK_ROWS];
    for (int64_t first = thread * BLOCK_ROWS; first < plan->count; first += team * BLOCK_ROWS) {
        for (int r = 0; r < BLOCK_ROWS; r++) {
            const lane *row = row_of(&plan->left, first + r);
            for (int64_t t = 0; t < plan->tiles; t++)
                packed[t * BLOCK_ROWS + r] = mul(plan->weights[t], row[t * plan->left.tile_step]);
        }
        multiply_rows(packed, &plan->right, plan->tiles, plan->symmetric ? first + BLOCK_ROWS : plan->count,
                      plan->out + first * stride, stride);
    }
}

static void multiply_views(fb_worker *worker, const product_plan *plan) {
    fb_spend(worker, plan->count * plan->count * plan->tiles);
#ifdef _OPENMP
    if (worker->threads > 1 && plan->count >= 64) {
        IN_TEAM(worker->threads, multiply_share(plan, thread, team));
        return;
    }
#endif
    multiply_share(plan, 0, 1);
}

/* Agents are taken a few tiles at a time, so that a block of rows stays in the first cache. */
INLINE int64_t packed_tiles(const fb_cell *cell) { return cell->tiles <= MOST_PACKED_TILES ? cell->tiles : 16; }
INLINE int64_t packed_height(int64_t count) { return (count + BLOCK_ROWS - 1) / BLOCK_ROWS * BLOCK_ROWS; }

static void mirror(int64_t count, double *matrix) {
    const int64_t stride = fb_padded(count);
    for (int64_t r = 0; r < count; r++)
        for (int64_t k = 0; k < r; k++) matrix[k * stride + r] = matrix[r * stride + k];
}

/* Without nests, and with one slope an agent, the exponentials serve as they lie, and the boosts are applied last. */
static void plain_cross_matrix(const fb_cell *cell, int sloped, int64_t count, const int64_t *rows, double *out) {
    const int64_t most = packed_tiles(cell), stride = fb_padded(count), height = packed_height(count);
    int64_t *padded_rows = fb_integers(cell->worker, height);
    lane weights[MOST_PACKED_TILES];
    for (int64_t r = 0; r < height; r++) padded_rows[r] = rows[r < count ? r : 0];
    for (int64_t begin = 0; begin < cell->tiles; begin += most) {
        const int64_t tiles = cell->tiles - begin < most ? cell->tiles - begin : most;
        const row_view view = {view_tile(cell, begin).exponentials, padded_rows, 1, cell->products};
        const product_plan plan = {view, view, weights, tiles, count, 1, out};
        for (int64_t t = 0; t < tiles; t++) {
            const tile_view tile = view_tile(cell, begin + t);
            weights[t] = mul(tile.weights, mul(tile.scale[0], tile.scale[0]));
            if (sloped) weights[t] = mul(weights[t], taste_of(cell, cell->slope_column, tile.first));
        }
        multiply_views(cell->worker, &plan);
    }
    double *boosts = fb_zeros(cell->worker, stride);
    for (int64_t r = 0; r < count; r++) boosts[r] = cell->boosts[rows[r]];
    for (int64_t r = 0; r < count; r++)
        for (int64_t k = 0; k <= r; k += FB_LANE)
            store(out + r * stride + k, mul(load(out + r * stride + k), times(boosts[r], load(boosts + k))));
    mirror(count, out);
}

static void packed_cross_matrix(const fb_cell *cell, int64_t nest, int sloped, int64_t count, const int64_t *rows,
                                double *out) {
    const int64_t most = packed_tiles(cell), height = packed_height(count);
    const int symmetric = !sloped || cell->slope_column >= 0;
    const fb_partition *nests = &cell->by_nest;
    lane *right = (lane *)fb_doubles(cell->worker, (2 * height * most + cell->products) * FB_LANE);
    lane *left = symmetric ? right : right + height * most, *slopes = right + 2 * height * most;
    lane weights[MOST_PACKED_TILES];
    int64_t *leaves = fb_integers(cell->worker, count);
    for (int64_t r = 0, run = 0; r < count; r++) { /* the rows come in order */
        while (nests->bounds[run + 1] <= rows[r]) run++;
        leaves[r] = nests->leaves[run];
    }
    clear(left + count * most, (height - count) * most);
    clear(right + count * most, (height - count) * most);
    for (int64_t begin = 0; begin < cell->tiles; begin += most) {
        const int64_t tiles = cell->tiles - begin < most ? cell->tiles - begin : most;
        const product_plan plan = {
            {left, NULL, most, 1}, {right, NULL, most, 1}, weights, tiles, count, symmetric, out};
        for (int64_t t = 0; t < tiles; t++) {
            const tile_view tile = view_tile(cell, begin + t);
            weights[t] = mul(tile.weights, tile.mix[nest]);
            if (sloped && !price_slopes(cell, 1, tile.first, slopes)) weights[t] = mul(weights[t], slopes[0]);
            for (int64_t r = 0; r < count; r++) {
                const lane boosted = times(cell->boosts[rows[r]], tile.exponentials[rows[r]]);
                right[r * most + t] = mul(boosted, tile.scale[leaves[r]]);
                if (!symmetric) left[r * most + t] = mul(right[r * most + t], slopes[rows[r]]);
            }
        }
        multiply_views(cell->worker, &plan);
    }
    if (symmetric) mirror(count, out);
}

static void cross_matrix(const fb_cell *cell, int64_t nest, int sloped, int64_t count, const int64_t *rows,
                         double *out) {
    const fb_mark mark = fb_set_mark(cell->worker);
    memset(out, 0, (size_t)(fb_padded(count) * packed_height(count)) * sizeof(double));
    if (cell->nests == 1 && (!sloped || cell->slope_column >= 0)) plain_cross_matrix(cell, sloped, count, rows, out);
    else packed_cross_matrix(cell, nest, sloped, count, rows, out);
    fb_release(cell->worker, mark);
}

static void price_sums(const fb_cell *cell, const double *margins, double *out) {
    const int64_t count = cell->products, most = packed_tiles(cell), size = cell->stride * cell->stride;
    const int64_t height = packed_height(count), room = height * most;
    const fb_partition *firms = &cell->by_firm;
    const fb_mark mark = fb_set_mark(cell->worker);
    const double *boosted = boosted_copy(cell, 1, margins);
    lane *chances = (lane *)fb_doubles(cell->worker, (3 * room + 2 * count + 2 * firms->segments) * FB_LANE);
    lane *sloped = chances + room, *losses = sloped + room, weights[MOST_PACKED_TILES];
    lane *slopes = losses + room, *curvatures = slopes + count, *sums = curvatures + count;
    vec *own = (vec *)fb_zeros(cell->worker, cell->stride * WIDTH);
    memset(out, 0, (size_t)(4 * size) * sizeof(double));
    for (int64_t begin = 0; begin < cell->tiles; begin += most) {
        const int64_t tiles = cell->tiles - begin < most ? cell->tiles - begin : most;
        for (int64_t t = 0; t < tiles; t++) {
            const tile_view tile = view_tile(cell, begin + t);
            const int64_t step = price_slopes(cell, 1, tile.first, slopes),
                          bend = price_slopes(cell, 2, tile.first, curvatures);
            weights[t] = tile.weights;
            weigh_segments(firms, &tile, boosted, sums);
            mix_sums(firms, tile.mix, sums);
            for (int64_t run = 0; run < firms->runs; run++) {
                const lane firm = sums[firms->of_run[run]];
                for (int64_t j = firms->bounds[run], end = firms->bounds[run + 1]; j < end; j++) {
                    const lane chance = mul(times(cell->boosts[j], tile.exponentials[j]), tile.scale[0]);
                    const lane slope = slopes[j * step], moved = mul(chance, slope),
                               gain = sub(splat(margins[j]), firm);
                    chances[j * tiles + t] = chance;
                    sloped[j * tiles + t] = moved;
                    losses[j * tiles + t] = mul(moved, sub(gain, firm));
                    tally(own + j, mul(tile.weights, gain),
                          plus_product(mul(moved, slope), chance, curvatures[j * bend]));
                }
            }
        }
        for (int k = 0; k < 3; k++) clear(chances + k * room + count * tiles, (height - count) * tiles);
        for (int k = 0; k < 4; k++) {
            const row_view left = {k % 2 ? sloped : chances, NULL, tiles, 1},
                           right = {k / 2 ? losses : sloped, NULL, tiles, 1};
            const int symmetric = k == 1 || (k == 0 && cell->slope_column >= 0);
            const product_plan plan = {left, right, weights, tiles, count, symmetric, out + k * size};
            multiply_views(cell->worker, &plan);
        }
    }
    if (cell->slope_column >= 0) mirror(count, out);
    mirror(count, out + size);
    for (int64_t j = 0; j < cell->stride; j += WIDTH) v_store(out + 4 * size + j, v_sums(own + j));
    fb_release(cell->worker, mark);
}
