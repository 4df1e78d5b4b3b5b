"""The responses of a row that are given, and what each says of the others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mglm.base.bounds import LOG_MAX_POINT, LOG_MIN_POINT, UNIFORM_EDGE, Bounds, group_by_pattern
from mglm.distributions.copulas import factor_links
from mglm.distributions.margins import Margins
from mglm.distributions.ranges import UNOBSERVED, RangeRole, UniformRange, roles_of
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.errors import MglmError, counted
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array

# The tail probabilities of a count at which its likeliest value, given a cost, is looked for.
_COUNT_SF_GRID = 10.0 ** -np.linspace(0, 13, 53)
# The grid is multiplied by this, so that its first tail probability is not exactly 1.
_JUST_BELOW_ONE = 1 - 1e-12
# Between two neighbours on that grid, the search goes on in so many rounds, each on so many evenly spaced counts.
_N_FINER_ROUNDS = 5
_N_FINER_COUNTS = 17
# A ratio of likelihoods is cut at the exponential of this, so that sums of such ratios do not overflow.
_MAX_LOG_RATIO = 300


@dataclass(frozen=True)
class GivenResponse:
    """One response that is observed on some rows, and that other responses are conditional on.

    Attributes:
        values: The observed value on each row. A censored value is only a lower bound.
        role: The kind of range that its uniform lies in. A censored response has the role of being drawn.
        side: log F(y−) and log F(y), or None if the copula does not join the response.
        count_is_unknown: Whether it is a cost that is given without its claim count, and so is evidence of that count.
    """

    values: Array
    role: RangeRole
    side: Bounds | None = None
    count_is_unknown: bool = False

    @property
    def is_exact(self) -> bool:
        """Whether the values are the response itself, and not censored lower bounds."""
        return self.role != RangeRole.DRAWN

    @property
    def range(self) -> UniformRange:
        """The range of the copula's uniform that gives each observed value. The copula must join the response."""
        assert self.side is not None
        return UniformRange(self.role, self.side)

    def take(self, rows: Array) -> "GivenResponse":
        """Return the same response on some of the rows."""
        side = None if self.side is None else self.side.take(rows)
        return replace(self, values=self.values[rows], side=side)


def _observed_values(margins: Margins, margin: int) -> Array:
    """Return a response's column in the block of rows, with NaN where it is missing."""
    return np.asarray(margins.block.columns[margins.model.specs[margin].response.key])


def _roles_and_bounds(margins: Margins, margin: int) -> tuple[Array, Bounds | None]:
    """Return the `RangeRole` of each row's value of a response, or `UNOBSERVED`; and the bounds log F(y−) and log F(y).

    The role says where the uniform F(y) lies: at a point, in the interval of an atom, or anywhere above a censored
    value. A total over a count is outside the copula. It has no bounds, and it is refused if it is censored.
    """
    block = margins.block
    spec = margins.model.specs[margin]
    is_missing = np.isnan(_observed_values(margins, margin))
    is_censored = np.zeros(block.n_rows, bool)
    if spec.censored is not None:
        is_censored = np.asarray(block.columns[spec.censored.key]) == 1

    if not margins.is_joined(margin):
        fault = f"{spec.owner}: a cost that is censored, and conditional on its count, cannot be given"
        block.refuse(is_censored, fault, "Give its count alone.")
        return np.where(is_missing, UNOBSERVED, RangeRole.POINT), None

    # A censored value has an interval that reaches u = 1, within which the true value must be drawn.
    side = margins.observed_bounds(margin)
    reaches_one = side.upper == 0
    roles = np.where(is_censored & reaches_one, RangeRole.DRAWN, roles_of(side))
    if factor_links(margins.model.stack.copula) is not None and not margins.model.stack.shocks:
        # A factor copula takes all known values alike. Without this, many responses give each row a pattern of its own.
        roles = np.where(roles == RangeRole.DRAWN, roles, RangeRole.NARROW)
    return np.where(is_missing, UNOBSERVED, roles), side


def check_given(margins: Margins, given: Sequence[int]) -> Array:
    """Refuse values of the `given` responses that cannot be conditioned on, and return a mask of the extreme rows.

    A row is extreme if some given value that is not an atom has F(y) so near to 0 or 1 that its uniform had to be moved
    inwards.
    """
    is_beyond_edge = np.zeros(margins.block.n_rows, bool)
    for margin in given:
        _, side = _roles_and_bounds(margins, margin)
        if side is not None:
            is_at_edge = (side.upper >= LOG_MAX_POINT) | (side.upper <= LOG_MIN_POINT)
            is_beyond_edge |= side.is_point & is_at_edge
        count_margin = margins.count_margin(margin)
        if count_margin is not None:
            _check_cost_against_count(margins, margin, count_margin, count_is_given=count_margin in given)
    _check_given_parts(margins, given)
    return is_beyond_edge


