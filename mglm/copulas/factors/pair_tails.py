"""The probability that two responses of a factor copula both lie in a tail.

Given the factors, it is the product of the two tails' probabilities. On a grid of the factors that all responses share,
each response is worked out once, and a pair is a weighted sum of products. So the links' cost is linear in the
responses, although the pairs are many more.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import Bounds
from mglm.base.copula import Copula
from mglm.copulas.compiled import quick_conditional_cdf
from mglm.copulas.factors.likelihood import FactorLinks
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


def _ties(factors: list[Mapping[int, Copula]], positions: list[int]) -> list[tuple[_Tie, ...]]:
    """Return the ties of each response at these positions to some `factors`, on grids that suit all those responses."""
    steps = []
    for links in factors:
        steps_of_links = [_longest_step(_Tie(links[i], _STEPS[-1])) for i in positions if i in links]
        steps.append(min(steps_of_links, default=_STEPS[0]))
    return [tuple(_Tie(of.get(i), step) for of, step in zip(factors, steps, strict=True)) for i in positions]


def joint_tails_of_pairs(links: FactorLinks, pairs: Array, probabilities: Array, is_upper: bool) -> Array:
    """Return the probability that both responses of a pair lie in their tails, as (rows, pairs). It suits few rows.

    Args:
        links: The links of the copula.
        pairs: The positions of the responses, as (2, pairs).
        probabilities: The probability of each response's tail, as (responses, rows). None is 0 or 1.
        is_upper: Whether the tails are the upper ones.
    """
    log_edges = np.where(is_upper, np.log1p(-probabilities), np.log(probabilities))

    def on_grid(factors: list[Mapping[int, Copula]], chosen_pairs: Array) -> Array:
        """Return the result for some pairs, which share only these factors."""
        positions = np.unique(chosen_pairs)
        ties = _ties(factors, positions.tolist())
        root_weights = np.sqrt(_weights_of_nodes(ties[0]))
        tails = np.empty((log_edges.shape[1], positions.size, root_weights.size))
        for k, position in enumerate(positions):
            log_cdfs = _log_cdfs_given_factors(ties[k], log_edges[position])
            tails[:, k] = _tail_probabilities(log_cdfs, is_upper) * root_weights
        first, second = np.searchsorted(positions, chosen_pairs)
        return (tails @ tails.swapaxes(1, 2))[:, first, second]

    joint = on_grid([links.first], pairs)
    for second_links in links.second:
        share_it = np.isin(pairs, list(second_links)).all(axis=0)
        if share_it.any():
            joint[:, share_it] = on_grid([links.first, second_links], pairs[:, share_it])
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
