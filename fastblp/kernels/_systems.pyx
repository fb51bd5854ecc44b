"""The two linear systems of a market: factored where they are small, and iterated, never formed, where large.

    (D - C) x = b

The matrix is the Jacobian of shares in delta, or of the first-order conditions in margins. D is diagonal, and C sums
products of probabilities over agents: without nests, the first has D = diag(s) and C_jk = sum_i w_i P_ij P_ik. The
unknowns are a cell's products or a market's slots, and the right sides are sides × stride.
"""

from libc.math cimport isfinite
from libc.string cimport memcpy, memset

from fastblp.kernels._cells cimport unknown_of
from fastblp.kernels._fixed_point cimport Effort, find_fixed_point
from fastblp.kernels._job cimport Job
from fastblp.kernels._native cimport *

cdef int64_t ALWAYS_FACTORED = 48
cdef int64_t NEVER_FACTORED = 2500
# About so many passes over the agents make up iterating_cost.
cdef double USUAL_PASSES = 6


# Costs are in nanoseconds, roughly as measured: only their ratios matter.
cdef inline double factoring_cost(double size, double agents, double sides, bint symmetric) noexcept nogil:
    if symmetric:
        return size * (agents * (0.6 + 0.035 * size) + 0.015 * size * (size + 6 * sides))
    return size * (agents * (1.5 + 0.035 * size) + size * (3 + 0.06 * (size + 3 * sides)))


cdef inline double iterating_cost(double size, double agents, double sides, bint sketched) noexcept nogil:
    return (2.4 + 0.9 * sides if sketched else 1.2 + 1.8 * sides) * size * (agents + 40)


cdef inline bint is_symmetric(const System* system) noexcept nogil:
    """Whether it is one cell's, without nests, and symmetric within each block."""
    cdef const fb_cell* core = &system.cells.core
    if system.joined or core.nests > 1:
        return False
    return not system.by_firm or (core.slope_column >= 0 and core.by_firm.conduct == NULL)


cdef inline double weight_of(const System* system, const Cell* cell) noexcept nogil:
    return cell.size if system.joined else 1


cdef void gather(const System* system, const Cell* cell, int64_t count, const double* rows, double sign,
                 double* sums) noexcept nogil:
    """Add `count` vectors on a cell's products to vectors on the system's unknowns."""
    cdef int64_t j, v
    cdef double weight = sign * weight_of(system, cell)
    for v in range(count):
        if system.joined:
            for j in range(cell.core.products):
                sums[v * system.stride + unknown_of(cell, j, system.joined)] += weight * rows[v * cell.core.stride + j]
        else:
            for j in range(cell.core.products):
                sums[v * system.stride + j] += weight * rows[v * cell.core.stride + j]


cdef void scatter(const System* system, const Cell* cell, int64_t count, const double* unknowns,
                  double* rows) noexcept nogil:
    cdef int64_t j, v
    if not system.joined:
        memcpy(rows, unknowns, count * system.stride * sizeof(double))
        return
    memset(rows, 0, count * cell.core.stride * sizeof(double))
    for v in range(count):
        for j in range(cell.core.products):
            rows[v * cell.core.stride + j] = unknowns[v * system.stride + unknown_of(cell, j, system.joined)]


cdef void sum_by_nest(const Cell* cell, const double* by_product, double* by_nest) noexcept nogil:
    cdef const fb_partition* nests = &cell.core.by_nest
    cdef int64_t j, n, run
    cdef double total
    memset(by_nest, 0, cell.core.nests * sizeof(double))
    for run in range(nests.runs):
        total = 0
        for j in range(nests.bounds[run], nests.bounds[run + 1]):
            total += by_product[j]
        by_nest[nests.leaves[run]] += total
    for n in range(cell.core.nests - 1):
        by_nest[cell.core.nest_parents[n]] += by_nest[n]


