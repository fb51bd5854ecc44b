# The C primitives. csrc/runtime.h and csrc/primitives.h document them.
from libc.stdint cimport int64_t


cdef extern from "primitives.h" nogil:
    enum:
        FB_FINISHED, FB_INTERRUPTED, FB_OUT_OF_MEMORY, FB_LANE, FB_PLAIN, FB_DENSE, FB_INCOME
        FB_KEPT, FB_AFRESH, FB_NUDGED
    const double FB_LARGEST_NUDGE

    ctypedef struct fb_worker:
        int threads
    ctypedef struct fb_mark:
        pass
    ctypedef void (*fb_task)(fb_worker*, void*, int64_t) noexcept nogil
    ctypedef int (*fb_interrupted "fb_interrupt_check")() noexcept nogil

    int fb_run(fb_task task, void* context, int64_t count, int threads, int within, fb_interrupted interrupted)
    int fb_has_openmp()
    int fb_openmp_threads()
    int fb_openmp_processors()
    void fb_flush_subnormals()
    void* fb_take(fb_worker*, size_t size)
    double* fb_doubles(fb_worker*, int64_t count)
    double* fb_zeros(fb_worker*, int64_t count)
    int64_t* fb_integers(fb_worker*, int64_t count)
    fb_mark fb_set_mark(fb_worker*)
    void fb_release(fb_worker*, fb_mark)
    void fb_prefetch(const double* numbers, int64_t count)
    void fb_spend(fb_worker*, int64_t work)
    bint fb_is_separable(const fb_cell* cell)
    int64_t fb_padded(int64_t count)
    int64_t fb_cross_factors(int64_t count)
    int64_t fb_sketch_size(int64_t products)
    int64_t fb_state_lanes(int64_t nests)
    int64_t fb_blocks(int64_t products, int64_t tiles)

    ctypedef struct fb_partition:
        int64_t runs, segments, firm_count
        const int64_t* bounds
        const int64_t* leaves
        const int64_t* of_run
        const int64_t* parents
        const int64_t* nests
        const int64_t* firms
        const double* conduct

    ctypedef struct fb_cell:
        fb_worker* worker
        int64_t products, stride, agents, tiles, columns, priced, special, slope_column, nests, leaves
        int curved
        const int64_t* kinds
        const int64_t* priced_columns
        double* factors
        const double** dense
        double* prices
        double* tastes
        double* weights
        double* incomes
        const int64_t* nest_parents
        double* lambdas
        fb_partition by_nest, by_firm, firm_runs_by_nest
        double* reference
        double* exponentials
        double* agent_state
        double* boosts
        double* nudges

    ctypedef struct fb_direction:
        const double* delta
        const double* prices
        int64_t column
        const double* taste
        const double* weights
        const double* rhos

    enum:
        FB_CHOSEN, FB_REMOVED, FB_REPEATED

    ctypedef struct fb_parts:
        int64_t count
        int64_t trait_counts[3]
        const double* traits
        const double** factors
        const int64_t* places

    ctypedef struct fb_derivatives:
        double* shares
        const double* margins
        double* foc
        const fb_parts* parts
        double* part_sums
        double* probabilities

    ctypedef struct fb_move:
        const double* delta
        const double* values
        const double* taste
        const double* margins

    ctypedef struct fb_weights:
        const double* shares
        const double* foc

    ctypedef struct fb_conditions:
        const double* margins
        int64_t move_count, weight_count
        const fb_move* moves
        const fb_weights* weights

    ctypedef struct fb_history:
        int64_t size, memory, seen
        double* images
        double* steps

    ctypedef struct fb_primitives:
        const char* name
        double (*integrate)(fb_cell*, int refresh, double* shares, const double* margins, double* own,
                            double* cross) noexcept nogil
        void (*inclusive_values)(const fb_cell*, double* values, double* outside, double* slopes) noexcept nogil
        void (*cross_product)(fb_cell*, int by_firm, int64_t count, const double* vectors, double* out) noexcept nogil
        void (*cross_matrix)(const fb_cell*, int64_t nest, int sloped, int64_t count, const int64_t* rows,
                             double* out) noexcept nogil
        void (*price_sums)(const fb_cell*, const double* margins, double* out) noexcept nogil
        int (*factor_cross)(const fb_cell*, int sloped, int64_t count, const int64_t* rows,
                            const double* inverse_diagonal, double* factors) noexcept nogil
        void (*solve_cross)(fb_worker*, int64_t count, const int64_t* rows, const double* factors, int64_t sides,
                            int64_t stride, double* vectors) noexcept nogil
        void (*sketch)(const fb_cell*, const double* shares, double* out) noexcept nogil
        void (*solve_sketch)(const fb_cell*, const double* sketch, const double* shares, double* vector) noexcept nogil
        void (*multiply)(int64_t count, int64_t apart, int64_t size, const double* vectors, const double* matrix,
                         double* out) noexcept nogil
        void (*differentiate)(fb_cell*, int64_t count, const fb_direction*, const fb_derivatives*) noexcept nogil
        void (*move_conditions)(fb_cell*, const fb_conditions*, double* out) noexcept nogil
        int (*factor)(fb_worker*, int64_t size, double* matrix, double* lower, int64_t* pivots) noexcept nogil
        void (*substitute)(int64_t size, const double* upper, const double* lower, const int64_t* pivots,
                           double* sides) noexcept nogil
        void (*extrapolate)(fb_history*, double* point, const double* step) noexcept nogil
        void (*scale)(int64_t count, double factor, const double* values, double* out) noexcept nogil
        void (*exps)(int64_t count, const double* values, double* out) noexcept nogil
        void (*logs)(int64_t count, const double* values, double* out) noexcept nogil
        double (*largest)(int64_t count, const double* values) noexcept nogil

    const fb_primitives* fb_available(int rank)
