"""The mean of one part of a term, on rows of one kind: in closed form where it is linear, or else by integration."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mglm.base.copula import row_parameters
from mglm.copulas.elliptical import Gaussian
from mglm.copulas.vines.vine import Vine
from mglm.data.block import Block
from mglm.data.reductions import kinds_of_equal_rows
from mglm.distributions.conditioning import (
    GivenResponse,
    refuse_given_totals_of_shocked_claims,
    refuse_sum_of_given_total,
)
from mglm.distributions.copulas import is_factor
from mglm.distributions.integration.aggregates import (
    MAX_FINENESS,
    Aggregate,
    batches_sharing_transforms,
    mean_counts_given_a_claim,
    only_summed_function,
)
from mglm.distributions.integration.claims import Detail
from mglm.distributions.integration.integral import Integral
from mglm.distributions.integration.interpolation import MIN_INTERPOLATED_ROWS, Coordinates, interpolate_prices
from mglm.distributions.integration.joint_sizes import JointSizes
from mglm.distributions.integration.many_responses import MIN_RESPONSES, ManyResponses, ManyResponsesInVine
from mglm.distributions.integration.outcomes import Outcomes
from mglm.distributions.integration.parts import TermPart
from mglm.distributions.integration.parts_of_claims import AggregateOfParts, with_one_sum_of_parts
from mglm.distributions.integration.price import ROUNDING_ERROR, TOLERANCE, Price
from mglm.distributions.integration.price_curves import TOLERANCE_SHARE_OF_NODES, prices_along_curves
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.integration.tails import Tails
from mglm.distributions.integration.under_shocks import DEPTH_UNDER_SHOCKS, PricedShocks
from mglm.distributions.margins import Margins
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.terms import Expression, Outcome, refuse_undefined
from mglm.distributions.univariate.distribution import lacks_moment, product_keeping_zeros
from mglm.formula.syntax import Name
from mglm.frame.preparing import carried_block
from mglm.numerics import Array

# Rows that are integrated together, which bounds the memory of their sums and tables.
_ROWS_PER_BATCH = 8192
# If a row that claims expects so many claims, the fast Fourier transform is quicker than to draw each of them.
MANY_CLAIMS = 5
# The greatest mean count of a row whose single claims are drawn. Each of its hundreds of points draws them all.
_MAX_CLAIMS_PER_ROW = 100_000
# Under a factor copula, so many responses add as much to the cost of a point as a point has at least.
_RESPONSES_PER_UNIT_OF_COST = 16
# The relative errors that the tables of quantiles, and the curves of a history, leave in a mean.
_TABLE_ERROR = 2e-5
_HISTORY_ERROR = 5e-3
# The same for shared points, which also leave out the furthest tail.
_SHARED_POINTS_ERROR = 1e-4
# A grid's error is stated as so many times the change from the next coarser grid, which is itself more than the error.
_GRID_SAFETY_FACTOR = 2
# A relative error that is worth no further effort: neither a finer grid nor a control variate.
_NEGLIGIBLE_ERROR = 1e-4
# A mean is refused if more than this share of it comes from the outermost fifth of the points' depth. If it passes, a
# power tail has at most about 6% of its mean beyond the points, which the stated error covers.
_MAX_OUTERMOST_SHARE = 0.05
_INNER_DEPTH_FRACTION = 0.8
# Rows share weighted points only if the term has a variance. A total over a count is drawn less far into its tail, and
# so must have a fourth moment.
_MIN_INDEX_FOR_SHARED_POINTS = 2
_MIN_INDEX_OF_SHARED_TOTALS = 4
# An amount so large that a term's slope in it is not lost beside the rest of the term.
_VAST_AMOUNT = 1e20
# The subject of the error for a family that has only a mean and a variance.
_NEEDS_A_DISTRIBUTION = "a term that is not linear, or given,"


class Effort(NamedTuple):
    """The user's settings for numerical integration.

    Attributes:
        draws: About how many points each row gets. With None, each row gets as many as the tolerance needs.
        seed: The seed of the points' random shifts.
    """

    draws: int | None = None
    seed: int = 0


class _ControlVariate(NamedTuple):
    """A response y whose `mean` is known. `slope` × y is subtracted from a term, and `slope` × `mean` is added back."""

    slope: Array
    mean: Array


class _SignsSeen(NamedTuple):
    """The signs that a term has had on each row. The noise of a control variate must not give its mean another sign.

    Attributes:
        has_negative: Whether the term was negative at some point, or is so beyond the points.
        has_positive: The same for a positive term.
        offset: What a price has in addition to the term's mean.
    """

    has_negative: Array
    has_positive: Array
    offset: Array

    @classmethod
    def beyond_points(cls, slopes: Iterable[Array], offset: Array) -> "_SignsSeen":
        """Return the signs that a term has far out, where it has these slopes in its control variates."""
        signs = cls(np.zeros(offset.size, bool), np.zeros(offset.size, bool), offset)
        for slope in slopes:
            signs.add(np.arange(offset.size), slope)
        return signs

    def add(self, rows: Array, values: Array) -> None:
        """Note the signs of some values of the term, each of which is on one of these rows."""
        rows, values = np.broadcast_arrays(rows, values)
        self.has_negative[rows[values < 0]] = True
        self.has_positive[rows[values > 0]] = True

    def bound(self, price: Price) -> Price:
        """Return the price with the term's mean moved to zero wherever it has a sign that the term never had."""
        lowest = np.where(self.has_negative, -np.inf, self.offset)
        highest = np.where(self.has_positive, np.inf, self.offset)
        return price._replace(mean=np.clip(price.mean, lowest, highest))


