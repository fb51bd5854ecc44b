"""Version-1 files of the other estimators, and of fits whose fingerprints hold the names of internal classes.

The models use numbers that are written out, or results from another stored file: no simulation and no fresh search.
``python -m tests.reliability.test_stored_features`` writes any file that is missing, and its entry in ``answers.json``.
"""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import fastblp as fb
from fastblp.postestimation import importance_sampling
from tests.reliability.test_files import LITERAL, STORED, stored_model

ANSWERS = STORED / "answers.json"
VERSIONS = {
    "prices": [4.103, 5.101, 5.431, 6.724, 7.161, 8.52, 9.218, 10.966, 4.876, 5.429, 6.184, 6.58, 7.111, 8.391, 9.783,
        11.246],
    "power": [1.402, 2.38, 2.586, 3.337, 3.743, 3.706, 4.257, 4.874, 0.935, 1.205, 1.94, 2.093, 2.691, 3.276, 3.558,
        4.102],
    "comfort": [1.374, 1.686, 1.621, 1.84, 1.78, 2.656, 2.97, 3.3, 0.977, 0.897, 0.672, 1.158, 1.512, 1.254, 2.093,
        2.419],
    "economy": [1.8, 1.466, 1.891, 2.603, 2.432, 4.386, 3.555, 4.563, 0.798, 2.032, 2.306, 2.164, 1.026, 2.659, 3.489,
        4.15],
    "quantities": [40624, 63153, 52956, 35348, 18809, 11591, 6577, 2753, 11464, 37203, 32740, 20774, 26167, 18469,
        7885, 2158],
}  # fmt: skip
SALES = {
    "prices": [23.96, 25.71, 27.46, 24.03, 24.78, 26.53, 24.05, 25.8, 26.55, 23.67, 25.42, 27.17, 23.1, 24.85, 26.6,
        25.29, 26.04, 27.79, 25.07, 26.82, 27.57, 24.47, 26.22, 27.97, 24.03, 25.78, 27.53, 24.01, 24.76, 26.51,
        23.66, 25.41, 26.16, 23.89, 25.64, 27.39, 23.79, 25.54, 27.29, 24.55, 25.3, 27.05],
    "quantities": [17.58, 18.33, 18.74, 21.34, 20.95, 20.75, 19.76, 19.84, 19.88, 20.41, 20.28, 20.21, 22.49, 21.78,
        21.39, 14.63, 16.2, 17.09, 14.47, 16.09, 16.99, 16.21, 17.34, 17.97, 17.13, 17.98, 18.44, 21.26, 20.84, 20.62,
        22.01, 21.4, 21.07, 19.29, 19.52, 19.65, 18.25, 18.73, 18.99, 18.34, 18.84, 19.12],
}  # fmt: skip
SHIFTERS = {
    "cost_instruments0": [0.27, -0.92, 0.63, 0.21, 0.09, 0.63, 0.71, 0.46, 0.73, -0.4, -0.94, 0.34, 0.23, 0.99],
    "cost_instruments1": [-0.46, -0.97, 0.83, 0.46, 0.87, -0.99, -0.93, -0.65, 0.08, -0.15, -0.75, 0.29, -0.23, 0.96],
}  # fmt: skip
START = {"beta[prices]": -2.0, "sigma[x]": 0.5}


def product_line():
    table = pd.DataFrame(VERSIONS).assign(model_ids=sorted("ab" * 8), firm_ids=sorted("PQ" * 8))
    return fb.ProductLine(table, quality="power + comfort + economy", market_size=1e6, degree=3)


