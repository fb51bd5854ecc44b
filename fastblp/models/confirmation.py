"""Whether the model, solved afresh at some estimates, has the moments that their fit found."""

from dataclasses import replace

import numpy as np

from fastblp._errors import ConvergenceError, ConvergenceWarning, warn
from fastblp._types import Floats
from fastblp.gmm.fit import Fit
from fastblp.models.problem import BLPProblem, BLPTrial
from fastblp.models.specification import TINY_OUTSIDE_SHARE

# The inversion's tolerance grows with the mean utilities. Beyond this they are no longer a model of anyone's choices.
_HUGE_UTILITY = 1e3
_HIGH_RHO = 0.95


def same_moments(fit: Fit, moments: Floats, problem: BLPProblem) -> bool:
    sizes = np.abs(fit.jacobian) @ (np.abs(fit.values) + problem.scales) + np.abs(fit.moments)
    # Rounding in the shares moves utilities by itself over the outside share.
    tolerance = np.clip(1e-13 / problem.specification.smallest_outside_share, 1e-8, 1e-4)
    return bool((np.abs(moments - fit.moments) <= tolerance * sizes).all())


def confirmed(problem: BLPProblem, fit: Fit) -> Fit:
    """The fit, marked as not converged if only its own path leads to its solution.

    A search solves each trial from the last, so it can follow one of several solutions. The check costs an
    evaluation, and is made where that is a danger.
    """
    task = problem.specification.task
    if not fit.converged or not isinstance(fit.trial, BLPTrial):
        return fit
    curved_loop = task.pricing == "loop" and not task.constant_slopes
    largest = np.abs(fit.trial.solved.solution.delta).max()
    rhos = fit.trial.solved.coefficients.rhos
    if largest >= _HUGE_UTILITY:
        cause = f"Mean utilities reach {largest:.2g}"
    elif problem.specification.smallest_outside_share < TINY_OUTSIDE_SHARE:
        cause = "An outside share is so small that rounding matters"
    elif problem.specification.structure.agents.weights.min() < 0:
        cause = "With negative weights, several sets of utilities can give the same shares"
    elif rhos is not None and rhos.max() > _HIGH_RHO:
        cause = f"A rho is {rhos.max():.4g}, where shares are hard to invert"
    elif curved_loop and (task.pooled or fit.diagnostics["failures"]):
        cause = "The prices may not be unique"
    else:
        return fit
    problem.reset()
    try:
        if same_moments(fit, problem.solve(fit.values.copy()).moments(fit.values), problem):
            return fit
        finding = "It has a second solution there, with other moments."
    except ConvergenceError as error:
        finding = str(error)
    note = (
        f"Solved afresh at the estimates, the model does not give what the search found. {finding} {cause}. Do not "
        "rely on these estimates, which would not load from a file: try other values in start=, or fewer parameters."
    )
    warn(note, ConvergenceWarning)
    return replace(fit, converged=False, search_notes=[*fit.search_notes, note])
