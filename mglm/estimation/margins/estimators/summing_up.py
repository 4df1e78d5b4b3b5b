"""The last pass over a GLM's rows: deviance, dispersion, likelihood, and totals by level."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mglm.base.link import mean_of
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import Source
from mglm.design.covariates import Covariate
from mglm.design.summation import Summation
from mglm.design.whole_numbers import whole_number_codes
from mglm.distributions.model.censoring import completed_responses
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.lazy_glm import LazyGlm
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.traits import traits
from mglm.engine.penalty import without_penalty
from mglm.estimation.margins.cells import Cells, DensitySums
from mglm.estimation.margins.estimators.constants import Profile, fit_constants, power_variance_profile
from mglm.estimation.margins.estimators.dispatch import estimate_glm
from mglm.estimation.margins.estimators.estimation import Estimate, GlmProblem
from mglm.estimation.margins.estimators.nil_claims import occurrence_totals
from mglm.estimation.margins.lazy_quasi import lazy_terms_at_fit
from mglm.estimation.margins.likelihood import total_loglik
from mglm.estimation.margins.penalised_terms import term_fits
from mglm.estimation.margins.quasi import QuasiLikelihood, QuasiTerms
from mglm.estimation.margins.result import ExposureProfile, GlmFit
from mglm.estimation.margins.small_tables import dispersion_factor, with_edf_correction
from mglm.findings import parameters_without_estimate
from mglm.frame.outline import Ranges
from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.information import Information
from mglm.numerics.keys import totals_by_key
from mglm.numerics.lazy import RowValues, lazy_product, lazy_totals
from mglm.numerics.special import product_or_none, weighted_sum

# A fit is exact if its squared residuals are no more than this share of its squared means, which is rounding.
_EXACT_FIT_RATIO = 1e-24
_EXACT_FIT_NOTE = "The model fits every row exactly, so there is no dispersion to estimate."
# The scatter within cells is a difference of two sums. If it is a smaller share of them, too many digits cancel.
_MIN_RELATIVE_SCATTER = 1e-6
# A count's variance is compared with a Poisson's at these means.
_TRIAL_MEANS = np.array([0.5, 3])

# The bins of a covariate's exposure.
_N_BINS = 50
# A covariate with whole ends is taken as whole numbers if its range is between these. A shorter range may well be that
# of fractions, and in a longer one the edges of the bins do not matter.
_MIN_WHOLE_RANGE = 4
_MAX_WHOLE_RANGE = 1e9


class _ResidualSums(NamedTuple):
    """The sums of a GLM's residuals, which add up over blocks. m is a row's weight. A sum that is not needed is 0.

    Attributes:
        deviance: The deviance.
        pearson: Pearson's statistic Σ m(y − μ)²/V(μ).
        density_sums: For a normal, a gamma or an inverse Gaussian, the sums that complete the log-likelihood.
        squared_means: Σ mμ²/V(μ), against which Pearson's statistic is judged to be zero.
        squared_residuals: The squared residuals of the rows' totals, and not of their rates.
        variances: The variances of those totals, before the dispersion. `squared_residuals` over `variances` is the
            dispersion of the total of all rows, in which large rows weigh more.
        loglik: The log-likelihood, if it came with the rest.
    """

    deviance: float
    pearson: float = 0.0
    density_sums: DensitySums | None = None
    squared_means: float = 0.0
    squared_residuals: float = 0.0
    variances: float = 0.0
    loglik: float | None = None


def fit_with_statistics(problem: GlmProblem) -> GlmFit:
    """Estimate one GLM, and return it with all its statistics.

    After the estimator has run, these are added in turn: each penalised term's degrees of freedom and any standard
    deviation of random effects; the deviance, the dispersion and the log-likelihood; the allowance n / (n − edf) in the
    errors; notes on parameters that are at an end of their range; and the totals by level.
    """
    estimate = estimate_glm(problem)
    spec = problem.spec
    glm = estimate.glm
    point = estimate.point
    fit = GlmFit(
        glm,
        estimate.covariance,
        loglik=without_penalty(point).value,
        deviance=np.nan,
        pearson=np.nan,
        n_obs=round(problem.sample_size.n_rows),
        steps=point.steps,
        # On an edge or at infinity there is no maximum to be distant from.
        distance=0.0 if estimate.at_limit else point.distance,
        totals={},
        findings=tuple(estimate.findings),
        n_nil_rows=round(problem.sample_size.n_nil),
    )

    if glm.penalty is not None:
        fit = _with_term_fits(fit, point.information)
    if spec.needs_only_variance:
        fit = _with_dispersion(fit, estimate, problem)
    elif spec.has_deviance:
        fit = replace(fit, deviance=problem.data.source.reduce(partial(_block_residual_sums, glm)).deviance)
    fit = with_edf_correction(fit, problem.data)
    fit = replace(fit, covariance=fit.covariance.with_sparse_levels([glm.design.maps.eliminated]))

    # A held constant gets a note, unless the fit is exact or a finding already says that it has no estimate.
    notes = list(fit.notes)
    for name in fit.glm.parameters_on_bound:
        if np.isfinite(fit.loglik) and name not in parameters_without_estimate(fit.findings):
            notes.append(_held_constant_note(fit.glm, name))

    return replace(
        fit,
        totals=_level_totals(fit.predictive, problem),
        occurrence_totals=occurrence_totals(glm, problem.data),
        notes=tuple(notes),
    )


def with_recomputed_statistics(fit: GlmFit, data: PreparedData) -> GlmFit:
    """Return the fit with its deviance, log-likelihood and totals worked out again on the `data`.

    It is for a GLM whose estimates have since been changed, as by a joint fit with a copula.
    """
    glm = fit.glm
    if glm.spec.has_deviance:
        sums = data.source.reduce(partial(_block_residual_sums, glm))
        has_pearson = fit.residual_df > 0 and glm.spec.needs_only_variance
        pearson = sums.pearson / fit.residual_df if has_pearson else np.nan
        fit = replace(fit, deviance=sums.deviance, pearson=pearson)

    # The totals are those of the predictive GLM, which depends on the new factor on the dispersion.
    fit = replace(fit, dispersion_factor=dispersion_factor(fit, data), occurrence_totals=occurrence_totals(glm, data))
    return replace(fit, loglik=total_loglik(glm, data), totals=totals_by_term(fit.predictive, data))


def _with_term_fits(fit: GlmFit, information: Information) -> GlmFit:
    """Return a penalised fit with each term's degrees of freedom and spread, from the penalised information.

    A spread is the standard deviation of a credibility term's effects. If the dispersion was fitted together with the
    mean, its cross information is dropped and the spreads are scaled here. After scoring they are scaled later.
    """
    glm = fit.glm
    assert glm.penalty is not None
    if glm.spec.needs_only_variance or not glm.has_free_dispersion:
        return replace(fit, terms=term_fits(glm.predictors_by_parameter, glm.penalty, information.inverse()))

    # REML integrates over the mean's coefficients at a given dispersion.
    covariance_given_dispersion = information.uncoupled(glm.beta.size).inverse()
    terms = term_fits(glm.predictors_by_parameter, glm.penalty, covariance_given_dispersion)
    return _with_spreads_at_dispersion(replace(fit, terms=terms), glm.penalty.scale)


def _with_spreads_at_dispersion(fit: GlmFit, dispersion: float) -> GlmFit:
    """Return the fit with its estimated spreads, which were for a dispersion of 1, multiplied by √`dispersion`.

    A spread is the standard deviation of a credibility term's effects: √(φ/λ), for the dispersion φ and the smoothing
    parameter λ. A spread that the user gave stays. The penalty records the dispersion as its scale.
    """
    glm = fit.glm
    if glm.penalty is None:
        return fit

    design_terms = [term for predictor in glm.formula_predictors for term in predictor.design.terms]
    scaled_terms = []
    for term_fit, design_term in zip(fit.terms, design_terms, strict=True):
        if term_fit.spread and design_term.given_spread is None:
            term_fit = term_fit._replace(spread=term_fit.spread * dispersion**0.5)
        scaled_terms.append(term_fit)

    penalty = replace(glm.penalty, scale=dispersion)
    return replace(fit, glm=replace(glm, penalty=penalty), terms=tuple(scaled_terms))


def _with_dispersion(fit: GlmFit, estimate: Estimate, problem: GlmProblem) -> GlmFit:
    """Return a fit by scoring with its deviance, Pearson's dispersion, the family's constants and the log-likelihood.

    The constants, which are the family's parameters besides μ, are at their maximum likelihood given the coefficients.
    A model that fits every row exactly has no dispersion, and gets a note that says so. If its family has a likelihood
    and an estimated dispersion, the log-likelihood is then +∞. A family without a likelihood always gets NaN.
    """
    glm = fit.glm
    sums = _residual_sums(estimate, problem)
    residual_df = fit.residual_df
    pearson = sums.pearson / residual_df if residual_df > 0 else np.nan
    fit = replace(fit, deviance=max(sums.deviance, 0.0), pearson=pearson)

    # A response that is zero throughout has no size to judge its residuals by, but its deviance is exactly zero.
    can_be_judged = sums.squared_means != 0 or fit.deviance == 0
    is_exact = can_be_judged and sums.pearson <= _EXACT_FIT_RATIO * sums.squared_means

    if not glm.spec.family.has_likelihood:
        profile = Profile(glm, np.nan, Covariance.zeros(0))
        if is_exact:
            # The product keeps a NaN, which stands for no residual degrees of freedom.
            fit = replace(fit, distance=0.0, pearson=0.0 * fit.pearson, notes=(_EXACT_FIT_NOTE,))
    elif is_exact and "dispersion" in glm.estimated_names:
        exact_glm = replace(
            glm, parameters={**glm.parameters, "dispersion": 0.0}, parameters_on_bound=tuple(glm.estimated_names)
        )
        profile = Profile(exact_glm, np.inf, Covariance.zeros(0))
        fit = replace(fit, distance=0.0, notes=(_EXACT_FIT_NOTE,))
    else:
        profile = _profile_of_constants(estimate, problem, sums, fit.deviance)
    return _with_profile(fit, profile, sums, problem.sample_size.n_rows)


def _profile_of_constants(estimate: Estimate, problem: GlmProblem, sums: _ResidualSums, deviance: float) -> Profile:
    """Return the family's constants at their maximum likelihood, with that likelihood, by the cheapest way that serves.

    A Poisson's likelihood may have come with the residual `sums`. That of a normal, a gamma or an inverse Gaussian may
    follow from the `deviance`. The estimator may have fitted the constants already. Only otherwise is there a search.
    """
    glm = estimate.glm
    if sums.loglik is not None:
        return Profile(glm, sums.loglik, Covariance.zeros(0))
    if sums.density_sums is not None:
        return power_variance_profile(glm, deviance, sums.density_sums)
    if estimate.profile is not None:
        return estimate.profile
    return fit_constants(glm, problem.data, problem.sample_size)


def _with_profile(fit: GlmFit, profile: Profile, sums: _ResidualSums, n_rows: float) -> GlmFit:
    """Return a fit by scoring with the constants and the log-likelihood of `profile`, and the covariance of everything.

    If the family's variance is known only up to a factor, the coefficients' covariance and any variances of random
    effects are scaled by Pearson's dispersion. The constants, which are the family's parameters besides μ, are
    orthogonal to the coefficients, so their covariance is a block of its own. The residual `sums` over `n_rows` rows
    give the ratio of the residuals' variance to the family's. That ratio is None for a family that transforms y or has
    no likelihood.
    """
    family_traits = traits(fit.glm.spec.family)
    of_coefficients = fit.covariance.scaled(fit.pearson if family_traits.is_scaled else 1)
    covariance = Covariance.independent([of_coefficients, profile.covariance])

    # Where many responses are zero, a few rows with tiny means would swamp Pearson's statistic.
    residual_dispersion = sums.squared_residuals / sums.variances if family_traits.has_atoms else sums.pearson / n_rows
    family_dispersion = profile.glm.parameters["dispersion"] if family_traits.has_dispersion else 1
    variance_ratio = np.divide(residual_dispersion, family_dispersion)
    if family_traits.transform is not None or not family_traits.family.has_likelihood:
        variance_ratio = None

    fit = replace(fit, glm=profile.glm)
    if family_traits.is_scaled:
        fit = _with_spreads_at_dispersion(fit, fit.pearson)
    return replace(fit, loglik=profile.loglik, covariance=covariance, variance_ratio=variance_ratio)


def _residual_sums(estimate: Estimate, problem: GlmProblem) -> _ResidualSums:
    """Return the deviance and Pearson's statistic of a fit by scoring: from the table of cells if possible, or a pass.

    The table serves a normal, a gamma or an inverse Gaussian. Their deviance is the sum of two parts. That within cells
    is 2(Σ c(y) − Σ m c(ȳ)), where c″ = 1/V. That between cells is the deviance of the cells' means ȳ.
    """
    glm = estimate.glm
    cells = problem.cells if problem.on_cells else None
    # Scoring has already worked out Pearson's statistic, as its dispersion.
    pearson = estimate.point.dispersion * max(estimate.residual_df, 1)
    if cells is None and _scoring_has_deviance(estimate, problem):
        density_sums = problem.data.source.reduce(partial(DensitySums.of, glm.spec))
        return _ResidualSums(-2 * without_penalty(estimate.point).value, pearson, density_sums)
    if cells is None or cells.density_sums is None or _scatter_is_lost_in_rounding(cells):
        return problem.data.source.reduce(partial(_block_residual_sums, glm))

    family_traits = traits(glm.spec.family)
    assert family_traits.power_variance_density is not None
    convex_sum_of_cells = family_traits.power_variance_density.convex_sum(cells.mean, cells.weights)
    within_cells = 2 * (cells.density_sums.convex_sum - convex_sum_of_cells)
    between_cells = weighted_sum(
        family_traits.family.deviance(cells.mean, _fitted_cell_means(glm, cells)), cells.weights
    )

    return _ResidualSums(within_cells + between_cells, pearson, cells.density_sums)


def _scoring_has_deviance(estimate: Estimate, problem: GlmProblem) -> bool:
    """Return whether the last pass of scoring on the rows gave a gamma's deviance and Pearson's statistic.

    It did not if the responses were shrunken, or if a penalty or a limit moved the estimate afterwards. And residuals
    that are all but zero need a closer look, since the fit may be exact.
    """
    spec = problem.spec
    is_gamma = spec.has_sufficient_sums and traits(spec.family).is_gamma
    is_plain = (
        spec.estimator in ("auto", "mle")
        and estimate.glm.penalty is None
        and not (problem.shrinkage or estimate.at_limit)
    )
    pearson = estimate.point.dispersion * estimate.residual_df
    return is_gamma and is_plain and pearson > _MIN_RELATIVE_SCATTER * problem.totals.total_weight


def _scatter_is_lost_in_rounding(cells: Cells) -> bool:
    """Return whether a table's scatter within cells is unknown, or too small a difference of sums to be accurate."""
    if cells.scatter is None:
        return True
    return bool(cells.scatter.sum() <= _MIN_RELATIVE_SCATTER * (cells.weights * cells.mean**2).sum())


