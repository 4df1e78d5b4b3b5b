"""What `shock(…)` says, and the argument `across` as a whole: some shocks, and then at most one Gaussian process."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mglm import registry
from mglm.base.copula import Copula, check_dim
from mglm.base.parameters import values_of
from mglm.base.plugin import literal
from mglm.base.structures import Composite
from mglm.copulas.elliptical import Gaussian
from mglm.copulas.independence import is_independence
from mglm.copulas.rotation import unrotated
from mglm.copulas.singular import singular_form
from mglm.distributions.model.roles import Roles, check_likelihoods
from mglm.distributions.model.rows import GlmSpec
from mglm.distributions.ties.specification import OWNER, Across, parse_entry
from mglm.errors import MglmError, check_choice, counted, listing, prefix_errors, shorten
from mglm.formula.keys import Matching
from mglm.formula.variables import Variable
from mglm.frame.names import ColumnNames
from mglm.frame.request import Argument

# A shock with upper tail dependence: a bad year is bad for all rows at once, and a good year is not special.
_DEFAULT_LINK = "gumbel"
_EXAMPLE = "\"shock(by='year', copula='gumbel', on=['fire', 'storm'])\""


@dataclass(frozen=True)
class Shock:
    """The user's specification of one shock.

    Attributes:
        by: The columns that together make the key. Rows with the same key share the factor.
        copulas: The text of the link: one for all responses, or one for each response in `on`.
        on: The names of the responses that are tied to the factor, or None for all.
        number: The shock's position among the model's shocks, from 0.
        is_matched: Whether the keys are matched with a history. They are then also read loosely, to tell a misspelt key
            from a new one.
    """

    by: tuple[str, ...]
    copulas: tuple[str, ...] = (_DEFAULT_LINK,)
    on: tuple[str, ...] | None = None
    number: int = 0
    is_matched: bool = False

    @classmethod
    def from_arguments(cls, arguments: dict[str, Any], number: int) -> "Shock":
        """Return the shock that the keyword arguments of `shock(…)` describe, or refuse them."""
        by = _texts(arguments["by"], "by takes a column's name in quotes, or a list of them")
        link_texts = _texts(arguments.get("copula", _DEFAULT_LINK), "copula takes a pair copula's name in quotes")
        on = None
        if arguments.get("on") is not None:
            on = _texts(arguments["on"], "on takes a response's name in quotes, or a list of them")
            if len(set(on)) < len(on):
                raise MglmError(f"on names a response twice, in {listing(on)}. Name each response once.")

        shock = cls(by, tuple(str(_checked_link(text)) for text in link_texts), on, number)
        if not all(part.uses for part in shock.key.parts):
            raise MglmError("by must name a column. Put a name such as 2023 in backticks.")
        return shock

    def __str__(self) -> str:
        """Return the text that a user would write for this shock."""
        arguments = {
            "by": self.by if len(self.by) > 1 else self.by[0],
            "copula": self.copulas if len(self.copulas) > 1 else self.copulas[0],
            "on": self.on,
        }
        keywords = [f"{name}={literal(value)}" for name, value in arguments.items() if value is not None]
        return f"shock({', '.join(keywords)})"

    @property
    def cluster(self) -> str:
        """The text for the `cluster` argument of `fit` that gives the same groups of rows."""
        return ":".join(self.by)

    @property
    def key_column(self) -> str:
        """The name of the column of a prepared block that has the code of each row's key."""
        return f"shock {self.number} by"

    @property
    def loose_key_column(self) -> str:
        """The name of the column that has the code of the key without its spaces, capitals and leading zeros."""
        return f"{self.key_column}, loosely"

    @property
    def key_argument(self) -> Argument:
        """The request to the model frame for the keys' codes. A key has the same code in every table."""
        return Argument(OWNER, self.key_column, "key", self.by, Matching.AS_WRITTEN)

    @cached_property
    def key(self) -> Variable:
        """The variable that gives each row's key."""
        return self.key_argument.variable

    @property
    def arguments(self) -> tuple[Argument, ...]:
        """The requests to the model frame for all the columns that are needed. The key is the first."""
        if not self.is_matched:
            return (self.key_argument,)
        return self.key_argument, Argument(OWNER, self.loose_key_column, "key", self.by, Matching.LOOSELY)

    def with_column_names(self, names: ColumnNames) -> "Shock":
        """Return a copy whose columns are spelt as in the headers of the data, which `names` holds."""
        return replace(self, by=tuple(names.standardise_argument(text) for text in self.by))

    def links_by_margin(self, specs: Sequence[GlmSpec]) -> dict[int, Copula]:
        """Return the link of each response that the shock moves, by the position of its margin, in rising order.

        `specs` has the main GLM of each of the model's margins. A parameter that is to be estimated has no value.
        """
        names = [spec.name for spec in specs]
        on = names if self.on is None else self.on
        with prefix_errors(f"{OWNER}: the shock by {self.key.name!r}"):
            for name in on:
                check_choice("response", name, names)
            if len(self.copulas) not in (1, len(on)):
                raise MglmError(
                    f"copula has {len(self.copulas)} entries, and the shock is on {counted(len(on), 'response')}. Give "
                    f"one copula for all, or one for each of {listing(on)}."
                )

        texts = self.copulas if len(self.copulas) == len(on) else self.copulas * len(on)
        links = {names.index(name): registry.copula(text) for name, text in zip(on, texts, strict=True)}
        return dict(sorted(links.items()))


