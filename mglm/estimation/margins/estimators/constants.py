"""A family's constant parameters by maximum likelihood, given the coefficients."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import isfinite
from typing import NamedTuple

import numpy as np

from mglm.base.interval import from_free, to_free
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import Source
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.lazy_glm import LazyGlm
from mglm.distributions.model.rows import GlmRows, SampleSize
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import likelihood_weights
from mglm.engine.search import Objective, Optimum, maximise
from mglm.errors import MglmError
from mglm.estimation.margins.cells import DensitySums
from mglm.estimation.margins.likelihood import total_loglik
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.lazy import has_lazy_columns, lazy, lazy_product, lazy_totals
from mglm.numerics.special import weighted_sum

# A constant with two finite ends is searched up to this logit, which is within 0.1% of the range from either end.
_MAX_LOGIT = 7
# Any other constant is searched this far either side of its start. On a log scale, that is a factor of 5e8.
_MAX_TRAVEL = 20
# A sample with no more of the GLM's rows than this is too small to guide the search.
_MIN_SAMPLE_ROWS = 500


class Profile(NamedTuple):
    """A GLM with the family's constants at their maximum likelihood, given its coefficients.

    Attributes:
        glm: The GLM with those constants.
        loglik: Its log-likelihood.
        covariance: That of the constants that are not held, each on the scale where its range is the whole line.
    """

    glm: Glm
    loglik: float
    covariance: Covariance


def fit_constants(glm: Glm, data: PreparedData, sample_size: SampleSize) -> Profile:
    """Return the GLM with its family's constants, such as a dispersion, at their maximum likelihood on the `data`.

    The coefficients stay as they are, and so do constants that the user fixed. Each constant is searched on the scale
    where its range is the whole line, first on a sample if the rows are many. One that ends on a bound of the search is
    held there, and has no standard error. `sample_size` has the number and the weight of the rows.

    The result also has the log-likelihood and the constants' covariance. A search that does not converge is refused.
    """
    names = glm.estimated_names
    if not names:
        return Profile(glm, total_loglik(glm, data), Covariance.zeros(0))

    family = glm.spec.family
    # The search sees the log-likelihood in this unit, so that the scale of the weights cannot end it too soon.
    loglik_unit = sample_size.loglik_unit(family)
    sample_objective = None
    if data.search_sample is not None:
        n_sampled = data.search_sample.reduce(lambda block: glm.spec.informative_rows(block).block.n_rows_with_repeats)
        if n_sampled > _MIN_SAMPLE_ROWS:
            sample_objective = _objective(
                glm, data.search_sample, multiplier=sample_size.n_rows / n_sampled / loglik_unit
            )

    start = _free_start(glm)
    ranges = [family.parameters[name] for name in names]
    has_two_ends = np.array([isfinite(interval.low) and isfinite(interval.high) for interval in ranges])
    low = np.where(has_two_ends, -_MAX_LOGIT, start - _MAX_TRAVEL)
    high = np.where(has_two_ends, _MAX_LOGIT, start + _MAX_TRAVEL)

    best = maximise(_objective(glm, data.source, multiplier=1 / loglik_unit), start, low, high, sample_objective)
    if not best.converged:
        raise MglmError(
            f"The search for the {' and '.join(names)} of {family.name} did not converge. Fix a parameter "
            f"in the family's name, as in {family.name}({names[0]}=…), or try another family."
        )

    is_at_low = best.x <= low
    is_on_bound = is_at_low | (best.x >= high)
    fitted = _with_constants(glm, best.x, is_on_bound, is_at_low)
    covariance = _covariance_of_free(best, is_free=~is_on_bound)
    return Profile(fitted, best.value * loglik_unit, covariance.scaled(1 / loglik_unit))


def _free_start(glm: Glm) -> Array:
    """Return where the search for each estimated constant starts, on the scale where its range is the whole line.

    That is its present value. But one that is held on a bound goes back to the family's usual start, since the
    likelihood is too flat at a bound to leave it.
    """
    family = glm.spec.family
    usual_values = family.start()
    start = []
    for name in glm.estimated_names:
        value = usual_values[name] if name in glm.parameters_on_bound else glm.parameters[name]
        start.append(to_free(family.parameters[name], value))
    return np.array(start)


def _constants_at(glm: Glm, free_values: Array) -> dict[str, float]:
    """Return the GLM's estimated constants by name, from their values on the scale where a range is the whole line."""
    ranges = glm.spec.family.parameters
    return {name: float(from_free(ranges[name], x)) for name, x in zip(glm.estimated_names, free_values, strict=True)}


def _objective(glm: Glm, source: Source[Block], multiplier: float) -> Objective:
    """Return the function that the search for the constants maximises: the log-likelihood times `multiplier`.

    It takes several vectors of constants, on the scale where a range is the whole line, and makes one pass for all.
    """

    def logliks(points: Sequence[Array]) -> Array:
        candidates = [_constants_at(glm, point) for point in points]
        return multiplier * source.reduce(partial(_block_logliks, glm, candidates))

    return logliks


