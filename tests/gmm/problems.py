"""Small GMM problems whose answers are known from elsewhere."""

import numpy as np

from fastblp.gmm.covariance import moment_covariance


class Base:
    def describe(self, names, linear, affine, observations):
        self.names, self.observations = names, observations
        self.linear, self.affine = np.array(linear), np.array(affine)
        self.scales = np.ones(len(names))
        self.lower, self.upper = np.full(len(names), -np.inf), np.full(len(names), np.inf)
        self.guess = np.zeros(len(names))
        self.solves = 0

    def start(self, given):
        return np.where(np.isnan(given), self.guess, given)

    def counts(self):
        return {"solves": self.solves}

    def solve(self, values):
        self.solves += 1
        return self


class Linear(Base):
    """Linear instrumental variables."""

    def __init__(self, y, x, z, clusters=None):
        self.y, self.x, self.z, self.clusters = y, x, z, clusters
        self.describe([f"beta[x{k}]" for k in range(x.shape[1])], [True] * x.shape[1], [True] * z.shape[1], len(y))
        self.scales = 1 / np.sqrt((x**2).mean(axis=0))

    def first_weights(self):
        return np.linalg.inv(self.z.T @ self.z / len(self.y))

    def moments(self, values):
        return self.z.T @ (self.y - self.x @ values) / len(self.y)

    def jacobian(self, values):
        return -self.z.T @ self.x / len(self.y)

    def covariance(self, values, spread):
        errors = self.y - self.x @ values
        if spread.kind == "unadjusted":
            return errors.var() * self.z.T @ self.z / len(errors)
        return moment_covariance(self.z * errors[:, None], [self.clusters[name] for name in spread.cluster])


def linear(seed=0, rows=400, instruments=6):
    rng = np.random.default_rng(seed)
    z = np.c_[np.ones(rows), rng.normal(size=(rows, instruments - 1))]
    errors = rng.normal(size=rows) * (1 + np.abs(z[:, 1]))
    x = np.c_[z[:, :2], z[:, 2:].sum(axis=1) + errors / 2]
    clusters = {"firm": np.arange(rows) % 40, "year": np.arange(rows) // 16, "few": np.arange(rows) % 4}
    return Linear(x @ [1.0, 0.0, -2.0] + errors, x, z, clusters)


def differentiate(function, values):
    """Derivatives by a complex step, which is exact."""
    return np.column_stack([function(values + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(values))])


class Squares(Base):
    """The sum of squares of a function, as GMM with one observation and unit weights."""

    def __init__(self, function, guess):
        self.function = function
        size = len(function(np.array(guess, dtype=float)))
        self.describe([f"x{k}" for k in range(len(guess))], [False] * len(guess), [True] * size, 1)
        self.guess = np.array(guess, dtype=float)

    def solve(self, values):
        self.moments(values)
        return super().solve(values)

    def first_weights(self):
        return np.eye(len(self.affine))

    def moments(self, values):
        return np.array(self.function(values), dtype=float)

    def jacobian(self, values):
        return differentiate(lambda point: np.array(self.function(point), dtype=complex), values)

    def covariance(self, values, spread):
        return self.first_weights()


class Curved(Base):
    """``y = a + b exp(c x)`` with AR(1) errors, so the linear parameters' columns move with the others.

    The last moment, the errors' variance, is not affine and has no 2SLS weight. ``units`` multiplies x.
    """

    def __init__(self, units=1.0):
        rng = np.random.default_rng(1)
        x, shocks = rng.normal(size=(2, 500))
        errors = np.convolve(shocks, 0.5 ** np.arange(40))[:500]
        self.x, self.y = x * units, 1 + 2 * np.exp(0.7 * x) + errors
        self.z = np.c_[np.ones(499), x[1:], x[1:] ** 2, x[:-1], self.y[:-1], np.sin(x[1:])]
        self.describe(["a", "b", "c", "phi"], [True, True, False, False], [True] * 6 + [False], 499)
        self.scales[2], self.guess[2] = 1 / units, 0.3 / units

    def rows(self, values):
        a, b, c, phi = values
        errors = self.y - a - b * np.exp(c * self.x)
        shocks = errors[1:] - phi * errors[:-1]
        return np.c_[self.z * shocks[:, None], shocks**2 - 1]

    def first_weights(self):
        return np.pad(np.linalg.inv(self.z.T @ self.z / 499), (0, 1))

    def moments(self, values):
        return self.rows(values).mean(axis=0)

    def jacobian(self, values):
        return differentiate(self.moments, values)

    def covariance(self, values, spread):
        return moment_covariance(self.rows(values))
