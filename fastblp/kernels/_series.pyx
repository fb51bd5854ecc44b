"""The two loops of a power series, which in NumPy would each take a call for every power.

    sums[n] = sum_g weights[g] ratios[g] ** n,    values[s, i] = sum_n coefficients[panels[i], n, s] points[i] ** n
"""

import numpy as np

from libc.stdint cimport int64_t

# So many groups are taken side by side, in vector registers, which also hides the wait for each product.
cdef enum:
    TOGETHER = 16
    SERIES = 3


def power_sums(const double[::1] weights, const double[::1] ratios, Py_ssize_t count):
    """For the powers below ``count``."""
    cdef Py_ssize_t block, group, k, n, size = weights.shape[0]
    if ratios.shape[0] != size:
        raise ValueError("The weights and ratios differ in length.")
    found = np.zeros((count, 4))
    cdef double[:, ::1] sums = found  # OUT (count, 4)
    cdef double terms[TOGETHER]
    cdef double factors[TOGETHER]
    with nogil:
        for block in range((size + TOGETHER - 1) // TOGETHER):
            for k in range(TOGETHER):
                group = block * TOGETHER + k
                terms[k], factors[k] = weights[group] if group < size else 0, ratios[group] if group < size else 0
            for n in range(count):
                for k in range(4):
                    sums[n, k] += (terms[k] + terms[k + 4]) + (terms[k + 8] + terms[k + 12])
                for k in range(TOGETHER):
                    terms[k] *= factors[k]
    return np.add.reduce(found, axis=1)


def evaluate(const double[:, :, ::1] coefficients, const int64_t[::1] panels, const double[::1] points):
    """Three series × points, by Horner's rule. The coefficients are panels × powers × series."""
    cdef Py_ssize_t i, n, s, size = points.shape[0]
    if panels.shape[0] != size or coefficients.shape[2] != SERIES:
        raise ValueError("The coefficients, panels and points do not match.")
    for i in range(size):
        if not 0 <= panels[i] < coefficients.shape[0]:
            raise ValueError(f"There is no panel {panels[i]}.")
    found = np.empty((SERIES, size))
    cdef double[:, ::1] values = found  # OUT (3, size)
    cdef double sums[SERIES]
    with nogil:
        for i in range(size):
            for s in range(SERIES):
                sums[s] = 0
            for n in range(coefficients.shape[1] - 1, -1, -1):
                for s in range(SERIES):
                    sums[s] = sums[s] * points[i] + coefficients[panels[i], n, s]
            for s in range(SERIES):
                values[s, i] = sums[s]
    return found
