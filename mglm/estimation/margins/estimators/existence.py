"""Whether each estimate and each error exists, and a base that does for the levels to be measured against."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mglm.base.contrast import based_on
from mglm.base.interval import REAL
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.groups import digits, number
from mglm.design.products import totals
from mglm.design.terms import Columns
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.traits import traits
from mglm.engine.predictor import Predictor, split
from mglm.errors import MglmError, listing
from mglm.estimation.margins.estimators.closed_form import Tally
from mglm.families.nil_claims import OCCURRENCE
from mglm.findings import Finding, Kind, of_kind, without_estimate
from mglm.numerics import Array
from mglm.numerics.covariance import Covariance, Ties
from mglm.numerics.information import Information

# On a log scale, an error this large leaves the estimate anywhere within a factor of 1e17.
ENDLESS = 20.0
# On the way to infinity, the information is the square of this distance. Much further on, differences lose it.
NEARLY_FLAT = 0.03


def _by_term(design: Design, tally: Tally) -> dict[Columns, tuple[Array, Array]]:
    """A level whose estimate does not rest on its own rows has no mean."""
    found = {}
    for term in (term for term in design.factor_terms if not design.is_held(term)):
        means = tally.means(design, term)
        means[design.imposed(term)] = np.nan
        found[term] = design.by_term(term, tally.mass), means
    return found


def finite_bases(spec: GlmSpec, design: Design, by_term: Mapping[Columns, tuple[Array, Array]]) -> dict[Factor, int]:
    """Each factor's base. One without a finite estimate gives way to the level with most exposure that has one.

    `by_term` has the exposure and the mean response of each combination of a term's levels.
    """
    bases, domain = {factor: np.array([factor.base]) for factor in design.factors}, spec.family.mu_range
    for term, (exposure, means) in by_term.items():
        if design.is_held(term) or design.imposed(term):
            continue
        mean, inside = means[number(term.factors, bases, 1)[0]], (means > domain.low) & (means < domain.high)
        if (mean <= domain.low or mean >= domain.high) and inside.any():
            bases |= digits(term.factors, np.array([np.argmax(exposure * inside)]))
    return {factor: int(base[0]) for factor, base in bases.items()}


def with_finite_bases(spec: GlmSpec, design: Design, tally: Tally) -> tuple[Design, dict[Factor, int]]:
    """The design with such bases, where its contrasts leave the choice open; and the bases that had to move."""
    if not traits(spec.family).has_atoms:
        return design, {}
    moved = {f: base for f, base in finite_bases(spec, design, _by_term(design, tally)).items() if base != f.base}
    if not moved:
        return design, moved
    rebased = {f.variable.key: replace(f, contrast=based_on(f.contrast, f.levels[base])) for f, base in moved.items()}
    return replace(design, encodings={**design.encodings, **rebased}), moved


def edge_levels(
    spec: GlmSpec, design: Design, tally: Tally, moved: Mapping[Factor, int]
) -> list[tuple[Columns, Finding]]:
    """The levels that have every response at an end of μ's range: no claims, or nothing but successes."""
    findings, domain, occupied = [], spec.family.mu_range, np.concatenate(tally.mass) > 0
    by_key = np.concatenate(tally.response)[occupied] / np.concatenate(tally.mass)[occupied]
    if ((by_key > domain.low) & (by_key < domain.high)).all():
        return []
    bases = {factor.variable.key: f"{factor.variable.name} {factor.levels[base]!r}" for factor, base in moved.items()}
    for term, (_, means) in _by_term(design, tally).items():
        for what, at_edge in (
            ("no claims (every response is zero)", means <= domain.low),
            ("only successes", means >= domain.high),
        ):
            if not at_edge.any():
                continue
            levels = listing(term.combination(code) for code in np.flatnonzero(at_edge).tolist())
            noun = "level" if len(term.factors) == 1 else "combination"
            noun, verb = (noun, "has") if at_edge.sum() == 1 else (noun + "s", "have")
            instead = " and ".join(bases.pop(f.variable.key) for f in term.factors if f.variable.key in bases)
            text = (
                f"The {term.name} {noun} {levels} {verb} {what}, and so no finite estimate. "
                + f"That is no base to measure from, so relativities are against {instead}. " * bool(instead)
                + _remedy_for_empty_cells(term)
            )
            findings.append((term, Finding(Kind.NO_FINITE_ESTIMATE, text)))
    return findings


