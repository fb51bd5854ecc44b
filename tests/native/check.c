/* Checks the primitives of every instruction set that the processor runs, without Python. .ci/cross builds it.
 *
 * What has a short naive form is compared with that. The rest is compared with the portable build, which
 * tests/kernels compares with NumPy. */
#include <float.h>
#include <math.h>
#include <stdio.h>

#include "primitives.h"

enum { COLUMNS = 3, VECTORS = 5, MOST_NOTED = 1 << 18 };

static const fb_primitives *build;
static fb_worker *scratch;
static uint64_t seed;
static int failures;
static long comparisons;

static double uniform(double low, double high) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return low + (high - low) * (double)(seed >> 11) * 0x1p-53;
}

/* Rows of random numbers, each padded with zeros to whole lanes. */
static double *random_rows(int64_t rows, int64_t count, double low, double high) {
    const int64_t stride = fb_padded(count);
    double *values = fb_zeros(scratch, rows * stride);
    for (int64_t k = 0; k < rows * count; k++) values[k / count * stride + k % count] = uniform(low, high);
    return values;
}

static void expect(const char *what, double found, double wanted, double tolerance) {
    comparisons++;
    if (!(fabs(found - wanted) <= tolerance) && failures++ < 20)
        printf("%s, %s: %.17g, not %.17g\n", build->name, what, found, wanted);
}

/* The portable build notes its results, and the others, which make the same calls, must repeat them. */
static double noted[MOST_NOTED];
static int64_t position;
static int noting;

static void expect_portable(const char *what, const double *values, int64_t rows, int64_t count, int64_t stride) {
    double size = 0, *own = noted + position;
    if ((position += rows * count) > MOST_NOTED) abort();
    for (int64_t k = 0; k < rows * count; k++) {
        if (noting) own[k] = values[k / count * stride + k % count];
        size = fmax(size, fabs(own[k]));
    }
    for (int64_t k = 0; k < rows * count; k++) expect(what, values[k / count * stride + k % count], own[k], 1e-12 * size);
}

static void check_elementary(void) {
    enum { COUNT = 1 << 14 };
    double *out = fb_doubles(scratch, COUNT), *in = random_rows(1, COUNT, -708, 709);
    for (int k = 0; k < COUNT / 2; k++) in[k] = k % 2 ? in[k] / 500 : k % 4 ? in[k] * 1e-12 : uniform(-800, -700);
    in[0] = 0, in[1] = 709, in[2] = FB_NEVER;
    build->exps(COUNT, in, out);
    for (int k = 0; k < COUNT; k++) expect("exp", out[k], exp(in[k]), 2 * DBL_EPSILON * exp(in[k]) + 0x1p-1073);
    for (int k = 0; k < COUNT; k++) in[k] = exp(k % 2 ? uniform(-700, 709) : k % 4 ? uniform(-1, 1) : uniform(-1e-9, 1e-9));
    in[0] = 1, in[1] = DBL_MAX, in[2] = sqrt(2);
    build->logs(COUNT, in, out);
    for (int k = 0; k < COUNT; k++) expect("log", out[k], log(in[k]), 3 * DBL_EPSILON * fabs(log(in[k])));
    for (int place = 0; place < 2 * FB_LANE; place++) {
        in = random_rows(1, 2 * FB_LANE, -1, 1), out = fb_zeros(scratch, 2 * FB_LANE);
        build->scale(place, 3, in, out);
        for (int k = 0; k < 2 * FB_LANE; k++) expect("scale", out[k], k < place ? 3 * in[k] : 0, 0);
        in[place] = place % 2 ? -2 : 2;
        expect("largest", build->largest(2 * FB_LANE, in), 2, 0);
        in[place] = place % 2 ? NAN : -INFINITY;
        expect("largest of what is not finite", isnan(build->largest(2 * FB_LANE, in)) != 0, 1, 0);
    }
}

