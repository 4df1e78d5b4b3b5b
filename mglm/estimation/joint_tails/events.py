"""The tails of each row's distribution, as intervals of uniforms, and whether the row's response lies in them.

A tail is made of whole values, so that a count or a zero is either inside it or outside, and needs no jitter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mglm.base.bounds import Atoms, Bounds
from mglm.data.block import Block
from mglm.design.products import scatter_rows
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.model.roles import check_likelihoods
from mglm.errors import MglmError
from mglm.estimation.joint_tails.shocked_margins import quantile_function_of
from mglm.estimation.margins.result import MarginResult
from mglm.estimation.result import ModelResult
from mglm.numerics import Array

# Whether each of the two tails is the upper one. Arrays that have both tails hold them in this order.
TAILS = (False, True)
# A copula reads an interval without width as a point. So an empty tail is made a very thin one, with a probability of
# about 1e-14: an upper tail starts at this log u at most, and a lower tail ends at this log u at least.
_MAX_LOG_START_OF_UPPER_TAIL = -1e-14
_MIN_LOG_END_OF_LOWER_TAIL = -32.0
# The share of an observed interval that lies in a tail counts as 0 or 1 within this tolerance, to allow for rounding.
_SHARE_TOLERANCE = 1e-6
# Each row is asked for the edges of several tails. With so many, a count's quantiles come from a quick ladder.
_N_EDGES_PER_ROW = 8


class TailEvents(NamedTuple):
    """Whether one response lies in a tail of its distribution, on each row of a block.

    Attributes:
        bounds: The tail, as an interval of log uniforms.
        surely_inside: 1 where the response is known to lie in the tail, and otherwise 0.
        possibly_inside: 1 where it may lie there. This differs only for a censored value that straddles the edge, and
            for a response that is not observed.
    """

    bounds: Bounds
    surely_inside: Array
    possibly_inside: Array

    @property
    def probability(self) -> Array:
        """Return each row's probability of the tail."""
        return np.exp(self.bounds.upper) - np.exp(self.bounds.lower)


def joined_margins(result: ModelResult) -> list[MarginResult]:
    """Return the margins that a model's copula joins. Refuse fewer than two, and a margin that has no likelihood."""
    margins = [result.margins[i] for i in result.stack.joined]
    if len(margins) < 2:
        raise MglmError(f"This needs two responses that the copula joins, and the model has {len(margins)}.")
    check_likelihoods((margin.specification.main_spec for margin in margins), "a check of the copula")
    return margins


def atoms_where_observed(marginal: Marginal, block: Block) -> Atoms:
    """Return the intervals of uniforms that a margin turns into one value, on the rows where it is observed."""
    return quantile_function_of(marginal, marginal.observed_rows(block).block, _N_EDGES_PER_ROW).atoms


def atoms_of(marginal: Marginal, block: Block) -> Atoms:
    """Return the intervals of uniforms that a margin turns into one value, on all the rows of a block."""
    return atoms_on_all_rows(atoms_where_observed(marginal, block), marginal.observed_rows(block).index, block.n_rows)


def tail_from_edge(log_edge: Array, is_upper: bool) -> Bounds:
    """Return the interval of log uniforms from each row's edge to the upper end, or from the lower end to the edge."""
    if is_upper:
        return Bounds(np.minimum(log_edge, _MAX_LOG_START_OF_UPPER_TAIL), np.zeros(log_edge.size))
    return Bounds(np.full(log_edge.size, -np.inf), np.maximum(log_edge, _MIN_LOG_END_OF_LOWER_TAIL))


def tail_events(atoms: Atoms, observed_bounds: Bounds, probability: float, is_upper: bool) -> TailEvents:
    """Return one tail of each row's distribution, and whether the row's response lies in that tail.

    The tail has only the values that lie wholly within the given probability of the end. So the tail of a discrete
    response is thinner than asked for, and may be empty.

    Args:
        atoms: The intervals of uniforms that the margin turns into one value.
        observed_bounds: log F(y−) and log F(y) of each row's response.
        probability: The nominal probability of the tail.
        is_upper: Whether it is the upper tail, and not the lower.
    """
    log_nominal_edge = np.log([1 - probability if is_upper else probability])
    (log_edge,) = _log_edges_of_tails(atoms, observed_bounds.size, log_nominal_edge, np.array([is_upper]))
    return _events_beyond(log_edge, observed_bounds, is_upper)


def _events_beyond(log_edge: Array, observed_bounds: Bounds, is_upper: bool) -> TailEvents:
    """Return the upper or lower tail that has this edge on each row, and whether the observed bounds lie in it."""
    share_inside = share_above(observed_bounds, np.exp(log_edge))
    if not is_upper:
        share_inside = 1 - share_inside

    # A censored value that straddles the edge may be on either side of it.
    surely_inside = (share_inside > 1 - _SHARE_TOLERANCE).astype(float)
    possibly_inside = (share_inside > _SHARE_TOLERANCE).astype(float)
    return TailEvents(tail_from_edge(log_edge, is_upper), surely_inside, possibly_inside)


def nominal_edges(shares: Sequence[float]) -> Array:
    """Return the uniform at which the lower tail ends, and that at which the upper starts, for each share in turn."""
    return np.array([edge for share in shares for edge in (share, 1 - share)])


