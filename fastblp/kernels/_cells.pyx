"""Loading a market's cells into scratch memory, and moving them to other prices and mean utilities.

    s_j = sum_i w_i P_ij,    P_ij = exp(delta_j + mu_ij) / (1 + sum_k exp(delta_k + mu_ik))

Here mu_ij is the sum over columns of column[j] * taste[i]; with nests, the probabilities P are the nested logit's.
Columns and shares are by product, and tastes and weights by agent, each padded to whole lanes. See Berry, Levinsohn and
Pakes, "Automobile Prices in Market Equilibrium".
"""

from libc.math cimport INFINITY, exp, expm1, fabs, log
from libc.string cimport memcpy, memset

from fastblp.kernels._job cimport LOCATION, LOGISTIC, LOGNORMAL, MEAN, NORMAL
from fastblp.kernels._native cimport *

# Beyond this distance from the reference, in utility, exponentials that underflowed there could begin to matter.
cdef double REACH = 100.0
# With fewer products, factoring is about as quick as a sketch; with fewer agents, passes are too cheap to need one.
cdef int64_t SKETCHED_SIZE = 200
# A cell is prefetched up to so many products, and so many features of agents, which leave the second cache its room.
cdef int64_t SMALL_CELL = 100, PREFETCHED = 1 << 14


cdef Market* load_market(fb_worker* worker, const Job* job, int64_t index, bint keep) noexcept nogil:
    """Without `keep`, the cells can only be integrated, once, and need no products × agents array."""
    cdef Market* market = <Market*>memset(fb_take(worker, sizeof(Market)), 0, sizeof(Market))
    cdef int64_t c, first = job.market_cells[index]
    market.job, market.primitives, market.worker, market.index = job, job.primitives, worker, index
    market.count = job.market_cells[index + 1] - first
    market.slots = job.market_slots[index + 1] - job.market_slots[index]
    market.cells = <Cell*>memset(fb_take(worker, market.count * sizeof(Cell)), 0, market.count * sizeof(Cell))
    for c in range(market.count):
        load_cell(&market.cells[c], worker, job, index, first + c, keep)
        market.cells[c].offset = market.size
        market.size += market.cells[c].core.stride
    market.delta = fb_zeros(worker, 4 * market.size)
    market.prices = market.delta + market.size
    market.margins = market.prices + market.size
    market.offsets = market.margins + market.size
    read_rows(market, job.offsets, market.offsets)
    return market


cdef void prefetch_market(const Job* job, int64_t index) noexcept nogil:
    """Ask memory for a market's first cell. In a small one, waiting for it would take a tenth of the time."""
    cdef int64_t k, cell = job.market_cells[index], row = job.cell_rows[cell], agent = job.agent_starts[cell]
    cdef int64_t products = job.cell_rows[cell + 1] - row, agents = job.agent_counts[cell]
    if products > SMALL_CELL or agents * job.terms > PREFETCHED:
        return
    fb_prefetch(job.targets + row, products)
    fb_prefetch(job.weights + agent, agents)
    for k in range(job.columns):
        if job.kinds[k] == FB_PLAIN:
            fb_prefetch(job.values[k] + row, products)
    for k in range(job.terms):
        if job.term_features[k] >= 0:
            fb_prefetch(job.features + job.term_features[k] * job.agents + agent, agents)


cdef void read_rows(const Market* market, const double* rows, double* vector) noexcept nogil:
    cdef int64_t c
    cdef const Cell* cell
    for c in range(market.count if rows != NULL else 0):
        cell = &market.cells[c]
        memcpy(vector + cell.offset, rows + cell.first_row, cell.core.products * sizeof(double))


cdef void write_rows(const Market* market, const double* vector, double* rows) noexcept nogil:
    cdef int64_t c
    cdef const Cell* cell
    for c in range(market.count if rows != NULL else 0):
        cell = &market.cells[c]
        memcpy(rows + cell.first_row, vector + cell.offset, cell.core.products * sizeof(double))


cdef double* read_agents(const Cell* cell, const double* values) noexcept nogil:
    cdef int64_t padded = cell.core.tiles * FB_LANE
    cdef double* out = fb_doubles(cell.core.worker, padded)
    memset(out + padded - FB_LANE, 0, FB_LANE * sizeof(double))
    return <double*>memcpy(out, values + cell.first_agent, cell.core.agents * sizeof(double))


