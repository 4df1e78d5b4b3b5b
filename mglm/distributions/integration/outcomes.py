"""What can happen to a policy, split into strata by which responses claim, so that a rare claim gets enough points."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.copulas.factors.subsets import links_among
from mglm.distributions.conditioning import GivenResponse, cost_likelihood
from mglm.distributions.copulas import factor_links
from mglm.distributions.factors.evidence import WeightedBins
from mglm.distributions.integration.aggregates import USUAL_FINENESS, Aggregate
from mglm.distributions.integration.claims import Detail, claims_at_points
from mglm.distributions.integration.coupling import AtomBounds, WeightedDraws
from mglm.distributions.integration.joint_sizes import JointSizes
from mglm.distributions.integration.rules import Stratum
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.integration.under_factors import UnderFactors, n_stretched_under_factors
from mglm.distributions.integration.under_shocks import FactorsInCells, PricedShocks
from mglm.distributions.integration.with_history import draw_given_history
from mglm.distributions.margins import Margins
from mglm.distributions.ranges import RangeRole, UniformRange
from mglm.distributions.terms import Outcome, SingleClaims, refuse_undefined
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.distributions.univariate.quantile_tables import MAX_LOGIT
from mglm.numerics import Array
from mglm.numerics.lattice import LatticePoints

# A value that is not finite is left out where its weight is below this fraction of the row's greatest weight.
_NEGLIGIBLE_WEIGHT = 1e-30
# The number of strata grows exponentially with the responses. So only up to so many responses, a count of one is told
# from larger counts.
_MAX_RESPONSES_WITH_ALL_STATES = 2
# Under a factor copula, more responses than this have only two strata: none of them claims, and any does.
_MAX_RESPONSES_TOLD_APART_UNDER_FACTORS = 4


class ClaimState(IntEnum):
    """Whether a response claims: it is zero (NONE) or positive (SOME). A positive count may be ONE or SEVERAL.

    Of all the responses that a pattern has in the state ANY, at least one is positive.
    """

    NONE = 0
    SOME = 1
    ONE = 2
    SEVERAL = 3
    ANY = 4


# The state of each response, by its margin's number. A response that is left out may be in any state.
ClaimPattern = Mapping[int, ClaimState]


class _LowCdfs(NamedTuple):
    """Each row's log P(Y = 0) and log P(Y ≤ 1). For a response that is not a count, the second repeats the first."""

    log_no_claim: Array
    log_at_most_one: Array


def _claim_patterns(responses: Sequence[int], counts: Collection[int]) -> Iterator[ClaimPattern]:
    """Yield patterns of which responses claim. The patterns exclude one another and cover every outcome.

    Among many responses, a pattern fixes only the first few that claim. It leaves the later responses free, which
    keeps the number of patterns small.

    Args:
        responses: The numbers of the responses that can be zero.
        counts: Those of them that are counts.
    """
    if len(responses) <= _MAX_RESPONSES_WITH_ALL_STATES:
        count_states = (ClaimState.NONE, ClaimState.ONE, ClaimState.SEVERAL)
        amount_states = (ClaimState.NONE, ClaimState.SOME)
        choices = [count_states if response in counts else amount_states for response in responses]
        for states in product(*choices):
            yield dict(zip(responses, states, strict=True))
        return

    max_claiming = _max_claims_told_apart(len(responses))
    for n_claiming in range(min(max_claiming, len(responses)) + 1):
        for claiming in combinations(responses, n_claiming):
            fixed_responses = responses
            if n_claiming == max_claiming:
                fixed_responses = responses[: responses.index(claiming[-1]) + 1]
            yield {i: ClaimState.SOME if i in claiming else ClaimState.NONE for i in fixed_responses}