def _remedy_for_empty_cells(term: Columns) -> str:
    if len(term.factors) == 1:
        return term.pooling
    return f"{term.pooling} Or write the interaction as credibility({term.text}), under which a cell needs no claim."


def check_claims_in_formulas(spec: GlmSpec, designs: Mapping[str, Design], source: Source[Block]) -> None:
    """Where μ is zero, the likelihood is the same whatever the other parameters are."""

    def claims(block: Block) -> tuple[Any, ...]:
        rows = spec.rows(block)
        pieces = [design.pieces(rows.block) for design in designs.values()]
        return tuple((totals(own, np.sign(rows.y)), totals(own, np.ones(rows.y.size))) for own in pieces)

    for (name, design), sums in zip(designs.items(), source.reduce(claims), strict=True):
        for term in (term for term in design.factor_terms if not term.learning):
            found, rows = (design.by_term(term, own) for own in sums)
            if without := np.flatnonzero((found == 0) & (rows > 0)).tolist():
                raise MglmError(
                    f"There is no claim in {term.name} {listing(map(term.combination, without))}, and so nothing to "
                    f"estimate its {name} from. Pool it with lump(), or take {term.name} out of the {name}'s formula."
                )


def unit_rows(reporting: Any) -> Any:
    """The reported coefficients, each on the scale of the working ones."""
    return sparse.csr_array(reporting / np.maximum(abs(reporting).max(axis=1).toarray().reshape(-1, 1), 1e-300))


def _endless_coefficients(glm: Glm, covariance: Covariance, unit: float) -> tuple[str, ...]:
    """Those of μ whose error is beyond any use."""
    with np.errstate(over="ignore"):
        variances = covariance.take(slice(glm.beta.size)).variances(unit_rows(glm.design.reporting))
    return tuple(np.array(glm.design.names)[variances > (ENDLESS * unit) ** 2].tolist())


def _suspect_effects(predictor: Predictor, is_maximum: bool) -> Array:
    """Return the size of each coefficient that would show a likelihood without bound by being vast, and 0 for others.

    The intercept only sets the unit. A slope at a maximum can be steep, and so take outlying rows close to a bound.
    """
    design = predictor.design
    effects = np.abs(unit_rows(predictor.reporting) @ predictor.coefficients)
    if design.constant is not None:
        effects[design.constant[design.kept] != 0] = 0
    for term in design.terms:
        if term.covariates and is_maximum:
            effects[design.places(term)] = 0
    return effects


def endless_in_formula(name: str, predictor: Predictor, covariance: Covariance, is_maximum: bool) -> list[Finding]:
    """On some rows the parameter has gone to an end of its range, where the likelihood is flat or has no bound.

    `is_maximum` says that the search converged, at a point where the likelihood is concave.
    """
    rows, design = unit_rows(predictor.reporting), predictor.design
    effects = _suspect_effects(predictor, is_maximum)
    with np.errstate(all="ignore"):
        bounded = np.isfinite(predictor.link.inverse(np.array([-np.inf, np.inf]))).any()
    # A parameter on the whole line has no scale to judge by, unless it has no information at all.
    endless = np.fmax(np.sqrt(covariance.variances(rows)), effects) > (ENDLESS if bounded else 1e12)
    if not (names := tuple(f"{name}.{own}" for own in np.array(design.names)[endless])):
        return []
    # A slope that runs away takes rows to both ends.
    one_way = bounded and (not design.has_covariates or names == (f"{name}.Intercept",))
    with np.errstate(all="ignore"):
        end = predictor.link.inverse(np.copysign(np.inf, (rows @ predictor.coefficients)[endless][:1]))[0]
    which = f" ({end:g})".replace("inf", "infinity") * bool(one_way)
    text = (
        f"The data do not determine {listing(names)}: on some rows the {name} goes to an end of its range{which}, so "
        "there is no finite estimate. Pool thin levels with lump() or leave their rows out, or remove a term or "
        "the formula."
    )
    if name == OCCURRENCE and end == 1:
        text += " If every claim is paid, leave occurrence out."
    text += " If the base is such a level, choose another with contrasts." * (f"{name}.Intercept" in names[:-1])
    return [Finding(Kind.NO_FINITE_ESTIMATE, text, names)]