def _check_given_parts(margins: Margins, given: Sequence[int]) -> None:
    """Refuse the rows on which one part's total over several claims is given, and another part depends on it.

    A total does not say how it is shared among the claims, and the size copula joins the parts claim by claim.
    """
    model = margins.model
    parts = [margin for margin in model.dependent_sizes if margin in model.roles.per_claim]
    given_parts = [margin for margin in parts if margin in given]
    if not given_parts:
        return

    n_known = np.sum([~np.isnan(_observed_values(margins, margin)) for margin in given_parts], axis=0)
    count_margin = margins.count_margin(parts[0])
    if count_margin is None:
        counts = margins.count(parts[0]).mean()
    elif count_margin in given:
        counts = _observed_values(margins, count_margin)
    else:
        return
    fault = (
        f"{model.specs[given_parts[0]].owner}: its total over several claims is given, which does not say how large "
        "each claim was, and the size copula joins the parts claim by claim"
    )
    remedy = "Give each claim a row of its own, with a count of 1. Or give the count alone."
    margins.block.refuse((counts > 1) & (n_known > 0) & (n_known < len(parts)), fault, remedy)


def refuse_given_totals_of_shocked_claims(margins: Margins, known_values: Mapping[int, Array]) -> None:
    """Refuse the rows on which a total of several single claims is given, and a shock moves each of those claims.

    The total does not say how large each claim was. `known_values` has the given responses, by margin.
    """
    for margin in known_values.keys() & set(margins.model.roles.per_claim):
        if not margins.shocks_on([margin]):
            continue
        count_margin = margins.count_margin(margin)
        counts = margins.count(margin).mean() if count_margin is None else known_values[count_margin]
        fault = (
            f"{margins.model.specs[margin].owner}: its total over several claims is given, which does not say how "
            "large each claim was, and a shock moves the claims one by one"
        )
        remedy = "Give its count alone. Or leave the total missing on those rows, in a fit with missing='keep'."
        margins.block.refuse((counts > 1) & ~np.isnan(known_values[margin]), fault, remedy)


def findings_beyond_edge(n_rows: int) -> list[Finding]:
    """Return the warning for so many rows whose given response is too unlikely for the copula; or none for no rows."""
    if n_rows == 0:
        return []
    text = (
        f"In {counted(n_rows, 'row')}, a response that is given has a chance below {UNIFORM_EDGE:g} under its margin, "
        "and is taken to have that chance. What it says of the others is then understated. Check those values, or "
        "give that margin a heavier tail."
    )
    return [Finding(FindingKind.OTHER, text)]


def refuse_sum_of_given_total(margins: Margins, margin: int) -> None:
    """Raise the error for a sum() over the single claims of a total that is given."""
    name = margins.model.names[margin]
    raise MglmError(
        f"sum() needs the single claims of {name!r}, of which the data have only the total. Leave {name!r} out of "
        "given; its count may stay."
    )


def _check_cost_against_count(margins: Margins, margin: int, count_margin: int, count_is_given: bool) -> None:
    """Refuse a given cost that contradicts its given claim count, or that lacks a count which cannot be inferred.

    `margin` is the number of the cost's margin, and `count_margin` is that of its count.
    """
    block = margins.block
    spec = margins.model.specs[margin]
    sizes = margins.claim_sizes(margin)
    count_name = margins.model.names[count_margin]
    costs = _observed_values(margins, margin)
    counts = _observed_values(margins, count_margin) if count_is_given else np.full(block.n_rows, np.nan)

    # No claims must cost nothing. The cost of any other count must be a value that a claim can take.
    is_impossible = np.where(counts == 0, costs != 0, ~sizes.only_claim.support.contains(costs))
    has_both = ~np.isnan(counts + costs)
    fault = f"{spec.owner}: the value that is given cannot go with its count {count_name!r}"
    block.refuse(is_impossible & has_both, fault, "Correct those rows, or give only the count.", costs)

    if not sizes.has_total_distribution:
        fault = f"{spec.owner}: its total has no density from which its count could be inferred"
    elif not margins.is_joined(count_margin):
        fault = f"{spec.owner}: its count is itself conditional on another count, and so is not inferred from the cost"
    else:
        return
    block.refuse(np.isnan(counts) & ~np.isnan(costs), fault, f"Give the count {count_name!r} too.")


def group_by_known_responses(
    margins: Margins, given: Sequence[int]
) -> Iterator[tuple[Array, dict[int, GivenResponse]]]:
    """Yield groups of rows that can be conditioned in one way, each with its observed responses by margin.

    Within a group, each of the `given` responses is missing on all rows, or has the same `RangeRole` on all rows: a
    point, an interval, or a censored value.
    """
    if not given:
        yield np.arange(margins.block.n_rows), {}
        return

    roles, sides = zip(*(_roles_and_bounds(margins, margin) for margin in given), strict=True)
    for group_roles, rows in group_by_pattern(np.array(roles)):
        observed = [margin for margin, role in zip(given, group_roles, strict=True) if role != UNOBSERVED]
        known = {}
        for margin, role, side in zip(given, group_roles, sides, strict=True):
            if role == UNOBSERVED:
                continue
            count_margin = margins.count_margin(margin)
            known[margin] = GivenResponse(
                values=_observed_values(margins, margin)[rows],
                role=RangeRole(role),
                side=None if side is None else side.take(rows),
                count_is_unknown=count_margin is not None and count_margin not in observed,
            )
        yield rows, known