def _max_claims_told_apart(n_responses: int) -> int:
    """Return how many claiming responses a stratum may name. More responses allow fewer, to keep the strata few."""
    if n_responses <= 4:
        return 4
    if n_responses <= 8:
        return 2
    return 1


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The map from lattice points to the responses and claims of some rows, which is the integrand of a price.

    Attributes:
        margins: The distributions of the responses on the rows.
        known: The responses that are given. All rows have the same ones, in the same roles.
        joined: The margins in the copula that the price depends on.
        details: How much is drawn of each total over a count. A count comes before the totals over it.
        tail_index: The α of the integrand, whose survival function falls as y^−α.
        aggregates: The aggregate of each margin whose detail is "aggregate".
        joint_sizes: The groups of totals that are drawn together, and not one by one.
        fineness: How fine the grids of those aggregates' Fourier transforms are.
        depth: No point has a tail probability below about exp(−depth).
        shocks: The shocks that the price depends on, if there are any.
    """

    margins: Margins
    known: Mapping[int, GivenResponse]
    joined: Sequence[int]
    details: Mapping[int, Detail]
    tail_index: float
    aggregates: Mapping[int, Aggregate]
    joint_sizes: Sequence[JointSizes] = ()
    fineness: int = USUAL_FINENESS
    depth: float = MAX_LOGIT
    shocks: PricedShocks | None = None

    @cached_property
    def _copula(self) -> Copula:
        """The copula, with each row's parameters."""
        return self.margins.model.stack.copula_on(self.margins.block)

    @cached_property
    def _quantile_functions(self) -> dict[int, QuantileFunction]:
        """The quantile function of each margin in the copula. Rows of zero weight, which have none, are refused."""
        for margin in {*self.joined, *self.details, *self.known}:
            self.margins.check_weights(margin)
        return {
            margin: QuantileFunction(
                self.margins.without_history(margin), n_quantiles_per_row=np.inf, count_tables=True
            )
            for margin in self.joined
        }

    @cached_property
    def _cost_likelihoods(self) -> list[tuple[int, Callable[[Array, Array], Array]]]:
        """For each cost that is given without its count: the count's margin, and the likelihood of (rows, counts).

        By Bayes' rule, weighting the drawn counts by this likelihood makes them conditional on the cost.
        """
        likelihoods = []
        for margin, response in self.known.items():
            count_margin = self.margins.count_margin(margin)
            if response.count_is_unknown and count_margin is not None and count_margin in self.joined:
                count_quantiles = self._quantile_functions[count_margin]
                likelihood = cost_likelihood(self.margins, margin, count_quantiles, response.values)
                likelihoods.append((count_margin, likelihood))
        return likelihoods

    @cached_property
    def _links(self) -> FactorLinks | None:
        """The links of the responses that are needed, if a factor copula joins two or more of them."""
        model = self.margins.model
        links = factor_links(model.coupling.copula)
        if links is None or len(self.joined) < 2 or self.margins.experience is not None:
            return None
        return links_among(links, {model.roles.joined.index(margin) for margin in self.joined})

    @cached_property
    def _tilts(self) -> dict[int, WeightedBins]:
        """Under a factor copula: by its margin, what a cost that is given without its count says of that count."""
        rows = np.arange(self.margins.block.n_rows)
        likelihoods = [] if self._links is None or self.shocks is not None else self._cost_likelihoods
        return {
            margin: WeightedBins.of_count(self._quantile_functions[margin], rows, likelihood)
            for margin, likelihood in likelihoods
        }

    @cached_property
    def _drawn_jointly(self) -> set[int]:
        """The totals that are drawn together with others, under their size copula or as the parts of one claim."""
        return {margin for group in self.joint_sizes for margin in group.drawn}

    @property
    def has_steps(self) -> bool:
        """Whether the integrand jumps because a count is drawn: a discrete response, or a number of claims that pay."""
        if any(aggregate.is_thinned for aggregate in self.aggregates.values()):
            return True
        model = self.margins.model
        if any(model.marginals[margin].can_be_zero for margin in self._drawn_jointly):
            return True
        specs = model.specs
        drawn_specs = [specs[margin] for margin in (*self.joined, *self.details) if margin not in self.known]
        return any(spec.family.discrete or spec.has_nil_claims for spec in drawn_specs)

    def strata(self, payoff: Callable[[Outcome], Array], seed: int) -> Iterator[Stratum]:
        """Yield the strata of the integral of a payoff: one for each pattern of claims that some row can have.

        A pattern says which responses are zero and which are positive, and may tell a count of one from a larger count.
        Each stratum has its integrand, the rows on which it is possible, its dimensions and its seed.

        Args:
            payoff: The function whose mean is wanted. It gives a value for each cell of an outcome.
            seed: The base of the strata's seeds, which shift their lattices.
        """
        can_be_zero = [
            margin
            for margin, quantile_function in self._quantile_functions.items()
            if margin not in self.known
            and margin not in self._tilts
            and quantile_function.claim_probability is not None
        ]
        count_margins = [margin for margin in can_be_zero if self.margins.without_history(margin).is_discrete]

        patterns: Iterable[ClaimPattern] = _claim_patterns(can_be_zero, count_margins)
        are_many = len(can_be_zero) > _MAX_RESPONSES_TOLD_APART_UNDER_FACTORS
        if are_many and self._links is not None and self.shocks is None:
            patterns = [dict.fromkeys(can_be_zero, state) for state in (ClaimState.NONE, ClaimState.ANY)]

        for index, pattern in enumerate(patterns):
            ranges = {margin: self._uniform_range(margin, pattern.get(margin)) for margin in self.joined}
            is_possible = np.ones(self.margins.block.n_rows, bool)
            for margin in pattern:
                is_possible &= ranges[margin].side.lower < ranges[margin].side.upper
            if not is_possible.any():
                continue

            n_stretched, n_unstretched = self._count_dimensions(pattern, ranges)
            stretch = Stretch(self.tail_index, n_stretched, self.depth)
            yield Stratum(
                integrand=partial(self._payoffs_and_weights, payoff, pattern, ranges, stretch),
                rows=np.flatnonzero(is_possible),
                n_dimensions=n_stretched + n_unstretched,
                n_stretched=n_stretched,
                seed=seed + 2 * index,
            )

    def _state_of_count(self, pattern: ClaimPattern, margin: int) -> ClaimState | None:
        """Return what a pattern says of the claim count that a margin is a total over, or None if it says nothing."""
        count_margin = self.margins.count_margin(margin)
        return None if count_margin is None else pattern.get(count_margin)

    def _count_dimensions(self, pattern: ClaimPattern, ranges: Mapping[int, UniformRange]) -> tuple[int, int]:
        """Return how many coordinates of a stratum's integral are stretched into the upper tail, and how many are not.

        A stretched coordinate is importance-sampled, since it gives a value that may be large. The second number only
        sets how many points the stratum starts with, so several coordinates may count as one.

        Args:
            pattern: Which responses claim in the stratum.
            ranges: Where the uniform of each margin in the copula lies in the stratum.
        """
        roles = [uniform_range.role for uniform_range in ranges.values()]
        n_stretched = roles.count(RangeRole.DRAWN)
        n_unstretched = self.margins.model.coupling.n_latent_draws(roles)
        if self._links is not None:
            n_claiming = list(pattern.values()).count(ClaimState.ANY)
            n_drawn = n_stretched - n_claiming - len(self._tilts)
            n_stretched = n_stretched_under_factors(self._links, n_drawn, n_claiming)
            n_unstretched += 1  # The factors, which move the weights.

        for margin, detail in self.details.items():
            count_state = self._state_of_count(pattern, margin)
            if count_state == ClaimState.NONE or detail == "mean":
                continue
            # One coordinate gives the total, the aggregate, or the largest claim.
            n_stretched += 1
            if detail == "aggregate" and self.aggregates[margin].is_thinned:
                n_stretched += 1  # The number of claims that pay.
            elif detail == "each" and count_state != ClaimState.ONE:
                n_unstretched += 1  # The smaller claims.
            elif detail == "total" and self.margins.claim_sizes(margin).total_has_nil_claims:
                n_unstretched += 1  # The number of claims that are not nil.

        if any(group.coupling.needs_intervals and not group.are_parts for group in self.joint_sizes):
            n_unstretched += 1  # The uniforms of a vine's sizes that have no claim.

        for group in self.joint_sizes:
            links = factor_links(group.coupling.copula)
            claiming = [margin for margin in group.drawn if self._state_of_count(pattern, margin) != ClaimState.NONE]
            if links is not None:
                n_stretched += n_stretched_under_factors(links, len(claiming)) - len(claiming)
                n_unstretched += 1  # The factors of the sizes.

        if self.shocks is not None:
            n_stretched += len(self.shocks.numbers)

        experience = self.margins.experience
        if experience is not None and experience.earlier_scores is not None and len(ranges) > 1:
            n_unstretched += 1  # The normal scores of the earlier rows.
        return n_stretched, n_unstretched

    def _uniform_range(self, margin: int, state: ClaimState | None) -> UniformRange:
        """Return the bounds of log u, for the copula's uniform u = F(y), within which a response is in a given state.

        A response that is given has the range of its observed value.

        The state says that the response is zero, positive, exactly one, or above one. None allows any value. The result
        also has the range's role: whether a value must be drawn within it, or it gives only one value.
        """
        if margin in self.known:
            return self.known[margin].range

        log_zero = np.full(self.margins.block.n_rows, -np.inf)
        log_one = np.zeros(self.margins.block.n_rows)
        if state is None or state == ClaimState.ANY:
            return UniformRange(RangeRole.DRAWN, Bounds(log_zero, log_one))

        log_no_claim, log_at_most_one = self._low_cdfs[margin]
        match state:
            case ClaimState.NONE:
                return UniformRange(RangeRole.WIDE, Bounds(log_zero, log_no_claim))
            case ClaimState.ONE:
                return UniformRange(RangeRole.NARROW, Bounds(log_no_claim, log_at_most_one))
            case ClaimState.SEVERAL:
                return UniformRange(RangeRole.DRAWN, Bounds(log_at_most_one, log_one))
            case ClaimState.SOME:
                return UniformRange(RangeRole.DRAWN, Bounds(log_no_claim, log_one))

    @cached_property
    def _low_cdfs(self) -> dict[int, _LowCdfs]:
        """For each unknown response that can be zero: log P(Y = 0), and for a count also log P(Y ≤ 1)."""
        low_cdfs = {}
        for margin, quantile_function in self._quantile_functions.items():
            sf_at_zero = quantile_function.claim_probability
            if sf_at_zero is None or margin in self.known:
                continue
            sf_at_one = sf_at_zero
            if quantile_function.distribution.is_discrete:
                sf_at_one = np.nan_to_num(quantile_function.distribution.sf(np.ones(sf_at_zero.size)))
                sf_at_one = np.minimum(sf_at_one, sf_at_zero)
            low_cdfs[margin] = _LowCdfs(np.log1p(-sf_at_zero), np.log1p(-sf_at_one))
        return low_cdfs

    def _payoffs_and_weights(
        self,
        payoff: Callable[[Outcome], Array],
        pattern: ClaimPattern,
        ranges: Mapping[int, UniformRange],
        stretch: Stretch,
        rows: Array,
        points: LatticePoints,
    ) -> tuple[Array, Array]:
        """Return one stratum's integrand: the payoffs and the importance weights, both as (rows, points).

        Any shocks' factors are drawn first, then the responses in the copula, and then the claims of each total given
        its count. A *cell* is one row at one point.

        Args:
            payoff: The function whose mean is wanted.
            pattern: Which responses claim in the stratum.
            ranges: Where the uniform of each margin in the copula lies in the stratum.
            stretch: The map from a lattice coordinate to a tail probability and its weight.
            rows: The numbers of the rows to evaluate.
            points: The lattice points, which all rows share.
        """
        shape = (rows.size, points.n_points)
        row_of_cell = np.repeat(rows, points.n_points)
        factors = None if self.shocks is None else self.shocks.at_points(rows, points, stretch)
        responses, weights = self._draw_joined_responses(pattern, ranges, stretch, rows, points, factors)
        responses = {margin: np.broadcast_to(values, shape).ravel() for margin, values in responses.items()}

        # Bayes' rule: a cost that is given without its count makes some counts more likely than others.
        for of_count, likelihood in self._cost_likelihoods:
            weights = weights * likelihood(row_of_cell, responses[of_count]).reshape(shape)

        # A chain reads the counts when it is made, by when they are among the responses.
        chains = {}
        if factors is not None:
            weights = weights * factors.weights
            totals = filter(factors.moves, self.margins.model.roles.conditional)
            chains = {margin: partial(factors.chain, margin, responses) for margin in totals}
            for margin in chains.keys() & self.known.keys():
                weights = weights * factors.likelihood_of_total(margin, responses)

        single_claims = {}
        aggregate_values = {}
        for margin, detail in self.details.items():
            if margin in self._drawn_jointly:
                continue
            if self._state_of_count(pattern, margin) == ClaimState.NONE:
                responses[margin] = np.zeros(row_of_cell.size)
                single_claims[margin] = SingleClaims(np.zeros(0, np.intp), np.zeros(0))
                if detail == "aggregate":
                    aggregate_values[margin] = np.zeros(row_of_cell.size)
                continue

            counts = self._claim_counts(margin, row_of_cell, responses)
            if detail == "aggregate":
                aggregate = self.aggregates[margin]
                values, point_weights = aggregate.at_points(row_of_cell, counts, points, stretch, self.fineness)
                aggregate_values[margin] = values
                if aggregate.is_total:
                    responses[margin] = values
            else:
                claims = claims_at_points(
                    self.margins.claim_sizes(margin), detail, row_of_cell, counts, points, stretch, chains.get(margin)
                )
                responses[margin] = claims.totals
                single_claims[margin] = claims.singles
                point_weights = claims.weights
            weights = weights * point_weights

        for group in self.joint_sizes:
            claiming = [margin for margin in group.drawn if self._state_of_count(pattern, margin) != ClaimState.NONE]
            details = {margin: self.details[margin] for margin in claiming}
            counts_by_margin = {i: self._claim_counts(i, row_of_cell, responses) for i in (*claiming, *group.known)}
            sizes = group.at_points(details, rows, counts_by_margin, points, stretch, chains)
            responses |= sizes.totals
            single_claims |= sizes.singles
            weights = weights * sizes.weights

        payoffs = payoff(Outcome(row_of_cell, responses, single_claims, aggregate_values)).reshape(shape)
        return self._finite_payoffs(payoffs, weights, rows), weights

    def _claim_counts(self, margin: int, row_of_cell: Array, responses: Mapping[int, Array]) -> Array:
        """Return how many claims a total has in each cell: one of the drawn `responses`, or a count in the data."""
        count_margin = self.margins.count_margin(margin)
        if count_margin is None:
            # A count in the data is certain, so it equals its mean.
            return self.margins.count(margin).mean()[row_of_cell]
        return responses[count_margin]

    def _draw_joined_responses(
        self,
        pattern: ClaimPattern,
        ranges: Mapping[int, UniformRange],
        stretch: Stretch,
        rows: Array,
        points: LatticePoints,
        factors: FactorsInCells | None,
    ) -> tuple[dict[int, Array], Array]:
        """Return the values of the responses that are given or that the copula joins, by margin; and their weights.

        The weights are importance weights, whose mean is proportional to the stratum's probability. Each uniform is
        drawn from the copula within its range, and goes through its margin's quantile function. All the results
        broadcast to (rows, points).

        Args:
            pattern: Which responses claim in the stratum.
            ranges: Where the uniform of each margin in the copula lies in the stratum.
            stretch: The map from a lattice coordinate to a tail probability and its weight.
            rows: The numbers of the rows to evaluate.
            points: The lattice points, which all rows share.
            factors: The factors of any shocks at those points.
        """
        model = self.margins.model
        positions = {margin: model.roles.joined.index(margin) for margin in ranges}
        ranges_by_position = {positions[margin]: ranges[margin].take(rows) for margin in ranges}

        def draw(within: Mapping[int, UniformRange], atom_bounds: AtomBounds) -> WeightedDraws:
            if self.margins.experience is not None and within:
                return draw_given_history(self.margins.experience, rows, within, points, stretch)
            if self._links is not None:
                claiming = [margin for margin, state in pattern.items() if state == ClaimState.ANY]
                log_no_claim = {positions[margin]: self._low_cdfs[margin].log_no_claim[rows] for margin in claiming}
                tilts = {positions[i]: tilt.above(ranges[i].side.lower).take(rows) for i, tilt in self._tilts.items()}
                return WeightedDraws(*UnderFactors(self._links, within, log_no_claim, tilts).draw(points, stretch))
            return model.coupling.draw(self._copula.on_rows(rows), within, atom_bounds, points, stretch)

        if factors is None:
            draws = draw(ranges_by_position, partial(self._atom_bounds, rows))
        else:
            draws = factors.draw_joined(ranges_by_position, partial(self._atom_bounds, rows), draw)

        responses = {margin: response.values[rows, None] for margin, response in self.known.items()}
        for margin, quantile_function in self._quantile_functions.items():
            position = positions[margin]
            if pattern.get(margin) == ClaimState.SOME:
                # The range is Y > 0, so a tail probability relative to the range is one given a claim.
                responses[margin] = quantile_function.given_a_claim(rows, draws.relative_sf[position])
            elif position in draws.relative_sf:
                sf = draws.relative_sf[position] * ranges_by_position[position].max_sf
                responses[margin] = quantile_function(rows, sf)
            elif margin in pattern:
                count = 1.0 if pattern[margin] == ClaimState.ONE else 0.0
                responses[margin] = np.full((1, 1), count)
        return responses, draws.weights

    def _finite_payoffs(self, payoffs: Array, weights: Array, rows: Array) -> Array:
        """Return the payoffs, with zero for any that is not finite and has a negligible weight. Refuse any other.

        The mean is already known to be finite, so an overflow far beyond any real probability does not count. `payoffs`
        and `weights` are (rows, points), and the numbers of the `rows` go into the error.
        """
        if np.isfinite(payoffs.sum()):
            return payoffs
        is_finite = np.isfinite(payoffs)
        has_weight = weights > _NEGLIGIBLE_WEIGHT * weights.max(axis=1, keepdims=True)
        is_undefined = (~is_finite & has_weight).any(axis=1)
        refuse_undefined(self.margins.block, rows[is_undefined])
        return np.where(is_finite, payoffs, 0.0)

    def _atom_bounds(self, rows: Array, position: int, log_u: Array, indices: Array) -> Bounds:
        """Return log F(y−) and log F(y) for the value y that each uniform gives. A vine needs these for a count.

        `position` is the response's position in the copula. The uniforms `log_u` belong to the rows `rows[indices]`.
        """
        margin = self.margins.model.roles.joined[position]
        return self._quantile_functions[margin].uniform_interval(log_u, rows[indices])
