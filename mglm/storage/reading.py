"""From what was saved, back to a fit. Each field is copied by name, so the file does not depend on private names."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mglm import registry
from mglm.base.contrast import Contrast
from mglm.base.link import Link
from mglm.base.parameters import names_of, ranges_of
from mglm.data.uses import Reading, Readings
from mglm.design.covariates import Covariate
from mglm.design.crossed import CrossedFactor
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.smooths import Smooth
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.distributions.shocks.specification import AcrossEntries, Shock
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.engine.predictor import Predictor, formula_link
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.formula import OWNER
from mglm.estimation.margins.penalised_terms import TermFit
from mglm.estimation.margins.result import ExposureProfile, GlmFit, MarginResult, RowsUsed
from mglm.estimation.margins.specification import MarginSpec, mark_count_exposures
from mglm.estimation.result import CandidateSummary, ModelResult
from mglm.findings import Finding
from mglm.formula.terms import Formula, parse_formula
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.storage.covariances import restore_covariance
from mglm.storage.plugins import installed_classes
from mglm.storage.schema import (
    SavedCandidate,
    SavedContent,
    SavedDependence,
    SavedFinding,
    SavedGlm,
    SavedPredictor,
    SavedReadings,
    SavedShock,
    SavedTerm,
)

# The reported coefficients are worked out again from the working ones, and may differ from the saved ones by rounding.
# The first tolerance is relative to each coefficient. The second is relative to the largest, for those near zero.
_COEFFICIENT_TOLERANCE = 1e-9
_NEAR_ZERO_TOLERANCE = 1e-12


def restore_result(content: SavedContent) -> ModelResult | MarginResult:
    """Return the fitted model that a file describes, or the fitted margin if the file has no copula."""
    with registry.names_standing_for(installed_classes(content.plugins)):
        return _restore_with_plugins(content)


def _restore_with_plugins(content: SavedContent) -> ModelResult | MarginResult:
    """Return the fitted model or margin of a file. Each name in the file must already reach the class that it meant."""
    margins = _restore_margins(content)

    dependence = content.dependence
    if dependence is None:
        margin = margins[0]
        n_parameters = margin.marginal.vector.size
        return margin.with_covariance(restore_covariance(content.margins_covariance, n_parameters))

    result = ModelResult(
        margins=tuple(margins),
        estimate=_restore_copula_estimate(dependence, margins, content.configuration),
        n_obs=dependence.n_obs,
        configuration=content.configuration,
        candidates=tuple(_restore_candidate(candidate) for candidate in dependence.candidates),
        is_joint=content.configuration.get("method") == "joint",
    )
    if content.size_dependence is not None:
        result = replace(
            result,
            size_estimate=_restore_copula_estimate(content.size_dependence, margins, content.configuration),
            size_candidates=tuple(_restore_candidate(candidate) for candidate in content.size_dependence.candidates),
        )
    return _with_saved_covariances(result, content)


def _restore_margins(content: SavedContent) -> list[MarginResult]:
    """Return the fitted margins of a file, still without their covariances.

    A margin's formulas and family come from the file's configuration, and its estimates from its saved GLMs.
    """
    rows_used = _restore_rows_used(content)
    margins = []
    for specification, saved_glms in zip(_restore_specifications(content), content.margins, strict=True):
        fits = [_restore_glm_fit(spec, saved) for spec, saved in zip(specification.specs, saved_glms, strict=True)]
        margins.append(MarginResult(specification=specification, fits=tuple(fits), rows=rows_used))
    return margins


def _restore_specifications(content: SavedContent) -> list[MarginSpec]:
    """Return the margins of a file as they were asked for, each knowing whether its exposure is a count of claims."""
    all_arguments = content.configuration["margins"]
    as_saved = [_restore_specification(*margin) for margin in zip(all_arguments, content.margins, strict=True)]

    # Not every file records it, but the other margins show it. With occurrence, the saved GLMs have settled it.
    specifications = []
    for margin, marked_margin in zip(as_saved, mark_count_exposures(as_saved), strict=True):
        is_settled = margin.exposure_is_count or margin.occurrence is not None
        specifications.append(margin if is_settled else marked_margin)
    return specifications


def _restore_rows_used(content: SavedContent) -> RowsUsed:
    """Return how the saved fit chose and read its rows, so that new data can be read in the same way."""
    data_section = content.configuration["data"]
    return RowsUsed(
        where=data_section.get("where"),
        missing=data_section.get("missing", "error"),
        frequency=data_section.get("frequency"),
        cluster=data_section.get("cluster"),
        left_out=content.left_out,
        readings=_restore_readings(content.readings),
        ranges=content.ranges,
        on=tuple(data_section.get("on", ())),
    )


def _restore_readings(saved: SavedReadings) -> Readings:
    """Return how the saved fit read its data: the kind of each column, the decimal mark and so on."""
    columns = {name: Reading(kind=column.kind, as_written=column.as_written) for name, column in saved.columns.items()}
    return Readings(
        columns=columns,
        decimal=saved.decimal,
        dayfirst=saved.dayfirst,
        encoding=saved.encoding,
        headers=saved.headers,
        flags=saved.flags,
        zones=saved.zones,
    )


def _restore_specification(arguments: dict[str, Any], saved_glms: Sequence[SavedGlm]) -> MarginSpec:
    """Return a saved margin as it was asked for.

    Args:
        arguments: The arguments of `Margin`, as the file's configuration has them. Defaults are left out there.
        saved_glms: The GLMs that were saved for the margin.
    """
    # An occurrence shares one GLM with its amounts only where the exposure is a count of claims.
    has_nil_claims = arguments.get("occurrence") is not None and len(saved_glms) == 1
    exposure_is_count = has_nil_claims or any(glm.exposure_is_count for glm in saved_glms)

    # The margin keeps its plugins as objects, since their saved names may stand for other classes after the load.
    unread = dict(arguments)
    family = registry.family(unread.pop("family"))
    link_text = unread.pop("link", None)
    link = None if link_text is None else registry.link(link_text)
    contrasts = _restore_contrasts(unread.pop("contrasts", "treatment"))

    return MarginSpec(
        family=family,
        formula=unread.pop("formula"),
        link=link,
        exposure=unread.pop("exposure", None),
        weights=unread.pop("weights", None),
        contrasts=contrasts,
        constraints=unread.pop("constraints", None),
        estimator=unread.pop("estimator", "auto"),
        occurrence=unread.pop("occurrence", None),
        censored=unread.pop("censored", None),
        truncated=unread.pop("truncated", None),
        parameters=unread.pop("parameters", None),
        name=unread.pop("name", None),
        monotone=unread.pop("monotone", None),
        fixed=unread.pop("fixed", None),
        per_claim=unread.pop("per_claim", None),
        exposure_is_count=exposure_is_count,
        # Nothing is left unless the file was edited. An unknown key then raises a TypeError, and is not ignored.
        **unread,
    )


def _restore_contrasts(saved: str | dict[str, str]) -> Contrast | dict[str, Contrast]:
    """Return a saved margin's argument `contrasts` as objects: one for all factors, or one for each column named."""
    if isinstance(saved, str):
        return registry.contrast(saved)
    return {column: registry.contrast(text) for column, text in saved.items()}


