"""Each row's mean by stratified quasi-Monte Carlo, with more points wherever its error is still too large."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm.distributions.integration.price import TOLERANCE, Price
from mglm.distributions.integration.rules import CENTRE_STEP, Stratum, StratumRule, round_centres
from mglm.numerics import Array
from mglm.numerics.lattice import MAX_LATTICE_POINTS, N_COSETS, lattice_error_bound

# While a row has few points, more are cheap, and its error is brought well inside the tolerance. After that, just
# inside it is enough. The targets are fractions of the tolerance.
_FEW_POINTS = 2**14
_TARGET_WITH_FEW_POINTS = 0.7
_TARGET_WITH_MANY_POINTS = 0.98
# The most points of one rule, unless the user asks for more. A row whose points cost more than the usual gets fewer in
# proportion, but by no more than the given factor.
_MAX_DEFAULT_POINTS = 2**19
_USUAL_COST_PER_POINT = 4
_MAX_POINTS_REDUCTION = 32
# More points are of little use if the rules that may still grow have less than this fraction of the largest error.
_MIN_REDUCIBLE_ERROR = 0.3
# A rule is doubled if its squared error per point is at least this fraction of that of the row's best rule.
_MIN_RELATIVE_GAIN = 0.25
# A rule in which so many points have paid nothing is taken to pay nothing.
_MAX_POINTS_WITHOUT_PAYMENT = 4096
# A focused rule that has fewer points than another of its stratum, by more than this factor, must catch up.
_MAX_POINTS_RATIO = 4
# Where values cancel, the error is judged against at least this fraction of the amount that cancels.
FRACTION_OF_CANCELLED = 0.1
# Payments are sparse, and are worth focused rules, if their effective sample size is below this fraction of the points.
_SPARSE_FRACTION = 0.15
# Each stretched coordinate needs a focused rule, so a stratum with more coordinates than this gets none.
_MAX_FOCUSED_RULES = 6
# So many times, a focused rule moves its centre to the payments that it has found, before its points count.
_N_PILOT_RUNS = 2


class _RunningEstimate(NamedTuple):
    """What the points so far say of each row's mean.

    Attributes:
        means: The estimate for each row.
        rule_errors: What each rule adds to its error, as (rules, rows). These errors add in squares.
        magnitudes: The amount against which each row's error is judged.
    """

    means: Array
    rule_errors: Array
    magnitudes: Array

    @property
    def errors(self) -> Array:
        """Each row's total error: the root of the sum of squares over the rules, whose shifts are independent."""
        return np.sqrt((self.rule_errors**2).sum(axis=0))


