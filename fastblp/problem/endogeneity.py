"""Which terms are endogenous, and the ways in which price escapes being one of them."""

from collections.abc import Iterator

import numpy as np

from fastblp._errors import IdentificationWarning, listing, warn
from fastblp.data.price_copies import multiples_of_price, names_a_price
from fastblp.data.tables import Table
from fastblp.problem.specification import Specification

_NAME_IT = "give it the role, with columns={'prices': ...}"
# So many values in the same order are no coincidence.
_LEAST_LEVELS = 12


def endogenous_terms(specification: Specification) -> list[str]:
    demand, endogenous = specification.demand, specification.demand_equation.endogenous
    terms = [*demand.linear, *(term.characteristic for term in demand.taste_terms)]
    names = [term.name for term in terms if term.variables & endogenous]
    names += [f"shares within {column}" for column in demand.nest_columns if endogenous]
    if (costs := specification.costs) is not None:
        names += [f"{name} (supply)" for name, is_so in zip(costs.design.names, costs.endogenous, strict=True) if is_so]
    return list(dict.fromkeys(names))


def check_endogeneity(specification: Specification) -> list[str]:
    """Warn, and return the same words as notes for the summary."""
    messages = list(_doubts(specification))
    for message in messages:
        warn(message, IdentificationWarning)
    return messages


def _doubts(specification: Specification) -> Iterator[str]:
    yield from _of_demand(specification)
    if (costs := specification.costs) is None:
        return
    table = specification.products.table
    sides = {"term": costs.design.variables, "instrument": [*costs.listed.variables, *costs.restricted.variables]}
    for side, variables in sides.items():
        read = set[str]().union(*variables)
        faulty = read & ({"prices"} if side == "term" else {"prices", "shares", "quantities"})
        if names := [*sorted(faulty), *_copies_of_price(table, read)]:
            yield (
                f"A supply {side} depends on {listing(names)}, which the cost shock moves, yet it serves as an "
                "instrument. The estimates are biased: drop it."
            )


def _of_demand(specification: Specification) -> Iterator[str]:
    demand, side, options = specification.demand, specification.demand_equation, specification.options
    table, read = demand.products.table, demand.variables
    shifters = set() if specification.differences is None else specification.differences.variables
    if idle := sorted(side.endogenous - read - shifters - {"prices", "shares", "quantities"}, key=str):
        yield f"endogenous names {listing(idle)}, which no term of utility reads."
    linear_only = all(entry.family == "beta" for entry in demand.parameters.entries)
    if not side.endogenous:
        if linear_only and side.listed.any():
            yield "With endogenous=[] no term needs the excluded instruments. For least squares, leave them out."
        return
    if "prices" in read and "prices" not in side.endogenous and "prices" not in side.variables:
        yield (
            "prices is treated as exogenous, because endogenous= takes the place of the default ['prices']. Add it "
            "there or, if it is exogenous, to instruments=."
        )
    elif copies := _copies_of_price(table, (read | side.variables) - side.endogenous):
        yield (
            f"{listing(copies)} rises and falls exactly with prices, but is treated as exogenous and stays fixed in "
            f"counterfactuals. Write the term in prices, as in log(prices), or {_NAME_IT}."
        )
    elif "prices" in side.endogenous and (copies := multiples_of_price(table, read - side.endogenous)):
        yield (
            f"{listing(copies)} is prices times something else, but is treated as exogenous and stays fixed in "
            "counterfactuals. Write the term in prices, as in prices:x or I(prices / income)."
        )
    elif "prices" not in read and not read & side.endogenous and options.endogenous is None:
        named = sorted(name for name in read if names_a_price(name))
        if ((named or linear_only) and side.listed.any()) or {"price", "Price"} & read:
            yield (
                f"No term is endogenous, so {listing(named) or 'every term'} is its own instrument"
                f"{', although there are excluded ones' * bool(side.listed.any())}. If a column is the price, "
                f"{_NAME_IT}. For least squares, pass endogenous=[]."
            )


def _copies_of_price(table: Table, columns: set[str]) -> list[str]:
    """The columns that are a monotone function of price, judged on a sample of rows."""
    if "prices" not in table or table.values("prices").dtype.kind not in "fiu":
        return []
    rows = slice(None, None, 1 + len(table) // 500)
    prices = np.asarray(table.values("prices")[rows], dtype=float)
    order = prices.argsort()
    names = [name for name in sorted(columns - {"prices", "shares", "quantities"}, key=str) if name in table]
    found = {name: values[rows] for name in names if (values := table.values(table.own(name))).dtype.kind in "fiu"}
    ordered = np.array([prices, *(np.asarray(own, dtype=float) for own in found.values())]).take(order, 1)
    steps = ordered[:, 1:] - ordered[:, :-1]
    rises, copies = steps[0] > 0, []
    one_way = (np.minimum.reduce(steps, 1, initial=0) >= 0) | (np.maximum.reduce(steps, 1, initial=0) <= 0)
    for name, own, is_so in zip(found, steps[1:], one_way[1:].tolist(), strict=True):
        if is_so and not own[~rises].any() and _LEAST_LEVELS <= rises.sum() < 2 * np.count_nonzero(own):
            copies.append(name)
    return copies
