"""The loops over rows that absorb fixed effects.

    M x = x less its means by the first effect,    image = D' M D step

Rows are sorted by the first effect, whose level k has the rows ``offsets[k]`` to ``offsets[k + 1]``. D has the dummies
of the other effects, given as ``levels``: effects × rows, numbered on from one effect to the next. No code is checked
here. See Gaure, "OLS with Multiple High Dimensional Category Variables".
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

# A number for each of a few columns. Each width is compiled apart, into vector instructions.
cdef struct One:
    double at[1]
cdef struct Two:
    double at[2]
cdef struct Four:
    double at[4]
ctypedef fused Lanes:
    One
    Two
    Four


def sort_rows(const int64_t[::1] codes, const int64_t[::1] offsets):
    """The stable order of the rows by their codes."""
    order = np.empty(codes.shape[0], dtype=np.int64)
    cdef int64_t[::1] rows = order  # OUT (rows,)
    cdef int64_t[::1] places = np.array(offsets)
    cdef Py_ssize_t row
    with nogil:
        for row in range(codes.shape[0]):
            rows[places[codes[row]]] = row
            places[codes[row]] += 1
    return order


def remove_means(const int64_t[::1] codes, const double[::1] counts, double[:] column):
    """Set ``column`` to ``M column``, where there is only one effect and rows are in any order. Returns the means."""
    found = np.zeros(counts.shape[0])
    cdef double[::1] means = found  # OUT (levels,)
    cdef Py_ssize_t row, level
    with nogil:
        for row in range(codes.shape[0]):
            means[codes[row]] += column[row]
        for level in range(counts.shape[0]):
            means[level] /= counts[level]
        for row in range(codes.shape[0]):
            column[row] -= means[codes[row]]
    return found


cdef void _sweep(const int64_t[::1] offsets, const int32_t[:, ::1] levels, const Lanes* steps, Lanes* values,
                 Lanes* means, Lanes* sums) noexcept nogil:
    """``sums`` gets ``D' M D steps``. With ``means``, the ``values`` are added first, and end as what M leaves.

    One level of the first effect is taken at a time, so that its rows are still in the cache when they are summed.
    """
    cdef Py_ssize_t level, row, effect, k, first, count, effects = levels.shape[0], rows = levels.shape[1]
    cdef Py_ssize_t width = sizeof(Lanes) // sizeof(double)
    cdef const int32_t* codes
    cdef Lanes* own
    cdef Lanes total, value
    for level in range(offsets.shape[0] - 1):
        first, count = offsets[level], offsets[level + 1] - offsets[level]
        own, codes = values + first if means != NULL else values, &levels[0, 0] + first
        for k in range(width):
            total.at[k] = 0
        for row in range(count):
            value = steps[codes[row]]
            # The second effect stands apart, since a loop of one turn costs as much as all the rest.
            if effects > 1:
                _add(&value, &steps[codes[rows + row]])
                for effect in range(2, effects):
                    _add(&value, &steps[codes[effect * rows + row]])
            if means != NULL:
                _add(&value, &own[row])
            own[row] = value
            _add(&total, &value)
        for k in range(width):
            total.at[k] /= max(count, 1)
        for row in range(count):
            for k in range(width):
                value.at[k] = own[row].at[k] - total.at[k]
            if means != NULL:
                own[row] = value
            _add(&sums[codes[row]], &value)
            if effects > 1:
                _add(&sums[codes[rows + row]], &value)
                for effect in range(2, effects):
                    _add(&sums[codes[effect * rows + row]], &value)
        if means != NULL:
            means[level] = total


cdef inline void _add(Lanes* total, const Lanes* value) noexcept nogil:
    cdef size_t k
    for k in range(sizeof(Lanes) // sizeof(double)):
        total.at[k] += value.at[k]


def images(const int64_t[::1] offsets, const int32_t[:, ::1] levels, list steps, Py_ssize_t longest):
    """``D' M D step`` for up to four steps, which share the work of finding each row's levels.

    ``longest`` is the most rows that a level of the first effect has.
    """
    cdef Py_ssize_t width = len(steps) if len(steps) < 3 else 4
    given, found = np.zeros((len(steps[0]), width)), np.zeros((len(steps[0]), width))
    for place, step in enumerate(steps):
        given[:, place] = step
    cdef double[:, ::1] moves = given  # IN (levels, width)
    cdef double[:, ::1] sums = found  # OUT (levels, width)
    cdef double[::1] own = np.empty(longest * width)
    with nogil:
        if width == 1:
            _sweep[One](offsets, levels, <One*> &moves[0, 0], <One*> &own[0], NULL, <One*> &sums[0, 0])
        elif width == 2:
            _sweep[Two](offsets, levels, <Two*> &moves[0, 0], <Two*> &own[0], NULL, <Two*> &sums[0, 0])
        else:
            _sweep[Four](offsets, levels, <Four*> &moves[0, 0], <Four*> &own[0], NULL, <Four*> &sums[0, 0])
    return [np.ascontiguousarray(found[:, place]) for place in range(len(steps))]


def subtract(const int64_t[::1] offsets, const int32_t[:, ::1] levels, step, double[::1] column):
    """Set ``column`` to ``M (column - D step)``. Returns the means that M took off, and then ``D' column``."""
    found = np.empty(offsets.shape[0] - 1), np.zeros(len(step))
    cdef double[::1] moves = -step  # IN (levels,)
    cdef double[::1] means = found[0]  # OUT (levels of the first effect,)
    cdef double[::1] sums = found[1]  # OUT (levels,)
    with nogil:
        _sweep[One](offsets, levels, <One*> &moves[0], <One*> &column[0], <One*> &means[0], <One*> &sums[0])
    return found


cdef inline int64_t _root(int64_t* parents, int64_t node) noexcept nogil:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


def connected_sets(const int64_t[::1] one, const int64_t[::1] other, int64_t first_levels, int64_t levels):
    """The number of sets into which the rows link two effects' levels, of which there are ``levels`` in all."""
    cdef int64_t[::1] parents = np.arange(levels, dtype=np.int64)
    cdef int64_t left, right
    cdef Py_ssize_t row
    with nogil:
        for row in range(one.shape[0]):
            left, right = _root(&parents[0], one[row]), _root(&parents[0], first_levels + other[row])
            if left != right:
                parents[max(left, right)] = min(left, right)
                levels -= 1
    return levels
