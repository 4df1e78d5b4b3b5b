"""What is learnt about each variable at the fit, and reused at prediction: levels, pools and knots."""

import hashlib
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mglm.base.contrast import Contrast, based_on, wants_largest
from mglm.data.block import Block
from mglm.data.columns import MISSING_LEVEL, PLAIN_NUMBER, Labels, label_of
from mglm.data.reading.matching import ALIKE, UNSEEN, positions
from mglm.data.uses import Reading
from mglm.design.products import scatter
from mglm.design.survey import Levels, Values
from mglm.errors import MglmError, listing
from mglm.formula.variables import Variable
from mglm.numerics import Array

POOL = "(other)"


def level_order(names: Labels, rows: Array) -> list[int]:
    """The labels that have rows: as declared, or numbers as numbers, or text by code point."""
    labels, order = names.labels, np.flatnonzero(rows).tolist()
    if names.kind == "number":
        order.sort(key=lambda i: (np.inf if labels[i] == MISSING_LEVEL else float(labels[i]), labels[i]))
    else:
        order.sort(key=lambda i: (labels[i] == MISSING_LEVEL, "" if names.kind == "declared" else labels[i]))
    return order


@dataclass(frozen=True, eq=False)
class Factor:
    """`pooled` are the thin levels that `lump` has put into one, which then also takes unseen levels."""

    variable: Variable
    levels: tuple[str, ...]
    contrast: Contrast
    pooled: tuple[str, ...] = ()
    _tables: dict[int, tuple[tuple[str, ...], Array | None]] = field(default_factory=dict, repr=False)

    @classmethod
    def learn(cls, variable: Variable, found: Levels, contrast: Contrast) -> "Factor":
        labels = found.names.labels
        order = level_order(found.names, found.rows)
        thin = (
            [i for i in order if found.rows[i] < variable.setting or labels[i] == POOL]
            if variable.kind == "lump"
            else []
        )
        kept = order if not thin else list(filter(set(order).difference(thin).__contains__, order))
        levels = (*(labels[i] for i in kept), *[POOL] * bool(thin))
        exposure = np.append(found.exposure[kept], found.exposure[thin].sum())[: len(levels)]
        if wants_largest(contrast) and "largest" not in levels:
            contrast = based_on(contrast, levels[int(np.argmax(exposure))])
        return cls(variable.settled(True), levels, contrast, tuple(labels[i] for i in thin))

    @property
    def size(self) -> int:
        return len(self.levels)

    @cached_property
    def signature(self) -> str:
        """The same for factors that code every row alike, so that margins can share their keys."""
        parts = (self.variable.key, *self.levels, "", *self.pooled)
        return hashlib.blake2b("\0".join(parts).encode(errors="surrogatepass"), digest_size=12).hexdigest()

    @cached_property
    def reading(self) -> Reading:
        """What its column was, to judge by the levels."""
        seen = {*self.levels, *self.pooled} - {MISSING_LEVEL, POOL}
        if seen <= {"False", "True"}:
            return Reading("truth")
        if all(re.fullmatch("[0-9]{4}-[0-9]{2}-[0-9]{2}( .*)?", level) for level in seen):
            return Reading("date")
        plain = re.compile(PLAIN_NUMBER).fullmatch
        numeric = all(plain(level) and level == label_of(float(level)) for level in seen)
        return Reading("number") if numeric else Reading("factor", as_written=True)

    @cached_property
    def coding(self) -> Any:
        matrix = self.contrast.sparse_matrix(self.levels)
        return matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)

    @property
    def base(self) -> int:
        """The level that the contrast codes as all zeros, if it has one; otherwise the first."""
        return int(np.argmax(np.diff(self.coding.indptr) == 0))

    def has_own_codes(self, block: Block) -> bool:
        """Whether the column's labels are exactly the levels, in order."""
        column = block.columns[self.variable.key]
        return isinstance(column, Labels) and self._table(column) is None

    def codes(self, block: Block, owner: str) -> Array:
        """Each row's position among the levels."""
        column = block.labels(self.variable.key)
        table = self._table(column)
        if table is None:
            return column.codes
        codes = table.take(column.codes)
        if table.min(initial=0) < 0 and codes.min(initial=0) < 0:
            name = self.variable.name
            fault = f"{owner}: {name!r} has a level that the fit did not see, though it saw one much like it"
            block.refuse(
                codes == ALIKE, fault, f"Spell it as the fit did: its levels are {listing(self.levels)}.", column
            )
            pools = (
                f"lump({name}, n) with an n that pools some level"
                if self.variable.kind == "lump"
                else f"lump({name}, n)"
            )
            remedy = f"Recode them to a level that was fitted, or fit again with {pools}: the pool takes unseen levels."
            remedy += " A fit does not see rows without exposure, nor a fit of amounts those without a claim."
            block.refuse(codes < 0, f"{owner}: {name!r} has a level that the fit did not see", remedy, column)
        return codes

    def excused(self, exposed: Block, asked: Array, owner: str) -> Labels:
        """The column, with the first level on the rows of which nothing is asked."""
        codes = np.zeros(asked.size, np.intp)
        codes[asked] = self.codes(exposed, owner)
        return Labels(codes, self.levels)

    def _table(self, column: Labels) -> Array | None:
        """From a column's codes to positions, or None if they are the same. Blocks of one frame share their labels."""
        labels = column.labels
        known = self._tables.get(0)
        if known is not None and (known[0] is labels or known[0] == labels):
            return known[1]
        table = None
        if labels != self.levels:
            found = np.array(positions((*self.levels, *self.pooled), column), np.intp)
            table = np.where(
                found == UNSEEN, self.size - 1 if self.pooled else UNSEEN, np.minimum(found, self.size - 1)
            )
            table = table.astype(np.int16 if self.size < 2**15 else np.int32)
        self._tables[0] = (labels, table)
        return table


