"""Confidence sets that hold however weak the instruments are.

    set = {b : min over the other parameters of  g' V^-1 g  <=  the chi-squared's critical value}

g sums the instruments times the residuals at b, and V is its covariance there. For one endogenous term in a linear
model, exogenous terms are first removed from all columns. Otherwise the statistic is the continuously updated
objective. The degrees of freedom are the moments, less one for each other parameter that is well identified. See
Anderson and Rubin, "Estimation of the Parameters of a Single Equation in a Complete System of Stochastic Equations",
and Stock and Wright, "GMM with Weak Identification".
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fastblp._checks import check_level
from fastblp._errors import ConvergenceError, ConvergenceWarning, IdentificationWarning, SpecificationError, warn
from fastblp._linalg import column_lengths
from fastblp._names import resolve
from fastblp._types import Floats
from fastblp.gmm.clusters import unit_sums, ways
from fastblp.gmm.hypothesis import HypothesisTest, SmallSampleTest
from fastblp.gmm.multistart import Run
from fastblp.gmm.parameters import start_values
from fastblp.gmm.restricted import Restricted
from fastblp.postestimation.fitted import FittedModel
from fastblp.postestimation.identification import DOUBTFUL, Identification
from fastblp.postestimation.review import WARNED, used_up
from fastblp.problem.problem import BLPProblem

_NAME = "Anderson-Rubin test"


@dataclass(frozen=True)
class ConfidenceSet:
    """The values of a parameter that the Anderson-Rubin test does not reject. ``value in set`` tests one.

    Attributes
    ----------
    name : str
    level : float
    pieces : list of (lower, upper)
        In order: one interval, several, rays with infinite ends, or none if the test rejects every value.
    df : int
        The test's degrees of freedom.
    overidentification : HypothesisTest or None
        The test at the value that fits best, if there are spare moments. The nearer it is to rejecting, the narrower
        the set, so a narrow set with a small p-value here is a sign of a wrong model and not of precision.
    """

    name: str
    level: float
    pieces: list[tuple[float, float]]
    df: int
    overidentification: HypothesisTest | None

    def __contains__(self, value: float) -> bool:
        return any(lower <= value <= upper for lower, upper in self.pieces)

    def __repr__(self) -> str:
        pieces = " and ".join(f"{lower:.6g} to {upper:.6g}" for lower, upper in self.pieces)
        found = pieces or "empty, so the data reject the instruments or the model"
        test = "" if self.overidentification is None else f"\n{self.overidentification}"
        return f"{100 * self.level:g}% Anderson-Rubin set for {self.name}: {found}{test}"


def confidence_set(fitted: FittedModel, name: str, level: float) -> ConfidenceSet:
    check_level(level)
    problem, fit = fitted.problem, fitted.fit
    identification = Identification(problem, fit)
    if not isinstance(name, str):
        raise SpecificationError(f"confidence_set takes one parameter's name, such as 'beta[prices]', not {name!r}.")
    terms = {label: problem.names[position] for position, label in identification.terms.items()}
    position, *more = resolve({terms.get(name, name): None}, problem.names, argument="name")
    if more or not fit.free[position]:
        raise SpecificationError(f"confidence_set takes one parameter that is not fixed, which {name} is not.")
    alone = np.flatnonzero(identification.listed).tolist() == [position] and problem.linear[position]
    plain = len(fitted.specification.blocks) == 1 and not fitted.specification.demand_equation.by_group
    linear = alone and plain and fitted.specification.options.autocorrelation is None and not fit.bounds
    statistic = _Linear(identification, position) if linear else _Searched(identification, position)
    test = _Test(identification, statistic.df)
    critical = test.critical(level)
    points = statistic.scan(critical)
    pieces = _pieces(points, statistic, critical, statistic.limits, statistic.tolerance)
    statistic.confess(critical)
    spare = statistic.moments - int(fit.free.sum())
    best = _Test(identification, spare).at("Hansen's J test", min(points.values())) if spare > 0 else None
    return ConfidenceSet(problem.names[position], level, pieces, statistic.df, best)


class _Test:
    """The statistic's distribution: chi-squared or, after ``small_sample=True``, Hotelling's."""

    def __init__(self, identification: Identification, df: int) -> None:
        fit, equation = identification.fit, identification.problem.specification.demand_equation.equation
        self.df, self.small = df, fit.freedom is not None
        rows, units = len(equation.instruments), identification.units
        if fit.spread.kind == "unadjusted":
            self.factor, self.freedom = 1.0, rows - equation.absorbed - len(equation.moment_names) + df - 1
        else:
            self.factor, self.freedom = (1 - 1 / units) * (1 - used_up(identification) / rows), units - 1

    def at(self, name: str, statistic: float) -> HypothesisTest:
        if self.small:
            return SmallSampleTest(name, self.factor * statistic, self.df, self.freedom)
        return HypothesisTest(name, statistic, self.df)

    def critical(self, level: float) -> float:
        from scipy.special import chdtri, fdtri

        left = self.freedom - self.df + 1
        if left < 1 or self.factor <= 0:
            raise SpecificationError(
                f"There are too few clusters or rows for a test of {self.df} moments. Cluster at a finer level, or use "
                "fewer instruments."
            )
        if self.small:
            return float(fdtri(self.df, left, level)) * self.df * self.freedom / left / self.factor
        usual = SmallSampleTest(_NAME, self.factor * float(chdtri(self.df, 0.05)), self.df, self.freedom)
        if 1 - usual.p_value < WARNED:
            warn(
                f"There are few clusters or rows for a test of {self.df} moments, so a 95% set may cover about "
                f"{1 - usual.p_value:.0%} of the time. Use results.with_errors(small_sample=True).confidence_set.",
                IdentificationWarning,
            )
        return float(chdtri(self.df, 1 - level))


def _step(identification: Identification, position: int) -> tuple[float, float]:
    """A first step for a scan, about a standard error, and the parameter's size."""
    size = max(abs(identification.fit.values[position]), identification.problem.scales[position])
    return float(np.clip(np.fmin(np.sqrt(identification.fit.cov[position, position]), size), 1e-10 * size, size)), size


