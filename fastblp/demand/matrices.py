"""Sigma and pi as matrices, in PyBLP's layout.

    tastes = beta + sigma @ nodes + pi @ demographics

Sigma is terms × terms and lower triangular, and pi is terms × demographics. The terms are those of ``random``, and then
those that only ``interactions`` has. See Conlon and Gortmaker, "Best Practices for Differentiated Products Demand
Estimation with PyBLP".
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import SpecificationError, listing
from fastblp._names import compact
from fastblp._types import Floats, Integers
from fastblp.demand.demand import Demand
from fastblp.demand.parameters import ZERO

_FAMILIES = ("sigma", "pi")


def _merged(orders: Sequence[Sequence[str]], preferred: Sequence[str]) -> list[str]:
    """One order that agrees with all of ``orders``. Where they leave a choice, or disagree, ``preferred`` decides."""
    left = list(dict.fromkeys(name for order in orders for name in order))
    left.sort(key=lambda name: preferred.index(name) if name in preferred else len(preferred))
    merged = []
    while left:
        waiting = {later for order in orders for earlier, later in pairwise(order) if earlier in left}
        merged.append(next((name for name in left if name not in waiting), left[0]))
        left.remove(merged[-1])
    return merged


class TasteMatrix:
    """Where each parameter of a family stands in its matrix."""

    def __init__(self, demand: Demand, family: str) -> None:
        self._family, self._names = family, demand.parameters.names
        entries = demand.parameters.entries
        owned: dict[str, dict[str, dict[str, Integers]]] = {name: {} for name in _FAMILIES}
        for taste in demand.taste_terms:
            if taste.positions is not None and (entry := entries[taste.positions[0]]).family in _FAMILIES:
                term = taste.characteristic.name
                column = entry.subject.removeprefix(term).removeprefix(", ") or term
                owned[entry.family].setdefault(term, {})[column] = taste.positions
        self._random = len(demand.random)
        self.rows = list(dict.fromkeys([*(term.name for term in demand.random), *owned["sigma"], *owned["pi"]]))
        listed = [] if demand.agents is None else list(demand.agents.data)
        self.columns = self.rows if family == "sigma" else _merged([list(own) for own in owned["pi"].values()], listed)
        positions = np.full((demand.products.group_count, len(self.rows), len(self.columns)), ZERO)
        for term, own in owned[family].items():
            for column, by_group in own.items():
                positions[:, self.rows.index(term), self.columns.index(column)] = by_group
        shared = (positions == positions[0]).all()
        self._groups = None if shared else demand.products.groups
        #: Groups × rows × columns, with one group where all share the family.
        self.positions: Integers = positions[:1] if shared else positions

    def frame(self, values: Floats) -> pd.DataFrame:
        """The matrix of all the parameters' ``values``, or one for each group, stacked."""
        index = pd.Index(self.rows, name="term")
        if self._groups is not None:
            index = pd.MultiIndex.from_product([self._groups, index], names=["group_ids", "term"])
        matrix = np.where(self.positions == ZERO, 0.0, values[self.positions])
        return pd.DataFrame(matrix.reshape(len(index), len(self.columns)), index, self.columns)

    def by_name(self, given: Any, argument: str, *, whole: bool = True) -> dict[str, float]:
        """A matrix's entries by parameter, except those that are NaN.

        With ``whole``, an entry that is no parameter must be zero, since the model holds it there.
        """
        what = f"The matrix for {self._family} in {argument}"
        matrix = self._aligned(given, what) if isinstance(given, pd.DataFrame) and _is_labelled(given) else given
        try:
            matrix = np.array(matrix, dtype=float)
        except (TypeError, ValueError):
            raise SpecificationError(f"{what} must hold numbers, in rows of one length.") from None
        if self._family == "sigma":
            matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
            if matrix.shape == (self._random, self._random):
                matrix = np.pad(matrix, (0, len(self.rows) - self._random))
        shape = self.positions.shape
        if matrix.shape not in (shape[1:], shape, (shape[0] * shape[1], shape[2])):
            raise SpecificationError(
                f"{what} has the shape {matrix.shape}, but must be {shape[1]} × {shape[2]}. {self._layout()}"
            )
        matrix = np.broadcast_to(matrix.reshape(-1, *shape[1:]), shape)
        if whole and (stray := np.argwhere(((self.positions == ZERO) & (np.nan_to_num(matrix) != 0)).any(axis=0))).size:
            entries = listing(f"({self.rows[row]}, {self.columns[column]})" for row, column in stray)
            cure = "add those demographics to interactions"
            if self._family == "sigma":
                cure = "give a lower triangle, with those terms in random and with correlated=True"
            raise SpecificationError(
                f"{what} is not zero at {entries}, where the model has no parameter. {self._layout()} "
                f"Reorder the matrix, or {cure}."
            )
        used = (self.positions != ZERO) & ~np.isnan(matrix)
        found: dict[str, float] = {}
        for position, value in zip(self.positions[used].tolist(), matrix[used].tolist(), strict=True):
            if found.setdefault(self._names[position], value) != value:
                raise SpecificationError(f"{what} differs between groups at {self._names[position]}, which they share.")
        return found

    def _layout(self) -> str:
        return f"Its rows are {listing(self.rows, 20)}, and its columns {listing(self.columns, 20)}."

    def _aligned(self, given: pd.DataFrame, what: str) -> pd.DataFrame:
        own = self.frame(np.zeros(len(self._names)))
        rows = own.index if given.index.nlevels > 1 else pd.Index(self.rows)
        given = given.rename(index={"1": "Intercept"}, columns={"1": "Intercept"} if self._family == "sigma" else {})
        for labels, known in ((given.index, rows), (given.columns, own.columns)):
            if wrong := [label for label in labels if label not in known] + labels[labels.duplicated()].tolist():
                raise SpecificationError(f"{what} has unknown or repeated labels: {listing(wrong)}. {self._layout()}")
        return given.reindex(index=rows, columns=own.columns)


def _is_labelled(frame: pd.DataFrame) -> bool:
    return not (isinstance(frame.index, pd.RangeIndex) and isinstance(frame.columns, pd.RangeIndex))


def _is_array(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def spread(demand: Demand, given: Any, argument: str) -> Any:
    """Values by name, with any matrix for sigma or pi turned into its entries. Other keys override those."""
    if not isinstance(given, Mapping):
        return given
    entries: dict[str, Any] = {}
    others = dict(given)
    for family in _FAMILIES:
        value = given.get(family)
        if argument != "bounds" and _is_array(value):
            entries |= TasteMatrix(demand, family).by_name(others.pop(family), argument)
        elif (
            argument == "bounds" and isinstance(value, list | tuple) and len(value) == 2 and any(map(_is_array, value))
        ):
            matrix = TasteMatrix(demand, family)
            full = [
                end if _is_array(end) else np.full(matrix.positions.shape, end, float) for end in others.pop(family)
            ]
            lower, upper = (matrix.by_name(end, argument, whole=False) for end in full)
            entries |= {name: (lower.get(name), upper.get(name)) for name in lower | upper}
    if len(others) == len(given):
        return given
    named = set(map(compact, others))
    return {name: value for name, value in entries.items() if compact(name) not in named} | others
