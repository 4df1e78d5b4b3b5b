"""A predictor's design: how a block's variables become pieces, and how working coefficients become reported ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.data.keys import combined, label_key
from mglm.design.encodings import Covariate, Factor
from mglm.design.products import Maps, Piece
from mglm.design.survey import Contrasts, Levels, Survey
from mglm.design.terms import Columns, Encoding, largest_factor, lay_out
from mglm.errors import MglmError, listing
from mglm.formula.terms import Formula
from mglm.numerics import Array

# Factors are merged into keys of at most this many combinations, so that a pair of keys still fits the cache.
_GROUP = 400
_SMALL = 100_000


def key_of(factors: Sequence[Factor], block: Block, owner: str) -> Array | None:
    """The number of each row's combination of levels, with the first factor varying fastest."""

    def compute() -> Array:
        if all(factor.has_own_codes(block) for factor in factors):
            return label_key(block, tuple(factor.variable.key for factor in factors))
        return combined([factor.codes(block, owner) for factor in factors], [factor.size for factor in factors])

    return block.remember(("key", token_of(factors)), compute) if factors else None


def token_of(factors: Sequence[Factor]) -> str:
    return " ".join(factor.signature for factor in factors)


def digits(factors: Sequence[Factor], key: Array) -> dict[Factor, Array]:
    codes = {}
    for factor in factors:
        key, codes[factor] = np.divmod(key, factor.size)
    return codes


def number(members: Sequence[Encoding], codes: Mapping[Any, Array], rows: int) -> Array:
    key = np.zeros(rows, np.intp)
    for member in reversed(members):
        key = key * member.size + codes[member]
    return key


@dataclass(eq=False)
class Group:
    """Terms that share one key: several small factors, or the numeric terms on the same factors."""

    factors: tuple[Factor, ...]
    terms: list[Columns]

    @property
    def size(self) -> int:
        return prod(factor.size for factor in self.factors)

    @property
    def numeric(self) -> bool:
        return bool(self.terms[0].covariates)