def _block_residual_sums(glm: Glm, block: Block) -> _ResidualSums:
    """Return one block's deviance and Pearson's statistic, with the other sums of residuals that its family needs.

    A Poisson has a compiled kernel, which gives its log-likelihood too.
    """
    rows = glm.spec.informative_rows(block)
    family_traits = traits(glm.spec.family)

    kernels = native() if family_traits.is_poisson else None
    if kernels is not None:
        deviance, pearson, squared_residuals, variances, loglik = kernels.poisson_sums(
            rows.y, glm.mu(rows), rows.exposure, product_or_none(rows.weights, rows.block.repeat_counts)
        )
        return _ResidualSums(deviance, pearson, squared_residuals=squared_residuals, variances=variances, loglik=loglik)

    terms = lazy_terms_at_fit(glm, rows)
    if terms is None:
        quasi_likelihood = QuasiLikelihood.on_rows(glm, rows)
        variance = quasi_likelihood.variance
        terms = QuasiTerms(
            quasi_likelihood.mu, variance, quasi_likelihood.residual**2 / variance, quasi_likelihood.deviances()
        )

    columns = {"deviance": terms.loss, "pearson": terms.squared_pearson_residual}
    if family_traits.is_scaled:
        columns["squared_means"] = lazy_product(terms.mu, terms.mu) / terms.variance
    if family_traits.has_atoms:
        # A residual is for one unit of exposure, so its square takes the row's volume twice to become that of a total.
        volume = rows.precision if family_traits.has_dispersion else rows.exposure_weights
        columns["squared_residuals"] = lazy_product(terms.squared_pearson_residual, terms.variance, volume)
        columns["variances"] = terms.variance
    weights = lazy_product(rows.exposure_weights, rows.weights, rows.block.repeat_counts)
    totals = lazy_totals([weights * column for column in columns.values()], rows.y.size)
    return _ResidualSums(
        **dict(zip(columns, totals.tolist(), strict=True)), density_sums=DensitySums.of(glm.spec, block)
    )


