"""Recovered prices against a sample of those that were paid.

    E[paid - p(X) | X] = 0,    p(X) = the mean by sales of the recovered prices in the rows that have X

Each test regresses those errors on something that should not predict them. A coefficient's variance is the sample's,
plus what the estimates give it through the derivatives of p(X), which are purchases × parameters. See section 6.4.1 of
D'Haultfoeuille, Durrmeyer and Février, "Automobile Prices in Market Equilibrium with Unobserved Price Discrimination".
"""

import math
import textwrap
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastblp._errors import DataError, EconomyWarning, SpecificationError, listing, warn
from fastblp._types import Floats, Formula, Integers
from fastblp.data.formulas.design import Design
from fastblp.data.ids import match
from fastblp.data.roles import ID_ROLES
from fastblp.data.tables import Table
from fastblp.economy.checks import discount_problems
from fastblp.economy.columns import observed_prices
from fastblp.postestimation.bootstrap import estimated_covariance
from fastblp.postestimation.fitted import FittedModel

_KEYS = ("market_ids", "group_ids", "product_ids")
# The level of the verdict, which its tests divide among them.
_LEVEL = 0.01
# Prices are never compared more finely than this part of their mean, as where a group is known to pay the list price.
_PRECISION = 1e-6
_FEWEST = 10


@dataclass(frozen=True)
class PriceValidation:
    """The checks of recovered prices, beside the same checks of the observed ones, such as list prices.

    Attributes
    ----------
    means : DataFrame
        By group, if purchases are matched by it, and for ``all``: the number of ``purchases``; the mean price ``paid``,
        ``recovered`` and ``observed``; and the ``error``, paid less recovered, with its ``std_error``.
    tests : DataFrame
        The ``statistic`` and ``p_value`` for the recovered prices, and with the prefix ``observed_`` for those. Rows
        are F tests that errors are zero: in the ``mean``; in all ``groups``; given also the observed price and any
        controls (``traits``); and given the recovered ``gaps`` between a product's groups. They allow for error in
        the estimates. Yatchew's ``nonparametric`` z does not, and so rejects too often where the sample is large.
    slope, slope_std_error : float
        Of the gaps paid on the recovered gaps. It should be one. NaN unless 20 purchases have a gap to another.
    log_variances : Series
        The variance of log prices: ``paid``, ``recovered`` and ``observed``.
    absolute_errors : Series
        The mean absolute error of the ``recovered`` and of the ``observed`` prices, in percent of the observed ones.
    """

    means: pd.DataFrame
    tests: pd.DataFrame
    slope: float
    slope_std_error: float
    log_variances: pd.Series
    absolute_errors: pd.Series

    @property
    def consistent(self) -> bool:
        """Whether the F tests together, at 1%, fail to reject the recovered prices."""
        return not self._rejections()

    def _rejections(self) -> list[str]:
        values = self.tests["p_value"].drop("nonparametric")
        return list(values.index[values < _LEVEL / len(values)])

    def _verdict(self) -> str:
        if self.consistent:
            closer = self.absolute_errors["recovered"] < self.absolute_errors["observed"]
            doubt = "" if closer else " That says little, since the observed prices are as close to them, or closer."
            return f"The prices paid are consistent with the recovered ones.{doubt}"
        return (
            f"The prices paid reject the recovered ones, in the tests of {listing(self._rejections())}. The mean "
            f"absolute error is {self.absolute_errors['recovered']:.1f}% of the observed price, against "
            f"{self.absolute_errors['observed']:.1f}% with no discounts. Costs or conduct may differ between the "
            "groups: see discount_sensitivity, or fit cost_differences with a PriceMoment for each group."
        )

    def __repr__(self) -> str:
        tables = [table.to_string(float_format="{:.4g}".format) for table in (self.means, self.tests)]
        lines = [
            f"{title}: " + ", ".join(f"{name} {value:.3g}" for name, value in figures.items())
            for title, figures in (
                ("Variance of log prices", self.log_variances),
                ("Mean absolute error, %", self.absolute_errors),
            )
        ]
        if math.isfinite(self.slope):
            lines.append(f"Slope of gaps paid on recovered gaps: {self.slope:.3g} ({self.slope_std_error:.2g})")
        return "\n\n".join([*tables, "\n".join(lines), textwrap.fill(self._verdict(), 80)])


