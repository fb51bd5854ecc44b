/* The usual derivatives of first-order conditions, with those of shares and survey sums: no nests, plain tastes, one
 * price slope an agent. A change in utility is then three products of a product's number and an agent's, and is never
 * stored. */

typedef struct {
    const double *delta, *values, *prices;
    const fb_direction *direction;
} simple_direction;

/* A trait less its most common value, which leaves most of a dummy's rows out of every sum. */
typedef struct {
    int64_t count, *rows;
    double base, outside, *values;
} sparse_trait;

typedef struct {
    int64_t count;
    const simple_direction *directions;
    const fb_derivatives *wanted;
    const sparse_trait *traits;
    int priced;
    int64_t shares_at, parts_at; /* where they start among the totals; the first is zero if shares are not wanted */
} foc_request;

#define PAIR (TOGETHER / 2)

INLINE lane utility_change(const simple_direction *direction, int64_t j, lane taste, lane slope, const int priced) {
    const lane change = plus_product(splat(direction->delta[j]), splat(direction->values[j]), taste);
    return priced ? plus_product(change, splat(direction->prices[j]), slope) : change;
}

/* Adds up the changes in the conditions, but for the direct effects of each product's own delta and price, and leaves
 * each direction's mean change in utility in `means`. */
INLINE void move_foc(const fb_cell *cell, const simple_direction *directions, const double *margins,
                     const tile_view *tile, const lane *probabilities, const lane *firm_sums, const int count,
                     const int priced, lane *sums, lane *means, vec *totals) {
    const fb_partition *firms = &cell->by_firm;
    const int64_t room = 2 * firms->segments, stride = cell->stride;
    const int alone = firms->runs == firms->segments;
    const lane slope = taste_of(cell, cell->slope_column, tile->first), sloped = mul(tile->weights, slope);
    lane tastes[PAIR], common[PAIR], held[PAIR];
    UNROLLED_FOR (int v = 0; v < count; v++) {
        tastes[v] = agent_derivative(directions[v].direction->taste, tile);
        common[v] = splat(0);
        if (!alone) clear(sums + v * room, firms->segments);
    }
    for (int64_t run = 0; run < firms->runs; run++) {
        UNROLLED_FOR (int v = 0; v < count; v++) held[v] = splat(0);
        for (int64_t j = firms->bounds[run], end = firms->bounds[run + 1]; j < end; j++) {
            UNROLLED_FOR (int v = 0; v < count; v++) {
                const lane change = mul(probabilities[j], utility_change(directions + v, j, tastes[v], slope, priced));
                common[v] = add(common[v], change);
                held[v] = plus_product(held[v], splat(margins[j]), change);
            }
        }
        UNROLLED_FOR (int v = 0; v < count; v++) {
            lane *into = sums + v * room + firms->of_run[run];
            *into = alone ? held[v] : add(*into, held[v]);
        }
    }
    UNROLLED_FOR (int v = 0; v < count; v++) {
        const fb_direction *direction = directions[v].direction;
        const lane steeper = direction->column == cell->slope_column ? mul(tile->weights, tastes[v]) : splat(0);
        mix_sums(firms, tile->mix, sums + v * room);
        means[v] = common[v];
        common[v] =
            minus_product(plus_product(steeper, agent_derivative(direction->weights, tile), slope), sloped, means[v]);
        tastes[v] = mul(sloped, tastes[v]);
    }
    for (int64_t run = 0; run < firms->runs; run++) {
        const lane firm = firm_sums[firms->of_run[run]];
        UNROLLED_FOR (int v = 0; v < count; v++)
            held[v] = mul(sloped, sub(mul(firm, means[v]), sums[v * room + firms->of_run[run]]));
        for (int64_t j = firms->bounds[run], end = firms->bounds[run + 1]; j < end; j++) {
            const lane probability = probabilities[j], gain = sub(splat(margins[j]), firm);
            UNROLLED_FOR (int v = 0; v < count; v++) {
                const lane change = plus_product(common[v], splat(directions[v].values[j]), tastes[v]);
                tally(totals + v * stride + j, probability, plus_product(held[v], change, gain));
            }
        }
    }
}