def _texts(value: Any, requirement: str) -> tuple[str, ...]:
    """Return an argument that is one text or a list of texts as a tuple. Refuse anything else with `requirement`."""
    texts = tuple(value) if isinstance(value, list) else (value,)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise MglmError(f"{requirement}, as in {_EXAMPLE}, not {shorten(literal(value))}.")
    return texts


def _checked_link(text: str) -> Copula:
    """Return the pair copula that a text names, or refuse one that cannot tie a response to a factor."""
    if text == "auto":
        raise MglmError("A shock cannot choose its copula. Fit with 'gumbel' and with 'gaussian', and compare aic.")
    link = registry.copula(text)
    if isinstance(unrotated(link), Composite):
        raise MglmError(f"A shock's copula joins one response to the factor, which {link.name} cannot. Use 'gumbel'.")
    check_dim(link, 2)
    if singular_form(link, 2) is not None:
        raise MglmError(
            f"Under {link}, the shock alone would decide every row. Give a strong copula that leaves each row some "
            "noise of its own, such as 'gumbel(tau=0.9)'."
        )
    return link


def have_same_key(first: Shock | Across, second: Shock | Across) -> bool:
    """Return whether two entries of `across` have the same columns as their key, in any order."""
    return {part.name for part in first.key.parts} == {part.name for part in second.key.parts}


def has_open_parameters(link: Copula) -> bool:
    """Return whether some parameter of a pair copula has no value, and so is to be estimated."""
    return bool(np.isnan(values_of(link, 2)).any())


