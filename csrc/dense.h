/* Small dense algebra and whole-vector functions. */

static void swap(double *a, double *b, int64_t count) {
    for (int64_t k = 0; k < count; k++) {
        const double held = a[k];
        a[k] = b[k];
        b[k] = held;
    }
}

/* Rows are updated in whole lanes, which leaves rounding noise below the diagonal: hence the separate `lower`. */
static int factor(fb_worker *worker, int64_t size, double *matrix, double *lower, int64_t *pivots) {
    const int64_t stride = fb_padded(size);
    for (int64_t k = 0; k < size; k++) {
        const int64_t begin = k / FB_LANE * FB_LANE;
        double *row = matrix + k * stride, top = fabs(row[k]);
        pivots[k] = k;
        for (int64_t r = k + 1; r < size; r++) {
            lower[r * stride + k] = matrix[r * stride + k];
            if (fabs(matrix[r * stride + k]) > 2 * top) top = fabs(matrix[(pivots[k] = r) * stride + k]);
        }
        if (!(top > 0 && top < INFINITY)) return 0;
        if (pivots[k] != k) {
            lower[k * stride + k] = row[k];
            swap(row, matrix + pivots[k] * stride, stride);
            swap(lower + k * stride, lower + pivots[k] * stride, k + 1);
        }
        const double inverse = lower[k * stride + k] = 1 / row[k];
        for (int64_t r = k + 1; r < size; r++) {
            const lane multiplier = splat(lower[r * stride + k] *= inverse);
            double *target = matrix + r * stride;
            for (int64_t c = begin; c < stride; c += FB_LANE)
                store(target + c, minus_product(load(target + c), multiplier, load(row + c)));
        }
        if (size > 64) fb_spend(worker, size * size);
    }
    return 1;
}

static void substitute(int64_t size, const double *upper, const double *lower, const int64_t *pivots, double *sides) {
    const int64_t stride = fb_padded(size);
    lane *x = (lane *)sides;
    for (int64_t k = 0; k < size; k++)
        if (pivots[k] != k) swap(sides + k * FB_LANE, sides + pivots[k] * FB_LANE, FB_LANE);
    for (int64_t k = 1; k < size; k++) x[k] = sub(x[k], weigh(x, lower + k * stride, 0, k));
    for (int64_t k = size - 1; k >= 0; k--)
        x[k] = times(lower[k * stride + k], sub(x[k], weigh(x, upper + k * stride, k + 1, size)));
}

/* The weights on past differences, newest first. Those that newer ones all but repeat get none. */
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
    const int64_t count = history->seen < memory ? history->seen : memory, newest = count ? (history->seen - 1) % memory : 0;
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
        history->products[slot * FB_MAX_MEMORY + newest] = history->products[newest * FB_MAX_MEMORY + slot] = total_of(with_newest);
        weights[r] = total_of(with_step);
    }
    fit_history(history, count, order, weights);
    for (int64_t k = 0; count && k < lanes; k++) {
        lane correction = splat(0);
        for (int64_t r = 0; r < count; r++) correction = plus_product(correction, splat(weights[r]), images[order[r] * lanes + k]);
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

static double largest(int64_t count, const double *in) {
    vec top = v_set(0.0), not_finite = top;
    double parts[WIDTH];
    for (int64_t k = 0; k < count; k += WIDTH) {
        const vec x = v_load(in + k), opposite = v_sub(v_set(0.0), x);
        top = v_max(top, v_max(x, opposite));
        not_finite = v_add(not_finite, v_add(x, opposite));
    }
    v_store(parts, top);
    for (int k = 1; k < WIDTH; k++) parts[0] = parts[k] > parts[0] ? parts[k] : parts[0];
    return parts[0] + total_of(not_finite);
}