def at_infinity(glm: Glm, covariance: Covariance, known: Sequence[Finding], is_maximum: bool) -> list[Finding]:
    """For a fit of all parameters at once: those along which the likelihood has flattened out, unless `known`."""
    spec, places = glm.spec, split(np.arange(glm.vector.size), glm.maps)
    own = {name: covariance.take(place) for name, place in zip(glm.others, places[1:], strict=True)}
    advice = "a heavier family may fit better" if spec.is_truncated else "a simpler family may fit as well"
    findings = [
        Finding(
            Kind.UNDETERMINED,
            f"The data do not determine the {name}: the likelihood is nearly flat towards an end of its range. "
            f"Fix it, as in {spec.family.name}({name}=…); {advice}.",
            (name,),
        )
        for name in glm.constants
        if own[name].variances()[0] > ENDLESS**2
    ]
    unit = 1.0 if spec.link.multiplicative else glm.spread if spec.family.mu_range == REAL else np.inf
    explained = findings or of_kind(known, Kind.NO_FINITE_ESTIMATE)
    # Towards a limit of the family, the coefficients and their errors may all grow in proportion.
    unit *= ENDLESS if without_estimate(of_kind(known, Kind.BOUNDARY)) else 1.0
    if glm.constants and not traits(spec.family).has_variance and (glm.held or not spec.is_truncated):
        # A scale that is loose only because the shapes are is no fault of the formula.
        columns = np.concatenate(places[-len(glm.constants) :])
        covariance = covariance.given(Ties(columns, np.eye(columns.size)))
    if not explained and (names := _endless_coefficients(glm, covariance, unit)):
        cause = "is as close to its truncation point as can be" if spec.is_truncated else "is censored"
        cause = cause if spec.is_truncated or spec.censored is not None else "lies where μ has no bearing"
        cause, remedy = f"every row of a level {cause}", "Pool thin levels with lump(), or remove a term"
        if spec.is_truncated and not spec.family.discrete and "Intercept" in names:
            cause = "the tail above a threshold is heavier than any of the family's, and so says nothing of its scale"
            remedy = "Try a heavier family, or data with a lower threshold"
        text = (
            f"The data do not determine {listing(names)}, as happens when {cause}: there is no finite estimate. "
            f"{remedy}."
        )
        findings.append(Finding(Kind.NO_FINITE_ESTIMATE, text, names))
    for name, predictor in glm.formulas.items():
        findings += endless_in_formula(name, predictor, own[name], is_maximum)
    return findings


def judged(
    glm: Glm, information: Information, covariance: Covariance, findings: Sequence[Finding]
) -> tuple[Covariance, list[Finding]]:
    """The covariance, or NaN in its place; and the findings, with the coefficients that each leaves unestimated."""
    if of_kind(findings, Kind.NO_FINITE_ESTIMATE):
        names = _endless_coefficients(glm, covariance, 5.0)
        findings = [
            replace(f, parameters=f.parameters or names) if f.kind == Kind.NO_FINITE_ESTIMATE else f for f in findings
        ]
    # An estimate at infinity or on an edge takes information from its own direction only, and is already reported.
    explained = of_kind(findings, Kind.NO_FINITE_ESTIMATE, Kind.UNDETERMINED, Kind.BOUNDARY)
    if information.is_definite and (explained or not information.is_singular):
        return covariance, list(findings)
    text = (
        "The information matrix is not positive definite, so there are no standard errors: the likelihood is flat, or "
        "not at a maximum, along some combination of parameters. Remove a term, or fix a parameter of the family."
    )
    return covariance.scaled(np.nan), [*findings, Finding(Kind.SINGULAR_INFORMATION, text)]
