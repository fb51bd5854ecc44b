"""A model of utility: its terms, agents and parameters, ready to be put on any product table.

    u_ij = delta_j + sum_k x_jk taste_ik + epsilon_ij,    delta = X beta + xi

A taste sums parameters times an agent's features (nodes, demographics and grid values), perhaps transformed. Features
are features × agents, and the positions of the betas are terms × groups. See Berry, Levinsohn and Pakes, "Automobile
Prices in Market Equilibrium".
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastblp._checks import check_option
from fastblp._errors import DataError, SpecificationError, listing, suggestion
from fastblp._names import compact
from fastblp._types import Flags, Floats, Formula, Integers
from fastblp.data.fixed_effects import Effects, parse_absorb
from fastblp.data.formulas.design import USE_ABSORB, Design, fit_numbers
from fastblp.data.ids import match
from fastblp.data.products import Products
from fastblp.data.reserved import set_aside
from fastblp.data.tables import Table
from fastblp.demand.bases import Bases
from fastblp.demand.characteristics import Characteristic, CharacteristicValues, Formulas, Pairing, split_terms
from fastblp.demand.estimated_weights import Tilt
from fastblp.demand.flexible import FlexibleGrid, grid_of_tastes
from fastblp.demand.grid import Grid
from fastblp.demand.integration import Integration
from fastblp.demand.nesting import Nesting
from fastblp.demand.parameter_map import ParameterMap, TasteTerm
from fastblp.demand.parameters import Parameters
from fastblp.demand.population import populate, spare_nodes
from fastblp.kernels._memory import check_room
from fastblp.kernels._structure import LOCATION, MEAN, Agents, Coefficients, Distribution, Firms, Structure


@dataclass(frozen=True)
class Utility:
    """The arguments that describe utility, as the user gave them. The estimators' docstrings explain each."""

    linear: Formula
    random: Formula | None = None
    interactions: Mapping[str, Formula] | None = None
    absorb: Formula | None = None
    agents: Any = None
    integration: Integration | None = None
    correlated: bool = False
    distributions: Mapping[str, Distribution] | None = None
    nests: Formula | None = None
    rho_by_nest: bool = False
    shared: str | Sequence[str] | None = ("sigma", "pi")
    grid: Grid | None = None
    #: Only total shares are seen, so a market's groups have one xi.
    latent: bool = False
    tastes: Any = None
    grid_size: int | None = None
    estimate_weights: Formula | None = None

    def __post_init__(self) -> None:
        if self.tastes is not None:
            if self.grid is not None and any(family == "mass" for family, _ in self.grid.parameters):
                raise SpecificationError("A model takes discrete types= or flexible tastes=, not both.")
            object.__setattr__(self, "grid", grid_of_tastes(self.tastes, self.correlated, self.grid_size))
        elif self.grid is None and self.estimate_weights is not None:  # weights move only where there is a grid
            object.__setattr__(self, "grid", Grid([], np.zeros(1), np.zeros((0, 1)), []))


