from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from tests import books


@cache
def _book(rows=3000):
    u, rng = books.clayton(1.0, 5, rows), np.random.default_rng(5)
    table = books.counts(u[:, :2], frequency=0.5).rename(columns={"y0": "n", "y1": "m"})
    risk, chance = table["risk"], 1 - np.exp(-0.4 * table["years"])
    table["cost"] = rng.gamma(1.5 * table["n"], 400 * risk)
    table["part"] = special.gammaincinv(0.9, np.clip((u[:, 2] - 1 + chance) / chance, 0, 1)) * 900
    table["pure"] = rng.gamma(1.2 * rng.poisson(0.5 * table["years"]), 700)
    table["x"], table["y"] = (risk * np.exp(6 + 0.8 * special.ndtri(u[:, j])) for j in (3, 4))
    table["heavy"] = 500 * stats.lomax.ppf(u[:, 2], 1.4)
    return table.assign(deductible=rng.choice([0, 250, 1000], rows))


@pytest.fixture
def book():
    """Counts n and m, the `cost` of n, amounts with zeros `part` and `pure`, lognormals x and y, and a `heavy` one."""
    return _book().copy()
