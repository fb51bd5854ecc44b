"""An estimator of one's own on fb.kernels: one random coefficient, by GMM with a line search."""

import numpy as np
from scipy.optimize import minimize_scalar

import fastblp as fb

# 300 markets of 8 products. The taste for x has mean 1 and standard deviation 0.8.
random, markets, size = np.random.default_rng(0), 300, 8
x, cost, xi = random.normal(size=(3, markets * size)) * [[1], [0.5], [0.2]]
prices = 2 + cost + xi
nodes, weights = np.polynomial.hermite_e.hermegauss(9)
nodes, weights = nodes[:, None], weights / weights.sum()
offsets = np.arange(markets + 1) * size
shares = fb.kernels.shares(x - 1.5 * prices + xi, x[:, None], 0.8 * nodes, weights, product_offsets=offsets)

rivals = x.reshape(markets, size).sum(axis=1).repeat(size) - x
regressors = np.column_stack([np.ones_like(x), x, prices])
basis = np.linalg.qr(np.column_stack([np.ones_like(x), x, cost, x**2, rivals, x * rivals]))[0]


def regress(sigma):
    """The 2SLS coefficients and the GMM objective."""
    delta = fb.kernels.invert(shares, x[:, None], sigma * nodes, weights, product_offsets=offsets).delta
    beta, squares, *_ = np.linalg.lstsq(basis.T @ regressors, basis.T @ delta)
    return beta, squares[0]


sigma = minimize_scalar(lambda sigma: regress(sigma)[1], bounds=(0, 3), options={"xatol": 1e-8}).x
beta = regress(sigma)[0]
print(f"sigma {sigma:.3f} (0.8), x {beta[1]:.3f} (1), prices {beta[2]:.3f} (-1.5)")