def certain_margins(margins: Margins, known: Mapping[int, GivenResponse]) -> list[int]:
    """Return the margins that are not random: those known exactly, and totals over a count that is 0 on every row."""
    exactly_known = [margin for margin, response in known.items() if response.is_exact]
    always_zero = [margin for margin in exactly_known if not known[margin].values.any()]
    # A count comes before the totals over it, so one pass follows a whole chain of them.
    for margin in margins.model.roles.conditional:
        if margins.count_margin(margin) in always_zero:
            always_zero.append(margin)
    return sorted({*exactly_known, *always_zero})


def cost_likelihood(
    margins: Margins, margin: int, count_quantiles: QuantileFunction, costs: Array
) -> Callable[[Array, Array], Array]:
    """Return the likelihood f(cost | count) of each row's observed cost, as a function of row numbers and counts.

    By Bayes' rule, it reweights the counts when a cost is given without its count. It is scaled to be 1 at each row's
    likeliest count given the cost, among a grid of counts. A cost that no plausible count explains is refused.

    Args:
        margins: The distributions of the responses on the rows.
        margin: The number of the cost's margin.
        count_quantiles: The quantile function of the count, before the cost is known.
        costs: The observed cost of each row.
    """
    sizes = margins.claim_sizes(margin)
    support = sizes.only_claim.support

    def loglik(rows: Array, counts: Array) -> Array:
        """Return log f(cost | count) for each pair of a row and a count. A count of 0 explains only a cost of 0."""
        y = costs[rows]
        logliks = np.where(y == 0, 0.0, -np.inf)
        claiming = np.flatnonzero(counts)
        log_densities = sizes.total_distribution(rows[claiming], counts[claiming]).logpdf(y[claiming])
        logliks[claiming] = np.where(support.contains(y[claiming]), log_densities, -np.inf)
        return logliks

    # The grid is even in log(sf), so the prior probability of each step is proportional to its sf.
    all_rows = np.arange(costs.size)
    grid_counts = count_quantiles(all_rows, _COUNT_SF_GRID[None] * _JUST_BELOW_ONE)
    grid_logliks = loglik(np.repeat(all_rows, _COUNT_SF_GRID.size), grid_counts.ravel()).reshape(grid_counts.shape)
    mode_indices = np.argmax(grid_logliks + np.log(_COUNT_SF_GRID), axis=1)
    loglik_at_mode = grid_logliks[all_rows, mode_indices]

    # If the mode is at the end of the grid, the true mode may lie beyond any count that can be drawn.
    last_counts = grid_counts[:, -1]
    can_be_larger = np.nan_to_num(count_quantiles.distribution.sf(last_counts)) > 0
    mode_is_at_end = (grid_counts[all_rows, mode_indices] == last_counts) & (last_counts > 0)
    is_unexplained = (mode_is_at_end & can_be_larger) | ~np.isfinite(loglik_at_mode)
    fault = f"{margins.model.specs[margin].owner}: the cost that is given is beyond all that any likely count explains"
    margins.block.refuse(is_unexplained, fault, "Give the count too.", costs)

    # Large counts have wide gaps in the grid, within which the likelihood may rise far above that at the grid's mode.
    neighbours = np.clip(mode_indices[:, None] + [-1, 1], 0, _COUNT_SF_GRID.size - 1)
    brackets = np.take_along_axis(grid_counts, neighbours, axis=1)
    wide = np.flatnonzero(brackets[:, 1] - brackets[:, 0] > _N_FINER_COUNTS)
    if wide.size:
        loglik_at_mode[wide] = np.fmax(loglik_at_mode[wide], _greatest_between(loglik, wide, brackets[wide]))

    def likelihood(rows: Array, counts: Array) -> Array:
        """Return f(cost | count) for each pair of a row and a count, relative to that at the row's likeliest count."""
        log_ratios = loglik(rows, counts) - loglik_at_mode[rows]
        return np.exp(np.minimum(log_ratios, _MAX_LOG_RATIO))

    return likelihood


def _greatest_between(loglik: Callable[[Array, Array], Array], rows: Array, brackets: Array) -> Array:
    """Return the greatest `loglik` of each of these rows between two counts, by a search on ever finer grids.

    `brackets` has those counts, as (rows, 2).
    """
    for _ in range(_N_FINER_ROUNDS):
        counts = np.round(np.linspace(brackets[:, 0], brackets[:, 1], _N_FINER_COUNTS, axis=1))
        logliks = loglik(np.repeat(rows, _N_FINER_COUNTS), counts.ravel()).reshape(counts.shape)
        neighbours = np.clip(np.argmax(logliks, axis=1)[:, None] + [-1, 1], 0, _N_FINER_COUNTS - 1)
        brackets = np.take_along_axis(counts, neighbours, axis=1)
    return logliks.max(axis=1)
