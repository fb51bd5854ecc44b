/* Weighted sums of each product's exponentials over the agents, in sets of two or three and for a span of tiles at
 * once.
 *
 * A block of products keeps its sums in registers through the whole span, and ends with one number for each. Sums that
 * were a vector wide between tiles would outgrow the second cache in a large cell. */

#define TALLIED (REGISTERS / 4)
#define LONGEST_SPAN 8
#define SPANNED_LANES 3000

/* So many tiles are read twice or more. With their lanes of `weights`, they must stay in the second cache. */
INLINE int64_t span_of(const fb_cell *cell, int64_t weights) {
    int64_t most = SPANNED_LANES / (cell->products + weights);
    most = most > LONGEST_SPAN ? LONGEST_SPAN : most < 2 ? 2 : most;
    const int64_t turns = (cell->tiles + most - 1) / most;
    return (cell->tiles + turns - 1) / turns;
}

/* A set has two weights by innermost nest, of which the first may be NULL, and one by segment. */
typedef struct {
    const lane *rows, *by_nest[2], *by_segment; /* of the first tile and set */
    int64_t tiles, tile_step, sets, set_step;   /* steps: between the weights, in lanes */
    const int64_t *segments;                    /* by product; without a first weight, the segments are the nests */
    const double *factors; /* by product: if given, the second sum is multiplied by these and added to the third */
    int64_t factor_step;   /* between sets */
} weighed_span;

static const int64_t *segments_by_product(const fb_cell *cell) {
    const fb_partition *firms = &cell->by_firm;
    int64_t *segments = fb_integers(cell->worker, cell->products);
    for (int64_t run = 0; run < firms->runs; run++)
        for (int64_t j = firms->bounds[run]; j < firms->bounds[run + 1]; j++) segments[j] = firms->of_run[run];
    return segments;
}

/* Whole vectors are added to `out`, so it needs room for a block beyond its last product. */
INLINE void add_totals(const vec *sums, const int count, double *out) {
    UNROLLED_FOR (int r = 0; r < count; r += WIDTH) v_store(out + r, v_add(v_load(out + r), v_sums(sums + r)));
}

INLINE void tally_block(const fb_cell *cell, const weighed_span *span, int64_t leaf, int64_t j, const int count,
                        const int three, const int one_segment, double *out) {
    const int64_t stride = cell->stride;
    int64_t places[TALLIED];
    UNROLLED_FOR (int r = 0; r < count; r++) places[r] = (three ? span->segments[j + r] : leaf) * PIECES;
    const int64_t first = (span->by_nest[!three] + leaf - span->by_segment) * PIECES,
                  second = (span->by_nest[1] + leaf - span->by_segment) * PIECES;
    for (int64_t set = 0; set < span->sets; set++) {
        const vec *rows = (const vec *)(span->rows + j),
                  *weights = (const vec *)(span->by_segment + set * span->set_step);
        vec sums[3][TALLIED];
        UNROLLED_FOR (int r = 0; r < TALLIED; r++) sums[0][r] = sums[1][r] = sums[2][r] = v_set(0.0);
        for (int64_t t = 0; t < span->tiles; t++) {
            const vec *own = rows + t * cell->products * PIECES, *weighing = weights + t * span->tile_step * PIECES;
            for (int q = 0; q < PIECES; q++) {
                const vec shared[3] = {weighing[first + q], weighing[second + q], weighing[places[0] + q]};
                UNROLLED_FOR (int r = 0; r < count; r++) {
                    const vec row = in_register(own[r * PIECES + q]);
                    if (three) sums[0][r] = v_fma(row, shared[0], sums[0][r]);
                    sums[1][r] = v_fma(row, shared[1], sums[1][r]);
                    sums[2][r] = v_fma(row, one_segment || !three ? shared[2] : weighing[places[r] + q], sums[2][r]);
                }
            }
        }
        if (three) add_totals(sums[0], count, out + j), out += stride;
        if (span->factors) {
            UNROLLED_FOR (int r = 0; r < count; r++)
                sums[2][r] = v_fma(v_set(span->factors[set * span->factor_step + j + r]), sums[1][r], sums[2][r]);
        } else {
            add_totals(sums[1], count, out + j), out += stride;
        }
        add_totals(sums[2], count, out + j), out += stride;
    }
}

INLINE void tally_runs(const fb_cell *cell, const weighed_span *span, const int three, double *out) {
    const fb_partition *nests = &cell->by_nest;
    for (int64_t run = 0, j = 0; run < nests->runs; run++) {
        const int64_t leaf = nests->leaves[run], end = nests->bounds[run + 1];
#define BLOCK(count, one_segment) tally_block(cell, span, leaf, j, count, three, one_segment, out)
        for (; j + TALLIED <= end; j += TALLIED) {
            int one_segment = REGISTERS > 16; /* with fewer, there is no room to hold a third weight */
            for (int r = 1; three && r < TALLIED; r++) one_segment &= span->segments[j + r] == span->segments[j];
            if (one_segment) BLOCK(TALLIED, 1);
            else BLOCK(TALLIED, 0);
        }
        if (TALLIED > 4 && j + 4 <= end) BLOCK(4, 0), j += 4;
        if (end - j == 3) BLOCK(3, 0);
        if (end - j == 2) BLOCK(2, 0);
        if (end - j == 1) BLOCK(1, 0);
#undef BLOCK
        j = end;
    }
}

/* Add to [sets][the sums that remain][stride], which a lane of room follows. */
static void tally_span(const fb_cell *cell, const weighed_span *span, double *out) {
    if (span->by_nest[0]) tally_runs(cell, span, 1, out);
    else tally_runs(cell, span, 0, out);
}
