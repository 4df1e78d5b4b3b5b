"""Fits several GLMs to one source, sharing the passes and the keys that they have in common."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from mglm.base.bounds import Box
from mglm.base.family import fixed_parameters_of
from mglm.data.block import Block, join_blocks
from mglm.data.reductions import PreparedData, Subsample, distinct_rows
from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.survey import Survey, survey_variables
from mglm.distributions.model.marginal import Marginal, box_of_margins
from mglm.distributions.model.rows import GlmSpec, SampleSize
from mglm.distributions.traits import traits
from mglm.errors import MglmError, counted, prefix_errors
from mglm.estimation.margins.cells import MAX_DENSE_CELLS, CellLayout, Cells, cell_tables, cells_suffice
from mglm.estimation.margins.estimators.estimation import CLOSED_FORM_ESTIMATORS, GlmProblem
from mglm.estimation.margins.estimators.sufficient import two_rows_per_cell
from mglm.estimation.margins.estimators.summing_up import exposure_histograms, fit_with_statistics, totals_by_term
from mglm.estimation.margins.input_findings import input_notes, level_findings, unlogged_offset_findings
from mglm.estimation.margins.result import GlmFit
from mglm.findings import Finding
from mglm.frame.outline import Outline
from mglm.frame.preparing import LEFT_OUT_WORDING
from mglm.numerics.lazy import has_lazy_columns
from mglm.system.progress import progress_stage

# A table of cells pays only where it is much smaller than the data, or so small that it costs next to nothing.
_MIN_ROWS_PER_CELL = 4
_CHEAP_CELLS = 4096
# The closed form's covariance is a dense matrix of coefficients by coefficients.
_MAX_CLOSED_FORM_COEFFICIENTS = 5000


@dataclass(frozen=True)
class FittedGlms:
    """Several GLMs that were fitted to the same rows, with what later stages of the fit need to know of those rows.

    Attributes:
        fits: Each GLM's fit.
        sample_sizes: Each GLM's counts of rows with and without information.
        data: The rows, for further passes. They may have been reduced to the distinct rows, with repeat counts.
        n_obs: The number of rows, repeats included.
        left_out: The numbers of rows that were left out, by reason.
        outline: What the reading saw of the columns, such as their types and ranges.
        box_of: Takes some fitted margins and a block, and returns the bounds of the uniforms that a copula is to join.
            Under shocks, those are what the shocks leave.
    """

    fits: dict[GlmSpec, GlmFit]
    sample_sizes: dict[GlmSpec, SampleSize]
    data: PreparedData
    n_obs: int
    left_out: dict[str, int]
    outline: Outline
    box_of: Callable[[Sequence[Marginal], Block], Box] = box_of_margins


class _GlmSurvey(NamedTuple):
    """What the first pass learns for one GLM. It adds up over blocks.

    Attributes:
        sample_size: The counts of rows with and without information.
        of_mean: The levels and values of the variables in the formula of μ.
        of_parameters: The same for each formula of another parameter, in order.
    """

    sample_size: SampleSize
    of_mean: Survey
    of_parameters: tuple[Survey, ...]


class _FirstPass(NamedTuple):
    """All that the first pass over the data learns. It adds up over blocks.

    Attributes:
        n_rows: The number of rows, before repeats.
        n_obs: The number with repeats.
        outline: What the reading saw of the columns, and which rows it left out.
        surveys: One survey for each GLM.
        subsample: Evenly spaced rows, for the checks of fit.
    """

    n_rows: int
    n_obs: float
    outline: Outline
    surveys: tuple[_GlmSurvey, ...]
    subsample: Subsample


def fit_glms(
    specs: Sequence[GlmSpec], source: Source[Block], for_copula: bool = False, for_checks: bool = True
) -> FittedGlms:
    """Fit each GLM separately to the same rows. The GLMs share one pass for their designs, and one for their cells.

    The result also has the counts of rows used and left out, and the rows as prepared for later passes. Data without
    any rows are refused.

    Args:
        specs: The GLMs.
        source: Prepared blocks.
        for_copula: Whether a copula's passes will follow, so that it may pay to reduce the data to distinct rows.
        for_checks: Whether to keep what checks of fit and figures need: a subsample, and the exposure along covariates.
    """
    first_pass = source.reduce(partial(_survey_block, specs, for_checks))
    outline = first_pass.outline
    left_out = left_out_by_reason(outline)
    if not first_pass.n_rows:
        raise MglmError(f"There are no rows to fit{_reasons_in_brackets(left_out)}. Check the data, where and missing.")
    reading_findings = outline.reading_findings(adding_up=True)

    surveys = dict(zip(specs, first_pass.surveys, strict=True))
    designs = _learn_designs_of_means(surveys, source)
    data = _prepare_data(source, first_pass, merges_equal_rows=_merging_rows_pays(specs, for_copula))
    layouts = {spec: _layout_of_cells(spec, designs[spec], surveys[spec].of_mean, data.n_rows) for spec in specs}
    tables = cell_tables(data.source, {spec: layout for spec, layout in layouts.items() if layout is not None})

    fits: dict[GlmSpec, GlmFit] = {}
    for spec in specs:
        fit = _fit_with_findings(spec, designs[spec], surveys[spec], data, tables.get(spec))
        if spec is specs[0]:
            # Doubts about the data as a whole are reported once.
            fit = replace(fit, findings=(*reading_findings, *fit.findings))
        profiles = exposure_histograms(fit.glm, data.source, outline.ranges) if for_checks else {}
        fits[spec] = replace(fit, profiles=profiles)

    sample_sizes = {spec: surveys[spec].sample_size for spec in specs}
    return FittedGlms(fits, sample_sizes, data, round(first_pass.n_obs), left_out, outline)


def left_out_by_reason(outline: Outline) -> dict[str, int]:
    """Return the numbers of rows that the reading left out, under the words in which users are told each reason."""
    return {LEFT_OUT_WORDING[reason]: int(n_rows) for reason, n_rows in outline.left_out.items() if n_rows}


def _reasons_in_brackets(rows_by_reason: Mapping[str, float]) -> str:
    """Return a text such as " (3 rows with zero weight)" that says why rows are lacking, or "" if none is."""
    reasons = [f"{counted(n_rows, 'row')} {reason}" for reason, n_rows in rows_by_reason.items() if n_rows]
    return f" ({'; '.join(reasons)})" if reasons else ""


def _survey_block(specs: Sequence[GlmSpec], keeps_subsample: bool, block: Block) -> _FirstPass:
    """Return one block's part of the first pass: its counts of rows, each GLM's survey, and a subsample if wanted."""
    subsample = Subsample.of(block) if keeps_subsample else Subsample([])
    surveys = tuple(_survey_glm(spec, block) for spec in specs)
    return _FirstPass(block.n_rows, block.n_rows_with_repeats, block.outline, surveys, subsample)


def _survey_glm(spec: GlmSpec, block: Block) -> _GlmSurvey:
    """Return a GLM's counts of rows on a block, and the levels and values that each of its formulas meets there."""
    rows = spec.informative_rows(block)
    sample_size = SampleSize.of(rows)
    # The weights and the exposures are passed as functions, because few terms need them.
    exposures = partial(spec.band_weights, rows.block)
    of_mean, *of_parameters = [
        survey_variables(formula, spec.contrasts, rows.block, lambda: rows.fitting_weights, exposures)
        for formula in (spec.formula, *spec.formulas.values())
    ]
    return _GlmSurvey(sample_size, of_mean, tuple(of_parameters))


