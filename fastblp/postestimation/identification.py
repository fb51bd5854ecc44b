"""The strength of a fit's instruments, for each endogenous term and nonlinear parameter, and what to say of it.

The statistics are those of `gmm.identification`, from the derivatives of xi (and of the cost shock) at the estimates.
For a nonlinear parameter they are therefore local. See Stock and Wright, "GMM with Weak Identification".
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from fastblp._errors import listing
from fastblp._linalg import root
from fastblp._types import Flags, Floats
from fastblp.gmm.clusters import ways
from fastblp.gmm.fit import Fit
from fastblp.gmm.identification import FirstStages, Strength, strength
from fastblp.gmm.weights import invert
from fastblp.problem.blocks import EquationBlock
from fastblp.problem.problem import BLPProblem, BLPTrial

# Staiger and Stock's rule of thumb.
_WEAK = 10
# Montiel Olea and Pflueger's 5% critical value for a worst-case bias of a tenth. A nonlinear parameter, whose F is only
# local, is held to it where the estimated bias is at least `_SOME_BIAS` standard errors.
DOUBTFUL, _SOME_BIAS = 23.1, 0.1
# Below the 5% point of the chi-squared with one degree of freedom, a valid confidence set may have no end. Above it,
# and without a large bias, intervals cover well enough for a note, unless recovered prices magnify the bias.
_UNBOUNDED = 3.84
# With a bias of this many standard errors, a 95% interval covers 92% of the time. Its estimate errs towards zero.
_LARGE_BIAS = 0.5
# An error that is this small a part of a nonlinear parameter leaves no room for a bias that matters.
_PRECISE = 0.05
# A bias of this part of a parameter is slight.
_SLIGHT = 0.01
# Below this part, the residuals are the solvers' own errors.
_EXACT = 1e-5


class Identification:
    """``studied`` marks the estimated parameters that do not belong to an exogenous linear term."""

    def __init__(self, problem: BLPProblem, fit: Fit) -> None:
        assert isinstance(fit.trial, BLPTrial)
        self.problem, self.fit, self.trial = problem, fit, fit.trial
        specification = problem.specification
        self.terms = specification.demand_equation.endogenous_terms
        self.listed = ~problem.linear
        self.listed[list(self.terms)] = True
        if (costs := specification.costs) is not None:
            self.listed[costs.equation.positions[costs.endogenous]] = True
        self.listed &= fit.free
        self.estimated = fit.free & ~fit.on_bound
        self.studied = self.listed & self.estimated
        self.clusters = [self.trial.clusters(column) for column in fit.spread.cluster]
        self.units = min((int(codes.max()) + 1 for codes in self.clusters), default=problem.observations)

    def labels(self, chosen: Flags) -> list[str]:
        return [self.terms.get(position, self.problem.names[position]) for position in np.flatnonzero(chosen).tolist()]

    @cached_property
    def stages(self) -> list[FirstStages]:
        """Demand's, and then any of supply."""
        outcomes = self.trial.solved.outcomes.values()
        return [FirstStages(outcome, self.fit.values, self.studied) for outcome in outcomes]

    def _strength(self, stages: list[FirstStages], others: Floats) -> Strength:
        fit = self.fit
        clusters = None if fit.spread.kind == "unadjusted" else ways(self.clusters)
        seen = np.concatenate([*(stage.loadings for stage in stages), others]).any(axis=0)
        sizes = np.maximum(self.problem.scales, np.abs(fit.values))
        return strength(stages, others, self.estimated & seen, self.studied, sizes, clusters)

    @cached_property
    def others(self) -> Floats:
        """The Jacobian of the moments that are no equation's own, in units of their sampling error."""
        fit, blocks = self.fit, self.problem.specification.blocks
        rows = np.array([not isinstance(block, EquationBlock) for block in blocks for _ in block.names], dtype=bool)
        if not rows.any():
            return fit.jacobian[rows]
        if fit.source in ("updated", "start"):
            weights = fit.weights[np.ix_(rows, rows)]
        else:
            weights = invert(fit.trial.covariance(fit.values, fit.spread)[np.ix_(rows, rows)])[0]
        return math.sqrt(self.problem.observations) * root(weights) @ fit.jacobian[rows]

    @cached_property
    def joint(self) -> Strength:
        """Under all the moments."""
        return self._strength(self.stages, self.others)

    @cached_property
    def effective_f(self) -> Floats:
        """In demand's equation, or in supply's for a parameter that moves only costs."""
        if len(self.stages) == 1 and not len(self.others):
            return np.where(self.stages[0].absorbed, 0.0, self.joint.f)
        found = np.full(self.studied.sum(), np.nan)
        for stage in reversed(self.stages):
            found[stage.absorbed & np.isnan(found)] = 0
            if stage.moved.any():
                found[stage.moved] = self._strength([stage], self.others[:0]).f[stage.moved]
        return found

    def table(self) -> pd.DataFrame:
        figures = np.full((len(self.listed), 2), np.nan)
        if self.studied.any():
            figures[self.studied] = np.column_stack([self.effective_f, self.joint.conditional_f])
        index = pd.Index(self.labels(self.listed), name="term")
        return pd.DataFrame(figures[self.listed], index, ["f", "conditional_f"])

    def notes(self) -> Iterator[tuple[str, bool]]:
        """What the instruments cannot carry, and whether that deserves a warning besides a note in the summary."""
        if not self.studied.any():
            return
        fit, joint, specification = self.fit, self.joint, self.problem.specification
        positions, entries = np.flatnonzero(self.studied), specification.parameters.entries
        is_term = np.array([p in self.terms or self.problem.linear[p] or entries[p].family == "rho" for p in positions])
        # This is NaN for a parameter that is flat, which is said already.
        parts = (np.sqrt(np.abs(fit.cov.diagonal())) / np.maximum(self.problem.scales, np.abs(fit.values)))[positions]
        f, bias = joint.conditional_f, np.abs(joint.bias)
        matters = parts > np.where(self.problem.linear[positions], _EXACT, _PRECISE)
        doubtful = matters & ((f < _WEAK) | (~is_term & (f < DOUBTFUL) & (bias > _SOME_BIAS)))
        failing = (f < _UNBOUNDED) | (bias > _LARGE_BIAS) | specification.recovers_prices

        robust = "results.confidence_set(name) holds however weak they are"
        if weak := self._weak_first_stages():
            yield (
                f"The instruments are weak: the first-stage F is {listing(weak)}, below {_WEAK}. Estimates may be "
                f"biased and their standard errors too small. Add cost shifters; {robust}.",
                True,
            )
        warned = bool(weak)
        if (chosen := doubtful & ~is_term).any():
            grave = bool((chosen & failing).any())
            harm = "be far off and their standard errors too small" if grave else "lean towards least squares"
            yield (
                "Some parameters are weakly identified: the instruments say little about them beyond what they say "
                f"about the others. The conditional F is {self._figures(f, chosen)}. Estimates may {harm}. See "
                "results.identification(). Add instruments that shift substitution, such as "
                "fb.instruments.differentiation or predicted_prices, or micro moments; or fix or drop parameters.",
                grave,
            )
            warned |= grave
        # Beside nonlinear parameters, a term's conditional F is as local as theirs, and is held to their standard.
        if (chosen := doubtful & is_term).any() and not is_term.all():
            chosen &= failing | (self.effective_f < _WEAK)
        if not warned and chosen.any():
            yield (
                f"The instruments are weak: the conditional F, under the fit's own errors, is "
                f"{self._figures(f, chosen)}, below {_WEAK}. Estimates may be biased and their standard errors too "
                f"small. See results.identification(). Add instruments for each such term; {robust}.",
                True,
            )
        elif not warned and not fit.continuous and (chosen := (bias > _LARGE_BIAS) & (bias * parts > _SLIGHT)).any():
            yield (
                f"The instruments are many for their strength, which biases the estimates towards least squares. In "
                f"standard errors, the bias is about {self._figures(bias, chosen)}. Use fewer instruments, or "
                "fit(weighting='continuous', small_sample=True).",
                True,
            )

    def _figures(self, values: Floats, chosen: Flags) -> str:
        labels, order = self.labels(self.studied), np.flatnonzero(chosen)[np.argsort(values[chosen], kind="stable")]
        return listing(f"{values[k]:.{2 if values[k] < _WEAK else 3}g} for {labels[k]}" for k in order)

    def _weak_first_stages(self) -> list[str]:
        linear = [entry.family in ("beta", "gamma") for entry in self.problem.specification.parameters.entries]
        if not (self.listed | (self.fit.free & (self.problem.on_prices | ~np.array(linear, dtype=bool)))).any():
            return []
        return [f"{value:.2g} for {name}" for name, value in self.first_stage().items() if value < _WEAK]

    def first_stage(self) -> dict[str, float]:
        side = self.problem.specification.demand_equation
        return side.first_stages(self.clusters) if self.clusters else side.strength
