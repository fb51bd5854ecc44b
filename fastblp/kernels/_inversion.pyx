"""The delta-loop: the mean utilities at which the model's shares are the observed ones.

    delta <- delta + log S - log s(delta)

That is the contraction of Berry, Levinsohn and Pakes, "Automobile Prices in Market Equilibrium". Here its step is
corrected for the outside good and nests, and accelerated, with damped Newton steps to fall back on. Delta and the
observed shares S have one entry for each product of a cell, or for each slot where groups are pooled.
"""

from libc.math cimport INFINITY, fabs
from libc.string cimport memcpy, memset

from fastblp.kernels._cells cimport integrate
from fastblp.kernels._fixed_point cimport Effort, find_fixed_point
from fastblp.kernels._job cimport PRICE_LOOP
from fastblp.kernels._native cimport *
from fastblp.kernels._systems cimport (
    System, build_system, needs_sketch, solve_system, spread_over_nests, sum_by_nest, take_sketch,
)

# A sketch taken this close to the solution is as good as one taken there.
cdef double NEAR = 3e-4
# A limit on passes below this means that the caller wants an early stop.
cdef int64_t EARLY_STOP = 100
# A log share this far below its target has underflowed, or nearly.
cdef double VANISHED = 500.0


cdef Pool* make_pools(Market* market) noexcept nogil:
    cdef int64_t c, p, count = count_pools(market), room
    cdef Pool* pools = <Pool*>fb_take(market.worker, count * sizeof(Pool))
    cdef Pool* pool
    cdef Cell* cell
    cdef double* nests
    cdef double total
    for p in range(count):
        pool, cell = &pools[p], &market.cells[p]
        pool.market, pool.cells, pool.count, pool.stride = market, cell, market.count // count, cell.core.stride
        pool.tolerance, pool.delta = market.job.tolerance, market.delta + cell.offset
        room = pool.stride + fb_padded(cell.core.nests)
        pool.targets = fb_zeros(market.worker, 4 * room)
        pool.log_targets, pool.shares, pool.gaps = pool.targets + room, pool.targets + 2 * room, pool.targets + 3 * room
        memcpy(pool.targets, market.job.targets + cell.first_row, cell.core.products * sizeof(double))
        nests, total = pool.targets + pool.stride, 0
        sum_by_nest(cell, pool.targets, nests)
        for c in range(pool.count):
            total += pool_weight(pool, &cell[c]) * cell[c].total_weight
        nests[cell.core.nests - 1] = total - nests[cell.core.nests - 1]
        market.primitives.logs(room, pool.targets, pool.log_targets)
    return pools


cdef double* sum_tastes(const fb_cell* core) noexcept nogil:
    """By column, weighted. Four sums run side by side to hide their latency.

    Each is taken in the agents' order: a released importance sample magnifies any change in a cold start's rounding.
    """
    cdef double* sums = fb_doubles(core.worker, core.columns + 3)
    cdef const double* tastes[4]
    cdef double held[4]
    cdef int64_t i, k, first
    for first in range(0, core.columns, 4):
        for k in range(4):
            tastes[k], held[k] = core.tastes + min(first + k, core.columns - 1) * core.tiles * FB_LANE, 0
        for i in range(core.agents):
            for k in range(4):
                held[k] += core.weights[i] * tastes[k][i]
        for k in range(4):
            sums[first + k] = held[k]
    return sums


cdef void start_cold(Pool* pool) noexcept nogil:
    """The nested logit's delta, less the utility of the average agent's tastes."""
    cdef fb_mark mark = fb_set_mark(pool.market.worker)
    cdef int64_t c, j, k, nests = pool.cells.core.nests
    cdef double* by_nest = <double*>memcpy(fb_doubles(pool.market.worker, nests), pool.log_targets + pool.stride,
                                           nests * 8)
    cdef const fb_cell* core
    cdef const double* sums
    cdef double taste
    memcpy(pool.delta, pool.log_targets, pool.cells.core.products * sizeof(double))
    spread_over_nests(pool.cells, by_nest, by_nest[nests - 1], pool.delta)
    for c in range(pool.count):
        core = &pool.cells[c].core
        sums = sum_tastes(core)
        for k in range(core.columns - core.special):
            taste = sums[k] * (pool_weight(pool, &pool.cells[c]) / pool.cells[c].total_weight)
            for j in range(core.products):
                pool.delta[j] -= taste * core.factors[k * core.stride + j]
        pool.cells[c].stale |= pool.cells[c].cached == NULL
    fb_release(pool.market.worker, mark)


