"""The mean of one part of a term, on rows of one kind: in closed form where it is linear, or else by integration."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.reductions import kinds_of
from mglm.distributions.conditioning import GivenResponse, refuse_sum
from mglm.distributions.integration.aggregates import (
    GREATEST_FINENESS,
    Aggregate,
    batches,
    only_aggregate,
    usual_counts,
)
from mglm.distributions.integration.claims import Detail
from mglm.distributions.integration.interpolation import ENOUGH_ROWS, Coordinates, interpolated
from mglm.distributions.integration.outcomes import Outcomes
from mglm.distributions.integration.parts import TermPart
from mglm.distributions.integration.rules import TOLERANCE, Integral
from mglm.distributions.integration.stretch import Stretch
from mglm.distributions.integration.tails import Tails
from mglm.distributions.margins import Margins
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.terms import Expression, Outcome, refuse_undefined
from mglm.distributions.univariate.distribution import lacks_moment, times
from mglm.formula.syntax import Name
from mglm.frame.preparing import carried
from mglm.numerics import Array

# Rows that are integrated together.
_ROWS = 8192
# If a row that claims expects so many claims, the fast Fourier transform is quicker than to draw each of them.
MANY_CLAIMS = 5
# The mean count of a row whose single claims are drawn. Each of its hundreds of points draws them all.
_MOST_CLAIMS_IN_A_ROW = 100_000
# Errors as shares of a mean: of rounding in a closed form, of the tables of quantiles, and of a history's curves.
_BY_ROUNDING = 1e-10
_BY_TABLES = 2e-5
_BY_HISTORY = 5e-3
# A grid's error is stated as so many times the change from the next coarser grid, which is itself more than the error.
_GRID_MARGIN = 2
# With `draws`, grids are refined until their error is below that of the points, or below this share of the mean.
_FINE_ENOUGH = 1e-4
# An amount so large that a term's slope in it is not lost beside the rest of the term.
_VAST = 1e20
_NEEDS_A_DISTRIBUTION = "a term that is not linear, or given,"


class Price(NamedTuple):
    """By row. An `error` is judged against the `size`, which is that of the mean unless the term's values cancel."""

    mean: Array
    error: Array
    size: Array

    @classmethod
    def exact(cls, mean: Array) -> "Price":
        return cls(mean, _BY_ROUNDING * np.abs(mean), np.abs(mean))


class Effort(NamedTuple):
    """`draws` fixes the number of points, which is otherwise what each row needs. The `seed` moves them."""

    draws: int | None = None
    seed: int = 0


class _Control(NamedTuple):
    """A control variate: `slope` times a response is taken from the term, and times its `mean` is added back."""

    slope: Array
    mean: Array


def bearing_on(margins: Margins, wanted: Iterable[int]) -> list[int]:
    """Return the margins whose distributions the joint distribution of these responses may depend on."""
    if margins.model.coupling.needs_intervals:
        return list(range(len(margins.model.names)))
    return sorted(margins.with_their_counts(wanted))


