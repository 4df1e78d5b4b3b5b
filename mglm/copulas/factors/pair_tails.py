"""The pairs of a factor copula's responses: their joint tails, their tail dependence and their τ.

Given the factors, a joint tail is the product of the two tails' probabilities. On a grid of the factors that all
responses share, each response is worked out once, and a pair is a weighted sum of products. So the links' cost is
linear in the responses, although the pairs are many more.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds
from mglm.base.copula import TAIL_WIDTHS, Copula, limit_of_tail
from mglm.copulas.compiled import quick_conditional_cdf
from mglm.copulas.factors.likelihood import FactorLinks
from mglm.copulas.rotation import unrotated
from mglm.data.reductions import kinds_of_equal_rows
from mglm.numerics import Array

# The grid of a factor's normal score reaches so far from zero. The mass beyond it is 1e-10.
_REACH = 6.5
# The steps that a grid may have. It takes the longest whose error is within the tolerance, for tails with these edges.
_STEPS = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
_STEP_TOLERANCE = 1e-3
_TRIAL_EDGES = np.array([0.002, 0.5, 0.998])
# A table has the tails whose probabilities have these normal scores. The thinnest has a probability of 3e-8.
_TABLE_SCORES = np.linspace(-5.4, 5.4, 55)
# A table holds the log of the joint probability over that under independence, which is kept above this.
_MIN_RATIO = 1e-9
# So many rows times nodes times responses are worked out together, which bounds the memory.
_MAX_CELLS = 2**22
# Up to so many responses, the tables of all pairs can be kept.
_MAX_RESPONSES_WITH_TABLES = 30
# The numbers of links, of responses and of pairs whose results are kept. A response can take several megabytes.
_N_CACHED_LINKS = 1024
_N_CACHED_RESPONSES = 32
_N_CACHED_PAIRS = 1024


class _Grid(NamedTuple):
    """The trapezoid rule for one factor: the `log_uniforms` of the factor at its nodes, and their `weights`."""

    log_uniforms: Array
    weights: Array

    @classmethod
    def with_step(cls, step: float) -> "_Grid":
        """Return the rule whose nodes' normal scores are this far apart."""
        scores = np.arange(-_REACH, _REACH + step / 2, step)
        return cls(special.log_ndtr(scores), special.softmax(-(scores**2) / 2))


@dataclass(frozen=True, eq=False)
class _Tie:
    """A response's `link` to one factor, or None if it has none; and the `step` of that factor's grid.

    It is the key of a cache, which goes by the link's identity, since a plugin need not be hashable.
    """

    link: Copula | None
    step: float

    def __hash__(self) -> int:
        return hash((id(self.link), self.step))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Tie) and self.link is other.link and self.step == other.step


def _log_cdfs_given_factors(ties: tuple[_Tie, ...], log_u: Array) -> Array:
    """Return log P(U ≤ u | the factors) at all combinations of the factors' nodes, as (values of u, nodes)."""
    log_cdfs = log_u
    for tie in ties:
        log_factor = _Grid.with_step(tie.step).log_uniforms
        factor = Bounds(np.tile(log_factor, log_cdfs.size))
        log_cdfs = np.repeat(log_cdfs, log_factor.size)
        if tie.link is not None:
            with np.errstate(all="ignore"):
                log_cdfs = quick_conditional_cdf(tie.link, log_cdfs, factor, which=0)
    return log_cdfs.reshape(log_u.size, -1)


def _weights_of_nodes(ties: tuple[_Tie, ...]) -> Array:
    """Return the weight of each combination of the factors' nodes, in the order of `_log_cdfs_given_factors`."""
    weights = np.ones(1)
    for tie in ties:
        weights = np.outer(weights, _Grid.with_step(tie.step).weights).ravel()
    return weights


def _tail_probabilities(log_cdfs: Array, is_upper: bool | Array) -> Array:
    """Return the probabilities of the upper or of the lower tails, from the log cdf at their edges."""
    return np.where(is_upper, -np.expm1(log_cdfs), np.exp(log_cdfs))


@lru_cache(_N_CACHED_LINKS)
def _longest_step(on_finest_grid: _Tie) -> float:
    """Return the longest step at which a grid resolves a link, judged by the joint tails of two responses with it."""
    finest = _Grid.with_step(on_finest_grid.step)
    log_cdfs = _log_cdfs_given_factors((on_finest_grid,), np.log(_TRIAL_EDGES))
    terms = _tail_probabilities(log_cdfs, _TRIAL_EDGES[:, None] > 0.5) ** 2 * finest.weights
    exact = terms.sum(axis=1)
    for step in _STEPS:
        stride = round(step / _STEPS[-1])
        if np.allclose(stride * terms[:, ::stride].sum(axis=1), exact, rtol=_STEP_TOLERANCE, atol=0):
            break
    return step


