"""Checks for families. Each raises an AssertionError that describes the plugin's mistake."""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from mglm.base import generic
from mglm.base.family import ExponentialFamily, Family, fixed_parameters_of, has_dispersion
from mglm.base.interval import Interval, from_free, from_free_derivative, to_free
from mglm.distributions.traits import traits
from mglm.errors import MglmError
from mglm.margin import Margin
from mglm.numerics import Array
from mglm.testing.comparing import MAX_GAIN_OVER_TRUTH, require, require_close
from mglm.testing.family_cases import (
    TRIAL_PROBABILITIES,
    FamilyCase,
    family_cases,
    growing_counts,
    mean_across_jumps,
    partial_moments,
    probability_near_end,
    require_cdf_reaches_one,
    resolved_range,
    trial_quantiles,
)

# A cdf may be out by this much through rounding alone.
_CDF_ROUNDING = 1e-12
# A count's probabilities are added up from so many counts below its lowest trial quantile, where they are negligible,
# and over at most so many counts above it.
_N_COUNTS_BELOW = 1000
_MAX_COUNTS_ABOVE = 1e5
# At a tail index of 1 the mean is infinite. Up to this index, the tail is too heavy for a trustworthy integral.
_MIN_TAIL_INDEX = 1.1
# The size of a sample that is compared with the cdf, or fitted.
_N_DRAWS = 4000


def cdf_rises_from_0_to_1(family: Family) -> None:
    """Check that a family's cdf stays within [0, 1], never falls, starts at 0 or at the mass at zero, and reaches 1."""
    support = family.support
    for case in family_cases(family):
        if family.discrete:
            y = growing_counts(case)
        else:
            # For a positive response, these run from e⁻⁹⁰ to e⁹⁰.
            y = from_free(support, np.linspace(-90, 90, 721))
            y = y[support.contains(y)]

        cdf = case.cdf(y)
        is_probability = (cdf >= 0) & (cdf <= 1 + _CDF_ROUNDING)
        require(is_probability, f"at {case}, cdf is NaN or outside [0, 1] somewhere in the support.")
        require(np.diff(cdf) >= -_CDF_ROUNDING, f"at {case}, cdf falls as y rises. Is it the survival function?")

        # A density that is unbounded at a finite end may leave some probability beyond the outermost responses.
        probability_below = probability_near_end(case, y[0], support.low)
        probability_above = probability_near_end(case, y[-1], support.high)
        require_close(cdf[-1], 1, tolerance=1e-5 + probability_above, mistake=f"at {case}, cdf does not reach 1")
        if not family.discrete:
            mistake = f"at {case}, cdf does not start from 0, or from the mass at zero"
            require_close(cdf[0], case.mass_at_zero(), tolerance=1e-5 + probability_below, mistake=mistake)


def density_integrates_to_cdf(family: Family) -> None:
    """Check that a family's density integrates to the rise of its cdf, or that a count's probabilities add up to it."""
    for case in family_cases(family):
        y = trial_quantiles(case)
        if family.discrete:
            first_count = max(family.support.low, y[0] - _N_COUNTS_BELOW)
            last_count = min(y[-1], y[0] + _MAX_COUNTS_ABOVE)
            counts = np.arange(first_count, last_count + 1)
            from_density = np.exp(case.logpdf(counts)).cumsum()
            from_cdf = case.cdf(counts)
        else:
            from_density = partial_moments(case, y, order=0)
            from_cdf = np.diff(case.cdf(y))
        mistake = f"at {case}, exp(logpdf) does not add up to the rise of cdf. Is a constant missing"
        require_close(from_density, from_cdf, tolerance=1e-6, mistake=mistake)


def quantile_inverts_cdf(family: Family) -> None:
    """Check that a family's quantile at p is the least y with cdf(y) ≥ p, from far in one tail to far in the other."""
    for case in family_cases(family):
        require_cdf_reaches_one(case)
        quantiles = case.evaluate(family.quantile, TRIAL_PROBABILITIES)
        if family.discrete:
            _check_discrete_quantiles(case, quantiles)
        else:
            _check_continuous_quantiles(case, quantiles)


