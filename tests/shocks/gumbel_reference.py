"""Gumbel shocks in plain NumPy, written apart from the library: their formulas, and weighted draws of one policy."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

# A fine grid of a factor, with its prior probabilities.
SCORES = np.linspace(-7, 7.5, 291)
FACTORS = special.ndtr(SCORES)
PRIOR = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


def cdf(u, v, theta):
    with np.errstate(all="ignore"):
        return np.exp(-(((-np.log(u)) ** theta + (-np.log(v)) ** theta) ** (1 / theta)))


def h(u, v, theta):
    """Return P(U ≤ u | V = v)."""
    with np.errstate(all="ignore"):
        y = -np.log(v)
        s = ((-np.log(u)) ** theta + y**theta) ** (1 / theta)
        return np.where(u >= 1, 1.0, np.where(u <= 0, 0.0, np.exp(y - s) * (y / s) ** (theta - 1)))


def density(u, v, theta):
    x = -np.log(u)
    y = -np.log(v)
    s = (x**theta + y**theta) ** (1 / theta)
    return np.exp(x + y - s) * (x * y) ** (theta - 1) * s ** (1 - 2 * theta) * (s + theta - 1)


def inverse_h(p, v, theta):
    """Return the u with h(u | v) = p, by Newton's method on log s."""
    y = -np.log(v)
    target = y + (theta - 1) * np.log(y) - np.log(p)
    log_s = np.log(y - np.log(p))
    for _ in range(25):
        log_s = log_s - (np.exp(log_s) + (theta - 1) * log_s - target) / (np.exp(log_s) + theta - 1)
    return np.clip(np.exp(-(np.maximum(np.exp(theta * log_s) - y**theta, 0) ** (1 / theta))), 1e-15, 1 - 1e-15)


def seen_factor(lower, upper, v, theta):
    """Return P(V ≤ v | lower < U ≤ upper)."""
    with np.errstate(all="ignore"):
        seen = (cdf(upper, v, theta) - cdf(lower, v, theta)) / (upper - lower)
    return np.clip(np.nan_to_num(seen, nan=0.5), 1e-15, 1 - 1e-15)


class Peril(NamedTuple):
    """A Poisson count with this `rate`, of gamma claims with this `shape` and `mean`."""

    rate: float
    shape: float
    mean: float

    def cost(self, count):
        return stats.gamma(self.shape * np.maximum(count, 1), scale=self.mean / self.shape)

    def given_count(self, count, factors, thetas):
        """Return what the shocks leave of a count's two bounds, and the factors that its claims see."""
        lower = special.pdtr(count - 1, self.rate) if np.ndim(count) == 0 and count else 0.0
        if np.ndim(count):
            lower = np.where(count > 0, special.pdtr(np.maximum(count - 1, 0), self.rate), 0.0)
        upper = special.pdtr(count, self.rate)
        seen = []
        for v, theta in zip(factors, thetas, strict=True):
            seen.append(seen_factor(lower, upper, v, theta))
            lower, upper = h(lower, v, theta), h(upper, v, theta)
        return lower, upper, seen

    def counts_at(self, u):
        return np.searchsorted(special.pdtr(np.arange(60), self.rate), u)


def plain(left, factors, thetas):
    """Return the uniform of which the shocks leave this much."""
    for v, theta in zip(factors[::-1], thetas[::-1], strict=True):
        left = inverse_h(left, v, theta)
    return left


def left_and_density(u, factors, thetas):
    """Return what the shocks leave of a point, and its density given their factors."""
    likelihood = 1.0
    for v, theta in zip(factors, thetas, strict=True):
        likelihood = likelihood * density(u, v, theta)
        u = np.clip(h(u, v, theta), 1e-15, 1 - 1e-15)
    return u, likelihood


def draw_two_perils(first, second, thetas, rho, size_rho, n, count=None, cost=None):
    """Return draws of two perils' counts (n, m) and costs (c, c2), with their weights and their factors.

    Gaussian copulas join what the shocks leave. The second peril's `count`, and its `cost` too, may be given.
    """
    rng = np.random.default_rng(1)
    factors = list(rng.random((len(thetas), n)))
    weights = np.ones(n)

    def correlated(left, correlation):
        return special.ndtr(correlation * special.ndtri(left) + np.sqrt(1 - correlation**2) * rng.normal(size=n))

    left = rng.random(n)
    if count is None:
        m = second.counts_at(plain(left, factors, thetas))
    else:
        m = np.full(n, count)
        lower, upper, _ = second.given_count(m, factors, thetas)
        weights = upper - lower
        left = np.clip(lower + left * weights, 1e-15, 1 - 1e-15)
    counts = first.counts_at(plain(correlated(left, rho), factors, thetas))

    seen = second.given_count(m, factors, thetas)[2]
    if cost is None:
        left = rng.random(n)
        c2 = second.cost(m).ppf(plain(left, seen, thetas)) * (m > 0)
    else:
        c2 = np.full(n, cost)
        left, likelihood = left_and_density(second.cost(count).cdf(cost), seen, thetas)
        weights = weights * likelihood
    seen = first.given_count(counts, factors, thetas)[2]
    c = first.cost(counts).ppf(plain(correlated(left, size_rho), seen, thetas)) * (counts > 0)
    return {"n": counts, "m": m, "c": c, "c2": c2}, weights, factors


def weighted_mean(values, weights):
    """Return a weighted mean and its standard error."""
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.sum((weights * (values - mean)) ** 2)) / weights.sum()
