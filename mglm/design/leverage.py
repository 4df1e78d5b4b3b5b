"""How many rows, or clusters of rows, an estimate rests on.

A level's scores add up to zero, so a sandwich gives next to no error to one that rests on a single row or cluster.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.design.design import Design
from mglm.design.groups import key_signature, row_keys
from mglm.design.maps import CoefficientMaps
from mglm.design.products import Piece
from mglm.design.summation import Summation
from mglm.design.terms import DesignTerm
from mglm.errors import listing
from mglm.numerics import Array
from mglm.numerics.keys import totals_by_key
from mglm.numerics.lazy import lazy_product
from mglm.numerics.special import product_or_none

# An effective number is rounded to so many decimals, so that n equal shares give exactly n.
_EFFECTIVE_NUMBER_DECIMALS = 6


class _OwnedTerm(NamedTuple):
    """A term, with the name of the margin or copula whose design has it, for messages."""

    owner: str
    term: DesignTerm


class Leverage:
    """A simple measure of how much each row weighs in each estimate of some designs. It is not the hat matrix.

    The estimates are the intercept, each level or combination of levels, and each slope. A row has a leverage of 1 on
    the intercept and on its own levels. On a slope, it has its squared distance from the covariate's mean. Splines are
    left out, and a term that several designs share is taken once.

    Attributes:
        n_estimates: The number of estimates, each of which is a column of the matrix of leverages.
    """

    def __init__(self, designs: Sequence[Design], with_credibility: bool = False) -> None:
        """List the estimates of the designs' terms.

        Terms under credibility are taken only on request, since a thin level there has the error of its prior.
        """
        terms_by_text = {}
        for design in designs:
            for term in design.terms:
                has_spline = any(covariate.knots for covariate in term.covariates)
                if has_spline or (term.penalty_kind == "credibility" and not with_credibility):
                    continue
                terms_by_text[term.text] = _OwnedTerm(design.owner, term)
        self._terms = list(terms_by_text.values())

        n_estimates_by_term = [prod(factor.size for factor in term.factors) for _, term in self._terms]
        # Each term's first column, and then the end of the last term's.
        self._boundaries = np.cumsum([0, *n_estimates_by_term])
        self.n_estimates = int(self._boundaries[-1])

    @cached_property
    def maps(self) -> list[CoefficientMaps]:
        """Return, for each term, the map that gives each of its keys a column of its own."""
        no_factor = np.zeros(0, np.intp)
        return [
            CoefficientMaps((sparse.eye_array(n_keys, format="csr"),), no_factor)
            for n_keys in np.diff(self._boundaries).tolist()
        ]

    def pieces(self, block: Block) -> list[Piece]:
        """Return the leverage of each row on the estimates of each term, in compact form.

        It is 1 on the intercept and on the row's own levels. On a slope, it is the square of the centred and scaled
        covariate.
        """
        pieces = []
        for (owner, term), n_keys in zip(self._terms, np.diff(self._boundaries).tolist(), strict=True):
            squares = product_or_none(*(covariate.values(block, centred=True) ** 2 for covariate in term.covariates))
            pieces.append(Piece(key_signature(term.factors), row_keys(term.factors, block, owner), n_keys, squares))
        return pieces

    def moments(self, block: Block, weights: Array | None) -> Array:
        """Return Σ wh and Σ wh² over a block's rows, as (2, estimates), for the leverage h and the `weights` w."""
        pieces = self.pieces(block)
        with Summation(block.n_rows) as sums:
            first = sums.by_keys(pieces, lazy_product(weights))
            second = [sums.cross_products([piece], [piece], lazy_product(weights))[0, 0] for piece in pieces]
        return np.array(
            [np.concatenate([np.zeros(0), *(by_key.ravel() for by_key in each)]) for each in (first, second)]
        )

    @property
    def is_fused(self) -> Array:
        """Return a mask of the estimates that are levels of a term under `fuse`."""
        is_fused_term = np.array([term.penalty_kind == "fuse" for _, term in self._terms], bool)
        return np.repeat(is_fused_term, np.diff(self._boundaries))

    def _split_by_term(self, value_by_estimate: Array) -> Iterator[tuple[DesignTerm, Array]]:
        """Yield each term with its part of an array that has an entry for every estimate."""
        for j, (_, term) in enumerate(self._terms):
            yield term, value_by_estimate[self._boundaries[j] : self._boundaries[j + 1]]

    def intercept_entry(self, value_by_estimate: Array) -> float:
        """Return the intercept's entry in an array with one for every estimate, or infinity without an intercept."""
        for term, values in self._split_by_term(value_by_estimate):
            if not term.members:
                return values[0]
        return np.inf

    def terms_with_chosen(self, is_chosen: Array) -> list[str]:
        """Return the text of each term, other than the intercept, that has a chosen estimate. The mask covers all."""
        return [term.text for term, chosen in self._split_by_term(is_chosen) if term.members and chosen.any()]

    def describe_chosen(self, is_chosen: Array) -> str:
        """Return the estimates that a mask chooses as text, such as "area 'A', 'B'; age", without the intercept."""
        descriptions = []
        for term, is_chosen_in_term in self._split_by_term(is_chosen):
            chosen_keys = np.flatnonzero(is_chosen_in_term).tolist()
            if not term.members or not chosen_keys:
                continue
            if term.factors:
                descriptions.append(f"{term.name} {listing(map(term.combination_label, chosen_keys))}")
            else:
                descriptions.append(term.name)
        return "; ".join(descriptions)


def sum_leverage_moments(leverages: sparse.csr_array, repeat_counts: Array | None) -> Array:
    """Return Σh and Σh² for each estimate, as (2, estimates), where h is the leverage of a row or a cluster on it.

    Args:
        leverages: A sparse (rows or clusters, estimates).
        repeat_counts: How many times each row counts, or None if each counts once.
    """
    entries = leverages.data
    weighted = entries if repeat_counts is None else entries * np.repeat(repeat_counts, np.diff(leverages.indptr))
    n_estimates = leverages.shape[1]
    return np.array([totals_by_key(leverages.indices, n_estimates, each) for each in (weighted, weighted * entries)])


def effective_number(leverage_moments: Array) -> Array:
    """Return the effective number of rows or clusters behind each estimate: (Σh)² / Σh², Kish's effective sample size.

    `leverage_moments` has Σh and Σh² as (2, estimates), where h is the leverage of a row or a cluster. If n of them
    have equal leverage, the result is n. If one dominates, it is close to 1. If none has any leverage, it is NaN.
    """
    sums, sums_of_squares = leverage_moments
    return np.round(sums**2 / sums_of_squares, _EFFECTIVE_NUMBER_DECIMALS)
