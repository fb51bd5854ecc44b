"""Margins from firms' first-order conditions, and the price-loop that recovers each group's prices.

    s_j + sum_k O_jk m_k ds_k/dp_j = 0,    p_gj = observed_j - rule(m_1j, ..., m_Gj) + m_gj

O holds the profit weights, and the rule is the highest or a weighted mean over groups g. Prices, margins m and delta
are a market's vectors: each cell's products in turn. See D'Haultfoeuille, Durrmeyer and Février, "Automobile Prices in
Market Equilibrium with Unobserved Price Discrimination".
"""

from libc.math cimport NAN, fabs
from libc.string cimport memcpy, memset

from fastblp.kernels._cells cimport cell_in_turn, integrate, read_rows, set_prices
from fastblp.kernels._fixed_point cimport LOOSEST, Effort, find_fixed_point
from fastblp.kernels._inversion cimport (
    correct_by_sketch, count_pools, invert, invert_from_scratch, meets_shares, pool_weight, share_step, start_cold,
    worst_residual,
)
from fastblp.kernels._job cimport *
from fastblp.kernels._native cimport *
from fastblp.kernels._systems cimport System, build_system, gather, scatter, solve_system, take_sketch

# Prices inherit the error of the delta-loop, so their tolerance is this much wider.
cdef double PRICE_TOLERANCE = 10.0
# The nested loop shortens a step in prices that is worth more than this in utility. Where there is no solution its
# steps run away, to choices that are certain to rounding and shares that would take thousands of passes to invert.
cdef double LONGEST_STEP = 40.0
# The joint loop takes sketches if its first step in delta lies between these. Beyond, they would soon be out of date.
cdef double SKETCHED_FROM = 1e-9, SKETCHED_UP_TO = 1e-2


cdef bint solve_margins(Market* market) noexcept nogil:
    """The margins that make the present prices optimal: group by group, or as one price for all groups."""
    cdef bint joined = market.job.pricing == UNIFORM, solved = True
    cdef int64_t c, j, first
    cdef int64_t later_sides = market.job.directions if market.job.pricing != PRICE_LOOP else 0
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef System* system
    cdef Cell* cell
    cdef double* margins
    cdef double* sides
    cdef double* rows
    for j in range(market.size):  # under one price, margins differ as costs do
        market.margins[j] = -market.offsets[j] if joined else 0
    for c in range(market.count):
        cell = &market.cells[c]
        integrate(cell, delta_of(market, cell), market.margins + cell.offset)
    if later_sides:
        market.margin_systems = <void**>fb_take(market.worker, market.count * sizeof(System*))
    for first in range(1 if joined else market.count):
        system = build_system(market, &market.cells[first], joined, True, 1 + later_sides, 0)
        if later_sides:
            market.margin_systems[first], mark = system, fb_set_mark(market.worker)
        sides, rows = fb_zeros(market.worker, system.stride), fb_doubles(market.worker, system.stride)
        for c in range(system.count):
            cell = &system.cells[c]
            for j in range(cell.core.products):
                rows[j] = cell.shares[j] + foc_sum(cell, market.margins + cell.offset, j)
            gather(system, cell, 1, rows, -1, sides)
        solved &= solve_system(system, 1, sides)
        for c in range(system.count):
            cell = &system.cells[c]
            scatter(system, cell, 1, sides, rows)
            margins = market.margins + cell.offset
            for j in range(cell.core.products):
                margins[j] += rows[j]
        fb_release(market.worker, mark)
    return solved


cdef double* rule_weights(const Market* market, const double* margins) noexcept nogil:
    """The weight of each group's price in the observed one, in scratch memory."""
    cdef const Job* job = market.job
    cdef double* weights = fb_zeros(market.worker, market.size)
    if job.rule == WEIGHTED:
        read_rows(market, job.rule_weights, weights)
        return weights
    cdef double* totals = fb_zeros(market.worker, market.slots)
    cdef int64_t* pivots = <int64_t*>memset(fb_integers(market.worker, market.slots), -1, market.slots * 8)
    cdef int64_t c, j, at, slot
    cdef const Cell* cell
    for c in range(market.count):
        cell = &market.cells[c]
        for j in range(cell.core.products):
            at, slot = cell.offset + j, job.slots[cell.first_row + j]
            if job.rule == BY_SALES:
                weights[at] = cell.size * cell.shares[j]
                totals[slot] += weights[at]
            elif pivots[slot] < 0 or margins[at] + market.offsets[at] > totals[slot]:
                pivots[slot], totals[slot] = at, margins[at] + market.offsets[at]
    for c in range(market.count):
        cell = &market.cells[c]
        for j in range(cell.core.products):
            at, slot = cell.offset + j, job.slots[cell.first_row + j]
            weights[at] = weights[at] / totals[slot] if job.rule == BY_SALES else pivots[slot] == at
    return weights


