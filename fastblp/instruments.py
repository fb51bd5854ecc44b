"""Excluded instruments built from the characteristics of competing products, and from prices elsewhere.

Each function returns a DataFrame on the input's index, whose column names are valid in formulas. A table with
``group_ids`` lists a product once for each group, so there products compete within a market and group.
"""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from fastblp._checks import check_option
from fastblp._errors import DataWarning, SpecificationError, listing, warn
from fastblp._types import Floats, Integers
from fastblp.data.formulas.design import Design
from fastblp.data.predicted_prices import predicted_prices
from fastblp.data.tables import Table

__all__ = ["differentiation", "hausman", "nest_counts", "predicted_prices", "sums"]

Kind = Literal["local", "quadratic"]

_PAIRS = 2**16  # Pairs of products compared at a time.
_SIGNS = {"**": "pow", "*": "times", ":": "x", "/": "over", "+": "plus", "-": "minus", "<": "below", ">": "above"}


def sums(
    products: Any,
    formula: str | Sequence[str],
    *,
    within: str | Sequence[str] | None = None,
    columns: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Sums of characteristics over a firm's other products and over its rivals' (Berry, Levinsohn and Pakes 1995).

    Parameters
    ----------
    products : DataFrame
        With ``market_ids``, ``firm_ids`` and the characteristics.
    formula : str or list of str
        The characteristics. The constant counts products, and is included unless the formula starts with ``0 +``.
    within : str or list of str, optional
        Sum only over products that agree in these columns, such as those of the same nest.
    columns : dict, optional
        Maps roles to the table's column names.

    Returns
    -------
    DataFrame
        ``own_count``, ``own_sum_x``, ..., ``rival_count``, ``rival_sum_x``, ..., with an ending such as ``_in_segment``
        if ``within`` is given. Columns of zeros are dropped with a `DataWarning`.

    Examples
    --------
    >>> import fastblp as fb
    >>> list(fb.instruments.sums(fb.datasets.cars()[0], "hpwt"))
    ['own_count', 'own_sum_hpwt', 'rival_count', 'rival_sum_hpwt']

    References
    ----------
    Berry, Levinsohn and Pakes, "Automobile Prices in Market Equilibrium".
    """
    table = Table(products, columns=columns)
    nests = _as_list(within)
    cells = _cells(table, nests)
    firms = _cross(cells, table.ids("firm_ids").codes)
    design = _characteristics(formula, table, constant=True)
    count = len(design.names)
    result = np.empty((len(table), 2 * count), order="F")
    for index, values in enumerate(design.matrix.T):
        totals = np.bincount(firms, values)[firms]
        result[:, index] = totals - values
        result[:, count + index] = np.bincount(cells, values)[cells] - totals
    ending = _ending(nests)
    names = [("count" if name == "Intercept" else f"sum_{_word(name)}") + ending for name in design.names]
    return _labelled(result, [f"{side}_{name}" for side in ("own", "rival") for name in names], table)


def differentiation(
    products: Any,
    formula: str | Sequence[str],
    *,
    kind: Kind = "local",
    interact: bool = False,
    within: str | Sequence[str] | None = None,
    columns: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """How isolated a product is among its firm's other products and among its rivals' (Gandhi and Houde).

    Parameters
    ----------
    products : DataFrame
        With ``market_ids``, ``firm_ids`` and the characteristics.
    formula : str or list of str
        The characteristics. There is no implicit constant.
    kind : {"local", "quadratic"}, default "local"
        With ``d`` this product's characteristic less another one's, ``"local"`` counts the products whose ``|d|`` is
        below the standard deviation of ``d`` over all markets, and ``"quadratic"`` sums ``d ** 2``.
    interact : bool, default False
        With ``"local"``, sum each characteristic's ``d`` over the close products in place of counting them. With
        ``"quadratic"``, add the products of two characteristics' ``d``.
    within : str or list of str, optional
        Compare only products that agree in these columns.
    columns : dict, optional
        Maps roles to the table's column names.

    Returns
    -------
    DataFrame
        ``own_local_x``, ..., ``rival_local_x``, ..., with names such as ``own_quadratic_x_by_y`` for interactions.
        Columns of zeros are dropped with a `DataWarning`.

    Examples
    --------
    >>> import fastblp as fb
    >>> list(fb.instruments.differentiation(fb.datasets.cars()[0], "hpwt"))
    ['own_local_hpwt', 'rival_local_hpwt']

    References
    ----------
    Gandhi and Houde, "Measuring Substitution Patterns in Differentiated-Products Industries".
    """
    check_option("kind", kind, Kind)
    table = Table(products, columns=columns)
    nests = _as_list(within)
    cells, firms = _cells(table, nests), table.ids("firm_ids").codes
    design = _characteristics(formula, table, constant=False)
    local, indices = kind == "local", range(len(design.names))
    pairs = [(a, b) for a, b in itertools.product(indices, indices) if a == b or (interact and (local or a < b))]
    radii = [_spread(values, cells) for values in design.matrix.T]
    result = np.empty((len(table), 2 * len(pairs)), order="F")
    for rows, others in _blocks(cells):
        same_firm = firms[rows][:, :, None] == firms[others][:, None, :]
        sides = same_firm & (rows[:, :, None] != others[:, None, :]), ~same_firm
        gaps = [values[rows][:, :, None] - values[others][:, None, :] for values in design.matrix.T]
        for index, (a, b) in enumerate(pairs):
            terms = np.abs(gaps[a]) < radii[a] if local else gaps[a]
            if interact or not local:
                terms = terms * gaps[b]
            for side, mask in enumerate(sides):
                result[rows, side * len(pairs) + index] = (terms * mask).sum(axis=2)
    words = list(map(_word, design.names))
    ending = _ending(nests)
    names = [words[a] + (f"_by_{words[b]}" if a != b or (local and interact) else "") + ending for a, b in pairs]
    return _labelled(result, [f"{side}_{kind}_{name}" for side in ("own", "rival") for name in names], table)


def hausman(products: Any, *, within: str | Sequence[str], columns: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """A product's mean price in the other markets of the same period.

    It is valid if those markets share shocks to cost but not to demand, which national advertising would break. With
    effects for product by period, nothing is left of it but the row's own price, and the fit says so.

    Parameters
    ----------
    products : DataFrame
        With ``market_ids``, ``product_ids`` and ``prices``. Where groups have their own rows, a market's price is the
        mean of those that are shown.
    within : str or list of str
        The column of the period, and of a region if any. An empty list takes all the other markets.
    columns : dict, optional
        Maps roles to the table's column names.

    Returns
    -------
    DataFrame
        The column ``hausman_prices``. It is NaN, with a `DataWarning`, for a product that is in no other such market.

    Examples
    --------
    >>> import fastblp as fb
    >>> fb.instruments.hausman(fb.datasets.nevo()[0], within="quarter").head(2).round(4)
       hausman_prices
    0          0.0852
    1          0.1212

    References
    ----------
    Hausman, "Valuation of New Goods under Perfect and Imperfect Competition".
    """
    table = Table(products, columns=columns)
    _cells(table, [])
    sets = table.ids("product_ids").codes
    slots = _cross(table.ids("market_ids").codes, sets)
    for column in _as_list(within):
        sets = _cross(sets, table.ids(column).codes)
    table.check(
        sets != sets[np.unique(slots, return_index=True)[1]][slots], "product_ids", "its groups differ in within="
    )
    prices = table.numbers("prices", allow_missing=table.has("group_ids"))
    shown = np.bincount(slots, ~np.isnan(prices))[slots]
    # Each market counts once, however many of its groups show a price.
    weights = np.where(np.isnan(prices), 0, 1 / np.maximum(shown, 1))
    totals, counts = (
        np.bincount(sets, part)[sets] - np.bincount(slots, part)[slots]
        for part in (weights * np.nan_to_num(prices), weights)
    )
    alone = counts < 0.5
    if alone.any():
        warn(
            f"{alone.sum():,} of {len(alone):,} rows have no Hausman instrument, and get NaN: their product is in no "
            f"other market with the same {listing(_as_list(within)) or 'product_ids'}. The first are "
            f"{listing(table.index[alone])}. Widen within=, or fill them in and add a dummy for them.",
            DataWarning,
        )
    return pd.DataFrame({"hausman_prices": totals / np.where(alone, np.nan, counts)}, index=table.index)


def nest_counts(products: Any, nests: str | Sequence[str], *, columns: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """The number of products in each product's nest and market, itself included.

    Parameters
    ----------
    products : DataFrame
        With ``market_ids`` and the nests.
    nests : str or list of str
        A column, or a list of columns from the outer level inwards.
    columns : dict, optional
        Maps roles to the table's column names.

    Returns
    -------
    DataFrame
        A column for each level, such as ``count_in_segment`` and ``count_in_segment_origin``. A level at which every
        product is alone is dropped with a `DataWarning`.
    """
    table = Table(products, columns=columns)
    levels = _as_list(nests)
    if not levels:
        raise SpecificationError("nests must name at least one column.")
    cells = _cells(table, [])
    others = np.empty((len(table), len(levels)), order="F")
    for index, level in enumerate(levels):
        cells = _cross(cells, table.ids(level).codes)
        others[:, index] = np.bincount(cells)[cells] - 1
    names = ["count_in_" + "_".join(map(_word, levels[: index + 1])) for index in range(len(levels))]
    return _labelled(others, names, table) + 1


def _as_list(columns: Any) -> list[str]:
    return [] if columns is None else list(columns) if pd.api.types.is_list_like(columns) else [columns]


def _cross(one: Integers, other: Integers) -> Integers:
    return pd.factorize(one * (other.max() + 1) + other)[0].astype(np.int64, copy=False)


def _cells(table: Table, nests: list[str]) -> Integers:
    """Codes of the sets of products that are compared with each other."""
    cells = table.ids("market_ids").codes
    if table.has("group_ids"):
        cells = _cross(cells, table.ids("group_ids").codes)
    if table.has("product_ids"):
        repeated = pd.Index(_cross(cells, table.ids("product_ids").codes)).duplicated()
        table.check(repeated, "product_ids", "duplicate rows list a product more than once in its market")
    for nest in nests:
        cells = _cross(cells, table.ids(nest).codes)
    return cells


def _characteristics(formula: str | Sequence[str], table: Table, constant: bool) -> Design:
    design = Design(formula, table, label="formula", constant=constant)
    if not design.names:
        raise SpecificationError(f"formula={formula!r} has no terms to build instruments from.")
    if endogenous := sorted({"prices", "shares", "quantities"}.intersection(itertools.chain(*design.variables))):
        warn(f"Instruments built from {listing(endogenous)} are endogenous. Use fitted values instead.", DataWarning)
    return design


def _spread(values: Floats, cells: Integers) -> float:
    """The standard deviation of the differences between two products of a cell, without forming them."""
    sizes = np.bincount(cells)
    deviations = values - (np.bincount(cells, values) / sizes)[cells]
    return float(np.sqrt(2 * (sizes[cells] @ deviations**2) / max(int(sizes @ (sizes - 1)), 1)))


def _blocks(cells: Integers) -> Iterator[tuple[Integers, Integers]]:
    """Rows, and all the rows of their cells: many small cells of one size at once, or part of a large one."""
    order, sizes = np.argsort(cells, kind="stable"), np.bincount(cells)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes).tolist():
        members = order[starts[sizes == size, None] + np.arange(size)]
        batch, height = max(1, _PAIRS // size**2), max(1, _PAIRS // size)
        for first, top in itertools.product(range(0, len(members), batch), range(0, size, height)):
            yield members[first : first + batch, top : top + height], members[first : first + batch]


def _ending(nests: Sequence[str]) -> str:
    return "_in_" + "_".join(map(_word, nests)) if nests else ""


def _word(name: Any) -> str:
    """A term's name as part of an identifier."""
    text = re.sub(r"\bI\(|\bnp\.|(?<=\[)T\.|\bC\(", "", str(name))
    text = re.sub(r"\*\*|[*:/+<>-]", lambda sign: f" {_SIGNS[sign[0]]} ", text)
    return re.sub(r"\W+", "_", text).strip("_")


def _labelled(matrix: Floats, names: list[str], table: Table) -> pd.DataFrame:
    distinct: list[str] = []
    for name in names:
        while name in distinct:
            name += "_"
        distinct.append(name)
    frame = pd.DataFrame(matrix, index=table.index, columns=distinct, copy=False)
    useful = matrix.any(axis=0)
    if useful.all():
        return frame
    warn(
        f"Dropped empty instruments, for which no product has another that adds to them: "
        f"{listing(frame.columns[~useful], 20)}.",
        DataWarning,
    )
    return frame.loc[:, useful]
