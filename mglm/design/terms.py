"""The columns that each term of a formula contributes, and their names."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from mglm.design.covariates import Covariate
from mglm.design.encodings import Factor
from mglm.design.smooths import Smooth
from mglm.errors import MglmError, listing
from mglm.formula.terms import Formula, term_text

# The largest single factor is eliminated from the information matrix, so it may be far larger than the rest.
_MAX_ELIMINATED_COEFFICIENTS = 200_000
# The other coefficients have a dense matrix, which is factorised at every step.
MAX_DENSE_COEFFICIENTS = 5_000
# Their columns of the information have a row for every coefficient. So many entries take 400 MB.
_MAX_INFORMATION_ENTRIES = 50_000_000
# A term's tables have an entry for every combination of its levels and numeric columns, even if no row has it.
_MAX_COMBINATIONS = 1_000_000
# A factor with no more columns than this is as quick to keep in the dense matrix.
_MAX_COLUMNS_NOT_ELIMINATED = 100

# How one variable becomes columns of the model matrix.
Encoding: TypeAlias = Factor | Covariate


@dataclass(frozen=True, eq=False)
class DesignTerm:
    """One term of a design, such as a main effect or an interaction, with its columns of the model matrix.

    The columns are all the products of the members' columns. As in R, the first member varies fastest.

    Attributes:
        members: The encodings of the variables in the term. The intercept has none.
        is_contrast_coded: For each member, whether it is a factor that is coded by its contrast. Any other factor has a
            column for each level.
        start: The position of the term's first column in the model matrix.
    """

    members: tuple[Encoding, ...]
    is_contrast_coded: tuple[bool, ...]
    start: int

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        """Return the term's members that are factors, in order."""
        return tuple(member for member in self.members if isinstance(member, Factor))

    @cached_property
    def covariates(self) -> tuple[Covariate, ...]:
        """Return the term's members that are numeric, in order. Splines and smooths are among them."""
        return tuple(member for member in self.members if isinstance(member, Covariate))

    @property
    def pooling_advice(self) -> str:
        """Return a sentence that tells the user how to merge levels, when some cells of this term have too little data.

        It is the advice for the factor with the most levels, and for the last such factor if there is a tie.
        """
        largest = max(reversed(self.factors), key=lambda factor: factor.size)
        return largest.pooling_advice

    @cached_property
    def axes(self) -> tuple[Any, ...]:
        """Return what stands for the term's members on a block. Each axis gives a row either a code or some numbers.

        A factor or a covariate is its own axis. A smooth is replaced by a key, and perhaps by four numeric columns too.
        """
        axes: list[Any] = []
        for member in self.members:
            if isinstance(member, Smooth):
                axes.extend(member.axes)
            else:
                axes.append(member)
        return tuple(axes)

    @cached_property
    def key_axes(self) -> tuple[Any, ...]:
        """Return the parts of the term that give each row an integer code: its factors, and the keys of its smooths."""
        return tuple(axis for axis in self.axes if hasattr(axis, "codes"))

    @cached_property
    def numeric_axes(self) -> tuple[Any, ...]:
        """Return the parts of the term that give each row numbers: its covariates, and its smooths' local powers."""
        return tuple(axis for axis in self.axes if axis not in self.key_axes)

    @cached_property
    def n_keys(self) -> int:
        """Return the number of combinations of levels of the term's factors and smooths' keys, or 1 if it has none."""
        return prod(axis.size for axis in self.key_axes)

    @cached_property
    def n_numeric_columns(self) -> int:
        """Return how many numbers a row has for this term, besides its key. A term of factors alone has just a 1."""
        return prod(axis.size for axis in self.numeric_axes)

    @property
    def penalty_kind(self) -> str:
        """Return how the data shape the effects of the term's levels: "credibility", "fuse", or "" for neither."""
        return self.members[0].variable.penalty_kind if self.members else ""

    @property
    def given_spread(self) -> float | None:
        """Return the standard deviation of a credibility term's effects if the user gave it, and otherwise None."""
        return self.members[0].variable.spread if self.members else None

    @property
    def widths_of_members(self) -> list[int]:
        """Return the number of columns of each member. A contrast codes n levels in n − 1 columns."""
        return [
            member.size - 1 if is_contrast_coded else member.size
            for member, is_contrast_coded in zip(self.members, self.is_contrast_coded, strict=True)
        ]

    @cached_property
    def n_columns(self) -> int:
        """Return the number of the term's columns in the model matrix."""
        return prod(self.widths_of_members)

    @property
    def column_slice(self) -> slice:
        """Return the slice of the model matrix's columns that belong to this term, before any column is dropped."""
        return slice(self.start, self.start + self.n_columns)

    @property
    def text(self) -> str:
        """Return the term as a formula writes it, such as "C(zone):age", or "Intercept"."""
        if not self.members:
            return "Intercept"
        return term_text(tuple(member.variable for member in self.members))

    @property
    def name(self) -> str:
        """Return the term's name for tables and messages, such as "zone:age" for C(zone):age, or "Intercept"."""
        return ":".join(member.variable.name for member in self.members) or "Intercept"

    @cached_property
    def coding(self) -> sparse.csr_array:
        """Return the term's columns at each combination of its members' levels, as a sparse (combinations, columns).

        It is the Kronecker product of the members' codings, so the first member varies fastest in both directions. A
        covariate's columns count as its levels.
        """
        return _kronecker_product(self._codings_of_members)

    @cached_property
    def coding_of_axes(self) -> sparse.csr_array:
        """Return the sparse matrix from the term's compact form on a block to its columns, as (combinations, columns).

        It is the Kronecker product of the members' codings, in which a smooth's goes from its key and local powers to
        its basis. Without a smooth, it is the term's usual coding.
        """
        if self.axes == self.members:
            return self.coding
        codings = [
            member.coding_of_axes if isinstance(member, Smooth) else coding
            for member, coding in zip(self.members, self._codings_of_members, strict=True)
        ]
        return _kronecker_product(codings)

    @property
    def _codings_of_members(self) -> list[sparse.csr_array]:
        """Return each member's coding: a factor's contrast matrix where the term uses it, and else the identity."""
        codings = []
        for member, is_contrast_coded in zip(self.members, self.is_contrast_coded, strict=True):
            if is_contrast_coded and isinstance(member, Factor):
                codings.append(member.coding)
            else:
                codings.append(_identity(member.size))
        return codings

    def column_names(self) -> list[str]:
        """Return the name of each of the term's columns, such as "zone[B]:age". The first member varies fastest."""
        names_by_member = [
            _column_names(member, is_contrast_coded)
            for member, is_contrast_coded in zip(self.members, self.is_contrast_coded, strict=True)
        ]
        # `product` varies its last argument fastest, so the members are reversed, and then put back in each name.
        combinations = product(*reversed(names_by_member))
        return [":".join(reversed(names)) or "Intercept" for names in combinations]

    def combination_label(self, key: int) -> str:
        """Return the label, such as "north:diesel", of the combination of the term's factors that has this number.

        In the numbering, the first factor varies fastest.
        """
        labels = []
        for factor in self.factors:
            key, level = divmod(key, factor.size)
            labels.append(factor.levels[level])
        return ":".join(labels)


