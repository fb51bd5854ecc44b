"""Instruments from the price that exogenous columns predict, ``exp(X b)``, with ``b`` from a regression in logs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import SpecificationError, listing
from fastblp._linalg import column_lengths
from fastblp.data.formulas.design import Design
from fastblp.data.tables import Table


def predicted_prices(
    products: Any, formula: str | Sequence[str], *, columns: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The price that exogenous columns predict, its square and its squared log.

    A random coefficient on price bends demand in price, so it is identified by instruments that move the square of
    price. Sums of rivals' characteristics seldom do, whatever their first-stage F. Use these beside the cost shifters.

    Parameters
    ----------
    products : table
        With ``prices``, which must be positive. Rows where they are missing are predicted from the others.
    formula : str or list of str
        The characteristics and cost shifters on which log prices are regressed. The constant is implicit.
    columns : dict, optional
        Maps roles to the table's column names.

    Returns
    -------
    DataFrame
        ``predicted_prices``, ``predicted_prices_squared`` and ``predicted_log_prices_squared``, on the input's index.

    Examples
    --------
    >>> import fastblp as fb
    >>> products = fb.simulate_discrimination(markets=5, draws=10).products
    >>> list(fb.instruments.predicted_prices(products, "x + demand_instruments0"))
    ['predicted_prices', 'predicted_prices_squared', 'predicted_log_prices_squared']
    """
    table = Table(products, columns=columns)
    prices = table.numbers("prices", allow_missing=True)
    table.check(prices <= 0, "prices", "values are zero or negative, so they have no log")
    design = Design(formula, table, label="formula", constant=True)
    if endogenous := sorted({"prices", "shares", "quantities"} & set().union(*design.variables)):
        raise SpecificationError(f"The formula reads {listing(endogenous)}, so its predictions would be endogenous.")
    if not any(design.variables):
        raise SpecificationError(f"formula={formula!r} has no columns to predict prices from.")
    seen, matrix = ~np.isnan(prices), design.matrix / column_lengths(design.matrix)
    if not seen.any():
        table.check(~seen, "prices", "values are missing")
    logs = matrix @ np.linalg.lstsq(matrix[seen], np.log(prices[seen]), rcond=None)[0]
    if np.allclose(logs[seen], np.log(prices[seen]), rtol=0, atol=1e-9):
        raise SpecificationError("The formula fits every price exactly, so its predictions would be endogenous.")
    found = {"prices": np.exp(logs), "prices_squared": np.exp(2 * logs), "log_prices_squared": logs**2}
    return pd.DataFrame(found, index=table.index).add_prefix("predicted_")
