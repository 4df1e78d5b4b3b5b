"""What the fit of a total with nil claims needs besides Newton's method: a start, a guard, and the paid claims.

A row's response is the total of a known number of claims. Each claim is paid with some probability, the *occurrence*,
and is otherwise nil. μ and the family's other parameters are those of a paid claim.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from mglm.base.family import fixed_parameters_of, with_fixed
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.design.design import Design
from mglm.design.summation import weight_totals_by_key
from mglm.distributions.model.censoring import completed_responses
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec, SampleSize
from mglm.distributions.traits import traits
from mglm.engine.newton import Point, Solver
from mglm.errors import MglmError
from mglm.estimation.margins.estimators.boundary_fit import BoundaryFit, fit_to_limits
from mglm.estimation.margins.estimators.closed_form import link_or_nan
from mglm.estimation.margins.estimators.constants import fit_constants
from mglm.estimation.margins.estimators.density import density_solver, start_with_formulas
from mglm.estimation.margins.estimators.existence import FLAT_LIKELIHOOD_TOLERANCE, USELESS_STANDARD_ERROR
from mglm.estimation.margins.likelihood import total_loglik
from mglm.families.nil_claims import OCCURRENCE, WithNilClaims
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.special import product_or_none

# Larger counts are taken as this one for the start. Their totals are zero only if hardly any claim is paid.
_MAX_COUNT = 1000
# The logits within which the probability of a payment starts. Nearer to 1, the likelihood is too flat to steer by.
_MIN_LOGIT = -15.0
_MAX_LOGIT = 3.0
# Fewer totals of zero than this leave the probability open, and a search from one that is too low ends at a lesser
# peak. So the probabilities below are tried too.
_MIN_ZERO_TOTALS = 10
_TRIAL_PROBABILITIES = [0.5, 0.75, 0.92]
# The search along a ridge: its longest step in a logit or a log, its most steps, and those that lead back onto it.
_MAX_STEP = 1.0
_MAX_STEPS_ALONG_RIDGE = 15
_MAX_STEPS_ONTO_RIDGE = 6
# In standard errors. Further off the ridge, the curvature along it would be wrong.
_RIDGE_TOLERANCE = 1e-3
# The variance of a total of k paid claims, over the squared mean of one. Below the first, the density of all totals has
# a ripple for each k. At the second, those ripples are a ten-thousandth of it.
_RIPPLED_VARIANCE = 0.3
_SMOOTH_VARIANCE = 0.5
# With fewer paid claims in a usual row, ripples are what tells one claim from two.
_MANY_CLAIMS = 5
# With this standard error in the log of the dispersion, the likelihood is too far from quadratic for errors to hold.
_MAX_DISPERSION_STANDARD_ERROR = 2.0
# With this standard error in its logit, the probability could be anything, and cannot be drawn for parameter risk.
_MAX_LOGIT_STANDARD_ERROR = 5.0

_CAUSE = "The totals are of so many claims that they do not tell a nil claim from a small one"


class _ClaimCountSums(NamedTuple):
    """The sums that a start with nil claims needs. They add up over blocks.

    Attributes:
        rows_by_count: The number of rows with 0, 1, 2, … claims.
        total_amount: The sum of the rows' totals.
        n_claims: The number of claims, paid or not.
    """

    rows_by_count: Array
    total_amount: float
    n_claims: float


def start_with_nil_claims(
    glm: Glm, designs: Mapping[str, Design], data: PreparedData, sample_size: SampleSize, eta_shift: Array | None
) -> Glm:
    """Return a start for all the parameters of a total with nil claims.

    Each row is the total of a known number of claims. A claim is paid with some probability, the occurrence, and is
    otherwise nil. The number of totals that are zero gives the probability of a payment. If they are few, the likeliest
    of several probabilities is taken. If rows also have many claims each, the start is then moved along the
    likelihood's ridge, unless the GLM has a penalty or a shape rule.

    Args:
        glm: A GLM whose μ is the mean of all claims, paid or not.
        designs: The design of each parameter besides μ that has a formula, which includes the occurrence.
        data: The rows.
        sample_size: Their number, and how many of them have a total of zero.
        eta_shift: The coefficients that add 1 to μ's linear predictor on every row, if some do.
    """
    sums = data.source.reduce(partial(_claim_count_sums, glm.spec))
    has_few_zeros = sample_size.n_nil < _MIN_ZERO_TOTALS

    probabilities = []
    if sample_size.n_nil > 0:
        probabilities.append(_probability_from_zeros(sums.rows_by_count, sample_size.n_nil))
    if has_few_zeros:
        probabilities += _TRIAL_PROBABILITIES

    mean_claim = sums.total_amount / sums.n_claims
    candidates = (
        _start_at(probability, glm, mean_claim, eta_shift, data, sample_size) for probability in probabilities
    )
    best = max(candidates, key=lambda candidate: total_loglik(candidate, data))
    start = start_with_formulas(best, designs, data, sample_size)

    has_ridge = has_few_zeros and sums.n_claims > _MANY_CLAIMS * sample_size.n_rows
    if has_ridge and not glm.spec.has_penalty_or_shape_rule:
        return _maximise_along_ridge(start, data, sample_size)
    return start


def _start_at(
    probability: float,
    glm: Glm,
    mean_claim: float,
    eta_shift: Array | None,
    data: PreparedData,
    sample_size: SampleSize,
) -> Glm:
    """Return a start in which each claim is paid with this `probability`.

    In `glm`, μ is the mean of all claims, which is `mean_claim` overall. It is raised to the mean of a paid claim,
    `mean_claim` / `probability`, through the coefficients `eta_shift` that add 1 to its linear predictor. If a paid
    claim has a variance function, its dispersion is then fitted to the `data` at that probability.

    The μ of an average claim may have come from the positive totals alone. So it is raised only if that is likelier.
    """
    spec = glm.spec
    eta_of_all, eta_of_paid = link_or_nan(spec, mean_claim / np.array([1.0, probability]))
    mean = glm.mean_predictor
    if eta_shift is not None:
        mean = mean.at(glm.beta + (eta_of_paid - eta_of_all) * eta_shift)

    start = replace(glm, mean_predictor=mean, parameters={**glm.parameters, OCCURRENCE: probability})
    unmoved = replace(start, mean_predictor=glm.mean_predictor)
    loglik = total_loglik(start, data)
    # The move may have taken some row beyond the domain of its link.
    if not np.isfinite(loglik) or (spec.describes_average_claim and loglik < total_loglik(unmoved, data)):
        start = unmoved
    if not traits(spec.named_family).has_variance:
        return start

    at_fixed_probability = replace(
        spec, family=with_fixed(spec.family, {**fixed_parameters_of(spec.family), OCCURRENCE: probability})
    )
    fitted = fit_constants(replace(start, spec=at_fixed_probability), data, sample_size).glm
    return replace(fitted, spec=spec)


def _claim_count_sums(spec: GlmSpec, block: Block) -> _ClaimCountSums:
    """Return one block's number of rows with each count of claims, its total amount, and its number of claims."""
    rows = spec.informative_rows(block)
    repeats = rows.block.repeat_counts_or_ones
    counts = np.asarray(rows.exposure)
    capped_counts = np.minimum(counts, _MAX_COUNT).astype(np.intp)
    rows_by_count = np.bincount(capped_counts, weights=repeats, minlength=_MAX_COUNT + 1)
    return _ClaimCountSums(rows_by_count, total_amount=float(repeats @ rows.y), n_claims=float(repeats @ counts))


