"""A user's table as a private snapshot that hands out checked arrays."""

import decimal
import numbers
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, DataWarning, SpecificationError, listing, suggestion, warn
from fastblp._types import Flags, Floats, Integers
from fastblp.data import file_hints, first_release, id_checks
from fastblp.data.columns import Columns
from fastblp.data.frames import snapshot
from fastblp.data.ids import Ids, as_list, combine, factorize, in_order, spelling
from fastblp.data.roles import ID_ROLES, NUMBER_ROLES, NUMBERED_ROLE, ROLES, misspelling_of, numbered_like, role_named

#: Sums of squares of products overflow not far above this.
LARGEST = 1e70
#: What is added to the name of a user's column when it makes way for an economy's own, such as ``delta``.
SET_ASIDE = " (data)"
AGENT_ROLE = re.compile(r"weights|agent_ids|(nodes|availability)\d*")


class Table:
    """A table with its columns' roles resolved. The arrays that it returns may be shared, and must not be written to.

    Parameters
    ----------
    source
        A DataFrame, anything with ``to_pandas()``, a dict of columns, a record array or the path of a file.
    name
        What messages call the table.
    columns
        Maps a role to the column that plays it, and an id role also to a list of columns.
    strict
        With ``False``, entries of ``columns`` that this table lacks are skipped, so that tables can share a mapping.
    """

    def __init__(
        self, source: Any, *, name: str = "products", columns: Mapping[str, Any] | None = None, strict: bool = True
    ) -> None:
        self.name = name
        self.data: Columns = source.data if isinstance(source, Table) else snapshot(source, name)
        if not len(self):
            raise DataError(f"The {name} table is empty: it has no rows.")
        # The other estimators' saved files hold codes into sorted labels.
        self._keeps_order = name == "products" and not first_release.applies()
        self.columns: dict[str, Any] = {}
        self._ids: dict[tuple[Any, ...], Ids] = {}
        self._warned: set[str] = set()
        if columns is not None:
            self._assign_roles(columns, strict)

    def __len__(self) -> int:
        return len(self.data.index)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "frame"}

    @property
    def index(self) -> pd.Index:
        return self.data.index

    @cached_property
    def frame(self) -> pd.DataFrame:
        """A copy of the whole table. ``data`` gives the names, and single columns, without one."""
        return self.data.to_frame()

    def __contains__(self, column: Any) -> bool:
        return column in self.data.arrays

    def replaced(self, values: Mapping[str, Any], rows: Integers | None = None) -> "Table":
        """A table of some of the rows, with columns set; a role's values go to its source column too."""
        table = Table(self.data if rows is None else self.data.rows(rows), name=self.name)
        table._keeps_order = self._keeps_order
        targets = {}
        for name, column in values.items():
            source = self.columns.get(name, name)
            targets[name] = targets[source if isinstance(source, str) and name not in ID_ROLES else name] = column
        table.data = table.data.assigned(targets)
        table.columns, table._warned = dict(self.columns), self._warned
        table._ids = {key: ids for key, ids in self._ids.items() if rows is None and not set(key) & set(values)}
        return table

    def has(self, column: Any) -> bool:
        """Whether the column exists. An optional role that is only just misspelled gets a warning."""
        if column in self.data.arrays:
            return True
        if column not in ROLES:
            return False
        found = misspelling_of(column, tuple(self.data.arrays))
        if found is not None and self.role(found) == found:
            self._warn(f"{file_hints.near_miss(column, found)} As it is, the {self.name} table has no {column}.")
        return False

    def require(self, *columns: Any) -> None:
        """Raise an error that says why, if any of the columns is absent."""
        for column in columns:
            if column not in self.data.arrays:
                others = [name for name in self.data.arrays if name in ROLES] if column in ROLES else []
                why = file_hints.missing_column(self.frame, column, taken=others)
                mapping = f" Another column can play the role, with columns={{{column!r}: ...}}."
                raise DataError(
                    f"The {self.name} table has no column {column!r}.{why} "
                    f"Its columns are {listing(map(_short, self.data), 12)}." + (mapping if column in ROLES else "")
                )

    def role(self, column: str) -> str:
        """The role that the column is mapped to, or else its own name."""
        if not self.columns or column in self.columns:
            return column
        return next((role for role, source in self.columns.items() if source == column), column)

    def own(self, column: Any) -> Any:
        """Where the user's column of this name is, if an economy's output has taken the name."""
        return moved if (moved := f"{column}{SET_ASIDE}") in self.data.arrays else column

    def values(self, column: Any) -> Any:
        """The column unchecked, as a NumPy array or a pandas extension array."""
        self.require(column)
        if f"{column}.1" in self.data.arrays:
            self._warn(
                f"The {self.name} table has the columns {column!r} and '{column}.1', which is how pandas reads "
                "a name that a file has twice. The first is used."
            )
        return self.data.arrays[column]

    def numbers(self, column: Any, *, allow_missing: bool = False, copy: bool = True) -> Floats:
        """The column as finite floats, with NaN for missing values if they are allowed.

        Tables share their arrays, so only a caller that makes its own copy at once may do without this one.
        """
        values = self.values(column)
        if values.dtype.kind not in "fiub":
            result = self._convert(column)
        elif isinstance(values, np.ndarray):
            result = values.astype(np.float64, copy=copy)
        else:
            result = values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        if not -LARGEST < np.minimum.reduce(result) <= np.maximum.reduce(result) < LARGEST:
            self.check(np.isinf(result), column, "values are infinite")
            advice = "If they are codes for missing values, drop the rows. Otherwise rescale the column."
            self.check(np.abs(result) >= LARGEST, column, "values are too large to compute with", advice)
            if not allow_missing:
                self._check_missing(np.isnan(result), column, "values are missing (NaN)")
        return result

    def matrix(self, columns: Sequence[Any]) -> Floats:
        """The columns as finite floats, rows × columns."""
        result = np.empty((len(self), len(columns)), order="F")
        for index, column in enumerate(columns):
            result[:, index] = self.numbers(column)
        return result

    def is_numeric(self, column: Any) -> bool:
        """Whether a formula should read the column as numbers and not as categories.

        Numbers that were read as text raise an error, since they would otherwise turn into dummies.
        """
        values = self.values(column)
        if values.dtype.kind in "fiub":
            return True
        role = self.role(column)
        if role in NUMBER_ROLES or NUMBERED_ROLE.fullmatch(str(role)):
            return True
        distinct = factorize(values[:: max(1, len(values) // 2000)]).labels.tolist()
        all_numbers = all(isinstance(value, numbers.Real | decimal.Decimal) for value in distinct)
        if isinstance(values, pd.Categorical) and all_numbers:
            return False
        if all_numbers:
            return True
        if role not in ID_ROLES and (values.dtype.kind in "mM" or file_hints.looks_numeric(distinct)):
            self._convert(column, f" If the values are categories, write C({column}) in the formula.")
        return False

    def ids(self, columns: Any) -> Ids:
        """The ids in one column, or the combinations in a list of them."""
        key = tuple(columns) if isinstance(columns, list | tuple) else (columns,)
        if not key:
            raise SpecificationError("A list of id columns must not be empty.")
        if key not in self._ids:
            self._ids[key] = self._read_ids(self.own(key[0])) if len(key) == 1 else combine([self.ids(c) for c in key])
        return self._ids[key]

    def numbered(self, prefix: str) -> list[str]:
        """The columns named ``prefix0``, ``prefix1`` and so on, or else the one named ``prefix``."""
        found = []
        for name, digits in numbered_like(prefix, tuple(self.data.arrays)):
            if digits is None:
                self._warn(f"The column {name!r} is not read. If it is meant as one of the {prefix}, rename it.")
            elif name == (wanted := prefix + digits):
                found.append((int(digits), name))
            elif wanted not in self.data.arrays and self.role(name) == name:
                raise DataError(f"The {self.name} table has a misnamed column. {file_hints.near_miss(wanted, name)}")
        if not found:
            return [prefix] if prefix in self.data.arrays else []
        names = [name for _, name in sorted(found)]
        if gaps := sorted(set(range(len(found))).difference(number for number, _ in found)):
            self._warn(
                f"The {self.name} table has {names[-1]} but no {prefix}{gaps[0]}. The numbering has a gap; all "
                f"{len(names)} columns are read, in order."
            )
        return names

    def check(self, bad: Flags, column: Any, cause: str, advice: str = "") -> None:
        """Raise an error with the cause, the column and the first rows, if any row is bad."""
        if not np.count_nonzero(bad):
            return
        rows = np.flatnonzero(bad)
        shown = [str(label) for label in self.index[rows[:5]].tolist()]
        if not self.index.is_unique:
            shown = [f"{label} at position {row}" for label, row in zip(shown, rows, strict=False)]
        if column in self.data.arrays:
            values = self.data.series(column).iloc[rows[:5]].tolist()
            shown = [f"{label} ({_short(value)})" for label, value in zip(shown, values, strict=True)]
        source = f" (read from {self.columns[column]!r})" if self.columns.get(column, column) != column else ""
        more = f" and {len(rows) - 5} more" if len(rows) > 5 else ""
        raise DataError(
            f"In column {column!r}{source} of the {self.name} table, {cause.rstrip('.')}: "
            f"row{'s' if len(rows) > 1 else ''} {', '.join(shown)}{more}. {advice}".rstrip()
            + file_hints.shifted_columns(self.frame)
        )

    def _assign_roles(self, columns: Mapping[str, Any], strict: bool) -> None:
        if not isinstance(columns, Mapping):
            raise SpecificationError(f"columns must be a dict such as {{'prices': 'price'}}, not {columns!r}.")
        added = {}
        for role, source in sorted(columns.items(), key=lambda item: (*ROLES, item[0]).index(item[0])):
            several = isinstance(source, list | tuple)
            if role not in ROLES and not NUMBERED_ROLE.fullmatch(str(role)):
                backwards = f" The role comes first: {{{source!r}: {role!r}}}." if source in ROLES else ""
                raise SpecificationError(
                    f"columns has the unknown role {role!r}.{backwards or suggestion(role, ROLES)} The roles are "
                    f"{', '.join(ROLES)}, and numbered ones such as demand_instruments0 and nodes0."
                )
            if isinstance(source, set | frozenset | Mapping):
                raise SpecificationError(f"columns must map {role!r} to a column or a list of them, not {source!r}.")
            # A file's Prices is prices by now.
            sources = [
                role_named(part) if part not in self.data.arrays and role_named(part) in self.data.arrays else part
                for part in (source if several else [source])
            ]
            if len(sources) != 1 and role not in ID_ROLES:
                raise SpecificationError(f"columns maps {role!r} to {source!r}, but only ids can have several columns.")
            if not all(part in self.data.arrays for part in sources):
                if self.name == "products" and AGENT_ROLE.fullmatch(str(role)):
                    self.columns[role] = source  # kept for the agents table, which is read with the same mapping
                    continue
                if not strict:
                    continue
            self.require(*sources)
            if len(sources) == 1:
                self.columns[role], added[role] = sources[0], self.data.arrays[sources[0]]
            else:
                ids = self.ids(sources)
                self.columns[role], added[role] = sources, ids.labels.to_numpy()[ids.codes]
        self._ids = {(role,): self.ids(self.columns[role]) for role in added if isinstance(self.columns[role], list)}
        self.data = self.data.assigned(added)

    def _convert(self, column: Any, advice: str = "") -> Floats:
        """Floats from a column of objects, categories or decimals."""
        values = self.values(column)
        objects = np.asarray(values, dtype=object)
        present = ~pd.isna(objects)
        kinds = set(map(type, objects[present]))
        if any(issubclass(kind, str) for kind in kinds):
            texts = list({value for value in objects if isinstance(value, str)})
            cause, cure, guilty = file_hints.text_cause(texts, self.columns.get(column, column))
            self.check(pd.Series(objects).isin(guilty).to_numpy(), column, cause, (cure + advice).strip())
        for kind in kinds:
            if not issubclass(kind, numbers.Real | decimal.Decimal | np.bool_):
                bad = np.array([type(value) is kind for value in objects])
                self.check(bad, column, f"values are of type {kind.__name__} where numbers are needed", advice.strip())
        result = np.full(len(objects), np.nan)
        result[present] = objects[present]
        return result

    def _read_ids(self, column: Any) -> Ids:
        values = self.values(column)
        try:
            ids = factorize(values)
        except (TypeError, NotImplementedError) as error:
            raise DataError(
                f"Column {column!r} of the {self.name} table cannot serve as ids, which must be hashable ({error})."
            ) from None
        self._check_missing(ids.codes < 0, column, "ids are missing")
        doubt = None
        if ids.labels.dtype.kind == "f":
            self.check(np.isinf(ids.labels.to_numpy())[ids.codes], column, "ids are infinite")
            doubt = id_checks.rounded(ids.labels.to_numpy())
        elif ids.labels.dtype.kind in "OU":
            labels = as_list(ids.labels)
            if not id_checks.plainly_distinct(labels):
                self._check_spellings(ids, column)
                doubt = id_checks.alike(labels)
            doubt = doubt or id_checks.stray(labels, self.role(column))
        if doubt:
            self._warn(f"In column {column!r} of the {self.name} table, {doubt}")
        return in_order(ids, values.codes) if self._keeps_order and getattr(values, "ordered", False) else ids

    def _check_spellings(self, ids: Ids, column: Any) -> None:
        """Refuse ids that look alike but differ, since they would split a market or a firm unnoticed."""
        labels = as_list(ids.labels)
        spellings = list(map(spelling, labels))
        if "" in spellings:
            self._check_missing(np.array([text == "" for text in spellings])[ids.codes], column, "ids are blank")
        if len(set(spellings)) == len(labels):
            return
        seen: dict[Any, int] = {}
        for code, text in enumerate(spellings):
            if (first := seen.setdefault(text, code)) != code:
                one, other = labels[first], labels[code]
                rarer = min(first, code, key=lambda level: int(np.sum(ids.codes == level)))
                how, cure = file_hints.difference(one, other)
                cause = f"the ids {one!r} and {other!r} differ only {how}"
                self.check(ids.codes == rarer, column, cause, f"Make them equal, as with {cure}.")

    def _check_missing(self, missing: Flags, column: Any, cause: str) -> None:
        if np.count_nonzero(missing):
            empty = np.zeros(len(self), dtype=bool)
            cells = self.frame[missing].astype(object)
            blank = cells.map(lambda cell: isinstance(cell, str) and not cell.strip())
            empty[missing] = (cells.isna() | blank).all(axis=1).to_numpy()
            self.check(empty, column, f"{cause} because whole rows are empty", "Drop them with dropna(how='all').")
            totals = np.zeros(len(self), dtype=bool)
            totals[missing] = cells.map(id_checks.is_total).any(axis=1).to_numpy()
            if totals.sum() == missing.sum() == 1:
                self.check(totals, column, f"{cause} in what seems to be a row of totals", "Drop it.")
            self.check(missing, column, cause)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message, DataWarning)


def _short(value: Any) -> str:
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else text[:57] + "..."
