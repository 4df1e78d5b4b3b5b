"""Warnings about predicted means. They are given at each call, since someone else may have saved the fit."""

import numpy as np

from mglm.errors import counted, warn
from mglm.estimation.book import Book
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Kind, announce, of_kind
from mglm.numerics import Array

# A search towards a mean of zero stops far below this share of a usual mean. No finite estimate comes near it.
_VANISHED = 1e-7


def warn_of_no_mean(subject: str) -> None:
    warn(
        f"{subject}: the fitted tail is so heavy that the mean is infinite, and so is the TVaR. "
        "Use quantiles such as the VaR, cap the losses with a limit, or choose a lighter family."
    )


def warn_of_infinite(names: list[str], means: Array) -> Array:
    """Warn of infinite means, and return the means, which are (rows, responses)."""
    for name in np.array(names)[np.isinf(means).any(axis=0)]:
        warn_of_no_mean(f"Margin {str(name)!r}")
    return means


def warn_of_doubtful_means(book: Book, means: Array) -> Array:
    """Warn of means that are no premiums, and return the means, which are (rows, responses)."""
    for margin, column in zip(book.margins, means.T, strict=True):
        announce(of_kind(margin.findings, Kind.PATTERN_OF_ZEROS))
        without_estimate = of_kind(margin.findings, Kind.NO_FINITE_ESTIMATE)
        if not without_estimate:
            continue
        usual = np.prod([_usual_mean(fit) for fit in margin.fits])
        # A search leaves a chance of payment that goes to zero too high to be told by its size.
        has_unpaid_level = any(
            ((claims > 0) & (paid == 0)).any()
            for fit in margin.fits
            for claims, paid, _ in fit.occurrence_totals.values()
        )
        if np.isnan(usual) or has_unpaid_level:
            # Nothing tells which rows are affected.
            announce(without_estimate)
            continue
        vanished = int(np.count_nonzero((column > 0) & (column < _VANISHED * usual)))
        if vanished:
            warn(
                f"The mean of {margin.name!r} is almost zero in {counted(vanished, 'row')}, and so is any premium that "
                f"rests on it. That is no real price. Other rows are not affected. {without_estimate[0].text}"
            )
    return means


def _usual_mean(fit: GlmFit) -> float:
    """Return the fitted mean of an average row or of one unit of exposure, whichever is less; NaN without a factor."""
    if not fit.totals:
        return np.nan
    exposure, _, fitted = next(iter(fit.totals.values())).sum(axis=1)
    return float(fitted / max(exposure, fit.n_obs))
