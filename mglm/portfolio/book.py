"""New rows, read as the fit read its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mglm.data.block import Block
from mglm.data.opening import open_data
from mglm.data.source import Source
from mglm.dependence.roles import Roles
from mglm.errors import MglmError, check_choice
from mglm.formula.preparing import Needs, Preparation
from mglm.formula.variables import Variable
from mglm.margins.marginal import Marginal
from mglm.margins.result import MarginResult


@dataclass(frozen=True)
class Book:
    """Margins, and how they depend on one another. A margin on its own is conditional on nothing."""

    margins: tuple[MarginResult, ...]
    roles: Roles

    @classmethod
    def of(cls, margin: MarginResult) -> "Book":
        return cls((margin,), Roles({}, (0,)))

    @property
    def names(self) -> list[str]:
        return [margin.name for margin in self.margins]

    @property
    def marginals(self) -> tuple[Marginal, ...]:
        return tuple(margin.marginal for margin in self.margins)

    def preparation(self, *, for_mean: bool = False, extra: Sequence[Needs] = ()) -> Preparation:
        """A count that is itself predicted is not read, even if the data have it."""
        needs = []
        for i, margin in enumerate(self.margins):
            own, exposure = margin.needs(for_mean=for_mean), margin.specification.main.exposure
            needs.append(
                replace(own, others=tuple(v for v in own.others if i not in self.roles.parents or v != exposure))
            )
        missing = "keep" if self.margins[0].rows.missing == "keep" else "error"
        return Preparation((*needs, *extra), missing=missing, fitting=False)

    def open(
        self, data: Any, *, for_mean: bool = False, extra: Sequence[Needs] = (), threads: int | None = None
    ) -> Source[Block]:
        preparation = self.preparation(for_mean=for_mean, extra=extra)
        return open_data(data, preparation.uses, threads).map(preparation)

    def for_one_claim(self, block: Block, margin: int) -> Block:
        """The block as a conditional margin sees it when its count is 1."""
        exposure = self.margins[margin].specification.main.exposure
        if margin not in self.roles.parents or exposure is None:
            return block
        return replace(block, columns={**block.columns, exposure.key: np.ones(block.size)})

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


def grouping(by: str) -> Needs:
    """A column, or a term such as cut(Age, [30, 50]), whose levels split a table."""
    return Needs("by", None, (Variable.of_levels(by),))