/* Likewise the changes in shares, from each direction's mean change in utility. */
static void move_shares(const fb_cell *cell, const foc_request *asked, const tile_view *tile, const lane *probabilities,
                        const lane *means, vec *totals) {
    const lane sloped = mul(tile->weights, taste_of(cell, cell->slope_column, tile->first));
    for (int64_t j = 0; j < cell->products; j++)
        tally(totals + j, probabilities[j], tile->weights), tally(totals + cell->stride + j, probabilities[j], sloped);
    totals += 2 * cell->stride;
    for (int64_t d = 0; d < asked->count; d++, totals += cell->stride) {
        const simple_direction *own = asked->directions + d;
        const lane common = minus_product(agent_derivative(own->direction->weights, tile), tile->weights, means[d]),
                   taste = mul(tile->weights, agent_derivative(own->direction->taste, tile));
        const double *values = own->values;
        for (int64_t j = 0, end = cell->products; j < end; j++)
            tally(totals + j, probabilities[j], plus_product(common, splat(values[j]), taste));
    }
}

static void move_parts(const fb_cell *cell, const foc_request *asked, const tile_view *tile, const lane *probabilities,
                       const lane *means, lane *levels, vec *totals) {
    const fb_parts *parts = asked->wanted->parts;
    const lane slope = taste_of(cell, cell->slope_column, tile->first);
    lane *moved = levels + parts->trait_counts[FB_CHOSEN];
    for (int64_t d = -1; d < asked->count; d++, totals += parts->count) { /* the levels come first */
        const simple_direction *direction = asked->directions + (d < 0 ? 0 : d);
        const lane taste = agent_derivative(direction->direction->taste, tile);
        for (int64_t t = 0; t < parts->trait_counts[FB_CHOSEN]; t++) {
            const sparse_trait *trait = asked->traits + t;
            lane sum =
                d < 0 ? times(trait->outside, *tile->outside) : mul(means[d], sub(splat(trait->base), levels[t]));
            for (int64_t k = 0; k < trait->count; k++) {
                const lane term = times(trait->values[k], probabilities[trait->rows[k]]);
                sum = d < 0 ? add(sum, term)
                            : plus_product(sum, term, utility_change(direction, trait->rows[k], taste, slope, 1));
            }
            if (d < 0) levels[t] = sum = add(sum, splat(trait->base));
            moved[t] = mul(sum, tile->weights);
            if (d >= 0)
                moved[t] = plus_product(moved[t], levels[t], agent_derivative(direction->direction->weights, tile));
        }
        for (int64_t part = 0; part < parts->count; part++)
            tally(totals + part, moved[parts->places[3 * part]], load(parts->factors[part] + tile->first));
    }
}

static void foc_tile(const fb_cell *cell, const void *request, int64_t index, lane *scratch, vec *totals) {
    const foc_request *asked = (const foc_request *)request;
    const fb_partition *firms = &cell->by_firm;
    const double *margins = asked->wanted->margins;
    const tile_view tile = view_tile(cell, index);
    lane *probabilities = scratch, *means = probabilities + cell->products, *firm_sums = means + asked->count;
    lane *sums = firm_sums + 2 * firms->segments;
    clear(firm_sums, firms->segments);
    for (int64_t run = 0; run < firms->runs; run++) {
        lane sum = firm_sums[firms->of_run[run]];
        for (int64_t j = firms->bounds[run], end = firms->bounds[run + 1]; j < end; j++) {
            probabilities[j] = mul(times(cell->boosts[j], tile.exponentials[j]), tile.scale[0]);
            sum = plus_product(sum, probabilities[j], splat(margins[j]));
        }
        firm_sums[firms->of_run[run]] = sum;
    }
    mix_sums(firms, tile.mix, firm_sums);
    const lane slope = taste_of(cell, cell->slope_column, tile.first), sloped = mul(tile.weights, slope);
    for (int64_t run = 0; run < firms->runs; run++)
        for (int64_t j = firms->bounds[run], end = firms->bounds[run + 1]; j < end; j++) {
            const lane gain = mul(probabilities[j], sub(splat(margins[j]), firm_sums[firms->of_run[run]]));
            tally(totals + j, gain, sloped);
            if (asked->priced) tally(totals + cell->stride + j, mul(gain, slope), sloped);
        }
    for (int64_t d = 0; d < asked->count;) {
        const int together = asked->count - d >= PAIR;
#define MOVE(count, priced)                                                                                         \
    move_foc(cell, asked->directions + d, margins, &tile, probabilities, firm_sums, count, priced, sums, means + d, \
             totals + (2 + d) * cell->stride)
        if (together && !asked->priced) MOVE(PAIR, 0);
        else if (together) MOVE(PAIR, 1);
        else if (!asked->priced) MOVE(1, 0);
        else MOVE(1, 1);
#undef MOVE
        d += together ? PAIR : 1;
    }
    if (asked->shares_at) move_shares(cell, asked, &tile, probabilities, means, totals + asked->shares_at);
    if (asked->wanted->parts) move_parts(cell, asked, &tile, probabilities, means, sums, totals + asked->parts_at);
}