def _fitted_cell_means(glm: Glm, cells: Cells) -> Array:
    """Return the fitted μ of each cell of a table, for one unit of exposure."""
    return mean_of(glm.spec.link, cells.eta(glm.design.maps.eta_tables(glm.beta)))


def _held_constant_note(glm: Glm, name: str) -> str:
    """Return the note that the constant `name` is at the end of its range, which says so if that is a Poisson."""
    note = f"The {name} is {glm.parameters[name]:.6g}, at the end of its range"
    family_traits = traits(glm.spec.family)
    if family_traits.has_variance and family_traits.family.discrete and not glm.formulas:
        variances = family_traits.family.variance(_TRIAL_MEANS, **family_traits.variance_arguments(glm.parameters))
        if np.allclose(variances, _TRIAL_MEANS):
            return f"{note}: the Poisson limit, as the counts vary no more than a Poisson's."
    return f"{note}."


def _level_totals(glm: Glm, problem: GlmProblem) -> dict[str, Array]:
    """Return each level's exposure, observed total and fitted total by term, reusing what the fit has already summed.

    The fit's own sums are of no use if the family transforms the response, or if they add up average claims. Its totals
    by key are also of no use if an offset was taken out of them, or if some responses are censored.
    """
    spec = problem.spec
    if traits(spec.family).transform is not None or spec.describes_average_claim:
        return totals_by_term(glm, problem.data)

    known_totals: tuple[Any, ...] = ()
    if not spec.has_offset and spec.censored is None:
        known_totals = (problem.totals.weights, problem.totals.weighted_response)
    return totals_by_term(glm, problem.data, problem.cells if problem.on_cells else None, known_totals)


