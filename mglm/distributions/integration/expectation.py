"""The means of terms on a block: part by part, and once for each kind of row."""

from collections.abc import Sequence

import numpy as np

from mglm.distributions.conditioning import alike_in_what_is_known
from mglm.distributions.integration.alike_rows import AlikeRows, Effort, bearing_on
from mglm.distributions.integration.parts import TermPart, parts_of
from mglm.distributions.margins import Margins
from mglm.distributions.terms import Term
from mglm.errors import concerning
from mglm.numerics import Array


def joins_responses(margins: Margins, terms: Sequence[Term], given: Sequence[int]) -> bool:
    """Return whether some part of a term needs the joint distribution of two responses that the copula joins."""
    joined = set(margins.model.roles.joined)
    parts = (part for term in terms for part in parts_of(term.expression))
    return any(len(margins.with_their_counts([*part.expression.margins, *given]) & joined) > 1 for part in parts)


def prices_of(terms: Sequence[Term], given: Sequence[int], effort: Effort, margins: Margins) -> Array:
    """Return each term's `Price` on each row, as (rows, terms, 3)."""
    prices = np.zeros((margins.block.size, len(terms), 3))
    for number, term in enumerate(terms):
        with concerning(term.owner):
            term.columns_of(margins.block)
            for part in parts_of(term.expression):
                for margin in () if part.is_linear else part.expression.margins:
                    margins.check_weights(margin)
                prices[:, number] += _price_of_part(margins, part, given, effort).T
    return prices


def _price_of_part(margins: Margins, part: TermPart, given: Sequence[int], effort: Effort) -> Array:
    """Return (3, rows). Of the responses that are given, only those that say something of the part are used."""
    wanted = margins.with_their_counts(part.expression.margins)
    is_dependent = not margins.model.coupling.is_independent and any(map(margins.is_joined, wanted))
    given = [i for i in given if is_dependent or wanted & margins.with_their_counts([i])]

    kind_of_row, examples = margins.kinds_of_rows(
        bearing_on(margins, [*wanted, *given]), given, part.expression.columns
    )
    distinct = margins.take(examples)
    prices = np.empty((3, examples.size))
    for rows, known in alike_in_what_is_known(distinct, given):
        prices[:, rows] = AlikeRows(distinct.take(rows), known, effort).price(part)
    return prices[:, kind_of_row]