class _Sample:
    """Purchases, each with the model's rows that it may be. Matching rows and purchases have the same code."""

    def __init__(self, fitted: FittedModel, table: Table, keys: list[Hashable], cluster: Hashable | None) -> None:
        self.fitted, self.table = fitted, table
        self.paid = table.numbers("prices")
        table.check(self.paid <= 0, "prices", "values are zero or negative")
        weights = table.numbers("weights") if "weights" in table else np.ones(len(table))
        table.check(weights <= 0, "weights", "values are zero or negative")
        self.weights = weights / weights.sum()
        self.clusters = np.arange(len(table)) if cluster is None else table.ids(cluster).codes
        if (count := self.clusters.max(initial=-1) + 1) < _FEWEST:
            raise DataError(f"The checks need {_FEWEST} {'clusters' if cluster else 'purchases'}, not {count}.")
        self.row_codes, self.codes = self.matched(keys)
        products, sales = fitted.state.products, fitted.state.sales
        sales = sales * products.numbers("market_sizes") if "market_sizes" in products.table else sales
        self._parts = sales / np.bincount(self.row_codes, sales)[self.row_codes]

    def matched(self, keys: Sequence[Hashable]) -> tuple[Integers, Integers]:
        products, table = self.fitted.state.products, self.table
        codes = np.zeros(len(products) + len(table), dtype=np.int64)
        for key in keys:
            known = products.table.ids(key)
            own = match(table.ids(key), known.labels, what=str(key))
            table.check(own < 0, key, "values are not among the model's")
            codes = pd.factorize(codes * len(known.labels) + np.append(products.sort(known.codes), own))[0]
        rows, purchases = codes[: len(products)], codes[len(products) :]
        if keys:
            table.check(purchases > rows.max(), keys[-1], f"no row of the model has the same {listing(keys)}")
        return rows, purchases

    def expected(self, values: Floats) -> Floats:
        """From the model's rows to the purchases."""
        return np.asarray(np.bincount(self.row_codes, self._parts * values), dtype=float)[self.codes]

    def derivatives(self) -> tuple[Floats, Floats]:
        """Those of the expected prices in the estimates that move them, and these estimates' covariance."""
        fitted, solved = self.fitted, self.fitted.trial.solved
        state, solution, cells = fitted.state, solved.solution, fitted.state.products.cells
        assert state.prices is not None and solution.price_derivatives is not None
        changes = solution.price_derivatives.copy()
        if solution.share_derivatives is not None:  # with latent groups, who buys what moves too
            growth, groups = solution.share_derivatives / state.shares, cells.groups[cells.row_cells]
            sizes = solved.coefficients.sizes_or(cells)[cells.row_cells]
            for group, position in enumerate(fitted.specification.size_positions, 1):
                growth[solved.nonlinear == position] += ((groups == group) - 1.0 * (groups == 0)) / sizes
            changes += growth * (state.prices - np.bincount(self.row_codes, self._parts * state.prices)[self.row_codes])
        moving, cov = estimated_covariance(fitted)
        places = (np.cumsum(moving) - 1)[solved.nonlinear[moving[solved.nonlinear]]]
        slopes = np.array([self.expected(change) for change in changes[moving[solved.nonlinear]]])
        return slopes.reshape(-1, len(self.paid)).T, cov[np.ix_(places, places)]

    def within(self, values: Floats, codes: Integers) -> Floats:
        codes = pd.factorize(codes)[0]
        return values - (np.bincount(codes, self.weights * values) / np.bincount(codes, self.weights))[codes]

    def residuals_within(self, values: Floats, codes: Integers) -> Floats:
        """Scaled up by the variance that each code's mean takes."""
        counts = np.bincount(codes)[codes]
        return self.within(values, codes) * np.sqrt(counts / np.maximum(counts - 1, 1))