def _learn_designs_of_means(surveys: Mapping[GlmSpec, _GlmSurvey], source: Source[Block]) -> dict[GlmSpec, Design]:
    """Return the design of each GLM's formula for μ. It is learnt only once for GLMs that would all learn the same."""
    designs: dict[GlmSpec, Design] = {}
    design_by_inputs: dict[Hashable, Design] = {}
    for spec, survey in surveys.items():
        formula = spec.formula
        uses_all_rows = spec.role == "whole" and not any(survey.sample_size.n_uninformative.values())
        is_plain = spec.constraints is None and not formula.rules and spec.estimator not in CLOSED_FORM_ESTIMATORS
        if not (uses_all_rows and is_plain):
            designs[spec] = _learn_mean_design(spec, survey, source)
            continue
        # Exposure and weights choose the edges of bands, and a base that is the largest level. For that base, the
        # exposure of an average claim does not count.
        contrasts = tuple((column, type(contrast), str(contrast)) for column, contrast in spec.contrasts.items())
        inputs = (
            formula.intercept,
            formula.terms,
            contrasts,
            spec.exposure,
            spec.weights,
            spec.describes_average_claim,
        )
        if inputs not in design_by_inputs:
            design_by_inputs[inputs] = _learn_mean_design(spec, survey, source)
        designs[spec] = design_by_inputs[inputs].for_other_response(spec.owner, formula)
    return designs