@dataclass(frozen=True, eq=False)
class Design:
    """Working coefficients act on centred and scaled covariates, and leave out what constraints or gaps fix.

    `dropped` are columns that no row identifies, and `unseen` the combinations of levels that are the cause, by term.
    """

    owner: str
    formula: Formula
    encodings: Mapping[str, Encoding]
    constraints: Array | None = None
    dropped: tuple[int, ...] = ()
    unseen: Mapping[str, Array] = field(default_factory=dict)
    # A saved model brings the basis of its constraints, since another machine might find a different one.
    saved_basis: Array | None = None

    @classmethod
    def learn(
        cls, owner: str, formula: Formula, contrasts: Contrasts, survey: Survey, constraints: Array | None = None
    ) -> "Design":
        encodings: dict[str, Encoding] = {}
        for variable in formula.variables:
            found = survey.variables[variable.key]
            if isinstance(found, Levels):
                contrast = contrasts.get(variable.name, contrasts[None])
                encodings[variable.key] = Factor.learn(variable, found, contrast)
            else:
                encodings[variable.key] = Covariate.learn(variable, found, survey.rows)
                if variable.name in contrasts and not _also_a_factor(variable.name, formula, survey):
                    raise MglmError(f"{variable.name!r} has a contrast, but is numeric. Write C({variable.name}).")
        return cls(owner, formula, encodings, constraints)

    @cached_property
    def terms(self) -> list[Columns]:
        return lay_out(self.formula, self.encodings, by_level=self.constraints is not None)

    @property
    def factors(self) -> list[Factor]:
        return [encoding for encoding in self.encodings.values() if isinstance(encoding, Factor)]

    @property
    def factor_terms(self) -> list[Columns]:
        """The terms of factors alone, whose levels have totals."""
        return [term for term in self.terms if term.factors and not term.covariates]

    @property
    def has_covariates(self) -> bool:
        return len(self.factors) < len(self.encodings)

    @property
    def width(self) -> int:
        return self.terms[-1].span.stop

    @cached_property
    def all_names(self) -> list[str]:
        names = [name for term in self.terms for name in term.names()]
        if len(set(names)) < len(names):
            seen: set[str] = set()
            twice = [name for name in names if name in seen or seen.add(name)]  # type: ignore[func-returns-value]
            raise MglmError(f"Two terms give the coefficients {listing(twice)}. Use each column as one factor only.")
        return names

    @cached_property
    def kept(self) -> Array:
        return np.delete(np.arange(self.width), list(self.dropped))

    @property
    def names(self) -> list[str]:
        return [self.all_names[i] for i in self.kept] if self.dropped else self.all_names

    @cached_property
    def constant(self) -> Array | None:
        """The coefficients that make η = 1 on every row, if the design can."""
        whole = next((term for term in self.terms if not term.covariates and not any(term.contrasted)), None)
        if whole is None:
            return None
        ones = np.zeros(self.width)
        ones[whole.span] = 1
        return ones

    def _absorber(self, term: Columns) -> Any:
        """The columns that take up a shift of this term's covariate, or None if it cannot be centred."""
        if len(term.covariates) != 1 or term.covariates[0].knots or len(term.factors) > 1:
            return None
        if not term.factors:
            return None if self.constant is None else self.constant[:, None]
        parent = next((other for other in self.terms if other.members == term.factors), None)
        if parent is None or term.factors[0].size > 2000 or self.constant is None:
            return None
        solution = np.linalg.lstsq(
            np.c_[parent.coding.toarray(), np.ones(parent.coding.shape[0])], term.coding.toarray()
        )[0]
        absorber = np.outer(self.constant, solution[-1])
        absorber[parent.span] += solution[:-1]
        return np.where(np.abs(absorber) < 1e-12, 0.0, absorber)

    @cached_property
    def _absorbers(self) -> dict[Columns, Any]:
        return {term: self._absorber(term) for term in self.terms if term.covariates}

    @cached_property
    def _unscaling(self) -> Any:
        """From coefficients on the centred and scaled covariates to those on the user's."""
        scales = np.concatenate(
            [np.full(term.width, 1 / prod(c.scale for c in term.covariates)) for term in self.terms]
        )
        rows, columns, values = [np.arange(self.width)], [np.arange(self.width)], [scales]
        for term, absorber in self._absorbers.items():
            if absorber is not None:
                i, j = np.nonzero(absorber)
                rows, columns = [*rows, i], [*columns, term.start + j]
                values.append(-absorber[i, j] * term.covariates[0].centre / term.covariates[0].scale)
        return sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))

    @cached_property
    def basis(self) -> Any:
        """From working coefficients to all columns; None if they are the same."""
        if self.constraints is None:
            return sparse.eye_array(self.width, format="csc")[:, self.kept].tocsr() if self.dropped else None
        if self.saved_basis is not None:
            return self.saved_basis
        if self.constraints.shape[1] != self.width or self.width > 5000:
            raise MglmError(
                f"constraints has {self.constraints.shape[1]} columns, but needs one for each of the {self.width} "
                f"coefficients (at most 5,000), in this order: {listing(self.all_names, 30, quote=False)}."
            )
        basis = linalg.null_space(self.constraints @ self._unscaling)
        if not basis.size:
            raise MglmError("The constraints force every coefficient to zero. Remove some of them.")
        return np.ascontiguousarray(np.where(np.abs(basis) < 1e-15, 0.0, basis))

    @cached_property
    def reporting(self) -> Any:
        """From working coefficients to reported ones."""
        full = self._unscaling if self.basis is None else sparse.csr_array(self._unscaling @ self.basis)
        return full[self.kept] if self.dropped else full

    @cached_property
    def groups(self) -> list[Group]:
        groups: list[Group] = []
        order = list(self.encodings.values())
        for term in sorted(self.terms, key=lambda term: -prod(factor.size for factor in term.factors)):
            for group in groups:
                merged = Group(tuple(sorted({*group.factors, *term.factors}, key=order.index)), [*group.terms, term])
                same = set(group.factors) == set(term.factors)
                if group.numeric == bool(term.covariates) and (
                    same if group.numeric else merged.size <= max(_GROUP, group.size)
                ):
                    group.factors, group.terms = merged.factors, merged.terms
                    break
            else:
                groups.append(Group(tuple(sorted(term.factors, key=order.index)), [term]))
        return groups

    @cached_property
    def free_maps(self) -> Maps:
        """To all columns, before any is dropped or constrained."""
        return Maps(tuple(self._map(group) for group in self.groups), np.zeros(0, np.intp))

    @cached_property
    def maps(self) -> Maps:
        matrices = list(self.free_maps.matrices)
        if self.basis is not None:
            matrices = [matrix @ self.basis for matrix in matrices]
        largest = largest_factor(self.terms) if self.constraints is None else None
        inner = np.zeros(0, np.intp) if largest is None else np.flatnonzero(np.isin(self.kept, np.r_[largest.span]))
        return Maps(tuple(matrices), inner)

    def _map(self, group: Group) -> Any:
        widths = [prod(c.size for c in term.covariates) for term in group.terms]
        width, before = sum(widths) if group.numeric else 1, 0
        # Building a small matrix in sparse form would take longer than the rest of a small fit.
        small = group.size * width * self.width < _SMALL
        matrix, entries = np.zeros((group.size * width * small, self.width)), []
        for term, own in zip(group.terms, widths, strict=True):
            key, value = np.divmod(np.arange(group.size * own), own)
            codes = digits(group.factors, key) | digits(term.covariates, value)  # type: ignore[arg-type]
            rows, chosen = key * width + before + value, number(term.members, codes, key.size)
            if small:
                matrix[rows, term.span] = term.coding.toarray()[chosen] if term.members else 1.0
            else:
                found = term.coding[chosen]
                entries.append((found.data, np.repeat(rows, np.diff(found.indptr)), found.indices + term.start))
            before += own * group.numeric
        if small:
            return matrix
        values, *where = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(where)), shape=(group.size * width, self.width))

    def pieces(self, block: Block) -> list[Piece]:
        return block.remember(("pieces", tuple(self.encodings.values()), self.formula), lambda: self._pieces(block))

    def _pieces(self, block: Block) -> list[Piece]:
        pieces = []
        for group in self.groups:
            values = np.hstack([self._values(term, block) for term in group.terms]) if group.numeric else None
            pieces.append(Piece(token_of(group.factors), key_of(group.factors, block, self.owner), group.size, values))
        return pieces

    def _values(self, term: Columns, block: Block) -> Array:
        values, *others = (c.values(block, self._absorbers[term] is not None) for c in term.covariates)
        for other in others:
            values = (other[:, :, None] * values[:, None, :]).reshape(block.size, -1)
        return values

    def by_term(self, term: Columns, totals: Sequence[Array]) -> Array:
        """Totals for each combination of a term's factors, from those for each group's keys."""
        group, key = self._homes[term]
        return np.bincount(key, totals[group], prod(factor.size for factor in term.factors))

    @cached_property
    def _homes(self) -> dict[Columns, tuple[int, Array]]:
        """Each term's group, and the term's combination at each of that group's keys."""
        codes = [digits(group.factors, np.arange(group.size)) for group in self.groups]
        return {
            term: (i, number(term.factors, codes[i], group.size))
            for i, group in enumerate(self.groups)
            for term in group.terms
        }

    def check_seen(self, block: Block) -> None:
        """Refuses rows whose combination of levels has no coefficient."""
        for term in (term for term in self.terms if term.text in self.unseen):
            key = np.asarray(key_of(term.factors, block, self.owner))
            if (bad := np.isin(key, self.unseen[term.text])).any():
                codes, index = np.unique(key, return_inverse=True)
                shown = Labels(index, tuple(term.combination(code) for code in codes.tolist()))
                fault = f"{self.owner}: {term.name!r} has a combination that the fit did not see"
                block.refuse(bad, fault, "Fit again without that interaction, or with coarser levels.", shown)


def _also_a_factor(name: str, formula: Formula, survey: Survey) -> bool:
    return any(v.name == name and isinstance(survey.variables[v.key], Levels) for v in formula.variables)