class ObservedResponse:
    """One response on a block of rows, with the tails that a copula is tested on.

    Attributes:
        side: log F(y−) and log F(y) of each row's response.
        is_observed: Whether each row says something of the response.
    """

    def __init__(self, marginal: Marginal, block: Block) -> None:
        """Work out the response's uniforms on the block, under its fitted margin."""
        spec = marginal.main_glm.spec
        self.side = marginal.side(block)
        self.is_observed = is_observed_on(marginal, block)
        self._observed_rows = marginal.observed_rows(block).index
        self._is_discrete = spec.family.discrete
        self._atoms = Atoms() if spec.is_continuous else atoms_where_observed(marginal, block)
        self._tails_by_share: dict[float, list[TailEvents]] = {}

    def log_edges(self, shares: Sequence[float]) -> Array:
        """Return each row's log edge of the lower and then of the upper tail of each share, as (tails, rows).

        A tail has the values that lie wholly within its share of the end. But a zero is always in the lower tail,
        however likely it is, since that tail would otherwise be empty for most claims. A row on which the response is
        not observed gets the tails of a continuous one.
        """
        log_nominal_edges = np.log(nominal_edges(shares))
        n_observed = int(np.count_nonzero(self.is_observed))
        if self._is_discrete:
            is_upper = np.array(TAILS * len(shares))
            log_edges = _log_edges_of_tails(self._atoms, n_observed, log_nominal_edges, is_upper)
        else:
            log_edges = log_nominal_edges[:, None].repeat(n_observed, axis=1)
        if self._atoms.no_claim is not None:
            log_edges = np.maximum(log_edges, self._atoms.no_claim.upper)

        if self._observed_rows is None:
            return log_edges
        on_all_rows = log_nominal_edges[:, None].repeat(self.side.size, axis=1)
        on_all_rows[:, self._observed_rows] = log_edges
        return on_all_rows

    def tail(self, share: float, is_upper: bool) -> TailEvents:
        """Return one tail of each row's distribution, as `log_edges` defines it, and whether the response is in it."""
        if share not in self._tails_by_share:
            edges = zip(self.log_edges([share]), TAILS, strict=True)
            self._tails_by_share[share] = [_events_beyond(log_edge, self.side, end) for log_edge, end in edges]
        return self._tails_by_share[share][is_upper]

    @property
    def claim_probability(self) -> Array | None:
        """Return each row's P(Y > 0), which is 0 where the response is not observed; or None if it is never zero."""
        if self._atoms.no_claim is None:
            return None
        return scatter_rows(-np.expm1(self._atoms.no_claim.upper), self._observed_rows, self.side.size)


def is_observed_on(marginal: Marginal, block: Block) -> Array:
    """Return whether each row of a block says something of a response: it is not missing, and has exposure."""
    rows = marginal.observed_rows(block)
    return scatter_rows(np.ones(rows.y.size, bool), rows.index, block.n_rows)


def share_above(bounds: Bounds, threshold: float | Array) -> Array:
    """Return the share of each row's interval of uniforms, F(y−) to F(y), that lies above a `threshold` from 0 to 1.

    `bounds` holds the logs of those ends, but the threshold and the share are on the scale of u itself. The share is 0
    or 1 for a point. An interval that straddles the threshold, as a censored value's may, gets a fraction.
    """
    lower = np.exp(bounds.lower)
    upper = np.exp(bounds.upper)
    share_of_interval = np.clip((upper - threshold) / (upper - lower), 0, 1)
    return np.where(bounds.is_point, upper > threshold, share_of_interval)


def atoms_on_all_rows(atoms: Atoms, informative_rows: Array | None, n_rows: int) -> Atoms:
    """Return a margin's atoms on all `n_rows` of a block, from those on the rows that carry information about it.

    An atom is an interval of uniforms that the margin turns into one value, and is held as the logs of its ends. On a
    row without information, all uniforms give the same value, "not observed", so its one atom runs from 0 to 1.
    `informative_rows` is None if all rows are.
    """
    if informative_rows is None:
        return atoms

    n_informative = informative_rows.size
    log_end_of_zero = np.full(n_informative, -np.inf) if atoms.no_claim is None else atoms.no_claim.upper
    # The other rows are filled with log u = 0.
    first_atom = Bounds(np.full(n_rows, -np.inf), scatter_rows(log_end_of_zero, informative_rows, n_rows))
    position_among_informative = scatter_rows(np.arange(n_informative), informative_rows, n_rows)

    def atom_around(log_u: Array, rows: Array) -> Bounds:
        return atoms.interval_around(log_u, position_among_informative[rows])

    return Atoms(first_atom, atom_around)


def _log_edges_of_tails(atoms: Atoms, n_rows: int, log_nominal_edges: Array, is_upper: Array) -> Array:
    """Return the log uniforms at which each row's upper tails start, and its lower tails end, as (tails, rows).

    Each tail has a nominal edge, and `is_upper` or not. If that edge falls within one of the margin's `atoms`, the
    interval of uniforms of one value, it moves outwards to the end of that atom.
    """
    # Within the atom at zero, the upper tail is all claims and the lower tail is empty. Other rows need a look-up.
    log_end_of_zero = np.full(n_rows, -np.inf) if atoms.no_claim is None else atoms.no_claim.upper
    log_edges = np.where(is_upper[:, None], log_end_of_zero, -np.inf)
    tails, rows = np.nonzero(log_nominal_edges[:, None] > log_end_of_zero)
    if rows.size:
        atom_at_edge = atoms.interval_around(log_nominal_edges[tails], rows)
        log_edges[tails, rows] = np.where(is_upper[tails], atom_at_edge.upper, atom_at_edge.lower)
    return log_edges
