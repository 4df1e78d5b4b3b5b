"""Which moments of a response or a term are finite. No number of draws can show that, so it is read off the tails.

A tail index α says that the survival function falls as y^−α. Moments of order α and above are infinite. A term that
grows as y^g then has the index α/g. The power g is found by evaluating the term at a few vast amounts, the *probes*.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from mglm.base.bounds import Bounds, unobserved
from mglm.copulas.singular import singular_form
from mglm.data.block import Block
from mglm.distributions.copulas import factor_links, marginal_logliks
from mglm.distributions.integration.growth import growth_of
from mglm.distributions.margins import Margins
from mglm.distributions.shocks.tail_order import tail_order_under_shocks
from mglm.distributions.terms import Expression, Outcome
from mglm.distributions.univariate.compound import Compound
from mglm.frame.preparing import carried_block
from mglm.numerics import Array

# Two amounts beyond any limit of a contract, and their ratio.
_PROBES = np.array([1e20, 1e30])
_PROBE_RATIO = 1e10
# No probe is larger than this, so that the product of two does not overflow.
_MAX_PROBE = 1e150
# For a term that grows faster than any power, the probes are whole numbers that rise in small steps until it overflows.
_RISING_PROBES = np.ceil(1.5 ** np.arange(2.0, 100))
# While some responses are probed, the others are held at each of these in turn: no claim, a small and a vast claim.
_OTHER_AMOUNTS = (0.0, 1.0, 1e12)
# Two tail probabilities, as small as every copula can still work with.
_SMALL_SF = np.array([1e-8, 1e-10])
# Under a singular copula, several points have no density. So this narrow interval of uniforms stands for the median.
_AROUND_MEDIAN = (0.499, 0.501)
# A tail with a higher index is as good as light.
_MAX_HEAVY_INDEX = 30.0
# A term whose power of growth is below this is taken to be bounded.
_MIN_GROWTH = 1e-3
# What is left of a term after its control variates are subtracted is rounding, if it is below this fraction.
_CANCELLATION_TOLERANCE = 1e-9
# Slopes whose relative difference is below this are the same slope.
_SLOPE_TOLERANCE = 1e-6
# With more responses than this, bounds on a term's growth are tried before any probe.
_MAX_RESPONSES_ALWAYS_PROBED = 12


@dataclass(frozen=True, eq=False)
class Tails:
    """The tail indices of the responses, and of expressions of them, on one block of rows.

    Attributes:
        margins: The distributions of the responses on the rows.
        given: The responses whose values are known. They have no tail, and may lighten the tails of the others.
        control_slopes: For some margins, each row's slope. Slope × response is subtracted from every expression.
    """

    margins: Margins
    given: Sequence[int] = ()
    control_slopes: Mapping[int, Array] = field(default_factory=dict)
    _least_indices: dict[int, float] = field(default_factory=dict, init=False, repr=False)

    @property
    def block(self) -> Block:
        return self.margins.block

    @cached_property
    def _user_columns(self) -> Block:
        """The columns of the user's data, which an expression may read."""
        return carried_block(self.block)

    def least_index(self, margin: int) -> float:
        """Return the least tail index of a response among the rows, before any conditioning through the copula."""
        if margin not in self._least_indices:
            if self._count_is_given(margin):
                index = float(self.row_indices(margin).min(initial=np.inf))
            else:
                index = self.margins[margin].min_tail_index()
            self._least_indices[margin] = index
        return self._least_indices[margin]

    def least_conditional_index(self, margin: int) -> float:
        """Return the least tail index of a response among the rows, conditional on the responses that are given.

        Conditioning multiplies the index by the copula's tail order. A response that is itself given has no tail.
        """
        if margin in self.given:
            return np.inf
        return self.least_index(margin) * self._tail_order([margin])

    def has_heavy_response(self, expression: Expression) -> bool:
        """Return whether some response in the expression has, on some row, a tail that falls only as a low power."""
        return any(self.least_index(margin) <= _MAX_HEAVY_INDEX for margin in expression.margins)

    def _count_is_given(self, margin: int) -> bool:
        """Return whether the size of a margin's claims depends on their count, and that count is given."""
        return self.margins.depends_on_count(margin) and self.margins.count_margin(margin) in self.given

    def row_indices(self, margin: int) -> Array:
        """Return a response's tail index on each row. It is infinite on a row without exposure, which cannot claim."""
        distribution = self.margins[margin]
        if isinstance(distribution, Compound) and self._count_is_given(margin):
            indices = distribution.tail_index_given_count()
        else:
            indices = distribution.tail_index()
        return np.where(self.margins.is_exposed(margin), indices, np.inf)

    def _conditional_row_indices(self, margin: int) -> Array:
        """Return a response's tail index on each row, given the known responses. A light tail gets infinity at once."""
        if self.least_index(margin) > _MAX_HEAVY_INDEX:
            return np.full(self.block.n_rows, np.inf)
        return self.row_indices(margin) * self._tail_order([margin])

    def _tail_order(self, margins: Sequence[int]) -> float:
        """Return the tail order κ of these responses: the copula's, or that under a shock if it is lower.

        What is given leaves a shock's factor uncertain, and so is not taken to lighten a tail that the shock moves.
        """
        stack = self.margins.model.stack
        order = self._copula_tail_order(margins)
        if any(margin in shock.links for shock in stack.shocks for margin in margins):
            return min(order, tail_order_under_shocks(stack, margins, _SMALL_SF))
        return order

    def _copula_tail_order(self, margins: Sequence[int]) -> float:
        """Return the copula's tail order κ: these responses are all in their top fraction s with probability about s^κ.

        κ is the number of responses under independence, and 1 under tail dependence. It is measured as the slope of the
        log-probability against log s, between two small values of s. Responses that are given are put at their medians.

        κ is at least 1, and is 1 if it cannot be measured. Responses that neither copula joins all of are
        taken to be independent. κ is infinite if a singular copula rules out that they are all so large.
        """
        model = self.margins.model
        joined = model.roles.joined
        copula = model.stack.copula
        given = self.given
        if margins[0] in model.dependent_sizes:
            joined = model.dependent_sizes
            copula = model.stack.of_sizes.copula
            # A size that is given may have had no claim, and then lightens no tail.
            given = ()
        all_are_joined = set(margins) <= set(joined)
        n_in_copula = len({*margins, *given} & set(joined))
        if not all_are_joined or n_in_copula < 2:
            return float(len(margins))

        in_top_fraction = Bounds(np.log1p(-_SMALL_SF), np.zeros(2))
        anywhere = unobserved(2)
        is_singular = singular_form(copula, len(joined)) is not None
        at_median = Bounds(np.log([0.5, 0.5]))
        if is_singular:
            at_median = Bounds(*(np.full(2, np.log(end)) for end in _AROUND_MEDIAN))

        box = []
        for margin in joined:
            if margin in margins:
                box.append(in_top_fraction)
            elif margin in given:
                box.append(at_median)
            else:
                box.append(anywhere)

        # A box's likelihood is its probability over its widths, which is s^κ / s^len(margins).
        if factor_links(copula) is None:
            logliks = copula.box_log_likelihood(box)
        else:
            sides = {position: side for position, side in enumerate(box) if side is not anywhere}
            logliks = marginal_logliks(copula, len(box), sides)
        if is_singular and np.isneginf(logliks).all():
            return np.inf
        log_sf = np.log(_SMALL_SF)
        order = len(margins) + (logliks[1] - logliks[0]) / (log_sf[1] - log_sf[0])
        return float(max(order, 1.0)) if np.isfinite(order) else 1.0

    def _values_at_probes(self, expression: Expression, probes: Mapping[int, Array], other_amount: float) -> Array:
        """Return an expression less its control variates at chosen values of the responses, as (probes, rows).

        A probe is a trial value, usually a vast one, that shows how the expression grows. A control variate is a slope
        times a response. A remainder that is only rounding becomes zero.

        Args:
            expression: The expression. Each response is taken to be a single claim.
            probes: The values of some responses, by margin. They broadcast to (probes, rows).
            other_amount: The value of every other response.
        """
        shape = np.broadcast_shapes((1, self.block.n_rows), *(amounts.shape for amounts in probes.values()))
        n_probes, n_rows = shape
        responses = {i: np.broadcast_to(probes.get(i, other_amount), shape).ravel() for i in expression.margins}
        outcome = Outcome.of_one_claim_each(expression, np.tile(np.arange(n_rows), n_probes), responses)

        values = expression.evaluate(self._user_columns, outcome)
        controls = sum(slopes[outcome.rows] * responses[margin] for margin, slopes in self.control_slopes.items())
        remainders = values - controls
        is_rounding = np.abs(remainders) < _CANCELLATION_TOLERANCE * np.abs(values)
        return np.where(is_rounding, 0.0, remainders).reshape(shape)

    def _growth_power(self, expression: Expression, probes: Mapping[int, Array]) -> Array:
        """Return, for each row, the power g with which an expression grows between a near and a far probe.

        `probes` has two values for some responses, by margin. They stand for amounts y that are a factor of 10¹⁰
        apart, and |expression| grows as y^g. g is 0 if the expression does not grow, and infinite if it overflows.
        The result is the greatest g over a few values of the other responses.
        """
        has_other_responses = len(expression.margins) > len(probes)
        other_amounts = _OTHER_AMOUNTS if has_other_responses else _OTHER_AMOUNTS[:1]
        ordinary_amounts = dict.fromkeys(probes, np.ones((1, 1)))

        greatest_powers = np.zeros(self.block.n_rows)
        for other_amount in other_amounts:
            # If the expression is not finite even at ordinary amounts, the other responses are the cause.
            is_defined = np.isfinite(self._values_at_probes(expression, ordinary_amounts, other_amount)[0])
            near_values, far_values = np.abs(self._values_at_probes(expression, probes, other_amount))
            ratios = far_values / np.where(near_values > 0, near_values, np.nan)
            powers = np.where(np.isinf(far_values), np.inf, np.log(ratios) / np.log(_PROBE_RATIO))
            greatest_powers = np.fmax(greatest_powers, np.where(is_defined, powers, 0.0))
        return np.where(greatest_powers > _MIN_GROWTH, greatest_powers, 0.0)

    def asymptotic_slope(self, expression: Expression, margin: int) -> Array:
        """Return each row's limit of expression / y as one response y grows, such as 1 for max(y − deductible, 0).

        The result is zero unless that ratio is the same at two vast amounts, and whatever the other responses are.
        """
        amounts = _PROBES[:, None]
        ratios = np.vstack(
            [self._values_at_probes(expression, {margin: amounts}, other) / amounts for other in _OTHER_AMOUNTS]
        )
        slopes = ratios[-1]
        is_constant = np.isclose(ratios, slopes, rtol=_SLOPE_TOLERANCE, atol=0).all(axis=0)
        return np.where(is_constant, np.nan_to_num(slopes), 0.0)

    def signs_of_infinite_means(self, expression: Expression) -> Array:
        """Return the sign that an expression's mean has on each row, if it is infinite: 1, −1, or NaN for ∞ − ∞.

        It is the sign of the expression's vast values, when each response in turn is vast, and when all are.
        """
        amounts = _PROBES[:, None]
        directions = [{margin: amounts} for margin in expression.margins]
        directions.append(dict.fromkeys(expression.margins, amounts))
        far_values = np.array(
            [self._values_at_probes(expression, probes, other_amount=1.0)[-1] for probes in directions]
        )

        vast = _PROBES[0]
        rises = (far_values > vast).any(axis=0)
        falls = (far_values < -vast).any(axis=0)
        signs = np.where(falls, -1.0, 1.0)
        return np.where(rises & falls, np.nan, signs)

    def expression_indices(self, expression: Expression) -> Array:
        """Return the tail index of an expression on each row. Its moments of that order and above are infinite.

        An index α says that the tail probability falls as y^−α. It is the least index over the ways in which the
        expression can be large: by one extreme response, or by two heavy-tailed responses together.
        """
        unknown = [margin for margin in expression.margins if margin not in self.given]
        response_indices = {margin: self._conditional_row_indices(margin) for margin in unknown}

        floor = self._floor_of_indices(expression, response_indices)
        if self.control_slopes and (floor > 1).all():
            # What is left beside the controls only sets how far the points are stretched, and too far does no harm.
            return floor

        least = np.full(self.block.n_rows, np.inf)
        for margin in sorted(unknown, key=self.least_index):
            if (least <= floor * (1 + _SLOPE_TOLERANCE)).all():
                return least
            candidates = self._indices_from_one_response(expression, margin, response_indices[margin])
            least = np.fmin.reduce([least, *candidates])

        heavy = [margin for margin, indices in response_indices.items() if np.isfinite(indices).any()]
        for pair in combinations(heavy, 2):
            if (least <= floor * (1 + _SLOPE_TOLERANCE)).all():
                break
            pair_indices = {margin: response_indices[margin] for margin in pair}
            least = np.fmin(least, self._indices_from_two_responses(expression, pair_indices))
        return least

    def _floor_of_indices(self, expression: Expression, response_indices: Mapping[int, Array]) -> Array:
        """Return a lower bound on an expression's tail index on each row, at which the search for it may stop.

        An expression that is at most C·y^g, for the largest response y, has an index of at least α/g, where α is the
        least of the `response_indices`. The bound is −1, which nothing reaches, for a few responses or an unknown g.
        """
        no_floor = np.full(self.block.n_rows, -1.0)
        if len(response_indices) <= _MAX_RESPONSES_ALWAYS_PROBED:
            return no_floor

        model = self.margins.model
        signed_names = {model.names[i] for i in expression.margins if model.specs[i].family.support.low < 0}
        power = max(growth_of(expression, signed_names).power, float(bool(self.control_slopes)))
        if np.isinf(power):
            return no_floor
        if power == 0:
            return np.full(self.block.n_rows, np.inf)
        return np.min(list(response_indices.values()), axis=0) / power

    def _indices_from_one_response(self, expression: Expression, margin: int, indices: Array) -> Iterator[Array]:
        """Yield the tail index that an expression has on each row, as one response goes to ±∞ or to zero.

        Towards ±∞, an expression that grows as y^g has the index α/g, where α are the response's tail `indices`. Faster
        growth, as of exp(y), and a pole at zero, as of 1/y, are judged from the response's density.

        Each array is a candidate, of which the caller takes the least. It is infinite on the rows where it does not
        apply.
        """
        family = self.margins.model.specs[margin].family
        for sign, end in ((1, family.support.high), (-1, family.support.low)):
            if not np.isinf(end):
                continue
            powers = self._growth_power(expression, {margin: sign * _PROBES[:, None]})
            yield np.where(np.isfinite(powers), indices / powers, np.inf)

            overflows = np.isinf(powers)
            if overflows.any():
                density_indices = self._indices_from_density(expression, margin, sign * _RISING_PROBES)
                yield np.where(overflows, density_indices, np.inf)

        can_approach_zero = family.support.low == 0 and not family.discrete
        if can_approach_zero:
            has_pole = self._growth_power(expression, {margin: 1 / _PROBES[:, None]}) > 0
            if has_pole.any():
                density_indices = self._indices_from_density(expression, margin, 1 / _PROBES)
                yield np.where(has_pole, density_indices, np.inf)

    def _indices_from_two_responses(self, expression: Expression, pair_indices: Mapping[int, Array]) -> Array:
        """Return the tail index that an expression has on each row from two responses that are large together.

        `pair_indices` holds their tail indices, by margin. Let α be the larger one. The probes y^(α/αᵢ) put both
        responses at the tail probability y^−α, and both are that large with the probability y^(−κα), for the copula's
        tail order κ. If the expression grows there as y^g, its index is κα/g.
        """
        lighter_indices = np.maximum(*pair_indices.values())
        probes = {
            margin: np.minimum(_PROBES[:, None] ** (lighter_indices / indices), _MAX_PROBE)
            for margin, indices in pair_indices.items()
        }
        powers = self._growth_power(expression, probes)
        tail_order = self._tail_order(list(pair_indices))
        return np.where(np.isfinite(powers), tail_order * lighter_indices / powers, np.inf)

    def _indices_from_density(self, expression: Expression, margin: int, amounts: Array) -> Array:
        """Return the tail index of an expression h on each row, from the density f of one response y.

        The probability beyond y is about |y|·f(y), so the index is −Δ log(|y|·f(y)) / Δ log|h(y)|. This serves any
        growth, such as exp(y). The `amounts` run towards an end of the support, and the differences are between the
        last two at which h is finite. A row without exposure, or with a negative or undefined ratio, gets infinity.
        """
        log_values = np.log(np.abs(self._values_at_probes(expression, {margin: amounts[:, None]}, other_amount=1.0)))
        n_before_overflow = (log_values < np.inf).cumprod(axis=0).sum(axis=0)
        far_probe = np.maximum(n_before_overflow - 1, 1)
        near_probe = far_probe - 1

        distribution = self.margins.one_claim_distribution(margin)
        log_sf_near = distribution.logpdf(amounts[near_probe]) + np.log(np.abs(amounts[near_probe]))
        log_sf_far = distribution.logpdf(amounts[far_probe]) + np.log(np.abs(amounts[far_probe]))

        rows = np.arange(self.block.n_rows)
        indices = (log_sf_near - log_sf_far) / (log_values[far_probe, rows] - log_values[near_probe, rows])
        return np.where(self.margins.is_exposed(margin) & (indices >= 0), indices, np.inf)
