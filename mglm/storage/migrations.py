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


_STEPS: list[Callable[[dict[str, Any]], dict[str, Any]]] = [_from_version_1]
VERSION = len(_STEPS) + 1


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    for step in _STEPS[version - 1 :]:
        content = step(content)
    return content
