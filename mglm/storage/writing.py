"""From a result to what is saved of it."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from mglm import registry
from mglm.design.covariates import Covariate
from mglm.design.crossed import Crossed
from mglm.design.encodings import Factor
from mglm.distributions.copulas import parts_of
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError
from mglm.estimation.margins.learnt import TermFit
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.estimation.result import ModelResult
from mglm.findings import Finding
from mglm.storage import covariances, schema


def content_of(result: ModelResult | MarginResult) -> schema.Content:
    margins = result.margins if isinstance(result, ModelResult) else (result,)
    rows = margins[0].rows
    if isinstance(result, ModelResult):
        configuration = dict(result.configuration)
    else:
        options = ("where", "missing", "frequency", "cluster")
        data = {name: value for name in options if (value := getattr(rows, name)) is not None}
        data |= {"on": list(rows.on)} if rows.on else {}
        configuration = {"data": data, "margins": [result.specification.written()]}
    plugins = {(kind, type(plugin)): _plugin(kind, plugin) for kind, plugin in _plugins(result, margins)}
    return schema.Content(
        configuration=configuration,
        plugins=[plugin for plugin in plugins.values() if plugin.package != registry.BUILT_IN],
        left_out=dict(rows.left_out),
        readings=schema.Readings.model_validate(asdict(rows.readings)),
        ranges=dict(rows.ranges),
        margins=[[_glm(fit) for fit in margin.fits] for margin in margins],
        dependence=_dependence(result) if isinstance(result, ModelResult) else None,
        covariance=_joint_covariance(result),
        margins_covariance=_margins_covariance(result),
    )


def _joint_covariance(result: ModelResult | MarginResult) -> schema.Covariance | None:
    if isinstance(result, MarginResult) or result.covariance is None:
        return None
    return covariances.record_of(result.covariance)


def _margins_covariance(result: ModelResult | MarginResult) -> schema.Covariance | None:
    """Return None if it is a block of the joint covariance."""
    if isinstance(result, MarginResult):
        return covariances.record_of(result.covariance)
    if result.covariance is not None and result.of_margins_alone is None:
        return None
    return covariances.record_of(result.margins_covariance)


def _plugins(result: ModelResult | MarginResult, margins: tuple[MarginResult, ...]) -> Iterator[tuple[str, Any]]:
    for spec in (margin.specification.main for margin in margins):
        yield from (
            ("family", spec.named_family),
            ("link", spec.link),
            *(("contrast", c) for c in spec.contrasts.values()),
        )
    if isinstance(result, ModelResult):
        yield from (("copula", part) for part in reversed(parts_of(result.estimate.copula)))


def _plugin(kind: str, plugin: Any) -> schema.Plugin:
    """A saved model holds no code, so each plugin's spelling must build the same class again."""
    try:
        again = registry.build(kind, str(plugin))
    except MglmError:
        again = None
    if type(again) is not type(plugin):
        raise MglmError(
            f"The model cannot be saved, because {str(plugin)!r} does not name its {kind}. Add that class with "
            "mglm.register, or install it as a plugin; its arguments must be numbers, text or lists."
        )
    entry = next(entry for entry in registry.registry().entries if entry.plugin is type(plugin))
    return schema.Plugin.model_validate(
        {"kind": kind, "name": entry.name, "package": entry.package, "version": entry.version}
    )


def _findings(findings: Iterable[Finding]) -> list[schema.Finding]:
    return [schema.Finding(kind=f.kind, text=f.text, parameters=list(f.parameters)) for f in findings]


def _predictor(predictor: Predictor) -> schema.Predictor:
    design = predictor.design
    encodings = [(encoding.variable.key, encoding) for encoding in design.inputs]
    return schema.Predictor(
        coefficients=dict(zip(design.names, predictor.reported.tolist(), strict=True)),
        factors={
            key: schema.Factor(
                levels=list(e.levels),
                contrast=str(e.contrast),
                pooled=list(e.pooled),
                edges=None if e.edges is None else list(e.edges),
            )
            for key, e in encodings
            if isinstance(e, Factor)
        },
        covariates={
            key: schema.Covariate(centre=e.centre, scale=e.scale, knots=list(e.knots))
            for key, e in encodings
            if isinstance(e, Covariate)
        },
        crossed={key: e.cells.tolist() for key, e in design.encodings.items() if isinstance(e, Crossed)},
        dropped=list(design.dropped),
        unseen={term: codes.tolist() for term, codes in design.unseen.items()},
        basis=None if design.constraints is None else design.basis.tolist(),
        working=predictor.coefficients.tolist(),
    )


def _term(term: TermFit) -> schema.Term:
    credibility = None if term.credibility is None else term.credibility.tolist()
    return schema.Term.model_validate(term._asdict() | {"credibility": credibility})


def _glm(fit: GlmFit) -> schema.Glm:
    glm = fit.glm
    return schema.Glm(
        mean=_predictor(glm.mean),
        formulas={name: _predictor(predictor) for name, predictor in glm.formulas.items()},
        parameters=dict(glm.parameters),
        dispersion_factor=fit.dispersion_factor,
        held=list(glm.held),
        spread=glm.spread,
        totals={term: totals.tolist() for term, totals in fit.totals.items()},
        occurrence_totals={term: totals.tolist() for term, totals in fit.occurrence_totals.items()},
        nil_rows=fit.nil_rows,
        terms=[_term(term) for term in fit.terms],
        profiles={key: (edges.tolist(), exposure.tolist()) for key, (edges, exposure) in fit.profiles.items()},
        notes=list(fit.notes),
        findings=_findings(fit.findings),
        **{name: getattr(fit, name) for name in ("loglik", "deviance", "pearson", "n_obs", "steps", "distance")},
    )


def _dependence(result: ModelResult) -> schema.Dependence:
    estimate, across = result.estimate, result.estimate.across
    return schema.Dependence(
        copula=str(estimate.copula),
        formula=None if estimate.formula is None else _predictor(estimate.formula.predictor),
        terms=[_term(term) for term in estimate.terms],
        across=None if across is None else schema.Across(values=across.values.tolist(), free=list(across.free)),
        loglik=estimate.loglik,
        estimated=estimate.free,
        held=estimate.held,
        n_obs=result.n_obs,
        candidates=[schema.Candidate(**tried._asdict()) for tried in result.candidates],
        notes=estimate.notes,
        findings=_findings(estimate.findings),
    )
