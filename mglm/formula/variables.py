"""The variables that a model reads from each row: a column or an expression, and how it is to be taken."""

import difflib
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from mglm.data.block import Block
from mglm.data.columns import Column, Labels, as_labels, label_of, missing_mask_of
from mglm.data.dates import is_dates
from mglm.data.uses import Use, merge_uses
from mglm.errors import MglmError, shorten
from mglm.formula.expressions import FUNCTIONS, columns_in, evaluate
from mglm.formula.keys import check_no_arithmetic
from mglm.formula.settings import SETTING_KEYWORDS, parse_term_call
from mglm.formula.syntax import Call, Chain, LiteralValue, Name, Node, node_text, parse, substitute_nodes
from mglm.formula.values import as_numbers, as_truth_values, lacks_value, was_read_as_numbers
from mglm.numerics import Array
from mglm.numerics.keys import bands

OptionalText = TypeVar("OptionalText", str, str | None)

VariableKind = Literal[
    "plain",  # A bare column or expression in a formula. Its values decide whether it is a factor or a number.
    "number",  # A number, such as a response, an exposure or a numeric covariate.
    "threshold",  # The amount that a truncated response had to exceed.
    "truth",  # A condition, such as `where`.
    "key",  # The identifier of a unit, such as a customer.
    "C",  # A factor.
    "cut",  # A number in bands whose edges are given.
    "bands",  # A number in bands whose count is given. The fit finds the edges.
    "lump",  # A factor whose rare levels are pooled.
    "group",  # A factor whose levels the user has put into groups.
    "crossed",  # The combinations of the levels of several factors, as in credibility(a:b).
    "bs",  # A regression spline.
    "s",  # A penalised spline.
]

# The functions that put a penalty on the effects of a factor's levels.
_PENALTY_FUNCTIONS = ("fuse", "credibility")
# A faulty text that has one of these characters, or that is longer than this, was meant as an expression, and is not
# taken for the name of a column.
_EXPRESSION_CHARACTERS = frozenset("`<>=&|*+")
_MAX_NAME_LENGTH = 200
# Edges below this size fit a 64-bit integer with room to spare.
_MAX_INTEGER_EDGE = 2**62


