"""The coefficients that fall into separate blocks of the information: a factor's curves, as in `s(x, by=f)`."""

from collections.abc import Collection, Sequence

import numpy as np

from mglm.design.encodings import Factor
from mglm.design.smooths import Smooth
from mglm.design.terms import DesignTerm
from mglm.numerics import Array

# With no more coefficients in the curves than this, one dense matrix is as quick.
_MAX_DENSE_CURVE_COLUMNS = 300


def columns_by_level(
    terms: Sequence[DesignTerm], large_factor: DesignTerm | None, ruled_keys: Collection[str]
) -> Array | None:
    """Return the columns that belong to each level of the factor with most curves, or None if no curves are worth it.

    The columns are those of the factor's main effect and of its curves. The result is (levels, most columns of a
    level), and is padded with −1.

    Args:
        terms: All the terms of a design.
        large_factor: The main effect that would otherwise be eliminated from the information, if there is one.
        ruled_keys: The keys of the variables under `monotone` or `fixed`, whose constraints need a dense covariance.
    """
    curves_by_factor: dict[Factor, list[DesignTerm]] = {}
    for term in terms:
        if len(term.members) > 1 and _has_separate_curves(term, ruled_keys):
            curves_by_factor.setdefault(term.factors[0], []).append(term)
    if not curves_by_factor:
        return None

    factor = max(curves_by_factor, key=lambda factor: _n_columns(curves_by_factor[factor]))
    curves = curves_by_factor[factor]
    columns_of_rival = 0 if large_factor is None or large_factor.factors == (factor,) else large_factor.n_columns
    if _n_columns(curves) <= max(_MAX_DENSE_CURVE_COLUMNS, columns_of_rival):
        return None

    main_effects = [term for term in terms if term.members == (factor,) and _has_one_level_in_each_column(term)]
    return np.hstack([_columns_of_each_level(term) for term in [*main_effects, *curves]])


def _n_columns(terms: Sequence[DesignTerm]) -> int:
    """Return the number of columns of some terms together."""
    return sum(term.n_columns for term in terms)


def _has_separate_curves(term: DesignTerm, ruled_keys: Collection[str]) -> bool:
    """Return whether a term has an unconstrained smooth for each level of one factor, which no other level shares."""
    has_smooth = any(isinstance(member, Smooth) for member in term.members)
    is_ruled = any(member.variable.key in ruled_keys for member in term.members)
    return has_smooth and not is_ruled and len(term.factors) == 1 and _has_one_level_in_each_column(term)


def _has_one_level_in_each_column(term: DesignTerm) -> bool:
    """Return whether the levels of a term's one factor and its coded columns pair off, as under treatment coding.

    Levels under credibility or `fuse` do not count, since a penalty or a constraint joins them.
    """
    (factor,) = term.factors
    if factor.variable.penalty_kind:
        return False
    if not term.is_contrast_coded[term.members.index(factor)]:
        return True
    levels, columns = factor.coding.nonzero()
    return levels.size == np.unique(levels).size == np.unique(columns).size == factor.size - 1


def _columns_of_each_level(term: DesignTerm) -> Array:
    """Return a term's columns as (levels of its one factor, columns of a level). A level without any has −1."""
    (factor,) = term.factors
    position = term.members.index(factor)

    # Lay the columns out with one axis for each member. The first member varies fastest.
    grid = term.start + np.arange(term.n_columns).reshape(term.widths_of_members, order="F")
    by_coded_column = np.moveaxis(grid, position, 0).reshape(grid.shape[position], -1)
    if not term.is_contrast_coded[position]:
        return by_coded_column

    levels, coded_columns = factor.coding.nonzero()
    by_level = np.full((factor.size, by_coded_column.shape[1]), -1)
    by_level[levels] = by_coded_column[coded_columns]
    return by_level
