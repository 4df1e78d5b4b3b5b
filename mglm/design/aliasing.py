"""Whether the data identify every coefficient, and what to do about those that they do not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mglm.design.design import Design
from mglm.design.terms import Columns
from mglm.errors import MglmError, listing
from mglm.findings import Finding, Kind
from mglm.numerics import Array
from mglm.numerics.information import Information

# In units of a covariate's half range.
_FAR_FROM_ZERO = 10


def identified(design: Design, gram: Information, exposure: Sequence[Array]) -> Design:
    """The design without the columns that empty combinations leave undefined. Any other aliasing is refused."""
    dependent = gram.dependent_columns()
    if not dependent:
        return design
    if design.constraints is not None:
        raise MglmError(
            f"The model is not identifiable under these constraints: QᵀQ + RᵀR is not positive definite. "
            f"Add {len(dependent)} more independent constraint{'s' * (len(dependent) > 1)}."
        )
    term_of = np.repeat(np.arange(len(design.terms)), [term.width for term in design.terms])
    unseen = {}
    for column, partners in dependent.items():
        terms = [design.terms[i] for i in np.unique(term_of[partners])]
        term = design.terms[term_of[column]]
        # Gaps in an interaction tie its columns only to one another and to its own margins.
        if len(term.factors) < 2 or any(not set(other.members) <= set(term.members) for other in terms):
            raise _aliased(terms)
        empty = np.flatnonzero(design.by_term(term, exposure) == 0)
        if empty.size:
            unseen[term.text] = empty
        elif term.covariates and len(terms) == 1:
            raise _aliased([term])
    return replace(design, dropped=tuple(sorted(dependent)), unseen=unseen)


def _aliased(terms: list[Columns]) -> MglmError:
    others = [term.text for term in terms if term.members]
    if len(others) == 1:
        return MglmError(f"The term {others[0]!r} is aliased: it is constant, at least within some level. Remove it.")
    last = terms[-1]
    if last.factors and last.covariates and all(set(term.members) <= set(last.factors) for term in terms[:-1]):
        factor = last.factors[0]
        return MglmError(
            f"The term {last.text!r} is aliased: {last.covariates[0].variable.described!r} has too few distinct values "
            f"within some level of {factor.variable.name!r}. {factor.pooling} Or remove the term."
        )
    return MglmError(
        f"The terms {listing(others, 8)} are aliased: one is determined by the others, so their effects cannot be told "
        f"apart. Remove one of them.{_centring(terms)}"
    )


def _centring(terms: list[Columns]) -> str:
    """Powers and products of a column that lies far from zero differ by less than the rounding of their sums."""
    covariates = [covariate for term in terms for covariate in term.covariates]
    far = max(covariates, key=lambda covariate: abs(covariate.centre) / covariate.scale, default=None)
    if far is None or abs(far.centre) < _FAR_FROM_ZERO * far.scale:
        return ""
    centred = f"({far.variable.key} {'-' if far.centre > 0 else '+'} {abs(far.centre):.7g})"
    return f" If they are powers or products, centre the column instead, as in I({centred}^2) or I{centred}."


def empty_combinations(design: Design) -> list[Finding]:
    findings = []
    for term in (term for term in design.terms if term.text in design.unseen):
        combinations = listing(term.combination(code) for code in design.unseen[term.text].tolist())
        dropped = [design.all_names[i] for i in design.dropped if term.span.start <= i < term.span.stop]
        text = (
            f"No row has the {term.name} combination {combinations}. The fit goes without {listing(dropped, 3)}, "
            "and such rows cannot be predicted."
        )
        findings.append(Finding(Kind.EMPTY_COMBINATION, text))
    return findings
