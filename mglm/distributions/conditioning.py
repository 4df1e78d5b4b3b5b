"""The responses of a row that are given, and what each says of the others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mglm.base.bounds import EDGE, LOG_HIGH, LOG_LOW, Bounds, patterns
from mglm.distributions.margins import Margins
from mglm.distributions.ranges import UNOBSERVED, Range, Role, roles_of
from mglm.distributions.univariate.quantile_function import QuantileFunction
from mglm.errors import MglmError, counted
from mglm.findings import Finding, Kind
from mglm.numerics import Array

# The tails of a count at which its likeliest value, given a cost, is looked for.
_TAILS_OF_COUNT = 10.0 ** -np.linspace(0, 13, 53)
# A ratio of likelihoods is cut at the exponential of this, so that sums of them do not overflow.
_GREATEST_LOG_RATIO = 300


@dataclass(frozen=True)
class GivenResponse:
    """One response's `values` on some rows. A censored one is a lower bound, and has the role of being drawn.

    Only a response that the copula joins has a `side`. A cost `tells_of_count` if it is given without its count.
    """

    values: Array
    role: Role
    side: Bounds | None = None
    tells_of_count: bool = False

    @property
    def is_exact(self) -> bool:
        return self.role != Role.DRAWN

    @property
    def range(self) -> Range:
        assert self.side is not None
        return Range(self.role, self.side)

    def take(self, rows: Array) -> "GivenResponse":
        return replace(self, values=self.values[rows], side=self.side and self.side.take(rows))


def _values(margins: Margins, margin: int) -> Array:
    return np.asarray(margins.block.columns[margins.model.specs[margin].response.key])


def _roles(margins: Margins, margin: int) -> tuple[Array, Bounds | None]:
    """Return the role of each row's value, or `UNOBSERVED`; and their uniforms, if the copula joins the response."""
    block = margins.block
    spec = margins.model.specs[margin]
    is_missing = np.isnan(_values(margins, margin))
    is_censored = np.zeros(block.size, bool)
    if spec.censored is not None:
        is_censored = np.asarray(block.columns[spec.censored.key]) == 1
    if not margins.is_joined(margin):
        fault = f"{spec.owner}: a cost that is censored, and conditional on its count, cannot be given"
        block.refuse(is_censored, fault, "Give its count alone.")
        return np.where(is_missing, UNOBSERVED, Role.POINT), None
    side = margins.side(margin)
    roles = np.where(is_censored & (side.upper == 0), Role.DRAWN, roles_of(side))
    return np.where(is_missing, UNOBSERVED, roles), side


def check_given(margins: Margins, given: Sequence[int]) -> Array:
    """Refuse what cannot be given. Return the rows on which a uniform has had to be moved in from the edge."""
    is_beyond_edge = np.zeros(margins.block.size, bool)
    for margin in given:
        _, side = _roles(margins, margin)
        if side is not None:
            is_beyond_edge |= side.is_point & ((side.upper >= LOG_HIGH) | (side.upper <= LOG_LOW))
        count_margin = margins.count_margin(margin)
        if count_margin is not None:
            _check_against_count(margins, margin, count_margin, count_margin in given)
    return is_beyond_edge


def findings_beyond_edge(rows: int) -> list[Finding]:
    """Return what there is to say of so many rows that `check_given` has marked."""
    text = (
        f"In {counted(rows, 'row')}, a response that is given has a chance below {EDGE:g} under its margin, and is "
        "taken to have that chance. What it says of the others is then understated. Check those values, or give that "
        "margin a heavier tail."
    )
    return [Finding(Kind.OTHER, text)] if rows else []


def refuse_sum(margins: Margins, margin: int) -> None:
    """Raise the error for a sum() over the single claims of a total that is given."""
    name = margins.model.names[margin]
    raise MglmError(
        f"sum() needs the single claims of {name!r}, of which the data have only the total. Leave {name!r} out of "
        "given; its count may stay."
    )