def _probability_from_zeros(rows_by_count: Array, n_zero_totals: float) -> float:
    """Return the probability p of a payment by the method of moments, from the number of totals that are zero.

    It solves Σₖ nₖ (1 − p)ᵏ = `n_zero_totals`, where `rows_by_count` has the number nₖ of rows with k claims. A root
    too near to 0 or 1 is replaced by the nearest probability that a fit may start from.
    """

    def excess_zeros(logit: float) -> float:
        probabilities_of_zero = special.expit(-logit) ** np.arange(rows_by_count.size)
        return float(rows_by_count @ probabilities_of_zero - n_zero_totals)

    if excess_zeros(_MIN_LOGIT) * excess_zeros(_MAX_LOGIT) < 0:
        logit = optimize.brentq(excess_zeros, _MIN_LOGIT, _MAX_LOGIT)
    elif excess_zeros(_MAX_LOGIT) >= 0:
        logit = _MAX_LOGIT
    else:
        logit = _MIN_LOGIT
    return float(special.expit(logit))


def _index_of_occurrence_intercept(glm: Glm) -> int:
    """Return where the occurrence's first coefficient is in the GLM's vector. Only constants follow that formula."""
    return glm.vector.size - len(glm.free_constant_names) - glm.formulas[OCCURRENCE].coefficients.size


