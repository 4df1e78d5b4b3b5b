"""The sandwich's sums for two normal or gamma margins on factors, in one compiled pass that keeps nothing of a row."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations_with_replacement
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Flipped, Scale
from mglm.base.copula import Copula
from mglm.base.interval import free_slope, to_free
from mglm.base.link import mean_of
from mglm.base.parameters import ranges_of, value_of
from mglm.copulas.compiled import kernel_of, scale_of, sums_points
from mglm.copulas.rotation import Rotated, unrotated
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.data.source import Source
from mglm.design.encodings import Factor
from mglm.design.groups import key_of
from mglm.design.products import ONES, cross
from mglm.distributions.model.marginal import Marginal
from mglm.distributions.traits import traits
from mglm.estimation.dependence.score_sums import PooledScores, ScoreSums
from mglm.estimation.margins.cells import block_of_cells
from mglm.estimation.margins.result import MarginResult
from mglm.kernels import native
from mglm.numerics import Array

# Every block returns a dozen sums for each cell.
_MOST_CELLS = 8192
# The kernel's sums by cell, and then those over all cells, as pairs of scores. They are numbered: the first side's
# location and dispersion, the second side's, and the copula. A pair with None is the copula's score's derivative.
_BY_CELL = [(0, 0), (0, 1), (0, 2), (0, 3), (2, 4), (1, 2), (2, 2), (2, 3), (0, 4), (None, 0), (None, 2)]
_OVERALL = [(1, 1), (1, 3), (3, 3), (1, 4), (3, 4), (4, 4), (None, 1), (None, 3), (None, 4)]
# Then come the copula's score and its log-likelihood, and the number of responses beyond the edges.
_SQUARE, _BEND, _SCORE, _VALUE, _MOVED = -7, -4, -3, -2, -1
# Where a parameter's range is the whole line. Over so short a step the sums change by a few percent at most, and the
# search's sample gives that change to a few percent of itself, if its own sums are within `_ALIKE` of the whole's.
_SHORT_STEP, _ALIKE = 0.02, 0.08


class _Side:
    """A margin on every possible cell. Its two scores are the kernel's times `units`."""

    def __init__(self, marginal: Marginal, cells: Block, scale: Scale) -> None:
        glm, self.spec = marginal.main, marginal.main.spec
        own, link, dispersion = traits(self.spec.family), self.spec.link, glm.parameters["dispersion"]
        assert own.power_law is not None
        eta, pivot = glm.mean.eta(cells), marginal.pivot(glm.parameters)
        mu = mean_of(link, eta)
        self.pivot, self.locations, self.table = pivot, pivot.location(mu), pivot.with_slopes(scale)
        self.centre, information = own.power_law.at(dispersion)
        self.slope = link.inverse_derivative(eta) / (1.0 if own.is_normal else mu)
        self.units = [self.slope / dispersion, 1 / dispersion]
        self.information: list[Any] = [self.slope**2 / dispersion, information]
        self.pieces = [predictor.pieces(cells) for predictor in glm.predictors]

    def on(self, block: Block, key: Array) -> Any:
        argument = self.pivot.argument(np.asarray(self.table), self.spec.rows(block).y, self.locations, key)
        return native().CellMargin(argument, not self.pivot.is_normal, self.centre)


class _Place(NamedTuple):
    """Stands in for a side, to learn what a rotation does with it."""

    margin: int
    flip: bool = False

    def flipped(self) -> "_Place":
        return _Place(self.margin, not self.flip)


class CellPass:
    """For one copula, at any value of its parameter. The search's last pass serves the sandwich too."""

    def __init__(
        self, marginals: Sequence[Marginal], copula: Copula, factors: list[Factor], data: PreparedData, n_obs: int
    ) -> None:
        self.factors, self.data, self.n_obs, self.interval = factors, data, n_obs, ranges_of(copula, 2)[0]
        places: Any = [_Place(0), _Place(1)]
        places = copula.turned(places) if isinstance(copula, Rotated) else places
        cells, scale = block_of_cells(factors, np.arange(prod(f.size for f in factors))), scale_of(copula)
        self.margins = [place.margin for place in places]
        self.sides = [_Side(marginals[i], cells, Flipped(scale) if flip else scale) for i, flip in places]
        self._last: tuple[Copula, Array] | None = None

    @classmethod
    def of(cls, margins: Sequence[MarginResult], copula: Copula, data: PreparedData, n_obs: int) -> "CellPass | None":
        """None where it does not apply."""
        if not (len(margins) == 2 and sums_points(copula) and all(_suits(margin, n_obs) for margin in margins)):
            return None
        marginals = [margin.marginal for margin in margins]
        factors = list({f.signature: f for marginal in marginals for f in marginal.main.design.factors}.values())
        if prod(factor.size for factor in factors) > _MOST_CELLS:
            return None
        found = cls(marginals, copula, factors, data, n_obs)
        return None if any(side.table is None for side in found.sides) else found

    @property
    def none_was_moved(self) -> bool:
        return self._last is not None and not self._last[1][_MOVED]

    def _sums(self, copula: Copula, source: Source[Block]) -> Array:
        return source.reduce(partial(_of_block, copula, self.sides, self.factors))

    def for_search(self, copula: Copula) -> Array | None:
        """The log-likelihood and two derivatives. None where the rows are so few that another pass costs less."""
        if self.data.sample is None or not np.isfinite(sums := self._sums(copula, self.data.source)).all():
            return None
        self._last = copula, sums
        return sums[[_VALUE, _SCORE, _BEND]]

    def for_sandwich(self, copula: Copula) -> ScoreSums | None:
        """What the general pass adds up, or None if the kernel does not take every row."""
        sums = self._from_search(copula)
        sums = self._sums(copula, self.data.source) if sums is None else sums
        if not np.isfinite(sums).all():
            return None
        by_cell, overall = np.split(sums, [_MOVED - len(_OVERALL) - 2])
        slope = free_slope(self.interval, value_of(copula, 2, 0))
        return _through_designs(self.sides, self.margins, slope, by_cell.reshape(-1, len(_BY_CELL) + 1), overall)

    def _from_search(self, copula: Copula) -> Array | None:
        """The sums over all rows from the search's last pass, carried over its last step as its likelihood is."""
        if self._last is None or (sample := self.data.sample) is None:
            return None
        before, sums = self._last
        if not np.ptp([to_free(self.interval, value_of(own, 2, 0)) for own in (before, copula)]) < _SHORT_STEP:
            return None
        weight, telling = self.n_obs / sample.reduce(lambda block: block.total), [_SQUARE, _BEND]
        start = weight * self._sums(before, sample)
        if not (np.abs(start[telling] / sums[telling] - 1) < _ALIKE).all():
            return None
        return sums + weight * self._sums(copula, sample) - start


