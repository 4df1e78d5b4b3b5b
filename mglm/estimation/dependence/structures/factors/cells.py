"""The posterior of each row's factors, and the derivatives of the likelihood that are means over it.

The score of an integrated likelihood is the posterior mean of the score given the factors (Fisher's identity). Its
Hessian is the posterior mean of their Hessian, plus the posterior covariance of their score (Louis, 1982). With second
factors, both identities are used twice: within each node of the common factor, and then over those nodes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds, Box, rows_with_two_responses
from mglm.base.copula import Copula
from mglm.base.parameters import perturb_parameters
from mglm.copulas.factors.conditioning import side_given_factor
from mglm.copulas.factors.factor import LinkPlace
from mglm.copulas.factors.likelihood import FactorLinks, FactorRows
from mglm.copulas.factors.link_sums import LinkDerivatives, TiedResponse, finite_or_zero
from mglm.engine.derivatives import central_differences
from mglm.estimation.dependence.structures.parametric import DIFFERENCE_STEP
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior

# A node whose posterior probability is less than this adds nothing to a derivative.
_NEGLIGIBLE_PROBABILITY = 1e-6
# The scores of one batch of rows, on all their cells, have about so many entries. That is 64 MB.
_SCORES_PER_BATCH = 2**23
_NODES_PER_FACTOR = 16
# The fewest and the most rows of a batch. Fewer would spend their time in Python, and more would not fit in the cache.
_MIN_BATCH_ROWS = 128
_MAX_BATCH_ROWS = 8192
# The scores of so many cells are weighted and multiplied out at once, so that no copy of them all is made.
_CELLS_PER_PRODUCT = 2048


class OpenLink(NamedTuple):
    """A link's `copula`, with the positions of those of its parameters that are `free` to be estimated."""

    copula: Copula
    free: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class OpenLinks:
    """The links of a factor copula that are not independence. Their free parameters make one vector, link after link.

    Attributes:
        by_place: Each link, by its response and its factor.
    """

    by_place: Mapping[LinkPlace, OpenLink]

    @cached_property
    def second_factors(self) -> list[int]:
        """The numbers of the second factors that have a link."""
        return sorted({place.second_factor for place in self.by_place if place.second_factor is not None})

    @cached_property
    def copulas(self) -> FactorLinks:
        """The links as the likelihood takes them, with the second factors in the order of `second_factors`."""
        by_factor: dict[int | None, dict[int, Copula]] = {None: {}}
        for place, link in self.by_place.items():
            by_factor.setdefault(place.second_factor, {})[place.response] = link.copula
        return FactorLinks(by_factor[None], [by_factor[number] for number in self.second_factors])

    @cached_property
    def second_factor_of(self) -> dict[int, int | None]:
        """The second factor of each response that has any link, or None if it is tied to the common factor alone."""
        numbers: dict[int, int | None] = {}
        for place in self.by_place:
            if numbers.get(place.response) is None:
                numbers[place.response] = place.second_factor
        return numbers

    @cached_property
    def positions(self) -> dict[int, list[int]]:
        """The positions in the vector of each response's parameters: those of its first link, and then its second's."""
        positions: dict[int, list[int]] = {response: [] for response in self.second_factor_of}
        start = 0
        for place, link in self.by_place.items():
            positions[place.response] += range(start, start + len(link.free))
            start += len(link.free)
        return positions

    @property
    def n_free(self) -> int:
        """The length of the vector of parameters."""
        return sum(len(link.free) for link in self.by_place.values())

    def of_response(self, response: int, second_factor: int | None) -> tuple[OpenLink | None, OpenLink | None]:
        """Return a response's link to the common factor, and to this second factor. None stands for independence."""
        second = None if second_factor is None else self.by_place.get(LinkPlace(response, second_factor))
        return self.by_place.get(LinkPlace(response)), second

    def batches(self, box: Box) -> Iterator[Array]:
        """Yield the positions of the rows that have two or more responses, in batches whose cells fit in memory."""
        cells_per_row = _NODES_PER_FACTOR ** (2 if self.second_factors else 1)
        batch_size = _SCORES_PER_BATCH // (cells_per_row * max(self.n_free, len(box)))
        batch_size = int(np.clip(batch_size, _MIN_BATCH_ROWS, _MAX_BATCH_ROWS))
        rows = rows_with_two_responses(box)
        for start in range(0, rows.size, batch_size):
            yield rows[start : start + batch_size]


