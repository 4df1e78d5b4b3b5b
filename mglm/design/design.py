"""A predictor's design: how a block's variables become pieces, and how working coefficients become reported ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.data.source import Source
from mglm.design.covariates import Covariate
from mglm.design.crossed import Crossed
from mglm.design.encodings import Factor
from mglm.design.groups import Group, digits, grouped, key_of, number, token_of
from mglm.design.maps import Maps
from mglm.design.products import Piece
from mglm.design.smooths import Smooth
from mglm.design.survey import Contrasts, LevelTotals, Survey
from mglm.design.terms import Columns, Encoding, largest_factor, lay_out
from mglm.errors import MglmError, listing
from mglm.formula.terms import Formula
from mglm.formula.variables import Variable
from mglm.numerics import Array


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
        cls,
        owner: str,
        formula: Formula,
        contrasts: Contrasts,
        survey: Survey,
        rows: Source[Block],
        constraints: Array | None = None,
    ) -> "Design":
        """Only combinations under credibility take a pass over the `rows`."""
        read = {variable: _encoding(variable, formula, contrasts, survey) for variable in formula.inputs}
        encodings = {
            v.key: Crossed.found_in(v, [read[part] for part in v.parts], rows) if v.parts else read[v]
            for v in formula.variables
        }
        for rule in formula.rules:
            if rule.effects and isinstance(factor := encodings.get(rule.key), Factor):
                encodings[rule.key] = factor.based_for(rule)
        return cls(owner, formula, encodings, constraints)

    def for_new_rows(self) -> "Design":
        """With the same coefficients, and without what serves only the values of the fit."""
        smooths = {k: replace(e, grid=None) for k, e in self.encodings.items() if isinstance(e, Smooth)}
        return replace(self, encodings={**self.encodings, **smooths}) if smooths else self

    @cached_property
    def terms(self) -> list[Columns]:
        return lay_out(self.formula, self.encodings, by_level=self.constraints is not None)

    @property
    def factors(self) -> list[Factor]:
        return [encoding for encoding in self.encodings.values() if isinstance(encoding, Factor)]

    @property
    def inputs(self) -> list[Encoding]:
        """The encodings of what is read from a row."""
        return list({own.variable: own for e in self.encodings.values() for own in e.inputs}.values())

    @cached_property
    def keys(self) -> list[Factor]:
        """The factors, and the smooths' keys, which act as factors do."""
        return [
            e.axes[0] if isinstance(e, Smooth) else e for e in self.encodings.values() if isinstance(e, Factor | Smooth)
        ]

    @property
    def is_keyed(self) -> bool:
        """Whether a row's keys say all about it."""
        return not any(term.valued for term in self.terms)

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
        return grouped(self.terms, self.keys)

    @cached_property
    def free_maps(self) -> Maps:
        """To all columns, before any is dropped or constrained."""
        return Maps(tuple(group.map(self.width) for group in self.groups), np.zeros(0, np.intp))

    @cached_property
    def maps(self) -> Maps:
        matrices = list(self.free_maps.matrices)
        if self.basis is not None:
            matrices = [matrix @ self.basis for matrix in matrices]
        largest = largest_factor(self.terms) if self.constraints is None else None
        inner = np.zeros(0, np.intp) if largest is None else self.places(largest)
        return Maps(tuple(matrices), inner)

    def pieces(self, block: Block) -> list[Piece]:
        return block.remember(("pieces", tuple(self.encodings.values()), self.formula), lambda: self._pieces(block))

    def _pieces(self, block: Block) -> list[Piece]:
        pieces = []
        for group in self.groups:
            own = [self._values(term, block) for term in group.terms if group.numeric]
            values = np.hstack(own) if len(own) > 1 else np.ascontiguousarray(own[0]) if own else None
            pieces.append(Piece(token_of(group.factors), key_of(group.factors, block, self.owner), group.size, values))
        return pieces

    def _values(self, term: Columns, block: Block) -> Array:
        values, *others = (c.values(block, self._absorbers[term] is not None) for c in term.valued)
        for other in others:
            values = (other[:, :, None] * values[:, None, :]).reshape(block.size, -1)
        return values

    def rows_at(self, codes: Mapping[Any, Array], size: int) -> Any:
        """Rows of the model matrix, by reported coefficient.

        Each factor is at its code, or its base. A covariate's code picks one of its columns; without one, or at −1, it
        is zero.
        """
        usual = {e: np.full(size, e.base if isinstance(e, Factor) else -1) for e in self.encodings.values()}
        codes, blocks = usual | dict(codes), []
        for term in self.terms:
            present = np.all([np.ones(size, bool), *(codes[covariate] >= 0 for covariate in term.covariates)], axis=0)
            rows = term.coding[number(term.members, codes, size) * present]
            blocks.append(rows if present.all() else sparse.csr_array(rows * present[:, None]))
        return sparse.hstack(blocks, format="csr")[:, self.kept]

    @property
    def shrinks_largest(self) -> bool:
        """Whether the factor that is eliminated has credibility."""
        return (largest := largest_factor(self.terms)) is not None and largest.learning == "credibility"

    def is_held(self, term: Columns) -> bool:
        """Whether a level's estimate leans on those of others, and so may be finite without a claim."""
        ruled = {rule.key for rule in self.formula.rules if rule.direction}
        return bool(term.learning) or any(member.variable.key in ruled for member in term.members)

    def imposed(self, term: Columns) -> list[int]:
        """The levels of a main effect that are fixed."""
        rules = (rule for rule in self.formula.rules if rule.effects and rule.key == term.text and term.factors)
        return [level for rule in rules for level in term.factors[0].fixed(rule)]

    def places(self, term: Columns) -> Array:
        """Where a term's columns stand among those that are kept."""
        return np.arange(*np.searchsorted(self.kept, [term.span.start, term.span.stop]))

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


def _encoding(variable: Variable, formula: Formula, contrasts: Contrasts, survey: Survey) -> Any:
    found, contrast = survey.variables[variable.key], contrasts.get(variable.name, contrasts[None])
    if isinstance(found, LevelTotals):
        return Factor.learn(variable, found, contrast)
    if variable.is_banded_later:
        return Factor.of_numbers(variable, found, contrast)
    covariate = (Smooth if variable.kind == "s" else Covariate).learn(variable, found, survey.rows)
    if variable.name in contrasts and not _also_a_factor(variable.name, formula, survey):
        raise MglmError(f"{variable.name!r} has a contrast, but is numeric. Write C({variable.name}).")
    return covariate


def _also_a_factor(name: str, formula: Formula, survey: Survey) -> bool:
    named = (variable for variable in formula.inputs if variable.name == name)
    return any(v.is_banded_later or isinstance(survey.variables[v.key], LevelTotals) for v in named)
