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
from mglm.design.products import totals
from mglm.distributions.model.censoring import completed
from mglm.distributions.model.glm import Glm
from mglm.distributions.traits import traits
from mglm.engine.penalty import plain_of
from mglm.estimation.margins.cells import Cells
from mglm.estimation.margins.estimators.constants import Profile, fit_constants, power_law_dispersion
from mglm.estimation.margins.estimators.estimation import Estimate, Estimation
from mglm.estimation.margins.estimators.nil_claims import occurrence_totals
from mglm.estimation.margins.learnt import term_fits
from mglm.estimation.margins.likelihood import total_loglik
from mglm.estimation.margins.quasi import QuasiLikelihood
from mglm.estimation.margins.result import GlmFit
from mglm.estimation.margins.small_tables import allowing_for_edf, dispersion_factor
from mglm.findings import without_estimate
from mglm.frame.outline import Ranges
from mglm.kernels import native
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.numerics.information import Information
from mglm.numerics.keys import totals_by_key
from mglm.numerics.special import product, weighted_sum

_BINS = 50
_EXACT = "The model fits every row exactly, so there is no dispersion to estimate."


class _Sums(NamedTuple):
    """`squares` over `variances` is the dispersion of the book's total, in which large rows weigh more.

    `loglik` is there if it came with the rest.
    """

    deviance: float
    pearson: float = 0.0
    base: float = 0.0
    size: float = 0.0
    squares: float = 0.0
    variances: float = 0.0
    loglik: float | None = None


def _residual_sums(glm: Glm, block: Block) -> _Sums:
    rows, own = glm.spec.rows(block), traits(glm.spec.family)
    if own.is_poisson and (module := native()) is not None:
        found = module.poisson_sums(rows.y, glm.mu(rows), rows.exposure, product(rows.weights, rows.block.count))
        return _Sums(found[0], found[1], squares=found[2], variances=found[3], loglik=found[4])
    quasi, mass = QuasiLikelihood.on_rows(glm, rows), rows.mass
    squares = quasi.residual**2
    sums = _Sums(weighted_sum(quasi.deviances(), mass), weighted_sum(squares / quasi.variance, mass))
    if own.is_scaled:
        sums = sums._replace(size=weighted_sum(quasi.mu**2 / quasi.variance, mass))
    if glm.spec.by_two_sums:
        sums = sums._replace(base=own.row_sums(rows.y, rows.block.count)[1])
    if own.has_atoms:
        weights = product(mass, rows.precision if own.has_dispersion else rows.exposure)
        sums = sums._replace(squares=weighted_sum(squares, weights), variances=weighted_sum(quasi.variance, mass))
    return sums


def _level_totals(glm: Glm, first: int, block: Block) -> tuple[Any, ...]:
    rows = glm.spec.rows(block)
    pieces, weights = glm.design.pieces(rows.block), product(rows.weights, rows.block.count)
    exposure = np.ones(rows.y.size) if rows.exposure is None else rows.exposure
    columns = (exposure, completed(glm, rows), glm.distribution(rows).mean())
    return tuple(totals(pieces, np.asarray(product(column, weights))) for column in columns[first:])


def _cell_means(glm: Glm, cells: Cells) -> Array:
    return mean_of(glm.spec.link, cells.eta(glm.design.maps.tables(glm.beta)))


def _cell_sums(glm: Glm, cells: Cells, pearson: float) -> _Sums:
    own = traits(glm.spec.family)
    assert own.power_law is not None and cells.row_sums is not None
    within = 2 * (cells.row_sums[0] - own.power_law.convex_sum(cells.mean, cells.mass))
    between = weighted_sum(own.family.deviance(cells.mean, _cell_means(glm, cells)), cells.mass)
    return _Sums(within + between, pearson, cells.row_sums[1])


def totals_by_term(
    glm: Glm, data: PreparedData, cells: Cells | None = None, known: tuple[Any, ...] = ()
) -> dict[str, Array]:
    """Exposure, observed and fitted. The first of them may be `known` from an earlier pass."""
    terms = glm.design.factor_terms
    if not terms:
        return {}
    if cells is None:
        sums = (*known, *data.source.reduce(partial(_level_totals, glm, len(known))))
    else:
        sums = tuple(totals(cells.pieces, cells.mass * x) for x in (1.0, cells.mean, _cell_means(glm, cells)))
    return {term.text: np.array([glm.design.by_term(term, column) for column in sums]) for term in terms}


