"""A search that keeps correlations positive definite: over the rows of a Cholesky factor, and over 1/df."""

from functools import partial
from typing import Any

import numpy as np

from mglm.base.parameters import values_of, with_values
from mglm.base.structures import matrix_of
from mglm.dependence.evidence import CopulaEstimate, Evidence, Observed, not_converged
from mglm.dependence.structures.plain import score_products
from mglm.engine.newton import Solver
from mglm.engine.secant import Secant
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The least eigenvalue that the search allows, and the range in which it looks for the degrees of freedom.
FLOOR = 1e-4
_LEAST_DF, _MOST_DF = 1.0, 1000.0


def refine(structure: Any, evidence: Evidence, start: Array) -> CopulaEstimate:
    """From the values `start`: first on the sample, whose information then serves for all rows."""
    dim, pairs = evidence.dim, evidence.dim * (evidence.dim - 1) // 2
    free = np.flatnonzero(np.isnan(values_of(structure.copula, dim))).tolist()
    root, sample = np.linalg.cholesky(matrix_of(start[:pairs], dim)), evidence.sample
    whole = np.append((root / np.diag(root)[:, None])[np.tril_indices(dim, -1)], 1 / start[pairs:])
    low, high = np.array([*[(-1e3, 1e3)] * pairs, (1 / _MOST_DF, 1 / _LEAST_DF)])[free].T

    def at(x: Array) -> tuple[Any, Array]:
        vector, values = whole.copy(), start.copy()
        vector[free] = x
        found, slopes = _unpacked(vector, dim)
        values[free] = found[free]
        return structure.of(with_values(structure.copula, values, dim)), slopes[np.ix_(free, free)]

    def value_and_score(rows: Evidence, x: Array) -> tuple[float, Array]:
        fitted, slopes = at(x)
        sums = rows.weight * rows.source.reduce(partial(_value_and_scores, fitted, free))
        return sums[0], sums[1:] @ slopes

    x, point = whole[free], None
    matrix = _first_information(*at(x), free, sample or evidence)
    for rows, tolerance in ((sample, 0.3), (evidence, 2e-4)):
        if rows is None:
            continue
        secant = Secant(partial(value_and_score, rows), matrix)
        solver = Solver(secant, low=low, high=high, most_steps=300)
        if (point := solver.at(x)) is not None:
            point = solver.run(point, tolerance)
            x, matrix = point.vector, secant.matrix
    fitted = at(x)[0].copula
    held = [pairs] if pairs in free and not _LEAST_DF * 1.0001 < fitted.df < _MOST_DF * 0.9999 else []
    singular = 0 in free and np.linalg.eigvalsh(fitted.matrix(dim))[0] < 20 * FLOOR
    stalled = [] if point is not None and (singular or point.distance < 0.05) else [not_converged(fitted)]
    value = -np.inf if point is None else point.value
    return CopulaEstimate(fitted, value, free, [*range(pairs * singular), *held], findings=stalled)


def _unpacked(vector: Array, dim: int) -> tuple[Array, Array]:
    """The copula's values; and the derivatives by the vector of those values, each on its whole line."""
    (i, j), (row, column), pairs = np.triu_indices(dim, 1), np.tril_indices(dim, -1), dim * (dim - 1) // 2
    factor = np.eye(dim)
    factor[row, column] = vector[:pairs]
    norms = np.linalg.norm(factor, axis=1)[:, None]
    unit = factor / norms
    cosines = (unit @ unit.T)[i, j, None]
    rho, slopes = (1 - FLOOR) * cosines, np.diag(np.append(np.zeros(pairs), -1 / vector[pairs:]))
    for a, b in ((i, j), (j, i)):
        by_row = (unit[b] - cosines * unit[a]) / norms[a] * 2 * (1 - FLOOR) / (1 - rho**2)
        slopes[:pairs, :pairs] += (a[:, None] == row) * by_row[:, column]
    return np.append(rho, 1 / vector[pairs:]), slopes


def _first_information(structure: Any, slopes: Array, free: list[int], rows: Evidence) -> Array:
    """The scores' products. Each pair's likelihood has its own correlation, so by pairs only the squares count."""
    products = rows.weight * rows.source.reduce(partial(score_products, structure, free))
    products = np.diag(np.diag(products)) if structure.copula.pairwise else products
    # The unit matrix stands in along directions of which the rows say nothing.
    return slopes.T @ np.nan_to_num(products) @ slopes + np.eye(len(free))


def _value_and_scores(structure: Any, free: list[int], block: Observed) -> Array:
    def sums(part: Observed) -> Array:
        terms = [structure.objective(part.sides), *structure.scores(part.sides, free)]
        return np.array([weighted_sum(term, part.count) for term in terms])

    return np.sum([sums(part) for part in block.split(len(free))], axis=0)