static void check_dense(int64_t size) {
    const int64_t stride = fb_padded(size);
    const size_t bytes = (size_t)(size * stride) * sizeof(double);
    double *matrix = random_rows(size, size, -1, 1), *vectors = random_rows(VECTORS, size, -1, 1);
    double *out = fb_zeros(scratch, VECTORS * stride), *lower = fb_zeros(scratch, size * stride);
    build->multiply(VECTORS, stride, size, vectors, matrix, out);
    for (int64_t v = 0; v < VECTORS; v++)
        for (int64_t c = 0; c < size; c++) {
            double sum = 0;
            for (int64_t k = 0; k < size; k++) sum += vectors[v * stride + k] * matrix[k * stride + c];
            expect("multiply", out[v * stride + c], sum, 1e-13);
        }
    double *upper = memcpy(fb_doubles(scratch, size * stride), matrix, bytes);
    double *truth = random_rows(size, FB_LANE, -1, 1), *sides = fb_zeros(scratch, size * FB_LANE);
    int64_t *pivots = fb_integers(scratch, size);
    for (int64_t k = 0; k < size * FB_LANE; k++)
        for (int64_t c = 0; c < size; c++) sides[k] += matrix[k / FB_LANE * stride + c] * truth[c * FB_LANE + k % FB_LANE];
    expect("factor", build->factor(scratch, size, upper, lower, pivots), 1, 0);
    build->substitute(size, upper, lower, pivots, sides);
    for (int64_t k = 0; k < size * FB_LANE; k++) expect("substitute", sides[k], truth[k], 1e-10);
    expect("factor of a singular matrix", build->factor(scratch, size, memset(upper, 0, bytes), lower, pivots), 0, 0);
}

/* With three distinct rates, acceleration solves a linear problem in four steps. Plain steps would take hundreds. */
static void check_extrapolation(void) {
    fb_history history = {.size = 2 * FB_LANE, .memory = 5};
    history.images = fb_zeros(scratch, 6 * history.size), history.steps = fb_zeros(scratch, 6 * history.size);
    double *truth = random_rows(1, history.size, -1, 1), *point = fb_zeros(scratch, history.size);
    double *step = fb_zeros(scratch, history.size);
    for (int round = 0; round < 4; round++) {
        for (int k = 0; k < history.size; k++) step[k] = (0.1 + 0.4 * (k % 3)) * (truth[k] - point[k]);
        build->extrapolate(&history, point, step);
    }
    for (int k = 0; k < history.size; k++) expect("extrapolate", point[k], truth[k], 1e-9);
}

/* Two firms, each with half of the products and, if nested, a nest of its own. The first column is price. */
static fb_cell make_cell(int64_t products, int64_t agents, int nested, int one_slope) {
    static const int64_t zeros[4] = {0}, counting[3] = {0, 1, 2}, tops[2] = {-1, -1}, tree[3] = {2, 2, -1};
    static const int64_t firm_tree[4] = {2, 3, -1, -1}, firm_nests[4] = {0, 1, 2, 2}, firms[4] = {0, 1, 0, 1};
    int64_t *bounds = fb_integers(scratch, 5);
    bounds[0] = bounds[3] = 0, bounds[1] = products / 2, bounds[2] = bounds[4] = products;
    fb_cell cell = {.worker = scratch, .products = products, .stride = fb_padded(products), .agents = agents,
                    .tiles = fb_padded(agents) / FB_LANE, .columns = COLUMNS, .priced = 1, .kinds = zeros,
                    .priced_columns = zeros, .slope_column = one_slope ? 0 : -1, .curved = !one_slope,
                    .nests = nested ? 3 : 1, .leaves = nested ? 2 : 1, .nest_parents = nested ? tree : tops};
    cell.factors = random_rows(3 * COLUMNS, products, 0.5, 1.5);
    for (int64_t j = 0; one_slope && j < products; j++)
        cell.factors[COLUMNS * cell.stride + j] = 1, cell.factors[2 * COLUMNS * cell.stride + j] = 0;
    cell.prices = cell.factors;
    cell.tastes = random_rows(COLUMNS, agents, -2, 1);
    cell.weights = random_rows(1, agents, 0, 2.0 / (double)agents);
    cell.lambdas = random_rows(1, 3, 0.4, 0.9);
    cell.lambdas[cell.nests - 1] = 1;
    cell.reference = random_rows(1, products, -3, 1);
    cell.boosts = fb_doubles(scratch, cell.stride);
    for (int64_t j = 0; j < cell.stride; j++) cell.boosts[j] = 1;
    cell.exponentials = fb_doubles(scratch, cell.tiles * products * FB_LANE);
    cell.agent_state = fb_doubles(scratch, cell.tiles * fb_state_lanes(cell.nests) * FB_LANE);
    const int64_t *leaves = nested ? counting : zeros;
    cell.firm_runs_by_nest = (fb_partition){.runs = 2, .segments = cell.nests, .bounds = bounds, .leaves = leaves,
                                            .of_run = leaves, .parents = cell.nest_parents, .nests = counting};
    cell.by_nest = cell.firm_runs_by_nest;
    if (!nested) cell.by_nest.runs = 1, cell.by_nest.bounds = bounds + 3;
    cell.by_firm = (fb_partition){.runs = 2, .segments = nested ? 4 : 2, .firm_count = 2, .bounds = bounds,
                                  .leaves = leaves, .of_run = counting, .parents = nested ? firm_tree : tops,
                                  .nests = nested ? firm_nests : zeros, .firms = firms};
    return cell;
}