def totals_by_term(
    glm: Glm, data: PreparedData, cells: Cells | None = None, known_totals: tuple[Any, ...] = ()
) -> dict[str, Array]:
    """Return, for each term of factors, each level's exposure, observed total and fitted total, as a (3, levels) array.

    Args:
        glm: The fitted GLM.
        data: The rows, over which one pass is made.
        cells: A table of cells that can stand for the rows, so that no pass is needed.
        known_totals: The first of those three totals by key, if an earlier pass has given them.
    """
    design = glm.design
    if not design.factor_terms:
        return {}

    if cells is None:
        other_totals = data.source.reduce(partial(_block_totals_by_key, glm, len(known_totals)))
        sums = (*known_totals, *other_totals)
    else:
        per_unit_of_exposure = (1.0, cells.mean, _fitted_cell_means(glm, cells))
        with Summation(cells.mean.size) as summation:
            sums = tuple(summation.totals_by_keys(cells.pieces, cells.weights * each) for each in per_unit_of_exposure)
    return {
        term.text: np.array([design.totals_by_combination(term, by_key) for by_key in sums])
        for term in design.factor_terms
    }


def _block_totals_by_key(glm: Glm, n_known: int, block: Block) -> tuple[Any, ...]:
    """Return one block's weighted exposure, observed total and fitted total by key.

    A key is an integer for a combination of factor levels. The first `n_known` of these three are left out. A censored
    response y counts as E[Y | Y ≥ y].
    """
    rows = glm.spec.informative_rows(block)
    pieces = glm.design.pieces(rows.block)
    weights = lazy_product(rows.weights, rows.block.repeat_counts)
    columns = (rows.exposure, completed_responses(glm, rows), _fitted_means(glm, rows))
    with Summation(rows.y.size) as sums:
        return tuple(sums.totals_by_keys(pieces, lazy_product(column, weights)) for column in columns[n_known:])


