"""What a report is about."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mglm.estimation.book import Book
from mglm.estimation.judged import ObservedRows
from mglm.estimation.result import ModelResult


@dataclass(frozen=True)
class ReportSubject:
    """The fit that a report is about.

    Attributes:
        result: The fit. A margin that was fitted alone is held as a model of one margin.
        is_model: Whether the user fitted a model. If not, the report has no section on dependence, and it judges the
            margin on the kind of rows that it was fitted to: a severity, say, on the rows that have claims.
    """

    result: ModelResult
    is_model: bool = True

    @property
    def book(self) -> Book:
        """Return the fit in the form that opens new rows and predicts on them."""
        return Book(self.result)

    def observed_rows(self, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> ObservedRows:
        """Return rows with their observed responses, ready to be set against the fit's predictions.

        Args:
            data: The policies.
            where: A condition that chooses among them, or None for all.
            claims: The table of their single claims, if the fit has one.
            by: Columns or expressions that are also read, as factors by which to split the rows.
        """
        if self.is_model:
            return ObservedRows.of_policies(self.book, data, where, claims, by)
        return ObservedRows.of_margin(self.book, data, where, claims, by)