def _learn_mean_design(spec: GlmSpec, glm_survey: _GlmSurvey, source: Source[Block]) -> Design:
    """Return the design of the formula of μ, with the levels, bands and knots that the survey of the data has found.

    Refuse a GLM that has no informative rows, or whose design its estimator cannot take.
    """
    with prefix_errors(spec.owner):
        if not glm_survey.of_mean.n_rows:
            kind_of_row = "positive amount" if spec.role == "amount" else "row with information"
            reasons = _reasons_in_brackets(glm_survey.sample_size.n_uninformative)
            raise MglmError(f"There is no {kind_of_row}{reasons}. Check the response, exposure and weights.")

        rows = spec.informative_source(source) if spec.has_penalty_or_shape_rule else source
        design = Design.learn(spec.owner, spec.formula, spec.contrasts, glm_survey.of_mean, rows, spec.constraints)
        if spec.estimator in CLOSED_FORM_ESTIMATORS:
            _check_closed_form(spec, design)

        # Working these out checks the design's names and sizes, before any pass depends on them.
        _ = design.all_column_names
        _ = design.maps
        return design


def _learn_parameter_designs(spec: GlmSpec, surveys: Sequence[Survey], source: Source[Block]) -> dict[str, Design]:
    """Return the design of each parameter other than μ that has a formula, by name. Each formula has one survey."""
    designs = {}
    for (name, formula), formula_survey in zip(spec.formulas.items(), surveys, strict=True):
        designs[name] = Design.learn(
            spec.owner, formula, spec.contrasts, formula_survey, spec.informative_source(source)
        )
    return designs


def _check_closed_form(spec: GlmSpec, design: Design) -> None:
    """Refuse a design that the closed-form estimators cannot take. They work on the mean responses of cells."""
    subject = f"estimator={spec.estimator!r} works on cells of factor levels"
    if design.has_covariates:
        numeric_encodings = [encoding for encoding in design.encodings.values() if encoding not in design.factors]
        name = numeric_encodings[0].variable.name
        raise MglmError(
            f"{subject}, but {name!r} is numeric. Band it with cut(), write C({name}), or use estimator='auto'."
        )
    if spec.has_offset and not spec.link.multiplicative:
        raise MglmError(f"{subject}, which hold an offset only under the log link. Use estimator='auto'.")
    if design.maps.size > _MAX_CLOSED_FORM_COEFFICIENTS and spec.estimator == "cfe":
        raise MglmError(
            f"The closed form's covariance takes at most {_MAX_CLOSED_FORM_COEFFICIENTS:,} coefficients. "
            "Use estimator='os-cfe' or 'auto'."
        )


def _merging_rows_pays(specs: Sequence[GlmSpec], for_copula: bool) -> bool:
    """Return whether it is likely to pay to merge equal rows into one row with a repeat count.

    Many rows are equal if the responses are mostly zeros or small counts. And merging pays only if several passes lie
    ahead: for a copula, or for a family's parameter that must be estimated. A Tweedie's zeros are too cheap to merge.
    """
    for spec in specs:
        is_cost_given_count = any(spec.exposure == other.response for other in specs)
        is_often_equal = traits(spec.family).has_atoms or spec.role == "amount" or is_cost_given_count
        if not is_often_equal:
            return False
    families = [spec.family for spec in specs if not (has_lazy_columns() and traits(spec.family).is_compound_poisson)]
    return for_copula or any(len(fixed_parameters_of(family)) < len(family.parameters) for family in families)