def average_price():
    rows = np.arange(len(SALES["prices"]))
    table = pd.DataFrame(SALES).assign(period_ids=rows // 3, invoice=10 + rows % 4 / 2)
    table = table.join(pd.DataFrame(SHIFTERS), on="period_ids")
    return fb.AveragePriceCorrection(table, quality=fb.QualityAdjustment("invoice", weight=0.5))


def blp(estimator=fb.BLP, table=None, **changes):
    agents = pd.DataFrame({"market_ids": sorted("abcd" * 3), "weights": [0.25, 0.5, 0.25] * 4})
    agents = agents.assign(nodes0=[-1.5, 0, 1.5] * 4, income=[1.0, 3.0, 4.0] * 4)
    arguments = {
        "linear": "1 + x + prices",
        "random": "x",
        "agents": agents,
        "instruments": "w + I(x**2) + x:w + I(w**2)",
    }
    return estimator(pd.DataFrame(LITERAL) if table is None else table, **arguments | changes)


def with_price_moment():
    table = pd.DataFrame(LITERAL)
    groups = [
        table.assign(group_ids=name, group_sizes=size, shares=table[name])
        for name, size in [("old", 0.25), ("young", 0.75)]
    ]
    moment = fb.PriceMoment("discounts", group="young", value=10.0, std_error=2.0)
    return blp(fb.DiscriminationBLP, pd.concat(groups), micro=[moment])


def with_importance_sample(seed=0):
    results = stored_model("BLP").load(STORED / "BLP.json")
    return results.importance_sample(8, candidates=fb.Halton(40), seed=seed).to_model()


MODELS = {
    "ProductLine": product_line,
    "AveragePriceCorrection": average_price,
    "AveragePriceCorrection-regression": average_price,
    "BLP-optimal-instruments": lambda: stored_model("BLP").optimal_instruments(
        START | {"beta[Intercept]": 2.0, "beta[x]": 0.5, "gamma[Intercept]": 1.0, "gamma[w]": 1.0}
    ),
    "BLP-micro-moment": lambda: blp(
        micro=[fb.MicroMoment(fb.Survey("owners", observations=500), mean="income * x", given="inside", value=1.0)]
    ),
    "DiscriminationBLP-price-moment": with_price_moment,
    "BLP-autocorrelation": lambda: blp(autocorrelation=fb.Autocorrelation("market_ids")),
    "BLP-importance-sample": with_importance_sample,
}


def answers(results):
    """What the file holds, and what is computed anew from it and the model."""
    found = {"params": results.params, "std_errors": results.std_errors}
    if isinstance(results, fb.BLPResults):
        found["merger"] = results.economy.merger([1, 2]).products["prices"]
    elif isinstance(results, fb.ProductLineResults):
        found["markups"] = results.versions["markups"]
    elif isinstance(results, fb.AveragePriceResults):
        found["bias"] = results.bias()["quantity_bias"]
    return {"names": list(results.params.index)} | {
        key: [None if np.isnan(x) else x for x in values] for key, values in found.items()
    }


@pytest.mark.parametrize("case", MODELS)
def test_the_file_gives_the_numbers_that_were_saved(case):
    found, saved = answers(MODELS[case]().load(STORED / f"{case}.json")), json.loads(ANSWERS.read_text())[case]
    assert found.keys() == saved.keys()
    for key in ("names", "params"):
        assert found.pop(key) == saved[key]
    for key, values in found.items():
        np.testing.assert_allclose(np.array(values, float), np.array(saved[key], float), rtol=1e-8, err_msg=key)


@pytest.mark.parametrize("case", [case for case in MODELS if case.startswith("BLP")])
def test_the_plain_model_refuses_the_file(case):
    plain = stored_model("BLP") if case in ("BLP-optimal-instruments", "BLP-importance-sample") else blp()
    with pytest.raises(fb.DataError, match="other data or another specification"):
        plain.load(STORED / f"{case}.json")


def test_another_importance_sample_refuses_the_file():
    with pytest.raises(fb.DataError, match="other data or another specification"):
        with_importance_sample(seed=1).load(STORED / "BLP-importance-sample.json")


@pytest.mark.parametrize("seed", [47, 141, 147])
def test_a_file_opens_wherever_the_pilot_of_its_importance_sample_stops(seed, tmp_path, monkeypatch):
    """In these markets the inversion ends far from its solution, at a point that another processor would not share."""
    rng = np.random.default_rng(seed)
    products, fixed = rng.choice([3, 6]), {"sigma[x]": rng.choice([3.0, 6.0])}
    rows = 6 * products
    table = {"x": rng.normal(size=rows), "shares": 0.9 * rng.uniform(0.1, 1, rows) / products}
    table |= {"prices": rng.uniform(1, 2, rows), "demand_instruments0": rng.random(rows)}
    table["market_ids"] = np.arange(rows) // products
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.IdentificationWarning)
        pilot = fb.BLP(table, linear="1 + prices", random="x", integration=fb.Halton(30)).fit(fixed=fixed, steps=1)

        def sampled(seed):
            return pilot.importance_sample(8, candidates=fb.Halton(400), seed=seed).to_model()

        saved = sampled(1).fit(fixed=fixed, steps=1)
    saved.save(tmp_path / "fit.json")
    monkeypatch.setattr(importance_sampling, "PILOT_TOLERANCE", 1e-12)
    assert sampled(1).load(tmp_path / "fit.json").params.equals(saved.params)
    with pytest.raises(fb.DataError, match="other data or another specification"):
        sampled(2).load(tmp_path / "fit.json")


if __name__ == "__main__":
    recorded = json.loads(ANSWERS.read_text()) if ANSWERS.exists() else {}
    for case, build in MODELS.items():
        if not (target := STORED / f"{case}.json").exists():
            model = build()
            results = (
                model.regression()
                if case.endswith("regression")
                else model.fit(**{"steps": 1} if "BLP" in case else {})
            )
            recorded[case] = answers(results)
            results.save(target)
            ANSWERS.write_text(json.dumps(recorded) + "\n")