@dataclass(frozen=True)
class Variable:
    """A quantity that a model reads from each row: a column or an expression, and how it is to be taken.

    Attributes:
        key: The text that identifies the variable, and names its column in a prepared block. Only keys are compared.
        node: The expression that is evaluated, such as `Age` for bs(Age, 5).
        kind: How the expression is taken, such as "C" for a factor or "bs" for a spline.
        setting: What the term's function was given besides the column, such as edges or knots. For the key of a unit,
            it is the `Matching` by which the key is looked up in another table, if it is.
        penalty_kind: The penalty on the effects of the levels: "fuse", "credibility", or "" for neither.
        parts: For a crossed variable and for the key of a unit, the variables that are read in its place.
        spread: The standard deviation of a credibility term's effects, if the user gave it.
    """

    key: str
    node: Node = field(compare=False)
    kind: VariableKind = field(compare=False)
    setting: Any = field(default=None, compare=False)
    penalty_kind: Literal["", "fuse", "credibility"] = field(default="", compare=False)
    parts: tuple["Variable", ...] = field(default=(), compare=False)
    spread: float | None = field(default=None, compare=False)

    @classmethod
    def of_expression(cls, node: Node, kind: VariableKind) -> "Variable":
        """Return the variable that takes an expression as this `kind`, for a role such as a response or an offset.

        The key starts with the kind, so that it differs from the key of the same expression as a term.
        """
        columns_in(node)  # This refuses a faulty expression.
        return cls(f"{kind} {node_text(node)}", node, kind)

    @classmethod
    def of_text(cls, text: object, argument_name: str, kind: VariableKind = "number") -> "Variable":
        """Return the variable for an argument such as `exposure`, whose text is a column's name or an expression."""
        return cls.of_expression(name_or_expression(text, argument_name), kind)

    @classmethod
    def of_grouping(cls, text: object, key: str) -> "Variable":
        """Return the factor, under this `key`, for an argument such as `by`. The text may be any column or term.

        cut() with given edges is read as its bands. Anything else is read with one level for each distinct value, and
        may be banded later. Its `setting` is then the number of bands that cut(x, n) asked for, 0 for C(x), which is
        never banded, and otherwise None. group() is refused.
        """
        node = name_or_expression(text, "grouping")
        if isinstance(node, Call) and node.function in _PENALTY_FUNCTIONS and len(node.arguments) == 1:
            # A penalty does not change which rows belong together.
            node = node.arguments[0]
        if isinstance(node, LiteralValue):
            # A constant groups nothing, so a text such as 2023 must be the name of a column.
            node = Name(str(text))

        variable = cls.of_term(node)
        if variable.kind == "group":
            raise MglmError("by does not take group(). Add a column that holds the groups, and name that.")
        if variable.kind == "cut":
            return replace(variable, key=key)

        n_bands = None
        if variable.kind == "bands":
            n_bands = variable.setting
        elif variable.kind == "C":
            n_bands = 0
        return cls(key, variable.node, "C", setting=n_bands)

    @classmethod
    def of_term(cls, node: Node) -> "Variable":
        """Return the variable for one main effect of a formula, such as Area, log(Power) or cut(Age, 5).

        The variable's key is the term's text in its standard spelling.
        """
        if isinstance(node, Call) and node.function == "fuse":
            return cls._of_fuse_call(node)

        if isinstance(node, Call) and node.function in SETTING_KEYWORDS:
            standard_call, setting = parse_term_call(node)
            expression = standard_call.arguments[0]
            columns_in(expression)  # This refuses a faulty expression.
            has_band_count = node.function == "cut" and isinstance(setting, int)
            kind: Any = "bands" if has_band_count else node.function
            return cls(node_text(standard_call), expression, kind, setting)

        if not columns_in(node):
            raise MglmError(f"The term {shorten(node_text(node))} uses no column. Put odd column names in backticks.")
        return cls(node_text(node), node, "plain")

    @classmethod
    def _of_fuse_call(cls, call: Call) -> "Variable":
        """Return the variable for fuse(x): that of x, marked for the fused lasso, which merges similar levels.

        x must be one term, and neither a spline nor a term that has a penalty already.
        """
        if len(call.arguments) == 1 and not call.keywords:
            inner = cls.of_term(call.arguments[0])
            if not inner.is_spline and not inner.penalty_kind:
                return replace(inner, key=f"fuse({inner.key})", penalty_kind="fuse")
        raise MglmError(f"Write fuse(x) or fuse(cut(x, 20)), with one column, not {shorten(node_text(call))}.")

    @classmethod
    def with_credibility(cls, members: Sequence["Variable"], spread: float | None = None) -> "Variable":
        """Return the variable of a random intercept for each level of one factor, or each combination of several.

        `members` are those factors. `spread` is the standard deviation of the intercepts, or None to estimate it. A
        spline is refused as a member, and so is a term that has a penalty already.
        """
        members_text = ":".join(member.key for member in members)
        spread_text = "" if spread is None else f", sd={label_of(spread)}"
        key = f"credibility({members_text}{spread_text})"
        if any(member.is_spline or member.penalty_kind for member in members):
            raise MglmError(f"{shorten(key)} must hold factors. For a number, give its bands, as in cut(x, 10).")

        if len(members) == 1:
            factor = members[0].with_settled_kind(as_factor=True)
            return replace(factor, key=key, penalty_kind="credibility", spread=spread)

        parts = tuple(cls.with_credibility([member]) for member in members)
        return cls(key, interaction_node(parts), "crossed", penalty_kind="credibility", parts=parts, spread=spread)

    @property
    def name(self) -> str:
        """Return the name that users see. It is `Zone` for C(Zone), but a spline keeps its call, as in bs(Age, 5)."""
        if self.is_spline:
            return self.key
        if self.parts:
            return ":".join(part.name for part in self.parts)
        return self.expression_text

    @property
    def expression_text(self) -> str:
        """Return the column's name or the expression's text that the variable reads: `Age` for bs(Age, 5)."""
        return self.node.name if isinstance(self.node, Name) else node_text(self.node)

    @property
    def unpenalised_text(self) -> str:
        """Return the term's text without fuse() or credibility() around it: cut(Age, 5) for fuse(cut(Age, 5))."""
        if not self.penalty_kind:
            return self.key
        call = parse(self.key, "term")
        assert isinstance(call, Call)
        return node_text(call.arguments[0])

    @property
    def parts_or_self(self) -> tuple["Variable", ...]:
        """Return the variables that are read from a row for this one: its parts if it has any, or else itself."""
        return self.parts or (self,)

    @property
    def uses(self) -> dict[str, Use]:
        """Return the columns of the data that the variable reads, each with how it is read: as labels or numbers."""
        if self.parts:
            return merge_uses(part.uses for part in self.parts)

        if self.kind == "key" and self.setting is not None:
            # This key is looked up in another table, so it must keep its spelling: 1.10 is not 1.1.
            use = Use.LABEL | Use.SHARED
        elif self.kind == "plain":
            use = Use.BARE
        elif self.is_factor:
            use = Use.LABEL
        else:
            use = Use.NUMBER
        return columns_in(self.node, use)

    @property
    def is_factor(self) -> bool:
        """Return whether the values are always read as levels. Bands do not count, since they are read as numbers."""
        return self.kind in ("key", "C", "lump", "group")

    @property
    def is_spline(self) -> bool:
        """Return whether the variable is a regression spline bs() or a penalised spline s()."""
        return self.kind in ("bs", "s")

    @property
    def is_penalised(self) -> bool:
        """Return whether the variable's coefficients have a penalty, as under s(), fuse() and credibility()."""
        return self.kind == "s" or bool(self.penalty_kind)

    @property
    def is_banded_later(self) -> bool:
        """Return whether any numbers become levels by edges that the fit finds, as in cut(x, 10) and fuse(x)."""
        return self.kind == "bands" or self.penalty_kind == "fuse"

    def check_as_key(self, owner: str) -> None:
        """Refuse a unit's key such as `customer + year`, which looks like two keys but would be one sum.

        Any other kind of variable passes. `owner` names the argument, such as cluster, in the message.
        """
        if self.kind != "key":
            return
        for part in self.parts_or_self:
            check_no_arithmetic(part.node, owner)

    def reads_all_columns_of(self, other: "Variable") -> bool:
        """Return whether this variable reads every column that the other reads, so that it may give the other away."""
        return set(self.uses) >= set(other.uses)

    def with_name_for(self, part: "Variable", name: str) -> "Variable":
        """Return this variable with the column `name` wherever its expression has the expression of `part`.

        With the part `a + b` and the name `n`, log(a + b) becomes log(n). Only a whole operand or argument matches, so
        log(a + b + c) does not change. The key stays the same.
        """
        replacements: dict[Node, Node] = {part.node: Name(name)}
        return replace(self, node=substitute_nodes(self.node, replacements.get))

    def with_one_for(self, parts: Collection[Node]) -> "Variable":
        """Return this variable with 1 in place of each of these parts of its expression. The key stays the same.

        With the exposure as a part, the variable is evaluated for one unit of exposure.
        """
        replacements = dict.fromkeys(parts, LiteralValue(1))
        return replace(self, node=substitute_nodes(self.node, replacements.get))

    def contains(self, part: "Variable") -> bool:
        """Return whether the expression of `part` occurs in this variable's expression, as n does in log(n)."""
        # Replacing the part changes the expression only if the part is there.
        return self.with_name_for(part, "").node != self.node

    def with_settled_kind(self, as_factor: bool) -> "Variable":
        """Return the variable with its kind fixed as a factor or as a number, if its values were to decide that.

        New data is then read as at the fit, whatever its own values look like. Other variables are returned unchanged.
        """
        if self.kind != "plain":
            return self
        kind: VariableKind = "C" if as_factor else "number"
        return replace(self, kind=kind)

    def read(self, block: Block) -> Column:
        """Return the variable on each row of a block of the user's columns: labels for a factor, and else numbers.

        Missing values stay missing. Two steps are left to the caller: `check_finite` on numbers, and `apply_bands` for
        the bands of cut().
        """
        column = evaluate(self.node, block)
        if self.kind == "truth":
            return as_truth_values(column, self.name, block)
        self._check_column_type(column)

        if isinstance(column, Labels):
            is_read_as_levels = self.is_factor or (self.kind == "plain" and not self._labels_mean_numbers(column))
            if not is_read_as_levels:
                return as_numbers(column, self.expression_text, block)
            if column.parsed is None:
                return column
            # A factor needs only its labels, and not the values that they spell.
            return replace(column, cell_numbers=None, parsed=None)

        if self.is_factor:
            return self._values_as_levels(column, block)
        if self.kind == "cut" and not is_dates(column):
            # The numbers keep their type, so that they are compared with the edges in their own precision.
            return column
        if self.is_banded_later and column.dtype == np.float32:
            return widen_as_decimals(column)
        return as_numbers(column, self.expression_text, block)

    def _check_column_type(self, column: Column) -> None:
        """Refuse truth values as the threshold of a truncation, and dates as a bare term of a formula."""
        if self.kind == "threshold" and isinstance(column, Labels) and set(column.labels) <= {"False", "True"}:
            raise MglmError(
                f"{self.name!r} is true or false, but truncated takes the amount that a response had to exceed. "
                f"Multiply the flag by that amount, as in truncated='500 * ({node_text(self.node)})'."
            )

        has_dates = is_dates(column) or (isinstance(column, Labels) and column.kind == "date")
        if self.kind == "plain" and has_dates:
            text = node_text(self.node)
            raise MglmError(
                f"{self.name!r} holds dates. Write C({text}) for a factor, or derive a number such as year({text})."
            )

    def _labels_mean_numbers(self, column: Labels) -> bool:
        """Return whether a column of text, as this term of a formula, is a numeric covariate and not a factor.

        For a bare name, the reader has decided: postcodes, for example, are a factor. I(x) asks for the numbers that
        the text spells even then, unless the column is a categorical with a declared order.
        """
        if column.parsed is None or not was_read_as_numbers(column):
            return False
        if isinstance(self.node, Name):
            return not column.parsed.verdict.is_factor
        return column.kind != "declared"

    def _values_as_levels(self, values: Array, block: Block) -> Column:
        """Return numbers or dates, read from this block, as a factor's labels. Infinite or undefined ones are refused.

        The numbers of a unit's key are returned as they are, since millions of labels would be slow to spell out.
        """
        # A finite sum is a quick proof that every value is finite.
        if values.dtype.kind == "f" and not np.isfinite(values.sum()):
            self.check_finite(values, block)
        if self.kind == "key" and not is_dates(values):
            return values
        return as_labels(values)

    def apply_bands(self, column: Column) -> Column:
        """Return each row's band if the variable is cut() with given edges, and otherwise the column unchanged."""
        if self.kind != "cut":
            return column
        return _cut_into_bands(np.asarray(column), self.setting)

    def is_integer_column(self, block: Block) -> bool:
        """Return whether the variable is a bare column that this block holds in an integer type."""
        if not isinstance(self.node, Name):
            return False
        column = block.columns[self.node.name]
        return isinstance(column, np.ndarray) and column.dtype.kind in "iu"

    def check_finite(self, values: Array, block: Block, owner: str = "") -> None:
        """Refuse the rows on which the variable is infinite, as log(0) is, or undefined, as log(-1) is.

        A NaN that comes from a missing value in one of the variable's columns is missing, and is not refused here.

        Args:
            values: The variable on each row.
            block: The user's columns, from which the values were computed.
            owner: The margin or the argument that the message should name, if any.
        """
        is_undefined = np.isnan(values)
        for name in self.uses:
            is_missing_input = lacks_value(block.columns[name])
            if is_missing_input is not None:
                is_undefined &= ~is_missing_input

        prefix = f"{owner}: " if owner else ""
        fault = f"{prefix}{self.name!r} is infinite or undefined"
        remedy = "Correct those rows, or leave them out (in a fit, with where)."
        block.refuse(np.isinf(values) | is_undefined, fault, remedy)


