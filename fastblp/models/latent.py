"""Price discrimination between groups whose own sales are not seen."""

import math
from collections.abc import Hashable, Mapping, Sequence, Sized
from functools import wraps
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from fastblp._checks import check_count, check_option, is_number
from fastblp._errors import DataError, SpecificationError, listing
from fastblp._names import resolve_numbers
from fastblp._types import Floats, Formula, Integers
from fastblp.data.ids import match
from fastblp.data.products import MOST_GROUPS, Products
from fastblp.data.shares import ZeroSales, observed_shares
from fastblp.data.tables import Table
from fastblp.demand.integration import Integration
from fastblp.demand.nesting import nest_columns
from fastblp.economy.ownership import Conduct
from fastblp.economy.state import Pricing
from fastblp.economy.supply import Supply
from fastblp.economy.units import SharesOf
from fastblp.gmm.fit import Fit
from fastblp.kernels._machine import serial_blas
from fastblp.kernels._memory import check_room
from fastblp.kernels._structure import Distribution
from fastblp.models.base import Estimator
from fastblp.models.discrimination import Solver
from fastblp.models.results import BLPResults
from fastblp.problem.group_orders import Orders, numbered, try_orders, with_rivals
from fastblp.problem.problem import BLPProblem
from fastblp.simulation.designs import LatentObserved

Groups: TypeAlias = int | Sequence[float] | Mapping[Hashable, float | str] | pd.Series


class LatentGroupsBLP(Estimator):
    """Demand where firms set a price for each group of consumers, and only total shares and one price are seen.

    The groups differ in their mean tastes and have the same ``xi``, as in section 4.1 of D'Haultfoeuille, Durrmeyer
    and Février, "Automobile Prices in Market Equilibrium with Unobserved Price Discrimination". The economy has one
    row for each row of ``products`` and each group. Arguments that are not listed here are those of
    `DiscriminationBLP`.

    Parameters
    ----------
    products : table
        One row per market and product, with ``firm_ids``. ``shares`` are those of the whole market.
    groups : int, list or dict
        The number of groups, whose sizes ``size[2]``, ``size[3]``... are then estimated; or their known sizes. A dict
        names the groups, and may give a column in place of a size that varies by market. Otherwise they are 1, 2...
        Where nothing tells the groups apart but their estimates, they are numbered from the least sensitive to price.
    observed : {"max", "average", "group"}
        What ``prices`` holds: the highest of the groups' prices, their mean by sales, or one group's.
    observed_group : group or column, optional
        With ``observed="group"``, the group whose price is seen, or a column that names it for each row. By default
        the column ``group_ids``.
    shared : list of str
        Total shares say little about each group, so share what need not differ, as in ``["beta[x]"]``.

    Examples
    --------
    >>> import fastblp as fb
    >>> products = fb.simulate_latent_groups(seed=1).products
    >>> model = fb.LatentGroupsBLP(products, linear="1 + x + prices", groups=[0.4, 0.6], shared=["beta[x]"])
    >>> model.fit().economy.discounts().round().to_dict()
    {1: 0.0, 2: 9.0}

    References
    ----------
    D'Haultfoeuille, Durrmeyer and Février, "Automobile Prices in Market Equilibrium with Unobserved Price
    Discrimination", section 4.1.
    """

    _name = "LatentGroupsBLP"

    def __init__(
        self,
        products: Any,
        *,
        linear: Formula,
        groups: Groups,
        random: Formula | None = None,
        interactions: Mapping[str, Formula] | None = None,
        absorb: Formula | None = None,
        agents: Any = None,
        integration: Integration | None = None,
        instruments: Formula | None = None,
        endogenous: Sequence[str] | None = None,
        nests: Formula | None = None,
        rho_by_nest: bool = False,
        correlated: bool = False,
        distributions: Mapping[str, Distribution] | None = None,
        supply: Supply | None = None,
        conduct: Conduct = "bertrand",
        shares_of: SharesOf = "units",
        micro: Sequence[Any] | None = None,
        autocorrelation: Any = None,
        observed: LatentObserved = "max",
        observed_group: Hashable | None = None,
        shared: str | Sequence[str] | None = ("sigma", "pi", "rho"),
        pricing: Pricing = "discriminatory",
        solver: Solver = "joint",
        rebate: str | float | None = None,
        cost_gaps: Mapping[Hashable, float] | None = None,
        zero_sales: ZeroSales = "raise",
        columns: Mapping[str, Any] | None = None,
        n_threads: int | None = None,
    ) -> None:
        arguments = dict(locals())
        check_option("observed", observed, LatentObserved)
        check_option("solver", solver, Solver)
        if isinstance(cost_gaps, str):
            raise SpecificationError("The table has no rows by group, so cost_gaps must be a dict by group.")
        given = Table(products, columns=columns)
        layout = Products(given, nests=nest_columns(nests, given))
        labels, sizes = _read_groups(groups, layout)
        seen = _read_seen(observed, observed_group, labels, given)
        try:
            table = _expand(layout, labels, sizes, seen)
            self._build(arguments, table, latent=True, estimate_sizes=isinstance(groups, Integral))
        except DataError as error:
            raise self._in_own_rows(error, arguments, layout, labels) from None
        self._arguments["products"] = given.data

    def _in_own_rows(
        self, error: DataError, arguments: dict[str, Any], layout: Products, labels: pd.Index
    ) -> Exception:
        """With one group the table has the user's own rows, so the same fault is told in terms of those."""
        if " at position " in str(error):
            table = _expand(layout, labels[:1], np.ones((len(layout), 1)), None)
            try:
                self._build(arguments | {"observed": "max", "micro": None, "cost_gaps": None}, table, latent=True)
            except DataError as plainer:
                return plainer
            except SpecificationError:
                pass
        return error

    def _title(self) -> str:
        uniform = self._specification.options.pricing == "uniform"
        return f"{super()._title()}, latent groups, under {'uniform pricing' if uniform else 'price discrimination'}"

    @wraps(Estimator.fit)
    def fit(self, **options: Any) -> BLPResults[Any]:
        options |= {name: self._by_name(options.get(name), name) for name in ("start", "fixed", "bounds")}
        positions, start = self._specification.mean_price_coefficients, options["start"]
        if len(positions) > 1 and options.get("optimizer") != "return":
            # A start that says nothing of the price coefficients has not chosen their order.
            earlier = not isinstance(start, pd.Series) and hasattr(start, "params")
            listed = start.params if earlier else start
            given = resolve_numbers(listed, self.parameter_names, argument="start", skip_unknown=earlier)
            if given.keys().isdisjoint(positions):
                held = {"fixed": self._specification.demand.bases.held(options["fixed"], "fixed")}
                with serial_blas():
                    options["start"] = try_orders(self._specification, given, options | held, self._keep_best) or start
        return super().fit(**options)

    def _arranged(self, problem: BLPProblem, fit: Fit, options: Mapping[str, Any]) -> Fit:
        fit = numbered(problem, fit, bounded=options["bounds"] is not None)
        return with_rivals(problem, fit, options) if isinstance(options["start"], Orders) else fit


