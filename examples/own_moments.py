"""model.evaluate inside SciPy's optimizers and inside a sampler, with a moment of one's own."""

import numpy as np
from scipy.optimize import minimize

import fastblp as fb

simulation = fb.simulate_discrimination(markets=10, products=12, draws=20, observed="all")
products = simulation.products.query("group_ids == 4").drop(columns=["group_ids", "group_sizes"])
model = fb.BLP(products, linear="1 + x + prices", random="prices", agents=simulation.specification["agents"])
names = ["sigma[prices]", "beta[prices]"]  # the other linear parameters are concentrated out
results = model.fit(steps=1)
# Under efficient weights the objective is on the scale of a chi-squared, to which other information can be added.
weights = model.fit().weighting_matrix


def evaluate(values):
    return model.evaluate(dict(zip(names, values, strict=True)), weighting=weights)


def objective_and_gradient(values):
    point = evaluate(values)
    return point.objective, point.gradient[names].to_numpy()


plain = minimize(objective_and_gradient, results.params[names], jac=True, method="BFGS")

# Suppose that an experiment measured the mean own-price elasticity, with a standard error of 0.05.
measured = simulation.economy.own_elasticities()[products.index].mean()


def extended(values):
    try:
        point = evaluate(values)
    except fb.ConvergenceError:
        return np.inf
    return point.objective + ((point.economy.own_elasticities().mean() - measured) / 0.05) ** 2


informed = minimize(extended, plain.x, method="BFGS", options={"gtol": 1e-2})

# A random-walk Metropolis sampler of the quasi-posterior exp(-objective / 2). Real chains are far longer.
random, chain, level = np.random.default_rng(0), [informed.x], informed.fun
for step in random.multivariate_normal([0, 0], 4 * informed.hess_inv, 150):
    proposed = extended(chain[-1] + step)
    accepted = np.log(random.uniform()) < (level - proposed) / 2
    chain.append(chain[-1] + accepted * step)
    level = proposed if accepted else level

print(f"{names}: truth [0.4, -3], GMM {plain.x.round(3)}, with the experiment {informed.x.round(3)}")
print(f"quasi-posterior mean {np.mean(chain, axis=0).round(3)}, deviation {np.std(chain, axis=0).round(3)}")