@dataclass(frozen=True)
class _Errors:
    """The prices paid less some candidates, with the candidates' derivatives in estimates that have this ``cov``."""

    sample: _Sample
    values: Floats
    derivatives: Floats
    cov: Floats

    def on(self, columns: Floats, residuals: Floats) -> tuple[Floats, Floats]:
        """The errors' coefficients on orthonormal columns, and their covariance given these residuals."""
        sample = self.sample
        weighted = columns * sample.weights[:, None]
        coefficients, moved = self.values @ weighted, weighted.T @ self.derivatives
        sums = np.array([np.bincount(sample.clusters, column * residuals) for column in weighted.T])
        floor = (_PRECISION * sample.paid.mean()) ** 2 * np.eye(len(coefficients))
        return coefficients, sums @ sums.T + moved @ self.cov @ moved.T + floor

    def mean(self, rows: Floats) -> tuple[float, float]:
        """The mean error where ``rows`` is one, and its standard error."""
        size, count = self.sample.weights @ rows, len(np.unique(self.sample.clusters[rows > 0]))
        value = float(self.sample.weights @ (rows * self.values) / size)
        variance = self.on(rows[:, None] / math.sqrt(size), self.values - value)[1][0, 0] / size
        return value, math.sqrt(variance * count / (count - 1)) if count > 1 else math.nan

    def f_test(self, columns: Floats, items: Integers | None = None) -> tuple[float, float]:
        """A score test, which unlike Wald's keeps its level where groups are small. Each of ``items`` has its mean."""
        from scipy.special import chdtrc

        roots = np.sqrt(self.sample.weights)[:, None]
        lengths = np.linalg.norm(roots * columns, axis=0)
        basis, sizes, _ = np.linalg.svd(roots * columns / np.where(lengths > 0, lengths, 1), full_matrices=False)
        residuals = self.values if items is None else self.sample.residuals_within(self.values, items)
        coefficients, cov = self.on(basis[:, sizes > 1e-9] / roots, residuals)
        count, units = len(coefficients), self.sample.clusters.max() + 1
        if units <= count:
            raise DataError(f"{units} purchases or clusters are too few to test {count} coefficients.")
        statistic = coefficients @ np.linalg.solve(cov, coefficients)
        return float(statistic / count), float(chdtrc(count, statistic))

    def differencing_test(self) -> tuple[float, float]:
        """Yatchew's: in the order of the candidates, neighbours' errors are uncorrelated if their mean is zero."""
        sample = self.sample
        # Ties are scattered, since a table that is sorted by the price paid would make neighbours alike.
        ranks = np.argsort(np.lexsort((sample.paid, sample.codes)))
        scatter = np.random.default_rng(0).permutation(len(ranks))[ranks]
        errors = self.values[np.lexsort((scatter, sample.codes, np.round(sample.paid - self.values, 9)))]
        products = errors[1:] * errors[:-1]
        floor = len(errors) * (_PRECISION * sample.paid.mean()) ** 4
        statistic = products.sum() / math.sqrt(products @ products + floor)
        return float(statistic), math.erfc(statistic / math.sqrt(2)) / 2


def _read(fitted: FittedModel, source: Any, on: Any, columns: Mapping[str, Any] | None) -> tuple[Table, list[Hashable]]:
    """The model's column of prices is the observed one, so only its names for ids carry over."""
    own = fitted.state.products.table
    given = Table(source, name="sample", columns=columns)
    ids = {role: name for role, name in own.columns.items() if role in ID_ROLES and role not in given}
    table = Table(given, name="sample", columns=ids, strict=False)
    if on is None:
        keys: list[Hashable] = [key for key in _KEYS if table.has(key)]
        if not keys:
            raise SpecificationError(
                f"The sample has none of {listing(_KEYS)}. Name the columns to match purchases by in on=, or pass "
                "on=[] to compare them with all sales."
            )
        return table, keys
    keys = [own.role(key) for key in (on if isinstance(on, list | tuple) else [on])]
    if "prices" in keys:
        raise SpecificationError("Purchases cannot be matched by prices, which are what is compared.")
    return table, keys


