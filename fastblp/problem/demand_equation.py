"""The demand equation, ``delta = X beta + effects + xi`` with ``E[Z' xi] = 0``, by group where there are groups.

``X`` is rows × linear terms and ``Z`` is rows × instruments, both net of the absorbed effects.
See Berry, "Estimating Discrete-Choice Models of Product Differentiation".
"""

from collections.abc import Sequence, Set
from functools import cached_property
from typing import Any

import numpy as np

from fastblp._errors import SpecificationError, listing
from fastblp._names import compact
from fastblp._types import Flags, Floats, Formula, Integers
from fastblp.data.computed import Instruments, split
from fastblp.data.fixed_effects import Effects
from fastblp.data.formulas.design import USE_ABSORB, Design, fit_numbers
from fastblp.data.ids import crossed
from fastblp.data.mixed import MixedMatrix
from fastblp.data.rank import check_rank
from fastblp.demand.characteristics import Characteristic, CharacteristicValues
from fastblp.demand.demand import Demand
from fastblp.demand.parameters import ZERO
from fastblp.gmm.conditioning import conditioned
from fastblp.gmm.equations import Equation, EquationValue
from fastblp.gmm.first_stage import first_stage
from fastblp.kernels._memory import check_room

Named = list[tuple[str, Floats]]


