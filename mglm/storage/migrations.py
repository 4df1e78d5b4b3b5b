"""From the content of an earlier release's file to that of today's. The releases wrote versions 1 and 7."""

import re
from typing import Any

from mglm.findings import Kind

VERSION = 8
READABLE_VERSIONS = (1, 7, VERSION)

Record = dict[str, Any]

# Version 1 kept only the text of a warning. That release's wording can no longer change, so it gives the kind.
_WORDING_1 = {
    "no finite estimate": Kind.NO_FINITE_ESTIMATE,
    "The data do not determine the ": Kind.UNDETERMINED,
    "did not converge": Kind.NOT_CONVERGED,
    "One step ends ": Kind.NOT_CONVERGED,
    "on the boundary": Kind.BOUNDARY,
    "No row has the ": Kind.EMPTY_COMBINATION,
    " has the rare level ": Kind.SPELLING,
}

# The keys of a GLM in version 1 that now belong to the predictor of its mean.
_OF_THE_MEAN = ("coefficients", "factors", "covariates", "dropped", "unseen", "basis", "working")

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


def migrated(content: Record, version: int) -> Record:
    """Return the content as the current version has it."""
    if version == 1:
        content = _from_1_to_7(content)
    if version <= 7:
        content = _from_7_to_8(content)
    return content


def _from_1_to_7(content: Record) -> Record:
    """Only μ had a formula, no term had a penalty, and rows were independent.

    The options that a file was read with come from the configuration. Its columns' kinds show in the model's terms.
    """
    data = content["configuration"]["data"]
    readings = {
        "columns": {},
        "decimal": data.get("decimal"),
        "dayfirst": None,
        "encoding": data.get("encoding"),
        "headers": data.get("columns", {}),
    }
    dependence = content["dependence"]
    if dependence is not None:
        dependence = _with_findings(dependence) | {"formula": None, "across": None}
    return content | {
        "readings": readings,
        "ranges": _ranges_of_version_1(content),
        "margins": [[_glm_of_version_1(glm) for glm in glms] for glms in content["margins"]],
        "dependence": dependence,
    }


def _glm_of_version_1(glm: Record) -> Record:
    glm = _with_findings(glm)
    mean = {key: glm.pop(key) for key in _OF_THE_MEAN}
    mean["factors"] = {key: factor | {"edges": None} for key, factor in mean["factors"].items()}
    mean["crossed"] = {}
    # Version 1 wrote a Pearson dispersion of 1 wherever it had not worked one out.
    if glm["pearson"] == 1:
        glm["pearson"] = "NaN"
    return glm | {"mean": mean, "formulas": {}, "terms": [], "profiles": {}}


def _with_findings(record: Record) -> Record:
    """Return a copy of a record of version 1, with findings in place of its warnings."""
    record = dict(record)
    record["findings"] = [
        {"kind": next((kind for words, kind in _WORDING_1.items() if words in text), Kind.OTHER), "text": text}
        for text in record.pop("warnings")
    ]
    return record


def _ranges_of_version_1(content: Record) -> dict[str, list[float]]:
    """A covariate's scale is the distance from its centre to the further end, so the nearer end comes out too wide."""
    ends: dict[str, list[float]] = {}
    for glm in (glm for glms in content["margins"] for glm in glms):
        for key, covariate in glm["covariates"].items():
            around_the_centre = [covariate["centre"] - covariate["scale"], covariate["centre"] + covariate["scale"]]
            ends.setdefault(key, []).extend(covariate["knots"] or around_the_centre)
    return {key: [min(values), max(values)] for key, values in ends.items()}


def _from_7_to_8(content: Record) -> Record:
    """New rows took the maximum likelihood dispersion. Each GLM had a covariance, and the model a dense one of its own.

    Messages quoted the data, which no file that is made from this one may pass on.
    """
    margins = [[_without_examples(glm) | {"dispersion_factor": 1.0} for glm in glms] for glms in content["margins"]]
    of_margins = _covariance_of_glms([glm for glms in margins for glm in glms], content["configuration"])
    for glm in (glm for glms in margins for glm in glms):
        del glm["covariance_diagonal"], glm["covariance_factor"]
    joint = None
    dependence = content["dependence"]
    if dependence is not None:
        candidates = [
            candidate | {"note": _replaced(candidate["note"], _EXAMPLES_IN_A_FAILURE)}
            for candidate in dependence["candidates"]
        ]
        dependence = _without_examples(dependence) | {"candidates": candidates}
        joint = _covariance_of_matrix(dependence.pop("covariance"))
    return content | {
        "margins": margins,
        "dependence": dependence,
        "covariance": joint,
        "margins_covariance": of_margins,
    }


def _covariance_of_glms(glms: list[Record], configuration: Record) -> Record:
    """Return the GLMs' covariances as one. Under clusters their factors shared their columns, and otherwise not."""
    diagonal: list[float] = []
    columns = []
    for glm in glms:
        start = len(diagonal)
        columns += [{"start": start, "values": list(values)} for values in zip(*glm["covariance_factor"], strict=True)]
        diagonal += glm["covariance_diagonal"]
    if configuration["data"].get("cluster"):
        rows = [row for glm in glms for row in glm["covariance_factor"]]
        columns = [{"start": 0, "values": list(values)} for values in zip(*rows, strict=True)]
    return {"diagonal": diagonal, "factor": columns}


def _covariance_of_matrix(matrix: list[list[float]] | None) -> Record | None:
    """Return a dense covariance as the core of one whose factor is the identity."""
    if matrix is None:
        return None
    return {
        "diagonal": [0.0] * len(matrix),
        "factor": [{"start": i, "values": [1.0]} for i in range(len(matrix))],
        "core": [{"start": i, "values": row[i:]} for i, row in enumerate(matrix)],
    }


def _without_examples(record: Record) -> Record:
    findings = []
    for finding in record["findings"]:
        wordings = _EXAMPLES_IN_A_FAILURE if finding["kind"] == Kind.FAILED_CANDIDATE else _EXAMPLES
        findings.append(finding | {"text": _replaced(finding["text"], wordings)})
    return record | {"findings": findings}


def _replaced(text: str, wordings: dict[str, str]) -> str:
    for pattern, replacement in wordings.items():
        text = re.sub(pattern, replacement, text, count=1, flags=re.DOTALL)
    return text