def validate_prices(
    fitted: FittedModel,
    source: Any,
    on: Hashable | Sequence[Hashable] | None,
    controls: Formula | None,
    cluster: Hashable | None,
    columns: Mapping[str, Any] | None,
) -> PriceValidation:
    fitted.specification.require_loop("validate_prices")
    state, (table, keys) = fitted.state, _read(fitted, source, on, columns)
    assert state.prices is not None and state.products.groups is not None
    sample = _Sample(fitted, table, keys, cluster)
    by_row = {"recovered": state.prices, "observed": observed_prices(state)}
    recovered, observed = map(sample.expected, by_row.values())
    errors = _Errors(sample, sample.paid - recovered, *sample.derivatives())
    rival = _Errors(sample, sample.paid - observed, np.zeros((len(table), 0)), np.zeros((0, 0)))

    everyone, members = np.ones(len(table)), {}
    if "group_ids" in keys:
        groups = match(table.ids("group_ids"), state.products.groups, what="group_ids")
        members = {state.products.groups[group]: 1.0 * (groups == group) for group in np.unique(groups)}
    designs = {"mean": everyone[:, None]} | ({"groups": np.array([*members.values()]).T} if len(members) > 1 else {})
    designs["traits"] = np.column_stack([everyone, *members.values(), observed, *_controls(controls, table)])
    tests = {name: [*errors.f_test(design), *rival.f_test(design)] for name, design in designs.items()}

    slope = slope_error = math.nan
    items = sample.matched([key for key in keys if key != "group_ids"])[1]
    gaps = sample.within(recovered, items)
    if np.sum(np.abs(gaps) > _PRECISION * sample.paid.mean()) >= 2 * _FEWEST:
        spread = math.sqrt(sample.weights @ gaps**2)
        slope = float(sample.weights @ (sample.paid * gaps) / spread**2)
        residuals = sample.residuals_within(sample.paid - slope * gaps, items)
        slope_error = math.sqrt(errors.on(gaps[:, None] / spread, residuals)[1][0, 0]) / spread
        tests["gaps"] = [*errors.f_test(gaps[:, None], items), *rival.f_test(gaps[:, None], items)]
    tests["nonparametric"] = [*errors.differencing_test(), *rival.differencing_test()]

    means = [
        [int(rows.sum()), *np.average([sample.paid, recovered, observed], 1, sample.weights * rows), *errors.mean(rows)]
        for rows in (*members.values(), everyone)
    ]
    validation = PriceValidation(
        pd.DataFrame(
            means,
            pd.Index([*members, "all"], name="group_ids"),
            ["purchases", "paid", "recovered", "observed", "error", "std_error"],
        ),
        pd.DataFrame(tests, ["statistic", "p_value", "observed_statistic", "observed_p_value"]).T.rename_axis("test"),
        slope,
        slope_error,
        _log_variances(sample, by_row),
        pd.Series([100 * sample.weights @ np.abs(part.values / observed) for part in (errors, rival)], list(by_row)),
    )
    if not validation.consistent:
        warn(validation._verdict(), EconomyWarning)
    elif causes := discount_problems(state):
        warn(" ".join([*causes, "That the sample does not reject the prices is no support for them."]), EconomyWarning)
    return validation


def _controls(formula: Formula | None, table: Table) -> Floats:
    if formula is None:
        return np.zeros((0, len(table)))
    design = Design(formula, table, label="controls", constant=True)
    if "prices" in set().union(*design.variables):
        raise SpecificationError("controls must not read the prices paid, which predict their own errors.")
    return design.matrix.T


def _log_variances(sample: _Sample, by_row: Mapping[str, Floats]) -> pd.Series:
    """The model's include the spread among the rows that match a purchase. Without positive prices they are NaN."""
    moments = {"paid": (np.log(sample.paid), np.log(sample.paid) ** 2)}
    for name, prices in by_row.items():
        logs = np.log(np.where(prices > 0, prices, np.nan))
        moments[name] = sample.expected(logs), sample.expected(logs**2)
    return pd.Series({name: sample.weights @ b - (sample.weights @ a) ** 2 for name, (a, b) in moments.items()})