@dataclass(frozen=True, eq=False)
class Covariate:
    """A numeric column, or a cubic spline of one if it has `knots` (the two ends included)."""

    variable: Variable
    centre: float = 0.0
    scale: float = 1.0
    knots: tuple[float, ...] = ()

    @classmethod
    def learn(cls, variable: Variable, found: Values, rows: float) -> "Covariate":
        if found.histogram is None:
            centre = found.low if found.low == found.high else found.total / rows
            return cls(variable.settled(False), float(centre), float(max(found.high - centre, centre - found.low) or 1))
        distinct = found.histogram.values
        if distinct.size <= variable.setting:
            raise MglmError(f"{variable.key} has only {distinct.size} distinct values. Lower its df, or use C().")
        levels = np.linspace(0, 1, variable.setting - 1)[1:-1]
        knots = np.array([found.low, *found.histogram.quantiles(levels), found.high])
        if (np.diff(knots) <= 0).any():
            # One value holds so many rows that knots coincide; spread them over the distinct values instead.
            knots[1:-1] = np.quantile(distinct, levels)
        return cls(variable, knots=tuple(knots.tolist()))

    @property
    def size(self) -> int:
        return len(self.knots) + 1 if self.knots else 1

    def excused(self, exposed: Block, asked: Array, owner: str) -> Array:
        """The column, with a usual value on the rows of which nothing is asked."""
        values = np.asarray(exposed.columns[self.variable.key])
        return scatter(values, np.flatnonzero(asked), asked.size, self.centre)

    def values(self, block: Block, centred: bool) -> Array:
        """(rows, size). Beyond the range of the fit, a spline keeps its value at the nearer end."""
        x = np.asarray(block.columns[self.variable.key])
        if not self.knots:
            return ((x - self.centre if centred else x) / self.scale)[:, None]
        if not x.size:
            return np.zeros((0, self.size))
        from scipy.interpolate import BSpline

        index, distinct = pd.factorize(x)
        knots = np.pad(self.knots, 3, mode="edge")
        basis = BSpline(knots, np.eye(self.size + 1)[:, 1:], 3)(np.clip(distinct, knots[0], knots[-1]))
        return basis.take(index, axis=0)
