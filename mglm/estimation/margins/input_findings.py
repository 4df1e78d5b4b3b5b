"""Findings and notes about a GLM's inputs: offsets without their log, misspelt levels, and rows that say nothing."""

from collections.abc import Mapping, Sequence

from mglm.base.link import is_for_probabilities
from mglm.design.encodings import POOLED_LEVEL
from mglm.design.survey import LevelTotals, Survey
from mglm.distributions.model.glm import Glm
from mglm.distributions.model.rows import GlmSpec, SampleSize
from mglm.errors import counted, listing
from mglm.findings import Examples, Finding, FindingKind
from mglm.formula.syntax import Call, Node, node_text
from mglm.formula.variables import Variable
from mglm.io.reading.matching import match_levels

# The exponential of this offset is 1e13, which is no real exposure.
_MAX_LOG_OFFSET = 30


def unlogged_offset_findings(spec: GlmSpec, sample_size: SampleSize) -> list[Finding]:
    """Return a finding if an offset seems to lack its log: it is very large, and the link puts it in an exponent.

    `sample_size.offset_extremes` has the least and the greatest offset of each block.
    """
    unlogged = [offset.node for offset in spec.formula.offsets if not _is_log(offset.node)]
    low = min(sample_size.offset_extremes, default=0)
    high = max(sample_size.offset_extremes, default=0)
    if not (unlogged and high > _MAX_LOG_OFFSET):
        return []
    if not (spec.link.multiplicative or is_for_probabilities(spec.link)):
        return []

    finding = Finding.from_parts(
        FindingKind.READING,
        "The offset ",
        Examples(f"runs from {low:.4g} to {high:.4g}", in_file="has large values"),
        f", and under the {spec.link} link it stands in an exponent. If it is a time or an amount, write "
        f"offset(log({node_text(unlogged[0])})), or use exposure.",
    )
    return [finding]


def _is_log(expression: Node) -> bool:
    """Return whether a parsed expression is a call of log(…)."""
    return isinstance(expression, Call) and expression.function == "log"


def level_findings(spec: GlmSpec, surveys: Sequence[Survey]) -> list[Finding]:
    """Return the findings about the spelling of a GLM's levels. `surveys` say what the data have, for each formula."""
    surveyed = {}
    for survey in surveys:
        surveyed.update(survey.variables)

    levels_by_factor = {}
    for variable in spec.covariates:
        levels = surveyed[variable.key]
        if isinstance(levels, LevelTotals):
            levels_by_factor[variable] = levels

    return [
        *_misspelt_levels(levels_by_factor),
        *_levels_named_like_the_pool(levels_by_factor),
        *_absent_group_members(levels_by_factor),
    ]


def _misspelt_levels(levels_by_factor: Mapping[Variable, LevelTotals]) -> list[Finding]:
    """Return a finding for each factor with a rare level that is a common level but for its case or punctuation."""
    findings = []
    for variable, levels in levels_by_factor.items():
        near_duplicates = levels.likely_misspellings()
        if near_duplicates:
            rare, common = near_duplicates[0]
            text = (
                f"{variable.name} has the rare level {rare!a} beside {common!a}, and they are fitted apart. "
                "If they are one level, correct the spelling."
            )
            findings.append(Finding(FindingKind.SPELLING, text))
    return findings


def _levels_named_like_the_pool(levels_by_factor: Mapping[Variable, LevelTotals]) -> list[Finding]:
    """Return a finding for each `lump` term that pools a level because of its name, and not because it is thin."""
    findings = []
    for variable, levels in levels_by_factor.items():
        labels = levels.empty_column.labels
        if variable.kind != "lump" or POOLED_LEVEL not in labels:
            continue
        min_rows_to_stand_alone = variable.setting
        if levels.row_counts[labels.index(POOLED_LEVEL)] >= min_rows_to_stand_alone:
            text = (
                f"{variable.name} has the level {POOLED_LEVEL!r}, which is the name of the pool of lump. So thin "
                "levels and new levels share one effect with it. To fit it apart, rename it."
            )
            findings.append(Finding(FindingKind.SPELLING, text))
    return findings


def _absent_group_members(levels_by_factor: Mapping[Variable, LevelTotals]) -> list[Finding]:
    """Return a finding for each `group` term that lists levels which no row has."""
    findings = []
    for variable, levels in levels_by_factor.items():
        if variable.kind != "group":
            continue
        members = list(variable.setting)
        matched_positions = set(match_levels(members, levels.empty_column))
        absent = [member for position, member in enumerate(members) if position not in matched_positions]
        if absent:
            text = f"The groups of {variable.name} list {listing(absent)}, which no row has. Check the spelling."
            findings.append(Finding(FindingKind.SPELLING, text))
    return findings


def input_notes(glm: Glm, sample_size: SampleSize) -> list[str]:
    """Return a summary's notes on a GLM's data: rows without information, censoring, and pooled or single levels."""
    notes = []
    for reason, n_rows in sample_size.n_uninformative.items():
        if n_rows:
            rows = counted(n_rows, "row")
            verb = "carries" if rows == "1 row" else "carry"
            notes.append(f"{rows} {reason} {verb} no information.")

    spec = glm.spec
    if spec.describes_average_claim:
        assert spec.exposure is not None
        average = f"claim: the response divided by the count {spec.exposure.name!r}"
        if spec.has_nil_claims:
            average = f"paid claim: the response divided by how many of the {spec.exposure.name!r} claims were paid"
        notes.append(
            f"The {spec.family.name} family describes the average {average}. The likelihood is that of the total."
        )
    if spec.censored is not None:
        notes.append("In tables, a censored amount counts as observed with its fitted mean beyond the limit.")

    factors = [factor for predictor in glm.formula_predictors for factor in predictor.design.factors]
    for factor in factors:
        name = factor.variable.name
        if factor.pooled_labels:
            notes.append(
                f"{name} has {counted(len(factor.pooled_labels), 'thin level')} pooled as {factor.levels[-1]}."
            )
        if factor.size == 1:
            notes.append(f"{name} has one level only, {factor.levels[0]!r}, and so no effect.")
    return notes
