"""How a cell's shares and first-order conditions change together, in one pass over its agents.

    s_j = sum_i w_i P_ij,    F_j = sum_k O_jk m_k ds_k/dp_j

Changes are [count][2][stride]: those of s, then those of F. Where price enters through one plain column, they come from
csrc/conditions.h, which leaves the effects of a product on itself to be added here. Other cells take the general
derivatives, at several times the cost.
"""

from libc.string cimport memcpy

from fastblp.kernels._native cimport *


cdef inline const double* price_factors(const fb_cell* core, int64_t order) noexcept nogil:
    return core.factors + (order * core.columns + core.priced_columns[0]) * core.stride


cdef inline const double* price_taste(const fb_cell* core) noexcept nogil:
    return core.tastes + core.priced_columns[0] * core.tiles * FB_LANE


cdef double* product_of(fb_worker* worker, int64_t count, const double* left, const double* right) noexcept nogil:
    cdef double* out = fb_doubles(worker, count)
    cdef int64_t k
    for k in range(count):
        out[k] = left[k] * right[k]
    return out


cdef void differentiate(const Conditions* conditions, int64_t count, const fb_direction* directions,
                        const int64_t* places, double* out) noexcept nogil:
    """The general derivatives, each written to its place among the changes."""
    cdef fb_cell* core = &conditions.cell.core
    cdef int64_t k, stride = core.stride
    cdef double* shares = fb_doubles(core.worker, 2 * count * stride)
    cdef fb_derivatives wanted = fb_derivatives(shares, conditions.margins, shares + count * stride, NULL, NULL, NULL)
    conditions.cell.job.primitives.differentiate(core, count, directions, &wanted)
    for k in range(count):
        memcpy(out + 2 * places[k] * stride, shares + k * stride, stride * sizeof(double))
        memcpy(out + (2 * places[k] + 1) * stride, wanted.foc + k * stride, stride * sizeof(double))


cdef void move_tastes(Conditions* conditions, int64_t count, const fb_move* moves, const int64_t* places,
                      double* changes) noexcept nogil:
    """The direct changes from plain tastes, and with them the two diagonals."""
    cdef fb_cell* core = &conditions.cell.core
    cdef int64_t j, k, stride = core.stride, agents = core.tiles * FB_LANE
    cdef fb_weights* weights = <fb_weights*>fb_take(core.worker, (2 * count + 2) * sizeof(fb_weights))
    cdef fb_conditions asked = fb_conditions(conditions.margins, count, 2, moves, weights)
    cdef const double* sloped = product_of(core.worker, agents, core.weights, price_taste(core))
    cdef const double* moved
    weights[0] = fb_weights(sloped, sloped)
    weights[1] = fb_weights(sloped, product_of(core.worker, agents, sloped, price_taste(core)))
    for k in range(count):
        moved = product_of(core.worker, agents, core.weights, moves[k].taste)
        weights[asked.weight_count] = fb_weights(moved, product_of(core.worker, agents, sloped, moves[k].taste))
        asked.weight_count += 1
        if moves[k].values == price_factors(core, 0):  # a taste for price also changes the slope
            weights[asked.weight_count] = fb_weights(moved, moved)
            asked.weight_count += 1
    cdef double* cross = fb_doubles(core.worker, 2 * (count + asked.weight_count) * stride)
    conditions.cell.job.primitives.move_conditions(core, &asked, cross)

    cdef const double* own = cross + 2 * count * stride
    cdef const double* sharpness = conditions.cell.sharpness
    cdef const double* slopes = price_factors(core, 1)
    cdef const double* curvatures = price_factors(core, 2)
    cdef const double* values
    cdef double* out
    for j in range(core.products):
        conditions.by_delta[j] = sharpness[j] * slopes[j] * own[stride + j]
        conditions.by_price[j] = (
            sharpness[j] * slopes[j] * slopes[j] * own[3 * stride + j] + curvatures[j] * own[stride + j]
        )
    own += 4 * stride
    for k in range(count):
        values, out = moves[k].values, changes + 2 * places[k] * stride
        for j in range(core.products):
            out[j] = sharpness[j] * values[j] * own[j] - cross[j]
            out[stride + j] = slopes[j] * (sharpness[j] * values[j] * own[stride + j] - cross[stride + j])
        cross, own = cross + 2 * stride, own + 2 * stride
        if values == price_factors(core, 0):
            for j in range(core.products):
                out[stride + j] += slopes[j] * own[stride + j]
            own += 2 * stride