def _check_discrete_quantiles(case: FamilyCase, y: Array) -> None:
    """Check that counts y are the quantiles at the `TRIAL_PROBABILITIES` p: cdf(y − 1) < p ≤ cdf(y)."""
    lowest_count = case.family.support.low
    cdf = case.cdf(y)
    previous_cdf = np.where(y > lowest_count, case.cdf(np.maximum(y - 1, lowest_count)), 0)
    is_quantile = (cdf >= TRIAL_PROBABILITIES - _CDF_ROUNDING) & (previous_cdf < TRIAL_PROBABILITIES)
    require(is_quantile, f"at {case}, quantile is not the least y with cdf(y) ≥ p.")


def _check_continuous_quantiles(case: FamilyCase, y: Array) -> None:
    """Check that continuous responses y are the quantiles at the `TRIAL_PROBABILITIES` p: cdf(y) = p.

    Where p is below a mass at zero, cdf(y) must be that mass. Next to an end of the support, y has too few digits for
    its cdf to be exact. Such a y passes if the true quantile is next to that end too.
    """
    cdf = case.cdf(y)
    expected_cdf = np.maximum(TRIAL_PROBABILITIES, case.mass_at_zero())

    low, high = resolved_range(case.family.support)
    cdf_within_range = case.cdf(np.clip(y, low, high))
    is_rightly_at_bottom = (y < low) & (expected_cdf <= cdf_within_range)
    is_rightly_at_top = (y > high) & (expected_cdf >= cdf_within_range)
    cdf = np.where(is_rightly_at_bottom | is_rightly_at_top, expected_cdf, cdf)
    require_close(cdf, expected_cdf, tolerance=1e-8, mistake=f"at {case}, cdf(quantile(p)) is not p")


def overrides_match_defaults(family: Family) -> None:
    """Check a family's optional shortcuts against its cdf and density.

    They are its sf, its mean, its form as a Poisson sum of gammas, and its claim that μ is a scale parameter.

    The mean is not checked where the density gives no reliable value for it.
    """
    for case in family_cases(family):
        y = trial_quantiles(case)
        mu = np.array([case.mu])

        default_sf = generic.survival(family, y, mu, case.parameters)
        mistake = f"at {case}, sf is not 1 − cdf"
        require_close(case.evaluate(family.sf, y), default_sf, tolerance=1e-6, mistake=mistake, floor=1e-9)

        mean = family.mean(mu, **case.parameters)
        reference_mean = _mean_from_density(case, y, mean)
        if reference_mean is not None:
            mistake = f"at {case}, mean is not the density's"
            require_close(mean, reference_mean, tolerance=1e-5, mistake=mistake, floor=1e-3)

        _check_poisson_gamma(case, y)

        if family.scale_family:
            scaled_cdf = FamilyCase(family, 3 * case.mu, case.parameters).cdf(3 * y)
            mistake = "scale_family is set, but y/mu has a law that depends on mu"
            require_close(scaled_cdf, case.cdf(y), tolerance=1e-9, mistake=mistake)


def _mean_from_density(case: FamilyCase, y: Array, claimed_mean: Array) -> Array | float | None:
    """Return a distribution's mean by a sum or an integral of its density, or None if neither is to be trusted.

    The default rule assumes a smooth density. So if it refuses, or disagrees with the `claimed_mean` that the family
    gives, a slower rule that allows for jumps has the last word. That rule takes responses y across the distribution,
    and needs a tail that is not too heavy.
    """
    family = case.family
    mu = np.array([case.mu])
    default_mean = None
    with suppress(MglmError):
        default_mean = generic.mean(family, mu, case.parameters)

    if family.discrete:
        return default_mean
    if default_mean is not None and np.allclose(claimed_mean, default_mean, rtol=1e-5, atol=1e-8):
        return default_mean
    if generic.tail_index(family, mu, case.parameters) > _MIN_TAIL_INDEX:
        return mean_across_jumps(case, y)
    return default_mean


def _check_poisson_gamma(case: FamilyCase, y: Array) -> None:
    """Check a family's claim to be a Poisson sum of gammas, if it makes one, against its cdf at the responses y.

    Such a sum has the cdf P(no claim) + Σ P(j claims) · P(a gamma of j times the shape ≤ y), over j ≥ 1.
    """
    compound = case.family.poisson_gamma(np.array([case.mu]), **case.parameters)
    if compound is None:
        return
    rate, shape, scale = (float(np.ravel(value)[0]) for value in compound)

    # The counts go far into the Poisson's tail, even at a small rate.
    j = np.arange(1, rate + 10 * np.sqrt(rate) + 30)[:, None]
    poisson_probabilities = np.exp(j * np.log(rate) - rate - special.gammaln(j + 1))
    compound_cdf = np.exp(-rate) + (poisson_probabilities * special.gammainc(j * shape, y / scale)).sum(axis=0)
    require_close(compound_cdf, case.cdf(y), tolerance=1e-7, mistake=f"at {case}, poisson_gamma disagrees with cdf")


