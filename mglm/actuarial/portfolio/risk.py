"""Risk measures of simulated totals, each with its Monte Carlo error."""

from typing import Any, NamedTuple

import numpy as np

from mglm.distributions.univariate.distribution import lacks_moment
from mglm.errors import MglmError, warn
from mglm.numerics import Array

# A product such as level × draws may miss a whole number by rounding, and must not be rounded up for that.
_ROUNDING = 1e-9
# The same for a quotient by 1 − level, which magnifies the rounding.
_QUOTIENT_ROUNDING = 1e-6
# A warning of too few draws advises so many that this number of them lie beyond the level.
_ADVISED_TAIL_DRAWS = 10


class RiskMeasures(NamedTuple):
    """The risk measures of one simulated total at one level. The names of the fields are the columns that users see.

    Attributes:
        mean: The mean of the draws.
        var: The value at risk, which is the quantile at the level.
        tvar: The tail value at risk, which is the mean of the quantiles above the level.
        mean_error: The Monte Carlo standard error of the mean, or NaN if it has none.
        var_error: The same for the value at risk.
        tvar_error: The same for the tail value at risk.
    """

    mean: float
    var: float
    tvar: float
    mean_error: float
    var_error: float
    tvar_error: float


MEASURES = list(RiskMeasures._fields)


def checked_levels(levels: Any, n_draws: int) -> list[float]:
    """Return the user's probability levels as a list. Refuse any outside (0, 1), and warn if the draws are too few."""
    try:
        values = np.atleast_1d(np.asarray(levels, dtype=float))
    except (TypeError, ValueError):
        # What is no number is refused below, as an empty list is.
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not ((values > 0) & (values < 1)).all():
        raise MglmError(f"Levels must be between 0 and 1, as in [0.99, 0.995], not {levels!r}.")

    highest_level = values.max()
    tail_probability = 1 - highest_level
    if n_draws * tail_probability < 1 - _ROUNDING:
        advised = int(np.ceil(_ADVISED_TAIL_DRAWS / tail_probability - _QUOTIENT_ROUNDING))
        warn(f"With {n_draws:,} draws, none lies beyond the {highest_level:g} level. Use at least {advised:,} draws.")
    return values.tolist()


def _quantile_rank(level: float, n_draws: int) -> int:
    """Return the index of the empirical quantile among the sorted draws: ⌈level × draws⌉ − 1, counted from 0."""
    return max(int(np.ceil(level * n_draws - _ROUNDING)) - 1, 0)


def warn_of_no_variance(subject: str, tail_index: float, is_treaty: bool = False) -> None:
    """Warn that the total which `subject` names has an infinite variance, since its tail index is at most 2.

    Only a simulation gives the mean of a treaty, so a treaty gets another remedy.
    """
    remedy = "Use the VaR, take the mean from predict, or cap the losses."
    if is_treaty:
        remedy = "Use the VaR, or give the treaty a limit with min()."
    warn(
        f"{subject}: the fitted tail is so heavy (its index is {tail_index:.3g}) that the variance is infinite. "
        f"The simulated mean and TVaR are then usually too low, and have no Monte Carlo error. {remedy}"
    )


def risk_measures(totals: Array, level: float, tail_index: float) -> RiskMeasures:
    """Return the mean, the VaR and the TVaR of simulated totals, with their Monte Carlo standard errors.

    The VaR is the empirical quantile at the `level`, and TVaR = VaR + E[(total − VaR)⁺] / (1 − level).

    `tail_index` is the order from which the true moments are infinite. Without a mean, the mean and the TVaR are
    infinite. Without a variance, they have no standard error. The VaR and its error need no moments.
    """
    n_draws = totals.size
    sorted_totals = np.sort(totals)
    rank = _quantile_rank(level, n_draws)
    var = sorted_totals[rank]
    var_error = _quantile_standard_error(sorted_totals, level, rank)
    if lacks_moment(tail_index, 1):
        return RiskMeasures(np.inf, var, np.inf, mean_error=np.nan, var_error=var_error, tvar_error=np.nan)

    scaled_excess = np.maximum(totals - var, 0) / (1 - level)
    tvar = var + scaled_excess.mean()

    mean_error = np.nan
    tvar_error = np.nan
    if n_draws > 1 and not lacks_moment(tail_index, 2):
        mean_error = totals.std(ddof=1) / np.sqrt(n_draws)
        has_draws_beyond_var = rank < n_draws - 1
        if has_draws_beyond_var:
            tvar_error = scaled_excess.std(ddof=1) / np.sqrt(n_draws)
    return RiskMeasures(totals.mean(), var, tvar, mean_error, var_error, tvar_error)


def _quantile_standard_error(sorted_totals: Array, level: float, rank: int) -> float:
    """Return the standard error of the empirical quantile at a `level`, which is `sorted_totals[rank]`.

    The number of draws below the true quantile is binomial. The error is that number's SD, times the mean spacing of
    the order statistics within two such SDs of the rank. It is NaN if no draw lies above the rank.
    """
    n_draws = sorted_totals.size
    rank_sd = np.sqrt(n_draws * level * (1 - level))
    half_width = int(np.ceil(2 * rank_sd))
    low = max(rank - half_width, 0)
    high = min(rank + half_width, n_draws - 1)
    if high <= rank:
        return np.nan
    return (sorted_totals[high] - sorted_totals[low]) * rank_sd / (high - low)


def tail_weights(totals: Array, level: float) -> Array:
    """Return each draw's weight in the TVaR of these simulated totals at a `level`. The weights add up to 1.

    The tail holds draws × (1 − level) draws. Each draw above the VaR counts in full, and the draws that equal the VaR
    share what is left. The weighted mean of a part of the total is its Euler allocation of the TVaR.
    """
    var = np.sort(totals)[_quantile_rank(level, totals.size)]
    is_above = totals > var
    is_tied = totals == var

    n_tail_draws = totals.size * (1 - level)
    share_of_tied_draw = (n_tail_draws - is_above.sum()) / is_tied.sum()
    counted_draws = is_above + is_tied * share_of_tied_draw
    return counted_draws / n_tail_draws