static int64_t nest_of(const fb_cell *cell, int64_t product) { return cell->nests > 1 && product >= cell->products / 2; }

static void expect_naive_shares(const fb_cell *cell, const double *delta, const double *shares, double outside) {
    double *wanted = fb_zeros(scratch, cell->products + 1), *powers = fb_doubles(scratch, cell->products);
    for (int64_t i = 0; i < cell->agents; i++) {
        double sums[2] = {0, 0}, total = 1;
        for (int64_t j = 0; j < cell->products; j++) {
            double utility = delta[j];
            for (int k = 0; k < COLUMNS; k++)
                utility += cell->factors[k * cell->stride + j] * cell->tastes[k * cell->tiles * FB_LANE + i];
            sums[nest_of(cell, j)] += powers[j] = exp(utility / cell->lambdas[nest_of(cell, j)]);
        }
        for (int64_t n = 0; n < cell->leaves; n++) total += pow(sums[n], cell->lambdas[n]);
        for (int64_t j = 0; j < cell->products; j++)
            wanted[j] += cell->weights[i] * powers[j] * pow(sums[nest_of(cell, j)], cell->lambdas[nest_of(cell, j)] - 1) / total;
        wanted[cell->products] += cell->weights[i] / total;
    }
    for (int64_t j = 0; j <= cell->products; j++)
        expect("shares", j < cell->products ? shares[j] : outside, wanted[j], 1e-13 * wanted[j]);
}

static void check_derivatives(fb_cell *cell, const double *margins) {
    const int64_t products = cell->products, stride = cell->stride, options = products + 1;
    const int64_t paired = cell->nests == 1, places[6] = {0, -1, -1, 1, paired ? 2 : -1, paired ? 3 : -1};
    fb_direction directions[VECTORS] = {{0}};
    directions[0].column = 1, directions[0].taste = random_rows(1, cell->agents, -1, 1);
    directions[1].weights = random_rows(1, cell->agents, -1, 1);
    directions[2].delta = random_rows(1, products, -1, 1);
    directions[3].prices = random_rows(1, products, -1, 1);
    directions[4].column = 0, directions[4].taste = random_rows(1, cell->agents, -1, 1);
    if (cell->nests > 1) directions[4].rhos = random_rows(1, 2, -1, 1);
    fb_derivatives wanted = {.shares = fb_zeros(scratch, VECTORS * stride)};
    for (int64_t count = 1; count <= 2; count++) { /* tastes and weights alone have shorter paths */
        build->differentiate(cell, count, directions, &wanted);
        expect_portable("derivatives in tastes and weights", wanted.shares, count, products, stride);
    }
    const double *factors[2] = {random_rows(1, cell->agents, -1, 1), random_rows(1, cell->agents, -1, 1)};
    const fb_parts parts = {2, {2, paired, paired}, random_rows(1, 4 * options, -1, 1), factors, places};
    wanted.margins = margins, wanted.foc = fb_zeros(scratch, VECTORS * stride);
    wanted.parts = &parts, wanted.part_sums = fb_zeros(scratch, 2 * (VECTORS + 1));
    wanted.probabilities = fb_zeros(scratch, (VECTORS + 1) * options * cell->agents);
    build->differentiate(cell, VECTORS, directions, &wanted);
    expect_portable("derivatives of shares", wanted.shares, VECTORS, products, stride);
    expect_portable("derivatives of conditions", wanted.foc, VECTORS, products, stride);
    expect_portable("survey sums", wanted.part_sums, VECTORS + 1, 2, 2);
    expect_portable("last agent's probabilities", wanted.probabilities + cell->agents - 1, (VECTORS + 1) * options, 1, cell->agents);
}

