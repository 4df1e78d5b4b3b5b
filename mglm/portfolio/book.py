"""New rows, read as the fit read its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mglm.data.block import Block
from mglm.dependence.roles import Roles
from mglm.engine.predictor import Predictor
from mglm.errors import MglmError, check_choice
from mglm.formula.opening import Prepared, open_prepared
from mglm.formula.preparing import Needs, Preparation
from mglm.formula.variables import Variable, as_column
from mglm.margins.marginal import Marginal
from mglm.margins.result import MarginResult, readings_of


@dataclass(frozen=True)
class Book:
    """Margins, and how they depend on one another. A margin on its own is conditional on nothing."""

    margins: tuple[MarginResult, ...]
    roles: Roles
    dependence: Predictor | None = None

    @classmethod
    def of(cls, margin: MarginResult) -> "Book":
        return cls((margin,), Roles({}, (0,)))

    @property
    def names(self) -> list[str]:
        return [margin.name for margin in self.margins]

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        return tuple(margin.marginal for margin in self.margins)

    def _needs(self, margin: int, for_mean: bool) -> Needs:
        """A count that is itself predicted is not read, even if the data have it."""
        own = self.margins[margin].needs(for_mean=for_mean)
        if margin not in self.roles.parents:
            return own
        return replace(own, others=tuple(v for v in own.others if v != own.exposure), exposure=self._exposure(margin))

    def _exposure(self, margin: int) -> Variable | None:
        """The one that is read from the data: for a conditional margin, its count's."""
        parent = self.roles.parents.get(margin)
        return self.margins[margin].specification.main.exposure if parent is None else self._exposure(parent)

    def prepare(
        self,
        data: Any,
        *,
        for_mean: bool,
        by: str | None = None,
        copies: Sequence[str] = (),
        threads: int | None = None,
    ) -> Prepared:
        needs, rows = [self._needs(i, for_mean) for i in range(len(self.margins))], self.margins[0].rows
        needs += [self.dependence.needs] if self.dependence and not for_mean else []
        missing = "keep" if rows.missing == "keep" else "error"

        def plan(headers: frozenset[str]) -> Preparation:
            extra = [] if by is None else [grouping(as_column(by, headers))]
            return Preparation((*needs, *extra), missing=missing, fitting=False, ranges=rows.ranges, copies=copies)

        return open_prepared(data, plan, [by], threads, readings_of(self.margins, self.dependence))

    def for_one_claim(self, block: Block, margin: int) -> Block:
        """The block as a conditional margin sees it when its count is 1, on the rows that can have a claim."""
        count, exposure = self.margins[margin].specification.main.exposure, self._exposure(margin)
        if margin not in self.roles.parents or count is None:
            return block
        claims = np.ones(block.size) if exposure is None else np.sign(np.asarray(block.columns[exposure.key]))
        return replace(block, columns={**block.columns, count.key: claims})

    def summed(self, total: Sequence[str] | str | None) -> list[str]:
        """The responses that make up the total. By default, amounts if there are any: counts and costs do not add."""
        if total is None:
            amounts = [m.name for m in self.margins if not m.specification.main.family.discrete]
            return amounts or self.names
        names = [total] if isinstance(total, str) else list(total)
        if not names or len(set(names)) < len(names):
            raise MglmError("total must name at least one response, and each only once.")
        for name in names:
            check_choice("response", name, self.names)
        return names


def grouping(by: str, number: int = 0) -> Needs:
    """A column, or a term such as cut(Age, [30, 50]), whose levels split a table."""
    return Needs("by", None, (Variable.of_levels(by, f"levels by {number}"),))
