from fastblp.kernels._cells cimport Market


cdef bint differentiate_market(Market* market) noexcept nogil
