"""What terms ask of their coefficients: a quadratic penalty, an order, given values, or to be fused."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from mglm.design.design import Design
from mglm.design.encodings import Factor
from mglm.design.groups import codes_from_keys
from mglm.design.maps import PairSums
from mglm.design.smooths import Smooth
from mglm.design.terms import DesignTerm, Encoding
from mglm.errors import MglmError
from mglm.numerics import Array
from mglm.numerics.covariance import LinearCombinations
from mglm.numerics.information import AddedBlock, Information

# A fused factor's effects and their differences are dense matrices, and so is the covariance of a monotone term's ties.
_MAX_FUSED_LEVELS = 500
_MAX_MONOTONE_LIMITS = 2000
# A smoothing parameter stays above zero, so that its logarithm and its reciprocal are finite.
_MIN_SMOOTHING_PARAMETER = 1e-300
# An inequality is binding if its slack is below this fraction of the largest coefficient, and so is only rounding.
_BINDING_TOLERANCE = 1e-9
# Up to this many constraints, dense methods are quicker than the calls that sparse matrices take.
_MAX_DENSE_LIMITS = 100


class Ridge(NamedTuple):
    """A quadratic penalty |Dβ|² = βᵀSβ on some coefficients. The fit gives each ridge its own smoothing parameter.

    Attributes:
        columns: The positions of the penalised coefficients among all the coefficients.
        root: The matrix D, which has full row rank, so that S = DᵀD. None stands for the identity, as in credibility.
        spread: The standard deviation of the effects' prior, if the user gave it and it is not to be estimated.
    """

    columns: Array
    root: Array | None = None
    spread: float | None = None

    @property
    def rank(self) -> int:
        """Return the rank of the penalty matrix, which is the number of directions that it penalises."""
        return self.columns.size if self.root is None else len(self.root)

    def root_times(self, coefficients: Array) -> Array:
        """Return Dβ, whose sum of squares is the penalty. D is the penalty's root, and β the penalised coefficients.

        `coefficients` is a vector of all the coefficients, or a matrix with a row for each.
        """
        penalised = coefficients[self.columns]
        return penalised if self.root is None else self.root @ penalised

    def gradient(self, coefficients: Array) -> Array:
        """Return Sβ, the gradient of ½βᵀSβ. It takes all the coefficients, and has an entry for each penalised one."""
        root_times_beta = self.root_times(coefficients)
        return root_times_beta if self.root is None else root_times_beta @ self.root

    def information_block(self, smoothing_parameter: float) -> AddedBlock:
        """Return the positions of the penalised coefficients, and the matrix λS to add to the information there.

        λ is the smoothing parameter. If the penalty matrix S is the identity, the number λ stands for λS.
        """
        if self.root is None:
            return AddedBlock(self.columns, smoothing_parameter)
        return AddedBlock(self.columns, smoothing_parameter * (self.root.T @ self.root))

    def balancing_smoothing_parameter(self, information_diagonal: Array) -> float:
        """Return the smoothing parameter λ at which the penalty weighs as much as the data, as a natural scale for λ.

        At that value, λS has the same trace as the information has on the penalised coefficients, where S is the
        penalty matrix. `information_diagonal` has an entry for every coefficient.
        """
        penalty_trace = self.columns.size if self.root is None else (self.root**2).sum()
        information_trace = np.abs(information_diagonal[self.columns]).sum()
        return max(float(information_trace / penalty_trace), _MIN_SMOOTHING_PARAMETER)


class LinearLimits(NamedTuple):
    """Linear constraints on the coefficients β. Each is an inequality aᵀβ ≥ b, or an equality aᵀβ = b.

    Attributes:
        combinations: The vectors a, as the rows of a matrix on only the coefficients that they involve. The matrix is
            sparse if the constraints are many.
        targets: The number b of each constraint.
        is_equality: A mask of the constraints that are equalities.
    """

    combinations: LinearCombinations
    targets: Array
    is_equality: Array

    @classmethod
    def of(cls, matrix: Any, targets: Array | float, exact: bool) -> "LinearLimits":
        """Return the constraints Aβ = b if they are `exact`, and otherwise Aβ ≥ b.

        `matrix` is A, dense or sparse, with a column for every coefficient. `targets` is b, or one number for all rows.
        """
        matrix = sparse.csr_array(matrix)
        n_constraints = matrix.shape[0]
        involved_columns = np.unique(matrix.indices[matrix.data != 0])
        combinations = LinearCombinations(involved_columns, _in_quickest_form(matrix[:, involved_columns]))
        return cls(combinations, targets + np.zeros(n_constraints), np.full(n_constraints, exact))

    @classmethod
    def joined(cls, parts: "Sequence[LinearLimits]") -> "LinearLimits | None":
        """Return several sets of constraints on one vector of coefficients as one set, or None if all are empty."""
        parts = [part for part in parts if part.targets.size]
        if not parts:
            return None

        involved_columns = np.unique(np.concatenate([part.combinations.columns for part in parts]))
        rows_by_part = []
        for part in parts:
            positions = np.searchsorted(involved_columns, part.combinations.columns)
            rows_by_part.append(LinearCombinations(positions, part.combinations.weights).on_all(involved_columns.size))
        rows = _in_quickest_form(sparse.vstack(rows_by_part, format="csr"))

        targets = np.concatenate([part.targets for part in parts])
        is_equality = np.concatenate([part.is_equality for part in parts])
        return cls(LinearCombinations(involved_columns, rows), targets, is_equality)

    def shifted(self, offset: int) -> "LinearLimits":
        """Return the same constraints for a longer vector, in which these coefficients start at position `offset`."""
        return self._replace(
            combinations=LinearCombinations(self.combinations.columns + offset, self.combinations.weights)
        )

    def take(self, chosen: Array) -> "LinearLimits":
        """Return some of the constraints, which are chosen by a mask or by their positions."""
        return LinearLimits(
            LinearCombinations(self.combinations.columns, self.combinations.weights[chosen]),
            self.targets[chosen],
            self.is_equality[chosen],
        )

    def active_at(self, coefficients: Array) -> "LinearLimits":
        """Return the active set at these coefficients: the equalities, and the inequalities that have no slack left."""
        return self.take(self.is_active_at(coefficients))

    def is_active_at(self, coefficients: Array) -> Array:
        """Return a mask of the equalities, and of the inequalities that have no slack left at these coefficients.

        An inequality aᵀβ ≥ b counts if its slack aᵀβ − b is below 1e-9 times the largest |β|. So a violated one counts
        too.
        """
        is_binding = self.slack(coefficients) < _BINDING_TOLERANCE * np.abs(coefficients).max()
        return self.is_equality | is_binding

    def slack(self, coefficients: Array) -> Array:
        """Return aᵀβ − b for each constraint aᵀβ ≥ b or aᵀβ = b. It is negative where an inequality is violated."""
        return self.combinations.weights @ coefficients[self.combinations.columns] - self.targets


def _in_quickest_form(rows: sparse.csr_array) -> Any:
    """Return the rows of some constraints as a dense matrix if they are few, and otherwise with no zeros stored."""
    if rows.shape[0] <= _MAX_DENSE_LIMITS:
        return rows.toarray()
    rows.eliminate_zeros()
    return rows


class FusibleFactor(NamedTuple):
    """A factor under `fuse`, whose levels the fit may merge by giving them equal effects.

    Attributes:
        effects: The effect of each candidate level on η, as a linear combination of the coefficients.
        ordered: Whether a level may be merged only with its neighbours.
        term: The factor's term in the design.
        levels: The positions of the candidate levels among all the factor's levels.
    """

    effects: LinearCombinations
    ordered: bool
    term: DesignTerm
    levels: Array

    def shifted(self, offset: int) -> "FusibleFactor":
        """Return the same factor for a longer vector, in which its design's coefficients start at position `offset`."""
        return self._replace(effects=LinearCombinations(self.effects.columns + offset, self.effects.weights))

    @property
    def difference_ridge(self) -> Ridge:
        """Return a quadratic penalty on the differences between the levels' effects, which fusing may set to zero.

        For ordered levels, it is the sum of the squared differences of neighbours. Otherwise it is the sum of the
        squared deviations from the mean effect, which orthonormal Helmert contrasts give.
        """
        effects = self.effects.weights
        if self.ordered:
            return Ridge(self.effects.columns, root=np.diff(effects, axis=0))
        return Ridge(self.effects.columns, root=linalg.helmert(len(effects)) @ effects)