def variance_matches_density(family: Family) -> None:
    """Check an exponential family's variance function V against its density, and its deviance against V.

    The score of μ must be (t − μ) / φV(μ). Here t is the response on the scale on which μ is its mean: usually y, but
    log y for a lognormal. Other families have no variance function, and pass.
    """
    if not (isinstance(family, ExponentialFamily) and traits(family).has_variance):
        return

    for case in family_cases(family):
        y = trial_quantiles(case)[1:-1]
        t = traits(family).to_mu_scale(y)
        mu = np.full(y.size, case.mu)
        variance_parameters = traits(family).variance_arguments(case.parameters)

        step = 1e-5 * from_free_derivative(family.mu_range, case.mu)
        logpdf_above = FamilyCase(family, case.mu + step, case.parameters).logpdf(y)
        logpdf_below = FamilyCase(family, case.mu - step, case.parameters).logpdf(y)
        score_by_differences = (logpdf_above - logpdf_below) / (2 * step)

        dispersion = case.parameters["dispersion"] if has_dispersion(family) else 1
        score_by_variance = (t - case.mu) / family.variance(mu, **variance_parameters) / dispersion
        mistake = f"at {case}, variance disagrees with the slope of logpdf in mu"
        require_close(score_by_variance, score_by_differences, tolerance=1e-5, mistake=mistake)
        _check_deviance(family, case, t)


def _check_deviance(family: ExponentialFamily, case: FamilyCase, t: Array) -> None:
    """Check a family's unit deviance against 2∫(t − m)/V(m) dm from μ to t, and any power that it declares against V.

    V is the variance function. `case` gives μ and the parameters, and t are responses on the scale of μ.
    """
    mu = np.full(t.size, case.mu)
    variance_parameters = traits(family).variance_arguments(case.parameters)
    by_integral = ExponentialFamily.deviance(family, t, mu, **variance_parameters)
    deviance = family.deviance(t, mu, **variance_parameters)
    require_close(deviance, by_integral, tolerance=1e-5, mistake=f"at {case}, deviance disagrees with variance")

    power = traits(family).power
    if power is not None:
        mistake = f"variance is not mu to the variance_power, {power}"
        require_close(family.variance(mu, **variance_parameters), mu**power, tolerance=1e-9, mistake=mistake)


def derivatives_match_density(family: Family) -> None:
    """Raise an AssertionError unless a family's own derivatives of its log-density agree with central differences.

    The first two derivatives are compared, by μ and by each parameter, for a few trial distributions of the family.
    They must agree to 1e-4, which is relative for values above 1 and absolute below. A family without derivatives of
    its own passes. A parameter that is fixed at an end of its range is skipped, since no difference can straddle it.
    """
    if not traits(family).has_derivatives:
        return

    for case in family_cases(family):
        # The first and last quantiles lie too far out in the tails for differences to be accurate.
        y = trial_quantiles(case)[1:-1]

        names_inside_range = ["mu"]
        for name, value in case.parameters.items():
            interval = family.parameters[name]
            if interval.low < value < interval.high:
                names_inside_range.append(name)

        for by in names_inside_range:
            derivatives = family.logpdf_derivatives(by, y, np.full(y.size, case.mu), **case.parameters)
            by_differences = generic.logpdf_derivatives(family, by, y, np.full(y.size, case.mu), case.parameters)
            mistake = f"at {case}, logpdf_derivatives by {by} are not those of logpdf"
            require_close(derivatives, by_differences, tolerance=1e-4, mistake=mistake)


