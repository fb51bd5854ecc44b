"""OLS and 2SLS with absorbed effects, for the aggregate demand curve and the regressions that support it.

    b = (X'PX)^-1 X'Py

X holds the price terms and the controls, rows × columns, and P projects on the instruments and the controls, or is the
identity for OLS. All are net of the effects. See Wooldridge, "Econometric Analysis of Cross Section and Panel Data".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from fastblp._errors import SpecificationError
from fastblp._linalg import scaled_pinv
from fastblp._types import Floats, Integers
from fastblp.data.fixed_effects import Effects
from fastblp.data.ids import factorize
from fastblp.data.rank import check_rank, dependent_columns
from fastblp.gmm.covariance import moment_covariance
from fastblp.gmm.first_stage import first_stage
from fastblp.kernels._effects import connected_sets

Curve = Literal["quadratic", "loglog"]
AnyCurve = Literal["quadratic", "loglog", "linear"]
Method = Literal["2sls", "ols"]

PRICE_TERMS = {"quadratic": ["log(prices)", "log(prices)^2"], "loglog": ["log(prices)"], "linear": ["prices"]}


@dataclass(frozen=True)
class Columns:
    """A matrix with the names of its columns."""

    names: list[str]
    matrix: Floats

    def __add__(self, other: "Columns") -> "Columns":
        return Columns(self.names + other.names, np.hstack([self.matrix, other.matrix]))

    def take(self, columns: Sequence[int]) -> "Columns":
        return Columns([self.names[index] for index in columns], self.matrix[:, list(columns)])


@dataclass(frozen=True)
class Estimates:
    """Coefficients in the order of the regression's names, with zero covariance for fixed ones."""

    values: Floats
    cov: Floats
    #: The coefficients of the price term and of its square, which is zero if there is none.
    slopes: Floats
    squares: float
    r_squared: float
    #: The first-stage F of each instrumented term, given the other one.
    strength: dict[str, float]

    @property
    def weakest(self) -> float:
        return min(self.strength.values(), default=np.nan)