def ridges_of_term(design: Design, term: DesignTerm) -> list[Ridge]:
    """Return the quadratic penalties on one term of a design: one for credibility, and one for each curve of a smooth.

    A smooth that interacts with a factor has a curve for each level or contrast. Any other term gives an empty list,
    even one under `fuse`.
    """
    if term.penalty_kind == "credibility":
        return [Ridge(design.coefficient_positions(term), spread=term.given_spread)]
    for position, member in enumerate(term.members):
        if isinstance(member, Smooth):
            return _roughness_ridges(design, term, member, position)
    return []


def _roughness_ridges(design: Design, term: DesignTerm, smooth: Smooth, smooth_position: int) -> list[Ridge]:
    """Return a roughness penalty for each curve of a term, whose member at `smooth_position` is this `smooth`.

    The term has one curve for each combination of its other members' columns. Columns that the design dropped have a
    coefficient of zero, and are left out of the penalty.
    """
    # Lay the term's columns out with one axis for each member. The first member varies fastest.
    column_grid = np.arange(term.n_columns).reshape(term.widths_of_members, order="F")
    columns_by_curve = np.moveaxis(column_grid, smooth_position, -1).reshape(-1, smooth.size) + term.start

    curve_ridges = []
    for columns in columns_by_curve:
        is_kept = np.isin(columns, design.kept_columns)
        coefficient_positions = np.searchsorted(design.kept_columns, columns[is_kept])
        curve_ridges.append(Ridge(coefficient_positions, smooth.roughness[:, is_kept]))
    return curve_ridges