/* A move's effects on other products, with those on each product itself, are the general derivatives. */
static void check_conditions(fb_cell *cell, const double *margins, const double *shares) {
    const int64_t products = cell->products, stride = cell->stride, agents = cell->tiles * FB_LANE;
    const double *zeros = fb_zeros(scratch, stride), *slopes = cell->factors + COLUMNS * stride;
    const fb_direction direction = {.delta = random_rows(1, products, -1, 1), .column = 1,
                                    .taste = random_rows(1, cell->agents, -1, 1)};
    memset(cell->factors + (COLUMNS + 1) * stride, 0, (size_t)stride * sizeof(double)); /* it has no price in it */
    const fb_move in_delta = {direction.delta, zeros, direction.taste, zeros};
    const fb_move in_taste = {NULL, cell->factors + stride, direction.taste, NULL};
    const fb_move moves[6] = {in_delta, in_delta, in_delta, in_taste, in_taste, in_taste}; /* a pair, and one left over */
    double *by_agent = fb_doubles(scratch, 3 * agents), *out = fb_doubles(scratch, 16 * stride);
    for (int64_t i = 0; i < agents; i++) {
        by_agent[i] = cell->weights[i] * cell->tastes[i], by_agent[agents + i] = cell->weights[i] * direction.taste[i];
        by_agent[2 * agents + i] = by_agent[i] * direction.taste[i];
    }
    const fb_weights weights[2] = {{cell->weights, by_agent}, {by_agent + agents, by_agent + 2 * agents}};
    const fb_conditions asked[2] = {{margins, 3, 0, moves, NULL}, {margins, 3, 2, moves + 3, weights}};
    const fb_derivatives wanted = {.shares = fb_zeros(scratch, stride), .margins = margins, .foc = fb_zeros(scratch, stride)};
    for (int k = 0; k < 2; k++) build->move_conditions(cell, asked + k, out + 6 * k * stride);
    build->differentiate(cell, 1, &direction, &wanted);
    for (int64_t j = 0; j < products; j++) {
        const double *at = out + j, sharpness = 1 / cell->lambdas[nest_of(cell, j)];
        expect("weighed shares", at[12 * stride], shares[j], 1e-13 * shares[j]);
        for (int half = 0; half < 2; half++, at += stride) {
            const double own = sharpness * (direction.delta[j] * at[12 * stride] + in_taste.values[j] * at[14 * stride]);
            for (int k = 0; k < 3; k++)
                expect("moved conditions", (half ? slopes[j] : 1) * (own - at[2 * k * stride] - at[(6 + 2 * k) * stride]),
                       half ? wanted.foc[j] : wanted.shares[j], 1e-12 * shares[j]);
        }
    }
}

