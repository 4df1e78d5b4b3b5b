"""A margin given the shocks' factors, which stand in the columns of its rows. A copula is tested on such margins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.copulas.compiled import log_likelihood
from mglm.copulas.factors.conditioning import side_given_factor
from mglm.data.block import Block
from mglm.distributions.draws.shocks.chain import LinkChain, ShockedQuantiles
from mglm.distributions.model.glm import GlmDistribution
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.numerics import Array


@dataclass(frozen=True, eq=False)
class ShockedMarginal(Marginal):
    """A margin whose uniform is what the shocks leave of it. Its `distribution` and its `loglik` are the plain ones.

    Attributes:
        links: The link of each shock that moves the response, in order, by the column with the log of its factor.
    """

    links: Mapping[str, Copula] = field(default_factory=dict)

    def chain(self, block: Block) -> LinkChain:
        """Return the response's links, with the factors that it is tied to on these rows."""
        return LinkChain(list(self.links.values()), [np.asarray(block.columns[column]) for column in self.links])

    def side(self, block: Block, distributions: Sequence[GlmDistribution] | None = None) -> Bounds:
        """Return log F(y−) and log F(y) given the factors. The arguments are those of `Marginal.side`."""
        side = super().side(block, distributions)
        for column, link in self.links.items():
            side = side_given_factor(link, side, np.asarray(block.columns[column]))
        return side

    def link_logliks(self, block: Block, distributions: Sequence[GlmDistribution]) -> Array:
        """Return what the factors add to each row's log-likelihood, if the GLMs have these `distributions`."""
        side = super().side(block, distributions)
        logliks = np.zeros(block.n_rows)
        for column, link in self.links.items():
            log_factor = np.asarray(block.columns[column])
            logliks += log_likelihood(link, [side, Bounds(log_factor)])
            side = side_given_factor(link, side, log_factor)
        return logliks


def quantile_function_of(marginal: Marginal, block: Block, n_quantiles_per_row: int) -> QuantileFunction:
    """Return the function from the uniforms that a copula joins to a margin's values, on these rows."""
    plain = QuantileFunction(marginal.distribution(block), n_quantiles_per_row)
    if not isinstance(marginal, ShockedMarginal):
        return plain
    return ShockedQuantiles(plain, np.arange(block.n_rows), marginal.chain(block))