cdef void direct_changes(Conditions* conditions, int64_t count, const fb_direction* directions,
                         double* out) noexcept nogil:
    """With delta, prices and margins held. `out` must come as zeros. This also fills in the diagonals."""
    cdef fb_cell* core = &conditions.cell.core
    cdef fb_mark mark = fb_set_mark(core.worker)
    cdef int64_t d, plain = 0, other = 0
    cdef int64_t* places = fb_integers(core.worker, 2 * count)
    cdef fb_move* moves = <fb_move*>fb_take(core.worker, count * sizeof(fb_move))
    cdef fb_direction* others = <fb_direction*>fb_take(core.worker, count * sizeof(fb_direction))
    cdef fb_direction direction
    for d in range(count):
        direction = directions[d]
        if not has_effect(&direction):
            continue
        if (fb_is_separable(core) and direction.weights == NULL and direction.rhos == NULL
                and core.kinds[direction.column] == FB_PLAIN):
            moves[plain] = fb_move(NULL, core.factors + direction.column * core.stride, direction.taste, NULL)
            places[plain] = d
            plain += 1
        else:
            others[other], places[count + other] = direction, d
            other += 1
    if other:
        differentiate(conditions, other, others, places + count, out)
    if fb_is_separable(core):
        move_tastes(conditions, plain, moves, places, out)
    fb_release(core.worker, mark)


cdef void change_separable(const Conditions* conditions, int64_t count, const fb_move* moves,
                           double* out) noexcept nogil:
    cdef fb_cell* core = &conditions.cell.core
    cdef int64_t j, k, stride = core.stride
    cdef fb_move* in_utility = <fb_move*>fb_take(core.worker, count * sizeof(fb_move))
    cdef fb_conditions asked = fb_conditions(conditions.margins, count, 0, in_utility, NULL)
    cdef const double* slopes = price_factors(core, 1)
    cdef const double* by_delta = conditions.by_delta
    cdef const double* by_price = conditions.by_price
    cdef const double* sharpness = conditions.cell.sharpness
    cdef const double* shares = conditions.cell.shares
    cdef const double* own = conditions.cell.own
    cdef fb_move move
    for k in range(count):
        in_utility[k] = fb_move(moves[k].delta, moves[k].values, price_taste(core), moves[k].margins)
        if core.slope_column < 0:
            in_utility[k].values = product_of(core.worker, stride, slopes, moves[k].values)
    conditions.cell.job.primitives.move_conditions(core, &asked, out)
    for k in range(count):
        move = moves[k]
        for j in range(core.products):
            out[j] = sharpness[j] * (shares[j] * move.delta[j] + own[j] * move.values[j]) - out[j]
        out += stride
        for j in range(core.products):
            out[j] = (by_delta[j] * move.delta[j] + by_price[j] * move.values[j]
                      + sharpness[j] * own[j] * move.margins[j] - slopes[j] * out[j])
        out += stride


cdef void change_generally(const Conditions* conditions, int64_t count, const fb_move* moves,
                           double* out) noexcept nogil:
    cdef Cell* cell = conditions.cell
    cdef int64_t j, k, stride = cell.core.stride
    cdef fb_direction* directions = <fb_direction*>fb_take(cell.core.worker, count * sizeof(fb_direction))
    cdef int64_t* places = fb_integers(cell.core.worker, count)
    cdef double* cross = fb_doubles(cell.core.worker, count * stride)
    for k in range(count):
        directions[k], places[k] = fb_direction(moves[k].delta, moves[k].values, -2, NULL, NULL, NULL), k
        memcpy(cross + k * stride, moves[k].margins, stride * sizeof(double))
    differentiate(conditions, count, directions, places, out)
    cell.job.primitives.cross_product(&cell.core, True, count, cross, cross)
    for k in range(count):
        for j in range(cell.core.products):
            out[(2 * k + 1) * stride + j] += (
                cell.sharpness[j] * cell.own[j] * moves[k].margins[j] - cross[k * stride + j]
            )


cdef void induced_changes(const Conditions* conditions, int64_t count, const fb_move* moves,
                          double* out) noexcept nogil:
    """From changes in delta, prices (a move's `values`) and margins, after direct_changes."""
    cdef fb_mark mark = fb_set_mark(conditions.cell.core.worker)
    if fb_is_separable(&conditions.cell.core):
        change_separable(conditions, count, moves, out)
    else:
        change_generally(conditions, count, moves, out)
    fb_release(conditions.cell.core.worker, mark)