def draws_follow_cdf(family: Family) -> None:
    """Check that a family's draws are fixed by their seed, and that their empirical cdf is close to its cdf."""
    # Five standard errors of a share of a half.
    tolerance = 2.5 / np.sqrt(_N_DRAWS)
    for case in family_cases(family):
        y = trial_quantiles(case)[2:-1]
        draws = family.direct_draw(np.random.default_rng(2), np.full(_N_DRAWS, case.mu), **case.parameters)
        repeated_draws = family.direct_draw(np.random.default_rng(2), np.full(_N_DRAWS, case.mu), **case.parameters)
        require(draws == repeated_draws, "direct_draw gives other draws for the same seed. Draw from rng alone.")

        empirical_cdf = (draws <= y[:, None]).mean(axis=1)
        mistake = f"at {case}, direct_draw does not follow cdf"
        require_close(empirical_cdf, case.cdf(y), tolerance=tolerance, mistake=mistake)


def parameters_are_recovered(family: Family) -> None:
    """Check that a GLM on one factor, fitted to the family's own draws, finds the truth up to sampling error.

    The fit is judged by its gain in log-likelihood over the true parameters. A loss shows that the search missed the
    maximum. A large gain shows that the draws do not follow the density.
    """
    truth = list(family_cases(family))[-1]
    require_cdf_reaches_one(truth)

    level = np.arange(_N_DRAWS) % 2
    mu = from_free(family.mu_range, to_free(family.mu_range, truth.mu) - 0.5 * level)
    y = family.direct_draw(np.random.default_rng(1), mu, **truth.parameters)
    if not family.discrete:
        y = _clip_into_support(y, family.support)

    fit = Margin("y ~ C(level)", family, estimator="mle").fit(pd.DataFrame({"y": y, "level": level}))
    gain = fit.loglik - family.logpdf(y, mu, **truth.parameters).sum()

    estimates = ", ".join(f"{name}={value:.4g}" for name, value in fit.parameters.items()) or "other means"
    mistake = f"{_N_DRAWS:,} draws at {truth} were fitted as {estimates}, a gain of {gain:.3g} in log-likelihood."
    # The search may stop a little short of the maximum.
    require(-1e-3 < gain < MAX_GAIN_OVER_TRUTH + len(truth.parameters), mistake)


def _clip_into_support(y: Array, support: Interval) -> Array:
    """Return draws y, with any that has rounded to an open end of the support moved to the nearest float inside."""
    low = support.low if support.contains(support.low) else np.nextafter(support.low, np.inf)
    high = support.high if support.contains(support.high) else np.nextafter(support.high, -np.inf)
    return np.clip(y, low, high)


def deviance_matches_variance(family: Family) -> None:
    """Check that a family without a likelihood has a positive variance function, and a deviance that agrees with it."""
    require(isinstance(family, ExponentialFamily), "a family without a likelihood must be an ExponentialFamily.")
    assert isinstance(family, ExponentialFamily)

    for case in family_cases(family):
        # There is no distribution to take quantiles of, so the responses are spread around μ within its own range.
        t = from_free(family.mu_range, to_free(family.mu_range, case.mu) + np.linspace(-2, 2, 8))
        variances = family.variance(t, **traits(family).variance_arguments(case.parameters))
        require(variances > 0, f"at {case}, variance is not positive.")
        _check_deviance(family, case, t)


def means_are_recovered(family: Family) -> None:
    """Check that a quasi-likelihood fit on one factor estimates each level's μ by its mean, as it must for any V(μ)."""
    n_rows_per_level = 200
    level = np.arange(2 * n_rows_per_level) % 2
    # The responses on the scale on which μ is their mean. Any values in the range of μ will do.
    t = from_free(family.mu_range, np.random.default_rng(1).normal(0.5 * level, 0.5))
    table = pd.DataFrame({"y": traits(family).to_response_scale(t), "level": level})

    # The first two rows are one of each level.
    predictions = Margin("y ~ C(level)", family, estimator="mle").fit(table).predict(table.head(2))
    expected = family.mean(np.bincount(level, t) / n_rows_per_level, **fixed_parameters_of(family))
    require_close(predictions, expected, tolerance=1e-5, mistake="a fit does not give each level its mean")


# For a family without a likelihood.
QUASI_CHECKS = [deviance_matches_variance, means_are_recovered]
CHECKS = [
    cdf_rises_from_0_to_1,
    density_integrates_to_cdf,
    quantile_inverts_cdf,
    overrides_match_defaults,
    variance_matches_density,
    derivatives_match_density,
    draws_follow_cdf,
    parameters_are_recovered,
]
