"""What a report is about."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mglm.estimation.book import Book
from mglm.estimation.judged import ObservedRows
from mglm.estimation.result import ModelResult


@dataclass(frozen=True)
class Subject:
    """A fitted model; or a margin on its own, which is a model of one that is judged on the rows of its own fit."""

    result: ModelResult
    is_model: bool = True

    @property
    def book(self) -> Book:
        return Book(self.result)

    def observed(self, data: Any, where: str | None, claims: Any, by: Sequence[str] = ()) -> ObservedRows:
        """Return some rows with their responses, and the columns in `by` as factors."""
        opened = ObservedRows.of_policies if self.is_model else ObservedRows.of_margin
        return opened(self.book, data, where, claims, by)