cdef void relative_to_rule(const Market* market, const double* weights, double* vector) noexcept nogil:
    """Subtract from each row the weighted sum over its product's rows."""
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef double* sums = fb_zeros(market.worker, market.slots)
    cdef int64_t c, j
    cdef const int64_t* slots
    cdef const double* own_weights
    cdef double* own
    for c in range(market.count):
        slots = market.job.slots + market.cells[c].first_row
        own, own_weights = vector + market.cells[c].offset, weights + market.cells[c].offset
        for j in range(market.cells[c].core.products):
            sums[slots[j]] += own_weights[j] * own[j]
    for c in range(market.count):
        slots, own = market.job.slots + market.cells[c].first_row, vector + market.cells[c].offset
        for j in range(market.cells[c].core.products):
            own[j] -= sums[slots[j]]
    fb_release(market.worker, mark)


cdef struct Loop:
    Market* market
    Pool* pools
    const double* observed
    double* slopes  # what a unit of price is worth to each row's average buyer
    double margin_unit
    bint newton
    int outcome


cdef void implied_prices(const Loop* loop, double* prices) noexcept nogil:
    """Each group pays the observed price, less the rule's summary of the margins, plus its own."""
    cdef const Market* market = loop.market
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef int64_t j
    for j in range(market.size):
        prices[j] = market.margins[j] + market.offsets[j]
    relative_to_rule(market, rule_weights(market, market.margins), prices)
    for j in range(market.size):
        prices[j] += loop.observed[j]
    fb_release(market.worker, mark)


cdef void measure_slopes(Loop* loop) noexcept nogil:
    cdef int64_t c, j, p
    cdef const Pool* pool
    cdef const Cell* cell
    for p in range(count_pools(loop.market)):
        pool = &loop.pools[p]
        for c in range(pool.count):
            cell = &pool.cells[c]
            for j in range(cell.core.products):
                loop.slopes[cell.offset + j] = pool_weight(pool, cell) * cell.own[j] / pool.shares[j]


cdef void move_prices(Loop* loop, const double* prices) noexcept nogil:
    """Go to other prices, and offset them in delta so that shares hardly move."""
    cdef Market* market = loop.market
    cdef int64_t c, j
    cdef Cell* cell
    cdef double* delta
    for c in range(market.count):
        cell = &market.cells[c]
        delta = delta_of(market, cell)
        for j in range(cell.core.products):
            delta[j] -= loop.slopes[cell.offset + j] * (prices[cell.offset + j] - market.prices[cell.offset + j])
        set_prices(cell, prices + cell.offset)
    memcpy(market.prices, prices, market.size * sizeof(double))


cdef double nested_step(void* context, const double* prices, double* step) noexcept nogil:
    """The paper's iteration: invert shares at these prices, solve for margins, and see what prices they imply."""
    cdef Loop* loop = <Loop*>context
    cdef Market* market = loop.market
    cdef int64_t j, p
    for j in range(0 if market.job.constant_slopes else market.size):
        if fabs(loop.slopes[j] * (prices[j] - market.prices[j])) > LONGEST_STEP:
            return NAN
    move_prices(loop, prices)
    market.price_iterations += 1
    for p in range(count_pools(market)):
        if not invert(&loop.pools[p], loop.newton) and not invert_from_scratch(&loop.pools[p]):
            start_cold(&loop.pools[p])
            loop.outcome = SHARES_FAILED
            return NAN
    if not solve_margins(market):
        loop.outcome = MARGINS_FAILED
        return NAN
    loop.outcome = PRICES_FAILED
    measure_slopes(loop)
    implied_prices(loop, step)
    for j in range(market.size):
        step[j] -= prices[j]
    # Prices that run away must not widen their own tolerance beyond what buyers would notice.
    cdef double scale = min(price_scale(market), LOOSEST / market.primitives.largest(market.size, loop.slopes))
    return market.primitives.largest(market.size, step) / (PRICE_TOLERANCE * market.job.tolerance * scale)