cdef void load_cell(Cell* cell, fb_worker* worker, const Job* job, int64_t market, int64_t index,
                    bint keep) noexcept nogil:
    cdef fb_cell* core = &cell.core
    cdef int64_t i, state
    cdef double* memory
    cdef double total = 0
    cell.job, cell.index, cell.group, cell.size = job, index, job.groups[index], job.sizes[index]
    cell.first_row, cell.first_agent = job.cell_rows[index], job.agent_starts[index]
    core.worker = worker
    core.products = job.cell_rows[index + 1] - cell.first_row
    core.stride = fb_padded(core.products)
    core.agents = job.agent_counts[index]
    core.tiles = fb_padded(core.agents) // FB_LANE
    core.weights = read_agents(cell, job.weights)
    for i in range(core.agents):  # in this order, for the reason given in sum_tastes
        total += core.weights[i]
    cell.total_weight = total
    if job.incomes != NULL:
        core.incomes = read_agents(cell, job.incomes)
    cell.shares = fb_zeros(worker, 7 * core.stride)
    cell.own = cell.shares + core.stride
    cell.cross = cell.own + core.stride
    cell.sharpness = cell.cross + core.stride
    core.boosts = cell.sharpness + core.stride
    core.prices = core.boosts + core.stride
    core.nudges = core.prices + core.stride
    load_columns(cell)
    load_tastes(cell)
    cell.steepest = INFINITY
    if core.slope_column >= 0:
        cell.steepest = job.primitives.largest(core.tiles * FB_LANE,
                                               core.tastes + core.slope_column * core.tiles * FB_LANE)
    load_nests(cell, market)
    if job.firms != NULL:
        load_firms(cell, market)

    state = core.tiles * fb_state_lanes(core.nests) * FB_LANE
    if job.cache != NULL and job.cache_offsets[index] >= 0:
        cell.cached = job.cache + job.cache_offsets[index]
        memory = cell.cached + FB_LANE
    else:
        memory = fb_doubles(worker, core.stride + state + (core.tiles * core.products * FB_LANE if keep else 0))
    cell.stale = cell.cached == NULL or cell.cached[0] == 0
    core.reference = memory
    core.agent_state = memory + core.stride
    core.exponentials = core.agent_state + state if keep else NULL
    if min(core.products, core.agents) >= SKETCHED_SIZE and core.nests == 1 and job.directions > 1 and not job.pooled:
        cell.sketch = fb_doubles(worker, fb_sketch_size(core.products))


cdef void load_columns(Cell* cell) noexcept nogil:
    cdef const Job* job = cell.job
    cdef fb_cell* core = &cell.core
    cdef int64_t* priced = fb_integers(core.worker, job.columns)
    cdef int64_t j, k
    cdef const double* slopes
    core.columns, core.kinds, core.priced_columns, core.slope_column = job.columns, job.kinds, priced, -1
    core.factors = fb_zeros(core.worker, (3 if job.expansion_prices != NULL else 1) * job.columns * core.stride)
    core.dense = <const double**>fb_take(core.worker, job.columns * sizeof(double*))
    cell.scalings = fb_doubles(core.worker, job.columns)
    for k in range(job.columns):
        cell.scalings[k] = 1
        core.special += job.kinds[k] != FB_PLAIN
        if job.kinds[k] == FB_DENSE:
            core.dense[k] = job.dense[k] + job.dense_offsets[cell.index]
        elif job.kinds[k] == FB_INCOME:
            core.dense[k] = job.dense[k]
        if job.kinds[k] == FB_INCOME or job.slopes[k] != NULL:
            priced[core.priced] = k
            core.priced += 1
            core.curved |= job.kinds[k] == FB_INCOME or job.curvatures[k] != NULL
        else:
            memcpy(core.factors + k * core.stride, job.values[k] + cell.first_row, core.products * sizeof(double))
    # Usually price enters once and linearly. Scaled to a slope of one, that column's taste is the price slope itself.
    if core.priced == 1 and not core.curved and job.kinds[priced[0]] == FB_PLAIN:
        slopes = job.slopes[priced[0]] + cell.first_row
        for j in range(core.products):
            if slopes[j] != slopes[0] or slopes[j] == 0:
                return
        core.slope_column = priced[0]
        cell.scalings[priced[0]] = slopes[0]