def _block_logliks(glm: Glm, candidates: Sequence[dict[str, float]], block: Block) -> Array:
    """Return one block's log-likelihood under each candidate set of constants. The means are worked out only once."""
    rows = glm.spec.informative_rows(block)
    if has_lazy_columns() and glm.spec.is_normal_or_gamma:
        weights = likelihood_weights(glm.spec.family, rows)
        lazy_glms = [LazyGlm.of(replace(glm, parameters=constants), rows) for constants in candidates]
        return lazy_totals([lazy_product(each.loglik().value, weights) for each in lazy_glms if each], rows.y.size)

    of_zeros = _logliks_of_zeros(glm, candidates, rows)
    if of_zeros is None:
        return _row_logliks(glm, candidates, rows)
    with_claims = block.remember(("claims", glm.spec), lambda: rows.block.take(np.flatnonzero(rows.y)))
    return of_zeros + _row_logliks(glm, candidates, glm.spec.informative_rows(with_claims))


def _logliks_of_zeros(glm: Glm, candidates: Sequence[dict[str, float]], rows: GlmRows) -> Array | None:
    """Return the log-likelihood of a Tweedie's zeros under each candidate, or None for any other GLM.

    A zero has −wμ^(2−p) / (φ(2 − p)), for the weight w. Most rows are zeros, and on lazy columns they cost very little.
    """
    family_traits = traits(glm.spec.family)
    if not (glm.spec.needs_only_variance and family_traits.is_compound_poisson and has_lazy_columns()):
        return None
    eta = glm.mean_predictor.lazy_eta(rows.block, rows.offset)
    is_zero = lazy(rows.y).is_between(-np.inf, 0)
    weights = lazy_product(is_zero, rows.exposure_weights, rows.weights, rows.block.repeat_counts)
    logliks = []
    for constants in candidates:
        parameters = {**glm.parameters, **constants}
        power = family_traits.lazy_power(glm.spec.link, family_traits.variance_arguments(parameters))
        if power is None:
            return None
        logliks.append(weights * ((2 - power) * eta).exp() / (parameters["dispersion"] * (power - 2)))
    return lazy_totals(logliks, rows.y.size)


def _row_logliks(glm: Glm, candidates: Sequence[dict[str, float]], rows: GlmRows) -> Array:
    """Return the log-likelihood of some rows under each candidate, from the family's own density."""
    weights = likelihood_weights(glm.spec.family, rows)
    mu = glm.mu(rows)
    parameters = glm.parameters_on(rows)
    lazy_eta = partial(glm.eta, rows)

    logliks = []
    for constants in candidates:
        distribution = glm.distribution_at(rows, mu, {**parameters, **constants}, lazy_eta)
        logliks.append(weighted_sum(distribution.loglik(rows.y, rows.censored), weights))
    return np.array(logliks)


def _with_constants(glm: Glm, free_values: Array, is_on_bound: Array, is_at_low: Array) -> Glm:
    """Return the GLM with the constants that a search found, and with those on a bound of the search held.

    A held constant moves on to the very end of its range, if that end is a valid value.

    Args:
        glm: The GLM before the search.
        free_values: Its estimated constants, on the scale where a range is the whole line.
        is_on_bound: Which of them are on a bound.
        is_at_low: Which of them are on their lower bound.
    """
    constants = _constants_at(glm, free_values)
    names_on_bound = []
    for i, name in enumerate(glm.estimated_names):
        if not is_on_bound[i]:
            continue
        names_on_bound.append(name)
        interval = glm.spec.family.parameters[name]
        end = interval.low if is_at_low[i] else interval.high
        if interval.contains(end):
            constants[name] = float(end)
    return replace(glm, parameters={**glm.parameters, **constants}, parameters_on_bound=tuple(names_on_bound))


def _covariance_of_free(best: Optimum, is_free: Array) -> Covariance:
    """Return the inverse information of the family's constants that `is_free` marks as off their bounds.

    The result is all zeros if any constant is on a bound, or if the search gave no positive definite information.
    """
    if best.information is None or not best.information.is_definite or not is_free.all():
        return Covariance.zeros(int(is_free.sum()))
    return best.information.inverse()


def power_variance_profile(glm: Glm, deviance: float, sums: DensitySums) -> Profile:
    """Return a normal, gamma or inverse Gaussian GLM with its maximum likelihood dispersion φ, without a pass.

    The log-likelihood of these families is Σ log a(φ/w) − `deviance` / (2φ) + a constant, where a normalises the
    density and w is a row's weight. The `sums` have the constant and the weights. A dispersion that the user fixed
    stays as it is. The result also has the log-likelihood, and the variance of the estimate of log φ.
    """
    density = traits(glm.spec.family).power_variance_density
    assert density is not None
    covariance = Covariance.zeros(0)
    if glm.estimated_names:
        estimate, information = density.dispersion_mle(deviance, sums.weights)
        glm = replace(glm, parameters={"dispersion": estimate})
        covariance = Covariance(np.zeros(1), np.array([[information**-0.5]]))

    dispersion = glm.parameters["dispersion"]
    normalisers = sums.weights.counts @ density.log_norm(dispersion / sums.weights.nodes)
    return Profile(glm, float(normalisers - deviance / (2 * dispersion) + sums.constant_loglik), covariance)
