from fastblp.kernels._cells cimport Cell, Market


cdef bint differentiate_market(Market* market) noexcept nogil
cdef void write_matrices(Market* market, Cell* cell) noexcept nogil
