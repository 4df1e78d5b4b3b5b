"""The things that a model reads from each row: a column or an expression, and how it is to be taken."""

import difflib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, as_labels, is_missing, label_of
from mglm.data.dates import is_dates
from mglm.data.uses import Use, merge_uses
from mglm.errors import MglmError, shorten
from mglm.formula.expressions import FUNCTIONS, columns_in, evaluate
from mglm.formula.keys import check_no_arithmetic
from mglm.formula.settings import SETTINGS, setting_of
from mglm.formula.syntax import Call, Chain, LiteralValue, Name, Node, parse, substituted, written
from mglm.formula.values import is_numeric, lacks_value, numbers, truth
from mglm.numerics import Array
from mglm.numerics.keys import bands

T = TypeVar("T", str, str | None)
Kind = Literal[
    "plain", "number", "threshold", "truth", "key", "C", "cut", "bands", "lump", "group", "crossed", "bs", "s"
]
_LEARNING = ("fuse", "credibility")


@dataclass(frozen=True)
class Variable:
    """`key` identifies it, and names its column in a prepared block. A plain one is a factor or not by its values.

    `learning` says how the data shape its levels' effects, and credibility may be given its `spread`. A crossed one is
    not read itself, but from its `parts`, and so is a key. A key's `setting` is a `Matching`.
    """

    key: str
    node: Node = field(compare=False)
    kind: Kind = field(compare=False)
    setting: Any = field(default=None, compare=False)
    learning: Literal["", "fuse", "credibility"] = field(default="", compare=False)
    parts: tuple["Variable", ...] = field(default=(), compare=False)
    spread: float | None = field(default=None, compare=False)

    @classmethod
    def of(cls, node: Node, kind: Kind) -> "Variable":
        columns_in(node)
        return cls(f"{kind} {written(node)}", node, kind)

    @classmethod
    def of_text(cls, text: object, what: str, kind: Kind = "number") -> "Variable":
        """From an argument such as `exposure`."""
        return cls.of(name_or_expression(text, what), kind)

    @classmethod
    def of_levels(cls, text: object, key: str = "levels by") -> "Variable":
        """From an argument such as `by`: any column or term, taken as a factor. A `setting` counts its bands."""
        node = name_or_expression(text, "grouping")
        if isinstance(node, Call) and node.function in _LEARNING and len(node.arguments) == 1:
            node = node.arguments[0]
        variable = cls.of_term(Name(str(text)) if isinstance(node, LiteralValue) else node)
        if variable.kind == "group":
            raise MglmError("by does not take group(). Add a column that holds the groups, and name that.")
        # Zero marks a column that was called a factor, and so is never banded.
        bands = {"bands": variable.setting, "C": 0}.get(variable.kind)
        return replace(variable, key=key) if variable.kind == "cut" else cls(key, variable.node, "C", bands)

    @classmethod
    def of_term(cls, node: Node) -> "Variable":
        if isinstance(node, Call) and node.function == "fuse":
            return cls._fused(node)
        if not (isinstance(node, Call) and node.function in SETTINGS):
            if not columns_in(node):
                raise MglmError(f"The term {shorten(written(node))} uses no column. Put odd column names in backticks.")
            return cls(written(node), node, "plain")
        call, setting = setting_of(node)
        columns_in(call.arguments[0])
        kind: Any = "bands" if call.function == "cut" and isinstance(setting, int) else call.function
        return cls(written(call), call.arguments[0], kind, setting)

    @classmethod
    def _fused(cls, call: Call) -> "Variable":
        inner = cls.of_term(call.arguments[0]) if len(call.arguments) == 1 and not call.keywords else None
        if inner is None or inner.is_spline or inner.learning:
            raise MglmError(f"Write fuse(x) or fuse(cut(x, 20)), with one column, not {shorten(written(call))}.")
        return replace(inner, key=f"fuse({inner.key})", learning="fuse")

    @classmethod
    def with_credibility(cls, members: Sequence["Variable"], spread: float | None = None) -> "Variable":
        """A random intercept for each level of one variable, or each combination of several."""
        given = "" if spread is None else f", sd={label_of(spread)}"
        key = f"credibility({':'.join(member.key for member in members)}{given})"
        if any(member.is_spline or member.learning for member in members):
            raise MglmError(f"{shorten(key)} must hold factors. For a number, give its bands, as in cut(x, 10).")
        if len(members) == 1:
            return replace(members[0].settled(True), key=key, learning="credibility", spread=spread)
        parts = tuple(cls.with_credibility([member]) for member in members)
        node = Chain(tuple(part.node for part in parts), (":",) * (len(parts) - 1))
        return cls(key, node, "crossed", learning="credibility", parts=parts, spread=spread)

    @property
    def name(self) -> str:
        """What users see: `Zone` for C(Zone), `log(power)` for itself."""
        return self.key if self.is_spline else ":".join(part.name for part in self.parts) or self.described

    @property
    def described(self) -> str:
        """The number that it reads: `Age` for bs(Age, 5)."""
        return self.node.name if isinstance(self.node, Name) else written(self.node)

    @property
    def plain_text(self) -> str:
        """Its term without `learning`: cut(Age, 5) for fuse(cut(Age, 5))."""
        call: Any = parse(self.key, "term") if self.learning else None
        return self.key if call is None else written(call.arguments[0])

    @property
    def uses(self) -> dict[str, Use]:
        if self.parts:
            return merge_uses(part.uses for part in self.parts)
        if self.kind == "key" and self.setting:
            return columns_in(self.node, Use.LABEL | Use.SHARED)
        return columns_in(self.node, Use.BARE if self.kind == "plain" else Use.LABEL if self.is_factor else Use.NUMBER)

    @property
    def is_factor(self) -> bool:
        return self.kind in ("key", "C", "lump", "group")

    @property
    def is_spline(self) -> bool:
        return self.kind in ("bs", "s")

    @property
    def is_penalised(self) -> bool:
        return self.kind == "s" or bool(self.learning)

    @property
    def is_banded_later(self) -> bool:
        """Whether its numbers become levels by edges that the fit finds."""
        return self.kind == "bands" or self.learning == "fuse"

    def check_as_key(self, owner: str) -> None:
        """Refuse a key such as `customer + year`, which looks like two keys and would be one sum."""
        for part in (self.parts or [self]) if self.kind == "key" else ():
            check_no_arithmetic(part.node, owner)

    def reveals(self, other: "Variable") -> bool:
        """Whether it reads every column that the other does."""
        return set(self.uses) >= set(other.uses)

    def with_name_for(self, part: "Variable", name: str) -> "Variable":
        """Reading the column of this name wherever it would work out that part."""
        return replace(self, node=substituted(self.node, {part.node: Name(name)}.get))

    def at_one(self, parts: Collection[Node]) -> "Variable":
        """With 1 wherever it would work out one of these parts."""
        return replace(self, node=substituted(self.node, dict.fromkeys(parts, LiteralValue(1)).get))

    def contains(self, part: "Variable") -> bool:
        return self.with_name_for(part, "").node != self.node

    def settled(self, as_factor: bool) -> "Variable":
        """A plain variable, to be read from new data as it was at the fit."""
        return replace(self, kind="C" if as_factor else "number") if self.kind == "plain" else self

    def read(self, block: Block) -> Column:
        """Labels or numbers, not yet `banded`. Missing values stay missing; floats have yet to pass `check_finite`."""
        column = evaluate(self.node, block)
        if self.kind == "truth":
            return truth(column, self.name, block)
        if self.kind == "threshold" and isinstance(column, Labels) and set(column.labels) <= {"False", "True"}:
            raise MglmError(
                f"{self.name!r} is true or false, but truncated takes the amount that a response had to exceed. "
                f"Multiply the flag by that amount, as in truncated='500 * ({written(self.node)})'."
            )
        if self.kind == "plain" and (is_dates(column) or (isinstance(column, Labels) and column.kind == "date")):
            name = written(self.node)
            raise MglmError(
                f"{self.name!r} holds dates. Write C({name}) for a factor, or derive a number such as year({name})."
            )
        if isinstance(column, Labels):
            if self.is_factor or (self.kind == "plain" and not self._means_numbers(column)):
                return column if column.spelt is None else replace(column, held=None, spelt=None)
        elif self.is_factor:
            if column.dtype.kind == "f" and not np.isfinite(column.sum()):
                self.check_finite(column, block)
            # A key can have millions of values, which would be slow to spell out.
            return column if self.kind == "key" and not is_dates(column) else as_labels(column)
        elif self.kind == "cut" and not is_dates(column):
            return column
        elif self.is_banded_later and column.dtype == np.float32:
            return as_typed(column)
        return numbers(column, self.described, block)

    def _means_numbers(self, column: Labels) -> bool:
        """I() asks for the numbers that text spells, even where the bare name is a factor."""
        if column.spelt is None or not is_numeric(column):
            return False
        return not column.spelt.verdict.is_factor if isinstance(self.node, Name) else column.kind != "declared"

    def banded(self, column: Column) -> Column:
        """Return the column, or for cut() with given edges its bands."""
        return _bands(np.asarray(column), self.setting) if self.kind == "cut" else column

    def is_whole(self, block: Block) -> bool:
        """Whether it is a column that can only hold whole numbers."""
        column = block.columns[self.node.name] if isinstance(self.node, Name) else None
        return isinstance(column, np.ndarray) and column.dtype.kind in "iu"

    def check_finite(self, values: Array, block: Block, owner: str = "") -> None:
        undefined = np.isnan(values)
        for name in self.uses:
            if (missing := lacks_value(block.columns[name])) is not None:
                undefined &= ~missing
        remedy = "Correct those rows, or leave them out (in a fit, with where)."
        block.refuse(
            np.isinf(values) | undefined, f"{owner}{': ' * bool(owner)}{self.name!r} is infinite or undefined", remedy
        )