def _fitted_means(glm: Glm, rows: GlmRows) -> RowValues:
    """Return each row's fitted mean response, with its exposure. It is a lazy column where the mean has a formula."""
    lazy_glm = LazyGlm.of(glm, rows)
    if lazy_glm is not None:
        return lazy_glm.mean()
    terms = lazy_terms_at_fit(glm, rows) if glm.spec.mean_needs_only_mu else None
    return glm.distribution(rows).mean() if terms is None else lazy_product(terms.mu, rows.exposure)


def exposure_histograms(glm: Glm, source: Source[Block], ranges: Ranges) -> dict[str, ExposureProfile]:
    """Return a histogram of the exposure along each numeric covariate of a GLM, for the plots of curves.

    Each has the bins' edges and their exposure, under the covariate's key. `ranges` has each column's least and
    greatest value in the rows of `source`. A covariate that does not vary has no histogram.
    """
    edges_by_key = {}
    for predictor in glm.formula_predictors:
        for encoding in predictor.design.inputs:
            key = encoding.variable.key
            if isinstance(encoding, Covariate) and key in ranges:
                low, high = ranges[key]
                if low < high:
                    edges_by_key[key] = _bin_edges(low, high)
    if not edges_by_key:
        return {}

    def exposure_by_bin(whole_block: Block) -> dict[str, Array]:
        """Return one block's exposure in each bin of each covariate, over the rows that the GLM uses."""
        block = glm.spec.informative_rows(whole_block).block
        exposures = glm.spec.band_weights(block)
        histograms = {}
        for key, edges in edges_by_key.items():
            # Margins with the same rows and exposure have the same histogram.
            memo_key = ("histogram", key, glm.spec.role, glm.spec.exposure, glm.spec.weights)
            histograms[key] = block.remember(memo_key, partial(_exposure_by_bin, block, key, edges, exposures))
        return histograms

    exposure_by_key = source.reduce(exposure_by_bin)
    return {key: ExposureProfile(edges_by_key[key], exposure) for key, exposure in exposure_by_key.items()}


