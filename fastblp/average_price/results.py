"""What a fit of the average-price correction gives."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastblp._checks import check_level, check_positive, numbers
from fastblp._errors import EconomyWarning, IdentificationWarning, SpecificationError, listing, warn
from fastblp._parallel import run_study
from fastblp.average_price import plots
from fastblp.average_price.demand import Demand, overall
from fastblp.average_price.fitting import Fit
from fastblp.average_price.options import bias_prices
from fastblp.results.base import Results
from fastblp.results.bootstrap import Bootstrap, draw_seeds

_CURVATURES = (0.05, 0.1, 0.25, 0.5, 1.0, 2.0)
_UNFITTED = "The demand curve rises with price, or the instruments do not identify it."


class _BiasBootstrap(Bootstrap):
    """Noise in costs looks like discrimination, so the draws' pooled biases lie above the estimate, as that lies above
    the truth. Percentiles alone would count this twice."""

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The percentiles that enclose the part ``level`` of the draws, widened to enclose them also when their median
        is moved to the estimate."""
        check_level(level)
        # These order statistics enclose a further draw with the chance asked for, however few the draws.
        ends = np.quantile(self.draws.to_numpy(), [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
        table, shift = (
            pd.DataFrame(ends.T, self.estimate.index, ["lower", "upper"]),
            self.estimate - self.draws.median(),
        )
        return table.assign(lower=table["lower"] + shift.clip(upper=0), upper=table["upper"] + shift.clip(lower=0))

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and intervals in one table."""
        return super().tidy(level).assign(**self.conf_int(level))


class RegressionResults(Results):
    """A linear regression on a seller's periods or rows."""

    def __init__(self, *, first_stage: pd.DataFrame, **common: Any) -> None:
        super().__init__(estimator="AveragePriceCorrection", **common)
        self._first_stage = first_stage

    @property
    def first_stage(self) -> pd.DataFrame:
        """By price term and instrument: the first stage's ``estimate`` and ``std_error``. Empty for OLS."""
        return self._first_stage.copy()

    def _state(self) -> dict[str, Any]:
        return {"first_stage": self._first_stage}


class AveragePriceResults(RegressionResults):
    """The corrected demand curve, and the bias of the curve from average prices.

    ``objective`` is the sum of squared price gaps between the simulated and the regression curve.
    """

    def __init__(self, fit: Fit, **common: Any) -> None:
        super().__init__(**common)
        self._fit = fit

    def _state(self) -> dict[str, Any]:
        fit = self._fit
        return super()._state() | {"settings": asdict(fit.settings), "point": fit.point, "point_cov": fit.cov}

    @property
    def periods(self) -> pd.DataFrame:
        """By period: average ``prices``, total ``quantities``, ``elasticities``, marginal ``costs``, ``markups``."""
        correction, slopes = self._fit.correction, self._fit.point[1:]
        costs = correction.costs(slopes)
        table = self._fit.seller.periods().assign(
            elasticities=correction.elasticities(slopes), costs=costs, markups=correction.averages - costs
        )
        return table.assign(unsmoothed_costs=correction.costs(slopes, smooth=False)) if correction.smoother else table

    @property
    def groups(self) -> pd.DataFrame:
        """By period and price: ``quantities``, ``markups``, ``slopes``, ``choke_prices``, and if it is ``used``."""
        point, sales = self._fit.point, self._fit.correction.grouped
        margins = self._fit.correction.margins(point[1:])
        positive = np.where(margins > 0, margins, np.nan)
        columns = {
            "prices": sales.prices,
            "quantities": sales.quantities,
            "markups": margins,
            "slopes": -sales.quantities / positive,
            "choke_prices": sales.prices + positive / point[0],
            "used": margins > 0,
        }
        return pd.DataFrame(columns, index=self._fit.seller.labels[sales.periods], copy=True)

    def bias(self, prices: ArrayLike | None = None, within: bool = False) -> pd.DataFrame:
        """How far sales at an average price, and their slope, exceed those when everyone pays that price.

        Parameters
        ----------
        prices : number or sequence, optional
            By default the points at 10, 25, 50, 75 and 90% of the range of average prices.
        within : bool
            Take each period alone, at its own average price. The pooled bias also reads differences between periods,
            and errors in their costs, as discrimination; this one does not.

        Returns
        -------
        DataFrame
            By price, or by period: ``quantity_bias`` and ``slope_bias`` in percent; ``biased_quantity``,
            ``corrected_quantity`` and ``quantity_difference``, and the same three for the slope; and for each a
            standard error ending in ``_se``, which takes the observed periods as given. It is by the delta method,
            and is widened for whatever a small sample made the fit assume. Where a group is about to stop buying, so
            that no derivative can be trusted, it comes from the ends of the estimates' 95% interval.
        """
        fit = self._fit
        points = bias_prices(prices, within, *fit.price_range())
        if within:
            columns = fit.with_errors(fit.correction.within)
            return pd.DataFrame({"prices": fit.correction.within(fit.point).prices, **columns}, index=fit.seller.labels)
        nearby = partial(fit.correction.pooled, prices=points, merge=True)
        columns = fit.with_errors(nearby, fit.correction.pooled(fit.point, points))
        if (empty := columns["corrected_quantity"] == 0).any():
            warn(
                f"Nobody buys at {listing(f'{price:g}' for price in points[empty])}, above every group's choke price, "
                "so the bias there is not defined.",
                EconomyWarning,
            )
        return pd.DataFrame(columns, index=pd.Index(points, name="prices"))

    def mean_bias(self) -> pd.Series:
        """The within-period bias of all periods together: the entries of `bias` for their mean sales and slopes."""
        fit = self._fit
        columns = fit.with_errors(lambda at, near=None: overall(fit.correction.within(at, near=near)))
        return pd.Series({name: values[0] for name, values in columns.items()}, name="within periods")

    def upper_bound(self) -> pd.DataFrame:
        """The largest possible bias in each period's sales: see `AveragePriceCorrection.upper_bound`."""
        return self._fit.seller.upper_bound()

    def sensitivity(self, curvatures: ArrayLike | None = None, *, price: float | None = None) -> pd.DataFrame:
        """The bias over a range of curvatures, since the data often say little about which is right.

        Parameters
        ----------
        curvatures : sequence of float, optional
            By default six from 0.05 to 2, and that of the fit.
        price : float, optional
            Where to take the pooled bias; by default the middle of the range of average prices.

        Returns
        -------
        DataFrame
            By curvature: ``quantity_bias``, ``slope_bias``, ``within_quantity_bias`` and ``within_slope_bias`` in
            percent, and the ``objective``.
        """
        fit = self._fit
        values = np.unique([*_CURVATURES, fit.point[0]]) if curvatures is None else numbers("curvatures", curvatures)
        if price is not None:
            check_positive("price", price)
        prices = np.array([np.mean(fit.price_range()) if price is None else price], dtype=float)
        rows = []
        for value in values:
            point = np.r_[value, fit.point[1:]]
            _, within_quantity, quantity, within_slope, slope = fit.biases(fit.correction, point, prices)
            rows.append([quantity, slope, within_quantity, within_slope, fit.objective(point)])
        names = ["quantity_bias", "slope_bias", "within_quantity_bias", "within_slope_bias", "objective"]
        return pd.DataFrame(rows, index=pd.Index(values, name="curvature"), columns=names)

    def curves(self, prices: ArrayLike | None = None) -> pd.DataFrame:
        """Sales per period on the ``corrected``, the simulated ``biased`` and the ``regression`` curve.

        The default prices are 50 over the range of average prices.
        """
        fit = self._fit
        low, high = fit.price_range()
        if high - low < 1e-9 * high:
            low, high = 0.9 * low, 1.1 * high
        points = np.linspace(low, high, 50) if prices is None else numbers("prices", prices)
        found = Demand(fit.correction.groups(fit.point[1:]), fit.point[0]).compare(points)
        columns = {
            "corrected": found.corrected_quantity,
            "biased": found.biased_quantity,
            "regression": fit.correction.regression(fit.point[1:], points),
        }
        return pd.DataFrame(columns, index=pd.Index(points, name="prices"))

    def bootstrap(
        self,
        draws: int = 200,
        *,
        prices: ArrayLike | None = None,
        seed: int | None = 0,
        executor: Any = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Intervals from refitting on resampled periods, or on the fit's clusters.

        They are the draws' percentiles, widened by the gap between the draws' median and the estimate. Each draw may
        fall back on a log-log curve as the fit does, and an assumed curvature is drawn from its range.

        Parameters
        ----------
        draws : int
            The number of samples. Those that cannot be fitted are left out, counted, and warned of.
        prices : number or sequence, optional
            Where to take the pooled bias, as in `bias`.
        seed : int, optional
            The same seed gives the same numbers on any executor.
        executor : concurrent.futures.Executor or Dask client, optional
            Where to run the draws.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Bootstrap
            Of ``curvature``, ``quantity_bias[within]``, ``slope_bias[within]``, and the pooled ``quantity_bias[price]``
            and ``slope_bias[price]``. A fixed curvature has no interval.
        """
        fit, seeds = self._fit, draw_seeds(draws, seed)
        points = bias_prices(prices, False, *fit.price_range())
        clusters = fit.seller.clusters(fit.settings.cluster) or [np.arange(len(fit.seller.labels))]
        if len(clusters) > 1:
            raise SpecificationError("The bootstrap resamples one kind of cluster: fit with one column in cluster=.")
        redraw = partial(fit.redraw, points, clusters[0])
        outcomes = run_study(redraw, seeds, executor=executor, progress=progress, label="Bootstrap")
        samples = {draw: outcome for draw, outcome in outcomes.items() if outcome is not None}
        if len(samples) < 2:
            raise SpecificationError(
                f"Only {len(samples)} of {len(outcomes)} bootstrap samples can be fitted. {_UNFITTED}"
            )
        if failed := len(outcomes) - len(samples):
            warn(
                f"{failed} of {len(outcomes)} bootstrap samples cannot be fitted. {_UNFITTED} "
                "The intervals leave them out, and so are too narrow.",
                IdentificationWarning,
            )
        places = ["within", *(f"{price:.6g}" for price in points)]
        names = ["curvature", *(f"{kind}_bias[{place}]" for kind in ("quantity", "slope") for place in places)]
        table = pd.DataFrame(np.array(list(samples.values())), pd.Index(list(samples), name="draw"), names)
        params = table[["curvature"]].reindex(pd.Index(list(outcomes), name="draw"))
        if "curvature" in self._fixed and fit.settings.curvatures is None:
            table["curvature"] = np.nan
        estimate = pd.Series(fit.biases(fit.correction, fit.point, points), names)
        failures = {draw: _UNFITTED for draw in outcomes if draw not in samples}
        return _BiasBootstrap(estimate, table, params, failures, {})

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the three demand curves over the periods' sales, and return the Matplotlib axes."""
        return plots.plot_curves(self.curves(), self.periods, self._fit.point[0], ax)

    def plot_costs(self, *, ax: Any = None) -> Any:
        """Draw average prices and marginal costs by period, and return the Matplotlib axes."""
        return plots.plot_costs(self.periods, ax)

    def plot_sensitivity(self, *, ax: Any = None) -> Any:
        """Draw the quantity bias against the curvature, and return the Matplotlib axes."""
        return plots.plot_sensitivity(self.sensitivity(), self._fit.point[0], ax)