cdef void share_step(Pool* pool, double* step) noexcept nogil:
    """From the cells' last shares: the gaps, and the step that would close them if all agents were alike."""
    cdef const Cell* first = pool.cells
    cdef int64_t c, j, products = first.core.products, nests = first.core.nests
    cdef int64_t room = pool.stride + fb_padded(nests)
    cdef double* shares = pool.shares
    cdef double* gaps = pool.gaps
    cdef const double* log_targets = pool.log_targets
    if pool.market.job.pooled:
        memset(shares, 0, products * sizeof(double))
        pool.outside = 0
        for c in range(pool.count):
            pool.outside += first[c].size * first[c].outside
            for j in range(products):
                shares[j] += first[c].size * first[c].shares[j]
    else:
        memcpy(shares, first.shares, pool.stride * sizeof(double))
        pool.outside = first.outside
    if nests > 1:
        sum_by_nest(first, shares, shares + pool.stride)
    shares[pool.stride + nests - 1] = pool.outside
    pool.market.primitives.logs(room, shares, gaps)
    for j in range(room):
        gaps[j] = log_targets[j] - gaps[j]
    cdef double outside_gap = gaps[pool.stride + nests - 1]
    memcpy(step, gaps, pool.stride * sizeof(double))
    spread_over_nests(first, gaps + pool.stride, outside_gap, step)
    gaps[pool.stride + nests - 1] = outside_gap
    pool.market.passes += 1


cdef double delta_step(void* context, const double* delta, double* step) noexcept nogil:
    cdef Pool* pool = <Pool*>context
    cdef const fb_primitives* primitives = pool.market.primitives
    cdef int64_t c
    for c in range(pool.count):
        integrate(&pool.cells[c], delta, NULL)
    share_step(pool, step)
    # Doubles near a large delta lie further apart than the tolerance. But one that runs away must not pass for its size.
    cdef double size = min(primitives.largest(pool.stride, delta), 1e8)
    return primitives.largest(pool.stride, step) / max(pool.tolerance, 2e-15 * size + 4e-16)


cdef double common_gap(const Pool* pool) noexcept nogil:
    """The mean gap by shares, the outside good's too. No change in delta moves all log shares alike."""
    cdef int64_t j
    cdef double common = pool.outside * pool.gaps[pool.stride + pool.cells.core.nests - 1], total = pool.outside
    for j in range(pool.cells.core.products):
        common += fabs(pool.shares[j]) * pool.gaps[j]
        total += fabs(pool.shares[j])
    return common / total


cdef void correct_by_sketch(const Pool* pool, double* step) noexcept nogil:
    """Turn the gaps into Newton's step, as far as the sketch knows the Jacobian."""
    cdef const Cell* cell = pool.cells
    cdef int64_t j
    cdef double common = common_gap(pool)
    for j in range(cell.core.products):
        step[j] = cell.shares[j] * (pool.gaps[j] - common)
    pool.market.primitives.solve_sketch(&cell.core, cell.sketch, cell.shares, step)


cdef double sketched_step(void* context, const double* delta, double* step) noexcept nogil:
    cdef double error = delta_step(context, delta, step)
    correct_by_sketch(<Pool*>context, step)
    return error


cdef bint invert_by_sketch(Pool* pool, Effort effort) noexcept nogil:
    """Where the derivatives will need a sketch anyway, it also shortens the inversion's last passes."""
    cdef double tolerance = pool.tolerance
    cdef int64_t j
    pool.tolerance = NEAR
    cdef bint near = find_fixed_point(pool.market, delta_step, pool, pool.stride, pool.delta, effort)
    pool.tolerance = tolerance
    if not (near and take_sketch(pool.cells)):
        return False
    cdef double* step = fb_zeros(pool.market.worker, pool.stride)
    correct_by_sketch(pool, step)
    for j in range(pool.stride):
        pool.delta[j] += step[j]
    return find_fixed_point(pool.market, sketched_step, pool, pool.stride, pool.delta, effort)


cdef double potential(const Pool* pool, const double* delta, double* magnitude) noexcept nogil:
    """The convex function whose gradient is the model's shares less the observed ones."""
    cdef fb_mark mark = fb_set_mark(pool.market.worker)
    cdef int64_t c, i, j
    cdef double surplus = 0, spent = 0
    cdef const fb_cell* core
    cdef double* values
    for c in range(pool.count):
        core = &pool.cells[c].core
        values = fb_doubles(pool.market.worker, 2 * core.tiles * FB_LANE)
        pool.market.primitives.inclusive_values(core, values, values + core.tiles * FB_LANE, NULL)
        for i in range(core.agents):
            surplus += pool_weight(pool, &pool.cells[c]) * core.weights[i] * values[i]
    magnitude[0] = fabs(surplus) + 1
    for j in range(pool.cells.core.products):
        spent += pool.targets[j] * delta[j]
        magnitude[0] += fabs(pool.targets[j] * delta[j])
    fb_release(pool.market.worker, mark)
    return surplus - spent