def relevant_margins(margins: Margins, responses: Iterable[int]) -> list[int]:
    """Return the margins whose distributions the joint distribution of these responses may depend on.

    They are the responses and their claim counts. In a vine, the atoms of every other margin matter too.
    """
    if margins.model.coupling.needs_intervals:
        return list(range(len(margins.model.names)))
    return sorted(margins.needed_jointly(responses))


@dataclass(frozen=True, eq=False)
class AlikeRows:
    """Rows on which the same responses are given in the same roles, so that one method prices them all.

    Attributes:
        margins: The distributions of the responses on the rows.
        known: The responses that are given, by margin.
        effort: The number of points and the seed of any integral.
    """

    margins: Margins
    known: Mapping[int, GivenResponse]
    effort: Effort

    @property
    def block(self) -> Block:
        return self.margins.block

    def take(self, rows: Array) -> "AlikeRows":
        """Return the same for some of the rows. If `rows` has as many as there are, they are taken to be in order."""
        if rows.size == self.block.n_rows:
            return self
        known = {margin: response.take(rows) for margin, response in self.known.items()}
        return AlikeRows(self.margins.take(rows), known, self.effort)

    @cached_property
    def _exactly_known(self) -> list[int]:
        """The margins whose values are given and are not censored."""
        return [margin for margin, response in self.known.items() if response.is_exact]

    @cached_property
    def _known_values(self) -> dict[int, Array]:
        """Each row's values of the responses that are given and are not censored, by margin."""
        return {margin: self.known[margin].values for margin in self._exactly_known}

    @cached_property
    def _tails(self) -> Tails:
        """The tail indices on these rows, given the responses that are known."""
        return Tails(self.margins, self._exactly_known)

    def price(self, part: TermPart) -> Price:
        """Return the mean of a part of a term on each row, given the known responses, by the cheapest valid method.

        1. If all its responses are given, the mean is the part's value.
        2. If it is linear and nothing is given, the mean is its value at the responses' means.
        3. If it is linear in the claims of one total, the mean is the mean count times the mean for one claim.
        4. Otherwise the mean is an integral, in which each total is drawn in the least `Detail` that the part needs.

        A part is some of the summands of a contract's term. A `Detail` says whether to draw each claim, one claim, or
        only their total or its mean. The result also has each mean's numerical error, and the magnitude to judge it by.
        """
        expression = part.expression
        summed_margins = [margin for claim_sum in expression.sums.values() for margin in claim_sum.parts]
        for margin in summed_margins:
            if margin in self.known:
                refuse_sum_of_given_total(self.margins, margin)

        if set(expression.margins) <= set(self._exactly_known):
            values = self._value_at(expression, self._known_values)
            refuse_undefined(self.block, np.flatnonzero(~np.isfinite(values)))
            return Price.exact(values)

        if part.is_linear and not expression.sums and not self.known:
            means = {margin: self.margins.mean(margin) for margin in expression.margins}
            price = Price.exact(self._value_at_means(expression, means))
            if not self.margins.has_history:
                return price
            return price._replace(error=_HISTORY_ERROR * price.magnitude)

        if not (part.is_linear and self._are_one_kind_of_claim(expression.margins)):
            return self._price_by_integration(expression, dict.fromkeys(summed_margins, "each"))
        if self._factors_tell_of_claims(expression.margins):
            has_one_total = (
                not expression.sums and self.margins.claim_sizes(expression.margins[0]).has_total_distribution
            )
            return self._price_by_integration(
                expression, dict.fromkeys(expression.margins, "total" if has_one_total else "one")
            )
        if any(map(self.margins.depends_on_count, expression.margins)):
            # The claims are not independent of their count, so the count must be integrated over.
            needs_a_claim = expression.sums or len(expression.margins) > 1
            detail: Detail = "one" if needs_a_claim else "mean"
            return self._price_by_integration(expression, dict.fromkeys(expression.margins, detail))
        return self._price_by_walds_identity(expression)

    def _are_one_kind_of_claim(self, margins: list[int]) -> bool:
        """Return whether these margins are one total or the parts of one claim, of which no given size tells."""
        model = self.margins.model
        first = margins[0]
        if self.margins.is_joined(first) or not set(margins) <= set(model.roles.parts_with(first)):
            return False
        telling_sizes = model.dependent_sizes if first in model.dependent_sizes else margins
        return self.known.keys().isdisjoint(telling_sizes)

    def _factors_tell_of_claims(self, totals: list[int]) -> bool:
        """Return whether the history or a given response says something of these totals' claims, through a shock.

        Their own counts do not, since a claim's distribution given those is as fitted.
        """
        margins = self.margins
        has_other_given = not self.known.keys() <= margins.with_their_counts(totals)
        is_informed = has_other_given or margins.has_history
        return is_informed and bool(margins.shocks_on(totals))

    def _needed_shocks(self, expression: Expression, details: Mapping[int, Detail]) -> list[int]:
        """Return the positions of the shocks that the mean of an expression needs, if it is drawn in these details."""
        margins = self.margins
        needed = {*self._needed_copula_margins(expression, details), *details, *self.known}
        # Without a history, one claim of one total is as fitted.
        if not margins.has_history and len(details) == 1 and "each" not in details.values():
            (total,) = details
            if needed <= margins.with_their_counts([total]):
                return []
        return margins.shocks_needed_for(needed)

    def _value_at(self, expression: Expression, responses: Mapping[int, Array]) -> Array:
        """Return an expression on each row, at these values of some responses, by margin. The others are zero.

        For a sum(), a response that is not zero counts as one claim.
        """
        n_rows = self.block.n_rows
        all_responses = {margin: responses.get(margin, np.zeros(n_rows)) for margin in expression.margins}
        outcome = Outcome.of_one_claim_each(expression, np.arange(n_rows), all_responses)
        return expression.evaluate(carried_block(self.block), outcome)

    def _value_at_means(self, expression: Expression, means: Mapping[int, Array]) -> Array:
        """Return the mean of a linear expression on each row, which is its value at the responses' `means`, by margin.

        An infinite mean makes the result ±∞ only where its coefficient is not zero. Evaluating 0 × ∞ would give NaN.
        """
        intercepts = self._value_at(expression, {})
        refuse_undefined(self.block, np.flatnonzero(~np.isfinite(intercepts)))

        finite_means = {margin: np.where(np.isinf(mean), 0.0, mean) for margin, mean in means.items()}
        values = self._value_at(expression, finite_means)
        for margin, mean in means.items():
            # Where the mean is infinite, this change has the sign of the response's coefficient. Elsewhere it is zero.
            vast_where_infinite = np.where(np.isinf(mean), _VAST_AMOUNT, 0.0)
            change = self._value_at(expression, {margin: vast_where_infinite}) - intercepts
            values = values + product_keeping_zeros(change, np.array(np.inf))
        return values

    def _price_by_walds_identity(self, expression: Expression) -> Price:
        """Return the mean of an expression a + Σ g(claim) over one kind of claim, as a + E[N]·E[g(claim)].

        This is Wald's identity, which needs the claims to be independent of their count N.
        """
        parts = expression.margins
        count = self._mean_count(expression, parts[0])
        intercepts = self._value_at(expression, {})

        # E[g(claim)] is the mean of the expression for exactly one claim, less the intercept a.
        if expression.sums:
            one_if_exposed = np.where(count.mean > 0, 1.0, 0.0)
            margins = self.margins
            for part in margins.model.roles.parts_with(parts[0]):
                margins = margins.with_fixed_counts(part, one_if_exposed)
            with_one_claim = AlikeRows(margins, {}, self.effort)
            claim = with_one_claim._price_by_integration(expression, dict.fromkeys(parts, "one"), offset=-intercepts)
        else:
            mean_claims = {part: self.margins.one_claim_distribution(part).mean() for part in parts}
            claim = Price.exact(self._value_at_means(expression, mean_claims) - intercepts)

        mean = intercepts + product_keeping_zeros(count.mean, claim.mean)
        error_of_product = product_keeping_zeros(count.mean, claim.error) + product_keeping_zeros(
            count.error, np.abs(claim.mean)
        )
        error = error_of_product + ROUNDING_ERROR * np.abs(intercepts)
        magnitude = np.maximum(np.abs(mean), product_keeping_zeros(count.mean, claim.magnitude))
        return Price(mean, error, magnitude)

    def _mean_count(self, expression: Expression, margin: int) -> Price:
        """Return the mean number of a margin's claims on each row, given the known responses, with its error.

        The count is priced as a term. The `expression` only supplies the names of the responses for that term.
        """
        count_margin = self.margins.count_margin(margin)
        if count_margin is None:
            return Price.exact(self.margins.count(margin).mean())
        count = Name(self.margins.model.names[count_margin])
        return self.price(TermPart(expression.part(count), (count,)))

    def _price_by_integration(
        self, expression: Expression, details: Mapping[int, Detail], offset: Array | None = None
    ) -> Price:
        """Return the mean of an expression by numerical integration. In a large book, most rows are interpolated.

        Args:
            expression: The expression.
            details: How much to draw of some totals' claims, by margin. Any other total is drawn in the quickest way.
            offset: An amount to add to each row's mean, before its relative error is judged.
        """
        n_rows = self.block.n_rows
        check_likelihoods((self.margins.model.specs[i] for i in expression.margins), _NEEDS_A_DISTRIBUTION)
        offsets = np.zeros(n_rows) if offset is None else offset

        shares_points = self._many_responses(expression, details) is not None

        def integrate(rows: Array, tolerance: float = TOLERANCE) -> Array:
            """Return the means, errors and magnitudes of these rows as (3, rows), integrating a batch at a time."""
            prices = np.empty((3, rows.size))
            for start in range(0, rows.size, _ROWS_PER_BATCH):
                batch = slice(start, start + _ROWS_PER_BATCH)
                batch_rows = rows[batch]
                alike = self.take(batch_rows)
                if shares_points:
                    prices[:, batch] = alike._integrate_at_shared_points(
                        expression, details, offsets[batch_rows], tolerance
                    )
                else:
                    prices[:, batch] = alike._integrate_if_finite(expression, details, offsets[batch_rows])
            return prices

        # A history, or a count in the formula of its claims, makes a price depend on more than a few parameters.
        margins = relevant_margins(self.margins, [*expression.margins, *self.known])
        has_few_parameters = not self.margins.has_history and not any(map(self.margins.depends_on_count, margins))
        has_enough_rows = shares_points or n_rows >= MIN_INTERPOLATED_ROWS
        if not (has_few_parameters and has_enough_rows and self.effort.draws is None):
            return Price(*integrate(np.arange(n_rows)))

        coordinates, kind_of_row = self._interpolation_inputs(expression, margins)
        if not shares_points:
            return Price(*interpolate_prices(integrate, coordinates, kind_of_row))

        # Many responses have too many parameters for one polynomial, so each rating cell first gets its own.
        rating_cells, _ = self.margins.kinds_of_rows(margins, only_factors=True)
        integrate_nodes = partial(integrate, tolerance=TOLERANCE_SHARE_OF_NODES * TOLERANCE)
        prices, rest = prices_along_curves(integrate_nodes, coordinates, kind_of_row * n_rows + rating_cells)
        if rest.size:
            prices[:, rest] = interpolate_prices(
                lambda rows: integrate(rest[rows]), coordinates[:, rest], kind_of_row[rest]
            )
        return Price(*prices)

    def _many_responses(self, expression: Expression, details: Mapping[int, Detail]) -> ManyResponses | None:
        """Return the integral of an expression at points that the rows share, or None if that method does not suit it.

        It suits many responses that can be zero, and the totals over them, under one Gaussian copula, a vine or none.
        Nothing may be given, the tails must be light, and the expression must not read single claims.
        """
        margins = self.margins
        model = margins.model
        is_conditional = bool(self.known) or margins.has_history or margins.experience is not None
        if is_conditional or details or model.stack.shocks or self.effort.draws is not None:
            return None
        details = self._complete_details(expression, details)
        joined = self._needed_copula_margins(expression, details)
        if len(joined) < MIN_RESPONSES or self._joint_sizes(expression):
            return None

        copula = model.stack.copula_on(self.block)
        dim = model.coupling.dim
        method = ManyResponses
        if model.coupling.is_independent:
            correlations = np.eye(dim)
        elif type(copula) is Vine and not copula.integrates_gaps:
            method = ManyResponsesInVine
            joined = list(model.roles.joined)
            correlations = np.eye(dim)
        elif type(copula) is Gaussian and not row_parameters(copula) and not copula.is_singular(dim):
            correlations = copula.matrix(dim)
        else:
            return None

        for margin in joined:
            distribution = margins.without_history(margin)
            if distribution.claim_probability is None or distribution.support.low < 0:
                return None
        for margin, detail in details.items():
            is_one_draw = detail == "total" and not margins.claim_sizes(margin).total_has_nil_claims
            is_light = self._tails.least_index(margin) > _MIN_INDEX_OF_SHARED_TOTALS
            is_light &= not margins.depends_on_count(margin)
            if not (is_one_draw and is_light and margins.count_margin(margin) in joined):
                return None
        if self._tails.expression_indices(expression).min(initial=np.inf) <= _MIN_INDEX_FOR_SHARED_POINTS:
            return None

        positions = [model.roles.joined.index(margin) for margin in joined]
        correlations = correlations[np.ix_(positions, positions)]
        return method(margins, expression, joined, list(details), correlations, self.effort.seed)

    def _integrate_at_shared_points(
        self, expression: Expression, details: Mapping[int, Detail], offset: Array, tolerance: float
    ) -> Array:
        """Return the mean of an expression plus `offset`, its error and its magnitude, as (3, rows).

        The shared points aim at a relative error within the `tolerance`. A row on which they miss the promised accuracy
        is integrated by strata too, and keeps the price with the smaller error.
        """
        integral = self._many_responses(expression, details)
        if integral is None:
            return self._integrate_if_finite(expression, details, offset)
        prices = np.array(integral.price(offset, tolerance - _SHARED_POINTS_ERROR))
        _, errors, magnitudes = prices
        errors += _SHARED_POINTS_ERROR * magnitudes

        rows = np.flatnonzero(~(np.isfinite(errors) & (errors <= TOLERANCE * magnitudes)))
        if rows.size:
            by_strata = self.take(rows)._integrate_if_finite(expression, details, offset[rows])
            is_worse = by_strata[1] > errors[rows]
            prices[:, rows[~is_worse]] = by_strata[:, ~is_worse]
        return prices

    def _interpolation_inputs(self, expression: Expression, margins: Iterable[int]) -> tuple[Array, Array]:
        """Return the coordinates that an expression's mean is smooth in, as (coordinates, rows); and each row's kind.

        The coordinates are the parameters of the copula and of these `margins`. Rows of one kind can share an
        interpolating polynomial. They agree in all else, such as thresholds, the given responses, the columns that the
        expression reads, and whether the mean is finite.
        """
        coordinates = Coordinates(smooth=[], exact=[response.values for response in self.known.values()])
        coordinates.add_copula(self.margins.model.stack.copula_on(self.block))
        for margin in margins:
            coordinates.add_distribution(self.margins[margin])
        if self._tails.has_heavy_response(expression):
            is_infinite = lacks_moment(self._tails.expression_indices(expression), 1)
            coordinates.exact.append(is_infinite.astype(float))

        term_columns = [carried_block(self.block).columns[name] for name in expression.columns]
        kind_of_row, _ = kinds_of_equal_rows([*coordinates.exact, *term_columns], self.block.n_rows)
        return np.array(coordinates.smooth), kind_of_row

    def _integrate_if_finite(self, expression: Expression, details: Mapping[int, Detail], offset: Array) -> Array:
        """Return the mean of an expression plus `offset`, its error and its magnitude, as (3, rows).

        The magnitude is the amount against which the error is judged, usually |mean|. A row whose tail index is at most
        1 is not integrated. Its mean is ±∞, or NaN for ∞ − ∞, and its error is NaN. `details` says how much to draw of
        some totals' claims.
        """
        prices = np.empty((3, self.block.n_rows))
        is_infinite = lacks_moment(self._tails.expression_indices(expression), 1)
        if is_infinite.any():
            means, errors, magnitudes = prices
            means[:] = self._tails.signs_of_infinite_means(expression) * np.inf
            errors[:] = np.nan
            magnitudes[:] = np.inf

        rows = np.flatnonzero(~is_infinite)
        if rows.size:
            prices[:, rows] = self.take(rows)._integrate_claims_or_aggregates(expression, details, offset[rows])
        return prices

    def _integrate_claims_or_aggregates(
        self, expression: Expression, details: Mapping[int, Detail], offset: Array
    ) -> Array:
        """Return the mean of an expression plus `offset`, its error and its magnitude, as (3, rows).

        The magnitude is the amount against which the error is judged, usually |mean|. `details` may ask for each claim
        of a total. If the expression needs only one sum over those claims, that aggregate can be drawn instead, from
        its Fourier transform. This is done on rows with many claims, and as a second attempt on rows where single
        claims leave too large an error.
        """
        for group in self._joint_sizes(expression):
            if group.are_parts:
                expression = with_one_sum_of_parts(expression, group.drawn)
        details = self._complete_details(expression, details)
        aggregates = self._aggregates(expression, details, selected_detail="each")
        if not aggregates:
            return np.array(self._integrate_on_lattice(expression, details, offset))

        prices = np.full((3, self.block.n_rows), np.inf)
        _, errors, magnitudes = prices

        def improve_prices(rows: Array, uses_aggregate: Mapping[int, Array]) -> None:
            """Integrate these rows, and keep each price unless an earlier one had a smaller error.

            `uses_aggregate` has, for each margin, a mask of the rows that draw its aggregate and not its single claims.
            """
            for batch, aggregated_margins in batches_sharing_transforms(aggregates, uses_aggregate, rows):
                batch_details = dict(details)
                for margin in aggregated_margins:
                    # One margin stands for all the parts of a claim.
                    for part in set(aggregates[margin].summed_margins) - {margin}:
                        del batch_details[part]
                    batch_details[margin] = "aggregate"
                price = self.take(batch)._integrate_on_lattice(expression, batch_details, offset[batch])
                is_worse = price.error > errors[batch]
                prices[:, batch[~is_worse]] = np.array(price)[:, ~is_worse]

        has_many_claims = {margin: aggregate.usual_counts >= MANY_CLAIMS for margin, aggregate in aggregates.items()}
        improve_prices(np.arange(self.block.n_rows), has_many_claims)

        if self.effort.draws is None:
            used_only_aggregates = np.all(list(has_many_claims.values()), axis=0)
            needs_retry = (errors > TOLERANCE * magnitudes) & ~used_only_aggregates
            improve_prices(np.flatnonzero(needs_retry), dict.fromkeys(aggregates, needs_retry))
        return prices

    def _joint_sizes(self, expression: Expression) -> list[JointSizes]:
        """Return the groups of totals that the mean of an expression needs together, given the known responses."""
        return JointSizes.needed_for(expression, self.margins, self.known)

    def _complete_details(self, expression: Expression, details: Mapping[int, Detail]) -> dict[int, Detail]:
        """Return how much to draw of every unknown total that an expression needs, with each count before its claims.

        A total that is not in `details` is drawn whole if its family has a distribution for it, or else claim by claim.
        The parts of a claim that are drawn together all get the detail of any one of them.
        """
        details = dict(details)
        for group in self._joint_sizes(expression):
            if group.are_parts and "one" in map(details.get, group.drawn):
                details |= dict.fromkeys(group.drawn, "one")

        needed = self.margins.needed_jointly([*expression.margins, *self.known])
        all_details: dict[int, Detail] = {}
        for margin in self.margins.model.roles.conditional:
            if margin in needed and margin not in self.known:
                quickest: Detail = "total" if self.margins.claim_sizes(margin).has_total_distribution else "each"
                all_details[margin] = details.get(margin, quickest)
        return all_details

    def _aggregates(
        self, expression: Expression, details: Mapping[int, Detail], selected_detail: Detail
    ) -> dict[int, Aggregate]:
        """Return, by margin, the sum Σ g(claim) through which an expression sees its claims, if one sum is enough.

        For sum(min(cost, 1000)), g is the claim capped at 1000. Each `Aggregate` has the distribution of such a sum
        given the count, by a Fourier transform, so that the single claims need not be drawn. g may read the given
        responses.

        `details` says, by margin, how much of the claims is to be drawn, such as only their sum or each of them. Only
        the margins whose entry is `selected_detail` are considered.
        """
        group_of_margin = {margin: group for group in self._joint_sizes(expression) for margin in group.drawn}
        aggregates = {}
        for margin, detail in details.items():
            # Claims that share a factor are not independent, as the Fourier transform needs them to be.
            group = group_of_margin.get(margin)
            is_shocked = self.margins.shocks_on((margin,) if group is None else group.drawn)
            if detail != selected_detail or (is_shocked and self._needed_shocks(expression, details)):
                continue
            aggregate = self._aggregate(expression, margin, group)
            if aggregate is not None:
                aggregates[margin] = aggregate
        return aggregates

    def _aggregate(self, expression: Expression, margin: int, group: JointSizes | None) -> Aggregate | None:
        """Return the one sum through which an expression sees a margin's claims, or None if it needs more than that.

        `group` has the totals that are drawn together with this margin, if any are. The parts of a claim have one
        aggregate, which is listed under the first part that it reads. Costs under a size copula have none, and nor do
        parts of which one is given.
        """
        if group is not None and (group.known or not group.are_parts):
            return None
        parts = (margin,) if group is None else group.drawn
        function = only_summed_function(expression, parts, self._exactly_known)
        if function is None or margin != min(set(function.responses).intersection(parts)):
            return None

        sizes = self.margins.claim_sizes(margin)
        usual_counts = mean_counts_given_a_claim(self.margins, margin, self._known_values)
        if group is None:
            return Aggregate(sizes, function, self._known_values, usual_counts)
        tail_index = float(self._tails.expression_indices(expression).min(initial=np.inf))
        return AggregateOfParts(sizes, function, self._known_values, usual_counts, parts=group, tail_index=tail_index)

    def _integrate_on_lattice(self, expression: Expression, details: Mapping[int, Detail], offset: Array) -> Price:
        """Return the finite mean of an expression plus `offset` on each row, with control variates where they help.

        A control brings the error of its whole response, which swamps the small price of a far layer. So rows whose
        error is too large are integrated again without the controls that have a variance, and keep the better price.
        `details` says how much to draw of every total's claims, by margin.
        """
        aggregates = self._aggregates(expression, details, selected_detail="aggregate")
        controls = self._control_variates(expression, aggregates)
        price = self._integrate_with_controls(expression, details, aggregates, controls, offset)

        is_optional = {
            margin: (control.slope != 0) & ~lacks_moment(self._tails.row_indices(margin), 2)
            for margin, control in controls.items()
        }
        is_inaccurate = price.error > TOLERANCE * np.abs(price.mean)
        rows = np.flatnonzero(is_inaccurate & np.any(list(is_optional.values()), axis=0))
        if not rows.size:
            return price

        needed_controls = {}
        for margin, control in controls.items():
            slope = np.where(is_optional[margin], 0.0, control.slope)[rows]
            if slope.any():
                needed_controls[margin] = _ControlVariate(slope, control.mean[rows])
        again = self.take(rows)
        aggregates = again._aggregates(expression, details, selected_detail="aggregate")
        second_price = again._integrate_with_controls(expression, details, aggregates, needed_controls, offset[rows])

        prices = np.array(price)
        is_better = second_price.error < price.error[rows]
        prices[:, rows[is_better]] = np.array(second_price)[:, is_better]
        return Price(*prices)

    def _integrate_with_controls(
        self,
        expression: Expression,
        details: Mapping[int, Detail],
        aggregates: Mapping[int, Aggregate],
        controls: Mapping[int, _ControlVariate],
        offset: Array,
    ) -> Price:
        """Return the finite mean of an expression plus `offset` on each row, by stratified quasi-Monte Carlo.

        The error covers the lattice points, the tables of quantiles, the tail beyond the points, and the grids of any
        Fourier transforms. `details` says how much to draw of every total's claims. It is by margin, as are the
        `aggregates` that are drawn in place of single claims, and the `controls` that are subtracted.

        A row is refused if its given responses have no probability, or if much of its mean lies beyond the points.
        """
        control_slopes = {margin: control.slope for margin, control in controls.items()}
        signs = _SignsSeen.beyond_points(control_slopes.values(), offset)
        offset = offset + sum(product_keeping_zeros(control.slope, control.mean) for control in controls.values())
        user_columns = carried_block(self.block)

        def payoff(outcome: Outcome) -> Array:
            """Return the integrand in each cell of an outcome: the expression less its control variates."""
            values = expression.evaluate(user_columns, outcome)
            if controls:
                signs.add(outcome.rows, values)
            for margin, slope in control_slopes.items():
                values = values - slope[outcome.rows] * outcome.values[margin]
            return values

        # The heaviest tail of that payoff on any row decides how far the points are stretched.
        payoff_tails = replace(self._tails, control_slopes=control_slopes)
        tail_index = float(payoff_tails.expression_indices(expression).min(initial=np.inf))
        joined = self._needed_copula_margins(expression, details)
        joint_sizes = [group for group in self._joint_sizes(expression) if aggregates.keys().isdisjoint(group.drawn)]
        outcomes = Outcomes(self.margins, self.known, joined, details, tail_index, aggregates, joint_sizes)
        shocks = self._needed_shocks(expression, details)
        if shocks:
            refuse_given_totals_of_shocked_claims(self.margins, self._known_values)
            outcomes = replace(outcomes, shocks=PricedShocks(self.margins, shocks), depth=DEPTH_UNDER_SHOCKS)

        cost_per_point = 1 + 2 * self._mean_claims_per_point(details)
        if is_factor(self.margins.model.coupling.copula):
            # All of a point's responses are held at once, and hundreds of them need shorter batches.
            cost_per_point += (len(joined) + len(details)) // _RESPONSES_PER_UNIT_OF_COST
        strata = list(outcomes.strata(payoff, self.effort.seed))
        integral = Integral(strata, cost_per_point, has_steps=expression.has_steps or outcomes.has_steps)
        price = integral(offset, self.effort.draws)

        # A mean is 0/0 where all the weights are zero.
        fault = "the model gives no chance to the responses that are given"
        self.block.refuse(np.isnan(price.mean), fault, "Check them, or give fewer.")

        truncation_error = self._truncation_error(expression, outcomes)
        if truncation_error > _MAX_OUTERMOST_SHARE:
            inner_strata = replace(outcomes, depth=_INNER_DEPTH_FRACTION * outcomes.depth).strata(
                payoff, self.effort.seed
            )
            inner_means = integral.means_at_same_points(list(inner_strata), offset, np.arange(self.block.n_rows))
            self._refuse_means_beyond_reach(price, inner_means)

        price = self._add_systematic_errors(price, truncation_error, outcomes)

        def means_at_fineness(fineness: int, rows: Array) -> Array:
            """Return the means of these rows at the same lattice points, with Fourier grids of another fineness."""
            other_strata = replace(outcomes, fineness=fineness).strata(payoff, self.effort.seed)
            return integral.means_at_same_points(list(other_strata), offset, rows)

        if aggregates:
            price = self._refine_grids(price, means_at_fineness, outcomes.fineness)
        return signs.bound(price) if controls else price

    def _refine_grids(self, price: Price, means_at_fineness: Callable[[int, Array], Array], fineness: int) -> Price:
        """Return the price with the error of the Fourier transforms' grids, after refining them where that matters.

        The error shows in how the mean changes from one fineness of the grids to the next, at the same lattice points.

        Args:
            price: The price, whose error does not yet cover the grids.
            means_at_fineness: Takes a fineness and the numbers of some rows, and returns their means.
            fineness: The fineness at which the price was worked out.
        """
        if self.effort.draws is None:
            # Errors add in squares. The grids may use what the other errors leave of the tolerance, or else match them.
            spare_squared_error = (TOLERANCE * price.magnitude) ** 2 - price.error**2
            allowed_errors = np.where(spare_squared_error > 0, np.sqrt(spare_squared_error), price.error)
        else:
            allowed_errors = np.maximum(price.error, _NEGLIGIBLE_ERROR * price.magnitude)

        means = price.mean.copy()
        coarser_means = means_at_fineness(fineness - 1, np.arange(means.size))
        grid_errors = _GRID_SAFETY_FACTOR * np.abs(means - coarser_means)
        for next_fineness in range(fineness + 1, MAX_FINENESS + 1):
            rows = np.flatnonzero(grid_errors > allowed_errors)
            if not rows.size:
                break
            finer_means = means_at_fineness(next_fineness, rows)
            grid_errors[rows] = _GRID_SAFETY_FACTOR * np.abs(finer_means - means[rows])
            means[rows] = finer_means
        return Price(means, np.hypot(price.error, grid_errors), np.maximum(price.magnitude, np.abs(means)))

    def _control_variates(
        self, expression: Expression, aggregates: Mapping[int, Aggregate]
    ) -> dict[int, _ControlVariate]:
        """Return, by margin, the responses to subtract from an expression so that what is left has a light tail.

        A response qualifies if the expression is linear in it far out, and it has a mean but no variance, or has claims
        that depend on their count. Its slope is that of the expression far out. A margin in `aggregates` needs a
        control only if its tail reaches beyond the points, and can have one only if its aggregate is the total.

        Each control has that slope and the response's exact mean. There are none if any response is given. An aggregate
        is one sum Σ g(claim) that is drawn in place of the single claims.
        """
        if self.known:
            # A control needs an exact mean, and a mean given other responses has no closed form.
            return {}

        aggregate_of_margin = {margin: of for of in aggregates.values() for margin in of.summed_margins}
        controls = {}
        for margin in expression.margins:
            tail_index = self._tails.least_index(margin)
            grows_with_count = self.margins.depends_on_count(margin)
            if margin in aggregate_of_margin:
                stretch = Stretch(tail_index, n_coordinates=1)
                truncation_error = stretch.truncation_error(grows_with_count, is_lightened=False)
                if truncation_error < _NEGLIGIBLE_ERROR or not aggregate_of_margin[margin].is_total:
                    continue

            has_mean = tail_index > 1
            lacks_variance = tail_index < 2
            if has_mean and (lacks_variance or grows_with_count):
                slope = self._tails.asymptotic_slope(expression, margin)
                if slope.any():
                    controls[margin] = _ControlVariate(slope, self.margins.mean(margin))
        return controls

    def _needed_copula_margins(self, expression: Expression, details: Mapping[int, Detail]) -> list[int]:
        """Return the margins in the copula that the mean of an expression depends on, given the known responses.

        Any of them, or of the totals in `details`, is refused if its family has only a mean and a variance.
        """
        model = self.margins.model
        needed = self.margins.needed_jointly([*expression.margins, *self.known])
        positions = [position for position, margin in enumerate(model.roles.joined) if margin in needed]
        joined = [model.roles.joined[position] for position in model.coupling.positions_needed_for(positions)]
        check_likelihoods((model.specs[margin] for margin in (*joined, *details)), _NEEDS_A_DISTRIBUTION)
        return joined

    def _mean_claims_per_point(self, details: Mapping[int, Detail]) -> Array:
        """Return the mean number of single claims that one lattice point draws on each row. Refuse a vast number.

        Only the totals whose entry in `details` is "each" are drawn claim by claim.
        """
        n_claims = np.zeros(self.block.n_rows)
        for margin, detail in details.items():
            if detail != "each":
                continue
            count_margin = self.margins.count_margin(margin)
            if count_margin is not None and count_margin in self._known_values:
                n_claims += self._known_values[count_margin]
            else:
                n_claims += self.margins.count(margin).mean()

        fault = f"it needs every single claim, and a policy expects more than {_MAX_CLAIMS_PER_ROW:,} of them"
        remedy = (
            "Check the counts and the unit of the exposure. A term takes any count if it has only a margin's total, or "
            "only one sum(…) of its claims, with no other unknown response inside."
        )
        if self.margins.shocks_on(details):
            remedy = "Check the counts and the unit of the exposure. Or leave these claims out of the shocks, with on=."
        self.block.refuse(np.isfinite(n_claims) & (n_claims > _MAX_CLAIMS_PER_ROW), fault, remedy, n_claims)
        return n_claims

    def _truncation_error(self, expression: Expression, outcomes: Outcomes) -> float:
        """Return a generous estimate of the share of an expression's mean that lies beyond the furthest point.

        It follows from the tail index of the integrand, which `outcomes` holds. The points are taken to reach less far
        under shocks, if claims depend on their count, or if a response has a mean only because others are given.
        """
        grows_with_count = any(map(self.margins.depends_on_count, outcomes.details))
        # A response may have no mean by itself, and have one only because others are given.
        unknown = [margin for margin in expression.margins if margin not in self._exactly_known]
        is_lightened = bool(self.known) and any(self._tails.least_index(margin) <= 1 for margin in unknown)
        stretch = Stretch(outcomes.tail_index, n_coordinates=1)
        return stretch.truncation_error(grows_with_count or outcomes.shocks is not None, is_lightened)

    def _refuse_means_beyond_reach(self, price: Price, inner_means: Array) -> None:
        """Refuse the rows whose mean is still growing where the points end, so that much of it may lie beyond them.

        `inner_means` are the same means from points that stop a little less far out in the tail.
        """
        is_still_growing = np.abs(price.mean - inner_means) > _MAX_OUTERMOST_SHARE * price.magnitude
        fault = "the mean barely exists, and much of it comes from losses too rare to be integrated"
        self.block.refuse(is_still_growing, fault, "Cap the term with min(…, limit).")

    def _add_systematic_errors(self, price: Price, truncation_error: float, outcomes: Outcomes) -> Price:
        """Return a price with the errors added that more lattice points would not reduce.

        They come from the tables of quantiles, from the share `truncation_error` of the mean beyond the furthest point,
        and from the approximation of a history. `outcomes` is the integrand that gave the price.

        A history is the earlier rows of a key, such as a customer. With one, the price's magnitude, against which its
        error is judged, is raised too.
        """
        error = price.error + (_TABLE_ERROR + truncation_error) * price.magnitude

        experience = self.margins.experience
        if not self.margins.has_history:
            return price._replace(error=error)

        positions = [self.margins.model.roles.joined.index(margin) for margin in outcomes.joined]
        copula_error = 0.0 if experience is None else experience.copula_error(positions)
        history_error = np.maximum(_HISTORY_ERROR, copula_error)
        error = np.hypot(error, history_error * price.magnitude)
        # The magnitude is raised, so that a history's usual error is no reason to ask for more points.
        magnitude = price.magnitude * np.hypot(1, _HISTORY_ERROR / TOLERANCE)
        return Price(price.mean, error, magnitude)
