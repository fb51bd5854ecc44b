"""Derivatives through the price-loop of a large market, with delta and margins iterated together.

    ds = 0,    ds + dF = 0,    dp = dm + d offsets - rule(dm + d offsets)

F is the sum in the first-order conditions. For each direction the unknowns are dm and u = d delta + slope × dp, the
change in utility for a product's average buyer. This is the joint loop of _pricing.pyx, linearized: a step passes once
over the agents, and no system is solved within it. A direction that reaches only groups without weight in the observed
price moves no other group, so its vectors span only its own cells.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from fastblp.kernels._cells cimport Cell, cell_in_turn
from fastblp.kernels._conditions cimport Conditions, direct_changes, has_effect, induced_changes
from fastblp.kernels._job cimport Job
from fastblp.kernels._native cimport *
from fastblp.kernels._pricing cimport enlarge_within_firms, price_scale, relative_to_rule
from fastblp.kernels._systems cimport System, build_system, invert_logit, solve_system, sum_by_nest, take_sketch

cdef int64_t MEMORY = 8
# After so many steps in all, or without progress, the nested iteration takes over.
cdef int64_t LIMIT = 80, PATIENCE = 8
# A sketch or a factor costs about a step and saves a third of them, so it pays where the error is so many tolerances.
cdef double WORTH_IMPROVING = 1e4
# With nests there is no sketch, and factors pay up to about so many products for each direction.
cdef int64_t PRODUCTS_BY_DIRECTION = 25


cdef struct Unknown:
    int64_t first, last  # its cells
    int64_t begin, size  # their span in the market's vectors; the vectors below hold two such halves
    double* direct       # the residuals where nothing else moves
    double* residuals
    double* point
    double* step
    double units[2]
    double offset        # the largest change in cost gaps
    double error, record
    int64_t waited
    bint live
    fb_history history


# What turns a cell's residuals into steps.
cdef struct Corrector:
    Conditions conditions
    double* nest_shares
    System* systems[2]  # of shares and of margins, where they are factored


cdef struct Loop:
    Market* market
    const LoopDerivatives* derivatives
    Unknown* unknowns       # by direction
    Corrector* correctors   # by cell
    double price_scale
    # By row
    double* slopes          # what a unit of price is worth to the average buyer
    double* inverses        # of the conditions' diagonal in margins
    double* gains           # how much a step in margins is enlarged by the price that it moves


cdef void find_span(const Loop* loop, int64_t d, Unknown* unknown) noexcept nogil:
    cdef const Market* market = loop.market
    cdef const LoopDerivatives* given = loop.derivatives
    cdef const Cell* cell
    cdef int64_t c
    unknown.first, unknown.last = market.count, 0
    for c in range(market.count):
        cell = &market.cells[c]
        if has_effect(&given.directions[c * market.job.directions + d]) or market.primitives.largest(
            cell.core.stride, given.offsets + d * market.size + cell.offset
        ):
            unknown.first, unknown.last = min(unknown.first, c), c + 1
            if market.primitives.largest(cell.core.stride, given.weights + cell.offset):
                unknown.first, unknown.last = 0, market.count
                break
    unknown.live, unknown.error, unknown.record = unknown.first < unknown.last, INFINITY, INFINITY
    for c in range(unknown.first, unknown.last):
        unknown.size += market.cells[c].core.stride
    unknown.begin = market.cells[unknown.first].offset if unknown.live else 0
    unknown.direct = fb_zeros(market.worker, 8 * unknown.size)
    unknown.residuals, unknown.point = unknown.direct + 2 * unknown.size, unknown.direct + 4 * unknown.size
    unknown.step = unknown.direct + 6 * unknown.size
    unknown.units[0] = unknown.units[1] = 1
    unknown.history.size, unknown.history.memory = 2 * unknown.size, MEMORY
    unknown.history.images = fb_doubles(market.worker, 2 * (MEMORY + 1) * unknown.size)
    unknown.history.steps = fb_doubles(market.worker, 2 * (MEMORY + 1) * unknown.size)


cdef int64_t list_live(const Loop* loop, int64_t c, int64_t* directions) noexcept nogil:
    """Count the directions that are still moving in a cell, and list them if given room."""
    cdef int64_t d, count = 0
    for d in range(loop.market.job.directions):
        if loop.unknowns[d].live and loop.unknowns[d].first <= c < loop.unknowns[d].last:
            if directions != NULL:
                directions[count] = d
            count += 1
    return count


cdef void prepare_cell(Loop* loop, int64_t c) noexcept nogil:
    cdef Market* market = loop.market
    cdef Cell* cell = &market.cells[c]
    cdef int64_t d, j, at, half, count = market.job.directions, stride = cell.core.stride
    cdef Conditions* conditions = &loop.correctors[c].conditions
    conditions[0] = Conditions(cell, market.margins + cell.offset, fb_zeros(market.worker, stride),
                               fb_zeros(market.worker, stride))
    loop.correctors[c].nest_shares = fb_doubles(market.worker, 2 * cell.core.nests)
    sum_by_nest(cell, cell.shares, loop.correctors[c].nest_shares)

    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef double* changes = fb_zeros(market.worker, 2 * count * stride)
    cdef const Unknown* unknown
    direct_changes(conditions, count, loop.derivatives.directions + c * count, changes)
    for d in range(count):
        unknown = &loop.unknowns[d]
        for half in range(2 if unknown.first <= c < unknown.last else 0):
            at = half * unknown.size + cell.offset - unknown.begin
            memcpy(unknown.direct + at, changes + (2 * d + half) * stride, stride * sizeof(double))
    fb_release(market.worker, mark)

    cdef double feedback
    for j in range(cell.core.products):
        at = cell.offset + j
        loop.slopes[at], loop.inverses[at] = cell.own[j] / cell.shares[j], 1 / (cell.sharpness[j] * cell.own[j])
        feedback = (loop.slopes[at] * conditions.by_delta[j] - conditions.by_price[j]) * loop.inverses[at]
        loop.gains[at] = feedback / (1 - feedback) if fabs(1 - feedback) > 0.05 else 0


cdef void unpack(const Loop* loop, int64_t d) noexcept nogil:
    """Write the changes in delta, prices and margins at a direction's point."""
    cdef const Unknown* unknown = &loop.unknowns[d]
    cdef int64_t j, size = unknown.size, at = d * loop.market.size + unknown.begin
    cdef double* margins = loop.derivatives.margins + at
    cdef double* prices = loop.derivatives.prices + at
    cdef double* delta = loop.derivatives.delta + at
    cdef const double* offsets = loop.derivatives.offsets + at
    cdef const double* slopes = loop.slopes + unknown.begin
    cdef const double* point = unknown.point
    cdef double utility_unit = unknown.units[0], margin_unit = unknown.units[1]
    for j in range(size):
        margins[j] = margin_unit * point[size + j]
        prices[j] = margins[j] + offsets[j]
    if size == loop.market.size:
        relative_to_rule(loop.market, loop.derivatives.weights, prices)
    for j in range(size):
        delta[j] = utility_unit * point[j] - slopes[j] * prices[j]