/* Solving undoes the Jacobian: exactly with its factors, and with a sketch whose landmarks are all of the products. */
static void check_solves(fb_cell *cell, const double *shares, const int64_t *rows, const double *truth) {
    const int64_t products = cell->products, stride = cell->stride;
    double *sides = fb_zeros(scratch, VECTORS * stride), *inverses = fb_zeros(scratch, stride);
    double *factors = fb_doubles(scratch, fb_cross_factors(products)), *sketch = fb_doubles(scratch, fb_sketch_size(products));
    build->cross_product(cell, 0, VECTORS, truth, sides);
    for (int64_t k = 0; k < VECTORS * stride; k++) sides[k] = shares[k % stride] * truth[k] - sides[k];
    for (int64_t j = 0; j < products; j++) inverses[j] = 1 / shares[j];
    double *first = memcpy(fb_doubles(scratch, stride), sides, (size_t)stride * sizeof(double));
    build->sketch(cell, shares, sketch);
    build->solve_sketch(cell, sketch, shares, first);
    for (int64_t j = 0; j < products; j++) expect("sketch", first[j], truth[j], products <= FB_RANK ? 1e-8 : 1e-3);
    expect("factor of the cross part", build->factor_cross(cell, 0, products, rows, inverses, factors), 1, 0);
    build->solve_cross(scratch, products, rows, factors, VECTORS, stride, sides);
    for (int64_t k = 0; k < VECTORS * stride; k++) expect("solve with those factors", sides[k], truth[k], 1e-12);
    inverses[products - 1] *= -1;
    expect("factor of what is not definite", build->factor_cross(cell, 0, products, rows, inverses, factors), 0, 0);
}

static void check_cell(int64_t products, int64_t agents, int nested, int one_slope) {
    fb_cell cell = make_cell(products, agents, nested, one_slope);
    const int64_t stride = cell.stride, padded = cell.tiles * FB_LANE;
    double *sums = fb_zeros(scratch, 3 * stride), *delta = random_rows(1, products, -3, 1);
    double *margins = random_rows(1, products, 0.5, 1), *vectors = random_rows(VECTORS, products, -1, 1);
    expect_naive_shares(&cell, cell.reference, sums, build->integrate(&cell, 1, sums, NULL, NULL, NULL));
    for (int64_t j = 0; j < products; j++) cell.boosts[j] = exp((delta[j] - cell.reference[j]) / cell.lambdas[nest_of(&cell, j)]);
    expect_naive_shares(&cell, delta, sums, build->integrate(&cell, 0, sums, margins, sums + stride, sums + 2 * stride));
    expect_portable("foc", sums + stride, 2, products, stride);

    double *by_agent = fb_zeros(scratch, 3 * padded), *out = fb_zeros(scratch, (4 * stride + VECTORS) * stride);
    build->inclusive_values(&cell, by_agent, by_agent + padded, by_agent + 2 * padded);
    expect_portable("inclusive values", by_agent, 3, agents, padded);
    int64_t *rows = fb_integers(scratch, products);
    for (int64_t j = 0; j < products; j++) rows[j] = j;
    for (int priced = 0; priced < 2; priced++) {
        build->cross_product(&cell, priced, VECTORS, vectors, out);
        expect_portable("cross product", out, VECTORS, products, stride);
        build->cross_matrix(&cell, cell.nests - 1, priced, products, rows, out);
        expect_portable("cross matrix", out, products, products, stride);
    }
    if (!nested) {
        check_solves(&cell, sums, rows, vectors);
        build->price_sums(&cell, margins, out);
        for (int k = 0; k < 5; k++) expect_portable("price sums", out + k * stride * stride, k < 4 ? products : 1, products, stride);
    }
    check_derivatives(&cell, margins);
    check_conditions(&cell, margins, sums);
}

static void check_build(fb_worker *worker, void *context, int64_t index) {
    static const int64_t shapes[][2] = {{2, 1}, {7, 17}, {16, 32}, {33, 47}, {67, 1001}};
    (void)context, (void)index;
    scratch = worker, seed = 1, position = 0;
    check_elementary();
    check_extrapolation();
    check_dense(1);
    for (size_t k = 0; k < sizeof shapes / sizeof *shapes; k++) {
        check_dense(shapes[k][0]);
        for (int kind = 0; kind < 4; kind++) check_cell(shapes[k][0], shapes[k][1], kind / 2, kind % 2);
    }
}

int main(void) {
    int builds = 0;
    while (fb_available(builds)) builds++;
    for (int rank = builds - 1; rank >= 0; rank--) {
        const int before = failures;
        build = fb_available(rank), noting = rank == builds - 1, comparisons = 0;
        failures += fb_run(check_build, NULL, 1, 1, 0, NULL) != FB_FINISHED;
        printf("  %s: %d failures in %ld comparisons\n", build->name, failures - before, comparisons);
    }
    return failures > 0;
}