class Integral:
    """An adaptive integral over strata. Calling it doubles the points of each rule and row until the error is small.

    Attributes:
        strata: Disjoint events that together cover every outcome.
        cost_per_point: About how many claims one point draws, for each row.
        has_steps: Whether the integrand may jump.
        rules: The base rule of each stratum, followed by any focused rules that have been added for rare payments.
    """

    def __init__(self, strata: Sequence[Stratum], cost_per_point: Array, has_steps: bool) -> None:
        """Set up one base lattice rule for each stratum, with no points yet."""
        self.strata = strata
        self.cost_per_point = cost_per_point
        self.has_steps = has_steps
        no_centres = np.zeros((cost_per_point.size, 0, 0))
        self.rules = [StratumRule(stratum, cost_per_point, has_steps, no_centres) for stratum in strata]

    def __call__(self, offset: Array, draws: int | None) -> Price:
        """Return each row's integral plus `offset`, by doubling the lattice points until no row needs more.

        Each stratum has one or more rules, each a lattice of points. The result also has the error and the magnitude to
        judge it by. The points have a limit, so an error may remain above the tolerance.

        Args:
            offset: The part of each row's mean that is known in closed form. The tolerance applies to the sum.
            draws: About how many points each row gets over all strata. With None, it gets what the tolerance needs.
        """
        rows_by_rule = [stratum.rows for stratum in self.strata]
        while any(rows.size for rows in rows_by_rule):
            # The loop runs over a copy, because focusing appends to the rules.
            for rule, rows in zip(self.rules.copy(), rows_by_rule, strict=True):
                rule.double_points(rows)
                if rule.is_base:
                    self._focus_on_rare_payments(rule, rows)

            needs_points = self._needs_more_points(offset) if draws is None else self._has_fewer_points_than(draws)
            rows_by_rule = [np.flatnonzero(of_rule) for of_rule in needs_points]

        estimate = self._estimate(offset)
        return Price(estimate.means, estimate.errors, estimate.magnitudes)

    def means_at_same_points(self, strata: Sequence[Stratum], offset: Array, rows: Array) -> Array:
        """Return the means of some rows, plus `offset`, for another integrand at the very points that they have had.

        `strata` are this integral's strata with the other integrand. The points are common random numbers, so a change
        in a mean shows the change in the integrand, and not the noise of the points.
        """
        stratum_by_seed = {stratum.seed: stratum for stratum in strata}
        repeat = Integral([], self.cost_per_point, self.has_steps)
        for rule in self.rules:
            stratum = stratum_by_seed[rule.stratum.seed]
            copy = StratumRule(stratum, self.cost_per_point, self.has_steps, rule.centres, rule.region)
            copy.integrates_values = rule.integrates_values
            copy.add_points(rows, rule.n_points[rows], only_new=False)
            repeat.rules.append(copy)
        return repeat._estimate(offset).means[rows]

    @property
    def _n_points(self) -> Array:
        """The number of lattice points so far, as (rules, rows)."""
        return np.array([rule.n_points for rule in self.rules])

    def _estimate(self, offset: Array) -> _RunningEstimate:
        """Return each row's mean plus `offset`, and its error, from the points so far.

        With values v and weights w, the mean is the ratio estimator Σ mean(wv) / Σ mean(w), summed over the rules. Its
        error comes from the spread of the residuals Σw(v − mean) between the cosets of each lattice (delta method).

        A rule is one lattice of points, and the error is returned for each rule apart. The result also has the
        magnitude against which the error is judged: |mean + offset|, or a fraction of the amount that cancels if that
        is more.
        """
        # All are (rules, rows), and the first two have a last axis of cosets.
        weight_sums = np.array([rule.weight_sums for rule in self.rules])
        value_sums = np.array([rule.value_sums for rule in self.rules])
        absolute_sums = np.array([rule.absolute_sums for rule in self.rules])
        largest_values = np.array([rule.largest_values for rule in self.rules])
        n_points = np.maximum(self._n_points, 1)

        total_weight = (weight_sums.sum(axis=2) / n_points).sum(axis=0)
        means = (value_sums.sum(axis=2) / n_points).sum(axis=0) / total_weight

        # All cosets may agree on a jump and still miss it by one point, so the error is at least one point's value.
        coset_errors = lattice_error_bound(value_sums - means[:, None] * weight_sums)
        rule_errors = np.maximum(coset_errors, largest_values) / n_points / total_weight

        mean_absolute_values = (absolute_sums / n_points).sum(axis=0) / total_weight
        cancelled = mean_absolute_values - np.abs(means)
        magnitudes = np.maximum(np.abs(means + offset), FRACTION_OF_CANCELLED * cancelled)
        return _RunningEstimate(means + offset, rule_errors, magnitudes)

    def _needs_more_points(self, offset: Array) -> Array:
        """Return which lattice rules should double their points on which rows, as a mask of shape (rules, rows).

        A rule is one lattice of points, and a point pays if its weighted value is not zero. A rule that is below its
        limit of points is doubled for any of three reasons:

        1. The row's error is above the tolerance, and this rule is among the cheapest ways to reduce it.
        2. None of the rule's points has paid, so its error of zero cannot be trusted yet.
        3. It has far fewer points than a neighbouring rule of the same stratum.

        `offset` is the part of each row's mean that is known in closed form. The tolerance applies to the whole mean.
        """
        n_points = self._n_points
        reduction = np.clip(self.cost_per_point / _USUAL_COST_PER_POINT, 1, _MAX_POINTS_REDUCTION)
        max_points = _MAX_DEFAULT_POINTS / reduction
        # A rule that has no points on a row does not apply to that row.
        can_grow = (n_points > 0) & (n_points < max_points)

        reduces_error = _reduces_error_cheaply(self._estimate(offset), n_points, can_grow)
        may_miss_payments = self._may_miss_payments(n_points)
        lags_behind = self._lags_behind_neighbours(n_points)
        return can_grow & (reduces_error | may_miss_payments | lags_behind)

    def _may_miss_payments(self, n_points: Array) -> Array:
        """Return which rules have found no payment on a row, and have too few points to conclude that there is none.

        A rule is one lattice of points, and a point pays if its weighted value is not zero. A rule without payments
        shows an error of zero, although a payment may lie further in the tail. So it follows the rules that did find
        payments, as they take more points. `n_points` and the result are (rules, rows).
        """
        has_paid = np.array([rule.absolute_sums > 0 for rule in self.rules])
        integrates_values = np.array([rule.integrates_values for rule in self.rules])
        values_can_vary = np.array([[rule.stratum.n_stretched > 0] for rule in self.rules])
        is_focused = np.array([not rule.is_base for rule in self.rules])

        # Half the points of the largest paying rule are enough. But if payments were so rare as to need a focused rule,
        # an unfocused search needs more points than that rule did. If no rule has paid, only the overall limit applies.
        n_paying_points = (n_points * has_paid).max(axis=0)
        payments_are_rare = has_paid[is_focused].any(axis=0)
        n_enough = np.where(payments_are_rare, 4 * n_paying_points, n_paying_points / 2)
        n_enough = np.where(has_paid.any(axis=0), n_enough, np.inf)
        n_enough = np.minimum(n_enough, _MAX_POINTS_WITHOUT_PAYMENT)

        return ~has_paid & values_can_vary & integrates_values & (n_points < n_enough)

    def _lags_behind_neighbours(self, n_points: Array) -> Array:
        """Return which focused rules have far fewer points than another focused rule of the same stratum.

        A focused rule is a lattice whose points are centred on one region of rare, non-zero values (importance
        sampling). A narrow ridge of such values that takes many points in one rule's region may run on into the next
        region, whose rule has yet to meet it. `n_points` and the result are (rules, rows).
        """
        lags_behind = np.zeros(n_points.shape, bool)
        for stratum in self.strata:
            indices = [self.rules.index(rule) for rule in self._focused_rules(stratum)]
            n_most_points = n_points[indices].max(axis=0, initial=0)
            lags_behind[indices] = _MAX_POINTS_RATIO * n_points[indices] < n_most_points
        return lags_behind

    def _has_fewer_points_than(self, draws: int) -> Array:
        """Return which rules have less than their stratum's equal share of `draws` points, as a (rules, rows) mask."""
        n_points = self._n_points
        n_wanted = min(draws / len(self.strata), MAX_LATTICE_POINTS)
        # A rule with only one point for each coset has a constant integrand, and one with none does not apply.
        gains_from_points = n_points > N_COSETS
        return gains_from_points & (n_points < n_wanted)

    def _focused_rules(self, stratum: Stratum) -> list[StratumRule]:
        """Return the importance-sampling rules that have been added for a stratum's rare payments, if any."""
        return [rule for rule in self.rules if rule.stratum is stratum and not rule.is_base]

    def _focus_on_rare_payments(self, base: StratumRule, rows: Array) -> None:
        """Switch to adaptive importance sampling on those of the rows whose payments are rare and far in the tail.

        A payment is a value of the integrand that is not zero. The stratum gets one focused rule, a lattice with its
        own centre, for each coordinate that is stretched into the upper tail. With too many such coordinates, nothing
        is done. Pilot runs move the rules' centres to the payments. From then on, the stratum's `base` rule estimates
        only the total weight of those rows.
        """
        rows = rows[_has_rare_payments(base, rows)]
        n_coordinates = base.stratum.n_stretched
        if not rows.size or n_coordinates > _MAX_FOCUSED_RULES:
            return

        focused_rules = self._focused_rules(base.stratum)
        if not focused_rules:
            shared_centres = np.zeros((self.cost_per_point.size, n_coordinates, n_coordinates))
            for region in range(n_coordinates):
                rule = StratumRule(base.stratum, self.cost_per_point, self.has_steps, shared_centres, region)
                focused_rules.append(rule)
                self.rules.append(rule)

        # A sum is large where any one of its terms is. So rule k starts with coordinate k as far out as all the
        # coordinates were together. The rules share one array of centres.
        excess_logits = np.maximum(base.payment_centres(rows) - CENTRE_STEP, 0)
        distances = round_centres(excess_logits.sum(axis=1))
        focused_rules[0].centres[rows] = CENTRE_STEP + distances[:, None, None] * np.eye(n_coordinates)
        for rule in focused_rules:
            rule.integrates_values[rows] = True

        # The regions depend on all the centres, so no centre moves until every rule has had its pilot points.
        for _ in range(_N_PILOT_RUNS):
            for rule in focused_rules:
                rule.double_points(rows)
            for rule in focused_rules:
                rule.recentre(rows)

        for rule in focused_rules:
            rule.double_points(rows)
        base.integrates_values[rows] = False
        base.reset_value_sums(rows)


