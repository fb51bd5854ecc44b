"""One fit of the correction: its settings, its estimates, and what a reader must be told about them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fastblp._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    EconomyWarning,
    Finding,
    IdentificationWarning,
    SpecificationError,
    listing,
)
from fastblp._types import Floats, Integers
from fastblp.average_price.correction import Correction, delta_errors
from fastblp.average_price.demand import Comparison, Demand, overall
from fastblp.average_price.kinks import across_kinks
from fastblp.average_price.regression import Estimates, Regression
from fastblp.average_price.sales import Smoother
from fastblp.average_price.seller import Seller
from fastblp.average_price.small_samples import CURVATURES, REACH, SQUARE, assumptions, wide_errors

# Staiger and Stock's rule of thumb.
_WEAK = 10.0
_FEW_CLUSTERS = 10
# An elasticity so many standard errors above zero is no accident of a small sample.
_SURELY_RISING = 3.5
# Sales that never vary leave an elasticity of rounding errors, of either sign.
_FLAT = -1e-10


@dataclass(frozen=True)
class Settings:
    """The options of ``fit``, checked."""

    fixed: dict[str, float]
    bounds: tuple[float, float]
    fitted_sales: bool
    smooth_costs: int
    smooth_sales: int
    quantity_step: float | None
    cluster: tuple[Any, ...]
    #: The names in ``fixed`` that the user did not set: a small sample made the fit assume them.
    assumed: tuple[str, ...] = ()

    def simplified(self) -> "Settings":
        """With a log-log curve in place of the quadratic one, and so with a curvature that is given."""
        values = assumptions(self.fixed, self.bounds)
        return replace(self, fixed=self.fixed | values, assumed=self.assumed + tuple(values))

    @property
    def curvatures(self) -> Floats | None:
        """The range that errors and intervals allow for, if the curvature was assumed."""
        return np.clip(CURVATURES, *self.bounds) if "curvature" in self.assumed else None


def prepare(seller: Seller, regression: Regression | None, settings: Settings) -> Correction:
    """The groups and the rule for costs that these settings ask for."""
    costs, sales = (Smoother(seller.times(), n) if n else None for n in (settings.smooth_costs, settings.smooth_sales))
    grouped = seller.sales if seller.bands is None else seller.sales.banded(seller.bands, sales)
    net = regression.net(settings.fixed) if regression and settings.fitted_sales else None
    totals = seller.sales.totals
    return Correction(seller.sales.averages, totals, grouped, net, seller.costs, costs, settings.quantity_step)


@dataclass(frozen=True)
class Fit:
    """The curvature and the two price coefficients (``point``), their covariance, and what they were fitted to."""

    seller: Seller
    regression: Regression | None
    settings: Settings
    correction: Correction
    point: Floats
    cov: Floats

    def price_range(self) -> tuple[float, float]:
        """The range over which the curves are matched and the bias is reported."""
        matched = self.settings.quantity_step is not None
        prices = self.correction.targets(self.point[1:])[0] if matched else self.correction.averages
        return float(prices.min()), float(prices.max())

    def objective(self, point: Floats) -> float:
        return np.nan if self.regression is None else self.correction.objective(point)

    def with_errors(self, compare: Callable[..., Comparison], exact: Comparison | None = None) -> dict[str, Floats]:
        """A comparison's columns, and their standard errors; NaN if nothing was estimated.

        ``compare`` takes a point and ``near``. ``exact`` is the comparison at the fit, if that is an approximation.
        """
        columns = (exact or compare(self.point)).columns()
        if self.settings.assumed:
            reach = np.abs(np.log(self.correction.averages) - self.correction.centre).max()
            errors = wide_errors(compare, self.point, np.sqrt(self.cov[1, 1]), self.settings.curvatures, reach)
        elif self.cov.any():
            nearby = partial(compare, near=self.point)
            errors = delta_errors(nearby, self.point, self.cov)
            errors = across_kinks(errors, nearby, self.point, self.cov, self.correction.elasticities)
        else:
            errors = np.full((len(columns), len(columns["quantity_bias"])), np.nan)
        return columns | {f"{name}_se": values for name, values in zip(columns, errors, strict=True)}

    @staticmethod
    def biases(correction: Correction, point: Floats, prices: Floats, *, merge: bool = False) -> Floats:
        """The curvature, then the quantity bias within periods and at each price, then the slope bias likewise."""
        parts = overall(correction.within(point)).columns(), correction.pooled(point, prices, merge=merge).columns()
        return np.concatenate([point[:1], *(part[name] for name in ("quantity_bias", "slope_bias") for part in parts)])

    def redraw(self, prices: Floats, codes: Integers, seed: np.random.SeedSequence) -> Floats | None:
        """`biases` for one sample of the clusters ``codes``, or None if it cannot be fitted."""
        size, generator, settings = codes.max() + 1, np.random.default_rng(seed), self.settings
        counts = np.bincount(generator.integers(size, size=size), minlength=size)
        rows = np.repeat(np.arange(len(codes)), counts[codes])
        correction, slopes = self.correction.resampled(rows), self.point[1:]
        try:
            if self.regression is not None:
                sample = self.regression.resampled(rows)
                settings, estimates = settle(self.seller, correction, sample, settings, {})
                slopes = estimates.slopes
                if _needs_slope(self.seller, settings) and (correction.elasticities(slopes)[rows] >= 0).any():
                    return None
            if settings.curvatures is not None:
                curvature = generator.uniform(*settings.curvatures)
            else:
                curvature = settings.fixed.get("curvature") or correction.search(slopes, settings.bounds)[0]
            return self.biases(correction, np.r_[curvature, slopes], prices, merge=True)
        except (DataError, SpecificationError):
            return None


def _needs_slope(seller: Seller, settings: Settings) -> bool:
    return seller.costs is None or "curvature" not in settings.fixed


def _elasticity_errors(correction: Correction, estimates: Estimates) -> Floats:
    """By period, for a quadratic curve."""
    slopes = np.array([correction.elasticities(unit) for unit in np.eye(2)])
    return np.sqrt(np.maximum(np.sum(slopes * (estimates.cov[:2, :2] @ slopes), axis=0), 0))


def settle(
    seller: Seller, correction: Correction, regression: Regression, settings: Settings, errors: dict[str, Any]
) -> tuple[Settings, Estimates]:
    """The regression and its settings, which are simplified if noise has made a quadratic curve slope upward."""
    estimates = regression.fit(settings.fixed, **errors)
    if not regression.quadratic or SQUARE in settings.fixed or not _needs_slope(seller, settings):
        return settings, estimates
    elasticities = correction.elasticities(estimates.slopes)
    sure = elasticities > _SURELY_RISING * _elasticity_errors(correction, estimates)
    if (elasticities[correction.drawn] < _FLAT).all() or sure[correction.drawn].any():
        return settings, estimates
    simpler = settings.simplified()
    line = regression.fit(simpler.fixed, **errors)
    return (simpler, line) if line.slopes[0] < _FLAT else (settings, estimates)


def estimate(
    seller: Seller, regression: Regression | None, settings: Settings, errors: dict[str, Any]
) -> tuple[Fit, Estimates | None, Floats, int]:
    """The fit, the regression, the covariance of the curvature and its coefficients, and the search's evaluations."""
    correction = prepare(seller, regression, settings)
    if regression is None:
        if "curvature" not in settings.fixed:
            raise SpecificationError(
                "The curvature is fitted to the aggregate demand curve, which needs cost shifters. "
                "Give instruments, or set it with fixed={'curvature': ...}."
            )
        point = np.array([settings.fixed["curvature"], np.nan, np.nan])
        return Fit(seller, None, settings, correction, point, np.zeros((3, 3))), None, np.zeros((1, 1)), 0

    settings, estimates = settle(seller, correction, regression, settings, errors)
    free = "curvature" not in settings.fixed
    if _needs_slope(seller, settings):
        _check_slope(seller, correction, estimates)
    found = correction.search(estimates.slopes, settings.bounds) if free else (settings.fixed["curvature"], 0)
    point = np.r_[found[0], estimates.slopes]
    interior, priced = free and point[0] not in settings.bounds, len(regression.prices.names)
    loadings = np.eye(len(estimates.values) + 1)[:, 1:]
    if interior:
        loadings[0, :priced] = correction.response(point)[:priced]
    cov = loadings @ estimates.cov @ loadings.T
    own = np.zeros((3, 3))
    if interior or seller.costs is None:
        own[: 1 + priced, : 1 + priced] = cov[: 1 + priced, : 1 + priced]
    if free and not interior:
        cov[0] = cov[:, 0] = np.nan
    return Fit(seller, regression, settings, correction, point, own), estimates, cov, found[1]


