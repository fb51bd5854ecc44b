"""Standard errors and specification tests of a fit.

    V = (G'WG)^-1 G'W S W G (G'WG)^-1 / N

The Jacobian G is moments × parameters; the weights W and the moments' covariance S are moments × moments. The tests are
Hansen's J, the Lagrange multiplier test and the distance test. See Newey and McFadden, "Large Sample Estimation and
Hypothesis Testing".
"""

import math
from dataclasses import replace
from statistics import median

import numpy as np

from fastblp._errors import ConvergenceError, IdentificationWarning, SpecificationError, listing, warn
from fastblp._linalg import column_lengths, root
from fastblp._types import Flags, Floats
from fastblp.gmm.covariance import Sensitivity, sensitivity
from fastblp.gmm.fit import Fit
from fastblp.gmm.hypothesis import HypothesisTest, SmallSampleTest
from fastblp.gmm.parameters import named
from fastblp.gmm.problem import CovarianceOptions, Problem
from fastblp.gmm.weights import invert, rank

# A two-way variance below this part of the larger one-way variance is what a negative one was repaired to.
_INVALID = 0.01
# Linear terms have exact slopes, so they repeat each other only if they cancel to this part of their length.
_REPEATED = 1e-12


def singular_cause(spread: CovarianceOptions, found: int, size: int) -> str:
    """Why the covariance of the moments is singular."""
    opening = f"The covariance of the {size} moments has rank {found}"
    if len(spread.cluster) == 2:
        return (
            f"{opening}: clustering by both {' and '.join(map(str, spread.cluster))} is a difference of covariances, "
            "which is negative in some directions unless both have many clusters for the moments"
        )
    if spread.cluster:
        return f"{opening}: there are too few clusters in {listing(spread.cluster)}, or some moments repeat others"
    return f"{opening}: some moments repeat others or never vary"


def _moment_covariance(fit: Fit) -> Floats:
    covariance = fit.trial.covariance(fit.values, fit.spread)
    return covariance if fit.extra is None else covariance + fit.extra


class _Weighted:
    """A fit's moments and their covariance, multiplied by a root of N times some weights."""

    def __init__(self, problem: Problem, fit: Fit, weights: Floats, covariance: Floats) -> None:
        factor = root(weights)
        self.covariance = factor @ covariance @ factor.T
        self.residuals = math.sqrt(problem.observations) * factor @ fit.moments
        self._jacobian = math.sqrt(problem.observations) * factor @ fit.jacobian
        self._sizes, self._linear = np.maximum(problem.scales, np.abs(fit.values)), problem.linear

    def sensitivity(self, chosen: Flags) -> Sensitivity:
        noise = math.sqrt(max(median(self.covariance.diagonal().tolist()), 0.0)) if len(self.residuals) else 0.0
        return sensitivity(self._jacobian[:, chosen], self._sizes[chosen], noise)

    def explained(self, chosen: Flags) -> tuple[float, int]:
        """The fall in the objective that the chosen parameters offer to first order, and their rank."""
        inverted = self.sensitivity(chosen)
        basis = inverted.basis
        if inverted.flat.any() and self._linear[chosen][inverted.flat].all():
            # The powers of a year can be too close for standard errors, yet each uses up a moment.
            columns = self._jacobian[:, chosen]
            left, values, _ = np.linalg.svd(columns / column_lengths(columns), full_matrices=False)
            basis = left[:, values > _REPEATED]
        return float(np.sum((self.residuals @ basis) ** 2)), basis.shape[1]


def with_errors(problem: Problem, fit: Fit, spread: CovarianceOptions, extra: Floats | None = None) -> Fit:
    """The fit with the covariance of its estimates: a sandwich around the last step's weights."""
    fit = replace(fit, spread=spread, extra=extra, freedom=None)
    covariance, weights, notes = _moment_covariance(fit), fit.weights, []
    # Unadjusted errors take the weights to be efficient, which 2SLS weights are up to the variance of the residuals.
    classical = spread.kind == "unadjusted" and extra is None and fit.source != "given"
    if classical and fit.steps == 1 and (inverse := invert(covariance))[1] == len(weights):
        weights = inverse[0]
    elif fit.source != "updated":
        classical = False
    weighted = _Weighted(problem, fit, weights, covariance)
    estimated = fit.free & ~fit.on_bound
    inverted = weighted.sensitivity(estimated)
    block = inverted.inverse @ (inverted.inverse.T if classical else weighted.covariance @ inverted.inverse.T)

    cov = np.full((len(fit.values), len(fit.values)), np.nan)
    cov[np.ix_(estimated, estimated)] = (block + block.T) / 2
    if inverted.flat.any():
        flat = np.zeros(len(fit.values), bool)
        flat[estimated] = inverted.flat
        cov[flat], cov[:, flat] = np.nan, np.nan
        centre = " Centre any powers of a year or a date." if problem.linear[flat].sum() > 2 else ""
        notes.append(
            f"The moments are flat at the estimates in a direction that involves {named(problem, flat)}, so these have "
            "no standard errors, and other values may fit as well. Fix or drop one, or add moments that respond to it."
            + centre
        )
    one_way = {spread: weighted} if len(spread.cluster) == 1 else {}
    if len(spread.cluster) == 2:
        for way in (CovarianceOptions(cluster=(column,)) for column in spread.cluster):
            one_way[way] = _Weighted(problem, fit, weights, _moment_covariance(replace(fit, spread=way)))
        least = np.zeros(len(cov))
        least[estimated] = np.max(
            [np.sum(inverted.inverse @ way.covariance * inverted.inverse, axis=1) for way in one_way.values()], axis=0
        )
        if (invalid := cov.diagonal() < _INVALID * least).any():
            cov[invalid, invalid] = least[invalid]
            notes.append(
                f"Two-way clustering gives no valid standard error for {named(problem, invalid)}: the variance is a "
                "difference, and here it all but cancels. The larger one-way error is shown instead."
            )
    for way, own in one_way.items():
        if (found := rank(own.covariance)) < len(own.residuals):
            notes.append(
                f"{singular_cause(way, found, len(own.residuals))}. With so few clusters, standard errors tend to be "
                "too small and joint tests are unreliable. Cluster at a finer level."
            )
            break
    if (empty := cov.diagonal() <= 0).any():
        cov[empty], cov[:, empty] = np.nan, np.nan
        notes.append(f"The residuals behind {named(problem, empty)} do not vary, so there is no standard error.")
    for note in notes:
        warn(note, IdentificationWarning)
    return replace(fit, cov=cov, error_notes=notes)