cdef void enlarge_within_firms(const Cell* cell, const double* margins, double* step) noexcept nogil:
    """Enlarge a step in margins for what a competing firm's products take from each other."""
    cdef const fb_partition* runs = &cell.core.by_firm
    cdef int64_t j, run
    cdef double taken, earned, gaps, weight, part
    for run in range(runs.runs if runs.conduct == NULL and cell.core.nests == 1 else 0):
        taken = earned = gaps = weight = 0
        for j in range(runs.bounds[run], runs.bounds[run + 1]):
            taken, earned = taken + cell.cross[j], earned + cell.own[j] * margins[j]
            gaps, weight = gaps + cell.own[j] * step[j], weight + cell.own[j]
        part = taken / earned
        if 0 < part < 0.95:
            part *= gaps / (weight * (1 - part))
            for j in range(runs.bounds[run], runs.bounds[run + 1]):
                step[j] += part


cdef void margin_step(const Cell* cell, const double* margins, double* step) noexcept nogil:
    """Morrow and Skerlos's step, enlarged."""
    cdef int64_t j
    for j in range(cell.core.products):
        step[j] = (cell.cross[j] - cell.shares[j]) / (cell.sharpness[j] * cell.own[j]) - margins[j]
    enlarge_within_firms(cell, margins, step)


cdef double joint_step(void* context, const double* point, double* step) noexcept nogil:
    """One pass moves both halves of the point: delta as the average buyer sees it, and the margins."""
    cdef Loop* loop = <Loop*>context
    cdef Market* market = loop.market
    cdef int64_t c, j, turn, size = market.size
    cdef Cell* cell
    for j in range(size):
        market.margins[j] = point[size + j] * loop.margin_unit
    implied_prices(loop, market.prices)
    for j in range(size):
        market.delta[j] = point[j] - loop.slopes[j] * (market.prices[j] - loop.observed[j])
    for turn in range(market.count):
        c = cell_in_turn(market, turn)
        cell = &market.cells[c]
        set_prices(cell, market.prices + cell.offset)
        integrate(cell, market.delta + cell.offset, market.margins + cell.offset)
        share_step(&loop.pools[c], step + cell.offset)
        if cell.sketched:
            correct_by_sketch(&loop.pools[c], step + cell.offset)
        margin_step(cell, market.margins + cell.offset, step + size + cell.offset)
    for j in range(size):
        step[size + j] /= loop.margin_unit
    market.price_iterations += 1
    return market.primitives.largest(2 * size, step) / (
        PRICE_TOLERANCE * market.job.tolerance
        * min(max(1.0, market.primitives.largest(size, market.delta) / 64), <double>LOOSEST)
    )


cdef bint meets_equations(const Loop* loop) noexcept nogil:
    """Shares, firms' conditions and the price rule, with the cells integrated at these margins.

    The stopping rules measure steps against the largest margin and delta, which a wild iterate can inflate.
    """
    cdef const Market* market = loop.market
    cdef const Cell* cell
    cdef const double* margins
    cdef double* implied = fb_doubles(market.worker, market.size)
    cdef double limit = worst_residual(PRICE_TOLERANCE * market.job.tolerance), rounding
    cdef int64_t c, j, at
    implied_prices(loop, implied)
    for c in range(market.count):
        cell, margins = &market.cells[c], market.margins + market.cells[c].offset
        if c < count_pools(market) and not meets_shares(&loop.pools[c]):
            return False
        for j in range(cell.core.products):
            at, rounding = cell.offset + j, 1e-10 * fabs(cell.cross[j])  # of a firm that has nearly all buyers
            if not (fabs(cell.shares[j] + foc_sum(cell, margins, j)) <= limit * fabs(cell.shares[j]) + rounding
                    and fabs(cell.own[j] * (implied[at] - market.prices[at])) <= limit * fabs(cell.shares[j])):
                return False
    return True


cdef void integrate_with_margins(Market* market) noexcept nogil:
    cdef int64_t c
    for c in range(market.count):
        integrate(&market.cells[c], delta_of(market, &market.cells[c]), market.margins + market.cells[c].offset)


