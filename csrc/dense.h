/* Small dense algebra and whole-vector functions. */

static void swap(double *a, double *b, int64_t count) {
    for (int64_t k = 0; k < count; k++) {
        const double held = a[k];
        a[k] = b[k];
        b[k] = held;
    }
}

#define PANEL 4

/* Eliminate within columns [first, first + width), which are worked on in `lower`. Returns 0 if they are singular. */
static int factor_panel(int64_t size, int64_t first, int width, double *matrix, double *lower, int64_t *pivots) {
    const int64_t stride = fb_padded(size);
    for (int64_t r = first; r < size; r++)
        memcpy(lower + r * stride + first, matrix + r * stride + first, PANEL * sizeof(double));
    for (int64_t k = first; k < first + width; k++) {
        double *row = lower + k * stride, top = fabs(row[k]);
        pivots[k] = k;
        for (int64_t r = k + 1; r < size; r++)
            if (fabs(lower[r * stride + k]) > 2 * top) top = fabs(lower[(pivots[k] = r) * stride + k]);
        if (!(top > 0 && top < INFINITY)) return 0;
        if (pivots[k] != k) {
            swap(matrix + k * stride, matrix + pivots[k] * stride, stride);
            swap(row, lower + pivots[k] * stride, first + PANEL);
        }
        const double inverse = row[k] = 1 / row[k];
        const int later = (int)(first + PANEL - k - 1);
        for (double *target = row + stride + k; target < lower + size * stride; target += stride) {
            const double multiplier = target[0] *= inverse;
            if (later > 0) target[1] -= multiplier * row[k + 1];
            if (later > 1) target[2] -= multiplier * row[k + 2];
            if (later > 2) target[3] -= multiplier * row[k + 3];
        }
    }
    return 1;
}

/* Rows are updated in whole lanes, which leaves rounding noise below the diagonal: hence the separate `lower`. */
static int factor(fb_worker *worker, int64_t size, double *matrix, double *lower, int64_t *pivots) {
    const int64_t stride = fb_padded(size);
    for (int64_t first = 0; first < size; first += PANEL) {
        const int width = size - first < PANEL ? (int)(size - first) : PANEL;
        if (!factor_panel(size, first, width, matrix, lower, pivots)) return 0;
        for (int64_t c = first / FB_LANE * FB_LANE; c < stride; c += FB_LANE) {
            lane rows[PANEL] = {splat(0)};
            UNROLLED_FOR (int k = 0; k < PANEL; k++) {
                if (k >= width) break;
                rows[k] = load(matrix + (first + k) * stride + c);
                UNROLLED_FOR (int e = 0; e < k; e++)
                    rows[k] = minus_product(rows[k], splat(lower[(first + k) * stride + first + e]), rows[e]);
                store(matrix + (first + k) * stride + c, rows[k]);
            }
            for (int64_t r = first + PANEL; r < size && c + FB_LANE > first + PANEL; r++) {
                lane row = load(matrix + r * stride + c);
                UNROLLED_FOR (int k = 0; k < PANEL; k++)
                    row = minus_product(row, splat(lower[r * stride + first + k]), rows[k]);
                store(matrix + r * stride + c, row);
            }
        }
        if (size > 64) fb_spend(worker, size * size);
    }
    return 1;
}