def _prepare_data(source: Source[Block], first_pass: _FirstPass, merges_equal_rows: bool) -> PreparedData:
    """Return the rows for all later passes, with the first pass's subsample if that is at most half of them.

    `merges_equal_rows` tries to reduce the rows to the distinct ones, each with a repeat count.
    """
    n_rows = first_pass.n_rows
    if merges_equal_rows:
        distinct = distinct_rows(source)
        if distinct is not source:
            source = distinct
            n_rows = distinct.reduce(lambda block: block.n_rows)

    subsample = first_pass.subsample
    if 0 < 2 * subsample.n_rows <= n_rows:
        return PreparedData(source, n_rows, join_blocks(subsample.blocks))
    return PreparedData(source, n_rows)


def _layout_of_cells(spec: GlmSpec, design: Design, survey: Survey, n_rows: int) -> CellLayout | None:
    """Return the layout of the GLM's table of cells, or None if a table would neither fit the GLM nor give it a start.

    A GLM with a formula for a parameter besides μ gets no table. The closed-form estimators need one. For other
    estimators it must be small. With covariates, it is made only if the whole fit can run on it.
    """
    layout = None if spec.formulas else CellLayout.of(design, survey)
    if layout is None or spec.estimator in CLOSED_FORM_ESTIMATORS:
        return layout
    if layout.n_cells > min(MAX_DENSE_CELLS, max(_CHEAP_CELLS, n_rows // _MIN_ROWS_PER_CELL)):
        return None
    if design.is_determined_by_keys:
        return layout if cells_suffice(spec) or not spec.has_offset else None
    return layout if cells_suffice(spec) and layout.n_cells * _MIN_ROWS_PER_CELL <= n_rows else None


def _fit_with_findings(
    spec: GlmSpec, design: Design, glm_survey: _GlmSurvey, data: PreparedData, cells: Cells | None
) -> GlmFit:
    """Return one GLM's fit, with the findings and notes about its inputs before those of the estimation.

    `design` is that of μ, and `cells` is the GLM's table of cells if it has one. If the fit fails and an offset seems
    to lack its log, the error names that offset as the likely cause.
    """
    sample_size = glm_survey.sample_size
    with prefix_errors(spec.owner), progress_stage(f"margin {spec.name}"):
        offset_findings = unlogged_offset_findings(spec, sample_size)
        try:
            parameter_designs = _learn_parameter_designs(spec, glm_survey.of_parameters, data.source)
            fit = _estimate(spec, design, parameter_designs, data, sample_size, cells)
        except MglmError as error:
            if offset_findings:
                raise MglmError(f"The fit failed. {offset_findings[0].on_screen}") from None
            raise error from None

    surveys = (glm_survey.of_mean, *glm_survey.of_parameters)
    findings: tuple[Finding, ...] = (*offset_findings, *level_findings(spec, surveys), *fit.findings)
    notes = (*input_notes(fit.glm, sample_size), *fit.notes)
    return replace(fit, notes=notes, findings=findings)


def _estimate(
    spec: GlmSpec,
    design: Design,
    parameter_designs: Mapping[str, Design],
    data: PreparedData,
    sample_size: SampleSize,
    cells: Cells | None,
) -> GlmFit:
    """Return one GLM's estimates, errors and totals, on the data or on a short table that is sufficient for them.

    `design` is that of μ, and `parameter_designs` are those of the other parameters that have formulas. A normal, gamma
    or inverse Gaussian with a dispersion formula on factors can be fitted to two stand-in rows for each cell, which
    have the cell's sufficient statistics. Any other GLM is fitted to the `data`, or to its `cells`.
    """
    sufficient = two_rows_per_cell(spec, [design, *parameter_designs.values()], data)
    if sufficient is None:
        return fit_with_statistics(GlmProblem(spec, design, parameter_designs, data, sample_size, cells))

    stand_in_rows, loglik_correction = sufficient
    fit = fit_with_statistics(GlmProblem(spec, design, parameter_designs, stand_in_rows, sample_size, None))
    totals = fit.totals
    if traits(spec.family).transform is not None:
        # The stand-ins keep the sums of the transformed response, such as log y, and not the sums of y itself.
        totals = totals_by_term(fit.predictive, data)
    return replace(fit, loglik=fit.loglik + loglik_correction, totals=totals)
