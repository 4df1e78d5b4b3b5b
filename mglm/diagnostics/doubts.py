"""Warnings about predicted means. They are given at each call, since someone else may have saved the fit."""

import numpy as np

from mglm.errors import counted, warn
from mglm.estimation.book import Book
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.findings import FindingKind, findings_of_kind, warn_of_findings
from mglm.numerics import Array

# A search towards a mean of zero stops far below this share of a typical mean. No finite estimate comes near it.
_VANISHING_MEAN_RATIO = 1e-7


def warn_of_infinite_mean(subject: str) -> None:
    """Warn that a fitted tail is too heavy to have a mean. `subject` starts the message, as in "Margin 'cost'"."""
    warn(
        f"{subject}: the fitted tail is so heavy that the mean is infinite, and so is the TVaR. "
        "Use quantiles such as the VaR, cap the losses with a limit, or choose a lighter family."
    )


def warn_of_infinite_predictions(names: list[str], means: Array) -> Array:
    """Warn of each response whose predicted mean is infinite on some row, and return the means unchanged.

    `means` is (rows, responses), and `names` has the responses' names.
    """
    has_infinite_mean = np.isinf(means).any(axis=0)
    for name in np.array(names)[has_infinite_mean]:
        warn_of_infinite_mean(f"Margin {str(name)!r}")
    return means


def warn_of_doubtful_means(book: Book, means: Array) -> Array:
    """Warn of predicted means that should not be used as premiums, and return the means unchanged.

    It repeats any finding of the fit about a pattern in a response's zeros. It also warns of means that are almost zero
    because a coefficient has no finite estimate. `means` is (rows, responses), for the margins of the fit in `book`.
    """
    for margin, margin_means in zip(book.margins, means.T, strict=True):
        warn_of_findings(findings_of_kind(margin.findings, FindingKind.PATTERN_OF_ZEROS))
        _warn_of_vanishing_means(margin, margin_means)
    return means


def _warn_of_vanishing_means(margin: MarginResult, means: Array) -> None:
    """Warn if some of a margin's predicted means are almost zero because a coefficient has no finite estimate.

    That happens on a level that had no claim. A mean counts if it is positive and below `_VANISHING_MEAN_RATIO` times a
    typical training mean. If the affected rows cannot be told, the fit's own warning is repeated.
    """
    findings = findings_of_kind(margin.findings, FindingKind.NO_FINITE_ESTIMATE)
    if not findings:
        return

    # The mean of a two-part margin is the product of the means of its parts.
    typical_mean = np.prod([_typical_mean(fit) for fit in margin.fits])
    # Where a probability of payment goes to zero, the search leaves it too high to be recognised by its size.
    has_unpaid_level = any(_has_level_of_only_nil_claims(fit) for fit in margin.fits)
    if np.isnan(typical_mean) or has_unpaid_level:
        warn_of_findings(findings)
        return

    is_vanishing = (means > 0) & (means < _VANISHING_MEAN_RATIO * typical_mean)
    n_vanishing = int(np.count_nonzero(is_vanishing))
    if n_vanishing:
        warn(
            f"The mean of {margin.name!r} is almost zero in {counted(n_vanishing, 'row')}, and so is any premium that "
            f"rests on it. That is no real price. Other rows are not affected. {findings[0].text}"
        )


def _has_level_of_only_nil_claims(fit: GlmFit) -> bool:
    """Return whether some level of a factor had claims in the training data, but none that was paid."""
    for n_claims, n_paid, _n_fitted in fit.occurrence_totals.values():
        is_unpaid = (n_claims > 0) & (n_paid == 0)
        if is_unpaid.any():
            return True
    return False


def _typical_mean(fit: GlmFit) -> float:
    """Return the fitted mean of an average training row, or of one unit of exposure if that is less.

    It comes from the totals by level that the fit keeps, so it is NaN if the formula has no factor.
    """
    if not fit.totals:
        return np.nan
    # The levels of any one term cover all the rows.
    totals_by_level = next(iter(fit.totals.values()))
    exposure, _observed, fitted = totals_by_level.sum(axis=1)
    return float(fitted / max(exposure, fit.n_obs))
