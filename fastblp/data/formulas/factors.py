"""The factors of a formula: a column, an expression or a set of dummies, with what was learned at fit time."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, SpecificationError, listing
from fastblp._types import Floats, Integers
from fastblp.data import first_release
from fastblp.data.formulas.autodiff import Jet, NoDerivative, lift
from fastblp.data.formulas.expression import Expression, Step, Unreadable
from fastblp.data.formulas.functions import Functions
from fastblp.data.formulas.parser import Name
from fastblp.data.ids import Ids, as_list, factorize, in_order, match
from fastblp.data.roles import ID_ROLES
from fastblp.data.tables import LARGEST, Table
from fastblp.kernels._memory import check_room


class Reader:
    """The variables of a formula as one table, and any overrides, supply them."""

    def __init__(
        self, table: Table, roles: Mapping[str, Any], overrides: Mapping[str, Any] | None, variable: str | None = None
    ) -> None:
        self.table, self.roles = table, roles
        self.overrides = {self.role(name): values for name, values in (overrides or {}).items()}
        self.variable = None if variable is None else self.role(variable)

    def role(self, name: str) -> str:
        if not self.roles or name in self.roles:
            return name
        return next((role for role, source in self.roles.items() if source == name), name)

    def column(self, name: str) -> str:
        if (own := self.table.own(name)) != name or not self.roles:
            return own
        role = self.role(name)
        # A brand that also serves as firm_ids must stay the same brand after a merger.
        options = (name, role) if role in ID_ROLES else (role, name)
        source = self.roles.get(role)
        return next((item for item in (*options, source) if isinstance(item, str) and item in self.table), name)

    def numbers(self, name: str, *, copy: bool = True) -> Any:
        role = self.role(name)
        if role in self.overrides:
            values = self._override(role).astype(np.float64, copy=False)
        else:
            values = self.table.numbers(self.column(name), copy=copy)
        return Jet(values, 1.0) if role == self.variable else values

    def ids(self, name: str) -> Ids:
        role = self.role(name)
        if role == self.variable:
            raise NoDerivative("a categorical term")
        return factorize(self._override(role)) if role in self.overrides else self.table.ids(self.column(name))

    def _override(self, role: str) -> Any:
        values = np.asarray(self.overrides[role])
        if values.shape not in ((), (len(self.table),)):
            raise DataError(f"{role} needs one value for each of {len(self.table)} rows, not the shape {values.shape}.")
        return np.broadcast_to(values, len(self.table))


def read_factor(text: str, table: Table) -> str | Expression:
    """A column's name, or an expression. Text that can be read both ways is the expression."""
    if isinstance(text, Name) or text.isidentifier():
        return str(text)
    if re.fullmatch(r"`[^`]*`|[^`(){}\[\]]*", text):
        return text if text in table else text.strip("`")
    try:
        expression = Expression(text, table)
    except Unreadable:
        if text in table:
            return text
        raise
    if text in table and (
        not all(name in table for name in expression.inputs)
        or first_release.applies(f"it took the column {text!r} for the expression")
    ):
        return text
    return expression