cdef void find_residuals(const Loop* loop, int64_t c, bint at_rest) noexcept nogil:
    """A cell's ds and ds + dF, negated, for each direction that is still moving there."""
    cdef Market* market = loop.market
    cdef const Cell* cell = &market.cells[c]
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef int64_t* live = fb_integers(market.worker, market.job.directions)
    cdef int64_t j, k, at, size, count = list_live(loop, c, live), stride = cell.core.stride
    cdef fb_move* moves = <fb_move*>fb_take(market.worker, count * sizeof(fb_move))
    cdef double* changes = fb_doubles(market.worker, 2 * count * stride)
    cdef const LoopDerivatives* now = loop.derivatives
    for k in range(count):
        at = live[k] * market.size + cell.offset
        moves[k] = fb_move(now.delta + at, now.prices + at, NULL, now.margins + at)
    if at_rest:
        memset(changes, 0, 2 * count * stride * sizeof(double))
    elif count:
        induced_changes(&loop.correctors[c].conditions, count, moves, changes)
    cdef const Unknown* unknown
    cdef const double* direct
    cdef double* residuals
    for k in range(count):
        unknown = &loop.unknowns[live[k]]
        at, size = cell.offset - unknown.begin, unknown.size
        direct, residuals = unknown.direct + at, unknown.residuals + at
        for j in range(cell.core.products):
            residuals[j] = -direct[j] - changes[j]
        for j in range(cell.core.products):
            residuals[size + j] = residuals[j] - direct[size + j] - changes[stride + j]
        changes += 2 * stride
    fb_release(market.worker, mark)


