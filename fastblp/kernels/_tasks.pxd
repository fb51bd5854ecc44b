from libc.stdint cimport int64_t

from fastblp.kernels._native cimport fb_worker

# Each takes a Job as its context and works on the market job.order[position].
cdef void solve_market(fb_worker* worker, void* context, int64_t position) noexcept nogil
cdef void describe_market(fb_worker* worker, void* context, int64_t position) noexcept nogil
cdef void equilibrate_market(fb_worker* worker, void* context, int64_t position) noexcept nogil
