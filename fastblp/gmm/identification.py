"""How strongly the instruments move each parameter's slope, alone and beyond what they do for the others.

    F = |M Q'd|² / sum over clusters c of |M Q_c'v_c|²

Q is an orthonormal basis of the instruments, rows × moments. d is the residuals' derivative in a parameter (for a
linear one, its term) and v is what Q leaves of it. For the effective F, M removes the exogenous terms. For the
conditional F, d is first net of its 2SLS fit on the other parameters' derivatives, and M removes those too. With
unadjusted errors the denominator is its mean under a constant variance, which gives the classical statistics. See
Montiel Olea and Pflueger, "A Robust Test for Weak Instruments", and Sanderson and Windmeijer, "A Weak Instrument F-Test
in Linear IV Models with Multiple Endogenous Variables".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate

import numpy as np

from fastblp import _lapack
from fastblp._linalg import norms
from fastblp._types import Flags, Floats, Integers
from fastblp.gmm.clusters import combined, unit_sums
from fastblp.gmm.covariance import sensitivity
from fastblp.gmm.equations import EquationValue

# A column's part that is this small beside the column is rounding error.
_ROUNDING = 1e-11
# Long arrays are worked on in batches of about so many numbers, which stay in the cache.
_BATCH = 2**16


class FirstStages:
    """One equation's derivatives in the ``studied`` parameters, split into what the instruments fit and the rest.

    All is in units of the residuals' standard deviation, so that equations can be put together.
    """

    def __init__(self, outcome: EquationValue, values: Floats, studied: Flags) -> None:
        self.equation = equation = outcome.equation
        residuals = outcome.residuals(values)
        spread = math.sqrt(max(residuals @ residuals, 1e-16 * (outcome.levels @ outcome.levels)) / len(residuals)) or 1
        self.residuals = residuals / spread
        #: From the instruments to an orthonormal basis.
        self.whitener = equation.first_root.T / math.sqrt(equation.observations)
        self.loadings = self.whitener.T @ outcome.jacobian(values) * (equation.observations / spread)
        slopes = np.zeros((np.count_nonzero(studied), len(residuals)))
        places, own, linear = studied.cumsum() - 1, studied[outcome.nonlinear], studied[equation.positions]
        slopes[places[outcome.nonlinear[own]]] = outcome.derivatives[own]
        whole = norms(slopes, 1)
        slopes = equation.effects.remove(slopes.T).T if equation.effects and own.any() else slopes
        slopes[places[equation.positions[linear]]] -= equation.regressors.T[linear]
        lengths = norms(slopes, 1)
        #: The studied parameters that move these residuals, and those whose whole slope the effects absorb.
        self.moved, self.absorbed = lengths > _ROUNDING * whole, (lengths <= _ROUNDING * whole) & (whole > 0)
        self.unexplained = slopes / spread - equation.stacked.combine(self.whitener @ self.loadings[:, studied]).T
        self.unexplained[norms(self.unexplained, 1) < _ROUNDING * lengths / spread] = 0

    @cached_property
    def observations(self) -> Integers:
        own = self.equation.row_observations
        return np.arange(len(self.residuals)) if own is None else own

    def pooled(self, products: Floats) -> Floats:
        """For each row, the mean of some products of residuals over the rows of its kind."""
        kinds = self.equation.row_kinds
        means = products.mean() if kinds is None else (np.bincount(kinds, products) / np.bincount(kinds))[kinds]
        freedom = len(products) - self.equation.absorbed - len(self.loadings)
        return np.broadcast_to(means * len(products) / (freedom if freedom > 0 else np.nan), products.shape)


@dataclass(frozen=True)
class Strength:
    """Each has an entry for each studied parameter."""

    f: Floats
    conditional_f: Floats
    #: Nagar's approximation to the bias of 2SLS, in standard errors.
    bias: Floats
    #: The effective number of clusters or rows behind the estimate, and their mean leverage in the spare moments.
    units: Floats
    leverage: Floats


def strength(
    stages: Sequence[FirstStages],
    others: Floats,
    estimated: Flags,
    studied: Flags,
    sizes: Floats,
    clusters: Sequence[Integers] | None,
) -> Strength:
    """The strength of some equations' instruments, together with other moments.

    Parameters
    ----------
    others : ndarray
        The Jacobian of further moments, in units of their sampling error. It is taken as exact.
    estimated, studied : ndarray
        Masks of the parameters. Those that are estimated but not studied belong to exogenous terms.
    sizes : ndarray
        A change that matters, for each parameter.
    clusters : list of ndarray or None
        Each observation's code by each of the `ways` of clustering, or None for unadjusted errors.
    """
    loadings = np.concatenate([*(stage.loadings for stage in stages), others])
    exogenous, own = loadings[:, estimated & ~studied], loadings[:, studied]
    excluded = _lapack.completed_basis(exogenous)[:, exogenous.shape[1] :]
    signals = excluded.T @ own
    signals[:, norms(signals, 0) < _ROUNDING * norms(own, 0)] = 0
    inverted = sensitivity(signals, sizes[studied], 0.0)
    # In this basis of the excluded instruments, the first columns span what the parameters can fit.
    turn = _lapack.completed_basis(inverted.basis)
    sums = _Sums(stages, excluded @ turn, inverted.rank, clusters)
    unexplained = _joined([stage.unexplained for stage in stages])
    errors = _joined([stage.residuals for stage in stages])
    with np.errstate(all="ignore"):
        overlaps = inverted.inverse @ inverted.inverse.T
        net, signal = overlaps.dot(unexplained), overlaps.diagonal()
        whole, spare, shared = sums.over_instruments(unexplained, net, errors)
        directions = inverted.inverse @ turn / np.sqrt(signal)[:, None]
        # A few parameters at a time, since each takes several arrays as long as the data.
        step = max(_BATCH // len(errors), 1)
        batches = [slice(first, first + step) for first in range(0, len(net), step)]
        noise, variance, *balance = np.concatenate([sums.along(directions[k], net[k], errors) for k in batches], axis=1)
        bias = -shared / np.sqrt(signal * variance)
        found = np.array([norms(signals, 0) ** 2 / whole, signal / (spare + noise), bias, *balance])
    found[1, inverted.flat], found[2:, inverted.flat] = 0, np.nan
    return Strength(*found)


def _joined(parts: list[Floats]) -> Floats:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


class _Sums:
    """Sums over the units of the products of two series' sums with some instruments, within each unit.

    Series are parameters × rows. The instruments from ``rank`` on are the spare ones.
    """

    def __init__(
        self, stages: Sequence[FirstStages], basis: Floats, rank: int, clusters: Sequence[Integers] | None
    ) -> None:
        self.stages, self.rank, self.unadjusted, self.clustered = stages, rank, clusters is None, bool(clusters)
        firsts = accumulate((len(stage.loadings) for stage in stages), initial=0)
        columns = [
            stage.equation.stacked.combine(stage.whitener @ basis[first : first + len(stage.loadings)])
            for stage, first in zip(stages, firsts, strict=False)
        ]
        self.instruments = columns[0] if len(stages) == 1 else np.vstack(columns)
        self.leverage = np.einsum("ij,ij->i", *[self.instruments[:, rank:]] * 2)
        #: Each row's unit by each way of clustering; none where each row is a unit.
        self.units: list[Integers] = []
        if clusters or (clusters is not None and len(self.instruments) > stages[0].equation.observations):
            observations = np.concatenate([stage.observations for stage in stages])
            self.units = [codes[observations] for codes in clusters] or [observations]

    def over_instruments(self, own: Floats, net: Floats, errors: Floats) -> tuple[Floats, Floats, Floats]:
        """Of ``own`` with itself, over all instruments; and of ``net`` with itself and the errors, over the spare."""
        if not self.units:
            whole = self.leverage + np.einsum("ij,ij->i", *[self.instruments[:, : self.rank]] * 2)
            spare = self.leverage
            return self._weighed(own, own, whole), self._weighed(net, net, spare), self._weighed(net, errors, spare)
        method = self._over_clusters if self.clustered else self._over_observations
        squares, spare, shared = np.stack([method(codes, own, net, errors) for codes in self.units], axis=1)
        return combined(list(squares)), combined(list(spare)), shared[0] if len(shared) == 1 else (1, 1, -1) @ shared

    def _weighed(self, one: Floats, other: Floats, weights: Floats) -> Floats:
        if self.unadjusted:
            return self._by_row(one * other) @ weights
        return np.einsum("ki,ki,i->k", one, other, weights) if other.ndim > 1 else one @ (other * weights)

    def _over_clusters(self, codes: Integers, own: Floats, net: Floats, errors: Floats) -> Floats:
        sums = partial(unit_sums, codes, self.instruments)
        found, noise = np.empty((3, len(own))), sums(errors)[:, self.rank :]
        for place in range(len(own)):
            whole, spare = sums(own[place]), sums(net[place])[:, self.rank :]
            found[:, place] = [np.einsum("ij,ij", *pair) for pair in ((whole, whole), (spare, spare), (spare, noise))]
        return found

    def _over_observations(self, codes: Integers, own: Floats, net: Floats, errors: Floats) -> Floats:
        """An observation has few rows, so the products of their instruments serve all series at little cost."""
        found, order, counts = np.zeros((3, len(own))), codes.argsort(kind="stable"), np.bincount(codes)
        for count in np.unique(counts[counts > 0]).tolist():
            alike = order[(counts == count).repeat(counts)].reshape(-1, count)
            for rows in np.array_split(alike, 1 + alike.size * self.instruments.shape[1] // _BATCH):
                fitted, spare = (
                    part @ part.swapaxes(1, 2) for part in np.split(self.instruments[rows], [self.rank], 2)
                )
                whole, rest = own.T[rows], net.T[rows]
                weighed = spare @ rest
                found[0] += np.einsum("urk,urk->k", whole, (fitted + spare) @ whole)
                found[1:] += np.einsum("urk,urk->k", rest, weighed), np.einsum("ur,urk->k", errors[rows], weighed)
        return found

    def along(self, directions: Floats, net: Floats, errors: Floats) -> Floats:
        """Over one combination of the instruments for each parameter: of ``net`` and the errors, each with itself, and
        then the balance of the units."""
        along = directions @ self.instruments.T
        return np.array([self._squares(along, net), self._squares(along, errors), *self._balance(along)])

    def _squares(self, along: Floats, series: Floats) -> Floats:
        if not self.units:
            return np.vecdot(along * along, self._by_row(series * series))
        parts = (along * series).T
        return combined([norms(unit_sums(codes, parts), 0) ** 2 for codes in self.units])

    def _balance(self, along: Floats) -> Floats:
        """How many equal units each combination is worth, and their leverage in the spare instruments."""
        parts, found, column = along * along, [], self.leverage[:, None]
        pairs = [(unit_sums(codes, parts.T).T, unit_sums(codes, column)[:, 0]) for codes in self.units[:2]]
        for own, levers in pairs or [(parts, self.leverage)]:
            totals = np.add.reduce(own, 1)
            found.append(np.array([(totals / norms(own, 1)) ** 2, own @ np.minimum(levers, 1) / totals]))
        return found[0] if len(found) == 1 else np.where(found[1][0] < found[0][0], found[1], found[0])

    def _by_row(self, products: Floats) -> Floats:
        if not self.unadjusted:
            return products
        if products.ndim > 1:
            return np.array([self._by_row(own) for own in products])
        parts = np.split(products, np.cumsum([len(stage.residuals) for stage in self.stages]))
        return _joined([stage.pooled(parts[k]) for k, stage in enumerate(self.stages)])