class WeightedNodes(NamedTuple):
    """Some `nodes` for each unit's factor, with posterior `probabilities` that add up to 1 within a unit."""

    nodes: FactorNodes
    probabilities: Array

    @classmethod
    def of(cls, posterior: FactorPosterior, n_nodes: int | None, unit_probabilities: Array | None) -> "WeightedNodes":
        """Return the posterior's Gauss rule with so many nodes, or for None its own nodes that are not negligible.

        Where the units are themselves nodes, `unit_probabilities` says how probable each is.
        """
        nodes = posterior.nodes
        if n_nodes is not None:
            rule = posterior.gauss_rule(n_nodes)
            return cls(FactorNodes(np.full(nodes.n_units, n_nodes), rule.scores.ravel()), rule.weights.ravel())

        probabilities = posterior.probabilities
        least_kept = np.full(nodes.n_units, _NEGLIGIBLE_PROBABILITY)
        if unit_probabilities is not None:
            least_kept = np.minimum(least_kept / unit_probabilities, np.maximum.reduceat(probabilities, nodes.starts))
        is_kept = probabilities >= least_kept[nodes.units]
        kept_nodes = FactorNodes(nodes.sum_by_unit(is_kept.astype(np.intp)), nodes.scores[is_kept])
        kept = probabilities[is_kept]
        return cls(kept_nodes, kept / kept_nodes.sum_by_unit(kept)[kept_nodes.units])

    def mean(self, values: Array) -> Array:
        """Return each unit's posterior mean of some values, which have the nodes on their last axis."""
        return self.nodes.sum_by_unit(self.probabilities * values)

    def centre(self, values: Array) -> Array:
        """Take each unit's posterior mean off (terms, nodes) values, in place. Return the means, as (terms, units)."""
        means = np.empty((len(values), self.nodes.n_units))
        # One term at a time stays in the processor's cache.
        for term, term_means in zip(values, means, strict=True):
            term_means[:] = self.mean(term)
            term -= np.repeat(term_means, self.nodes.counts)
        return means


@dataclass(frozen=True, eq=False)
class PosteriorCells:
    """The posterior of the factors of some rows.

    Attributes:
        outer: The nodes of each row's common factor.
        inner: For each second factor, its nodes given the common factor. Their units are the `outer` nodes.
    """

    outer: WeightedNodes
    inner: Mapping[int, WeightedNodes]

    @classmethod
    def of(
        cls, rows: FactorRows, links: OpenLinks, posterior: FactorPosterior, n_nodes: int | None = None
    ) -> "PosteriorCells":
        """Return the cells of rows whose common factor has this `posterior`. `n_nodes` asks for Gauss rules."""
        outer = WeightedNodes.of(posterior, n_nodes, None)
        inner = {}
        for number, second_links in zip(links.second_factors, links.copulas.second, strict=True):
            remainders = rows.given_factor(links.copulas.first, list(second_links), outer.nodes)
            inner_posterior = remainders.posterior(FactorLinks(second_links))
            inner[number] = WeightedNodes.of(inner_posterior, n_nodes, outer.probabilities)
        return cls(outer, inner)

    def by_row(self, second_factor: int | None) -> WeightedNodes:
        """Return the cells of a response with this second factor, or with none, as nodes whose units are the rows."""
        if second_factor is None:
            return self.outer
        inner = self.inner[second_factor]
        counts = self.outer.nodes.sum_by_unit(inner.nodes.counts)
        probabilities = inner.probabilities * self.outer.probabilities[inner.nodes.units]
        return WeightedNodes(FactorNodes(counts, inner.nodes.scores), probabilities)

    def derivatives(
        self, response: TiedResponse, first: OpenLink | None, second: OpenLink | None, second_factor: int | None
    ) -> LinkDerivatives:
        """Return one response's log-likelihood on its cells, with two derivatives by its links' free parameters.

        A link of None is independence. The parameters of the `first` link come before those of the `second`.
        """
        of_first = _link_derivatives(response, first, self.outer.nodes)
        if second_factor is None:
            return of_first

        inner_nodes = self.inner[second_factor].nodes
        on_cells = LinkDerivatives(*(np.repeat(term, inner_nodes.counts, axis=-1) for term in of_first))
        if second is None:
            return on_cells

        loglik, scores, hessians = self._of_second_link(response.side, first, second, inner_nodes)
        n_first = len(on_cells.scores)
        scores[:n_first] += on_cells.scores
        hessians[:n_first, :n_first] += on_cells.hessians
        return LinkDerivatives(loglik + on_cells.loglik, scores, hessians)

    def _of_second_link(
        self, side: Bounds, first: OpenLink | None, second: OpenLink, inner_nodes: FactorNodes
    ) -> LinkDerivatives:
        """Return the second link's log-likelihood on each cell, with two derivatives by the parameters of both links.

        The first link's parameters move the second link's argument h(U | V), and are taken by central differences.
        """
        outer_nodes = self.outer.nodes
        side_by_node = side.take(outer_nodes.units)

        def after_move(move: Array) -> LinkDerivatives:
            remainder = side_by_node
            if first is not None:
                link = first.copula
                if move.any():
                    link = perturb_parameters(link, 2, first.free, move * DIFFERENCE_STEP)
                remainder = side_given_factor(link, side_by_node, outer_nodes.log_uniforms)
            return _link_derivatives(TiedResponse(remainder, np.arange(outer_nodes.size)), second, inner_nodes)

        n_first = 0 if first is None else len(first.free)
        at_centre = after_move(np.zeros(n_first))
        if not n_first:
            return at_centre

        def loglik_and_scores(move: Array) -> Array:
            moved = after_move(move) if move.any() else at_centre
            return np.vstack([moved.loglik, moved.scores])

        by_first = central_differences(loglik_and_scores, [DIFFERENCE_STEP] * n_first)
        n_free = n_first + len(second.free)
        hessians = np.empty((n_free, n_free, inner_nodes.size))
        hessians[n_first:, n_first:] = at_centre.hessians
        for (i, j), second_derivatives in by_first.second.items():
            hessians[i, j] = hessians[j, i] = second_derivatives[0]
        for i, first_derivatives in enumerate(by_first.first):
            hessians[i, n_first:] = hessians[n_first:, i] = first_derivatives[1:]
        scores = np.vstack([*(first_derivatives[0] for first_derivatives in by_first.first), at_centre.scores])
        return LinkDerivatives(at_centre.loglik, finite_or_zero(scores), finite_or_zero(hessians))


