"""The factors of a factor copula on some rows, given what is known of those rows' responses.

The common factor is drawn first, from its posterior with the second factors integrated out. The second factors are then
independent. Each has a posterior at every node of the common factor, and its quantiles are interpolated between those.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import MIN_UNIFORM
from mglm.base.copula import Copula
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.data.reductions import kinds_of_equal_rows
from mglm.distributions.factors.evidence import Evidence
from mglm.distributions.factors.ties import FactorTie
from mglm.numerics import Array
from mglm.numerics.factor_integral import FactorNodes, FactorPosterior, integrate_over_factor
from mglm.numerics.posterior_quantiles import PosteriorQuantiles, ScoreDraws


class FactorDraws(NamedTuple):
    """Values of the factors in some cells, where a cell is one row in one draw.

    Attributes:
        log_factors: The log of each factor's uniform, as (factors, cells), with the common factor first.
        log_weights: The log of the factors' prior density over the density from which they were drawn.
    """

    log_factors: Array
    log_weights: Array


def log_uniforms_at_scores(scores: Array) -> Array:
    """Return log Φ(w) for a factor's normal scores w, kept so far from 0 and 1 that every link can take it."""
    return np.clip(special.log_ndtr(scores), np.log(MIN_UNIFORM), -MIN_UNIFORM)


def logliks_given_factors(ties: Sequence[FactorTie], evidence: Evidence, rows: Array, log_factors: Array) -> Array:
    """Return the log-likelihood of one response's evidence in some cells, given all their factors.

    An interval has its probability, and a point has its density. `rows` has each cell's row in the evidence, and
    `log_factors` is (factors, cells).
    """
    logliks = evidence.log_masses[rows]
    known = evidence.take(rows)
    for tie in ties:
        logliks += known.logliks(tie.link, log_factors[tie.factor])
        if tie is not ties[-1]:
            known = known.given_factor(tie.link, log_factors[tie.factor])
    return logliks


def _logliks_at_nodes(links: Mapping[int, Copula], evidence: Mapping[int, Evidence], nodes: FactorNodes) -> Array:
    """Return the log-likelihood of each unit's evidence at the nodes of one factor, relative to independence."""
    logliks = np.zeros(nodes.size)
    for position in sorted(links.keys() & evidence.keys()):
        logliks += evidence[position].take(nodes.units).logliks(links[position], nodes.log_uniforms)
    return logliks


def _second_posteriors(
    links: FactorLinks, evidence: Mapping[int, Evidence], nodes: FactorNodes
) -> dict[int, FactorPosterior]:
    """Return, by its number, the posterior of each second factor that has evidence. Its units are the `nodes`."""
    posteriors = {}
    for factor, second_links in enumerate(links.second, start=1):
        remainders = {}
        for position in second_links.keys() & evidence.keys():
            remainders[position] = evidence[position].take(nodes.units)
            if position in links.first:
                remainders[position] = remainders[position].given_factor(links.first[position], nodes.log_uniforms)
        if remainders:
            posteriors[factor] = integrate_over_factor(partial(_logliks_at_nodes, second_links, remainders), nodes.size)
    return posteriors


@dataclass(frozen=True, eq=False)
class FactorsGiven:
    """The posterior distribution of all the factors of some rows.

    Attributes:
        kind_of_row: The kind of each row. Rows with the same evidence are of one kind.
        common: The posterior of each kind's common factor.
        quantiles: The quantile functions of the factors that have evidence, by their numbers. The units of a second
            factor are the nodes of the common one.
    """

    kind_of_row: Array
    common: FactorPosterior
    quantiles: Mapping[int, PosteriorQuantiles]

    @classmethod
    def of(cls, links: FactorLinks, evidence: Mapping[int, Evidence], n_rows: int) -> "FactorsGiven":
        """Return the posterior given the `evidence` of some responses, by position, on so many rows."""
        columns = [column for known in evidence.values() for column in known.columns]
        kind_of_row, examples = kinds_of_equal_rows(columns, n_rows)
        evidence = {position: known.take(examples) for position, known in evidence.items()}

        def loglik_at(nodes: FactorNodes) -> Array:
            second = _second_posteriors(links, evidence, nodes).values()
            return _logliks_at_nodes(links.first, evidence, nodes) + sum(posterior.logliks for posterior in second)

        common = integrate_over_factor(loglik_at, examples.size)
        posteriors = {0: common, **_second_posteriors(links, evidence, common.nodes)}
        quantiles = {factor: PosteriorQuantiles.of(posterior) for factor, posterior in posteriors.items()}
        return cls(kind_of_row, common, quantiles)

    @property
    def logliks(self) -> Array:
        """Each row's log-likelihood of its evidence, relative to independence."""
        return self.common.logliks[self.kind_of_row]

    def draw(self, rows: Array, z: Array) -> FactorDraws:
        """Return the factors of cells on these `rows`, by inversion at standard normal z, as (factors, cells)."""
        kinds = self.kind_of_row[rows]
        scores = z.copy()
        slopes = np.ones(z.shape)
        scores[0], slopes[0] = self.quantiles[0].at(kinds, z[0])
        for factor in self.quantiles.keys() - {0}:
            scores[factor], slopes[factor] = self._second_scores(self.quantiles[factor], kinds, scores[0], z[factor])
        log_weights = ((z**2 - scores**2) / 2 + np.log(slopes)).sum(axis=0)
        return FactorDraws(log_uniforms_at_scores(scores), log_weights)

    def _second_scores(self, quantiles: PosteriorQuantiles, kinds: Array, common_scores: Array, z: Array) -> ScoreDraws:
        """Return a second factor's quantiles at Φ(z), interpolated between the nodes next to the common factor."""
        nodes = self.common.nodes
        starts = nodes.starts[kinds]
        offsets = (common_scores - nodes.scores[starts]) / self.common.steps[kinds]
        left_offsets = np.clip(offsets, 0, nodes.counts[kinds] - 2).astype(np.intp)
        share_of_right = np.clip(offsets - left_offsets, 0, 1)

        left = np.array(quantiles.at(starts + left_offsets, z))
        right = np.array(quantiles.at(starts + left_offsets + 1, z))
        return ScoreDraws(*(left + share_of_right * (right - left)))
