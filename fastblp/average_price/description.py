"""What a seller's rows show before any demand curve is fitted."""

from typing import Any

import numpy as np
import pandas as pd

from fastblp._checks import numbers
from fastblp._errors import SpecificationError
from fastblp._types import Formula
from fastblp.average_price.regression import Regression
from fastblp.average_price.residuals import kernel_residuals
from fastblp.average_price.seller import Seller, intercept, read_terms
from fastblp.data.fixed_effects import parse_absorb


def describe(seller: Seller, by: Any, costs: str | None) -> pd.DataFrame:
    """Units sold and sales-weighted means, by group and for all."""
    table, ids = seller.table, seller.table.ids(by)
    columns = {"prices": table.numbers("prices")}
    if costs is not None:
        columns["costs"] = table.numbers(costs)
        table.check(columns["costs"] <= 0, costs, "costs are not positive, so there is no markup in percent")
        columns["percent_markups"] = 100 * (columns["prices"] / columns["costs"] - 1)

    def sums(values: Any) -> Any:
        parts = np.bincount(ids.codes, values * seller.quantities)
        return np.r_[parts, parts.sum()]

    means = {name: sums(values) / sums(1.0) for name, values in columns.items()}
    index = pd.Index([*ids.labels, "All"], name=by if isinstance(by, str) else None, tupleize_cols=False)
    return pd.DataFrame({"quantities": sums(1.0), **means}, index=index)


def markup_regression(seller: Seller, formula: Formula, costs: str, absorb: Formula | None) -> Regression:
    """Price less recorded cost on the terms of a formula, with rows weighted by their quantities."""
    table = seller.table
    terms = read_terms(formula, table, "formula")[0]
    effects = [table.ids(columns).codes for columns in parse_absorb(absorb, table)]
    markups, controls = table.numbers("prices") - table.numbers(costs), intercept(len(table))
    controls = controls.take([]) if effects else controls
    regression = Regression(markups, terms, controls, None, effects, seller.quantities, "rows")
    regression.check()
    return regression


def price_residuals(seller: Seller, costs: str, dates: str, radii: Any) -> pd.DataFrame:
    """Each row's price against a kernel regression on cost and date; NaN for rows with no sales."""
    table = seller.table
    times = table.data.series(dates) if table.has(dates) else table.values(dates)
    if isinstance(times.dtype, pd.PeriodDtype):
        times = times.dt.to_timestamp()
    if times.dtype.kind == "M" or pd.api.types.infer_dtype(times) in ("date", "datetime"):
        times = pd.to_datetime(times)
        table.check(times.isna().to_numpy(), dates, "dates are missing")
        days = ((times - times.min()) / pd.Timedelta(days=1)).to_numpy(dtype=float)
    else:
        days = table.numbers(dates)
    if radii is not None and len(radii := numbers("radii", radii)) != 2:
        raise SpecificationError("radii must be a pair: one for the costs, and one for the dates (in days).")

    prices, columns = table.numbers("prices"), np.column_stack([table.numbers(costs), days])
    residuals, radii = kernel_residuals(prices, seller.quantities, columns, radii)
    found = pd.DataFrame(
        {"dates": times.array, "residuals": residuals, "percent": 100 * residuals / (prices - residuals)},
        index=np.flatnonzero(seller.selling),
    )
    found = found.reindex(range(len(seller.index))).set_axis(seller.index)
    found.attrs["radii"] = tuple(radii.tolist())
    return found