def _link_derivatives(response: TiedResponse, link: OpenLink | None, nodes: FactorNodes) -> LinkDerivatives:
    """Return one link's log-likelihood at each node with its derivatives, of which there are none if it is fixed."""
    if link is not None and link.free:
        return response.derivatives(link.copula, link.free, nodes)
    loglik = np.zeros(nodes.size) if link is None else response.logliks(link.copula, nodes)
    return LinkDerivatives(loglik, np.zeros((0, nodes.size)), np.zeros((0, 0, nodes.size)))


def rows_of_box(box: Box, rows: Array, is_coarse: bool = True) -> FactorRows:
    """Return the rows of a box at these positions, as the integral over the factors takes them."""
    return FactorRows({position: side.take(rows) for position, side in enumerate(box)}, is_coarse)


class GroupScores(NamedTuple):
    """The scores of the responses that share a second factor.

    Attributes:
        positions: The positions of their parameters in the vector.
        centred: Their scores on each cell, less the mean over the second factor, as (parameters, cells).
    """

    positions: list[int]
    centred: Array


class ScoresOnCells(NamedTuple):
    """The scores of some rows, and the parts of Louis's identity.

    Attributes:
        by_row: Each row's scores, as (parameters, rows).
        centred: The scores given the common factor, less `by_row`, as (parameters, outer nodes).
        groups: The scores within each second factor.
        mean_hessian: The posterior mean of the Hessian given the factors, summed over the rows.
    """

    by_row: Array
    centred: Array
    groups: dict[int, GroupScores]
    mean_hessian: Array

    @classmethod
    def of(cls, rows: FactorRows, links: OpenLinks, cells: PosteriorCells, repeats: Array) -> "ScoresOnCells":
        """Return the scores of these rows by all free parameters. `repeats` says how often each row counts."""
        n_free = links.n_free
        outer_scores = np.empty((n_free, cells.outer.nodes.size))
        mean_hessian = np.zeros((n_free, n_free))
        groups = {}
        for second_factor in (None, *links.second_factors):
            weights = _cell_weights(cells, second_factor, repeats)
            responses = [response for response, number in links.second_factor_of.items() if number == second_factor]
            scores_by_response = []
            for response in responses:
                positions = links.positions[response]
                first, second = links.of_response(response, second_factor)
                derivatives = cells.derivatives(rows.responses[response], first, second, second_factor)
                mean_hessian[np.ix_(positions, positions)] = derivatives.hessians @ weights
                if second_factor is None:
                    outer_scores[positions] = derivatives.scores
                else:
                    scores_by_response.append(derivatives.scores)

            if second_factor is not None:
                positions = [position for response in responses for position in links.positions[response]]
                inner_scores = np.vstack(scores_by_response)
                outer_scores[positions] = cells.inner[second_factor].centre(inner_scores)
                groups[second_factor] = GroupScores(positions, inner_scores)

        by_row = cells.outer.centre(outer_scores)
        return cls(by_row, outer_scores, groups, mean_hessian)

    def hessian(self, cells: PosteriorCells, repeats: Array) -> Array:
        """Return the Hessian of the rows' summed log-likelihood, by Louis's identity."""
        hessian = self.mean_hessian + _weighted_products(self.centred, _cell_weights(cells, None, repeats))
        for second_factor, group in self.groups.items():
            covariance = _weighted_products(group.centred, _cell_weights(cells, second_factor, repeats))
            hessian[np.ix_(group.positions, group.positions)] += covariance
        return hessian


def _cell_weights(cells: PosteriorCells, second_factor: int | None, repeats: Array) -> Array:
    """Return the posterior probability of each cell of a response with this second factor, times its row's repeats."""
    by_row = cells.by_row(second_factor)
    return by_row.probabilities * np.repeat(repeats, by_row.nodes.counts)


def _weighted_products(values: Array, weights: Array) -> Array:
    """Return Σ weight · v vᵀ over the columns v of `values`. A matrix times its own transpose takes half the work."""
    total = np.zeros((len(values), len(values)))
    for start in range(0, weights.size, _CELLS_PER_PRODUCT):
        cells = slice(start, start + _CELLS_PER_PRODUCT)
        scaled = values[:, cells] * np.sqrt(weights[cells])
        total += scaled @ scaled.T
    return total
