"""Kendall's τ and the tail dependence of each pair of responses, without assuming that all pairs are alike."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mglm.base.copula import TAIL_WIDTHS, Copula, check_dim, limit_of_tail, uniforms
from mglm.base.parameters import names_of
from mglm.base.redefined import IncompleteSubclass
from mglm.errors import MglmError
from mglm.numerics import Array

# A plugin's cdf need not hold at 1 itself.
_NEARLY_ONE = 1 - 2.0**-53
# Where a pair's cdf is compared with that of the same copula for two responses, and how near they must be.
_POINTS = np.array([[0.1, 0.15], [0.3, 0.7], [0.7, 0.3], [0.5, 0.5], [0.9, 0.85]])
_SAME_CDF = 1e-4
# τ from so many draws has a standard error of about 0.0015, or 0.005. The time grows with the draws of all pairs.
_MOST_DRAWS = 200_000
_FEWEST_DRAWS = 20_000
_DRAWS_OF_ALL_PAIRS = 1_200_000
# Tail ratios that move by more than this, and do not close in on a limit, come from a cdf with too few digits.
_UNSETTLED = 0.02


class Pair(NamedTuple):
    """One line of a summary: who depends on whom, under which copula, and how much."""

    label: str
    copula: str
    tau: float
    lower_tail: float
    upper_tail: float


def summaries_of_pairs(copula: Copula, names: Sequence[str]) -> list[Pair]:
    """Return a line for each pair, or one for all if they have the same copula.

    A subclass that lacks a cdf or a sampler of its own has no figures.
    """
    try:
        return _summaries(copula, names)
    except IncompleteSubclass:
        return [Pair(", ".join(pair), copula.name, np.nan, np.nan, np.nan) for pair in combinations(names, 2)]


def _summaries(copula: Copula, names: Sequence[str]) -> list[Pair]:
    dim = len(names)
    if dim == 2:
        return [_of_two(", ".join(names), copula)]
    pairs = {(i, j): copula_of_pair(copula, i, j, dim) for i, j in combinations(range(dim), 2)}
    if all(pair is copula for pair in pairs.values()):
        return [_of_two("every pair", copula)]
    draws = np.zeros((dim, 0))
    if None in pairs.values():
        size = int(np.clip(_DRAWS_OF_ALL_PAIRS // len(pairs), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = uniforms(copula, np.random.default_rng(0), size, dim)
    lines = []
    for (i, j), pair in pairs.items():
        label = f"{names[i]}, {names[j]}"
        if pair is None:
            lines.append(Pair(label, copula.name, _tau(draws[i], draws[j]), *_tails(copula, i, j, dim)))
        else:
            lines.append(_of_two(label, pair))
    return lines


def _of_two(label: str, pair: Copula) -> Pair:
    return Pair(label, pair.name, pair.kendall_tau(), *pair.tail_dependence())


def copula_of_pair(copula: Copula, i: int, j: int, dim: int) -> Copula | None:
    """Return the copula of two of the responses, from the hook, or by trying the same copula for two; or None."""
    pair = copula.pair(i, j, dim)
    if pair is not None:
        return pair
    try:
        check_dim(copula, 2)
    except MglmError:
        return None
    if names_of(copula, 2) != names_of(copula, dim):
        return None
    is_same = np.allclose(cdf_of_pair(copula, i, j, dim, _POINTS), copula.cdf(_POINTS), rtol=0, atol=_SAME_CDF)
    return copula if is_same else None


def cdf_of_pair(copula: Copula, i: int, j: int, dim: int, points: Array) -> Array:
    """Return the cdf of responses i and j at each row of `points`, whatever the others are."""
    u = np.full((len(points), dim), _NEARLY_ONE)
    u[:, [i, j]] = points
    return np.asarray(copula.cdf(u))


def _tau(first: Array, second: Array) -> float:
    from scipy.stats import kendalltau

    return float(kendalltau(first, second).statistic)


def _tails(copula: Copula, i: int, j: int, dim: int) -> tuple[float, float]:
    """Return the lower and the upper coefficient, each NaN if the cdf is too rough to tell."""
    levels = np.append(TAIL_WIDTHS, 1 - TAIL_WIDTHS)
    with np.errstate(all="ignore"):
        both_low, neither_high = cdf_of_pair(copula, i, j, dim, np.column_stack([levels, levels])).reshape(2, -1)
    both_high = neither_high - 1 + 2 * TAIL_WIDTHS
    return _settled_limit(both_low / TAIL_WIDTHS), _settled_limit(both_high / TAIL_WIDTHS)


def _settled_limit(ratios: Array) -> float:
    first_move, second_move = np.abs(np.diff(ratios))
    is_settled = second_move < max(first_move, _UNSETTLED) and (np.abs(ratios - 0.5) < 0.5 + _UNSETTLED).all()
    return limit_of_tail(ratios) if is_settled else np.nan
