"""From the content of an earlier release's file to that of today's. The releases wrote versions 1 and 7."""

import re
from typing import Any

from mglm.findings import FindingKind

VERSION = 8
READABLE_VERSIONS = (1, 7, VERSION)

# One JSON object of a saved model, before its fields have been checked.
Record = dict[str, Any]

# Version 1 kept only the text of a warning. That release's wording can no longer change, so it gives the kind.
_KIND_BY_PHRASE = {
    "no finite estimate": FindingKind.NO_FINITE_ESTIMATE,
    "The data do not determine the ": FindingKind.UNDETERMINED,
    "did not converge": FindingKind.NOT_CONVERGED,
    "One step ends ": FindingKind.NOT_CONVERGED,
    "on the boundary": FindingKind.BOUNDARY,
    "No row has the ": FindingKind.EMPTY_COMBINATION,
    " has the rare level ": FindingKind.SPELLING,
}

# The keys of a GLM in version 1 that now belong to the predictor of its mean.
_MEAN_PREDICTOR_KEYS = ("coefficients", "factors", "covariates", "dropped", "unseen", "basis", "working")

# Every wording with which an earlier release saved keys, cells or the places of rows, and what takes its place.
_EXAMPLES = {
    r"(There is no policy for [\d,]+ claims?) \(.*\)": r"\1",
    r"(disagrees with the table of claims in [\d,]+ rows?) \(.*\)": r"\1",
    r"(is text that spells numbers), such as .*(, and was taken as )": r"\1\2",
    r"once cells such as .* are numbers too": "once its other cells are numbers too",
    r"""(['"] has ).*(, which were kept as two levels)""": r"\1two spellings of one number\2",
    r"(mixes units), as in .*(, and nothing was converted)": r"\1\2",
    r"(has years of two digits), as in .*(, which were read as )": r"\1\2",
    r"(shows whether the point) in .*( marks decimals or thousands)": r"\1\2",
    r"(The last row) \(.*\)( is labelled as a total)": r"\1\2",
    r"The offset runs from \S+ to \S+,": "The offset has large values,",
}
# Likewise for the reason why a candidate failed: a fault in some rows, or another library's error.
_EXAMPLES_IN_A_FAILURE = {
    r"(?:: ['\"].*)?(, in (?:at least )?[\d,]+ rows?) \(.*\)\.": r"\1.",
    r"(^|Correct it or leave it out\. )(\w+(?:Error|Exception|Warning)): .*": r"\1\2",
}


def migrate_to_current_version(content: Record, version: int) -> Record:
    """Return the content of a saved model in the current format, given the format version of its file."""
    if version == 1:
        content = _from_1_to_7(content)
    if version <= 7:
        content = _from_7_to_8(content)
    return content


def _from_1_to_7(content: Record) -> Record:
    """Return the content of a saved model of format version 1 in the form of version 7.

    In version 1, only μ had a formula, no term had a penalty, and rows were independent. So the new keys are empty.
    The options that the data were read with come from the configuration. The kinds of the columns need no record,
    since they show in the model's terms.
    """
    data_section = content["configuration"]["data"]
    readings = {
        "columns": {},
        "decimal": data_section.get("decimal"),
        "dayfirst": None,
        "encoding": data_section.get("encoding"),
        "headers": data_section.get("columns", {}),
    }

    dependence = content["dependence"]
    if dependence is not None:
        dependence = _with_warnings_as_findings(dependence) | {"formula": None, "across": None}

    return content | {
        "readings": readings,
        "ranges": _covariate_ranges_of_version_1(content),
        "margins": [[_glm_from_1_to_7(glm) for glm in glms] for glms in content["margins"]],
        "dependence": dependence,
    }


def _glm_from_1_to_7(glm: Record) -> Record:
    """Return a saved GLM of format version 1 in the form of version 7, where the predictor of μ is a sub-record."""
    glm = _with_warnings_as_findings(glm)

    mean_predictor = {key: glm.pop(key) for key in _MEAN_PREDICTOR_KEYS}
    mean_predictor["factors"] = {key: factor | {"edges": None} for key, factor in mean_predictor["factors"].items()}
    mean_predictor["crossed"] = {}

    # Version 1 wrote a Pearson dispersion of 1 wherever it had not worked one out.
    if glm["pearson"] == 1:
        glm["pearson"] = "NaN"
    return glm | {"mean": mean_predictor, "formulas": {}, "terms": [], "profiles": {}}


def _with_warnings_as_findings(record: Record) -> Record:
    """Return a copy of a saved GLM or copula of format version 1, in which each warning has a kind beside its text."""
    record = dict(record)
    warnings = record.pop("warnings")
    record["findings"] = [{"kind": _kind_of_warning(text), "text": text} for text in warnings]
    return record


