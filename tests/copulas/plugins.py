"""Copulas as a third party writes them, from their definitions alone."""

import numpy as np

import mglm
from mglm import Interval


class Plackett(mglm.Copula):
    name, parameters, max_dim = "odds", {"theta": Interval(0, np.inf)}, 2

    def root(self, u):
        s = 1 + (self.theta - 1) * u.sum(axis=1)
        return s, np.sqrt(s * s - 4 * self.theta * (self.theta - 1) * u.prod(axis=1))

    def logpdf(self, u):
        s, root = self.root(u)
        return np.log(self.theta * (s - 2 * (self.theta - 1) * u.prod(axis=1)) / root**3)

    def cdf(self, u):
        return 2 * self.theta * u.prod(axis=1) / sum(self.root(u))

    def sample(self, n, dim, seed=None):
        (u, p), theta = np.random.default_rng(seed).random((2, n)), self.theta
        a = p * (1 - p)
        middle = 2 * a * (u * theta**2 + 1 - u) + theta * (1 - 2 * a)
        spread = np.sqrt(theta * (theta + 4 * a * u * (1 - u) * (1 - theta) ** 2))
        return np.c_[u, (middle - (1 - 2 * p) * spread) / (2 * (theta + a * (theta - 1) ** 2))]


class Haq(mglm.Archimedean):
    """Ali–Mikhail–Haq, whose θ may be negative only for a pair."""

    name, theta_range = "haq", Interval(-1, 1, "left")

    def generator(self, t, theta):
        return (1 - theta) * np.exp(-t) / (1 - theta * np.exp(-t))

    def inverse(self, u, theta):
        return np.log1p((1 - theta) * (1 - u) / u)


class TwoParameters(mglm.Archimedean):
    """BB1, in any dimension."""

    name, parameters = "two", {"theta": Interval(0, np.inf), "delta": Interval(1, np.inf, "left")}

    def generator(self, t, theta, delta):
        return (1 + t ** (1 / delta)) ** (-1 / theta)

    def inverse(self, u, theta, delta):
        return np.expm1(-theta * np.log(u)) ** delta


class Farlie(mglm.Copula):
    name = "farlie"
    parameters = {"theta": Interval(-1, 1)}
    max_dim = 2

    def logpdf(self, u):
        return np.log1p(self.theta * np.prod(1 - 2 * u, axis=1))

    def cdf(self, u):
        return u.prod(axis=1) * (1 + self.theta * (1 - u).prod(axis=1))

    def sample(self, n, dim, seed=None):
        u, p = np.random.default_rng(seed).random((2, n))
        a = self.theta * (1 - 2 * u)
        return np.c_[u, 2 * p / (1 + a + np.sqrt((1 + a) ** 2 - 4 * a * p))]
