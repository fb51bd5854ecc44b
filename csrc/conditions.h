/* The linearized shares and first-order conditions together, where price enters through one plain column.
 *
 * With a that column's taste, z = 1 / lambda, K the firm's mixed sum of margin x P, and Z the mixed sum of P dV,
 *
 *     s_j = sum_i w P_j,    F_j = sum_i w a P_j (z m_j - K),    dP_j = P_j (z dV_j - Z).
 *
 * A move, dV_j = delta_j + values_j x taste and dm, reaches other products through Z and dK alone. Four sums over
 * products give those, and three sums over agents take them back: seven multiply-adds for each product and agent. */

typedef struct {
    const fb_conditions *asked;
    const double *boosted_margins, *sharp_margins; /* the latter: z m */
    const double *packed;                          /* [products][moves][4]: what the four sums weigh */
    const int64_t *segments;                       /* by product */
    int64_t span;
} conditions_request;

/* Moves taken together share each read of a tile, in the sums over products; a batch does, in those over agents. */
#define MOVES (PIECES <= 2 ? 3 : 1)
#define BATCH 6

/* One tile's working arrays, as offsets in lanes. Those by segment have room for weigh_by_conduct. */
typedef struct {
    int64_t earned, owned, firm; /* by segment: sums of margin x P, those weighed by conduct, and K */
    int64_t slopes;              /* by nest: w a x scale */
    /* The rest are there for each move of a batch, `apart` lanes from the last one's. */
    int64_t moved;         /* by segment: dK */
    int64_t mixed, growth; /* by nest: Z and dP / P */
    int64_t plain, sloped; /* by nest: the weights of two sums over agents; the third's replace dK */
    int64_t apart, room;
    int64_t inner; /* the number of innermost segments */
} conditions_layout;

INLINE conditions_layout lay_out_conditions(const fb_cell *cell) {
    const fb_partition *firms = &cell->by_firm;
    const int64_t room = firms->conduct ? 2 * firms->segments : firms->segments;
    conditions_layout at = {0, room - firms->segments, room, room + firms->segments};
    at.moved = at.slopes + cell->nests, at.mixed = at.moved + room, at.growth = at.mixed + cell->nests;
    at.plain = at.growth + cell->nests, at.sloped = at.plain + cell->nests;
    at.apart = at.sloped + cell->nests - at.moved, at.room = at.moved + BATCH * at.apart;
    while (at.inner < firms->segments && firms->nests[at.inner] < cell->leaves) at.inner++;
    return at;
}

#define EACH_MOVE UNROLLED_FOR (int v = 0; v < count; v++)

/* Over a run, add the exponentials times the moves' packed factors [first, last) to as many sums. */
INLINE void sum_run(const lane *rows, int64_t j, int64_t end, const int count, const int taste_only, const int first,
                    const int last, const double *packed, int64_t next, lane sums[][4]) {
    for (packed += j * next; j < end; j++, packed += next) {
        const lane row = rows[j];
        if (!first) prefetch_lane(rows + j + SOON);
        EACH_MOVE UNROLLED_FOR (int k = first + taste_only; k < last; k += 1 + taste_only) sums[v][k] =
            plus_product(sums[v][k], row, splat(packed[4 * v + k]));
    }
}

