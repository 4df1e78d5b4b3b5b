"""What `across` says: which rows belong together, and how their dependence is shaped."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mglm.base.copula import Copula
from mglm.base.plugin import literal
from mglm.copulas.elliptical import Gaussian
from mglm.data.block import Block
from mglm.data.source import Source
from mglm.distributions.model.roles import check_likelihoods
from mglm.distributions.model.rows import GlmSpec
from mglm.errors import MglmError, check_choice, listing, prefix_errors, shorten
from mglm.formula.keys import Matching
from mglm.formula.syntax import Call, Name, constant_of, parse
from mglm.formula.variables import Variable
from mglm.frame.names import ColumnNames
from mglm.frame.request import Argument
from mglm.frame.units import sort_into_units
from mglm.numerics import Array

# The name of the user's argument, with which its messages and labels start.
OWNER = "across"
# The columns of a prepared block: the key's code, the time, and the code of the key without spaces, capitals and zeros.
KEY = "across by"
TIME = "across time"
LOOSE_KEY = "across by, loosely"

# Several entries in one text, where a list of texts is needed.
_SEVERAL_ENTRIES = re.compile(r"\)\s*[,+;]?\s*(shock|exchangeable|ar1)\(by\b")
# The arguments that each structure needs, and those that it may have.
_REQUIRED_ARGUMENTS = {"exchangeable": ("by",), "ar1": ("by", "time"), "shock": ("by",)}
_OPTIONAL_ARGUMENTS = {"exchangeable": ("rho",), "ar1": ("rho",), "shock": ("copula", "on")}
_EXAMPLES = "\"shock(by='year')\", \"exchangeable(by='policy')\" or \"ar1(by='policy', time='year')\""


@dataclass(frozen=True)
class Across:
    """The user's specification of the dependence between rows.

    Attributes:
        by: The columns that together make the key. Rows with the same key are dependent.
        time: The column of times, for an AR(1) series. Without it, the rows of a key are exchangeable.
        rho: The correlations as the user gave them, or None if they are to be estimated.
        is_matched: Whether the keys are matched with a history. They are then also read loosely, to tell a misspelt key
            from a new one.
    """

    by: tuple[str, ...]
    time: str | None = None
    rho: Any = None
    is_matched: bool = False

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any]) -> "Across":
        """Return the specification that the keyword arguments of `exchangeable(…)` or `ar1(…)` give, or refuse them."""
        by = tuple(arguments["by"]) if isinstance(arguments["by"], list) else (arguments["by"],)
        time = arguments.get("time")
        rho = arguments.get("rho")

        column_names = [*by, time] if "time" in arguments else by
        if not by or not all(isinstance(name, str) for name in column_names):
            raise MglmError(f"by and time take names of columns in quotes, as in {_EXAMPLES}.")
        _check_rho(rho, has_time=time is not None)

        across = cls(by, time, rho)
        variables = [*across.key.parts, *(argument.variable for argument in across.arguments)]
        if not all(variable.uses for variable in variables):
            raise MglmError("by and time must each name a column. Put a name such as 2023 in backticks.")
        return across

    @property
    def kind(self) -> str:
        """The name of the correlation structure."""
        return "exchangeable" if self.time is None else "ar1"

    def __str__(self) -> str:
        """Return the text that a user would write for this specification."""
        by = self.by if len(self.by) > 1 else self.by[0]
        arguments = {"by": by, "time": self.time, "rho": self.rho}
        keywords = [f"{name}={literal(value)}" for name, value in arguments.items() if value is not None]
        return f"{self.kind}({', '.join(keywords)})"

    @property
    def cluster(self) -> str:
        """The text for the `cluster` argument of `fit` that gives the same groups of rows."""
        return ":".join(self.by)

    def with_column_names(self, names: ColumnNames) -> "Across":
        """Return a copy whose columns are spelt as in the headers of the data, which `names` holds."""
        by = tuple(names.standardise_argument(text) for text in self.by)
        return replace(self, by=by, time=names.standardise_argument(self.time))

    @property
    def key_argument(self) -> Argument:
        """The request to the model frame for the column of the keys' codes."""
        return Argument(OWNER, KEY, "key", self.by, Matching.AS_WRITTEN)

    @cached_property
    def key(self) -> Variable:
        """The variable that gives each row's key."""
        return self.key_argument.variable

    @property
    def arguments(self) -> tuple[Argument, ...]:
        """The requests to the model frame for all the columns that are needed. The key is the first."""
        arguments = [self.key_argument]
        if self.time is not None:
            arguments.append(Argument(OWNER, TIME, "number", (self.time,)))
        if self.is_matched:
            arguments.append(Argument(OWNER, LOOSE_KEY, "key", self.by, Matching.LOOSELY))
        return tuple(arguments)

    def group_by_key(self, source: Source[Block], keep_positions: bool = False) -> Source[Block]:
        """Return the source with all the rows of a key in one block, in the order of their times.

        With `keep_positions`, each block records the original positions of its rows.
        """
        if self.time is None:
            return sort_into_units(source, KEY, keep_positions=keep_positions)
        return sort_into_units(source, KEY, within=TIME, keep_positions=keep_positions).map(self._check_distinct_times)

    def _check_distinct_times(self, block: Block) -> Block:
        """Return the sorted block as it is. Refuse it if two rows of a key, or a row's repeats, have the same time."""
        key = np.asarray(block.columns[KEY])
        time = np.asarray(block.columns[TIME])
        equals_next_row = (np.diff(time) == 0) & (key[1:] == key[:-1])
        is_repeated = np.append(equals_next_row, False) | np.append(False, equals_next_row)
        if block.repeat_counts is not None:
            is_repeated = is_repeated | (block.repeat_counts > 1)

        fault = f"{OWNER}: {self.time!r} repeats within one {self.key.name!r}"
        remedy = "ar1 takes one row for each key and time. Merge those rows, use a finer time, or use exchangeable."
        block.refuse(is_repeated, fault, remedy, time)
        return block