def sum_up(estimation: Estimation) -> GlmFit:
    estimate, spec = estimation.run(), estimation.spec
    glm, point, cells = estimate.glm, estimate.point, estimation.cells if estimation.on_cells else None
    plain = traits(spec.family).transform is None
    tally_has_totals = plain and not spec.has_offset and spec.censored is None
    known = (estimation.tally.mass, estimation.tally.response) if tally_has_totals else ()
    # On an edge or at infinity there is no maximum to be distant from.
    distance = 0.0 if estimate.at_limit else point.distance
    figures = (plain_of(point).value, np.nan, np.nan, round(estimation.size.rows), point.steps, distance)
    fit = GlmFit(glm, estimate.covariance, *figures, {}, findings=tuple(estimate.findings))
    fit = replace(fit, nil_rows=round(estimation.size.nil))
    if glm.penalty is not None:
        fit = _with_terms(fit, point.information)
    if spec.by_variance:
        fit = _with_dispersion(fit, estimate, estimation, cells)
    elif spec.has_deviance:
        fit = replace(fit, deviance=estimation.data.source.reduce(partial(_residual_sums, glm)).deviance)
    fit = allowing_for_edf(fit, estimation.data)
    fit = replace(fit, covariance=fit.covariance.condensed([glm.design.maps.inner]))
    held = [name for name in fit.glm.held if np.isfinite(fit.loglik) and name not in without_estimate(fit.findings)]
    notes = (*fit.notes, *(_bound_note(fit.glm, name) for name in held))
    level_totals = totals_by_term(fit.predictive, estimation.data, cells if plain else None, known)
    return replace(fit, totals=level_totals, occurrence_totals=occurrence_totals(glm, estimation.data), notes=notes)


def _with_terms(fit: GlmFit, information: Information) -> GlmFit:
    """Return a penalised fit with each term's degrees of freedom and spread, from the penalised information."""
    glm = fit.glm
    assert glm.penalty is not None
    if glm.spec.by_variance or not glm.has_free_dispersion:
        return replace(fit, terms=term_fits(glm.by_parameter, glm.penalty, information.inverse()))
    # REML integrates over the mean's coefficients at a given dispersion.
    terms = term_fits(glm.by_parameter, glm.penalty, information.uncoupled(glm.beta.size).inverse())
    return _with_scale(replace(fit, terms=terms), glm.penalty.scale)


def _with_dispersion(fit: GlmFit, estimate: Estimate, estimation: Estimation, cells: Cells | None) -> GlmFit:
    """Completes a fit by a variance function. Its constants are orthogonal to its coefficients."""
    glm, data, size, own = fit.glm, estimation.data, estimation.size, traits(fit.glm.spec.family)
    residual_df = fit.residual_df
    # The table's own Pearson statistic is a difference of sums, which cancels if the scatter is tiny.
    if cells is None or cells.row_sums is None or _cancels(cells):
        sums = data.source.reduce(partial(_residual_sums, glm))
    else:
        sums = _cell_sums(glm, cells, estimate.point.dispersion * max(estimation.residual_df, 1))
    fit = replace(
        fit, deviance=max(sums.deviance, 0.0), pearson=sums.pearson / residual_df if residual_df > 0 else np.nan
    )
    # A response that is zero throughout has no size.
    is_exact = (sums.size or fit.deviance == 0) and sums.pearson <= 1e-24 * sums.size
    if not own.family.has_likelihood:
        profile = Profile(glm, np.nan, Covariance.unknown(0))
        fit = replace(fit, distance=0.0, pearson=0.0 * fit.pearson, notes=(_EXACT,)) if is_exact else fit
    elif is_exact and "dispersion" in glm.estimated:
        exact = replace(glm, parameters={**glm.parameters, "dispersion": 0.0}, held=tuple(glm.estimated))
        profile = Profile(exact, np.inf, Covariance.unknown(0))
        fit = replace(fit, distance=0.0, notes=(_EXACT,))
    elif sums.loglik is not None:
        profile = Profile(glm, sums.loglik, Covariance.unknown(0))
    elif glm.spec.by_two_sums:
        profile = power_law_dispersion(glm, fit.deviance, sums.base, size.rows)
    else:
        if own.power_law is not None and glm.estimated:
            glm = replace(glm, parameters={"dispersion": fit.deviance / size.rows})
        profile = estimate.profile or fit_constants(glm, data, size)
    return _with_profile(fit, profile, sums, size.rows)


