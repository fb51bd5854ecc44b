"""Sums of rows by unit, such as by cluster, without the copies that NumPy and SciPy would make.

    sums[u, k] = sum over the rows i of unit u of weights[i] (columns[i, k] - centres[k])
"""

import numpy as np

from libc.stdint cimport int64_t

# Neighbouring rows often share a unit, so each sum waits for the last. So many columns hide that wait.
cdef Py_ssize_t TOGETHER = 8
# From so many neighbours in one unit, each column's are summed in registers; up to so many stay in the cache.
cdef Py_ssize_t LONG_RUN = 8, LONGEST_RUN = 256


cdef inline double sum_run(const double[:, :] columns, const double[:] weights, double centre, Py_ssize_t k,
                           Py_ssize_t row, Py_ssize_t end) noexcept nogil:
    cdef double first = 0, second = 0, third = 0, fourth = 0
    while row + 4 <= end:
        first += weights[row] * (columns[row, k] - centre)
        second += weights[row + 1] * (columns[row + 1, k] - centre)
        third += weights[row + 2] * (columns[row + 2, k] - centre)
        fourth += weights[row + 3] * (columns[row + 3, k] - centre)
        row += 4
    while row < end:
        first += weights[row] * (columns[row, k] - centre)
        row += 1
    return (first + second) + (third + fourth)


def sum_by_unit(const int64_t[::1] codes, const double[:, :] columns, const double[:] weights,
                const double[::1] centres, Py_ssize_t count):
    """``count`` units × columns."""
    cdef Py_ssize_t row, end, k, first = 0, last, rows = codes.shape[0], width = columns.shape[1]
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
            row = 0
            while row < rows:
                own, end = &sums[codes[row], 0], row + 1
                while end < min(rows, row + LONGEST_RUN) and codes[end] == codes[row]:
                    end += 1
                if end - row >= LONG_RUN:
                    for k in range(first, last):
                        own[k] += sum_run(columns, weights, centres[k], k, row, end)
                    row = end
                while row < end:
                    weight = weights[row]
                    for k in range(first, last):
                        own[k] += weight * (columns[row, k] - centres[k])
                    row += 1
            first = last
    return found