def ridges_of_design(design: Design) -> list[Ridge]:
    """Return all the quadratic penalties of a design, for credibility and for smooths, in the order of its terms."""
    return [ridge for term in design.terms for ridge in ridges_of_term(design, term)]


def penalised_gram(design: Design, pair_sums: PairSums) -> Information:
    """Return XᵀWX + Σ λⱼSⱼ, where each smoothing parameter λⱼ makes its penalty Sⱼ weigh as much as the data.

    That is, λⱼSⱼ has the same trace as XᵀWX has on the penalised coefficients. The matrix serves to judge the rank and
    to find starting values, before the smoothing parameters are estimated. `pair_sums` has the weighted cross-products
    of each pair of the design's pieces.
    """
    gram = design.maps.information(pair_sums)
    design_ridges = ridges_of_design(design)
    if not design_ridges:
        return gram
    diagonal = gram.diagonal()
    return gram.plus(ridge.information_block(ridge.balancing_smoothing_parameter(diagonal)) for ridge in design_ridges)


def _eta_at_levels(design: Design, factor: Factor, levels: Array) -> sparse.csr_array:
    """Return the matrix that gives η at some levels of a factor, as a sparse (levels, working coefficients).

    All other factors are at their base, and all covariates are zero.
    """
    return design.model_rows_at({factor: levels}, levels.size) @ design.reporting_matrix


def fusible_factors(design: Design) -> Iterator[FusibleFactor]:
    """Yield each factor of a design that is under `fuse`, and that has at least two levels which could be merged.

    In an ordered factor, the levels for missing values and pooled labels have no neighbours, and are never merged. A
    factor with more than 500 levels is refused.
    """
    for term in design.terms:
        if term.penalty_kind != "fuse":
            continue
        factor = term.factors[0]
        if factor.size > _MAX_FUSED_LEVELS:
            raise MglmError(
                f"{term.text} has {factor.size:,} levels, and fuse() takes at most {_MAX_FUSED_LEVELS}. Use "
                f"credibility({factor.variable.name}), or pool thin levels with lump() inside fuse()."
            )

        levels = factor.ranked_levels if factor.ordered else np.arange(factor.size)
        if levels.size > 1:
            columns = design.coefficient_positions(term)
            effects = _eta_at_levels(design, factor, levels)[:, columns].toarray()
            yield FusibleFactor(LinearCombinations(columns, effects), factor.ordered, term, levels)


def shape_limits(design: Design) -> list[LinearLimits]:
    """Return the linear constraints on a design's working coefficients, as one set for each rule on a term's shape.

    A `monotone` rule gives inequalities, and a `fixed` rule gives equalities. A rule for a variable that is not in the
    design gives none. `fixed` is refused for a numeric variable. Working coefficients are those that the solver moves.
    """
    limits = []
    for rule in design.formula.rules:
        encoding = design.encodings.get(rule.key)
        if encoding is None:
            continue
        if rule.direction:
            # The direction is 1 for increasing and −1 for decreasing.
            signed_steps = rule.direction * _monotone_steps(design, encoding)
            limits.append(LinearLimits.of(signed_steps, targets=0.0, exact=False))
        elif isinstance(encoding, Factor):
            limits.append(_fixed_effect_limits(design, encoding, encoding.fixed_effects(rule)))
        else:
            name = encoding.variable.expression_text
            raise MglmError(
                f"fixed gives the relativities of levels, but {name!r} is numeric. Write C({name}) or cut({name}, "
                f"[…]); or impose a slope with offset(0.1 * {name})."
            )
    return limits