class _Linear:
    """With the residuals ``e - t x``, g is linear in t and V is quadratic, so each value costs one small solve."""

    limits = (-math.inf, math.inf)

    def __init__(self, identification: Identification, position: int) -> None:
        fit, outcome = identification.fit, identification.trial.solved.outcomes["demand"]
        equation, self.centre = outcome.equation, float(fit.values[position])
        self.step, self.moments = _step(identification, position)[0], len(equation.moment_names)
        self.tolerance = 1e-10 * self.step
        controls = equation.regressors[:, fit.free[equation.positions] & (equation.positions != position)]
        instruments = np.linalg.qr(equation.instruments / column_lengths(equation.instruments))[0]
        basis = instruments @ np.linalg.qr(instruments.T @ controls, mode="complete")[0]
        included, excluded = np.split(basis, [controls.shape[1]], axis=1)
        pair = np.array([outcome.residuals(fit.values), *-equation.regressors.T[equation.positions == position]])
        pair -= pair @ included @ included.T
        self.sums, self.df = pair @ excluded, excluded.shape[1]
        if fit.spread.kind == "unadjusted":
            rest = pair - self.sums @ excluded.T
            self.spreads = [
                np.kron(rest @ rest.T / max(len(basis) - equation.absorbed - self.moments, 1), np.eye(self.df))
            ]
            return
        terms = np.hstack([excluded * column[:, None] for column in pair])
        terms -= terms.mean(axis=0)
        sums = [unit_sums(codes, terms) for codes in ways(identification.clusters)] or [terms]
        self.spreads = [part.T @ part for part in sums]

    def __call__(self, value: float) -> float:
        mix = np.array([1, value - self.centre])
        spread, *others = (np.einsum("a,aibj,b->ij", mix, s.reshape(2, self.df, 2, self.df), mix) for s in self.spreads)
        if others:  # where the two-way difference is no covariance, the sum of the two ways is a cautious one
            spread += others[0]
            spread -= others[1] * (np.linalg.eigvalsh(spread - others[1])[0] > 0)
        sums = mix @ self.sums
        return float(sums @ np.linalg.lstsq(spread, sums)[0])

    def scan(self, critical: float) -> dict[float, float]:
        """The statistic on a grid that widens geometrically, and at each peak and dip between its points."""
        from scipy.optimize import minimize_scalar

        offsets = self.step * np.sinh(np.linspace(-21, 21, 281))
        points = {value: self(value) for value in (self.centre + offsets).tolist()}
        grid, found = list(points), np.array(list(points.values()))
        rises = np.diff(found)
        for k in np.flatnonzero((rises[:-1] * rises[1:] < 0) & (np.abs(rises[1:]) > 1e-9 * found[1:-1])).tolist():
            sign = np.sign(rises[k + 1])
            turn = minimize_scalar(
                lambda value, sign=sign: sign * self(value),
                bounds=(grid[k], grid[k + 2]),
                options={"xatol": 1e-6 * self.step},
            )
            points[float(turn.x)] = sign * turn.fun
        return points

    def confess(self, critical: float) -> None:
        """Nothing here can fail."""