def _reduces_error_cheaply(estimate: _RunningEstimate, n_points: Array, can_grow: Array) -> Array:
    """Return the rules that best reduce the error of each row that is above its tolerance, as a (rules, rows) mask.

    A rule is one lattice of points. Doubling it costs as many points as it has, and removes a part of its squared
    error. So the gain for each new point is proportional to error² / points, and the rules whose gain is near the row's
    best are chosen.

    The target is a little inside the tolerance. A row gets no rule if its error comes mainly from one that cannot grow.

    Args:
        estimate: The means and the errors so far.
        n_points: The number of lattice points so far, as (rules, rows).
        can_grow: Which rules are still allowed more points, as (rules, rows).
    """
    has_few_points = n_points.sum(axis=0) < _FEW_POINTS
    target_fraction = np.where(has_few_points, _TARGET_WITH_FEW_POINTS, _TARGET_WITH_MANY_POINTS)
    target_errors = TOLERANCE * estimate.magnitudes * target_fraction
    is_inaccurate = estimate.errors > target_errors

    # Give up on a row whose error comes mainly from a rule that has reached its limit.
    largest_error = estimate.rule_errors.max(axis=0)
    largest_reducible_error = (estimate.rule_errors * can_grow).max(axis=0)
    can_improve = largest_reducible_error > _MIN_REDUCIBLE_ERROR * largest_error

    gains = estimate.rule_errors**2 / np.maximum(n_points, 1) * can_grow
    is_near_best = gains >= _MIN_RELATIVE_GAIN * gains.max(axis=0)
    return is_inaccurate & can_improve & is_near_best


def _has_rare_payments(base: StratumRule, rows: Array) -> Array:
    """Return, for each of these rows, whether a few off-centre points of a stratum's base rule carry most of its mean.

    "A few" is judged by Kish's effective sample size, (Σ|wv|)² / Σ(wv)², for values v and weights w. A row that the
    rule has already handed over to focused rules does not count.

    The base rule is the stratum's ordinary lattice. Off-centre means that the points' logits, averaged with the weights
    |wv|, do not round to zero.
    """
    is_sparse = base.absolute_sums[rows] ** 2 < _SPARSE_FRACTION * base.n_points[rows] * base.square_sums[rows]
    is_off_centre = round_centres(base.payment_centres(rows)).any(axis=1)
    return is_sparse & is_off_centre & base.integrates_values[rows]
