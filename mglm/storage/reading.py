"""From what was saved, back to a result."""

import numpy as np

from mglm import registry
from mglm.data.uses import Reading, Readings
from mglm.dependence.evidence import CopulaEstimate
from mglm.dependence.result import ModelResult, Tried
from mglm.design.design import Design
from mglm.design.encodings import Covariate, Factor
from mglm.design.terms import Encoding
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError
from mglm.findings import Finding
from mglm.margins.glm import Glm
from mglm.margins.result import GlmFit, MarginResult, RowsUsed
from mglm.margins.rows import GlmSpec
from mglm.margins.specification import Specification
from mglm.numerics.information import Covariance
from mglm.storage import schema


def result_of(content: schema.Content) -> ModelResult | MarginResult:
    for plugin in content.plugins:
        if plugin.name not in registry.registry().working(plugin.kind):
            raise MglmError(
                f"it needs the {plugin.kind} plugin {plugin.name!r}, from {plugin.package} {plugin.version}".rstrip()
                + ", which is missing. Install or register that plugin; `mglm plugins` lists those that were found."
            )
    data = content.configuration["data"]
    columns = {name: Reading(column.kind, column.as_written) for name, column in content.readings.columns.items()}
    readings = Readings(columns, **content.readings.model_dump(exclude={"columns"}))
    chosen = (data.get("where"), data.get("missing", "error"), data.get("frequency"))
    rows = RowsUsed(*chosen, content.left_out, readings, content.ranges)
    margins = []
    for arguments, glms in zip(content.configuration["margins"], content.margins, strict=True):
        specification = Specification(**arguments)
        fits = tuple(_fit(spec, saved) for spec, saved in zip(specification.specs, glms, strict=True))
        margins.append(MarginResult(specification, fits, rows))
    if (saved := content.dependence) is None:
        return margins[0]
    estimate = CopulaEstimate(
        registry.copula(saved.copula), saved.loglik, saved.estimated, saved.held, saved.notes, _findings(saved)
    )
    candidates = tuple(Tried(**candidate.model_dump()) for candidate in saved.candidates)
    covariance = None if saved.covariance is None else np.array(saved.covariance)
    result = ModelResult(tuple(margins), estimate, saved.n_obs, content.configuration, candidates, covariance)
    if covariance is not None and covariance.shape != (result.stack.vector.size,) * 2:
        raise ValueError("the covariance has the wrong size")
    return result


def _findings(saved: schema.Glm | schema.Dependence) -> list[Finding]:
    return [Finding(finding.kind, finding.text, tuple(finding.parameters)) for finding in saved.findings]


def _fit(spec: GlmSpec, saved: schema.Glm) -> GlmFit:
    encodings: dict[str, Encoding] = {}
    for variable in spec.formula.variables:
        if (factor := saved.factors.get(variable.key)) is not None:
            contrast = registry.contrast(factor.contrast)
            encodings[variable.key] = Factor(
                variable.settled(True), tuple(factor.levels), contrast, tuple(factor.pooled)
            )
        else:
            own = saved.covariates[variable.key]
            encodings[variable.key] = Covariate(variable.settled(False), own.centre, own.scale, tuple(own.knots))
    unseen = {term: np.array(codes, np.intp) for term, codes in saved.unseen.items()}
    basis = None if saved.basis is None else np.array(saved.basis)
    design = Design(spec.owner, spec.formula, encodings, spec.constraints, tuple(saved.dropped), unseen, basis)
    parameters = {name: saved.parameters[name] for name in spec.family.parameters}
    glm = Glm(spec, Predictor(design, spec.link, np.array(saved.working)), parameters, tuple(saved.held), saved.spread)
    covariance = Covariance(np.array(saved.covariance_diagonal), np.array(saved.covariance_factor))
    totals = {term: np.array(values) for term, values in saved.totals.items()}
    figures = (saved.loglik, saved.deviance, saved.pearson, saved.n_obs, saved.steps, saved.distance)
    fit = GlmFit(glm, covariance, *figures, totals, tuple(saved.notes), tuple(_findings(saved)))
    stated = np.array([saved.coefficients[name] for name in design.names])
    if not np.allclose(fit.coefficients, stated, rtol=1e-9, atol=1e-12 * np.abs(stated).max()):
        raise ValueError("its coefficients disagree with its working coefficients")
    return fit