def _check_slope(seller: Seller, correction: Correction, estimates: Estimates) -> None:
    """Refuse a curve that gives no marginal cost."""
    elasticities = correction.elasticities(estimates.slopes)
    rising = elasticities >= _FLAT
    if not rising.any():
        return
    weakest = estimates.weakest
    advice = (
        "Prices probably respond to demand, or the periods are too few: add controls or effects, and use only cost "
        "shifters as instruments."
    )
    if estimates.slopes[1] and estimates.slopes[0] < 0:
        advice += " If only the ends of the curve are at fault, try curve='loglog' with a fixed curvature."
    if "quantities" not in seller.table:
        advice += " Each row counts as one sale: if a column holds the units sold, pass columns={'quantities': ...}."
    if weakest < _WEAK:
        advice += f" The instruments are weak (first-stage F of {weakest:.3g}), which may be the cause."
    raise SpecificationError(
        f"The estimated demand curve slopes upward in {rising.sum():,} of {len(rising):,} periods "
        f"({listing(seller.labels[rising])}), with an elasticity of up to {elasticities.max():.3g}. No seller would "
        f"stop raising the price there, so marginal costs and the bias cannot be recovered. {advice} "
        "model.regression() shows the estimates."
    )


def figures(fit: Fit, estimates: Estimates | None) -> dict[str, Any]:
    """The counts and the headline biases of a fit."""
    seller, groups = fit.seller, fit.correction.groups(fit.point[1:])
    price, below = float(np.mean(fit.price_range())), seller.sales.below_average().sum()
    names = ["within_quantity_bias", "quantity_bias", "within_slope_bias", "slope_bias"]
    return {
        "groups": len(groups.prices),
        "dropped_groups": len(fit.correction.grouped.prices) - len(groups.prices),
        "dropped_periods": seller.empty + len(seller.labels) - groups.count,
        "first_stage_f": estimates.weakest if estimates else np.nan,
        **({} if seller.quality_weight is None else {"quality_weight": seller.quality_weight}),
        "price": price,
        **dict(zip(names, fit.biases(fit.correction, fit.point, np.array([price]))[1:].tolist(), strict=True)),
        "upper_bound": float(100 * below / (seller.sales.totals.sum() - below)),
    }


