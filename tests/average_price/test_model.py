"""The estimator as users meet it: known answers, options, and what it says when it should not be trusted."""

import contextlib
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from fastblp import (
    AveragePriceCorrection,
    ConvergenceWarning,
    DataError,
    DataWarning,
    EconomyWarning,
    IdentificationWarning,
    SpecificationError,
)
from fastblp.average_price import fitting
from fastblp.average_price.quality import QualityAdjustment
from fastblp.average_price.simulation import simulate_seller

HALF = {"curvature": 0.5}
SLOPES = ["beta[log(prices)]", "beta[log(prices)^2]"]


@pytest.fixture
def sales():
    table = simulate_seller(periods=60, demand_shock=0.02, value_shock=0.05, cost_shock=0.1).sales
    ids = table["period_ids"]
    return table.assign(year=ids // 12, month=ids % 12, income=np.sin(ids))


def by_period(sales):
    periods = sales.assign(revenue=sales["prices"] * sales["quantities"]).groupby("period_ids")
    totals = periods["quantities"].sum()
    return periods.first().assign(quantities=totals, prices=periods["revenue"].sum() / totals)


def test_hand_example():
    table = {"period_ids": [0, 0], "prices": [6, 8], "quantities": [2, 4], "cost": [4, 4]}
    results = AveragePriceCorrection(table, costs="cost").fit(fixed={"curvature": 1})
    assert results.groups["choke_prices"].tolist() == [8, 12]
    names = ["biased_quantity", "corrected_quantity", "quantity_bias", "biased_slope", "corrected_slope", "slope_bias"]
    for found in (results.bias(22 / 3).iloc[0], results.bias(within=True).iloc[0], results.mean_bias()):
        assert found[names].tolist() == pytest.approx([6, 16 / 3, 12.5, -1.8, -2, -10], rel=1e-13)
        assert np.isnan(found["quantity_bias_se"])
    assert results.upper_bound().loc[0, ["sales_below_average", "quantity_bias"]].tolist() == [2, 50]


@pytest.mark.parametrize(("curvature", "bias"), [(0.158, 2.7), (0.5, 3.6), (1, 5.1)])
def test_recovers_the_truth_without_noise(curvature, bias):
    seller = simulate_seller(curvature=curvature)
    results = AveragePriceCorrection(seller.sales).fit()
    assert results.converged
    assert results.params["curvature"] == pytest.approx(curvature, rel=0.03)
    found, truth = (source.bias()["quantity_bias"].iloc[2] for source in (results, seller))
    assert found == pytest.approx(truth, abs=0.05)
    assert truth == pytest.approx(bias, abs=0.15)
    assert results.periods["costs"].to_numpy() == pytest.approx(by_period(seller.sales)["costs"], rel=0.02)
    assert (results.bias(within=True)["quantity_bias"] < results.upper_bound()["quantity_bias"]).all()
    curves = results.curves()
    assert curves["biased"].to_numpy() == pytest.approx(curves["regression"], rel=0.005)


@pytest.mark.parametrize("bands", [None, 4])
def test_one_price_has_no_bias_within_periods(bands):
    model = AveragePriceCorrection(simulate_seller(markups=[5], demand_shock=0.05).sales, bands=bands)
    with pytest.warns(DataWarning, match="Every period has one price"):
        results = model.fit(fixed=HALF)
    assert results.bias(within=True)[["quantity_bias", "slope_bias"]].abs().max().max() < 1e-12
    assert (model.upper_bound()["quantity_bias"] == 0).all()


def test_intervals_cover():
    hits = []
    for seed in range(100):
        seller = simulate_seller(periods=100, demand_shock=0.03, seed=seed)
        found = AveragePriceCorrection(seller.sales).fit(fixed=HALF).bias()
        hits.append(abs(found["quantity_bias"] - seller.bias()["quantity_bias"]) < 1.96 * found["quantity_bias_se"])
    assert 0.89 < np.mean(hits) < 0.99


@pytest.mark.parametrize("curvature", [1.0, 2.0])
def test_errors_match_the_spread_of_estimates_where_groups_stop_buying(curvature):
    """A derivative gives a tenth of the spread with linear demand, and many times it with concave demand."""
    found = []
    for seed in range(60):
        seller = simulate_seller(seed, curvature=curvature, markups=(2, 3.5, 5, 6.5, 8), demand_shock=0.03)
        found.append(AveragePriceCorrection(seller.sales).fit(fixed={"curvature": curvature}).mean_bias())
    table = pd.DataFrame(found)
    ratios = table["slope_bias_se"] / table["slope_bias"].std()
    assert 0.7 < ratios.median() < 1.5
    assert ratios.max() < 4


def test_errors_are_the_delta_method_where_all_groups_keep_buying(monkeypatch):
    seller = simulate_seller(curvature=1.2, markups=(4.5, 5, 5.5), demand_shock=0.01)
    results = AveragePriceCorrection(seller.sales).fit(fixed={"curvature": 1.2})
    found = results.bias(within=True)
    monkeypatch.setattr(fitting, "across_kinks", lambda errors, *_: errors)
    pd.testing.assert_frame_equal(found, results.bias(within=True), check_exact=True)


@pytest.mark.parametrize("method", ["ols", "2sls"])
@pytest.mark.parametrize("spread", [{}, {"covariance": "unadjusted"}, {"cluster": "month"}])
def test_regression_matches_the_textbook(sales, method, spread):
    periods = by_period(sales)
    y, logs = np.log(periods["quantities"].to_numpy()), np.log(periods["prices"])
    first, second = periods["cost_instruments0"], periods["cost_instruments1"]
    others = np.column_stack([periods["income"], pd.get_dummies(periods["year"]), pd.get_dummies(periods["month"])])
    others = others[:, :-1].astype(float)
    x = np.column_stack([logs, (logs - logs.mean()) ** 2, others])
    z = x if method == "ols" else np.column_stack([first, second, first**2, second**2, first * second, others])
    projector = np.linalg.pinv(z @ np.linalg.lstsq(z, x)[0])
    residuals = y - x @ projector @ y
    scores, freedom = projector * residuals, 60 - x.shape[1]
    cov = scores @ scores.T * 60 / freedom
    if "covariance" in spread:
        cov = projector @ projector.T * (residuals @ residuals) / freedom
    if "cluster" in spread:
        sums = scores @ pd.get_dummies(periods["month"]).to_numpy(float)
        cov = sums @ sums.T * 12 / 11 * 59 / freedom

    options = {"controls": "income", "absorb": ["year", "month"]}
    alone = AveragePriceCorrection(sales, **options).regression(method=method, **spread)
    model = AveragePriceCorrection(sales, endogenous=[] if method == "ols" else ["prices"], **options)
    for results in (alone, model.fit(fixed=HALF, **spread)):
        names = [*SLOPES, "beta[income]"]
        assert results.params[names].to_numpy() == pytest.approx((projector @ y)[:3], rel=1e-7)
        assert results.cov.loc[names, names].to_numpy() == pytest.approx(cov[:3, :3], rel=1e-6)


def test_other_regressions(sales):
    periods, model = by_period(sales), AveragePriceCorrection(sales, absorb="year", curve="loglog")
    linear = model.regression(method="ols", curve="linear", absorb=[])
    assert linear.params.to_numpy() == pytest.approx(np.polyfit(periods["prices"], periods["quantities"], 1))
    lowest = np.log(sales.groupby("period_ids")["prices"].min())
    slope = np.polyfit(lowest, np.log(periods["quantities"]), 1)[0]
    assert model.regression(method="ols", absorb=[], percentile=0).params.iloc[0] == pytest.approx(slope)
    shifters = periods[["cost_instruments0", "cost_instruments1"]].assign(one=1)
    expected = np.linalg.lstsq(shifters, np.log(periods["prices"]))[0][:2]
    assert model.regression(absorb=[]).first_stage["estimate"].to_numpy() == pytest.approx(expected)


def test_instruments_remove_the_bias_of_ols():
    sales = simulate_seller(periods=5000, markups=[5], value_shock=0.5).sales
    model = AveragePriceCorrection(sales, curve="loglog")
    assert model.regression().params.iloc[0] == pytest.approx(-5, abs=0.15)
    # To first order, with variances of 0.25 in value and 0.693 in cost, OLS tends to this.
    limit = 10 * (0.25 - 2 * 0.693) / (0.25 + 4 * 0.693)
    assert model.regression(method="ols").params.iloc[0] == pytest.approx(limit, abs=0.15)


def test_errors_follow_refitting_at_other_coefficients():
    model = AveragePriceCorrection(simulate_seller(periods=60, demand_shock=0.002).sales)
    results = model.fit()

    def refit(change):
        moved = model.fit(fixed=results.params[SLOPES] + change)
        return np.r_[moved.params["curvature"], moved.bias()["quantity_bias"], moved.mean_bias()["slope_bias"]]

    slopes = np.column_stack([(refit(step) - refit(-step)) / 0.02 for step in 0.01 * np.eye(2)])
    expected = np.sqrt(np.diag(slopes @ results.cov.loc[SLOPES, SLOPES].to_numpy() @ slopes.T))
    errors = [
        results.std_errors["curvature"],
        *results.bias()["quantity_bias_se"],
        results.mean_bias()["slope_bias_se"],
    ]
    assert errors == pytest.approx(expected, rel=0.02)


def test_bootstrap(sales):
    results = AveragePriceCorrection(sales).fit(fixed=HALF)
    table = results.bootstrap(100, prices=25, progress=False).tidy()
    expected = results.bias(25).iloc[0]
    assert table.loc["quantity_bias[25]", "estimate"] == expected["quantity_bias"]
    # The bias within periods is nearly linear in the coefficients, so the delta method must agree.
    error = results.mean_bias()["quantity_bias_se"]
    assert table.loc["quantity_bias[within]", "std_error"] == pytest.approx(error, rel=0.25)
    with ThreadPoolExecutor(2) as pool:
        pd.testing.assert_frame_equal(results.bootstrap(100, prices=25, executor=pool, progress=False).tidy(), table)
    assert table.loc["curvature"].isna().tolist() == [False, True, True, True]
    free = AveragePriceCorrection(simulate_seller(periods=40, demand_shock=0.002).sales).fit(cluster="period_ids")
    assert 0 < free.bootstrap(4, progress=False).std_errors["curvature"] < 0.1


def test_many_distinct_prices_give_the_fit_of_few(sales):
    many = pd.concat(
        [sales.assign(prices=sales["prices"] + 1e-9 * k, quantities=sales["quantities"] / 20) for k in range(20)]
    )
    with pytest.warns(IdentificationWarning):
        rough, exact = (AveragePriceCorrection(table).fit() for table in (many, sales))
    assert rough.diagnostics["groups"] == 6000
    assert rough.params["curvature"] == pytest.approx(exact.params["curvature"], rel=1e-3)
    pd.testing.assert_frame_equal(rough.bias().reset_index(), exact.bias().reset_index(), rtol=2e-3, atol=2e-3)


def test_bands_hide_some_dispersion():
    sales = simulate_seller(periods=50, markups=np.linspace(3.5, 6.5, 40)).sales
    biases = [
        AveragePriceCorrection(sales, bands=bands).fit(fixed=HALF).mean_bias()["quantity_bias"]
        for bands in (3, 5, 10, None)
    ]
    assert (np.diff(biases) > 0).all()
    assert biases[2] == pytest.approx(biases[3], rel=0.02)


def test_the_papers_choices(sales):
    model, periods = AveragePriceCorrection(sales, curve="loglog", bands=5), by_period(sales)
    results = model.fit(fixed={"curvature": 1}, sales="fitted", quantity_step=0.1)
    slope, intercept = results.params[[SLOPES[0], "beta[Intercept]"]]
    steepness = periods["prices"] / (slope * np.exp(intercept + slope * np.log(periods["prices"])))  # Equation 10
    assert results.periods["costs"].to_numpy() == pytest.approx(periods["prices"] + steepness * periods["quantities"])
    ends = results.bias().index[2] + (results.bias().index[4] - results.bias().index[2]) * np.array([-1.25, 1.25])
    extremes = periods["quantities"].agg(["max", "min"]).tolist()
    assert results.curves(ends)["regression"].tolist() == pytest.approx(extremes, abs=0.1)
    stepped = AveragePriceCorrection(simulate_seller(periods=50).sales).fit(quantity_step=2)
    assert stepped.params["curvature"] == pytest.approx(0.5, rel=0.05)


def test_smoothing():
    seller = simulate_seller(periods=40, markups=np.linspace(3.5, 6.5, 9), cost_effects=[1], demand_shock=0.05)
    # Numbered in order of cost, the periods have a smooth true cost.
    sales = seller.sales.assign(period_ids=seller.sales["costs"].rank(method="dense"))
    model = AveragePriceCorrection(sales, bands=3, curve="loglog")
    rough = model.fit(fixed=HALF, sales="fitted")
    smooth = model.fit(fixed=HALF, sales="fitted", smooth_costs=5, smooth_sales=5)
    pd.testing.assert_series_equal(smooth.periods["unsmoothed_costs"], rough.periods["costs"], check_names=False)
    assert smooth.periods["costs"].diff().std() < rough.periods["costs"].diff().std() / 3
    jumps = [fit.groups["quantities"].groupby(level=0).sum().diff().std() for fit in (smooth, rough)]
    assert jumps[0] < jumps[1] / 3
    with pytest.raises(DataError, match="order of time"):
        AveragePriceCorrection(sales.astype({"period_ids": str})).fit(smooth_costs=2)


@pytest.mark.parametrize(("weight", "true"), [(1.0, 1.0), (1.127, 1.127), ("estimate", 1.127)])
def test_quality_adjustment(sales, weight, true):
    trims = pd.concat([sales.assign(gap=gap, quantities=sales["quantities"] / 2) for gap in (0, 3)])
    trims = trims.assign(prices=trims["prices"] + true * trims["gap"], invoice=20 + trims["year"] + trims["gap"])
    model = AveragePriceCorrection(trims, quality=QualityAdjustment("invoice", within="year", weight=weight))
    results = model.fit(fixed=HALF)
    pd.testing.assert_frame_equal(results.bias(), AveragePriceCorrection(sales).fit(fixed=HALF).bias())
    assert results.diagnostics["quality_weight"] == pytest.approx(true)
    assert results.periods["base_costs"].tolist() == (20 + np.arange(60) // 12).tolist()


def test_descriptions(sales):
    model = AveragePriceCorrection(sales)
    table, own = model.describe(by="segment_ids", costs="costs"), sales[sales["segment_ids"] == 2]
    price, cost = (np.average(own[name], weights=own["quantities"]) for name in ("prices", "costs"))
    markup = np.average(100 * (own["prices"] / own["costs"] - 1), weights=own["quantities"])
    assert table.loc[2].tolist() == pytest.approx([own["quantities"].sum(), price, cost, markup])
    assert table.loc["All", "quantities"] == pytest.approx(sales["quantities"].sum())

    markups = model.markup_regression("cost_instruments0", costs="costs", cluster="period_ids")
    line = np.polyfit(sales["cost_instruments0"], sales["prices"] - sales["costs"], 1, w=np.sqrt(sales["quantities"]))
    assert markups.params[["beta[cost_instruments0]", "beta[Intercept]"]].tolist() == pytest.approx(line)

    residuals = model.price_residuals(costs="costs", dates="period_ids", radii=(0.001, 0.5))
    averages = by_period(sales)["prices"][sales["period_ids"]].to_numpy()
    assert residuals["residuals"].to_numpy() == pytest.approx(sales["prices"] - averages)


def test_flags_a_curvature_that_means_little(sales):
    with pytest.warns(ConvergenceWarning, match="lower bound.*log-log curve imposes"):
        results = AveragePriceCorrection(simulate_seller(periods=50).sales, curve="loglog").fit()
    assert not results.converged
    assert np.isnan(results.std_errors["curvature"])
    assert "lower bound" in results.summary()
    with pytest.warns(ConvergenceWarning, match="upper bound, 0.2"):
        AveragePriceCorrection(simulate_seller(periods=50).sales).fit(bounds={"curvature": (None, 0.2)})
    with pytest.warns(IdentificationWarning, match="say little about the curvature"):
        results = AveragePriceCorrection(sales).fit()
    table = results.sensitivity()
    assert table["objective"].idxmin() == results.params["curvature"]
    assert table["within_quantity_bias"].is_monotonic_increasing


def test_says_what_is_wrong_with_the_curve(sales):
    with pytest.raises(SpecificationError, match="slopes upward in 60 of 60 periods"):
        AveragePriceCorrection(sales.assign(quantities=1e4 / sales["quantities"])).fit()
    with pytest.warns(EconomyWarning, match="costs are negative"):
        AveragePriceCorrection(sales.assign(quantities=sales["quantities"] ** 0.1), curve="loglog").fit(fixed=HALF)
    with pytest.warns(IdentificationWarning, match="instruments are weak"):
        AveragePriceCorrection(sales, instruments="income", curve="loglog").fit(fixed=HALF)
    with pytest.raises(SpecificationError, match="loglog"):
        AveragePriceCorrection(sales.assign(tax=sales["cost_instruments0"] > 0), instruments="tax")
    with pytest.warns(EconomyWarning, match="Nobody buys at 500"):
        assert np.isnan(AveragePriceCorrection(sales).fit(fixed=HALF).bias(500)["quantity_bias"]).all()


def dealer(seed):
    """About 750 sales in 50 months."""
    return simulate_seller(seed, periods=50, quantities=3, transactions=True)


def test_a_small_sample_gets_an_answer_and_is_told_what_was_assumed(tmp_path):
    model = AveragePriceCorrection(dealer(0).sales)
    with pytest.warns(IdentificationWarning, match="assumes a constant elasticity.*curvature of 0.5"):
        results = model.fit()
    assert "loglog (assumed)" in str(results.summary())
    chosen = model.fit(fixed=HALF | {SLOPES[1]: 0})
    pd.testing.assert_series_equal(results.params, chosen.params)
    assert (results.bias()["slope_bias_se"] > chosen.bias()["slope_bias_se"]).all()
    assert results.bootstrap(30, progress=False).params["curvature"].dropna().between(0.01, 1).all()
    results.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(model.load(tmp_path / "fit.json").bias(), results.bias())
    with pytest.warns(IdentificationWarning, match=r"log-log curve\)\. "):
        assert model.fit(fixed={"curvature": 1}).params["curvature"] == 1


@pytest.mark.filterwarnings("ignore::UserWarning")  # Samples this small draw warnings of many kinds.
def test_small_samples_are_covered():
    hits = []
    for seller in map(dealer, range(200, 240)):
        with contextlib.suppress(SpecificationError):
            found = AveragePriceCorrection(seller.sales).fit(fixed=HALF).bias(25).iloc[0]
            hits.append(
                abs(found["quantity_bias"] - seller.bias(25)["quantity_bias"].item()) < 1.96 * found["quantity_bias_se"]
            )
    assert len(hits) >= 38
    assert np.mean(hits) >= 0.9


def test_a_curve_that_surely_turns_upward_is_still_refused(sales):
    logs = np.log(by_period(sales)["prices"])[sales["period_ids"]].to_numpy()
    bent = sales.assign(quantities=sales["quantities"] * np.exp(300 * (logs - logs.mean()) ** 2))
    with pytest.raises(SpecificationError, match="slopes upward"):
        AveragePriceCorrection(bent).fit()


def test_bootstrap_intervals_allow_for_draws_that_lie_above_the_estimate():
    drawn = (
        AveragePriceCorrection(simulate_seller(demand_shock=0.1).sales)
        .fit(fixed=HALF)
        .bootstrap(39, prices=25, progress=False)
    )
    draws, row = drawn.draws["quantity_bias[25]"], drawn.tidy().loc["quantity_bias[25]"]
    assert draws.median() > row["estimate"]
    assert row["upper"] == pytest.approx(draws.max())  # The extremes of 39 draws enclose a 40th 95% of the time.
    assert row["estimate"] - row["lower"] == pytest.approx(draws.median() - draws.min())


def test_counts_what_is_left_out(sales):
    sales.loc[sales["period_ids"] == 7, ["quantities", "prices"]] = [0, np.nan]
    sales.loc[0, ["quantities", "prices"]] = [0.01, 10]
    with pytest.warns(DataWarning, match=r"1 of 60 periods.*\(7\)"):
        model = AveragePriceCorrection(sales)
    with pytest.warns(DataWarning, match="1 of 295 groups"):
        results = model.fit(fixed=HALF)
    assert (results.diagnostics["dropped_periods"], results.diagnostics["dropped_groups"]) == (1, 1)
    assert results.groups["used"].sum() == 294
    assert 7 not in results.periods.index


def test_warns_of_margins_near_zero(sales):
    sales.loc[0, "prices"] = sales.loc[0, "costs"] + 0.001
    with pytest.warns(IdentificationWarning, match="margins near zero"):
        AveragePriceCorrection(sales, costs="costs").fit(fixed={"curvature": 0.158})


def test_save_load_and_pickle(sales, tmp_path):
    sales["period_ids"] = pd.period_range("2006-07", periods=60, freq="M")[sales["period_ids"]]
    model, path = AveragePriceCorrection(sales, bands=3, controls="income", absorb="year"), tmp_path / "fit.json"
    results = model.fit(fixed=HALF, sales="fitted", smooth_costs=2, smooth_sales=1, cluster="month")
    results.save(path)
    again = pickle.loads(pickle.dumps(model))
    shuffled = AveragePriceCorrection(sales.sample(frac=1, random_state=0), bands=3, controls="income", absorb="year")
    for copy in (shuffled.load(path), again.load(path), pickle.loads(pickle.dumps(results))):
        assert str(copy) == str(results)
        pd.testing.assert_frame_equal(copy.bias(within=True), results.bias(within=True), check_exact=True)
    with pytest.raises(DataError, match="other data"):
        AveragePriceCorrection(sales, bands=4, controls="income", absorb="year").load(path)
    model.regression().save(path)
    pd.testing.assert_frame_equal(model.load(path).first_stage, model.regression().first_stage)


def test_plots(sales):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    axes = figure.subplots(4)
    model = AveragePriceCorrection(sales.assign(period_ids=sales["period_ids"].map("$\\x{:02}$".format)))
    results = model.fit(fixed=HALF)
    assert [
        line.get_xdata().tolist() for line in results.plot(ax=axes[0]).lines
    ] == results.curves().T.to_numpy().tolist()
    assert results.plot_costs(ax=axes[1]).lines[1].get_ydata().tolist() == results.periods["costs"].tolist()
    assert len(results.plot_sensitivity(ax=axes[2]).lines[0].get_xdata()) == 6
    assert len(model.plot_residuals(ax=axes[3], costs="costs", dates="year").collections[0].get_offsets()) == 300
    figure.draw_without_rendering()