def _fixed_effect_limits(design: Design, factor: Factor, effect_by_level: dict[int, float]) -> LinearLimits:
    """Return the equalities η(level) − η(base) = effect(level) − effect(base), for each level whose effect is fixed.

    `effect_by_level` has the user's effects on η, by the position of the level. The base's is zero if it is not given.
    """
    levels = np.array([level for level in effect_by_level if level != factor.base], np.intp)
    at_levels = _eta_at_levels(design, factor, levels)
    at_base = _eta_at_levels(design, factor, np.full(levels.size, factor.base))

    effects = np.array([effect_by_level[level] for level in levels.tolist()])
    base_effect = effect_by_level.get(factor.base, 0.0)
    return LinearLimits.of(at_levels - at_base, targets=effects - base_effect, exact=True)


def _monotone_steps(design: Design, encoding: Encoding) -> sparse.csr_array:
    """Return the matrix of the steps in η along one variable, as a sparse (steps, working coefficients).

    η rises with the variable if no step is negative. For a factor, a step goes from one level to the next. For a
    spline, it goes from one coefficient to the next, since a B-spline curve rises if its coefficients do. For a simple
    covariate, it is the slope. The steps are repeated at every combination of the factors that the variable interacts
    with.

    A factor without an order is refused, and so is an interaction with a number. So are more than about 2,000 steps.
    """
    name = encoding.variable.name
    if isinstance(encoding, Factor):
        _check_is_ordered(encoding)
        ordered_codes = encoding.ranked_levels
    else:
        # At the code −1, a covariate's columns are all zero. That stands for the B-spline that is not in the basis.
        ordered_codes = np.arange(-1, encoding.size)

    other_factors = _interacting_factors(design, encoding)
    n_combinations = prod(factor.size for factor in other_factors)
    if n_combinations * ordered_codes.size > _MAX_MONOTONE_LIMITS:
        raise MglmError(
            f"monotone can hold at most {_MAX_MONOTONE_LIMITS:,} steps of {name!r} in order. Use fewer bands, or take "
            "that column out of its interactions."
        )

    # List every pair of a combination of the other factors and a step.
    n_steps = ordered_codes.size - 1
    combination, step = np.divmod(np.arange(n_combinations * n_steps), max(n_steps, 1))
    other_codes: dict[Any, Array] = codes_from_keys(other_factors, combination)
    before_step = design.model_rows_at(other_codes | {encoding: ordered_codes[step]}, step.size)
    after_step = design.model_rows_at(other_codes | {encoding: ordered_codes[step + 1]}, step.size)
    return (after_step - before_step) @ design.reporting_matrix


def _check_is_ordered(factor: Factor) -> None:
    """Refuse a monotone rule for a factor whose levels have no ranking."""
    if factor.ordered:
        return
    advice_on_groups = "Group only levels that are neighbours. " if factor.variable.kind == "group" else ""
    raise MglmError(
        f"monotone needs an order, and the levels of {factor.variable.name!r} have none. {advice_on_groups}"
        "Give them as numbers, or make the column an ordered categorical, as with "
        "pd.Categorical(x, categories=[…], ordered=True)."
    )


def _interacting_factors(design: Design, monotone: Encoding) -> list[Factor]:
    """Return the factors that share a term with a variable that must be monotone, each once.

    An interaction with a number is refused, since the order would have to hold at every value of that number.
    """
    factors: list[Factor] = []
    for term in design.terms:
        if monotone not in term.members:
            continue
        for member in term.members:
            if member is monotone or member in factors:
                continue
            if not isinstance(member, Factor):
                number = member.variable.expression_text
                raise MglmError(
                    f"monotone cannot keep {monotone.variable.name!r} in order in an interaction with the number "
                    f"{number!r}. Write C({number}) or cut({number}, 5), or remove the interaction."
                )
            factors.append(member)
    return factors
