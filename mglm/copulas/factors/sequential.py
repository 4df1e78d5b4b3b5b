"""Each response of a factor copula given the responses before it, as the Rosenblatt transform needs.

The factors' posterior is kept on a grid, and is updated by one response after another. So the cost is linear in the
responses. Nodes that have become negligible are dropped on the way.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds, Box
from mglm.base.copula import Copula
from mglm.copulas.compiled import log_likelihood, quick_conditional_cdf
from mglm.copulas.factors.likelihood import FactorLinks, FactorRows, row_batches
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorNodes, units_and_positions
from mglm.numerics.special import log1mexp

# A grid reaches so far from zero, which is beyond the normal score of any response.
_REACH = 7.5
# The longest step of a grid, and the shortest, which bounds the memory where the posterior has a jump.
_MAX_STEP = 1 / 2
_MIN_STEP = 1 / 64
# A node with a lower posterior probability is dropped. Later responses are about as unlikely to bring it back.
_MIN_PROBABILITY = 1e-13


class _Nodes(NamedTuple):
    """One factor's posterior on a grid. The probabilities add up to 1 for each parent.

    Attributes:
        parents: The row of each node of the common factor, or the common factor's node for a node of a second factor.
        log_uniforms: The log of the factor at each node.
        probabilities: The posterior probability of each node, given its parent.
    """

    parents: Array
    log_uniforms: Array
    probabilities: Array

    @classmethod
    def of_prior(cls, steps: Array) -> "_Nodes":
        """Return the prior on a grid for each parent, whose normal scores are about these `steps` apart."""
        counts = 1 + 2 * np.ceil(_REACH / steps.clip(_MIN_STEP, _MAX_STEP)).astype(np.intp)
        parents, positions = units_and_positions(counts)
        scores = _REACH * (2 * positions / (counts[parents] - 1) - 1)
        densities = np.exp(-(scores**2) / 2)
        return cls(parents, special.log_ndtr(scores), densities / np.bincount(parents, densities)[parents])

    def mean(self, values: Array) -> Array:
        """Return each parent's posterior mean of the values at the nodes."""
        return np.bincount(self.parents, self.probabilities * values)

    def updated(self, likelihoods: Array) -> "_Nodes":
        """Return the posterior after an observation with these likelihoods. One that is impossible changes nothing."""
        totals = self.mean(likelihoods)[self.parents]
        return self._replace(probabilities=self.probabilities * np.where(totals > 0, likelihoods / totals, 1.0))

    def take(self, nodes: Array) -> "_Nodes":
        return _Nodes(*(values[nodes] for values in self))


class _LinkAtNodes(NamedTuple):
    """A response at each node: the `lower` and `upper` ends of its log conditional cdf, and its `likelihoods`."""

    lower: Array
    upper: Array
    likelihoods: Array


def _link_at_nodes(link: Copula | None, side: Bounds, nodes: _Nodes) -> _LinkAtNodes:
    """Return a response given the factor at each node. `side` has its bounds for each parent of the nodes."""
    side = side.take(nodes.parents)
    if link is None:
        return _LinkAtNodes(side.lower, side.upper, np.ones(side.size))
    factor = Bounds(nodes.log_uniforms)
    upper = quick_conditional_cdf(link, side.upper, factor, which=0)
    lower = upper if side.all_points else np.minimum(quick_conditional_cdf(link, side.lower, factor, which=0), upper)
    return _LinkAtNodes(lower, upper, np.nan_to_num(np.exp(log_likelihood(link, [side, factor])), posinf=0.0))


def _log_mean_cdf(nodes: _Nodes, log_cdfs: Array) -> Array:
    """Return the log of each parent's posterior mean of a cdf, with its digits near both 0 and 1."""
    sf = nodes.mean(-np.expm1(log_cdfs))
    return np.where(sf < 0.5, log1mexp(np.log(sf)), np.log(nodes.mean(np.exp(log_cdfs))))


def _prior_grids(links: FactorLinks, box: Box) -> tuple[_Nodes, list[_Nodes]]:
    """Return the priors of the common factor and of the second factors, on grids that resolve the last posteriors."""
    rows = FactorRows(dict(enumerate(box)))
    posterior = rows.posterior(links)
    common = _Nodes.of_prior(posterior.steps)

    at_means = FactorNodes(np.ones(rows.n_rows, np.intp), posterior.score_means)
    second = []
    for second_links in links.second:
        remainders = rows.given_factor(links.first, list(second_links), at_means)
        steps = remainders.posterior(FactorLinks(second_links)).steps
        second.append(_Nodes.of_prior(steps[common.parents]))
    return common, second


def _without_negligible_nodes(common: _Nodes, second: list[_Nodes]) -> tuple[_Nodes, list[_Nodes]]:
    """Return the posteriors without their negligible nodes. Every parent that stays keeps at least one node."""
    is_kept = common.probabilities > _MIN_PROBABILITY
    new_numbers = np.cumsum(is_kept) - 1
    kept_second = []
    for nodes in second:
        kept = nodes.take(is_kept[nodes.parents] & (nodes.probabilities > _MIN_PROBABILITY))
        kept_second.append(kept._replace(parents=new_numbers[kept.parents]))
    return common.take(is_kept), kept_second


def _sequence_on_batch(links: FactorLinks, box: Box) -> Iterator[Array]:
    """Yield the logs of the two ends of each response's interval given the responses before it, as (2, rows)."""
    common, second = _prior_grids(links, box)
    for position, side in enumerate(box):
        lower, upper, likelihoods = _link_at_nodes(links.first.get(position), side, common)
        for factor, second_links in enumerate(links.second):
            if position in second_links:
                nodes = second[factor]
                inner = _link_at_nodes(second_links[position], Bounds.between(lower, upper), nodes)
                lower = _log_mean_cdf(nodes, inner.lower)
                upper = _log_mean_cdf(nodes, inner.upper)
                likelihoods = likelihoods * nodes.mean(inner.likelihoods)
                second[factor] = nodes.updated(inner.likelihoods)

        yield np.array([_log_mean_cdf(common, lower), _log_mean_cdf(common, upper)])
        common, second = _without_negligible_nodes(common.updated(likelihoods), second)


def bounds_given_earlier(links: FactorLinks, box: Box) -> list[Bounds]:
    """Return each response's interval of log uniforms given those before it, from all their log F(y−) and log F(y)."""
    ends = np.empty((len(box), 2, box[0].size))
    with np.errstate(all="ignore"):
        for batch in row_batches(box[0].size, links):
            ends[:, :, batch] = list(_sequence_on_batch(links, [side.take(batch) for side in box]))
    # Nothing comes before the first response, whose own interval is exact.
    return [box[0], *(Bounds(np.minimum(lower, upper), upper) for lower, upper in ends[1:])]