def _exposure_by_bin(block: Block, key: str, edges: Array, exposures: Array | None) -> Array:
    """Return a block's total of the `exposures` in each of the equal bins of the covariate with this `key`."""
    values = np.asarray(block.columns[key])
    codes = whole_number_codes(block, key) if block.n_rows else None
    if codes is not None:
        low, high = block.extremes(key)
        values = np.arange(low, high + 1)
        exposures = totals_by_key(codes, values.size, exposures)

    n_bins = edges.size - 1
    positions = (values - edges[0]) * (n_bins / (edges[-1] - edges[0]))
    # The greatest value lies on the last edge, and belongs to the last bin.
    return totals_by_key(np.minimum(positions.astype(np.int16), n_bins - 1), n_bins, exposures)


def _bin_edges(low: float, high: float) -> Array:
    """Return the edges of equal bins that cover a covariate from `low` to `high`.

    A covariate with whole ends more than 4 apart is taken as whole numbers, such as ages. It gets the same number of
    whole values in each bin, with edges halfway between two values. Otherwise some bins would seem fuller than their
    neighbours.
    """
    has_whole_ends = low % 1 == 0 and high % 1 == 0
    if not (has_whole_ends and _MIN_WHOLE_RANGE < high - low < _MAX_WHOLE_RANGE):
        return np.linspace(low, high, _N_BINS + 1)

    n_values = high - low + 1
    width = np.ceil(n_values / _N_BINS)
    n_bins = np.ceil(n_values / width)
    return low - 0.5 + width * np.arange(n_bins + 1)
