"""Learns the smoothness, spreads and groups of some formulas, for any likelihood that gives its derivatives by row.

A margin's formulas and a copula's formula are both fitted here.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mglm.data.source import Source
from mglm.design.design import Design
from mglm.design.penalties import Fusible, fusibles
from mglm.design.products import Pieces, totals
from mglm.engine.derivatives import Derivatives
from mglm.engine.fusing import Scatter
from mglm.engine.learning import PenaltySearch
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import Penalty
from mglm.numerics import Array
from mglm.numerics.special import product


class RowTerms(NamedTuple):
    """One block's likelihood: each predictor's pieces, and each row's derivatives by the predictors.

    A row's log-likelihood is multiplied by its entry of `weights`, and the row is repeated `count` times.
    """

    pieces: Sequence[Pieces]
    derivatives: Derivatives
    weights: Array
    count: Array | None  # type: ignore[assignment]


# From a vector of coefficients and a block of the source, to that block's likelihood.
RowTermsAt: TypeAlias = Callable[[Array, Any], RowTerms]


def learn_penalty(
    designs: Sequence[Design], solver: Solver, start: Point, rows: float, source: Source[Any], row_terms: RowTermsAt
) -> tuple[Penalty, Point]:
    """Return the penalty that the restricted likelihood and BIC choose, and a point near the penalised maximum.

    REML gives the smoothing parameters and the spreads of credibility. BIC, for a sample of so many `rows`, chooses the
    levels to merge. The vector starts with the coefficients of the `designs`. `solver` and `start` have no penalty.
    """
    penalty = Penalty.stacked([(Penalty.of(design), design.maps.size) for design in designs])
    assert penalty is not None
    offsets = np.cumsum([0, *(design.maps.size for design in designs[:-1])]).tolist()
    fused = [term.shifted(offset) for design, offset in zip(designs, offsets, strict=True) for term in fusibles(design)]
    learner = PenaltySearch(solver, rows, scatter=partial(_scatters, designs, source, row_terms))
    penalty, point, _ = learner.run(penalty, fused, start)
    return penalty, point


def _scatters(
    designs: Sequence[Design], source: Source[Any], row_terms: RowTermsAt, fused: Sequence[Fusible], vector: Array
) -> list[Scatter]:
    """Return the rows, information and squared scores of each fused term's levels, from one pass."""
    predictor_of = {term: k for k, design in enumerate(designs) for term in design.terms if term.learning == "fuse"}
    by_key = source.reduce(partial(_sums_by_key, row_terms, vector, set(predictor_of.values())))
    scatters = []
    for fusible in fused:
        k = predictor_of[fusible.term]
        by_level = [designs[k].by_term(fusible.term, sums)[fusible.levels] for sums in by_key[k]]
        scatters.append(Scatter(*by_level))
    return scatters


def _sums_by_key(row_terms: RowTermsAt, vector: Array, predictors: set[int], block: Any) -> dict[int, tuple[Any, ...]]:
    pieces, derivatives, weights, count = row_terms(vector, block)
    sums = {}
    for k in predictors:
        information = -derivatives.second[k, k] * weights
        squared_scores = (derivatives.first[k] * weights) ** 2
        columns = (np.sign(weights), information, squared_scores)
        sums[k] = tuple(totals(pieces[k], np.asarray(product(column, count))) for column in columns)
    return sums