/* By innermost nest, the sum of exponential x dV; by innermost segment, that of exponential x (z m dV + dm). */
INLINE void sum_moves(const fb_cell *cell, const tile_view *tile, const int count, const int taste_only,
                      const fb_move *moves, const double *packed, int64_t next, int64_t apart, lane *by_nest,
                      lane *by_segment) {
    const int64_t runs = cell->by_firm.runs, *bounds = cell->by_firm.bounds, *leaves = cell->by_firm.leaves,
                  *of_run = cell->by_firm.of_run;
    const lane *rows = tile->exponentials;
    lane sums[MOVES][4]; /* by nest and then by firm; of each pair, the taste multiplies the second afterwards */
    EACH_MOVE {
        for (int64_t n = 0; n < cell->nests; n++) by_nest[v * apart + n] = splat(0);
    }
    for (int64_t run = 0, seen = 0; run < runs;) {
        const int64_t leaf = leaves[run];
        EACH_MOVE sums[v][0] = by_nest[v * apart + leaf], sums[v][1] = splat(0);
        do {
            const int held = PIECES <= 2 || taste_only ? 4 : 2; /* as many as the registers have room for */
            EACH_MOVE sums[v][2] = sums[v][3] = splat(0);
            sum_run(rows, bounds[run], bounds[run + 1], count, taste_only, 0, held, packed, next, sums);
            if (held < 4) sum_run(rows, bounds[run], bounds[run + 1], count, taste_only, 2, 4, packed, next, sums);
            const int fresh = of_run[run] == seen; /* segments are numbered as they first appear */
            seen += fresh;
            EACH_MOVE {
                lane *into = by_segment + v * apart + of_run[run];
                const lane sum = plus_product(sums[v][2], sums[v][3], load(moves[v].taste + tile->first));
                if (fresh) *into = sum;
                else *into = add(*into, sum);
            }
        } while (++run < runs && leaves[run] == leaf);
        EACH_MOVE by_nest[v * apart + leaf] = plus_product(sums[v][0], sums[v][1], load(moves[v].taste + tile->first));
    }
}

/* Z by nest, and each nest's dP / P, at which rate its mix falls. */
INLINE void move_nests(const fb_cell *cell, const tile_view *tile, lane *mixed, lane *growth) {
    const int64_t root = cell->nests - 1, leaves = cell->leaves;
    for (int64_t n = 0; n < leaves; n++) growth[n] = mixed[n] = mul(mixed[n], tile->scale[n]);
    if (!root) return;
    mix_tree(&cell->by_nest, tile->mix, mixed);
    for (int64_t n = 0; n < root; n++)
        growth[n] =
            n >= leaves ? splat(0) : minus_product(times(1 / cell->lambdas[n], growth[n]), mixed[n], tile->mass[n]);
    for (int64_t n = 0; n < root; n++) {
        const int64_t parent = cell->nest_parents[n];
        if (parent < root) growth[parent] = add(growth[parent], growth[n]);
        growth[n] = divide(growth[n], at_least(1e-150, tile->mass[n]));
    }
}

/* From those sums to the weights of the sums over agents. */
INLINE void spread_moves(const fb_cell *cell, const tile_view *tile, const int count, const conditions_layout *at,
                         const lane *common, lane *work) {
    const int64_t segments = cell->by_firm.segments, inner = at->inner, apart = at->apart;
    const int64_t *nests = cell->by_firm.nests, *parents = cell->by_firm.parents;
    const lane *earned = common + at->earned, *owned = common + at->owned, *firm = common + at->firm;
    const lane *scale = tile->scale, *mix = tile->mix, *slopes = common + at->slopes, *totals[MOVES];
    lane *mixed = work + at->mixed, *growth = work + at->growth, *moved = work + at->moved, *sloped = work + at->sloped;
    EACH_MOVE {
        move_nests(cell, tile, mixed + v * apart, growth + v * apart);
        for (int64_t n = 0; n < cell->leaves; n++) {
            work[at->plain + v * apart + n] = mul(mul(tile->weights, scale[n]), mixed[v * apart + n]);
            sloped[v * apart + n] = mul(slopes[n], mixed[v * apart + n]);
        }
        for (int64_t s = inner; s < segments; s++) moved[v * apart + s] = splat(0);
    }
    for (int64_t s = 0; s < inner;) { /* what belongs to a nest is held while its segments pass */
        const int64_t nest = nests[s];
        const lane own_scale = scale[nest];
        lane means[MOVES];
        EACH_MOVE means[v] = mixed[v * apart + nest];
        for (; s < inner && nests[s] == nest; s++) {
            const int64_t parent = parents[s];
            const lane own = earned[s];
            EACH_MOVE {
                lane *sums = moved + v * apart;
                const lane sum = sums[s] = minus_product(mul(sums[s], own_scale), means[v], own);
                if (parent >= 0) sums[parent] = add(sums[parent], sum);
            }
        }
    }
    EACH_MOVE {
        lane *sums = moved + v * apart;
        for (int64_t s = inner; s < segments && parents[s] >= 0; s++) sums[parents[s]] = add(sums[parents[s]], sums[s]);
        totals[v] = weigh_by_conduct(&cell->by_firm, sums);
    }
    for (int64_t s = segments - 1; s >= inner; s--) {
        const int64_t nest = nests[s], parent = parents[s];
        if (parent < 0 && !cell->by_firm.conduct) continue;
        EACH_MOVE {
            const lane sum = totals[v][s];
            moved[v * apart + s] = parent < 0 ? sum
                                              : plus_product(moved[v * apart + parent], mix[nest],
                                                             minus_product(sum, growth[v * apart + nest], owned[s]));
        }
    }
    for (int64_t s = 0; s < inner;) {
        const int64_t nest = nests[s], nested = parents[s] >= 0;
        const lane slope = slopes[nest], mixed_slope = mul(slope, mix[nest]);
        lane falls[MOVES], means[MOVES];
        EACH_MOVE falls[v] = mul(mixed_slope, growth[v * apart + nest]), means[v] = sloped[v * apart + nest];
        for (; s < inner && nests[s] == nest; s++) {
            const int64_t parent = parents[s];
            const lane own = owned[s], level = firm[s];
            EACH_MOVE {
                lane sum = minus_product(mul(totals[v][s], mixed_slope), means[v], level);
                if (nested) sum = plus_product(minus_product(sum, falls[v], own), slope, moved[v * apart + parent]);
                moved[v * apart + s] = sum;
            }
        }
    }
}

