"""Scores of a survey's answers: how each parameter moves their log likelihood, given what the survey sees.

Any function of the answers makes a valid moment, as long as the data and the model are given the same one. So the
central differences and the coarse integration here cost a little efficiency and no consistency.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastblp._checks import MOST_REPETITIONS, check_count
from fastblp._errors import SpecificationError
from fastblp._types import Flags, Floats, Integers
from fastblp.data.formulas.design import Design
from fastblp.data.ids import match
from fastblp.data.tables import Table
from fastblp.kernels._structure import Agents
from fastblp.moments.micro.block import describe, reader_of, sampling_of
from fastblp.moments.micro.choices import removal_labels
from fastblp.moments.micro.sums import agent_blocks, probabilities_of, removal_codes
from fastblp.moments.micro.survey import MicroMoment, Survey, check_survey
from fastblp.moments.micro.terms import multiply, outside_value
from fastblp.postestimation.fitted import FittedModel
from fastblp.postestimation.micro_fit import micro_values
from fastblp.postestimation.survey_sampling import answer_probabilities, choice_ids
from fastblp.problem.blocks import Solved
from fastblp.problem.solver import Solver
from fastblp.problem.specification import Specification

#: The step of the differences, and the score below which a parameter counts as having none, in its own scale.
_STEP = 3e-5
_NOTHING = 1e-6


def _key(products: pd.DataFrame) -> tuple[Any, ...]:
    """Tells a cell by its ids, and by its products in order."""
    place = [products[name].iloc[0] for name in ("market_ids", "group_ids") if name in products]
    return (*place, *products.get("product_ids", products.index))


class Score:
    """One parameter's score, as a function of a market's products and agents."""

    def __init__(self, parameter: str) -> None:
        self.__name__ = f"score[{parameter}]"
        self.shift = 0.0
        #: By cell: scores by type and choices, and each agent's type.
        self.cells: dict[tuple[Any, ...], tuple[Floats, Integers]] = {}

    def __call__(self, products: pd.DataFrame, agents: pd.DataFrame) -> Floats:
        scores, types = self.cells.get(_key(products), (None, ()))
        if scores is None or len(types) != len(agents):
            raise SpecificationError(f"{self.__name__} was computed for other products or agents than this model's.")
        return (scores if len(scores) == 1 else scores[types]) - self.shift


def _distinct(frame: pd.DataFrame) -> tuple[Integers, Integers]:
    """The first row of each distinct kind, and each row's kind."""
    codes = np.zeros(len(frame), dtype=np.int64)
    if len(frame.columns):
        codes = frame.groupby(list(frame.columns), sort=False, observed=True).ngroup().to_numpy()
    return np.unique(codes, return_index=True)[1], codes