def _with_profile(fit: GlmFit, profile: Profile, sums: _Sums, rows: float) -> GlmFit:
    own = traits(fit.glm.spec.family)
    covariance = Covariance.independent(
        [fit.covariance.scaled(fit.pearson if own.is_scaled else 1), profile.covariance]
    )
    ratio = sums.squares / sums.variances if own.has_atoms else sums.pearson / rows
    ratio = np.divide(ratio, profile.glm.parameters["dispersion"] if own.has_dispersion else 1)
    fit = replace(fit, glm=profile.glm)
    return replace(
        _with_scale(fit, fit.pearson) if own.is_scaled else fit,
        loglik=profile.loglik,
        covariance=covariance,
        variance_ratio=None if own.transform or not own.family.has_likelihood else ratio,
    )


def _with_scale(fit: GlmFit, scale: float) -> GlmFit:
    """Return the fit with its spreads at this scale: a penalty is a prior whose variance is scale / strength."""
    glm = fit.glm
    if glm.penalty is None:
        return fit
    columns = [term for predictor in glm.regressions for term in predictor.design.terms]
    terms = tuple(
        term._replace(spread=term.spread * scale**0.5) if term.spread and column.given_spread is None else term
        for term, column in zip(fit.terms, columns, strict=True)
    )
    return replace(fit, glm=replace(glm, penalty=replace(glm.penalty, scale=scale)), terms=terms)


def profiles_of(glm: Glm, source: Source[Block], ranges: Ranges) -> dict[str, tuple[Array, Array]]:
    """The exposure along each numeric covariate, for the plots of curves."""
    keys = (e.variable.key for own in glm.regressions for e in own.design.inputs if isinstance(e, Covariate))
    edges = {key: _bin_edges(*ranges[key]) for key in keys if key in ranges and ranges[key][0] < ranges[key][1]}

    def sums(whole: Block) -> dict[str, Array]:
        block, found = glm.spec.rows(whole).block, {}
        weights = glm.spec.exposures(block)
        for key, own in edges.items():
            bins = (np.asarray(block.columns[key]) - own[0]) * ((own.size - 1) / (own[-1] - own[0]))
            found[key] = totals_by_key(np.minimum(bins.astype(np.int16), own.size - 2), own.size - 1, weights)
        return found

    return {key: (edges[key], exposure) for key, exposure in source.reduce(sums).items()} if edges else {}


def _bin_edges(low: float, high: float) -> Array:
    """Ages and the like get the same number of whole values in each bin."""
    if low % 1 or high % 1 or not 4 < high - low < 1e9:
        return np.linspace(low, high, _BINS + 1)
    width = np.ceil((high - low + 1) / _BINS)
    return low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)


def restated(fit: GlmFit, data: PreparedData) -> GlmFit:
    """A GLM's own statistics, at estimates that were found elsewhere."""
    glm = fit.glm
    if glm.spec.has_deviance:
        sums, residual_df = data.source.reduce(partial(_residual_sums, glm)), fit.residual_df
        pearson = sums.pearson / residual_df if residual_df > 0 and glm.spec.by_variance else np.nan
        fit = replace(fit, deviance=sums.deviance, pearson=pearson)
    fit = replace(fit, dispersion_factor=dispersion_factor(fit, data), occurrence_totals=occurrence_totals(glm, data))
    return replace(fit, loglik=total_loglik(glm, data), totals=totals_by_term(fit.predictive, data))


def _cancels(cells: Cells) -> bool:
    return cells.scatter is None or bool(cells.scatter.sum() <= 1e-6 * (cells.mass * cells.mean**2).sum())


def _bound_note(glm: Glm, name: str) -> str:
    note, own = f"The {name} is {glm.parameters[name]:.6g}, at the end of its range", traits(glm.spec.family)
    mu, counts = np.array([0.5, 3]), own.has_variance and own.family.discrete and not glm.formulas
    if counts and np.allclose(own.family.variance(mu, **own.shape(glm.parameters)), mu):
        return f"{note}: the Poisson limit, as the counts vary no more than a Poisson's."
    return f"{note}."