def _check_against_count(margins: Margins, margin: int, count_margin: int, count_is_given: bool) -> None:
    block = margins.block
    spec = margins.model.specs[margin]
    count_name = margins.model.names[count_margin]
    costs = _values(margins, margin)
    counts = _values(margins, count_margin) if count_is_given else np.full(block.size, np.nan)

    support = margins.sizes(margin).only_claim.support
    disagrees = np.where(counts == 0, costs != 0, ~support.contains(costs)) & ~np.isnan(counts + costs)
    fault = f"{spec.owner}: the value that is given cannot go with its count {count_name!r}"
    block.refuse(disagrees, fault, "Correct those rows, or give only the count.", costs)
    if not (margins.sizes(margin).has_total and margins.is_joined(count_margin)):
        fault = f"{spec.owner}: its total has no density from which its count could be inferred"
        block.refuse(np.isnan(counts) & ~np.isnan(costs), fault, f"Give the count {count_name!r} too.")


def alike_in_what_is_known(margins: Margins, given: Sequence[int]) -> Iterator[tuple[Array, dict[int, GivenResponse]]]:
    """Yield sets of rows, with the responses that all of them have, and in the same role."""
    if not given:
        yield np.arange(margins.block.size), {}
        return
    roles, sides = zip(*(_roles(margins, margin) for margin in given), strict=True)
    for pattern, rows in patterns(np.array(roles)):
        observed = [margin for margin, role in zip(given, pattern, strict=True) if role != UNOBSERVED]
        known = {}
        for margin, role, side in zip(given, pattern, sides, strict=True):
            if margin in observed:
                tells_of_count = margins.count_margin(margin) not in (None, *observed)
                values = _values(margins, margin)[rows]
                known[margin] = GivenResponse(values, Role(role), side and side.take(rows), tells_of_count)
        yield rows, known


def certain_margins(margins: Margins, known: Mapping[int, GivenResponse]) -> list[int]:
    """Return the margins that are known exactly, and the totals over a count that is zero on every row."""
    certain = [margin for margin, of_margin in known.items() if of_margin.is_exact]
    all_zero = [margin for margin in certain if not known[margin].values.any()]
    for margin in margins.model.roles.conditional:
        if margins.count_margin(margin) in all_zero:
            all_zero.append(margin)
    return sorted({*certain, *all_zero})


def cost_likelihood(
    margins: Margins, margin: int, count: QuantileFunction, costs: Array
) -> Callable[[Array, Array], Array]:
    """Return the likelihood of each row's cost as a function of rows and counts. It is 1 at the likeliest count."""
    sizes = margins.sizes(margin)
    support = sizes.only_claim.support

    def loglik(rows: Array, counts: Array) -> Array:
        y = costs[rows]
        logliks = np.where(y == 0, 0.0, -np.inf)
        claiming = np.flatnonzero(counts)
        of_totals = sizes.total(rows[claiming], counts[claiming]).logpdf(y[claiming])
        logliks[claiming] = np.where(support.contains(y[claiming]), of_totals, -np.inf)
        return logliks

    rows = np.arange(costs.size)
    counts = count(rows, _TAILS_OF_COUNT[None] * (1 - 1e-12))
    logliks = loglik(np.repeat(rows, _TAILS_OF_COUNT.size), counts.ravel()).reshape(counts.shape)
    likeliest = np.argmax(logliks + np.log(_TAILS_OF_COUNT), axis=1)
    greatest_loglik = logliks[rows, likeliest]

    largest = counts[:, -1]
    can_be_larger = np.nan_to_num(count.distribution.sf(largest)) > 0
    needs_more = (counts[rows, likeliest] == largest) & (largest > 0) & can_be_larger
    fault = f"{margins.model.specs[margin].owner}: the cost that is given is beyond all that any likely count explains"
    margins.block.refuse(needs_more | ~np.isfinite(greatest_loglik), fault, "Give the count too.", costs)

    def likelihood(rows: Array, counts: Array) -> Array:
        return np.exp(np.minimum(loglik(rows, counts) - greatest_loglik[rows], _GREATEST_LOG_RATIO))

    return likelihood