def interaction_node(variables: Sequence[Variable]) -> Node:
    """Return the syntax tree a:b:… that joins the expressions of some variables. One variable gives its own tree."""
    nodes = tuple(variable.node for variable in variables)
    if len(nodes) == 1:
        return nodes[0]
    return Chain(nodes, (":",) * (len(nodes) - 1))


def quote_if_header(text: OptionalText, headers: Collection[str]) -> OptionalText:
    """Return an argument's text in backticks if it is exactly one of the `headers`, but would parse as something else.

    So a column that is called 2023 or exp-years is not taken for a number or a difference. Any other text, and None,
    is returned unchanged.
    """
    if not isinstance(text, str) or text not in headers or "`" in text:
        return text
    if name_or_expression(text, "name") == Name(text):
        return text
    return f"`{text}`"


def name_or_expression(text: object, description: str) -> Node:
    """Return the syntax tree of an argument that is an expression, a term such as cut(Age, 5), or a column's name.

    Text that is no valid expression, such as 'Policy years' or 'Exposure (years)', is taken as the name of a column.
    If it was evidently meant as an expression, its error is raised instead. `description` names the argument there.
    """
    node = None
    try:
        node = parse(text, description)
        is_term_call = isinstance(node, Call) and node.function in (*SETTING_KEYWORDS, *_PENALTY_FUNCTIONS)
        if not is_term_call:
            columns_in(node)  # This refuses a faulty expression.
        return node
    except MglmError:
        if not isinstance(text, str) or not _could_be_column_name(text, node):
            raise
        return Name(text)


