"""Checks of a stress problem's answer against the model's equations, in plain NumPy."""

import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import fastblp as fb
from benchmarks.stress_problems import Problem
from fastblp.gmm.estimation import evaluate_at
from fastblp.problem.problem import BLPProblem

#: The largest relative error that passes.
TOLERANCE = 1e-6


def errors(problem: Problem, model: Any, results: Any) -> dict[str, float]:
    """The largest relative error in each of the things that a converged answer claims."""
    frame, found = results.economy.products, dict[str, float]()
    for name, gaps in _equations(problem, dict(results.params), frame):
        found[name] = float(np.max([found.get(name, 0), np.abs(gaps).max()]))  # a NaN stays
    found |= _counterfactual_errors(problem, results, frame)
    found["objective"] = _objective_error(problem, results, frame)
    found["lower point nearby"] = _descent(problem, model, results)
    found["reloaded"] = _reloading_error(model, results, frame)
    return found


def _counterfactual_errors(problem: Problem, results: Any, frame: pd.DataFrame) -> dict[str, float]:
    """Two firms merge and costs fall by 5%. Markets that are refused claim nothing, so only the others are checked."""
    first, *others = np.unique(frame["firm_ids"])
    table = frame.assign(firm_ids=frame["firm_ids"].replace(others[:1], first), costs=0.95 * frame["costs"])
    try:
        after = results.economy.counterfactual(table, on_failure="skip").products
    except fb.ConvergenceError:
        return {}
    gaps = [np.abs(part).max() for _, part in _equations(problem, dict(results.params), after, fitted=False)]
    return {"counterfactual": float(np.max(gaps))}


def _reloading_error(model: Any, results: Any, frame: pd.DataFrame) -> float:
    with tempfile.TemporaryDirectory() as folder:
        results.save(f"{folder}/results.json")
        try:
            loaded = model.load(f"{folder}/results.json")
        except (fb.DataError, fb.ConvergenceError):
            return np.inf
    gaps = loaded._solved.products.unsort(loaded._solved.xi) - frame["xi"].to_numpy()
    return np.abs(gaps).max() / (1 + frame["delta"].abs().max())


def _own(params: dict[str, float], name: str, group: Any) -> float:
    return params.get(f"{name[:-1]} | {group}]", params.get(name, 0.0))


def _tastes(problem: Problem, params: dict[str, float], market: int, group: Any) -> tuple[np.ndarray, ...]:
    """Each agent's weight, and deviations from the mean coefficients on x and on price."""
    weights, tastes = np.ones(1), {"x": np.zeros(1), "prices": np.zeros(1)}
    if (agents := problem.arguments.get("agents")) is not None:
        own = agents["market_ids"].to_numpy() == market
        weights = agents["weights"].to_numpy()[own]
        tastes = {"x": _own(params, "pi[x, income]", group) * agents["income"].to_numpy()[own], "prices": 0 * weights}
        for node, term in enumerate(problem.arguments["random"]):
            tastes[term] += _own(params, f"sigma[{term}]", group) * agents[f"nodes{node}"].to_numpy()[own]
    if "tastes" not in problem.arguments:
        return weights, tastes["x"], tastes["prices"]
    shape = problem.arguments["tastes"]["prices"]
    z = np.linspace(-1, 1, shape.points)
    logs = sum(params[f"theta[prices, {power}]"] * z**power for power in range(1, shape.order + 1))
    masses = np.exp(logs - np.logaddexp.reduce(logs))
    grid = np.tile(np.linspace(*shape.support, shape.points), len(weights))
    return np.outer(weights, masses).ravel(), tastes["x"].repeat(shape.points), grid


def _demand(utility: np.ndarray, nests: np.ndarray, rho: float, weights: np.ndarray, alphas: np.ndarray) -> tuple:
    """Nested logit shares, and their derivatives in prices, from products × agents utilities."""
    labels, nests = np.unique(nests, return_inverse=True)
    scaled = utility / (1 - rho)
    inclusive = np.array([np.logaddexp.reduce(scaled[nests == nest]) for nest in range(len(labels))])
    within, together = np.exp(scaled - inclusive[nests]), nests[:, None] == nests
    within /= together @ within  # near rho = 1, rounding would otherwise swamp a small outside share
    probabilities = (
        within * np.exp((1 - rho) * inclusive - np.logaddexp.reduce((1 - rho) * inclusive, initial=0))[nests]
    )
    pulled = probabilities * weights * alphas
    slopes = (np.diag(pulled.sum(axis=1)) - rho * together * (pulled @ within.T)) / (1 - rho)
    return probabilities @ weights, slopes - pulled @ probabilities.T