class _Searched:
    """The least continuously updated objective with one parameter held."""

    def __init__(self, identification: Identification, position: int) -> None:
        self.problem, self.position = BLPProblem(identification.problem.specification), position
        self.restricted = restricted = Restricted(self.problem, identification.fit)
        self.limits = float(restricted.lower[position]), float(restricted.upper[position])
        self.step, self.size = _step(identification, position)
        self.tolerance, self.moments = 1e-3 * self.step, restricted.moments
        strong = identification.estimated.copy()
        if identification.studied.any():
            strong[identification.studied] = identification.joint.conditional_f >= DOUBTFUL
        strong[position] = False
        self.df = self.moments - int(strong.sum())
        #: Whether the others are linear, or all so well identified that they have one minimum.
        others = identification.fit.free & ~strong & ~self.problem.linear
        self.firm = not np.delete(others, position).any()
        cov = identification.fit.cov
        self.ridge = np.nan_to_num(cov[position] / cov[position, position])
        self.runs: dict[float, Run] = {}
        self.critical = math.inf

    def __call__(self, value: float) -> float:
        if value not in self.runs:
            runs: list[Run] = []
            for start in self._starts(value):
                runs.append(run := self.restricted.minimize({self.position: value}, start))
                # One start can accept a value. To reject it takes all, unless the others leave no room for doubt.
                if run.objective <= self.critical or (self.firm and run.converged):
                    break
            best = min(runs, key=lambda run: np.nan_to_num(run.objective, nan=np.inf))
            self.runs[value] = Run(best.values, best.objective, best.status)
        return self.runs[value].objective

    def _starts(self, value: float) -> Iterator[Floats]:
        """Along the estimates' correlation from the nearest good fit, at that fit, and the model's own start.

        The objective levels off far from its minimum, so a search that starts beside a narrow valley can run away.
        """
        restricted = self.restricted
        good = [run.values for run in self.runs.values() if run.objective < 3 * self.critical]
        nearest = min(good, key=lambda values: abs(values[self.position] - value), default=restricted.fit.values)
        yield np.clip(nearest + self.ridge * (value - nearest[self.position]), restricted.lower, restricted.upper)
        yield nearest
        yield start_values(self.problem, restricted.runner({self.position: value}).layout)

    def scan(self, critical: float) -> dict[float, float]:
        """The statistic at the best value, and ever further from it: faster once it rejects."""
        self.critical, best = critical, self.restricted.minimize({})
        if math.isnan(best.objective):
            raise ConvergenceError(f"The statistic cannot be computed at the estimates. {best.start_failure}")
        centre = float(best.values[self.position])
        self.runs[centre] = Run(best.values, best.objective, best.status)
        self(float(self.restricted.fit.values[self.position]))
        entry = self.problem.specification.parameters.entries[self.position]
        reach = self.size * (1e3 if self.problem.linear[self.position] else 20)
        if entry.family == "sigma" and self.limits[0] <= -centre <= self.limits[1]:
            self(-centre)  # the other sign fits as well, or nearly
        for sign, limit in zip((-1, 1), self.limits, strict=True):
            value, offset, rejected = centre, 2 * self.step, 0
            while value != limit and offset < 4 * reach and (rejected < 3 or self.problem.linear[self.position]):
                value = float(np.clip(centre + sign * offset, *self.limits))
                if math.isnan(found := self(value)):
                    break
                rejected = rejected + 1 if found > critical else 0
                offset *= 4 if rejected else 2
        return {value: run.objective for value, run in self.runs.items() if not math.isnan(run.objective)}

    def confess(self, critical: float) -> None:
        """Warn if a search that stopped short may have decided an end."""
        if doubtful := [
            v for v, run in self.runs.items() if not run.converged and critical < run.objective < 2 * critical
        ]:
            warn(
                f"At {len(doubtful)} of {len(self.runs)} values, such as {doubtful[0]:.4g}, the search over the other "
                "parameters stopped short, so the set may be too small.",
                ConvergenceWarning,
            )


def _pieces(
    points: dict[float, float],
    statistic: Callable[[float], float],
    critical: float,
    limits: tuple[float, float],
    tolerance: float,
) -> list[tuple[float, float]]:
    """Where the statistic is at most the critical value. If the outermost point is, so is all beyond it."""
    from scipy.optimize import brentq

    def excess(value: float) -> float:
        found = points[value] if value in points else statistic(value)
        return 1.0 if math.isnan(found) else math.sqrt(max(found, 0)) - math.sqrt(critical)

    grid = sorted(points)
    crossings = [
        float(brentq(excess, low, high, xtol=tolerance))
        for low, high in pairwise(grid)
        if (points[low] <= critical) != (points[high] <= critical)
    ]
    ends = [limits[0]] * (points[grid[0]] <= critical) + crossings + [limits[1]] * (points[grid[-1]] <= critical)
    return list(zip(ends[::2], ends[1::2], strict=True))