def _kronecker_product(matrices: list[sparse.csr_array]) -> sparse.csr_array:
    """Return … ⊗ M₂ ⊗ M₁ for sparse matrices M₁, M₂, …, so that the first varies fastest. For none, return [[1]]."""
    if not matrices:
        return _identity(1)
    result = matrices[0]
    for matrix in matrices[1:]:
        result = sparse.kron(matrix, result, format="csr")
    return result


@lru_cache(maxsize=16)
def _identity(size: int) -> sparse.csr_array:
    """Return a sparse identity matrix. It is cached and shared, so it must not be changed."""
    return sparse.eye_array(size, format="csr")


def _column_names(member: Encoding, is_contrast_coded: bool) -> list[str]:
    """Return the names of one variable's columns, such as "age", "bs(age, 4)[1]" or "zone[B]".

    A factor has a name for each column of its contrast if it `is_contrast_coded`, and otherwise one for each level.
    """
    name = member.variable.name
    if isinstance(member, Factor):
        labels = member.contrast.labels(list(member.levels)) if is_contrast_coded else member.levels
        return [f"{name}[{label}]" for label in labels]
    if member.knots:
        return [f"{name}[{k}]" for k in range(1, member.size + 1)]
    return [name]


def lay_out_terms(formula: Formula, encodings: Mapping[str, Encoding], column_per_level: bool) -> list[DesignTerm]:
    """Return a formula's terms with their columns in the model matrix, the intercept first. Too many are refused.

    The coding follows R's rule. A factor in a term is coded by its contrast if an earlier term spans what is left of
    the term without that factor. Otherwise it has a column for each level.

    Args:
        formula: The formula.
        encodings: The encoding of each variable, by its key.
        column_per_level: Whether to set R's rule aside, and give factors a column for each level, as constraints need.
    """
    formula_terms = list(formula.terms)
    if formula.intercept:
        formula_terms.insert(0, ())

    terms: list[DesignTerm] = []
    start = 0
    for variables in formula_terms:
        members = tuple(encodings[variable.key] for variable in variables)
        is_contrast_coded = []
        for member in members:
            if not isinstance(member, Factor):
                is_contrast_coded.append(False)
            elif member.has_credibility:
                # This contrast leaves out only the level for unseen labels.
                is_contrast_coded.append(True)
            else:
                rest_of_term = set(members) - {member}
                is_contrast_coded.append(not column_per_level and _is_spanned(rest_of_term, terms))

        term = DesignTerm(members, tuple(is_contrast_coded), start)
        terms.append(term)
        start += term.n_columns

    _check_size(terms)
    return terms


