/* The usual linear system of a cell, a diagonal less a symmetric cross part, which is definite and needs no pivoting.
 *
 * Its factor R is upper triangular, with inverses on the diagonal, and is followed by each row's inverse boost and
 * the sign. Rows are worked on in whole lanes, so what lies left of the diagonal is noise that nothing reads. */

/* Rows [first, first + count) of R, from those above them. Returns 0 if a pivot is not positive. */
INLINE int factor_rows(int64_t stride, int64_t first, const int count, double *matrix) {
    const int64_t begin = first / FB_LANE * FB_LANE;
    double *own = matrix + first * stride;
    for (int64_t c = begin; first && c < stride; c += FB_LANE) {
        lane sums[HELD_LANES];
        UNROLLED_FOR (int r = 0; r < count; r++) sums[r] = load(own + r * stride + c);
        for (const double *above = matrix; above < own; above += stride)
            add_scaled(sums, count, -1, above + first, 1, above + c);
        UNROLLED_FOR (int r = 0; r < count; r++) store(own + r * stride + c, sums[r]);
    }
    UNROLLED_FOR (int r = 0; r < count; r++) {
        double *row = own + r * stride, pivot = row[first + r], factors[HELD_LANES];
        UNROLLED_FOR (int e = 0; e < r; e++) factors[e] = own[e * stride + first + r], pivot -= factors[e] * factors[e];
        if (!(pivot > 1e-280 && pivot < INFINITY)) return 0;
        const double inverse = 1 / sqrt(pivot);
        for (int64_t c = begin; c < stride; c += FB_LANE) {
            lane sum = load(row + c);
            UNROLLED_FOR (int e = 0; e < r; e++)
                sum = minus_product(sum, splat(factors[e]), load(own + e * stride + c));
            store(row + c, times(inverse, sum));
        }
        row[first + r] = inverse;
    }
    return 1;
}

static int cholesky(fb_worker *worker, int64_t size, double *matrix) {
    const int64_t stride = fb_padded(size);
    int64_t first = 0;
    for (; first + HELD_LANES <= size; first += HELD_LANES) {
        if (!factor_rows(stride, first, HELD_LANES, matrix)) return 0;
        if (size > 64) fb_spend(worker, first * size);
    }
    for (; first < size; first++)
        if (!factor_rows(stride, first, 1, matrix)) return 0;
    return 1;
}

/* One unknown's values for the right-hand sides that are solved together. */
#define SIDES (2 * WIDTH)
typedef struct {
    vec half[2];
} sides_row;

/* A triangle whose equation r has corner[r x across + k x along] for unknown k <= r, which lies at x[k x step]. */
typedef struct {
    const double *corner;
    int64_t across, along, step;
    sides_row *x;
} triangle;

INLINE void eliminate_rows(const triangle *system, int64_t first, const int count, const int halves) {
    const double *entries = system->corner + first * system->across;
    vec sums[8][2];
#define EACH_HALF UNROLLED_FOR (int h = 0; h < halves; h++)
    UNROLLED_FOR (int r = 0; r < count; r++) {
        EACH_HALF sums[r][h] = system->x[(first + r) * system->step].half[h];
    }
    for (int64_t k = 0; k < first; k++) {
        const sides_row known = system->x[k * system->step];
        UNROLLED_FOR (int r = 0; r < count; r++) {
            const vec entry = v_set(entries[r * system->across + k * system->along]);
            EACH_HALF sums[r][h] = v_fnma(entry, known.half[h], sums[r][h]);
        }
    }
    UNROLLED_FOR (int r = 0; r < count; r++) {
        UNROLLED_FOR (int e = 0; e <= r; e++) {
            const vec entry = v_set(entries[r * system->across + (first + e) * system->along]);
            EACH_HALF sums[r][h] = e < r ? v_fnma(entry, sums[e][h], sums[r][h]) : v_mul(entry, sums[r][h]);
        }
        EACH_HALF system->x[(first + r) * system->step].half[h] = sums[r][h];
    }
#undef EACH_HALF
}

/* Solve R'R x = b in place, for the first `width` sides. Eight sums run side by side, to hide the latency of each. */
static void solve_cholesky(int64_t size, const double *factors, int64_t width, sides_row *x) {
    const int64_t stride = fb_padded(size), last = size - 1;
    const triangle both[2] = {{factors, 1, stride, 1, x}, {factors + last * (stride + 1), -stride, -1, -1, x + last}};
    for (int turn = 0; turn < 2; turn++) {
        const triangle system = both[turn];
        int64_t first = 0;
        for (; first < size % 4; first++) eliminate_rows(&system, first, 1, 2);
        for (; first < (width > WIDTH ? size : size % 8); first += 4) eliminate_rows(&system, first, 4, 2);
        for (; first < size; first += 8) eliminate_rows(&system, first, 8, 1);
    }
}

static int factor_cross(const fb_cell *cell, int sloped, int64_t count, const int64_t *rows,
                        const double *inverse_diagonal, double *factors) {
    const fb_mark mark = fb_set_mark(cell->worker);
    const int64_t stride = fb_padded(count);
    const double sign = inverse_diagonal[rows[0]] < 0 ? -1 : 1;
    double *unboosts = factors + count * stride;
    memset(factors, 0, (size_t)fb_cross_factors(count) * sizeof(double));
    add_unboosted_cross(cell, sloped, -sign, count, rows, factors);
    for (int64_t r = 0; r < count; r++) {
        unboosts[r] = 1 / cell->boosts[rows[r]];
        factors[r * stride + r] += sign * unboosts[r] * unboosts[r] / inverse_diagonal[rows[r]];
    }
    unboosts[count] = sign;
    fb_release(cell->worker, mark);
    return cholesky(cell->worker, count, factors);
}

static void solve_cross(fb_worker *worker, int64_t count, const int64_t *rows, const double *factors, int64_t sides,
                        int64_t stride, double *vectors) {
    const fb_mark mark = fb_set_mark(worker);
    const double *unboosts = factors + count * fb_padded(count), sign = unboosts[count];
    double *x = fb_doubles(worker, count * SIDES);
    for (int64_t first = 0; first < sides; first += SIDES, vectors += SIDES * stride) {
        const int64_t width = sides - first < SIDES ? sides - first : SIDES;
        for (int64_t r = 0; r < count; r++) {
            UNROLLED_FOR (int v = 0; v < SIDES; v++)
                x[r * SIDES + v] = v < width ? sign * unboosts[r] * vectors[v * stride + rows[r]] : 0;
        }
        solve_cholesky(count, factors, width, (sides_row *)x);
        for (int64_t v = 0; v < width; v++)
            for (int64_t r = 0; r < count; r++) vectors[v * stride + rows[r]] = unboosts[r] * x[r * SIDES + v];
        fb_spend(worker, count * count);
    }
    fb_release(worker, mark);
}
