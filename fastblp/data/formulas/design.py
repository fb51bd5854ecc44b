"""Formulas to matrices that can be rebuilt on other tables and differentiated exactly."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from fastblp._errors import SpecificationError
from fastblp._names import compact
from fastblp._types import Floats, Integers
from fastblp.data import first_release
from fastblp.data.formulas.autodiff import NoDerivative, lift
from fastblp.data.formulas.expression import Unreadable
from fastblp.data.formulas.factors import Factor, Reader, read_factor
from fastblp.data.formulas.parser import Name, Term, parse, unique
from fastblp.data.mixed import USE_ABSORB, MixedMatrix
from fastblp.data.tables import Table
from fastblp.kernels._memory import check_room

__all__ = ["USE_ABSORB", "Design", "fit_numbers", "read_terms"]

# A factor's dummies are kept sparse from this many levels, if the matrix has this many entries.
_SPARSE_LEVELS, _SPARSE_ENTRIES = 20, 2**20
# A term with k categorical factors has 2 ** k pieces. All interactions of ten factors have 59,049.
_MOST_PIECES = 2**16


def fit_numbers(rows: int, columns: int, sparse: int = 0) -> float:
    """The doubles that a fit holds at its peak: copies of the dense columns, and matrices of moments × moments."""
    return 5.0 * rows * (columns - sparse) + 30.0 * columns**2


class Design:
    """The columns that a formula makes from a table.

    Parameters
    ----------
    formula
        A formula in formulaic's notation, or a list of column names.
    table
        The table that fixes levels, means and knots.
    label
        The argument's name, for messages.
    constant
        Whether a formula that says nothing about a constant gets one.
    spanned
        Whether absorbed effects already span the constant, so that categorical terms drop their first level.
    sparse
        Whether a large matrix with many dummies may be a `MixedMatrix`.

    Attributes
    ----------
    names
        The columns' names, in the written order.
    matrix
        Rows × columns, in the table's row order.
    variables
        For each column, the table's columns that it reads, by role where they have one.
    dummies, base
        The columns, if any, that are dummies and add up to a constant; and which of those it would take the place of.
    dropped_constant
        Whether the formula said nothing about a constant and got none.
    """

    def __init__(
        self,
        formula: str | Sequence[str],
        table: Table,
        *,
        label: str,
        constant: bool,
        spanned: bool = False,
        sparse: bool = False,
    ) -> None:
        written, no_constant = _read(formula, table, label)
        silent = not no_constant and () not in written
        self.label, self._sparse = label, sparse
        self.dropped_constant = silent and not constant
        self._roles = dict(table.columns)
        self._factors, terms = _factors_of(written, table, label)
        reader = Reader(table, self._roles, None)
        with np.errstate(all="ignore"):
            values = {name: factor.fit(reader) for name, factor in self._factors.items()}

        self.names: list[str] = []
        self.variables: list[frozenset[str]] = []
        self._recipes: list[list[tuple[str, Any]]] = []
        self.dummies = np.zeros(0, dtype=np.int64)
        self.base: int | None = None
        blocks = self._blocks(unique([(), *terms] if silent and constant else terms), spanned)
        self._check_size(blocks, len(table))
        self._add_columns(blocks, reader)
        self.matrix = self._assemble(values, table)

    def _add_columns(self, blocks: list[dict[str, bool]], reader: Reader) -> None:
        for block in blocks:
            if len(block) == 1 and (factor := self._factors[next(iter(block))]).is_column:
                self.names.append(factor.name)
                self.variables.append(frozenset([reader.role(factor.name)]))
                self._recipes.append([(factor.name, 0)])
                continue
            read = frozenset(reader.role(column) for name in block for column in self._factors[name].inputs)
            if block and all(block.values()):
                factors = [self._factors[name] for name in reversed(block)]
                place = functools.reduce(lambda place, factor: place * factor.width(True) + factor.base, factors, 0)
                self.base = place
                self.dummies = len(self.names) + np.arange(math.prod(factor.width(True) for factor in factors))
            # The first factor's levels run fastest.
            for backwards in itertools.product(*(self._factors[name].coding(block[name]) for name in reversed(block))):
                parts = backwards[::-1]
                self.names.append(":".join(name for name, _ in parts) or "Intercept")
                self.variables.append(read)
                self._recipes.append([(name, part[1]) for name, part in zip(block, parts, strict=True)])
        if len(set(names := list(map(compact, self.names)))) < len(names):
            name, count = next(pair for pair in Counter(names).items() if pair[1] > 1)
            raise SpecificationError(f"{self.label} has {count} columns named {name!r}, spaces aside. Rename one.")

    def is_variable(self, index: int, variable: str) -> bool:
        """Whether a column of the matrix is that variable as it stands."""
        recipe = self._recipes[index]
        return len(recipe) == 1 and self._factors[recipe[0][0]].is_column and variable in self.variables[index]

    def _check_size(self, blocks: list[dict[str, bool]], rows: int) -> None:
        widths = [math.prod(self._factors[name].width(full) for name, full in block.items()) for block in blocks]
        count = sum(widths)
        sparse = sum(width for width, block in zip(widths, blocks, strict=True) if self._widest(block))
        what = f"{self.label}, with {count:,} columns for {rows:,} rows,"
        if count > max(rows, 1000):
            raise SpecificationError(f"{self.label} would have {count:,} columns for {rows:,} rows. {USE_ABSORB}")
        check_room(fit_numbers(rows, count, sparse), what, USE_ABSORB)

    def _widest(self, names: Iterable[str]) -> str | None:
        """The factor whose dummies make a product of these factors sparse, if any."""
        factors = [self._factors[name] for name in names] if self._sparse else []
        levels = {item.name: item.width(True) for item in factors if item.categorical and not item.options}
        return max(levels, key=levels.__getitem__) if max(levels.values(), default=0) >= _SPARSE_LEVELS else None

    def evaluate(self, table: Table, overrides: Mapping[str, Any] | None = None) -> Floats:
        """The matrix for another table, with the levels, means and knots of the first.

        ``overrides`` replaces columns by arrays in the table's row order.
        """
        reader = Reader(table, self._roles, overrides)
        with np.errstate(all="ignore"):
            return self._assemble({name: factor.evaluate(reader) for name, factor in self._factors.items()}, table)

    def derivatives(
        self, variable: str, table: Table, overrides: Mapping[str, Any] | None = None
    ) -> tuple[Floats, Floats]:
        """The exact first and second derivatives of each row of the matrix in that row's ``variable``."""
        reader = Reader(table, self._roles, overrides, variable)
        first, second = (np.zeros((len(table), len(self.names)), order="F") for _ in range(2))
        values: dict[str, Any] = {}
        for index, recipe in enumerate(self._recipes):
            if reader.variable not in self.variables[index]:
                continue
            term = f"{self.names[index]} of {self.label}"
            try:
                with np.errstate(all="ignore"):
                    values |= {name: self._factors[name].evaluate(reader) for name, _ in recipe if name not in values}
                    column = lift(self._column(recipe, values))
            except NoDerivative as error:
                raise SpecificationError(
                    f"The term {term} cannot be differentiated in {variable}, because there is no rule for {error}. "
                    "Write it with arithmetic, powers, log, exp and the like."
                ) from None
            first[:, index], second[:, index] = column.first, column.second
            finite = np.isfinite(first[:, index]) & np.isfinite(second[:, index])
            table.check(~finite, reader.column(variable), f"the term {term} has no finite derivative")
        return first, second

    def _blocks(self, terms: list[Term], spanned: bool) -> list[dict[str, bool]]:
        """Products of factors that span the terms without overlap, where ``True`` keeps a factor's first level.

        A term with categorical factors spans one piece for each subset of them. Simpler terms claim their pieces
        first, so that no written term vanishes, and what is left of a term is joined into as few blocks as possible.
        """
        claimed: set[frozenset[str]] = {frozenset()} if spanned else set()
        blocks: dict[Term, list[dict[str, bool]]] = {}
        if sum(2 ** sum(self._factors[name].categorical for name in term) for term in terms) > _MOST_PIECES:
            raise SpecificationError(f"{self.label} crosses too many categorical factors. {USE_ABSORB}")
        for term in sorted(terms, key=len):
            categorical = [name for name in term if self._factors[name].categorical]
            if not categorical:
                claimed.add(frozenset(term))
                blocks[term] = [dict.fromkeys(term, False)]
                continue
            pieces = {}
            for size in range(len(categorical) + 1):
                for subset in itertools.combinations(categorical, size):
                    piece = {name: False for name in term if name in subset or name not in categorical}
                    if frozenset(piece) not in claimed:
                        claimed.add(frozenset(piece))
                        pieces[frozenset(piece)] = piece
            for name in reversed(categorical):
                for piece in list(pieces.values()):
                    rest = {other: full for other, full in piece.items() if other != name}
                    if name in piece and pieces.get(frozenset(rest)) == rest:
                        del pieces[frozenset(rest)]
                        piece[name] = True
            blocks[term] = list(pieces.values())
        return [block for term in terms for block in blocks[term]]

    def _column(self, recipe: list[tuple[str, Any]], values: dict[str, Any]) -> Any:
        product: Any = 1.0
        for position, (name, selector) in enumerate(recipe):
            if not self._factors[name].categorical:
                part = values[name][selector]
            elif isinstance(selector, int):
                part = values[name] == selector
            else:
                part = selector[values[name]]
            product = product * part if position else part
        return product

    def _assemble(self, values: dict[str, Any], table: Table) -> Floats:
        is_large = len(table) * len(self.names) >= _SPARSE_ENTRIES
        dense = [k for k, recipe in enumerate(self._recipes) if not is_large or self._widest(dict(recipe)) is None]
        matrix = np.empty((len(table), len(dense)), order="F")
        for place, index in enumerate(dense):
            matrix[:, place] = self._column(self._recipes[index], values)
            if len(self._recipes[index]) > 1:
                table.check(~np.isfinite(matrix[:, place]), self.names[index], "the product overflows")
        if len(dense) == len(self.names):
            return matrix
        is_sparse = ~np.isin(np.arange(len(self.names)), dense)
        return cast(Floats, MixedMatrix(matrix, self._dummies(np.flatnonzero(is_sparse), values, table), is_sparse))

    def _dummies(self, chosen: Integers, values: dict[str, Any], table: Table) -> Any:
        """Sparse columns, each computed only on the rows of one level of its widest factor."""
        from scipy import sparse

        @functools.cache
        def rows_by_level(name: str) -> list[Integers]:
            counts = np.bincount(values[name], minlength=self._factors[name].width(True))
            return np.split(np.argsort(values[name], kind="stable"), counts.cumsum()[:-1])

        def part(name: str, selector: Any, rows: Integers) -> Any:
            if self._factors[name].categorical:
                return values[name][rows]
            return {selector: np.broadcast_to(values[name][selector], len(table))[rows]}

        places, entries = [], []
        for index in chosen.tolist():
            recipe = self._recipes[index]
            widest = cast(str, self._widest(dict(recipe)))
            rows = rows_by_level(widest)[dict(recipe)[widest]]
            column = 1.0 * self._column(recipe, {name: part(name, selector, rows) for name, selector in recipe})
            if not (finite := np.isfinite(column)).all():
                table.check(np.isin(np.arange(len(table)), rows[~finite]), self.names[index], "the product overflows")
            places.append(rows[column != 0])
            entries.append(column[column != 0])
        starts = np.cumsum([0, *map(len, places)])
        return sparse.csc_array((np.concatenate(entries), np.concatenate(places), starts), (len(table), len(chosen)))