@dataclass(frozen=True)
class Regression:
    """An outcome on price terms and controls. With no ``instruments`` it is OLS."""

    outcome: Floats
    prices: Columns
    controls: Columns
    instruments: Columns | None = None
    effects: Sequence[Integers] = field(default_factory=list)
    weights: Floats | None = None
    unit: str = "periods"

    @property
    def names(self) -> list[str]:
        return [f"beta[{name}]" for name in self.prices.names + self.controls.names]

    @property
    def quadratic(self) -> bool:
        return list(self.prices.names) == list(PRICE_TERMS["quadratic"])

    @cached_property
    def absorbed(self) -> int:
        """The degrees of freedom that the effects take: exact for up to two, and never too few."""
        effects = [factorize(codes) for codes in self.effects]
        levels = [len(ids.labels) for ids in effects]
        if len(levels) < 2:
            return sum(levels)
        first, second = (ids.codes for ids in effects[:2])
        return sum(levels) - connected_sets(first, second, levels[0], sum(levels[:2])) - (len(levels) - 2)

    @cached_property
    def _raw(self) -> Floats:
        excluded = [] if self.instruments is None else [self.instruments.matrix]
        columns = np.column_stack([self.outcome, self.prices.matrix, self.controls.matrix, *excluded])
        return columns if self.weights is None else columns * np.sqrt(self.weights)[:, None]

    @cached_property
    def _net(self) -> Floats:
        """The outcome, the price terms, the controls and the instruments, with the effects removed."""
        if self.weights is None or not self.effects:
            return Effects(self.effects).remove(self._raw)
        from scipy.sparse import csr_array, hstack
        from scipy.sparse.linalg import lsmr

        rows = np.arange(len(self.weights))
        shares = ((np.sqrt(self.weights / np.bincount(codes, self.weights)[codes]), codes) for codes in self.effects)
        dummies = hstack([csr_array((values, (rows, codes))) for values, codes in shares]).tocsr()
        solutions = [lsmr(dummies, column, atol=1e-15, btol=1e-15, maxiter=10_000)[0] for column in self._raw.T]
        return self._raw - dummies @ np.column_stack(solutions)

    def check(self) -> None:
        """Refuse a regression that these rows cannot estimate."""
        names, priced = self.prices.names + self.controls.names, len(self.prices.names)
        excluded = [] if self.instruments is None else self.instruments.names
        needed = self.absorbed + len(self.controls.names) + max(priced, len(excluded)) + 1
        if len(self.outcome) < needed:
            raise SpecificationError(
                f"There are {len(self.outcome):,} {self.unit} with sales, but {len(names)} terms, {len(excluded)} "
                f"instruments and {self.absorbed:,} absorbed effects need at least {needed:,}. Use fewer controls or "
                f"instruments{', or curve=' + repr('loglog') if self.quadratic else ''}, or absorb coarser effects."
            )
        controls = list(range(1 + priced, 1 + len(names)))
        for columns, what in (
            ([*controls, *range(1, 1 + priced)], "terms of the regression"),
            ([*controls, *range(1 + len(names), self._net.shape[1])], "controls and instruments"),
        ):
            labels = [["", *names, *excluded][index] for index in columns]
            check_rank(self._net[:, columns], labels, what=what, before=self._raw[:, columns])

    def with_squares(self) -> "Regression":
        """Add the squares and cross-products of the instruments, as far as they are new."""
        assert self.instruments is not None
        names, centred = self.instruments.names, self.instruments.matrix - self.instruments.matrix.mean(axis=0)
        left, right = np.triu_indices(len(names))
        labels = [f"{names[i]}^2" if i == j else f"{names[i]}:{names[j]}" for i, j in zip(left, right, strict=True)]
        instruments = self.instruments + Columns(labels, centred[:, left] * centred[:, right])
        wider = replace(self, instruments=instruments)
        kept = wider._independent(1 + len(self.prices.names))
        kept = [index - len(self.controls.names) for index in kept if index >= len(self.controls.names)]
        if len(kept) < 2:
            raise SpecificationError(
                f"The cost shifter {names[0]} takes only two values, which give two points of the demand curve and "
                "cannot show how it bends. Add a shifter, or use curve='loglog' and fix the curvature."
            )
        return replace(self, instruments=instruments.take(kept))

    def resampled(self, rows: Integers) -> "Regression":
        """These rows, less the controls and instruments that are redundant in them."""

        def pick(columns: Columns) -> Columns:
            return Columns(columns.names, columns.matrix[rows])

        instruments = self.instruments and pick(self.instruments)
        effects = [codes[rows] for codes in self.effects]
        sample = Regression(self.outcome[rows], pick(self.prices), pick(self.controls), instruments, effects)
        kept, count = sample._independent(1 + len(self.prices.names)), len(self.controls.names)
        instruments = instruments and instruments.take([index - count for index in kept if index >= count])
        return replace(sample, controls=sample.controls.take([i for i in kept if i < count]), instruments=instruments)

    def _independent(self, first: int) -> list[int]:
        """Of the columns from ``first`` on, those that the effects and the earlier ones do not explain."""
        net = self._net[:, first:]
        net = net * (np.abs(net).max(axis=0) > 1e-10 * np.abs(self._raw[:, first:]).max(axis=0))
        redundant = {index for index, _ in dependent_columns(net)}
        return [index for index in range(net.shape[1]) if index not in redundant]

    def fit(self, fixed: Mapping[str, float], *, robust: bool = True, clusters: Sequence[Integers] = ()) -> Estimates:
        """Estimate. Errors have the usual small-sample factors, since periods are often few."""
        values = np.array([fixed.get(name, np.nan) for name in self.names])
        free, size, priced = np.isnan(values), len(values), len(self.prices.names)
        terms, excluded = self._net[:, 1 : 1 + size], self._net[:, 1 + size :]
        outcome, terms = self._net[:, 0] - terms[:, ~free] @ values[~free], terms[:, free]
        count = int(free[:priced].sum()) if self.instruments else 0
        endogenous, included = terms[:, :count], terms[:, count:]
        projected = np.hstack([_fitted(endogenous, np.hstack([excluded, included])), included]) if count else terms
        rows, freedom = len(outcome), len(outcome) - terms.shape[1] - self.absorbed
        if freedom <= 0 or dependent_columns(projected):
            raise SpecificationError("The instruments do not move the average price apart from the controls.")

        projector = _inverse(projected)
        values[free] = projector @ outcome
        residuals = outcome - terms @ values[free]
        cov = np.zeros((size, size))
        if robust and free.any():
            spread = moment_covariance((projector * residuals).T, clusters) * rows
            groups = min((codes.max() + 1 for codes in clusters), default=rows)
            cov[np.ix_(free, free)] = spread * groups / (groups - 1) * (rows - 1) / freedom
        else:
            cov[np.ix_(free, free)] = projector @ projector.T * (residuals @ residuals) / freedom

        strength = {}
        instrumented = [name for name, is_free in zip(self.prices.names, free, strict=False) if is_free][:count]
        for index, name in enumerate(instrumented):
            # Sanderson and Windmeijer's F: two terms can each be well predicted, and yet not be told apart.
            own, others = endogenous[:, [index]], np.delete(np.arange(terms.shape[1]), index)
            own = own - terms[:, others] @ (_inverse(projected[:, others]) @ own)
            plain = first_stage(own, excluded, included, absorbed=self.absorbed)[0]
            strength[name] = float(plain * excluded.shape[1] / (excluded.shape[1] - count + 1))
        weights = np.ones(rows) if self.weights is None else self.weights
        total = weights @ (self.outcome - np.average(self.outcome, weights=weights)) ** 2
        r_squared = float(1 - residuals @ residuals / total) if total else np.nan
        return Estimates(
            values, cov, np.r_[values[:priced], 0.0, 0.0][:2], float(residuals @ residuals), r_squared, strength
        )

    def first_stages(self, *, robust: bool, clusters: Sequence[Integers]) -> pd.DataFrame:
        """The instruments' coefficients in the regression of each price term on them and the controls."""
        rows = []
        if self.instruments is not None:
            for term, column in zip(self.prices.names, self.prices.matrix.T, strict=True):
                stage = replace(self, outcome=column, prices=self.instruments, instruments=None)
                found = stage.fit({}, robust=robust, clusters=clusters)
                figures = zip(self.instruments.names, found.values, np.sqrt(np.diag(found.cov)), strict=False)
                rows += [(term, *row) for row in figures]
        table = pd.DataFrame(rows, columns=["term", "instrument", "estimate", "std_error"])
        return table.set_index(["term", "instrument"])

    def net(self, fixed: Mapping[str, float]) -> Floats:
        """The outcome and two price terms net of controls: residuals are the first less the slopes times the others."""
        priced = len(self.prices.names)
        values = np.array([fixed.get(name, np.nan) for name in self.names[priced:]])
        free, controls = np.isnan(values), self._net[:, 1 + priced : 1 + len(self.names)]
        columns = np.zeros((len(self.outcome), 3))
        columns[:, : 1 + priced] = self._net[:, : 1 + priced]
        columns[:, 0] -= controls[:, ~free] @ values[~free]
        return columns - _fitted(columns, controls[:, free])


def price_terms(prices: Floats, curve: str) -> Columns:
    """The terms of a curve. The square is centred, so the first coefficient is the elasticity at the mean log price."""
    logs = np.log(prices)
    columns = [prices] if curve == "linear" else [logs, (logs - logs.mean()) ** 2][: len(PRICE_TERMS[curve])]
    return Columns(PRICE_TERMS[curve], np.column_stack(columns))


def _inverse(columns: Floats) -> Floats:
    """The matrix that turns an outcome into least-squares coefficients, whatever the columns' units."""
    inverse, lengths = scaled_pinv(columns)
    return inverse / lengths[:, None]


def _fitted(outcomes: Floats, columns: Floats) -> Floats:
    return columns @ (_inverse(columns) @ outcomes)
