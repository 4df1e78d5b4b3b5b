"""A predictor's design: how a block's variables become pieces, and how working coefficients become reported ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from mglm.data.block import Block
from mglm.data.columns import Labels
from mglm.data.source import Source
from mglm.design.covariates import Covariate
from mglm.design.crossed import CrossedFactor
from mglm.design.encodings import Factor
from mglm.design.groups import TermGroup, codes_from_keys, group_terms, key_signature, keys_from_codes, row_keys
from mglm.design.maps import CoefficientMaps
from mglm.design.products import Piece
from mglm.design.separate_curves import columns_by_level
from mglm.design.smooths import Smooth
from mglm.design.survey import Contrasts, LevelTotals, Survey
from mglm.design.terms import DesignTerm, Encoding, largest_factor, lay_out_terms
from mglm.errors import MglmError, listing
from mglm.formula.terms import Formula
from mglm.formula.variables import Variable
from mglm.numerics import Array

# Slopes by the levels of a larger factor are not centred, since that takes a dense least-squares problem of its size.
_MAX_LEVELS_TO_CENTRE = 2000
# A smaller entry in the solution of that problem is rounding, and would only fill a sparse matrix.
_LEAST_SQUARES_ROUNDING = 1e-12
# The null space of the constraints is a dense matrix, with a row for each column of the design.
_MAX_CONSTRAINED_COLUMNS = 5000
# A smaller entry in its orthonormal basis is rounding.
_NULL_SPACE_ROUNDING = 1e-15


class _TermInGroup(NamedTuple):
    """Where a term's factors are found among a design's groups of terms.

    Attributes:
        group_index: The position of the term's group, which is also that of its piece.
        combination_of_key: For each of that group's keys, the number of the combination of the term's own factors.
    """

    group_index: int
    combination_of_key: Array


@dataclass(frozen=True, eq=False)
class Design:
    """The model matrix X of one linear predictor, as a recipe that applies to any block of rows. X is never built.

    The solver uses *working* coefficients. They act on centred and scaled covariates, and leave out what constraints or
    empty combinations fix. Users see *reported* coefficients, which act on the covariates as they are in the data.

    Attributes:
        owner: The name of the margin or copula that has this predictor, for messages.
        formula: The terms, and any rules on their shape.
        encodings: How each variable becomes columns, by the variable's key.
        constraints: The matrix R of the user's constraints Rβ = 0 on the reported coefficients, if there are any.
        dropped_columns: The positions of the columns that no row identifies.
        unseen_combinations: The combinations of levels that no row had, which are the usual cause of that, by the
            text of their term.
        saved_basis: The basis of the constraints' null space that a saved model brings, since another machine might
            find a different one.
    """

    owner: str
    formula: Formula
    encodings: Mapping[str, Encoding]
    constraints: Array | None = None
    dropped_columns: tuple[int, ...] = ()
    unseen_combinations: Mapping[str, Array] = field(default_factory=dict)
    saved_basis: Array | None = None

    @classmethod
    def learn(
        cls,
        owner: str,
        formula: Formula,
        contrasts: Contrasts,
        survey: Survey,
        source: Source[Block],
        constraints: Array | None = None,
    ) -> "Design":
        """Return the design of a formula, with the levels, bands, knots and scales that the data of the fit give.

        Args:
            owner: The name of the margin or copula, for messages.
            formula: The formula.
            contrasts: The contrast of each named column, and under None that of all others.
            survey: The levels and values of each variable, from the first pass over the data.
            source: The data. It is read again only for the combinations of factors under credibility.
            constraints: The matrix R of the constraints Rβ = 0, if there are any.
        """
        input_encodings = {
            variable: _learn_encoding(variable, formula, contrasts, survey) for variable in formula.inputs
        }

        encodings: dict[str, Encoding] = {}
        for variable in formula.variables:
            if variable.parts:
                crossed_factors: list[Any] = [input_encodings[part] for part in variable.parts]
                encodings[variable.key] = CrossedFactor.from_data(variable, crossed_factors, source)
            else:
                encodings[variable.key] = input_encodings[variable]

        # Fixed relativities are relative to the base level, which may therefore have to move.
        for rule in formula.rules:
            encoding = encodings.get(rule.key)
            if rule.effects and isinstance(encoding, Factor):
                encodings[rule.key] = encoding.with_base_for(rule)
        return cls(owner, formula, encodings, constraints)

    def for_other_response(self, owner: str, formula: Formula) -> "Design":
        """Return this design for another margin, whose `formula` has the same terms and whose fit has the same rows.

        What has been worked out of the terms, such as their maps, is shared.
        """
        design = replace(self, owner=owner, formula=formula)
        vars(design).update({name: value for name, value in vars(self).items() if name not in vars(design)})
        return design

    def for_new_rows(self) -> "Design":
        """Return a design with the same coefficients that can take any values, and not only those of the fit.

        A smooth may have been tabulated at the fit's distinct values. It loses that table, and is evaluated as a
        spline.
        """
        smooths = {
            key: replace(encoding, grid=None)
            for key, encoding in self.encodings.items()
            if isinstance(encoding, Smooth)
        }
        if not smooths:
            return self
        return replace(self, encodings={**self.encodings, **smooths})

    @cached_property
    def terms(self) -> list[DesignTerm]:
        """Return the terms in the order of their columns, with the intercept first if there is one.

        Under constraints, a factor has a column for every level, since the constraints take the place of contrasts.
        """
        return lay_out_terms(self.formula, self.encodings, column_per_level=self.constraints is not None)

    @property
    def factors(self) -> list[Factor]:
        """Return the encodings of the variables that are factors, in the order of the formula."""
        return [encoding for encoding in self.encodings.values() if isinstance(encoding, Factor)]

    @property
    def inputs(self) -> list[Encoding]:
        """Return the encoding of each variable that is read from a row, once. A crossed factor is read as its parts."""
        encoding_by_variable: dict[Variable, Encoding] = {}
        for encoding in self.encodings.values():
            for input_encoding in encoding.inputs:
                encoding_by_variable[input_encoding.variable] = input_encoding
        return list(encoding_by_variable.values())

    @cached_property
    def key_axes(self) -> list[Factor]:
        """Return the factors, and the key of each smooth, which gives a row an integer code as a factor does."""
        keys = []
        for encoding in self.encodings.values():
            if isinstance(encoding, Factor):
                keys.append(encoding)
            elif isinstance(encoding, Smooth):
                keys.append(encoding.key_axis)
        return keys

    @property
    def is_determined_by_keys(self) -> bool:
        """Return whether a row's integer codes determine its row of the model matrix, with no numeric column."""
        return not any(term.numeric_axes for term in self.terms)

    @property
    def factor_terms(self) -> list[DesignTerm]:
        """Return the terms that are made of factors alone: their main effects, and the interactions among them."""
        return [term for term in self.terms if term.factors and not term.covariates]

    @property
    def has_covariates(self) -> bool:
        """Return whether any variable is numeric, which includes splines and smooths."""
        return len(self.factors) < len(self.encodings)

    @property
    def n_columns(self) -> int:
        """Return the number of columns of the model matrix, before any is dropped or constrained."""
        return self.terms[-1].column_slice.stop

    @cached_property
    def all_column_names(self) -> list[str]:
        """Return the name of every column of the model matrix, dropped ones included. A repeated name is refused."""
        names = [name for term in self.terms for name in term.column_names()]
        if len(set(names)) < len(names):
            raise MglmError(
                f"Two terms give the coefficients {listing(_repeats_in(names))}. Use each column as one factor only."
            )
        return names

    @cached_property
    def kept_columns(self) -> Array:
        """Return the positions of the columns that have a coefficient, which are all but the dropped ones."""
        return np.delete(np.arange(self.n_columns), list(self.dropped_columns))

    @property
    def coefficient_names(self) -> list[str]:
        """Return the names of the reported coefficients, which are those of the columns that were not dropped."""
        if not self.dropped_columns:
            return self.all_column_names
        return [self.all_column_names[i] for i in self.kept_columns]

    @cached_property
    def constant_coefficients(self) -> Array | None:
        """Return coefficients for all the columns that make η = 1 on every row, or None if no term can do that.

        The intercept can, and so can a term of factors that has a column for every level.
        """
        for term in self.terms:
            if not term.covariates and not any(term.is_contrast_coded):
                coefficients = np.zeros(self.n_columns)
                coefficients[term.column_slice] = 1
                return coefficients
        return None

    def _centring_offset(self, term: DesignTerm) -> Array | None:
        """Return the coefficients on other columns that make up for centring a term's covariate, or None not to centre.

        The term's columns are x·Z, where Z is 1 for a simple slope, and the coding of a factor for slopes by level.
        Centring x subtracts a multiple of Z. That leaves the model as it was only if other columns span Z. The result
        is None for a spline, for several covariates or several factors, and if no term spans the constant. It is also
        None if the factor has no main effect, or more than 2,000 levels.

        Returns:
            The matrix A for which X·A = Z, as (all columns, the term's columns).
        """
        has_one_linear_covariate = len(term.covariates) == 1 and not term.covariates[0].knots
        if not has_one_linear_covariate or len(term.factors) > 1 or self.constant_coefficients is None:
            return None
        if not term.factors:
            return self.constant_coefficients[:, None]

        main_effect = next((other for other in self.terms if other.members == term.factors), None)
        if main_effect is None or term.factors[0].size > _MAX_LEVELS_TO_CENTRE:
            return None

        # With one row for each level, regress Z on the factor's main effect and a constant. The fit is exact.
        n_levels = main_effect.coding.shape[0]
        regressors = np.c_[main_effect.coding.toarray(), np.ones(n_levels)]
        solution, *_ = np.linalg.lstsq(regressors, term.coding.toarray())
        on_main_effect = solution[:-1]
        on_constant = solution[-1]

        offset = np.outer(self.constant_coefficients, on_constant)
        offset[main_effect.column_slice] += on_main_effect
        return np.where(np.abs(offset) < _LEAST_SQUARES_ROUNDING, 0.0, offset)

    @cached_property
    def _centring_offsets(self) -> dict[DesignTerm, Array | None]:
        """Return, by term with covariates, the coefficients that make up for centring it, or None not to centre."""
        return {term: self._centring_offset(term) for term in self.terms if term.covariates}

    @cached_property
    def _to_user_scale(self) -> sparse.csr_array:
        """Return the square matrix from coefficients on centred and scaled covariates to those on the original ones.

        A coefficient b on (x − centre) / scale is a slope of b / scale on x. It also adds −b · centre / scale to the
        intercept, or for a slope by level to the effects of those levels.
        """
        scale_factors = []
        for term in self.terms:
            term_scale = prod(covariate.scale for covariate in term.covariates)
            scale_factors.append(np.full(term.n_columns, 1 / term_scale))

        # The matrix is given by its entries: first the diagonal, and then the shifts from centring.
        rows = [np.arange(self.n_columns)]
        columns = [np.arange(self.n_columns)]
        entries = [np.concatenate(scale_factors)]
        for term, offset in self._centring_offsets.items():
            if offset is None:
                continue
            covariate = term.covariates[0]
            shifted_columns, slope_columns = np.nonzero(offset)
            rows.append(shifted_columns)
            columns.append(term.start + slope_columns)
            entries.append(-offset[shifted_columns, slope_columns] * covariate.centre / covariate.scale)
        return sparse.csr_array((np.concatenate(entries), (np.concatenate(rows), np.concatenate(columns))))

    @cached_property
    def working_basis(self) -> Any:
        """Return the matrix from working coefficients to coefficients on all the columns, or None if they are the same.

        Under constraints, it is a dense basis of their null space. Where columns were dropped, it is a sparse matrix
        that gives those columns a coefficient of zero.

        Working coefficients are the free ones that the solver moves. Both sets act on centred and scaled covariates.
        """
        if self.constraints is not None:
            return self._null_space(self.constraints) if self.saved_basis is None else self.saved_basis
        if self.dropped_columns:
            return sparse.eye_array(self.n_columns, format="csc")[:, self.kept_columns].tocsr()
        return None

    def _null_space(self, constraints: Array) -> Array:
        """Return an orthonormal basis of the coefficients that meet the constraints Rβ = 0, as (all columns, free).

        R is given for the user's covariates. The basis is for the centred and scaled ones. R is refused unless it has
        one column for each of the design's, at most 5,000. It is also refused if it leaves no coefficient free.
        """
        if constraints.shape[1] != self.n_columns or self.n_columns > _MAX_CONSTRAINED_COLUMNS:
            raise MglmError(
                f"constraints has {constraints.shape[1]} columns, but needs one for each of the {self.n_columns} "
                f"coefficients (at most {_MAX_CONSTRAINED_COLUMNS:,}), in this order: "
                f"{listing(self.all_column_names, 30, quote=False)}."
            )
        basis = linalg.null_space(constraints @ self._to_user_scale)
        if not basis.size:
            raise MglmError("The constraints force every coefficient to zero. Remove some of them.")
        return np.ascontiguousarray(np.where(np.abs(basis) < _NULL_SPACE_ROUNDING, 0.0, basis))

    @cached_property
    def reporting_matrix(self) -> sparse.csr_array:
        """Return the sparse matrix from working coefficients to those that users see, as (reported, working).

        Working coefficients are those that the solver moves. The matrix applies any constraints, undoes the centring
        and scaling of covariates, and leaves out dropped columns.
        """
        to_all_columns = self._to_user_scale
        if self.working_basis is not None:
            to_all_columns = sparse.csr_array(to_all_columns @ self.working_basis)
        return to_all_columns[self.kept_columns] if self.dropped_columns else to_all_columns

    @cached_property
    def groups(self) -> list[TermGroup]:
        """Return the terms in groups that share one key on each row. On a block, each group becomes one piece."""
        return group_terms(self.terms, factor_order=self.key_axes)

    @cached_property
    def maps_to_all_columns(self) -> CoefficientMaps:
        """Return each piece's map to all the columns of the model matrix, before any is dropped or constrained."""
        matrices = tuple(group.map_to_columns(self.n_columns) for group in self.groups)
        return CoefficientMaps(matrices, eliminated=np.zeros(0, np.intp))

    @cached_property
    def maps(self) -> CoefficientMaps:
        """Return each piece's map to the working coefficients, with the large factor that can be eliminated, if any.

        The model matrix is X = Σᵢ Pᵢ Mᵢ. The piece Pᵢ holds the rows' levels and numbers for one group of terms, and Mᵢ
        is its map. Working coefficients are those that the solver moves. A factor is eliminated from the information by
        its Schur complement, which is never done under constraints.
        """
        matrices = self.maps_to_all_columns.matrices
        if self.working_basis is not None:
            matrices = tuple(matrix @ self.working_basis for matrix in matrices)

        # Constraints mix the columns, so that no factor's block of the information stays diagonal.
        eliminated_term = largest_factor(self.terms) if self.constraints is None else None
        eliminated = np.zeros(0, np.intp) if eliminated_term is None else self.coefficient_positions(eliminated_term)
        return CoefficientMaps(matrices, eliminated, self._curve_blocks(eliminated_term))

    def _curve_blocks(self, eliminated_term: DesignTerm | None) -> Array | None:
        """Return the positions of each level's coefficients under `s(x, by=f)`, padded with −1, if they are many."""
        if self.constraints is not None or not self.formula.has_penalty_or_shape_rule:
            return None
        columns = columns_by_level(self.terms, eliminated_term, {rule.key for rule in self.formula.rules})
        if columns is None:
            return None
        return np.where(np.isin(columns, self.kept_columns), np.searchsorted(self.kept_columns, columns), -1)

    def pieces(self, block: Block) -> list[Piece]:
        """Return the model matrix on a block in compact form: for each group of terms, the rows' keys and numbers.

        A key is an integer for a row's combination of levels. The block caches the result, for later passes and for
        other designs with the same formula and encodings.
        """
        cache_key = ("pieces", tuple(self.encodings.values()), self.formula.intercept, self.formula.terms)
        return block.remember(cache_key, lambda: [self._piece(group, block) for group in self.groups])

    def _piece(self, group: TermGroup, block: Block) -> Piece:
        """Return a group of terms on a block: each row's key, and the terms' numeric columns if they have any."""
        values = None
        if group.has_numeric_columns:
            by_term = [self._numeric_columns(term, block) for term in group.terms]
            # A single term's columns need not be copied. Otherwise each column is kept whole, as passes read it.
            values = np.vstack([columns.T for columns in by_term]).T if len(by_term) > 1 else by_term[0]
        key = row_keys(group.factors, block, self.owner)
        return Piece(key_signature(group.factors), key, group.n_keys, values)

    def _numeric_columns(self, term: DesignTerm, block: Block) -> Array:
        """Return the numeric part of a term on a block, as (rows, columns), without regard to the term's factors.

        For an interaction of covariates, it has every product of their columns, with the first covariate's varying
        fastest. That is their row-wise Kronecker product.
        """
        is_centred = self._centring_offsets[term] is not None
        products, *later_covariates = (axis.values(block, is_centred) for axis in term.numeric_axes)
        for columns in later_covariates:
            products = (columns[:, :, None] * products[:, None, :]).reshape(block.n_rows, -1)
        return products

    def model_rows_at(self, codes: Mapping[Any, Array], n_rows: int) -> sparse.csr_array:
        """Return rows of the model matrix for chosen levels, as a sparse (rows, reported coefficients).

        Args:
            codes: A code on each row, for some of the design's encodings. A factor's code is its level, and a factor
                that is not given is at its base. A covariate's code picks one of its columns, which is then 1. At the
                code −1, or if the covariate is not given, all its columns are zero.
            n_rows: The number of rows.
        """
        all_codes = {}
        for encoding in self.encodings.values():
            default_code = encoding.base if isinstance(encoding, Factor) else -1
            all_codes[encoding] = np.full(n_rows, default_code)
        all_codes.update(codes)

        rows_by_term = []
        for term in self.terms:
            is_nonzero = np.ones(n_rows, bool)
            for covariate in term.covariates:
                is_nonzero &= all_codes[covariate] >= 0
            # A row that is to be zero has no valid combination. It borrows the first, and is then wiped.
            combinations = np.where(is_nonzero, keys_from_codes(term.members, all_codes, n_rows), 0)
            term_rows = term.coding[combinations]
            if not is_nonzero.all():
                term_rows = sparse.csr_array(term_rows * is_nonzero[:, None])
            rows_by_term.append(term_rows)
        return sparse.hstack(rows_by_term, format="csr")[:, self.kept_columns]

    @property
    def largest_factor_has_credibility(self) -> bool:
        """Return whether a factor is large enough to be eliminated from the information, and has credibility."""
        eliminated_term = largest_factor(self.terms)
        return eliminated_term is not None and eliminated_term.penalty_kind == "credibility"

    @property
    def largest_factor_is_monotone(self) -> bool:
        """Return whether a factor is eliminated from the information, and is under a monotone rule."""
        monotone_keys = {rule.key for rule in self.formula.rules if rule.direction}
        if not monotone_keys or not self.maps.eliminated.size:
            return False
        eliminated_term = largest_factor(self.terms)
        return eliminated_term is not None and eliminated_term.factors[0].variable.key in monotone_keys

    def borrows_strength(self, term: DesignTerm) -> bool:
        """Return whether a term's levels borrow strength from one another: by credibility, fusing or a monotone order.

        Such a level may have a finite estimate even if it has no claim.
        """
        if term.penalty_kind:
            return True
        monotone_keys = {rule.key for rule in self.formula.rules if rule.direction}
        return any(member.variable.key in monotone_keys for member in term.members)

    def fixed_levels(self, term: DesignTerm) -> list[int]:
        """Return the levels of a factor's main effect whose relativities the user has fixed. Other terms have none."""
        fixed_levels: list[int] = []
        for rule in self.formula.rules:
            if rule.effects and rule.key == term.text and term.factors:
                fixed_levels.extend(term.factors[0].fixed_effects(rule).keys())
        return fixed_levels

    def coefficient_positions(self, term: DesignTerm) -> Array:
        """Return the positions of a term's coefficients among all the coefficients. Dropped columns have none."""
        start, stop = np.searchsorted(self.kept_columns, [term.column_slice.start, term.column_slice.stop])
        return np.arange(start, stop)

    def totals_by_combination(self, term: DesignTerm, totals_by_piece: Sequence[Array]) -> Array:
        """Return the total of some quantity, such as exposure, for each combination of the levels of a term's factors.

        Args:
            term: The term. In the result, its first factor varies fastest.
            totals_by_piece: For each group of the design's terms, the quantity's total at each combination of that
                group's levels. A group may have more factors than the term has, and those are summed out.
        """
        group_index, combination_of_key = self._terms_in_groups[term]
        n_combinations = prod(factor.size for factor in term.factors)
        return np.bincount(combination_of_key, weights=totals_by_piece[group_index], minlength=n_combinations)

    @cached_property
    def _terms_in_groups(self) -> dict[DesignTerm, _TermInGroup]:
        """Return, for each term, its group, and the combination of the term's levels at each key of that group.

        The terms of a group share one key on each row, which numbers the combination of the levels of all their
        factors.
        """
        terms_in_groups = {}
        for group_index, group in enumerate(self.groups):
            codes_by_factor = codes_from_keys(group.factors, np.arange(group.n_keys))
            for term in group.terms:
                combination_of_key = keys_from_codes(term.factors, codes_by_factor, group.n_keys)
                terms_in_groups[term] = _TermInGroup(group_index, combination_of_key)
        return terms_in_groups

    def check_combinations_seen(self, block: Block) -> None:
        """Refuse rows with a combination of levels that the fit did not see, and so has no coefficient for."""
        for term in self.terms:
            if term.text not in self.unseen_combinations:
                continue
            key = np.asarray(row_keys(term.factors, block, self.owner))
            is_unseen = np.isin(key, self.unseen_combinations[term.text])
            if not is_unseen.any():
                continue

            distinct_keys, codes = np.unique(key, return_inverse=True)
            combinations = Labels(codes, tuple(map(term.combination_label, distinct_keys.tolist())))
            fault = f"{self.owner}: {term.name!r} has a combination that the fit did not see"
            block.refuse(is_unseen, fault, "Fit again without that interaction, or with coarser levels.", combinations)