def read_terms(text: str, table: Table, label: str, *, listed: bool) -> tuple[list[Term], bool]:
    """As `parse`, for text that may also be a column's name.

    Alone, it is that only if it is no formula of the table's columns. In a list it is, unless it is a term in
    prices: a stored copy of that would be neither instrumented nor moved by a counterfactual.
    """
    intercept = "Intercept" not in table
    as_name: tuple[list[Term], bool] = [(Name(text),)], False
    if text not in table:
        return parse(text, label, intercept=intercept)
    if text.isidentifier():
        return as_name
    try:
        terms, no_constant = parse(text, label, intercept=intercept)
        factors = [read_factor(factor, table) for term in terms for factor in term]
    except (SpecificationError, Unreadable):
        return as_name
    read = {name for factor in factors for name in ([factor] if isinstance(factor, str) else factor.inputs)}
    if read == {text} or not all(name in table for name in read):
        return as_name
    if listed and (len(terms) != 1 or "prices" not in map(table.role, read)):
        return as_name
    return as_name if first_release.applies(f"it took the column {text!r} for the formula") else (terms, no_constant)


def _read(formula: Any, table: Table, label: str) -> tuple[list[Term], bool]:
    if isinstance(formula, str):
        return read_terms(formula, table, label, listed=False)
    ordered = np.iterable(formula) and not isinstance(formula, set | frozenset | Mapping)
    entries: list[Any] = list(formula) if ordered and getattr(formula, "ndim", 1) == 1 else [None]
    if not all(isinstance(entry, str) for entry in entries):
        raise SpecificationError(
            f"{label} must be a formula such as 'prices + sugar' or a list of column names, not this "
            f"{type(formula).__name__}."
        )
    parsed = [read_terms(entry, table, label, listed=True) for entry in entries]
    return [term for terms, _ in parsed for term in terms], any(no_constant for _, no_constant in parsed)


def _factors_of(written: list[Term], table: Table, label: str) -> tuple[dict[str, Factor], list[Term]]:
    """The factors by name, and the terms in those names."""
    keys = dict.fromkeys((isinstance(text, Name), text) for text in itertools.chain(*written))
    by_text = {key: Factor(key[1], table, label) for key in keys}
    by_name: dict[str, Factor] = {}
    for factor in by_text.values():
        if by_name.setdefault(factor.name, factor).inputs != factor.inputs:
            raise SpecificationError(
                f"In {label}, {factor.name} is both a column and an expression. Rename the column."
            )
    return by_name, [tuple(by_text[isinstance(text, Name), text].name for text in term) for term in written]
