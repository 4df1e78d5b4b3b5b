"""Kendall's τ and the tail dependence of each pair of responses, without assuming that all pairs are alike."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mglm.base.copula import TAIL_WIDTHS, Copula, check_dim, limit_of_tail, sample_uniforms
from mglm.base.parameters import names_of
from mglm.base.redefined import IncompleteSubclass
from mglm.errors import MglmError
from mglm.numerics import Array

# A plugin's cdf need not hold at 1 itself.
_NEARLY_ONE = 1 - 2.0**-53
# Where a pair's cdf is compared with that of the same copula for two responses, and how near they must be.
_TEST_POINTS = np.array([[0.1, 0.15], [0.3, 0.7], [0.7, 0.3], [0.5, 0.5], [0.9, 0.85]])
_CDF_TOLERANCE = 1e-4
# τ from so many draws has a standard error of about 0.0015, or 0.005. The time grows with the draws of all pairs.
_MAX_DRAWS = 200_000
_MIN_DRAWS = 20_000
_DRAWS_OF_ALL_PAIRS = 1_200_000
# Tail ratios that move by more than this, and do not close in on a limit, come from a cdf with too few digits. So do
# those that lie more than this outside [0, 1].
_TAIL_RATIO_TOLERANCE = 0.02


class PairSummary(NamedTuple):
    """One line of the table of pairs: which responses depend on each other, under which copula, and how much.

    Attributes:
        label: The names of the two responses.
        copula: The name of the pair's copula.
        tau: Kendall's τ.
        lower_tail: The coefficient of lower tail dependence.
        upper_tail: The coefficient of upper tail dependence.
    """

    label: str
    copula: str
    tau: float
    lower_tail: float
    upper_tail: float


def summaries_of_pairs(copula: Copula, names: Sequence[str]) -> list[PairSummary]:
    """Return Kendall's τ and the tail dependence of each pair of the named responses, or one line if all are alike.

    A subclass of a copula that lacks a cdf or a sampler of its own gets NaN for every figure.
    """
    try:
        return _work_out_summaries(copula, names)
    except IncompleteSubclass:
        return [
            PairSummary(", ".join(pair), copula.name, tau=np.nan, lower_tail=np.nan, upper_tail=np.nan)
            for pair in combinations(names, 2)
        ]


def _work_out_summaries(copula: Copula, names: Sequence[str]) -> list[PairSummary]:
    """Return Kendall's τ and the tail dependence of each pair of the named responses, or one line if all are alike.

    A pair whose bivariate copula is known takes that copula's figures. For any other pair, τ is estimated from seeded
    draws of the whole copula, and the tail dependence is extrapolated from its cdf.
    """
    dim = len(names)
    if dim == 2:
        return [_bivariate_summary(", ".join(names), copula)]

    pair_copulas = {(i, j): copula_of_pair(copula, i, j, dim) for i, j in combinations(range(dim), 2)}
    if all(pair_copula is copula for pair_copula in pair_copulas.values()):
        return [_bivariate_summary("every pair", copula)]

    draws = np.zeros((dim, 0))
    if None in pair_copulas.values():
        n_draws = int(np.clip(_DRAWS_OF_ALL_PAIRS // len(pair_copulas), _MIN_DRAWS, _MAX_DRAWS))
        draws = sample_uniforms(copula, np.random.default_rng(0), n_draws, dim)

    summaries = []
    for (i, j), pair_copula in pair_copulas.items():
        label = f"{names[i]}, {names[j]}"
        if pair_copula is None:
            tau = _sample_kendall_tau(draws[i], draws[j])
            lower_tail, upper_tail = _tail_dependence_from_cdf(copula, i, j, dim)
            summaries.append(PairSummary(label, copula.name, tau, lower_tail, upper_tail))
        else:
            summaries.append(_bivariate_summary(label, pair_copula))
    return summaries


def _bivariate_summary(label: str, pair_copula: Copula) -> PairSummary:
    """Return the line for a copula of two responses, with the τ and the tail dependence that it reports itself."""
    tau = pair_copula.kendall_tau()
    lower_tail, upper_tail = pair_copula.tail_dependence()
    return PairSummary(label, pair_copula.name, tau, lower_tail, upper_tail)


def copula_of_pair(copula: Copula, i: int, j: int, dim: int) -> Copula | None:
    """Return the bivariate copula of responses i and j within a copula of `dim` responses, or None if it is not known.

    The copula's `pair` hook is asked first. Otherwise the same copula for two responses is tried, as is right for an
    Archimedean one. It is accepted if it has the same parameters, and if its cdf is the pair's at a few points.
    """
    pair_copula = copula.pair(i, j, dim)
    if pair_copula is not None:
        return pair_copula

    try:
        check_dim(copula, 2)
    except MglmError:
        return None
    if names_of(copula, 2) != names_of(copula, dim):
        return None

    pair_cdf = cdf_of_pair(copula, i, j, dim, _TEST_POINTS)
    bivariate_cdf = copula.cdf(_TEST_POINTS)
    return copula if np.allclose(pair_cdf, bivariate_cdf, rtol=0, atol=_CDF_TOLERANCE) else None


def cdf_of_pair(copula: Copula, i: int, j: int, dim: int, points: Array) -> Array:
    """Return the marginal cdf of responses i and j within a copula of `dim` responses, at `points` of shape (n, 2).

    It is the whole copula's cdf with every other argument at 1, or as near to 1 as a double can be.
    """
    u = np.full((len(points), dim), _NEARLY_ONE)
    u[:, [i, j]] = points
    return np.asarray(copula.cdf(u))


def _sample_kendall_tau(first: Array, second: Array) -> float:
    """Return Kendall's τ of two samples of the same length."""
    from scipy.stats import kendalltau

    return float(kendalltau(first, second).statistic)


def _tail_dependence_from_cdf(copula: Copula, i: int, j: int, dim: int) -> tuple[float, float]:
    """Return the lower and the upper tail dependence of responses i and j, within a copula of `dim` responses.

    With C the pair's cdf, they are the limits as t → 0 of C(t, t)/t and of (C(1 − t, 1 − t) − 1 + 2t)/t. Each is
    extrapolated from three small tail widths t, and is NaN if the cdf is too rough to tell.
    """
    levels = np.append(TAIL_WIDTHS, 1 - TAIL_WIDTHS)
    with np.errstate(all="ignore"):
        diagonal_cdf = cdf_of_pair(copula, i, j, dim, np.column_stack([levels, levels]))
    both_low, neither_high = diagonal_cdf.reshape(2, -1)
    both_high = neither_high - 1 + 2 * TAIL_WIDTHS
    return _tail_limit(both_low / TAIL_WIDTHS), _tail_limit(both_high / TAIL_WIDTHS)


def _tail_limit(ratios: Array) -> float:
    """Return a coefficient of tail dependence, from P(both in the tail)/P(one in the tail) at three narrowing tails.

    It is NaN if the ratios do not settle down, or if they lie well outside [0, 1]. The cdf then has too few digits.
    """
    first_move, second_move = np.abs(np.diff(ratios))
    is_settling = second_move < max(first_move, _TAIL_RATIO_TOLERANCE)
    are_probabilities = (np.abs(ratios - 0.5) < 0.5 + _TAIL_RATIO_TOLERANCE).all()
    return limit_of_tail(ratios) if is_settling and are_probabilities else np.nan