def _restore_glm_fit(spec: GlmSpec, saved: SavedGlm) -> GlmFit:
    """Return one fitted GLM, from its specification and from its saved estimates and measures of fit.

    Its covariance is only a placeholder. The true one is a block of the model's covariance, which is restored later.
    """
    glm = _restore_glm(spec, saved)
    return GlmFit(
        glm=glm,
        covariance=Covariance.zeros(glm.vector.size),
        loglik=saved.loglik,
        deviance=saved.deviance,
        pearson=saved.pearson,
        n_obs=saved.n_obs,
        steps=saved.steps,
        distance=saved.distance,
        totals={term: np.array(totals) for term, totals in saved.totals.items()},
        notes=tuple(saved.notes),
        findings=tuple(_restore_finding(finding) for finding in saved.findings),
        profiles={
            key: ExposureProfile(np.array(edges), np.array(exposure))
            for key, (edges, exposure) in saved.profiles.items()
        },
        terms=tuple(_restore_term(term) for term in saved.terms),
        dispersion_factor=saved.dispersion_factor,
        occurrence_totals={term: np.array(totals) for term, totals in saved.occurrence_totals.items()},
        n_nil_rows=saved.nil_rows,
    )


def _restore_glm(spec: GlmSpec, saved: SavedGlm) -> Glm:
    """Return the GLM that `spec` describes, with the saved values of all its parameters.

    μ has a predictor. Each other parameter of the family has a predictor too, or is one number.
    """
    parameter_ranges = spec.family.parameters
    mean_predictor = _restore_predictor(spec.owner, spec.formula, spec.link, saved.mean, spec.constraints)

    other_predictors = {}
    for name, formula in spec.formulas.items():
        link = formula_link(name, parameter_ranges[name])
        other_predictors[name] = _restore_predictor(spec.owner, formula, link, saved.formulas[name])

    constants = {name: saved.parameters[name] for name in parameter_ranges if name not in other_predictors}
    return Glm(
        spec=spec,
        mean_predictor=mean_predictor,
        parameters=constants,
        parameters_on_bound=tuple(saved.held),
        response_scale=saved.spread,
        formulas=other_predictors,
    )


