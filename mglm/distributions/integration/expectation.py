"""The means of terms on a block: part by part, and once for each kind of row."""

from collections.abc import Sequence

import numpy as np

from mglm.distributions.conditioning import group_by_known_responses
from mglm.distributions.integration.alike_rows import AlikeRows, Effort, relevant_margins
from mglm.distributions.integration.parts import TermPart, split_into_parts
from mglm.distributions.margins import Margins
from mglm.distributions.terms import Term
from mglm.errors import prefix_errors
from mglm.numerics import Array


def needs_joint_distribution(margins: Margins, terms: Sequence[Term], given: Sequence[int]) -> bool:
    """Return whether some additive part of a term involves two or more responses that the copula joins.

    A part involves the responses that it reads, the responses that are `given`, and the claim counts of both.
    """
    joined = set(margins.model.roles.joined)
    for term in terms:
        for part in split_into_parts(term.expression):
            involved = margins.needed_jointly([*part.expression.margins, *given])
            if len(involved & joined) > 1:
                return True
    return False


def price_terms(terms: Sequence[Term], given: Sequence[int], effort: Effort, margins: Margins) -> Array:
    """Return each term's mean on each row, with its error and its magnitude (see `Price`), as (rows, terms, 3).

    The magnitude is the amount against which the error is judged, usually |mean|. A mean is additive, so each additive
    part of a term is priced separately. The parts' errors are added too.

    Args:
        terms: The terms of contracts.
        given: The numbers of the responses whose observed values the means are conditional on.
        effort: The number of points and the seed, for the parts that need an integral.
        margins: The distributions of the responses on the rows.
    """
    prices = np.zeros((margins.block.n_rows, len(terms), 3))
    for index, term in enumerate(terms):
        with prefix_errors(term.owner):
            # This refuses missing values in the term's columns.
            term.checked_columns(margins.block)
            for part in split_into_parts(term.expression):
                # A linear part needs only the means. Any other needs whole distributions, which a zero weight lacks.
                if not part.is_linear:
                    for margin in part.expression.margins:
                        margins.check_weights(margin)
                prices[:, index] += _price_part(margins, part, given, effort).T
    return prices


def _price_part(margins: Margins, part: TermPart, given: Sequence[int], effort: Effort) -> Array:
    """Return the mean, the error and the magnitude of one additive part of a term, as (3, rows).

    The mean is conditional on the responses that are `given`. The magnitude is the amount against which the error is
    judged, usually |mean|. Identical rows are priced only once.
    """
    # Unless a copula or a shock ties the part to others, a given response matters only if they share a margin or count.
    needed = margins.with_their_counts(part.expression.margins)
    is_tied_by_copula = not margins.model.coupling.is_independent and any(map(margins.is_joined, needed))
    is_tied_by_size_copula = not set(given).isdisjoint(margins.model.dependent_sizes)
    is_tied_by_shock = bool(margins.shocks_on(needed))
    if not (is_tied_by_copula or is_tied_by_size_copula or is_tied_by_shock):
        given = [margin for margin in given if needed & margins.with_their_counts([margin])]

    relevant = relevant_margins(margins, [*needed, *given])
    kind_of_row, example_rows = margins.kinds_of_rows(relevant, given, part.expression.columns)
    examples = margins.take(example_rows)

    prices = np.empty((3, example_rows.size))
    for rows, known in group_by_known_responses(examples, given):
        prices[:, rows] = AlikeRows(examples.take(rows), known, effort).price(part)
    return prices[:, kind_of_row]
