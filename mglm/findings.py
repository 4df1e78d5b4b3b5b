"""What a fit found that needs attention. Code reads a finding's kind; only people read its text.

Saved models, workbooks and reports are handed out, so the `text` that they print has counts and no customer's data.
Keys, the places of rows and the values of single rows are `Examples`, which only the screen shows.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from enum import StrEnum

from mglm.errors import MglmError, warn, warnings_sent_to


class FindingKind(StrEnum):
    """The sort of doubt that a finding reports. The values are written to saved models, so they never change."""

    MISFIT = "misfit"
    COPULA_MISFIT = "copula_misfit"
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
    """A part of a message that quotes the data, and may therefore appear only on the screen.

    Attributes:
        on_screen: The part as the screen shows it.
        in_file: What a file has in its place.
    """

    on_screen: str
    in_file: str = ""


@dataclass(frozen=True)
class Finding:
    """A doubt about a result, which a public method turns into a warning.

    Attributes:
        kind: What sort of doubt it is. Code reads this, and never the text.
        text: The wording for files, which quotes no data.
        parameters: The names of the parameters whose values are not estimates, because of this doubt.
        with_examples: The wording for the screen, or "" if it is the same as `text`. It is never saved.
    """

    kind: FindingKind
    text: str
    parameters: tuple[str, ...] = ()
    with_examples: str = ""

    @classmethod
    def from_parts(cls, kind: FindingKind, *parts: str | Examples) -> "Finding":
        """Return the finding whose message is these parts, one after another.

        A part that is `Examples` quotes the data, and so is worded differently for files and for the screen.
        """
        text = "".join(part.in_file if isinstance(part, Examples) else part for part in parts)
        on_screen = "".join(part.on_screen if isinstance(part, Examples) else part for part in parts)
        with_examples = "" if on_screen == text else on_screen
        return cls(kind, text, with_examples=with_examples)

    @property
    def on_screen(self) -> str:
        """Return the message for the screen, with its examples from the data if it has any."""
        return self.with_examples or self.text

    def with_subject(self, subject: str) -> "Finding":
        """Return the finding with a subject, such as the name of a margin, in front of its message."""
        with_examples = f"{subject}: {self.with_examples}" if self.with_examples else ""
        return replace(self, text=f"{subject}: {self.text}", with_examples=with_examples)

    def as_error(self) -> MglmError:
        """Return a refusal that has the finding's message, in both its wordings: for the screen and for files."""
        return MglmError(self.on_screen, text=self.text)


def findings_of_kind(findings: Iterable[Finding], *kinds: FindingKind) -> list[Finding]:
    """Return the findings that are of any of these kinds, in their order."""
    return [finding for finding in findings if finding.kind in kinds]


def parameters_without_estimate(findings: Iterable[Finding]) -> list[str]:
    """Return the names of the parameters whose values must not be shown as estimates, because of these findings."""
    return [name for finding in findings for name in finding.parameters]


def warn_of_findings(findings: Iterable[Finding]) -> None:
    """Issue a warning to the user for each finding."""
    for finding in findings:
        warn(finding.text, finding.on_screen)


@contextmanager
def record_warnings() -> Iterator[list[Finding]]:
    """Hold back mglm's warnings within a `with` block, and collect them as findings in the list that is yielded.

    A warning that is repeated is listed once. A warning carries no kind, so each finding has the kind `OTHER`.
    """
    findings: list[Finding] = []

    def record(text: str, on_screen: str) -> None:
        finding = Finding.from_parts(FindingKind.OTHER, Examples(on_screen, in_file=text))
        if finding not in findings:
            findings.append(finding)

    with warnings_sent_to(record):
        yield findings


def name_of_total(response: str) -> str:
    """Return the name under which a finding lists a response's total over a book, if that total has no estimate."""
    return f"total[{response}]"
