"""What a fit found that needs attention. Code reads a finding's kind; only people read its text."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import StrEnum

from mglm.errors import warn


class Kind(StrEnum):
    """The values are written to saved models, so they never change."""

    MISFIT = "misfit"
    NOT_AT_RANDOM = "not_at_random"
    NO_FINITE_ESTIMATE = "no_finite_estimate"
    UNDETERMINED = "undetermined"
    SINGULAR_INFORMATION = "singular_information"
    NOT_CONVERGED = "not_converged"
    BOUNDARY = "boundary"
    EMPTY_COMBINATION = "empty_combination"
    SPELLING = "spelling"
    READING = "reading"
    FAILED_CANDIDATE = "failed_candidate"
    FEW_CLUSTERS = "few_clusters"
    CLAIMS = "claims"
    PATTERN_OF_ZEROS = "pattern_of_zeros"
    THIN_LEVEL = "thin_level"
    OTHER = "other"


@dataclass(frozen=True)
class Finding:
    """`parameters` names those whose values, because of this, are not estimates."""

    kind: Kind
    text: str
    parameters: tuple[str, ...] = ()

    def about(self, subject: str) -> "Finding":
        return replace(self, text=f"{subject}: {self.text}")


def of_kind(findings: Iterable[Finding], *kinds: Kind) -> list[Finding]:
    return [finding for finding in findings if finding.kind in kinds]


def without_estimate(findings: Iterable[Finding]) -> list[str]:
    """The parameters that must not be shown as estimates."""
    return [name for finding in findings for name in finding.parameters]


def announce(findings: Iterable[Finding]) -> None:
    for finding in findings:
        warn(finding.text)


def total_of(response: str) -> str:
    """Return the name under which a finding lists a response's total over a book, if that has no estimate."""
    return f"total[{response}]"
