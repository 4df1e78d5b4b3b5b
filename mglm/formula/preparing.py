"""From the user's columns to the model's variables: `where`, `frequency` and missing values."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, Use, is_missing
from mglm.errors import check_choice
from mglm.formula.expressions import merge_uses
from mglm.formula.variables import Variable
from mglm.numerics import Array

LEFT_OUT = {
    "where": "left out by where",
    "unknown": "left out because where is unknown (a missing value)",
    "missing": "dropped for missing values",
}


@dataclass(frozen=True)
class Needs:
    """What one margin reads. Where its response is not observed, it needs nothing else."""

    owner: str
    response: Variable | None
    others: tuple[Variable, ...]

    @property
    def variables(self) -> tuple[Variable, ...]:
        return self.others if self.response is None else (self.response, *self.others)


@dataclass(frozen=True)
class Preparation:
    """A function from a block of the user's columns to a block of variables."""

    needs: tuple[Needs, ...]
    where: Variable | None = None
    frequency: Variable | None = None
    missing: str = "error"
    fitting: bool = True

    def __post_init__(self) -> None:
        check_choice("value of missing", self.missing, ["error", "drop", "keep"])

    @property
    def uses(self) -> dict[str, Use]:
        variables = [variable for needs in self.needs for variable in needs.variables]
        return merge_uses(v.uses for v in (*variables, self.where, self.frequency) if v is not None)

    def __call__(self, block: Block) -> Block:
        tally: dict[str, float] = {}
        if self.where is not None:
            block = self._select(block, self.where, tally)
        variables = dict.fromkeys(variable for needs in self.needs for variable in needs.variables)
        given, block = (
            block,
            Block({v.key: v.read(block) for v in variables}, block.places, block.origin, self._counts(block)),
        )
        for variable in variables:
            column = block.columns[variable.key]
            if not (
                isinstance(column, Labels)
                or variable.kind == "truth"
                or np.isfinite(block.extremes(variable.key)).all()
            ):
                variable.check_finite(column, given, next(n.owner for n in self.needs if variable in n.variables))
        if self.missing == "drop":
            block = _drop_missing(block, tally)
        else:
            self._refuse_missing(block)
        if block.count is not None and not block.count.all():
            block = block.take(np.flatnonzero(block.count))
        block.tally = tally
        return block

    def _select(self, block: Block, where: Variable, tally: dict[str, float]) -> Block:
        wanted = np.asarray(where.read(block))
        tally["where"], tally["unknown"] = int((wanted == 0).sum()), int(np.isnan(wanted).sum())
        return block.take(np.flatnonzero(wanted == 1))

    def _counts(self, block: Block) -> Array | None:
        if self.frequency is None:
            return None
        count = np.asarray(self.frequency.read(block))
        self.frequency.check_finite(count, block)
        fault = f"The frequency {self.frequency.name!r} must be a whole number of repeats, but is not"
        remedy = "Correct those rows. For fractions, use weights or exposure."
        block.refuse((count < 0) | (count > np.floor(count)), fault, remedy, count)
        if self.missing != "drop":
            block.refuse(is_missing(count), f"The frequency {self.frequency.name!r} is missing", "Fill it in.")
        return count

    def _refuse_missing(self, block: Block) -> None:
        gaps = {key: block.gaps(key) for key in block.columns}
        for needs in self.needs:
            unobserved = None if needs.response is None else gaps[needs.response.key]
            for variable in needs.variables:
                gap, column = gaps[variable.key], block.columns[variable.key]
                if gap is None:
                    continue
                if self.missing == "keep" and isinstance(column, Labels):
                    block.columns[variable.key] = column.filled()
                    continue
                if self.missing == "keep" and unobserved is not None:
                    gap = gap & ~unobserved
                block.refuse(gap, f"{needs.owner}: {variable.name!r} is missing", self._remedy(column))

    def _remedy(self, column: Column) -> str:
        if not self.fitting:
            return "Fill those values in, or leave the rows out."
        if self.missing == "keep":
            return "A number cannot be kept as missing: fill it in, band it with cut(), or use missing='drop'."
        kept = "make it a level" if isinstance(column, Labels) else "take a missing response as not observed"
        return f"Use missing='drop' to leave those rows out, or missing='keep' to {kept}."


def _drop_missing(block: Block, tally: dict[str, float]) -> Block:
    columns: Iterable[Column] = (*block.columns.values(), *([] if block.count is None else [block.count]))
    gaps = [gap for gap in map(is_missing, columns) if gap is not None]
    if not gaps:
        return block
    dropped = np.logical_or.reduce(gaps)
    tally["missing"] = int(dropped.sum())
    return block.take(np.flatnonzero(~dropped))
