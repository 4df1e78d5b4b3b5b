"""What a fit found that needs attention. Code reads a finding's kind; only people read its text.

Saved models, workbooks and reports are handed out, so the `text` that they print has counts and no customer's data.
Keys, the places of rows and the values of single rows are `Examples`, which only the screen shows.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import StrEnum

from mglm.errors import MglmError, warn, warnings_sent_to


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
class Examples:
    """Words of a message that quote the data, and those that a file has `instead`."""

    words: str
    instead: str = ""


@dataclass(frozen=True)
class Finding:
    """`parameters` names those whose values, because of this, are not estimates.

    `with_examples` is the wording for the screen, if that differs from `text`. It is never saved.
    """

    kind: Kind
    text: str
    parameters: tuple[str, ...] = ()
    with_examples: str = ""

    @classmethod
    def of(cls, kind: Kind, *parts: str | Examples) -> "Finding":
        """Return the finding whose message is these parts, one after another."""
        text = "".join(part.instead if isinstance(part, Examples) else part for part in parts)
        on_screen = "".join(part.words if isinstance(part, Examples) else part for part in parts)
        return cls(kind, text, with_examples="" if on_screen == text else on_screen)

    @property
    def on_screen(self) -> str:
        return self.with_examples or self.text

    def about(self, subject: str) -> "Finding":
        with_examples = self.with_examples and f"{subject}: {self.with_examples}"
        return replace(self, text=f"{subject}: {self.text}", with_examples=with_examples)

    def as_error(self) -> MglmError:
        return MglmError(self.on_screen, text=self.text)


def of_kind(findings: Iterable[Finding], *kinds: Kind) -> list[Finding]:
    return [finding for finding in findings if finding.kind in kinds]


def without_estimate(findings: Iterable[Finding]) -> list[str]:
    """The parameters that must not be shown as estimates."""
    return [name for finding in findings for name in finding.parameters]


def announce(findings: Iterable[Finding]) -> None:
    for finding in findings:
        warn(finding.text, finding.on_screen)


@contextmanager
def recorded() -> Iterator[list[Finding]]:
    """Holds back mglm's warnings within a block. The list has each of them once."""
    findings: list[Finding] = []

    def record(text: str, on_screen: str) -> None:
        finding = Finding.of(Kind.OTHER, Examples(on_screen, instead=text))
        if finding not in findings:
            findings.append(finding)

    with warnings_sent_to(record):
        yield findings


def total_of(response: str) -> str:
    """Return the name under which a finding lists a response's total over a book, if that has no estimate."""
    return f"total[{response}]"
