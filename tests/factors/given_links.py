"""Factor copulas that are given by hand, and simulations of them. The simulations use pyvinecopulib, never mglm."""

import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy import stats

from mglm import Margin, Model


class Link(NamedTuple):
    family: str
    parameter: float
    rotation: int = 0

    def __str__(self):
        return f"{self.family}({self.parameter}, rotation={self.rotation})"

    def quantile(self, p, factor):
        family = getattr(pv.BicopFamily, self.family)
        pair = pv.Bicop(family=family, rotation=self.rotation, parameters=np.array([[self.parameter]], float))
        return pair.hinv2(np.column_stack([p, factor]))


class Construction(NamedTuple):
    """Links to the common factor, and for each group the second links by position."""

    links: list
    groups: tuple = ()

    def __str__(self):
        text = f"links={[str(link) for link in self.links]}"
        if self.groups:
            second = {j: str(link) for group in self.groups for j, link in group.items()}
            text += f", second_links={[second.get(j, 'independence') for j in range(len(self.links))]}"
            if len(second) < len(self.links) or len(self.groups) > 1:
                text += f", groups={[list(group) for group in self.groups]}"
        return f"factor({text})"

    def uniforms(self, rows, seed=0):
        rng = np.random.default_rng([seed, 7])
        u = rng.random((len(self.links), rows))
        for links in (*self.groups, dict(enumerate(self.links))):
            factor = rng.random(rows)
            for j, link in links.items():
                u[j] = link.quantile(u[j], factor)
        return u.T

    def correlations(self):
        """The matrix that Gaussian links imply."""
        first = np.array([link.parameter for link in self.links])
        matrix = np.outer(first, first)
        for group in self.groups:
            second = np.array([group[j].parameter if j in group else 0 for j in range(first.size)])
            second *= np.sqrt(1 - first**2)
            matrix += np.outer(second, second)
        np.fill_diagonal(matrix, 1)
        return matrix


def gaussians(*loadings, start=None):
    links = [Link("gaussian", loading) for loading in loadings]
    return links if start is None else dict(enumerate(links, start))


FIRST = gaussians(0.8, 0.6, -0.4, 0.7, 0.5)
GAUSSIAN = {
    "one factor": Construction(FIRST),
    "two factors": Construction(FIRST, (gaussians(0.3, 0.7, 0.6, -0.5, 0.4, start=0),)),
    "groups": Construction(FIRST, (gaussians(0.7, 0.6, start=0), gaussians(0.7, 0.5, start=2))),
}
MIXED_LINKS = [Link("gumbel", 2), Link("clayton", 1.5, 180), Link("frank", -3), Link("gaussian", 0.6), Link("joe", 1.6)]
MIXED = {
    "one factor": Construction(MIXED_LINKS),
    "groups": Construction(MIXED_LINKS, ({0: Link("gaussian", 0.6), 1: Link("gumbel", 1.8), 2: Link("clayton", 2)},)),
}


@cache
def independent_fit(families, frequency=0.4):
    """A fit of y0, y1, … with these families and intercepts alone, and its rows."""
    rng = np.random.default_rng(1)
    draw = {
        "poisson": lambda: rng.poisson(frequency, 500),
        "gamma": lambda: rng.gamma(2, 0.5, 500),
        "lomax": lambda: stats.lomax.ppf(rng.permutation(np.arange(0.5, 500)) / 500, 1.6),
    }
    book = pd.DataFrame({f"y{j}": draw[family]() for j, family in enumerate(families)})
    margins = [Margin(f"y{j} ~ 1", family) for j, family in enumerate(families)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return Model(margins, "independence").fit(book), book


def distributions(fit, book):
    """The Poisson and gamma distributions of a fit with intercepts alone."""
    found = []
    for name, mean in fit.predict(book.head(1)).iloc[0].items():
        phi = fit.margins[name].parameters.get("dispersion")
        is_count = (book[name] % 1 == 0).all()
        found.append(stats.poisson(mean) if is_count else stats.gamma(1 / phi, scale=mean * phi))
    return found


def responses(fit, book, u):
    """The responses at the uniforms u."""
    columns = {}
    for name, distribution, uniforms in zip(book, distributions(fit, book), u.T, strict=True):
        is_count = (book[name] % 1 == 0).all()
        grid = np.arange(60.0) if is_count else distribution.isf(stats.norm.sf(np.linspace(-6, 6, 2000)))
        cdf = distribution.cdf(grid)
        columns[name] = np.searchsorted(cdf, uniforms) * 1.0 if is_count else np.interp(uniforms, cdf, grid)
    return pd.DataFrame(columns)


def assert_same_mean(found, error, draws):
    """Assert that a mean with this bound on its error is within four standard errors of that of the draws."""
    assert abs(found - draws.mean()) < error + 4 * draws.std() / len(draws) ** 0.5
