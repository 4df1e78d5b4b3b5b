"""The likelihood of a factor copula on rows, each of which has factors of its own (Krupskii and Joe, 2013).

Given the common factor V, the likelihood is the product of the first links'. A *second factor* W acts on what those
leave, h(U | V). Its integral is nested in that over V: each node of V is one unit of the integral over W.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box
from mglm.base.copula import Copula
from mglm.copulas.factors.conditioning import side_given_factor
from mglm.copulas.factors.link_sums import LinkedResponses, TiedResponse
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior, integrate_over_factor

# Rows that are integrated together, which bounds the memory. A row has about 30 nodes, or 30 × 30 with second factors.
_ROWS_PER_BATCH = 4096
_NESTED_ROWS_PER_BATCH = 256
# A coarse integral's error is still about 1e-6 where the posterior is bell-shaped, and up to 2e-3 at a sharp edge.
_COARSE_DEPTH = 11.0
_COARSE_TOLERANCE = 2e-2


class FactorLinks(NamedTuple):
    """The links of a factor copula, by the position of each response. Those that are independence may be left out.

    Attributes:
        first: The links to the common factor.
        second: For each second factor, the links to it. No response has two of them.
    """

    first: Mapping[int, Copula]
    second: Sequence[Mapping[int, Copula]] = ()


@dataclass(frozen=True, eq=False)
class FactorRows:
    """Some rows of responses, each row with a factor of its own.

    Attributes:
        sides: log F(y−) and log F(y) of each response, by its position.
        is_coarse: Whether the integrals take about half the nodes for each factor, which serves a search.
    """

    sides: Mapping[int, Bounds]
    is_coarse: bool = False

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return next(iter(self.sides.values())).size

    @cached_property
    def responses(self) -> dict[int, TiedResponse]:
        """Each response, as the integral over the factor takes it."""
        unit_of_row = np.arange(self.n_rows)
        return {position: TiedResponse(side, unit_of_row) for position, side in self.sides.items()}

    def given_factor(self, links: Mapping[int, Copula], positions: Sequence[int], nodes: FactorNodes) -> "FactorRows":
        """Return one row for each node, with h(U | V) of the responses at these positions under their `links`."""
        sides = {}
        for position in positions:
            side = self.sides[position].take(nodes.units)
            if position in links:
                side = side_given_factor(links[position], side, nodes.log_uniforms)
            sides[position] = side
        return FactorRows(sides, self.is_coarse)

    def _logliks_at(self, links: FactorLinks, under_first_links: LinkedResponses, nodes: FactorNodes) -> Array:
        """Return each row's log-likelihood at each node of its common factor, with any second factor integrated out."""
        logliks = under_first_links.logliks(nodes)
        for second_links in links.second:
            remainders = self.given_factor(links.first, list(second_links), nodes)
            logliks += remainders.posterior(FactorLinks(second_links)).logliks
        return logliks

    def posterior(self, links: FactorLinks) -> FactorPosterior:
        """Return each row's log-likelihood, and the distribution of its common factor given its responses."""
        with np.errstate(all="ignore"):
            under_first_links = LinkedResponses((self.responses[i], link) for i, link in links.first.items())
            loglik_at = partial(self._logliks_at, links, under_first_links)
            if self.is_coarse:
                return integrate_over_factor(loglik_at, self.n_rows, depth=_COARSE_DEPTH, tolerance=_COARSE_TOLERANCE)
            return integrate_over_factor(loglik_at, self.n_rows)


def row_batches(n_rows: int, links: FactorLinks) -> Iterator[slice]:
    """Yield the rows in batches whose nodes fit in memory."""
    batch_size = _NESTED_ROWS_PER_BATCH if links.second else _ROWS_PER_BATCH
    for start in range(0, n_rows, batch_size):
        yield slice(start, min(start + batch_size, n_rows))


def factor_logliks(links: FactorLinks, sides: Box) -> Array:
    """Return each row's log-likelihood under a factor copula, relative to independence.

    A response that is not observed on a row is integrated out. With one factor, the cost is linear in the responses.
    """
    logliks = np.zeros(sides[0].size)
    for batch in row_batches(logliks.size, links):
        rows = FactorRows({position: side.take(batch) for position, side in enumerate(sides)})
        logliks[batch] = rows.posterior(links).logliks

    # A response alone has its margin's likelihood. That is exact, while the integral is only close.
    n_observed = sum(side.is_observed.astype(np.intp) for side in sides)
    return np.where(n_observed > 1, logliks, 0.0)