def _ties(factors: list[Mapping[int, Copula]], positions: list[int], refinement: int = 1) -> list[tuple[_Tie, ...]]:
    """Return the ties of each response at these positions to some `factors`, on grids that suit all those responses.

    The grids' steps are divided by the `refinement`.
    """
    steps = []
    for links in factors:
        steps_of_links = [_longest_step(_Tie(links[i], _STEPS[-1])) for i in positions if i in links]
        steps.append(min(steps_of_links, default=_STEPS[0]) / refinement)
    return [tuple(_Tie(of.get(i), step) for of, step in zip(factors, steps, strict=True)) for i in positions]


def _by_shared_factors(links: FactorLinks, pairs: Array) -> Iterator[tuple[list[Mapping[int, Copula]], Array]]:
    """Yield each set of factors that some of the (2, pairs) share, with the indices of those pairs."""
    has_only_common = np.ones(pairs.shape[1], bool)
    for second_links in links.second:
        share_it = np.isin(pairs, list(second_links)).all(axis=0)
        has_only_common &= ~share_it
        if share_it.any():
            yield [links.first, second_links], np.flatnonzero(share_it)
    if has_only_common.any():
        yield [links.first], np.flatnonzero(has_only_common)


def joint_tails_of_pairs(
    links: FactorLinks, pairs: Array, probabilities: Array, is_upper: bool, refinement: int = 1
) -> Array:
    """Return the probability that both responses of a pair lie in their tails, as (rows, pairs).

    Args:
        links: The links of the copula.
        pairs: The positions of the responses, as (2, pairs).
        probabilities: The probability of each response's tail, as (responses, rows). None is 0 or 1.
        is_upper: Whether the tails are the upper ones.
        refinement: How many times as fine as usual the grids are, for tails that are very thin.
    """
    log_edges = np.where(is_upper, np.log1p(-probabilities), np.log(probabilities))
    joint = np.empty((log_edges.shape[1], pairs.shape[1]))
    for factors, chosen in _by_shared_factors(links, pairs):
        positions = np.unique(pairs[:, chosen])
        first, second = np.searchsorted(positions, pairs[:, chosen])
        ties = _ties(factors, positions.tolist(), refinement)
        root_weights = np.sqrt(_weights_of_nodes(ties[0]))

        n_at_once = max(_MAX_CELLS // (positions.size * max(root_weights.size, positions.size)), 1)
        for start in range(0, len(joint), n_at_once):
            rows = slice(start, start + n_at_once)
            log_cdfs = [_log_cdfs_given_factors(of, log_edges[i, rows]) for of, i in zip(ties, positions, strict=True)]
            tails = _tail_probabilities(np.stack(log_cdfs, axis=1), is_upper) * root_weights
            joint[rows, chosen] = (tails @ tails.swapaxes(1, 2))[:, first, second]
    return joint


@lru_cache(_N_CACHED_RESPONSES)
def _tabulated_log_cdfs(ties: tuple[_Tie, ...]) -> Array:
    """Return a response's log cdf given the factors, at the edges of a table's lower tails, as (tails, nodes)."""
    return _log_cdfs_given_factors(ties, special.log_ndtr(_TABLE_SCORES))


@lru_cache(_N_CACHED_PAIRS)
def _table_of_pair(ties_of_first: tuple[_Tie, ...], ties_of_second: tuple[_Tie, ...], is_upper: bool) -> Any:
    """Return a bicubic spline of log(P(both tails) / (P(one) P(the other))), in the normal scores of those two."""
    from scipy.interpolate import RectBivariateSpline

    weights = _weights_of_nodes(ties_of_first)
    relative_tails = []
    for ties in (ties_of_first, ties_of_second):
        log_cdfs = _tabulated_log_cdfs(ties)
        # The scores are symmetric, so the upper tails have the same edges in reverse.
        tails = _tail_probabilities(log_cdfs[::-1] if is_upper else log_cdfs, is_upper)
        relative_tails.append(tails / (tails @ weights)[:, None])
    ratios = (relative_tails[0] * weights) @ relative_tails[1].T
    return RectBivariateSpline(_TABLE_SCORES, _TABLE_SCORES, np.log(np.nan_to_num(ratios) + _MIN_RATIO))


def joint_tail_on_rows(links: FactorLinks, pair: tuple[int, int], probabilities: Array, is_upper: bool) -> Array:
    """Return each row's probability that both responses of one pair lie in their upper tails, or in their lower tails.

    `probabilities` has that of each tail alone, as (2, rows). The result is smooth in those two, and is interpolated in
    a table. So a row needs no integral.
    """
    shared_factors = [links.first, *(of for of in links.second if set(pair) <= of.keys())]
    table = _table_of_pair(*_ties(shared_factors, list(pair)), is_upper)
    scores = np.clip(special.ndtri(probabilities), _TABLE_SCORES[0], _TABLE_SCORES[-1])
    joint = np.exp(table.ev(*scores)) * probabilities.prod(axis=0)
    return np.minimum(joint, probabilities.min(axis=0))


def joint_tails_of_all_pairs(links: FactorLinks, probabilities: Array, is_upper: bool) -> Array:
    """Return the probability of both tails for the pairs (0, 1), (0, 2), …, as (pairs, rows), by the quicker method.

    `probabilities` has that of each response's tail, as (responses, rows). Rows that are alike are worked out once.
    """
    dim, n_rows = probabilities.shape
    kind_of_row, examples = kinds_of_equal_rows(list(probabilities), n_rows)
    probabilities = probabilities[:, examples]
    if links.second and dim <= _MAX_RESPONSES_WITH_TABLES:
        pairs = combinations(range(dim), 2)
        joint = np.array([joint_tail_on_rows(links, pair, probabilities[list(pair)], is_upper) for pair in pairs])
    else:
        joint = joint_tails_of_pairs(links, np.array(np.triu_indices(dim, 1)), probabilities, is_upper).T
    return joint[:, kind_of_row]


def tail_dependence_matrix(links: FactorLinks, dim: int, is_upper: bool) -> Array:
    """Return the coefficients of upper or of lower tail dependence of all pairs, as (dim, dim).

    Each is extrapolated from three thin tails. It is zero if a response has no link with any tail dependence.
    """
    pairs = np.array(np.triu_indices(dim, 1))
    joint = joint_tails_of_pairs(links, pairs, np.tile(TAIL_WIDTHS, (dim, 1)), is_upper, refinement=2)
    coefficients = np.eye(dim)
    coefficients[tuple(pairs)] = [limit_of_tail(of_pair / TAIL_WIDTHS) for of_pair in joint.T]

    has_tail = np.zeros(dim, bool)
    for of_factor in (links.first, *links.second):
        for position, link in of_factor.items():
            has_tail[position] |= np.any(unrotated(link).tail_dependence())
    coefficients[tuple(pairs)] *= has_tail[pairs].all(axis=0)
    return np.maximum(coefficients, coefficients.T)


def kendall_tau_matrix(links: FactorLinks, dim: int) -> Array:
    """Return Kendall's τ of all pairs, as (dim, dim).

    It is the τ of the uniforms in bins, with Richardson's extrapolation from those bins and from bins twice as wide.
    """
    pairs = np.array(np.triu_indices(dim, 1))
    tau = np.eye(dim)
    for factors, chosen in _by_shared_factors(links, pairs):
        positions = np.unique(pairs[:, chosen]).tolist()
        ties = _ties(factors, positions)
        root_weights = np.sqrt(_weights_of_nodes(ties[0]))
        in_bins = {}
        for position, of_response in zip(positions, ties, strict=True):
            cdfs = np.exp(_tabulated_log_cdfs(of_response))
            in_bins[position] = np.diff(cdfs, axis=0, prepend=0, append=1) * root_weights

        for first, second in pairs[:, chosen].T.tolist():
            joint = in_bins[first] @ in_bins[second].T
            in_wide_bins = joint.reshape(len(joint) // 2, 2, -1, 2).sum(axis=(1, 3))
            tau[first, second] = (4 * _tau_of_table(joint) - _tau_of_table(in_wide_bins)) / 3
            tau[second, first] = tau[first, second]
    return tau


def _tau_of_table(joint: Array) -> float:
    """Return P(concordant) − P(discordant) for two draws from a square table of probabilities."""
    signs = np.sign(np.subtract.outer(np.arange(len(joint)), np.arange(len(joint))), dtype=float)
    return float((joint * (signs @ joint @ signs.T)).sum())
