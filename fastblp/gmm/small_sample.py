"""Errors that allow for leverage, absorbed effects, estimated weights and few clusters.

    V = (C - 1) / C  sum over the units c of p_c p_c'
    p_c = (I - H_c)^-1 B (h_c - k_c k_c'Wg) / sqrt(1 - l_c) + D f_c

A unit is a cluster, or else an observation. h_c is its sum of moments, B = (G'WG)^-1 G'W, and H_c is B times its part
of the Jacobian. So with fixed weights this is the jackknife (HC3, CV3), linearized. Residuals are first scaled up for
the absorbed effects that are not nested in the units. The rest is for estimated weights. The unit moves them through
k_c, its moments at the first step. The estimate is then the intercept of a regression on the overidentifying moments,
in which the unit has the leverage l_c. And its slope D in the first step's estimates passes on their own influence f_c.
Intervals use Student's t, with Satterthwaite's degrees of freedom for each parameter.

Moments are multiplied by a root of the weights, and parameters are turned so that G is orthonormal. See MacKinnon,
Nielsen and Webb, "Fast and Reliable Jackknife and Bootstrap Methods for Cluster-Robust Inference"; Hwang, "Simple and
Trustworthy Cluster-Robust GMM Inference"; Windmeijer, "A Finite Sample Correction for the Variance of Linear Efficient
Two-Step GMM Estimators"; and Newey and Windmeijer, "Generalized Method of Moments with Many Weak Moment Conditions".
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fastblp._errors import SpecificationError
from fastblp._linalg import covariance_root, root
from fastblp._types import Floats, Integers
from fastblp.data.effect_leverage import effect_leverage, is_nested
from fastblp.gmm.clusters import unit_sums, ways
from fastblp.gmm.continuous import upward_inverse
from fastblp.gmm.covariance import moment_covariance, sensitivity
from fastblp.gmm.equations import Equation, Residual
from fastblp.gmm.fit import Fit
from fastblp.gmm.problem import Problem

# A unit that alone determines a parameter, as with its own dummy, has a leverage of one. This keeps it solvable.
_RIDGE = 1e-8
_BATCH_ENTRIES = 2**20


def small_sample(
    problem: Problem,
    fit: Fit,
    outcomes: Sequence[Residual],
    clusters: Sequence[Integers],
    weights_clusters: Sequence[Integers],
) -> Fit:
    """The fit with such errors, and their degrees of freedom.

    ``outcomes`` are the moments that are means over observations. The clusters are codes by observation: those of the
    errors, and those under which the weights were estimated.
    """
    estimated = fit.free & ~fit.on_bound
    cov, freedom = fit.cov.copy(), np.full(len(fit.values), np.inf)
    if fit.spread.kind == "unadjusted" and not fit.continuous:
        equation = outcomes[0].equation
        freedom[:] = len(equation.instruments) - equation.absorbed - estimated.sum()
        _require(freedom.min(initial=1), "parameters and absorbed effects", "rows")
        return replace(fit, cov=cov * len(equation.instruments) / freedom[:1], freedom=freedom)
    if not estimated.any():
        return replace(fit, freedom=freedom)

    rows = _Rows(problem, fit, outcomes)
    alike = fit.spread == fit.weights_spread and len(clusters) < 2 and fit.source != "given"
    efficient = fit.estimated_weights and (fit.continuous or fit.weights_spread.kind == "robust")
    fewest = min((int(codes.max()) + 1 for codes in weights_clusters), default=problem.observations)
    spare = len(rows.means) - rows.slopes.shape[1] if fit.source == "given" else rows.spare
    if efficient:
        _require(fewest - 1 - spare, "overidentifying moments", "clusters" if weights_clusters else "observations")
    units = ways(clusters) or [np.arange(problem.observations)]
    parts, freedoms = zip(*(rows.by_units(codes, efficient and alike) for codes in units), strict=True)
    block, least = parts[0] if len(parts) == 1 else _two_way(*parts), np.min(freedoms, axis=0)
    if efficient and weights_clusters and not alike:
        # Without the units that gave the weights, Hwang's factor for clusters that are alike stands in.
        block = block * (fewest + min(fit.objective, fewest * spare)) / (fewest - spare)
        least = np.minimum(least, fewest - 1 - spare)
    total = block + rows.rest(fit, clusters)
    with np.errstate(divide="ignore", invalid="ignore"):
        freedom[estimated] = np.nan_to_num(
            least * (total.diagonal() / block.diagonal()) ** 2, nan=np.inf, posinf=np.inf
        )
    cov[np.ix_(estimated, estimated)] = (total + total.T) / 2
    return replace(fit, cov=np.where(np.isnan(fit.cov), np.nan, cov), freedom=freedom)


def _require(freedom: float, what: str, units: str) -> None:
    if freedom < 1:
        raise SpecificationError(
            f"The {what} use up all the {units}, so no small-sample errors exist. Use fewer, or fit with steps=1."
        )


def _two_way(one: Floats, other: Floats, pairs: Floats) -> Floats:
    """The two-way covariance, with no negative eigenvalue and no variance below that by either way."""
    factor = covariance_root(one + other - pairs, (one + other).diagonal())[0]
    total = factor.T @ factor
    return total + np.diag(np.maximum(np.maximum(one, other) - total, 0).diagonal())


def _observations(equation: Equation) -> Integers:
    return np.arange(len(equation.instruments)) if equation.row_observations is None else equation.row_observations


class _Rows:
    """All equations' rows, stacked: weighted instruments, residuals, and slopes in the turned parameters."""

    def __init__(self, problem: Problem, fit: Fit, outcomes: Sequence[Residual]) -> None:
        estimated, count = fit.free & ~fit.on_bound, problem.observations
        sizes = np.maximum(problem.scales, np.abs(fit.values))[estimated]
        self.factor, self.count, self.continuous = root(fit.weights), count, fit.continuous
        self.means = math.sqrt(count) * self.factor @ fit.moments
        inverted = sensitivity(math.sqrt(count) * self.factor @ fit.jacobian[:, estimated], sizes, 0.0)
        #: The weighted Jacobian in the turned parameters, and from those back to the model's.
        self.basis, self.back = inverted.basis, inverted.inverse @ inverted.basis
        self.equations = [outcome.equation for outcome in outcomes]
        self.edges = np.cumsum([0] + [len(equation.moment_names) for equation in self.equations])
        self.spare = len(self.means) - inverted.rank - (len(fit.moments) - self.edges[-1])
        self.observations = np.concatenate(list(map(_observations, self.equations)))
        self.instruments = self._times(self.factor.T)
        self.slopes = np.vstack([outcome.residual_slopes(fit.values)[estimated].T @ self.back for outcome in outcomes])
        residuals = [outcome.residuals(fit.values) for outcome in outcomes]
        self.residuals = np.concatenate(residuals)
        self.variances = np.concatenate([np.full(len(part), np.mean(part**2)) for part in residuals])
        self.along = self.instruments @ self.basis
        #: The instruments and residuals of the step that gave the weights. Only a first of two is told from the last.
        self.first_along, self.first_residuals = self.along, self.residuals
        if fit.steps == 2 and not fit.continuous and (weights := problem.first_weights()).diagonal().all():
            factor = root(weights)
            first = np.linalg.pinv(math.sqrt(count) * factor @ fit.jacobian[:, estimated] @ self.back) @ factor
            self.first_along = self._times(first.T)
            self.first_residuals = self.residuals - self.slopes @ (math.sqrt(count) * first @ fit.moments)

    def _times(self, matrix: Floats) -> Floats:
        """Each equation's instruments times its rows of a matrix."""
        parts = zip(self.equations, np.split(matrix / math.sqrt(self.count), self.edges[1:]), strict=False)
        return np.vstack([equation.instruments @ part for equation, part in parts])

    def rest(self, fit: Fit, clusters: Sequence[Integers]) -> Floats:
        """The covariance of the estimates from other sources than these rows: other samples, and simulation."""
        rest, means = fit.trial.covariance(fit.values, fit.spread), slice(0, self.edges[-1])
        if fit.spread.kind == "unadjusted":
            rest[means, means] = 0
        else:
            rest[means, means] -= moment_covariance(fit.trial.contributions(fit.values), clusters)
        influence = self.back @ self.basis.T @ self.factor
        return influence @ (rest if fit.extra is None else rest + fit.extra) @ influence.T

    def by_units(self, codes: Integers, efficient: bool) -> tuple[Floats, Floats]:
        """The covariance of the estimates if these units are independent, and each one's degrees of freedom."""
        units, count = codes[self.observations], int(codes.max()) + 1
        shares = np.bincount(codes)[:, None] / len(codes)

        def centred(columns: Floats, residuals: Floats) -> Floats:
            sums = unit_sums(units, columns, residuals, count)
            return sums - shares * sums.sum(axis=0)

        def left_out(along: Floats, residuals: Floats) -> Floats:
            return _left_out(centred(along, residuals * scales), units, along, self.slopes)

        scales = np.concatenate([_for_effects(equation, codes[_observations(equation)]) for equation in self.equations])
        influences, leverages = left_out(self.along, self.residuals), np.zeros(count)
        if efficient:
            moments = centred(self.instruments, self.first_residuals)
            pulls = moments @ self.means
            spare = moments - moments @ self.basis @ self.basis.T
            whitener = covariance_root(spare.T @ spare, np.full(len(self.means), 1e4))[1]
            leverages = np.sum((spare @ whitener) ** 2, axis=1)
            kept = np.sqrt(np.maximum(1 - leverages, _RIDGE))[:, None]
            # The slope of S times Wg has a part from each of the two factors of S.
            moved = unit_sums(units, self.slopes, self.instruments @ self.means, count)
            one, other = (self.instruments * pulls[units, None]).T @ self.slopes, moments.T @ moved
            if self.continuous:
                net = self.basis - one - other
                inverse = upward_inverse(net.T @ net - moved.T @ moved)
                sums = centred(self.instruments @ (self.basis - one), self.residuals * scales)
                influences = _left_out(sums, units, self.along, self.slopes) @ inverse * (1 - pulls[:, None]) / kept
            else:
                first = left_out(self.first_along, self.first_residuals)
                through_weights = left_out(self.along, self.first_residuals) * pulls[:, None]
                influences = (influences - through_weights) / kept + first @ (self.basis.T @ (one + other)).T
        influences = influences @ self.back.T
        expected = unit_sums(units, (self.along @ self.back.T) ** 2, self.variances, count)
        with np.errstate(invalid="ignore"):
            expected /= expected.sum(axis=0)
        freedom = np.fmax((1 - leverages @ expected) / np.sum(expected**2, axis=0) - 1, 1)
        return influences.T @ influences * (count - 1) / count, freedom


