"""What the engine can do to one market, from loading it to writing its results."""

from libc.math cimport fabs
from libc.string cimport memcpy

from fastblp.kernels._cells cimport Cell, Market, integrate, load_market, prefetch_market, read_rows, set_prices, write_rows
from fastblp.kernels._derivatives cimport differentiate_market
from fastblp.kernels._equilibrium cimport solve_equilibrium
from fastblp.kernels._inversion cimport Pool, count_pools, invert, invert_from_scratch, make_pools
from fastblp.kernels._job cimport *
from fastblp.kernels._matrices cimport write_matrices
from fastblp.kernels._native cimport *
from fastblp.kernels._pricing cimport foc_sum, delta_of, solve_margins, solve_prices

# Condensed agents serve if their log shares lie this close to those of all agents: well within the solvers' tolerance.
# Like that of prices, the limit for the firms' conditions is ten times as wide.
cdef double CONDENSED_ERROR = 3e-14


cdef void fix_prices(Market* market) noexcept nogil:
    cdef int64_t c
    read_rows(market, market.job.observed, market.prices)
    for c in range(market.count):
        set_prices(&market.cells[c], market.prices + market.cells[c].offset)


cdef void finish(const Market* market, int outcome) noexcept nogil:
    cdef const Job* job = market.job
    cdef const Cell* cell
    cdef int64_t c
    for c in range(market.count if job.shares != NULL else 0):
        cell = &market.cells[c]
        memcpy(job.shares + cell.first_row, cell.shares, cell.core.products * sizeof(double))
    job.outcomes[market.index] = outcome
    job.passes[market.index] = market.passes
    job.price_iterations[market.index] = market.price_iterations


cdef int solve_at_known_prices(Market* market, Pool* pools) noexcept nogil:
    cdef int64_t p
    fix_prices(market)
    for p in range(count_pools(market)):
        if not (market.warm and invert(&pools[p], False)) and not invert_from_scratch(&pools[p]):
            return SHARES_FAILED
    return SOLVED if market.job.pricing == NO_PRICING or solve_margins(market) else MARGINS_FAILED


cdef int solve_levels(Market* market) noexcept nogil:
    cdef const Job* job = market.job
    cdef Pool* pools = make_pools(market)
    if job.warm and not market.warm:
        market.warm = True
        read_rows(market, job.delta, market.delta)
        read_rows(market, job.prices, market.prices)
        read_rows(market, job.margins, market.margins)
    return solve_prices(market, pools) if job.pricing == PRICE_LOOP else solve_at_known_prices(market, pools)


cdef Market* load_condensed(const Market* whole) noexcept nogil:
    """The same market with a few agents who stand for all, or NULL if it has none."""
    cdef int64_t c
    for c in range(whole.count):
        if whole.job.condensed_starts == NULL or whole.job.condensed_starts[whole.cells[c].index] < 0:
            return NULL
    cdef Job* job = <Job*>memcpy(fb_take(whole.worker, sizeof(Job)), whole.job, sizeof(Job))
    job.agents, job.agent_starts, job.agent_counts = job.condensed_agents, job.condensed_starts, job.condensed_counts
    job.features, job.weights, job.incomes = job.condensed_features, job.condensed_weights, NULL
    cdef Market* market = load_market(whole.worker, job, whole.index, True)
    for c in range(whole.count):  # a tiny outside share would feel the rounding in the sum of the weights
        market.cells[c].total_weight = whole.cells[c].total_weight
    return market


cdef bint solves_whole(Market* condensed, Market* whole) noexcept nogil:
    """Start the whole market from the condensed one's solution, and say whether that needs no correction."""
    cdef int64_t c, j
    cdef Cell* few
    cdef Cell* cell
    cdef const double* margins
    memcpy(whole.delta, condensed.delta, whole.size * sizeof(double))
    memcpy(whole.prices, condensed.prices, whole.size * sizeof(double))
    memcpy(whole.margins, condensed.margins, whole.size * sizeof(double))
    whole.warm = True
    for c in range(whole.count):
        few, cell = &condensed.cells[c], &whole.cells[c]
        margins = whole.margins + cell.offset if whole.job.pricing != NO_PRICING else NULL
        set_prices(cell, whole.prices + cell.offset)
        integrate(cell, delta_of(whole, cell), margins)
        integrate(few, delta_of(whole, cell), margins)
        if not fabs(cell.outside - few.outside) <= CONDENSED_ERROR * cell.outside:
            return False
        for j in range(cell.core.products):
            if not fabs(cell.shares[j] - few.shares[j]) <= CONDENSED_ERROR * cell.shares[j]:
                return False
        for j in range(cell.core.products if margins != NULL else 0):
            if not fabs(foc_sum(cell, margins, j) - foc_sum(few, margins, j)) <= (
                10 * CONDENSED_ERROR * cell.shares[j]
            ):
                return False
    return True