def _maximise_along_ridge(glm: Glm, data: PreparedData, sample_size: SampleSize) -> Glm:
    """Return the GLM near its maximum, by Newton's method on the profile likelihood of the occurrence's intercept.

    The occurrence is the formula for the probability that a claim is paid, and μ is the mean of a paid claim. Totals of
    many claims fix the product of the probability of a payment and μ far better than either. The ridge of the
    likelihood is then narrow and curved, and ordinary steps crawl along it. So after each step, the other parameters
    climb back onto the ridge. A GLM without a finite likelihood is returned as it is.
    """
    solver = density_solver(glm, data, sample_size)
    indices = np.arange(glm.vector.size)
    is_intercept = indices == _index_of_occurrence_intercept(glm)

    def point_on_ridge(vector: Array) -> Point | None:
        """Return the maximum over all the other parameters, at the occurrence's intercept in `vector`."""
        # Equal bounds hold the intercept where it is.
        low = np.where(is_intercept, vector, -np.inf)
        high = np.where(is_intercept, vector, np.inf)
        solver_of_others = replace(solver, low=low, high=high, max_steps=_MAX_STEPS_ONTO_RIDGE)
        point = solver_of_others.at(vector)
        if point is None:
            return None
        return replace(solver_of_others.run(point, _RIDGE_TOLERANCE), pinned=None)

    max_steps_by_parameter = np.where(indices < glm.beta.size, np.inf, _MAX_STEP)
    ridge_solver = Solver(point_on_ridge, max_step_length=max_steps_by_parameter, max_steps=_MAX_STEPS_ALONG_RIDGE)
    start = ridge_solver.at(glm.vector)
    if start is None:
        return glm
    return glm.at(ridge_solver.run(start, FLAT_LIKELIHOOD_TOLERANCE).vector)


def without_false_peak(fit: BoundaryFit, data: PreparedData, sample_size: SampleSize, tolerance: float) -> BoundaryFit:
    """Return the fit of a total with nil claims, made again with its dispersion held if it has stopped at a ripple.

    Each row is the total of a known number of claims, of which some are nil (unpaid). Totals of many claims may vary no
    more than the number of paid claims explains. The dispersion then falls until the density has a ripple for each
    number, and by accident the likelihood has sharp peaks with tiny standard errors. A peak is real only if it gains
    more than twice what BIC charges for all the parameters, over a smooth density.

    A fit that is refitted, to `tolerance` standard errors, gets a finding. So does one without ripples whose dispersion
    or probability of a payment is poorly determined. Any other fit is returned as it is. A false peak is refused if the
    dispersion has a formula, or if the refit fails.
    """
    glm = fit.glm
    if glm.spec.has_nil_claims and glm.spec.describes_average_claim:
        # The average does not narrow as more claims are paid, so the density has no ripples.
        return fit
    if not (glm.spec.has_nil_claims and glm.has_free_dispersion and traits(glm.spec.named_family).has_variance):
        return fit

    # These two are geometric means over the positive totals.
    n_positive = sample_size.n_rows - sample_size.n_nil
    paid_claims, relative_variance = np.exp(data.source.reduce(partial(_log_claims_and_variances, glm)) / n_positive)
    if paid_claims < _MANY_CLAIMS:
        return fit
    if relative_variance > _RIPPLED_VARIANCE:
        return _with_finding_if_poorly_determined(fit)

    smooth_glm = glm.with_dispersion_times(float(_SMOOTH_VARIANCE / relative_variance))
    gain_of_peak = total_loglik(glm, data) - total_loglik(smooth_glm, data)
    if gain_of_peak > glm.vector.size * np.log(n_positive):
        return fit

    refit = None
    if "dispersion" not in glm.formulas:
        start = replace(smooth_glm, parameters_on_bound=("dispersion",), penalty=None)
        refit = fit_to_limits(start, data, sample_size, tolerance, log_mu_shift=None)
    if refit is None:
        raise MglmError(f"{_CAUSE}, so the dispersion cannot be fitted. Give it no formula. {_remedy(glm)}")
    return refit._replace(findings=[_confounding_finding(glm)])