def _efficient(problem: Problem, fit: Fit) -> _Weighted:
    """The moments under the fit's own weights if these are efficient, and otherwise under ones that are."""
    covariance = _moment_covariance(fit)
    if fit.source == "updated" and fit.spread == fit.weights_spread and fit.extra is None:
        weights = fit.weights
    else:
        # Moments that the fit gave no weight stay out.
        used = fit.weights.diagonal() > 0
        weights = invert(covariance * np.outer(used, used))[0]
    return _Weighted(problem, fit, weights, covariance)


def hansen(problem: Problem, fit: Fit, units: int) -> HypothesisTest:
    """What is left of the efficient objective after a Gauss-Newton step, which is no step after two-step GMM.

    ``units`` is the number of clusters or observations, for a fit with small-sample errors.
    """
    weighted = _efficient(problem, fit)
    df = len(weighted.residuals) - weighted.explained(fit.free)[1]
    if df <= 0:
        raise SpecificationError(
            "The model is exactly identified, so there are no overidentifying restrictions to test."
        )
    statistic = fit.objective
    if fit.source != "updated" or fit.spread != fit.weights_spread or fit.extra is not None:
        fall, _ = weighted.explained(fit.free & ~fit.on_bound)
        statistic = max(float(weighted.residuals @ weighted.residuals) - fall, 0.0)
    if fit.freedom is None or fit.spread.kind == "unadjusted":
        return HypothesisTest("Hansen's J test", statistic, df)
    return SmallSampleTest("Hansen's J test", statistic * (1 - 1 / units), df, units - 1)


def lagrange_multiplier(problem: Problem, fit: Fit) -> HypothesisTest:
    """The further fall in the efficient objective that freeing the fixed parameters offers."""
    if fit.free.all():
        raise SpecificationError("The LM test is of the values in fixed=, and this fit has none.")
    weighted = _efficient(problem, fit)
    restricted, restricted_rank = weighted.explained(fit.free & ~fit.on_bound)
    unrestricted, unrestricted_rank = weighted.explained(~fit.on_bound)
    if unrestricted_rank <= restricted_rank:
        raise SpecificationError(
            f"The moments have no slope of their own in {named(problem, ~fit.free)} at the fixed values, so the LM "
            "test says nothing. Fit the unrestricted model and use distance_test."
        )
    return HypothesisTest("LM test", max(unrestricted - restricted, 0.0), unrestricted_rank - restricted_rank)


def distance(unrestricted: Fit, restricted: Fit) -> HypothesisTest:
    """The rise in the objective that restrictions cause, under one efficient weighting matrix."""
    df = int(unrestricted.free.sum() - restricted.free.sum())
    if df <= 0:
        raise SpecificationError(
            "The restricted fit must estimate fewer parameters: call unrestricted.distance_test(restricted)."
        )
    weights = unrestricted.weights
    scales = np.sqrt(np.outer(weights.diagonal(), weights.diagonal()))
    if unrestricted.continuous:
        alike = restricted.weights.shape == weights.shape and restricted.weights_spread == unrestricted.weights_spread
        if not (restricted.continuous and alike):
            raise SpecificationError(
                "The distance test needs both fits to have the same objective. Fit the restricted model with "
                "fit(fixed=..., weighting='continuous'), and the same covariance and cluster."
            )
    elif restricted.weights.shape != weights.shape or (np.abs(restricted.weights - weights) > 1e-8 * scales).any():
        raise SpecificationError(
            "The distance test needs both fits to have the same moments and weights. Fit the restricted model with "
            "fit(fixed=..., weighting=unrestricted.weighting_matrix, steps=1)."
        )
    if unrestricted.source == "2sls":
        raise SpecificationError("The distance test needs efficient weights. Fit the unrestricted model with steps=2.")
    rise = restricted.objective - unrestricted.objective
    if rise < -1e-8 * max(unrestricted.objective, 1.0):
        raise ConvergenceError(
            "The restricted fit has the lower objective, so the other missed its minimum or does not nest it. "
            "Fit the unrestricted model again with start=restricted."
        )
    return HypothesisTest("Distance test", max(rise, 0.0), df)