def _of_block(copula: Copula, sides: list[_Side], factors: list[Factor], block: Block) -> Array:
    """The kernel is found here, since it cannot be sent to another process. Without one, the sums are NaN."""
    if (kernel := kernel_of(unrotated(copula), 2)) is None:
        return np.array([np.nan])
    key = np.asarray(key_of(factors, block, sides[0].spec.owner) if factors else np.zeros(block.size, np.int8))
    return np.append(*kernel.compiled.cell_sums(kernel.theta, *(side.on(block, key) for side in sides), block.count))


def _suits(margin: MarginResult, n_obs: int) -> bool:
    fit = margin.fits[-1]
    spec, whole = fit.glm.spec, fit.n_obs == n_obs and np.isfinite(fit.loglik)
    return whole and spec.has_pivot and spec.by_two_sums and not (fit.glm.design.has_covariates or spec.has_offset)


def _through_designs(sides: list[_Side], margins: list[int], slope: float, by_cell: Array, overall: Array) -> ScoreSums:
    rows = by_cell[:, -1]
    sums: dict[Any, Any] = dict(zip(_BY_CELL, by_cell.T, strict=False))
    sums |= {pair: total * rows / rows.sum() for pair, total in zip(_OVERALL, overall, strict=False)}
    # The scores that the stack has, in its order. A dispersion that is fixed has none.
    scores = [2 * k + i for k in np.argsort(margins).tolist() for i in range(len(sides[k].pieces))]
    pieces = [*(sides[score // 2].pieces[score % 2] for score in scores), ONES]
    units = [*sides[0].units, *sides[1].units, slope]

    def through(i: int, j: int, weights: Array) -> Any:
        # An empty cell may have no valid mean.
        return cross(pieces[i], pieces[j], np.where(rows > 0, weights, 0.0))

    information, coupling, products = {}, {}, {}
    for i, score in enumerate(scores):
        side = sides[score // 2]
        information[i, i] = through(i, i, rows * side.information[score % 2])
        coupling[i] = through(-1, i, sums[None, score] * slope * (1.0 if score % 2 else side.slope))
    cell_products = {}
    for (i, a), (j, b) in combinations_with_replacement(enumerate([*scores, 4]), 2):
        cell_products[i, j] = sums[min(a, b), max(a, b)] * units[a] * units[b]
        products[i, j] = through(i, j, cell_products[i, j])
    pooled = _pooled(sides, scores, pieces, rows, cell_products)
    return ScoreSums(information, products, np.array([[overall[_BEND] * slope**2]]), coupling, pooled)


def _pooled(
    sides: list[_Side], scores: list[int], pieces: list[Any], rows: Array, cell_products: dict[tuple[int, int], Array]
) -> PooledScores:
    """Return the sums of the margins' scores in one stratum, from each cell's rows and products of scores."""
    occupied = rows > 0
    size = len(scores)
    row_information = [np.where(occupied, sides[score // 2].information[score % 2], 0.0) for score in scores]
    roots = [np.sqrt(w) if score % 2 == 0 else 1.0 for score, w in zip(scores, row_information, strict=True)]
    products, overlaps = np.zeros((2, 1, size, size))
    grams = {}
    for i, j in combinations_with_replacement(range(size), 2):
        weights = rows * roots[i] * roots[j]
        products[0, i, j] = products[0, j, i] = cell_products[i, j][occupied].sum()
        overlaps[0, i, j] = overlaps[0, j, i] = weights.sum()
        if scores[i] // 2 != scores[j] // 2:
            grams[0, i, j] = cross(pieces[i], pieces[j], weights)
    return PooledScores(products, overlaps, np.diag([rows @ w for w in row_information]), grams)