def _with_finding_if_poorly_determined(fit: BoundaryFit) -> BoundaryFit:
    """Return the fit with a finding if its probability of a payment, or its dispersion, has too large a standard error.

    The cutoffs are 5 for the intercept of the probability's logit, and 2 for the log of the dispersion. The new finding
    replaces the fit's others. A probability whose error is 20 or more has no finite estimate, which is reported
    elsewhere.
    """
    glm = fit.glm
    standard_errors = np.sqrt(fit.covariance.variances())
    if _MAX_LOGIT_STANDARD_ERROR < standard_errors[_index_of_occurrence_intercept(glm)] < USELESS_STANDARD_ERROR:
        return fit._replace(findings=[replace(_confounding_finding(glm), kind=FindingKind.UNDETERMINED)])
    if glm.free_constant_names == ["dispersion"] and standard_errors[-1] > _MAX_DISPERSION_STANDARD_ERROR:
        return fit._replace(findings=[_confounding_finding(glm)])
    return fit


def _remedy(glm: Glm) -> str:
    """Return the sentence that says what to do if the totals do not tell a nil claim from a small one."""
    return (
        f"Fix the dispersion of a paid claim, as in {glm.spec.family.name}(dispersion=…); fit single claims with "
        "per_claim; or leave occurrence out if no total is zero."
    )


def _confounding_finding(glm: Glm) -> Finding:
    """Return the finding that the totals do not tell a nil claim from a small one, and which results that affects."""
    text = (
        f"{_CAUSE}. The chance of a payment, the mean of a paid claim and its dispersion may be far out, whatever "
        "their errors say, and so may terms on single claims. Premiums and the risk of totals are not affected. "
    )
    return Finding(FindingKind.BOUNDARY, text + _remedy(glm), ("dispersion",))


def _log_claims_and_variances(glm: Glm, block: Block) -> Array:
    """Return two sums over a block's positive totals: of log k, and of the log variance of a sum of k claims.

    k is the row's expected number of paid claims, but at least 1. Each claim is scaled to a mean of 1, so that variance
    is k times the squared coefficient of variation of one paid claim. If it is small, totals of k and of k + 1 claims
    hardly overlap.
    """
    rows = glm.spec.informative_rows(block)
    positive = np.flatnonzero(rows.y)
    distribution = glm.distribution(rows).untruncated.take(positive)

    paid_claims = np.maximum(distribution.parameters[OCCURRENCE] * distribution.parameters["trials"], 1.0)
    squared_variation = distribution.paid_claim.variance() / distribution.mu**2
    return np.log([paid_claims, paid_claims * squared_variation]) @ rows.block.repeat_counts_or_ones[positive]


def occurrence_totals(glm: Glm, data: PreparedData) -> dict[str, Array]:
    """Return, by term of the occurrence, each level's claims, its paid claims, and the fitted number of those.

    The occurrence is the formula for the probability that a claim is paid, and not nil. Each array has the shape (3,
    levels). A total does not say how many of its claims were paid, so it counts with their mean number given that
    total. The result is empty for a GLM without nil claims.
    """
    if not glm.spec.has_nil_claims:
        return {}
    design = glm.formulas[OCCURRENCE].design
    if not design.factor_terms:
        return {}
    sums = data.source.reduce(partial(_claims_by_key, glm))
    return {
        term.text: np.array([design.totals_by_combination(term, column) for column in sums])
        for term in design.factor_terms
    }


def _claims_by_key(glm: Glm, block: Block) -> tuple[Any, ...]:
    """Return three totals of one block, for each key of the occurrence's design.

    The occurrence is the formula for the probability that a claim is paid, and a key is a combination of its levels.
    The totals are the claims, the expected number of paid claims given each row's total, and their fitted number.
    """
    rows = glm.spec.informative_rows(block)
    distribution = glm.distribution(rows).untruncated
    family = distribution.family
    assert isinstance(family, WithNilClaims)

    n_claims = rows.exposure
    paid_given_total = family.expected_paid_claims(
        completed_responses(glm, rows), distribution.mu, **distribution.parameters
    )
    fitted_paid = n_claims * distribution.parameters[OCCURRENCE]

    pieces = glm.formulas[OCCURRENCE].pieces(rows.block)
    columns = (n_claims, paid_given_total, fitted_paid)
    return tuple(
        weight_totals_by_key(pieces, np.asarray(product_or_none(column, rows.block.repeat_counts)))
        for column in columns
    )