/* The same weights for the sums of u P and v P (z m - K), which hold a product's effects on itself. */
static void spread_weights(const fb_cell *cell, const tile_view *tile, const fb_weights *weights,
                           const conditions_layout *at, const lane *firm, lane *work) {
    const fb_partition *firms = &cell->by_firm;
    for (int64_t n = 0; n < cell->leaves; n++) {
        work[at->plain + n] = mul(load(weights->shares + tile->first), tile->scale[n]);
        work[at->sloped + n] = mul(load(weights->foc + tile->first), tile->scale[n]);
    }
    for (int64_t s = 0; s < at->inner; s++)
        work[at->moved + s] = minus_product(splat(0), work[at->sloped + firms->nests[s]], firm[s]);
}

static void prepare_conditions(const fb_cell *cell, const tile_view *tile, const double *boosted_margins,
                               const conditions_layout *at, lane *work) {
    const fb_partition *firms = &cell->by_firm;
    const lane sloped = mul(tile->weights, taste_of(cell, cell->priced_columns[0], tile->first));
    weigh_segments(firms, tile, boosted_margins, work + at->earned);
    sum_upwards(firms, work + at->earned);
    mix_downwards(firms, tile->mix, weigh_by_conduct(firms, work + at->earned), work + at->firm);
    for (int64_t n = 0; n < cell->nests; n++)
        work[at->slopes + n] = n < cell->leaves ? mul(sloped, tile->scale[n]) : sloped;
}

INLINE void weigh_together(const fb_cell *cell, const conditions_request *request, const tile_view *tile, int64_t first,
                           const int count, const conditions_layout *at, lane *work, int64_t place) {
    const fb_move *moves = request->asked->moves + first;
    const double *packed = request->packed + 4 * first;
    const int64_t next = 4 * request->asked->move_count;
    lane *own = work + place * at->apart, *by_nest = own + at->mixed, *by_segment = own + at->moved;
    if (moves->delta) sum_moves(cell, tile, count, 0, moves, packed, next, at->apart, by_nest, by_segment);
    else sum_moves(cell, tile, count, 1, moves, packed, next, at->apart, by_nest, by_segment);
    /* The sums above come first, since they have work enough to hide the wait for memory. */
    if (!first) prepare_conditions(cell, tile, request->boosted_margins, at, work);
    spread_moves(cell, tile, count, at, work, own);
}