cdef void load_tastes(Cell* cell) noexcept nogil:
    cdef const Job* job = cell.job
    cdef fb_cell* core = &cell.core
    cdef int64_t i, k, term, agents = core.agents, padded = core.tiles * FB_LANE
    cdef double* means = fb_zeros(core.worker, 2 * job.columns)
    cdef double* begun = means + job.columns  # a first term is written, which spares a pass to clear the tastes
    cdef double* taste
    cdef const double* feature
    cdef double value, scaling
    core.tastes = fb_doubles(core.worker, job.columns * padded)
    cell.gains = <double**>fb_take(core.worker, job.columns * sizeof(double*))
    for k in range(job.columns):
        memset(core.tastes + (k + 1) * padded - FB_LANE, 0, FB_LANE * sizeof(double))
    for term in range(job.terms):
        if job.term_groups[term] >= 0 and job.term_groups[term] != cell.group:
            continue
        k, value = job.term_columns[term], job.term_values[term]
        taste = core.tastes + k * padded
        if job.term_features[term] == MEAN:
            means[k] += value
            continue
        if job.term_features[term] == LOCATION:
            for i in range(agents):
                taste[i] = value + (taste[i] if begun[k] else 0)
        else:
            feature = job.features + job.term_features[term] * job.agents + cell.first_agent
            if begun[k]:
                for i in range(agents):
                    taste[i] += value * feature[i]
            else:
                job.primitives.scale(agents, value, feature, taste)
        begun[k] = 1
    for k in range(job.columns):
        taste, value, scaling = core.tastes + k * padded, means[k], cell.scalings[k]
        if not begun[k]:
            memset(taste, 0, padded * sizeof(double))
        cell.gains[k] = NULL if job.transforms[k] == NORMAL else transform(cell, job.transforms[k], taste)
        if value != 0 or scaling != 1:
            for i in range(agents):
                taste[i] = scaling * (taste[i] + value)


cdef double* transform(const Cell* cell, int64_t kind, double* taste) noexcept nogil:
    """Transform a taste in place, and return the transformation's derivative."""
    cdef int64_t i, padded = cell.core.tiles * FB_LANE
    cdef double* gain = fb_doubles(cell.core.worker, padded)
    cell.job.primitives.exps(padded, taste, gain)
    for i in range(cell.core.agents):
        if kind == LOGISTIC:
            taste[i] = gain[i] / (1 + gain[i])
            gain[i] = taste[i] / (1 + gain[i])
        else:
            taste[i] = gain[i] = gain[i] if kind == LOGNORMAL else -gain[i]
    return gain


cdef inline bint changes(const int64_t* codes, int64_t j) noexcept nogil:
    return codes != NULL and codes[j] != codes[j - 1]


cdef void cut_runs(const Cell* cell, const int64_t* firms, fb_partition* partition) noexcept nogil:
    """Cut the products wherever the nest or, if given, the firm changes. The segments are the nests."""
    cdef const fb_cell* core = &cell.core
    cdef int64_t most = core.products if cell.leaves != NULL or firms != NULL else 1
    cdef int64_t* bounds = fb_integers(core.worker, 2 * most + 1 + core.nests)
    cdef int64_t* leaves = bounds + most + 1
    cdef int64_t* nests = leaves + most
    cdef int64_t j, runs = 0
    for j in range(most):
        if j == 0 or changes(cell.leaves, j) or changes(firms, j):
            bounds[runs] = j
            leaves[runs] = cell.leaves[j] if cell.leaves != NULL else 0
            runs += 1
    bounds[runs] = core.products
    for j in range(core.nests):
        nests[j] = j
    partition.runs, partition.segments = runs, core.nests
    partition.bounds, partition.leaves, partition.of_run = bounds, leaves, leaves
    partition.parents, partition.nests = core.nest_parents, nests


cdef int64_t ONLY_ROOT = -1


cdef void load_nests(Cell* cell, int64_t market) noexcept nogil:
    cdef const Job* job = cell.job
    cdef fb_cell* core = &cell.core
    cdef int64_t j, n
    core.nests, core.leaves, core.nest_parents = 1, 1, &ONLY_ROOT
    if job.leaves != NULL:
        cell.leaves = job.leaves + cell.first_row
        cell.nest_kinds = job.nest_kinds + job.nest_offsets[market]
        core.nests = job.nest_offsets[market + 1] - job.nest_offsets[market]
        core.nest_parents = job.nest_parents + job.nest_offsets[market]
        core.leaves = core.nests
    core.lambdas = fb_doubles(core.worker, core.nests)
    core.lambdas[core.nests - 1] = 1
    for n in range(core.nests - 1):
        core.lambdas[n] = 1 - job.rhos[cell.group * job.nest_kind_count + cell.nest_kinds[n]]
        core.leaves = min(core.leaves, core.nest_parents[n])
    for j in range(core.products):
        cell.sharpness[j] = 1 / core.lambdas[cell.leaves[j]] if cell.leaves != NULL else 1
    cut_runs(cell, NULL, &core.by_nest)