cdef void correct_cell(const Loop* loop, int64_t c) noexcept nogil:
    """The steps that would remove a cell's residuals if delta and margins did not affect each other."""
    cdef Market* market = loop.market
    cdef const Cell* cell = &market.cells[c]
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef int64_t j, k, half, at, stride = cell.core.stride
    cdef int64_t* live = fb_integers(market.worker, market.job.directions)
    cdef int64_t count = list_live(loop, c, live)
    cdef double* sides = fb_doubles(market.worker, count * stride)
    cdef const double* inverses = loop.inverses + cell.offset
    cdef const Unknown* unknown
    cdef const Corrector* corrector = &loop.correctors[c]
    cdef double* side
    for half in range(2 if count else 0):
        for k in range(count):
            unknown, side = &loop.unknowns[live[k]], sides + k * stride
            memcpy(side, unknown.residuals + half * unknown.size + cell.offset - unknown.begin, stride * sizeof(double))
            if corrector.systems[half] != NULL:
                continue
            if half:
                for j in range(stride):
                    side[j] *= inverses[j]
                enlarge_within_firms(cell, market.margins + cell.offset, side)
            elif cell.sketched:
                market.primitives.solve_sketch(&cell.core, cell.sketch, cell.shares, side)
            else:
                invert_logit(cell, cell.core.products, cell.shares, corrector.nest_shares, cell.outside, side)
        if corrector.systems[half] != NULL:
            solve_system(corrector.systems[half], count, sides)  # a failure shows in the iteration
        for k in range(count):
            unknown = &loop.unknowns[live[k]]
            at = half * unknown.size + cell.offset - unknown.begin
            memcpy(unknown.step + at, sides + k * stride, stride * sizeof(double))
    fb_release(market.worker, mark)


cdef void improve_corrections(Loop* loop) noexcept nogil:
    """Sketch or factor the cells' systems, where that costs less than the steps that it saves.

    The worst cell sets the pace of all, so it is no use to factor only some.
    """
    cdef Market* market = loop.market
    cdef Cell* cell
    cdef int64_t c, half, products = 0, directions = 0
    for c in range(market.count):
        products, directions = products + market.cells[c].core.products, directions + list_live(loop, c, NULL)
    for c in range(market.count):
        cell = &market.cells[c]
        cell.sketched = cell.sketched or take_sketch(cell)
        for half in range(2 if cell.core.nests > 1 and products < PRODUCTS_BY_DIRECTION * directions else 0):
            loop.correctors[c].systems[half] = build_system(market, cell, False, half, cell.core.products, 0)
        correct_cell(loop, c)


cdef void finish_step(const Loop* loop, Unknown* unknown) noexcept nogil:
    """Allow for the prices that the step in margins moves, and put the step in its units."""
    cdef Market* market = loop.market
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef int64_t j, size = unknown.size
    cdef double* step = unknown.step
    cdef const double* gains = loop.gains + unknown.begin
    cdef double per_utility = 1 / unknown.units[0], per_margin = 1 / unknown.units[1]
    cdef double* prices = <double*>memcpy(fb_doubles(market.worker, size), step + size, size * sizeof(double))
    if size == market.size:
        relative_to_rule(market, loop.derivatives.weights, prices)
    for j in range(size):
        step[j] *= per_utility
    for j in range(size):
        step[size + j] = per_margin * (step[size + j] + gains[j] * prices[j])
    fb_release(market.worker, mark)


cdef double relative_step(const Loop* loop, int64_t d, const double* reached, double* sizes) noexcept nogil:
    """The step, as a part of the `sizes` of the two halves at a point. Where effects cancel, those have floors."""
    cdef const Market* market = loop.market
    cdef const Unknown* unknown = &loop.unknowns[d]
    cdef int64_t size = unknown.size
    cdef double floor = 0.03 * loop.derivatives.utility_moved[d]
    sizes[1] = max(
        unknown.units[1] * market.primitives.largest(size, reached + size), floor * loop.price_scale, unknown.offset
    ) or 1
    sizes[0] = max(
        unknown.units[0] * market.primitives.largest(size, reached), floor, 0.03 * sizes[1] / loop.price_scale
    )
    cdef double in_utility = market.primitives.largest(size, unknown.step) * unknown.units[0] / sizes[0]
    cdef double in_margins = market.primitives.largest(size, unknown.step + size) * unknown.units[1] / sizes[1]
    return max(in_utility, in_margins) if in_utility + in_margins < INFINITY else INFINITY


