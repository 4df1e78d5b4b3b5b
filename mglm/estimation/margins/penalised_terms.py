"""The effective degrees of freedom of each term of a penalised fit, and the spread of each credibility term."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mglm.design.penalties import LinearLimits, ridges_of_term
from mglm.engine.penalty import Penalty
from mglm.engine.penalty_posterior import NEGLIGIBLE_EDF, PenaltyPosterior
from mglm.engine.predictor import Predictor
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.equal_groups import rank_of_equations
from mglm.numerics.information import Information


class TermFit(NamedTuple):
    """What one term of a penalised fit came to.

    Attributes:
        parameter: The parameter whose formula has the term, or "" for μ.
        text: The term as it is written.
        edf: Its effective degrees of freedom.
        spread: For a credibility term, the standard deviation of its effects.
        log_spread_standard_error: The standard error of the log of that spread. It is NaN if the spread was given or
            has vanished.
        credibility: For a credibility term, each level's credibility, from 0 to 1.
    """

    parameter: str
    text: str
    edf: float
    spread: float | None = None
    log_spread_standard_error: float = np.nan
    credibility: Array | None = None


def term_fits(
    predictors: Mapping[str, Predictor], penalty: Penalty | None, covariance: Covariance
) -> tuple[TermFit, ...]:
    """Return each term's effective degrees of freedom, with the spreads of credibility terms; nothing if unpenalised.

    A term has as many degrees of freedom as coefficients, less those that its ridges shrink away, and less those that
    binding linear constraints (limits) tie down. A ridge is one quadratic penalty, and it takes away its rank less its
    edf. A credibility term is a random effect, and its spread is the standard deviation of its effects.

    Args:
        predictors: The predictors by parameter, in the order of the vector of coefficients.
        penalty: The ridges of all terms in that same order, and the limits that the estimate stands on.
        covariance: The inverse of the penalised information, before the dispersion. So the caller has yet to scale
            estimated spreads by the dispersion.
    """
    if penalty is None:
        return ()
    posterior = PenaltyPosterior(penalty, covariance)

    fits = []
    log_spread_standard_errors = None
    first_coefficient = 0
    first_ridge = 0
    for parameter, predictor in predictors.items():
        for term in predictor.design.terms:
            positions = first_coefficient + predictor.design.coefficient_positions(term)
            n_ridges = len(ridges_of_term(predictor.design, term))
            ridges = range(first_ridge, first_ridge + n_ridges)

            lost_df = sum(penalty.ridges[j].rank - posterior.edf[j] for j in ridges)
            if penalty.binding is not None:
                lost_df += _df_lost_to_limits(penalty.binding, positions)
            edf = max(float(positions.size - lost_df), 0.0)
            fit = TermFit(parameter, term.text, edf)

            if term.penalty_kind == "credibility":
                if log_spread_standard_errors is None:
                    log_spread_standard_errors = _log_spread_standard_errors(posterior)
                fit = _with_spread(fit, posterior, first_ridge, log_spread_standard_errors[first_ridge])
            fits.append(fit)
            first_ridge += n_ridges
        first_coefficient += predictor.coefficients.size
    return tuple(fits)


def _df_lost_to_limits(binding: LinearLimits, positions: Array) -> int:
    """Return how many independent binding limits count against the term whose coefficients have these positions.

    Each limit is a linear equation in the coefficients, and a limit across several terms counts against the last of
    them. So the count is the rank of the equations on this term and all later terms, less that on the later terms.
    """
    columns, equations = binding.combinations
    last = positions.max(initial=-1)
    first = last + 1 - positions.size
    if not np.isin(columns, positions).any():
        return 0
    rank_from_this_term = rank_of_equations(equations[:, columns >= first])
    rank_after_this_term = rank_of_equations(equations[:, columns > last])
    return rank_from_this_term - rank_after_this_term


def _log_spread_standard_errors(posterior: PenaltyPosterior) -> Array:
    """Return the standard error of the log of each ridge's spread, from Fisher's information on the REML criterion.

    A ridge is a penalty λ|Rβ|²/2, and its spread is the prior standard deviation √(φ/λ). The result is NaN for a spread
    that was given, or that has vanished. `posterior.information` is twice the information on the log variances. A log
    spread is half a log variance, so its variance is half the diagonal of that matrix's inverse.
    """
    is_estimated = (posterior.edf >= NEGLIGIBLE_EDF) & ~posterior.penalty.has_given_spread
    standard_errors = np.full(is_estimated.size, np.nan)
    if is_estimated.any():
        twice_information = Information(posterior.subset(is_estimated).information)
        standard_errors[is_estimated] = np.sqrt(twice_information.inverse().variances() / 2)
    return standard_errors


def _with_spread(fit: TermFit, posterior: PenaltyPosterior, ridge: int, log_standard_error: float) -> TermFit:
    """Return a credibility term's fit with its spread, the standard error of the spread's log, and its credibilities.

    The spread is the standard deviation of the term's random effects. `ridge` is the position of the term's penalty. An
    estimated spread is 1 / √λ, for the smoothing parameter λ and a dispersion of 1. If it leaves the term next to no
    degrees of freedom, it is reported as exactly zero.
    """
    credibility = np.clip(posterior.credibilities[ridge], 0, 1)
    spread = posterior.penalty.ridges[ridge].spread
    if spread is None:
        if posterior.edf[ridge] < NEGLIGIBLE_EDF:
            return fit._replace(edf=0.0, spread=0.0, credibility=0 * credibility)
        spread = float(posterior.penalty.smoothing_parameters[ridge] ** -0.5)
    return fit._replace(spread=spread, log_spread_standard_error=float(log_standard_error), credibility=credibility)