cdef void solve_market(fb_worker* worker, void* context, int64_t position) noexcept nogil:
    """From observed shares to delta and, as asked, margins, prices, survey sums and the derivatives of them all."""
    cdef const Job* job = <const Job*>context
    if job.stops_at_failure and position > job.failed[0]:
        return
    cdef Market* market = load_market(worker, job, job.order[position], True)
    cdef Market* condensed = load_condensed(market)
    if position + 1 < job.count:
        prefetch_market(job, job.order[position + 1])
    cdef int outcome = SOLVED
    cdef int64_t c
    fb_flush_subnormals()
    if condensed != NULL and solve_levels(condensed) == SOLVED and solves_whole(condensed, market):
        market = condensed
    else:
        if condensed != NULL:
            market.passes, market.price_iterations = condensed.passes, condensed.price_iterations
        outcome = solve_levels(market)
    if outcome == SOLVED and (job.directions or job.parts or job.probabilities != NULL):
        outcome = SOLVED if differentiate_market(market) else DERIVATIVES_FAILED
    for c in range(1, market.count if job.pooled else 0):
        memcpy(market.delta + market.cells[c].offset, market.delta, market.cells.core.stride * sizeof(double))
    if outcome != SOLVED and job.stops_at_failure:  # threads may race: any failure will do to skip the later markets
        job.failed[0] = min(job.failed[0], position)
    write_rows(market, market.delta, job.delta)
    write_rows(market, market.prices, job.prices)
    write_rows(market, market.margins, job.margins)
    finish(market, outcome)


cdef void write_agents(const Market* market, const Cell* cell) noexcept nogil:
    cdef const Job* job = market.job
    cdef int64_t padded = cell.core.tiles * FB_LANE, at = job.agent_offsets[cell.index]
    cdef size_t size = cell.core.agents * sizeof(double)
    cdef double* values = fb_zeros(market.worker, 3 * padded)
    market.primitives.inclusive_values(&cell.core, values, values + padded,
                                       values + 2 * padded if cell.core.priced else NULL)
    memcpy(job.inclusive_values + at, values, size)
    memcpy(job.outside_probabilities + at, values + padded, size)
    memcpy(job.agent_slopes + at, values + 2 * padded, size)


cdef void describe_market(fb_worker* worker, void* context, int64_t position) noexcept nogil:
    """From delta and prices to shares and whichever other outputs the job has room for."""
    cdef const Job* job = <const Job*>context
    cdef bint sloped = job.foc != NULL or job.share_matrices != NULL or job.foc_matrices != NULL
    cdef bint reports = job.parts > 0 or job.probabilities != NULL
    cdef Market* market = load_market(worker, job, job.order[position], sloped or reports or job.pricing != NO_PRICING)
    cdef int outcome = SOLVED
    cdef int64_t c, j
    cdef Cell* cell
    read_rows(market, job.delta, market.delta)
    read_rows(market, job.margins, market.margins)
    fix_prices(market)
    if job.pricing != NO_PRICING:
        outcome = SOLVED if solve_margins(market) else MARGINS_FAILED
        write_rows(market, market.margins, job.margins)
    for c in range(market.count):
        cell = &market.cells[c]
        if sloped or job.pricing == NO_PRICING:
            integrate(cell, delta_of(market, cell), market.margins + cell.offset if sloped else NULL)
        for j in range(cell.core.products if job.foc != NULL else 0):
            job.foc[cell.first_row + j] = foc_sum(cell, market.margins + cell.offset, j)
        if job.share_matrices != NULL or job.foc_matrices != NULL:
            write_matrices(market, cell)
        if job.inclusive_values != NULL:
            write_agents(market, cell)
    if reports:
        differentiate_market(market)
    finish(market, outcome)


cdef void equilibrate_market(fb_worker* worker, void* context, int64_t position) noexcept nogil:
    """From delta and costs to the sellers' prices and the shares in equilibrium."""
    cdef const Job* job = <const Job*>context
    cdef Market* market = load_market(worker, job, job.order[position], True)
    read_rows(market, job.delta, market.delta)
    finish(market, solve_equilibrium(market))
