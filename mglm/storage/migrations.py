"""Each step takes the content of one format version to the next."""

from collections.abc import Callable
from typing import Any

from mglm.findings import Kind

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


def _with_findings(record: dict[str, Any]) -> dict[str, Any]:
    findings = [
        {"kind": next((kind for words, kind in _WORDING_1.items() if words in text), Kind.OTHER), "text": text}
        for text in record["warnings"]
    ]
    return {key: value for key, value in record.items() if key != "warnings"} | {"findings": findings}


def _glm_from_version_1(glm: dict[str, Any]) -> dict[str, Any]:
    """Version 1 wrote a Pearson dispersion of 1 wherever it had not worked one out."""
    return _with_findings(glm) | ({"pearson": "NaN"} if glm["pearson"] == 1 else {})


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    return content | {
        "margins": [[_glm_from_version_1(glm) for glm in glms] for glms in content["margins"]],
        "dependence": content["dependence"] and _with_findings(content["dependence"]),
    }


def _range_from_version_2(covariate: dict[str, Any]) -> list[float]:
    """The scale is the distance from the centre to the further end, so the nearer one comes out too wide."""
    centre, scale, knots = covariate["centre"], covariate["scale"], covariate["knots"]
    return [knots[0], knots[-1]] if knots else [centre - scale, centre + scale]


def _from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """A model's configuration has the options that its file was read with. Its columns' kinds show in its terms."""
    data = content["configuration"]["data"]
    options = {"decimal": data.get("decimal"), "encoding": data.get("encoding"), "headers": data.get("columns", {})}
    covariates = [item for glms in content["margins"] for glm in glms for item in glm["covariates"].items()]
    ranges: dict[str, list[float]] = {}
    for key, covariate in covariates:
        ends = [*ranges.get(key, ()), *_range_from_version_2(covariate)]
        ranges[key] = [min(ends), max(ends)]
    return content | {"readings": options | {"columns": {}, "dayfirst": None}, "ranges": ranges}


def _glm_from_version_3(glm: dict[str, Any]) -> dict[str, Any]:
    of_mean = ("coefficients", "factors", "covariates", "dropped", "unseen", "basis", "working")
    rest = {key: value for key, value in glm.items() if key not in of_mean}
    return rest | {"mean": {key: glm[key] for key in of_mean}, "formulas": {}}


def _from_version_3(content: dict[str, Any]) -> dict[str, Any]:
    """Only μ had a formula, so a GLM and its predictor were one record."""
    return content | {
        "margins": [[_glm_from_version_3(glm) for glm in glms] for glms in content["margins"]],
        "dependence": content["dependence"] and content["dependence"] | {"formula": None},
    }


def _predictor_from_version_4(predictor: dict[str, Any]) -> dict[str, Any]:
    factors = {key: factor | {"edges": None} for key, factor in predictor["factors"].items()}
    return predictor | {"factors": factors, "crossed": {}}


def _glm_from_version_4(glm: dict[str, Any]) -> dict[str, Any]:
    formulas = {name: _predictor_from_version_4(predictor) for name, predictor in glm["formulas"].items()}
    return glm | {"mean": _predictor_from_version_4(glm["mean"]), "formulas": formulas, "terms": [], "profiles": {}}


def _from_version_4(content: dict[str, Any]) -> dict[str, Any]:
    """No term had a penalty, and the exposure along a covariate was not kept."""
    dependence = content["dependence"]
    formula = dependence and dependence["formula"] and _predictor_from_version_4(dependence["formula"])
    return content | {
        "margins": [[_glm_from_version_4(glm) for glm in glms] for glms in content["margins"]],
        "dependence": dependence and dependence | {"formula": formula},
    }


def _from_version_5(content: dict[str, Any]) -> dict[str, Any]:
    """Version 6 only adds arguments and a kind of finding, for single claims."""
    return content


def _from_version_6(content: dict[str, Any]) -> dict[str, Any]:
    """Rows were independent."""
    return content | {"dependence": content["dependence"] and content["dependence"] | {"across": None}}


def _from_version_7(content: dict[str, Any]) -> dict[str, Any]:
    """New rows took the maximum likelihood dispersion, and the two parts of a margin had separate covariances."""
    margins = [[glm | {"dispersion_factor": 1.0} for glm in glms] for glms in content["margins"]]
    return content | {"margins": margins, "parts_are_correlated": False}


_STEPS: list[Callable[[dict[str, Any]], dict[str, Any]]] = [
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
    _from_version_5,
    _from_version_6,
    _from_version_7,
]
VERSION = len(_STEPS) + 1


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    for step in _STEPS[version - 1 :]:
        content = step(content)
    return content