/* Unknowns first, first + step, ... of a triangle, from those that lie before them in the order of `step`. */
INLINE void substitute_rows(int64_t size, const double *triangle, const double *inverses, int64_t first,
                            const int count, const int step, lane *x) {
    const int64_t stride = fb_padded(size);
    lane sums[HELD_LANES];
    /* The factors of a market's cells outgrow the second cache, and their rows are too short for it to guess them. */
    for (int64_t r = count, next; count > 1 && r < 2 * count && (next = first + r * step) >= 0 && next < size; r++)
        fb_prefetch(triangle + next * stride + (step > 0 ? 0 : next), step > 0 ? next : size - next);
    UNROLLED_FOR (int r = 0; r < count; r++) sums[r] = x[first + r * step];
    for (int64_t k = step > 0 ? 0 : size - 1; k != first; k += step)
        add_scaled(sums, count, -1, triangle + first * stride + k, step * stride, (const double *)(x + k));
    UNROLLED_FOR (int r = 0; r < count; r++) {
        const int64_t row = first + r * step;
        UNROLLED_FOR (int e = 0; e < r; e++)
            sums[r] = minus_product(sums[r], splat(triangle[row * stride + first + e * step]), sums[e]);
        x[row] = sums[r] = inverses ? times(inverses[row * stride + row], sums[r]) : sums[r];
    }
}

static void substitute(int64_t size, const double *upper, const double *lower, const int64_t *pivots, double *sides) {
    lane *x = (lane *)sides;
    int64_t k;
    for (k = 0; k < size; k++)
        if (pivots[k] != k) swap(sides + k * FB_LANE, sides + pivots[k] * FB_LANE, FB_LANE);
    for (k = 0; k < size % HELD_LANES; k++) substitute_rows(size, lower, NULL, k, 1, 1, x);
    for (; k < size; k += HELD_LANES) substitute_rows(size, lower, NULL, k, HELD_LANES, 1, x);
    for (k = 0; k < size % HELD_LANES; k++) substitute_rows(size, upper, lower, size - 1 - k, 1, -1, x);
    for (; k < size; k += HELD_LANES) substitute_rows(size, upper, lower, size - 1 - k, HELD_LANES, -1, x);
}

INLINE void multiply_vectors(const int count, int64_t apart, int64_t size, const double *vectors, const double *matrix,
                             double *out) {
    const int64_t stride = fb_padded(size);
    for (int64_t c = 0; c < stride; c += FB_LANE) {
        lane sums[HELD_LANES];
        UNROLLED_FOR (int v = 0; v < count; v++) sums[v] = load(out + v * apart + c);
        for (int64_t k = 0; k < size; k++) add_scaled(sums, count, 1, vectors + k, apart, matrix + k * stride + c);
        UNROLLED_FOR (int v = 0; v < count; v++) store(out + v * apart + c, sums[v]);
    }
}

static void multiply(int64_t count, int64_t apart, int64_t size, const double *vectors, const double *matrix,
                     double *out) {
    for (int64_t v = 0; v < count;) {
        const int together = count - v >= HELD_LANES ? HELD_LANES : count - v >= 2 ? 2 : 1;
        if (together == HELD_LANES)
            multiply_vectors(HELD_LANES, apart, size, vectors + v * apart, matrix, out + v * apart);
        else if (together == 2) multiply_vectors(2, apart, size, vectors + v * apart, matrix, out + v * apart);
        else multiply_vectors(1, apart, size, vectors + v * apart, matrix, out + v * apart);
        v += together;
    }
}

/* The weights on past differences, newest first. Those that newer ones all but repeat get none.
 * Unrolled, it is no faster, and rounds differently from the released importance samples. */
static void fit_history(const fb_history *history, int64_t count, const int64_t *order, double *weights) {
    double lower[FB_MAX_MEMORY][FB_MAX_MEMORY], scaled[FB_MAX_MEMORY], inverses[FB_MAX_MEMORY];
    for (int64_t r = 0; r < count; r++) {
        const double *products = history->products + order[r] * FB_MAX_MEMORY;
        double pivot = products[order[r]];
        for (int64_t c = 0; c < r; c++) {
            double value = products[order[c]];
            for (int64_t k = 0; k < c; k++) value -= scaled[k] * lower[c][k];
            scaled[c] = value;
            lower[r][c] = value * inverses[c];
            pivot -= value * lower[r][c];
            weights[r] -= lower[r][c] * weights[c];
        }
        inverses[r] = pivot > 1e-10 * products[order[r]] && pivot > 1e-300 ? 1 / pivot : 0;
    }
    for (int64_t r = count - 1; r >= 0; r--) {
        weights[r] *= inverses[r];
        for (int64_t c = r + 1; c < count; c++) weights[r] -= lower[c][r] * weights[c];
    }
}