def _could_be_column_name(text: str, node: Node | None) -> bool:
    """Return whether a text that is no valid expression could be a column's name, and not a mistyped expression.

    `node` is the text's syntax tree, or None if it did not parse. 'Exposure (years)' could be a name, but 'lg(x)' is
    taken for a call of log(), and a text with an operator such as + or < for an expression. Blank text is no name, nor
    is text of more than 200 characters.
    """
    if not text.strip() or len(text) > _MAX_NAME_LENGTH or not _EXPRESSION_CHARACTERS.isdisjoint(text):
        return False
    if isinstance(node, Call) and text.startswith(f"{node.function}("):
        similar_functions = difflib.get_close_matches(node.function, FUNCTIONS)
        return not similar_functions
    return True


def widen_as_decimals(values: Array) -> Array:
    """Return 32-bit floats as the 64-bit floats of the decimals that they print as.

    If it were merely widened, a 32-bit 4.8 would lie above 4.8, and so on the wrong side of a band's edge.
    """
    codes, distinct_values = pd.factorize(values, use_na_sentinel=False)
    decimal_texts = pa.array(distinct_values).cast(pa.string())
    widened = decimal_texts.cast(pa.float64()).to_numpy()
    return widened[codes]


def band_labels(edges: Sequence[float]) -> tuple[str, ...]:
    """Return the labels of the bands that some increasing edges make: (-inf, 25], (25, 60] and (60, inf)."""
    ends = ["-inf", *map(label_of, edges), "inf"]
    labels = []
    for lower, upper in pairwise(ends):
        closing_bracket = ")" if upper == "inf" else "]"
        labels.append(f"({lower}, {upper}{closing_bracket}")
    return tuple(labels)


def _cut_into_bands(values: Array, edges: tuple[float, ...]) -> Labels:
    """Return the band of each value, as an ordered factor. A band includes its upper edge, and NaN stays missing."""
    if values.dtype == np.int64 and max(map(abs, edges)) < _MAX_INTEGER_EDGE:
        # A whole number exceeds an edge exactly if it exceeds the edge's floor, so no conversion to floats is needed.
        codes = bands(values, np.floor(edges).astype(np.int64))
    else:
        # An edge is rounded as the values were, so that a 32-bit 0.1 does not exceed 0.1.
        precision = values.dtype if values.dtype.kind == "f" else float
        rounded_edges = np.array(edges, precision)
        codes = bands(values.astype(float, copy=False), rounded_edges.astype(float))

    missing = missing_mask_of(values)
    if missing is not None:
        codes[missing] = -1
    return Labels(codes, band_labels(edges), "declared", ordered=True)