def _repeats_in(names: Sequence[str]) -> list[str]:
    """Return each name that repeats an earlier one, in order."""
    earlier_names = set()
    repeats = []
    for name in names:
        if name in earlier_names:
            repeats.append(name)
        earlier_names.add(name)
    return repeats


def _learn_encoding(variable: Variable, formula: Formula, contrasts: Contrasts, survey: Survey) -> Encoding:
    """Return how one variable of a formula becomes columns: as a factor, bands, a smooth, a spline or a slope.

    The choice follows from how the formula writes the variable, and from whether the `survey` of the data found labels
    or numbers in it. `contrasts` has the contrast of each named column, and under None that of all others. A contrast
    is refused for a named column that the formula takes only as a number.
    """
    summary = survey.variables[variable.key]
    contrast = contrasts.get(variable.name, contrasts[None])
    if isinstance(summary, LevelTotals):
        return Factor.learn(variable, summary, contrast)
    if variable.is_banded_later:
        return Factor.learn_bands(variable, summary, contrast)

    covariate_class = Smooth if variable.kind == "s" else Covariate
    covariate = covariate_class.learn(variable, summary, survey.n_rows)
    if variable.name in contrasts and not _is_used_as_factor(variable.name, formula, survey):
        raise MglmError(f"{variable.name!r} has a contrast, but is numeric. Write C({variable.name}).")
    return covariate


def _is_used_as_factor(name: str, formula: Formula, survey: Survey) -> bool:
    """Return whether any term of the formula takes the named column as a factor or in bands, as `C(age)` does."""
    for variable in formula.inputs:
        if variable.name != name:
            continue
        if variable.is_banded_later or isinstance(survey.variables[variable.key], LevelTotals):
            return True
    return False