def _restore_predictor(
    owner: str, formula: Formula, link: Link, saved: SavedPredictor, constraints: Array | None = None
) -> Predictor:
    """Return the fitted regression of one parameter, from its saved design and working coefficients.

    The file also has the coefficients that users see. If the working ones do not give those, a ValueError is raised.

    Args:
        owner: What messages call the margin or the copula that has the parameter.
        formula: The parameter's formula.
        link: The link between the parameter and its linear predictor.
        saved: The coefficients, and what the design learnt from the data, such as levels and knots.
        constraints: The matrix R of any constraints Rβ = 0.
    """
    design = Design(
        owner=owner,
        formula=formula,
        encodings={variable.key: _restore_encoding(variable, saved) for variable in formula.variables},
        constraints=constraints,
        dropped_columns=tuple(saved.dropped),
        unseen_combinations={term: np.array(codes, np.intp) for term, codes in saved.unseen.items()},
        saved_basis=None if saved.basis is None else np.array(saved.basis),
    )
    predictor = Predictor(design=design, link=link, coefficients=np.array(saved.working))

    stated_coefficients = np.array([saved.coefficients[name] for name in design.coefficient_names])
    absolute_tolerance = _NEAR_ZERO_TOLERANCE * np.abs(stated_coefficients).max()
    if not np.allclose(predictor.reported, stated_coefficients, rtol=_COEFFICIENT_TOLERANCE, atol=absolute_tolerance):
        raise ValueError("its coefficients disagree with its working coefficients")
    return predictor


def _restore_encoding(variable: Variable, saved: SavedPredictor) -> Any:
    """Return how a variable of a formula became columns of the design, from the saved predictor that has it.

    The result is a factor with its levels, a crossing of several factors, or a number with its centre, scale and knots.
    A plain variable is marked to be read from new data as it was at the fit: as labels or as numbers.
    """
    if variable.parts:
        factors = [_restore_encoding(part, saved) for part in variable.parts]
        combinations = np.array(saved.crossed[variable.key], np.int64)
        return CrossedFactor.of(variable, factors, combinations)

    factor = saved.factors.get(variable.key)
    if factor is not None:
        # A factor with edges is a numeric column in bands, so its column is still read as numbers.
        edges = None if factor.edges is None else tuple(factor.edges)
        return Factor(
            variable=variable.with_settled_kind(as_factor=edges is None),
            levels=tuple(factor.levels),
            contrast=registry.contrast(factor.contrast),
            pooled_labels=tuple(factor.pooled),
            edges=edges,
        )

    covariate = saved.covariates[variable.key]
    numeric_variable = variable.with_settled_kind(as_factor=False)
    knots = tuple(covariate.knots)
    if variable.kind == "s":
        return Smooth(variable=numeric_variable, centre=covariate.centre, scale=covariate.scale, knots=knots)
    return Covariate(variable=numeric_variable, centre=covariate.centre, scale=covariate.scale, knots=knots)


def _restore_term(saved: SavedTerm) -> TermFit:
    """Return what one term of a saved penalised fit came to: its edf, and any spread and credibilities."""
    credibility = None if saved.credibility is None else np.array(saved.credibility)
    return TermFit(
        parameter=saved.parameter,
        text=saved.text,
        edf=saved.freedom,
        spread=saved.spread,
        log_spread_standard_error=saved.log_error,
        credibility=credibility,
    )


