"""From a fit to what is saved of it. Each field is copied by name, so the file does not depend on private names."""

from collections.abc import Iterable
from typing import Any

from mglm.data.uses import Readings
from mglm.design.covariates import Covariate
from mglm.design.crossed import CrossedFactor
from mglm.design.encodings import Factor
from mglm.distributions.shocks.estimate import ShockEstimate
from mglm.engine.predictor import Predictor
from mglm.estimation.margins.penalised_terms import TermFit
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.estimation.result import CandidateSummary, ModelResult
from mglm.findings import Finding
from mglm.storage.covariances import saved_covariance
from mglm.storage.plugins import saved_plugins
from mglm.storage.schema import (
    SavedAcross,
    SavedCandidate,
    SavedContent,
    SavedCovariance,
    SavedCovariate,
    SavedDependence,
    SavedFactor,
    SavedFinding,
    SavedGlm,
    SavedPredictor,
    SavedReadings,
    SavedShock,
    SavedTerm,
)


def saved_content(result: ModelResult | MarginResult) -> SavedContent:
    """Return all that a file holds of a fitted model, or of a margin that was fitted on its own."""
    plugins = saved_plugins(result)
    size_dependence = None
    if isinstance(result, ModelResult):
        margins = result.margins
        configuration = _configuration_of_model(result)
        dependence = _saved_dependence(result)
        if result.roles.groups_of_sizes:
            size_dependence = _saved_dependence(result.of_sizes)
    else:
        margins = (result,)
        configuration = _configuration_of_margin(result)
        dependence = None

    # The margins of a model share one record of how the rows were chosen and read.
    rows_used = margins[0].rows
    return SavedContent(
        configuration=configuration,
        plugins=plugins,
        left_out=dict(rows_used.left_out),
        readings=_saved_readings(rows_used.readings),
        ranges=dict(rows_used.ranges),
        margins=[[_saved_glm(fit) for fit in margin.fits] for margin in margins],
        dependence=dependence,
        size_dependence=size_dependence,
        covariance=_saved_joint_covariance(result),
        margins_covariance=_saved_margins_covariance(result),
    )


def _configuration_of_model(result: ModelResult) -> dict[str, Any]:
    """Return a model as it was asked for, with each margin's family, link and contrasts under their present names.

    Those differ from the names in the configuration if the model was loaded after one of its plugins had been renamed.
    """
    margins = []
    for arguments, margin in zip(result.configuration["margins"], result.margins, strict=True):
        present = margin.specification.plain_arguments()
        plugin_names = {key: present[key] for key in ("family", "link", "contrasts") if key in present}
        margins.append(arguments | plugin_names)
    return dict(result.configuration) | {"margins": margins}


def _configuration_of_margin(margin: MarginResult) -> dict[str, Any]:
    """Return the arguments of a margin that was fitted on its own, in the form that `Model.from_config` takes."""
    rows_used = margin.rows
    fit_arguments = {
        "where": rows_used.where,
        "missing": rows_used.missing,
        "frequency": rows_used.frequency,
        "cluster": rows_used.cluster,
    }
    data_section = {name: value for name, value in fit_arguments.items() if value is not None}
    if rows_used.on:
        data_section["on"] = list(rows_used.on)
    return {"data": data_section, "margins": [margin.specification.plain_arguments()]}


def _saved_readings(readings: Readings) -> SavedReadings:
    """Return the record of how a fit read its data: the kind of each column, the decimal mark and so on."""
    columns = {}
    for name, reading in readings.columns.items():
        columns[name] = {"kind": reading.kind, "as_written": reading.as_written}

    return SavedReadings.model_validate(
        {
            "columns": columns,
            "decimal": readings.decimal,
            "dayfirst": readings.dayfirst,
            "encoding": readings.encoding,
            "headers": dict(readings.headers),
            "flags": list(readings.flags),
            "zones": dict(readings.zones),
        }
    )


def _saved_joint_covariance(result: ModelResult | MarginResult) -> SavedCovariance | None:
    """Return the record of the covariance of margins and copula together, or None if the fit has no joint errors."""
    if isinstance(result, MarginResult) or result.covariance is None:
        return None
    return saved_covariance(result.covariance)


def _saved_margins_covariance(result: ModelResult | MarginResult) -> SavedCovariance | None:
    """Return the record of the covariance of the margins' parameters, or None if it is a block of the joint one."""
    if isinstance(result, MarginResult):
        return saved_covariance(result.covariance)
    if result.covariance is not None and result.margins_only_covariance is None:
        return None
    return saved_covariance(result.margins_covariance)


