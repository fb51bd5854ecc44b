"""Sums of rows by unit, such as by cluster, without the copies that NumPy and SciPy would make.

    sums[u, k] = sum over the rows i of unit u of weights[i] (columns[i, k] - centres[k])
"""

import numpy as np

from libc.stdint cimport int64_t

# Neighbouring rows often share a unit, so each sum waits for the last. So many columns hide that wait.
cdef Py_ssize_t TOGETHER = 8


def sum_by_unit(const int64_t[::1] codes, const double[:, :] columns, const double[:] weights,
                const double[::1] centres, Py_ssize_t count):
    """``count`` units × columns."""
    cdef Py_ssize_t row, k, first = 0, last, rows = codes.shape[0], width = columns.shape[1]
    if columns.shape[0] != rows or weights.shape[0] != rows or centres.shape[0] != width:
        raise ValueError("The codes, columns, weights and centres differ in length.")
    for row in range(rows):
        if not 0 <= codes[row] < count:
            raise ValueError(f"The code {codes[row]} is not among {count} units.")
    found = np.zeros((count, width))
    cdef double[:, ::1] sums = found  # OUT (count, width)
    cdef double* own
    cdef double weight
    with nogil:
        while first < width:
            last = width if columns.strides[1] == sizeof(double) else min(first + TOGETHER, width)
            for row in range(rows):
                own, weight = &sums[codes[row], 0], weights[row]
                for k in range(first, last):
                    own[k] += weight * (columns[row, k] - centres[k])
            first = last
    return found
