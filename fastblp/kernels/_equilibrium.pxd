from fastblp.kernels._cells cimport Market


cdef int solve_equilibrium(Market* market) noexcept nogil