cdef bint newton_direction(Pool* pool, double damping, double* direction) noexcept nogil:
    """Newton's step on log(share / outside share); heavily damped, it becomes the plain contraction."""
    cdef fb_mark mark = fb_set_mark(pool.market.worker)
    cdef int64_t c, j, products = pool.cells.core.products
    cdef double common = common_gap(pool) if damping < 1e-2 else 0
    for c in range(pool.count):
        for j in range(products):  # a share that underflowed must still move
            pool.cells[c].shares[j] = max(fabs(pool.cells[c].shares[j]), 1e-290)
    for j in range(products):
        direction[j] = max(fabs(pool.shares[j]), 1e-290) * (pool.gaps[j] - common)
    cdef System* system = build_system(pool.market, pool.cells, pool.market.job.pooled, False, 1, damping)
    cdef bint solved = solve_system(system, 1, direction)
    fb_release(pool.market.worker, mark)
    return solved


cdef bint newton(Pool* pool, int64_t limit) noexcept nogil:
    """Damped Newton steps that must lower the potential or, where rounding hides its fall, the error.

    The potential hardly feels a small product. No step may make one vanish, since no later one could tell how far it
    has gone, and it would crawl back.
    """
    cdef fb_mark mark = fb_set_mark(pool.market.worker)
    cdef double* direction = fb_zeros(pool.market.worker, 3 * pool.stride)
    cdef double* trial = direction + pool.stride
    cdef double* unused = trial + pool.stride
    cdef double magnitude, length, trial_error = INFINITY, trial_level = 0, damping = 0
    cdef double error = delta_step(pool, pool.delta, unused), record = error
    cdef double level = potential(pool, pool.delta, &magnitude)
    cdef double widest
    cdef int64_t j, stop = pool.market.passes + limit
    cdef bint accepted
    while error > 1 and pool.market.passes < stop and damping < 1e8:
        accepted, length, widest = False, 1, max(VANISHED, pool.market.primitives.largest(pool.stride, pool.gaps))
        if newton_direction(pool, damping, direction):
            while not accepted and length > 0.01:
                for j in range(pool.stride):
                    trial[j] = pool.delta[j] + length * direction[j]
                trial_error = delta_step(pool, trial, unused)
                trial_level = potential(pool, trial, &magnitude)
                accepted = trial_error < record / 4 or trial_level < level - 1e-14 * magnitude or (
                    trial_level <= level + 1e-14 * magnitude and trial_error < error
                )
                accepted &= pool.market.primitives.largest(pool.stride, pool.gaps) <= widest
                length = length if accepted else length / 4
        if accepted:
            memcpy(pool.delta, trial, pool.stride * sizeof(double))
            error, level, record = trial_error, trial_level, min(record, trial_error)
            damping = damping / 8 if length == 1 else max(damping, 1e-9) / length
        else:
            damping = max(64 * damping, 1e-6)
            error = delta_step(pool, pool.delta, unused)
            if error <= 32:  # rounding noise
                error = 1
    fb_release(pool.market.worker, mark)
    return error <= 1


cdef bint iterate(Pool* pool, bint newton_only) noexcept nogil:
    cdef int64_t limit = pool.market.job.limit, before = pool.market.passes
    # Accelerated passes get about as long as Newton's method would take.
    cdef Effort effort = Effort(8, min(limit, 40 + pool.stride // 2), 15)
    if needs_sketch(pool.cells) and pool.market.job.pricing != PRICE_LOOP and limit >= EARLY_STOP:
        pool.cells.sketched = invert_by_sketch(pool, effort)
        if pool.cells.sketched:
            return True
    if not newton_only and find_fixed_point(pool.market, delta_step, pool, pool.stride, pool.delta, effort):
        return True
    return pool.market.passes - before < limit and newton(pool, min(limit - (pool.market.passes - before), 600))


cdef bint invert(Pool* pool, bint newton_only) noexcept nogil:
    """Solve for pool.delta from its present value, and leave the cells integrated there."""
    return iterate(pool, newton_only) and meets_shares(pool)


cdef void scale_tastes(Pool* pool, double factor) noexcept nogil:
    """By a power of two, so that it can be undone exactly."""
    cdef int64_t c, i
    cdef fb_cell* core
    for c in range(pool.count):
        core = &pool.cells[c].core
        for i in range((core.columns - core.special) * core.tiles * FB_LANE):
            core.tastes[i] *= factor
        pool.cells[c].stale = True


cdef bint invert_from_scratch(Pool* pool) noexcept nogil:
    """Where tastes are so strong that choices are all but certain, they are weakened and then doubled back."""
    cdef int64_t j, doublings = 10
    cdef double* before = fb_zeros(pool.market.worker, pool.stride)
    cdef double now
    start_cold(pool)
    if invert(pool, False):
        return True
    if pool.market.job.limit < EARLY_STOP:
        return False
    scale_tastes(pool, 1.0 / (1 << doublings))
    start_cold(pool)
    cdef bint solved = invert(pool, False)
    memcpy(before, pool.delta, pool.stride * sizeof(double))
    for _ in range(doublings):
        scale_tastes(pool, 2)
        for j in range(pool.stride):  # delta is nearly linear in the strength of tastes
            now = pool.delta[j]
            pool.delta[j], before[j] = now + 2 * (now - before[j]), now
        solved = solved and invert(pool, False)
    return solved