class AcrossEntries(NamedTuple):
    """The user's argument `across`, in the order in which its entries are applied.

    Attributes:
        shocks: The shocks.
        ties: The exchangeable or AR(1) correlations that act on what the shocks leave, if there are any.
    """

    shocks: tuple[Shock, ...] = ()
    ties: Across | None = None

    @classmethod
    def from_argument(cls, argument: Any) -> "AcrossEntries":
        """Return the entries of the argument `across`, which is None, one text or a list of texts."""
        if argument is None:
            return cls()
        texts = argument if isinstance(argument, list | tuple) else [argument]

        shocks: list[Shock] = []
        all_ties: list[Across] = []
        for text in texts:
            kind, arguments = parse_entry(text)
            with prefix_errors(OWNER):
                if kind != "shock":
                    all_ties.append(Across.from_arguments(arguments))
                    continue
                shocks.append(Shock.from_arguments(arguments, number=len(shocks)))
                if all_ties:
                    raise MglmError(
                        f"{all_ties[0].kind} acts on what the shocks leave, so it must come last. Put "
                        f'"{shocks[-1]}" before it.'
                    )

        if len(all_ties) > 1:
            raise MglmError(
                f"{OWNER} takes at most one entry that is exchangeable or ar1. Write the key with the larger groups "
                f'as a shock, such as "{Shock(all_ties[0].by, ("gaussian",))}", and put it first.'
            )
        return cls(tuple(shocks), all_ties[0] if all_ties else None)

    @property
    def all(self) -> list[Shock | Across]:
        """All the entries, in order."""
        return [*self.shocks, *([] if self.ties is None else [self.ties])]

    @property
    def as_argument(self) -> str | list[str] | None:
        """The argument `across` that gives these entries: None, one text, or a list of several."""
        texts = [str(entry) for entry in self.all]
        if len(texts) > 1:
            return texts
        return texts[0] if texts else None

    @property
    def cluster(self) -> str | list[str] | None:
        """The argument `cluster` of `fit` that the entries imply: their key, or their first two keys."""
        keys = list(dict.fromkeys(entry.cluster for entry in self.all))
        if len(keys) > 1:
            return keys[:2]
        return keys[0] if keys else None

    @property
    def arguments(self) -> tuple[Argument, ...]:
        """The requests to the model frame for the keys, and for any time."""
        return tuple(argument for entry in self.all for argument in entry.arguments)

    def beside_any_copula(self, joined_names: Sequence[str]) -> "AcrossEntries":
        """Return the entries in a form that goes with a copula that is not Gaussian, as far as they have one.

        After a shock, `exchangeable` becomes one more shock, with a Gaussian link on each of the responses that the
        copula joins. For each of them alone, that is the same model: rho is the square of the link's correlation.
        """
        ties = self.ties
        if not self.shocks or ties is None or ties.time is not None or np.ndim(ties.rho) == 2 or not joined_names:
            return self
        links = ["gaussian"]
        if ties.rho is not None:
            links = [str(Gaussian(rho=float(np.sqrt(share)))) for share in np.atleast_1d(ties.rho)]
        as_shock = Shock(ties.by, tuple(links), tuple(joined_names), number=len(self.shocks))
        return AcrossEntries((*self.shocks, as_shock))

    def with_column_names(self, names: ColumnNames) -> "AcrossEntries":
        """Return the entries with their columns spelt as in the headers of the data, which `names` holds."""
        ties = None if self.ties is None else self.ties.with_column_names(names)
        return AcrossEntries(tuple(shock.with_column_names(names) for shock in self.shocks), ties)


# The entries of a model whose rows are independent.
NO_ENTRIES = AcrossEntries()


def check_shocks(shocks: Sequence[Shock], specs: Sequence[GlmSpec]) -> None:
    """Refuse shocks that a model with these margins cannot have. `specs` has the main GLM of each margin.

    A response needs a distribution to be tied to a factor. Two shocks by one key cannot both be estimated on the same
    response, since the data show only their joint effect.
    """
    estimated: set[tuple[tuple[str, ...], int]] = set()
    for shock in shocks:
        links = {margin: link for margin, link in shock.links_by_margin(specs).items() if not is_independence(link)}
        check_likelihoods([specs[margin] for margin in Roles.of(specs).with_counts(links)], "a shock")

        for margin in (margin for margin, link in links.items() if has_open_parameters(link)):
            if (shock.by, margin) in estimated:
                raise MglmError(
                    f"{OWNER}: two shocks by {shock.key.name!r} are to be estimated on {specs[margin].name!r}, and the "
                    "data cannot tell them apart. Give the strength of one, or put them on different responses."
                )
            estimated.add((shock.by, margin))
