"""A fit on a cluster, with results that no longer need it."""

from dataclasses import replace
from typing import Any

from fastblp.gmm.estimation import estimate
from fastblp.gmm.fit import Fit
from fastblp.models.cluster.problem import ShardedProblem, ShardedTrial
from fastblp.models.specification import Specification


def estimate_on_cluster(specification: Specification, client: Any, **options: Any) -> Fit:
    problem = ShardedProblem(specification, client)
    shards = problem.solver.shards
    try:
        fit = estimate(problem, **options)
        assert isinstance(fit.trial, ShardedTrial)
        fit = replace(fit, trial=fit.trial.whole)
    finally:
        shards.close()
    fit.diagnostics.update(shards=shards.count, shards_lost=shards.losses)
    return fit
