"""What is learnt about a factor at the fit, and reused at prediction: its levels, pools, groups and bands."""

import hashlib
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mglm.base.contrast import Contrast, based_on, wants_largest
from mglm.contrasts.treatment import Treatment
from mglm.data.block import Block
from mglm.data.columns import MISSING_LEVEL, PLAIN_NUMBER, Labels, label_of
from mglm.data.uses import Reading
from mglm.design.banding import equal_edges
from mglm.design.survey import LevelTotals, Values
from mglm.errors import MglmError, listing, suggestion
from mglm.formula.terms import ShapeRule
from mglm.formula.variables import Variable, band_labels
from mglm.io.reading.matching import ALIKE, UNSEEN, positions
from mglm.numerics import Array
from mglm.numerics.keys import bands

POOL, NEW_LEVEL = "(other)", "(unseen)"
# The sets of labels whose positions a factor remembers: one for each thread's block, and some to spare.
_MOST_TABLES = 16
_UNTRIED = -3
# With more values than the first, `fuse` starts from bands.
_MOST_FUSED_VALUES, _FUSED_BANDS = 100, 50


def level_order(names: Labels, rows: Array) -> list[int]:
    """The labels that have rows: as declared, or numbers as numbers, or text by code point."""
    labels, order = names.labels, np.flatnonzero(rows).tolist()
    if names.kind == "number":
        order.sort(key=lambda i: (np.inf if labels[i] == MISSING_LEVEL else float(labels[i]), labels[i]))
    else:
        order.sort(key=lambda i: (labels[i] == MISSING_LEVEL, "" if names.kind == "declared" else labels[i]))
    return order


def _grouped(variable: Variable, labels: list[str], column: Labels) -> list[str]:
    """Each label, or the name of its group."""
    members, names = list(variable.setting), list(variable.setting.values())
    places = positions(members, replace(column, labels=tuple(labels)))
    if clash := [label for label, i in zip(labels, places, strict=True) if i < 0 and label in names]:
        raise MglmError(f"The group {clash[0]!r} has the name of a level that it does not list. List it, or rename it.")
    return [label if i < 0 else names[i] for label, i in zip(labels, places, strict=True)]