def findings(fit: Fit, estimates: Estimates | None) -> list[Finding]:
    """Every reason not to trust a fit, as a message and its kind of warning."""
    about_curve = _about_bend(fit, estimates) if estimates else []
    return [
        *_about_data(fit),
        *about_curve,
        *_about_costs(fit, estimates),
        *_about_curvature(fit),
        *_about_pooling(fit),
    ]


def about_precision(estimates: Estimates, clusters: list[Integers]) -> list[str]:
    """Reasons to doubt a regression's estimates or errors."""
    notes = []
    if estimates.weakest < _WEAK:
        remedy = "curve='loglog', which asks less of them" if len(estimates.strength) > 1 else "more periods"
        notes.append(
            f"The instruments are weak: the first-stage F statistic is {estimates.weakest:.3g}, below {_WEAK:g}. The "
            "elasticity leans towards its OLS value, and costs, biases and their standard errors are unreliable. "
            f"Try stronger cost shifters, or {remedy}."
        )
    if (fewest := min((codes.max() + 1 for codes in clusters), default=_FEW_CLUSTERS)) < _FEW_CLUSTERS:
        notes.append(f"With only {fewest} clusters the standard errors are likely too small. Use finer clusters.")
    return notes


def _about_data(fit: Fit) -> list[Finding]:
    seller, grouped, found = fit.seller, fit.correction.grouped, []
    if seller.sales.uniform:
        found.append(
            "Every period has one price, so the data show no price discrimination: the bias within periods is zero, "
            "and any pooled bias comes from differences between periods. If these are period averages, only the "
            "marginal costs are of use; the correction needs the prices that buyers paid."
        )
    dropped = fit.correction.margins(fit.point[1:]) <= 0
    if dropped.any():
        lost = len(seller.labels) - fit.correction.groups(fit.point[1:]).count
        found.append(
            f"{dropped.sum():,} of {len(dropped):,} groups, with "
            f"{100 * grouped.quantities[dropped].sum() / grouped.quantities.sum():.3g}% of sales, pay no more than "
            f"marginal cost and are left out (periods {listing(seller.labels[np.unique(grouped.periods[dropped])])}"
            f"{f'; {lost:,} lose all their groups' if lost else ''}). The rest no longer add up to the periods' "
            "totals. Quality or cost differences within periods can cause this."
        )
    return [Finding(message, DataWarning) for message in found]


