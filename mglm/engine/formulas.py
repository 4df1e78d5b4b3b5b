"""Learns the smoothness, spreads and groups of some formulas, for any likelihood that gives its derivatives by row.

A margin's formulas and a copula's formula are both fitted here.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.penalties import FusibleFactor, fusible_factors
from mglm.design.products import Pieces
from mglm.design.summation import weight_totals_by_key
from mglm.engine.derivatives import Derivatives
from mglm.engine.fusing import LevelInformation
from mglm.engine.learning import PenaltySearch
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import Penalty, PenaltyPart
from mglm.numerics import Array
from mglm.numerics.special import product_or_none


class RowTerms(NamedTuple):
    """The log-likelihood of one block, row by row.

    Attributes:
        pieces: Each predictor's design on the block.
        derivatives: Each row's log-likelihood, and its derivatives by the linear predictors.
        weights: What each row's log-likelihood is multiplied by.
        count: How many times each row is repeated, or None for once.
    """

    pieces: Sequence[Pieces]
    derivatives: Derivatives
    weights: Array
    count: Array | None  # type: ignore[assignment]


# From a vector of coefficients and a block of the source, to that block's likelihood.
RowTermsAt: TypeAlias = Callable[[Array, Any], RowTerms]


def learn_penalty(
    designs: Sequence[Design], solver: Solver, start: Point, n_rows: float, source: Source[Any], row_terms: RowTermsAt
) -> tuple[Penalty, Point]:
    """Return the penalty that the restricted likelihood and BIC choose, and a point near the penalised maximum.

    REML gives the smoothing parameters and the standard deviations of random effects (credibility terms). BIC chooses
    the levels to merge.

    Args:
        designs: The design of each formula. The vector of parameters starts with their coefficients, in this order.
        solver: The solver of the likelihood without a penalty.
        start: A point of that likelihood.
        n_rows: The size of the sample, for BIC.
        source: The blocks of rows.
        row_terms: Gives a block's derivatives by row. Only terms whose levels may be merged need it.
    """
    penalty = Penalty.stacked([PenaltyPart(Penalty.of(design), design.maps.size) for design in designs])
    assert penalty is not None

    fused_terms: list[FusibleFactor] = []
    first_column = 0
    for design in designs:
        fused_terms += [term.shifted(first_column) for term in fusible_factors(design)]
        first_column += design.maps.size

    search = PenaltySearch(solver, n_rows, level_information=partial(_level_information, designs, source, row_terms))
    learnt = search.run(penalty, fused_terms, start)
    return learnt.penalty, learnt.point


def _level_information(
    designs: Sequence[Design],
    source: Source[Any],
    row_terms: RowTermsAt,
    fused_terms: Sequence[FusibleFactor],
    vector: Array,
) -> list[LevelInformation]:
    """Return, for each of the `fused_terms`, its levels' rows, observed information and squared scores.

    They come from one pass over `source`, in which `row_terms` gives the rows' derivatives at the parameters `vector`.
    `designs` are those of all the predictors.

    A fused term is a factor whose levels may be merged. These sums stop the choice of its groups from trusting an
    observed information that is too low.
    """
    predictor_of_term = {
        term: predictor
        for predictor, design in enumerate(designs)
        for term in design.terms
        if term.penalty_kind == "fuse"
    }
    sums_by_predictor = source.reduce(partial(_sums_by_key, row_terms, vector, set(predictor_of_term.values())))

    by_term = []
    for fused in fused_terms:
        predictor = predictor_of_term[fused.term]
        n_rows, information, squared_scores = (
            designs[predictor].totals_by_combination(fused.term, sums)[fused.levels]
            for sums in sums_by_predictor[predictor]
        )
        by_term.append(LevelInformation(n_rows, information, squared_scores))
    return by_term


def _sums_by_key(row_terms: RowTermsAt, vector: Array, predictors: set[int], block: Any) -> dict[int, tuple[Any, ...]]:
    """Return three totals of one block for each key: its rows, their observed information and their squared scores.

    The derivatives are by the linear predictor, at the parameters `vector`. The result has an entry for each index in
    `predictors`. A row without weight is not counted.

    A key is an integer for a combination of factor levels. The sums are used in choosing which levels to merge.
    """
    pieces, derivatives, weights, count = row_terms(vector, block)
    sums = {}
    for predictor in predictors:
        information = -derivatives.second[predictor, predictor] * weights
        squared_scores = (derivatives.first[predictor] * weights) ** 2
        columns = (np.sign(weights), information, squared_scores)
        sums[predictor] = tuple(
            weight_totals_by_key(pieces[predictor], np.asarray(product_or_none(column, count))) for column in columns
        )
    return sums
