"""The sandwich's sums for two normal or gamma margins on factors, in one compiled pass that keeps nothing of a row."""

from functools import partial
from itertools import combinations_with_replacement
from math import prod
from typing import Any, NamedTuple

import numpy as np

from mglm.base.bounds import Flipped, Scale
from mglm.base.interval import free_slope
from mglm.base.link import mean_of
from mglm.base.parameters import ranges_of
from mglm.copulas.compiled import Kernel, kernel_of
from mglm.copulas.rotation import Rotated, unrotated
from mglm.data.block import Block
from mglm.data.reductions import Data
from mglm.dependence.stack import Stack
from mglm.design.design import key_of
from mglm.design.encodings import Factor
from mglm.design.products import ONES, cross
from mglm.kernels import native
from mglm.margins.cells import block_of_cells
from mglm.margins.marginal import Marginal
from mglm.margins.traits import traits
from mglm.numerics import Array

# Every block returns a dozen sums for each cell.
_MOST_CELLS = 8192
# The kernel's sums by cell, and then those over all cells, as pairs of scores. They are numbered: the first side's
# location and dispersion, the second side's, and the copula. A pair with None is the copula's score's derivative.
_BY_CELL = [(0, 0), (0, 1), (0, 2), (0, 3), (2, 4), (1, 2), (2, 2), (2, 3), (0, 4), (None, 0), (None, 2)]
_OVERALL = [(1, 1), (1, 3), (3, 3), (1, 4), (3, 4), (4, 4), (None, 1), (None, 3), (None, 4)]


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
        self.information = [self.slope**2 / dispersion, information]
        self.pieces = [predictor.pieces(cells) for predictor in glm.predictors]

    def on(self, block: Block) -> Any:
        module, table = native(), self.table
        assert table is not None
        y, logged = self.pivot.statistic(self.spec.rows(block).y)
        pieces = module.TableWithSlopes(table.pieces, table.low, table.high)
        return module.CellMargin(y, logged, not self.pivot.is_normal, self.locations, pieces, self.centre)


class _Place(NamedTuple):
    """Stands in for a side, to learn what a rotation does with it."""

    margin: int
    flip: bool = False

    def flipped(self) -> "_Place":
        return _Place(self.margin, not self.flip)


def _suits(marginal: Marginal) -> bool:
    glm = marginal.main
    return marginal.has_pivot and glm.spec.by_two_sums and not (glm.design.has_covariates or glm.spec.has_offset)


def sums_on_cells(stack: Stack, data: Data) -> tuple[Any, Any, Any, Any] | None:
    """What the general pass adds up, or None where this one does not apply. No response may be missing."""
    if not (len(stack.marginals) == stack.dim == 2 and all(map(_suits, stack.marginals)) and stack.formula is None):
        return None
    factors = list({f.signature: f for marginal in stack.marginals for f in marginal.main.design.factors}.values())
    size, kernel = prod(factor.size for factor in factors), kernel_of(unrotated(stack.copula), 2)
    if kernel is None or size > _MOST_CELLS or len(stack.copula.parameters) > 1 or not stack.free:
        return None
    places: Any = [_Place(0), _Place(1)]
    places = stack.copula.turned(places) if isinstance(stack.copula, Rotated) else places
    cells = block_of_cells(factors, np.arange(size))
    sides = [_Side(stack.marginals[i], cells, Flipped(kernel.scale) if flip else kernel.scale) for i, flip in places]
    if any(side.table is None for side in sides):
        return None
    by_cell, overall = data.source.reduce(partial(_block_sums, kernel, sides, factors))
    if not np.isfinite(by_cell.sum() + overall.sum()):
        return None
    slope = free_slope(ranges_of(stack.copula, 2)[0], kernel.theta)
    return _through_designs(sides, [place.margin for place in places], slope, by_cell, overall)


def _block_sums(kernel: Kernel, sides: list[_Side], factors: list[Factor], block: Block) -> tuple[Array, Array]:
    key = key_of(factors, block, sides[0].spec.owner) if factors else np.zeros(block.size, np.intp)
    by_cell, overall = kernel.compiled.cell_sums(kernel.theta, *(side.on(block) for side in sides), key, block.count)
    return by_cell, np.array(overall)


def _through_designs(
    sides: list[_Side], margins: list[int], slope: float, by_cell: Array, overall: Array
) -> tuple[Any, Any, Any, Any]:
    rows = by_cell[:, -1]
    sums: dict[Any, Any] = dict(zip(_BY_CELL, by_cell.T, strict=False))
    sums |= {pair: total * rows / rows.sum() for pair, total in zip(_OVERALL, overall, strict=True)}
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
    for (i, a), (j, b) in combinations_with_replacement(enumerate([*scores, 4]), 2):
        products[i, j] = through(i, j, sums[min(a, b), max(a, b)] * units[a] * units[b])
    return information, products, np.array([[overall[-1] * slope**2]]), coupling
