"""The last stage of a fit's errors, which needs the model's rows: small-sample errors, and where errors are unsafe.

    true variance / default variance = n / (n - absorbed) / (1 - 1 / units - 1 / clusters) / (1 - leverage)²

This is a cheap guess at what `gmm.small_sample` would find. ``units`` is the effective number of clusters or rows
behind an estimate, and ``leverage`` is their mean leverage in estimated weights: the overidentifying moments over the
clusters, if those are alike. See Carter, Schnepel and Steigerwald, "Asymptotic Behavior of a t-Test Robust to Cluster
Heterogeneity".
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from fastblp._errors import IdentificationWarning, SpecificationError, listing, warn
from fastblp._types import Floats
from fastblp.data.effect_leverage import effect_rank, is_nested
from fastblp.gmm import small_sample as corrections
from fastblp.gmm.equations import Residual
from fastblp.gmm.fit import Fit
from fastblp.postestimation.identification import Identification
from fastblp.problem.checks import is_rebased
from fastblp.problem.problem import BLPProblem

# Where 95% intervals would cover less often than the first, the summary says so; below the second, so does a warning.
_NOTED, WARNED = 0.905, 0.87
# That a sample is small is plain from the summary's own counts, so it takes this coverage to be warned of.
_PLAINLY_FEW = 0.8
# Normal instruments are worth a third of their rows. Those that are worth less than this part have heavy tails.
_FEW = 0.1
# Errors that are this small a part of the estimates, even when corrected, are not worth a warning about leverage.
_PRECISE = 0.02
_REBASED = (
    "Some instruments are nearly collinear, so the moments and the weighting matrix are those of their residuals on "
    "the others. That changes no estimate."
)


def reviewed(problem: BLPProblem, fit: Fit, small_sample: bool, said: Sequence[str] = ()) -> Fit:
    """The fit, fresh from `with_errors`, with small-sample errors if they are wanted, and notes on what is unsafe.

    Notes that are among those ``said`` already give no second warning.
    """
    check_small_sample(small_sample)
    identification = Identification(problem, fit)
    notes = list(identification.notes())
    if is_rebased(problem):
        notes.append((_REBASED, False))
    if small_sample:
        trial = identification.trial
        outcomes = [value for value, block in zip(trial.blocks, problem.specification.blocks, strict=True)
                    if not block.independent]  # fmt: skip
        fit = corrections.small_sample(
            problem, fit, cast(list[Residual], outcomes), identification.clusters,
            [trial.clusters(column) for column in fit.weights_spread.cluster],
        )  # fmt: skip
    else:
        notes += _too_small(identification)
    for note, grave in notes:
        if grave and note not in said:
            warn(note, IdentificationWarning)
    return replace(fit, error_notes=[*fit.error_notes, *(note for note, _ in notes)])


def check_small_sample(value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise SpecificationError(f"small_sample must be True or False, not {value!r}.")


def _coverage(inflation: float, freedom: float) -> float:
    """Of a normal 95% interval, by a normal approximation to Student's t."""
    reach, freedom = 1.96 / math.sqrt(inflation), max(freedom, 1.0)
    return math.erf(reach * (1 - 1 / (4 * freedom)) / math.sqrt(2 + reach**2 / freedom))


def _too_small(identification: Identification) -> Iterator[tuple[str, bool]]:
    """Why the default errors are too small, if they are, and whether that deserves a warning."""
    fit, problem, clusters = identification.fit, identification.problem, identification.clusters
    errors = np.sqrt(np.abs(fit.cov.diagonal()))
    if np.isnan(errors).all() or any("too few clusters" in note for note in fit.notes):
        return
    equation = problem.specification.demand_equation.equation
    rows, used = len(equation.instruments), used_up(identification)
    units: Floats = np.array([identification.units], dtype=float)
    spare = max(int(np.count_nonzero(problem.affine) - np.count_nonzero(identification.estimated)), 0)
    leverages = spare / units
    if identification.studied.any() and fit.spread.kind == "robust":
        errors, joint = errors[identification.studied], identification.joint
        units, leverages = np.fmin(joint.units, units), np.fmax(joint.leverage, 0)
    if not fit.estimated_weights or fit.weights_spread.kind == "unadjusted":
        leverages = 0 * units
    elif fit.weights_spread != fit.spread:
        fewest = min((identification.trial.clusters(c).max() + 1 for c in fit.weights_spread.cluster), default=np.inf)
        leverages = 0 * units + spare / fewest
    kept = np.maximum(1 - leverages, 0.1)
    effects = rows / max(rows - used, 1)
    # An estimate's own leverage, and that of the constant, shrink the residuals.
    inflations = effects / np.maximum(1 - 1 / units - 1 / identification.units, 0.1) / kept**2
    coverages = list(map(_coverage, inflations.tolist(), (units * kept - 1).tolist()))
    worst = int(np.array(coverages).argmin())
    if coverages[worst] >= _NOTED:
        return
    grave, cure = coverages[worst] < WARNED, "Pass small_sample=True to fit or with_errors"
    if effects**2 > inflations[worst]:
        cause = f"fixed effects and parameters use up {used:,} of the {rows:,} rows"
        cure += ", or cluster so that each effect lies within one cluster"
    elif clusters or fit.weights_spread.cluster:
        names = listing(fit.spread.cluster or fit.weights_spread.cluster)
        cause = f"the clusters in {names} are few or unequal"
        if kept[worst] < 0.9:
            cause += f", for weights that are estimated from {len(fit.moments)} moments"
            cure += "; steps=1 then often gives shorter intervals"
    elif units[worst] < _FEW * problem.observations:
        cause = "a few rows have most of the leverage, as with heavy-tailed instruments"
    else:
        cause = f"{problem.observations:,} observations are few for {len(fit.moments)} moments"
        grave = coverages[worst] < _PLAINLY_FEW
    if not clusters:
        sizes = np.abs(fit.values[identification.studied] if len(errors) < len(fit.values) else fit.values)
        grave &= bool((errors * math.sqrt(inflations[worst]) > _PRECISE * sizes).any())
    yield (
        f"The standard errors are too small, because {cause}: 95% intervals may cover as little as "
        f"{coverages[worst]:.0%} of the time. {cure}.",
        grave,
    )


def used_up(identification: Identification) -> int:
    """The degrees of freedom that bias the errors. Effects that are nested in clusters do not, nor such dummies."""
    equation = identification.problem.specification.demand_equation.equation
    if not identification.clusters:
        return equation.absorbed + int(identification.estimated[equation.positions].sum())
    rows = slice(None) if equation.row_observations is None else equation.row_observations
    ways = [codes[rows] for codes in identification.clusters]
    nested = [part for part in equation.effects.codes if any(is_nested(part, codes) for codes in ways)]
    return equation.absorbed - effect_rank(nested)