def _read_groups(groups: Any, layout: Products) -> tuple[pd.Index, Floats]:
    """The groups' labels, and their sizes as rows × groups in the table's order."""
    table = layout.table
    if (count := int(groups) if isinstance(groups, Integral) else len(groups) if isinstance(groups, Sized) else 0) > 1:
        check_count("The number of groups", count, 2, MOST_GROUPS)
        check_room(len(table) * count * (len(table.data.arrays) + 20), f"{count:,} groups", "Use fewer.")
    if isinstance(groups, Integral) and not isinstance(groups, bool):
        groups = [1 / int(groups)] * int(groups) if int(groups) > 0 else []
    if isinstance(groups, list | tuple | np.ndarray):
        groups = dict(enumerate(groups, 1))
    if not isinstance(groups, Mapping | pd.Series) or len(groups) < 2:
        raise SpecificationError(
            "groups must be a number of groups, at least 2, or their sizes as a list or a dict. For one group, use BLP."
        )
    sizes = np.empty((len(table), len(groups)))
    for column, (label, size) in zip(sizes.T, groups.items(), strict=True):
        if isinstance(size, str):
            column[:] = table.numbers(size)
            table.check(column <= 0, size, "sizes are zero or negative")
            ordered = layout.sort(column)
            firsts = ordered[layout.cells.cell_rows[:-1]][layout.cells.row_cells]
            layout.check(np.abs(ordered - firsts) > 1e-12, size, "sizes differ within one market")
        elif is_number(size) and 0 < size < math.inf:
            column[:] = size
        else:
            raise SpecificationError(f"The size of group {label} must be a positive number or a column, not {size!r}.")
    totals = sizes.sum(axis=1)
    if (wrong := np.abs(totals - 1) > 1e-6).any():
        raise SpecificationError(
            f"The groups' sizes do not sum to one: they sum to {listing(f'{t:.7g}' for t in np.unique(totals[wrong]))}."
            " Each is the group's part of the population, so divide them by their sum."
        )
    return pd.Index([label for label, _ in groups.items()]), sizes / totals[:, None]


def _read_seen(observed: str, group: Hashable | None, labels: pd.Index, table: Table) -> Integers | None:
    """For each row, the group whose price it has."""
    if observed != "group":
        if group is not None:
            raise SpecificationError("observed_group says whose price is seen, so it needs observed='group'.")
        return None
    if group is not None and group in labels:
        return np.full(len(table), labels.get_loc(group))
    column = "group_ids" if group is None else group
    if column not in table:
        raise SpecificationError(
            f"With observed='group', observed_group must say whose price is seen: one of the groups ({listing(labels)})"
            f" or a column that names them{'' if group is None else f', not {group!r}'}."
        )
    seen = match(table.ids(column), labels, what=str(column))
    table.check(seen < 0, column, f"groups are not among the model's ({listing(labels)})")
    return seen


def _expand(layout: Products, labels: pd.Index, sizes: Floats, seen: Integers | None) -> Table:
    """Each row once for every group, with the total share on each."""
    table, count = layout.table, len(labels)
    rows, members = np.divmod(np.arange(len(table) * count), count)
    values = {"group_ids": labels[members].to_numpy(), "group_sizes": sizes.ravel()}
    values["shares"] = layout.unsort(observed_shares(layout))[rows]
    values["prices"] = table.numbers("prices")[rows]
    if seen is not None:
        values["prices"][members != seen[rows]] = np.nan
    if "quantities" in table:  # so that a product's groups add up to its total
        values["quantities"] = table.numbers("quantities")[rows] * sizes.ravel()
    if "product_ids" not in table:
        values["product_ids"] = rows
    return table.replaced(values, rows)
