"""Standard errors where a group of buyers is about to stop buying.

    sales ~ (choke - price) ** (1 / curvature),    slope ~ (choke - price) ** (1 / curvature - 1)

A power below one has no bounded derivative at the choke price. The delta method then misses the kinks that lie within
the estimates' reach, or lands on one, and is wrong by any factor. Points are as in ``correction``.
"""

from collections.abc import Callable

import numpy as np

from fastblp._linalg import covariance_root
from fastblp._types import Floats
from fastblp.average_price.demand import Comparison
from fastblp.average_price.small_samples import REACH

_SLOPES = ("slope_bias", "corrected_slope", "slope_difference")


def across_kinks(
    errors: Floats,
    compare: Callable[[Floats], Comparison],
    point: Floats,
    cov: Floats,
    elasticities: Callable[[Floats], Floats],
) -> Floats:
    """The delta method's ``errors`` of a comparison's columns, but where a kink lies within the 95% interval.

    There the error comes from the larger move to an end of that interval, along each principal axis of ``cov``.
    """
    if point[0] <= 0.5 or not np.isfinite(cov).all():
        return errors
    centre = compare(point)
    variances, crossed = np.zeros_like(errors), np.zeros(errors.shape[1], dtype=bool)
    for axis in covariance_root(cov)[0]:
        # Neither the curvature nor an elasticity may go more than halfway to zero.
        pace = max(abs(axis[0]) / point[0], np.abs(elasticities(axis[1:]) / elasticities(point[1:])).max())
        reach = REACH / max(1, 2 * REACH * pace)
        ends = [compare(point + side * reach * axis) for side in (-1, 1)]
        with np.errstate(invalid="ignore", over="ignore"):
            moves = np.array([end.matrix() for end in ends]) - centre.matrix()
            variances += (np.abs(moves).max(axis=0) / reach) ** 2
        crossed |= (ends[0].buying != centre.buying) | (ends[1].buying != centre.buying)
    rough = np.array([point[0] > 1 or name in _SLOPES for name in centre.columns()])
    return np.where(rough[:, None] & crossed, np.sqrt(variances), errors)
