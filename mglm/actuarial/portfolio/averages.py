"""Responses that do not add up over a book, such as an average cost that only the policies with a claim have."""

from collections.abc import Iterable, Sequence

from mglm.errors import MglmError, warn
from mglm.findings import Finding, FindingKind, findings_of_kind, name_of_total, parameters_without_estimate
from mglm.formula.syntax import Name, node_text


def averages_among(names: Sequence[str], findings: Iterable[Finding]) -> list[str]:
    """Return those of the named responses that the fit saw only where another response is positive.

    An average cost is such a response. The fit's `findings` mark its total over a book as having no estimate.
    """
    not_estimated = parameters_without_estimate(findings_of_kind(findings, FindingKind.PATTERN_OF_ZEROS))
    return [name for name in names if name_of_total(name) in not_estimated]


def no_total_reason(name: str) -> str:
    """Return the text that tells the user why a response like an average cost must not be summed over a book."""
    return (
        f"{name!r} was observed only where another response is positive, as an average cost is. The model gives it a "
        "value on every policy, with or without a claim, so its sum is not the book's cost."
    )


def check_total(summed: Sequence[str], is_default: bool, findings: Iterable[Finding]) -> None:
    """Refuse a default total that adds up a response like an average cost. Only warn if the user has asked for it.

    Args:
        summed: The names of the responses in the total.
        is_default: Whether the user left the choice of those responses to the default.
        findings: The fit's findings, which mark the responses that were seen only where another is positive.
    """
    for name in averages_among(summed, findings):
        remedy = (
            f"Write the cost as a term, as in terms={{'cost': 'count * {node_text(Name(name))}'}} with the name of its "
            "count. Price that with expected, or simulate it with portfolio and pass total=['cost'] to risk."
        )
        if is_default:
            raise MglmError(
                f"There is no default total. {no_total_reason(name)} {remedy} Or name other responses in total."
            )
        warn(f"{no_total_reason(name)} {remedy}")
