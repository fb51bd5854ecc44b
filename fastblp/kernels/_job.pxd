# One call's inputs and outputs, for all markets. _structure.py and _engine.py document each array.
from libc.stdint cimport int64_t

from fastblp.kernels._native cimport fb_primitives


cdef enum:
    NORMAL, LOGNORMAL, NEGATIVE_LOGNORMAL, LOGISTIC

# Features that are no row of the table: a constant outside a taste's transformation, and one inside it.
cdef enum:
    MEAN = -1
    LOCATION = -2

cdef enum:
    NO_PRICING, BY_GROUP, UNIFORM, PRICE_LOOP

cdef enum:
    HIGHEST, WEIGHTED, BY_SALES

cdef enum:
    JOINT, NESTED, ONE_NESTED_STEP

cdef enum:
    SOLVED, SHARES_FAILED, MARGINS_FAILED, PRICES_FAILED, DERIVATIVES_FAILED


cdef struct Job:
    const fb_primitives* primitives
    const int64_t* order  # the markets to visit
    int64_t count

    # Cells
    int64_t rows, cells
    const int64_t* market_cells
    const int64_t* cell_rows
    const int64_t* groups
    const double* sizes
    const int64_t* slots
    const int64_t* market_slots
    const int64_t* agent_starts
    const int64_t* agent_counts

    # Firms
    const int64_t* firms
    const int64_t* firm_counts
    const double* conduct
    const int64_t* conduct_offsets

    # Nests
    const int64_t* leaves
    const int64_t* nest_offsets
    const int64_t* nest_parents
    const int64_t* nest_kinds
    int64_t nest_kind_count
    const double* rhos
    const int64_t* rho_directions

    # Utility
    int64_t columns, agents, terms
    const int64_t* kinds
    const int64_t* transforms
    const double** values
    const double** slopes
    const double** curvatures
    const double** dense
    const int64_t* dense_offsets
    const double* expansion_prices
    const double* features
    const double* weights
    const double* incomes
    const int64_t* term_columns
    const int64_t* term_features
    const int64_t* term_groups
    const int64_t* term_directions
    const double* term_values
    double* cache
    const int64_t* cache_offsets

    # A few agents who stand for all. A cell that has none starts at -1.
    int64_t condensed_agents
    const int64_t* condensed_starts
    const int64_t* condensed_counts
    const double* condensed_features
    const double* condensed_weights

    # Directions
    int64_t directions
    const double** weight_derivatives
    const double** size_derivatives
    const double** offset_derivatives

    # What to solve
    int pricing, rule, solver
    bint pooled, warm, warm_derivatives, constant_slopes, stops_at_failure
    int64_t* failed  # a position in the order whose market has failed, or one past the last
    double tolerance, derivative_tolerance
    int64_t limit
    const double* targets
    const double* observed
    const double* rule_weights
    const double* offsets
    const double* costs
    const double* taxes
    const double* tax_rates
    const double* floors  # on sellers' prices; both or neither
    const double* caps
    const int64_t* fixed_prices

    # Survey sums
    int64_t parts, trait_count, factor_count
    const double* traits
    const double* outside_traits
    const double* part_factors
    const int64_t* part_agents
    const int64_t* part_firsts
    const int64_t* part_seconds
    const double* part_cells

    # Outputs; some are start values too
    double* delta
    double* prices
    double* margins
    double* shares
    double* foc
    double* delta_derivatives
    double* price_derivatives
    double* margin_derivatives
    double* share_derivatives
    double* part_sums
    double* probabilities
    const int64_t* probability_offsets
    double* share_matrices
    double* foc_matrices
    const int64_t* matrix_offsets
    double* inclusive_values
    double* outside_probabilities
    double* agent_slopes
    const int64_t* agent_offsets
    double* residuals
    int64_t* outcomes
    int64_t* passes
    int64_t* price_iterations