@dataclass(frozen=True, eq=False)
class AlikeRows:
    """Rows of which the same kinds of things are `known`."""

    margins: Margins
    known: Mapping[int, GivenResponse]
    effort: Effort

    @property
    def block(self) -> Block:
        return self.margins.block

    def take(self, rows: Array) -> "AlikeRows":
        if rows.size == self.block.size:
            return self
        known = {margin: of_margin.take(rows) for margin, of_margin in self.known.items()}
        return AlikeRows(self.margins.take(rows), known, self.effort)

    @cached_property
    def _exactly_known(self) -> list[int]:
        return [margin for margin, known in self.known.items() if known.is_exact]

    @cached_property
    def _known_values(self) -> dict[int, Array]:
        return {margin: self.known[margin].values for margin in self._exactly_known}

    @cached_property
    def _tails(self) -> Tails:
        return Tails(self.margins, self._exactly_known)

    def price(self, part: TermPart) -> Price:
        """Return the part's mean on each row, by the cheapest route that is open to it.

        1. If all its responses are given, it is the part's value.
        2. If it is linear and nothing is given, it is its value at the means.
        3. If it is linear in the claims of one total, it is the mean count times the mean for one claim.
        4. Otherwise it is an integral, in which each total is drawn in the least `Detail` that the part needs.
        """
        expression = part.expression
        self._check_sums(expression)
        if set(expression.margins) <= set(self._exactly_known):
            values = self._at(expression, self._known_values)
            refuse_undefined(self.block, np.flatnonzero(~np.isfinite(values)))
            return Price.exact(values)
        if part.is_linear and not expression.sums and not self.known:
            price = Price.exact(self._linear(expression, {i: self.margins.mean(i) for i in expression.margins}))
            return price if self.margins.experience is None else price._replace(error=_BY_HISTORY * price.size)
        margin, *others = expression.margins
        is_linear_in_one_total = part.is_linear and not others and not self.margins.is_joined(margin)
        if not is_linear_in_one_total:
            summed = [of_sum for of_sum, _ in expression.sums.values()]
            return self._integrated(expression, dict.fromkeys(summed, "each"))
        if self.margins.depends_on_count(margin):
            return self._integrated(expression, {margin: "one" if expression.sums else "mean"})
        return self._by_claim(expression, margin)

    def _check_sums(self, expression: Expression) -> None:
        for margin, _ in expression.sums.values():
            if margin in self.known:
                refuse_sum(self.margins, margin)

    def _at(self, expression: Expression, values: Mapping[int, Array]) -> Array:
        """Return the expression at these values of some responses, where the others are zero."""
        of_all = {i: values.get(i, np.zeros(self.block.size)) for i in expression.margins}
        return expression.on(carried(self.block), Outcome.of_one_claim_each(np.arange(self.block.size), of_all))

    def _linear(self, expression: Expression, means: Mapping[int, Array]) -> Array:
        """Return a linear expression at the means. An infinite mean counts only where its coefficient is not zero."""
        at_zero = self._at(expression, {})
        refuse_undefined(self.block, np.flatnonzero(~np.isfinite(at_zero)))
        values = self._at(expression, {i: np.where(np.isinf(mean), 0.0, mean) for i, mean in means.items()})
        for i, mean in means.items():
            rise = self._at(expression, {i: _VAST * np.isinf(mean)}) - at_zero
            values = values + times(rise, np.array(np.inf))
        return values

    def _by_claim(self, expression: Expression, margin: int) -> Price:
        """Return the mean count times the mean for one claim (Wald's identity)."""
        count = self._mean_count(expression, margin)
        at_zero = self._at(expression, {})
        if expression.sums:
            one_claim = AlikeRows(self.margins.with_counts_of(margin, 1.0 * (count.mean > 0)), {}, self.effort)
            claim = one_claim._integrated(expression, {margin: "one"}, -at_zero)
        else:
            claim = Price.exact(self._linear(expression, {margin: self.margins.of_one_claim(margin).mean()}) - at_zero)
        mean = at_zero + times(count.mean, claim.mean)
        error = times(count.mean, claim.error) + times(count.error, np.abs(claim.mean)) + _BY_ROUNDING * np.abs(at_zero)
        return Price(mean, error, np.maximum(np.abs(mean), times(count.mean, claim.size)))

    def _mean_count(self, expression: Expression, margin: int) -> Price:
        count_margin = self.margins.count_margin(margin)
        if count_margin is None:
            return Price.exact(self.margins.count(margin).mean())
        count = Name(self.margins.model.names[count_margin])
        return self.price(TermPart(expression.part(count), (count,)))

    def _integrated(self, expression: Expression, details: Mapping[int, Detail], shift: Array | None = None) -> Price:
        """Return the mean plus `shift`. A total that is not in `details` is drawn in the quickest way that it allows.

        In a large book, most rows are interpolated between those that are integrated.
        """
        size = self.block.size
        check_likelihoods((self.margins.model.specs[i] for i in expression.margins), _NEEDS_A_DISTRIBUTION)
        shifts = np.zeros(size) if shift is None else shift

        def integrate(rows: Array) -> Array:
            prices = np.empty((3, rows.size))
            for start in range(0, rows.size, _ROWS):
                batch = rows[start : start + _ROWS]
                prices[:, start : start + _ROWS] = self.take(batch)._finite_or_not(expression, details, shifts[batch])
            return prices

        margins = bearing_on(self.margins, [*expression.margins, *self.known])
        is_smooth = self.margins.experience is None and not any(map(self.margins.depends_on_count, margins))
        if size < ENOUGH_ROWS or self.effort.draws is not None or not is_smooth:
            return Price(*integrate(np.arange(size)))
        return Price(*interpolated(integrate, *self._coordinates(expression, margins)))

    def _coordinates(self, expression: Expression, margins: Iterable[int]) -> tuple[Array, Array]:
        """Return what the price is smooth in, and the kinds of rows that are alike in all else."""
        coordinates = Coordinates([], [known.values for known in self.known.values()])
        coordinates.add_copula(self.margins.model.stack.copula_on(self.block))
        for margin in margins:
            coordinates.add(self.margins[margin])
        if self._tails.any_heavy(expression):
            coordinates.rough.append(1.0 * lacks_moment(self._tails.of(expression), 1))
        of_term = [carried(self.block).columns[name] for name in expression.columns]
        kind_of_row, _ = kinds_of([*coordinates.rough, *of_term], self.block.size)
        return np.array(coordinates.smooth), kind_of_row

    def _finite_or_not(self, expression: Expression, details: Mapping[int, Detail], shift: Array) -> Array:
        """Return the three parts of the price, which is infinite on the rows whose tails give the term no mean."""
        prices = np.empty((3, self.block.size))
        is_infinite = lacks_moment(self._tails.of(expression), 1)
        if is_infinite.any():
            prices[0] = self._tails.signs(expression) * np.inf
            prices[1] = np.nan
            prices[2] = np.inf
        finite = np.flatnonzero(~is_infinite)
        if finite.size:
            prices[:, finite] = self.take(finite)._by_number_of_claims(expression, details, shift[finite])
        return prices

    def _by_number_of_claims(self, expression: Expression, details: Mapping[int, Detail], shift: Array) -> Array:
        """Return the three parts of the price. Where a row has many claims, one aggregate stands for them if it can.

        So it does on any other row on which single claims leave too large an error.
        """
        details = self._all_details(expression, details)
        aggregates = self._aggregates(expression, details, "each")
        if not aggregates:
            return np.array(self._by_lattice(expression, details, shift))
        prices = np.full((3, self.block.size), np.inf)

        def price_rows(chosen: Array, by_aggregate: Mapping[int, Array]) -> None:
            for rows, margins in batches(aggregates, by_aggregate, chosen):
                of_batch: dict[int, Detail] = {i: "aggregate" if i in margins else details[i] for i in details}
                price = self.take(rows)._by_lattice(expression, of_batch, shift[rows])
                is_better = ~(price.error > prices[1, rows])
                prices[:, rows[is_better]] = np.array(price)[:, is_better]

        has_many = {margin: aggregate.usual_counts >= MANY_CLAIMS for margin, aggregate in aggregates.items()}
        price_rows(np.arange(self.block.size), has_many)
        if self.effort.draws is None:
            _, errors, sizes = prices
            is_rough = (errors > TOLERANCE * sizes) & ~np.all([*has_many.values()], axis=0)
            price_rows(np.flatnonzero(is_rough), dict.fromkeys(aggregates, is_rough))
        return prices

    def _all_details(self, expression: Expression, details: Mapping[int, Detail]) -> dict[int, Detail]:
        """Return the detail of every total that is drawn, with each count before its own claims."""
        wanted = self.margins.with_their_counts([*expression.margins, *self.known])
        drawn: dict[int, Detail] = {}
        for margin in self.margins.model.roles.conditional:
            if margin in wanted and margin not in self.known:
                drawn[margin] = details.get(margin, "total" if self.margins.sizes(margin).has_total else "each")
        return drawn

    def _aggregates(
        self, expression: Expression, details: Mapping[int, Detail], detail: Detail
    ) -> dict[int, Aggregate]:
        """Return an aggregate for each margin that has this detail, if the expression sees it through only one."""
        aggregates = {}
        for margin in (i for i in details if details[i] == detail):
            function = only_aggregate(expression, margin, self._exactly_known)
            if function is not None:
                counts = usual_counts(self.margins, margin, self._known_values)
                aggregates[margin] = Aggregate(self.margins.sizes(margin), function, self._known_values, counts)
        return aggregates

    def _by_lattice(self, expression: Expression, details: Mapping[int, Detail], shift: Array) -> Price:
        aggregates = self._aggregates(expression, details, "aggregate")
        controls = self._controls(expression, aggregates)
        slopes = {margin: control.slope for margin, control in controls.items()}
        tail_index = replace(self._tails, less=slopes).of(expression).min(initial=np.inf)
        outcomes = Outcomes(
            self.margins, self.known, self._joined(expression, details), details, float(tail_index), aggregates
        )
        columns = carried(self.block)

        def payoff(outcome: Outcome) -> Array:
            values = expression.on(columns, outcome)
            for margin, slope in slopes.items():
                values = values - slope[outcome.rows] * outcome.values[margin]
            return values

        work = 1 + 2 * self._single_claims(outcomes)
        strata = list(outcomes.strata(payoff, self.effort.seed))
        offset = shift + sum(times(control.slope, control.mean) for control in controls.values())
        integral = Integral(strata, work, expression.has_steps or outcomes.has_steps)
        price = Price(*integral(offset, self.effort.draws))
        fault = "the model gives no chance to the responses that are given"
        self.block.refuse(np.isnan(price.mean), fault, "Check them, or give fewer.")
        price = self._with_further_errors(price, expression, outcomes)

        def means_at(fineness: int, rows: Array) -> Array:
            finer_strata = replace(outcomes, fineness=fineness).strata(payoff, self.effort.seed)
            return integral.means_again(list(finer_strata), offset, rows)

        return self._with_error_of_grids(price, means_at, outcomes.fineness) if aggregates else price

    def _with_error_of_grids(self, price: Price, means_at: Callable[[int, Array], Array], fineness: int) -> Price:
        """Return the price with the error of the transforms' grids, which are refined where that error matters.

        The error shows in how the mean changes with the fineness of the grids, at the same points.
        """
        means = price.mean.copy()
        grid_errors = _GRID_MARGIN * np.abs(means - means_at(fineness - 1, np.arange(means.size)))
        allowed = np.maximum(price.error, _FINE_ENOUGH * price.size)
        if self.effort.draws is None:
            room = (TOLERANCE * price.size) ** 2 - price.error**2
            allowed = np.where(room > 0, np.sqrt(room), price.error)
        for finer in range(fineness + 1, GREATEST_FINENESS + 1):
            rows = np.flatnonzero(grid_errors > allowed)
            if not rows.size:
                break
            finer_means = means_at(finer, rows)
            grid_errors[rows] = _GRID_MARGIN * np.abs(finer_means - means[rows])
            means[rows] = finer_means
        return Price(means, np.hypot(price.error, grid_errors), np.maximum(price.size, np.abs(means)))

    def _controls(self, expression: Expression, aggregates: Mapping[int, Aggregate]) -> dict[int, _Control]:
        """Return a control for each response that has a mean but no variance. The rest of the term is then light.

        An aggregate needs one only if its tail reaches beyond the points, and can have one only if it is the total.
        """
        controls = {}
        for margin in () if self.known else expression.margins:
            tail_index = self._tails.least(margin)
            if margin in aggregates:
                beyond_points = Stretch(tail_index, 1).remainder(self.margins.depends_on_count(margin), False)
                if beyond_points < _FINE_ENOUGH or not aggregates[margin].is_total:
                    continue
            if tail_index > 1 and (tail_index < 2 or self.margins.depends_on_count(margin)):
                slope = self._tails.slope(expression, margin)
                if slope.any():
                    controls[margin] = _Control(slope, self.margins.mean(margin))
        return controls

    def _joined(self, expression: Expression, details: Mapping[int, Detail]) -> list[int]:
        """Return the copula's margins that matter. Refuses any that is drawn and has no distribution."""
        model = self.margins.model
        wanted = self.margins.with_their_counts([*expression.margins, *self.known])
        places = model.coupling.involved([place for place, i in enumerate(model.roles.joined) if i in wanted])
        joined = [model.roles.joined[place] for place in places]
        check_likelihoods((model.specs[i] for i in (*joined, *details)), _NEEDS_A_DISTRIBUTION)
        return joined

    def _single_claims(self, outcomes: Outcomes) -> Array:
        """Return the mean number of single claims that a point draws on each row. Refuses a vast number."""
        claims = np.zeros(self.block.size)
        for margin, detail in outcomes.details.items():
            if detail == "each":
                count_margin = self.margins.count_margin(margin)
                if count_margin is not None and count_margin in self._known_values:
                    claims += self._known_values[count_margin]
                else:
                    claims += self.margins.count(margin).mean()
        fault = f"it needs every single claim, and a policy expects more than {_MOST_CLAIMS_IN_A_ROW:,} of them"
        remedy = (
            "Check the counts and the unit of the exposure. A term takes any count if it has only a margin's total, or "
            "only one sum(…) of its claims, with no other unknown response inside."
        )
        self.block.refuse(np.isfinite(claims) & (claims > _MOST_CLAIMS_IN_A_ROW), fault, remedy, claims)
        return claims

    def _with_further_errors(self, price: Price, expression: Expression, outcomes: Outcomes) -> Price:
        """Return the price with the errors that more points would not lessen: of tables, far tails and histories."""
        grows_with_count = any(map(self.margins.depends_on_count, outcomes.details))
        unknown = [i for i in expression.margins if i not in self._exactly_known]
        is_lightened = bool(self.known) and any(self._tails.least(i) <= 1 for i in unknown)
        beyond_points = Stretch(outcomes.tail_index, 1).remainder(grows_with_count, is_lightened)
        error = price.error + (_BY_TABLES + beyond_points) * price.size
        experience = self.margins.experience
        if experience is None:
            return price._replace(error=error)
        places = [self.margins.model.roles.joined.index(i) for i in outcomes.joined]
        error = np.hypot(error, np.maximum(_BY_HISTORY, experience.roughness(places)) * price.size)
        # The size is raised, so that this part of the error is no reason to ask for more points.
        return Price(price.mean, error, price.size * np.hypot(1, _BY_HISTORY / TOLERANCE))
