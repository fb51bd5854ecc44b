"""How a stored file is known to belong to a model."""

from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from fastblp.demand.population import node_columns
from fastblp.problem.specification import Specification
from fastblp.results import storage

_ROLES = ("market_ids", "group_ids", "group_sizes", "product_ids", "firm_ids", "prices", "market_sizes")


def digest(specification: Specification) -> str:
    """Of the arguments that were given, and of the columns that they name.

    Stored files hold it, so an argument left at its default must stay out: then a new one changes no digest.
    """
    arguments = _chosen(specification.utility) | _chosen(specification.options)
    arguments = {name: _given(value) for name, value in arguments.items() if name not in ("agents", "grid", "micro")}
    targets = [target for block in specification.blocks for target in block.targets]
    return storage.fingerprint(arguments, _columns(specification), specification.parameters.names, targets)


def _columns(specification: Specification) -> dict[str, Any]:
    demand, table, rebate = specification.demand, specification.table, specification.options.rebate
    parts = demand, specification.demand_equation, specification.costs, specification.differences
    read = {*_ROLES, "shares" if "shares" in table else "quantities", *demand.nest_columns}
    read.update(specification.conduct.owner_columns())
    read.update(
        *(part.variables for part in parts if part), *demand.absorbed, [rebate] if isinstance(rebate, str) else ()
    )
    columns: dict[str, Any] = {name: table.data.series(table.own(name)) for name in read if name in table}
    if (agents := demand.agents) is not None:
        nodes = node_columns(agents, len(demand.random))
        prefixes = {taste_term.characteristic.paired for taste_term in demand.taste_terms} - {None}
        places = range(np.diff(specification.products.cells.market_slots).max())
        paired = [f"{prefix}{place}" for prefix in prefixes for place in places]
        listed = {"market_ids", "group_ids", "weights", *nodes, *paired, *demand.agent_variables}
        columns |= {f"agents: {name}": agents.data.series(name) for name in listed if name in agents}
    return columns


def _chosen(instance: Any) -> dict[str, Any]:
    """A dataclass's fields that are not at their defaults."""
    found = {}
    for item in fields(instance):
        default = item.default if item.default_factory is MISSING else item.default_factory()
        value = getattr(instance, item.name)
        plain = tuple(value) if isinstance(value, list) and isinstance(default, tuple) else value
        # Equality, not identity: a pickled number is another object.
        same = plain is default or (isinstance(plain, str | int | float | tuple | list | dict) and plain == default)
        if item.compare and not same:
            found[item.name] = value
    return found


def _given(value: Any) -> Any:
    """An argument, with each dataclass in it reduced to its chosen fields."""
    if isinstance(value, Mapping):
        return {key: _given(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_given, value))
    if is_dataclass(value) and not isinstance(value, type):
        return [type(value).__name__, _given(_chosen(value))]
    return value
