"""Whether the data identify every coefficient, and what to do about those that they do not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mglm.design.design import Design
from mglm.design.terms import DesignTerm
from mglm.errors import MglmError, listing
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.information import Information

# A covariate whose mean is this many half ranges from zero is so nearly constant that its powers may be aliased.
_MIN_DISTANCE_TO_ADVISE_CENTRING = 10


def drop_unidentified_columns(design: Design, gram: Information, weight_totals: Sequence[Array]) -> Design:
    """Return the design without the columns of interactions that the data leave undefined.

    A column is aliased if it is a linear combination of others. It is dropped if its term has two or more factors, and
    those others belong to that term or to terms that it contains. The usual cause is that no row has some combination
    of levels, and such combinations are noted. Without an empty combination, a term with a covariate that is aliased
    within itself is refused. So is any other aliasing, and all aliasing under constraints.

    Args:
        design: The design with all its columns.
        gram: XᵀWX with any penalties added, whose rank shows the aliasing.
        weight_totals: For each group of the design's terms, the total weight at each combination of its levels.
    """
    dependencies = gram.dependent_columns()
    if not dependencies:
        return design
    if design.constraints is not None:
        noun = "constraints" if len(dependencies) > 1 else "constraint"
        raise MglmError(
            f"The model is not identifiable under these constraints: QᵀQ + RᵀR is not positive definite. "
            f"Add {len(dependencies)} more independent {noun}."
        )

    term_of_column = np.repeat(np.arange(len(design.terms)), [term.n_columns for term in design.terms])
    empty_by_term = {}
    for aliased_column, columns_in_dependency in dependencies.items():
        term = design.terms[term_of_column[aliased_column]]
        involved_terms = [design.terms[i] for i in np.unique(term_of_column[columns_in_dependency])]

        # Gaps in an interaction tie its columns only to one another, and to the lower-order terms that it contains.
        is_interaction = len(term.factors) >= 2
        contains_all_involved = all(set(other.members) <= set(term.members) for other in involved_terms)
        if not (is_interaction and contains_all_involved):
            raise _aliasing_error(involved_terms)

        empty = np.flatnonzero(design.totals_by_combination(term, weight_totals) == 0)
        if empty.size:
            empty_by_term[term.text] = empty
        elif term.covariates and len(involved_terms) == 1:
            raise _aliasing_error([term])
    return replace(design, dropped_columns=tuple(sorted(dependencies)), unseen_combinations=empty_by_term)


def _aliasing_error(terms: list[DesignTerm]) -> MglmError:
    """Return the error for terms whose columns are linearly dependent, with the likely cause and its remedy.

    The terms are in the order of the design, and may include the intercept.
    """
    texts = [term.text for term in terms if term.members]
    if len(texts) == 1:
        return MglmError(f"The term {texts[0]!r} is aliased: it is constant, at least within some level. Remove it.")

    *earlier_terms, last = terms
    is_slope_by_level = bool(last.factors and last.covariates)
    if is_slope_by_level and all(set(term.members) <= set(last.factors) for term in earlier_terms):
        # A level's slope is aliased with that level's intercept.
        factor = last.factors[0]
        return MglmError(
            f"The term {last.text!r} is aliased: {last.covariates[0].variable.expression_text!r} has too few distinct "
            f"values within some level of {factor.variable.name!r}. {factor.pooling_advice} Or remove the term."
        )
    return MglmError(
        f"The terms {listing(texts, 8)} are aliased: one is determined by the others, so their effects cannot be told "
        f"apart. Remove one of them.{_centring_advice(terms)}"
    )


def _centring_advice(aliased_terms: list[DesignTerm]) -> str:
    """Return a sentence that advises centring a covariate of these terms that lies far from zero, or "" if none does.

    Far means that its centre is at least 10 times its scale, which is the data's greatest distance from the centre.
    Powers and products of such a column, like a calendar year, differ by less than the rounding of their sums. So they
    appear to be aliased.
    """
    covariates = [covariate for term in aliased_terms for covariate in term.covariates]
    if not covariates:
        return ""
    farthest = max(covariates, key=lambda covariate: abs(covariate.centre) / covariate.scale)
    if abs(farthest.centre) < _MIN_DISTANCE_TO_ADVISE_CENTRING * farthest.scale:
        return ""

    sign = "-" if farthest.centre > 0 else "+"
    centred = f"({farthest.variable.key} {sign} {abs(farthest.centre):.7g})"
    return f" If they are powers or products, centre the column instead, as in I({centred}^2) or I{centred}."


def empty_combination_findings(design: Design) -> list[Finding]:
    """Return a finding for each interaction that lost coefficients because no row has some combination of levels."""
    findings = []
    for term in design.terms:
        if term.text not in design.unseen_combinations:
            continue
        combinations = listing(term.combination_label(key) for key in design.unseen_combinations[term.text].tolist())
        dropped_names = [
            design.all_column_names[i]
            for i in design.dropped_columns
            if term.column_slice.start <= i < term.column_slice.stop
        ]
        text = (
            f"No row has the {term.name} combination {combinations}. The fit goes without {listing(dropped_names, 3)}, "
            "and such rows cannot be predicted."
        )
        findings.append(Finding(FindingKind.EMPTY_COMBINATION, text))
    return findings