cdef void load_firms(Cell* cell, int64_t market) noexcept nogil:
    """Give each firm its own copy of the nests in which it sells, numbered from the innermost outwards."""
    cdef const Job* job = cell.job
    cdef fb_cell* core = &cell.core
    cdef fb_partition* partition = &core.by_firm
    cdef const int64_t* firms = job.firms + cell.first_row
    cdef int64_t count = job.firm_counts[market]
    cut_runs(cell, firms, &core.firm_runs_by_nest)
    partition[0] = core.firm_runs_by_nest
    cdef int64_t runs = partition.runs, made = 0, item, nest, firm
    cdef int64_t* links = fb_integers(core.worker, 10 * runs)
    cdef int64_t* nests = links + 4 * runs
    cdef int64_t* owners = nests + 3 * runs
    cdef fb_mark mark = fb_set_mark(core.worker)
    cdef int64_t* known = <int64_t*>memset(fb_integers(core.worker, core.nests * count), -1, core.nests * count * 8)
    # links holds each run's segment and then each segment's parent; segments join the list as they are first named.
    item = 0
    while item < runs + made:
        if item < runs:
            nest, firm = partition.leaves[item], firms[partition.bounds[item]]
        else:
            nest, firm = core.nest_parents[nests[item - runs]], owners[item - runs]
        if nest >= 0 and known[nest * count + firm] < 0:
            known[nest * count + firm] = made
            nests[made], owners[made] = nest, firm
            made += 1
        links[item] = known[nest * count + firm] if nest >= 0 else -1
        item += 1
    fb_release(core.worker, mark)
    partition.segments, partition.firm_count = made, count
    partition.of_run, partition.parents, partition.nests, partition.firms = links, links + runs, nests, owners
    if job.conduct != NULL:
        partition.conduct = job.conduct + job.conduct_offsets[market]


cdef void set_prices(Cell* cell, const double* prices) noexcept nogil:
    """Carry each priced column from its expansion price to new prices, matching its first two derivatives there.

    A Box-Cox curve does so exactly for logs and powers, and a parabola serves for the rest.
    """
    cdef const Job* job = cell.job
    cdef fb_cell* core = &cell.core
    cdef int64_t j, k, p, row, order = core.columns * core.stride
    cdef double slope, curvature, expansion_price, change, power, growth, unit
    cdef double* out
    if cell.cached == NULL and not cell.stale:
        for j in range(core.products):
            core.nudges[j] = (prices[j] - core.prices[j]) * cell.sharpness[j] + (core.nudges[j] if cell.nudged else 0)
        change = job.primitives.largest(core.stride, core.nudges)
        cell.nudged = change != 0  # the group that pays the observed price never moves
        cell.stale = cell.nudged and not change * cell.steepest < FB_LARGEST_NUDGE
    memcpy(core.prices, prices, core.products * sizeof(double))
    for p in range(core.priced):
        k = core.priced_columns[p]
        if core.kinds[k] == FB_INCOME:
            continue
        out, unit = core.factors + k * core.stride, 1 / cell.scalings[k]
        for j in range(core.products):
            row = cell.first_row + j
            slope, expansion_price = job.slopes[k][row], job.expansion_prices[row]
            curvature = job.curvatures[k][row] if job.curvatures[k] != NULL else 0
            change = prices[j] - expansion_price
            if (curvature != 0 and change != 0 and expansion_price > 0
                    and fabs(expansion_price * curvature) < 6 * fabs(slope)):
                power, growth = 1 + expansion_price * curvature / slope, log(prices[j] / expansion_price)
                change = slope * expansion_price * (expm1(power * growth) / power if power != 0 else growth)
                slope, curvature = slope * exp((power - 1) * growth), curvature * exp((power - 2) * growth)
            else:
                change, slope = change * (slope + 0.5 * curvature * change), slope + curvature * change
            out[j], out[order + j], out[2 * order + j] = unit * (job.values[k][row] + change), unit * slope, curvature


cdef void integrate(Cell* cell, const double* delta, const double* margins) noexcept nogil:
    """Shares at delta; with margins, also the two sums of the first-order conditions."""
    cdef fb_cell* core = &cell.core
    cdef const fb_primitives* primitives = cell.job.primitives
    cdef int64_t j
    cdef bint fresh = cell.stale
    cdef double* boosts = core.boosts
    cdef const double* reference = core.reference
    cdef const double* sharpness = cell.sharpness
    if not fresh:
        for j in range(core.stride):
            boosts[j] = (delta[j] - reference[j]) * sharpness[j]
        fresh = not primitives.largest(core.stride, boosts) < REACH
    if fresh:
        if cell.cached != NULL:
            cell.cached[0] = 0
        memcpy(core.reference, delta, core.stride * sizeof(double))
        for j in range(core.stride):
            boosts[j] = 1
    else:
        primitives.exps(core.stride, boosts, boosts)
    cell.outside = primitives.integrate(
        core, FB_AFRESH if fresh else FB_NUDGED if cell.nudged else FB_KEPT, cell.shares, margins, cell.own, cell.cross
    )
    cell.stale = cell.nudged = False
    if cell.cached != NULL:
        cell.cached[0] = 1
