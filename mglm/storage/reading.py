"""From what was saved, back to a result."""

from dataclasses import replace
from typing import Any

import numpy as np

from mglm import registry
from mglm.base.link import Link
from mglm.base.parameters import names_of, ranges_of
from mglm.data.uses import Reading, Readings
from mglm.design.covariates import Covariate
from mglm.design.crossed import Crossed
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.smooths import Smooth
from mglm.distributions.model.copula_formula import CopulaFormula
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.roles import Roles
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.ties.estimate import AcrossEstimate
from mglm.distributions.ties.specification import Across
from mglm.engine.predictor import Predictor, formula_link
from mglm.errors import MglmError
from mglm.estimation.dependence.estimate import CopulaEstimate
from mglm.estimation.dependence.formula import OWNER
from mglm.estimation.margins.learnt import TermFit
from mglm.estimation.margins.result import GlmFit, MarginResult, RowsUsed
from mglm.estimation.margins.specification import Specification
from mglm.estimation.result import CandidateSummary, ModelResult
from mglm.findings import Finding
from mglm.formula.terms import Formula, parse_formula
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance
from mglm.storage import covariances, schema

# The project's own plugin of this package has the law and the parameters of the built-in that came after it.
_SUPERSEDED = {("mglm-zip", "zero_inflated_poisson")}


def _installed(plugin: schema.Plugin) -> registry.Entry | None:
    """Return the plugin that was saved, from whichever package has it now.

    A built-in does not stand in for a plugin of its name, whose parameters may mean something else.
    """
    entry = registry.registry().working(plugin.kind).get(plugin.name)
    if entry is None or entry.package != registry.BUILT_IN or (plugin.package, plugin.name) in _SUPERSEDED:
        return entry
    for entry in registry.registry().entries:
        if entry.plugin and (entry.kind, entry.name, entry.package) == (plugin.kind, plugin.name, plugin.package):
            return entry
    return registry.registry().working(plugin.kind).get(_new_name(plugin))


def _new_name(plugin: schema.Plugin) -> str:
    """Return the name under which a saved model finds a plugin whose first name a built-in has taken."""
    return f"my_{plugin.name}"


def _check_plugins(content: schema.Content) -> None:
    for plugin in content.plugins:
        if _installed(plugin) is not None:
            continue
        remedy = "Install or register that plugin; `mglm plugins` lists those that were found."
        if plugin.name in registry.registry().built_in(plugin.kind):
            remedy = f"A built-in now has that name. Set the class's name to {_new_name(plugin)!r}, and register it."
        needed = f"the {plugin.kind} plugin {plugin.name!r}, from {plugin.package} {plugin.version}".rstrip()
        raise MglmError(f"it needs {needed}, which is missing. {remedy}")


def _family(text: str, content: schema.Content) -> str:
    """Return the saved family's string, under the name that reaches its plugin now."""
    name = text.partition("(")[0]
    for plugin in content.plugins:
        entry = _installed(plugin)
        if entry is not None and (plugin.kind, plugin.name) == ("family", name):
            return (entry.full_name if entry.failure else entry.name) + text.removeprefix(name)
    return text


def result_of(content: schema.Content) -> ModelResult | MarginResult:
    _check_plugins(content)
    data = content.configuration["data"]
    columns = {name: Reading(column.kind, column.as_written) for name, column in content.readings.columns.items()}
    readings = Readings(columns, **content.readings.model_dump(exclude={"columns"}))
    chosen = (data.get("where"), data.get("missing", "error"), data.get("frequency"), data.get("cluster"))
    rows = RowsUsed(*chosen, content.left_out, readings, content.ranges, tuple(data.get("on", ())))
    margins = []
    for arguments, glms in zip(content.configuration["margins"], content.margins, strict=True):
        # An occurrence shares one GLM with its amounts only where the exposure is a count of claims.
        is_count = arguments.get("occurrence") is not None and len(glms) == 1
        arguments = arguments | {"family": _family(arguments["family"], content), "exposure_is_count": is_count}
        specification = Specification(**arguments)
        fits = tuple(_fit(spec, saved) for spec, saved in zip(specification.specs, glms, strict=True))
        margins.append(MarginResult(specification, fits, rows))
    if (saved := content.dependence) is None:
        return margins[0].with_covariance(covariances.read(content.margins_covariance, margins[0].marginal.vector.size))
    estimate = CopulaEstimate(
        registry.copula(saved.copula), saved.loglik, saved.estimated, saved.held, saved.notes, _findings(saved)
    )
    dim = len(Roles.of([margin.specification.main for margin in margins]).joined)
    if saved.across is not None:
        across = Across.of(content.configuration["across"])
        estimate.across = AcrossEstimate(across, dim, np.array(saved.across.values), tuple(saved.across.free))
    if saved.formula is not None:
        estimate.formula = _copula_formula(estimate, dim, content.configuration["dependence"], saved.formula)
        estimate.terms = tuple(map(_term, saved.terms))
    candidates = tuple(CandidateSummary(**candidate.model_dump()) for candidate in saved.candidates)
    is_joint = content.configuration.get("method") == "joint"
    result = ModelResult(tuple(margins), estimate, saved.n_obs, content.configuration, candidates, is_joint=is_joint)
    return _with_covariances(result, content)