def as_column(text: T, headers: Collection[str]) -> T:
    """Text that is exactly a column's name, such as 2023 or exp-years, spelt so that it can only mean that column."""
    if (
        not isinstance(text, str)
        or text not in headers
        or "`" in text
        or name_or_expression(text, "name") == Name(text)
    ):
        return text
    return f"`{text}`"


def name_or_expression(text: object, what: str) -> Node:
    """Text that cannot be an expression, such as 'Policy years' or 'Exposure (years)', is a column's name."""
    node = None
    try:
        node = parse(text, what)
        if not (isinstance(node, Call) and node.function in (*SETTINGS, *_LEARNING)):
            columns_in(node)
        return node
    except MglmError:
        if not isinstance(text, str) or not text.strip() or set(text) & set("`<>=&|*+") or len(text) > 200:
            raise
        attached = isinstance(node, Call) and text.startswith(f"{node.function}(")
        if attached and difflib.get_close_matches(node.function, FUNCTIONS):  # type: ignore[union-attr]
            raise
        return Name(text)


def as_typed(values: Array) -> Array:
    """Return 32-bit floats as the decimals that they print as. Merely widened, a 32-bit 4.8 would lie above 4.8."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pa.array(distinct).cast(pa.string()).cast(pa.float64()).to_numpy()[codes]


def band_labels(edges: Sequence[float]) -> tuple[str, ...]:
    ends = ["-inf", *map(label_of, edges), "inf"]
    return tuple(f"({a}, {b}{')' if b == 'inf' else ']'}" for a, b in pairwise(ends))


def _bands(values: Array, edges: tuple[float, ...]) -> Labels:
    if values.dtype == np.int64 and max(map(abs, edges)) < 2**62:
        # Whole numbers are compared as they are, without a conversion to floats.
        codes = bands(values, np.floor(edges).astype(np.int64))
    else:
        # An edge is rounded as the values were, so that a 32-bit 0.1 does not exceed 0.1.
        rounded = np.array(edges, values.dtype if values.dtype.kind == "f" else float)
        codes = bands(values.astype(float, copy=False), rounded.astype(float))
    if (missing := is_missing(values)) is not None:
        codes[missing] = -1
    return Labels(codes, band_labels(edges), "declared", ordered=True)
