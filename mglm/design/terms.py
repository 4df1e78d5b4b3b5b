"""The columns that each term of a formula contributes, and their names."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import product
from math import prod
from typing import Any, TypeAlias

from scipy import sparse

from mglm.design.covariates import Covariate
from mglm.design.encodings import Factor
from mglm.design.smooths import Smooth
from mglm.errors import MglmError, listing
from mglm.formula.terms import Formula, term_text

# The largest single factor is eliminated from the information matrix, so it may be far larger than the rest.
MOST_COEFFICIENTS = 200_000
MOST_DENSE_COEFFICIENTS = 5_000
_MOST_ENTRIES = 50_000_000

Encoding: TypeAlias = Factor | Covariate


@dataclass(frozen=True, eq=False)
class Columns:
    """One term. `contrasted` says which members are coded by their contrast, rather than by a column for each level."""

    members: tuple[Encoding, ...]
    contrasted: tuple[bool, ...]
    start: int

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(member for member in self.members if isinstance(member, Factor))

    @property
    def pooling(self) -> str:
        """The remedy for cells that are too thin, which is that of the factor with the most levels."""
        return max(reversed(self.factors), key=lambda factor: factor.size).pooling

    @cached_property
    def covariates(self) -> tuple[Covariate, ...]:
        return tuple(member for member in self.members if isinstance(member, Covariate))

    @cached_property
    def axes(self) -> tuple[Any, ...]:
        """What stands for the members on a block: a smooth is a key, and perhaps four columns."""
        return tuple(axis for m in self.members for axis in (m.axes if isinstance(m, Smooth) else (m,)))

    @cached_property
    def keys(self) -> tuple[Any, ...]:
        """The axes that give each row a code."""
        return tuple(axis for axis in self.axes if hasattr(axis, "codes"))

    @cached_property
    def valued(self) -> tuple[Any, ...]:
        """The axes that give each row numbers."""
        return tuple(axis for axis in self.axes if axis not in self.keys)

    @property
    def learning(self) -> str:
        return self.members[0].variable.learning if self.members else ""

    @property
    def given_spread(self) -> float | None:
        return self.members[0].variable.spread if self.members else None

    @cached_property
    def width(self) -> int:
        return prod(member.size - by for member, by in zip(self.members, self.contrasted, strict=True))

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.width)

    @property
    def text(self) -> str:
        return term_text(tuple(member.variable for member in self.members)) or "Intercept"

    @property
    def name(self) -> str:
        return ":".join(member.variable.name for member in self.members) or "Intercept"

    @cached_property
    def coding(self) -> Any:
        """From combinations of the members to columns. In both, as in R, the first member varies fastest."""
        return _crossed(self._codings)

    @cached_property
    def table(self) -> Any:
        """The same from combinations of the axes."""
        if self.axes == self.members:
            return self.coding
        return _crossed(
            [m.table if isinstance(m, Smooth) else own for m, own in zip(self.members, self._codings, strict=True)]
        )

    @property
    def _codings(self) -> list[Any]:
        return [
            member.coding if by and isinstance(member, Factor) else _identity(member.size)
            for member, by in zip(self.members, self.contrasted, strict=True)
        ]

    def names(self) -> list[str]:
        each = [_labels(member, by) for member, by in zip(self.members, self.contrasted, strict=True)]
        return [":".join(reversed(labels)) or "Intercept" for labels in product(*reversed(each))]

    def combination(self, code: int) -> str:
        """A combination of the factors' levels, by its number."""
        labels = []
        for factor in self.factors:
            code, level = divmod(code, factor.size)
            labels.append(factor.levels[level])
        return ":".join(labels)


def _crossed(matrices: list[Any]) -> Any:
    return reduce(lambda a, b: sparse.kron(b, a, format="csr"), matrices or [_identity(1)])


@lru_cache(maxsize=16)
def _identity(size: int) -> Any:
    return sparse.eye_array(size, format="csr")


def _labels(member: Encoding, contrasted: bool) -> list[str]:
    name = member.variable.name
    if isinstance(member, Covariate):
        return [f"{name}[{k + 1}]" for k in range(member.size)] if member.knots else [name]
    labels = member.contrast.labels(list(member.levels)) if contrasted else member.levels
    return [f"{name}[{label}]" for label in labels]


def lay_out(formula: Formula, encodings: Mapping[str, Encoding], by_level: bool) -> list[Columns]:
    """R's rule: a factor is coded by its contrast where an earlier term spans what is left of the term without it."""
    terms: list[Columns] = []
    for term in [()] * formula.intercept + list(formula.terms):
        members = tuple(encodings[variable.key] for variable in term)
        contrasted = tuple(
            isinstance(member, Factor)
            and (member.has_credibility or (not by_level and _spanned(set(members) - {member}, terms)))
            for member in members
        )
        terms.append(Columns(members, contrasted, terms[-1].span.stop if terms else 0))
    _check_size(terms)
    return terms


def _spanned(members: set[Encoding], terms: list[Columns]) -> bool:
    fixed = (term for term in terms if term.learning != "credibility")
    return any(members <= set(term.members) and set(term.covariates) <= members for term in fixed)


def largest_factor(terms: list[Columns]) -> Columns | None:
    """The main effect that is worth eliminating, if its columns never meet in one row."""
    mains = (term for term in terms if len(term.members) == len(term.factors) == 1 and term.learning != "fuse")
    largest = max(mains, key=lambda term: term.width, default=None)
    if largest is None or not 100 < largest.width <= MOST_COEFFICIENTS:
        return None
    return largest if (largest.coding.indptr[1:] - largest.coding.indptr[:-1]).max() <= 1 else None


def is_within_limits(total: int, eliminated: int) -> bool:
    rest = total - eliminated
    return rest <= MOST_DENSE_COEFFICIENTS and rest * total <= _MOST_ENTRIES


def _check_size(terms: list[Columns]) -> None:
    total, largest = sum(term.width for term in terms), largest_factor(terms)
    combinations = max(prod(axis.size for axis in term.axes) for term in terms)
    if not is_within_limits(total, largest.width if largest else 0) or combinations > 5 * MOST_COEFFICIENTS:
        widest = sorted(terms, key=lambda term: -term.width)[:3]
        raise MglmError(
            f"The model needs {total:,} coefficients, mostly for "
            f"{listing(term.text for term in widest if term.width > 1)}. "
            f"The limit is {MOST_COEFFICIENTS:,} for one treatment-coded factor and "
            f"{MOST_DENSE_COEFFICIENTS:,} for all "
            "other terms together, and fewer where both are large. Remove identifiers, or pool thin levels with lump()."
        )
    if not total:
        raise MglmError("The model has no coefficient to fit. Keep the intercept, or add a term.")