def _restore_finding(saved: SavedFinding) -> Finding:
    """Return a saved doubt about a fit. It has no examples from the data, since those are never saved."""
    return Finding(kind=saved.kind, text=saved.text, parameters=tuple(saved.parameters))


def _restore_copula_estimate(
    saved: SavedDependence, margins: Sequence[MarginResult], configuration: dict[str, Any]
) -> CopulaEstimate:
    """Return a saved model's fitted copula, with its formula and its ties across rows if it has them.

    The `margins` tell how many responses the copula joins. The `configuration` has the text of the formula and ties.
    """
    estimate = CopulaEstimate(
        copula=registry.copula(saved.copula),
        loglik=saved.loglik,
        free=saved.estimated,
        without_standard_error=saved.held,
        notes=saved.notes,
        findings=[_restore_finding(finding) for finding in saved.findings],
    )
    specs = [margin.specification.main_spec for margin in margins]
    dim = len(Roles.of(specs).joined)

    entries = AcrossEntries.from_argument(configuration.get("across"))
    if saved.shocks:
        pairs = zip(entries.shocks, saved.shocks, strict=True)
        estimate.shocks = tuple(_restore_shock(shock, specs, saved_shock) for shock, saved_shock in pairs)
    if saved.across is not None:
        if entries.ties is None:
            raise ValueError("its configuration lacks the ties across rows")
        estimate.across = AcrossEstimate(
            across=entries.ties,
            dim=dim,
            values=np.array(saved.across.values),
            free=tuple(saved.across.free),
        )
    if saved.formula is not None:
        estimate.formula = _restore_copula_formula(estimate, dim, configuration["dependence"], saved.formula)
        estimate.terms = tuple(_restore_term(term) for term in saved.terms)
    return estimate


def _restore_shock(shock: Shock, specs: Sequence[GlmSpec], saved: SavedShock) -> ShockEstimate:
    """Return a shock with its saved links. `specs` has the main GLM of each of the model's margins."""
    margins = shock.links_by_margin(specs)
    links = {margin: registry.copula(text) for margin, text in zip(margins, saved.links, strict=True)}
    findings = tuple(_restore_finding(finding) for finding in saved.findings)
    return ShockEstimate(shock, links, tuple(saved.estimated), tuple(saved.free), findings)


def _restore_copula_formula(
    estimate: CopulaEstimate, dim: int, formula_text: str, saved: SavedPredictor
) -> CopulaFormula:
    """Return the regression of a copula's parameter on covariates, from its saved predictor.

    The first estimated parameter of `estimate` has the formula. The other estimated ones are constants, except those
    that standard errors treat as fixed. `dim` is the number of responses that the copula joins.
    """
    copula = estimate.copula
    parameter_index = estimate.free[0]
    parameter_name = names_of(copula, dim)[parameter_index]
    parameter_range = ranges_of(copula, dim)[parameter_index]

    link = formula_link(parameter_name, parameter_range)
    formula = parse_formula(formula_text, response=False)
    predictor = _restore_predictor(OWNER, formula, link, saved)

    constant_indices = tuple(index for index in estimate.free[1:] if index not in estimate.without_standard_error)
    return CopulaFormula(
        copula=copula, dim=dim, parameter_index=parameter_index, predictor=predictor, constant_indices=constant_indices
    )


def _restore_candidate(saved: SavedCandidate) -> CandidateSummary:
    """Return how well one candidate copula fitted, from its saved record."""
    return CandidateSummary(
        copula=saved.copula,
        n_parameters=saved.n_parameters,
        copula_loglik=saved.copula_loglik,
        aic=saved.aic,
        note=saved.note,
    )


def _with_saved_covariances(result: ModelResult, content: SavedContent) -> ModelResult:
    """Return a restored model with the covariances of its file.

    A file has the joint covariance of all parameters, or only that of the margins' parameters. A model from an earlier
    release has both: its margins keep the second, and do not take their blocks of the first.
    """
    stack = result.stack
    if content.margins_covariance is None:
        return result.with_covariance(restore_covariance(content.covariance, stack.vector.size))

    margins_covariance = restore_covariance(content.margins_covariance, stack.n_margin_parameters)
    result = result.with_covariance_of_margins(margins_covariance)
    if content.covariance is None:
        return result
    return replace(result, covariance=restore_covariance(content.covariance, stack.vector.size))
