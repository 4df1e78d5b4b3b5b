"""Responses that do not add up over a book, such as an average cost that only the policies with a claim have."""

from collections.abc import Iterable, Sequence

from mglm.errors import MglmError, warn
from mglm.findings import Finding, Kind, of_kind, total_of, without_estimate
from mglm.formula.syntax import Name, written


def averages_among(names: Sequence[str], findings: Iterable[Finding]) -> list[str]:
    """Returns the responses that the fit saw only where another response is positive."""
    marks = without_estimate(of_kind(findings, Kind.PATTERN_OF_ZEROS))
    return [name for name in names if total_of(name) in marks]


def why_no_total(name: str) -> str:
    return (
        f"{name!r} was observed only where another response is positive, as an average cost is. The model gives it a "
        "value on every policy, with or without a claim, so its sum is not the book's cost."
    )


def check_total(summed: Sequence[str], is_default: bool, findings: Iterable[Finding]) -> None:
    """Refuses a default total that would add up such a response, and warns where the user has asked for that."""
    for name in averages_among(summed, findings):
        remedy = (
            f"Write the cost as a term, as in terms={{'cost': 'count * {written(Name(name))}'}} with the name of its "
            "count. Price that with expected, or simulate it with portfolio and pass total=['cost'] to risk."
        )
        if is_default:
            raise MglmError(
                f"There is no default total. {why_no_total(name)} {remedy} Or name other responses in total."
            )
        warn(f"{why_no_total(name)} {remedy}")