def _for_effects(equation: Equation, units: Integers) -> Floats:
    """Factors that restore the residuals' variance. Effects that are nested in the units take none from their sums."""
    codes = equation.effects.codes
    nested = [part for part in codes if is_nested(part, units)]
    if len(nested) == len(codes):
        return np.ones(len(units))
    left = 1 - np.asarray(effect_leverage(codes))
    return np.sqrt((1 - effect_leverage(nested)) / np.where(left > _RIDGE, left, np.inf))


def _left_out(sums: Floats, units: Integers, along: Floats, slopes: Floats) -> Floats:
    """``(I - H)^-1`` times each unit's sum, where H is ``along' slopes`` over its rows. Equal sizes go together."""
    order, sizes, width = np.argsort(units, kind="stable"), np.bincount(units), sums.shape[1]
    starts, found = np.cumsum(sizes) - sizes, sums.copy()
    for size in np.unique(sizes[sizes > 0]).tolist():
        alike, batch = np.flatnonzero(sizes == size), max(_BATCH_ENTRIES // (size * max(width, 1)), 1)
        for chosen in np.split(alike, range(batch, len(alike), batch)):
            rows = order[starts[chosen, None] + np.arange(size)]
            left, right, own = along[rows].mT, slopes[rows], sums[chosen, :, None]
            if size < width:  # by Woodbury's identity, the smaller system
                own = own + left @ np.linalg.solve((1 + _RIDGE) * np.eye(size) - right @ left, right @ own)
            else:
                own = np.linalg.solve((1 + _RIDGE) * np.eye(width) - left @ right, own)
            found[chosen] = own[..., 0]
    return found
