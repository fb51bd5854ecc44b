/* A preconditioner for the share Jacobian of a large cell without nests.
 *
 * Products with similar characteristics have similar buyers, so the cross part C is nearly of low rank. Nystrom's
 * approximation from the columns Y of a few landmark products, C ~ Y G^-1 Y', has by Woodbury's identity the inverse
 *
 *     (D - C)^-1 ~ D^-1 + F H^-1 F',   F = D^-1 Y,   H = G - Y'F.
 *
 * A sketch holds F by product and then Cholesky's factor of H. */

#define RANK_PIECES (FB_RANK / WIDTH)
#define RANK_ROWS (WIDTH == 8 ? 8 : WIDTH == 1 ? 1 : 2)
#define SKETCHED_TILES 4

/* Row r's k-th number in part t is start[r x across + t x apart + k x along], for k below `length`. */
typedef struct {
    const double *start;
    int64_t across, along, length, parts, apart;
} number_rows;

INLINE void add_weighed_panel(const number_rows *rows, int64_t first, const int count, const double *panel,
                              double *out) {
    vec sums[RANK_ROWS][RANK_PIECES];
    out += first * FB_RANK;
    UNROLLED_FOR (int r = 0; r < count; r++) {
        for (int q = 0; q < RANK_PIECES; q++) sums[r][q] = v_load(out + r * FB_RANK + q * WIDTH);
    }
    for (int64_t t = 0; t < rows->parts; t++) {
        const double *numbers = rows->start + first * rows->across + t * rows->apart;
        for (int64_t k = 0; k < rows->length; k++, panel += FB_RANK) {
            /* Whichever of the two is fewer is held, so that the sums too stay in registers. */
            const int by_row = RANK_PIECES < RANK_ROWS;
            vec held[RANK_PIECES < RANK_ROWS ? RANK_PIECES : RANK_ROWS];
            UNROLLED_FOR (int h = 0; h < (by_row ? RANK_PIECES : count); h++)
                held[h] = by_row ? v_load(panel + h * WIDTH) : v_set(numbers[h * rows->across + k * rows->along]);
            UNROLLED_FOR (int e = 0; e < (by_row ? count : RANK_PIECES); e++) {
                const vec other = in_register(by_row ? v_set(numbers[e * rows->across + k * rows->along])
                                                     : v_load(panel + e * WIDTH));
                UNROLLED_FOR (int h = 0; h < (by_row ? RANK_PIECES : count); h++) {
                    vec *sum = by_row ? &sums[e][h] : &sums[h][e];
                    *sum = v_fma(held[h], other, *sum);
                }
            }
        }
    }
    UNROLLED_FOR (int r = 0; r < count; r++) {
        for (int q = 0; q < RANK_PIECES; q++) v_store(out + r * FB_RANK + q * WIDTH, sums[r][q]);
    }
}

/* out[r] += the sum of row r's numbers x the panel's rows, for r in [begin, end). Rows of both have FB_RANK doubles. */
INLINE void weigh_panel(const number_rows *rows, int64_t begin, int64_t end, const double *panel, double *out) {
    for (int64_t odd = (end - begin) % RANK_ROWS; odd > 0; odd--) add_weighed_panel(rows, begin++, 1, panel, out);
    for (; begin < end; begin += RANK_ROWS) add_weighed_panel(rows, begin, RANK_ROWS, panel, out);
}

/* Each landmark is the product farthest from the earlier ones, with a characteristic measured by its taste's spread. */
static void choose_landmarks(const fb_cell *cell, int64_t *landmarks) {
    double *variances = fb_doubles(cell->worker, cell->columns), *gaps = fb_doubles(cell->worker, cell->stride);
    for (int64_t k = 0; k < cell->columns; k++) {
        vec total = v_set(0.0), sum = total, squares = total;
        for (int64_t first = 0; first < cell->agents; first += FB_LANE) {
            const lane weights = load(cell->weights + first), taste = taste_of(cell, k, first);
            tally(&total, weights, splat(1)), tally(&sum, weights, taste), tally(&squares, weights, mul(taste, taste));
        }
        variances[k] = fabs(total_of(squares) - total_of(sum) * total_of(sum) / total_of(total));
    }
    for (int64_t l = 0, next = 0; l < FB_RANK; l++) {
        landmarks[l] = next;
        for (int64_t j = 0; j < cell->stride; j += FB_LANE) {
            lane distance = splat(0);
            for (int64_t k = 0; k < cell->columns; k++) {
                const lane gap = sub(load(factors_of(cell, 0, k) + j), splat(factors_of(cell, 0, k)[next]));
                distance = minus_product(distance, times(variances[k], gap), gap);
            }
            store(gaps + j, l ? larger(load(gaps + j), distance) : distance); /* negated, so the nearest is largest */
        }
        double farthest = 0;
        for (int64_t j = 0; j < cell->products; j++)
            if (gaps[j] < farthest) farthest = gaps[next = j];
    }
}