class DemandEquation:
    """The equation has the linear terms that are not among the kernels' columns.

    With latent groups it has one row for each market-product.

    Attributes
    ----------
    linear, positions
        Every linear term at the observed prices, net of effects, and its parameter.
    excluded, listed, blocks
        For each instrument: whether it is an excluded one, whether it is among the user's, and its group (-1 for all).
    """

    excluded: Flags
    listed: Flags
    blocks: Integers

    def __init__(
        self,
        demand: Demand,
        shares: Floats,
        variable: str | None,
        instruments: Instruments,
        endogenous: Sequence[str] | None,
    ) -> None:
        products, table, latent = demand.products, demand.products.table, demand.utility.latent
        self.demand = demand
        self.rows = products.slot_rows if latent else slice(None)
        self.by_group = products.groups is not None and not latent
        self.effects = Effects([codes[self.rows] for codes in demand.effects.codes]) if latent else demand.effects
        listed = ["prices"] if endogenous is None else [endogenous] if isinstance(endogenous, str) else list(endogenous)
        table.require(*(name for name in listed if name != "prices"))
        self.endogenous = frozenset(map(table.role, listed))
        for term in demand.linear:
            self._check_exogenous(f"The term {term.name}", term.variables)
        self._evaluation = demand.evaluation(products)
        self._mixed = self._mixed_terms()
        #: The linear terms that are known net of effects, by name.
        self._net: dict[str, int] = {}
        outside = ~demand.parameter_map(variable).inside[self._read_regressors()]
        formula, computed = split(instruments, products)
        excluded = self._read_excluded(formula), [] if self.endogenous else self.nest_shares(shares)
        if self._mixed is None:
            names, matrix, sizes = self._stack(*excluded, self._terms(endogenous=False))
        else:
            names, matrix, sizes = self._with_mixed_terms(*self._stack(*excluded, []))
        first = {name: column[self.rows] for name, column in computed}
        self.equation = Equation(
            [f"demand[{name}]" for name in (*first, *names)],
            self._put_first(list(first.values()), matrix) if first else matrix,
            self.linear if outside.all() else self.linear[:, outside],
            self.positions[outside],
            self.effects,
            int(products.cells.market_slots[-1]),
            *((products.cells.row_slots, products.row_groups) if self.by_group else ()),
        )
        own = self.equation.products[len(first) :, len(first) :]
        check_rank(matrix, names, what="demand instruments and exogenous terms", before=sizes, products=own)
        self.equation = conditioned(self.equation, self.excluded, self.blocks)

    def _check_exogenous(self, what: str, variables: Set[str]) -> None:
        """Sales depend on xi, so nothing made of them can be an instrument, unless least squares was asked for."""
        if self.endogenous and not variables & self.endogenous and (sales := variables & {"shares", "quantities"}):
            listed = sorted(self.endogenous | sales)
            raise SpecificationError(
                f"{what} depends on {listing(sorted(sales))}, which demand itself determines, so it is not a valid "
                f"instrument. Drop it, or have a term instrumented with endogenous={listed!r}. A nested logit needs "
                "only nests=."
            )

    def _chosen(self, *, endogenous: bool) -> list[Characteristic]:
        terms = self.demand.linear
        return [term for term in terms if bool(term.variables & self.endogenous) == endogenous and not term.income]

    def _terms(self, *, endogenous: bool) -> Named:
        return [(term.name, self._evaluation.values(term)[self.rows]) for term in self._chosen(endogenous=endogenous)]

    def _mixed_terms(self) -> Floats | None:
        """The linear formula's matrix in the kernels' order, if its dummies can stay sparse."""
        products, terms = self.demand.products, self.demand.linear
        matrix: Any = terms[0].design.matrix if terms and terms[0].design is not None else None
        if not isinstance(matrix, MixedMatrix):
            return None
        if products.groups is None and not self.effects:
            return matrix[products.order]
        what = f"linear, with {len(terms):,} columns for {len(products):,} rows and groups,"
        check_room(fit_numbers(len(products), len(terms)), what, USE_ABSORB)
        return None

    def _with_mixed_terms(self, names: list[str], matrix: Floats, _: Any) -> tuple[list[str], Floats, None]:
        assert self._mixed is not None
        terms = self._chosen(endogenous=False)
        self.blocks = np.zeros(len(names) + len(terms), dtype=np.int64)
        self.excluded, self.listed = (np.pad(flags, (0, len(terms))) for flags in (self.excluded, self.listed))
        included = self._mixed[:, np.array([term.index for term in terms], dtype=np.int64)]
        return names + [term.name for term in terms], np.hstack([matrix, included]), None

    def _without_effects(self, matrix: Floats, names: Sequence[str | None]) -> Floats | None:
        """Remove the effects in place, and return the columns' former sizes as a row. Linear terms have ``names``."""
        if not self.effects:
            return None
        sizes = np.maximum(matrix.max(axis=0, initial=0), -matrix.min(axis=0, initial=0))[None]
        pairs = list(zip(matrix.T, names, strict=True))
        self.effects.remove_in_place([column for column, name in pairs if name not in self._net])
        for column, name in pairs:
            if name in self._net:
                column[:] = self.linear[:, self._net[name]]
        return sizes

    def _read_regressors(self) -> list[int]:
        """Returns each column's linear term."""
        demand, products = self.demand, self.demand.products
        terms, positions = list[int](), list[int]()
        for term, by_group in enumerate(demand.betas.tolist()):
            own = [position for position in dict.fromkeys(by_group) if position != ZERO]
            if demand.utility.latent:  # in total shares, the groups' coefficients have one column between them
                own = [] if ZERO in by_group else own[:1]
            if not demand.linear[term].income:
                terms, positions = terms + [term] * len(own), positions + own
        self.positions = np.array(positions, dtype=np.int64)
        if self._mixed is not None:
            self.linear = self._mixed[:, np.array([demand.linear[term].index for term in terms], dtype=np.int64)]
        else:
            self.linear = np.empty((len(products.order[self.rows]), len(terms)), order="F")
            for column, term, position in zip(self.linear.T, terms, positions, strict=True):
                column[:] = self._evaluation.values(demand.linear[term])[self.rows]
                if self.by_group:
                    column *= (demand.betas[term] == position)[products.row_groups]
        entries = [demand.parameters.entries[position] for position in positions]
        names = [entry.name if self.by_group else entry.subject for entry in entries]
        check_rank(self.linear, names, what="linear terms", before=self._without_effects(self.linear, names))
        if not self.by_group:
            self._net = {demand.linear[term].name: place for place, term in enumerate(terms)}
        return terms

    def _read_excluded(self, formula: Formula | None) -> Named:
        demand, products = self.demand, self.demand.products
        least_squares = not self.endogenous and all(e.family in ("beta", "rho") for e in demand.parameters.entries)
        if formula is None:
            formula = [] if least_squares else products.table.numbered("demand_instruments")
        design = Design(formula, products.table, label="instruments", constant=False)
        self.variables = set().union(*design.variables)
        for name, variables in zip(design.names, design.variables, strict=True):
            if faulty := variables & self.endogenous:
                raise SpecificationError(f"The instrument {name} depends on {listing(faulty)}, which is endogenous.")
            self._check_exogenous(f"The instrument {name}", variables)
        included = {compact(term.name): term for term in demand.linear}
        for name, variables in zip(design.names, design.variables, strict=True):
            if compact(name) in included:
                included[compact(name)].check_same(name, variables)
        columns = zip(design.names, products.sort(design.matrix).T, strict=True)
        return [(name, column[self.rows]) for name, column in columns if compact(name) not in included]

    def nest_shares(self, shares: Floats) -> Named:
        """The logs of shares within nests, as their own instruments."""
        nesting, products, found = self.demand.nesting, self.demand.products, []
        if nesting is None:
            return []
        nests = [crossed(products.cells.row_cells, codes) for codes in products.nest_codes]
        totals = [np.bincount(codes, shares)[codes] for codes in nests] + [shares]
        for outer, inner, kinds in zip(totals, totals[1:], nesting.kinds(products), strict=False):
            for kind in np.flatnonzero(np.bincount(kinds)):
                subject = self.demand.parameters.entries[nesting.positions[0, kind]].subject
                found.append((f"log share within {subject}", (np.log(inner / outer) * (kinds == kind))[self.rows]))
        return found

    def _stack(self, listed: Named, nested: Named, included: Named) -> tuple[list[str], Floats, Floats | None]:
        """The instruments, each once for every group: their names, their columns net of effects, and their sizes."""
        products, sources = self.demand.products, listed + nested + included
        groups = list(products.groups) if self.by_group and products.groups is not None else [None]
        names = [name if group is None else f"{name} | {group}" for group in groups for name, _ in sources]
        matrix = np.empty((len(self.linear), len(names)), order="F")
        self.blocks, places = np.divmod(np.arange(len(names)), max(len(sources), 1))
        members = 1.0 * (products.row_groups == np.arange(len(groups))[:, None]) if self.by_group else 1.0
        for place, (_, column) in enumerate(sources):
            np.multiply(members, column, out=matrix.T[place :: len(sources)])
        self.excluded, self.listed = places < len(listed + nested), places < len(listed)
        kept = np.ones(len(names), dtype=bool)
        if self.by_group:  # a column that is zero for some groups gives them no moment
            filled = matrix.any(axis=0)
            kept = filled | (np.bincount(places, filled) == 0)[places]
        sizes = self._without_effects(matrix, [None if out else names[k] for k, out in enumerate(self.excluded)])
        if sizes is not None and products.groups is not None:
            # Of a column that the effects absorb, only the differences between groups are left.
            for own in (np.flatnonzero(kept & (places == k)) for k in range(len(sources))):
                if np.abs(matrix[:, own].sum(axis=1)).max() < 1e-11 * sizes[0, own].max():
                    kept[own[0]] = self.excluded[own[0]] and len(own) == 1
        if not kept.all():
            names, matrix = [names[k] for k in np.flatnonzero(kept)], matrix[:, kept]
            sizes = None if sizes is None else sizes[:, kept]
            self.blocks, self.excluded, self.listed = self.blocks[kept], self.excluded[kept], self.listed[kept]
        return names, matrix, sizes

    def _put_first(self, computed: list[Floats], matrix: Floats) -> Floats:
        """The computed instruments, net of effects, and then the others."""
        self.blocks, self.excluded, self.listed = (
            np.append(np.full(len(computed), first), rest)
            for first, rest in ((-1, self.blocks), (True, self.excluded), (False, self.listed))
        )
        return np.asfortranarray(np.hstack([self.effects.remove(np.column_stack(computed)), matrix]))

    def jacobian(self, outcome: EquationValue, evaluation: CharacteristicValues, parameters: int) -> Floats:
        """Parameters × rows: the derivatives of xi plus the effects, with the linear terms as evaluated."""
        demand, jacobian = self.demand, np.zeros((parameters, len(outcome.levels)))
        jacobian[outcome.nonlinear] = outcome.derivatives
        for term, positions in zip(demand.linear, demand.betas, strict=True):
            for position in np.intersect1d(positions, self.equation.positions).tolist():
                column = evaluation.values(term) * (positions == position)[demand.products.row_groups]
                jacobian[position] -= column[self.rows]
        return jacobian

    @cached_property
    def endogenous_terms(self) -> dict[int, str]:
        """The coefficients of the endogenous linear terms, by position, with labels such as ``prices | young``."""
        entries, pairs = self.demand.parameters.entries, zip(self.demand.linear, self.demand.betas, strict=True)
        positions = {p for term, betas in pairs if term.variables & self.endogenous for p in betas.tolist()} - {ZERO}
        return {position: entries[position].name.removeprefix("beta[")[:-1] for position in positions}

    @cached_property
    def strength(self) -> dict[str, float]:
        """The classical `first_stages`."""
        return self.first_stages(())

    def first_stages(self, clusters: Sequence[Integers]) -> dict[str, float]:
        """The F statistic of the excluded instruments, for each endogenous term (and group).

        ``clusters`` are codes by observation.
        """
        products, terms = self.demand.products, self._terms(endogenous=True)
        if not terms and "prices" in self.endogenous & self.demand.variables:
            terms = [("prices", products.numbers("prices")[self.rows])]
        if not terms or not self.excluded.any():
            return {}
        instruments, columns = self.equation.instruments, np.column_stack([values for _, values in terms])
        if not self.by_group or products.groups is None:
            count = self.excluded.sum()
            # zero_sales="drop" brings other effects, after the linear terms were made net of the first ones.
            if self.effects is self.demand.effects and all(name in self._net for name, _ in terms):
                columns = np.asarray(self.linear[:, [self._net[name] for name, _ in terms]])
            else:
                columns = self.effects.remove(columns)
            parts, absorbed = [columns, instruments[:, :count], instruments[:, count:]], self.equation.absorbed
            known: Floats | None = self.equation.products
            if isinstance(controls := parts[2], MixedMatrix):  # Their orthonormal basis would be dense.
                parts, known = [*_net_of(controls, parts[:2]), columns[:, :0]], None
                absorbed += controls.shape[1]
            statistics = first_stage(*parts, absorbed=absorbed, clusters=clusters, products=known)
            return dict(zip(dict(terms), statistics.tolist(), strict=True))
        found: dict[str, float] = {}
        for group, label in enumerate(products.groups):
            rows, own = products.row_groups == group, (self.blocks == group) | (self.blocks < 0)
            net = self.effects.remove(columns * rows[:, None])[rows]
            excluded, included = (
                instruments.T[own & kind].compress(rows, axis=1).T for kind in (self.excluded, ~self.excluded)
            )
            absorbed = self.equation.absorbed // len(products.groups)
            own_clusters = [codes[products.cells.row_slots[rows]] for codes in clusters]
            statistics = first_stage(net, excluded, included, absorbed=absorbed, clusters=own_clusters)
            found |= {f"{name} | {label}": float(value) for (name, _), value in zip(terms, statistics, strict=True)}
        return found


def _net_of(controls: Any, blocks: list[Floats]) -> list[Floats]:
    """Least-squares residuals by the normal equations. A second round restores the digits that those lose."""
    products, rest = controls.T @ controls, np.hstack([np.asarray(block) for block in blocks])
    lengths = np.sqrt(products.diagonal())[:, None]
    inverse = np.linalg.inv(products / lengths / lengths.T) / lengths / lengths.T
    for _ in range(2):
        rest -= controls @ (inverse @ (controls.T @ rest))
    return np.hsplit(rest, np.cumsum([block.shape[1] for block in blocks])[:-1])
