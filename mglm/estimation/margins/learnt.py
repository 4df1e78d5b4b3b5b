"""What the penalties and limits of a fit's formulas came to, term by term."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mglm.design.penalties import ridges_of
from mglm.engine.penalty import Penalty
from mglm.engine.predictor import Predictor
from mglm.engine.smoothing import NOTHING, PenaltyPosterior
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.information import Information
from mglm.numerics.matrices import span


class TermFit(NamedTuple):
    """A term of μ, or of a `parameter`, and its effective degrees of freedom.

    Under credibility it has a spread, with the standard error of its log, and each level's credibility.
    """

    parameter: str
    text: str
    freedom: float
    spread: float | None = None
    log_error: float = np.nan
    credibility: Array | None = None


def term_fits(
    predictors: Mapping[str, Predictor], penalty: Penalty | None, covariance: Covariance
) -> tuple[TermFit, ...]:
    """Return the fit of each term, or nothing without a penalty. `predictors` are by parameter, in the vector's order.

    `covariance` is before the dispersion, which estimated spreads have yet to be scaled by.
    """
    return () if penalty is None else tuple(_term_fits(predictors, PenaltyPosterior(penalty, covariance)))


def _term_fits(predictors: Mapping[str, Predictor], posterior: PenaltyPosterior) -> Iterator[TermFit]:
    penalty, start, first = posterior.penalty, 0, 0
    errors = cache(partial(_log_errors, posterior))
    for parameter, predictor in predictors.items():
        for term in predictor.design.terms:
            places = start + predictor.design.places(term)
            own = range(first, first := first + len(ridges_of(predictor.design, term)))
            lost = sum(penalty.ridges[j].rank - posterior.freedom[j] for j in own)
            if penalty.binding is not None:
                # A tie across several terms counts against the last of them.
                columns, rows = penalty.binding.ties
                edge = places.max(initial=-1)
                lost += len(span(rows[:, columns >= edge + 1 - places.size])) - len(span(rows[:, columns > edge]))
            fit = TermFit(parameter, term.text, max(float(places.size - lost), 0.0))
            yield _with_spread(fit, posterior, own[0], errors()[own[0]]) if term.learning == "credibility" else fit
        start += predictor.coefficients.size


def _log_errors(posterior: PenaltyPosterior) -> Array:
    """Of each ridge's spread. It is NaN for one that was given, or has vanished."""
    free = (posterior.freedom >= NOTHING) & ~posterior.penalty.given
    errors = np.full(free.size, np.nan)
    if free.any():
        errors[free] = np.sqrt(Information(posterior.among(free).information).inverse().variances() / 2)
    return errors


def _with_spread(fit: TermFit, posterior: PenaltyPosterior, ridge: int, error: float) -> TermFit:
    credibility, given = np.clip(posterior.credibilities[ridge], 0, 1), posterior.penalty.ridges[ridge].spread
    if given is None and posterior.freedom[ridge] < NOTHING:
        return fit._replace(freedom=0.0, spread=0.0, credibility=0 * credibility)
    spread = given or float(posterior.penalty.strengths[ridge] ** -0.5)
    return fit._replace(spread=spread, log_error=float(error), credibility=credibility)