/* The landmarks' columns of the cross part, without the boosts, for one thread's share of the products. */
static void sum_landmark_columns(const fb_cell *cell, const int64_t *landmarks, int thread, int team, double *out) {
    const int64_t begin = cell->products * thread / team, end = cell->products * (thread + 1) / team;
    vec room[SKETCHED_TILES * FB_LANE * RANK_PIECES];
    double *panel = (double *)room;
    for (int64_t first = 0; first < cell->tiles; first += SKETCHED_TILES) {
        const int64_t tiles = cell->tiles - first < SKETCHED_TILES ? cell->tiles - first : SKETCHED_TILES;
        const int64_t apart = cell->products * FB_LANE;
        const number_rows rows = {cell->exponentials + first * apart, FB_LANE, 1, FB_LANE, tiles, apart};
        for (int64_t t = 0; t < tiles; t++) {
            const tile_view tile = view_tile(cell, first + t);
            const lane weights = mul(tile.weights, mul(tile.scale[0], tile.scale[0]));
            for (int64_t l = 0; l < FB_RANK; l++) {
                double column[FB_LANE];
                store(column, mul(weights, tile.exponentials[landmarks[l]]));
                for (int64_t i = 0; i < FB_LANE; i++) panel[(t * FB_LANE + i) * FB_RANK + l] = column[i];
            }
        }
        weigh_panel(&rows, begin, end, panel, out);
    }
}

/* Cholesky's factor, as solve_cholesky reads it. A landmark that earlier ones all but repeat gets a row of zeros. */
static void factor_landmarks(const double *matrix, double *factors) {
    const int64_t stride = fb_padded(FB_RANK);
    for (int64_t r = 0; r < FB_RANK; r++) {
        double *row = memcpy(factors + r * stride, matrix + r * FB_RANK, FB_RANK * sizeof(double));
        for (int64_t k = 0; k < r; k++)
            for (int64_t c = r; c < FB_RANK; c++) row[c] -= factors[k * stride + r] * factors[k * stride + c];
        const double inverse = row[r] > 1e-11 * fabs(matrix[r * FB_RANK + r]) + 1e-280 ? 1 / sqrt(row[r]) : 0;
        for (int64_t c = r; c < FB_RANK; c++) row[c] = c > r ? row[c] * inverse : inverse;
    }
}

static void sketch(const fb_cell *cell, const double *shares, double *out) {
    fb_worker *worker = cell->worker;
    const fb_mark mark = fb_set_mark(worker);
    double *columns = fb_zeros(worker, cell->products * FB_RANK), *core = fb_doubles(worker, FB_RANK * FB_RANK);
    int64_t landmarks[FB_RANK];
    choose_landmarks(cell, landmarks);
    IN_TEAM(worker->threads, sum_landmark_columns(cell, landmarks, thread, team, columns));
    fb_spend(worker, cell->products * cell->tiles * FB_LANE);
    for (int64_t l = 0; l < FB_RANK; l++)
        memcpy(core + l * FB_RANK, columns + landmarks[l] * FB_RANK, FB_RANK * sizeof(double));
    for (int64_t j = 0; j < cell->products; j++) {
        const double boost = cell->boosts[j], scaling = boost / shares[j];
        for (int64_t at = j * FB_RANK; at < (j + 1) * FB_RANK; at++)
            out[at] = scaling * columns[at], columns[at] *= -boost;
    }
    const number_rows transposed = {columns, 1, FB_RANK, cell->products, 1, 0};
    weigh_panel(&transposed, 0, FB_RANK, out, core);
    factor_landmarks(core, out + cell->products * FB_RANK);
    fb_release(worker, mark);
}

static void solve_sketch(const fb_cell *cell, const double *sketched, const double *shares, double *vector) {
    double weights[FB_RANK] = {0};
    sides_row x[FB_RANK];
    const number_rows given = {vector, 0, 1, cell->products, 1, 0};
    add_weighed_panel(&given, 0, 1, sketched, weights);
    for (int l = 0; l < FB_RANK; l++) x[l].half[0] = x[l].half[1] = v_set(weights[l]);
    solve_cholesky(FB_RANK, sketched + cell->products * FB_RANK, 1, x);
    for (int l = 0; l < FB_RANK; l++) memcpy(weights + l, x + l, sizeof(double));
    for (int64_t j = 0; j < cell->products; j++) {
        vec sum = v_set(0.0);
        UNROLLED_FOR (int l = 0; l < FB_RANK; l += WIDTH)
            sum = v_fma(v_load(sketched + j * FB_RANK + l), v_load(weights + l), sum);
        vector[j] = vector[j] / shares[j] + total_of(sum);
    }
}
