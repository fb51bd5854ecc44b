"""Estimates that are made in turn, each taking the one before as given.

Step k solves ``G_k' W_k g_k = 0``, with ``G_k`` its moments × its parameters. Stacked, the steps are one GMM estimator.
See section 6 of Newey and McFadden, "Large Sample Estimation and Hypothesis Testing".
"""

from dataclasses import replace

import numpy as np

from fastblp._errors import Finding, SpecificationError, quietly
from fastblp._linalg import root, scaled_pinv
from fastblp._types import Floats
from fastblp.economy.supply import Supply, check_supply
from fastblp.gmm.fit import Fit
from fastblp.gmm.inference import with_errors
from fastblp.moments.covariance import CovarianceBlock
from fastblp.postestimation.fitted import FittedModel, M
from fastblp.postestimation.review import reviewed
from fastblp.problem.problem import BLPProblem, BLPTrial

AFTER_DEMAND = "Supply is estimated after demand, whose error its standard errors include. The objective is demand's."


def influence(jacobian: Floats, weights: Floats) -> Floats:
    """``(G' W G)^-1 G' W``: from an error in the moments to the opposite of the error in the estimates."""
    factor = root(weights)
    inverse, lengths = scaled_pinv(factor @ jacobian, 1e-12)
    return inverse @ factor / lengths[:, None]


def fit_supply(fitted: FittedModel[M], supply: Supply) -> tuple[FittedModel[M], list[Finding]]:
    """The model with a cost equation that is estimated after demand, and what a reader must be told of it."""
    if fitted.specification.costs is not None:
        raise SpecificationError("This model has a supply side already.")
    check_supply(supply)
    model = fitted.model._replace(supply=supply)
    if any(isinstance(block, CovarianceBlock) for block in model._specification.blocks):
        raise SpecificationError("A covariance restriction informs demand, so pass this supply= to the model.")
    problem = BLPProblem(model._specification)
    fit = _supply_after_demand(fitted.problem, fitted.fit, problem)
    assert isinstance(fit.trial, BLPTrial)
    state = fit.trial.state(fit.values)
    return FittedModel(model, problem, fit, state), model._findings(problem, state, fit.free)


def _supply_after_demand(first: BLPProblem, fit: Fit, joint: BLPProblem) -> Fit:
    """The joint model's fit with demand as it was estimated, and the cost equation by 2SLS.

    Each step sets some combinations of its moments to zero. Weights that see only those combinations make the two
    steps one GMM estimator, whose usual covariance is the two-step one.
    """
    known = np.array([joint.names.index(name) for name in first.names])
    rows = np.array([joint.moment_names.index(name) for name in first.moment_names], dtype=int)
    gammas = np.setdiff1d(np.arange(len(joint.names)), known)
    supply = np.setdiff1d(np.arange(len(joint.moment_names)), rows)
    values = np.zeros(len(joint.names))
    values[known] = fit.values
    trial = joint.solve(values.copy())
    two_stage = joint.first_weights()[np.ix_(supply, supply)]
    design = trial.jacobian(values)[np.ix_(supply, gammas)]
    values[gammas] = -influence(design, two_stage) @ trial.moments(values)[supply]
    free, on_bound = np.ones(len(values), dtype=bool), np.zeros(len(values), dtype=bool)
    free[known], on_bound[known] = fit.free, fit.on_bound

    weights = np.zeros((len(joint.moment_names),) * 2)
    steps = [(rows, fit.jacobian[:, fit.free & ~fit.on_bound], fit.weights), (supply, design, two_stage)]
    for own, jacobian, given in steps:
        seen = root(given) @ jacobian @ influence(jacobian, given)
        weights[np.ix_(own, own)] = seen.T @ seen
    # Units of cost must not decide what counts as zero in the rank of the weights.
    covariance = trial.covariance(values, fit.spread)
    noises = [np.sum(weights[np.ix_(own, own)] * covariance[np.ix_(own, own)]) for own in (rows, supply)]
    if min(noises) > 0:
        weights[np.ix_(supply, supply)] *= np.clip(noises[0] / noises[1], 1e-12, 1e12)
    extra = None
    if fit.extra is not None:
        extra = np.zeros_like(weights)
        extra[np.ix_(rows, rows)] = fit.extra
    rivals = []
    for rival in fit.rivals:  # these are minima of demand, so the cost parameters stay at their estimates
        own, cov = values.copy(), np.zeros((len(values),) * 2)
        own[known], cov[np.ix_(known, known)] = rival["values"], rival["cov"]
        rivals.append(rival | {"values": own, "cov": cov})
    both = replace(
        fit, values=values, weights=weights, trial=trial, moments=trial.moments(values), rivals=rivals,
        jacobian=trial.jacobian(values), free=free, on_bound=on_bound, source="given", continuous=False,
    )  # fmt: skip
    both = with_errors(joint, replace(both, simulation=None), fit.spread, extra)
    with quietly():  # demand's fit has given these warnings
        return reviewed(joint, both, fit.freedom is not None)