def column_scale(values: Floats) -> float:
    """The size of a column's differences or, if it has none, of its values."""
    sample = values[:: 1 + len(values) // 4096]
    size = math.sqrt(sample @ sample / len(sample))
    deviation = math.sqrt(max(size**2 - float(sample.sum() / len(sample)) ** 2, 0))
    return deviation if deviation > 1e-6 * size else size or float(np.abs(values).max()) or 1.0


class Demand:
    """Utility as fitted on one table. Its parameters open the list, to which a model may add its own.

    Attributes
    ----------
    linear, betas
        The linear characteristics, and their parameters' positions: terms × groups.
    taste_terms
        Every other part of the tastes.
    features
        Features × agents: the nodes, then the demographics, then the grid's values.
    """

    def __init__(self, products: Products, utility: Utility, nests: Sequence[str]) -> None:
        self.products, self.utility, self.nest_columns = products, utility, list(nests)
        self.parameters = Parameters(products.groups, utility.shared)
        agents, rule = utility.agents, utility.integration
        if (drawn := getattr(rule, "agents", None)) is not None:  # an importance sample brings its own table
            agents, rule = drawn, None
        columns = products.table.columns
        self.agents = None if agents is None else Table(agents, name="agents", columns=columns, strict=False)
        if self.agents is not None and drawn is None:
            # A misspelled column of weights must not leave the agents with equal ones.
            lost = [own for role, own in columns.items() if role not in products.table and role not in self.agents]
            self.agents.require(*(own for own in lost if isinstance(own, str)))
        #: The columns of the products, and of the agents, that the formulas read.
        self.variables: set[str] = set()
        self.agent_variables: set[str] = set()
        #: Each demographic's row of the features.
        self.demographics: dict[str, int] = {}
        self._formulas = Formulas(products.table, self.agents)
        self._fitted = CharacteristicValues(products, None, fitted=True)
        self._known: dict[str, Characteristic] = {}
        self._sizes: dict[Characteristic, float] = {}
        self._parameter_maps: dict[str | None, ParameterMap] = {}
        self.taste_terms: list[TasteTerm] = []

        self.linear: list[Characteristic]
        self._read_linear()
        self.random = [] if utility.random is None else self._learn(self._formulas.read(utility.random, "random")[1])
        keys = {key: self._characteristic(key, "interactions") for key in self._mapping("interactions")}
        self._read_distributions([*self.random, *keys.values()])
        self.linear, self.random = ([self._known[compact(c.name)] for c in part] for part in (self.linear, self.random))
        self.population = populate(products, self.agents, rule, len(self.random))
        self.tilt = None
        if utility.estimate_weights is not None:
            self.tilt = Tilt(utility.estimate_weights, self.agents, self.population)
            self.agent_variables |= self.tilt.variables
        if utility.grid is not None:
            tilted = [("mass", name) for name in self.tilt.names] if self.tilt else []
            by_group = not all(self.parameters.is_shared(*name) for name in [*utility.grid.parameters, *tilted])
            self._copies = products.group_count if by_group else 1
            self.population = self.population.crossed(len(utility.grid.log_base), self._copies)
        self.incomes = None if self._formulas.income is None else self.agent_numbers(self._formulas.income)
        self.agent_variables.update([] if self._formulas.income is None else [self._formulas.income])
        self._extra_features: list[Floats] = []

        self.bases = Bases(self.parameters)
        self._add_betas()
        self._add_sigmas()
        for key, formula in self._mapping("interactions").items():
            self._add_interactions(self._known[compact(keys[key].name)], formula)
        self._add_locations()
        self._add_grid()
        if self.agents is not None and "availability0" in self.agents:
            self.taste_terms.append(TasteTerm(Characteristic("availability", None, paired="availability"), MEAN, None))
        self.nesting = Nesting(nests, utility.rho_by_nest, products.table, self.parameters) if nests else None
        self.parameters.check_shared()
        self._gather_features()
        self.notes = spare_nodes(self.agents if rule is None else None, self.random, keys.values())
        self.notes += self._unused()
        products.table = set_aside(products.table, self.variables.union(nests, *self.absorbed))

    def _unused(self) -> list[str]:
        """Notes on arguments that change nothing. They are no warnings, since several models often share arguments."""
        utility, plain = self.utility, not self.random and self.utility.grid is None
        idle = {
            "integration= is not used, since no term is in random=.": plain and utility.integration is not None,
            "correlated= is not used, since no term is in random=.": plain and utility.correlated,
            "rho_by_nest= is not used, since there are no nests=.": utility.rho_by_nest and self.nesting is None,
            "agents= does not enter utility, since no term is in random= or interactions=.": (
                self.agents is not None and not self.taste_terms and self.incomes is None and plain
            ),
        }
        return [note for note, applies in idle.items() if applies]

    def _mapping(self, argument: str) -> Mapping[str, Any]:
        given = getattr(self.utility, argument)
        if given is not None and not isinstance(given, Mapping):
            raise SpecificationError(f"{argument} must be a dict keyed by term, not {given!r}.")
        return given or {}

    def _learn(self, found: list[Characteristic]) -> list[Characteristic]:
        """One characteristic for each name, whichever formulas have it."""
        for characteristic in found:
            self.variables |= characteristic.variables
            if known := self._known.get(compact(characteristic.name)):
                known.check_same(characteristic.name, characteristic.variables)
        return [self._known.setdefault(compact(characteristic.name), characteristic) for characteristic in found]

    def _characteristic(self, key: str, label: str) -> Characteristic:
        name = "Intercept" if compact(key) == "1" and "1" not in self._known else key
        if compact(name) not in self._known:
            found = self._formulas.read(self._as_formula(name), f"the key {key!r} of {label}")[1]
            if len(found) != 1:
                raise SpecificationError(f"The key {key!r} of {label} must be one term, but it makes {len(found)}.")
            return self._learn(found)[0]
        return self._known[compact(name)]

    def _as_formula(self, key: str) -> Formula:
        """A key is one term, so a column's name is that column."""
        return "1" if key == "Intercept" else [key] if key in self.products.table else key

    def _read_linear(self) -> None:
        utility, table = self.utility, self.products.table
        self.absorbed = parse_absorb(utility.absorb, table)
        own_constants = not self.parameters.is_shared("beta", "Intercept")
        constant = not self.absorbed or (utility.latent and own_constants)
        design, found = self._formulas.read(utility.linear, "linear", constant=constant, spanned=bool(self.absorbed))
        self.linear = self._learn(found)
        # Effects common to the groups take the place of one constant, but each group had its own.
        if (
            design.dropped_constant
            and own_constants
            and not any("group_ids" in map(table.role, e) for e in self.absorbed)
        ):
            self.absorbed.append(("group_ids",))
        self.effects = self.effects_on(self.products)

    def effects_on(self, products: Products) -> Effects:
        return Effects([products.sort(products.table.ids(list(columns)).codes) for columns in self.absorbed])

    def _read_distributions(self, varied: Sequence[Characteristic]) -> None:
        names = [characteristic.name for characteristic in varied]
        for key, distribution in self._mapping("distributions").items():
            check_option(f"The distribution of {key}", distribution, Distribution)
            if compact(key) not in map(compact, names):
                raise SpecificationError(
                    f"distributions names {key!r}, which is in neither random nor interactions.{suggestion(key, names)}"
                )
            self._known[compact(key)] = replace(self._known[compact(key)], distribution=distribution)

    def agent_numbers(self, column: str) -> Floats:
        """A column of the agents table, for each of the kernels' agents."""
        if self.agents is None or self.population.rows is None:
            raise SpecificationError(f"The demographic {column!r} needs a table of agents: pass agents=.")
        return self.agents.numbers(column)[self.population.rows]

    def size_of(self, characteristic: Characteristic) -> float:
        """The change in a characteristic's taste that moves utilities by about one."""
        if self.incomes is not None and characteristic.income:
            return abs(characteristic.income.worth_one(self.incomes)) / np.abs(self.products.numbers("prices")).mean()
        if characteristic not in self._sizes:
            self._sizes[characteristic] = 1 / column_scale(self._fitted.values(characteristic))
        return self._sizes[characteristic]

    def _add_betas(self) -> None:
        positions = []
        for characteristic in self.linear:
            # If the effects absorb a term, only its differences between the groups are left to estimate.
            skip = self.products.groups is not None and self._is_absorbed(characteristic)
            scale = self.size_of(characteristic)
            positions.append(self.parameters.add_by_group("beta", characteristic.name, scale, skip_first=skip))
        self.betas: Integers = np.array(positions, dtype=np.int64).reshape(-1, self.products.group_count)
        if self.products.groups is not None and not self.utility.latent:
            what = f"{len(self.parameters):,} linear parameters for {len(self.products):,} rows"
            check_room(fit_numbers(len(self.products), len(self.parameters)), what, f"Use shared=. {USE_ABSORB}")

    def _add_taste(
        self, family: str, subject: str, characteristic: Characteristic, feature: int, size: float, start: float
    ) -> None:
        """``size`` is the feature's, and ``start`` is in units of the parameter's scale."""
        scale = (self.size_of(characteristic) if characteristic.distribution == "normal" else 1) / size
        positions = self.parameters.add_by_group(family, subject, scale, start=start * scale)
        self.taste_terms.append(TasteTerm(characteristic, feature, positions))

    def _add_feature(self, values: Floats) -> int:
        self._extra_features.append(values)
        return len(self.random) + len(self._extra_features) - 1

    def _add_sigmas(self) -> None:
        for row, characteristic in enumerate(self.random):
            for node in range(0 if self.utility.correlated else row, row + 1):
                subject = characteristic.name if node == row else f"{characteristic.name}, {self.random[node].name}"
                # The objective is flat in sigma at zero, so the search starts away from it.
                self._add_taste(
                    "sigma",
                    subject,
                    characteristic,
                    node,
                    column_scale(self.population.nodes[node]),
                    0.5 * (node == row),
                )

    def _add_interactions(self, characteristic: Characteristic, formula: Formula) -> None:
        if self.agents is None or self.population.rows is None:
            raise SpecificationError("interactions need demographics: pass a table of them as agents=.")
        terms = split_terms(formula)
        paired = [term for term in terms if term not in self.agents and f"{term}0" in self.agents]
        rest = [term for term in terms if term not in paired] if paired else formula
        if len(paired) < len(terms):
            design = Design(rest, self.agents, label=f"interactions[{characteristic.name!r}]", constant=False)
            self.agent_variables.update(*design.variables)
            for name, column in zip(design.names, design.matrix.T, strict=True):
                if name not in self.demographics:
                    self.demographics[name] = self._add_feature(column[self.population.rows])
                values = self._extra_features[self.demographics[name] - len(self.random)]
                subject = f"{characteristic.name}, {name}"
                self._add_taste("pi", subject, characteristic, self.demographics[name], column_scale(values), 0.0)
            if design.base is not None:
                added = [term.positions for term in self.taste_terms[-len(design.names) :]]
                self._add_base(characteristic, np.array(added)[design.dummies], design.base)
        for prefix in paired:
            if characteristic.income or characteristic.distribution != "normal":
                raise SpecificationError(f"{prefix} varies by product, so it needs a plain, normal taste to shift.")
            size = column_scale(np.nan_to_num(self.agents.numbers(f"{prefix}0", allow_missing=True)))
            self._add_taste(
                "pi", f"{characteristic.name}, {prefix}", replace(characteristic, paired=prefix), MEAN, size, 0.0
            )

    def _add_base(self, characteristic: Characteristic, dummies: Integers, base: int) -> None:
        """``dummies`` are levels × groups. They need a base if the taste has a mean of its own."""
        means = [row for term, row in zip(self.linear, self.betas, strict=True) if term.name == characteristic.name]
        if not means and characteristic.distribution == "normal" and not self._is_absorbed(characteristic):
            return
        mean = means[0] if means and characteristic.distribution == "normal" else np.full(dummies.shape[1], -1)
        if len(set(mean.tolist())) == 1 or len(set(dummies[base].tolist())) == 1:  # One level is free for all groups.
            self.bases.add(int(dummies[base, 0]), {*dummies.ravel().tolist(), *mean.tolist()})
            return
        for group in range(len(mean)):
            self.bases.add(int(dummies[base, group]), {*dummies[:, group].tolist(), int(mean[group])})

    def _is_absorbed(self, characteristic: Characteristic) -> bool:
        if not self.effects or "prices" in characteristic.variables:
            return False
        values = self._fitted.values(characteristic)
        return bool(np.abs(self.effects.remove(values)).max() < 1e-11 * np.abs(values).max())

    def _add_locations(self) -> None:
        for characteristic in self._known.values():
            if characteristic.distribution != "normal":
                start = 0.0 if characteristic.distribution == "logit" else math.log(self.size_of(characteristic))
                self._add_taste("location", characteristic.name, characteristic, LOCATION, 1.0, start)

    def _add_grid(self) -> None:
        grid = self.utility.grid
        self.grid_positions = np.zeros((0, self.products.group_count), dtype=np.int64)
        #: What the grid's terms multiply.
        self.grid_characteristics: list[Characteristic] = []
        if grid is None:
            return
        repeats = len(self.population.weights) // len(grid.log_base)
        for term in grid.terms:
            characteristic = self._characteristic(term.characteristic, "tastes")
            if isinstance(grid, FlexibleGrid):
                self._check_whole(characteristic)
            self.grid_characteristics.append(characteristic)
            feature = self._add_feature(np.tile(term.values, repeats))
            if term.parameter is None:
                self.taste_terms.append(TasteTerm(characteristic, feature, None))
            else:
                self._add_taste(*term.parameter, characteristic, feature, 1.0, term.start)
        starts = grid.starts or [0.0] * len(grid.parameters)
        pairs = zip(grid.parameters, starts, strict=True)
        positions = [self.parameters.add_by_group(*name, 1.0, start=start) for name, start in pairs]
        if self.tilt is not None:
            rows = zip(self.tilt.names, self.tilt.basis, strict=True)
            positions += [self.parameters.add_by_group("mass", name, 0.5 / column_scale(row)) for name, row in rows]
        self.grid_positions = np.array(positions, dtype=np.int64).reshape(-1, self.products.group_count)

    def _check_whole(self, characteristic: Characteristic) -> None:
        """A flexible taste is the whole coefficient, so nothing else may give it a mean or a spread."""
        name, role = characteristic.name, self.products.table.role

        def among(others: Sequence[Characteristic]) -> bool:
            parts = [sorted(map(role, compact(term.name).split(":"))) for term in (characteristic, *others)]
            return parts[0] in parts[1:]

        if among(self.grid_characteristics):
            raise SpecificationError(f"tastes names {name} twice.")
        if among(self.linear):
            remedy = "Begin linear with '0 +'" if name == "Intercept" else "Take it out of linear"
            keep = (
                "" if "prices" in characteristic.variables else " To keep it as an instrument, list it in instruments."
            )
            raise SpecificationError(
                f"{name} is in both linear and tastes, but a flexible taste is the whole coefficient, mean included. "
                f"{remedy}, and let the support cover the coefficient's values.{keep}"
            )
        if among(self.random) or characteristic.distribution != "normal":
            other = "random" if among(self.random) else "distributions"
            raise SpecificationError(
                f"{name} is in both {other} and tastes, but its coefficient can have only one distribution. "
                "Keep it in one of them."
            )

    def _gather_features(self) -> None:
        nodes = self.population.nodes
        self.features = (
            np.vstack([nodes, *self._extra_features]) if self._extra_features else np.ascontiguousarray(nodes)
        )
        self.population = replace(self.population, nodes=self.features[: len(nodes)])
        del self._extra_features
        self._pairing = None
        if any(taste_term.characteristic.paired for taste_term in self.taste_terms):
            assert self.agents is not None and self.population.rows is not None
            self._pairing = Pairing(self.products, self.agents, self.population.rows)

    def lay_out(self, table: Table) -> Products:
        """Another table of products, for the same groups and nests."""
        groups = self.products.groups
        return Products(table, groups=False if groups is None else groups, nests=self.nest_columns)

    def parameter_map(self, variable: str | None) -> ParameterMap:
        """For the kernels to follow and differentiate a variable, usually prices, all its terms must be in them."""
        if variable not in self._parameter_maps:
            inside = np.zeros(len(self.linear), dtype=bool)
            taste_terms = list(self.taste_terms)
            for index, (characteristic, positions) in enumerate(zip(self.linear, self.betas, strict=True)):
                varies = self.utility.latent and (positions != positions[0]).any()
                if characteristic.income or varies or variable in characteristic.variables:
                    inside[index] = True
                    taste_terms.append(TasteTerm(characteristic, MEAN, positions))
            self._parameter_maps[variable] = ParameterMap.of(taste_terms, variable, inside)
        return self._parameter_maps[variable]

    def evaluation(self, products: Products, prices: Floats | None = None) -> CharacteristicValues:
        return CharacteristicValues(products, prices, fitted=products is self.products)

    def agents_of(self, products: Products) -> Agents:
        markets = np.arange(len(products.markets))
        if products is not self.products:
            markets = match(products.table.ids("market_ids"), self.products.markets, what="market_ids")
            products.table.check(markets < 0, "market_ids", "markets are new, so the model has no agents for them")
            markets = products.sort(markets)[products.cells.cell_rows[products.cells.market_cells[:-1]]]
        places = markets[products.cells.cell_markets], products.cells.groups
        counts = self.population.counts[places]
        if not counts.all():
            names = listing(products.markets[products.cells.cell_markets[counts == 0]])
            raise DataError(f"In markets {names}, some group has products but no agents.")
        return Agents(self.population.starts[places], counts, self.features, self.population.weights, self.incomes)

    def structure(
        self, products: Products, variable: str | None, *, prices: Floats | None = None, firms: Firms | None = None
    ) -> Structure:
        """The kernels' input for a table, at its own prices or others, expanded at the values of ``variable``."""
        characteristics, agents = self.parameter_map(variable).characteristics, self.agents_of(products)
        if variable not in (None, "prices") and self.incomes is not None:
            raise SpecificationError(
                f"A model with a term in income - prices has derivatives in prices only, not {variable}."
            )
        evaluation, columns = self.evaluation(products, prices), []
        for characteristic in characteristics:
            dense = None
            if self._pairing is not None and characteristic.paired == "availability":
                dense = self._pairing.log_availability(products, agents)
            elif self._pairing is not None and characteristic.paired is not None:
                dense = self._pairing.blocks(characteristic.paired, products, agents)
            columns.append(evaluation.column(characteristic, variable, dense))
        followed = variable or ("prices" if self.incomes is not None else None)
        expansion_prices = (
            None
            if followed is None
            else prices
            if followed == "prices" and prices is not None
            else products.numbers(followed)
        )
        nests = None if self.nesting is None else self.nesting.trees(products)
        return Structure(
            products.cells, agents, columns, self.parameter_map(variable).terms, expansion_prices, firms, nests
        )

    def coefficients(self, values: Floats, variable: str | None, weights: Floats | None = None) -> Coefficients:
        """``weights`` are the grid's, if the caller has them."""
        rhos = None if self.nesting is None else values[self.nesting.positions]
        if weights is None and self.utility.grid is not None:
            weights = self.grid_weights(values, moving=False)[0]
        return Coefficients(self.parameter_map(variable).term_values(values), rhos, weights)

    def grid_weights(self, values: Floats, *, moving: bool = True) -> tuple[Floats, dict[int, Floats]]:
        """The agents' weights and, if ``moving``, their derivatives by the position of the parameter."""
        grid = self.utility.grid
        assert grid is not None
        shape, count = (self._copies, -1, len(grid.log_base)), len(grid.parameters)
        given = self.population.weights.reshape(shape)[0, :, 0]
        weights = np.empty(len(self.population.weights)).reshape(shape)
        derivatives = {
            position: np.zeros(weights.shape) for position in set(self.grid_positions.ravel().tolist()) if moving
        }
        for group, positions in enumerate(self.grid_positions.T.tolist()[: self._copies]):
            levels, slopes = grid.weights(values[positions[:count]])
            base, tilts = (given, ()) if self.tilt is None else self.tilt.weights(values[positions[count:]])
            np.multiply(base[:, None], levels, out=weights[group])
            factors = [(base, slope) for slope in slopes] + [(tilt, levels) for tilt in tilts]
            for position, (by_agent, by_point) in zip(positions, factors, strict=True) if moving else ():
                np.multiply(by_agent[:, None], by_point, out=derivatives[position][group])
        return weights.ravel(), {position: move.ravel() for position, move in derivatives.items()}

    def linear_utility(self, values: Floats, evaluation: CharacteristicValues, chosen: Flags) -> Floats:
        """The sum of the chosen linear terms. An income term differs between agents, and is never among them."""
        total, padded = np.zeros(len(evaluation.products)), np.append(values, 0.0)
        groups = 0 if evaluation.products.groups is None else evaluation.products.row_groups
        for index in np.flatnonzero(chosen).tolist():
            if not self.linear[index].income:
                total += evaluation.values(self.linear[index]) * padded[self.betas[index]][groups]
        return total