def _with_covariances(result: ModelResult, content: schema.Content) -> ModelResult:
    stack = result.stack
    if content.margins_covariance is None:
        return result.with_covariance(covariances.read(content.covariance, stack.vector.size))
    result = result.with_covariance_of_margins(covariances.read(content.margins_covariance, stack.margins_size))
    if content.covariance is None:
        return result
    return replace(result, covariance=covariances.read(content.covariance, stack.vector.size))


def _copula_formula(estimate: CopulaEstimate, dim: int, text: str, saved: schema.Predictor) -> CopulaFormula:
    copula, index = estimate.copula, estimate.free[0]
    link = formula_link(names_of(copula, dim)[index], ranges_of(copula, dim)[index])
    predictor = _predictor(OWNER, parse_formula(text, response=False), link, saved)
    return CopulaFormula(copula, dim, index, predictor, tuple(i for i in estimate.free[1:] if i not in estimate.held))


def _findings(saved: schema.Glm | schema.Dependence) -> list[Finding]:
    return [Finding(finding.kind, finding.text, tuple(finding.parameters)) for finding in saved.findings]


def _encoding(variable: Variable, saved: schema.Predictor) -> Any:
    if variable.parts:
        parts = [_encoding(part, saved) for part in variable.parts]
        return Crossed.of(variable, parts, np.array(saved.crossed[variable.key], np.int64))
    if (factor := saved.factors.get(variable.key)) is not None:
        edges = None if factor.edges is None else tuple(factor.edges)
        contrast = registry.contrast(factor.contrast)
        return Factor(variable.settled(edges is None), tuple(factor.levels), contrast, tuple(factor.pooled), edges)
    own = saved.covariates[variable.key]
    return (Smooth if variable.kind == "s" else Covariate)(
        variable.settled(False), own.centre, own.scale, tuple(own.knots)
    )


def _term(saved: schema.Term) -> TermFit:
    credibility = None if saved.credibility is None else np.array(saved.credibility)
    return TermFit(saved.parameter, saved.text, saved.freedom, saved.spread, saved.log_error, credibility)


def _predictor(
    owner: str, formula: Formula, link: Link, saved: schema.Predictor, constraints: Array | None = None
) -> Predictor:
    encodings = {variable.key: _encoding(variable, saved) for variable in formula.variables}
    unseen = {term: np.array(codes, np.intp) for term, codes in saved.unseen.items()}
    basis = None if saved.basis is None else np.array(saved.basis)
    design = Design(owner, formula, encodings, constraints, tuple(saved.dropped), unseen, basis)
    predictor = Predictor(design, link, np.array(saved.working))
    stated = np.array([saved.coefficients[name] for name in design.names])
    if not np.allclose(predictor.reported, stated, rtol=1e-9, atol=1e-12 * np.abs(stated).max()):
        raise ValueError("its coefficients disagree with its working coefficients")
    return predictor


def _fit(spec: GlmSpec, saved: schema.Glm) -> GlmFit:
    """Return the fit without its errors, which are a block of the model's covariance."""
    ranges, mean = spec.family.parameters, _predictor(spec.owner, spec.formula, spec.link, saved.mean, spec.constraints)
    formulas = {
        name: _predictor(spec.owner, formula, formula_link(name, ranges[name]), saved.formulas[name])
        for name, formula in spec.formulas.items()
    }
    parameters = {name: saved.parameters[name] for name in ranges if name not in formulas}
    glm = Glm(spec, mean, parameters, tuple(saved.held), saved.spread, formulas)
    covariance = Covariance.unknown(glm.vector.size)
    totals = {term: np.array(values) for term, values in saved.totals.items()}
    figures = (saved.loglik, saved.deviance, saved.pearson, saved.n_obs, saved.steps, saved.distance)
    fit = GlmFit(glm, covariance, *figures, totals, tuple(saved.notes), tuple(_findings(saved)))
    profiles = {key: (np.array(edges), np.array(exposure)) for key, (edges, exposure) in saved.profiles.items()}
    terms = tuple(map(_term, saved.terms))
    occurrence_totals = {term: np.array(values) for term, values in saved.occurrence_totals.items()}
    fit = replace(fit, occurrence_totals=occurrence_totals, nil_rows=saved.nil_rows)
    return replace(fit, terms=terms, profiles=profiles, dispersion_factor=saved.dispersion_factor)