cdef void spread_over_nests(const Cell* cell, double* by_nest, double outside, double* by_product) noexcept nogil:
    """Turn wanted changes in log shares into the change in delta that gives them when all agents are alike."""
    cdef const fb_cell* core = &cell.core
    cdef int64_t j, n, run
    cdef double common, own
    by_nest[core.nests - 1] = -outside
    for n in range(core.nests - 2, -1, -1):
        by_nest[n] = (core.lambdas[core.nest_parents[n]] - core.lambdas[n]) * by_nest[n] + by_nest[core.nest_parents[n]]
    for run in range(core.by_nest.runs):
        common, own = by_nest[core.by_nest.leaves[run]], core.lambdas[core.by_nest.leaves[run]]
        for j in range(core.by_nest.bounds[run], core.by_nest.bounds[run + 1]):
            by_product[j] = own * by_product[j] + common


cdef void invert_logit(const Cell* cell, int64_t size, const double* shares, double* nest_shares, double outside,
                       double* residual) noexcept nogil:
    """Apply the inverse that the share Jacobian has when agents are alike. `nest_shares` has room for twice the nests."""
    cdef double* sums = nest_shares + cell.core.nests
    cdef int64_t j, n
    sum_by_nest(cell, residual, sums)
    outside = -sums[cell.core.nests - 1] / outside
    for n in range(cell.core.nests - 1):
        sums[n] = sums[n] / nest_shares[n] if nest_shares[n] != 0 else 0
    for j in range(size):
        residual[j] /= shares[j]
    spread_over_nests(cell, sums, outside, residual)


cdef bint needs_sketch(const Cell* cell) noexcept nogil:
    """Whether the derivatives of delta will be iterated with one."""
    cdef double size = cell.core.products, agents = cell.core.tiles * FB_LANE, sides = cell.job.directions
    return cell.sketch != NULL and iterating_cost(size, agents, sides, True) < factoring_cost(size, agents, sides, True)


cdef bint take_sketch(Cell* cell) noexcept nogil:
    """At the last point integrated. Where nearly all buy, the logit's inverse is the better one."""
    if cell.sketch == NULL or not cell.outside > 1e-3:
        return False
    cell.job.primitives.sketch(&cell.core, cell.shares, cell.sketch)
    return True


cdef System* build_system(Market* market, Cell* cells, bint joined, bint by_firm, int64_t sides,
                          double damping) noexcept nogil:
    """The system at the last point integrated (with margins, if by firm). `sides` is how many solves it must serve."""
    cdef System* system = <System*>memset(fb_take(market.worker, sizeof(System)), 0, sizeof(System))
    cdef int64_t b, c, j, largest = 0
    cdef double agents = 0, factoring = 0
    cdef const double* own
    system.market, system.cells, system.joined, system.by_firm, system.damping = market, cells, joined, by_firm, damping
    system.count, system.tolerance = market.count if joined else 1, 1e-12
    system.size = market.slots if joined else cells.core.products
    system.stride = fb_padded(system.size)
    cdef double* diagonal = fb_zeros(market.worker, system.stride)
    for c in range(system.count):
        own = cells[c].own if by_firm else cells[c].shares
        for j in range(cells[c].core.products):
            diagonal[unknown_of(&cells[c], j, system.joined)] += (
                weight_of(system, &cells[c]) * cells[c].sharpness[j] * own[j]
            )
        agents += cells[c].core.tiles * FB_LANE
    for j in range(system.size):
        diagonal[j] = 1 / ((1 + damping) * diagonal[j])
    system.inverse_diagonal = diagonal
    cdef Block* blocks = find_blocks(system)
    for b in range(system.block_count):
        largest = max(largest, blocks[b].size)
        factoring += factoring_cost(blocks[b].size, agents, sides, is_symmetric(system))
    cdef bint sketches = not by_firm and sides > 1 and cells.sketch != NULL
    cdef double iterating = (1 + by_firm) * iterating_cost(system.size, agents, sides, sketches)
    # With one agent the preconditioner is the inverse itself. A single pass confirms it, unless nearly all buy.
    cdef bint exact = cells.core.agents == 1 and not (by_firm or joined or damping) and cells.outside > 1e-5
    if exact and iterating / USUAL_PASSES < factoring:
        return system
    if largest <= ALWAYS_FACTORED or (largest < NEVER_FACTORED and factoring < iterating):
        factor_blocks(system, blocks)
    elif sketches and (cells.sketched or take_sketch(cells)):
        system.sketch = cells.sketch
    return system