def _saved_glm(fit: GlmFit) -> SavedGlm:
    """Return the record of one fitted GLM: its estimates, measures of fit and messages, but not its covariance."""
    glm = fit.glm
    return SavedGlm(
        mean=_saved_predictor(glm.mean_predictor),
        formulas={name: _saved_predictor(predictor) for name, predictor in glm.formulas.items()},
        parameters=dict(glm.parameters),
        dispersion_factor=fit.dispersion_factor,
        held=list(glm.parameters_on_bound),
        spread=glm.response_scale,
        loglik=fit.loglik,
        deviance=fit.deviance,
        pearson=fit.pearson,
        n_obs=fit.n_obs,
        steps=fit.steps,
        distance=fit.distance,
        totals={term: totals.tolist() for term, totals in fit.totals.items()},
        occurrence_totals={term: totals.tolist() for term, totals in fit.occurrence_totals.items()},
        nil_rows=fit.n_nil_rows,
        exposure_is_count=glm.spec.exposure_is_count,
        terms=[_saved_term(term) for term in fit.terms],
        profiles={key: (edges.tolist(), exposure.tolist()) for key, (edges, exposure) in fit.profiles.items()},
        notes=list(fit.notes),
        findings=_saved_findings(fit.findings),
    )


def _saved_predictor(predictor: Predictor) -> SavedPredictor:
    """Return the record of one parameter's regression: its coefficients, and what its design learnt from the data.

    The coefficients are saved twice: by name as users see them, and in the working form that predictions use.
    """
    design = predictor.design
    factors = {}
    covariates = {}
    for encoding in design.inputs:
        key = encoding.variable.key
        if isinstance(encoding, Factor):
            factors[key] = _saved_factor(encoding)
        elif isinstance(encoding, Covariate):
            covariates[key] = SavedCovariate(centre=encoding.centre, scale=encoding.scale, knots=list(encoding.knots))

    crossed_combinations = {}
    for key, crossed in design.encodings.items():
        if isinstance(crossed, CrossedFactor):
            crossed_combinations[key] = crossed.seen_keys.tolist()

    return SavedPredictor(
        coefficients=dict(zip(design.coefficient_names, predictor.reported.tolist(), strict=True)),
        factors=factors,
        covariates=covariates,
        crossed=crossed_combinations,
        dropped=list(design.dropped_columns),
        unseen={term: codes.tolist() for term, codes in design.unseen_combinations.items()},
        basis=None if design.constraints is None else design.working_basis.tolist(),
        working=predictor.coefficients.tolist(),
    )


def _saved_factor(factor: Factor) -> SavedFactor:
    """Return the record of a categorical variable: its levels, its contrast, and any pooled levels or band edges."""
    edges = None if factor.edges is None else list(factor.edges)
    return SavedFactor(
        levels=list(factor.levels), contrast=str(factor.contrast), pooled=list(factor.pooled_labels), edges=edges
    )


def _saved_term(term: TermFit) -> SavedTerm:
    """Return the record of one term of a penalised fit: its edf, and any spread and credibilities."""
    credibility = None if term.credibility is None else term.credibility.tolist()
    return SavedTerm(
        parameter=term.parameter,
        text=term.text,
        freedom=term.edf,
        spread=term.spread,
        log_error=term.log_spread_standard_error,
        credibility=credibility,
    )


def _saved_findings(findings: Iterable[Finding]) -> list[SavedFinding]:
    """Return the records of the doubts about a fit. The wording for the screen may quote the data, and is left out."""
    return [
        SavedFinding(kind=finding.kind, text=finding.text, parameters=list(finding.parameters)) for finding in findings
    ]


def _saved_dependence(result: ModelResult) -> SavedDependence:
    """Return the record of a model's fitted copula, with its formula, its ties across rows and the candidates."""
    estimate = result.estimate
    formula = None
    if estimate.formula is not None:
        formula = _saved_predictor(estimate.formula.predictor)
    across = None
    if estimate.across is not None:
        across = SavedAcross(values=estimate.across.values.tolist(), free=list(estimate.across.free))

    return SavedDependence(
        copula=str(estimate.copula),
        formula=formula,
        terms=[_saved_term(term) for term in estimate.terms],
        across=across,
        shocks=[_saved_shock(shock) for shock in estimate.shocks],
        loglik=estimate.loglik,
        estimated=estimate.free,
        held=estimate.without_standard_error,
        n_obs=result.n_obs,
        candidates=[_saved_candidate(candidate) for candidate in result.candidates],
        notes=estimate.notes,
        findings=_saved_findings(estimate.findings),
    )


def _saved_shock(shock: ShockEstimate) -> SavedShock:
    """Return the record of one shock's links. Its key and its responses are in the configuration."""
    links = [str(link) for link in shock.links.values()]
    return SavedShock(
        links=links, estimated=list(shock.estimated), free=list(shock.free), findings=_saved_findings(shock.findings)
    )


def _saved_candidate(candidate: CandidateSummary) -> SavedCandidate:
    """Return the record of how well one candidate copula fitted."""
    return SavedCandidate(
        copula=candidate.copula,
        n_parameters=candidate.n_parameters,
        copula_loglik=candidate.copula_loglik,
        aic=candidate.aic,
        note=candidate.note,
    )
