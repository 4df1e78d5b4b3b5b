"""A quick look at the joint tails of all pairs at once, on a sample. It tells a fit whether the test is worth its time.

For each pair it sets the observed rows against the expected ones, after the latter have been scaled for the number of
rows that each margin has in its own tail. It ignores the estimation of the copula, which makes it a little cautious.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.archimedean import Archimedean
from mglm.base.copula import Copula, row_parameters, with_parameter_values
from mglm.base.redefined import is_redefined
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.copulas.factors.pair_tails import joint_tails_of_pairs
from mglm.copulas.rotation import unrotated
from mglm.data.block import Block, join_blocks, max_rows_for_width
from mglm.data.reductions import PreparedData
from mglm.data.source import MemorySource
from mglm.distributions.copulas import factor_links, is_elliptical
from mglm.distributions.model.glm import GlmDistribution
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.model.stack import Stack
from mglm.estimation.joint_tails.events import TAILS, ObservedResponse, is_observed_on, nominal_edges
from mglm.estimation.joint_tails.pairs import MIN_TAIL_PROBABILITY, ResponsePair, joint_tail_probability
from mglm.estimation.joint_tails.samples import (
    AT_LEAST_TWO,
    evenly_by_weight,
    sizes_of_strata,
    strata_by_claims,
    stratified_sample,
)
from mglm.estimation.joint_tails.shocked_margins import ShockedMarginal
from mglm.numerics import Array
from mglm.numerics.lazy import evaluated

# With fewer rows that have two claims, the fit's own sample says too little, and a pass takes another.
_MIN_ROWS_WITH_TWO_CLAIMS = 2000
# A small fit with more rows than this, of which many may have no claim, is sampled in the same way.
_MAX_ROWS_WITH_ZEROS = 12_000
# Such a sample has about so many rows with no claim, with one, and with two or more.
_SAMPLE_SIZES = np.array([4000, 6000, 6000])
# A second look takes so many times those rows.
_SECOND_LOOK_MULTIPLE = 20
# The copula is evaluated on so many rows at most, and for many pairs on fewer.
_MAX_PROBE_ROWS = 128
_MIN_PROBE_ROWS = 16
_MAX_PROBES = 4096
# A joint tail's probability goes about as this power of the product of the two tails'. It is 1 under independence, and
# ½ under perfect dependence.
_TYPICAL_POWER = 0.75
# A singular matrix may have a correlation of ±1, which the cdf of a pair cannot take. This one is as good for a screen.
_MAX_CORRELATION = 1 - 1e-6
# A value whose interval ends so near to the edge of a tail, in log u, ends on it but for rounding.
_EDGE_TOLERANCE = 1e-9
# Up to this count, probabilities are added up one by one.
_MAX_SMALL_COUNT = 12
# Lower and upper tails alternate.
_LOWER_TAILS = slice(0, None, 2)
_UPPER_TAILS = slice(1, None, 2)


class ScreenedRows(NamedTuple):
    """Some rows of a fit.

    Attributes:
        block: The rows. Their repeat counts are in proportion to the rows that they stand for.
        fraction: The share of those counts that was really seen, among the rows that have two claims.
    """

    block: Block
    fraction: float = 1.0


def rows_to_screen(stack: Stack, data: PreparedData) -> ScreenedRows:
    """Return all the rows of a small fit, or the sample that its search has taken. That needs no pass.

    That sample will not do if few of its rows have two claims, or if rows are repeated, since it may lack the few that
    stand for most. One pass then takes a sample that has thousands of the rows with two claims, or all of them.
    """
    source = data.source
    strata = partial(strata_by_claims, stack.marginals)
    if data.search_sample is None:
        blocks = source.blocks if isinstance(source, MemorySource) else list(source.fetch_blocks())
        sample = join_blocks(blocks)
        source = MemorySource([sample])
        will_do = sample.n_rows < _MAX_ROWS_WITH_ZEROS or not all(each.can_be_zero for each in stack.marginals)
    else:
        (sample,) = data.search_sample.fetch_blocks()
        has_enough_claims = int(np.count_nonzero(strata(sample) == AT_LEAST_TWO)) >= _MIN_ROWS_WITH_TWO_CLAIMS
        will_do = has_enough_claims and sample.repeat_counts is None
    if will_do:
        return ScreenedRows(sample)

    sizes = sizes_of_strata(strata, sample) * data.n_rows / sample.n_rows
    fractions = np.minimum(_SAMPLE_SIZES / np.maximum(sizes, 1), 1)
    return ScreenedRows(stratified_sample(source, strata, fractions), fractions[AT_LEAST_TWO])


def rows_for_second_look(stack: Stack, data: PreparedData, first: ScreenedRows) -> ScreenedRows | None:
    """Return a much larger sample than the `first`, from one pass; or None if the first has all the rows that count."""
    is_stratified = first.block.repeat_counts is not None
    if data.search_sample is None or (is_stratified and first.fraction == 1):
        return None
    strata = partial(strata_by_claims, stack.marginals)
    sizes = sizes_of_strata(strata, first.block)
    if not is_stratified:
        sizes *= data.n_rows / first.block.n_rows
    fractions = np.minimum(_SECOND_LOOK_MULTIPLE * _SAMPLE_SIZES / np.maximum(sizes, 1), 1)
    return ScreenedRows(stratified_sample(data.source, strata, fractions), fractions[AT_LEAST_TWO])


class TailGaps(NamedTuple):
    """How far some pairs' joint tails are from what a copula expects. Each array is (tails, pairs).

    Attributes:
        ratios: The observed rows over the expected ones, apart from what the margins explain.
        deviances: The squared normal score of each ratio, as the deviance of a Poisson count that is as precise.
        plain_ratios: The observed rows over the expected ones, as they are counted.
    """

    ratios: Array
    deviances: Array
    plain_ratios: Array

    def as_warned_of(self) -> "TailGaps":
        """Return the gaps with only that part of each ratio which its plain ratio has too, as the warning requires."""
        return self._replace(ratios=np.median([self.ratios, self.plain_ratios, np.ones(self.ratios.shape)], axis=0))


class _ResponseInTails(NamedTuple):
    """One response on a block. Each array is (tails, rows).

    Attributes:
        is_inside: Whether the response is known to lie in the tail.
        probabilities: The probability of that. It has one column if all rows are alike.
    """

    is_inside: Array
    probabilities: Array


def _response_in_tails(marginal: Marginal, block: Block, shares: Sequence[float]) -> _ResponseInTails:
    """Return whether a response lies in the lower and the upper tail of each share in turn, and how likely that is.

    The quickest fits are of responses with a pivot and of small counts, so those have shortcuts.
    """
    glm = marginal.main_glm
    rows = marginal.observed_rows(block)
    in_tails = None
    if rows.index is None and glm.spec.censored is None and not isinstance(marginal, ShockedMarginal):
        if glm.spec.has_pivot:
            in_tails = _tails_by_pivot(marginal, rows, shares)
        elif glm.spec.family.discrete and len(marginal.glms) == 1 and marginal.can_be_zero:
            in_tails = _tails_of_small_counts(glm.distribution(rows), rows.y, shares)
    return in_tails or _tails_by_uniforms(marginal, block, shares)


def _tails_by_pivot(marginal: Marginal, rows: GlmRows, shares: Sequence[float]) -> _ResponseInTails:
    """Return the tails of a response whose pivot, such as log(y/μ), has the same quantiles on all rows."""
    glm = marginal.main_glm
    pivot = marginal.pivot(glm.parameters)
    (pivots,) = evaluated([pivot.of_responses(rows.y, marginal.locations(rows))], rows.y.size)
    is_inside = pivots > pivot.quantile(nominal_edges(shares))[:, None]
    is_inside[_LOWER_TAILS] = ~is_inside[_LOWER_TAILS]
    return _ResponseInTails(is_inside, np.array(shares).repeat(len(TAILS))[:, None])


def _tails_of_small_counts(distribution: GlmDistribution, y: Array, shares: Sequence[float]) -> _ResponseInTails | None:
    """Return the tails of a count from the probabilities of its first few values, or None if a tail starts later."""
    if y.max() > _MAX_SMALL_COUNT:
        return None
    edges = nominal_edges(shares)
    cdf = [np.exp(distribution.logpdf(np.zeros(y.size)))]
    while cdf[-1].min() < edges.max():
        if len(cdf) > _MAX_SMALL_COUNT:
            return None
        cdf.append(cdf[-1] + np.exp(distribution.logpdf(np.full(y.size, float(len(cdf))))))

    # An upper tail starts after the count in which its edge falls. A lower one ends before that count, or with zero.
    cdf_by_count = np.array(cdf)
    last_counts = (cdf_by_count < edges[:, None, None]).sum(axis=1)
    last_counts[_LOWER_TAILS] = np.maximum(last_counts[_LOWER_TAILS] - 1, 0)
    is_inside = y > last_counts
    is_inside[_LOWER_TAILS] = ~is_inside[_LOWER_TAILS]
    probabilities = cdf_by_count[last_counts, np.arange(y.size)]
    probabilities[_UPPER_TAILS] = np.maximum(1 - probabilities[_UPPER_TAILS], 0)
    return _ResponseInTails(is_inside, probabilities)


def _tails_by_uniforms(marginal: Marginal, block: Block, shares: Sequence[float]) -> _ResponseInTails:
    """Return the tails of any response, from its uniforms and the edges of its tails on each row."""
    response = ObservedResponse(marginal, block)
    log_edges = response.log_edges(shares)
    # A censored value counts where it is sure. The factor for its margin makes up for the rest.
    is_inside = response.side.lower >= log_edges - _EDGE_TOLERANCE
    is_inside[_LOWER_TAILS] = response.side.upper <= log_edges[_LOWER_TAILS] + _EDGE_TOLERANCE
    probabilities = np.exp(log_edges)
    probabilities[_UPPER_TAILS] = 1 - probabilities[_UPPER_TAILS]
    return _ResponseInTails(is_inside & response.is_observed, probabilities)


class TailScreen:
    """The counts of some pairs' joint tails on a sample, ready to be set against any copula.

    The *tails* are the lower and then the upper one, of each share in turn.
    """

    def __init__(self, stack: Stack, rows: ScreenedRows, pairs: Array, shares: Sequence[float]) -> None:
        """Find the rows in the tails of these `shares`. `pairs` has the responses' positions, as (2, pairs)."""
        block = rows.block
        self._dim = stack.dim
        self._pairs = pairs
        self._fraction = rows.fraction
        self._weights = block.repeat_counts_or_ones
        self._is_weighted = block.repeat_counts is not None

        # This is (responses, rows), or None if every response is observed on every row.
        self._is_observed = None
        if any(marginal.observed_rows(block).index is not None for marginal in stack.marginals):
            self._is_observed = np.array([is_observed_on(marginal, block) for marginal in stack.marginals])

        # These are (tails, responses, rows), but the probabilities have one column if all rows are alike.
        responses = [_response_in_tails(marginal, block, shares) for marginal in stack.marginals]
        n_columns = max(response.probabilities.shape[1] for response in responses)
        self._is_inside = np.empty((len(TAILS) * len(shares), stack.dim, block.n_rows), bool)
        self._probabilities = np.empty((len(TAILS) * len(shares), stack.dim, n_columns))
        for position, response in enumerate(responses):
            self._is_inside[:, position] = response.is_inside
            self._probabilities[:, position] = response.probabilities

    def _products(self, left: Array, right: Array) -> Array:
        """Return Σ weight · leftᵢ · rightⱼ over the rows for all responses i and j, from (…, responses, rows)."""
        if left.shape[-1] == 1:
            return self._weights.sum() * left * right.swapaxes(-1, -2)
        sums: Array = np.zeros(())
        n_rows = max_rows_for_width(left.size // left.shape[-1])
        for start in range(0, self._weights.size, n_rows):
            rows = slice(start, start + n_rows)
            sums = sums + (left[..., rows] * self._weights[rows]) @ right[..., rows].swapaxes(-1, -2).astype(float)
        return sums

    def _joint_counts(self) -> Array:
        """Return the weight of the rows on which both responses lie in a tail, as (tails, responses, responses)."""
        if self._dim > 2 or self._is_weighted:
            return self._products(self._is_inside, self._is_inside)
        # For one pair, to count is many times quicker than to multiply.
        counts = np.empty((len(self._is_inside), 2, 2))
        for tail, (first, second) in enumerate(self._is_inside):
            both = np.count_nonzero(first & second)
            counts[tail] = [[np.count_nonzero(first), both], [both, np.count_nonzero(second)]]
        return counts

    def _totals(self, values: Array) -> Array:
        """Return each response's weighted total of `values` on the rows of each pair, as (tails, 2, pairs)."""
        if self._is_observed is not None:
            return self._products(values * self._is_observed, self._is_observed)[:, self._pairs, self._pairs[::-1]]
        if values.shape[-1] == 1:
            return self._weights.sum() * values[:, self._pairs, 0]
        return (values @ self._weights)[:, self._pairs]

    def gaps(self, copula: Copula) -> TailGaps:
        """Return how far each joint tail is from what a copula for these rows expects.

        Let a pair have n rows, of which E are expected in both tails, and E₁ and E₂ in each. E goes as the power
        γ = log(E/n) / log(E₁E₂/n²) of E₁E₂. So with the observed O₁ and O₂, it is scaled by (O₁O₂ / E₁E₂)^γ.
        """
        first, second = self._pairs
        n_rows = self._totals(np.ones((1, self._dim, 1)))[0, 0]
        joint_counts = self._joint_counts()
        if self._is_observed is None:
            observed_alone = joint_counts[:, self._pairs, self._pairs]
        else:
            observed_alone = self._totals(self._is_inside)
        expected_alone = self._totals(self._probabilities)
        expected = self.expected(copula)

        product_alone = expected_alone.prod(axis=1)
        power = (np.log(expected / n_rows) / np.log(product_alone / n_rows**2)).clip(0.5, 1)
        plain_ratios = joint_counts[:, first, second] / expected
        ratios = plain_ratios / (observed_alone.prod(axis=1) / product_alone) ** power
        variances_of_logs = (
            1 / expected
            - (2 * power - power**2) * (1 / expected_alone).sum(axis=1)
            + 2 * power**2 * expected / product_alone
        )
        deviances = 2 * self._fraction * (special.xlogy(ratios, ratios) - ratios + 1) / np.abs(variances_of_logs)
        # A pair without rows has NaN.
        return TailGaps(ratios, np.fmax(deviances, 0), plain_ratios)

    def expected(self, copula: Copula) -> Array:
        """Return the weighted number of rows that a copula expects in each joint tail, as (tails, pairs).

        The copula is evaluated on a few *probe* rows. A ratio estimator takes that to all rows, by a power of the
        product of the two tails' probabilities.
        """
        first, second = self._pairs
        proxies = self._probabilities**_TYPICAL_POWER
        weights = self._weights
        if self._is_observed is not None:
            proxies = proxies * self._is_observed
            weights = weights * (self._is_observed.sum(axis=0) > 1)
        totals = self._products(proxies, proxies)[:, first, second]

        rows = np.zeros(1, np.intp)
        if proxies.shape[-1] > 1 or row_parameters(copula):
            n_probe_rows = min(max(_MAX_PROBES // first.size, _MIN_PROBE_ROWS), _MAX_PROBE_ROWS)
            rows = evenly_by_weight(weights, n_probe_rows)
        # This is (2, tails, pairs, probe rows).
        probes = self._probabilities.take(rows, axis=-1, mode="clip")[:, self._pairs].swapaxes(0, 1)
        proxies_on_probes = (probes[0] * probes[1]) ** _TYPICAL_POWER
        links = factor_links(copula)
        on_probes = self._on_probes(copula, rows, probes) if links is None else self._under_factors(links, rows)
        return totals * on_probes.sum(axis=-1) / proxies_on_probes.sum(axis=-1)

    def _under_factors(self, links: FactorLinks, rows: Array) -> Array:
        """Return the probability of each joint tail on some `rows` under a factor copula, as (tails, pairs, rows)."""
        probabilities = self._probabilities.take(rows, axis=-1, mode="clip")
        probabilities = probabilities.clip(MIN_TAIL_PROBABILITY, 1 - MIN_TAIL_PROBABILITY)
        joint = np.empty((len(probabilities), self._pairs.shape[1], rows.size))
        for tail, of_tail in enumerate(probabilities):
            is_upper = TAILS[tail % len(TAILS)]
            joint[tail] = joint_tails_of_pairs(links, self._pairs, of_tail, is_upper).T
        return joint

    def _on_probes(self, copula: Copula, rows: Array, probes: Array) -> Array:
        """Return the probability of each joint tail on some `rows`, as (tails, pairs, rows).

        `probes` has that for the first response of each pair alone, and then that for the second. If all pairs have
        the same family, one call of the copula serves them all.
        """
        shape = probes.shape[1:]
        tail_of_cell, pair_of_cell, probe_of_cell = np.indices(shape).reshape(len(shape), -1)
        is_upper = tail_of_cell % len(TAILS) == 1
        by_cell = probes.reshape(2, -1)
        copula = copula.on_rows(rows[probe_of_cell])

        if self._dim == 2 or _has_one_family(copula):
            if self._dim > 2 and is_elliptical(copula) and np.ndim(copula.rho) == 2:
                rho = copula.rho[tuple(self._pairs[:, pair_of_cell])]
                copula = with_parameter_values(copula, {"rho": rho.clip(-_MAX_CORRELATION, _MAX_CORRELATION)})
            return joint_tail_probability(copula, 2, ResponsePair(0, 1), by_cell, is_upper).reshape(shape)

        probabilities = np.empty(pair_of_cell.size)
        for k, pair in enumerate(self._pairs.T.tolist()):
            cells = np.flatnonzero(pair_of_cell == k)
            probabilities[cells] = joint_tail_probability(
                copula.on_rows(cells), self._dim, ResponsePair(*pair), by_cell[:, cells], is_upper[cells]
            )
        return probabilities.reshape(shape)


def _has_one_family(copula: Copula) -> bool:
    """Return whether each pair has the copula's own family, as it has in an elliptical or an Archimedean copula."""
    inner = unrotated(copula)
    return is_elliptical(copula) or (isinstance(inner, Archimedean) and not is_redefined(inner))
