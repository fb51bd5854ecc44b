"""Linear equations with instruments, whose outcome depends on the nonlinear parameters.

    g = Z'(y(theta) - X beta) / N,    dg/dtheta = Z'(dy/dtheta) / N,    dg/dbeta = -Z'X / N

The instruments Z are rows × moments and the regressors X are rows × linear parameters, both net of absorbed effects.
The outcome's derivatives are nonlinear parameters × rows, and the Jacobian is moments × parameters. See Berry,
"Estimating Discrete-Choice Models of Product Differentiation".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np

from fastblp import _lapack
from fastblp._errors import SpecificationError
from fastblp._linalg import root, scaled_pinv
from fastblp._types import Floats, Integers
from fastblp.data.effect_leverage import effect_rank
from fastblp.data.fixed_effects import Effects
from fastblp.gmm.stacked import Stacked


@dataclass(frozen=True)
class Equation:
    """``outcome = regressors @ parameters + effects + residual``, with the effects already removed from both matrices.

    That is enough for the moments: the outcome and its derivatives need no such treatment.
    """

    moment_names: Sequence[str]
    instruments: Floats
    regressors: Floats
    #: The regressors' parameters.
    positions: Integers
    effects: Effects
    observations: int
    #: Where an observation has several rows: each row's observation, and its kind (of which it has at most one each).
    row_observations: Integers | None = None
    row_kinds: Integers | None = None
    #: Whether nearly collinear instruments were replaced by their residuals on the others.
    rebased: bool = False
    #: Observations × moments: what each adds to the moments through a first step that imputed part of the outcome.
    imputation: Floats | None = None

    @cached_property
    def absorbed(self) -> int:
        """The degrees of freedom that the effects take."""
        return effect_rank(self.effects.codes)

    @cached_property
    def stacked(self) -> Stacked:
        return Stacked(self.instruments, self.row_kinds)

    @cached_property
    def cross(self) -> Floats:
        return self.stacked.times(self.regressors) / self.observations

    @cached_property
    def products(self) -> Floats:
        """The instruments' cross-products."""
        with np.errstate(all="ignore"):
            return self.stacked.products()

    @cached_property
    def first_weights(self) -> Floats:
        products = self.products / self.observations
        lengths = np.sqrt(products.diagonal())
        lengths = lengths[:, None] * lengths
        weights = _lapack.inverse(products / lengths) / lengths
        return (weights + weights.T) / 2

    @cached_property
    def first_root(self) -> Floats:
        """The `root` of the first weights."""
        return root(self.first_weights)

    def two_stage(self, outcome: Floats, columns: Floats) -> Floats:
        """The 2SLS coefficients of an outcome on some columns, which are net of the effects."""
        design, moments = self.first_root @ self.stacked.times(columns), self.first_root @ self.stacked.weigh(outcome)
        inverse, lengths = scaled_pinv(design, 2.0**-52 * max(design.shape))
        return inverse @ moments / lengths

    def fitted(self, column: Floats) -> Floats:
        """A column's fitted values on the instruments and the effects."""
        net = self.effects.remove(column)
        return column - net + self.instruments @ (self.first_weights @ (net @ self.instruments / self.observations))

    def contributions(self, residuals: Floats) -> Floats:
        """Observations × moments."""
        if self.row_observations is None:
            return self.instruments * residuals[:, None]
        return self.stacked.sums(self.row_observations, self.observations, residuals)

    def by_kind(self, residuals: Floats) -> list[tuple[Integers | slice, Floats, Floats]]:
        """For each kind of row: its observations, residuals and instruments."""
        if self.row_observations is None or self.row_kinds is None:
            return [(slice(None), residuals, self.instruments)]
        kinds = [np.flatnonzero(self.row_kinds == kind) for kind in range(self.row_kinds.max() + 1)]
        return [(self.row_observations[rows], residuals[rows], self.instruments[rows]) for rows in kinds if len(rows)]


@runtime_checkable
class Residual(Protocol):
    """Moments that are an equation's instruments times one residual."""

    equation: Equation

    def residuals(self, values: Floats) -> Floats: ...

    def residual_slopes(self, values: Floats) -> Floats:
        """Parameters × rows: their derivatives. The caller must not write to them."""


class EquationValue:
    """An equation at one value of the parameters at ``nonlinear``, in which its left side has these ``derivatives``."""

    def __init__(
        self, equation: Equation, levels: Floats, derivatives: Floats, nonlinear: Integers, parameters: int
    ) -> None:
        self.equation, self.levels, self.derivatives, self.nonlinear = equation, levels, derivatives, nonlinear
        self._sums = equation.stacked.weigh(levels) / equation.observations
        self._jacobian = np.zeros((len(self._sums), parameters))
        self._jacobian[:, nonlinear] = equation.stacked.weigh(derivatives).T / equation.observations
        self._jacobian[:, equation.positions] -= equation.cross

    def moments(self, values: Floats) -> Floats:
        return self._sums - self.equation.cross @ values[self.equation.positions]

    def jacobian(self, values: Floats) -> Floats:
        return self._jacobian

    @cached_property
    def _net_levels(self) -> Floats:
        return self.equation.effects.remove(self.levels)

    def residuals(self, values: Floats) -> Floats:
        return self._net_levels - self.equation.regressors @ values[self.equation.positions]

    @cached_property
    def _slopes(self) -> Floats:
        slopes = np.zeros((self._jacobian.shape[1], len(self.levels)))
        slopes[self.nonlinear] = self.equation.effects.remove(self.derivatives.T).T
        slopes[self.equation.positions] -= self.equation.regressors.T
        return slopes

    def residual_slopes(self, values: Floats) -> Floats:
        return self._slopes

    def contributions(self, values: Floats) -> Floats:
        own = self.equation.contributions(self.residuals(values))
        return own if self.equation.imputation is None else own + self.equation.imputation

    def against(self, instruments: Floats) -> "EquationValue":
        """The same residuals with other instruments, which are net of the effects."""
        equation = replace(self.equation, instruments=instruments, imputation=None)
        return EquationValue(equation, self.levels, self.derivatives, self.nonlinear, self._jacobian.shape[1])


def unadjusted_covariance(outcomes: Sequence[Residual], values: Floats) -> Floats:
    """The moments' covariance if that of an observation's residuals does not depend on its instruments."""
    if any(outcome.equation.imputation is not None for outcome in outcomes):
        raise SpecificationError("Shrunk shares are more precise in some rows than in others: use robust errors.")
    edges = np.cumsum([0] + [len(outcome.equation.moment_names) for outcome in outcomes])
    count = outcomes[0].equation.observations
    parts = []
    for outcome, first, last in zip(outcomes, edges, edges[1:], strict=False):
        for places, residuals, instruments in outcome.equation.by_kind(outcome.residuals(values)):
            present, centred, spread = np.zeros(count), np.zeros(count), np.zeros((count, last - first))
            present[places], centred[places], spread[places] = 1, residuals - residuals.mean(), instruments
            parts.append((slice(first, last), present, centred, spread))
    total = np.zeros((edges[-1], edges[-1]))
    for rows, present, centred, instruments in parts:
        for columns, other_present, other_centred, other_instruments in parts:
            covariance = centred @ other_centred / max(float(present @ other_present), 1)
            total[rows, columns] += covariance * instruments.T @ other_instruments / count
    return total