cdef Block* find_blocks(System* system) noexcept nogil:
    """Competing firms' conditions separate, and each firm is a block. Otherwise there is one."""
    cdef fb_worker* worker = system.market.worker
    cdef const Job* job = system.market.job
    cdef bint separate = system.by_firm and job.conduct == NULL
    cdef int64_t b, c, j, used = 0, count = job.firm_counts[system.market.index] if separate else 1
    cdef Block* blocks = <Block*>memset(fb_take(worker, count * sizeof(Block)), 0, count * sizeof(Block))
    cdef int64_t* unknowns = fb_integers(worker, 2 * system.size)
    cdef int64_t* owners = <int64_t*>memset(unknowns + system.size, 0, system.size * sizeof(int64_t))
    for c in range(system.count if separate else 0):
        for j in range(system.cells[c].core.products):
            owners[unknown_of(&system.cells[c], j, system.joined)] = job.firms[system.cells[c].first_row + j]
    for j in range(system.size):
        blocks[owners[j]].size += 1
    for b in range(count):
        blocks[b].unknowns = unknowns + used
        used += blocks[b].size
        blocks[b].size = 0
    for j in range(system.size):
        (<int64_t*>blocks[owners[j]].unknowns)[blocks[owners[j]].size] = j
        blocks[owners[j]].size += 1
    system.block_count = count
    return blocks


cdef void add_cross_matrix(const Cell* cell, bint sloped, int64_t count, const int64_t* rows, const int64_t* places,
                           double weight, const double* conduct, double* matrix, int64_t stride) noexcept nogil:
    """Add weight × the cross part on the listed products (ascending) to their places in a matrix."""
    cdef const fb_cell* core = &cell.core
    cdef fb_mark mark = fb_set_mark(core.worker)
    cdef double* part = fb_doubles(core.worker, fb_padded(count) * fb_padded(count))
    cdef int64_t* members = fb_integers(core.worker, 2 * count)
    cdef int64_t* spots = members + count
    cdef const int64_t* firms = cell.job.firms + cell.first_row if conduct != NULL else NULL
    cdef int64_t k, r, nest, size, leaf
    cdef bint in_order
    cdef double* target
    cdef const double* source
    cdef const double* profit_weights
    for nest in range(core.nests):
        size, in_order = 0, True
        for r in range(count):
            leaf = cell.leaves[rows[r]] if cell.leaves != NULL else 0
            if nest == core.nests - 1 or nest == leaf or nest == core.nest_parents[leaf]:
                members[size], spots[size] = rows[r], places[r]
                in_order &= places[r] == size
                size += 1
        if size == 0:
            continue
        cell.job.primitives.cross_matrix(core, nest, sloped, size, members, part)
        for r in range(size):
            target, source = matrix + spots[r] * stride, part + r * fb_padded(size)
            if conduct != NULL:
                profit_weights = conduct + firms[members[r]] * core.by_firm.firm_count
                for k in range(size):
                    target[spots[k]] += weight * source[k] * profit_weights[firms[members[k]]]
            elif in_order:
                for k in range(size):
                    target[k] += weight * source[k]
            else:
                for k in range(size):
                    target[spots[k]] += weight * source[k]
    fb_release(core.worker, mark)


