"""What `across` says: which rows belong together, and how their dependence is shaped."""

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
from mglm.errors import MglmError, check_choice, concerning, listing, shorten
from mglm.formula.keys import Matching
from mglm.formula.syntax import Call, Name, constant_of, parse
from mglm.formula.variables import Variable
from mglm.frame.names import Names
from mglm.frame.request import Argument
from mglm.frame.units import by_unit
from mglm.numerics import Array

OWNER = "across"
KEY, TIME, LOOSE_KEY = "across by", "across time", "across by, loosely"
_ARGUMENTS = {"exchangeable": ("by", "rho"), "ar1": ("by", "time", "rho")}
_EXAMPLES = "\"exchangeable(by='policy')\" or \"ar1(by='policy', time='year')\""


@dataclass(frozen=True)
class Across:
    """Without a `time` the rows of a key are exchangeable. `rho` is as it was given, or None to be estimated."""

    by: tuple[str, ...]
    time: str | None = None
    rho: Any = None
    # Keys that are matched with a history are also read loosely, to tell a misspelt one from a new one.
    is_matched: bool = False

    @classmethod
    def of(cls, text: Any) -> "Across":
        if not isinstance(text, str):
            raise MglmError(f"across must be text, such as {_EXAMPLES}, not {shorten(repr(text))}.")
        with concerning(OWNER):
            arguments = _arguments(text)
            by, time, rho = (arguments.get(name) for name in ("by", "time", "rho"))
            by = tuple(by) if isinstance(by, list) else (by,)
            if not by or not all(isinstance(name, str) for name in (*by, arguments.get("time", ""))):
                raise MglmError(f"by and time take names of columns in quotes, as in {_EXAMPLES}.")
            _check_rho(rho, time is not None)
            across = cls(by, time, rho)
            variables = [*across.key.parts, *(argument.variable for argument in across.arguments)]
            if not all(variable.uses for variable in variables):
                raise MglmError("by and time must each name a column. Put a name such as 2023 in backticks.")
        return across

    @property
    def kind(self) -> str:
        return "exchangeable" if self.time is None else "ar1"

    def __str__(self) -> str:
        given = {"by": self.by if len(self.by) > 1 else self.by[0], "time": self.time, "rho": self.rho}
        return f"{self.kind}({', '.join(f'{name}={literal(x)}' for name, x in given.items() if x is not None)})"

    @property
    def cluster(self) -> str:
        """What `fit` calls the same groups."""
        return ":".join(self.by)

    def spelt(self, names: Names) -> "Across":
        """Return it in the names that some data give to the columns."""
        return replace(self, by=tuple(names.argument(text) for text in self.by), time=names.argument(self.time))

    @property
    def key_argument(self) -> Argument:
        return Argument(OWNER, KEY, "key", self.by, Matching.AS_WRITTEN)

    @cached_property
    def key(self) -> Variable:
        return self.key_argument.variable

    @property
    def arguments(self) -> tuple[Argument, ...]:
        """The columns that it reads. The key is the first."""
        arguments = [self.key_argument]
        if self.time is not None:
            arguments.append(Argument(OWNER, TIME, "number", (self.time,)))
        if self.is_matched:
            arguments.append(Argument(OWNER, LOOSE_KEY, "key", self.by, Matching.LOOSELY))
        return tuple(arguments)

    def grouped(self, source: Source[Block], numbered: bool = False) -> Source[Block]:
        """With all the rows of a key in one block, in the order of their times."""
        blocks = by_unit(source, KEY, None if self.time is None else TIME, numbered)
        return blocks if self.time is None else blocks.map(self._with_distinct_times)

    def _with_distinct_times(self, block: Block) -> Block:
        key, time = np.asarray(block.columns[KEY]), np.asarray(block.columns[TIME])
        same = (np.diff(time) == 0) & (key[1:] == key[:-1])
        repeated = np.append(same, False) | np.append(False, same) | (block.count is not None and block.count > 1)
        fault = f"{OWNER}: {self.time!r} repeats within one {self.key.name!r}"
        remedy = "ar1 takes one row for each key and time. Merge those rows, use a finer time, or use exchangeable."
        block.refuse(repeated, fault, remedy, time)
        return block


def _arguments(text: str) -> dict[str, Any]:
    node = parse(text, "argument")
    call = Call(node.name, ()) if isinstance(node, Name) else node
    if not isinstance(call, Call):
        raise MglmError(f"Write {_EXAMPLES}, not {shorten(text)!r}.")
    check_choice("structure", call.function, list(_ARGUMENTS))
    names = _ARGUMENTS[call.function]
    for name, _ in call.keywords:
        check_choice(f"argument of {call.function}", name, names)
    given = dict(call.keywords)
    if call.arguments or len(given) < len(call.keywords) or not given.keys() >= set(names[:-1]):
        raise MglmError(f"{call.function} needs {' and '.join(names[:-1])}, by name and once, as in {_EXAMPLES}.")
    return {name: node.name if isinstance(node, Name) else constant_of(node) for name, node in given.items()}


def _check_rho(rho: Any, has_time: bool) -> None:
    if rho is None:
        return
    try:
        values: Array = np.array(rho)
    except ValueError:
        values = np.array("")
    if values.dtype.kind not in "if" or values.ndim > (0 if has_time else 2) or not values.size:
        kinds = "a number" if has_time else "a number, a list with one for each response, or a matrix"
        raise MglmError(f"rho must be {kinds}, not {shorten(literal(rho))}.")
    own = np.diagonal(values) if values.ndim == 2 else values
    if not ((own >= 0) & (own < 1)).all():
        raise MglmError(f"rho must be at least 0 and less than 1, not {shorten(literal(rho))}.")


def check_across(copulas: Sequence[Copula], joined: Sequence[GlmSpec]) -> None:
    """`joined` are the margins that the copula ties."""
    if others := [str(copula) for copula in copulas if type(copula) is not Gaussian]:
        raise MglmError(
            f"across needs the Gaussian copula, not {listing(others)}: only its scores split into a shared part and a "
            "row's own. Use 'gaussian', or 'gaussian(rho=0)' for responses that are independent within a row."
        )
    if not joined:
        raise MglmError("across ties responses of policies, and every margin here is per_claim. Add one for the count.")
    check_likelihoods(joined, OWNER)