cdef bint solve_jointly(Loop* loop, bint warm) noexcept nogil:
    cdef Market* market = loop.market
    cdef int64_t c, j, size = market.size
    cdef double* point = fb_zeros(market.worker, 2 * size)
    cdef Cell* cell
    cdef double* margins
    cdef double distance
    # A few cheap passes at fixed prices bring delta near, so that the first margins are sensible.
    for c in range(market.count):
        cell, margins = &market.cells[c], market.margins + market.cells[c].offset
        loop.pools[c].tolerance = 1e-2
        if not warm and not invert(&loop.pools[c], False):
            return False
        loop.pools[c].tolerance = market.job.tolerance
        integrate(cell, market.delta + cell.offset, margins)
        share_step(&loop.pools[c], point + cell.offset)
        distance = market.primitives.largest(cell.core.stride, point + cell.offset)
        cell.sketched = SKETCHED_FROM < distance < SKETCHED_UP_TO and take_sketch(cell)
        if cell.sketched:
            correct_by_sketch(&loop.pools[c], point + cell.offset)
        margin_step(cell, margins, point + size + cell.offset)
    measure_slopes(loop)
    for j in range(size):
        market.margins[j] += point[size + j]
    loop.margin_unit = market.primitives.largest(size, market.margins)
    for j in range(size):
        point[j] += market.delta[j] + loop.slopes[j] * (market.prices[j] - loop.observed[j])
        point[size + j] = market.margins[j] / loop.margin_unit
    # Margins are measured in the first guess at them, which proves nothing if that guess was wild.
    return (find_fixed_point(market, joint_step, loop, 2 * size, point, Effort(8, min(market.job.limit, 150), 15))
            and loop.margin_unit <= LOOSEST * market.primitives.largest(size, market.margins) and meets_equations(loop))


cdef void begin(Loop* loop, bint warm) noexcept nogil:
    cdef Market* market = loop.market
    cdef int64_t c
    memset(loop.slopes, 0, market.size * sizeof(double))
    if not warm:
        memset(market.margins, 0, market.size * sizeof(double))
        memcpy(market.prices, loop.observed, market.size * sizeof(double))
    for c in range(market.count):
        market.cells[c].sketched = False
        set_prices(&market.cells[c], market.prices + market.cells[c].offset)
    for c in range(count_pools(market)):
        loop.pools[c].tolerance = market.job.tolerance
        if not warm:
            start_cold(&loop.pools[c])


cdef bint take_one_step(Loop* loop) noexcept nogil:
    """Where all of a group's agents share one price coefficient, margins do not depend on prices, and this is exact."""
    cdef Market* market = loop.market
    cdef double* prices = <double*>memcpy(fb_doubles(market.worker, market.size), market.prices, market.size * 8)
    cdef double* step = fb_zeros(market.worker, market.size)
    cdef int64_t j
    if not nested_step(loop, prices, step) >= 0:
        return False
    for j in range(market.size):
        prices[j] += step[j]
    move_prices(loop, prices)
    integrate_with_margins(market)
    return True


cdef bint solve_nested(Loop* loop, int64_t memory) noexcept nogil:
    cdef Market* market = loop.market
    cdef double* prices = <double*>memcpy(fb_doubles(market.worker, market.size), market.prices, market.size * 8)
    cdef Effort effort = Effort(memory, min(market.job.limit, 200 if memory else 1000), 15 if memory else 30)
    if not find_fixed_point(market, nested_step, loop, market.size, prices, effort):
        return False
    integrate_with_margins(market)
    return meets_equations(loop)


cdef int solve_prices(Market* market, Pool* pools) noexcept nogil:
    """Solve for delta, margins and prices, from their present values if those are warm and then from scratch."""
    cdef const Job* job = market.job
    cdef double* observed = fb_zeros(market.worker, 2 * market.size)
    cdef Loop loop = Loop(market, pools, observed, observed + market.size, 1, job.solver != JOINT, PRICES_FAILED)
    cdef int warm
    read_rows(market, job.observed, observed)
    for warm in range(market.warm, -1, -1):
        begin(&loop, warm)
        if job.solver == ONE_NESTED_STEP:
            return SOLVED if take_one_step(&loop) else loop.outcome
        if job.constant_slopes:
            if take_one_step(&loop) and meets_equations(&loop):
                return SOLVED
        elif job.solver == JOINT and not job.pooled:
            if solve_jointly(&loop, warm):
                return SOLVED
        elif solve_nested(&loop, 0 if job.solver == NESTED else 5):
            return SOLVED
    if job.solver == JOINT and not job.pooled and not job.constant_slopes:
        begin(&loop, False)
        if solve_nested(&loop, 5):
            return SOLVED
    return loop.outcome