def _kind_of_warning(text: str) -> FindingKind:
    """Return the kind of a warning in a file of format version 1, which is recognised by a phrase in its text."""
    for phrase, kind in _KIND_BY_PHRASE.items():
        if phrase in text:
            return kind
    return FindingKind.OTHER


def _all_glms(margins: list[list[Record]]) -> list[Record]:
    """Return the saved GLMs of all margins as one list, in the order of the model's parameters."""
    return [glm for glms in margins for glm in glms]


def _covariate_ranges_of_version_1(content: Record) -> dict[str, list[float]]:
    """Return the least and the greatest value of each numeric covariate, which format version 1 did not save.

    A spline's knots include both ends. For any other covariate the range is taken as centre ± scale. The scale is the
    distance from the centre to the further end, so the nearer end comes out too wide.
    """
    values_by_covariate: dict[str, list[float]] = {}
    for glm in _all_glms(content["margins"]):
        for key, covariate in glm["covariates"].items():
            centre = covariate["centre"]
            scale = covariate["scale"]
            ends = [centre - scale, centre + scale]
            values = covariate["knots"] if covariate["knots"] else ends
            values_by_covariate.setdefault(key, []).extend(values)
    return {key: [min(values), max(values)] for key, values in values_by_covariate.items()}


def _from_7_to_8(content: Record) -> Record:
    """Return the content of a saved model of format version 7 in the form of version 8.

    Three things differed in version 7:

    - New rows took the maximum likelihood dispersion, so the dispersion factor is 1.
    - Each GLM held a covariance, and the copula's record held a dense covariance of the whole model.
    - Messages quoted the data, which no file that is made from this one may pass on.
    """
    margins = []
    for glms in content["margins"]:
        margins.append([_without_examples(glm) | {"dispersion_factor": 1.0} for glm in glms])

    all_glms = _all_glms(margins)
    margins_covariance = _combined_covariance(all_glms, content["configuration"])
    for glm in all_glms:
        del glm["covariance_diagonal"], glm["covariance_factor"]

    joint_covariance = None
    dependence = content["dependence"]
    if dependence is not None:
        candidates = []
        for candidate in dependence["candidates"]:
            note = _apply_replacements(candidate["note"], _EXAMPLES_IN_A_FAILURE)
            candidates.append(candidate | {"note": note})
        dependence = _without_examples(dependence) | {"candidates": candidates}
        joint_covariance = _dense_covariance_as_factored(dependence.pop("covariance"))

    return content | {
        "margins": margins,
        "dependence": dependence,
        "covariance": joint_covariance,
        "margins_covariance": margins_covariance,
    }


def _combined_covariance(glms: list[Record], configuration: Record) -> Record:
    """Return one saved covariance, diag(d) + FFᵀ, for all the GLMs of a file of format version 7.

    Each GLM had a separate diagonal d and factor F, with F saved by rows. Without clusters the GLMs were independent,
    so the combined F is block diagonal. Under clusters their factors shared their columns, so they are stacked.
    The model's `configuration` tells whether it had clusters.
    """
    diagonal: list[float] = []
    factor_columns = []
    for glm in glms:
        first_row = len(diagonal)
        for column in zip(*glm["covariance_factor"], strict=True):
            factor_columns.append({"start": first_row, "values": list(column)})
        diagonal += glm["covariance_diagonal"]

    if configuration["data"].get("cluster"):
        stacked_rows = [row for glm in glms for row in glm["covariance_factor"]]
        factor_columns = [{"start": 0, "values": list(column)} for column in zip(*stacked_rows, strict=True)]
    return {"diagonal": diagonal, "factor": factor_columns}


def _dense_covariance_as_factored(matrix: list[list[float]] | None) -> Record | None:
    """Return a dense covariance C in the saved form diag(d) + FCFᵀ, with d = 0 and F the identity. None stays None."""
    if matrix is None:
        return None
    n_parameters = len(matrix)
    identity_columns = [{"start": i, "values": [1.0]} for i in range(n_parameters)]
    # By symmetry, row i from the diagonal on is column i of the lower triangle.
    lower_triangle = [{"start": i, "values": row[i:]} for i, row in enumerate(matrix)]
    return {"diagonal": [0.0] * n_parameters, "factor": identity_columns, "core": lower_triangle}


def _without_examples(record: Record) -> Record:
    """Return a saved GLM or copula whose warnings no longer quote keys, cells or the positions of rows of the data."""
    findings = []
    for finding in record["findings"]:
        replacements = _EXAMPLES_IN_A_FAILURE if finding["kind"] == FindingKind.FAILED_CANDIDATE else _EXAMPLES
        findings.append(finding | {"text": _apply_replacements(finding["text"], replacements)})
    return record | {"findings": findings}


def _apply_replacements(text: str, replacements: dict[str, str]) -> str:
    """Return the text with the first match of each regular expression in turn changed to its replacement."""
    for pattern, replacement in replacements.items():
        text = re.sub(pattern, replacement, text, count=1, flags=re.DOTALL)
    return text