def _about_bend(fit: Fit, estimates: Estimates) -> list[Finding]:
    settings, curvatures = fit.settings, fit.settings.curvatures
    if settings.assumed:
        message = (
            "The sample is too small to show how demand bends: by chance the quadratic curve slopes upward at some "
            "prices. The fit therefore assumes a constant elasticity (a log-log curve)"
        )
        if curvatures is not None:
            message += (
                f" and a curvature of {fit.point[0]:g}. The errors of the biases allow for any from {curvatures[0]:g} "
                f"to {curvatures[1]:g}; results.sensitivity() shows each"
            )
        message += ". To make the choice your own, use curve='loglog' and fixed={'curvature': ...}."
        return [Finding(message, IdentificationWarning)]
    if not estimates.slopes[1] or not _needs_slope(fit.seller, settings):
        return []
    elasticities = fit.correction.elasticities(estimates.slopes)
    if not (unsure := elasticities + REACH * _elasticity_errors(fit.correction, estimates) > 0).any():
        return []
    message = (
        f"The sample is too small for a quadratic curve: in {unsure.sum():,} of {len(unsure):,} periods its elasticity "
        "cannot be told from zero, so costs are noisy, and that inflates the pooled bias. Use curve='loglog' with "
        "fixed={'curvature': ...}, which is far more precise here."
    )
    return [Finding(message, IdentificationWarning)]


def _about_costs(fit: Fit, estimates: Estimates | None) -> list[Finding]:
    notes = about_precision(estimates, fit.seller.clusters(fit.settings.cluster)) if estimates else []
    found: list[Finding] = [Finding(note, IdentificationWarning) for note in notes]
    negative = fit.correction.costs(fit.point[1:]) < 0
    if fit.seller.costs is None and negative.any():
        message = (
            f"Marginal costs are negative in {negative.sum():,} of {len(negative):,} periods "
            f"({listing(fit.seller.labels[negative])}): demand there is too inelastic for a monopolist's prices. "
            "The elasticity is probably underestimated, or the seller does not maximize current profit."
        )
        found.append(Finding(message, EconomyWarning))
    return found


def _about_curvature(fit: Fit) -> list[Finding]:
    curvature, settings = fit.point[0], fit.settings
    if "curvature" in settings.fixed:
        return []
    advice = "Compare the biases in results.sensitivity(), and set one with fixed={'curvature': ...}."
    imposed = "A log-log curve imposes a curvature of its own, so it cannot reveal the groups'. "
    imposed = imposed if fit.regression and not fit.regression.quadratic else ""
    if curvature in settings.bounds:
        message = (
            f"The curvature is at its {'lower' if curvature == settings.bounds[0] else 'upper'} bound, {curvature:g}, "
            f"so it is not an estimate, and the biases and their errors take it as given. {imposed}{advice}"
        )
        return [Finding(message, ConvergenceWarning)]
    error = np.sqrt(fit.cov[0, 0])
    if imposed:
        return [Finding(imposed + advice, IdentificationWarning)]
    if not 1.96 * error < curvature:
        message = f"The data say little about the curvature: {curvature:.3g}, with a standard error of {error:.3g}. "
        return [Finding(message + advice, IdentificationWarning)]
    return []


def _about_pooling(fit: Fit) -> list[Finding]:
    groups = fit.correction.groups(fit.point[1:])
    demand, price = Demand(groups, fit.point[0]), fit.price_range()[0]
    # A thin margin means a huge elasticity, which explodes when it is carried to a lower cost.
    thin = groups.margins < 0.1 * np.average(groups.margins, weights=groups.quantities)
    carried, observed = demand.shares(price)[thin].sum(), groups.quantities[thin].sum() / groups.quantities.sum()
    if carried < max(0.25, 2 * observed):
        return []
    message = (
        f"{thin.sum():,} groups with margins near zero made {100 * observed:.2g}% of sales, but make up "
        f"{100 * carried:.0f}% of simulated sales at a price of {price:.4g}. The pooled bias and a fitted "
        "curvature rest on extrapolating them. Use bands=, or rely on the bias within periods."
    )
    return [Finding(message, IdentificationWarning)]