def _is_spanned(members: set[Encoding], earlier_terms: list[DesignTerm]) -> bool:
    """Return whether an earlier term spans the interaction of these variables. An empty set stands for the constant.

    A term does so if it has all of them, and any further members are factors. A term under credibility spans nothing,
    since its effects are shrunk.
    """
    for term in earlier_terms:
        if term.penalty_kind != "credibility" and members <= set(term.members) and set(term.covariates) <= members:
            return True
    return False


def largest_factor(terms: list[DesignTerm]) -> DesignTerm | None:
    """Return the main effect that is worth eliminating from the information by its Schur complement, or None.

    It is the factor with the most columns, other than a fused one. It must have more than 100 columns and at most
    200,000, and no row may have two of its columns, as under treatment coding. Its block of the information is then
    diagonal. If the largest factor fails these tests, no smaller one is tried.
    """
    main_effects = [
        term for term in terms if len(term.members) == len(term.factors) == 1 and term.penalty_kind != "fuse"
    ]
    if not main_effects:
        return None
    largest = max(main_effects, key=lambda term: term.n_columns)
    if not _MAX_COLUMNS_NOT_ELIMINATED < largest.n_columns <= _MAX_ELIMINATED_COEFFICIENTS:
        return None
    nonzeros_by_level = np.diff(largest.coding.indptr)
    return largest if nonzeros_by_level.max() <= 1 else None


def is_within_limits(n_coefficients: int, n_eliminated: int) -> bool:
    """Return whether a model's information matrix is small enough to store and to factorise.

    Of all its `n_coefficients`, `n_eliminated` belong to one large factor and need only a diagonal. Each of the others
    needs a full column. There may be 5,000 such columns, with 50 million entries in all.
    """
    n_dense = n_coefficients - n_eliminated
    return n_dense <= MAX_DENSE_COEFFICIENTS and n_dense * n_coefficients <= _MAX_INFORMATION_ENTRIES


def _check_size(terms: list[DesignTerm]) -> None:
    """Refuse a design that has too many coefficients or combinations of levels to fit, or has no coefficient."""
    n_coefficients = sum(term.n_columns for term in terms)
    eliminated_term = largest_factor(terms)
    n_eliminated = 0 if eliminated_term is None else eliminated_term.n_columns
    most_combinations = max(term.n_keys * term.n_numeric_columns for term in terms)

    if not is_within_limits(n_coefficients, n_eliminated) or most_combinations > _MAX_COMBINATIONS:
        widest_terms = sorted(terms, key=lambda term: -term.n_columns)[:3]
        widest_texts = [term.text for term in widest_terms if term.n_columns > 1]
        raise MglmError(
            f"The model needs {n_coefficients:,} coefficients, mostly for {listing(widest_texts)}. "
            f"The limit is {_MAX_ELIMINATED_COEFFICIENTS:,} for one treatment-coded factor and "
            f"{MAX_DENSE_COEFFICIENTS:,} for all other terms together, and fewer where both are large. "
            "Remove identifiers, or pool thin levels with lump()."
        )
    if n_coefficients == 0:
        raise MglmError("The model has no coefficient to fit. Keep the intercept, or add a term.")