def _equations(
    problem: Problem, params: dict[str, float], frame: pd.DataFrame, fitted: bool = True
) -> Iterator[tuple[str, np.ndarray]]:
    """Unless the frame is ``fitted``, it is a new equilibrium, which has nothing observed to match."""
    arguments, latent = problem.arguments, problem.estimator == "LatentGroupsBLP"
    frame = frame.assign(group_ids=frame.get("group_ids", 1), group_sizes=frame.get("group_sizes", 1.0))
    given = problem.products.loc[frame.index]
    frame = frame.assign(given_shares=given["shares"].to_numpy(), given_prices=given["prices"].to_numpy())
    frame = frame.sort_values(["market_ids", "group_ids", "product_ids"])
    columns, groups = {name: column.to_numpy() for name, column in frame.items()}, np.unique(frame["group_ids"])
    conduct, observed = arguments["conduct"], arguments.get("observed", "all")
    for market in np.unique(columns["market_ids"]):
        # Groups × products.
        own = {name: part[columns["market_ids"] == market].reshape(len(groups), -1) for name, part in columns.items()}
        prices, costs, sizes, firms = own["prices"], own["costs"], own["group_sizes"], own["firm_ids"][0]
        rivals = {"bertrand": 0, "single": 0, "monopoly": 1}.get(conduct, conduct)
        counted = np.eye(len(firms)) if conduct == "single" else np.where(firms[:, None] == firms, 1, rivals)
        shares, conditions, magnitudes = np.empty((3, *prices.shape))
        for row, group in enumerate(groups):
            constant, beta, alpha = (_own(params, f"beta[{term}]", group) for term in ("Intercept", "x", "prices"))
            x, delta = own["x"][row], own["delta"][row]
            mean = constant + beta * x + alpha * prices[row] + own["xi"][row]
            yield "delta", (mean - delta) / (1 + np.abs(delta).max())
            weights, for_x, for_price = _tastes(problem, params, market, group)
            utility = delta[:, None] + np.outer(x, for_x) + np.outer(prices[row], for_price)
            rho = _own(params, "rho[nest]", group)
            shares[row], slopes = _demand(utility, own["nest"][row], rho, weights, alpha + for_price)
            terms = counted * slopes.T * (prices[row] - costs[row])
            conditions[row], magnitudes[row] = shares[row] + terms.sum(axis=1), shares[row] + np.abs(terms).sum(axis=1)
        sales = sizes * shares
        if not fitted:  # over sales, which prices that run away cannot inflate
            # Under one price, a share can underflow to zero in one group, in both calculations.
            yield "shares", np.where(shares == own["shares"], 0, shares / own["shares"] - 1)
            pooled = arguments.get("pricing") == "uniform"
            yield "conditions", (sizes * conditions).sum(axis=0) / sales.sum(axis=0) if pooled else conditions / shares
            continue
        found, wanted = (sales.sum(axis=0, keepdims=True) if latent else shares), own["given_shares"]
        yield "shares", found / wanted - 1
        # One less a sum has an error of about 1e-16, however small the outside share is.
        yield "outside shares", (found - wanted).sum(axis=1) / np.maximum(1 - wanted.sum(axis=1), 1e-8)
        if arguments.get("pricing") == "uniform":
            conditions, magnitudes = (sizes * conditions).sum(axis=0), (sizes * magnitudes).sum(axis=0)
        yield "first-order conditions", conditions / magnitudes
        seen = {"max": prices.max(axis=0), "average": (sales * prices).sum(axis=0) / sales.sum(axis=0)}
        seen |= {"group": prices[0] if latent else prices, "all": prices}
        gaps = (seen[observed] - own["given_prices"])[~np.isnan(own["given_prices"])]
        yield "observed prices", gaps / np.abs(prices).max()
        if observed != "all":
            yield "common costs", (costs - costs[0]) / np.abs([prices, costs]).max()


def _objective_error(problem: Problem, results: Any, frame: pd.DataFrame) -> float:
    """N g'Wg, from the reported xi and costs."""
    params, frame = results.params, frame.assign(Intercept=1.0).reset_index(drop=True)
    keys = frame.groupby(["market_ids", "product_ids"]).ngroup().to_numpy()
    once, moments = 1 / np.bincount(keys)[keys], []
    omega = frame["costs"] - sum(params.get(f"gamma[{term}]", 0) * frame[term] for term in ("Intercept", "x", "w"))
    sales = (frame["shares"] * frame.get("group_sizes", 1)).to_numpy()
    residuals = {"demand": frame["xi"].to_numpy(), "supply": omega.to_numpy() * sales / np.bincount(keys, sales)[keys]}
    for name in results.moments.index:
        side, subject = name[:-1].split("[")
        column, _, group = subject.partition(" | ")
        counted = frame["group_ids"].to_numpy() == int(group) if group else once if side == "demand" else 1
        moments.append(np.sum(frame[column].to_numpy() * residuals[side] * counted))
    objective = moments @ np.asarray(results.weighting_matrix) @ moments / (keys.max() + 1)
    return abs(objective - results.objective) / max(results.objective, 1e-6)


def _descent(problem: Problem, model: Any, results: Any) -> float:
    """How far the objective falls when one parameter moves by a small step, and the linear ones follow."""
    engine, params = BLPProblem(model._specification), results.params
    given = params[~engine.linear]
    steps = np.fmin(0.01 * results.std_errors.to_numpy(), 1e-3 * (np.abs(params.to_numpy()) + engine.scales))
    points = [given]
    for position in np.flatnonzero(~engine.linear):
        for value in params.iloc[position] + steps[position] * np.array([-1, 1]):
            if engine.lower[position] <= value <= engine.upper[position]:
                points.append(dict(given) | {params.index[position]: value})
    lowest, weights = results.objective, np.asarray(results.weighting_matrix)
    for point in points:
        try:
            lowest = min(lowest, evaluate_at(engine, point, weights).objective)
        except fb.ConvergenceError:
            continue
    return (results.objective - lowest) / max(results.objective, 1e-6)
