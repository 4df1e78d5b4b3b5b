"""Fits several GLMs to one source, sharing the passes and the keys that they have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mglm.base.family import fixed
from mglm.base.link import is_for_probabilities
from mglm.data.block import Block, join
from mglm.data.reductions import PreparedData, Subsample, distinct_rows
from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.encodings import POOL
from mglm.design.survey import LevelTotals, Survey, survey
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec, Size
from mglm.distributions.traits import traits
from mglm.errors import MglmError, concerning, counted, listing
from mglm.estimation.margins.cells import MOST_DENSE_CELLS, Cells, cell_count, cell_tables, cells_suffice
from mglm.estimation.margins.estimators.estimation import CLOSED, Estimation
from mglm.estimation.margins.estimators.sufficient import stand_ins
from mglm.estimation.margins.estimators.summing_up import profiles_of, sum_up, totals_by_term
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Examples, Finding, Kind
from mglm.formula.syntax import Call, written
from mglm.formula.variables import Variable
from mglm.frame.outline import Outline
from mglm.frame.preparing import LEFT_OUT
from mglm.io.reading.matching import positions
from mglm.system.progress import watched

# Its exponential is 1e13.
_WILD_OFFSET = 30


@dataclass(frozen=True)
class FittedGlms:
    """`data` may be the distinct rows of what was given. `left_out` counts rows by reason."""

    fits: dict[GlmSpec, GlmFit]
    sizes: dict[GlmSpec, Size]
    data: PreparedData
    n_obs: int
    left_out: dict[str, int]
    outline: Outline


def fit_glms(
    specs: Sequence[GlmSpec], source: Source[Block], for_copula: bool = False, checked: bool = True
) -> FittedGlms:
    """`source` gives prepared blocks. `checked` keeps a glimpse of them, for the checks of fit."""

    def first_pass(block: Block) -> tuple[Any, ...]:
        glimpse = Subsample.of(block) if checked else Subsample([])
        return block.size, block.total, block.outline, tuple(_survey(spec, block) for spec in specs), glimpse

    size, total, outline, surveys, glimpse = source.reduce(first_pass)
    left_out = {LEFT_OUT[reason]: int(count) for reason, count in outline.left_out.items() if count}
    if not size:
        raise MglmError(f"There are no rows to fit{_because(left_out)}. Check the data, where and missing.")
    doubts = outline.doubts(adding_up=True)
    designs = {spec: _design(spec, own, found[0], source) for spec, (own, found) in zip(specs, surveys, strict=True)}
    if _rows_repeat(specs, for_copula) and (distinct := distinct_rows(source)) is not source:
        source, size = distinct, distinct.reduce(lambda block: block.size)
    data = PreparedData(source, size, join(glimpse.blocks) if 0 < 2 * glimpse.size <= size else None)
    tables = cell_tables(source, {r: design for r, design in designs.items() if _wants_cells(r, design, size)})
    fits: dict[GlmSpec, GlmFit] = {}
    for spec, (own, found) in zip(specs, surveys, strict=True):
        with concerning(spec.owner), watched(f"margin {spec.name}"):
            wild = _wild_offset(spec, own)
            try:
                fit = _fit(spec, designs[spec], _other_designs(spec, found[1:], source), data, own, tables.get(spec))
            except MglmError as error:
                raise MglmError(f"The fit failed. {wild[0].on_screen}") if wild else error from None
        levels = _levels(spec, found)
        findings = (
            *(() if fits else doubts),
            *wild,
            *_slips(levels),
            *_namesakes_of_pools(levels),
            *_absent_members(levels),
            *fit.findings,
        )
        profiles = profiles_of(fit.glm, source, outline.ranges) if checked else {}
        fits[spec] = replace(fit, notes=(*_notes(fit.glm, own), *fit.notes), findings=findings, profiles=profiles)
    sizes = {spec: own for spec, (own, _) in zip(specs, surveys, strict=True)}
    return FittedGlms(fits, sizes, data, round(total), left_out, outline)


def _fit(
    spec: GlmSpec, design: Design, others: Mapping[str, Design], data: PreparedData, size: Size, cells: Cells | None
) -> GlmFit:
    if (found := stand_ins(spec, [design, *others.values()], data)) is None:
        return sum_up(Estimation(spec, design, others, data, size, cells))
    fit = sum_up(Estimation(spec, design, others, found[0], size, None))
    totals = fit.totals if traits(spec.family).transform is None else totals_by_term(fit.predictive, data)
    return replace(fit, loglik=fit.loglik + found[1], totals=totals)


def _survey(spec: GlmSpec, block: Block) -> tuple[Size, tuple[Survey, ...]]:
    rows, formulas = spec.rows(block), (spec.formula, *spec.formulas.values())
    weighings = (lambda: rows.mass), partial(spec.exposures, rows.block)
    return Size.of(rows), tuple(survey(formula, spec.contrasts, rows.block, *weighings) for formula in formulas)


def _other_designs(spec: GlmSpec, surveys: Sequence[Survey], source: Source[Block]) -> dict[str, Design]:
    formulas = zip(spec.formulas.items(), surveys, strict=True)
    return {
        name: Design.learn(spec.owner, formula, spec.contrasts, found, spec.own_rows(source))
        for (name, formula), found in formulas
    }


def _because(left_out: Mapping[str, float]) -> str:
    reasons = [f"{counted(count, 'row')} {reason}" for reason, count in left_out.items() if count]
    return f" ({'; '.join(reasons)})" if reasons else ""


def _design(spec: GlmSpec, size: Size, found: Survey, source: Source[Block]) -> Design:
    with concerning(spec.owner):
        if not found.rows:
            what = "positive amount" if spec.role == "amount" else "row with information"
            raise MglmError(f"There is no {what}{_because(size.idle)}. Check the response, exposure and weights.")
        rows = spec.own_rows(source) if spec.learns else source
        design = Design.learn(spec.owner, spec.formula, spec.contrasts, found, rows, spec.constraints)
        if spec.estimator in CLOSED:
            _check_closed_form(spec, design)
        # Sizes and names are checked now, before any pass depends on them.
        design.all_names, design.maps  # noqa: B018
        return design


def _check_closed_form(spec: GlmSpec, design: Design) -> None:
    subject = f"estimator={spec.estimator!r} works on cells of factor levels"
    if design.has_covariates:
        name = next(e.variable.name for e in design.encodings.values() if e not in design.factors)
        raise MglmError(
            f"{subject}, but {name!r} is numeric. Band it with cut(), write C({name}), or use estimator='auto'."
        )
    if spec.has_offset and not spec.link.multiplicative:
        raise MglmError(f"{subject}, which hold an offset only under the log link. Use estimator='auto'.")
    if design.maps.size > 5000 and spec.estimator == "cfe":
        raise MglmError(
            "The closed form's covariance takes at most 5,000 coefficients. Use estimator='os-cfe' or 'auto'."
        )


def _wants_cells(spec: GlmSpec, design: Design, rows: int) -> bool:
    """The table pays only where it is much smaller than the data."""
    if spec.formulas:
        return False
    small = cell_count(design) <= min(MOST_DENSE_CELLS, max(4096, rows // 4))
    return spec.estimator in CLOSED or (
        small and design.is_keyed and (cells_suffice(spec, design) or not spec.has_offset)
    )


def _rows_repeat(specs: Sequence[GlmSpec], for_copula: bool) -> bool:
    """Whether most responses are likely to be zeros or small counts, and several passes over them lie ahead."""
    lumpy = all(traits(r.family).has_atoms or r.role == "amount" or _is_a_cost(r, specs) for r in specs)
    return lumpy and (for_copula or any(len(fixed(r.family)) < len(r.family.parameters) for r in specs))


def _is_a_cost(spec: GlmSpec, specs: Sequence[GlmSpec]) -> bool:
    return any(spec.exposure == other.response for other in specs)


def _wild_offset(spec: GlmSpec, size: Size) -> list[Finding]:
    """An offset on a log scale that was given without its log."""
    bare = [v.node for v in spec.formula.offsets if not (isinstance(v.node, Call) and v.node.function == "log")]
    low, high = min(size.offsets, default=0), max(size.offsets, default=0)
    if not (bare and high > _WILD_OFFSET and (spec.link.multiplicative or is_for_probabilities(spec.link))):
        return []
    finding = Finding.of(
        Kind.READING,
        "The offset ",
        Examples(f"runs from {low:.4g} to {high:.4g}", instead="has large values"),
        f", and under the {spec.link} link it stands in an exponent. If it is a time or an amount, write "
        f"offset(log({written(bare[0])})), or use exposure.",
    )
    return [finding]


def _levels(spec: GlmSpec, surveys: Sequence[Survey]) -> dict[Variable, LevelTotals]:
    found = {key: seen for own in surveys for key, seen in own.variables.items()}
    return {variable: seen for variable in spec.covariates if isinstance(seen := found[variable.key], LevelTotals)}


def _slips(found: Mapping[Variable, LevelTotals]) -> list[Finding]:
    return [
        Finding(
            Kind.SPELLING,
            f"{variable.name} has the rare level {slips[0][0]!a} beside {slips[0][1]!a}, and they are fitted apart. "
            "If they are one level, correct the spelling.",
        )
        for variable, levels in found.items()
        if (slips := levels.slips())
    ]


def _namesakes_of_pools(found: Mapping[Variable, LevelTotals]) -> list[Finding]:
    """Return a warning for each `lump` that pools a level because of its name, and not because it is thin."""
    findings = []
    for variable, levels in found.items():
        labels = levels.names.labels
        if variable.kind == "lump" and POOL in labels and levels.rows[labels.index(POOL)] >= variable.setting:
            text = (
                f"{variable.name} has the level {POOL!r}, which is the name of the pool of lump. So thin levels and "
                "new levels share one effect with it. To fit it apart, rename it."
            )
            findings.append(Finding(Kind.SPELLING, text))
    return findings


def _absent_members(found: Mapping[Variable, LevelTotals]) -> list[Finding]:
    findings = []
    for variable, levels in found.items():
        if variable.kind == "group":
            places = set(positions(list(variable.setting), levels.names))
            if absent := [member for i, member in enumerate(variable.setting) if i not in places]:
                text = f"The groups of {variable.name} list {listing(absent)}, which no row has. Check the spelling."
                findings.append(Finding(Kind.SPELLING, text))
    return findings


def _notes(glm: Glm, size: Size) -> list[str]:
    notes = [f"{counted(count, 'row')} {why} carry no information." for why, count in size.idle.items() if count]
    notes = [note.replace(" carry ", " carries ") if note.startswith("1 row ") else note for note in notes]
    if glm.spec.censored is not None:
        notes.append("In tables, a censored amount counts as observed with its fitted mean beyond the limit.")
    for factor in (factor for predictor in glm.regressions for factor in predictor.design.factors):
        name = factor.variable.name
        if factor.pooled:
            notes.append(f"{name} has {counted(len(factor.pooled), 'thin level')} pooled as {factor.levels[-1]}.")
        if factor.size == 1:
            notes.append(f"{name} has one level only, {factor.levels[0]!r}, and so no effect.")
    return notes