class Factor:
    """One factor. Numeric ones have one or more columns, and categorical ones have ``levels``."""

    def __init__(self, text: str, table: Table, label: str) -> None:
        self.name, self.label = str(text), label
        self.expression: Expression | None = None  # None for one column as it stands
        self.options = ""  # The further arguments of C(...).
        self.levels: pd.Index | None = None
        self.suffixes = [""]
        self.memory: list[Any] = []
        self._codings: dict[bool, list[tuple[str, Floats]]] = {}
        try:
            read = read_factor(text, table)
        except Unreadable as error:
            raise self._error(str(error)) from None
        if isinstance(read, str):
            self.name, self.inputs, self.categorical = read, [read], not table.is_numeric(table.own(read))
            return
        self.name, self.inputs, self.categorical, self.options = read.name, read.inputs, read.categorical, read.options
        table.require(*self.inputs)
        if not (self.categorical and [step.kind for step in read.steps] == ["column"]):
            self.expression = read
            self._read_types(read, table)

    @property
    def is_column(self) -> bool:
        """Whether it is one column of numbers, as it stands."""
        return self.expression is None and not self.categorical

    def _read_types(self, expression: Expression, table: Table) -> None:
        """Which columns are text, and on what scale each is compared: its categories' order, or float32."""
        has_text = any(step.kind == "constant" and isinstance(step.what, str) for step in expression.steps)
        self.textual = {name for name in self.inputs if has_text and not table.is_numeric(table.own(name))}
        self.orders: dict[str, pd.Index] = {}
        self.rounded: set[str] = set()
        for step in expression.steps:
            if step.kind not in ("comparison", "equality"):
                continue
            for name in filter(None, step.names):
                values = table.values(table.own(name))
                if all(step.names) and not table.is_numeric(table.own(name)):
                    self.textual.add(name)
                if str(values.dtype).lower() in ("float32", "float[pyarrow]") and not all(step.names):
                    if not first_release.applies():
                        self.rounded.add(name)
                elif step.kind == "comparison" and getattr(values, "ordered", False):
                    misread = f"{self.name} ignored the order of the categories"
                    if not (values.categories.is_monotonic_increasing or first_release.applies(misread)):
                        self.orders[name] = values.categories

    def _align(self, step: Step, sides: list[Any]) -> list[Any]:
        if self.rounded.intersection(step.names):  # The 0.1 of a float32 column is not Python's.
            return [float(np.float32(side)) if isinstance(side, float) else side for side in sides]
        ordered = [self.orders[name] for name in step.names if name in self.orders]
        if step.kind == "equality" or not ordered:
            return sides
        ranks = [ordered[0].get_indexer(pd.Index(np.atleast_1d(side))) for side in sides]
        if any((side < 0).any() for side in ranks):
            raise ValueError(f"both sides must be among the ordered categories {listing(map(repr, ordered[0]), 12)}")
        return ranks

    def fit(self, reader: Reader) -> Any:
        """Learn levels, means and knots, and return what ``evaluate`` would."""
        values = self._compute(reader, fitting=True)
        if not self.categorical:
            if isinstance(values, dict):
                self.suffixes = [f"[{key}]" for key in values]
            return self._columns(values, reader)
        self.levels = values.labels
        column = reader.table.values(reader.column(self.inputs[0])) if self.expression is None else None
        if isinstance(column, pd.Categorical):  # The order of its categories is how a user picks the base.
            keys = pd.factorize(column)[0] if first_release.by_appearance() else column.codes
            self.levels = in_order(values, keys).labels
        return self._codes(values, reader)

    def evaluate(self, reader: Reader) -> Any:
        """Codes into the levels if the factor is categorical, and otherwise a list of columns."""
        values = self._compute(reader, fitting=False)
        return self._codes(values, reader) if self.categorical else self._columns(values, reader)

    def coding(self, full: bool) -> list[tuple[str, Any]]:
        """Each column's name and selector: a position, or a categorical factor's level or its values by level."""
        if self.levels is None:
            return [(self.name + suffix, index) for index, suffix in enumerate(self.suffixes)]
        if self.options:
            return self._contrasts(full)
        mark = "" if full else "T."
        return [(f"{self.name}[{mark}{level}]", code) for code, level in enumerate(self.levels) if full or code]

    def width(self, full: bool) -> int:
        """The most columns that `coding` has, without making them."""
        return len(self.suffixes) if self.levels is None else len(self.levels) - (not full)

    @property
    def base(self) -> int:
        """The position, among all the dummies, of the one that a constant takes the place of."""
        if not self.options:
            return 0
        kept = np.any([column for _, column in self._contrasts(False)], axis=0)
        return next((place for place, (_, column) in enumerate(self._contrasts(True)) if not (column * kept).any()), 0)

    def _contrasts(self, full: bool) -> list[tuple[str, Floats]]:
        import formulaic

        assert self.levels is not None
        if full in self._codings:
            return self._codings[full]
        count, levels = len(self.levels), pd.Series(self.levels)
        check_room(4 * count**2, f"The contrasts of {count:,} levels in {self.name}", "Use absorb= for such a term.")
        if as_list(self.levels) != as_list(factorize(self.levels).labels) and not first_release.applies(
            f"{self.name} ignored the order of the categories"
        ):
            levels = pd.Series(pd.Categorical(self.levels, self.levels))
        try:
            formula = f"{int(not full)} + C(x, {self.options})"
            matrix = formulaic.model_matrix(formula, levels.to_frame("x"), context={})
            prefix = len(str(list(matrix.model_spec.formula)[-1].factors[0].expr))
            coding = [
                (self.name + name[prefix:], matrix[name].to_numpy(dtype=np.float64).reshape(count))
                for name in matrix.columns
                if name != "Intercept"
            ]
        except Exception as error:
            raise self._error(f"the contrasts cannot be built: {error}") from None
        if not all(np.isfinite(column).all() for _, column in coding):
            raise self._error("the contrasts are not finite.")
        return self._codings.setdefault(full, coding)

    def _compute(self, reader: Reader, fitting: bool) -> Any:
        if self.expression is None:
            (name,) = self.inputs
            return reader.ids(name) if self.categorical else reader.numbers(name, copy=False)
        columns = {}
        for name in self.inputs:
            if name in self.textual:
                ids = reader.ids(name)
                columns[name] = ids.labels.to_numpy(dtype=object)[ids.codes]
            else:
                columns[name] = reader.numbers(name)
        try:
            values = self.expression.evaluate(columns, Functions(self.memory, fitting), self._align)
            parts = values.values() if isinstance(values, dict) else [values]
            plains = [np.asarray(lift(part).value) for part in parts]
        except (TypeError, ValueError, ArithmeticError, AttributeError, LookupError, RuntimeError) as error:
            raise self._error(f"it cannot be evaluated: {error}") from None
        basis = isinstance(values, dict)
        if not plains or (basis and self.categorical) or not all(_is_column(part, reader, basis) for part in plains):
            raise self._error("it does not give one real number for each row.")
        if basis:
            return values
        (plain,) = plains
        self.categorical |= fitting and plain.dtype.kind in "OU"
        if not self.categorical:
            return values if isinstance(values, Jet) else plain.astype(np.float64, copy=False)
        if isinstance(values, Jet):
            raise NoDerivative("a categorical term")
        try:
            ids = factorize(np.broadcast_to(plain, len(reader.table)))
        except (TypeError, ValueError, OverflowError):
            raise self._error("it does not give one level for each row.") from None
        reader.table.check(ids.codes < 0, self.name, "values are missing (NaN)")
        return ids

    def _columns(self, values: Any, reader: Reader) -> list[Any]:
        columns = list(values.values()) if isinstance(values, dict) else [values]
        if self.expression is not None or reader.overrides:
            for column in columns:
                sizes = np.broadcast_to(np.abs(lift(column).value), len(reader.table))
                culprit = reader.column(next(iter(self.inputs), self.name))
                term = f"the term {self.name} of {self.label}"
                reader.table.check(~np.isfinite(sizes), culprit, f"{term} is not finite")
                reader.table.check(sizes >= LARGEST, culprit, f"{term} is too large to compute with", "Rescale it.")
        return columns

    def _codes(self, ids: Ids, reader: Reader) -> Integers:
        assert self.levels is not None
        codes = match(ids, self.levels, what=f"The term {self.name} of {self.label}")
        if (unseen := codes < 0).any():
            levels = listing(map(repr, ids.labels[np.unique(ids.codes[unseen])].tolist()))
            cause = f"the term {self.name} of {self.label} has no coefficient for levels unseen in the fit ({levels})"
            reader.table.check(unseen, reader.column(next(iter(self.inputs), self.name)), cause)
        return codes

    def _error(self, cause: str) -> SpecificationError:
        return SpecificationError(f"In the term {self.name} of {self.label}, {cause}")


def _is_column(values: Any, reader: Reader, numeric: bool) -> bool:
    return values.shape in ((), (len(reader.table),)) and values.dtype.kind in "fiub" + "OU" * (not numeric)
