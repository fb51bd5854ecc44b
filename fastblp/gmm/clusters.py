"""Sums of rows within the units that are sampled independently: clusters, or else observations.

Inputs are rows × columns, and sums are units × columns. With two-way clusters a sum of squares is that by each, less
that by their pairs. See Cameron, Gelbach and Miller, "Robust Inference with Multiway Clustering".
"""

from collections.abc import Sequence

import numpy as np

from fastblp._types import Floats, Integers
from fastblp.data.ids import crossed
from fastblp.kernels._unit_sums import sum_by_unit


def ways(clusters: Sequence[Integers]) -> list[Integers]:
    """One way of clustering, or two and then their pairs."""
    return [*clusters, crossed(*clusters)] if len(clusters) == 2 else list(clusters)


def combined(squares: Sequence[Floats]) -> Floats:
    """From sums of squares by `ways`. A two-way difference can be negative, so it is at least that by either way."""
    if len(squares) == 1:
        return squares[0]
    return np.maximum(squares[0] + squares[1] - squares[2], np.maximum(squares[0], squares[1]))


def unit_sums(
    codes: Integers | None,
    columns: Floats,
    weights: Floats | None = None,
    count: int = 0,
    centres: Floats | None = None,
) -> Floats:
    """The sums of ``(columns - centres) * weights[:, None]``, for at least ``count`` units.

    With no codes, each row is a unit; with no weights, each has one.
    """
    weights = np.broadcast_to(1.0, len(columns)) if weights is None else weights
    if codes is None:
        return (columns if centres is None else columns - centres) * weights[:, None]
    centres, count = np.zeros(columns.shape[1]) if centres is None else centres, max(count, int(codes.max()) + 1)
    if not isinstance(columns, np.ndarray):  # sparse dummies, which are made dense one at a time
        parts = [np.bincount(codes, (columns[:, k] - centre) * weights, count) for k, centre in enumerate(centres)]
        return np.array(parts, dtype=float).reshape(-1, count).T
    columns, weights = np.asarray(columns, dtype=float), np.asarray(weights, dtype=float)
    return sum_by_unit(np.ascontiguousarray(codes, dtype=np.int64), columns, weights, centres, count)