cdef void factor_blocks(System* system, Block* blocks) noexcept nogil:
    cdef fb_worker* worker = system.market.worker
    cdef int64_t* products = fb_integers(worker, 4 * system.size)
    cdef int64_t* rows = products + system.size
    cdef int64_t* places = rows + system.size
    cdef int64_t* place_of = places + system.size
    cdef int64_t b, c, j, k, count, stride, place
    cdef Block* block
    cdef Cell* cell
    cdef double scaling
    cdef double* row
    system.blocks = blocks
    memset(place_of, -1, system.size * sizeof(int64_t))
    for b in range(system.block_count):
        block = &blocks[b]
        stride = fb_padded(block.size)
        block.upper = fb_doubles(worker, fb_cross_factors(block.size))
        if block.size == 0 or (is_symmetric(system) and system.market.primitives.factor_cross(
            &system.cells.core, system.by_firm, block.size, block.unknowns, system.inverse_diagonal, block.upper
        )):
            continue
        memset(block.upper, 0, block.size * stride * sizeof(double))
        block.lower = fb_doubles(worker, block.size * stride)
        block.pivots = fb_integers(worker, block.size)
        for k in range(block.size):
            place_of[block.unknowns[k]] = k
        for c in range(system.count):
            cell, count = &system.cells[c], 0
            for k in range(cell.core.products if system.joined else block.size):
                j = k if system.joined else block.unknowns[k]
                place = place_of[unknown_of(cell, j, system.joined)]
                if place >= 0:
                    rows[count], places[count] = j, place
                    count += 1
            add_cross_matrix(cell, system.by_firm, count, rows, places, -weight_of(system, cell),
                             cell.core.by_firm.conduct if system.by_firm else NULL, block.upper, stride)
        # Rows are scaled by their diagonal, so that a share of 1e-15 is solved as well as any other.
        for j in range(block.size):
            place_of[block.unknowns[j]] = -1
            row, scaling = block.upper + j * stride, system.inverse_diagonal[block.unknowns[j]]
            for k in range(block.size):
                row[k] *= scaling
            row[j] += 1
        system.singular |= not system.market.primitives.factor(worker, block.size, block.upper, block.lower,
                                                               block.pivots)


cdef void substitute(const System* system, const Block* block, int64_t count, double* sides) noexcept nogil:
    cdef fb_worker* worker = system.market.worker
    if block.lower == NULL:
        system.market.primitives.solve_cross(worker, block.size, block.unknowns, block.upper, count, system.stride,
                                             sides)
        return
    cdef fb_mark mark = fb_set_mark(worker)
    cdef double* lanes = fb_doubles(worker, block.size * FB_LANE)
    cdef int64_t j, v, unknown, width, first = 0
    cdef double scaling
    while first < count:
        width = min(<int64_t>FB_LANE, count - first)
        memset(lanes, 0, block.size * FB_LANE * sizeof(double))
        for j in range(block.size):
            unknown = block.unknowns[j]
            scaling = system.inverse_diagonal[unknown]
            for v in range(width):
                lanes[j * FB_LANE + v] = sides[(first + v) * system.stride + unknown] * scaling
        system.market.primitives.substitute(block.size, block.upper, block.lower, block.pivots, lanes)
        for j in range(block.size):
            for v in range(width):
                sides[(first + v) * system.stride + block.unknowns[j]] = lanes[j * FB_LANE + v]
        fb_spend(worker, block.size * block.size)
        first += width
    fb_release(worker, mark)


cdef struct Iteration:
    const System* system
    int64_t count
    const double* sides
    double* last_step
    double* shares  # of the unknowns, and of the nests, where the logit's inverse is the preconditioner
    double* nest_shares
    double outside


cdef void precondition(const Iteration* iteration, double* residual) noexcept nogil:
    cdef const System* system = iteration.system
    cdef const Cell* cell = system.cells
    cdef int64_t j
    if system.sketch != NULL:
        system.market.primitives.solve_sketch(&cell.core, system.sketch, cell.shares, residual)
        return
    if iteration.shares == NULL:
        for j in range(system.size):
            residual[j] *= system.inverse_diagonal[j]
        return
    invert_logit(cell, system.size, iteration.shares, iteration.nest_shares, iteration.outside, residual)