/* The sets of weights that moves and weights [first, last) give one tile. */
static void weigh_batch(const fb_cell *cell, const conditions_request *request, const tile_view *tile, int64_t first,
                        int64_t last, const conditions_layout *at, lane *work) {
    const int64_t moves = request->asked->move_count, end = last < moves ? last : moves;
    int64_t k = first;
    if (!first && !moves) prepare_conditions(cell, tile, request->boosted_margins, at, work);
    for (; MOVES > 2 && k + 3 <= end && k + 4 != end; k += 3)
        weigh_together(cell, request, tile, k, MOVES, at, work, k - first);
    for (; MOVES > 1 && k + 2 <= end; k += 2) weigh_together(cell, request, tile, k, MOVES - 1, at, work, k - first);
    for (; k < end; k++) weigh_together(cell, request, tile, k, 1, at, work, k - first);
    for (; k < last; k++)
        spread_weights(cell, tile, request->asked->weights + k - moves, at, work + at->firm,
                       work + (k - first) * at->apart);
}

static void condition_tiles(const fb_cell *cell, const void *context, int64_t index, int64_t end, lane *scratch,
                            void *totals) {
    const conditions_request *request = (const conditions_request *)context;
    const conditions_layout at = lay_out_conditions(cell);
    const int64_t all = request->asked->move_count + request->asked->weight_count, batches = (all + BATCH - 1) / BATCH;
    weighed_span span = {NULL,
                         {scratch + at.plain, scratch + at.sloped},
                         scratch + at.moved,
                         0,
                         at.room,
                         0,
                         at.apart,
                         request->segments,
                         request->sharp_margins};
    for (; index < end; index += span.tiles) {
        span.rows = view_tile(cell, index).exponentials;
        span.tiles = end - index < request->span ? end - index : request->span;
        for (int64_t batch = 0; batch < batches; batch++) {
            const int64_t first = all * batch / batches, last = all * (batch + 1) / batches;
            for (int64_t t = 0; t < span.tiles; t++) {
                const tile_view tile = view_tile(cell, index + t);
                weigh_batch(cell, request, &tile, first, last, &at, scratch + t * at.room);
            }
            span.sets = last - first;
            tally_span(cell, &span, (double *)totals + 2 * first * cell->stride);
        }
    }
}

static void move_conditions(fb_cell *cell, const fb_conditions *asked, double *out) {
    const fb_mark mark = fb_set_mark(cell->worker);
    const fb_partition *nests = &cell->by_nest;
    const int64_t outputs = 2 * (asked->move_count + asked->weight_count);
    double *sharp = fb_doubles(cell->worker, cell->stride);
    double *packed = fb_doubles(cell->worker, 4 * asked->move_count * cell->products), *into = packed;
    for (int64_t run = 0; run < nests->runs; run++) {
        const double sharpness = 1 / cell->lambdas[nests->leaves[run]];
        for (int64_t j = nests->bounds[run]; j < nests->bounds[run + 1]; j++) sharp[j] = sharpness * asked->margins[j];
    }
    for (int64_t j = 0; j < cell->products; j++)
        for (const fb_move *move = asked->moves; move < asked->moves + asked->move_count; move++, into += 4) {
            const double boost = cell->boosts[j], value = boost * move->values[j];
            into[1] = value, into[3] = sharp[j] * value;
            if (!move->delta) continue;
            const double delta = boost * move->delta[j];
            into[0] = delta, into[2] = boost * move->margins[j] + sharp[j] * delta;
        }
    const int64_t span = span_of(cell, lay_out_conditions(cell).room);
    const conditions_request request = {
        asked, boosted_copy(cell, 1, asked->margins), sharp, packed, segments_by_product(cell), span};
    const sweep_plan plan = {
        cell, condition_tiles, &request, span * lay_out_conditions(cell).room, outputs * cell->stride + FB_LANE, span,
        1};
    const double *totals = sweep(&plan);
    for (int64_t k = 0; k < outputs; k++) apply_boosts(cell, totals + k * cell->stride, out + k * cell->stride);
    fb_release(cell->worker, mark);
}