class Scorer:
    """A type is a value of the demographics that the survey sees; a draw, one of all else that sets tastes."""

    def __init__(
        self, specification: Specification, values: Floats, free: Flags, survey: Survey, data: Any, draws: int
    ) -> None:
        self.model, self.draws, self.reader = specification, draws, reader_of(specification)
        demand = specification.demand
        if any(column.dense is not None for column in specification.structure.columns):
            raise SpecificationError("Scores are not available with availability or demographics that vary by product.")
        self.table = Table(data, name="survey", columns=specification.table.columns, strict=False)
        self.second, self.codes = "second_choices" in self.table, removal_codes(self.reader, survey.removes)
        self.by_group = self.reader.products.groups is not None and self.table.has("group_ids")
        self.designs = [
            Design(formula, demand.agents, label="interactions", constant=False)
            for formula in (demand.utility.interactions or {}).values()
            if demand.agents is not None
        ]
        self.seen = sorted(name for name in demand.agent_variables if name in self.table)
        self.unseen = sorted(demand.agent_variables.difference(self.seen))
        for name in self.seen:
            self.table.check(self.table.data.series(name).isna().to_numpy(), name, "values are missing")
        self._read_answers(survey)
        solver = Solver(specification.solver_input)
        self.positions = solver.nonlinear[free[solver.nonlinear]]
        self.scales = solver.scales[self.positions]
        steps = np.eye(len(values))[self.positions] * _STEP * solver.scales
        self.pairs = [(solver.solve(values + step), solver.solve(values - step)) for step in steps]

    def _read_answers(self, survey: Survey) -> None:
        table, products, cells = self.table, self.reader.products, self.reader.products.cells
        table.require("market_ids", "choices")
        term = sampling_of(survey, self.reader)
        self.surveyed = multiply(term, "cell", len(cells.groups)) != 0
        self.markets = match(table.ids("market_ids"), products.markets, what="market_ids of the survey")
        table.check(
            ~np.isin(self.markets, cells.cell_markets[self.surveyed]), "market_ids", "markets were not surveyed"
        )
        self.groups = np.zeros(len(table), dtype=np.int64)
        if self.by_group and products.groups is not None:
            self.groups = match(table.ids("group_ids"), products.groups, what="group_ids of the survey")
            known = set(zip(cells.cell_markets[self.surveyed], cells.groups[self.surveyed], strict=True))
            strange = [pair not in known for pair in zip(self.markets, self.groups, strict=True)]
            table.check(np.array(strange), "group_ids", "groups were not surveyed in that market")
        slots = dict(zip(zip(cells.row_markets, choice_ids(products), strict=True), cells.slots, strict=True))
        if len(slots) < cells.market_slots[-1]:
            raise SpecificationError("Choices are known by product_ids or by the index, which repeats in a market.")
        self.answers = [np.zeros(len(table), dtype=np.int64)] * 2
        for axis, (column, kind) in enumerate([("choices", "first"), ("second_choices", "second")][: 1 + self.second]):
            chosen = table.data.series(column)
            outside = chosen.isna().to_numpy()
            found = np.array([slots.get(pair, -2) for pair in zip(self.markets, chosen, strict=True)])
            table.check((found < 0) & ~outside, column, "products are not in that market", "Leave no purchase missing.")
            if not outside_value(term, kind):  # type: ignore[arg-type]
                table.check(outside, column, "choices are missing, but the survey's weights rule out the outside good")
            self.answers[axis] = np.where(outside, -1, found)

    def run(self) -> tuple[list[Score], Floats]:
        """The scores that are not zero, and their means in the data."""
        cells, names = self.reader.products.cells, self.model.parameters.names
        scores = [Score(names[position]) for position in self.positions]
        totals, largest = np.zeros((2, len(scores)))
        units: dict[tuple[int, int], list[int]] = {}
        for cell in np.flatnonzero(self.surveyed).tolist():
            units.setdefault((cells.cell_markets[cell], cells.groups[cell] * self.by_group), []).append(cell)
        impossible = np.zeros(len(self.table), dtype=bool)
        for (market, group), unit in units.items() if scores else ():
            people = np.flatnonzero((self.markets == market) & (self.groups == group))
            frames = [self.reader.agent_frame(self.reader.agents_in(cell)) for cell in unit]
            everyone = pd.concat([frame[self.seen] for frame in (*frames, self.table.frame.iloc[people])])
            firsts, types = _distinct(everyone)
            found, possible = self._scores(unit, frames, everyone.iloc[firsts])
            *by_cell, own = np.split(types, np.cumsum([len(frame) for frame in frames]))
            answers = (own, self.answers[0][people], self.answers[1][people])
            impossible[people] = ~possible[answers]
            totals += found[:, *answers].sum(axis=1)
            largest = np.maximum(largest, np.abs(found).max(axis=(1, 2, 3)))
            for cell, cell_types in zip(unit, by_cell, strict=True):
                rows, key = cells.rows_of(cell), _key(self.reader.frames(cell)[0])
                options = np.append(-1, cells.slots[rows][np.argsort(self.reader.products.order[rows])])
                kept = found[:, : cell_types.max() + 1, options]
                for score, array in zip(scores, kept[..., options] if self.second else kept[..., 0], strict=True):
                    score.cells[key] = array, cell_types
        self.table.check(impossible, "second_choices" if self.second else "choices", "the model rules the answers out")
        useful = largest * self.scales > _NOTHING
        return [score for score, keep in zip(scores, useful, strict=True) if keep], totals[useful] / len(self.table)

    def _scores(self, unit: list[int], frames: list[pd.DataFrame], types: pd.DataFrame) -> tuple[Floats, Flags]:
        """Parameter × type × first × second choice, by the market's slots; and which of those answers can occur."""
        cells = self.reader.products.cells
        width = np.diff(cells.market_slots)[cells.cell_markets[unit[0]]] + 1
        probabilities = np.zeros((2, len(self.pairs), len(types), width, width if self.second else 1))
        for cell, frame in zip(unit, frames, strict=True):
            own, options = self.reader.agents_in(cell), np.append(cells.slots[cells.rows_of(cell)], -1)
            labels = removal_labels(self.codes, self.model.structure, cell) if self.second else None
            others = np.delete(self.model.demand.features[:, own], list(self.model.demand.demographics.values()), 0)
            unseen = [*others, *(frame[name].array for name in self.unseen)]
            firsts, kinds = _distinct(pd.DataFrame(dict(enumerate(unseen)), index=range(len(frame))))
            kept = np.sort(np.random.default_rng(0).permutation(len(firsts))[: self.draws])
            for block in agent_blocks(len(types), len(kept) * len(options) ** (1 + self.second)):
                agents = self._crossed(cell, types.iloc[block], frame, firsts[kept])
                places = (block, options[:, None], options[None] if self.second else np.zeros((1, 1), dtype=int))
                for index, pair in enumerate(self.pairs):
                    for side, solved in enumerate(pair):
                        weights = np.bincount(kinds, self._weights(solved, cell))[kept].astype(float)
                        probabilities[side, index][places] += self._integrate(solved, cell, agents, labels, weights)
        possible = np.asarray((probabilities > 0).all(axis=(0, 1)))
        ratios = np.divide(probabilities[0], probabilities[1], out=np.ones_like(probabilities[0]), where=possible)
        return np.log(ratios) / (2 * _STEP * self.scales[:, None, None, None]), possible

    def _weights(self, solved: Solved, cell: int) -> Floats:
        coefficients = solved.coefficients
        weights = coefficients.weights_or(self.reader.agents)
        sizes = coefficients.sizes_or(self.reader.products.cells)
        return weights[self.reader.agents_in(cell)] * sizes[cell]

    def _crossed(self, cell: int, types: pd.DataFrame, frame: pd.DataFrame, draws: Integers) -> Agents:
        """Every type at every draw, as the agents of one cell."""
        demand, chosen = self.model.demand, np.tile(draws, len(types))
        features, incomes = demand.features[:, self.reader.agents_in(cell)].take(chosen, axis=1), None
        if demand.agent_variables:
            columns = {name: types[name].array.repeat(len(draws)) for name in self.seen}
            table = Table(columns | {name: frame[name].array.take(chosen) for name in self.unseen}, name="survey")
            for design in self.designs:
                features[[demand.demographics[name] for name in design.names]] = design.evaluate(table).T
            incomes = None if demand._formulas.income is None else table.numbers(demand._formulas.income)
        counts = np.ones_like(self.reader.agents.agent_counts)
        counts[cell] = len(chosen)
        return Agents(np.zeros_like(counts), counts, features, np.full(len(chosen), 1 / len(chosen)), incomes)

    def _integrate(self, solved: Solved, cell: int, agents: Agents, labels: Integers | None, weights: Floats) -> Floats:
        markets = self.reader.products.cells.cell_markets[[cell]]
        found = describe(self.model, solved, agents, outputs=["probabilities"], markets=markets)
        probabilities = probabilities_of(replace(self.model.structure, agents=agents), found, cell, 1)[0]
        joint = answer_probabilities(self.model, solved, cell, probabilities, labels)
        return np.moveaxis(joint.reshape(*joint.shape[:2], -1, len(weights)) @ weights, -1, 0)


def optimal_micro_moments(fitted: FittedModel, survey: Survey, data: Any, draws: int) -> list[MicroMoment]:
    check_survey(survey)
    check_count("draws", draws, 1, MOST_REPETITIONS)
    scorer = Scorer(fitted.specification, fitted.fit.values, fitted.fit.free, survey, data, draws)
    scores, means = scorer.run()
    if not scores:
        raise SpecificationError(
            "These answers say nothing about the parameters that the market shares do not. The data need "
            "demographics that are in interactions=, or second_choices."
        )
    survey = replace(survey, observations=len(scorer.table), covariance=None)
    moments = [MicroMoment(survey, mean=score, name=score.__name__) for score in scores]
    # The chance of being sampled at all moves too, which shifts every respondent's score alike.
    for score, shift in zip(scores, micro_values(fitted, moments), strict=True):
        score.shift = shift
    return [replace(m, value=float(mean - s.shift)) for m, s, mean in zip(moments, scores, means, strict=True)]