cdef double linear_step(void* context, const double* point, double* step) noexcept nogil:
    cdef const Iteration* iteration = <const Iteration*>context
    cdef const System* system = iteration.system
    cdef Market* market = system.market
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef double* rows = fb_doubles(market.worker, iteration.count * system.stride)
    cdef int64_t c, j, v, size = iteration.count * system.stride
    memset(step, 0, size * sizeof(double))
    for v in range(iteration.count):
        for j in range(v * system.stride, v * system.stride + system.size):
            step[j] = iteration.sides[j] - point[j] / system.inverse_diagonal[j - v * system.stride]
    for c in range(system.count):
        scatter(system, &system.cells[c], iteration.count, point, rows)
        market.primitives.cross_product(&system.cells[c].core, system.by_firm, iteration.count, rows, rows)
        gather(system, &system.cells[c], iteration.count, rows, 1, step)
    for v in range(iteration.count):
        precondition(iteration, step + v * system.stride)
    memcpy(iteration.last_step, step, size * sizeof(double))
    fb_release(market.worker, mark)
    return market.primitives.largest(size,
                                     step) / (system.tolerance * max(1.0, market.primitives.largest(size, point) / 16))


cdef bint iterate(const System* system, int64_t count, double* sides) noexcept nogil:
    """All sides share one extrapolation, since they share the few eigenvalues that it must find."""
    cdef Market* market = system.market
    cdef fb_mark mark = fb_set_mark(market.worker)
    cdef int64_t c, j, v, size = count * system.stride
    cdef double* point = <double*>memcpy(fb_doubles(market.worker, size), sides, size * sizeof(double))
    cdef double* scaled = fb_doubles(market.worker, size)
    cdef double* scales = fb_doubles(market.worker, count)
    cdef Iteration iteration = Iteration(system, count, scaled, fb_doubles(market.worker, size), NULL, NULL, 0)
    if not system.by_firm and system.damping < 1e-3:
        iteration.shares = fb_zeros(market.worker, system.stride)
        iteration.nest_shares = fb_doubles(market.worker, 2 * system.cells.core.nests)
        for c in range(system.count):
            gather(system, &system.cells[c], 1, system.cells[c].shares, 1, iteration.shares)
            iteration.outside += weight_of(system, &system.cells[c]) * system.cells[c].outside + system.damping
        sum_by_nest(system.cells, iteration.shares, iteration.nest_shares)
    for v in range(count):
        precondition(&iteration, point + v * system.stride)
        scales[v] = market.primitives.largest(system.stride, point + v * system.stride) or 1
        for j in range(v * system.stride, (v + 1) * system.stride):
            point[j] /= scales[v]
            scaled[j] = sides[j] / scales[v]
    cdef bint converged = find_fixed_point(market, linear_step, &iteration, size, point, Effort(20, 600, 40))
    for v in range(count if converged else 0):
        for j in range(v * system.stride, (v + 1) * system.stride):
            sides[j] = (point[j] + iteration.last_step[j]) * scales[v]
    fb_release(market.worker, mark)
    return converged


cdef bint solve_system(System* system, int64_t count, double* sides) noexcept nogil:
    """Solve in place for `count` vectors, `stride` apart and padded with zeros."""
    cdef fb_mark mark = fb_set_mark(system.market.worker)
    cdef System factored = system[0]
    cdef int64_t b
    if system.blocks == NULL:
        if iterate(system, count, sides):
            return True
        if system.size >= NEVER_FACTORED:
            return False
        factor_blocks(&factored, find_blocks(&factored))
    for b in range(0 if factored.singular else factored.block_count):
        if factored.blocks[b].size:
            substitute(&factored, &factored.blocks[b], count, sides)
    fb_release(system.market.worker, mark)
    return not factored.singular and isfinite(system.market.primitives.largest(count * system.stride, sides))
