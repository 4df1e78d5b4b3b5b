"""Risk measures of simulated totals, each with its Monte Carlo error."""

from typing import Any

import numpy as np

from mglm.distributions.univariate.distribution import lacks_moment
from mglm.errors import MglmError, warn
from mglm.numerics import Array

MEASURES = ["mean", "var", "tvar", "mean_error", "var_error", "tvar_error"]


def checked_levels(levels: Any, draws: int) -> list[float]:
    try:
        values = np.atleast_1d(np.asarray(levels, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not ((values > 0) & (values < 1)).all():
        raise MglmError(f"Levels must be between 0 and 1, as in [0.99, 0.995], not {levels!r}.")
    if draws * (1 - values.max()) < 1 - 1e-9:
        needed = int(np.ceil(10 / (1 - values.max()) - 1e-6))
        warn(f"With {draws:,} draws, none lies beyond the {values.max():g} level. Use at least {needed:,} draws.")
    return values.tolist()


def _rank(level: float, draws: int) -> int:
    """The position, from 0, of the least total that this share of the draws does not exceed."""
    return max(int(np.ceil(level * draws - 1e-9)) - 1, 0)


def warn_of_no_variance(subject: str, tail_index: float) -> None:
    warn(
        f"{subject}: the fitted tail is so heavy (its index is {tail_index:.3g}) that the variance is infinite. "
        "The simulated mean and TVaR are then usually too low, and have no Monte Carlo error. Use the VaR, take the "
        "mean from predict, or cap the losses."
    )


def measures(totals: Array, level: float, tail_index: float) -> list[float]:
    """The errors of the mean and of the TVaR need a variance. That of the VaR does not."""
    ordered, draws = np.sort(totals), totals.size
    rank = _rank(level, draws)
    excess = np.maximum(totals - ordered[rank], 0) / (1 - level)
    # The VaR's rank is binomial; its error is that spread times the spacing of the totals nearby.
    spread = np.sqrt(draws * level * (1 - level))
    low, high = max(rank - int(np.ceil(2 * spread)), 0), min(rank + int(np.ceil(2 * spread)), draws - 1)
    var_error = (ordered[high] - ordered[low]) * spread / (high - low) if high > rank else np.nan
    if lacks_moment(tail_index, 1):
        return [np.inf, ordered[rank], np.inf, np.nan, var_error, np.nan]
    errors = [x.std(ddof=1) / np.sqrt(draws) if draws > 1 else np.nan for x in (totals, excess)]
    if lacks_moment(tail_index, 2):
        errors = [np.nan, np.nan]
    return [
        totals.mean(),
        ordered[rank],
        ordered[rank] + excess.mean(),
        errors[0],
        var_error,
        errors[1] if high > rank else np.nan,
    ]


def tail_weights(totals: Array, level: float) -> Array:
    """Each draw's weight in the TVaR. Draws that tie at the VaR share what is left of the tail."""
    var = np.sort(totals)[_rank(level, totals.size)]
    beyond, tied, tail = totals > var, totals == var, totals.size * (1 - level)
    return (beyond + tied * (tail - beyond.sum()) / tied.sum()) / tail
