"""How much of the data absorbed effects use up: their number, less the redundant ones, and each row's leverage.

    rank = rank(D),    leverage = diag(D (D'D)^- D')

D is the rows × levels matrix of dummies, given as one code for each row and effect. The rank of two effects is their
levels less the connected sets: see Abowd, Creecy and Kramarz, "Computing Person and Firm Effects Using Linked
Longitudinal Employer-Employee Data".
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastblp._types import Floats, Integers
from fastblp.data.ids import factorize
from fastblp.kernels._effects import connected_sets

# Beyond this many levels outside the largest effect, their cross-products are not factored.
_DENSE_LEVELS = 2000
_PIVOT = 1e-9
_BLOCK_ROWS = 2048


def is_nested(inner: Integers, outer: Integers) -> bool:
    """Whether all rows of each level of ``inner`` have one level of ``outer``."""
    if len(inner) > 8 * _BLOCK_ROWS and not is_nested(inner[: 4 * _BLOCK_ROWS], outer[: 4 * _BLOCK_ROWS]):
        return False  # as the first rows usually show
    seen = np.empty(inner.max() + 1, dtype=outer.dtype)
    seen[inner] = outer
    return bool((seen[inner] == outer).all())


def effect_rank(codes: Sequence[Integers]) -> int:
    """The degrees of freedom that the effects take. It is an upper bound for three or more very large effects."""
    parts = _distinct(codes)
    levels = [int(part.max()) + 1 for part in parts]
    if len(parts) > 2 and sum(levels[1:]) <= _DENSE_LEVELS:
        return levels[0] + _whitened(parts)[2].shape[1]
    repeats = [max(_connected_sets(earlier, parts[k]) for earlier in parts[:k]) for k in range(1, len(parts))]
    return sum(levels) - sum(repeats)


def effect_leverage(codes: Sequence[Integers]) -> Floats | float:
    """Each row's leverage. Where several effects are very large, the smaller ones' is shared out by their counts."""
    parts = _distinct(codes)
    if not parts:
        return 0.0
    leverage = 1 / np.bincount(parts[0])[parts[0]]
    if len(parts) == 1:
        return leverage
    if sum(int(part.max()) + 1 for part in parts[1:]) > _DENSE_LEVELS:
        rest = (1 - leverage) * sum(1 / np.bincount(part)[part] for part in parts[1:])
        return np.minimum(leverage + rest * (effect_rank(parts) - leverage.sum()) / (rest.sum() or 1.0), 1.0)
    dummies, means, whitener = _whitened(parts)
    for first in range(0, len(leverage), _BLOCK_ROWS):
        rows = slice(first, first + _BLOCK_ROWS)
        leverage[rows] += np.sum(((dummies[rows] - means[parts[0][rows]]) @ whitener) ** 2, axis=1)
    return np.minimum(leverage, 1.0)


def _distinct(codes: Sequence[Integers]) -> list[Integers]:
    """The effects that a finer one does not span, largest first, and with no unused level."""
    packed = [factorize(part).codes for part in codes]
    kept: list[Integers] = []
    for part in sorted(packed, key=lambda part: -part.max()):
        if not any(is_nested(finer, part) for finer in kept):
            kept.append(part)
    return kept


def _connected_sets(one: Integers, other: Integers) -> int:
    first = int(one.max()) + 1
    return connected_sets(one, other, first, first + int(other.max()) + 1)


def _whitened(parts: list[Integers]) -> tuple[Any, Any, Floats]:
    """The later effects' dummies, their means by the first one's levels, and what makes the differences orthonormal."""
    from scipy import linalg, sparse

    rows = np.arange(len(parts[0]))
    first, *later = (sparse.csr_array((np.ones(len(rows)), (rows, part))) for part in parts)
    dummies = sparse.hstack(later, format="csr")
    sums = first.T @ dummies
    means = sparse.csr_array(sparse.diags_array(1 / np.bincount(parts[0])) @ sums)
    lengths = np.sqrt(dummies.sum(axis=0))
    cosines = (dummies.T @ dummies - sums.T @ means).toarray() / np.outer(lengths, lengths)
    factor, pivots, rank, _ = linalg.lapack.dpstrf(cosines, tol=_PIVOT)
    whitener = np.zeros((len(lengths), rank))
    whitener[pivots[:rank] - 1] = linalg.solve_triangular(factor[:rank, :rank], np.eye(rank))
    return dummies, means, whitener / lengths[:, None]