@dataclass(frozen=True, eq=False)
class Factor:
    """`pooled` are the thin levels that `lump` has put into one, which then also takes unseen levels.

    With `edges`, its column holds numbers, which they band. Under credibility, the last level takes unseen ones and is
    the base. Whether it is `ordered` matters to the fit alone.
    """

    variable: Variable
    levels: tuple[str, ...]
    contrast: Contrast
    pooled: tuple[str, ...] = ()
    edges: tuple[float, ...] | None = None
    ordered: bool = False
    _tables: dict[Any, tuple[tuple[str, ...], Array | None]] = field(default_factory=dict, repr=False)

    @classmethod
    def learn(cls, variable: Variable, found: LevelTotals, contrast: Contrast) -> "Factor":
        labels, order, ordered = found.names.labels, level_order(found.names, found.rows), found.is_ordered
        thin = []
        if variable.kind == "lump":
            thin = [i for i in order if found.rows[i] < variable.setting or labels[i] == POOL]
            order = [*filter(set(order).difference(thin).__contains__, order), *thin]
        homes = [*(labels[i] for i in order[: len(order) - len(thin)]), *[POOL] * len(thin)]
        if variable.kind == "group":
            homes = _grouped(variable, homes, found.names)
        index, levels = pd.factorize(np.array(homes, object))
        exposure, pooled = np.bincount(index, found.exposure[order]), tuple(labels[i] for i in thin)
        ordered = ordered and bool((np.diff(index) >= 0).all())
        return cls(variable.settled(True), tuple(levels), contrast, pooled, None, ordered)._with_base(exposure)

    @classmethod
    def of_numbers(cls, variable: Variable, found: Values, contrast: Contrast) -> "Factor":
        """Bands of equal exposure. For `fuse`, few values are a level each, and a new one joins the nearest."""
        if found.histogram is None:
            raise MglmError(f"{variable.key} has no bands, since every value is missing. Remove the term.")
        values, amounts = found.histogram.values, found.histogram.counts
        if variable.kind != "bands" and values.size <= _MOST_FUSED_VALUES:
            edges, levels = tuple(((values[:-1] + values[1:]) / 2).tolist()), tuple(map(label_of, values.tolist()))
        else:
            edges = equal_edges(values, amounts, variable.setting or _FUSED_BANDS)
            levels = band_labels(edges)
        levels = (*levels, *[MISSING_LEVEL] * bool(found.missing))
        exposure = np.bincount(np.searchsorted(edges, values), amounts)
        return cls(variable.settled(False), levels, contrast, (), edges, True)._with_base(exposure)

    def _with_base(self, exposure: Array) -> "Factor":
        if self.variable.learning == "credibility":
            if NEW_LEVEL in self.levels:
                raise MglmError(
                    f"{self.variable.name!r} has the level {NEW_LEVEL!r}, which is the name that credibility gives to "
                    "all new levels. Rename that level."
                )
            return replace(self, levels=(*self.levels, NEW_LEVEL), contrast=Treatment(NEW_LEVEL))
        if wants_largest(self.contrast) and "largest" not in self.levels:
            return replace(self, contrast=based_on(self.contrast, self.levels[int(np.argmax(exposure))]))
        return self

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def inputs(self) -> tuple["Factor", ...]:
        """The encodings of what it reads from a row."""
        return (self,)

    @property
    def has_credibility(self) -> bool:
        return self.variable.learning == "credibility"

    @property
    def pooling(self) -> str:
        """The remedy for levels that are too thin."""
        if self.variable.kind in ("cut", "bands"):
            return f"Give {self.variable.name} fewer bands."
        return f"Pool thin levels with lump({self.variable.name}, n)."

    @property
    def ranked(self) -> Array:
        """The positions of the levels that have a place in an order."""
        return np.flatnonzero([level not in (MISSING_LEVEL, POOL) for level in self.levels])

    @cached_property
    def _homes(self) -> dict[str, int]:
        """The level of each label that is known."""
        homes = dict(zip(self.levels, range(self.size), strict=True))
        members = self.variable.setting if self.variable.kind == "group" else {}
        homes |= {label: homes[name] for label, name in members.items() if name in homes}
        return homes | dict.fromkeys(self.pooled, homes.get(POOL, 0))

    @property
    def _of_unseen(self) -> int:
        return self._homes[POOL] if self.pooled else self.size - 1 if self.has_credibility else UNSEEN

    def home_of(self, label: str | None) -> int:
        """The level of a label as the fit spelt it, or of None for any other. It is negative if there is none."""
        return self._of_unseen if label is None else self._homes.get(label, self._of_unseen)

    @property
    def pools(self) -> set[str]:
        """The levels that stand for labels of other names."""
        groups = self.variable.setting.values() if self.variable.kind == "group" else ()
        return {*groups, *[POOL] * bool(self.pooled)}

    @property
    def labels(self) -> list[str]:
        """Those that it knows from the data, or from the lists of its groups."""
        members = self.variable.setting if self.variable.kind == "group" else {}
        made_up = self.pools - set(members) | ({NEW_LEVEL} if self.has_credibility else set())
        return [label for label in self._homes if label not in made_up]

    @cached_property
    def signature(self) -> str:
        """The same for factors that code every row alike, so that margins can share their keys."""
        parts = (self.variable.key, *self.levels, "", *self.pooled, str(self.edges))
        return hashlib.blake2b("\0".join(parts).encode(errors="surrogatepass"), digest_size=12).hexdigest()

    @cached_property
    def reading(self) -> Reading:
        """What its column was, to judge by the levels."""
        members = self.variable.setting if self.variable.kind == "group" else {}
        seen = set(self._homes) - {MISSING_LEVEL, POOL, NEW_LEVEL, *members.values()} | set(members)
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

    def fixed(self, rule: ShapeRule) -> dict[int, float]:
        """The effects that a rule imposes, by level."""
        labels = tuple(rule.effects)
        places = positions(self.levels, Labels(np.zeros(0), labels))
        if absent := [label for label, place in zip(labels, places, strict=True) if place < 0]:
            raise MglmError(
                f"fixed names the level {absent[0]!r} of {self.variable.name}, which does not occur in the rows of "
                f"this fit. Leave it out, or correct it. {suggestion(absent[0], self.levels, 12)}"
            )
        if len(set(places)) < len(places):
            raise MglmError(f"fixed names a level of {self.variable.name} twice, among {listing(labels)}. Keep one.")
        return dict(zip(places, rule.effects.values(), strict=True))

    def based_for(self, rule: ShapeRule) -> "Factor":
        """A level that is fixed against the base cannot be the base, unless every level is fixed."""
        effects = self.fixed(rule)
        neutral = [level for level, effect in effects.items() if not effect]
        options = neutral or [level for level in range(self.size) if level not in effects]
        if not options or not effects.get(self.base):
            return self
        moved = replace(self, contrast=based_on(self.contrast, self.levels[options[0]]))
        if effects.get(moved.base):
            raise MglmError(
                f"fixed gives a relativity to {self.levels[moved.base]!r}, which is the base of {self.variable.name}. "
                f'Choose another base, as in contrasts={{{self.variable.name!r}: "treatment(reference='
                f'{self.levels[options[0]]!r})"}}.'
            )
        return moved

    def has_own_codes(self, block: Block) -> bool:
        """Whether the column's labels are exactly the levels, in order."""
        column = block.columns[self.variable.key]
        return isinstance(column, Labels) and self._table(column) is None

    def codes(self, block: Block, owner: str) -> Array:
        """Each row's position among the levels."""
        if self.edges is not None and not isinstance(block.columns[self.variable.key], Labels):
            return block.remember(("bands", self.signature), lambda: self._bands(block, owner))
        column = block.labels(self.variable.key)
        table = self._table(column)
        if table is None:
            return column.codes
        codes = table.take(column.codes)
        if table.min(initial=0) < 0 and codes.min(initial=0) < 0:
            name = self.variable.name
            fault = f"{owner}: {name!r} has a level that the fit did not see, though it saw one much like it"
            known = listing(self.levels[:-1] if self.has_credibility else self.levels)
            block.refuse(codes == ALIKE, fault, f"Spell it as the fit did: its levels are {known}.", column)
            pools = (
                f"lump({name}, n) with an n that pools some level"
                if self.variable.kind == "lump"
                else f"lump({name}, n)"
            )
            remedy = f"Recode them to a level that was fitted, or fit again with {pools}: the pool takes unseen levels."
            if self.variable.kind in ("cut", "bands"):
                remedy = f"Give {name} fewer bands, so that each has rows in the fit."
            remedy += " A fit does not see rows without exposure, nor a fit of amounts those without a claim."
            block.refuse(codes < 0, f"{owner}: {name!r} has a level that the fit did not see", remedy, column)
        return codes

    def _bands(self, block: Block, owner: str) -> Array:
        codes = bands(np.asarray(block.columns[self.variable.key]), np.array(self.edges, float))
        if (gaps := block.gaps(self.variable.key)) is not None:
            codes[gaps] = self.home_of(MISSING_LEVEL)
            fault = f"{owner}: {self.variable.name!r} is missing, which it never was in the fit"
            block.refuse(codes < 0, fault, "Fill those values in, or leave the rows out.")
        return codes

    def excused(self, exposed: Block, asked: Array, owner: str) -> Labels:
        """The column, with the first level on the rows of which nothing is asked."""
        codes = np.zeros(asked.size, np.intp)
        codes[asked] = self.codes(exposed, owner)
        return Labels(codes, self.levels)

    def _table(self, column: Labels) -> Array | None:
        """From a column's codes to positions, or None if they are the same. Blocks of one frame share their labels."""
        labels = column.labels
        # Blocks of whole numbers have labels of their own, and several threads ask for their blocks in turn.
        slot = (len(labels), labels[:1], labels[-1:])
        known = self._tables.get(slot)
        if known is None or not (known[0] is labels or known[0] == labels):
            if len(self._tables) >= _MOST_TABLES:
                self._tables.clear()
            places = None if labels == self.levels else [self._homes.get(label, _UNTRIED) for label in labels]
            known = self._tables[slot] = (labels, None if places is None else self._narrow(places))
        # Other spellings take long to try among many labels, and a category that no row has needs none.
        if (
            (table := known[1]) is not None
            and (untried := table == _UNTRIED).any()
            and untried.take(column.codes).any()
        ):
            # The two ways of not being found are −2 and −1, and so take the last two entries.
            homes = np.array([*self._homes.values(), ALIKE, self._of_unseen])
            known = self._tables[slot] = (labels, self._narrow(homes[positions(tuple(self._homes), column)]))
        return known[1]

    def _narrow(self, places: Any) -> Array:
        return np.array(places, np.int16 if self.size < 2**15 else np.int32)