cdef double choose_units(const Loop* loop, int64_t d) noexcept nogil:
    """Measure each half by its size after the first step. Returns the size of that step in those units."""
    cdef const Market* market = loop.market
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef Unknown* unknown = &loop.unknowns[d]
    cdef int64_t j, half, size = unknown.size
    cdef double sizes[2]
    cdef double* reached = fb_doubles(market.worker, 2 * size)
    for j in range(2 * size):
        reached[j] = unknown.point[j] + unknown.step[j]
    unknown.offset = market.primitives.largest(size, loop.derivatives.offsets + d * market.size + unknown.begin)
    cdef double unit, error = relative_step(loop, d, reached, sizes)
    for half in range(2):
        unknown.units[half], unit = sizes[half], 1 / sizes[half]
        for j in range(half * size, (half + 1) * size):
            unknown.point[j] *= unit
    fb_release(market.worker, mark)
    return error


cdef void start_warm(const Loop* loop, int64_t d) noexcept nogil:
    """From the derivatives of an earlier solution, which the job's outputs hold."""
    cdef const Market* market = loop.market
    cdef const Job* job = market.job
    cdef const Unknown* unknown = &loop.unknowns[d]
    cdef const Cell* cell
    cdef int64_t c, j, row
    cdef double* point
    for c in range(unknown.first, unknown.last):
        cell = &market.cells[c]
        point, row = unknown.point + cell.offset - unknown.begin, d * job.rows + cell.first_row
        for j in range(cell.core.products):
            point[j] = job.delta_derivatives[row + j] + loop.slopes[cell.offset + j] * job.price_derivatives[row + j]
            point[unknown.size + j] = job.margin_derivatives[row + j]


cdef bint advance(const Loop* loop, int64_t d) noexcept nogil:
    """Take a direction's next step. It is the last if, at the rate so far, it leaves less than the tolerance."""
    cdef Unknown* unknown = &loop.unknowns[d]
    cdef double sizes[2]
    finish_step(loop, unknown)
    loop.market.primitives.extrapolate(&unknown.history, unknown.point, unknown.step)
    # The units came from the start, which may have been wild, so the error is measured against the point itself.
    cdef double error = relative_step(loop, d, unknown.point, sizes)
    cdef double rate = error / unknown.error if unknown.error < INFINITY else 1
    unpack(loop, d)
    unknown.live = not error * min(max(3 * rate, 0.1), 1.0) <= loop.market.job.derivative_tolerance
    unknown.error, unknown.waited = error, unknown.waited + 1
    if error < 0.9 * unknown.record:
        unknown.record, unknown.waited = error, 0
    return error < INFINITY and unknown.waited <= PATIENCE


cdef bint iterate(Loop* loop) noexcept nogil:
    cdef Market* market = loop.market
    cdef int64_t c, d, steps, turn, live, count = market.job.directions
    cdef double worst = 0
    cdef bint at_rest = not (market.job.warm_derivatives
                             or market.primitives.largest(count * market.size, loop.derivatives.offsets))
    for steps in range(LIMIT):
        for turn in range(market.count):
            c = cell_in_turn(market, turn)
            find_residuals(loop, c, at_rest and steps == 0)
            correct_cell(loop, c)
        if steps == 0:
            for d in range(count):
                worst = max(worst, choose_units(loop, d) if loop.unknowns[d].live else 0)
            if worst > WORTH_IMPROVING * market.job.derivative_tolerance:
                improve_corrections(loop)
        live = 0
        for d in range(count):
            if loop.unknowns[d].live and not advance(loop, d):
                return False
            live += loop.unknowns[d].live
        if not live:
            return True
    return False


cdef bint solve_linear_loop(Market* market, const LoopDerivatives* derivatives) noexcept nogil:
    """Fill in the derivatives, which must come as zeros. Returns False where the iteration does not converge."""
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef int64_t d, turn, size = market.size, count = market.job.directions
    cdef double* rows = fb_zeros(market.worker, 3 * size)
    cdef Loop loop = Loop(market, derivatives, NULL, NULL, price_scale(market), rows, rows + size, rows + 2 * size)
    loop.unknowns = <Unknown*>memset(fb_take(market.worker, count * sizeof(Unknown)), 0, count * sizeof(Unknown))
    loop.correctors = <Corrector*>fb_take(market.worker, market.count * sizeof(Corrector))
    memset(loop.correctors, 0, market.count * sizeof(Corrector))
    for d in range(count):
        find_span(&loop, d, &loop.unknowns[d])
    for turn in range(market.count):
        prepare_cell(&loop, cell_in_turn(market, turn))
    for d in range(count):
        if market.job.warm_derivatives:
            start_warm(&loop, d)
        unpack(&loop, d)
    cdef bint solved = iterate(&loop)
    fb_release(market.worker, mark)
    return solved
