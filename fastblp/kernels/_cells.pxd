from libc.stdint cimport int64_t

from fastblp.kernels._job cimport Job
from fastblp.kernels._native cimport fb_cell, fb_primitives, fb_worker


cdef struct Cell:
    fb_cell core
    const Job* job
    int64_t index, first_row, first_agent, group
    int64_t offset           # of its products in the market's vectors
    const int64_t* leaves    # innermost nest by product, or NULL
    const int64_t* nest_kinds
    double size, total_weight
    double* sharpness        # 1 / lambda by product
    double* scalings         # by column: what was moved from its values into its tastes
    double** gains           # by column: the derivative of its transformation by agent, or NULL
    bint stale               # the exponentials are not those of the current tastes and prices
    double steepest          # the largest price slope, where agents have one each; otherwise infinite
    bint nudged              # prices have moved by core.nudges since the exponentials were taken
    double* cached           # the cache's flag that they are, or NULL
    double* sketch           # room for an approximate inverse of the share Jacobian, where one can pay
    bint sketched            # the inversion has left one there
    # At the last point integrated
    double* shares
    double outside
    double* own
    double* cross


# A market's vectors hold each cell's products in turn, padded with zeros to whole lanes.
cdef struct Market:
    const Job* job
    const fb_primitives* primitives
    fb_worker* worker
    Cell* cells
    int64_t index, count, size, slots
    int64_t passes, price_iterations
    bint warm       # delta, prices and margins hold a start
    bint backwards  # the last round of the cells went from the last to the first
    double* delta
    double* prices
    double* margins
    double* offsets
    void** margin_systems  # by cell, where those that gave the margins were kept for their derivatives


cdef Market* load_market(fb_worker* worker, const Job* job, int64_t index, bint keep) noexcept nogil
cdef void prefetch_market(const Job* job, int64_t index) noexcept nogil
cdef void read_rows(const Market* market, const double* rows, double* vector) noexcept nogil
cdef void write_rows(const Market* market, const double* vector, double* rows) noexcept nogil
cdef double* read_agents(const Cell* cell, const double* values) noexcept nogil
cdef void set_prices(Cell* cell, const double* prices) noexcept nogil
cdef void integrate(Cell* cell, const double* delta, const double* margins) noexcept nogil


cdef inline int64_t cell_in_turn(Market* market, int64_t turn) noexcept nogil:
    """Each round of the cells turns around, to begin with those that the last one left in cache."""
    if turn == 0:
        market.backwards = not market.backwards
    return market.count - 1 - turn if market.backwards else turn


cdef inline int64_t unknown_of(const Cell* cell, int64_t product, bint joined) noexcept nogil:
    """A product's place among the unknowns: its own in one cell, or its slot where a market's cells are joined."""
    return cell.job.slots[cell.first_row + product] if joined else product