static void extrapolate(fb_history *history, double *point, const double *step) {
    const int64_t lanes = history->size / FB_LANE, memory = history->memory;
    const int64_t count = history->seen < memory ? history->seen : memory,
                  newest = count ? (history->seen - 1) % memory : 0;
    lane *images = (lane *)history->images, *steps = (lane *)history->steps, *x = (lane *)point;
    const lane *now = (const lane *)step;
    int64_t order[FB_MAX_MEMORY];
    double weights[FB_MAX_MEMORY];
    for (int64_t k = 0; k < lanes; k++) {
        x[k] = add(x[k], now[k]);
        if (count) {
            images[newest * lanes + k] = sub(x[k], images[memory * lanes + k]);
            steps[newest * lanes + k] = sub(now[k], steps[memory * lanes + k]);
        }
        images[memory * lanes + k] = x[k];
        steps[memory * lanes + k] = now[k];
    }
    history->seen++;
    for (int64_t r = 0; r < count; r++) {
        const int64_t slot = order[r] = newest >= r ? newest - r : newest + memory - r;
        vec with_newest = v_set(0.0), with_step = with_newest;
        for (int64_t k = 0; k < lanes; k++) {
            tally(&with_newest, steps[slot * lanes + k], steps[newest * lanes + k]);
            tally(&with_step, steps[slot * lanes + k], now[k]);
        }
        history->products[slot * FB_MAX_MEMORY + newest] = history->products[newest * FB_MAX_MEMORY + slot] =
            total_of(with_newest);
        weights[r] = total_of(with_step);
    }
    fit_history(history, count, order, weights);
    for (int64_t k = 0; count && k < lanes; k++) {
        lane correction = splat(0);
        for (int64_t r = 0; r < count; r++)
            correction = plus_product(correction, splat(weights[r]), images[order[r] * lanes + k]);
        x[k] = sub(x[k], correction);
    }
}

static void exps(int64_t count, const double *in, double *out) {
    for (int64_t k = 0; k < count; k += FB_LANE) {
        const lane capped = sub(splat(0), at_least(-709, sub(splat(0), load(in + k))));
        store(out + k, lane_exp(capped));
    }
}

static void logs(int64_t count, const double *in, double *out) {
    for (int64_t k = 0; k < count; k += FB_LANE) store(out + k, lane_log(at_least(TINY, load(in + k))));
}

static void scale_numbers(int64_t count, double factor, const double *in, double *out) {
    int64_t k = 0;
    for (; k + WIDTH <= count; k += WIDTH) v_store(out + k, v_mul(v_set(factor), v_load(in + k)));
    for (; k < count; k++) out[k] = factor * in[k];
}

static double largest(int64_t count, const double *in) {
    lane tops = splat(0), not_finite = tops;
    double parts[WIDTH];
    for (int64_t k = 0; k < count; k += FB_LANE) {
        const lane x = load(in + k), opposite = sub(splat(0), x);
        tops = larger(tops, larger(x, opposite));
        not_finite = add(not_finite, add(x, opposite));
    }
    vec top = v_set(0.0), flaws = top;
    EACH_PIECE top = v_max(top, tops.piece[q]), flaws = v_add(flaws, not_finite.piece[q]);
    v_store(parts, top);
    UNROLLED_FOR (int half = WIDTH / 2; half; half /= 2) {
        UNROLLED_FOR (int k = 0; k < half; k++) parts[k] = parts[k + half] > parts[k] ? parts[k + half] : parts[k];
    }
    return parts[0] + total_of(flaws);
}