EACH_TILE(foc_tiles, foc_tile)

static sparse_trait *sparse_traits(const fb_cell *cell, const fb_parts *parts) {
    const int64_t count = parts->trait_counts[FB_CHOSEN];
    sparse_trait *traits = (sparse_trait *)fb_take(cell->worker, (size_t)count * sizeof(sparse_trait));
    for (int64_t t = 0; t < count; t++) {
        const double *values = parts->traits + t * (cell->products + 1);
        sparse_trait trait = {0, fb_integers(cell->worker, cell->products), 0, 0,
                              fb_doubles(cell->worker, cell->products)};
        for (int64_t j = 0, lead = 0; j < cell->products; j++) { /* Boyer and Moore's majority vote */
            if (!lead) trait.base = values[j];
            lead += values[j] == trait.base ? 1 : -1;
        }
        trait.outside = values[cell->products] - trait.base;
        for (int64_t j = 0; j < cell->products; j++)
            if (values[j] != trait.base)
                trait.rows[trait.count] = j, trait.values[trait.count++] = values[j] - trait.base;
        traits[t] = trait;
    }
    return traits;
}

/* The totals hold the direct effects of delta and of prices, and then the rest for each direction that moves. */
static void add_direct_effects(const fb_cell *cell, const foc_request *request, int64_t count,
                               const fb_direction *directions, const double *totals, double *out) {
    const double *by_delta = totals, *by_price = by_delta + cell->stride, *rest = by_price + cell->stride;
    memset(out, 0, (size_t)(count * cell->stride) * sizeof(double));
    for (int64_t k = 0; k < request->count; k++, rest += cell->stride) {
        const simple_direction *own = request->directions + k;
        double *row = out + (own->direction - directions) * cell->stride;
        for (int64_t j = 0; j < cell->products; j++)
            row[j] = rest[j] + own->delta[j] * by_delta[j] + own->prices[j] * by_price[j];
    }
}

/* Returns 0, having done nothing, if the cell or the request is not of the usual kind. */
static int differentiate_foc(fb_cell *cell, int64_t count, const fb_direction *directions,
                             const fb_derivatives *wanted) {
    const fb_parts *parts = wanted->parts;
    if (!count || !wanted->margins || wanted->probabilities || cell->nests > 1 || cell->slope_column < 0) return 0;
    for (int64_t d = 0; d < count; d++)
        if (directions[d].taste && cell->kinds[directions[d].column] != FB_PLAIN) return 0;
    if (parts && parts->trait_counts[FB_REMOVED]) return 0;
    const fb_mark mark = fb_set_mark(cell->worker);
    const double *zeros = fb_zeros(cell->worker, cell->stride);
    const int64_t size = (2 + count) * cell->stride, part_sums = parts ? (count + 1) * parts->count : 0;
    simple_direction *simple = (simple_direction *)fb_take(cell->worker, (size_t)count * sizeof(simple_direction));
    foc_request request = {0,
                           simple,
                           wanted,
                           parts ? sparse_traits(cell, parts) : NULL,
                           0,
                           wanted->shares ? size : 0,
                           wanted->shares ? 2 * size : size};
    for (const fb_direction *d = directions; d < directions + count; d++) {
        const simple_direction own = {d->delta ? d->delta : zeros, d->taste ? factors_of(cell, 0, d->column) : zeros,
                                      d->prices ? d->prices : zeros, d};
        if (parts || d->delta || d->prices || d->taste || d->weights) simple[request.count++] = own;
        request.priced |= d->prices != NULL;
    }
    const int64_t traits = parts ? parts->trait_counts[FB_CHOSEN] : 0;
    const int64_t lanes = cell->products + count + 2 * (1 + PAIR) * cell->by_firm.segments + 2 * traits;
    const sweep_plan plan = {cell, foc_tiles, &request, lanes, request.parts_at + fb_padded(part_sums)};
    const double *totals = sweep(&plan);
    add_direct_effects(cell, &request, count, directions, totals, wanted->foc);
    if (wanted->shares) add_direct_effects(cell, &request, count, directions, totals + size, wanted->shares);
    if (parts) memcpy(wanted->part_sums, totals + request.parts_at, (size_t)part_sums * sizeof(double));
    fb_release(cell->worker, mark);
    return 1;
}