def parse_entry(text: Any) -> tuple[str, dict[str, Any]]:
    """Return the structure that one entry of `across` names, such as "exchangeable", and its keyword arguments.

    A bare name counts as a string. An unknown structure is refused, and so is an argument that is unknown, missing,
    repeated or given by position.
    """
    if not isinstance(text, str):
        raise MglmError(f"across must be text or a list of texts, such as {_EXAMPLES}, not {shorten(repr(text))}.")

    with prefix_errors(OWNER):
        if _SEVERAL_ENTRIES.search(text):
            raise MglmError(
                "Give the entries as a list of texts, such as [\"shock(by='year')\", \"shock(by='policy')\"]."
            )
        node = parse(text, "argument")
        call = Call(node.name, ()) if isinstance(node, Name) else node
        if not isinstance(call, Call):
            raise MglmError(f"Write {_EXAMPLES}, not {shorten(text)!r}.")

        check_choice("structure", call.function, list(_REQUIRED_ARGUMENTS))
        required = _REQUIRED_ARGUMENTS[call.function]
        for name, _ in call.keywords:
            if call.function == "shock" and name in ("tau", "theta", "rho"):
                raise MglmError(f"A shock's {name} belongs to its copula, as in copula='gumbel(tau=0.1)'.")
            check_choice(f"argument of {call.function}", name, (*required, *_OPTIONAL_ARGUMENTS[call.function]))

        keywords = dict(call.keywords)
        has_repeats = len(keywords) < len(call.keywords)
        has_required = all(name in keywords for name in required)
        if call.arguments or has_repeats or not has_required:
            raise MglmError(f"{call.function} needs {' and '.join(required)}, by name and once, as in {_EXAMPLES}.")
        return call.function, {name: _value_of(value) for name, value in keywords.items()}


def _value_of(node: Any) -> Any:
    """Return the constant that an argument of an entry stands for. A bare name is its own text."""
    return node.name if isinstance(node, Name) else constant_of(node)


def _check_rho(rho: Any, has_time: bool) -> None:
    """Refuse a `rho` of the wrong shape, or one that correlates a response with itself by less than 0, or by 1 or more.

    An AR(1) series, which `has_time`, takes one number. Exchangeable rows also take a list or a matrix.
    """
    if rho is None:
        return
    try:
        values: Array = np.array(rho)
    except ValueError:
        # A ragged list is refused below, as text is.
        values = np.array("")

    is_numeric = values.dtype.kind in "if"
    max_ndim = 0 if has_time else 2
    if not is_numeric or values.ndim > max_ndim or not values.size:
        kinds = "a number" if has_time else "a number, a list with one for each response, or a matrix"
        raise MglmError(f"rho must be {kinds}, not {shorten(literal(rho))}.")

    autocorrelations = np.diagonal(values) if values.ndim == 2 else values
    if not ((autocorrelations >= 0) & (autocorrelations < 1)).all():
        raise MglmError(f"rho must be at least 0 and less than 1, not {shorten(literal(rho))}.")


def check_across(copulas: Sequence[Copula], joined: Sequence[GlmSpec]) -> None:
    """Refuse a model whose rows cannot be tied across.

    All the candidate `copulas` must be Gaussian. `joined` are the margins that the copula ties: there must be at least
    one, and each must have a likelihood.
    """
    non_gaussian = [str(copula) for copula in copulas if type(copula) is not Gaussian]
    if non_gaussian:
        raise MglmError(
            f"across needs the Gaussian copula, not {listing(non_gaussian)}: only its scores split into a shared part "
            "and a row's own. Use 'gaussian', or 'gaussian(rho=0)' for responses that are independent within a row. "
            "Or tie the rows by a shock, such as \"shock(by='policy')\", which goes with any copula."
        )
    if any(isinstance(copula, Gaussian) and copula.is_singular(len(joined)) for copula in copulas):
        raise MglmError(
            "across needs a matrix of correlations that is not singular, so that each response has some noise of its "
            "own. Multiply the correlations off the diagonal by 0.999, or remove the ties with across=None."
        )
    if not joined:
        raise MglmError("across ties responses of policies, and every margin here is per_claim. Add one for the count.")
    check_likelihoods(joined, OWNER)
