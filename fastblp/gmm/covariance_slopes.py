"""How the covariance S of the moments moves with the parameters, seen from one direction d among the moments.

    S = H' T H / N,    (dS / dtheta_k) d = (H_k' T H d + H' T H_k d) / N,    B_kl = d' H_k' T H_l d / N

The contributions H are observations × moments, H_k is their derivative in parameter k, and T centres the observations
and adds them up within clusters. B is half the second derivative of d'Sd, less the residuals' own curvature. See
Kleibergen, "Testing Parameters in GMM without Assuming That They Are Identified".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastblp._types import Floats, Integers
from fastblp.data.ids import crossed
from fastblp.gmm.equations import Residual


class CovarianceSlopes(NamedTuple):
    #: Moments × parameters: the derivatives of S d.
    first: Floats
    #: B, parameters × parameters.
    second: Floats


def _sums(codes: Integers, rows: Floats, size: int = 0) -> Floats:
    return np.array([np.bincount(codes, row, size) for row in rows])


def _pooled(rows: Floats, clusters: Sequence[Integers]) -> Floats:
    """T times each row, which has one entry for each observation."""
    rows = rows - rows.mean(axis=1, keepdims=True)
    if not len(clusters):
        return rows
    total = np.sum([_sums(codes, rows).take(codes, axis=1) for codes in clusters], axis=0)
    if len(clusters) == 2:
        pairs = crossed(*clusters)
        total -= _sums(pairs, rows).take(pairs, axis=1)
    return total - total.mean(axis=1, keepdims=True)


def _parts(outcomes: Sequence[Residual], direction: Floats) -> list[Floats]:
    """Each outcome's entries of a vector over the moments."""
    return np.split(direction, np.cumsum([len(outcome.equation.moment_names) for outcome in outcomes]))[:-1]


def robust_slopes(
    outcomes: Sequence[Residual], values: Floats, direction: Floats, clusters: Sequence[Integers] = ()
) -> CovarianceSlopes:
    """Those of `moment_covariance`."""
    count = outcomes[0].equation.observations
    errors = [(outcome.equation, outcome.residuals(values), outcome.residual_slopes(values)) for outcome in outcomes]
    # H d, and under it each H_k d.
    seen = np.zeros((1 + len(values), count))
    for (equation, residuals, slopes), part in zip(errors, _parts(outcomes, direction), strict=True):
        index, places = equation.instruments @ part, equation.row_observations
        for total, row in zip(seen, [residuals, *slopes], strict=True):
            total += row * index if places is None else np.bincount(places, row * index, count)
        if equation.imputation is not None:
            seen[0] += equation.imputation @ part
    pooled, first = _pooled(seen, clusters), []
    for equation, residuals, slopes in errors:
        by_row = pooled.copy() if equation.row_observations is None else pooled.take(equation.row_observations, axis=1)
        for row, slope in zip(by_row[1:], slopes, strict=True):
            row *= residuals
            row += by_row[0] * slope
        first.append(by_row[1:] @ equation.instruments)
        if equation.imputation is not None:
            first[-1] += pooled[1:] @ equation.imputation
    return CovarianceSlopes(np.hstack(first).T / count, seen[1:] @ pooled[1:].T / count)


def unadjusted_slopes(outcomes: Sequence[Residual], values: Floats, direction: Floats) -> CovarianceSlopes:
    """Those of `unadjusted_covariance`: only the residuals' covariances move."""
    count, kinds = outcomes[0].equation.observations, []
    for number, (outcome, part) in enumerate(zip(outcomes, _parts(outcomes, direction), strict=True)):
        errors = np.vstack([outcome.residuals(values), outcome.residual_slopes(values)]).T
        for places, own, instruments in outcome.equation.by_kind(errors):
            present, index, centred = np.zeros(count), np.zeros(count), np.zeros((count, errors.shape[1]))
            present[places], index[places], centred[places] = 1, instruments @ part, own - own.mean(axis=0)
            kinds.append((number, places, instruments, present, index, centred))
    first = [np.zeros((len(outcome.equation.moment_names), len(values))) for outcome in outcomes]
    second = np.zeros((len(values),) * 2)
    for number, places, instruments, present, index, centred in kinds:
        for *_, other_present, other_index, other_centred in kinds:
            cross = centred.T @ other_centred / max(float(present @ other_present), 1)
            first[number] += np.outer(other_index[places] @ instruments, cross[0, 1:] + cross[1:, 0])
            second += (index @ other_index) * cross[1:, 1:]
    return CovarianceSlopes(np.vstack(first) / count, second / count)
